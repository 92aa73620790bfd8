"""A second process, which uses an idle core to draw figures while a command that has one rank computes."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress

from rmmfit.runtime.launcher import is_launched

_pool: ProcessPoolExecutor | None = None


def _may_fork() -> bool:
    """Whether a helper is safe and of use: MPI and threads do not survive a fork, and it needs an idle core."""
    is_plain = not is_launched() and "mpi4py.MPI" not in sys.modules and threading.active_count() == 1
    return sys.platform == "linux" and is_plain and len(os.sched_getaffinity(0)) > 1


def _start() -> None:
    """Set the helper up: it says nothing, leaves Ctrl-C to its parent, and ends when the parent does."""

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    threading.Thread(target=follow_parent, daemon=True).start()


@contextmanager
def started(first_job: Callable[[], object]) -> Iterator[None]:
    """Run a helper process for the length of the block, if there can be one. It begins with `first_job`."""
    global _pool
    pool = None
    if _may_fork():
        # Some containers have no semaphores, and some users no process to spare.
        with suppress(OSError, NotImplementedError, RuntimeError):
            pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _start)
            pool.submit(first_job)
            _pool = pool
    try:
        yield
    finally:
        _pool = None
        if pool:
            for process in multiprocessing.active_children():
                process.kill()
            pool.shutdown(cancel_futures=True)


def submit[R](job: Callable[[], R]) -> Future[R] | None:
    """Hand a job, which must pickle, to the helper. Return its future, or None if there is no helper."""
    with suppress(RuntimeError):
        return _pool.submit(job) if _pool else None
    return None
