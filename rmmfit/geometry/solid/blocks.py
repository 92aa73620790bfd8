"""Cells that are made of blocks between planes normal to the axes, as voxels are. Hexahedra follow them exactly."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.mesh import tile_bounds
from rmmfit.geometry.solid.elements import CUBE
from rmmfit.geometry.solid.involutions import moved_voxels
from rmmfit.geometry.solid.mesh import ShapedMesh, SolidMesh
from rmmfit.geometry.solid.shares import as_bytes, summed_between, voxel_planes
from rmmfit.mechanics.lattice import Lattice

# The phase of a place that has no elements.
VOID = -1
# The mesh is graded towards each plane by thin layers of elements, each at this share of the last one's depth.
_LAYER_RATIO = 0.2
# Planes closer than this, in cell widths, are one.
_SAME_PLANE = 1e-7
# Blocks that are no scan are embedded with so many voxels along each axis.
_VOXELS_ACROSS = 192


def distinct(positions: Array) -> Array:
    """The positions of planes in rising order, with one for all that differ only by rounding."""
    positions = np.sort(positions)
    return positions[np.append(True, np.diff(positions) > _SAME_PLANE)]


def _middles(planes: Array) -> Array:
    return (planes[1:] + planes[:-1]) / 2


@dataclass(frozen=True)
class VoxelCount:
    """The size of a mesh of hexahedra: its `elements`, their `outer_faces`, and the share of blocks that are solid.

    It stands in for a mesh in estimates of cost, before that mesh is made.
    """

    dimension: ClassVar[int] = 3
    vertex_count: ClassVar[int] = 8

    elements: int
    outer_faces: int
    solid_share: float

    def dofs(self, degree: int) -> int:
        """About how many unknowns it has: 3 (p³ elements + ½ p² outer faces) at the degree p.

        An element's p³ nodes count only half of those on its faces, so each outer face adds the other half.
        """
        return 3 * (degree**3 * self.elements + degree**2 * self.outer_faces // 2)


@dataclass(frozen=True, eq=False)
class Blocks:
    """A cell as a rectilinear array of boxes, each of one phase.

    `planes` holds the rising positions of their faces along each axis, from face to face of the cell. `phases` has the
    shape (blocks along x, along y, along z).
    """

    planes: list[Array]
    phases: Array

    @classmethod
    def merged(cls, planes: Sequence[Array], phases: Array) -> Self:
        """The blocks between these planes, without the planes at which no phase changes."""
        kept_planes = []
        for axis, positions in enumerate(planes):
            changes = np.moveaxis(np.diff(phases, axis=axis) != 0, axis, 0).any(axis=(1, 2))
            starts_a_block = np.append(True, changes)
            phases = np.compress(starts_a_block, phases, axis)
            kept_planes.append(positions[np.append(starts_a_block, True)])
        return cls(kept_planes, phases)

    @classmethod
    def sampled(cls, planes: Sequence[Array], phase_at: Callable[[Array], Array]) -> Self:
        """The blocks between these planes, each with the phase that `phase_at` gives for its centre."""
        centres = np.stack(np.meshgrid(*map(_middles, planes), indexing="ij"), axis=-1)
        return cls.merged(planes, phase_at(centres.reshape(-1, 3)).reshape(centres.shape[:3]))

    @property
    def lattice(self) -> Lattice:
        """The lattice of the box that the blocks fill."""
        return Lattice.rectangular([np.ptp(positions) for positions in self.planes])

    def has_symmetry(self, operation: Array) -> bool:
        """Whether a rotation or reflection that permutes the axes maps the blocks onto themselves."""
        source_axes = np.abs(operation).argmax(axis=1)
        signs = operation.sum(axis=1)
        for positions, source_axis, sign in zip(self.planes, source_axes, signs, strict=True):
            images = sign * self.planes[source_axis][::sign]
            if positions.shape != images.shape or np.abs(positions - images).max() > _SAME_PLANE:
                return False
        image = moved_voxels(self.phases, operation)
        # A few blocks tell most asymmetries of a large scan.
        few = (slice(None, None, 7),) * 3
        return np.array_equal(image[few], self.phases[few]) and np.array_equal(image, self.phases)

    @property
    def solid_phases(self) -> list[int]:
        """The phases of which some of the cell is made."""
        return [phase for phase in range(self.phases.max() + 1) if (self.phases == phase).any()]

    def count(self, mirrors: Array) -> VoxelCount:
        """About how large the tile's mesh of level 0 will be, with one element for each solid block in it."""
        first_blocks = np.where(mirrors, np.array(self.phases.shape) // 2, 0)
        is_solid = self.phases[tuple(slice(first, None) for first in first_blocks)] != VOID
        elements = int(np.count_nonzero(is_solid))
        are_neighbours = (np.delete(is_solid, 0, axis) & np.delete(is_solid, -1, axis) for axis in range(3))
        inner_faces = int(sum(map(np.count_nonzero, are_neighbours)))
        return VoxelCount(elements, 6 * elements - 2 * inner_faces, elements / is_solid.size)

    def solid_shares(self) -> tuple[Array, float]:
        """The solid's share of each of many equal voxels, as bytes by x, y and z; and the geometric error of 0."""
        planes = voxel_planes(self.lattice, [_VOXELS_ACROSS] * 3)
        volumes = summed_between(self.phases != VOID, self.planes, planes)
        return as_bytes(volumes * volumes.size / self.lattice.volume), 0.0

    def mesh(self, mirrors: Array, level: int) -> ShapedMesh:
        """A grid of hexahedra. Each level from 0 up adds a layer at every plane.

        `mirrors` tells for each axis whether only the positive half is meshed. A layer here is one of thin elements.
        """
        starts = tile_bounds(self.lattice, mirrors)[0]
        lines = [_grid_lines(positions, start, level) for positions, start in zip(self.planes, starts, strict=True)]
        block_indices = [
            np.searchsorted(positions, _middles(axis_lines)) - 1
            for positions, axis_lines in zip(self.planes, lines, strict=True)
        ]
        phases = self.phases[np.ix_(*block_indices)]
        is_solid = phases != VOID

        grid_shape = [len(axis_lines) for axis_lines in lines]
        corner_indices = np.argwhere(is_solid)[:, None] + CUBE.astype(int)
        grid_nodes = np.ravel_multi_index(tuple(corner_indices.T), grid_shape).T
        used_nodes, cells = np.unique(grid_nodes, return_inverse=True)
        used_indices = np.unravel_index(used_nodes, grid_shape)
        points = np.stack([axis_lines[indices] for axis_lines, indices in zip(lines, used_indices, strict=True)], 1)
        return ShapedMesh(SolidMesh(points, cells.reshape(-1, 8), phases[is_solid], self.lattice, mirrors))


def _grid_lines(planes: Array, start: float, level: int) -> Array:
    """The grid along one axis, from `start` on. It has layers at the planes, since stresses are singular there.

    `planes` are the blocks' along that axis, each of which gets `level` layers on either side. The result has the
    rising positions of the grid's lines.
    """
    breaks = np.append(start, planes[planes > start + _SAME_PLANE])
    if np.allclose(planes, -planes[::-1]):
        # So the mesh is the same whether or not the mirror plane is used.
        breaks = distinct(np.append(breaks, 0))
    lines = [breaks]
    for low, high in pairwise(breaks.tolist()):
        # There are at least 2 + level elements to a cell width. The deepest layer ends at 0.3 of the block's width, and
        # at no more than 0.09 cell widths.
        element_count = int(np.ceil((high - low) * (2 + level) - 1e-6))
        lines.append(np.linspace(low, high, element_count + 1))
        layer_depths = 0.3 * min(high - low, 0.3) * _LAYER_RATIO ** np.arange(level)
        for end, inwards in ((low, 1), (high, -1)):
            if np.abs(planes - end).min() < _SAME_PLANE:
                lines.append(end + inwards * layer_depths)
    return distinct(np.concatenate(lines))
