"""Cells that are known by a test of whether a point is inside: their symmetries, their thickness and their meshes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.geometry.mesh import tile_bounds
from rmmfit.geometry.solid.blocks import VOID
from rmmfit.geometry.solid.cutting import Region, cut_mesh
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.mechanics.lattice import Lattice
from rmmfit.runtime.resources import require_memory

# The elements of each level are this much shorter than those of the one before, and so about twice as many.
FINER = 1.3
# A slender part's stiffness in bending changes with about twice the change in its volume, and more in its worst place.
_STIFFNESS_PER_VOLUME = 3
# A mesh that misses the volume by more than this share has lost a piece.
_LOST = 0.01
# The memory that `cut_mesh` takes for each cube of its grid.
_BYTES_A_CUBE = 4e3
# The real root of x⁴ = x + 1.
_ROBERTS_RATIO = 1.2207440846057596


def even_points(count: int, lattice: Lattice) -> Array:
    """Points that fill the cell evenly, by Roberts's low-discrepancy sequence: shape (count, 3)."""
    # The offset 0.123 is arbitrary. It keeps the first point off the cell's corner.
    fractions = (np.arange(count)[:, None] / _ROBERTS_RATIO ** np.arange(1, 4) + 0.123) % 1 - 0.5
    return fractions @ lattice.vectors


@dataclass(frozen=True, eq=False)
class Regions:
    """Each of the `regions` tells which points lie in it, and `phase_of` gives the phases from those answers.

    `phase_of` takes the answers as an array (regions, points). `mesh_exactly` takes the mirror planes and a level, and
    returns a mesh that follows the geometry better than a cut grid does, or None if it cannot.
    """

    regions: Sequence[Region]
    phase_of: Callable[[Array], Array]
    lattice: Lattice
    mesh_exactly: Callable[[Array, int], SolidMesh | None] = lambda mirrors, level: None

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

        A short step in a random direction crosses the surface A with the probability step·A/2, per unit of volume.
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

    def mesh(self, mirrors: Array, level: int) -> tuple[SolidMesh, float]:
        """The mesh at a level of fineness, and the relative error in the energies that its geometry may cause."""
        # At level 0, there are about two elements across the thinnest part, and at least ten along each edge.
        spacing = min(self._thickness / 2.2, self.lattice.edges.min() / 10) / FINER**level
        mesh = self.mesh_exactly(mirrors, level)
        # OpenCASCADE can lose a piece without reporting an error.
        if mesh is None or self._volume_error(mesh) >= _LOST:
            cubes = np.ptp(tile_bounds(self.lattice, mirrors), axis=0).prod() / spacing**3
            cure = "Thicken them, or give a mesh."
            require_memory(_BYTES_A_CUBE * cubes, "Meshing parts this thin", "cell", cure, ranks=1)
            mesh = cut_mesh(self.regions, self.phase_of, self.lattice, mirrors, spacing)
        return mesh, _STIFFNESS_PER_VOLUME * self._volume_error(mesh)

    @cached_property
    def _true_shares(self) -> Array:
        """Each phase's share of the cell's volume."""
        phases = self.phase_at(even_points(1_000_000, self.lattice))
        return np.bincount(phases[phases != VOID]) / len(phases)

    def _volume_error(self, mesh: SolidMesh) -> float:
        """The largest error in any phase's volume, over the volume of the solid."""
        count = len(self._true_shares)
        shares = np.bincount(mesh.phases, mesh.volume_shares, count)[:count]
        return float(np.abs(shares - self._true_shares).max() / self._true_shares.sum())
