"""The residual of a fit as a function of the parameters' coordinates x, with its exact Jacobian.

The coordinates give the parameters, those give the weights of the continuum's terms, those give the energy matrix of
each experiment, and that gives its residuals. The cost is the sum of all their squares.

The *compact* coordinates t are those of `ParameterSpace.compact`, in which infinity is a finite step away. *Slopes* are
derivatives, and a *full* solve is one on the finite element mesh.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rmmfit.arrays import Array
from rmmfit.continuum.solvers.protocol import ContinuumSolver
from rmmfit.identify.fitting.data import Observation
from rmmfit.identify.fitting.reduced import Projection, ReducedClass, term_energies
from rmmfit.mechanics import modes
from rmmfit.models.parameters import ParameterSpace, Values
from rmmfit.runtime.parallel import Team

# The penalty factor for fixed entries of a tensor whose other entries are fitted. The data have the norm 1.
_PENALTY = 100.0


@dataclass(frozen=True)
class Experiment:
    """A specimen or a loaded case. `scaling` (terms,) multiplies the weights of the terms, to account for its size.

    `solver` makes its solver, and is called on the rank that solves. `observation` turns its output into residuals.

    A loaded case has two load cases, its displacements and its forces. Its output is the sum of their energies.
    """

    solver: Callable[[], ContinuumSolver]
    scaling: Array
    observation: Observation
    is_case: bool = False

    def output(self, energy: Array) -> Array:
        """The vector that the observation takes: a specimen's packed energy matrix, or a case's one energy."""
        return np.trace(energy)[None] if self.is_case else modes.packed(energy)

    def output_slopes(self, term_energies: Array) -> Array:
        """The derivatives (outputs, weights) of the output by the weights w_k that all experiments share.

        `term_energies` (terms, load cases, load cases) has the energy matrix of each term at the weight 1.
        """
        # The last term is K_0, which has no weight.
        weighted_terms = term_energies[:-1]
        if self.is_case:
            # The energy under forces falls as the body stiffens.
            under_displacements = weighted_terms[:, 0, 0]
            under_forces = weighted_terms[:, 1, 1]
            return (under_displacements - under_forces)[None] * self.scaling
        return modes.packed(weighted_terms).T * self.scaling


@dataclass(frozen=True)
class Point:
    """Coordinates x, with each experiment's energy matrix from a full solve there, and the cost."""

    x: Array
    energies: list[Array]
    cost: float


class Objective:
    """The residuals of the `experiments` over the parameter `space`. `weights` takes parameters to the terms' w_k.

    `solve` and `absorb` make full solves, which the team shares. All else is answered by the reduced models, which
    are exact where those were made. So one of the two must be called first, by all ranks of the team.
    """

    def __init__(
        self, space: ParameterSpace, weights: Callable[[Values], Array], experiments: Sequence[Experiment], team: Team
    ) -> None:
        self.space = space
        self.weights = weights
        self.experiments = experiments
        self.team = team
        # By experiment: the bases of those that this rank solves, and the reduced models of all.
        self._projections: dict[int, Projection] = {}
        self._reduced: list[list[ReducedClass]] = []
        # An optimiser asks for several things at each point, so the last answers are kept.
        self._last_point: Point | None = None
        self._last_weights: dict[bytes, Array] = {}
        self._last_term_energies: dict[bytes, list[Array]] = {}

    def private(self) -> Objective:
        """The same objective for this rank alone, with reduced models that are still empty."""
        return Objective(self.space, self.weights, self.experiments, Team.alone())

    def absorb(self, weights: Array) -> list[Array]:
        """Each experiment's energy matrix from a full solve at these weights, which also extends its reduced model."""

        def absorb_one(index: int) -> tuple[Array, list[ReducedClass]]:
            experiment = self.experiments[index]
            if index not in self._projections:
                self._projections[index] = Projection(experiment.solver())
            return self._projections[index].absorb(weights * experiment.scaling)

        results = self.team.map(absorb_one, range(len(self.experiments)))
        self._reduced = [classes for _, classes in results]
        self._last_point = None
        self._last_term_energies = {}
        return [energy for energy, _ in results]

    def solve(self, x: Array) -> Point:
        """The point x, from full solves."""
        if self._last_point is None or not np.array_equal(self._last_point.x, x):
            energies = self.absorb(self._weights_at(x))
            self._last_point = Point(x, energies, float(np.sum(self._residual(x, energies) ** 2)))
        return self._last_point

    def _weights_at(self, x: Array) -> Array:
        if (key := x.tobytes()) not in self._last_weights:
            self._last_weights = {key: self.weights(self.space.values(x))}
        return self._last_weights[key]

    def _term_energies(self, weights: Array) -> list[Array]:
        """For each experiment, the energy matrix of each term in its reduced model."""
        if (key := weights.tobytes()) not in self._last_term_energies:
            pairs = zip(self._reduced, self.experiments, strict=True)
            energies = [term_energies(classes, weights * experiment.scaling) for classes, experiment in pairs]
            self._last_term_energies = {key: energies}
        return self._last_term_energies[key]

    def energies(self, weights: Array) -> list[Array]:
        """Each experiment's energy matrix at these weights, from its reduced model."""
        pairs = zip(self._term_energies(weights), self.experiments, strict=True)
        # This sums over the terms, of which the last, K_0, has the weight 1.
        return [(by_term.T @ np.append(weights * experiment.scaling, 1)).T for by_term, experiment in pairs]

    def misfit(self, energies: list[Array]) -> Array:
        """The residuals of all experiments, from the energy matrix of each."""
        pairs = zip(self.experiments, energies, strict=True)
        return np.concatenate(
            [experiment.observation.misfit(experiment.output(energy)) for experiment, energy in pairs]
        )

    def _residual(self, x: Array, energies: list[Array]) -> Array:
        return np.concatenate([self.misfit(energies), _PENALTY * self.space.violations(x)])

    def residual(self, x: Array) -> Array:
        """The residuals of all experiments at x, followed by those of any penalty."""
        return self._residual(x, self.energies(self._weights_at(x)))

    def cost(self, x: Array) -> float:
        """The sum of the squares of the residuals at x."""
        return float(np.sum(self.residual(x) ** 2))

    def output_slopes(self, x: Array) -> list[Array]:
        """For each experiment, the derivatives (outputs, coordinates) of its output at x."""
        weight_slopes = self.space.derivative(self.weights, x)
        pairs = zip(self._term_energies(self._weights_at(x)), self.experiments, strict=True)
        return [experiment.output_slopes(by_term) @ weight_slopes for by_term, experiment in pairs]

    def jacobian(self, x: Array) -> Array:
        """The derivatives (residuals, coordinates) at x."""
        energies = self.energies(self._weights_at(x))
        rows = [
            experiment.observation.jacobian(experiment.output(energy), slopes)
            for experiment, energy, slopes in zip(self.experiments, energies, self.output_slopes(x), strict=True)
        ]
        if self.space.needs_penalty:
            rows.append(_PENALTY * self.space.derivative(self.space.penalised_misses, x))
        return np.vstack(rows)

    def compact_jacobian(self, x: Array) -> Array:
        """The derivatives of the residuals at x by the compact coordinates."""
        return self.jacobian(x) * self.space.step_sizes(x)
