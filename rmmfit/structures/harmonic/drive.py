"""How a structure is driven, and how the motion that reaches its receiver is measured.

The *receiver* is the boundary whose motion is reported. The *transmission* is that motion over the driven boundaries'.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.cases import Case
from rmmfit.results.fields import SampledFields
from rmmfit.results.waves import Gap, Spectrum

# Beside a resonance a transmission changes far more than any frequency, so it is wanted only to this relative error.
TOLERANCE = 0.05
# The solves do not resolve a smaller share of the driven motion.
_SMALLEST_TRANSMISSION = 1e-10


class BoundaryMass(NamedTuple):
    """The sparse `matrix` of ∫ u·v along a boundary, on all unknowns, and the `length` over which that runs."""

    matrix: Any
    length: float


@dataclass(frozen=True)
class Drive:
    """Angular `frequencies` for cells of width 1, and the names of the `driven` boundaries and of the `receiver`.

    The `loss` factor η multiplies every modulus by 1 + iη. Divided by that, the equation of motion is
    (K − z M) u = f/(1 + iη), with the shift z = ω²/(1 + iη). Fields are wanted at the `field_frequencies`.
    """

    frequencies: Array
    loss: float
    driven: list[str]
    receiver: str
    field_frequencies: tuple[float, ...] = ()

    @classmethod
    def of(cls, case: Case, size: float, gaps: list[Gap]) -> Self:
        """The drive of a config's case, for cells of the physical width `size`. Their `gaps` are physical too."""
        driven = [case.side_name(side) for side in case.driven]
        receiver = case.side_name(case.receiving_side or "")
        for_fields = tuple(size * omega for omega in field_frequencies(case, gaps))
        return cls(size * np.array(case.frequencies), case.loss_factor or 0.0, driven, receiver, for_fields)

    @property
    def highest(self) -> float:
        """The highest frequency at which the structure is solved."""
        return float(max([*self.frequencies, *self.field_frequencies]))

    @property
    def boundaries(self) -> list[str]:
        """The names of all boundaries at which the motion is measured."""
        return [*self.driven, self.receiver]

    @property
    def load_factor(self) -> complex | float:
        """1/(1 + iη). Without loss it is real, and so are the solves."""
        return 1 / (1 + 1j * self.loss) if self.loss else 1.0

    @property
    def shifts(self) -> Array:
        """z at each frequency."""
        return self.load_factor * self.frequencies**2

    @property
    def field_shifts(self) -> Array:
        """z at each of the frequencies at which fields are wanted."""
        return self.load_factor * np.square(self.field_frequencies)

    def complex_fields(self, solution: Array, sample: Callable[[Array], SampledFields]) -> SampledFields:
        """The complex amplitudes of a solution's fields.

        `sample` gives the fields of a real solution with the moduli without loss, so stresses are multiplied by 1 + iη.
        """
        real = sample(np.ascontiguousarray(solution.real))
        imaginary = sample(np.ascontiguousarray(solution.imag))
        fields = {}
        for name, values in real.fields.items():
            factor = 1 + 1j * self.loss if name.endswith("stress") else 1
            fields[name] = values if name == "material" else factor * (values + 1j * imaginary.fields[name])
        return replace(real, fields=fields)

    def transmission(self, solution: Array, masses: dict[str, BoundaryMass]) -> float:
        """The receiver's root-mean-square displacement, over that of the driven boundaries.

        `solution` has the shape (unknowns,), and `masses` has an entry for each of the `boundaries`.
        """

        def mean_square(names: list[str]) -> float:
            integral = sum(np.vdot(solution, masses[name].matrix @ solution).real for name in names)
            return float(integral / sum(masses[name].length for name in names))

        squared = max(mean_square([self.receiver]), 0) / mean_square(self.driven)
        return max(float(np.sqrt(squared)), _SMALLEST_TRANSMISSION)


class Answer(NamedTuple):
    """A structure's `spectrum`, and its complex `fields` at the drive's field frequencies.

    The fields are solved for as they are taken from the iterator, which one rank does, once.
    """

    spectrum: Spectrum
    fields: Iterator[SampledFields]


def field_frequencies(case: Case, gaps: list[Gap]) -> list[float]:
    """The physical frequencies at which a case's fields are written.

    Unless the config gives them, they are the middle ones of the case's frequencies in the lowest pass band and in the
    lowest gap that has any.
    """
    if case.field_frequencies is not None:
        return list(case.field_frequencies)
    frequencies = np.sort(np.array(case.frequencies))
    # Pass bands get the even numbers, and gaps the odd ones.
    ranges = np.searchsorted(np.ravel(gaps), frequencies)
    chosen = []
    for is_wanted in (ranges % 2 == 0, ranges % 2 == 1):
        if is_wanted.any():
            in_lowest = frequencies[ranges == ranges[is_wanted].min()]
            chosen.append(float(in_lowest[len(in_lowest) // 2]))
    return chosen


def typical_change(coarse: Array, fine: Array) -> float:
    """The relative change between two transmissions that nine frequencies in ten stay within."""
    return float(np.expm1(np.quantile(np.abs(np.log(coarse / fine)), 0.9)))
