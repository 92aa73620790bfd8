"""Running a compiled library in a child process, so that a file on which it crashes cannot end the command."""

import faulthandler
import logging
import os
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection, Pipe
from typing import NoReturn

from rmmfit.runtime.parallel import portable


class CrashError(Exception):
    """The child process ended without an answer."""


def isolated[R](task: Callable[[], R]) -> R:
    """Return or raise what the task does in a fork of this process. The task must not use MPI.

    If the fork dies, `CrashError` is raised. The task's log records are passed on. What it prints is dropped, since the
    libraries' messages do not help a user.
    """
    receiver, sender = Pipe(duplex=False)
    try:
        # Python warns of any fork beside threads. The child takes none of the locks that ours may hold.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            child = os.fork()
    except OSError:
        # There is no process or memory to spare, which need not stop the work.
        return task()
    if child == 0:
        _serve(task, sender)
    sender.close()
    try:
        while isinstance(message := receiver.recv(), logging.LogRecord):
            logging.getLogger(message.name).handle(message)
    except (EOFError, OSError):
        # The second is raised if the child ends in the middle of a message.
        raise CrashError from None
    finally:
        receiver.close()
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
    result, error = message
    if error is not None:
        raise error
    return result


class _Forwarder(logging.Handler):
    """Sends the child's log records to the parent."""

    def __init__(self, sender: Connection) -> None:
        super().__init__()
        self._sender = sender

    def emit(self, record: logging.LogRecord) -> None:
        self._sender.send(record)


def _serve(task: Callable[[], object], sender: Connection) -> NoReturn:
    """In the child process: run the task, send (result, error), and end without the parent's exit handlers."""
    try:
        _detach()
        logger = logging.getLogger("rmmfit")
        logger.handlers = [_Forwarder(sender)]
        logger.propagate = False
        try:
            sender.send((task(), None))
        except Exception as error:
            if os.environ.get("RMMFIT_DEBUG"):
                error.add_note(traceback.format_exc())
            sender.send((None, portable(error)))
    finally:
        os._exit(0)


def _detach() -> None:
    """Be silent, leave Ctrl-C to the parent, crash without MPI's handlers, and do not outlive the parent."""
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    faulthandler.disable()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for fault in (signal.SIGSEGV, signal.SIGABRT, signal.SIGBUS, signal.SIGFPE):
        signal.signal(fault, signal.SIG_DFL)
    parent = os.getppid()

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(0)

    threading.Thread(target=follow_parent, daemon=True).start()
