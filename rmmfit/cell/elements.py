"""A mesh as a file gives it, and its conversion to triangles."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from rmmfit.arrays import Array
from rmmfit.cell.triangulation import EDGE_ENDS, Triangulation, cross
from rmmfit.errors import InputError

MAX_ELEMENTS = 10_000_000
THREE_DIMENSIONAL = "This is a 3D mesh, but rmmfit identifies plane cells. Export a section in the x-y plane."


@dataclass(frozen=True)
class Group:
    """A physical group, element set or cell tag."""

    name: str = ""
    tag: int | None = None

    def __str__(self) -> str:
        tag = "" if self.tag is None else f"(tag {self.tag})"
        return f"'{self.name}' {tag}".strip() if self.name else tag


@dataclass(frozen=True)
class Patch:
    """Elements with equally many nodes (3, 6, 4, 8 or 9, in gmsh's order), all in the same groups."""

    nodes: Array
    groups: tuple[Group, ...]


@dataclass(frozen=True)
class RawMesh:
    points: Array
    patches: list[Patch]
    lines: dict[str, Array] = field(default_factory=dict)


def triangulate(raw: RawMesh, phase_of: Callable[[Patch], int]) -> Triangulation:
    """Counter-clockwise triangles that keep the curved edges; quadrilaterals are cut in two."""
    if not raw.patches:
        raise InputError(
            "The file holds no triangles or quadrilaterals. Mesh the surfaces (gmsh -2), and put each in a "
            "physical group."
        )
    if sum(len(patch.nodes) for patch in raw.patches) > MAX_ELEMENTS:
        raise InputError(f"The mesh has more than {MAX_ELEMENTS:,} elements, the limit. Coarsen it.")
    used = raw.points[np.concatenate([patch.nodes.ravel() for patch in raw.patches])]
    if not np.isfinite(used).all():
        raise InputError("A node has a coordinate that is not a number. Export the mesh again.")
    span = np.ptp(used, axis=0)
    if len(span) == 3 and span[2] > 1e-6 * span.max():
        raise InputError(THREE_DIMENSIONAL)
    points = raw.points[:, :2]
    parts = [_triangles(points, patch.nodes) for patch in raw.patches]
    phases = np.repeat([phase_of(patch) for patch in raw.patches], [len(part[0]) for part in parts])
    triangles, midsides = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    mesh = Triangulation(points, triangles, midsides, phases, raw.lines)
    order = np.where(mesh.areas[:, None] < 0, [0, 2, 1], [0, 1, 2])
    rows = np.arange(len(mesh))[:, None]
    mesh = replace(mesh, triangles=triangles[rows, order], midsides=midsides[rows, order])
    return mesh.select(np.ones(len(mesh), dtype=bool))


def _triangles(points: Array, nodes: Array) -> tuple[Array, Array]:
    count = nodes.shape[1]
    if count == 3:
        return nodes, points[nodes[:, EDGE_ENDS]].mean(axis=2)
    if count == 6:
        return nodes[:, :3], points[nodes[:, [4, 5, 3]]]
    corners = points[nodes[:, :4]]
    following = np.roll(corners, -1, axis=1)
    sides = (corners + following) / 2 if count == 4 else points[nodes[:, 4:8]]
    # Cut through the corner that turns least, so that a dart or a flat corner gives two sound halves.
    edges = following - corners
    turns = cross(np.roll(edges, 1, axis=1), edges)
    first = (turns * np.sign(turns.sum(axis=1, keepdims=True))).argmin(axis=1)
    rows, order = np.arange(len(nodes))[:, None], (first[:, None] + np.arange(4)) % 4
    bulge = (sides - (corners + following) / 2).sum(axis=1) / 2
    quads, corners, sides = nodes[rows, order], corners[rows, order], sides[rows, order]
    diagonal = (corners[:, 0] + corners[:, 2]) / 2 + bulge
    triangles = np.concatenate([quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]])
    midsides = np.concatenate(
        [np.stack([sides[:, 1], diagonal, sides[:, 0]], 1), np.stack([sides[:, 2], sides[:, 3], diagonal], 1)]
    )
    # A quadrilateral that repeats a node is a triangle.
    distinct = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    return triangles[distinct], midsides[distinct]
