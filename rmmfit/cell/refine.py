"""Refinement: geometric layers at singular corners and along boundaries, and bisection elsewhere."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.cell.periodic import edge_classes, fold, free_edges, on_frame
from rmmfit.cell.splitting import split_edges
from rmmfit.cell.triangulation import EDGE_ENDS, Triangulation, cross

LAYER_RATIO = 0.3
_WIDEST_WEDGE = 55
# A line that turns by less than this many degrees is too weak a singularity to be graded for.
_SMOOTH_TURN = 25


def grade(mesh: Triangulation, vertices: Array, layers: int) -> Triangulation:
    """Lay ever thinner layers of elements around the vertices, which are given by number."""
    for _ in range(layers):
        chosen = np.zeros(len(mesh.points), dtype=bool)
        chosen[vertices] = True
        first, second = chosen[mesh.edges].T
        mesh = split_edges(mesh, np.select([first & ~second, second & ~first], [LAYER_RATIO, 1 - LAYER_RATIO]))
    return mesh


def grade_corners(mesh: Triangulation, corners: Array, layers: int) -> Triangulation:
    """Like `grade`, but each corner gets layers of its own, in wedges narrow enough to follow the angle."""
    for _ in range(2):
        vertices = mesh.points[mesh.triangles]
        first, second = (vertices[:, ends] - vertices for ends in EDGE_ENDS.T)
        angles = np.degrees(np.arctan2(cross(first, second), (first * second).sum(axis=2)))
        cuts = np.zeros(len(mesh.edges))
        cuts[mesh.triangle_edges[np.isin(mesh.triangles, corners) & (angles > _WIDEST_WEDGE)]] = 0.5
        mesh = split_edges(mesh, cuts)
    between = np.isin(mesh.edges, corners).all(axis=1)
    return grade(split_edges(mesh, 0.5 * between), corners, layers)


def kinks(mesh: Triangulation, lines: Array) -> Array:
    """Which vertices are ends, junctions or sharp turns of the lines that the chosen edges form."""
    ends = mesh.edges[lines]
    start, end, middle = mesh.points[ends[:, 0]], mesh.points[ends[:, 1]], mesh.edge_midsides[lines]
    leaving = np.zeros_like(mesh.points)
    for vertices, tangent in zip(ends.T, (4 * middle - 3 * start - end, 4 * middle - 3 * end - start), strict=True):
        np.add.at(leaving, vertices, tangent / np.linalg.norm(tangent, axis=1, keepdims=True))
    meeting = np.bincount(ends.ravel(), minlength=len(mesh.points))
    return (meeting > 2) | (np.linalg.norm(leaving, axis=1) > 2 * np.sin(np.radians(_SMOOTH_TURN) / 2))


def interface_edges(mesh: Triangulation) -> Array:
    """Which edges of a cell part two phases, or a phase and a void, in the infinite lattice."""
    classes = edge_classes(mesh)
    owners, phases = classes[mesh.triangle_edges].ravel(), np.repeat(mesh.phases, 3)
    mean = np.bincount(owners, phases) / np.bincount(owners)
    mixed = np.bincount(owners, phases != mean[owners]) > 0
    return mixed[classes] | free_edges(mesh)


def cell_corners(mesh: Triangulation) -> Array:
    """The vertices at which the stress may be singular, with their periodic images."""
    interfaces = interface_edges(mesh)
    is_corner = kinks(mesh, interfaces)
    # A specimen is clamped along the frame, so every interface that meets the frame makes a corner.
    reaching = mesh.edges[interfaces & ~on_frame(mesh.edge_midsides, mesh.extent)].ravel()
    is_corner[reaching] |= on_frame(mesh.points[reaching], mesh.extent)
    labels = fold(mesh.points, mesh.extent)[0]
    return np.flatnonzero(np.isin(labels, labels[is_corner]))


def bisect(mesh: Triangulation, chosen: Array) -> Triangulation:
    """Quarter the chosen triangles of a cell, keeping it conforming, periodic and well shaped."""
    classes = edge_classes(mesh)
    sides = classes[mesh.triangle_edges]
    longest = sides[np.arange(len(mesh)), mesh.edge_lengths[mesh.triangle_edges].argmax(axis=1)]
    marked = np.zeros(classes.max() + 1, dtype=bool)
    marked[sides[chosen]] = True
    while (lagging := marked[sides].any(axis=1) & ~marked[longest]).any():
        marked[longest[lagging]] = True
    return split_edges(mesh, 0.5 * marked[classes])
