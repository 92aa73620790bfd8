"""Stored work, and what kills, rivals and full disks do to it."""

import json
import logging
import resource
import shutil
import signal
import subprocess
import time
import tomllib

import pytest
from support import (
    ALUMINIUM,
    CONFIGS,
    HOLE,
    MESHES,
    VOID,
    assert_one_message,
    cli,
    command,
    environment,
    write_config,
)

import rmmfit
from rmmfit.files.store import Store
from rmmfit.runtime.parallel import Team

SMALL = HOLE | {"modes": {"count": 50}}
pytestmark = pytest.mark.slow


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


def wait_until(is_ready, *processes):
    while not is_ready():
        for process in processes:
            assert process.poll() is None, process.communicate()
        time.sleep(0.002)


def wait_for(process, folder, pattern):
    wait_until(lambda: any(folder.glob(pattern)), process)


def logged(folder):
    path = folder / "rmmfit.log"
    return path.read_text() if path.exists() else ""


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


def test_results_still_belong_together_after_the_cells_file_is_moved(study, tmp_path):
    tables = tomllib.loads((CONFIGS / "image.toml").read_text()) | {"reference": {"sizes": [1], "tolerance": 0.05}}
    for folder, boundary in (("old", "affine"), ("new", "periodic")):
        (tmp_path / folder).mkdir()
        path = shutil.copy(MESHES / "cross.png", tmp_path / folder)
        moved = study(tables, cell={"file": path}, models={"m": {"kind": "cauchy", "boundary": boundary}})
        moved.fit()
    assert rmmfit.load_continuum(moved.out).kind == "cauchy"


def test_damaged_files_are_made_again_and_newer_ones_are_kept(study):
    small_study = study(SMALL)
    first = small_study.fit()
    for path in small_study.out.rglob("*.json"):
        path.write_text(path.read_text()[:100])
    assert small_study.fit() == first
    newer = json.dumps(first | {"format": 2})
    (small_study.out / "fit.json").write_text(newer)
    with pytest.raises(rmmfit.InputError, match="newer rmmfit"):
        small_study.fit()
    assert (small_study.out / "fit.json").read_text() == newer


def test_resumes_after_sigkill_at_any_stage(study, tmp_path):
    clean = study(SMALL, out="clean")
    arguments = ("fit", "-c", clean.config.source, "-o", tmp_path / "out")
    cache = tmp_path / "forms"
    moments = ["out/.cache/mesh-*", "forms/compiling-*/*.c", "forms/*/*.c.cached", "out/reference.json"]
    finished = {}
    for moment in moments:
        process = start(*arguments, RMMFIT_CACHE=cache)
        wait_for(process, tmp_path, moment)
        process.kill()
        process.communicate()
        pieces = [*tmp_path.glob("out/.cache/[a-z]*.json"), *cache.glob("[0-9a-f]" * 24 + "/*.so")]
        finished = {path: path.stat().st_mtime_ns for path in pieces} | finished
    (tmp_path / "out" / "rmmfit.log").unlink()
    assert cli(*arguments, env={"RMMFIT_CACHE": cache}).returncode == 0
    assert {"mesh", "reference"} <= {path.name.split("-")[0] for path in finished}
    assert finished == {path: path.stat().st_mtime_ns for path in finished}
    assert "Reusing the stored reference" in logged(tmp_path / "out") and "Condensing" not in logged(tmp_path / "out")
    assert parameters(tmp_path / "out") == pytest.approx(clean.fit()["models"]["relaxed"]["parameters"], rel=1e-7)


def test_jobs_share_a_cold_form_cache_and_a_folder(tmp_path):
    config = write_config(tmp_path / "c.toml", SMALL)
    shared = tmp_path / "a"
    # Holding the folder until both jobs have asked for it makes them meet, however they are scheduled.
    with Store(shared, Team.alone()).exclusive():
        jobs = [start("fit", "-c", config, "-o", tmp_path / out, RMMFIT_CACHE=tmp_path / "forms") for out in "aab"]
        wait_until(lambda: logged(shared).count("Another job is using") == 2, *jobs[:2])
        assert not list(shared.rglob("*.json"))
    assert [(job.communicate()[1], job.returncode) for job in jobs] == [("", 0)] * 3
    assert logged(shared).count("Fitting relaxed") == 1
    assert parameters(shared) == parameters(tmp_path / "b")


def test_a_home_that_cannot_be_written(tmp_path):
    """Nothing can be made below a file, not even by root."""
    config = write_config(tmp_path / "c.toml", SMALL)
    home = {"HOME": config / "home", "XDG_CACHE_HOME": "", "RMMFIT_CACHE": "", "TMPDIR": tmp_path}
    for name in ("mesh", "reference"):
        result = cli(name, "-c", config, "-o", tmp_path / "out", env=home)
        assert result.returncode == 0 and "Traceback" not in result.stderr
    assert any(tmp_path.glob("rmmfit-*/*/*.so")) and "RMMFIT_CACHE" not in result.stdout
    result = cli("reference", "-c", config, "-o", tmp_path / "again", env=home | {"RMMFIT_CACHE": config / "forms"})
    assert result.returncode == 0 and result.stdout.count(f"RMMFIT_CACHE={config / 'forms'} cannot be written") == 1
    assert_one_message(cli("mesh", "-c", config, "-o", config / "out"), 2, "--out")


def test_a_full_disk_leaves_earlier_results_whole(study, tmp_path):
    small_study = study(SMALL)
    small_study.fit()
    before = rmmfit.load_results(small_study.out)
    changed = write_config(tmp_path / "changed.toml", SMALL | {"modes": {"count": 60}})
    # MPI makes files of its own when it starts, so the disk fills up after that.
    script = f"""
import resource, rmmfit.fem
from rmmfit.cli import main
resource.setrlimit({resource.RLIMIT_FSIZE}, (4000, 4000))
main()"""
    result = subprocess.run(
        command("-c", script, "fit", "-c", changed, "-o", small_study.out),
        capture_output=True,
        text=True,
        env=environment(),
    )
    assert_one_message(result, 1, "cannot be written", "Earlier results are unchanged")
    assert rmmfit.load_results(small_study.out) == before and not list(small_study.out.rglob(".partial*"))


def test_ctrl_c_ends_cleanly(tmp_path):
    config = write_config(tmp_path / "c.toml", SMALL | {"models": {"slow": {"kind": "eringen_cubic"}}})
    process = start("fit", "-c", config, "-o", tmp_path)
    wait_for(process, tmp_path, "reference.json")
    process.send_signal(signal.SIGINT)
    assert process.communicate()[1].strip() == "Error: Interrupted. Finished work is stored; the same command resumes."
    assert process.returncode == 130 and list(rmmfit.load_results(tmp_path)) == ["reference"]


def test_partial_files_of_a_killed_job_are_removed_but_not_those_of_a_job_in_a_subfolder(tmp_path):
    for folder in ("", "fields", ".cache", ".cache/shapes-0123", "other/.cache"):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        (tmp_path / folder / ".partial-0123.vtu").touch()
    with Store(tmp_path, Team.alone()).exclusive():
        assert list(tmp_path.rglob(".partial*")) == [tmp_path / "other/.cache/.partial-0123.vtu"]
