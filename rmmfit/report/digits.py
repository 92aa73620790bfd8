"""Numbers as text, with only the digits that mean something."""

import math

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics.symmetry import best_axis, detect_symmetry, into_class
from rmmfit.results.reference import Reference

_MOST_DIGITS = 6


def number(value: float | None) -> str:
    """A value to four digits, without the sign of a negative zero; or a dash for None."""
    return "–" if value is None else f"{value + 0:.4g}"


def within(value: float, error: float) -> str:
    """A value with this absolute error, rounded so that only its last digit is in doubt, by three units at most."""
    if abs(value) <= error or value == 0:
        return "0"
    # A place is the power of ten of a digit.
    first_place = math.floor(math.log10(abs(value)))
    last_place = math.floor(math.log10(3 * error or 1e-300))
    digits = min(max(first_place - last_place + 1, 2), _MOST_DIGITS)
    # The format g would turn to an exponent here, so the value is written out with zeros, as in 12300.
    if digits <= first_place < _MOST_DIGITS:
        return f"{round(value, digits - 1 - first_place):.0f}"
    return f"{value:#.{digits}g}".replace(".e", "e").removesuffix(".")


def percent(fraction: float | None, sign: str = "") -> str:
    """A fraction in percent, with more decimals the smaller it is. With the `sign` "+", it always has a sign."""
    if fraction is None:
        return "–"
    decimals = len([threshold for threshold in (1, 0.01, 0.001) if abs(fraction) < threshold])
    return f"{100 * fraction:{sign}.{decimals}f} %"


def meaningful(reference: Reference, tensor: Array, source: str) -> tuple[Array, float]:
    """A Voigt matrix without what the mesh adds outside its class, and its relative error.

    `source` is the key of that error in `discretisation_errors`: "C_macro", or the size "1" for C_affine.
    """
    if reference.discretisation_errors is None:
        return tensor, 0.0
    error = max(reference.discretisation_errors[source], 10.0**-_MOST_DIGITS)
    # The estimate leaves out the error of the geometry, which can break a symmetry too.
    symmetry = detect_symmetry([tensor], reference.noise)
    return into_class(tensor, symmetry, axis=best_axis([tensor], symmetry)), error


def entries(tensor: Array, error: float) -> list[list[str]]:
    """The entries of a Voigt matrix with this relative error in energy, row by row."""
    entry_errors = max(error, 1e-9) * np.sqrt(np.outer(np.diag(tensor), np.diag(tensor)))
    return [list(map(within, values, errors)) for values, errors in zip(tensor, entry_errors, strict=True)]
