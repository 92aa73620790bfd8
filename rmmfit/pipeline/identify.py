"""The search for one model's parameters, on meshes that are refined until they do not matter."""

import logging
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from rmmfit.arrays import Array, Record
from rmmfit.continuum.affine import AffineProblem
from rmmfit.continuum.grids import SAFETY
from rmmfit.continuum.specimen import Level, Specimens
from rmmfit.errors import InputError
from rmmfit.fitting import search, status
from rmmfit.fitting.data import ModeData, Observation
from rmmfit.fitting.informative import require_informative_modes
from rmmfit.fitting.methods import METHODS, descend, polish
from rmmfit.fitting.objective import Experiment, Objective, Point
from rmmfit.fitting.reduced import Problem
from rmmfit.models.parameters import Space, Values
from rmmfit.models.terms import Expansion
from rmmfit.runtime.parallel import Team
from rmmfit.structures.continuum import Structures

log = logging.getLogger(__name__)
# The second minimum of the global search, which runs on the first level, is refined if within this factor.
_RIVAL_COST = 1.1
# The level of the loaded cases when the config fixes the specimen's grid.
_CASE_LEVEL = 3
# The relative miss beyond which a value that a penalty holds has not been held.
_HELD = 1e-4
# A limit that still trails after this many iterations is crawling along a valley, and is given up.
_PROBE_ITERATIONS = 12


@dataclass(frozen=True)
class FittedCase:
    structures: Structures
    energy: float
    weight: float


@dataclass(frozen=True, eq=False)
class Outcome:
    """A point, the mesh that it was found on, and the coordinates that were free to move."""

    point: Point
    level: Level
    moving: Array
    converged: bool = True
    error: float = 0.0
    history: list[Record] = field(default_factory=list)


class Identification:
    def __init__(
        self,
        name: str,
        space: Space,
        expansion: Expansion,
        data: ModeData,
        cases: list[FittedCase],
        tolerance: float,
        team: Team,
    ) -> None:
        self.name, self.space, self.expansion, self.data, self.cases = name, space, expansion, data, cases
        self.model, self.tolerance, self.team = expansion.model, tolerance, team
        self.settings = self.model.settings
        self.specimens = Specimens(expansion, team)
        self.objective = lru_cache(2)(self._objective)
        # Costs closer than this differ by less than the discretisation lets one see.
        self.noise = (tolerance / 10) ** 2

    def _objective(self, level: Level) -> Objective:
        def specimen() -> Problem:
            return self.specimens.at(level).problem if self.model.has_size_effect else AffineProblem(self.expansion)

        pairs = zip(self.data.sizes, self.data.observations, strict=True)
        experiments = [Experiment(specimen, self.expansion.scaling(size), seen) for size, seen in pairs]
        experiments += [self._case_experiment(case, level) for case in self.cases]
        return Objective(self.space, self.expansion.weights, experiments, self.team)

    def _case_experiment(self, case: FittedCase, level: Level) -> Experiment:
        root = np.sqrt([case.weight])
        own_level = min(_CASE_LEVEL if level is None else level, case.structures.top)
        seen = Observation(root[None] / case.energy, root)
        return Experiment(lambda: case.structures.at(own_level).problem, self.expansion.scaling(1), seen, is_case=True)

    def matrices(self, point: Point) -> list[Array]:
        return point.energies[: len(self.data.sizes)]

    def run(self) -> tuple[Outcome, list[Record]]:
        """The best fit, and the distinct minima that were met."""
        start = self.space.start(self.settings.start)
        level = None if self.settings.mesh else self.model.first_level
        if len(start):
            require_informative_modes(self.objective(level), start, self.data.modes, self.model)
        outcome = self._descend(Outcome(self.objective(level).solve(start), level, np.ones(len(start), dtype=bool)))
        self._require_held_values(outcome)
        if not outcome.converged or not len(start) or not self.model.has_size_effect:
            return self._refine(outcome), []
        minima = self._explore(outcome)
        lowest = minima[0].point
        leader = self._refine(outcome if lowest is outcome.point else self._descend(outcome, lowest.x))
        if leader.level != level and self._is_switched_off(leader.point.x):
            leader = min(leader, self._refine(self._descend(leader, start)), key=_merit)
        finals = [leader]
        for rank, minimum in enumerate(minima[1:]):
            rival = replace(leader, point=self.objective(leader.level).private().solve(minimum.point.x))
            # The coarse mesh may have ranked them wrongly.
            if rival.point.cost < leader.point.cost or (rank == 0 and minimum.point.cost <= _RIVAL_COST * lowest.cost):
                rival = self._refine(self._descend(rival))
            finals.append(rival)
        winner = finals.index(min(finals, key=_merit))
        best = self._test_limits(finals[winner])
        if best.converged:
            best = replace(best, point=polish(self.objective(best.level), best.point, best.moving))
        self._require_held_values(best)
        finals[winner] = best
        return best, self._list_minima(finals, minima)

    def _require_held_values(self, outcome: Outcome) -> None:
        if outcome.converged and np.abs(self.space.violations(outcome.point.x)).max(initial=0) > _HELD:
            raise InputError(
                "No tensor within the bounds has these entries. Change them, fix all of the tensor's entries, or "
                'set upper_bound = "none".',
                key="fixed",
            )

    def _is_switched_off(self, x: Array) -> bool:
        """A coarse mesh is too stiff and can drive a fit to Lc = 0, where no gradient leads back."""
        return any(c.name == "Lc" and value <= c.low for c, value in zip(self.space.coordinates, x, strict=True))

    def _explore(self, outcome: Outcome) -> list[search.Minimum]:
        objective, settings = self.objective(outcome.level), self.settings
        starts = self.space.random((settings.starts or self.model.default_starts) - 1, settings.seed)
        if settings.grid:
            log.info(f"{self.name}: searching a grid of {settings.grid}^{len(self.space)} points")
            starts.append(search.best_on_grid(objective, settings.grid, settings.seed))
            objective.solve(outcome.point.x)
        log.debug(f"{self.name}: trying {len(starts)} more starts")
        return search.distinct_minima(objective, outcome.point, starts, settings.max_iterations)

    def _list_minima(self, finals: list[Outcome], minima: list[search.Minimum]) -> list[Record]:
        listed: list[Record] = []
        for final, minimum in sorted(zip(finals, minima, strict=True), key=lambda pair: _merit(pair[0])):
            point = final.point
            twin = next((entry for entry in listed if search.same_cost(entry["objective"], point.cost)), None)
            if twin is None:
                listed.append(self._summary(point) | {"starts": minimum.hits})
            else:
                twin["starts"] += minimum.hits
        return listed

    def _summary(self, point: Point) -> Record:
        return {
            "parameters": self.space.numbers(point.x),
            "r2": self.data.r2(self.matrices(point)),
            "objective": point.cost,
        }

    def _descend(self, before: Outcome, x: Array | None = None, probe: bool = False) -> Outcome:
        """Go on from an outcome, on its mesh and with its history, by default from its point."""
        history, level, moving = list(before.history), before.level, before.moving
        x = before.point.x if x is None else x
        grid = self.specimens.describe(level)

        def report(point: Point) -> None:
            history.append(
                {"iteration": len(history)} | self._summary(point) | {"cells": grid["cells"], "degree": grid["degree"]}
            )
            log.debug(f"{self.name}: iteration {len(history) - 1}, r² = {history[-1]['r2']:.6g}")

        # The Cauchy energy is linear in its moduli, so one Gauss-Newton step is exact.
        step = METHODS[self.settings.method if self.model.has_size_effect else "gauss-newton"]
        iterations, looseness = (_PROBE_ITERATIONS, 100) if probe else (self.settings.max_iterations, 1)
        descent = descend(self.objective(level), x, step, iterations, moving, looseness, report)
        return Outcome(descent.end, level, moving, descent.converged, history=history)

    def _assess(self, level: Level, values: Values) -> tuple[Level, float]:
        if level is None or not self.model.has_size_effect:
            return self.specimens.converge(level, values, self.data.sizes, self.tolerance)
        return self.specimens.assess(level, values, self.data.sizes, self.tolerance)

    def _adequate_level(self, outcome: Outcome) -> tuple[Level, float]:
        values, level = self.space.values(outcome.point.x), outcome.level
        if self.model.has_size_effect:
            self.specimens.remember(level, values, dict(zip(self.data.sizes, outcome.point.energies, strict=False)))
        level, error = self._assess(level, values)

        def converge(case: FittedCase) -> tuple[int, float]:
            if level is None:
                return case.structures.converge(_CASE_LEVEL, values, np.inf)
            return case.structures.converge(level, values, self.tolerance)

        for case_level, case_error in self.team.map(converge, self.cases):
            level = None if level is None else max(level, min(case_level, self.specimens.top))
            error = max(error, case_error)
        return level, error

    def _refine(self, outcome: Outcome) -> Outcome:
        """Refine the mesh and fit again, until the mesh meets the tolerance at the fitted parameters."""
        while True:
            level, error = self._adequate_level(outcome)
            if level == outcome.level or not outcome.converged or not self.model.has_size_effect:
                return replace(outcome, level=level if outcome.converged else outcome.level, error=error)
            cells = self.specimens.describe(level)["cells"]
            log.info(f"{self.name}: refining the continuum to {cells[0]}×{cells[1]} cells")
            outcome = self._descend(replace(outcome, level=level))

    def _test_limits(self, outcome: Outcome) -> Outcome:
        """Move every modulus to infinity for which that fits as well, on a mesh that can tell.

        A mesh that is fine enough at a finite value may still lock beyond it and so fake a minimum.
        """
        tried: set[int] = set()
        while outcome.converged:
            objective = self.objective(outcome.level)
            doubtful = [
                i
                for i in status.doubtful_limits(objective, objective.solve(outcome.point.x), self.noise)
                if i not in tried
            ]
            if not doubtful:
                break
            tried.add(index := max(doubtful, key=lambda i: self.space.compact(outcome.point.x)[i]))
            log.info(f"{self.name}: testing the limit of {self.space.coordinates[index].name or 'an eigenvalue'}")
            x, moving = outcome.point.x.copy(), outcome.moving.copy()
            x[index], moving[index] = self.space.high[index], False
            limit = self._descend(replace(outcome, moving=moving), x, probe=True)
            if not self._is_clearly_worse(limit, outcome):
                limit = self._refine(self._descend(limit))
                if limit.level != outcome.level and not self._as_good(limit, outcome):
                    outcome = self._refine(self._descend(replace(outcome, level=limit.level)))
                if self._as_good(limit, outcome):
                    outcome = limit
        return outcome

    def _as_good(self, limit: Outcome, finite: Outcome) -> bool:
        return limit.converged and limit.point.cost <= (1 + status.FLAT) * finite.point.cost + self.noise

    def _is_clearly_worse(self, limit: Outcome, finite: Outcome) -> bool:
        """Whether the limit loses by more than a finer mesh could give back."""
        gap = limit.point.cost - (1 + status.FLAT) * finite.point.cost - self.noise
        if gap <= 0 or limit.level is None or not limit.converged:
            return gap > 0
        finer = self.specimens.energies(limit.level + 1, self.space.values(limit.point.x), self.data.sizes)
        objective = self.objective(limit.level)
        here, there = (
            objective.misfit(e + limit.point.energies[len(finer) :]) for e in (self.matrices(limit.point), finer)
        )
        shift = SAFETY * (there - here)
        return bool(gap > 2 * abs(here @ shift) + shift @ shift)


def _merit(outcome: Outcome) -> tuple[bool, float]:
    return not outcome.converged, outcome.point.cost
