"""The specimens of a solid cell, whether it is meshed or embedded. Errors are judged on one cell and on 2×2×2.

An error has three parts: that of the elements, that of the polynomials on the faces, and that of the geometry.
An array of errors has an entry for C_macro and then one for each of the sizes 1 and 2 that is solved.

A plain "degree" is that of the elements. The "interface degree" is that of the polynomials on the faces.
"""

import logging
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import ClassVar, NamedTuple

from rmmfit.arrays import Array
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.mechanics import modes
from rmmfit.mechanics.tensors import relative_gap
from rmmfit.refinement import Halt, refine
from rmmfit.resolved import costs
from rmmfit.resolved.cell_problems import ClampedSpecimen
from rmmfit.resolved.condensation import CondensedCell, CondensedMesh
from rmmfit.resolved.embedded_cell import CondensedGrid
from rmmfit.resolved.energies import condensed_energies, specimen_energy
from rmmfit.resolved.enrichment import LOWEST_DEGREE, enriched
from rmmfit.resolved.estimates import solid_error_share
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.resolved.specimens import ConvergedCell, Specimens
from rmmfit.resolved.superelement import Superelement
from rmmfit.resolved.whole_mesh import specimen_name
from rmmfit.runtime.parallel import Team

log = logging.getLogger(__name__)
# The interface degree at which 2×2×2 cells are first judged.
FIRST_INTERFACE_DEGREE = 5
# Above so many dofs, dense work on a superelement gains from several threads.
THREADS_PAY = 2000
# A specimen's factors may plan on this share of the free memory.
_MEMORY_SHARE = 0.8
# The error of an interface falls no faster than with this power of its resolution.
_FASTEST_INTERFACE_RATE = 6


def condense(microstructure: Microstructure, degree: int) -> CondensedCell:
    """Eliminate the interior of a solid cell, on this rank alone. An embedded cell ignores the `degree`."""
    if isinstance(microstructure.mesh, EmbeddedGrid):
        return CondensedGrid(microstructure)
    return CondensedMesh(microstructure, degree)


class Recondensed(NamedTuple):
    """A converged cell that has been condensed for more assemblies, and the error that its faces add to C_macro."""

    cell: CondensedCell
    interface_error: float


def condense_again(microstructure: Microstructure, converged: ConvergedCell, tolerance: float) -> Recondensed:
    """Condense a converged cell. A mesh gets fine faces if the usual ones would take a third of the tolerance."""
    cell = condense(microstructure, converged.degree)
    error = relative_gap(condensed_energies(cell.superelement, microstructure, []).macro, converged.macro)
    if error <= tolerance / 3 or microstructure.has_fine_faces:
        return Recondensed(cell, error)
    cell.close()
    return condense_again(replace(microstructure, has_fine_faces=True), converged, tolerance)


class EightCells(NamedTuple):
    """The energy matrix of 2×2×2 cells, the degree of the interface that it needs, and the error which that leaves."""

    matrix: Array
    interface_degree: int
    error: float


class CheaperCell(NamedTuple):
    """A superelement whose interface has been coarsened for a larger specimen.

    `eight_cells` is the energy matrix of 2×2×2 such cells, which coarsening has changed by `interface_error`. The
    `earlier_error` is what the superelement had before, beyond the errors of the converged cell.
    """

    cell: Superelement
    eight_cells: Array
    interface_error: float
    earlier_error: float


class Coarsened(NamedTuple):
    """A superelement on a coarsened interface, and the energy matrix of 2×2×2 such cells."""

    cell: Superelement
    eight_cells: Array


def _lowest_interface_degree(cell: Superelement, added_error: Callable[[int], float], allowed_error: float) -> int:
    """The lowest interface degree whose `added_error` is within `allowed_error`. The cell's own must add none."""

    def higher(degree: int, error: float) -> int:
        """The next degree to try. Those are skipped that are too low even if the error falls very fast."""
        growth = (error / allowed_error) ** (1 / _FASTEST_INTERFACE_RATE)
        skipped = int((growth - 1) * cell.interface.resolution(degree))
        return min(degree + max(skipped, 1), cell.interface.degree)

    return refine(LOWEST_DEGREE, added_error, higher, allowed_error).discretisation


@dataclass(frozen=True)
class SolidSpecimens[M: (SolidMesh, EmbeddedGrid)](Specimens[M]):
    """The specimens of a solid cell on one mesh or grid, by way of its superelement.

    `geometry_error` is the relative error in energy that the shape of the discretised solid may cause.
    """

    most_meshes = 6
    # At most this share of the tolerance is spent on a cheaper interface for larger specimens.
    spare_share: ClassVar[float] = 0.2
    # The search for that interface usually needs these degrees.
    likely_degrees: ClassVar[tuple[int, ...]] = (LOWEST_DEGREE, LOWEST_DEGREE + 1)

    geometry_error: float

    @property
    def _judged_sizes(self) -> list[int]:
        """The sizes on which errors are estimated."""
        return [size for size in (1, 2) if size <= max(self.sizes, default=0)]

    @property
    @abstractmethod
    def _whole_path_cure(self) -> str:
        """How the user can have the specimens solved as whole meshes."""

    def _specimen(self, cell: Superelement, interface_degree: int, size: int) -> Array:
        """The energy matrix of the specimen of this size, with the superelement coarsened to this interface degree."""
        return specimen_energy(cell.up_to(interface_degree), self.microstructure, size, self.team)

    def _eight_cells(self, cell: Superelement) -> EightCells:
        """Raise the degree of the interface in steps of two, until 2×2×2 cells meet a third of the tolerance."""
        matrix_at = cache(lambda degree: self._specimen(cell, degree, 2))

        def error_of(degree: int) -> float:
            change = modes.largest_error(matrix_at(degree - 2), matrix_at(degree))
            log.debug(f"From the interface degree {degree - 2} to {degree}, 2×2×2 cells change by {change:.2e}")
            return change * solid_error_share(degree, degree - 2)

        def finer(degree: int, _: float) -> int | Halt:
            return degree + 2 if degree < cell.interface.degree else Halt()

        refined = refine(FIRST_INTERFACE_DEGREE, error_of, finer, self.settings.tolerance / 3)
        return EightCells(matrix_at(refined.discretisation), refined.discretisation, refined.error)

    def completed(self, converged: ConvergedCell) -> ConvergedCell:
        """The result with the sizes that it lacks."""
        result = converged
        for size in self.sizes:
            if size not in converged.energy:
                known_error = self._known_error(converged, size)
                matrix, further_error = self._further_size(converged, size, known_error)
                result = result.with_size(size, matrix, known_error + further_error)
        return result

    def _known_error(self, converged: ConvergedCell, size: int) -> float:
        """The relative error of a further size that follows from those of C_macro and of the judged sizes.

        Its specimen lies between the largest judged size and the periodic cell, so it gets the larger of their errors.
        """
        return max(converged.errors["C_macro"], converged.errors.get("2", converged.errors["1"]))

    def _further_size(self, converged: ConvergedCell, size: int, known_error: float) -> tuple[Array, float]:
        """The energy matrix of one more size, and any error that it has beyond the one known from the result."""
        cheaper = self._cheaper_cell(converged, size, known_error)
        matrix = specimen_energy(cheaper.cell, self.microstructure, size, self.team)
        return matrix, cheaper.earlier_error + self._coarsening_error(cheaper)

    def _cheaper_cell(self, converged: ConvergedCell, size: int, known_error: float) -> CheaperCell:
        """The superelement on the cheapest interface that suits a further size, which has the `known_error` already.

        That is the coarsest interface that adds little enough error, or a yet coarser one if it cannot be afforded.
        """
        cell, eight = self._judged_superelement(converged)
        self._solve_ahead(cell)

        def coarsened_to(degree: int) -> CheaperCell:
            if degree >= cell.interface.degree:
                return CheaperCell(cell, eight.matrix, interface_error=0.0, earlier_error=eight.error)
            coarsened, eight_cells = self._coarsened(cell, degree)
            return CheaperCell(coarsened, eight_cells, modes.largest_error(eight_cells, eight.matrix), eight.error)

        def added_error(degree: int) -> float:
            return self._coarsening_error(coarsened_to(degree))

        lowest = _lowest_interface_degree(cell, added_error, self._error_to_spend(known_error + eight.error))
        accurate_enough = coarsened_to(lowest).cell
        degree = self.team.once(lambda: self._affordable_interface_degree(accurate_enough, size))
        log.debug(f"Size {size}: the interface degree {degree} adds an error of {added_error(degree):.1e}")
        return coarsened_to(degree)

    @cached_property
    def _coarsened_by_degree(self) -> dict[int, Coarsened]:
        """What `_coarsened` has found for the converged cell's superelement, which serves all further sizes."""
        return {}

    def _coarsened(self, cell: Superelement, degree: int) -> Coarsened:
        """The converged cell's superelement on the interface of a lower degree, with 2×2×2 such cells."""
        if degree not in self._coarsened_by_degree:
            self._coarsened_by_degree[degree] = self._coarsened_on(self.team, cell, degree)
        return self._coarsened_by_degree[degree]

    def _coarsened_on(self, team: Team, cell: Superelement, degree: int) -> Coarsened:
        """Coarsen the superelement to this interface degree, and have the team solve 2×2×2 such cells."""
        coarsened = cell.up_to(degree)
        return Coarsened(coarsened, specimen_energy(coarsened, self.microstructure, 2, team))

    def _solve_ahead(self, cell: Superelement) -> None:
        """Try the lowest interface degrees all at once, if one at a time would leave ranks without a parity class."""
        if self.team.size <= len(self.microstructure.parities) or self._coarsened_by_degree:
            return
        degrees = [degree for degree in self.likely_degrees if degree < cell.interface.degree]
        solve = partial(self._coarsened_on, Team.alone(), cell)
        # On such small interfaces, the time grows about as the number of entries of the superelement's matrix.
        solved = self.team.map_balanced(solve, degrees, effort=lambda degree: cell.interface.resolution(degree) ** 4)
        self._coarsened_by_degree.update(zip(degrees, solved, strict=True))

    def _coarsening_error(self, cheaper: CheaperCell) -> float:
        """The error that a coarsened interface leaves in the energies that `_further_size` returns."""
        return cheaper.interface_error

    def _judged_superelement(self, converged: ConvergedCell) -> tuple[Superelement, EightCells]:
        """The converged cell's superelement on the interface that 2×2×2 cells need, and those cells.

        Their error is only what the result's own errors do not cover yet.
        """
        cell = self.latest.superelement_of(self.microstructure.mesh, self.degree)
        if cell is None:
            cell, self.latest.interface_error = self.team.once(lambda: self._superelement_again(converged))
            self.latest.keep(self.microstructure.mesh, self.degree, cell)
        if 2 in converged.energy:
            eight = EightCells(converged.energy[2], converged.interface_degree, 0.0)
        else:
            eight = self._eight_cells(cell)
        return cell.up_to(eight.interface_degree), eight._replace(error=eight.error + self.latest.interface_error)

    def _error_to_spend(self, error_so_far: float) -> float:
        """The error that a cheaper interface may add: what is left of the tolerance, up to the `spare_share` of it.

        The time falls with the sixth power of the interface's degree, so that error is worth spending. If the
        tolerance is missed anyway, the whole share is spent.
        """
        unused_tolerance = self.settings.tolerance - error_so_far
        whole_share = self.spare_share * self.settings.tolerance
        return min(unused_tolerance, whole_share) if unused_tolerance > 0 else whole_share

    def _superelement_again(self, converged: ConvergedCell) -> tuple[Superelement, float]:
        """The superelement of a stored result, and the error that its faces add to that result's."""
        condensed, interface_error = condense_again(self.microstructure, converged, self.settings.tolerance)
        condensed.close()
        return enriched(condensed.superelement), interface_error

    def _affordable_interface_degree(self, cell: Superelement, size: int) -> int:
        """The highest degree of the interface at which a specimen is affordable in time and memory.

        From `LOWEST_DEGREE` down it need only fit into memory. If it does not even at the degree 2, it is refused.
        """
        parities = self.microstructure.parities
        name = specimen_name(size, 3)
        cure = f"Use smaller sizes. {self._whole_path_cure}"
        load_cases = max(len(parity.columns) for parity in parities)
        # The ranks share out the parity classes, and each that has one holds the arrays of a whole assembly.
        busy_ranks = min(self.team.size, len(parities))
        vectors = costs.assembly_vectors(cell.dofs, size**3, load_cases).on_each_of(busy_ranks)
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
