"""A plane mesh of possibly curved triangles, as plain arrays."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from rmmfit.arrays import Array, renumbered
from rmmfit.geometry.labels import SAME_POINT, coincident_labels, sharing_labels
from rmmfit.geometry.mesh import Elements, Mesh
from rmmfit.mechanics.lattice import Lattice

# The two vertices of each edge of a triangle. Edge i lies opposite vertex i, and runs counter-clockwise.
EDGE_ENDS = np.array([[1, 2], [2, 0], [0, 1]])
# The four triangles between the vertices (0 to 2) and the nodes on the opposite edges (3 to 5).
QUARTERS = [(0, 5, 4), (5, 1, 3), (4, 3, 2), (3, 4, 5)]


def coordinates(point: Array) -> str:
    """A point as text for a message."""
    return f"({', '.join(f'{x:.6g}' for x in point)})"


def cross(first: Array, second: Array) -> Array:
    """The cross product of plane vectors of the shape (..., 2), which is a number."""
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


@dataclass(frozen=True, eq=False)
class Triangulation(Mesh):
    """Counter-clockwise triangles, each with a node in the middle of every edge and with the number of a phase.

    `points` are the vertices (vertices, 2), `triangles` their numbers (triangles, 3), and `midsides` the places of
    the nodes on the edges (triangles, 3, 2). `lines` holds named boundaries as pairs of vertices. The lattice is that
    of the bounding box, unless `given_lattice` is another.
    """

    dimension: ClassVar[int] = 2
    same_point: ClassVar[float] = SAME_POINT

    points: Array
    triangles: Array
    midsides: Array
    phases: Array
    lines: dict[str, Array] = field(default_factory=dict)
    given_lattice: Lattice | None = None

    @classmethod
    def straight(cls, points: Array, triangles: Array, phases: Array) -> Self:
        """A mesh of triangles with straight edges."""
        return cls(points, triangles, points[triangles[:, EDGE_ENDS]].mean(axis=2), phases)

    def __len__(self) -> int:
        return len(self.triangles)

    @cached_property
    def span(self) -> Array:
        """The width and the height of the bounding box."""
        return np.ptp(self.points, axis=0)

    @cached_property
    def lattice(self) -> Lattice:  # type: ignore[override]
        """The lattice on which the mesh repeats."""
        return self.given_lattice or Lattice.rectangular(self.span)

    @property
    def mirrors(self) -> Array:  # type: ignore[override]
        """A plane cell is always meshed whole."""
        return np.zeros(2, dtype=bool)

    @property
    def vertices(self) -> Array:
        """The numbers of each triangle's vertices."""
        return self.triangles

    def _edge_keys(self, pairs: Array) -> Array:
        """One number for each pair of vertices, whatever their order."""
        return pairs.min(axis=-1).astype(np.int64) * len(self.points) + pairs.max(axis=-1)

    @cached_property
    def _edge_table(self) -> tuple[Array, Array]:
        """The sorted keys of all edges, and the three edges of each triangle."""
        keys, numbers = np.unique(self._edge_keys(self.triangles[:, EDGE_ENDS]), return_inverse=True)
        return keys, numbers.reshape(-1, 3)

    @cached_property
    def edges(self) -> Array:
        """The two vertices of each edge, the lower number first: shape (edges, 2)."""
        keys, _ = self._edge_table
        return np.stack(np.divmod(keys, len(self.points)), axis=1)

    @property
    def triangle_edges(self) -> Array:
        """The numbers of each triangle's edges: shape (triangles, 3)."""
        return self._edge_table[1]

    @property
    def runs_forward(self) -> Array:
        """Whether each triangle passes along each of its edges from the lower vertex to the higher: (triangles, 3)."""
        return self.triangles[:, EDGE_ENDS[:, 0]] < self.triangles[:, EDGE_ENDS[:, 1]]

    def find_edges(self, pairs: Array) -> Array:
        """The number of the edge that joins each pair of vertices, or −1 if there is none."""
        keys, _ = self._edge_table
        wanted = self._edge_keys(pairs)
        nearest = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return np.where(keys[nearest] == wanted, nearest, -1)

    @cached_property
    def is_outer_edge(self) -> Array:
        """Which edges belong to only one triangle."""
        return self.edge_uses == 1

    @cached_property
    def edge_uses(self) -> Array:
        """The number of triangles at each edge."""
        return np.bincount(self.triangle_edges.ravel())

    @cached_property
    def edge_midsides(self) -> Array:
        """The place of the node on each edge: shape (edges, 2)."""
        midsides = np.empty((len(self.edges), 2))
        midsides[self.triangle_edges] = self.midsides
        return midsides

    @cached_property
    def edge_lengths(self) -> Array:
        """The distance between the two vertices of each edge."""
        return np.linalg.norm(self.points[self.edges[:, 1]] - self.points[self.edges[:, 0]], axis=1)

    @cached_property
    def is_affine(self) -> bool:
        """Whether all edges are straight."""
        bulges = np.linalg.norm(self.edge_midsides - self.points[self.edges].mean(axis=1), axis=1)
        return not (bulges > 1e-7 * self.edge_lengths + 1e-13).any()

    @cached_property
    def nodes(self) -> Array:
        """The places of each triangle's vertices, and then of the nodes opposite them: shape (triangles, 6, 2)."""
        return np.concatenate([self.points[self.triangles], self.midsides], axis=1)

    @cached_property
    def volumes(self) -> Array:  # type: ignore[override]
        """The signed area of each triangle, with the parabolic segments on its curved edges."""
        starts = self.points[self.triangles[:, EDGE_ENDS[:, 0]]]
        ends = self.points[self.triangles[:, EDGE_ENDS[:, 1]]]
        straight = cross(ends[:, 2] - starts[:, 2], starts[:, 1] - starts[:, 2]) / 2
        # A parabolic segment has the area ⅔ × its chord × its height.
        segments = 2 / 3 * cross(self.midsides - starts, ends - starts).sum(axis=1)
        return straight + segments

    def dofs(self, degree: int) -> int:
        """The number of unknowns of a Lagrange displacement field of this degree."""
        within_a_triangle = (degree - 1) * (degree - 2) // 2
        return 2 * (len(self.points) + (degree - 1) * len(self.edges) + within_a_triangle * len(self))

    def boundary_dofs(self, degree: int) -> int:
        """About how many of those unknowns lie on the cell's four edges."""
        return 2 * degree * int(self.on_boundary(self.edge_midsides).sum())

    def six_nodes(self) -> tuple[Array, Array]:
        """The places of all nodes, and for each triangle its vertices followed by the nodes on the opposite edges.

        The places (nodes, 2) are the vertices and then one for each edge. The second result has the shape
        (triangles, 6), and holds numbers among those.
        """
        nodes = np.concatenate([self.points, self.edge_midsides])
        return nodes, np.concatenate([self.triangles, len(self.points) + self.triangle_edges], axis=1)

    def elements(self, degree: int) -> Elements:
        """The triangles, of second order if any is curved."""
        if self.is_affine:
            return Elements("triangle", 1, self.points, self.triangles)
        return Elements("triangle", 2, *self.six_nodes())

    def pieces(self) -> Array:
        """A label for each triangle, shared by those that are connected through common edges."""
        return sharing_labels(self.triangle_edges)

    def with_pieces_apart(self) -> Self:
        """The mesh in which pieces that touch in a vertex each have a copy of it."""
        pieces = self.pieces()
        triangles = renumbered(self.triangles * (pieces.max() + 1) + pieces[:, None])
        points = np.empty((triangles.max() + 1, 2))
        points[triangles] = self.points[self.triangles]
        return replace(self, points=points, triangles=triangles, lines={})

    def moved(self, shift: Array) -> Self:
        """The mesh with the shift added to all coordinates."""
        return replace(self, points=self.points + shift, midsides=self.midsides + shift)

    def scaled(self, factor: float | Array) -> Self:
        """The mesh with all coordinates multiplied by a factor, or by one for each axis."""
        return replace(self, points=self.points * factor, midsides=self.midsides * factor)

    def transformed(self, matrix: Array) -> Self:
        """The mesh, with any given lattice, under the map x → x·matrix, whose determinant must be positive."""
        lattice = self.given_lattice and Lattice(self.given_lattice.vectors @ matrix)
        return replace(self, points=self.points @ matrix, midsides=self.midsides @ matrix, given_lattice=lattice)

    def with_vertices_at(self, points: Array, straightened: Array | None = None) -> Self:
        """The mesh with its vertices moved. Each edge keeps its bulge, unless it is among the `straightened` ones.

        `points` (vertices, 2) are the new places, and `straightened` is a mask (edges,). An edge's bulge is the step
        from the middle of its chord to the node on it.
        """
        bulges = self.edge_midsides - self.points[self.edges].mean(axis=1)
        if straightened is not None:
            bulges[straightened] = 0
        midsides = points[self.edges].mean(axis=1) + bulges
        return replace(self, points=points, midsides=midsides[self.triangle_edges])

    def select(self, keep: Array) -> Self:
        """The triangles for which `keep` is true, without the vertices that they do not use."""
        is_used = np.zeros(len(self.points), dtype=bool)
        is_used[self.triangles[keep]] = True
        new_number = np.cumsum(is_used) - 1
        return replace(
            self,
            points=self.points[is_used],
            triangles=new_number[self.triangles[keep]],
            midsides=self.midsides[keep],
            phases=self.phases[keep],
            lines={name: new_number[pairs[is_used[pairs].all(axis=1)]] for name, pairs in self.lines.items()},
        )

    def welded(self, tolerance: float = SAME_POINT) -> Self:
        """The mesh in which vertices that are closer than the tolerance have become one."""
        labels = coincident_labels(self.points, tolerance)
        points = np.empty((labels.max() + 1, 2))
        points[labels] = self.points
        lines = {name: labels[pairs] for name, pairs in self.lines.items()}
        return replace(self, points=points, triangles=labels[self.triangles], lines=lines)

    def copied(self, signs: Array, shifts: Array) -> Self:
        """One mesh of copies at the shifts (copies, 2). Without mirror planes, the signs are all 1."""
        assert (signs == 1).all()
        first_vertices = len(self.points) * np.arange(len(shifts))
        return replace(
            self,
            points=(self.points + shifts[:, None]).reshape(-1, 2),
            triangles=(self.triangles + first_vertices[:, None, None]).reshape(-1, 3),
            midsides=(self.midsides + shifts[:, None, None]).reshape(-1, 3, 2),
            phases=np.tile(self.phases, len(shifts)),
            lines={},
        ).welded()
