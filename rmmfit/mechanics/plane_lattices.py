"""What a plane lattice has, whichever vectors it is given by: its shortest vectors and its smallest rectangle."""

from itertools import product

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics.lattice import Lattice

# Lengths and angles that differ relatively by less than this are equal, since drawings have rounded coordinates.
SLACK = 1e-3
# A rectangle may hold up to so many cells.
MOST_CELLS_A_RECTANGLE = 12


def steps_within(reach: int) -> Array:
    """All pairs of whole numbers from −reach to reach, except (0, 0)."""
    return np.array([step for step in product(range(-reach, reach + 1), repeat=2) if any(step)])


def shortest_basis(lattice: Lattice) -> Lattice:
    """The same lattice, given by its two shortest vectors."""
    first, second = lattice.vectors
    # Lagrange's reduction: the longer vector is shortened by multiples of the other, until neither can be.
    while True:
        second = second - round(first @ second / (first @ first)) * first
        if second @ second >= first @ first:
            return spanned_by_shortest(steps_within(1) @ [first, second])
        first, second = second, first


def spanned_by_shortest(vectors: Array) -> Lattice:
    """The lattice of the two shortest independent rows of `vectors`, which must come with their opposites.

    The second is counter-clockwise from the first. Among equally short ones, the first is the nearest to the x axis,
    and the second the nearest to the first.
    """
    lengths = np.linalg.norm(vectors, axis=1)
    directions = vectors / lengths[:, None]

    def shortest(is_allowed: Array, towards: Array) -> int:
        is_shortest = is_allowed & (lengths < (1 + SLACK) * lengths[is_allowed].min())
        return int(np.where(is_shortest, directions @ towards, -np.inf).argmax())

    # The slight tilt decides between two vectors that are mirror images in the x axis.
    first = shortest(np.ones(len(vectors), dtype=bool), np.array([1, 10 * SLACK]))
    x, y = directions[first]
    second = shortest(directions @ [-y, x] > SLACK, directions[first])
    return Lattice(vectors[[first, second]])


def is_hexagonal(lattice: Lattice) -> bool:
    """Whether each cell has six equally near neighbours."""
    first, second = shortest_basis(lattice).vectors
    lengths = np.linalg.norm([first, second, first - second], axis=1)
    return bool(np.ptp(lengths) < SLACK * lengths[0])


def width_of(lattice: Lattice) -> float:
    """The length of the vector that is nearest to the x axis, which for a rectangle is its width."""
    return float(lattice.edges[np.argmax(np.abs(lattice.vectors[:, 0]) / lattice.edges)])


def _short_vectors(lattice: Lattice) -> Array:
    """The lattice vectors that can be sides of a small rectangle."""
    return steps_within(MOST_CELLS_A_RECTANGLE) @ shortest_basis(lattice).vectors


def smallest_rectangle(lattice: Lattice) -> Lattice | None:
    """The shortest lattice vectors along x and along y, or None if they do not make a small rectangle.

    They are off their axes by as much as the lattice's vectors are rounded.
    """
    vectors = _short_vectors(lattice)
    sides = []
    for axis in range(2):
        is_along = (vectors[:, axis] > 0) & (np.abs(vectors[:, 1 - axis]) < SLACK * lattice.edges.min())
        if not is_along.any():
            return None
        sides.append(vectors[is_along][vectors[is_along, axis].argmin()])
    rectangle = Lattice(np.array(sides))
    return rectangle if cells_in(rectangle, lattice) <= MOST_CELLS_A_RECTANGLE else None


def cells_in(larger: Lattice, lattice: Lattice) -> int:
    """How many of a lattice's cells make one cell of a larger lattice."""
    return round(larger.volume / lattice.volume)


def turn_to_rectangle(lattice: Lattice) -> float | None:
    """The angle in degrees by which to turn a lattice, so that its smallest rectangle lies along x and y.

    It is None if no turn gives it a small one.
    """
    vectors = _short_vectors(lattice)
    lengths = np.linalg.norm(vectors, axis=1)
    is_perpendicular = np.abs(vectors @ vectors.T) < SLACK * lattice.edges.min() * lengths[:, None]
    cells_in_rectangles = np.round(np.outer(lengths, lengths) / lattice.volume)
    # For each vector, the number of cells in the smallest rectangle of which it is a side.
    counts = np.where(is_perpendicular, cells_in_rectangles, np.inf).min(axis=1)
    if counts.min() > MOST_CELLS_A_RECTANGLE:
        return None
    angles = np.degrees(np.arctan2(vectors[:, 1], vectors[:, 0]))[counts == counts.min()]
    return float(-angles[np.abs(angles).argmin()])
