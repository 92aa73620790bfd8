"""Finding and naming the FEniCSx installation, without loading more of it than needed."""

import importlib
import importlib.metadata
import importlib.util
import os
import platform
import sys
from contextlib import suppress
from functools import cache

from rmmfit.deferred import MPI
from rmmfit.errors import ComputationError
from rmmfit.runtime.launcher import is_launched
from rmmfit.version import VERSION

INSTALL_HINT = (
    "In the rmmfit checkout, `scripts/with-env` installs it. Or install fenics-dolfinx and python-gmsh from "
    "conda-forge, or python3-dolfinx and python3-gmsh on Debian 13. On Linux x86_64, the extra rmmfit[fenicsx] "
    "installs a third party's wheel."
)
# The Debian packages of the system libraries that gmsh loads.
GMSH_LIBRARIES = "libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxft2 libxinerama1"


def require_fenicsx() -> None:
    """Start MPI, or say how to install the parts of FEniCSx that are missing."""
    needed = ("mpi4py", "petsc4py", "dolfinx", "gmsh")
    missing = [name for name in needed if importlib.util.find_spec(name) is None]
    if missing:
        raise ComputationError(f"FEniCSx is not installed (missing: {', '.join(missing)}). {INSTALL_HINT}")
    start_mpi()


def start_mpi() -> None:
    """Load mpi4py, as the DOLFINx wheel finds its MPI library only after that."""
    # Some hosts crash while MPICH's network layer probes for devices that one node does not need.
    if not is_launched() and not any(name in os.environ for name in ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID")):
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")
    importlib.import_module("mpi4py.MPI")


def _version_of(name: str) -> str:
    """A library's version. One that no work has needed is loaded only if its package's records do not tell."""
    if name not in sys.modules:
        with suppress(importlib.metadata.PackageNotFoundError):
            return importlib.metadata.version(name)
    return str(importlib.import_module(name).__version__)


@cache
def versions() -> dict[str, str]:
    """The version of each library that can change a result, by name."""
    by_name = {"rmmfit": VERSION, "python": platform.python_version()}
    for name in ("dolfinx", "basix", "ufl", "ffcx", "petsc4py", "mpi4py", "gmsh", "numpy", "scipy"):
        by_name[name] = _version_of(name)
    vendor, release = MPI.get_vendor()
    return by_name | {"mpi": f"{vendor} {'.'.join(map(str, release))}"}
