"""Making the opposite edges of a plane cell match, so that each node on one has a twin on the other."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.flattening import Boundary, near_faces
from rmmfit.geometry.labels import SAME_POINT
from rmmfit.geometry.mesh import HIGH, LOW
from rmmfit.geometry.plane.splitting import split_edges
from rmmfit.geometry.plane.triangulation import EDGE_ENDS, Triangulation

# Nodes of opposite edges that are this close are moved together, since a sliver helps nobody.
_NEARLY_OPPOSITE = 1e-6


def lattice_edge_labels(mesh: Triangulation) -> Array:
    """A label for each edge of the mesh, shared by those that are one edge in the infinite lattice."""
    return mesh.periodic_map(mesh.edge_midsides).labels


def free_edges(mesh: Triangulation) -> Array:
    """Which edges border a void in the infinite lattice."""
    labels = lattice_edge_labels(mesh)
    return np.bincount(labels, mesh.edge_uses)[labels] == 1


def outer_boundary(mesh: Triangulation) -> tuple[Array, Boundary]:
    """The places of all nodes, and the outer edges near the bounding box, for snapping the cell's sides onto it."""
    nodes, six_nodes = mesh.six_nodes()
    is_outer = mesh.is_outer_edge[mesh.triangle_edges]
    facets = np.column_stack([mesh.triangles[:, EDGE_ENDS][is_outer], six_nodes[:, 3:][is_outer]])
    facets = facets[near_faces(nodes, facets)]
    # Triangles run counter-clockwise, so the outside is to the right of an edge.
    normals = (nodes[facets[:, 1]] - nodes[facets[:, 0]])[:, ::-1] * [1, -1]
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    return nodes, Boundary(facets, normals)


def make_periodic(mesh: Triangulation) -> Triangulation:
    """Cut edges until opposite sides of the cell have the same nodes wherever both are solid."""
    return match_opposite_sides(match_opposite_sides(mesh, 0), 1)


def match_opposite_sides(mesh: Triangulation, axis: int) -> Triangulation:
    """Cut edges until the two sides across one lattice vector have the same nodes wherever both are solid."""
    while (cuts := _missing_cuts(mesh, axis)).any():
        mesh = split_edges(mesh, cuts)
    return mesh


def _missing_cuts(mesh: Triangulation, axis: int) -> Array:
    """Cuts for `split_edges`: each edge on a side across the lattice vector `axis` is cut at one node opposite it.

    The result (edges,) has the fraction of the way along each edge, or 0 if no node lies opposite its inside.
    """
    cuts = np.zeros(len(mesh.edges))
    sides = mesh.sides_of(mesh.points)[:, axis]
    # How far along those sides each vertex lies.
    positions = (mesh.lattice.fractions(mesh.points) * mesh.lattice.edges)[:, 1 - axis]
    for side, other_side in ((LOW, HIGH), (HIGH, LOW)):
        edges = np.flatnonzero((sides[mesh.edges] == side).all(axis=1))
        ends = positions[mesh.edges[edges]]
        opposite = np.sort(positions[sides == other_side])
        first_within = np.searchsorted(opposite, ends.min(axis=1) + SAME_POINT)
        first_beyond = np.searchsorted(opposite, ends.max(axis=1) - SAME_POINT)
        needs_cut = first_beyond > first_within
        # Taking the middle one of the missing nodes halves their number in each pass.
        middle = opposite[(first_within + first_beyond)[needs_cut] // 2]
        start, end = ends[needs_cut].T
        cuts[edges[needs_cut]] = (middle - start) / (end - start)
    return cuts


def straighten_sides(mesh: Triangulation, nearly_opposite: float = _NEARLY_OPPOSITE) -> Triangulation:
    """Undo the rounding in a file's coordinates, which would leave parts of a rectangular cell's sides untied.

    Nodes of opposite sides are moved together if they are within `nearly_opposite` of being twins.
    """
    points = mesh.points.copy()
    half_span = mesh.lattice.edges / 2
    # An outer edge belongs to a side if its nodes are within 2 % of its length from it, and within 1e-4 cell widths.
    slack = np.clip(0.02 * mesh.edge_lengths, _NEARLY_OPPOSITE, 1e-4)[:, None]
    edge_nodes = np.concatenate([mesh.points[mesh.edges], mesh.edge_midsides[:, None]], axis=1)
    is_on_a_side = np.zeros(len(mesh.edges), dtype=bool)
    for axis in (0, 1):
        for level in (-half_span[axis], half_span[axis]):
            is_here = mesh.is_outer_edge & (np.abs(edge_nodes[..., axis] - level) < slack).all(axis=1)
            points[mesh.edges[is_here], axis] = level
            is_on_a_side |= is_here
    mesh = mesh.with_vertices_at(points, straightened=is_on_a_side)
    for axis in (0, 1):
        mesh = snap_opposite_nodes(mesh, axis, nearly_opposite)
    return mesh


def snap_opposite_nodes(mesh: Triangulation, axis: int, reach: float) -> Triangulation:
    """Move each vertex on a rectangle's high side along it, to face the nearest on the low side if that is in reach."""
    sides = mesh.sides_of(mesh.points)[:, axis]
    targets = np.sort(mesh.points[sides == LOW, 1 - axis])
    high = np.flatnonzero(sides == HIGH)
    if not len(targets) or not len(high):
        return mesh
    positions = mesh.points[high, 1 - axis]
    nearest = targets[np.searchsorted((targets[1:] + targets[:-1]) / 2, positions)]
    is_near = np.abs(nearest - positions) < np.maximum(within_reach(mesh, reach)[high], _NEARLY_OPPOSITE)
    points = mesh.points.copy()
    points[high[is_near], 1 - axis] = nearest[is_near]
    return mesh.with_vertices_at(points)


def within_reach(mesh: Triangulation, reach: float) -> Array:
    """How far each vertex may be moved: by `reach`, or by less where that could turn one of its triangles over."""
    # A vertex may move by a tenth of the least height of any of its triangles.
    heights = 2 * np.abs(mesh.volumes) / mesh.edge_lengths[mesh.triangle_edges].max(axis=1)
    distances = np.full(len(mesh.points), reach)
    np.minimum.at(distances, mesh.triangles, 0.1 * heights[:, None])
    return distances.clip(min=SAME_POINT)
