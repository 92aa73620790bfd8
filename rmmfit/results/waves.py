"""waves.json, and the transmissions in simulation.json. All is in physical units.

Frequencies are angular, in the unit of time that the config's units imply. Those whose names end in `_hz` are in hertz.
"""

from dataclasses import dataclass, field, replace
from typing import Self

from rmmfit.arrays import Array
from rmmfit.files.records import OMITTED_IF_NONE
from rmmfit.mechanics.branches import Kind
from rmmfit.mechanics.brillouin import BrillouinZone
from rmmfit.mechanics.lattice import Lattice
from rmmfit.results.reference import CellMesh
from rmmfit.results.status import Status

# The lowest and the highest frequency of a gap.
type Gap = tuple[float, float]


def scaled_gaps(gaps: list[Gap], factor: float) -> list[Gap]:
    """The gaps with their frequencies multiplied by a factor."""
    return [(factor * low, factor * high) for low, high in gaps]


@dataclass(frozen=True)
class ZoneSample:
    """Frequencies (wavevectors, bands) on a grid over half the Brillouin zone; the other half has the same.

    The `wavevectors` (wavevectors, 2) are stated ones.
    """

    wavevectors: Array
    omega: Array
    frequency_hz: Array | None = field(default=None, metadata=OMITTED_IF_NONE)


@dataclass(frozen=True, kw_only=True)
class Decay:
    """Along a `direction`, the most slowly dying wave of a kind falls as exp(−`rate` x), at a frequency in a gap."""

    direction: Array
    kind: Kind
    omega: float
    rate: float


@dataclass(frozen=True, kw_only=True)
class Branches:
    """The waves of the primitive cell that a continuum's are paired with, as `mechanics.branches` chooses them.

    `omega` and `kinds` have the shape (wavevectors, 6). A frequency is 0 where its wave lies above those computed. The
    `wavevectors` are stated ones, and begin with those of the bands, or their images within the zone. The primitive
    cell has the `vectors`, in cell widths, and its `gaps` lie above the bands of the numbers `gap_bands`, counted from
    1. `decays` tell how fast its waves die out in those gaps.
    """

    wavevectors: Array
    on_mirror_line: Array
    omega: Array
    frequency_hz: Array | None = field(default=None, metadata=OMITTED_IF_NONE)
    kinds: list[list[Kind]]
    vectors: Array
    gaps: list[Gap]
    gap_bands: list[int]
    decays: list[Decay]


@dataclass(frozen=True, kw_only=True)
class Bands:
    """A cell's rising frequencies `omega` (wavevectors, bands) at the stated `wavevectors` (wavevectors, 2).

    `corners` are the rows at which a path turns. A gap lies above the band of its number in `gap_bands`, counted from
    1. `density` is the cell's mean density, and `shapes` has the wavevector of each file with mode shapes.

    `pressure_wave` is the frequency of the band that carries most momentum along x, well out towards the zone's edge.
    An oblique cell has `vectors`, in units of `size`, and its wavevectors are Cartesian. The drawn cell holds so many
    `primitive_cells`. Results of older releases have no `branches`.

    `size` is the cell's physical width, and `aspect` is its second edge over its first. `discretisation_error` is the
    estimated relative error of the worst frequency. `hertz_per_omega` is None unless the config's units give it.
    """

    wavevectors: Array
    corners: list[int]
    omega: Array
    frequency_hz: Array | None = field(default=None, metadata=OMITTED_IF_NONE)
    gaps: list[Gap]
    gaps_hz: list[Gap] | None = field(default=None, metadata=OMITTED_IF_NONE)
    gap_bands: list[int]
    pressure_wave: float
    pressure_wave_hz: float | None = field(default=None, metadata=OMITTED_IF_NONE)
    hertz_per_omega: float | None = field(default=None, metadata=OMITTED_IF_NONE)
    density: float
    density_unit: str | None = field(default=None, metadata=OMITTED_IF_NONE)
    discretisation_error: float
    zone: ZoneSample
    branches: Branches | None = field(default=None, metadata=OMITTED_IF_NONE)
    mesh: CellMesh
    size: float
    aspect: float
    vectors: Array | None = field(default=None, metadata=OMITTED_IF_NONE)
    primitive_cells: int = 1
    shapes: dict[str, Array]
    warnings: list[str]

    @property
    def brillouin(self) -> BrillouinZone:
        """The zone in which the wavevectors are stated."""
        if self.vectors is None:
            return BrillouinZone(Lattice.of_aspect(self.aspect, 2))
        return BrillouinZone(Lattice(self.vectors), is_oblique=True)

    @property
    def is_folded(self) -> bool:
        """Whether the bands are those of a cell that holds several primitive ones."""
        # The ratio of the two areas is a whole number, so 1.5 tells one from more.
        return self.branches is not None and self.brillouin.lattice.volume > 1.5 * Lattice(self.branches.vectors).volume

    def in_hertz(self, factor: float | None) -> Self:
        """The result with its frequencies in hertz too, if the `factor` that gives them from ω is known."""
        if factor is None:
            return self
        return replace(
            self,
            frequency_hz=factor * self.omega,
            gaps_hz=scaled_gaps(self.gaps, factor),
            pressure_wave_hz=factor * self.pressure_wave,
            hertz_per_omega=factor,
            zone=replace(self.zone, frequency_hz=factor * self.zone.omega),
            branches=self.branches and replace(self.branches, frequency_hz=factor * self.branches.omega),
        )


@dataclass(frozen=True)
class GapMatch:
    """A gap of the cell, the model's above the same band if it has one, and the relative `error` of its two edges."""

    resolved: Gap
    model: Gap | None
    error: tuple[float, float] | None


@dataclass(frozen=True)
class StaticCost:
    """The static fit's errors before and after the wave fit has moved these parameters, as [before, after]."""

    moved: dict[str, tuple[float, float]]
    mean_error: tuple[float, float]
    r2: tuple[float, float]


@dataclass(frozen=True)
class WaveMinimum:
    """A local minimum of the wave fit: its inertia, the static parameters that `moved`, and its count of `starts`.

    `misfit` is what the fit has minimised: the weighted mean of |log(model/cell)| over the branches and any fitted
    rates of decay. `mean_error` and `branch_error` are the mean relative errors of the fitted bands and branches.
    """

    mean_error: float
    starts: int
    inertia: dict[str, float]
    moved: dict[str, float]
    branch_error: float | None = None
    misfit: float | None = None


@dataclass(frozen=True, kw_only=True)
class WaveFit:
    """One model's entry in waves.json.

    `parameters` are the static ones after the wave fit and `static_parameters` before, in fit.json's units. The fields
    from `J_micro` to `M_curl` are those of `models.inertia.Inertia`, and `inertia` has the same as named numbers.
    `mu_Lc2` is μ Lc² with the physical Lc, or None for a model without Lc.

    `omega` has the model's rising frequencies at the bands' wavevectors, and `branches` those that go with the cell's.
    `gaps` hold within the Brillouin zone, and `gaps_at_any_wavelength` are what shorter waves leave of them.

    The errors are mean relative ones. `mean_error` is that of the lowest `fit_bands` bands, and `unseen_error` is the
    same at the wavevectors of the zone's grid that were not fitted. `branch_error`, `acoustic_error` and `decay_error`
    are those of the fitted branches, of the two acoustic ones, and of the rates of decay in the gaps. An error is None
    if there is nothing to compare.
    """

    kind: str
    omega: Array
    frequency_hz: Array | None = field(default=None, metadata=OMITTED_IF_NONE)
    branches: Array | None = field(default=None, metadata=OMITTED_IF_NONE)
    branches_hz: Array | None = field(default=None, metadata=OMITTED_IF_NONE)
    gaps: list[Gap]
    gaps_hz: list[Gap] | None = field(default=None, metadata=OMITTED_IF_NONE)
    gaps_at_any_wavelength: list[Gap]
    gaps_at_any_wavelength_hz: list[Gap] | None = field(default=None, metadata=OMITTED_IF_NONE)
    gap_edges: list[GapMatch]
    pressure_wave: float
    pressure_wave_hz: float | None = field(default=None, metadata=OMITTED_IF_NONE)
    fit_bands: int
    branch_error: float | None = None
    acoustic_error: float | None = None
    decay_error: float | None = None
    mean_error: float
    mean_error_by_band: list[float | None]
    unseen_error: float | None
    C_e: Array
    C_micro: Array
    C_mixed: Array | None
    mu_c: float
    mu_Lc2: float | None
    J_micro: Array
    J_c: float
    T_e: Array
    T_c: float
    M_curl: float
    inertia: dict[str, float]
    parameters: dict[str, float]
    static_parameters: dict[str, float]
    status: dict[str, Status]
    minima: list[WaveMinimum]
    static_cost: StaticCost | None = None
    warnings: list[str] = field(default_factory=list)

    def in_hertz(self, factor: float | None) -> Self:
        """The result with its frequencies in hertz too, if the `factor` that gives them from ω is known."""
        if factor is None:
            return self
        return replace(
            self,
            frequency_hz=factor * self.omega,
            branches_hz=None if self.branches is None else factor * self.branches,
            gaps_hz=scaled_gaps(self.gaps, factor),
            gaps_at_any_wavelength_hz=scaled_gaps(self.gaps_at_any_wavelength, factor),
            pressure_wave_hz=factor * self.pressure_wave,
        )


@dataclass(frozen=True, kw_only=True)
class Waves(Bands):
    """waves.json: the cell's bands, with the wave fit of each model."""

    models: dict[str, WaveFit]


@dataclass(frozen=True)
class Spectrum:
    """The transmission of one structure at each frequency, solved in one way.

    A transmission is the root-mean-square displacement along the receiving side, over that along the driven sides.
    The error is the relative change from a coarser discretisation that nine frequencies in ten stay within.
    """

    transmission: Array
    discretisation_error: float


@dataclass(frozen=True, kw_only=True)
class Transmission:
    """A driven case's entry in simulation.json. Its tables are under "resolved" and the models' names.

    `transmission` has, at each of the `frequencies`, the root-mean-square displacement along the side `receiver` over
    that along the `driven` sides. Its level in decibels is 20 log₁₀ of that. `median_in_gaps_db` is the median level
    within the cell's `gaps`, and `median_error_db` is the median distance of a model's levels from the resolved ones.
    `fields` has a file for each of the `field_frequencies`.
    """

    frequencies: Array
    frequency_hz: Array | None = field(default=None, metadata=OMITTED_IF_NONE)
    hertz_per_omega: float | None = field(default=None, metadata=OMITTED_IF_NONE)
    loss_factor: float
    driven: list[str]
    receiver: str
    transmission: dict[str, Array]
    discretisation_error: dict[str, float]
    median_error_db: dict[str, float]
    median_in_gaps_db: dict[str, float]
    gaps: list[Gap]
    gaps_hz: list[Gap] | None = field(default=None, metadata=OMITTED_IF_NONE)
    field_frequencies: list[float] = field(default_factory=list)
    fields: dict[str, list[str]] = field(default_factory=dict)
    warnings: list[str]

    def in_hertz(self, factor: float | None) -> Self:
        """The result with its frequencies in hertz too, if the `factor` that gives them from ω is known."""
        if factor is None:
            return self
        gaps = scaled_gaps(self.gaps, factor)
        return replace(self, frequency_hz=factor * self.frequencies, hertz_per_omega=factor, gaps_hz=gaps)
