"""Fitting the factors of the face layers to the energies of resolved strips.

The unknowns are the logarithms of the factors, and the misfits are the logarithms of the ratios of the energies.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from rmmfit.arrays import Array
from rmmfit.config.cases import SIDES
from rmmfit.continuum.grids import ROUGH_LEVEL
from rmmfit.continuum.solvers.banded import BandedSolver
from rmmfit.errors import InputError
from rmmfit.models.kinematics import SCALE_COUNT
from rmmfit.models.parameters import Values
from rmmfit.models.terms import Expansion
from rmmfit.results.simulation import FaceLayers, StripEnergies
from rmmfit.runtime.parallel import Team
from rmmfit.structures.continuum import Structure, StructureLevels
from rmmfit.structures.domain import CellDomain
from rmmfit.structures.faces import layers
from rmmfit.structures.faces.strips import Strip, mapped_sides, strips
from rmmfit.structures.resolved.plane import PlaneResolver
from rmmfit.structures.resolved.supports import FallsApartError

# Each factor f adds the misfit penalty × ln f, so a factor that the strips leave open stays near 1. The penalty is
# higher on supports, where an extremely stiff end could otherwise make up for too soft a wall.
_PENALTY_ON_FREE_FACES = 0.004
_PENALTY_ON_SUPPORTS = 0.012
# Every factor stays between 10⁻⁵ and 10⁵.
_LARGEST_LOGARITHM = np.log(1e5)
# A search solves the strips at most so many times, and at most so many searches are run.
_MOST_EVALUATIONS = 40
_MOST_SEARCHES = 3
# The level of the grids that correct the energies of the rough ones.
_FINE_LEVEL = 1
# A search is not repeated for a smaller change than this in what the fine mesh adds.
_NEGLIGIBLE_CORRECTION = 0.015


def resolve_strips(resolver: PlaneResolver, symmetries: Sequence[Array], team: Team) -> StripEnergies:
    """The energies of all strips that the symmetries of the cut cell leave distinct. The ranks share the strips.

    A strip that falls apart has the energy None.
    """

    def energy_of(strip: Strip) -> float | None:
        try:
            return resolver.rough_energy(*strip.posed(resolver.mesh.lattice))
        except FallsApartError:
            return None

    chosen = strips(symmetries)
    energies = team.map(energy_of, chosen)
    if energies.count(None) > len(energies) / 2:
        raise InputError("Most of the strips fall apart when cut from this lattice. Cut it elsewhere with cell.offset.")
    return StripEnergies({strip.name: energy for strip, energy in zip(chosen, energies, strict=True)})


class LogEnergy(NamedTuple):
    """The logarithm of an energy, or of each of several; and its derivatives by the logarithms of the factors."""

    value: Array
    gradient: Array


class RoughStrip:
    """A continuum's strip on a rough grid, under any factors. `numbers` has the number of each factor's unknown."""

    def __init__(
        self, strip: Strip, expansion: Expansion, values: Values, numbers: dict[layers.FactorKey, int]
    ) -> None:
        layout, loading = strip.posed(expansion.model.medium.lattice)
        domain = CellDomain(layout).with_layers(loading)
        structure = Structure(expansion, domain.meshed(ROUGH_LEVEL), loading)
        assert domain.layers is not None
        self._pattern = domain.layers.pattern(structure.elements.centres, numbers)
        energy = expansion.model.energy(values)
        self._solver = BandedSolver(
            structure.elements, energy, structure.is_fixed, structure.prescribed, structure.loads
        )
        # A strip is loaded by forces or by displacements, not both. Under forces, a stiffer one stores less energy.
        self._sign = -1 if structure.loads.any() else 1

    def log_energy(self, logarithms: Array) -> LogEnergy:
        """ln W of the strip and its gradient (unknowns,), at these logarithms (unknowns,) of the factors.

        With the scales s of an element, ∂W/∂ln s_a = ± Σ_b s_a s_b uᵀ K_ab u. K_ab is the part of the element's
        stiffness that couples the components with the scales a and b. The sign is + under displacements, and − under
        forces.
        """
        scales = np.exp(self._pattern @ logarithms).reshape(-1, SCALE_COUNT)
        weights = scales[:, :, None] * scales[:, None]
        solution, _, energy = self._solver.solve(weights.ravel())
        of_terms = self._solver.project(solution, solution)[:-1].reshape(weights.shape)
        by_scale = self._sign * (weights * of_terms).sum(axis=2)
        return LogEnergy(np.log(energy.item()), by_scale.ravel() @ self._pattern / energy.item())


def numbered_factors(symmetries: Sequence[Array], has_curvature: bool) -> dict[layers.FactorKey, int]:
    """The number of each factor's unknown. Sides that a symmetry maps onto one another share theirs."""
    first_alike = np.min([mapped_sides(symmetry) for symmetry in symmetries], axis=0)
    representatives = {side: SIDES[first] for side, first in zip(SIDES, first_alike, strict=True)}
    distinct: dict[layers.FactorKey, int] = {}
    return {
        key: distinct.setdefault(key._replace(side=representatives.get(key.side, key.side)), len(distinct))
        for key in layers.factor_keys(has_curvature)
    }


def _penalties(numbers: dict[layers.FactorKey, int]) -> Array:
    """The diagonal matrix that gives further misfits from the logarithms of the factors."""
    penalties = np.zeros(max(numbers.values()) + 1)
    for key, number in numbers.items():
        is_free = key.zone in ("free", "wall", *layers.CORNERS)
        penalties[number] = _PENALTY_ON_FREE_FACES if is_free else _PENALTY_ON_SUPPORTS
    return np.diag(penalties)


def calibrate(
    expansion: Expansion, values: Values, resolved: StripEnergies, symmetries: Sequence[Array], team: Team
) -> FaceLayers:
    """The layers of a continuum with the given parameters.

    The search runs on rough grids. Their energies are corrected by what a fine grid changes at the last result, and
    the search is repeated until that correction stays as it is.

    `resolved` has the strips' target energies, and `symmetries` are the rotations and reflections that keep the cut
    cell.
    """
    numbers = numbered_factors(symmetries, bool(expansion.model.micro_space))
    penalties = _penalties(numbers)
    used_strips = [strip for strip in strips(symmetries) if resolved.energies[strip.name]]
    targets = np.log(np.array([resolved.energies[strip.name] for strip in used_strips]))
    rough_strip = cache(lambda strip: RoughStrip(strip, expansion, values, numbers))

    @lru_cache(2)
    def on_rough_grids(*logarithms: float) -> LogEnergy:
        by_strip = team.map(lambda strip: rough_strip(strip).log_energy(np.array(logarithms)), used_strips)
        return LogEnergy(np.array([each.value for each in by_strip]), np.array([each.gradient for each in by_strip]))

    def factors_of(logarithms: Array) -> layers.Factors:
        return layers.nested({key: float(np.exp(logarithms[number])) for key, number in numbers.items()})

    def on_fine_grids(logarithms: Array) -> Array:
        def energy_of(strip: Strip) -> float:
            layout, loading = strip.posed(expansion.model.medium.lattice)
            levels = StructureLevels(expansion, CellDomain(layout), loading, factors=factors_of(logarithms))
            return levels.solve(_FINE_LEVEL, values).response.energy

        return np.log(team.map(energy_of, used_strips))

    def search(start: Array, correction: Array) -> Array:
        return least_squares(
            lambda x: np.append(on_rough_grids(*x).value + correction - targets, penalties @ x),
            start,
            lambda x: np.vstack([on_rough_grids(*x).gradient, penalties]),
            bounds=(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM),
            ftol=3e-3,
            max_nfev=_MOST_EVALUATIONS,
        ).x

    def errors_of(log_energies: Array) -> dict[str, float]:
        errors = np.expm1(log_energies - targets).tolist()
        return {strip.name: error for strip, error in zip(used_strips, errors, strict=True)}

    logarithms = np.zeros(len(penalties))
    without_layers = on_rough_grids(*logarithms).value
    correction = np.zeros(len(used_strips))
    for _ in range(_MOST_SEARCHES):
        logarithms = search(logarithms, correction)
        earlier_correction = correction
        correction = on_fine_grids(logarithms) - on_rough_grids(*logarithms).value
        if np.abs(correction - earlier_correction).max() < _NEGLIGIBLE_CORRECTION:
            break
    return FaceLayers(
        factors=factors_of(logarithms),
        depths={band: list(depths) for band, depths in layers.BANDS.items()},
        parameters=values,
        strip_errors=errors_of(on_rough_grids(*logarithms).value + correction),
        strip_errors_without=errors_of(without_layers),
        strips_left_out=[name for name, energy in resolved.energies.items() if energy is None],
    )
