"""Stored work, and what kills, rivals, full disks and failing solvers do to it."""

import json
import logging
import resource
import signal
import subprocess
import time

import numpy as np
import pytest
from scipy import sparse
from support import (
    ALUMINIUM,
    CONFIGS,
    HOLE,
    VOID,
    assert_one_message,
    cli,
    command,
    environment,
    matrix_error,
    write_config,
)

import rmmfit
from rmmfit.fem.solver import serial_matrix, solve_once
from rmmfit.runtime import resources

SMALL = HOLE | {"modes": {"count": 50}}


def start(*arguments, **env):
    return subprocess.Popen(
        command("-m", "rmmfit", *arguments),
        env=environment(**env),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A shell that runs the tests in the background has them ignore Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def wait_for(process, folder, pattern):
    while not any(folder.glob(pattern)):
        assert process.poll() is None, process.communicate()
        time.sleep(0.002)


def parameters(folder):
    return rmmfit.load_results(folder)["fit"]["models"]["relaxed"]["parameters"]


def test_stored_work_is_reused_until_its_inputs_change(study, caplog):
    caplog.set_level(logging.INFO, "rmmfit")
    first = study(SMALL).fit()
    written = {path: path.stat().st_mtime_ns for path in study(SMALL).out.glob("*.json")}
    caplog.clear()
    assert study(SMALL).fit() == first and not caplog.records
    assert written == {path: path.stat().st_mtime_ns for path in written}

    study(SMALL, models={"relaxed": {}, "other": {"weighting": "relative"}}).fit()
    assert [record.message for record in caplog.records] == ["Fitting other"]

    doubled = study(SMALL, materials={"matrix": ALUMINIUM | {"scale": 2}, "inclusion": VOID}).fit()
    assert doubled["models"]["relaxed"]["r2"] == pytest.approx(4 * first["models"]["relaxed"]["r2"])


def test_a_changed_modes_file_is_noticed(study, tmp_path):
    text = (CONFIGS / "modes40.csv").read_text()
    for rows in (41, 21):
        (tmp_path / "modes.csv").write_text("\n".join(text.split()[:rows]))
        assert study(HOLE, modes={"file": "modes.csv"}).fit()["models"]["relaxed"]["modes"] == rows - 1


def test_damaged_files_are_made_again_and_newer_ones_are_kept(study):
    own = study(SMALL)
    first = own.fit()
    for path in own.out.rglob("*.json"):
        path.write_text(path.read_text()[:100])
    assert own.fit() == first
    (own.out / "fit.json").write_text(newer := json.dumps(first | {"format": 2}))
    with pytest.raises(rmmfit.InputError, match="newer rmmfit"):
        own.fit()
    assert (own.out / "fit.json").read_text() == newer


def test_resumes_after_sigkill_at_any_stage(study, tmp_path):
    clean = study(SMALL, out="clean")
    arguments, cache = ("fit", "-c", clean.config.source, "-o", tmp_path / "out"), tmp_path / "forms"
    moments = ["out/.cache/mesh-*", "forms/compiling-*/*.c", "forms/*/*.c.cached", "out/reference.json"]
    for moment in moments:
        process = start(*arguments, RMMFIT_CACHE=cache)
        wait_for(process, tmp_path, moment)
        process.kill()
        process.communicate()
    assert cli(*arguments, env={"RMMFIT_CACHE": cache}).returncode == 0
    assert parameters(tmp_path / "out") == pytest.approx(clean.fit()["models"]["relaxed"]["parameters"], rel=1e-7)


def test_jobs_share_a_cold_form_cache_and_a_folder(tmp_path):
    config = write_config(tmp_path / "c.toml", SMALL)
    jobs = [start("fit", "-c", config, "-o", tmp_path / out, RMMFIT_CACHE=tmp_path / "forms") for out in "aab"]
    assert [(job.communicate()[1], job.returncode) for job in jobs] == [("", 0)] * 3
    assert parameters(tmp_path / "a") == parameters(tmp_path / "b")


def test_a_home_that_cannot_be_written(tmp_path):
    """Nothing can be made below a file, not even by root."""
    config = write_config(tmp_path / "c.toml", SMALL)
    home = {"HOME": config / "home", "XDG_CACHE_HOME": "", "RMMFIT_CACHE": "", "TMPDIR": tmp_path}
    for name in ("mesh", "reference"):
        result = cli(name, "-c", config, "-o", tmp_path / "out", env=home)
        assert result.returncode == 0 and "Traceback" not in result.stderr
    assert any(tmp_path.glob("rmmfit-*/*/*.so"))
    assert_one_message(cli("mesh", "-c", config, "-o", config / "out"), 2, "--out")


def test_a_full_disk_leaves_earlier_results_whole(study, tmp_path):
    own = study(SMALL)
    own.fit()
    before = rmmfit.load_results(own.out)
    changed = write_config(tmp_path / "changed.toml", SMALL | {"modes": {"count": 60}})
    # MPI makes files of its own when it starts, so the disk fills up after that.
    script = f"""
import resource, rmmfit.fem
from rmmfit.cli import main
resource.setrlimit({resource.RLIMIT_FSIZE}, (4000, 4000))
main()"""
    result = subprocess.run(
        command("-c", script, "fit", "-c", changed, "-o", own.out), capture_output=True, text=True, env=environment()
    )
    assert_one_message(result, 1, "cannot be written", "Earlier results are unchanged")
    assert rmmfit.load_results(own.out) == before and not list(own.out.rglob(".partial*"))


def test_ctrl_c_ends_cleanly(tmp_path):
    config = write_config(tmp_path / "c.toml", SMALL | {"models": {"slow": {"kind": "eringen_cubic"}}})
    process = start("fit", "-c", config, "-o", tmp_path)
    wait_for(process, tmp_path, "reference.json")
    process.send_signal(signal.SIGINT)
    assert process.communicate()[1].strip() == "Error: Interrupted. Finished work is stored; the same command resumes."
    assert process.returncode == 130 and list(rmmfit.load_results(tmp_path)) == ["reference"]


@pytest.mark.parametrize("diagonal", [[1.0, 0.0], [1.0, -1.0], [1.0, np.nan]])
def test_a_matrix_that_is_not_positive_definite_raises(diagonal):
    with pytest.raises(rmmfit.ComputationError):
        solve_once(serial_matrix(sparse.csr_array((diagonal, [0, 1], [0, 1, 2]))), np.ones((2, 1)))


WHOLE = {"sizes": [2], "path": "whole"}


@pytest.mark.parametrize(
    "options", [{"ksp_type": "cg", "pc_type": "icc"}, {"mat_mumps_icntl_14": -60}, {"pc_type": "lu"}]
)
def test_petsc_options_pass_through_and_workspace_is_retried(study, caplog, options):
    caplog.set_level(logging.INFO, "rmmfit")
    found = study(HOLE, reference=WHOLE, petsc=options).reference()
    assert ("ran out of workspace" in caplog.text) == ("mat_mumps_icntl_14" in options)
    assert matrix_error(found["energy"]["2"], study(HOLE, reference=WHOLE).reference()["energy"]["2"]) < 1e-7


@pytest.mark.parametrize(
    "options", [{"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 3}, {"pc_type": "jacobi"}, {"ksp_type": "magic"}]
)
def test_a_solver_that_fails_never_gives_a_number(study, options):
    own = study(HOLE, reference=WHOLE, petsc=options)
    with pytest.raises(rmmfit.RmmfitError, match="petsc"):
        own.reference()
    assert not (own.out / "reference.json").exists()


@pytest.mark.parametrize(("ranks", "threads"), [("1", 8), ("3", 2), ("16", 1)])
def test_ranks_and_threads_do_not_oversubscribe(monkeypatch, ranks, threads):
    monkeypatch.setattr("os.sched_getaffinity", lambda process: set(range(8)))
    monkeypatch.setenv("OMPI_COMM_WORLD_LOCAL_SIZE", ranks)
    assert resources.cores_per_rank() == threads
