"""The shape functions of the elements' geometry, from Basix."""

from functools import cache
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import basix


class NodalShapes:
    """The shape functions N_k of one of Basix's elements that are 1 at the reference node k and 0 at the others.

    `nodes` (nodes, dimension) are the reference nodes, of which there are as many as the element has functions.
    """

    def __init__(self, element: Any, nodes: Array) -> None:
        self._element = element
        # Basix's serendipity functions are defined by moments, so they are recombined to interpolate at the nodes.
        self._to_nodal = np.linalg.inv(element.tabulate(0, nodes)[0, :, :, 0])

    def __call__(self, points: Array, axis: int | None = None) -> Array:
        """N, or its derivative along a reference axis, at reference points (..., dimension): shape (..., nodes)."""
        flat_points = np.ascontiguousarray(points, dtype=float).reshape(-1, points.shape[-1])
        if not len(flat_points):
            return np.zeros((*points.shape[:-1], len(self._to_nodal)))
        if axis is None:
            values = self._element.tabulate(0, flat_points)[0]
        else:
            values = self._element.tabulate(1, flat_points)[1 + axis]
        return (values[..., 0] @ self._to_nodal).reshape(*points.shape[:-1], -1)


@cache
def lagrange_shapes(shape: str, order: int) -> NodalShapes:
    """The Lagrange functions of the first or second order on a "triangle", a "tetrahedron" or a "hexahedron"."""
    element = basix.create_element(basix.ElementFamily.P, basix.CellType[shape], order)
    return NodalShapes(element, element.points)


@cache
def serendipity_shapes() -> NodalShapes:
    """The functions of the hexahedron with 20 nodes, on its vertices and edges."""
    element = basix.create_element(
        basix.ElementFamily.serendipity,
        basix.CellType.hexahedron,
        2,
        basix.LagrangeVariant.legendre,
        basix.DPCVariant.legendre,
    )
    nodes = basix.create_element(basix.ElementFamily.P, basix.CellType.hexahedron, 2).points[:20]
    return NodalShapes(element, nodes)
