"""The solver for a solid specimen in one enriched element, whose few thousand unknowns make a dense matrix.

A *state* is an array of the coefficients of u and P in the element, with a last axis for the load cases; see
`enriched_element`. A mode's *parities* are 1 for each axis whose reflection changes its sign, and 0 for the others.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rmmfit.arrays import Array
from rmmfit.continuum.enriched_axis import EnrichedAxis
from rmmfit.continuum.enriched_element import EnrichedElement, Parities
from rmmfit.continuum.enriched_unknowns import EXCHANGED_AXES, FreeUnknowns
from rmmfit.continuum.grids import Grid
from rmmfit.continuum.solvers.protocol import ContinuumSolution, energy_by_class
from rmmfit.fem.dense import cholesky
from rmmfit.mechanics import modes
from rmmfit.models.terms import Expansion
from rmmfit.runtime.resources import all_cores, require_memory

# Above so many unknowns, a factorisation gains from several threads.
_THREADS_PAY = 700
# A search comes back to points that it has left, so this many solutions are kept.
_KEPT_SOLUTIONS = 24


class _ModeClass:
    """A class of basis modes that do no work on any other, with the `element` that they move.

    The first row of `images` (images, modes) has the numbers of the modes that are solved. Any further rows have those
    of their rotated copies, which store the same energies. `moduli` (terms, strains, strains) are those of each term in
    the element's strains. `rows` are those that a state takes in the solver's columns.
    """

    def __init__(self, expansion: Expansion, axes: list[EnrichedAxis], images: Array, first_row: int) -> None:
        members = images[0]
        parities = _parities_coupled_with(expansion, members[0])
        self.images = images
        self.element = EnrichedElement(expansion.model, axes, parities)
        self.moduli = self.element.moduli(expansion.hessians)
        self.rows = slice(first_row, first_row + math.prod(self.element.state_shape))

        # In a cubic specimen, the three modes of the all-even or all-odd class are rotations of the first.
        self._solves_one_mode = expansion.is_cyclic and parities in ([(0, 0, 0)], [(1, 1, 1)])
        solved = members[:1] if self._solves_one_mode else members
        self._prescribed = self.element.mode_states(solved)
        # The sign None stands for all free unknowns in one subspace.
        signs = _exchange_signs(solved) if _is_kept_by_exchange(expansion, parities) else [None]
        is_coupled = self.moduli.any(axis=0)
        # The exchange of y and z splits the free unknowns into two subspaces that do no work on each other.
        self._subspaces = [FreeUnknowns(self.element, is_coupled, sign) for sign in signs]
        work = f"A continuum of {self._subspaces[0].size:,} unknowns"
        require_memory(8.0 * self._subspaces[0].size ** 2, work, "tolerance", "Raise this tolerance.")

    def solve(self, weights: Array) -> Array:
        """The states X = X₀ − T (Tᵀ K T)⁻¹ Tᵀ K X₀ of the class's modes, for the `weights` w_k of the terms.

        X₀ is each mode itself with P = ∇u, which meets the boundary conditions, and T takes the free unknowns to a
        state. The result has a load case for each mode in the first row of `images`.
        """
        element = self.element
        moduli = np.tensordot(weights, self.moduli, 1)
        forces = element.forces(moduli, element.strains_of(self._prescribed))
        states = self._prescribed.copy()
        for free in self._subspaces:
            states -= _response(free, moduli, forces)
        if not self._solves_one_mode:
            return states
        rotated_once = element.rotated(states)
        return np.concatenate([states, rotated_once, element.rotated(rotated_once)], axis=-1)

    def states_in(self, columns: Array) -> Array:
        """This class's rows of the solver's columns (rows, load cases), in the shape of a state."""
        return columns[self.rows].reshape(*self.element.state_shape, -1)


class _Stiffness(NamedTuple):
    """The stiffness K as an operator, which `multiply` applies."""

    multiply: Callable[[Array], Array]

    def __matmul__(self, columns: Array) -> Array:
        return self.multiply(columns)


class EnrichedSolver:
    """A `ContinuumSolver` for the basis modes of a solid specimen, whose grid is one element with boundary layers.

    A column holds a state of each class of modes, one after the other. All but that of its class are zero. Classes
    that a rotation of the cube makes alike are solved once, unless `all_modes` are wanted.
    """

    loads = None

    def __init__(self, expansion: Expansion, grid: Grid, all_modes: bool = False) -> None:
        axes = [EnrichedAxis(lines[-1], grid.degree, grid.boundary_layers) for lines in grid.lines]
        self.term_count = len(expansion.terms) + 1
        self.classes = _images_by_class(expansion, all_modes)
        self._mode_classes: list[_ModeClass] = []
        self._row_count = 0
        for images in self.classes:
            self._mode_classes.append(_ModeClass(expansion, axes, images, self._row_count))
            self._row_count = self._mode_classes[-1].rows.stop
        # This function gives the states of each class, and takes the weights one by one so that they hash.
        self._states_at = lru_cache(_KEPT_SOLUTIONS)(
            lambda *weights: [mode_class.solve(np.array(weights)) for mode_class in self._mode_classes]
        )

    def solve(self, weights: Array) -> ContinuumSolution:
        """Solve each class of modes with the weights w_k."""
        columns = np.zeros((self._row_count, modes.basis(3).count))
        for mode_class, states in zip(self._mode_classes, self._states_at(*weights), strict=True):
            columns[mode_class.rows, mode_class.images[0]] = states.reshape(-1, states.shape[-1])
        stiffness = _Stiffness(partial(self._forces, weights))
        return ContinuumSolution(columns, stiffness, energy_by_class(self.classes, columns, stiffness @ columns))

    def _forces(self, weights: Array, columns: Array) -> Array:
        """K(w) X for the columns X, computed from their strains."""
        forces = np.zeros_like(columns)
        for mode_class in self._mode_classes:
            element = mode_class.element
            moving = np.flatnonzero(columns[mode_class.rows].any(axis=0))
            if len(moving):
                strains = element.strains_of(mode_class.states_in(columns)[..., moving])
                of_class = element.forces(np.tensordot(weights, mode_class.moduli, 1), strains)
                forces[mode_class.rows, moving] = of_class.reshape(-1, len(moving))
        return forces

    def project(self, basis: Array, vectors: Array) -> Array:
        """basisᵀ K_k vectors for each term. The constant term is zero."""
        products = np.zeros((self.term_count, basis.shape[1], vectors.shape[1]))
        for mode_class in self._mode_classes:
            if not vectors[mode_class.rows].any():
                continue
            strains = mode_class.element.strains_of(mode_class.states_in(vectors))
            for term, moduli in enumerate(mode_class.moduli):
                forces = mode_class.element.forces(moduli, strains).reshape(-1, vectors.shape[1])
                products[term] += basis[mode_class.rows].T @ forces
        return products

    def sampled(self, solution: Array, lines: list[Array]) -> tuple[Array, Array]:
        """u (points, 3) and the fields q (points, components) on the grid with these lines, with z running fastest.

        `solution` (rows,) is a combination of the columns that `solve` has returned.
        """
        by_class = []
        for mode_class in self._mode_classes:
            state = mode_class.states_in(solution[:, None])
            by_class.append(mode_class.element.sampled(state, lines))
        displacements, fields = zip(*by_class, strict=True)
        return np.sum(displacements, axis=0), np.sum(fields, axis=0)


def _response(free: FreeUnknowns, moduli: Array, forces: Array) -> Array:
    """T (Tᵀ K T)⁻¹ Tᵀ F in one subspace of the free unknowns. Its factors are freed before the next are made."""
    with all_cores(free.size > _THREADS_PAY):
        lower = cholesky(partial(free.upper_stiffness, moduli))
    return free.states(linalg.cho_solve((lower, True), free.restricted(forces), check_finite=False))


def _images_by_class(expansion: Expansion, all_modes: bool) -> list[Array]:
    """The `images` of each `_ModeClass`. Modes share a class if the same symmetries of the energy change their sign."""
    signs = _sign_changes(expansion, modes.basis(3).parities)
    by_class = [np.flatnonzero((signs == row).all(axis=1)) for row in np.unique(signs, axis=0)]
    if all_modes or not (expansion.is_cyclic and expansion.has_mirror_planes):
        return [members[None] for members in by_class]
    return [images for images in map(modes.rotated_images, by_class) if len(images)]


def _sign_changes(expansion: Expansion, parities: Array) -> Array:
    """Which of the energy's `axis_reflections` change the sign of modes with these parities (..., 3).

    The result has the shape (..., reflections), and is 1 where the sign changes and 0 elsewhere.
    """
    return parities.astype(int) @ expansion.axis_reflections.T % 2


def _parities_coupled_with(expansion: Expansion, mode: int) -> list[Parities]:
    """All parities that no symmetry of the energy tells apart from those of this basis mode."""
    of_mode = _sign_changes(expansion, modes.basis(3).parities[mode])
    return [row for row in product((0, 1), repeat=3) if (_sign_changes(expansion, np.array(row)) == of_mode).all()]


def _is_kept_by_exchange(expansion: Expansion, parities: list[Parities]) -> bool:
    """Whether the specimen and the class of modes with these parities stay as they are when y and z change places."""
    _, edge_y, edge_z = expansion.model.medium.lattice.edges
    keeps_class = all((x, z, y) in parities for x, y, z in parities)
    return edge_y == edge_z and keeps_class and expansion.is_kept_by(np.eye(3)[EXCHANGED_AXES])


def _exchange_signs(members: Array) -> list[int | None]:
    """The signs under the exchange of y and z for which the basis modes of these numbers need a solve.

    Every class has a part that the exchange keeps. The part that it negates needs no solve if it is a rigid rotation.
    """
    exchange = modes.transformation(np.eye(3)[EXCHANGED_AXES]).round()
    coefficients = np.eye(len(exchange))[members]
    negated_parts = coefficients - coefficients @ exchange.T
    return [1, -1] if modes.are_straining(negated_parts).any() else [1]
