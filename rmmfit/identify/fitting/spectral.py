"""The weighting that needs no random modes: the logarithms of the generalized eigenvalues, model against reference."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmmfit.arrays import Array
from rmmfit.identify.fitting.data import ModeData, Observation
from rmmfit.mechanics import modes
from rmmfit.mechanics.tensors import whitening


@dataclass(frozen=True)
class LogRatios:
    """The residual `weight` × log(Wᵀ G W), for a model's energy matrix G.

    The columns W, `unit_modes`, are modes of unit energy in the reference. The residual's squares add up to those of
    the eigenvalues' logarithms, but unlike those it stays smooth where eigenvalues cross. An `output` is G, packed into
    a vector by `mechanics.modes.packed`.
    """

    unit_modes: Array
    weight: float

    def _upper_entries(self, matrices: Array) -> Array:
        """The weighted entries of symmetric matrices on and above the diagonal, with the same sum of squares."""
        rows, columns, weights = self._upper_triangle
        return matrices[..., rows, columns] * weights

    @cached_property
    def _upper_triangle(self) -> tuple[Array, Array, Array]:
        """The row, the column and the weight of each entry. One off the diagonal counts for its mirror image too."""
        rows, columns = np.triu_indices(self.unit_modes.shape[1])
        return rows, columns, self.weight * np.where(rows == columns, 1, np.sqrt(2))

    def principal_modes(self, output: Array) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of Wᵀ G W. The former are the model's energies over the reference's."""
        ratios, vectors = np.linalg.eigh(self.unit_modes.T @ modes.unpacked(output) @ self.unit_modes)
        return ratios.clip(min=1e-30), vectors

    def misfit(self, output: Array) -> Array:
        """The residuals."""
        ratios, vectors = self.principal_modes(output)
        return self._upper_entries((vectors * np.log(ratios)) @ vectors.T)

    def jacobian(self, output: Array, slopes: Array) -> Array:
        """The residuals' derivatives (residuals, coordinates), from the output's `slopes` (outputs, coordinates).

        By the Daleckii–Krein formula, entry (i, j) of a change of Wᵀ G W, in the basis of its eigenvectors, is
        multiplied by (log λ_i − log λ_j)/(λ_i − λ_j).
        """
        ratios, vectors = self.principal_modes(output)
        # In this form, the quotient stays accurate for close eigenvalues. The tiny term avoids 0/0 for equal ones.
        half_differences = (np.log(ratios)[:, None] - np.log(ratios)) / 2 + 1e-30
        quotients = half_differences / np.sinh(half_differences) / np.sqrt(np.outer(ratios, ratios))
        principal = self.unit_modes @ vectors
        changes = principal.T @ modes.unpacked(slopes.T) @ principal
        return self._upper_entries(vectors @ (changes * quotients) @ vectors.T).T


@dataclass(frozen=True, kw_only=True)
class SpectralData(ModeData):
    """The reference's energy `matrices` are matched in all combinations of the columns of `span`.

    There is one matrix for each size. `span` (coefficients, modes) is a basis of the modes that count, which excludes
    rigid rotations. The inherited `modes` and `energies` serve only to state errors.
    """

    matrices: list[Array]
    span: Array

    @cached_property
    def _log_ratios(self) -> list[LogRatios]:
        # With this weight, the cost is the mean of the squared logarithms over all principal modes and sizes.
        weight = (self.span.shape[1] * len(self.sizes)) ** -0.5
        return [LogRatios(self.span @ whitening(self.span.T @ matrix @ self.span), weight) for matrix in self.matrices]

    @cached_property
    def observations(self) -> Sequence[Observation]:
        """For each size, the logarithm of the model's matrix against the reference's."""
        return self._log_ratios

    def samples(self, matrices: Sequence[Array], slopes: Array) -> tuple[Array, Array]:
        """The residuals (samples, 1) and their derivatives (samples, 1, coordinates).

        Each principal mode of each size is one sample. `slopes` has the shape (sizes, outputs, coordinates).
        """
        residuals = []
        derivatives = []
        for observation, matrix, of_size in zip(self._log_ratios, matrices, slopes, strict=True):
            ratios, vectors = observation.principal_modes(modes.packed(matrix))
            principal = observation.unit_modes @ vectors
            residuals.append(observation.weight * np.log(ratios))
            derivatives.append(observation.weight * modes.products(principal.T) @ of_size / ratios[:, None])
        return np.concatenate(residuals)[:, None], np.concatenate(derivatives)[:, None]

    def left_out_errors(self, matrices: Sequence[Array], left_out: Array) -> Array:
        """The plain mean error at each size, since the fit has seen none of the modes."""
        return np.nanmean(self.errors(matrices), axis=1)

    def unavoidable_cost(self, least: Array) -> float:
        """The cost that any model has whose energies are no lower than those of the matrix `least`.

        It comes from the ratios above 1 that `least` has. By Weyl's theorem, a stiffer matrix has none smaller.
        """
        total = 0.0
        for observation in self._log_ratios:
            ratios, _ = observation.principal_modes(modes.packed(least))
            total += np.sum((observation.weight * np.log(ratios)).clip(min=0) ** 2)
        return float(total)
