"""What the sections say of the elements: material, thickness and axes."""

from dataclasses import replace
from functools import partial

import numpy as np

from rmmfit.formats.abaqus.axes import orientation
from rmmfit.formats.abaqus.keywords import Keyword, fields, number
from rmmfit.formats.abaqus.scopes import Scope
from rmmfit.formats.ledger import matches
from rmmfit.formats.raw import Section
from rmmfit.formats.reading import Line

# The keywords that give elements their properties.
SECTIONS = ".*SECTION|SPRING|DASHPOT|MASS|ROTARYINERTIA|UELPROPERTY"
_BODY_SECTIONS = ("SOLIDSECTION", "SHELLSECTION", "MEMBRANESECTION")
# These steer the integration, the bending or the change of thickness, none of which affects a plane cell.
_HARMLESS_OPTIONS = ("CONTROLS", "POISSON", "SECTIONINTEGRATION", "TEMPERATURE", "STACKDIRECTION", "REFNODE")


def assign_sections(scopes: list[Scope], root: Scope) -> dict[int, Section]:
    """The section of each element that has one, by its index in the mesh. Those of bars and springs stay blank.

    `scopes` are all instances and the `root`, which is the assembly with all that stands outside parts.
    """
    assigned: dict[int, Section] = {}
    for scope in scopes:
        for keyword in (keyword for keyword in scope.keywords if matches(SECTIONS, keyword.name)):
            # Abaqus lets the names of options be cut short.
            name = next((value for key, value in keyword.options.items() if "ELSET".startswith(key)), "")
            members = scope.members("element", keyword.line, keyword.require({"ELSET": name}, "ELSET"))
            has_body = any(scope.mesh.elements[place].is_body for place in members)
            section = _section(keyword, members, scope, root) if has_body else Section()
            for place in members:
                if assigned.setdefault(place, section) != section:
                    raise keyword.line.refuse(f"Elements of '{name}' already have another section. Give each one.")
    return assigned


def _section(keyword: Keyword, members: list[int], scope: Scope, root: Scope) -> Section:
    """The section that a keyword gives to the elements `members`: its material, its axes and its thickness."""
    if keyword.name not in _BODY_SECTIONS:
        raise keyword.line.refuse(f"{keyword.title} is not supported. Use *Solid Section with a material.")
    options = keyword.known("ELSET", "MATERIAL", "ORIENTATION", "OFFSET", *_HARMLESS_OPTIONS)
    # Nothing is left of an offset that is absent or zero.
    if options.get("OFFSET", "").strip("0."):
        raise keyword.line.refuse(f"An OFFSET of {keyword.title} couples stretching and bending. Remove it.")
    # Without an orientation, a material has the axes of the assembly, however its instance is turned.
    section = Section(
        keyword.require(options, "MATERIAL"),
        thickness=None if scope.mesh.is_solid else _thickness(keyword),
        axes=((1, 0, 0), (0, 1, 0)),
    )
    if not (name := options.get("ORIENTATION")):
        return section
    holder, definition = _definition("ORIENTATION", name, keyword.line, scope, root)
    axes = orientation(definition, holder.placement, holder.point, partial(_distribution, members, holder, root))
    if isinstance(axes, str):
        return replace(section, unknown_axes=axes)
    first, second, _ = map(tuple, np.round(axes, 12).tolist())
    return replace(section, axes=(first, second))


def _thickness(keyword: Keyword) -> float:
    """The first item of the section's data, which is 1 by default."""
    items = fields(keyword.data[0]) if keyword.data else []
    thickness = number(keyword.data[0], items[0]) if items else 0.0
    if thickness < 0:
        raise keyword.data[0].refuse("The thickness is negative. Correct it.")
    return thickness or 1.0


def _definition(kind: str, name: str, line: Line, scope: Scope, root: Scope) -> tuple[Scope, Keyword]:
    """The keyword of this kind and name, with its scope: this one, the instance that it names, or the root."""
    for holder, short_name in ((scope, name.upper()), scope.inner(name), (root, name.upper())):
        for keyword in holder.named(kind):
            if keyword.options.get("NAME", "").upper() == short_name:
                return holder, keyword
    raise line.refuse(f"There is no *{kind.title()} named '{name[:60]}'. Define it.")


def _distribution(members: list[int], scope: Scope, root: Scope, line: Line, name: str) -> list[float] | None:
    """The numbers that a *Distribution gives all these elements, or None if it gives them different ones."""
    holder, keyword = _definition("DISTRIBUTION", name, line, scope, root)
    if not "ELEMENT".startswith(keyword.known("NAME", "LOCATION", "TABLE").get("LOCATION", "ELEMENT").upper()):
        raise keyword.line.refuse("An orientation needs a *Distribution with LOCATION=ELEMENT. Correct it.")
    default = None
    by_element: dict[int, tuple[float, ...]] = {}
    for row in keyword.data:
        elements, *items = fields(row) or [""]
        values = tuple(number(row, item) for item in items)
        # A row without an element or a set holds for all that have no row of their own.
        if elements:
            by_element |= dict.fromkeys(holder.members("element", row, elements), values)
        else:
            default = values
    distinct = {by_element.get(place, default) for place in members}
    if None in distinct:
        raise keyword.line.refuse(f"The *Distribution '{name[:60]}' lacks some elements. Give it a default row.")
    return list(distinct.pop() or ()) if len(distinct) == 1 else None
