"""A cell's Bloch eigenproblem in a basis of about a hundred motions, which serves every wavevector."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from rmmfit.arrays import Array
from rmmfit.errors import ComputationError
from rmmfit.geometry.periodic import PeriodicMap, bloch_factors
from rmmfit.resolved.bloch.zone import is_centre

# The steps from a cell to itself and to its eight neighbours.
_NEIGHBOURS = np.array(list(product((-1, 0, 1), repeat=2)))
SWAMPED = "Rounding errors swamp the cell's waves. Thicken the thinnest walls, or lower the contrast."


class BlochModes(NamedTuple):
    """Rising `eigenvalues` ω², and a column of `motions` of unit mass for each."""

    eigenvalues: Array
    motions: Array


@dataclass(frozen=True)
class BlochProblem:
    """The eigenproblem K(κ) x = ω² M(κ) x, with K(κ) = Σ exp(iπ κ·n) K_n for the reduced wavevector κ.

    K_n couples a cell's unknowns to those of the neighbour that is the step n away. `stiffness` and `mass` hold these
    matrices, in the shape (neighbours, unknowns, unknowns). `shift` is any low eigenvalue, with which K + shift M
    is definite even at the zone's centre.
    """

    stiffness: Array
    mass: Array
    shift: float = 0.0

    @classmethod
    def of_free_cell(cls, stiffness: Array, mass: Array, periodic: PeriodicMap) -> Self:
        """From the matrices of a cell without neighbours, and the periodic map of its motions."""
        # For each pair of motions, the step from the first's cell to the second's, and its number in _NEIGHBOURS.
        step_between = periodic.steps[None] - periodic.steps[:, None]
        neighbours = np.ravel_multi_index(tuple(np.moveaxis(step_between + 1, 2, 0)), (3, 3))

        def by_neighbour(matrix: Array) -> Array:
            couplings = np.zeros((len(_NEIGHBOURS), periodic.count, periodic.count))
            np.add.at(couplings, (neighbours, periodic.labels[:, None], periodic.labels), matrix)
            return couplings

        return cls(by_neighbour(stiffness), by_neighbour(mass))

    def _solve_inverted(self, wavevector: Array, count: int, values_only: bool) -> Array:
        """Solve M x = μ (K + shift M) x for its largest μ = 1/(ω² + shift).

        In this form the lowest frequencies are exact to rounding, and motions without mass do no harm. The result is
        the `count` largest μ in rising order. Unless `values_only` is set, it is the pair of those and their x, as
        columns with xᴴ (K + shift M) x = 1.
        """
        factors = bloch_factors(wavevector, _NEIGHBOURS)
        mass = _weighted_sum(factors, self.mass)
        shifted = _weighted_sum(factors, self.stiffness) + self.shift * mass
        largest = (max(len(mass) - count, 0), len(mass) - 1)
        try:
            return linalg.eigh(mass, shifted, eigvals_only=values_only, subset_by_index=largest, check_finite=False)
        except linalg.LinAlgError:
            raise ComputationError(SWAMPED) from None

    def eigenvalues(self, wavevector: Array, count: int) -> Array:
        """The `count` lowest ω² at a reduced wavevector."""
        inverses = self._solve_inverted(wavevector, count, values_only=True)
        return 1 / inverses[::-1] - self.shift

    def modes(self, wavevector: Array, count: int) -> BlochModes:
        """The `count` lowest modes at a reduced wavevector, or fewer if the others have no mass."""
        inverses, vectors = self._solve_inverted(wavevector, count, values_only=False)
        with_mass = np.flatnonzero(inverses > 1e-15 * inverses[-1])[::-1]
        inverses = inverses[with_mass]
        return BlochModes(1 / inverses - self.shift, vectors[:, with_mass] / np.sqrt(inverses))

    def frequencies(self, wavevectors: Array, count: int) -> Array:
        """The lowest ω at each of the reduced wavevectors: shape (wavevectors, count)."""
        eigenvalues = np.array([self.eigenvalues(wavevector, count) for wavevector in wavevectors]).reshape(-1, count)
        # At the zone's centre, the two rigid translations have no frequency.
        eigenvalues[is_centre(wavevectors), :2] = 0
        return np.sqrt(eigenvalues.clip(min=0))

    def rounding(self) -> float:
        """The ω² that rounding errors give to a rigid translation."""
        return float(np.abs(self.eigenvalues(np.zeros(2), 2)).max())


def _weighted_sum(factors: Array, matrices: Array) -> Array:
    """Σ f_n A_n for real matrices. Taking the parts of complex factors apart spares a complex copy of the matrices."""
    rows = matrices.reshape(len(factors), -1)
    total = factors.real @ rows
    if np.iscomplexobj(factors):
        total = total + 1j * (factors.imag @ rows)
    return total.reshape(matrices.shape[1:])
