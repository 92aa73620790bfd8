"""The homogeneous Cauchy cell under affine modes, whose strain is uniform and needs no mesh."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.continuum.solvers.protocol import ContinuumSolution
from rmmfit.mechanics import modes
from rmmfit.models.terms import Expansion


class AffineSolver:
    """A `ContinuumSolver` whose only unknowns are the coefficients of the modes, all of which are prescribed."""

    loads = None

    def __init__(self, expansion: Expansion) -> None:
        lattice = expansion.model.medium.lattice
        # A term's pattern M means the energy density ε·M ε, and K is twice the energy matrix.
        terms = [4 * modes.affine_matrix(term.pattern, lattice.volume) for term in expansion.terms]
        self._terms = np.array([*terms, np.zeros_like(terms[0])])
        self.term_count = len(self._terms)
        self.classes = [np.arange(modes.basis(lattice.dimension).count)[None]]

    def solve(self, weights: Array) -> ContinuumSolution:
        """The solution for the weights w_k of the terms. U is the identity, since no unknown is free."""
        stiffness = np.tensordot(weights, self._terms[:-1], 1)
        return ContinuumSolution(np.eye(len(stiffness)), stiffness, stiffness / 2)

    def project(self, basis: Array, vectors: Array) -> Array:
        """basisᵀ K_k vectors for each term."""
        return basis.T @ self._terms @ vectors
