"""Polynomials as arrays of coefficients with an axis for each coordinate: entry (a, b) multiplies x^a y^b.

A vector field is a stack of such arrays, with one polynomial for each component.
"""

from itertools import combinations

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from rmmfit.arrays import Array


def evaluate(polynomials: Array, points: Array) -> Array:
    """A stack of polynomials at points of the shape (points, dimension). The result is (points, polynomials)."""
    # Most of the coefficients are zero, so the powers that do not occur are cut off first.
    highest_powers = np.argwhere(polynomials)[:, 1:].max(axis=0, initial=0)
    polynomials = polynomials[:, *map(slice, highest_powers + 1)]

    # Horner's scheme removes one coordinate's axis at a time.
    values = polyval(points[:, 0], np.moveaxis(polynomials, 0, -1))
    for coordinate in points.T[1 : polynomials.ndim - 1]:
        values = polyval(coordinate, values, tensor=False)
    return np.transpose(values)


def rigid_motions(dimension: int, degree: int = 1) -> Array:
    """The unit translations and then the unit rotations, as a stack of vector fields with room for this degree.

    The shape is (motions, components, powers of x, powers of y, …). The rotations are in the planes xy, xz and yz.
    """
    planes = list(combinations(range(dimension), 2))
    motions = np.zeros((dimension + len(planes), dimension, *[degree + 1] * dimension))
    for axis in range(dimension):
        motions[axis, axis].flat[0] = 1
    powers_of_coordinate = np.eye(dimension, dtype=int)
    for number, (first, second) in enumerate(planes, dimension):
        motions[number, second, *powers_of_coordinate[first]] = 1
        motions[number, first, *powers_of_coordinate[second]] = -1
    return motions


def rigid_displacements(points: Array) -> Array:
    """The rigid motions at points of the shape (points, dimension). The result is (points, components, motions)."""
    return np.stack([evaluate(motion, points) for motion in rigid_motions(points.shape[1])], axis=2)


def gradient(polynomial: Array) -> Array:
    """The derivatives of one polynomial along each axis, as a stack of arrays of its shape."""
    derivatives = np.zeros((polynomial.ndim, *polynomial.shape))
    for axis, padded in enumerate(derivatives):
        derivative = polyder(polynomial, axis=axis)
        padded[tuple(map(slice, derivative.shape))] = derivative
    return derivatives
