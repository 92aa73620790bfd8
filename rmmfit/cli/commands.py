"""The Typer commands."""

from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any

import typer

from rmmfit.cli.guard import interrupted
from rmmfit.errors import ComputationError, InputError
from rmmfit.runtime.launcher import launched_rank
from rmmfit.version import VERSION

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
ConfigPath = Annotated[Path, typer.Option("--config", "-c", metavar="FILE", help="The TOML config.", readable=False)]
OutPath = Annotated[
    Path | None,
    typer.Option(
        "--out", "-o", metavar="DIR", help="Folder for the results; by default results/<config name>.", readable=False
    ),
]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"rmmfit {VERSION}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Identify relaxed micromorphic and other generalized continua from a metamaterial's unit cell.

    Start with `rmmfit init`. Every command computes what it needs and reuses what is stored.
    """


def _execute(config: Path, out: Path | None, action: Callable[[Any, Callable[[str, Any], None]], Any]) -> None:
    try:
        from rmmfit.cli.progress import progress
        from rmmfit.cli.terminal import Printer
        from rmmfit.pipeline.study import Study

        study = Study(config, out)
        with progress(study.out / "rmmfit.log") as console:
            action(study, Printer(console, study.config.units, study.out).show)
    except KeyboardInterrupt:
        # Typer would end silently.
        raise interrupted() from None


@app.command()
def init(path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("rmmfit.toml")) -> None:
    """Write a commented example config."""
    if launched_rank() > 0:
        return
    from rmmfit.files.atomic import write_text

    path = path / "rmmfit.toml" if path.is_dir() else path
    if path.exists():
        raise InputError("The file exists and was left as it is. Give another name: rmmfit init NAME.toml", path)
    write_text(path, files("rmmfit").joinpath("config/example.toml").read_text(encoding="utf-8"))
    print(f"Wrote {path}. Next: rmmfit run --config {path}")


@app.command()
def run(config: ConfigPath, out: OutPath = None) -> None:
    """Mesh, reference, fit, validate, simulate (if there are cases) and report."""
    _execute(config, out, lambda study, show: study.run(show))


@app.command()
def mesh(config: ConfigPath, out: OutPath = None) -> None:
    """Mesh the cell, and write it as cell.msh with a picture."""
    _execute(config, out, lambda study, show: show("mesh", study.mesh()))


@app.command()
def reference(config: ConfigPath, out: OutPath = None) -> None:
    """Compute C_macro, C_affine and the energies of the resolved specimens."""
    _execute(config, out, lambda study, show: show("reference", study.reference()))


@app.command()
def fit(config: ConfigPath, out: OutPath = None) -> None:
    """Fit every model, with statuses, intervals and error estimates."""
    _execute(config, out, lambda study, show: show("fit", study.fit()))


@app.command()
def validate(config: ConfigPath, out: OutPath = None) -> None:
    """Test the fitted models on modes and sizes that they did not see."""
    _execute(config, out, lambda study, show: show("validation", study.validate()))


@app.command()
def simulate(config: ConfigPath, out: OutPath = None) -> None:
    """Solve the loaded cases with every model, with C_macro and resolved."""
    _execute(config, out, lambda study, show: show("simulation", study.simulate()))


@app.command()
def report(config: ConfigPath, out: OutPath = None) -> None:
    """Write report.html, its figures, and the parameters as CSV and LaTeX."""
    _execute(config, out, lambda study, show: show("report", study.report()))


@app.command()
def fields(
    config: ConfigPath,
    out: OutPath = None,
    mode: Annotated[
        str,
        typer.Option(
            help="stretch, shear, trapezoid or bending; a coefficient such as C112; the number of one of the "
            "fit's modes; or ten coefficients separated by commas."
        ),
    ] = "shear",
    size: Annotated[float, typer.Option(help="Cells across. Only whole numbers are also resolved.")] = 1,
) -> None:
    """Write the fields of one mode for ParaView."""
    _execute(config, out, lambda study, show: show("fields", study.fields(mode, size)))


@app.command()
def sweep(config: ConfigPath, out: OutPath = None) -> None:
    """Fit every combination of the values under [sweep], spread over the ranks."""
    _execute(config, out, lambda study, show: show("sweep", study.sweep()))


@app.command()
def doctor() -> None:
    """Print the stack in use, and check it for the usual traps."""
    from rmmfit.runtime.doctor import examine

    problems = 0
    for is_sound, finding in examine():
        print(f"{'ok     ' if is_sound else 'PROBLEM'} {finding}", flush=True)
        problems += not is_sound
    if problems:
        raise ComputationError(f"{problems} of the checks failed; each says what to do.")
