"""A structure of whole cells: a rectangle or a box, less some blocks of cells; and the faces that bound it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rmmfit.arrays import Array
from rmmfit.config.cases import SOLID_SIDES, Removed
from rmmfit.deferred import ndimage
from rmmfit.errors import InputError
from rmmfit.mechanics.lattice import Lattice

# By dimension: a point this close to a face, in cell widths, lies on it.
_SLACK = {2: 1e-10, 3: 1e-8}
# Each patch of a solid gets at least 64 elements.
_MOST_SOLID_PATCHES = 10_000


@dataclass(frozen=True)
class Face:
    """A flat, rectangular piece of boundary, which looks outwards as the side SOLID_SIDES[side] of a box does.

    So `side` is 2·axis if it looks along the negative axis, and 2·axis + 1 if along the positive one.
    It lies at the coordinate `at` along its normal. `spans` has its start and its stop along each of the other axes.
    `names` are those by which a case can refer to it. In the plane, a face is a straight line.
    """

    side: int
    at: float
    spans: tuple[tuple[float, float], ...]
    names: tuple[str, ...] = ()

    @classmethod
    def line(cls, side: int, at: float, start: float, stop: float, names: tuple[str, ...] = ()) -> Self:
        """A face of a plane structure."""
        return cls(side, at, ((start, stop),), names)

    @property
    def axis(self) -> int:
        """The axis of its normal."""
        return self.side // 2

    @property
    def is_high(self) -> bool:
        """Whether it looks along the positive axis."""
        return self.side % 2 == 1

    @property
    def inwards(self) -> int:
        """The sign of the direction along its axis in which the material lies."""
        return -1 if self.is_high else 1

    @property
    def start(self) -> float:
        """Where it begins along the first of the other axes."""
        return self.spans[0][0]

    @property
    def stop(self) -> float:
        """Where it ends along the first of the other axes."""
        return self.spans[0][1]

    @property
    def bounds(self) -> Array:
        """Its lowest and its highest coordinates: shape (2, dimension)."""
        return np.insert(np.transpose(self.spans), self.axis, self.at, axis=1)

    @property
    def area(self) -> float:
        """Its area, or in the plane its length."""
        return float(np.diff(self.spans).prod())

    def holds(self, points: Array) -> Array:
        """Which of the points (points, dimension) lie on the face, its rim included."""
        starts, stops = np.transpose(self.spans)
        # Far from the origin, the rounding of the coordinates adds to the slack.
        slack = _SLACK[1 + len(self.spans)] + 1e-14 * max(abs(self.at), *np.abs(stops))
        along = np.delete(points, self.axis, axis=1)
        is_level = np.abs(points[:, self.axis] - self.at) < slack
        return is_level & ((along > starts - slack) & (along < stops + slack)).all(axis=1)

    def with_ends(self, start: float, stop: float) -> Self:
        """The face with other ends along the first of the other axes."""
        return replace(self, spans=((start, stop), *self.spans[1:]))


def joined(faces: Sequence[Face]) -> list[Face]:
    """The faces, with those that continue one another under the same names made one."""
    merged: list[Face] = []
    for face in sorted(faces, key=lambda face: (face.side, face.at, face.spans[1:], face.start)):
        # A face continues the last one if it starts where that stops, and is like it in all else.
        if merged and merged[-1].with_ends(merged[-1].stop, face.stop) == face:
            merged[-1] = face.with_ends(merged[-1].start, face.stop)
        else:
            merged.append(face)
    return merged


@dataclass(frozen=True, eq=False)
class Layout:
    """So many `cells` of a rectangular lattice along each axis, from the origin on, less the `removed` blocks.

    The planes that bound those blocks cut the structure into patches, each of which is full or empty. Most questions
    are answered from the patches, so that they cost nothing even for a million cells. Coordinates are in cell widths.
    """

    cells: tuple[int, ...]
    lattice: Lattice
    removed: tuple[Removed, ...] = ()

    @property
    def span(self) -> Array:
        """The edges of the bounding box, in cell widths."""
        return self.lattice.edges * self.cells

    @cached_property
    def _cell_breaks(self) -> list[Array]:
        """For each axis, the numbers of cells at which the patches begin and end."""
        corners = [(0,) * len(self.cells), self.cells]
        corners += [corner for block in self.removed for corner in (block.at, block.end)]
        return [np.unique(counts) for counts in np.transpose(corners)]

    @property
    def breaks(self) -> list[Array]:
        """For each axis, the coordinates at which the patches begin and end."""
        return [counts * edge for counts, edge in zip(self._cell_breaks, self.lattice.edges, strict=True)]

    @cached_property
    def _is_full(self) -> Array:
        """Which patches have cells, with an axis for each coordinate."""
        return self._has_cells([counts[:-1] for counts in self._cell_breaks])

    def _has_cells(self, places: Sequence[Array]) -> Array:
        """Whether there is a cell at each combination of `places`, which count cells from 0 along each axis."""
        has_cell = np.ones([len(along_axis) for along_axis in places], dtype=bool)
        for block in self.removed:
            ranges = zip(places, block.at, block.end, strict=True)
            has_cell[np.ix_(*((place >= start) & (place < stop) for place, start, stop in ranges))] = False
        return has_cell

    @property
    def has_cell(self) -> Array:
        """Which places of the grid have a cell, with an axis for each coordinate."""
        return self._has_cells([np.arange(count) for count in self.cells])

    @property
    def count(self) -> int:
        """The number of cells."""
        patch_widths = np.meshgrid(*map(np.diff, self._cell_breaks), indexing="ij")
        return int(np.prod(patch_widths, axis=0)[self._is_full].sum())

    def elements_within(self, lines: Sequence[Array]) -> int:
        """How many elements of a grid lie in cells. Its `lines` along each axis must include the `breaks`."""
        counts = self._is_full.astype(float)
        for along_axis, breaks in zip(lines, self.breaks, strict=True):
            by_patch, _ = np.histogram((along_axis[:-1] + along_axis[1:]) / 2, breaks)
            # Each pass sums over the patches along one axis, weighted by their numbers of elements.
            counts = np.tensordot(by_patch, counts, 1)
        return int(counts)

    def contains(self, points: Array) -> Array:
        """Which points lie in a cell. They must be inside the bounding box, and off the faces."""
        patches = (np.searchsorted(breaks, x) - 1 for breaks, x in zip(self.breaks, points.T, strict=True))
        return self._is_full[*patches]

    @cached_property
    def faces(self) -> list[Face]:
        """The faces that make up the whole boundary, with those of the openings."""
        return joined([face for side in range(2 * len(self.cells)) for face in self._faces_towards(side)])

    def _faces_towards(self, side: int) -> Iterator[Face]:
        """A face for each full patch that has an empty one, or the outside, on this side of it."""
        axis, is_high = divmod(side, 2)
        outwards = np.zeros(len(self.cells), dtype=int)
        outwards[axis] = 1 if is_high else -1
        breaks = self.breaks
        # With a rim of empty patches, the outside needs no test of its own.
        with_empty_rim = np.pad(self._is_full, 1)
        within_rim = (slice(1, -1),) * len(self.cells)
        is_next_full = np.roll(with_empty_rim, -outwards[axis], axis)[within_rim]
        for patch in np.argwhere(self._is_full & ~is_next_full):
            spans = [(float(along[index]), float(along[index + 1])) for along, index in zip(breaks, patch, strict=True)]
            level = spans.pop(axis)[is_high]
            yield Face(side, level, tuple(spans), self._names(side, patch + outwards))

    def _names(self, side: int, empty_patch: Array) -> tuple[str, ...]:
        """The names of a face with this side, which looks into the patch with the indices `empty_patch`.

        Indices beyond the patches stand for the outside of the box.
        """
        if (empty_patch < 0).any() or (empty_patch >= self._is_full.shape).any():
            return (SOLID_SIDES[side],)
        cell = np.array([counts[index] for counts, index in zip(self._cell_breaks, empty_patch, strict=True)])
        blocks = [
            block for block in self.removed if block.name and (block.at <= cell).all() and (cell < block.end).all()
        ]
        # What looks to the right is the left side of an opening.
        side_of_opening = side ^ 1
        # A block's `sides` are the name of the whole opening, and then those of its sides in the usual order.
        return tuple(name for block in blocks for name in (block.sides[0], block.sides[1 + side_of_opening]))

    def named(self, name: str) -> list[Face]:
        """The faces that make up the boundary of this name."""
        return [face for face in self.faces if name in face.names]

    def on(self, name: str, points: Array) -> Array:
        """Which of the points lie on the boundary of this name."""
        return np.any([face.holds(points) for face in self.named(name)], axis=0)

    def check(self, names: Sequence[str]) -> None:
        """Refuse a structure that is too intricate or not one body, or that has lost one of the named boundaries.

        `names` must be in the order of the case's `boundary`, since a message gives the index there.
        """
        patch_count = math.prod(len(counts) - 1 for counts in self._cell_breaks)
        if len(self.cells) == 3 and patch_count > _MOST_SOLID_PATCHES:
            raise InputError(
                f"The planes of these blocks cut the box into {patch_count:,} parts, and a mesh of more than "
                f"{_MOST_SOLID_PATCHES:,} would not fit into memory. Remove fewer blocks, or line them up.",
                key="remove",
            )
        if not self._is_full.any():
            raise InputError("No cell is left. Remove fewer.", key="remove")
        self._refuse_corner_contacts()
        _, body_count = ndimage.label(self._is_full)
        if body_count > 1:
            raise InputError("The cells that are left are not one body. Remove fewer, or make two cases.", key="remove")
        for index, name in enumerate(names):
            if not self.named(name):
                message = f"No cell is left along '{name}'. Name a side that borders on cells."
                raise InputError(message, key=f"boundary[{index}].side")

    def _refuse_corner_contacts(self) -> None:
        """Refuse cells that touch only in a point or along an edge, with no cell beside them that joins them."""
        dimension = len(self.cells)
        # With a rim of empty patches, an edge is found at both its ends.
        with_empty_rim = np.pad(self._is_full, 1)
        around_corners = sliding_window_view(with_empty_rim, (2,) * dimension)
        full_counts = around_corners.sum(axis=tuple(range(-dimension, 0)))
        for corner in np.argwhere((full_counts > 1) & (full_counts < 2**dimension)):
            if not _hangs_together(around_corners[*corner].tobytes(), dimension):
                place = [int(counts[index]) for counts, index in zip(self._cell_breaks, corner, strict=True)]
                contact = "at their corners" if dimension == 2 else "at an edge or a corner"
                raise InputError(
                    f"Two cells touch only {contact}, at {place}. That carries no load: keep a cell beside "
                    "them, or remove one of the two.",
                    key="remove",
                )


@cache
def _hangs_together(is_full: bytes, dimension: int) -> bool:
    """Whether the full patches around a point are joined by their faces, and those around each edge from it too.

    `is_full` is the mask of the 2 × 2 (× 2) patches, as bytes so that the answer can be cached.
    """
    around_point = np.frombuffer(is_full, dtype=bool).reshape((2,) * dimension)
    halves = [around_point.take(half, axis) for axis in range(dimension) for half in (0, 1)]
    return all(ndimage.label(patches)[1] <= 1 for patches in (around_point, *halves))
