"""The resolved energies of solid cells, against closed forms, independent values and one another."""

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import ALUMINIUM, HOLE, SOFT, SOLIDS, SPHERE, VOID, cli, matrix_error

import rmmfit
from rmmfit.mechanics.tensors import cubic, relative_gap, rotated
from rmmfit.resolved import costs, face_reduction

pytestmark = pytest.mark.slow
FRAME = {"inclusions": [{"shape": "box", "sides": np.roll([1, 0.7, 0.7], k).tolist()} for k in range(3)]}
BLOCK = {"cell": {"shape": "box", "sides": [0.5, 0.4, 0.6]}, "materials": {"matrix": ALUMINIUM, "inclusion": SOFT}}
COARSE = {"sizes": [1, 2], "tolerance": 0.2, "max_dofs": 3000}


def errors(computed, expected):
    gaps = {n: matrix_error(matrix, expected["energy"][n]) for n, matrix in computed["energy"].items()}
    return gaps | {"C_macro": relative_gap(np.array(computed["C_macro"]), np.array(expected["C_macro"]))}


@pytest.mark.parametrize(
    ("name", "cell", "reference"),
    [("sphere_void", SPHERE["cell"], {}), ("frame", FRAME, {"tolerance": 0.04, "max_dofs": 80_000, "sizes": [1, 2]})],
)
def test_independent_values_are_met_and_the_estimate_covers_the_error(study, name, cell, reference):
    resolved = study(SPHERE, cell=cell, reference=reference).reference()
    assert (resolved["dimension"], resolved["symmetry"], resolved["mesh"]["mirror_planes"]) == (3, "cubic", "xyz")
    assert resolved["discretisation_error"] <= reference.get("tolerance", 0.01) and not resolved["warnings"]
    assert all(error <= resolved["discretisation_errors"][key] for key, error in errors(resolved, SOLIDS[name]).items())
    assert np.linalg.matrix_rank(resolved["energy"]["2"], 1e-8) == 24


def test_a_laminate_of_turned_anisotropic_phases(study):
    """Across the layers the tractions agree, and along them the strains."""
    phases = [rotated(cubic(9, 2, 5, 3), Rotation.from_rotvec([0.3, 0.5, 0.2]).as_matrix()), cubic(1, 1, 2, 3)]
    materials = {"matrix": {"C": phases[0].tolist()}, "inclusion": {"C": phases[1].tolist()}}
    cell = {"shape": "box", "sides": [1, 1, 0.6], "aspect": [0.8, 2], "centre": [0, 0, 0.2]}
    reference = study(cell=cell, materials=materials, reference=COARSE | {"sizes": [1]}).reference()
    across = np.isin(range(6), [2, 3, 4])
    shares = (0.7, 0.3)
    # Each phase's strain, from the strain along the layers and the traction across them.
    strains = [np.linalg.inv(np.where(across[:, None], C, np.eye(6))) for C in phases]
    stress = sum(share * C @ strain for share, C, strain in zip(shares, phases, strains, strict=True))
    exact = stress @ np.linalg.inv(np.tensordot(shares, strains, 1))
    assert relative_gap(np.array(reference["C_macro"]), exact) < 1e-8
    assert (reference["symmetry"], reference["aspect"]) == ("general", [0.8, 2])


def test_an_extruded_cell_has_the_plane_strain_tensor(study):
    plane = np.array(study(HOLE, reference={"sizes": [1]}).reference()["C_macro"])
    cell = {"shape": "cylinder", "radius": 0.4, "axis": "x"}
    extruded = study(SPHERE, cell=cell, reference={"sizes": [1], "max_dofs": 15_000}).reference()
    assert relative_gap(np.array(extruded["C_macro"])[np.ix_([1, 2, 3], [1, 2, 3])], plane) < 2e-3
    assert (extruded["symmetry"], extruded["symmetry_axis"]) == ("tetragonal", "x")


def test_hashins_coated_sphere(study):
    """It disturbs no uniform dilatation. The moduli are those of fibergen's demonstration."""
    spheres = [{"shape": "sphere", "radius": r, "material": name} for name, r in (("coating", 0.4), ("core", 0.2))]
    moduli = {"matrix": (3.63867684478, 1), "coating": (2, 3), "core": (4, 5)}
    materials = {name: {"lambda": lam, "mu": mu} for name, (lam, mu) in moduli.items()}
    reference = study(
        cell={"inclusions": spheres}, materials=materials, reference={"sizes": [1], "max_dofs": 20_000}
    ).reference()
    for name in ("C_macro", "C_affine"):
        assert np.sum(np.array(reference[name])[:3, :3]) / 9 == pytest.approx(4.3053435, rel=5e-5)


def test_faces_whose_nodes_differ_leave_the_macro_tensor_as_it_is(study, tmp_path):
    """The sphere is cut elsewhere, and the mesh is finer towards one corner."""
    (tmp_path / "c.geo").write_text(
        'SetFactory("OpenCASCADE"); Box(1)={0,0,0,1,1,1}; Sphere(2)={0.2,0.5,0.5,0.45}; Sphere(3)={1.2,0.5,0.5,0.45};\n'
        "BooleanDifference(4)={Volume{1};Delete;}{Volume{2,3};Delete;};\n"
        'Field[1]=MathEval; Field[1].F="0.14+0.04*(x+y+z)"; Background Field=1;\n'
    )
    tables = {"cell": {"file": "c.geo"}, "materials": {"matrix": ALUMINIUM}}
    reference = {"sizes": [1], "max_dofs": 20_000}
    resolved = study(tables, reference=reference).reference()
    gap = relative_gap(np.array(resolved["C_macro"]), np.array(SOLIDS["sphere_void"]["C_macro"]))
    assert gap < min(0.01, resolved["discretisation_errors"]["C_macro"])
    with pytest.raises(rmmfit.InputError, match=r"reference.path.*nodes of opposite faces differ"):
        study(tables, reference=reference | {"path": "whole"}).reference()


def voxels(mirrors):
    """Random, so that every plane matters and all meshes are the voxels themselves."""
    labels = np.random.default_rng(0).integers(2, size=(3, 3, 3))
    for axis in mirrors:
        labels = np.concatenate([labels, np.flip(labels, axis)], axis)
    materials = {"matrix": ALUMINIUM | {"grey": 0}, "inclusion": {"lambda": 5, "mu": 3, "grey": 1}}
    return {"cell": {"array": labels.tolist()}, "materials": materials}


@pytest.mark.parametrize("mirrors", [(0, 1, 2), (1,)])
def test_the_octant_the_whole_cube_and_both_paths_agree(study, mirrors):
    cell = voxels(mirrors)
    reference = COARSE | {"max_dofs": 1000, "sizes": [1, 2, 3]}
    part = study(cell, reference=reference | {"path": "whole"}).reference()
    whole = study(cell, cell=cell["cell"] | {"mirrors": False}, reference=reference | {"path": "whole"}).reference()
    condensed = study(cell, reference=reference).reference()
    assert len(part["mesh"]["mirror_planes"]) == len(mirrors) and not whole["mesh"]["mirror_planes"]
    assert part["mesh"]["degree"] == whole["mesh"]["degree"] == 1
    assert max(errors(part, whole).values()) < 1e-8
    gaps = errors(condensed, whole)
    assert max(gaps["C_macro"], gaps["1"]) < 1e-8 and max(gaps.values()) < 3e-3
    # Linear elements have no lower degree, and their error is recovered from the strains.
    better = study(cell, reference=COARSE | {"max_dofs": 30_000, "sizes": [1]}).reference()
    assert all(e <= condensed["discretisation_errors"][key] for key, e in errors(better, condensed).items())


def test_faces_with_too_many_nodes_are_reduced_and_their_error_counted(study, monkeypatch):
    exact = study(BLOCK, reference=COARSE | {"max_dofs": 10_000}, out="exact").reference()
    monkeypatch.setattr(face_reduction, "_MOST_EXACT_POINTS", {False: 0, True: 0})
    monkeypatch.setattr(face_reduction, "_MOST_FUNCTIONS", {False: 130, True: 130})
    reduced = study(BLOCK, reference=COARSE | {"max_dofs": 10_000}).reference()
    added = reduced["discretisation_errors"]["C_macro"] - exact["discretisation_errors"]["C_macro"]
    assert 1e-5 < errors(reduced, exact)["C_macro"] < added


@pytest.mark.parametrize(("mirrors", "sizes"), [((0, 1, 2), [1]), ((), [1, 2])])
def test_multigrid_gives_what_a_factorisation_gives(study, monkeypatch, mirrors, sizes):
    tables = voxels(mirrors) | {"reference": COARSE | {"sizes": sizes, "path": "whole", "max_dofs": 1200}}
    direct = study(tables, out="direct").reference()
    monkeypatch.setattr(costs, "prefers_multigrid", lambda *arguments: True)
    assert max(errors(study(tables).reference(), direct).values()) < 1e-8
    with pytest.raises(rmmfit.ComputationError, match="multigrid did not converge"):
        study(tables, petsc={"ksp_max_it": 2}).reference()


@pytest.mark.parametrize("path", ["condensed", "whole"])
def test_two_ranks_agree_with_one(study, tmp_path, path):
    serial = study(voxels((0,)), reference=COARSE | {"path": path})
    ended = cli("reference", "--config", serial.config.source, "--out", tmp_path / "two", ranks=2)
    assert ended.returncode == 0, ended.stderr
    assert max(errors(json.loads((tmp_path / "two/reference.json").read_text()), serial.reference()).values()) < 1e-8


def test_thin_struts_tend_to_the_stiffness_of_a_truss(study):
    """Three families of bars, each with a third of the solid but for the joints."""
    nodes = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
    bars = [[0, 1], [0, 2], [0, 3]]
    cell = {"shape": "struts", "nodes": nodes, "bars": bars, "radius": 0.05}
    materials = {"matrix": {"E": 1, "nu": 0}}
    truss_study = study(
        cell=cell,
        materials=materials | {"unused": VOID},
        reference={"sizes": [1], "tolerance": 0.2, "max_dofs": 10_000},
    )
    assert 1 < truss_study.reference()["C_macro"][0][0] / (np.pi * 0.05**2) < 1.07
