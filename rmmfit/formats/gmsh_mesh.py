"""gmsh's .msh files, read and written."""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.files.atomic import replacing
from rmmfit.files.text import read_bytes, read_text
from rmmfit.formats.gmsh_model import ELEMENT_TYPES, extract, session
from rmmfit.formats.ledger import MATERIAL_WORDS, ORIENTATION_WORDS, Ledger, Vocabulary
from rmmfit.formats.raw import RawMesh, Request
from rmmfit.formats.tagged import CELL_DATA, POINT_DATA

_DAMAGED = "gmsh stopped, as the file is damaged or cut short. Export the mesh again."
_DATA_SECTIONS = {"$NodeData": POINT_DATA, "$ElementData": CELL_DATA, "$ElementNodeData": CELL_DATA}
_SECTIONS = Vocabulary(
    "section",
    used=r"\$(MeshFormat|PhysicalNames|Entities|PartitionedEntities|Nodes|ParametricNodes|Elements)",
    # gmsh's own bookkeeping, and then Neper's, which describes the box and its faces.
    harmless=r"\$(Comments?|Periodic|GhostElements|Parametrizations|InterpolationScheme|"
    r"MeshVersion|Domain|Topology|NSets|Fasets|NodePartitions|Periodicity)",
    turning=ORIENTATION_WORDS,
    risky=rf"{MATERIAL_WORDS}|.*(unit|scal|transform).*",
)


def read(request: Request, ledger: Ledger) -> RawMesh:
    """The mesh of a .msh file, as gmsh reads it, with its physical groups."""
    content = read_bytes(request.path)
    # The 1 after the version marks a binary file, which is left as it is.
    if not re.match(rb"\$MeshFormat\s+[\d.]+ 1 ", content):
        # gmsh reads neither byte-order marks nor UTF-16, and drops a last line that has no end.
        content = read_text(request.path).lstrip().encode() + b"\n"
    header = re.match(rb"(?s)(?:\$Comments.*?\$EndComments\s*)*(\$MeshFormat\s+(\d))", content)
    # gmsh runs whatever it does not recognise as a script.
    if header is None:
        raise InputError("This is not a gmsh mesh: it does not begin with $MeshFormat. Export it again from gmsh.")
    if b"$EndElements" not in content:
        raise InputError(_DAMAGED)
    for name, body in _sections(content):
        if name in _DATA_SECTIONS:
            # A section of data is judged by the name of its array, which is its first quoted text.
            quoted = re.search(rb'"([^"\n]*)"', body)
            ledger.enter(_DATA_SECTIONS[name], quoted[1].decode(errors="replace") if quoted else name)
        else:
            ledger.enter(_SECTIONS, name)

    is_version_2 = header[2] == b"2"
    with session(lambda reason: InputError(_DAMAGED)) as gmsh, tempfile.TemporaryDirectory() as folder:
        # A copy has no .opt file beside it, which gmsh would run.
        copy = Path(folder, "cell.msh")
        copy.write_bytes(content[header.start(1) :])
        # Version 2 gives each element its own group, but gmsh would pool the groups of all elements of a surface.
        gmsh.option.setNumber("Mesh.SwitchElementTags", is_version_2)
        gmsh.merge(str(copy))
        if gmsh.model.getNumberOfPartitions():
            gmsh.model.mesh.unpartition()
        return extract(gmsh, ledger, entities_are_groups=is_version_2)


def _sections(content: bytes) -> Iterator[tuple[str, bytes]]:
    """The name and the beginning of each section. Binary data may hold anything, so only its $End ends a section."""
    opening = re.compile(rb"(?m)^[ \t]*\$(\w+)")
    position = 0
    while (start := opening.search(content, position)) is not None:
        end = content.find(b"$End" + start[1], start.end())
        if end < 0:
            raise InputError(f"The section ${start[1][:40].decode()} has no end, so the file is damaged or cut short.")
        yield f"${start[1].decode()}", content[start.end() : min(end, start.end() + 500)]
        position = end + len(b"$End")


def write(path: Path, nodes: Array, elements: Array, groups: dict[str, Array]) -> None:
    """Write elements of one type, in gmsh's order, with a physical group for each named list of them.

    `nodes` has the shape (nodes, dimension), and `elements` the shape (elements, nodes of one). `groups` lists rows of
    `elements`. Nodes and elements are counted from 0 here, and from 1 in the file.
    """
    dimension = nodes.shape[1]
    element_type = ELEMENT_TYPES[dimension, elements.shape[1]]
    in_space = np.pad(nodes, ((0, 0), (0, 3 - dimension)))
    with session() as gmsh, replacing(path) as partial:
        entities = [gmsh.model.addDiscreteEntity(dimension) for _ in groups]
        gmsh.model.mesh.addNodes(dimension, entities[0], 1 + np.arange(len(nodes)), in_space.ravel())
        for entity, (name, members) in zip(entities, groups.items(), strict=True):
            gmsh.model.mesh.addElementsByType(entity, element_type, 1 + members, 1 + elements[members].ravel())
            gmsh.model.addPhysicalGroup(dimension, [entity], name=name.replace('"', "'"))
        gmsh.write(str(partial))
        # gmsh does not notice a full disk.
        if not partial.read_bytes().rstrip().endswith(b"$EndElements"):
            raise OSError("the file was cut short")
