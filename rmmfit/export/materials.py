"""An elasticity tensor as the material of Abaqus, Nastran or Ansys.

All three use engineering shear strains, as rmmfit does, but each orders them in its own way. The orders are those of
*ELASTIC in the Abaqus Keywords Guide, MAT9 and MAT2 in the Nastran Quick Reference Guide, and "Anisotropic Elasticity"
in the Ansys Material Reference.
"""

from collections.abc import Callable, Sequence
from itertools import batched
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.export.text import comment, number
from rmmfit.mechanics import voigt

# The tensor indices of each solver's six components.
_ABAQUS_ORDER = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
_NASTRAN_AND_ANSYS_ORDER = [(0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (0, 2)]
# CalculiX reads only the first 20 characters of a number, and Nastran's large fields have 16.
ABAQUS_WIDTH = 20
_NASTRAN_WIDTH = 16
_ANSYS_WIDTH = 20
# Eight constants must fit into the 132 columns that older releases of CalculiX read.
_ELASTIC_WIDTH = 15
_NOT_COUPLED = (
    "The cell is plane. The moduli that involve z are stand-ins and are not coupled to the others, so elements in "
    "plane stress and in plane strain give the same result. Do not use them in solid elements."
)


class ExportedMaterial(NamedTuple):
    """A Voigt matrix in rmmfit's order, 3×3 or 6×6, and a density if there is one."""

    stiffness: Array
    density: float | None

    @property
    def is_plane(self) -> bool:
        """Whether it has the three components of the plane."""
        return voigt.dimension_of(self.stiffness) == 2

    def in_order(self, order: Sequence[tuple[int, int]]) -> Array:
        """The 6×6 matrix for components in this order, each of which is given by its two tensor indices.

        In a plane matrix, the components that involve z are uncoupled, and get the mean of its diagonal as a modulus.
        """
        dimension = voigt.dimension_of(self.stiffness)
        matrix = self.stiffness.diagonal().mean() * np.eye(len(order))
        places = [order.index(pair) for pair in voigt.pairs(dimension)]
        matrix[np.ix_(places, places)] = self.stiffness
        return matrix


def abaqus_material(name: str, material: ExportedMaterial) -> list[str]:
    """The lines of a *MATERIAL. Its constants are the upper triangle column by column, eight to a line."""
    constants = material.in_order(_ABAQUS_ORDER)[np.tril_indices(6)]
    lines = [f"*MATERIAL, NAME={name}", "*ELASTIC, TYPE=ANISOTROPIC"]
    lines += [",".join(number(value, _ELASTIC_WIDTH) for value in row) for row in batched(constants, 8)]
    if material.density is not None:
        lines += ["*DENSITY", number(material.density, ABAQUS_WIDTH)]
    return lines


def _abaqus(material: ExportedMaterial, about: list[str]) -> list[str]:
    usage = ["Abaqus needs an *ORIENTATION in the section of an anisotropic material. Give it the axes of the cell."]
    if material.is_plane:
        usage.append(_NOT_COUPLED)
    return [*comment("**", about + usage), *abaqus_material("C_MACRO", material)]


def _nastran(material: ExportedMaterial, about: list[str]) -> list[str]:
    """MAT9 or MAT2 in large fields, four to a line: the number, the upper triangle row by row, and the density."""
    if material.is_plane:
        card, matrix = "MAT2", material.stiffness
        usage = (
            "Use it as MID1 of a PSHELL, and give the elements the axes of the cell by MCID, such as 0. Their normals "
            "must point along +z of those axes, or else G13 and G23 change their signs."
        )
    else:
        card, matrix = "MAT9", material.in_order(_NASTRAN_AND_ANSYS_ORDER)
        usage = "Use it in a PSOLID whose CORDM has the axes of the cell, such as 0."
    values = matrix[np.triu_indices(len(matrix))].tolist()
    if material.density is not None:
        values.append(material.density)
    fields = ["1", *(number(value, _NASTRAN_WIDTH) for value in values)]
    rows = ["".join(field.rjust(_NASTRAN_WIDTH) for field in row) for row in batched(fields, 4)]
    return [*comment("$", [*about, usage]), f"{card}*".ljust(8) + rows[0], *("*".ljust(8) + row for row in rows[1:])]


def _ansys(material: ExportedMaterial, about: list[str]) -> list[str]:
    """TB,ANEL in stiffness form. Its constants are the lower triangle column by column, six to a command."""
    usage = ["Read it in /PREP7. It defines material 1, in the axes of the element coordinate system."]
    if material.is_plane:
        usage.append(_NOT_COUPLED)
    constants = material.in_order(_NASTRAN_AND_ANSYS_ORDER)[np.triu_indices(6)]
    # The table is for material 1, with one temperature and 21 constants; the last 0 selects the stiffness form.
    lines = [*comment("!", about + usage), "TB,ANEL,1,1,21,0"]
    for row_number, row in enumerate(batched(constants, 6)):
        lines.append(",".join(["TBDATA", str(1 + 6 * row_number), *(number(value, _ANSYS_WIDTH) for value in row)]))
    if material.density is not None:
        lines.append(f"MP,DENS,1,{number(material.density, _ANSYS_WIDTH)}")
    return lines


class MaterialFile(NamedTuple):
    """The name of a solver's material file, and what gives its lines from the material and the paragraphs about it."""

    file_name: str
    lines: Callable[[ExportedMaterial, list[str]], list[str]]


SOLVERS = {
    "abaqus": MaterialFile("material.inp", _abaqus),
    "nastran": MaterialFile("material.bdf", _nastran),
    "ansys": MaterialFile("material.mac", _ansys),
}
