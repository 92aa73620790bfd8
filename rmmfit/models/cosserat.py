"""The Cosserat model: the relaxed model with so stiff a C_micro that P can only be a rotation."""

from typing import Literal

from rmmfit.arrays import Array
from rmmfit.models.parameters import ParameterBlock, Values
from rmmfit.models.relaxed import Relaxed


class Cosserat(Relaxed):
    """The relaxed model with C_micro = micro_factor × C_macro, which leaves μ_c and Lc to be fitted."""

    kind = "cosserat"
    heeded_options = ("coupling", "micro_factor")
    further_names = ("mu_c", "Lc")
    tensor_suffixes = ()
    first_level = 2
    is_rigid = True

    @property
    def coupling(self) -> Literal["normal", "free"]:
        # A skew P has τ·P·τ = 0, so prescribing that component too would contradict P being a rotation.
        return "normal" if self.options.coupling == "consistent" else "free"

    def blocks(self) -> list[ParameterBlock]:
        return [self.couple_modulus(), self.length()]

    def fixed_values(self) -> Values:
        """Only those that the config fixes. Unlike in the relaxed model, μ_c is fitted by default."""
        return dict(self.options.fixed)

    def micro(self, values: Values) -> Array:
        return self.options.micro_factor * self.medium.macro
