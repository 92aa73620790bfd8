"""The Eringen-Mindlin model with the full cubic curvature tensor, and optionally the mixed term:

½ μ (aᵀ·L·a + bᵀ·L·b), with a = (P11,1, P12,2, P22,1, P21,2) and b the same with 1 and 2 exchanged.
"""

from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.models.base import Fields, Micromorphic
from rmmfit.models.mixed_parameters import MicroAndMixed
from rmmfit.models.parameters import Block, Values
from rmmfit.models.tensor_parameters import semidefinite_block
from rmmfit.tensors import combine, unit_entry

_SLOPES = ("111", "122", "221", "212")
_BASIS = {f"L{_SLOPES[i]}{_SLOPES[j]}": unit_entry(4, i, j) for i, j in combinations_with_replacement(range(4), 2)}


class EringenCubic(Micromorphic):
    kind = "eringen_cubic"
    options = ("mixed",)
    own_names = ("mu_c", *_BASIS)
    tensor_suffixes = ("_micro", "_mixed")
    symmetries = ("isotropic", "cubic")
    micro_space = "H1"

    def blocks(self) -> list[Block]:
        micro = MicroAndMixed(self.micro_block(), self.lattice) if self.settings.mixed else self.micro_block()
        return [micro, self.couple_modulus(), semidefinite_block("L", _BASIS)]

    def curvature(self, fields: Fields) -> list[list[Any]]:
        exchanges = ({"1": 0, "2": 1}, {"1": 1, "2": 0})
        return [[fields.grad_P[tuple(map(axis.get, slope))] for slope in _SLOPES] for axis in exchanges]

    def curvature_moduli(self, values: Values) -> Array:
        return combine(_BASIS, values)

    def mixed(self, values: Values) -> Array:
        return self.tensor(values, "_mixed") if self.settings.mixed else np.zeros((3, 3))
