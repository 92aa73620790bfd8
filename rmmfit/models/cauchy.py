"""Classical elasticity, W = ½ ε:C:ε, matched to one cell under affine or periodic conditions."""

from rmmfit.arrays import Array
from rmmfit.models.base import Continuum, Fields, Measures, voigt
from rmmfit.models.parameters import Block, Values
from rmmfit.models.tensor_parameters import elasticity_block


class Cauchy(Continuum):
    kind = "cauchy"
    options = ("boundary",)
    tensor_suffixes = ("",)
    has_size_effect = False
    default_starts = 1

    def blocks(self) -> list[Block]:
        return [elasticity_block(self.lattice, "", above_macro=False, bounded=False)]

    def measures(self, fields: Fields) -> Measures:
        return {"strain": [voigt(fields.grad_u)]}

    def moduli(self, values: Values) -> dict[str, Array]:
        return {"strain": self.tensor(values, "")}

    def tensors(self, values: Values) -> dict[str, Array | None]:
        # Without a size effect the stiffness of small specimens is C too, and nothing lies between.
        stiffness = self.tensor(values, "")
        return {"C": stiffness, "C_micro": stiffness, "C_e": None}
