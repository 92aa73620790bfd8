"""Reduced models: the Galerkin projection of a continuum's equations onto the solutions found so far.

A projected problem has about a hundred unknowns. At every point where a full solve was made, it gives the exact
energies and their exact derivatives, and nearby it errs only in the second order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from rmmfit.arrays import Array, symmetric
from rmmfit.continuum.solvers.protocol import ContinuumSolver

# Corrections with less than this share of a solution's energy are rounding noise.
_NEGLIGIBLE = 1e-12
# Vectors of unit energy count as dependent if a combination of them has less energy than this.
_DEPENDENT = 1e-11
# When a basis holds more vectors than _MOST_SOLVES solves give, it is cut back to the latest _KEPT_SOLVES.
_MOST_SOLVES = 14
_KEPT_SOLVES = 9


@dataclass(frozen=True)
class ReducedClass:
    """The `terms` (terms, basis, basis) and the `loads` (basis, load cases) of one class of load cases.

    The basis begins with one vector for each load case, which has its prescribed displacements. All later vectors
    vanish where displacements are prescribed. A load case has either displacements or forces, and not both.

    `images` (symmetric images, load cases) has the numbers of the load cases. Its first row is solved, and a symmetry
    gives each further row the same energies. The last of the terms is K_0, the constant one, as of a penalty.
    """

    images: Array
    terms: Array
    loads: Array

    def stiffness(self, weights: Array) -> Array:
        """K(w) = Σ w_k K_k + K_0 in the basis: shape (basis, basis)."""
        flat_terms = self.terms.reshape(len(self.terms), -1)
        return (np.append(weights, 1) @ flat_terms).reshape(self.terms.shape[1:])

    def solve(self, weights: Array) -> Array:
        """The coefficients of each load case's solution: shape (basis, load cases)."""
        K = self.stiffness(weights)
        count = self.loads.shape[1]
        corrections = _solve_positive(K[count:, count:], self.loads[count:] - K[count:, :count])
        return np.vstack([np.eye(count), corrections])

    def term_energies(self, weights: Array) -> Array:
        """½ Uᵀ K_k U for each term: shape (terms, load cases, load cases)."""
        U = self.solve(weights)
        forces = (self.terms.reshape(-1, len(U)) @ U).reshape(len(self.terms), *U.shape)
        return U.T @ forces / 2


def term_energies(classes: list[ReducedClass], weights: Array) -> Array:
    """½ Uᵀ K_k U over all load cases. The energy matrix is the weighted sum of these, and they are its derivatives.

    The shape is (terms, load cases, load cases), and the last term is K_0.
    """
    count = sum(reduced.images.size for reduced in classes)
    energies = np.zeros((len(weights) + 1, count, count))
    for reduced in classes:
        # Each symmetric image of the class gets the same block. The indices are by image, row and column.
        rows = reduced.images[:, :, None]
        columns = reduced.images[:, None]
        energies[:, rows, columns] = reduced.term_energies(weights)[:, None]
    return energies


class Projection:
    """The bases behind the reduced classes of one solver, which grow with each full solve."""

    def __init__(self, solver: ContinuumSolver) -> None:
        self._solver = solver
        self._bases = [_GrowingBasis(solver, images) for images in solver.classes]

    def absorb(self, weights: Array) -> tuple[Array, list[ReducedClass]]:
        """Solve in full, and extend the bases by what they missed.

        The results are the energy matrix, and the reduced problem of each class of load cases.
        """
        columns, stiffness, energy = self._solver.solve(weights)
        for basis, images in zip(self._bases, self._solver.classes, strict=True):
            solved_cases = images[0]
            basis.absorb(columns.take(solved_cases, axis=1), stiffness, weights, np.diag(energy)[solved_cases])
        return energy, [basis.reduced for basis in self._bases]


class _GrowingBasis:
    """The basis of one class of load cases, and the `reduced` problem in it.

    `images` and the order of the basis vectors are those of a `ReducedClass`. A load case is *forced* if it has forces
    and no prescribed displacements.
    """

    def __init__(self, solver: ContinuumSolver, images: Array) -> None:
        self._solver = solver
        self._case_count = images.shape[1]
        self._loads = None if solver.loads is None else solver.loads[:, images[0]]
        self._is_forced = np.zeros(self._case_count, dtype=bool) if self._loads is None else self._loads.any(axis=0)
        self._vectors = np.zeros((0, 0))
        self._solved_weights: list[Array] = []
        self.reduced = ReducedClass(images, np.zeros((solver.term_count, 0, 0)), np.zeros((0, self._case_count)))

    def absorb(self, solutions: Array, stiffness: Any, weights: Array, energies: Array) -> None:
        """Take in the full `solutions` (dofs, load cases) at some weights.

        `stiffness` is the full K at those weights, and `energies` (load cases,) has the energy of each solution.
        """
        is_first = not self._solved_weights
        if is_first:
            # The response to forces must be free to scale, so it belongs among the later vectors.
            self._extend(np.where(self._is_forced, 0, solutions))
        if not is_first or self._is_forced.any():
            self._extend(self._missed(solutions, stiffness, weights, energies))
        self._solved_weights = [*self._solved_weights, weights][-_KEPT_SOLVES:]
        if self._vectors.shape[1] > _MOST_SOLVES * self._case_count:
            self._cut_back()

    def _missed(self, solutions: Array, stiffness: Any, weights: Array, energies: Array) -> Array:
        """The errors of the reduced solutions, as new basis vectors (dofs, vectors).

        They are orthonormal in the energy product, and orthogonal to the basis vectors that vanish on the fixed dofs.
        """
        reduced_solutions = self._vectors @ self.reduced.solve(weights)
        missed = _divided_by_roots(solutions - reduced_solutions, energies)
        later = slice(self._case_count, None)
        forces = stiffness @ missed
        overlaps = self._vectors[:, later].T @ forces
        missed -= self._vectors[:, later] @ _solve_positive(self.reduced.stiffness(weights)[later, later], overlaps)
        # What is left does no work against the forces of what was taken out, so the forces need no update.
        return _orthonormal(missed, missed.T @ forces, _NEGLIGIBLE)

    def _extend(self, new: Array) -> None:
        """Add the columns of `new` (dofs, vectors) to the basis, and extend the projected matrices by them."""
        if not new.shape[1]:
            return
        new = np.ascontiguousarray(new)
        old_count = self._vectors.shape[1]
        self._vectors = np.hstack([self._vectors, new]) if old_count else new
        count = self._vectors.shape[1]
        terms = np.empty((self._solver.term_count, count, count))
        terms[:, :old_count, :old_count] = self.reduced.terms
        terms[:, :, old_count:] = self._solver.project(self._vectors, new)
        terms[:, old_count:, :old_count] = terms[:, :old_count, old_count:].transpose(0, 2, 1)
        loads = np.zeros((count, self._case_count)) if self._loads is None else self._vectors.T @ self._loads
        self.reduced = replace(self.reduced, terms=symmetric(terms), loads=loads)

    def _cut_back(self) -> None:
        """Keep only the span of the latest solutions: the last ones, and how the earlier ones differ from them."""
        *earlier, last = (self.reduced.solve(weights) for weights in self._solved_weights)
        K = self.reduced.stiffness(self._solved_weights[-1])
        differences = np.hstack([*(solution - last for solution in earlier), last[:, self._is_forced]])
        # The new basis must have the layout of the old one. Only its first vectors may have prescribed displacements,
        # and the response to forces belongs among the later vectors alone.
        differences[: self._case_count] = 0
        last[self._case_count :, self._is_forced] = 0
        differences = _divided_by_roots(differences, np.einsum("ij,ij->j", differences, K @ differences))
        # Each column has the coefficients of one new basis vector in the old basis.
        change = np.hstack([last, _orthonormal(differences, differences.T @ K @ differences, _DEPENDENT)])
        self._vectors = self._vectors @ change
        terms = symmetric(change.T @ self.reduced.terms @ change)
        self.reduced = replace(self.reduced, terms=terms, loads=change.T @ self.reduced.loads)


def _divided_by_roots(columns: Array, energies: Array) -> Array:
    """Each column over the root of an energy. It becomes zero if that is not positive."""
    roots = np.sqrt(energies.clip(min=0))
    return columns / np.where(roots > 0, roots, np.inf)


def _orthonormal(vectors: Array, gram: Array, threshold: float) -> Array:
    """Combinations of the vectors whose Gram matrix is the identity.

    Directions whose squared norm is below the threshold are left out.
    """
    squares, combinations = np.linalg.eigh(symmetric(gram))
    is_kept = squares > threshold
    return vectors @ (combinations[:, is_kept] / np.sqrt(squares[is_kept]))


def _solve_positive(matrix: Array, right: Array) -> Array:
    """Solve A X = B for a positive definite A by Cholesky's method or, if that fails, by least squares."""
    if not len(matrix):
        return right
    _, solution, status = linalg.lapack.dposv(matrix, right)
    # Far from where it was built, the basis can be dependent to rounding.
    return solution if status == 0 else np.linalg.lstsq(matrix, right, rcond=1e-14)[0]
