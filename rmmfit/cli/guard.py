"""Ending a command with one message and one exit code, on however many ranks."""

import gc
import os
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple, TextIO

from rmmfit.deferred import MPI
from rmmfit.errors import ComputationError, RmmfitError, describe
from rmmfit.runtime import launcher
from rmmfit.runtime.node import meet_neighbours

# How many seconds a failed rank waits for the others before it ends them.
_PATIENCE = 5.0


class Interrupted(RmmfitError):
    """The user has pressed Ctrl-C."""

    exit_code = 130


class _Ending(NamedTuple):
    """How a command has ended: its exit code, and the message for the user if it has failed."""

    code: int
    message: str = ""


def guarded(command: Callable[[], Any]) -> int:
    """Run a command and return its exit code. A failure on any rank ends all ranks, and is printed once."""
    # The real stderr, from before the further ranks are silenced.
    terminal = sys.stderr
    _prepare_process()
    comm = None
    try:
        comm = _join_ranks(terminal)
        command()
        ending = _Ending(0)
    except SystemExit as stop:
        ending = _ending_of_exit(stop)
    except (Exception, KeyboardInterrupt) as error:
        if os.environ.get("RMMFIT_DEBUG"):
            traceback.print_exc(file=terminal)
        failure = interrupted() if isinstance(error, KeyboardInterrupt) else error
        ending = _Ending(getattr(failure, "exit_code", 1), f"Error: {describe(failure)}")

    if comm is not None:
        ending = _common_ending(comm, ending, terminal)
    if ending.message:
        with suppress(OSError):
            print(ending.message, file=sys.stderr, flush=True)
    if ending.code and comm is None:
        _abort_job_of_unknown_launcher(ending.code)
    # Spares the interpreter a last sweep over everything that the libraries have loaded.
    gc.freeze()
    return ending.code


def _prepare_process() -> None:
    """Make the libraries behave as suits a command line, and silence all ranks but the first."""
    # PETSc would answer a batch system's SIGTERM, or a closed pipe, with a page of debugging advice.
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}"
    # Figures go to files, and Matplotlib would not load with a backend that it does not know.
    os.environ.pop("MPLBACKEND", None)
    if launcher.launched_rank() > 0:
        sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    # Imports make many objects and little garbage, so collecting less often saves a tenth of a second.
    gc.set_threshold(150_000, 20, 20)


def _ending_of_exit(stop: SystemExit) -> _Ending:
    """Typer ends every command with `sys.exit`, whose argument may be a code, None or a text."""
    if isinstance(stop.code, int):
        return _Ending(stop.code)
    return _Ending(0) if stop.code is None else _Ending(1, f"Error: {stop.code}")


def interrupted() -> Interrupted:
    """The error that takes the place of a `KeyboardInterrupt`, with its message for the user."""
    return Interrupted("Interrupted. Finished work is stored; the same command resumes.")


def _join_ranks(terminal: TextIO) -> Any:
    """Start MPI under a launcher, and return a communicator for ending the job; None if there is one rank.

    It is a duplicate, so that a rank which is stuck in other messages cannot confuse it. `terminal` is the real stderr,
    which a silenced process gets back if it has to speak.
    """
    if not launcher.is_launched():
        return None
    try:
        world = MPI.COMM_WORLD
    except ImportError:
        return None
    if world.size > 1:
        meet_neighbours(world)
        return world.Dup()
    if launcher.launched_size() > 1 and "doctor" not in sys.argv:
        # The launcher has started unconnected serial processes. One of them tells the user.
        if launcher.is_first_refused_copy():
            sys.stderr = terminal
        raise ComputationError(launcher.separate_copies_message())
    return None


def _abort_job_of_unknown_launcher(code: int) -> None:
    """Abort a job whose launcher sets no variable that we know, or its ranks would wait for a failed one."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        # The pause lets the launcher pass the message on before the job is killed.
        time.sleep(0.1)
        mpi.COMM_WORLD.Abort(code)


def _common_ending(comm: Any, ending: _Ending, terminal: TextIO) -> _Ending:
    """The ending of the lowest rank that has failed, or success. `ending` is this rank's own.

    A failed rank aborts the job if the others do not arrive: they may be waiting for a message from it. It first prints
    its message to `terminal`, the real stderr.
    """
    arrival = comm.Ibarrier()
    # Lower ranks lose patience first, so that one alone speaks.
    deadline = time.monotonic() + _PATIENCE + 0.5 * min(comm.rank, 20)
    while not arrival.Test():
        if ending.code and time.monotonic() > deadline:
            print(ending.message, file=terminal, flush=True)
            time.sleep(0.1)
            comm.Abort(ending.code)
        time.sleep(0.002)
    failures = [other for other in comm.allgather(ending) if other.code]
    return failures[0] if failures else _Ending(0)
