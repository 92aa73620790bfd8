"""The global search: seeded random starts and a regular grid, sorted into distinct minima."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.identify.fitting.descent import descend
from rmmfit.identify.fitting.methods import trust_region
from rmmfit.identify.fitting.objective import Objective, Point

MAX_GRID_POINTS = 300_000
# Minima whose costs differ by less than this share count as one.
_SAME_COST = 5e-3
# Points can be the same minimum if none of their compact coordinates differs by as much as this.
_SAME_PLACE = 0.02


@dataclass
class LocalMinimum:
    """A minimum, and how many starts have led to it."""

    point: Point
    starts: int = 1


def is_same_cost(first: float, second: float) -> bool:
    """Whether two minima with these costs count as one."""
    return abs(first - second) <= _SAME_COST * min(first, second) + 1e-10


def best_on_grid(objective: Objective, points_per_axis: int, seed: int) -> Array:
    """The coordinates x of the best point of a regular grid over the parameters' box.

    Bounded moduli are spaced evenly in x, and all else evenly in the compact coordinates.
    """
    space = objective.space
    team = objective.team
    if points_per_axis ** len(space) > MAX_GRID_POINTS:
        raise InputError(
            f"{points_per_axis}^{len(space)} points are more than the limit of {MAX_GRID_POINTS:,}. Use a "
            "coarser grid, or `starts`.",
            key="grid",
        )
    is_bounded = space.is_modulus & ~space.may_be_infinite
    low, high = np.where(is_bounded, [space.low, space.high], 0)
    # The points on the grid's diagonal have all values of each coordinate, and the grid combines those.
    diagonal = [
        np.where(is_bounded, low + fraction * (high - low), space.at_fractions(np.full(len(space), fraction)))
        for fraction in np.linspace(0, 1, points_per_axis)
    ]
    grid = np.array(list(product(*np.transpose(diagonal))))

    # Five full solves make the reduced models roughly right in all of the box. The five points of the grid that those
    # rank best are then solved in full.
    for x in space.random(5, seed):
        objective.solve(x)
    costs = team.map(lambda points: [objective.cost(x) for x in points], np.array_split(grid, team.size))
    finalists = grid[np.argsort(np.concatenate(costs))[:5]]
    return min((objective.solve(x) for x in finalists), key=lambda point: point.cost).x


def distinct_minima(objective: Objective, known: Point, starts: list[Array], max_iterations: int) -> list[LocalMinimum]:
    """The `known` minimum and those that the starts lead to, lowest first.

    The objective must have been solved at the known minimum. Descents from the starts use a loose tolerance, since they
    only have to tell the minima apart.
    """
    space = objective.space

    def leads_to_known(start: Array) -> bool:
        # Once it is exact at the start too, the reduced model shows cheaply where most starts end.
        objective.solve(start)
        guess = trust_region(objective, start, np.ones(len(space), dtype=bool), patience=0)
        is_near = np.abs(space.compact(guess) - space.compact(known.x)).max() < _SAME_PLACE
        return bool(is_near and is_same_cost(objective.cost(guess), known.cost))

    def explore(start: Array) -> Point | None:
        """Where a descent ends, or None if it has neither converged nor gone below the known minimum."""
        descent = descend(objective.private(), start, trust_region, max_iterations, looseness=100)
        return descent.end if descent.converged or descent.end.cost < known.cost else None

    others = [start for start in starts if not leads_to_known(start)]
    minima = [LocalMinimum(known, 1 + len(starts) - len(others))]
    for point in filter(None, objective.team.map(explore, others)):
        twin = next((minimum for minimum in minima if is_same_cost(minimum.point.cost, point.cost)), None)
        if twin is None:
            minima.append(LocalMinimum(point))
        else:
            twin.starts += 1
    return sorted(minima, key=lambda minimum: minimum.point.cost)
