"""Quadrilateral grids on rectangles: the user's, or a ladder of ever finer ones for boundary layers."""

from collections.abc import Callable

import numpy as np

from rmmfit.arrays import Array

# Degree, cells across and grading. A stiff C_micro makes boundary layers of unknown width and sharp
# fields at the corners, so each rung has both a thinner first cell and a slower growth or a higher degree.
LADDER = ((3, 4, 1.3), (3, 6, 1.9), (3, 10, 2.7), (4, 10, 3.3), (4, 14, 4.0), (4, 20, 4.7), (4, 30, 5.4), (4, 44, 6.1))
# A rung has at most about half the error of the one below, which is thus within twice their difference.
SAFETY = 2.0
_USER_GRADING = 3.5
# The ladder ends where a matrix would take more memory than this, in bytes.
_MOST_MEMORY = 2.5e9


def climb(level: int, change: Callable[[int], float], tolerance: float, top: int) -> tuple[int, float]:
    """The first level from this one up that meets the tolerance, or else `top`, and its estimated error.

    `change` gives the relative change in energy from a level to the next.
    """
    while (error := SAFETY * change(level)) > tolerance and level < top:
        # Skip the levels that cannot be enough even if each gains a factor of thirty.
        level = min(level + int(np.ceil(np.log(error / tolerance) / np.log(30))), top)
    return level, error


def memory_for(x: Array, y: Array, degree: int) -> float:
    """Bytes for the terms and the factors of a model with six fields, measured and rounded up."""
    return 80.0 * (len(x) - 1) * (len(y) - 1) * (6 * (degree + 1) ** 2) ** 2


def top_level(extent: Array, max_cells: int, share: float = 1.0) -> int:
    """The finest level that can still be compared with a finer one, if only this share of a grid is solved."""
    affordable = (k for k in range(len(LADDER)) if share * memory_for(*ladder_grid(extent, k)) <= _MOST_MEMORY)
    allowed = max(k for k, (_, cells, _) in enumerate(LADDER) if cells <= max_cells)
    return min(max([3, *affordable]) - 1, allowed)


def _graded(cells: int, grading: float) -> Array:
    return np.tanh(grading * np.linspace(-1, 1, cells + 1)) / np.tanh(grading) / 2


def user_lines(length: float, cells: int, graded: bool) -> Array:
    """Grid lines about the origin."""
    return length * (_graded(cells, _USER_GRADING) if graded else np.linspace(-0.5, 0.5, cells + 1))


def ladder_grid(extent: Array, level: int) -> tuple[Array, Array, int]:
    """The grid lines about the origin in x and in y, and the degree."""
    degree, cells, grading = LADDER[level]
    x, y = (_ladder_lines(length, extent.min(), cells, grading) for length in extent)
    return x, y, degree


def _ladder_lines(length: float, thickness: float, cells: int, grading: float) -> Array:
    """Layers as for a square of the rectangle's thickness at both ends, and growing cells between."""
    widths = list(np.diff(thickness * _graded(cells, grading))[: cells // 2])
    while length / 2 - sum(widths) > widths[-1] / 2:
        widths.append(min(widths[-1] * (1 + 8 / cells), max(widths[-1], 2 * length / cells)))
    half = np.cumsum(widths)[:-1] * length / 2 / sum(widths) - length / 2
    return np.concatenate([[-length / 2], half, [0], -half[::-1], [length / 2]])
