"""How far the branches of a continuum are from those of its cell. Lengths are in cell widths.

The vector q holds the continuum's fields, as in `models.kinematics`. The stored energy is ½ qᵀ H q, and the inertia
adds ½ qᵀ G q in the rates of q to the kinetic energy. So G here is a Hessian, and not a specimen's energy matrix.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.identify.waves.decay import DyingWaves
from rmmfit.identify.waves.parameters import WaveParameters
from rmmfit.identify.waves.plane_waves import PlaneWaves
from rmmfit.mechanics.branches import branch_numbers
from rmmfit.results.waves import Decay

# How much each branch counts: the acoustic ones most, above all the pressure wave, and the highest least. On a mirror
# line, the branches are shear and pressure waves in turn.
_BRANCH_WEIGHTS = np.array([1, 2, 0.5, 0.5, 0.15, 0.15])
# Off the mirror lines waves are paired less surely, and count by this share.
_OFF_MIRROR_WEIGHT = 0.05
# The rough misfit has so many wavevectors. It takes every n-th decay, where n grows by two for each so many decays.
_ROUGH_POINTS = 13
_DECAYS_A_STEP = 9


class CellBranches(NamedTuple):
    """A cell's frequencies `omega` (wavevectors, branches) at Cartesian `wavevectors` (wavevectors, 2).

    Zeros are not fitted. The mask `on_mirror_line` (wavevectors,) tells where the waves are even or odd.
    """

    wavevectors: Array
    on_mirror_line: Array
    omega: Array


class _Linearised(NamedTuple):
    """The `errors` at some coordinates, and what gives their derivatives.

    With the changes dH and dG of the Hessians, each error changes by the real part of qᵀ (dH − z dG) q, for its row q
    of `fields` (errors, components) and its entry z of `omega_squared` (errors,).
    """

    errors: Array
    fields: Array
    omega_squared: Array


class BranchMisfit:
    """The errors log(model/cell) of the branches' frequencies, and then of the rates of any `decays`.

    The errors themselves are not weighted. Their `weights` (errors,) add up to 1, and the search applies them. The
    decays together count by the share `decay_weight` of all branches.
    """

    def __init__(
        self,
        parameters: WaveParameters,
        cell: CellBranches,
        density: float,
        decays: Sequence[Decay] = (),
        decay_weight: float = 0,
    ) -> None:
        self.parameters = parameters
        self.density = density
        self._cell = cell
        self._decays = decays
        self._decay_weight = decay_weight
        # The wavevector's row and the branch of each frequency that is fitted.
        self._rows, self._branches = np.nonzero(cell.omega)
        self._plane_waves = PlaneWaves(parameters.model, cell.wavevectors, density)
        self._dying_waves = DyingWaves(parameters.model, decays, density) if decays else None

        by_wavevector = np.where(cell.on_mirror_line, 1, _OFF_MIRROR_WEIGHT)
        of_branches = _BRANCH_WEIGHTS[self._branches] * by_wavevector[self._rows]
        of_each_decay = decay_weight * of_branches.sum() / max(len(decays), 1)
        weights = np.append(of_branches, np.full(len(decays), of_each_decay))
        self.weights = weights / weights.sum()
        # An optimiser asks for the residual and then for the Jacobian at each point.
        self._last: dict[bytes, tuple[list[_Linearised], Array]] = {}

    def rough(self) -> "BranchMisfit":
        """The misfit at a few wavevectors and with a few decays.

        The first wavevector is that of the longest wave, and each further one is the furthest from all before. Those
        off the mirror lines count little, and so are taken less often.
        """
        wavevectors = self._cell.wavevectors
        chosen = [int(np.linalg.norm(wavevectors, axis=1).argmin())]
        distances = np.full(len(wavevectors), np.inf)
        while len(chosen) < min(_ROUGH_POINTS, len(wavevectors)):
            distances = np.minimum(distances, np.linalg.norm(wavevectors - wavevectors[chosen[-1]], axis=1))
            priorities = distances * np.where(self._cell.on_mirror_line, 1, 0.5)
            chosen.append(int(priorities.argmax()))
        cell = CellBranches(*(each[chosen] for each in self._cell))
        # The step leaves at most eight decays. It is odd, and so takes the two directions in turn.
        step = 2 * (len(self._decays) // _DECAYS_A_STEP) + 1
        return BranchMisfit(self.parameters, cell, self.density, self._decays[::step], self._decay_weight)

    def _at(self, x: Array) -> tuple[list[_Linearised], Array]:
        """The errors of the branches and of any decays, and the derivatives of the Hessians.

        Those have a row for each coordinate: the flattened derivative of H or of G, whichever the coordinate changes.
        """
        if (key := x.tobytes()) not in self._last:
            stored, kinetic, slopes = self.parameters.hessians(x)
            parts = [self._of_branches(stored, kinetic)]
            if self._dying_waves:
                parts.append(_of_decays(self._dying_waves, stored, kinetic))
            self._last = {key: (parts, slopes)}
        return self._last[key]

    def _of_branches(self, stored: Array, kinetic: Array) -> _Linearised:
        """The branches' errors, for the Hessians H and G. For a wave q of unit mass, dω² = qᵀ (dH − ω² dG) q."""
        traits, fields = self._plane_waves.solve(stored, kinetic)
        # A continuum has three even and three odd waves at each wavevector, so no branch is ABSENT.
        waves = branch_numbers(traits, self._cell.on_mirror_line)[self._rows, self._branches]
        of_cell = self._cell.omega[self._rows, self._branches] ** 2
        # A branch that has no frequency to speak of keeps a logarithm, which is very poor.
        eigenvalues = np.maximum(traits.eigenvalues[self._rows, waves], 1e-12 * of_cell)
        # The error is ½ log(ω²/ω_cell²), and changes by dω²/(2ω²). So each factor q is divided by √(2ω²).
        scaled_fields = fields[self._rows, :, waves] / np.sqrt(2 * eigenvalues)[:, None]
        return _Linearised(np.log(eigenvalues / of_cell) / 2, scaled_fields, eigenvalues)

    def residual(self, x: Array) -> Array:
        """The errors at the coordinates x, without their weights: shape (errors,)."""
        parts, _ = self._at(x)
        return np.concatenate([part.errors for part in parts])

    def decay_errors(self, x: Array) -> Array:
        """Those of the errors that are of decay rates."""
        return self.residual(x)[len(self._rows) :]

    def jacobian(self, x: Array) -> Array:
        """The derivatives of all errors at x: shape (errors, coordinates)."""
        parts, slopes = self._at(x)
        blocks = []
        for _, fields, omega_squared in parts:
            # With q qᵀ flattened as the slopes are, this is qᵀ dH q or qᵀ dG q for each error and each coordinate.
            products = (fields[:, :, None] * fields[:, None]).reshape(len(fields), -1)
            block = products @ slopes.T
            # The coordinates of the inertia come first. They change G, which counts with the factor −ω².
            block[:, : self.parameters.inertia_count] *= -omega_squared[:, None]
            blocks.append(block.real)
        return np.vstack(blocks)

    def mean_error(self, x: Array) -> float:
        """The weighted mean size of the errors at x, which is infinite where the matrices are singular to rounding."""
        try:
            return float(self.weights @ np.abs(self.residual(x)))
        except np.linalg.LinAlgError:
            return np.inf


def _of_decays(waves: DyingWaves, stored: Array, kinetic: Array) -> _Linearised:
    """The errors of the decay rates, for the Hessians H and G.

    A rate changes by Im(dk), the real part of −i dk. It also depends on how strongly a force excites its wave, but that
    changes little, and is left out of the derivatives.
    """
    model_rates, fields = waves.solve(stored, kinetic)
    errors = np.log(model_rates / waves.cell_rates)
    # With dk = −qᵀ (dH − z dG) q, the error changes by the real part of i qᵀ (dH − z dG) q over the rate.
    scaled_fields = fields * np.sqrt(1j / model_rates)[:, None]
    return _Linearised(errors, scaled_fields, waves.omega_squared)
