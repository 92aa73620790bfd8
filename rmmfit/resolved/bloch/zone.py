"""The Brillouin zone: paths through it, and the gaps that hold in all of it.

Wavevectors are reduced: each component is the phase across one lattice vector, over π. They run from −1 to 1 in
a parallelogram that holds each wave once, and which is the zone itself if the lattice is rectangular.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from rmmfit.arrays import Array
from rmmfit.deferred import ndimage
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.plane_lattices import is_hexagonal, shortest_basis
from rmmfit.results.waves import Gap
from rmmfit.runtime.parallel import Team

# Takes wavevectors (wavevectors, 2) to sorted frequencies (wavevectors, bands).
type Dispersion = Callable[[Array], Array]

# A grid over half of the zone. Opposite waves have the same frequencies, and no other symmetry is assumed. `GRID` has
# the shape (wavevectors, 2). The first component runs from −1 to 1, and the second, which runs fastest, from 0 to 1.
_GRID_SHAPE = (17, 9)
_SPACING = 1 / 8
GRID = (np.indices(_GRID_SHAPE).reshape(2, -1).T - [8, 0]) * _SPACING
# The stated wavevector at which the results give the pressure wave along x.
PRESSURE_PROBE = np.array([0.75, 0.0])
# An edge of a gap is sought from at most so many points of the grid.
_MOST_PEAKS = 4
# The grid misses a peak by less than this share of its band's width.
_HIDDEN_SHARE = 0.15


class _ExtremumSearch(NamedTuple):
    """A search from the wavevector `start` for a band's maximum, or for its minimum if the sign is −1."""

    band: int
    sign: int
    start: Array


def along(path: Sequence[Sequence[float]], points: int) -> tuple[Array, list[int]]:
    """Wavevectors along a path, with so many points on each leg; and the rows at which the path turns."""
    legs = [np.linspace(start, end, points, endpoint=False) for start, end in pairwise(path) if start != end]
    return np.vstack([*legs, path[-1]]), [points * leg for leg in range(len(legs) + 1)]


def is_centre(wavevectors: Array) -> Array:
    """Which wavevectors are the zone's centre or an image of it, at which all cells move alike."""
    within_zone = (wavevectors + 1) % 2 - 1
    return (np.abs(within_zone) < 1e-12).all(axis=-1)


def complete_gaps(
    dispersion: Dispersion, on_grid: Array, narrowest: float, team: Team, lattice: Lattice | None = None
) -> dict[int, Gap]:
    """The gaps that no wave of a lattice's zone enters, by the number of bands below each.

    `on_grid` (wavevectors, bands) are the frequencies on `GRID`. Bands count as touching if their gap is relatively
    below `narrowest`. The `lattice` serves only to add the corners K of a hexagonal zone, and may be left out.
    """

    def open_gaps(frequencies: Array) -> dict[int, Gap]:
        tops = frequencies.max(axis=0).tolist()
        bottoms = frequencies.min(axis=0).tolist()
        gaps = enumerate(zip(tops[:-1], bottoms[1:], strict=True), start=1)
        return {below: (low, high) for below, (low, high) in gaps if high - low > narrowest * high}

    known = on_grid
    if lattice and is_hexagonal(lattice):
        # Bands have their extremes and their cones at the corners K, which the grid lacks.
        corners = shortest_basis(lattice).wavevectors(np.array([[4, 2], [2, 4], [-2, 2]]) / 3)
        known = np.vstack([on_grid, dispersion(lattice.phases(corners))])

    searches = []
    for below in open_gaps(known):
        # Counted from 0, the band under the gap is `below` − 1. Its top is sought, and the bottom of the next.
        searches += [_ExtremumSearch(below - 1, 1, start) for start in _peaks(on_grid[:, below - 1])]
        searches += [_ExtremumSearch(below, -1, start) for start in _peaks(-on_grid[:, below])]
    at_extremes = team.map(lambda search: _at_extreme(dispersion, search), searches)
    # Where two bands touch, the peak of one is the trough of the other, so every search counts for all bands.
    return open_gaps(np.vstack([known, *at_extremes]))


def _peaks(heights: Array) -> Array:
    """The wavevectors of those local maxima on the grid that may hide the highest; one for each height."""
    is_peak = heights >= ndimage.maximum_filter(heights.reshape(_GRID_SHAPE), 3, mode="nearest").ravel()
    is_high = heights >= heights.max() - _HIDDEN_SHARE * np.ptp(heights)
    peaks = np.flatnonzero(is_peak & is_high)
    _, highest_first = np.unique(np.round(-heights[peaks] / np.abs(heights).max(), 6), return_index=True)
    return GRID[peaks[highest_first[:_MOST_PEAKS]]]


def _at_extreme(dispersion: Dispersion, search: _ExtremumSearch) -> Array:
    """All frequencies at a band's nearest extreme, as one row. That may be the tip of a cone, so no slope is used."""
    band, sign, start = search

    def reflected_into_zone(wavevector: Array) -> Array:
        # Reflecting each component at ±1 keeps the simplex from collapsing on the zone's edge, as it would on a bound.
        return 1 - np.abs((wavevector[None] + 1) % 4 - 2)

    scale = dispersion(start[None])[0, band] or 1

    def objective(wavevector: Array) -> float:
        return float(-sign * dispersion(reflected_into_zone(wavevector))[0, band] / scale)

    simplex = start + _SPACING / 2 * np.array([[0, 0], [0.9, 0.3], [-0.2, 0.8]])
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 1e-5, "maxfev": 150}
    extreme = minimize(objective, start, method="Nelder-Mead", options=options)
    return dispersion(reflected_into_zone(extreme.x))
