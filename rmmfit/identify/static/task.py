"""One model with its data: the objective on each level of meshes, and which level is fine enough."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.fitting import ModelSettings
from rmmfit.continuum.levels import SpecimenLevels
from rmmfit.continuum.methods import Level
from rmmfit.continuum.solvers.affine import AffineSolver
from rmmfit.continuum.solvers.protocol import ContinuumSolver
from rmmfit.identify.fitting.data import LinearObservation, ModeData
from rmmfit.identify.fitting.objective import Experiment, Objective, Point
from rmmfit.models.parameters import ParameterSpace, Values
from rmmfit.models.terms import Expansion
from rmmfit.refinement import Refined
from rmmfit.runtime.parallel import Team
from rmmfit.structures.continuum import StructureLevels

# The level of the loaded cases when the config gives the specimen's grid.
_CASE_LEVEL = 3


@dataclass(frozen=True)
class FittedCase:
    """A loaded case whose resolved `energy` joins the fit. Its squared relative error counts with the `weight`."""

    levels: StructureLevels
    energy: float
    weight: float


class Assessment(NamedTuple):
    """The level that a point needs, and the estimated error of the level on which it was found."""

    level: Level
    error: float


class Task:
    """What the fit of the model `name` works on. Its meshes must meet the `tolerance`.

    `space` has the parameters and their coordinates, `expansion` the terms of the energy, `data` the energies to match,
    and `cases` any loaded cases that join them. `specimens` solves the continuum on each level of grids, and
    `objective(level)` gives the objective there. The level None stands for the grid that the config gives.
    """

    def __init__(
        self,
        name: str,
        settings: ModelSettings,
        space: ParameterSpace,
        expansion: Expansion,
        data: ModeData,
        cases: list[FittedCase],
        tolerance: float,
        team: Team,
    ) -> None:
        self.name = name
        self.settings = settings
        self.space = space
        self.expansion = expansion
        self.model = expansion.model
        self.data = data
        self.cases = cases
        self.tolerance = tolerance
        self.team = team
        self.specimens = SpecimenLevels(expansion, team, settings.max_cells, settings.mesh)
        self.objective = lru_cache(2)(self._objective)
        # Costs that are closer than this differ by less than the discretisation lets one see.
        self.noise = (tolerance / 10) ** 2

    def _objective(self, level: Level) -> Objective:
        """The misfit on the mesh of this level. It has one experiment for each size, and then one for each case."""

        def solver() -> ContinuumSolver:
            return self.specimens.solver(level) if self.model.has_size_effect else AffineSolver(self.expansion)

        experiments = [
            Experiment(solver, self.expansion.scaling(size), observation)
            for size, observation in zip(self.data.sizes, self.data.observations, strict=True)
        ]
        experiments += [self._case_experiment(case, level) for case in self.cases]
        return Objective(self.space, self.expansion.weights, experiments, self.team)

    def _case_experiment(self, case: FittedCase, level: Level) -> Experiment:
        """The experiment of a loaded case, with the one residual √weight × (E/E_resolved − 1) for its energy E."""
        case_level = min(_CASE_LEVEL if level is None else level, case.levels.top)
        root = np.sqrt([case.weight])
        observation = LinearObservation(root[None] / case.energy, root)
        return Experiment(
            lambda: case.levels.at(case_level).solver, self.expansion.scaling(1), observation, is_case=True
        )

    def matrices(self, point: Point) -> list[Array]:
        """The energy matrices of the specimens at a point, without those of the cases."""
        return point.energies[: len(self.data.sizes)]

    def r2(self, point: Point) -> float:
        """The sum of the squared differences in the specimens' energies at a point."""
        return self.data.r2(self.matrices(point))

    def assess(self, point: Point, level: Level) -> Assessment:
        """Judge the meshes of a level, for the specimens and the cases, at a point that was found on them.

        The result has the finest level that any of them needs, and the largest of their errors.
        """
        values = self.space.values(point.x)
        if self.model.has_size_effect:
            self.specimens.remember(level, values, dict(zip(self.data.sizes, self.matrices(point), strict=True)))
        needed, error = self._assess_specimens(values, level)

        def converge(case: FittedCase) -> Refined[int]:
            # Beside the config's grid, whose level is None, a case's error is estimated but its mesh is not refined.
            if needed is None:
                return case.levels.converge(_CASE_LEVEL, values, np.inf)
            return case.levels.converge(needed, values, self.tolerance)

        for refined in self.team.map(converge, self.cases):
            error = max(error, refined.error)
            if needed is not None:
                needed = max(needed, min(refined.discretisation, self.specimens.top))
        return Assessment(needed, error)

    def _assess_specimens(self, values: Values, level: Level) -> Assessment:
        """The level that the specimens need for these parameters, and the error, without regard to the cases."""
        specimens = self.specimens
        sizes = self.data.sizes
        # A kind without a size effect is fitted without a mesh, so its mesh can be converged at once.
        if level is None or not self.model.has_size_effect:
            return Assessment(*specimens.converge(level, values, sizes, self.tolerance))
        error = specimens.error(level, values, sizes)
        is_enough = error <= self.tolerance
        return Assessment(level if is_enough else specimens.next_level(level, values, sizes, self.tolerance), error)
