"""The solves of an embedded cell on the grids that one refinement compares, each of which is made only once."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from rmmfit.arrays import Array
from rmmfit.fem.splines import DEGREE
from rmmfit.geometry.solid.gaps import hidden_gap_error
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.resolved import costs
from rmmfit.resolved.embedded_cell import CondensedGrid, face_spans
from rmmfit.resolved.energies import Energies, condensed_energies, specimen_energy, specimen_rounding
from rmmfit.resolved.grid_choice import compared_spans
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.resolved.solid_specimens import THREADS_PAY
from rmmfit.resolved.sparse_cell import SparseCell
from rmmfit.resolved.superelement import Superelement
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.resources import all_cores

log = logging.getLogger(__name__)
# The voxels' blur is judged on a grid of so many spans.
_SPANS_FOR_BLUR = 8
# On the usual grids, the time of a solve grows about as this power of the spans.
_EFFORT_POWER = 2.75
# The change of a larger specimen from grid to grid is a small correction, for which this interface degree is enough.
ROUGH_DEGREE = 2

type EmbeddedCell = Microstructure[EmbeddedGrid]


class SolvedGrid(NamedTuple):
    """The energies in one grid, with its `superelement` and the `face_spans` of the faces on which they were solved.

    Without specimens, those two are None and 0. The superelement of a coarser grid is coarsened to `ROUGH_DEGREE`.
    """

    energies: Energies
    superelement: Superelement | None = None
    face_spans: int = 0


class SingleCell(NamedTuple):
    """The energy matrix of size 1 in one grid, and the relative error that rounding may have left in it."""

    matrix: Array
    rounding: float


class _Task(NamedTuple):
    """Work for any rank. `solve` returns its one result as `SolvedGrids`. `effort` is in proportion to its time."""

    effort: float
    solve: Callable[[], "SolvedGrids"]


@dataclass
class SolvedGrids:
    """The results of one refinement, by the spans of their grids.

    `grids` has those that are compared at present. `single_cells` has size 1 from every grid so far, since that does
    not depend on the faces of a tile without mirror planes. `gap_errors` has the errors from narrow gaps.
    `blur_error` is the error from taking each voxel for evenly filled, which is the same in all grids.
    """

    grids: dict[int, SolvedGrid] = field(default_factory=dict)
    single_cells: dict[int, SingleCell] = field(default_factory=dict)
    gap_errors: dict[int, float] = field(default_factory=dict)
    blur_error: float | None = None

    def solve_missing(self, cell: EmbeddedCell, sizes: Sequence[int], spans_of_size_1: int | None, team: Team) -> None:
        """Solve C_macro and the `sizes` in the cell's grid and in those with which it is compared.

        If size 1 has a finer grid, of `spans_of_size_1`, it is solved in the three grids that go with that one too.
        The errors from the blur and from narrow gaps are found as well. The ranks share the work.
        """
        grid = cell.mesh
        self._forget_incomparable(grid, has_faces=bool(sizes))
        missing = set(compared_spans(grid.spans)) - set(self.grids)
        of_size_1 = set(compared_spans(spans_of_size_1)) if spans_of_size_1 else set()
        missing_single = of_size_1 - missing - set(self.single_cells)
        _announce(grid.with_spans(max(missing | missing_single, default=grid.spans)), team)

        def solve_grid(spans: int) -> SolvedGrids:
            return SolvedGrids(grids={spans: _solved_grid(cell, spans, sizes)})

        def solve_single(spans: int) -> SolvedGrids:
            return SolvedGrids(single_cells={spans: _single_cell(cell, spans)})

        tasks = [_Task(spans**_EFFORT_POWER, partial(solve_grid, spans)) for spans in sorted(missing)]
        tasks += [_Task(spans**_EFFORT_POWER, partial(solve_single, spans)) for spans in sorted(missing_single)]
        if self.blur_error is None:
            of_two_grids = 2 * _SPANS_FOR_BLUR**_EFFORT_POWER
            tasks.append(_Task(of_two_grids, lambda: SolvedGrids(blur_error=_blur_error(cell))))
        if grid.spans not in self.gap_errors:
            tasks.append(_Task(0, lambda: SolvedGrids(gap_errors={grid.spans: hidden_gap_error(grid)})))

        results = team.map_balanced(lambda task: task.solve(), tasks, effort=lambda task: task.effort)
        for result in results:
            self._add(result)
        if sizes:
            for spans, solved in self.grids.items():
                self.single_cells[spans] = SingleCell(solved.energies.matrices[1], solved.energies.rounding[1])

    def _add(self, further: "SolvedGrids") -> None:
        """Add the results of a task to these."""
        self.grids |= further.grids
        self.single_cells |= further.single_cells
        self.gap_errors |= further.gap_errors
        if further.blur_error is not None:
            self.blur_error = further.blur_error

    def _forget_incomparable(self, finest: EmbeddedGrid, has_faces: bool) -> None:
        """Keep only the grids with which this one is compared, and only if they have about the faces that it needs.

        `has_faces` is false if C_macro alone is solved, which needs no splines of a coarser grid on the faces.
        """

        def is_comparable(spans: int, solved: SolvedGrid) -> bool:
            wanted = face_spans(finest.with_spans(spans), finest.spans) if has_faces else 0
            return spans in compared_spans(finest.spans) and abs(solved.face_spans - wanted) <= 1

        self.grids = {spans: solved for spans, solved in self.grids.items() if is_comparable(spans, solved)}


def _blur_error(cell: EmbeddedCell) -> float:
    """The relative error in energy from taking each voxel for evenly filled.

    It grows with the square of the voxels' size. So it is a third of what C_macro changes if they are twice as long.
    """
    sharp = replace(cell.mesh, spans=_SPANS_FOR_BLUR, is_graded=False)
    blurred = _macro_alone(cell.on(sharp.with_coarser_voxels()))
    return float(blurred.changes_to(_macro_alone(cell.on(sharp))).max()) / 3


def _announce(grid: EmbeddedGrid, team: Team) -> None:
    """Refuse a grid that does not fit into memory, and tell the user of one that takes long."""
    cost = costs.embedded(grid)
    cure = "Set reference.max_dofs lower, or use a machine with more memory."
    team.once(lambda: cost.require("The cell's grid", "max_dofs", cure))
    if cost.seconds > costs.LONG_SECONDS:
        log.info(f"A grid of {grid.spans} spans, with {grid.dofs(DEGREE):,} dofs, takes {cost}")


def superelement_at(cell: EmbeddedCell, spans: int) -> Superelement:
    """The superelement of the cell's grid or of a coarser one, with faces in proportion to those of the cell's."""
    grid = cell.mesh.with_spans(spans)
    return CondensedGrid(cell.on(grid), face_spans(grid, cell.mesh.spans)).superelement


def _macro_alone(cell: EmbeddedCell) -> Energies:
    """C_macro, with every spline on the faces free."""
    return SparseCell.of_grid(cell).energies([])


def _solved_grid(cell: EmbeddedCell, spans: int, sizes: Sequence[int]) -> SolvedGrid:
    """Solve C_macro and the sizes in a grid of so many spans. Only the cell's own grid keeps its whole interface."""
    grid = cell.mesh.with_spans(spans)
    if not sizes:
        return SolvedGrid(_macro_alone(cell.on(grid)))
    superelement = superelement_at(cell, spans)
    with all_cores(superelement.dofs > THREADS_PAY):
        energies = condensed_energies(superelement, cell, sizes)
    kept = superelement if spans == cell.mesh.spans else superelement.up_to(ROUGH_DEGREE)
    return SolvedGrid(energies, kept, face_spans(grid, cell.mesh.spans))


def _single_cell(cell: EmbeddedCell, spans: int) -> SingleCell:
    """Solve size 1 of a cell without mirror planes. Its modes are quadratic, so faces of one span meet them exactly."""
    superelement = CondensedGrid(cell.on(cell.mesh.with_spans(spans)), spans_of_faces=1).superelement
    matrix = specimen_energy(superelement, cell, 1, Team.alone())
    return SingleCell(matrix, specimen_rounding(matrix, 1, superelement.rounding_energy()))
