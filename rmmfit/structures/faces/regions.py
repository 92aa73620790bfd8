"""Which zone of the face layers, or which corner between them, each point of a structure lies in.

`zones` names the zones and the supports, and numbers the sides. A point *sees* the nearest face towards each side, if
it lies less than a cell below that. Its zones follow from the supports of the faces that it sees.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics.lattice import Lattice
from rmmfit.structures.faces import zones
from rmmfit.structures.faces.zones import OPPOSITE_SIDES, KeysByBand
from rmmfit.structures.layout import Face

# Faces whose ends are this close, in cell widths, meet in a corner.
SLACK = 2e-3
# The zones of a face that has a free one opposite, a cell away.
_THIN = ("wall", "rod")
# The depth that stands for all points of a corner without bands. Any within the layer would do.
_MIDDLE_OF_LAYER = 0.25


class InnerCorner(NamedTuple):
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


class Region(NamedTuple):
    """The numbers of the `points` in one zone, their `depths` (faces, points) below its faces, and its factors' `keys`.

    Depths are in cells. A layer has one face, and an outer corner of a solid has two. Other corners have no bands, and
    get one row of a nominal depth. `keys` has, for each band, the key of the factor on each scale that it changes.
    """

    points: Array
    depths: Array
    keys: KeysByBand


@dataclass(frozen=True, eq=False)
class ZoneFinder:
    """Sorts points (points, dimension) into the zones of a structure. Each of its `faces` comes with its support."""

    faces: list[tuple[Face, str]]
    lattice: Lattice

    @cached_property
    def free_faces(self) -> list[Face]:
        """The faces on which no displacement is prescribed."""
        return [face for face, support in self.faces if support == "free"]

    @cached_property
    def inner_corners(self) -> list[InnerCorner]:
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
                if (np.delete(stop - start, [first.axis, second.axis]) > SLACK).all():
                    corners.append(InnerCorner((first.side, second.side), start, stop))
        return corners

    def _depths_below(self, face: Face, points: Array) -> Array:
        """The depth of each point below a face, in cells. It is infinite for points that are not below it."""
        depths = (points[:, face.axis] - face.at) * face.inwards / self.lattice.edges[face.axis]
        along = np.delete(points, face.axis, axis=1)
        starts, stops = np.transpose(face.spans)
        is_within_spans = ((along > starts) & (along < stops)).all(axis=1)
        return np.where((depths > 0) & is_within_spans, depths, np.inf)

    def _nearest_faces(self, points: Array) -> tuple[Array, Array]:
        """The depth below the nearest face towards each side, and that face's support: each (sides, points).

        Depths are in cells. Faces that are a cell or more away do not count. Without one, the depth is 1 and the
        support is "".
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
        opposite = supports[OPPOSITE_SIDES[: len(supports)]]
        # A point that sees two opposite faces lies in a part that is one cell thick.
        is_wall = (supports == "free") & (opposite == "free")
        is_pad = (supports == "held") & np.isin(opposite, zones.FIXING_SUPPORTS)
        is_coat = (supports == "free") & (opposite == "held")
        # Along how many axes the point lies in a wall. Any other face at the point is an end of those walls.
        wall_counts = np.broadcast_to(is_wall.sum(axis=0) // 2, is_wall.shape)
        is_solid = self.lattice.dimension == 3
        # The first rule that holds gives the zone. If none does, the zone is named after the face's support.
        by_priority: list[tuple[Array, str | Array]] = [
            # A layer is half a cell thick.
            (depths >= 0.5, ""),
            # The flank of a part that is one cell thick between free faces along two axes.
            (is_solid & is_wall & (wall_counts >= 2), "rod"),
            # A free face with a held one a cell behind it.
            (is_solid & is_coat & (wall_counts == 0), "coat"),
            # A free face with another free one a cell behind it.
            (is_wall, "wall"),
            # The face at which a rod ends, such as "held_tip".
            (wall_counts == 2, np.char.add(supports, "_tip")),
            # The face at which a wall ends, such as "free_end".
            (wall_counts == 1, np.char.add(supports, "_end")),
            # A held face with any support a cell behind it.
            (is_pad, "pad"),
        ]
        conditions, choices = zip(*by_priority, strict=True)
        names = np.select(conditions, choices, supports)
        return depths, names

    def _inner_corner_zones(self, corner: InnerCorner, points: Array) -> Array:
        """The zone of each of these points within a re-entrant corner: "knee", "joint" or "inner_corner".

        At a knee, a wall turns through a right angle. At a joint, a wall or a rod meets a thicker part, or branches.
        """
        _, supports = self._nearest_faces(points)
        # The four sides that are normal to the corner's two axes.
        sides_across = [*corner.sides, *(OPPOSITE_SIDES[side] for side in corner.sides)]
        # From within a knee, the two free faces on the outside of the bend are seen.
        is_knee = (supports[sides_across] == "free").sum(axis=0) == 2
        is_joint = np.zeros(len(points), dtype=bool)
        for side in corner.sides:
            # The mirror image in the plane of one face lies in the layer of the other.
            axis = side // 2
            beside = points.copy()
            beside[:, axis] = 2 * corner.start[axis] - points[:, axis]
            _, zones_beside = self._zones(beside)
            is_joint |= np.isin(zones_beside[sides_across], _THIN).any(axis=0)
        return np.select([is_knee, is_joint], ["knee", "joint"], "inner_corner")

    def regions(self, points: Array) -> Iterator[Region]:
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
            # The sides 0 and 1 are normal to x, and 2 and 3 to y.
            is_in_corner = is_free[:2].any(axis=0) & is_free[2:].any(axis=0)
            is_end = layer_zones == "free_end"
            layer_zones = np.where(is_in_corner & ~is_end, "", layer_zones)
            # All plane corners share their factors, so one pair of sides stands for them.
            corner_zones = {(0, 2): np.where(is_in_corner & ~is_end.any(axis=0), "outer_corner", "")}

        for side, names in enumerate(layer_zones):
            for zone, inside in _by_name(names):
                yield Region(inside, depths[side, inside][None], zones.layer_keys(zone, side, dimension))
        for sides, names in corner_zones.items():
            for zone, inside in _by_name(names):
                below = depths[np.ix_(sides, inside)] if dimension == 3 else np.full((1, len(inside)), _MIDDLE_OF_LAYER)
                yield Region(inside, below, zones.corner_keys(zone, sides, dimension))
        for corner in self.inner_corners:
            in_corner = np.flatnonzero(corner.holds(points))
            for zone, inside in _by_name(self._inner_corner_zones(corner, points[in_corner])):
                keys = zones.corner_keys(zone, corner.sides, dimension)
                yield Region(in_corner[inside], np.full((1, len(inside)), _MIDDLE_OF_LAYER), keys)


def _solid_corners(layer_zones: Array) -> dict[tuple[int, int], Array]:
    """For each pair of sides, the zone of their outer corner at each point, or "" outside it.

    `layer_zones` (sides, points) has the zones of the layers. The order of a pair matters: in a mixed corner, such as
    "held_corner", the first side is that of the face after which it is named, and the second that of the free face.
    """
    is_free = np.isin(layer_zones, zones.FREE_ZONES)
    is_thin = np.isin(layer_zones, _THIN)
    corners = {}
    for first, second in zones.crossing_sides(3):
        names = np.full(layer_zones.shape[1], "", dtype=np.array(zones.CORNERS[3]).dtype)
        for zone, corner in zones.MIXED_CORNERS.items():
            names[(layer_zones[first] == zone) & is_free[second]] = corner
        # A corner between two faces that are alike counts once.
        if first < second:
            is_thick_and_free = is_free & ~is_thin
            names[is_thick_and_free[first] & is_thick_and_free[second]] = "outer_corner"
            names[is_thin[first] & is_thin[second]] = "rod_corner"
        corners[first, second] = names
    return corners


def _ends_at(face: Face, other: Face) -> bool:
    """Whether a face begins in the plane of another, and runs from there to the side on which that has no material."""
    lowest, highest = face.bounds[:, other.axis]
    return bool(abs((lowest if other.is_high else highest) - other.at) < SLACK)


def _by_name(names: Array) -> Iterator[tuple[str, Array]]:
    """Each name in an array, but for the empty one, with the places at which it stands."""
    for name in filter(None, np.unique(names).tolist()):
        yield name, np.flatnonzero(names == name)
