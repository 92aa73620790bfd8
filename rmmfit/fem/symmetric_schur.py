"""Static condensation of a matrix that has symmetries, for one class of displacements at a time.

A symmetry is a signed permutation R of the unknowns with R K Rᵀ = K and R² = I. Symmetries that commute sort the
displacements into classes, by the sign with which each R multiplies them. No class does work on another. With one
symmetry, the two classes take about half the time and less than half the memory of the whole matrix.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.fem.matrices import serial_matrix
from rmmfit.fem.solver import SchurSolver

# A kept unknown can move the solid just as its image does, so that their difference has no stiffness but for rounding.
# Each gets a spring with this share of the mean stiffness, which keeps the diagonal positive.
_SPRING_SHARE = 1e-14


class _SolvedClass(NamedTuple):
    """The sparse `basis` (unknowns, class's unknowns) of a class, its part `of_kept` on the kept ones, and a solver."""

    basis: Any
    of_kept: Any
    solver: SchurSolver


class SymmetricSchurSolver:
    """Static condensation of a solid's matrix K (size, size) onto its last unknowns, as a `SchurSolver` does it.

    `kept` has their numbers. `symmetries` are sparse matrices R that do not mix them with the others. `projected` takes
    the sparse basis Q of a class, and returns the sparse Qᵀ K Q. So K itself need not be assembled.

    `complement` factorises, and is called once. After that `extend` can be called, if the solver `keeps_factors`.
    """

    def __init__(
        self, projected: Callable[[Any], Any], size: int, kept: Array, symmetries: Sequence[Any], keeps_factors: bool
    ) -> None:
        self.kept = kept
        self._projected = projected
        self._bases = class_bases(symmetries, size)
        self._keeps_factors = keeps_factors
        self._classes: list[_SolvedClass] = []

    def complement(self) -> Array:
        """The dense Schur complement on the kept unknowns, in their order.

        It is Σ Q_b S Q_bᵀ over the classes, where S is a class's own complement, and Q_b the kept rows of its basis.
        """
        complement = np.zeros((len(self.kept), len(self.kept)))
        for basis in self._bases:
            kept_rows = basis[self.kept]
            kept_columns = np.unique(kept_rows.indices)
            of_kept = kept_rows[:, kept_columns]
            solver = SchurSolver(self._matrix(basis, kept_columns), kept_columns, is_solid=True)
            complement += of_kept @ (of_kept @ solver.complement()).T
            if self._keeps_factors:
                self._classes.append(_SolvedClass(basis, of_kept, solver))
            else:
                _free(solver)
            del solver
        # This frees the rows of K, which nothing needs any more.
        del self._projected
        return complement

    def _matrix(self, basis: Any, kept_columns: Array) -> Any:
        """Qᵀ K Q for the basis Q of a class, as a PETSc matrix, with a spring on each of the class's kept unknowns."""
        matrix = self._projected(basis)
        springs = np.zeros(matrix.shape[0])
        springs[kept_columns] = _SPRING_SHARE * matrix.diagonal().mean()
        return serial_matrix(matrix + sparse.diags_array(springs))

    def extend(self, values: Array, loads: Array | None = None) -> tuple[Array, Array]:
        """Solve for the eliminated unknowns, given the `values` (kept, load cases) and any `loads` f on all unknowns.

        The results are u (size, load cases), and the reactions K u − f on the kept unknowns.
        """
        assert self._classes, "The factors have not been kept."
        solutions = []
        reactions = []
        for basis, of_kept, solver in self._classes:
            solution, reaction = solver.extend(of_kept.T @ values, None if loads is None else basis.T @ loads)
            solutions.append(basis @ solution)
            reactions.append(of_kept @ reaction)
        return np.sum(solutions, axis=0), np.sum(reactions, axis=0)

    def close(self) -> None:
        """Free the factors and the matrices."""
        while self._classes:
            _free(self._classes.pop().solver)


def _free(solver: SchurSolver) -> None:
    solver.close()
    solver.matrix.destroy()


def class_bases(symmetries: Sequence[Any], size: int) -> list[Any]:
    """For each class, a sparse matrix (unknowns, class's unknowns) whose orthonormal columns span it.

    The class with the signs s is the range of the projector Π (I + s R)/2. The columns for an unknown and for its
    images are parallel, so only the first is taken.
    """
    identity = sparse.eye_array(size, format="csr")
    bases = []
    for signs in product((1, -1), repeat=len(symmetries)):
        projector = identity
        for sign, symmetry in zip(signs, symmetries, strict=True):
            projector = projector @ (identity + sign * symmetry) / 2
        projector = sparse.csr_array(projector)
        projector.eliminate_zeros()
        projector.sort_indices()
        # An unknown's row has entries for it and its images, or none if the class keeps it at zero.
        moved = np.flatnonzero(np.diff(projector.indptr))
        lowest_images = projector.indices[projector.indptr[moved]]
        firsts = moved[lowest_images == moved]
        # The squared length of a projector's column is its entry on the diagonal.
        lengths = np.sqrt(projector.diagonal()[firsts])
        bases.append(sparse.csr_array(projector[:, firsts] @ sparse.diags_array(1 / lengths)))
    return bases
