"""The waves stage: the cell's bands, and each model's inertia."""

import logging
from dataclasses import replace

from rmmfit.continuum.levels import SpecimenLevels
from rmmfit.errors import InputError
from rmmfit.files.store import fingerprint
from rmmfit.identify.waves import summary
from rmmfit.identify.waves.cautions import cautions
from rmmfit.identify.waves.parameters import free_names
from rmmfit.models.terms import Expansion
from rmmfit.pipeline.bands import bands, bands_key, check_waves
from rmmfit.pipeline.fit import continuum, converged_fit, mode_data, model_key
from rmmfit.pipeline.publishing import publish
from rmmfit.pipeline.reference import has_specimens, require_specimens
from rmmfit.pipeline.work import Work, stage, within
from rmmfit.results.waves import WaveFit, Waves

log = logging.getLogger(__name__)


@stage
def waves(work: Work) -> Waves:
    """Compute the bands, fit each model's inertia to them, and write waves.json."""
    check_waves(work)
    if work.config.wave_settings.models:
        require_specimens(work)
    # A wave fit starts from the static one, which needs specimens.
    names = work.config.wave_models if has_specimens(work) else []
    _check_free_parameters(work, names)
    of_cell = bands(work)
    fits = {name: _fitted(work, name) for name in names}
    key = fingerprint(bands_key(work), {name: inertia_key(work, name) for name in names}, work.config.units.inputs())
    return publish(work, "waves", key, Waves(**vars(of_cell), models=fits))


def _check_free_parameters(work: Work, names: list[str]) -> None:
    """Refuse an entry of `waves.free` that is no parameter of any of the models with these `names`.

    The config cannot check that: it knows the parameters of each kind, but not those of this cell's symmetry class.
    """
    settings = work.config.wave_settings
    models = [continuum(work, name) for name in names]
    for wanted in settings.free if settings.given("free") else ():
        if models and not any(free_names(model, [wanted]) for model in models):
            known = dict.fromkeys(name for model in models for block in model.blocks() for name in block.names)
            raise InputError(f"On this cell the parameters are {', '.join(known)}. Replace {wanted}.", key="waves.free")


def inertia_key(work: Work, name: str) -> str:
    """The fingerprint of all that one model's wave fit depends on."""
    settings = work.config.wave_settings.model_dump(include={"fit_bands", "free", "decay_weight", "starts", "seed"})
    return fingerprint(bands_key(work), model_key(work, name), settings)


def _fitted(work: Work, name: str) -> WaveFit:
    """The fit of one model's inertia to the bands, from the cache or computed."""
    config = work.config
    model = continuum(work, name)
    static = converged_fit(work).models[name]

    def compute() -> WaveFit:
        log.info(f"Fitting the inertia of {name}")
        fit = summary.fit_inertia(model, static, bands(work), config.wave_settings, work.team)
        if not free_names(model, config.wave_settings.free):
            return fit
        settings = config.models[name]
        specimens = SpecimenLevels(Expansion(model, [fit.parameters]), work.team, settings.max_cells, settings.mesh)
        # The wave fit has moved static parameters, so the user is told how much worse they match the specimens.
        cost = summary.static_cost(fit, static, specimens, mode_data(work, name), config.tolerance(name))
        return replace(fit, static_cost=cost)

    with within("waves"):
        fit = work.store.cached("inertia", inertia_key(work, name), WaveFit, compute)
    notes = list(cautions(fit, static, bands(work), config.wave_settings.fitted_bands))
    return replace(fit, warnings=notes).in_hertz(config.units.hertz_per_omega)
