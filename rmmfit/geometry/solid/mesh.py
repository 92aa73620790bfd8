"""A solid cell's mesh of tetrahedra or of hexahedra, as plain arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from rmmfit.arrays import Array
from rmmfit.geometry.labels import coincident_labels, row_labels, sharing_labels
from rmmfit.geometry.mesh import Elements, Mesh, tile_bounds
from rmmfit.geometry.solid import elements
from rmmfit.geometry.solid.locating import locate
from rmmfit.mechanics.lattice import Lattice

# Points closer than this, in cell widths, are one point. CAD kernels are less exact than plane drawings.
SAME_PLACE = 1e-8
_ELEMENTS_A_BATCH = 20_000


def place_name(point: Array) -> str:
    """A point as text for a message. Adding 0 turns a negative zero into a plain one."""
    return f"({', '.join(f'{x + 0:.4g}' for x in np.round(point, 12))})"


def welded(nodes: Array, tolerance: float) -> tuple[Array, Array]:
    """The distinct points among the places of all elements' nodes (elements, nodes, 3), and each node's point.

    The results have the shapes (points, 3) and (elements, nodes). Places closer than `tolerance` are one point.
    """
    places = nodes.reshape(-1, 3)
    # Most copies are equal to the last digit, and sorting finds those faster than a tree does.
    equal_labels = row_labels(np.round((places - places.min(axis=0)) * 1e9).astype(np.int64))
    unequal_places = np.empty((equal_labels.max() + 1, 3))
    unequal_places[equal_labels] = places
    labels = coincident_labels(unequal_places, tolerance)
    points = np.empty((labels.max() + 1, 3))
    points[labels] = unequal_places
    return points, labels[equal_labels].reshape(nodes.shape[:2])


@dataclass(frozen=True, eq=False)
class SolidMesh(Mesh):
    """Elements of one kind and order: `cells` (elements, nodes) numbers their nodes in Basix's order among `points`.

    `points` has the shape (points, 3), and `phases` (elements,). `mirrors` tells for each axis whether only the
    positive half of the cell is meshed.
    """

    dimension: ClassVar[int] = 3
    same_point: ClassVar[float] = SAME_PLACE

    points: Array
    cells: Array
    phases: Array
    lattice: Lattice
    mirrors: Array

    @classmethod
    def of_nodes(
        cls, nodes: Array, phases: Array, lattice: Lattice, mirrors: Array, tolerance: float = SAME_PLACE
    ) -> Self:
        """A mesh from the places of each element's nodes (elements, nodes, 3). Those that coincide become one."""
        points, cells = welded(nodes, tolerance)
        return cls(points, cells, phases, lattice, mirrors)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def is_tetrahedral(self) -> bool:
        """Whether the elements are tetrahedra. Otherwise they are hexahedra."""
        return elements.is_tetrahedron(self.cells.shape[1])

    @property
    def is_curved(self) -> bool:
        """Whether the elements are of second order."""
        return self.cells.shape[1] in (10, 27)

    @property
    def is_affine(self) -> bool:
        """Whether the elements are tetrahedra of first order."""
        return self.cells.shape[1] == 4

    @property
    def nodes(self) -> Array:
        """The places of each element's nodes: shape (elements, nodes, 3)."""
        return self.points[self.cells]

    @property
    def vertices(self) -> Array:
        """The numbers of each element's vertices, which are its first nodes."""
        return self.cells[:, : elements.vertex_count(self.cells.shape[1])]

    @property
    def centres(self) -> Array:
        """The mean of each element's vertices."""
        return self.points[self.vertices].mean(axis=1)

    @property
    def bounds(self) -> Array:
        """The lowest and the highest corner of the meshed part: shape (2, 3)."""
        return tile_bounds(self.lattice, self.mirrors)

    @cached_property
    def volumes(self) -> Array:  # type: ignore[override]
        """The volume of each element."""
        points, weights = elements.quadrature(self.cells.shape[1])
        return np.abs(self.jacobians(points) @ weights)

    def jacobians(self, points: Array) -> Array:
        """The determinant of each element's map at reference points: shape (elements, points)."""
        batches = np.array_split(self.cells, len(self) // _ELEMENTS_A_BATCH + 1)
        return np.concatenate([elements.jacobians(self.points[cells], points) for cells in batches])

    @cached_property
    def faces(self) -> Array:
        """The vertices of each element's faces: shape (elements, faces, vertices)."""
        return self.cells[:, elements.faces(self.cells.shape[1])]

    @cached_property
    def face_numbers(self) -> Array:
        """A number for each face of each element, which neighbours share: shape (elements, faces)."""
        # A face is told by its three lowest vertices.
        sorted_vertices = np.sort(self.faces.reshape(-1, self.faces.shape[2]))
        return row_labels(sorted_vertices[:, :3]).reshape(len(self), -1)

    def on_plane(self, axis: int, side: int) -> Array:
        """Which faces of each element lie in the low (`side` 0) or the high (1) face of the meshed part.

        The result has the shape (elements, faces).
        """
        is_on_plane = np.abs(self.points[:, axis] - self.bounds[side, axis]) < SAME_PLACE
        return is_on_plane[self.faces].all(axis=2)

    @cached_property
    def _entity_counts(self) -> list[int]:
        """The numbers of vertices, edges, faces and elements."""
        # Each face's vertices in the order that runs round it, which for a quadrilateral is not Basix's.
        rings = self.faces[..., [0, 1, 2] if self.is_tetrahedral else [0, 1, 3, 2]].astype(np.int64)
        following = np.roll(rings, 1, axis=2)
        edge_keys = np.minimum(rings, following) * len(self.points) + np.maximum(rings, following)
        return [len(np.unique(self.faces)), len(np.unique(edge_keys)), int(self.face_numbers.max()) + 1, len(self)]

    def dofs(self, degree: int) -> int:
        """The number of unknowns of a Lagrange displacement field of this degree."""
        # An edge has n nodes inside it. The lists have the nodes inside a vertex, an edge, a face and an element.
        n = degree - 1
        if self.is_tetrahedral:
            nodes_an_entity = [1, n, n * (n - 1) // 2, n * (n - 1) * (n - 2) // 6]
        else:
            nodes_an_entity = [1, n, n**2, n**3]
        return 3 * int(np.dot(self._entity_counts, nodes_an_entity))

    def elements(self, degree: int) -> Elements:
        """The elements, which are straight for the degree 1: curved linear ones could not follow a rigid rotation."""
        mesh = self
        if degree == 1 and self.is_curved:
            mesh = replace(self, cells=self.vertices).select(np.ones(len(self), dtype=bool))
        shape = "tetrahedron" if mesh.is_tetrahedral else "hexahedron"
        return Elements(shape, 2 if mesh.is_curved else 1, mesh.points, mesh.cells)

    def pieces(self) -> Array:
        """A label for each element, shared by those that are connected through common faces."""
        return sharing_labels(self.face_numbers)

    def faces_match(self) -> bool:
        """Whether each node on a face of the cell has a twin on the opposite face, or else lies across from void."""
        face_nodes = self.cells[:, elements.face_nodes(self.cells.shape[1])]
        for axis, side in product(np.flatnonzero(~self.mirrors).tolist(), (0, 1)):
            images = self.points[np.unique(face_nodes[self.on_plane(axis, side)])]
            images[:, axis] *= -1
            opposite_cells = self.cells[self.on_plane(axis, 1 - side).any(axis=1)]
            distances, _ = KDTree(self.points[np.unique(opposite_cells)]).query(images)
            without_twin = images[distances > SAME_PLACE]
            if len(without_twin) and (locate(self.points[opposite_cells], without_twin).elements >= 0).any():
                return False
        return True

    def with_flat_faces(self) -> Self:
        """The mesh with the nodes that rounding has left just off the cell's faces moved onto them.

        A node moves by at most 2e-5 cell widths, and at most 2 % of the smallest element.
        """
        smallest_element = np.ptp(self.nodes, axis=1).max(axis=1).min()
        slack = min(2e-5, 0.02 * smallest_element)
        points = self.points
        for corner in self.bounds:
            points = np.where(np.abs(points - corner) < slack, corner, points)
        return replace(self, points=points)

    def select(self, keep: Array) -> Self:
        """The elements for which `keep` is true, without the points that they do not use."""
        used, cells = np.unique(self.cells[keep], return_inverse=True)
        cells = cells.reshape(-1, self.cells.shape[1])
        return replace(self, points=self.points[used], cells=cells, phases=self.phases[keep])

    def scaled(self, factor: float) -> Self:
        """The mesh with all coordinates multiplied by the factor. Its `lattice` stays as it is."""
        return replace(self, points=self.points * factor)

    def subdivided(self, parts: int) -> Self:
        """The same geometry with every edge cut into so many equal parts."""
        count = self.cells.shape[1]
        child_vertices = elements.children(count, parts)
        # The children's nodes in the parent's reference element: shape (children, nodes, 3).
        from_vertices = elements.shape_functions(child_vertices.shape[1], elements.reference_nodes(count))
        child_nodes = from_vertices @ child_vertices
        nodes = elements.shape_functions(count, child_nodes.reshape(-1, 3)) @ self.nodes
        phases = np.repeat(self.phases, len(child_vertices))
        return self.of_nodes(nodes.reshape(-1, count, 3), phases, self.lattice, self.mirrors)

    def copied(self, signs: Array, shifts: Array) -> Self:
        """One mesh of the copies x → signs × x + shift of this one, joined where they meet.

        `signs`, which are ±1, and `shifts` have the shape (copies, 3). The result keeps this `lattice` and `mirrors`.
        """
        points = (self.points * signs[:, None] + shifts[:, None]).reshape(-1, 3)
        # Only points on the tile's faces can meet, and each is replaced by the first at its place.
        outer = np.flatnonzero(np.tile(self.on_boundary(self.points), len(signs)))
        labels = coincident_labels(points[outer], SAME_PLACE)
        _, first_with_label = np.unique(labels, return_index=True)
        replacement = np.arange(len(points))
        replacement[outer] = outer[first_with_label[labels]]

        first_points = len(self.points) * np.arange(len(signs))
        cells = np.concatenate(replacement[self.cells + first_points[:, None, None]])
        joined = replace(self, points=points, cells=cells, phases=np.tile(self.phases, len(signs)))
        return joined.select(np.ones(len(joined), dtype=bool))

    def unfolded(self) -> Self:
        """The mesh of the whole cell, with the mirror images of the meshed part."""
        signs = np.array(list(product(*([1, -1] if is_mirrored else [1] for is_mirrored in self.mirrors))))
        return replace(self.copied(signs, np.zeros_like(signs)), mirrors=np.zeros(3, dtype=bool))


class ShapedMesh(NamedTuple):
    """A cell's mesh, and the relative error in the energies that its shape may cause.

    A mesh that `is_cut` out of a grid of tetrahedra has rounded creases, and may have crumbs: loose pieces of
    a few elements.
    """

    mesh: SolidMesh
    geometry_error: float = 0.0
    is_cut: bool = False
