"""Nastran's property and material cards, as sections and moduli."""

import numpy as np

from rmmfit.formats import moduli
from rmmfit.formats.nastran.cards import Card
from rmmfit.formats.nastran.vocabulary import FIELDS
from rmmfit.formats.raw import FileMaterial, Section

# A PSHELL with this value of MID2 is in plane strain.
_PLANE_STRAIN = -1


def field(card: Card, name: str) -> int:
    """The index of a card's field by its name."""
    return FIELDS[card.name].index(name)


def material_name(material: Card) -> str:
    return f"{material.name}_{material.whole(0)}"


def mass_factor(cards: list[Card]) -> float:
    """PARAM WTMASS, by which Nastran multiplies all masses, as when the densities are given as weights."""
    given = [card for card in cards if card.name == "PARAM" and card.text(0) == "WTMASS"]
    for card in given:
        if not 0 < card.real(1) < np.inf or card.real(1) != given[0].real(1):
            raise card.line.refuse("PARAM WTMASS must be one positive number. Correct it.")
    return given[0].real(1) if given else 1.0


def section(card: Card | None, materials: dict[int, Card], is_turned: bool, mass_factor: float) -> Section:
    """The section that a property's `card` gives its elements. `materials` are the material cards by number.

    `is_turned` tells whether the elements give their material an angle or axes (THETA, MCID). `mass_factor` is PARAM
    WTMASS.
    """
    material = materials.get(card.whole(1)) if card else None
    # Even without an angle, the axes of an anisotropic shell follow the first edge of each element.
    follows_elements = is_turned or (material is not None and material.name != "MAT1")
    unknown_axes = "Nastran's material axes (THETA, MCID) follow each element" if follows_elements else ""
    # COMSOL writes properties that hold their number alone, to tell its domains apart.
    if card is None or card.name not in ("PSHELL", "PSOLID") or not any(card.fields[1:]):
        return Section(unknown_axes=unknown_axes)

    name = material_name(material) if material else ""
    if card.name == "PSOLID":
        has_axes = card.whole(field(card, "CORDM")) != 0
        return Section(
            name, "PSOLID", unknown_axes="its PSOLID has material axes of its own (CORDM)" if has_axes else ""
        )
    thickness = card.real(field(card, "T"))
    if not 0 < thickness < np.inf:
        raise card.line.refuse("This PSHELL has no thickness. Give it one.")
    mass_per_area = mass_factor * card.real(field(card, "NSM"))
    if not 0 <= mass_per_area < np.inf:
        raise card.line.refuse("The non-structural mass (NSM) of this PSHELL is negative. Correct it.")
    plane = "strain" if card.whole(field(card, "MID2")) == _PLANE_STRAIN else "stress"
    return Section(name, "PSHELL", plane, thickness, unknown_axes=unknown_axes, added_density=mass_per_area / thickness)


def material(card: Card, mass_factor: float) -> FileMaterial:
    """The material of a card, with its density multiplied by `mass_factor`.

    Only MAT1 is supported. It gives two of E, G and ν, or all three.
    """
    if card.name != "MAT1":
        return FileMaterial({}, obstacle=f"{card.name} is not supported")
    young, shear, poisson = (card.real(field(card, name), np.nan) for name in ("E", "G", "NU"))
    if np.isnan(young):
        young = 2 * shear * (1 + poisson)
    elif np.isnan(poisson) and shear > 0:
        poisson = young / (2 * shear) - 1
    stiffness = moduli.isotropic(young, poisson)

    # Given all three, Nastran takes G as it is for a shell, even where isotropy would have another.
    departure = abs(shear * 2 * (1 + poisson) / young - 1) if stiffness and shear > 0 else 0
    # A solid must be isotropic to 1 %. In the plane, G replaces the isotropic value if it is more than 0.1 % off.
    if departure > 1e-2:
        stiffness.pop("solid", None)
    if departure > 1e-3:
        for plane in stiffness.keys() - {"solid"}:
            stiffness[plane][2, 2] = shear
    density = mass_factor * card.real(field(card, "RHO"))
    obstacle = "its E, G and NU describe no stable, or for solids no isotropic, material"
    return FileMaterial(stiffness, density if density > 0 else None, obstacle)
