"""A cell of one solid that is embedded in a regular grid, which does not follow its surface."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import ndimage
from rmmfit.geometry.mesh import Tile, tile_bounds
from rmmfit.geometry.solid.blocks import VOID
from rmmfit.geometry.solid.cutting import cut_mesh
from rmmfit.geometry.solid.mesh import SAME_PLACE, SolidMesh
from rmmfit.geometry.solid.shares import FULL, PackedShares, as_bytes, region_of, summed_between, voxel_planes
from rmmfit.mechanics.lattice import Lattice

# The grids from which refinement chooses, by their spans. All are even, so that a mirror plane is a plane of the grid.
SPANS = (4, 6, 8, 12, 16, 20, 24, 30, 36, 44, 54, 66, 80)
# Where a pore meets a clamped face, stresses are singular. So the span at each face of the cell is divided again, at
# these shares of its width from the face.
_LAYER_DEPTHS = np.array([1 / 3, 1 / 9])
# The mesh that shows the solid has no more cubes than this in a whole cell, and no fewer.
_MOST_SHOWN_CUBES = 52**3
_FEWEST_SHOWN_CUBES = 16**3


@dataclass(frozen=True, eq=False)
class EmbeddedGrid(Tile):
    """A grid with about `spans`³ boxes in the whole cell. Those that hold some solid are its elements.

    The cell has `counts` voxels along x, y and z, of which `shares` has those that reach into the tile. The solid is
    of one `phase`. A grid that `is_graded` has thin elements along the cell's faces. The `involutions` and any
    threefold `rotation` are 3×3 matrices that act about the tile's centre, and keep the shares exactly; see
    `involutions.py`.
    """

    dimension: ClassVar[int] = 3
    same_point: ClassVar[float] = SAME_PLACE

    shares: PackedShares
    counts: tuple[int, ...]
    phase: int
    lattice: Lattice
    mirrors: Array
    spans: int = SPANS[0]
    is_graded: bool = False
    involutions: tuple[Array, ...] = ()
    rotation: Array | None = None

    def __len__(self) -> int:
        return len(self.volumes)

    def with_spans(self, spans: int) -> Self:
        """The same solid in a finer or a coarser grid."""
        return replace(self, spans=spans)

    def shares_of_cell(self) -> Array:
        """The shares of all voxels, those behind the mirror planes included."""
        shares = self.shares.values
        for axis in np.flatnonzero(self.mirrors).tolist():
            mirror_images = np.flip(shares, axis).take(range(self.counts[axis] // 2), axis)
            shares = np.concatenate([mirror_images, shares], axis)
        return shares

    def with_coarser_voxels(self) -> Self:
        """The same grid around a blurred solid, whose voxels are about twice as long."""
        counts = tuple((count + 1) // 2 for count in self.counts)
        first_voxels = np.where(self.mirrors, np.array(counts) // 2, 0)
        of_cell = voxel_planes(self.lattice, counts)
        planes = [along[first:] for along, first in zip(of_cell, first_voxels, strict=True)]
        # A voxel that a mirror plane cuts gets the share of its half in the tile.
        in_tile = [
            along.clip(low) for along, low in zip(planes, tile_bounds(self.lattice, self.mirrors)[0], strict=True)
        ]
        voxel_volumes = np.einsum("i,j,k", *map(np.diff, in_tile))
        shares = summed_between(self.shares.values, self.voxel_planes, in_tile) / (FULL * voxel_volumes)
        return replace(self, shares=PackedShares.of(as_bytes(shares)), counts=counts, involutions=(), rotation=None)

    @property
    def span_width(self) -> float:
        """The nominal width of an element."""
        return float(self.lattice.volume ** (1 / 3) / self.spans)

    @cached_property
    def voxel_planes(self) -> list[Array]:
        """The planes between the voxels of `shares` along each axis. A mirror plane may cut the first voxel in half."""
        of_cell = voxel_planes(self.lattice, self.counts)
        return [planes[-1 - count :] for planes, count in zip(of_cell, self.shares.shape, strict=True)]

    @cached_property
    def breaks(self) -> list[Array]:
        """The rising positions of the planes between the elements along each axis, from face to face of the tile."""
        by_axis = []
        # Even a short edge gets half the spans, so that a finer grid is finer along every axis.
        widths = np.minimum(self.span_width, 2 * self.lattice.edges / self.spans)
        lowest, highest = tile_bounds(self.lattice, self.mirrors)
        for low, high, width, is_mirrored in zip(lowest, highest, widths, self.mirrors, strict=True):
            even = np.linspace(low, high, max(round((high - low) / width), 1) + 1)
            depths = (even[1] - even[0]) * (_LAYER_DEPTHS if self.is_graded else np.zeros(0))
            layers = high - depths if is_mirrored else np.append(low + depths, high - depths)
            by_axis.append(np.sort(np.append(even, layers)))
        return by_axis

    @property
    def points(self) -> Array:  # type: ignore[override]
        """The points (breaks, 3) at which the breaks meet the axes. They tell one grid from another."""
        return np.vstack([np.outer(breaks, unit) for breaks, unit in zip(self.breaks, np.eye(3), strict=True)])

    @cached_property
    def box_volumes(self) -> Array:
        """The volume of solid in each box of the grid: shape (boxes along x, along y, along z)."""
        return summed_between(self.shares.values, self.voxel_planes, self.breaks) / FULL

    @property
    def volumes(self) -> Array:  # type: ignore[override]
        """The volume of solid in each element."""
        return self.box_volumes[self.box_volumes > 0]

    @property
    def phases(self) -> Array:  # type: ignore[override]
        """The phase of each element."""
        return np.full(len(self), self.phase)

    def dofs(self, degree: int) -> int:
        """The number of unknowns of splines of this degree that touch the solid."""
        # An axis has `degree` more splines than spans, and each spline reaches over `degree` + 1 spans.
        padded = np.pad(self.box_volumes > 0, [(0, degree)] * 3)
        touches_solid = ndimage.maximum_filter(padded, degree + 1, origin=degree // 2, mode="wrap")
        return 3 * int(np.count_nonzero(touches_solid))

    @cached_property
    def thickness(self) -> float:
        """4V/A of the solid, which is a strut's diameter or twice a sheet's thickness, and at most the cell's width.

        That is the mean length of a line's chords through the solid. Some lines along each axis give it.
        """
        # Both are for a line of unit length: the length that lies in the solid, and the number of its chords.
        length = chords = 0.0
        for axis, planes in enumerate(self.voxel_planes):
            lines = np.moveaxis(self.shares.values, axis, -1)
            # At most 64 × 64 lines are taken.
            lines = lines[:: len(lines) // 64 + 1, :: lines.shape[1] // 64 + 1] / FULL
            length += lines.mean()
            # The share rises by 1 where a chord begins, and falls by 1 where it ends.
            crossings = np.abs(np.diff(lines)).mean(axis=(0, 1)).sum()
            chords += crossings / 2 / np.ptp(planes)
        return float(min(length / max(chords, 1e-9), 1))

    @cached_property
    def shown(self) -> SolidMesh:
        """A mesh of the solid for pictures and for files of fields. It may miss details, so it is never solved."""
        finest, coarsest = (self.lattice.volume / np.array([_MOST_SHOWN_CUBES, _FEWEST_SHOWN_CUBES])) ** (1 / 3)
        spacing = float(np.clip(self.thickness / 4, finest, coarsest))
        regions = [region_of(self.shares.values, self.voxel_planes)]
        return cut_mesh(
            regions, lambda inside: np.where(inside[0], self.phase, VOID), self.lattice, self.mirrors, spacing
        )
