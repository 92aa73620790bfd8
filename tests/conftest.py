import ctypes
import gc
import importlib.metadata
import io
import logging
import os
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress
from dataclasses import replace
from functools import lru_cache, partial
from subprocess import CompletedProcess

# Tests run side by side, and must be set before NumPy starts its threads.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import pytest
from solids import build_solid
from support import ROOT, SWISS_CROSS, write_config

import rmmfit
from rmmfit.cli import guard
from rmmfit.cli.commands import app
from rmmfit.fem import jit
from rmmfit.files.records import typed
from rmmfit.pipeline import drawing, faces
from rmmfit.report import saving
from rmmfit.resolved import table
from rmmfit.results.simulation import FaceLayers
from rmmfit.runtime.resources import keep_freed_memory, with_room_for_frames
from rmmfit.structures.faces import calibration

# As the command line does, for speed alone.
keep_freed_memory()
gc.set_threshold(50_000, 20, 20)


def pytest_collection_modifyitems(items):
    """Long tests come first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.get_closest_marker("long") is None)
    # As the command line does, for speed alone.
    for item in items:
        item.runtest = partial(with_room_for_frames, item.runtest)


def pytest_collection_finish():
    """rmmfit collects garbage after each long stage, and need not go through pytest's own objects each time."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def survivors_kept_from_the_collector():
    """rmmfit's collections of garbage need not go through the libraries that earlier tests have loaded."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def small_heap_for_forks(request):
    """Many files are read in a fork, which takes four times as long with the freed memory that earlier tests left."""
    if request.path.parent.name in ("formats", "geometry"):
        with suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


@pytest.fixture(autouse=True, scope="session")
def entry_points_looked_up_once():
    """For each form that is compiled, setuptools reads the records of all installed packages six times."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(importlib.metadata, "entry_points", lru_cache(importlib.metadata.entry_points))
        yield


@pytest.fixture(autouse=True)
def figures_as_small_png_alone(request, monkeypatch):
    """Each figure is saved large, and as a PDF too, which is slow. The report's tests and all commands do that."""
    if request.path.parent.name != "report":
        monkeypatch.setattr(drawing, "FORMATS", ("png",))
        monkeypatch.setattr(saving, "_FILE_DPI", 60)


@pytest.fixture(autouse=True)
def files_without_waiting_for_the_disk(monkeypatch):
    """No test cuts the power, so nothing depends on files being flushed. The commands still flush theirs."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture(autouse=True, scope="session")
def modes_turned_into_text_once():
    """Most studies draw the same modes for reference.csv, and writing their digits takes longer than a small fit."""
    as_text = table._mode_texts
    of_bytes = lru_cache(4)(lambda numbers, shape: as_text(np.frombuffer(numbers).reshape(shape)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "_mode_texts", lambda modes: of_bytes(modes.tobytes(), modes.shape))
        yield


@pytest.fixture
def unoptimised_forms(monkeypatch):
    """On a tiny mesh, optimising a form takes the compiler far longer than it saves."""
    monkeypatch.setattr(jit, "with_fast_flags", lambda options: {**options, "cffi_extra_compile_args": ["-O0", "-g0"]})


@pytest.fixture
def cli_here(monkeypatch):
    """Runs a command as `support.cli` does, but in this process, which spares it loading the libraries."""
    logger = logging.getLogger("rmmfit")
    level = logger.level
    monkeypatch.setattr(logger, "propagate", logger.propagate)
    monkeypatch.setattr(guard, "_prepare_process", lambda: None)
    monkeypatch.setattr(gc, "freeze", lambda: None)

    def run(*arguments, cwd="."):
        words = list(map(str, arguments))
        with chdir(cwd), redirect_stdout(io.StringIO()) as printed, redirect_stderr(io.StringIO()) as errors:
            code = guard.guarded(lambda: app(words, prog_name="rmmfit"))
        return CompletedProcess(words, code, printed.getvalue(), errors.getvalue())

    yield run
    logger.setLevel(level)


@pytest.fixture
def stored_layers(monkeypatch):
    """For a test of what is done with layers: C_macro gets those that were once calibrated for a round hole."""
    simulation = rmmfit.load_results(ROOT / "tests/data/ae7f9e6/plane")["simulation"]
    layers = typed(FaceLayers, simulation["faces"]["macro_with_faces"])
    monkeypatch.setattr(faces, "strip_energies", lambda work: None)
    monkeypatch.setattr(faces, "calibrate", lambda expansion, values, *_: replace(layers, parameters=values))


@pytest.fixture
def brief_calibration(monkeypatch):
    """A plane's search for layers stops before its last small gains, and must still predict as well as is promised."""
    brief = calibration._SEARCHES[2]._replace(most_evaluations=14, most_corrections=1)
    monkeypatch.setitem(calibration._SEARCHES, 2, brief)


@pytest.fixture
def study(tmp_path):
    """Makes a study from tables; all of one test's studies share a folder, and so what is stored."""

    def make(*bases, out="out", **tables):
        merged = {key: value for base in (*bases, tables) for key, value in base.items()}
        return rmmfit.Study(write_config(tmp_path / "config.toml", merged), tmp_path / out)

    return make


@pytest.fixture
def built(tmp_path):
    """Builds a solid cell from the keys of [cell], without solving anything."""
    return partial(build_solid, tmp_path)


@pytest.fixture(scope="session")
def swiss(tmp_path_factory):
    """The same for the paper's cell, with one folder for the whole session."""
    folder = tmp_path_factory.mktemp("swiss")
    return lambda **tables: rmmfit.Study(write_config(folder / "config.toml", SWISS_CROSS | tables), folder / "out")
