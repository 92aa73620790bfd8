"""How the parameters would scatter with another draw of as many modes.

The jackknife over the data's samples gives the scatter of the cost's gradient. Draws from that are carried through the
linearised fit, with its bounds, to the named parameters.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from rmmfit.arrays import Array, symmetric
from rmmfit.identify.fitting.data import ModeData
from rmmfit.identify.fitting.limits import named_slopes, weak_directions
from rmmfit.identify.fitting.objective import Objective, Point
from rmmfit.models.parameters import ParameterSpace

# The intervals and the correlations come from so many random gradients.
_DRAWS = 2000
# 97.5 % of a normal distribution lies below so many standard deviations.
_NORMAL_QUANTILE = 1.959964


@dataclass(frozen=True)
class Scatter:
    """Each parameter's 95 % interval, and the correlations of those that vary.

    `left_out_errors` has, for each size, the mean error on a mode that is left out of the fit, to the first order.
    """

    intervals: dict[str, list[float]]
    correlations: dict[str, dict[str, float]]
    left_out_errors: Array


class _LinearisedFit:
    """A fit near its minimum x, in steps d that are compact coordinates over `unit`.

    That gives the `jacobian` J columns of unit length, so that a coordinate which matters little is not lost in the
    rounding of the others. `normal_matrix` is JᵀJ, with a small shift that keeps it invertible. The mask `is_inside`
    has the coordinates that lie on neither of their bounds.
    """

    def __init__(self, objective: Objective, x: Array) -> None:
        self._objective = objective
        self._x = x
        self.is_inside = objective.space.is_inside(x)
        compact_jacobian = objective.compact_jacobian(x)
        self.unit = 1 / np.linalg.norm(compact_jacobian, axis=0).clip(min=1e-9)
        self.jacobian = compact_jacobian * self.unit
        self.normal_matrix = self.jacobian.T @ self.jacobian + 1e-11 * np.eye(len(x))

    def hessian(self) -> Array:
        """JᵀJ plus the second-order part of the Hessian, which matters since the models do not fit exactly.

        That part is Σ r_i ∇²r_i, by finite differences of J. Unless the sum exceeds 0.3 JᵀJ in every direction, which
        may fail in a flat valley, JᵀJ alone is kept.
        """
        objective = self._objective
        space = self._objective.space
        residual = objective.residual(self._x)
        t = space.compact(self._x)
        _, high = space.compact_bounds
        second_order = np.zeros_like(self.normal_matrix)
        for index in np.flatnonzero(self.is_inside):
            step = 1e-5 if high[index] - t[index] > 1e-5 else -1e-5
            moved = t.copy()
            moved[index] += step
            change = objective.compact_jacobian(space.from_compact(moved)) * self.unit - self.jacobian
            second_order[:, index] = change.T @ residual * self.unit[index] / step
        full = self.normal_matrix + np.where(np.outer(self.is_inside, self.is_inside), symmetric(second_order), 0)
        return full if np.linalg.eigvalsh(full - 0.3 * self.normal_matrix)[0] > 0 else self.normal_matrix

    def left_out_residuals(self, residuals: Array, derivatives: Array) -> Array:
        """Each sample's residuals r in a fit without it, (I − A (JᵀJ)⁻¹ Aᵀ)⁻¹ r, where A are their derivatives.

        `residuals` and the result have the shape (samples, residuals of one), and `derivatives` has a last axis for the
        coordinates.
        """
        inside = self.is_inside
        inverse = np.linalg.inv(self.normal_matrix[np.ix_(inside, inside)])
        leverages = derivatives[..., inside] @ inverse @ derivatives[..., inside].swapaxes(1, 2)
        # A sample that alone decides some direction has the leverage 1, so a small shift keeps the matrix regular.
        return np.linalg.solve((1 + 1e-9) * np.eye(residuals.shape[1]) - leverages, residuals[..., None])[..., 0]


def scatter(objective: Objective, point: Point, data: ModeData) -> Scatter:
    """The scatter at a minimum, at which the objective's last full solve must have been."""
    space = objective.space
    x = point.x
    # The specimens come first among the experiments. Any loaded cases, which follow them, are no random samples.
    matrices = point.energies[: len(data.sizes)]
    fit = _LinearisedFit(objective, x)
    output_slopes = np.array(objective.output_slopes(x)[: len(matrices)]) * space.step_sizes(x)
    residuals, derivatives = data.samples(matrices, output_slopes)
    derivatives = derivatives * fit.unit
    left_out = fit.left_out_residuals(residuals, derivatives)

    # Each sample's part of the gradient: shape (samples, coordinates). A few samples estimate its scatter badly, so
    # Student's t widens it.
    scores = (derivatives.swapaxes(1, 2) @ left_out[..., None])[..., 0]
    covariance_root = np.linalg.qr(scores - scores.mean(axis=0), mode="r")
    degrees_of_freedom = max(len(residuals) - fit.is_inside.sum(), 1)
    widening = stdtrit(degrees_of_freedom, 0.975) / _NORMAL_QUANTILE
    generator = np.random.default_rng(0)
    noise = generator.standard_normal((_DRAWS // 2, len(covariance_root))) @ covariance_root * widening
    # At the minimum the gradient vanishes, except along coordinates on a bound. Each draw counts with both signs.
    gradient_at_bounds = np.where(fit.is_inside, 0, fit.jacobian.T @ objective.residual(x))
    gradients = gradient_at_bounds + np.vstack([noise, -noise])

    t = space.compact(x)
    low, high = space.compact_bounds
    # An unbounded modulus stays at infinity, since a linear model says nothing about the way back.
    low = np.where(space.is_infinite(x), high, low)
    lowest_steps = (low - t) / fit.unit
    highest_steps = (high - t) / fit.unit
    steps = fit.unit * _box_minima(fit.hessian(), gradients, lowest_steps, highest_steps)
    # A direction that changes no energy gets no scatter from the draws, though it is undetermined. So it gets a uniform
    # scatter as large as the parameters themselves.
    unseen = weak_directions(objective, x, 1e-7).steps
    steps += generator.uniform(-1, 1, (_DRAWS, unseen.shape[1])) @ unseen.T

    # Between close eigenvalues, a large angle stands for a small change, which only its linear part gets right.
    rotations = np.where(space.is_angle, steps, 0)
    unrotated = (t + steps - rotations).clip(low, high)
    draws = space.table(space.from_compact(unrotated))
    is_free = np.isin(space.names, space.free_names)
    draws += np.where(is_free, rotations @ named_slopes(space, x).T, 0)
    intervals, correlations = _statistics(space, space.numbers(x), draws)
    return Scatter(intervals, correlations, data.left_out_errors(matrices, left_out))


def _statistics(
    space: ParameterSpace, values: dict[str, float], draws: Array
) -> tuple[dict[str, list[float]], dict[str, dict[str, float]]]:
    """The intervals and the correlations of draws (draws, names). An interval always holds the fitted value."""
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    intervals = {
        name: [min(low, values[name]), max(high, values[name])]
        for name, low, high in zip(space.names, lower.tolist(), upper.tolist(), strict=True)
    }
    varies = upper - lower > 1e-9 * space.change_scales(values)
    if not varies.any():
        return intervals, {}
    names = np.compress(varies, space.names).tolist()
    matrix = np.atleast_2d(np.corrcoef(draws.clip(lower, upper)[:, varies].T))
    rows = [dict(zip(names, row, strict=True)) for row in matrix.tolist()]
    return intervals, dict(zip(names, rows, strict=True))


def _box_minima(hessian: Array, gradients: Array, low: Array, high: Array) -> Array:
    """For each row g of gradients, the d between `low` and `high` that minimises gᵀd + ½ dᵀ H d.

    The primal-dual active set method guesses which bounds hold, solves for the other coordinates, and guesses again,
    at most 30 times. `gradients` and the result have the shape (draws, coordinates).
    """
    steps = np.zeros_like(gradients)
    multipliers = gradients
    earlier_sides = None
    for _ in range(30):
        # Where each coordinate would go if it alone moved, and had no bounds.
        aims = steps - multipliers / np.diag(hessian).clip(min=1e-3)
        # For each draw and coordinate: 1 on the upper bound, −1 on the lower one, and 0 if it is free.
        sides = np.select([aims > high, aims < low], [1, -1], 0)
        if earlier_sides is not None and (sides == earlier_sides).all():
            break
        earlier_sides = sides
        is_free = sides == 0
        # A free coordinate has its row of H d = −g, and any other has the equation d = bound.
        systems = np.where(is_free[:, :, None], hessian, np.eye(len(low)))
        right = np.select([sides > 0, sides < 0], [high, low], -gradients)
        steps = np.linalg.solve(systems, right[..., None])[..., 0]
        multipliers = np.where(is_free, 0, gradients + steps @ hessian)
    return steps.clip(low, high)
