"""The periodic cell and the clamped specimens solved as whole meshes, which are distributed over the ranks.

This path needs no dense matrices, and rounding errors enter its energies only squared. It needs the same nodes on
opposite faces of the cell.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from rmmfit.arrays import Array
from rmmfit.fem.elastic import ElasticBody, elastic_body
from rmmfit.fem.elastic_fields import sample_solution
from rmmfit.fem.matrices import diagonal_of, dofs_of, multiply, multiply_transposed
from rmmfit.fem.multigrid import solve_iteratively
from rmmfit.fem.solver import solve_once
from rmmfit.geometry.mesh import BETWEEN, HIGH, LOW, Mesh
from rmmfit.mechanics.parity import ParityClass
from rmmfit.resolved import costs
from rmmfit.resolved.cell_problems import Solutions
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.resolved.tiling import Tiling
from rmmfit.results.fields import SampledFields
from rmmfit.runtime.parallel import Team

log = logging.getLogger(__name__)


class WholeMesh:
    """The elastic `body` on a `mesh` of unit width: a cell, a specimen, or their part beyond the mirror planes."""

    def __init__(self, mesh: Mesh, body: ElasticBody) -> None:
        self.mesh = mesh
        self.body = body

    def _solutions(self, displacements: Array) -> Solutions:
        """The displacements with their energy matrix, which counts the mirror images of the meshed part too."""
        return Solutions(displacements, self.mesh.tile_count * self.body.energy_matrix(displacements))

    def _modes(self, parity: ParityClass) -> Array:
        """The class's modes at this rank's nodes: shape (dofs, modes)."""
        return parity.displacements(self.body.nodes).reshape(self.body.nodes.size, len(parity.columns))

    def solve_clamped(self, parity: ParityClass) -> Solutions:
        """The displacements when each mode of one parity class is prescribed on the outer boundary."""
        sides = self.mesh.sides_of(self.body.nodes)
        # A low face is an outer one unless it is a mirror plane.
        is_clamped = ((sides == HIGH) | (sides == LOW) & ~self.mesh.mirrors).any(axis=1)
        # By node and component, whether that component is zero on any mirror plane on which the node lies.
        vanishes = (sides == LOW) @ parity.vanishes
        is_fixed = is_clamped[:, None] | vanishes
        return self._solutions(self.body.solve(is_fixed.ravel(), self._modes(parity)))

    def solve_periodic(self, parity: ParityClass) -> Solutions:
        """The displacements u = E x + w, with w periodic, for each unit strain E of one parity class.

        The mesh must be that of the whole cell, or have a mirror plane normal to every axis. With the periodic map T,
        w = T q and (Tᵀ K T) q = −Tᵀ K (E x).
        """
        body = self.body
        affine = self._modes(parity) @ parity.unit_strains
        if self.mesh.mirrors.all():
            # Periodicity makes the cell's outer faces act as its mirror planes do.
            vanishes = (self.mesh.sides_of(body.nodes) != BETWEEN) @ parity.vanishes
            return self._solutions(body.solve(vanishes.ravel(), affine))

        T = self._periodic_matrix()
        reduced = body.matrix.ptap(T)
        right = -multiply_transposed(T, multiply(body.matrix, affine))
        if body.is_iterative:
            independent = solve_iteratively(reduced, right, None)
        else:
            independent = solve_once(reduced, right, is_solid=body.dimension == 3)
        displacements = affine + multiply(T, independent)
        reduced.destroy()
        T.destroy()
        return self._solutions(displacements)

    def _periodic_matrix(self) -> Any:
        """The periodic map T as a distributed PETSc matrix (dofs, independent dofs), with the translations removed."""
        body = self.body
        numbers, independent_count = self._independent_numbers()
        moves = numbers >= 0
        columns = dofs_of(numbers[moves], body.dimension).astype(PETSc.IntType)
        pointers = np.append(0, np.cumsum(np.repeat(moves, body.dimension))).astype(PETSc.IntType)
        sizes = ((body.nodes.size, PETSc.DETERMINE), (body.dimension * independent_count, PETSc.DETERMINE))
        matrix = PETSc.Mat().createAIJ(sizes, csr=(pointers, columns, np.ones(len(columns))), comm=body.comm)
        # Multigrid learns from the block size which unknowns belong to one node.
        block_size = body.dimension if body.is_iterative else 1
        matrix.setBlockSizes(block_size, block_size)
        return matrix

    def _independent_numbers(self) -> tuple[Array, int]:
        """The global number of the independent node that each of this rank's nodes follows, or −1 if it is fixed; and
        how many of this rank's nodes are independent.

        A node and its periodic image may belong to different ranks, so every rank learns all nodes of the boundary.
        """
        body = self.body
        comm = self.body.comm
        boundary = np.flatnonzero(self.mesh.on_boundary(body.nodes))
        points_by_rank = comm.allgather(body.nodes[boundary])
        labels = self.mesh.periodic_map(np.concatenate(points_by_rank)).labels
        _, first_with_label = np.unique(labels, return_index=True)
        # Fixing the stiffest node removes the translations without spoiling the conditioning.
        stiffnesses = np.concatenate(comm.allgather(diagonal_of(body.matrix)[body.dimension * boundary]))
        fixed_label = labels[stiffnesses.argmax()]

        # `here` are the places of this rank's boundary nodes among those of all ranks.
        here = sum(map(len, points_by_rank[: comm.rank])) + np.arange(len(boundary))
        followed = first_with_label[labels[here]]
        is_fixed = labels[here] == fixed_label
        is_independent = np.ones(len(body.nodes), dtype=bool)
        is_independent[boundary] = (followed == here) & ~is_fixed

        count = int(is_independent.sum())
        numbers = (comm.exscan(count) or 0) + np.cumsum(is_independent) - 1
        boundary_numbers = np.concatenate(comm.allgather(numbers[boundary]))
        numbers[boundary] = np.where(is_fixed, -1, boundary_numbers[followed])
        return numbers, count


@contextmanager
def _whole_mesh(team: Team, mesh: Mesh, stiffnesses: Array, degree: int) -> Iterator[WholeMesh]:
    """The elastic body on this mesh, set to be solved directly or by multigrid, as the costs suggest."""
    with elastic_body(team.comm, mesh, stiffnesses, degree) as body:
        body.is_iterative = team.once(lambda: costs.prefers_multigrid(mesh, degree, team.size))
        method = "by CG with multigrid" if body.is_iterative else "directly"
        log.log(logging.INFO if mesh.dimension == 3 else logging.DEBUG, f"Solving {body.dofs:,} dofs {method}")
        yield WholeMesh(mesh, body)


@contextmanager
def whole_cell(team: Team, microstructure: Microstructure, degree: int) -> Iterator[WholeMesh]:
    """The mesh on which the periodic cell is solved."""
    mesh = microstructure.mesh
    with _whole_mesh(team, mesh if mesh.mirrors.all() else mesh.unfolded(), microstructure.stiffnesses, degree) as cell:
        yield cell


@contextmanager
def whole_specimen(team: Team, microstructure: Microstructure, degree: int, size: int) -> Iterator[WholeMesh]:
    """The mesh of the specimen with `size` cells along each axis, scaled to unit width."""
    cell = microstructure.mesh
    mesh = Tiling.of_specimen(cell.lattice, cell.mirrors, size).whole_mesh(cell).scaled(1 / size)
    with _whole_mesh(team, mesh, microstructure.stiffnesses, degree) as specimen:
        yield specimen


def specimen_fields(
    team: Team, microstructure: Microstructure, degree: int, size: int, modes: Sequence[Array]
) -> list[SampledFields]:
    """The fields of the specimen of unit width in each of the modes. The cell must be meshed whole.

    Each of the `modes` has a coefficient for every basis mode.
    """
    cost = costs.sparse_direct(microstructure.mesh, degree, size**microstructure.mesh.dimension).shared_by(team.size)
    name = specimen_name(size, microstructure.mesh.dimension)
    team.once(lambda: cost.require(name, "", "Choose a smaller --size."))
    (all_modes,) = microstructure.parities
    with whole_specimen(team, microstructure, degree, size) as specimen:
        displacements = specimen.solve_clamped(all_modes).displacements
        return [sample_solution(specimen.body, displacements @ mode) for mode in modes]


def specimen_name(size: int, dimension: int) -> str:
    """How messages name a specimen."""
    cells = f"{size}×{size}" if dimension == 2 else f"{size}³"
    return f"The specimen of {cells} cells"
