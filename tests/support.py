"""Cells, data and helpers that several test files use."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np

from rmmfit.config.fitting import ModelSettings
from rmmfit.config.load import from_tables
from rmmfit.geometry.materials import constituents_of
from rmmfit.geometry.plane.build import build_cell
from rmmfit.geometry.solid.build import SolidBuilder
from rmmfit.mechanics import modes, voigt
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.medium import Medium
from rmmfit.mechanics.tensors import cubic
from rmmfit.models import kinds
from rmmfit.models.classical import classical
from rmmfit.models.terms import Expansion
from rmmfit.resolved.microstructure import Microstructure


def medium_of(macro, symmetry, stiffest=None, aspect=1.0, axis=2):
    return Medium(Lattice.of_aspect(aspect, voigt.dimension_of(macro)), macro, symmetry, stiffest, axis)


def cauchy(stiffness, aspect=1.0):
    """The terms and the parameters of classical elasticity."""
    return classical(stiffness, Lattice.of_aspect(aspect, voigt.dimension_of(stiffness)))


ROOT = Path(__file__).parent.parent
CONFIGS = ROOT / "configs"
MESHES = ROOT / "meshes"
# Converged values from an independent implementation on NGSolve, good to about 1e-4.
EXPECTED = json.loads((ROOT / "tests/data/expected.json").read_text())
SOLIDS = json.loads((ROOT / "tests/data/expected_solids.json").read_text())
MODES40 = np.loadtxt(CONFIGS / "modes40.csv", delimiter=",", skiprows=1)
ALUMINIUM = {"lambda": 51.08, "mu": 26.32}
SOFT = {"lambda": 0.5108, "mu": 0.2632}
VOID = {"void": True}
SWISS_CROSS = {
    "cell": {"shape": "swiss_cross"},
    "materials": {"matrix": ALUMINIUM, "inclusion": {"lambda": 51.08e-4, "mu": 26.32e-4}},
    "modes": {"file": str(CONFIGS / "modes40.csv")},
}
HOLE = {"cell": {"shape": "circle", "radius": 0.4}, "materials": {"matrix": ALUMINIUM, "inclusion": VOID}}
SPHERE = {"cell": {"shape": "sphere", "radius": 0.45}, "materials": {"matrix": ALUMINIUM, "inclusion": VOID}}
SKEW = {
    "cell": {"shape": "polygon", "vertices": [[-0.3, -0.35], [0.35, -0.2], [0.2, 0.3], [-0.25, 0.1]]},
    "materials": {"matrix": ALUMINIUM, "inclusion": SOFT},
}
SWISS_MEDIUM = medium_of(cubic(5.89895, 0.62576, 1.74683, 2), "cubic", cubic(26.32, 26.32, 51.08, 2))
# Spares a test that is about something else the seconds in which the layers of C_macro are calibrated.
NO_LAYERS = {"simulate": {"faces": False}}
SET2 = {"mu_micro": 10.55, "mu_star_micro": 26.32, "lambda_micro": 8.22, "Lc": 1.123}


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple | np.ndarray):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(str(value) if isinstance(value, Path) else value)


def write_config(path, tables):
    path.write_text("".join(f"{name} = {_toml(table)}\n" for name, table in tables.items()))
    return path


def benchmark_cell(name):
    return tomllib.loads((ROOT / "benchmarks" / "cells" / f"{name}.toml").read_text())


def cantilever(columns, rows, **end):
    left = {"side": "left", "displacement": [0, 0]}
    return {"cells": [columns, rows], "boundary": [left, {"side": "right", "traction": [0, -0.01], **end}]}


def expansion_at(values, medium=SWISS_MEDIUM, **settings):
    settings = ModelSettings(**settings)
    return Expansion(kinds()[settings.kind](medium, settings.options), [values])


def matrix_error(computed, expected):
    """The largest relative error of any mode's energy."""
    return modes.largest_error(np.array(computed), np.array(expected))


def command(*arguments, ranks=None):
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    prefix = [launcher, "-n", str(ranks)] if ranks else []
    return [*prefix, sys.executable, *map(str, arguments)]


def environment(**extra):
    # Open MPI otherwise refuses root, as in a container, and more ranks than cores.
    open_mpi = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "PRTE_MCA_prte_silence_shared_fs": "1",
    }
    # A rank that waits would otherwise keep a core from the ranks and the tests that work.
    yielding = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", "OMPI_MCA_mpi_yield_when_idle": "1"}
    return os.environ | open_mpi | yielding | {name: str(value) for name, value in extra.items()}


def python(*arguments, ranks=None, env=None, **options):
    return subprocess.run(
        command(*arguments, ranks=ranks),
        capture_output=True,
        text=True,
        timeout=600,
        env=environment(**env or {}),
        stdin=subprocess.DEVNULL,
        **options,
    )


def cli(*arguments, **options):
    return python("-m", "rmmfit", *arguments, **options)


def assert_one_message(result, code, *words):
    assert result.returncode == code, result.stdout + result.stderr
    assert "Traceback" not in result.stdout + result.stderr
    assert result.stderr.count("Error:") == 1, result.stderr
    for word in words:
        assert word in result.stderr


def vibrating(tables, density=2.7):
    """The same tables with a density for each solid."""
    materials = {
        name: material if material == VOID else {"density": density} | material
        for name, material in tables["materials"].items()
    }
    return tables | {"materials": materials}


def microstructure_of(tables):
    """The first mesh of a config's plane or solid cell, with the properties of its phases."""
    config = from_tables(tables)
    cell = SolidBuilder(config).first() if config.dimension == 3 else build_cell(config)
    phases = constituents_of(config, cell.makeup)
    return Microstructure(cell.mesh, phases.stiffnesses, phases.densities, cell.symmetries)


def calculix_energy(deck):
    """The total strain energy that CalculiX prints for a deck, which it must run without a warning."""
    program = shutil.which("ccx", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    assert program, "CalculiX is missing. scripts/with-env installs it."
    ended = subprocess.run([program, "-i", deck.stem], cwd=deck.parent, capture_output=True, text=True, timeout=600)
    assert "Job finished" in ended.stdout and "*ERROR" not in ended.stdout and "*WARNING" not in ended.stdout, (
        ended.stdout
    )
    (energy,) = re.findall(r"total internal energy.*\s+(\S+)", deck.with_suffix(".dat").read_text())
    return float(energy)
