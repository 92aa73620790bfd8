"""The direct solver MUMPS: its controls, and what its and PETSc's failures mean for a user."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from rmmfit.errors import ComputationError
from rmmfit.fem import options
from rmmfit.fem.matrices import serial_matrix

# The numbers of controls (ICNTL), of their values and of results (INFOG), from MUMPS's user guide.
ICNTL_ORDERING = 7
ICNTL_WORKSPACE = 14
ICNTL_SCHUR_SOLVE = 26
ICNTL_DISCARD = 31
# Two orderings: approximate minimum fill, and nested dissection by METIS.
AMF = 2
METIS = 5
# The value of ICNTL_SCHUR_SOLVE with which a solve covers only the unknowns outside the Schur complement.
ELIMINATED_ONLY = 0
# The value of ICNTL_DISCARD with which no factors are stored.
ALL_FACTORS = 1
_INFOG_STATUS = 1
_INFOG_NEGATIVE_PIVOTS = 12
# The negative statuses of MUMPS, by their cause. More workspace cures those of the first group.
WORKSPACE_ERRORS = (-8, -9, -11, -12, -14, -15, -17, -20)
_MEMORY_ERRORS = (-5, -7, -13, -19, *WORKSPACE_ERRORS)
_SINGULAR_ERRORS = (-6, -10, -40)
_PETSC_OUT_OF_MEMORY = 55


def require_real_petsc() -> None:
    """Refuse a PETSc that does not compute with real numbers in double precision."""
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ComputationError(
            f"This PETSc computes with {np.dtype(PETSc.ScalarType)} numbers, but rmmfit needs the real build in double "
            "precision. In the DOLFINx image, run `source dolfinx-real-mode`; elsewhere, set PETSC_DIR."
        )


def has_mumps() -> bool:
    """Whether this PETSc was built with MUMPS."""
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def is_used_by(preconditioner: Any) -> bool:
    """Whether a PETSc preconditioner is a factorisation by MUMPS."""
    return bool(preconditioner.getType() in ("cholesky", "lu") and preconditioner.getFactorSolverType() == "mumps")


def status(factor: Any) -> int:
    """MUMPS's status after a factorisation, which is negative if that has failed."""
    return int(factor.getMumpsInfog(_INFOG_STATUS))


def negative_pivots(factor: Any) -> int:
    """The number of negative pivots of a symmetric factorisation."""
    return int(factor.getMumpsInfog(_INFOG_NEGATIVE_PIVOTS))


def failure(code: int) -> ComputationError:
    """The error for a status of MUMPS. One of 0 or more stands for a factorisation with negative pivots."""
    if code in _MEMORY_ERRORS:
        return ComputationError(f"MUMPS ran out of memory (error {code}). Use more nodes or a smaller mesh.")
    if code < 0 and code not in _SINGULAR_ERRORS:
        return ComputationError(f"MUMPS failed with error {code}. {_general_cure()}")
    return ComputationError(
        f"A stiffness matrix is singular or indefinite (MUMPS status {code}). Lower the stiffness "
        "contrast, thicken the thinnest walls, or bring extreme parameters closer to the macroscopic moduli."
    )


def _general_cure() -> str:
    chosen = options.options_in_force()
    return f"Check the options {chosen}." if chosen else "Run `rmmfit doctor`."


@contextmanager
def explaining_petsc_errors() -> Iterator[None]:
    """Turn an error of PETSc's into one with a message for the user."""
    try:
        yield
    except PETSc.Error as error:
        if error.ierr == _PETSC_OUT_OF_MEMORY:
            raise MemoryError from error
        detail = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
        raise ComputationError(f"PETSc failed: {detail}. {_general_cure()}") from error


def negative_eigenvalues(matrix: Any) -> int:
    """The number of negative eigenvalues of a symmetric SciPy matrix, which is that of its negative pivots."""
    with explaining_petsc_errors(), options.exact_options():
        petsc_matrix = serial_matrix(matrix)
        petsc_matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        preconditioner = PETSc.PC().create(MPI.COMM_SELF)
        preconditioner.setOptionsPrefix(options.EXACT_PREFIX)
        preconditioner.setOperators(petsc_matrix)
        preconditioner.setType("cholesky")
        preconditioner.setFactorSolverType("mumps")
        preconditioner.setFactorSetUpSolverType()
        factor = preconditioner.getFactorMatrix()
        factor.setOptionsPrefix(options.EXACT_PREFIX)
        factor.setMumpsIcntl(ICNTL_ORDERING, AMF)
        # Pivoting delays eliminations, which the analysis cannot foresee, so MUMPS gets 200 % more workspace.
        factor.setMumpsIcntl(ICNTL_WORKSPACE, 200)
        preconditioner.setUp()
        code = status(factor)
        count = negative_pivots(factor)
        preconditioner.destroy()
    if code < 0:
        raise failure(code)
    return count
