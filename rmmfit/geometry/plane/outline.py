"""Recognising the outline of a mesh as a parallelogram or a hexagon whose copies tile the plane."""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.geometry.plane.triangulation import Triangulation
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.plane_lattices import SLACK, spanned_by_shortest

# A convex hull with more sides than this is a curve.
_MOST_HULL_SIDES = 500
# Only so many pairs of opposite sides are tried, the longest first.
_MOST_STRIPS = 8
# In cell widths: an edge of the mesh lies on a line if its nodes are this near.
_ON_LINE = 1e-4
# Lines whose unit normals differ by less than this are parallel.
_PARALLEL = 1e-2
# On the sides of a cell, at least this share of the solid meets solid in the next cell.
_LEAST_MATCH = 0.5
# Two outlines whose shares differ by less than this cannot be told apart.
_SAME_MATCH = 0.1


@dataclass(frozen=True)
class Outline:
    """A polygon about its `centre`. Its 4 or 6 `corners` count from there, and run counter-clockwise.

    The second half of them are the negatives of the first.
    """

    centre: Array
    corners: Array

    @property
    def frames(self) -> list[Lattice]:
        """For each pair of opposite sides: the translation from one to the other, and the unit vector along them.

        As a `Lattice`, such a frame has the two sides at the fractions ±½ of its first vector.
        """
        starts = self.corners[: len(self.corners) // 2]
        ends = self.corners[1 : len(starts) + 1]
        directions = (ends - starts) / np.linalg.norm(ends - starts, axis=1, keepdims=True)
        # A copy of the cell lies against each side, so twice the middle of a side is a lattice vector.
        return [Lattice(np.array(rows)) for rows in zip(starts + ends, directions, strict=True)]

    @property
    def lattice(self) -> Lattice:
        """The lattice on which the polygon tiles the plane. A parallelogram's vectors are its sides."""
        translations = np.array([frame.vectors[0] for frame in self.frames])
        return spanned_by_shortest(np.vstack([translations, -translations]))

    @property
    def name(self) -> str:
        """What the polygon is called."""
        return "hexagon" if len(self.corners) == 6 else "parallelogram"

    @property
    def is_upright_rectangle(self) -> bool:
        """Whether it is a rectangle along x and y."""
        directions = np.array([frame.vectors[1] for frame in self.frames])
        return len(self.corners) == 4 and bool(np.abs(directions).min(axis=1).max() < 2 * SLACK)


class _Side(NamedTuple):
    """A line of the convex hull, with its outward unit `normal` and the `ends` (edges, 2, 2) of the edges on it."""

    normal: Array
    ends: Array

    @property
    def length(self) -> float:
        """How much of the line is covered by edges."""
        return float(np.linalg.norm(self.ends[:, 1] - self.ends[:, 0], axis=1).sum())


class _Strip(NamedTuple):
    """Two opposite sides, between which the mesh lies. It has nothing to do with the strips that calibrate layers."""

    high: _Side
    low: _Side

    @property
    def normal(self) -> Array:
        """The unit normal from the low side to the high one."""
        normal = self.high.normal * self.high.length - self.low.normal * self.low.length
        return normal / np.linalg.norm(normal)

    @property
    def levels(self) -> Array:
        """Where the low and the high side lie along the normal."""
        return np.array([side.ends.mean(axis=(0, 1)) @ self.normal for side in (self.low, self.high)])

    def matched_length(self, translation: Array) -> float:
        """Along how much of the high side its edges meet those of the low side, after these are translated."""
        along = self.normal[::-1] * [1, -1]
        high = np.sort(self.high.ends @ along, axis=1)
        low = np.sort((self.low.ends + translation) @ along, axis=1)
        overlaps = np.minimum(high[:, 1, None], low[:, 1]) - np.maximum(high[:, 0, None], low[:, 0])
        return float(overlaps.clip(min=0).sum())


def find_outline(mesh: Triangulation) -> Outline | None:
    """The polygon across whose opposite sides the mesh's edges meet best, or None if there is no such polygon.

    Voids that are not meshed may cut its corners off, and their flanks may then be sides of the convex hull too. So
    every two or three pairs of parallel sides are tried. A rectangle along x and y gives None too, as it needs no
    outline. If two polygons fit about equally well, the mesh is refused.
    """
    strips = _strips(_hull_sides(mesh))
    chosen = [group for count in (2, 3) for group in combinations(strips, count)]
    candidates = [candidate for group in chosen if (candidate := _polygon(group, mesh.span.max()))]
    candidates.sort(key=lambda candidate: -candidate[1])
    if not candidates:
        return None
    (best, best_match), *others = candidates
    if best_match < _LEAST_MATCH or best.is_upright_rectangle:
        return None
    if any(match > best_match - _SAME_MATCH for _, match in others):
        raise InputError(
            "The outline is no rectangle, and more than one hexagon or parallelogram fits it, so the lattice is not "
            "known. Mesh the voids too, as a material with void = true, so that the outline is whole."
        )
    return best


def _hull_sides(mesh: Triangulation) -> list[_Side]:
    """The lines of the convex hull that have edges of the mesh on them, unlike those that only bridge a void."""
    ends = mesh.points[mesh.edges[mesh.is_outer_edge]]
    try:
        # Each row is a line n·x + d = 0, as (n, d).
        hull_lines = ConvexHull(ends.reshape(-1, 2)).equations
    except QhullError:
        return []
    if len(hull_lines) >= _MOST_HULL_SIDES:
        return []

    edge_nodes = np.concatenate([ends, mesh.edge_midsides[mesh.is_outer_edge, None]], axis=1)
    candidates = []
    for line in hull_lines:
        is_on_line = (np.abs(edge_nodes @ line[:2] + line[2]) < _ON_LINE * mesh.span.max()).all(axis=1)
        if is_on_line.any():
            candidates.append(_Side(_fitted_normal(ends[is_on_line].reshape(-1, 2), line[:2]), ends[is_on_line]))

    # Rounding breaks one side into several lines of the hull, of which the longest stands for all.
    sides: list[_Side] = []
    for side in sorted(candidates, key=lambda each: -each.length):
        if all(np.linalg.norm(side.normal - longer.normal) > _PARALLEL for longer in sides):
            sides.append(side)
    return sides


def _fitted_normal(points: Array, outwards: Array) -> Array:
    """The unit normal of the line that is nearest to the points, in the sense of `outwards`."""
    _, axes = np.linalg.eigh(np.cov(points.T))
    return axes[:, 0] * np.sign(axes[:, 0] @ outwards)


def _strips(sides: list[_Side]) -> list[_Strip]:
    """The pairs of opposite sides, those of the longest sides first."""
    pairs = combinations(sides, 2)
    strips = [_Strip(*pair) for pair in pairs if np.linalg.norm(pair[0].normal + pair[1].normal) < _PARALLEL]
    return strips[:_MOST_STRIPS]


def _polygon(strips: tuple[_Strip, ...], width: float) -> tuple[Outline, float] | None:
    """The polygon that the strips have in common, and the share of its sides' edges that meet those of the next cell.

    It is None unless the strips' middle lines meet in one point, which is the polygon's centre. They may miss it by a
    small share of `width`, the extent of the mesh.
    """
    normals = np.array([strip.normal for strip in strips])
    levels = np.array([strip.levels for strip in strips])
    centre, *_ = np.linalg.lstsq(normals, levels.mean(axis=1), rcond=None)
    if np.abs(normals @ centre - levels.mean(axis=1)).max() > SLACK * width:
        return None

    # Side i of all, in counter-clockwise order, runs from corner i to the next.
    all_normals = np.vstack([normals, -normals])
    distances = np.tile(np.ptp(levels, axis=1) / 2, 2)
    order = np.argsort(np.arctan2(all_normals[:, 1], all_normals[:, 0]))
    adjacent = np.stack([np.roll(order, 1), order], axis=1)
    corners = np.linalg.solve(all_normals[adjacent], distances[adjacent][..., None])[..., 0]

    # Twice the middle of a side leads to the next cell. The first half of these belong to the strips' high sides.
    translations = np.empty_like(corners)
    translations[order] = corners + np.roll(corners, -1, axis=0)
    matched = sum(strip.matched_length(step) for strip, step in zip(strips, translations, strict=False))
    covered = sum(side.length for strip in strips for side in strip) / 2
    return Outline(centre, corners), matched / covered
