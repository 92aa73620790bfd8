"""The values of a UFL expression on a regular grid of points in every cell of a mesh."""

from itertools import permutations, product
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
    the values (points, components).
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

    This is Freudenthal's subdivision: each simplex is a path that takes every one of the grid's steps once.
    """
    points = list(product(range(divisions + 1), repeat=dimension))
    steps = np.eye(dimension, dtype=int)
    if is_simplex:
        points = [point for point in points if sum(point) <= divisions]
        steps -= np.eye(dimension, k=-1, dtype=int)
    number_of = {point: number for number, point in enumerate(points)}

    simplices = []
    for start, ordered_steps in product(points, permutations(steps)):
        path = [number_of.get(tuple(point)) for point in np.cumsum([start, *ordered_steps], axis=0).tolist()]
        if None in path:
            continue
        is_right_handed = np.linalg.det(ordered_steps) > 0
        simplices.append(path if is_right_handed else [path[1], path[0], *path[2:]])
    return np.array(points, dtype=float), np.array(simplices)
