"""The periodic cell and the clamped specimens, solved from a superelement for one parity class at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from rmmfit.arrays import Array, symmetric
from rmmfit.errors import ComputationError
from rmmfit.fem.dissection import Dissection
from rmmfit.geometry.mesh import BETWEEN
from rmmfit.mechanics.parity import ParityClass
from rmmfit.mechanics.tensors import whitening
from rmmfit.resolved.assembly import Assembly, KnownBlocks
from rmmfit.resolved.superelement import Superelement
from rmmfit.resolved.tiling import Tiling


@dataclass(frozen=True)
class Solutions:
    """Displacements (dofs, load cases), and their energy matrix in the whole cell or specimen of unit width."""

    displacements: Array
    energy: Array

    def combined(self, combinations: Array) -> "Solutions":
        """The solutions of other load cases, which are the columns of `combinations` (load cases, combinations)."""
        return Solutions(self.displacements @ combinations, combinations.T @ self.energy @ combinations)

    @property
    def of_unit_energy(self) -> Array:
        """Combinations of the displacements whose energy matrix is the identity, so that soft ones count as much."""
        return self.displacements @ whitening(self.energy)


def solve_periodic(cell: Superelement, parity: ParityClass) -> Solutions:
    """Solve the cell problem u = E x + w, with w periodic, for each unit strain E of one parity.

    S is the superelement's stiffness, and T spreads the independent unknowns q to all dofs of the interface. Then
    w = T q, where (Tᵀ S T) q = −Tᵀ S (E x). The result has u on the interface, with a load case for each unit strain.
    """
    affine = cell.interpolate(parity.displacements(cell.interface.points) @ parity.unit_strains)
    is_free = ~_fixed_fluctuations(cell, parity).ravel()
    T = cell.periodic_map.of_components().matrix()[:, is_free]
    to_forces = T.T @ cell.stiffness
    try:
        factors = linalg.cho_factor(T.T @ to_forces.T, check_finite=False)
    except linalg.LinAlgError:
        raise ComputationError("The condensed cell is singular. Lower the stiffness contrast.") from None
    displacements = affine - T @ linalg.cho_solve(factors, to_forces @ affine, check_finite=False)
    return Solutions(displacements, cell.tile_count * cell.energy_matrix(displacements))


def _fixed_fluctuations(cell: Superelement, parity: ParityClass) -> Array:
    """Which independent unknowns of the fluctuation w are zero: shape (labels, components)."""
    interface = cell.interface
    dimension = cell.lattice.dimension
    is_fixed = np.zeros((cell.periodic_map.count, dimension), dtype=bool)
    # Periodicity makes the cell's outer faces act as its mirror planes do.
    # In this product of Booleans, a component is fixed if it vanishes on any face on which its function lies.
    is_fixed[interface.labels] = (interface.sides != BETWEEN) @ parity.vanishes

    # The translations that remain are removed where the cell is stiffest, which spares the conditioning.
    # Only a function of the degree 0, which is a node's or a patch's constant, is sure to move in a translation.
    stiffness_of_constants = np.where(interface.degrees == 0, cell.stiffness.diagonal()[::dimension], 0)
    can_translate = ~parity.vanishes.any(axis=0)
    is_fixed[interface.labels[stiffness_of_constants.argmax()]] |= can_translate
    return is_fixed


class ClampedSpecimen:
    """The specimen of `size` cells along each axis, whose boundary is moved by the modes of one parity class.

    Only the part beyond the cell's mirror planes is assembled.

    `known_blocks` keeps factorised blocks of tiles, which specimens of the same superelement can share.
    """

    def __init__(
        self, cell: Superelement, parity: ParityClass, size: int, known_blocks: KnownBlocks | None = None
    ) -> None:
        self._parity = parity
        self._size = size
        self._known_blocks = known_blocks
        tiling = Tiling.of_specimen(cell.lattice, cell.mirrors, size)
        self.assembly = assembly = Assembly(cell, tiling)

        # `_is_clamped` (tiles, functions of the interface) marks where the modes are prescribed. `_is_fixed` (functions
        # of the assembly, components) also has the components that vanish on a mirror plane, which is a low face.
        self._is_clamped = np.zeros(assembly.functions.shape, dtype=bool)
        self._is_fixed = np.zeros((assembly.function_count, assembly.dimension), dtype=bool)
        for axis, is_mirrored in enumerate(cell.mirrors):
            self._is_clamped |= assembly.on_face(tiling.outermost(axis, is_high=True), axis, is_high=True)
            on_low_face = assembly.on_face(tiling.outermost(axis, is_high=False), axis, is_high=False)
            if is_mirrored:
                self._is_fixed[assembly.marked(on_low_face)] |= parity.vanishes[axis]
            else:
                self._is_clamped |= on_low_face
        self._is_fixed[assembly.marked(self._is_clamped)] = True

    @cached_property
    def dissection(self) -> Dissection:
        """The plan of the factorisation, which also tells its cost."""
        return self.assembly.dissection(self._is_fixed, self._known_blocks)

    def solve(self) -> Solutions:
        """The assembly's unknowns in each mode, and their energy matrix in the whole specimen, scaled to unit width.

        With u₀ the modes on the clamped functions and zero elsewhere, u = u₀ − K⁻¹ (K u₀), where the inverse is taken
        on the free unknowns. A single cell without mirror planes has none.
        """
        assembly = self.assembly
        displacements = assembly.interpolate(self._modes, self._is_clamped)
        forces, energy = assembly.forces(displacements)
        if not self._is_fixed[assembly.functions].all():
            self.dissection.factorise()
            displacements -= assembly.solve(self.dissection, forces)
            _, energy = assembly.forces(displacements)
        # Scaling lengths by 1/size at the same displacements multiplies an energy by size^(2 − dimension).
        to_unit_width = float(self._size) ** (2 - assembly.dimension)
        return Solutions(displacements, assembly.superelement.tile_count * to_unit_width * symmetric(energy))

    def _modes(self, points: Array) -> Array:
        """The class's modes at points that are given in cell widths: shape (points, components, modes)."""
        return self._parity.displacements(points / self._size)


def solve_clamped_cell(cell: Superelement, parity: ParityClass) -> Solutions:
    """The single clamped cell in all modes of one parity that strain it, on the dofs of the superelement."""
    specimen = ClampedSpecimen(cell, parity, 1)
    solutions = specimen.solve()
    on_interface = specimen.assembly.on_tiles(solutions.displacements)[:, 0]
    return Solutions(on_interface, solutions.energy).combined(parity.straining)
