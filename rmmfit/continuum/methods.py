"""What differs between the specimens of a plane and of a solid continuum: their solvers, and how levels converge."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import ClassVar, override

from rmmfit.arrays import Array
from rmmfit.continuum import grids
from rmmfit.continuum.fields import sample_enriched_fields
from rmmfit.continuum.solvers.enriched import EnrichedSolver
from rmmfit.continuum.solvers.protocol import ContinuumSolver
from rmmfit.continuum.solvers.sector import SectorSolver
from rmmfit.continuum.specimen import MeshedSpecimen
from rmmfit.models.parameters import Values
from rmmfit.models.terms import Expansion
from rmmfit.results.fields import SampledFields

# The number of a grid in the sequence of ever finer ones, or None for the grid that the config gives.
type Level = int | None


class SpecimenMethod(ABC):
    """How a continuum's specimens are solved on the grid of each level, which `grid_of` gives.

    `finest` is the last level that can be afforded. A level's error is estimated from the next finer level, unless it
    `is_judged_from_below`. `solver(level)` gives the `ContinuumSolver` of a level, and keeps the last few. `values`
    are always the continuum's parameters by name, and a `size` is the number of cells across a specimen.
    """

    # The first level that is fine enough to measure the error of the config's grid against.
    first_yardstick: ClassVar[int]
    # A level's error is at most this multiple of its change from the level below.
    error_over_last_change: ClassVar[float]

    def __init__(
        self, expansion: Expansion, grid_of: Callable[[Level], grids.Grid], finest: int, is_judged_from_below: bool
    ) -> None:
        self._expansion = expansion
        self._grid_of = grid_of
        self.finest = finest
        self.is_judged_from_below = is_judged_from_below
        self.solver = lru_cache(4)(self._new_solver)

    @abstractmethod
    def _new_solver(self, level: Level) -> ContinuumSolver:
        """Set up the solver of a level, which serves any parameters and any size."""

    def energy(self, level: Level, values: Values, size: float) -> Array:
        """The energy matrix of one specimen, solved on this rank alone."""
        return self.solver(level).solve(self._expansion.specimen_weights(values, size)).energy

    @abstractmethod
    def fields(self, level: Level, values: Values, size: float, chosen: Sequence[Array]) -> list[SampledFields]:
        """The fields on the whole specimen of each `chosen` mode, which is given by its coefficients."""


class PlaneMethod(SpecimenMethod):
    """A plane specimen is a graded grid of at most `max_cells` elements across. One sector of it is solved."""

    first_yardstick = 2
    error_over_last_change = 1 / 2

    def __init__(self, expansion: Expansion, grid_of: Callable[[Level], grids.Grid], max_cells: int) -> None:
        solved_share = 0.25 if expansion.has_mirror_planes else 1
        # The finest level serves only to estimate the errors of other grids.
        finest = 1 + grids.top_level(grid_of, max_cells, solved_share)
        super().__init__(expansion, grid_of, finest, is_judged_from_below=False)

    @override
    def _new_solver(self, level: Level) -> ContinuumSolver:
        return SectorSolver(self._expansion, self._grid_of(level))

    @override
    def fields(self, level: Level, values: Values, size: float, chosen: Sequence[Array]) -> list[SampledFields]:
        specimen = MeshedSpecimen(self._expansion, self._grid_of(level), whole=True)
        return specimen.fields_of_modes(values, size, chosen)


class SolidMethod(SpecimenMethod):
    """A solid specimen is one enriched element on every level. Only the config's grid is a mesh of plain elements."""

    first_yardstick = 1
    # These levels may do no more than halve the error.
    error_over_last_change = grids.SAFETY - 1

    def __init__(self, expansion: Expansion, grid_of: Callable[[Level], grids.Grid]) -> None:
        is_rigid = expansion.model.is_rigid
        # The modes fall into as many classes as there are reflections of axes that keep the energy.
        finest = grids.finest_solid_level(is_rigid, len(expansion.axis_reflections))
        # A solid whose P can only be a rotation needs so fine a level that the next would take most of a fit's time.
        super().__init__(expansion, grid_of, finest, is_judged_from_below=is_rigid)
        self._given_specimen = lru_cache(1)(self._new_given_specimen)

    @override
    def _new_solver(self, level: Level) -> ContinuumSolver:
        if level is None:
            return MeshedSpecimen(self._expansion, self._grid_of(None)).solver
        return EnrichedSolver(self._expansion, self._grid_of(level))

    def _new_given_specimen(self, *values: tuple[str, float]) -> MeshedSpecimen:
        """The config's grid for one set of parameters, which come as (name, value) pairs so that they hash."""
        return MeshedSpecimen(self._expansion, self._grid_of(None), only=dict(values))

    @override
    def energy(self, level: Level, values: Values, size: float) -> Array:
        if level is not None:
            return super().energy(level, values, size)
        # The matrices of all terms on a solid mesh would take far more memory than one set of parameters needs.
        return self._given_specimen(*values.items()).solve(values, size).energy

    @override
    def fields(self, level: Level, values: Values, size: float, chosen: Sequence[Array]) -> list[SampledFields]:
        expansion = self._expansion
        grid = self._grid_of(level)
        if level is None:
            return MeshedSpecimen(expansion, grid, all_modes=True, only=values).fields_of_modes(values, size, chosen)
        solver = EnrichedSolver(expansion, grid, all_modes=True)
        columns = solver.solve(expansion.specimen_weights(values, size)).columns
        return [sample_enriched_fields(solver, expansion.model, columns @ mode, values, size) for mode in chosen]
