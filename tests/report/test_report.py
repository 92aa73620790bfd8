"""The report, its tables and the field files."""

import csv
import io
import re
from types import SimpleNamespace

import matplotlib
import meshio
import numpy as np
import pytest
from support import HOLE, MODES40, NO_LAYERS, cantilever, cli, write_config

import rmmfit
from rmmfit.files.tables import format_table
from rmmfit.mechanics import modes
from rmmfit.report import band_diagram
from rmmfit.report.exports import _symbol
from rmmfit.results.sweep import SweepPoint

NAME = "=1+<script>$x_{</script> & 50% ../é"


@pytest.mark.slow
def test_report_is_self_contained_and_names_stay_text(study):
    materials = {NAME: HOLE["materials"]["matrix"], "inclusion": {"void": True}}
    tables = {"cell": HOLE["cell"] | {"background": NAME}, "materials": materials, "units": {"stress": "<b>GPa"}}
    hole_study = study(
        tables,
        NO_LAYERS,
        models={NAME: {}, "_c": {"kind": "cauchy"}},
        cases={NAME: cantilever(2, 1)},
        validate={"sizes": [1, 2]},
    )
    page = hole_study.report().read_text()
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
    sources = re.findall(r'(?:src|href)="([^"]{0,22})', page)
    assert sources == ["data:image/png;base64,"] * 11
    assert page.index("unseen modes by") < page.index("<h2>") and "Loaded structures" in page
    for suffix in ("png", "pdf"):
        assert len(list((hole_study.out / "figures").glob(f"*.{suffix}"))) == 11
    assert len(list((hole_study.out / "fields").iterdir())) == len(["resolved", "macro", NAME, "_c"])

    rows = list(csv.DictReader((hole_study.out / "parameters.csv").read_text("utf-8-sig").splitlines()))
    assert rows[0]["model"] == f"'{NAME}"
    assert float(rows[0]["value"]) == hole_study.fit()["models"][NAME]["parameters"]["mu_micro"]
    assert r"=1+\textless{}script\textgreater{}\$x\_\{" in (hole_study.out / "parameters.tex").read_text()


@pytest.mark.slow
def test_figures_ignore_and_keep_the_users_settings(study):
    hole_study = study(
        HOLE, validate={"sizes": [1]}, reference={"sizes": [1, 2]}, sweep={"materials.matrix.scale": [1]}
    )

    def pictures():
        hole_study.report()
        hole_study.sweep()
        return {path.name: path.read_bytes() for path in hole_study.out.glob("figures/*.png")}

    plain = pictures()
    settings = {"text.usetex": True, "font.size": 40, "savefig.bbox": "tight", "axes.prop_cycle": "cycler(color='w')"}
    with matplotlib.rc_context(settings):
        before = matplotlib.rcParams.copy()
        assert pictures() == plain and len(plain) == 9
        assert matplotlib.rcParams.copy() == before


@pytest.mark.slow
def test_a_matplotlibrc_and_an_unknown_backend_do_no_harm(tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\nbackend: pgf\n")
    config = write_config(tmp_path / "c.toml", HOLE)
    result = cli("mesh", "-c", config, "-o", tmp_path, cwd=tmp_path, env={"MPLBACKEND": "absent"})
    assert (result.returncode, result.stderr) == (0, "") and (tmp_path / "cell.png").exists()


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_text_stays_text_whatever_a_spreadsheet_splits_on(separator):
    texts = ["a;=1+1", "a\t@b", "a,=1+1", 'a;"=1+1"', "a\n+1", "a\r=1", "a; -1+1", "\t=1", ["a;=1"]]
    table = format_table(["a;=1", "b"], [*(["x", text] for text in texts), *([text, "x"] for text in texts)])
    cells = [cell for row in csv.reader(io.StringIO(table, newline=""), delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.lstrip().startswith(("=", "+", "-", "@"))]


def test_numbers_and_harmless_text_are_written_as_they_are():
    row = [-1.5, np.float64(-0.1), -2, None, 'at (1, -2); "b"']
    assert format_table(row, []) == '-1.5,-0.1,-2,,"at (1, -2); ""b"""\n'


@pytest.mark.parametrize(
    ("name", "symbol"),
    [
        ("mu_star_micro", r"$\mu^*_{\mathrm{micro}}$"),
        ("lambda", r"$\lambda$"),
        ("Lc", r"$L_{\mathrm{c}}$"),
        ("alpha2", r"$\alpha_{2}$"),
        ("C16_micro", r"$C_{16,\mathrm{micro}}$"),
    ],
)
def test_latex_symbols(name, symbol):
    assert _symbol(name) == symbol


def integral(mesh, values):
    corners = mesh.points[mesh.cells[0].data]
    areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1) / 2
    return areas @ values[mesh.cells[0].data].mean(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["relaxed", "eringen"])
def test_fields_read_back_and_hold_the_right_stresses(study, kind):
    fixed = {"mu_micro": 20, "mu_star_micro": 15, "lambda_micro": 15, "mu_c": 1, "Lc": 0.5}
    hole_study = study(HOLE, models={"m": {"kind": kind, "fixed": fixed}})
    files = {name: meshio.read(path) for name, path in hole_study.fields(MODES40[0], 2).items()}
    energies = {"resolved": hole_study.reference()["energy"]["2"], "m": hole_study.fit()["models"]["m"]["energy"]["2"]}
    for name, stress in (("resolved", "stress"), ("m", "micro_stress")):
        mesh = files[name]
        edge = np.abs(mesh.points).max(axis=1) > 0.5 - 1e-9
        assert np.allclose(mesh.point_data["u"][edge, :2], modes.displacements(mesh.points[edge, :2]) @ MODES40[0])
        # The mean normal stress is the derivative of the energy by the stretch.
        mean = integral(mesh, mesh.point_data[stress])
        assert mean[[0, 4]] == pytest.approx((2 * np.array(energies[name]) @ MODES40[0])[[0, 3]], rel=0.03)
    data = files["m"].point_data
    elastic_strain = MODES40[0][:4] - integral(files["m"], data["P"])[[0, 1, 3, 4]]
    expected = np.array(hole_study.fit()["models"]["m"]["C_e"])[:2, :2] @ elastic_strain[[0, 3]]
    assert integral(files["m"], data["force_stress"])[[0, 4]] == pytest.approx(expected, rel=0.03, abs=0.01)
    assert np.allclose(data["micro_stress"][:, 1], 15 * (data["P"][:, 1] + data["P"][:, 3]))
    assert data["moment_stress"].shape[1] == (2 if kind == "relaxed" else 8) and data["moment_stress"].any()


@pytest.mark.slow
def test_fields_at_a_real_size_and_of_an_unknown_mode(study):
    hole_study = study(HOLE)
    assert [path.name for path in hole_study.fields("Bending", 1.5).values()] == ["bending-n1.5-relaxed.vtu"]
    assert hole_study.fields(3, 1.5)["relaxed"].name == "mode3-n1.5-relaxed.vtu"
    with pytest.raises(rmmfit.InputError, match="'twist' is no mode"):
        hole_study.fields("twist")


@pytest.mark.parametrize(("combinations", "title"), [(2, ""), (3, "The first 2 of 3 combinations")])
def test_a_gap_map_says_if_it_leaves_panels_out(monkeypatch, combinations, title):
    monkeypatch.setattr(band_diagram, "_MOST_PANELS", 2)
    waves = SimpleNamespace(hertz_per_omega=None, zone=SimpleNamespace(omega=np.ones((1, 1))), gaps=[(0.4, 0.6)])
    points = [SweepPoint({"radius": 0.3, "scale": scale}, "", waves=waves) for scale in range(combinations)]
    figure = band_diagram.draw_gap_map(points, "radius")
    assert len(figure.axes) == 2 and figure.get_suptitle().split(" of the other")[0] == title
