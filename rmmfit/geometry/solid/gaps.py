"""Gaps in a solid that are too narrow for a grid to see, such as cracks, small pores and the depths of creases.

Splines bridge such a gap on every grid that can be afforded. Refinement then changes nothing, and so cannot tell of the
error. It is estimated from the geometry instead.
"""

import numpy as np

from rmmfit.arrays import Array, batches
from rmmfit.deferred import ndimage
from rmmfit.geometry.labels import component_labels
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.geometry.solid.shares import FULL

# A gap is hidden if it is narrower than this share of a span.
_HIDDEN_WIDTH = 1 / 3
# A voxel with less solid than this may hold a gap that is narrower than itself.
_NEARLY_FULL = 0.9 * FULL
# Hidden voxels are taken for one gap if they touch on a grid with at most so many places along an axis.
_MOST_PLACES = 200


def hidden_gap_error(grid: EmbeddedGrid) -> float:
    """The relative error in energy that bridging the narrow gaps may cause.

    A penny-shaped crack of the area A in the volume V of solid lowers Young's modulus by about the share A^1.5/V
    (Budiansky and O'Connell, 1976). A small pore does no more than a crack of its outline. The gaps' shares are added.
    """
    voxel_edges = np.array([planes[1] - planes[0] for planes in grid.voxel_planes])
    shares = grid.shares_of_cell()
    places_a_voxel = np.minimum(_MOST_PLACES / np.array(shares.shape), 1)
    by_axis = []
    for axis, voxel_edge in enumerate(voxel_edges):
        longest = max(int(_HIDDEN_WIDTH * grid.span_width / voxel_edge), 1)
        by_axis.append(tuple((_short_chords(shares, axis, longest) * places_a_voxel).astype(int).T))

    is_hidden = np.zeros(np.minimum(shares.shape, _MOST_PLACES), dtype=bool)
    for places in by_axis:
        is_hidden[places] = True
    parts, part_count = ndimage.label(is_hidden, np.ones((3, 3, 3)))
    # A gap may go on in the next cell.
    across = np.concatenate([parts.take([0, -1], axis).swapaxes(0, axis).reshape(2, -1).T for axis in range(3)])
    gap_of_part = component_labels(part_count + 1, across[across.all(axis=1)])
    # Each chord stands for one voxel's face of the gap's shadow along its axis.
    shadows = [
        np.bincount(gap_of_part[parts[places]], minlength=part_count + 1) * voxel_edges.prod() / voxel_edge
        for places, voxel_edge in zip(by_axis, voxel_edges, strict=True)
    ]
    areas = np.linalg.norm(shadows, axis=0)
    return float((areas**1.5).sum() / (grid.solid_share * grid.lattice.volume))


def _short_chords(shares: Array, axis: int, longest: int) -> Array:
    """The middle voxels (chords, 3) of all runs of void along an axis that are at most `longest` voxels long."""
    lines = np.moveaxis(shares, axis, -1)
    length = lines.shape[-1]
    # A run may go on in the next cell.
    margin = longest + 1
    extended = np.pad(np.arange(length), margin, mode="wrap")
    middles = []
    for rows in batches(np.arange(len(lines)), lines[0].size):
        is_void = (lines[rows[0] : rows[-1] + 1] < _NEARLY_FULL)[..., extended]
        # With void at both ends of each line, no run that is cut short there is taken for a narrow one.
        is_void = np.pad(is_void, [(0, 0), (0, 0), (margin, margin)], constant_values=True)
        changes = np.flatnonzero(is_void.ravel()[1:] != is_void.ravel()[:-1])
        starts = changes[1:-1:2]
        stops = changes[2::2]
        is_short = stops - starts <= longest
        row, line, place = np.unravel_index((starts[is_short] + stops[is_short] + 1) // 2, is_void.shape)
        in_cell = np.stack([rows[0] + row, line, place - 2 * margin], axis=1)
        middles.append(in_cell[(in_cell[:, 2] >= 0) & (in_cell[:, 2] < length)])
    return np.concatenate(middles)[:, np.insert([0, 1], axis, 2)]
