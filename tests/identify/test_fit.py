"""Fits: the paper's values, planted parameters, bounds and refusals."""

import numpy as np
import pytest
from support import ALUMINIUM, CONFIGS, HOLE, MODES40, SET2, SKEW, SWISS_MEDIUM, cantilever, expansion_at, medium_of

import rmmfit
from rmmfit.continuum.levels import SpecimenLevels
from rmmfit.identify.fitting.methods import METHODS
from rmmfit.mechanics import modes
from rmmfit.mechanics.tensors import relative_spectrum
from rmmfit.models import kinds
from rmmfit.pipeline import fit as fit_stage
from rmmfit.pipeline.work import opened
from rmmfit.resolved.table import EnergyTable, format_energies
from rmmfit.runtime.parallel import Team

NAMES = list(SET2)
UNIFORM = {"cells": 20, "degree": 2}


def fit_one(make, *bases, **model):
    return make(*bases, models={"m": model}).fit()["models"]["m"]


def values(model, names):
    return [model["parameters"][name] for name in names]


def write_modes(path, rows):
    np.savetxt(path, rows, delimiter=",", header=",".join(modes.basis(2).names), comments="")
    return {"file": path}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["trust-region", "gauss-newton"])
@pytest.mark.parametrize("start", [(), (10.03, 26.32, 6.7, 1.36), (6.5, 1, 2, 0.1), (25, 5, 40, 6)])
def test_set_2_from_several_starts(swiss, method, start):
    model = fit_one(swiss, method=method, starts=1, start=dict(zip(NAMES, start, strict=False)))
    assert values(model, NAMES) == pytest.approx([9.04, 26.32, 12.42, 1.142], rel=3e-3)
    assert model["r2"] == pytest.approx(4.91e-4, rel=5e-3)
    assert model["mean_error"] == pytest.approx(0.071, abs=5e-4)
    assert [model["status"][name] for name in NAMES] == ["identified", "at_bound", "identified", "identified"]
    assert model["bound"] == {"mu_star_micro": "the stiffest phase"}
    compliances = [np.linalg.inv(model[name]) for name in ("C_micro", "C_e")]
    assert np.allclose(np.linalg.inv(sum(compliances)), SWISS_MEDIUM.macro, rtol=1e-3)


def test_couple_modulus_is_projected_to_zero(swiss):
    model = fit_one(swiss, start={"mu_c": 1})
    assert (model["parameters"]["mu_c"], model["status"]["mu_c"], model["bound"]["mu_c"]) == (0, "at_bound", "zero")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "runaway", "converged", "r2", "on_uniform", "r2_on_uniform"),
    [
        (
            {"upper_bound": "none"},
            "mu_star_micro",
            {"mu_micro": 8.91, "lambda_micro": 16.5, "Lc": 0.863},
            2.25e-4,
            {"mu_micro": 8.89, "mu_star_micro": 324, "lambda_micro": 15.96, "Lc": 0.887},
            2.45e-4,
        ),
        ({"kind": "cosserat"}, "mu_c", {"Lc": 0.637}, 1.64e-3, {"mu_c": 461, "Lc": 0.570}, 2.00e-3),
    ],
)
def test_mesh_effects_are_reproduced_and_named(swiss, settings, runaway, converged, r2, on_uniform, r2_on_uniform):
    model = fit_one(swiss, **settings)
    assert values(model, converged) == pytest.approx(list(converged.values()), rel=0.01)
    assert model["r2"] == pytest.approx(r2, rel=0.02)
    assert model["status"][runaway] == "unbounded" and model["intervals"][runaway][1] is None
    assert 100 < model["saturation"][runaway] < model["parameters"][runaway] / 4
    assert model["discretisation_error"]["continuum"] <= 1e-3

    model = fit_one(swiss, mesh=UNIFORM, **settings)
    assert values(model, on_uniform) == pytest.approx(list(on_uniform.values()), rel=0.01)
    assert model["r2"] == pytest.approx(r2_on_uniform, rel=0.02)
    assert model["discretisation_error"]["continuum"] > 0.05
    assert any(runaway in note and "effect of that mesh" in note for note in model["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "r2"), [("eringen", 6.87e-4), ("eringen_isotropic", 6.31e-4)])
def test_eringen_fits(swiss, kind, r2):
    model = fit_one(swiss, kind=kind)
    assert model["r2"] < 1.02 * r2
    assert (model["status"]["mu_c"], model["bound"]["mu_micro"]) == ("unbounded", "C_macro")


@pytest.mark.slow
def test_fourteen_parameters_reach_one_percent_on_unseen_modes(swiss):
    settings = {"kind": "eringen_cubic", "weighting": "relative", "starts": 1, "tolerance": 3e-3, "max_cells": 10}
    study = swiss(models={"m": settings})
    assert np.mean(list(study.validate()["models"]["m"]["mean_error"].values())) <= 0.011
    model = study.fit()["models"]["m"]
    curvature = np.zeros((4, 4))
    curvature[np.triu_indices(4)] = [value for name, value in model["parameters"].items() if name[0] == "L"]
    assert len(model["parameters"]) == 14 and np.linalg.eigvalsh(curvature, "U")[0] >= 0
    assert model["inseparable"]


@pytest.mark.parametrize(
    ("boundary", "residual", "moduli"),
    [("affine", 0.05198, [6.2493, 8.3347, 4.3772]), ("periodic", 0.05863, [5.8989, 0.62576, 1.7468])],
)
def test_algorithm_1_ends_in_one_step(swiss, boundary, residual, moduli):
    model = fit_one(swiss, kind="cauchy", boundary=boundary, modes={"file": CONFIGS / "paper_strains.csv"})
    start, end = model["history"]
    assert start["r2"] == pytest.approx(residual, rel=5e-4) and end["r2"] < 1e-12
    assert values(model, ["mu", "mu_star", "lambda"]) == pytest.approx(moduli, rel=1e-3)


@pytest.mark.parametrize("kind", kinds())
def test_the_three_classical_modes_are_refused(swiss, tmp_path, kind):
    with pytest.raises(rmmfit.InputError, match="cannot determine the parameters"):
        fit_one(swiss, kind=kind, modes=write_modes(tmp_path / "modes.csv", 0.01 * modes.basis(2).straining[:, :3].T))


def test_fewer_equations_than_parameters_are_refused(swiss, tmp_path):
    with pytest.raises(rmmfit.InputError, match="cannot determine the parameters"):
        fit_one(swiss, kind="eringen_cubic", modes=write_modes(tmp_path / "modes.csv", MODES40[:3]))


GENERAL = np.array([[9, 2, 1], [2, 6, -0.5], [1, -0.5, 3]])
ORTHOTROPIC = np.array([[9, 2, 0], [2, 6, 0], [0, 0, 3.0]])
ENTRIES = {"C11_micro": 21.0, "C22_micro": 11.0, "C12_micro": 3.0, "C66_micro": 8.0}
MICRO = {"mu_micro": 9.0, "mu_star_micro": 4.0, "lambda_micro": 6.0}


def planted(study, tmp_path, lattice, truth, kind="relaxed", **settings):
    specimens = SpecimenLevels(expansion_at(truth, lattice, kind=kind), Team.alone())
    chosen = modes.basis(2).draw(60, 5, 0.05)
    energies = np.array([modes.energies(matrix, chosen) for matrix in specimens.energies(3, truth, [1, 2, 3])])
    (tmp_path / "table.csv").write_text(format_energies(EnergyTable((1, 2, 3), chosen, energies), Team.alone()))
    tables = {"reference": {"file": "table.csv", "C_macro": lattice.macro}, "materials": {"matrix": ALUMINIUM}}
    return fit_one(study, tables, kind=kind, tolerance=2e-4, starts=1, **settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lattice", "truth", "settings"),
    [
        (SWISS_MEDIUM, MICRO | {"mu_c": 0, "Lc": 0.7}, {}),
        (SWISS_MEDIUM, MICRO | {"mu_c": 2, "Lc": 0.7}, {"start": {"mu_c": 1}, "method": "gauss-newton"}),
        (SWISS_MEDIUM, MICRO | {"mu_c": 0, "Lc": 0.7}, {"fixed": {"lambda_micro": 6}}),
        (SWISS_MEDIUM, MICRO | {"mu_c": 2, "Lc": 0.7}, {"kind": "eringen"}),
        (medium_of(ORTHOTROPIC, "orthotropic"), ENTRIES | {"mu_c": 0, "Lc": 0.8}, {}),
        (medium_of(ORTHOTROPIC, "orthotropic"), ENTRIES | {"mu_c": 0, "Lc": 0.8}, {"method": "gauss-newton"}),
        (medium_of(ORTHOTROPIC, "orthotropic"), ENTRIES | {"mu_c": 0, "Lc": 0.8}, {"fixed": {"C12_micro": 3}}),
        (medium_of(GENERAL, "general"), ENTRIES | {"C16_micro": 3, "C26_micro": -2, "mu_c": 0, "Lc": 0.8}, {}),
        (
            medium_of(GENERAL, "general"),
            ENTRIES | {"C16_micro": 3, "C26_micro": 1, "mu_c": 0, "Lc": 2},
            {"upper_bound": "none"},
        ),
    ],
)
def test_planted_parameters_are_recovered(study, tmp_path, lattice, truth, settings):
    model = planted(study, tmp_path, lattice, truth, **settings)
    assert model["parameters"] == pytest.approx(truth, rel=5e-3)
    assert set(model["status"].values()) <= {"identified", "fixed"} and not model["inseparable"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [{"start": {"mu_c": 1}, "cases": {"beam": 1}}, {"kind": "eringen_cubic", "mixed": True}]
)
def test_derivatives_against_finite_differences(study, model):
    mixed_loads = cantilever(3, 1, displacement={"x": 0.01}, penalty=50)
    hole_study = study(HOLE, models={"m": model}, cases={"beam": mixed_loads}, modes={"count": 20})
    with opened(hole_study.config, hole_study.out, Team.alone()) as work:
        task = fit_stage.fit_task(work, "m")
        objective = task.objective(0)
        (x,) = task.space.random(1, seed=4)
        objective.solve(x)
        exact = objective.jacobian(x)
        for index, step in enumerate(np.diag(1e-4 * np.abs(x))):
            ahead, behind = (objective.misfit(objective.solve(x + sign * step).energies) for sign in (1, -1))
            slope = (ahead - behind) / (2 * step[index])
            assert np.linalg.norm(slope - exact[:, index]) < 1e-3 * np.linalg.norm(slope)


def test_reduced_model_errs_to_second_order_also_under_forces(study):
    hole_study = study(
        HOLE, models={"m": {"cases": {"beam": 1}}}, cases={"beam": cantilever(3, 1)}, modes={"count": 20}
    )
    with opened(hole_study.config, hole_study.out, Team.alone()) as work:
        task = fit_stage.fit_task(work, "m")
        objective = task.objective(0)
        (x,) = task.space.random(1, seed=1)
        objective.solve(x)
        points = [x * (1 + step) for step in (0.02, 0.01)]
        errors = [objective.residual(y) - objective.misfit(objective.private().solve(y).energies) for y in points]
    for part in (slice(-1), slice(-1, None)):
        assert np.linalg.norm(errors[0][part]) / np.linalg.norm(errors[1][part]) == pytest.approx(4, rel=0.1)


@pytest.mark.slow
def test_a_capped_automatic_mesh_reports_what_it_misses(swiss):
    model = fit_one(swiss, kind="cosserat", fixed={"mu_c": 452.6, "Lc": 0.616}, max_cells=10)
    assert model["mesh"]["cells"] == [10, 10] and model["discretisation_error"]["continuum"] > 1e-3
    assert "above the tolerance" in model["warnings"][0]


def test_a_method_that_is_stuck_has_not_converged(study, monkeypatch):
    monkeypatch.setitem(METHODS, "trust-region", lambda objective, x, moving: x)
    with pytest.raises(rmmfit.ComputationError, match="did not converge"):
        study(HOLE).fit()


@pytest.mark.slow
def test_grid_search_finds_the_same_minimum(swiss):
    model = fit_one(swiss, grid=5, starts=3)
    assert model["r2"] == pytest.approx(4.91e-4, rel=5e-3)
    assert [minimum["starts"] for minimum in model["minima"]] == [4]


@pytest.mark.slow
def test_multi_start_leaves_a_local_minimum_and_lists_both(study):
    """A stiff fibre has two minima, and this start lies by the worse."""
    materials = {"matrix": {"E": 3.5, "nu": 0.35}, "inclusion": {"E": 72, "nu": 0.22}}
    tables = {"cell": {"shape": "circle", "radius": 0.3}, "materials": materials}
    coarse = {"mesh": {"cells": 6, "degree": 3}, "tolerance": 0.05}
    coarse["start"] = {"mu_micro": 2.29, "mu_star_micro": 29, "lambda_micro": 3.95, "Lc": 0.04}
    single, several = (fit_one(study, tables, starts=starts, **coarse) for starts in (1, 6))
    assert several["r2"] < 0.95 * single["r2"]
    assert [m["r2"] for m in several["minima"]][:2] == pytest.approx([several["r2"], single["r2"]], rel=0.01)
    assert several["status"]["Lc"] != "identified"


@pytest.mark.slow
def test_general_cell_stays_within_its_bounds_and_reports_its_asymmetry(study):
    skew_study = study(SKEW)
    model = skew_study.fit()["models"]["relaxed"]
    reference = skew_study.reference()
    micro = np.array(model["C_micro"])
    assert relative_spectrum(micro, np.array(reference["C_macro"]))[0].min() > 1
    assert relative_spectrum(micro, np.array(reference["C_stiffest"]))[0].max() <= 1 + 1e-12
    assert 0.1 < model["asymmetry"]["share_of_r2"] < 1
    assert any("centre of symmetry" in note for note in model["warnings"])
    with pytest.raises(rmmfit.InputError, match=r"models.m.kind: .* suits isotropic and cubic cells"):
        fit_one(study, SKEW, kind="eringen_cubic")


@pytest.mark.slow
def test_a_held_entry_is_held_or_refused(study):
    small = SKEW | {"reference": {"sizes": [1, 2], "tolerance": 0.01}, "modes": {"count": 40}}
    held = fit_one(study, small, fixed={"C16_micro": 0}, starts=1)
    evaluated = fit_one(study, small, fixed=held["parameters"])
    assert held["C_micro"][0][2] == 0 and held["r2"] == pytest.approx(evaluated["r2"], rel=1e-3)
    with pytest.raises(rmmfit.InputError, match=r"models.m.fixed: No tensor within the bounds"):
        fit_one(study, small, fixed={"C66_micro": 1})


@pytest.mark.slow
def test_the_class_can_be_overridden(study):
    cubic = fit_one(study, HOLE)
    general, isotropic = (
        fit_one(study, HOLE, {"cell": HOLE["cell"] | {"symmetry": s}}) for s in ("general", "isotropic")
    )
    assert general["r2"] == pytest.approx(cubic["r2"], rel=0.01) and general["r2"] <= cubic["r2"] * 1.001
    assert set(isotropic["parameters"]) == {"mu_micro", "lambda_micro", "mu_c", "Lc"}
    assert isotropic["r2"] > cubic["r2"]


def test_identical_phases_have_nothing_to_identify(study):
    with pytest.raises(rmmfit.InputError, match="no size effect"):
        study(SKEW, materials={"matrix": ALUMINIUM, "inclusion": ALUMINIUM}).fit()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"start": {"mu_micro": 2}}, r"models.m.start.mu_micro: .*Raise mu_micro above 5.89"),
        ({"fixed": {"Lc": 0}}, r"models.m.fixed.Lc: It must be positive"),
        ({"fixed": {"C11_micro": 30}}, r"models.m.fixed.C11_micro: .* mu_micro"),
        ({"grid": 100}, "models.m.grid"),
    ],
)
def test_impossible_values_are_refused(swiss, settings, message):
    with pytest.raises(rmmfit.InputError, match=message):
        fit_one(swiss, **settings)


def test_a_table_in_other_units_than_its_macro_tensor_is_refused(study):
    with pytest.raises(rmmfit.InputError, match=r"reference.C_macro: .*same units"):
        study(reference={"file": CONFIGS / "energy_table.csv", "C_macro": 1000 * SWISS_MEDIUM.macro}).fit()


@pytest.mark.slow
def test_an_exported_table_stands_in_for_the_cell(study):
    first = study(HOLE, modes={"count": 30})
    macro = first.reference()["C_macro"]
    direct = first.fit()["models"]["relaxed"]
    table = study(reference={"file": "out/reference.csv", "C_macro": macro}, materials={"a": ALUMINIUM}, out="table")
    results = table.run()
    assert results["fit"]["models"]["relaxed"]["parameters"] == pytest.approx(direct["parameters"], rel=1e-4)
    left_out = results["validation"]["models"]["relaxed"]["mean_error"]
    assert all(1 < left_out[n] / seen < 1.5 for n, seen in direct["mean_error_by_size"].items())


def test_the_energies_of_a_table_are_counted(tmp_path, caplog):
    caplog.set_level("INFO", "rmmfit")
    rows = (CONFIGS / "energy_table.csv").read_text().splitlines()
    rmmfit.Study(CONFIGS / "energy_table.toml", tmp_path).reference()
    assert f"as {sum(row[:1].isdigit() for row in rows)} energies of the sizes 1, 2, 3" in caplog.text
