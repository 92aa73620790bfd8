"""The kinetic energy of the kinds with a micro-distortion (d'Agostino et al. 2020; the Curl term after Voss et al.)."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.models.energy import CURL_P, GRAD_U, Energy, P, contract, skew, squared, sym

# With this Voigt matrix D and ε = sym ∇u, ε:D:ε − 2 ‖skew ∇u‖² = −4 det ∇u.
_DETERMINANT = np.array([[0.0, -2, 0], [-2, 0, 0], [0, 0, 1]])


@dataclass(frozen=True)
class Inertia:
    """The moduli of a plane continuum's kinetic energy, in which all fields stand for their rates:

    T = ½ ρ |u|² + ½ p:J_micro:p + J_c ‖skew P‖² + ½ ε:T_e:ε + T_c ‖skew ∇u‖² + ½ M_curl ‖Curl P‖²,

    with p = sym P and ε = sym ∇u. M_curl is a density times a length⁴, and the others a density times a length².
    """

    J_micro: Array
    J_c: float
    T_e: Array
    T_c: float
    M_curl: float

    @classmethod
    def of(cls, record: Any) -> Self:
        """The inertia from any object that has these attributes, such as a stored result."""
        return cls(**{field.name: getattr(record, field.name) for field in fields(cls)})

    def energy(self) -> Energy:
        """T without its first term."""
        p = sym(P)
        strain = sym(GRAD_U)
        micro = contract(p, self.J_micro, p) / 2 + self.J_c * squared(skew(P))
        gradient = contract(strain, self.T_e, strain) / 2 + self.T_c * squared(skew(GRAD_U))
        return micro + gradient + self.M_curl / 2 * squared(CURL_P)

    def leeway(self) -> tuple[float, float]:
        """The least and the most s for which T stays positive if T_e becomes T_e + s D and T_c becomes T_c − s.

        D is `_DETERMINANT`. The change adds a multiple of det ∇u to T, which integrates to the boundary and so changes
        no band.
        """
        # T_e + s D is singular where −s is an eigenvalue of D⁻¹ T_e. One of these is negative, and two are positive.
        negative, lower_positive, _ = np.sort(np.linalg.eigvals(np.linalg.solve(_DETERMINANT, self.T_e)).real)
        return -max(lower_positive, 0), max(min(-negative, self.T_c), 0)

    def centred(self) -> Self:
        """The inertia with the same bands whose s lies in the middle of the range that `leeway` gives."""
        middle = sum(self.leeway()) / 2
        return replace(self, T_e=self.T_e + middle * _DETERMINANT, T_c=self.T_c - middle)

    def scaled(self, size: float) -> Self:
        """The inertia in a unit of length in which a cell is this many times as wide."""
        area = size**2
        return type(self)(area * self.J_micro, area * self.J_c, area * self.T_e, area * self.T_c, area**2 * self.M_curl)
