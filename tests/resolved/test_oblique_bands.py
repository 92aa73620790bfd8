"""Bands of hexagonal, oblique and folded cells, against an independent program and closed forms."""

import json
from itertools import product
from unittest.mock import Mock

import numpy as np
import pytest
from support import ALUMINIUM, HOLE, ROOT, cantilever, vibrating

import rmmfit
from rmmfit.pipeline import bands
from rmmfit.pipeline.work import opened
from rmmfit.runtime.parallel import Team

INPUTS = ROOT / "tests/data/waves"
FEW = {"waves.points": 1, "waves.shapes": []}


def study_of(name, folder, changes=FEW):
    return rmmfit.Study(rmmfit.load_config(INPUTS / f"{name}.toml", changes), folder)


@pytest.mark.slow
def test_a_hexagon_has_its_own_zone_and_the_gap_of_its_folded_rectangle(tmp_path):
    """The values are those of an independent solver on the hexagon."""
    hexagon = study_of("hex-primitive", tmp_path / "hexagon")
    waves = hexagon.waves()
    assert np.array(waves["wavevectors"]) == pytest.approx(np.array([[0, 0], [1, 3**-0.5], [4 / 3, 0], [0, 0]]))
    assert waves["omega"][2][:4] == pytest.approx([1.258, 2.336, 2.336, 3.787], rel=1e-3)
    assert waves["gaps"] == [pytest.approx([5.039, 5.894], rel=1e-3)] and waves["gap_bands"] == [6]

    rectangle = study_of(
        "hex-folded", tmp_path / "rectangle", FEW | {"waves.path": ["G", "M"], "waves.tolerance": 3e-3}
    )
    folded = rectangle.waves()
    assert folded["gaps"] == [pytest.approx([5.039, 5.894], rel=3e-3)] and folded["gap_bands"] == [12]
    assert "holds 2 primitive cells" in folded["warnings"][0] and "folded" in folded["warnings"][0]
    assert np.array(folded["branches"]["omega"]) == pytest.approx(np.array(waves["branches"]["omega"][:2]), rel=3e-3)
    for key in ("C_macro", "C_affine"):
        assert hexagon.reference()[key] == pytest.approx(np.array(rectangle.reference()[key]), rel=2e-3, abs=2e-5)


@pytest.mark.slow
def test_the_branches_of_a_folded_cell_reach_the_corner_of_the_primitive_zone(tmp_path):
    changes = {"waves": {"points": 2, "bands": 2, "shapes": [], "models": []}, "reference.tolerance": 0.03}
    branches = study_of("hex-folded", tmp_path, changes).waves()["branches"]
    lengths = np.linalg.norm(np.array(branches["wavevectors"]) / [1, 3**0.5], axis=1)
    assert lengths.max() > 1.2


@pytest.mark.slow
def test_a_cell_keeps_its_folded_bands_if_no_primitive_one_can_be_cut_from_it(tmp_path, monkeypatch):
    def fail(*arguments):
        raise rmmfit.InputError("An element is flat.")

    monkeypatch.setattr("rmmfit.pipeline.bands.cut_parallelogram", fail)
    changes = {"waves": {"wavevectors": ["M"], "bands": 2, "shapes": [], "models": [], "tolerance": 0.03}}
    waves = study_of("hex-folded", tmp_path, changes).waves()
    assert waves["omega"] == [pytest.approx([0.398, 0.398], rel=0.03)] and "branches are folded" in waves["warnings"][0]


@pytest.mark.slow
def test_a_rectangle_is_unfolded_if_its_path_names_k(tmp_path):
    """The values are those of an independent solver on the primitive cell."""
    waves = study_of("hex-corner", tmp_path, FEW | {"waves.bands": 4}).waves()
    at_m, at_k = waves["omega"][1:3]
    assert at_m == pytest.approx([2.514, 3.530, 4.444, 10.210], rel=1e-3)
    assert at_k == pytest.approx([3.412, 3.691, 3.691, 10.345], rel=1e-3)
    assert waves["gaps"] == [pytest.approx([4.520, 9.990], rel=1e-3)]
    assert waves["config"]["waves"]["path"] == ["G", "M", "K", "G"]


@pytest.mark.slow
def test_a_lattice_without_a_rectangle_has_c_macro_bands_and_a_report(study):
    vectors = np.array([[0.8, 0.3], [-0.137, 1.1]])
    cell = {"shape": "circle", "radius": 0.2, "vectors": vectors, "size": 2}
    tables = vibrating({"cell": cell, "materials": {"matrix": ALUMINIUM, "inclusion": ALUMINIUM}})
    oblique = study(tables, waves={"wavevectors": [[0.3, -0.8], "X"], "bands": 6, "shapes": []})
    results = oblique.run()
    assert list(results) == ["mesh", "reference", "waves", "report"] and not results["waves"]["models"]
    assert np.diag(results["reference"]["C_macro"]) == pytest.approx([103.72, 103.72, 26.32])
    assert "no specimens" in results["report"].read_text()

    reciprocal = np.pi * np.linalg.inv(vectors).T
    wavevectors = np.array([np.pi * np.array([0.3, -0.8]) / np.hypot(0.8, 0.3), reciprocal[0]])
    images = wavevectors[:, None] + 2 * np.array(list(product(range(-3, 4), repeat=2))) @ reciprocal
    speeds = np.sqrt(np.array([26.32, 103.72]) / 2.7)
    exact = np.sort((np.linalg.norm(images, axis=2)[..., None] * speeds / 2).reshape(2, -1))[:, :6]
    assert np.array(results["waves"]["omega"]) == pytest.approx(exact, rel=1e-3)
    rough = {"wavevectors": ["X"], "bands": 2, "shapes": []}
    (row,) = study(tables, waves=rough, sweep={"cell.radius": [0.2]}).sweep()
    assert (row["status"], row["gaps"], row["C11_macro"]) == ("ok", 0, pytest.approx(103.72))
    for refused in (oblique.fit, study(tables, cases={"a": cantilever(2, 1)}).simulate):
        with pytest.raises(rmmfit.InputError, match="no specimens, fits or structures"):
            refused()


@pytest.mark.slow
@pytest.mark.parametrize("path", ["condensed", "whole"])
def test_c_macro_turns_with_the_lattice(study, path):
    reference = {"path": path, "sizes": [1]}
    upright = np.array(study(HOLE, reference=reference).reference()["C_macro"])
    cos, sin = np.cos(0.3), np.sin(0.3)
    turned = study(HOLE, cell=HOLE["cell"] | {"vectors": [[cos, sin], [-sin, cos]]}, reference=reference).reference()
    to_lattice_axes = np.array(
        [[cos**2, sin**2, cos * sin], [sin**2, cos**2, -cos * sin], [-2 * cos * sin, 2 * cos * sin, cos**2 - sin**2]]
    )
    assert turned["C_macro"] == pytest.approx(to_lattice_axes.T @ upright @ to_lattice_axes, rel=1e-3)
    assert turned["energy"] == {} and turned["discretisation_error"] < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["swiss_cross", "steel_in_epoxy"])
def test_branches_are_those_of_an_independent_program_wherever_the_cell_is_cut(tmp_path, name):
    expected = json.loads((ROOT / "tests/data/expected_branches.json").read_text())[name]
    (tmp_path / "cell.toml").write_text(expected["config"])
    steps = np.linspace(0, 1, 13)[1:]
    waves = {"wavevectors": [[k, slope * k] for slope in (0, 1) for k in steps], "models": [], "shapes": []}
    changes = {"waves": waves | {"tolerance": 1e-2}, "cell.offset": [0.02, 0.03]}
    branches = rmmfit.Study(rmmfit.load_config(tmp_path / "cell.toml", changes), tmp_path).waves()["branches"]
    # From wavevector and branch, to direction, kind with pressure first, step, and number within the kind.
    omega = np.reshape(branches["omega"], (2, 12, 3, 2)).transpose(0, 3, 1, 2)[:, ::-1]
    assert all(branches["on_mirror_line"]) and omega == pytest.approx(np.array(expected["omega"]), rel=0.02)


def test_a_cell_from_which_no_primitive_one_can_be_cut_is_solved_once_and_not_told_to_name_k(tmp_path, monkeypatch):
    solver = Mock()
    cell_waves = Mock()
    cell_waves().bands.return_value.warnings = []
    monkeypatch.setattr(bands, "cut_parallelogram", Mock(side_effect=rmmfit.InputError("An element is flat.")))
    monkeypatch.setattr(bands, "converge_bands", solver)
    monkeypatch.setattr(bands, "CellWaves", cell_waves)
    monkeypatch.setattr(bands, "replace", lambda result, **changes: changes)
    changes = {"waves": {"wavevectors": ["M"], "shapes": []}, "reference.tolerance": 0.03}
    with opened(rmmfit.load_config(INPUTS / "hex-folded.toml", changes), tmp_path, Team.alone()) as work:
        *_, on_folding = bands._computed(work, {})["warnings"]
    assert on_folding.endswith("draw the primitive cell.") and solver.call_count == 1
