"""The Typer commands."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from rmmfit.cli import examples
from rmmfit.cli.doctor import examine
from rmmfit.cli.guard import interrupted
from rmmfit.errors import ComputationError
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


def _command(function: Callable[..., None]) -> Any:
    """Register a command. Without a `short_help`, the list of commands would cut each description short."""
    return app.command(short_help=function.__doc__)(function)


def _execute(
    config: Path, out: Path | None, action: Callable[[Any, Callable[[str, Any], None]], Any], draws: bool = False
) -> None:
    """Open the study of a config and call `action` with it and with a function that prints a stage's result.

    With `draws`, a helper process is started for the command's figures. Otherwise the command draws any itself.
    """
    try:
        # `--help` and `init` answer before NumPy and pydantic would have loaded.
        from rmmfit.cli.execution import execute

        execute(config, out, action, draws)
    except KeyboardInterrupt:
        # Typer would end silently.
        raise interrupted() from None


@_command
def init(
    path: Annotated[
        Path | None, typer.Argument(help="The file to write; by default rmmfit.toml, or NAME.toml.")
    ] = None,
    example: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"One of: {', '.join(examples.names())}. Its files come with it.")
    ] = None,
) -> None:
    """Write a commented config, or one of the examples."""
    if launched_rank() == 0:
        written, command = examples.write_example(example, path)
        print(f"Wrote {', '.join(map(str, written))}. Next: rmmfit {command} --config {written[0]}")


@_command
def run(config: ConfigPath, out: OutPath = None) -> None:
    """Mesh, reference, fit, validate, then waves and simulate if configured, and report."""
    _execute(config, out, lambda study, show: study.run(show), draws=True)


@_command
def mesh(config: ConfigPath, out: OutPath = None) -> None:
    """Mesh the cell, and write it as cell.msh with a picture."""
    _execute(config, out, lambda study, show: show("mesh", study.mesh()))


@_command
def reference(config: ConfigPath, out: OutPath = None) -> None:
    """Compute C_macro, C_affine and the energies of the resolved specimens."""
    _execute(config, out, lambda study, show: show("reference", study.reference()))


@_command
def fit(config: ConfigPath, out: OutPath = None) -> None:
    """Fit every model, with statuses, intervals and error estimates."""
    _execute(config, out, lambda study, show: show("fit", study.fit()))


@_command
def validate(config: ConfigPath, out: OutPath = None) -> None:
    """Test the fitted models on modes and sizes that they did not see."""
    _execute(config, out, lambda study, show: show("validation", study.validate()), draws=True)


@_command
def waves(config: ConfigPath, out: OutPath = None) -> None:
    """Compute the cell's bands and gaps, and fit each model's inertia to them."""
    _execute(config, out, lambda study, show: show("waves", study.waves()), draws=True)


@_command
def simulate(config: ConfigPath, out: OutPath = None) -> None:
    """Solve the loaded cases with every model, with C_macro and resolved."""
    _execute(config, out, lambda study, show: show("simulation", study.simulate()))


@_command
def report(config: ConfigPath, out: OutPath = None) -> None:
    """Write report.html, its figures, and the parameters as CSV and LaTeX."""
    _execute(config, out, lambda study, show: show("report", study.report()), draws=True)


@_command
def fields(
    config: ConfigPath,
    out: OutPath = None,
    mode: Annotated[
        str,
        typer.Option(
            help="stretch, shear, trapezoid or bending; a coefficient such as C112; the number of one of the "
            "fit's modes; or all coefficients, 10 or 27, separated by commas."
        ),
    ] = "shear",
    size: Annotated[float, typer.Option(help="Cells across. Only whole numbers are also resolved.")] = 1,
) -> None:
    """Write the fields of one mode for ParaView."""
    _execute(config, out, lambda study, show: show("fields", study.fields(mode, size)))


@_command
def export(
    config: ConfigPath,
    to: Annotated[str, typer.Option(metavar="SOLVER", help="abaqus (which CalculiX reads too), nastran or ansys.")],
    out: OutPath = None,
) -> None:
    """Write C_macro as another solver's material and, for Abaqus, each static case as a deck."""
    _execute(config, out, lambda study, show: show("export", study.export(to)))


@_command
def sweep(config: ConfigPath, out: OutPath = None) -> None:
    """Fit every combination of the values under [sweep], spread over the ranks."""
    _execute(config, out, lambda study, show: show("sweep", study.sweep()))


@_command
def doctor() -> None:
    """Print the stack in use, and check it for the usual traps."""
    problems = 0
    for is_sound, finding in examine():
        print(f"{'ok     ' if is_sound else 'PROBLEM'} {finding}", flush=True)
        problems += not is_sound
    if problems:
        raise ComputationError(f"{problems} of the checks failed; each says what to do.")
