"""An exact triangulation of a picture that is as fine as its pixels only near the boundaries between phases."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.plane.triangulation import Triangulation

# Even a uniform picture is cut into this many blocks across, at the least.
_FEWEST_BLOCKS = 8


def mesh_pixels(phases: Array) -> Triangulation:
    """Mesh an array of phases (rows, columns) whose first row is the top. Coordinates count pixels from bottom left.

    The picture is cut into uniform blocks, and each block into triangles. A block with no vertices on its sides but
    its corners becomes two triangles; any other becomes a fan around its centre, which keeps the mesh conforming.
    """
    grid = phases[::-1].T
    x0, x1, y0, y1 = _uniform_blocks(grid).T
    # Shape (blocks, 4, 2), counter-clockwise from the bottom left.
    corners = np.stack([[x0, y0], [x1, y0], [x1, y1], [x0, y1]]).transpose(2, 0, 1)

    is_vertex = np.zeros(np.add(grid.shape, 1), dtype=bool)
    is_vertex[corners[..., 0], corners[..., 1]] = True
    # Opposite sides of the cell get the same vertices.
    is_vertex[[0, -1]] = is_vertex[0] | is_vertex[-1]
    is_vertex[:, [0, -1]] = (is_vertex[:, 0] | is_vertex[:, -1])[:, None]
    points = np.argwhere(is_vertex)

    # Vertices are numbered column by column, so those on an upright side are consecutive. Those on a level side
    # are consecutive in their ranks, which count row by row.
    number_at = np.cumsum(is_vertex).reshape(is_vertex.shape) - 1
    rank_at = (np.cumsum(is_vertex.T).reshape(is_vertex.T.shape) - 1).T
    number_of_rank = number_at.T[is_vertex.T]
    same_number = np.arange(len(points))
    # Each side, counter-clockwise: its first and last place in one of the two orders, and that order's vertices.
    sides = [
        (rank_at[x0, y0], rank_at[x1, y0], number_of_rank),
        (number_at[x1, y0], number_at[x1, y1], same_number),
        (rank_at[x1, y1], rank_at[x0, y1], number_of_rank),
        (number_at[x0, y1], number_at[x0, y0], same_number),
    ]
    segment_counts = sum(np.abs(last - first) for first, last, _ in sides)
    is_fan = segment_counts > 4
    fans = np.flatnonzero(is_fan)
    plain = np.flatnonzero(~is_fan)

    quadrilaterals = number_at[corners[plain, :, 0], corners[plain, :, 1]]
    # Alternating diagonals favour neither direction of shear.
    is_alternate = (x0 // (x1 - x0) + y0 // (y1 - y0))[plain] % 2 == 1
    quadrilaterals[is_alternate] = np.roll(quadrilaterals[is_alternate], 1, axis=1)
    triangles = [quadrilaterals[:, [0, 1, 2]], quadrilaterals[:, [0, 2, 3]]]
    block_of_triangle = [plain, plain]

    # A fan has one triangle from each segment of its sides to its centre, which is a new vertex.
    for first, last, vertex_numbers in sides:
        lengths = (last - first)[fans]
        fan_of_triangle = np.repeat(np.arange(len(fans)), np.abs(lengths))
        place_in_fan = np.arange(len(fan_of_triangle)) - np.searchsorted(fan_of_triangle, fan_of_triangle)
        directions = np.sign(lengths)[fan_of_triangle]
        starts = first[fans][fan_of_triangle] + directions * place_in_fan
        centres = len(points) + fan_of_triangle
        triangles.append(np.stack([vertex_numbers[starts], vertex_numbers[starts + directions], centres], axis=1))
        block_of_triangle.append(fans[fan_of_triangle])

    with_centres = np.concatenate([points, corners[fans].mean(axis=1)])
    triangle_phases = grid[x0, y0][np.concatenate(block_of_triangle)]
    return Triangulation.straight(with_centres, np.concatenate(triangles), triangle_phases)


def _uniform_blocks(grid: Array) -> Array:
    """The leaves (x0, x1, y0, y1) of a quadtree over phases by (x, y). Each has one phase, and so has its margin.

    They have the shape (blocks, 4), and each covers the pixels x0 ≤ x < x1, y0 ≤ y < y1.

    The margin is half of a block's length, so blocks are the smaller the nearer they are to another phase.
    """
    longest_block = max(grid.shape) // _FEWEST_BLOCKS + 1
    # Summed-area tables of the phases and of their squares tell in constant time whether a block is uniform.
    padded = np.pad(grid, longest_block, mode="wrap").astype(np.int64)
    tables = [np.pad((padded**power).cumsum(0).cumsum(1), ((1, 0), (1, 0))) for power in (1, 2)]

    blocks = np.array([[0, grid.shape[0], 0, grid.shape[1]]])
    leaves = []
    while len(blocks):
        lengths = (blocks[:, [1, 3]] - blocks[:, [0, 2]]).max(axis=1)
        margins = np.minimum(lengths // 2, longest_block)
        x0, x1, y0, y1 = (blocks + margins[:, None] * [-1, 1, -1, 1] + longest_block).T
        sums, square_sums = (table[x1, y1] - table[x0, y1] - table[x1, y0] + table[x0, y0] for table in tables)
        phase = grid[blocks[:, 0], blocks[:, 2]]
        area = (x1 - x0) * (y1 - y0)
        is_uniform = (sums == phase * area) & (square_sums == phase**2 * area)
        is_leaf = (lengths == 1) | (is_uniform & (lengths <= longest_block))
        leaves.append(blocks[is_leaf])
        blocks = _halved(blocks[~is_leaf], lengths[~is_leaf])
    return np.concatenate(leaves)


def _halved(blocks: Array, longest_sides: Array) -> Array:
    """The blocks (x0, x1, y0, y1), each cut in two along every axis that is over ⅔ as long as its longest side."""
    for start, stop in ((0, 1), (2, 3)):
        lengths = blocks[:, stop] - blocks[:, start]
        is_halved = (lengths > 1) & (3 * lengths > 2 * longest_sides)
        upper_halves = blocks[is_halved]
        upper_halves[:, start] += lengths[is_halved] // 2
        blocks[is_halved, stop] = upper_halves[:, start]
        blocks = np.concatenate([blocks, upper_halves])
        longest_sides = np.concatenate([longest_sides, longest_sides[is_halved]])
    return blocks
