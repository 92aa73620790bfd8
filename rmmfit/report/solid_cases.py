"""The picture of a solid case, deformed as the resolved solve and the continua have it."""

from collections.abc import Mapping
from itertools import combinations, product
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import matplotlib
from rmmfit.report.saving import default_style, literal, panels
from rmmfit.report.solids import mark_axes, paint, projected
from rmmfit.report.structures import magnified
from rmmfit.results.fields import SampledFields

# Triangles get one colour each, and are sorted by their centres. So none may be longer than this share of the
# structure's length.
_LONGEST_EDGE = 1 / 40
# For each face of a tetrahedron, its three corners and then the fourth.
_FACES = np.array([[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 3, 1], [1, 2, 3, 0]])
# The axes of the structure in the order in which the painter wants them, so that x runs to the right and y up.
_AS_VIEWED = [2, 0, 1]


@default_style()
def draw_solid_case(shapes: Mapping[str, SampledFields], length_unit: str) -> Any:
    """The figure of a solid case with a panel for each solve, in one magnification and colour scale.

    `shapes` has the fields by name, in the order of `shown_models`. The last is that of a continuum, which has no
    voids, and so gives the box that the structure fills at rest.
    """
    largest, magnification = magnified(shapes)
    homogeneous = list(shapes.values())[-1]
    extent = np.ptp(homogeneous.points, axis=0)[_AS_VIEWED]
    box_corners = np.array(list(product((0, 1), repeat=3)))
    box_edges = [(start, end) for start, end in combinations(box_corners, 2) if np.abs(end - start).sum() == 1]
    scale = matplotlib.cm.ScalarMappable(matplotlib.colors.Normalize(0, largest))

    width, height = np.ptp(projected(extent * box_corners), axis=0)
    panel_width = 8 / len(shapes)
    figure, grid = panels(len(shapes), len(shapes), panel_width, min(panel_width * height / width, 5) + 0.9)
    for axes, (name, shape) in zip(grid, shapes.items(), strict=True):
        for ends in projected(extent * np.array(box_edges)):
            axes.plot(*ends.T, color="#999", linewidth=0.6, zorder=0)
        triangles = _shortened(_surface(shape), _LONGEST_EDGE * extent.max())
        places, motions = np.split(triangles, 2, axis=2)
        deformed = (places + magnification * motions)[..., _AS_VIEWED]
        normals = np.cross(deformed[:, 1] - deformed[:, 0], deformed[:, 2] - deformed[:, 0])
        mean_displacements = np.linalg.norm(motions, axis=2).mean(axis=1)
        paint(axes, deformed, normals, scale.to_rgba(mean_displacements))
        # The marks of x, y and z begin at the far ends of the box's edges, and point outwards along them.
        rows_of_xyz = np.argsort(_AS_VIEWED)
        axis_starts = np.diag(extent)[rows_of_xyz]
        axis_ends = axis_starts + 0.12 * extent.max() * np.sign(axis_starts)
        mark_axes(axes, axis_starts, axis_ends)
        axes.set_title(literal(name), fontsize="medium")
    left, right, bottom, top = np.transpose([(*axes.get_xlim(), *axes.get_ylim()) for axes in grid])
    for axes in grid:
        axes.set(xlim=(left.min(), right.max()), ylim=(bottom.min(), top.max()))
    figure.colorbar(scale, ax=grid, label=f"|u| {literal(length_unit)}", shrink=0.8, aspect=25)
    figure.suptitle(f"Displacements × {magnification:g}", fontsize="medium")
    return figure


def _surface(shape: SampledFields) -> Array:
    """The faces that only one tetrahedron has, anticlockwise from outside: shape (triangles, 3, 6).

    Each corner has its place and then its displacement.
    """
    # Each element has points of its own, so faces are matched by a hash of their corners' places. The places are
    # rounded with an offset, so that those of a regular grid do not fall on a tie.
    rounded = np.round(shape.points / np.ptp(shape.points) * 1e7 + 0.123).astype(np.int64).view(np.uint64)
    hashes = rounded @ np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], dtype=np.uint64)
    hashes ^= hashes >> np.uint64(31)
    # A face's hash is the sum over its corners, in any order. Squaring keeps different faces from having equal sums.
    of_corners = (hashes * hashes)[shape.simplices]
    of_faces = of_corners.sum(axis=1, keepdims=True) - of_corners[:, _FACES[:, 3]]
    _, first_uses, uses = np.unique(of_faces, return_index=True, return_counts=True)
    tetrahedra, sides = np.divmod(first_uses[uses == 1], len(_FACES))
    corners = np.take_along_axis(shape.simplices[tetrahedra], _FACES[sides], axis=1)
    is_inwards = np.linalg.det(shape.points[corners[:, 1:]] - shape.points[corners[:, :1]]) > 0
    triangles = np.where(is_inwards[:, None], corners[:, [1, 0, 2]], corners[:, :3])
    return np.concatenate([shape.points[triangles], shape.fields["u"][triangles]], axis=2)


def _shortened(triangles: Array, longest: float) -> Array:
    """The triangles of `_surface`, halved across their longest edges until none is longer than given."""
    finished = []
    while len(triangles):
        lengths = np.linalg.norm(np.roll(triangles, -1, axis=1)[..., :3] - triangles[..., :3], axis=2)
        is_long = lengths.max(axis=1) > longest
        finished.append(triangles[~is_long])
        from_longest = (lengths[is_long].argmax(axis=1)[:, None] + np.arange(3)) % 3
        start, end, apex = np.take_along_axis(triangles[is_long], from_longest[..., None], axis=1).swapaxes(0, 1)
        middle = (start + end) / 2
        triangles = np.concatenate([np.stack([start, middle, apex], axis=1), np.stack([middle, end, apex], axis=1)])
    return np.concatenate(finished)
