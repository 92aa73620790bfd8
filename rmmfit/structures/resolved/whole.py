"""A loaded structure of whole cells as one mesh, solved across the ranks."""

from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from rmmfit.arrays import Array
from rmmfit.fem.elastic import ElasticBody, elastic_body
from rmmfit.fem.elastic_fields import sample_solution
from rmmfit.fem.matrices import multiply
from rmmfit.fem.meshes import facet_measure, facets_where
from rmmfit.mechanics.polynomials import evaluate
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.resolved.tiling import Tiling
from rmmfit.results.fields import SampledFields
from rmmfit.results.simulation import Response
from rmmfit.structures.layout import Layout
from rmmfit.structures.loading import Loading
from rmmfit.structures.resolved import supports


class WholeStructure:
    """One `mesh` of all cells of a layout, without the bodies that the faces cut loose and nothing supports."""

    def __init__(self, microstructure: Microstructure, layout: Layout, loading: Loading) -> None:
        self._microstructure = microstructure
        self._layout = layout
        self._loading = loading
        cell = microstructure.mesh
        mesh = Tiling.of_cells(cell.lattice, cell.mirrors, layout.has_cell).whole_mesh(cell)

        bodies = mesh.pieces()
        corners = mesh.points[mesh.vertices.ravel()]
        corner_bodies = np.repeat(bodies, mesh.vertices.shape[1])
        supported = []
        for condition in loading.supports:
            is_on = layout.on(condition.name, corners)
            supported.append(supports.SupportedPoints(condition.fixed_axes, corners[is_on], corner_bodies[is_on]))
        is_kept, self._dropped_bodies = supports.supported_parts(bodies, mesh.volumes, supported)
        self.mesh = mesh.select(is_kept)

    def solve(self, comm: Any, degree: int, with_fields: bool = False) -> tuple[Response, SampledFields | None]:
        """The response in elements of this degree, and its fields or else None. All ranks of `comm` get both."""
        with elastic_body(comm, self.mesh, self._microstructure.stiffnesses, degree) as body:
            fixed_by_support, prescribed = self._prescribed(body)
            is_fixed = np.any(list(fixed_by_support.values()), axis=0)
            loads = self._loads(body)[:, None]
            solution = body.solve(is_fixed.ravel(), prescribed.reshape(-1, 1), loads)

            residual = (multiply(body.matrix, solution) - loads).reshape(body.nodes.shape)
            reactions = {
                name: comm.allreduce(np.where(is_on_support, residual, 0).sum(axis=0)).tolist()
                for name, is_on_support in fixed_by_support.items()
            }
            displacements = solution.reshape(body.nodes.shape) + evaluate(self._loading.rigid, body.nodes)
            largest = comm.allreduce(float(np.linalg.norm(displacements, axis=1).max(initial=0)), MPI.MAX)
            energy = body.energy_matrix(solution).item()
            response = Response(energy, reactions, largest, dropped_pieces=self._dropped_bodies)
            return response, sample_solution(body, displacements.ravel()) if with_fields else None

    def _prescribed(self, body: ElasticBody) -> tuple[dict[str, Array], Array]:
        """By each support's name, the mask of the dofs that it fixes; and the values of all fixed dofs.

        Each array has the shape (this rank's nodes, components). A dof on two supports belongs to the first.
        """
        is_fixed = np.zeros(body.nodes.shape, dtype=bool)
        values = np.zeros(body.nodes.shape)
        fixed_by_support = {}
        for condition in self._loading.supports:
            is_fixed_axis = np.isin(range(body.dimension), condition.fixed_axes)
            is_new = self._layout.on(condition.name, body.nodes)[:, None] & is_fixed_axis & ~is_fixed
            fixed_by_support[condition.name] = is_new
            is_fixed |= is_new
            values[is_new] = evaluate(condition.displacement, body.nodes)[is_new]
        return fixed_by_support, values

    def _loads(self, body: ElasticBody) -> Array:
        """The load vector of the tractions and the body force."""
        v = ufl.TestFunction(body.space)
        loads = np.zeros(body.nodes.size)

        def work(nodal_forces: Array) -> Any:
            """The integrand f·v, for the force density f that has these values (nodes, components)."""
            return ufl.inner(body.function(nodal_forces.ravel()), v)

        for condition in self._loading.tractions:
            for face in self._layout.named(condition.name):
                ds = facet_measure(body.mesh, facets_where(body.mesh, face.holds), 2 * body.degree)
                # A unit traction along every axis sums to the solid's length or area, once for each axis.
                unit_loads = body.assemble_load(work(np.ones(body.nodes.shape)) * ds)
                solid_size = body.comm.allreduce(unit_loads.sum()) / body.dimension
                factor = supports.traction_factor(face, solid_size, condition.name)
                loads += factor * body.assemble_load(work(evaluate(condition.traction, body.nodes)) * ds)
        if self._loading.body_force.any():
            densities = self._microstructure.densities
            mass = float(densities[self.mesh.phases] @ self.mesh.volumes)
            factor = supports.body_force_factor(self._layout, mass)
            weight = body.piecewise(densities) * work(evaluate(self._loading.body_force, body.nodes))
            loads += factor * body.assemble_load(weight * body.dx(degree=2 * body.degree))
        return loads
