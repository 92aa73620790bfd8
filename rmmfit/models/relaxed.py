"""The relaxed micromorphic model: the curvature term is ½ μ Lc² ‖Curl P‖²."""

from typing import Any, ClassVar

import numpy as np

from rmmfit.arrays import Array
from rmmfit.models.base import Fields, Micromorphic
from rmmfit.models.parameters import Block, Values


class Relaxed(Micromorphic):
    kind = "relaxed"
    options: ClassVar[tuple[str, ...]] = ("upper_bound",)
    own_names = ("mu_c", "Lc")
    micro_space = "H(curl)"

    def blocks(self) -> list[Block]:
        bounded = self.settings.upper_bound != "none" and self.lattice.stiffest is not None
        return [self.micro_block(bounded), self.couple_modulus(may_vanish=True), self.length()]

    def held(self) -> Values:
        return ({} if "mu_c" in self.settings.start else {"mu_c": 0.0}) | self.settings.fixed

    def curvature(self, fields: Fields) -> list[list[Any]]:
        return [[fields.curl_P[0]], [fields.curl_P[1]]]

    def curvature_moduli(self, values: Values) -> Array:
        return np.array([[values["Lc"] ** 2]])
