"""Polynomials in x, y and z, read from text without evaluating it."""

import ast
from typing import Any

import numpy as np

from rmmfit.arrays import Array

MAX_DEGREE = 8
_GRAMMAR = 'Write a polynomial in the coordinates with numbers, + - * / ^ and brackets, such as "0.01*x*y - 2*y^2".'


def parse(source: float | str, dimension: int = 2) -> Array:
    """The coefficients of a number or a text: entry (a, b) multiplies x^a y^b, and in space (a, b, c) x^a y^b z^c.

    Each axis has MAX_DEGREE + 1 entries. Raises ValueError, with a message for the user, if it is no such polynomial.
    """
    text = str(source).strip().replace("^", "**").replace("\u2212", "-").lower()
    try:
        if len(text) > 1000:
            raise ValueError("it is longer than 1000 characters")
        with np.errstate(all="raise", under="ignore"):
            coefficients = _expand(ast.parse(text, mode="eval").body)
        if not np.isfinite(coefficients).all():
            raise OverflowError
        if dimension == 2 and coefficients[..., 1:].any():
            raise ValueError("a plane structure has no z")
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"{source!r} cannot be read. {_GRAMMAR}") from None
    except ArithmeticError:
        raise ValueError(f"{source!r} is not finite. {_GRAMMAR}") from None
    except ValueError as problem:
        raise ValueError(f"{source!r} is refused, as {problem}. {_GRAMMAR}") from None
    return coefficients if dimension == 3 else coefficients[..., 0]


def _monomial(factor: float = 1.0, variable: str = "") -> Array:
    """The coefficients of a number times one of x, y and z, or of the number alone."""
    coefficients = np.zeros((MAX_DEGREE + 1,) * 3)
    coefficients[tuple(int(name == variable) for name in "xyz")] = factor
    return coefficients


def _product(left: Array, right: Array) -> Array:
    """The coefficients of the product of two polynomials. An entry's index holds its powers of x, y and z."""
    result = _monomial(0)
    for first in np.argwhere(left):
        for second in np.argwhere(right):
            powers = first + second
            if powers.sum() > MAX_DEGREE:
                raise ValueError(f"its degree is above {MAX_DEGREE}")
            result[*powers] += left[*first] * right[*second]
    return result


def _constant(node: Any) -> float:
    """The value of a part of the syntax tree that must not hold a coordinate."""
    coefficients = _expand(node)
    if coefficients.ravel()[1:].any():
        raise ValueError("a coordinate stands in a divisor or an exponent")
    return float(coefficients[0, 0, 0])


def _expand(node: Any) -> Array:
    """The coefficients of a part of Python's syntax tree."""
    match node:
        case ast.Constant(value=int(value) | float(value)) if not isinstance(value, bool):
            return _monomial(value)
        case ast.Name(id="x" | "y" | "z" as name):
            return _monomial(1, name)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _expand(operand) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            return _expand(left) + _expand(right) * (-1 if isinstance(sign, ast.Sub) else 1)
        case ast.BinOp(left, ast.Mult(), right):
            return _product(_expand(left), _expand(right))
        case ast.BinOp(left, ast.Div(), right):
            return _expand(left) / _constant(right)
        case ast.BinOp(left, ast.Pow(), right):
            base = _expand(left)
            exponent = _constant(right)
            if not base.ravel()[1:].any():
                return _monomial(np.power(base[0, 0, 0], exponent))
            if exponent not in range(MAX_DEGREE + 1):
                raise ValueError(f"an exponent is not a whole number from 0 to {MAX_DEGREE}")
            result = _monomial()
            for _ in range(int(exponent)):
                result = _product(result, base)
            return result
    raise ValueError(f"{ast.unparse(node)[:40]!r} is not part of a polynomial")
