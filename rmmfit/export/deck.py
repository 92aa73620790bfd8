"""A static case as a whole Abaqus deck, in the keywords that CalculiX reads too.

No name in the deck comes from the user, whose words stand only in comments.
"""

from collections.abc import Iterable, Iterator
from itertools import batched

import numpy as np

from rmmfit.arrays import Array
from rmmfit.export.materials import ABAQUS_WIDTH, ExportedMaterial, abaqus_material
from rmmfit.export.text import comment, number
from rmmfit.structures.nodal import NodalStructure

# A data line holds at most so many whole numbers.
_NUMBERS_A_LINE = 16
# Nodal values below this share of the largest are rounding.
_ROUNDING = 1e-14


def deck_lines(structure: NodalStructure, density: float | None, plane: str, about: list[str]) -> Iterator[str]:
    """The deck of a structure in physical units, which opens with the comment `about`.

    `plane` is "strain", "stress" or "solid".
    """
    yield from comment("**", about)
    yield "*HEADING"
    yield "A static case of a homogenised metamaterial, written by rmmfit"
    yield from _mesh(structure, plane)
    yield from _sections(structure, density)
    yield from _step(structure)


def _real(value: float) -> str:
    return number(value, ABAQUS_WIDTH)


def _counted_from_one(numbers: Iterable[int]) -> list[str]:
    """The data lines that list these numbers of nodes or elements, which rmmfit counts from 0 and Abaqus from 1."""
    return [", ".join(str(index + 1) for index in row) for row in batched(numbers, _NUMBERS_A_LINE)]


def _mesh(structure: NodalStructure, plane: str) -> Iterator[str]:
    yield "*NODE, NSET=ALL_NODES"
    for node, point in enumerate(_without_rounding(structure.points).tolist(), 1):
        yield ", ".join([str(node), *map(_real, point)])
    family = {"solid": "C3D", "stress": "CPS"}.get(plane, "CPE")
    # Quadrilaterals and hexahedra have reduced integration.
    nodes_and_rule = {6: "6", 8: "8R", 20: "20R"}[structure.elements.shape[1]]
    yield f"*ELEMENT, TYPE={family}{nodes_and_rule}, ELSET=ALL_ELEMENTS"
    for element, nodes in enumerate(structure.elements.tolist()):
        # A line that ends with a comma goes on in the next.
        yield ",\n".join(_counted_from_one([element, *nodes]))


def _sections(structure: NodalStructure, density: float | None) -> Iterator[str]:
    """An element set, a material and a section for each zone, here a set of elements that lie in the same layers."""
    yield "*ORIENTATION, NAME=CELL_AXES"
    yield "1., 0., 0., 0., 1., 0."
    for zone_number, zone in enumerate(structure.zones, 1):
        name = f"ZONE{zone_number}"
        yield from comment("**", [f"{name} is {zone.description}."])
        yield f"*ELSET, ELSET={name}"
        yield from _counted_from_one(zone.elements.tolist())
        yield from abaqus_material(name, ExportedMaterial(zone.stiffness, density))
        yield f"*SOLID SECTION, ELSET={name}, MATERIAL={name}, ORIENTATION=CELL_AXES"
        if structure.points.shape[1] == 2:
            # The thickness.
            yield "1."


def _without_rounding(values: Array) -> Array:
    """The values, with zeros in place of those that are only rounding errors."""
    return np.where(np.abs(values) > _ROUNDING * np.abs(values).max(), values, 0)


def _step(structure: NodalStructure) -> Iterator[str]:
    """The supports, the loads as consistent nodal forces, and the output."""
    yield "*STEP"
    yield "*STATIC"
    yield "*BOUNDARY"
    prescribed = _without_rounding(structure.prescribed)
    for node, axis in np.argwhere(structure.is_fixed).tolist():
        # A line has the node, the first and the last dof that it fixes, and their value.
        yield f"{node + 1}, {axis + 1}, {axis + 1}, {_real(prescribed[node, axis])}"
    forces = _without_rounding(np.where(structure.is_fixed, 0, structure.forces))
    if forces.any():
        yield "*CLOAD"
        for node, axis in np.argwhere(forces).tolist():
            yield f"{node + 1}, {axis + 1}, {_real(forces[node, axis])}"
    yield from ("*NODE FILE", "U", "*EL FILE", "S")
    yield from comment("**", ["The total strain energy. If Abaqus does not take TOTALS=ONLY, write TOTALS=YES."])
    yield from ("*EL PRINT, ELSET=ALL_ELEMENTS, TOTALS=ONLY", "ELSE", "*END STEP")
