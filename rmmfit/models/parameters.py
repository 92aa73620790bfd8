"""Named parameters as functions of coordinates that an optimiser can move freely within a box.

Every point of the box gives a stable continuum, so a fit needs no constraints besides the box's bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError

# Parameters by name.
type Values = dict[str, Any]
# What the end of a coordinate's range can stand for, in the words of the notes.
ZERO = "zero"
MACRO = "C_macro"
STIFFEST = "the stiffest phase"
INFINITY = "infinity"
# The step h in df/dx = Im f(x + ih)/h. No difference is taken, so it can be tiny.
_COMPLEX_STEP = 1e-100
# A value counts as near zero below this share of the values beside it.
_NEAR_ZERO = 0.2
# This keeps the slope of a modulus's compact coordinate finite at zero.
_COMPACT_OFFSET = 1e-2


@dataclass(frozen=True)
class Coordinate:
    """One direction of the box, from `low` to `high`. Without bounds, it is an angle.

    A coordinate with `ends`, which say what its two bounds stand for, is a modulus of the typical size `scale`. One
    without them takes any sign. `name` is the parameter that it alone stands for, if there is one.
    """

    low: float = -np.inf
    high: float = np.inf
    scale: float = 1.0
    ends: tuple[str, str] | None = None
    name: str | None = None

    @property
    def may_be_infinite(self) -> bool:
        """Whether its upper bound only stands in for infinity."""
        return self.ends is not None and self.ends[1] == INFINITY


class ParameterBlock:
    """Parameters whose ranges depend on one another, with their `names`, their typical size `scale` and their `unit`.

    The unit is "stress" for that of the moduli, "" for a pure number, or else the words that the results show.

    `fix` must be called first. It sets `fixed`, the values that are not fitted, and the `coordinates` of the others.

    A subclass provides `_coordinates`, `_values`, its inverse `_locate`, and `objection`. The first three are used only
    if at least one value is fitted.
    """

    names: list[str]
    scale: float
    unit: str = "stress"
    fixed: Values
    coordinates: list[Coordinate]
    # Whether some values are fixed although the coordinates can move them. A penalty then keeps them.
    needs_penalty = False

    def fix(self, fixed: Values) -> None:
        """Take those of the given values that belong to this block out of the fit."""
        self.fixed = {name: fixed[name] for name in self.names if name in fixed}
        self.coordinates = self._coordinates() if len(self.fixed) < len(self.names) else []

    def _coordinates(self) -> list[Coordinate]:
        """The coordinates, if at least one value is fitted."""
        raise NotImplementedError

    def values(self, x: Array) -> Values:
        """The named values at the coordinates x, which may be complex and may have a column for each of many points."""
        return self._values(x) if self.coordinates else self.fixed

    def _values(self, x: Array) -> Values:
        """The named values at x. It must be analytic in x, since its derivatives are taken by complex steps."""
        raise NotImplementedError

    def locate(self, start: Values) -> Array:
        """The coordinates of the given values, with defaults for the others. They may lie outside the box."""
        return self._locate(start | self.fixed) if self.coordinates else np.zeros(0)

    def _locate(self, given: Values) -> Array:
        raise NotImplementedError

    def excess_over_macro(self, x: Array) -> Array:
        """For each coordinate whose lower end is C_macro, how far the tensor lies above that, in the units of x."""
        return x

    def objection(self, values: Values) -> str | None:
        """Why no continuum has these values, or None if one has."""
        raise NotImplementedError

    def yardsticks(self, values: Values) -> Values:
        """The size against which each parameter's scatter is judged.

        It is the value's own size, or a share of `scale` if the value is near zero.
        """
        return {name: yardstick(values[name], _NEAR_ZERO * self.scale) for name in self.names}


def yardstick(value: float, beside: float) -> float:
    """The size of a value, or that of the values `beside` it if it is near zero compared with them."""
    return abs(value) if abs(value) > _NEAR_ZERO * beside else beside


class Scalar(ParameterBlock):
    """One parameter that cannot be negative. Its coordinate is value^power, in which the energy is linear.

    `start`, the typical size `scale` and the bounds `low` and `high` are values of the parameter, not of its
    coordinate. The bounds stand in for zero and infinity.
    """

    def __init__(
        self, name: str, start: float, scale: float, low: float, high: float, power: int = 1, unit: str = "stress"
    ) -> None:
        self.names = [name]
        self.scale = scale
        self.unit = unit
        self._name = name
        self._start = start
        self._power = power
        self._coordinate = Coordinate(low**power, high**power, scale**power, (ZERO, INFINITY), name)

    def _coordinates(self) -> list[Coordinate]:
        return [self._coordinate]

    def _values(self, x: Array) -> Values:
        return {self._name: x[0] if self._power == 1 else x[0] ** (1 / self._power)}

    def _locate(self, given: Values) -> Array:
        value = given.get(self._name, self._start)
        # A negative value keeps its sign, so that it lies below the box and is not mirrored into it.
        return np.array([np.sign(value) * abs(value) ** self._power])

    def objection(self, values: Values) -> str | None:
        """Why the value is not admissible, or None. A length must be positive, and a modulus may also be zero."""
        value = values[self._name]
        if self._power != 1 and value <= 0:
            return "It must be positive."
        if value < 0:
            return "It must be zero or positive."
        return "It is too large to compute with." if value > 1e12 * self.scale else None


class ParameterSpace:
    """All parameters of one model, less the `fixed` ones, as a box from `low` to `high` in the coordinates x.

    Besides these natural coordinates there are compact ones, t. In them, infinity is a finite step away, and the
    energy stays smooth on the way there, although boundary layers make it vary as 1/√modulus.

    `low`, `high`, `scale` and the masks `is_modulus`, `may_be_infinite` and `is_angle` have the shape (coordinates,).
    """

    def __init__(self, blocks: list[ParameterBlock], fixed: Values) -> None:
        self.blocks = blocks
        self.fixed = fixed
        self.names = [name for block in blocks for name in block.names]
        self.free_names = [name for name in self.names if name not in fixed]
        self._require_known(fixed, "fixed")
        for block in blocks:
            block.fix(fixed)
        self.coordinates = [coordinate for block in blocks for coordinate in block.coordinates]
        ends = np.cumsum([0, *(len(block.coordinates) for block in blocks)])
        self._slices = [slice(start, stop) for start, stop in pairwise(ends)]

        self.low = np.array([coordinate.low for coordinate in self.coordinates], dtype=float)
        self.high = np.array([coordinate.high for coordinate in self.coordinates], dtype=float)
        self.scale = np.array([coordinate.scale for coordinate in self.coordinates], dtype=float)
        self.is_modulus = np.array([coordinate.ends is not None for coordinate in self.coordinates], dtype=bool)
        self.may_be_infinite = np.array([coordinate.may_be_infinite for coordinate in self.coordinates], dtype=bool)
        self.is_angle = np.isinf(self.high)
        self.needs_penalty = any(block.needs_penalty for block in blocks)

    def __len__(self) -> int:
        return len(self.coordinates)

    def _require_known(self, values: Values, table: str) -> None:
        """Refuse a name that is no parameter. `table` is where the config has the values: "start" or "fixed"."""
        for name in values.keys() - set(self.names):
            raise InputError(
                f"With this cell's symmetry class and these options the parameters are {', '.join(self.names)}. "
                "Use those, or set cell.symmetry.",
                key=f"{table}.{name}",
            )

    def is_inside(self, x: Array) -> Array:
        """Which coordinates lie on neither of their bounds."""
        return (x > self.low) & (x < self.high)

    def is_infinite(self, x: Array) -> Array:
        """Which coordinates lie on a bound that stands in for infinity."""
        return self.may_be_infinite & (x >= self.high)

    def excess_over_macro(self, x: Array) -> Array:
        """The `excess_over_macro` of all blocks: shape (coordinates,). Other coordinates' entries have no meaning."""
        pairs = zip(self.blocks, self._slices, strict=True)
        return np.concatenate([block.excess_over_macro(x[part]) for block, part in pairs if block.coordinates])

    def values(self, x: Array) -> Values:
        """The named values that the coordinates give.

        x may be complex, and may have a column for each of many points.
        """
        values: Values = {}
        for block, part in zip(self.blocks, self._slices, strict=True):
            values |= block.values(x[part])
        return values

    def numbers(self, x: Array) -> dict[str, float]:
        """The values at one point as the results state them, with the fixed ones exactly as they were given."""
        values = self.values(x) | self.fixed
        return {name: float(values[name]) for name in self.names}

    def table(self, points: Array) -> Array:
        """The values at many points (points, coordinates): shape (points, names)."""
        values = self.values(points.T) | self.fixed
        return np.stack([np.broadcast_to(values[name], len(points)) for name in self.names], axis=1)

    def linearised(self, function: Callable[[Values], Array], x: Array) -> tuple[Array, Array]:
        """An analytic function of the values at x, and its Jacobian by complex steps, which is exact to rounding.

        All steps are taken at once: the function gets each value as a stack of 1×1 matrices, and gives a row for each.

        The results have the shapes (outputs,) and (outputs, coordinates).
        """
        stepped = self.values(x[:, None] + 1j * _COMPLEX_STEP * np.eye(len(x)))
        stacks = np.empty((len(self.names), len(x)), dtype=complex)
        for stack, name in zip(stacks, self.names, strict=True):
            stack[:] = stepped[name]
        rows = function(dict(zip(self.names, stacks[..., None, None], strict=True))).reshape(len(x), -1)
        return rows[0].real, rows.imag.T / _COMPLEX_STEP

    def derivative(self, function: Callable[[Values], Array], x: Array) -> Array:
        """The Jacobian (outputs, coordinates) at x of a function of the values, as `linearised` takes it."""
        _, jacobian = self.linearised(function, x)
        return jacobian

    def penalised_misses(self, values: Values) -> Array:
        """(value − fixed value)/(|fixed value| + scale) for each fixed parameter that a penalty must keep.

        It may be called only if `needs_penalty` is true.
        """
        return np.hstack(
            [
                (values[name] - wanted) / (abs(wanted) + block.scale)
                for block in self.blocks
                if block.needs_penalty
                for name, wanted in block.fixed.items()
            ]
        )

    def violations(self, x: Array) -> Array:
        """The `penalised_misses` at the coordinates x, or an empty array if nothing needs a penalty."""
        return self.penalised_misses(self.values(x)) if self.needs_penalty else np.zeros(0)

    def change_scales(self, values: Values) -> Array:
        """For each name, the size against which a change of its value counts as large.

        It is the value's own size plus a tenth of its block's scale, so that it stays positive at zero.
        """
        return np.array([abs(values[name]) + 0.1 * block.scale for block in self.blocks for name in block.names])

    def yardsticks(self, values: Values) -> Values:
        """For each name, what the scatter of its value is judged against."""
        return {name: size for block in self.blocks for name, size in block.yardsticks(values).items()}

    def start(self, given: Values) -> Array:
        """The coordinates of given starting values.

        Those beyond a bound are moved onto it; impossible ones are refused.
        """
        self._require_known(given, "start")
        x = np.concatenate([block.locate(given) for block in self.blocks]).clip(self.low, self.high)
        for block, part in zip(self.blocks, self._slices, strict=True):
            named = [name for name in block.names if name in given or name in self.fixed]
            if not named or block.needs_penalty:
                continue
            if objection := block.objection(block.values(x[part]) | given | self.fixed):
                # The error's key is the parameter that the objection names, or else the first that the config gives.
                culprit = next((name for name in named if name in objection), named[0])
                raise InputError(objection, key=f"{'start' if culprit in given else 'fixed'}.{culprit}")
        return x

    def admits(self, values: Values) -> bool:
        """Whether a stable continuum has these values."""
        return not any(block.objection(values) for block in self.blocks)

    def compact(self, x: Array) -> Array:
        """The compact coordinates t of the natural ones x.

        A modulus has t = r/(1 + r), with r = √(x/scale + offset). An angle has t = x, and any other coordinate has
        t = ½ arsinh(x/scale).
        """
        scaled = x / self.scale
        root = np.sqrt(np.abs(scaled) + _COMPACT_OFFSET)
        with np.errstate(invalid="ignore"):
            return self._by_kind(root / (1 + root), x, np.arcsinh(scaled) / 2)

    def natural(self, t: Array) -> tuple[Array, Array]:
        """The natural coordinates x at compact ones, and dx/dt. On a bound, x is that bound exactly."""
        # Each formula gets harmless arguments where another one applies.
        of_modulus = np.where(self.is_modulus, t, 0)
        twice = np.where(self.is_angle, 0, 2 * t)
        root = of_modulus / (1 - of_modulus)
        x = self.scale * self._by_kind(root**2 - _COMPACT_OFFSET, t, np.sinh(twice))
        slope = self.scale * self._by_kind(2 * root / (1 - of_modulus) ** 2, 1, 2 * np.cosh(twice))
        low, high = self.compact_bounds
        return np.where(t <= low, self.low, np.where(t >= high, self.high, x)), slope

    def _by_kind(self, modulus: Array, angle: Array | float, other: Array) -> Array:
        """For each coordinate, the entry of the argument for its kind: a modulus, an angle or any other."""
        return np.where(self.is_modulus, modulus, np.where(self.is_angle, angle, other))

    def from_compact(self, t: Array) -> Array:
        """The natural coordinates x at compact ones."""
        x, _ = self.natural(t)
        return x

    def step_sizes(self, x: Array) -> Array:
        """dx/dt at x, which is the natural size of a unit step in each compact coordinate."""
        _, slope = self.natural(self.compact(x))
        return slope

    @cached_property
    def compact_bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bounds in compact coordinates."""
        return self.compact(self.low), self.compact(self.high)

    def at_fractions(self, fractions: Array) -> Array:
        """The coordinates x at these fractions (coordinates,) of the part of the box in which parameters usually lie.

        That part has compact coordinates from −0.5 to 0.95, which is up to 360 times a modulus's scale, and angles from
        0 to π.
        """
        low, high = np.clip(self.compact_bounds, -0.5, 0.95)
        return self.from_compact(np.where(self.is_angle, np.pi * fractions, low + fractions * (high - low)))

    def random(self, count: int, seed: int) -> list[Array]:
        """Points from a Latin hypercube, so that even a few cover each coordinate's range."""
        generator = np.random.default_rng(seed)
        strata = generator.permuted(np.tile(np.arange(count), (len(self), 1)), axis=1).T
        # The points keep 3 % of each range away from its ends.
        return [self.at_fractions(0.03 + 0.94 * (row + generator.random(len(self))) / count) for row in strata]
