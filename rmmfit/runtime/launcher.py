"""What `mpirun` or `srun` says about this process, known before MPI starts."""

import os

# Hydra sets PMI_ID instead of PMI_RANK under -pmi-port, and then no size.
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "PMI_RANK", "PMI_ID", "PMIX_RANK", "PALS_RANKID")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE")
_LOCAL_SIZE_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE")
# Slurm's step ids above this stand for a batch script, salloc's shell and the like.
_LAST_ORDINARY_STEP = 0xFFFFFFF0
FOREIGN_LAUNCHER = (
    "This mpirun belongs to another MPI than mpi4py does, so it started separate copies instead of one job. "
    "Use the mpirun that came with DOLFINx; for the pip install it lies beside `rmmfit`."
)
_SRUN_WITHOUT_PMI = (
    "srun started separate copies instead of one MPI job. Add --mpi=pmix or --mpi=pmi2 (`srun --mpi=list` shows "
    "what there is), or use the mpirun that came with DOLFINx. For independent runs, start each with `srun -n 1`."
)


def _first_number(*names: str) -> int | None:
    """The value of the first of these environment variables that holds a whole number."""
    return next((int(text) for name in names if (text := os.environ.get(name, "")).isdecimal()), None)


def _srun_tasks() -> int:
    """The tasks that srun started along with this one. SLURM_NTASKS would count those of the allocation."""
    # An mpirun inside a job starts its daemons with srun, and its ranks inherit their variables.
    is_mpirun = _first_number("OMPI_COMM_WORLD_SIZE", "PMI_ID", *_LOCAL_SIZE_VARIABLES) is not None
    if is_mpirun or (_first_number("SLURM_STEP_ID", "SLURM_STEPID") or 0) > _LAST_ORDINARY_STEP:
        return 1
    return _first_number("SLURM_STEP_NUM_TASKS") or 1


def is_launched() -> bool:
    """Whether this process may be one of several ranks. Only MPI can tell for certain."""
    return _first_number(*_RANK_VARIABLES, *_SIZE_VARIABLES) is not None or _srun_tasks() > 1


def launched_rank() -> int:
    """This process's rank as the launcher gives it, or 0 without a launcher."""
    if _srun_tasks() > 1:
        return _first_number(*_RANK_VARIABLES, "SLURM_PROCID") or 0
    return _first_number(*_RANK_VARIABLES) or 0


def launched_size() -> int:
    """The least number of ranks that the job must have."""
    if size := _first_number(*_SIZE_VARIABLES):
        return size
    on_this_node = _first_number(*_LOCAL_SIZE_VARIABLES) or 1
    from_srun = 1 if _may_be_shell() else _srun_tasks()
    return max(on_this_node, from_srun, launched_rank() + 1)


def _may_be_shell() -> bool:
    """Whether this process may have been started from an interactive shell, and not as one of srun's tasks.

    `srun -n 8 --pty bash` runs a shell as task 0, whose variables look like those of the first task of a real job.
    """
    return "SLURM_PTY_PORT" in os.environ and _srun_tasks() > 1


def launched_on_this_node() -> int | None:
    """The ranks that the launcher has put on this node, or None if it does not say."""
    if _srun_tasks() == 1:
        return _first_number(*_LOCAL_SIZE_VARIABLES)
    # Slurm writes "4(x2),3" for two nodes of four tasks and one of three. The largest count is safe for every node.
    entries = os.environ.get("SLURM_STEP_TASKS_PER_NODE", "").split(",")
    without_repeats = [entry.partition("(")[0] for entry in entries]
    counts = [int(text) for text in without_repeats if text.isdecimal()]
    return max(counts) if counts and launched_size() > 1 else None


def separate_copies_message() -> str:
    """What to tell a user whose launcher has started copies that do not form one MPI job."""
    return _SRUN_WITHOUT_PMI if _srun_tasks() > 1 else FOREIGN_LAUNCHER


def is_first_refused_copy() -> bool:
    """Whether this is the one of several separate copies that should print `separate_copies_message`.

    That is rank 0, or rank 1 if task 0 may be an interactive shell, which is not refused.
    """
    is_task_0_spared = _may_be_shell() and _first_number(*_SIZE_VARIABLES) is None
    return launched_rank() == (1 if is_task_0_spared else 0)
