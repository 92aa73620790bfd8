"""Dense kernels of the direct solvers, written for speed on large blocks.

Of a symmetric matrix, only the upper triangle is read and written. What lies below it has no meaning.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement, pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rmmfit.arrays import Array
from rmmfit.errors import ComputationError

# Adding one pair of slices costs as much as adding so many entries by their indices.
_ENTRIES_A_SLICE = 200
# A stiff curvature on a thin element can leave a pivot negative by rounding alone, and raising the diagonal by a
# small share undoes that. These shares are tried in turn.
_DIAGONAL_SHIFTS = (1e-15, 1e-14, 1e-13, 1e-12)


class Matching(NamedTuple):
    """Where the unknowns that two matrices have in common stand in the source, and where in the target."""

    source: Array
    target: Array


def match(source_keys: Array, target_keys: Array) -> Matching:
    """Find the common entries of two arrays, neither of which repeats a key. They come in the order of the keys."""
    _, in_source, in_target = np.intersect1d(source_keys, target_keys, assume_unique=True, return_indices=True)
    return Matching(in_source, in_target)


def add_diagonal_block(target: Array, source: Array, matching: Matching) -> None:
    """Add the matched rows and columns of a symmetric source to those of a symmetric target, in place.

    The target's indices must rise. So must the source's, unless it has both triangles. Unknowns come in runs, such as
    one edge of a cell, and slices are many times faster than lists of indices.
    """
    runs = _runs(matching)
    # Slices cover only the upper triangle, in about runs²/2 pairs, while lists of indices cover all entries.
    if _ENTRIES_A_SLICE * len(runs) ** 2 > 2 * len(matching.source) ** 2:
        target[np.ix_(matching.target, matching.target)] += source[np.ix_(matching.source, matching.source)]
        return
    for (source_rows, target_rows), (source_columns, target_columns) in combinations_with_replacement(runs, 2):
        target[target_rows, target_columns] += source[source_rows, source_columns]


def add_off_diagonal_block(target: Array, source: Array, rows: Matching, columns: Matching) -> None:
    """Add a block of a symmetric source to a target, in place. No unknown is among both its rows and its columns."""
    row_runs = _runs(rows)
    column_runs = _runs(columns)
    if _ENTRIES_A_SLICE * len(row_runs) * len(column_runs) > len(rows.source) * len(columns.source):
        # Each entry is read from the source's upper triangle.
        upper_rows = np.minimum.outer(rows.source, columns.source)
        upper_columns = np.maximum.outer(rows.source, columns.source)
        target[np.ix_(rows.target, columns.target)] += source[upper_rows, upper_columns]
        return
    for (source_rows, target_rows), (source_columns, target_columns) in product(row_runs, column_runs):
        is_above = source_rows.start < source_columns.start
        block = source[source_rows, source_columns] if is_above else source[source_columns, source_rows].T
        target[target_rows, target_columns] += block


def _runs(matching: Matching) -> list[tuple[slice, slice]]:
    """The stretches in which both the source's and the target's indices are consecutive, as a slice of each."""
    if not len(matching.source):
        return []
    jumps = np.flatnonzero((np.diff(matching.source) != 1) | (np.diff(matching.target) != 1)) + 1
    runs = []
    for start, stop in pairwise([0, *jumps.tolist(), len(matching.source)]):
        in_source = int(matching.source[start])
        in_target = int(matching.target[start])
        runs.append((slice(in_source, in_source + stop - start), slice(in_target, in_target + stop - start)))
    return runs


def negative_square(matrix: Array) -> Array:
    """The upper triangle of −Aᵀ A for A = `matrix`, of the shape (columns, columns), by SciPy's BLAS.

    NumPy may bring another BLAS, whose idle threads would compete with SciPy's for the cores.
    """
    if not matrix.size:
        return np.zeros((matrix.shape[1], matrix.shape[1]))
    # BLAS has the other order of the axes, so its lower triangle becomes the upper one.
    return linalg.blas.dsyrk(-1.0, matrix, trans=1, lower=1).T


def cholesky(make_matrix: Callable[[], Array]) -> Array:
    """The lower factor L in L Lᵀ = A, from the upper triangle of a continuum's stiffness A.

    The factor overwrites the array that `make_matrix` returns. If the factorisation fails, the matrix is made again
    and given a slightly larger diagonal. What the result has above its diagonal is no part of L.
    """
    for shift in (0, *_DIAGONAL_SHIFTS):
        matrix = make_matrix()
        if shift:
            matrix[np.diag_indices(len(matrix))] *= 1 + shift
        # The transpose is in the order that LAPACK wants.
        lower, status = linalg.lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=1)
        if not status:
            return lower
    raise ComputationError(
        "A stiffness matrix of the continuum is singular or indefinite. Bring extreme parameters closer to the "
        "macroscopic moduli."
    )
