"""The homogeneous specimen of unit width on one DOLFINx mesh, moved by the modes and held by consistent coupling.

The number of cells across a specimen enters only through the moduli of the curvature.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from rmmfit.arrays import Array
from rmmfit.continuum.discretisation import Discretisation
from rmmfit.continuum.fields import sample_fields
from rmmfit.continuum.grids import Grid
from rmmfit.continuum.solvers.protocol import ContinuumSolution
from rmmfit.continuum.solvers.sparse import LoadClass, SparseSolver
from rmmfit.fem.meshes import facets_where, from_grid
from rmmfit.geometry.labels import SAME_POINT
from rmmfit.mechanics import modes
from rmmfit.models.energy import Energy
from rmmfit.models.parameters import Values
from rmmfit.models.terms import Expansion
from rmmfit.results.fields import SampledFields
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.resources import require_memory

log = logging.getLogger(__name__)


class MeshedSpecimen:
    """A continuum's specimen on a grid, with its `solver`.

    If the continuum has mirror planes, every basis mode is even or odd along each axis. Then only the positive side
    of each plane is meshed, unless the specimen is wanted `whole`. Modes that a rotation of the cube makes alike are
    solved once, unless `all_modes` are wanted. A specimen that serves `only` one set of parameters needs two matrices
    in place of all terms, which saves most of a solid's memory.

    `elements` is the `Discretisation` of the meshed part, and `is_halved` tells whether the mirror planes bound that.
    """

    def __init__(
        self, expansion: Expansion, grid: Grid, whole: bool = False, all_modes: bool = False, only: Values | None = None
    ) -> None:
        self._expansion = expansion
        self._only = only
        self._dimension = len(grid.lines)
        self._basis = modes.basis(self._dimension)
        self.is_halved = expansion.has_mirror_planes and not whole and not any(count % 2 for count in grid.cells)
        meshed = replace(grid, lines=[lines[len(lines) // 2 :] for lines in grid.lines]) if self.is_halved else grid
        require_memory(meshed.memory, f"A grid of {grid.label} cells", "mesh", "Use fewer cells.")
        self.elements = Discretisation(from_grid(Team.alone().comm, meshed.lines), expansion.model, grid.degree)
        log.debug(f"Assembling the continuum on {grid.label} cells of degree {grid.degree}")

        is_clamped = self._clamped_dofs(np.array([lines[-1] for lines in grid.lines]))
        classes = [LoadClass(np.arange(self._basis.count)[None], is_clamped)]
        if self.is_halved:
            classes = self._parity_classes(is_clamped)
            if expansion.is_cyclic and not all_modes:
                # Of three classes that are rotations of each other, one gets all three as its images, and two get none.
                classes = [LoadClass(modes.rotated_images(members), is_fixed) for (members,), is_fixed in classes]
                classes = [load_class for load_class in classes if len(load_class.images)]
        if self._dimension == 3 and meshed.memory > 1e9:
            # On a solid grid, the time of a factorisation grows with the square of the dofs.
            seconds = 5e-9 * len(classes) * self.elements.size**2
            cost = f"{seconds:.0f} s a solve, and {meshed.memory / 1e9:.1f} GB or more"
            log.info(f"The continuum's {self.elements.size:,} dofs take about {cost}")
        self.solver = self._solver(classes)

    def _clamped_dofs(self, half_edges: Array) -> Array:
        """The mask of the dofs that are fixed on the specimen's outer faces, which lie at ±`half_edges`."""
        outer = facets_where(self.elements.mesh, lambda points: (np.abs(points) > half_edges - SAME_POINT).any(axis=1))
        is_clamped = np.zeros(self.elements.size, dtype=bool)
        is_clamped[self.elements.boundary_dofs.clamped(outer)] = True
        return is_clamped

    def _vanishing_dofs(self, axis: int) -> dict[bool, Array]:
        """The dofs that vanish on the mirror plane normal to an axis.

        The key is True for modes whose sign the reflection changes, and False for the others.
        """
        plane = facets_where(self.elements.mesh, lambda points: np.abs(points[:, axis]) < 1e-12)
        is_normal = np.arange(self._dimension) == axis
        mirrored = self.elements.boundary_dofs.mirrored
        return {False: mirrored(plane, axis, is_odd=is_normal), True: mirrored(plane, axis, is_odd=~is_normal)}

    def _parity_classes(self, is_clamped: Array) -> list[LoadClass]:
        """The basis modes, sorted by which reflections change their sign."""
        vanishing = [self._vanishing_dofs(axis) for axis in range(self._dimension)]
        classes = []
        for changes_sign in np.unique(self._basis.parities, axis=0):
            is_fixed = is_clamped.copy()
            for on_plane, changes in zip(vanishing, changes_sign.tolist(), strict=True):
                is_fixed[on_plane[changes]] = True
            members = np.flatnonzero((self._basis.parities == changes_sign).all(axis=1))
            classes.append(LoadClass(members[None], is_fixed))
        return classes

    def _solver(self, classes: list[LoadClass]) -> SparseSolver:
        """A solver for these classes of loads, on the matrices of the energy's terms."""
        # The energy of the meshed part counts for its mirror images too.
        copies = 2**self._dimension if self.is_halved else 1
        if self._only is None:
            terms = [replace(term, pattern=copies * term.pattern) for term in self._expansion.terms]
            matrices = self.elements.term_matrices(terms)
        else:
            moduli = (copies * self._expansion.model.energy(self._only)).moduli
            of_strains = Energy({pair: M for pair, M in moduli.items() if not pair[0].is_curvature})
            of_curvature = Energy({pair: M for pair, M in moduli.items() if pair[0].is_curvature})
            matrices = self.elements.stiffnesses_from_samples([of_strains, of_curvature])
        prescribed = [self.elements.interpolate(modes.polynomials(mode)) for mode in np.eye(self._basis.count)]
        return SparseSolver(matrices, classes, np.stack(prescribed, axis=1), is_solid=self._dimension == 3)

    def solve(self, values: Values, size: float) -> ContinuumSolution:
        """The basis modes of the specimen that is `size` cells wide, for the given parameters.

        A specimen that was made for `only` one set of parameters uses those, and ignores `values`.
        """
        if self._only is not None:
            # The two matrices are those of the strains and of the curvature, and only the latter depends on size.
            return self.solver.solve(np.array([1, size**-2.0]))
        return self.solver.solve(self._expansion.specimen_weights(values, size))

    def fields_of_modes(self, values: Values, size: float, chosen: Sequence[Array]) -> list[SampledFields]:
        """Solve the specimen, and return the fields of each `chosen` mode, which is given by its coefficients."""
        solved = self.solve(values, size)
        return [self._fields(solved, mode, values, size) for mode in chosen]

    def _fields(self, solved: ContinuumSolution, mode: Array, values: Values, size: float) -> SampledFields:
        """The fields of any mode on the whole specimen, from the solutions of all basis modes."""
        if not self.is_halved:
            return sample_fields(self.elements, solved.columns @ mode, values, size)
        # The fields of a mode beyond a mirror plane are the reflected fields of the reflected mode in the meshed part.
        parts = []
        for signs in np.array(list(product((1, -1), repeat=self._dimension))):
            image = solved.columns @ modes.transformation(np.diag(signs)) @ mode
            parts.append(sample_fields(self.elements, image, values, size).reflected(signs))
        return SampledFields.joined(parts)
