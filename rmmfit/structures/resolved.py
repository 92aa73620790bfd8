"""A loaded rectangle of whole cells with every inclusion resolved, solved across the ranks."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from mpi4py import MPI

from rmmfit.arrays import Array, Record
from rmmfit.cell.refine import grade_corners
from rmmfit.cell.triangulation import Triangulation
from rmmfit.config.cases import SIDES
from rmmfit.errors import InputError
from rmmfit.fem.elastic import ElasticBody, elastic_body
from rmmfit.fem.meshes import facet_measure, facets_where
from rmmfit.fem.sampling import Sampled
from rmmfit.fem.solver import multiply
from rmmfit.structures.loading import Loading, at_points, free_motion, on_side

_CORNER_LAYERS = 3


@dataclass(frozen=True)
class ResolvedStructure:
    """Loads are meant per length and area of the continuum, so the solid takes the voids' share too."""

    mesh: Triangulation
    extent: Array
    loading: Loading
    stiffnesses: Array
    densities: Array
    dropped_pieces: int

    @staticmethod
    def of(
        cell: Triangulation, cells: tuple[int, int], loading: Loading, stiffnesses: Array, densities: Array
    ) -> "ResolvedStructure":
        extent = cell.extent * cells
        mesh = cell.tiled(*cells).moved(extent / 2)
        pieces = mesh.pieces()
        # The boundary may cut loose small pieces of the lattice, which carry nothing.
        held = [
            piece
            for piece in np.unique(pieces)
            if _is_held(mesh.points[np.unique(mesh.triangles[pieces == piece])], extent, loading)
        ]
        kept = np.isin(pieces, held)
        if mesh.areas[kept].sum() < 0.5 * mesh.areas.sum():
            raise InputError(
                "The resolved structure falls apart: most of it is not held. Make it more cells thick, cut the "
                "lattice elsewhere with cell.offset, or set resolve = false.",
                key="cells",
            )
        mesh = mesh.select(kept)
        is_corner = sum(on_side(side, extent, mesh.points).astype(int) for side in SIDES) > 1
        mesh = grade_corners(mesh, np.flatnonzero(is_corner), _CORNER_LAYERS)
        return ResolvedStructure(mesh, extent, loading, stiffnesses, densities, int(pieces.max()) + 1 - len(held))

    def solve(self, comm: Any, degree: int, with_fields: bool = False) -> tuple[Record, Sampled | None]:
        with elastic_body(comm, self.mesh, self.stiffnesses, degree) as body:
            held, values = np.zeros(body.nodes.shape, dtype=bool), np.zeros(body.nodes.shape)
            supports = {}
            for condition in (c for c in self.loading.conditions if c.held):
                own = (
                    on_side(condition.name, self.extent, body.nodes)[:, None] & np.isin([0, 1], condition.held) & ~held
                )
                supports[condition.name] = own
                held |= own
                values[own] = at_points(condition.displacement, body.nodes)[own]
            loads = self._loads(body)[:, None]
            solution = body.solve(held.ravel(), values.reshape(-1, 1), loads)
            unbalanced = (multiply(body.matrix, solution) - loads).reshape(-1, 2)
            moved = solution.reshape(-1, 2) + at_points(self.loading.rigid, body.nodes)
            record = {
                "energy": float(body.energy_matrix(solution)[0, 0]),
                "reactions": {
                    name: comm.allreduce((unbalanced * own).sum(axis=0)).tolist() for name, own in supports.items()
                },
                "max_displacement": comm.allreduce(float(np.hypot(*moved.T).max(initial=0)), MPI.MAX),
            }
            return record, body.sample_fields(moved.ravel()) if with_fields else None

    def _loads(self, body: ElasticBody) -> Array:
        test, loads = ufl.TestFunction(body.space), np.zeros(body.nodes.size)

        def work(polynomials: Array, factor: float) -> Any:
            return ufl.inner(body.function(factor * at_points(polynomials, body.nodes).ravel()), test)

        for condition in (c for c in self.loading.conditions if c.traction.any()):
            lies_on = partial(on_side, condition.name, self.extent)
            solid = self.mesh.edge_lengths[lies_on(self.mesh.points)[self.mesh.edges].all(axis=1)].sum()
            if solid == 0:
                raise InputError(
                    f"No solid is left to carry the traction on '{condition.name}'. Set resolve = false.",
                    key="boundary",
                )
            length = self.extent[1 - SIDES.index(condition.name) // 2]
            ds = facet_measure(body.mesh, facets_where(body.mesh, lies_on), 2 * body.degree)
            loads += body.assemble_load(work(condition.traction, length / solid) * ds)
        if self.loading.body_force.any():
            mass = self.densities[self.mesh.phases] @ self.mesh.areas
            if mass == 0:
                raise InputError("Every material has density 0, so none can carry it. Raise one.", key="body_force")
            density = body.piecewise(self.densities)
            loads += body.assemble_load(
                density * work(self.loading.body_force, self.extent.prod() / mass) * body.dx(degree=2 * body.degree)
            )
        return loads


def _is_held(points: Array, extent: Array, loading: Loading) -> bool:
    supported = [
        np.vstack(
            [points[:0], *(points[on_side(c.name, extent, points)] for c in loading.conditions if axis in c.held)]
        )
        for axis in (0, 1)
    ]
    return free_motion(supported) is None
