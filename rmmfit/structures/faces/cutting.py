"""The faces of a drawn domain that run between the lattice's cells, and a mesh that follows their layers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.plane.splitting import crossing_fractions, split_edges
from rmmfit.geometry.plane.triangulation import EDGE_ENDS, Triangulation
from rmmfit.mechanics.lattice import Lattice
from rmmfit.structures.layout import Face, joined

# In cell widths. A face may lie this far from a line of the lattice, as rounded coordinates do.
_ROUNDED = 1e-3
# A vertex this near a layer's border counts as lying on it, since cutting off a thinner sliver would gain nothing.
_NEAR = 2e-5


def outline(mesh: Triangulation) -> tuple[Array, list[tuple[str, ...]]]:
    """The edges of a mesh's boundary, and for each the names of the mesh's `lines` that it is in.

    The edges have the shape (edges, 3, 2): the start, the end and the middle of each, with the material on its left.
    """
    triangles, sides = np.nonzero(mesh.is_outer_edge[mesh.triangle_edges])
    ends = mesh.points[mesh.triangles[triangles[:, None], EDGE_ENDS[sides]]]
    middles = mesh.midsides[triangles, sides, None]
    edges_by_name = {name: set(mesh.find_edges(pairs).tolist()) for name, pairs in mesh.lines.items()}
    names = [
        tuple(name for name, members in edges_by_name.items() if edge in members)
        for edge in mesh.triangle_edges[triangles, sides].tolist()
    ]
    return np.concatenate([ends, middles], axis=1), names


def lattice_faces(
    edges: Array, names: Sequence[tuple[str, ...]], lattice: Lattice, origin: Array
) -> tuple[list[Face], float]:
    """The parts of a boundary that run between cells, and the bare share of its length, which does not.

    `edges` (edges, 3, 2) has the start, the end and the middle of each edge, with the material on its left. `names`
    are those of each edge, and `origin` is a corner of a cell. Coordinates are in cell widths.
    """
    lengths = np.linalg.norm(edges[:, 1] - edges[:, 0], axis=1)
    pieces = []
    for axis, cell_edge in enumerate(lattice.edges):
        from_origin = edges[:, 0, axis] - origin[axis]
        line_numbers = np.round(from_origin / cell_edge)
        is_on_line = np.abs(from_origin - line_numbers * cell_edge) < _ROUNDED
        is_along_line = np.ptp(edges[:, :, axis], axis=1) < 1e-6 * lengths
        # All edges on one line get the coordinate of the first, so that they can be joined.
        line_coordinates: dict[float, float] = {}
        for edge in np.flatnonzero(is_on_line & is_along_line).tolist():
            start, end = edges[edge, :2, 1 - axis].tolist()
            at = line_coordinates.setdefault(line_numbers[edge], float(edges[edge, 0, axis]))
            # With the material on its left, an edge runs up on a right side, and leftwards on a top.
            is_high = end > start if axis == 0 else end < start
            side = 2 * axis + 1 if is_high else 2 * axis
            pieces.append(Face.line(side, at, min(start, end), max(start, end), names[edge]))

    # Less than a cell's length is the tip of a curve or a small detail, and no face of the lattice.
    straight_runs = joined([replace(piece, names=()) for piece in pieces])
    long_runs = [run for run in straight_runs if run.area > lattice.edges[1 - run.axis] - 2 * _ROUNDED]

    def is_in_long_run(face: Face) -> bool:
        return any(
            (face.side, face.at) == (run.side, run.at) and run.start <= face.start < run.stop for run in long_runs
        )

    faces = list(filter(is_in_long_run, joined(pieces)))
    return faces, max(1 - sum(face.area for face in faces) / float(lengths.sum()), 0)


def notes_on_bare_share(share: float) -> list[str]:
    """A note if this share of a boundary's length is without layers."""
    if share <= 1e-6:
        return []
    part = "The whole boundary" if share == 1 else f"{min(max(100 * share, 1), 99):.0f} % of the boundary"
    return [
        f"{part} gets no layers, as it does not follow the lattice's cut: straight lines along x or y, a whole number "
        "of cells from `origin`. No model knows what the cut does to the cells there."
    ]


def crossed(vertices: Array, line: Face) -> Array:
    """Which elements, given by their vertices (elements, vertices, 2), lie on both sides of a line, within its span."""
    offsets = vertices[..., line.axis] - line.at
    along = vertices[..., 1 - line.axis]
    is_within = (along.max(axis=1) > line.start + _NEAR) & (along.min(axis=1) < line.stop - _NEAR)
    return is_within & (offsets.min(axis=1) < -_NEAR) & (offsets.max(axis=1) > _NEAR)


def cut_along(mesh: Triangulation, lines: Sequence[Face]) -> Triangulation:
    """The mesh with its triangles split, so that none of them is crossed by any of the lines."""
    for line in lines:
        edges = np.unique(mesh.triangle_edges[crossed(mesh.points[mesh.triangles], line)])
        offsets = mesh.points[mesh.edges[edges], line.axis] - line.at
        is_cut = (offsets.min(axis=1) < -_NEAR) & (offsets.max(axis=1) > _NEAR)
        if is_cut.any():
            mesh = split_edges(mesh, crossing_fractions(mesh, edges[is_cut], line.axis, line.at))
    return mesh
