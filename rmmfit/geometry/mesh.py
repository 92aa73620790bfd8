"""What the solvers need of a cell's mesh, whether it is plane or solid."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.periodic import PeriodicMap
from rmmfit.mechanics.lattice import Lattice

# Where a point lies along one axis of the cell: on its low face, between the faces, or on its high face.
LOW, BETWEEN, HIGH = 0, 1, 2
# Says where a point of the normalised cell lies, in the user's terms.
type Locator = Callable[[Array], str]


class Elements(NamedTuple):
    """A mesh as DOLFINx takes it: Basix's name of the shape, the order of the geometry, and nodes in Basix's order.

    `points` has the shape (points, dimension), and `cells` (elements, nodes) has the numbers of each element's points.
    """

    shape: str
    order: int
    points: Array
    cells: Array


class Tile(ABC):
    """A discretised cell of width 1 about the origin, with the number of a phase for each element. Voids have none.

    Along an axis for which `mirrors` is true, only the positive half of the cell is kept, and the rest follows by
    reflection. The kept part is called a tile. In the plane, "volume" stands for area and "face" for edge.

    `phases` and `volumes` have the shape (elements,), and `mirrors` the shape (dimension,). `points` (points,
    dimension) tell one discretisation of a cell from another.
    """

    dimension: ClassVar[int]
    # Points closer than this, in cell widths, are one point.
    same_point: ClassVar[float]
    points: Array
    phases: Array
    lattice: Lattice
    mirrors: Array
    volumes: Array

    @abstractmethod
    def __len__(self) -> int:
        """The number of elements."""

    @abstractmethod
    def dofs(self, degree: int) -> int:
        """The number of unknowns of a displacement field of this degree."""

    @property
    def tile_count(self) -> int:
        """How many tiles make one cell."""
        return int(2 ** self.mirrors.sum())

    @property
    def volume_shares(self) -> Array:
        """The share of the cell's volume that each element fills, together with its mirror images."""
        return self.volumes * self.tile_count / self.lattice.volume

    @property
    def solid_share(self) -> float:
        """The share of the cell's volume that is solid."""
        return float(self.volume_shares.sum())

    def sides_of(self, points: Array) -> Array:
        """LOW, BETWEEN or HIGH for each of the points (..., dimension) and each axis of the tile."""
        fractions = self.lattice.fractions(points)
        slack = self.same_point / self.lattice.edges
        is_low = fractions < lowest_fractions(self.mirrors) + slack
        is_high = fractions > 0.5 - slack
        return np.select([is_low, is_high], [LOW, HIGH], BETWEEN).astype(np.int8)

    def on_boundary(self, points: Array) -> Array:
        """Which of the points (..., dimension) lie on a face of the tile."""
        return (self.sides_of(points) != BETWEEN).any(axis=-1)


class Mesh(Tile):
    """A tile whose elements follow the geometry, and have their nodes among the `points`."""

    @property
    @abstractmethod
    def vertices(self) -> Array:
        """The numbers of each element's vertices among the points: shape (elements, vertices)."""

    @property
    @abstractmethod
    def is_affine(self) -> bool:
        """Whether all elements are straight triangles or tetrahedra, whose Jacobian is constant."""

    @abstractmethod
    def elements(self, degree: int) -> Elements:
        """The geometry on which finite elements of this degree are built."""

    @abstractmethod
    def select(self, keep: Array) -> Self:
        """The elements for which `keep` is true, without the points that they do not use."""

    @abstractmethod
    def pieces(self) -> Array:
        """A label for each element, shared by those that are connected through common faces."""

    @abstractmethod
    def copied(self, signs: Array, shifts: Array) -> Self:
        """One mesh of several copies of this one, joined where they meet.

        Copy k has the points signs[k]·x + shifts[k]. Both arrays have the shape (copies, dimension).
        """

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """The mesh with all coordinates multiplied by the factor. A lattice that it stores is not scaled."""

    @property
    def vertex_count(self) -> int:
        """The number of an element's vertices."""
        return int(self.vertices.shape[1])

    def unfolded(self) -> Self:
        """The mesh of the whole cell, with the mirror images of the tile."""
        return self

    def faces_match(self) -> bool:
        """Whether each node on a face of the cell has a twin on the opposite face, or else lies across from void."""
        return True

    def periodic_map(self, points: Array) -> PeriodicMap:
        """Which of these points (points, dimension) of a whole cell are periodic images of one another."""
        return PeriodicMap.of_points(points, self.lattice, self.same_point)


def lowest_fractions(mirrors: Array) -> Array:
    """Where a tile begins along each lattice vector, as a fraction of it. It ends at ½."""
    return np.where(mirrors, 0, -0.5)


def tile_bounds(lattice: Lattice, mirrors: Array) -> Array:
    """The lowest and the highest corner of a tile: shape (2, dimension)."""
    fractions = np.array([lowest_fractions(mirrors), np.full(lattice.dimension, 0.5)])
    return fractions @ lattice.vectors
