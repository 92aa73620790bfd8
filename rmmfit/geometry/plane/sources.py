"""A plane cell as it is drawn: from shapes, a mesh file or a picture, in the coordinates of that source."""

from dataclasses import dataclass, field

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.base import as_tuple
from rmmfit.config.cell import Cell, Material
from rmmfit.errors import InputError
from rmmfit.formats.raw import Geometry, Picture, RawMesh
from rmmfit.geometry.mesh import Locator
from rmmfit.geometry.phases import Makeup, assign_phases
from rmmfit.geometry.plane.pixels import mesh_pixels
from rmmfit.geometry.plane.polygons import plane_axes, plane_notes, triangulate
from rmmfit.geometry.plane.shapes import mesh_shapes, rectangle_of
from rmmfit.geometry.plane.triangulation import Triangulation, coordinates
from rmmfit.geometry.segmentation import segment
from rmmfit.mechanics.lattice import Lattice
from rmmfit.runtime.resources import require_memory

# The memory that a picture is taken to need for each edge between two pixels of different phases.
_BYTES_A_PIXEL_EDGE = 6e4


@dataclass(frozen=True)
class Drawing:
    """A mesh of the cell with its voids, which `where` locates for the user. `width` is the default physical width.

    If it `is_mesh_file`, its coordinates may be rounded and its outline oblique. If it `is_picture`, it is exact, and
    its elements need no checks. Built-in shapes are neither. `constrained` lists the places (nodes, 2) that the file
    binds by constraints, under the title of each.
    """

    mesh: Triangulation
    makeup: Makeup
    where: Locator
    width: float = 1.0
    is_mesh_file: bool = False
    is_picture: bool = False
    constrained: dict[str, Array] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def draw(content: Geometry | None, cell: Cell, materials: dict[str, Material], tolerance: float) -> Drawing:
    """The drawing of a file's or an array's content or, without content, of the cell's built-in shapes.

    `tolerance` is that of the resolved energies, and sets how finely the curves of shapes are meshed.
    """
    if isinstance(content, Picture):
        return _from_picture(content, cell, materials)
    if isinstance(content, RawMesh):
        return _from_mesh(content, cell, materials)
    rectangle = rectangle_of(cell)
    return draw_shapes(cell, materials, tolerance, rectangle, rectangle)


def draw_shapes(
    cell: Cell, materials: dict[str, Material], tolerance: float, lattice: Lattice, window: Lattice
) -> Drawing:
    """The drawing of built-in shapes that repeat on a lattice, within the cell of the lattice `window`."""
    raw = mesh_shapes(cell, tolerance, lattice, window)
    # Tags in the config mean nothing here: they would match the groups that gmsh has just numbered.
    untagged = {name: material.model_copy(update={"tag": None}) for name, material in materials.items()}
    makeup, phases = assign_phases(raw, [0, 1], untagged, [])

    def where(point: Array) -> str:
        return coordinates(np.round(point + cell.offset, 9))

    return Drawing(triangulate(raw, [0, 1], phases), makeup, where)


def _from_mesh(raw: RawMesh, cell: Cell, materials: dict[str, Material]) -> Drawing:
    """The drawing of a cell from a mesh file, in the file's coordinates."""
    if keys := cell.given("aspect", "threshold"):
        raise InputError("A mesh file gives the whole geometry. Remove this key.", key=f"cell.{keys[0]}")
    axes = plane_axes(raw)
    notes = plane_notes(axes) + raw.notes
    makeup, phases = assign_phases(raw, axes, materials, notes)
    mesh = triangulate(RawMesh(raw.points, raw.patches), axes, phases)
    used_nodes = np.concatenate([patch.nodes.ravel() for patch in raw.patches])
    points = raw.points[:, axes]
    constrained = {title: points[nodes[np.isin(nodes, used_nodes)]] for title, nodes in raw.constrained.items()}
    width = float(mesh.span[0])
    return Drawing(mesh, makeup, coordinates, width, is_mesh_file=True, constrained=constrained, notes=notes)


def _from_picture(picture: Picture, cell: Cell, materials: dict[str, Material]) -> Drawing:
    """The drawing of a cell from a picture, whose pixels are kept as they are."""
    notes = list(picture.notes)
    phases = segment(picture, materials, as_tuple(cell.threshold), notes)
    rows, columns = phases.shape
    pixel_edges = np.array([1, _pixel_height(picture, cell, notes)])

    # The config's offset, in whole pixels.
    right, up = np.round(np.multiply(cell.offset, columns) / pixel_edges).astype(int)
    rounded_offset = pixel_edges * [right, up] / columns
    if not np.allclose(rounded_offset, cell.offset):
        notes.append(f"The offset is rounded to whole pixels, which makes it {coordinates(rounded_offset)}.")

    edges_between_phases = np.count_nonzero(np.diff(phases, axis=0)) + np.count_nonzero(np.diff(phases, axis=1))
    memory = _BYTES_A_PIXEL_EDGE * edges_between_phases
    require_memory(memory, "This image", "cell", "Scale it down, or remove its noise.", ranks=1)

    def where(point: Array) -> str:
        x, y = np.round(point / pixel_edges, 6)
        return f"pixel row {int(rows - y - up) % rows}, column {int(x + right) % columns}"

    mesh = mesh_pixels(np.roll(phases, (up, -right), axis=(0, 1))).scaled(pixel_edges)
    return Drawing(mesh, Makeup.plain(materials, picture.unknown_axes), where, is_picture=True, notes=notes)


def _pixel_height(picture: Picture, cell: Cell, notes: list[str]) -> float:
    """A pixel's height over its width: by `cell.aspect` if that is given, and otherwise by the file's resolution."""
    rows, columns = picture.values.shape[:2]
    in_file = picture.pixel_aspect
    if cell.aspect is None:
        if in_file != 1:
            notes.append(
                f"The file's resolution differs in x and y, so its pixels are {in_file:.6g} times as high as wide. If "
                f"they are square, set cell.aspect = {rows / columns:.6g}."
            )
        return in_file
    height = float(cell.given_lattice(2).edges[1] * columns / rows)
    if in_file != 1 and abs(height / in_file - 1) > 1e-3:
        notes.append(f"cell.aspect is used, though by the file's resolution it is {in_file * rows / columns:.6g}.")
    return height
