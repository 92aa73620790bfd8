"""Refusing a file's solid mesh that would crash the solver, or solve without complaint and give a wrong answer."""

from collections.abc import Callable

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.geometry.labels import row_labels
from rmmfit.geometry.solid import elements
from rmmfit.geometry.solid.locating import locate
from rmmfit.geometry.solid.mesh import SolidMesh


def check_shapes(mesh: SolidMesh, where: Callable[[Array], str]) -> None:
    """Refuse elements that are flat, partly inside out or overlapping. A wholly mirrored one is allowed.

    `where` names a point in the user's coordinates, for the message.
    """
    count = mesh.cells.shape[1]
    jacobians = mesh.jacobians(elements.quadrature(count)[0])
    jacobians *= np.sign(jacobians.sum(axis=1, keepdims=True))
    sizes = np.ptp(mesh.nodes, axis=1).max(axis=1)
    ordered = np.sort(mesh.cells, axis=1)
    repeats_a_node = (ordered[:, 1:] == ordered[:, :-1]).any(axis=1)
    if (is_unsound := repeats_a_node | (jacobians.min(axis=1) <= 1e-11 * sizes**3)).any():
        raise InputError(
            f"The element at {where(mesh.centres[is_unsound.argmax()])} is flat or inside out, or its nodes are not in "
            "the order that the format prescribes. Mend the mesh."
        )

    labels = row_labels(np.sort(mesh.cells[:, : elements.vertex_count(count)], axis=1))
    is_duplicate = np.bincount(labels)[labels] > 1
    is_crowded = (np.bincount(mesh.face_numbers.ravel())[mesh.face_numbers] > 2).any(axis=1)
    if (overlaps := is_duplicate | is_crowded | _is_folded(mesh)).any():
        raise InputError(f"Elements overlap at {where(mesh.centres[overlaps.argmax()])}. Remove the duplicates.")


def _is_folded(mesh: SolidMesh) -> Array:
    """Which elements share a face with one on the same side of it, or only three corners of a quadrilateral."""
    numbers = mesh.face_numbers.ravel()
    shared = np.flatnonzero(np.bincount(numbers)[numbers] == 2)
    pairs = shared[np.argsort(numbers[shared], kind="stable")].reshape(-1, 2)
    # Each has the shape (shared faces, 2): the two elements, and the face's number within each.
    owners, sides = np.divmod(pairs, mesh.face_numbers.shape[1])
    vertices = mesh.faces[owners, sides]
    has_other_corner = (np.sort(vertices[:, 0]) != np.sort(vertices[:, 1])).any(axis=1)

    # On a curved element, the side is told by the direction in which the element leaves the middle of the face.
    count = mesh.cells.shape[1]
    reference = elements.reference_nodes(count)
    middles = reference[elements.faces(count)].mean(axis=1)
    just_inside = middles + 1e-3 * (reference.mean(axis=0) - middles)
    inward_weights = elements.shape_functions(count, just_inside) - elements.shape_functions(count, middles)
    inwards = np.einsum("fen,fenk->fek", inward_weights[sides], mesh.points[mesh.cells[owners]])
    corners = mesh.points[vertices[:, 0]]
    last = corners.shape[1] - 1
    # The cross product of a triangle's two sides, or of a quadrilateral's two diagonals.
    normals = np.cross(corners[:, last] - corners[:, 0], corners[:, 1] - corners[:, 2 if last == 3 else 0])
    is_same_side = np.einsum("fek,fk->fe", inwards, normals).prod(axis=1) > 0

    is_folded = np.zeros(len(mesh), dtype=bool)
    is_folded[owners[has_other_corner | is_same_side]] = True
    return is_folded


def check_bonds(mesh: SolidMesh, where: Callable[[Array], str]) -> None:
    """Refuse parts that touch or overlap without sharing nodes.

    A point just beyond each inner face that only one element has must lie in no element. `where` names a point in the
    user's coordinates.
    """
    count = mesh.cells.shape[1]
    is_single = np.bincount(mesh.face_numbers.ravel())[mesh.face_numbers] == 1
    is_on_box = np.any([mesh.on_plane(axis, side) for axis, side in np.ndindex(3, 2)], axis=0)
    owners, sides = np.nonzero(is_single & ~is_on_box)
    if not len(owners):
        return
    reference = elements.reference_nodes(count)
    centre = reference.mean(axis=0)
    beyond = centre + 1.001 * (reference[elements.faces(count)].mean(axis=1) - centre)
    probes = np.einsum("pn,pnk->pk", elements.shape_functions(count, beyond)[sides], mesh.points[mesh.cells[owners]])
    holders, places = locate(mesh.points[mesh.cells[np.unique(owners)]], probes)
    if (is_covered := (holders >= 0) & (elements.outside(count, places) < 0)).any():
        raise InputError(
            f"Parts of the mesh touch or overlap at {where(probes[is_covered.argmax()])} without sharing nodes, so "
            "they would not be bonded. Mesh them together (in gmsh: BooleanFragments)."
        )
