"""The assembly of copies of one superelement, for specimens, loaded structures and vibrating ones alike.

The gather matrix G takes the assembly's unknowns to the dofs of every tile, with the signs of its reflections. With
the superelement's stiffness S, the assembly has K = Gᵀ (S ⊗ I) G. That matrix is never formed for a static solve:
nested dissection factorises it from S alone.

A *function* is a scalar shape function, which has one unknown for each component of u. The *grid* is that of the tiles.
"""

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array, batches
from rmmfit.fem.dissection import Block, Dissection, Leaf, pack
from rmmfit.fem.matrices import dofs_of
from rmmfit.geometry.labels import component_labels
from rmmfit.geometry.mesh import HIGH, LOW
from rmmfit.resolved.superelement import Superelement
from rmmfit.resolved.tiling import Tiling

# Factorised blocks of tiles, which assemblies of one superelement can share.
type KnownBlocks = dict[Hashable, Block]
# Where opposite faces are meshed differently, a free face can have polynomial motions that its nodes do not see. The
# diagonal is raised by this share, so that those motions do not make the assembly singular.
_DIAGONAL_TRACE = 1e-12


class Assembly:
    """Copies of a superelement on a tiling. `has_piece` (tiles, pieces) tells which pieces each tile keeps.

    A function of the assembly is a corner of the grid with a label of the interface; tiles that meet there share it.
    `functions` (tiles, functions of the interface) has their numbers. An array over the assembly's unknowns has a row
    for each function and component, in that order, and a column for each load case. Some rows belong to no tile.

    `is_used` has the shape of `functions`, and is false on the pieces that a tile does not keep. `size` is the number
    of unknowns.
    """

    def __init__(self, superelement: Superelement, tiling: Tiling, has_piece: Array | None = None) -> None:
        interface = superelement.interface
        self.superelement = superelement
        self.tiling = tiling
        self.dimension = superelement.lattice.dimension
        self.has_piece = np.ones((len(tiling), interface.piece_count), dtype=bool) if has_piece is None else has_piece
        self.is_used = self.has_piece[:, interface.pieces]

        # The grid has one more corner than tiles along each axis, and each corner has a function for every label.
        self._grid_shape = (*np.add(tiling.is_present.shape, 1), interface.labels.max() + 1)
        self.function_count = int(np.prod(self._grid_shape))
        self.size = self.dimension * self.function_count
        reflections, reflection_of_tile = np.unique(tiling.is_reflected, axis=0, return_inverse=True)
        # For each way of reflecting a tile, the numbers of its functions if it lay at the grid's first place.
        offsets = [
            np.ravel_multi_index((*self._steps(row).T, interface.labels), self._grid_shape) for row in reflections
        ]
        first_functions = np.ravel_multi_index((*tiling.places.T, 0), self._grid_shape)
        self.functions = first_functions[:, None] + np.array(offsets)[reflection_of_tile.ravel()]

    def _steps(self, is_reflected: Array) -> Array:
        """For a tile with these reflections, the grid corner of each function: shape (functions, dimension).

        An entry is 1 where the function lies on the tile's far face along that axis, and otherwise 0.
        """
        far_sides = np.where(is_reflected, LOW, HIGH)
        return (self.superelement.interface.sides == far_sides).astype(int)

    def on_face(self, tiles: Array, axis: int, is_high: bool) -> Array:
        """Which functions of each tile lie on the low or high face of the given tiles: shape (tiles, functions)."""
        # A reflected tile has the cell's low face at its high end, and the other way round.
        sides = np.where(self.tiling.is_reflected[tiles, axis] == is_high, LOW, HIGH)
        is_on_face = np.zeros(self.functions.shape, dtype=bool)
        is_on_face[tiles] = self.superelement.interface.sides[:, axis] == sides[:, None]
        return is_on_face & self.is_used

    def marked(self, is_chosen: Array) -> Array:
        """A mask over the assembly's functions: those that `is_chosen` (tiles, functions) picks in some tile."""
        is_marked = np.zeros(self.function_count, dtype=bool)
        is_marked[self.functions[is_chosen]] = True
        return is_marked

    def interpolate(self, field: Callable[[Array], Array], is_chosen: Array) -> Array:
        """The unknowns of a displacement on the chosen functions (tiles, functions), and zero on all others.

        `field` takes points (points, dimension) to values (points, components, load cases).
        """
        interface = self.superelement.interface
        value_shape = field(interface.points[:1]).shape[1:]
        coefficients = np.zeros((self.function_count, *value_shape))
        chosen_tiles = np.flatnonzero(is_chosen.any(axis=1))
        for tiles in batches(chosen_tiles, len(interface.points) * int(np.prod(value_shape))):
            points = self.tiling.placed(tiles, interface.points).swapaxes(0, 1)  # (points, tiles, dimension)
            values = field(points.reshape(-1, self.dimension)).reshape(len(points), -1)
            by_function = (interface.projection @ values).reshape(len(interface), len(tiles), *value_shape)
            by_tile = by_function.swapaxes(0, 1)
            coefficients[self.functions[tiles][is_chosen[tiles]]] = by_tile[is_chosen[tiles]]
        return coefficients.reshape(self.size, -1)

    @cached_property
    def _gather(self) -> Any:
        """G, with a row for each dof of the superelement and tile, in that order."""
        components = np.arange(self.dimension)[:, None]
        # Each row has one entry. Its column and its factor come in the shape (functions, components, tiles).
        unknowns = self.dimension * self.functions.T[:, None] + components
        factors = np.where(self.is_used.T[:, None], self.tiling.signs.T, 0.0)
        shape = (unknowns.size, self.size)
        return sparse.csr_array((factors.ravel(), unknowns.ravel(), np.arange(unknowns.size + 1)), shape)

    def on_tiles(self, values: Array) -> Array:
        """G u: the dofs of each tile as the unreflected cell has them, of the shape (dofs, tiles, load cases)."""
        return (self._gather @ values).reshape(self.superelement.dofs, len(self.tiling), -1)

    def summed(self, tile_forces: Array) -> Array:
        """Gᵀ f: the forces on the assembly's unknowns, from those on each tile (dofs, tiles, load cases)."""
        return self._gather.T @ tile_forces.reshape(self._gather.shape[0], -1)

    def forces(self, values: Array) -> tuple[Array, Array]:
        """K U and the energy matrix ½ Uᵀ K U, for the displacements U = `values` (unknowns, load cases).

        Each tile's rigid motion is taken out first. In S it cancels only to rounding, which a slender part would feel.
        """
        cell = self.superelement
        case_count = values.shape[1]
        deformations = cell.without_rigid_motion(self.on_tiles(values).reshape(cell.dofs, -1))
        forces = cell.stiffness @ deformations
        energy = deformations.reshape(-1, case_count).T @ forces.reshape(-1, case_count) / 2
        return self.summed(cell.without_rigid_motion(forces)), energy

    def sparse_matrix(self, tile_matrix: Any, tiles: Array | slice = slice(None)) -> Any:
        """The sum Gᵀ (A ⊗ I) G over the given tiles, for any matrix A on the dofs of the superelement."""
        entries = sparse.coo_array(tile_matrix)
        # G has one entry in each row, so these have the shape (dofs of the superelement, given tiles).
        unknowns = self._gather.indices.reshape(self.superelement.dofs, -1)[:, tiles]
        factors = self._gather.data.reshape(self.superelement.dofs, -1)[:, tiles]
        values = entries.data[:, None] * (factors[entries.row] * factors[entries.col])
        places = (unknowns[entries.row].ravel(), unknowns[entries.col].ravel())
        matrix = sparse.csr_array((values.ravel(), places), (self.size, self.size))
        matrix.eliminate_zeros()
        return matrix

    def bodies(self) -> Array:
        """A label for each piece of each tile, shared by those that hang together: shape (tiles, pieces).

        Pieces of two tiles hang together if they share as many functions as there are dimensions. A single point is a
        hinge.
        """
        interface = self.superelement.interface
        # A part is one piece of one tile. This has the part of each function: shape (tiles, functions).
        parts = interface.piece_count * np.arange(len(self.tiling))[:, None] + interface.pieces
        incidence = sparse.csr_array((np.ones(parts.size, dtype=np.int32), (parts.ravel(), self.functions.ravel())))
        # Each entry counts the functions that two parts share.
        shared = sparse.coo_array(incidence @ incidence.T)
        is_in_one_tile = shared.row // interface.piece_count == shared.col // interface.piece_count
        pairs = np.stack([shared.row, shared.col], axis=1)
        links = pairs[(shared.data >= self.dimension) & ~is_in_one_tile]
        return component_labels(incidence.shape[0], links).reshape(len(self.tiling), -1)

    def dissection(self, is_fixed: Array, known_blocks: KnownBlocks | None = None) -> Dissection:
        """The plan for factorising K on the unknowns that `is_fixed` (functions, components) leaves free.

        Tiles are alike if they have the same reflections and the same free dofs, shared by the same numbers of tiles.
        `known_blocks` keeps factorised blocks of tiles for other assemblies of the same superelement.
        """
        # `uses` counts how often the tiles use each function of the assembly.
        uses = np.bincount(self.functions[self.is_used], minlength=self.function_count).astype(np.uint8)
        uses_if_free = np.where(is_fixed, 0, uses[:, None])
        uses_by_tile = np.where(self.is_used[..., None], uses_if_free[self.functions], 0)
        traits = np.hstack([self.tiling.is_reflected, uses_by_tile.reshape(len(self.tiling), -1)], dtype=np.uint8)

        # Tiles with equal traits get the same kind, and places without a tile get −1.
        kind_of_traits: dict[bytes, int] = {}
        kinds = np.full(self.tiling.is_present.shape, -1, dtype=np.int32)
        kinds[self.tiling.is_present] = [
            kind_of_traits.setdefault(row.tobytes(), len(kind_of_traits)) for row in traits
        ]
        leaves = [self._leaf(identity) for identity in kind_of_traits]
        return Dissection(kinds, leaves, {} if known_blocks is None else known_blocks)

    def _leaf(self, identity: bytes) -> Leaf:
        """The leaf for one kind of tile, from the bytes of its traits.

        The traits are the tile's reflections along each axis and then, for each dof of the superelement, how often the
        assembly uses it, or 0 if it is fixed or left out.
        """
        reflections, total_uses = np.split(np.frombuffer(identity, np.uint8).astype(int), [self.dimension])
        is_reflected = reflections > 0
        steps = np.repeat(self._steps(is_reflected), self.dimension, axis=0)
        dof_keys = pack(steps, dofs_of(self.superelement.interface.labels, self.dimension))
        # The free dofs, in the order of their keys.
        free = np.flatnonzero(total_uses)
        free = free[np.argsort(dof_keys[free])]
        # Pieces that touch in a point of the interface each have a dof there, with the same key.
        keys, first_dofs, uses = np.unique(dof_keys[free], return_index=True, return_counts=True)
        signs = np.where(is_reflected[free % self.dimension], -1, 1)
        matrix = partial(_leaf_matrix, self.superelement, free, signs, first_dofs)
        return Leaf(identity, keys, total_uses[free[first_dofs]], uses, matrix)

    def solve(self, dissection: Dissection, loads: Array) -> Array:
        """K⁻¹ f on the free unknowns, and zero on the others, by a dissection that has been factorised.

        The loads f and the result have the shape (unknowns, load cases).
        """
        on_grid = loads.reshape(*self._grid_shape[:-1], -1, loads.shape[1])
        return dissection.solve(on_grid).reshape(loads.shape)


def _leaf_matrix(superelement: Superelement, dofs: Array, signs: Array, group_starts: Array) -> Array:
    """S on these dofs, with their signs. Consecutive dofs from one of `group_starts` to the next are summed."""
    matrix = superelement.stiffness[dofs].take(dofs, axis=1)
    if (signs < 0).any():
        matrix *= signs
        matrix *= signs[:, None]
    if len(group_starts) < len(dofs):
        # Few groups have more than one dof, so their further rows and columns are added to their first ones.
        further = np.setdiff1d(np.arange(len(dofs)), group_starts)
        firsts_of_groups = group_starts[np.searchsorted(group_starts, further) - 1]
        for dof, first in zip(further, firsts_of_groups, strict=True):
            matrix[first] += matrix[dof]
            matrix[:, first] += matrix[:, dof]
        matrix = matrix[group_starts].take(group_starts, axis=1)
    # An interface of the degree 0 has a function for each node, and so no motion that the nodes do not see.
    if superelement.interface.degree > 0:
        matrix[np.diag_indices(len(matrix))] *= 1 + _DIAGONAL_TRACE
    return matrix
