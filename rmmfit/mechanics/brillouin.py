"""The Brillouin zone of a plane lattice: its named corners, and the three ways to give a wavevector.

A *Cartesian* wavevector k is in radians per cell width. A *reduced* one has the phases k·a_i across the lattice
vectors, over π. A *stated* one is what configs and results have: for a rectangular cell it is the reduced one, and for
an oblique cell it is k in units of π over the length of the shortest lattice vector. All are rows of arrays.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.plane_lattices import is_hexagonal, shortest_basis, steps_within

type Corners = dict[str, tuple[float, float]]

RECTANGULAR_CORNERS: Corners = {"G": (0.0, 0.0), "X": (1.0, 0.0), "Y": (0.0, 1.0), "M": (1.0, 1.0)}


def rotation(degrees: float) -> Array:
    """The matrix that turns row vectors counter-clockwise, when they are multiplied by it from the right."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, sin], [-sin, cos]])


@dataclass(frozen=True, eq=False)
class BrillouinZone:
    """The zone of a cell on a `lattice`. If the cell `is_oblique`, its wavevectors are stated in Cartesian form."""

    lattice: Lattice
    is_oblique: bool = False

    @cached_property
    def _shortest(self) -> Lattice:
        return shortest_basis(self.lattice)

    @cached_property
    def _to_cartesian(self) -> Array:
        """The matrix by which rows of stated wavevectors are multiplied to give Cartesian ones."""
        if self.is_oblique:
            return np.pi / self._shortest.edges[0] * np.eye(2)
        return self.lattice.wavevectors(np.eye(2))

    @property
    def is_hexagonal(self) -> bool:
        """Whether the zone is a regular hexagon, and the cell is taken as that of a hexagonal lattice."""
        return self.is_oblique and is_hexagonal(self.lattice)

    def cartesian(self, stated: Array) -> Array:
        """Cartesian wavevectors from stated ones."""
        return stated @ self._to_cartesian

    def stated(self, cartesian: Array) -> Array:
        """Stated wavevectors from Cartesian ones, without the last digits, so that whole numbers are whole."""
        # Adding zero turns −0 into 0.
        return np.round(cartesian @ np.linalg.inv(self._to_cartesian), 13) + 0.0

    def within(self, cartesian: Array, lattice: Lattice | None = None) -> Array:
        """For each wavevector, the shortest that moves all cells in the same way: those of this lattice or another."""
        shortest = shortest_basis(lattice) if lattice else self._shortest
        # The image differs by whole turns of the phase across each vector: none, or about as many as the phase has.
        nearest = np.round(shortest.phases(cartesian) / 2)[:, None]
        turns = np.concatenate([np.zeros_like(nearest), nearest, nearest + steps_within(1)], axis=1)
        images = cartesian[:, None] - shortest.wavevectors(2 * turns)
        lengths = np.linalg.norm(images, axis=2)
        # On the zone's edge two images are equally short, and the given one stays.
        lengths[:, 0] -= 1e-9
        return images[np.arange(len(images)), lengths.argmin(axis=1)]

    @cached_property
    def corners(self) -> Corners:
        """The stated wavevectors of the named points. G is the centre, K a corner, and the others lie on the edges.

        In a rectangular zone M is a corner.
        """
        if not self.is_oblique:
            return RECTANGULAR_CORNERS
        shortest = self._shortest
        # These are reduced wavevectors, for the lattice's shortest vectors.
        if self.is_hexagonal:
            by_name = {"M": [1, 1], "K": [4 / 3, 2 / 3]}
        else:
            is_acute = shortest.vectors[0] @ shortest.vectors[1] > -1e-9
            by_name = {"X": [1, 0], "Y": [0, 1], "M": [1 if is_acute else -1, 1]}
        places = self.stated(shortest.wavevectors(np.array(list(by_name.values()))))
        return {"G": (0.0, 0.0)} | {name: (x, y) for name, (x, y) in zip(by_name, places.tolist(), strict=True)}
