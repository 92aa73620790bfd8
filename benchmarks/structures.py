"""How well the layers predict structures that their calibration did not see. Prints Markdown tables.

Usage: python benchmarks/structures.py [OUT_DIR [CELL ...]]; it also runs under mpirun.
It ends with the status 1 if a solid cell misses its target.
"""

import sys
from typing import Any

import numpy as np
from mpi4py import MPI
from solid_structures import SOLID_CELLS, SOLID_HEADINGS, solid_row
from structure_cases import beams, parts

import rmmfit

ALUMINIUM = {"lambda": 51.08, "mu": 26.32}
VOID = {"void": True}
DIAGONALS = [{"shape": "rectangle", "width": 1.5, "height": 0.08, "angle": a, "material": "matrix"} for a in (45, -45)]
CELLS: dict[str, tuple[dict[str, Any], ...]] = {
    "Swiss cross": ({"shape": "swiss_cross"}, ALUMINIUM, {"lambda": 51.08e-4, "mu": 26.32e-4}),
    "circular void 0.45": ({"shape": "circle", "radius": 0.45}, ALUMINIUM, VOID),
    "slanted ellipse": ({"shape": "ellipse", "semi_axes": [0.45, 0.15], "angle": 30}, ALUMINIUM, VOID),
    "square grid, cut along its struts": ({"shape": "rectangle", "width": 0.95, "height": 0.95}, ALUMINIUM, VOID),
    "square grid, cut through its struts": (
        {"shape": "rectangle", "width": 0.8, "height": 0.8, "offset": [0.5, 0.5]},
        ALUMINIUM,
        VOID,
    ),
    "honeycomb": ({"shape": "honeycomb", "wall": 0.08}, ALUMINIUM, VOID),
    "crossed diagonals": ({"background": "inclusion", "inclusions": DIAGONALS}, ALUMINIUM, VOID),
    "steel in rubber": ({"shape": "circle", "radius": 0.4}, {"E": 0.003, "nu": 0.4999}, {"E": 210, "nu": 0.3}),
}
WITH_RELAXED = ("Swiss cross", "circular void 0.45", "honeycomb")


def row(name: str, out: str) -> str:
    cell, matrix, inclusion = CELLS[name]
    tables = {
        "cell": cell,
        "materials": {"matrix": matrix, "inclusion": inclusion},
        "reference": {"tolerance": 5e-3},
        "models": {"relaxed": {"faces": True}} if name in WITH_RELAXED else {"cauchy": {"kind": "cauchy"}},
        "cases": beams() | parts(),
    }
    results = rmmfit.Study(tables, out).simulate()["cases"]

    def spread(model: str, cases: dict[str, Any]) -> str:
        errors = 100 * np.abs([results[case]["error"].get(model, np.nan) for case in cases])
        return "" if np.isnan(errors).any() else f"{errors.mean():.1f}, {errors.max():.1f}"

    columns = [
        spread(model, cases) for cases in (beams(), parts()) for model in ("macro", "macro_with_faces", "relaxed")
    ]
    return f"| {name} | {' | '.join(columns)} |"


def table(headings: list[str], rows: list[str]) -> None:
    if rows and MPI.COMM_WORLD.rank == 0:
        print("\n".join([f"| {' | '.join(headings)} |", "|---" * len(headings) + "|", *rows]), end="\n\n", flush=True)


def main(out: str = "results/structures", *names: str) -> None:
    chosen = names or (*CELLS, *SOLID_CELLS)
    columns = [f"{group}: {model}" for group in ("beams", "parts") for model in ("C_macro", "with layers", "relaxed")]
    table(["cell", *columns], [row(name, out) for name in chosen if name not in SOLID_CELLS])
    solids = [solid_row(name, out) for name in chosen if name in SOLID_CELLS]
    table(SOLID_HEADINGS, [line for line, _ in solids])
    sys.exit(not all(meets_target for _, meets_target in solids))


if __name__ == "__main__":
    main(*sys.argv[1:])
