"""How the nodes on the faces of a cell's mesh may move, which decides the interface of its superelement."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array, inverse_permutation
from rmmfit.fem.elastic import ElasticBody
from rmmfit.geometry.mesh import Mesh


@dataclass(frozen=True)
class BoundarySpace:
    """The motions that a body's boundary `nodes` are allowed: their values are `constraints` @ `functions` @ c.

    The sparse `functions` (points, functions) has orthonormal columns, and gives the values at independent `points`
    from the coefficients c. The sparse `constraints` (nodes, points) gives the nodes' values from those. `sides`,
    `labels` and `degrees` describe the functions as in an `Interface`.
    """

    nodes: Array
    constraints: Any
    points: Array
    functions: Any
    sides: Array
    labels: Array
    degrees: Array

    @property
    def is_nodal(self) -> bool:
        """Whether each node has a function to itself."""
        # Only `nodal_boundary` gives one identity matrix as both.
        return self.constraints is self.functions


def nodal_boundary(body: ElasticBody, mesh: Mesh) -> BoundarySpace:
    """The space in which every boundary node is free. Opposite faces of the mesh must have matching nodes."""
    nodes = np.flatnonzero(mesh.on_boundary(body.nodes))
    periodic = mesh.periodic_map(body.nodes[nodes])

    # Labels that run along one side of the cell and then along the other keep each side's dofs in one slice.
    origins = periodic.origin_fractions(body.nodes[nodes], mesh.lattice)
    rank_of_label = inverse_permutation(np.argsort(origins[:, 0] - origins[:, 1]))
    labels = rank_of_label[periodic.labels]
    by_step_and_label = np.lexsort((labels, *periodic.steps.T[::-1]))

    nodes = nodes[by_step_and_label]
    points = body.nodes[nodes]
    identity = sparse.eye_array(len(nodes), format="csr")
    degrees = np.zeros(len(nodes), dtype=int)
    return BoundarySpace(nodes, identity, points, identity, mesh.sides_of(points), labels[by_step_and_label], degrees)
