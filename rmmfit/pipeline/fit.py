"""The fit stage: every model's parameters, with what can be said about trusting them."""

import logging

from rmmfit.continuum.levels import SpecimenLevels
from rmmfit.errors import ComputationError
from rmmfit.files.store import fingerprint
from rmmfit.identify.fitting.data import ModeData
from rmmfit.identify.static import setup, summary
from rmmfit.identify.static.task import FittedCase, Task
from rmmfit.models.base import Continuum
from rmmfit.models.parameters import ParameterSpace
from rmmfit.models.terms import Expansion
from rmmfit.pipeline.cases import case_key, prepared, resolved_case
from rmmfit.pipeline.mesh import unit_cell
from rmmfit.pipeline.publishing import publish
from rmmfit.pipeline.reference import drawn_modes, energy_table, medium, reference, reference_key, require_specimens
from rmmfit.pipeline.work import Work, stage, within
from rmmfit.resolved.summary import has_size_effect
from rmmfit.results.fit import Fit, ModelFit
from rmmfit.structures.continuum import StructureLevels

log = logging.getLogger(__name__)


@stage
def fit(work: Work) -> Fit:
    """Fit every model, and write fit.json.

    It is written even if a fit does not converge; `converged_fit` then raises.
    """
    names = work.config.models
    _check_models(work)
    key = fit_key(work)
    fits = work.team.divide(lambda name, team: _stored_fit(work.by(team), name), names)
    result = Fit(dict(zip(names, fits, strict=True)), medium(work).mu, reference(work).warnings)
    return publish(work, "fit", key, result)


def converged_fit(work: Work) -> Fit:
    """The fit, for stages that build on it. It is an error if any model has not converged."""
    for name, model in fit(work).models.items():
        if not model.converged:
            raise ComputationError(
                f"The fit of '{name}' did not converge. Its last iterate is in fit.json and is no result. Raise "
                f"models.{name}.max_iterations, change its start, or try the other method."
            )
    return fit(work)


def _check_models(work: Work) -> None:
    """Refuse whatever can be refused before the first model is fitted."""
    config = work.config
    require_specimens(work)
    # The results of the calls below are not needed here. They are made for the errors that they may raise.
    if not config.reference.file:
        for settings in config.models.values():
            drawn_modes(work, settings.modes or config.modes)
    for name, settings in config.models.items():
        continuum(work, name)
        if settings.weighting == "spectral":
            mode_data(work, name)
        for case in settings.cases:
            resolved_case(work, case)


@stage
def _continuum_and_space(work: Work, name: str) -> tuple[Continuum, ParameterSpace]:
    """A model's continuum and its parameters' space. Fitting a size effect that the cell lacks is refused."""
    homogenised = medium(work)
    with within(f"models.{name}"):
        model, space = setup.continuum_and_space(work.config.models[name], homogenised)
    if len(space) and model.has_size_effect and not has_size_effect(reference(work)):
        raise setup.no_size_effect(unit_cell(work).material_shares)
    return model, space


def continuum(work: Work, name: str) -> Continuum:
    """The continuum of the config's model of this name."""
    model, _ = _continuum_and_space(work, name)
    return model


def fitted_terms(work: Work, name: str) -> Expansion:
    """A model's terms at its fitted parameters."""
    return Expansion(continuum(work, name), [fit(work).models[name].parameters])


def fitted_specimens(work: Work, name: str) -> SpecimenLevels:
    """A model's specimens at its fitted parameters."""
    settings = work.config.models[name]
    return SpecimenLevels(fitted_terms(work, name), work.team, settings.max_cells, settings.mesh)


def mode_data(work: Work, name: str) -> ModeData:
    """The energies that a model is fitted to."""
    settings = work.config.models[name]
    return setup.data_to_match(name, settings, energy_table(work, settings.modes or work.config.modes), reference(work))


def fit_task(work: Work, name: str) -> Task:
    """All that the fit of a model works on."""
    settings = work.config.models[name]
    model, space = _continuum_and_space(work, name)
    expansion = Expansion.over(model, space)
    cases = []
    for case, weight in settings.cases.items():
        levels = StructureLevels(expansion, *prepared(work, case), settings.max_cells)
        cases.append(FittedCase(levels, resolved_case(work, case).energy, weight))
        with within(f"cases.{case}"):
            # Setting the case up refuses conditions that do not suit this model.
            levels.at(0)
    return Task(name, settings, space, expansion, mode_data(work, name), cases, work.config.tolerance(name), work.team)


@stage
def model_key(work: Work, name: str) -> str:
    """The fingerprint of all that one model's fit depends on."""
    config = work.config
    settings = config.models[name]
    cases = [case_key(work, case) for case in settings.cases]
    # A user's table is fitted at all its sizes, unless the config gives some.
    sizes_given = config.reference.given("sizes") if config.reference.file else None
    modes = (settings.modes or config.modes).inputs()
    return fingerprint(reference_key(work), settings.inputs(), modes, cases, sizes_given)


def fit_key(work: Work) -> str:
    """The fingerprint of all that fit.json depends on."""
    return fingerprint({name: model_key(work, name) for name in work.config.models})


def _stored_fit(work: Work, name: str) -> ModelFit:
    """The fit of one model, from the cache or computed."""

    def compute() -> ModelFit:
        log.info(f"Fitting {name}")
        task = fit_task(work, name)
        sizes = task.data.sizes if task.model.has_size_effect else energy_table(work, work.config.modes).sizes
        fitted = summary.fit_model(task, reference(work), sizes)
        if not summary.depends_on_given_mesh(task, fitted):
            return fitted
        log.info(f"{name}: fitting again on the automatic mesh, to see what the given one changes")
        return summary.beside_converged_mesh(fitted, _stored_fit(_on_automatic_mesh(work, name), name), task)

    with within(f"models.{name}"):
        return work.store.cached("fit", model_key(work, name), ModelFit, compute)


def _on_automatic_mesh(work: Work, name: str) -> Work:
    """The work of a config that has only this model, without its `mesh`."""
    models = {name: work.config.models[name].model_copy(update={"mesh": None})}
    return Work(work.config.model_copy(update={"models": models}), work.folder, work.team)
