"""The Eringen-Mindlin model with isotropic curvature:

½ μ Σ_k (α1 ‖dev sym P_,k‖² + α2 ‖skew P_,k‖² + (2/9) α3 tr² P_,k), with the plane deviator.
"""

from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.models.base import Fields, Micromorphic
from rmmfit.models.parameters import Block, Scalar, Values

_ALPHAS = ("alpha1", "alpha2", "alpha3")


class EringenIsotropic(Micromorphic):
    kind = "eringen_isotropic"
    own_names = ("mu_c", *_ALPHAS)
    micro_space = "H1"

    def blocks(self) -> list[Block]:
        alphas = [Scalar(name, start=1, scale=1, low=1e-6, high=1e6, unit="") for name in _ALPHAS]
        return [self.micro_block(), self.couple_modulus(), *alphas]

    def curvature(self, fields: Fields) -> list[list[Any]]:
        slopes = [fields.grad_P[:, :, k] for k in (0, 1)]
        return [[A[0, 0] - A[1, 1], A[0, 1] + A[1, 0], A[0, 1] - A[1, 0], A[0, 0] + A[1, 1]] for A in slopes]

    def curvature_moduli(self, values: Values) -> Array:
        deviatoric, skew, volumetric = (values[name] for name in _ALPHAS)
        return np.diag([deviatoric / 2, deviatoric / 2, skew / 2, 2 / 9 * volumetric])
