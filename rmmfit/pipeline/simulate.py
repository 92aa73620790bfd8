"""The simulation stage: every case with every model, with C_macro, and resolved.

A solve is known by its case and by a name: "resolved", "macro", "macro_with_faces", or that of a model.
"""

import logging

from rmmfit.continuum.grids import MAX_CELLS
from rmmfit.errors import InputError
from rmmfit.files.atomic import copy_files
from rmmfit.files.store import file_stem, fingerprint
from rmmfit.pipeline.bands import check_waves
from rmmfit.pipeline.cases import case_key, plan_to_resolve, prepared, resolved_case, stored_fields
from rmmfit.pipeline.faces import continuum_key, continuum_of, face_layers, layers_of
from rmmfit.pipeline.fit import converged_fit, fit_key
from rmmfit.pipeline.harmonic import transmission
from rmmfit.pipeline.publishing import publish
from rmmfit.pipeline.reference import reference
from rmmfit.pipeline.work import Work, stage, within
from rmmfit.report.vtk import write_fields
from rmmfit.results.simulation import CaseResult, FaceLayers, Response, Simulation
from rmmfit.runtime.parallel import Team
from rmmfit.structures import summary
from rmmfit.structures.continuum import StructureLevels

log = logging.getLogger(__name__)


@stage
def simulate(work: Work) -> Simulation:
    """Solve all cases, and write simulation.json."""
    config = work.config
    if not config.simulates:
        raise InputError("There is nothing to simulate. Add a table such as [cases.beam].", key="cases")
    check_cases(work)
    cases: dict[str, CaseResult] = {}
    layers: dict[str, FaceLayers] = {}
    keys_of_fits = []
    has_layered_model = any(model.faces for model in config.models.values())
    if has_layered_model or any(config.models_of(case) for case in config.static_cases):
        converged_fit(work)
        keys_of_fits.append(fit_key(work))
    if has_layered_model or config.static_cases:
        cases = {case: _case_result(work, case, responses) for case, responses in _responses(work).items()}
        layers = face_layers(work).by_name
    transmissions = {case: transmission(work, case) for case in config.harmonic_cases}
    if transmissions:
        keys_of_fits.append(work.published["waves"]["fingerprint"])
    chosen_models = [(name, case.models) for name, case in config.cases.items() if case.models is not None]
    key = fingerprint(keys_of_fits, {case: case_key(work, case) for case in config.cases}, list(layers), *chosen_models)
    return publish(work, "simulation", key, Simulation(cases, layers, transmissions))


def check_cases(work: Work) -> None:
    """Refuse a faulty case before anything is fitted."""
    if work.config.harmonic_cases:
        check_waves(work)
    for case in work.config.cases:
        prepared(work, case)


def _solve_key(work: Work, case: str, name: str) -> str:
    """The fingerprint of one solve of a static case, under which its response and its fields are stored."""
    if name == "resolved":
        return case_key(work, case)
    return fingerprint(case_key(work, case), continuum_key(work, name), bool(layers_of(work, name)))


def solved(work: Work, case: str, name: str) -> Response:
    """The response of one solve, in cell widths. Its fields are stored beside it."""
    if name == "resolved":
        return resolved_case(work, case)
    key = _solve_key(work, case, name)

    def compute() -> Response:
        log.info(f"Case {case}: {name}")
        expansion, values = continuum_of(work, name)
        settings = work.config.models.get(name)
        layers = layers_of(work, name)
        max_cells = settings.max_cells if settings else MAX_CELLS
        domain, loading = prepared(work, case)
        levels = StructureLevels(expansion, domain, loading, max_cells, layers.factors if layers else None)
        response, sampled = levels.respond(values, work.config.tolerance(name))
        write_fields(stored_fields(work, key), sampled.scaled(reference(work).size))
        return response

    with within(f"cases.{case}"):
        return work.store.cached("case", key, Response, compute, side_file=stored_fields(work, key))


def _responses(work: Work) -> dict[str, dict[str, Response]]:
    """The responses by static case and by name.

    Each rank takes whole solves, except for a resolved case that is one mesh across all ranks.
    """
    cases = work.config.static_cases
    layered = face_layers(work).by_name
    # The one continuum with layers that is no model of the config is "macro_with_faces".
    of_macro = [name for name in layered if name not in work.config.models]
    continua = {case: ["macro", *work.config.models_of(case), *of_macro] for case in cases}
    all_plans = {case: plan_to_resolve(work, case) for case in cases}
    # An obstacle is the reason, such as its cost, for which a case is not resolved.
    plans = {case: plan for case, plan in all_plans.items() if not plan.obstacle}
    # A job is a solve that one rank does alone. It is given as (case, name).
    jobs = [(case, "resolved") for case, plan in plans.items() if plan.on_any_rank]
    names = dict.fromkeys(name for of_case in continua.values() for name in of_case)
    jobs += [(case, name) for name in names for case in cases if name in continua[case]]

    alone = work.by(Team.alone())
    by_job = dict(zip(jobs, work.team.map(lambda job: solved(alone, *job), jobs), strict=True))
    by_job |= {(case, "resolved"): resolved_case(work, case) for case, plan in plans.items() if not plan.on_any_rank}
    return {
        case: {name: by_job[case, name] for name in ("resolved", *continua[case]) if (case, name) in by_job}
        for case in cases
    }


def _copy_fields(work: Work, case: str, keys: dict[str, str]) -> dict[str, str]:
    """Copy the stored fields of a case's solves to where the user finds them.

    `keys` has each solve's fingerprint by its name, and the result has its file's path within the output folder.
    """
    paths = {name: f"fields/case-{file_stem(case)}-{file_stem(name)}.vtu" for name in keys}
    copy_files({work.folder / path: stored_fields(work, keys[name]) for name, path in paths.items()})
    return paths


def _case_result(work: Work, case: str, in_cell_widths: dict[str, Response]) -> CaseResult:
    """A case's result in the user's units, from each model's response in cell widths."""
    config = work.config
    domain, loading = prepared(work, case)
    layers, notes_on_layers = face_layers(work)
    layers = {name: of_continuum for name, of_continuum in layers.items() if name in in_cell_widths}
    if layers and config.cases[case].file:
        # With its layers, a drawn domain has a note on the faces that get none.
        domain = domain.with_layers(loading)
    responses = {name: answer.scaled(reference(work).size, config.dimension) for name, answer in in_cell_widths.items()}

    tolerances = {name: config.tolerance(name) for name in responses}
    skipped = plan_to_resolve(work, case).obstacle
    notes = [*domain.notes, *summary.notes_on_linearity(in_cell_widths, float(domain.span.max()))]
    notes += summary.cautions(responses, skipped, config.cases[case].cells, tolerances, layers)
    notes += summary.notes_on_supports(loading) if layers else []
    fitted_by = [name for name, model in config.models.items() if case in model.cases]
    keys = {name: _solve_key(work, case, name) for name in responses}
    field_files = work.team.once(lambda: _copy_fields(work, case, keys))
    return summary.compare(responses, layers, fitted_by, field_files, notes + notes_on_layers)
