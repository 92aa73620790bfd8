"""Refining a triangulation: in geometric layers at singular corners and boundaries, and by bisection elsewhere.

A *layer* here is a ring of thin elements around a vertex, and has nothing to do with the layers along faces.
"""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.mesh import BETWEEN
from rmmfit.geometry.plane.matching import free_edges, lattice_edge_labels, make_periodic
from rmmfit.geometry.plane.splitting import split_edges
from rmmfit.geometry.plane.triangulation import EDGE_ENDS, Triangulation, cross

# Each layer is this much thinner than the one around it.
LAYER_RATIO = 0.3
# In degrees: the widest triangle at a graded corner, and the least turn of a line that makes a corner.
_WIDEST_WEDGE = 55
_SMOOTH_TURN = 25
# So many layers are laid at each of the cell's own four corners.
_CELL_CORNER_LAYERS = 3
# Shorter edges, in cell widths, would come too close to the distance at which points count as one.
_SHORTEST_EDGE = 1e-7


def grade(mesh: Triangulation, vertices: Array, layers: int) -> Triangulation:
    """Lay ever thinner layers of elements around the vertices, which are given by their numbers."""
    for _ in range(layers):
        is_chosen = np.zeros(len(mesh.points), dtype=bool)
        is_chosen[vertices] = True
        starts_there, ends_there = is_chosen[mesh.edges].T
        cuts = np.select([starts_there & ~ends_there, ends_there & ~starts_there], [LAYER_RATIO, 1 - LAYER_RATIO])
        mesh = split_edges(mesh, cuts)
    return mesh


def grade_corners(mesh: Triangulation, corners: Array, layers: int) -> Triangulation:
    """Grade the mesh towards each of the corner vertices, in wedges narrow enough to follow a singularity."""
    # A wedge that is too wide is halved by a cut through the edge opposite the corner. That is done twice.
    for _ in range(2):
        is_wide = np.isin(mesh.triangles, corners) & (_angles(mesh) > _WIDEST_WEDGE)
        cuts = np.zeros(len(mesh.edges))
        cuts[mesh.triangle_edges[is_wide]] = 0.5
        mesh = split_edges(mesh, cuts)
    # `grade` cuts an edge towards one end only, so an edge between two corners is halved first.
    joins_two_corners = np.isin(mesh.edges, corners).all(axis=1)
    mesh = split_edges(mesh, np.where(joins_two_corners, 0.5, 0))
    return grade(mesh, corners, layers)


def _angles(mesh: Triangulation) -> Array:
    """The angle in degrees at each vertex of each triangle: shape (triangles, 3)."""
    vertices = mesh.points[mesh.triangles]
    to_next = vertices[:, EDGE_ENDS[:, 0]] - vertices
    to_previous = vertices[:, EDGE_ENDS[:, 1]] - vertices
    return np.degrees(np.arctan2(cross(to_next, to_previous), (to_next * to_previous).sum(axis=2)))


def with_graded_cell_corners(cell: Triangulation) -> Triangulation:
    """The cell with layers at its four corners, each of which may become a singular corner of a structure."""
    is_corner = (cell.sides_of(cell.points) != BETWEEN).all(axis=1)
    return make_periodic(grade_corners(cell, np.flatnonzero(is_corner), _CELL_CORNER_LAYERS))


def kinks(mesh: Triangulation, is_on_line: Array, labels: Array | None = None) -> Array:
    """Which vertices are ends, junctions or sharp turns of the lines that the chosen edges form.

    `is_on_line` is a mask (edges,), and the result a mask (vertices,). A line runs on between vertices that have the
    same entry of `labels`, such as periodic images. Without labels, each vertex stands alone.
    """
    labels = np.arange(len(mesh.points)) if labels is None else labels
    ends = mesh.edges[is_on_line]
    middles = mesh.edge_midsides[is_on_line]
    # Where a line runs on smoothly, the unit tangents that leave a vertex cancel.
    tangent_sums = np.zeros_like(mesh.points)
    for here, there in (ends.T, ends.T[::-1]):
        # The derivative of the quadratic edge at its end `here`.
        tangents = 4 * middles - 3 * mesh.points[here] - mesh.points[there]
        np.add.at(tangent_sums, labels[here], tangents / np.linalg.norm(tangents, axis=1, keepdims=True))
    # Where it turns by the angle θ, their sum has the length 2 sin(θ/2).
    is_sharp = np.linalg.norm(tangent_sums, axis=1) > 2 * np.sin(np.radians(_SMOOTH_TURN) / 2)
    is_junction = np.bincount(labels[ends].ravel(), minlength=len(mesh.points)) > 2
    return (is_sharp | is_junction)[labels]


def phase_boundaries(mesh: Triangulation) -> Array:
    """Which edges of a cell part two phases, or a phase and a void, in the infinite lattice."""
    labels = lattice_edge_labels(mesh)
    label_of_side = labels[mesh.triangle_edges].ravel()
    phase_of_side = np.repeat(mesh.phases, 3)
    mean_phase = np.bincount(label_of_side, phase_of_side) / np.bincount(label_of_side)
    has_two_phases = np.bincount(label_of_side, phase_of_side != mean_phase[label_of_side]) > 0
    return has_two_phases[labels] | free_edges(mesh)


def singular_vertices(mesh: Triangulation, is_clamped: bool = True) -> Array:
    """The numbers of the cell's vertices at which the stress may be singular, with their periodic images.

    If specimens are made of the cell, it `is_clamped` along its sides.
    """
    is_phase_boundary = phase_boundaries(mesh)
    labels = mesh.periodic_map(mesh.points).labels
    if not is_clamped:
        # An edge on a side of the cell has a twin, of which only one is counted.
        _, first_edges = np.unique(lattice_edge_labels(mesh), return_index=True)
        is_counted = is_phase_boundary & np.isin(np.arange(len(mesh.edges)), first_edges)
        return np.flatnonzero(kinks(mesh, is_counted, labels))
    is_singular = kinks(mesh, is_phase_boundary)
    # A phase boundary makes a corner where it meets a clamped side.
    on_inner_boundaries = mesh.edges[is_phase_boundary & ~mesh.on_boundary(mesh.edge_midsides)].ravel()
    is_singular[on_inner_boundaries] |= mesh.on_boundary(mesh.points[on_inner_boundaries])
    return np.flatnonzero(np.isin(labels, labels[is_singular]))


def dorfler_marking(mesh: Triangulation, indicators: Array, share: float) -> Array:
    """The fewest triangles whose error indicators make up this share of their sum, less those too small to be cut.

    `indicators` has the shape (triangles,), and the result holds the numbers of the triangles.
    """
    order = np.argsort(-indicators)
    count = np.searchsorted(np.cumsum(indicators[order]), share * indicators.sum()) + 1
    marked = order[:count]
    shortest_edges = mesh.edge_lengths[mesh.triangle_edges[marked]].min(axis=1)
    return marked[shortest_edges > _SHORTEST_EDGE]


def quarter_all(mesh: Triangulation) -> Triangulation:
    """The mesh with every triangle cut into four."""
    return split_edges(mesh, np.full(len(mesh.edges), 0.5))


def bisect(mesh: Triangulation, marked: Array) -> Triangulation:
    """Quarter the marked triangles of a cell, keeping the mesh conforming, periodic and well shaped.

    `marked` has the numbers of those triangles.
    """
    labels = lattice_edge_labels(mesh)
    sides = labels[mesh.triangle_edges]
    longest_sides = sides[np.arange(len(mesh)), mesh.edge_lengths[mesh.triangle_edges].argmax(axis=1)]
    is_cut = np.zeros(labels.max() + 1, dtype=bool)
    is_cut[sides[marked]] = True
    # A triangle that is cut at all is cut along its longest edge, which keeps its angles from shrinking.
    while (is_lagging := is_cut[sides].any(axis=1) & ~is_cut[longest_sides]).any():
        is_cut[longest_sides[is_lagging]] = True
    return split_edges(mesh, np.where(is_cut[labels], 0.5, 0))
