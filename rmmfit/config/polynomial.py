"""Polynomials in x and y, read from text without evaluating it."""

import ast
from typing import Any

import numpy as np

from rmmfit.arrays import Array

MAX_DEGREE = 8
_GRAMMAR = 'Write a polynomial in x and y with numbers, + - * / ^ and brackets, such as "0.01*x*y - 2*y^2".'


def parse(source: float | str) -> Array:
    """The matrix whose entry (a, b) multiplies x^a y^b."""
    text = str(source).strip().replace("^", "**").replace("\u2212", "-").lower()
    try:
        if len(text) > 1000:
            raise ValueError("it is longer than 1000 characters")
        with np.errstate(all="raise", under="ignore"):
            coefficients = _expand(ast.parse(text, mode="eval").body)
        if not np.isfinite(coefficients).all():
            raise OverflowError
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(f"{source!r} cannot be read. {_GRAMMAR}") from None
    except ArithmeticError:
        raise ValueError(f"{source!r} is not finite. {_GRAMMAR}") from None
    except ValueError as problem:
        raise ValueError(f"{source!r} is refused, as {problem}. {_GRAMMAR}") from None
    return coefficients


def _monomial(a: int, b: int, factor: float = 1.0) -> Array:
    coefficients = np.zeros((MAX_DEGREE + 1, MAX_DEGREE + 1))
    coefficients[a, b] = factor
    return coefficients


def _product(left: Array, right: Array) -> Array:
    result = _monomial(0, 0, 0)
    for a, b in np.argwhere(left):
        for c, d in np.argwhere(right):
            if a + b + c + d > MAX_DEGREE:
                raise ValueError(f"its degree is above {MAX_DEGREE}")
            result[a + c, b + d] += left[a, b] * right[c, d]
    return result


def _constant(node: Any) -> float:
    coefficients = _expand(node)
    if coefficients.ravel()[1:].any():
        raise ValueError("x or y stands in a divisor or an exponent")
    return float(coefficients[0, 0])


def _expand(node: Any) -> Array:
    match node:
        case ast.Constant(value=int(value) | float(value)) if not isinstance(value, bool):
            return _monomial(0, 0, value)
        case ast.Name(id="x" | "y" as name):
            return _monomial(int(name == "x"), int(name == "y"))
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _expand(operand) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(left, ast.Add() | ast.Sub() as sign, right):
            return _expand(left) + _expand(right) * (-1 if isinstance(sign, ast.Sub) else 1)
        case ast.BinOp(left, ast.Mult(), right):
            return _product(_expand(left), _expand(right))
        case ast.BinOp(left, ast.Div(), right):
            return _expand(left) / _constant(right)
        case ast.BinOp(left, ast.Pow(), right):
            base, exponent = _expand(left), _constant(right)
            if not base.ravel()[1:].any():
                return _monomial(0, 0, np.power(base[0, 0], exponent))
            if exponent not in range(MAX_DEGREE + 1):
                raise ValueError(f"an exponent is not a whole number from 0 to {MAX_DEGREE}")
            result = _monomial(0, 0)
            for _ in range(int(exponent)):
                result = _product(result, base)
            return result
    raise ValueError(f"{ast.unparse(node)[:40]!r} is not part of a polynomial")
