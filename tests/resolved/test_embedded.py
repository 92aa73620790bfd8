"""Solids that are embedded in a grid, against independent values and one another; and their structures and fields."""

import json
from dataclasses import replace

import meshio
import numpy as np
import pytest
from solids import CONVERGED, gyroid_heights
from support import ALUMINIUM, VOID, cli, matrix_error, microstructure_of

from rmmfit.mechanics import modes
from rmmfit.mechanics.tensors import relative_gap
from rmmfit.resolved.embedded_cell import CondensedGrid, face_spans
from rmmfit.resolved.embedded_specimens import EmbeddedSpecimens
from rmmfit.resolved.energies import condensed_energies, specimen_energy
from rmmfit.runtime.parallel import Team

pytestmark = pytest.mark.slow
UNIT = {"matrix": {"E": 1, "nu": 0.3}, "inclusion": VOID}
POROUS = {"matrix": ALUMINIUM | {"grey": 1}, "pore": VOID | {"grey": 0}}
# The coarsest grid that has two to be compared with.
COARSEST = {"sizes": [1, 2], "tolerance": 0.2, "max_dofs": 1000}
WITHOUT_LAYERS = {
    "models": {"plain": {"kind": "cauchy", "boundary": "periodic", "tolerance": 0.2}},
    "simulate": {"faces": False},
}


def errors(reference, expected):
    gaps = {n: matrix_error(matrix, expected["energy"][n]) for n, matrix in reference["energy"].items()}
    return gaps | {"C_macro": relative_gap(np.array(reference["C_macro"]), np.array(expected["C_macro"]))}


def scan(tmp_path, voxels, **keys):
    np.save(tmp_path / "scan.npy", voxels.astype(np.uint8))
    return {"cell": {"file": "scan.npy", **keys}, "materials": POROUS}


def open_pore(count):
    """The voxels of a cell whose spherical pore of the radius 0.62 breaks through its faces."""
    return np.linalg.norm(np.indices([count] * 3) + 0.5 - count / 2, axis=0) > 0.62 * count


@pytest.mark.parametrize(
    ("name", "tables", "sizes"),
    [
        ("open_pore", {"cell": {"shape": "sphere", "radius": 0.62}, "materials": UNIT}, [1]),
        (
            "gyroid",
            {"cell": {"shape": "gyroid", "fraction": 0.3}, "materials": {"matrix": {"E": 110, "nu": 0.34}}},
            [1, 2],
        ),
    ],
)
def test_the_stated_error_covers_the_true_one_and_is_close_to_it(study, name, tables, sizes):
    reference = study(tables, reference={"sizes": sizes, "tolerance": 0.1, "discretisation": "embedded"}).reference()
    assert (reference["mesh"]["discretisation"], reference["mesh"]["spans"]) == ("embedded", 12)
    for key, error in errors(reference, CONVERGED[name]).items():
        assert error <= reference["discretisation_errors"][key] <= max(3 * error, 0.01)


def test_creases_converge_slowly_and_the_stated_error_says_so(study):
    tables = {"cell": {"shape": "struts", "lattice": "cubic", "radius": 0.15}, "materials": UNIT}
    reference = study(tables, reference={"sizes": [], "discretisation": "embedded", "max_dofs": 2000}).reference()
    error = errors(reference, CONVERGED["cubic_struts"])["C_macro"]
    assert 0.02 < error <= reference["discretisation_error"] < 3 * error
    assert 'discretisation = "fitted"' in reference["warnings"][-1]


@pytest.mark.parametrize("count", [65, 100])
def test_a_scan_stands_for_the_smooth_body_with_any_number_of_voxels(study, tmp_path, count):
    tables = scan(tmp_path, open_pore(count)) | {"materials": POROUS | {"matrix": UNIT["matrix"] | {"grey": 1}}}
    reference = study(tables, reference={"sizes": [], "tolerance": 0.03}).reference()
    assert reference["mesh"]["mirror_planes"] == "xyz" and reference["mesh"]["dofs"] < 3000
    assert errors(reference, CONVERGED["open_pore"])["C_macro"] < 0.02


def test_mirror_planes_change_nothing(study, tmp_path):
    """The whole grid is smooth across the planes, and its faces' splines differ a little, so the two are not equal."""
    tables = scan(tmp_path, open_pore(41))
    settings = {"reference": COARSEST | {"discretisation": "embedded"}}
    octant = study(tables, settings).reference()
    whole = study(tables, settings, cell=tables["cell"] | {"mirrors": False}).reference()
    assert (octant["mesh"]["spans"], whole["mesh"]["spans"], whole["mesh"]["mirror_planes"]) == (8, 8, "")
    assert max(errors(octant, whole).values()) < min(whole["discretisation_error"], 0.03)


def test_coarser_faces_only_stiffen_a_cell_and_stay_definite():
    """Where a pore fills most of a spline's support, the coarser splines are dependent on the solid that is left."""
    cell = {"array": (gyroid_heights(36, shift=0.1) < -0.9).astype(int).tolist()}
    microstructure = microstructure_of({"cell": cell, "materials": POROUS, "reference": {"tolerance": 0.2}})
    superelement = CondensedGrid(microstructure).superelement
    fine = condensed_energies(superelement, microstructure, []).macro
    for degree in (3, 2, 1):
        coarse = condensed_energies(superelement.up_to(degree), microstructure, []).macro
        assert np.linalg.eigvalsh(coarse - fine)[0] > 0


@pytest.mark.parametrize(
    ("cell", "class_count"),
    [
        ({"shape": "gyroid", "fraction": 0.3}, 2),
        ({"shape": "diamond", "fraction": 0.3}, 4),
        ({"shape": "primitive", "fraction": 0.3, "solid": "network"}, 2),
    ],
)
def test_solving_the_classes_of_a_symmetry_apart_changes_nothing(cell, class_count):
    microstructure = microstructure_of({"cell": cell, "materials": {"matrix": ALUMINIUM}})
    grid = microstructure.mesh.with_spans(6)
    by_classes = CondensedGrid(microstructure.on(grid))
    at_once = CondensedGrid(microstructure.on(replace(grid, involutions=())))
    assert len(by_classes._solver._classes) == class_count
    stiffness = at_once.superelement.stiffness
    assert np.abs(by_classes.superelement.stiffness - stiffness).max() < 1e-8 * stiffness.max()

    # Without the factors, a threefold rotation makes some classes smaller.
    assert (grid.rotation is not None) == (cell["shape"] != "gyroid")
    without_factors = CondensedGrid(microstructure.on(grid), face_spans(grid, grid.spans))
    assert np.abs(without_factors.superelement.stiffness - stiffness).max() < 1e-8 * stiffness.max()
    unknowns = [sum(basis.shape[1] for basis in each._solver._bases) for each in (without_factors, by_classes)]
    assert unknowns[0] / unknowns[1] == pytest.approx(1 if grid.rotation is None else 2 / 3, abs=0.06)

    generator = np.random.default_rng(0)
    loads = at_once.mass @ generator.normal(size=(at_once.body.dofs, 2))
    on_interface = generator.normal(size=(len(stiffness), 2))
    expected = at_once.displacements(on_interface, loads)
    difference = by_classes.displacements(on_interface, loads) - expected
    assert np.trace(difference.T @ at_once.mass @ difference) < 1e-10 * np.trace(expected.T @ at_once.mass @ expected)
    forces, _ = at_once.condense_load(loads)
    assert by_classes.condense_load(loads)[0] == pytest.approx(forces, abs=1e-6 * np.abs(forces).max())


@pytest.mark.parametrize(("tolerance", "has_finer_size_1"), [(0.03, False), (0.025, True)])
def test_a_thin_wall_at_a_clamp_has_its_slow_error_stated_in_every_size(study, tolerance, has_finer_size_1):
    """The change between coarse grids is mostly the interior's, and alone would promise far too much."""
    tables = {"cell": {"shape": "gyroid", "solid": "network", "fraction": 0.1}, "materials": {"matrix": UNIT["matrix"]}}
    reference = study(tables, reference={"sizes": [1, 2], "tolerance": tolerance}).reference()
    assert ("spans_of_size_1" in reference["mesh"]) == has_finer_size_1
    for key, error in errors(reference, CONVERGED["gyroid_network"]).items():
        assert error <= reference["discretisation_errors"][key] <= tolerance


def test_size_1_alone_is_that_of_the_superelement():
    microstructure = microstructure_of(
        {"cell": {"array": (gyroid_heights(36) < 0).astype(int).tolist()}, "materials": POROUS}
    )
    coarse = microstructure.on(microstructure.mesh.with_spans(6))
    expected, alone = (
        specimen_energy(CondensedGrid(coarse, spans).superelement, coarse, 1, Team.alone()) for spans in (4, 1)
    )
    assert matrix_error(alone, expected) < 1e-5


def test_a_larger_size_is_brought_from_a_coarsened_interface_to_the_whole_one(study, tmp_path, monkeypatch):
    tables = scan(tmp_path, gyroid_heights(40) < -0.6) | {"reference": {"sizes": [1, 2, 3], "tolerance": 0.2}}
    coarsened = study(tables, out="coarsened").reference()
    monkeypatch.setattr(EmbeddedSpecimens, "spare_share", 1e-9)
    whole = study(tables, out="whole").reference()
    stated = coarsened["discretisation_errors"]["3"] - whole["discretisation_errors"]["3"]
    assert 0 < matrix_error(coarsened["energy"]["3"], whole["energy"]["3"]) < stated


def test_a_coarsened_interface_that_cannot_be_fully_extrapolated_stays_within_the_tolerance(study):
    """Here the lowest degree leaves more than the usual share of its error, and would miss the tolerance by 7 %."""
    tables = {
        "cell": {"shape": "diamond", "solid": "network", "fraction": 0.2},
        "materials": {"matrix": UNIT["matrix"]},
    }
    assert study(tables).reference()["discretisation_error"] <= 0.01


def test_a_size_that_is_asked_for_later_is_extrapolated_as_if_asked_for_at_once(study, tmp_path):
    tables = scan(tmp_path, open_pore(40)) | {"models": WITHOUT_LAYERS["models"]}
    settings = {"sizes": [1, 2], "tolerance": 0.2, "discretisation": "embedded"}
    at_once = study(tables, reference=settings | {"sizes": [1, 2, 3]}, out="at_once").reference()
    study(tables, reference=settings).reference()
    later = study(tables, reference=settings, validate={"sizes": [3], "count": 10}).validate()
    assert matrix_error(later["energy"]["3"], at_once["energy"]["3"]) < 1e-8


def test_two_ranks_agree_with_one(study, tmp_path):
    serial = study(scan(tmp_path, gyroid_heights(40) < 0), reference=COARSEST | {"sizes": [1, 2, 3]})
    ended = cli("reference", "--config", serial.config.source, "--out", tmp_path / "two", ranks=2)
    assert ended.returncode == 0, ended.stderr
    parallel = json.loads((tmp_path / "two/reference.json").read_text())
    assert max(errors(parallel, serial.reference()).values()) < 1e-8


def test_a_box_between_rollers_stores_the_energy_of_c_macro(study, tmp_path):
    """With mirror planes, rollers hold a cell exactly as its neighbours would."""
    sides = {
        "left": {"x": 0},
        "right": {"x": 0.02},
        "bottom": {"y": 0},
        "top": {"y": 0},
        "back": {"z": 0},
        "front": {"z": 0},
    }
    case = {"cells": [2, 1, 1], "boundary": [{"side": side, "displacement": moved} for side, moved in sides.items()]}
    settings = COARSEST | {"discretisation": "embedded"}
    box = study(scan(tmp_path, open_pore(40)), WITHOUT_LAYERS, reference=settings, cases={"c": case})
    result = box.simulate()["cases"]["c"]
    stress = 0.01 * box.reference()["C_macro"][0][0]
    assert result["energy"]["resolved"] == pytest.approx(0.01 * stress, rel=1e-5)
    assert result["reactions"]["resolved"]["right"][0] == pytest.approx(stress, rel=1e-5)
    assert result["max_displacement"]["resolved"] == pytest.approx(0.02, rel=0.01)


def test_a_gyroid_carries_its_loads_without_its_loose_corners_and_has_fields(study, tmp_path):
    ends = [{"side": "left", "displacement": [0, 0, 0]}, {"side": "right", "traction": [0, 0.01, 0]}]
    case = {"cells": [2, 1, 1], "boundary": ends, "body_force": [0, 0, -0.02]}
    tables = scan(tmp_path, np.abs(gyroid_heights(48, shift=0.5)) < 0.6)
    sheet = study(tables, WITHOUT_LAYERS, reference=COARSEST, cases={"c": case})
    result = sheet.simulate()["cases"]["c"]
    assert result["reactions"]["resolved"]["left"] == pytest.approx([0, -0.01, 0.04], abs=1e-6)
    assert "1 piece " in result["warnings"][0] and 0.2 < result["energy"]["macro"] / result["energy"]["resolved"] < 1

    mode = modes.basis(3).draw(1, 0, 0.05)[0]
    fields = meshio.read(sheet.fields(mode, 1)["resolved"])
    is_outer = np.abs(fields.points).max(axis=1) > 0.5 - 1e-9
    assert fields.point_data["u"][is_outer] == pytest.approx(
        modes.displacements(fields.points[is_outer]) @ mode, abs=1e-3
    )
    # The mean stress is the derivative of the energy by the affine part of the mode.
    corners = fields.points[fields.cells[0].data]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6
    stress = volumes @ fields.point_data["stress"][fields.cells[0].data].mean(axis=1)
    expected = (2 * np.array(sheet.reference()["energy"]["1"]) @ mode)[:9]
    assert volumes.min() > 0 and stress == pytest.approx(expected, abs=0.1 * np.abs(expected).max())
    assert sheet.mesh()["volume_fractions"]["matrix"] == pytest.approx(volumes.sum(), rel=0.05)
