"""From a cell's bands and a static fit to the model's entry in waves.json."""

from dataclasses import replace

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.waves import WaveSettings
from rmmfit.continuum.levels import SpecimenLevels
from rmmfit.errors import ComputationError, InputError
from rmmfit.identify.fitting.data import ModeData
from rmmfit.identify.waves import status
from rmmfit.identify.waves.dispersion import FittedDispersion
from rmmfit.identify.waves.misfit import BranchMisfit, CellBranches
from rmmfit.identify.waves.parameters import WaveParameters, free_names
from rmmfit.identify.waves.search import Candidate, search
from rmmfit.mechanics.branches import ACOUSTIC_COUNT, BRANCH_COUNT
from rmmfit.mechanics.symmetry import Symmetry
from rmmfit.models.base import Continuum
from rmmfit.results.fit import ModelFit
from rmmfit.results.waves import Bands, Decay, Gap, GapMatch, StaticCost, WaveFit, WaveMinimum
from rmmfit.runtime.parallel import Team

# The cost in statics is told to two digits, which needs no finer mesh than this.
_STATIC_TOLERANCE = 1e-2
# The symmetry classes that a quarter turn keeps.
_QUARTER_TURNS = ("isotropic", "cubic", "tetragonal")


def fit_inertia(model: Continuum, static: ModelFit, bands: Bands, settings: WaveSettings, team: Team) -> WaveFit:
    """Fit a model's inertia, and the static parameters that the settings free, to the branches of its cell."""
    assert bands.branches is not None
    # A rigid P only rotates, which leaves the two acoustic branches and one optic one.
    model_branches = 3 if model.is_rigid else BRANCH_COUNT
    band_count = min(settings.fitted_bands, model_branches)
    # Both acoustic branches are fitted even if only one band is asked for.
    branch_count = max(band_count, ACOUSTIC_COUNT)
    misfit, minima = _minima(model, static, bands, branch_count, settings, team)
    parameters = misfit.parameters
    x = minima[0].x
    values = parameters.values(x)
    tensors = model.tensors(values)
    inertia = parameters.inertia(x)
    physical_inertia = inertia.scaled(bands.size)

    dispersion = FittedDispersion(model, values, inertia, bands)
    omega = dispersion.bands(bands.wavevectors)
    band_errors = _errors(omega, bands.omega, band_count)
    branch_errors = _errors(dispersion.branches, bands.branches.omega, branch_count)
    zone_errors = _errors(dispersion.bands(bands.zone.wavevectors), bands.zone.omega, band_count)
    unseen_errors = zone_errors[_is_unseen(bands)]
    gaps = dispersion.gaps(model_branches, team)
    cell_gaps = zip(bands.branches.gap_bands, bands.branches.gaps, strict=True)
    return WaveFit(
        kind=model.kind,
        omega=omega,
        branches=dispersion.branches,
        gaps=list(gaps.values()),
        gaps_at_any_wavelength=dispersion.left_by_short_waves(gaps),
        gap_edges=[_match(gap, gaps.get(below)) for below, gap in cell_gaps if below < model_branches],
        pressure_wave=dispersion.pressure_wave(),
        fit_bands=band_count,
        branch_error=_mean(branch_errors),
        acoustic_error=_mean(branch_errors[:, :ACOUSTIC_COUNT]),
        decay_error=_mean(np.abs(np.expm1(misfit.decay_errors(x)))),
        mean_error=_mean(band_errors) or 0.0,
        mean_error_by_band=[_mean(of_band) for of_band in band_errors.T],
        unseen_error=_mean(unseen_errors),
        C_e=tensors["C_e"],
        C_micro=tensors["C_micro"],
        C_mixed=tensors.get("C_mixed"),
        mu_c=values["mu_c"],
        mu_Lc2=model.medium.mu * (bands.size * values["Lc"]) ** 2 if "Lc" in values else None,
        **vars(physical_inertia),
        inertia=parameters.named(physical_inertia),
        parameters=values,
        static_parameters=static.parameters,
        status=status.statuses(misfit, x),
        minima=[_listed(minimum, parameters, bands, band_count, branch_count) for minimum in minima],
    )


def _minima(
    model: Continuum, static: ModelFit, bands: Bands, count: int, settings: WaveSettings, team: Team
) -> tuple[BranchMisfit, list[Candidate]]:
    """The misfit of the first `count` branches for a cell of width 1, and its minima. The best comes first."""
    branches = bands.branches
    assert branches is not None
    omega = bands.size * branches.omega[:, :count]
    if not omega.any():
        raise InputError("These bands are at rest there, so they cannot be fitted. Add others.", key="wavevectors")
    optic = bands.size * branches.omega[:, ACOUSTIC_COUNT:]
    # The typical frequency of the upper bands reaches the first optic branch, even if that is not fitted.
    highest = max(omega.max(), optic[:, 0].max())
    lowest_optic = optic[optic > 0].min(initial=highest)

    # The stiffest phase bounds C_micro for a reason of statics, so waves heed that bound only if the config
    # asks for it.
    model = type(model)(model.medium, replace(model.options, upper_bound=model.options.upper_bound or "none"))
    parameters = WaveParameters(model, static.parameters, free_names(model, settings.free), bands.density, highest)
    cell = CellBranches(bands.brillouin.cartesian(branches.wavevectors), branches.on_mirror_line, omega)
    decays = _fitted_decays(bands, count, model.medium.symmetry) if settings.decay_weight else []
    misfit = BranchMisfit(parameters, cell, bands.density, decays, settings.decay_weight)
    # The starts have cut-off frequencies from somewhat below the optic branches to somewhat above them.
    cut_offs = (0.7 * lowest_optic / highest, 1.3)
    minima = search(misfit, cut_offs, settings.starts, settings.seed, team)
    if not minima:
        raise ComputationError("No inertia was found for these static parameters. Raise waves.starts, or fix them.")
    x = status.onto_limits(misfit, minima[0].x)
    return misfit, [replace(minima[0], x=x, error=misfit.mean_error(x)), *minima[1:]]


def _fitted_decays(bands: Bands, count: int, symmetry: Symmetry) -> list[Decay]:
    """The decays in those gaps that lie between two of the first `count` bands, for a cell of width 1.

    Those of shear waves are left out: a continuum meets them only at a high cost to its branches.
    """
    assert bands.branches is not None
    gaps = zip(bands.branches.gap_bands, bands.branches.gaps, strict=True)
    top_of_gaps = max((high for below, (_, high) in gaps if below < count), default=0)
    decays = [decay for decay in bands.branches.decays if decay.omega < top_of_gaps and decay.kind != "shear"]
    if symmetry in _QUARTER_TURNS:
        # The continuum is then the same along x and y, so one of the two will do.
        decays = [decay for decay in decays if abs(decay.direction[0]) > 1e-9]
    return [replace(decay, omega=bands.size * decay.omega, rate=bands.size * decay.rate) for decay in decays]


def _listed(
    minimum: Candidate, parameters: WaveParameters, bands: Bands, band_count: int, branch_count: int
) -> WaveMinimum:
    """A minimum as the results state it, with its errors in the first so many bands and branches."""
    assert bands.branches is not None
    inertia = parameters.inertia(minimum.x)
    dispersion = FittedDispersion(parameters.model, parameters.values(minimum.x), inertia, bands)
    return WaveMinimum(
        mean_error=_mean(_errors(dispersion.bands(bands.wavevectors), bands.omega, band_count)) or 0.0,
        starts=minimum.starts,
        inertia=parameters.named(inertia.scaled(bands.size)),
        moved=parameters.moved_values(minimum.x),
        branch_error=_mean(_errors(dispersion.branches, bands.branches.omega, branch_count)),
        misfit=minimum.error,
    )


def _errors(of_model: Array, of_cell: Array, count: int) -> Array:
    """The sizes of the relative errors in the first `count` columns, with NaN where the cell has no frequency."""
    vibrating = np.where(of_cell > 0, of_cell, np.nan)
    return np.abs(of_model[:, :count] / vibrating[:, :count] - 1)


def _mean(errors: Array) -> float | None:
    """The mean of the errors that are not NaN, or None if there are none."""
    return None if np.isnan(errors).all() else float(np.nanmean(errors))


def _is_unseen(bands: Bands) -> Array:
    """Which wavevectors of the zone's grid were not fitted. A wave and its opposite are the same data."""
    assert bands.branches is not None
    seen = np.vstack([bands.branches.wavevectors, -bands.branches.wavevectors])
    return np.array([np.abs(seen - wavevector).max(axis=1).min() > 1e-6 for wavevector in bands.zone.wavevectors])


def _match(of_cell: Gap, of_model: Gap | None) -> GapMatch:
    """A gap of the cell beside the model's, with the relative errors of the lower and the upper edge."""
    if of_model is None:
        return GapMatch(of_cell, None, None)
    return GapMatch(of_cell, of_model, (of_model[0] / of_cell[0] - 1, of_model[1] / of_cell[1] - 1))


def static_cost(
    fit: WaveFit, static: ModelFit, specimens: SpecimenLevels, data: ModeData, tolerance: float
) -> StaticCost:
    """What the wave fit's static parameters lose on the static data. `specimens` are those of the model with them."""
    level, _ = specimens.converge(static.mesh.level, fit.parameters, data.sizes, max(tolerance, _STATIC_TOLERANCE))
    matrices = specimens.energies(level, fit.parameters, data.sizes)
    moved = {
        name: (static.parameters[name], value) for name, value in fit.parameters.items() if fit.status[name] != "fixed"
    }
    mean_error = float(np.nanmean(data.errors(matrices)))
    return StaticCost(moved, (static.mean_error, mean_error), (static.r2, data.r2(matrices)))
