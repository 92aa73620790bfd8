"""Where the layers along the faces of a plane structure lie, and by what they scale the continuum.

A layer is half a cell thick. Its factors multiply the moduli. To keep the energy positive, that is done by multiplying
components of the strains by the factors' square roots, which are called scales. A factor belongs to a zone, which is a
kind of face; to the side towards which the face looks; to a band of depths below the face; and to a component.

Sides are numbered left, right, bottom, top. A face's `axis` is that of its normal, and `at` is its coordinate there.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.config.cases import SIDES
from rmmfit.mechanics.lattice import Lattice
from rmmfit.models.kinematics import SCALE_COUNT
from rmmfit.structures.layout import Face

# The depths of each band, in cells. The skin is a thin band at the face, and the core one at the layer's inner border.
# With three factors, the stiffness along a face can have any zeroth, first and second moment over the depth, and those
# decide tension and bending at every thickness. The cores of a wall's two layers together are as thick as a skin.
BANDS = {"layer": (0.0, 0.5), "skin": (0.0, 1 / 64), "core": (63 / 128, 0.5)}
COMPONENTS = ("normal", "tangential", "shear", "curvature")
# The components that each band scales. Within its depths, a later band takes the place of an earlier one.
_ONE_BAND: dict[str, tuple[str, ...]] = {"layer": COMPONENTS}
_THREE_BANDS = _ONE_BAND | {"skin": ("tangential", "shear"), "core": ("tangential", "shear")}
# The kinds of support, by whether the normal and the tangential displacement are fixed.
_SUPPORT_OF = {(False, False): "free", (False, True): "guide", (True, False): "roller", (True, True): "held"}
SUPPORTS = tuple(_SUPPORT_OF.values())
# A wall is one cell between two free faces, and a pad one between two supports. A wall's end is a zone of its own.
ZONES = {
    **dict.fromkeys(("free", "wall"), _THREE_BANDS),
    **dict.fromkeys((*SUPPORTS[1:], "pad", *(f"{support}_end" for support in SUPPORTS)), _ONE_BAND),
}
# Squares of half a cell between two free faces. An inner corner beside a wall is a joint, and one at which a wall
# turns is a knee.
CORNERS = ("outer_corner", "inner_corner", "joint", "knee")
_CORNER_COMPONENTS = ("normal", "shear", "curvature")
# For each of the four sides, the opposite one, and one that is at right angles to it.
_OPPOSITE_SIDES = [1, 0, 3, 2]
_CROSSING_SIDES = [2, 2, 0, 0]
# Faces whose ends are this close, in cell widths, meet in a corner.
_SLACK = 2e-3
# In place of a factor's number, where none applies.
_NO_FACTOR = -1

# The factors by zone, side, band and component.
type Factors = dict[str, dict[str, dict[str, dict[str, float]]]]


class FactorKey(NamedTuple):
    """What one factor belongs to. The side of a corner's factor is "any"."""

    zone: str
    side: str
    band: str
    component: str


class _InnerCorner(NamedTuple):
    """A re-entrant corner between free faces: its `point`, and the `diagonal` from there across its square."""

    point: Array
    diagonal: Array


def factor_keys(has_curvature: bool) -> list[FactorKey]:
    """The keys of all factors that a continuum has."""
    keys = [
        FactorKey(zone, side, band, component)
        for zone, bands in ZONES.items()
        for side in SIDES
        for band, components in bands.items()
        for component in components
    ]
    keys += [FactorKey(zone, "any", "layer", component) for zone in CORNERS for component in _CORNER_COMPONENTS]
    return [key for key in keys if has_curvature or key.component != "curvature"]


def nested(by_key: Mapping[FactorKey, float]) -> Factors:
    """The factors in nested tables, as the results store them."""
    factors: Factors = {}
    for (zone, side, band, component), value in by_key.items():
        factors.setdefault(zone, {}).setdefault(side, {}).setdefault(band, {})[component] = value
    return factors


def flat(factors: Factors) -> dict[FactorKey, float]:
    """The factors by their keys."""
    return {
        FactorKey(zone, side, band, component): value
        for zone, sides in factors.items()
        for side, bands in sides.items()
        for band, components in bands.items()
        for component, value in components.items()
    }


def support_of(face: Face, fixed_axes: Mapping[str, Sequence[int]]) -> str:
    """The kind of a face's support, given the prescribed components of each named boundary."""
    axes = {axis for name in face.names for axis in fixed_axes.get(name, ())}
    return _SUPPORT_OF[face.axis in axes, 1 - face.axis in axes]


def _layer_factors(side: int, depths: Array, zones: Array, numbers: Mapping[FactorKey, int]) -> Array:
    """The number of the factor that the layers towards one side give to each scale at each point: shape (points, 4).

    `depths` are those of the points below such a face, and `zones` has the zone at each point, or "" outside a layer.
    """
    normal_axis = side // 2
    scale_of = {"normal": normal_axis, "tangential": 1 - normal_axis, "shear": 2, "curvature": 3}
    factors = np.full((len(depths), SCALE_COUNT), _NO_FACTOR)
    for zone in filter(None, np.unique(zones).tolist()):
        for band, components in ZONES[zone].items():
            top, bottom = BANDS[band]
            is_inside = (zones == zone) & (depths > top) & (depths < bottom)
            for component in components:
                key = FactorKey(zone, SIDES[side], band, component)
                factors[is_inside, scale_of[component]] = numbers.get(key, _NO_FACTOR)
    return factors


@dataclass(frozen=True, eq=False)
class Layers:
    """The layers of a structure that is cut from a rectangular lattice. Each of its `faces` has its kind of support."""

    faces: list[tuple[Face, str]]
    lattice: Lattice

    @classmethod
    def of(cls, faces: Sequence[Face], fixed_axes: Mapping[str, Sequence[int]], lattice: Lattice) -> Self:
        """The layers along these faces, given the prescribed components of each named boundary."""
        return cls([(face, support_of(face, fixed_axes)) for face in faces], lattice)

    @property
    def free_faces(self) -> list[Face]:
        """The faces on which no displacement is prescribed."""
        return [face for face, support in self.faces if support == "free"]

    def _inner_corners(self) -> list[_InnerCorner]:
        """The re-entrant corners at which two free faces meet."""
        vertical_faces = [face for face in self.free_faces if face.axis == 0]
        horizontal_faces = [face for face in self.free_faces if face.axis == 1]
        corners = []
        for vertical, horizontal in product(vertical_faces, horizontal_faces):
            # Each face runs from the corner to the side on which the other has no material.
            end_of_horizontal = horizontal.start if vertical.is_high else horizontal.stop
            end_of_vertical = vertical.start if horizontal.is_high else vertical.stop
            point = np.array([vertical.at, horizontal.at])
            if np.abs([end_of_horizontal, end_of_vertical] - point).max() < _SLACK:
                corners.append(_InnerCorner(point, self.lattice.edges / 2 * [vertical.inwards, horizontal.inwards]))
        return corners

    def borders(self) -> list[Face]:
        """The lines at which a factor changes, and which a mesh must follow."""
        lines = []
        for face, support in self.faces:
            depths = np.unique([BANDS[band] for band in ZONES[support]])
            coordinates = (face.at + face.inwards * self.lattice.edges[face.axis] * depths).tolist()
            lines += [Face.line(face.side, at, face.start, face.stop) for at in coordinates[1:]]
            crossing_side = _CROSSING_SIDES[face.side]
            lines += [
                Face.line(crossing_side, end, min(coordinates), max(coordinates)) for end in (face.start, face.stop)
            ]
        for point, diagonal in self._inner_corners():
            far_point = point + diagonal
            x_span, y_span = np.sort([point, far_point], axis=0).T.tolist()
            lines += [Face.line(0, far_point[0], *y_span), Face.line(2, far_point[1], *x_span)]
        return lines

    def _depths_below(self, face: Face, points: Array) -> Array:
        """The depth of each point below a face, in cells. It is infinite for points that are not below it."""
        depths = (points[:, face.axis] - face.at) * face.inwards / self.lattice.edges[face.axis]
        along = points[:, 1 - face.axis]
        return np.where((depths > 0) & (along > face.start) & (along < face.stop), depths, np.inf)

    def _nearest_faces(self, points: Array) -> tuple[Array, Array]:
        """The depth below the nearest face towards each side, and that face's support: each (sides, points).

        Faces that are more than a cell away do not count. Without one, the depth is 1 and the support is empty.
        """
        depths = np.ones((len(SIDES), len(points)))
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
        opposite = supports[_OPPOSITE_SIDES]
        is_wall = (supports == "free") & (opposite == "free")
        is_pad = (supports == "held") & np.isin(opposite, SUPPORTS[1:])
        is_end_of_wall = is_wall[_CROSSING_SIDES]
        zones = np.select(
            [depths >= 0.5, is_wall, is_end_of_wall, is_pad],
            ["", "wall", np.char.add(supports, "_end"), "pad"],
            supports,
        )
        return depths, zones

    def _corner_zone(self, corner: _InnerCorner) -> str:
        """The zone of the square at a re-entrant corner: "knee", "joint" or "inner_corner"; see `CORNERS`."""
        point, diagonal = corner
        _, supports_within = self._nearest_faces((point + diagonal / 2)[None])
        if (supports_within == "free").sum() == 2:
            return "knee"
        _, zones_beside = self._zones(point + diagonal / 2 * [[1, -1], [-1, 1]])
        return "joint" if (zones_beside == "wall").any() else "inner_corner"

    def pattern(self, points: Array, numbers: Mapping[FactorKey, int]) -> sparse.csr_array:
        """The sparse matrix from the logarithms of the numbered factors to those of the scales at each point.

        A point has the scales of the components xx, yy and xy and of the curvature, in that order. Where two layers
        cross, their factors multiply. But where two free faces meet, a square with factors of its own replaces both
        layers. Otherwise thin, stiff bands would end in a soft layer, which could not pass a load on to them.

        `points` has the shape (points, 2), and the matrix the shape (4 × points, numbered factors).
        """
        depths, zones = self._zones(points)
        is_free = np.isin(zones, ("free", "wall", "free_end"))
        is_between_free = is_free[:2].any(axis=0) & is_free[2:].any(axis=0)

        # Outside its zones a layer has no name. In a corner's square only the end of a wall keeps its layer.
        layer_zones = np.where(is_between_free & (zones != "free_end"), "", zones)
        of_layers = [_layer_factors(side, depths[side], layer_zones[side], numbers) for side in range(len(SIDES))]
        is_in_outer_corner = is_between_free & (zones != "free_end").all(axis=0)
        of_corners = self._corner_factors(points, is_in_outer_corner, numbers)

        factors_by_row = np.reshape([*of_layers, of_corners], (len(SIDES) + 1, -1))
        has_factor = factors_by_row != _NO_FACTOR
        _, rows = np.nonzero(has_factor)
        shape = (SCALE_COUNT * len(points), max(numbers.values()) + 1)
        # A factor is meant for the moduli, which go with the square of the strain.
        return sparse.csr_array((np.full(len(rows), 0.5), (rows, factors_by_row[has_factor])), shape)

    def _corner_factors(self, points: Array, is_in_outer_corner: Array, numbers: Mapping[FactorKey, int]) -> Array:
        """The number of the factor that a corner's square gives to each scale at each point: shape (points, 4)."""
        squares = [("outer_corner", is_in_outer_corner)]
        for corner in self._inner_corners():
            within_square = (points - corner.point) / corner.diagonal
            squares.append((self._corner_zone(corner), ((within_square > 0) & (within_square < 1)).all(axis=1)))
        # A corner has one normal factor for both xx and yy.
        components = ("normal", *_CORNER_COMPONENTS)
        factors = np.full((len(points), SCALE_COUNT), _NO_FACTOR)
        for zone, is_inside in squares:
            factors[is_inside] = [numbers.get(FactorKey(zone, "any", "layer", name), _NO_FACTOR) for name in components]
        return factors

    def scales(self, points: Array, factors: Factors) -> Array:
        """What multiplies the components xx, yy and xy and the curvature at each point: shape (points, 4)."""
        by_key = flat(factors)
        pattern = self.pattern(points, {key: number for number, key in enumerate(by_key)})
        return np.exp(pattern @ np.log(list(by_key.values()))).reshape(-1, SCALE_COUNT)
