"""Cutting another cell of the same lattice out of copies of a plane cell's mesh.

Here the *tile* is the given cell, whose copies fill the plane, and the *window* is the parallelogram that is cut out.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.geometry.mesh import Locator
from rmmfit.geometry.plane.checks import check_elements
from rmmfit.geometry.plane.matching import make_periodic, straighten_sides, within_reach
from rmmfit.geometry.plane.refine import quarter_all
from rmmfit.geometry.plane.splitting import crossing_fractions, offsets_from_line, split_edges
from rmmfit.geometry.plane.triangulation import Triangulation
from rmmfit.mechanics.lattice import Lattice

# In cell widths. A vertex this near a cut is moved onto it, since a thinner sliver would gain nothing.
_NEAR_CUT = 2e-5
# Nodes of opposite sides that are this close are moved together. Copies of a curve may be meshed so differently.
_NEARLY_OPPOSITE = 2e-4
# Curved triangles may fold when a cut through them is straightened. They are quartered up to so many times.
_MOST_QUARTERINGS = 2


def cut_cell(tile: Triangulation, window: Lattice, centre: Array, where: Locator) -> Triangulation:
    """The parallelogram of the lattice `window` about a `centre`, as a periodic mesh about the origin.

    Copies of the `tile` on its lattice must fill the plane with matching nodes, and the window's vectors must be
    periods of what they depict. `where` names a point of the tile for the user.
    """
    attempts_left = _MOST_QUARTERINGS
    while True:
        cell = _cut(tile, window, centre)
        try:
            check_elements(cell, lambda point: where(point + centre))
        except InputError:
            if tile.is_affine or not attempts_left:
                raise
            tile = quarter_all(tile)
            attempts_left -= 1
        else:
            return cell


def _cut(tile: Triangulation, window: Lattice, centre: Array) -> Triangulation:
    """Cut the copies in a sheared frame, in which the window is a rectangle along the axes."""
    from_upright = window.directions
    copies = _copies_around(tile, window, centre).transformed(np.linalg.inv(from_upright))
    for axis, sign in product(range(2), (-1, 1)):
        copies = _clipped(copies, axis, sign, window.edges[axis] / 2)
    rectangle = replace(copies, given_lattice=Lattice.rectangular(window.edges))
    periodic = make_periodic(straighten_sides(rectangle, _NEARLY_OPPOSITE))
    return periodic.transformed(from_upright)


def _copies_around(tile: Triangulation, window: Lattice, centre: Array) -> Triangulation:
    """One mesh of all copies of the tile that may reach into the window, with the window's centre as its origin."""
    lattice = tile.lattice
    # Both are in fractions of the lattice vectors.
    window_reach = np.abs(lattice.fractions(window.corners + centre)).max(axis=0)
    tile_reach = np.abs(lattice.fractions(tile.points)).max(axis=0)
    step_ranges = [range(-count, count + 1) for count in np.ceil(window_reach + tile_reach).astype(int)]
    steps = np.array(list(product(*step_ranges)))
    shifts = steps @ lattice.vectors - centre

    extent = window.fractions(tile.nodes.reshape(-1, 2))
    lowest = window.fractions(shifts) + extent.min(axis=0)
    highest = window.fractions(shifts) + extent.max(axis=0)
    shifts = shifts[((lowest < 0.5 - 1e-9) & (highest > -0.5 + 1e-9)).all(axis=1)]
    return tile.copied(np.ones_like(shifts), shifts)


def _clipped(mesh: Triangulation, axis: int, sign: int, half_width: float) -> Triangulation:
    """The part of the mesh in which sign·x ≤ half_width, for the coordinate x along the axis."""
    level = sign * half_width
    mesh = _snapped_to(mesh, axis, level)
    # A curved edge may cross the line and come back. Once it is cut at its turning point, each half crosses just once.
    mesh = _snapped_to(split_edges(mesh, _turning_fractions(mesh, axis, level)), axis, level)

    offsets = mesh.points[mesh.edges, axis] - level
    crossing = np.flatnonzero(offsets.prod(axis=1) < 0)
    mesh = _snapped_to(split_edges(mesh, crossing_fractions(mesh, crossing, axis, level)), axis, level)

    # Within a curved triangle, the new edge between two cuts is curved too, and is straightened here.
    is_on_line = (mesh.points[mesh.edges, axis] == level).all(axis=1)
    # An edge that is part of a material's outline keeps its shape, unless it is all but straight.
    is_outline = mesh.is_outer_edge | _parts_phases(mesh)
    is_nearly_straight = np.abs(mesh.edge_midsides[:, axis] - level) < _NEAR_CUT
    is_straightened = is_on_line & (~is_outline | is_nearly_straight)
    midsides = np.where(is_straightened[:, None], mesh.points[mesh.edges].mean(axis=1), mesh.edge_midsides)
    mesh = replace(mesh, midsides=midsides[mesh.triangle_edges])
    return mesh.select(sign * mesh.nodes[..., axis].mean(axis=1) < half_width)


def _parts_phases(mesh: Triangulation) -> Array:
    """Which edges lie between triangles of two phases."""
    highest = np.zeros(len(mesh.edges), dtype=int)
    np.maximum.at(highest, mesh.triangle_edges, mesh.phases[:, None])
    # The phases at an edge differ if their mean is below the highest.
    phase_sums = np.bincount(mesh.triangle_edges.ravel(), np.repeat(mesh.phases, 3))
    return phase_sums < highest * mesh.edge_uses


def _snapped_to(mesh: Triangulation, axis: int, level: float) -> Triangulation:
    """The mesh whose vertices near a line lie exactly on it. On that line, the coordinate along `axis` is `level`."""
    is_near = np.abs(mesh.points[:, axis] - level) < within_reach(mesh, _NEAR_CUT)
    points = mesh.points.copy()
    points[is_near, axis] = level
    return mesh.with_vertices_at(points)


def _turning_fractions(mesh: Triangulation, axis: int, level: float) -> Array:
    """Cuts for `split_edges` at the turning point of each edge that bulges across a line which its ends do not cross.

    An edge with both ends on the line is cut too, so that no triangle has a curved edge along it.
    """
    start, end, slope, bow = offsets_from_line(mesh, axis, level)
    # The offset from the line is start + slope t − bow t², whose extreme value `furthest` is at t = slope / (2 bow).
    turning = np.divide(slope, 2 * bow, out=np.zeros_like(bow), where=np.abs(bow) > _NEAR_CUT)
    furthest = start + slope * turning / 2
    is_beyond = (furthest * start <= 0) & (furthest * end <= 0) & (np.abs(furthest) > _NEAR_CUT)
    return np.where(is_beyond & (turning > 0) & (turning < 1), turning, 0)
