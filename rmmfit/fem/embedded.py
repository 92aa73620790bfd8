"""An elastic solid that is embedded in a grid of B-splines, after the finite cell method of Parvizian, Düster and Rank.

The splines do not follow the solid's surface. It enters only through the integrals, which run over the solid alone.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.fem.matrices import per_component
from rmmfit.fem.spline_nodes import SplineNodes
from rmmfit.fem.splines import DEGREE, SplineAxis, SplineProducts
from rmmfit.geometry.mesh import HIGH, LOW
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.geometry.solid.shares import VoxelPiece
from rmmfit.mechanics import voigt

# Splines that have less than this share of their integral in the solid are nearly dependent there. Their diagonal is
# raised by the second share, which keeps the matrix definite.
_SLIGHT_COVER = 0.01
_DIAGONAL_SHIFT = 1e-10
# The indices of the splines that are not zero in a box of the grid, counted from those of the box.
STEPS_IN_A_BOX = np.array(list(product(range(DEGREE + 1), repeat=3)))


class SplineBody:
    """The solid of a grid with the energy ½ ∫ ε(u)·C ε(u), where C is the Voigt matrix `moduli`.

    `splines` are its shape functions, and `nodes` (nodes, 3) their places. The dofs are the splines' coefficients, node
    by node and then by component of u.

    An element is the part of a connected piece in one box of the grid. `element_nodes` (elements, 27) has the numbers
    of its splines, and `element_volumes` its volume of solid.
    """

    dimension = 3
    degree = DEGREE

    def __init__(self, grid: EmbeddedGrid, moduli: Array) -> None:
        self.grid = grid
        self.moduli = moduli
        axes = [SplineAxis.on(breaks) for breaks in grid.breaks]
        self._products = [
            SplineProducts(axes, piece.shares, piece.planes_among(grid.voxel_planes)) for piece in grid.shares.pieces
        ]
        indices = [products.indices for products in self._products]
        pieces = np.repeat(np.arange(len(indices)), list(map(len, indices)))
        contacts = {axis: self._contacts(axis) for axis in np.flatnonzero(~grid.mirrors).tolist()}
        self.splines = SplineNodes(axes, np.concatenate(indices), pieces, contacts)
        self.nodes = self.splines.places
        self.dofs = self.nodes.size
        self.element_nodes, self.element_volumes = map(np.concatenate, zip(*self._elements(), strict=True))
        self.phases = np.full(len(self.element_volumes), grid.phase)

    def _elements(self) -> Iterator[tuple[Array, Array]]:
        """For each piece, the nodes (elements, 27) and the volumes of its elements.

        Where a spline has been dropped, the piece's first node stands in. So the nodes tell an element's piece, but do
        not serve for interpolation.
        """
        for piece, products in enumerate(self._products):
            has_solid = products.volumes > 0
            boxes = np.argwhere(has_solid) + [axis.first for axis in products.axes]
            nodes = self.splines.find(piece, boxes[:, None] + STEPS_IN_A_BOX)
            stand_in = self.splines.find(piece, products.indices[0])
            yield np.where(nodes < 0, stand_in, nodes), products.volumes[has_solid]

    def stiffness(self, nodes: Array | None = None) -> Any:
        """The sparse matrix K, whose block for the nodes m and n has the entries Σ_kl C_ikjl ∫ ∂_k N_m ∂_l N_n.

        If `nodes` are given, in rising order, the result has only their rows.
        """
        nodes = np.arange(len(self.nodes)) if nodes is None else nodes
        # By Voigt component, component of u and direction of its derivative.
        to_strains = np.array(voigt.strain(np.eye(9).reshape(3, 3, 9), 3)).reshape(6, 3, 3)
        # C_ikjl, with a row for each pair of directions (k, l) and a column for each pair of components (i, j).
        by_directions = np.einsum("aik,ab,bjl->klij", to_strains, self.moduli, to_strains).reshape(9, 9)
        directions = list(product(range(3), range(3)))
        batches = []
        for piece, products in enumerate(self._products):
            # A piece's nodes are consecutive, and its `products` count them from 0.
            first_node = int(np.searchsorted(self.splines.pieces, piece))
            rows = nodes[self.splines.pieces[nodes] == piece] - first_node
            for batch in products.integrals(directions, rows):
                blocks = (batch.values @ by_directions).reshape(-1, 3, 3)
                is_diagonal = batch.columns == np.repeat(batch.rows, batch.lengths)
                is_barely_covered = products.cover[batch.columns] < _SLIGHT_COVER
                blocks[is_diagonal & is_barely_covered] *= 1 + _DIAGONAL_SHIFT * np.eye(3)
                row_starts = np.append(0, np.cumsum(batch.lengths)).astype(np.int32)
                shape = (3 * len(batch.rows), self.dofs)
                batches.append(sparse.bsr_array((blocks, first_node + batch.columns, row_starts), shape).tocsr())
        return sparse.vstack(batches, format="csr")

    def mass(self, densities: Array) -> Any:
        """The sparse matrix of ∫ ρ u·v, with a density ρ for each phase."""
        scalar = sparse.block_diag([products.mass() for products in self._products], format="csr")
        return per_component(densities[self.grid.phase] * scalar, 3)

    def _on_face(self, axis: int, side: int) -> Iterator[tuple[int, VoxelPiece]]:
        """The number of each piece that reaches the tile's LOW or HIGH face, and its slice of voxels there."""
        layer = 0 if side == LOW else self.grid.shares.shape[axis] - 1
        for number, (box, shares) in enumerate(self.grid.shares.pieces):
            if box[axis].start <= layer < box[axis].stop:
                yield number, VoxelPiece(box[:axis] + box[axis + 1 :], shares.take(layer - box[axis].start, axis))

    def face_mass(self, axis: int, side: int) -> Any:
        """The sparse matrix of ∫ u·v over the solid on the tile's LOW or HIGH face along an axis."""
        along_face = np.delete(range(3), axis)
        axes = [self.splines.axes[other] for other in along_face]
        planes = [self.grid.voxel_planes[other] for other in along_face]
        # Along the axis itself, only the spline with this index is not zero on the face, and it is 1 there.
        across_face = 0 if side == LOW else self.splines.axes[axis].count - 1
        mass = sparse.csr_array((len(self.nodes), len(self.nodes)))
        for number, piece in self._on_face(axis, side):
            products = SplineProducts(axes, piece.shares, piece.planes_among(planes))
            nodes = self.splines.find(number, np.insert(products.indices, axis, across_face, axis=1))
            kept = np.flatnonzero(nodes >= 0)
            to_nodes = sparse.csr_array((np.ones(len(kept)), (nodes[kept], kept)), (len(self.nodes), len(nodes)))
            mass += to_nodes @ products.mass() @ to_nodes.T
        return per_component(mass, 3)

    def _contacts(self, axis: int) -> Array:
        """The pairs (pairs, 2) of a piece on the high face along an axis, and one that it meets in the next cell."""
        # The piece of each voxel on the high and on the low face, or −1 for void.
        on_faces = np.full((2, *np.delete(self.grid.shares.shape, axis)), -1)
        for on_face, side in zip(on_faces, (HIGH, LOW), strict=True):
            for number, piece in self._on_face(axis, side):
                on_face[piece.box][piece.shares > 0] = number
        is_solid_on_both = (on_faces >= 0).all(axis=0)
        return np.unique(on_faces[:, is_solid_on_both].T, axis=0)
