"""COMSOL's text meshes (.mphtxt), after the chapter "COMSOL File Formats" of its Programming Reference Manual.

The file is a stream of numbers and of strings, each of which follows its length; # begins a comment. It holds a
list of objects: one Mesh, and a Selection for each named set of domains.
"""

import re
from dataclasses import dataclass

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.files.text import read_text
from rmmfit.formats.ledger import ANYTHING, Ledger, Vocabulary
from rmmfit.formats.node_orders import COMSOL, in_gmsh_order
from rmmfit.formats.raw import Group, RawMesh, Request
from rmmfit.formats.reading import refusing
from rmmfit.formats.tagged import TaggedElements, enter_markers, tagged_mesh

_DAMAGED = "This is not a whole COMSOL text mesh. Export it again, from the Mesh node, as .mphtxt."
_DIMENSIONS = {"vtx": 0, "edg": 1, "tri": 2, "quad": 2, "tet": 3, "pyr": 3, "prism": 3, "hex": 3}
# The name of a quadratic element is that of the linear one with a 2 appended.
_ELEMENT_TYPES = Vocabulary(
    "element type",
    used=f"({'|'.join(_DIMENSIONS)})2?",
    risky=ANYTHING,
    cure="Export the mesh with linear or quadratic elements.",
)
_OBJECTS = Vocabulary("object", used="Mesh|Selection", risky=ANYTHING, cure="Export the mesh alone.")
_BLANK = r"\s+|#[^\n]*"
_NUMBER = r"[-+.\d][-+.\deE]*+(?![^\s#])"


class _Stream:
    """The text of a mesh file, read from the start as integers, numbers and strings."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._position = 0

    def _take(self, pattern: str) -> re.Match[str]:
        """Match the pattern where the stream stands, and move on to its end. Without a match, the file is refused."""
        match = re.compile(pattern).match(self._text, self._position)
        if match is None:
            raise InputError(_DAMAGED)
        self._position = match.end()
        return match

    def integer(self) -> int:
        return int(self._take(rf"(?:{_BLANK})*+({_NUMBER})")[1])

    def string(self) -> str:
        length = self.integer()
        return self._take(rf"(?s)[ \t]?(.{{{length}}})")[1]

    def numbers(self) -> Array:
        """All numbers up to the next string that begins with a letter, or to the end of the file."""
        run = self._take(rf"(?:{_BLANK}|(?!\d+[ \t]+[A-Za-z]){_NUMBER})*+")[0]
        return np.array(re.sub("#[^\n]*", "", run).split(), dtype=float)


@dataclass(frozen=True)
class _Block:
    """Elements of one type, with `nodes` of the shape (elements, nodes of one), counted from 0 and in COMSOL's order.

    `entities` has the number of the domain, boundary, edge or point to which each element belongs.
    """

    dimension: int
    nodes: Array
    entities: Array


def read(request: Request, ledger: Ledger) -> RawMesh:
    """The one mesh of a COMSOL text file, with its domains and named selections as groups."""
    with refusing(_DAMAGED):
        meshes, selections = _objects(_Stream(read_text(request.path)), ledger)
    if len(meshes) != 1:
        raise InputError(f"The file holds {len(meshes)} meshes. Export one mesh, of a geometry that forms a union.")
    points, blocks = meshes[0]
    dimension = max([2, *(block.dimension for block in blocks)])
    body = [block for block in blocks if block.dimension == dimension]
    # In space, faces are boundaries, which the file counts from 0 and COMSOL's windows from 1.
    shown_first = 1 if dimension < points.shape[1] else 0

    def groups_of(entity: int) -> tuple[Group, ...]:
        names = [name for name, (level, members) in selections.items() if level == dimension and entity in members]
        return tuple(Group(name, entity + shown_first) for name in names or [""])

    elements = TaggedElements(
        points,
        [in_gmsh_order(block.nodes, COMSOL, dimension) for block in body],
        dimension,
        {"domain": np.concatenate([block.entities for block in body])} if body else {},
    )
    mesh = tagged_mesh(elements, None, ledger, groups_of)
    enter_markers(ledger, [block.nodes for block in blocks if 0 < block.dimension < dimension], mesh)
    return mesh


def _objects(stream: _Stream, ledger: Ledger) -> tuple[list[tuple[Array, list[_Block]]], dict[str, tuple[int, Array]]]:
    """The points and blocks of each mesh; and by its name, the dimension and the entities of each selection."""
    # The file begins with its format's version, 0.1, and then lists the tags and the types of its objects.
    if [stream.integer(), stream.integer()] != [0, 1]:
        raise InputError(_DAMAGED)
    tags = [stream.string() for _ in range(stream.integer())]
    for _ in range(stream.integer()):
        stream.string()
    meshes = []
    selections = {}
    for _ in tags:
        # Three numbers open each object. They follow the numbers that end the one before, and are taken with those.
        stream.numbers()
        object_class = stream.string()
        if object_class.startswith("Geom"):
            raise InputError("The file holds a geometry, but no mesh. Mesh it in COMSOL, and export the Mesh node.")
        ledger.enter(_OBJECTS, object_class)
        if object_class == "Mesh":
            meshes.append(_mesh(stream, ledger))
        elif object_class == "Selection":
            stream.integer()  # The version.
            label = stream.string()
            stream.string()  # The tag of the mesh.
            dimension = stream.integer()
            selections[label] = dimension, np.array([stream.integer() for _ in range(stream.integer())])
    return meshes, selections


def _mesh(stream: _Stream, ledger: Ledger) -> tuple[Array, list[_Block]]:
    """The points and the blocks of elements of the Mesh object at which the stream stands."""
    version = stream.integer()
    space_dimension = stream.integer()
    if space_dimension not in (2, 3):
        raise InputError(f"The mesh has {space_dimension} dimensions. Export a plane or a solid one.")
    numbers = stream.numbers()
    # The count of types of element follows the points, and so ends the same run of numbers.
    type_count = int(numbers[-1])
    points, first_index = _points(numbers[:-1], version, space_dimension)
    blocks = []
    for _ in range(type_count):
        name = stream.string()
        ledger.enter(_ELEMENT_TYPES, name)
        nodes, entities = _elements(stream.numbers(), version)
        if name.removesuffix("2") in _DIMENSIONS and len(nodes):
            blocks.append(_Block(_DIMENSIONS[name.removesuffix("2")], nodes - first_index, entities))
    return points, blocks


def _points(numbers: Array, version: int, space_dimension: int) -> tuple[Array, int]:
    """The points, of the shape (points, dimension), and the index by which elements name the first."""
    if version < 8:
        count, first_index = numbers[:2].astype(int)
        return numbers[2:].reshape(count, space_dimension), int(first_index)
    # Version 8 begins with the geometric model, which only says which entities touch. The count of points is the
    # first number that is followed by just so many coordinates.
    following = len(numbers) - 1 - np.arange(len(numbers))
    start = np.flatnonzero(numbers * space_dimension == following)[0]
    return numbers[start + 1 :].reshape(-1, space_dimension), 0


def _elements(numbers: Array, version: int) -> tuple[Array, Array]:
    """The nodes, of the shape (elements, nodes of one), and the geometric entity of each element."""
    nodes_each, count = numbers[:2].astype(int)
    nodes = numbers[2 : 2 + nodes_each * count].reshape(count, nodes_each).astype(np.int64)
    rest = numbers[2 + nodes.size :]
    starts = [0]
    if version < 4:
        # Parameters on the geometry come first, with one, two or three numbers for each of their values.
        values = int(rest[0] * rest[1])
        starts = [2 + values * width for width in (1, 2, 3)]
    # The list of entities is known by its length, which precedes it. A length of 0 puts all elements into domain 1.
    for start in starts:
        entities = rest[start + 1 : start + 1 + count]
        if len(entities) == count and rest[start] == count and (entities == entities.round()).all():
            return nodes, entities.astype(np.int64)
    if rest[starts[0]] == 0:
        return nodes, np.ones(count, dtype=np.int64)
    raise InputError(_DAMAGED)
