"""Static condensation of a matrix that has symmetries, for one class of displacements at a time.

A symmetry is a signed permutation R of the unknowns with R K Rᵀ = K and R² = I. Symmetries that commute sort the
displacements into classes, by the sign with which each R multiplies them. No class does work on another. With one
symmetry, the two classes take about half the time and less than half the memory of the whole matrix.

There may also be a rotation T by a third of a turn, which the last symmetry reverses and the others leave as it is. A
displacement that the last symmetry negates is then a sum of two parts: one that T keeps, and rotated copies of
displacements that the symmetry keeps. So the classes that it negates need only the first part, a third of them.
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
    """The sparse `basis` (unknowns, class's unknowns) of a class, and the `solver` that holds its factors.

    `of_kept` is the part (kept unknowns, class's kept unknowns) of that basis.
    """

    basis: Any
    of_kept: Any
    solver: SchurSolver


class _ClassBlock(NamedTuple):
    """The sparse `basis` Q (kept unknowns, class's kept unknowns) of a class, and its dense `complement` S."""

    basis: Any
    complement: Array


class SymmetricSchurSolver:
    """Static condensation of a solid's matrix K (size, size) onto its last unknowns, one class at a time.

    `kept` has their numbers. `symmetries` are sparse matrices R that do not mix them with the others. `projected` takes
    the sparse basis Q of a class, and returns the sparse Qᵀ K Q. So K itself need not be assembled.

    `complement` factorises, and is called once. After that `extend` can be called, if the solver `keeps_factors`.
    Only a solver that does not keep them makes use of a `rotation` T.
    """

    def __init__(
        self,
        projected: Callable[[Any], Any],
        size: int,
        kept: Array,
        symmetries: Sequence[Any],
        keeps_factors: bool,
        rotation: Any = None,
    ) -> None:
        self.kept = kept
        self._projected = projected
        self._rotation = None if keeps_factors else rotation
        self._bases = class_bases(symmetries, size, self._rotation)
        self._keeps_factors = keeps_factors
        self._classes: list[_SolvedClass] = []

    def complement(self) -> Array:
        """The dense Schur complement on the kept unknowns, in their order.

        It is Σ Q S Qᵀ over the classes, where S is a class's own complement, and Q the kept rows of its basis.
        """
        blocks = [self._condensed(basis) for basis in self._bases]
        # This frees the rows of K, which nothing needs any more.
        del self._projected
        if self._rotation is None:
            return _summed(blocks)
        return _summed_with_rotated_copies(blocks, self._rotation[self.kept][:, self.kept])

    def _condensed(self, basis: Any) -> _ClassBlock:
        """Eliminate the unknowns that are not kept, in the class with this basis (unknowns, class's unknowns)."""
        kept_rows = basis[self.kept]
        # The class's kept unknowns are the columns that move a kept unknown.
        kept_columns = np.unique(kept_rows.indices)
        matrix = self._matrix(basis, kept_columns)
        solver = SchurSolver(matrix, kept_columns, is_solid=True, keeps_factors=self._keeps_factors)
        block = _ClassBlock(kept_rows[:, kept_columns], solver.complement())
        if self._keeps_factors:
            self._classes.append(_SolvedClass(basis, block.basis, solver))
        else:
            _free(solver)
        return block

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


def _summed(blocks: Sequence[_ClassBlock]) -> Array:
    """Σ Q S Qᵀ over the blocks, as one product of all bases with all S Qᵀ."""
    bases = sparse.hstack([basis for basis, _ in blocks], format="csr")
    return np.asarray(bases @ np.vstack([(basis @ complement).T for basis, complement in blocks]))


def _summed_with_rotated_copies(blocks: Sequence[_ClassBlock], rotation: Any) -> Array:
    """The whole complement from classes that lack the rotated copies, given the `rotation` T of the kept unknowns.

    Let X be Σ Q S Qᵀ, and let P = (I + T + T²)/3 project onto what T keeps. X is complete on that part, and has half
    of the rest. So the whole is twice the mean of X − ½ P X P over the three rotations.
    """
    rotations = _powers(rotation)
    projector = sum(rotations) / 3
    weighted = []
    for basis, complement in blocks:
        # This is P in the class's own unknowns, so that the next line gives P S P.
        in_class = basis.T @ projector @ basis
        invariant_part = in_class @ (in_class @ complement).T
        weighted.append(_ClassBlock(basis, (2 * complement - invariant_part) / 3))
    total = _summed(weighted)
    for power in rotations[1:]:
        total += _summed([_ClassBlock(power @ basis, complement) for basis, complement in weighted])
    return total


def _powers(rotation: Any) -> list[Any]:
    """I, T and T² for a sparse rotation T by a third of a turn."""
    return [sparse.eye_array(rotation.shape[0], format="csr"), rotation, rotation @ rotation]


def class_bases(symmetries: Sequence[Any], size: int, rotation: Any = None) -> list[Any]:
    """For each class, a sparse matrix (unknowns, class's unknowns) whose orthonormal columns span it.

    The `symmetries` R and any `rotation` are sparse matrices (size, size). The class with the signs s is the range of
    the product of (I + s R)/2 over the symmetries. That projector's columns for an unknown and for its images are
    parallel, so only the first is taken. With a `rotation`, a class that the last symmetry negates is cut down to what
    the rotation keeps.
    """
    identity = sparse.eye_array(size, format="csr")
    bases = []
    for signs in product((1, -1), repeat=len(symmetries)):
        projector = identity
        for sign, symmetry in zip(signs, symmetries, strict=True):
            projector = projector @ (identity + sign * symmetry) / 2
        if rotation is not None and signs[-1] < 0:
            # Dividing last keeps the entries that cancel exactly zero.
            projector = (projector @ sum(_powers(rotation))) / 3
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
