"""The specimens of a solid cell: errors are judged on one cell and on 2×2×2, and the cell is refined by remeshing.

An error has three parts: that of the elements, that of the polynomials on the faces, and that of the geometry.
An array of errors has an entry for C_macro, one for the single cell and, if that is solved, one for 2×2×2 cells.

A plain "degree" is that of the elements. The "interface degree" is that of the polynomials on the faces.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.geometry.unit_cell import UnitCell
from rmmfit.mechanics import modes
from rmmfit.refinement import Halt, refine
from rmmfit.resolved import costs
from rmmfit.resolved.cell_problems import ClampedSpecimen
from rmmfit.resolved.condensation import CondensedMesh
from rmmfit.resolved.energies import (
    ROUNDING_CURE,
    Energies,
    condensed_energies,
    recovered_cell_errors,
    specimen_energy,
    whole_mesh_energies,
    whole_specimen_energy,
)
from rmmfit.resolved.enrichment import LOWEST_DEGREE, enriched
from rmmfit.resolved.estimates import solid_error_share
from rmmfit.resolved.specimens import ConvergedCell, Estimate, Specimens
from rmmfit.resolved.superelement import Superelement
from rmmfit.resolved.whole_mesh import specimen_name
from rmmfit.runtime.resources import all_cores

log = logging.getLogger(__name__)
_FIRST_INTERFACE_DEGREE = 5
# Above so many dofs, dense work on a superelement gains from several threads.
_THREADS_PAY = 2000
# A finer mesh cannot help if the interface has more than this share of the error.
_INTERFACE_DOMINATES = 0.7
# A step of refinement aims at no more than so many times the dofs. A level has at least so many times those before.
_LARGEST_GROWTH = 5
_GROWTH_A_LEVEL = 1.3
# A specimen's factors may plan on this share of the free memory.
_MEMORY_SHARE = 0.8


def solid_degree(mesh: SolidMesh, max_dofs: int) -> int:
    """The highest degree of the elements, up to 3, that keeps a solid cell within so many dofs."""
    return next((degree for degree in (3, 2) if mesh.dofs(degree) <= max_dofs), 1)


class _Parts(NamedTuple):
    """Energies on one mesh, the errors of its elements and its interface, and the interface degree that it needs."""

    energies: Energies
    element_errors: Array
    interface_errors: Array
    interface_degree: int


class _SingleCell(NamedTuple):
    """C_macro and the clamped cell at one degree, their interface's errors, and the superelement for larger sizes."""

    energies: Energies
    interface_errors: Array
    superelement: Superelement


class _EightCells(NamedTuple):
    """The energy matrix of 2×2×2 cells, the degree of the interface that it needs, and the error which that leaves."""

    matrix: Array
    interface_degree: int
    error: float


class _CoarserMesh(NamedTuple):
    """The energies on the mesh before, and its dofs."""

    energies: Energies
    dofs: int


@dataclass(frozen=True)
class SolidSpecimens(Specimens[SolidMesh]):
    """The specimens of a solid cell on one mesh.

    `cell_at` meshes the cell at a level of fineness. This mesh has the given `level`, and `geometry_error` is the
    relative error in energy that its shape may cause. `coarser` has the results of the mesh before, if they are
    comparable.
    """

    most_meshes = 6
    last_cure = "Raise reference.max_dofs, or round off sharp edges."

    cell_at: Callable[[int], UnitCell]
    level: int
    geometry_error: float
    coarser: _CoarserMesh | None = None

    @property
    def _degrees(self) -> list[int]:
        """The degree of the elements, followed by the one below if there is one."""
        return [degree for degree in (self.degree, self.degree - 1) if degree > 0]

    @cached_property
    def _is_condensed(self) -> bool:
        """Whether the cell is condensed. Otherwise whole meshes are solved, which takes less memory and more time."""
        mesh = self.microstructure.mesh
        path = self.settings.path

        def choose() -> bool:
            """True to condense the cell, and False to solve each specimen as a whole mesh."""
            if path == "whole":
                if not mesh.faces_match():
                    raise InputError(
                        'The nodes of opposite faces differ, which needs the path "condensed".', key="path"
                    )
                return False
            cost = costs.sparse_direct(mesh, self.degree)
            if path == "auto" and not cost.fits() and mesh.faces_match():
                return False
            cost.require("Condensing the cell", "cell", "Use a coarser mesh, or fewer voxels.")
            if cost.seconds > costs.LONG_SECONDS:
                log.info(f"Condensing {self.dofs:,} dofs takes {cost}")
            return True

        return self.team.once(choose)

    @cached_property
    def _parts(self) -> _Parts:
        """The energies of the sizes 1 and 2 at this degree, with the errors of the elements and of the interface."""
        sizes = [1, 2] if max(self.sizes) > 1 else [1]
        if self._is_condensed:
            by_degree, interface_errors, interface_degree = self._condensed_by_degree(with_eight_cells=2 in sizes)
        else:
            by_degree = [self._from_whole_mesh(degree, sizes) for degree in self._degrees]
            interface_errors = np.zeros(1 + len(sizes))
            interface_degree = _FIRST_INTERFACE_DEGREE
        fine = by_degree[0]
        fine.require_sound()
        if self.degree == 1:
            element_errors = fine.recovered_errors()
        else:
            element_errors = by_degree[1].changes_to(fine) * solid_error_share(self.degree, self.degree - 1)
        return _Parts(fine, element_errors + fine.rounding.max(), interface_errors, interface_degree)

    def _estimate(self) -> Estimate:
        parts = self._parts
        of_interface = parts.interface_errors.max()
        log.debug(
            f"The error of the interface is {of_interface:.1e}, and that of the geometry {self.geometry_error:.1e}"
        )
        errors = self._element_errors() + parts.interface_errors + self.geometry_error
        return Estimate(parts.energies, errors, parts.interface_degree)

    def _element_errors(self) -> Array:
        """The errors of the elements, from the change with the degree and from that since any coarser mesh.

        The first overrates them for thin, smooth parts. The second is Richardson's extrapolation for an error of order
        h: the change over (h_coarse/h − 1). Two meshes can agree by chance, so a quarter of the first always stays.
        """
        from_degrees = self._parts.element_errors
        if self.coarser is None:
            return from_degrees
        change = self.coarser.energies.changes_to(self._parts.energies).max()
        log.debug(f"The energies have changed by {change:.1e}")
        size_ratio = (self.dofs / self.coarser.dofs) ** (1 / 3)
        return np.clip(change / (size_ratio - 1), from_degrees / 4, from_degrees)

    def _condensed_by_degree(self, with_eight_cells: bool) -> tuple[list[Energies], Array, int]:
        """The energies at each of the degrees, the errors of the interface, and the degree that it needs."""
        cells = self.team.map(self._single_cell, self._degrees)
        self.latest.keep(self.microstructure.mesh, self.degree, cells[0].superelement)
        interface_errors = cells[0].interface_errors
        if not with_eight_cells:
            return [cell.energies for cell in cells], interface_errors, _FIRST_INTERFACE_DEGREE

        eight = self._eight_cells(cells[0].superelement)
        matrices = [eight.matrix, *(self._specimen(cell.superelement, eight.interface_degree, 2) for cell in cells[1:])]
        by_degree = [
            replace(cell.energies, matrices=cell.energies.matrices | {2: matrix})
            for cell, matrix in zip(cells, matrices, strict=True)
        ]
        return by_degree, np.append(interface_errors, interface_errors.max() + eight.error), eight.interface_degree

    def _single_cell(self, degree: int) -> _SingleCell:
        """Condense the cell at a degree and solve its periodic and clamped problems, on this rank alone."""
        microstructure = self.microstructure
        condensed = CondensedMesh(microstructure, degree)
        # Linear elements have no lower degree, so their error is estimated after Zienkiewicz and Zhu.
        recovered = recovered_cell_errors(condensed, microstructure) if self.degree == 1 else []
        condensed.close()
        cell = condensed.superelement
        del condensed

        with all_cores(cell.dofs > _THREADS_PAY):
            energies = replace(condensed_energies(cell, microstructure, [1]), recovered=recovered)
            is_judged = degree == self.degree and not cell.interface.is_exact
            interface_errors = self._interface_errors(cell, energies) if is_judged else np.zeros(2)
            # Larger specimens use low polynomials, enriched by the periodic solutions.
            return _SingleCell(energies, interface_errors, enriched(cell))

    def _interface_errors(self, cell: Superelement, energies: Energies) -> Array:
        """The errors that the polynomials on the faces leave in a single cell, from their change with the degree."""
        if cell.interface.degree == 2:
            # There is no lower degree to compare with, so nothing is known.
            return np.ones(2)
        lower_degree = max(cell.interface.degree - 2, 2)
        lower = condensed_energies(cell.up_to(lower_degree), self.microstructure, [1])
        # At degree 3 the step is one degree. The share for two still covers the error, by twice or more in trials.
        return lower.changes_to(energies) * solid_error_share(lower_degree + 2, lower_degree)

    def _specimen(self, cell: Superelement, interface_degree: int, size: int) -> Array:
        """The energy matrix of the specimen of this size, with the superelement cut down to this interface degree."""
        return specimen_energy(cell.up_to(interface_degree), self.microstructure, size, self.team)

    def _eight_cells(self, cell: Superelement) -> _EightCells:
        """Raise the degree of the interface in steps of two, until 2×2×2 cells meet a third of the tolerance."""
        matrix_at = cache(lambda degree: self._specimen(cell, degree, 2))

        def error_of(degree: int) -> float:
            change = modes.largest_error(matrix_at(degree - 2), matrix_at(degree))
            return change * solid_error_share(degree, degree - 2)

        def finer(degree: int, _: float) -> int | Halt:
            return degree + 2 if degree < cell.interface.degree else Halt()

        refined = refine(_FIRST_INTERFACE_DEGREE, error_of, finer, self.settings.tolerance / 3)
        return _EightCells(matrix_at(refined.discretisation), refined.discretisation, refined.error)

    def _from_whole_mesh(self, degree: int, sizes: list[int]) -> Energies:
        self._announce_whole_specimen(degree, max(sizes))
        return whole_mesh_energies(self.team, self.microstructure, degree, sizes, recovers=self.degree == 1)

    def _announce_whole_specimen(self, degree: int, size: int) -> None:
        """Refuse a whole specimen that does not fit into memory, and tell the user of one that takes long."""
        load_cases = sum(len(parity.columns) for parity in self.microstructure.parities)
        cost = costs.multigrid(self.microstructure.mesh, degree, size**3, load_cases)
        cure = "Use smaller sizes, a coarser cell, or more nodes."
        self.team.once(lambda: cost.shared_by(self.team.size).require(specimen_name(size, 3), "sizes", cure))
        if cost.seconds > costs.LONG_SECONDS:
            log.info(f"{specimen_name(size, 3)} takes {cost}, shared by the ranks")

    def finer(self, error: float) -> Self | Halt:
        """The specimens on a new mesh.

        Far from the tolerance a small step is not worth its solve, so levels are skipped.
        """
        tolerance = self.settings.tolerance
        max_dofs = self.settings.max_dofs
        if self._parts.energies.rounding.max() > tolerance:
            return Halt(f"Rounding errors are the cause. {ROUNDING_CURE}")
        if self._parts.interface_errors.max() > max(tolerance, _INTERFACE_DOMINATES * error):
            return Halt(f"The faces are too intricate for the condensed cell. {self._whole_path_cure}")

        wanted_dofs = self.dofs * min(error / tolerance, _LARGEST_GROWTH)
        finer = self
        while finer.dofs < wanted_dofs and _GROWTH_A_LEVEL * finer.dofs <= max_dofs:
            trial = self._at_level(finer.level + 1)
            if trial.dofs > max_dofs:
                break
            finer = trial
        return Halt() if finer is self else finer

    @property
    def _whole_path_cure(self) -> str:
        """How the user can have the specimens solved as whole meshes."""
        if self.microstructure.mesh.faces_match():
            return 'Try reference.path = "whole".'
        return 'Mesh opposite faces alike, which allows reference.path = "whole".'

    def _at_level(self, level: int) -> Self:
        """The specimens on the cell's mesh of another level, with this mesh's energies as the coarser ones."""
        cell = self.cell_at(level)
        assert isinstance(cell.mesh, SolidMesh)
        # Only tetrahedra are refined evenly enough for the change between two meshes to tell their error.
        coarser = _CoarserMesh(self._parts.energies, self.dofs) if cell.mesh.is_tetrahedral else None
        microstructure = self.microstructure.on(cell.mesh)
        return replace(
            self, microstructure=microstructure, level=level, geometry_error=cell.geometry_error, coarser=coarser
        )

    def completed(self, converged: ConvergedCell) -> ConvergedCell:
        """The result with the sizes that it lacks.

        A larger specimen lies between size 2 and the periodic cell, so it gets the larger of their errors.
        """
        known_error = max(converged.errors["C_macro"], converged.errors.get("2", converged.errors["1"]))
        result = converged
        for size in self.sizes:
            if size not in converged.energy:
                matrix, further_error = self._further_size(converged, size)
                result = result.with_size(size, matrix, known_error + further_error)
        return result

    def _further_size(self, converged: ConvergedCell, size: int) -> tuple[Array, float]:
        """The energy matrix of one more size, and any error that it has beyond those of the sizes in the result."""
        if not self._is_condensed:
            self._announce_whole_specimen(self.degree, size)
            return whole_specimen_energy(self.team, self.microstructure, self.degree, size), 0.0

        cell = self.latest.superelement_of(self.microstructure.mesh, self.degree)
        if cell is None:
            cell = self.team.once(lambda: self._single_cell(self.degree).superelement)
            self.latest.keep(self.microstructure.mesh, self.degree, cell)
        if 2 in converged.energy:
            eight = _EightCells(converged.energy[2], converged.interface_degree, 0.0)
        else:
            eight = self._eight_cells(cell)

        wanted = cell.up_to(eight.interface_degree)
        degree = self.team.once(lambda: self._affordable_interface_degree(wanted, size))
        error = eight.error
        if degree < wanted.interface.degree:
            error += modes.largest_error(self._specimen(wanted, degree, 2), eight.matrix)
        return self._specimen(wanted, degree, size), error

    def _affordable_interface_degree(self, cell: Superelement, size: int) -> int:
        """The highest degree of the interface at which a specimen is affordable, or at least fits into memory."""
        parities = self.microstructure.parities
        name = specimen_name(size, 3)
        cure = f"Use smaller sizes. {self._whole_path_cure}"
        load_cases = max(len(parity.columns) for parity in parities)
        vectors = costs.assembly_vectors(cell.dofs, size**3, load_cases).on_each_of(min(self.team.size, len(parities)))
        vectors.require(name, "sizes", cure)
        for degree in range(max(cell.interface.degree, 2), 1, -1):
            plan = ClampedSpecimen(cell.up_to(degree), parities[0], size).dissection
            cost = vectors + costs.dissection(plan).repeated(len(parities))
            if cost.is_affordable(_MEMORY_SHARE) or (degree <= LOWEST_DEGREE and cost.fits()):
                break
        cost.require(name, "sizes", cure)
        if cost.seconds > costs.LONG_SECONDS:
            log.info(f"{name} takes {cost}")
        return degree
