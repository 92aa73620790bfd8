"""Resolving the structures of a plane cell, by condensation or as whole meshes, whichever is cheaper."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.plane.refine import bisect, with_graded_cell_corners
from rmmfit.geometry.plane.triangulation import Triangulation
from rmmfit.refinement import relative_change
from rmmfit.resolved import costs
from rmmfit.resolved.assembly import KnownBlocks
from rmmfit.resolved.condensation import CondensedMesh
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.resolved.whole_mesh import specimen_fields
from rmmfit.results.fields import SampledFields
from rmmfit.results.simulation import Response
from rmmfit.runtime.parallel import Team
from rmmfit.structures.layout import Layout
from rmmfit.structures.loading import Loading
from rmmfit.structures.resolved.assembled import AssembledStructure
from rmmfit.structures.resolved.resolver import Plan, Resolver
from rmmfit.structures.resolved.static import StaticSolution
from rmmfit.structures.resolved.whole import WholeStructure

# By degree: a rough energy takes that degree only if the cell's edges then have no more dofs than this.
_MOST_ROUGH_BOUNDARY_DOFS = {4: 700, 3: 1400}
# The phase of a wave may change by so many radians across a triangle, for each degree of its polynomials.
_RADIANS_A_DEGREE = 0.5


class PlaneResolver(Resolver):
    """The resolver of a plane cell on its converged mesh and degree.

    `path` is "condensed", "whole" or "auto", as in the config. `mesh` is the converged one, graded towards the cell's
    corners, and `degree` is at least 2.
    """

    def __init__(self, microstructure: Microstructure[Triangulation], degree: int, path: str) -> None:
        self._converged = microstructure
        self._converged_degree = degree
        self._path = path
        # The estimate of the error needs a degree below.
        self.degree = max(degree, 2)
        self.mesh = with_graded_cell_corners(microstructure.mesh)
        # Both are by degree. The known blocks are factorised blocks of cells, which all structures share.
        self._condensed: dict[int, CondensedMesh] = {}
        self._known_blocks: dict[int, KnownBlocks] = {}

    def condensed(self, degree: int) -> CondensedMesh:
        """The cell, condensed at a degree on this rank. Pieces that touch in a mere point are not joined there."""
        if degree not in self._condensed:
            self._condensed[degree] = CondensedMesh(self._converged.on(self.mesh.with_pieces_apart()), degree)
        return self._condensed[degree]

    def _assembled(self, layout: Layout, loading: Loading, degree: int) -> StaticSolution:
        condensed = self.condensed(degree)
        structure = AssembledStructure(condensed, condensed.superelement, layout, loading)
        return StaticSolution(structure, self._known_blocks.setdefault(degree, {}))

    def plan(self, layout: Layout, loading: Loading, insists: bool, team: Team) -> Plan:
        """The cheaper of the paths that the config allows."""

        def decide() -> Plan:
            by_path = {}
            if self._path != "condensed":
                by_path["whole"] = costs.sparse_direct(self.mesh, self.degree, layout.count).shared_by(team.size)
            if self._path != "whole":
                by_path["condensed"] = self._condensed_cost(layout, loading)
            path = costs.cheapest(by_path)
            return Plan(path, costs.obstacle(by_path[path], insists), on_any_rank=path == "condensed")

        return team.once(decide)

    def _condensed_cost(self, layout: Layout, loading: Loading) -> costs.Cost:
        """The time and memory to solve a structure as an assembly of superelements, with its fields."""
        grid_corners = int(np.prod(np.add(layout.cells, 1)))
        vectors = costs.assembly_vectors(self.mesh.boundary_dofs(self.degree), grid_corners)
        # The cell is condensed at up to three degrees. That is shared by all cases, so only its memory counts.
        base = vectors + costs.sparse_direct(self.mesh, self.degree, 3).repeated(0)
        fields = costs.recovery(self.mesh, self.degree, layout.count)
        # The exact count of the factorisation takes memory itself.
        if not (base + fields).fits():
            return base + fields
        return base + costs.dissection(self._assembled(layout, loading, self.degree).dissection).followed_by(fields)

    def respond(
        self, layout: Layout, loading: Loading, plan: Plan, team: Team
    ) -> tuple[Response, SampledFields | None]:
        """The structure's response and its fields. The error is the change of the energy from the degree below.

        On the condensed path only the first rank gets the fields, and the others get None.
        """
        sampled = None

        def solve_condensed() -> tuple[float, Response]:
            """The energy at the degree below, and the response."""
            nonlocal sampled
            coarse_energy = self._assembled(layout, loading, self.degree - 1).energy
            response, sampled = self._assembled(layout, loading, self.degree).respond()
            return coarse_energy, response

        if plan.path == "whole":
            whole = WholeStructure(self._converged.on(self.mesh), layout, loading)
            coarse_response, _ = whole.solve(team.comm, self.degree - 1)
            coarse_energy = coarse_response.energy
            response, sampled = whole.solve(team.comm, self.degree, with_fields=True)
        else:
            coarse_energy, response = team.once(solve_condensed)
        return replace(response, discretisation_error=relative_change(coarse_energy, response.energy)), sampled

    def specimen_fields(
        self, size: int, modes: Sequence[Array], team: Team, for_picture: bool = False
    ) -> list[SampledFields]:
        """The fields of a specimen in each mode, from its whole mesh. For a picture, the elements are quadratic."""
        return specimen_fields(team, self._converged, 2 if for_picture else self._converged_degree, size, modes)

    def rough_energies(self, layout: Layout, loadings: Sequence[Loading]) -> list[float]:
        """The energies of a small structure on this rank, at a lower degree if the cell's edges are intricate."""
        degree = self.degree
        while degree > 2 and self.mesh.boundary_dofs(degree) > _MOST_ROUGH_BOUNDARY_DOFS[degree]:
            degree -= 1
        solution = self._assembled(layout, loadings[0], degree)
        costs.dissection(solution.dissection).on_each_of(None).require("Resolving a strip", "", "Use a coarser cell.")
        return solution.energies_under(loadings)

    @property
    def _slownesses(self) -> Array:
        """For each phase, one over the speed of its slowest wave, or a little more."""
        lowest_moduli = np.linalg.eigvalsh(self._converged.stiffnesses)[:, 0]
        return np.sqrt(self._converged.densities / lowest_moduli.clip(min=1e-100))

    def modes_below(self, frequency: float) -> float:
        """About how many vibration modes one cell of width 1 has below an angular frequency, by Weyl's law.

        An area A has A k²/(4π) shear modes up to the wavenumber k. Pressure modes add a third of that if λ = μ.
        """
        wavenumbers = frequency * self._slownesses[self.mesh.phases]
        return float(self.mesh.volumes @ wavenumbers**2 / (3 * np.pi))

    def for_waves_up_to(self, frequency: float, max_dofs: int) -> Self:
        """The resolver on triangles that are short beside the slowest wave of their phase at an angular frequency.

        The frequency is for cells of width 1. Refinement ends early once the mesh has a quarter of `max_dofs`.
        """
        mesh = self._converged.mesh
        while mesh.dofs(self.degree) < max_dofs / 4:
            longest_edges = mesh.edge_lengths[mesh.triangle_edges].max(axis=1)
            radians = frequency * self._slownesses[mesh.phases] * longest_edges
            too_long = np.flatnonzero(radians > _RADIANS_A_DEGREE * self.degree)
            if not len(too_long):
                break
            mesh = bisect(mesh, too_long)
        return self if mesh is self._converged.mesh else type(self)(self._converged.on(mesh), self.degree, self._path)
