"""Boxes of solid cells, and every command on a solid."""

import meshio
import numpy as np
import pytest
from support import ALUMINIUM, NO_LAYERS, SOFT, VOID, microstructure_of

import rmmfit
from rmmfit.config.cases import Case
from rmmfit.mechanics import modes
from rmmfit.resolved import costs
from rmmfit.resolved.condensation import CondensedMesh
from rmmfit.resolved.specimens import ConvergedCell
from rmmfit.runtime.parallel import Team
from rmmfit.structures.layout import Layout
from rmmfit.structures.loading import Loading
from rmmfit.structures.resolved import solid
from rmmfit.structures.resolved.assembled import AssembledStructure
from rmmfit.structures.resolved.static import StaticSolution
from rmmfit.structures.resolved.whole import WholeStructure

pytestmark = pytest.mark.slow
ROUGH = {"sizes": [1, 2], "tolerance": 0.2, "max_dofs": 3000}
CAUCHY = {"plain": {"kind": "cauchy", "boundary": "periodic"}}
ROLLERS = [
    {"side": side, "displacement": {axis: 0}} for side, axis in zip(("left", "bottom", "back"), "xyz", strict=True)
]


@pytest.mark.parametrize("mirrors", [True, False])
def test_a_homogeneous_box_under_a_traction_and_its_own_weight(study, mirrors):
    cell = {"shape": "box", "sides": [0.5] * 3, "aspect": [0.5, 0.75], "size": 2, "mirrors": mirrors}
    cases = {
        "pulled": {"cells": [2, 2, 1], "boundary": [*ROLLERS, {"side": "front", "traction": {"z": 3}}]},
        "heavy": {"cells": [2, 2, 1], "boundary": ROLLERS, "body_force": {"x": "-0.5*x"}},
    }
    box_study = study(
        NO_LAYERS,
        cell=cell,
        materials={name: {"E": 5, "nu": 0} for name in ("matrix", "inclusion")},
        reference=ROUGH,
        models=CAUCHY,
        cases=cases,
    )
    results = box_study.simulate()["cases"]
    # The box is 4×2×1.5, and under its weight the stress is (x² − 16)/4.
    for name in ("resolved", "macro"):
        assert results["pulled"]["energy"][name] == pytest.approx(12 * 9 / 10, rel=1e-7)
        assert results["pulled"]["reactions"][name]["back"] == pytest.approx([0, 0, -24], abs=1e-6)
        assert results["heavy"]["energy"][name] == pytest.approx(3 * 4**5 * 8 / 15 / 16 / 10, rel=2e-3)
        assert results["heavy"]["reactions"][name]["left"] == pytest.approx([12, 0, 0], abs=1e-6)
        fields = meshio.read(box_study.out / results["pulled"]["fields"][name])
        assert fields.point_data["u"] == pytest.approx(fields.points * [0, 0, 0.6], abs=1e-7)


@pytest.mark.parametrize("centre", [[0, 0, 0], [0.1, 0, 0], [0.1, -0.15, 0.05]], ids=["3 mirrors", "2 mirrors", "none"])
def test_a_heterogeneous_box_of_superelements_equals_its_whole_mesh(centre):
    cell = {"shape": "box", "sides": [0.5, 0.4, 0.6], "centre": centre, "aspect": [0.8, 1.2]}
    materials = {"matrix": ALUMINIUM | {"density": 1}, "inclusion": SOFT | {"density": 4}}
    microstructure = microstructure_of({"cell": cell, "materials": materials, "reference": ROUGH | {"max_dofs": 1000}})
    boundary = [
        {"side": "left", "displacement": [0, "0.001*z", 0]},
        {"side": "back", "displacement": {"z": 0}},
        {"side": "top", "traction": ["0.01*x", -0.03, 0]},
    ]
    boundary.append({"side": "notch", "traction": [0, 0, 0.02]})
    notch = {"at": [2, 0, 1], "name": "notch"}
    case = Case.model_validate(
        {"cells": [3, 2, 2], "remove": [notch], "boundary": boundary, "body_force": [0, "0.01*x", -0.02]}
    )
    layout = Layout(case.cells, microstructure.mesh.lattice, case.remove)
    loading = Loading.of(case, 1.0)

    condensed = CondensedMesh(microstructure, 1)
    assembled, _ = StaticSolution(AssembledStructure(condensed, condensed.superelement, layout, loading)).respond()
    whole, _ = WholeStructure(microstructure, layout, loading).solve(Team.alone().comm, 1)
    assert (assembled.energy, assembled.max_displacement) == pytest.approx((whole.energy, whole.max_displacement))
    for side, forces in whole.reactions.items():
        assert assembled.reactions[side] == pytest.approx(forces, rel=1e-6, abs=1e-9)


def test_the_memory_of_a_condensed_cell_is_not_counted_again(monkeypatch):
    """Here the condensation takes most of the memory, so that what it leaves could not hold it a second time."""
    cell = {"shape": "box", "sides": [0.6] * 3}
    materials = {"matrix": ALUMINIUM, "inclusion": SOFT}
    microstructure = microstructure_of({"cell": cell, "materials": materials, "reference": ROUGH | {"max_dofs": 1000}})
    converged = ConvergedCell(microstructure.mesh, 2, np.eye(6), {}, {"C_macro": 0.0}, [], interface_degree=5)
    resolver = solid.SolidResolver(microstructure, converged, tolerance=np.inf)
    ends = [{"side": "left", "displacement": [0, 0, 0]}, {"side": "right", "traction": [0, 0, -0.01]}]
    loading = Loading.of(Case.model_validate({"cells": [1, 1, 1], "boundary": ends}), 1.0)
    layout = Layout((1, 1, 1), microstructure.mesh.lattice)

    monkeypatch.setattr(costs, "condensation", lambda *_: costs.Cost(1, 4e9))
    monkeypatch.setattr(costs, "available_memory", lambda ranks: 3e9 if "_condensed" in vars(resolver) else 7e9)
    for _ in range(2):
        assert resolver.plan(layout, loading, False, Team.alone()).obstacle is None


def test_pieces_that_the_faces_cut_loose_are_left_out(study):
    array = np.zeros((6, 6, 6))
    array[2, 2] = array[2, :, 2] = array[:, 2, 2] = 1
    # A hook that reaches into the next cell along x.
    array[2:5, 2, 5] = array[4, 2, 0] = 1
    tables = {"cell": {"array": array.tolist(), "threshold": 0.5}, "materials": {"matrix": ALUMINIUM, "air": VOID}}
    ends = [{"side": "right", "displacement": [0, 0, 0]}, {"side": "left", "traction": [-1, 0, 0]}]
    simulation = study(
        tables, NO_LAYERS, reference=ROUGH, models=CAUCHY, cases={"c": {"cells": [2, 1, 1], "boundary": ends}}
    ).simulate()
    assert simulation["cases"]["c"]["reactions"]["resolved"]["right"] == pytest.approx([1, 0, 0], abs=1e-7)
    assert "1 piece " in simulation["cases"]["c"]["warnings"][0]


@pytest.mark.long
def test_every_command_on_a_solid(study):
    tables = {"cell": {"shape": "box", "sides": [0.6] * 3}, "materials": {"matrix": ALUMINIUM, "inclusion": SOFT}}
    ends = [{"side": "left", "displacement": [0, 0, 0]}, {"side": "right", "traction": [0, 0, -0.01]}]
    cases = {"beam": {"cells": [2, 1, 1], "boundary": ends}, "huge": {"cells": [900, 900, 900], "boundary": ends}}
    more = {"modes": {"count": 200}, "validate": {"sizes": [1, 3]}, "sweep": {"materials.inclusion.scale": [1]}}
    box_study = study(tables, more, NO_LAYERS, reference=ROUGH, cases=cases, models={"relaxed": {"starts": 1}})
    results = box_study.run()
    assert results["mesh"]["volume_fractions"]["inclusion"] == pytest.approx(0.216)
    errors = results["validation"]["macro"]["mean_error"], results["validation"]["models"]["relaxed"]["mean_error"]
    assert errors[1]["3"] < errors[0]["3"] and errors[1]["1"] < 0.5 * errors[0]["1"]
    beam, huge = results["simulation"]["cases"].values()
    assert (
        beam["reactions"]["relaxed"]["left"] == pytest.approx([0, 0, 0.01], abs=1e-8)
        and abs(beam["error"]["macro"]) < 0.5
    )
    assert (
        huge["energy"]["relaxed"] == pytest.approx(huge["energy"]["macro"], rel=0.02)
        and "resolved" not in huge["energy"]
    )
    assert {"cell.png", "young.png", "case-beam.png", "case-huge.png"} <= {
        path.name for path in (box_study.out / "figures").iterdir()
    }
    assert box_study.sweep()[0]["Lc"] == pytest.approx(results["fit"]["models"]["relaxed"]["parameters"]["Lc"])
    assert rmmfit.load_continuum(box_study.out).parameters["C_micro"].shape == (6, 6)

    mode = modes.basis(3).draw(1, 0, 0.05)[0]
    energies = {
        "resolved": results["reference"]["energy"]["2"],
        "relaxed": results["fit"]["models"]["relaxed"]["energy"]["2"],
    }
    for name, path in box_study.fields(mode, 2).items():
        mesh = meshio.read(path)
        is_outer = np.abs(mesh.points).max(axis=1) > 0.5 - 1e-9
        corners = mesh.points[mesh.cells[0].data]
        assert mesh.point_data["u"][is_outer] == pytest.approx(
            modes.displacements(mesh.points[is_outer]) @ mode, abs=1e-9
        )
        # The mean stress is the derivative of the energy by the affine part of the mode.
        volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 6
        stress = volumes @ mesh.point_data["stress" if name == "resolved" else "micro_stress"][mesh.cells[0].data].mean(
            axis=1
        )
        expected = (2 * np.array(energies[name]) @ mode)[:9]
        assert stress == pytest.approx(expected, abs=0.06 * np.abs(expected).max())

    again = study(cell={"file": str(box_study.out / "cell.msh")}, materials=tables["materials"], out="again").mesh()
    assert again["volume_fractions"] == pytest.approx(results["mesh"]["volume_fractions"])
