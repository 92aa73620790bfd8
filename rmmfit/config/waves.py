"""The [waves] table, and the frequencies of a case."""

from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, WrapValidator
from pydantic import model_validator as validator

from rmmfit.config.base import BadKeyError, Count, Number, Positive, Seed, Table, canonical, with_known_keys
from rmmfit.config.fitting import Tolerance
from rmmfit.errors import suggestion
from rmmfit.mechanics.brillouin import RECTANGULAR_CORNERS

MOST_BANDS = 100
_MOST_POINTS = 10_000
_WAVEVECTOR_KEYS = ("path", "wavevectors", "shapes")
# Where the named corners lie in a rectangle's zone, and K in that of a hexagonal lattice with a vector along x.
_USUAL_CORNERS = RECTANGULAR_CORNERS | {"K": (4 / 3, 0.0)}


class Corner(tuple[float, float]):
    """A corner of the zone that the config gives by its `name`. As a tuple, it is where that corner usually lies."""

    name: str


def _corner_or_pair(value: Any, as_pair: Callable[[Any], tuple[float, float]]) -> tuple[float, float]:
    """The corner that a name stands for. Anything else goes to `as_pair`, which is pydantic's check of two numbers."""
    if not isinstance(value, str):
        return value if isinstance(value, Corner) else as_pair(value)
    if (name := canonical(value, [*_USUAL_CORNERS, "Γ", "Gamma"])) is None:
        raise ValueError(f"'{value}' is no corner of the zone. {suggestion(value, _USUAL_CORNERS)} Or give [kx, ky].")
    name = name if name in _USUAL_CORNERS else "G"
    corner = Corner(_USUAL_CORNERS[name])
    corner.name = name
    return corner


def _listed(value: Any) -> Any:
    """Frequencies as a list, from a single one or from a range."""
    if not isinstance(value, dict):
        return [value] if isinstance(value, int | float) else value
    named = {"count": 100} | with_known_keys(value, ("from", "to", "count"))
    low, high, count = map(named.get, ("from", "to", "count"))
    if not isinstance(low, int | float) or not isinstance(high, int | float) or not 0 < low < high < np.inf:
        raise ValueError("Give a list, or a range above zero such as { from = 1, to = 20, count = 100 }.")
    if not isinstance(count, int) or not 2 <= count <= _MOST_POINTS:
        raise BadKeyError("count", f"Give a whole number from 2 to {_MOST_POINTS}.")
    return np.linspace(low, high, count).tolist()


_Component = Annotated[Number, Field(ge=-1000, le=1000)]
Wavevector = Annotated[tuple[_Component, _Component], WrapValidator(_corner_or_pair)]
Frequencies = Annotated[tuple[Positive, ...], Field(min_length=1, max_length=_MOST_POINTS), BeforeValidator(_listed)]
FieldFrequencies = Annotated[tuple[Positive, ...], Field(max_length=50), BeforeValidator(_listed)]


class WaveSettings(Table):
    """The [waves] table. Its wavevectors are stated ones, or corners of the zone by name.

    The lowest `bands` are computed along a `path` with so many `points` on each leg, or at the listed `wavevectors`.
    Without either, the path follows from the cell's symmetry. `shapes` are the wavevectors at which mode shapes are
    written. `tolerance` is the relative error that a frequency may have, or None for the reference's.

    The inertia of the `models`, by default all that have a P, is fitted to `fit_bands` branches in as many descents as
    there are `starts`. `free` names the static parameters that this fit may move. `decay_weight` is how much the
    decays in gaps count, as a share of all branches.
    """

    bands: Annotated[Count, Field(le=MOST_BANDS)] = 8
    path: Annotated[tuple[Wavevector, ...], Field(min_length=2, max_length=50)] | None = None
    points: Annotated[Count, Field(le=200)] = 20
    wavevectors: Annotated[tuple[Wavevector, ...], Field(min_length=1, max_length=_MOST_POINTS)] | None = None
    shapes: Annotated[tuple[Wavevector, ...], Field(max_length=200)] | None = None
    tolerance: Tolerance | None = None
    models: tuple[str, ...] | None = None
    fit_bands: Annotated[Count, Field(le=6)] = 6
    free: tuple[str, ...] = ("mu_c", "Lc", "C_micro")
    decay_weight: Annotated[Number, Field(ge=0, le=100)] = 0.02
    starts: Annotated[Count, Field(le=100_000)] = 72
    seed: Seed = 0

    @property
    def fitted_bands(self) -> int:
        """How many branches a wave fit matches."""
        return min(self.fit_bands, self.bands)

    @property
    def named_corners(self) -> dict[str, Corner]:
        """The wavevectors that are given by their names, under keys such as "path[1]"."""
        return {
            f"{key}[{index}]": wavevector
            for key in _WAVEVECTOR_KEYS
            for index, wavevector in enumerate(getattr(self, key) or ())
            if isinstance(wavevector, Corner)
        }

    @property
    def names_k(self) -> bool:
        """Whether the corner K is named, which only a hexagonal lattice has."""
        return any(corner.name == "K" for corner in self.named_corners.values())

    def with_corner_names(self) -> dict[str, list[Any]]:
        """The lists of wavevectors that are given, with the names of their corners in place of numbers."""
        lists = {key: given for key in _WAVEVECTOR_KEYS if (given := getattr(self, key)) is not None}
        return {key: [getattr(each, "name", list(each)) for each in given] for key, given in lists.items()}

    @validator(mode="after")
    def _consistent(self) -> Self:
        if self.wavevectors and (of_path := self.given("path", "points")):
            raise BadKeyError(of_path[0], "The `wavevectors` are given. Remove this key or that one.")
        if self.given("fit_bands") and self.fit_bands > self.bands:
            raise BadKeyError("fit_bands", f"Only {self.bands} bands are computed. Lower it, or raise `bands`.")
        if self.path and len(set(self.path)) == 1:
            raise BadKeyError("path", 'It leads nowhere. Give different corners, such as ["G", "X"].')
        return self
