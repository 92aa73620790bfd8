"""Configs and tables as they are saved, and as they are mistyped."""

import re

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval2d
from support import ALUMINIUM, CONFIGS, HOLE, MODES40, ROOT, cantilever, write_config

import rmmfit
from rmmfit.config import polynomial
from rmmfit.mechanics import modes
from rmmfit.resolved.table import read_modes, read_table

EXAMPLE = (ROOT / "rmmfit/config/example.toml").read_text()
TABLE = (CONFIGS / "modes40.csv").read_text()
SEMICOLONS = TABLE.replace(",", ";").replace(".", ",")


def saved(tmp_path, content, name="file"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings_and_line_ends(tmp_path, encoding):
    def resaved(text):
        return saved(tmp_path, f"# Größe\n{text}".replace("\n", "\r\n").encode(encoding))

    assert rmmfit.load_config(resaved(EXAMPLE)).inputs() == rmmfit.load_config(saved(tmp_path, EXAMPLE)).inputs()
    assert (read_modes(resaved(TABLE), 2) == MODES40).all()


def test_letter_case_of_keys_and_choices(tmp_path):
    shouted = EXAMPLE.replace("[cell]", "[Cell]").replace('shape = "swiss_cross"', 'SHAPE = "Swiss_Cross"')
    assert (
        rmmfit.load_config(saved(tmp_path, shouted)).inputs() == rmmfit.load_config(saved(tmp_path, EXAMPLE)).inputs()
    )


@pytest.mark.parametrize(
    "text",
    [
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        TABLE.replace(",", "\t"),
        TABLE.replace(",", "   "),
        TABLE.lower().replace(",", ", ").replace("-", "\u2212"),
        "Modes of May, 40 of them\n\n" + TABLE.replace("\n", ",\n,,,,\n"),
        "\n".join(",".join(["note", *line.split(",")[::-1]]) for line in TABLE.split()),
        "\n".join(",".join(f'"{field}"' for field in line.split(";")) for line in SEMICOLONS.split()),
    ],
    ids=range(8),
)
def test_table_layouts(tmp_path, text):
    assert (read_modes(saved(tmp_path, text), 2) == MODES40).all()


HEADER = ",".join(modes.basis(2).names)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE.replace("C122,", "C221,"), "line 1: the header lacks C122"),
        (TABLE.split("\n", 1)[1], "No header row"),
        (HEADER, "no rows"),
        (TABLE.replace(".", ","), "line 2 has 20 fields"),
        (TABLE.replace("0.031585", "nan"), "line 3, column B11: 'nan' is not a number"),
        (TABLE.replace("0.031585", "#DIV/0!"), "line 3, column B11: '#DIV/0!' is not a number"),
        (SEMICOLONS.replace("0,031585", "1.585"), "line 3, column B11: '1.585' is ambiguous"),
        (HEADER.replace(",", ";") + "\n1,234" + ";0" * 9, "line 2, column B11: '1,234' is ambiguous"),
        (TABLE + "0,1,-1,0,0,0,0,0,0,0", "line 42: .* rigid rotation"),
    ],
    ids=range(9),
)
def test_faulty_tables(tmp_path, text, message):
    with pytest.raises(rmmfit.InputError, match=f"file: .*{message}"):
        read_modes(saved(tmp_path, text), 2)


def test_energy_table_with_gaps_and_repeats(tmp_path):
    rows = [(3, 0, 1.0), (1, 0, 2.0), (1, 1, 3.0), (1, 0, 2.5)]
    text = "\n".join(f"{energy},{size}," + ",".join(map(str, MODES40[mode])) for size, mode, energy in rows)
    table = read_table(saved(tmp_path, f"Energy,Size,{HEADER}\n{text}"), 2)
    assert table.sizes == (1, 3) and (table.modes == MODES40[[0, 1, 0]]).all()
    np.testing.assert_array_equal(table.energies, [[2, 3, 2.5], [1, np.nan, np.nan]])


def matrix(**keys):
    return {"materials": HOLE["materials"] | {"matrix": keys}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"cell": {"shape": "circle", "raduis": 0.3}}, "cell.raduis: Unknown key. Did you mean 'radius'?"),
        ({"cell": {"shape": "cirlce"}}, "cell.shape: 'cirlce' is not a valid choice. Did you mean 'circle'?"),
        ({"cell": {"shape": "circle"}}, "cell.radius: A circle needs this key"),
        ({"cell": HOLE["cell"] | {"width": 1}}, "cell.width: A circle takes radius"),
        ({"cell": HOLE["cell"] | {"centre": [0, 0], "center": [0, 0.1]}}, "cell.center: It is given twice"),
        ({"cases": {"c": {"cells": [2, 1, 1], "Cells": [3, 1, 1]}}}, "cases.c.Cells: It is given twice"),
        ({"cell": {"file": "absent.msh"}}, "cell.file: The file"),
        ({"cell": {}}, "cell: Give exactly one of"),
        ({"cell": 3}, "cell: Expected a table"),
        ({"mode": {}}, "mode: Unknown key. Did you mean 'modes'?"),
        ({"materials": {"matrix": ALUMINIUM}}, "materials.inclusion: The cell is made of this material"),
        (matrix(**ALUMINIUM | {"mu": -1}), "materials.matrix.mu: -1 is not allowed. It should be greater than 0."),
        (matrix(**ALUMINIUM | {"mu": True}), "materials.matrix.mu: Expected a number"),
        (matrix(**ALUMINIUM | {"lambda": -30}), "materials.matrix.lambda: The bulk modulus is not positive"),
        (matrix(E=1, nu=0.5), "materials.matrix.nu: Plane strain needs nu below 0.5"),
        (matrix(E="70 GPa", nu=0.3), "materials.matrix.E: '70 GPa' is not a number. Write it without a unit"),
        (
            matrix(**ALUMINIUM, weighting="spectral"),
            "matrix.weighting: Unknown key here. It belongs under [models.NAME]",
        ),
        ({"tolerance": 0.01}, "tolerance: Unknown key here. It belongs under [reference] or [models.NAME] or [waves]"),
        (matrix(E=1), "materials.matrix.nu: Missing"),
        (matrix(E=1, mu=1), "materials.matrix: Give exactly one of"),
        (matrix(C=[[1, 2, 0], [2, 1, 0], [0, 0, 1]]), "materials.matrix.C: The matrix is not positive definite"),
        ({"reference": {"sizes": [1, 100000]}}, "reference.sizes[1]: 100000 is not allowed"),
        ({"modes": {"count": 10**12}}, "modes.count: 1000000000000 is not allowed"),
        (
            {"models": {"a": {"start": {"lc_": 1}}}},
            "models.a.start.lc_: Unknown parameter of relaxed. Did you mean 'Lc'?",
        ),
        ({"models": {"a": {"mixed": True}}}, "models.a.mixed: The kind relaxed has no such option"),
        ({"models": {"macro": {}}}, "models.macro: Results use this name"),
        ({"models": {"a": {"cases": {"bean": 1}}}, "cases": {"beam": cantilever(2, 1)}}, "Did you mean 'beam'?"),
        ({"cases": {"c": cantilever(2, 1, displacement=[0, 0])}}, "cases.c.boundary[1].traction: The y displacement"),
        (
            {"cases": {"c": cantilever(2, 1, traction=["exit()", 0])}},
            "cases.c.boundary[1].traction: 'exit()' is refused",
        ),
    ],
)
def test_each_mistake_names_the_file_the_key_and_the_cure(tmp_path, tables, message):
    with pytest.raises(rmmfit.InputError, match=f"my.toml: .*{re.escape(message)}"):
        rmmfit.load_config(write_config(tmp_path / "my.toml", HOLE | tables))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[cell]\n\nsize = 1,5\n", "line 3: TOML syntax error .* decimals with a point"),
        ("[cell]\nsize = 2.5 mm\n", "line 2: TOML syntax error .* without a unit"),
        ("[materials]\n'Grün' = {}".encode("cp1252"), "line 2: .* legacy code page"),
        (b"PK\x03\x04", "not a text file"),
    ],
)
def test_unreadable_configs(tmp_path, content, message):
    with pytest.raises(rmmfit.InputError, match=message):
        rmmfit.load_config(saved(tmp_path, content))


def test_polynomials():
    x, y = 0.7, -1.3
    value = polyval2d(x, y, polynomial.parse("-(2*x - Y)^3 / 4 + 1e-2*x*y**2 + 10^-1"))
    assert value == pytest.approx(-((2 * x - y) ** 3) / 4 + 1e-2 * x * y**2 + 0.1)


@pytest.mark.parametrize(
    "text", ["sin(x)", "1/x", "x^0.5", "x^9", "9^9^9", "1/0", "z", "x.real", "2x", "(" * 500, "nan"]
)
def test_whatever_is_no_polynomial_is_refused(text):
    with pytest.raises(ValueError, match="Write a polynomial"):
        polynomial.parse(text)


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_shipped_configs_are_valid(path):
    assert rmmfit.load_config(path).models
