"""Which phase each patch of a mesh belongs to. A phase is a material in one state: plane, thickness and axes."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from difflib import get_close_matches

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.base import canonical
from rmmfit.config.cell import Material
from rmmfit.errors import InputError
from rmmfit.formats.raw import FileMaterial, Group, Patch, RawMesh, Section
from rmmfit.geometry.plane.triangulation import coordinates


@dataclass(frozen=True)
class Phase:
    """A material in one state, which its `section` gives: plane state, thickness and material axes.

    `name` is a material of the config or else of the file. The section's axes are in the cell's coordinates.
    """

    name: str
    section: Section = field(default_factory=Section)


@dataclass(frozen=True)
class Makeup:
    """The phases, whose first are the config's materials in order, and what the cell's file says about them.

    `element_types` lists the file's types of element, such as CPS4, by the plane state that they stand for.
    `unknown_axes` names orientations in the file that are not applied, and is empty if there are none.
    """

    phases: list[Phase]
    file_materials: dict[str, FileMaterial] = field(default_factory=dict)
    element_types: dict[str, list[str]] = field(default_factory=dict)
    unknown_axes: str = ""

    @staticmethod
    def plain(names: Iterable[str], unknown_axes: str = "") -> "Makeup":
        """One phase for each of the config's materials."""
        return Makeup([Phase(name) for name in names], unknown_axes=unknown_axes)

    def fractions(self, phases: Array, shares: Array) -> dict[str, float]:
        """Each material's share of the cell, from the phase and the share of each element."""
        by_material: dict[str, float] = {}
        for phase, share in zip(self.phases, np.bincount(phases, shares).tolist(), strict=False):
            by_material[phase.name] = by_material.get(phase.name, 0) + share
        return {name: share for name, share in by_material.items() if share}


def assign_phases(
    raw: RawMesh, axes: list[int], materials: dict[str, Material], notes: list[str]
) -> tuple[Makeup, list[int]]:
    """The makeup, and the number of each patch's phase. `axes` are the file's coordinates in which the cell lies.

    They are numbered from 0, so that [0, 2] is the x-z plane. Notes for the user are appended to `notes`.
    """
    names = [_material(raw, patch, axes, materials) for patch in raw.patches]
    notes += _unmatched_bodies(raw, names, materials)
    patch_phases = [Phase(name, _in_plane(patch.section, axes)) for name, patch in zip(names, raw.patches, strict=True)]
    # Phase k is the config's material k, in the state of its first patch. Its further states follow all of those.
    leading = [next((phase for phase in patch_phases if phase.name == name), Phase(name)) for name in materials]
    numbers = {phase: number for number, phase in enumerate(dict.fromkeys(leading + patch_phases))}
    element_types: dict[str, list[str]] = {}
    for plane, element in dict.fromkeys((patch.section.plane, patch.section.element) for patch in raw.patches):
        if plane:
            element_types.setdefault(plane, []).append(element)
    makeup = Makeup(list(numbers), raw.materials, element_types, raw.unknown_axes)
    return makeup, [numbers[phase] for phase in patch_phases]


def _in_plane(section: Section, axes: list[int]) -> Section:
    """The section with its material axes in the cell's coordinates, and without the type of its elements.

    Sections that differ only in that type thus become equal, and make one phase. `axes` numbers the file's coordinates
    in which the cell lies, and has all three for a solid.
    """
    directions = np.eye(2, len(axes)) if section.axes is None else np.array(section.axes, dtype=float)[:, axes]
    unknown_axes = section.unknown_axes
    if not np.allclose(np.linalg.norm(directions, axis=1), 1, rtol=0, atol=1e-8):
        unknown_axes = "its axes 1 and 2 (*Orientation) do not lie in the cell's plane"
    first, second = map(tuple, directions.tolist())
    return replace(section, element="", axes=(first, second), unknown_axes=unknown_axes)


def _claims(name: str, material: Material, group: Group) -> bool:
    """Whether a material takes a group: by its tags if both have one, and otherwise by name."""
    if material.tags and group.tag is not None:
        return group.tag in material.tags
    return group.name.lower() == name.lower()


def _claimants(groups: Iterable[Group], materials: dict[str, Material]) -> list[str]:
    """The names of the config's materials that take any of these groups."""
    groups = list(groups)
    return [name for name, material in materials.items() if any(_claims(name, material, group) for group in groups)]


def _material(raw: RawMesh, patch: Patch, axes: list[int], materials: dict[str, Material]) -> str:
    """The one material that the patch's section or groups name.

    Failing that, the config's only material takes a file without groups, and its only solid takes a CAD body that no
    material claims. Anything else is refused.
    """
    groups = list(patch.groups)
    section_material = None
    if patch.section.material:
        groups.append(Group(patch.section.material))
        section_material = canonical(patch.section.material, [*materials, *raw.materials])
    matches = _claimants(groups, materials)
    if section_material:
        # A set that merely shares its name with another section's material does not overrule this section.
        others = {other.section.material.lower() for other in raw.patches} - {section_material.lower()}
        matches = [name for name in matches if name.lower() not in others or materials[name].tags]
        matches = matches or [canonical(section_material, materials) or section_material]
    if len(matches) == 1:
        return matches[0]
    if len(materials) == 1 and _is_untagged(raw, *materials.values()):
        return next(iter(materials))
    solids = [name for name, material in materials.items() if not material.void]
    if len(solids) == 1 and not matches and groups and all(group.is_optional for group in groups):
        return solids[0]

    part = "surface" if raw.dimension == 2 else "volume"
    place = coordinates(raw.points[patch.nodes[0]].mean(axis=0)[axes])
    listed = ", ".join(map(str, groups))
    if matches:
        raise InputError(f"The {part} at {place} is in more than one material's group: {listed}. Keep it in one.")
    if groups:
        raise InputError(
            f"No material matches the group {listed}, at {place}. Name a material after it, or give one its "
            f"`tag`. The config has: {', '.join(materials) or 'none'}."
        )
    raise InputError(
        f"The {part} at {place} is in no physical group, so its material is unknown. Put every {part} in a "
        "physical group (or element set) named after its material."
    )


def _is_untagged(raw: RawMesh, material: Material) -> bool:
    """Whether the file has no groups, so that the config's only `material` can take all of its elements.

    Some formats give every element a tag. One nameless tag on all elements then counts as no group, unless the material
    asks for tags.
    """
    groups = {patch.groups for patch in raw.patches}
    if len(groups) > 1 or any(patch.section.material for patch in raw.patches):
        return False
    return not any(group.name or material.tags for group in groups.pop())


def _unmatched_bodies(raw: RawMesh, names: list[str], materials: dict[str, Material]) -> list[str]:
    """A note on the CAD bodies that no material claims, and that were given the only solid one.

    `names` has the material of each patch. A body whose name resembles that of an unused material is refused, since the
    name is probably misspelt.
    """
    bodies = dict.fromkeys(group for patch in raw.patches for group in patch.groups if group.is_optional)
    unmatched = {
        group: name
        for patch, name in zip(raw.patches, names, strict=True)
        for group in patch.groups
        if group.is_optional and not _claimants(patch.groups, materials)
    }
    if not unmatched or len(bodies) == 1:
        return []
    unused = {name.lower(): name for name in materials if name not in names}
    for body in unmatched:
        if similar := get_close_matches(body.name.lower(), unused, n=1):
            raise InputError(
                f"The solid {body} matches no material, and the material '{unused[similar[0]]}' matches no solid. Name "
                f"it after the solid, or give it tag = {body.tag}."
            )
    listed = ", ".join(map(str, list(unmatched)[:8])) + (" and more" if len(unmatched) > 8 else "")
    return [f"No material is named after the solid {listed}, which is taken as {next(iter(unmatched.values()))}."]
