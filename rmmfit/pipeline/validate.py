"""The validation stage: the fitted models on modes and sizes that the fit did not see."""

import logging
from typing import NamedTuple

from rmmfit.arrays import Array
from rmmfit.files.store import fingerprint
from rmmfit.identify.static.validation import cautions, classical_energies, compare, size_effect, validate_model
from rmmfit.mechanics import modes
from rmmfit.pipeline.fit import converged_fit, fit, fit_key, fitted_specimens, model_key
from rmmfit.pipeline.publishing import publish
from rmmfit.pipeline.reference import medium, reference, resolved_energies, table
from rmmfit.pipeline.work import Work, stage, within
from rmmfit.resolved.table import EnergyTable
from rmmfit.results.validation import SizeEffect, Validation

log = logging.getLogger(__name__)
_ONLY_A_TABLE = "The table is all the data there is, so each mean error is that of modes left out of the fit in turn."


class _Benchmark(NamedTuple):
    """What the models are tested against.

    `unseen` has the coefficients (modes, basis modes) of modes that the fit has not seen, or else the user's table.
    `resolved` has the energy matrix of each of the `sizes`. Their estimated relative `error` is None for a table.
    """

    unseen: Array | EnergyTable
    sizes: tuple[int, ...]
    resolved: dict[int, Array]
    error: float | None
    notes: list[str]


@stage
def validate(work: Work) -> Validation:
    """Compare every model and C_macro with the resolved specimens, and write validation.json."""
    config = work.config
    fits = converged_fit(work).models
    unseen, sizes, resolved, error, notes_on_data = _benchmark(work)
    effects = work.team.divide(lambda name, team: _size_effect(work.by(team), name, sizes), config.models)
    models = {}
    notes = []
    for name, effect in zip(config.models, effects, strict=True):
        models[name] = validate_model(fits[name], effect, resolved, unseen)
        notes += cautions(name, config.models[name], fits[name], models[name])

    def of_classical(stiffness: Array) -> Array:
        """The energy matrix of a classical specimen with this Voigt matrix, which is the same at every size."""
        return classical_energies(stiffness, medium(work).lattice, config.reference.tolerance, work.team)

    macro = compare(dict.fromkeys(sizes, of_classical(medium(work).macro)), resolved, unseen)
    stiffest = medium(work).stiffest
    stiffest_limit = None if stiffest is None else of_classical(stiffest)
    result = Validation(models, macro, resolved, stiffest_limit, error, notes + notes_on_data)
    key = fingerprint(fit_key(work), config.validation.inputs(), config.modes.inputs())
    return publish(work, "validation", key, result)


def _benchmark(work: Work) -> _Benchmark:
    """The resolved energies against which the models are tested: of unseen modes, or else the user's table."""
    config = work.config
    if config.reference.file:
        return _Benchmark(table(work), table(work).sizes, reference(work).energy, None, [_ONLY_A_TABLE])
    # This stream of random numbers is apart from that of the fit's modes, whatever their seed.
    seed = [config.modes.seed, 0, 1]
    unseen = modes.basis(config.dimension).draw(config.validation.count, seed, config.modes.amplitude)
    with within("validate"):
        resolved, error = resolved_energies(work, config.validation.sizes)
    notes = []
    if error > config.reference.tolerance:
        notes.append(
            f"The resolved energies of these sizes have an estimated error of {error:.2g}, above the tolerance."
        )
    return _Benchmark(unseen, config.validation.sizes, resolved, error, notes)


def _size_effect(work: Work, name: str, sizes: tuple[int, ...]) -> SizeEffect:
    """A fitted model's energy matrices at these sizes and its curves over size, from the cache or computed."""

    def compute() -> SizeEffect:
        log.info(f"Validating {name}")
        config = work.config
        specimens = fitted_specimens(work, name)
        return size_effect(specimens, fit(work).models[name], sizes, config.tolerance(name), config.reference.tolerance)

    return work.store.cached("validation", fingerprint(model_key(work, name), sizes), SizeEffect, compute)
