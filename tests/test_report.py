"""The report, its tables and the field files."""

import csv
import re

import meshio
import numpy as np
import pytest
from support import HOLE, MODES40, cantilever

import rmmfit
from rmmfit import modes
from rmmfit.report.exports import _symbol

NAME = "=1+<script>$x_{</script> & 50% ../é"


def test_report_is_self_contained_and_names_stay_text(study):
    materials = {NAME: HOLE["materials"]["matrix"], "inclusion": {"void": True}}
    tables = {"cell": HOLE["cell"] | {"background": NAME}, "materials": materials, "units": {"stress": "<b>GPa"}}
    own = study(
        tables, models={NAME: {}, "_c": {"kind": "cauchy"}}, cases={NAME: cantilever(2, 1)}, validate={"sizes": [1, 2]}
    )
    page = own.report().read_text()
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
    sources = re.findall(r'(?:src|href)="([^"]{0,22})', page)
    assert sources == ["data:image/png;base64,"] * 8
    assert page.index("unseen modes by") < page.index("<h2>") and "Loaded structures" in page
    for suffix in ("png", "pdf"):
        assert len(list((own.out / "figures").glob(f"*.{suffix}"))) == 8
    assert len(list((own.out / "fields").iterdir())) == 4

    rows = list(csv.DictReader((own.out / "parameters.csv").read_text("utf-8-sig").splitlines()))
    assert rows[0]["model"] == f"'{NAME}"
    assert float(rows[0]["value"]) == own.fit()["models"][NAME]["parameters"]["mu_micro"]
    assert r"=1+\textless{}script\textgreater{}\$x\_\{" in (own.out / "parameters.tex").read_text()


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


@pytest.mark.parametrize("kind", ["relaxed", "eringen"])
def test_fields_read_back_and_hold_the_right_stresses(study, kind):
    fixed = {"mu_micro": 20, "mu_star_micro": 15, "lambda_micro": 15, "mu_c": 1, "Lc": 0.5}
    own = study(HOLE, models={"m": {"kind": kind, "fixed": fixed}})
    files = {name: meshio.read(path) for name, path in own.fields(MODES40[0], 2).items()}
    energies = {"resolved": own.reference()["energy"]["2"], "m": own.fit()["models"]["m"]["energy"]["2"]}
    for name, stress in (("resolved", "stress"), ("m", "micro_stress")):
        mesh = files[name]
        edge = np.abs(mesh.points).max(axis=1) > 0.5 - 1e-9
        assert np.allclose(mesh.point_data["u"][edge, :2], modes.displacements(mesh.points[edge]) @ MODES40[0])
        # The mean normal stress is the derivative of the energy by the stretch.
        mean = integral(mesh, mesh.point_data[stress])
        assert mean[[0, 4]] == pytest.approx((2 * np.array(energies[name]) @ MODES40[0])[[0, 3]], rel=0.03)
    data = files["m"].point_data
    elastic_strain = MODES40[0][:4] - integral(files["m"], data["P"])[[0, 1, 3, 4]]
    expected = np.array(own.fit()["models"]["m"]["C_e"])[:2, :2] @ elastic_strain[[0, 3]]
    assert integral(files["m"], data["force_stress"])[[0, 4]] == pytest.approx(expected, rel=0.03, abs=0.01)
    assert np.allclose(data["micro_stress"][:, 1], 15 * (data["P"][:, 1] + data["P"][:, 3]))
    assert data["moment_stress"].shape[1] == (2 if kind == "relaxed" else 8) and data["moment_stress"].any()


def test_fields_at_a_real_size_and_of_an_unknown_mode(study):
    own = study(HOLE)
    assert [path.name for path in own.fields("Bending", 1.5).values()] == ["bending-n1.5-relaxed.vtu"]
    assert own.fields(3, 1.5)["relaxed"].name == "mode3-n1.5-relaxed.vtu"
    with pytest.raises(rmmfit.InputError, match="'twist' is no mode"):
        own.fields("twist")
