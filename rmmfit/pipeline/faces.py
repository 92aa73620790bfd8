"""The face layers of each continuum that has them, calibrated once on the cell's resolved strips.

A continuum's `name` is that of a model in the config, "macro" for plain C_macro, or LAYERED_MACRO for it with layers.
"""

import logging
from typing import NamedTuple

from rmmfit.config.schema import LAYERED_MACRO
from rmmfit.errors import InputError, RmmfitError
from rmmfit.files.store import fingerprint
from rmmfit.models.classical import classical
from rmmfit.models.parameters import Values
from rmmfit.models.terms import Expansion
from rmmfit.pipeline.cases import resolver
from rmmfit.pipeline.fit import fit, fitted_terms, model_key
from rmmfit.pipeline.reference import medium, reference, reference_key
from rmmfit.pipeline.work import Work, stage, within
from rmmfit.resolved.summary import cut_symmetries
from rmmfit.results.simulation import FaceLayers, StripEnergies
from rmmfit.structures.faces.calibration import calibrate, resolve_strips

log = logging.getLogger(__name__)


class CalibratedLayers(NamedTuple):
    """The layers by the name of each continuum that has them, and notes on why C_macro has none, if so."""

    by_name: dict[str, FaceLayers]
    notes: list[str]


def continuum_of(work: Work, name: str) -> tuple[Expansion, Values]:
    """The terms and the parameters of a fitted model, or those of C_macro under any other name."""
    if name in work.config.models:
        return fitted_terms(work, name), fit(work).models[name].parameters
    return classical(medium(work).macro, medium(work).lattice)


def continuum_key(work: Work, name: str) -> str:
    """The fingerprint of all that the continuum of this name depends on, apart from any layers."""
    return model_key(work, name) if name in work.config.models else reference_key(work)


@stage
def strip_energies(work: Work) -> StripEnergies:
    """The resolved energies of the strips on which all layers are calibrated."""

    def compute() -> StripEnergies:
        log.info("Resolving the strips that calibrate the faces")
        return resolve_strips(resolver(work), medium(work).lattice, cut_symmetries(reference(work)), work.team)

    return work.store.cached("strips", reference_key(work), StripEnergies, compute)


@stage
def _calibrated(work: Work, name: str) -> FaceLayers:
    """The layers of the continuum of this name, from the cache or calibrated."""

    def compute() -> FaceLayers:
        resolved = strip_energies(work)
        log.info(f"Calibrating the faces of {name}")
        return calibrate(*continuum_of(work, name), resolved, cut_symmetries(reference(work)), work.team)

    return work.store.cached("faces", fingerprint(continuum_key(work, name)), FaceLayers, compute)


class MacroLayers(NamedTuple):
    """The layers of C_macro if it has any, and notes on why it lacks them."""

    layers: FaceLayers | None
    notes: list[str]


@stage
def macro_layers(work: Work) -> MacroLayers:
    """The layers of C_macro. Their calibration may fail, which gives only a note."""
    config = work.config
    if not config.simulate.faces or config.reference.file:
        return MacroLayers(None, [])
    if LAYERED_MACRO in config.models:
        note = f"C_macro gets no layers, as a model has their name, {LAYERED_MACRO}. Rename it to have both."
        return MacroLayers(None, [note])
    try:
        return MacroLayers(_calibrated(work, LAYERED_MACRO), [])
    except RmmfitError as error:
        cause = error.message if isinstance(error, InputError) else error
        return MacroLayers(None, [f"C_macro gets no layers, as their calibration failed. {cause}"])


def layers_of(work: Work, name: str) -> FaceLayers | None:
    """The layers of the continuum with this name, if it has any."""
    if name in work.config.models:
        with within(f"models.{name}.faces"):
            return _calibrated(work, name) if work.config.models[name].faces else None
    return macro_layers(work).layers if name == LAYERED_MACRO else None


def face_layers(work: Work) -> CalibratedLayers:
    """The layers of C_macro and of the models that ask for them."""
    names = dict.fromkeys([LAYERED_MACRO, *work.config.models])
    by_name = {name: layers for name in names if (layers := layers_of(work, name))}
    return CalibratedLayers(by_name, macro_layers(work).notes)
