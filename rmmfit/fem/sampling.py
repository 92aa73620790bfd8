"""The values of a UFL expression on a regular grid of points in every cell of a mesh."""

from itertools import permutations
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.fem.compat import evaluate
from rmmfit.fem.jit import compile_expression
from rmmfit.fem.meshes import cell_count, map_points
from rmmfit.runtime.parallel import Team


def sample(mesh: Any, expression: Any, divisions: int) -> tuple[Array, Array, Array]:
    """Sample a vector expression with each edge of a cell cut into so many parts. Every rank gets all ranks' samples.

    The results are the points (points, dimension), cell by cell; small triangles or tetrahedra that connect them; and
    the values (points, components). An expression in a trial function has, for each component, a value for each dof
    of the point's cell.
    """
    dimension = mesh.topology.dim
    is_simplex = mesh.topology.cell_name() in ("triangle", "tetrahedron")
    grid_points, cell_simplices = subdivision(dimension, is_simplex, divisions)
    reference_points = grid_points / divisions

    def sample_this_rank() -> tuple[Array, Array]:
        cells = np.arange(cell_count(mesh), dtype=np.int32)
        compiled = compile_expression(expression, reference_points)
        return map_points(mesh, reference_points), evaluate(compiled, mesh, cells, len(reference_points))

    points_by_rank, values_by_rank = zip(*Team(mesh.comm).everywhere(sample_this_rank), strict=True)
    points = np.concatenate(points_by_rank)
    values = np.concatenate(values_by_rank)
    first_points = len(reference_points) * np.arange(len(points))
    simplices = cell_simplices + first_points[:, None, None]
    return points.reshape(-1, dimension), simplices.reshape(-1, dimension + 1), values.reshape(-1, values.shape[-1])


def subdivision(dimension: int, is_simplex: bool, divisions: int) -> tuple[Array, Array]:
    """The whole-number points of a reference cell whose edges have the length `divisions`, and simplices on them.

    The cell is a triangle or a tetrahedron if it `is_simplex`, and otherwise a square or a cube. The points have the
    shape (points, dimension), and the simplices (simplices, dimension + 1) hold their numbers.

    This is Freudenthal's subdivision: each simplex is a path that takes every one of the grid's steps once.
    """
    points = np.array(list(np.ndindex(*[divisions + 1] * dimension)))
    steps = np.eye(dimension, dtype=int)
    if is_simplex:
        points = points[points.sum(axis=1) <= divisions]
        # The steps become e_1, e_2 − e_1 and e_3 − e_2, which run along the edges from each vertex to the next.
        steps -= np.eye(dimension, k=-1, dtype=int)
    # The number of each point, and −1 for all others that a path can reach. The index −1 wraps round to the margin.
    numbers = np.full([divisions + 2] * dimension, -1)
    numbers[*points.T] = np.arange(len(points))

    by_order = []
    for ordered_steps in permutations(steps):
        offsets = np.cumsum([np.zeros(dimension, dtype=int), *ordered_steps], axis=0)
        if np.linalg.det(ordered_steps) < 0:
            # Exchanging two corners makes the simplex right-handed.
            offsets[[0, 1]] = offsets[[1, 0]]
        corners = points[:, None] + offsets
        by_order.append(numbers[*np.moveaxis(corners, -1, 0)])
    simplices = np.stack(by_order, axis=1).reshape(-1, dimension + 1)
    return points.astype(float), simplices[(simplices >= 0).all(axis=1)]
