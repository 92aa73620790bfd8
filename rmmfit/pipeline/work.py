"""What every stage needs: the config, the output folder and the ranks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import wraps
from pathlib import Path
from typing import Any

from rmmfit.arrays import Record
from rmmfit.config.dimension import in_dimension
from rmmfit.config.schema import Config
from rmmfit.errors import InputError
from rmmfit.fem.mumps import require_real_petsc
from rmmfit.fem.options import petsc_options
from rmmfit.files.store import Store, fingerprint
from rmmfit.formats import table
from rmmfit.geometry.content import request_of
from rmmfit.runtime.node import meet_neighbours
from rmmfit.runtime.parallel import Team


@dataclass(frozen=True)
class Work:
    """One command's `config`, output `folder` and `team` of ranks. `done` has the results of its stages so far."""

    config: Config
    folder: Path
    team: Team
    # A command that only meshes the cell needs no room for solving it.
    solves: bool = True
    done: dict[Any, Any] = field(default_factory=dict)
    # The content of each result file that this work has written or confirmed, by its stem, such as "fit".
    published: dict[str, Record] = field(default_factory=dict)
    # Each of these functions waits for a figure that a second process, the helper, is drawing into the folder.
    under_way: list[Callable[[], Any]] = field(default_factory=list)

    @property
    def store(self) -> Store:
        """The folder's cache and result files."""
        return Store(self.folder, self.team)

    def by(self, team: Team) -> "Work":
        """The same work for some of the ranks. What they finish must not look finished to the others."""
        return self if team == self.team else replace(self, team=team, done=dict(self.done))


def stage[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Run a function once per command for each set of arguments.

    Its first argument must be the `Work`, given by position, and any others must be hashable.
    """

    @wraps(function)
    def remembered(*arguments: P.args, **keywords: P.kwargs) -> R:
        work: Any = arguments[0]
        if (key := (function, *arguments[1:], *keywords.items())) not in work.done:
            work.done[key] = function(*arguments, **keywords)
        return work.done[key]

    return remembered


@contextmanager
def within(table: str) -> Iterator[None]:
    """Put a table's name before the key of an `InputError` from code that does not know where in the config it is.

    Within "cases.beam", the key "cells" becomes "cases.beam.cells". An error that names a file is left as it is, and so
    is one whose key already starts with a table of the config.
    """
    try:
        yield
    except InputError as error:
        tables = (
            "cell",
            "materials",
            "reference",
            "modes",
            "models",
            "validate",
            "cases",
            "simulate",
            "waves",
            "petsc",
        )
        if error.file is None and (error.key or "").split(".")[0] not in tables:
            error.key = f"{table}.{error.key}" if error.key else table
        raise


def _dimension(work: Work) -> int:
    """The dimension of the cell's file. It is stored, so that the file is read only once for it."""
    # The dimension does not depend on the tolerance, so that is kept out of the fingerprint.
    request = request_of(work.config.cell, tolerance=0)
    key = fingerprint(vars(request), table.companions(request.path))

    def read() -> dict[str, int]:
        return {"dimension": work.team.once(lambda: table.dimension(request))}

    return work.store.cached("dimension", key, dict[str, int], read)["dimension"]


@contextmanager
def _finishing_figures(work: Work) -> Iterator[None]:
    """Wait for ordered figures even after a failure. The cell's picture has been announced, and then helps most."""
    try:
        yield
    except Exception:
        for wait in work.under_way:
            with suppress(Exception):
                wait()
        raise
    for wait in work.under_way:
        wait()


@contextmanager
def opened(config: Config, folder: Path, team: Team) -> Iterator[Work]:
    """Work that has the output folder to itself. An `InputError` with a key and no file gets the config's file.

    If only the cell's file can tell the dimension, the work's config is completed with that.
    """
    require_real_petsc()
    meet_neighbours(team.comm)
    work = Work(config, folder, team)
    try:
        with petsc_options(config.petsc, config.source, team), work.store.exclusive(), _finishing_figures(work):
            yield work if config.is_settled else replace(work, config=in_dimension(config, _dimension(work)))
    except InputError as error:
        if error.key:
            error.file = error.file or config.source
        raise
