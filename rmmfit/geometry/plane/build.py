"""From a config to a plane unit cell: one mesh of width 1 about the origin, periodic, checked and graded."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.cell import Material
from rmmfit.config.schema import Config
from rmmfit.errors import InputError
from rmmfit.geometry.content import content_of
from rmmfit.geometry.description import describe_content
from rmmfit.geometry.flattening import flatten_faces
from rmmfit.geometry.mesh import Locator
from rmmfit.geometry.plane import oblique
from rmmfit.geometry.plane.checks import check_constraints, check_elements, check_lattice
from rmmfit.geometry.plane.matching import make_periodic, outer_boundary, straighten_sides
from rmmfit.geometry.plane.outline import Outline, find_outline
from rmmfit.geometry.plane.refine import LAYER_RATIO, grade_corners, singular_vertices
from rmmfit.geometry.plane.sources import Drawing, draw, draw_shapes
from rmmfit.geometry.plane.triangulation import Triangulation
from rmmfit.geometry.unit_cell import UnitCell, blaming_the_cell
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.plane_lattices import width_of

# Beyond this many corners, as on the staircases of an image, the error estimate chooses among them.
_MOST_GRADED_CORNERS = 100
# A layer here is a ring of thin elements around a singular corner.
_MOST_LAYERS = 10
# Nodes of a file are one if they are closer than this fraction of its shortest edge, and than 1e-6 of its extent.
_WELD = 1e-3
_CUT_APART = (
    "The void cuts the lattice apart: it runs along a whole edge of the cell. Bridge it, or fill it with a soft "
    "material instead of a void."
)


class _Periodic(NamedTuple):
    """A cell's periodic solid in cell widths, and the physical `size` of that width.

    A cell that is drawn oblique has a `parallelogram`, and has a `rectangle` only if its lattice does.
    """

    rectangle: Triangulation | None
    parallelogram: Triangulation | None
    size: float
    notes: list[str]


def build_cell(config: Config) -> UnitCell:
    """Mesh the config's plane cell, or refuse it with the cause and the place."""
    tolerance = config.reference.tolerance
    with blaming_the_cell(config):
        content = content_of(config.cell, tolerance)
        if config.cell.vectors:
            drawing, periodic = _on_given_vectors(config)
        else:
            drawing = draw(content, config.cell, config.materials, tolerance)
            periodic = _as_drawn(drawing, config)
        rectangle = periodic.rectangle and _graded(periodic.rectangle, tolerance, is_clamped=True)
        parallelogram = periodic.parallelogram and _graded(periodic.parallelogram, tolerance, is_clamped=False)
    mesh = rectangle or parallelogram
    assert mesh is not None
    notes = drawing.notes + periodic.notes
    return UnitCell(mesh, drawing.makeup, periodic.size, notes, describe_content(content), oblique=parallelogram)


def weld(mesh: Triangulation) -> Triangulation:
    """A file's mesh in which vertices that differ only by rounding have become one."""
    lengths = mesh.edge_lengths[mesh.edge_lengths > 0]
    return mesh.welded(min(_WELD * lengths.min(), 1e-6 * mesh.span.max()))


def _as_drawn(drawing: Drawing, config: Config) -> _Periodic:
    """The periodic solid of a rectangular drawing, or else of a file's mesh whose outline is oblique."""
    if not len(drawing.mesh) or drawing.mesh.span.min() <= 0:
        raise InputError("No element has an area. Export the mesh again.")
    if not drawing.is_mesh_file:
        return _as_rectangle(drawing, config, [])

    notes = []
    mesh = weld(drawing.mesh)
    if joined := len(drawing.mesh.points) - len(mesh.points):
        notes.append(f"{joined} duplicate nodes were merged, so the surfaces that meet there are bonded.")
    drawing = replace(drawing, mesh=mesh)
    try:
        periodic = _as_rectangle(drawing, config, notes)
    except InputError:
        if (outline := find_outline(mesh)) is None:
            raise
        return _within_outline(drawing, outline, config, notes)
    if any(config.cell.offset):
        raise InputError("A mesh file is cut where it is drawn. Remove the key and redraw the cell.", key="cell.offset")
    return periodic


def _as_rectangle(drawing: Drawing, config: Config, earlier_notes: list[str]) -> _Periodic:
    """The periodic solid of a drawing that is a rectangle along x and y. Any other is refused.

    `earlier_notes` are copied, so that a refusal leaves them as they were.
    """
    notes = list(earlier_notes)
    face_mismatch = ""
    if drawing.is_mesh_file:
        drawing, face_mismatch = _with_straight_sides(drawing, config.cell.ignore, notes)
    mesh = _periodic_solid(drawing, config.materials, face_mismatch, notes)
    return _Periodic(rectangle=mesh, parallelogram=None, size=config.cell.size or drawing.width, notes=notes)


def _with_straight_sides(drawing: Drawing, ignored: tuple[str, ...], notes: list[str]) -> tuple[Drawing, str]:
    """A file's mesh with the cell's four sides straightened, and why they do not match, if they do not.

    That reason is empty unless two opposite sides nowhere meet. `ignored` is the config's `cell.ignore`, and notes are
    appended to `notes`.
    """
    mesh = drawing.mesh
    nodes, boundary = outer_boundary(mesh)
    flattened = flatten_faces(nodes, boundary, drawing.where, ignored)
    notes += flattened.notes

    # The nodes on the other edges follow their vertices, so that a straight edge stays straight.
    vertex_moves, midside_moves = np.split(flattened.points - nodes, [len(mesh.points)])
    midsides = flattened.points[len(mesh.points) :]
    # Both masks have the shape (edges, 2), with an entry for each coordinate of the node on an edge.
    is_on_side = (midsides == flattened.points.min(axis=0)) | (midsides == flattened.points.max(axis=0))
    is_flattened = mesh.is_outer_edge[:, None] & is_on_side
    midside_moves = np.where(is_flattened, midside_moves, vertex_moves[mesh.edges].mean(axis=1))
    mesh = replace(mesh, points=mesh.points + vertex_moves, midsides=mesh.midsides + midside_moves[mesh.triangle_edges])
    return replace(drawing, mesh=mesh, width=float(mesh.span[0])), flattened.face_mismatch


def _periodic_solid(
    drawing: Drawing, materials: dict[str, Material], face_mismatch: str, notes: list[str]
) -> Triangulation:
    """The solid of a rectangular drawing, of width 1 about the origin.

    If it falls apart, `face_mismatch` is the cause, if not empty. What the user should know is added to `notes`.
    """
    points = drawing.mesh.points
    width = drawing.mesh.span[0]
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    with_voids = drawing.mesh.moved(-centre).scaled(1 / width)

    def where(point: Array) -> str:
        return drawing.where(point * width + centre)

    mesh = _solid(replace(drawing, mesh=with_voids, where=where), materials, notes)
    try:
        mesh = _matched(mesh, with_voids.span, where)
    except InputError as error:
        raise InputError(face_mismatch or error.message) from None
    constrained = {title: (places - centre) / width for title, places in drawing.constrained.items()}
    check_constraints([mesh.lattice], constrained, where)
    return mesh


def _solid(drawing: Drawing, materials: dict[str, Material], notes: list[str]) -> Triangulation:
    """The drawing's mesh without its voids, once its elements are known to be sound. It may add to `notes`."""
    with_voids = drawing.mesh
    if unused := [name for number, name in enumerate(materials) if number not in with_voids.phases]:
        notes.append(f"No part of the cell is made of: {', '.join(unused)}.")
    is_void = np.array([phase.name in materials and materials[phase.name].void for phase in drawing.makeup.phases])
    if is_void[with_voids.phases].all():
        raise InputError("The whole cell is void. Make the void smaller; a shape's lengths count in cell widths.")
    mesh = with_voids.select(~is_void[with_voids.phases])
    if not drawing.is_picture:
        mesh = weld(mesh)
        check_elements(mesh, drawing.where)
    return mesh


def _matched(mesh: Triangulation, cell_span: Array, where: Locator) -> Triangulation:
    """The solid with matching nodes on opposite sides, once it is known to reach all four and to hang together.

    `cell_span` has the width and the height of the cell with its voids, which lies about the origin.
    """
    is_smaller = (mesh.span < cell_span - 1e-6).any()
    is_off_centre = np.abs(mesh.points.min(axis=0) + cell_span / 2).max() > 1e-6
    if is_smaller or is_off_centre:
        raise InputError(_CUT_APART)
    mesh = make_periodic(straighten_sides(mesh))
    check_lattice(mesh, where)
    return mesh


def _within_outline(drawing: Drawing, outline: Outline, config: Config, notes: list[str]) -> _Periodic:
    """The cell of a file whose outline is a hexagon or a parallelogram."""
    # `drawn_width` and `width` are in the file's units. The first is the drawn cell's, to which `cell.size` and
    # `cell.offset` refer. The second becomes the cell width, and is that of the lattice's rectangle if it has one.
    drawn_periods = oblique.Periods.of(outline.lattice)
    drawn_width = width_of(drawn_periods.parallelogram)
    physical_scale = (config.cell.size or drawn_width) / drawn_width
    width = drawn_periods.cell_width
    notes = [*notes, f"The cell's outline is a {outline.name}. {drawn_periods.note(physical_scale)}"]

    def where(point: Array) -> str:
        return drawing.where(point * width + outline.centre)

    with_voids = oblique.on_outline(drawing.mesh, outline, drawing.where, config.cell.ignore, notes).scaled(1 / width)
    scaled_outline = replace(outline, corners=outline.corners / width)
    constrained = {title: (places - outline.centre) / width for title, places in drawing.constrained.items()}
    check_constraints(scaled_outline.frames, constrained, where, axes=[0])

    periods = oblique.Periods.of(scaled_outline.lattice)
    solid = _solid(replace(drawing, mesh=with_voids, where=where), config.materials, notes)
    periodic = oblique.made_periodic(solid, scaled_outline, periods.lattice)
    parallelogram = oblique.cut_parallelogram(periodic, periods.parallelogram, where)
    rectangle = None
    if periods.rectangle:
        centre = np.multiply(config.cell.offset, drawn_width / width)
        rectangle = oblique.cut_rectangle(periodic, periods.rectangle, centre, where)
        check_lattice(rectangle, lambda point: where(point + centre))
    else:
        check_lattice(parallelogram, where)
    return _Periodic(rectangle, parallelogram, width * physical_scale, notes)


def _on_given_vectors(config: Config) -> tuple[Drawing, _Periodic]:
    """The cell of built-in shapes on the lattice of `cell.vectors`. Its two meshes are both drawn by gmsh.

    The drawing that is returned with it is the last one made, and gives the makeup.
    """
    cell = config.cell
    given = Lattice(np.array(cell.vectors))
    periods = oblique.Periods.of(given)
    width = periods.cell_width
    size = width * (cell.size or 1)

    def drawn(window: Lattice) -> Drawing:
        return draw_shapes(cell, config.materials, config.reference.tolerance, periods.lattice, window)

    notes = [] if given.is_upright else [periods.note(cell.size or 1)]
    rectangle = None
    if periods.rectangle:
        drawing = drawn(periods.rectangle)
        rectangle = _periodic_solid(drawing, config.materials, "", notes)
        if given.is_upright:
            return drawing, _Periodic(rectangle, None, size, notes)
    drawing = drawn(periods.parallelogram)
    parallelogram = _periodic_parallelogram(drawing, periods.parallelogram, width, config.materials, notes)
    return drawing, _Periodic(rectangle, parallelogram, size, list(dict.fromkeys(notes)))


def _periodic_parallelogram(
    drawing: Drawing, lattice: Lattice, width: float, materials: dict[str, Material], notes: list[str]
) -> Triangulation:
    """The solid of a drawing that fills the lattice's parallelogram, with lengths in units of `width`."""
    from_upright = lattice.directions
    upright = _solid(drawing, materials, notes).transformed(np.linalg.inv(from_upright) / width)
    matched = _matched(upright, lattice.edges / width, lambda point: drawing.where(width * point @ from_upright))
    return replace(matched, given_lattice=matched.lattice).transformed(from_upright)


def _graded(mesh: Triangulation, tolerance: float, is_clamped: bool) -> Triangulation:
    """The mesh with as many layers at its singular vertices as the tolerance needs.

    A mesh of which specimens are made `is_clamped` along its sides, which makes further vertices singular.
    """
    corners = singular_vertices(mesh, is_clamped)
    if len(corners) > _MOST_GRADED_CORNERS:
        return mesh
    # The error at a re-entrant corner falls in proportion to the size of the innermost layer. Four give 1e-3.
    layers = round(4 + np.log(tolerance / 1e-3) / np.log(LAYER_RATIO))
    return make_periodic(grade_corners(mesh, corners, int(np.clip(layers, 1, _MOST_LAYERS))))
