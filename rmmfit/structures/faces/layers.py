"""Where the layers along the faces of a structure lie, and by what they scale the continuum at each point.

`zones` defines the terms. A face's `axis` is that of its normal, and `at` is its coordinate there.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.mechanics.lattice import Lattice
from rmmfit.models.kinematics import scale_count
from rmmfit.structures.faces import zones
from rmmfit.structures.faces.zones import BANDS, FactorKey, Factors, KeysByBand
from rmmfit.structures.layout import Face

# Faces whose ends are this close, in cell widths, meet in a corner.
_SLACK = 2e-3
# In place of a factor's number, where none applies.
_NO_FACTOR = -1
# The zones of a face that has a free one opposite, a cell away.
_THIN = ("wall", "rod")
# For each side, the opposite one.
_OPPOSITE_SIDES = [1, 0, 3, 2, 5, 4]
# The depth that stands for all points of a corner without bands. Any within the layer would do.
_MIDDLE_OF_LAYER = 0.25


class _InnerCorner(NamedTuple):
    """A re-entrant corner between two free faces with these `sides`, which fills the box from `start` to `stop`.

    `start` lies where the faces meet, so the box may run backwards along an axis.
    """

    sides: tuple[int, int]
    start: Array
    stop: Array

    def holds(self, points: Array) -> Array:
        """Which of the points lie inside the box."""
        shares = (points - self.start) / (self.stop - self.start)
        return ((shares > 0) & (shares < 1)).all(axis=1)


class _Region(NamedTuple):
    """The numbers of the `points` in one zone, their `depths` (faces, points) below its faces, and its `keys`."""

    points: Array
    depths: Array
    keys: KeysByBand


def support_of(face: Face, fixed_axes: Mapping[str, Sequence[int]]) -> str:
    """The kind of a face's support, given the prescribed components of each named boundary."""
    axes = {axis for name in face.names for axis in fixed_axes.get(name, ())}
    return zones.SUPPORT_OF[face.axis in axes, bool(axes - {face.axis})]


@dataclass(frozen=True, eq=False)
class Layers:
    """The layers of a structure that is cut from a rectangular lattice. Each of its `faces` has its kind of support."""

    faces: list[tuple[Face, str]]
    lattice: Lattice

    @classmethod
    def of(cls, faces: Sequence[Face], fixed_axes: Mapping[str, Sequence[int]], lattice: Lattice) -> Self:
        """The layers along these faces, given the prescribed components of each named boundary."""
        return cls([(face, support_of(face, fixed_axes)) for face in faces], lattice)

    @cached_property
    def free_faces(self) -> list[Face]:
        """The faces on which no displacement is prescribed."""
        return [face for face, support in self.faces if support == "free"]

    @cached_property
    def _inner_corners(self) -> list[_InnerCorner]:
        """The re-entrant corners at which two free faces meet."""
        corners = []
        for first, second in product(self.free_faces, repeat=2):
            if first.axis < second.axis and _ends_at(first, second) and _ends_at(second, first):
                # Along their common edge, if there is one, the corner reaches as far as both faces do.
                start = np.maximum(first.bounds[0], second.bounds[0])
                stop = np.minimum(first.bounds[1], second.bounds[1])
                for face in (first, second):
                    start[face.axis] = face.at
                    stop[face.axis] = face.at + face.inwards * self.lattice.edges[face.axis] / 2
                if (np.delete(stop - start, [first.axis, second.axis]) > _SLACK).all():
                    corners.append(_InnerCorner((first.side, second.side), start, stop))
        return corners

    def _may_be_of_wall(self, face: Face) -> bool:
        """Whether the plane one cell below a face has a free face that looks the other way."""
        far_side = face.at + face.inwards * self.lattice.edges[face.axis]
        opposite_faces = [other for other in self.free_faces if other.side == _OPPOSITE_SIDES[face.side]]
        return any(abs(other.at - far_side) < _SLACK for other in opposite_faces)

    def _band_borders(self, face: Face, support: str) -> list[float]:
        """The coordinates along a face's axis at which its bands begin and end, from the face inwards."""
        dimension = self.lattice.dimension
        zone = "wall" if support == "free" and self._may_be_of_wall(face) else support
        depths = np.unique([BANDS[dimension][band] for band in zones.bands_of(zone, dimension)])
        return (face.at + face.inwards * self.lattice.edges[face.axis] * depths).tolist()

    def planes(self, axis: int) -> list[float]:
        """The coordinates along an axis at which the layers of the faces that are normal to it change."""
        return [at for face, support in self.faces if face.axis == axis for at in self._band_borders(face, support)]

    def borders(self) -> list[Face]:
        """The lines in a plane structure at which a factor changes, and which a mesh must follow."""
        lines = []
        for face, support in self.faces:
            coordinates = self._band_borders(face, support)
            lines += [Face.line(face.side, at, face.start, face.stop) for at in coordinates[1:]]
            crossing_side = 2 * (1 - face.axis)
            lines += [
                Face.line(crossing_side, end, min(coordinates), max(coordinates)) for end in (face.start, face.stop)
            ]
        for corner in self._inner_corners:
            x_span, y_span = np.sort([corner.start, corner.stop], axis=0).T.tolist()
            lines += [Face.line(0, corner.stop[0], *y_span), Face.line(2, corner.stop[1], *x_span)]
        return lines

    def _depths_below(self, face: Face, points: Array) -> Array:
        """The depth of each point below a face, in cells. It is infinite for points that are not below it."""
        depths = (points[:, face.axis] - face.at) * face.inwards / self.lattice.edges[face.axis]
        along = np.delete(points, face.axis, axis=1)
        starts, stops = np.transpose(face.spans)
        return np.where((depths > 0) & ((along > starts) & (along < stops)).all(axis=1), depths, np.inf)

    def _nearest_faces(self, points: Array) -> tuple[Array, Array]:
        """The depth below the nearest face towards each side, and that face's support: each (sides, points).

        Faces that are more than a cell away do not count. Without one, the depth is 1 and the support is empty.
        """
        depths = np.ones((2 * self.lattice.dimension, len(points)))
        supports = np.full(depths.shape, "", dtype="U6")
        for face, support in self.faces:
            below_face = self._depths_below(face, points)
            is_nearer = below_face < depths[face.side]
            depths[face.side, is_nearer] = below_face[is_nearer]
            supports[face.side, is_nearer] = support
        return depths, supports

    def _zones(self, points: Array) -> tuple[Array, Array]:
        """The depth below each side's face, and the zone of its layer or "" outside that: each (sides, points)."""
        depths, supports = self._nearest_faces(points)
        opposite = supports[_OPPOSITE_SIDES[: len(supports)]]
        is_wall = (supports == "free") & (opposite == "free")
        is_pad = (supports == "held") & np.isin(opposite, zones.SUPPORTS[1:])
        is_coat = (supports == "free") & (opposite == "held")
        # Along how many axes the point lies in a wall. Any other face at the point is an end of those walls.
        wall_counts = np.broadcast_to(is_wall.sum(axis=0) // 2, is_wall.shape)
        is_solid = self.lattice.dimension == 3
        by_priority: list[tuple[Array, str | Array]] = [
            (depths >= 0.5, ""),
            (is_solid & is_wall & (wall_counts >= 2), "rod"),
            (is_solid & is_coat & (wall_counts == 0), "coat"),
            (is_wall, "wall"),
            (wall_counts == 2, np.char.add(supports, "_tip")),
            (wall_counts == 1, np.char.add(supports, "_end")),
            (is_pad, "pad"),
        ]
        conditions, choices = zip(*by_priority, strict=True)
        names = np.select(conditions, choices, supports)
        return depths, names

    def _inner_corner_zones(self, corner: _InnerCorner, points: Array) -> Array:
        """The zone of each of these points within a re-entrant corner: "knee", "joint" or "inner_corner"."""
        _, supports = self._nearest_faces(points)
        sides_across = [2 * (side // 2) + end for side in corner.sides for end in (0, 1)]
        is_knee = (supports[sides_across] == "free").sum(axis=0) == 2
        is_joint = np.zeros(len(points), dtype=bool)
        for side in corner.sides:
            # The mirror image in the plane of one face lies in the layer of the other.
            beside = points.copy()
            beside[:, side // 2] = 2 * corner.start[side // 2] - points[:, side // 2]
            _, zones_beside = self._zones(beside)
            is_joint |= np.isin(zones_beside[sides_across], _THIN).any(axis=0)
        return np.select([is_knee, is_joint], ["knee", "joint"], "inner_corner")

    def _regions(self, points: Array) -> Iterator[_Region]:
        """The points in each layer and each corner. Where regions overlap, their factors multiply.

        In the plane, an outer corner takes the place of both its layers, but for that of a wall's end. Otherwise thin,
        stiff bands would end in a soft layer, which could not pass a load on to them. In a solid the bands go on, since
        they also run along the corner.
        """
        dimension = self.lattice.dimension
        depths, layer_zones = self._zones(points)
        corner_zones = _solid_corners(layer_zones) if dimension == 3 else {}
        if dimension == 2:
            is_free = np.isin(layer_zones, zones.FREE_ZONES)
            is_in_corner = is_free[:2].any(axis=0) & is_free[2:].any(axis=0)
            is_end = layer_zones == "free_end"
            layer_zones = np.where(is_in_corner & ~is_end, "", layer_zones)
            corner_zones = {(0, 2): np.where(is_in_corner & ~is_end.any(axis=0), "outer_corner", "")}

        for side, names in enumerate(layer_zones):
            for zone, inside in _by_name(names):
                yield _Region(inside, depths[side, inside][None], zones.layer_keys(zone, side, dimension))
        for sides, names in corner_zones.items():
            for zone, inside in _by_name(names):
                below = depths[np.ix_(sides, inside)] if dimension == 3 else np.full((1, len(inside)), _MIDDLE_OF_LAYER)
                yield _Region(inside, below, zones.corner_keys(zone, sides, dimension))
        for corner in self._inner_corners:
            in_corner = np.flatnonzero(corner.holds(points))
            for zone, inside in _by_name(self._inner_corner_zones(corner, points[in_corner])):
                keys = zones.corner_keys(zone, corner.sides, dimension)
                yield _Region(in_corner[inside], np.full((1, len(inside)), _MIDDLE_OF_LAYER), keys)

    def pattern(self, points: Array, numbers: Mapping[FactorKey, int]) -> sparse.csr_array:
        """The sparse matrix from the logarithms of the numbered factors to those of the scales at each point.

        A point has the scales of the Voigt components and then that of the curvature. `points` has the shape (points,
        dimension), and the matrix the shape (points × scales, numbered factors).
        """
        count = scale_count(self.lattice.dimension)
        rows = [np.zeros(0, dtype=int)]
        columns = [np.zeros(0, dtype=int)]
        for region in self._regions(points):
            factors = np.full((len(region.points), count), _NO_FACTOR)
            for band, keys in region.keys.items():
                top, bottom = BANDS[self.lattice.dimension][band]
                is_in_band = ((region.depths > top) & (region.depths < bottom)).all(axis=0)
                for scale, key in keys.items():
                    factors[is_in_band, scale] = numbers.get(key, _NO_FACTOR)
            within_region, scales = np.nonzero(factors != _NO_FACTOR)
            rows.append(count * region.points[within_region] + scales)
            columns.append(factors[within_region, scales])
        places = (np.concatenate(rows), np.concatenate(columns))
        # A factor is meant for the moduli, which go with the square of the strain.
        return sparse.csr_array(
            (np.full(len(places[0]), 0.5), places), (count * len(points), max(numbers.values()) + 1)
        )

    def points_by_bands(self, points: Array) -> dict[str, Array]:
        """The numbers of the points that have the same factors, under words for the bands in which they lie."""
        keys = zones.factor_keys(self.lattice.dimension, has_curvature=False)
        band_of = {key: f"the {key.band} of {key.zone} ({key.side})" for key in keys}
        bands = list(dict.fromkeys(band_of.values()))
        number_of = {words: number for number, words in enumerate(bands)}
        pattern = self.pattern(points, {key: number_of[words] for key, words in band_of.items()})
        # Each point has a row for each scale, and the columns of those rows are its bands.
        starts_of_points = pattern.indptr[:: scale_count(self.lattice.dimension)]
        bands_of_points = np.split(pattern.indices, starts_of_points[1:-1])
        members: dict[str, list[int]] = {}
        for point, numbers in enumerate(bands_of_points):
            words = ", ".join(bands[number] for number in np.unique(numbers))
            members.setdefault(f"in {words}" if words else "the bulk", []).append(point)
        return {words: np.array(numbers) for words, numbers in members.items()}

    def scales(self, points: Array, factors: Factors) -> Array:
        """What multiplies each Voigt component and the curvature at each point: shape (points, scales)."""
        by_key = zones.flat(factors)
        pattern = self.pattern(points, {key: number for number, key in enumerate(by_key)})
        return np.exp(pattern @ np.log(list(by_key.values()))).reshape(len(points), scale_count(self.lattice.dimension))


def _solid_corners(layer_zones: Array) -> dict[tuple[int, int], Array]:
    """For each pair of sides, the zone of their outer corner at each point, or "" outside it.

    `layer_zones` (sides, points) has the zones of the layers.
    """
    is_free = np.isin(layer_zones, zones.FREE_ZONES)
    is_thin = np.isin(layer_zones, _THIN)
    corners = {}
    for first, second in zones.crossing_sides(3):
        names = np.full(layer_zones.shape[1], "", dtype="U12")
        for zone, corner in zones.MIXED_CORNERS.items():
            names[(layer_zones[first] == zone) & is_free[second]] = corner
        # A corner between two faces that are alike counts once.
        if first < second:
            names[is_free[first] & is_free[second] & ~is_thin[first] & ~is_thin[second]] = "outer_corner"
            names[is_thin[first] & is_thin[second]] = "rod_corner"
        corners[first, second] = names
    return corners


def _ends_at(face: Face, other: Face) -> bool:
    """Whether a face begins in the plane of another, and runs from there to the side on which that has no material."""
    lowest, highest = face.bounds[:, other.axis]
    return bool(abs((lowest if other.is_high else highest) - other.at) < _SLACK)


def _by_name(names: Array) -> Iterator[tuple[str, Array]]:
    """Each name in an array, but for the empty one, with the places at which it stands."""
    for name in filter(None, np.unique(names).tolist()):
        yield name, np.flatnonzero(names == name)
