"""The two methods that propose a step of a fit. Both work on the reduced models alone, and make no full solve.

x stands for the natural coordinates and t for the compact ones, and *step sizes* are dx/dt. An *angle* is a coordinate
without bounds, which turns the eigenvectors of a tensor.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares

from rmmfit.arrays import Array
from rmmfit.identify.fitting.objective import Objective

# Takes coordinates, and a mask of those that may move, to better coordinates.
type Method = Callable[[Objective, Array, Array], Array]
# A compact coordinate this near a bound is tried on the bound.
_NEAR_BOUND = 0.02
# Once the cost has fallen by the first share, a step that adds less than the second share to that fall is the last.
_CLEAR_FALL = 2e-3
_PATIENCE = 5e-3
# Turning an angle by one radian adds this share of the cost at the start of a step. Any small share serves, but where
# minima lie close together it decides which one is reached. This share was chosen to keep the documented result of
# configs/eringen_cubic.toml. So do 3e-5 and 1e-4, whereas 1e-5 and 2e-4 lead to that config's other minimum.
_ANGLE_SPRING = 5e-5


class _CrawlingError(Exception):
    """Ends SciPy's iteration, for which its older releases have no callback."""


def trust_region(objective: Objective, x: Array, moving: Array, patience: float = _PATIENCE) -> Array:
    """Go towards the minimum of the reduced model, by SciPy's trust-region reflective method.

    `moving` masks the coordinates x that may move, and the result is the new x.

    Far from the start, the reduced model errs by more than the last steps gain. So the method gives up on steps that
    add less than the share `patience` to the fall in the cost.
    """
    space = objective.space
    best = _least_squares(objective, x, moving, patience)
    if not space.is_angle.any():
        return best

    # Where eigenvalues of a tensor coincide on a bound, its angles have no effect, and the method can stall. So if
    # two moduli share a bound, a second run starts with each a different 1 to 4 % of its range inside the box. The
    # clipping only keeps the range of the angles finite.
    low, high = np.clip(space.compact_bounds, -9, 9)
    t = space.compact(best)
    moduli_on_bounds = [np.count_nonzero(space.is_modulus & on_bound) for on_bound in (t <= low, t >= high)]
    if max(moduli_on_bounds) < 2:
        return best
    insets = np.where(moving, np.linspace(0.01, 0.04, len(space)) * (high - low), 0)
    parted = np.where(space.is_modulus, t.clip(low + insets, high - insets), t)
    other = _least_squares(objective, space.from_compact(parted), moving, patience)
    return other if objective.cost(other) < (1 - 1e-5) * objective.cost(best) else best


def _least_squares(objective: Objective, x: Array, moving: Array, patience: float) -> Array:
    """The x at which one run of SciPy's method ends. It works in the compact coordinates that are `moving`.

    The angle between two equal eigenvalues has no effect, so rounding would decide how far a step turns it, and with
    that which minimum is reached. A weak spring holds each angle at its start, as a further residual.
    """
    space = objective.space
    low, high = space.compact_bounds
    t = space.compact(x).clip(low, high)
    costs: list[float] = []
    start = t[moving]
    picks_angles = np.eye(len(start))[space.is_angle[moving]]  # (moving angles, moving coordinates)
    springs = np.sqrt(_ANGLE_SPRING * objective.cost(x)) * picks_angles

    def residual(moving_part: Array) -> Array:
        t[moving] = moving_part
        return np.append(objective.residual(space.from_compact(t)), springs @ (moving_part - start))

    def jacobian(moving_part: Array) -> Array:
        """SciPy calls this once for each step that it accepts, so the test of patience is made here."""
        t[moving] = moving_part
        here, step_sizes = space.natural(t)
        costs.append(objective.cost(here))
        fall = costs[0] - costs[-1]
        if fall > _CLEAR_FALL * costs[0] and costs[-2] - costs[-1] < patience * fall:
            raise _CrawlingError
        return np.vstack([(objective.jacobian(here) * step_sizes)[:, moving], springs])

    with suppress(_CrawlingError):
        bounds = (low[moving], high[moving])
        t[moving] = least_squares(
            residual, t[moving], jacobian, bounds, ftol=1e-10, xtol=1e-10, gtol=1e-15, max_nfev=60
        ).x
    return space.from_compact(_onto_near_bounds(objective, t, moving))


def _onto_near_bounds(objective: Objective, t: Array, moving: Array) -> Array:
    """t with each moving coordinate put on a near bound, if that raises the cost by no more than rounding.

    SciPy stays strictly inside the box, so it only comes close to a minimum on a bound.
    """
    space = objective.space
    low, high = space.compact_bounds
    nearest_bounds = np.where(t - low < high - t, low, high)
    distances = np.abs(nearest_bounds - t)
    cost = objective.cost(space.from_compact(t))
    for index in np.flatnonzero(moving & (distances < _NEAR_BOUND)):
        trial = t.copy()
        trial[index] = nearest_bounds[index]
        trial_cost = objective.cost(space.from_compact(trial))
        if trial_cost <= cost * (1 + 1e-9) or distances[index] < 1e-8:
            t = trial
            cost = trial_cost
    return t


def gauss_newton(objective: Objective, x: Array, moving: Array) -> Array:
    """One iteration of Algorithm 2 of Sarhil et al.: a Gauss–Newton direction, a projection, and a line search.

    `moving` masks the coordinates x that may move. The result is the new x, or x itself if no step lowers the cost.
    """
    space = objective.space
    residual = objective.residual(x)
    jacobian = objective.jacobian(x)
    # Measuring each coordinate by its compact step gives the least-squares problem a sound scaling.
    step_sizes = space.step_sizes(x)
    downhill = -(jacobian.T @ residual)
    # A coordinate is pressed if it lies on a bound, and the cost falls beyond that.
    is_pressed = ((x <= space.low) & (downhill <= 0)) | ((x >= space.high) & (downhill >= 0))

    def direction(damping: float, projects: bool) -> Array:
        """The step that minimises the linearised cost, with Levenberg's `damping` relative to the Jacobian's norm.

        It minimises ‖r + J s‖² + (damping ‖J‖)² ‖s‖², with the Jacobian J and the step s in compact units, and is
        returned as a change of x.

        A coordinate on a bound does not leave the box. If `projects` is set, any other stops at its upper bound too.
        """
        step = np.zeros(len(x))
        is_free = moving & ~is_pressed
        while is_free.any():
            scaled = (jacobian * step_sizes)[:, is_free]
            rows = np.vstack([scaled, damping * np.linalg.norm(scaled) * np.eye(is_free.sum())])
            right = np.concatenate([residual + jacobian[:, ~is_free] @ step[~is_free], np.zeros(is_free.sum())])
            step[is_free] = -step_sizes[is_free] * np.linalg.lstsq(rows, right, rcond=1e-10)[0]
            leaves_box = ((x <= space.low) & (step < 0)) | ((x >= space.high) & (step > 0))
            if projects:
                leaves_box |= x + step > space.high
            is_stopped = is_free & leaves_box
            if not is_stopped.any():
                break
            step[is_stopped] = ((x + step).clip(space.low, space.high) - x)[is_stopped]
            is_free &= ~is_stopped
        return step

    def along(step: Array) -> list[Array]:
        """The points x to try along a step: its end, and ten at halving distances that stay above the lower bounds."""
        with np.errstate(divide="ignore", invalid="ignore"):
            to_lower_bound = np.where(step < 0, (space.low - x) / step, np.inf).min(initial=1.0)
        lengths = [1.0, *to_lower_bound * 0.5 ** np.arange(10)]
        return [(x + length * step).clip(space.low, space.high) for length in lengths]

    best = min([x, *along(direction(0, projects=True))], key=objective.cost)
    if objective.cost(best) > (1 - 1e-2) * residual @ residual:
        # Near a bound, or where a direction barely changes the energies, the plain step can gain less than 1 %.
        # Damped steps are then tried too.
        damped = [trial for damping in 10.0 ** np.arange(-5, 0) for trial in along(direction(damping, projects=False))]
        best = min([best, *damped], key=objective.cost)
    return best


METHODS: dict[str, Method] = {"trust-region": trust_region, "gauss-newton": gauss_newton}
