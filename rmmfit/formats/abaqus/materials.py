"""*Material and the keywords that belong to it."""

import math
import re

import numpy as np

from rmmfit.arrays import Array
from rmmfit.formats import moduli
from rmmfit.formats.abaqus.keywords import Keyword, fields, numbers
from rmmfit.formats.ledger import Ledger
from rmmfit.formats.raw import FileMaterial

# These act only with heat, time or output.
_HARMLESS = "EXPANSION|CONDUCTIVITY|SPECIFICHEAT|LATENTHEAT|INELASTICHEATFRACTION|ELECTRICALCONDUCTIVITY|JOULE.*|"
_HARMLESS += "DEPVAR|USEROUTPUTVARIABLES|FAILSTRESS|FAILSTRAIN|DIFFUSIVITY|SOLUBILITY|REGULARIZE"
# These act only beyond small strains.
_NONLINEAR = "PLASTIC|RATEDEPENDENT|POTENTIAL|CYCLICHARDENING|CREEP|DAMAGE.*|CONCRETE.*|DRUCKERPRAGER.*|"
_NONLINEAR += "MOHRCOULOMB.*|CRUSHABLEFOAM.*|BRITTLE.*|SHEARFAILURE|TENSILEFAILURE|POROUS(METAL|FAILURE).*"
# With these, *Elastic alone does not give the stiffness.
_OTHER_LAWS = ".*HYPER.*|HYPOELASTIC|VISCO.*|TRS|POROUSELASTIC|USERMATERIAL|USERDEFINEDFIELD|PIEZOELECTRIC|DIELECTRIC|"
_OTHER_LAWS += "PERMEABILITY|MULLINSEFFECT|.*TESTDATA|NOCOMPRESSION|NOTENSION|LOWDENSITYFOAM|DEFORMATIONPLASTICITY|EOS"
MATERIAL_KEYWORDS = f"ELASTIC|DENSITY|DAMPING|{_HARMLESS}|{_NONLINEAR}|{_OTHER_LAWS}"
# How many constants each type of *Elastic has.
_COUNTS = {"ISOTROPIC": 2, "LAMINA": 6, "ENGINEERINGCONSTANTS": 9, "ORTHOTROPIC": 9, "ANISOTROPIC": 21}
# A data line holds at most so many constants.
_PER_LINE = 8


def read_materials(keywords: list[Keyword], ledger: Ledger) -> dict[str, FileMaterial]:
    """Each *Material by its name. The keywords that follow it describe it."""
    described: dict[str, list[Keyword]] = {}
    current: list[Keyword] | None = None
    for keyword in keywords:
        if keyword.name == "MATERIAL":
            name = keyword.require(keyword.options, "NAME")
            if name.upper() in map(str.upper, described):
                raise keyword.line.refuse(f"The material '{name}' is defined twice. Remove one.")
            current = described[name] = []
        elif not re.fullmatch(MATERIAL_KEYWORDS, keyword.name):
            current = None
        elif current is not None:
            current.append(keyword)
        elif keyword.name in ("ELASTIC", "DENSITY"):
            raise keyword.line.refuse(
                f"This {keyword.title} follows no *Material. Move it to the one that it describes."
            )
        else:
            ledger.leave_out("keyword", keyword.title)
    return {name: _material(keywords, ledger) for name, keywords in described.items()}


def _material(keywords: list[Keyword], ledger: Ledger) -> FileMaterial:
    """The material that the keywords below a *Material describe, or the reason why it cannot be used."""
    for keyword in keywords:
        if keyword.name == "DAMPING":
            ledger.leave_out("keyword", keyword.title)
    density = _density([keyword for keyword in keywords if keyword.name == "DENSITY"], ledger)
    if law := next((keyword for keyword in keywords if re.fullmatch(_OTHER_LAWS, keyword.name)), None):
        return FileMaterial({}, density, f"{law.title} is not supported")
    elastic = [keyword for keyword in keywords if keyword.name == "ELASTIC"]
    if len(elastic) != 1:
        return FileMaterial({}, density, f"it has {'more than one' if elastic else 'no'} *Elastic")

    options = elastic[0].known("TYPE", "MODULI", "DEPENDENCIES", "COMPRESSIONFACTOR")
    written = options.get("TYPE") or "ISOTROPIC"
    kind = next((kind for kind in _COUNTS if kind.startswith("".join(written.upper().split()))), None)
    if kind is None:
        return FileMaterial({}, density, f"*Elastic of the type {written} is not supported")
    if (constants := _constants(elastic[0], _COUNTS[kind])) is None:
        return FileMaterial({}, density, "its *Elastic is not one set of numbers, as when it varies with temperature")
    unused = tuple(keyword.title for keyword in keywords if re.fullmatch(_NONLINEAR, keyword.name))
    obstacle = f"its {written.lower()} *Elastic describes no stable material in this plane state"
    return FileMaterial(_stiffness(kind, constants), density, obstacle, unused)


def _density(keywords: list[Keyword], ledger: Ledger) -> float | None:
    """The density of a material's *Density keywords; None if there is none, or if it is not one constant."""
    if not keywords:
        return None
    keywords[0].known("DEPENDENCIES")
    constant = _constants(keywords[0], 1) if len(keywords) == 1 else None
    if constant is None:
        cure = "It is not one number, as when it varies with temperature. Make it one, or give `density` in the config."
        ledger.refuse("keyword", keywords[0].title, cure, keywords[0].line)
        return None
    (density,) = constant
    if density < 0:
        raise keywords[0].line.refuse("This *Density is negative. Correct it, or remove it.")
    return density if density > 0 else None


def _constants(keyword: Keyword, count: int) -> list[float] | None:
    """The first `count` constants of a keyword, or None unless they are numbers and the same at every temperature."""
    items = [item for line in keyword.data for item in fields(line)]
    if not items or any(item[:1].isalpha() or "<" in item for item in items):
        return None
    rows = [numbers(line, _PER_LINE) for line in keyword.data]
    if len(rows) == 1 and len(items) >= count:
        return rows[0][:count]
    # The constants are given once for each temperature, on so many lines.
    lines_each = math.ceil(count / _PER_LINE)
    starts = range(0, len(rows), lines_each)
    sets = {tuple(np.concatenate(rows[start : start + lines_each])[:count].tolist()) for start in starts}
    return list(sets.pop()) if len(sets) == 1 and len(rows) % lines_each == 0 else None


def _stiffness(kind: str, constants: list[float]) -> dict[str, Array]:
    """The Voigt matrix under "strain", "stress" and "solid", where it is stable, from an *Elastic of this TYPE."""
    if kind == "ISOTROPIC":
        return moduli.isotropic(*constants)
    if kind == "LAMINA":
        return moduli.lamina(*constants[:4])
    if kind == "ENGINEERINGCONSTANTS":
        return moduli.engineering(constants)
    # The upper triangle is given column by column, which is the lower one row by row.
    lower = np.zeros((6, 6))
    if kind == "ANISOTROPIC":
        lower[np.tril_indices(6)] = constants
    else:
        # ORTHOTROPIC gives that triangle for the normal components, and then the three shear moduli.
        lower[np.tril_indices(3)] = constants[:6]
        lower[3:, 3:] = np.diag(constants[6:])
    return moduli.solid(lower + np.tril(lower, -1).T)
