"""A continuum's energy as a weighted sum W = Σ w_k W_k of terms that do not depend on its parameters."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics.symmetry import reflections
from rmmfit.models.base import Continuum
from rmmfit.models.energy import Energy, Pair
from rmmfit.models.kinematics import hessian, is_kept_by
from rmmfit.models.parameters import ParameterSpace, Values


@dataclass(frozen=True)
class Term:
    """Those entries of the moduli of one `pair` of measures that always have the same value, which is the weight.

    `pattern` is 1 at these entries and 0 elsewhere, and `entry` is the row and the column of one of them.
    """

    pair: Pair
    pattern: Array
    entry: tuple[int, int]

    @property
    def energy(self) -> Energy:
        """The term's energy density W_k, which is that at the weight 1."""
        return Energy({self.pair: self.pattern})


class Expansion:
    """The `terms` W_k of a model's energy W = Σ w_k W_k, found from `samples` of its parameters.

    Entries of the moduli that are equal in all samples share a term, and those that are always zero get none. So the
    terms hold only for parameters that keep those equalities and zeros. `is_curvature` has the shape (terms,).
    """

    def __init__(self, model: Continuum, samples: list[Values]) -> None:
        self.model = model
        by_sample = [model.energy(values).moduli for values in samples]
        self.terms: list[Term] = []
        # For each pair, the numbers of its terms, and the rows and the columns of their entries.
        self._entries: dict[Pair, Array] = {}
        for pair in by_sample[0]:
            if terms := _terms_of(pair, np.array([moduli[pair] for moduli in by_sample])):
                numbered = enumerate(terms, start=len(self.terms))
                self._entries[pair] = np.transpose([(number, *term.entry) for number, term in numbered])
                self.terms += terms
        self.is_curvature = np.array([term.pair[0].is_curvature for term in self.terms])
        self._sampled_weights = np.array([self.weights(values) for values in samples])

    @classmethod
    def over(cls, model: Continuum, space: ParameterSpace) -> Self:
        """The terms that hold in all of a parameter space. Entries that agree at random points do so everywhere."""
        return cls(model, [space.values(x) for x in space.random(3, seed=0)])

    def weights(self, values: Values) -> Array:
        """The weights w_k for given parameters. Values that are stacks of 1×1 matrices give a row for each."""
        moduli = self.model.energy(values).moduli
        stack_shape = max((M.shape[:-2] for M in moduli.values()), key=len)
        weights = np.empty((*stack_shape, len(self.terms)), dtype=np.result_type(float, *moduli.values()))
        for pair, (numbers, rows, columns) in self._entries.items():
            weights[..., numbers] = moduli[pair][..., rows, columns]
        return weights

    def scaling(self, size: float) -> Array:
        """The factors (terms,) on the weights for a specimen that is `size` cells wide and is scaled to unit width.

        They are 1/size² for the terms of the curvature, and 1 for the others.
        """
        return np.where(self.is_curvature, size**-2.0, 1.0)

    def specimen_weights(self, values: Values, size: float) -> Array:
        """The weights for given parameters, in a specimen that is `size` cells wide and is scaled to unit width."""
        return self.weights(values) * self.scaling(size)

    @cached_property
    def hessians(self) -> Array:
        """For each term, H with W_k = ½ qᵀ H q in the components q of the fields: shape (terms, q, q)."""
        return np.array([hessian(self.model, term.energy) for term in self.terms])

    def is_kept_by(self, operation: Array) -> bool:
        """Whether the energy stays as it is under a rotation or a reflection that maps the axes onto one another."""
        return is_kept_by(self.model, np.tensordot(self._sampled_weights, self.hessians, 1), operation)

    @cached_property
    def has_mirror_planes(self) -> bool:
        """Whether the energy has a mirror plane normal to every axis."""
        return all(map(self.is_kept_by, reflections(self.model.dimension)))

    @cached_property
    def axis_reflections(self) -> Array:
        """The symmetries of the energy that only reverse axes, as rows with 1 for a reversed axis and otherwise 0."""
        candidates = np.array(list(product((0, 1), repeat=self.model.dimension)))
        return candidates[[self.is_kept_by(np.diag(1.0 - 2 * is_reversed)) for is_reversed in candidates]]

    @cached_property
    def is_cyclic(self) -> bool:
        """Whether the specimen is a cube that stays as it is when x, y and z change places in turn."""
        edges = self.model.medium.lattice.edges
        is_cube = len(edges) == 3 and np.allclose(edges, 1, rtol=0, atol=1e-9)
        return is_cube and self.is_kept_by(np.roll(np.eye(3), 1, axis=0))


def _terms_of(pair: Pair, samples: Array) -> list[Term]:
    """Sort the entries of a pair's moduli into terms, from their samples (samples, rows, columns).

    Entries that are zero in all samples get no term.
    """
    # An entry M_ij counts as zero if it is at rounding level beside √(M_ii M_jj).
    roots = np.sqrt(np.abs(np.einsum("sii->si", samples)))
    is_unsorted = (np.abs(samples) > 1e-12 * roots[:, :, None] * roots[:, None, :]).any(axis=0)
    terms = []
    while is_unsorted.any():
        row, column = np.argwhere(is_unsorted)[0]
        of_entry = samples[:, row, column, None, None]
        is_equal = np.isclose(samples, of_entry, rtol=1e-11, atol=0).all(axis=0)
        is_in_term = is_unsorted & is_equal
        is_in_term |= is_in_term.T
        terms.append(Term(pair, is_in_term.astype(float), (row, column)))
        is_unsorted &= ~is_in_term
    return terms
