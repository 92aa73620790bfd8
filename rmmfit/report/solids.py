"""Pictures of a solid cell and of its Young's modulus, drawn back to front, so that they need no display."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import matplotlib
from rmmfit.geometry.solid import elements
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.mechanics import engineering
from rmmfit.report.cell import fills, legend
from rmmfit.report.saving import default_style, literal, panels

# The directions to the right, up, and towards the viewer, who stands over the octant of positive x, y and z.
_RIGHT = np.array([-0.53, 0.848, 0])
_TOWARDS = np.array([0.763, 0.477, 0.436])
_UP = np.cross(_TOWARDS, _RIGHT)
_TO_LIGHT = np.array([0.62, 0.22, 0.75])


def projected(points: Array) -> Array:
    """Where points (..., 3) appear in the picture: shape (..., 2)."""
    return points @ np.transpose([_RIGHT, _UP])


def paint(axes: Any, polygons: Array, normals: Array, colours: Array) -> None:
    """Draw those polygons (polygons, corners, 3) whose outward normals face the viewer, shaded, the furthest first.

    `normals` (polygons, 3) can have any length, and `colours` has a row of RGB or RGBA for each polygon.
    """
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True).clip(min=1e-300)
    visible = np.flatnonzero(normals @ _TOWARDS > -0.05)
    visible = visible[np.argsort(polygons[visible].mean(axis=1) @ _TOWARDS)]
    brightness = (0.55 + 0.5 * (normals[visible] @ _TO_LIGHT).clip(min=0)).clip(max=1)
    shades = colours[visible, :3] * brightness[:, None]
    collection = matplotlib.collections.PolyCollection(
        projected(polygons[visible]), facecolors=shades, edgecolors=shades, linewidths=0.3, rasterized=True
    )
    axes.add_collection(collection)


def mark_axes(axes: Any, starts: Array, ends: Array) -> None:
    """Draw and name a short line for each of x, y and z, and fit the view to all that has been drawn.

    The rows of `starts` and `ends` (3, 3) are the lines' ends in space.
    """
    for name, start, end in zip("xyz", projected(starts), projected(ends), strict=True):
        axes.plot(*np.transpose([start, end]), color="#555", linewidth=0.8)
        axes.text(*(end + 0.25 * (end - start)), name, ha="center", va="center")
    axes.set(aspect="equal")
    axes.autoscale_view()
    axes.set_axis_off()


def _surface(mesh: SolidMesh) -> tuple[Array, Array]:
    """Flat polygons (polygons, corners, 3) that cover a mesh's surface, and the element to which each belongs."""
    face_uses = np.bincount(mesh.face_numbers.ravel())
    owners, sides = np.nonzero(face_uses[mesh.face_numbers] == 1)
    node_count = mesh.cells.shape[1]
    round_a_face = [0, 1, 2] if mesh.is_tetrahedral else [0, 1, 3, 2]
    # By side of the reference element, polygon on that side, and corner.
    corners = elements.reference_nodes(node_count)[elements.faces(node_count)[:, round_a_face]]
    polygons = corners[:, None]
    if mesh.is_curved:
        # A curved face is cut into a polygon at each corner, and one between the middles of its edges.
        middles = (corners + np.roll(corners, -1, axis=1)) / 2
        # The polygon at a corner is a triangle. On a face of four corners it repeats a point, to have four too.
        at_corners = np.stack([np.roll(middles, 1, axis=1), corners, middles, middles][: len(round_a_face)], axis=2)
        polygons = np.concatenate([at_corners, middles[:, None]], axis=1)
    weights = elements.shape_functions(node_count, polygons)[sides]
    placed = weights @ mesh.points[mesh.cells[owners]][:, None]
    return placed.reshape(-1, len(round_a_face), 3), np.repeat(owners, polygons.shape[1])


@default_style()
def draw_solid_cell(tile: SolidMesh, names: Sequence[str]) -> Any:
    """The figure of a solid cell, whole and cut open, from the mesh of its tile. Its phases have these names."""
    mesh = tile.unfolded()
    views = {"The cell": mesh, "Less its nearest eighth": mesh.select((mesh.centres < 0).any(axis=1))}
    colours = matplotlib.colors.to_rgba_array(fills(len(names)))
    axis_starts = mesh.lattice.edges * (np.eye(3) - 0.5)
    figure, grid = panels(2, 2, 3.8, 4.9)
    for axes, (title, shown) in zip(grid, views.items(), strict=True):
        polygons, owners = _surface(shown)
        normals = np.cross(polygons[:, 1] - polygons[:, 0], polygons[:, 2] - polygons[:, 0])
        outwards = polygons.mean(axis=1) - shown.centres[owners]
        normals *= np.sign((normals * outwards).sum(axis=1, keepdims=True))
        paint(axes, polygons, normals, colours[shown.phases[owners]])
        mark_axes(axes, axis_starts, axis_starts + 0.15 * np.eye(3))
        axes.set_title(title, fontsize="medium")
    legend(figure, names, mesh.phases)
    return figure


@default_style()
def draw_solid_young(macro: Array, unit: str) -> Any:
    """The figure of the surface whose distance from the origin is Young's modulus along that direction."""
    polar, azimuth = np.meshgrid(np.linspace(0, np.pi, 91), np.linspace(0, 2 * np.pi, 181), indexing="ij")
    directions = np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], axis=-1)
    moduli = engineering.young(macro, directions.reshape(-1, 3)).reshape(polar.shape)
    surface = directions * moduli[..., None]
    quads = np.stack([surface[:-1, :-1], surface[1:, :-1], surface[1:, 1:], surface[:-1, 1:]], axis=2).reshape(-1, 4, 3)
    normals = np.cross(quads[:, 2] - quads[:, 0], quads[:, 3] - quads[:, 1])
    # The colours span at least a tenth, so that a nearly isotropic cell looks so.
    lowest = min(moduli.min(), 0.9 * moduli.max())
    scale = matplotlib.cm.ScalarMappable(matplotlib.colors.Normalize(lowest, moduli.max()))

    figure, (axes,) = panels(1, 1, 5.2, 4.4)
    paint(axes, quads, normals, scale.to_rgba(np.linalg.norm(quads, axis=2).mean(axis=1)))
    mark_axes(axes, np.diag(engineering.young(macro, np.eye(3))), 1.3 * moduli.max() * np.eye(3))
    figure.colorbar(scale, ax=axes, shrink=0.7, label=literal(unit))
    # The name of the z axis may stand above the view.
    axes.set_title("Young's modulus of C_macro", fontsize="medium", pad=18)
    return figure
