"""The command line as a user meets it, alone and under mpirun."""

import csv
import json
import subprocess
import tomllib

import numpy as np
import pytest
from mpi4py import MPI
from support import (
    CONFIGS,
    HOLE,
    NO_LAYERS,
    SKEW,
    assert_one_message,
    cantilever,
    cli,
    command,
    environment,
    matrix_error,
    python,
    write_config,
)

import rmmfit

WITHOUT_FENICSX = "import sys; sys.modules.update(dolfinx=None, mpi4py=None); from rmmfit.cli import main; main()"
ROUGH = {"sizes": [1, 2], "tolerance": 0.03}
SMALL = {"modes": {"count": 50}, "validate": {"sizes": [1, 2]}, "reference": ROUGH}


@pytest.mark.slow
def test_the_main_job(tmp_path):
    result = cli("run", "--config", CONFIGS / "swiss_cross.toml", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert "relaxed: iterations" in result.stdout and "\x1b" not in result.stdout
    out = tmp_path / "results" / "swiss_cross"
    results = rmmfit.load_results(out)
    parameters = results["fit"]["models"]["relaxed"]["parameters"]
    assert list(parameters.values()) == pytest.approx([9.04, 26.32, 12.42, 0, 1.142], rel=0.01)
    assert list(results["validation"]["models"]["relaxed"]["mean_error"]) == list("123456")
    for name, record in results.items():
        json.loads((out / f"{name}.json").read_text(), parse_constant=pytest.fail)
        assert (record["format"], record["config"]["cell"]["arm_width"]) == (1, 0.3) and record["versions"]["dolfinx"]
    assert "Fitting relaxed" in (out / "rmmfit.log").read_text()


def test_help_init_and_config_errors_need_no_fenicsx(tmp_path):
    def run(*arguments):
        return python("-c", WITHOUT_FENICSX, *arguments, cwd=tmp_path)

    assert "simulate" in run("--help").stdout
    assert run("--version").stdout == f"rmmfit {rmmfit.__version__}\n"
    assert run("init").returncode == 0
    assert tomllib.loads((tmp_path / "rmmfit.toml").read_text())["cell"]["shape"] == "swiss_cross"
    assert_one_message(run("init"), 2, "exists")
    assert_one_message(run("fit", "--config", "absent.toml"), 2, "absent.toml", "does not exist")
    assert_one_message(run("fit", "--config", "rmmfit.toml"), 1, "rmmfit[fenicsx]")


@pytest.mark.slow
def test_a_fit_that_does_not_converge_says_so(tmp_path, cli_here):
    config = write_config(tmp_path / "c.toml", HOLE | {"models": {"m": {"max_iterations": 1}}})
    for _ in range(2):
        assert_one_message(
            cli_here("fit", "-c", config, "-o", tmp_path), 1, "did not converge", "models.m.max_iterations"
        )
    assert rmmfit.load_results(tmp_path)["fit"]["models"]["m"]["converged"] is False


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "path"), [(1, "auto"), (2, "auto"), (3, "whole")])
def test_ranks_agree_with_the_serial_run_and_print_once(study, tmp_path, ranks, path):
    reference = {"sizes": [1, 2], "tolerance": 0.03 if path == "auto" else 0.1}
    tables = SKEW | SMALL | {"cell": SKEW["cell"] | {"offset": [0.5, 0.4]}, "reference": reference}
    tables["models"] = {"relaxed": {"starts": 3}}
    if path == "whole":
        tables |= NO_LAYERS | {"cases": {"beam": cantilever(2, 1)}}
    serial = study(tables)
    expected = {"reference": serial.reference(), "fit": serial.fit()}
    config = write_config(tmp_path / "mpi.toml", tables | {"reference": reference | {"path": path}})
    result = cli("run", "-c", config, "-o", tmp_path / "mpi", ranks=ranks)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("relaxed: iterations") == result.stdout.count("report.html") == 1
    parallel = rmmfit.load_results(tmp_path / "mpi")
    assert np.allclose(parallel["reference"]["C_macro"], expected["reference"]["C_macro"], rtol=1e-7, atol=0)
    for pick in (lambda r: r["reference"]["energy"]["2"], lambda r: r["fit"]["models"]["relaxed"]["energy"]["2"]):
        assert matrix_error(pick(parallel), pick(expected)) < 1e-7
    for name in tables.get("cases", ()):
        beam, expected_beam = (simulation["cases"][name] for simulation in (parallel["simulation"], serial.simulate()))
        assert beam["energy"] == pytest.approx(expected_beam["energy"], rel=1e-7)
        assert beam["reactions"]["resolved"]["left"] == pytest.approx([0, 0.01], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("cell", [{"shape": "circle", "radios": 1}, {"shape": "circle", "radius": 0.6}])
def test_bad_input_under_mpirun_gets_one_message(tmp_path, cell):
    config = write_config(tmp_path / "c.toml", HOLE | {"cell": cell})
    assert_one_message(cli("fit", "-c", config, "-o", tmp_path, ranks=2), 2, "c.toml: cell")


@pytest.mark.slow
@pytest.mark.parametrize("path", ["condensed", "whole"], ids=["task", "collective"])
def test_a_failure_on_one_rank_ends_all(tmp_path, path):
    victim = {"condensed": "energies.solve_periodic", "whole": "whole_mesh.multiply"}[path]
    script = f"""
import rmmfit.fem
from mpi4py import MPI
from rmmfit.cli import guard, main
from rmmfit.resolved import energies, whole_mesh
def fail(*arguments, **keywords): raise MemoryError
guard._PATIENCE = 1
if MPI.COMM_WORLD.rank == 1: {victim} = fail
main()"""
    config = write_config(tmp_path / "c.toml", HOLE | {"reference": ROUGH | {"path": path}})
    assert_one_message(python("-c", script, "reference", "-c", config, "-o", tmp_path, ranks=2), 1, "Out of memory")


@pytest.mark.slow
@pytest.mark.skipif(MPI.get_vendor()[0] != "MPICH", reason="-pmi-port is an option of MPICH's launcher")
@pytest.mark.parametrize("is_known", [True, False], ids=["pmi-port", "unknown launcher"])
def test_a_failure_ends_ranks_that_were_told_no_size(tmp_path, is_known):
    script = f"""
import os, rmmfit.fem
from mpi4py import MPI
from rmmfit.cli import guard, main
from rmmfit.resolved import whole_mesh
def fail(*arguments, **keywords): raise MemoryError
guard._PATIENCE = 1
if MPI.COMM_WORLD.rank == 1: whole_mesh.multiply = fail
if not {is_known}: del os.environ["PMI_ID"], os.environ["MPI_LOCALNRANKS"]
main()"""
    config = write_config(tmp_path / "c.toml", HOLE | {"reference": ROUGH | {"path": "whole"}})
    launcher, *arguments = command("-c", script, "reference", "-c", config, "-o", tmp_path, ranks=2)
    result = subprocess.run(
        [launcher, "-pmi-port", *arguments], capture_output=True, text=True, env=environment(MPIEXEC_TIMEOUT=120)
    )
    assert_one_message(result, 1, "Out of memory")
    lines = [line.split("] ")[-1] for line in result.stdout.splitlines() if " s] " in line]
    assert not is_known or len(lines) == len(set(lines)) > 0


@pytest.mark.parametrize(("speaker", "shell"), [(0, {}), (1, {"SLURM_PTY_PORT": 4000})], ids=["batch", "from a shell"])
def test_separate_copies_from_srun_are_refused_once(tmp_path, speaker, shell):
    def task(number):
        step = {"SLURM_STEP_ID": 0, "SLURM_STEP_NUM_TASKS": 3, "SLURM_PROCID": number, "UCX_TLS": "self,sm,tcp"}
        return cli("fit", "-c", CONFIGS / "image.toml", cwd=tmp_path, env=step | shell)

    assert_one_message(task(speaker), 1, "srun", "--mpi=pmix")
    other = task(2)
    assert (other.returncode, other.stderr) == (1, "") and not list(tmp_path.iterdir())


def test_separate_copies_from_a_foreign_mpirun_are_refused(tmp_path):
    script = """
import os
from mpi4py import MPI
from rmmfit.cli import main
os.environ["OMPI_COMM_WORLD_SIZE"] = "2"
main()"""
    assert_one_message(python("-c", script, "fit", "-c", CONFIGS / "image.toml", cwd=tmp_path), 1, "another MPI")


@pytest.mark.slow
def test_doctor_passes_here_and_finds_the_traps(tmp_path):
    assert cli("doctor").returncode == 0
    launcher = tmp_path / "mpirun"
    launcher.write_text('#!/bin/sh\nshift 2\n"$@"\n"$@"\n')
    launcher.chmod(0o755)
    script = """
import types, numpy, rmmfit.fem, rmmfit.fem.solver, petsc4py
from rmmfit.cli import main
import rmmfit.continuum.specimen
rmmfit.fem.solver.PETSc.ScalarType = numpy.complex128
petsc4py.PETSc.Sys = types.SimpleNamespace(hasExternalPackage=lambda name: False)
main()"""
    result = python("-c", script, "doctor", env={"CC": "no-such-cc", "PATH": f"{tmp_path}:/usr/bin:/bin"})
    problems = "".join(line for line in result.stdout.splitlines() if line.startswith("PROBLEM"))
    assert result.returncode == 1
    assert all(trap in problems for trap in ("complex128", "without MUMPS", "no-such-cc", "separate copies"))


@pytest.mark.slow
def test_sweep_records_a_failed_point_and_goes_on(study, tmp_path):
    grid = {"cell.radius": [0.3, 0.6, -1, 0.4], "materials": {"matrix": {"scale": [1, 2]}}}
    config = write_config(tmp_path / "sweep.toml", HOLE | SMALL | {"sweep": grid})
    result = cli("sweep", "-c", config, "-o", tmp_path / "sweep", ranks=2)
    assert result.returncode == 0 and "4 fits, 4 failed" in result.stdout
    rows = list(csv.DictReader((tmp_path / "sweep" / "sweep.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["ok"] * 2 + ["failed"] * 4 + ["ok"] * 2
    assert "apart" in rows[2]["message"] and "cell.radius" in rows[4]["message"]
    single = study(HOLE, SMALL).fit()["models"]["relaxed"]["parameters"]
    assert float(rows[7]["mu_micro"]) == pytest.approx(2 * single["mu_micro"], rel=1e-4)
    assert len(list((tmp_path / "sweep" / "figures").glob("*.png"))) == 2


def test_sweep_of_an_unknown_key_is_bad_input(study):
    with pytest.raises(rmmfit.InputError, match=r"sweep: .*Did you mean 'radius'"):
        study(HOLE, sweep={"cell.radios": [0.1, 0.2]}).sweep()
