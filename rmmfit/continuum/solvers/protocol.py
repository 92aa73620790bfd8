"""What a fit asks of any solver of a discretised continuum.

A continuum's stiffness is a sum K(w) = Σ w_k K_k + K_0 of terms that do not depend on its parameters. A solver is set
up once, and then solves K(w) U = F for many weights w. There are five:

- `SparseSolver` takes any mesh, and factorises a sparse matrix with PETSc.
- `SectorSolver` takes a plane specimen on a grid, and uses its symmetry and a frontal method.
- `EnrichedSolver` takes a solid specimen as one enriched element, and factorises a dense matrix.
- `AffineSolver` takes a classical cell under uniform strains, which needs no mesh.
- `BandedSolver` takes a small strip whose elements are scaled one by one, and needs only NumPy.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from rmmfit.arrays import Array, symmetric


class ContinuumSolution(NamedTuple):
    """The `columns` U (unknowns, load cases), the `stiffness` K, and the `energy` matrix ½ Uᵀ K U.

    A solver may hold its solutions in any form for which `stiffness @ columns` and its `project` work.
    """

    columns: Array
    stiffness: Any
    energy: Array


class ContinuumSolver(Protocol):
    """`term_count` counts the K_k and, last, K_0. `loads` is F (unknowns, load cases), or None if it is zero.

    The load cases come in `classes` between which there is no energy. A class is an array (images, load cases) of
    their numbers. Only its first row is solved; a symmetry gives the further rows the same energies.
    """

    term_count: int
    classes: list[Array]

    @property
    def loads(self) -> Array | None: ...

    def solve(self, weights: Array) -> ContinuumSolution:
        """Solve all classes of load cases, with the weights w_k."""

    def project(self, basis: Array, vectors: Array) -> Array:
        """basisᵀ K_k vectors for each term: shape (terms, columns of the basis, columns of the vectors)."""


def energy_by_class(classes: list[Array], columns: Array, forces: Array) -> Array:
    """The energy matrix ½ Uᵀ K U of all load cases, from the columns of U and of K U that were solved."""
    energy = np.zeros((columns.shape[1], columns.shape[1]))
    for images in classes:
        solved = images[0]
        energy[images[:, :, None], images[:, None]] = columns[:, solved].T @ forces[:, solved] / 2
    return symmetric(energy)
