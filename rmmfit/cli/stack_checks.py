"""The checks of `rmmfit doctor`.

Each returns a line that describes the installation, or raises an error with the cure.
"""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np

from rmmfit.continuum.levels import SpecimenLevels
from rmmfit.deferred import MPI
from rmmfit.errors import ComputationError
from rmmfit.fem.compat import RELEASE
from rmmfit.fem.jit import cache_folder
from rmmfit.fem.mumps import has_mumps, require_real_petsc
from rmmfit.formats.gmsh_model import load_gmsh
from rmmfit.mechanics.lattice import Lattice
from rmmfit.models.classical import classical
from rmmfit.runtime.launcher import FOREIGN_LAUNCHER, launched_size, separate_copies_message
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.resources import available_memory, cores_per_rank
from rmmfit.runtime.stack import versions


def releases() -> str:
    """The versions of the libraries in use."""
    load_gmsh()
    if RELEASE < (0, 9):
        raise ComputationError(f"DOLFINx {versions()['dolfinx']} is too old. Install 0.9 or later.")
    return ", ".join(f"{name} {version}" for name, version in versions().items() if name != "python")


def _scalars() -> str:
    require_real_petsc()
    return "PETSc computes with real numbers in double precision"


def _mumps() -> str:
    if not has_mumps():
        raise ComputationError("PETSc was built without MUMPS. Install one with it (in Spack: petsc+mumps).")
    return "PETSc has MUMPS"


def _compiler() -> str:
    name = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if (path := shutil.which(name)) is None:
        raise ComputationError(f"The C compiler '{name}' is missing, and forms need it. Install gcc, or set CC.")
    if not (Path(sysconfig.get_paths()["include"]) / "Python.h").exists():
        raise ComputationError("The Python headers are missing, and forms need them. Install python3-dev.")
    return f"C compiler at {path}"


def _form() -> str:
    """Compile a form, and check that a square with C = 2 I stores the energy 1 under a unit strain."""
    expansion, values = classical(np.diag([2.0, 2.0, 1.0]), Lattice.rectangular([1, 1]))
    # The energy matrix of the specimen of size 1, on the grid of level 0.
    (energy,) = SpecimenLevels(expansion, Team.alone()).energies(0, values, [1])
    # The first basis mode is the stretch along x.
    if abs(energy[0, 0] - 1) > 1e-10:
        raise ComputationError(
            f"A patch test gives {energy[0, 0]} instead of 1. The BLAS library may not suit this CPU."
        )
    return f"A form compiles and a patch test is exact; forms are cached in {cache_folder()}"


def _launcher() -> str:
    """Check that `mpirun` starts one job of several ranks, and not separate copies."""
    if MPI.COMM_WORLD.size < launched_size():
        raise ComputationError(separate_copies_message())
    if MPI.COMM_WORLD.size > 1:
        return f"This job has {MPI.COMM_WORLD.size} ranks"
    launcher = shutil.which("mpirun") or shutil.which("mpirun", path=Path(sys.executable).parent)
    if launcher is None:
        return "There is no mpirun on PATH; serial runs need none"
    # Starting MPI in this process has set variables that would mislead a new job.
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("PMI", "OMPI_MCA_ess", "ORTE"))
    }
    probe = [launcher, "-n", "2", sys.executable, "-c", "from mpi4py import MPI; print(f'<{MPI.COMM_WORLD.size}>')"]
    try:
        answer = subprocess.run(
            probe, capture_output=True, text=True, timeout=30, env=environment, stdin=subprocess.DEVNULL
        )
    except subprocess.TimeoutExpired:
        raise ComputationError(f"{launcher} hangs. {FOREIGN_LAUNCHER}") from None
    if "<1>" in answer.stdout:
        raise ComputationError(f"{launcher}: {FOREIGN_LAUNCHER}")
    if answer.stdout.count("<2>") == 2:
        return f"{launcher} starts one job of two ranks"
    return f"{launcher} would not start two ranks here, so it is untested; try `mpirun -n 2 rmmfit doctor`"


def _machine() -> str:
    return f"{cores_per_rank()} cores and {available_memory() / 1e9:.1f} GB of free memory a rank"


CHECKS = (_scalars, _mumps, _compiler, _form, _launcher, _machine)
