"""Whatever PETSc is told, a solve gives the right numbers or none."""

import logging

import numpy as np
import pytest
from petsc4py import PETSc
from scipy import sparse
from support import ALUMINIUM, HOLE, assert_one_message, cli, matrix_error, python, write_config

import rmmfit
from rmmfit.fem import mumps, native
from rmmfit.fem.matrices import serial_matrix
from rmmfit.fem.options import petsc_options
from rmmfit.fem.solver import SchurSolver, solve_once
from rmmfit.mechanics.tensors import relative_gap
from rmmfit.runtime.parallel import Team

WHOLE = {"sizes": [2], "path": "whole", "tolerance": 0.01}
COARSE = {"sizes": [1, 2], "tolerance": 0.01}
STIFF_ISLAND = HOLE | {"materials": {"matrix": ALUMINIUM, "inclusion": ALUMINIUM | {"scale": 1e8}}}


def chain(springs):
    """The stiffness of springs in a row between two walls."""
    return sparse.diags_array([-springs[1:-1], springs[:-1] + springs[1:], -springs[1:-1]], offsets=[-1, 0, 1])


def solve_with(options, matrix, right):
    with petsc_options(options, None, Team.alone()):
        return solve_once(serial_matrix(matrix), right)


def warnings(caplog):
    return [record.message for record in caplog.records if record.levelno == logging.WARNING]


@pytest.mark.parametrize("diagonal", [[1.0, 0.0], [1.0, -1.0], [1.0, np.nan]])
def test_a_matrix_that_is_not_positive_definite_raises(diagonal):
    with pytest.raises(rmmfit.ComputationError):
        solve_once(serial_matrix(sparse.csr_array((diagonal, [0, 1], [0, 1, 2]))), np.ones((2, 1)))


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_direct_solve_passes_at_any_condition_number(unit):
    springs = unit * np.where(np.arange(2001) // 500 == 1, 1e8, 1)
    right = np.zeros((2000, 3))
    right[750, 1] = unit
    solution = solve_once(serial_matrix(chain(springs)), right)
    # The condition number is 1e14, so rounding may take all but two digits.
    assert solution[750] == pytest.approx([0, 500 * 1001 / 1501, 0], rel=1e-2)


@pytest.mark.parametrize("size", [1, 1e-30])
def test_every_column_is_checked(size):
    """The last column converges at once, and PETSc reports only on that one."""
    right = np.stack([np.full(200, size), np.zeros(200)], axis=1)
    with pytest.raises(rmmfit.ComputationError, match=r"did not converge.*ksp_max_it"):
        solve_with({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 3}, chain(np.ones(201)), right)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"ksp_type": "cg", "pc_type": "icc"}, {"mat_mumps_icntl_14": -60}, {"pc_type": "lu"}]
)
def test_petsc_options_pass_through_and_workspace_is_retried(study, caplog, options):
    caplog.set_level(logging.INFO, "rmmfit")
    reference = WHOLE | {"tolerance": 0.1, "max_dofs": 2000} if "ksp_type" in options else WHOLE
    resolved = study(HOLE, reference=reference, petsc=options).reference()
    assert ("ran out of workspace" in caplog.text) == ("mat_mumps_icntl_14" in options) and not warnings(caplog)
    assert matrix_error(resolved["energy"]["2"], study(HOLE, reference=reference).reference()["energy"]["2"]) < 1e-7


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 3},
        {"pc_type": "jacobi"},
        {"ksp_type": "none", "pc_type": "jacobi"},
        {"ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 5, "ksp_norm_type": "none"},
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 5, "ksp_convergence_test": "skip"},
        {"ksp_type": "magic"},
    ],
)
def test_a_solver_that_fails_never_gives_a_number(study, options):
    failing_study = study(HOLE, reference=WHOLE, petsc=options)
    with pytest.raises(rmmfit.RmmfitError, match="petsc") as caught:
        failing_study.reference()
    assert "config.toml" in str(caught.value) and not (failing_study.out / "reference.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize("loose", [{"ksp_rtol": 1e-6}, {"ksp_atol": 1e3}])
def test_a_loose_tolerance_is_corrected_at_high_contrast(study, loose):
    settings = {"sizes": [1], "path": "whole", "tolerance": 0.05, "max_dofs": 2000}
    options = {"ksp_type": "cg", "pc_type": "jacobi"} | loose
    iterative, exact = (study(STIFF_ISLAND, reference=settings, petsc=petsc).reference() for petsc in (options, {}))
    assert relative_gap(np.array(iterative["C_macro"]), np.array(exact["C_macro"])) < 1e-7
    # Two direct solvers differ by 5e-6 here.
    assert matrix_error(iterative["energy"]["1"], exact["energy"]["1"]) < 2e-5


def test_the_condensation_takes_only_options_that_keep_it_exact(caplog):
    caplog.set_level(logging.INFO, "rmmfit")
    line = chain(np.ones(61))
    matrix = sparse.kronsum(line, line)
    kept = np.arange(60)

    def condense(options):
        with petsc_options(options, None, Team.alone()):
            return SchurSolver(serial_matrix(matrix), kept).complement()

    approximate = {"mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 1e-2, "mat_mumps_cntl_4": 10}
    assert condense(approximate | {"mat_mumps_icntl_14": -60}) == pytest.approx(condense({}), abs=1e-13)
    assert "ran out of workspace" in caplog.text
    assert "options mat_mumps_cntl_4, mat_mumps_cntl_7, mat_mumps_icntl_35 (" in caplog.text


def test_a_wrong_schur_complement_is_noticed(monkeypatch):
    def condense():
        return SchurSolver(serial_matrix(chain(np.ones(6))), np.array([0, 4])).complement()

    exact = condense()
    assert exact == pytest.approx(np.array([[1.25, -0.25], [-0.25, 1.25]]))
    monkeypatch.setattr(native, "schur_complement_of", lambda *_: exact + np.diag([1e-7, 0]))
    with pytest.raises(rmmfit.ComputationError, match="residual"):
        condense()


@pytest.mark.slow
def test_all_ranks_refuse_options_from_the_environment(tmp_path):
    config = write_config(tmp_path / "c.toml", HOLE | {"reference": WHOLE})
    script = f"""
import rmmfit
try: rmmfit.Study({str(config)!r}, {str(tmp_path)!r}).reference()
except rmmfit.ComputationError as error: print(error, flush=True)"""
    sloppy = "-rmmfit_ksp_type cg -rmmfit_pc_type jacobi -rmmfit_ksp_max_it 5 -rmmfit_ksp_norm_type none"
    result = python("-c", script, ranks=2, env={"PETSC_OPTIONS": sloppy})
    assert result.stdout.count("did not converge") == result.stdout.count("PETSC_OPTIONS") == 2, result.stderr


@pytest.mark.parametrize(("status", "words"), [(-5, "memory"), (-7, "memory"), (-10, "singular"), (-90, "error -90")])
def test_mumps_errors_are_told_apart(monkeypatch, status, words):
    monkeypatch.setattr(mumps, "status", lambda factor: status)
    with pytest.raises(rmmfit.ComputationError, match=words):
        solve_once(serial_matrix(chain(np.ones(4))), np.ones((3, 1)))


def test_unused_options_are_named_unless_all_work_was_stored(study, caplog):
    options = {"ksp_typo": "cg", "ksp_type": "cg", "MAT_MUMPS_ICNTL_14": 60}
    hole_study = study(HOLE, reference=COARSE | {"path": "condensed"}, petsc=options)
    hole_study.reference()
    (warning,) = warnings(caplog)
    assert "options ksp_type, ksp_typo (" in warning and "config.toml" in warning
    caplog.clear()
    hole_study.reference()
    assert not warnings(caplog)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fit", "sweep"])
def test_unused_options_are_named_once_under_mpi(tmp_path, name):
    options = {"ksp_typo": "cg", "pc_type": "lu"}
    tables = {"reference": COARSE, "petsc": options, "sweep": {"materials.matrix.scale": [1, 2]}}
    result = cli(name, "-c", write_config(tmp_path / "c.toml", HOLE | tables), "-o", tmp_path, ranks=2)
    assert result.returncode == 0 and result.stdout.count("PETSc options") == 1, result.stdout + result.stderr
    assert "options ksp_typo (" in result.stdout


def test_options_are_put_back():
    with petsc_options({"ksp_type": "cg"}, None, Team.alone()):
        with petsc_options({"ksp_type": "gmres"}, None, Team.alone()):
            assert PETSc.Options().getString("rmmfit_ksp_type") == "gmres"
        assert PETSc.Options().getString("rmmfit_ksp_type") == "cg"
    assert not PETSc.Options().hasName("rmmfit_ksp_type")


@pytest.mark.slow
def test_no_direct_solver_is_bad_input_on_all_ranks(tmp_path):
    tables = {"reference": WHOLE, "petsc": {"ksp_type": "none", "pc_type": "jacobi"}}
    result = cli("reference", "-c", write_config(tmp_path / "c.toml", HOLE | tables), "-o", tmp_path, ranks=2)
    assert_one_message(result, 2, "c.toml: petsc.pc_type", 'ksp_type = "cg"')
