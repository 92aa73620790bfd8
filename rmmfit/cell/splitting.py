"""The one operation behind all refinement: cutting chosen edges of a triangulation."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.cell.triangulation import EDGE_ENDS, QUARTERS, Triangulation, quadratic_shape


def split_edges(mesh: Triangulation, cuts: Array) -> Triangulation:
    """Cut edge e at the fraction cuts[e] from its first vertex; 0 leaves it whole.

    The children lie exactly in their parents, curved or not. Old vertices keep their numbers.
    """
    is_cut = cuts > 0
    new_vertex = len(mesh.points) + np.cumsum(is_cut) - 1
    along = np.where(mesh.runs_forward, cuts[mesh.triangle_edges], 1 - cuts[mesh.triangle_edges])[..., None]
    on_edges = (1 - along) * np.eye(3)[EDGE_ENDS[:, 0]] + along * np.eye(3)[EDGE_ENDS[:, 1]]
    # Local nodes 0 to 2 are a triangle's vertices, and 3 to 5 the cuts on the opposite edges.
    barycentric = np.concatenate([np.broadcast_to(np.eye(3), on_edges.shape), on_edges], axis=1)
    places = quadratic_shape(barycentric) @ mesh.nodes
    numbers = np.concatenate([mesh.triangles, new_vertex[mesh.triangle_edges]], axis=1)

    marked = is_cut[mesh.triangle_edges]
    points = np.concatenate([mesh.points, np.empty((is_cut.sum(), 2))])
    points[numbers[:, 3:][marked]] = places[:, 3:][marked]
    parents, local = _children(marked, places)
    middles = barycentric[parents[:, None], local][:, EDGE_ENDS].mean(axis=2)
    lines = {}
    for name, pairs in mesh.lines.items():
        edges = mesh.find_edges(pairs)
        cut = is_cut[edges]
        halves = [np.stack([pairs[cut, end], new_vertex[edges[cut]]], axis=1) for end in (0, 1)]
        lines[name] = np.concatenate([pairs[~cut], *halves])
    midsides = quadratic_shape(middles) @ mesh.nodes[parents]
    return Triangulation(points, numbers[parents[:, None], local], midsides, mesh.phases[parents], lines)


def _children(marked: Array, places: Array) -> tuple[Array, Array]:
    """The parent of each new triangle, and its three local nodes."""
    count = marked.sum(axis=1)
    patterns = [(count == 0, [(0, 1, 2)]), (count == 3, QUARTERS)]
    for a, (b, c) in enumerate(EDGE_ENDS):
        on_a, on_b, on_c = 3 + a, 3 + b, 3 + c
        two = (count == 2) & ~marked[:, a]
        diagonals = np.linalg.norm(places[:, [on_c, on_b]] - places[:, [c, b]], axis=2)
        first_is_shorter = diagonals[:, 0] <= diagonals[:, 1]
        patterns += [
            ((count == 1) & marked[:, a], [(a, b, on_a), (a, on_a, c)]),
            (two & first_is_shorter, [(a, on_c, on_b), (on_c, b, c), (on_c, c, on_b)]),
            (two & ~first_is_shorter, [(a, on_c, on_b), (on_c, b, on_b), (b, c, on_b)]),
        ]
    parents = [np.repeat(np.flatnonzero(chosen), len(shapes)) for chosen, shapes in patterns]
    local = [np.tile(shapes, (chosen.sum(), 1)) for chosen, shapes in patterns]
    return np.concatenate(parents), np.concatenate(local)
