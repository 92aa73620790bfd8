"""The specimens of a solid cell on a fitted mesh, whose error is judged by lower degrees and lessened by remeshing.

An array of errors has an entry for C_macro and then one for each judged size.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.geometry.solid.singular import graded_to_singular_edges
from rmmfit.geometry.unit_cell import UnitCell
from rmmfit.refinement import Halt
from rmmfit.resolved import costs
from rmmfit.resolved.condensation import CondensedMesh
from rmmfit.resolved.energies import (
    ROUNDING_CURE,
    Energies,
    condensed_energies,
    recovered_cell_errors,
    specimen_energies,
    whole_mesh_energies,
    whole_specimen_energy,
)
from rmmfit.resolved.enrichment import enriched
from rmmfit.resolved.estimates import observed_error, solid_error_share
from rmmfit.resolved.solid_specimens import FIRST_INTERFACE_DEGREE, THREADS_PAY, SolidSpecimens
from rmmfit.resolved.sparse_cell import SparseCell
from rmmfit.resolved.specimens import ConvergedCell, Estimate
from rmmfit.resolved.superelement import Superelement
from rmmfit.resolved.whole_mesh import specimen_name
from rmmfit.runtime.resources import all_cores

log = logging.getLogger(__name__)
# A finer mesh cannot help if the interface has more than this share of the error.
_INTERFACE_DOMINATES = 0.7
# With more than this share, the faces are refined before the mesh is.
_INTERFACE_MATTERS = 0.3
# A step of refinement aims at no more than so many times the dofs. A level has at least so many times those before.
_LARGEST_GROWTH = 5
_GROWTH_A_LEVEL = 1.3
# With no more dofs than this, a few factorisations more do not matter.
_FEW_DOFS = 20_000
# What the degrees 1, 2 and 3 resolve. Linear elements count for less, since they lock in bending and are not curved.
_RESOLUTIONS = (0.6, 2, 3)
# The slowest and the fastest power of the degree with which errors are taken to fall. The first is a little below what
# singular edges allow, and is higher if the elements are graded towards those.
_RATES = (1.6, 3.0)
_GRADED_RATES = (2.2, 3.0)
# The slowest and the fastest power of the interface degree with which the errors of the faces are taken to fall.
_INTERFACE_RATES = (1.5, 2.5)
# Below this interface degree, the changes in energy say too little of that power.
_OBSERVED_INTERFACE_DEGREE = 8


def solved_mesh(cell: UnitCell, sizes: Sequence[int]) -> SolidMesh:
    """The mesh on which a cell's specimens of these sizes are solved: graded to its singular edges, if it can be."""
    assert isinstance(cell.mesh, SolidMesh)
    return graded_to_singular_edges(cell.mesh, is_clamped=bool(sizes)) if cell.has_true_edges else cell.mesh


def solid_degree(mesh: SolidMesh, max_dofs: int) -> int:
    """The highest degree of the elements, up to 3, that keeps a solid cell within so many dofs."""
    return next((degree for degree in (3, 2) if mesh.dofs(degree) <= max_dofs), 1)


class _SingleCell(NamedTuple):
    """C_macro and the clamped cell at one degree, and its superelement for larger sizes.

    `interface_errors` are those that the polynomials on the faces leave in the two. They are zero for an exact
    interface, and at the lower degrees, which serve only for comparison.
    """

    energies: Energies
    superelement: Superelement
    interface_errors: Array


class _ByDegree(NamedTuple):
    """The energies at the elements' degree and at each one below, in falling order.

    `interface_errors` are those that the polynomials on the faces leave in the first: in C_macro, and then in each
    judged size. `interface_degree` is the degree of those polynomials that 2×2×2 cells need.
    """

    energies: list[Energies]
    interface_errors: Array
    interface_degree: int = FIRST_INTERFACE_DEGREE


class _CoarserMesh(NamedTuple):
    """The energies on the mesh before, and its dofs."""

    energies: Energies
    dofs: int


@dataclass(frozen=True)
class MeshedSpecimens(SolidSpecimens[SolidMesh]):
    """The specimens of a solid cell on the mesh of one `level` of fineness.

    `cell_at` meshes the cell at any level. A mesh that `is_graded` has its nodes moved towards the singular edges.
    `coarser` has the results of the mesh before, if they are comparable.
    """

    last_cure = "Raise reference.max_dofs, or round off sharp edges."

    cell_at: Callable[[int], UnitCell]
    level: int
    is_graded: bool
    coarser: _CoarserMesh | None = None

    @property
    def _degrees(self) -> list[int]:
        """The degree of the elements, followed by those below."""
        return list(range(self.degree, 0, -1))

    @cached_property
    def _is_condensed(self) -> bool:
        """Whether one rank factorises the cell. Otherwise all solve whole meshes, in less memory and more time."""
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
                log.info(f"Factorising {self.dofs:,} dofs takes {cost}")
            return True

        return self.team.once(choose)

    @cached_property
    def _by_degree(self) -> _ByDegree:
        """The energies at each of the degrees."""
        sizes = self._judged_sizes

        def seconds_at(degree: int) -> float:
            return costs.sparse_direct(self.microstructure.mesh, degree).seconds

        if not self._is_condensed:
            by_degree = [self._from_whole_mesh(degree, sizes) for degree in self._degrees]
        elif self._needs_superelement:
            return self._compared(self.team.map_balanced(self._condensed_at, self._degrees, seconds_at))
        else:
            by_degree = self.team.map_balanced(self._from_sparse_cell, self._degrees, seconds_at)
        return _ByDegree(by_degree, np.zeros(1 + len(sizes)))

    @property
    def _needs_superelement(self) -> bool:
        """Whether the energies come from a superelement.

        A single cell can do without. That is more exact, but takes a factorisation for each parity class.
        """
        if self.degree == 1 or 2 in self._judged_sizes:
            return True
        has_many_classes = bool(self.sizes) and len(self.microstructure.parities) > 2
        return has_many_classes and self.dofs > _FEW_DOFS and not self.microstructure.has_fine_faces

    def _from_sparse_cell(self, degree: int) -> Energies:
        return SparseCell.of_mesh(self.microstructure, degree).energies(self._judged_sizes)

    @property
    def _energies(self) -> Energies:
        return self._by_degree.energies[0]

    def _estimate(self) -> Estimate:
        self._energies.require_sound()
        of_elements = self._element_errors() + self._energies.rounding.max()
        of_interface = self._by_degree.interface_errors
        log.debug(f"Errors: elements {of_elements}, interface {of_interface}, geometry {self.geometry_error:.1e}")
        errors = of_elements + of_interface + self.geometry_error
        return Estimate(self._energies, errors, self._by_degree.interface_degree)

    def _element_errors(self) -> Array:
        """The errors of the elements, from the changes with the degree and from that since any coarser mesh.

        The first overrates them for thin, smooth parts. The second is Richardson's extrapolation for an error of order
        h: the change over (h_coarse/h − 1). Two meshes can agree by chance, so a quarter of the first always stays.
        """
        by_degree = self._by_degree.energies
        fine = by_degree[0]
        if self.degree == 1:
            return fine.recovered_errors()
        changes = [coarse.changes_to(finer) for coarse, finer in pairwise(by_degree[::-1])]
        if self.degree == 2:
            from_degrees = changes[0] * solid_error_share(2, 1)
        else:
            rates = _GRADED_RATES if self.is_graded else _RATES
            pairs = zip(*changes, strict=True)
            from_degrees = np.array([observed_error(_RESOLUTIONS, earlier, last, rates) for earlier, last in pairs])
        if self.coarser is None:
            return from_degrees
        change = self.coarser.energies.changes_to(fine).max()
        log.debug(f"The energies have changed by {change:.1e}")
        size_ratio = (self.dofs / self.coarser.dofs) ** (1 / 3)
        return np.clip(change / (size_ratio - 1), from_degrees / 4, from_degrees)

    def _condensed_at(self, degree: int) -> _SingleCell:
        """Condense the cell at a degree and solve its periodic and clamped problems, on this rank alone."""
        condensed = CondensedMesh(self.microstructure, degree, self.degree)
        # Linear elements have no lower degree, so their error is estimated after Zienkiewicz and Zhu.
        recovered = recovered_cell_errors(condensed, self.microstructure) if self.degree == 1 else []
        condensed.close()
        cell = condensed.superelement
        del condensed

        single = self._single_cell(cell)
        single = single._replace(energies=replace(single.energies, recovered=recovered))
        if degree < self.degree or cell.interface.is_exact:
            return single
        return single._replace(interface_errors=self._interface_errors(cell, single.energies))

    def _single_cell(self, cell: Superelement) -> _SingleCell:
        """Solve a superelement's periodic and clamped problems, on this rank alone."""
        sizes = self._judged_sizes[:1]
        with all_cores(cell.dofs > THREADS_PAY):
            energies = condensed_energies(cell, self.microstructure, sizes)
            # Larger specimens use low polynomials, enriched by the periodic solutions.
            return _SingleCell(energies, enriched(cell) if sizes else cell, np.zeros(1 + len(sizes)))

    def _compared(self, cells: Sequence[_SingleCell]) -> _ByDegree:
        """Add 2×2×2 cells to the results of ever lower degrees, if they are to be judged."""
        finest = cells[0]
        self.latest.keep(self.microstructure.mesh, self.degree, finest.superelement)
        if 2 not in self._judged_sizes:
            return _ByDegree([cell.energies for cell in cells], finest.interface_errors)

        eight = self._eight_cells(finest.superelement)
        coarser = [cell.superelement.up_to(eight.interface_degree) for cell in cells[1:]]
        matrices = [eight.matrix, *specimen_energies(coarser, self.microstructure, 2, self.team)]
        energies = [
            replace(cell.energies, matrices=cell.energies.matrices | {2: matrix})
            for cell, matrix in zip(cells, matrices, strict=True)
        ]
        interface_errors = np.append(finest.interface_errors, finest.interface_errors.max() + eight.error)
        return _ByDegree(energies, interface_errors, eight.interface_degree)

    def _interface_errors(self, cell: Superelement, energies: Energies) -> Array:
        """The errors that the polynomials on the faces leave in a single cell, from their change with the degree."""
        if cell.interface.degree == 2:
            # There is no lower degree to compare with, so nothing is known.
            return np.ones(1 + len(energies.matrices))
        degree = cell.interface.degree

        def energies_at(lower_degree: int) -> Energies:
            return condensed_energies(cell.up_to(lower_degree), self.microstructure, list(energies.matrices))

        lower_degree = max(degree - 2, 2)
        lower = energies_at(lower_degree)
        if degree < _OBSERVED_INTERFACE_DEGREE:
            # At degree 3 the step is one degree. The share for two still covers the error, by twice or more in trials.
            return lower.changes_to(energies) * solid_error_share(lower_degree + 2, lower_degree)
        changes = zip(energies_at(degree - 4).changes_to(lower), lower.changes_to(energies), strict=True)
        return np.array([observed_error((degree - 4, degree - 2, degree), *pair, _INTERFACE_RATES) for pair in changes])

    def _from_whole_mesh(self, degree: int, sizes: list[int]) -> Energies:
        self._announce_whole_specimen(degree, max(sizes, default=1))
        return whole_mesh_energies(self.team, self.microstructure, degree, sizes, recovers=self.degree == 1)

    def _announce_whole_specimen(self, degree: int, size: int) -> None:
        """Refuse a whole specimen that does not fit into memory, and tell the user of one that takes long."""
        # The periodic cell has a load case for each of the six unit strains.
        load_cases = sum(len(parity.columns) for parity in self.microstructure.parities) if self.sizes else 6
        cost = costs.multigrid(self.microstructure.mesh, degree, size**3, load_cases)
        name = specimen_name(size, 3) if self.sizes else "The periodic cell"
        cure = "Use smaller sizes, a coarser cell, or more nodes."
        self.team.once(lambda: cost.shared_by(self.team.size).require(name, "sizes", cure))
        if cost.seconds > costs.LONG_SECONDS:
            log.info(f"{name} takes {cost}, shared by the ranks")

    def finer(self, error: float) -> Self | Halt:
        """The specimens on a new mesh.

        `error` is the largest estimated error on this mesh. If the faces cause much of it, they first get more
        polynomials on the same mesh. Far from the tolerance a small step is not worth its solve, so levels are skipped.
        The result is a `Halt` if no finer mesh is allowed or would help.
        """
        tolerance = self.settings.tolerance
        max_dofs = self.settings.max_dofs
        if self._energies.rounding.max() > tolerance:
            return Halt(f"Rounding errors are the cause. {ROUNDING_CURE}")
        of_interface = self._by_degree.interface_errors.max()
        if not self.microstructure.has_fine_faces and of_interface > _INTERFACE_MATTERS * max(tolerance, error):
            return replace(self, microstructure=replace(self.microstructure, has_fine_faces=True))
        if of_interface > max(tolerance, _INTERFACE_DOMINATES * error):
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
        if self.microstructure.mesh.faces_match():
            return 'Try reference.path = "whole".'
        return 'Mesh opposite faces alike, which allows reference.path = "whole".'

    def _at_level(self, level: int) -> Self:
        """The specimens on the cell's mesh of another level, with this mesh's energies as the coarser ones."""
        cell = self.cell_at(level)
        mesh = solved_mesh(cell, self.sizes)
        # Only tetrahedra are refined evenly enough for the change between two meshes to tell their error.
        coarser = _CoarserMesh(self._energies, self.dofs) if mesh.is_tetrahedral else None
        return replace(
            self,
            microstructure=self.microstructure.on(mesh),
            geometry_error=cell.geometry_error,
            level=level,
            is_graded=cell.has_true_edges,
            coarser=coarser,
        )

    def _further_size(self, converged: ConvergedCell, size: int, known_error: float) -> tuple[Array, float]:
        """The energy matrix of one more size, and its error beyond the known one. A whole mesh adds none."""
        if self._is_condensed:
            return super()._further_size(converged, size, known_error)
        self._announce_whole_specimen(self.degree, size)
        return whole_specimen_energy(self.team, self.microstructure, self.degree, size), 0.0
