"""Sparse direct solves by PETSc and MUMPS, each checked by its residual. One that fails raises an error."""

import logging
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from rmmfit.arrays import Array
from rmmfit.errors import ComputationError, InputError, RmmfitError
from rmmfit.fem import mumps, native, options
from rmmfit.fem.matrices import backward_error, dense_block, multiply, scipy_matrix
from rmmfit.fem.mumps import explaining_petsc_errors

log = logging.getLogger(__name__)
# The most extra workspace that MUMPS is given, in percent of its own estimate.
_MOST_WORKSPACE_PERCENT = 10_000
# Above so many unknowns, an ordering by nested dissection repays its slower analysis.
_LARGE_PLANE = 100_000
_LARGE_SOLID = 5_000
# Backward errors. A direct solve leaves a few times 1e-16. At high contrast little more can hide a wrong energy, so
# every solution is corrected towards the goal, and refused if it stays above the limit.
_GOAL = 2e-15
_LIMIT = 2e-14
_MOST_CORRECTIONS = 8
# The relative residual at which an iterative solver stops, if the user's options choose one.
_RTOL = 1e-12
# A Schur complement cannot be corrected, so inexact options are withheld from it. Its check is for gross faults.
_SCHUR_LIMIT = 1e-11


class _Factorisation:
    """A PETSc solver for a symmetric positive definite matrix, which by default is Cholesky's method in MUMPS.

    `is_solid` says that the matrix comes from a solid mesh, which guides the ordering. If unknowns are `kept`, they
    are not eliminated, and only those of the user's options apply that leave the factors exact.
    """

    def __init__(self, matrix: Any, is_solid: bool, kept: Array | None = None) -> None:
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.matrix = matrix
        self._is_solid = is_solid
        self._kept = kept
        self._ksp: Any = None
        self._workspace_percent: int | None = None

    def close(self) -> None:
        """Free the factors."""
        if self._ksp is not None:
            self._ksp.destroy()
            self._ksp = None

    def _factorise(self) -> Any:
        """Set the solver up, with more workspace for as long as MUMPS runs out of it.

        Returns PETSc's matrix of the factors, or None if the user's options choose another solver than MUMPS.
        """
        while True:
            if self._ksp is None:
                self._create()
            preconditioner = self._ksp.getPC()
            if not mumps.is_used_by(preconditioner):
                self._ksp.setUp()
                return None
            factor = preconditioner.getFactorMatrix()
            self._ksp.setUp()
            status = mumps.status(factor)
            if status >= 0 and (preconditioner.getType() == "lu" or not mumps.negative_pivots(factor)):
                return factor
            percent = factor.getMumpsIcntl(mumps.ICNTL_WORKSPACE)
            self.close()
            if status not in mumps.WORKSPACE_ERRORS or percent >= _MOST_WORKSPACE_PERCENT:
                raise mumps.failure(status)
            self._workspace_percent = max(2 * percent, 50)
            log.info(f"MUMPS ran out of workspace; trying again with {self._workspace_percent} % extra")

    def _create(self) -> None:
        """Set up PETSc's solver: a Cholesky factorisation by MUMPS, unless the user's options ask for another."""
        ksp = self._ksp = PETSc.KSP().create(self.matrix.comm)
        prefix = options.PREFIX if self._kept is None else options.EXACT_PREFIX
        ksp.setOptionsPrefix(prefix)
        # Unused options are worth a warning only if some solver has run.
        options.note_solver()
        ksp.setOperators(self.matrix)
        ksp.setType("preonly")
        # An iterative solver chosen in the config must be as exact as the direct one.
        ksp.setTolerances(rtol=_RTOL, atol=0, max_it=20_000)
        preconditioner = ksp.getPC()
        preconditioner.setType("cholesky")
        preconditioner.setFactorSolverType("mumps")
        if self._kept is None:
            ksp.setFromOptions()
        if mumps.is_used_by(preconditioner):
            preconditioner.setFactorSetUpSolverType()
            self._configure(preconditioner.getFactorMatrix(), prefix)

    def _configure(self, factor: Any, prefix: str) -> None:
        """Set MUMPS's ordering by the size of the matrix, any larger workspace, and any unknowns that are kept."""
        factor.setOptionsPrefix(prefix)
        size = self.matrix.getSize()[0]
        if self._is_solid and size > _LARGE_SOLID:
            factor.setMumpsIcntl(mumps.ICNTL_ORDERING, mumps.METIS)
        elif size < _LARGE_PLANE:
            factor.setMumpsIcntl(mumps.ICNTL_ORDERING, mumps.AMF)
        if self._workspace_percent is not None:
            # The user's value would overrule the larger one.
            options.withdraw(f"mat_mumps_icntl_{mumps.ICNTL_WORKSPACE}")
            factor.setMumpsIcntl(mumps.ICNTL_WORKSPACE, self._workspace_percent)
        if self._kept is not None:
            indices = PETSc.IS().createGeneral(self._kept.astype(PETSc.IntType), comm=MPI.COMM_SELF)
            native.keep_unknowns(factor, indices)

    def _substitute(self, right: Array) -> Array:
        """The solutions that the factors give for these right-hand sides, unchecked."""
        right_block = dense_block(self.matrix, right)
        solution_block = dense_block(self.matrix, np.zeros(right.shape, order="F"))
        self._ksp.matSolve(right_block, solution_block)
        solution = solution_block.getDenseArray().copy()
        right_block.destroy()
        solution_block.destroy()
        return solution

    def _failure(self, error: float) -> RmmfitError:
        """The error to raise for a solution with this backward error."""
        preconditioner = self._ksp.getPC()
        if mumps.is_used_by(preconditioner) and (status := mumps.status(preconditioner.getFactorMatrix())) < 0:
            return mumps.failure(status)
        if self._ksp.getType() in ("preonly", "none") and preconditioner.getType() not in ("cholesky", "lu"):
            return InputError('This preconditioner is no direct solver. Set ksp_type = "cg".', key="petsc.pc_type")
        chosen = options.options_in_force()
        cure = f"Tighten or remove the options {chosen}" if chosen else "Run `rmmfit doctor`"
        return ComputationError(
            f"The linear solver did not converge: it leaves a relative residual of {error:.1g}. {cure}; or lower the "
            "stiffness contrast, or thicken the thinnest walls."
        )


class Solver(_Factorisation):
    """Solves A X = B with one PETSc matrix A, whose values may change but not its pattern. It may be distributed."""

    def __init__(self, matrix: Any, is_solid: bool = False) -> None:
        super().__init__(matrix, is_solid)

    def changed(self) -> None:
        """Tell the solver that new values have been written into the matrix's array."""
        self.matrix.assemble()
        self.matrix.stateIncrease()
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)

    def solve(self, right: Array) -> Array:
        """This rank's rows of X from its rows of B. Both have the shape (rows, load cases)."""
        if self.matrix.getSize()[0] == 0:
            return right.copy()
        with explaining_petsc_errors():
            self._factorise()
            solution, error = self._corrected(right, self._substitute(right))
            if error > _LIMIT:
                raise self._failure(error)
        return solution

    def _corrected(self, right: Array, solution: Array) -> tuple[Array, float]:
        """The solution after as much iterative refinement as it needs and gains from, and its backward error."""
        residual = right - multiply(self.matrix, solution)
        error = backward_error(self.matrix, right, solution, residual)
        for _ in range(_MOST_CORRECTIONS):
            # PETSc's reason is that of the last column only: enough to give up on, but never to accept.
            if not _GOAL < error < np.inf or self._ksp.getConvergedReason() < 0:
                break
            trial = solution + self._correction(residual)
            residual = right - multiply(self.matrix, trial)
            trial_error = backward_error(self.matrix, right, trial, residual)
            if trial_error > error / 2:
                break
            solution = trial
            error = trial_error
        return solution, error

    def _correction(self, residual: Array) -> Array:
        """Solve A d = r for the residual r, with rmmfit's tolerances in place of any that the user has set."""
        chosen_tolerances = self._ksp.getTolerances()
        # At high contrast, the residual of a correction grows by many orders before it falls.
        self._ksp.setTolerances(rtol=_RTOL, atol=0, divtol=1e30)
        correction = self._substitute(residual)
        self._ksp.setTolerances(*chosen_tolerances)
        return correction


def solve_once(matrix: Any, right: Array, is_solid: bool = False) -> Array:
    """Solve A X = B as `Solver` does, and free the factors."""
    solver = Solver(matrix, is_solid)
    try:
        return solver.solve(right)
    finally:
        solver.close()


class SchurSolver(_Factorisation):
    """Static condensation of a serial matrix K onto the `kept` unknowns b. The others, i, are eliminated.

    Unless it `keeps_factors`, MUMPS drops each as soon as it is used, which saves over half its memory. Then `extend`
    cannot be called, and the caller must check the complement, as by the energy of rigid motions.
    """

    def __init__(self, matrix: Any, kept: Array, is_solid: bool = False, keeps_factors: bool = True) -> None:
        super().__init__(matrix, is_solid, kept)
        self.kept = kept
        self._keeps_factors = keeps_factors
        # A cell that is one element thick has nothing to eliminate, and MUMPS takes that for an error.
        self._has_interior = len(kept) < matrix.getSize()[0]

    def _configure(self, factor: Any, prefix: str) -> None:
        super()._configure(factor, prefix)
        if not self._keeps_factors:
            factor.setMumpsIcntl(mumps.ICNTL_DISCARD, mumps.ALL_FACTORS)

    def complement(self) -> Array:
        """Factorise K_ii, and return the dense Schur complement S = K_bb − K_bi K_ii⁻¹ K_ib in the order of `kept`."""
        if not self._has_interior:
            return np.asarray(scipy_matrix(self.matrix).toarray()[np.ix_(self.kept, self.kept)])
        with explaining_petsc_errors(), options.exact_options():
            factor = self._factorise()
            complement = native.schur_complement_of(factor, len(self.kept))
            factor.setMumpsIcntl(mumps.ICNTL_SCHUR_SOLVE, mumps.ELIMINATED_ONLY)
        if not self._keeps_factors:
            return complement

        # Check S with a random probe, to whose forces every one of its columns contributes.
        probe = np.random.default_rng(0).normal(size=(len(self.kept), 1))
        motion = self._solution(probe, None)
        forces = np.zeros_like(motion)
        forces[self.kept] = complement @ probe
        self._check(forces, motion, forces - multiply(self.matrix, motion))
        return complement

    def extend(self, values: Array, loads: Array | None = None) -> tuple[Array, Array]:
        """After `complement`, solve K_ii u_i = f_i − K_ib u_b for the `values` u_b of the shape (kept, load cases).

        The `loads` f are given on all unknowns. The results are u on all unknowns, and the reactions (K u − f)_b.
        """
        solution = self._solution(values, loads)
        loads = np.zeros_like(solution) if loads is None else loads
        residual = loads - multiply(self.matrix, solution)
        reactions = -residual[self.kept]
        residual[self.kept] = 0
        self._check(loads, solution, residual)
        return solution, reactions

    @cached_property
    def _kept_columns(self) -> Any:
        """The sparse columns of K that belong to the kept unknowns. As K is symmetric, they are read as rows."""
        kept = PETSc.IS().createGeneral(self.kept.astype(PETSc.IntType), self.matrix.comm)
        rows = self.matrix.createSubMatrix(kept)
        columns = scipy_matrix(rows).T.tocsr()
        rows.destroy()
        kept.destroy()
        return columns

    def _solution(self, values: Array, loads: Array | None) -> Array:
        """All dofs (dofs, cases), given the `values` of the kept ones and the `loads` on the others."""
        solution = np.zeros((self.matrix.getSize()[0], values.shape[1]))
        solution[self.kept] = values
        if not self._has_interior:
            return solution
        right = -(self._kept_columns @ values) if values.any() else np.zeros_like(solution)
        if loads is not None:
            right += loads
        right[self.kept] = 0
        with explaining_petsc_errors(), options.exact_options():
            solution = self._substitute(right)
        solution[self.kept] = values
        return solution

    def _check(self, right: Array, solution: Array, residual: Array) -> None:
        """Raise an error if the solution's backward error is above `_SCHUR_LIMIT`."""
        if (error := backward_error(self.matrix, right, solution, residual)) > _SCHUR_LIMIT:
            raise self._failure(error)
