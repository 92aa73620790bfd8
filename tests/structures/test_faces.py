"""Layers along the faces: their mechanics against closed forms, and their predictions against resolved structures."""

import json

import meshio
import numpy as np
import pytest
from support import (
    CONFIGS,
    HOLE,
    MESHES,
    SET2,
    SKEW,
    SWISS_MEDIUM,
    cantilever,
    cauchy,
    cli,
    expansion_at,
)

import rmmfit
from rmmfit.config.cases import Case
from rmmfit.files.records import typed
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.symmetry import axis_operations
from rmmfit.resolved.summary import cut_symmetries
from rmmfit.results.reference import Reference
from rmmfit.results.simulation import StripEnergies
from rmmfit.runtime.parallel import Team
from rmmfit.structures.continuum import StructureLevels
from rmmfit.structures.domain import CellDomain
from rmmfit.structures.faces import calibration, zones
from rmmfit.structures.faces.catalogue import calibration_strips
from rmmfit.structures.faces.strips import grouped
from rmmfit.structures.setup import prepare

MACRO = SWISS_MEDIUM.macro
HELD = {"side": "left", "displacement": [0, 0]}
FIXED = {"m": {"fixed": {"mu_micro": 20, "mu_star_micro": 15, "lambda_micro": 15, "Lc": 0.5}}}
ROUGH = {"tolerance": 5e-3}


def factors(changed=(), seed=None):
    keys = zones.factor_keys(2, has_curvature=True)
    values = np.ones(len(keys)) if seed is None else np.exp(np.random.default_rng(seed).uniform(-2, 1, len(keys)))
    return zones.nested(dict(zip(keys, values.tolist(), strict=True)) | dict(changed))


def energy(case, layer_factors, continuum=None, level=1):
    expansion, values = continuum or cauchy(MACRO)
    domain, loading = prepare(Case.model_validate(case), SWISS_MEDIUM, 1.0, 1e-3, Team.alone())
    return StructureLevels(expansion, domain, loading, factors=layer_factors).solve(level, values)[0].energy


@pytest.mark.parametrize("rows", [1, 3])
def test_a_layered_strip_stretches_and_bends_as_a_laminate(rows):
    """Two lengths share their end effects, so the difference is that of the infinite strip."""
    zone = "wall" if rows == 1 else "free"
    profile = {"layer": 0.3, "skin": 12.0, "core": 5.0}
    layer_factors = factors(
        {(zone, s, band, "tangential"): f for s in ("bottom", "top") for band, f in profile.items()}
    )
    depths = np.array([0, 1 / 64, 63 / 128, 0.5, rows / 2])
    moduli = np.array([12, 0.3, 5, 1]) / np.linalg.inv(MACRO)[0, 0]

    def stiffness(motion):
        ends = [HELD, {"side": "right", "displacement": {"x": motion}}]
        short, long = (0.5 / energy({"cells": [n * rows, rows], "boundary": ends}, layer_factors) for n in (20, 30))
        return 10 * rows / (long - short)

    assert stiffness(1) == pytest.approx(2 * moduli @ np.diff(depths), rel=5e-4)
    assert stiffness(f"y - {rows / 2}") == pytest.approx(-2 / 3 * moduli @ np.diff((rows / 2 - depths) ** 3), rel=5e-4)


def test_held_layers_act_in_series_in_shear():
    layer_factors = factors({("held", "bottom", "layer", "shear"): 4.0, ("held", "top", "layer", "shear"): 0.5})
    plates = [{"side": "bottom", "displacement": [0, 0]}, {"side": "top", "displacement": [1, 0]}]
    short, long = (energy({"cells": [n, 2], "boundary": plates}, layer_factors, level=2) for n in (60, 90))
    assert (long - short) / 30 == pytest.approx(MACRO[2, 2] / (0.5 / 4 + 1 + 0.5 / 0.5) / 2, rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["relaxed", "eringen"])
def test_factors_of_one_leave_a_model_as_it_is_and_the_slopes_are_right(kind):
    values = SET2 | {"mu_c": 1.0}
    continuum = expansion_at(values, kind=kind), values
    plain = energy(cantilever(3, 2), None, continuum, level=2)
    assert energy(cantilever(3, 2), factors(), continuum) == pytest.approx(plain, rel=2e-3)
    numbers = {key: number for number, key in enumerate(zones.factor_keys(2, has_curvature=True))}
    start, step = np.random.default_rng(0).normal(size=(2, len(numbers)))
    for group in grouped(calibration_strips(axis_operations(2))[:3], SWISS_MEDIUM.lattice):
        model = calibration.RoughStrips(group, *continuum, numbers).log_energies
        change = model(start + 1e-4 * step)[0] - model(start - 1e-4 * step)[0]
        assert model(start)[1] @ step == pytest.approx(change / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_planted_layers_are_recovered_on_other_structures():
    numbers = zones.numbered_factors(axis_operations(2), has_curvature=False)
    drawn = np.exp(np.random.default_rng(0).uniform(-0.7, 0.7, len(numbers)))
    planted = zones.nested({k: drawn[n] for k, n in numbers.items()})
    (expansion, values) = cauchy(MACRO)
    energies = {}
    for strip in calibration_strips(axis_operations(2)):
        layout, loading = strip.posed(SWISS_MEDIUM.lattice)
        energies[strip.name] = (
            StructureLevels(expansion, CellDomain(layout), loading, 30, planted).solve(1, values)[0].energy
        )
    fit = calibration.calibrate(expansion, values, StripEnergies(energies), axis_operations(2), Team.alone())
    assert max(map(abs, fit.strip_errors.values())) < 0.01 < 0.2 < max(map(abs, fit.strip_errors_without.values()))
    for case in (cantilever(9, 1), cantilever(8, 2), cantilever(4, 4)):
        assert energy(case, fit.factors) == pytest.approx(energy(case, planted), rel=0.01)


def l_shape(tmp_path, x=0.0, y=0.0):
    corners = [(0, 0), (4, 0), (4, 1), (2, 1), (2, 3), (0, 3)]
    path = tmp_path / "l.geo"
    path.write_text(
        "".join(f"Point({k + 1})={{{a + x},{b + y},0}};\n" for k, (a, b) in enumerate(corners))
        + "".join(f"Line({k + 1})={{{k + 1},{(k + 1) % 6 + 1}}};\n" for k in range(6))
        + 'Curve Loop(1)={1:6}; Plane Surface(1)={1}; Physical Surface(1)={1}; Physical Curve("top")={5};\n'
        + 'Physical Curve("right")={2}; Mesh.MeshSizeMin=0.6;\n'
    )
    return path


@pytest.mark.slow
def test_a_drawn_domain_gets_the_layers_of_the_same_whole_cells(tmp_path):
    layer_factors = factors(seed=1)
    boundary = [{"side": "top", "displacement": [0, 0]}, {"side": "right", "traction": [0, 1]}]
    whole = {"cells": [4, 3], "remove": [{"at": [2, 1], "cells": [2, 2]}], "boundary": boundary}
    expected = energy(whole, layer_factors, level=2)
    plain = energy(whole, None, level=2)
    drawn = {"file": l_shape(tmp_path, 0.3, -7.25), "boundary": boundary}
    assert energy(drawn | {"origin": [0.3, -0.25]}, layer_factors) == pytest.approx(expected, rel=2e-3)
    assert energy(drawn, layer_factors) == pytest.approx(plain, rel=2e-3) != expected


def test_no_strip_is_posed_twice_and_a_cell_without_symmetry_gets_all_turns():
    few = calibration_strips(axis_operations(2))
    all_turns = calibration_strips(axis_operations(2)[:1])
    assert len({strip.name for strip in all_turns}) == len(all_turns) > 4 * len(few)
    assert set(all_turns) == {strip.mapped(turn) for strip in few for turn in axis_operations(2)}
    for strip in all_turns:
        layout, loading = strip.posed(Lattice.rectangular([1, 1.5]))
        layout.check(list(loading.fixed_axes))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "count"),
    [
        (HOLE["cell"], 8),
        (HOLE["cell"] | {"aspect": 1.2}, 4),
        (HOLE["cell"] | {"centre": [0, 0.05]}, 2),
        ({"shape": "ellipse", "semi_axes": [0.4, 0.2], "angle": 30}, 2),
        (SKEW["cell"], 1),
    ],
)
def test_the_symmetries_of_the_cut(study, cell, count):
    assert len(cut_symmetries(typed(Reference, study(HOLE, cell=cell, reference=ROUGH).reference()))) == count


def held_and(cells, *others, **more):
    return {"cells": cells, "boundary": [HELD, *others], **more}


UNSEEN = {
    "thin": cantilever(24, 1),
    "thick": cantilever(9, 3),
    "turned": held_and([8, 2], {"side": "right", "displacement": {"x": "y - 1"}}),
    "shifted": held_and([4, 1], {"side": "right", "displacement": [0, 1]}),
    "pulled": held_and([8, 2], {"side": "right", "displacement": [1, 0]}),
    "pressed": held_and([12, 2], {"side": "right", "displacement": [0, 0]}, {"side": "top", "traction": [0, -1]}),
    "heavy": held_and([10, 1], body_force=[0, -1]),
    "upright": {
        "cells": [1, 8],
        "boundary": [{"side": "top", "displacement": [0, 0]}, {"side": "bottom", "traction": [1, 0]}],
    },
    "bracket": held_and([6, 6], {"side": "bottom", "traction": [1, 0]}, remove=[{"at": [0, 0], "cells": [4, 4]}]),
}


def assert_layers_predict(simulation, worst, distinct_sides):
    errors = {
        name: [abs(c["error"][name]) for c in simulation["cases"].values()] for name in ("macro", "macro_with_faces")
    }
    assert max(errors["macro_with_faces"]) < worst and np.mean(errors["macro_with_faces"]) < 0.04
    assert max(errors["macro"]) > 0.3
    sides = simulation["faces"]["macro_with_faces"]["factors"]["free"]
    assert len(set(map(str, sides.values()))) == distinct_sides


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "worst", "distinct_sides"),
    [
        ({"shape": "rectangle", "width": 0.8, "height": 0.8, "offset": [0.5, 0.5]}, 0.15, 1),
        ({"shape": "honeycomb", "wall": 0.08}, 0.15, 2),
        # Its strips are more than MPICH has communicators for.
        (SKEW["cell"], 0.08, 4),
    ],
)
@pytest.mark.long
@pytest.mark.usefixtures("brief_calibration")
def test_layers_predict_structures_that_the_calibration_did_not_see(study, cell, worst, distinct_sides):
    cases = {name: case | {"models": []} for name, case in UNSEEN.items()}
    simulation = study(HOLE, cell=cell, reference=ROUGH, cases=cases).simulate()
    assert_layers_predict(simulation, worst, distinct_sides)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.usefixtures("brief_calibration")
def test_the_relaxed_model_with_layers_and_what_is_said_of_each_case(swiss):
    plate = {
        "file": MESHES / "plate_with_hole.geo",
        "boundary": [HELD | {"side": "wall"}, {"side": "end", "traction": [1, 0]}],
    }
    cases = {"thin": cantilever(12, 1), "upright": UNSEEN["upright"], "huge": cantilever(1000, 1000), "plate": plate}
    swiss_study = swiss(
        models={"set2": {"fixed": SET2, "faces": True, "tolerance": 5e-3}}, cases=cases, validate={"sizes": [1]}
    )
    simulation = swiss_study.simulate()
    for name in ("thin", "upright"):
        errors = simulation["cases"][name]["error"]
        assert abs(errors["set2"]) < 0.05 and abs(errors["macro_with_faces"]) < 0.05 and errors["macro"] > 0.5
    huge = simulation["cases"]["huge"]
    assert huge["energy"]["set2"] == pytest.approx(huge["energy"]["macro"], rel=3e-3)
    assert huge["recommended"] != "macro" and huge["calibration_error"]["set2"]["worst"] < 0.08
    assert "17 % of the boundary gets no layers" in simulation["cases"]["plate"]["warnings"][0]
    # The stresses are those of the layered energy, so they balance the load.
    fields = meshio.read(swiss_study.out / simulation["cases"]["thin"]["fields"]["set2"])
    corners = fields.points[fields.cells[0].data]
    stress = fields.point_data["force_stress"][fields.cells[0].data]
    areas = np.abs(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])[:, 2]) / 2
    assert areas @ stress[:, :, 3].mean(axis=1) == pytest.approx(-0.01 * 12, rel=0.03)
    page = swiss_study.report().read_text()
    assert page.count("deformed, over its outline") == 2 * len(cases) and "As a guide" in page
    assert f"Use {simulation['cases']['thin']['recommended']} for structures like this one" in page


@pytest.mark.slow
@pytest.mark.long
def test_layers_predict_for_a_hole_and_two_ranks_calibrate_and_resolve_as_one_does(study, tmp_path):
    hole = {"cell": {"shape": "circle", "radius": 0.45}, "reference": ROUGH, "models": FIXED}
    cases = {name: case | {"models": ["m"] if name == "bracket" else []} for name, case in UNSEEN.items()}
    expected = study(HOLE, hole, cases=cases).simulate()
    assert_layers_predict(expected, worst=0.05, distinct_sides=1)

    two_cases = study(HOLE, hole, cases={name: cases[name] for name in ("shifted", "bracket")})
    ended = cli("simulate", "--config", two_cases.config.source, "--out", tmp_path / "two", ranks=2)
    assert ended.returncode == 0, ended.stderr
    for name, case in json.loads((tmp_path / "two/simulation.json").read_text())["cases"].items():
        assert case["energy"] == pytest.approx(expected["cases"][name]["energy"], rel=1e-5)


@pytest.mark.slow
def test_a_model_may_keep_the_name_of_the_layered_macro(study):
    models = {"macro_with_faces": FIXED["m"]}
    simulation = study(HOLE, reference=ROUGH, models=models, cases={"c": cantilever(2, 2)}).simulate()
    assert not simulation["faces"] and "Rename it" in simulation["cases"]["c"]["warnings"][-1]


def test_a_table_of_energies_has_no_faces():
    with pytest.raises(rmmfit.InputError, match=r"models.relaxed.faces.*not to a table"):
        rmmfit.load_config(CONFIGS / "energy_table.toml", {"models.relaxed.faces": True})
