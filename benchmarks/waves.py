"""How well the wave fit meets its targets, and how long `rmmfit waves` takes. It fails if a target is missed.

Usage: python benchmarks/waves.py [NAME ...] [--folder FOLDER] [--kinds KIND ...] [--cells CELL ...] [--decay-weight W]
"""

import argparse
import json
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from speed import CONFIGS, HERE, median, rmmfit, run

from rmmfit import ComputationError, InputError, Study
from rmmfit.arrays import Array, Record

EXAMPLE = (CONFIGS / "waves.toml").read_text()
SLAB = tomllib.loads(EXAMPLE)["cases"]["slab"] | {"field_frequencies": []}
# The branches of two cells from an independent program, on twelve steps along 0° and 45°.
INDEPENDENT = json.loads((HERE.parent / "tests/data/expected_branches.json").read_text())
ALUMINIUM = {"lambda": 51.08, "mu": 26.32, "density": 2.7}
EPOXY = {"lambda": 4.4, "mu": 1.6, "density": 1.18}
CUBIC_CELLS: dict[str, Any] = {name: tomllib.loads(entry["config"]) for name, entry in INDEPENDENT.items()} | {
    "round_hole": {
        "cell": {"shape": "circle", "radius": 0.45},
        "materials": {"matrix": ALUMINIUM, "inclusion": {"void": True}},
    },
    "epoxy_in_aluminium": {
        "cell": {"shape": "circle", "radius": 0.4},
        "materials": {"matrix": ALUMINIUM, "inclusion": EPOXY},
    },
}
# The largest mean errors of the twelve branches and of the pressure wave along x, and the median one of a slab in dB.
TARGETS = (0.075, 0.03, 2.5)
# An acoustic branch is given up if it is off by this factor on average.
GIVEN_UP = 1.5
CELLS = sorted(path.stem for path in (HERE / "cells").glob("*.toml"))
KINDS = ("relaxed", "cosserat", "eringen", "eringen_isotropic", "eringen_cubic")


def times(_: argparse.Namespace) -> None:
    for label, table in (("8 bands at 61 wavevectors", "models = []"), ("with the fits", "")):
        for ranks in (1, 2):
            config = f"{EXAMPLE.split('[waves]')[0]}[waves]\n{table}"
            print(f"  {label}, {ranks} ranks: {median([rmmfit('waves', config, ranks) for _ in range(3)])}")


def _ratios(waves: Record, model: str) -> Array:
    """A model's branches over the cell's, with NaN where the cell has none."""
    of_cell = np.array(waves["branches"]["omega"])
    return np.array(waves["models"][model]["branches"]) / np.where(of_cell > 0, of_cell, np.nan)


def _slab_errors(tables: dict[str, Any], waves: Record, folder: Path) -> tuple[float, float]:
    """The median errors of a slab in dB: below the top of the pressure branch, and in the first gap if there is one."""
    wavevectors = np.array(waves["branches"]["wavevectors"])
    top = np.array(waves["branches"]["omega"])[wavevectors[:, 1] == 0, 1].max()
    passing = np.linspace(0, top, 32)[1:-1]
    stopped: Any = np.linspace(waves["gaps"][0][0], waves["gaps"][0][1], 17)[1:-1] if waves["gaps"] else []
    case = SLAB | {"frequencies": [*passing, *stopped]}
    slab = Study(tables | {"cases": {"slab": case}}, folder).simulate()["transmissions"]["slab"]["transmission"]
    errors = np.abs(20 * np.log10(np.divide(slab["relaxed"], slab["resolved"])))
    return float(np.median(errors[: len(passing)])), float(
        np.median(errors[len(passing) :]) if len(stopped) else np.nan
    )


def targets(options: argparse.Namespace) -> None:
    print("| cell | twelve branches | pressure wave along x | slab | slab in the gap | static error |")
    missed = []
    for name, cell in CUBIC_CELLS.items():
        tables = cell | {"waves": {} if options.decay_weight is None else {"decay_weight": options.decay_weight}}
        waves = Study(tables, options.folder / name).waves()
        errors = np.abs(_ratios(waves, "relaxed") - 1)
        x, y = np.transpose(waves["branches"]["wavevectors"])
        on_lines = (x > 0) & ((y == 0) | (y == x))
        passing, stopped = _slab_errors(tables, waves, options.folder / name)
        measured = (np.nanmean(errors[on_lines]), np.nanmean(errors[(x > 0) & (y == 0), 1]), passing)
        static = " → ".join(f"{error:.0%}" for error in waves["models"]["relaxed"]["static_cost"]["mean_error"])
        print(f"| {name} | {measured[0]:.1%} | {measured[1]:.1%} | {passing:.1f} dB | {stopped:.0f} dB | {static} |")
        if np.greater(measured, TARGETS).any():
            missed.append(name)
    if missed:
        sys.exit(f"A target is missed for {', '.join(missed)}.")


def _with_densities(path: Path) -> dict[str, Any]:
    """A benchmark cell whose solids have the density of steel, aluminium or a polymer, as their stiffness suggests."""
    tables = tomllib.loads(path.read_text())
    for material in tables["materials"].values():
        if "E" in material:
            material["density"] = float(np.interp(material["E"], [3, 70, 210], [1.1, 2.7, 7.8]))
    return tables


def acoustic(options: argparse.Namespace) -> None:
    print(f"Mean errors of all branches and of the acoustic ones.\n| cell | {' | '.join(options.kinds)} |")
    given_up = []
    for path in (HERE / "cells" / f"{name}.toml" for name in options.cells):
        entries = []
        for kind in options.kinds:
            tables = _with_densities(path) | {"models": {"m": {"kind": kind}}, "waves": {}}
            try:
                waves = Study(tables, options.folder / path.stem).waves()
            except (InputError, ComputationError) as error:
                entries.append("not for this cell" if isinstance(error, InputError) else "no static fit")
                continue
            fit = waves["models"]["m"]
            factor = np.exp(np.nanmean(np.abs(np.log(_ratios(waves, "m")[:, :2])), axis=0)).max()
            entries.append(f"{fit['branch_error']:.0%}, {fit['acoustic_error']:.0%} (worst ×{factor:.2f})")
            if factor > GIVEN_UP:
                given_up.append(f"{kind} on {path.stem}")
        print(f"| {path.stem} | {' | '.join(entries)} |", flush=True)
    if given_up:
        sys.exit(f"An acoustic branch is given up by {', '.join(given_up)}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        parser = argparse.ArgumentParser(description=__doc__)
        parser.add_argument("--folder", type=Path, default=Path(temporary), help="where results are kept for reuse")
        parser.add_argument("--kinds", nargs="+", default=KINDS)
        parser.add_argument("--cells", nargs="+", default=CELLS, help="those of the benchmark `acoustic`")
        parser.add_argument("--decay-weight", type=float)
        run([times, targets, acoustic], parser)
