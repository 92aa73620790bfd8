"""Conjugate gradients with algebraic multigrid, for solids whose factors would not fit into memory."""

import logging
from typing import Any

import numpy as np
from petsc4py import PETSc

from rmmfit.arrays import Array
from rmmfit.errors import ComputationError
from rmmfit.fem import options
from rmmfit.fem.matrices import multiply
from rmmfit.fem.mumps import explaining_petsc_errors
from rmmfit.mechanics.polynomials import rigid_displacements
from rmmfit.mechanics.tensors import whitening

log = logging.getLogger(__name__)
# Relative residuals: the goal, and the most that is accepted. The error in an energy goes with their square.
_RTOL = 1e-6
_LIMIT = 1e-5
_MOST_ITERATIONS = 3000


def solve_iteratively(matrix: Any, right: Array, points: Array | None) -> Array:
    """Solve K U = F for a distributed stiffness matrix with three dofs a node. F has the shape (dofs, load cases).

    Multigrid needs the near null space of K. That is the rigid motions of this rank's nodes at `points` (nodes, 3)
    or, for a periodic problem without points, only the translations.
    """
    comm = matrix.comm.tompi4py()
    with explaining_petsc_errors():
        matrix.setNearNullSpace(_soft_motions(matrix, points))
        matrix.setOption(PETSc.Mat.Option.SPD, True)
        ksp = _conjugate_gradients(matrix)
        try:
            solutions = np.stack([_solve_column(ksp, right, number) for number in range(right.shape[1])], axis=1)
        finally:
            ksp.destroy()

    residual_squares = comm.allreduce(((right - multiply(matrix, solutions)) ** 2).sum(axis=0))
    right_squares = comm.allreduce((right**2).sum(axis=0))
    if not (residual_squares <= _LIMIT**2 * right_squares).all():
        message = (
            "Conjugate gradients with multigrid did not converge. Lower the stiffness contrast, or keep nu further "
            "from 0.5."
        )
        if chosen := options.options_in_force():
            message += f" Or change the options {chosen}."
        raise ComputationError(message)
    return solutions


def _soft_motions(matrix: Any, points: Array | None) -> Any:
    """The rigid motions, made orthonormal over all ranks, as PETSc takes them."""
    if points is None:
        motions = np.tile(np.eye(3), (matrix.getLocalSize()[0] // 3, 1))
    else:
        motions = rigid_displacements(points).reshape(points.size, 6)
    motions = motions @ whitening(matrix.comm.tompi4py().allreduce(motions.T @ motions))
    vectors = [matrix.createVecRight() for _ in motions.T]
    for vector, motion in zip(vectors, motions.T, strict=True):
        vector.array[:] = motion
    return PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)


def _conjugate_gradients(matrix: Any) -> Any:
    """A PETSc solver for the matrix: conjugate gradients, preconditioned by algebraic multigrid."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(options.PREFIX)
    options.note_solver()
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.setTolerances(rtol=_RTOL, atol=0, max_it=_MOST_ITERATIONS)
    ksp.getPC().setType("gamg")
    ksp.setFromOptions()
    return ksp


def _solve_column(ksp: Any, right: Array, number: int) -> Array:
    """This rank's rows of the solution for one column of `right`, which has that `number`."""
    solution_vector, right_vector = ksp.getOperators()[0].createVecs()
    right_vector.array[:] = right[:, number]
    ksp.solve(right_vector, solution_vector)
    log.debug(f"Multigrid: load case {number + 1} of {right.shape[1]} took {ksp.getIterationNumber()} iterations")
    solution = solution_vector.array.copy()
    solution_vector.destroy()
    right_vector.destroy()
    return solution
