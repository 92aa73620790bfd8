"""Fitting the factors of the face layers to the energies of resolved strips.

The unknowns are the logarithms of the factors, and the misfits are the logarithms of the ratios of the energies.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from rmmfit.arrays import Array
from rmmfit.continuum.grids import ROUGH_LEVEL
from rmmfit.continuum.solvers.banded import BandedSolver
from rmmfit.errors import InputError
from rmmfit.mechanics.lattice import Lattice
from rmmfit.models.kinematics import scale_count
from rmmfit.models.parameters import Values
from rmmfit.models.terms import Expansion
from rmmfit.results.simulation import FaceLayers, StripEnergies
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.resources import all_cores, require_memory
from rmmfit.structures.continuum import Structure, StructureLevels
from rmmfit.structures.domain import CellDomain
from rmmfit.structures.faces import zones
from rmmfit.structures.faces.catalogue import calibration_strips
from rmmfit.structures.faces.strips import StripGroup, grouped
from rmmfit.structures.resolved.resolver import Resolver
from rmmfit.structures.resolved.supports import FallsApartError

# Every factor stays between 10⁻⁵ and 10⁵.
_LARGEST_LOGARITHM = np.log(1e5)
# A search is not repeated for a smaller change than this in what the fine grids add to the logarithm of an energy.
_NEGLIGIBLE_CORRECTION = 0.015
# The memory that a search keeps for each group of a solid's strips.
_BYTES_A_SOLID_GROUP = 2e7


class _Search(NamedTuple):
    """How the factors are searched for.

    Each factor f adds the misfit penalty × ln f, so a factor that the strips leave open stays near 1. The penalty is
    higher on supports, where an extremely stiff end could otherwise make up for too soft a wall.

    A search ends at a step that gains less than the share `least_gain` of the sum of squares, or after
    `most_evaluations` of the strips. There are up to `most_searches`. After each of the first `most_corrections`, the
    grids of the `fine_level` are solved to correct the rough ones. A later search gives a strip that was missed by e
    the weight 1 + (e/`large_error`)², which evens the errors out.
    """

    penalty_on_free_faces: float
    penalty_on_supports: float
    least_gain: float
    most_evaluations: int
    fine_level: int
    most_searches: int
    most_corrections: int
    large_error: float


# By dimension. A solid has more factors for each strip, and each strip takes far longer.
_SEARCHES = {
    2: _Search(
        penalty_on_free_faces=0.004,
        penalty_on_supports=0.012,
        least_gain=3e-3,
        most_evaluations=40,
        fine_level=1,
        most_searches=3,
        most_corrections=3,
        large_error=np.inf,
    ),
    3: _Search(
        penalty_on_free_faces=0.008,
        penalty_on_supports=0.016,
        least_gain=2e-2,
        most_evaluations=16,
        fine_level=2,
        most_searches=2,
        most_corrections=1,
        large_error=0.07,
    ),
}


def resolve_strips(resolver: Resolver, lattice: Lattice, symmetries: Sequence[Array], team: Team) -> StripEnergies:
    """The energies of all strips that the symmetries of the cut cell leave distinct. The ranks share the strips.

    A strip that falls apart has the energy None.
    """

    def energies_of(group: StripGroup) -> Sequence[float | None]:
        try:
            return resolver.rough_energies(group.layout, group.loadings)
        except FallsApartError:
            return [None] * len(group.strips)

    groups = grouped(calibration_strips(symmetries), lattice)
    names = [strip.name for group in groups for strip in group.strips]
    energies = [energy for of_group in team.map(energies_of, groups) for energy in of_group]
    if energies.count(None) > len(energies) / 2:
        raise InputError("Most of the strips fall apart when cut from this lattice. Cut it elsewhere with cell.offset.")
    return StripEnergies(dict(zip(names, energies, strict=True)))


class LogEnergies(NamedTuple):
    """The logarithms (strips,) of some energies, and their derivatives (strips, unknowns) by those of the factors."""

    values: Array
    gradients: Array


class RoughStrips:
    """A continuum's group of strips on a rough grid, under any factors.

    `values` are the continuum's parameters. `numbers` has the number of each factor's unknown, which factors that a
    symmetry makes alike share.
    """

    def __init__(
        self, group: StripGroup, expansion: Expansion, values: Values, numbers: dict[zones.FactorKey, int]
    ) -> None:
        dimension = expansion.model.dimension
        domain = CellDomain(group.layout).with_layers(group.loadings[0])
        structure = Structure(expansion, domain.meshed(ROUGH_LEVEL), group.loadings[0])
        assert domain.layers is not None
        self._scale_count = scale_count(dimension)
        self._pattern = domain.layers.pattern(structure.elements.centres, numbers)
        prescribed, loads = structure.load_cases(group.loadings)
        energy = expansion.model.energy(values)
        self._solver = BandedSolver(structure.elements, energy, structure.is_fixed, prescribed, loads)
        # A strip is loaded by forces or by displacements, not both. Under forces, a stiffer one stores less energy.
        self._signs = np.where(loads.any(axis=0), -1, 1)

    def log_energies(self, logarithms: Array) -> LogEnergies:
        """ln W of each strip and its gradient, at these logarithms (unknowns,) of the factors.

        With the scales s of an element, ∂W/∂ln s_a = ± Σ_b s_a s_b uᵀ K_ab u. K_ab is the part of the element's
        stiffness that couples the components with the scales a and b. The sign is + under displacements, and − under
        forces.
        """
        scales = np.exp(self._pattern @ logarithms).reshape(-1, self._scale_count)
        weights = scales[:, :, None] * scales[:, None]
        solutions, _, energy_matrix = self._solver.solve(weights.ravel())
        energies = energy_matrix.diagonal()
        # uᵀ K_ab u. The solver's last term is the constant one, which no scale multiplies.
        scaled_terms = self._solver.project_each(solutions)[:-1]
        # The axes are the element e, its scales a and b, and the strip s.
        of_terms = scaled_terms.reshape(*weights.shape, len(energies))
        by_scale = np.einsum("eab,eabs->sea", weights, of_terms).reshape(len(energies), -1)
        return LogEnergies(np.log(energies), (self._signs / energies)[:, None] * (by_scale @ self._pattern))


def _penalties(numbers: dict[zones.FactorKey, int], settings: _Search) -> Array:
    """The diagonal matrix (unknowns, unknowns) that gives further misfits from the logarithms of the factors.

    All corners get the penalty of free faces. The ends of walls and rods get that of supports, even if they are free.
    """
    penalties = np.zeros(max(numbers.values()) + 1)
    for key, number in numbers.items():
        is_free = key.zone in ("free", "wall", "rod", "coat", *zones.CORNERS[3])
        penalties[number] = settings.penalty_on_free_faces if is_free else settings.penalty_on_supports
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
    numbers = zones.numbered_factors(symmetries, bool(expansion.model.micro_space))
    settings = _SEARCHES[expansion.model.dimension]
    penalties = _penalties(numbers, settings)
    intact_strips = [strip for strip in calibration_strips(symmetries) if resolved.energies[strip.name]]
    groups = grouped(intact_strips, expansion.model.medium.lattice)
    is_solid = expansion.model.dimension == 3
    if is_solid:
        memory = _BYTES_A_SOLID_GROUP * len(groups) / team.size
        require_memory(memory, "Calibrating the layers", "", "Use a machine with more memory.")
    used_strips = [strip for group in groups for strip in group.strips]
    targets = np.log(np.array([resolved.energies[strip.name] for strip in used_strips]))
    # A group is built when it is first solved, so each rank holds only its own.
    rough_strips = cache(lambda number: RoughStrips(groups[number], expansion, values, numbers))

    @lru_cache(2)
    def on_rough_grids(*logarithms: float) -> LogEnergies:
        """ln W of each strip on its rough grid, with its gradient. The logarithms come singly, to be hashable."""
        with all_cores(is_solid):
            by_group = team.map(lambda n: rough_strips(n).log_energies(np.array(logarithms)), range(len(groups)))
        log_energies, gradients = zip(*by_group, strict=True)
        return LogEnergies(np.concatenate(log_energies), np.concatenate(gradients))

    def factors_of(logarithms: Array) -> zones.Factors:
        return zones.nested({key: float(np.exp(logarithms[number])) for key, number in numbers.items()})

    def on_fine_grids(logarithms: Array) -> Array:
        """ln W of each strip on its fine grid, at these logarithms of the factors."""

        def energies_of(group: StripGroup) -> Array:
            domain = CellDomain(group.layout)
            levels = StructureLevels(expansion, domain, group.loadings[0], factors=factors_of(logarithms))
            return levels.at(settings.fine_level).energies(values, group.loadings)

        return np.log(np.concatenate(team.map(energies_of, groups)))

    def search(start: Array, correction: Array, root_weights: Array) -> Array:
        """The logarithms x that minimise Σ weight × (ln W_rough(x) + correction − target)² + ‖penalties x‖².

        `correction` and `root_weights`, the square roots of the weights, have an entry for each strip.
        """
        return least_squares(
            lambda x: np.append(root_weights * (on_rough_grids(*x).values + correction - targets), penalties @ x),
            start,
            lambda x: np.vstack([root_weights[:, None] * on_rough_grids(*x).gradients, penalties]),
            bounds=(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM),
            ftol=settings.least_gain,
            max_nfev=settings.most_evaluations,
        ).x

    def errors_of(log_energies: Array) -> dict[str, float]:
        """W/W_resolved − 1, by the name of each strip."""
        errors = np.expm1(log_energies - targets).tolist()
        return {strip.name: error for strip, error in zip(used_strips, errors, strict=True)}

    logarithms = np.zeros(len(penalties))
    without_layers = on_rough_grids(*logarithms).values
    correction = np.zeros(len(used_strips))
    root_weights = np.ones(len(used_strips))
    for corrections_made in range(settings.most_searches):
        logarithms = search(logarithms, correction, root_weights)
        if corrections_made == settings.most_corrections:
            break
        earlier_correction = correction
        correction = on_fine_grids(logarithms) - on_rough_grids(*logarithms).values
        # The misses on the rough grids are those that the search could not mend.
        misses = on_rough_grids(*logarithms).values + earlier_correction - targets
        root_weights = np.hypot(1, misses / settings.large_error)
        if np.abs(correction - earlier_correction).max() < _NEGLIGIBLE_CORRECTION:
            break
    return FaceLayers(
        factors=factors_of(logarithms),
        depths={band: list(depths) for band, depths in zones.BANDS[expansion.model.dimension].items()},
        parameters=values,
        strip_errors=errors_of(on_rough_grids(*logarithms).values + correction),
        strip_errors_without=errors_of(without_layers),
        strips_left_out=[name for name, energy in resolved.energies.items() if energy is None],
    )
