"""Fields at a lattice of points in every element, for pictures and for ParaView."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Self

import numpy as np

from rmmfit.arrays import Array


@dataclass(frozen=True)
class SampledFields:
    """Small linear triangles or tetrahedra with values at their points.

    `points` has the shape (points, dimension), and `simplices` (simplices, dimension + 1) has the numbers of their
    corners. Each of the `fields`, such as "u", has a first axis for the points and a further one for each index.
    """

    points: Array
    simplices: Array
    fields: dict[str, Array]

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """All parts as one, which must have the same fields."""
        first_points = accumulate((len(part.points) for part in parts), initial=0)
        return cls(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.simplices + first for part, first in zip(parts, first_points, strict=False)]),
            {name: np.concatenate([part.fields[name] for part in parts]) for name in parts[0].fields},
        )

    def at(self, points: Array) -> Self:
        """The same values at other points."""
        return replace(self, points=points)

    def reflected(self, signs: Array) -> Self:
        """The mirror image, in which each axis is multiplied by its sign."""
        is_inverted = signs.prod() < 0
        fields = {}
        for name, values in self.fields.items():
            # A tensor takes the signs along each of its indices.
            for index in range(1, values.ndim):
                later_indices = values.ndim - 1 - index
                values = values * signs.astype(values.dtype).reshape(-1, *[1] * later_indices)
            # The stress that goes with a curl has two indices, and is axial. That of ∇P has three, and is not.
            is_axial = name == "moment_stress" and values.ndim == 3
            fields[name] = -values if is_axial and is_inverted else values
        # Exchanging two corners turns a mirrored simplex the right way out.
        exchanged = [1, 0, *range(2, self.simplices.shape[1])]
        simplices = self.simplices[:, exchanged] if is_inverted else self.simplices
        return replace(self, points=self.points * signs, simplices=simplices, fields=fields)

    def scaled(self, size: float) -> Self:
        """The fields in a unit of length in which the present unit is `size` long."""
        with_length = ("u", "moment_stress")
        fields = {name: values * size if name in with_length else values for name, values in self.fields.items()}
        return replace(self, points=self.points * size, fields=fields)
