"""Bloch bands against closed forms and an independent program, and gaps over the whole zone."""

import csv
import json
from itertools import product

import meshio
import numpy as np
import pytest
from scipy.optimize import brentq
from support import (
    ALUMINIUM,
    CONFIGS,
    HOLE,
    ROOT,
    SPHERE,
    VOID,
    cantilever,
    cli,
    microstructure_of,
    vibrating,
    write_config,
)

import rmmfit
from rmmfit.geometry.plane.symmetry import CellSymmetry
from rmmfit.resolved.bloch import zone
from rmmfit.resolved.bloch.evanescent import slowest_decays
from rmmfit.resolved.bloch.kinds import WaveKinds
from rmmfit.resolved.bloch.problem import BlochProblem
from rmmfit.resolved.bloch.reduction import ReducedCell
from rmmfit.resolved.condensation import CondensedMesh
from rmmfit.runtime.parallel import Team

# From an independent implementation on NGSolve, good to 5e-4.
EXPECTED = json.loads((ROOT / "tests/data/expected_waves.json").read_text())["swiss_cross_void"]
ALONE = {"models": [], "shapes": []}


@pytest.mark.slow
def test_the_swiss_cross_in_si_units_with_its_mode_shapes(study):
    materials = {"matrix": {"lambda": 51.08e9, "mu": 26.32e9, "density": 2700}, "inclusion": VOID}
    waves = {"models": [], "wavevectors": EXPECTED["wavevectors"]}
    swiss_study = study(cell={"shape": "swiss_cross", "size": 0.02}, materials=materials, waves=waves)
    bands = swiss_study.waves()
    unit = 1e3 / 0.02
    assert np.array(bands["omega"]) == pytest.approx(unit * np.array(EXPECTED["omega"]), rel=2e-4)
    assert np.array(bands["gaps"]) == pytest.approx(unit * np.array([[6.91905, 16.52829]]), rel=2e-4)
    assert bands["density"] == pytest.approx(2700 * 0.55) and 1e-5 < bands["discretisation_error"] < 1e-3
    assert rmmfit.load_results(swiss_study.out)["waves"] == bands and (swiss_study.out / "figures/bands.png").exists()
    shapes = meshio.read(swiss_study.out / "fields/bloch-0.5_0.vtu")
    u = shapes.point_data["band2_real"] + 1j * shapes.point_data["band2_imag"]
    left, right = (np.flatnonzero(np.isclose(shapes.points[:, 0], x, atol=1e-12, rtol=0)) for x in (-0.01, 0.01))
    left, right = (nodes[np.argsort(shapes.points[nodes, 1])] for nodes in (left, right))
    assert np.abs(u[left]).max() > 0.1 and u[right] == pytest.approx(1j * u[left], abs=1e-5)


@pytest.mark.slow
def test_a_homogeneous_cell_has_every_folded_wave_however_many_coincide(study):
    wavevectors = [[0, 0], [1, 0], [1, 1], [0.3, -0.8], [1e-3, 0]]
    cell = {"shape": "laminate", "fraction": 0.5, "aspect": 0.8}
    tables = vibrating({"cell": cell, "materials": {"matrix": ALUMINIUM, "inclusion": ALUMINIUM}})
    bands = study(tables, waves=ALONE | {"wavevectors": wavevectors, "bands": 14}).waves()
    folds = 2 * np.array(list(product(range(-4, 5), repeat=2)))
    speeds = np.sqrt(np.array([26.32, 103.72]) / 2.7)
    lengths = np.pi * np.linalg.norm((np.array(wavevectors)[:, None] + folds) / [1, 0.8], axis=2)
    exact = np.sort((lengths[..., None] * speeds).reshape(len(lengths), -1))[:, :14]
    assert np.array(bands["omega"]) == pytest.approx(exact, rel=bands["discretisation_error"])
    assert bands["gaps"] == [] and bands["discretisation_error"] < 1e-3


@pytest.mark.slow
def test_a_laminate_obeys_rytovs_equation(study):
    soft = {"lambda": 3.0, "mu": 2.0, "density": 8.0}
    tables = vibrating(
        {"cell": {"shape": "laminate", "fraction": 0.3}, "materials": {"matrix": ALUMINIUM, "inclusion": soft}}
    )
    bands = study(tables, waves=ALONE | {"wavevectors": [[0.4, 0], [1, 0]], "bands": 3, "tolerance": 1e-4}).waves()

    def first_root(moduli, k):
        densities = np.array([2.7, 8.0])
        slowness = np.sqrt(densities / moduli)
        ratio = np.divide(*np.sqrt(densities * moduli))

        def rytov(omega):
            angles = omega * slowness * [0.7, 0.3]
            return np.cos(angles).prod() - (ratio + 1 / ratio) / 2 * np.sin(angles).prod() - np.cos(np.pi * k)

        grid = np.linspace(0.01, 10, 1000)
        return brentq(rytov, 0.01, next(omega for omega in grid if rytov(omega) < 0))

    for omega, k in zip(bands["omega"], (0.4, 1), strict=True):
        for moduli in ([26.32, 2], [103.72, 7]):
            assert np.abs(np.array(omega) / first_root(np.array(moduli), k) - 1).min() < 1e-4


@pytest.mark.slow
def test_waves_in_a_laminates_gap_die_out_as_rytovs_equation_says():
    soft = {"lambda": 3.0, "mu": 2.0, "density": 8.0}
    cell = {"shape": "laminate", "fraction": 0.3, "aspect": 0.2}
    laminate = microstructure_of(vibrating({"cell": cell, "materials": {"matrix": ALUMINIUM, "inclusion": soft}}))
    reduced = ReducedCell(CondensedMesh(laminate, 4), 8, 1e-5)
    kinds = WaveKinds(reduced, CellSymmetry(laminate.mesh, laminate.stiffnesses, laminate.densities))
    direction, rates = slowest_decays(reduced, kinds, 0, omega=7.0)
    for kind, moduli in (("shear", [26.32, 2]), ("pressure", [103.72, 7])):
        lossy = (1 + 0.02j) * np.array(moduli)
        angles = 7.0 * np.sqrt([2.7, 8.0] / lossy) * [0.7, 0.3]
        ratio = np.divide(*np.sqrt([2.7, 8.0] * lossy))
        k = np.arccos(np.cos(angles).prod() - (ratio + 1 / ratio) / 2 * np.sin(angles).prod())
        assert rates[kind] == pytest.approx(abs(k.imag), rel=1e-3)
    assert direction == pytest.approx([1, 0]) and rates["pressure"] > 0.5


def test_gaps_heed_peaks_off_the_path_and_cones_between_the_points_of_the_grid():
    def dispersion(k):
        bump = np.exp(-((np.abs(k * np.sign(k[:, 1:] + 1e-300) - [-0.44, 0.57]) ** 2).sum(axis=1)) / 0.02)
        cone = np.linalg.norm(np.abs(k) - [2 / 3, 0.3], axis=1)
        return np.stack([1 + bump, 5 - cone, 5 + cone], axis=1)

    gaps = zone.complete_gaps(dispersion, dispersion(zone.GRID), 1e-3, Team.alone())
    assert gaps == {1: pytest.approx((2, 5 - np.hypot(2 / 3, 0.7)), rel=1e-4)}


@pytest.mark.slow
def test_a_band_that_the_basis_lacks_is_noticed():
    soft = {"matrix": {"lambda": 1, "mu": 1}, "inclusion": VOID}
    cell = ReducedCell(CondensedMesh(microstructure_of(HOLE | {"materials": soft}), 2), 8, 1e-4)
    cell.require_every_band(1e-3)
    cell.problem = BlochProblem(cell.problem.stiffness[:, :-30, :-30], cell.problem.mass[:, :-30, :-30], 1)
    with pytest.raises(rmmfit.ComputationError, match="more frequencies"):
        cell.require_every_band(1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("density", "is_flooded"), [(2.7, True), (0, False)])
def test_a_soft_filler_that_floods_the_spectrum_is_named(study, density, is_flooded):
    materials = HOLE["materials"] | {"inclusion": {"E": 1e-3, "nu": 0.3, "density": density}}
    waves = ALONE | {"wavevectors": [[1, 0]], "tolerance": 1e-2}
    notes = study(vibrating(HOLE | {"materials": materials}), waves=waves).waves()["warnings"]
    assert any("soft inclusion" in note and "void = true" in note for note in notes) == is_flooded


SHAKEN = cantilever(2, 1) | {"frequencies": [1, 2]}


@pytest.mark.parametrize(
    ("tables", "key", "words"),
    [
        (HOLE, "materials.matrix.density", "mass density"),
        (vibrating(HOLE, 0), "materials.matrix.density", "density 0"),
        (vibrating(SPHERE), "cell", "plane cells only"),
        (vibrating(SPHERE) | {"waves": {}}, "waves", "plane cells only"),
        (HOLE | {"waves": {"path": ["G", "K"]}}, "waves.path[1]", "no corner of this lattice"),
        (HOLE | {"waves": {"shapes": ["Q"]}}, "waves.shapes[0]", "no corner"),
        (HOLE | {"waves": {"path": ["G", "X"], "wavevectors": [[1, 0]]}}, "waves.path", "Remove"),
        (HOLE | {"waves": {"bands": 3, "fit_bands": 4}}, "waves.fit_bands", "Only 3"),
        (HOLE | {"waves": {"models": ["relaxd"]}}, "waves.models", "Did you mean"),
        (HOLE | {"waves": {"free": ["alpha9"]}}, "waves.free", "No model has"),
        (HOLE | {"models": {"c": {"kind": "cauchy"}}, "waves": {"models": ["c"]}}, "waves.models", "no inertia"),
        (HOLE | {"cases": {"a": SHAKEN | {"frequencies": {"from": 0, "to": 1}}}}, "cases.a.frequencies", "above zero"),
        (HOLE | {"cases": {"a": SHAKEN}}, "cases.a.receiver", "is held"),
        (HOLE | {"cases": {"a": SHAKEN | {"boundary": []}}}, "cases.a.boundary", "Nothing drives"),
        (HOLE | {"cases": {"a": SHAKEN | {"body_force": [0, 1]}}}, "cases.a.body_force", "at a side"),
        (HOLE | {"cases": {"a": cantilever(2, 1) | {"loss_factor": 0.1}}}, "cases.a.loss_factor", "frequencies"),
    ],
)
def test_refusals(study, tables, key, words):
    with pytest.raises(rmmfit.InputError, match=words) as caught:
        study(tables).waves()
    assert caught.value.key == key and caught.value.file.name == "config.toml"


def test_a_table_of_energies_has_no_bands(tmp_path):
    with pytest.raises(rmmfit.InputError, match="need the cell itself"):
        rmmfit.Study(CONFIGS / "energy_table.toml", tmp_path).waves()


@pytest.mark.slow
def test_two_ranks_sweep_the_gap_and_agree_with_one(study, tmp_path):
    cross = vibrating(HOLE | {"cell": {"shape": "swiss_cross"}, "reference": {"tolerance": 1e-2, "sizes": [1]}})
    waves = {"bands": 4, "points": 2, "starts": 2, "tolerance": 0.05, "shapes": []}
    tables = cross | {"waves": waves, "sweep": {"cell.arm_width": [0.25, 0.3]}}
    path = write_config(tmp_path / "two.toml", tables)
    for command in ("sweep", "waves"):
        ended = cli(command, "-c", path, "-o", tmp_path / "two", ranks=2)
        assert ended.returncode == 0, ended.stderr
    one = study(tables).waves()
    two = rmmfit.load_results(tmp_path / "two")["waves"]
    assert np.array(two["omega"]) == pytest.approx(np.array(one["omega"]), rel=1e-7)
    assert two["models"]["relaxed"]["mean_error"] == pytest.approx(one["models"]["relaxed"]["mean_error"], rel=1e-2)
    rows = list(csv.DictReader((tmp_path / "two/sweep.csv").read_text().splitlines()))
    assert [float(rows[1][f"gap1_{end}"]) for end in ("low", "high")] == pytest.approx(one["gaps"][0], rel=1e-7)
    assert rows[0]["gap1_low"] != rows[1]["gap1_low"] and (tmp_path / "two/figures/gaps-cell_arm_width.png").exists()
