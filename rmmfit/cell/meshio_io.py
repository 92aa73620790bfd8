"""Abaqus and XDMF meshes, read through meshio."""

import io
import re
import xml.etree.ElementTree as ElementTree
from pathlib import Path
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.cell.elements import THREE_DIMENSIONAL, Group, Patch, RawMesh
from rmmfit.errors import InputError
from rmmfit.files.text import read_text

_PLANE_TYPES = ("triangle", "triangle6", "quad", "quad8", "quad9")
# meshio knows only some of Abaqus's plane elements; these have the same nodes as all the others.
_KNOWN_TO_MESHIO = {"3": "CPS3", "4": "CPS4", "6": "CPE6", "8": "S8R", "9": "S9R5"}

type _Section = tuple[str, dict[str, str], list[str]]


def read_abaqus(path: Path) -> RawMesh:
    """The elements of a one-part input file, in groups named by element sets and section materials."""
    import meshio

    sections = _sections(read_text(path))
    _refuse_unsupported(sections)
    text = ["*NODE", *(line.rstrip(", ") for word, _, data in sections if word == "NODE" for line in data)]
    blocks = [s for s in sections if s[0] == "ELEMENT" and not re.match(r"T[23]D|B[23]", s[1].get("TYPE", ""))]
    for _, options, data in blocks:
        text += [f"*ELEMENT, TYPE={_plane_type(options.get('TYPE', ''))}", *data]
    sets = [s for s in sections if s[0] == "ELSET" and s[2]]
    for index, (_, options, data) in enumerate(sets):
        text += [f"*ELSET, ELSET={index}{', GENERATE' * ('GENERATE' in options)}"]
        text += [f"{line.rstrip(', ')}, 1" if "GENERATE" in options and line.rstrip(", ").count(",") == 1 else line
                 for line in data if line[0].isdigit()]  # fmt: skip
    try:
        mesh = meshio.abaqus.read(io.StringIO("\n".join(text) + "\n"))
    except (meshio.ReadError, KeyError, ValueError, IndexError) as error:
        problem = f"node {error} is used but not defined" if isinstance(error, KeyError) else error
        raise InputError(f"The Abaqus file cannot be read: {problem}. Write the input file again.") from None

    starts = np.cumsum([0, *(len(block) for block in mesh.cells)])
    members: dict[str, Array] = {}

    def add(name: str, elements: Any) -> None:
        members.setdefault(name, np.zeros(starts[-1], dtype=bool))[elements] = True

    for index, (_, options, _) in enumerate(blocks):
        if "ELSET" in options:
            add(options["ELSET"], slice(*starts[index : index + 2]))
    for index, (_, options, data) in enumerate(sets):
        for start, elements in zip(starts, mesh.cell_sets[str(index)], strict=False):
            add(options.get("ELSET", ""), start + elements)
        for name in (name.strip(' "') for line in data for name in line.split(",")):
            if name in members:
                add(options.get("ELSET", ""), members[name])
    for word, options, _ in sections:
        if word.endswith("SECTION") and options.get("ELSET") in members and "MATERIAL" in options:
            add(options["MATERIAL"], members[options["ELSET"]])
    return _in_patches(mesh.points, mesh.cells, {Group(name): chosen for name, chosen in members.items()})


def _sections(text: str) -> list[_Section]:
    """Each keyword with its options and data lines. Comments go, as they would end a block for meshio."""
    sections: list[_Section] = []
    for line in map(str.strip, text.upper().split("\n")):
        if line.startswith("*") and not line.startswith("**"):
            word, *options = (part.strip() for part in line[1:].split(","))
            pairs = (option.partition("=") for option in options)
            sections.append((word, {key.strip(): value.strip(' "') for key, _, value in pairs}, []))
        elif line and sections and not line.startswith("**"):
            sections[-1][2].append(line)
    return sections


def _refuse_unsupported(sections: list[_Section]) -> None:
    words = [word for word, _, _ in sections]
    if words.count("PART") > 1 or words.count("INSTANCE") > 1:
        raise InputError("The file has several parts or instances. Merge them into one part and export that.")
    for word, options, data in sections:
        turned = word == "INSTANCE" and len(data) > 1
        if turned or word in ("INCLUDE", "NGEN", "ELGEN", "NCOPY", "ELCOPY") or "INPUT" in options:
            raise InputError(f"*{word} is not supported in this form. Write all nodes and elements into one file.")
    if "NODE" not in words or "ELEMENT" not in words:
        raise InputError("The file has no *NODE and *ELEMENT sections. Export the mesh as an Abaqus input file.")


def _plane_type(name: str) -> str:
    if re.match(r"[A-Z]*3D", name):
        raise InputError(THREE_DIMENSIONAL)
    found = re.match(r"(?:CPEG|CPE|CPS|STRI|S)([34689])", name)
    if found is None:
        raise InputError(f"Elements of type {name} are not supported. Use plane ones, such as CPE4 or CPS6.")
    return _KNOWN_TO_MESHIO[found[1]]


def read_xdmf(path: Path) -> RawMesh:
    """A mesh whose whole-number cell data gives the tags, as meshio or DOLFINx writes it."""
    import meshio

    try:
        tree = ElementTree.parse(path)
        _keep_tagged_grid(tree)
        # meshio finds the HDF5 file beside the name that it is given, and parses what it is told to.
        reader = meshio.xdmf.main.XdmfReader(path)
        is_version_2 = tree.getroot().get("Version", "3").startswith("2")
        mesh = (reader.read_xdmf2 if is_version_2 else reader.read_xdmf3)(tree.getroot())
    except (meshio.ReadError, ElementTree.ParseError, KeyError, ValueError, OSError, AssertionError) as error:
        raise InputError(
            f"The XDMF file cannot be read ({error or 'unknown layout'}). It needs one mesh, with its .h5 "
            "file beside it."
        ) from None
    if any(block.dim == 3 for block in mesh.cells):
        raise InputError(THREE_DIMENSIONAL)
    plane = [index for index, block in enumerate(mesh.cells) if block.dim == 2]
    fields = {name: np.concatenate([data[i].ravel() for i in plane]) for name, data in mesh.cell_data.items() if plane}
    count = sum(len(mesh.cells[index]) for index in plane)
    fields = {name: tags for name, tags in fields.items() if len(tags) == count and (tags == tags.round()).all()}
    if len(fields) > 1:
        likely = [name for name in fields if re.search("physical|material|phase|tag|marker", name.lower())]
        likely = [name for name in likely if "dim_tags" not in name]
        if len(likely) != 1:
            raise InputError(f"Several cell fields could hold the tags: {', '.join(fields)}. Name one 'material'.")
        fields = {likely[0]: fields[likely[0]]}
    groups = {Group(tag=int(tag)): tags == tag for tags in fields.values() for tag in np.unique(tags)}
    return _in_patches(mesh.points, [mesh.cells[index] for index in plane], groups)


def _keep_tagged_grid(tree: Any) -> None:
    """DOLFINx writes cell tags as a second grid that borrows the first one's points; meshio reads one."""
    domain = tree.find("Domain")
    grids = [] if domain is None else domain.findall("Grid")
    if len(grids) < 2:
        return

    def shape(grid: Any) -> Any:
        return grid.find("Topology").get("TopologyType") if grid.find("Topology") is not None else None

    tagged = [grid for grid in grids[1:] if shape(grid) == shape(grids[0]) and grid.find("Attribute") is not None]
    if len(tagged) > 1:
        raise ValueError("several grids hold cell tags")
    kept = tagged[0] if tagged else grids[0]
    if kept.find("Topology").get("NumberOfElements") != grids[0].find("Topology").get("NumberOfElements"):
        raise ValueError("only some of the cells have a tag")
    geometry = grids[0].find("Geometry")
    kept[:] = [geometry, *(child for child in kept if child.tag in ("Topology", "Attribute"))]
    domain[:] = [kept]


def _in_patches(points: Array, blocks: list[Any], members: dict[Group, Array]) -> RawMesh:
    patches, start, groups = [], 0, list(members)
    for block in blocks:
        if block.type not in _PLANE_TYPES:
            raise InputError(f"Elements of type {block.type} are not supported. Use first or second order.")
        rows = slice(start, start + len(block))
        table = np.stack([np.ones(len(block), dtype=bool), *(chosen[rows] for chosen in members.values())], 1)
        combinations, which = np.unique(table, axis=0, return_inverse=True)
        for index, combination in enumerate(combinations):
            own = tuple(group for group, inside in zip(groups, combination[1:], strict=True) if inside)
            patches.append(Patch(block.data[which.ravel() == index].astype(np.int64), own))
        start += len(block)
    return RawMesh(np.asarray(points, dtype=float), patches)
