"""Meshing any region by cutting a regular grid of tetrahedra along its surface. It always ends, with a closed mesh.

Vertices near the surface are first moved onto it, as in Labelle and Shewchuk's isosurface stuffing (2007). The edges
that still cross it are then cut, and at last the elements on the surface are curved onto it. Only the test of whether
a point is inside is needed. Creases are rounded within an element.

The sign of a vertex is −1 inside the region, +1 outside it, and 0 on its surface. To *cut* here means to divide
elements, and not to choose the cell's faces. `cells` (elements, 4) holds the vertices of tetrahedra among `points`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.mesh import tile_bounds
from rmmfit.geometry.solid import elements
from rmmfit.geometry.solid.blocks import VOID
from rmmfit.geometry.solid.elements import TETRAHEDRON_EDGES
from rmmfit.geometry.solid.mesh import SAME_PLACE, SolidMesh
from rmmfit.geometry.solid.shares import Region
from rmmfit.mechanics.lattice import Lattice

# A vertex moves at most this share of an edge.
_LONGEST_SNAP = 0.35
# No element may shrink below this share of its volume by snapping, nor its Jacobian anywhere below this by curving.
_LEAST_VOLUME = 0.12
_LEAST_JACOBIAN = 0.2
# The node on an edge moves at most this share of the edge's length.
_LARGEST_BULGE = 0.3
# So many bisections find where a segment crosses a surface, to about 1e-5 of its length.
_BISECTIONS = 16


def cut_mesh(
    regions: Sequence[Region], phase_of: Callable[[Array], Array], lattice: Lattice, mirrors: Array, spacing: float
) -> SolidMesh:
    """Curved tetrahedra that fill the solid, from a grid of cubes whose edges are at most `spacing`.

    `phase_of` gives the phases from an array (regions, items) that tells whether each item lies in each region.
    `mirrors` (3,) tells for each axis whether only the positive half of the cell is meshed.
    """
    bounds = tile_bounds(lattice, mirrors)
    points, cells = _grid(bounds, spacing)
    # A vertex that lies on the surface of one region must not be moved for the next.
    is_pinned = np.zeros(len(points), dtype=bool)
    # Shape (regions so far, elements).
    is_inside = np.zeros((0, len(cells)), dtype=bool)
    for region in regions:
        points, signs = _snapped(points, cells, region, is_pinned, bounds)
        points, cells, parents, signs = _split(points, cells, region, signs)
        is_pinned = np.pad(is_pinned, (0, len(points) - len(is_pinned))) | (signs == 0)
        is_inside = np.vstack([is_inside[:, parents], _elements_inside(points, cells, region, signs)])

    def phase_at(places: Array) -> Array:
        return phase_of(np.array([region(places) for region in regions]))

    return _curved(SolidMesh(points, cells, phase_of(is_inside), lattice, mirrors), phase_at)


def _grid(bounds: Array, spacing: float) -> tuple[Array, Array]:
    """The points and the tetrahedra of a grid between two corners, with six tetrahedra in each cube."""
    lengths = np.ptp(bounds, axis=0)
    counts = np.ceil(lengths / spacing - 1e-9).astype(int)
    points = bounds[0] + np.indices(counts + 1).reshape(3, -1).T * lengths / counts
    cubes = np.indices(counts).reshape(3, -1).T
    vertex_indices = cubes[:, None, None] + elements.cube_paths()
    cells = np.ravel_multi_index(tuple(vertex_indices.reshape(-1, 3).T), counts + 1).reshape(-1, 4)
    return points, cells


def _elements_inside(points: Array, cells: Array, region: Region, signs: Array) -> Array:
    """Which tetrahedra lie inside. One whose vertices all lie on the surface is judged by its centre."""
    sign_sums = signs[cells].sum(axis=1)
    is_inside = sign_sums < 0
    is_undecided = sign_sums == 0
    is_inside[is_undecided] = region(points[cells[is_undecided]].mean(axis=1))
    return is_inside


def _edges(cells: Array) -> tuple[Array, Array]:
    """The distinct edges (edges, 2), in sorted order, and the numbers of each tetrahedron's edges (elements, 6)."""
    pairs = np.sort(cells[:, TETRAHEDRON_EDGES], axis=2).astype(np.int64)
    vertex_count = int(cells.max()) + 1
    keys, numbers = np.unique(pairs[..., 0] * vertex_count + pairs[..., 1], return_inverse=True)
    return np.stack(np.divmod(keys, vertex_count), axis=1), numbers.reshape(-1, 6)


def _crossing(starts: Array, ends: Array, is_like_start: Region) -> Array:
    """For each segment, the share of the way from its start at which the test first fails, by bisection.

    `starts` and `ends` have the shape (segments, 3). `is_like_start` takes one point on each segment, and tells whether
    it lies on the same side of the surface as that segment's start.
    """
    shares = np.zeros(len(starts))
    if not len(starts):
        return shares
    for step in 0.5 ** np.arange(1, _BISECTIONS + 1):
        trials = starts + (shares + step)[:, None] * (ends - starts)
        shares[is_like_start(trials)] += step
    return shares + 0.5 ** (_BISECTIONS + 1)


def _crossed_edges(points: Array, cells: Array, region: Region, signs: Array) -> tuple[Array, Array]:
    """The edges (edges, 2) that cross the surface, and where each does, as a share of its length from its start."""
    edges, _ = _edges(cells)
    crossed = edges[signs[edges].prod(axis=1) < 0]
    starts, ends = crossed.T
    starts_inside = signs[starts] < 0
    return crossed, _crossing(points[starts], points[ends], lambda places: region(places) == starts_inside)


def _volumes(points: Array, cells: Array) -> Array:
    """Six times the signed volume of each straight tetrahedron."""
    a, b, c = (points[cells[:, vertex]] - points[cells[:, 0]] for vertex in (1, 2, 3))
    return (np.cross(a, b) * c).sum(axis=1)


def _on_faces(points: Array, bounds: Array) -> Array:
    """Whether each point lies on the low and on the high face along each axis: shape (points, 2, 3)."""
    return np.abs(points[:, None] - bounds) < SAME_PLACE


def _snapped(points: Array, cells: Array, region: Region, is_pinned: Array, bounds: Array) -> tuple[Array, Array]:
    """The points, of which those near the surface have moved onto it along an edge; and their signs.

    A point that `is_pinned` stays where it is. `bounds` (2, 3) are the lowest and the highest corner of the tile.
    """
    signs = np.where(region(points), -1, 1)
    crossed, shares = _crossed_edges(points, cells, region, signs)

    # Either end of a crossed edge may move towards the other, but none may leave a face of the cell.
    movers, targets = np.concatenate([crossed, crossed[:, ::-1]]).T
    shares = np.append(shares, 1 - shares)
    faces = _on_faces(points, bounds)
    # The target must lie on every face on which the mover does.
    stays_on_faces = (faces[movers] <= faces[targets]).all(axis=(1, 2))
    is_on_surface_already = shares < 1e-3
    is_allowed = is_on_surface_already | ((shares < _LONGEST_SNAP) & ~is_pinned[movers] & stays_on_faces)
    steps = np.where(is_on_surface_already, 0, shares)[:, None] * (points[targets] - points[movers])

    # Each vertex takes its shortest step. Rounding the lengths makes periodic images choose alike.
    lengths = np.linalg.norm(steps[is_allowed], axis=1).round(7)
    by_length = np.flatnonzero(is_allowed)[np.argsort(lengths, kind="stable")]
    snapped, shortest = np.unique(movers[by_length], return_index=True)
    moves = np.zeros_like(points)
    moves[snapped] = steps[by_length[shortest]]
    is_snapped = np.zeros(len(points), dtype=bool)
    is_snapped[snapped] = True

    # In an element that would become too flat, the vertex that moves furthest stays where it was.
    touched = cells[is_snapped[cells].any(axis=1)]
    volumes = _volumes(points, touched)
    while len(flat := touched[_volumes(points + moves, touched) / volumes < _LEAST_VOLUME]):
        furthest = flat[np.arange(len(flat)), np.linalg.norm(moves[flat], axis=2).argmax(axis=1)]
        moves[furthest] = 0
        is_snapped[furthest] = False
    return points + moves, np.where(is_snapped, 0, signs)


def _split(points: Array, cells: Array, region: Region, signs: Array) -> tuple[Array, Array, Array, Array]:
    """Cut every edge that crosses the surface. The results are the points, the elements, their parents and the signs.

    An element's parent is the number of the given element in which it lies. Each element is bisected along its crossed
    edges in the order of their numbers, so neighbours agree on their face.
    """
    crossed, shares = _crossed_edges(points, cells, region, signs)
    starts, ends = crossed.T
    old_count = len(points)
    crossed_keys = starts * old_count + ends
    # A cut stays 1 % of the edge away from its ends, so that no element is flat.
    cuts = points[starts] + shares.clip(0.01, 0.99)[:, None] * (points[ends] - points[starts])
    points = np.vstack([points, cuts])
    signs = np.append(signs, np.zeros(len(cuts), dtype=int))

    parents = np.arange(len(cells))
    while True:
        is_crossed = signs[cells[:, TETRAHEDRON_EDGES]].prod(axis=2) < 0
        uncut = np.flatnonzero(is_crossed.any(axis=1))
        if not len(uncut):
            return points, cells, parents, signs
        pairs = np.sort(cells[uncut][:, TETRAHEDRON_EDGES], axis=2)
        edge_numbers = np.searchsorted(crossed_keys, pairs[..., 0] * old_count + pairs[..., 1])
        # Edges that are not crossed get a number beyond all others, so that the least is that of the next to be cut.
        edge_numbers[~is_crossed[uncut]] = len(crossed_keys)
        first_end, second_end = TETRAHEDRON_EDGES[edge_numbers.argmin(axis=1)].T
        new_vertices = old_count + edge_numbers.min(axis=1)

        # The cut takes the place of one end of the edge in one half, and of the other end in the other.
        second_halves = cells[uncut]
        second_halves[np.arange(len(uncut)), second_end] = new_vertices
        cells = np.vstack([cells, second_halves])
        cells[uncut, first_end] = new_vertices
        parents = np.append(parents, parents[uncut])


def _curved(with_voids: SolidMesh, phase_at: Callable[[Array], Array]) -> SolidMesh:
    """The solid, with the nodes on the edges of its surfaces moved onto them as far as the elements stay sound."""
    is_solid = with_voids.phases != VOID
    is_surface = _faces_towards_lower_phases(with_voids)[is_solid]
    mesh = with_voids.select(is_solid)
    edges, element_edges = _edges(mesh.cells)
    middles = mesh.points[edges].mean(axis=1)
    bulges = _bulges(mesh, is_surface, edges, element_edges, phase_at)

    cells = np.hstack([mesh.cells, len(mesh.points) + element_edges])
    curved = np.flatnonzero(bulges[element_edges].any(axis=(1, 2)))
    straight_jacobians = _volumes(mesh.points, mesh.cells)[curved, None]
    # The Jacobian is tested on a regular grid of reference points, with three intervals along each edge.
    probes = np.unique(elements.children(4, 3).reshape(-1, 3), axis=0)
    while True:
        points = np.vstack([mesh.points, middles + bulges])
        ratios = elements.jacobians(points[cells[curved]], probes) / straight_jacobians
        is_poor = ratios.min(axis=1, initial=1) < _LEAST_JACOBIAN
        if not is_poor.any():
            return replace(mesh, points=points, cells=cells)
        # The edges of distorted elements are straightened step by step.
        bulges[element_edges[curved[is_poor]]] *= 0.7


def _faces_towards_lower_phases(mesh: SolidMesh) -> Array:
    """Which faces (elements, 4) border a void or a phase of a lower number. That marks each surface from one side."""
    lowest_phase = np.full(mesh.face_numbers.max() + 1, mesh.phases.max())
    np.minimum.at(lowest_phase, mesh.face_numbers, mesh.phases[:, None])
    return lowest_phase[mesh.face_numbers] < mesh.phases[:, None]


def _bulges(
    mesh: SolidMesh, is_surface: Array, edges: Array, element_edges: Array, phase_at: Callable[[Array], Array]
) -> Array:
    """The step from the middle of each edge on a surface to the true surface, along the mean normal: (edges, 3).

    `is_surface` (elements, 4) marks the faces on a surface. `edges` and `element_edges` are the results of `_edges`.
    """
    owners, sides = np.nonzero(is_surface)
    corners = mesh.points[mesh.faces[owners, sides]]
    face_normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    face_normals *= np.sign((face_normals * (corners[:, 0] - mesh.centres[owners])).sum(axis=1, keepdims=True))
    # Face k lies opposite vertex k, so its edges are those that lack that vertex.
    is_edge_of_face = (sides[:, None, None] != TETRAHEDRON_EDGES).all(axis=2)
    face_edges = element_edges[owners][is_edge_of_face].reshape(-1, 3)

    normals = np.zeros((len(edges), 3))
    np.add.at(normals, face_edges, face_normals[:, None])
    inner_phases = np.zeros(len(edges), dtype=int)
    inner_phases[face_edges] = mesh.phases[owners, None]
    middles = mesh.points[edges].mean(axis=1)
    # A node on a face of the cell moves only within that face.
    normals[_on_faces(middles, mesh.bounds).any(axis=1)] = 0

    bent = np.flatnonzero(normals.any(axis=1))
    lengths = np.linalg.norm(mesh.points[edges[bent, 1]] - mesh.points[edges[bent, 0]], axis=1)
    reach = normals[bent] * (_LARGEST_BULGE * lengths / np.linalg.norm(normals[bent], axis=1))[:, None]
    shares = _crossing(middles[bent] - reach, middles[bent] + reach, lambda at: phase_at(at) == inner_phases[bent])
    # Where the surface lies from the middle of the edge, from −1 to 1 times the reach.
    offsets = 2 * shares - 1
    # A search that ends at either end of its reach has met no surface.
    offsets[np.abs(offsets) >= 0.999] = 0
    bulges = np.zeros_like(middles)
    bulges[bent] = offsets[:, None] * reach
    return (middles + bulges).clip(*mesh.bounds) - middles
