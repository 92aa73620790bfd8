"""The transmission through a structure of one of the continua.

A *shift* is z = ω²/(1 + iη), for the angular frequency ω and the loss factor η. Lengths are in cell widths.
"""

import logging
from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial

import numpy as np

from rmmfit.arrays import Array
from rmmfit.continuum.fields import sample_fields
from rmmfit.models.inertia import Inertia
from rmmfit.models.parameters import Values
from rmmfit.models.terms import Expansion
from rmmfit.refinement import Halt, refine
from rmmfit.results.fields import SampledFields
from rmmfit.results.waves import Spectrum
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.resources import require_memory
from rmmfit.structures.continuum import Structure
from rmmfit.structures.domain import CellDomain, Domain
from rmmfit.structures.harmonic.drive import TOLERANCE, Answer, BoundaryMass, Drive, typical_change
from rmmfit.structures.harmonic.solves import HarmonicSystem, responses
from rmmfit.structures.loading import Loading

log = logging.getLogger(__name__)
# A finer mesh is tried only after one with fewer unknowns than this, and only up to this level.
_MOST_REFINED_DOFS = 10_000
_FINEST_LEVEL = 3
# The memory that is allowed for the solves, for each unknown.
_BYTES_A_DOF = 40_000


@dataclass(frozen=True)
class DynamicContinuum:
    """A continuum at given `values` of its static parameters, with its `density` and its further `inertia`."""

    expansion: Expansion
    values: Values
    density: float
    inertia: Inertia


def transmit(continuum: DynamicContinuum, domain: Domain, loading: Loading, drive: Drive, team: Team) -> Answer:
    """The transmission at each frequency, whose error is its change from the mesh before; and the fields."""

    @lru_cache(1)
    def driven(level: int) -> _DrivenStructure:
        # Waves need small elements everywhere, and not only in the boundary layers. The bound on their edges is 1.4
        # cell widths on level 0, and shrinks by a factor of 1.7 with each level.
        longest_edge = 2.0 ** (0.5 - 0.75 * level)
        fine = replace(domain, longest_edge=longest_edge) if isinstance(domain, CellDomain) else domain
        structure = Structure(continuum.expansion, fine.meshed(level), loading, is_static=False)
        dofs = structure.elements.size
        team.once(lambda: require_memory(_BYTES_A_DOF * dofs, "This transmission", "cells", "Use fewer cells."))
        log.debug(f"Solving {len(drive.frequencies)} frequencies on {dofs:,} dofs")
        return _DrivenStructure(structure, continuum, drive)

    @cache
    def transmission(level: int) -> Array:
        return driven(level).transmission(team)

    def finer(level: int, _: float) -> int | Halt:
        return level + 1 if level < _FINEST_LEVEL and driven(level).dofs <= _MOST_REFINED_DOFS else Halt()

    def error_of(level: int) -> float:
        return typical_change(transmission(level - 1), transmission(level))

    refined = refine(1, error_of, finer, TOLERANCE)
    spectrum = Spectrum(transmission(refined.discretisation), refined.error)
    return Answer(spectrum, map(driven(refined.discretisation).fields, drive.field_shifts))


class _DrivenStructure:
    """Solves (K − z M) u = f for a continuum's structure on one mesh."""

    def __init__(self, structure: Structure, continuum: DynamicContinuum, drive: Drive) -> None:
        self._structure = structure
        self._values = continuum.values
        self._drive = drive
        elements = structure.elements
        self.dofs = elements.size
        self._system = HarmonicSystem(
            stiffness=elements.stiffness(continuum.expansion.model.energy(continuum.values)) + structure.springs,
            # The inertia is a quadratic form in the fields q, so it is assembled as a strain energy is.
            mass=elements.stiffness(continuum.inertia.energy()) + continuum.density * elements.mass(),
            free=np.flatnonzero(~structure.is_fixed),
            prescribed=structure.prescribed,
            loads=drive.load_factor * structure.loads,
        )

    def transmission(self, team: Team) -> Array:
        """The transmission at the drive's frequencies. Each rank takes a range of neighbouring ones."""
        drive = self._drive
        elements = self._structure.elements
        # The polynomial field u = (1, 0), for which ∫ u·u is a boundary's length.
        translation = elements.interpolate(np.array([[[1.0]], [[0.0]]]))
        masses = {}
        for name in drive.boundaries:
            matrix = elements.mass(self._structure.facets[name])
            masses[name] = BoundaryMass(matrix, translation @ matrix @ translation)

        def solve(numbers: Array) -> Array:
            """The transmission at the frequencies with these numbers."""
            solved = np.empty(len(numbers))
            for index, solution in responses(self._system, drive.shifts[numbers]):
                solved[index] = drive.transmission(solution, masses)
            return solved

        rising = np.argsort(drive.frequencies)
        transmission = np.empty(len(rising))
        transmission[rising] = np.concatenate(team.map(solve, np.array_split(rising, team.size)))
        return transmission

    def fields(self, z: complex) -> SampledFields:
        """The complex fields at one shift."""
        ((_, solution),) = responses(self._system, np.array([z]))
        sample = partial(sample_fields, self._structure.elements, values=self._values)
        return self._drive.complex_fields(solution, sample)
