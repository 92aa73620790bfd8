"""The solid part of `structures.py`: the errors on boxes that the calibration has not seen, and the times.

A box is solved for all its loads at once, which `simulate` cannot do. Its resolved faces are those of the strips, and
its continuum has the grid on which `simulate` usually ends.
"""

import time
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import rmmfit
from rmmfit.models.classical import classical
from rmmfit.pipeline.cases import resolver
from rmmfit.pipeline.faces import macro_layers
from rmmfit.pipeline.reference import medium, reference
from rmmfit.pipeline.work import Work, opened
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.resources import keep_freed_memory
from rmmfit.structures.continuum import StructureLevels
from rmmfit.structures.domain import CellDomain
from rmmfit.structures.faces.strips import Strip, StripGroup, grouped, strip

TITANIUM = {"matrix": {"E": 110, "nu": 0.34}}
# The cell, its materials, and the targets for the mean and the worst error.
SOLID_CELLS: dict[str, tuple[dict[str, Any], dict[str, Any], tuple[float, float]]] = {
    "spherical void": ({"shape": "sphere", "radius": 0.48}, TITANIUM | {"inclusion": {"void": True}}, (0.03, 0.1)),
    "octet": ({"shape": "struts", "lattice": "octet", "fraction": 0.3}, TITANIUM, (0.03, 0.1)),
    "bcc": ({"shape": "struts", "lattice": "bcc", "fraction": 0.2}, TITANIUM, (0.03, 0.1)),
    "gyroid": ({"shape": "gyroid", "fraction": 0.3}, TITANIUM, (0.04, 0.15)),
}
SOLID_HEADINGS = ["cell", "boxes: C_macro", "with layers", "brackets: C_macro", "with layers", "calibration"]
# Bars, plates, blocks and sandwich cores. The left side is held, and the right one is moved or loaded.
BOXES = ((5, 1, 1), (9, 1, 1), (8, 1, 2), (7, 2, 2), (6, 5, 1), (5, 2, 4), (3, 3, 3), (4, 4, 4), (1, 5, 4), (2, 4, 4))
MOTIONS = ("pulled", "shifted y", "shifted z", "bent y", "bent z", "twisted")
TRACTIONS = ("pressed", "rubbed y", "rubbed z")
# Only boxes of so many cells are loaded by tractions too, which takes another factorisation.
MOST_LOADED_CELLS = 32
LEVEL = 2


def boxes() -> list[Strip]:
    moved = [strip(cells, right=motion) for cells in BOXES for motion in MOTIONS]
    small = [cells for cells in BOXES if np.prod(cells) <= MOST_LOADED_CELLS]
    return moved + [strip(cells, right=traction) for cells in small for traction in TRACTIONS]


def brackets() -> list[Strip]:
    """Three L's with legs one and two cells thick, and a frame with a window."""
    corners = [((6, 4, 1), (5, 3, 1)), ((5, 4, 3), (4, 3, 3)), ((6, 5, 2), (4, 3, 2))]
    loads = ("pressed", "rubbed x", "rubbed z")
    angles = [strip(cells, (0, 0, 0, *gap), bottom=load) for cells, gap in corners for load in loads]
    return angles + [strip((6, 4, 1), (1, 1, 0, 4, 2, 1), right=traction) for traction in TRACTIONS]


def errors(work: Work, strips: list[Strip]) -> np.ndarray:
    """The size of each strip's error without layers and with them: shape (2, strips)."""
    expansion, values = classical(medium(work).macro, medium(work).lattice)
    layers, _ = macro_layers(work)
    assert layers is not None
    assert not {each.name for each in strips} & set(layers.strip_errors)

    def ratios(group: StripGroup) -> np.ndarray:
        resolved = resolver(work).rough_energies(group.layout, group.loadings)
        domain = CellDomain(group.layout)
        continua = [
            StructureLevels(expansion, domain, group.loadings[0], factors=each) for each in (None, layers.factors)
        ]
        return np.array([levels.at(LEVEL).energies(values, group.loadings) for levels in continua]) / resolved

    return np.abs(np.hstack(work.team.map(ratios, grouped(strips, medium(work).lattice))) - 1)


def solid_row(name: str, out: str) -> tuple[str, bool]:
    """A cell's row of the table, and whether it meets its target. A stored calibration takes no time."""
    keep_freed_memory()
    cell, materials, (most_mean, most_worst) = SOLID_CELLS[name]
    study = rmmfit.Study({"cell": cell, "materials": materials, "reference": {"sizes": [1, 2]}}, out)
    with opened(study.config, Path(out), Team(MPI.COMM_WORLD)) as work:
        reference(work)
        start = time.perf_counter()
        macro_layers(work)
        seconds = time.perf_counter() - start
        of_boxes, of_brackets = errors(work, boxes()), errors(work, brackets())
    spreads = [f"{100 * each.mean():.1f} ({100 * each.max():.1f})" for each in (*of_boxes, *of_brackets)]
    meets_target = bool(of_boxes[1].mean() <= most_mean and of_boxes[1].max() <= most_worst)
    return f"| {name} | {' | '.join(spreads)} | {seconds:.0f} s |", meets_target
