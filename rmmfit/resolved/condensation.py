"""Static condensation of a discretised cell into a superelement, and the recovery of its interior afterwards."""

import logging
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array, inverse_permutation, symmetric
from rmmfit.fem.elastic import THREADS_PAY, ElasticBody
from rmmfit.fem.elastic_fields import FieldSampler, Sampler
from rmmfit.fem.matrices import dofs_of, per_component, scipy_matrix, serial_matrix
from rmmfit.fem.meshes import facet_measure, facets_where
from rmmfit.fem.solver import SchurSolver
from rmmfit.fem.symmetric_schur import SymmetricSchurSolver
from rmmfit.geometry.labels import component_labels
from rmmfit.geometry.mesh import Mesh, Tile
from rmmfit.resolved.boundary import BoundarySpace, nodal_boundary
from rmmfit.resolved.face_reduction import polynomial_boundary
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.resolved.superelement import Interface, Superelement, in_basis
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.resources import all_cores

log = logging.getLogger(__name__)
# By dimension: the number of dofs above which the factorisation gains from threads.
_THREADS_PAY = {2: THREADS_PAY, 3: 10_000}


class DiscretisedBody(Protocol):
    """A cell's finite elements on one rank, whose shape functions have their `nodes` at places (nodes, dimension).

    `element_nodes` (elements, nodes of one) has the numbers of each element's nodes, and `phases` its phase.
    """

    dimension: int
    degree: int
    dofs: int
    nodes: Array
    element_nodes: Array
    phases: Array

    def mass(self, densities: Array) -> Any:
        """The sparse matrix of ∫ ρ u·v, with a density ρ for each phase."""


class CondensedCell[B: DiscretisedBody](ABC):
    """A cell whose interior has been eliminated on one rank, while its boundary moves in the given space.

    `superelement` is the result. The factors are kept until `close`, so that the interior can be recovered. Arrays
    over all nodes are those of `body`, and arrays over the interface are those of `superelement`. Both have a column
    for each load case. `node_pieces` has the number of the connected piece for each of the body's nodes.
    """

    def __init__(self, mesh: Tile, densities: Array, body: B, boundary: BoundarySpace) -> None:
        log.debug(f"Condensing the cell at degree {body.degree}, {body.dofs:,} dofs")
        self.mesh = mesh
        self.densities = densities
        self.body = body
        self.boundary = boundary
        self._samplers: dict[int, Sampler] = {}
        self._face_masses: dict[tuple[int, int], Any] = {}

        # Functions that merely recombine the points are cheaper to bring in after the elimination than before it.
        # The boundary nodes have the values constraints @ before @ after @ c, and the solver keeps after @ c.
        is_exact = len(boundary.labels) == len(boundary.points)
        identity = sparse.eye_array(len(boundary.labels), format="csr")
        before, after = (identity, boundary.functions) if is_exact else (boundary.functions, identity)
        self._after = per_component(after, mesh.dimension)
        self._to_nodes, self._solver = self._set_up_solver(boundary.constraints @ before)
        with all_cores(body.dofs > _THREADS_PAY[mesh.dimension]):
            stiffness = self._solver.complement()
            if is_exact and (after != identity).nnz:
                stiffness = in_basis(stiffness, after)

        self.node_pieces, interface = self._connect()
        self.superelement = Superelement(
            interface.with_springs(symmetric(stiffness)), interface, mesh.lattice, mesh.mirrors
        )

    @abstractmethod
    def _connect(self) -> tuple[Array, Interface]:
        """The number of each node's connected piece, and the interface of the boundary's functions."""

    @abstractmethod
    def _set_up_solver(self, to_boundary_nodes: Any) -> tuple[Any, SchurSolver | SymmetricSchurSolver]:
        """The sparse matrix T of `_unknowns`, and the solver of Tᵀ K T for the body's stiffness K."""

    @abstractmethod
    def _mass_on_face(self, axis: int, side: int) -> Any:
        """The sparse matrix of ∫ u·v over the LOW or HIGH face along an axis, on the dofs of all nodes."""

    @abstractmethod
    def _new_sampler(self, divisions: int) -> Sampler:
        """The sampler of the body's fields that cuts each edge of an element into about so many parts."""

    @property
    @abstractmethod
    def element_volumes(self) -> Array:
        """The volume of solid in each of the body's elements."""

    def _unknowns(self, to_boundary_nodes: Any) -> tuple[Any, Array]:
        """The sparse matrix T that gives all nodes' dofs from the unknowns, and the numbers of the kept unknowns.

        The unknowns are the dofs of the interior nodes, which are eliminated, and then the kept ones. The sparse
        `to_boundary_nodes` (boundary nodes, kept functions) gives the boundary's values from the kept unknowns.
        """
        body = self.body
        nodes = self.boundary.nodes
        interior = np.setdiff1d(np.arange(len(body.nodes)), nodes)
        stacked = sparse.csr_array(sparse.block_diag([sparse.eye_array(len(interior)), to_boundary_nodes]))
        row_of_node = inverse_permutation(np.append(interior, nodes))
        to_nodes = per_component(stacked[row_of_node], body.dimension)
        return to_nodes, np.arange(body.dimension * len(interior), to_nodes.shape[1])

    def close(self) -> None:
        """Free the factors. The superelement stays valid."""
        self._solver.close()

    def displacements(self, on_interface: Array, loads: Array | None = None) -> Array:
        """The displacements of all nodes, from those of the interface and from any forces on all nodes."""
        system_loads = None if loads is None else self._to_nodes.T @ loads
        solution, _ = self._solver.extend(self._after @ on_interface, system_loads)
        return self._to_nodes @ solution

    def condense_load(self, loads: Array) -> tuple[Array, Array]:
        """Condense forces f on all nodes, by fixing the interface b and solving for the interior i.

        The results are the equivalent forces f_b − K_bi K_ii⁻¹ f_i on the interface, and the displacements K_ii⁻¹ f_i
        of all nodes.
        """
        at_rest = np.zeros((len(self._solver.kept), loads.shape[1]))
        solution, reactions = self._solver.extend(at_rest, self._to_nodes.T @ loads)
        return -(self._after.T @ reactions), self._to_nodes @ solution

    @cached_property
    def to_boundary_nodes(self) -> Any:
        """The sparse matrix that gives the dofs of the boundary nodes from those of the interface."""
        return per_component(self.boundary.constraints @ self.boundary.functions, self.body.dimension)

    @cached_property
    def mass(self) -> Any:
        """The sparse mass matrix of all nodes, from ∫ ρ u·v over the cell."""
        return self.body.mass(self.densities)

    def face_mass(self, axis: int, side: int) -> Any:
        """The sparse matrix of ∫ u·v over the LOW or HIGH face along an axis, on the dofs of the boundary nodes."""
        if (axis, side) not in self._face_masses:
            dofs = dofs_of(self.boundary.nodes, self.body.dimension)
            self._face_masses[axis, side] = self._mass_on_face(axis, side)[dofs][:, dofs]
        return self._face_masses[axis, side]

    @cached_property
    def element_pieces(self) -> Array:
        """The number of the connected piece for each of the body's elements."""
        return self.node_pieces[self.body.element_nodes[:, 0]]

    def piece_totals(self, per_volume: Array) -> Array:
        """The integral over each piece of a quantity that is given for each phase, such as the density."""
        in_elements = per_volume[self.body.phases] * self.element_volumes
        return np.bincount(self.element_pieces, in_elements, self.superelement.interface.piece_count)

    def sampler(self, divisions: int) -> Sampler:
        """The sampler of the body's fields that cuts each edge of an element into about so many parts."""
        if divisions not in self._samplers:
            self._samplers[divisions] = self._new_sampler(divisions)
        return self._samplers[divisions]

    def largest_motion(self, displacements: Array) -> float:
        """The largest length of the displacement at any point, in any of the columns (dofs of all nodes, columns)."""
        by_node = displacements.reshape(len(self.body.nodes), self.body.dimension, -1)
        return float(np.linalg.norm(by_node, axis=1).max())


class CondensedMesh(CondensedCell[ElasticBody]):
    """A cell's mesh in Lagrange elements of one degree, after condensation.

    If it is only solved to be compared with the degree `compared_with`, its faces are treated as that degree's are.
    """

    mesh: Mesh

    def __init__(self, microstructure: Microstructure, degree: int, compared_with: int | None = None) -> None:
        mesh = microstructure.mesh
        body = ElasticBody(Team.alone().comm, mesh, microstructure.stiffnesses, degree)
        if mesh.dimension == 2:
            boundary = nodal_boundary(body, mesh)
        else:
            boundary = polynomial_boundary(body, mesh, microstructure.has_fine_faces, compared_with or degree)
        super().__init__(mesh, microstructure.densities, body, boundary)

    def _set_up_solver(self, to_boundary_nodes: Any) -> tuple[Any, SchurSolver]:
        """Where each boundary node is free, T is the identity, and the solver takes the body's matrix as it is."""
        if self.boundary.is_nodal:
            kept = dofs_of(self.boundary.nodes, self.body.dimension)
            return sparse.eye_array(self.body.dofs, format="csr"), SchurSolver(self.body.matrix, kept)
        to_nodes, kept = self._unknowns(to_boundary_nodes)
        constrained = to_nodes.T.tocsr() @ (self._stiffness() @ to_nodes)
        return to_nodes, SchurSolver(serial_matrix(constrained), kept, is_solid=True)

    def _connect(self) -> tuple[Array, Interface]:
        boundary = self.boundary
        node_pieces, pieces = _piece_labels(self.body, boundary)
        return node_pieces, Interface(
            sides=boundary.sides,
            labels=boundary.labels,
            degrees=boundary.degrees,
            pieces=pieces,
            points=boundary.points,
            projection=sparse.csr_array(boundary.functions.T),
            basis=sparse.eye_array(len(pieces), format="csr"),
        )

    def _stiffness(self) -> Any:
        """The body's sparse stiffness matrix, which the body then no longer holds."""
        matrix = scipy_matrix(self.body.matrix)
        self.body.forget_matrix()
        return matrix

    def _mass_on_face(self, axis: int, side: int) -> Any:
        body = self.body
        facets = facets_where(body.mesh, lambda points: self.mesh.sides_of(points)[:, axis] == side)
        return body.mass(np.ones(len(self.densities)), facet_measure(body.mesh, facets, 2 * body.degree))

    def _new_sampler(self, divisions: int) -> Sampler:
        return FieldSampler.of(self.body, divisions, self.element_pieces)

    @property
    def element_volumes(self) -> Array:
        """The volume of each of the body's elements."""
        return self.mesh.volumes[self.body.element_numbers]

    def close(self) -> None:
        """Free the factors and the sparse matrix. The superelement stays valid."""
        super().close()
        self.body.forget_matrix()


def _piece_labels(body: DiscretisedBody, boundary: BoundarySpace) -> tuple[Array, Array]:
    """The number of the connected piece for each of the body's nodes, and for each function on its boundary."""
    first_point = len(body.nodes)
    first_function = first_point + len(boundary.points)
    element_nodes = body.element_nodes
    node_rows, constraining_points = boundary.constraints.nonzero()
    # A patch's first function is not zero anywhere on it. Each further one is linked through any of its points.
    functions = sparse.csc_array(boundary.functions)
    constants = np.flatnonzero(boundary.degrees == 0)
    patch_points, patch_numbers = functions[:, constants].nonzero()
    # One graph has the nodes, the boundary's points and its functions as items. The links join the nodes of an element,
    # a node to the points that constrain it, and the points to their functions.
    links = [
        (np.repeat(element_nodes[:, 0], element_nodes.shape[1]), element_nodes.ravel()),
        (boundary.nodes[node_rows], first_point + constraining_points),
        (first_point + patch_points, first_function + constants[patch_numbers]),
        (first_point + functions.indices[functions.indptr[:-1]], first_function + np.arange(functions.shape[1])),
    ]
    labels = component_labels(first_function + functions.shape[1], np.hstack(links).T)
    return labels[:first_point], labels[first_function:]
