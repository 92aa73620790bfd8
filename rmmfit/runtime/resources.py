"""The cores and the memory that this process may use."""

import ctypes
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rmmfit.errors import InputError

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
_LOCAL_RANK_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE")
_CGROUP_FILES = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "total_rss"),
)
_requested_threads: int | None = None


def start_single_threaded() -> None:
    """Make BLAS start with one thread, which is fastest for the many small products.

    It must run before NumPy is imported. A thread count in the environment is remembered as a
    ceiling for `all_cores`.
    """
    global _requested_threads
    counts = [int(text) for name in _THREAD_VARIABLES if (text := os.environ.get(name, "")).isdigit()]
    _requested_threads = min(counts, default=None)
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


def keep_freed_memory() -> None:
    """Have glibc reuse freed blocks. Fetching them from the kernel again takes a tenth of a fit's time."""
    trim_threshold, top_pad, mmap_threshold = -1, -2, -3
    with suppress(AttributeError, OSError):
        for parameter, megabytes in ((trim_threshold, 256), (top_pad, 16), (mmap_threshold, 32)):
            ctypes.CDLL(None).mallopt(parameter, megabytes << 20)


def ranks_on_this_node() -> int:
    for name in _LOCAL_RANK_VARIABLES:
        # Slurm writes such things as "4(x2),3".
        count = os.environ.get(name, "").replace("(", ",").split(",")[0]
        if count.isdigit():
            return max(int(count), 1)
    from mpi4py import MPI

    return int(MPI.COMM_WORLD.size)


def cores_per_rank() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    share = max(allowed // ranks_on_this_node(), 1)
    return max(min(share, _requested_threads or share), 1)


@contextmanager
def all_cores(worthwhile: bool) -> Iterator[None]:
    """Let BLAS use this rank's share of the cores, for work large enough to gain from it."""
    if not worthwhile:
        yield
        return
    from threadpoolctl import threadpool_limits

    with threadpool_limits(cores_per_rank()):
        yield


def available_memory() -> float:
    """Bytes that this process can still take, under the container's and the shell's limits too."""
    import psutil

    available = float(psutil.virtual_memory().available)
    for limit_file, usage_file, field in _CGROUP_FILES:
        with suppress(OSError, ValueError, KeyError):
            usage = dict(line.split() for line in Path(usage_file).read_text().splitlines())
            available = min(available, int(Path(limit_file).read_text()) - int(usage[field]))
    address_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_limit != resource.RLIM_INFINITY:
        available = min(available, address_limit - psutil.Process().memory_info().vms)
    return available


def require_memory(needed: float, work: str, key: str, cure: str) -> None:
    """Refuse work before it allocates more than there is."""
    if needed > 1e8 and needed > (available := available_memory()):
        raise InputError(
            f"{work} needs about {needed / 1e9:.1f} GB of memory, but {available / 1e9:.1f} GB are free. {cure}",
            key=key,
        )
