"""What a continuum must say about itself: its parameters, and its energy density at given values of them."""

from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics.medium import Medium
from rmmfit.mechanics.symmetry import SYMMETRIES, Symmetry, class_basis
from rmmfit.mechanics.tensors import combine
from rmmfit.models.energy import GRAD_U, Energy, P, contract, skew, squared, sym
from rmmfit.models.parameters import ParameterBlock, Scalar, Values
from rmmfit.models.tensor_parameters import elasticity_block

# The names of the three weights of an isotropic curvature.
ALPHAS = ("alpha1", "alpha2", "alpha3")


@dataclass(frozen=True)
class Options:
    """The choices from a model's table in the config that shape its continuum.

    `start` and `fixed` have parameters by name. `upper_bound` is "none" if C_micro may exceed the stiffest phase.
    `coupling` ("consistent" or "free") and `micro_factor`, which is C_micro over C_macro, are for the Cosserat kind.
    `mixed` adds the term with C_mixed. `curvature` is "one_length" for Lc, or "isotropic" for three weights α.
    """

    start: Values = field(default_factory=dict)
    fixed: Values = field(default_factory=dict)
    upper_bound: str | None = None
    coupling: str = "consistent"
    micro_factor: float = 1e4
    mixed: bool = False
    curvature: str = "one_length"


class Continuum:
    """A kind of continuum for one homogenised `medium`, shaped by `options`. Lengths are in cell widths."""

    # The name under which a config asks for it, and the keys of a model's table that it heeds beyond the common ones.
    kind: ClassVar[str] = ""
    heeded_options: ClassVar[tuple[str, ...]] = ()
    # Its parameters are the moduli of a tensor for each of these suffixes, and the further names.
    tensor_suffixes: ClassVar[tuple[str, ...]] = ()
    further_names: ClassVar[tuple[str, ...]] = ()
    # The cells that it suits.
    symmetries: ClassVar[tuple[Symmetry, ...]] = SYMMETRIES
    dimensions: ClassVar[tuple[int, ...]] = (2, 3)
    # The function space of the micro-distortion P, or None if it has none.
    micro_space: ClassVar[Literal["H(curl)", "H1"] | None] = None
    has_size_effect: ClassVar[bool] = True
    # Whether P can only rotate, so that its symmetric part has no waves.
    is_rigid: ClassVar[bool] = False
    # From how many points a fit starts, and the coarsest level of plane grids on which it makes sense.
    default_starts: ClassVar[int] = 4
    first_level: ClassVar[int] = 1

    def __init__(self, medium: Medium, options: Options) -> None:
        self.medium = medium
        self.options = options
        self.dimension = medium.dimension

    @classmethod
    def all_names(cls) -> list[str]:
        """Every parameter that the kind has on some cell."""
        bases = [class_basis(symmetry, 3, suffix) for suffix in cls.tensor_suffixes for symmetry in cls.symmetries]
        moduli = [name for basis in bases for name in basis]
        return list(dict.fromkeys([*moduli, *cls.further_names]))

    @property
    def coupling(self) -> Literal["tangential", "normal", "free"]:
        """What consistent coupling fixes on a support with the normal n and the tangents τ.

        "tangential" is P·τ = ∇u·τ, "normal" is only n·P·τ = n·∇u·τ, and "free" is nothing.
        """
        return "tangential" if self.micro_space else "free"

    def blocks(self) -> list[ParameterBlock]:
        """The parameters, with their ranges and starting values."""
        raise NotImplementedError

    def fixed_values(self) -> Values:
        """The parameters that are not fitted."""
        return dict(self.options.fixed)

    def energy(self, values: Values) -> Energy:
        """The energy density W. For derivatives by complex steps, the values can be stacks of complex 1×1 matrices."""
        raise NotImplementedError

    def tensors(self, values: Values) -> dict[str, Array]:
        """The Voigt matrices that the results state, by name."""
        raise NotImplementedError

    def tensor(self, values: Values, suffix: str) -> Array:
        """The Voigt matrix, in the medium's symmetry class, whose moduli have names with this suffix."""
        return combine(class_basis(self.medium.symmetry, self.dimension, suffix, self.medium.axis), values)


class Micromorphic(Continuum):
    """All kinds with a micro-distortion P. They differ only in their curvature energy W_curv.

    W = ½ e:C_e:e + ½ p:C_micro:p + e:C_mixed:p + μ_c ‖skew(∇u − P)‖² + W_curv,  e = sym(∇u − P),  p = sym P.
    """

    tensor_suffixes: ClassVar[tuple[str, ...]] = ("_micro",)

    def energy(self, values: Values) -> Energy:
        """The energy density W. It has the term with C_mixed only if the option `mixed` is set."""
        e = sym(GRAD_U - P)
        p = sym(P)
        C = self.tensors(values)
        W = contract(e, C["C_e"], e) / 2 + contract(p, C["C_micro"], p) / 2
        if "C_mixed" in C:
            W += contract(e, C["C_mixed"], p)
        return W + values["mu_c"] * squared(skew(GRAD_U - P)) + self.curvature(self.medium.mu, values)

    def curvature(self, mu: float, values: Values) -> Energy:
        """W_curv, for the medium's shear modulus μ."""
        raise NotImplementedError

    def micro(self, values: Values) -> Array:
        """C_micro."""
        return self.tensor(values, "_micro")

    def tensors(self, values: Values) -> dict[str, Array]:
        """The Voigt matrices C_micro, C_e and any C_mixed. C_e is chosen so that large specimens behave as C_macro:

        C_e = C_macro + (C_mixed − C_macro) (C_micro − C_macro)⁻¹ (C_mixed − C_macro).

        Without C_mixed, this is C_macro⁻¹ = C_micro⁻¹ + C_e⁻¹.
        """
        macro = self.medium.macro
        micro = self.micro(values)
        mixed = self.tensor(values, "_mixed") if self.options.mixed else np.zeros_like(micro)
        elastic = macro + (mixed - macro) @ np.linalg.solve(micro - macro, mixed - macro)
        tensors = {"C_micro": micro, "C_e": elastic}
        return tensors | {"C_mixed": mixed} if self.options.mixed else tensors

    def micro_block(self, bounded: bool = False) -> ParameterBlock:
        """The moduli of C_micro, which stays above C_macro and, if it is bounded, below the stiffest phase."""
        return elasticity_block(self.medium, "_micro", above_macro=True, bounded=bounded)

    def couple_modulus(self, may_vanish: bool = False) -> ParameterBlock:
        """The Cosserat couple modulus μ_c. 10⁶ μ stands in for infinity, and 10⁻⁶ μ for zero unless it `may_vanish`."""
        mu = self.medium.mu
        return Scalar("mu_c", start=mu, scale=mu, low=0 if may_vanish else 1e-6 * mu, high=1e6 * mu)

    def curvature_weights(self) -> list[ParameterBlock]:
        """The three dimensionless weights α of an isotropic curvature. 10⁻⁶ and 10⁶ stand in for zero and infinity."""
        return [Scalar(name, start=1, scale=1, low=1e-6, high=1e6, unit="") for name in ALPHAS]

    def length(self) -> ParameterBlock:
        """The characteristic length Lc, whose coordinate is Lc². 10⁻³ and 10³ stand in for zero and infinity."""
        return Scalar("Lc", start=1, scale=1, low=1e-3, high=1e3, power=2, unit="cell widths")
