"""Type aliases and array helpers that every layer uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type Record = dict[str, Any]


def symmetric(matrix: Array) -> Array:
    return (matrix + np.swapaxes(matrix, -1, -2)) / 2


def by_size(stored: Record) -> dict[int, Array]:
    """Matrices as a result file holds them, under string keys, as arrays under their sizes."""
    return {int(size): np.asarray(matrix) for size, matrix in stored.items()}
