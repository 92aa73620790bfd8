"""`reference.sizes = []`, which gives C_macro and its engineering constants and nothing else."""

import csv

import numpy as np
import pytest
from solids import CONVERGED
from support import CONFIGS, HOLE, ROOT, VOID, cantilever

import rmmfit
from rmmfit.mechanics.tensors import relative_gap

ALONE = {"reference": {"sizes": []}}
LAYERS = {"matrix": {"E": 1, "nu": 0}, "inclusion": {"E": 3, "nu": 0}}


@pytest.mark.parametrize(
    "cell", [{"shape": "laminate", "fraction": 0.5}, {"shape": "box", "sides": [0.5, 1, 1]}], ids=["plane", "solid"]
)
def test_layers_act_in_series_and_in_parallel(study, cell):
    layered = study(ALONE, cell=cell, materials=LAYERS)
    reference = layered.reference()
    constants = reference["engineering_constants"]
    assert sorted([constants["E_x"], constants["E_y"]]) == pytest.approx([1.5, 2])
    assert constants["G_xy"] == pytest.approx(0.75) and constants["nu_xy"] == pytest.approx(0, abs=1e-9)
    assert (reference["energy"], reference["C_affine"], list(reference["discretisation_errors"])) == (
        {},
        None,
        ["C_macro"],
    )
    assert not (layered.out / "reference.csv").exists()


@pytest.mark.slow
def test_a_run_and_a_sweep_stop_at_c_macro_and_a_fit_says_why(study):
    rough = {"reference": {"sizes": [], "tolerance": 0.01}}
    hole = study(HOLE, rough, sweep={"cell.radius": [0.2, 0.3, 0.4]})
    results = hole.run()
    assert list(results) == ["mesh", "reference", "report"] and "Engineering constants" in results["report"].read_text()
    hole.sweep()
    rows = list(csv.DictReader((hole.out / "sweep.csv").read_text().splitlines()))
    moduli = [float(row["E_x_macro"]) for row in rows]
    assert moduli[0] > moduli[1] > moduli[2] == pytest.approx(results["reference"]["engineering_constants"]["E_x"])
    assert (hole.out / "figures/moduli-cell_radius.png").exists()
    for command in (hole.fit, hole.validate, hole.fields, study(HOLE, rough, cases={"c": cantilever(2, 1)}).simulate):
        with pytest.raises(rmmfit.InputError, match=r"reference\.sizes.*only C_macro"):
            command()


def test_a_table_of_energies_needs_sizes():
    with pytest.raises(rmmfit.InputError, match=r"reference\.sizes.*List some"):
        rmmfit.load_config(CONFIGS / "energy_table.toml", {"reference.sizes": []})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("thin_walls", {"file": ROOT / "benchmarks/solid_cells/thin_walls.stl"}),
        ("cubic_struts", {"shape": "struts", "lattice": "cubic", "radius": 0.15}),
    ],
)
def test_cells_with_creases_meet_independent_values_within_their_stated_error(study, name, cell):
    materials = {"matrix": {"E": 1, "nu": 0.3}, "inclusion": VOID}
    reference = study(cell=cell, materials=materials, reference={"sizes": [], "tolerance": 0.04}).reference()
    expected = np.array(CONVERGED[name]["C_macro"])
    components = range(6) if len(expected) == 6 else [0, 1, 5]
    error = relative_gap(np.array(reference["C_macro"])[np.ix_(components, components)], expected)
    assert error < reference["discretisation_error"] <= 0.04
