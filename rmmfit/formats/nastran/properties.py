"""Nastran's property and material cards, as sections and moduli."""

from typing import Literal

import numpy as np

from rmmfit.arrays import Array
from rmmfit.formats import moduli
from rmmfit.formats.nastran.cards import Card
from rmmfit.formats.nastran.vocabulary import FIELDS
from rmmfit.formats.raw import FileMaterial, Section

# A PSHELL with this value of MID2 is in plane strain.
_PLANE_STRAIN = -1
# Why a shell's material axes are unknown, as the clause of a message.
_AXES_OF_ELEMENTS = "Nastran's material axes follow each element, unless it has MCID 0 and its normal along +z"
# `moduli.solid` takes the components in Abaqus's order, 11, 22, 33, 12, 13, 23. These are their places in a MAT9, which
# has 23 before 13.
_MAT9_PLACES = [0, 1, 2, 3, 5, 4]

# A MAT1 whose G departs from the isotropic value by no more than this share counts as isotropic, with rounded moduli.
_ROUNDED_SHEAR = 1e-2

# The material axes of a shell element: those of the basic system, those of its first edge, or any others. A first edge
# is "straight" if it runs along x or y.
type ShellAxes = Literal["basic", "straight edge", "slanted edge", "turned"]


def field(card: Card, name: str) -> int:
    """The index of a card's field by its name."""
    return FIELDS[card.name].index(name)


def material_name(card: Card) -> str:
    """The name by which a config refers to a material card, such as MAT1_7."""
    return f"{card.name}_{card.whole(0)}"


def mass_factor(cards: list[Card]) -> float:
    """PARAM WTMASS, by which Nastran multiplies all masses, as when the densities are given as weights."""
    given = [card for card in cards if card.name == "PARAM" and card.text(0) == "WTMASS"]
    for card in given:
        if not 0 < card.real(1) < np.inf or card.real(1) != given[0].real(1):
            raise card.line.refuse("PARAM WTMASS must be one positive number. Correct it.")
    return given[0].real(1) if given else 1.0


def shell_axes(element: Card, vertices: Array) -> ShellAxes:
    """The material axes of a shell element whose first three vertices are given.

    A whole number in the field THETA is a coordinate system, MCID, whose x axis is projected onto the element. The
    second axis follows from the element's normal, so the basic system, 0, gives x and y only if that is along +z.
    """
    place = field(element, "THETA")
    normal = np.cross(vertices[1] - vertices[0], vertices[2] - vertices[0])
    if element.text(place) == "0" and normal[2] > (1 - 1e-12) * np.linalg.norm(normal):
        return "basic"
    if element.real(place):
        return "turned"
    first_edge = np.abs(vertices[1] - vertices[0])
    return "straight edge" if first_edge.max() > (1 - 1e-9) * np.linalg.norm(first_edge) else "slanted edge"


def _turns_with(axes: ShellAxes, material_card: Card | None) -> bool:
    """Whether a shell's material would differ from that of its card in the basic axes, if it is anisotropic.

    Even without an angle, the axes follow the first edge of each element. A MAT1 is at most cubic, so a straight edge
    does not change it.
    """
    if axes in ("basic", "turned") or material_card is None:
        return axes == "turned"
    if material_card.name != "MAT1":
        return True
    return axes == "slanted edge" and _shear_departure(material_card) > _ROUNDED_SHEAR


def section(card: Card | None, materials: dict[int, Card], axes: ShellAxes, wtmass: float) -> Section:
    """The section that a property's `card` gives its elements. `materials` are the material cards by number.

    `axes` are those that shell elements give their material. `wtmass` is the deck's `mass_factor`. The section's
    `unknown_axes` is the reason for which an anisotropic material cannot be placed in it, or is empty if one can.
    """
    # A property's second field is the number of its material.
    material_card = materials.get(card.whole(1)) if card else None
    unknown_axes = _AXES_OF_ELEMENTS if _turns_with(axes, material_card) else ""
    # COMSOL writes properties that hold their number alone, to tell its domains apart.
    if card is None or card.name not in ("PSHELL", "PSOLID") or not any(card.fields[1:]):
        return Section(unknown_axes=unknown_axes)

    name = material_name(material_card) if material_card else ""
    if card.name == "PSOLID":
        has_axes = card.whole(field(card, "CORDM")) != 0
        return Section(
            name, "PSOLID", unknown_axes="its PSOLID has material axes of its own (CORDM)" if has_axes else ""
        )
    thickness = card.real(field(card, "T"))
    if not 0 < thickness < np.inf:
        raise card.line.refuse("This PSHELL has no thickness. Give it one.")
    mass_per_area = wtmass * card.real(field(card, "NSM"))
    if not 0 <= mass_per_area < np.inf:
        raise card.line.refuse("The non-structural mass (NSM) of this PSHELL is negative. Correct it.")
    plane = "strain" if card.whole(field(card, "MID2")) == _PLANE_STRAIN else "stress"
    return Section(name, "PSHELL", plane, thickness, unknown_axes=unknown_axes, added_density=mass_per_area / thickness)


def material(card: Card, wtmass: float) -> FileMaterial:
    """The material of a card, with its density multiplied by `wtmass`, the deck's `mass_factor`.

    MAT2 and MAT9 give the upper triangle of a matrix, row by row. MAT8 is not supported.
    """
    if card.name == "MAT8":
        return FileMaterial({}, obstacle=f"{card.name} is not supported")
    density = wtmass * card.real(field(card, "RHO"))
    if density < 0:
        raise card.line.refuse(f"The density (RHO) of this {card.name} is negative. Correct it, or leave it blank.")
    # The obstacle is shown only if the cell needs a state that `stiffness` lacks.
    if card.name == "MAT1":
        stiffness = _isotropic(card)
        obstacle = "its E, G and NU describe no stable, or for solids no isotropic, material"
    elif card.name == "MAT2":
        matrix = _symmetric(card, 3)
        stiffness = {"stress": matrix} if moduli.is_stable(matrix) else {}
        obstacle = "its MAT2 is not stable, or is used for other than plane stress"
    else:
        in_all_states = moduli.solid(_symmetric(card, 6)[np.ix_(_MAT9_PLACES, _MAT9_PLACES)])
        stiffness = {state: matrix for state, matrix in in_all_states.items() if state == "solid"}
        obstacle = "its MAT9 is not stable, or is used for other than solid elements"
    return FileMaterial(stiffness, density if density > 0 else None, obstacle)


def _symmetric(card: Card, size: int) -> Array:
    """The matrix whose upper triangle follows the card's number."""
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = [card.real(index) for index in range(1, field(card, "RHO"))]
    return upper + np.triu(upper, 1).T


def _shear_departure(card: Card) -> float:
    """The share by which a MAT1's G departs from E / (2 + 2ν). It is 0 unless the card gives all three."""
    young, shear, poisson = (card.real(field(card, name), np.nan) for name in ("E", "G", "NU"))
    has_all_three = young > 0 and shear > 0 and not np.isnan(poisson)
    return abs(shear * 2 * (1 + poisson) / young - 1) if has_all_three else 0.0


def _isotropic(card: Card) -> dict[str, Array]:
    """The stiffness in each state of a MAT1, which gives two of E, G and ν, or all three."""
    young, shear, poisson = (card.real(field(card, name), np.nan) for name in ("E", "G", "NU"))
    if np.isnan(young):
        young = 2 * shear * (1 + poisson)
    elif np.isnan(poisson) and shear > 0:
        poisson = young / (2 * shear) - 1
    stiffness = moduli.isotropic(young, poisson)

    # Given all three, Nastran takes G as it is for a shell, even where isotropy would have another.
    departure = _shear_departure(card)
    # A solid must be isotropic to 1 %. In the plane, G replaces the isotropic value if it is more than 0.1 % off.
    if departure > _ROUNDED_SHEAR:
        stiffness.pop("solid", None)
    if departure > 1e-3:
        for plane in stiffness.keys() - {"solid"}:
            stiffness[plane][2, 2] = shear
    return stiffness
