"""The mirror lines and the further periods of a plane cell, from the Fourier series of its phases' boundaries.

A map x → x·R + t keeps the cell if it turns the boundary of each material into that of a material with the turned
stiffness. Unlike areas, boundaries show even a thin slit.

A term's *order* is the pair of whole numbers of waves that it has across the two lattice vectors.
"""

from functools import cached_property
from itertools import product
from math import gcd

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from rmmfit.arrays import Array, batches
from rmmfit.geometry.plane.refine import phase_boundaries
from rmmfit.geometry.plane.triangulation import EDGE_ENDS, Triangulation
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.plane_lattices import SLACK, spanned_by_shortest, steps_within
from rmmfit.mechanics.tensors import rotated

# The series ends with waves of which so many fit across a square of the cell's area.
_MOST_WAVES = 12
# A map keeps the cell if it changes the series by less than this share. That is a shift of about 2e-4 cell widths.
_NEGLIGIBLE_CHANGE = 0.01
# Periods are sought down to this fraction of the lattice vectors.
_MOST_DIVISIONS = 8
# The search for a map's shift starts from so many of the best points of a grid of shifts.
_TRIED_PEAKS = 6
# The boundaries are integrated with so many points on each part of an edge.
_GAUSS_POINTS = 4


class CellSymmetry:
    """The symmetries of a mesh whose phases have these `stiffnesses` (phases, 3, 3) and `densities` (phases,)."""

    def __init__(self, mesh: Triangulation, stiffnesses: Array, densities: Array) -> None:
        self._lattice = mesh.lattice
        used, phase_numbers = np.unique(mesh.phases, return_inverse=True)
        # Phases with the same properties are one material.
        properties = np.column_stack([stiffnesses[used].reshape(-1, 9), densities[used]])
        distinct, material_of_phase = np.unique(properties, axis=0, return_inverse=True)
        self._stiffnesses = distinct[:, :9].reshape(-1, 3, 3)
        self._densities = distinct[:, 9]
        materials = material_of_phase.ravel()[phase_numbers]
        self._mesh = Triangulation(mesh.points, mesh.triangles, mesh.midsides, materials, given_lattice=mesh.lattice)

        longest_wavevector = 2 * np.pi * _MOST_WAVES / np.sqrt(mesh.lattice.volume)
        # No term of the series has more waves than this across a lattice vector.
        self._reach = int(longest_wavevector * mesh.lattice.edges.max() / (2 * np.pi)) + 1
        orders = steps_within(self._reach)
        # The slight excess keeps waves of equal length from falling on either side of the limit.
        is_short = np.linalg.norm(mesh.lattice.wavevectors(2 * orders), axis=1) < 1.0123 * longest_wavevector
        self._orders = orders[is_short]

    def _series(self, orders: Array) -> Array:
        """∮ e^(−i g·x) ds and ∮ e^(−i g·x) n·g/|g| ds around each material, with g·a_j = 2π × the order j.

        The result has the shape (2, materials, orders).
        """
        points, weighted_normals, materials = self._boundary_points
        wavevectors = self._lattice.wavevectors(2 * orders)
        directions = wavevectors / np.linalg.norm(wavevectors, axis=1, keepdims=True)
        series = np.zeros((2, len(self._densities), len(orders)), dtype=complex)
        for batch in batches(np.arange(len(points)), 4 * len(orders)):
            waves = np.exp(-1j * points[batch] @ wavevectors.T)
            shape = (len(self._densities), len(batch))
            by_material = sparse.csr_array((np.ones(len(batch)), (materials[batch], np.arange(len(batch)))), shape)
            series[0] += by_material @ (np.linalg.norm(weighted_normals[batch], axis=1, keepdims=True) * waves)
            series[1] += by_material @ (weighted_normals[batch] @ directions.T * waves)
        return series

    @cached_property
    def _boundary_points(self) -> tuple[Array, Array, Array]:
        """Gauss points on the materials' boundaries, n ds at each, and the number of the material behind it."""
        mesh = self._mesh
        triangles, sides = np.nonzero(phase_boundaries(mesh)[mesh.triangle_edges])
        end_vertices = mesh.triangles[triangles[:, None], EDGE_ENDS[sides]]
        starts, ends = mesh.points[end_vertices].swapaxes(0, 1)
        bulges = mesh.midsides[triangles, sides] - (starts + ends) / 2

        # Each edge is cut into parts that are no longer than half of the shortest wave.
        lengths = np.linalg.norm(ends - starts, axis=1) / np.sqrt(self._lattice.volume)
        counts = np.ceil(2 * _MOST_WAVES * lengths).astype(int)
        edges = np.repeat(np.arange(len(counts)), counts)
        part_numbers = np.arange(len(edges)) - np.repeat(np.cumsum(counts) - counts, counts)
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        # The fraction of the way along the edge, which is a parabola: shape (parts, Gauss points, 1).
        t = ((part_numbers[:, None] + (nodes + 1) / 2) / counts[edges, None])[..., None]

        chords = (ends - starts)[edges, None]
        points = starts[edges, None] + t * chords + 4 * t * (1 - t) * bulges[edges, None]
        tangents = (chords + 4 * (1 - 2 * t) * bulges[edges, None]) * (weights / 2 / counts[edges, None])[..., None]
        # Triangles run counter-clockwise, so the outside is to the right of an edge.
        normals = tangents[..., ::-1] * [1, -1]
        return points.reshape(-1, 2), normals.reshape(-1, 2), np.repeat(mesh.phases[triangles[edges]], _GAUSS_POINTS)

    @cached_property
    def _unmapped(self) -> Array:
        """The series of the cell as it is."""
        return self._series(self._orders)

    @cached_property
    def _power(self) -> float:
        """The squared norm of that series."""
        return float(np.vdot(self._unmapped, self._unmapped).real)

    def _keeps(self, products: Array, shift: Array) -> bool:
        """Whether a map keeps the cell, given its shift in fractions of the lattice vectors.

        `products` has, for each order, the product of the mapped series b with the conjugate of the given one, a. Both
        have the same norm, so ‖a − b‖² = 2 (‖a‖² − Re ā·b), where the shift multiplies b by exp(−2πi order·shift).
        """
        likeness = (products @ np.exp(-2j * np.pi * self._orders @ shift)).real
        return bool(self._power - likeness <= self._power * _NEGLIGIBLE_CHANGE**2 / 2)

    def primitive_lattice(self) -> Lattice | None:
        """The lattice of the cell's shortest periods, if it holds several cells of that.

        It is None otherwise, and for layers or a single material, which have no shortest periods.
        """
        products = (np.abs(self._unmapped) ** 2).sum(axis=(0, 1))
        shifts = [
            np.array([i, j]) / divisions
            for divisions in range(2, _MOST_DIVISIONS + 1)
            for i, j in product(range(divisions), repeat=2)
            if gcd(i, j, divisions) == 1
        ]
        periods = np.array([shift for shift in shifts if self._keeps(products, shift)])
        if not len(periods):
            return None
        # The shortest periods are among those found, their images in the eight cells around, and the lattice's own.
        images = (periods[:, None] + np.vstack([[0, 0], steps_within(1)])).reshape(-1, 2)
        lattice = spanned_by_shortest(np.vstack([images, steps_within(1)]) @ self._lattice.vectors)
        # Along layers every shift is a period, even an irrational one.
        irrational_shifts = self._lattice.fractions(steps_within(2) @ lattice.vectors) / np.sqrt(2)
        is_continuous = any(self._keeps(products, shift) for shift in irrational_shifts)
        return None if is_continuous else lattice

    def shift_of(self, operation: Array) -> Array | None:
        """The Cartesian t with which x → x·R + t keeps the cell, for an orthogonal matrix R; or None if none does."""
        in_fractions = self._lattice.fractions(self._lattice.vectors @ operation)
        material_images = self._material_images(operation)
        if np.abs(in_fractions - np.round(in_fractions)).max() > SLACK or material_images is None:
            return None
        mapped = self._series(self._orders @ np.round(in_fractions).T)
        products = (self._unmapped[:, material_images].conj() * mapped).sum(axis=(0, 1))
        if self._keeps(products, np.zeros(2)):
            return np.zeros(2)
        shifts = (shift for shift in self._likeliest_shifts(products) if self._keeps(products, shift))
        return next((shift @ self._lattice.vectors for shift in shifts), None)

    def _material_images(self, operation: Array) -> list[int] | None:
        """The material into which the operation turns each one, or None if the cell lacks one of those."""
        images = []
        for stiffness, density in zip(self._stiffnesses, self._densities, strict=True):
            differences = np.abs(self._stiffnesses - rotated(stiffness, operation)).max(axis=(1, 2))
            differences[self._densities != density] = np.inf
            if differences.min() > SLACK * stiffness.max():
                return None
            images.append(int(differences.argmin()))
        return images

    def _likeliest_shifts(self, products: Array) -> list[Array]:
        """The shifts, in fractions of the lattice vectors, at which the mapped cell is most like the given one."""
        # One FFT gives the likeness at all shifts of a grid, which has at least eight points to the shortest wave.
        count = 8 * self._reach
        spectrum = np.zeros((count, count), dtype=complex)
        spectrum[tuple(self._orders.T)] = products
        on_grid = np.fft.fft2(spectrum).real
        highest = np.argpartition(-on_grid.ravel(), _TRIED_PEAKS)[:_TRIED_PEAKS]

        def unlikeness(shift: Array) -> tuple[float, Array]:
            """The negative likeness, which is −1 for a symmetry, and its gradient."""
            terms = products / self._power * np.exp(-2j * np.pi * self._orders @ shift)
            return -terms.sum().real, -2 * np.pi * terms.imag @ self._orders

        starts = np.column_stack(np.unravel_index(highest, on_grid.shape)) / count
        return [minimize(unlikeness, start, jac=True, method="BFGS").x for start in starts]
