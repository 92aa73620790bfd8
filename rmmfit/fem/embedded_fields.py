"""The displacement and the stress of an embedded solid, at the vertices of the mesh that shows it."""

from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array, renumbered
from rmmfit.fem.elastic_fields import Sampler
from rmmfit.fem.embedded import STEPS_IN_A_BOX, SplineBody
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.mechanics import voigt


@dataclass(frozen=True)
class SplineSampler(Sampler):
    """The sampler of an embedded body with the Voigt matrix `moduli`.

    The sparse `shapes` (points, nodes) has the splines' values, and `slopes` their derivatives along each axis.
    """

    shapes: Any
    slopes: list[Any]
    moduli: Array

    @classmethod
    def of(cls, body: SplineBody) -> Self:
        """The sampler on the vertices of the grid's shown mesh, less any that lie far from the solid."""
        shown = body.grid.shown
        places, pieces = _in_solid(body.grid, shown.points)
        # A tetrahedron is kept if all its vertices lie at one piece, and is then made right-handed.
        vertex_pieces = pieces[shown.vertices]
        is_at_one_piece = (vertex_pieces == vertex_pieces[:, :1]).all(axis=1) & (vertex_pieces[:, 0] >= 0)
        simplices = shown.vertices[is_at_one_piece]
        is_inverted = np.linalg.det(shown.points[simplices[:, 1:]] - shown.points[simplices[:, :1]]) < 0
        simplices[is_inverted] = simplices[is_inverted][:, [1, 0, 2, 3]]
        used = np.unique(simplices)

        shapes, *slopes = _spline_values(body, places[used], pieces[used])
        element_pieces = body.splines.pieces[body.element_nodes[:, 0]]
        # The elements are sorted by piece, and each point is given the first element of its piece.
        first_elements = np.searchsorted(element_pieces, pieces[used])
        return cls(shown.points[used], renumbered(simplices), first_elements, shapes, slopes, body.moduli)

    def motions(self, solutions: Array) -> Array:
        """u of the solutions (dofs, count): shape (points, 3, count)."""
        return (self.shapes @ solutions.reshape(self.shapes.shape[1], -1)).reshape(len(self.points), 3, -1)

    def values(self, solutions: Array) -> Array:
        """For solutions (dofs, count), u and the Voigt stress of each: shape (count, points, components)."""
        by_node = solutions.reshape(self.shapes.shape[1], -1)
        by_direction = [(slope @ by_node).reshape(len(self.points), 3, -1).swapaxes(0, 1) for slope in self.slopes]
        # By component of u, direction of the derivative, point and solution.
        gradients = np.stack(by_direction, axis=1)
        stresses = np.tensordot(self.moduli, np.array(voigt.strain(gradients, 3)), 1)
        return np.concatenate([self.motions(solutions).transpose(2, 0, 1), stresses.T], axis=2)


def _in_solid(grid: EmbeddedGrid, points: Array) -> tuple[Array, Array]:
    """For each point, the nearest place in one of the eight voxels around it that holds solid; and that voxel's piece.

    Outside the solid, splines mean nothing. The piece is −1 if all eight voxels are void.
    """
    piece_of_voxel = np.full(grid.shares.shape, -1, dtype=np.min_scalar_type(-len(grid.shares.pieces)))
    for number, piece in enumerate(grid.shares.pieces):
        piece_of_voxel[piece.box][piece.shares > 0] = number
    lowest = np.array([planes[0] for planes in grid.voxel_planes])
    voxel_widths = np.array([planes[1] - planes[0] for planes in grid.voxel_planes])
    # The lowest of the eight voxels whose centres surround each point.
    first_voxels = np.floor((points - lowest) / voxel_widths - 0.5).astype(int)

    places = points.copy()
    pieces = np.full(len(points), -1)
    distances = np.full(len(points), np.inf)
    for step in product((0, 1), repeat=3):
        voxels = (first_voxels + step).clip(0, np.array(grid.shares.shape) - 1)
        in_voxel = points.clip(lowest + voxels * voxel_widths, lowest + (voxels + 1) * voxel_widths)
        distance = np.linalg.norm(in_voxel - points, axis=1)
        piece_here = piece_of_voxel[tuple(voxels.T)]
        is_nearer = (piece_here >= 0) & (distance < distances)
        places[is_nearer] = in_voxel[is_nearer]
        pieces[is_nearer] = piece_here[is_nearer]
        distances[is_nearer] = distance[is_nearer]
    return places, pieces


def _spline_values(body: SplineBody, places: Array, pieces: Array) -> list[Any]:
    """Sparse matrices (places, nodes) of the splines' values in these pieces, and of their derivatives along x, y, z.

    The splines N are divided by their sum, so that a translation stays exact beside those that have been dropped.
    """
    axes = body.splines.axes
    # A place's box of the grid has the indices of the first spline along each axis that is not zero there.
    numbers_by_axis = [axis.local_values(at, 0)[0] for axis, at in zip(axes, places.T, strict=True)]
    boxes = np.stack([numbers[:, 0] for numbers in numbers_by_axis], axis=1)
    nodes = body.splines.find(pieces[:, None], boxes[:, None] + STEPS_IN_A_BOX)

    def derivative(orders: Array) -> Array:
        """The derivative with these orders along x, y and z of each place's splines: shape (places, 27)."""
        factors = [axis.local_values(at, order)[1] for axis, at, order in zip(axes, places.T, orders, strict=True)]
        return np.einsum("pi,pj,pk->pijk", *factors).reshape(nodes.shape) * (nodes >= 0)

    values = derivative(np.zeros(3, dtype=int))
    sums = values.sum(axis=1, keepdims=True).clip(min=1e-300)
    tables = [values / sums]
    for orders in np.eye(3, dtype=int):
        slopes = derivative(orders)
        # The quotient rule, for N/ΣN.
        tables.append((slopes - tables[0] * slopes.sum(axis=1, keepdims=True)) / sums)
    row_starts = len(STEPS_IN_A_BOX) * np.arange(len(places) + 1)
    shape = (len(places), len(body.nodes))
    # A dropped spline has the number −1 and the value 0, so it can be entered under the node 0.
    return [sparse.csr_array((table.ravel(), nodes.clip(0).ravel(), row_starts), shape) for table in tables]
