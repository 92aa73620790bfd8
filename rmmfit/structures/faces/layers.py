"""The layers along the faces of a structure: the lines that a mesh must follow, and the scales at each point.

`zones` defines the terms, and `regions` finds the zone of each point. A face's `axis` is that of its normal, and `at`
is its coordinate there. Coordinates are in cell widths.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.mechanics.lattice import Lattice
from rmmfit.models.kinematics import scale_count
from rmmfit.structures.faces import zones
from rmmfit.structures.faces.regions import SLACK, ZoneFinder
from rmmfit.structures.faces.zones import BANDS, OPPOSITE_SIDES, FactorKey, Factors
from rmmfit.structures.layout import Face

# In place of a factor's column, where none applies.
_NO_FACTOR = -1
# The low side along x and along y. A mere line has no outside, and takes the one along its normal.
_LOW_SIDES = (0, 2)


def support_of(face: Face, fixed_axes: Mapping[str, Sequence[int]]) -> str:
    """A face's support, "free", "guide", "roller" or "held", from the prescribed components of each named boundary."""
    axes = {axis for name in face.names for axis in fixed_axes.get(name, ())}
    fixes_normal = face.axis in axes
    fixes_tangent = bool(axes - {face.axis})
    return zones.SUPPORT_OF[fixes_normal, fixes_tangent]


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
    def _finder(self) -> ZoneFinder:
        return ZoneFinder(self.faces, self.lattice)

    @property
    def free_faces(self) -> list[Face]:
        """The faces on which no displacement is prescribed."""
        return self._finder.free_faces

    def _may_be_of_wall(self, face: Face) -> bool:
        """Whether the plane one cell below a face has a free face that looks the other way."""
        far_side = face.at + face.inwards * self.lattice.edges[face.axis]
        opposite_faces = [other for other in self.free_faces if other.side == OPPOSITE_SIDES[face.side]]
        return any(abs(other.at - far_side) < SLACK for other in opposite_faces)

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
            # The borders between the bands run along the face. The first coordinate is that of the face itself.
            lines += [Face.line(face.side, at, face.start, face.stop) for at in coordinates[1:]]
            # The layer's two ends run across it.
            crossing_side = _LOW_SIDES[1 - face.axis]
            lines += [
                Face.line(crossing_side, end, min(coordinates), max(coordinates)) for end in (face.start, face.stop)
            ]
        for corner in self._finder.inner_corners:
            x_span, y_span = np.sort([corner.start, corner.stop], axis=0).T.tolist()
            x_stop, y_stop = corner.stop
            lines += [Face.line(_LOW_SIDES[0], x_stop, *y_span), Face.line(_LOW_SIDES[1], y_stop, *x_span)]
        return lines

    def pattern(self, points: Array, column_of: Mapping[FactorKey, int]) -> sparse.csr_array:
        """The sparse matrix A that tells which factors act where: log(scales) = A log(factors).

        `column_of` has the column of each factor, by its zone, side, band and component. Factors may share a column,
        and one without a column counts as 1. Each of the `points` (points, dimension) has a row for the scale of each
        Voigt component, and then one for that of the curvature. The rows of one point follow each other.
        """
        count = scale_count(self.lattice.dimension)
        rows = [np.zeros(0, dtype=int)]
        columns = [np.zeros(0, dtype=int)]
        for region in self._finder.regions(points):
            factor_columns = np.full((len(region.points), count), _NO_FACTOR)
            for band, keys in region.keys.items():
                top, bottom = BANDS[self.lattice.dimension][band]
                is_in_band = ((region.depths > top) & (region.depths < bottom)).all(axis=0)
                for scale, key in keys.items():
                    factor_columns[is_in_band, scale] = column_of.get(key, _NO_FACTOR)
            within_region, scales = np.nonzero(factor_columns != _NO_FACTOR)
            rows.append(count * region.points[within_region] + scales)
            columns.append(factor_columns[within_region, scales])
        places = (np.concatenate(rows), np.concatenate(columns))
        # A factor is meant for the moduli, which go with the square of the strain. So a scale is its root.
        exponents = np.full(len(places[0]), 0.5)
        shape = (count * len(points), max(column_of.values()) + 1)
        return sparse.csr_array((exponents, places), shape)

    def points_by_bands(self, points: Array) -> dict[str, Array]:
        """The numbers of the points that have the same factors, under words for the bands in which they lie.

        Those words are "the bulk", or such as "in the layer of free (top), the skin of free (top)".
        """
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
        log_scales = pattern @ np.log(list(by_key.values()))
        return np.exp(log_scales).reshape(len(points), scale_count(self.lattice.dimension))
