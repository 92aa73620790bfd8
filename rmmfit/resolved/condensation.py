"""Static condensation of a cell's mesh into a superelement, and the recovery of its interior afterwards."""

import logging
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array, inverse_permutation, symmetric
from rmmfit.fem.elastic import THREADS_PAY, ElasticBody
from rmmfit.fem.elastic_fields import FieldSampler
from rmmfit.fem.matrices import dofs_of, per_component, scipy_matrix, serial_matrix
from rmmfit.fem.meshes import facet_measure, facets_where
from rmmfit.fem.solver import SchurSolver
from rmmfit.geometry.labels import component_labels
from rmmfit.resolved.boundary import BoundarySpace, nodal_boundary
from rmmfit.resolved.face_reduction import polynomial_boundary
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.resolved.superelement import Interface, Superelement, in_basis
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.resources import all_cores

log = logging.getLogger(__name__)
# By dimension: the space on the boundary, and the number of dofs above which the factorisation gains from threads.
_BOUNDARY_SPACES = {2: nodal_boundary, 3: polynomial_boundary}
_THREADS_PAY = {2: THREADS_PAY, 3: 20_000}


class CondensedMesh:
    """A cell's mesh in Lagrange elements of one degree, whose interior has been eliminated on one rank.

    `superelement` is the result. The factors are kept until `close`, so that the interior can be recovered. Arrays
    over all nodes are those of `body`, and arrays over the interface are those of `superelement`. Both have a column
    for each load case. `node_pieces` has the number of the connected piece for each of the body's nodes.
    """

    def __init__(self, microstructure: Microstructure, degree: int) -> None:
        mesh = self.mesh = microstructure.mesh
        log.debug(f"Condensing the cell at degree {degree}, {mesh.dofs(degree):,} dofs")
        self.densities = microstructure.densities
        self.body = ElasticBody(Team.alone().comm, mesh, microstructure.stiffnesses, degree)
        self.boundary = boundary = _BOUNDARY_SPACES[mesh.dimension](self.body, mesh)
        self._samplers: dict[int, FieldSampler] = {}
        self._face_masses: dict[tuple[int, int], Any] = {}

        # Functions that merely recombine the points are cheaper to bring in after the elimination than before it.
        is_exact = len(boundary.labels) == len(boundary.points)
        identity = sparse.eye_array(len(boundary.labels), format="csr")
        before, after = (identity, boundary.functions) if is_exact else (boundary.functions, identity)
        self._after = per_component(after, mesh.dimension)
        self._set_up_solver(boundary.constraints @ before)
        with all_cores(self.body.dofs > _THREADS_PAY[mesh.dimension]):
            stiffness = self._solver.complement()
            if is_exact and not boundary.is_nodal:
                stiffness = in_basis(stiffness, after)

        self.node_pieces, function_pieces = _piece_labels(self.body, boundary)
        interface = Interface(
            sides=boundary.sides,
            labels=boundary.labels,
            degrees=boundary.degrees,
            pieces=function_pieces,
            points=boundary.points,
            projection=sparse.csr_array(boundary.functions.T),
            basis=identity,
        )
        self.superelement = Superelement(symmetric(stiffness), interface, mesh.lattice, mesh.mirrors)

    def _set_up_solver(self, to_boundary_nodes: Any) -> None:
        """Set up the solver of Tᵀ K T, where K is the body's stiffness and T gives all nodes' dofs from the unknowns.

        The unknowns are the dofs of the interior nodes, which are eliminated, and the kept ones. The sparse
        `to_boundary_nodes` (boundary nodes, kept functions) gives the boundary's values from the kept unknowns.
        """
        body = self.body
        nodes = self.boundary.nodes
        if self.boundary.is_nodal:
            self._to_nodes = sparse.eye_array(body.dofs, format="csr")
            self._solver = SchurSolver(body.matrix, dofs_of(nodes, body.dimension))
            return
        # The system has the unknowns of the interior nodes first, and then the kept ones.
        interior = np.setdiff1d(np.arange(len(body.nodes)), nodes)
        stacked = sparse.csr_array(sparse.block_diag([sparse.eye_array(len(interior)), to_boundary_nodes]))
        row_of_node = inverse_permutation(np.append(interior, nodes))
        self._to_nodes = per_component(stacked[row_of_node], body.dimension)
        constrained = self._to_nodes.T.tocsr() @ (scipy_matrix(body.matrix) @ self._to_nodes)
        body.forget_matrix()
        kept = np.arange(body.dimension * len(interior), constrained.shape[0])
        self._solver = SchurSolver(serial_matrix(constrained), kept, is_solid=True)

    def close(self) -> None:
        """Free the factors and the sparse matrix. The superelement stays valid."""
        self._solver.close()
        self.body.forget_matrix()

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
            body = self.body
            facets = facets_where(body.mesh, lambda points: self.mesh.sides_of(points)[:, axis] == side)
            mass = body.mass(np.ones(len(self.densities)), facet_measure(body.mesh, facets, 2 * body.degree))
            dofs = dofs_of(self.boundary.nodes, body.dimension)
            self._face_masses[axis, side] = mass[dofs][:, dofs]
        return self._face_masses[axis, side]

    @cached_property
    def element_pieces(self) -> Array:
        """The number of the connected piece for each of the body's elements."""
        return self.node_pieces[self.body.space.dofmap.list[:, 0]]

    def piece_totals(self, per_volume: Array) -> Array:
        """The integral over each piece of a quantity that is given for each phase, such as the density."""
        volumes = self.mesh.volumes[self.body.element_numbers]
        return np.bincount(self.element_pieces, per_volume[self.body.phases] * volumes)

    def sampler(self, divisions: int) -> FieldSampler:
        """The sampler of the body's fields that cuts each edge of an element into so many parts."""
        if divisions not in self._samplers:
            self._samplers[divisions] = FieldSampler.of(self.body, divisions, self.element_pieces)
        return self._samplers[divisions]


def _piece_labels(body: ElasticBody, boundary: BoundarySpace) -> tuple[Array, Array]:
    """The number of the connected piece for each of the body's nodes, and for each function on its boundary."""
    first_point = len(body.nodes)
    first_function = first_point + len(boundary.points)
    element_nodes = body.space.dofmap.list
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
