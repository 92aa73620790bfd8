"""The [units] table. Units label the results, and with a unit of density they give frequencies in hertz."""

import math
import re
from functools import cache
from typing import Any, Self

from pydantic import model_validator as validator

from rmmfit.config.base import BadKeyError, Table
from rmmfit.deferred import pint

# For each key: its SI unit, and examples for a message.
_SI_UNITS = {"stress": "Pa", "length": "m", "density": "kg/m^3"}
_EXAMPLES = {
    "stress": '"Pa", "MPa" or "N/mm^2"',
    "length": '"m", "mm" or "µm"',
    "density": '"kg/m^3", "g/cm^3" or "t/mm^3"',
}
# The units of density that people use, in kg/m³.
USUAL_DENSITIES = {"kg/m^3": 1.0, "g/cm^3": 1e3, "g/mm^3": 1e6, "kg/mm^3": 1e9, "t/mm^3": 1e12}


@cache
def _registry() -> Any:
    return pint.UnitRegistry()


@cache
def _in_si(label: str, key: str) -> float | None:
    """The size of a unit in the SI unit of its key, or None if the label is no such unit."""
    # People leave out the sign of a power, as in "kg/m3" and "kg m-3".
    text = re.sub(r"(?<=[A-Za-z])(-?\d)\b", r"^\1", label.strip())
    # In a metric unit, people mean the gram by "gr" and the tonne by "ton". Pint would read grains and short tons.
    if re.search(r"\b([cdkmµu]?m|cc|[lL])\b", re.sub(r"[⁻²³]", " ", text)):
        text = re.sub(r"\btons?\b", "tonne", re.sub(r"\bgr\b", "g", text))
    try:
        return float(_registry().Quantity(1, _registry().parse_units(text)).to(_SI_UNITS[key]).magnitude)
    except Exception:
        # Pint lets the errors of Python's tokenizer and of arithmetic through, besides its own.
        return None


class Units(Table):
    """The [units] table. No number of the config is converted, so all of them must be in these units."""

    stress: str = ""
    length: str = ""
    density: str | None = None

    @validator(mode="after")
    def _all_known_with_density(self) -> Self:
        """Alone, `stress` and `length` may be any labels. With `density`, all three must be known units."""
        for key in _SI_UNITS if self.density is not None else ():
            label = getattr(self, key)
            if not label:
                raise BadKeyError(key, f"Frequencies in Hz need all three units. Give one, such as {_EXAMPLES[key]}.")
            if _in_si(label, key) is None:
                raise BadKeyError(
                    key, f"'{label}' is no unit of {key}. Give one such as {_EXAMPLES[key]}. Letter case matters."
                )
        return self

    @property
    def pascals(self) -> float | None:
        """The unit of stress in Pa, if it is known."""
        return _in_si(self.stress, "stress") if self.stress else None

    @property
    def implied_density(self) -> float | None:
        """The unit of density in kg/m³ with which the units of stress and length make the second that of time.

        It is stress · s² / length², or None if one of those two units is not known.
        """
        metres = _in_si(self.length, "length") if self.length and self.pascals else None
        return self.pascals / metres**2 if self.pascals and metres else None

    @property
    def density_in_si(self) -> float | None:
        """The unit of density in kg/m³: the given one, or else the implied one."""
        return _in_si(self.density, "density") if self.density else self.implied_density

    @property
    def density_name(self) -> str | None:
        """The name of the given or the implied unit of density."""
        if self.density or (implied := self.implied_density) is None:
            return self.density
        usual = [name for name, size in USUAL_DENSITIES.items() if math.isclose(size, implied)]
        return usual[0] if usual else f"{self.stress}·s²/{self.length}², which is {implied:.4g} kg/m^3"

    @property
    def hertz_per_omega(self) -> float | None:
        """The frequency in Hz of an angular frequency of 1 in these units. It is None unless `density` is given.

        The unit of time is length · √(density / stress), which is √(density / implied density) seconds.
        """
        if not self.density:
            return None
        assert self.implied_density and self.density_in_si
        return math.sqrt(self.implied_density / self.density_in_si) / (2 * math.pi)
