"""A whole Nastran deck as one mesh, whose groups are the numbers of the elements' properties."""

from dataclasses import dataclass

import numpy as np

from rmmfit.formats.ledger import Ledger
from rmmfit.formats.nastran import properties, vocabulary
from rmmfit.formats.nastran.cards import Card, read_deck
from rmmfit.formats.nastran.properties import field
from rmmfit.formats.nastran.vocabulary import LINE_ELEMENTS, LINE_PROPERTIES, MATERIALS, PLANE_ELEMENTS, SOLID_ELEMENTS
from rmmfit.formats.node_orders import NASTRAN, in_gmsh_order
from rmmfit.formats.raw import Group, Patch, RawMesh, Request

# An element's nodes follow its own number and that of its property.
_FIRST_NODE = 2


@dataclass
class _GridPoints:
    """The coordinates of the nodes, and the place of each GRID among them by its number."""

    points: list[list[float]]
    places: dict[int, int]

    def of(self, element: Card, dimension: int) -> list[int]:
        """The places of an element's nodes among `points`, in Nastran's order.

        If the card leaves only some of the nodes on edges blank, those are added midway between their vertices.
        """
        vertex_count, full_count = (PLANE_ELEMENTS | SOLID_ELEMENTS)[element.name]
        numbers = [element.whole(_FIRST_NODE + index) for index in range(full_count)]
        if not any(numbers[vertex_count:]):
            numbers = numbers[:vertex_count]
        if not all(numbers[:vertex_count]) or any(number and number not in self.places for number in numbers):
            raise element.line.refuse(f"This {element.name} lacks a node, or uses one that no GRID defines. Add it.")
        nodes: list[int] = []
        # For each node, the table has the digits of the vertices between which it lies. A node that neighbours both add
        # is welded later, like any other duplicate.
        for number, between in zip(numbers, NASTRAN[dimension, len(numbers)].split(), strict=True):
            if not number:
                self.points.append(np.mean([self.points[nodes[int(vertex)]] for vertex in between], axis=0).tolist())
            nodes.append(self.places[number] if number else len(self.points) - 1)
        return nodes


def read(request: Request, ledger: Ledger) -> RawMesh:
    """The mesh of a Nastran deck, with its properties as groups with materials."""
    control, cards = read_deck(request.path)
    cards = vocabulary.control_parameters(control, ledger) + cards
    vocabulary.enter_cards(cards, ledger)
    nodes = _nodes(cards)
    property_cards = _by_number([card for card in cards if card.name in ("PSHELL", "PSOLID", *LINE_PROPERTIES)])
    material_cards = _by_number([card for card in cards if card.name in MATERIALS])
    dimension = 3 if any(card.name in SOLID_ELEMENTS for card in cards) else 2

    # By count of nodes, number of the property, and material axes. Those of a solid are left to its property.
    alike: dict[tuple[int, int, properties.ShellAxes], list[list[int]]] = {}
    for card in cards:
        if card.name in (SOLID_ELEMENTS if dimension == 3 else PLANE_ELEMENTS):
            element = nodes.of(card, dimension)
            vertices = np.array([nodes.points[node] for node in element[:3]])
            axes = properties.shell_axes(card, vertices) if dimension == 2 else "basic"
            alike.setdefault((len(element), _property_number(card, property_cards), axes), []).append(element)
        elif card.name in (*PLANE_ELEMENTS, *LINE_ELEMENTS):
            _enter_thin_element(card, property_cards, ledger)

    mass_factor = properties.mass_factor(cards)
    patches = [
        Patch(
            in_gmsh_order(np.array(elements), NASTRAN, dimension),
            (Group(tag=number),) if number else (),
            properties.section(property_cards.get(number), material_cards, axes, mass_factor),
        )
        for (_, number, axes), elements in alike.items()
    ]
    materials = {
        properties.material_name(card): properties.material(card, mass_factor) for card in material_cards.values()
    }
    notes = []
    if mass_factor != 1:
        notes.append(f"The masses in {request.path.name} are multiplied by its PARAM WTMASS, {mass_factor:g}.")
    return RawMesh(np.array(nodes.points), patches, materials=materials, dimension=dimension, notes=notes)


def _nodes(cards: list[Card]) -> _GridPoints:
    """The nodes of the GRID cards, which must be given in the basic coordinate system."""
    grids = _by_number([card for card in cards if card.name == "GRID"])
    # GRDSET fills the fields that a GRID leaves blank.
    defaults = next((card for card in cards if card.name == "GRDSET"), None)
    for grid in grids.values():
        source = grid if grid.text(field(grid, "CP")) or defaults is None else defaults
        if source.whole(field(source, "CP")):
            raise source.line.refuse(
                f"This {source.name} puts nodes into a local coordinate system (CP). Export them in the basic one."
            )
    points = [[grid.real(field(grid, name)) for name in ("X1", "X2", "X3")] for grid in grids.values()]
    return _GridPoints(points, {number: place for place, number in enumerate(grids)})


def _property_number(element: Card, property_cards: dict[int, Card]) -> int:
    """The number of an element's property, or 0 if it has none. A blank PID stands for the element's own number."""
    # The field 0 is the element's own number, and the field 1 is its PID.
    if element.text(1):
        return element.whole(1)
    return element.whole(0) if element.whole(0) in property_cards else 0


def _enter_thin_element(element: Card, property_cards: dict[int, Card], ledger: Ledger) -> None:
    """Account for a bar, or for a shell on a solid. With a section it adds stiffness, and is refused.

    Without one, it only marks a boundary. A property card that holds nothing but its number is no section.
    """
    section = property_cards.get(_property_number(element, property_cards))
    suitable = LINE_PROPERTIES if element.name in LINE_ELEMENTS else ("PSHELL",)
    if section is not None and section.name in suitable and any(section.fields[1:]):
        cure = (
            "It is a bar, or a shell on a solid. Mesh it with its true width as the rest of the cell is, or remove it."
        )
        ledger.refuse("card", element.name, cure, element.line)
    elif any(any(card.fields[1:]) for card in property_cards.values()):
        # gmsh and COMSOL write such elements, but no sections at all. Beside sections, this one may have been lost.
        ledger.leave_out("card", f"{element.name} without a section")


def _by_number(cards: list[Card]) -> dict[int, Card]:
    """The cards by the number in their first field. Two different cards with one number are refused."""
    by_number: dict[int, Card] = {}
    for card in cards:
        if by_number.setdefault(card.whole(0), card).fields != card.fields:
            raise card.line.refuse(f"{card.name} {card.whole(0)} is defined twice. Renumber one.")
    return by_number
