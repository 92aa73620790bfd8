"""A loaded structure that is made of one of the continua. Lengths are in cell widths."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.continuum import grids, weak_forms
from rmmfit.continuum.discretisation import Discretisation
from rmmfit.continuum.fields import sample_fields
from rmmfit.continuum.solvers.sparse import FreePart, LoadClass, SparseSolver, numbered_pattern, places_in
from rmmfit.errors import InputError
from rmmfit.fem.meshes import facet_nodes
from rmmfit.mechanics.polynomials import rigid_motions
from rmmfit.models.kinematics import resists_rotation
from rmmfit.models.parameters import Values
from rmmfit.models.terms import Expansion
from rmmfit.refinement import Refined, relative_change
from rmmfit.results.fields import SampledFields
from rmmfit.results.simulation import Response
from rmmfit.runtime.resources import all_cores
from rmmfit.structures.domain import CellDomain, Domain, MeshedDomain
from rmmfit.structures.faces.zones import Factors
from rmmfit.structures.loading import Condition, Loading, free_motion

log = logging.getLogger(__name__)
# In units of μ times the cell's width: stiff against every boundary layer, yet far from rounding trouble.
_DEFAULT_PENALTY = 1e6


class SolvedStructure(NamedTuple):
    """A structure's response, and the dofs (dofs,) of its solution."""

    response: Response
    dofs: Array


class Structure:
    """A case on one mesh. `is_fixed` (dofs,) tells which dofs of its `elements` have the values `prescribed` (dofs,).

    `facets` are those of each named boundary. A structure that `is_static` is refused if it can move freely.

    `expansion` has the continuum and the terms of its energy. With `has_layers`, the elements get a field of scales for
    the face layers, which the caller fills.
    """

    def __init__(
        self,
        expansion: Expansion,
        domain: MeshedDomain,
        loading: Loading,
        has_layers: bool = False,
        is_static: bool = True,
    ) -> None:
        self._expansion = expansion
        self._loading = loading
        self._dimension = expansion.model.dimension
        self.elements = Discretisation(domain.mesh, expansion.model, domain.degree, has_layers, domain.is_reduced)
        self._facets_of = cache(domain.facets)
        self.facets = {condition.name: self._facets_of(condition.name) for condition in loading.conditions}
        self.is_fixed = np.zeros(self.elements.size, dtype=bool)
        self.prescribed = np.zeros(self.elements.size)
        # By support and by axis, the dofs whose forces make up its reaction.
        self._reacting_dofs: dict[str, list[Array]] = {}
        # By support, the dofs that it fixes.
        self._fixed_dofs: dict[str, list[Array]] = {}
        self._penalties: list[Any] = []
        if is_static:
            self._require_supports()
        for condition in loading.conditions:
            self._apply(condition)
        if is_static:
            self._require_determined_rotation()

    def points_on(self, name: str) -> Array:
        """The mesh's nodes on a named boundary: shape (points, dimension)."""
        mesh = self.elements.mesh
        return mesh.geometry.x[facet_nodes(mesh, self.facets[name]).ravel(), : self._dimension]

    def _require_supports(self) -> None:
        """Refuse a case whose supports leave a rigid motion free."""

        def points_fixed_along(axis: int) -> Array:
            names = [condition.name for condition in self._loading.supports if axis in condition.fixed_axes]
            return np.vstack([np.zeros((0, self._dimension)), *map(self.points_on, names)])

        if motion := free_motion([points_fixed_along(axis) for axis in range(self._dimension)]):
            raise InputError(
                f"The structure is not held against rigid motion: it can {motion}. Prescribe more of the "
                "displacement, such as all of it on one side.",
                key="boundary",
            )

    def _apply(self, condition: Condition) -> None:
        """Fix the dofs that a condition prescribes. Its coupling of P takes a penalty where no dof expresses it."""
        elements = self.elements
        facets = self.facets[condition.name]
        values = elements.interpolate(condition.displacement)
        reacting = [np.zeros(0, dtype=int)] * self._dimension
        # The facets on which no dof expresses consistent coupling.
        slanted_facets = facets[:0]
        for axis in condition.fixed_axes:
            dofs = elements.boundary_dofs.of_displacement(axis, facets)
            self._require_agreement(condition.name, axis, dofs, values)
            # A node on two supports reports its reaction to the first.
            reacting[axis] = dofs[~self.is_fixed[dofs]]
            if condition.coupling == "consistent":
                coupled, slanted_facets = elements.boundary_dofs.coupled(axis, facets)
                dofs = np.concatenate([dofs, coupled])
            self.is_fixed[dofs] = True
            self.prescribed[dofs] = values[dofs]
            self._fixed_dofs.setdefault(condition.name, []).append(dofs)
        if condition.fixed_axes:
            self._reacting_dofs[condition.name] = reacting

        penalty = condition.penalty or _DEFAULT_PENALTY * elements.model.medium.mu
        if condition.coupling == "penalty" and elements.model.coupling != "free":
            self._penalties.append(elements.coupling_penalty(facets, np.full(self._dimension, penalty)))
        elif len(slanted_facets):
            moduli = np.where(np.isin(range(self._dimension), condition.fixed_axes), penalty, 0)
            self._penalties.append(elements.coupling_penalty(slanted_facets, moduli))

    def _require_agreement(self, name: str, axis: int, dofs: Array, values: Array) -> None:
        """Refuse values for one component of u that differ from those which an earlier support has prescribed.

        `dofs` are that component's on the boundary `name`, and `values` has an entry for every dof of the structure.
        """
        shared = dofs[self.is_fixed[dofs]]
        scale = max(np.abs(values[dofs]).max(), np.abs(self.prescribed[self._displacement_dofs[axis]]).max())
        if np.abs(values[shared] - self.prescribed[shared]).max(initial=0) > 1e-8 * scale:
            raise InputError(
                f"The {'xyz'[axis]} displacement of '{name}' differs from that of another boundary "
                "where they meet, which takes infinite energy. Make the two agree there.",
                key="boundary",
            )

    def _require_determined_rotation(self) -> None:
        """Without a couple modulus, only the boundary can fix a uniform skew part of P."""
        elements = self.elements
        model = self.elements.model
        if not model.micro_space or any(resists_rotation(model, term.energy) for term in self._expansion.terms):
            return
        rotations = rigid_motions(self._dimension, 1)[self._dimension :]
        # Each column has u = 0 and a uniform, skew P.
        skews = np.stack([elements.interpolate(u) - elements.interpolate(u, with_gradient=False) for u in rotations], 1)
        on_fixed = skews[self.is_fixed] / np.abs(skews).max()
        # This matrix (rotations, rotations) is singular if some rotation changes no fixed dof and strains no penalty.
        resistance = on_fixed.T @ on_fixed
        if self.springs.nnz:
            without_cancelling = np.abs(skews).T @ (abs(self.springs) @ np.abs(skews))
            resistance += skews.T @ (self.springs @ skews) / without_cancelling.max(initial=1e-300)
        if np.linalg.eigvalsh(resistance)[0] < 1e-12 * max(resistance.max(), 1):
            raise InputError(
                "With mu_c = 0 these conditions leave the rotation in P undetermined. Use consistent coupling "
                'where a displacement is prescribed, or coupling = "penalty" on some boundary.',
                key="boundary",
            )

    @cached_property
    def _displacement_dofs(self) -> list[Array]:
        """The dofs of each component of u, element by element."""
        return [space.dofmap.list for space in self.elements.boundary_dofs.displacement_spaces]

    @cached_property
    def loads(self) -> Array:
        """The load vector of the body force and of all tractions."""
        return self._loads_of(self._loading)

    def _loads_of(self, loading: Loading) -> Array:
        loads = np.zeros(self.elements.size)
        if loading.body_force.any():
            loads += self.elements.load(loading.body_force)
        for condition in loading.tractions:
            loads += self.elements.load(condition.traction, self._facets_of(condition.name))
        return loads

    def load_cases(self, loadings: Sequence[Loading]) -> tuple[Array, Array]:
        """The prescribed values and the loads (dofs, loadings) of other loadings that have the same supports."""
        prescribed = np.zeros((self.elements.size, len(loadings)))
        for column, loading in zip(prescribed.T, loadings, strict=True):
            for condition in loading.supports:
                dofs = np.concatenate(self._fixed_dofs[condition.name])
                column[dofs] = self.elements.interpolate(condition.displacement)[dofs]
        return prescribed, np.stack([self._loads_of(loading) for loading in loadings], axis=1)

    @cached_property
    def springs(self) -> Any:
        """The sparse matrix of all penalties on the coupling."""
        springs = sum(self._penalties, sparse.csr_array((self.elements.size, self.elements.size)))
        springs.eliminate_zeros()
        return springs

    def _two_load_cases(self) -> tuple[Array, Array]:
        """The prescribed values and the loads, as columns for two load cases: the supports' motion, and the forces."""
        zero = np.zeros(self.elements.size)
        return np.stack([self.prescribed, zero], axis=1), np.stack([zero, self.loads], axis=1)

    @cached_property
    def solver(self) -> SparseSolver:
        """The solver for any parameters, which a fit needs. Its load cases are the supports' motion and the forces."""
        matrices = self.elements.term_matrices(self._expansion.terms)
        # The two load cases are solved together, as one class without images.
        both = LoadClass(np.array([[0, 1]]), self.is_fixed)
        return SparseSolver(matrices, [both], *self._two_load_cases(), constant=self.springs)

    def _equilibrium(self, values: Values, prescribed: Array, loads: Array) -> tuple[Any, Array]:
        """The stiffness K for these parameters, springs included, and the solutions (dofs, load cases) of K U = F."""
        log.debug(f"Solving the structure, {self.elements.size:,} dofs")
        stiffness = self.elements.stiffness(self._expansion.model.energy(values))
        is_solid = self._dimension == 3
        pattern = numbered_pattern(stiffness)
        stiffness.data[places_in(pattern, self.springs)] += self.springs.data
        with all_cores(is_solid):
            return stiffness, FreePart(pattern, self.is_fixed, is_solid).complete(stiffness, prescribed, loads)

    def energies(self, values: Values, loadings: Sequence[Loading]) -> Array:
        """The energy that a small structure stores under each of several loadings with its supports."""
        stiffness, solutions = self._equilibrium(values, *self.load_cases(loadings))
        return (solutions * (stiffness @ solutions)).sum(axis=0) / 2

    def solve(self, values: Values) -> SolvedStructure:
        """Solve the case for one set of parameters.

        The solution is u_s + u_f, where u_s follows from the supports' motion alone, and u_f from the forces f alone.
        With W(u) = ½ uᵀ K u, the stored energy is W(u_s) + f·u_f − W(u_f). The fields include the loading's rigid
        motion.
        """
        elements = self.elements
        density = self._expansion.model.energy(values)
        stiffness, solutions = self._equilibrium(values, *self._two_load_cases())
        from_supports, from_forces = solutions.T

        def stored(dofs: Array) -> float:
            """W(u), of the elements and the springs together."""
            return elements.energy(dofs, density) + dofs @ (self.springs @ dofs) / 2 if dofs.any() else 0.0

        # Both parts are stationary in this form, so the error of the solve enters only squared.
        energy = float(stored(from_supports) + self.loads @ from_forces - stored(from_forces))
        solution = from_supports + from_forces
        residual = stiffness @ solution - self.loads
        reactions = {name: [float(residual[dofs].sum()) for dofs in axes] for name, axes in self._reacting_dofs.items()}
        solution += elements.interpolate(self._loading.rigid)
        # Shape (components, elements, nodes of one).
        components = [solution[dofs] for dofs in self._displacement_dofs]
        largest_displacement = float(np.linalg.norm(components, axis=0).max())
        return SolvedStructure(Response(energy, reactions, largest_displacement), solution)


def _structure(
    expansion: Expansion, domain: Domain, loading: Loading, factors: Factors | None, level: int
) -> Structure:
    """The case on the domain's mesh of one level, with the moduli of any face layers multiplied by `factors`."""
    structure = Structure(expansion, domain.meshed(level), loading, has_layers=bool(factors))
    if factors and domain.layers:
        elements = structure.elements
        weak_forms.set_scales(elements.scales, domain.layers.scales(elements.centres, factors))
    return structure


class StructureLevels:
    """A case and a continuum on each level of the domain's meshes. `at(level)` gives that level's `Structure`.

    `factors` are those of the layers along the faces, if the continuum has any. `max_cells` bounds the number of
    elements across a grid.
    """

    def __init__(
        self,
        expansion: Expansion,
        domain: Domain,
        loading: Loading,
        max_cells: int = grids.MAX_CELLS,
        factors: Factors | None = None,
    ) -> None:
        if isinstance(domain, CellDomain):
            domain = replace(domain, is_classical=not expansion.model.micro_space)
        self._domain = domain.with_layers(loading) if factors else domain
        self._max_cells = max_cells
        self.at = lru_cache(2)(partial(_structure, expansion, self._domain, loading, factors))
        self._solved: dict[tuple, SolvedStructure] = {}

    @cached_property
    def top(self) -> int:
        """The finest level that can be compared with a finer one."""
        return self._domain.top_level(self._max_cells)

    def solve(self, level: int, values: Values) -> SolvedStructure:
        """The case on one level, for the given parameters."""
        key = (level, *values.values())
        if key not in self._solved:
            self._solved[key] = self.at(level).solve(values)
        return self._solved[key]

    def converge(self, first: int, values: Values, tolerance: float) -> Refined[int]:
        """The lowest level from `first` up on which the energy meets the tolerance, with its estimated error."""

        def error_of(level: int) -> float:
            coarse = self.solve(level, values).response.energy
            fine = self.solve(level + 1, values).response.energy
            return grids.SAFETY * relative_change(coarse, fine)

        return grids.converge_level(min(first, self.top), error_of, tolerance, self.top)

    def respond(self, values: Values, tolerance: float) -> tuple[Response, SampledFields]:
        """The response and its fields, one level above the first that meets the tolerance, or above `top`."""
        refined = self.converge(self._domain.first_level, values, tolerance)
        # The next level has been solved for the estimate, and has at most half the error.
        finer = refined.discretisation + 1
        response, dofs = self.solve(finer, values)
        fields = sample_fields(self.at(finer).elements, dofs, values)
        return replace(response, discretisation_error=refined.error / 2), fields
