"""From a config to the unit cell: one mesh of width 1, centred, periodic, checked and graded."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rmmfit.arrays import Array, Record
from rmmfit.cell.checks import Locator, check_elements, check_lattice
from rmmfit.cell.elements import Patch, RawMesh, triangulate
from rmmfit.cell.gmsh_io import read_gmsh
from rmmfit.cell.images import read_phases
from rmmfit.cell.meshio_io import read_abaqus, read_xdmf
from rmmfit.cell.periodic import make_periodic, straighten_frame
from rmmfit.cell.pixels import mesh_pixels
from rmmfit.cell.refine import LAYER_RATIO, cell_corners, grade_corners
from rmmfit.cell.shapes import mesh_shapes
from rmmfit.cell.triangulation import Triangulation
from rmmfit.config.cell import Material
from rmmfit.config.schema import Config
from rmmfit.errors import InputError
from rmmfit.runtime.resources import require_memory

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".bmp")
MESH_SUFFIXES = (".geo", ".msh", ".inp", ".xdmf", ".xmf")
# Beyond this many corners, as on the staircases of an image, the error estimate chooses among them.
_MOST_GRADED_CORNERS = 100
_MOST_LAYERS = 10
# Nodes of a file that are closer than this fraction of its shortest edge are one node.
_WELD = 1e-3


@dataclass(frozen=True)
class UnitCell:
    """The mesh of the solid. Its phases number the config's materials; `size` is the physical width."""

    mesh: Triangulation
    size: float
    notes: list[str]

    def record(self) -> Record:
        return {"mesh": self.mesh.record(), "size": self.size, "notes": self.notes}

    @staticmethod
    def from_record(record: Record) -> UnitCell:
        return UnitCell(Triangulation.from_record(record["mesh"]), record["size"], record["notes"])


def build_cell(config: Config) -> UnitCell:
    try:
        return _build(config)
    except InputError as error:
        if error.key is None:
            error.file, error.key = (config.cell.file, None) if config.cell.file else (None, "cell")
        raise


def read_mesh(path: Path, tolerance: float) -> RawMesh:
    match path.suffix.lower():
        case ".geo" | ".msh":
            return read_gmsh(path, tolerance)
        case ".inp":
            return read_abaqus(path)
        case ".xdmf" | ".xmf":
            return read_xdmf(path)
    raise InputError(f"This kind of file is not supported. Use one of: {' '.join(MESH_SUFFIXES + IMAGE_SUFFIXES)}")


def weld(mesh: Triangulation) -> Triangulation:
    lengths = mesh.edge_lengths[mesh.edge_lengths > 0]
    return mesh.welded(min(_WELD * lengths.min(), 1e-6 * mesh.extent.max()))


def _build(config: Config) -> UnitCell:
    names = list(config.materials)
    notes: list[str] = []
    mesh, width, where = _source(config, notes)
    centre = (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2
    span = mesh.extent[0]
    mesh = mesh.moved(-centre, 1 / span)
    extent = mesh.extent

    def locate(point: Array) -> str:
        return where(point * span + centre)

    if unused := [name for number, name in enumerate(names) if number not in mesh.phases]:
        notes.append(f"No part of the cell is made of: {', '.join(unused)}.")
    is_solid = np.array([not material.void for material in config.materials.values()])[mesh.phases]
    if not is_solid.any():
        raise InputError("The whole cell is void. Make the void smaller.")
    mesh = mesh.select(is_solid)
    if (mesh.extent < extent - 1e-6).any() or np.abs(mesh.points.min(axis=0) + extent / 2).max() > 1e-6:
        raise InputError(
            "The void cuts the lattice apart: it runs along a whole edge of the cell. Bridge it, or fill it "
            "with a soft material instead of a void."
        )
    if not _is_image(config.cell.file):
        count = len(mesh.points)
        mesh = weld(mesh)
        if config.cell.file and (joined := count - len(mesh.points)):
            notes.append(f"{joined} duplicate nodes were merged, so the surfaces that meet there are bonded.")
        check_elements(mesh, locate)
    mesh = make_periodic(straighten_frame(mesh))
    check_lattice(mesh, locate)
    if len(corners := cell_corners(mesh)) <= _MOST_GRADED_CORNERS:
        # The error at a re-entrant corner falls in proportion to the size of the innermost layer.
        layers = round(4 + np.log(config.reference.tolerance / 1e-3) / np.log(LAYER_RATIO))
        mesh = make_periodic(grade_corners(mesh, corners, int(np.clip(layers, 1, _MOST_LAYERS))))
    return UnitCell(mesh, config.cell.size or width, notes)


def _is_image(path: Path | None) -> bool:
    return path is not None and path.suffix.lower() in IMAGE_SUFFIXES


def coordinates(point: Array) -> str:
    return f"({point[0]:.6g}, {point[1]:.6g})"


def _source(config: Config, notes: list[str]) -> tuple[Triangulation, float, Locator]:
    """The mesh in its source's own coordinates, the default physical width, and a namer of places."""
    cell, materials, tolerance = config.cell, config.materials, config.reference.tolerance
    if cell.file is None:
        raw = mesh_shapes(cell, tolerance)
        # Tags in the config mean nothing here: they would match the groups that gmsh has just numbered.
        by_name = {name: material.model_copy(update={"tag": None}) for name, material in materials.items()}
        mesh = triangulate(raw, lambda patch: _phase(raw, patch, by_name))
        return mesh, 1.0, lambda point: coordinates(np.round(point + cell.offset, 9))
    if _is_image(cell.file):
        phases = read_phases(cell.file, materials)
        rows, columns = phases.shape
        right, up = np.round(np.multiply(cell.offset, columns)).astype(int)
        if not np.allclose(used := np.array([right, up]) / columns, cell.offset):
            notes.append(f"The offset is rounded to whole pixels, which makes it {coordinates(used)}.")
        interfaces = np.count_nonzero(np.diff(phases, axis=0)) + np.count_nonzero(np.diff(phases, axis=1))
        require_memory(6e4 * interfaces, "This image", "cell.file", "Scale it down, or remove its noise.")

        def pixel(point: Array) -> str:
            return f"pixel row {int(rows - point[1] - up) % rows}, column {int(point[0] + right) % columns}"

        return mesh_pixels(np.roll(phases, (up, -right), axis=(0, 1))), 1.0, pixel
    if any(cell.offset):
        raise InputError("A mesh file is cut where it is drawn. Remove the key and redraw the cell.", key="cell.offset")
    raw = read_mesh(cell.file, tolerance)
    mesh = triangulate(RawMesh(raw.points, raw.patches), lambda patch: _phase(raw, patch, materials))
    return mesh, float(mesh.extent[0]), coordinates


def _phase(raw: RawMesh, patch: Patch, materials: dict[str, Material]) -> int:
    """The number of the one material that the patch's groups name."""
    matches = [
        number
        for number, (name, material) in enumerate(materials.items())
        for group in patch.groups
        if (
            group.name.lower() == name.lower()
            if material.tag is None or group.tag is None
            else group.tag == material.tag
        )
    ]
    if len(set(matches)) == 1:
        return matches[0]
    place = coordinates(raw.points[patch.nodes[0]].mean(axis=0))
    groups = ", ".join(map(str, patch.groups))
    if matches:
        raise InputError(f"The surface at {place} is in more than one material's group: {groups}. Keep it in one.")
    if patch.groups:
        raise InputError(
            f"No material matches the group {groups}, at {place}. Name a material after it, or give one its "
            f"`tag`. The config has: {', '.join(materials)}."
        )
    if len(materials) == 1 and not any(other.groups for other in raw.patches):
        return 0
    raise InputError(
        f"The surface at {place} is in no physical group, so its material is unknown. Put every surface in a "
        "physical group (or element set) named after its material."
    )
