"""Classical elasticity with a given tensor, as the limits and the baseline of the other continua."""

from rmmfit.arrays import Array
from rmmfit.config.fitting import Model
from rmmfit.models.base import Lattice
from rmmfit.models.cauchy import Cauchy
from rmmfit.models.parameters import Values
from rmmfit.models.terms import Expansion
from rmmfit.tensors import ENTRIES


def classical(stiffness: Array, aspect: float = 1.0) -> tuple[Expansion, Values]:
    values = {f"C{label}": float(stiffness[index]) for label, index in ENTRIES.items()}
    model = Cauchy(Lattice(stiffness, "general", aspect=aspect), Model(kind="cauchy"))
    return Expansion(model, [values]), values
