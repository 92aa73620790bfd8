"""Tetrahedra and hexahedra of first and second order, told apart by their count of nodes, in Basix's order.

`count` is always that number: 4 or 10 for a tetrahedron, and 8, 20 or 27 for a hexahedron.
"""

from functools import cache
from itertools import combinations, permutations, product

import numpy as np

from rmmfit.arrays import Array
from rmmfit.formats.node_orders import GMSH
from rmmfit.geometry.shape_functions import lagrange_shapes, serendipity_shapes

# The vertices of the two reference elements. On the cube, x runs fastest.
TETRAHEDRON = np.vstack([np.zeros(3), np.eye(3)])
CUBE = np.array(list(product((0.0, 1.0), repeat=3)))[:, ::-1]
# The vertices of each edge and face, in Basix's order.
TETRAHEDRON_EDGES = np.array(list(combinations(range(4), 2)))[::-1]
_TETRAHEDRON_FACES = np.array(list(combinations(range(4), 3)))[::-1]
# The bits of a corner's number are its coordinates, so the ends of an edge differ in one bit.
_CUBE_EDGES = np.array([pair for pair in combinations(range(8), 2) if (pair[0] ^ pair[1]) in (1, 2, 4)])
_CUBE_FACES = np.array([[0, 1, 2, 3], [0, 1, 4, 5], [0, 2, 4, 6], [1, 3, 5, 7], [2, 3, 6, 7], [4, 5, 6, 7]])
# The vertex of a file's element at each corner of the cube, by its count of vertices. Files run round the bottom
# and then round the top. A wedge or a pyramid is a hexahedron in which some corners coincide.
_VERTEX_AT_CORNER = {8: (0, 1, 3, 2, 4, 5, 7, 6), 6: (0, 1, 2, 2, 3, 4, 5, 5), 5: (0, 1, 3, 2, 4, 4, 4, 4)}


def is_tetrahedron(count: int) -> bool:
    """Whether an element with so many nodes is a tetrahedron. Otherwise it is a hexahedron."""
    return count in (4, 10)


def vertex_count(count: int) -> int:
    """The number of vertices of an element with so many nodes."""
    return 4 if is_tetrahedron(count) else 8


def faces(count: int) -> Array:
    """The vertices of each face: shape (faces, vertices of one). A tetrahedron's face k lies opposite vertex k."""
    return _TETRAHEDRON_FACES if is_tetrahedron(count) else _CUBE_FACES


@cache
def node_vertices(count: int) -> list[tuple[int, ...]]:
    """For each node, the vertices at whose centre it lies."""
    if is_tetrahedron(count):
        between = [*np.arange(4)[:, None], *TETRAHEDRON_EDGES]
    else:
        between = [*np.arange(8)[:, None], *_CUBE_EDGES, *_CUBE_FACES, np.arange(8)]
    return [tuple(vertices.tolist()) for vertices in between[:count]]


def face_nodes(count: int) -> Array:
    """All nodes of each face, its vertices first: shape (faces, nodes of one)."""
    nodes = node_vertices(count)
    return np.array([[node for node in range(count) if set(nodes[node]) <= set(face)] for face in faces(count)])


@cache
def reference_nodes(count: int) -> Array:
    """The places of the nodes in the reference element: shape (nodes, 3)."""
    vertices = TETRAHEDRON if is_tetrahedron(count) else CUBE
    return np.array([vertices[list(between)].mean(axis=0) for between in node_vertices(count)])


def shape_functions(count: int, points: Array, axis: int | None = None) -> Array:
    """The shape functions N, or ∂N/∂ξ along an axis, at reference `points` (..., 3): shape (..., nodes)."""
    if count == 20:
        return serendipity_shapes()(points, axis)
    shape = "tetrahedron" if is_tetrahedron(count) else "hexahedron"
    return lagrange_shapes(shape, 1 if count in (4, 8) else 2)(points, axis)


def jacobians(nodes: Array, points: Array) -> Array:
    """det(∂x/∂ξ) of elements with `nodes` (elements, nodes, 3) at reference `points`: shape (elements, points)."""
    first, second, third = (shape_functions(nodes.shape[1], points, axis) @ nodes for axis in range(3))
    return (np.cross(first, second) * third).sum(axis=-1)


def quadrature(count: int) -> tuple[Array, Array]:
    """Gauss points (points, 3) and weights that give the volume of an element exactly."""
    roots, line_weights = np.polynomial.legendre.leggauss(2 if count == 8 else 3)
    points = np.array(list(product((roots + 1) / 2, repeat=3)))
    weights = np.prod(list(product(line_weights / 2, repeat=3)), axis=1)
    if not is_tetrahedron(count):
        return points, weights
    # Duffy's map collapses the cube onto the tetrahedron.
    x, y, z = points.T
    collapsed = np.stack([x, y * (1 - x), z * (1 - x) * (1 - y)], axis=1)
    return collapsed, weights * (1 - x) ** 2 * (1 - y)


def outside(count: int, points: Array) -> Array:
    """How far reference points (..., 3) lie beyond the element. It is negative within."""
    beyond = points.sum(axis=-1) if is_tetrahedron(count) else points.max(axis=-1)
    return np.maximum(beyond - 1, -points.min(axis=-1))


@cache
def children(count: int, parts: int) -> Array:
    """The pieces of the reference element when every edge is cut into equal parts: shape (pieces, vertices, 3)."""
    corners = np.array(list(product(range(parts), repeat=3)))
    if not is_tetrahedron(count):
        return (corners[:, None] + CUBE) / parts
    # Freudenthal's subdivision: those tetrahedra of a cut cube that lie in x ≥ y ≥ z, sheared onto the reference.
    paths = (corners[:, None, None] + cube_paths()).reshape(-1, 4, 3)
    is_within = (np.diff(paths, axis=2) <= 0).all(axis=(1, 2))
    shear = np.eye(3) - np.eye(3, k=-1)
    return paths[is_within] @ shear / parts


def cube_paths() -> Array:
    """Kuhn's six tetrahedra of a unit cube, each a path with one step along every axis: shape (6, 4, 3)."""
    steps = [np.vstack([np.zeros(3), np.eye(3)[list(order)]]) for order in permutations(range(3))]
    return np.cumsum(steps, axis=1).astype(int)


def from_gmsh_order(nodes: Array) -> Array:
    """Tetrahedra or hexahedra in Basix's order, from any solid elements in gmsh's.

    `nodes` holds their places: shape (elements, nodes, 3). The result has 4 or 10 nodes, or 8 or 27. Wedges and
    pyramids become hexahedra in which some corners coincide. Tetrahedra are only reordered, so they may also be given
    by the numbers of their nodes.
    """
    # Each node has a word whose digits are the vertices at whose centre it lies: "01" is the middle of an edge.
    words = GMSH[3, nodes.shape[1]].split()
    column_of = {frozenset(map(int, word)): column for column, word in enumerate(words)}
    vertices = sum(len(word) == 1 for word in words)
    if vertices == 4:
        return nodes[:, [column_of[frozenset(between)] for between in node_vertices(len(words))]]

    vertex_at = _VERTEX_AT_CORNER[vertices]
    wanted = node_vertices(8 if len(words) == vertices else 27)
    columns = np.array([column_of.get(frozenset(vertex_at[corner] for corner in between), -1) for between in wanted])
    is_given = columns >= 0
    if is_given.all():
        return nodes[:, columns]
    # The nodes on the edges place those that the file lacks on faces and at the centre.
    result = shape_functions(20, reference_nodes(27)) @ nodes[:, columns[:20]]
    result[:, is_given] = nodes[:, columns[is_given]]
    return result


def gmsh_order(count: int) -> list[int]:
    """For each node of an element in gmsh's order, its place in Basix's."""
    vertex_at = range(4) if is_tetrahedron(count) else _VERTEX_AT_CORNER[8]
    words = ["".join(sorted(str(vertex_at[corner]) for corner in between)) for between in node_vertices(count)]
    return [words.index(word) for word in GMSH[3, count].split()]


def raised(nodes: Array, count: int) -> Array:
    """The same elements, given by the places of their nodes, with `count` nodes each."""
    return shape_functions(nodes.shape[1], reference_nodes(count)) @ nodes
