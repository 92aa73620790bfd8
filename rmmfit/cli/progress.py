"""Progress: a spinner on a terminal, plain lines anywhere else, and a log file beside the results."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.text import Text

from rmmfit.errors import NOTICE
from rmmfit.runtime.launcher import is_launched, launched_rank

# Tables in a file have no reason to wrap.
_FILE_WIDTH = 160


class _Handler(logging.Handler):
    """Writes each log record to the file at `path`. The first rank also shows it.

    The spinner `status` shows the records below the level NOTICE, and is None without a terminal. Any other record gets
    a line, unless it is for debugging.
    """

    def __init__(self, console: Console, status: Any, path: Path) -> None:
        super().__init__()
        self._console = console
        self._status = status
        self._path = path
        self._start = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        seconds = time.monotonic() - self._start
        # A full disk is for the result files to report, not for the log.
        with suppress(OSError), self._path.open("a", encoding="utf-8") as log:
            log.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {message}\n")
        if launched_rank() > 0:
            return
        if self._status is not None and record.levelno < NOTICE:
            self._status.update(Text(message))
        elif record.levelno >= logging.INFO:
            self._console.print(f"[{seconds:6.1f} s] {message}", soft_wrap=True)


@contextmanager
def progress(log_file: Path) -> Iterator[Console]:
    """A console for results. While the block runs, the package's log is shown on it and added to `log_file`."""
    # Open MPI hands its ranks a terminal even when the job writes to a file.
    console = Console(markup=False, highlight=False, emoji=False, force_terminal=False if is_launched() else None)
    with suppress(AttributeError):
        console.file.reconfigure(errors="replace")  # type: ignore[attr-defined]
    logger = logging.getLogger("rmmfit")
    with ExitStack() as stack:
        status = stack.enter_context(console.status("Loading FEniCSx")) if console.is_terminal else None
        if status is None:
            console.width = _FILE_WIDTH
        handler = _Handler(console, status, log_file)
        logger.setLevel(logging.DEBUG)
        logger.propagate = False
        logger.addHandler(handler)
        stack.callback(logger.removeHandler, handler)
        yield console
