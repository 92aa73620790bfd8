"""The edges of a mesh of curved tetrahedra along which stresses are singular, and elements that suit them."""

from dataclasses import replace

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.labels import row_labels
from rmmfit.geometry.mesh import BETWEEN, LOW
from rmmfit.geometry.solid import elements
from rmmfit.geometry.solid.elements import TETRAHEDRON_EDGES
from rmmfit.geometry.solid.mesh import SolidMesh

# In degrees. An edge is singular if one phase fills an angle in the first range around it, or in the second if the
# edge lies in a clamped face.
_RE_ENTRANT = (205, 345)
_AT_A_CLAMP = (50, 160)
# A middle node moves to this share of its edge. At a quarter, the element would be singular itself.
_PLACE = 0.3
# It moves less if an element's Jacobian would fall below this share anywhere.
_LEAST_JACOBIAN = 0.004


def _dihedral_angles(mesh: SolidMesh) -> Array:
    """Each curved tetrahedron's angle at the middle of each of its edges, in degrees: shape (elements, 6)."""
    nodes = mesh.nodes
    # The number of the node between two vertices. The nodes 4 to 9 lie on the edges.
    middle_of = np.zeros((4, 4), dtype=int)
    middle_of[tuple(TETRAHEDRON_EDGES.T)] = middle_of[tuple(TETRAHEDRON_EDGES.T[::-1])] = range(4, 10)
    angles = []
    for a, b in TETRAHEDRON_EDGES:
        tangents = nodes[:, b] - nodes[:, a]
        normals = []
        for c in np.delete(range(4), [a, b]):
            # The derivative of the quadratic face abc, from the middle of its edge ab towards c.
            middles = nodes[:, middle_of[a, c]] + nodes[:, middle_of[b, c]] - nodes[:, middle_of[a, b]]
            normals.append(np.cross(tangents, 2 * middles - (nodes[:, a] + nodes[:, b]) / 2 - nodes[:, c]))
        first, second = normals
        angles.append(np.arctan2(np.linalg.norm(np.cross(first, second), axis=1), (first * second).sum(axis=1)))
    return np.degrees(angles).T


def _singular_vertices(mesh: SolidMesh, is_clamped: bool) -> Array:
    """Which of the mesh's points end a singular edge: shape (points,).

    Re-entrant edges are singular. If the cell `is_clamped`, so are those in which the solid's surface meets its faces.
    """
    # An edge is known by the node in its middle. The arrays have an entry for each edge of each element.
    edges = mesh.cells[:, 4:].ravel()
    edge_in_phase = row_labels(np.stack([edges, np.repeat(mesh.phases, 6)], axis=1))
    # The whole angle that the element's phase fills around the edge.
    angles = np.bincount(edge_in_phase, _dihedral_angles(mesh).ravel())[edge_in_phase]
    sides = mesh.sides_of(mesh.points[edges])
    is_on_mirror = (sides == LOW) & mesh.mirrors
    # In how many of the cell's faces the edge lies. Mirror planes do not count.
    face_counts = ((sides != BETWEEN) & ~is_on_mirror).sum(axis=1)
    # Each mirror plane through an edge doubles the angle.
    angles *= 2.0 ** is_on_mirror.sum(axis=1)

    def is_within(limits: tuple[float, float]) -> Array:
        return (angles > limits[0]) & (angles < limits[1])

    at_clamp = is_clamped & (face_counts == 1) & is_within(_AT_A_CLAMP)
    # In the periodic cell, a face is taken for a mirror plane.
    angles *= 2.0**face_counts
    is_singular = is_within(_RE_ENTRANT) | at_clamp
    ends = mesh.cells[:, TETRAHEDRON_EDGES].reshape(-1, 2)[is_singular]
    return np.isin(range(len(mesh.points)), ends)


def graded_to_singular_edges(mesh: SolidMesh, is_clamped: bool) -> SolidMesh:
    """The mesh with the middle node of every edge that leaves a singular one moved towards that, along its chord.

    The elements can then follow displacements that grow almost as the root of the distance, as Henshell and Shaw (1975)
    and Barsoum (1976) showed for cracks. It costs no unknowns, and keeps the area under each curved edge.
    If specimens are made of the cell, it `is_clamped` on its faces, which makes further edges singular.
    """
    is_singular = _singular_vertices(mesh, is_clamped).astype(int)
    starts, ends = mesh.cells[:, TETRAHEDRON_EDGES].reshape(-1, 2).T
    shifts = np.zeros_like(mesh.points)
    # This is +1 if only an edge's end is singular, −1 if only its start is, and 0 for both or neither.
    towards_end = (is_singular[ends] - is_singular[starts])[:, None]
    shifts[mesh.cells[:, 4:].ravel()] = (0.5 - _PLACE) * towards_end * (mesh.points[ends] - mesh.points[starts])

    # The Jacobian is tested on a regular grid of reference points, with three intervals along each edge.
    probes = np.unique(elements.children(4, 3).reshape(-1, 3), axis=0)
    before = mesh.jacobians(probes)
    while True:
        graded = replace(mesh, points=mesh.points + shifts)
        is_poor = (graded.jacobians(probes) / before).min(axis=1) < _LEAST_JACOBIAN
        if not is_poor.any():
            return graded
        shifts[mesh.cells[is_poor]] *= 0.8
