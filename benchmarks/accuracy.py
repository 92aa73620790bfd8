"""The stated error of solid cells beside the true one, in the worst mode of C_macro and of small specimens.

The true error must be at most the stated one. The stated one must be at most three times the true one, or within the
tolerance. Each of these allows for the error of the independent values.

Usage: python benchmarks/accuracy.py [NAME ...] [--tolerance T] [--discretisation fitted|embedded]
"""

import argparse
import json
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import rmmfit
from rmmfit.mechanics import modes
from rmmfit.mechanics.tensors import relative_gap

FOLDER = Path(__file__).parent / "solid_cells"
CELLS = tomllib.loads((FOLDER / "cells.toml").read_text())
MATERIALS = CELLS.pop("default")["materials"]
CONVERGED = json.loads((FOLDER / "converged.json").read_text())
# The Voigt components of the x-y plane.
IN_PLANE = np.ix_([0, 1, 5], [0, 1, 5])


def solved(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    """The content of reference.json for a cell, with the sizes that have independent values."""
    cell = dict(CELLS[name]["cell"])
    if "file" in cell:
        cell["file"] = str(FOLDER / cell["file"])
    materials = MATERIALS | CELLS[name].get("materials", {})
    reference = settings | {"sizes": [int(size) for size in CONVERGED[name]["energy"]]}
    with tempfile.TemporaryDirectory() as folder:
        return rmmfit.Study({"cell": cell, "materials": materials, "reference": reference}, folder).reference()


def true_errors(name: str, reference: dict[str, Any]) -> dict[str, float]:
    """The errors against the independent values, under the keys of `discretisation_errors`."""
    macro = np.array(reference["C_macro"])
    known_macro = np.array(CONVERGED[name]["C_macro"])
    errors = {"C_macro": relative_gap(macro if len(known_macro) == 6 else macro[IN_PLANE], known_macro)}
    for size, matrix in reference["energy"].items():
        errors[size] = modes.largest_error(np.array(matrix), np.array(CONVERGED[name]["energy"][size]))
    return errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--tolerance", type=float, default=0.01)
    parser.add_argument("--discretisation", default="auto")
    options = parser.parse_args()
    failures = 0
    for name in options.names or CELLS:
        start = time.perf_counter()
        reference = solved(name, {"tolerance": options.tolerance, "discretisation": options.discretisation})
        seconds = time.perf_counter() - start
        doubt = CONVERGED[name]["error"]
        columns = []
        for key, true in true_errors(name, reference).items():
            stated = reference["discretisation_errors"][key]
            holds = true - doubt <= stated <= max(3 * (true + doubt), options.tolerance)
            failures += not holds
            columns.append(f"{key}: true {true:.2%}, stated {stated:.2%}{'' if holds else ' FAILS'}")
        mesh = reference["mesh"]
        print(
            f"{name}: {mesh['discretisation']}, {mesh['dofs']:,} dofs, {seconds:.0f} s; {'; '.join(columns)}",
            flush=True,
        )
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
