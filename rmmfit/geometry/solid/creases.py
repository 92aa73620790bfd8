"""Meshing a closed surface of triangles so that its creases stay sharp.

Manifold unites the surface's bodies and cuts the tile out of them. gmsh then meshes each smooth part of the surface
anew, between the creases, and fills the solid with curved tetrahedra.

`mirrors` is a mask of the shape (3,), which is true for each axis along which only the cell's positive half is meshed.
`bounds` (2, 3) are the lowest and the highest corner of a box.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from rmmfit.arrays import Array
from rmmfit.deferred import integrate, manifold3d
from rmmfit.errors import InputError
from rmmfit.formats.gmsh_model import ELEMENT_TYPES, extract, session, set_volume_options
from rmmfit.formats.raw import RawMesh
from rmmfit.geometry.labels import component_labels, row_labels
from rmmfit.geometry.mesh import tile_bounds
from rmmfit.geometry.solid import elements, winding
from rmmfit.geometry.solid.bodies import sound_mesh
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.geometry.solid.regions import ExactMesh
from rmmfit.mechanics.lattice import Lattice
from rmmfit.runtime.isolation import CrashError, isolated

# Facets that meet at a larger angle than this make a crease. A circle of twelve or more facets has none.
_CREASE_ANGLE = np.radians(31)
# A surface with more smooth parts than this is rough, as one from voxels is, and its creases are not the design.
_MOST_PARTS = 3000
# Re-entrant creases are negligible if bands along them, as wide as the solid is thick, cover less of the surface.
_NEGLIGIBLE_CREASES = 0.02
# Details below this length, in cell widths, are rounding errors of the file.
_SMALLEST_DETAIL = 2e-6
# Elements at a re-entrant crease have this share of the usual size.
_SIZE_AT_CREASES = 0.5
# Along an extrusion, elements are so many times their usual size at the cell's faces, and at most so many within.
_STRETCH_AT_FACES = 1.0
_LARGEST_STRETCH = 4.0
# gmsh's type of a straight line element.
_LINE = 1


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """A closed surface whose `triangles` (triangles, 3) face outwards, and of which two meet along each edge."""

    points: Array
    triangles: Array

    @classmethod
    def united(cls, points: Array, triangles: Array) -> Self | None:
        """The union of the bodies within oriented triangles, or None if Manifold cannot form it."""
        try:
            bodies = [_as_manifold(points, triangles[members]) for members in winding.bodies_of(points, triangles)]
            union = manifold3d.Manifold.batch_boolean(bodies, manifold3d.OpType.Add)
        except (RuntimeError, ValueError):
            return None
        return None if union.is_empty() else cls._of_manifold(union)

    @classmethod
    def _of_manifold(cls, solid: Any) -> Self:
        mesh = solid.simplify(_SMALLEST_DETAIL).to_mesh64()
        return cls(np.array(mesh.vert_properties[:, :3]), np.array(mesh.tri_verts, dtype=np.int64))

    def tile(self, mirrors: Array) -> Self:
        """The part on the positive side of the mirror planes, with flat caps on those."""
        solid = _as_manifold(self.points, self.triangles)
        for normal in np.eye(3)[mirrors]:
            solid = solid.trim_by_plane(tuple(normal), 0)
        return self._of_manifold(solid)

    @cached_property
    def _normals(self) -> Array:
        """Each triangle's normal, twice as long as its area."""
        return winding.normals_of(self.points[self.triangles])

    @property
    def volume(self) -> float:
        """The volume of the solid."""
        return float((self._normals * self.points[self.triangles[:, 0]]).sum()) / 6

    @cached_property
    def _edges(self) -> tuple[Array, Array]:
        """The two triangles of each edge (edges, 2), and its ends (edges, 2) in the order of the first triangle."""
        ends = self.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
        pairs = np.argsort(row_labels(np.sort(ends, axis=1)), kind="stable").reshape(-1, 2)
        return pairs // 3, ends[pairs[:, 0]]

    @cached_property
    def _bends(self) -> Array:
        """The angle between the normals of each edge's triangles. It is negative where the edge is re-entrant."""
        neighbours, ends = self._edges
        first, second = self._normals[neighbours.T]
        axes = np.cross(first, second)
        is_convex = (axes * (self.points[ends[:, 1]] - self.points[ends[:, 0]])).sum(axis=1) >= 0
        return np.where(is_convex, 1, -1) * np.arctan2(np.linalg.norm(axes, axis=1), (first * second).sum(axis=1))

    def _faces_of_triangles(self, bounds: Array) -> Array:
        """For each triangle, a bit mask of the box's faces in which it lies, which is 0 for none.

        The bits 0 to 2 stand for the low faces along x, y and z, and 3 to 5 for the high ones.
        """
        is_on_face = np.abs(self.points[:, None] - bounds).reshape(-1, 6) < 2 * _SMALLEST_DETAIL
        return is_on_face[self.triangles].all(axis=1) @ (1 << np.arange(6))

    def kept_edges(self, bounds: Array) -> Array:
        """The ends (edges, 2) of the edges that a mesh must follow: the creases, and the rims of the box's faces."""
        neighbours, ends = self._edges
        faces = self._faces_of_triangles(bounds)[neighbours]
        return ends[(np.abs(self._bends) > _CREASE_ANGLE) | (faces[:, 0] != faces[:, 1])]

    @property
    def re_entrant_edges(self) -> Array:
        """The places (edges, 2, 3) of the ends of the creases at which stresses are singular."""
        _, ends = self._edges
        return self.points[ends[self._bends < -_CREASE_ANGLE]]

    @property
    def is_rough(self) -> bool:
        """Whether the creases part the surface into more smooth parts than a mesh could follow."""
        neighbours, _ = self._edges
        parts = component_labels(len(self.triangles), neighbours[np.abs(self._bends) <= _CREASE_ANGLE])
        return bool(parts.max() >= _MOST_PARTS)

    def suits_a_mesh(self, lattice: Lattice) -> bool:
        """Whether a mesh should follow the surface: it has re-entrant creases that matter, or only flat faces."""
        is_inner = self._faces_of_triangles(tile_bounds(lattice, np.zeros(3, dtype=bool))) == 0
        area = np.linalg.norm(self._normals[is_inner], axis=1).sum() / 2
        length = np.linalg.norm(np.diff(self.re_entrant_edges, axis=1), axis=2).sum()
        is_curved = (np.abs(self._bends) > 1e-3) & (np.abs(self._bends) <= _CREASE_ANGLE)
        # The solid's thickness is 4V/A.
        return bool(4 * self.volume * length > _NEGLIGIBLE_CREASES * area**2 or not is_curved.any())

    @property
    def _prism_axis(self) -> int | None:
        """The axis along which the solid is extruded through the whole cell, if there is one."""
        lengths = np.linalg.norm(self._normals, axis=1)
        for axis in range(3):
            # The cell is the surface's bounding box about the origin, so the largest |height| is that of its faces.
            heights = self.points[self.triangles, axis]
            # A wall is parallel to the axis, and a cap lies in one of the two faces across it.
            is_wall = np.abs(self._normals[:, axis]) <= 1e-6 * lengths
            is_cap = (np.abs(heights) > np.abs(heights).max() - 2 * _SMALLEST_DETAIL).all(axis=1)
            is_cap &= np.ptp(heights, axis=1) < 2 * _SMALLEST_DETAIL
            if (is_wall | is_cap).all():
                return axis
        return None

    def mesh(self, phase: int, lattice: Lattice, mirrors: Array, size: float) -> ExactMesh | None:
        """Curved tetrahedra in the tile whose edges are about `size` long, or None if gmsh fails.

        Along an extrusion, the elements are longer.
        """
        tile = self.tile(mirrors)
        bounds = tile_bounds(lattice, mirrors)
        axis = self._prism_axis
        mesh = None
        if axis is not None:
            mesh = _stretched_mesh(tile, bounds, axis, size, phase, lattice, mirrors)
        if mesh is None and (raw := _try_gmsh(tile, bounds, size, phase)):
            mesh = sound_mesh(raw, lattice, mirrors)
        if mesh is None:
            return None
        return ExactMesh(mesh, volume_error=abs(mesh.volumes.sum() / tile.volume - 1))


def _stretched_mesh(
    tile: Polyhedron, bounds: Array, axis: int, size: float, phase: int, lattice: Lattice, mirrors: Array
) -> SolidMesh | None:
    """The mesh of a tile that is extruded along an axis: it is squeezed, meshed, and drawn out again.

    The stretch grows with the distance from the cell's faces, at which a clamp disturbs the fields. A height z is
    squeezed to ∫ dz / stretch(z). `size` is the usual length of an element, and None means that gmsh has failed.
    """
    heights = np.linspace(bounds[0, axis], bounds[1, axis], 1001)
    depths = lattice.edges[axis] / 2 - np.abs(heights)
    stretches = np.minimum(_STRETCH_AT_FACES + depths / size, _LARGEST_STRETCH)
    squeezed_heights = heights[0] + integrate.cumulative_trapezoid(1 / stretches, heights, initial=0)

    def moved(points: Array, old: Array, new: Array) -> Array:
        points = points.copy()
        points[:, axis] = np.interp(points[:, axis], old, new)
        return points

    squeezed = Polyhedron(moved(tile.points, heights, squeezed_heights), tile.triangles)
    raw = _try_gmsh(squeezed, moved(bounds, heights, squeezed_heights), size, phase)
    if raw is None or raw.dimension != 3:
        return None
    points = moved(raw.points, squeezed_heights, heights)
    # The node on an edge goes to the mean height of its ends, so that straight elements stay straight.
    cells = elements.from_gmsh_order(np.concatenate([patch.nodes for patch in raw.patches]))
    edge_nodes = cells[:, 4:]
    edge_ends = cells[:, elements.TETRAHEDRON_EDGES]
    points[edge_nodes, axis] = points[edge_ends, axis].mean(axis=2)
    return sound_mesh(replace(raw, points=points), lattice, mirrors)


def _try_gmsh(tile: Polyhedron, bounds: Array, size: float, phase: int) -> RawMesh | None:
    """gmsh's mesh of the tile, or None if gmsh fails. It runs in a child process, since it may crash."""
    try:
        return isolated(lambda: _meshed_by_gmsh(tile, bounds, size, phase))
    except (InputError, CrashError):
        return None


def _as_manifold(points: Array, triangles: Array) -> Any:
    """Manifold's solid within the triangles of one body, which may all face inwards."""
    used, numbers = np.unique(triangles, return_inverse=True)
    numbers = numbers.reshape(-1, 3)
    if Polyhedron(points, triangles).volume < 0:
        numbers = numbers[:, ::-1]
    solid = manifold3d.Manifold(manifold3d.Mesh64(points[used], np.ascontiguousarray(numbers, dtype=np.uint64)))
    if solid.is_empty():
        raise ValueError("The triangles are no manifold.")
    return solid


def _meshed_by_gmsh(tile: Polyhedron, bounds: Array, size: float, phase: int) -> RawMesh:
    """The mesh of a polyhedron in the box between `bounds`, as one group whose tag is the phase plus 1."""
    with session() as gmsh:
        model = gmsh.model
        # gmsh counts nodes from 1.
        surface = model.addDiscreteEntity(dim=2)
        model.mesh.addNodes(2, surface, 1 + np.arange(len(tile.points)), tile.points.ravel())
        model.mesh.addElementsByType(surface, ELEMENT_TYPES[2, 3], [], 1 + tile.triangles.ravel())
        creases = model.addDiscreteEntity(dim=1)
        model.mesh.addElementsByType(creases, _LINE, [], 1 + tile.kept_edges(bounds).ravel())
        # At the angle π gmsh finds no creases of its own, and parts the surface along the lines that it has been given.
        model.mesh.classifySurfaces(np.pi, boundary=True, forReparametrization=True, curveAngle=_CREASE_ANGLE)
        volumes = [model.geo.addVolume([model.geo.addSurfaceLoop(tags)]) for tags in _surfaces_by_body(model, tile)]
        model.mesh.createGeometry()
        model.geo.synchronize()
        model.addPhysicalGroup(3, volumes, 1 + phase)

        _refine_along(model, tile.re_entrant_edges, size)
        set_volume_options(gmsh, MeshSizeMax=size, MeshSizeExtendFromBoundary=0, MeshSizeFromPoints=0)
        model.mesh.generate(3)
        return extract(gmsh)


def _surfaces_by_body(model: Any, tile: Polyhedron) -> list[list[int]]:
    """The tags of gmsh's surfaces around each of the polyhedron's bodies, its cavities included."""
    body_of_triangle = np.empty(len(tile.triangles), dtype=int)
    for body, members in enumerate(winding.bodies_of(tile.points, tile.triangles)):
        body_of_triangle[members] = body
    centres = KDTree(tile.points[tile.triangles].mean(axis=1))
    by_body: dict[int, list[int]] = {}
    for _, tag in model.getEntities(2):
        flat_centres = model.mesh.getBarycenters(ELEMENT_TYPES[2, 3], tag, fast=False, primary=True)
        if len(flat_centres):
            # A surface lies on one body, so the x, y and z of its first triangle tell which.
            _, triangle = centres.query(flat_centres[:3])
            by_body.setdefault(body_of_triangle[triangle], []).append(tag)
    return list(by_body.values())


def _refine_along(model: Any, edges: Array, size: float) -> None:
    """Have gmsh shrink its elements towards these edges (edges, 2, 3).

    `size` is an element's usual length. Away from an edge, the length grows by half of the distance, up to that.
    """
    if not len(edges):
        return
    # The distance is measured to points on the edges that are at most a quarter of an element apart.
    counts = np.ceil(4 * np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1) / size).astype(int) + 1
    samples = [np.linspace(start, end, count) for (start, end), count in zip(edges, counts, strict=True)]
    on_edges = KDTree(np.concatenate(samples))

    def graded_size(dimension: int, tag: int, x: float, y: float, z: float, usual: float) -> float:
        distance, _ = on_edges.query((x, y, z))
        return min(usual, _SIZE_AT_CREASES * size + distance / 2)

    model.mesh.setSizeCallback(graded_size)
