"""The energies to be matched, and their compression to a few numbers for each size.

A specimen's output is its energy matrix, packed into a vector as `mechanics.modes.packed` does it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics import modes

# The QR factorisation takes in so many modes at a time, which bounds its memory.
_MODES_A_BATCH = 50_000


class Observation(Protocol):
    """The data for one specimen or one loaded case, as residuals that depend on the model's output for it."""

    def misfit(self, output: Array) -> Array:
        """The residuals, the sum of whose squares a fit minimises."""

    def jacobian(self, output: Array, slopes: Array) -> Array:
        """The residuals' derivatives (residuals, coordinates), from the output's (outputs, coordinates)."""


@dataclass(frozen=True)
class LinearObservation:
    """The residuals `rows` @ output − `target`."""

    rows: Array
    target: Array

    def misfit(self, output: Array) -> Array:
        """The residuals."""
        return self.rows @ output - self.target

    def jacobian(self, output: Array, slopes: Array) -> Array:
        """The residuals' derivatives (residuals, coordinates), from the output's `slopes` (outputs, coordinates)."""
        return self.rows @ slopes


@dataclass(frozen=True)
class ModeData:
    """The `energies` (sizes, modes) of the `modes` (modes, coefficients). NaN marks one that was not measured.

    The misfit counts absolute differences, or relative ones if `is_relative` is set. A method that takes `matrices`
    wants a model's energy matrix for each of the `sizes`.
    """

    sizes: tuple[int, ...]
    modes: Array
    energies: Array
    is_relative: bool = False

    @cached_property
    def weights(self) -> Array:
        """The weight of each energy in the misfit: shape (sizes, modes). It is 0 where none was measured.

        The weighted energies have the norm 1, so that a fit does not depend on units.
        """
        weights = np.where(np.isfinite(self.energies), 1 / self.energies if self.is_relative else 1.0, 0)
        return weights / np.linalg.norm(np.nan_to_num(weights * self.energies))

    @cached_property
    def observations(self) -> Sequence[Observation]:
        """For each size, the least-squares problem of all modes, compressed by a QR factorisation.

        With the weighted rows A and energies b, the residuals are A g − b for the packed energy matrix g. The
        triangular factor R of [A b] gives the same sum of squares in a few rows.
        """
        output_size = modes.products(self.modes[:0]).shape[1]
        observations = []
        for weights, energies in zip(self.weights, np.nan_to_num(self.energies), strict=True):
            factor = np.zeros((0, output_size + 1))
            for start in range(0, len(self.modes), _MODES_A_BATCH):
                batch = slice(start, start + _MODES_A_BATCH)
                rows = np.column_stack([modes.products(self.modes[batch]), energies[batch]]) * weights[batch, None]
                factor = np.linalg.qr(np.vstack([factor, rows]), mode="r")
            observations.append(LinearObservation(factor[:, :-1], factor[:, -1]))
        return observations

    def predicted(self, matrices: Sequence[Array]) -> Array:
        """A model's energies: shape (sizes, modes)."""
        return np.array([modes.energies(matrix, self.modes) for matrix in matrices])

    def errors(self, matrices: Sequence[Array]) -> Array:
        """The size of a model's relative error in each energy: shape (sizes, modes)."""
        return np.abs(self.predicted(matrices) / self.energies - 1)

    def r2(self, matrices: Sequence[Array]) -> float:
        """r², the sum of the squared differences in energy, whatever the weighting."""
        return float(np.nansum((self.predicted(matrices) - self.energies) ** 2))

    def cost(self, matrices: Sequence[Array]) -> float:
        """The cost that a fit minimises, which is one number: the sum of the squared weighted differences."""
        pairs = zip(self.observations, matrices, strict=True)
        return float(sum(np.sum(observation.misfit(modes.packed(matrix)) ** 2) for observation, matrix in pairs))

    def unavoidable_cost(self, least: Array) -> float:
        """The cost that any model has whose energies are no lower than those of the matrix `least`."""
        excess = self.weights * np.nan_to_num(modes.energies(least, self.modes) - self.energies)
        return float(np.sum(excess.clip(min=0) ** 2))

    def samples(self, matrices: Sequence[Array], slopes: Array) -> tuple[Array, Array]:
        """The residuals (samples, sizes) of independent samples, and their derivatives (samples, sizes, coordinates).

        Each mode is one sample. `slopes` (sizes, outputs, coordinates) are the derivatives of the packed matrices.
        """
        residuals = self.weights * np.nan_to_num(self.predicted(matrices) - self.energies)
        derivatives = modes.products(self.modes) @ slopes * self.weights[..., None]
        return residuals.T, derivatives.swapaxes(0, 1)

    def left_out_errors(self, matrices: Sequence[Array], left_out: Array) -> Array:
        """The mean relative error at each size, from the residuals that each sample has in a fit without it.

        `left_out` has those weighted residuals, in the shape (samples, sizes).
        """
        return np.nanmean(np.abs(left_out.T) / (self.weights * self.energies), axis=1)
