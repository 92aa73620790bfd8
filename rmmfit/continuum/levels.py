"""A continuum's specimens on all grids, and the choice of a grid that is fine enough."""

from collections.abc import Sequence

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.fitting import GivenGrid
from rmmfit.continuum import grids
from rmmfit.continuum.methods import Level, PlaneMethod, SolidMethod, SpecimenMethod
from rmmfit.mechanics import modes
from rmmfit.models.parameters import Values
from rmmfit.models.terms import Expansion
from rmmfit.refinement import Halt, refine
from rmmfit.results.fields import SampledFields
from rmmfit.results.fit import ContinuumMesh
from rmmfit.runtime.parallel import Team


class SpecimenLevels:
    """The specimens of a continuum on each level, set up when first needed.

    `max_cells` bounds the elements across a level's grid, and `given` is any grid from the config. The ranks of the
    team share the solves. `top` is the finest level whose error can be estimated, and `solver(level)` gives the
    `ContinuumSolver` of a level. The level None stands for the given grid. `values` are always the continuum's
    parameters by name.
    """

    def __init__(
        self, expansion: Expansion, team: Team, max_cells: int = grids.MAX_CELLS, given: GivenGrid | None = None
    ) -> None:
        self.expansion = expansion
        self.team = team
        self._given = given
        self._edges = expansion.model.medium.lattice.edges
        is_plane = expansion.model.dimension == 2
        method = PlaneMethod(expansion, self.grid, max_cells) if is_plane else SolidMethod(expansion, self.grid)
        self._method: SpecimenMethod = method
        self.top = method.finest if method.is_judged_from_below else method.finest - 1
        self.solver = method.solver
        self._known_energies: dict[tuple, Array] = {}

    def grid(self, level: Level) -> grids.Grid:
        """The grid of a level."""
        if level is not None:
            return grids.specimen_grid(self._edges, level, self.expansion.model.is_rigid)
        assert self._given is not None
        return grids.user_grid(self._edges, self._given.cells, self._given.degree, self._given.graded)

    def describe(self, level: Level) -> ContinuumMesh:
        """The grid of a level, as the results state it."""
        grid = self.grid(level)
        return ContinuumMesh(grid.cells, grid.degree, level, len(grid.boundary_layers) or None)

    def _key(self, level: Level, values: Values, size: float) -> tuple:
        """What an energy matrix is kept under. Sizes and parameters that give the same weights share one."""
        return (level, *self.expansion.specimen_weights(values, size))

    def remember(self, level: Level, values: Values, matrices: dict[int, Array]) -> None:
        """Keep energy matrices, by size, from solves that were made elsewhere."""
        self._known_energies |= {self._key(level, values, size): matrix for size, matrix in matrices.items()}

    def energies(self, level: Level, values: Values, sizes: Sequence[float]) -> list[Array]:
        """The energy matrix of the specimen of each size, for the given parameters. All ranks must call this."""
        keys = [self._key(level, values, size) for size in sizes]
        missing = {key: size for key, size in zip(keys, sizes, strict=True) if key not in self._known_energies}
        solved = self.team.map(lambda size: self._method.energy(level, values, size), missing.values())
        self._known_energies |= zip(missing, solved, strict=True)
        return [self._known_energies[key] for key in keys]

    def fields(self, level: Level, values: Values, size: float, chosen: Sequence[Array]) -> list[SampledFields]:
        """The fields on the whole specimen of each `chosen` mode, which is given by its coefficients."""
        return self._method.fields(level, values, size, chosen)

    def changes(self, level: Level, finer: int, values: Values, sizes: Sequence[float]) -> list[float]:
        """For each size, the largest relative change in the energy of any mode from one level to a finer one."""
        pairs = zip(self.energies(level, values, sizes), self.energies(finer, values, sizes), strict=True)
        return [modes.largest_error(coarse, fine) for coarse, fine in pairs]

    def neighbour(self, level: int) -> tuple[int, float]:
        """The level with which this one is compared, and the factor that takes their difference to this one's error.

        If each level has at most half the error of the one below, a level's error is at most twice its difference from
        the next, and at most its difference from the one before.
        """
        if self._method.is_judged_from_below and level > 0:
            return level - 1, grids.SAFETY - 1
        return level + 1, grids.SAFETY

    def _errors(self, level: int, values: Values, sizes: Sequence[float]) -> Array:
        """For each size, the estimated relative error of a level's energies in the worst mode."""
        neighbour, factor = self.neighbour(level)
        coarser, finer = sorted([level, neighbour])
        return factor * np.array(self.changes(coarser, finer, values, sizes))

    def error(self, level: int, values: Values, sizes: Sequence[float]) -> float:
        """The estimated relative error of a level's energies, in the worst mode and size."""
        return float(self._errors(level, values, sizes).max())

    def next_level(self, level: int, values: Values, sizes: Sequence[float], tolerance: float) -> int:
        """The level to try if this one misses the tolerance: the one that the size with the largest error needs.

        It is the same level if there is no finer one to try.
        """
        if level >= self.top:
            return level
        hardest = [sizes[int(self._errors(level, values, sizes).argmax())]]
        refined = grids.converge_level(level, lambda trial: self.error(trial, values, hardest), tolerance, self.top)
        return refined.discretisation

    def converge(self, level: Level, values: Values, sizes: Sequence[float], tolerance: float) -> tuple[Level, float]:
        """The lowest level from this one up that meets the tolerance, and its error.

        The config's grid, whose level is None, is never refined. Only its error is estimated.
        """
        if level is None:
            return None, self._error_of_given_grid(values, sizes, tolerance)

        def finer(current: int, _: float) -> int | Halt:
            following = self.next_level(current, values, sizes, tolerance)
            return following if following > current else Halt()

        refined = refine(level, lambda current: self.error(current, values, sizes), finer, tolerance)
        return refined.discretisation, refined.error

    def _error_of_given_grid(self, values: Values, sizes: Sequence[float], tolerance: float) -> float:
        """The estimated relative error of the energies on the config's grid.

        That grid is compared with ever finer levels, until a level's change from the one below is at most a quarter of
        its `difference` from the grid, or of the tolerance. That change also gives the error of the level itself.
        """

        def difference(level: int) -> float:
            return max(self.changes(None, level, values, sizes))

        def last_change(level: int) -> float:
            return max(self.changes(level - 1, level, values, sizes))

        yardstick = refine(
            self._method.first_yardstick,
            error_of=lambda level: last_change(level) / max(difference(level), tolerance),
            finer=lambda level, _: level + 1 if level < self._method.finest else Halt(),
            tolerance=1 / 4,
        ).discretisation
        yardstick_error = last_change(yardstick) * self._method.error_over_last_change
        # The grid's relative difference from that level compounds with the level's own error.
        return (1 + difference(yardstick)) * (1 + yardstick_error) - 1
