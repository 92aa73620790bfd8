"""What `mpirun` or `srun` says about this process, known before MPI starts."""

import os

_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
FOREIGN_LAUNCHER = (
    "This mpirun belongs to another MPI than mpi4py does, so it started separate copies instead of one job. "
    "Use the mpirun that came with DOLFINx; for the pip install it lies beside `rmmfit`."
)


def _first_number(*names: str) -> int | None:
    return next((int(text) for name in names if (text := os.environ.get(name, "")).isdigit()), None)


def launched_size() -> int:
    by_slurm = _first_number("SLURM_STEP_NUM_TASKS") if "PMIX_RANK" in os.environ else None
    return _first_number("OMPI_COMM_WORLD_SIZE", "PMI_SIZE") or by_slurm or 1


def launched_rank() -> int:
    return _first_number(*_RANK_VARIABLES) or 0


def is_launched() -> bool:
    return _first_number(*_RANK_VARIABLES) is not None
