"""The solver for a plane specimen on a grid. It condenses one sector onto its cuts, and solves all modes there.

The sector is the half or the quarter of the specimen that is meshed, and its cuts are the lines of symmetry that bound
it. The operations of its `group` map it onto the rest. A quarter turn takes a mode to another mode, so with one in the
group the sector is solved in two copies: for each mode, and for its image.

A solution is held as its fields at the Gauss points, each times the root of its quadrature weight. Every term is then
one small matrix, the same at each point, and rounding errors of the solve enter the energies only squared.
"""

import logging
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array, symmetric
from rmmfit.continuum.element import unit_element
from rmmfit.continuum.grids import Grid
from rmmfit.continuum.sectors import CutImages, Sector
from rmmfit.continuum.solvers.protocol import ContinuumSolution, energy_by_class
from rmmfit.errors import ComputationError
from rmmfit.fem.frontal import FrontalFactors, FrontalSolver
from rmmfit.fem.matrices import serial_matrix
from rmmfit.fem.solver import Solver
from rmmfit.mechanics import modes
from rmmfit.models.terms import Expansion
from rmmfit.runtime.resources import require_memory

log = logging.getLogger(__name__)
# The number of basis modes, and so of a mode's coefficients.
_MODES = modes.basis(2).count
# Where the factorisation fails, elements get a softer curvature if they are thinner than each of these in turn, in
# widths of the specimen.
_THIN = (1e-4, 3e-4, 1e-3, 3e-3)


class _PointwiseStiffness:
    """K for columns of fields at the Gauss points, which is the Hessian of the energy density at each point."""

    def __init__(self, hessian: Array) -> None:
        self._hessian = hessian

    def __matmul__(self, fields: Array) -> Array:
        components = len(self._hessian)
        by_point = fields.reshape(len(fields) // components, components, fields.shape[1])
        return (self._hessian @ by_point).reshape(fields.shape)


class _EnergyPart(NamedTuple):
    """A part of the energy: the `weights` (terms,) of the terms, times `element_factors` (elements,)."""

    weights: Array
    element_factors: Array


class SectorSolver:
    """A `ContinuumSolver` for the specimen whose whole boundary is moved by the basis modes.

    The fixed unknowns on the specimen's boundary follow from the modes' coefficients, which are the last unknowns.
    *Weighted fields* are multiplied by the roots of the quadrature weights, whereas `weights` are the terms' w_k.
    """

    loads = None

    def __init__(self, expansion: Expansion, grid: Grid) -> None:
        sector = Sector.of(expansion, grid)
        require_memory(grid.memory / len(sector.group), f"A grid of {grid.label} cells", "mesh", "Use fewer cells.")
        log.debug(f"Setting up the continuum on {grid.label} cells of degree {grid.degree}")
        self._element = element = unit_element(expansion.model, grid.degree)
        self._hessians = expansion.hessians
        self._is_curvature = expansion.is_curvature
        self.classes = sector.classes
        # The protocol counts the constant term K_0 too, which is zero in a specimen.
        self.term_count = len(self._hessians) + 1

        # The place in the grid of each of the sector's elements, and where it lies.
        self._grid_shape = np.array(grid.cells)
        sector_shape = tuple((self._grid_shape - sector.first).tolist())
        self._places = np.indices(sector_shape).reshape(2, -1).T + sector.first
        corners = np.transpose([lines[index] for lines, index in zip(grid.lines, self._places.T, strict=True)])
        far_corners = np.transpose([lines[index + 1] for lines, index in zip(grid.lines, self._places.T, strict=True)])
        self._widths = far_corners - corners

        # By element, axis, and low or high side: whether that side lies on the specimen's boundary.
        is_at_end = np.stack([self._places == 0, self._places == self._grid_shape - 1], axis=2)
        # By element and unknown. In this product of Booleans, an unknown is fixed if it is on any such side.
        self._is_fixed = is_at_end.reshape(-1, 4) @ element.is_clamped.reshape(4, -1)
        self._is_on_boundary = self._is_fixed.any(axis=1)
        # By element, unknown and basis mode: the values of the fixed unknowns, and 0 for the free ones.
        self._mode_values = np.where(self._is_fixed[..., None], element.mode_values(corners, self._widths), 0)
        keys = self._keys(self._places)
        self._free_keys = np.unique(keys[~self._is_fixed])
        # The number of each free unknown among all free ones. A fixed one gets 0, which is never used.
        self._numbers = np.where(self._is_fixed, 0, np.searchsorted(self._free_keys, keys))

        images = [self._images_within_sector(operation) for operation in sector.group[1:]]
        on_cuts = np.unique(np.concatenate([np.zeros(0, dtype=int), *(each.sources for each in images)]))
        self._frontal = self._frontal_solver(sector_shape, on_cuts)
        self._cuts = _CutSystem(sector, [each.among(on_cuts) for each in images], len(on_cuts))

        # What turns the unit element's samples into fields whose squares sum to integrals over the whole specimen.
        areas = self._widths.prod(axis=1) * len(sector.group) / len(sector.copies)
        self._field_scales = np.sqrt(areas)[:, None] / self._width_powers(element.powers)

    def _width_powers(self, powers: Array) -> Array:
        """hx^a hy^b for each element's widths and each row (a, b) of powers: shape (elements, rows)."""
        return np.prod(self._widths[:, None] ** powers, axis=2)

    def _keys(self, places: Array) -> Array:
        """A number for each unknown of the elements at these places in the grid, on which neighbours agree.

        It packs the unknown's place, in half elements along x and y, with its label among the unknowns at that place.
        """
        element = self._element
        x, y = np.moveaxis(2 * places[:, None] + element.places, 2, 0)
        return (x * (2 * self._grid_shape[1] + 1) + y) * element.size + element.labels

    def _images_within_sector(self, operation: Array) -> CutImages:
        """The free unknowns whose images under a symmetry lie in the sector too. Those are the ones on its cuts."""
        targets, signs = self._element.image(operation)
        # The centres of the elements, in half elements from that of the grid, about which the operation acts.
        from_centre = 2 * self._places + 1 - self._grid_shape
        image_places = (from_centre @ operation.T + self._grid_shape - 1) // 2
        image_keys = self._keys(image_places)[:, targets]
        image_numbers = np.searchsorted(self._free_keys, image_keys).clip(max=len(self._free_keys) - 1)
        is_on_cut = ~self._is_fixed & (self._free_keys[image_numbers] == image_keys)
        signs = np.broadcast_to(signs, image_keys.shape)
        return CutImages(self._numbers[is_on_cut], image_numbers[is_on_cut], signs[is_on_cut])

    def _frontal_solver(self, shape: tuple[int, ...], on_cuts: Array) -> FrontalSolver:
        """What condenses the sector onto the unknowns on its cuts, followed by the modes' coefficients."""
        coefficients = len(self._free_keys) + np.arange(_MODES)
        unknowns = [
            np.append(numbers[~is_fixed], coefficients) if is_fixed.any() else numbers
            for numbers, is_fixed in zip(self._numbers, self._is_fixed, strict=True)
        ]
        kept = np.append(on_cuts, coefficients)
        return FrontalSolver(unknowns, (shape[0], shape[1]), self._element.interior_count, kept)

    def _condense_robustly(self, weights: Array) -> tuple[Array, FrontalFactors]:
        """The sector's Schur complement on the cuts and the coefficients, and the factors that recover the rest.

        If a very stiff curvature makes Cholesky's method fail by rounding, the thinnest elements get a softer one. The
        fields stay admissible, and their energy is taken with the true moduli, so it errs only in the second order.
        """
        thicknesses = self._widths.min(axis=1)
        ones = np.ones(len(thicknesses))
        try:
            return self._condense([_EnergyPart(weights, ones)])
        except ComputationError:
            strains = _EnergyPart(np.where(self._is_curvature, 0, weights), ones)
            for thin in _THIN:
                softening = (thicknesses / thin).clip(max=1) ** 2
                with suppress(ComputationError):
                    return self._condense([strains, _EnergyPart(np.where(self._is_curvature, weights, 0), softening)])
            raise

    def _condense(self, parts: list[_EnergyPart]) -> tuple[Array, FrontalFactors]:
        """Assemble the sector's energy from its parts, and return its Schur complement and the factors."""
        # Each element's matrix is a combination of a few matrices of the unit square.
        unit_matrices = []
        multiples = []
        for weights, element_factors in parts:
            powers, matrices = self._element.matrices(np.tensordot(weights, self._hessians, 1))
            unit_matrices.append(matrices.reshape(len(matrices), -1))
            multiples.append(element_factors[:, None] * self._width_powers(powers))
        all_matrices = np.vstack(unit_matrices)
        all_multiples = np.hstack(multiples)

        def matrix_of(index: int) -> Array:
            matrix = (all_multiples[index] @ all_matrices).reshape(self._element.size, -1)
            return self._on_coefficients(matrix, index) if self._is_on_boundary[index] else matrix

        return self._frontal.condense(matrix_of)

    def _on_coefficients(self, matrix: Array, index: int) -> Array:
        """An element's matrix on its free unknowns, followed by the modes' coefficients in place of its fixed ones."""
        free = np.flatnonzero(~self._is_fixed[index])
        mode_values = self._mode_values[index]
        forces = matrix @ mode_values
        result = np.empty((len(free) + _MODES, len(free) + _MODES))
        result[:-_MODES, :-_MODES] = matrix[free][:, free]
        result[:-_MODES, -_MODES:] = forces[free]
        result[-_MODES:, :-_MODES] = forces[free].T
        result[-_MODES:, -_MODES:] = mode_values.T @ forces
        return result

    def solve(self, weights: Array) -> ContinuumSolution:
        """Solve all basis modes, for the weights w_k of the terms.

        The rows of the solution hold the weighted fields by copy of the sector, element, Gauss point and component.
        """
        condensed, factors = self._condense_robustly(weights)
        by_copy = [self._fields(factors, kept) for kept in self._cuts.solve(condensed)]
        columns = by_copy[0] if len(by_copy) == 1 else np.vstack(by_copy)
        stiffness = _PointwiseStiffness(np.tensordot(weights, self._hessians, 1))
        return ContinuumSolution(columns, stiffness, energy_by_class(self.classes, columns, stiffness @ columns))

    def _fields(self, factors: FrontalFactors, kept: Array) -> Array:
        """The weighted fields in one copy of the sector, with a column for each basis mode.

        `kept` (unknowns, modes) has the copy's unknowns on the cuts, followed by its coefficients.
        """
        free_values = self._frontal.extend(factors, kept)
        fixed_values = self._mode_values @ kept[-_MODES:]
        element_values = np.where(self._is_fixed[..., None], fixed_values, free_values[self._numbers])
        samples = self._element.samples
        fields = samples.reshape(-1, self._element.size) @ element_values
        fields = fields.reshape(len(element_values), *samples.shape[:2], _MODES)
        fields *= self._field_scales[:, None, :, None]
        return fields.reshape(-1, _MODES)

    def project(self, basis: Array, vectors: Array) -> Array:
        """basisᵀ K_k vectors for each term, from the sums over all points of the products of two components."""
        components = self._hessians.shape[1]
        points = len(basis) // components
        left = basis.reshape(points, components * basis.shape[1])
        right = vectors.reshape(points, components * vectors.shape[1])
        products = (right.T @ left).reshape(components, vectors.shape[1], components, basis.shape[1])
        terms = np.tensordot(self._hessians, products, ((1, 2), (0, 2))).swapaxes(1, 2)
        return np.concatenate([terms, np.zeros_like(terms[:1])])


class _CutSystem:
    """The equations on a sector's cuts, for `count` unknowns there: a dense block for each class of modes.

    In a class, the symmetry gives the unknowns of each copy of the sector as T q, from independent ones q. With the
    condensed matrix S on the cuts, its coupling C to the coefficients, and a copy's coefficients c, the block's
    equation is Σ Tᵀ S T q = −Σ Tᵀ C c, summed over the copies.

    `images` has an entry for each operation of the sector's group but the identity.
    """

    def __init__(self, sector: Sector, images: list[CutImages], count: int) -> None:
        self._count = count
        # A class has the shape (images, modes), and only the modes of its first image are solved.
        self._modes = [rows[0] for rows in sector.classes]
        # By class and by copy.
        self._maps = [sector.cut_maps(solved, images, count) for solved in self._modes]
        self._transposed_maps = [[T.T.tocsr() for T in maps] for maps in self._maps]
        self._coefficients = [sector.coefficients(solved) for solved in self._modes]

        sizes = np.array([maps[0].shape[1] for maps in self._maps])
        self._rows = [slice(start, stop) for start, stop in pairwise(np.cumsum([0, *sizes]))]
        # A block-diagonal matrix, whose dense blocks lie one after the other in its values.
        columns = np.concatenate([np.tile(np.r_[rows], size) for rows, size in zip(self._rows, sizes, strict=True)])
        row_starts = np.append(0, np.cumsum(np.repeat(sizes, sizes)))
        system = sparse.csr_array((np.zeros(len(columns)), columns, row_starts), shape=(sizes.sum(), sizes.sum()))
        # PETSc shares these values, so filling them changes the solver's matrix.
        self._blocks = np.split(system.data, np.cumsum(sizes**2)[:-1])
        self._solver = Solver(serial_matrix(system))

    def solve(self, condensed: Array) -> Array:
        """The unknowns on the cuts followed by the modes' coefficients: shape (copies, unknowns, modes).

        `condensed` is the sector's Schur complement on those unknowns, whose first rows are [S, C].
        """
        count = self._count
        S = np.ascontiguousarray(condensed[:count, :count])
        C = condensed[:count, count:]
        right = np.zeros((self._rows[-1].stop, max(map(len, self._modes))))
        for number, transposed in enumerate(self._transposed_maps):
            by_copy = [Tt @ (Tt @ S).T for Tt in transposed]
            self._blocks[number][:] = symmetric(np.sum(by_copy, axis=0)).ravel()
            for Tt, coefficients in zip(transposed, self._coefficients[number], strict=True):
                right[self._rows[number], : coefficients.shape[1]] -= Tt @ (C @ coefficients)
        self._solver.changed()
        independent = self._solver.solve(right)

        kept = np.zeros((len(self._maps[0]), count + _MODES, _MODES))
        for number, solved in enumerate(self._modes):
            for copy, T in enumerate(self._maps[number]):
                kept[copy][:count, solved] = T @ independent[self._rows[number], : len(solved)]
                kept[copy][count:, solved] = self._coefficients[number][copy]
        return kept
