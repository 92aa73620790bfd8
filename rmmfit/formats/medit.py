"""Medit's .mesh text files. meshio knows neither their second-order elements nor a count beside its keyword."""

import re

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.files.text import read_text
from rmmfit.formats.ledger import MATERIAL_WORDS, ORIENTATION_WORDS, Ledger, Vocabulary
from rmmfit.formats.node_orders import GMSH, MEDIT, in_gmsh_order
from rmmfit.formats.raw import RawMesh, Request
from rmmfit.formats.reading import refusing
from rmmfit.formats.tagged import TaggedElements, enter_markers, tagged_mesh

_DAMAGED = "This is not a whole Medit mesh. Export it again, or as .msh."
# The dimension of each keyword's elements, and their count of nodes.
_ELEMENTS = {"Edges": (1, 2), "EdgesP2": (1, 3)}
_ELEMENTS |= {"Triangles": (2, 3), "TrianglesP2": (2, 6), "Quadrilaterals": (2, 4), "QuadrilateralsQ2": (2, 9)}
_ELEMENTS |= {"Tetrahedra": (3, 4), "TetrahedraP2": (3, 10), "Hexahedra": (3, 8), "HexahedraQ2": (3, 27)}
_ELEMENTS |= {"Prisms": (3, 6), "PrismsP2": (3, 18), "Pyramids": (3, 5)}
# gmsh also writes second-order elements under the keyword of the first order, and then in its own node order.
_GMSH_COUNTS = {"Edges": (3,), "Triangles": (6,), "Quadrilaterals": (8, 9), "Tetrahedra": (10,)}
_GMSH_COUNTS |= {"Hexahedra": (20, 27), "Prisms": (15, 18), "Pyramids": (13, 14)}
KEYWORDS = Vocabulary(
    "keyword",
    used="|".join(["MeshVersionFormatted", "Dimension", "Vertices", "End", *_ELEMENTS]),
    # These guide a remesher.
    harmless="Corners|Ridges|Required.*|Normal.*|Tangent.*|.*OnGeometric.*|SubDomainFrom.*|Identifier|Geometry|"
    "Parallel.*|BoundingBox|AngleOfCornerBound",
    turning=ORIENTATION_WORDS,
    risky=rf"(Triangles|Quadrilaterals|Polygons|Polyhedra|Tetrahedra|Hexa|Prisms|Pyramids).*|{MATERIAL_WORDS}",
    cure="Export elements of first or second order alone, or the mesh as .msh.",
)


def read(request: Request, ledger: Ledger) -> RawMesh:
    """The mesh of a Medit text file, with its reference numbers as groups."""
    text = re.sub(r'#[^\n]*|"[^"]*"', "", read_text(request.path))
    _, *parts = re.split(r"(?<!\S)([A-Z][A-Za-z0-9]{2,})(?!\S)", text)
    # By dimension, the nodes and the reference numbers of each keyword's elements.
    blocks: dict[int, list[tuple[Array, Array]]] = {1: [], 2: [], 3: []}
    points = np.zeros((0, 3))
    space_dimension = 0
    with refusing(_DAMAGED):
        for keyword, data in zip(parts[::2], parts[1::2], strict=True):
            words = data.split()
            if words == ["0"]:
                continue
            ledger.enter(KEYWORDS, keyword)
            if keyword == "Dimension":
                space_dimension = int(data)
            elif keyword == "Vertices":
                # A count comes first, and each row ends with a reference number.
                points = np.array(words[1:], dtype=float).reshape(int(words[0]), space_dimension + 1)[:, :-1]
            elif keyword in _ELEMENTS:
                rows = np.array(words[1:], dtype=np.int64).reshape(int(words[0]), -1)
                element_dimension, _ = _ELEMENTS[keyword]
                nodes = _nodes(keyword, rows[:, :-1] - 1)
                blocks[element_dimension].append((nodes, rows[:, -1]))

    dimension = 3 if blocks[3] else 2
    body = blocks[dimension]
    cell_data = {"ref": np.concatenate([references for _, references in body])} if body else {}
    elements = TaggedElements(points, [nodes for nodes, _ in body], dimension, cell_data)
    mesh = tagged_mesh(elements, request.field, ledger)
    enter_markers(ledger, [nodes for lower in range(1, dimension) for nodes, _ in blocks[lower]], mesh)
    return mesh


def _nodes(keyword: str, nodes: Array) -> Array:
    """The nodes (elements, nodes of one) of a keyword's elements, taken from the file's order to gmsh's."""
    dimension, count = _ELEMENTS[keyword]
    if nodes.shape[1] not in (count, *_GMSH_COUNTS.get(keyword, ())):
        raise InputError(_DAMAGED)
    if dimension == 1:
        return nodes
    # gmsh gives its second-order tetrahedra Medit's order, whatever their keyword.
    is_medit_order = nodes.shape[1] == count or keyword == "Tetrahedra"
    return in_gmsh_order(nodes, MEDIT if is_medit_order else GMSH, dimension)
