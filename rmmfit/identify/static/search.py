"""The search for one model's parameters, on meshes that are refined until they do not matter."""

import logging
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from rmmfit.arrays import Array
from rmmfit.continuum.methods import Level
from rmmfit.errors import InputError
from rmmfit.identify.fitting import limits
from rmmfit.identify.fitting.descent import descend, polish
from rmmfit.identify.fitting.informative import require_informative_modes
from rmmfit.identify.fitting.methods import METHODS
from rmmfit.identify.fitting.minima import LocalMinimum, best_on_grid, distinct_minima, is_same_cost
from rmmfit.identify.fitting.objective import Point
from rmmfit.identify.static.task import Assessment, Task
from rmmfit.refinement import Halt, refine
from rmmfit.results.fit import Iterate, Minimum

log = logging.getLogger(__name__)
# The global search runs on the first level. Its second minimum is refined too if its cost is within this factor.
_RIVAL_COST = 1.1
# A value that a penalty keeps has been missed if it is off by more than this share.
_LARGEST_MISS = 1e-4
# A probe is a brief descent with one modulus held at infinity. It ends after so many iterations, and its test of
# convergence is so many times looser. A limit that is clearly worse than the finite fit by then is given up.
_PROBE_ITERATIONS = 12
_PROBE_LOOSENESS = 100


@dataclass(frozen=True, eq=False)
class Outcome:
    """A `point` of the search, and the `level` of the grid for it, which is None for a grid that the config gives.

    `moving` is false for each coordinate that is held at infinity. `converged` tells whether the descent has reached a
    minimum. `error` is the grid's estimated relative error in energy, and 0 until the grid has been assessed. `history`
    has the iterates that led to the point.
    """

    point: Point
    level: Level
    moving: Array
    converged: bool = True
    error: float = 0.0
    history: list[Iterate] = field(default_factory=list)


def _merit(outcome: Outcome) -> tuple[bool, float]:
    """Sorts outcomes that have converged first, and those by their cost."""
    return not outcome.converged, outcome.point.cost


class Search:
    """Descends from the start, tries further starts, refines the mesh, and tests the moduli's limits at infinity."""

    def __init__(self, task: Task) -> None:
        self._task = task
        # The space of the parameters, in whose coordinates x the search moves.
        self._space = task.space

    def run(self) -> tuple[Outcome, list[Minimum]]:
        """The best fit, and the distinct minima that were met. Those are listed only after a global search."""
        task = self._task
        start = self._space.start(task.settings.start)
        level = self._first_level()
        if len(start) and task.settings.weighting != "spectral":
            require_informative_modes(task.objective(level), start, task.data.modes, task.model)
        at_start = Outcome(task.objective(level).solve(start), level, moving=np.ones(len(start), dtype=bool))
        first = self._descend(at_start)
        self._require_fixed_values(first)
        if not first.converged or not len(start) or not task.model.has_size_effect:
            return self._refined(first), []

        minima = self._explore(first)
        lowest = minima[0].point
        leader = self._refined(first if lowest is first.point else self._descend(first, lowest.x))
        if leader.level != level and self._has_least_length(leader.point.x):
            restarted = self._refined(self._descend(leader, start))
            leader = min(leader, restarted, key=_merit)
        finalists = [leader, *self._rivals(leader, minima)]

        winner = finalists.index(min(finalists, key=_merit))
        best = self._with_limits_tested(finalists[winner])
        if best.converged:
            best = replace(best, point=polish(task.objective(best.level), best.point, best.moving))
        self._require_fixed_values(best)
        finalists[winner] = best
        return best, self._listed(finalists, minima)

    def _first_level(self) -> Level:
        """The level of the grid on which the search starts."""
        task = self._task
        if task.settings.mesh:
            # The level None stands for the config's grid.
            return None
        # A solid starts on the coarsest level, since its tolerance is looser and its levels are fewer.
        return 0 if task.model.dimension == 3 else min(task.model.first_level, task.specimens.top)

    def _require_fixed_values(self, outcome: Outcome) -> None:
        """Refuse a converged fit that misses fixed values which only a penalty keeps."""
        if outcome.converged and np.abs(self._space.violations(outcome.point.x)).max(initial=0) > _LARGEST_MISS:
            raise InputError(
                "No tensor within the bounds has these entries. Change them, fix all of the tensor's entries, or "
                'set upper_bound = "none".',
                key="fixed",
            )

    def _has_least_length(self, x: Array) -> bool:
        """Whether Lc is on its lower bound, which stands in for zero.

        A coarse mesh is too stiff and can drive a fit there, where a descent on a finer mesh would stay.
        """
        pairs = zip(self._space.coordinates, x, strict=True)
        return any(coordinate.name == "Lc" and value <= coordinate.low for coordinate, value in pairs)

    def _explore(self, outcome: Outcome) -> list[LocalMinimum]:
        """The minima on an outcome's level, lowest first, among which is the outcome's own.

        The others come from random starts and, if the config has `grid`, from the best of a regular array of points in
        the parameters' box.
        """
        task = self._task
        settings = self._task.settings
        objective = task.objective(outcome.level)
        # The descent that has led to the outcome counts as the first start.
        further_count = (settings.starts or task.model.default_starts) - 1
        starts = self._space.random(further_count, settings.seed)
        if settings.grid:
            log.info(f"{task.name}: searching a grid of {settings.grid}^{len(self._space)} points")
            starts.append(best_on_grid(objective, settings.grid, settings.seed))
            # The grid search has moved the reduced model away, and this solve makes it exact at the outcome again.
            objective.solve(outcome.point.x)
        log.debug(f"{task.name}: trying {len(starts)} more starts")
        return distinct_minima(objective, outcome.point, starts, settings.max_iterations)

    def _rivals(self, leader: Outcome, minima: list[LocalMinimum]) -> list[Outcome]:
        """All minima but the lowest, solved on the leader's level.

        The coarse grid may have ranked them wrongly. So a close second is refitted, and so is one that is now lower.
        """
        rivals = []
        for minimum in minima[1:]:
            # A private objective has its own reduced model, so this solve leaves the leader's as it is.
            objective = self._task.objective(leader.level).private()
            rival = replace(leader, point=objective.solve(minimum.point.x))
            is_close_second = minimum is minima[1] and minimum.point.cost <= _RIVAL_COST * minima[0].point.cost
            if rival.point.cost < leader.point.cost or is_close_second:
                rival = self._refined(self._descend(rival))
            rivals.append(rival)
        return rivals

    def _listed(self, finalists: list[Outcome], minima: list[LocalMinimum]) -> list[Minimum]:
        """The finalists as the results state them, best first. Those that have ended alike become one.

        Each finalist has come from the entry of `minima` in the same position, which tells how many starts led to it.
        """
        listed: list[Minimum] = []
        for finalist, minimum in sorted(zip(finalists, minima, strict=True), key=lambda pair: _merit(pair[0])):
            point = finalist.point
            twins = [index for index, entry in enumerate(listed) if is_same_cost(entry.objective, point.cost)]
            if twins:
                twin = listed[twins[0]]
                listed[twins[0]] = replace(twin, starts=twin.starts + minimum.starts)
            else:
                listed.append(Minimum(self._space.numbers(point.x), self._task.r2(point), point.cost, minimum.starts))
        return listed

    def _descend(self, before: Outcome, x: Array | None = None, is_probe: bool = False) -> Outcome:
        """Descend from x, or else from the point of `before`, with that outcome's level, `moving` mask and history.

        A probe has few iterations and a loose test of convergence.
        """
        task = self._task
        history = list(before.history)
        mesh = task.specimens.describe(before.level)

        def report(point: Point) -> None:
            r2 = task.r2(point)
            log.debug(f"{task.name}: iteration {len(history)}, r² = {r2:.6g}")
            values = self._space.numbers(point.x)
            history.append(Iterate(len(history), values, r2, point.cost, mesh.cells, mesh.degree, mesh.boundary_layers))

        descent = descend(
            task.objective(before.level),
            before.point.x if x is None else x,
            # The Cauchy energy is linear in its moduli, so one Gauss–Newton step is exact.
            method=METHODS[task.settings.method if task.model.has_size_effect else "gauss-newton"],
            max_iterations=_PROBE_ITERATIONS if is_probe else task.settings.max_iterations,
            moving=before.moving,
            looseness=_PROBE_LOOSENESS if is_probe else 1,
            report=report,
        )
        return Outcome(descent.end, before.level, before.moving, descent.converged, history=history)

    def _refined(self, first: Outcome) -> Outcome:
        """Refine the mesh and fit again, until the mesh meets the tolerance at the fitted parameters."""
        task = self._task

        @cache
        def assessed(outcome: Outcome) -> Assessment:
            return task.assess(outcome.point, outcome.level)

        def refitted(outcome: Outcome, _: float) -> Outcome | Halt:
            """The fit on the level that the assessment asks for, or a `Halt` if no further fit is called for."""
            level = assessed(outcome).level
            if level == outcome.level or not outcome.converged or not task.model.has_size_effect:
                return Halt()
            log.info(f"{task.name}: refining the continuum to {task.specimens.grid(level)}")
            return self._descend(replace(outcome, level=level))

        # The assessment applies the tolerance itself, to the specimens and to each case.
        last = refine(first, lambda outcome: assessed(outcome).error, refitted, tolerance=0).discretisation
        level, error = assessed(last)
        return replace(last, level=level if last.converged else last.level, error=error)

    def _with_limits_tested(self, outcome: Outcome) -> Outcome:
        """Move every modulus to infinity for which that fits as well, on a mesh that can tell.

        A mesh that is fine enough at a finite value may still lock at larger ones, which gives a false minimum.
        """
        tried: set[int] = set()
        while outcome.converged:
            objective = self._task.objective(outcome.level)
            doubtful = limits.doubtful_limits(objective, objective.solve(outcome.point.x), self._task.noise)
            untried = [index for index in doubtful if index not in tried]
            if not untried:
                break
            # The compact coordinates are bounded, and largest at infinity.
            compact = self._space.compact(outcome.point.x)
            nearest_to_limit = untried[int(compact[untried].argmax())]
            tried.add(nearest_to_limit)
            outcome = self._better_of_limit(outcome, nearest_to_limit)
        return outcome

    def _better_of_limit(self, finite: Outcome, index: int) -> Outcome:
        """The fit with one coordinate at infinity, if that is as good; and otherwise the finite one."""
        log.info(f"{self._task.name}: testing the limit of {self._space.coordinates[index].name or 'an eigenvalue'}")
        x = finite.point.x.copy()
        x[index] = self._space.high[index]
        moving = finite.moving.copy()
        moving[index] = False
        limit = self._descend(replace(finite, moving=moving), x, is_probe=True)
        if self._is_clearly_worse(limit, finite):
            return finite
        limit = self._refined(self._descend(limit))
        if limit.level != finite.level and not self._is_as_good(limit, finite):
            finite = self._refined(self._descend(replace(finite, level=limit.level)))
        return limit if self._is_as_good(limit, finite) else finite

    def _shortfall(self, limit: Outcome, finite: Outcome) -> float:
        """By how much the limit's cost exceeds the most that counts as equal to the finite fit's.

        That is the finite cost, raised by the share `FLAT` and by the task's `noise`, which no mesh lets one see.
        """
        return limit.point.cost - (1 + limits.FLAT) * finite.point.cost - self._task.noise

    def _is_as_good(self, limit: Outcome, finite: Outcome) -> bool:
        return limit.converged and self._shortfall(limit, finite) <= 0

    def _is_clearly_worse(self, limit: Outcome, finite: Outcome) -> bool:
        """Whether the limit's cost exceeds the finite fit's by more than a finer mesh could change it.

        If that changed the residual r by d, the cost would change by at most 2 |r·d| + ‖d‖². On the config's own grid,
        and for a limit that has not converged, any shortfall counts.
        """
        task = self._task
        shortfall = self._shortfall(limit, finite)
        if shortfall <= 0 or limit.level is None or not limit.converged:
            return shortfall > 0
        # The factor turns the difference from the neighbouring level into an estimate of this level's error.
        neighbour, factor = task.specimens.neighbour(limit.level)
        on_other_mesh = task.specimens.energies(neighbour, self._space.values(limit.point.x), task.data.sizes)
        # The energies of the loaded cases follow those of the specimens, and stay as they are.
        of_cases = limit.point.energies[len(on_other_mesh) :]
        objective = task.objective(limit.level)
        residual = objective.misfit(limit.point.energies)
        possible_change = factor * (objective.misfit(on_other_mesh + of_cases) - residual)
        return bool(shortfall > 2 * abs(residual @ possible_change) + possible_change @ possible_change)
