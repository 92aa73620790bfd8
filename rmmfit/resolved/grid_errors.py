"""The errors of an embedded cell's energies, from their changes over three ever finer grids.

C_macro converges fast and evenly. A clamped specimen does not, since its stresses are singular wherever the solid's
surface meets the clamp. That part of its error falls as a power of the spans between 1 and 2, depending on the angle at
which they meet. On the first grids it hides behind the interior's error, so the observed power is too high. For thin
walls, no affordable grid brings it below a percent. So a specimen's energies are extrapolated.

A *rate* is the power r with which an error falls as n^−r in the number of spans n. All errors and changes are relative,
and those of the worst mode.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics import modes
from rmmfit.resolved.estimates import observed_error, observed_rate, remaining_share

# From so many spans on, a grid counts as fine: the part of its error that falls fastest has died out.
FINE_SPANS = 30
# The slowest and the fastest rate that is believed of C_macro between the last two grids, on a coarse and on a fine
# grid; and the fastest over all three, which no energy in quadratic splines exceeds.
_PERIODIC_RATES = (0.7, 3.0)
_FINE_PERIODIC_RATES = (0.7, 2.0)
_FASTEST_PERIODIC_RATE = 4.0
# By the spans of a very coarse grid: a last change above this tells of necks or pores that are smaller than a span.
# Their error shows only on finer grids, so the rate is then kept within the range below.
_LARGEST_SMOOTH_CHANGE = {8: 0.2, 12: 0.06, 16: 0.025}
_UNRESOLVED_PERIODIC_RATES = (0.7, 1.5)
# The rate at a clamp is at least 1 once the grid resolves the wall, and 1.4 where the wall meets it at a right angle.
# Until the wall is resolved it can be lower.
_SLOWEST_CLAMP_RATE = 1.0
_RIGHT_ANGLE_RATE = 1.4
_UNRESOLVED_CLAMP_RATE = 0.7
# About half of C_macro's change comes from the interior. The rest comes from the faces, which a clamp prescribes.
_INTERIOR_IN_MACRO = 0.5
# So much of a specimen's change at most is put down to its interior, whose error falls at this rate.
_MOST_INTERIOR = 0.7
_INTERIOR_RATE = 2.5
# The range of the true error over the one that the slowest rate gives, on a coarse and on a fine grid. It comes from
# minimal surfaces and a foam, on grids of up to 100 spans. A coarse grid is only known to be too stiff.
_TRUE_OVER_ESTIMATED = (0.0, 1.1)
_FINE_TRUE_OVER_ESTIMATED = (0.33, 1.15)
# Nothing is extrapolated from a grid with fewer spans, or if the error may be larger than this.
_FEWEST_EXTRAPOLATED_SPANS = 12
_LARGEST_EXTRAPOLATED = 0.2
# The ratio of two specimens' errors may change by this share on finer grids, beyond what it is seen to change.
_LEAST_DRIFT = 0.15


class Changes(NamedTuple):
    """An energy's relative changes over three grids.

    `overall` is from the coarsest to the finest, `last` from the middle one to the finest, and `earlier` from the
    coarsest to the middle one.
    """

    overall: float
    last: float
    earlier: float

    @classmethod
    def between(cls, matrices: Sequence[Array], change: Callable[[Array, Array], float] = modes.largest_error) -> Self:
        """The changes of a matrix over three grids. `change` measures one, by default between energy matrices."""
        coarsest, middle, finest = matrices
        return cls(overall=change(coarsest, finest), last=change(middle, finest), earlier=change(coarsest, middle))


class Extrapolated(NamedTuple):
    """An energy matrix G becomes G − `coefficient` × (G_coarsest − G).

    G is that of the finest of three grids. The step lowers the energy of some mode by the share `shift`, and of none by
    more. It leaves at most the relative `error`.
    """

    coefficient: float
    shift: float
    error: float

    def at_least(self, plain_error: float) -> Self:
        """The same extrapolation, with an error that is large enough even if G had the `plain_error` before it."""
        return self._replace(error=max(self.error, plain_error - self.shift))

    def applied(self, matrices: Sequence[Array]) -> Array:
        """The extrapolated energy matrix, from those on the three grids."""
        coarsest, _, finest = matrices
        return finest - self.coefficient * (coarsest - finest)


def macro_error(spans: Sequence[int], changes: Changes) -> float:
    """The error of C_macro on the last of three grids with these rising spans."""
    coarsest, _, finest = spans
    rates = _FINE_PERIODIC_RATES if finest >= FINE_SPANS else _PERIODIC_RATES
    if changes.last > _LARGEST_SMOOTH_CHANGE.get(finest, np.inf):
        rates = _UNRESOLVED_PERIODIC_RATES
    # The last change can be small by chance, which the change over all three grids is not.
    least = (changes.earlier + changes.last) * remaining_share(finest, coarsest, _FASTEST_PERIODIC_RATE)
    return max(observed_error(spans, changes.earlier, changes.last, rates), least)


def is_converging(spans: Sequence[int], changes: Changes) -> bool:
    """Whether a specimen's changes fall at least at the slowest rate for which its error is bracketed."""
    rates = (_UNRESOLVED_CLAMP_RATE, _SLOWEST_CLAMP_RATE)
    return observed_rate(spans, changes.earlier, changes.last, rates) > _UNRESOLVED_CLAMP_RATE


def macro_changes_at(spans: Sequence[int], solved_spans: Sequence[int], solved: Changes) -> Changes:
    """The changes that C_macro would have over three finer grids of `spans`, from those `solved` over `solved_spans`.

    They are taken to fall at the fastest rate that is believed. That leaves most of a specimen's change to its clamps.
    """
    rate = max(_PERIODIC_RATES)
    _, solved_middle, solved_finest = solved_spans
    error_on_solved = solved.last * remaining_share(solved_finest, solved_middle, rate)
    coarsest, middle, finest = (error_on_solved * (solved_finest / count) ** rate for count in spans)
    return Changes(overall=coarsest - finest, last=middle - finest, earlier=coarsest - middle)


def clamped_extrapolation(spans: Sequence[int], changes: Changes, of_macro: Changes) -> Extrapolated:
    """How a specimen's energies on the last of three grids are extrapolated, from their changes and C_macro's.

    The remaining error is bracketed. The energies are lowered to the middle of the bracket, and half its width is left.
    """
    coarsest, middle, finest = spans
    is_fine = finest >= FINE_SPANS

    def remaining_error(change: float, macro_change: float, from_spans: int, clamp_rate: float) -> float:
        """What is left after a change from the grid of `from_spans`, if its part at the clamps falls at this rate."""
        of_interior = min(_INTERIOR_IN_MACRO * macro_change, _MOST_INTERIOR * change)
        at_clamps = (change - of_interior) * remaining_share(finest, from_spans, clamp_rate)
        return at_clamps + of_interior * remaining_share(finest, from_spans, _INTERIOR_RATE)

    # The last change can be small by chance, so the change over all three grids gives a least error.
    from_overall = remaining_error(changes.overall, of_macro.overall, coarsest, _RIGHT_ANGLE_RATE)

    def estimate(clamp_rate: float) -> float:
        """The error of the finest grid, if its part at the clamps falls at this rate."""
        return max(remaining_error(changes.last, of_macro.last, middle, clamp_rate), from_overall)

    # On a fine grid, unresolved parts at the clamps show best in what the changes have beyond those of C_macro.
    observed = Changes(*np.subtract(changes, of_macro).clip(0)) if is_fine else changes
    slowest_rate = observed_rate(spans, observed.earlier, observed.last, (_UNRESOLVED_CLAMP_RATE, _SLOWEST_CLAMP_RATE))
    lowest_ratio, highest_ratio = _FINE_TRUE_OVER_ESTIMATED if is_fine else _TRUE_OVER_ESTIMATED
    least = lowest_ratio * estimate(_SLOWEST_CLAMP_RATE)
    most = highest_ratio * estimate(slowest_rate)

    is_extrapolated = finest >= _FEWEST_EXTRAPOLATED_SPANS and most <= _LARGEST_EXTRAPOLATED and changes.overall > 0
    shift = (least + most) / 2 if is_extrapolated else 0.0
    coefficient = shift / changes.overall if is_extrapolated else 0.0
    # What spoils the periodic cell can spoil a specimen as much.
    return Extrapolated(coefficient, shift, error=most - shift).at_least(macro_error(spans, of_macro))


def following_extrapolation(
    changes: Changes, of_leader: Changes, leader_shift: float, leader_error: float
) -> Extrapolated:
    """How a specimen's energies are extrapolated by those of a leading one, which has gone on to finer grids.

    Both have their changes over the same three grids. From the last of those, the leader's energies have fallen by
    `leader_shift` to a value with `leader_error`. The two errors have the same causes, and so keep about their ratio.
    If a change is zero, there is no ratio, and the result has an infinite error.
    """
    if not (of_leader.last and of_leader.overall and changes.last and changes.overall):
        return Extrapolated(coefficient=0.0, shift=0.0, error=np.inf)
    ratio = changes.last / of_leader.last
    overall_ratio = changes.overall / of_leader.overall
    drift = max(ratio / overall_ratio, overall_ratio / ratio) - 1
    shift = ratio * leader_shift
    error = ratio * leader_error + (_LEAST_DRIFT + drift) * shift
    return Extrapolated(coefficient=shift / changes.overall, shift=shift, error=error)
