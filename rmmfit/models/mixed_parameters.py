"""The moduli of C_micro and C_mixed together, for a cubic or isotropic cell.

C_mixed couples the two strains of a micromorphic model, by the energy sym(∇u − P) : C_mixed : sym P.

In each pure strain the energy is ½ M ε² + ½ H (p − A ε)², where ε is the strain of u, p is that of P, and M is the
macroscopic modulus. Any H > 0 and any A give a stable continuum whose limit in large specimens is M, so they serve as
coordinates. The moduli follow as micro = M + H (1 − A)² and mixed = M − H A (1 − A).
"""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics.medium import Medium
from rmmfit.mechanics.symmetry import class_basis, into_class
from rmmfit.models.parameters import INFINITY, ZERO, Coordinate, ParameterBlock, Values, yardstick
from rmmfit.models.tensor_parameters import HUGE, MARGIN, independent_pure_moduli

# The bound on |A|, where A is the ratio p/ε of the micro-strain to the strain in a large specimen.
_LARGEST_RATIO = 1e3


class MicroAndMixed(ParameterBlock):
    """The coordinates are H in each pure strain, and then A in each. `micro` is the block of C_micro alone."""

    def __init__(self, micro: ParameterBlock, medium: Medium) -> None:
        self._micro = micro
        self._mixed_names = list(class_basis(medium.symmetry, medium.dimension, "_mixed"))
        self.names = micro.names + self._mixed_names
        self.scale = micro.scale
        # The bulk modulus is λ plus this share of μ.
        self._mu_share = 2 / medium.dimension
        # C_macro is rounded up into the class, as it is for the block of C_micro. Its pure moduli are the M.
        macro_in_class = into_class(medium.macro, medium.symmetry, side=1)
        self._macro = independent_pure_moduli(macro_in_class, len(micro.names))

    def fix(self, fixed: Values) -> None:
        """Hold these moduli at their values. H and A each move both tensors, so holding only some takes a penalty."""
        # The inner block is told that nothing is fixed, so that it has a coordinate for every modulus in `_locate`.
        self._micro.fix({})
        super().fix(fixed)
        self.needs_penalty = bool(self.coordinates and self.fixed)

    def _coordinates(self) -> list[Coordinate]:
        """An H for each pure strain, from almost zero to almost infinite, and then an A for each."""
        largest = self._macro.max()
        stiffnesses = [
            Coordinate(MARGIN * M, HUGE * largest, scale=np.sqrt(M * largest), ends=(ZERO, INFINITY))
            for M in self._macro
        ]
        return stiffnesses + [Coordinate(-_LARGEST_RATIO, _LARGEST_RATIO)] * len(self._macro)

    def _values(self, x: Array) -> Values:
        by_strain = list(zip(self._macro, *np.split(x, 2), strict=True))
        micro = [M + H * (1 - A) ** 2 for M, H, A in by_strain]
        mixed = [M - H * A * (1 - A) for M, H, A in by_strain]
        return dict(zip(self.names, self._with_lambda(micro) + self._with_lambda(mixed), strict=True))

    def _with_lambda(self, pure: list[Array]) -> list[Array]:
        """The pure moduli, with λ in place of the bulk modulus."""
        *shear_moduli, bulk_modulus = pure
        return [*shear_moduli, bulk_modulus - self._mu_share * shear_moduli[0]]

    def _locate(self, given: Values) -> Array:
        """The coordinates H and A of the given moduli.

        In each pure strain, H = (micro − mixed)²/(micro − M) and A = (M − mixed)/(micro − mixed).
        """
        # The inner block's coordinates are micro − M in each pure strain.
        micro_excess = self._micro.locate(given).clip(min=MARGIN * self._macro)
        mixed = np.array([given.get(name, 0.0) for name in self._mixed_names])
        # The names are μ, any μ*, and λ. This puts the bulk modulus in place of λ.
        mixed[-1] += self._mu_share * mixed[0]
        # micro − mixed = H (1 − A).
        difference = self._macro + micro_excess - mixed
        difference[difference == 0] = MARGIN * self.scale
        return np.concatenate([difference**2 / micro_excess, (self._macro - mixed) / difference])

    def yardsticks(self, values: Values) -> Values:
        """The size against which each parameter's scatter is judged.

        A modulus of C_mixed that is near zero is judged against the same modulus of C_micro.
        """
        micro = self._micro.yardsticks(values)
        pairs = zip(self._mixed_names, micro.values(), strict=True)
        return micro | {name: yardstick(values[name], beside) for name, beside in pairs}

    def objection(self, values: Values) -> str | None:
        """Why the values are not admissible, or None. Any C_mixed is admissible if C_micro lies above C_macro."""
        return self._micro.objection(values)
