"""Symmetries of a tile that are their own inverses, such as the inversion through its centre or a diagonal mirror.

Such a symmetry is an *involution*. Those that commute sort the displacements into classes that do no work on each
other, so that each can be solved apart. An operation is a 3×3 matrix that maps the axes onto one another.

A *threefold rotation* is one by a third of a turn about a diagonal of the cube. If an involution reverses it, some of
those classes become smaller; see `fem/symmetric_schur.py`.
"""

from itertools import combinations

import numpy as np

from rmmfit.arrays import Array

_IDENTITY = np.eye(3, dtype=int)


def commuting_involutions(symmetries: Array, mirrors: Array, counts: tuple[int, ...]) -> list[Array]:
    """Up to two involutions among a cell's symmetries that commute, and keep both its tile and its voxels.

    `symmetries` has the shape (operations, 3, 3). The cell has `counts` voxels along the axes. `mirrors` (3,) is true
    for each axis along which the tile is only the positive half of the cell.
    """

    def is_suitable(operation: Array) -> bool:
        is_involution = (operation != _IDENTITY).any() and (operation @ operation == _IDENTITY).all()
        return bool(is_involution) and _keeps_tile(operation, mirrors, counts)

    # The inversion comes first, since it leaves no plane or line in place and so divides the unknowns most evenly.
    suitable = sorted(filter(is_suitable, symmetries), key=np.trace)
    for first, second in combinations(suitable, 2):
        if (first @ second == second @ first).all():
            return [first, second]
    return suitable[:1]


def _keeps_tile(operation: Array, mirrors: Array, counts: tuple[int, ...]) -> bool:
    """Whether an operation takes the tile, and the grid of its voxels, into itself."""
    return bool((operation @ mirrors == mirrors).all() and (np.abs(operation) @ counts == counts).all())


def threefold_rotation(
    symmetries: Array, mirrors: Array, counts: tuple[int, ...], involutions: list[Array]
) -> Array | None:
    """A threefold rotation of the tile that the last of the involutions reverses, and that any other leaves alone.

    It is None if the `symmetries` hold no such rotation. `mirrors` marks the axes along which the tile is half of the
    cell, and `counts` are the cell's voxels along each. An involution S reverses the rotation R if S R S = Rᵀ.
    """
    if not involutions:
        return None
    *others, last = involutions
    for rotation in symmetries:
        # A rotation by θ has the trace 1 + 2 cos θ, which is 0 for a third of a turn.
        is_threefold = np.trace(rotation) == 0 and np.linalg.det(rotation) > 0
        is_reversed = (last @ rotation @ last == rotation.T).all()
        commutes = all((other @ rotation == rotation @ other).all() for other in others)
        if is_threefold and is_reversed and commutes and _keeps_tile(rotation, mirrors, counts):
            return np.asarray(rotation)
    return None


def moved_voxels(values: Array, operation: Array) -> Array:
    """A view of an array over voxels after an operation about its centre."""
    source_axes = np.abs(operation).argmax(axis=1)
    reversed_axes = np.flatnonzero(operation.sum(axis=1) < 0)
    return np.flip(values.transpose(source_axes), tuple(reversed_axes))


def moved_indices(indices: Array, counts: Array, operation: Array) -> Array:
    """Where an operation about the centre takes the entries `indices` (entries, 3) of a grid with these `counts`."""
    twice_from_centre = 2 * indices - (counts - 1)
    return (twice_from_centre @ operation.T + counts - 1) // 2


def symmetrised(shares: Array, involutions: list[Array], rotation: Array | None) -> Array:
    """Shares of voxels that the involutions and any threefold rotation keep exactly, and not only up to rounding."""
    if rotation is not None:
        first, second = (np.ascontiguousarray(moved_voxels(shares, turn)) for turn in (rotation, rotation.T))
        # Clipping one value to the range of two others gives the median of the three.
        shares = np.minimum(np.maximum(shares, np.minimum(first, second)), np.maximum(first, second))
    for operation in involutions:
        image = np.ascontiguousarray(moved_voxels(shares, operation))
        larger = np.maximum(shares, image)
        smaller = np.minimum(shares, image)
        # This is the mean, rounded up, of two bytes whose sum could overflow.
        shares = larger - (larger - smaller) // 2
    return shares
