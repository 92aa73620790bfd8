"""Periodic constraints between the opposite faces of a solid cell, which need not be meshed alike.

Of two opposite faces, the one with fewer nodes is independent. Each node of the other takes the value that the
independent face has at its periodic image. An independent node thus acts in several places: where it lies, and moved
across the cell along some of the axes. Each such place is a copy of the node, and has unknowns of its own in the
superelement.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from rmmfit.arrays import Array
from rmmfit.fem.compat import geometry_dofmap
from rmmfit.fem.elastic import ElasticBody
from rmmfit.fem.meshes import cell_vertices
from rmmfit.geometry.mesh import HIGH, LOW, Mesh
from rmmfit.geometry.solid.locating import locate

# Copy k of a node is moved along the axes whose bits are set in k.
COPIES = 8
_MOVED_AXES = (np.arange(COPIES)[:, None] >> np.arange(3)) % 2
# A shape function with a smaller value than this at a node's image is left out of that node's constraint.
_NEGLIGIBLE_WEIGHT = 1e-7


class FaceConstraints(NamedTuple):
    """The sparse `matrix` (boundary nodes, copies × boundary nodes) gives those nodes' values from those at `places`.

    Both the matrix's columns and the places are ordered by copy and then by node.
    """

    matrix: Any
    places: Array


def face_constraints(body: ElasticBody, mesh: Mesh, nodes: Array) -> FaceConstraints:
    """The constraints on these boundary nodes of the body, across each pair of faces that are not mirror planes."""
    translations = np.zeros((3, 3))
    substitutions = []
    for axis in np.flatnonzero(~mesh.mirrors).tolist():
        across, translations[axis] = _constraints_across(body, mesh, axis)
        across = across[nodes][:, nodes]
        # A node without a row is independent. That includes one that lies across from a void.
        is_independent = np.diff(across.indptr) == 0
        # The substitution is I ⊗ D + M ⊗ A. D keeps the independent nodes, A gives the dependent ones from those, and M
        # takes each copy to the one that is also moved along this axis.
        moved_copy = np.eye(COPIES)[np.arange(COPIES) | 1 << axis]
        unchanged = sparse.kron(np.eye(COPIES), sparse.diags_array(is_independent.astype(float)))
        substitutions.append(sparse.csr_array(unchanged + sparse.kron(moved_copy, across)))

    # A node may depend on nodes of an edge of the cell, which depend on others in their turn.
    matrix = sparse.eye_array(len(nodes), COPIES * len(nodes), format="csr")
    for _ in range(3):
        for substitution in substitutions:
            matrix = matrix @ substitution
    matrix.eliminate_zeros()
    places = body.nodes[nodes] + (_MOVED_AXES @ translations)[:, None]
    return FaceConstraints(matrix, places.reshape(-1, 3))


def _constraints_across(body: ElasticBody, mesh: Mesh, axis: int) -> tuple[Any, Array]:
    """The constraints between the two faces across one axis.

    The results are the matrix (all nodes, all nodes) that gives the dependent face from the independent one, and the
    translation from the independent face to the dependent one.
    """
    sides = mesh.sides_of(body.nodes)[:, axis]
    low_nodes = np.flatnonzero(sides == LOW)
    high_nodes = np.flatnonzero(sides == HIGH)
    if len(high_nodes) < len(low_nodes):
        side = HIGH
        independent = high_nodes
        dependent = low_nodes
        translation = -mesh.lattice.vectors[axis]
    else:
        side = LOW
        independent = low_nodes
        dependent = high_nodes
        translation = mesh.lattice.vectors[axis]

    images = body.nodes[dependent] - translation
    distances, nearest = KDTree(body.nodes[independent]).query(images)
    has_twin = distances < 10 * mesh.same_point
    twins = (dependent[has_twin], independent[nearest[has_twin]])
    matrix = sparse.csr_array((np.ones(has_twin.sum()), twins), (len(body.nodes),) * 2)
    if has_twin.all():
        return matrix, translation

    vertices_on_face = (mesh.sides_of(cell_vertices(body.mesh))[..., axis] == side).sum(axis=1)
    face_elements = np.flatnonzero(vertices_on_face >= 3)
    interpolated = _interpolation(body, face_elements, independent, dependent[~has_twin], images[~has_twin])
    return matrix + interpolated, translation


def _interpolation(body: ElasticBody, elements: Array, independent: Array, dependent: Array, images: Array) -> Any:
    """The matrix (nodes, nodes) with the shape functions of the independent nodes at each dependent node's image.

    The images are sought in the given elements. One that lies in none is across from a void, and its row stays empty.
    """
    shape = (len(body.nodes),) * 2
    location = locate(body.mesh.geometry.x[geometry_dofmap(body.mesh)[elements]], images)
    is_located = location.elements >= 0
    if not is_located.any():
        return sparse.csr_array(shape)
    scalar_element = body.space.ufl_element().sub_elements[0]
    weights = scalar_element.tabulate(0, location.reference_points[is_located])[0]
    columns = body.space.dofmap.list[elements[location.elements[is_located]]]
    rows = np.broadcast_to(dependent[is_located, None], columns.shape)
    matters = (np.abs(weights) > _NEGLIGIBLE_WEIGHT) & np.isin(columns, independent)
    return sparse.csr_array((weights[matters], (rows[matters], columns[matters])), shape)
