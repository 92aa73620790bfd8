"""Frequencies as text: angular ones as they are, and in hertz too if the units are known."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

_MULTIPLES = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12}


class HertzUnit(NamedTuple):
    """A multiple of the hertz by its `name`, and how many of it an angular frequency of 1 has."""

    name: str
    per_omega: float

    @classmethod
    def suiting(cls, omega: float, hertz_per_omega: float) -> Self:
        """The largest multiple in which this angular frequency is at least 1."""
        fitting = [name for name, size in _MULTIPLES.items() if size <= omega * hertz_per_omega]
        name = fitting[-1] if fitting else "Hz"
        return cls(name, hertz_per_omega / _MULTIPLES[name])


def frequency_text(
    omegas: Sequence[float], hertz_per_omega: float | None, digits: Callable[[float], str] = "{:.4g}".format
) -> str:
    """One angular frequency or a range of two, as in "0.2188 to 0.5226 (1.101 to 2.63 MHz)"."""
    angular = " to ".join(map(digits, omegas))
    if hertz_per_omega is None:
        return angular
    unit = HertzUnit.suiting(max(omegas), hertz_per_omega)
    return f"{angular} ({' to '.join(digits(unit.per_omega * omega) for omega in omegas)} {unit.name})"
