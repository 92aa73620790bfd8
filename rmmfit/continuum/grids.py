"""Rectilinear grids for a continuum: the user's, or a sequence of ever finer ones that are graded for boundary layers.

The grids of a sequence are numbered by their level, from 0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.refinement import Halt, Refined, refine


class _Fineness(NamedTuple):
    """The `degree` of the elements, the number of `cells` across, and how strongly those are graded to the boundary."""

    degree: int
    cells: int
    grading: float


class _Enrichment(NamedTuple):
    """The `degree` of a solid specimen's one element, and how many boundary `layers` it has along each face.

    Their widths fall geometrically from the `widest` to the `thinnest`, as shares of the specimen's shortest edge.
    """

    degree: int
    layers: int
    widest: float
    thinnest: float


def _levels(*rows: tuple[int, int, float]) -> tuple[_Fineness, ...]:
    """A sequence of levels, from a row (degree, cells, grading) for each."""
    return tuple(_Fineness(*row) for row in rows)


# The default limit on the elements across a specimen's grid.
MAX_CELLS = 30
# A stiff C_micro makes boundary layers of unknown width, and sharp fields at the corners. So each level has both a
# thinner first cell, and a slower growth or a higher degree.
_PLANE_LEVELS = _levels(
    (3, 4, 1.3), (3, 6, 1.9), (3, 10, 2.7), (4, 10, 3.3), (4, 14, 4.0), (4, 20, 4.7), (4, 30, 5.4), (4, 44, 6.1)
)
# A solid specimen is one element. Each level has boundary layers that reach deeper and also lie closer together.
_SOLID_LEVELS = (
    _Enrichment(degree=5, layers=1, widest=0.04, thinnest=0.04),
    _Enrichment(degree=5, layers=2, widest=0.07, thinnest=0.015),
    _Enrichment(degree=5, layers=3, widest=0.085, thinnest=0.006),
    _Enrichment(degree=5, layers=4, widest=0.1, thinnest=0.0025),
    _Enrichment(degree=5, layers=5, widest=0.11, thinnest=0.001),
    _Enrichment(degree=5, layers=6, widest=0.12, thinnest=3e-4),
    _Enrichment(degree=5, layers=7, widest=0.13, thinnest=1e-4),
    _Enrichment(degree=5, layers=8, widest=0.14, thinnest=3e-5),
)
# Where P can only be a rotation, the conditions on two faces of a solid contradict each other along their edge. Such a
# continuum needs far thinner layers there, even on the first level.
_RIGID_SOLID_LEVELS = (
    _Enrichment(degree=3, layers=3, widest=0.08, thinnest=0.002),
    _Enrichment(degree=3, layers=4, widest=0.1, thinnest=0.001),
    _Enrichment(degree=3, layers=5, widest=0.12, thinnest=6e-4),
    _Enrichment(degree=3, layers=6, widest=0.13, thinnest=3e-4),
    _Enrichment(degree=3, layers=7, widest=0.14, thinnest=1.5e-4),
    _Enrichment(degree=3, layers=8, widest=0.15, thinnest=6e-5),
    _Enrichment(degree=3, layers=9, widest=0.16, thinnest=2e-5),
)
# By dimension. A solid structure has many more cells along its length than a specimen.
_STRUCTURE_LEVELS = {
    2: _PLANE_LEVELS,
    3: _levels((2, 2, 1.0), (2, 4, 1.3), (2, 6, 1.8), (2, 8, 2.2), (3, 8, 2.6), (3, 12, 3.2)),
}
# A structure's grid at this level is too rough for a result, and serves searches.
ROUGH_LEVEL = -1
_ROUGH = _Fineness(2, 4, 1.0)
# A level has at most about half the error of the one below, whose error is thus within twice their difference.
SAFETY = 2.0
# Refinement skips the levels that cannot be enough even if each lessens the error by this factor.
_MOST_GAIN = 30
# The grading of a config's grid that asks to be graded; see `_graded`.
_USER_GRADING = 3.5
# By dimension: the levels end where a grid would take more bytes than this, but not before the given level.
_MOST_MEMORY = {2: 2.5e9, 3: 4e9}
_ALWAYS_AFFORDABLE = {2: 3, 3: 1}
# By dimension: the bytes for each entry of an element's matrix. A solid's terms are stored without their many zeros.
_BYTES_AN_ENTRY = {2: 80.0, 3: 30.0}


@dataclass(frozen=True)
class Grid:
    """The coordinates of the grid `lines` along each axis, and the `degree` of the elements.

    `memory_share` is below 1 if the continuum has fewer dofs than one with u and P, or fills only some of the elements.
    It multiplies the estimate `memory`. A grid of one element can be enriched by `boundary_layers` of these widths; see
    `enriched_element`.
    """

    lines: list[Array]
    degree: int
    memory_share: float = 1.0
    boundary_layers: tuple[float, ...] = ()

    @property
    def cells(self) -> list[int]:
        """The number of elements along each axis."""
        return [len(lines) - 1 for lines in self.lines]

    @property
    def label(self) -> str:
        """The numbers of elements for a message, as in "10×10"."""
        return "×".join(map(str, self.cells))

    def __str__(self) -> str:
        if self.boundary_layers:
            return f"one element of degree {self.degree} with boundary layers of {len(self.boundary_layers)} widths"
        return f"{self.label} cells of degree {self.degree}"

    @property
    def memory(self) -> float:
        """The bytes for the terms and the factors, measured and rounded up."""
        dimension = len(self.lines)
        element_dofs = (dimension + dimension**2) * (self.degree + 1) ** dimension
        return self.memory_share * _BYTES_AN_ENTRY[dimension] * float(np.prod(self.cells)) * element_dofs**2

    def divided(self, longest: float) -> Self:
        """The grid whose elements are cut evenly, until no edge is longer than this."""

        def divided_lines(lines: Array) -> Array:
            counts = np.ceil(np.diff(lines) / longest).astype(int)
            parts = [
                np.linspace(*ends, count, endpoint=False) for ends, count in zip(pairwise(lines), counts, strict=True)
            ]
            return np.concatenate([*parts, lines[-1:]])

        return replace(self, lines=[divided_lines(lines) for lines in self.lines])

    def halved(self) -> Self:
        """The grid whose elements are each cut in two along every axis."""
        return replace(self, lines=[np.union1d(lines, (lines[:-1] + lines[1:]) / 2) for lines in self.lines])

    def through(self, axis: int, places: Array) -> Self:
        """The grid with lines at these places along an axis, instead of those that would leave a sliver beside them."""
        old = self.lines[axis]
        places = np.sort(places)
        is_distinct = np.append(True, np.diff(places) > 1e-9)
        places = places[is_distinct]
        to_nearest_line = np.minimum(np.diff(old, prepend=-np.inf), np.diff(old, append=np.inf))
        to_nearest_place = np.abs(old[:, None] - places).min(axis=1)
        lines = list(self.lines)
        # An old line is dropped if a new one comes within 0.3 of the width of its narrower element.
        lines[axis] = np.union1d(old[to_nearest_place > 0.3 * to_nearest_line], places)
        return replace(self, lines=lines)


def converge_level(first: int, error_of: Callable[[int], float], tolerance: float, top: int) -> Refined[int]:
    """The lowest level from `first` up whose estimated error meets the tolerance, or else `top`; with that error."""

    def finer(level: int, error: float) -> int | Halt:
        steps = int(np.ceil(np.log(error / tolerance) / np.log(_MOST_GAIN)))
        return min(level + steps, top) if level < top else Halt()

    return refine(first, error_of, finer, tolerance)


def finest_solid_level(is_rigid: bool, class_count: int) -> int:
    """The finest level of a solid specimen whose dense matrix can be afforded, if its modes form so many classes.

    A continuum `is_rigid` if its P can only be a rotation.
    """

    def matrix_bytes(level: _Enrichment) -> float:
        # Each of the 12 components of u and P has about so many functions along an axis.
        functions = level.degree + 2 * level.layers
        unknowns = 12 * functions**3 / class_count
        return 8 * unknowns**2

    levels = _RIGID_SOLID_LEVELS if is_rigid else _SOLID_LEVELS
    return max(number for number, level in enumerate(levels) if matrix_bytes(level) <= _MOST_MEMORY[3])


def top_level(grid_at: Callable[[int], Grid], max_cells: int, share: float = 1.0) -> int:
    """The finest level that can be compared with a finer one, if only this share of each grid is solved.

    `grid_at` gives the grid of a level, and `max_cells` limits the elements across it. The next level must fit into
    memory too.
    """
    dimension = len(grid_at(0).lines)
    levels = _STRUCTURE_LEVELS[dimension]
    affordable = [level for level in range(len(levels)) if share * grid_at(level).memory <= _MOST_MEMORY[dimension]]
    allowed = [level for level, fineness in enumerate(levels) if fineness.cells <= max_cells]
    return min(max([_ALWAYS_AFFORDABLE[dimension], *affordable]) - 1, max(allowed))


def user_grid(edges: Array, cells: int, degree: int, graded: bool) -> Grid:
    """The grid that a config gives, for a specimen with these edges about the origin."""
    unit_lines = _graded(cells, _USER_GRADING) if graded else np.linspace(-0.5, 0.5, cells + 1)
    return Grid([edge * unit_lines for edge in edges], degree)


def specimen_grid(edges: Array, level: int, is_rigid: bool = False) -> Grid:
    """The grid of a level, for a specimen with these edges about the origin.

    A solid's grid is one enriched element. Its boundary layers are thinner if P can only be a rotation (`is_rigid`).
    """
    if len(edges) == 3:
        degree, layers, widest, thinnest = (_RIGID_SOLID_LEVELS if is_rigid else _SOLID_LEVELS)[level]
        widths = edges.min() * np.geomspace(widest, thinnest, layers)
        return Grid([edge * np.array([-0.5, 0.5]) for edge in edges], degree, boundary_layers=tuple(widths.tolist()))
    fineness = _PLANE_LEVELS[level]
    return Grid([_boundary_layer_lines(edge, edges.min(), fineness) for edge in edges], fineness.degree)


def patched_grid(breaks: list[Array], level: int) -> Grid:
    """The grid of a level for a structure, graded towards its `breaks`.

    `breaks` has the rising coordinates along each axis at which the grid must have a line, both ends included.
    """
    fineness = _ROUGH if level == ROUGH_LEVEL else _STRUCTURE_LEVELS[len(breaks)][level]
    thickness = min(np.diff(along_axis).min() for along_axis in breaks)

    def lines_through(places: Array) -> Array:
        parts = []
        for start, stop in pairwise(places):
            centred = _boundary_layer_lines(stop - start, thickness, fineness)
            parts.append(centred[:-1] - centred[0] + start)
        return np.concatenate([*parts, places[-1:]])

    return Grid([lines_through(along_axis) for along_axis in breaks], fineness.degree)


def _graded(cells: int, grading: float) -> Array:
    """The `cells` + 1 lines ½ tanh(g s)/tanh(g) for evenly spaced s from −1 to 1.

    They run from −½ to ½, and a larger `grading` g makes the elements at both ends thinner.
    """
    return np.tanh(grading * np.linspace(-1, 1, cells + 1)) / np.tanh(grading) / 2


def _boundary_layer_lines(length: float, thickness: float, fineness: _Fineness) -> Array:
    """Grid lines from −`length`/2 to `length`/2, which are graded towards both ends.

    The elements at each end are those of a graded square of the width `thickness`. Further in, each is wider than the
    last by the factor 1 + 8/cells, up to twice the width of an even division. All are then scaled to fit the length.
    """
    cells = fineness.cells
    widths = list(np.diff(thickness * _graded(cells, fineness.grading))[: cells // 2])
    while length / 2 - sum(widths) > widths[-1] / 2:
        widest = max(widths[-1], 2 * length / cells)
        widths.append(min(widths[-1] * (1 + 8 / cells), widest))
    lower_half = np.cumsum(widths)[:-1] * length / 2 / sum(widths) - length / 2
    return np.concatenate([[-length / 2], lower_half, [0], -lower_half[::-1], [length / 2]])
