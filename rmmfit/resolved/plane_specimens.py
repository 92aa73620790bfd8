"""The specimens of a plane cell: errors are extrapolated from three degrees, and the worst triangles are bisected.

An array of errors has an entry for C_macro and then one for each size. The attribute `latest` holds this rank's last
superelement and its factors, which the error indicators and further sizes reuse.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.plane.refine import bisect, dorfler_marking
from rmmfit.geometry.plane.triangulation import Triangulation
from rmmfit.refinement import Halt
from rmmfit.resolved import costs
from rmmfit.resolved.condensation import CondensedMesh
from rmmfit.resolved.energies import (
    ROUNDING_CURE,
    Energies,
    cell_displacements,
    condensed_energies,
    whole_mesh_energies,
)
from rmmfit.resolved.estimates import error_indicators, extrapolated_error, marked_share
from rmmfit.resolved.specimens import ConvergedCell, Estimate, Specimens
from rmmfit.resolved.whole_mesh import specimen_name, whole_cell
from rmmfit.runtime.parallel import Team

# The smallest specimen with a cell that does not touch its boundary.
_ENOUGH_CELLS = 3
_SHARP_CURE = "round off sharp contacts between stiff parts"


def plane_degree(mesh: Triangulation, max_dofs: int) -> int:
    """The degree of the elements for a plane cell: the highest, up to 4, that keeps the mesh within `max_dofs`.

    A higher degree gives more accuracy for its dofs. Degree 4 is taken only if it leaves half of the dofs for
    refinement.
    """
    if mesh.dofs(4) <= max_dofs / 2:
        return 4
    return next((degree for degree in (3, 2) if mesh.dofs(degree) <= max_dofs), 1)


@dataclass(frozen=True)
class PlaneSpecimens(Specimens[Triangulation]):
    """All sizes are solved on each mesh, by condensation or as whole meshes, whichever is cheaper."""

    most_meshes = 14
    last_cure = f"Refinement gains too little: {_SHARP_CURE}."

    @property
    def notes(self) -> list[str]:
        """A note if the mesh is so fine that the degree had to be lowered."""
        if self.degree >= 3:
            return []
        mesh = self.microstructure.mesh
        max_dofs = self.settings.max_dofs
        outcome = "still more than that" if self.dofs > max_dofs else "and a rougher estimate of the error"
        return [
            f"The cell's {len(mesh):,} triangles would take {mesh.dofs(3):,} dofs at degree 3, beyond "
            f"reference.max_dofs = {max_dofs}. The degree is lowered to {self.degree}, with {self.dofs:,} dofs, "
            f"{outcome}. A coarse mesh is faster and more accurate, as rmmfit refines it where needed."
        ]

    def _estimate(self) -> Estimate:
        """The energies at this mesh's degree, with errors estimated from the two degrees below it."""
        degrees = [degree for degree in range(self.degree - 2, self.degree + 1) if degree > 0]
        by_degree: list[Energies] = []
        if self._path() == "condensed":
            by_degree = self._condensed_at(degrees)
        if not by_degree or self._needs_whole_mesh(by_degree[-1]):
            by_degree = [self._from_whole_mesh(degree) for degree in degrees]
        for energies in by_degree:
            energies.require_sound()
        return Estimate(by_degree[-1], self._discretisation_errors(by_degree) + by_degree[-1].rounding)

    def _discretisation_errors(self, by_degree: list[Energies]) -> Array:
        """The errors at the last of up to three rising degrees."""
        if self.degree == 1:
            recovered = self.team.once(self._recovered)
            return replace(by_degree[-1], recovered=recovered).recovered_errors()
        last_changes = by_degree[-2].changes_to(by_degree[-1])
        if self.degree == 2:
            return last_changes
        changes = zip(by_degree[0].changes_to(by_degree[1]), last_changes, strict=True)
        return np.array([extrapolated_error(earlier, last, self.degree) for earlier, last in changes])

    def _recovered(self) -> list[float]:
        """The errors of linear elements after Zienkiewicz and Zhu: in the periodic cell, and then in the clamped one.

        One rank finds them, so that they do not depend on the number of ranks.
        """
        return whole_mesh_energies(Team.alone(), self.microstructure, 1, [1], recovers=True).recovered

    @property
    def _largest_size(self) -> int:
        """Without specimens, the periodic cell is the largest problem."""
        return max(self.sizes, default=1)

    def _whole_mesh_cost(self) -> costs.Cost:
        """The cost of solving the periodic cell and all specimens as whole meshes. The largest sets the memory."""
        mesh = self.microstructure.mesh
        largest = costs.sparse_direct(mesh, self.degree, self._largest_size**2).shared_by(self.team.size)
        all_cells = 1 + sum(size**2 for size in self.sizes)
        return largest.repeated(all_cells / self._largest_size**2)

    def _path(self) -> str:
        """The cheaper of the paths "condensed" and "whole" that the config allows. Refuses if neither fits."""
        mesh = self.microstructure.mesh
        assembling = costs.plane_specimens(mesh.boundary_dofs(self.degree), self.sizes)
        # Up to three ranks each condense one degree.
        condensed = (costs.sparse_direct(mesh, self.degree) + assembling).on_each_of(3)
        by_path = {"condensed": condensed, "whole": self._whole_mesh_cost()}

        def choose() -> str:
            path = costs.cheapest(by_path) if self.settings.path == "auto" else self.settings.path
            cure = "Use smaller sizes, a coarser cell, or more nodes."
            by_path[path].require(specimen_name(self._largest_size, 2), "sizes", cure)
            return path

        return self.team.once(choose)

    def _needs_whole_mesh(self, condensed: Energies) -> bool:
        """Whether rounding errors take a quarter of the tolerance or more, and whole meshes can be solved instead.

        Rounding affects the energies of a whole mesh less than those of a superelement.
        """
        if self.settings.path != "auto" or condensed.rounding.max() < self.settings.tolerance / 4:
            return False
        return self.team.once(self._whole_mesh_cost().fits)

    def _condensed_at(self, degrees: list[int]) -> list[Energies]:
        """The energies at rising degrees. The first rank takes the highest last, and so keeps its factors."""
        if self.team.size == 1:
            shares = [degrees]
        elif self.team.size == 2:
            # The highest degree takes about as long as the other two together.
            shares = [degrees[-1:], degrees[:-1]]
        else:
            shares = [[degree] for degree in reversed(degrees)]
        by_share = self.team.map(lambda share: [self._condensed(degree, self.sizes) for degree in share], shares)
        return [energies for share in reversed(by_share) for energies in share]

    def _condensed(self, degree: int, sizes: Sequence[int]) -> Energies:
        """The energies of these sizes by condensation on this rank."""
        mesh = self.microstructure.mesh
        cell = self.latest.superelement_of(mesh, degree)
        if cell is None:
            self.latest.free_factors()
            condensed = CondensedMesh(self.microstructure, degree)
            cell = condensed.superelement
            self.latest.keep(mesh, degree, cell, condensed)
        return condensed_energies(cell, self.microstructure, sizes)

    def _from_whole_mesh(self, degree: int) -> Energies:
        self.latest.free_factors()
        return whole_mesh_energies(self.team, self.microstructure, degree, self.sizes)

    def finer(self, error: float) -> Self | Halt:
        """The specimens on the mesh whose worst triangles are bisected.

        `error` is the largest estimated error on this mesh. The result is a `Halt` if no finer mesh is allowed or would
        help.
        """
        mesh = self.microstructure.mesh
        settings = self.settings
        if self.estimate.energies.rounding.max() > max(settings.tolerance, error / 10):
            other_path = ' Or set reference.path = "whole".' if settings.path == "condensed" else ""
            return Halt(f"Rounding errors are the cause. {ROUNDING_CURE}{other_path}")
        # There is a note only if the mesh was so fine that the degree had to be lowered.
        remedy = "start from a coarser mesh" if self.notes else _SHARP_CURE
        out_of_dofs = Halt(f"Raise reference.max_dofs, or {remedy}.")
        if self.degree == 1 or self.dofs >= settings.max_dofs:
            return out_of_dofs

        # One rank decides, so that the mesh does not depend on the number of ranks.
        indicators = self.team.once(self._indicators)
        finer = bisect(mesh, dorfler_marking(mesh, indicators, marked_share(error, settings.tolerance, 0.9)))
        if finer.dofs(self.degree) > settings.max_dofs:
            return out_of_dofs
        if len(finer) == len(mesh):
            return Halt()
        return replace(self, microstructure=self.microstructure.on(finer))

    def _indicators(self) -> Array:
        """The error indicator of each triangle, summed over the modes of the periodic cell and of any clamped one."""
        if (condensed := self.latest.condensed) is not None:
            periodic, clamped = cell_displacements(condensed, self.microstructure)
            return error_indicators(condensed.body, np.hstack([*clamped, *periodic] if self.sizes else periodic))
        (parity,) = self.microstructure.parities
        with whole_cell(Team.alone(), self.microstructure, self.degree) as cell:
            solved = [cell.solve_clamped(parity).combined(parity.straining)] if self.sizes else []
            solved.append(cell.solve_periodic(parity))
            return error_indicators(cell.body, np.hstack([solutions.of_unit_energy for solutions in solved]))

    def completed(self, converged: ConvergedCell) -> ConvergedCell:
        """The result with the sizes that it lacks.

        As a specimen grows, its boundary layer gives way to the periodic field. So beyond a specimen with inner cells,
        the error lies between that one's and C_macro's, and no lower degrees need be solved.
        """
        missing = [size for size in self.sizes if size not in converged.energy]
        if not missing:
            return converged
        further = replace(self, sizes=missing)
        largest = max(converged.energy)
        if _ENOUGH_CELLS <= largest < min(missing):
            energies = further._without_estimate()
            errors = max(converged.errors["C_macro"], converged.errors[str(largest)]) + energies.rounding
        else:
            estimate = further._estimate()
            energies = estimate.energies
            errors = estimate.errors
        self.latest.free_factors()
        for size, error in zip(missing, errors[1:], strict=True):
            converged = converged.with_size(size, energies.matrices[size], error)
        return converged

    def _without_estimate(self) -> Energies:
        """The energies at this degree alone."""
        energies = self._condensed_by_size() if self._path() == "condensed" else None
        if energies is None or self._needs_whole_mesh(energies):
            energies = self._from_whole_mesh(self.degree)
        energies.require_sound()
        return energies

    def _condensed_by_size(self) -> Energies:
        """The energies at this degree, with the largest size on one rank and the others on a second."""
        if self.team.size == 1 or len(self.sizes) == 1:
            return self.team.once(lambda: self._condensed(self.degree, self.sizes))
        shares = [self.sizes[-1:], self.sizes[:-1]]
        largest, others = self.team.map(lambda sizes: self._condensed(self.degree, sizes), shares)
        # Both begin with the error of C_macro, which is needed once.
        rounding = np.append(others.rounding, largest.rounding[1:])
        return Energies(others.macro, others.matrices | largest.matrices, rounding)
