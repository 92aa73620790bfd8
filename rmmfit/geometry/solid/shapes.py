"""Solid cells that are made of built-in shapes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.base import canonical
from rmmfit.config.cell import BODIES, Cell, Inclusion, Material
from rmmfit.geometry.solid import level_sets
from rmmfit.geometry.solid.blocks import VOID, Blocks, distinct
from rmmfit.geometry.solid.bodies import Body, Struts, mesh_bodies
from rmmfit.geometry.solid.regions import Regions, even_points
from rmmfit.geometry.solid.shares import Region, shares_between
from rmmfit.mechanics.lattice import Lattice

# So many points find the radius or the contour value at which a shape has the wanted share of the volume.
_SAMPLES = 400_000


@dataclass(frozen=True)
class _Shape:
    """A shape lies inside all of its `regions`. If gmsh can draw it, it has a `body`.

    Otherwise `shares_on` takes the planes of voxels to its share of each.
    """

    regions: list[Region]
    body: Body | Struts | None = None
    shares_on: Callable[[Sequence[Array]], Array] | None = None


def shaped(cell: Cell, materials: dict[str, Material]) -> Blocks | Regions:
    """One period of the lattice of the cell's shapes, in which later shapes cover earlier ones.

    It is blocks if all shapes are boxes along the axes, and otherwise regions.
    """
    lattice = cell.given_lattice(3)
    shapes = [_shape(shape, in_space(shape.centre) - in_space(cell.offset), lattice) for shape in cell.shapes]
    # The background's phase comes first, and then each shape's.
    phases = [_phase(name, materials) for name in (cell.filler, *(shape.made_of for shape in cell.shapes))]
    regions = [region for shape in shapes for region in shape.regions]
    # Where each shape but the first begins in that list.
    first_regions = np.cumsum([len(shape.regions) for shape in shapes])[:-1]

    def phase_of(is_inside: Array) -> Array:
        is_in_shape = [rows.all(axis=0) for rows in np.split(is_inside, first_regions)]
        # The first condition that holds decides, so the last shape goes first.
        return np.select(is_in_shape[::-1], phases[:0:-1], default=phases[0])

    bodies = [shape.body for shape in shapes if shape.body]
    # gmsh cannot draw a minimal surface, so a cell with one has no exact mesh.
    if len(bodies) < len(shapes):
        shares_on = shapes[0].shares_on if len(shapes) == 1 and phases[0] == VOID else None
        return Regions(regions, phase_of, lattice, shares_on=shares_on, suits_a_grid=True, is_smooth=len(shapes) == 1)
    geometry = Regions(regions, phase_of, lattice, partial(mesh_bodies, bodies, phases, lattice))
    if any(shape.shape != "box" or shape.angle for shape in cell.shapes):
        return geometry
    return _as_blocks(geometry, [body for body in bodies if isinstance(body, Body)])


def in_space(point: tuple[float, ...]) -> Array:
    """A config's point with three coordinates. Its default has only two."""
    return np.pad(point, (0, 3 - len(point)))


def _phase(name: str | None, materials: dict[str, Material]) -> int:
    """The index of a named material among the materials, or VOID if it is void or none is named."""
    known = canonical(name, materials) if name else None
    if known is None or materials[known].void:
        return VOID
    return list(materials).index(known)


def _as_blocks(geometry: Regions, boxes: list[Body]) -> Blocks:
    """A cell of boxes along the axes, as the blocks between the planes of their faces."""
    half_edges = geometry.lattice.edges / 2
    corners = [box.centres + sign * box.half_lengths for box in boxes for sign in (1, -1)]
    corners_in_cell = np.vstack([half_edges, -half_edges, *corners]).clip(-half_edges, half_edges)
    return Blocks.sampled([distinct(positions) for positions in corners_in_cell.T], geometry.phase_at)


def _shape(shape: Inclusion, centre: Array, lattice: Lattice) -> _Shape:
    """The regions of one of the config's shapes about this centre, and any body that gmsh can draw."""
    if shape.shape in BODIES:
        body = Body.of(shape, centre, lattice)
        return _Shape([body.contains], body)
    if shape.shape == "struts":
        return _struts(shape, centre, lattice)
    return _minimal_surface(shape, centre, lattice)


def _struts(shape: Inclusion, centre: Array, lattice: Lattice) -> _Shape:
    """A lattice of round struts about `centre`, with the given radius or the one that gives its `fraction`."""
    if shape.lattice:
        bars = level_sets.named_bars(shape.lattice) * lattice.edges
    else:
        bars = np.array(shape.nodes)[np.array(shape.bars)]
    radius = shape.radius or _radius_for(shape.fraction or 0, bars, lattice)
    distance = level_sets.distance_to_bars(bars, lattice, 1.01 * radius)

    def contains(points: Array) -> Array:
        return distance(lattice.wrapped(points - centre)) < radius

    return _Shape([contains], Struts(level_sets.bars_near_cell(bars + centre, lattice, radius), radius))


def _radius_for(fraction: float, bars: Array, lattice: Lattice) -> float:
    """The radius at which the struts fill this fraction of the cell: a quantile of the distance to the nearest bar."""
    samples = even_points(_SAMPLES, lattice)
    # A rough radius from a few points tells which bars are too far away to matter.
    rough = np.quantile(level_sets.distance_to_bars(bars, lattice, lattice.edges.max())(samples[:5000]), fraction)
    return float(np.quantile(level_sets.distance_to_bars(bars, lattice, 1.5 * rough)(samples), fraction))


def _minimal_surface(shape: Inclusion, centre: Array, lattice: Lattice) -> _Shape:
    """The solid of a minimal surface f = 0: the network f < c, or the sheet |f| < c.

    The value c gives the shape's `fraction` of the volume. A sheet has a region for each of its sides, so that a grid
    finds it even if it is thinner than an element.
    """
    height = level_sets.minimal_surface(shape.shape or "", lattice)
    heights = height(*even_points(_SAMPLES, lattice).T)
    is_sheet = shape.solid == "sheet"
    level = float(np.quantile(np.abs(heights) if is_sheet else heights, shape.fraction or 0))

    def is_below(points: Array) -> Array:
        return height(*(points - centre).T) < level

    def is_above(points: Array) -> Array:
        return height(*(points - centre).T) > -level

    def shares_on(planes: Sequence[Array]) -> Array:
        about_centre = [along - place for along, place in zip(planes, centre, strict=True)]
        return shares_between(height, -level if is_sheet else -np.inf, level, about_centre)

    return _Shape([is_below, is_above] if is_sheet else [is_below], shares_on=shares_on)
