"""Functions of one coordinate, from whose products the enriched element of a solid specimen is made.

They are the polynomials up to an odd degree, and *boundary layers* that decay from both ends of the interval. The
derivative of each is again such a function. So the gradient of every u is a possible P, and P can be exactly skew. That
is why the element does not lock, however stiff C_e or C_micro is.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from rmmfit.arrays import Array

EVEN = 0
ODD = 1
# What a field may do along an axis: anything; vanish at both ends; or be the derivative of some function, as a
# component of an N1curl field is along its own direction.
type Freedom = Literal["free", "clamped", "derivative"]
# Integrals are taken over panels that halve towards the end, each with so many Gauss points more than the degree.
_SPARE_GAUSS_POINTS = 8


class EnrichedAxis:
    """The functions on the interval from −a to a, for a = `half_length`.

    Each of the `layer_widths` δ adds cosh(x/δ) and sinh(x/δ) to the polynomials. There are `count` even functions and
    as many odd ones. A function of either parity is given by its coefficients in an orthonormal basis of those, so the
    integral of a product is the dot product of the coefficients. `derivative[parity]` takes the coefficients of a
    function to those of its derivative, which has the other parity.
    """

    def __init__(self, half_length: float, degree: int, layer_widths: Sequence[float]) -> None:
        assert degree % 2 == 1
        self._half_length = half_length
        self._degree = degree
        self._layer_widths = np.array(layer_widths, dtype=float)
        self.count = (degree + 1) // 2 + len(layer_widths)
        self._points, self._weights = self._quadrature()

        # With the values V of the plain functions and the Gauss weights W, √W V = Q R. So V R⁻¹ is orthonormal.
        root_weights = np.sqrt(self._weights)[:, None]
        triangles = [np.linalg.qr(root_weights * self._plain(self._points, parity), mode="r") for parity in (EVEN, ODD)]
        self._orthonormalising = [np.linalg.inv(triangle) for triangle in triangles]
        self.derivative = [
            self._coefficients(self._plain_slopes(self._points, parity) @ self._orthonormalising[parity], 1 - parity)
            for parity in (EVEN, ODD)
        ]

    def _quadrature(self) -> tuple[Array, Array]:
        """Points from 0 to a, and weights that integrate an even function over the whole interval.

        The panels halve towards the end a, until the last is no wider than the thinnest boundary layer.
        """
        thinnest = self._layer_widths.min(initial=self._half_length)
        halvings = int(np.ceil(np.log2(self._half_length / thinnest)))
        depths = np.append(self._half_length * 0.5 ** np.arange(halvings + 1), 0)
        roots, weights = legendre.leggauss(self._degree + _SPARE_GAUSS_POINTS)
        panels = list(pairwise(self._half_length - depths))
        points = [start + (stop - start) * (roots + 1) / 2 for start, stop in panels]
        # These are twice a panel's Gauss weights, since its mirror image counts too.
        doubled_weights = [(stop - start) * weights for start, stop in panels]
        return np.concatenate(points), np.concatenate(doubled_weights)

    def _layers(self, points: Array, parity: int) -> Array:
        """The boundary layers of one parity, scaled to about 1 at the end: shape (points, widths)."""
        from_high_end = np.exp((points[:, None] - self._half_length) / self._layer_widths)
        from_low_end = np.exp((-points[:, None] - self._half_length) / self._layer_widths)
        return from_high_end - from_low_end if parity == ODD else from_high_end + from_low_end

    def _plain(self, points: Array, parity: int) -> Array:
        """Legendre's polynomials of one parity, and then the boundary layers: shape (points, count)."""
        polynomials = legendre.legvander(points / self._half_length, self._degree)[:, parity::2]
        return np.hstack([polynomials, self._layers(points, parity)])

    def _plain_slopes(self, points: Array, parity: int) -> Array:
        """The derivatives of the functions of `_plain`, which have the other parity: shape (points, count)."""
        of_polynomials = legendre.legder(np.eye(self._degree + 1)[:, parity::2], scl=1 / self._half_length)
        polynomials = legendre.legvander(points / self._half_length, self._degree - 1) @ of_polynomials
        return np.hstack([polynomials, self._layers(points, 1 - parity) / self._layer_widths])

    def values(self, points: Array, parity: int) -> Array:
        """The orthonormal basis of one parity at these points: shape (points, count)."""
        return self._plain(points, parity) @ self._orthonormalising[parity]

    def _coefficients(self, values: Array, parity: int) -> Array:
        """The coefficients (count, functions) of functions of one parity, from their values at the Gauss points."""
        return self.values(self._points, parity).T * self._weights @ values

    def monomial(self, power: int) -> Array:
        """The coefficients (count,) of x to a power, among the functions of its parity."""
        return self._coefficients(self._points**power, power % 2)

    def subspace(self, freedom: Freedom, parity: int) -> Array:
        """Orthonormal columns (count, functions) that span the functions of one parity with this freedom.

        The derivatives of free or clamped functions are orthogonal too. That keeps the smooth functions apart from the
        steep ones, whose far larger stiffness would otherwise swamp theirs in rounding.
        """
        if freedom == "derivative":
            # The derivatives of the clamped functions lack only the constant.
            slopes = self.derivative[1 - parity] @ self.subspace("clamped", 1 - parity)
            if parity == EVEN:
                slopes = np.column_stack([self.monomial(0), slopes])
            return slopes / np.linalg.norm(slopes, axis=0)
        functions = np.eye(self.count)
        if freedom == "clamped":
            functions = linalg.null_space(self.values(np.array([self._half_length]), parity))
        _, _, by_steepness = np.linalg.svd(self.derivative[parity] @ functions, full_matrices=False)
        return functions @ by_steepness.T
