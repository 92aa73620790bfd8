"""The specimens of an embedded cell, whose error is judged from three grids and lessened by a finer one.

Errors are judged on C_macro and on the *judged sizes* 1 and 2, and an array of errors has them in that order.

Size 1 has most of its solid near a clamp, and so converges far more slowly than the rest. But in a cell without mirror
planes it needs no superelement, since all its faces are prescribed. So it can go on to finer grids by itself.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, override

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.solid.gaps import hidden_gap_error
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.mechanics import modes
from rmmfit.refinement import Halt
from rmmfit.resolved import costs
from rmmfit.resolved.embedded_cell import CondensedGrid, face_spans
from rmmfit.resolved.energies import ROUNDING_CURE, Energies, condensed_energies, specimen_energy, specimen_rounding
from rmmfit.resolved.grid_choice import compared_spans, finer_spans
from rmmfit.resolved.grid_errors import (
    Changes,
    Extrapolated,
    clamped_extrapolation,
    following_extrapolation,
    macro_changes_at,
    macro_error,
)
from rmmfit.resolved.solid_specimens import FIRST_INTERFACE_DEGREE, THREADS_PAY, EightCells, SolidSpecimens
from rmmfit.resolved.sparse_cell import SparseCell
from rmmfit.resolved.specimens import ConvergedCell, Estimate, Extrapolation
from rmmfit.resolved.superelement import Superelement
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.resources import all_cores

log = logging.getLogger(__name__)
# The voxels' blur is judged on a grid of so many spans.
_SPANS_FOR_BLUR = 8
# The change of a larger specimen from grid to grid is a small correction, for which this interface degree is enough.
_ROUGH_DEGREE = 2
# Extrapolating a larger specimen to the whole interface leaves at most this share of what the cut changes in size 2.
# On minimal surfaces it has left 0.15 to 0.66 of that.
_CUT_ERROR_LEFT = 0.7
_MESH_CURE = 'reference.discretisation = "fitted" follows them, if its mesh fits into memory.'


class _SolvedGrid(NamedTuple):
    """The energies in one grid. If there are specimens, `cell` is its superelement, whose faces have `face_spans`."""

    energies: Energies
    cell: Superelement | None = None
    face_spans: int = 0


class _SingleCell(NamedTuple):
    """The energy matrix of size 1 in one grid, and the relative error that rounding may have left in it."""

    matrix: Array
    rounding: float


@dataclass
class _SharedResults:
    """What the grids of one refinement share: their results by spans, and the error from the voxels' blur.

    `single_cells` has size 1 for the grids in which it was solved by itself, or with faces that are no longer wanted.
    """

    grids: dict[int, _SolvedGrid] = field(default_factory=dict)
    single_cells: dict[int, _SingleCell] = field(default_factory=dict)
    blur_error: float | None = None


@dataclass(frozen=True)
class EmbeddedSpecimens(SolidSpecimens[EmbeddedGrid]):
    """The specimens of a cell in one grid, which is compared with two coarser ones.

    `converge` reads the `estimate`, asks for a `finer` grid while that is too large, and has the last `completed`.
    `spans_of_size_1` is None unless that size has a finer grid than the rest.
    """

    last_cure = (
        "A finer grid would exceed reference.max_dofs or the memory, or take very long. If the solid has creases or "
        f"narrow gaps, {_MESH_CURE}"
    )

    # Splines on the faces cost more than polynomials of the same error, so a coarser interface may add more error.
    spare_share = 0.4

    shared: _SharedResults = field(default_factory=_SharedResults)
    spans_of_size_1: int | None = None

    @property
    def _grid(self) -> EmbeddedGrid:
        return self.microstructure.mesh

    @property
    def _whole_path_cure(self) -> str:
        return 'Or try reference.discretisation = "fitted" with reference.path = "whole".'

    @property
    def _compared_spans(self) -> list[int]:
        """The spans of two coarser grids and of this one, in rising order."""
        return compared_spans(self._grid.spans)

    @property
    def _can_refine_size_1_alone(self) -> bool:
        """On a mirror plane, a tile's faces are not prescribed. And without size 2, larger sizes rest on size 1."""
        return 2 in self._judged_sizes and not self._grid.mirrors.any()

    @property
    def _grid_of_size_1(self) -> EmbeddedGrid:
        return self._grid.with_spans(self.spans_of_size_1) if self.spans_of_size_1 else self._grid

    def _is_comparable(self, spans: int, solved: _SolvedGrid) -> bool:
        """Whether a grid that was solved for another comparison has about the faces that this one needs."""
        wanted = face_spans(self._grid.with_spans(spans), self._grid.spans) if self.sizes else 0
        return spans in self._compared_spans and abs(solved.face_spans - wanted) <= 1

    def _solve_missing(self) -> float:
        """Solve the compared grids that are not known yet, and judge the voxels. Returns the error from narrow gaps.

        The finest grid takes about as long as all the rest, which is therefore done by a second rank if there is one.
        """
        shared = self.shared
        self.latest.superelement = None
        shared.grids = {spans: solved for spans, solved in shared.grids.items() if self._is_comparable(spans, solved)}
        missing = [spans for spans in reversed(self._compared_spans) if spans not in shared.grids]
        wanted_single = compared_spans(self.spans_of_size_1) if self.spans_of_size_1 else []
        missing_single = sorted(set(wanted_single) - set(missing) - set(shared.single_cells), reverse=True)
        self._announce(max(missing + missing_single, default=self._grid.spans))

        tasks: list[Callable[[], Any]] = [partial(self._single_cell_at, spans) for spans in missing_single]
        tasks += [partial(self._solved_at, spans) for spans in missing]
        tasks += [self._blur_error, partial(hidden_gap_error, self._grid)]
        *solved, shared.blur_error, gap_error = self.team.map_largest_apart(lambda task: task(), tasks)
        shared.single_cells |= zip(missing_single, solved[: len(missing_single)], strict=True)
        shared.grids |= zip(missing, solved[len(missing_single) :], strict=True)
        if self._can_refine_size_1_alone:
            for spans, (energies, *_) in shared.grids.items():
                shared.single_cells[spans] = _SingleCell(energies.matrices[1], energies.rounding[1])
        return float(gap_error)

    def _announce(self, spans: int) -> None:
        """Refuse the grid of so many spans if it does not fit into memory, and tell the user if it takes long."""
        grid = self._grid.with_spans(spans)
        cost = costs.embedded(grid)
        cure = "Set reference.max_dofs lower, or use a machine with more memory."
        self.team.once(lambda: cost.require("The cell's grid", "max_dofs", cure))
        if cost.seconds > costs.LONG_SECONDS:
            log.info(f"A grid of {spans} spans, with {grid.dofs(self.degree):,} dofs, takes {cost}")

    @override
    def _eight_cells(self, cell: Superelement) -> EightCells:
        """2×2×2 cells on the whole interface, whose error is part of what the three grids show."""
        degree = cell.interface.degree
        return EightCells(self._specimen(cell, degree, 2), degree, error=0.0)

    def _macro_in(self, grid: EmbeddedGrid) -> Energies:
        """C_macro alone, with every spline on the faces free."""
        return SparseCell.of_grid(self.microstructure.on(grid)).energies([])

    def _superelement_at(self, spans: int) -> Superelement:
        """The superelement of this grid or of a coarser one, with faces in proportion to this one's."""
        grid = self._grid.with_spans(spans)
        return CondensedGrid(self.microstructure.on(grid), face_spans(grid, self._grid.spans)).superelement

    def _single_cell_at(self, spans: int) -> _SingleCell:
        """Solve size 1 by itself. Its modes are quadratic, so faces of a single span meet them exactly."""
        cell = CondensedGrid(self.microstructure.on(self._grid.with_spans(spans)), spans_of_faces=1).superelement
        matrix = specimen_energy(cell, self.microstructure, 1, Team.alone())
        return _SingleCell(matrix, specimen_rounding(matrix, 1, cell.rounding_energy()))

    def _solved_at(self, spans: int) -> _SolvedGrid:
        """Solve C_macro and the judged sizes in the grid of so many spans, on this rank alone."""
        grid = self._grid.with_spans(spans)
        if not self.sizes:
            return _SolvedGrid(self._macro_in(grid))
        cell = self._superelement_at(spans)
        with all_cores(cell.dofs > THREADS_PAY):
            energies = condensed_energies(cell, self.microstructure, self._judged_sizes)
        is_finest = spans == self._grid.spans
        return _SolvedGrid(
            energies, cell if is_finest else cell.up_to(_ROUGH_DEGREE), face_spans(grid, self._grid.spans)
        )

    def _blur_error(self) -> float:
        """The error from taking each voxel for evenly filled, which grows with the square of the voxels' size.

        So it is a third of what C_macro changes if they are twice as long.
        """
        if self.shared.blur_error is not None:
            return self.shared.blur_error
        sharp = replace(self._grid, spans=_SPANS_FOR_BLUR, is_graded=False)
        blurred = self._macro_in(sharp.with_coarser_voxels())
        return float(blurred.changes_to(self._macro_in(sharp)).max()) / 3

    @property
    def _voxels_error(self) -> float:
        """The error from the voxels, which no grid lessens. It is known once a grid has been solved."""
        return self.geometry_error + self._blur_error()

    @override
    def _estimate(self) -> Estimate:
        """The energies of this grid with the specimens extrapolated, and the errors that are left."""
        gap_error = self._solve_missing()
        spans = self._compared_spans
        coarsest, middle, finest = (self.shared.grids[count].energies for count in spans)
        finest.require_sound()
        by_pair = (coarsest.changes_to(finest), middle.changes_to(finest), coarsest.changes_to(middle))
        of_macro, *of_sizes = (Changes(*changes) for changes in zip(*by_pair, strict=True))
        log.debug(f"From grid to grid, the energies change by {by_pair[2]} and {by_pair[1]}")
        extrapolated = {
            size: clamped_extrapolation(spans, changes, of_macro)
            for size, changes in zip(finest.matrices, of_sizes, strict=True)
        }
        rounding = finest.rounding.max()
        from_finer_grids = {}
        if self.spans_of_size_1:
            from_finer_grids[1], extrapolated[1] = self._size_1_alone(of_macro)
            rounding = max(rounding, self.shared.single_cells[self.spans_of_size_1].rounding)
            # Size 1 now tells what is left in this grid, mostly better than size 2's own changes do.
            of_size_1, of_size_2 = of_sizes
            left_in_size_1 = modes.largest_error(finest.matrices[1], from_finer_grids[1])
            following = following_extrapolation(of_size_2, of_size_1, left_in_size_1, extrapolated[1].error)
            following = following.at_least(macro_error(spans, of_macro))
            extrapolated[2] = min(extrapolated[2], following, key=lambda option: option.error)
        matrices = {size: extrapolated[size].applied(coarsest.matrices[size], G) for size, G in finest.matrices.items()}
        matrices |= from_finer_grids

        observed = np.array([macro_error(spans, of_macro), *(of_size.error for of_size in extrapolated.values())])
        # The changes of the grids and the geometry both tell of creases, and must not count them twice.
        of_grid = np.maximum(observed, gap_error) + rounding
        log.debug(f"Errors: grid {of_grid}, of which narrow gaps {gap_error:.1e}; geometry {self._voxels_error:.1e}")
        errors = of_grid + self._voxels_error
        cell = self.shared.grids[self._grid.spans].cell
        if cell is None:
            return Estimate(finest, errors, FIRST_INTERFACE_DEGREE)

        self.latest.keep(self._grid, self.degree, cell)
        largest_shift = max(modes.largest_error(plain, matrices[size]) for size, plain in finest.matrices.items())
        coefficient = extrapolated[max(extrapolated)].coefficient
        extrapolation = Extrapolation(finest.matrices, coefficient, largest_shift, self.spans_of_size_1)
        return Estimate(replace(finest, matrices=matrices), errors, cell.interface.degree, extrapolation)

    def _size_1_alone(self, of_macro: Changes) -> tuple[Array, Extrapolated]:
        """The energy matrix of size 1 from its own three grids, and how it was extrapolated.

        `of_macro` has the changes of C_macro over the grids of the other sizes.
        """
        spans = compared_spans(self._grid_of_size_1.spans)
        coarsest, middle, finest = (self.shared.single_cells[count].matrix for count in spans)
        changes = Changes.between(coarsest, middle, finest)
        log.debug(f"Over {spans} spans, size 1 changes by {changes.earlier:.3e} and {changes.last:.3e}")
        extrapolated = clamped_extrapolation(spans, changes, macro_changes_at(spans, self._compared_spans, of_macro))
        return extrapolated.applied(coarsest, finest), extrapolated

    @override
    def _superelement_again(self, converged: ConvergedCell) -> tuple[Superelement, float]:
        """A grid always has the same faces, so they add no error to the converged cell's."""
        return self._superelement_at(self._grid.spans), 0.0

    @cached_property
    def _rough_cells(self) -> list[Superelement]:
        """The superelements of the coarsest compared grid and of this one, on rough interfaces."""
        coarsest_spans = self._compared_spans[0]
        if coarsest_spans in self.shared.grids:
            coarsest = self.shared.grids[coarsest_spans].cell
        else:
            coarsest = self.team.once(lambda: self._superelement_at(coarsest_spans).up_to(_ROUGH_DEGREE))
        finest = self.latest.superelement
        assert coarsest is not None and finest is not None
        return [coarsest.up_to(_ROUGH_DEGREE), finest.up_to(_ROUGH_DEGREE)]

    @override
    def _known_error(self, converged: ConvergedCell, size: int) -> float:
        """What size 2 has beyond the error of C_macro comes from its clamps, whose share falls as 1/size."""
        of_macro = converged.errors["C_macro"]
        largest = super()._known_error(converged, size)
        return of_macro + (largest - of_macro) * 2 / size if "2" in converged.errors else largest

    @override
    def _further_size(self, converged: ConvergedCell, size: int, known_error: float) -> tuple[Array, float]:
        """The energy matrix of one more size, and what its interface adds to the `known_error` of the judged sizes.

        It is extrapolated twice, each time as the largest judged size shows: to the whole interface by its change from
        the rough one, and to a finer grid by its change from the coarsest.
        """
        extrapolation = converged.extrapolation
        assert extrapolation is not None
        cheaper = self._cheaper_cell(replace(converged, energy=extrapolation.plain), size, known_error, _CUT_ERROR_LEFT)

        def energies_of(cells: list[Superelement], team: Team) -> list[Array]:
            return [specimen_energy(each, self.microstructure, size, team) for each in cells]

        (matrix,), (coarsest, rough) = self.team.divide(energies_of, [[cheaper.cell], self._rough_cells])
        interface_error = cheaper.interface_error
        if interface_error and cheaper.cell.interface.degree > _ROUGH_DEGREE:
            rough_eight_cells = self._specimen(self._rough_cells[-1], _ROUGH_DEGREE, 2)
            change_from_rough = modes.largest_error(rough_eight_cells, cheaper.eight_cells)
            # An interface whose error is larger than its gain over the rough one does not converge yet.
            if interface_error < change_from_rough:
                matrix = matrix - interface_error / change_from_rough * (rough - matrix)
                interface_error *= _CUT_ERROR_LEFT
        return matrix - extrapolation.coefficient * (coarsest - rough), cheaper.uncut_error + interface_error

    @override
    def finer(self, error: float) -> Self | Halt:
        """The specimens in a finer grid, if one is affordable and can help. Grids that cannot be enough are skipped."""
        tolerance = self.settings.tolerance
        if self.estimate.energies.rounding.max() > tolerance:
            return Halt(f"Rounding errors are the cause. {ROUNDING_CURE}")
        if self._voxels_error > max(tolerance, error / 2):
            return Halt(f"The thinnest parts are only a few voxels across. {_MESH_CURE}")

        if self._can_refine_size_1_alone:
            of_macro, of_size_1, of_size_2 = self.estimate.errors
            spans = self._spans_for(self._grid, max(of_macro, of_size_2))
            spans_of_size_1 = self._spans_for(self._grid_of_size_1, of_size_1)
        else:
            spans = spans_of_size_1 = self._spans_for(self._grid, error)
        if (spans, spans_of_size_1) == (self._grid.spans, self._grid_of_size_1.spans):
            return Halt()
        microstructure = self.microstructure.on(self._grid.with_spans(spans))
        return replace(
            self, microstructure=microstructure, spans_of_size_1=spans_of_size_1 if spans_of_size_1 > spans else None
        )

    def _spans_for(self, grid: EmbeddedGrid, error: float) -> int:
        """The spans to try next for energies that have this error in a grid: its own, if that meets the tolerance."""
        tolerance = self.settings.tolerance
        if error <= tolerance:
            return grid.spans
        allowed = max(tolerance - self._voxels_error, tolerance / 4)
        return finer_spans(grid, (error - self._voxels_error) / allowed, self._is_affordable)

    def _is_affordable(self, grid: EmbeddedGrid) -> bool:
        return grid.dofs(self.degree) <= self.settings.max_dofs and self.team.once(costs.embedded(grid).is_affordable)
