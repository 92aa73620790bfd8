"""What the resolved solvers are given: a cell's mesh and the properties of its phases."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from rmmfit.arrays import Array
from rmmfit.geometry.mesh import Tile
from rmmfit.mechanics.parity import ParityClass, parity_classes


@dataclass(frozen=True, eq=False)
class Microstructure[M: Tile]:
    """A cell's mesh, with the Voigt matrix (phases, strains, strains) and the density (phases,) of each phase.

    `symmetries` (operations, dimension, dimension) are the orthogonal matrices that are known to keep the cell. A
    meshed solid that `has_fine_faces` is condensed onto more polynomials than usual; see `face_reduction`.
    """

    mesh: M
    stiffnesses: Array
    densities: Array
    symmetries: Array
    has_fine_faces: bool = False

    def on(self, mesh: M) -> Self:
        """The same cell on another mesh."""
        return replace(self, mesh=mesh)

    @cached_property
    def parities(self) -> list[ParityClass]:
        """The parity classes of the modes that must be solved. The symmetries supply the others."""
        return parity_classes(self.mesh.mirrors, self.symmetries)

    @property
    def strained_parities(self) -> list[ParityClass]:
        """Those of the classes to which a uniform strain belongs, and which thus have a part in C_macro."""
        return [parity for parity in self.parities if parity.unit_strains.size]
