"""STEP and BREP solids, meshed by gmsh. Each solid is a group, with its name in the file and its number from 1."""

import math
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from rmmfit.errors import InputError
from rmmfit.files.text import read_text
from rmmfit.formats import step_entities
from rmmfit.formats.gmsh_model import extract, mesh_volumes, session
from rmmfit.formats.ledger import Ledger
from rmmfit.formats.raw import Group, RawMesh, Request

_DAMAGED = "gmsh stopped, as it cannot read or mesh this solid. Export it again, or as STL."
_FLAT = (
    "This is a flat drawing, and flat STEP drawings are not read. Mesh it with a gmsh script as the cell's file: "
    '`Merge "{}"; Coherence;`, and then a Physical Surface for each material.'
)
# The units into which OpenCASCADE can convert lengths, in metres.
_TARGET_UNITS = {"MM": 1e-3, "CM": 1e-2, "M": 1.0, "UM": 1e-6, "INCH": 0.0254, "FT": 0.3048}

# gmsh names an entity by its dimension and its tag.
type _Entity = tuple[int, int]


def dimension(path: Path) -> int:
    """3, unless the file is refused for holding no solid."""
    with _imported(path, None):
        return 3


def read(request: Request, ledger: Ledger) -> RawMesh:
    """A mesh of the solids of a STEP file, each solid as a group, in the unit of the file's geometry."""
    with _imported(request.path, ledger) as (gmsh, solids, scale):
        names = [gmsh.model.getEntityName(*solid).rpartition("/")[2] for solid in solids]
        for number, volumes in enumerate(_volumes_of(gmsh, solids), 1):
            gmsh.model.addPhysicalGroup(3, sorted(volumes), number)
        mesh_volumes(gmsh)
        mesh = extract(gmsh)

    def named(group: Group) -> Group:
        assert group.tag is not None
        return Group(names[group.tag - 1], group.tag, is_optional=True)

    patches = [replace(patch, groups=tuple(map(named, patch.groups))) for patch in mesh.patches]
    return replace(mesh, points=mesh.points * scale, patches=patches)


@contextmanager
def _imported(path: Path, ledger: Ledger | None) -> Iterator[tuple[Any, list[_Entity], float]]:
    """gmsh with the file's solids alone; those solids; and the factor that takes their lengths to the file's unit.

    Without a `ledger`, the file's other entries are neither noted nor refused.
    """
    text = read_text(path).replace("\u00a0", " ")
    is_step = path.suffix.lower() != ".brep"
    if is_step and not ("ISO-10303-21" in text[:4096] and "END-ISO-10303-21" in text):
        raise InputError("This is not a whole STEP file. Export it again.")
    entities = step_entities.entities_of(text) if is_step else {}
    unit, *other_units = step_entities.length_units(entities)
    # OpenCASCADE converts the lengths to the nearest unit that it knows, and the factor does the rest.
    target = min(_TARGET_UNITS, key=lambda name: abs(math.log(_TARGET_UNITS[name] / unit)))
    if ledger is not None:
        step_entities.enter_entities(entities, ledger)
        for other in other_units:
            ledger.leave_out("unit", f"of {1e3 * other:g} mm, whose parts are converted to that of {1e3 * unit:g} mm")

    with session(lambda reason: InputError(_DAMAGED)) as gmsh, tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "cell.step" if is_step else "cell.brep")
        copy.write_text(text, "utf-8")
        gmsh.option.setString("Geometry.OCCTargetUnit", target)
        _import_strictly(gmsh, copy)
        solids = gmsh.model.getEntities(3)
        if not solids:
            raise InputError(_no_solid(gmsh, path))
        _remove_other_shapes(gmsh, ledger)
        yield gmsh, solids, _TARGET_UNITS[target] / unit


def _import_strictly(gmsh: Any, path: Path) -> None:
    """Import a file's shapes into gmsh, and refuse the file if a part of it cannot be parsed.

    OpenCASCADE skips such a part and says so only on the standard output, which is therefore captured.
    """
    sys.stdout.flush()
    with path.with_suffix(".log").open("w+b") as output:
        terminal = os.dup(1)
        os.dup2(output.fileno(), 1)
        try:
            gmsh.model.occ.importShapes(str(path), highestDimOnly=False)
        finally:
            os.dup2(terminal, 1)
            os.close(terminal)
        output.seek(0)
        if b"ERR" in output.read():
            raise InputError("Parts of the file cannot be read, so the solid may be incomplete. Export it again.")
    gmsh.model.occ.synchronize()


def _no_solid(gmsh: Any, path: Path) -> str:
    """The message for a file without a solid, which says what the file holds instead."""
    if not gmsh.model.getEntities():
        return "The file holds no shape bounded by faces (B-rep). Export the solid as such, or as STL."
    box = gmsh.model.getBoundingBox(-1, -1)
    edges = [high - low for low, high in zip(box[:3], box[3:], strict=True)]
    # OpenCASCADE widens a bounding box by its tolerance.
    if min(edges) < 1e-4 * max(edges) + 3e-7:
        return _FLAT.format(path.name)
    return "The file holds surfaces, but no solid. Knit them into one before exporting."


def _remove_other_shapes(gmsh: Any, ledger: Ledger | None) -> None:
    """Remove the surfaces, curves and points that bound no solid, and account for them in any `ledger`.

    Such a surface is refused, since it may be meant as a thin wall. Curves and points are left over from the
    construction.
    """
    for dimension, kind in ((2, "surfaces"), (1, "curves"), (0, "points")):
        entities = gmsh.model.getEntities(dimension)
        # An entity's first adjacencies are the entities that it bounds.
        free = [entity for entity in entities if not len(gmsh.model.getAdjacencies(*entity)[0])]
        if not free:
            continue
        if ledger is not None and dimension == 2:
            ledger.refuse("set of", "free surfaces", "They bound no solid. Give them a thickness, or delete them.")
        elif ledger is not None:
            ledger.leave_out("free", kind)
        gmsh.model.occ.remove(free, recursive=True)
        gmsh.model.occ.synchronize()


def _volumes_of(gmsh: Any, solids: list[_Entity]) -> list[set[int]]:
    """Cut the solids into volumes that share their nodes where they touch, and return the tags of each one's volumes.

    A solid that lies wholly within another, such as a pore or a fibre, takes its place from that one.
    """
    pieces = gmsh.model.occ.fragment(solids, [])[1] if len(solids) > 1 else [solids]
    gmsh.model.occ.synchronize()
    volumes = [{tag for _, tag in entities} for entities in pieces]
    return [outer.difference(*(inner for inner in volumes if inner < outer)) for outer in volumes]
