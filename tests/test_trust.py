"""Intervals, worst modes and the parameter spaces that keep tensors within their bounds."""

import numpy as np
import pytest
from support import SWISS_LATTICE

from rmmfit import modes
from rmmfit.config.fitting import Model
from rmmfit.fitting.data import ModeData
from rmmfit.fitting.methods import descend, trust_region
from rmmfit.fitting.uncertainty import scatter
from rmmfit.models import kinds
from rmmfit.models.base import Lattice
from rmmfit.models.parameters import Space
from rmmfit.pipeline.fit import identification
from rmmfit.pipeline.identify import Identification
from rmmfit.pipeline.work import opened
from rmmfit.runtime.parallel import Team
from rmmfit.tensors import SYMMETRIES, cubic, detect_symmetry, envelope, into_class, relative_spectrum


def test_interval_of_the_length_with_forty_modes(swiss):
    low, high = swiss().fit()["models"]["relaxed"]["intervals"]["Lc"]
    # Over many draws of 40 modes, 95 % of the fits lie between 1.06 and 1.21.
    assert high - low == pytest.approx(0.15, rel=0.3)


def test_intervals_cover_the_fit_with_very_many_modes(swiss):
    study = swiss(modes={"count": 200_000, "seed": 999})
    truth = study.fit()["models"]["relaxed"]
    names, covered = ["mu_micro", "lambda_micro", "Lc"], []
    with opened(study.config, study.out, Team.alone()) as work:
        base = identification(work, "relaxed")
    matrices = [np.array(matrix) for matrix in study.reference()["energy"].values()]
    for seed in range(150):
        chosen = modes.draw(40, seed, 0.05)
        data = ModeData((1, 2, 3), chosen, np.array([modes.energies(matrix, chosen) for matrix in matrices]))
        task = Identification("draw", base.space, base.expansion, data, [], 1e-3, Team.alone())
        task.specimens = base.specimens
        objective = task.objective(1)
        end = descend(objective, np.array(truth["coordinates"]), trust_region, 20, looseness=1000).end
        intervals = scatter(objective, objective.solve(end.x), data).intervals
        covered.append([intervals[name][0] <= truth["parameters"][name] <= intervals[name][1] for name in names])
    # Three standard deviations of a share of 0.95 in 150 draws.
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 3, abs=0.054)


def test_no_mode_is_worse_than_the_worst(swiss):
    model, reference = swiss().fit()["models"]["relaxed"], swiss().reference()
    for size, worst in model["worst_mode"].items():
        chosen = np.vstack([list(worst["mode"].values()), modes.draw(5000, 1, 1)])
        found, given = (modes.energies(np.array(source["energy"][size]), chosen) for source in (model, reference))
        assert found[0] / given[0] - 1 == pytest.approx(worst["error"])
        assert np.abs(found / given - 1).argmax() == 0


def test_validation_uses_modes_that_the_fit_did_not(swiss):
    study = swiss(modes={"count": 5}, validate={"sizes": [1, 2, 3], "count": 5})
    seen, unseen = study.fit()["models"]["relaxed"]["mean_error_by_size"], study.validate()["models"]["relaxed"]
    assert sum(unseen["mean_error"].values()) > 1.1 * sum(seen.values())


def random_tensor(generator, symmetry):
    root = generator.normal(size=(3, 3))
    return into_class(root @ root.T + 0.3 * np.eye(3), symmetry)


@pytest.mark.parametrize("symmetry", SYMMETRIES)
@pytest.mark.parametrize("seed", range(4))
def test_micro_tensor_stays_between_its_bounds(symmetry, seed):
    generator = np.random.default_rng(seed)
    macro = random_tensor(generator, SYMMETRIES[seed])
    stiffest = cubic(20, 20, 30)
    model = kinds()["relaxed"](Lattice(macro, symmetry, stiffest), Model())
    space = Space(model.blocks(), model.held())
    corners = [np.where(space.is_angle, 1.0, ends) for ends in (space.low, space.high)]
    for x in space.random(20, seed) + corners:
        values = space.values(x)
        micro = model.micro(values)
        assert relative_spectrum(micro, macro)[0].min() > 1
        assert relative_spectrum(micro, stiffest)[0].max() < 1 + 1e-12
        assert SYMMETRIES.index(detect_symmetry([micro], 1e-9)) <= SYMMETRIES.index(symmetry)
        named = {name: values[name] for name in space.free_names}
        assert space.values(space.start(named)) == pytest.approx(values, rel=1e-7, abs=1e-9)


def test_mixed_model_is_stable_everywhere_and_relaxes_to_the_macro_tensor():
    model = kinds()["eringen_cubic"](SWISS_LATTICE, Model(kind="eringen_cubic", mixed=True))
    space = Space(model.blocks(), model.held())
    for x in space.random(30, seed=0):
        moduli = model.moduli(space.values(x))
        assert min(np.linalg.eigvalsh(matrix)[0] for matrix in moduli.values()) > 0
        assert np.allclose(
            np.linalg.inv(np.tile(np.eye(3), 2) @ np.linalg.solve(moduli["strain"], np.tile(np.eye(3), 2).T)),
            SWISS_LATTICE.macro,
        )
        assert space.values(space.start(space.values(x))) == pytest.approx(space.values(x), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_envelope_is_above_every_phase(seed):
    generator = np.random.default_rng(seed)
    phases = [random_tensor(generator, "general") for _ in range(3)]
    assert all(relative_spectrum(envelope(phases), phase)[0].min() > 1 - 1e-9 for phase in phases)
    assert np.allclose(envelope([cubic(1, 1, 9), cubic(3, 3, 1)]), cubic(3, 3, 7))


def test_compressed_data_keep_the_sum_of_squares():
    generator = np.random.default_rng(0)
    energies = generator.uniform(1, 2, (1, 300))
    energies[0, ::7] = np.nan
    data = ModeData((1,), modes.draw(300, 0, 1), energies, is_relative=True)
    root = generator.normal(size=(10, 10))
    (seen,), matrix = data.observations, root @ root.T
    assert np.sum((seen.rows @ modes.packed(matrix) - seen.target) ** 2) == pytest.approx(
        np.nanmean(data.errors([matrix]) ** 2)
    )
