"""The continuum's plane waves, and the fit of its inertia."""

import json
import re

import numpy as np
import pytest
from scipy import linalg
from support import CONFIGS, ROOT, SET2, SWISS_MEDIUM, medium_of, python

import rmmfit
from rmmfit.config.waves import WaveSettings
from rmmfit.fem.compat import RELEASE
from rmmfit.identify.waves import status
from rmmfit.identify.waves.decay import DyingWaves
from rmmfit.identify.waves.misfit import BranchMisfit, CellBranches
from rmmfit.identify.waves.parameters import WaveParameters, free_names
from rmmfit.identify.waves.plane_waves import PlaneWaves
from rmmfit.identify.waves.search import search
from rmmfit.mechanics.branches import WaveTraits, branch_numbers
from rmmfit.mechanics.symmetry import classes, detect_symmetry, into_class
from rmmfit.mechanics.tensors import cubic
from rmmfit.models import kinds
from rmmfit.models.base import Options
from rmmfit.models.inertia import Inertia
from rmmfit.models.kinematics import hessian
from rmmfit.models.parameters import ParameterSpace
from rmmfit.results.waves import Decay
from rmmfit.runtime.parallel import Team

LINES = np.array([[k, slope * k] for slope in (0, 1) for k in np.linspace(0, 1, 13)[1:]])
PLANTED = Inertia(cubic(0.08, 0.1, 0.04, 2), 0.2, cubic(0.05, 0.03, 0.02, 2), 0.06, 0.004)


def matrices_by_hand(k, density, C_e, C_micro, mu_c, mu_Lc2, J_micro, J_c, T_e, T_c, M_curl, full_gradient=False, **_):
    """The stiffness and the mass of the Hermitian problem in (u1, u2, P11, P12, P21, P22), written out."""
    x, y = 1j * np.asarray(k)
    strain = np.array([[x, 0, 0, 0, 0, 0], [0, y, 0, 0, 0, 0], [y, x, 0, 0, 0, 0]])
    spin = np.array([[y, -x, 0, 0, 0, 0]])
    p = np.array([[0, 0, 1, 0, 0, 0], [0, 0, 0, 0, 0, 1], [0, 0, 0, 1, 1, 0]])
    turn = np.array([[0, 0, 0, 1, -1, 0]])
    curl = np.array([[0, 0, -y, x, 0, 0], [0, 0, 0, 0, -y, x]])
    curvature = np.linalg.norm(k) * np.eye(6)[2:] if full_gradient else curl
    stored = [(strain - p, C_e), (p, C_micro), (spin - turn, mu_c), (curvature, mu_Lc2)]
    moving = [(np.eye(6)[:2], density), (p, J_micro), (turn, J_c), (strain, T_e), (spin, T_c), (curl, M_curl)]
    return [sum(rows.conj().T @ np.dot(moduli, rows) for rows, moduli in terms) for terms in (stored, moving)]


def by_hand(k, density, **continuum):
    return np.sqrt(np.abs(linalg.eigvalsh(*matrices_by_hand(k, density, **continuum))))


def branches_by_hand(k, density, **continuum):
    """The odd and the even waves in turn, along 0° or 45°, from the problem on each set of amplitudes."""
    n = np.array([1, 1]) / np.sqrt(2) if k[1] else np.array([1, 0])
    t = np.array([-n[1], n[0]])
    odd = linalg.block_diag(t[:, None], np.array([np.kron(n, t), np.kron(t, n)]).T)
    even = linalg.block_diag(n[:, None], np.array([np.kron(n, n), np.kron(t, t)]).T)
    K, M = matrices_by_hand(k, density, **continuum)
    return np.sqrt([linalg.eigvalsh(Q.T @ K @ Q, Q.T @ M @ Q) for Q in (odd, even)]).T.ravel()


@pytest.mark.parametrize("kind", ["relaxed", "eringen"])
def test_plane_waves_are_those_of_the_hermitian_problem_and_long_ones_those_of_c_macro(kind):
    medium = medium_of(SWISS_MEDIUM.macro, "cubic", aspect=1.7)
    model = kinds()[kind](medium, Options())
    values = SET2 | {"mu_c": 3}
    wavevectors = np.array([[0.3, -0.8], [1e-3, 0]])
    hessians = (hessian(model, energy) for energy in (model.energy(values), PLANTED.energy()))
    omega = np.sqrt(PlaneWaves(model, medium.lattice.wavevectors(wavevectors), 1.5).solve(*hessians).traits.eigenvalues)
    given = model.tensors(values) | vars(PLANTED) | {"mu_c": 3, "mu_Lc2": medium.mu * 1.123**2}
    assert omega[0] == pytest.approx(
        by_hand([0.3 * np.pi, -0.8 * np.pi / 1.7], 1.5, **given, full_gradient=kind == "eringen")
    )
    assert omega[1, :2] == pytest.approx(1e-3 * np.pi * np.sqrt(medium.macro.diagonal()[[2, 0]] / 1.5), rel=1e-5)


def test_off_the_mirror_lines_the_second_acoustic_wave_is_told_by_its_motion_but_stays_low():
    along = [1, 0]
    across = [0, 1]
    still = [1e-3, 0]
    motions = np.array([[across, still, along, *[still] * 3], [across, still, across, along, still, still]])
    waves = WaveTraits(np.tile(np.arange(1.0, 7), (2, 1)), np.zeros((2, 6), dtype=bool), motions)
    assert branch_numbers(waves, np.zeros(2, dtype=bool)).tolist() == [[0, 2, 1, 3, 4, 5], [0, 1, 2, 3, 4, 5]]


def test_c_mixed_is_freed_with_c_micro():
    model = kinds()["eringen_cubic"](SWISS_MEDIUM, Options(mixed=True))
    space = ParameterSpace(model.blocks(), {})
    parameters = WaveParameters(model, space.numbers(space.start({})), free_names(model, WaveSettings().free), 1, 10)
    assert {"mu_micro", "mu_mixed", "mu_c"} <= set(parameters.free)


def test_the_lowest_band_can_fall_only_with_the_curl_term_of_the_inertia():
    """Voss et al. (arXiv:2204.02056) obtain a falling band from that term."""
    generator = np.random.default_rng(0)
    ray = np.outer(np.linspace(0.1, 6, 12), [0.8, 0.6])
    for _ in range(5):
        roots = generator.normal(size=(4, 3, 3))
        tensors = dict(zip(("C_e", "C_micro", "J_micro", "T_e"), roots @ roots.swapaxes(1, 2), strict=True))
        given = tensors | dict(
            zip(("mu_c", "J_c", "T_c", "mu_Lc2"), generator.random(4) * [1, 1, 1, 0.01], strict=True)
        )
        assert (np.diff([by_hand(k, 1, **given, M_curl=0) for k in ray], axis=0) > -1e-9).all()
        lowest = [by_hand(k, 1, **given, M_curl=10)[0] for k in ray]
        assert lowest[-1] < 0.8 * max(lowest)


def test_a_cosserat_pressure_wave_dies_out_as_its_closed_form_says():
    """With a rigid P, k² = ρ z/(C11 − z T11) for the complex ω² = z."""
    model = kinds()["cosserat"](SWISS_MEDIUM, Options(micro_factor=1e7))
    hessians = [hessian(model, energy) for energy in (model.energy({"mu_c": 3, "Lc": 0.5}), PLANTED.energy())]
    decays = [Decay(direction=np.array([1.0, 0]), kind="pressure", omega=omega, rate=1) for omega in (5.0, 20.0)]
    z = np.array([25, 400]) / (1 + 0.02j)
    exact = np.sqrt(1.5 * z / (SWISS_MEDIUM.macro[0, 0] - z * PLANTED.T_e[0, 0]))
    assert DyingWaves(model, decays, 1.5).solve(*hessians).rates == pytest.approx(np.abs(exact.imag), rel=1e-4)


def test_the_inertia_that_no_band_feels_is_set_to_the_middle_of_its_range():
    given = {"C_e": np.eye(3), "C_micro": np.eye(3), "mu_c": 1, "mu_Lc2": 1}
    assert PLANTED.leeway() == pytest.approx((-0.03, 0.06)) and PLANTED.centred().T_c == pytest.approx(0.045)
    assert by_hand([1, 2], 1, **given | vars(PLANTED.centred())) == pytest.approx(
        by_hand([1, 2], 1, **given | vars(PLANTED))
    )


@pytest.mark.parametrize("symmetry", classes(2))
@pytest.mark.parametrize("kind", ["relaxed", "cosserat"])
def test_any_coordinates_give_positive_inertia_of_the_class_with_exact_slopes(kind, symmetry):
    generator = np.random.default_rng(0)
    root = generator.normal(size=(3, 3))
    model = kinds()[kind](medium_of(into_class(root @ root.T + np.eye(3), symmetry), symmetry), Options())
    space = ParameterSpace(model.blocks(), {})
    parameters = WaveParameters(model, space.numbers(space.start({"mu_c": 1})), ["mu_c", "Lc"], 2.0, 10)
    for x in (parameters.random(generator, (0.3, 1.3)) for _ in range(5)):
        inertia = parameters.inertia(x)
        assert min(*np.linalg.eigvalsh([inertia.J_micro, inertia.T_e]).ravel(), inertia.J_c, inertia.T_c) > 0
        assert detect_symmetry([inertia.J_micro, inertia.T_e], 1e-9) == symmetry
    cell = CellBranches(generator.uniform(0.3, 3, (4, 2)), np.array([True, False] * 2), np.ones((4, 3)))
    misfit = BranchMisfit(parameters, cell, 2.0)
    x, step = generator.normal(size=(2, len(x))) * [[0.5], [1e-4]]
    change = (misfit.residual(x + step) - misfit.residual(x - step)) / 2
    assert misfit.jacobian(x) @ step == pytest.approx(change, abs=1e-4 * np.abs(change).max())


@pytest.mark.slow
@pytest.mark.parametrize("M_curl", [0.004, 0])
def test_planted_inertia_is_recovered(M_curl):
    model = kinds()["relaxed"](SWISS_MEDIUM, Options())
    planted = Inertia(**vars(PLANTED) | {"M_curl": M_curl})
    given = model.tensors(SET2) | vars(planted) | {"mu_c": 3, "mu_Lc2": SWISS_MEDIUM.mu * 1.123**2}
    omega = np.array([branches_by_hand(k, 1.5, **given) for k in np.pi * LINES])
    parameters = WaveParameters(model, SET2 | {"mu_c": 0.0}, ["mu_c"], 1.5, omega.max())
    misfit = BranchMisfit(parameters, CellBranches(np.pi * LINES, np.ones(len(LINES), dtype=bool), omega), 1.5)
    x = status.onto_limits(misfit, search(misfit, (0.1, 1.3), 16, 0, Team.alone())[0].x)
    assert parameters.named(parameters.inertia(x)) == pytest.approx(
        parameters.named(planted.centred()), rel=1e-3, abs=1e-7
    )
    assert parameters.values(x)["mu_c"] == pytest.approx(3, rel=1e-3)
    doubtful = {
        name: verdict for name, verdict in status.statuses(misfit, x).items() if verdict not in ("identified", "fixed")
    }
    conventions = dict.fromkeys(["T_e.mu", "T_e.mu_star", "T_e.lambda", "T_c"], "by_convention")
    assert doubtful == conventions | ({} if M_curl else {"M_curl": "at_bound"})


@pytest.mark.slow
def test_the_swiss_cross_from_its_bands_to_a_script_of_ones_own(tmp_path):
    slab = {"cases.slab.frequencies": [1.0], "cases.slab.resolve": False, "cases.slab.loss_factor": 0}
    changes = {
        "cell.size": 2,
        "waves": {"points": 12, "shapes": []},
        "validate.sizes": [1],
        "reference.tolerance": 1e-2,
    }
    swiss = rmmfit.Study(rmmfit.load_config(CONFIGS / "waves.toml", changes | slab), tmp_path / "results/waves")
    waves = swiss.waves()
    fit = waves["models"]["relaxed"]
    static = swiss.fit()["models"]["relaxed"]
    true = np.array(waves["omega"])[:, :6]
    omega = np.array(fit["omega"])
    by_wavevector = [by_hand(np.pi / 2 * np.array(k), waves["density"], **fit) for k in waves["wavevectors"]]
    assert omega == pytest.approx(np.array(by_wavevector), abs=1e-4)
    assert fit["mean_error"] == pytest.approx(np.abs(omega[true > 0] / true[true > 0] - 1).mean())

    independent = json.loads((ROOT / "tests/data/expected_branches.json").read_text())["swiss_cross"]["omega"]
    of_cell = np.array(independent)[:, ::-1].transpose(0, 2, 3, 1).reshape(-1, 6) / 2
    errors = np.abs([branches_by_hand(k, waves["density"], **fit) for k in np.pi / 2 * LINES] / of_cell - 1)
    assert errors.mean() < 0.075 and errors[:12, 1].mean() < 0.03
    assert fit["branch_error"] < 0.075 and fit["acoustic_error"] < 0.12
    assert fit["static_parameters"] == static["parameters"] and fit["static_cost"]["mean_error"][1] > 0.3
    assert np.abs(fit["gap_edges"][0]["error"]).max() < 0.08 and fit["unseen_error"] < 0.08
    assert any("different values of" in note for note in fit["warnings"])
    assert len(waves["warnings"] + fit["warnings"]) <= 3

    # With the static Lc the continuum has no very short waves, so that two different meshes can agree closely.
    changes["waves"] |= {"free": ["mu_c"], "starts": 8}
    results = rmmfit.Study(rmmfit.load_config(CONFIGS / "waves.toml", changes | slab), swiss.out).run()
    assert results["waves"]["models"]["relaxed"]["C_micro"] == static["C_micro"]
    assert "<h2>Waves</h2>" in results["report"].read_text()

    script = re.search(r"```python\n(.*?)```", (ROOT / "docs/waves.md").read_text(), re.DOTALL)[1]
    script = re.sub(r'petsc_options_prefix="slab",?', "", script) if RELEASE < (0, 10) else script
    ended = python("-c", script, cwd=tmp_path)
    assert ended.returncode == 0, ended.stderr
    expected = results["simulation"]["transmissions"]["slab"]["transmission"]["relaxed"][0]
    assert float(ended.stdout.split("Transmission:")[1]) == pytest.approx(expected, rel=1e-2)
    with pytest.raises(rmmfit.InputError, match="waves=True"):
        rmmfit.load_continuum(tmp_path / "results/waves").kinetic_energy_density(None, None)
