"""XDMF meshes as meshio, DOLFINx and ParaView write them.

meshio's reader takes one grid, no second-order elements in a mixed topology, and binary data only from the
working folder, in this machine's byte order.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.files.text import read_text
from rmmfit.formats import hdf5_links
from rmmfit.formats.ledger import ANYTHING, Ledger, Vocabulary
from rmmfit.formats.meshio_files import FIELD_DATA
from rmmfit.formats.node_orders import VTK, in_gmsh_order
from rmmfit.formats.raw import OTHER_SOLIDS, Group, RawMesh, Request
from rmmfit.formats.reading import locate, refusing
from rmmfit.formats.tagged import TaggedElements, tagged_mesh

_DAMAGED = "The XDMF file is damaged, or holds no unstructured mesh. Export it again, or as .vtu."
# The count of nodes of a plane element by the name of its topology.
_PLANE = {"triangle": 3, "triangle_6": 6, "tri_6": 6, "quadrilateral": 4}
_PLANE |= {f"{shape}_{count}": count for shape in ("quadrilateral", "quad") for count in (8, 9)}
# The numbers by which a mixed topology names plane elements, with their counts of nodes.
_MIXED_PLANE = {4: 3, 5: 4, 35: 9, 36: 6, 37: 8}
# The count of nodes of a solid element, by the name of its topology and then by its number in a mixed one.
_SOLID = {"tetrahedron": 4, "tetrahedron_10": 10, "tet_10": 10, "hexahedron": 8}
_SOLID |= {f"{shape}_{count}": count for shape in ("hexahedron", "hex") for count in (20, 27)}
_SOLID |= {"wedge": 6, "wedge_15": 15, "wedge_18": 18, "pyramid": 5, "pyramid_13": 13}
_MIXED_SOLID = {6: 4, 7: 5, 8: 6, 9: 8, 38: 10, 39: 13, 40: 15, 41: 18, 48: 20, 50: 27}
# A mixed topology's numbers for points, polylines, polygons and the quadratic edge.
_MIXED_POINTS = 1
_MIXED_LINES = 2
_MIXED_POLYGON = 3
_MIXED_CURVE = 34
# NumPy's letter for each of XDMF's types of number.
_KINDS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_ELEMENTS = Vocabulary(
    "XML element",
    used="Xdmf|Domain|Grid|Topology|Geometry|Attribute|DataItem",
    harmless="Information|Time",
    risky="include|Function|Template",
    cure="Export the mesh as one plain file, or as .vtu.",
)
_GEOMETRY_OPTIONS = Vocabulary(
    "option of the Geometry", used="(Geometry)?Type", harmless="Name|Origin", minor="Units", risky=ANYTHING
)


@dataclass(frozen=True)
class _Document:
    """An XDMF file's XML, with the means to fetch the numbers to which it points."""

    path: Path
    root: Any

    @staticmethod
    def open(path: Path) -> "_Document":
        with refusing(_DAMAGED):
            return _Document(path, ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path))))

    def source(self, item: Any) -> tuple[str, str]:
        """The name of the file that holds a DataItem's numbers, and the path of their dataset in it.

        The name is empty if the numbers stand in the XML, and the path is empty unless the file is HDF5.
        """
        text = (item.text or "").strip()
        kind = item.get("Format", "XML")
        if kind == "HDF":
            name, _, place = text.rpartition(":")
            return name, place
        return (text if kind == "Binary" else ""), ""

    def find(self, name: str) -> Path | None:
        """The data file of this name, looked for beside the XDMF file first."""
        # meshio records binary files by the path that it was given, which holds only where it ran.
        return locate(re.split(r"[/\\]", name)[-1], self.path.parent) or locate(name, self.path.parent)

    def numbers(self, item: Any) -> Array:
        """The array of a DataItem, whether it stands in the XML, in HDF5, in a binary file or in another item."""
        if reference := item.get("Reference"):
            target = (item.text if reference == "XML" else reference).strip().removeprefix("/Xdmf/")
            return self.numbers(self.root.find(target))
        if (kind := item.get("ItemType", "Uniform")) != "Uniform":
            raise InputError(f"XDMF data of the type {kind} is not supported. Export the mesh as .vtu.")
        name, place = self.source(item)
        shape = [int(length) for length in item.get("Dimensions").split()]
        if not name:
            return np.array(item.text.split(), dtype=float).reshape(shape)
        as_named = locate(name, self.path.parent) if place else None
        file = as_named or self.find(name)
        if file is None:
            raise InputError(f"Its data file '{name}' does not exist. Put that beside it.")
        if place:
            with hdf5_links.open_file(file) as opened:
                return hdf5_links.values_of(opened[place]).reshape(shape)
        number = (item.get("DataType") or item.get("NumberType") or "Float").lower()
        order = {"Big": ">", "Little": "<"}.get(item.get("Endian"), "=")
        size = item.get("Precision", 1 if "char" in number else 4)
        dtype = f"{order}{_KINDS[number]}{size}"
        return np.fromfile(file, dtype, int(np.prod(shape)), offset=int(item.get("Seek", 0))).reshape(shape)

    def points(self, geometry: Any) -> Array:
        """The coordinates of a Geometry, with one row for each point."""
        layout = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        parts = [self.numbers(item).ravel() for item in geometry.findall("DataItem")]
        if layout in ("X_Y", "X_Y_Z"):
            return np.stack(parts, axis=1)
        return parts[0].reshape(-1, {"XY": 2, "XYZ": 3}[layout])

    def elements(self, topology: Any) -> tuple[int, list[tuple[Array, Array]]]:
        """The highest dimension in a Topology, and a block for each type of element of that dimension.

        A block is the nodes (elements, nodes of one), and the places (elements,) among all elements of the grid.
        """
        kind = (topology.get("TopologyType") or topology.get("Type")).lower()
        if kind.startswith(("tet", "hex", "wedge", "pyramid", "polyh")) and kind not in _SOLID:
            raise InputError(OTHER_SOLIDS)
        if kind in ("polyvertex", "polyline", "edge_3"):
            return 1, []
        if topology.get("Order") or kind not in ("mixed", "polygon", *_PLANE, *_SOLID):
            raise InputError(f"The topology {kind} is not supported. Export an unstructured mesh, in XDMF's order.")
        numbers = self.numbers(topology.find("DataItem")).astype(np.int64)
        first_node = int(topology.get("BaseOffset", 0))
        if kind == "mixed":
            dimension, blocks = _mixed(numbers.ravel().tolist())
            return dimension, [(nodes - first_node, places) for nodes, places in blocks]
        polygons = {"3": 3, "4": 4}
        node_count = polygons[topology.get("NodesPerElement")] if kind == "polygon" else (_PLANE | _SOLID)[kind]
        nodes = numbers.reshape(-1, node_count)
        dimension = 3 if kind in _SOLID else 2
        return dimension, [(nodes - first_node, np.arange(len(nodes)))]


def _mixed(numbers: list[int]) -> tuple[int, list[tuple[Array, Array]]]:
    """The elements of a mixed topology, as `_Document.elements` returns them.

    Each element is listed as its kind, then its count of nodes if the kind does not fix that, then its nodes.
    """
    fixed_counts = _MIXED_PLANE | _MIXED_SOLID | {_MIXED_CURVE: 3}
    # By dimension and count of nodes: rows of an element's place and its nodes.
    rows: dict[int, dict[int, list[list[int]]]] = {2: {}, 3: {}}
    position = 0
    place = 0
    while position < len(numbers):
        kind = numbers[position]
        has_count = kind in (_MIXED_POINTS, _MIXED_LINES, _MIXED_POLYGON)
        count = numbers[position + 1] if has_count else fixed_counts.get(kind, 0)
        if count < 1:
            raise InputError(_DAMAGED if has_count or kind < min(_MIXED_SOLID) else OTHER_SOLIDS)
        if kind == _MIXED_POLYGON and count > 4:
            raise InputError("Polygons are not supported. Use triangles or quadrilaterals.")
        start = position + (2 if has_count else 1)
        position = start + count
        if kind in (*_MIXED_PLANE, *_MIXED_SOLID, _MIXED_POLYGON):
            dimension = 3 if kind in _MIXED_SOLID else 2
            rows[dimension].setdefault(count, []).append([place, *numbers[start:position]])
        place += 1
    highest = 3 if rows[3] else 2
    blocks = [np.array(block) for block in rows[highest].values()]
    return highest, [(block[:, 1:], block[:, 0]) for block in blocks]


def companions(path: Path) -> list[Path]:
    """The data files to which the XDMF file points, and those to which they link."""
    document = _Document.open(path)
    names = dict.fromkeys(name for item in document.root.iter("DataItem") if (name := document.source(item)[0]))
    files = [file for name in names for file in (locate(name, path.parent), document.find(name)) if file]
    return files + [linked for file in dict.fromkeys(files) for linked in hdf5_links.linked_files(file)]


def read(request: Request, ledger: Ledger) -> RawMesh:
    """The mesh of an XDMF file, with its tags as groups."""
    document = _Document.open(request.path)
    _enter_markup(document, ledger)
    with refusing(_DAMAGED), np.errstate(invalid="raise"):
        grids = {
            grid: document.elements(topology)
            for grid in document.root.iter("Grid")
            for topology in grid.findall("Topology")
        }
        dimension = max(2, *(grid_dimension for grid_dimension, _ in grids.values()))
        bodies = {grid: blocks for grid, (grid_dimension, blocks) in grids.items() if grid_dimension == dimension}
        elements = _one_mesh(document, bodies, dimension, ledger)
        names = _group_names(document, dimension)
        return tagged_mesh(elements, request.field, ledger, lambda tag: (Group(names.get(tag, ""), tag),))


def _enter_markup(document: _Document, ledger: Ledger) -> None:
    """Account for every XML element in the ledger."""
    for element in document.root.iter():
        tag = element.tag.rpartition("}")[2]
        if tag == "Geometry":
            ledger.enter_all(_GEOMETRY_OPTIONS, element.attrib)
        elif tag == "Set":
            ledger.leave_out("set", element.get("Name", "without a name"))
        # DOLFINx includes the file's own topology and geometry in the grids of its tags and functions.
        elif tag != "include" or element.get("href"):
            ledger.enter(_ELEMENTS, tag)


def _one_mesh(
    document: _Document, bodies: dict[Any, list[tuple[Array, Array]]], dimension: int, ledger: Ledger
) -> TaggedElements:
    """The mesh that all grids in `bodies` share, with the data of each.

    `bodies` has the blocks of each Grid element of this `dimension`, as `_Document.elements` returns them.
    DOLFINx writes tags and functions as further grids. They borrow the first one's points, and may list its
    elements in another order. So all cell data is first sorted by its elements, and then put in the first grid's order.
    """
    meshes = []
    points = []
    cell_data = {}
    point_data = {}
    for grid in document.root.iter("Grid"):
        has_topology = grid.find("Topology") is not None
        if has_topology and not bodies.get(grid):
            # Its data marks lines or faces.
            continue
        if has_topology:
            meshes.append(bodies[grid])
            points += [document.points(geometry) for geometry in grid.findall("Geometry")]
        for attribute in grid.findall("Attribute"):
            name = attribute.get("Name", "without a name")
            centre = attribute.get("Center", "Node")
            if centre == "Cell" and meshes:
                blocks = meshes[-1] if has_topology else meshes[0]
                values = document.numbers(attribute.find("DataItem"))
                listed = values[np.concatenate([places for _, places in blocks])]
                _, sorting = _sorted_elements(blocks)
                cell_data[name] = listed[sorting]
            elif centre == "Node" and points:
                point_data[name] = document.numbers(attribute.find("DataItem")).reshape(len(points[0]), -1)
            else:
                ledger.enter(FIELD_DATA, name)

    if any(not np.array_equal(other, points[0]) for other in points):
        raise InputError("The file holds several meshes. Merge them, or write the cell to a file of its own.")
    keys, order = _sorted_elements(meshes[0])
    if any(not np.array_equal(_sorted_elements(other)[0], keys) for other in meshes[1:]):
        raise InputError("Its grids have different elements, as when only some carry a tag. Tag every element.")
    in_first_order = {name: values[np.argsort(order)] for name, values in cell_data.items()}
    nodes = [in_gmsh_order(block, VTK, dimension) for block, _ in meshes[0]]
    return TaggedElements(points[0], nodes, dimension, in_first_order, point_data)


def _sorted_elements(blocks: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """A key for each element, in an order that does not depend on how they were listed; and that permutation.

    A key is the element's three lowest node numbers and its highest, so the keys have the shape (elements, 4).
    """
    keys = np.concatenate([np.sort(nodes, axis=1)[:, [0, 1, 2, -1]] for nodes, _ in blocks])
    order = np.lexsort(keys.T)
    return keys[order], order


def _group_names(document: _Document, dimension: int) -> dict[int, str]:
    """The name of each tag of this dimension.

    Older releases of meshio keep the names of gmsh's physical groups as XML within an Information element.
    """
    texts = [element.text for element in document.root.iter("Information") if "<map" in (element.text or "")]
    entries = [entry for text in texts for entry in ElementTree.fromstring(text) if entry.get("dim") == str(dimension)]
    return {int(entry.text or ""): entry.get("key", "") for entry in entries}
