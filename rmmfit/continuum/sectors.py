"""The part of a plane specimen that its symmetry leaves to be solved, and how the modes meet at its cuts."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.continuum.grids import Grid
from rmmfit.geometry.labels import component_labels
from rmmfit.mechanics import modes
from rmmfit.models.terms import Expansion

_IDENTITY = np.eye(2, dtype=int)
_QUARTER_TURN = np.array([[0, -1], [1, 0]])
_DIAGONAL_MIRROR = np.array([[0, 1], [1, 0]])


class CutImages(NamedTuple):
    """A symmetry takes each of the unknowns `sources` on a sector's cuts to one of the `targets`, times a sign."""

    sources: Array
    targets: Array
    signs: Array

    def among(self, unknowns: Array) -> "CutImages":
        """These images, with the number of each unknown replaced by its index in the sorted `unknowns`."""
        return CutImages(np.searchsorted(unknowns, self.sources), np.searchsorted(unknowns, self.targets), self.signs)


@dataclass(frozen=True)
class Sector:
    """The elements from the indices `first` on along each axis, whose images under the `group` fill the specimen.

    The group's first operation is the identity. A quarter turn takes a mode to another one, so in a group with one
    the sector is solved in two `copies`: for each mode, and for its image. Both `group` and `copies` hold 2×2 matrices;
    those of `copies` take a mode to the one that moves each copy.

    Each of the `classes` has the numbers (images, modes) of basis modes that do no work on any others. Only its first
    row is solved, and a symmetry gives any second row the same energies.
    """

    first: tuple[int, int]
    group: list[Array]
    copies: list[Array]
    classes: list[Array]

    @classmethod
    def of(cls, expansion: Expansion, grid: Grid) -> Self:
        """The smallest sector that the symmetries of both the continuum and the grid allow."""
        columns, rows = grid.cells
        is_square = columns == rows and np.allclose(grid.lines[0], grid.lines[1], rtol=0, atol=1e-12)
        quarter = (columns // 2, rows // 2)
        # Each of the continua is unchanged by a half turn.
        half_turns = [_IDENTITY, -_IDENTITY]
        if columns % 2 or rows % 2:
            # A line of symmetry would pass through elements, so the sector is the whole specimen.
            return cls((0, 0), [_IDENTITY], [_IDENTITY], _parity_classes([_IDENTITY]))
        if expansion.has_mirror_planes:
            group = [*half_turns, np.diag([1, -1]), np.diag([-1, 1])]
            classes = _parity_classes(group)
            if is_square and expansion.is_kept_by(_DIAGONAL_MIRROR):
                classes = _paired_by_diagonal_mirror(classes)
            return cls(quarter, group, [_IDENTITY], classes)
        if is_square and expansion.is_kept_by(_QUARTER_TURN):
            group = [*half_turns, _QUARTER_TURN, -_QUARTER_TURN]
            return cls(quarter, group, [_IDENTITY, _QUARTER_TURN], _parity_classes(half_turns))
        return cls((0, rows // 2), half_turns, [_IDENTITY], _parity_classes(half_turns))

    def coefficients(self, solved: Array) -> Array:
        """The mode that moves each copy, for the basis modes of these numbers: shape (copies, coefficients, modes)."""
        return np.array([_mode_map(operation)[:, solved] for operation in self.copies])

    def cut_maps(self, solved: Array, images: list[CutImages], count: int) -> list[Any]:
        """For each copy, the sparse matrix that gives its `count` unknowns on the cuts from independent ones.

        `solved` are the numbers of the modes of one class. `images` has an entry for each operation but the identity.
        """
        coefficients = self.coefficients(solved)
        links = [np.zeros((3, 0), dtype=int)]
        for operation, (sources, targets, signs) in zip(self.group[1:], images, strict=True):
            for copy, of_copy in enumerate(coefficients):
                # The operation takes this copy's modes to those of another copy, or to their negatives.
                overlaps = np.tensordot(coefficients, _mode_map(operation) @ of_copy, 2)
                other = int(np.abs(overlaps).argmax())
                is_opposite = signs * overlaps[other] < 0
                links.append(np.array([copy * count + sources, other * count + targets, is_opposite]))
        spanning = _span_of_linked(np.hstack(links), count * len(coefficients))
        return [spanning[copy * count : (copy + 1) * count] for copy in range(len(coefficients))]


def _mode_map(operation: Array) -> Array:
    """The signed permutation that an operation of the square is for the basis modes."""
    return np.rint(modes.transformation(operation))


def _parity_classes(operations: list[Array]) -> list[Array]:
    """The numbers of the basis modes, in a class of the shape (1, modes) for each set of signs under these operations.

    Each operation must map every mode to ± itself.
    """
    signs = np.array([np.diag(_mode_map(operation)) for operation in operations]).T
    return [np.flatnonzero((signs == pattern).all(axis=1))[None] for pattern in np.unique(signs, axis=0)]


def _paired_by_diagonal_mirror(classes: list[Array]) -> list[Array]:
    """The classes, of which any two that the mirror exchanges have become one with a row for each."""
    image_of_mode = _mode_map(_DIAGONAL_MIRROR).argmax(axis=0)
    paired = []
    for (solved,) in classes:
        image = image_of_mode[solved]
        if solved.min() == image.min():
            paired.append(solved[None])
        elif solved.min() < image.min():
            paired.append(np.stack([solved, image]))
    return paired


def _span_of_linked(links: Array, count: int) -> Any:
    """Sparse columns that span the vectors of length `count` whose linked entries are equal or opposite.

    The three rows of `links` are one entry, another, and whether the two are opposite.
    """
    first, second, is_opposite = links
    # Item count + i stands for the negative of entry i. An entry that is linked to its own negative is zero.
    equal_to_first = np.where(is_opposite, second + count, second)
    opposite_to_first = np.where(is_opposite, second, second + count)
    edges = np.hstack([[first, equal_to_first], [first + count, opposite_to_first]]).T
    positive_labels, negative_labels = np.split(component_labels(2 * count, edges), 2)
    rows = np.flatnonzero(positive_labels != negative_labels)
    independent, columns = np.unique(np.minimum(positive_labels, negative_labels)[rows], return_inverse=True)
    signs = np.sign(negative_labels - positive_labels)[rows].astype(float)
    return sparse.csr_array((signs, (rows, columns)), shape=(count, len(independent)))
