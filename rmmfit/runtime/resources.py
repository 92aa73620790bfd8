"""The cores and the memory that this process may use."""

import ctypes
import os
import resource
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

from rmmfit.deferred import psutil, threadpoolctl
from rmmfit.errors import InputError
from rmmfit.runtime import cgroups, node

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def _threads_in_environment() -> int | None:
    """The lowest count of threads that the environment asks of any BLAS, or None if it asks for none."""
    counts = [int(text) for name in _THREAD_VARIABLES if (text := os.environ.get(name, "")).isdigit()]
    return min(counts, default=None)


# The user's ceiling for `all_cores`. It is read on import, before the command line changes the variables.
_requested_threads = _threads_in_environment()


def start_single_threaded() -> None:
    """Make BLAS start with one thread, which is fastest for the many small products. Call it before NumPy loads."""
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


def keep_freed_memory() -> None:
    """Have glibc reuse freed blocks. Fetching them from the kernel again takes a tenth of a fit's time."""
    # These are the numbers of mallopt's parameters in glibc's malloc.h.
    trim_threshold = -1
    top_pad = -2
    mmap_threshold = -3
    # Older releases of glibc refuse a threshold above 32 MB, and then keep the one that was set before.
    settings = [(trim_threshold, 512), (top_pad, 16), (mmap_threshold, 32), (mmap_threshold, 512)]
    with suppress(AttributeError, OSError):
        for parameter, megabytes in settings:
            ctypes.CDLL(None).mallopt(parameter, megabytes << 20)


def with_room_for_frames[R](task: Callable[[], R]) -> R:
    """Run a task with memory set aside for Python's call frames, which saves a twentieth of a short command's time.

    CPython keeps its frames in blocks of 16 kB. It maps and unmaps a block for each call that crosses the end of the
    last block, which a loop at an unlucky depth does thousands of times. So the task is called from a frame of just
    over half a megabyte. That frame gets a block of one megabyte, and all deeper frames fit into the rest of it.
    """

    def large_frame() -> R:
        return task()

    # The stack's size counts slots of 8 bytes.
    large_frame.__code__ = large_frame.__code__.replace(co_stacksize=70_000)
    return large_frame()


def cores_per_rank() -> int:
    """The threads that this rank may use: its share of the cores, and no more than the user has asked for."""
    share = node.share_of_cores()
    return max(min(share, _requested_threads or share), 1)


@lru_cache(1)
def _thread_pools(modules: int) -> Any:
    """The controller of the loaded libraries' thread pools, kept until the count of `modules` changes.

    Finding the pools is slow, and only a new module can bring another.
    """
    return threadpoolctl.ThreadpoolController()


@contextmanager
def all_cores(worthwhile: bool) -> Iterator[None]:
    """Let BLAS use this rank's share of the cores, for work large enough to gain from it."""
    if not worthwhile:
        yield
        return
    with _thread_pools(len(sys.modules)).limit(limits=cores_per_rank()):
        yield


def _sharing(ranks: int | None) -> int:
    """How many ranks of this node take memory at once, if `ranks` of the job do; None stands for all."""
    here = node.ranks_on_this_node()
    return min(ranks or here, here)


def available_memory(ranks: int | None = None) -> float:
    """Bytes that this rank can still take, under the job's, the container's and the shell's limits too.

    The ranks of a node share its memory. `ranks` says how many will need as much at once, if not all.
    """
    free = min(float(psutil.virtual_memory().available), cgroups.memory_left())
    available = node.share_of_memory(free, _sharing(ranks))
    address_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_limit != resource.RLIM_INFINITY:
        available = min(available, address_limit - psutil.Process().memory_info().vms)
    return max(available, 0)


def require_memory(needed: float, work: str, key: str, cure: str, ranks: int | None = None) -> None:
    """Refuse work before it allocates more than there is. `needed` is for each rank that does it.

    It counts bytes, and under 100 MB is never refused. The message names the `work`, the config's `key` and the
    `cure`. `ranks` says how many ranks need as much at once, if not all.
    """
    if needed > 1e8 and needed > (available := available_memory(ranks)):
        shortage = f"{work} needs about {needed / 1e9:.1f} GB of memory, but {available / 1e9:.1f} GB are free"
        if (sharing := _sharing(ranks)) > 1:
            shortage += f" for each of the {sharing} ranks that share this node"
        raise InputError(f"{shortage}. {cure}", key=key)
