"""report.html, and the summary in a notebook. Both hold all their pictures and need nothing from the network."""

import base64
import json
from functools import cache
from typing import Any

from rmmfit.arrays import Record
from rmmfit.config.schema import Config
from rmmfit.deferred import jinja2
from rmmfit.files.store import file_stem
from rmmfit.report import band_diagram, digits, notes, sizes, stiffness, structures, tables, waves
from rmmfit.report.digits import percent
from rmmfit.report.saving import as_png
from rmmfit.results.fit import Fit
from rmmfit.results.ratios import NO_BETTER
from rmmfit.results.simulation import CaseResult, Simulation
from rmmfit.results.study import Results
from rmmfit.results.validation import Validation


def _best_model(validation: Validation) -> str:
    return min(validation.models, key=lambda name: validation.models[name].overall_error)


def verdict(fit: Fit, validation: Validation, simulation: Simulation | None) -> list[str]:
    """The sentences at the top of the page: how the best model does, and the notes on it and on the cell."""
    best = _best_model(validation)
    notes_by_model = notes.of_models(fit, validation)
    sentences = _accuracy(fit, validation, best) + notes_by_model[best]
    sentences += fit.warnings + notes.of_validation(validation).general
    # A note that the fit is useless goes before its numbers.
    sentences.sort(key=lambda sentence: NO_BETTER not in sentence)
    if cautioned := [name for name, its_notes in notes_by_model.items() if name != best and its_notes]:
        sentences.append(f"Read the cautions under {', '.join(cautioned)} before using their numbers.")
    if simulation:
        sentences += [_in_case(name, case, best) for name, case in simulation.cases.items() if best in case.error]
    return sentences


def _accuracy(fit: Fit, validation: Validation, best: str) -> list[str]:
    """Sentences on how well the `best` model predicts unseen modes, beside classical elasticity."""
    validated = validation.models[best]
    sizes = list(validation.macro.mean_error)
    size_range = f"sizes {sizes[0]} to {sizes[-1]}" if len(sizes) > 1 else f"size {sizes[0]}"
    sentences = [
        f"The {'best model' if len(fit.models) > 1 else 'model'}, {best}, misses the energy of unseen modes by "
        f"{percent(validated.overall_error)} on average over {size_range}; classical elasticity with C_macro "
        f"misses it by {percent(validation.macro.overall_error)}."
    ]
    if worst := validated.worst_mode:
        size = max(worst, key=lambda each: abs(worst[each].error))
        sentences.append(f"Its worst single mode is off by {percent(worst[size].error, '+')}, at n = {size}.")
    identified = fit.models[best].named("identified")
    if identified and not any(NO_BETTER in note for note in fit.models[best].warnings):
        sentences.append(f"The data identify {', '.join(identified)}.")
    return sentences


def _in_case(name: str, case: CaseResult, best: str) -> str:
    """A sentence on the `best` model's error in a case, beside that of any other that is recommended there."""
    sentence = f"In the case {name}, its stored energy is off by {percent(case.error[best], '+')}"
    if case.recommended and case.recommended != best:
        sentence += f"; that of {case.recommended} by {percent(case.error[case.recommended], '+')}"
    return f"{sentence}."


@cache
def _environment() -> Any:
    """Jinja's environment for the pages. It escapes all text, since names come from the user."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rmmfit", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.globals |= {
        "tables": tables,
        "digits": digits,
        "stiffness": stiffness,
        "structures": structures,
        "wave_tables": waves,
        "file_stem": file_stem,
    }
    return environment


def prepare() -> None:
    """Compile the page, while its pictures are being drawn."""
    for template in ("report.html.jinja", "parts.html.jinja"):
        _environment().get_template(template)


def _render(template: str, config: Config, results: Results, pictures: dict[str, bytes], **more: Any) -> str:
    """The HTML of a template, filled with the results' tables and notes and with the `pictures` by name."""
    fit = results.fit
    validation = results.validation
    simulation = results.simulation
    static_cases = simulation.cases if simulation else {}
    driven_cases = simulation.transmissions if simulation else {}
    context = {
        "title": config.source.stem,
        "units": config.units,
        "verdict": verdict(fit, validation, simulation) if fit and validation else [],
        "best": _best_model(validation) if fit and validation else None,
        "notes": notes.of_models(fit, validation) if fit else {},
        "case_notes": notes.of_cases({name: case.warnings for name, case in static_cases.items()}),
        "transmission_notes": notes.of_cases({name: case.warnings for name, case in driven_cases.items()}),
        "pictures": {name: base64.b64encode(png).decode() for name, png in pictures.items()},
    }
    return str(_environment().get_template(template).render(context | vars(results) | more))


def render(
    config: Config, recorded: Record, results: Results, pictures: dict[str, bytes], versions: dict[str, str]
) -> str:
    """The text of report.html, with PNG pictures by name. `recorded` is the config as the results record it."""
    return _render(
        "report.html.jinja",
        config,
        results,
        pictures,
        config_text=json.dumps(recorded, indent=1, ensure_ascii=False),
        versions=versions,
        # Without a fit, the notes on the cell say why there is none.
        **({"verdict": results.reference.warnings} if results.reference and not results.fit else {}),
        has_spectral=any(model.weighting == "spectral" for model in config.models.values()),
    )


def render_summary(config: Config, results: Results) -> str:
    """The HTML that a notebook shows of a study. Its figure is that of the latest stage."""
    figure = None
    if results.waves:
        figure = band_diagram.draw_bands(results.waves)
    elif results.validation:
        figure = sizes.draw_size_effect(results.validation)
    elif results.reference and results.fit and results.reference.energy:
        figure = sizes.draw_fitted_sizes(results.reference, results.fit)
    elif results.reference:
        figure = stiffness.draw_young(results.reference, config.units)
    return _render("summary.html.jinja", config, results, {"main": as_png(figure)} if figure else {})
