"""The global search for the inertia. It descends from many starts on a few wavevectors, and finishes the best."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import least_squares

from rmmfit.arrays import Array
from rmmfit.identify.waves.misfit import BranchMisfit
from rmmfit.runtime.parallel import Team

# So many of the best candidates are varied in each of so many generations, and are kept in the end.
_FINALISTS = 8
_GENERATIONS = 4
# An error below the knee counts by its square, and a larger one by its size, as it does in the mean error.
_ROUGH_KNEE = 0.03
# On all wavevectors, so many of the best candidates descend with each of ever smaller knees.
_FINAL_ROUNDS = ((_ROUGH_KNEE, _FINALISTS), (3e-3, 3), (3e-4, 2))
# A final descent ends when a step gains less than this multiple of its knee, as a share of the misfit.
_TOLERANCE_A_KNEE = 0.02
# Every start takes so many steps, after which this share of the starts is pursued.
_FIRST_STEPS = 8
_PURSUED_SHARE = 1 / 3
# Minima whose mean errors differ by less than this share count as one.
_SAME_ERROR = 5e-3


@dataclass(frozen=True)
class Candidate:
    """Coordinates x with their mean `error`, and how many `starts` have led to them."""

    error: float
    x: Array
    starts: int = 1


def search(misfit: BranchMisfit, cut_offs: tuple[float, float], starts: int, seed: int, team: Team) -> list[Candidate]:
    """The distinct minima from so many `starts`, best first. Half are random, and the rest vary the best ones known.

    `cut_offs` is the range from which a random start draws its frequencies at the zone's centre, as multiples of a
    typical frequency of the upper bands.
    """
    generator = np.random.default_rng(seed)
    rough_misfit = misfit.rough()

    def random_start() -> Array:
        return misfit.parameters.random(generator, cut_offs)

    def varied(parent: Candidate) -> Array:
        """The parent's coordinates, of which some 15 to 50 % are drawn anew."""
        is_drawn_anew = generator.random(len(parent.x)) < generator.uniform(0.15, 0.5)
        return np.where(is_drawn_anew, random_start(), parent.x)

    def begin(start: Array) -> Candidate:
        return _descend(rough_misfit, start, _ROUGH_KNEE, most_steps=_FIRST_STEPS, tolerance=2e-3)

    def pursue(begun: Candidate) -> Candidate:
        """Go on with the rough misfit, but state the error on all wavevectors, by which candidates are ranked."""
        end = _descend(rough_misfit, begun.x, _ROUGH_KNEE, most_steps=30, tolerance=2e-3)
        return replace(end, error=misfit.mean_error(end.x))

    def explore(points: list[Array]) -> list[Candidate]:
        """A few steps tell most of the poor starts, so only the best are pursued."""
        begun = sorted(team.map(begin, points), key=lambda candidate: candidate.error)
        return team.map(pursue, begun[: math.ceil(_PURSUED_SHARE * len(begun))])

    def finish(finalist: Candidate, knee: float) -> Candidate:
        end = _descend(misfit, finalist.x, knee, most_steps=60, tolerance=_TOLERANCE_A_KNEE * knee)
        return replace(end, starts=finalist.starts) if end.error <= finalist.error else finalist

    offspring = starts // (2 * _GENERATIONS)
    candidates = explore([random_start() for _ in range(starts - offspring * _GENERATIONS)])
    for _ in range(_GENERATIONS):
        if parents := _distinct(candidates)[:_FINALISTS]:
            candidates += explore([varied(parents[child % len(parents)]) for child in range(offspring)])
    for knee, count in _FINAL_ROUNDS:
        candidates = _distinct(candidates)[:_FINALISTS]
        candidates[:count] = team.map(partial(finish, knee=knee), candidates[:count])
    return _distinct(candidates)


def _descend(misfit: BranchMisfit, x: Array, knee: float, most_steps: int, tolerance: float) -> Candidate:
    """Minimise the weighted sum of √(knee² + e²) − knee over the errors e, from the coordinates x.

    That is the sum of the squares of the residuals e √(w/(knee + √(knee² + e²))), with the weights w. SciPy's `loss`
    takes many more steps. The descent ends when a step gains less than the share `tolerance` of the sum.
    """

    def residual(point: Array) -> Array:
        errors = misfit.residual(point)
        return errors * np.sqrt(misfit.weights / (knee + np.hypot(knee, errors)))

    def jacobian(point: Array) -> Array:
        softened = np.hypot(knee, misfit.residual(point))
        return misfit.jacobian(point) * (np.sqrt(misfit.weights * (knee + softened)) / (2 * softened))[:, None]

    bounds = (misfit.parameters.low, misfit.parameters.high)
    try:
        end = least_squares(residual, x, jacobian, bounds, ftol=tolerance, gtol=1e-14, max_nfev=most_steps).x
    except np.linalg.LinAlgError:
        # At the far ends of the box the matrices are singular to rounding. Other starts remain.
        return Candidate(np.inf, x)
    return Candidate(misfit.mean_error(end), end)


def _distinct(candidates: list[Candidate]) -> list[Candidate]:
    """The candidates with a finite error, best first. Those with the same error become one."""
    distinct: list[Candidate] = []
    for candidate in sorted(candidates, key=lambda each: each.error):
        if not candidate.error < np.inf:
            continue
        if distinct and candidate.error - distinct[-1].error <= _SAME_ERROR * distinct[-1].error + 1e-7:
            distinct[-1] = replace(distinct[-1], starts=distinct[-1].starts + candidate.starts)
        else:
            distinct.append(candidate)
    return distinct
