"""The homogenised medium: what the resolved cell tells a continuum before any fit."""

from dataclasses import dataclass
from functools import cached_property

from rmmfit.arrays import Array
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.symmetry import Symmetry, shear_scale


@dataclass(frozen=True)
class Medium:
    """The homogenised properties of a lattice of cells. Tensors are Voigt matrices, in the config's unit of stress.

    `macro` is C_macro. `symmetry` is the class in which a continuum's tensors are sought, and `axis` the axis of that
    class if it has one: 0, 1 or 2 for x, y or z. `stiffest` is the stiffest phase's tensor, which bounds C_micro from
    above, or None if the cell's materials are not known.
    """

    lattice: Lattice
    macro: Array
    symmetry: Symmetry
    stiffest: Array | None = None
    axis: int = 2

    @property
    def dimension(self) -> int:
        """2 in the plane, and 3 in space."""
        return self.lattice.dimension

    @cached_property
    def mu(self) -> float:
        """The shear modulus μ in the curvature energy ½ μ Lc² ‖Curl P‖²."""
        return shear_scale(self.macro)
