"""Lattices whose mean error misleads: modes that are far off, modes that no model can fit, and spectral weighting."""

import re

import numpy as np
import pytest
from scipy import linalg
from support import HOLE, SPHERE, benchmark_cell, vibrating, write_config

import rmmfit
from rmmfit.mechanics import modes
from rmmfit.resolved.table import EnergyTable, format_energies
from rmmfit.runtime.parallel import Team

BOTH = {"default": {}, "spectral": {"weighting": "spectral"}}


def logarithms(model, resolved):
    pairs = ((np.array(model["energy"][n]), np.array(matrix)) for n, matrix in resolved["energy"].items())
    return np.log([linalg.eigvalsh(*map(modes.straining_part, pair)) for pair in pairs])


@pytest.mark.slow
@pytest.mark.parametrize(("cell", "default", "spectral"), [("honeycomb", 0.88, 0.70), ("reentrant", 0.81, 0.48)])
def test_spectral_weighting_meets_an_independent_trial(study, cell, default, spectral):
    validation = study(benchmark_cell(cell), models=BOTH).validate()
    rms = {name: np.sqrt(np.mean(logarithms(model, validation) ** 2)) for name, model in validation["models"].items()}
    assert rms["default"] == pytest.approx(default, abs=0.005) and rms["spectral"] < spectral + 0.005
    assert rms == pytest.approx({name: model["spectrum"]["rms_log"] for name, model in validation["models"].items()})


@pytest.mark.slow
def test_a_far_mode_is_named_drawn_and_then_withdrawn(study):
    honeycomb = study(benchmark_cell("honeycomb"), validate={"sizes": [1, 6]})
    page = honeycomb.report().read_text()
    validation = honeycomb.validate()
    assert re.search(
        r'70 times too stiff at n = 1.* weighting = "spectral"', honeycomb.fit()["models"]["relaxed"]["warnings"][1]
    )
    assert "relaxed: At n = 6, one mode is still 2.8 times too stiff." in validation["warnings"]
    assert page[: page.index("<h2>")].count("70 times too stiff") == 1 and "gets most wrong" in page
    mode = np.array([list(validation["models"]["relaxed"]["spectrum"]["furthest"]["mode"].values())])
    model, resolved = (
        modes.energies(np.array(one["energy"]["1"]), mode) for one in (validation["models"]["relaxed"], validation)
    )
    assert model / resolved == pytest.approx(70, rel=0.02)

    picture = honeycomb.out / "figures" / "worst_mode-relaxed.png"
    assert picture.exists()
    mild = study(HOLE, cell={"shape": "circle", "radius": 0.2}, validate={"sizes": [1, 2]})
    assert mild.validate()["warnings"] == [] and not picture.exists()


@pytest.mark.slow
def test_spectral_weighting_needs_no_modes(swiss):
    rough = {name: settings | {"starts": 2, "tolerance": 0.01} for name, settings in BOTH.items()}
    fits = [swiss(models=rough, modes=drawn).fit()["models"] for drawn in ({"count": 30, "seed": 1}, {"count": 40})]
    assert fits[0]["default"]["parameters"] != pytest.approx(fits[1]["default"]["parameters"], rel=1e-2)
    assert fits[0]["spectral"]["parameters"] == pytest.approx(fits[1]["spectral"]["parameters"], rel=1e-9)
    one = swiss(models={"m": rough["spectral"]}, modes={"count": 1})
    assert one.fit()["models"]["m"]["parameters"] == pytest.approx(fits[0]["spectral"]["parameters"], rel=1e-9)
    assert one.validate()["models"]["m"]["spectrum"]["rms_log"] == pytest.approx(0.20, abs=0.005)


def test_a_spectral_cauchy_fit_returns_the_periodic_tensor(swiss):
    cauchy_study = swiss(models={"m": {"kind": "cauchy", "boundary": "periodic", "weighting": "spectral"}})
    assert np.allclose(
        cauchy_study.fit()["models"]["m"]["C"], cauchy_study.reference()["C_macro"], rtol=1e-4, atol=1e-4
    )


def test_a_table_with_few_modes_is_refused_for_it(study, swiss, tmp_path):
    reference = swiss().reference()
    table = EnergyTable.of_matrices(modes.basis(2).draw(30, 0, 1), {1: np.array(reference["energy"]["1"])})
    (tmp_path / "few.csv").write_text(format_energies(table, Team.alone()))
    table_study = study(reference={"file": "few.csv", "C_macro": reference["C_macro"]}, models=BOTH)
    with pytest.raises(rmmfit.InputError, match=r"models\.spectral\.weighting.*45 or more"):
        table_study.fit()


@pytest.mark.slow
def test_a_solid_takes_spectral_weighting_and_has_its_far_mode_drawn(study):
    models = {name: settings | {"starts": 1} for name, settings in BOTH.items()}
    models["plain"] = {"kind": "cauchy", "boundary": "periodic"}
    cell = {"shape": "sphere", "radius": 0.6}
    reference = {"sizes": [1], "tolerance": 0.2, "max_dofs": 10_000}
    sphere_study = study(SPHERE, cell=cell, reference=reference, validate={"sizes": [1]}, models=models)
    validation = sphere_study.validate()
    rms = {name: np.sqrt(np.mean(logarithms(model, validation) ** 2)) for name, model in validation["models"].items()}
    assert rms["spectral"] < rms["default"] < rms["plain"]
    assert (sphere_study.out / "figures" / "worst_mode-plain.png").exists()


@pytest.mark.slow
def test_the_share_of_the_misfit_that_softer_specimens_cause(study):
    cut_study = study(benchmark_cell("square_cut_through_struts"), modes={"count": 500}, validate={"sizes": [1, 2, 3]})
    model = cut_study.fit()["models"]["relaxed"]
    validation = cut_study.validate()
    chosen = modes.basis(2).draw(500, 0, 0.05)
    resolved, macro = (
        np.array([modes.energies(np.array(G), chosen) for G in one["energy"].values()])
        for one in (validation, validation["macro"])
    )
    share = np.sum((macro - resolved).clip(min=0) ** 2) / model["r2"]
    assert model["beside_macro"]["softer_share"] == pytest.approx(share, rel=0.02) and share > 0.3
    assert re.search(r"by up to 200 times.* \d\d % of the squared misfit.*sizes.*cell\.offset", model["warnings"][0])


@pytest.mark.slow
def test_a_fit_that_is_no_better_than_c_macro_says_so_first(tmp_path, cli_here):
    tables = vibrating(benchmark_cell("x_lattice")) | {
        "reference": {"tolerance": 0.01},
        "models": {"m": {"max_cells": 10}},
        "validate": {"sizes": [1, 2, 3]},
    }
    config = write_config(tmp_path / "x.toml", tables)
    said = "This fit is no better than plain C_macro"
    for command, before in (("run", "m: iterations"), ("validate", "Error in")):
        shown = cli_here(command, "-c", config, "-o", tmp_path).stdout
        assert shown.index(said) < shown.index(before) and "held back by a bound" not in shown
    assert rmmfit.load_results(tmp_path)["fit"]["models"]["m"]["warnings"][0].startswith(said)
    assert f'<section class="verdict">\n<p>{said}' in (tmp_path / "report.html").read_text()
    waves = {"bands": 3, "fit_bands": 2, "points": 3, "starts": 1, "tolerance": 0.05, "free": ["mu_c"], "shapes": []}
    wave_results = rmmfit.Study(tables | {"waves": waves}, tmp_path).waves()
    assert wave_results["models"]["m"]["warnings"][0].startswith("The static fit is no better")
