"""From the solid's share of each voxel of a cell to a checked grid, in which only the load-bearing network is left."""

from dataclasses import replace

import numpy as np

from rmmfit.arrays import Array, batches
from rmmfit.deferred import ndimage
from rmmfit.errors import InputError
from rmmfit.geometry.mesh import Locator
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.geometry.solid.involutions import moved_voxels, symmetrised
from rmmfit.geometry.solid.networks import Pieces, notes_on_faces
from rmmfit.geometry.solid.shares import PackedShares, voxel_planes
from rmmfit.mechanics.lattice import Lattice
from rmmfit.runtime.resources import require_memory

# The labels of the pieces, and the masks and copies beside them, take so much for each voxel.
_BYTES_A_VOXEL = 8


class VoxelNetwork:
    """The voxels of a tile, from the `shares` of a whole cell, sorted into pieces that faces of voxels join.

    `shares` has the axes x, y and z, and holds bytes that are 0 for void. `mirrors` (3,) tells for each axis whether
    the tile is only the positive half of the cell. `where` names a point of the cell in the user's terms. The
    `involutions` and any threefold `rotation` are symmetries of the tile, as 3×3 matrices.
    """

    def __init__(
        self,
        shares: Array,
        lattice: Lattice,
        mirrors: Array,
        where: Locator,
        involutions: list[Array],
        rotation: Array | None,
    ) -> None:
        self._counts = shares.shape
        self._lattice = lattice
        self._mirrors = mirrors
        self._where = where
        self._first_voxels = np.where(mirrors, np.array(shares.shape) // 2, 0)
        self._involutions = involutions
        self._rotation = rotation
        in_tile = shares[tuple(slice(first, None) for first in self._first_voxels)]
        self._shares = symmetrised(in_tile, involutions, rotation)
        cure = "Merge voxels with cell.bin = 2."
        require_memory(_BYTES_A_VOXEL * self._shares.size, "Finding the scan's pieces", "cell.bin", cure, ranks=1)
        # Void has the label 0, and piece k the label k + 1.
        self._labels, self._piece_count = ndimage.label(self._shares)
        if not self._piece_count:
            raise InputError("The whole cell is void. Make the void smaller; a shape's lengths count in cell widths.")

    def _face(self, axis: int, is_high: bool) -> Array:
        """The piece of each voxel along a face of the tile, or −1 for void."""
        return np.take(self._labels, -1 if is_high else 0, axis).ravel() - 1

    def _slabs(self) -> list[slice]:
        """Slices along x, each of which NumPy can convert to long integers without using much memory."""
        return [slice(rows[0], rows[-1] + 1) for rows in batches(np.arange(len(self._labels)), self._labels[0].size)]

    def _pieces(self) -> Pieces:
        """The pieces' volumes, which of them meet across each periodic face, and which touch each mirror plane."""
        volumes = np.zeros(self._piece_count + 1)
        for slab in self._slabs():
            is_solid = self._shares[slab] > 0
            volumes += np.bincount(self._labels[slab][is_solid], self._shares[slab][is_solid], len(volumes))
        across = {}
        on_planes = {}
        for axis, is_mirrored in enumerate(self._mirrors):
            low = self._face(axis, is_high=False)
            high = self._face(axis, is_high=True)
            if is_mirrored:
                on_planes[axis] = (np.unique(low[low >= 0]), np.unique(high[high >= 0]))
            else:
                across[axis] = np.unique(np.stack([high, low], axis=1)[(low >= 0) & (high >= 0)], axis=0)
        return Pieces(volumes[1:], across, on_planes, self._place_of)

    def _box_around(self, piece: int) -> tuple[slice, ...]:
        """The slices of the voxels around a piece, with a margin of one."""
        box = ndimage.find_objects(self._labels, piece + 1)[piece]
        return tuple(slice(max(along.start - 1, 0), along.stop + 1) for along in box)

    def _place_of(self, piece: int) -> str:
        """Where the middle one of a piece's voxels lies."""
        box = self._box_around(piece)
        is_in_piece = self._labels[box] == piece + 1
        slices = np.flatnonzero(is_in_piece.any(axis=(1, 2)))
        middle_slice = slices[len(slices) // 2]
        in_slice = np.argwhere(is_in_piece[middle_slice])
        in_box = np.append(middle_slice, in_slice[len(in_slice) // 2])
        indices = self._first_voxels + [along.start for along in box] + in_box
        planes = voxel_planes(self._lattice, self._counts)
        return self._where(np.array([along[i : i + 2].mean() for along, i in zip(planes, indices, strict=True)]))

    def _touches(self, piece: int, is_kept: Array) -> bool:
        """Whether a piece has a corner or an edge in common with a voxel whose label `is_kept`."""
        labels = self._labels[self._box_around(piece)]
        return bool(is_kept[labels[ndimage.maximum_filter(labels == piece + 1, 3)]].any())

    def grid(self, phase: int, face_mismatch: str, may_drop_loose: bool) -> tuple[EmbeddedGrid, list[str]]:
        """The network of this phase in a grid whose spans are yet to be chosen, and notes for the user.

        `face_mismatch` is for the message if the solid does not continue across the cell's faces. `may_drop_loose` is
        the config's `cell.drop_loose`.
        """
        pieces = self._pieces()
        in_network = pieces.in_network(face_mismatch)
        # This has an entry for each label, of which the first is the void's.
        is_kept = np.append(False, in_network)
        notes = pieces.notes_on_loose(~in_network, lambda piece: self._touches(piece, is_kept), may_drop_loose)
        shares = self._shares
        involutions = tuple(self._involutions)
        rotation = self._rotation
        if not in_network.all():
            shares = np.concatenate([shares[slab] * is_kept[self._labels[slab]] for slab in self._slabs()])
            # Only the symmetries that survive the loss of the loose pieces are kept.
            involutions = tuple(kept for kept in involutions if np.array_equal(moved_voxels(shares, kept), shares))
            if rotation is not None and not np.array_equal(moved_voxels(shares, rotation), shares):
                rotation = None
        # The rotation was chosen to go with all of the involutions.
        if len(involutions) < len(self._involutions):
            rotation = None
        grid = EmbeddedGrid(PackedShares.of(shares), self._counts, phase, self._lattice, self._mirrors)
        grid = replace(grid, involutions=involutions, rotation=rotation)
        return grid, notes + _doubts(shares, self._mirrors)


def _doubts(shares: Array, mirrors: Array) -> list[str]:
    """Notes on the pairs of faces on which the solid does not continue into the next cell."""
    notes = []
    for axis in np.flatnonzero(~mirrors).tolist():
        last = shares.shape[axis] - 1
        outer_slices = np.take(shares, [0, 1, last - 1, last], axis, mode="clip").swapaxes(0, axis)
        # Where the two slices at each face have solid: shape (2, voxels of a slice) each.
        low, high = (outer_slices > 0).reshape(2, 2, -1)
        # A slanted surface moves from each slice to the next. So much of a difference says nothing of the period.
        usual_difference = (np.count_nonzero(low[0] != low[1]) + np.count_nonzero(high[0] != high[1])) / 2
        paired = np.count_nonzero(low[0] & high[1]) + usual_difference / 2
        notes += notes_on_faces(axis, paired, float(low[0].sum() + high[1].sum()))
    return notes
