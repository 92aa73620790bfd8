"""Cells that are known by a test of whether a point is inside: their symmetries, their thickness and their meshes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.geometry.mesh import tile_bounds
from rmmfit.geometry.solid import elements
from rmmfit.geometry.solid.blocks import VOID
from rmmfit.geometry.solid.cutting import cut_mesh
from rmmfit.geometry.solid.mesh import ShapedMesh, SolidMesh
from rmmfit.geometry.solid.shares import FULL, Region, sampled_shares, voxel_planes
from rmmfit.mechanics.lattice import Lattice
from rmmfit.runtime.resources import require_memory

# The elements of each level are this much shorter than those of the one before, and so about twice as many.
FINER = 1.3
# A slender part's stiffness in bending changes with about twice the change in its volume, and more in its worst place.
_STIFFNESS_PER_VOLUME = 3
# Solid that is added in a crease stiffens a joint, where a lattice that bends stores much of its energy.
_STIFFNESS_PER_MISPLACED = 10
# About so many points of a mesh are tested for lying in another phase than their element's.
_MISPLACED_SAMPLES = 300_000
# A cell is embedded with so many voxels to its thickness, within these limits on their number along an axis. If each
# takes tests of points, there are fewer.
_VOXELS_A_THICKNESS = 44
_VOXELS_ACROSS = (160, 320)
_TESTED_VOXELS_ACROSS = 128
# A mesh that misses the volume by more than this share has lost a piece.
_LOST = 0.015
# The memory that `cut_mesh` takes for each cube of its grid.
_BYTES_A_CUBE = 4e3
# The real root of x⁴ = x + 1.
_ROBERTS_RATIO = 1.2207440846057596


def even_points(count: int, lattice: Lattice) -> Array:
    """Points that fill the cell evenly, by Roberts's low-discrepancy sequence: shape (count, 3)."""
    # The offset 0.123 is arbitrary. It keeps the first point off the cell's corner.
    fractions = (np.arange(count)[:, None] / _ROBERTS_RATIO ** np.arange(1, 4) + 0.123) % 1 - 0.5
    return fractions @ lattice.vectors


class ExactMesh(NamedTuple):
    """A mesh that follows every crease, and the relative error of its volume."""

    mesh: SolidMesh
    volume_error: float


@dataclass(frozen=True, eq=False)
class Regions:
    """Each of the `regions` tells which points lie in it, and `phase_of` gives the phases from those answers.

    `phase_of` takes the answers as an array (regions, points). `mesh_exactly` takes the mirror planes and a level, and
    returns a mesh that follows the geometry better than a cut grid does, or None if it cannot. If there is a faster or
    better way to the solid's share of each voxel than testing points, `shares_on` takes the voxels' planes to those
    shares. A geometry `suits_a_grid` if no mesh could follow it better, and `is_smooth` if it is known to have no
    creases. `volume` is that of its solid, if it is known.
    """

    regions: Sequence[Region]
    phase_of: Callable[[Array], Array]
    lattice: Lattice
    mesh_exactly: Callable[[Array, int], ExactMesh | None] = lambda mirrors, level: None
    shares_on: Callable[[Sequence[Array]], Array] | None = None
    suits_a_grid: bool = False
    is_smooth: bool = False
    volume: float | None = None

    def phase_at(self, points: Array) -> Array:
        """The phase at each of the points (points, 3) of the cell."""
        return self.phase_of(np.array([region(points) for region in self.regions]))

    @cached_property
    def _samples(self) -> tuple[Array, Array]:
        """Points that fill the cell, and their phases."""
        points = even_points(200_000, self.lattice)
        return points, self.phase_at(points)

    def has_symmetry(self, operation: Array) -> bool:
        """Whether an orthogonal matrix maps the cell onto itself, as far as many sample points can tell."""
        if not self.lattice.is_kept_by(operation):
            return False
        points, phases = self._samples
        # A few points tell most asymmetries. One may lie on the surface, and change its phase by rounding.
        for count in (2000, 40_000):
            if np.count_nonzero(self.phase_at(points[:count] @ operation.T) != phases[:count]) > 1:
                return False
        return True

    @cached_property
    def _thickness(self) -> float:
        """4V/A of the thinnest solid phase, which is a strut's diameter or twice a sheet's thickness.

        A short step in a random direction crosses the surface A with the probability step·A/2, per unit of volume. The
        steps are taken along x, y and z in turn, so that holds only roughly for walls along the axes.
        """
        points, phases = self._samples
        if (phases == VOID).all():
            raise InputError(
                "The whole cell is void. Make voids smaller or struts thicker; lengths count in cell widths."
            )
        step = 2e-3
        directions = np.eye(3)[np.arange(len(points)) % 3]
        next_phases = self.phase_at(self.lattice.wrapped(points + step * directions))
        thicknesses = []
        for phase in np.setdiff1d(phases, [VOID]):
            share = np.mean(phases == phase)
            crossings = np.mean((phases == phase) != (next_phases == phase))
            thicknesses.append(2 * step * share / max(crossings, 1e-9))
        return float(min(thicknesses))

    @property
    def solid_phases(self) -> list[int]:
        """The phases of which some of the cell is made."""
        _, phases = self._samples
        return np.setdiff1d(phases, [VOID]).tolist()

    def element_size(self, level: int) -> float:
        """The length of an element at a level of fineness.

        At level 0, there are about two elements across the thinnest part, and at least ten along each edge.
        """
        return float(min(self._thickness / 2.2, self.lattice.edges.min() / 10) / FINER**level)

    def mesh(self, mirrors: Array, level: int) -> ShapedMesh:
        """The mesh at a level of fineness.

        It is the one from `mesh_exactly` if that is sound, and is otherwise cut out of a grid. `mirrors` (3,) tells for
        each axis whether only the positive half is meshed.
        """
        exact = self.mesh_exactly(mirrors, level) if self.solid_phases else None
        _, sampled_phases = self._samples
        # OpenCASCADE can lose a piece without reporting an error.
        if exact and self._volume_error(exact.mesh.phases, exact.mesh.volume_shares, sampled_phases) < _LOST:
            return ShapedMesh(exact.mesh, _STIFFNESS_PER_VOLUME * exact.volume_error)

        spacing = self.element_size(level)
        cubes = np.ptp(tile_bounds(self.lattice, mirrors), axis=0).prod() / spacing**3
        cure = "Thicken them, or give a mesh."
        require_memory(_BYTES_A_CUBE * cubes, "Meshing parts this thin", "cell", cure, ranks=1)
        mesh = cut_mesh(self.regions, self.phase_of, self.lattice, mirrors, spacing)
        of_volume = _STIFFNESS_PER_VOLUME * self._volume_error(mesh.phases, mesh.volume_shares, self._many_phases)
        of_creases = 0 if self.is_smooth else _STIFFNESS_PER_MISPLACED * self._misplaced_share(mesh)
        return ShapedMesh(mesh, of_volume + of_creases, is_cut=True)

    def solid_shares(self) -> tuple[Array, float]:
        """The solid's share of each voxel, and the relative error in the energies that a wrong volume may cause.

        The shares cover the whole cell, have the axes x, y and z, and are bytes from 0 to FULL. The cell must have only
        one solid phase.
        """
        voxels = _TESTED_VOXELS_ACROSS
        if self.shares_on:
            voxels = int(np.clip(_VOXELS_A_THICKNESS / self._thickness, *_VOXELS_ACROSS))
        # The voxels are about cubes, and their numbers are even, so that a mirror plane runs between them.
        counts = 2 * np.ceil(voxels / 2 * self.lattice.edges / self.lattice.volume ** (1 / 3) - 1e-9).astype(int)
        planes = voxel_planes(self.lattice, counts)
        if self.shares_on:
            shares = self.shares_on(planes)
            volume = float(shares.mean()) / FULL * self.lattice.volume
            return shares, _STIFFNESS_PER_VOLUME * abs(volume / (self.volume or volume) - 1)
        shares = sampled_shares(lambda points: self.phase_at(points) != VOID, planes)
        volume_error = self._volume_error(
            np.array(self.solid_phases), np.array([shares.mean() / FULL]), self._many_phases
        )
        return shares, _STIFFNESS_PER_VOLUME * volume_error

    @cached_property
    def _many_phases(self) -> Array:
        """The phases at so many points that they give each one's volume to about a thousandth."""
        return self.phase_at(even_points(1_000_000, self.lattice))

    @staticmethod
    def _volume_error(phases: Array, volume_shares: Array, sampled_phases: Array) -> float:
        """The largest error in any phase's volume, over the volume of the solid.

        The parts of the cell have these `phases` and `volume_shares`, and the truth is that of evenly sampled points.
        """
        true_shares = np.bincount(sampled_phases[sampled_phases != VOID]) / len(sampled_phases)
        shares = np.bincount(phases, volume_shares, len(true_shares))[: len(true_shares)]
        return float(np.abs(shares - true_shares).max() / true_shares.sum())

    def _misplaced_share(self, mesh: SolidMesh) -> float:
        """The share of a mesh of tetrahedra that lies in another phase than its own, as where it fills a crease."""
        points_each = _MISPLACED_SAMPLES // max(len(mesh), 1) + 1
        # The gaps between sorted numbers from 0 to 1 are evenly spread over the reference tetrahedron.
        in_cube = even_points(points_each, Lattice.rectangular([1, 1, 1])) + 0.5
        in_tetrahedron = np.diff(np.sort(in_cube), prepend=0)
        points = elements.shape_functions(mesh.cells.shape[1], in_tetrahedron) @ mesh.nodes
        is_misplaced = self.phase_at(points.reshape(-1, 3)).reshape(len(mesh), -1) != mesh.phases[:, None]
        return float(is_misplaced.mean(axis=1) @ mesh.volumes / mesh.volumes.sum())
