"""The plane waves of a plane continuum: at each wavevector, an eigenproblem in the six amplitudes of u and P."""

from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics.branches import WaveTraits, directions_of, mirrors_along
from rmmfit.models.base import Continuum
from rmmfit.models.energy import curl
from rmmfit.models.kinematics import field_shapes

AMPLITUDES = 6
# These pick the amplitudes a_i of u and b_ij of P out of all six.
_OF_U = np.eye(AMPLITUDES)[:2]
_OF_P = np.eye(AMPLITUDES)[2:].reshape(2, 2, AMPLITUDES)
# The mass matrix of the amplitudes for a density of 1, without any further inertia.
UNIT_MASS = _OF_U.T @ _OF_U


class SolvedWaves(NamedTuple):
    """The `traits` of a continuum's waves, and their `fields` q (wavevectors, components, waves) at unit mass."""

    traits: WaveTraits
    fields: Array


def field_matrices(model: Continuum, wavevectors: Array) -> Array:
    """B(k), which gives the model's fields from the amplitudes: shape (wavevectors, components, amplitudes)."""
    # The last two axes are the wavevector and the amplitude.
    grad_u = np.einsum("ia,nj->ijna", _OF_U, wavevectors)
    grad_P = -np.einsum("ija,nk->ijkna", _OF_P, wavevectors)
    P = np.broadcast_to(_OF_P[:, :, None], grad_u.shape)
    by_name = {"grad_u": grad_u, "P": P, "grad_P": grad_P, "curl_P": curl(grad_P)}
    components = np.vstack([by_name[name].reshape(-1, len(wavevectors), AMPLITUDES) for name in field_shapes(model)])
    return components.transpose(1, 0, 2).copy()


def amplitude_mirrors(directions: Array) -> Array:
    """What the reflection in the line along each unit vector does to the amplitudes: shape (directions, 6, 6)."""
    R = mirrors_along(directions)
    mirrors = np.zeros((len(R), AMPLITUDES, AMPLITUDES))
    mirrors[:, :2, :2] = R
    mirrors[:, 2:, 2:] = np.einsum("nik,njl->nijkl", R, R).reshape(-1, 4, 4)
    return mirrors


class PlaneWaves:
    """The waves u = a sin(k·x), P = b cos(k·x) at Cartesian wavevectors (wavevectors, 2), for the mass `density` ρ.

    All is real, since no energy couples a curvature to a strain. With the fields q = B(k) (a, b), the amplitudes obey
    Bᵀ H B x = ω² (Bᵀ G B + ρ I_u) x, where H and G are the Hessians of the stored and of the kinetic energy. The
    amplitudes are x = (a₁, a₂, b₁₁, b₁₂, b₂₁, b₂₂), and I_u is `UNIT_MASS`.
    """

    def __init__(self, model: Continuum, wavevectors: Array, density: float) -> None:
        self._B = field_matrices(model, wavevectors)
        self._mirrors = amplitude_mirrors(directions_of(wavevectors))
        self._plain_mass = density * UNIT_MASS
        # A typical ω² of the slowest acoustic wave.
        self._shift = np.linalg.eigvalsh(model.medium.macro)[0] / density

    def solve(self, stored: Array, kinetic: Array) -> SolvedWaves:
        """The waves for the Hessians H and G.

        The problem is solved for 1/(ω² + shift), so that low frequencies do not feel the rounding of very high ones.
        """
        B, Bt = self._B, self._B.swapaxes(1, 2)
        mass = Bt @ (kinetic @ B) + self._plain_mass
        shifted_stiffness = Bt @ (stored @ B) + self._shift * mass
        # With L Lᵀ for the shifted stiffness and the mass M, those inverses are the eigenvalues of L⁻¹ M L⁻ᵀ.
        inverse_root = np.linalg.inv(np.linalg.cholesky(shifted_stiffness))
        inverses, vectors = np.linalg.eigh(inverse_root @ mass @ inverse_root.swapaxes(1, 2))
        # Reversing the order makes the frequencies rise. The amplitudes are by wavevector, amplitude and wave.
        inverses = inverses[:, ::-1].clip(min=1e-16 / self._shift)
        amplitudes = inverse_root.swapaxes(1, 2) @ vectors[..., ::-1] / np.sqrt(inverses)[:, None]
        eigenvalues = 1 / inverses - self._shift
        eigenvalues[eigenvalues < 1e-13 * self._shift] = 0

        # Three amplitudes are even, and so are the three waves that are most like their mirror images.
        parities = ((self._mirrors @ amplitudes) * (mass @ amplitudes)).sum(axis=1)
        ranks_by_parity = parities.argsort(axis=1).argsort(axis=1)
        is_even = ranks_by_parity >= AMPLITUDES // 2
        mean_motions = amplitudes[:, :2].swapaxes(1, 2)
        return SolvedWaves(WaveTraits(eigenvalues, is_even, mean_motions), B @ amplitudes)
