"""Dense kernels of the direct solvers, written for speed on large blocks."""

from collections.abc import Callable
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rmmfit.arrays import Array
from rmmfit.errors import ComputationError

# A triangle is mirrored in strips of so many rows, which stay in the cache.
_STRIP = 96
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
    """Find the common entries of two arrays, neither of which repeats a key."""
    _, in_source, in_target = np.intersect1d(source_keys, target_keys, assume_unique=True, return_indices=True)
    return Matching(in_source, in_target)


def add_block(target: Array, source: Array, rows: Matching, columns: Matching) -> None:
    """Add the matched rows and columns of the source to those of the target, in place.

    Unknowns come in runs, such as one edge of a cell, and slices are many times faster than lists of indices.
    """
    entry_count = len(rows.source) * len(columns.source)
    if not entry_count:
        return
    row_runs = _runs(rows)
    column_runs = _runs(columns)
    if _ENTRIES_A_SLICE * len(row_runs) * len(column_runs) > entry_count:
        target[np.ix_(rows.target, columns.target)] += source[np.ix_(rows.source, columns.source)]
        return
    for (source_rows, target_rows), (source_columns, target_columns) in product(row_runs, column_runs):
        target[target_rows, target_columns] += source[source_rows, source_columns]


def _runs(matching: Matching) -> list[tuple[slice, slice]]:
    """The stretches in which both the source's and the target's indices are consecutive, as a slice of each."""
    jumps = np.flatnonzero((np.diff(matching.source) != 1) | (np.diff(matching.target) != 1)) + 1
    runs = []
    for start, stop in pairwise([0, *jumps.tolist(), len(matching.source)]):
        in_source = int(matching.source[start])
        in_target = int(matching.target[start])
        runs.append((slice(in_source, in_source + stop - start), slice(in_target, in_target + stop - start)))
    return runs


def negative_square(matrix: Array) -> Array:
    """−Aᵀ A, of the shape (columns, columns), by SciPy's BLAS.

    NumPy may bring another BLAS, whose idle threads would compete with SciPy's for the cores.
    """
    if not matrix.size:
        return np.zeros((matrix.shape[1], matrix.shape[1]))
    # BLAS computes one triangle, which is the lower one after this transposition.
    square = linalg.blas.dsyrk(-1.0, matrix, trans=1).T
    for start in range(0, len(square), _STRIP):
        stop = start + _STRIP
        strip = square[start:stop]
        strip[:, stop:] = square[stop:, start:stop].T
        strip[:, start:stop] += np.tril(strip[:, start:stop], -1).T
    return square


def cholesky(make_matrix: Callable[[], Array]) -> Array:
    """The lower factor L in L Lᵀ = A, from the upper triangle of a continuum's stiffness A.

    The factor overwrites the array that `make_matrix` returns. If the factorisation fails, the matrix is made again
    and given a slightly larger diagonal.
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
