"""Handing a cell's file to the reader of its format. The readers are loaded only when there is a file to read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from rmmfit.errors import InputError, naming
from rmmfit.formats.ledger import Ledger
from rmmfit.formats.raw import Geometry, Request
from rmmfit.runtime.isolation import CrashError, isolated

if TYPE_CHECKING:
    from rmmfit.formats.table import Format


def format_of(path: Path) -> Format:
    """The format of a file. A file in none that rmmfit reads is refused, with advice."""
    from rmmfit.formats.table import first_to_suit

    return first_to_suit(path)


# For most formats, telling a file's dimension means reading it. The content waits here until the cell is built.
_waiting: dict[tuple, Geometry] = {}


def dimension(request: Request) -> int:
    """2 for a plane cell, and 3 for a solid."""
    with naming(request.path):
        known = format_of(request.path)
        if (tell := known.dimension) is not None:
            return _guarded(known, lambda: tell(request.path))
        _waiting.clear()
        content = _waiting[_identity(request)] = _read(known, request)
    return content.dimension


def read(request: Request) -> Geometry:
    """The content of a file, with a note on what was not used. Content that `dimension` has read is not read again."""
    with naming(request.path):
        return _waiting.pop(_identity(request), None) or _read(format_of(request.path), request)


def companions(path: Path | None) -> list[Path]:
    """The other files that this one draws on."""
    if path is None:
        return []
    with naming(path):
        known = format_of(path)
        if (find := known.companions) is None:
            return []
        return _guarded(known, lambda: find(path))


def _identity(request: Request) -> tuple:
    """What must be unchanged for waiting content to be still valid: the request, and each file's time and size.

    The tolerance is left out, since it concerns only scripts, whose content never waits.
    """
    states = [path.stat() for path in (request.path, *companions(request.path))]
    return replace(request, tolerance=0), *((state.st_mtime_ns, state.st_size) for state in states)


def _read(known: Format, request: Request) -> Geometry:
    def read_and_account() -> Geometry:
        ledger = Ledger(request.ignore)
        content = known.read(request, ledger)
        return ledger.closed(content, request.path.name)

    return _guarded(known, read_and_account)


def _guarded[R](known: Format, task: Callable[[], R]) -> R:
    """Run a reader's task, in a child process if the format's library may crash on a damaged file."""
    if not known.may_crash:
        return task()
    try:
        return isolated(task)
    except CrashError:
        raise InputError(
            "The library that reads this format crashed on the file, which is damaged or too large for the memory. "
            "Export it again."
        ) from None
