"""Which points a closed surface of triangles encloses, where its bodies may overlap or hold cavities.

The winding number of a point counts the bodies around it: +1 for each shell whose triangles face outwards, and −1 for
each that faces inwards. The solid is wherever that number is not 0, so overlapping bodies make their union.

A shell is a connected set of triangles, and `shells` has the number of each triangle's. `corners` (triangles, 3, 3)
holds the places of the triangles' vertices.
"""

from collections.abc import Callable

import numpy as np

from rmmfit.arrays import Array, renumbered
from rmmfit.errors import InputError
from rmmfit.geometry.labels import component_labels, row_labels

# Points are shifted by this arbitrary small step, so that their rays miss the edges of the triangles, and they
# themselves miss the faces along which two bodies touch.
_NUDGE = np.array([1.37e-9, 0.71e-9, 0.93e-9])
# So far from a triangle, in cell widths, a point is clearly on one side of it.
CLEARANCE = 1e-5
# If more of a shell's area than this faces the wrong way, its triangles' order says nothing.
_MOST_REVERSED = 0.25
_CURE = "Recalculate the normals, or unite the bodies, in the program that made the file."


class WindingNumber:
    """Counts the triangles above a point along z: +1 for one that faces up, and −1 for one that faces down.

    `triangles` has the shape (triangles, 3, 3). They are sorted into a grid of bins in x and y, so that a ray is
    tested against few of them.
    """

    def __init__(self, triangles: Array) -> None:
        sides = triangles[:, 1:] - triangles[:, :1]
        projected_areas = np.linalg.det(sides[..., :2])
        # No ray along z crosses a triangle that is parallel to it.
        is_seen = np.abs(projected_areas) > 1e-15
        triangles = triangles[is_seen]
        sides = sides[is_seen]
        self._signs = np.sign(projected_areas[is_seen])
        self._origins = triangles[:, 0]
        # `_inverses` (triangles, 2, 2) take a step in x and y to fractions of a triangle's two sides from its origin,
        # and `_rises` (triangles, 2) are how much those sides rise in z.
        self._inverses = np.linalg.inv(sides[..., :2])
        self._rises = sides[..., 2]

        self._low = triangles.min(axis=(0, 1), initial=0)[:2]
        self._span = np.maximum(triangles.max(axis=(0, 1), initial=0)[:2] - self._low, 1e-12)
        self._bins_across = int(np.clip(np.sqrt(len(triangles)), 16, 256))
        # A triangle is a member of every bin that its bounding box covers. `_members` lists them bin by bin.
        first_bins = self._bins(triangles.min(axis=1))
        covered = self._bins(triangles.max(axis=1)) + 1 - first_bins
        owners, running = _expanded(covered.prod(axis=1))
        offsets = np.stack(np.divmod(running, covered[owners, 1]), axis=1)
        bins = (first_bins[owners] + offsets) @ [self._bins_across, 1]
        self._members = owners[np.argsort(bins)]
        self._bin_sizes = np.bincount(bins, minlength=self._bins_across**2)
        self._bin_starts = np.cumsum(self._bin_sizes) - self._bin_sizes

    def _bins(self, points: Array) -> Array:
        """The column and row of each point's bin."""
        scaled = (points[:, :2] - self._low) / self._span * self._bins_across
        return scaled.astype(int).clip(0, self._bins_across - 1)

    def __call__(self, points: Array) -> Array:
        """The winding number of each of the points (points, 3)."""
        # A batch has about a million pairs of a ray and a triangle.
        batches = np.array_split(points + _NUDGE, int(len(points) * self._bin_sizes.mean() / 1e6) + 1)
        return np.concatenate([self._count(batch) for batch in batches])

    def _count(self, points: Array) -> Array:
        """The winding number at each point (points, 3): the signed count of triangles that its ray crosses."""
        rays, heights, signs = self._crossings(points[:, :2])
        return np.bincount(rays, signs * (heights > points[rays, 2]), len(points)).astype(int)

    def _crossings(self, places: Array) -> tuple[Array, Array, Array]:
        """Where lines along z through the places (lines, 2) cross triangles: the line, the height and the sign.

        Each result has an entry for each crossing. The sign is +1 where the triangle faces up, and otherwise −1.
        """
        bins = self._bins(places) @ [self._bins_across, 1]
        rays, running = _expanded(self._bin_sizes[bins])
        triangles = self._members[self._bin_starts[bins][rays] + running]
        offsets = places[rays] - self._origins[triangles, :2]
        # The barycentric coordinates of each ray along two sides of its triangle.
        first, second = np.einsum("pi,pij->jp", offsets, self._inverses[triangles])
        is_within = (first > 0) & (second > 0) & (first + second < 1)
        crossed = triangles[is_within]
        rises = first[is_within] * self._rises[crossed, 0] + second[is_within] * self._rises[crossed, 1]
        return rays[is_within], self._origins[crossed, 2] + rises, self._signs[crossed]

    def shares_along(self, places: Array, planes: Array) -> Array:
        """The solid's share (lines, intervals) of lines along z through places (lines, 2), between even planes.

        `planes` has their evenly spaced, rising heights. A share runs from 0 to 1.
        """
        count = len(planes) - 1
        shares = []
        for batch in np.array_split(places + _NUDGE[:2], int(len(places) * self._bin_sizes.mean() / 1e6) + 1):
            rays, heights, signs = self._entries_and_exits(batch)
            in_intervals = (heights - planes[0]) / (planes[1] - planes[0])
            intervals, parts = np.divmod(in_intervals.clip(0, count), 1)
            # Going up, a crossing changes the share in two steps: in its own interval and in the next.
            # Each line has two spare entries at its top, for the crossings on or above the last plane.
            entries = (count + 2) * rays + intervals.astype(int)
            steps = np.bincount(
                np.append(entries, entries + 1), np.append(signs * (1 - parts), signs * parts), (count + 2) * len(batch)
            )
            shares.append(steps.reshape(len(batch), -1).cumsum(axis=1)[:, :count])
        return np.concatenate(shares).clip(0, 1)

    def _entries_and_exits(self, places: Array) -> tuple[Array, Array, Array]:
        """The line and the height of each crossing of the lines along z through places (lines, 2), and its sign.

        Going up, the sign is +1 where a line enters the solid, −1 where it leaves, and 0 within overlapping bodies.
        """
        rays, heights, signs = self._crossings(places)
        upwards = np.lexsort((heights, rays))
        rays = rays[upwards]
        signs = signs[upwards]
        # The winding number just below and just above each crossing. It is counted from 0 at the foot of each line.
        earlier_signs = np.cumsum(signs) - signs
        below = earlier_signs[np.searchsorted(rays, rays)] - earlier_signs
        above = below - signs
        return rays, heights[upwards], np.sign(np.abs(above)) - np.sign(np.abs(below))


def _expanded(counts: Array) -> tuple[Array, Array]:
    """Each index as often as its count says, and beside each the numbers from 0 up to that count.

    The counts (2, 3) give (0, 0, 1, 1, 1) and (0, 1, 0, 1, 2).
    """
    indices = np.repeat(np.arange(len(counts)), counts)
    return indices, np.arange(len(indices)) - (np.cumsum(counts) - counts)[indices]


def normals_of(corners: Array) -> Array:
    """The normals of triangles (triangles, 3, 3), each twice as long as its triangle's area."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def beside(corners: Array, distance: float | Array) -> Array:
    """The points that lie this far in front of the triangles' centres, or behind them for a negative distance."""
    normals = normals_of(corners)
    lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    return corners.mean(axis=1) + (distance / lengths)[:, None] * normals


def oriented(points: Array, triangles: Array, where: Callable[[Array], str]) -> tuple[Array, list[str]]:
    """The triangles, as rows of vertices, in an order with which the winding number is right; and notes.

    It refuses a surface that is not closed, or of which it cannot be told what is solid. `triangles` (triangles, 3) has
    numbers among `points` (points, 3), and `where` names a point in the user's coordinates.
    """
    edges = _Edges(triangles)
    if (is_open := edges.uses % 2 == 1).any():
        middle = points[edges.ends[is_open.argmax()]].mean(axis=0)
        raise InputError(
            f"The surface is not closed: it has an open edge at {where(middle)}. Export the solid with its caps on the "
            "cell's faces, or repair the file."
        )
    shells = component_labels(len(points), edges.ends)[triangles[:, 0]]
    if not edges.are_balanced:
        triangles = _repaired(points, triangles, edges, shells)
        if not _Edges(triangles).are_balanced:
            raise InputError(f"The triangles do not agree on which side of the surface is outside. {_CURE}")

    corners = points[triangles]
    is_inward = (_volumes(corners, shells) < 0)[shells]
    _refuse_crossing_cavities(corners, shells, is_inward, where)
    just_within = beside(corners, np.where(is_inward, CLEARANCE, -CLEARANCE))
    # Samples will do for a note, and keep a large surface quick.
    samples = just_within[:: len(just_within) // 20_000 + 1]
    if not (is_doubled := np.abs(WindingNumber(corners)(samples)) > 1).any():
        return triangles, []
    return triangles, [
        f"Bodies overlap, as at {where(samples[is_doubled.argmax()])}. Their union is solved; only a shell that faces "
        "inwards is a cavity."
    ]


def bodies_of(points: Array, triangles: Array) -> list[Array]:
    """The numbers of the triangles of each body, which is a shell that faces outwards together with its cavities.

    A cavity belongs to the smallest such shell around it. One that lies in none is a body of its own.
    """
    # Two edges of each triangle are enough to link its vertices.
    links = triangles[:, [0, 1, 1, 2]].reshape(-1, 2)
    shells = renumbered(component_labels(len(points), links)[triangles[:, 0]])
    corners = points[triangles]
    volumes = _volumes(corners, shells)
    body_of_shell = np.arange(len(volumes))
    inward = np.flatnonzero(volumes < 0)
    _, first_triangles = np.unique(shells, return_index=True)
    probes = beside(corners[first_triangles[inward]], CLEARANCE)
    # The smallest shell around a cavity comes last, and so keeps it.
    outer_largest_first = np.argsort(-volumes)[: len(volumes) - len(inward)]
    for outer in outer_largest_first if len(inward) else ():
        is_within = (WindingNumber(corners[shells == outer])(probes) > 0) & (-volumes[inward] < volumes[outer])
        body_of_shell[inward[is_within]] = outer
    return [np.flatnonzero(body_of_shell[shells] == body) for body in np.unique(body_of_shell)]


class _Edges:
    """The three edges of each triangle, in a row each, with their two `ends` in the triangle's order.

    Rows of the same edge have the same `labels`, and `uses` counts them. `directions` is +1 where an edge runs to the
    vertex of the higher number, and otherwise −1.
    """

    def __init__(self, triangles: Array) -> None:
        self.ends = triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)
        self.labels = row_labels(np.sort(self.ends, axis=1))
        self.directions = np.sign(self.ends[:, 1] - self.ends[:, 0])
        self.uses = np.bincount(self.labels)[self.labels]
        # On a closed, oriented surface, each edge is run along as often one way as the other.
        self.are_balanced = not np.bincount(self.labels, self.directions).any()


def _volumes(corners: Array, shells: Array) -> Array:
    """The volume within each shell, which is negative if it faces inwards."""
    return np.bincount(shells, (normals_of(corners) * corners[:, 0]).sum(axis=1)) / 6


def _reversed(triangles: Array, chosen: Array) -> Array:
    return np.where(chosen[:, None], triangles[:, ::-1], triangles)


def _repaired(points: Array, triangles: Array, edges: _Edges, shells: Array) -> Array:
    """Reverse the triangles that face another way than most of their neighbours do."""
    count = len(triangles)
    shared = np.flatnonzero(edges.uses == 2)
    first, second = shared[np.argsort(edges.labels[shared], kind="stable")].reshape(-1, 2).T
    # Triangle t has two sides, t and t + count. Neighbours that run their edge the same way join unlike sides.
    crossing = np.where(edges.directions[first] == edges.directions[second], count, 0)
    links = np.stack([first // 3, second // 3 + crossing], axis=1)
    sides = component_labels(2 * count, np.concatenate([links, (links + count) % (2 * count)]))
    front, back = sides[:count], sides[count:]

    areas = np.linalg.norm(normals_of(points[triangles]), axis=1)
    area_of_side = np.bincount(front, areas, sides.max() + 1)
    # A triangle is outvoted if more area agrees with its back than with its front. In a tie, the labels decide.
    is_outvoted = np.where(
        area_of_side[front] == area_of_side[back], front < back, area_of_side[front] < area_of_side[back]
    )
    triangles = _reversed(triangles, is_outvoted)

    # A shell without a clear majority is a cavity if it lies wholly within an odd number of others.
    is_unclear = (np.bincount(shells, areas * is_outvoted) > _MOST_REVERSED * np.bincount(shells, areas))[shells]
    if not is_unclear.any():
        return triangles
    outward = _reversed(triangles, (_volumes(points[triangles], shells) < 0)[shells])
    # `around` counts the shells around each triangle, and a shell's depth is the least count among its triangles.
    around = WindingNumber(points[outward])(beside(points[outward], CLEARANCE))
    depths = np.full(shells.max() + 1, around.max())
    np.minimum.at(depths, shells, around)
    return np.where(is_unclear[:, None], _reversed(outward, depths[shells] % 2 == 1), triangles)


def _refuse_crossing_cavities(corners: Array, shells: Array, is_inward: Array, where: Callable[[Array], str]) -> None:
    """Refuse a shell that faces inwards and lies partly within and partly outside the other bodies.

    Wholly within, it is a cavity, and wholly outside, a mirrored body. `is_inward` marks the triangles of such shells.
    """
    if is_inward.all() or not is_inward.any():
        return
    probes = beside(corners[is_inward], CLEARANCE)
    # Beside a sliver or a sharp edge, a probe may miss its own shell.
    is_valid = WindingNumber(corners[is_inward])(probes) < 0
    is_enclosed = WindingNumber(corners[~is_inward])(probes) > 0
    inward_shells = shells[is_inward]
    is_crossing = is_valid & ~is_enclosed & np.isin(inward_shells, inward_shells[is_valid & is_enclosed])
    if is_crossing.any():
        raise InputError(
            f"A shell at {where(probes[is_crossing.argmax()])} faces inwards, as a cavity does, but lies partly "
            f"outside the body that it overlaps. {_CURE}"
        )
