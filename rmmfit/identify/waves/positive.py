"""Numbers and plane tensors that are positive, and of a given symmetry class, wherever their coordinates go."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics.symmetry import Symmetry, into_class, pure_strains
from rmmfit.mechanics.tensors import unit_entry


@dataclass(frozen=True)
class PositiveMatrix:
    """The matrix R exp(Σ x_i A_i) Rᵀ, with the `root` R of its typical value and symmetric `patterns` A_i.

    `patterns` has the shape (coordinates, rows, columns).

    A number is a matrix of one entry. `name` is that of the inertia's modulus.
    """

    name: str
    root: Array
    patterns: Array

    @classmethod
    def number(cls, name: str, typical: float) -> Self:
        """A positive number, whose coordinate is the logarithm of its ratio to a typical one."""
        return cls(name, np.full((1, 1), np.sqrt(typical)), np.ones((1, 1, 1)))

    @classmethod
    def tensor(cls, name: str, typical: Array, symmetry: Symmetry) -> Self:
        """A plane Voigt matrix of a symmetry class. At x = 0 it is the `typical` one, brought into that class.

        The patterns act on the *pure strains*, in which a cubic tensor is diagonal. Those are orthogonal and equally
        long, so in them exp keeps the class.
        """
        strains, inverse, _ = pure_strains(2)
        identity = np.eye(3)
        # Each entry, brought into the class, shows which others are tied to it. Adding the identity keeps it positive.
        patterns = {}
        for place in combinations_with_replacement(range(3), 2):
            tensor = inverse.T @ (unit_entry(3, *place) + 2 * identity) @ inverse
            is_tied = np.abs(strains.T @ into_class(tensor, symmetry) @ strains - 2 * identity) > 1e-9
            if is_tied.any():
                patterns[is_tied.tobytes()] = is_tied.astype(float)
        eigenvalues, axes = np.linalg.eigh(strains.T @ into_class(typical, symmetry) @ strains)
        root = inverse.T @ (axes * np.sqrt(eigenvalues)) @ axes.T
        return cls(name, root, np.array(list(patterns.values())))

    @property
    def is_logarithm(self) -> Array:
        """Which coordinates are logarithms of moduli. The others couple two strains."""
        return self.patterns.trace(axis1=1, axis2=2) > 0

    def at(self, x: Array) -> tuple[Array, Array]:
        """The matrix at the coordinates x, and its derivatives (coordinates, rows, columns)."""
        if self.is_logarithm.all():
            # The patterns then share out the diagonal among them, so exp(Σ x_i A_i) = Σ exp(x_i) A_i.
            slopes = self.root @ (self.patterns * np.exp(x)[:, None, None]) @ self.root.T
            return slopes.sum(axis=0), slopes
        # After Daleckii and Krein: in the eigenvectors, a change is multiplied by (exp λ_i − exp λ_j)/(λ_i − λ_j).
        eigenvalues, axes = np.linalg.eigh(np.tensordot(x, self.patterns, 1))
        half_differences = (eigenvalues[:, None] - eigenvalues) / 2 + 1e-30
        quotients = np.exp((eigenvalues[:, None] + eigenvalues) / 2) * np.sinh(half_differences) / half_differences
        outer = self.root @ axes
        matrix = (outer * np.exp(eigenvalues)) @ outer.T
        patterns_in_axes = axes.T @ self.patterns @ axes
        return matrix, outer @ (patterns_in_axes * quotients) @ outer.T
