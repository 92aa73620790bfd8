"""Nodes, elements and sets. Their numbers and names hold within one instance, or within the assembly."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.formats.abaqus.axes import Placement, system
from rmmfit.formats.abaqus.keywords import Keyword, fields, is_label, label, numbers
from rmmfit.formats.reading import Line

# The plane and the solid types of element that a cell can be made of. Both patterns capture the count of nodes.
_PLANE_TYPE = re.compile(r"(?:CPEG|CPE|CPS|M3D|STRI|S)([34689])[A-Z5]*")
_SOLID_TYPE = re.compile(r"C3D(4|10|5|13|6|15|8|20|27)[A-UW-Z]*")
# All three-dimensional types, with those for acoustics and heat, continuum shells and cylindrical elements.
_ANY_SOLID_TYPE = re.compile(r"[A-Z]*C3D|SC\d|CSS\d|CCL\d")
# meshio writes plain triangles and quadrilaterals under these names, which mean something else.
_MESHIO_TYPES = {"R3D3": 3, "CAX4P": 4}
# A line of an *Element has at most so many items.
_ITEMS_A_FULL_LINE = 16


@dataclass(slots=True)
class Element:
    """An element of the type `kind`, such as CPE4. `nodes` are places among the model's points.

    It `is_body` if the cell can be made of its type, unlike a beam, a spring or a face on a solid.
    """

    kind: str
    is_body: bool
    nodes: list[int]
    line: Line


@dataclass
class Model:
    """The nodes and elements of all scopes, numbered from 0.

    The position of a node or an element in these lists is called its place, and its number in the file its label.
    """

    is_from_meshio: bool
    is_solid: bool
    points: list[Array] = field(default_factory=list)
    elements: list[Element] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return 3 if self.is_solid else 2

    def node_count(self, kind: str) -> int:
        """How many nodes an element of this type has, or 0 if the cell cannot be made of it."""
        if self.is_solid:
            if solid := _SOLID_TYPE.fullmatch(kind):
                return int(solid[1])
            if _ANY_SOLID_TYPE.match(kind):
                raise InputError(
                    f"Elements of type {kind[:20]} are not supported, as they are no plain elastic solids. Use C3D4, "
                    "C3D5, C3D6, C3D8, C3D10, C3D15, C3D20 or C3D27, of any variant."
                )
            return 0
        if plane := _PLANE_TYPE.fullmatch(kind):
            return int(plane[1])
        return _MESHIO_TYPES.get(kind, 0) if self.is_from_meshio else 0


def has_solids(keywords: list[Keyword]) -> bool:
    """Whether any *Element has a three-dimensional type."""
    types = (keyword.known("TYPE", "ELSET").get("TYPE", "") for keyword in keywords if keyword.name == "ELEMENT")
    return any(_ANY_SOLID_TYPE.match(kind.upper()) for kind in types)


@dataclass
class Labelled:
    """The nodes or the elements of one scope: their places in the mesh by number, and their sets by name.

    The keys of `sets` are in capitals, and `spelling` has each name as the file first writes it.
    """

    places: dict[int, int] = field(default_factory=dict)
    sets: dict[str, list[int]] = field(default_factory=dict)
    spelling: dict[str, str] = field(default_factory=dict)

    def extend(self, name: str | None, members: list[int]) -> None:
        """Add members to the set of this name, which is made if it is new. Without a name, nothing is done."""
        if name:
            self.spelling.setdefault(name.upper(), name)
            self.sets.setdefault(name.upper(), []).extend(members)


class Scope:
    """An instance with the keywords of its part, or the assembly with all that stands outside parts.

    An instance goes by its `names`: its own and its part's. The assembly has the `instances`, by name in capitals.
    Making a scope adds its nodes and elements to the `mesh` that all share, with the nodes moved by `placement`.
    """

    def __init__(
        self,
        mesh: Model,
        keywords: list[Keyword],
        placement: Placement,
        names: tuple[str, ...] = (),
        instances: dict[str, Scope] | None = None,
    ) -> None:
        self.mesh = mesh
        self.keywords = keywords
        self.placement = placement
        self.names = names
        self.instances = instances or {}
        self.labelled = {"node": Labelled(), "element": Labelled()}
        # Abaqus does not mind in which order these are written.
        local = Placement()
        for keyword in self.named("NODE", "SYSTEM"):
            if keyword.name == "SYSTEM":
                local = system(keyword)
            else:
                self._add_nodes(keyword, local)
        for keyword in self.named("ELEMENT"):
            self._add_elements(keyword)
        for keyword in [*self.named("ELSET"), *self.named("NSET")]:
            self._add_set(keyword)

    def named(self, *names: str) -> list[Keyword]:
        """This scope's keywords that have any of these names, in the order of the file."""
        return [keyword for keyword in self.keywords if keyword.name in names]

    def body_nodes(self) -> list[int]:
        """The nodes of this scope's plane or solid elements."""
        elements = (self.mesh.elements[place] for place in self.labelled["element"].places.values())
        return list({node for element in elements if element.is_body for node in element.nodes})

    def inner(self, name: str) -> tuple[Scope, str]:
        """The scope that a name such as Cell-1.Set-2 points into, and the rest of the name in capitals.

        If it points into no instance, they are this scope and the whole name.
        """
        name = name.upper()
        # The name may begin with that of the assembly, which is then skipped.
        for text in (name, name.partition(".")[2]):
            for instance, scope in self.instances.items():
                if text.startswith(f"{instance}."):
                    return scope, text[len(instance) + 1 :]
        return self, name

    def members(self, what: str, line: Line, name: str) -> list[int]:
        """The places of the nodes or elements that a number or the name of a set stands for.

        `what` is "node" or "element", and `line` is the one to refuse if the name is unknown.
        """
        labelled = self.labelled[what]
        if is_label(name) and int(name) in labelled.places:
            return [labelled.places[int(name)]]
        if name.upper() in labelled.sets:
            return labelled.sets[name.upper()]
        scope, rest = self.inner(name)
        if scope is self:
            kind = what if is_label(name) else f"{what} set"
            raise line.refuse(f"The {kind} '{name[:60]}' is not defined here. Define it, or name its instance.")
        return scope.members(what, line, rest)

    def point(self, line: Line, name: str) -> Array:
        """The coordinates, in the assembly, of the one node that a number or a set stands for."""
        return self.mesh.points[self.one_node(line, name)]

    def one_node(self, line: Line, name: str) -> int:
        """The place of the one node that a number or a set stands for."""
        if len(nodes := self.members("node", line, name)) != 1:
            raise line.refuse(f"'{name[:60]}' stands for {len(nodes)} nodes where one is needed. Give its number.")
        return nodes[0]

    def _add_nodes(self, keyword: Keyword, local: Placement) -> None:
        """Add the nodes of a *Node, whose coordinates are in the `local` system."""
        options = keyword.known("NSET", "SYSTEM")
        nodes = self.labelled["node"]
        added = []
        if (kind := options.get("SYSTEM", "R").upper()) not in ("R", "C"):
            raise keyword.line.refuse(f"{keyword.title} with SYSTEM={kind} is not supported. Give x, y and z.")
        # A line has the node's label, and then up to three coordinates.
        points = np.array([numbers(line, 4)[1:4] for line in keyword.data]).reshape(-1, 3)
        # SYSTEM=R is rectangular, and C is cylindrical, with the angle in degrees.
        if kind == "C":
            radius = points[:, 0]
            angle = np.radians(points[:, 1])
            points = np.stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2]], axis=1)
        for line, point in zip(keyword.data, self.placement.apply(local.apply(points)), strict=True):
            number = label(line, line.text.partition(",")[0].strip())
            if "," not in line.text:
                raise line.refuse("This node has no coordinates. Add them, after commas.")
            place = nodes.places.setdefault(number, len(self.mesh.points))
            if place == len(self.mesh.points):
                self.mesh.points.append(point)
            elif (self.mesh.points[place] != point).any():
                raise line.refuse(f"Node {number} is defined twice, in different places. Renumber one.")
            added.append(place)
        nodes.extend(options.get("NSET"), added)

    def _add_elements(self, keyword: Keyword) -> None:
        """Add the elements of an *Element, each of which may run over several lines."""
        options = keyword.known("TYPE", "ELSET")
        elements = self.labelled["element"]
        added = []
        kind = keyword.require(options, "TYPE").upper()
        # It is 0 for a type that the cell cannot be made of, whose elements may then have any number of nodes.
        count = self.mesh.node_count(kind)
        for line, (first, *rest) in _element_rows(keyword.data, count):
            if count and len(rest) != count:
                raise line.refuse(f"A {kind} element has {count} nodes, but this has {len(rest)}. Correct it.")
            if label(line, first) in elements.places:
                raise line.refuse(f"Element {first} is defined twice. Renumber one.")
            # A connector to the ground leaves one of its nodes blank.
            nodes = [self.one_node(line, node) for node in rest if count or node not in ("", "0")]
            added.append(len(self.mesh.elements))
            elements.places[int(first)] = added[-1]
            self.mesh.elements.append(Element(kind, bool(count), nodes, line))
        elements.extend(options.get("ELSET"), added)

    def _instance(self, line: Line, name: str) -> Scope:
        """The scope that the option INSTANCE= means. Some programs write it within a part, with that part's name."""
        if not name or name.upper() in map(str.upper, self.names):
            return self
        if name.upper() not in self.instances:
            raise line.refuse(f"There is no instance '{name}'. Correct the name.")
        return self.instances[name.upper()]

    def _add_set(self, keyword: Keyword) -> None:
        """Add the members of an *Nset or an *Elset: labels, ranges of them, or other sets."""
        options = keyword.known("NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED")
        what = "node" if keyword.name == "NSET" else "element"
        scope = self._instance(keyword.line, options.get("INSTANCE", ""))
        members: list[int] = []
        if what == "node" and "ELSET" in options:
            chosen = scope.members("element", keyword.line, options["ELSET"])
            members += [node for place in chosen for node in self.mesh.elements[place].nodes]
        places = scope.labelled[what].places
        for line in keyword.data:
            items = [item for item in fields(line) if item]
            # Numbers that belong to nothing are skipped, as Abaqus does.
            if "GENERATE" in options:
                members += _generated(line, [label(line, item) for item in items], places)
            else:
                named = (item for item in items if not is_label(item) or int(item) in places)
                members += dict.fromkeys(place for item in named for place in scope.members(what, line, item))
        self.labelled[what].extend(keyword.require(options, keyword.name), members)


def _element_rows(data: list[Line], count: int) -> Iterator[tuple[Line, list[str]]]:
    """The last line and the items of each element: its number, and then its `count` nodes.

    An element goes on in the next line after a comma, unless it is complete. If the `count` is 0 and thus unknown,
    only a full line goes on.
    """
    row: list[str] = []
    for line in data:
        row += fields(line)
        is_complete = len(row) > count if count else len(fields(line)) < _ITEMS_A_FULL_LINE
        if row and (not line.text.endswith(",") or is_complete or line is data[-1]):
            yield line, row
            row = []


def _generated(line: Line, items: list[int], places: dict[int, int]) -> list[int]:
    """The places of the nodes or elements whose numbers lie in a range: first, last and perhaps step."""
    if len(items) not in (2, 3) or items[1] < items[0]:
        raise line.refuse("With `generate`, a line gives the first number, the last and the step. Correct it.")
    step = items[2] if len(items) == 3 and items[2] else 1
    wanted = range(items[0], items[1] + 1, step)
    # A range may be far longer than the mesh.
    candidates = wanted if len(wanted) < len(places) else places
    return [places[number] for number in candidates if number in places and number in wanted]
