"""A classical structure as nodes, elements and nodal values, which is how other solvers take it.

Their quadratic elements have nodes at the vertices and on the edges: triangles, or the reduced elements that
`Discretisation` defines. Lengths are in cell widths.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.continuum import weak_forms
from rmmfit.continuum.discretisation import Discretisation
from rmmfit.continuum.grids import MAX_CELLS
from rmmfit.errors import InputError
from rmmfit.fem.meshes import map_points
from rmmfit.formats.node_orders import VTK
from rmmfit.models.parameters import Values
from rmmfit.models.terms import Expansion
from rmmfit.structures.continuum import Structure
from rmmfit.structures.domain import Domain
from rmmfit.structures.faces.zones import Factors
from rmmfit.structures.loading import Loading

# The vertices of each reference element, in the ring by which `node_orders` numbers them.
_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_RINGS = {
    "triangle": [(0, 0), (1, 0), (0, 1)],
    "quadrilateral": _SQUARE,
    "hexahedron": [(*corner, height) for height in (0, 1) for corner in _SQUARE],
}


class Zone(NamedTuple):
    """The numbers of `elements` that lie in the same layers, with words for those, and their Voigt matrix.

    It becomes one element set of a deck. It may lie in several of the layers' zones, or in none.
    """

    description: str
    elements: Array
    stiffness: Array


@dataclass(frozen=True)
class NodalStructure:
    """The `points` (nodes, dimension), and the `elements` (elements, nodes of one) in the order of VTK and Abaqus.

    `is_fixed`, `prescribed` and `forces` have the shape of `points`. `energy` is what this very mesh stores.
    """

    points: Array
    elements: Array
    zones: list[Zone]
    is_fixed: Array
    prescribed: Array
    forces: Array
    energy: float

    def scaled(self, size: float) -> "NodalStructure":
        """The structure in physical units, for cells of the width `size`. In the plane it has unit thickness."""
        dimension = self.points.shape[1]
        return replace(
            self,
            points=self.points * size,
            prescribed=self.prescribed * size,
            forces=self.forces * size ** (dimension - 1),
            energy=self.energy * size**dimension,
        )


@dataclass(frozen=True)
class ClassicalCase:
    """A case of the classical continuum with the Voigt matrix `macro`, and the `factors` of any layers.

    `expansion` and `values` are the terms of that continuum's energy and its parameters.
    `loading` is as the user gave it, and is for the deck. It is solved as `without_rigid_motion`, for accuracy.
    """

    expansion: Expansion
    values: Values
    macro: Array
    factors: Factors | None
    domain: Domain
    loading: Loading
    without_rigid_motion: Loading

    @property
    def _layered_domain(self) -> Domain:
        return self.domain.with_layers(self.loading) if self.factors else self.domain

    def nodal(self, level: int) -> NodalStructure:
        """The case on the domain's mesh of one level."""
        domain = self._layered_domain
        structure = Structure(
            self.expansion, domain.meshed(level, for_deck=True), self.without_rigid_motion, bool(self.factors)
        )
        elements = structure.elements
        zones = [Zone("the whole structure", np.arange(len(elements.centres)), self.macro)]
        if self.factors and domain.layers:
            scales = domain.layers.scales(elements.centres, self.factors)
            weak_forms.set_scales(elements.scales, scales)
            zones = []
            for description, members in domain.layers.points_by_bands(elements.centres).items():
                # All members have the same scales. The last, which is the curvature's, plays no part here.
                strain_scales = scales[members[0], : len(self.macro)]
                zones.append(Zone(description, members, self.macro * np.outer(strain_scales, strain_scales)))

        points, connectivity, dofs = _nodes(elements)
        prescribed, loads = structure.load_cases([self.loading])
        energy = structure.solve(self.values).response.energy
        is_fixed = structure.is_fixed[dofs]
        return NodalStructure(points, connectivity, zones, is_fixed, prescribed[dofs, 0], loads[dofs, 0], energy)

    def nodal_with_energy(self, energy: float, tolerance: float) -> NodalStructure:
        """The case on the coarsest mesh that stores this energy to a relative tolerance, or else on the closest."""
        if energy == 0:
            # A load can be given and yet do no work, as a traction on a held side does.
            raise InputError(
                "The structure stores no energy, as its loads act only on its supports. Load a side that is free to "
                "move, or prescribe a displacement that strains it.",
                key="boundary",
            )
        tried = [self.nodal(self.domain.first_level)]
        # This is the finest level that rmmfit's own solve can reach.
        last_level = self._layered_domain.top_level(MAX_CELLS) + 1
        for level in range(self.domain.first_level + 1, last_level + 1):
            if abs(tried[-1].energy / energy - 1) <= tolerance:
                break
            try:
                tried.append(self.nodal(level))
            except InputError:
                # A finer mesh does not fit into memory.
                break
        return min(tried, key=lambda nodal: abs(nodal.energy - energy))


class _Nodes(NamedTuple):
    """The nodes' `points`, the nodes of the `elements`, and the `dofs` (nodes, components) at the nodes."""

    points: Array
    elements: Array
    dofs: Array


def _nodes(discretisation: Discretisation) -> _Nodes:
    """The nodes of a classical continuum in elements whose dofs are values at points."""
    mesh = discretisation.mesh
    spaces = discretisation.boundary_dofs.displacement_spaces
    reference_points = spaces[0].element.basix_element.points
    # Shape (elements, nodes of one, components). The nodes are numbered by the dofs of their first component.
    element_dofs = np.stack([space.dofmap.list for space in spaces], axis=-1)
    _, first_uses, elements = np.unique(element_dofs[..., 0], return_index=True, return_inverse=True)
    elements = elements.reshape(element_dofs.shape[:2])
    points = map_points(mesh, reference_points).reshape(-1, len(spaces))[first_uses]
    ordered = _in_solvers_order(mesh.topology.cell_name(), reference_points, points, elements)
    return _Nodes(points, ordered, element_dofs.reshape(-1, len(spaces))[first_uses])


def _in_solvers_order(shape: str, reference_points: Array, points: Array, elements: Array) -> Array:
    """The elements with their nodes in the order of VTK, and with positive volumes.

    `elements` (elements, nodes of one) numbers the `points`, in the order of the element's `reference_points`.
    """
    ring = np.array(_RINGS[shape])
    dimension = ring.shape[1]
    # The table gives each node by the vertices at whose centre it lies: "2" is a vertex, and "01" an edge's middle.
    vertices_by_node = [list(map(int, digits)) for digits in VTK[dimension, len(reference_points)].split()]
    wanted = np.array([ring[vertices].mean(axis=0) for vertices in vertices_by_node])

    def nodes_at(places: Array) -> Array:
        """Each element's nodes at these places in the reference element: shape (elements, places)."""
        distances = np.abs(places[:, None] - reference_points).sum(axis=2)
        return elements[:, distances.argmin(axis=1)]

    # From each element's first vertex along the reference axes. Their determinant has the sign of its volume.
    edges = points[nodes_at(np.eye(dimension))] - points[elements[:, :1]]
    # Exchanging the first two reference axes turns an element the right way out.
    exchanged = wanted[:, [1, 0, *range(2, dimension)]]
    return np.where(np.linalg.det(edges)[:, None] > 0, nodes_at(wanted), nodes_at(exchanged))
