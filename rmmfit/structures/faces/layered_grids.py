"""The grids of a solid structure with layers, whose elements are reduced ones of degree 2.

A plane that follows a band runs through the whole grid. So these grids are built from the faces inwards, with no more
planes than each level needs. Depths and widths count cells along their axis, and the grids' lines are in cell widths.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.continuum.grids import ROUGH_LEVEL, Grid
from rmmfit.structures.faces.layers import Layers


class _Level(NamedTuple):
    """Where a level has planes besides those of the bands.

    They lie at the depths `below_supports` and `below_free` faces. They also lie at the distances `outside` each face,
    which matters where it ends at a re-entrant corner. Between the layers, the elements start with the `first_width`
    and grow by the factor `growth`, until `fewest_across` of them would span the structure.
    """

    below_supports: tuple[float, ...]
    below_free: tuple[float, ...]
    outside: tuple[float, ...]
    first_width: float
    growth: float
    fewest_across: int


# By level. The rough one serves the search for the layers' factors.
_LEVELS = {
    ROUGH_LEVEL: _Level((0.15,), (), (), 1.0, 2.0, 4),
    0: _Level((0.15,), (), (), 1.0, 4.0, 3),
    1: _Level((0.03, 0.15), (), (0.12,), 1.0, 3.0, 6),
    2: _Level((0.012, 0.06, 0.2), (0.22,), (0.04, 0.2), 0.5, 2.2, 8),
    3: _Level((0.005, 0.025, 0.09, 0.25), (0.015, 0.16, 0.3), (0.015, 0.06, 0.2), 0.3, 1.8, 12),
    4: _Level(
        (0.002, 0.01, 0.035, 0.09, 0.18, 0.32),
        (0.005, 0.02, 0.13, 0.22, 0.33),
        (0.005, 0.02, 0.07, 0.17),
        0.18,
        1.5,
        18,
    ),
}


def layered_grid(layers: Layers, level: int) -> Grid:
    """The grid of a level over the structure's bounding box. Levels beyond the table halve the elements of its last."""
    if level > max(_LEVELS):
        return layered_grid(layers, level - 1).halved()
    return Grid([_lines(layers, axis, _LEVELS[level]) for axis in range(3)], degree=2)


def _lines(layers: Layers, axis: int, level: _Level) -> Array:
    """The rising coordinates of the grid's planes along one axis, in cell widths."""
    edge = layers.lattice.edges[axis]
    faces = [(face, support) for face, support in layers.faces if face.axis == axis]
    start = min(face.at for face, _ in faces) / edge
    stop = max(face.at for face, _ in faces) / edge
    places = (np.array(layers.planes(axis)) / edge).tolist()
    # A support may begin or end within a face.
    places += [end / edge for face, _ in layers.faces for end in face.bounds[:, axis]]
    for face, support in faces:
        depths = [*(level.below_free if support == "free" else level.below_supports), *np.negative(level.outside)]
        places += [face.at / edge + face.inwards * depth for depth in depths]
    breaks = np.unique(np.clip(places, start, stop).round(9))

    widest = max((stop - start) / level.fewest_across, level.first_width)
    between = [low + _growing(high - low, level, widest) for low, high in pairwise(breaks)]
    return edge * np.concatenate([*between, breaks[-1:]])


def _growing(length: float, level: _Level, widest: float) -> Array:
    """Where the elements begin that fill the range from 0 to `length`.

    They grow from both its ends, up to the width `widest`, and are then shrunk to fit.
    """
    widths: list[float] = []
    while sum(widths) < length - 1e-6:
        middle = len(widths) // 2
        widths.insert(middle, min(level.first_width * level.growth**middle, widest))
    return np.cumsum([0, *widths[:-1]]) * length / sum(widths)
