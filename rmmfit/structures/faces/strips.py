"""The small structures on which the layers are calibrated, in as many orientations as the cell needs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.cases import SIDES, Case
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.symmetry import axis_operations
from rmmfit.structures.layout import Layout
from rmmfit.structures.loading import Loading

# The outward normal of each of the SIDES.
_NORMALS = np.array([[-1, 0], [1, 0], [0, -1], [0, 1]])
# What acts on a side, and its normal and tangential component. "t" is the distance along the side from its middle.
_ACTIONS = {
    "held": ("displacement", 0, 0),
    "pulled": ("displacement", 1, 0),
    "shifted": ("displacement", 0, 1),
    "rolling": ("displacement", 0, "free"),
    "turned": ("displacement", "t", "free"),
    "guided": ("displacement", "free", 0),
    "slid": ("displacement", "free", 1),
    "pressed": ("traction", 1, 0),
    "rubbed": ("traction", 0, 1),
}


@dataclass(frozen=True, order=True)
class Strip:
    """A rectangle of `cells`, with the name of one of the `actions` on each of its SIDES, or "" where it is free.

    Each of the `gaps` is a block that is removed: the cells to its left and below it, its width and its height.
    """

    cells: tuple[int, int]
    actions: tuple[str, ...]
    gaps: tuple[tuple[int, ...], ...] = ()

    @property
    def name(self) -> str:
        """How the results call the strip."""
        gaps = "".join(f" less {nx}×{ny} at [{x}, {y}]" for x, y, nx, ny in self.gaps)
        actions = ", ".join(f"{side} {action}" for side, action in zip(SIDES, self.actions, strict=True) if action)
        return f"{self.cells[0]}×{self.cells[1]}{gaps}: {actions}"

    def mapped(self, operation: Array) -> "Strip":
        """The strip after a rotation or a reflection that keeps the axes."""
        cells = np.abs(operation @ self.cells)
        starts, spans = np.split(np.reshape(self.gaps, (-1, 4)), 2, axis=1)
        # Twice the distance of a gap's centre from the strip's is a whole number of cells.
        twice_from_centre = (2 * starts + spans - self.cells) @ operation.T
        new_spans = np.abs(spans @ operation.T)
        new_starts = (twice_from_centre + cells - new_spans) // 2
        gaps = sorted(map(tuple, np.hstack([new_starts, new_spans]).astype(int).tolist()))
        actions = tuple(self.actions[side] for side in mapped_sides(operation.T))
        return Strip(tuple(cells.tolist()), actions, tuple(gaps))

    def posed(self, lattice: Lattice) -> tuple[Layout, Loading]:
        """The strip as a structure of cells of this lattice, with its loading."""
        boundary = []
        for side, action in enumerate(self.actions):
            if not action:
                continue
            key, normal, tangential = _ACTIONS[action]
            along = 1 - side // 2
            if normal == "t":
                normal = f"{'xy'[along]} - {self.cells[along] * lattice.edges[along] / 2}"
            boundary.append({"side": SIDES[side], key: [normal, tangential] if along == 1 else [tangential, normal]})
        remove = [{"at": gap[:2], "cells": gap[2:]} for gap in self.gaps]
        case = Case.model_validate({"cells": self.cells, "boundary": boundary, "remove": remove})
        return Layout(self.cells, lattice, case.remove), Loading.of(case, 1.0)


def _strip(columns: int, rows: int, *gaps: tuple[int, ...], **actions: str) -> Strip:
    """A strip whose left side is held, with further actions by the names of their sides.

    It has `columns` × `rows` cells, less the `gaps`, which are given as in `Strip`.
    """
    by_side = {"left": "held"} | actions
    return Strip((columns, rows), tuple(by_side.get(side, "") for side in SIDES), gaps)


_STRIPS = (
    # Walls and their ends.
    _strip(2, 1, right="pulled"),
    _strip(11, 1, right="pulled"),
    _strip(3, 1, right="pressed"),
    _strip(7, 1, right="turned"),
    _strip(2, 1, right="rubbed"),
    _strip(14, 1, right="rubbed"),
    _strip(5, 1, right="shifted"),
    _strip(3, 1, right="slid"),
    _strip(7, 1, right="held", top="pressed"),
    _strip(3, 1, right="held", top="rubbed"),
    # Free faces.
    _strip(7, 2, right="pulled"),
    _strip(9, 2, right="turned"),
    _strip(3, 2, right="rubbed"),
    _strip(11, 2, right="shifted"),
    _strip(7, 2, right="held", top="pressed"),
    _strip(7, 3, right="rubbed"),
    _strip(4, 3, right="shifted"),
    _strip(5, 4, right="turned"),
    # Held and loaded faces.
    _strip(1, 5, right="pulled"),
    _strip(1, 5, right="shifted"),
    _strip(2, 3, right="pulled"),
    _strip(2, 5, right="shifted"),
    _strip(1, 5, right="pressed"),
    _strip(3, 2, right="pressed"),
    _strip(2, 5, right="rubbed"),
    # Rollers and guides.
    _strip(3, 2, right="pulled", bottom="rolling"),
    _strip(3, 2, right="guided", top="pressed"),
    # Inner corners.
    _strip(4, 3, (0, 0, 3, 2), bottom="pressed"),
    _strip(4, 3, (0, 0, 3, 2), bottom="rubbed"),
    _strip(2, 5, (0, 1, 1, 3), right="pressed"),
    _strip(5, 3, (1, 1, 1, 1), (3, 1, 1, 1), right="rubbed"),
    _strip(5, 4, (0, 0, 3, 2), bottom="rubbed"),
    _strip(5, 5, (2, 2, 1, 1), right="pulled"),
)


def mapped_sides(operation: Array) -> list[int]:
    """The number of the side that each side becomes under a rotation or a reflection that keeps the axes."""
    mapped_normals = _NORMALS @ operation.T
    return (mapped_normals @ _NORMALS.T).argmax(axis=1).tolist()


def strips(symmetries: Sequence[Array]) -> list[Strip]:
    """All strips in all orientations, but only one of each set that the cell's symmetries make alike."""
    by_lowest_image: dict[Strip, Strip] = {}
    for operation in axis_operations(2):
        for strip in _STRIPS:
            oriented = strip.mapped(operation)
            by_lowest_image.setdefault(min(oriented.mapped(symmetry) for symmetry in symmetries), oriented)
    return list(by_lowest_image.values())
