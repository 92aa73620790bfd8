"""How fast a continuum's waves die out in the gaps of its cell. Lengths are in cell widths.

A wave has the complex wavenumber k and six amplitudes x, of which the first two are those of u and the others those of
P. H and G are the Hessians of the stored and of the kinetic energy in the fields q. z is the complex ω² of a frequency
with loss, and the matrix I_u is 1 on the diagonal for the amplitudes of u, and 0 elsewhere.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.identify.waves.plane_waves import AMPLITUDES, UNIT_MASS, amplitude_mirrors, field_matrices
from rmmfit.mechanics.branches import DECAY_LOSS
from rmmfit.models.base import Continuum
from rmmfit.results.waves import Decay

# Waves are compared by what is left of them behind a slab of so many cells.
_DEPTH = 8
# Per cell width. No wave counts as dying out faster.
_FASTEST = 1e3


class StrongestWaves(NamedTuple):
    """For each decay: the `rates` at which the strongest wave dies out, and its `fields` q (decays, components).

    A wave that takes the share s of the response to a force has s exp(−depth Im k) left at the depth. So its rate is
    Im k − log(s)/depth. The fields are scaled so that a change of the Hessians H and G changes k by −qᵀ (dH − z dG) q.
    """

    rates: Array
    fields: Array


class DyingWaves:
    """The continuum's counterpart of each of a cell's `decays`, for the mass `density` ρ.

    Along a direction, the fields are q = B x with B = B₀ + k B₁. The amplitudes obey A(k) x = 0 with
    A(k) = Bᵀ (H − z G) B − z ρ I_u, which is a quadratic eigenproblem in k. `cell_rates` are the rates to be matched,
    and `omega_squared` is z; both are by decay.
    """

    def __init__(self, model: Continuum, decays: Sequence[Decay], density: float) -> None:
        # A slab of real cells loses about one step of the decay, in the half cells at its two faces.
        self.cell_rates = (_DEPTH - 1) / _DEPTH * np.array([decay.rate for decay in decays])
        self.omega_squared = np.array([decay.omega for decay in decays]) ** 2 / (1 + 1j * DECAY_LOSS)
        directions = np.array([decay.direction for decay in decays])
        self._B0 = field_matrices(model, 0 * directions)
        self._B1 = field_matrices(model, directions) - self._B0
        self._plain_mass = density * UNIT_MASS
        # A pressure wave is even under the mirror along its direction, and a shear wave odd. So a wave is of the wanted
        # kind if its product with its mirror image, times this sign, is not negative. With the sign 0, every wave is.
        parities = np.array([{"pressure": 1, "shear": -1, "mixed": 0}[decay.kind] for decay in decays])
        self._wanted_mirrors = parities[:, None, None] * amplitude_mirrors(directions)

    def solve(self, stored: Array, kinetic: Array) -> StrongestWaves:
        """The wave of each decay's kind of which most is left at the depth, for the Hessians H and G."""
        B0, B1 = self._B0, self._B1
        z = self.omega_squared[:, None, None]
        # A(k) = A₀ + k A₁ + k² A₂, each of the shape (decays, amplitudes, amplitudes).
        dynamic = stored - z * kinetic
        A0 = B0.swapaxes(1, 2) @ dynamic @ B0 - z * self._plain_mass
        half_A1 = B0.swapaxes(1, 2) @ dynamic @ B1
        A1 = half_A1 + half_A1.swapaxes(1, 2)
        A2 = B1.swapaxes(1, 2) @ dynamic @ B1

        # A₂ is singular, so the problem is solved for 1/k, with the unknowns (x, x/k).
        lower_rows = -np.linalg.solve(A0, np.concatenate([A2, A1], axis=2))
        upper_rows = np.broadcast_to(np.eye(AMPLITUDES, 2 * AMPLITUDES, AMPLITUDES), lower_rows.shape)
        inverses, vectors = np.linalg.eig(np.concatenate([upper_rows, lower_rows], axis=1))
        # By decay, amplitude and wave. The waves with 1/k = 0 come from the singular A₂, and are not wanted.
        amplitudes = vectors[:, :AMPLITUDES]
        wavenumbers = 1 / np.where(np.abs(inverses) > 1e-6, inverses, 1e-6j)
        mirrored = self._wanted_mirrors @ amplitudes
        is_of_kind = (amplitudes.conj() * mirrored).real.sum(axis=1) >= 0
        is_wanted = is_of_kind & (np.abs(inverses) > 1e-6) & (wavenumbers.imag > 0)

        # With xᵀ (dA/dk) x = 1, a force on a line excites each wave by the square of its displacement.
        dA_x = A1 @ amplitudes + 2 * wavenumbers[:, None] * (A2 @ amplitudes)
        x_dA_x = (amplitudes * dA_x).sum(axis=1)
        amplitudes = amplitudes / np.sqrt(x_dA_x + 1e-100)[:, None]
        of_u = amplitudes[:, :2]
        squared_displacements = (np.abs(of_u) ** 2).sum(axis=1)
        excitations = np.where(is_wanted, squared_displacements, 0) + 1e-100
        shares = excitations / excitations.sum(axis=1, keepdims=True)
        rates = np.where(is_wanted, wavenumbers.imag - np.log(shares) / _DEPTH, _FASTEST).clip(max=_FASTEST)

        rows = np.arange(len(rates))
        strongest = rates.argmin(axis=1)
        B = B0 + wavenumbers[rows, strongest, None, None] * B1
        fields = B @ amplitudes[rows, :, strongest, None]
        return StrongestWaves(rates[rows, strongest], fields[..., 0])
