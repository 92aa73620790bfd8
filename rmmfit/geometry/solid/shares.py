"""A cell of one solid in void, described by the solid's share of each voxel.

An array of shares has the axes x, y and z, and holds bytes from 0 for void to FULL for solid.
"""

import base64
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple, Self

import numpy as np

from rmmfit.arrays import Array, batches
from rmmfit.deferred import ndimage
from rmmfit.geometry.solid.involutions import moved_indices
from rmmfit.mechanics.lattice import Lattice

FULL = 255
# Tells for points of the shape (points, 3) whether each lies inside.
type Region = Callable[[Array], Array]
# Takes the coordinates of a grid along x, y and z, which broadcast against one another, to a value at each point.
type GridFunction = Callable[[Array, Array, Array], Array]


class VoxelPiece(NamedTuple):
    """A connected piece of solid: the slices of the `box` of voxels around it, and its own `shares` in that box."""

    box: tuple[slice, ...]
    shares: Array

    def holds(self, voxel: Array) -> bool:
        """Whether the voxel with these indices in the whole array belongs to the piece."""
        in_box = voxel - [along.start for along in self.box]
        return bool((in_box >= 0).all() and (in_box < self.shares.shape).all() and self.shares[tuple(in_box)])

    def planes_among(self, planes: Sequence[Array]) -> list[Array]:
        """Those of the planes between all voxels that bound the voxels of the box."""
        return [along[part.start : part.stop + 1] for along, part in zip(planes, self.box, strict=True)]


@dataclass(frozen=True, eq=False)
class PackedShares:
    """An array of shares as compressed `text`, in which even a large scan can be stored with the other results."""

    text: str
    shape: tuple[int, ...]

    @classmethod
    def of(cls, shares: Array) -> Self:
        """The packed form of an array of shares."""
        compressed = zlib.compress(np.ascontiguousarray(shares).data, level=1)
        return cls(base64.b64encode(compressed).decode(), shares.shape)

    def __reduce__(self) -> tuple[type[Self], tuple[str, tuple[int, ...]]]:
        """Other ranks are sent the text alone, and not the arrays that have been made from it."""
        return type(self), (self.text, self.shape)

    @cached_property
    def values(self) -> Array:
        """The array of shares, which cannot be written to."""
        return np.frombuffer(zlib.decompress(base64.b64decode(self.text)), np.uint8).reshape(self.shape)

    @cached_property
    def pieces(self) -> list[VoxelPiece]:
        """The pieces of the solid that faces of voxels join."""
        labels, _ = ndimage.label(self.values)
        boxes = ndimage.find_objects(labels)
        return [VoxelPiece(box, self.values[box] * (labels[box] == label)) for label, box in enumerate(boxes, 1)]

    def piece_images(self, operation: Array) -> Array:
        """The number of the piece into which a symmetry of the shares takes each piece."""
        # One voxel of each piece tells where the whole piece goes.
        fullest_voxels = [
            np.add(np.unravel_index(shares.argmax(), shares.shape), [along.start for along in box])
            for box, shares in self.pieces
        ]
        images = moved_indices(np.array(fullest_voxels), np.array(self.shape), operation)
        return np.array([[piece.holds(voxel) for piece in self.pieces].index(True) for voxel in images])


def voxel_planes(lattice: Lattice, counts: Sequence[int] | Array) -> list[Array]:
    """The planes between so many equal voxels along each axis, from face to face of the cell."""
    return [edge * np.linspace(-0.5, 0.5, count + 1) for edge, count in zip(lattice.edges, counts, strict=True)]


def as_bytes(shares: Array) -> Array:
    """Shares from 0 to 1 as an array of shares. Any beyond that range are clipped."""
    return (FULL * shares.clip(0, 1) + 0.5).astype(np.uint8)


def summed_between(values: Array, planes: Sequence[Array], new_planes: Sequence[Array]) -> Array:
    """The integral, over each box between the `new_planes`, of what has these values between the `planes`.

    Both have the rising coordinates along each axis of `values`. The result has an entry for each new box.
    """
    for old, new in zip(planes, new_planes, strict=True):
        # By old and new interval, the length that the two have in common.
        overlaps = np.diff(old[:, None].clip(new[:-1], new[1:]), axis=0)
        # Each step sums over the first axis, and puts the new one last.
        by_interval = [np.einsum("i,i...", lengths[lengths > 0], values[lengths > 0]) for lengths in overlaps.T]
        values = np.stack(by_interval, axis=-1)
    return values


def shares_between(height: GridFunction, low: float, high: float, planes: Sequence[Array]) -> Array:
    """The shares of the solid in which a smooth function lies between two values. The lower may be −∞.

    `planes` has the evenly spaced planes between the voxels along each axis. Across a voxel, the function is taken to
    rise evenly by the length of its gradient, in units of voxels. With that rise r and the value f at its centre, the
    share of a voxel below a value c is ½ + (c − f)/r, clipped to the range from 0 to 1.
    """
    # These are the voxels' centres. One more voxel on every side gives central differences.
    x, y, z = (np.append(1.5 * along[0] - along[1] / 2, along + (along[1] - along[0]) / 2) for along in planes)
    slabs = []
    for rows in batches(np.arange(len(x) - 2), 8 * len(y) * len(z)):
        coordinates = np.meshgrid(x[rows[0] : rows[-1] + 3], y, z, indexing="ij", sparse=True)
        heights = height(*(along.astype(np.float32) for along in coordinates))
        inner = slice(1, -1)
        squares = (heights[2:, inner, inner] - heights[:-2, inner, inner]) ** 2
        squares += (heights[inner, 2:, inner] - heights[inner, :-2, inner]) ** 2
        squares += (heights[inner, inner, 2:] - heights[inner, inner, :-2]) ** 2
        rises = np.sqrt(squares) / 2 + 1e-9
        centres = heights[inner, inner, inner]
        # The share of a voxel in which the function is below each value, less a half.
        below_high = ((high - centres) / rises).clip(-0.5, 0.5)
        below_low = ((low - centres) / rises).clip(-0.5, 0.5)
        slabs.append(as_bytes(below_high - below_low))
    return np.concatenate(slabs)


def sampled_shares(is_solid: Region, planes: Sequence[Array]) -> Array:
    """The shares of any solid, from a test of points. Voxels beside its surface are tested at 27 points each."""
    centres = [(along[1:] + along[:-1]) / 2 for along in planes]
    shape = tuple(map(len, centres))
    slabs = []
    for x in batches(centres[0], 8 * shape[1] * shape[2]):
        points = np.stack(np.meshgrid(x, *centres[1:], indexing="ij"), axis=-1)
        slabs.append(is_solid(points.reshape(-1, 3)).reshape(points.shape[:3]))
    at_centres = np.concatenate(slabs)

    differs = [at_centres != np.roll(at_centres, step, axis) for axis in range(3) for step in (1, -1)]
    near_surface = np.nonzero(np.any(differs, axis=0))
    near_centres = np.stack([along[indices] for along, indices in zip(centres, near_surface, strict=True)], axis=1)
    voxel_edges = np.array([along[1] - along[0] for along in planes])
    tests = [is_solid(near_centres + voxel_edges * step / 3) for step in product((-1, 0, 1), repeat=3)]
    shares = as_bytes(at_centres.astype(np.float32))
    shares[near_surface] = as_bytes(np.mean(tests, axis=0))
    return shares


def region_of(shares: Array, planes: Sequence[Array]) -> Region:
    """The test of whether points lie in the solid, whose surface is where the interpolated share is a half."""
    lowest = np.array([along[0] for along in planes])
    voxel_edges = np.array([along[1] - along[0] for along in planes])

    def contains(points: Array) -> Array:
        indices = (points - lowest) / voxel_edges - 0.5
        return ndimage.map_coordinates(shares, indices.T, np.float32, order=1, mode="nearest") > FULL / 2

    return contains
