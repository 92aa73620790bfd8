"""Whether a solid cell is connected, within itself and with its neighbours.

A piece is a set of elements that faces join within the cell. A body is a set of pieces that are joined across the
cell's faces too. A body that reaches its own copies in other cells carries load.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.geometry.labels import component_labels, row_labels, sharing_labels
from rmmfit.geometry.solid import elements
from rmmfit.geometry.solid.locating import locate
from rmmfit.geometry.solid.mesh import SAME_PLACE, SolidMesh

# If more of the solid on two opposite faces than this meets void, the cell may not be one period.
_UNPAIRED = 0.05
_ONE_NETWORK = (
    "rmmfit fits one continuum, so it cannot describe parts that move on their own. Fill the void with a soft "
    "material, join the parts, or give each as a cell of its own."
)


@dataclass(frozen=True)
class Bodies:
    """A label for each element's body, and whether that is the one that runs through the lattice in all directions."""

    labels: Array
    is_main: Array


def find_bodies(mesh: SolidMesh, where: Callable[[Array], str], face_mismatch: str = "") -> Bodies:
    """The mesh's bodies, of which exactly one must carry load in x, y and z.

    `where` names a point in the user's coordinates. `face_mismatch`, unless it is empty, is the message to give if no
    body carries load.
    """
    pieces = sharing_labels(mesh.face_numbers)
    links, steps = _links_across_faces(mesh, pieces)
    body_of_piece = component_labels(pieces.max() + 1, links)
    labels = body_of_piece[pieces]
    periods = _periods(mesh, labels, body_of_piece, links, steps)
    volumes = np.bincount(labels, mesh.volumes)

    def place_of(body: int) -> str:
        return where(mesh.centres[(labels == body).argmax()])

    spanning = [body for body, vectors in periods.items() if np.linalg.matrix_rank(vectors) == 3]
    if not spanning:
        raise InputError(
            face_mismatch
            or "The void cuts the lattice apart: no solid path crosses the cell in x, y and z, so it has no stiffness "
            f"in some direction. Its largest piece is at {place_of(int(volumes.argmax()))}. Bridge the gaps, or fill "
            "them with a soft material instead of a void."
        )
    main = max(spanning, key=lambda body: volumes[body])
    if others := [body for body in periods if body != main]:
        other = max(others, key=lambda body: volumes[body])
        kind = "load-bearing networks" if other in spanning else "load-bearing parts, a network and a rod or sheet,"
        raise InputError(
            f"The cell holds two {kind} that share no face, at {place_of(main)} and at {place_of(other)}. Both run "
            f"through the lattice, so neither is loose. {_ONE_NETWORK}"
        )
    # The periods span a sublattice. Each of its cosets is a network of its own.
    determinants = [round(np.linalg.det(triple)) for triple in combinations(periods[main], 3)]
    if (networks := int(np.gcd.reduce(determinants))) > 1:
        raise InputError(
            f"From cell to cell, the solid forms {networks} load-bearing networks that interpenetrate but share no "
            f"face. {_ONE_NETWORK}"
        )
    return Bodies(labels, labels == main)


def _across(mesh: SolidMesh, axis: int) -> tuple[Array, Array]:
    """The elements on the high face, and the element of the next cell that each meets, or -1."""
    low = np.flatnonzero(mesh.on_plane(axis, 0).any(axis=1))
    high, sides = np.nonzero(mesh.on_plane(axis, 1))
    if not len(high):
        return high, high
    # On a thin, curved element, the mean of a face's vertices lies outside it.
    count = mesh.cells.shape[1]
    middles = elements.shape_functions(count, elements.reference_nodes(count)[elements.faces(count)].mean(axis=1))
    images = np.einsum("pn,pnk->pk", middles[sides], mesh.points[mesh.cells[high]])
    images[:, axis] -= mesh.lattice.edges[axis]
    holders, _ = locate(mesh.points[mesh.cells[low]], images)
    # An image that lies in no element has the holder −1, which picks the −1 that is appended.
    return high, np.append(low, -1)[holders]


def _links_across_faces(mesh: SolidMesh, pieces: Array) -> tuple[Array, Array]:
    """The pairs of pieces (links, 2) that meet across the cell's faces, and the lattice steps (links, 3).

    A step leads from the cell of the first piece to that of the second. `pieces` has each element's piece.
    """
    links = [np.zeros((0, 2), dtype=np.int64)]
    steps = [np.zeros((0, 3), dtype=np.int64)]
    for axis in np.flatnonzero(~mesh.mirrors).tolist():
        here, there = _across(mesh, axis)
        pairs = np.unique(pieces[np.stack([here, there], axis=1)[there >= 0]], axis=0)
        links.append(pairs)
        steps.append(np.tile(np.eye(3, dtype=np.int64)[axis], (len(pairs), 1)))
    return np.concatenate(links), np.concatenate(steps)


def _periods(mesh: SolidMesh, labels: Array, body_of_piece: Array, links: Array, steps: Array) -> dict[int, Array]:
    """For each body that reaches copies of itself, the lattice vectors (vectors, 3) that lead to them.

    A spanning tree puts each piece of a body into some cell of the lattice. A link that is not in the tree then
    closes a loop, which ends in another cell if the body runs on.

    `labels` has each element's body. `links` and `steps` are the results of `_links_across_faces`.
    """
    count = len(body_of_piece)
    step_between = {}
    for (first, second), step in zip(links.tolist(), steps, strict=True):
        step_between[first, second] = step
        step_between[second, first] = -step
    graph = sparse.csr_array((np.ones(len(links)), (links[:, 0], links[:, 1])), shape=(count, count))
    cell_of_piece = np.zeros((count, 3), dtype=np.int64)
    first_links = np.unique(body_of_piece[links[:, 0]], return_index=True)[1]
    for root in links[first_links, 0].tolist():
        order, parents = sparse.csgraph.breadth_first_order(graph, root, directed=False)
        for piece in order[1:].tolist():
            cell_of_piece[piece] = cell_of_piece[parents[piece]] + step_between[parents[piece], piece]
    loops = cell_of_piece[links[:, 0]] + steps - cell_of_piece[links[:, 1]]
    rows = np.column_stack([body_of_piece[links[:, 0]], loops])[loops.any(axis=1)].tolist()

    # Along a mirrored axis, a body runs on if it joins the mirror plane to the cell's face.
    for axis in np.flatnonzero(mesh.mirrors).tolist():
        low, high = (labels[mesh.on_plane(axis, side).any(axis=1)] for side in (0, 1))
        rows += [[body, *np.eye(3, dtype=int)[axis].tolist()] for body in np.intersect1d(low, high).tolist()]
    distinct = np.unique(np.array(rows, dtype=np.int64).reshape(-1, 4), axis=0)
    return {body: distinct[distinct[:, 0] == body, 1:] for body in np.unique(distinct[:, 0]).tolist()}


def loose_pieces(mesh: SolidMesh, bodies: Bodies, where: Callable[[Array], str]) -> str:
    """A sentence on the bodies beside the main one."""
    volumes = np.bincount(bodies.labels, np.where(bodies.is_main, 0, mesh.volumes))
    is_largest = bodies.labels == volumes.argmax()
    centres = mesh.centres[is_largest]
    innermost = np.linalg.norm(centres - centres.mean(axis=0), axis=1).argmin()
    touches = np.isin(mesh.cells[is_largest], mesh.cells[bodies.is_main]).any()
    state = "touches the rest only in points or along edges" if touches else "floats free"
    images = ", and their mirror images" if mesh.mirrors.any() else ""
    share = 100 * volumes.sum() / mesh.volumes.sum()
    return (
        f"A piece at {where(centres[innermost])} {state}. Loose pieces carry no load; there are "
        f"{np.count_nonzero(volumes)}{images}, with {share:.2g} % of the solid."
    )


def doubts(mesh: SolidMesh, where: Callable[[Array], str]) -> list[str]:
    """Notes on what is solved as drawn, but may not be what is meant."""
    notes = []
    for axis in np.flatnonzero(~mesh.mirrors).tolist():
        _, opposite = _across(mesh, axis)
        low_areas, high_areas = (_face_areas(mesh, axis, side) for side in (0, 1))
        unpaired = 1 - 2 * high_areas[opposite >= 0].sum() / (low_areas.sum() + high_areas.sum())
        if unpaired > _UNPAIRED:
            notes.append(
                f"{100 * unpaired:.0f} % of the solid on the two faces normal to {'xyz'[axis]} meets void in the next "
                "cell. It is solved so; if the part is not like that, cut out exactly one period."
            )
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
