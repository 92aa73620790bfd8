"""C_macro as the material of each solver: against their specifications, and through rmmfit's own readers."""

import re

import numpy as np
import pytest
from support import ALUMINIUM, CONFIGS, HOLE, NO_LAYERS, VOID, assert_one_message, vibrating

import rmmfit
from rmmfit.export.materials import SOLVERS, ExportedMaterial
from rmmfit.export.text import number

# rmmfit's Voigt components, and the order of each solver's documentation.
OURS = ["xx", "yy", "zz", "yz", "xz", "xy"]
ABAQUS = ["xx", "yy", "zz", "xy", "xz", "yz"]
NASTRAN = ANSYS = ["xx", "yy", "zz", "xy", "yz", "xz"]
ROUGH = {"sizes": [], "tolerance": 0.01}
CUBE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


def general(size):
    """A stable matrix whose entries all differ."""
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = np.random.default_rng(0).uniform(-1, 1, size * (size + 1) // 2)
    return upper + upper.T + 9 * np.eye(size)


def written(solver, matrix, density=2.5e-9):
    return "".join(f"{line}\n" for line in SOLVERS[solver].lines(ExportedMaterial(matrix, density), ["About."]))


def entries(matrix, order, labels):
    """The entries that labels such as "21" stand for, in a solver's order of components."""
    return [matrix[*(OURS.index(order[int(digit) - 1]) for digit in label)] for label in labels.split()]


def test_abaqus_has_the_constants_of_its_keywords_guide():
    rows = written("abaqus", general(6)).split("ANISOTROPIC\n")[1].splitlines()
    labels = ["11 12 22 13 23 33 14 24", "34 44 15 25 35 45 55 16", "26 36 46 56 66"]
    for row, of_row in zip(rows, labels, strict=False):
        assert [float(text) for text in row.split(",")] == pytest.approx(entries(general(6), ABAQUS, of_row), rel=1e-8)
    assert (rows[3], float(rows[4])) == ("*DENSITY", 2.5e-9)


def test_nastran_has_the_fields_of_its_quick_reference_guide():
    rows = [row for row in written("nastran", general(6)).splitlines() if not row.startswith("$")]
    assert [row[:8] for row in rows] == ["MAT9*   "] + ["*       "] * 5 and max(map(len, rows)) == 72
    fields = [row[start : start + 16] for row in rows for start in range(8, len(row), 16)]
    labels = "11 12 13 14 15 16 22 23 24 25 26 33 34 35 36 44 45 46 55 56 66"
    assert list(map(float, fields)) == pytest.approx([1, *entries(general(6), NASTRAN, labels), 2.5e-9], rel=1e-9)


def test_ansys_has_the_constants_of_its_material_reference():
    text = written("ansys", general(6))
    rows = [row.split(",") for row in re.findall(r"(?m)^TBDATA,(.*)", text)]
    assert "\nTB,ANEL,1,1,21,0\n" in text and [row[0] for row in rows] == ["1", "7", "13", "19"]
    labels = "11 21 31 41 51 61 22 32 42 52 62 33 43 53 63 44 54 64 55 65 66"
    assert [float(text) for row in rows for text in row[1:]] == pytest.approx(entries(general(6), ANSYS, labels))
    assert float(text.split("MP,DENS,1,")[1]) == 2.5e-9


def test_ansys_has_a_plane_tensor_in_x_y_and_xy():
    values = [
        float(text) for row in re.findall(r"TBDATA,\d+,(.*)", written("ansys", general(3))) for text in row.split(",")
    ]
    assert np.array(values)[[0, 1, 3, 6, 8, 15]] == pytest.approx(general(3)[np.triu_indices(3)])
    assert np.count_nonzero(values) == 9


def one_element(solver, dimension, plane="CPS4", axes="0"):
    """A cell of one element that is made of the exported material."""
    corners = list(enumerate(CUBE[: 2**dimension], 1))
    if solver == "abaqus":
        nodes = "".join(f"{node}, {x}., {y}., {z}.\n" for node, (x, y, z) in corners)
        element = f"*ELEMENT, TYPE={'C3D8' if dimension == 3 else plane}, ELSET=E\n1, "
        element += ", ".join(str(node) for node, _ in corners)
        return f"*NODE\n{nodes}{element}\n*INCLUDE, INPUT=material.inp\n*SOLID SECTION, ELSET=E, MATERIAL=C_MACRO\n"
    nodes = "".join(f"GRID,{node},,{x}.,{y}.,{z}.\n" for node, (x, y, z) in corners)
    rest = "CHEXA,1,1,1,2,3,4,5,6\n,7,8\nPSOLID,1,1" if dimension == 3 else f"CQUAD4,1,1,1,2,3,4,{axes}\nPSHELL,1,1,1."
    return f"BEGIN BULK\n{nodes}{rest}\nINCLUDE 'material.bdf'\nENDDATA\n"


def cell_of(tmp_path, solver, matrix, text):
    material = tmp_path / SOLVERS[solver].file_name
    material.write_text(written(solver, matrix))
    material.with_stem("cell").write_text(text)
    return {"file": material.with_stem("cell")}


@pytest.mark.parametrize(
    ("solver", "dimension", "plane"),
    [("abaqus", 3, ""), ("abaqus", 2, "CPS4"), ("abaqus", 2, "CPE4"), ("nastran", 3, ""), ("nastran", 2, "")],
)
def test_the_readers_get_the_tensor_and_the_density_back(study, tmp_path, solver, dimension, plane):
    matrix = general(3 * dimension - 3)
    cell = cell_of(tmp_path, solver, matrix, one_element(solver, dimension, plane))
    read_back = study(cell=cell, reference=ROUGH | {"max_dofs": 1000})
    assert read_back.reference()["C_macro"] == pytest.approx(matrix, abs=1e-7)
    again = read_back.export("ansys")["material"].read_text()
    assert float(again.split("MP,DENS,1,")[1]) == pytest.approx(2.5e-9)


@pytest.mark.parametrize(("axes", "nodes"), [("", "1,2,3,4"), ("0.", "1,2,3,4"), ("7", "1,2,3,4"), ("0", "4,3,2,1")])
def test_a_mat2_in_other_than_the_basic_axes_is_refused(study, tmp_path, axes, nodes):
    text = one_element("nastran", 2, axes=axes).replace("1,2,3,4", nodes)
    with pytest.raises(rmmfit.InputError, match="follow each element"):
        study(cell=cell_of(tmp_path, "nastran", general(3), text), reference=ROUGH).reference()


@pytest.mark.parametrize("width", [15, 16, 20])
def test_any_number_fits_its_field(width):
    generator = np.random.default_rng(0)
    for value in generator.normal(size=200) * 10.0 ** generator.integers(-150, 150, 200):
        assert len(number(value, width)) <= width and float(number(value, width)) == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize(("solver", "marker"), [("abaqus", "**"), ("nastran", "$"), ("ansys", "!")])
def test_the_comment_gives_the_cell_the_units_and_the_error(study, solver, marker):
    units = {"stress": "MPa", "length": "mm", "density": "kg/m^3"}
    exported = study(vibrating(HOLE, 2700), reference=ROUGH, units=units).export(solver.upper())
    text = exported["material"].read_text("ascii")
    comment = " ".join(row.removeprefix(f"{marker} ") for row in text.splitlines() if row.startswith(marker))
    assert re.search(r"\(circle\) of config.toml, for plane strain.*stress MPa, length mm.*C_macro: [\d.]+ %", comment)
    assert "multiply it by 1e-12" in comment and "multiply it by 1e-12" in exported["warnings"][0]
    assert float(re.findall(r"\d\.\d+E[+-]\d\d", text)[-1]) == pytest.approx(2700 * (1 - np.pi * 0.16), rel=1e-4)


def test_no_density_is_made_up_and_a_unit_stays_a_comment(study):
    units = {"stress": "GPa\n/EXIT $ /SYS,x", "length": "µm"}
    rows = study(HOLE, reference=ROUGH, units=units).export("ansys")["material"].read_text("ascii").splitlines()
    assert all(re.match(r"! [^$]*$|TB,ANEL|TBDATA", row) for row in rows) and "length um" in " ".join(rows).replace(
        "! ", ""
    )


@pytest.mark.slow
def test_the_command(study, cli_here):
    config = study(cell=HOLE["cell"], materials={"matrix": ALUMINIUM, "inclusion": VOID}, reference=ROUGH).config.source
    ended = cli_here("export", "--config", config, "--to", "nastran", cwd=config.parent)
    assert "Wrote results/config/export/material.bdf." in ended.stdout
    assert_one_message(cli_here("export", "--config", config, "--to", "abacus", cwd=config.parent), 2, "--to", "abaqus")


def test_a_file_that_the_cell_includes_is_not_overwritten(study, tmp_path):
    folder = tmp_path / "out/export"
    folder.mkdir(parents=True)
    cell = cell_of(folder, "abaqus", general(3), one_element("abaqus", 2))
    with pytest.raises(rmmfit.InputError, match=r"cell.file.*overwrite.*material.inp"):
        study(cell=cell, reference=ROUGH).export("abaqus")


def test_a_deck_whose_load_acts_on_a_support_alone_is_refused(study, tmp_path):
    cell = cell_of(tmp_path, "abaqus", general(3), one_element("abaqus", 2))
    sides = [{"side": "notch", "displacement": [0, 0]}, {"side": "notch.bottom", "traction": [0, 1]}]
    notch = {"at": [1, 1], "cells": [1, 1], "name": "notch"}
    cases = {"idle": {"cells": [2, 2], "remove": [notch], "boundary": sides, "models": [], "resolve": False}}
    idle = study(NO_LAYERS, cell=cell, reference=ROUGH | {"sizes": [1]}, cases=cases)
    with pytest.raises(rmmfit.InputError, match=r"config\.toml.*cases\.idle\.boundary.*stores no energy"):
        idle.export("abaqus")


def test_a_table_keeps_the_plane_state_that_its_config_states(tmp_path):
    config = rmmfit.load_config(CONFIGS / "energy_table.toml", {"cell.plane": "stress"})
    assert rmmfit.Study(config, tmp_path).reference()["plane"] == "stress"
