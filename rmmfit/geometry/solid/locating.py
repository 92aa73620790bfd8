"""Finding the elements in which points lie, as on a face of the cell whose opposite face is meshed differently."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rmmfit.arrays import Array
from rmmfit.geometry.solid import elements

# Two meshes of one curved outline differ, so a point may lie this share of an element beyond the nearest.
_SLACK = 0.15
_PAIRS_A_BATCH = 100_000
_NEWTON_STEPS = 8


class Location(NamedTuple):
    """For each point, the number of its element or −1 if it has none, and its reference coordinates in that."""

    elements: Array
    reference_points: Array


def locate(nodes: Array, points: Array) -> Location:
    """Find points (points, 3) among elements that are given by the places of their nodes (elements, nodes, 3)."""
    location = Location(np.full(len(points), -1), np.zeros_like(points))
    if not len(nodes):
        return location
    candidate_elements, candidate_points = _candidate_pairs(nodes, points)
    best_distances = np.full(len(points), _SLACK)
    for batch in np.array_split(np.arange(len(candidate_points)), len(candidate_points) // _PAIRS_A_BATCH + 1):
        element_numbers = candidate_elements[batch]
        point_numbers = candidate_points[batch]
        reference_points, distances = _inverted(nodes[element_numbers], points[point_numbers])

        # Of a point's candidates, take the one that it lies deepest within, if that beats those of earlier batches.
        by_point_and_distance = np.lexsort((distances, point_numbers))
        _, first_of_point = np.unique(point_numbers[by_point_and_distance], return_index=True)
        best = by_point_and_distance[first_of_point]
        best = best[distances[best] < best_distances[point_numbers[best]]]
        improved = point_numbers[best]
        location.elements[improved] = element_numbers[best]
        location.reference_points[improved] = reference_points[best]
        best_distances[improved] = distances[best]
    return location


def _candidate_pairs(nodes: Array, points: Array) -> tuple[Array, Array]:
    """The numbers of elements and of points, in pairs, such that the point lies in a cube around the element."""
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    # The factor 1.2 is a margin for curved elements, which can reach beyond their nodes.
    reach = 1.2 * (0.5 + _SLACK) * (high - low).max(axis=1)
    points_near = KDTree(points).query_ball_point((low + high) / 2, reach, p=np.inf)
    element_numbers = np.repeat(np.arange(len(nodes)), [len(near) for near in points_near])
    return element_numbers, np.concatenate(list(points_near)).astype(int)


def _inverted(nodes: Array, points: Array) -> tuple[Array, Array]:
    """Solve x(ξ) = point by Newton's method, with one element (pairs, nodes, 3) for each point (pairs, 3).

    The results are ξ, and how far it lies outside the reference element, which is 1 if there is no solution.
    """
    count = nodes.shape[1]

    def mapped(reference_points: Array, axis: int | None = None) -> Array:
        return np.einsum("pn,pnk->pk", elements.shape_functions(count, reference_points, axis), nodes)

    guess = np.tile(elements.reference_nodes(count).mean(axis=0), (len(points), 1))
    for _ in range(1 if count == 4 else _NEWTON_STEPS):
        jacobians = np.stack([mapped(guess, axis) for axis in range(3)], axis=2) + 1e-14 * np.eye(3)
        steps = np.linalg.solve(jacobians, (points - mapped(guess))[..., None])[..., 0]
        guess = (guess + steps).clip(-1, 2)
    has_converged = np.abs(mapped(guess) - points).max(axis=1) < 1e-9
    return guess, np.where(has_converged, elements.outside(count, guess), 1)
