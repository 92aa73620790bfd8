"""The factors that the layers along a structure's faces have, and what each belongs to.

A layer is half a cell thick. Its factors multiply the moduli. To keep the energy positive, that is done by multiplying
components of the strains by the factors' square roots, which are called scales. A factor belongs to a zone, which is a
kind of face; to the side towards which the face looks; to a band of depths below the face; and to a component.

Sides are numbered as in SOLID_SIDES: the side 2·axis looks along the negative axis, and 2·axis + 1 along the positive
one. A *corner* is where two faces meet: a square in the plane, and a bar along their edge in a solid.

A face's *support* is "free" if no displacement is prescribed on it, "roller" if only the normal one is, "guide" if only
a tangential one is, and "held" if both are. Each support is also the name of a zone.

An *operation* is the matrix (dimension, dimension) of a rotation or a reflection that permutes the axes. `symmetries`
are the group of those that keep the cell as it is cut.
"""

from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.cases import SOLID_SIDES
from rmmfit.mechanics import voigt
from rmmfit.mechanics.symmetry import axis_operations

# By dimension, the depths of each band in cells. The skin is a thin band at the face, and the core one at the layer's
# inner border. With three factors, the stiffness along a face can have any zeroth, first and second moment over the
# depth, and those decide tension and bending at every thickness. In a solid, thinner bands would make the search slow.
BANDS = {
    2: {"layer": (0.0, 0.5), "skin": (0.0, 1 / 64), "core": (63 / 128, 0.5)},
    3: {"layer": (0.0, 0.5), "skin": (0.0, 1 / 16), "core": (7 / 16, 0.5)},
}
# The kinds of support, by whether the normal displacement is fixed, and whether a tangential one is.
SUPPORT_OF = {(False, False): "free", (False, True): "guide", (True, False): "roller", (True, True): "held"}
SUPPORTS = tuple(SUPPORT_OF.values())
# The supports that prescribe some displacement.
FIXING_SUPPORTS = tuple(support for support in SUPPORTS if support != "free")
# For each side, the opposite one.
OPPOSITE_SIDES = [1, 0, 3, 2, 5, 4]
# A wall is one cell between two free faces, and a pad one between two supports. A wall's end is a zone of its own.
_PLANE_ZONES = ("free", "wall", *FIXING_SUPPORTS, "pad", *(f"{support}_end" for support in SUPPORTS))
# By dimension. A rod is a wall in two directions, and its end is a tip. A coat is a free face one cell from a support.
ZONES = {2: _PLANE_ZONES, 3: (*_PLANE_ZONES, "rod", "coat", *(f"{support}_tip" for support in SUPPORTS))}
# The zones of faces on which no displacement is prescribed.
FREE_ZONES = ("free", "wall", "rod", "coat", "free_end", "free_tip")
# An inner corner beside a wall is a joint, and one at which a wall turns is a knee.
_INNER_CORNERS = ("inner_corner", "joint", "knee")
# In a solid, the zone of the outer corner between a face of one of these zones and a free face. In the corner's pair of
# sides, the free face comes second.
MIXED_CORNERS = {"wall": "wall_corner", "held": "held_corner", "pad": "pad_corner"}
# By dimension, the zones of the corners.
CORNERS = {
    2: ("outer_corner", *_INNER_CORNERS),
    3: ("outer_corner", "rod_corner", *MIXED_CORNERS.values(), *_INNER_CORNERS),
}
# The corners of a solid in which the skins of two free faces cross.
_SKINNED_CORNERS = ("outer_corner", "wall_corner", "rod_corner")
# By dimension, the thin bands of the zones that have any. Each band adds a plane of elements through a whole solid.
_THIN_BANDS: dict[int, dict[str, tuple[str, ...]]] = {
    2: dict.fromkeys(("free", "wall"), ("skin", "core")),
    3: dict.fromkeys(("wall", "rod"), ("skin", "core"))
    | dict.fromkeys(("free", "coat", "free_end", "free_tip"), ("skin",)),
}
# In a solid, mirror images of these zones share their factors even if the cell has no mirror planes. They matter less
# than free and held faces, and telling them apart would take up to eight times as many strips.
_MIRRORED_ZONES = (*_INNER_CORNERS, *(zone for zone in ZONES[3] if zone.startswith(("roller", "guide"))))
# The names of the Voigt components, by which a solid's factors go.
_VOIGT_NAMES = ["xyz"[i] + "xyz"[j] for i, j in voigt.pairs(3)]

# The factors by zone, side, band and component.
type Factors = dict[str, dict[str, dict[str, dict[str, float]]]]


class FactorKey(NamedTuple):
    """What one factor belongs to. The side of a corner is "any" in the plane, and names both its faces in a solid."""

    zone: str
    side: str
    band: str
    component: str

    def mapped(self, operation: Array) -> "FactorKey":
        """The key after a rotation or a reflection that permutes the axes."""
        side = self.side
        if side != "any":
            images = mapped_sides(operation)
            side = _named(self.zone, [images[SOLID_SIDES.index(name)] for name in side.split("-")])
        component = self.component
        if component in _VOIGT_NAMES:
            axis_images = np.abs(operation).argmax(axis=0)
            component = "".join(sorted("xyz"[axis_images["xyz".index(axis)]] for axis in component))
        return self._replace(side=side, component=component)


# For each band, the key of the factor that it gives to each scale, by the scale's number. The scales are those of the
# Voigt components and then, in the plane, that of the curvature. Within its depths, a later band takes the place of an
# earlier one.
type KeysByBand = dict[str, dict[int, FactorKey]]


def mapped_sides(operation: Array) -> list[int]:
    """The number of the side that each side becomes under a rotation or a reflection that permutes the axes."""
    # Along each axis, the low side has the number 2 × axis, and the high side the next one.
    images = []
    for column in operation.T.tolist():
        axis, sign = next((axis, entry) for axis, entry in enumerate(column) if round(entry))
        low, high = 2 * axis, 2 * axis + 1
        images += [low, high] if sign > 0 else [high, low]
    return images


def _named(zone: str, sides: Sequence[int]) -> str:
    """The `side` of a key, such as "left" or "left-top". Only in a mixed corner does the order of the two matter."""
    return "-".join(SOLID_SIDES[side] for side in (sides if zone in MIXED_CORNERS.values() else sorted(sides)))


def bands_of(zone: str, dimension: int) -> list[str]:
    """The names of the bands of a zone's layer. The first is "layer", which spans its whole depth."""
    return ["layer", *_THIN_BANDS[dimension].get(zone, ())]


def layer_keys(zone: str, side: int, dimension: int) -> KeysByBand:
    """The keys of the layer along a face that looks towards this side."""
    normal_axis = side // 2
    if dimension == 2:
        # The scales 0 to 3 are those of xx, yy, xy and the curvature.
        names = {normal_axis: "normal", 1 - normal_axis: "tangential", 2: "shear", 3: "curvature"}
        in_thin_bands = [1 - normal_axis, 2]
    else:
        names = dict(enumerate(_VOIGT_NAMES))
        in_thin_bands = [scale for scale in names if scale != normal_axis]
    # The band "layer" has a factor for every scale, and a thin band only for the scales `in_thin_bands`.
    return {
        band: {
            scale: FactorKey(zone, SOLID_SIDES[side], band, names[scale])
            for scale in (names if band == "layer" else in_thin_bands)
        }
        for band in bands_of(zone, dimension)
    }


def corner_keys(zone: str, sides: Sequence[int], dimension: int) -> KeysByBand:
    """The keys of the corner between faces that look towards these two sides.

    A corner's band is where its faces' bands of that name cross. In the plane, one normal factor serves xx and yy.
    """
    if dimension == 2:
        names = ("normal", "normal", "shear", "curvature")
        return {"layer": {scale: FactorKey(zone, "any", "layer", name) for scale, name in enumerate(names)}}
    # The axis along the corner is also the number of the normal strain along it.
    (along,) = set(range(3)) - {side // 2 for side in sides}
    scales_of = {"layer": list(range(len(_VOIGT_NAMES)))}
    if zone in _SKINNED_CORNERS:
        scales_of["skin"] = [along]
    if zone == "rod_corner":
        scales_of["core"] = [along]
    return {
        band: {scale: FactorKey(zone, _named(zone, sides), band, _VOIGT_NAMES[scale]) for scale in scales}
        for band, scales in scales_of.items()
    }


def crossing_sides(dimension: int) -> list[tuple[int, int]]:
    """All pairs of sides that are at right angles, in both orders."""
    return [(first, second) for first, second in permutations(range(2 * dimension), 2) if first // 2 != second // 2]


def factor_keys(dimension: int, has_curvature: bool) -> list[FactorKey]:
    """The keys of all factors that a continuum has, each once. Only one with P `has_curvature`."""
    tables = [layer_keys(zone, side, dimension) for zone in ZONES[dimension] for side in range(2 * dimension)]
    tables += [corner_keys(zone, pair, dimension) for zone in CORNERS[dimension] for pair in crossing_sides(dimension)]
    keys = dict.fromkeys(key for by_band in tables for by_scale in by_band.values() for key in by_scale.values())
    return [key for key in keys if has_curvature or key.component != "curvature"]


def with_reflections(symmetries: Sequence[Array]) -> list[Array]:
    """The group of all operations that permute the axes as one of the symmetries does, with any signs."""
    permutations_of_axes = {np.abs(symmetry).tobytes() for symmetry in symmetries}
    return [each for each in axis_operations(len(symmetries[0])) if np.abs(each).tobytes() in permutations_of_axes]


def numbered_factors(symmetries: Sequence[Array], has_curvature: bool) -> dict[FactorKey, int]:
    """The number of each factor's unknown. Factors that a symmetry of the cell maps onto one another share theirs."""
    numbers: dict[FactorKey, int] = {}
    keys = factor_keys(len(symmetries[0]), has_curvature)
    of_mirrored_zones = with_reflections(symmetries) if len(symmetries[0]) == 3 else symmetries
    unknown_count = 0
    for key in keys:
        if key not in numbers:
            operations = of_mirrored_zones if key.zone in _MIRRORED_ZONES else symmetries
            numbers |= {key.mapped(operation): unknown_count for operation in operations}
            unknown_count += 1
    return {key: numbers[key] for key in keys}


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
