"""Type aliases and array helpers that every package uses."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rmmfit.deferred import linalg

# Work on many cells or elements is done in batches of about this many numbers, to bound its memory.
_NUMBERS_A_BATCH = 4_000_000


class _FromLists:
    """Tells pydantic how to get an array back from the nested lists of a JSON file."""

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return {"type": "function-plain", "function": {"type": "no-info", "function": np.asarray}}


type Array = Annotated[NDArray[Any], _FromLists()]
# The content of a JSON file.
type Record = dict[str, Any]


def symmetric(matrix: Array) -> Array:
    """The symmetric part ½(A + Aᵀ) of a matrix, or of each matrix in a stack."""
    return (matrix + np.swapaxes(matrix, -1, -2)) / 2


def left_singular(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors of a matrix as columns, and its singular values, the largest first."""
    try:
        vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        # LAPACK's fast method can fail to converge on many singular values at rounding level. Its classical
        # one does not.
        vectors, values, _ = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return vectors, values


class Orthogonalised(NamedTuple):
    """Columns X as `remainder` + basis @ `overlaps`, where the remainder is orthogonal to the basis."""

    remainder: Array
    overlaps: Array


def without_span(columns: Array, basis: Array, metric: Any = None) -> Orthogonalised:
    """Take out of the columns what a basis spans, whose columns are orthonormal, under the matrix `metric` if given."""
    overlaps = []
    # A second pass removes what rounding has left of the first.
    for _ in range(2):
        weighted = columns if metric is None else metric @ columns
        overlaps.append((basis.T @ weighted.conj()).conj())
        columns = columns - basis @ overlaps[-1]
    return Orthogonalised(columns, overlaps[0] + overlaps[1])


def batches(items: Array, numbers_each: int) -> list[Array]:
    """Split the items into consecutive batches that fit into memory, if each item takes so many numbers."""
    step = max(_NUMBERS_A_BATCH // numbers_each, 1)
    return [items[start : start + step] for start in range(0, len(items), step)]


def inverse_permutation(order: Array) -> Array:
    """The position of each of the numbers 0, 1, 2 and so on within `order`, which holds each of them once."""
    return np.argsort(order)


def renumbered(labels: Array) -> Array:
    """The labels as consecutive numbers from 0, in the same order and of the same shape."""
    return np.unique(labels, return_inverse=True)[1].reshape(np.shape(labels))
