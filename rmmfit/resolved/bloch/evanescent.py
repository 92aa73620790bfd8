"""The complex bands of a cell: at a frequency in a gap, the waves that die out from one cell to the next."""

import numpy as np
from scipy import linalg

from rmmfit.arrays import Array
from rmmfit.mechanics.branches import DECAY_LOSS, Kind
from rmmfit.resolved.bloch.kinds import WaveKinds
from rmmfit.resolved.bloch.problem import BlochProblem
from rmmfit.resolved.bloch.reduction import ReducedCell

# So many of the most slowly dying waves are looked through for one of each kind.
_SLOWEST_WAVES = 6


def dying_waves(problem: BlochProblem, axis: int, z: complex) -> tuple[Array, Array]:
    """The waves at the complex ω² = z that are multiplied by λ across one lattice vector, and by 1 across the other.

    They obey (A₋/λ + A₀ + λ A₊) x = 0, where A_n couples a cell to those n steps on, in K − z M. The results are the
    factors with |λ| < 1, the largest first, and a column x for each.
    """
    # Shape (steps along the first lattice vector, steps along the second, unknowns, unknowns), for the steps −1, 0, 1.
    by_neighbour = (problem.stiffness - z * problem.mass).reshape(3, 3, *problem.mass.shape[1:])
    behind, within, ahead = by_neighbour.sum(axis=1 - axis)
    # Only the unknowns on the cell's edges reach into the next cell. The others are eliminated.
    is_on_edge = ahead.any(axis=0)
    edge = np.flatnonzero(is_on_edge)
    inner = np.flatnonzero(~is_on_edge)
    to_inner = np.hstack([within[np.ix_(inner, edge)], ahead[np.ix_(inner, edge)]])
    # The inner unknowns are −(of_edge + λ of_next_edge) times those on the edge. S₊ and S₀ are the Schur complements.
    of_edge, of_next_edge = np.hsplit(np.linalg.solve(within[np.ix_(inner, inner)], to_inner), 2)
    from_inner = within[np.ix_(edge, inner)]
    from_inner_behind = behind[np.ix_(edge, inner)]
    S_ahead = ahead[np.ix_(edge, edge)] - from_inner @ of_next_edge
    S_within = within[np.ix_(edge, edge)] - from_inner @ of_edge - from_inner_behind @ of_next_edge

    # With y = λ x, the quadratic eigenproblem S₊ᵀ x + λ S₀ x + λ² S₊ x = 0 is a linear one in (x, y).
    # The identity is scaled to the size of the other blocks.
    identity = np.abs(S_within).max() * np.eye(len(edge))
    zero = np.zeros_like(identity)
    left = np.block([[zero, identity], [-S_ahead.T, -S_within]])
    factors, vectors = linalg.eig(left, linalg.block_diag(identity, S_ahead), check_finite=False)
    dying = np.flatnonzero(np.abs(factors) < 1)
    dying = dying[np.argsort(-np.abs(factors[dying]))]

    on_edge = vectors[: len(edge), dying]
    waves = np.empty((len(within), len(dying)), dtype=complex)
    waves[edge] = on_edge
    waves[inner] = -of_edge @ on_edge - of_next_edge @ on_edge * factors[dying]
    return factors[dying], waves


def slowest_decays(cell: ReducedCell, kinds: WaveKinds, axis: int, omega: float) -> tuple[Array, dict[Kind, float]]:
    """The direction of one reciprocal vector, and the lowest Im k along it of each kind of wave at a frequency.

    Lengths are in cell widths, and the moduli have the loss factor `DECAY_LOSS`.
    Unless the direction is a mirror line, all waves are "mixed".
    """
    lattice = cell.condensed.mesh.lattice
    across_one_cell = lattice.wavevectors(np.eye(2)[axis]) / np.pi
    direction = across_one_cell / np.linalg.norm(across_one_cell)
    mirror = kinds.mirror_along(direction)
    factors, waves = dying_waves(cell.problem, axis, omega**2 / (1 + 1j * DECAY_LOSS))

    rates: dict[Kind, float] = {}
    for factor, wave in zip(factors[:_SLOWEST_WAVES], waves.T, strict=False):
        # The complex phase across one cell, with λ = exp(i·phase).
        phase = -1j * np.log(factor)
        kind: Kind = "mixed"
        if mirror:
            coefficients = cell.in_basis(phase / np.pi * np.eye(2)[axis], wave[:, None])
            (even_share,) = mirror.even_shares(phase * across_one_cell, coefficients)
            kind = "pressure" if even_share > 0.5 else "shear"
        rates.setdefault(kind, float(phase.imag * np.linalg.norm(across_one_cell)))
    return direction, rates
