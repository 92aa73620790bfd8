"""The user's PETSc options: which solvers get them, and which of them nothing used."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from rmmfit.errors import InputError
from rmmfit.fem.native import was_read
from rmmfit.runtime.parallel import Team

log = logging.getLogger(__name__)
# Solvers read the user's options under the first prefix. Those that must stay exact read only `_EXACT`, under the
# second.
PREFIX = "rmmfit_"
EXACT_PREFIX = "rmmfitexact_"
# Printing, ordering, workspace, threads and out-of-core storage: all that leaves a factorisation exact.
_EXACT = (
    *(f"mat_mumps_icntl_{number}" for number in (1, 2, 3, 4, 7, 14, 16, 22, 23, 48)),
    "mat_mumps_ooc_tmpdir",
    "mat_mumps_use_omp_threads",
)


@dataclass
class _OptionScope:
    """The option `keys` that one config sets. Some were `offered` to a solver, and some were `used` by one."""

    source: Path | None
    keys: list[str]
    offered: set[str] = field(default_factory=set)
    used: set[str] = field(default_factory=set)


# The open scopes, the innermost last. A sweep opens one for each of its points.
_scopes: list[_OptionScope] = []


@contextmanager
def petsc_options(options: Mapping[str, Any], source: Path | None, team: Team) -> Iterator[None]:
    """Apply the config's PETSc options to every solver made inside the block, then warn of any that none used.

    `source` is the config's file, for messages. All ranks of the team must enter the block.
    """
    values = {}
    for key, value in options.items():
        key = key.lstrip("-").lower()
        if not re.fullmatch(r"[a-z0-9_]{1,200}", key):
            raise InputError("This is not a PETSc option's name. Write one such as ksp_type.", key=f"petsc.{key}")
        values[PREFIX + key] = str(value).lower() if isinstance(value, bool) else value
    with _overridden(values):
        # PETSC_OPTIONS can add to the config's.
        names = map(str.lower, PETSc.Options().getAll())
        scope = _OptionScope(source, [name.removeprefix(PREFIX) for name in names if name.startswith(PREFIX)])
        _scopes.append(scope)
        try:
            yield
            scope.used.update(key for key in scope.keys if was_read(PREFIX + key))
        finally:
            _scopes.pop()
    if _scopes:
        _scopes[-1].offered |= scope.offered
        _scopes[-1].used |= scope.used
    else:
        _warn_of_unused(scope, team)


def note_solver() -> None:
    """Record that a solver has been offered the options.

    A run that only reuses stored results makes no solver, and must not warn that the options were unused.
    """
    if _scopes:
        _scopes[-1].offered.update(_scopes[-1].keys)


def withdraw(key: str) -> None:
    """Take back an option that a solver has failed with."""
    if _scopes:
        _scopes[-1].used.add(key)
    for prefix in (PREFIX, EXACT_PREFIX):
        PETSc.Options().delValue(prefix + key)


@contextmanager
def exact_options() -> Iterator[None]:
    """Repeat under `EXACT_PREFIX` the options that cannot make a factorisation approximate."""
    database = PETSc.Options(PREFIX)
    with _overridden({EXACT_PREFIX + key: database.getString(key) for key in _EXACT if database.hasName(key)}):
        yield


def options_in_force() -> str:
    """The user's options and where they come from, for a message; empty if there are none."""
    if not _scopes or not _scopes[-1].keys:
        return ""
    return f"{', '.join(_scopes[-1].keys)} ({_origin(_scopes[-1])})"


def _origin(scope: _OptionScope) -> str:
    return f"under [petsc] in {scope.source or 'the config'}, or in PETSC_OPTIONS"


@contextmanager
def _overridden(values: Mapping[str, Any]) -> Iterator[None]:
    """Set these options in PETSc's database, and restore what it held on leaving."""
    database = PETSc.Options()
    previous = {name: database.getString(name) for name in values if database.hasName(name)}
    for name, value in values.items():
        database.delValue(name)
        database[name] = value
    try:
        yield
    finally:
        for name in values:
            database.delValue(name)
        for name, value in previous.items():
            # PETSc reads a flag without a value as an empty string, and sets one from None.
            database[name] = value or None


def _warn_of_unused(scope: _OptionScope, team: Team) -> None:
    """Warn of the options that were offered to a solver but used on no rank. All ranks must call this."""
    offered_by_rank, used_by_rank = zip(*team.everywhere(lambda: (scope.offered, scope.used)), strict=True)
    unused = set().union(*offered_by_rank) - set().union(*used_by_rank)
    if unused and team.is_root:
        log.warning(
            f"No solver of this run used the PETSc options {', '.join(sorted(unused))} ({_origin(scope)}). Check "
            "their spelling, and that they suit the solver; the condensation takes only exact mat_mumps_ options."
        )
