"""Plane cells that are made of built-in shapes, drawn and meshed by gmsh.

The shapes repeat on `lattice`. The *window* is the rectangle or parallelogram about the origin that is meshed, and may
hold several cells of that lattice. `occ` is gmsh's OpenCASCADE kernel, and a function that draws returns gmsh's tag.
"""

from collections.abc import Iterator
from itertools import groupby, pairwise, product
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.cell import Cell, Inclusion
from rmmfit.errors import InputError
from rmmfit.formats.gmsh_model import extract, mesh_surfaces, session
from rmmfit.formats.raw import RawMesh
from rmmfit.geometry.plane.triangulation import cross
from rmmfit.mechanics.brillouin import rotation
from rmmfit.mechanics.lattice import Lattice

_HONEYCOMB = Lattice.rectangular([1, 3**0.5])
# The longest edge of an element, over the root of the cell's area.
_ELEMENT_SIZE = 0.15
_UNIT_SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def mesh_shapes(cell: Cell, tolerance: float, lattice: Lattice, window: Lattice) -> RawMesh:
    """Mesh the shapes that repeat on a lattice, within the cell of `window`, whose vectors are periods of that.

    Later shapes cover earlier ones. Each group of the mesh is named after its material.
    """
    with session() as gmsh:
        occ = gmsh.model.occ
        # gmsh names a surface by its dimension, 2, and its tag.
        outline = (2, _draw_window(occ, window))
        drawn = []
        materials = []
        for material, shapes in groupby(cell.shapes, key=lambda shape: shape.material):
            surfaces = [(2, tag) for shape in shapes for tag in _draw_copies(occ, shape, cell, lattice, window)]
            # Outlines within one material are no boundaries, and their slivers would force a fine mesh.
            if len(surfaces) > 1:
                surfaces, _ = occ.fuse(surfaces[:1], surfaces[1:])
            for surface in surfaces:
                within_cell, _ = occ.intersect([surface], occ.copy([outline]))
                drawn += within_cell
                materials += [material] * len(within_cell)

        fragments_by_surface = occ.fragment([outline], drawn)[1] if drawn else [[outline]]
        occ.synchronize()
        material_of: dict[int, str] = {}
        for material, fragments in zip([cell.background, *materials], fragments_by_surface, strict=True):
            material_of |= {tag: material for _, tag in fragments}
        for material in dict.fromkeys(material_of.values()):
            tags = [tag for tag in material_of if material_of[tag] == material]
            gmsh.model.addPhysicalGroup(2, tags, name=material)

        _pair_opposite_curves(gmsh, window)
        gmsh.option.setNumber("Mesh.MeshSizeMax", _ELEMENT_SIZE * np.sqrt(window.edges.prod()))
        mesh_surfaces(gmsh, tolerance)
        return extract(gmsh)


def rectangle_of(cell: Cell) -> Lattice:
    """The lattice of a cell of shapes that has no `vectors`."""
    lattice = cell.given_lattice(2)
    if not any(shape.shape == "honeycomb" for shape in cell.shapes):
        return lattice
    if cell.aspect and abs(lattice.volume / _HONEYCOMB.volume - 1) > 1e-3:
        raise InputError("A honeycomb's cell is √3 times as high as wide. Remove the key.", key="cell.aspect")
    return _HONEYCOMB


def _draw_window(occ: Any, window: Lattice) -> int:
    if window.is_upright:
        return int(occ.addRectangle(*-window.edges / 2, 0, *window.edges))
    return _draw_polygon(occ, _UNIT_SQUARE @ window.vectors)


def _draw_polygon(occ: Any, vertices: Array) -> int:
    points = [occ.addPoint(*vertex, 0) for vertex in vertices]
    lines = [occ.addLine(start, end) for start, end in pairwise([*points, points[0]])]
    return int(occ.addPlaneSurface([occ.addCurveLoop(lines)]))


def _draw_copies(occ: Any, shape: Inclusion, cell: Cell, lattice: Lattice, window: Lattice) -> Iterator[int]:
    """Draw those periodic copies of the shape that may reach into the window, and yield gmsh's tag of each."""
    turn = rotation(shape.angle)
    if shape.shape in ("circle", "ellipse"):
        semi_axes = np.diag(np.array(shape.semi_axes or (shape.radius, shape.radius), dtype=float)) @ turn
        lengths = np.linalg.norm(semi_axes, axis=1)
        major_axis = [*semi_axes[lengths.argmax()], 0]
        reach = np.linalg.norm(window.fractions(semi_axes), axis=0)
        for centre in _centres(shape, reach, cell, lattice, window):
            yield occ.addDisk(*centre, 0, lengths.max(), lengths.min(), zAxis=[0, 0, 1], xAxis=major_axis)
        return
    outline = _outline(shape, window.edges) @ turn
    for centre in _centres(shape, np.abs(window.fractions(outline)).max(axis=0), cell, lattice, window):
        yield _draw_polygon(occ, centre + outline)


def _centres(shape: Inclusion, reach: Array, cell: Cell, lattice: Lattice, window: Lattice) -> Iterator[Array]:
    """The centres of the shape's copies that may reach into the window.

    `reach` (2,) is how far the shape extends from its centre, in fractions of the window's vectors.
    """
    # Without given vectors, a honeycomb's rectangle has two hexagons.
    sites = np.array([(0, 0), (0.5, 0.5)] if shape.shape == "honeycomb" and not cell.vectors else [(0, 0)])
    # How far from the origin such a centre can lie, in fractions of the lattice's vectors.
    furthest = (0.5 + reach) @ np.abs(lattice.fractions(window.vectors))
    step_ranges = [range(-count, count + 1) for count in np.ceil(furthest).astype(int) + 1]
    for site, *steps in product(sites, *step_ranges):
        place = np.subtract(shape.centre, cell.offset) + site @ lattice.vectors
        centre = place - np.floor(lattice.fractions(place)) @ lattice.vectors + steps @ lattice.vectors
        if shape.shape == "laminate":
            # A layer runs through the cell along y, so one copy in that direction is enough.
            if steps[1]:
                continue
            centre[1] = 0
        if (np.abs(window.fractions(centre)) - reach < 0.5 - 1e-9).all():
            yield centre


def _outline(shape: Inclusion, edges: Array) -> Array:
    """The vertices of a polygonal shape about its centre, before it is rotated: shape (vertices, 2).

    `edges` are the window's. A laminate's layer is drawn twice as high as that, so that it runs through.
    """
    # The symmetric shapes are drawn in complex numbers x + iy, which a factor i turns by a quarter.
    match shape.shape:
        case "swiss_cross":
            half_length = shape.arm_length / 2
            half_width = shape.arm_width / 2
            arm = np.array([half_length - 1j * half_width, half_length + 1j * half_width, half_width + 1j * half_width])
            vertices = np.concatenate([arm * 1j**quarter for quarter in range(4)])
        case "honeycomb":
            # The shape is the hexagon between the walls, which is 1 − wall across its flats.
            vertices = (1 - shape.wall) / 3**0.5 * np.exp(1j * np.radians(np.arange(30, 390, 60)))
        case "rectangle":
            return _UNIT_SQUARE * [shape.width, shape.height]
        case "laminate":
            return _UNIT_SQUARE * [shape.fraction, 2 * edges[1]]
        case _:
            return _simple_polygon(np.array(shape.vertices))
    return np.stack([vertices.real, vertices.imag], axis=1)


def _simple_polygon(vertices: Array) -> Array:
    """The user's vertices without repeats, unless they are out of scale or cross their outline."""
    is_new = np.linalg.norm(vertices - np.roll(vertices, 1, axis=0), axis=1) > 1e-6
    vertices = vertices[is_new]
    next_vertices = np.roll(vertices, -1, axis=0)
    sides = (next_vertices - vertices)[:, None]
    # Side j straddles the line of side i if its ends lie on either hand of it. Two sides cross if each does so.
    straddles = cross(sides, vertices - vertices[:, None]) * cross(sides, next_vertices - vertices[:, None]) < -1e-20
    if np.abs(vertices).max(initial=0) > 4:
        problem = "lie far outside the cell. Give them in cell widths, from the cell's centre"
    elif (straddles & straddles.T).any() or abs(cross(vertices, next_vertices).sum()) < 1e-8:
        problem = "cross their own outline or enclose no area. List them in order around the shape"
    else:
        return vertices
    raise InputError(f"The polygon's vertices {problem}.", key="cell.vertices")


def _pair_opposite_curves(gmsh: Any, window: Lattice) -> None:
    """Have gmsh mesh opposite curves on the cell's sides alike. Curves without a twin are matched after meshing."""
    places = {tag: _ends_and_middle(gmsh, tag) for _, tag in gmsh.model.getEntities(1)}
    for axis, vector in enumerate(window.vectors):
        translation = np.eye(4)
        translation[:2, 3] = vector
        fractions = {tag: window.fractions(points)[:, axis] for tag, points in places.items()}
        on_low_side = [tag for tag in places if fractions[tag].max() < 1e-6 - 0.5]
        on_high_side = [tag for tag in places if fractions[tag].min() > 0.5 - 1e-6]
        for source, image in product(on_low_side, on_high_side):
            # Sorting makes the test hold whichever way the two curves run.
            mismatch = np.sort(places[image] - vector, axis=0) - np.sort(places[source], axis=0)
            if np.abs(mismatch).max() < 1e-9:
                gmsh.model.mesh.setPeriodic(1, [image], [source], translation.ravel())


def _ends_and_middle(gmsh: Any, curve: int) -> Array:
    """Three points of a curve: shape (3, 2)."""
    (start,), (end,) = gmsh.model.getParametrizationBounds(1, curve)
    return np.reshape(gmsh.model.getValue(1, curve, [start, (start + end) / 2, end]), (3, 3))[:, :2]
