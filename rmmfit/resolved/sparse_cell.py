"""The periodic and the clamped solid cell, solved from its sparse stiffness on one rank.

Every node of the faces keeps its freedom here. Where no assembly of cells is wanted, that is more exact than a
superelement, and for C_macro alone it is also much cheaper.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array, symmetric
from rmmfit.fem.elastic import elastic_body
from rmmfit.fem.embedded import SplineBody
from rmmfit.fem.matrices import per_component, scipy_matrix, serial_matrix
from rmmfit.fem.solver import solve_once
from rmmfit.geometry.mesh import BETWEEN, HIGH, LOW
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.mechanics.parity import ParityClass, energy_matrix, macro_stiffness
from rmmfit.mechanics.polynomials import rigid_displacements
from rmmfit.resolved.energies import Energies
from rmmfit.resolved.face_constraints import COPIES, face_constraints
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.resources import all_cores

# Above so many dofs, a factorisation gains from several threads.
_THREADS_PAY = 10_000


@dataclass(frozen=True)
class SparseCell:
    """A tile's sparse `stiffness` K on the dofs of its `nodes` (nodes, 3).

    The sparse `periodic_map` (nodes, independent nodes) spreads the values of a periodic field to all nodes.
    """

    microstructure: Microstructure
    stiffness: Any
    nodes: Array
    periodic_map: Any

    @classmethod
    def of_grid(cls, microstructure: Microstructure[EmbeddedGrid]) -> Self:
        """The embedded cell. Its nodes' dofs are values only of linear fields, so it gives C_macro alone."""
        grid = microstructure.mesh
        body = SplineBody(grid, microstructure.stiffnesses[grid.phase])
        return cls(microstructure, body.stiffness(), body.nodes, body.splines.periodic_map.matrix())

    @classmethod
    def of_mesh(cls, microstructure: Microstructure[SolidMesh], degree: int) -> Self:
        """The meshed cell in elements of a degree. Its opposite faces need not be meshed alike."""
        mesh = microstructure.mesh
        with elastic_body(Team.alone().comm, mesh, microstructure.stiffnesses, degree) as body:
            stiffness = scipy_matrix(body.matrix)
        is_on_boundary = mesh.on_boundary(body.nodes)
        identity = sparse.eye_array(len(body.nodes), format="csr")
        on_boundary = identity[is_on_boundary]
        # In a periodic field, all copies of a node have its value.
        of_copies = face_constraints(body, mesh, np.flatnonzero(is_on_boundary)).matrix
        of_boundary = on_boundary.T @ of_copies @ sparse.vstack([on_boundary] * COPIES)
        of_interior = sparse.diags_array(np.where(is_on_boundary, 0.0, 1.0))
        constraints = sparse.csr_array(of_boundary + of_interior)
        constraints.eliminate_zeros()
        independent = np.unique(constraints.indices)
        return cls(microstructure, stiffness, body.nodes, constraints[:, independent])

    def energies(self, sizes: Sequence[int]) -> Energies:
        """C_macro and, if the sizes are [1], the energy matrix of the clamped cell. Otherwise they must be empty."""
        microstructure = self.microstructure
        tile = microstructure.mesh
        strained = microstructure.strained_parities
        blocks = [self._periodic(parity) for parity in strained]
        macro = macro_stiffness(strained, blocks, microstructure.symmetries, tile.lattice.volume)
        matrices = {}
        if sizes:
            blocks = [self._clamped(parity) for parity in microstructure.parities]
            matrices[1] = energy_matrix(microstructure.parities, blocks, microstructure.symmetries)
        rigid = rigid_displacements(self.nodes).reshape(self.nodes.size, -1)
        rounding_energy = tile.tile_count * np.abs(rigid.T @ (self.stiffness @ rigid)).max() / 2
        return Energies.with_rounding(macro, matrices, tile.lattice.volume, rounding_energy)

    def _periodic(self, parity: ParityClass) -> Array:
        """The energy matrix of the parity's unit strains E, with u = E x + w and w periodic."""
        on_faces = self.microstructure.mesh.sides_of(self.nodes) != BETWEEN
        # By independent node and node, whether the second is the first or a periodic image of it.
        is_image = sparse.csr_array(self.periodic_map.T > 1 - 1e-6)
        # Periodicity makes the cell's outer faces act as its mirror planes do. An image on one fixes its node too.
        is_fixed = is_image @ (on_faces @ parity.vanishes)
        # The translations that remain are removed where the cell is stiffest, which spares the conditioning.
        stiffest = (is_image @ self.stiffness.diagonal()[::3]).argmax()
        can_translate = ~parity.vanishes.any(axis=0)
        is_fixed[stiffest] |= can_translate
        spread = per_component(self.periodic_map, 3)[:, ~is_fixed.ravel()]
        return self._least_energies(parity.displacements(self.nodes) @ parity.unit_strains, spread)

    def _clamped(self, parity: ParityClass) -> Array:
        """The energy matrix of the parity's modes, which are prescribed on the cell's faces."""
        tile = self.microstructure.mesh
        sides = tile.sides_of(self.nodes)
        # A low face is an outer one unless it is a mirror plane.
        is_clamped = ((sides == HIGH) | (sides == LOW) & ~tile.mirrors).any(axis=1)
        # By node and component, whether that component is zero on any mirror plane on which the node lies.
        vanishes = (sides == LOW) @ parity.vanishes
        is_fixed = is_clamped[:, None] | vanishes
        spread = sparse.eye_array(self.nodes.size, format="csr")[:, ~is_fixed.ravel()]
        return self._least_energies(parity.displacements(self.nodes), spread)

    def _least_energies(self, given: Array, spread: Any) -> Array:
        """½ Uᵀ K U in the whole cell, for U = G + T q with (Tᵀ K T) q = −Tᵀ K G.

        G holds the `given` displacements (nodes, 3, load cases), and T is the sparse matrix `spread`.
        """
        given = given.reshape(self.nodes.size, -1)
        rows = spread.T.tocsr() @ self.stiffness
        with all_cores(self.nodes.size > _THREADS_PAY):
            unknowns = solve_once(serial_matrix(rows @ spread), rows @ given, is_solid=True)
        displacements = given - spread @ unknowns
        forces = self.stiffness @ displacements
        return self.microstructure.mesh.tile_count * symmetric(displacements.T @ forces) / 2
