"""Quadratic B-splines along one axis, and integrals of their products over a solid that is given by voxels.

A *span* is the interval between two neighbouring breaks. Each function is not zero on up to three spans, and so
overlaps with five functions, itself included. Those are its *neighbours*.

On a span, the product of two functions is a polynomial of degree 4, and so a combination of five Bernstein polynomials.
Their integrals over the solid are its *moments*. Every integral of a product follows from those, one axis at a time.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse, special

from rmmfit.arrays import Array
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
# A banded matrix is multiplied in dense panels of so many columns.
_PANEL = 20
# A panel multiplies so many lines of an array at a time, which stay in the cache.
_LINES_A_STEP = 4096
# The axes along which a function and its neighbour are differentiated. None stands for no derivative.
type Derivatives = tuple[int | None, int | None]


def _bernstein(local_coordinates: Array) -> Array:
    """The Bernstein polynomials of the products' degree, at places from 0 to 1 in a span: shape (..., moments)."""
    powers = np.arange(_MOMENTS)
    t = local_coordinates[..., None]
    return special.comb(_MOMENTS - 1, powers) * t**powers * (1 - t) ** powers[::-1]


class SplineAxis:
    """The B-splines of a sequence of knots, on the spans between its `breaks`. They count from `first` in their grid.

    There are `count` functions. Their `abscissae` are Greville's: each lies midway between the function's two inner
    knots, which are `half_widths` away. As coefficients, they give the function x. The coefficients of x² are their
    squares less those of the half widths.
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
        """Takes places and the order of a derivative to the values of all functions: shape (*places, count)."""
        return interpolate.BSpline(self._knots, np.eye(self.count), DEGREE)

    def local_values(self, places: Array, derivative: int) -> tuple[Array, Array]:
        """The numbers of the three functions that are not zero at each place, and their derivatives of this order.

        Both have the shape (places, 3). The order 0 gives the values.
        """
        spans = np.searchsorted(self.breaks[1:-1], places, side="right")
        numbers = spans[:, None] + np.arange(DEGREE + 1)
        return numbers, np.take_along_axis(self._functions(places, derivative), numbers, axis=1)

    def coefficients_of(self, others: Self) -> Array:
        """The coefficients (functions, other functions) with which these splines approximate other ones.

        This is the quasi-interpolant with the weights −½, 2 and −½ on the values at each abscissa and at the knots
        beside it. It is exact for whatever these splines can span.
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
        local_planes = ((voxel_planes[:, None] - self.breaks[:-1]) / widths).clip(0, 1)
        # By voxel and span, the share of the span that the voxel covers.
        lengths = np.diff(local_planes, axis=0)
        lengths[lengths * widths < _SLIVER] = 0
        places, weights = np.polynomial.legendre.leggauss(DEGREE + 1)
        gauss_points = local_planes[:-1, :, None] + lengths[..., None] * (places + 1) / 2
        # By voxel, span, Gauss point and polynomial.
        values = _bernstein(gauss_points)
        integrals = (weights / 2) @ values * (lengths * widths)[..., None]
        return integrals.reshape(len(lengths), -1)

    def products(self, derivative: int, neighbour_derivative: int) -> Array:
        """The product of a derivative of each function with one of each of its neighbours, in Bernstein polynomials.

        The arguments are the orders of the two derivatives. The coefficients have the shape (spans × moments,
        functions × neighbours), and are found by interpolation at five places in each span.
        """
        local_coordinates = (np.arange(_MOMENTS) + 0.5) / _MOMENTS
        places = self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * local_coordinates
        of_function = self._functions(places, derivative)[..., None]
        of_neighbours = self._functions(places, neighbour_derivative)[..., self.neighbours] * (self.neighbours >= 0)
        values = (of_function * of_neighbours).reshape(*places.shape, -1)
        return np.linalg.solve(_bernstein(local_coordinates), values).reshape(places.size, -1)


def contracted(array: Array, matrices: Sequence[Array]) -> Array:
    """Σ array[a, b, …] A[a, i] B[b, j] … for one banded matrix along each axis, as an array over i, j, …

    Each matrix is taken in panels of columns, without their rows of zeros. So a large array of bytes is never held in
    double precision.
    """
    for matrix in matrices:
        # Each step sums over the first axis, and puts the new one last.
        rows = array.reshape(len(array), -1)
        summed = np.zeros((rows.shape[1], matrix.shape[1]))
        for panel, band in _panels(matrix):
            for start in range(0, len(summed), _LINES_A_STEP):
                lines = slice(start, start + _LINES_A_STEP)
                np.matmul(rows[band, lines].astype(float, copy=False).T, matrix[band, panel], out=summed[lines, panel])
        array = summed.reshape(*array.shape[1:], -1)
    return array


def _panels(matrix: Array) -> Iterator[tuple[slice, slice]]:
    """A banded matrix in panels: the columns of each, and the rows in which those are not all zero."""
    for start in range(0, matrix.shape[1], _PANEL):
        panel = slice(start, start + _PANEL)
        occupied = np.flatnonzero(matrix[:, panel].any(axis=1))
        if len(occupied):
            yield panel, slice(occupied[0], occupied[-1] + 1)


class Integrals(NamedTuple):
    """Rows of several sparse matrices with one pattern. Row k has the next `lengths[k]` entries.

    `rows` has the number of each row's function, `columns` that of each entry's, and `values` (entries, matrices) the
    entry in each matrix.
    """

    rows: Array
    lengths: Array
    columns: Array
    values: Array


class SplineProducts:
    """Integrals of products of tensor-product splines on the `axes`, weighted by the solid's share of each voxel.

    `shares` holds bytes from 0 to FULL, with an axis for each of the `axes`. `voxel_planes` has the planes between its
    voxels along each. The attribute `axes` has only the splines that reach those voxels.

    Only functions that touch the solid are kept, and they are numbered with the last axis running fastest. `indices`
    (functions, axes) has their numbers in the grid along each axis, and `cover` the share of each one's integral that
    lies in the solid. `volumes` (spans along each axis) has the solid's volume in each box between the breaks.
    """

    def __init__(self, axes: Sequence[SplineAxis], shares: Array, voxel_planes: Sequence[Array]) -> None:
        self.axes = [axis.between(planes[0], planes[-1]) for axis, planes in zip(axes, voxel_planes, strict=True)]
        of_voxels = [axis.voxel_moments(planes) for axis, planes in zip(self.axes, voxel_planes, strict=True)]
        # The integral over the solid of each product of Bernstein polynomials, with spans × moments along each axis.
        self._moments = contracted(shares, of_voxels) / FULL
        # A span's Bernstein polynomials add up to 1.
        into_spans = [np.repeat(np.eye(axis.count - DEGREE), _MOMENTS, axis=0) for axis in self.axes]
        self.volumes = contracted(self._moments, into_spans)

        # A function is the sum of its products with its neighbours, since all functions add up to 1.
        functions = [axis.products(0, 0).reshape(-1, axis.count, NEIGHBOURS).sum(axis=2) for axis in self.axes]
        whole_integrals = np.prod(np.meshgrid(*[axis.integrals for axis in self.axes], indexing="ij"), axis=0)
        cover = contracted(self._moments, functions) / whole_integrals
        is_kept = cover > _LEAST_COVER * cover.max()
        self.cover = cover[is_kept]
        self._local_indices = np.argwhere(is_kept)
        self.indices = self._local_indices + [axis.first for axis in self.axes]

        # The number of each function, or −1; with a margin, so that each has all its neighbours.
        numbers = np.full(is_kept.shape, -1, dtype=np.int32)
        numbers[is_kept] = np.arange(len(self.cover))
        with_margin = np.pad(numbers, DEGREE, constant_values=-1)
        self._neighbours = sliding_window_view(with_margin, [NEIGHBOURS] * len(self.axes))

    def integrals(self, derivatives: Sequence[Derivatives], rows: Array | None = None) -> Iterator[Integrals]:
        """∫ ∂N_i ∂N_j over the solid, for each pair of derivatives. The rows i are all functions or the given ones.

        They come in rising order, in one batch for each index along the first axis. A batch's `values` have a column
        for each of the `derivatives`. Given `rows` must rise.
        """
        rows = np.arange(len(self.cover)) if rows is None else rows
        by_orders = [{orders: axis.products(*orders) for orders in product((0, 1), repeat=2)} for axis in self.axes]
        for first_index in np.unique(self._local_indices[rows, 0]):
            batch = rows[self._local_indices[rows, 0] == first_index]
            indices = self._local_indices[batch]
            masses, *values = (
                self._with_all_neighbours(by_orders, pair, indices) for pair in [(None, None), *derivatives]
            )
            neighbours = self._neighbours[tuple(indices.T)].reshape(len(batch), -1)
            # Two functions are coupled if both are kept, and some solid lies where neither is zero.
            is_coupled = (neighbours >= 0) & (masses > 0)
            coupled_values = np.array([of_pair[is_coupled] for of_pair in values]).T
            yield Integrals(batch, is_coupled.sum(axis=1), neighbours[is_coupled], coupled_values)

    def _with_all_neighbours(
        self, by_orders: list[dict[tuple[int, ...], Array]], derivatives: Derivatives, indices: Array
    ) -> Array:
        """∫ ∂N ∂M for functions N with one index along the first axis, and their neighbours M: (functions, neighbours).

        `indices` (functions, axes) are those of the functions. `by_orders` has each axis's `products`, by the orders of
        the two derivatives.
        """
        matrices = [
            products[int(axis == derivatives[0]), int(axis == derivatives[1])]
            for axis, products in enumerate(by_orders)
        ]
        # Along the first axis, only the one function and its neighbours are needed.
        first_column = NEIGHBOURS * indices[0, 0]
        matrices[0] = matrices[0][:, first_column : first_column + NEIGHBOURS]
        shape = [length for axis in self.axes[1:] for length in (axis.count, NEIGHBOURS)]
        integrals = contracted(self._moments, matrices).reshape(NEIGHBOURS, *shape)
        # The axes that count functions come first, and then those that count neighbours.
        by_function = integrals.transpose(*range(1, integrals.ndim, 2), *range(0, integrals.ndim, 2))
        return by_function[tuple(indices[:, 1:].T)].reshape(len(indices), -1)

    def mass(self) -> Any:
        """The sparse matrix of ∫ N_i N_j over the solid."""
        batches = self.integrals([(None, None)])
        _, lengths, columns, values = map(np.concatenate, zip(*batches, strict=True))
        row_starts = np.append(0, np.cumsum(lengths)).astype(np.int32)
        return sparse.csr_array((values.ravel(), columns, row_starts), shape=(len(self.cover),) * 2)
