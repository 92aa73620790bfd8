"""The fitted continuum in a user's own FEniCSx model."""

import json
import re
import shutil
from types import SimpleNamespace

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, assemble_vector, set_bc
from mpi4py import MPI
from support import CONFIGS, HOLE, NO_LAYERS, ROOT, cantilever, python

import rmmfit
from rmmfit.fem.compat import RELEASE
from rmmfit.fem.meshes import facets_where, from_grid
from rmmfit.fem.solver import solve_once

FORMAT1 = ROOT / "tests/data/format1/results"
MICRO = {"mu_micro": 20, "mu_star_micro": 15, "lambda_micro": 15, "mu_c": 2}


@pytest.mark.slow
@pytest.mark.parametrize(("size", "ranks"), [(1, None), (2e-3, 2)])
def test_the_documented_script_agrees_with_simulate(tmp_path, size, ranks):
    overrides = {"cell.size": size, "cases.plate": cantilever(8, 2) | {"resolve": False}, "simulate.faces": False}
    overrides |= {"reference.sizes": [1, 2], "models.relaxed.starts": 1}
    config = rmmfit.load_config(CONFIGS / "swiss_cross.toml", overrides)
    expected = rmmfit.Study(config, tmp_path / "results/swiss_cross").simulate()["cases"]["plate"]["energy"]
    script = re.search(r"```python\n(.*?)```", (ROOT / "docs/own_models.md").read_text(), re.DOTALL)[1]
    script = re.sub(r'petsc_options_prefix="plate",?', "", script) if RELEASE < (0, 10) else script
    ended = python("-c", script, cwd=tmp_path, ranks=ranks)
    assert ended.returncode == 0, ended.stderr
    printed_energy = float(ended.stdout.split("Stored energy:")[1])
    assert printed_energy == pytest.approx(expected["relaxed"], rel=3e-4, abs=0)


@pytest.mark.slow
@pytest.mark.usefixtures("stored_layers")
def test_the_documented_layers_agree_with_simulate(tmp_path, caplog):
    overrides = {
        "cell.size": 2e-3,
        "reference.tolerance": 3e-3,
        "reference.sizes": [1],
        "models.relaxed.fixed": MICRO | {"Lc": 0.5},
        "cases.plate": cantilever(8, 2) | {"resolve": False},
    }
    config = rmmfit.load_config(CONFIGS / "swiss_cross.toml", overrides)
    expected = rmmfit.Study(config, tmp_path / "results/swiss_cross").simulate()["cases"]["plate"]["energy"]
    script, changes = re.findall(r"```python\n(.*?)```", (ROOT / "docs/own_models.md").read_text(), re.DOTALL)
    script = re.sub(r'petsc_options_prefix="plate",?', "", script) if RELEASE < (0, 10) else script
    cut, layered = changes.split("\n", 1)
    script = re.sub(r"energy = model.*\n", layered, script.replace('"relaxed"', '"macro_with_faces"'))
    script = script.replace("[64, 32]", "[50, 13]")
    assert "Use the one that cut_for_layers returns" in python("-c", script, cwd=tmp_path).stderr
    ended = python("-c", script.replace("space = ", f"{cut}\nspace = "), cwd=tmp_path, ranks=2)
    assert ended.returncode == 0, ended.stderr
    assert float(ended.stdout.split("Stored energy:")[1]) == pytest.approx(
        expected["macro_with_faces"], rel=3e-3, abs=0
    )
    assert rmmfit.load_continuum(tmp_path / "results/swiss_cross", "relaxed").faces is None

    model = rmmfit.load_continuum(tmp_path / "results/swiss_cross", "macro_with_faces")
    uncut = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [16e-3, 4e-3]], [50, 13])
    stale = facets_where(uncut, lambda x: x[:, 0] < 1e-9)
    plate = model.cut_for_layers(uncut)
    for facets in (stale, np.array([10**6])):
        with pytest.raises(rmmfit.InputError, match=r"not on this mesh's boundary\. Locate them on the mesh that"):
            model.layers(plate, [facets])
    model.layers(plate, [facets_where(plate, lambda x: x[:, 0] < 1e-9)])
    assert "counts as free" not in caplog.text
    model.layers(plate, [])
    assert "counts as free" in caplog.text


def stored_energy(w, energy, supports):
    form = dolfinx.fem.form(ufl.derivative(ufl.derivative(energy, w), w))
    matrix = assemble_matrix(form, supports)
    matrix.assemble()
    right = assemble_vector(dolfinx.fem.form(ufl.derivative(energy, w)))
    apply_lifting(right, [form], [supports])
    set_bc(right, supports)
    w.x.array[:] = solve_once(matrix, right.array[:, None])[:, 0]
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(energy))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"fixed": MICRO | {"Lc": 0.5}},
        {"kind": "cosserat", "micro_factor": 20, "fixed": {"mu_c": 2, "Lc": 0.5}},
        {"kind": "eringen_isotropic", "fixed": MICRO | {"alpha1": 0.1, "alpha2": 0.2, "alpha3": 0.3}},
        {"kind": "cauchy"},
    ],
    ids=lambda settings: settings.get("kind", "relaxed"),
)
@pytest.mark.usefixtures("unoptimised_forms")
def test_rollers_curved_supports_and_penalties_in_physical_units(study, settings):
    ends = [{"side": "left", "displacement": [0, 0]}, {"side": "right", "displacement": {"x": "0.01*y^2"}}]
    case = {"cells": [2, 1], "boundary": [*ends, {"side": "top", "penalty": 30}], "resolve": False}
    hole_study = study(HOLE, NO_LAYERS, cell=HOLE["cell"] | {"size": 3}, models={"m": settings}, cases={"c": case})
    expected = hole_study.simulate()["cases"]["c"]["energy"]["m"]
    model = rmmfit.load_continuum(hole_study.out)
    shares = (1 + np.tanh(2.5 * np.linspace(-1, 1, 15)) / np.tanh(2.5)) / 2
    mesh = from_grid(MPI.COMM_SELF, [6 * shares, 3 * shares])
    w = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, model.element(mesh)))
    left, right = (facets_where(mesh, lambda p, x=x: np.isclose(p[:, 0], x)) for x in (0, 6))
    supports = [
        model.consistent_coupling(w.function_space, left, [0, 0]),
        model.consistent_coupling(w.function_space, right, lambda x: np.array([0.01 * x[1] ** 2, x[0]]), [0]),
    ]
    is_top = ufl.conditional(ufl.gt(ufl.FacetNormal(mesh)[1], 0.5), 1, 0)
    energy = model.energy_density(*model.split(w)) * ufl.dx + 30 * is_top * model.coupling_penalty(
        *model.split(w)
    ) * ufl.ds(mesh)
    assert stored_energy(w, energy, supports) == pytest.approx(expected, rel=1e-3)


def test_parameters_of_a_released_folder_are_physical_and_need_no_fenicsx():
    fit = rmmfit.load_results(FORMAT1)["fit"]["models"]["relaxed"]
    model = rmmfit.load_continuum(FORMAT1, "relaxed")
    assert model.cell_size == 2 and model.parameters["Lc"] == 2 * fit["parameters"]["Lc"] == fit["Lc_physical"]
    assert model.parameters["C_e"] == pytest.approx(np.array(fit["C_e"]), abs=1e-9) and model.status == fit["status"]
    assert model.parameters["mu"] * model.parameters["Lc"] ** 2 == pytest.approx(model.parameters["mu_Lc2"])
    script = "import sys; sys.modules.update(dolfinx=None, ufl=None); import rmmfit; "
    assert "cauchy" in python("-c", f"{script}print(rmmfit.load_continuum('{FORMAT1}', 'macro'))").stdout


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (None, ("", ""), "Name a model"),
        ("relaxd", ("", ""), "Did you mean 'relaxed'"),
        ("relaxed", ('"converged": true', '"converged": false'), "did not converge"),
        ("relaxed", ('"radius": 0.35', '"radius": 0.3'), "another cell"),
        ("relaxed", ('"parameters"', '"other"'), "damaged"),
    ],
)
def test_folders_that_give_no_continuum(tmp_path, name, change, message):
    shutil.copy(FORMAT1 / "reference.json", tmp_path)
    with pytest.raises(rmmfit.InputError, match="rmmfit fit"):
        rmmfit.load_continuum(tmp_path, name)
    (tmp_path / "fit.json").write_text(json.dumps(rmmfit.load_results(FORMAT1)["fit"]).replace(*change))
    with pytest.raises(rmmfit.InputError, match=message):
        rmmfit.load_continuum(tmp_path, name)


def test_a_slanted_support_is_never_left_uncoupled():
    model = rmmfit.load_continuum(FORMAT1, "cosserat")
    mesh = from_grid(MPI.COMM_SELF, [np.arange(3.0)] * 2)
    left = facets_where(mesh, lambda points: points[:, 0] == 0)
    mesh.geometry.x[:, 0] += 0.1 * mesh.geometry.x[:, 1]
    with pytest.raises(rmmfit.InputError, match="coupling_penalty"):
        model.consistent_coupling(dolfinx.fem.functionspace(mesh, model.element(mesh, 1)), left)


def test_layers_of_an_earlier_fit_are_left_out_with_a_warning(tmp_path, caplog):
    shutil.copytree(FORMAT1, tmp_path, dirs_exist_ok=True)
    stored = rmmfit.load_results(FORMAT1)
    fitted = stored["fit"]["models"]["cosserat"]["parameters"]
    layers = {"factors": {"free": {}}, "depths": {}, "strip_errors": {}, "strip_errors_without": {}}
    for parameters, is_stale in ((fitted, False), (fitted | {"Lc": 7.0}, True)):
        faces = {"cosserat": layers | {"parameters": parameters, "strips_left_out": []}}
        (tmp_path / "simulation.json").write_text(json.dumps(stored["simulation"] | {"faces": faces}))
        assert (rmmfit.load_continuum(tmp_path, "cosserat").faces is None) == is_stale
        assert ("calibrated for an earlier fit" in caplog.text) == is_stale


def test_a_model_with_inertia_says_how_to_get_the_layers():
    static = rmmfit.load_continuum(FORMAT1, "relaxed")
    values = rmmfit.load_results(FORMAT1)["fit"]["models"]["relaxed"]["parameters"]
    wave_fit = SimpleNamespace(J_micro=np.eye(3), J_c=1, T_e=np.eye(3), T_c=1, M_curl=1, status={})
    vibrating = rmmfit.FittedContinuum(static._model, values, 2, None, None, (1.0, wave_fit))
    with pytest.raises(rmmfit.InputError, match="without waves=True"):
        vibrating.layers(None, [])
