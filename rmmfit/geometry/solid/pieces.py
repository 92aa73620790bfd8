"""How the elements of a solid mesh hang together, within the cell and with those of its neighbours."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.labels import component_labels, row_labels
from rmmfit.geometry.mesh import Locator
from rmmfit.geometry.solid import elements
from rmmfit.geometry.solid.locating import locate
from rmmfit.geometry.solid.mesh import SAME_PLACE, SolidMesh
from rmmfit.geometry.solid.networks import Pieces, notes_on_faces

# Cutting a grid along a sharp edge can leave tiny loose pieces, or crumbs, of up to so many elements.
_CRUMB = 4


def network_of(
    mesh: SolidMesh, where: Locator, face_mismatch: str, may_drop_loose: bool, has_crumbs: bool
) -> tuple[SolidMesh, list[str]]:
    """The mesh of the one body that carries load, and a note on any loose pieces, which the user must allow.

    `where` names a point in the user's coordinates. `face_mismatch`, unless it is empty, is the message to give if no
    body carries load. If the mesher `has_crumbs`, those are dropped without a word.
    """
    piece_of_element = mesh.pieces()
    pieces = _pieces(mesh, piece_of_element, where)
    in_network = pieces.in_network(face_mismatch)
    is_loose = ~in_network
    if has_crumbs:
        # A crumb has few elements in its whole body, and none of its own is as large as the median.
        elements_in_body = np.bincount(pieces.bodies[piece_of_element])[pieces.bodies]
        large_elements = np.bincount(piece_of_element, mesh.volumes >= np.median(mesh.volumes))
        is_loose &= (elements_in_body > _CRUMB) | (large_elements > 0)
    is_kept = in_network[piece_of_element]

    def touches(piece: int) -> bool:
        return bool(np.isin(mesh.cells[piece_of_element == piece], mesh.cells[is_kept]).any())

    return mesh.select(is_kept), pieces.notes_on_loose(is_loose, touches, may_drop_loose)


def _pieces(mesh: SolidMesh, piece_of_element: Array, where: Locator) -> Pieces:
    """The pieces that faces of elements join, and how those meet the neighbouring tiles."""
    across = {}
    on_planes = {}
    for axis, is_mirrored in enumerate(mesh.mirrors):
        if is_mirrored:
            on_mirror, on_face = (piece_of_element[mesh.on_plane(axis, side).any(axis=1)] for side in (0, 1))
            on_planes[axis] = (on_mirror, on_face)
        else:
            here, there = _across(mesh, axis)
            element_pairs = np.stack([here, there], axis=1)[there >= 0]
            across[axis] = np.unique(piece_of_element[element_pairs], axis=0)

    def place_of(piece: int) -> str:
        centres = mesh.centres[piece_of_element == piece]
        return where(centres[np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()])

    return Pieces(np.bincount(piece_of_element, mesh.volumes), across, on_planes, place_of)


def _across(mesh: SolidMesh, axis: int) -> tuple[Array, Array]:
    """For each facet in the high face along an axis: its element, and the one that it meets in the next cell.

    The second is −1 where the facet's middle lies across from void.
    """
    low = np.flatnonzero(mesh.on_plane(axis, 0).any(axis=1))
    high, sides = np.nonzero(mesh.on_plane(axis, 1))
    if not len(high):
        return high, high
    # On a thin, curved element, the mean of a face's vertices lies outside it.
    count = mesh.cells.shape[1]
    reference_middles = elements.reference_nodes(count)[elements.faces(count)].mean(axis=1)
    weights = elements.shape_functions(count, reference_middles)
    images = np.einsum("pn,pnk->pk", weights[sides], mesh.points[mesh.cells[high]])
    images[:, axis] -= mesh.lattice.edges[axis]
    holders, _ = locate(mesh.points[mesh.cells[low]], images)
    # An image that lies in no element has the holder −1, which picks the −1 that is appended.
    return high, np.append(low, -1)[holders]


def doubts(mesh: SolidMesh, where: Locator) -> list[str]:
    """Notes on what is solved as drawn, but may not be what is meant."""
    notes = []
    for axis in np.flatnonzero(~mesh.mirrors).tolist():
        _, opposite = _across(mesh, axis)
        low_areas, high_areas = (_face_areas(mesh, axis, side) for side in (0, 1))
        notes += notes_on_faces(axis, high_areas[opposite >= 0].sum(), low_areas.sum() + high_areas.sum())
    if len(pinched := _pinched(mesh)):
        notes.append(
            f"The solid touches itself only in a point or along an edge, at {where(mesh.points[pinched[0]])} and "
            f"{len(pinched) - 1} more nodes. Such contacts carry load only through the mesh, so the error may be "
            "underestimated. Smooth the geometry."
        )
    return notes


def _face_areas(mesh: SolidMesh, axis: int, side: int) -> Array:
    """The areas of the elements' faces that lie in the low (0) or high (1) face of the cell."""
    corners = mesh.points[mesh.faces[mesh.on_plane(axis, side)]]
    # Half the cross product of a triangle's two sides, or of a quadrilateral's two diagonals. In Basix's order, those
    # join the vertices 0 and 3, and 1 and 2.
    first = corners[:, -1] - corners[:, 0]
    second = corners[:, 1] - corners[:, 0 if mesh.is_tetrahedral else 2]
    return np.linalg.norm(np.cross(first, second), axis=1) / 2


def _pinched(mesh: SolidMesh) -> Array:
    """The vertices inside the cell around which the elements are not all joined by faces."""
    local_faces = elements.faces(mesh.cells.shape[1])
    vertex_count = elements.vertex_count(mesh.cells.shape[1])
    # In a graph, each element has a node for each of its vertices, a corner, and so has each face, a joint. A corner is
    # linked to the joints of the element's faces at that vertex. A connected component, or fan, is then a set of
    # elements around a vertex that faces join. A vertex is pinched if it has several.
    corners = (vertex_count * np.arange(len(mesh))[:, None, None] + local_faces).ravel()
    face_and_vertex = np.stack([np.repeat(mesh.face_numbers, local_faces.shape[1]), mesh.faces.ravel()], axis=1)
    joints = vertex_count * len(mesh) + row_labels(face_and_vertex)
    vertices = mesh.cells[:, :vertex_count].ravel()
    fans = component_labels(joints.max() + 1, np.stack([corners, joints], axis=1))[: len(vertices)]

    first_corners = np.unique(fans, return_index=True)[1]
    fan_counts = np.bincount(vertices[first_corners], minlength=len(mesh.points))
    is_inner = (np.abs(mesh.points) < mesh.lattice.edges / 2 - SAME_PLACE).all(axis=1)
    return np.flatnonzero((fan_counts > 1) & is_inner)
