"""The lattice on which a unit cell repeats."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rmmfit.arrays import Array


@dataclass(frozen=True, eq=False)
class Lattice:
    """A lattice, given by its vectors: the rows of a matrix of the shape (dimension, dimension).

    Lengths are in cell widths. The unit cell is the parallelogram or parallelepiped that the vectors span, centred on
    the origin.
    """

    vectors: Array

    @classmethod
    def rectangular(cls, edges: ArrayLike) -> Self:
        """The lattice of a rectangle or a box with these edges along x, y and z."""
        return cls(np.diag(np.asarray(edges, dtype=float)))

    @classmethod
    def of_aspect(cls, aspect: ArrayLike, dimension: int) -> Self:
        """A rectangular lattice, from its further edges over the first, as configs and results state it."""
        further_edges = np.broadcast_to(aspect, dimension - 1)
        return cls.rectangular([1.0, *further_edges])

    @property
    def dimension(self) -> int:
        """2 in the plane, and 3 in space."""
        return len(self.vectors)

    @cached_property
    def edges(self) -> Array:
        """The length of each vector."""
        return np.linalg.norm(self.vectors, axis=1)

    @property
    def aspect(self) -> float | list[float]:
        """The further edges, as configs and results state them: one number in the plane, and two in space."""
        return np.squeeze(self.edges[1:]).tolist()

    @property
    def directions(self) -> Array:
        """The unit vector along each vector. As a matrix, it shears an upright cell of the same edges into this one."""
        return self.vectors / self.edges[:, None]

    @property
    def is_upright(self) -> bool:
        """Whether the cell is a rectangle or a box whose vectors run along x, y and z in turn."""
        return bool(np.allclose(self.vectors, np.diag(self.edges), rtol=0, atol=1e-9))

    @property
    def corners(self) -> Array:
        """The corners of the cell: shape (corners, dimension)."""
        return np.array(list(product((-0.5, 0.5), repeat=self.dimension))) @ self.vectors

    @cached_property
    def volume(self) -> float:
        """The volume of a cell, which in the plane is its area."""
        return float(abs(np.linalg.det(self.vectors)))

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.vectors)

    def fractions(self, points: Array) -> Array:
        """The coordinates f of points x = Σ f_i a_i in the vectors a_i. Within the cell they run from −½ to ½."""
        return points @ self._inverse

    def wrapped(self, points: Array) -> Array:
        """The periodic image of each point that lies within the cell."""
        return points - np.round(self.fractions(points)) @ self.vectors

    def wavevectors(self, reduced: Array) -> Array:
        """Cartesian wavevectors k, from rows of reduced ones, whose components are the phases k·a_i over π."""
        return np.pi * reduced @ self._inverse.T

    def phases(self, wavevectors: Array) -> Array:
        """Reduced wavevectors from Cartesian ones, without the last digits, so that whole numbers are whole."""
        # Adding zero turns −0 into 0.
        return np.round(wavevectors @ self.vectors.T / np.pi, 12) + 0.0

    def is_kept_by(self, operation: Array) -> bool:
        """Whether an orthogonal matrix maps the cell onto itself, which it does by permuting its vectors."""
        images = np.abs(self.fractions(self.vectors @ operation.T))
        nearest = np.round(images)
        return bool(np.allclose(images, nearest, rtol=0, atol=1e-7) and (nearest.sum(axis=1) == 1).all())
