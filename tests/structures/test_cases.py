"""Loaded structures against closed forms and independent values."""

import meshio
import numpy as np
import pytest
from numpy.polynomial import Polynomial
from support import HOLE, MESHES, NO_LAYERS, SET2, SWISS_CROSS, SWISS_MEDIUM, cantilever, expansion_at, medium_of

import rmmfit
from rmmfit.config.cases import SIDES, Case
from rmmfit.mechanics.tensors import cubic
from rmmfit.runtime.parallel import Team
from rmmfit.structures.continuum import StructureLevels
from rmmfit.structures.loading import Loading
from rmmfit.structures.setup import prepare

RELAXED = SET2 | {"mu_c": 0.0}
MU = SWISS_MEDIUM.mu
MACRO = SWISS_MEDIUM.macro
FIXED = {"m": {"fixed": {"mu_micro": 20, "mu_star_micro": 15, "lambda_micro": 15, "Lc": 0.5}}}


def solve(values, case, level=3, **settings):
    case = Case.model_validate(case)
    domain = prepare(case, settings.get("medium", SWISS_MEDIUM), 1.0, 1e-3, Team.alone())[0]
    return vars(
        StructureLevels(expansion_at(values, **settings), domain, Loading.of(case, 1.0)).solve(level, values)[0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("mu_c", [0.0, 2.0])
def test_strip_in_simple_shear(mu_c):
    """Two lengths share their end effects, so the difference is that of the infinite strip."""
    values = RELAXED | {"mu_c": mu_c}
    boundary = [{"side": "bottom", "displacement": [0, 0]}, {"side": "top", "displacement": [0.02, 0]}]
    short, long = (solve(values, {"cells": [length, 2], "boundary": boundary})["energy"] for length in (30, 50))
    mu_m = 26.32
    mu_e = 1 / (1 / MACRO[2, 2] - 1 / mu_m)
    decay = np.sqrt(4 * mu_c * mu_e / (MU * 1.123**2 * (mu_e + mu_c)))
    layer = np.tanh(decay) / decay if mu_c else 1
    stiffness = 1 / (1 / mu_m + (1 + mu_c * (1 - layer) / mu_e) / (mu_e + mu_c))
    assert (long - short) / (20 * 2) == pytest.approx(stiffness * 0.01**2 / 2, rel=5e-4)


def bending_stiffness(values, **settings):
    def flexibility(length):
        ends = [{"side": "left", "displacement": [0, 0]}, {"side": "right", "displacement": {"x": "0.5 - y"}}]
        return 1 / (2 * solve(values, {"cells": [length, 1], "boundary": ends}, **settings)["energy"])

    return 20 / (flexibility(50) - flexibility(30))


def young(tensor):
    return 1 / np.linalg.inv(tensor)[0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("length", [0.2, 1.0, 5.0])
def test_relaxed_strip_in_pure_bending_stays_between_its_limits(length):
    micro = young(cubic(10.55, 26.32, 8.22, 2))
    macro = young(MACRO)
    elastic = 1 / (1 / macro - 1 / micro)
    decay = np.sqrt((elastic + micro) / (MU * length**2))
    exact = macro / 12 + (micro - macro) * (1 / decay**2 - 2 * np.tanh(decay / 2) / decay**3)
    stiffness = bending_stiffness(RELAXED | {"Lc": length})
    assert stiffness == pytest.approx(exact, rel=1e-3)
    assert macro / 12 < stiffness < micro / 12


@pytest.mark.slow
@pytest.mark.parametrize("length", [0.5, 2.0])
def test_cosserat_strip_in_pure_bending_has_no_bound(length):
    stiffness = bending_stiffness({"mu_c": 5.0, "Lc": length}, kind="cosserat", micro_factor=1e7, level=4)
    assert stiffness == pytest.approx(young(MACRO) / 12 + MU * length**2, rel=1e-3)


def test_manufactured_body_force():
    """With C_micro = 3·C_macro, u = (X(x)·Y(y), 0) and P = ∇u / 3 solve the relaxed model."""
    X, Y = Polynomial([0, 3, -1]), Polynomial([0, 2, -1])
    c11, c12, c66 = MACRO[0, 0], MACRO[0, 1], MACRO[2, 2]
    force = [f"2*{c11}*y*(2-y) + 2*{c66}*x*(3-x)", f"-{c12 + c66}*(3-2*x)*(2-2*y)"]
    case = {"cells": [3, 2], "body_force": force, "boundary": [{"side": s, "displacement": [0, 0]} for s in SIDES]}
    values = {"mu_micro": 1.5 * (c11 - c12), "mu_star_micro": 3 * c66, "lambda_micro": 3 * c12, "mu_c": 0, "Lc": 0.8}
    response = solve(values, case, level=1)
    exact = c11 * (X.deriv() ** 2).integ()(3) * (Y**2).integ()(2) + c66 * (X**2).integ()(3) * (Y.deriv() ** 2).integ()(
        2
    )
    assert response["energy"] == pytest.approx(exact / 2, rel=1e-9)
    assert response["max_displacement"] == pytest.approx(X(1.5) * Y(1))
    total = 2 * c11 * 3 * Y.integ()(2) + 2 * c66 * 2 * X.integ()(3)
    assert np.sum(list(response["reactions"].values()), axis=0) == pytest.approx([-total, 0], abs=1e-7)


@pytest.mark.parametrize("kind", ["relaxed", "cosserat", "eringen"])
def test_penalty_tends_to_the_strong_condition(kind):
    def energy(**coupling):
        ends = [{"side": "left", "displacement": [0, 0]} | coupling, {"side": "right", "traction": [0, 1]}]
        return solve(RELAXED | {"mu_c": 1.0}, {"cells": [2, 1], "boundary": ends}, level=1, kind=kind)["energy"]

    errors = np.array([energy(penalty=penalty) for penalty in (1e3, 1e4, 1e5)]) / energy() - 1
    assert (errors > 0).all() and errors[:-1] / errors[1:] == pytest.approx([10, 10], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["relaxed", "cosserat", "eringen"])
def test_a_slanted_domain_gives_what_the_rectangle_gives(tmp_path, kind):
    """The material is isotropic, so turning the beam with its load changes nothing."""
    (tmp_path / "beam.geo").write_text(
        "Point(1)={0,0,0}; Point(2)={2.4,1.8,0}; Point(3)={1.8,2.6,0}; Point(4)={-0.6,0.8,0};\n"
        "Line(1)={1,2}; Line(2)={2,3}; Line(3)={3,4}; Line(4)={4,1}; Curve Loop(1)={1:4}; Plane Surface(1)={1};\n"
        'Physical Surface(1)={1}; Physical Curve("left")={4}; Physical Curve("Right")={2}; Mesh.MeshSizeMin=0.5;\n'
    )
    medium = medium_of(cubic(2, 2, 3, 2), "isotropic")
    values = {"mu_micro": 6, "lambda_micro": 7, "mu_c": 1.5, "Lc": 0.5}
    settings = {"kind": kind, "medium": medium}
    turned = {"file": tmp_path / "beam.geo", "boundary": cantilever(3, 1, traction=[0.006, -0.008])["boundary"]}
    response = solve(values, turned, level=1, **settings)
    assert response["energy"] == pytest.approx(solve(values, cantilever(3, 1), **settings)["energy"], rel=3e-3)
    assert response["reactions"]["left"] == pytest.approx([-0.006, 0.008], rel=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("stored_layers")
def test_cantilevers_of_the_papers_cell(study):
    cases = {"8x2": cantilever(8, 2), "6x1": cantilever(6, 1), "huge": cantilever(1000, 1000)}
    results = study(SWISS_CROSS, models={"set2": {"fixed": SET2}}, cases=cases).simulate()["cases"]
    expected = {"8x2": [5.192e-3, 5.355e-3, 5.346e-3], "6x1": [2.494e-3, 3.812e-3, 3.807e-3]}
    for name, energies in expected.items():
        assert list(results[name]["energy"].values())[:3] == pytest.approx(energies, rel=2e-3)
        for reactions in results[name]["reactions"].values():
            assert reactions["left"] == pytest.approx([0, 0.01 * cases[name]["cells"][1]], abs=1e-6)
    assert results["6x1"]["error"]["set2"] == pytest.approx(0.53, abs=0.01)
    assert "transfer badly" in results["6x1"]["warnings"][0]
    assert results["6x1"]["warnings"][0].endswith("The layers of macro_with_faces are made for them.")
    assert "resolved" not in results["huge"]["energy"] and "skipped" in results["huge"]["warnings"][0]
    assert results["huge"]["energy"]["set2"] == pytest.approx(results["huge"]["energy"]["macro"], rel=2e-3)


@pytest.mark.slow
def test_a_part_that_moves_further_than_its_length_gets_a_note(swiss):
    cases = {"gentle": cantilever(6, 1), "in_pascals": cantilever(6, 1, traction=[0, -1e4])}
    results = swiss(**NO_LAYERS, models={"set2": {"fixed": SET2}}, cases=cases).simulate()["cases"]
    assert "macro_with_faces" not in results["gentle"]["energy"]
    assert not any("units" in note for note in results["gentle"]["warnings"])
    times = results["in_pascals"]["max_displacement"]["resolved"] / 6
    assert results["in_pascals"]["warnings"][0].startswith(f"The part moves by {times:,.0f} times its own length.")


@pytest.mark.slow
def test_results_scale_with_the_physical_size(study):
    def simulate(size):
        case = cantilever(3, 1, displacement={"x": f"0.001*y^2/{size}"}, penalty=size) | {
            "body_force": [0, -0.01 / size]
        }
        hole_study = study(HOLE, NO_LAYERS, cell=HOLE["cell"] | {"size": size}, models=FIXED, cases={"c": case})
        result = hole_study.simulate()["cases"]["c"]
        return result, meshio.read(hole_study.out / result["fields"]["m"])

    (unit, _) = simulate(1)
    (small, fields) = simulate(2e-5)
    for name in ("resolved", "macro", "m"):
        assert small["energy"][name] == pytest.approx(unit["energy"][name] * 4e-10, rel=1e-6, abs=0)
        assert small["reactions"][name]["left"][1] == pytest.approx(0.04 * 2e-5, rel=1e-6, abs=0)
    assert fields.points.max(axis=0) == pytest.approx([6e-5, 2e-5, 0])
    assert np.linalg.norm(fields.point_data["u"], axis=1).max() == pytest.approx(
        small["max_displacement"]["m"], rel=1e-4
    )


@pytest.mark.slow
def test_a_rigid_motion_of_the_support_changes_no_energy(study):
    still = cantilever(2, 2, traction=[1e-5, 0])
    moved = {"cells": [2, 2], "boundary": [{"side": "left", "displacement": ["0.1 - 0.02*y", 0]}, still["boundary"][1]]}
    results = study(HOLE, NO_LAYERS, models=FIXED, cases={"still": still, "moved": moved}).simulate()["cases"]
    assert results["moved"]["energy"] == pytest.approx(results["still"]["energy"], rel=1e-8, abs=0)
    assert list(results["moved"]["max_displacement"].values()) == pytest.approx([np.hypot(0.1, 0.04)] * 3, rel=1e-3)


@pytest.mark.slow
def test_a_side_cut_by_voids_carries_the_whole_traction(study):
    cell = HOLE["cell"] | {"offset": [0.5, 0.5]}
    result = study(HOLE, NO_LAYERS, cell=cell, models=FIXED, cases={"c": cantilever(3, 2)}).simulate()["cases"]["c"]
    assert result["reactions"]["resolved"]["left"] == pytest.approx([0, 0.02], abs=1e-9)


@pytest.mark.slow
def test_a_case_in_the_fit_improves_an_unseen_beam(swiss):
    cases = {"seen": cantilever(8, 1), "unseen": cantilever(9, 1)}
    models = {"plain": {"kind": "cosserat", "starts": 1, "tolerance": 0.02}}
    models["taught"] = models["plain"] | {"cases": {"seen": 10}}
    results = swiss(**NO_LAYERS, models=models, cases=cases, reference={"tolerance": 0.01}).simulate()["cases"]
    assert abs(results["unseen"]["error"]["taught"]) < 0.1 < abs(results["unseen"]["error"]["plain"])
    assert abs(results["seen"]["error"]["taught"]) < 0.02 and results["seen"]["fitted_by"] == ["taught"]


PULL = {"side": "right", "traction": [1, 0]}


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ([PULL], "slide along x"),
        ([{"side": "left", "displacement": {"x": 0}}, PULL], "slide along y"),
        ([{"side": "left", "displacement": {"y": 0}}, {"side": "bottom", "displacement": {"x": 0}}, PULL], "rotate"),
        ([{"side": "left", "displacement": [0, 0], "coupling": "none"}, PULL], "P undetermined"),
        ([{"side": "left", "displacement": [0, 0]}, {"side": "top", "displacement": [0, 1]}], "infinite energy"),
        ([{"side": "left", "displacement": [0.1, 0]}], "Nothing loads"),
        ([{"side": "left", "displacement": [0, 0]}, {"side": "top", "traction": [0, "0.3*y - 0.3"]}], "zero on its"),
        ([{"side": "left", "displacement": [0, 0]}, PULL, PULL | {"side": "Right "}], "appears twice"),
    ],
)
def test_ill_posed_cases_are_refused(study, boundary, message):
    rough = {"reference": {"sizes": [1], "tolerance": 0.05}}
    with pytest.raises(rmmfit.InputError, match=rf"config.toml: cases.c.*{message}"):
        study(HOLE, NO_LAYERS, rough, models=FIXED, cases={"c": {"cells": [2, 1], "boundary": boundary}}).simulate()


def test_an_unknown_boundary_name_gets_a_suggestion(study):
    case = {"file": MESHES / "plate_with_hole.geo", "boundary": [{"side": "wal", "displacement": [0, 1]}]}
    with pytest.raises(rmmfit.InputError, match=r"plate_with_hole.geo.*Did you mean 'wall'"):
        study(HOLE, models=FIXED, cases={"c": case}).simulate()


@pytest.mark.slow
def test_a_case_chooses_its_models(study):
    models = {name: {"kind": "cauchy"} for name in ("first", "second")}
    cases = {"all": {}, "one": {"models": ["second", "macro"]}, "none": {"models": []}}
    tables = HOLE | NO_LAYERS | {"models": models, "reference": {"sizes": [1], "tolerance": 0.01}}
    results = study(tables, cases={name: cantilever(2, 1) | choice for name, choice in cases.items()}).simulate()
    solved = [list(case["energy"])[2:] for case in results["cases"].values()]
    assert solved == [["first", "second"], ["second"], []]
    again = study(tables, cases={name: cantilever(2, 1) for name in cases}).simulate()
    assert again["cases"]["none"]["energy"] == results["cases"]["all"]["energy"]
    assert again["fingerprint"] != results["fingerprint"]
    with pytest.raises(rmmfit.InputError, match=r"cases.c.models.*no model 'frist'.*first"):
        study(tables, cases={"c": cantilever(2, 1) | {"models": ["frist"]}})
