"""Gaps in a solid that are too narrow for a grid to see, such as cracks, small pores and the depths of creases.

Splines bridge such a gap on every grid that can be afforded. Refinement then changes little, and so cannot tell of the
error. It is estimated from the geometry instead. A *chord* is a run of void voxels along an axis, between solid ones.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array, batches
from rmmfit.deferred import ndimage
from rmmfit.geometry.labels import component_labels
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.geometry.solid.shares import FULL

# In spans. A gap up to the first width is bridged firmly, and from the second on, the grids' changes show its error.
_HIDDEN_WIDTHS = (0.8, 1.3)
# A chord crosses a gap if there is void so far beside its middle, as a share of its length. Otherwise it grazes a wall.
_CLEARANCE = 0.35
# A voxel with less solid than this may hold a gap that is narrower than itself.
_NEARLY_FULL = 0.9 * FULL
# The middles of short chords are marked in a coarser array, whose entries are *places*, with at most so many along an
# axis. Chords belong to one gap if their places touch.
_MOST_PLACES = 200


class _Chords(NamedTuple):
    """The middle voxel (chords, 3) of each chord, and its length in voxels."""

    middles: Array
    lengths: Array


def hidden_gap_error(grid: EmbeddedGrid) -> float:
    """The relative error in energy that bridging the narrow gaps may cause.

    A penny-shaped crack of the area A in the volume V of solid lowers Young's modulus by about the share A^1.5/V
    (Budiansky and O'Connell, 1976). A small pore does no more than a crack of its outline. The gaps' shares are added.
    """
    voxel_edges = np.array([planes[1] - planes[0] for planes in grid.voxel_planes])
    shares = grid.shares_of_cell()
    places_a_voxel = np.minimum(_MOST_PLACES / np.array(shares.shape), 1)
    is_hidden = np.zeros(np.minimum(shares.shape, _MOST_PLACES), dtype=bool)
    # For each axis: the place of each chord, and the area that it adds to the shadow of its gap.
    by_axis = []
    for axis, voxel_edge in enumerate(voxel_edges):
        widths = np.multiply(_HIDDEN_WIDTHS, grid.span_width / voxel_edge)
        chords = _crossing_gaps(shares, _short_chords(shares, axis, int(widths[1])), axis, voxel_edges)
        places = tuple((chords.middles * places_a_voxel).astype(int).T)
        is_hidden[places] = True
        # Each chord stands for one voxel's face of the gap's shadow along its axis.
        hidden_shares = np.interp(chords.lengths, widths, [1, 0])
        by_axis.append((places, hidden_shares * voxel_edges.prod() / voxel_edge))

    parts, part_count = ndimage.label(is_hidden, np.ones((3, 3, 3)))
    # A gap may go on in the next cell. Each row has the parts at two opposite places, with 0 for none.
    across = np.concatenate([parts.take([0, -1], axis).swapaxes(0, axis).reshape(2, -1).T for axis in range(3)])
    gap_of_part = component_labels(part_count + 1, across[across.all(axis=1)])
    shadows = [np.bincount(gap_of_part[parts[places]], areas, part_count + 1) for places, areas in by_axis]
    # A flat gap's shadows along x, y and z are the components of its area times its unit normal.
    gap_areas = np.linalg.norm(shadows, axis=0)
    return float((gap_areas**1.5).sum() / (grid.solid_share * grid.lattice.volume))


def _short_chords(shares: Array, axis: int, longest: int) -> _Chords:
    """All chords along an axis that are at most `longest` voxels long."""
    lines = np.moveaxis(shares, axis, -1)
    length = lines.shape[-1]
    # A chord may go on in the next cell.
    margin = longest + 1
    extended = np.pad(np.arange(length), margin, mode="wrap")
    middles = []
    lengths = []
    for rows in batches(np.arange(len(lines)), lines[0].size):
        is_void = (lines[rows[0] : rows[-1] + 1] < _NEARLY_FULL)[..., extended]
        # With void at both ends of each line, no run that is cut short there is taken for a short chord.
        is_void = np.pad(is_void, [(0, 0), (0, 0), (margin, margin)], constant_values=True)
        changes = np.flatnonzero(is_void.ravel()[1:] != is_void.ravel()[:-1])
        # The flat array begins with void, so the changes alternate: to solid, to void, to solid.
        starts = changes[1:-1:2]
        stops = changes[2::2]
        row, line, position = np.unravel_index((starts + stops + 1) // 2, is_void.shape)
        # Each line has been padded twice, with its periodic continuation and with void.
        position = position - 2 * margin
        is_kept = (stops - starts <= longest) & (position >= 0) & (position < length)
        middles.append(np.stack([rows[0] + row, line, position], axis=1)[is_kept])
        lengths.append((stops - starts)[is_kept])
    # The chords' axis was moved to the end, and is put back in its place.
    to_xyz = np.insert([0, 1], axis, 2)
    return _Chords(np.concatenate(middles)[:, to_xyz], np.concatenate(lengths))


def _crossing_gaps(shares: Array, chords: _Chords, axis: int, voxel_edges: Array) -> _Chords:
    """Those of the chords along an axis that cross a gap, and do not merely graze a curved wall."""
    crosses = np.ones(len(chords.lengths), dtype=bool)
    for other_axis, sign in product(np.delete(range(3), axis), (1, -1)):
        beside = chords.middles.copy()
        steps = _CLEARANCE * chords.lengths * voxel_edges[axis] / voxel_edges[other_axis]
        beside[:, other_axis] += sign * steps.astype(int)
        crosses &= shares[tuple((beside % shares.shape).T)] < _NEARLY_FULL
    return _Chords(chords.middles[crosses], chords.lengths[crosses])
