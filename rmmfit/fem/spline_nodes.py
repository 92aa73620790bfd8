"""Sets of tensor-product splines on a tile, each of which belongs to one connected piece of the solid.

Every piece has its own copy of the splines that touch it, so that near pieces stay apart. A *node* is one such copy,
and lies at Greville's abscissae. Its dofs are coefficients, and not values of u.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.fem.splines import SplineAxis
from rmmfit.geometry.labels import component_labels
from rmmfit.geometry.periodic import PeriodicMap
from rmmfit.geometry.solid.involutions import moved_indices


@dataclass(frozen=True, eq=False)
class SplineNodes:
    """Nodes with the `indices` (nodes, 3) of their splines along the `axes`, sorted by `pieces` and then by those.

    For each axis without a mirror plane, `contacts` has the pairs (pairs, 2) of a piece on the high face and a piece of
    the next cell that it meets.
    """

    axes: list[SplineAxis]
    indices: Array
    pieces: Array
    contacts: dict[int, Array]

    def __len__(self) -> int:
        return len(self.pieces)

    @property
    def _counts(self) -> Array:
        """The number of splines along each axis."""
        return np.array([axis.count for axis in self.axes])

    def _keys(self, pieces: Array | int, indices: Array) -> Array:
        """A whole number for each pair of a piece and indices (..., 3), which rises in the order of the nodes."""
        return pieces * self._counts.prod() + np.ravel_multi_index(tuple(np.moveaxis(indices, -1, 0)), self._counts)

    def find(self, pieces: Array | int, indices: Array) -> Array:
        """The numbers of the nodes with these pieces and indices (..., 3), or −1 where there is none."""
        known = self._keys(self.pieces, self.indices)
        wanted = self._keys(pieces, indices)
        numbers = np.searchsorted(known, wanted).clip(max=len(self) - 1)
        return np.where(known[numbers] == wanted, numbers, -1)

    def images(self, operation: Array, piece_images: Array) -> Array:
        """The node into which a symmetry of the grid takes each node, or −1 where that one has been dropped.

        The symmetry is the 3×3 `operation` about the tile's centre. It takes the pieces to their `piece_images`.
        """
        return self.find(piece_images[self.pieces], moved_indices(self.indices, self._counts, operation))

    @cached_property
    def places(self) -> Array:
        """Where the nodes lie: shape (nodes, 3). As coefficients, the places give the field x."""
        return np.stack([axis.abscissae[i] for axis, i in zip(self.axes, self.indices.T, strict=True)], axis=1)

    def select(self, numbers: Array) -> SplineNodes:
        """The nodes with these rising numbers."""
        return replace(self, indices=self.indices[numbers], pieces=self.pieces[numbers])

    @cached_property
    def periodic_map(self) -> PeriodicMap:
        """Which nodes are images of one another: those of the same splines, in pieces that meet across a face."""
        is_periodic = np.isin(range(3), list(self.contacts))
        # By node and axis, 1 if the node lies on the high face of a periodic axis.
        steps = ((self.indices == self._counts - 1) & is_periodic).astype(np.int64)
        links = [np.zeros((0, 2), dtype=np.int64)]
        for axis, pairs in self.contacts.items():
            for piece, next_piece in pairs.tolist():
                on_face = np.flatnonzero((self.pieces == piece) & (steps[:, axis] == 1))
                # These are the same indices, with 0 in place of that along the axis.
                on_low_face = self.indices[on_face] * (np.arange(3) != axis)
                images = self.find(next_piece, on_low_face)
                links.append(np.stack([on_face, images], axis=1)[images >= 0])
        return PeriodicMap(component_labels(len(self), np.concatenate(links)), steps)

    def interpolation(self) -> tuple[Array, Any]:
        """Places at which to sample a field, and the sparse matrix that takes the samples to the nodes' coefficients.

        A quadratic field f has the coefficient 4 f(ξ) − ½ Σ f(ξ ± δ) at the place ξ, with the half width δ along each
        axis in turn. The places have the shape (7 × nodes, 3), and the matrix (nodes, 7 × nodes).
        """
        half_widths = np.stack([axis.half_widths[i] for axis, i in zip(self.axes, self.indices.T, strict=True)], axis=1)
        steps = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
        samples = self.places + steps[:, None] * half_widths
        weights = np.array([[4, *[-0.5] * 6]])
        return samples.reshape(-1, 3), sparse.kron(weights, sparse.eye_array(len(self)), format="csr")

    def coarsened(self, axes: list[SplineAxis]) -> tuple[SplineNodes, Any]:
        """The nodes of coarser splines that act on these, and the sparse matrix from their dofs to these.

        The matrix has the shape (these nodes, coarser nodes), and acts on each component of u alike. The coarser
        splines need not lie in the span of these. They are interpolated, which keeps all quadratic fields.
        """
        along_x, along_y, along_z = (
            sparse.csr_array(fine.coefficients_of(coarse)) for fine, coarse in zip(self.axes, axes, strict=True)
        )
        of_grid = sparse.csr_array(sparse.kron(sparse.kron(along_x, along_y), along_z, format="csr"))
        # The keys for the piece 0 are the splines' numbers in the whole grid, and so their rows.
        entries = sparse.coo_array(of_grid[self._keys(0, self.indices)])
        entries.eliminate_zeros()
        # Each piece gets its own copy of every coarser spline that acts on it.
        entry_keys = self.pieces[entries.row] * of_grid.shape[1] + entries.col
        keys, columns = np.unique(entry_keys, return_inverse=True)
        pieces, in_grid = np.divmod(keys, of_grid.shape[1])
        indices = np.transpose(np.unravel_index(in_grid, [axis.count for axis in axes]))
        matrix = sparse.csr_array((entries.data, (entries.row, columns)), (len(self), len(keys)))
        return SplineNodes(axes, indices, pieces, self.contacts), matrix
