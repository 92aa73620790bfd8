"""The errors of an embedded cell's energies, from their changes over three ever finer grids.

C_macro converges fast and evenly. A clamped specimen does not, since its stresses are singular wherever
the solid's surface meets the clamp. That part of its error falls as a power of the spans between 1 and 2, depending on
the angle of the meeting. On the first grids it hides behind the interior's error, so the observed power is too high.
No affordable grid brings it below a percent for thin walls. So a specimen's energies are extrapolated.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmmfit.resolved.estimates import observed_error, observed_rate, remaining_share

# From so many spans on, a grid counts as fine: the part of its error that falls fastest has died out.
FINE_SPANS = 30
# The slowest and the fastest power of the spans with which the error of C_macro is taken to fall between the last two
# grids, and the fastest over all three. No energy converges faster in quadratic splines than with the last.
_PERIODIC_RATES = (0.7, 3.0)
_FINE_PERIODIC_RATES = (0.7, 2.0)
_FASTEST_PERIODIC_RATE = 4.0
# At a clamp, the power is at least 1 once the grid resolves the wall, and 1.4 where the wall meets it at a right angle.
_SLOWEST_CLAMPED_RATES = (0.7, 1.0)
_RIGHT_ANGLE_RATE = 1.4
# Of a specimen's change, this share of C_macro's is put down to the interior, but no more than the second share of the
# whole. The rest of C_macro's change comes from the faces, which a clamp prescribes.
_INTERIOR_SHARES = (0.5, 0.7)
_INTERIOR_RATE = 2.5
# The least and the most that the true error is of the one at the power 1, on a coarse and on a fine grid.
# These ranges come from minimal surfaces and foams, on grids of up to 100 spans.
_TRUE_SHARES = (0.1, 1.1)
_FINE_TRUE_SHARES = (0.33, 1.15)
# Nothing is extrapolated from a grid with fewer spans, or if the error may be larger than this.
_FEWEST_EXTRAPOLATED_SPANS = 12
_LARGEST_EXTRAPOLATED = 0.2


class Changes(NamedTuple):
    """The largest relative changes of an energy from the coarsest and from the middle grid to the finest.

    `earlier` is that from the coarsest to the middle one.
    """

    overall: float
    last: float
    earlier: float


class Extrapolated(NamedTuple):
    """An energy matrix G becomes G − `share` × (G_coarsest − G). That leaves an `error`, and removes up to `shift`."""

    share: float
    shift: float
    error: float


def macro_error(spans: Sequence[int], changes: Changes) -> float:
    """The relative error of C_macro on the last of three grids with these rising spans."""
    # The last change can be small by chance, which the change over all three grids is not.
    least = (changes.earlier + changes.last) * remaining_share(spans[2], spans[0], _FASTEST_PERIODIC_RATE)
    rates = _FINE_PERIODIC_RATES if spans[2] >= FINE_SPANS else _PERIODIC_RATES
    return max(observed_error(spans, changes.earlier, changes.last, rates), least)


def clamped_extrapolation(spans: Sequence[int], changes: Changes, of_macro: Changes) -> Extrapolated:
    """How a specimen's energies on the last of three grids are extrapolated, from their changes and C_macro's."""

    def remaining(change: float, macro_change: float, from_spans: int, clamp_rate: float) -> float:
        of_interior = float(np.multiply(_INTERIOR_SHARES, [macro_change, change]).min())
        at_clamps = (change - of_interior) * remaining_share(spans[2], from_spans, clamp_rate)
        return at_clamps + of_interior * remaining_share(spans[2], from_spans, _INTERIOR_RATE)

    is_fine = spans[2] >= FINE_SPANS
    # Parts at the clamps that are smaller than a span converge more slowly still. On a fine grid, that shows in what
    # the changes have beyond those of C_macro.
    observed = Changes(*np.subtract(changes, of_macro).clip(0)) if is_fine else changes
    slowest_rate = observed_rate(spans, observed.earlier, observed.last, _SLOWEST_CLAMPED_RATES)
    # The last change can be small by chance here too.
    from_overall = remaining(changes.overall, of_macro.overall, spans[0], _RIGHT_ANGLE_RATE)
    at_rate_one = max(remaining(changes.last, of_macro.last, spans[1], 1.0), from_overall)
    at_slowest_rate = max(remaining(changes.last, of_macro.last, spans[1], slowest_rate), from_overall)

    least_share, most_share = _FINE_TRUE_SHARES if is_fine else _TRUE_SHARES
    least = least_share * at_rate_one
    most = most_share * at_slowest_rate
    if spans[2] < _FEWEST_EXTRAPOLATED_SPANS or most > _LARGEST_EXTRAPOLATED or not changes.overall:
        return Extrapolated(0.0, 0.0, most)
    shift = (least + most) / 2
    return Extrapolated(shift / changes.overall, shift, (most - least) / 2)
