"""validation.json."""

from dataclasses import dataclass, field

from rmmfit.arrays import Array
from rmmfit.results.fit import RatioSpectrum, WorstMode


@dataclass(frozen=True)
class Comparison:
    """A continuum beside the resolved specimens, by size.

    `named_modes` has the signed relative error in energy by the mode's name and by size, and `energy` has the
    continuum's energy matrices.
    """

    mean_error: dict[int, float]
    worst_mode: dict[int, WorstMode]
    named_modes: dict[str, dict[int, float]]
    energy: dict[int, Array]
    spectrum: RatioSpectrum | None = field(default=None, kw_only=True)

    @property
    def overall_error(self) -> float:
        """The mean of the mean errors of all sizes."""
        return sum(self.mean_error.values()) / len(self.mean_error)


@dataclass(frozen=True)
class SizeEffect:
    """A model's energy matrices, and under `curves` its named modes' energies at the real sizes `curves["size"]`.

    `micro_limit` is the energy matrix of a specimen of C_micro, which very small specimens approach. Only a relaxed
    model with finite moduli has it.
    """

    energy: dict[int, Array]
    curves: dict[str, list[int | float]]
    micro_limit: Array | None
    discretisation_error: float


@dataclass(frozen=True)
class ModelValidation(Comparison, SizeEffect):
    """One model's entry in validation.json."""


@dataclass(frozen=True)
class Validation:
    """validation.json. `energy` has the resolved matrices, and `stiffest_limit` that of the stiffest phase alone.

    `macro` compares a specimen of plain C_macro with the resolved ones. `discretisation_error` is the estimated
    relative error of those, or None if they come from a table.
    """

    models: dict[str, ModelValidation]
    macro: Comparison
    energy: dict[int, Array]
    stiffest_limit: Array | None
    discretisation_error: float | None
    warnings: list[str]
