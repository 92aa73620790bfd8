"""Strut lattices and triply periodic minimal surfaces, as functions of the point that are low where the solid is."""

from collections.abc import Callable
from itertools import combinations, permutations, product

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.solid.shares import GridFunction
from rmmfit.mechanics.lattice import Lattice

# From points of the shape (points, 3) to a value at each.
type LevelSet = Callable[[Array], Array]
_CORNERS = np.array(list(product((-0.5, 0.5), repeat=3)))
_FACE_CENTRES = np.vstack([np.eye(3), -np.eye(3)]) / 2
_KELVIN_NODES = np.unique(
    [np.multiply(signs, point) for signs in product((1, -1), repeat=3) for point in permutations((0, 0.25, 0.5))],
    axis=0,
)
# The nodes of each named lattice in the unit cube, and the length of its bars.
_NAMED = {
    "cubic": (_CORNERS, 1.0),
    "bcc": (np.vstack([_CORNERS, np.zeros(3)]), 0.75**0.5),
    "octet": (np.vstack([_CORNERS, _FACE_CENTRES]), 0.5**0.5),
    "kelvin": (_KELVIN_NODES, 8**-0.5),
}
_DISTANCES_A_BATCH = 200_000


def named_bars(name: str) -> Array:
    """The two ends of each bar of a named lattice, in the unit cube about the origin: shape (bars, 2, 3)."""
    nodes, length = _NAMED[name]
    return np.array([ends for ends in combinations(nodes, 2) if np.isclose(np.linalg.norm(ends[0] - ends[1]), length)])


def bars_near_cell(bars: Array, lattice: Lattice, reach: float) -> Array:
    """Those periodic copies of the bars (bars, 2, 3) that may come within `reach` of the cell, each once."""
    edges = lattice.edges
    bars = bars - np.round(bars.mean(axis=1, keepdims=True) / edges) * edges
    # With its middle in the cell, a bar that is moved by more cells than this stays out of reach.
    most_steps = int(np.ceil((np.abs(bars).max(axis=(0, 1)) / edges).max() + reach / edges.min() - 0.5))
    steps = np.array(list(product(range(-most_steps, most_steps + 1), repeat=3)))
    copies = (bars + steps[:, None, None] * edges).reshape(-1, 2, 3)
    gaps_to_cell = np.maximum(copies.min(axis=1) - edges / 2, -edges / 2 - copies.max(axis=1)).clip(0)
    copies = copies[np.linalg.norm(gaps_to_cell, axis=1) < reach]

    # A bar's middle and the dyad of its direction are the same whichever of its ends comes first.
    directions = copies[:, 1] - copies[:, 0]
    dyads = (directions[:, :, None] * directions[:, None]).reshape(-1, 9)
    _, distinct = np.unique(np.round(np.hstack([copies.mean(axis=1), dyads]), 9), axis=0, return_index=True)
    return copies[distinct]


def distance_to_bars(bars: Array, lattice: Lattice, reach: float) -> LevelSet:
    """The distance from points in the cell to the nearest bar of the whole lattice, exact where it is below `reach`."""
    near = bars_near_cell(bars, lattice, reach)
    middles = near.mean(axis=1)
    half_vectors = (near[:, 1] - near[:, 0]) / 2
    half_lengths = np.linalg.norm(half_vectors, axis=1)
    directions = half_vectors / half_lengths[:, None]

    def distance_of_batch(points: Array) -> Array:
        # The squared distance is |x − m|² − s² + max(s − h, 0)², with s the distance along the bar from its middle m
        # and h its half length. The term |x|² is the same for all bars, and is added after the minimum.
        along = np.abs(points @ directions.T - (middles * directions).sum(axis=1))
        beyond_ends = (along - half_lengths).clip(0)
        squares = (middles**2).sum(axis=1) - 2 * points @ middles.T - along**2 + beyond_ends**2
        return np.sqrt((squares.min(axis=1) + (points**2).sum(axis=1)).clip(0))

    def distance(points: Array) -> Array:
        batches = np.array_split(points, len(points) * len(middles) // _DISTANCES_A_BATCH + 1)
        return np.concatenate([distance_of_batch(batch) for batch in batches])

    return distance


def minimal_surface(name: str, lattice: Lattice) -> GridFunction:
    """The usual trigonometric approximation of the "gyroid", "primitive" or "diamond", which is 0 on the surface."""

    def height(x: Array, y: Array, z: Array) -> Array:
        angles = [2 * np.pi / edge * along for edge, along in zip(lattice.edges.tolist(), (x, y, z), strict=True)]
        sx, sy, sz = map(np.sin, angles)
        cx, cy, cz = map(np.cos, angles)
        if name == "gyroid":
            return sx * cy + sy * cz + sz * cx
        if name == "primitive":
            return cx + cy + cz
        return sx * sy * sz + sx * cy * cz + cx * sy * cz + cx * cy * sz

    return height
