"""The nodes that equations, couplings and ties bind. On the cell's edge these are only boundary conditions."""

import re

import numpy as np
from scipy.spatial import KDTree

from rmmfit.arrays import Array
from rmmfit.formats.abaqus.keywords import Keyword, fields
from rmmfit.formats.abaqus.scopes import Scope
from rmmfit.formats.reading import Line

CONSTRAINTS = ("EQUATION", "MPC", "TIE", "COUPLING", "KINEMATICCOUPLING", "DISTRIBUTINGCOUPLING", "RIGIDBODY")

# The vertices, counted from 1, of the faces S1, S2 and so on of each solid element, by its count of nodes.
_FACES: dict[int, tuple[str, ...]] = dict.fromkeys((4, 10), ("123", "142", "243", "341"))
_FACES |= dict.fromkeys((5, 13), ("1234", "152", "253", "354", "451"))
_FACES |= dict.fromkeys((6, 15), ("123", "465", "1452", "2563", "3641"))
_FACES |= dict.fromkeys((8, 20, 27), ("1234", "5876", "1562", "2673", "3784", "4851"))


def bound_nodes(scope: Scope, keyword: Keyword, points: Array) -> list[int]:
    """The nodes that one of the CONSTRAINTS binds, as rows of `points`, the coordinates (nodes, 3) of all scopes."""

    def nodes(line: Line, names: list[str]) -> list[int]:
        return [node for name in names if name for node in scope.members("node", line, name)]

    options = keyword.options
    if keyword.name == "TIE":
        return [node for line in keyword.data for node in _tied_apart(scope, line, points)]
    if keyword.name == "COUPLING":
        surface = _surface(scope, keyword.line, keyword.require(options, "SURFACE"))
        return surface + nodes(keyword.line, [options.get("REFNODE", "")])
    if keyword.name == "RIGIDBODY":
        elements = scope.members("element", keyword.line, options["ELSET"]) if "ELSET" in options else []
        named = nodes(keyword.line, [options.get(key, "") for key in ("PINNSET", "TIENSET")])
        return named + [node for place in elements for node in scope.mesh.elements[place].nodes]
    # An equation lists its count of terms on a line of its own, and then a node, a direction and a factor for each.
    # An *MPC has its type and then its nodes. The other constraints have a node first on each line.
    items = {"EQUATION": slice(0, -1, 3), "MPC": slice(1, None)}.get(keyword.name, slice(1))
    return [node for line in keyword.data for node in nodes(line, fields(line)[items])]


def _tied_apart(scope: Scope, line: Line, points: Array) -> list[int]:
    """The nodes of a *Tie's secondary surface that coincide with no node of its main surface.

    Nodes that coincide are merged anyway, so the tie between them is honoured and they need not be listed.
    """
    if len(names := fields(line)) != 2:
        raise line.refuse("A *Tie names two surfaces. Correct it.")
    secondary, main = (_surface(scope, line, name) for name in names)
    if not secondary or not main:
        return []
    solid = {node for element in scope.mesh.elements if element.is_body for node in element.nodes}
    if solid.isdisjoint(secondary) != solid.isdisjoint(main):
        raise line.refuse(
            "This *Tie joins the cell to something that is no plane or solid element. Mesh that as the cell is."
        )
    gaps, _ = KDTree(points[main]).query(points[secondary])
    width = np.ptp(points[list(solid) or main], axis=0).max()
    return np.compress(gaps > 1e-6 * width, secondary).tolist()


def _surface(scope: Scope, line: Line, name: str) -> list[int]:
    """The nodes of the *Surface of this name."""
    for holder, short_name in ((scope, name.upper()), scope.inner(name)):
        for keyword in holder.named("SURFACE"):
            if keyword.options.get("NAME", "").upper() == short_name:
                kind = keyword.options.get("TYPE", "ELEMENT").upper()
                return [node for row in keyword.data for node in _surface_row(holder, row, kind)]
    raise line.refuse(f"The surface '{name[:60]}' is not defined here. Define it, or name its instance.")


def _surface_row(scope: Scope, line: Line, kind: str) -> list[int]:
    """The nodes that a row of a *Surface names: a set of nodes, or a set of elements and one of their sides.

    `kind` is the surface's TYPE. One that is neither NODE nor ELEMENT, such as an analytical surface, has no nodes.
    """
    name, side = [*fields(line), "", ""][:2]
    if kind != "ELEMENT":
        return scope.members("node", line, name) if kind == "NODE" else []
    numbered = re.fullmatch(r"[SE]([1-6])", side.upper())
    nodes = []
    for place in scope.members("element", line, name):
        element = scope.mesh.elements[place]
        if numbered and element.is_body:
            nodes += _side(element.nodes, int(numbered[1]) - 1, scope.mesh.is_solid)
        else:
            nodes += element.nodes
    return nodes


def _side(nodes: list[int], index: int, is_solid: bool) -> list[int]:
    """The vertices on the face or edge `index`, counted from 0, of the element with these nodes.

    If a solid element has no such face, all its nodes are returned.
    """
    if is_solid:
        faces = _FACES[len(nodes)]
        return [nodes[int(vertex) - 1] for vertex in faces[index]] if index < len(faces) else nodes
    vertex_count = 3 if len(nodes) in (3, 6) else 4
    return [nodes[index % vertex_count], nodes[(index + 1) % vertex_count]]
