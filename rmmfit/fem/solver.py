"""Direct solves by PETSc and MUMPS. Every failure raises; none turns into a number."""

import ctypes
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.errors import ComputationError, InputError

log = logging.getLogger(__name__)
_PREFIX = "rmmfit_"
_WORKSPACE_ERRORS = (-8, -9, -11, -14, -15, -17, -20)
_MOST_WORKSPACE_PERCENT = 10_000
_ICNTL_ORDERING, _ICNTL_WORKSPACE, _AMF = 7, 14, 2
_INFOG_NEGATIVE_PIVOTS = 12
# Above this many unknowns nested dissection, MUMPS's own choice, repays its slower analysis.
_SMALL = 100_000


def require_real_petsc() -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise ComputationError(
            f"This PETSc computes with {np.dtype(PETSc.ScalarType)} numbers, but rmmfit needs the real build in double "
            "precision. In the DOLFINx image, run `source dolfinx-real-mode`; elsewhere, set PETSC_DIR."
        )


@contextmanager
def petsc_options(options: Mapping[str, Any]) -> Iterator[None]:
    """Apply the config's PETSc options to every solver that is made inside the block."""
    database = PETSc.Options()
    names = {}
    for key, value in options.items():
        key = key.lstrip("-")
        if not key or len(key) > 200 or not all(c.isascii() and (c.isalnum() or c == "_") for c in key):
            raise InputError("This is not a PETSc option's name. Write one such as ksp_type.", key=f"petsc.{key}")
        names[_PREFIX + key] = str(value).lower() if isinstance(value, bool) else value
    for name, value in names.items():
        database[name] = value
    try:
        yield
    finally:
        for name in names:
            database.delValue(name)


def serial_matrix(matrix: Any) -> Any:
    """A SciPy matrix as a PETSc matrix of this rank alone."""
    matrix = sparse.csr_array(matrix)
    matrix.sort_indices()
    csr = (np.asarray(matrix.indptr, PETSc.IntType), np.asarray(matrix.indices, PETSc.IntType), matrix.data)
    return PETSc.Mat().createAIJWithArrays(matrix.shape, csr, comm=MPI.COMM_SELF)


def dense_block(matrix: Any, local_rows: Array) -> Any:
    """This rank's rows as part of a dense PETSc matrix that `matrix` can multiply."""
    sizes = (matrix.getSizes()[1], (PETSc.DECIDE, local_rows.shape[1]))
    block = PETSc.Mat().createDense(sizes, comm=matrix.comm)
    block.setUp()
    block.getDenseArray()[:] = local_rows
    block.assemble()
    return block


def multiply(matrix: Any, local_rows: Array, transposed: bool = False) -> Array:
    """This rank's rows of matrix·X, or of matrixᵀ·X."""
    source, result = matrix.createVecs()[:: -1 if transposed else 1]
    columns = []
    for column in local_rows.T:
        source.array[:] = column
        (matrix.multTranspose if transposed else matrix.mult)(source, result)
        columns.append(result.array.copy())
    source.destroy()
    result.destroy()
    return np.stack(columns, axis=1)


class Solver:
    """Solves with one symmetric positive definite matrix, whose values may change but not its pattern."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self._ksp: Any = None
        self._workspace: int | None = None

    def close(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
            self._ksp = None

    def changed(self) -> None:
        """Call after writing new values into the matrix's array."""
        self.matrix.assemble()
        self.matrix.stateIncrease()
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)

    def solve(self, right: Array) -> Array:
        """This rank's rows of the solutions, given its rows of the right-hand sides."""
        if self.matrix.getSize()[0] == 0:
            return right.copy()
        with _explained():
            self._factorise()
            given, found = dense_block(self.matrix, right), dense_block(self.matrix, 0 * right)
            self._ksp.matSolve(given, found)
            solution = found.getDenseArray().copy()
            given.destroy()
            found.destroy()
        reason = self._ksp.getConvergedReason()
        if self.matrix.comm.tompi4py().allreduce(reason < 0 or not np.isfinite(solution).all(), MPI.LOR):
            raise ComputationError(
                f"The linear solver failed (PETSc reason {reason}). Remove the [petsc] options, or lower the "
                "stiffness contrast."
            )
        if self._ksp.getType() == "preonly" and self._ksp.getPC().getType() not in ("cholesky", "lu"):
            raise InputError('This preconditioner is no direct solver. Add ksp_type = "cg".', key="petsc.pc_type")
        return solution

    def schur_complement(self, kept: Array) -> Array:
        """The dense matrix that is left on the kept unknowns when MUMPS has eliminated all others."""
        with _explained():
            indices = PETSc.IS().createGeneral(kept.astype(PETSc.IntType), comm=MPI.COMM_SELF)
            factor = self._factorise(indices)
            handle = ctypes.c_void_p()
            _call("MatFactorCreateSchurComplement", factor.handle, ctypes.addressof(handle), None)
            values = ctypes.POINTER(ctypes.c_double)()
            _call("MatDenseGetArrayRead", handle.value, ctypes.addressof(values))
            dense = np.ctypeslib.as_array(values, (len(kept), len(kept))).copy()
            _call("MatDenseRestoreArrayRead", handle.value, ctypes.addressof(values))
            _call("MatDestroy", ctypes.addressof(handle))
        return dense

    def _factorise(self, schur: Any = None) -> Any:
        """Set the solver up, giving MUMPS more workspace for as long as it runs out."""
        while True:
            if self._ksp is None:
                self._create(schur)
            pc = self._ksp.getPC()
            if not _uses_mumps(pc):
                self._ksp.setUp()
                return None
            factor = pc.getFactorMatrix()
            self._ksp.setUp()
            status = factor.getMumpsInfog(1)
            percent = factor.getMumpsIcntl(_ICNTL_WORKSPACE)
            if status in _WORKSPACE_ERRORS and percent < _MOST_WORKSPACE_PERCENT:
                self._workspace = max(2 * percent, 50)
                log.info(f"MUMPS ran out of workspace; trying again with {self._workspace} % extra")
                self.close()
                continue
            if status >= 0 and (pc.getType() == "lu" or factor.getMumpsInfog(_INFOG_NEGATIVE_PIVOTS) == 0):
                return factor
            self.close()
            if status in (-13, -19, *_WORKSPACE_ERRORS):
                raise ComputationError(f"MUMPS ran out of memory (error {status}). Use more nodes or a smaller mesh.")
            raise ComputationError(
                f"A stiffness matrix is singular or indefinite (MUMPS status {status}). Lower the stiffness "
                "contrast, or bring extreme parameters closer to the macroscopic moduli."
            )

    def _create(self, schur: Any) -> None:
        ksp = self._ksp = PETSc.KSP().create(self.matrix.comm)
        ksp.setOptionsPrefix(_PREFIX)
        ksp.setOperators(self.matrix)
        ksp.setType("preonly")
        # An iterative solver chosen in the config must be as exact as the direct one, unless told otherwise.
        ksp.setTolerances(rtol=1e-12, atol=0, max_it=20_000)
        pc = ksp.getPC()
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        if schur is None:
            ksp.setFromOptions()
        if not _uses_mumps(pc):
            return
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        if self.matrix.getSize()[0] < _SMALL:
            factor.setMumpsIcntl(_ICNTL_ORDERING, _AMF)
        if self._workspace is not None:
            PETSc.Options().delValue(f"{_PREFIX}mat_mumps_icntl_{_ICNTL_WORKSPACE}")
            factor.setMumpsIcntl(_ICNTL_WORKSPACE, self._workspace)
        if schur is not None:
            _call("MatFactorSetSchurIS", factor.handle, schur.handle)


def solve_once(matrix: Any, right: Array) -> Array:
    solver = Solver(matrix)
    try:
        return solver.solve(right)
    finally:
        solver.close()


def _uses_mumps(pc: Any) -> bool:
    return bool(pc.getType() in ("cholesky", "lu") and pc.getFactorSolverType() == "mumps")


@cache
def _library() -> ctypes.CDLL:
    return ctypes.CDLL(PETSc.__file__)


def _call(name: str, *addresses: int | None) -> None:
    """Call PETSc's C interface, for the Schur complement that petsc4py does not wrap."""
    if code := getattr(_library(), name)(*map(ctypes.c_void_p, addresses)):
        raise PETSc.Error(code)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        detail = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
        raise ComputationError(
            f"PETSc failed: {detail}. Check the [petsc] options, and run `rmmfit doctor`."
        ) from error
