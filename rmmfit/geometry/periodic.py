"""The periodic map, which ties the points on opposite faces of a cell to one another."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.geometry.labels import SAME_POINT, coincident_labels
from rmmfit.mechanics.lattice import Lattice


@dataclass(frozen=True, eq=False)
class PeriodicMap:
    """Tells which of a cell's points, or of its shape functions, are images of one another under the lattice.

    Images share their entry of `labels`. Item i is the image of its label's origin, which lies on the low faces, under
    the translation `steps[i]`·(lattice vectors). The steps are 0 or 1, and have the shape (items, dimension).
    """

    labels: Array
    steps: Array

    @classmethod
    def of_points(cls, points: Array, lattice: Lattice, tolerance: float = SAME_POINT) -> Self:
        """The map of points (points, dimension) of the cell about the origin, whose corners all get one label."""
        steps = (lattice.fractions(points) > 0.5 - tolerance / lattice.edges).astype(np.int64)
        return cls(coincident_labels(points - steps @ lattice.vectors, tolerance), steps)

    @property
    def count(self) -> int:
        """The number of independent items, which is that of the labels."""
        return int(self.labels.max()) + 1

    def origin_fractions(self, points: Array, lattice: Lattice) -> Array:
        """Where the origin of each label lies, in fractions of the lattice vectors: shape (labels, dimension)."""
        fractions = np.empty((self.count, lattice.dimension))
        fractions[self.labels] = lattice.fractions(points) - self.steps
        return fractions

    def of_components(self) -> Self:
        """The map of a vector field's dofs, which are ordered by item and then by component."""
        dimension = self.steps.shape[1]
        labels = (dimension * self.labels[:, None] + np.arange(dimension)).ravel()
        return type(self)(labels, np.repeat(self.steps, dimension, axis=0))

    def matrix(self, wavevector: Array | None = None) -> Any:
        """The sparse matrix T of the shape (items, labels) that spreads independent values q to all items: w = T q.

        With a reduced wavevector κ, an image is multiplied by Bloch's factor exp(iπ κ·steps).
        """
        factors = np.ones(len(self.labels)) if wavevector is None else bloch_factors(wavevector, self.steps)
        return sparse.csr_array((factors, (np.arange(len(self.labels)), self.labels)))


def bloch_factors(wavevector: Array, steps: Array) -> Array:
    """exp(iπ κ·n) for a reduced wavevector κ and each row n of steps. They are real if κ has whole components."""
    factors = np.exp(1j * np.pi * (steps @ wavevector))
    return factors.real if (wavevector == np.round(wavevector)).all() else factors
