"""Running a command of a study, with progress and with its result printed."""

import gc
import importlib
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from rmmfit.api.study import Study
from rmmfit.cli.progress import progress
from rmmfit.cli.terminal import Printer
from rmmfit.report.saving import warm_up
from rmmfit.runtime import helper
from rmmfit.runtime.stack import require_fenicsx

# Runs a command on a study. Its second argument prints a result, given the stage's name and that result.
type Action = Callable[[Study, Callable[[str, Any], None]], Any]


def _load_pipeline() -> None:
    """Load FEniCSx and the stages, and keep the garbage collector away from all that has been imported.

    Those are most of the process's objects, and none is garbage. Going through them takes a twentieth of a short run.
    """
    gc.freeze()
    gc.disable()
    try:
        require_fenicsx()
        importlib.import_module("rmmfit.pipeline.commands")
    finally:
        gc.freeze()
        gc.enable()


def execute(config: Path, out: Path | None, action: Action, draws: bool) -> None:
    """Do `action` on the study of a config, with progress on the terminal and in the study's log file.

    `out` is the output folder, or None for the default. With `draws`, a second process is started for the figures.
    """
    study = Study(config, out)
    with helper.started(warm_up) if draws else nullcontext(), progress(study.out / "rmmfit.log") as console:
        _load_pipeline()
        printer = Printer(console, study.config.units, study.out)
        action(study, printer.show)
        # Every result rests on the cell, so no command may keep back what is known about that.
        printer.new_notes(study._published.get("reference", {}).get("warnings", []))
