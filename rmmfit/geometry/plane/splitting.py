"""The one operation behind all refinement in the plane: cutting chosen edges of a triangulation."""

from dataclasses import replace

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.plane.triangulation import EDGE_ENDS, QUARTERS, Triangulation
from rmmfit.geometry.shape_functions import lagrange_shapes

_REFERENCE_VERTICES = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])


def split_edges(mesh: Triangulation, cuts: Array) -> Triangulation:
    """Cut each edge e at the fraction `cuts[e]` of the way from its first vertex. A fraction of 0 leaves it whole.

    The first vertex is the one of the lower number. The new triangles lie exactly in their parents, curved or not. Old
    vertices keep their numbers.
    """
    is_cut = cuts > 0
    vertex_on_edge = len(mesh.points) + np.cumsum(is_cut) - 1
    shape_functions = lagrange_shapes("triangle", 2)

    # A triangle's local nodes 0 to 2 are its vertices, and 3 to 5 the cuts on the opposite edges.
    triangle_cuts = cuts[mesh.triangle_edges]
    fractions = np.where(mesh.runs_forward, triangle_cuts, 1 - triangle_cuts)[..., None]
    starts, ends = _REFERENCE_VERTICES[EDGE_ENDS.T]
    reference_cuts = (1 - fractions) * starts + fractions * ends
    reference_nodes = np.concatenate([np.broadcast_to(_REFERENCE_VERTICES, reference_cuts.shape), reference_cuts], 1)
    cut_places = shape_functions(reference_cuts) @ mesh.nodes
    local_numbers = np.concatenate([mesh.triangles, vertex_on_edge[mesh.triangle_edges]], axis=1)

    has_cut = is_cut[mesh.triangle_edges]
    points = np.concatenate([mesh.points, np.empty((is_cut.sum(), 2))])
    points[local_numbers[:, 3:][has_cut]] = cut_places[has_cut]

    parents, local_vertices = _children(has_cut, mesh.nodes[:, :3], cut_places)
    reference_vertices = reference_nodes[parents[:, None], local_vertices]
    reference_midsides = reference_vertices[:, EDGE_ENDS].mean(axis=2)
    return replace(
        mesh,
        points=points,
        triangles=local_numbers[parents[:, None], local_vertices],
        midsides=shape_functions(reference_midsides) @ mesh.nodes[parents],
        phases=mesh.phases[parents],
        lines={name: _split_line(mesh, pairs, is_cut, vertex_on_edge) for name, pairs in mesh.lines.items()},
    )


def offsets_from_line(mesh: Triangulation, axis: int, level: float) -> tuple[Array, Array, Array, Array]:
    """How far each edge is from the line on which the coordinate along an axis is `level`.

    At the fraction t of the way along an edge, the offset is start + slope t − bow t², and at t = 1 it is `end`. The
    results are start, end, slope and bow, each of the shape (edges,).
    """
    start, end = (mesh.points[mesh.edges, axis] - level).T
    bow = 4 * (mesh.edge_midsides[:, axis] - level) - 2 * (start + end)
    return start, end, end - start + bow, bow


def crossing_fractions(mesh: Triangulation, edges: Array, axis: int, level: float) -> Array:
    """Cuts for `split_edges` at which these edges cross the line on which the coordinate along an axis is `level`.

    The ends of each must lie on either side of the line.
    """
    start, end, slope, bow = (of_all_edges[edges] for of_all_edges in offsets_from_line(mesh, axis, level))
    cuts = np.zeros(len(mesh.edges))
    # The root of the offset is taken in the form that allows bow = 0.
    cuts[edges] = -2 * start / (slope + np.sign(end) * np.sqrt(slope**2 + 4 * bow * start))
    return cuts


def _split_line(mesh: Triangulation, pairs: Array, is_cut: Array, vertex_on_edge: Array) -> Array:
    """A named boundary's pairs of vertices, with two pairs in place of each that is cut.

    For each edge of the uncut `mesh`, `is_cut` tells whether it is cut, and `vertex_on_edge` numbers its new vertex.
    """
    edges = mesh.find_edges(pairs)
    is_halved = is_cut[edges]
    new_vertices = vertex_on_edge[edges[is_halved]]
    halves = [np.stack([pairs[is_halved, end], new_vertices], axis=1) for end in (0, 1)]
    return np.concatenate([pairs[~is_halved], *halves])


def _children(has_cut: Array, vertices: Array, cut_places: Array) -> tuple[Array, Array]:
    """The parent of each new triangle, and its three local nodes.

    The local nodes 0 to 2 are the parent's vertices, and 3 to 5 the cuts on the opposite edges. `has_cut`
    (triangles, 3) tells which edges are cut. `vertices` and `cut_places` have the shape (triangles, 3, 2).
    """
    cut_count = has_cut.sum(axis=1)
    # A pattern is a mask of the triangles to which it applies, and the local nodes of their children.
    patterns = [(cut_count == 0, [(0, 1, 2)]), (cut_count == 3, QUARTERS)]
    for a, (b, c) in enumerate(EDGE_ENDS):
        on_a, on_b, on_c = 3 + a, 3 + b, 3 + c
        patterns.append(((cut_count == 1) & has_cut[:, a], [(a, b, on_a), (a, on_a, c)]))

        # Two cuts leave a quadrilateral, which is cut along its shorter diagonal, or the first of two equal ones.
        spares_only_a = (cut_count == 2) & ~has_cut[:, a]
        diagonal_to_c = np.linalg.norm(cut_places[:, c] - vertices[:, c], axis=1)
        diagonal_to_b = np.linalg.norm(cut_places[:, b] - vertices[:, b], axis=1)
        runs_to_c = diagonal_to_c <= diagonal_to_b
        patterns.append((spares_only_a & runs_to_c, [(a, on_c, on_b), (on_c, b, c), (on_c, c, on_b)]))
        patterns.append((spares_only_a & ~runs_to_c, [(a, on_c, on_b), (on_c, b, on_b), (b, c, on_b)]))
    parents = [np.repeat(np.flatnonzero(applies), len(children)) for applies, children in patterns]
    local_vertices = [np.tile(children, (applies.sum(), 1)) for applies, children in patterns]
    return np.concatenate(parents), np.concatenate(local_vertices)
