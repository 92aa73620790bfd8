"""Which of a wave fit's parameters the bands have pinned down."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.identify import sensitivity
from rmmfit.identify.waves.misfit import BranchMisfit
from rmmfit.identify.waves.parameters import WaveParameters
from rmmfit.results.status import Status

# A limit is as good as the fit if it adds no more than this share to the mean error.
_FLAT = 2e-3
# The *leeway* of the gradient inertia, T_e and T_c, is the range through which it can move without changing any band.
# There is none to speak of below this share of its size.
_NO_LEEWAY = 1e-3
# The step in each coordinate for finite differences.
_STEP = 1e-6


def onto_limits(misfit: BranchMisfit, x: Array) -> Array:
    """The point with each modulus moved to an end of its range, wherever that fits as well."""
    parameters = misfit.parameters
    allowed = (1 + _FLAT) * misfit.mean_error(x) + 1e-9
    for index in np.flatnonzero(np.append(parameters.is_logarithm, parameters.space.is_modulus)):
        is_moved = np.arange(len(x)) == index
        trials = [np.where(is_moved, ends, x) for ends in (parameters.low, parameters.high)]
        as_good = [trial for trial in trials if misfit.mean_error(trial) <= allowed]
        # A coordinate that is as good at both ends is not held by a bound, but has no effect.
        if len(as_good) == 1:
            (x,) = as_good
    return x


def statuses(misfit: BranchMisfit, x: Array) -> dict[str, Status]:
    """The status of each static parameter, and of each modulus of the inertia, at a minimum x."""
    parameters = misfit.parameters
    values = _moving_values(parameters, x)
    names = np.array(list(values))
    slopes = _slopes(parameters, x)
    status: dict[str, Status] = dict.fromkeys(parameters.static, "fixed")

    def assign(is_chosen: Array, new: Status) -> None:
        status.update(dict.fromkeys(names[is_chosen].tolist(), new))

    is_low = x <= parameters.low
    is_high = x >= parameters.high
    is_inside = ~is_low & ~is_high
    jacobian = misfit.jacobian(x)[:, is_inside]
    relative_slopes = slopes[:, is_inside] / _change_scales(values)[:, None]
    # Dividing by the root of the number of errors turns their norm into a root mean square.
    weak = sensitivity.weak_directions(relative_slopes, jacobian / np.sqrt(len(jacobian)), sensitivity.UNSEEN)
    # A parameter is undetermined if it has a notable part in the directions that change no frequency.
    is_undetermined = np.linalg.norm(weak.changes, axis=1) > 0.2
    assign(np.ones(len(names), dtype=bool), "identified")
    assign(is_undetermined, "undetermined")

    is_on_bound = ~is_inside
    if _has_leeway(misfit, x):
        assign(np.char.startswith(names, "T_") & ~is_undetermined, "by_convention")
        # The results move the gradient inertia to the middle of its leeway, and so off its lower bounds.
        is_of_gradient = np.zeros(len(x), dtype=bool)
        is_of_gradient[: parameters.inertia_count] = np.isin(parameters.owners, ["T_e", "T_c"])
        is_on_bound &= ~(is_of_gradient & is_low)
    may_be_infinite = np.append(np.ones(parameters.inertia_count, dtype=bool), parameters.space.may_be_infinite)
    for index in np.flatnonzero(is_on_bound):
        is_infinite = is_high[index] and may_be_infinite[index]
        assign(sensitivity.is_governed(slopes[:, index]), "unbounded" if is_infinite else "at_bound")
    return status


def _moving_values(parameters: WaveParameters, x: Array) -> dict[str, float]:
    """All numbers that the fit moves, by name: those of the inertia, and then the free static parameters."""
    return parameters.named(parameters.inertia(x)) | parameters.moved_values(x)


def _slopes(parameters: WaveParameters, x: Array) -> Array:
    """The derivatives (names, coordinates) of the moving values, by differences that stay within the box."""
    here = np.array(list(_moving_values(parameters, x).values()))
    steps = np.where(x >= parameters.high, -_STEP, _STEP)
    stepped = np.array([list(_moving_values(parameters, x + step).values()) for step in np.diag(steps)])
    return (stepped - here).T / steps


def _change_scales(values: dict[str, float]) -> Array:
    """For each value, the size against which a change counts: its own, plus a hundredth of the largest in its tensor.

    The moduli of one tensor of the inertia share the part of their names before the dot, as in "J_micro.mu".
    """
    sizes = np.abs(list(values.values()))
    tensors = np.array([name.split(".")[0] for name in values])
    return sizes + [0.01 * sizes[tensors == tensor].max() + 1e-300 for tensor in tensors]


def _has_leeway(misfit: BranchMisfit, x: Array) -> bool:
    """Whether the gradient inertia, T_e and T_c, can move through a notable range without changing any band."""
    inertia = misfit.parameters.inertia(x)
    least, most = inertia.leeway()
    return bool(most - least > _NO_LEEWAY * (inertia.T_c + inertia.T_e.trace() + 1e-3 * misfit.density))
