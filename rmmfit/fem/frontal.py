"""A multifrontal solver for a plane grid of unlike elements, whose matrices change their values but not their pattern.

The grid is quartered down to single elements. Each front sums the matrices of its parts, eliminates the unknowns that
no element outside it has, and passes the rest on. The plan is made once; only the dense arithmetic is repeated.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from rmmfit.arrays import Array, inverse_permutation
from rmmfit.fem.dense import cholesky


@dataclass(frozen=True)
class _Front:
    """One `element`, or several `parts` with the rows that their outer unknowns have in this front's matrix.

    That matrix has the unknowns `inner` first, which are eliminated, and then `outer`. For each of the latter,
    `outer_uses` counts the front's elements that have it.
    """

    inner: Array
    outer: Array
    outer_uses: Array
    element: int | None
    parts: list[tuple["_Front", Array]]


class _Elimination(NamedTuple):
    """The factors of a front with the inner unknowns i and the outer o: L in L Lᵀ = K_ii, and the coupling K_oi L⁻ᵀ."""

    front: _Front
    lower: Array
    coupling: Array


type FrontalFactors = list[_Elimination]


class FrontalSolver:
    """Condenses the matrix of a grid of elements of the given `shape` onto the `kept` unknowns, in their order.

    `unknowns` lists those of each element, row by row through the grid. The first `interior_count` of each belong to
    that element alone.
    """

    def __init__(self, unknowns: list[Array], shape: tuple[int, int], interior_count: int, kept: Array) -> None:
        self._unknowns = unknowns
        self._interior_count = interior_count
        # A kept unknown has one use more than the elements account for, so no front eliminates it.
        self._total_uses = np.bincount(np.concatenate([*unknowns, kept]))
        elements = np.arange(len(unknowns)).reshape(shape)
        # An element eliminates only its interior, so even a single one needs a front above it.
        self._root = self._front(elements) if elements.size > 1 else self._merged([elements])
        # `_root_rows` has the row of each kept unknown in the root's Schur complement.
        rank_among_kept = inverse_permutation(np.argsort(kept))
        self._root_rows = np.argsort(self._root.outer)[rank_among_kept]

    def _front(self, elements: Array) -> _Front:
        """The front of a box of the grid, which is given by the numbers of its elements."""
        if elements.size == 1:
            inner, outer = np.split(self._unknowns[elements.item()], [self._interior_count])
            return _Front(inner, outer, np.ones(len(outer)), elements.item(), [])
        halves = ([slice(n // 2), slice(n // 2, n)] if n > 1 else [slice(1)] for n in elements.shape)
        return self._merged([elements[quarter] for quarter in product(*halves)])

    def _merged(self, boxes: list[Array]) -> _Front:
        """The front whose parts are these boxes of elements. It eliminates the unknowns that only they use."""
        parts = [self._front(box) for box in boxes]
        unknowns, numbers = np.unique(np.concatenate([part.outer for part in parts]), return_inverse=True)
        uses = np.bincount(numbers, np.concatenate([part.outer_uses for part in parts]))
        is_outer = uses < self._total_uses[unknowns]
        row_of_unknown = inverse_permutation(np.argsort(is_outer, kind="stable"))
        rows_by_part = np.split(row_of_unknown[numbers], np.cumsum([len(part.outer) for part in parts[:-1]]))
        placed_parts = list(zip(parts, rows_by_part, strict=True))
        return _Front(unknowns[~is_outer], unknowns[is_outer], uses[is_outer], None, placed_parts)

    def condense(self, matrix_of: Callable[[int], Array]) -> tuple[Array, FrontalFactors]:
        """The Schur complement on the kept unknowns, and the factors for `extend`.

        `matrix_of` takes the number of an element, and returns its dense matrix in the order of its unknowns.
        """
        factors: FrontalFactors = []
        complement = _eliminate(self._root, matrix_of, factors)
        return complement[np.ix_(self._root_rows, self._root_rows)], factors

    def extend(self, factors: FrontalFactors, kept_values: Array) -> Array:
        """All unknowns (unknowns, load cases) in equilibrium with the kept ones.

        In each front, the inner unknowns are u_i = −K_ii⁻¹ K_io u_o.
        """
        values = np.zeros((len(self._total_uses), kept_values.shape[1]))
        values[self._root.outer[self._root_rows]] = kept_values
        for front, lower, coupling in reversed(factors):
            right = values[front.outer].T @ coupling
            values[front.inner] = blas.dtrsm(-1.0, lower, right, side=1, lower=1).T
        return values


def _eliminate(front: _Front, matrix_of: Callable[[int], Array], factors: FrontalFactors) -> Array:
    """The Schur complement of a front on its outer unknowns. Its factors and those of its parts join `factors`."""
    count = len(front.inner)
    size = count + len(front.outer)
    if front.element is not None:
        matrix = matrix_of(front.element)
    else:
        matrix = np.zeros((size, size))
        for part, rows in front.parts:
            # The places of the part's entries in the flattened matrix.
            entries = np.add.outer(size * rows, rows).ravel()
            np.add.at(matrix.ravel(), entries, _eliminate(part, matrix_of, factors).ravel())
    if not count:
        return matrix

    # `cholesky` takes a function that makes the matrix, since it may need a second copy.
    lower = cholesky(matrix[:count, :count].copy)
    # The matrices are symmetric, and their transposes are in the order that BLAS wants.
    coupling = blas.dtrsm(1.0, lower, matrix[:count, count:].T, side=1, lower=1, trans_a=1)
    factors.append(_Elimination(front, lower, coupling))
    # This is K_oo − coupling couplingᵀ.
    return blas.dgemm(-1.0, coupling, coupling, 1.0, matrix[count:, count:].T, trans_b=1).T
