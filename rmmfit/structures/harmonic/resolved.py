"""The transmission through a resolved structure of whole plane cells.

A *shift* is z = ω²/(1 + iη), for the angular frequency ω and the loss factor η. A `number` is an index into `_LEVELS`.
"""

from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array, batches
from rmmfit.fem.matrices import dofs_of
from rmmfit.refinement import Halt, refine
from rmmfit.resolved import costs
from rmmfit.results.fields import SampledFields
from rmmfit.results.waves import Spectrum
from rmmfit.runtime.parallel import Team
from rmmfit.structures.harmonic.craig_bampton import craig_bampton
from rmmfit.structures.harmonic.drive import TOLERANCE, Answer, BoundaryMass, Drive, typical_change
from rmmfit.structures.harmonic.ports import with_ports
from rmmfit.structures.harmonic.solves import factorised
from rmmfit.structures.layout import Layout
from rmmfit.structures.loading import Loading
from rmmfit.structures.resolved.assembled import AssembledStructure
from rmmfit.structures.resolved.plane import PlaneResolver
from rmmfit.structures.resolved.supports import FallsApartError
from rmmfit.structures.resolved.tile_fields import tile_fields


class _Degrees(NamedTuple):
    """By how much the elements' degree exceeds that of static solves, and the polynomials' degree between the ports."""

    extra_degree: int
    port_degree: int


# Refinement starts at the second level. The first only gives its error.
_LEVELS = (_Degrees(-1, 6), _Degrees(0, 9), _Degrees(1, 14))


def obstacle(resolver: PlaneResolver, layout: Layout, drive: Drive, insists: bool) -> str | None:
    """Why the structure is not resolved, or None if it is. If the user insists, a lack of memory is an error."""
    return costs.obstacle(_cost(resolver, _LEVELS[1], layout, drive), insists)


def _cost(resolver: PlaneResolver, level: _Degrees, layout: Layout, drive: Drive) -> costs.Cost:
    port_dofs = with_ports(resolver.condensed(resolver.degree), level.port_degree).dofs
    return costs.harmonic_assembly(port_dofs, layout.count, min(layout.cells), len(drive.frequencies))


def transmit(resolver: PlaneResolver, layout: Layout, loading: Loading, drive: Drive, team: Team) -> Answer:
    """The transmission at each frequency, whose error is its change from the level below; and the fields."""

    @lru_cache(1)
    def driven(number: int) -> _DrivenAssembly:
        condensed = resolver.condensed(resolver.degree + _LEVELS[number].extra_degree)
        cell = with_ports(condensed, _LEVELS[number].port_degree)
        return _DrivenAssembly(AssembledStructure(condensed, cell, layout, loading, is_static=False), drive)

    @cache
    def transmission(number: int) -> Array:
        return np.array(team.map(driven(number).transmission, drive.shifts))

    def finer(number: int, _: float) -> int | Halt:
        if number + 1 == len(_LEVELS):
            return Halt()
        # A further level only sharpens a result that exists, so it gets a quarter of the usual time.
        is_quick = _cost(resolver, _LEVELS[number + 1], layout, drive).seconds <= costs.MOST_SECONDS / 4
        return number + 1 if is_quick else Halt()

    def error_of(number: int) -> float:
        return typical_change(transmission(number - 1), transmission(number))

    refined = refine(1, error_of, finer, TOLERANCE)
    spectrum = Spectrum(transmission(refined.discretisation), refined.error)
    return Answer(spectrum, map(driven(refined.discretisation).fields, drive.field_shifts))


class _DrivenAssembly:
    """Solves (K − z M) u = f on the ports of a structure's cells, for any shift z within the drive's range."""

    def __init__(self, structure: AssembledStructure, drive: Drive) -> None:
        self._structure = structure
        self._drive = drive
        assembly = structure.assembly
        # For each piece of the cell, its dofs among the superelement's, and its Craig–Bampton reduction.
        self._reduced_pieces = []
        for piece in np.flatnonzero(assembly.has_piece.any(axis=0)):
            dofs = dofs_of(np.flatnonzero(assembly.superelement.interface.pieces == piece), structure.dimension)
            motions = structure.basis[:, dofs].toarray()
            self._reduced_pieces.append((dofs, craig_bampton(structure.condensed, motions, drive.highest)))
        # Some of the assembly's unknowns belong to no tile, and are neither free nor fixed.
        self._free = np.flatnonzero(assembly.marked(assembly.is_used)[:, None] & ~structure.is_fixed)
        self._loads = drive.load_factor * structure.traction_loads()[self._free, 0]
        self._masses = {name: _boundary_mass(structure, name) for name in drive.boundaries}

    def _solution(self, z: complex) -> Array:
        """The assembly's amplitudes (unknowns,) at one shift, with the prescribed ones. They are real if z is."""
        assembly = self._structure.assembly
        tile_dofs = assembly.superelement.dofs
        tile_matrix = np.zeros((tile_dofs, tile_dofs), dtype=np.result_type(z))
        for dofs, reduced in self._reduced_pieces:
            tile_matrix[np.ix_(dofs, dofs)] = reduced.dynamic_stiffness(z)
        free_rows = assembly.sparse_matrix(tile_matrix)[self._free]
        solution = self._structure.prescribed[:, 0].astype(tile_matrix.dtype)
        solution[self._free] = factorised(free_rows[:, self._free])(self._loads - free_rows @ solution)
        return solution

    def transmission(self, z: complex) -> float:
        """The transmission at one shift."""
        return self._drive.transmission(self._solution(z), self._masses)

    def fields(self, z: complex) -> SampledFields:
        """The complex fields in all cells at one shift: those of the static motions, and of the interior modes."""
        structure = self._structure
        condensed = structure.condensed
        on_tiles = structure.assembly.on_tiles(self._solution(z)[:, None])[..., 0]
        parts = []
        for alike in structure.alike_tiles():
            # A batch is sized for two complex numbers at each dof of each tile.
            for tiles in batches(alike, 4 * condensed.body.dofs):
                on_interface = structure.basis @ on_tiles[:, tiles]
                u = condensed.displacements(on_interface.real) + 1j * condensed.displacements(on_interface.imag)
                for dofs, reduced in self._reduced_pieces:
                    u += reduced.interior_motions(z, on_tiles[np.ix_(dofs, tiles)])
                parts.append(self._drive.complex_fields(u, partial(tile_fields, structure, tiles)))
        return SampledFields.joined(parts)


def _boundary_mass(structure: AssembledStructure, name: str) -> BoundaryMass:
    matrix, solid_length = structure.boundary_mass(name)
    if not solid_length:
        raise FallsApartError(f"No solid is left along '{name}'. Name another side.", key="boundary")
    return BoundaryMass(matrix, solid_length)
