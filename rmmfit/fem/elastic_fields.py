"""The displacement, the stress and the material of an elastic body, at points for pictures and for ParaView."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.fem.elastic import ElasticBody
from rmmfit.fem.matrices import dofs_of
from rmmfit.fem.sampling import sample
from rmmfit.geometry.labels import coincident_labels, row_labels
from rmmfit.mechanics import voigt
from rmmfit.results.fields import SampledFields


def named_fields(values: Array, phases: Array, dimension: int) -> dict[str, Array]:
    """The fields by name, from a row for each point that holds u and then the Voigt stress."""
    displacements, stresses = np.split(values, [dimension], axis=1)
    return {
        "u": displacements.copy(),
        "stress": voigt.stress_tensors(stresses, dimension).astype(np.float32),
        "material": phases.astype(np.float32),
    }


def sample_solution(body: ElasticBody, solution: Array) -> SampledFields:
    """The fields of one solution, with each edge of an element halved. All ranks get all of them."""
    u = body.function(solution)
    phase = body.piecewise(np.arange(len(body.stiffnesses), dtype=float))
    points, simplices, values = sample(body.mesh, ufl.as_vector([*u, *body.stress(u), phase]), 2)
    return SampledFields(points, simplices, named_fields(values[:, :-1], values[:, -1], body.dimension))


@dataclass(frozen=True)
class Sampler(ABC):
    """Samples many solutions of a body of one rank at the same `points`, which `simplices` connect.

    `elements` has, for each point, an element of the body that is of the same piece and phase.
    """

    points: Array
    simplices: Array
    elements: Array

    @abstractmethod
    def values(self, solutions: Array) -> Array:
        """For solutions (dofs, count), u and the Voigt stress of each: shape (count, points, components)."""


@dataclass(frozen=True)
class FieldSampler(Sampler):
    """The sampler of Lagrange elements. The sparse `matrix` takes a solution to u and the stress at each point."""

    matrix: Any

    @classmethod
    def of(cls, body: ElasticBody, divisions: int, pieces: Array) -> "FieldSampler":
        """The sampler of a body, with each edge of an element divided into `divisions` parts.

        `pieces` has the label of each element's connected piece. Elements of one phase and one piece share the points
        at which they meet, and such a point takes their mean.
        """
        u = ufl.TrialFunction(body.space)
        points, simplices, values = sample(body.mesh, ufl.as_vector([*u, *body.stress(u)]), divisions)
        elements = np.repeat(np.arange(len(body.phases)), len(points) // len(body.phases))
        labels = row_labels(np.stack([coincident_labels(points), body.phases[elements], pieces[elements]], axis=1))
        _, first_copies, copy_counts = np.unique(labels, return_index=True, return_counts=True)

        # The weights are by point, field component and dof of the point's element.
        field_size = body.dimension + voigt.size(body.dimension)
        weights = values.reshape(len(points), field_size, -1) / copy_counts[labels, None, None]
        element_dofs = dofs_of(body.space.dofmap.list.ravel(), body.dimension).reshape(len(body.phases), -1)
        rows = field_size * labels[:, None, None] + np.arange(field_size)[:, None]
        rows, columns = np.broadcast_arrays(rows, element_dofs[elements, None])
        # Weights that are only rounding errors are dropped, to keep the matrix sparse.
        matters = np.abs(weights) > 1e-13 * np.abs(weights).max(axis=2, keepdims=True)
        shape = (field_size * len(first_copies), body.dofs)
        matrix = sparse.csr_array((weights[matters], (rows[matters], columns[matters])), shape)
        return cls(points[first_copies], labels[simplices].astype(np.int32), elements[first_copies], matrix)

    def values(self, solutions: Array) -> Array:
        """For solutions (dofs, count), u and the Voigt stress of each: shape (count, points, components)."""
        return (self.matrix @ solutions).T.reshape(solutions.shape[1], len(self.points), -1)
