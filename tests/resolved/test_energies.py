"""Resolved energies against independent values and closed forms."""

import logging

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, set_bc
from PIL import Image
from support import (
    ALUMINIUM,
    EXPECTED,
    HOLE,
    MODES40,
    SKEW,
    SOFT,
    SWISS_CROSS,
    VOID,
    benchmark_cell,
    matrix_error,
    microstructure_of,
)

from rmmfit.fem.meshes import from_mesh, outer_facets
from rmmfit.fem.solver import solve_once
from rmmfit.mechanics import modes
from rmmfit.mechanics.symmetry import pure_moduli
from rmmfit.mechanics.tensors import cubic, relative_gap
from rmmfit.resolved.condensation import CondensedMesh
from rmmfit.resolved.energies import condensed_energies, whole_mesh_energies
from rmmfit.resolved.estimates import extrapolated_error
from rmmfit.resolved.tiling import Tiling
from rmmfit.runtime.parallel import Team

ONE = {"sizes": [1]}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tables", "symmetry"),
    [("swiss_cross", SWISS_CROSS, "cubic"), ("circular_void", HOLE, "cubic"), ("skew_quadrilateral", SKEW, "general")],
)
@pytest.mark.parametrize("tolerance", [1e-3, 2e-2])
def test_energies_meet_the_tolerance_and_twice_the_estimate(study, name, tables, symmetry, tolerance):
    expected = EXPECTED[name]
    reference = study(tables, reference={"sizes": [*map(int, expected["energy"])], "tolerance": tolerance}).reference()
    errors = [matrix_error(reference["energy"][n], matrix) for n, matrix in expected["energy"].items()]
    errors.append(relative_gap(np.array(reference["C_macro"]), np.array(expected["C_macro"])))
    assert reference["discretisation_error"] <= tolerance
    assert max(errors) <= min(tolerance, 2 * reference["discretisation_error"])
    assert reference["symmetry"] == symmetry


def test_affine_stiffness_of_the_papers_cell(swiss):
    mu, mu_star, bulk = pure_moduli(np.array(swiss().reference()["C_affine"]))
    assert [mu, mu_star, bulk - mu] == pytest.approx([6.2493, 8.3347, 4.3772], rel=1e-3)


def by_condensation(cell, sizes):
    return condensed_energies(CondensedMesh(cell, 2).superelement, cell, sizes)


@pytest.mark.slow
@pytest.mark.parametrize("cell", [SKEW["cell"], {"shape": "honeycomb"}, HOLE["cell"] | {"offset": [0.5, 0.3]}])
def test_condensed_and_whole_paths_agree(cell):
    cell = microstructure_of(HOLE | {"cell": cell})
    condensed = by_condensation(cell, [1, 2, 3, 5])
    whole = whole_mesh_energies(Team.alone(), cell, 2, [1, 2, 3, 5])
    assert condensed.changes_to(whole).max() < 1e-8


def test_energy_matrix_gives_the_energy_of_a_direct_solve():
    cell = microstructure_of(SKEW)
    c = MODES40[7]
    tiled = Tiling.of_specimen(cell.mesh.lattice, cell.mesh.mirrors, 2).whole_mesh(cell.mesh).scaled(0.5)
    mesh = from_mesh(Team.alone().comm, tiled)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    softness = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    softness.x.array[:] = np.where(tiled.phases[mesh.topology.original_cell_index] == 0, 1, 0.01)

    def work(u, v):
        strain = ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
        return softness * (51.08 * ufl.div(u) * ufl.div(v) + 2 * 26.32 * strain) * ufl.dx

    u = dolfinx.fem.Function(space)
    u.interpolate(lambda x: c[:4].reshape(2, 2) @ x[:2] + c[4:].reshape(2, 3) @ [x[0] ** 2, x[0] * x[1], x[1] ** 2])
    held = [dolfinx.fem.dirichletbc(u, dolfinx.fem.locate_dofs_topological(space, 1, outer_facets(mesh)))]
    form = dolfinx.fem.form(work(ufl.TrialFunction(space), ufl.TestFunction(space)))
    matrix = assemble_matrix(form, held)
    matrix.assemble()
    right = matrix.createVecLeft()
    apply_lifting(right, [form], [held])
    set_bc(right, held)
    u.x.array[:] = solve_once(matrix, right.array[:, None])[:, 0]
    energy = dolfinx.fem.assemble_scalar(dolfinx.fem.form(work(u, u))) / 2
    assert c @ by_condensation(cell, [2]).matrices[2] @ c == pytest.approx(energy, rel=1e-9)


@pytest.mark.parametrize(("plane", "extra"), [("strain", {}), ("stress", {"aspect": 0.6, "offset": [0.43, 0.1]})])
def test_laminate_meets_its_closed_form(study, plane, extra):
    young = np.array([70, 3])
    poisson = np.array([0.33, 0.2])
    shares = np.array([0.7, 0.3])
    materials = {name: {"E": float(E), "nu": nu} for name, E, nu in zip(SKEW["materials"], young, poisson, strict=True)}
    cell = {"shape": "laminate", "fraction": 0.3, "plane": plane} | extra
    reference = study(cell=cell, materials=materials, reference=ONE | {"tolerance": 0.02}).reference()
    mu = young / (2 + 2 * poisson)
    lam = young * poisson / ((1 + poisson) * (1 - 2 * poisson) if plane == "strain" else 1 - poisson**2)
    axial = lam + 2 * mu
    across = 1 / (shares @ (1 / axial))
    ratio = shares @ (lam / axial)
    along = shares @ (axial - lam**2 / axial) + ratio**2 * across
    exact = [[across, ratio * across, 0], [ratio * across, along, 0], [0, 0, 1 / (shares @ (1 / mu))]]
    assert relative_gap(np.array(reference["C_macro"]), np.array(exact)) < 1e-8
    assert reference["symmetry"] == "orthotropic"


def test_image_with_equal_shear_moduli_meets_hills_result(study, tmp_path):
    pixels = np.kron(np.random.default_rng(3).random((5, 7)) < 0.4, np.ones((3, 3), dtype=bool))
    Image.fromarray(pixels).save(tmp_path / "cell.png")
    materials = {"a": {"grey": 0, "lambda": 9, "mu": 2}, "b": {"grey": 255, "lambda": 0.5, "mu": 2}}
    reference = study(cell={"file": "cell.png"}, materials=materials, reference=ONE).reference()
    axial = 1 / np.mean(1 / np.where(pixels, 4.5, 13))
    assert relative_gap(np.array(reference["C_macro"]), cubic(2, 2, axial - 4, 2)) < 1e-3


@pytest.mark.slow
def test_a_turned_cell_gives_the_turned_tensors(study):
    first, turned = (study(SKEW, cell=SKEW["cell"] | {"angle": angle}).reference() for angle in (0, 90))
    voigt = np.array([[0, 1, 0], [1, 0, 0], [0, 0, -1]])
    assert relative_gap(np.array(turned["C_macro"]), voigt @ first["C_macro"] @ voigt) < 1e-3
    # A mode u(x) of the turned cell is Rᵀu(Rx) in the first.
    turn = np.array([[0, -1], [1, 0]])
    points = np.random.default_rng(0).random((9, 2))
    pulled = turn.T @ modes.displacements(points @ turn.T)
    change = np.linalg.lstsq(modes.displacements(points).reshape(18, 10), pulled.reshape(18, 10), rcond=None)[0]
    assert matrix_error(turned["energy"]["2"], change.T @ first["energy"]["2"] @ change) < 1e-3


def test_anisotropic_material_is_its_own_macro_tensor(study):
    tensor = [[9, 2, 1], [2, 6, -0.5], [1, -0.5, 3]]
    reference = study(SKEW, materials={"matrix": {"C": tensor}, "inclusion": {"C": tensor}}, reference=ONE).reference()
    assert np.allclose(reference["C_macro"], tensor) and np.allclose(reference["C_affine"], tensor)


@pytest.mark.slow
def test_the_cut_changes_the_energies_but_not_the_macro_tensor(study):
    """The four corners are then void or solid, and are tied once."""
    centred, shifted = (study(HOLE, cell=HOLE["cell"] | {"offset": at}).reference() for at in ([0, 0], [0.5, 0.5]))
    assert relative_gap(np.array(shifted["C_macro"]), np.array(EXPECTED["circular_void"]["C_macro"])) < 1e-3
    assert matrix_error(shifted["energy"]["1"], centred["energy"]["1"]) > 0.3


@pytest.mark.slow
def test_thin_honeycomb_is_isotropic_and_normalised_by_the_cell_area(study):
    materials = {"matrix": {"E": 1, "nu": 0.3}, "inclusion": VOID}
    cell = {"shape": "honeycomb", "wall": 0.02, "plane": "stress"}
    mu, mu_star, bulk = pure_moduli(
        np.array(study(cell=cell, materials=materials, reference=ONE).reference()["C_macro"])
    )
    slenderness = 0.02 * 3**0.5
    assert mu == pytest.approx(mu_star, rel=2e-3)
    # Beam theory, which is right to first order in the walls' slenderness.
    assert bulk == pytest.approx(slenderness / (2 * 3**0.5), rel=slenderness)
    assert mu == pytest.approx(slenderness**3 / 3**0.5, rel=2 * slenderness)


@pytest.mark.slow
def test_a_missed_tolerance_is_reported(study):
    """In a checkerboard the singularity is so strong that no mesh is enough."""
    squares = [{"shape": "rectangle", "width": 0.5, "height": 0.5, "centre": [c, c]} for c in (-0.25, 0.25)]
    materials = {"matrix": ALUMINIUM, "inclusion": SOFT | {"scale": 0.1}}
    reference = study(
        cell={"inclusions": squares}, materials=materials, reference=ONE | {"max_dofs": 20000}
    ).reference()
    assert reference["discretisation_error"] > 0.05
    assert "miss the tolerance" in reference["warnings"][-1]


@pytest.mark.slow
@pytest.mark.parametrize(("max_dofs", "degree"), [(30_000, 2), (10_000, 1), (1000, 1)])
def test_a_fine_mesh_lowers_the_degree_at_once_and_its_error_is_still_covered(
    study, tmp_path, caplog, max_dofs, degree
):
    (tmp_path / "c.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.5, 0.5, 0, 0.4};\n'
        "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;} Mesh.MeshSizeMax = 0.015;"
    )
    caplog.set_level(logging.INFO, "rmmfit")
    fine_study = study(
        cell={"file": "c.geo"}, materials={"m": ALUMINIUM}, reference={"sizes": [1, 2], "max_dofs": max_dofs}
    )
    reference = fine_study.reference()
    expected = EXPECTED["circular_void"]
    assert reference["mesh"]["degree"] == degree and (reference["mesh"]["dofs"] <= max_dofs) == (max_dofs > 1000)
    (note,) = (message for message in caplog.messages if f"lowered to {degree}" in message)
    assert note in reference["warnings"] and ("still more than that" in note) == (max_dofs == 1000)
    errors = {n: matrix_error(matrix, expected["energy"][n]) for n, matrix in reference["energy"].items()}
    errors["C_macro"] = relative_gap(np.array(reference["C_macro"]), np.array(expected["C_macro"]))
    for key, error in errors.items():
        assert error < reference["discretisation_errors"][key] < 0.1


def thin_honeycomb(study, wall, **reference):
    cell = {"shape": "honeycomb", "wall": wall, "plane": "stress"}
    materials = {"matrix": {"E": 1, "nu": 0.3}}
    return study(cell=cell, materials=materials | {"inclusion": VOID}, reference=ONE | reference).reference()


@pytest.mark.slow
def test_a_very_thin_honeycomb_converges_to_beam_theory(study):
    reference = thin_honeycomb(study, 0.001)
    slenderness = 0.001 * 3**0.5
    assert reference["discretisation_error"] < 1e-3 and not reference["warnings"]
    expected = [slenderness**3 / 3**0.5] * 2 + [slenderness / (2 * 3**0.5)]
    assert pure_moduli(np.array(reference["C_macro"])) == pytest.approx(expected, rel=slenderness, abs=0)


@pytest.mark.slow
def test_where_rounding_limits_the_accuracy_the_advice_says_so(study):
    (note,) = thin_honeycomb(study, 0.002, path="condensed")["warnings"]
    assert "Rounding" in note and '"whole"' in note and "max_dofs" not in note


@pytest.mark.parametrize("rate", [0.3, 1, 2])
def test_error_estimate_extrapolates_a_power_law(rate):
    coarse, middle, fine = 1e-3 * np.array([2.0, 3, 4]) ** -rate
    assert extrapolated_error(coarse - middle, middle - fine, 4) == pytest.approx(fine)


@pytest.mark.slow
@pytest.mark.parametrize("tables", [SWISS_CROSS, benchmark_cell("square_cut_through_struts")], ids=["cross", "struts"])
def test_the_estimate_for_further_sizes_covers_their_error(study, tables):
    cheap = {"models": {"m": {"kind": "cauchy", "boundary": "periodic"}}, "validate": {"sizes": [4, 6]}}
    validation = study(tables, cheap, reference={"tolerance": 0.01}).validate()
    fine = study(tables, reference={"sizes": [4, 6], "tolerance": 3e-4}).reference()
    errors = [matrix_error(validation["energy"][n], fine["energy"][n]) for n in "46"]
    assert 1e-5 < max(errors) <= validation["discretisation_error"] <= 0.01
