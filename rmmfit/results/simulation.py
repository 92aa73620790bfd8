"""simulation.json, and the single responses that it is put together from."""

from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Self

from rmmfit.results.waves import Transmission


@dataclass(frozen=True)
class Response:
    """One structure solved in one way. In the plane, energy and forces are per unit thickness.

    `reactions` has the force on each support by the side's name, with a component for each axis. The
    `discretisation_error` is the estimated relative error in the energy. `dropped_pieces` counts the loose bodies
    that were left out of a resolved structure.
    """

    energy: float
    reactions: dict[str, list[float]]
    max_displacement: float
    discretisation_error: float = 0.0
    dropped_pieces: int = 0

    def scaled(self, size: float, dimension: int) -> Self:
        """The response in physical units, for cells of the width `size`, from this one for cells of the width 1."""
        reactions = {
            name: [force * size ** (dimension - 1) for force in forces] for name, forces in self.reactions.items()
        }
        return replace(
            self,
            energy=self.energy * size**dimension,
            reactions=reactions,
            max_displacement=self.max_displacement * size,
        )


@dataclass(frozen=True)
class Spread:
    """The mean and the largest magnitude of some errors."""

    mean: float
    worst: float

    @classmethod
    def of(cls, errors: dict[str, float]) -> Self:
        """The spread of errors by name."""
        return cls(fmean(map(abs, errors.values())), max(map(abs, errors.values())))


@dataclass(frozen=True)
class CaseResult:
    """A static case's entry in simulation.json. Its tables are under "resolved", "macro" and the models' names.

    `error` is each continuum's signed relative error in energy against the resolved one. If the case is not resolved,
    `calibration_error`, the errors on the strips, stands in for it. `recommended` names the continuum to use.

    `fitted_by` names the models whose fit has included this case, so that it is no test of them. `fields` has the path
    of each solve's .vtu file within the output folder.
    """

    energy: dict[str, float]
    reactions: dict[str, dict[str, list[float]]]
    max_displacement: dict[str, float]
    discretisation_error: dict[str, float]
    error: dict[str, float]
    fitted_by: list[str]
    fields: dict[str, str]
    warnings: list[str]
    recommended: str | None = None
    calibration_error: dict[str, Spread] = field(default_factory=dict)


@dataclass(frozen=True)
class StripEnergies:
    """The resolved energy of each strip that calibrates the face layers, by name.

    It is None if the strip falls apart.
    """

    energies: dict[str, float | None]


@dataclass(frozen=True)
class FaceLayers:
    """One continuum's calibrated layers, which hold for these `parameters` alone.

    `factors` are by zone, side, band and component. `depths` has where each band begins and ends, in cells below the
    face. `strip_errors` has the relative error in each strip's energy with the layers, and `strip_errors_without` that
    with none, on a coarse grid. `strips_left_out` are those that fall apart when they are cut from the lattice.
    """

    factors: dict[str, dict[str, dict[str, dict[str, float]]]]
    depths: dict[str, list[float]]
    parameters: dict[str, float]
    strip_errors: dict[str, float]
    strip_errors_without: dict[str, float]
    strips_left_out: list[str]


@dataclass(frozen=True)
class Simulation:
    """simulation.json: the static cases, the face layers of each continuum that has them, and the driven cases."""

    cases: dict[str, CaseResult]
    faces: dict[str, FaceLayers] = field(default_factory=dict)
    transmissions: dict[str, Transmission] = field(default_factory=dict)
