"""A whole input file as one mesh: its parts, placed as the assembly says."""

import re
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.formats.abaqus.axes import Placement, position
from rmmfit.formats.abaqus.constraints import CONSTRAINTS, bound_nodes
from rmmfit.formats.abaqus.keywords import Keyword, read_keywords
from rmmfit.formats.abaqus.materials import read_materials
from rmmfit.formats.abaqus.scopes import Model, Scope, has_solids
from rmmfit.formats.abaqus.sections import assign_sections
from rmmfit.formats.abaqus.vocabulary import model_data
from rmmfit.formats.ledger import Ledger
from rmmfit.formats.node_orders import ABAQUS, in_gmsh_order
from rmmfit.formats.raw import Group, Patch, RawMesh, Request, Section

# The types of element that may only mark a boundary: trusses and beams, and on a solid also plane elements and shells.
_LINE_TYPE = re.compile(r"T[23]D\d|B[23]\d")
_SURFACE_TYPE = re.compile(rf"{_LINE_TYPE.pattern}|CP[ES]\d|M3D|S\d|STRI|R3D3$|CAX4P")


def read(request: Request, ledger: Ledger) -> RawMesh:
    """The mesh of an Abaqus input file, with its instances in place and its sections as groups with materials."""
    all_keywords = read_keywords(request.path, ledger)
    keywords = model_data(all_keywords, ledger)
    # meshio signs its files under the first keyword, *Heading. Its types of element say nothing of the plane state.
    is_from_meshio = any("by meshio" in line.text for line in all_keywords[0].data)
    mesh = Model(is_from_meshio, has_solids(keywords))
    root = _assembly(mesh, keywords)
    scopes = [*root.instances.values(), root]
    points = np.array(mesh.points).reshape(-1, 3)
    _refuse_twins(root, points)
    sections = assign_sections(scopes, root)

    constrained: dict[str, list[int]] = {}
    for scope in scopes:
        for keyword in scope.named(*CONSTRAINTS):
            constrained.setdefault(keyword.title, []).extend(bound_nodes(scope, keyword, points))
    _enter_other_elements(mesh, sections, ledger)
    notes = []
    if not sections and not mesh.is_solid and any(element.kind.startswith("M3D") for element in mesh.elements):
        notes.append("gmsh's M3D9 elements are read as plane ones. They leave the plane state to cell.plane.")
    return RawMesh(
        points,
        _patches(mesh, scopes, sections),
        materials=read_materials(keywords, ledger),
        constrained={title: np.array(nodes, dtype=np.int64) for title, nodes in constrained.items()},
        notes=notes,
        dimension=mesh.dimension,
    )


def _assembly(mesh: Model, keywords: list[Keyword]) -> Scope:
    """The root scope, with one for each instance. Without an assembly, each part stands once, where it is drawn.

    A scope is a part of the model with its own numbers for nodes and elements, and its own names for sets. Each adds
    its nodes and elements to `mesh`.
    """
    parts: dict[str, list[Keyword]] = {}
    # Each *Instance, with the keywords that it adds to those of its part.
    instances: list[tuple[Keyword, list[Keyword]]] = []
    outside: list[Keyword] = []
    current = outside
    for keyword in keywords:
        if keyword.name == "PART":
            if (name := keyword.require(keyword.options, "NAME").upper()) in parts:
                raise keyword.line.refuse(f"The part '{name}' is defined twice. Rename one.")
            current = parts[name] = []
        elif keyword.name == "INSTANCE":
            current = []
            instances.append((keyword, current))
        elif keyword.name in ("ENDPART", "ENDINSTANCE", "ASSEMBLY"):
            current = outside
        else:
            current.append(keyword)

    scopes = {} if instances else {name: Scope(mesh, part, Placement(), (name,)) for name, part in parts.items()}
    for keyword, additions in instances:
        options = keyword.known("NAME", "PART")
        name, part = (keyword.require(options, key) for key in ("NAME", "PART"))
        if part.upper() not in parts:
            raise keyword.line.refuse(f"There is no part '{part}'. Correct the name.")
        if name.upper() in scopes:
            raise keyword.line.refuse(f"The instance '{name}' is defined twice. Correct the name.")
        scopes[name.upper()] = Scope(mesh, parts[part.upper()] + additions, position(keyword), (name, part))
    return Scope(mesh, outside, Placement(), instances=scopes)


def _refuse_twins(root: Scope, points: Array) -> None:
    """Refuse two instances that are the same mesh, in one place or side by side.

    A model for Bloch waves holds its cell twice in this way, for the real and for the imaginary part.
    """
    bodies = {scope.names[0]: points[used] for scope in root.instances.values() if (used := scope.body_nodes())}
    for (name, nodes), (other_name, other_nodes) in combinations(bodies.items(), 2):
        if len(nodes) != len(other_nodes):
            continue
        extent = np.ptp(nodes, axis=0)
        slack = 1e-6 * extent.max()
        shift = other_nodes.min(axis=0) - nodes.min(axis=0)
        is_in_one_place = np.abs(shift).max() <= slack
        is_apart = len(bodies) == 2 and (np.abs(shift) > extent + slack).any()
        if (is_in_one_place or is_apart) and KDTree(nodes + shift).query(other_nodes)[0].max() <= slack:
            placing = "side by side" if is_apart else "in one place"
            raise InputError(
                f"The instances '{name}' and '{other_name}' are the same mesh {placing}, as the real and imaginary "
                "halves of a Bloch model are. Keep one of them, without the constraints between the two: rmmfit sets "
                "the Bloch conditions itself."
            )


def _enter_other_elements(mesh: Model, sections: dict[int, Section], ledger: Ledger) -> None:
    """Account for the elements that the cell cannot be made of, and refuse those that are joined to it.

    Lines and faces without a section are not refused, since they only mark a boundary. `sections` has those of the
    elements by their place, which is their index in `mesh.elements`.
    """
    body_nodes = {node for element in mesh.elements if element.is_body for node in element.nodes}
    marker_type = _SURFACE_TYPE if mesh.is_solid else _LINE_TYPE
    for place, element in enumerate(mesh.elements):
        if element.is_body:
            continue
        if body_nodes and marker_type.match(element.kind) and place not in sections:
            if sections or not body_nodes.issuperset(element.nodes):
                ledger.leave_out("elements without a section, of the type", element.kind)
        elif body_nodes and body_nodes.isdisjoint(element.nodes):
            ledger.leave_out("elements that share no node with the cell, of the type", element.kind)
        else:
            raise element.line.refuse(
                f"Elements of type {element.kind[:20]} are part of the cell, but only plane ones such as CPE4, or "
                "solid ones such as C3D10, are supported. Mesh trusses, beams and layers with their true width, or "
                "remove them."
            )
    if not body_nodes:
        raise InputError("No instance has any elements. Mesh the part, and put it into the assembly.")


def _patches(mesh: Model, scopes: list[Scope], sections: dict[int, Section]) -> list[Patch]:
    """The body's elements, grouped by their type, their section and the sets that hold them."""
    # For each element, the names of its sets. The keys of a dict serve as an ordered set.
    set_names: list[dict[str, None]] = [{} for _ in mesh.elements]
    for elements in (scope.labelled["element"] for scope in scopes):
        for key, members in elements.sets.items():
            for place in members:
                set_names[place][elements.spelling[key]] = None
    alike: dict[tuple[str, Section | None, tuple[str, ...]], list[list[int]]] = {}
    for place, element in enumerate(mesh.elements):
        if element.is_body:
            alike.setdefault((element.kind, sections.get(place), tuple(set_names[place])), []).append(element.nodes)

    patches = []
    for (kind, section, sets), nodes in alike.items():
        has_no_state = mesh.is_solid or (mesh.is_from_meshio and section is None)
        plane = None if has_no_state else _plane(kind, section is not None)
        described = replace(section or Section(), element=kind, plane=plane)
        patches.append(
            Patch(in_gmsh_order(np.array(nodes), ABAQUS, mesh.dimension), tuple(map(Group, sets)), described)
        )
    return patches


def _plane(kind: str, has_section: bool) -> str | None:
    """The plane state for which a type of element stands.

    gmsh calls its nine-node elements membranes for want of a plane type, so without a section that says nothing.
    """
    if kind.startswith("CPE"):
        return "generalized" if kind.startswith("CPEG") else "strain"
    return "stress" if has_section or kind.startswith("CPS") else None
