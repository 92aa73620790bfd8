"""Classical elasticity with a given tensor, as the limits and the baseline of the other continua."""

from rmmfit.arrays import Array
from rmmfit.mechanics import voigt
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.medium import Medium
from rmmfit.models.base import Options
from rmmfit.models.cauchy import Cauchy
from rmmfit.models.parameters import Values
from rmmfit.models.terms import Expansion


def classical(stiffness: Array, lattice: Lattice) -> tuple[Expansion, Values]:
    """The expansion of the Cauchy continuum with this Voigt matrix, and the values of its parameters."""
    medium = Medium(lattice, stiffness, "general")
    values = {f"C{label}": float(stiffness[place]) for label, place in voigt.entries(lattice.dimension).items()}
    return Expansion(Cauchy(medium, Options()), [values]), values
