"""A strip: a small structure of whole cells with an action on some of its sides, which can be turned and mirrored."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.cases import FREE, SOLID_SIDES, Case
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.symmetry import axis_operations
from rmmfit.structures.faces.zones import mapped_sides
from rmmfit.structures.layout import Layout
from rmmfit.structures.loading import Loading

# What an action prescribes, and its components: normal to the side, along the action's direction, and across that.
# {t} and {s} are the distances from the side's middle along and across the direction, and {h} is its length along it.
_ACTIONS = {
    # The side is clamped, and moved as a rigid plate.
    "held": ("displacement", "0", "0", "0"),
    "pulled": ("displacement", "1", "0", "0"),
    "shifted": ("displacement", "0", "1", "0"),
    "bent": ("displacement", "{t}", "0", "0"),
    # About a line off the middle, so that stretching and bending store about equal energies.
    "tilted": ("displacement", "{t} + 0.3*{h}", "0", "0"),
    "twisted": ("displacement", "0", "-{s}", "{t}"),
    # The side rests on rollers.
    "rolling": ("displacement", "0", FREE, FREE),
    "pushed": ("displacement", "1", FREE, FREE),
    "turned": ("displacement", "{t}", FREE, FREE),
    # The side is fixed along one tangent.
    "guided": ("displacement", FREE, "0", FREE),
    "slid": ("displacement", FREE, "1", FREE),
    # The side carries a uniform traction.
    "pressed": ("traction", "1", "0", "0"),
    "rubbed": ("traction", "0", "1", "0"),
}
# Only this action stores another energy if its direction is reversed. It tells opposite faces apart.
_ONE_WAY = "tilted"
# The direction of an action that needs none, as in the plane, where a side has only one tangent.
_NO_DIRECTION = -1


class Action(NamedTuple):
    """What acts on a side. On a solid's side, it may have a `direction`, as the number of a side that lies that way.

    Sides are numbered as in `SOLID_SIDES`: 2a is the low and 2a + 1 the high side along the axis a.
    """

    name: str = ""
    direction: int = _NO_DIRECTION

    def __str__(self) -> str:
        if self.direction == _NO_DIRECTION:
            return self.name
        if self.name == _ONE_WAY:
            return f"{self.name} to the {SOLID_SIDES[self.direction]}"
        return f"{self.name} in {'xyz'[self.direction // 2]}"

    def mapped(self, side_images: Sequence[int]) -> "Action":
        """The action after a rotation or a reflection that takes each side s to the side `side_images[s]`."""
        if self.direction == _NO_DIRECTION:
            return self
        image = side_images[self.direction]
        # For all other actions only the axis matters, for which its low side stands.
        return Action(self.name, image if self.name == _ONE_WAY else 2 * (image // 2))

    def on(self, side: int, span: Array) -> dict[str, object]:
        """The entry in a case's `boundary` for this action on a side of a box with these edges."""
        key, *templates = _ACTIONS[self.name]
        tangents = [axis for axis in range(len(span)) if axis != side // 2]
        # The tangent along the action's direction comes first.
        tangents.sort(key=lambda axis: axis != self.direction // 2)
        distances = [f"({'xyz'[axis]} - {span[axis] / 2})" for axis in tangents]
        # The length is negative if the direction is that of a low side.
        length = span[tangents[0]] if self.direction % 2 else -span[tangents[0]]
        by_axis = dict(zip([side // 2, *tangents], templates, strict=False))
        vector = [by_axis[axis].format(t=distances[0], s=distances[-1], h=length) for axis in range(len(span))]
        return {"side": SOLID_SIDES[side], key: vector}


@dataclass(frozen=True)
class Strip:
    """A rectangle or a box of `cells`, with one of the `actions` on each side. That of a free side has no name.

    The actions are in the order of `SOLID_SIDES`. Each of the `gaps` is a block that is removed: the number of cells
    before it along each axis, and then its cells along each.
    """

    cells: tuple[int, ...]
    actions: tuple[Action, ...]
    gaps: tuple[tuple[int, ...], ...] = ()

    @property
    def _blocks(self) -> list[dict[str, tuple[int, ...]]]:
        """The gaps, as a case's `remove` has them."""
        return [{"at": gap[: len(self.cells)], "cells": gap[len(self.cells) :]} for gap in self.gaps]

    @property
    def name(self) -> str:
        """How the results call the strip."""

        def by(counts: Sequence[int]) -> str:
            return "×".join(map(str, counts))

        gaps = "".join(f" less {by(block['cells'])} at {list(block['at'])}" for block in self._blocks)
        actions = [f"{side} {action}" for side, action in zip(SOLID_SIDES, self.actions, strict=False) if action.name]
        return f"{by(self.cells)}{gaps}: {', '.join(actions)}"

    def mapped(self, operation: Array) -> "Strip":
        """The strip after a rotation or a reflection that permutes the axes, which is given by its matrix."""
        cells = np.abs(operation @ self.cells)
        starts, spans = np.split(np.reshape(self.gaps, (-1, 2 * len(cells))), 2, axis=1)
        # Twice the distance of a gap's centre from the strip's is a whole number of cells.
        twice_from_centre = (2 * starts + spans - self.cells) @ operation.T
        new_spans = np.abs(spans @ operation.T)
        new_starts = (twice_from_centre + cells - new_spans) // 2
        gaps = sorted(map(tuple, np.hstack([new_starts, new_spans]).astype(int).tolist()))
        side_images = mapped_sides(operation)
        # For each side of the new strip, the side that it comes from.
        sources = np.argsort(side_images)
        actions = tuple(self.actions[side].mapped(side_images) for side in sources)
        return Strip(tuple(cells.tolist()), actions, tuple(gaps))

    def case(self, lattice: Lattice) -> dict[str, object]:
        """The strip as the table of a case, for cells of unit width."""
        span = lattice.edges * self.cells
        boundary = [action.on(side, span) for side, action in enumerate(self.actions) if action.name]
        return {"cells": self.cells, "boundary": boundary, "remove": self._blocks}

    def posed(self, lattice: Lattice) -> tuple[Layout, Loading]:
        """The strip as a structure of cells of this lattice, with its loading."""
        case = Case.model_validate(self.case(lattice))
        return Layout(self.cells, lattice, case.remove), Loading.of(case, 1.0)


def strip(cells: tuple[int, ...], *gaps: tuple[int, ...], **actions: str) -> Strip:
    """A strip with actions by the names of their sides, such as right="shifted y". The left side is held by default.

    `cells` and `gaps` are those of a `Strip`. A letter after an action's name is the axis of its direction.
    """
    with_default = {"left": "held"} | actions
    by_side = []
    for side in SOLID_SIDES[: 2 * len(cells)]:
        name, _, axis = with_default.get(side, "").partition(" ")
        by_side.append(Action(name, 2 * "xyz".index(axis) if axis else _NO_DIRECTION))
    return Strip(cells, tuple(by_side), gaps)


def in_all_orientations(strips: Sequence[Strip], symmetries: Sequence[Array]) -> list[Strip]:
    """The strips in all orientations, but only one of each set that the cell's symmetries make alike."""
    seen: set[Strip] = set()
    distinct = []
    for operation in axis_operations(len(symmetries[0])):
        for oriented in (each.mapped(operation) for each in strips):
            if oriented not in seen:
                distinct.append(oriented)
                seen.update(oriented.mapped(symmetry) for symmetry in symmetries)
    return distinct


class StripGroup(NamedTuple):
    """Strips with one `layout` and the same supports, which one factorisation solves; and the loading of each."""

    strips: list[Strip]
    layout: Layout
    loadings: list[Loading]


def grouped(strips: Iterable[Strip], lattice: Lattice) -> list[StripGroup]:
    """The strips, posed on a lattice and sorted into groups."""
    groups: dict[tuple, StripGroup] = {}
    for each in strips:
        layout, loading = each.posed(lattice)
        supports = tuple((condition.name, *condition.fixed_axes) for condition in loading.supports)
        group = groups.setdefault((each.cells, each.gaps, supports), StripGroup([], layout, []))
        group.strips.append(each)
        group.loadings.append(loading)
    return list(groups.values())
