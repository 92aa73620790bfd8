"""Fields at a lattice of points in every cell, for pictures and for ParaView."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.fem.compat import evaluate
from rmmfit.fem.jit import compile_expression
from rmmfit.fem.meshes import cell_count, map_points
from rmmfit.runtime.parallel import Team


@dataclass(frozen=True)
class Sampled:
    """Small linear triangles with values at their points. Neighbouring cells share no points."""

    points: Array
    triangles: Array
    fields: dict[str, Array]

    def scaled(self, size: float) -> Self:
        """From lengths in cell widths to physical ones."""
        with_length = ("u", "moment_stress")
        fields = {name: values * (size if name in with_length else 1) for name, values in self.fields.items()}
        return replace(self, points=self.points * size, fields=fields)


def sample(mesh: Any, expression: Any, divisions: int) -> tuple[Array, Array, Array]:
    """Points, triangles and the values of a vector expression. Every rank gets those of all ranks."""
    is_triangle = mesh.topology.cell_name() == "triangle"
    steps = [(i, j) for i, j in product(range(divisions + 1), repeat=2) if not is_triangle or i + j <= divisions]
    number = {step: index for index, step in enumerate(steps)}
    halves = (((0, 0), (1, 0), (0, 1)), ((1, 0), (1, 1), (0, 1)))
    candidates = ([number.get((i + di, j + dj)) for di, dj in half] for i, j in steps for half in halves)
    local = np.array([triangle for triangle in candidates if None not in triangle])
    reference = np.array(steps, dtype=float) / divisions

    def own() -> tuple[Array, Array]:
        cells = np.arange(cell_count(mesh), dtype=np.int32)
        return map_points(mesh, reference), evaluate(compile_expression(expression, reference), mesh, cells, len(steps))

    points, values = (np.concatenate(parts) for parts in zip(*Team(mesh.comm).everywhere(own), strict=True))
    triangles = local + len(steps) * np.arange(len(points))[:, None, None]
    return points.reshape(-1, 2), triangles.reshape(-1, 3), values.reshape(-1, values.shape[-1])
