"""Cutting wedges, pyramids and hexahedra into tetrahedra, since DOLFINx takes a mesh of one kind of element.

Each element comes as a hexahedron, in which some corners may coincide. Its faces are cut into triangles in a way on
which its neighbours agree, and each triangle is joined to one apex (Dompierre, Labbé, Vallet and Camarero, "How to
subdivide pyramids, prisms and hexahedra into tetrahedra", 1999). The new edges follow the element's own map, so
curved and warped faces keep their shape.
"""

from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.geometry.labels import coincident_labels
from rmmfit.geometry.solid import elements
from rmmfit.geometry.solid.elements import CUBE, TETRAHEDRON_EDGES

# The corners of each face of the cube, counter-clockwise as seen from outside.
_RINGS = np.array([[0, 2, 3, 1], [0, 1, 5, 4], [0, 4, 6, 2], [1, 3, 7, 5], [2, 6, 7, 3], [4, 5, 7, 6]])
# The apex is a corner, or else the centre, which has this number.
_CENTRE = 8
_PLACES = np.vstack([CUBE, np.full(3, 0.5)])
# Vertices are ranked along this direction. A shift keeps that order, so opposite faces of the cell are cut alike.
_RANKING = np.array([1, 0.7548776662, 0.5698402910])
# Vertices closer than this, in cell widths, are one.
SAME_VERTEX = 1e-6
# A tetrahedron whose Jacobian falls below this share of its element's mean is cut another way.
_POOR = 0.05


def has_collapsed(hexahedra: Array) -> bool:
    """Whether two corners coincide in any of these hexahedra, given by the places of their nodes."""
    corners = hexahedra[:, :8]
    return any((np.abs(corners[:, k:] - corners[:, :-k]).max(axis=2) < SAME_VERTEX).any() for k in range(1, 8))


def into_tetrahedra(tetrahedra: Array, hexahedra: Array, where: Callable[[Array], str]) -> tuple[Array, Array]:
    """One mesh of tetrahedra, from the places of the nodes of both kinds: shapes (n, 10, 3) and (m, 27, 3).

    Returns the places of their nodes, 4 each if all are straight and otherwise 10; and for each the element that it
    comes from, counting the given tetrahedra first.
    """
    corners = np.concatenate([tetrahedra[:, :4].reshape(-1, 3), hexahedra[:, :8].reshape(-1, 3)])
    numbers = _ranked(corners)
    tetrahedron_vertices = numbers[: 4 * len(tetrahedra)].reshape(-1, 4)
    vertices = numbers[4 * len(tetrahedra) :].reshape(-1, 8)

    diagonals = _diagonals(vertices, tetrahedron_vertices)
    # For each corner, the first corner that has the same vertex.
    same_as = (vertices[:, :, None] == vertices[:, None, :]).argmax(axis=2)
    apexes = vertices.argmin(axis=1)
    pieces, parents, qualities = _cut(hexahedra, same_as, diagonals, apexes)
    if (poor := parents[qualities < _POOR]).size:
        apexes[poor] = _CENTRE
        pieces, parents, qualities = _cut(hexahedra, same_as, diagonals, apexes)
    unsound = np.union1d(parents[qualities <= 1e-9], np.setdiff1d(np.arange(len(hexahedra)), parents))
    if unsound.size:
        raise InputError(
            f"The element at {where(hexahedra[unsound[0]].mean(axis=0))} is flat or inside out, or its nodes are not "
            "in the order that the format prescribes. Mend the mesh."
        )
    nodes = _with_shared_edges(np.concatenate([tetrahedra, pieces]))
    return nodes, np.concatenate([np.arange(len(tetrahedra)), len(tetrahedra) + parents])


def _ranked(places: Array) -> Array:
    """A number for each place, shared by those that coincide, and rising along the ranking direction."""
    labels = coincident_labels(places, SAME_VERTEX)
    heights = np.empty(labels.max() + 1)
    heights[labels] = places @ _RANKING
    return np.argsort(np.argsort(heights))[labels]


def _edge_keys(pairs: Array) -> Array:
    """One number for each pair of vertices, whatever their order."""
    return (pairs.min(axis=-1).astype(np.int64) << 32) + pairs.max(axis=-1)


def _diagonals(vertices: Array, tetrahedron_vertices: Array) -> Array:
    """The corner of each face's ring, 0 or 1, from which its diagonal starts: shape (hexahedra, 6).

    The diagonal is the edge of a tetrahedron if one lies on the face, and otherwise that through its lowest vertex.
    `vertices` (hexahedra, 8) and `tetrahedron_vertices` (tetrahedra, 4) have the numbers that `_ranked` gives.
    """
    rings = vertices[:, _RINGS]
    diagonals = rings.argmin(axis=2) % 2
    tetrahedron_edges = _edge_keys(tetrahedron_vertices[:, TETRAHEDRON_EDGES])
    for start in (0, 1):
        diagonals[np.isin(_edge_keys(rings[..., start::2]), tetrahedron_edges)] = start
    return diagonals


def _cut(hexahedra: Array, same_as: Array, diagonals: Array, apexes: Array) -> tuple[Array, Array, Array]:
    """The pieces' nodes (pieces, 10, 3), their parents, and their least Jacobian over their parent's mean.

    The pieces are the tetrahedra. For each hexahedron, `same_as` (8) has the first corner at the same vertex as each
    corner, `diagonals` (6) is as `_diagonals` gives it, and `apexes` has the corner or centre to which the triangles of
    its faces are joined.
    """
    points, weights = elements.quadrature(27)
    volumes = elements.jacobians(hexahedra, points) @ weights
    # Hexahedra that agree in all three are cut alike, and are mapped together.
    patterns, pattern_of = np.unique(np.column_stack([same_as, diagonals, apexes]), axis=0, return_inverse=True)
    members_by_pattern = np.split(np.argsort(pattern_of.ravel()), np.cumsum(np.bincount(pattern_of.ravel()))[:-1])
    pieces = []
    parents = []
    for pattern, members in zip(patterns.tolist(), members_by_pattern, strict=True):
        reference = _reference_pieces(same_as=tuple(pattern[:8]), diagonals=tuple(pattern[8:14]), apex=pattern[14])
        mapped = elements.shape_functions(27, reference.reshape(-1, 3)) @ hexahedra[members]
        pieces.append(mapped.reshape(-1, 10, 3))
        parents.append(np.repeat(members, len(reference)))
    all_pieces = np.concatenate(pieces)
    all_parents = np.concatenate(parents)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = elements.jacobians(all_pieces, elements.quadrature(10)[0]) / volumes[all_parents, None]
    return all_pieces, all_parents, np.nan_to_num(shares, posinf=0).min(axis=1)


@cache
def _reference_pieces(same_as: tuple[int, ...], diagonals: tuple[int, ...], apex: int) -> Array:
    """The reference places of the nodes of one element's tetrahedra: shape (pieces, 10, 3).

    `same_as` has, for each of the 8 corners, the first corner at the same vertex. `diagonals` has, for each of the 6
    faces, the place in its ring from which its diagonal starts. `apex` is a corner, or `_CENTRE`.
    """
    vertex_of = [*same_as, _CENTRE]
    triangles = []
    for ring, start in zip(_RINGS, diagonals, strict=True):
        first, second, third, fourth = (vertex_of[corner] for corner in np.roll(ring, -start))
        # A corner cannot be the apex if a diagonal of one of its faces passes it by.
        if len({first, second, third, fourth}) == 4 and vertex_of[apex] in (second, fourth):
            return _reference_pieces(same_as, diagonals, _CENTRE)
        triangles += [(first, second, third), (first, third, fourth)]

    def middle(start: int, end: int) -> Array:
        """Where several corners are one vertex, an edge runs between the nearest two."""
        starts, ends = (_PLACES[np.equal(vertex_of, vertex)] for vertex in (start, end))
        return np.mean(min(product(starts, ends), key=lambda pair: np.abs(pair[0] - pair[1]).sum()), axis=0)

    pieces = []
    for triangle in triangles:
        vertices = (vertex_of[apex], *triangle)
        if len(set(vertices)) == 4:
            middles = [middle(vertices[start], vertices[end]) for start, end in TETRAHEDRON_EDGES]
            pieces.append([*_PLACES[list(vertices)], *middles])
    return np.reshape(pieces, (-1, 10, 3))


def _with_shared_edges(nodes: Array) -> Array:
    """Give all tetrahedra around an edge the same node on it, or drop those nodes if every edge is straight.

    `nodes` (tetrahedra, 10, 3) are places, and so is the result, which has 10 or 4 for each.
    """
    vertices = coincident_labels(nodes[:, :4].reshape(-1, 3), SAME_VERTEX).reshape(-1, 4)
    _, first, edge_of = np.unique(_edge_keys(vertices[:, TETRAHEDRON_EDGES]), return_index=True, return_inverse=True)
    # The nodes 4 to 9 lie on the edges. Each edge takes that of the first tetrahedron that has it.
    middles = nodes[:, 4:].reshape(-1, 3)[first[edge_of.ravel()]].reshape(-1, 6, 3)
    if np.abs(middles - nodes[:, TETRAHEDRON_EDGES].mean(axis=2)).max() < 1e-12:
        return nodes[:, :4]
    return np.concatenate([nodes[:, :4], middles], axis=1)
