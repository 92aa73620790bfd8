"""What a continuum must say about itself.

Its energy density is W = ½ Σ mᵀ·M·m: a sum over strain measures m, which are linear in the fields,
with matrices of moduli M, which depend on the parameters alone. So the parts of the stiffness matrix
can be assembled once, whatever the parameters.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np

from rmmfit.arrays import Array
from rmmfit.models.parameters import Block, Scalar, Values
from rmmfit.models.tensor_parameters import elasticity_block
from rmmfit.tensors import SYMMETRIES, Symmetry, class_basis, combine, shear_scale

if TYPE_CHECKING:
    from rmmfit.config.fitting import Model

# Each measure is a list of vectors that share one matrix of moduli.
type Measures = dict[str, list[list[Any]]]
# This measure has the dimension 1/length, so its moduli are divided by n² on the unit specimen.
CURVATURE = "curvature"


@dataclass(frozen=True)
class Fields:
    """UFL expressions, or arrays of their values: grad_P[i, j, k] is P_ij,k."""

    grad_u: Any
    P: Any = None
    curl_P: Any = None
    grad_P: Any = None


@dataclass(frozen=True)
class Lattice:
    """What the resolved cell tells a continuum before any fit."""

    macro: Array
    symmetry: Symmetry
    stiffest: Array | None = None
    aspect: float = 1.0

    @cached_property
    def mu(self) -> float:
        return shear_scale(self.macro)


def voigt(tensor: Any) -> list[Any]:
    """The symmetric part of a tensor as (11, 22, 2·12)."""
    return [tensor[0, 0], tensor[1, 1], tensor[0, 1] + tensor[1, 0]]


class Continuum:
    kind: ClassVar[str] = ""
    options: ClassVar[tuple[str, ...]] = ()
    own_names: ClassVar[tuple[str, ...]] = ()
    tensor_suffixes: ClassVar[tuple[str, ...]] = ()
    symmetries: ClassVar[tuple[Symmetry, ...]] = SYMMETRIES
    micro_space: ClassVar[Literal["H(curl)", "H1"] | None] = None
    has_size_effect: ClassVar[bool] = True
    default_starts: ClassVar[int] = 4
    # The coarsest grid of the ladder on which a search makes sense.
    first_level: ClassVar[int] = 1

    def __init__(self, lattice: Lattice, settings: Model) -> None:
        self.lattice, self.settings = lattice, settings

    @classmethod
    def all_names(cls) -> list[str]:
        """Every parameter that the kind has on some cell."""
        tensors = [n for suffix in cls.tensor_suffixes for s in cls.symmetries for n in class_basis(s, suffix)]
        return list(dict.fromkeys([*tensors, *cls.own_names]))

    @property
    def coupling(self) -> Literal["tangential", "normal", "free"]:
        """What consistent coupling holds: P·τ = ∇u·τ, its normal component alone, or nothing."""
        return "tangential" if self.micro_space else "free"

    def blocks(self) -> list[Block]:
        """The parameters, with their ranges and starting values."""
        raise NotImplementedError

    def held(self) -> Values:
        """The parameters that are not fitted."""
        return dict(self.settings.fixed)

    def measures(self, fields: Fields) -> Measures:
        raise NotImplementedError

    def moduli(self, values: Values) -> dict[str, Array]:
        """A matrix per measure. Only analytic operations may be used, as the values can be complex."""
        raise NotImplementedError

    def tensors(self, values: Values) -> dict[str, Array | None]:
        """The elasticity tensors to report."""
        raise NotImplementedError

    def tensor(self, values: Values, suffix: str) -> Array:
        return combine(class_basis(self.lattice.symmetry, suffix), values)


class Micromorphic(Continuum):
    """W = ½ e:C_e:e + e:C_mixed:p + ½ p:C_micro:p + μ_c ‖skew(∇u − P)‖² + a curvature term,

    with e = sym(∇u − P) and p = sym P. C_e is such that large specimens behave as C_macro.
    """

    tensor_suffixes: ClassVar[tuple[str, ...]] = ("_micro",)

    def curvature(self, fields: Fields) -> list[list[Any]]:
        raise NotImplementedError

    def curvature_moduli(self, values: Values) -> Array:
        """In units of μ and of the cell's width."""
        raise NotImplementedError

    def micro(self, values: Values) -> Array:
        return self.tensor(values, "_micro")

    def mixed(self, values: Values) -> Array:
        return np.zeros((3, 3))

    def micro_block(self, bounded: bool = False) -> Block:
        return elasticity_block(self.lattice, "_micro", above_macro=True, bounded=bounded)

    def couple_modulus(self, may_vanish: bool = False) -> Block:
        mu = self.lattice.mu
        return Scalar("mu_c", start=mu, scale=mu, low=0 if may_vanish else 1e-6 * mu, high=1e6 * mu)

    def length(self) -> Block:
        return Scalar("Lc", start=1, scale=1, low=1e-3, high=1e3, power=2, unit="cell widths")

    def measures(self, fields: Fields) -> Measures:
        relative = fields.grad_u - fields.P
        return {
            "strain": [voigt(relative) + voigt(fields.P)],
            "rotation": [[relative[0, 1] - relative[1, 0]]],
            CURVATURE: self.curvature(fields),
        }

    def elastic(self, micro: Array, mixed: Array) -> Array:
        """C_e. Without a mixed term this is the Reuss relation C_macro⁻¹ = C_micro⁻¹ + C_e⁻¹."""
        macro = self.lattice.macro
        return macro + (mixed - macro) @ np.linalg.solve(micro - macro, mixed - macro)

    def moduli(self, values: Values) -> dict[str, Array]:
        micro, mixed = self.micro(values), self.mixed(values)
        elastic = self.elastic(micro, mixed)
        strain = np.empty((6, 6), dtype=elastic.dtype)
        strain[:3, :3], strain[:3, 3:], strain[3:, :3], strain[3:, 3:] = elastic, mixed, mixed, micro
        return {
            "strain": strain,
            "rotation": np.array([[values["mu_c"]]]),
            CURVATURE: self.lattice.mu * self.curvature_moduli(values),
        }

    def tensors(self, values: Values) -> dict[str, Array | None]:
        micro, mixed = self.micro(values), self.mixed(values)
        tensors: dict[str, Array | None] = {"C_micro": micro, "C_e": self.elastic(micro, mixed)}
        if mixed.any():
            tensors["C_mixed"] = mixed
        return tensors
