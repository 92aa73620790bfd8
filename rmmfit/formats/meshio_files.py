"""The formats with tags that meshio reads well enough, and the account of what it would skip."""

import io
import re
import tempfile
import warnings
from collections.abc import Callable
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.files.text import read_bytes, read_text
from rmmfit.formats import medit, node_orders, vtk_xml
from rmmfit.formats.ledger import GRID_WORDS, ORIENTATION_WORDS, Ledger, Vocabulary
from rmmfit.formats.node_orders import Orders, in_gmsh_order
from rmmfit.formats.raw import OTHER_SOLIDS, Group, RawMesh, Request
from rmmfit.formats.reading import refusing
from rmmfit.formats.tagged import BOOKKEEPING, TaggedElements, enter_markers, tagged_mesh

# meshio's module for each ending.
_MODULES = {
    ".vtu": "vtu",
    ".vtk": "vtk",
    ".meshb": "medit",
    ".vol": "netgen",
    ".vol.gz": "netgen",
    ".xml": "dolfin",
    ".avs": "avsucd",
    ".ugrid": "ugrid",
    ".tec": "tecplot",
    ".dat": "tecplot",
    ".obj": "obj",
    ".hmf": "hmf",
}
# Other programs write .dat files too, so those are told by their content.
SUFFIXES = " ".join(suffix for suffix in _MODULES if suffix != ".dat")
# The counts of nodes that each shape may have, by a word in meshio's name for the type.
_NODE_COUNTS = {"triangle": (3, 6), "quad": (4, 8, 9), "polygon": (3, 4)}
_NODE_COUNTS |= {"tetra": (4, 10), "hexahedron": (8, 20, 27), "wedge": (6, 15, 18), "pyramid": (5, 13, 14)}
FIELD_DATA = Vocabulary(
    "field data",
    harmless=rf"{BOOKKEEPING}|time(value)?|cycle|med:nom|netgen:identification.*",
    turning=ORIENTATION_WORDS,
    risky=GRID_WORDS,
)
_OBJ_STATEMENTS = Vocabulary(
    "statement",
    used="v|f|g",
    harmless="vn|vt|s|mtllib",
    risky="surf|curv2?|cstype|trim|hole|call",
    cure="Export the mesh as polygons.",
)


def companions(path: Path) -> list[Path]:
    """The files beside a legacy DOLFIN mesh that hold its tags, such as cell_physical_region.xml."""
    siblings = sorted(path.parent.iterdir()) if path.suffix.lower() == ".xml" else []
    return [file for file in siblings if re.fullmatch(rf"{re.escape(path.stem)}_[^.]+\.xml", file.name)]


def is_tecplot(path: Path) -> bool:
    return re.search(r"(?im)^\s*ZONE\b", read_text(path)) is not None


def read(request: Request, ledger: Ledger) -> RawMesh:
    """The mesh of a file that meshio reads, with its tags as groups."""
    suffix = next(suffix for suffix in _MODULES if request.path.name.lower().endswith(suffix))
    with refusing(f"The file is damaged, or holds no unstructured mesh in the {suffix} format. Export it again."):
        mesh, orders = read_with_meshio(request.path, suffix, ledger)
        return from_meshio(mesh, orders, request.field, ledger)


def from_meshio(
    mesh: Any,
    orders: Orders,
    field: str | None,
    ledger: Ledger,
    names_of: Callable[[int], list[str]] = lambda tag: [],
) -> RawMesh:
    """Convert a mesh of meshio's, whose nodes are in the given order. `names_of` gives a tag's names, if it has any.

    `field` names the cell data that holds the tags. If it is None, the evident one is taken.
    """
    dimension = max([2, *(block.dim for block in mesh.cells if len(block))])
    body = [index for index, block in enumerate(mesh.cells) if block.dim == dimension and len(block)]
    cell_data = {}
    for name, by_block in mesh.cell_data.items():
        if len(by_block) != len(mesh.cells) or any(by_block[index] is None for index in body):
            ledger.leave_out("cell data", name)
        elif body:
            cell_data[name] = np.concatenate([by_block[index] for index in body])

    # gmsh and Netgen keep the name of a group as field data, with its tag and its dimension.
    tags_and_dimensions = {}
    for name, value in mesh.field_data.items():
        value = np.ravel(value)
        if len(value) == 2 and value.dtype.kind in "iu" and value[1] in range(4):
            tags_and_dimensions[name] = value.tolist()
        else:
            ledger.enter(FIELD_DATA, name)

    def groups_of(tag: int) -> tuple[Group, ...]:
        names = names_of(tag) + [name for name, value in tags_and_dimensions.items() if value == [tag, dimension]]
        return tuple(_group(name, tag) for name in names) or (Group(tag=tag),)

    blocks = [_nodes(mesh.cells[index], orders) for index in body]
    elements = TaggedElements(mesh.points, blocks, dimension, cell_data, mesh.point_data)
    result = tagged_mesh(elements, field, ledger, groups_of)
    enter_markers(ledger, [block.data for block in mesh.cells if 0 < block.dim < dimension], result)
    return result


def _group(name: str, tag: int) -> Group:
    """The group of this name and tag.

    In a MED file, gmsh calls a group without a name G_2D_ or G_3D_ and its number.
    """
    numbered = re.fullmatch(r"G_[23]D_(\d+)", name)
    return Group(tag=int(numbered[1])) if numbered else Group(name, tag)


def _nodes(block: Any, orders: Orders) -> Array:
    """The nodes of a block of meshio's, in gmsh's order."""
    if block.type in ("pixel", "voxel"):
        # Their vertices are listed with x running fastest, and not in a ring.
        in_rings = [0, 1, 3, 2, 4, 5, 7, 6]
        return block.data[:, in_rings[: block.data.shape[1]]]
    counts = next((counts for shape, counts in _NODE_COUNTS.items() if shape in block.type.lower()), ())
    count = block.data.shape[1]
    if count not in counts:
        raise InputError(OTHER_SOLIDS if block.dim == 3 else node_orders.other_plane_elements(count))
    if orders is node_orders.OLD_VTK_LAGRANGE and "LAGRANGE" not in block.type:
        orders = node_orders.VTK
    return in_gmsh_order(np.asarray(block.data), orders, block.dim)


def complete_meshio() -> None:
    """Add to meshio's tables the types of element and of number that its readers meet, but that those lack."""
    # meshio has one reader for version 4.2 of legacy VTK files and one for 5.1, each with its own types of number.
    older, newer = (import_module(f"meshio.vtk._vtk_{version}").vtk_to_numpy_dtype_name for version in (42, 51))
    newer.update(older | newer)
    for names in (older, newer):
        names.update(signed_char="int8", vtkidtype="int32")
    import_module("meshio._mesh").topological_dimension.update(wedge15=3, pyramid13=3, pixel=2, voxel=3)
    import_module("meshio._common").num_nodes_per_cell.update(pixel=4, voxel=8)
    import_module("meshio._vtk_common").vtk_to_meshio_type.update({11: "voxel"})


def read_with_meshio(path: Path, suffix: str, ledger: Ledger) -> tuple[Any, Orders]:
    """meshio's mesh, from a copy of the file that it can read, and the order of its nodes."""
    complete_meshio()
    reader = import_module(f"meshio.{_MODULES[suffix]}")
    content, orders = _prepared(path, suffix, ledger)
    complaints = io.StringIO()
    with (
        tempfile.TemporaryDirectory() as folder,
        redirect_stderr(complaints),
        redirect_stdout(complaints),
        warnings.catch_warnings(action="ignore"),
    ):
        copy = Path(folder, path.stem + suffix if suffix == ".xml" else path.name.lower())
        copy.write_bytes(content)
        for other in companions(path):
            # meshio would take the tags of the facets for those of the cells.
            tags = read_bytes(other)
            if (b'dim="3"' if b"tetrahedron" in content else b'dim="2"') in tags:
                Path(folder, other.name).write_bytes(tags)
        is_read_by_line = suffix in (".vol", ".tec", ".dat")
        mesh = reader.read(_EndingStream(copy.read_text("utf-8")) if is_read_by_line else str(copy))
    _enter_complaints(complaints.getvalue(), ledger)
    return mesh, orders


def _enter_complaints(text: str, ledger: Ledger) -> None:
    """Account for the warnings in `text`, which meshio prints when it skips what it does not know."""
    plain = " ".join(re.sub(r"\x1b\[[\d;]*m", "", text).split())
    for complaint in plain.split("Warning:")[1:]:
        if keyword := re.search(r"doesn't know Gmf(\w+)", complaint):
            ledger.enter(medit.KEYWORDS, keyword[1])
        elif entry := re.search(r"Unknown entry (\S+?)\. ", complaint):
            ledger.leave_out("XML element", entry[1])
        elif re.search("cannot handle|not supported", complaint):
            raise InputError("The file has elements that cannot be read. Use the usual shapes, of order 1 or 2.")
        else:
            raise InputError("A part of the file cannot be read, so it is damaged. Export it again.")


def _prepared(path: Path, suffix: str, ledger: Ledger) -> tuple[bytes, Orders]:
    """The file as meshio reads it, which for text is UTF-8 with Unix line ends; and the order of its nodes."""
    if suffix == ".vtu":
        return _prepared_vtu(path)
    orders = node_orders.NETGEN_BY_MESHIO if suffix.startswith(".vol") else node_orders.VTK
    content = read_bytes(path)
    if suffix == ".vtk":
        is_binary = b"BINARY" in content
        return _prepared_vtk(content if is_binary else f"{read_text(path).strip()}\n".encode(), is_binary), orders
    # These files are binary, and are left as they are.
    if re.search(r"\.(meshb|gz|hmf|l?[br][48]l?\.ugrid)$", path.name.lower()) or b"BINARY" in content:
        return content, orders
    text = re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path)).strip()
    if _MODULES[suffix] == "tecplot" and len(re.findall(r"(?im)^\s*ZONE\b", text)) > 1:
        raise InputError("The file has several zones. Merge them into one.")
    if suffix == ".obj":
        _enter_obj_statements(text, ledger)
    return f"{text}\n".encode(), orders


def _prepared_vtk(content: bytes, is_binary: bool) -> bytes:
    """A legacy VTK file, with what meshio would fail on or skip written in another way."""
    if not re.search(rb"(?im)^\s*DATASET\s+UNSTRUCTURED_GRID", content):
        # Version 5 changed only the lists of cells, which a structured grid lacks. meshio's reader of it needs them.
        content = re.sub(rb"(DataFile Version )5\.\d", rb"\g<1>4.2", content, count=1)

    # VTK writes an array of bytes as colour scalars: in a binary file as they are, and in text divided by 255.
    heading = rb"(?i)COLOR_SCALARS[ \t]+(\S+)[ \t]+(\d+)[ \t\r]*\n"
    plain_heading = rb"SCALARS \1 unsigned_char \2\nLOOKUP_TABLE default\n"
    if is_binary:
        return re.sub(heading, plain_heading, content)

    def as_bytes(array: re.Match[bytes]) -> bytes:
        values = np.rint(255 * np.array(array[3].split(), dtype=float))
        return array.expand(plain_heading) + b" ".join(b"%d" % value for value in values) + b"\n"

    return re.sub(heading + rb"((?:\s*[\d.][\d.e+-]*)*)", as_bytes, content)


def _prepared_vtu(path: Path) -> tuple[bytes, Orders]:
    """A .vtu file as meshio reads it, with its arrays inline; and the order of its nodes."""
    root = vtk_xml.parse(path)
    if len(root.findall(".//Piece")) > 1:
        raise InputError("The file has several pieces. Merge them into one (in ParaView: Merge Blocks).")
    # Later versions differ only in the order of a Lagrange hexahedron's nodes, but meshio turns them down.
    is_old = float(root.get("version", "0.1")) < 2.1
    root.set("version", "1.0")
    return ElementTree.tostring(root), node_orders.OLD_VTK_LAGRANGE if is_old else node_orders.VTK


def _enter_obj_statements(text: str, ledger: Ledger) -> None:
    """Account for the statements of an OBJ file, and refuse a group with several materials.

    meshio tells faces apart only by their group, `g`, and skips the statements that it does not know.
    """
    ledger.enter_all(_OBJ_STATEMENTS, dict.fromkeys(re.findall(r"(?m)^[ \t]*([^#\s]\S*)", text)))
    for group in re.split(r"(?m)^[ \t]*g\b", text):
        if len(set(re.findall(r"(?m)^[ \t]*usemtl\s+(\S+)", group))) > 1:
            ledger.refuse("statement", "usemtl", "Put the faces of each material into a group (g) of their own.")


class _EndingStream(io.StringIO):
    """A text stream that raises EOFError once it has been read at its end more than ten times.

    meshio's readers of some formats would otherwise loop for ever on a file that is cut short.
    """

    overruns = 0

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        line = super().readline(size)
        if not line:
            self.overruns += 1
        if self.overruns > 10:
            raise EOFError
        return line
