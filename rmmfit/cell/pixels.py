"""An exact triangulation of an image that is as fine as its pixels only near the interfaces."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.cell.triangulation import Triangulation

# Even a uniform image is cut into this many blocks across, at the least.
_FEWEST_BLOCKS = 8


def mesh_pixels(phases: Array) -> Triangulation:
    """Mesh an array of phases whose first row is the top. Coordinates count pixels from the bottom left."""
    grid = phases[::-1].T
    blocks = _uniform_blocks(grid)
    x0, x1, y0, y1 = blocks.T
    corners = np.stack([[x0, y0], [x1, y0], [x1, y1], [x0, y1]]).transpose(2, 0, 1)
    is_vertex = np.zeros(np.add(grid.shape, 1), dtype=bool)
    is_vertex[corners[..., 0], corners[..., 1]] = True
    is_vertex[[0, -1]] = is_vertex[0] | is_vertex[-1]
    is_vertex[:, [0, -1]] = (is_vertex[:, 0] | is_vertex[:, -1])[:, None]
    points = np.argwhere(is_vertex)
    # Along a block's side the vertices are consecutive in one of these two orders.
    by_column = np.cumsum(is_vertex).reshape(is_vertex.shape) - 1
    by_row = (np.cumsum(is_vertex.T).reshape(is_vertex.T.shape) - 1).T
    numbers_by_row = by_column.T[is_vertex.T]
    sides = [
        (by_row[x0, y0], by_row[x1, y0], numbers_by_row),
        (by_column[x1, y0], by_column[x1, y1], np.arange(len(points))),
        (by_row[x1, y1], by_row[x0, y1], numbers_by_row),
        (by_column[x0, y1], by_column[x0, y0], np.arange(len(points))),
    ]
    # A block with extra vertices on its sides becomes a fan around its centre; any other, two triangles.
    is_fan = sum(np.abs(end - start) for start, end, _ in sides) > 4
    fans, plain = np.flatnonzero(is_fan), np.flatnonzero(~is_fan)
    quads = by_column[corners[plain, :, 0], corners[plain, :, 1]]
    # Alternating diagonals favour neither shear direction.
    alternate = (x0 // (x1 - x0) + y0 // (y1 - y0))[plain] % 2 == 1
    quads[alternate] = np.roll(quads[alternate], 1, axis=1)
    triangles, owners = [quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]], [plain, plain]
    for start, end, numbers in sides:
        span = (end - start)[fans]
        fan = np.repeat(np.arange(len(fans)), np.abs(span))
        step = np.sign(span)[fan]
        first = start[fans][fan] + step * (np.arange(len(fan)) - np.searchsorted(fan, fan))
        triangles.append(np.stack([numbers[first], numbers[first + step], len(points) + fan], axis=1))
        owners.append(fans[fan])
    all_points = np.concatenate([points, corners[fans].mean(axis=1)])
    return Triangulation.straight(all_points, np.concatenate(triangles), grid[x0, y0][np.concatenate(owners)])


def _uniform_blocks(grid: Array) -> Array:
    """Quadtree leaves (x0, x1, y0, y1) of one phase each, smaller the nearer they are to an interface."""
    shape = np.array(grid.shape)
    margin = int(shape.max()) // _FEWEST_BLOCKS + 1
    padded = np.pad(grid, margin, mode="wrap").astype(np.int64)
    sums = [np.pad((padded**power).cumsum(0).cumsum(1), ((1, 0), (1, 0))) for power in (1, 2)]
    blocks, leaves = np.array([[0, shape[0], 0, shape[1]]]), []
    while len(blocks):
        sizes = blocks[:, [1, 3]] - blocks[:, [0, 2]]
        longest = sizes.max(axis=1)
        around = np.minimum(longest // 2, margin)[:, None] * [-1, 1, -1, 1]
        x0, x1, y0, y1 = (blocks + around + margin).T
        total, squares = (table[x1, y1] - table[x0, y1] - table[x1, y0] + table[x0, y0] for table in sums)
        phase, area = grid[blocks[:, 0], blocks[:, 2]], (x1 - x0) * (y1 - y0)
        is_uniform = (total == phase * area) & (squares == phase**2 * area)
        done = (longest == 1) | (is_uniform & (longest <= margin))
        leaves.append(blocks[done])
        blocks, longest = blocks[~done], longest[~done]
        for low, high in ((0, 1), (2, 3)):
            length = blocks[:, high] - blocks[:, low]
            halve = (length > 1) & (3 * length > 2 * longest)
            upper = blocks[halve]
            blocks[halve, high] = upper[:, low] = upper[:, low] + length[halve] // 2
            blocks, longest = np.concatenate([blocks, upper]), np.concatenate([longest, longest[halve]])
    return np.concatenate(leaves)
