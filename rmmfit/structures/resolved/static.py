"""The static solution of an assembled structure: its energy, its reactions, and the fields in all its cells."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array, batches
from rmmfit.errors import ComputationError
from rmmfit.fem.dissection import Dissection
from rmmfit.resolved.assembly import KnownBlocks
from rmmfit.results.fields import SampledFields
from rmmfit.results.simulation import Response
from rmmfit.runtime.resources import all_cores
from rmmfit.structures.loading import Loading
from rmmfit.structures.resolved.assembled import AssembledStructure
from rmmfit.structures.resolved.tile_fields import tile_fields

# Iterative refinement ends after so many corrections, or at one that has this share of the energy.
_MOST_CORRECTIONS = 12
_NEGLIGIBLE_CORRECTION = 1e-16
# Only reactions and fields need the last digits. With this share, an energy is right to seven digits or more.
_NEGLIGIBLE_FOR_ENERGIES = 1e-14
# If the last correction has a larger share than this, the solution is refused.
_LARGEST_LAST_CORRECTION = 1e-10


class _Equilibrium(NamedTuple):
    """The assembly's `displacements` u and the `residual` K u − f, each (unknowns, load cases).

    `energies` (load cases,) are the stored ones, with what a body force stores inside the cells.
    """

    displacements: Array
    residual: Array
    energies: Array


class StaticSolution:
    """Solves K u = f for a structure when first asked to.

    `known_blocks` keeps the factors of small blocks of cells, and may be shared by structures of one cell.
    """

    def __init__(self, structure: AssembledStructure, known_blocks: KnownBlocks | None = None) -> None:
        self._structure = structure
        self._known_blocks = known_blocks

    @cached_property
    def dissection(self) -> Dissection:
        """The plan of the factorisation, which also tells its cost."""
        return self._structure.assembly.dissection(self._structure.is_fixed, self._known_blocks)

    @cached_property
    def _equilibrium(self) -> _Equilibrium:
        return self._solved([self._structure], _NEGLIGIBLE_CORRECTION)

    def energies_under(self, loadings: Sequence[Loading]) -> list[float]:
        """The stored energy under each of several loadings that have the structure's supports."""
        load_cases = [self._structure.under(loading) for loading in loadings]
        with all_cores(self._structure.assembly.dimension == 3):
            return self._solved(load_cases, _NEGLIGIBLE_FOR_ENERGIES).energies.tolist()

    def _solved(self, load_cases: Sequence[AssembledStructure], negligible: float) -> _Equilibrium:
        """Solve by iterative refinement, until a correction has the share `negligible` of the energy.

        In a slender part, rigid motion is far larger than deformation, and rounding in the Cholesky factors turns some
        of it into force. The assembly's forces take the rigid motion out first. So solving again for their residual
        corrects that. Each of the `load_cases` is this structure under one loading.
        """
        assembly = self._structure.assembly
        # With its interface fixed, a cell still deforms under a body force, and stores the interior energy.
        body_loads, interior_energies = zip(*(case.body_loads() for case in load_cases), strict=True)
        loads = np.hstack([case.traction_loads() for case in load_cases]) + np.hstack(body_loads)
        dissection = self.dissection
        # Dropping the cached plan frees its factors on return, since the fields need the room.
        del self.dissection
        dissection.factorise()

        displacements = np.hstack([case.prescribed for case in load_cases])
        forces, _ = assembly.forces(displacements)
        # The size of a correction is the work that the residual does on it.
        work = np.full(len(load_cases), np.inf)
        is_done = np.zeros(len(load_cases), dtype=bool)
        for _ in range(_MOST_CORRECTIONS):
            correction = assembly.solve(dissection, loads - forces)
            earlier_work = work
            work = np.abs((correction * (loads - forces)).sum(axis=0))
            displacements += correction
            forces, energy_matrix = assembly.forces(displacements)
            energies = energy_matrix.diagonal() + interior_energies
            # A load case is done when its correction is negligible, or no longer shrinks.
            is_done |= (work <= negligible * energies) | (work > earlier_work / 2)
            if is_done.all():
                break
        if not (work <= _LARGEST_LAST_CORRECTION * energies).all():
            raise ComputationError(
                "Rounding errors swamp the resolved structure. Make it less slender, lower the stiffness contrast, or "
                "set resolve = false."
            )
        return _Equilibrium(displacements, forces - loads, energies)

    @property
    def energy(self) -> float:
        """The stored energy, with lengths in cell widths."""
        return self._equilibrium.energies.item()

    def respond(self) -> tuple[Response, SampledFields]:
        """The structure's response and its fields, for which the interior of every tile is recovered."""
        structure = self._structure
        condensed = self._structure.condensed
        # The superelement's dofs in each tile: shape (dofs, tiles).
        on_tiles = structure.assembly.on_tiles(self._equilibrium.displacements)[..., 0]
        largest_displacement = 0.0
        parts = []
        # Tiles are alike if they have the same reflections and keep the same pieces.
        for alike in structure.alike_tiles():
            # A batch is sized for two numbers at each dof of each tile.
            for tiles in batches(alike, 2 * condensed.body.dofs):
                body_forces = structure.body_forces(tiles) if structure.loading.body_force.any() else None
                displacements = condensed.displacements(structure.basis @ on_tiles[:, tiles], body_forces)
                # The supports' rigid motion was taken out before the solve, and is put back here.
                if structure.loading.rigid.any():
                    displacements += structure.at_nodes(structure.loading.rigid, tiles)
                largest_displacement = max(largest_displacement, condensed.largest_motion(displacements))
                parts.append(tile_fields(structure, tiles, displacements))
        reactions = structure.reactions(self._equilibrium.residual)
        response = Response(self.energy, reactions, largest_displacement, dropped_pieces=structure.dropped_bodies)
        return response, SampledFields.joined(parts)
