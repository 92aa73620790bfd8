"""The faces of a cell that comes from a file, plane or solid: flattened where they are slightly uneven.

A face that misses its plane does not meet the next cell there, so the lattice would be solved with a crack. In the
plane, the faces are the cell's four edges, and a facet is an edge of an element.

A facet's depth is its distance below the face of the bounding box. A recess is a facet that faces outwards, but lies
too deep to count as flat. It is a dent if it slopes up to the face, and a gap if it is parallel to the face. A step is
a recess with walls, such as a slit, and is taken to be drawn on purpose.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.geometry.labels import component_labels

# What the user lists in cell.ignore to have a recess in a face solved as it is drawn.
UNEVEN_FACE = "uneven face"
# All depths are in cell widths. A face may be 1e-3 off its plane on either side, and so nearly 2e-3 deep.
_MOST_UNEVEN = 1.99e-3
# A file's digits explain up to this much, which is mended without a note.
_ROUNDING = 2e-5
# A facet that is no deeper than this counts as flat, even beside a step.
_LEAST_STEP = 1e-4
# Deeper than this, a recess that is parallel to the face, or one that slopes into it, is taken to be meant.
_DEEPEST_GAP = 0.01
_DEEPEST_DENT = 0.05
# The cosines between a facet's normal and the face's: above the first it faces that way; below the second it is a wall.
_FACING = 0.97
_WALL = 0.5


@dataclass(frozen=True)
class Boundary:
    """The facets that only one element has.

    `nodes` has the shape (facets, nodes of one), and the first `dimension` of each row are the vertices of a segment
    or a triangle. `normals` are of unit length and point out of the solid: shape (facets, dimension).
    """

    nodes: Array
    normals: Array


@dataclass(frozen=True)
class Flattened:
    """The points after flattening.

    `face_mismatch` is empty unless opposite faces nowhere meet. It is then the message to give if the lattice turns out
    not to hang together.
    """

    points: Array
    notes: list[str]
    face_mismatch: str


def near_faces(points: Array, facets: Array) -> Array:
    """Which facets are close enough to a face of the bounding box to be flattened or refused: shape (facets,).

    `points` has the shape (nodes, dimension), and `facets` (facets, nodes of one) has the numbers of their nodes.
    """
    low, high = points.min(axis=0), points.max(axis=0)
    reach = _DEEPEST_DENT * (high[0] - low[0])
    # Each has the shape (facets, dimension).
    is_near_low = (points < low + reach)[facets].all(axis=1)
    is_near_high = (points > high - reach)[facets].all(axis=1)
    return (is_near_low | is_near_high).any(axis=1)


def flatten_faces(
    points: Array,
    boundary: Boundary,
    where: Callable[[Array], str],
    ignored: tuple[str, ...] = (),
    x_faces: Sequence[str] = (),
) -> Flattened:
    """Move the nodes of each face onto its plane, and refuse a face that is too uneven for that.

    `points` has the shape (nodes, dimension), and `where` names a point in the file's own coordinates. If `x_faces`
    has names for the low and the high face along x, only those two are treated.

    `ignored` are the names that `cell.ignore` lists, of which only `UNEVEN_FACE` matters here.
    """
    dimension = points.shape[1]
    axes = [0] if x_faces else range(dimension)
    given_names = dict(zip((-1, 1), x_faces, strict=False))
    points = points.copy()
    # By the name of each uneven face: its largest move in cell widths, and where that is, in words.
    largest_moves = {}
    for axis, sign in product(axes, (-1, 1)):
        face = _Face(points, boundary, axis, sign, given_names.get(sign))
        flattened = face.flattened()
        moves = np.abs(flattened - points[:, axis]) / face.width
        if moves.max() > _ROUNDING:
            largest_moves[face.name] = moves.max(), where(points[moves.argmax()])
        points[:, axis] = flattened

    face_mismatch = ""
    for axis in axes:
        low, high = (_Face(points, boundary, axis, sign, given_names.get(sign)) for sign in (-1, 1))
        for face in (low, high):
            if not face.is_flat.any():
                raise InputError(face.not_flat(where))
        for face, opposite in ((low, high), (high, low)):
            if UNEVEN_FACE not in ignored:
                face.refuse_recess(opposite, where)
        if not low.meets(high, low.is_flat).any() and not high.meets(low, high.is_flat).any():
            face_mismatch = face_mismatch or (
                f"The cell is not a {'box' if dimension == 3 else 'rectangle'} with matching faces: no solid on "
                f"{high.name} meets solid on {low.name}. Those faces are stepped or uneven, as a periodic "
                f"polycrystal's are, or the cell is not one period long. Cut one period out with flat faces."
            )

    notes = []
    if largest_moves:
        move, place = max(largest_moves.values())
        notes.append(
            f"The cell was uneven on {' and '.join(largest_moves)}, by up to {move:.2g} of its width at {place}. "
            "Those nodes were moved onto a plane."
        )
    return Flattened(points, notes, face_mismatch)


class _Face:
    """The low (sign −1) or high (+1) face of the bounding box along an axis, and how the facets lie to it.

    `is_flat` (facets,) tells which facets lie in the face. Arguments named `chosen` are masks of that shape too. Depths
    are in units of `width`, the box's edge along x. `name` is for messages, and None names the face by its axis.
    """

    def __init__(self, points: Array, boundary: Boundary, axis: int, sign: int, name: str | None) -> None:
        self._points = points
        self._facets = boundary.nodes
        self._axis = axis
        self._sign = sign
        self.width = float(np.ptp(points[:, 0]))
        heights = sign * points[:, axis]
        # There is a depth for each node. The arrays after it have an entry for each facet.
        self._depths = (heights.max() - heights) / self.width
        self._deepest = self._depths[self._facets].max(axis=1)
        self._shallowest = self._depths[self._facets].min(axis=1)
        self._cosines = sign * boundary.normals[:, axis]
        self.is_flat = (self._cosines > _FACING) & (self._deepest < _LEAST_STEP)
        kind = "face" if points.shape[1] == 3 else "edge"
        self.name = name or f"the {'high' if sign > 0 else 'low'} {'xyz'[axis]} {kind}"

    def flattened(self) -> Array:
        """Every node's coordinate along the axis, after the face has been moved onto the plane that most of it has."""
        coordinates = self._points[:, self._axis].copy()
        is_near = (self._cosines > _FACING) & (self._deepest < _MOST_UNEVEN)
        belongs = self.is_flat | (is_near & ~self._adjoins_step(is_near, _MOST_UNEVEN))
        if not belongs.any():
            return coordinates
        nodes = self._facets[belongs]
        areas = np.abs(np.linalg.det(self._sides(belongs)))
        plane = _weighted_median(coordinates[nodes].ravel(), np.repeat(areas, nodes.shape[1]))
        coordinates[nodes] = plane
        # Any other node that sticks out beyond the plane is pushed back onto it.
        return np.minimum(coordinates, plane) if self._sign > 0 else np.maximum(coordinates, plane)

    def _adjoins_step(self, chosen: Array, depth: float) -> Array:
        """Which chosen facets are connected, through chosen ones, to the wall of a step that is less than `depth` deep.

        The floor of a slit is such a facet. The result has the shape (facets,).
        """
        corners = self._points[self._facets]
        # A facet that lies in another face of the box is steep too, but is no step's wall.
        to_box = np.minimum(corners - self._points.min(axis=0), self._points.max(axis=0) - corners)
        to_other_faces = np.delete(to_box, self._axis, axis=2).max(axis=1)
        is_on_other_face = (to_other_faces < _MOST_UNEVEN * self.width).any(axis=1)
        has_height = self._deepest - self._shallowest > _ROUNDING
        is_wall = (np.abs(self._cosines) < _WALL) & (self._deepest < depth) & has_height & ~is_on_other_face

        members = self._facets[chosen]
        links = np.stack([np.repeat(members[:, 0], members.shape[1]), members.ravel()], axis=1)
        patch_of_node = component_labels(len(self._points), links)
        return chosen & np.isin(patch_of_node[self._facets[:, 0]], patch_of_node[self._facets[is_wall]])

    def _projected(self, chosen: Array) -> Array:
        """The vertices of the chosen facets, seen along the axis: shape (facets, dimension, dimension − 1)."""
        vertices = self._points[self._facets[chosen, : self._points.shape[1]]]
        return np.delete(vertices, self._axis, axis=2)

    def _sides(self, chosen: Array) -> Array:
        """The vectors from each projected facet's first vertex to its others."""
        vertices = self._projected(chosen)
        return vertices[:, 1:] - vertices[:, :1]

    def meets(self, opposite: "_Face", chosen: Array) -> Array:
        """For each chosen facet, whether the opposite face has a flat facet across from its centre."""
        centres = self._projected(chosen).mean(axis=1)
        is_met = np.zeros(len(centres), dtype=bool)
        if not len(centres):
            return is_met
        flat = opposite._projected(opposite.is_flat)
        middles = flat.mean(axis=1)
        radii = np.linalg.norm(flat - middles[:, None], axis=2).max(axis=1)
        nearby = KDTree(centres).query_ball_point(middles, 1.001 * radii)
        # `facets` and `probes` number the pairs of a flat facet opposite and a centre that is near enough to lie in it.
        facets = np.repeat(np.arange(len(flat)), [len(within) for within in nearby])
        probes = np.concatenate(list(nearby)).astype(int)

        inverses = np.linalg.pinv(opposite._sides(opposite.is_flat))
        barycentric = np.einsum("pi,pij->pj", centres[probes] - flat[facets, 0], inverses[facets])
        is_inside = (barycentric.min(axis=1) > -1e-9) & (barycentric.sum(axis=1) < 1 + 1e-9)
        is_met[probes[is_inside]] = True
        return is_met

    def refuse_recess(self, opposite: "_Face", where: Callable[[Array], str]) -> None:
        """Refuse a shallow recess across from flat solid: it would leave a thin gap between two cells."""
        is_recessed = (self._cosines > _FACING) & ~self.is_flat
        is_dent = is_recessed & (self._shallowest < _LEAST_STEP) & (self._deepest < _DEEPEST_DENT)
        is_gap = is_recessed & (self._deepest < _DEEPEST_GAP)
        suspects = is_dent | (is_gap & ~self._adjoins_step(is_gap, _DEEPEST_GAP))
        nodes = self._facets[suspects][self.meets(opposite, suspects)].ravel()
        if len(nodes):
            deepest = nodes[self._depths[nodes].argmax()]
            raise InputError(
                f"The cell is uneven on {self.name}: at {where(self._points[deepest])} it falls short by "
                f"{self._depths[deepest]:.2g} of the width, which leaves a gap to the next cell. Only up to 0.001 is "
                f'flattened. Cut the face flat, or set cell.ignore = ["{UNEVEN_FACE}"] if that gap is meant.'
            )

    def not_flat(self, where: Callable[[Array], str]) -> str:
        """The message for a face that has no flat facet."""
        shape = "box" if self._points.shape[1] == 3 else "rectangle"
        return (
            f"The cell is not a {shape}: it is uneven on {self.name}, where it reaches furthest at "
            f"{where(self._points[self._depths.argmin()])} but is nowhere flat to 0.001 of its width. Cut one period "
            "out with flat faces along the axes."
        )


def _weighted_median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(cumulative, cumulative[-1] / 2)])
