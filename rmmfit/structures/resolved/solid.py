"""Resolving the structures of a solid cell, by condensation on the first rank."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from rmmfit.arrays import Array
from rmmfit.mechanics.modes import polynomials
from rmmfit.refinement import relative_change
from rmmfit.resolved import costs
from rmmfit.resolved.enrichment import LOWEST_DEGREE, enriched
from rmmfit.resolved.estimates import solid_error_share
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.resolved.solid_specimens import Recondensed, condense_again
from rmmfit.resolved.specimens import ConvergedCell
from rmmfit.resolved.superelement import Superelement
from rmmfit.resolved.whole_mesh import specimen_name
from rmmfit.results.fields import SampledFields
from rmmfit.results.simulation import Response
from rmmfit.runtime.parallel import Team
from rmmfit.structures.layout import Layout
from rmmfit.structures.loading import Loading
from rmmfit.structures.resolved.assembled import AssembledStructure
from rmmfit.structures.resolved.resolver import Plan, Resolver
from rmmfit.structures.resolved.static import StaticSolution

log = logging.getLogger(__name__)
# About so many dofs are on the interface of a tile, before it is known.
_TYPICAL_INTERFACE_DOFS = 3300
# An interface is compared with that of two degrees less, so it is not lowered below this.
_LOWEST_CASE_DEGREE = LOWEST_DEGREE + 2
# The degree of the interface for rough energies. A loaded face needs about this one, where it cuts through struts.
_ROUGH_DEGREE = 6


class SolidResolver(Resolver):
    """The resolver of a solid cell on its converged mesh.

    Condensing it takes long, so only the first rank does that for a case, and keeps the factors. The ranks share the
    strips of the layers, for which each condenses it. `tolerance` is the reference's, which decides how finely the
    cell's faces are described.
    """

    def __init__(self, microstructure: Microstructure, converged: ConvergedCell, tolerance: float) -> None:
        self._microstructure = microstructure
        self._converged = converged
        self._tolerance = tolerance

    @cached_property
    def _condensed(self) -> Recondensed:
        return condense_again(self._microstructure, self._converged, self._tolerance)

    @cached_property
    def _cell(self) -> Superelement:
        """The superelement on its whole interface, from which those of lower degrees are coarsened."""
        return enriched(self._condensed.cell.superelement)

    @cached_property
    def _rough_cell(self) -> Superelement:
        """The superelement for the strips. Every rank makes one, so all of them need the memory at once."""
        cost = costs.condensation(self._microstructure.mesh, self._converged.degree).on_each_of(None)
        cost.require("Condensing the cell for the strips", "", "Use a coarser cell, or fewer ranks.")
        return self._cell.up_to(_ROUGH_DEGREE)

    def _assembled(self, layout: Layout, loading: Loading, interface_degree: int) -> StaticSolution:
        cell = self._cell.up_to(interface_degree)
        return StaticSolution(AssembledStructure(self._condensed.cell, cell, layout, loading))

    def _least_cost(self, layout: Layout) -> costs.Cost:
        """The cost of a structure without the factors of its assembly: condensing the cell and recovering the fields.

        Once the cell has been condensed, its memory is no longer free, and is not asked for a second time.
        """
        mesh = self._microstructure.mesh
        degree = self._converged.degree
        tiles = layout.count * mesh.tile_count
        condensing = costs.condensation(mesh, degree)
        # A cached property is among the attributes once it has been computed.
        is_condensed = "_condensed" in vars(self)
        if is_condensed:
            condensing = replace(condensing, memory=0)
        return condensing + costs.recovery(mesh, degree, tiles) + costs.assembly_vectors(_TYPICAL_INTERFACE_DOFS, tiles)

    def _interface_degree(self, layout: Layout, loading: Loading) -> tuple[int, costs.Cost]:
        """The interface degree for a structure, lowered if that makes it affordable, and the cost at that degree.

        It starts two above the degree that the specimens need. If even the least cost exceeds the memory, the result is
        the lowest degree with that cost, and the cell is not condensed.
        """
        least = self._least_cost(layout)
        if not least.fits():
            return _LOWEST_CASE_DEGREE, least
        highest = min(self._converged.interface_degree + 2, self._cell.interface.degree)
        # Asking for the interface has condensed the cell, which changes what is still needed.
        least = self._least_cost(layout)
        for interface_degree in [*range(highest, _LOWEST_CASE_DEGREE, -2), _LOWEST_CASE_DEGREE]:
            dissection = self._assembled(layout, loading, interface_degree).dissection
            cost = least + costs.dissection(dissection)
            if cost.is_affordable():
                break
        return interface_degree, cost

    def plan(self, layout: Layout, loading: Loading, insists: bool, team: Team) -> Plan:
        """A plan on the condensed path, with an obstacle if even the lowest interface degree is too costly."""

        def decide() -> Plan:
            _, cost = self._interface_degree(layout, loading)
            return Plan("condensed", costs.obstacle(cost, insists))

        return team.once(decide)

    def respond(
        self, layout: Layout, loading: Loading, plan: Plan, team: Team
    ) -> tuple[Response, SampledFields | None]:
        """The structure's response and, on the first rank, its fields.

        Its error is the converged cell's, plus that of the polynomials on the faces in this structure. The latter is
        estimated from the change of the energy since an interface of two degrees less.
        """
        sampled = None

        def solve() -> Response:
            nonlocal sampled
            degree, cost = self._interface_degree(layout, loading)
            log.info(f"That takes {cost}")
            interface = self._cell.interface
            degree = min(degree, max(interface.degree, LOWEST_DEGREE))
            coarse_energy = self._assembled(layout, loading, degree - 2).energy
            response, sampled = self._assembled(layout, loading, degree).respond()
            # The error that is left at this degree, as a multiple of that change.
            share = solid_error_share(interface.resolution(degree), interface.resolution(degree - 2))
            of_interface = relative_change(coarse_energy, response.energy) * share
            of_interface += self._condensed.interface_error
            return replace(response, discretisation_error=self._converged.plain_error + of_interface)

        return team.once(solve), sampled

    def rough_energies(self, layout: Layout, loadings: Sequence[Loading]) -> list[float]:
        """The energies of a small structure on this rank, with low polynomials on the faces between its tiles."""
        cell = self._rough_cell
        structure = AssembledStructure(self._condensed.cell, cell, layout, loadings[0])
        structure.drop_shared_functions_above(LOWEST_DEGREE)
        solution = StaticSolution(structure)
        costs.dissection(solution.dissection).on_each_of(None).require("Resolving a strip", "", "Use a coarser cell.")
        return solution.energies_under(loadings)

    def specimen_fields(
        self, size: int, modes: Sequence[Array], team: Team, for_picture: bool = False
    ) -> list[SampledFields]:
        """The fields of a specimen of unit width in each mode, on the first rank. The other ranks get an empty list.

        It is solved as a structure whose six sides are moved by the mode.
        """
        layout = Layout((size,) * 3, self._microstructure.mesh.lattice)
        centre = layout.span / 2
        fields = []

        def solve_all() -> None:
            for mode in modes:
                loading = Loading.clamped(polynomials(mode), centre, size)
                degree, cost = self._interface_degree(layout, loading)
                cost.require(specimen_name(size, 3), "", "Choose a smaller --size.")
                _, sampled = self._assembled(layout, loading, degree).respond()
                fields.append(sampled.at(sampled.points - centre).scaled(1 / size))

        team.once(solve_all)
        return fields
