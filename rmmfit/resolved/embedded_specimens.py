"""The specimens of an embedded cell, whose error is judged from three grids and lessened by a finer one."""

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.solid.gaps import hidden_gap_error
from rmmfit.geometry.solid.grid import SPANS, EmbeddedGrid
from rmmfit.refinement import Halt
from rmmfit.resolved import costs
from rmmfit.resolved.embedded_cell import CondensedGrid
from rmmfit.resolved.energies import ROUNDING_CURE, Energies
from rmmfit.resolved.estimates import observed_error, remaining_share
from rmmfit.resolved.solid_specimens import Comparison, EightCells, SingleCell, SolidSpecimens
from rmmfit.resolved.sparse_cell import SparseCell
from rmmfit.resolved.specimens import Estimate
from rmmfit.resolved.superelement import Superelement

log = logging.getLogger(__name__)
# The slowest and the fastest power of the spans with which errors are taken to fall. Where pores meet a clamp, a
# specimen has singular edges, whose slow convergence shows only on the finest grids.
_PERIODIC_RATES = (0.7, 3.0)
_CLAMPED_RATES = (0.7, 2.0)
# The fastest powers over all three grids: of C_macro, of one cell, and of 2×2×2 cells, whose clamps matter less.
# No energy converges faster in quadratic splines than with the first.
_FASTEST_OVERALL_RATES = (4.0, 2.0, 2.5)
# Where the surface lies within the boxes makes energies scatter, so grids are only compared if they are this far apart.
_LEAST_RATIO = 1.25
# The voxels' blur is judged on a grid of so many spans.
_SPANS_FOR_BLUR = 8
_MESH_CURE = 'reference.discretisation = "fitted" follows them, if its mesh fits into memory.'


@dataclass
class _SolvedGrids:
    """What the grids of one refinement share: their results by spans, and the error from the voxels' blur."""

    cells: dict[int, SingleCell] = field(default_factory=dict)
    macros: dict[int, Energies] = field(default_factory=dict)
    blur_error: float | None = None


@dataclass(frozen=True)
class EmbeddedSpecimens(SolidSpecimens[EmbeddedGrid]):
    """The specimens of a cell in one grid, which is compared with two coarser ones."""

    last_cure = (
        "A finer grid would exceed reference.max_dofs or the memory, or take very long. If the solid has creases or "
        f"narrow gaps, {_MESH_CURE}"
    )

    solved: _SolvedGrids = field(default_factory=_SolvedGrids)

    @property
    def _grid(self) -> EmbeddedGrid:
        return self.microstructure.mesh

    @property
    def _whole_path_cure(self) -> str:
        return 'Or try reference.discretisation = "fitted" with reference.path = "whole".'

    @property
    def _compared_spans(self) -> list[int]:
        """The spans of this grid, followed by those of two coarser ones."""
        chosen = [self._grid.spans]
        for _ in range(2):
            chosen.append(max(spans for spans in SPANS if _LEAST_RATIO * spans <= chosen[-1]))
        return chosen

    @cached_property
    def _by_grid(self) -> Comparison:
        """The energies in each of the compared grids. Those that are not known yet are solved."""
        cost = costs.embedded(self._grid)
        cure = "Set reference.max_dofs lower, or use a machine with more memory."
        self.team.once(lambda: cost.require("The cell's grid", "max_dofs", cure))
        if cost.seconds > costs.LONG_SECONDS:
            log.info(f"A grid of {self._grid.spans} spans, with {self.dofs:,} dofs, takes {cost}")
        solved = self.solved
        known = solved.cells or solved.macros
        missing = [spans for spans in self._compared_spans if spans not in known]
        if not self.sizes:
            solved.macros |= zip(missing, self.team.map_largest_apart(self._macro_at, missing), strict=True)
            return Comparison([solved.macros[spans] for spans in self._compared_spans], np.zeros(1))
        solved.cells = {spans: cell for spans, cell in solved.cells.items() if spans >= self._compared_spans[-1]}
        solved.cells |= zip(missing, self.team.map_largest_apart(self._condensed_at, missing), strict=True)
        return self._compared([solved.cells[spans] for spans in self._compared_spans])

    def _eight_cells(self, cell: Superelement) -> EightCells:
        """2×2×2 cells on the whole interface, whose error is part of what the three grids show."""
        return EightCells(self._specimen(cell, cell.interface.degree, 2), cell.interface.degree, 0.0)

    def _macro_in(self, grid: EmbeddedGrid) -> Energies:
        return SparseCell.of_grid(self.microstructure.on(grid)).energies([])

    def _macro_at(self, spans: int) -> Energies:
        return self._macro_in(self._grid.with_spans(spans))

    def _condensed_at(self, spans: int) -> SingleCell:
        condensed = CondensedGrid(self.microstructure.on(self._grid.with_spans(spans)), self._grid.spans)
        condensed.close()
        return self._single_cell(condensed.superelement)

    @property
    def _blur_error(self) -> float:
        """The error from taking each voxel for evenly filled, which grows with the square of the voxels' size.

        So it is a third of what C_macro changes if they are twice as long.
        """
        if self.solved.blur_error is None:
            sharp = replace(self._grid, spans=_SPANS_FOR_BLUR, is_graded=False)
            grids = [sharp, sharp.with_coarser_voxels()]
            as_given, blurred = self.team.map(self._macro_in, grids)
            self.solved.blur_error = float(blurred.changes_to(as_given).max()) / 3
        return self.solved.blur_error

    @cached_property
    def _gap_error(self) -> float:
        return self.team.once(lambda: hidden_gap_error(self._grid))

    def _estimate(self) -> Estimate:
        by_grid = self._by_grid
        finest = by_grid.energies[0]
        finest.require_sound()
        # The changes of the grids and the geometry both tell of creases, and must not count them twice.
        of_grid = np.maximum(self._observed_errors(), self._gap_error) + finest.rounding.max()
        of_geometry = self.geometry_error + self._blur_error
        log.debug(f"Errors: grid {of_grid}, of which narrow gaps {self._gap_error:.1e}; geometry {of_geometry:.1e}")
        return Estimate(finest, of_grid + of_geometry, by_grid.interface_degree)

    def _observed_errors(self) -> Array:
        """The errors of this grid, extrapolated from the changes between the three."""
        earlier, last = (coarse.changes_to(fine) for coarse, fine in pairwise(self._by_grid.energies[::-1]))
        log.debug(f"From grid to grid, the energies change by {earlier} and {last}")
        spans = self._compared_spans[::-1]
        rates = [_PERIODIC_RATES, *[_CLAMPED_RATES] * len(self._judged_sizes)]
        errors = np.array([observed_error(spans, *observed) for observed in zip(earlier, last, rates, strict=True)])
        # The last change can be small by chance, which the change over all three grids is not.
        fastest = _FASTEST_OVERALL_RATES[: len(errors)]
        return np.maximum(errors, (earlier + last) * [remaining_share(spans[2], spans[0], rate) for rate in fastest])

    def finer(self, error: float) -> Self | Halt:
        """The specimens in the next grid, if that is affordable and can help."""
        tolerance = self.settings.tolerance
        if self._by_grid.energies[0].rounding.max() > tolerance:
            return Halt(f"Rounding errors are the cause. {ROUNDING_CURE}")
        if self.geometry_error + self._blur_error > max(tolerance, error / 2):
            return Halt(f"The thinnest parts are only a few voxels across. {_MESH_CURE}")
        if self._grid.spans == SPANS[-1]:
            return Halt()
        finer = self._grid.with_spans(SPANS[SPANS.index(self._grid.spans) + 1])
        if finer.dofs(self.degree) > self.settings.max_dofs or not self.team.once(costs.embedded(finer).is_affordable):
            return Halt()
        return replace(self, microstructure=self.microstructure.on(finer))
