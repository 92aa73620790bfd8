"""Which parameters a static fit leaves undetermined: those at bounds, unbounded moduli and inseparable combinations.

Each function wants an objective whose last full solve was at the given point. `classify` and `saturation` solve at
other points too, and `saturation` needs no solve before it. `noise` is the difference in cost that the discretisation's
error hides. The compact coordinates t are those of `ParameterSpace.compact`, in which infinity is a finite step away.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import lsq_linear

from rmmfit.arrays import Array
from rmmfit.identify import sensitivity
from rmmfit.identify.fitting.methods import trust_region
from rmmfit.identify.fitting.objective import Objective, Point
from rmmfit.models.parameters import MACRO, ParameterSpace
from rmmfit.results.status import Status

# A modulus is unbounded if its limit at infinity fits within this share of the best cost.
FLAT = 3e-3
# It no longer matters once the cost is within this share of the limit's.
_SATURATED = 1e-2
# A parameter follows a stand-in for a limit if it moves by this share when that moves fourfold.
_FOLLOWING = 0.25


@dataclass
class Findings:
    """Each parameter's `status` and, for those at a bound, words for that `bound`, both by name.

    Each entry of `inseparable` has relative changes of several parameters, by name, which the data hardly feel.
    """

    status: dict[str, Status]
    bound: dict[str, str] = field(default_factory=dict)
    inseparable: list[dict[str, float]] = field(default_factory=list)


def named_slopes(space: ParameterSpace, x: Array) -> Array:
    """The derivatives (names, coordinates) of the named parameters by the compact coordinates."""
    return space.derivative(lambda values: np.hstack(list(values.values())), x) * space.step_sizes(x)


def doubtful_limits(objective: Objective, point: Point, noise: float) -> list[int]:
    """The indices of the coordinates whose limit at infinity may fit as well as the given point does.

    The test uses the linearised residual, and allows the cost to rise by 3 %.
    """
    space = objective.space
    t = space.compact(point.x)
    low, high = space.compact_bounds
    residual = objective.residual(point.x)
    jacobian = objective.compact_jacobian(point.x)
    doubtful = []
    for index in np.flatnonzero(space.may_be_infinite & space.is_inside(point.x)).tolist():
        at_limit = residual + jacobian[:, index] * (high[index] - t[index])
        cost = at_limit @ at_limit
        if (is_other := np.arange(len(t)) != index).any():
            # The other coordinates may make up for the move, by compact steps of at most 1.
            lowest_steps = (low - t).clip(-1, 0)[is_other] - 1e-12
            highest_steps = (high - t).clip(0, 1)[is_other] + 1e-12
            # SciPy's cost is half the sum of the squares.
            cost = 2 * lsq_linear(jacobian[:, is_other], -at_limit, (lowest_steps, highest_steps)).cost
        if cost <= 1.03 * point.cost + noise:
            doubtful.append(index)
    return doubtful


def _free_names(space: ParameterSpace, is_chosen: Array) -> list[str]:
    """The parameters that the mask `is_chosen` (names,) picks, less the fixed ones."""
    return [name for name in np.compress(is_chosen, space.names).tolist() if name in space.free_names]


def _bounded_names(space: ParameterSpace, x: Array, index: int) -> list[str]:
    """The free parameters that are decided by the coordinate with this index, which lies on a finite bound."""
    if name := space.coordinates[index].name:
        return [name]
    return _free_names(space, sensitivity.is_governed(named_slopes(space, x)[:, index]))


def _diverging_names(space: ParameterSpace, x: Array, index: int) -> list[str]:
    """The free parameters that diverge with the coordinate x_i at infinity.

    They are the p for which x_i ∂p/∂x_i is over 30 % of p's size, where i is the `index`.
    """
    by_compact = np.abs(named_slopes(space, x)[:, index])
    by_natural = by_compact / space.step_sizes(x)[index]
    contributions = by_natural * x[index]
    return _free_names(space, contributions > 0.3 * space.change_scales(space.numbers(x)))


def classify(objective: Objective, point: Point) -> Findings:
    """The status of each parameter at a minimum, with the bounds that are met and the inseparable combinations."""
    space = objective.space
    x = point.x
    findings = Findings({name: "identified" if name in space.free_names else "fixed" for name in space.names})
    findings.inseparable = _inseparable(objective, x)
    is_infinite = space.is_infinite(x)
    for index in np.flatnonzero(~space.is_inside(x) & ~is_infinite).tolist():
        lower_end, upper_end = space.coordinates[index].ends or ("its lowest value", "its highest value")
        bound = upper_end if x[index] >= space.high[index] else lower_end
        for name in _bounded_names(space, x, index):
            earlier = findings.bound.get(name, bound)
            findings.status[name] = "at_bound"
            findings.bound[name] = bound if earlier == bound else f"{earlier} and {bound}"
    for index in np.flatnonzero(is_infinite).tolist():
        for name in _diverging_names(space, x, index):
            findings.status[name] = "unbounded"
            findings.bound.pop(name, None)
    for name, leaders in _followers(objective, x).items():
        if findings.status[name] == "identified":
            findings.status[name] = "at_bound"
            findings.bound[name] = f"it follows {leaders} towards a limit"
    return findings


def _followers(objective: Objective, x: Array) -> dict[str, str]:
    """The parameters that drift as others approach C_macro or infinity, each with the names of those others.

    Their values depend on the stand-in for that limit. They are found by repeating the fit four times further from it.
    """
    space = objective.space
    ends_at_macro = [bool(coordinate.ends and coordinate.ends[0].startswith(MACRO)) for coordinate in space.coordinates]
    is_at_macro = np.array(ends_at_macro, dtype=bool) & (x <= space.low)
    is_at_limit = is_at_macro | space.is_infinite(x)
    is_inside = space.is_inside(x)
    if not is_inside.any() or not is_at_limit.any():
        return {}
    # The excess of a tensor over C_macro grows fourfold, and a modulus at infinity falls to a quarter.
    further_from_macro = np.minimum(x + 3 * space.excess_over_macro(x), space.high)
    retreated = np.select([is_at_macro, is_at_limit], [further_from_macro, x / 4], x)
    objective.solve(retreated)
    before = space.numbers(retreated)
    after = space.numbers(trust_region(objective, retreated, is_inside))
    leaders = dict.fromkeys(space.coordinates[index].name or "an eigenvalue" for index in np.flatnonzero(is_at_limit))
    return {
        name: " and ".join(leaders)
        for name, scale in zip(space.names, space.change_scales(before), strict=True)
        if abs(after[name] - before[name]) > _FOLLOWING * scale
    }


def saturation(objective: Objective, point: Point, noise: float) -> dict[str, float]:
    """For each unbounded parameter, the value beyond which it no longer matters."""
    space = objective.space
    saturated: dict[str, float] = {}
    for index in np.flatnonzero(space.is_infinite(point.x)).tolist():
        values = space.numbers(_lowered(objective, point, index, noise))
        saturated |= {name: values[name] for name in _diverging_names(space, point.x, index)}
    return saturated


def _lowered(objective: Objective, point: Point, index: int, noise: float) -> Array:
    """The point's x, with the entry `index` lowered as far as it goes without a notable change in the cost."""

    def at(value: float) -> Array:
        x = point.x.copy()
        x[index] = value
        return x

    def is_unnoticed(cost: float) -> bool:
        return abs(cost - point.cost) <= _SATURATED * point.cost + noise

    # A reduced basis from the limit lacks the motions that a softer modulus allows. So full solves bracket the value
    # within a factor of 30, and the reduced model then divides that bracket into twelve steps.
    floor = max(objective.space.low[index], 1e-12 * point.x[index])
    upper = point.x[index]
    while (lower := upper / 30) > floor and is_unnoticed(objective.solve(at(lower)).cost):
        upper = lower
    for value in np.geomspace(upper, max(lower, floor), 13)[1:]:
        if not is_unnoticed(objective.cost(at(value))):
            break
        upper = value
    return at(upper)


def weak_directions(objective: Objective, x: Array, threshold: float) -> sensitivity.WeakDirections:
    """The directions in the compact coordinates, among those off their bounds, that hardly change the energies.

    Along them, a relative change of unit length in the parameters changes the residual's norm by under `threshold`.
    The result has those `changes` (names, directions), and the `steps` (coordinates, directions) that make them.
    """
    space = objective.space
    is_inside = space.is_inside(x)
    relative_slopes = named_slopes(space, x) / space.change_scales(space.numbers(x))[:, None]
    jacobian = objective.compact_jacobian(x)
    changes, inner_steps = sensitivity.weak_directions(relative_slopes[:, is_inside], jacobian[:, is_inside], threshold)
    steps = np.zeros((len(x), inner_steps.shape[1]))
    steps[is_inside] = inner_steps
    return sensitivity.WeakDirections(changes, steps)


def _inseparable(objective: Objective, x: Array) -> list[dict[str, float]]:
    """Relative changes of several parameters that together hardly change any energy. The largest of each is 1.

    Parameters that change by less than 0.15 of the largest change are left out.
    """
    combinations = []
    for changes in weak_directions(objective, x, sensitivity.UNSEEN).changes.T:
        shares = (changes / changes[np.abs(changes).argmax()]).tolist()
        named = zip(objective.space.names, shares, strict=True)
        combinations.append({name: share for name, share in named if abs(share) > 0.15})
    return combinations
