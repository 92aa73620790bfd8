"""The homogeneous Cauchy cell under affine modes, whose strain is uniform and needs no mesh."""

import numpy as np

from rmmfit import modes
from rmmfit.arrays import Array
from rmmfit.models.terms import Expansion


class AffineProblem:
    """Answers like a `LinearProblem` whose only unknowns are the ten mode coefficients."""

    def __init__(self, expansion: Expansion) -> None:
        aspect = expansion.model.lattice.aspect
        self.loads = np.zeros((modes.COUNT, modes.COUNT))
        self.terms = [*(2 * modes.affine_matrix(term.pattern, aspect) for term in expansion.terms), self.loads]
        self.families = [np.arange(modes.COUNT)]

    def solve(self, weights: Array) -> tuple[Array, Array]:
        return np.eye(modes.COUNT), np.tensordot(weights, self.terms[:-1], 1)

    def energy_matrix(self, solutions: Array, matrix: Array) -> Array:
        return matrix / 2
