"""Intervals, worst modes, and parameters that follow a limit."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from support import SWISS_MEDIUM

from rmmfit.identify.fitting import limits
from rmmfit.identify.fitting.data import ModeData
from rmmfit.identify.fitting.descent import descend
from rmmfit.identify.fitting.methods import trust_region
from rmmfit.identify.fitting.uncertainty import scatter
from rmmfit.identify.static.task import Task
from rmmfit.mechanics import modes
from rmmfit.mechanics.tensors import relative_spectrum
from rmmfit.models import kinds
from rmmfit.models.base import Options
from rmmfit.models.parameters import ParameterSpace
from rmmfit.pipeline import fit as fit_stage
from rmmfit.pipeline.work import opened
from rmmfit.runtime.parallel import Team


def test_interval_of_the_length_with_forty_modes(swiss):
    low, high = swiss().fit()["models"]["relaxed"]["intervals"]["Lc"]
    # Over many draws of 40 modes, 95 % of the fits lie between 1.06 and 1.21.
    assert high - low == pytest.approx(0.15, rel=0.3)


@pytest.mark.slow
def test_intervals_cover_the_fit_with_very_many_modes(swiss):
    study = swiss(modes={"count": 200_000, "seed": 999})
    start = np.array(study.fit()["models"]["relaxed"]["coordinates"])
    names = ["mu_micro", "lambda_micro", "Lc"]
    covered = []
    with opened(study.config, study.out, Team.alone()) as work:
        base = fit_stage.fit_task(work, "relaxed")
        matrices = list(fit_stage.reference(work).energy.values())
    # All fits are on the coarsest grid, which is quick. Its error is the same in each, and so cancels.
    best = descend(base.objective(0), start, trust_region, 50).end.x
    truth = base.space.numbers(best)
    for seed in range(150):
        chosen = modes.basis(2).draw(40, seed, 0.05)
        data = ModeData((1, 2, 3), chosen, np.array([modes.energies(matrix, chosen) for matrix in matrices]))
        task = Task("draw", base.settings, base.space, base.expansion, data, [], 1e-3, Team.alone())
        task.specimens = base.specimens
        objective = task.objective(0)
        end = descend(objective, best, trust_region, 20, looseness=1000).end
        intervals = scatter(objective, objective.solve(end.x), data).intervals
        covered.append([intervals[name][0] <= truth[name] <= intervals[name][1] for name in names])
    # Three standard deviations of a share of 0.95 in 150 draws.
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.054)


def test_no_mode_is_worse_than_the_worst(swiss):
    model = swiss().fit()["models"]["relaxed"]
    reference = swiss().reference()
    for size, worst in model["worst_mode"].items():
        chosen = np.vstack([list(worst["mode"].values()), modes.basis(2).draw(5000, 1, 1)])
        predicted, given = (modes.energies(np.array(source["energy"][size]), chosen) for source in (model, reference))
        assert predicted[0] / given[0] - 1 == pytest.approx(worst["error"])
        assert np.abs(predicted / given - 1).argmax() == 0


@pytest.mark.slow
def test_validation_uses_modes_that_the_fit_did_not(swiss):
    study = swiss(modes={"count": 5}, validate={"sizes": [1, 2, 3], "count": 5})
    seen = study.fit()["models"]["relaxed"]["mean_error_by_size"]
    unseen = study.validate()["models"]["relaxed"]
    assert sum(unseen["mean_error"].values()) > 1.1 * sum(seen.values())


@pytest.mark.parametrize("symmetry", ["cubic", "orthotropic", "general"])
def test_a_length_that_grows_as_c_micro_nears_c_macro_is_found_to_follow_it(symmetry, monkeypatch):
    medium = replace(SWISS_MEDIUM, symmetry=symmetry)
    model = kinds()["relaxed"](medium, Options())
    space = ParameterSpace(model.blocks(), model.fixed_values())
    length = [coordinate.name for coordinate in space.coordinates].index("Lc")

    def refitted(objective, x, moving):
        """The planted optimum has an Lc² that is inverse to C_micro's least excess over C_macro."""
        ratios, _ = relative_spectrum(model.tensors(space.values(x))["C_micro"], medium.macro)
        return np.where(np.arange(len(x)) == length, 1e-4 / (ratios.min() - 1), x)

    (x,) = space.random(1, seed=0)
    x[0] = space.low[0]
    monkeypatch.setattr(limits, "trust_region", refitted)
    objective = SimpleNamespace(space=space, solve=lambda x: None)
    assert list(limits._followers(objective, refitted(objective, x, None))) == ["Lc"]


@pytest.mark.slow
def test_rounding_does_not_steer_a_step_from_two_equal_eigenvalues(swiss):
    study = swiss(models={"m": {"kind": "eringen_cubic", "weighting": "relative"}})
    with opened(study.config, study.out, Team.alone()) as work:
        task = fit_stage.fit_task(work, "m")
    start = descend(task.objective(1), task.space.start({}), trust_region, 50).end.x
    assert np.count_nonzero(task.space.is_modulus & (start <= task.space.low)) == 2
    objective = task.objective(3)
    objective.solve(start)
    nudges = 1 + 1e-12 * np.random.default_rng(0).normal(size=(6, len(start)))
    costs = [objective.cost(trust_region(objective, start * nudge, np.ones(len(start), bool))) for nudge in nudges]
    assert np.ptp(costs) < 1e-5 * min(costs)
