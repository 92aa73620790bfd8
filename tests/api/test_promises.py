"""What was released keeps working: its programs run, and its results open."""

import json
import logging
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, python

import rmmfit
from rmmfit.pipeline import drawing

FORMAT1 = ROOT / "tests/data/format1"
AE7F9E6 = ROOT / "tests/data/ae7f9e6"


@pytest.fixture
def run_here(monkeypatch, tmp_path, cli_here):
    """Runs a program and its commands in this process, which spares loading the libraries and drawing large figures."""
    run_process = subprocess.run

    def run_command(words, **options):
        return cli_here(*words[3:]) if words[1:3] == ["-m", "rmmfit"] else run_process(words, **options)

    monkeypatch.setattr(subprocess, "run", run_command)
    logger = logging.getLogger("rmmfit")
    monkeypatch.setattr(logger, "handlers", list(logger.handlers))
    monkeypatch.chdir(tmp_path)

    def run(program, *arguments):
        monkeypatch.setattr(sys, "argv", [str(program), *map(str, arguments)])
        runpy.run_path(str(program), run_name="__main__")

    return run


def run_apart(program, *arguments):
    ended = python(program, *arguments)
    assert ended.returncode == 0, ended.stderr


@pytest.mark.slow
@pytest.mark.parametrize("part", ["config_keys", "other_sources", "python_names", "command_line"])
@pytest.mark.long
def test_a_program_for_the_released_interface_runs(tmp_path, run_here, monkeypatch, part):
    # That release had no layers. Its stored folder gets them by default, which is enough of a check.
    program = (ROOT / "tests/data/released_program.py").read_text()
    (tmp_path / "program.py").write_text(program.replace("[cases.beam]", "[simulate]\nfaces = false\n[cases.beam]"))
    if part == "command_line":
        monkeypatch.setattr(drawing, "FORMATS", ("png", "pdf"))
    run = run_apart if part == "other_sources" else run_here
    run(tmp_path / "program.py", part, tmp_path)


def stored(folder=FORMAT1 / "results"):
    return {path.stem: json.loads(path.read_text()) for path in folder.glob("*.json")}


@pytest.mark.parametrize(
    ("folder", "files"), [(FORMAT1 / "results", 4), (AE7F9E6 / "plane", 5), (AE7F9E6 / "solid", 4)]
)
def test_results_of_format_1_open_whole(folder, files):
    assert rmmfit.load_results(folder) == stored(folder) and len(stored(folder)) == files


def assert_holds(new, old, where):
    """Every key and number of the old record is in the new one, which may have more."""
    if isinstance(old, dict):
        for key in old.keys() - {"fingerprint", "versions", "warnings", "history", "inseparable"}:
            assert key in new, f"{where}.{key}"
            assert_holds(new[key], old[key], f"{where}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for index, pair in enumerate(zip(new, old, strict=True)):
            assert_holds(*pair, f"{where}[{index}]")
    else:
        assert type(new) is type(old), where


@pytest.mark.slow
def test_work_goes_on_in_a_folder_of_format_1(tmp_path, stored_layers):
    """Another gmsh draws another mesh, so the numbers are held to the config's tolerance or their own error."""
    shutil.copytree(FORMAT1 / "results", tmp_path / "results")
    study = rmmfit.Study(FORMAT1 / "study.toml", tmp_path / "results")
    old = stored()
    study.reference()
    assert rmmfit.load_results(study.out)["fit"] == old["fit"]
    new = study.run()
    for name, record in old.items():
        assert_holds(new[name], record, name)
    error = old["reference"]["discretisation_error"]
    assert np.diag(new["reference"]["C_macro"]) == pytest.approx(np.diag(old["reference"]["C_macro"]), rel=error)
    for name, model in old["fit"]["models"].items():
        assert new["fit"]["models"][name]["parameters"] == pytest.approx(model["parameters"], rel=0.05)
    for name, energy in old["simulation"]["cases"]["beam"]["energy"].items():
        assert new["simulation"]["cases"]["beam"]["energy"][name] == pytest.approx(energy, rel=0.01)


def run_program_of_ae7f9e6(run, folder, *parts):
    """In a folder that holds what that commit has stored."""
    shutil.copytree(AE7F9E6, folder, dirs_exist_ok=True)
    # That commit gave a solid no layers. Calibrating them takes over a minute, and has a test of its own.
    assert rmmfit.load_config(folder / "solid.toml").simulate.faces
    with (folder / "solid.toml").open("a") as config:
        config.write("[simulate]\nfaces = false\n")
    run(folder / "program.py", folder, *parts)


@pytest.mark.slow
def test_the_continua_that_ae7f9e6_has_stored_load_with_their_layers_and_inertia(tmp_path):
    run_program_of_ae7f9e6(run_apart, tmp_path, "continua", "cells")


@pytest.mark.slow
@pytest.mark.long
def test_work_goes_on_in_the_folders_of_ae7f9e6(tmp_path, run_here):
    run_program_of_ae7f9e6(run_here, tmp_path, "plane", "solid", "continua", "command_line")
    for name, case in (("plane", "bracket"), ("solid", "bar")):
        new = stored(tmp_path / name)
        old = stored(AE7F9E6 / name)
        # The count of a search's minima is no promise.
        old.get("waves", {"models": {"relaxed": {}}})["models"]["relaxed"].pop("minima", None)
        assert_holds(new, old, name)
        energies = [results["simulation"]["cases"][case]["energy"] for results in (new, old)]
        assert {continuum: energies[0][continuum] for continuum in energies[1]} == pytest.approx(energies[1], rel=0.01)
    new, old = (stored(folder / "plane")["waves"] for folder in (tmp_path, AE7F9E6))
    assert new["omega"] == pytest.approx(np.array(old["omega"]), rel=old["discretisation_error"])
