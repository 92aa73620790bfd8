"""I-DEAS universal files, as Salome, NX and gmsh write them. gmsh reads the datasets that are checked here."""

import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rmmfit.errors import InputError
from rmmfit.files.text import read_text
from rmmfit.formats.gmsh_model import extract, session
from rmmfit.formats.ledger import ANYTHING, Ledger, Vocabulary
from rmmfit.formats.raw import RawMesh, Request, Section
from rmmfit.formats.reading import refusing

_DAMAGED = "This is not a whole universal file. Export the mesh again."
# A universal file is a sequence of datasets, each of which has a number that says what it holds.
_NODES = "2411"
_ELEMENTS = "2412"
_COORDINATE_SYSTEMS = "2420"
_GROUPS = "2477"
# These older datasets list groups in the same way.
_GROUP_DATASETS = ("2435", "2452", "2467", _GROUPS)
_DATASETS = Vocabulary(
    "dataset",
    used="|".join((_NODES, _ELEMENTS, _COORDINATE_SYSTEMS, *_GROUP_DATASETS)),
    # Headers, and the units in which the coordinates, and so the cell's size, are given.
    harmless="151|164|2400",
    # Results, loads and supports, and tables of materials and properties, whose place the config takes.
    minor="5[578]|82|2414|79[012]|75[2-7]|171[0-6]|773|2437|2448|2470",
    risky=ANYTHING,
    cure="Export the nodes, elements and groups alone.",
)
# Rods and beams have a further line, for their cross-section.
_LINE_TYPES = (11, 21, 22, 23, 24)
# The plane state for which each type of element stands, if it stands for one.
_PLANE_STATES = {41: "stress", 42: "stress", 44: "stress", 45: "stress"}
_PLANE_STATES |= {51: "strain", 52: "strain", 54: "strain", 55: "strain"}
# The count of nodes of each type of element that is read. 41 is also Salome's plain triangle, and 91 gmsh's.
_NODE_COUNTS = {41: 3, 42: 6, 44: 4, 45: 8, 51: 3, 52: 6, 54: 4, 55: 8, 91: 3, 92: 6, 94: 4, 95: 8}
_NODE_COUNTS |= {111: 4, 118: 10, 112: 6, 113: 15, 115: 8, 116: 20}
_ELEMENT_TYPES = Vocabulary(
    "element type",
    used="|".join(map(str, _NODE_COUNTS)),
    harmless="|".join(map(str, _LINE_TYPES)),
    risky=ANYTHING,
    cure="Mesh the cell with plane or solid elements of first or second order alone.",
)


def read(request: Request, ledger: Ledger) -> RawMesh:
    """The mesh of a universal file, with its groups. Its datasets are checked here, and gmsh reads the mesh."""
    datasets: dict[str, list[str]] = {}
    for number, lines in _datasets(read_text(request.path)):
        ledger.enter(_DATASETS, number)
        datasets.setdefault(_GROUPS if number in _GROUP_DATASETS else number, []).extend(lines)
    if not datasets.get(_NODES) or not datasets.get(_ELEMENTS):
        raise InputError("The file lacks nodes (dataset 2411) or elements (dataset 2412). Export the mesh with both.")
    with refusing(_DAMAGED):
        _check_coordinate_systems(datasets.get(_COORDINATE_SYSTEMS, []), datasets[_NODES])
        datasets[_ELEMENTS], plane_states = _checked_elements(datasets[_ELEMENTS], ledger)

    text = ""
    for number in (_NODES, _ELEMENTS, _GROUPS):
        text += "".join(f"{line}\n" for line in ("    -1", f"  {number}", *datasets.get(number, []), "    -1"))
    with session(lambda reason: InputError(_DAMAGED)) as gmsh, tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "cell.unv")
        copy.write_text(text, "utf-8")
        gmsh.option.setNumber("Mesh.ReadGroupsOfElements", 1)
        gmsh.merge(str(copy))
        mesh = extract(gmsh, ledger)
    if mesh.dimension == 3 or "strain" not in plane_states:
        # Salome writes every plane element as one in plane stress, so those say nothing.
        return mesh
    if len(plane_states) > 1:
        raise InputError("The file mixes elements in plane strain and in plane stress. Export them as one type.")
    section = Section(element="of the types 51 to 55", plane="strain")
    return replace(mesh, patches=[replace(patch, section=section) for patch in mesh.patches])


def _datasets(text: str) -> Iterator[tuple[str, list[str]]]:
    """The number and the lines of each dataset, which stands between two lines that hold -1."""
    parts = re.split(r"(?m)^[ \t]*-1[ \t]*$", text)
    if len(parts) % 2 == 0 or any(between.strip() for between in parts[::2]):
        raise InputError(_DAMAGED)
    for part in parts[1::2]:
        heading, *lines = part.strip("\n").split("\n")
        yield heading.strip().partition(" ")[0], lines


def _numbers(line: str) -> list[float]:
    return [float(word) for word in line.upper().replace("D", "E").split()]


def _check_coordinate_systems(systems: list[str], nodes: list[str]) -> None:
    """Refuse nodes in a coordinate system other than the global Cartesian one, which gmsh would take them to be in.

    The arguments are the lines of the two datasets.
    """
    # A node has two lines, and the second number on its first is the label of its coordinate system.
    used = {int(line.split()[1]) for line in nodes[::2]}
    # After two lines on the part, a system has its label and type, its name, and four rows of a transformation.
    for start in range(2, len(systems), 6):
        label, system_type, *_ = _numbers(systems[start])
        transformation = np.array([_numbers(line) for line in systems[start + 2 : start + 6]])
        # The type 0 is Cartesian. The rows of the transformation are the three axes and then the origin.
        if label in used and (system_type != 0 or not np.allclose(transformation, np.eye(4, 3), rtol=0, atol=1e-12)):
            raise InputError(
                f"Nodes lie in the local coordinate system {label:g} (dataset 2420). Export them in the global one."
            )


def _checked_elements(lines: list[str], ledger: Ledger) -> tuple[list[str], set[str]]:
    """The lines of those elements that gmsh is to read, and the plane states for which their types stand."""
    kept = []
    plane_states = set()
    rows = iter(line for line in lines if line.strip())
    for heading in rows:
        label, element_type, *_, count = map(int, heading.split())
        ledger.enter(_ELEMENT_TYPES, str(element_type))
        cross_section = [next(rows)] if element_type in _LINE_TYPES else []
        nodes: list[str] = []
        while len(nodes) < count:
            nodes += next(rows).split()
        if count != len(nodes) or count != _NODE_COUNTS.get(element_type, count):
            raise InputError(
                f"Element {label} has {len(nodes)} nodes, which its type {element_type} does not allow. Export the "
                "mesh without nodes at the centres of faces."
            )
        if element_type in _PLANE_STATES:
            plane_states.add(_PLANE_STATES[element_type])
        if element_type in _NODE_COUNTS or element_type in _LINE_TYPES:
            kept += [heading, *cross_section]
            # The format has eight nodes to a line, each in ten columns.
            kept += ["".join(f"{node:>10}" for node in nodes[at : at + 8]) for at in range(0, count, 8)]
    return kept, plane_states
