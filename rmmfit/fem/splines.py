"""Quadratic B-splines along one axis, and integrals of their products over a solid that is given by voxels.

A *span* is the interval between two neighbouring breaks. Each function is not zero on up to three spans, and so
overlaps with five functions, itself included. Those are its *neighbours*.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse, special

from rmmfit.arrays import Array, batches
from rmmfit.deferred import interpolate
from rmmfit.geometry.solid.shares import FULL

DEGREE = 2
NEIGHBOURS = 2 * DEGREE + 1
# On a span, the product of two functions is a combination of so many Bernstein polynomials.
_MOMENTS = 2 * DEGREE + 1
# An overlap of a voxel and a span, or a coefficient, that is smaller than this comes from rounding.
_SLIVER = 1e-12
# A function is dropped if it has less of its integral in the solid than this, relative to the one that has most.
_LEAST_COVER = 1e-7


def _bernstein(shares: Array) -> Array:
    """The Bernstein polynomials of the products' degree, at these shares of a span: shape (..., moments)."""
    powers = np.arange(_MOMENTS)
    shares = shares[..., None]
    return special.comb(_MOMENTS - 1, powers) * shares**powers * (1 - shares) ** powers[::-1]


class SplineAxis:
    """The B-splines of a sequence of knots, on the spans between its `breaks`. They count from `first` in their grid.

    `abscissae` are Greville's: as coefficients, they give the function x. The coefficients of x² are their squares
    less those of the `half_widths`.
    """

    def __init__(self, knots: Array, first: int = 0) -> None:
        self._knots = knots
        self.first = first
        self.breaks = knots[DEGREE:-DEGREE]
        self.count = len(knots) - 1 - DEGREE
        self.abscissae = (knots[2:-1] + knots[1:-2]) / 2
        self.half_widths = (knots[2:-1] - knots[1:-2]) / 2

    @classmethod
    def on(cls, breaks: Array) -> Self:
        """All splines on rising breaks. The first is 1 at the first break, where all others are 0; so is the last."""
        return cls(np.pad(breaks, DEGREE, mode="edge"))

    def between(self, low: float, high: float) -> Self:
        """Those of the splines that are not zero somewhere between two places."""
        first_span, last_span = np.searchsorted(self.breaks[1:-1], [low + _SLIVER, high - _SLIVER]).tolist()
        return type(self)(self._knots[first_span : last_span + 2 + 2 * DEGREE], self.first + first_span)

    @cached_property
    def _functions(self) -> Any:
        return interpolate.BSpline(self._knots, np.eye(self.count), DEGREE)

    def local_values(self, places: Array, derivative: int) -> tuple[Array, Array]:
        """The numbers of the three functions that are not zero at each place, and their values: each (places, 3)."""
        spans = np.searchsorted(self.breaks[1:-1], places, side="right")
        numbers = spans[:, None] + np.arange(DEGREE + 1)
        return numbers, np.take_along_axis(self._functions(places, derivative), numbers, axis=1)

    def coefficients_of(self, others: Self) -> Array:
        """The coefficients (functions, other functions) with which these splines approximate other ones.

        They come from the values at each abscissa and at the knots beside it, and are exact for what they can span.
        """
        below, at, above = (others._functions(self.abscissae + side * self.half_widths) for side in (-1, 0, 1))
        coefficients = 2 * at - (below + above) / 2
        return np.where(np.abs(coefficients) > _SLIVER, coefficients, 0)

    @cached_property
    def neighbours(self) -> Array:
        """The numbers of each function's neighbours: shape (functions, neighbours). Those beyond the ends are −1."""
        numbers = np.arange(self.count)[:, None] + np.arange(-DEGREE, DEGREE + 1)
        return np.where((numbers >= 0) & (numbers < self.count), numbers, -1)

    @property
    def integrals(self) -> Array:
        """The integral of each function."""
        return (self._knots[DEGREE + 1 :] - self._knots[: self.count]) / (DEGREE + 1)

    def voxel_moments(self, voxel_planes: Array) -> Array:
        """The integral of each span's Bernstein polynomials over each voxel: shape (voxels, spans × moments)."""
        widths = np.diff(self.breaks)
        # By voxel plane and span, how far into the span the plane lies.
        shares = ((voxel_planes[:, None] - self.breaks[:-1]) / widths).clip(0, 1)
        lengths = np.diff(shares, axis=0)
        lengths[lengths * widths < _SLIVER] = 0
        places, weights = np.polynomial.legendre.leggauss(DEGREE + 1)
        values = _bernstein(shares[:-1, :, None] + lengths[..., None] * (places + 1) / 2)
        integrals = (weights / 2) @ values * (lengths * widths)[..., None]
        return integrals.reshape(len(lengths), -1)

    def products(self, derivative: int, neighbour_derivative: int) -> Array:
        """The product of a derivative of each function with one of each of its neighbours, in Bernstein polynomials.

        The shape is (spans × moments, functions × neighbours).
        """
        shares = (np.arange(_MOMENTS) + 0.5) / _MOMENTS
        places = self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * shares
        of_function = self._functions(places, derivative)[..., None]
        of_neighbours = self._functions(places, neighbour_derivative)[..., self.neighbours] * (self.neighbours >= 0)
        values = (of_function * of_neighbours).reshape(*places.shape, -1)
        return np.linalg.solve(_bernstein(shares), values).reshape(places.size, -1)


def contracted(array: Array, matrices: Sequence[Array]) -> Array:
    """Σ array[a, b, …] A[a, i] B[b, j] … for one matrix along each axis, as an array over i, j, …

    A large array of bytes is converted in slabs, so that it is never held in double precision.
    """
    slabs = []
    for rows in batches(np.arange(len(array)), array[0].size):
        slab = array[rows[0] : rows[-1] + 1].astype(float)
        for matrix in reversed(matrices[1:]):
            slab = np.moveaxis(slab.reshape(-1, len(matrix)).dot(matrix).reshape(*slab.shape[:-1], -1), -1, 1)
        slabs.append(slab)
    return np.tensordot(matrices[0], np.concatenate(slabs), axes=(0, 0))


class SplineProducts:
    """Integrals of products of tensor-product splines on the `axes`, weighted by the solid's share of each voxel.

    `shares` has an axis for each of the `axes`, and `voxel_planes` has the planes between its voxels along each. Only
    functions that touch the solid are kept. `indices` (functions, axes) has their numbers in the grid along each axis,
    and `cover` the share of each one's integral that lies in the solid. `volumes` has that of the solid in each box
    between the breaks.
    """

    def __init__(self, axes: Sequence[SplineAxis], shares: Array, voxel_planes: Sequence[Array]) -> None:
        self.axes = [axis.between(planes[0], planes[-1]) for axis, planes in zip(axes, voxel_planes, strict=True)]
        of_voxels = [axis.voxel_moments(planes) for axis, planes in zip(self.axes, voxel_planes, strict=True)]
        self._moments = contracted(shares, of_voxels) / FULL
        # A span's Bernstein polynomials add up to 1.
        into_spans = [np.repeat(np.eye(axis.count - DEGREE), _MOMENTS, axis=0) for axis in self.axes]
        self.volumes = contracted(self._moments, into_spans)

        masses = self._with_all_neighbours(None, None)
        whole_integrals = np.prod(np.meshgrid(*[axis.integrals for axis in self.axes], indexing="ij"), axis=0)
        cover = masses.sum(axis=1) / whole_integrals.ravel()
        is_kept = cover > _LEAST_COVER * cover.max()
        self.cover = cover[is_kept]
        self.indices = np.argwhere(is_kept.reshape(whole_integrals.shape)) + [axis.first for axis in self.axes]

        number_of_function = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
        columns = number_of_function[self._neighbour_numbers()]
        # Two functions are coupled if both are kept, and some solid lies where neither is zero.
        self._is_coupled = is_kept[:, None] & (columns >= 0) & (masses > 0)
        self._columns = columns[self._is_coupled].astype(np.int32)
        self._row_starts = np.append(0, np.cumsum(self._is_coupled[is_kept].sum(axis=1))).astype(np.int32)

    def _neighbour_numbers(self) -> Array:
        """The numbers of each function's neighbours in the whole grid: shape (functions, neighbours).

        A neighbour beyond the grid gets some number too, and the mass 0.
        """
        numbers: Array = np.zeros((1, 1), dtype=np.int32)
        for axis in self.axes:
            numbers = axis.count * numbers[:, None, :, None] + axis.neighbours.clip(0)[:, None, :].astype(np.int32)
            numbers = numbers.reshape(-1, numbers.shape[2] * NEIGHBOURS)
        return numbers

    def _with_all_neighbours(self, along: int | None, neighbour_along: int | None) -> Array:
        """∫ ∂N ∂M for each function N of the whole grid and each neighbour M: shape (functions, neighbours)."""
        matrices = [
            axis.products(int(number == along), int(number == neighbour_along)) for number, axis in enumerate(self.axes)
        ]
        shape = [length for axis in self.axes for length in axis.neighbours.shape]
        functions_first = [*range(0, len(shape), 2), *range(1, len(shape), 2)]
        integrals = contracted(self._moments, matrices).reshape(shape).transpose(functions_first)
        return integrals.reshape(-1, NEIGHBOURS ** len(self.axes))

    def matrix(self, along: int | None = None, neighbour_along: int | None = None) -> Any:
        """The sparse matrix of ∫ ∂N_i ∂N_j over the solid. All such matrices have the same pattern.

        N_i is differentiated along the first of these axes, and N_j along the second; None stands for no derivative.
        """
        values = self._with_all_neighbours(along, neighbour_along)[self._is_coupled]
        return sparse.csr_array((values, self._columns, self._row_starts), shape=(len(self.cover),) * 2)
