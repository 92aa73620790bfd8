"""The one model of what a resolved solve costs, and of what is done without being asked.

The figures were measured on two cores and rounded up. They choose between paths, and refuse work before it runs out of
memory. They are not meant to predict a time closely.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np

from rmmfit.fem.dissection import Dissection
from rmmfit.geometry.mesh import Mesh, Tile
from rmmfit.geometry.solid.blocks import VoxelCount
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.runtime.resources import available_memory, require_memory

# Work beyond these seconds or bytes is done more coarsely, or only on request.
MOST_SECONDS = 300
MOST_MEMORY = 1e10
# The user is told beforehand of work that takes longer than this.
LONG_SECONDS = 10
# The time of one floating-point operation in a dense factorisation.
_SECONDS_AN_OPERATION = 2.5e-11
# About what a process takes with its libraries loaded, before any work.
_IDLE_MEMORY = 3e8
# Any machine has this many bytes to spare.
_TRIVIAL_MEMORY = 1e8
# By dimension: recovering the interior of a structure's cells takes these seconds for each dof, and their fields
# these bytes for each element.
_RECOVERY_SECONDS = {2: 5e-7, 3: 5e-6}
_FIELD_BYTES = {2: 400, 3: 1000}
# The nodes to which a node of a solid mesh is coupled, at the degrees 1, 2 and 3, by the vertices of an element.
_NEIGHBOURS = {4: (15, 28, 48), 8: (27, 64, 125)}
# Making, checking and storing a mesh of voxels takes so many bytes for each.
_BYTES_TO_MESH_A_VOXEL = 2500


class MeshSize(Protocol):
    """What the costs depend on. It can be known of voxels before they are meshed."""

    dimension: ClassVar[int]

    @property
    def vertex_count(self) -> int:
        """The number of an element's vertices."""

    @property
    def solid_share(self) -> float:
        """The share of the cell's volume that is solid."""

    def dofs(self, degree: int) -> int:
        """The number of unknowns at a degree."""


@dataclass(frozen=True)
class Cost:
    """Seconds, and the bytes that each working rank needs. `ranks` of a node work at once, or all if it is None."""

    seconds: float
    memory: float
    ranks: int | None = 1

    def __add__(self, other: Cost) -> Cost:
        """The cost of both pieces of work, if each keeps its memory while the other is done."""
        return Cost(self.seconds + other.seconds, self.memory + other.memory, self.ranks)

    def __str__(self) -> str:
        time = f"{self.seconds / 60:,.0f} min" if self.seconds > 100 else f"{max(round(self.seconds, -1), 5):.0f} s"
        return f"about {time} and {(self.memory + _IDLE_MEMORY) / 1e9:,.1f} GB"

    def on_each_of(self, ranks: int | None) -> Cost:
        """The cost if so many ranks each do such work at once."""
        return replace(self, ranks=ranks)

    def shared_by(self, ranks: int) -> Cost:
        """The cost if the work's memory is spread over all of so many ranks."""
        return Cost(self.seconds, self.memory / ranks, None)

    def followed_by(self, other: Cost) -> Cost:
        """The cost if other work begins once this has freed its memory."""
        return Cost(self.seconds + other.seconds, max(self.memory, other.memory), self.ranks)

    def repeated(self, times: float) -> Cost:
        """The cost of doing the work so many times in a row."""
        return replace(self, seconds=times * self.seconds)

    def fits(self, share: float = 1.0) -> bool:
        """Whether the work fits into this share of the free memory."""
        return self.memory < _TRIVIAL_MEMORY or self.memory < share * available_memory(self.ranks)

    def is_affordable(self, share: float = 1.0) -> bool:
        """Whether the work may be done without being asked for, in this share of the free memory."""
        return self.seconds <= MOST_SECONDS and self.memory <= MOST_MEMORY and self.fits(share)

    def require(self, work: str, key: str, cure: str) -> None:
        """Refuse the work if it does not fit into memory. The message names it, the config's key and the cure."""
        require_memory(self.memory, work, key, cure, self.ranks)


def cheapest(costs: Mapping[str, Cost]) -> str:
    """The name of the fastest among the paths that fit into memory, or of the leanest if none does."""
    fitting = [path for path, cost in costs.items() if cost.fits()]
    if fitting:
        return min(fitting, key=lambda path: costs[path].seconds)
    return min(costs, key=lambda path: costs[path].memory)


def obstacle(cost: Cost, insists: bool) -> str | None:
    """Why a case is not resolved, or None if it is.

    If the user insists, only a lack of memory stops it, as an error.
    """
    if insists:
        cost.require("Resolving this case", "cells", "Use fewer cells.")
    elif not cost.is_affordable():
        return f"it would take {cost} or more (resolve = true insists)"
    return None


def sparse_direct(mesh: MeshSize, degree: int, copies: int = 1) -> Cost:
    """Assembling and factorising one mesh of so many copies of this one.

    The time and the memory are empirical functions of the dofs. In space, the factors have about dofs^(4/3) entries,
    and the operations grow as the power 1.5 of that.
    """
    dofs = copies * mesh.dofs(degree)
    if mesh.dimension == 2:
        matrix_bytes_a_dof = 900 + 450 * degree
        factor_bytes_a_dof = 60 * np.log2(dofs)
        return Cost(2e-5 * dofs, dofs * (matrix_bytes_a_dof + factor_bytes_a_dof))
    # Separators grow with the square of the mesh's width, and shrink with its share of solid.
    solid_share = min(mesh.solid_share + 0.1, 1)
    factor_size = dofs ** (4 / 3) * solid_share ** (2 / 3)
    entries = _solid_matrix_entries(mesh, degree, copies)
    assembling = Cost(4e-7 * entries, 45 * entries)
    operations = 30 * factor_size**1.5
    factorising = Cost(_SECONDS_AN_OPERATION * operations, 170 * factor_size)
    # The dense rows of the interface matter only on a large mesh.
    of_interface = Cost(3e-4 * dofs, 1.5e9) if dofs > 20_000 else Cost(0, 0)
    return factorising + assembling + of_interface


def embedded(grid: EmbeddedGrid, keeps_factors: bool = False) -> Cost:
    """Assembling and factorising an embedded cell. Its splines have more neighbours than the nodes of a mesh.

    Each involution doubles the number of classes of displacements, and halves their dofs. They are solved in turn. A
    solver that `keeps_factors`, to recover the interior later, holds those of all classes at once.
    """
    class_count = 2 ** len(grid.involutions)
    dofs = grid.dofs(2) / class_count
    assembling = Cost(1e-4 * dofs, 2e4 * dofs)
    factorising = Cost(4e-9 * dofs**2, 550 * dofs ** (4 / 3))
    seconds = class_count * (assembling + factorising).seconds
    # If the factors are dropped, one class at a time needs room for its matrix and its fronts.
    of_all_factors = class_count * (assembling + factorising).memory
    of_factorisation = of_all_factors if keeps_factors else assembling.memory + 0.4 * factorising.memory
    # Several copies of the dense superelement are held, which has about 100 (all dofs)^(1/3) unknowns.
    of_interface = 2e5 * grid.dofs(2) ** (2 / 3)
    return Cost(seconds, of_factorisation + of_interface)


def condensation(tile: Mesh | EmbeddedGrid, degree: int) -> Cost:
    """Making the superelement of a cell, and keeping the factors from which its interior can be recovered."""
    return embedded(tile, keeps_factors=True) if isinstance(tile, EmbeddedGrid) else sparse_direct(tile, degree)


def require_room_for_voxels(voxels: VoxelCount, largest_size: int | None, ranks: int, merged_by: int) -> None:
    """Refuse voxels before they are meshed, if no path could solve them with linear elements.

    `largest_size` is that of the specimens, or None if the voxels are only to be meshed. `ranks` would share a whole
    mesh. `merged_by` is the config's `cell.bin`, the number of voxels along each axis that are already merged into one.
    """
    cost = Cost(0, _BYTES_TO_MESH_A_VOXEL * voxels.elements)
    if largest_size is not None:
        by_path = {
            "condensed": sparse_direct(voxels, 1),
            "whole": multigrid(voxels, 1, largest_size**3, 1).shared_by(ranks),
        }
        cost = max(cost, by_path[cheapest(by_path)], key=lambda part: part.memory)
    # Merging voxels by a factor leaves its cube fewer. A margin allows for the rougher surface.
    shortage = 1.3 * cost.memory / max(available_memory(cost.ranks), 1)
    factor = int(np.ceil(merged_by * max(shortage, 1.01) ** (1 / 3)))
    cure = f"Set cell.bin = {factor}, which merges voxels and keeps the materials' shares, or use more nodes."
    cost.require(f"A mesh of these {voxels.elements:,} voxels", "cell.bin", cure)


def multigrid(mesh: MeshSize, degree: int, copies: int, load_cases: int) -> Cost:
    """Assembling one solid mesh of so many copies of this one, and solving it by conjugate gradients."""
    entries = _solid_matrix_entries(mesh, degree, copies)
    setting_up = Cost(1e-6 * entries, 50 * entries)
    iterating = Cost(2e-7 * degree * load_cases * entries, 500 * copies * mesh.dofs(degree))
    return setting_up + iterating


def _solid_matrix_entries(mesh: MeshSize, degree: int, copies: int) -> float:
    """About how many entries the stiffness matrix has. A row has three for each node to which its own is coupled."""
    return 3.0 * copies * mesh.dofs(degree) * _NEIGHBOURS[mesh.vertex_count][degree - 1]


def prefers_multigrid(mesh: Mesh, degree: int, ranks: int) -> bool:
    """Whether to solve a whole mesh iteratively.

    A factorisation never fails to converge, so it is taken in the plane, and wherever it fits and is not far slower.
    """
    if mesh.dimension == 2:
        return False
    direct = sparse_direct(mesh, degree).shared_by(ranks)
    # The factorisation may take 80 % of the free memory, and a minute more than three times as long as multigrid takes
    # for six load cases.
    return not direct.fits(0.8) or direct.seconds > 60 + 3 * multigrid(mesh, degree, 1, 6).seconds


def dissection(plan: Dissection) -> Cost:
    """Factorising an assembly of superelements, counted exactly from its plan."""
    memory, operations = plan.cost()
    return Cost(_SECONDS_AN_OPERATION * operations, memory)


def plane_specimens(interface_dofs: int, sizes: Sequence[int]) -> Cost:
    """Factorising square assemblies of a plane superelement, before there is a plan to count.

    A specimen of size n takes a time in proportion to (n × interface dofs)³. The largest dense block sets the memory.
    """
    largest_block = interface_dofs * max(0.6 * max(sizes, default=1), 1.2)
    return Cost(2e-11 * sum((interface_dofs * size) ** 3 for size in sizes), 32.0 * largest_block**2)


def assembly_vectors(interface_dofs: int, tiles: int, load_cases: int = 1) -> Cost:
    """The arrays over the unknowns of an assembly, and the sparse matrix that gathers each tile's dofs from those.

    `interface_dofs` are the dofs of one tile.
    """
    gather_bytes_a_dof = 20.0
    vector_bytes_a_dof = 40.0 * load_cases
    return Cost(0, (gather_bytes_a_dof + vector_bytes_a_dof) * interface_dofs * tiles)


def recovery(mesh: Tile, degree: int, tiles: int) -> Cost:
    """Recovering the interior of so many tiles of a structure, and sampling their fields."""
    seconds = _RECOVERY_SECONDS[mesh.dimension] * mesh.dofs(degree)
    return Cost(seconds * tiles, float(_FIELD_BYTES[mesh.dimension] * len(mesh) * tiles))


def bloch_reduction(mesh: Mesh, degree: int, bands: int) -> Cost:
    """Condensing a plane cell, and holding the motions from which the basis of its Bloch waves is made.

    About 300 + 60 × `bands` vectors over all dofs are held, at 8 bytes a number.
    """
    condensing = sparse_direct(mesh, degree)
    return condensing + condensing + Cost(0, 8.0 * mesh.dofs(degree) * (300 + 60 * bands))


def harmonic_assembly(port_dofs: int, cells: int, thickness: int, frequencies: int) -> Cost:
    """The sparse solves of a vibrating plane structure of so many cells, which is `thickness` cells across.

    `port_dofs` are the unknowns of one cell, and `frequencies` is the number of solves.
    """
    entries = cells * port_dofs**2
    band_width = port_dofs * thickness
    seconds_a_solve = entries * (3e-7 + 5e-10 * band_width)
    bytes_an_entry = 100 + 30 * np.log2(1 + thickness)
    return Cost(frequencies * seconds_a_solve, entries * bytes_an_entry, None)
