"""Which dofs of a continuum's space each kind of boundary fixes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import dolfinx
import numpy as np

from rmmfit.arrays import Array
from rmmfit.fem.meshes import facet_nodes
from rmmfit.models.base import Continuum


class CoupledDofs(NamedTuple):
    """The `dofs` of P that consistent coupling fixes, and the `slanted_facets` on which no single dof expresses it."""

    dofs: Array
    slanted_facets: Array


@dataclass(frozen=True)
class BoundaryDofs:
    """Finds dofs on facets, in the mixed DOLFINx `space` of a continuum's u and P."""

    space: Any
    model: Continuum

    @cached_property
    def displacement_spaces(self) -> list[Any]:
        """The subspace of each component of u."""
        vector_space = self.space.sub(0)
        return [vector_space.sub(axis) for axis in range(self.model.dimension)]

    def _on(self, subspace: Any, facets: Array) -> Array:
        return dolfinx.fem.locate_dofs_topological(subspace, self.model.dimension - 1, facets.astype(np.int32))

    def of_displacement(self, axis: int, facets: Array) -> Array:
        """The dofs of one component of u."""
        return self._on(self.displacement_spaces[axis], facets)

    def of_distortion(self, row: int, facets: Array, column: int = 0) -> Array:
        """The dofs of P on the facets.

        If the rows of P are N1curl fields, these give the tangential part of one `row`, and `column` is ignored. If its
        components are Lagrange fields, they give the one component (`row`, `column`).
        """
        part = row if self.model.micro_space == "H(curl)" else row * self.model.dimension + column
        return self._on(self.space.sub(1 + part), facets)

    def coupled(self, axis: int, facets: Array) -> CoupledDofs:
        """What consistent coupling, P·τ = ∇u·τ for tangents τ, fixes where one component of u is prescribed.

        Only N1curl rows have dofs for that on any facet. Otherwise a facet must be normal to an axis.
        A model with the coupling "normal" has the condition only for the component of u along the facet's normal, and
        one with the coupling "free" has none.
        """
        coupling = self.model.coupling
        nothing = np.zeros(0, dtype=np.int32)
        if coupling == "free":
            return CoupledDofs(nothing, nothing)
        if coupling == "tangential" and self.model.micro_space == "H(curl)":
            return CoupledDofs(self.of_distortion(axis, facets), nothing)

        is_normal_to = self._is_normal_to_axes(facets)
        is_straight = is_normal_to.any(axis=1)
        if coupling == "normal":
            return CoupledDofs(self.of_distortion(axis, facets[is_normal_to[:, axis]]), facets[~is_straight])
        tangential = [
            self.of_distortion(axis, facets[is_straight & ~is_normal_to[:, column]], column)
            for column in range(self.model.dimension)
        ]
        return CoupledDofs(np.concatenate(tangential), facets[~is_straight])

    def _is_normal_to_axes(self, facets: Array) -> Array:
        """Whether each facet is normal to each axis: shape (facets, dimension)."""
        mesh = self.space.mesh
        dimension = self.model.dimension
        if not len(facets):
            return np.zeros((0, dimension), dtype=bool)
        nodes = mesh.geometry.x[facet_nodes(mesh, facets), :dimension]
        # A facet is normal to an axis along which it has no extent.
        extents = np.ptp(nodes, axis=1)
        return extents <= 1e-9 * extents.max(axis=1, keepdims=True)

    def clamped(self, facets: Array) -> Array:
        """The dofs that are fixed where all of u is prescribed, on facets that are each normal to an axis."""
        dofs = []
        for axis in range(self.model.dimension):
            dofs += [self.of_displacement(axis, facets), self.coupled(axis, facets).dofs]
        return np.concatenate(dofs)

    def mirrored(self, facets: Array, normal_axis: int, is_odd: Array) -> Array:
        """The dofs that vanish on the `facets` of a mirror plane, which is normal to the axis `normal_axis`.

        The mask `is_odd` (dimension,) has the components of u that change their sign across the plane.
        """
        odd_axes = np.flatnonzero(is_odd).tolist()
        dofs = [self.of_displacement(axis, facets) for axis in odd_axes]
        if self.model.micro_space == "H(curl)":
            dofs += [self.of_distortion(axis, facets) for axis in odd_axes]
        elif self.model.micro_space == "H1":
            # P is like ∇u, and a derivative along the normal exchanges odd and even.
            is_along_normal = np.arange(len(is_odd)) == normal_axis
            odd_components = np.argwhere(is_odd[:, None] != is_along_normal)
            dofs += [self.of_distortion(row, facets, column) for row, column in odd_components]
        return np.concatenate(dofs)
