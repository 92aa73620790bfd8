"""fit.json, and the profiles of r² that the report draws."""

from dataclasses import dataclass, field

from rmmfit.arrays import Array
from rmmfit.files.records import OMITTED_IF_NONE
from rmmfit.results.status import Status, with_status


@dataclass(frozen=True)
class WorstMode:
    """The mode, by the names of its coefficients, in which a continuum's relative `error` in energy is largest."""

    error: float
    mode: dict[str, float]


@dataclass(frozen=True)
class FurthestMode:
    """A mode in which a continuum's energy is `ratio` times the resolved one, with the largest |log ratio|."""

    size: int
    ratio: float
    mode: dict[str, float]


@dataclass(frozen=True)
class RatioSpectrum:
    """A continuum's energies over the resolved ones in the principal modes, by size.

    They are the generalized eigenvalues of the two energy matrices. `rms_log` is the root mean square of their
    logarithms.
    """

    ratios: dict[int, Array]
    rms_log: float
    furthest: FurthestMode


@dataclass(frozen=True)
class BesideMacro:
    """Plain C_macro on a fit's data. `misfit_ratio` is the fit's root-mean-square misfit over C_macro's.

    `softest` is the mode in which the specimens fall furthest below C_macro. No model is softer than C_macro, so such
    modes leave a misfit that no parameters can remove. `softer_share` is its share of the fit's squared misfit, and
    `softer_spectral_share` is the same share under spectral weighting. That and `softest` are None if no size has a
    resolved energy matrix. `mean_error` is C_macro's mean relative error in the energies.
    """

    mean_error: float
    misfit_ratio: float
    softest: FurthestMode | None
    softer_share: float
    softer_spectral_share: float | None


@dataclass(frozen=True)
class Asymmetry:
    """The part of the misfit that a cell without a centre of symmetry forces on every model.

    Despite its name, `share_of_r2` is its share of the weighted cost. `mean_error` is the mean relative error that it
    causes alone.
    """

    share_of_r2: float
    mean_error: float


@dataclass(frozen=True)
class ContinuumMesh:
    """A specimen's grid. `level` is its number among the automatic grids, or None for the config's.

    `cells` counts its elements along each axis. A solid's automatic grid is one element, which so many
    `boundary_layers` enrich.
    """

    cells: list[int]
    degree: int
    level: int | None
    boundary_layers: int | None = field(default=None, metadata=OMITTED_IF_NONE)


@dataclass(frozen=True)
class DiscretisationErrors:
    """The estimated relative errors in energy of the resolved specimens and of the continuum's."""

    reference: float | None
    continuum: float


@dataclass(frozen=True)
class Iterate:
    """One step of a fit, with the grid on which it was made, which has so many `cells` along each axis."""

    iteration: int
    parameters: dict[str, float]
    r2: float
    objective: float
    cells: list[int]
    degree: int
    boundary_layers: int | None = field(default=None, metadata=OMITTED_IF_NONE)


@dataclass(frozen=True)
class Minimum:
    """A local minimum, and how many `starts` have led to it."""

    parameters: dict[str, float]
    r2: float
    objective: float
    starts: int


@dataclass(frozen=True)
class OtherMesh:
    """The same fit on the automatic mesh, beside one on the config's grid."""

    parameters: dict[str, float]
    status: dict[str, Status]
    r2: float


@dataclass(frozen=True, kw_only=True)
class ModelFit:
    """One model's entry in fit.json. docs/results.md explains each key for users.

    `r2` is the plain sum of the squared differences in energy, and no coefficient of determination. `objective` is the
    weighted and normalised cost that was minimised, over the search's `coordinates`. `left_out_error` is the mean error
    if each mode is left out of the fit in turn. `C_mixed` couples the two strains, in the kind that has that term,
    and `C` is the one stiffness of a classical kind. `modes` counts the fitted modes, `energy` has the model's energy
    matrix for each size, and `case_errors` the relative error in the energy of each case that has joined the fit.

    `bound` names the bound of each parameter that is at one. `saturation` has, for each unbounded parameter, the value
    beyond which it no longer matters. `inseparable` lists combinations of relative changes that the data do not feel.
    In the 95 % `intervals`, None is the open end of an unbounded parameter.

    `Lc_physical` is Lc in the unit of the cell's physical width, and `mu_Lc2` is μ times its square. A classical kind
    has no `C_e`, `beside_macro` or `asymmetry`, and its `C_micro` is C. `on_converged_mesh` is there only if the
    config gives a grid that misses the tolerance.
    """

    kind: str
    converged: bool
    parameters: dict[str, float]
    units: dict[str, str]
    C: Array | None = field(default=None, metadata=OMITTED_IF_NONE)
    C_micro: Array
    C_e: Array | None
    C_mixed: Array | None = field(default=None, metadata=OMITTED_IF_NONE)
    Lc_physical: float | None = field(default=None, metadata=OMITTED_IF_NONE)
    mu_Lc2: float | None = field(default=None, metadata=OMITTED_IF_NONE)
    r2: float
    objective: float
    mean_error: float
    mean_error_by_size: dict[int, float]
    modes: int
    energy: dict[int, Array]
    worst_mode: dict[int, WorstMode]
    spectrum: RatioSpectrum | None = None
    beside_macro: BesideMacro | None = None
    asymmetry: Asymmetry | None
    case_errors: dict[str, float]
    mesh: ContinuumMesh
    discretisation_error: DiscretisationErrors
    history: list[Iterate]
    minima: list[Minimum]
    coordinates: Array
    status: dict[str, Status]
    bound: dict[str, str]
    saturation: dict[str, float]
    inseparable: list[dict[str, float]]
    intervals: dict[str, tuple[float | None, float | None]]
    correlations: dict[str, dict[str, float]]
    left_out_error: dict[int, float]
    on_converged_mesh: OtherMesh | None = field(default=None, metadata=OMITTED_IF_NONE)
    warnings: list[str] = field(default_factory=list)

    def named(self, status: Status) -> list[str]:
        """The parameters that have a status."""
        return with_status(self.status, status)

    @property
    def free(self) -> list[str]:
        """The parameters that were fitted."""
        return [name for name, status in self.status.items() if status != "fixed"]

    def value(self, name: str) -> float | None:
        """A parameter's value, or None if it is unbounded, since the stand-in for infinity is no result."""
        return None if self.status[name] == "unbounded" else self.parameters[name]


@dataclass(frozen=True)
class Fit:
    """fit.json. `mu` is the shear modulus in the curvature energy."""

    models: dict[str, ModelFit]
    mu: float
    warnings: list[str]


@dataclass(frozen=True)
class Profile:
    """r² along one parameter, with the others fixed."""

    values: list[float]
    r2: list[float]


@dataclass(frozen=True)
class EnergyPairs:
    """The resolved and the fitted energy of each of a fit's modes, with a row for each size."""

    sizes: tuple[int, ...]
    reference: Array
    fitted: Array
