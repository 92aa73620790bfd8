"""From the triangles and quadrilaterals of a file to a triangulation in the plane."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.formats.raw import MAX_ELEMENTS, RawMesh
from rmmfit.geometry.plane.triangulation import EDGE_ENDS, Triangulation, cross

_SHELL = "This is a surface in 3D, with no solid elements. Mesh its volume, or give the closed surface as STL."
_TILTED = "The mesh is flat but tilted in 3D, so its x and y are unknown. Turn it into the x-y plane."


def plane_axes(raw: RawMesh) -> list[int]:
    """The two of the file's three coordinates in which a flat mesh lies. Any other mesh is refused."""
    if not raw.patches:
        raise InputError(
            "The file holds no triangles or quadrilaterals. Mesh the surfaces (gmsh -2), and put each in a "
            "physical group."
        )
    if sum(len(patch.nodes) for patch in raw.patches) > MAX_ELEMENTS:
        raise InputError(f"The mesh has more than {MAX_ELEMENTS:,} elements, the limit. Coarsen it.")
    points = raw.points[np.concatenate([patch.nodes.ravel() for patch in raw.patches])]
    if not (np.abs(points) < 1e100).all():
        raise InputError("A node has a coordinate that is not a number. Export the mesh again.")
    span = np.ptp(points, axis=0)
    axes = np.flatnonzero(span > 1e-6 * span.max()).tolist()
    if len(axes) < 2:
        raise InputError("The nodes lie on one line, so the mesh has no area. Export it again.")
    if len(axes) == 3:
        principal_widths = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
        raise InputError(_TILTED if principal_widths[2] < 1e-5 * principal_widths[0] else _SHELL)
    return axes


def plane_notes(axes: list[int]) -> list[str]:
    """A note on the file's coordinates that become x and y, unless they are x and y."""
    if axes == [0, 1]:
        return []
    first, second = ("xyz"[axis] for axis in axes)
    return [f"The mesh lies in the {first}-{second} plane. Its {first} is x here, and its {second} is y."]


def triangulate(raw: RawMesh, axes: list[int], patch_phases: Sequence[int]) -> Triangulation:
    """A file's mesh in the plane of two of its coordinates, with the given phase for each of its patches."""
    return from_polygons(raw.points[:, axes], [patch.nodes for patch in raw.patches], patch_phases, raw.lines)


def from_polygons(
    points: Array, patches: Sequence[Array], patch_phases: Sequence[int], lines: dict[str, Array]
) -> Triangulation:
    """Counter-clockwise triangles that keep the curved edges of the polygons. Quadrilaterals are cut in two.

    Each row of a patch runs round an element: first its vertices, then any nodes on its edges. Those are numbers among
    `points` (nodes, 2), as are the pairs of vertices of the named boundaries in `lines`.
    """
    triangles_by_patch, midsides_by_patch = zip(*(_triangles(points, nodes) for nodes in patches), strict=True)
    phases = np.repeat(patch_phases, [len(triangles) for triangles in triangles_by_patch])
    mesh = Triangulation(points, np.concatenate(triangles_by_patch), np.concatenate(midsides_by_patch), phases, lines)

    is_clockwise = mesh.volumes < 0
    order = np.where(is_clockwise[:, None], [0, 2, 1], [0, 1, 2])
    rows = np.arange(len(mesh))[:, None]
    mesh = replace(mesh, triangles=mesh.triangles[rows, order], midsides=mesh.midsides[rows, order])
    # Selecting all triangles drops the points that are no vertices.
    return mesh.select(np.ones(len(mesh), dtype=bool))


def _triangles(points: Array, nodes: Array) -> tuple[Array, Array]:
    """The vertices (triangles, 3) and the places of the midside nodes (triangles, 3, 2) of one patch's elements."""
    if nodes.shape[1] == 3:
        return nodes, points[nodes[:, EDGE_ENDS]].mean(axis=2)
    if nodes.shape[1] == 6:
        # A file's node 3 lies between the vertices 0 and 1, whereas our edge i lies opposite vertex i.
        return nodes[:, :3], points[nodes[:, [4, 5, 3]]]
    return _halved_quadrilaterals(points, nodes)


def _halved_quadrilaterals(points: Array, nodes: Array) -> tuple[Array, Array]:
    """The vertices and the midside nodes, as `_triangles` gives them, of quadrilaterals cut along a diagonal."""
    corners = points[nodes[:, :4]]
    next_corners = np.roll(corners, -1, axis=1)
    chord_middles = (corners + next_corners) / 2
    side_nodes = chord_middles if nodes.shape[1] == 4 else points[nodes[:, 4:8]]
    # The centre of a serendipity element leaves that of its corners by half the sum of the sides' bulges.
    centre_bulges = (side_nodes - chord_middles).sum(axis=1) / 2

    # Cut through the corner that turns least, so that a dart or a flat corner gives two sound halves.
    sides = next_corners - corners
    turns = cross(np.roll(sides, 1, axis=1), sides)
    first_corner = (turns * np.sign(turns.sum(axis=1, keepdims=True))).argmin(axis=1)
    rows = np.arange(len(nodes))[:, None]
    order = (first_corner[:, None] + np.arange(4)) % 4
    vertices = nodes[rows, order]
    corners = corners[rows, order]
    side_nodes = side_nodes[rows, order]

    diagonal_nodes = (corners[:, 0] + corners[:, 2]) / 2 + centre_bulges
    triangles = np.concatenate([vertices[:, [0, 1, 2]], vertices[:, [0, 2, 3]]])
    first_midsides = np.stack([side_nodes[:, 1], diagonal_nodes, side_nodes[:, 0]], axis=1)
    second_midsides = np.stack([side_nodes[:, 2], side_nodes[:, 3], diagonal_nodes], axis=1)
    midsides = np.concatenate([first_midsides, second_midsides])
    # A quadrilateral that repeats a node is a triangle, so one of its halves is empty.
    has_area = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    return triangles[has_area], midsides[has_area]
