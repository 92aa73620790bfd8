"""The specimens of an embedded cell, whose error is judged from three grids and lessened by a finer one.

Errors are judged on C_macro and on the *judged sizes* 1 and 2, and an array of errors has them in that order.

Size 1 has most of its solid near a clamp, and so converges far more slowly than the rest. But in a cell without mirror
planes it needs no large interface, since all its faces are prescribed. So it can go on to finer grids by itself.

*Plain* energies are those that a grid gives, before any extrapolation. The *rough* interface is that of `ROUGH_DEGREE`,
and the *whole* one is that onto which a grid was condensed.
"""

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self, override

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.mechanics import modes
from rmmfit.mechanics.tensors import relative_gap
from rmmfit.refinement import Halt
from rmmfit.resolved import costs
from rmmfit.resolved.energies import ROUNDING_CURE, specimen_energies
from rmmfit.resolved.grid_choice import compared_spans, finer_spans
from rmmfit.resolved.grid_errors import (
    Changes,
    Extrapolated,
    clamped_extrapolation,
    following_extrapolation,
    is_converging,
    macro_changes_at,
    macro_error,
)
from rmmfit.resolved.solid_specimens import FIRST_INTERFACE_DEGREE, CheaperCell, Coarsened, EightCells, SolidSpecimens
from rmmfit.resolved.solved_grids import ROUGH_DEGREE, SolvedGrids, superelement_at
from rmmfit.resolved.specimens import ConvergedCell, Estimate, Extrapolation
from rmmfit.resolved.superelement import Superelement

log = logging.getLogger(__name__)
# Extrapolating a larger specimen to the whole interface leaves at most this share of what coarsening changes in size 2.
# On minimal surfaces it has left 0.17 to 0.66 of that, wherever that change was above a thousandth.
_COARSENING_ERROR_LEFT = 0.7
_NOT_CONVERGING = "The changes from grid to grid hardly fall yet, so the true error may be larger than that."
_MESH_CURE = 'reference.discretisation = "fitted" follows them, if its mesh fits into memory.'


class _Specimen(NamedTuple):
    """A judged size's energy `matrix` after its `extrapolation`."""

    matrix: Array
    extrapolation: Extrapolated


def _clamped(spans: list[int], matrices: list[Array], of_macro: Changes) -> _Specimen:
    """A clamped specimen, extrapolated from its energy matrices in three grids with these rising spans.

    `of_macro` has the changes of C_macro over the same grids.
    """
    changes = Changes.between(matrices)
    log.debug(f"Over {spans} spans, a specimen changes by {changes.earlier:.2e} and {changes.last:.2e}")
    extrapolation = clamped_extrapolation(spans, changes, of_macro)
    return _Specimen(extrapolation.applied(matrices), extrapolation)


@dataclass(frozen=True)
class EmbeddedSpecimens(SolidSpecimens[EmbeddedGrid]):
    """The specimens of a cell in one grid, which is compared with two coarser ones.

    `converge` reads the `estimate`, asks for a `finer` grid while that is too large, and has the last `completed`.
    `solved` is shared by all steps of that refinement. `spans_of_size_1` is None unless that size has a finer grid than
    the rest.
    """

    last_cure = (
        "A finer grid would exceed reference.max_dofs or the memory, or take very long. If the solid has creases or "
        f"narrow gaps, {_MESH_CURE}"
    )

    # Splines on the faces cost more than polynomials of the same error, so a coarser interface may add more error.
    spare_share = 0.4
    likely_degrees = (ROUGH_DEGREE, *SolidSpecimens.likely_degrees)

    solved: SolvedGrids = field(default_factory=SolvedGrids)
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
        """Whether size 1 may have a finer grid than the rest, which needs size 2 and a tile without mirror planes.

        On a mirror plane, a tile's faces are not prescribed. And without size 2, larger sizes rest on size 1.
        """
        return 2 in self._judged_sizes and not self._grid.mirrors.any()

    @property
    def _grid_of_size_1(self) -> EmbeddedGrid:
        return self._grid.with_spans(self.spans_of_size_1) if self.spans_of_size_1 else self._grid

    @override
    def _eight_cells(self, cell: Superelement) -> EightCells:
        """2×2×2 cells on the whole interface, whose error is part of what the three grids show."""
        degree = cell.interface.degree
        return EightCells(self._specimen(cell, degree, 2), degree, error=0.0)

    @property
    def _voxels_error(self) -> float:
        """The error from the voxels, which no grid lessens. It is known once a grid has been solved."""
        assert self.solved.blur_error is not None
        return self.geometry_error + self.solved.blur_error

    @override
    def _estimate(self) -> Estimate:
        """The energies of this grid with the specimens extrapolated, and the errors that are left."""
        # Letting go of the last grid's superelement makes room for this one's.
        self.latest.superelement = None
        self.solved.solve_missing(self.microstructure, self._judged_sizes, self.spans_of_size_1, self.team)
        plain, cell, _ = self.solved.grids[self._grid.spans]
        plain.require_sound()
        specimens = {size: self._extrapolated(size) for size in plain.matrices}
        rounding = plain.rounding.max()
        if self.spans_of_size_1:
            specimens[1] = self._size_1_alone()
            following = self._size_2_following(specimens[1])
            specimens[2] = min(specimens[2], following, key=lambda specimen: specimen.extrapolation.error)
            rounding = max(rounding, self.solved.single_cells[self.spans_of_size_1].rounding)

        observed = np.array([self._macro_error, *(specimen.extrapolation.error for specimen in specimens.values())])
        gap_error = self.solved.gap_errors[self._grid.spans]
        # The changes of the grids and the geometry both tell of creases, and must not count them twice.
        of_grid = np.maximum(observed, gap_error) + rounding
        log.debug(f"Errors: grid {of_grid}, of which narrow gaps {gap_error:.1e}; geometry {self._voxels_error:.1e}")
        errors = of_grid + self._voxels_error
        # There is no superelement if C_macro alone is asked for.
        if cell is None:
            return Estimate(plain, errors, FIRST_INTERFACE_DEGREE)

        self.latest.keep(self._grid, self.degree, cell)
        matrices = {size: specimen.matrix for size, specimen in specimens.items()}
        largest_shift = max(modes.largest_error(plain.matrices[size], matrix) for size, matrix in matrices.items())
        # Further sizes are extrapolated as the largest judged size is.
        coefficient = specimens[max(specimens)].extrapolation.coefficient
        extrapolation = Extrapolation(plain.matrices, coefficient, largest_shift, self.spans_of_size_1)
        return Estimate(replace(plain, matrices=matrices), errors, cell.interface.degree, extrapolation)

    @property
    def _macro_changes(self) -> Changes:
        """The changes of C_macro over the compared grids."""
        tensors = [self.solved.grids[spans].energies.macro for spans in self._compared_spans]
        return Changes.between(tensors, relative_gap)

    @property
    def _macro_error(self) -> float:
        return macro_error(self._compared_spans, self._macro_changes)

    def _on_compared_grids(self, size: int) -> list[Array]:
        """The energy matrices of a judged size in the three compared grids, the coarsest first."""
        return [self.solved.grids[spans].energies.matrices[size] for spans in self._compared_spans]

    @property
    def _single_cells(self) -> list[Array]:
        """The energy matrices of size 1 in its own three grids, the coarsest first."""
        return [self.solved.single_cells[spans].matrix for spans in compared_spans(self._grid_of_size_1.spans)]

    def _extrapolated(self, size: int) -> _Specimen:
        """A judged size from its own changes over the compared grids."""
        return _clamped(self._compared_spans, self._on_compared_grids(size), self._macro_changes)

    def _size_1_alone(self) -> _Specimen:
        """Size 1 from its own three grids, in which C_macro has not been solved."""
        spans = compared_spans(self._grid_of_size_1.spans)
        of_macro = macro_changes_at(spans, self._compared_spans, self._macro_changes)
        return _clamped(spans, self._single_cells, of_macro)

    def _size_2_following(self, size_1: _Specimen) -> _Specimen:
        """Size 2 from what the finer grids of size 1 show to be left in this one."""
        of_size_1 = self._on_compared_grids(1)
        of_size_2 = self._on_compared_grids(2)
        extrapolation = following_extrapolation(
            Changes.between(of_size_2),
            of_leader=Changes.between(of_size_1),
            leader_shift=modes.largest_error(of_size_1[-1], size_1.matrix),
            leader_error=size_1.extrapolation.error,
        ).at_least(self._macro_error)
        return _Specimen(extrapolation.applied(of_size_2), extrapolation)

    @override
    def _superelement_again(self, converged: ConvergedCell) -> tuple[Superelement, float]:
        """The superelement of a stored result, and the error that its faces add: 0, as they are the same as before."""
        return superelement_at(self.microstructure, self._grid.spans), 0.0

    @property
    def _on_rough_interface(self) -> Coarsened:
        """This grid's superelement on the rough interface, with 2×2×2 such cells."""
        assert self.latest.superelement is not None
        return self._coarsened(self.latest.superelement, ROUGH_DEGREE)

    @cached_property
    def _rough_cells(self) -> list[Superelement]:
        """The superelements of the coarsest compared grid and of this one, on rough interfaces."""
        coarsest_spans = self._compared_spans[0]
        if coarsest_spans in self.solved.grids:
            coarsest = self.solved.grids[coarsest_spans].superelement
        else:
            coarsest = self.team.once(lambda: superelement_at(self.microstructure, coarsest_spans).up_to(ROUGH_DEGREE))
        assert coarsest is not None
        return [coarsest.up_to(ROUGH_DEGREE), self._on_rough_interface.cell]

    @override
    def _known_error(self, converged: ConvergedCell, size: int) -> float:
        """The relative error of a further size that follows from those of C_macro and of the judged sizes.

        What size 2 has beyond the error of C_macro comes from its clamps, whose share falls as 1/size.
        """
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
        cheaper = self._cheaper_cell(replace(converged, energy=extrapolation.plain), size, known_error)

        cells = [cheaper.cell, *self._rough_cells]
        # `matrix` is on the coarsened interface. The others are on the rough one, in the coarsest grid and in this.
        matrix, coarsest, rough = specimen_energies(cells, self.microstructure, size, self.team)
        gain = self._gain_over_rough(cheaper)
        multiple_of_gain = self._extrapolated_part(cheaper) / gain if gain else 0.0
        on_whole_interface = matrix - multiple_of_gain * (rough - matrix)
        on_finer_grid = on_whole_interface - extrapolation.coefficient * (coarsest - rough)
        return on_finer_grid, cheaper.earlier_error + self._coarsening_error(cheaper)

    def _gain_over_rough(self, cheaper: CheaperCell) -> float:
        """What size 2 changes from the rough interface to a coarsened one, or 0 if there is nothing to extrapolate."""
        if not cheaper.interface_error or cheaper.cell.interface.degree <= ROUGH_DEGREE:
            return 0.0
        return modes.largest_error(self._on_rough_interface.eight_cells, cheaper.eight_cells)

    def _extrapolated_part(self, cheaper: CheaperCell) -> float:
        """The part of a coarsened interface's error that is extrapolated away: at most its gain over the rough one."""
        return min(cheaper.interface_error, self._gain_over_rough(cheaper))

    @override
    def _coarsening_error(self, cheaper: CheaperCell) -> float:
        """The error that a coarsened interface leaves in a further size. Only its extrapolated part becomes smaller."""
        return cheaper.interface_error - (1 - _COARSENING_ERROR_LEFT) * self._extrapolated_part(cheaper)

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
            return Halt("" if self._is_converging else f"{_NOT_CONVERGING} {self.last_cure}")
        microstructure = self.microstructure.on(self._grid.with_spans(spans))
        return replace(
            self, microstructure=microstructure, spans_of_size_1=spans_of_size_1 if spans_of_size_1 > spans else None
        )

    @property
    def _is_converging(self) -> bool:
        """Whether the changes of size 1, which is the slowest, fall as the estimate assumes."""
        if not self.sizes:
            return True
        spans = compared_spans(self._grid_of_size_1.spans)
        return is_converging(spans, Changes.between(self._single_cells))

    def _spans_for(self, grid: EmbeddedGrid, error: float) -> int:
        """The spans to try next for energies that have this error in a grid: its own, if that meets the tolerance."""
        tolerance = self.settings.tolerance
        if error <= tolerance:
            return grid.spans
        # The grid may have what the voxels leave of the tolerance, and at least a quarter of it.
        allowed = max(tolerance - self._voxels_error, tolerance / 4)
        return finer_spans(grid, (error - self._voxels_error) / allowed, self._is_affordable)

    def _is_affordable(self, grid: EmbeddedGrid) -> bool:
        """Whether a grid is within `max_dofs`, the time and the memory. One rank decides, so that all agree."""
        return grid.dofs(self.degree) <= self.settings.max_dofs and self.team.once(costs.embedded(grid).is_affordable)
