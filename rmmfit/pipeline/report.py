"""The report stage: gathers the results, has them drawn, and writes the page and the tables.

A figure is first *ordered*, so that a second process can draw it meanwhile, and later *collected* as the bytes of a
PNG. Orders and pictures are held by the stem of the figure's files.
"""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rmmfit.files.atomic import write_text
from rmmfit.files.store import file_stem, fingerprint
from rmmfit.identify.static.profiles import energy_pairs, profiles
from rmmfit.mechanics import modes
from rmmfit.pipeline.cases import resolver
from rmmfit.pipeline.drawing import Draw, Order, collect, order, withdraw
from rmmfit.pipeline.fields import continuum_fields
from rmmfit.pipeline.fit import converged_fit, fit, fit_task, mode_data, model_key
from rmmfit.pipeline.mesh import constituents, picture
from rmmfit.pipeline.publishing import recorded_config
from rmmfit.pipeline.reference import converged, has_specimens, reference
from rmmfit.pipeline.simulate import simulate
from rmmfit.pipeline.validate import validate
from rmmfit.pipeline.waves import waves
from rmmfit.pipeline.work import Work, stage
from rmmfit.report import (
    band_diagram,
    cell,
    driven_fields,
    exports,
    fits,
    page,
    sizes,
    soft_modes,
    stiffness,
    structures,
)
from rmmfit.report.solid_cases import draw_solid_case
from rmmfit.report.vtk import read_shape
from rmmfit.results.fields import SampledFields
from rmmfit.results.fit import FurthestMode, Profile
from rmmfit.results.ratios import is_far
from rmmfit.results.simulation import CaseResult, Simulation
from rmmfit.results.study import Results
from rmmfit.results.waves import Transmission
from rmmfit.runtime.stack import versions

log = logging.getLogger(__name__)
_SHOWN_MODES = ("shear", "bending")
# A resolved specimen is solved for a picture only up to so many dofs.
_MOST_SHOWN_DOFS = 100_000


def write_report(work: Work) -> Path:
    """Run whatever stages are missing, and write report.html, its figures and the tables of parameters."""
    config = work.config
    simulation = simulate(work) if config.simulates else None
    bands = waves(work) if config.has_waves else None
    results = Results(reference(work), simulation=simulation, waves=bands)
    orders = dict(cell_figures(work))
    if has_specimens(work):
        results = replace(results, fit=fit(work), validation=validate(work))
        orders |= fit_figures(work) | _validation_figures(work) | _profile_figures(work)
    if simulation:
        orders |= _case_figures(work, simulation)
    log.info("Drawing the report")
    page.prepare()
    pictures = collect(work, orders)
    if bands:
        pictures |= plot_bands(work)
    if simulation:
        pictures |= plot_transmissions(work)
    recorded = recorded_config(work)

    def write() -> None:
        if results.fit:
            models = results.fit.models
            # The byte-order mark tells Excel that names and units are UTF-8.
            write_text(work.folder / "parameters.csv", exports.parameters_csv(models, config.units), "utf-8-sig")
            write_text(work.folder / "parameters.tex", exports.parameters_latex(models, config.units))
        write_text(work.folder / "report.html", page.render(config, recorded, results, pictures, versions()))

    work.team.once(write)
    return work.folder / "report.html"


@stage
def cell_figures(work: Work) -> dict[str, Order]:
    """Order the pictures of the cell and of its Young's modulus."""
    figures: dict[str, Draw] = {"young": partial(stiffness.draw_young, reference(work), work.config.units)}
    if not work.config.reference.file:
        figures["cell"] = picture(converged(work).mesh, constituents(work).labels)
    return order(work, figures)


@stage
def fit_figures(work: Work) -> dict[str, Order]:
    """Order the pictures of the fit, each as soon as its data are there."""
    models = converged_fit(work).models
    # A parity plot has the fitted energies against the resolved ones.
    pairs = {name: energy_pairs(mode_data(work, name), fitted) for name, fitted in models.items()}
    orders = order(work, {"parity": partial(fits.draw_parity, pairs), "history": partial(fits.draw_history, models)})
    if work.config.dimension == 2:
        orders |= order(work, {"deformed": _deformed_specimens(work)})
    return orders


def _is_small_enough_to_show(work: Work, size: int) -> bool:
    """Whether a plane specimen of this size has few enough dofs, in quadratic elements, to be solved for a picture."""
    return size**2 * converged(work).mesh.dofs(2) <= _MOST_SHOWN_DOFS


def _deformed_specimens(work: Work) -> Draw:
    """The drawing of a small plane specimen in a few modes, resolved and by each model."""
    chosen = [modes.basis(2).named[name] for name in _SHOWN_MODES]
    size = 2
    shapes = {}
    if not work.config.reference.file:
        size = 2 if _is_small_enough_to_show(work, 2) else 1
        shapes["resolved"] = resolver(work).specimen_fields(size, chosen, work.team, for_picture=True)
    names = work.config.models
    of_models = work.team.map(lambda name: continuum_fields(work, name, size, chosen, for_picture=True), names)
    return partial(cell.draw_deformed, shapes | dict(zip(names, of_models, strict=True)), _SHOWN_MODES, size)


def _profile_figures(work: Work) -> dict[str, Order]:
    """Order a figure of the profiles of each model that has any."""
    models = fit(work).models
    by_model = work.team.divide(lambda name, team: _profiles(work.by(team), name), models)
    figures: dict[str, Draw] = {
        f"profiles-{file_stem(name)}": partial(fits.draw_profiles, models[name], by_parameter)
        for name, by_parameter in zip(models, by_model, strict=True)
        if by_parameter
    }
    return order(work, figures)


def _profiles(work: Work, name: str) -> dict[str, Profile]:
    """A model's profiles of r² by parameter, from the cache or computed."""

    def compute() -> dict[str, Profile]:
        log.info(f"Profiling r² for {name}")
        return profiles(fit_task(work, name), fit(work).models[name])

    return work.store.cached("profiles", fingerprint(model_key(work, name)), dict[str, Profile], compute)


def _validation_figures(work: Work) -> dict[str, Order]:
    """Order the figures of the validation. A model's worst mode gets one only if its energy is far off."""
    validation = validate(work)
    figures: dict[str, Draw] = {
        "size_effect": partial(sizes.draw_size_effect, validation),
        "errors": partial(sizes.draw_errors, validation),
    }
    orders = order(work, figures)
    edges = reference(work).lattice.edges
    for name, model in validation.models.items():
        stem = f"worst_mode-{file_stem(name)}"
        if model.spectrum and is_far(model.spectrum.furthest.ratio):
            resolved = _resolved_in(work, model.spectrum.furthest)
            draw = partial(soft_modes.draw_far_mode, name, model.spectrum, validation.macro.spectrum, edges, resolved)
            orders |= order(work, {stem: draw})
        else:
            withdraw(work, stem)
    return orders


def _resolved_in(work: Work, furthest: FurthestMode) -> SampledFields | None:
    """The resolved specimen in the mode that a model gets most wrong, if it can be shown."""
    if work.config.reference.file or work.config.dimension == 3 or not _is_small_enough_to_show(work, furthest.size):
        return None
    mode = soft_modes.shown_mode(furthest, reference(work).lattice.edges)
    (fields,) = resolver(work).specimen_fields(furthest.size, [mode], work.team, for_picture=True)
    return fields


def _case_figures(work: Work, simulation: Simulation) -> dict[str, Order]:
    """Order a picture of each static case."""
    figures: dict[str, Draw] = {
        f"case-{file_stem(name)}": partial(_draw_stored_case, work.folder, case, work.config.units.length)
        for name, case in simulation.cases.items()
    }
    return order(work, figures)


def _draw_stored_case(folder: Path, case: CaseResult, length_unit: str) -> Any:
    """The figure of a static case's deformed shapes, from its files of fields in the output `folder`."""
    shapes = {name: read_shape(folder / case.fields[name]) for name in structures.shown_models(case)}
    is_solid = next(iter(shapes.values())).points.shape[1] == 3
    return (draw_solid_case if is_solid else structures.draw_case)(shapes, length_unit)


def plot_validation(work: Work) -> None:
    """Validate, and write the figures of that."""
    collect(work, _validation_figures(work))


def plot_bands(work: Work) -> dict[str, bytes]:
    """Run the waves stage, and write the band diagram. The result has it as a PNG."""
    return collect(work, order(work, {"bands": partial(band_diagram.draw_bands, waves(work))}))


def plot_transmissions(work: Work) -> dict[str, bytes]:
    """Simulate, and write the figures of each driven case. The result has them as PNGs."""
    figures: dict[str, Draw] = {}
    for name, case in simulate(work).transmissions.items():
        figures[f"transmission-{file_stem(name)}"] = partial(band_diagram.draw_transmission, case)
        if case.fields and case.field_frequencies:
            figures[f"motion-{file_stem(name)}"] = partial(_draw_stored_motions, work.folder, case)
    return collect(work, order(work, figures))


def _draw_stored_motions(folder: Path, case: Transmission) -> Any:
    """The figure of a driven case's motions, from its files of fields in the output `folder`."""
    shown = driven_fields.shown_frequencies(case)
    motions = {name: [read_shape(folder / files[number]) for number in shown] for name, files in case.fields.items()}
    return driven_fields.draw_motions(case, motions)
