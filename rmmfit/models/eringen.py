"""The Eringen-Mindlin model with one length: the curvature term is ½ μ Lc² ‖∇P‖²."""

from itertools import product
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.models.base import Fields, Micromorphic
from rmmfit.models.parameters import Block, Values


class Eringen(Micromorphic):
    kind = "eringen"
    own_names = ("mu_c", "Lc")
    micro_space = "H1"

    def blocks(self) -> list[Block]:
        return [self.micro_block(), self.couple_modulus(), self.length()]

    def curvature(self, fields: Fields) -> list[list[Any]]:
        return [[fields.grad_P[index]] for index in product((0, 1), repeat=3)]

    def curvature_moduli(self, values: Values) -> Array:
        return np.array([[values["Lc"] ** 2]])
