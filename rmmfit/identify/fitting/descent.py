"""Local minimisation: steps that a method proposes on the reduced models, each checked by a full solve."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rmmfit.arrays import Array
from rmmfit.identify.fitting.methods import Method
from rmmfit.identify.fitting.objective import Objective, Point

# Costs are relative to the data, so this is a root-mean-square error of 1e-8.
_ROUNDING = 1e-16
# More coordinates than this make long flat valleys, in which the last digits of the cost mean nothing.
_FEW_COORDINATES = 8
# The least share of the cost that a step must gain, with few coordinates and with many.
_LEAST_GAIN = 1e-8
_LEAST_GAIN_IN_VALLEYS = 1e-5
# After so many steps in a row that gained too little, a predicted gain of this share is not pursued either.
_MOST_FAILURES = 3
_DOUBTFUL_GAIN = 1e-4
# At a minimum, no step of up to this size in one compact coordinate gains this share of the cost.
_PROBING_STEP = 1e-3
_STATIONARY_GAIN = 1e-3
# What rounding can explain: a change of the residual's norm, which is relative to the data, and shares by which the
# cost rises on the reduced and on the full model.
_SAME_RESIDUAL = 5e-9
_SAME_REDUCED_COST = 1e-9
_SAME_FULL_COST = 1e-7


@dataclass(frozen=True)
class Descent:
    """The point at which a descent has ended, and whether that is a minimum."""

    end: Point
    converged: bool


def descend(
    objective: Objective,
    x: Array,
    method: Method,
    max_iterations: int,
    moving: Array | None = None,
    looseness: float = 1.0,
    report: Callable[[Point], None] = lambda point: None,
) -> Descent:
    """Minimise the cost from x, until the reduced model at the current point predicts no further gain.

    `moving` masks the coordinates that may move, `looseness` multiplies the tolerance, and `report` is called with
    the start and with each point that lowers the cost. At most `max_iterations` proposals get a full solve.
    """
    moving = np.ones(len(x), dtype=bool) if moving is None else moving
    tolerance = looseness * (_LEAST_GAIN if len(x) <= _FEW_COORDINATES else _LEAST_GAIN_IN_VALLEYS)
    here = objective.solve(x)
    report(here)
    # The number of steps in a row that have gained too little.
    failures = 0
    # The extra round only tests whether the last step has reached a minimum.
    for iteration in range(max_iterations + 1):
        if not moving.any() or here.cost <= _ROUNDING:
            return Descent(here, True)
        least_gain = tolerance * here.cost + _ROUNDING
        reduced_cost = objective.cost(here.x)
        proposal = method(objective, here.x, moving)
        promised = reduced_cost - objective.cost(proposal)
        if promised <= least_gain or (failures >= _MOST_FAILURES and promised <= _DOUBTFUL_GAIN * here.cost):
            return Descent(here, _is_stationary(objective, here, moving))
        if iteration == max_iterations:
            break
        trial = objective.solve(proposal)
        failures = 0 if trial.cost < here.cost - least_gain else failures + 1
        if trial.cost < here.cost:
            here = trial
            report(here)
        elif failures % 4 == 0:
            # The reduced model drops old solves. Every fourth failure renews the one at which the steps start.
            objective.solve(here.x)
    return Descent(here, False)


def _is_stationary(objective: Objective, point: Point, moving: Array) -> bool:
    """Whether no Gauss–Newton step along one coordinate gains much.

    This tells a minimum from a method that has stalled. With the residual r and the Jacobian's column j for a compact
    coordinate, a step s lowers the cost by −(2 j·r + ‖j‖² s) s, which is most at s = −j·r/‖j‖².
    """
    space = objective.space
    t = space.compact(point.x)
    low, high = space.compact_bounds
    jacobian = objective.compact_jacobian(point.x)
    gradient = jacobian.T @ objective.residual(point.x)
    curvatures = (jacobian**2).sum(axis=0)
    unbounded_steps = -gradient / curvatures.clip(min=1e-300)
    steps_in_box = unbounded_steps.clip(low - t, high - t)
    steps = steps_in_box.clip(-_PROBING_STEP, _PROBING_STEP)
    gains = -(2 * gradient + curvatures * steps) * steps
    return bool(gains[moving].max() <= _STATIONARY_GAIN * point.cost + 1e-12)


def polish(objective: Objective, point: Point, moving: Array) -> Point:
    """Find the last digits of a converged fit with few parameters.

    Comparing costs finds a minimum only to the square root of the rounding error, so that the twelfth digit of the
    data would show in the sixth of the result. Plain Gauss–Newton steps have no such limit.

    `moving` masks the coordinates that may move. The steps end when they no longer change the residual, or when they
    raise the cost by more than rounding.
    """
    is_free = moving & objective.space.is_inside(point.x)
    if not is_free.any() or len(point.x) > _FEW_COORDINATES:
        return point
    for _ in range(3):
        objective.solve(point.x)
        x = _plain_gauss_newton(objective, point.x, is_free)
        if np.linalg.norm(objective.residual(x) - objective.residual(point.x)) < _SAME_RESIDUAL:
            break
        if objective.cost(x) > objective.cost(point.x) * (1 + _SAME_REDUCED_COST):
            break
        if objective.solve(x).cost > point.cost * (1 + _SAME_FULL_COST):
            break
        point = objective.solve(x)
    return point


def _plain_gauss_newton(objective: Objective, start: Array, is_free: Array) -> Array:
    """Take undamped steps on the reduced model for as long as each changes the residual less than the one before.

    The steps are taken in the compact coordinates t that `is_free` masks. `start` and the result are coordinates x.
    """
    space = objective.space
    t = space.compact(start)
    earlier_change = np.inf
    for _ in range(20):
        # The step sizes are dx/dt.
        x, step_sizes = space.natural(t)
        jacobian = (objective.jacobian(x) * step_sizes)[:, is_free]
        step = -np.linalg.lstsq(jacobian, objective.residual(x), rcond=1e-6)[0]
        change = float(np.linalg.norm(jacobian @ step))
        if not 1e-10 < change < earlier_change:
            break
        earlier_change = change
        t[is_free] += step
        t = t.clip(*space.compact_bounds)
    return np.where(is_free, space.from_compact(t), start)
