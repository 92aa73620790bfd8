"""What each command does and returns. `Study` looks the functions up by name. Importing this loads FEniCSx.

A command that writes a JSON file returns that file's content.

The stages after the fit are imported by the commands that need them, since imports are half of a short fit's time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rmmfit.arrays import Record
from rmmfit.files.records import plain
from rmmfit.pipeline.fit import converged_fit
from rmmfit.pipeline.mesh import write_mesh
from rmmfit.pipeline.reference import export_table, has_specimens
from rmmfit.pipeline.work import Work, opened
from rmmfit.report.saving import warm_up

__all__ = [
    "export",
    "fields",
    "fit",
    "mesh",
    "opened",
    "reference",
    "report",
    "run",
    "simulate",
    "sweep",
    "validate",
    "waves",
]


def mesh(work: Work) -> Record:
    """Write the cell's mesh and its picture."""
    return dict(plain(write_mesh(replace(work, solves=False))))


def reference(work: Work) -> Record:
    """Write reference.json and the table of its energies."""
    export_table(work)
    return work.published["reference"]


def fit(work: Work) -> Record:
    """Write fit.json. A model that does not converge is an error."""
    converged_fit(work)
    return work.published["fit"]


def validate(work: Work) -> Record:
    """Write validation.json and its figures."""
    from rmmfit.pipeline.report import plot_validation

    plot_validation(work)
    return work.published["validation"]


def waves(work: Work) -> Record:
    """Write waves.json, the mode shapes and the band diagram."""
    from rmmfit.pipeline.report import plot_bands

    plot_bands(work)
    return work.published["waves"]


def simulate(work: Work) -> Record:
    """Write simulation.json, the fields of the cases and the figures of any transmissions."""
    from rmmfit.pipeline.report import plot_transmissions

    plot_transmissions(work)
    return work.published["simulation"]


def export(work: Work, to: str) -> Record:
    """Write the input files of the solver `to`. The result has the paths `material` and `cases`, and `warnings`."""
    from rmmfit.pipeline.export import export as write_exports

    return write_exports(work, to)._asdict()


def fields(work: Work, mode: str | int | Sequence[float], size: float) -> dict[str, Path]:
    """Write the fields of one mode in a specimen of `size` cells across. The result has the files by model."""
    from rmmfit.pipeline.fields import write_specimen_fields

    return write_specimen_fields(work, mode, size)


def sweep(work: Work) -> list[Record]:
    """Fit every point of the sweep, write sweep.csv and its figures, and return the table's rows."""
    from rmmfit.pipeline.sweep import sweep as run_sweep

    return run_sweep(work)


def report(work: Work) -> Path:
    """Write report.html, after any stages that are missing."""
    from rmmfit.pipeline.report import write_report

    return write_report(work)


def run(work: Work, on_stage: Callable[[str, Any], None] | None) -> dict[str, Any]:
    """Run every stage that the config has use for. `on_stage` is called with each one's name and result as it ends."""
    results = {}
    for name, result in _stages(work):
        results[name] = result
        if on_stage:
            on_stage(name, result)
    return results


def _stages(work: Work) -> Iterator[tuple[str, Any]]:
    """Each stage's name and result. Input is checked, and figures are ordered, as early as can be."""
    from rmmfit.pipeline.bands import check_waves
    from rmmfit.pipeline.report import cell_figures, fit_figures
    from rmmfit.pipeline.simulate import check_cases
    from rmmfit.pipeline.simulate import simulate as simulate_cases
    from rmmfit.pipeline.validate import validate as validate_models
    from rmmfit.pipeline.waves import waves as solve_waves

    if work.team.size > 1:
        # Otherwise the ranks would load Matplotlib one after the other, each while the rest wait.
        work.team.everywhere(warm_up)
    if not work.config.reference.file:
        yield "mesh", dict(plain(write_mesh(work)))
    if work.config.has_waves:
        check_waves(work)
    yield "reference", reference(work)
    check_cases(work)
    cell_figures(work)
    if has_specimens(work):
        yield "fit", fit(work)
        fit_figures(work)
        validate_models(work)
        yield "validation", work.published["validation"]
    if work.config.has_waves:
        solve_waves(work)
        yield "waves", work.published["waves"]
    if work.config.simulates:
        simulate_cases(work)
        yield "simulation", work.published["simulation"]
    yield "report", report(work)
