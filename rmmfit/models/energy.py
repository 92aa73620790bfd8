"""The notation in which a continuum writes its energy density.

A strain measure is linear in the fields, and moduli depend on the parameters alone. So the parts of the stiffness
matrix can be assembled once, whatever the parameters. A measure learns the dimension only when it is given the fields.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics import voigt


@dataclass(frozen=True)
class Fields:
    """The fields at one point, as arrays of numbers or of UFL expressions. Those that a continuum lacks are None.

    In d dimensions, `grad_u` and `P` have the shape (d, d), and grad_P[i, j, k] is P_ij,k. Row i of `curl_P` is the
    curl of row i of P, which has one entry in the plane and three in space.
    """

    grad_u: Any
    P: Any = None
    curl_P: Any = None
    grad_P: Any = None


@dataclass(frozen=True)
class Measure:
    """A strain measure, which `of` computes from the fields. Two are equal if they have the same `name`.

    A curvature has the dimension 1/length, so its moduli are divided by n² in a specimen of n cells and unit width.
    """

    name: str
    of: Callable[[Fields], Array] = field(compare=False)
    is_curvature: bool = False

    def __sub__(self, other: Measure) -> Measure:
        name = f"{self.name} - {other.name}"
        return Measure(name, lambda fields: self.of(fields) - other.of(fields), self.is_curvature)


def curl(gradient: Array) -> Array:
    """The curl of each row of P, from P_ij,k. In the plane, only the last component of a curl is left.

    The shape is (2, 1) in the plane, and (3, 3) in space.
    """
    pairs = [(j, k) for j, k in ((2, 1), (0, 2), (1, 0)) if max(j, k) < len(gradient)]
    return np.stack([gradient[:, j, k] - gradient[:, k, j] for j, k in pairs], axis=1)


GRAD_U = Measure("grad u", lambda fields: fields.grad_u)
P = Measure("P", lambda fields: fields.P)
GRAD_P = Measure("grad P", lambda fields: fields.grad_P, is_curvature=True)
CURL_P = Measure(
    "Curl P", lambda fields: curl(fields.grad_P) if fields.curl_P is None else fields.curl_P, is_curvature=True
)


def _operator(action: Callable[..., Array]) -> Callable[..., Measure]:
    """Turn a linear function of an array into the function that applies it to a measure."""

    @cache
    def apply(measure: Measure, *arguments: str) -> Measure:
        name = f"{action.__name__}({', '.join([measure.name, *arguments])})"
        return Measure(name, lambda fields: action(measure.of(fields), *arguments), measure.is_curvature)

    return apply


def _is_diagonal(A: Array) -> Array:
    """Where the first two indices of A are equal. Treating those entries apart keeps UFL's expressions short."""
    return np.eye(len(A), dtype=bool).reshape(A.shape[:2] + (1,) * (A.ndim - 2))


def _trace(A: Array) -> Array:
    return A[range(len(A)), range(len(A))].sum(axis=0, keepdims=True)


@_operator
def sym(A: Array) -> Array:
    """The symmetric part in the first two indices."""
    return np.where(_is_diagonal(A), A, (A + A.swapaxes(0, 1)) / 2)


@_operator
def skew(A: Array) -> Array:
    """The skew part in the first two indices."""
    return np.where(_is_diagonal(A), 0, (A - A.swapaxes(0, 1)) / 2)


@_operator
def tr(A: Array) -> Array:
    """The trace over the first two indices."""
    return _trace(A)


@_operator
def dev(A: Array) -> Array:
    """The traceless part in the first two indices."""
    return np.where(_is_diagonal(A), A - _trace(A) / len(A), A)


@_operator
def picked(A: Array, *vectors: str) -> Array:
    """Rows of chosen components. Each row is written with indices from 1, as in "111 122 221"."""

    def component(indices: str) -> Any:
        return A[tuple(int(digit) - 1 for digit in indices)]

    return np.array([[component(indices) for indices in vector.split()] for vector in vectors])


@_operator
def _as_voigt_row(A: Array) -> Array:
    """A symmetric tensor as one row of Voigt strains: shape (1, strains)."""
    return np.array([voigt.strain(A, len(A))])


@_operator
def _as_rows_of_one(A: Array) -> Array:
    """Each component as a row of its own: shape (components, 1)."""
    return A.reshape(-1, 1)


# Two measures, each of which gives rows of vectors.
type Pair = tuple[Measure, Measure]


@dataclass(frozen=True)
class Energy:
    """The density W = Σ aᵀ M b.

    The sum is over pairs of strain measures with their `moduli` M, and over the rows a and b of each pair. M has the
    shape (entries of a, entries of b), or is a stack of such matrices if the parameters' values are stacks.
    """

    moduli: dict[Pair, Array]
    # This has NumPy leave the product of one of its numbers and an energy to `__rmul__`.
    __array_ufunc__ = None

    def __add__(self, other: Energy) -> Energy:
        added = {pair: M + self.moduli[pair] if pair in self.moduli else M for pair, M in other.moduli.items()}
        return Energy(self.moduli | added)

    def __rmul__(self, factor: Any) -> Energy:
        return Energy({pair: factor * M for pair, M in self.moduli.items()})

    def __truediv__(self, divisor: float) -> Energy:
        return 1 / divisor * self

    def with_lengths(self, cell_width: float) -> Energy:
        """The same energy in a unit of length in which a cell has this width."""
        return Energy({pair: M * cell_width**2 if pair[0].is_curvature else M for pair, M in self.moduli.items()})


def contract(left: Measure, tensor: Array, right: Measure) -> Energy:
    """left : tensor : right, for symmetric measures and a Voigt matrix."""
    return Energy({(_as_voigt_row(left), _as_voigt_row(right)): tensor})


def quadratic(rows: Measure, matrix: Array) -> Energy:
    """The sum of aᵀ M a over the rows a of a measure, for a matrix M."""
    return Energy({(rows, rows): matrix})


def squared(measure: Measure) -> Energy:
    """‖measure‖², the sum of the squares of its components."""
    return quadratic(_as_rows_of_one(measure), np.ones((1, 1)))
