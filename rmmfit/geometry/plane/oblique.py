"""Cells that are not drawn as a rectangle along x and y: from their mesh to a parallelogram and a rectangle.

A *frame* describes one pair of opposite sides of the outline: its first vector leads from one to the other, and its
second runs along them. A mesh is *upright* for a frame once it is sheared so that those sides lie at constant x.
`where` names a point in the user's terms, `ignored` is the config's `cell.ignore`, and notes are appended to `notes`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.geometry.flattening import flatten_faces
from rmmfit.geometry.mesh import Locator
from rmmfit.geometry.plane.cutting import cut_cell
from rmmfit.geometry.plane.matching import match_opposite_sides, outer_boundary, snap_opposite_nodes
from rmmfit.geometry.plane.outline import Outline
from rmmfit.geometry.plane.triangulation import Triangulation, coordinates
from rmmfit.mechanics import plane_lattices
from rmmfit.mechanics.lattice import Lattice

# In cell widths. Nodes of opposite sides that are this close differ only by the rounding of the file.
_ROUNDED = 2e-4
# Where a parallelogram's centre is tried, in fractions of its vectors, if a side of it grazes a curved boundary.
_TRIED_CENTRES = np.array([[0, 0], [0.5, 0.5], [0.13, 0.29], [0.37, 0.08]])


class Periods(NamedTuple):
    """A `lattice`, and its smallest `rectangle` along x and y if it has one."""

    lattice: Lattice
    rectangle: Lattice | None

    @classmethod
    def of(cls, drawn: Lattice) -> "Periods":
        """The periods of a drawn lattice. If its vectors miss a rectangle only by rounding, they are corrected."""
        nearly_upright = plane_lattices.smallest_rectangle(drawn)
        if nearly_upright is None:
            return cls(drawn, None)
        rectangle = Lattice.rectangular(nearly_upright.vectors.diagonal())
        return cls(Lattice(nearly_upright.fractions(drawn.vectors) @ rectangle.vectors), rectangle)

    @property
    def parallelogram(self) -> Lattice:
        """The lattice by two vectors in counter-clockwise order that are as short as can be: its own, if they are."""
        shortest = plane_lattices.shortest_basis(self.lattice)
        is_short = self.lattice.edges.sum() < (1 + plane_lattices.SLACK) * shortest.edges.sum()
        is_counter_clockwise = np.linalg.det(self.lattice.vectors) > 0
        return self.lattice if is_short and is_counter_clockwise else shortest

    @property
    def cell_width(self) -> float:
        """The length that becomes the cell width: the rectangle's width, or without one the parallelogram's."""
        return float(self.rectangle.edges[0]) if self.rectangle else plane_lattices.width_of(self.parallelogram)

    def note(self, size: float) -> str:
        """What the user is told of the lattice, whose lengths are physical once they are multiplied by `size`."""
        vectors = vectors_as_text(self.parallelogram, size)
        kind = "hexagonal" if plane_lattices.is_hexagonal(self.lattice) else "oblique"
        if self.rectangle is None:
            return f"The {kind} lattice has the vectors {vectors}. {why_no_specimens(self.lattice)}"
        width, height = size * self.rectangle.edges
        count = plane_lattices.cells_in(self.rectangle, self.lattice)
        kind = "rectangular" if count == 1 else kind
        return (
            f"The {kind} lattice has the vectors {vectors}. Specimens and structures are made of its smallest "
            f"rectangle, which is {width:.6g} wide and {height:.6g} high, and has the area of {count} "
            f"{'cells' if count > 1 else 'cell'}. Their sizes count such rectangles."
        )


def vectors_as_text(lattice: Lattice, size: float) -> str:
    """A lattice's vectors for a message, multiplied by `size`. Rounding errors and negative zeros are not shown."""
    return " and ".join(coordinates(np.round(vector, 9) * size + 0.0) for vector in lattice.vectors)


def why_no_specimens(lattice: Lattice) -> str:
    """Sentences on a lattice without a small rectangle along x and y, with the cure."""
    angle = plane_lattices.turn_to_rectangle(lattice)
    cure = "change its angle a little" if angle is None else f"turn it by {angle:.4g}°"
    return (
        f"No rectangle along x and y of up to {plane_lattices.MOST_CELLS_A_RECTANGLE} cells repeats in it. So it has "
        f"C_macro and bands, but no specimens, fits or structures. For those, {cure}."
    )


def on_outline(
    mesh: Triangulation, outline: Outline, where: Locator, ignored: tuple[str, ...], notes: list[str]
) -> Triangulation:
    """A file's mesh about the outline's centre, with the nodes of each side exactly on it.

    An uneven side is refused.
    """
    mesh = mesh.moved(-outline.centre)
    # For each vertex, Σ n nᵀ and Σ n (distance to go) over the sides on which it lies.
    projectors = np.zeros((len(mesh.points), 2, 2))
    pulls = np.zeros((len(mesh.points), 2))
    is_on_a_side = np.zeros(len(mesh.edges), dtype=bool)
    for frame in outline.frames:
        normal = frame.vectors[1, ::-1] * [1, -1]
        for sign, is_on_side in zip((-1, 1), _edges_on_sides(mesh, frame, outline, where, ignored, notes), strict=True):
            vertices = np.unique(mesh.edges[is_on_side])
            distances = (sign * frame.vectors[0] / 2 - mesh.points[vertices]) @ normal
            projectors[vertices] += np.outer(normal, normal)
            pulls[vertices] += np.outer(distances, normal)
            is_on_a_side |= is_on_side
    # Each vertex takes the shortest step that puts it on all of its sides.
    moves = (np.linalg.pinv(projectors, 1e-9) @ pulls[..., None])[..., 0]
    return mesh.with_vertices_at(mesh.points + moves, straightened=is_on_a_side)


def _edges_on_sides(
    mesh: Triangulation, frame: Lattice, outline: Outline, where: Locator, ignored: tuple[str, ...], notes: list[str]
) -> list[Array]:
    """Two masks (edges,) for the low and the high side of a frame, give or take an unevenness that can be mended."""
    from_upright = frame.directions
    upright = mesh.transformed(np.linalg.inv(from_upright))
    names = [f"the side through {where(outline.centre + sign * frame.vectors[0] / 2)}" for sign in (-1, 1)]
    flattened = flatten_faces(
        *outer_boundary(upright), lambda point: where(outline.centre + point @ from_upright), ignored, names
    )
    notes += flattened.notes
    # The nodes are the vertices, and then one on each edge. `across` (edges, 3) has x of each edge's three.
    vertices_across = flattened.points[: len(mesh.points), 0]
    across = np.column_stack([vertices_across[mesh.edges], flattened.points[len(mesh.points) :, 0]])
    return [mesh.is_outer_edge & (across == level).all(axis=1) for level in (across.min(), across.max())]


def made_periodic(mesh: Triangulation, outline: Outline, lattice: Lattice) -> Triangulation:
    """A mesh that lies on the outline, with matching nodes on opposite sides, and strained to tile the lattice.

    `lattice` is the outline's own, but for the correction of its rounding, so the strain is tiny.
    """
    for frame in outline.frames:
        from_upright = frame.directions
        upright = mesh.transformed(np.linalg.inv(from_upright))
        upright = replace(upright, given_lattice=Lattice.rectangular(frame.edges))
        mesh = match_opposite_sides(snap_opposite_nodes(upright, 0, _ROUNDED), 0).transformed(from_upright)
    drawn = replace(mesh, given_lattice=outline.lattice)
    return drawn.transformed(np.linalg.solve(outline.lattice.vectors, lattice.vectors))


def cut_parallelogram(periodic: Triangulation, window: Lattice, where: Locator) -> Triangulation:
    """One cell of the lattice `window`, cut from copies of a periodic mesh.

    Neither C_macro nor the bands depend on where it is cut.
    """
    *first_centres, last_centre = _TRIED_CENTRES @ window.vectors
    for centre in first_centres:
        try:
            return cut_cell(periodic, window, centre, where)
        except InputError:
            continue
    return cut_cell(periodic, window, last_centre, where)


def cut_rectangle(periodic: Triangulation, rectangle: Lattice, centre: Array, where: Locator) -> Triangulation:
    """The rectangle about a centre, cut from copies of a periodic mesh, of which specimens are made."""
    try:
        return replace(cut_cell(periodic, rectangle, centre, where), given_lattice=None)
    except InputError:
        raise InputError(
            "A side of the lattice's smallest rectangle grazes a curved boundary, which leaves no sound elements "
            "there. Move the rectangle a little with this key.",
            key="cell.offset",
        ) from None
