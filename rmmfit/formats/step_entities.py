"""What a STEP file (ISO 10303-21) says besides the shapes that OpenCASCADE builds: its entities, and its unit."""

import re

from rmmfit.errors import InputError
from rmmfit.formats.ledger import Ledger, Vocabulary

_STRING_OR_COMMENT = r"'(?:[^']|'')*'|/\*.*?\*/"
_ENTITIES = Vocabulary(
    "entity",
    used=r"(?!TESSELLATED|.*TRIANGULATED|SWEPT|REVOLVED|EXTRUDED)"
    r"(.*(POINT|CURVE|SURFACE|VERTEX|EDGE|LOOP|FACE|SHELL|BREP|PLACEMENT|TRANSFORMATION|CONTEXT|UNIT|MEASURE|"
    r"REPRESENTATION|PRODUCT|ASSEMBLY).*|DIRECTION|VECTOR|LINE|POLYLINE|CIRCLE|ELLIPSE|HYPERBOLA|PARABOLA|PLANE|"
    r"MAPPED_ITEM|DIMENSIONAL_EXPONENTS|GEOMETRIC_SET)",
    # Looks, annotations and the records of who made the file.
    harmless=r"(?!EXTERNAL|.*TESSELLATED_(SOLID|SHELL)).*(STYLE|COLOUR|PRESENTATION|DRAUGHTING|ANNOTATION|CAMERA|VIEW|"
    r"FONT|INVISIBILITY|APPLICATION|PERSON|ORGANIZATION|ADDRESS|DATE|TIME|APPROVAL|SECURITY|CC_DESIGN|ROLE|"
    r"_ATTRIBUTE|TOLERANCE|DATUM|DIMENSION|SHAPE_ASPECT|PROPERTY_DEFINITION|GENERAL_PROPERTY).*",
    # Solids that OpenCASCADE does not build, and parts that lie in other files.
    risky=r".*_SOLID|.*TESSELLATED_SHELL|BOOLEAN_RESULT|BLOCK|SPHERE|TORUS|RIGHT_.*|SOLID_REPLICA|"
    r"DOCUMENT_FILE|EXTERNAL_SOURCE|.*EXTERNAL_IDENTIFICATION.*",
    cure="Export the cell as solids bounded by faces (B-rep), all in one file.",
)
_SI_PREFIXES = {
    "$": 1.0,
    ".KILO.": 1e3,
    ".DECI.": 0.1,
    ".CENTI.": 1e-2,
    ".MILLI.": 1e-3,
    ".MICRO.": 1e-6,
    ".NANO.": 1e-9,
}
_MILLIMETRE = 1e-3


def entities_of(text: str) -> dict[str, str]:
    """The text of each entity by its name, such as "#12", in capitals and without blanks, strings or comments."""
    bare = re.sub(_STRING_OR_COMMENT, lambda match: "''" if match[0][0] == "'" else "", text, flags=re.DOTALL)
    return dict(re.findall(r"(#\d+)=([^;]*);", "".join(bare.upper().split())))


def enter_entities(entities: dict[str, str], ledger: Ledger) -> None:
    """Account for each type of entity that the file uses."""
    types = dict.fromkeys(name for body in entities.values() for name in re.findall(r"([A-Z][A-Z\d_]*)\(", body))
    ledger.enter_all(_ENTITIES, types)


def length_units(entities: dict[str, str]) -> list[float]:
    """The units of the shapes' own contexts, in metres, that of the first shape first.

    A file may define further units, as for tolerances or masses. They do not concern the geometry. If the shapes
    have none, the millimetre is returned.
    """
    units = []
    for body in entities.values():
        if shape := re.fullmatch(r"\w*SHAPE_REPRESENTATION\('',\(.*\),(#\d+)\)", body):
            assigned = re.search(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\([^(]*\(([#\d,]*)\)", entities.get(shape[1], ""))
            names = assigned[1].split(",") if assigned else []
            units += [_in_metres(entities, name) for name in names if "LENGTH_UNIT" in entities.get(name, "")]
    return list(dict.fromkeys(units)) or [_MILLIMETRE]


def _in_metres(entities: dict[str, str], name: str, depth: int = 0) -> float:
    """The length in metres of the unit that the entity `name` defines.

    A unit is a multiple of the metre, or is defined by a measure in another unit. `depth` counts such steps, so that a
    cycle ends.
    """
    body = entities.get(name, "")
    if (metric := re.search(r"SI_UNIT\((?:\*,)?([^,]*),\.METRE\.\)", body)) and metric[1] in _SI_PREFIXES:
        return _SI_PREFIXES[metric[1]]
    if (converted := re.search(r"CONVERSION_BASED_UNIT\('',(#\d+)\)", body)) and depth < 5:
        measure = re.search(r"LENGTH_MEASURE\((\d[\d.]*(?:E[+-]?\d+)?)\),(#\d+)", entities.get(converted[1], ""))
        if measure and float(measure[1]) > 0:
            return float(measure[1]) * _in_metres(entities, measure[2], depth + 1)
    raise InputError(f"The unit of length, entity {name}, cannot be read. Export the solid in millimetres.")
