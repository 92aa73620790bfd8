"""Labelling items that belong together: the linked ones, points at one place, and equal rows."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from rmmfit.arrays import Array, renumbered

# Points closer than this, in cell widths, are one point.
SAME_POINT = 1e-10


def component_labels(count: int, links: Array) -> Array:
    """A label for each of `count` items, shared by those that `links`, of the shape (links, 2), connect."""
    graph = coo_array((np.ones(len(links), dtype=bool), (links[:, 0], links[:, 1])), shape=(count, count))
    _, labels = connected_components(graph, directed=False)
    return labels.astype(np.int64)


def sharing_labels(members: Array) -> Array:
    """A label for each row of whole numbers, shared by rows that are connected through common numbers.

    With the edges of each triangle as rows, for example, the labels are those of the mesh's connected pieces.
    """
    row_count = len(members)
    rows = np.repeat(np.arange(row_count), members.shape[1])
    links = np.stack([rows, row_count + members.ravel()], axis=1)
    return component_labels(row_count + members.max() + 1, links)[:row_count]


def coincident_labels(points: Array, tolerance: float = SAME_POINT) -> Array:
    """A label for each point, shared by those at one place."""
    return component_labels(len(points), KDTree(points).query_pairs(tolerance, output_type="ndarray"))


def row_labels(rows: Array) -> Array:
    """A label for each row of non-negative whole numbers, shared by rows that are equal."""
    labels = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        labels = renumbered(labels * (column.max(initial=0) + 1) + column)
    return labels
