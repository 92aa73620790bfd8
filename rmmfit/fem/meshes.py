"""DOLFINx meshes from plain arrays, and the facets on them."""

import gc
from collections.abc import Callable, Sequence
from itertools import count, product
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from rmmfit.arrays import Array
from rmmfit.errors import ComputationError
from rmmfit.fem.compat import create_mesh, geometry_dofmap
from rmmfit.geometry.mesh import Elements, Mesh

_MESHES_BETWEEN_COLLECTIONS = 40
_meshes_made = count(1)


def from_mesh(comm: Any, mesh: Mesh, degree: int = 2) -> Any:
    """A DOLFINx mesh for finite elements of this degree, partitioned over the communicator."""
    return _create(comm, mesh.elements(degree))


def from_grid(comm: Any, lines: Sequence[Array], keeps: Callable[[Array], Array] | None = None) -> Any:
    """The quadrilaterals or hexahedra between the grid lines of each axis.

    `keeps` takes the centres of the cells, and tells which of them are there. By default all are.
    """
    dimension = len(lines)
    # x runs fastest, as in Basix's cells, so the axes of these arrays are in reverse order.
    node_numbers = np.arange(np.prod([len(positions) for positions in lines]))
    node_numbers = node_numbers.reshape([len(positions) for positions in reversed(lines)])
    corners = product((slice(-1), slice(1, None)), repeat=dimension)
    cells = np.stack([node_numbers[corner].ravel() for corner in corners], axis=1)
    coordinates = np.meshgrid(*reversed(lines), indexing="ij")
    points = np.stack(coordinates[::-1], axis=-1).reshape(-1, dimension)
    if keeps is not None:
        used, renumbered_cells = np.unique(cells[keeps(points[cells].mean(axis=1))], return_inverse=True)
        points = points[used]
        cells = renumbered_cells.reshape(-1, cells.shape[1])
    return _create(comm, Elements({2: "quadrilateral", 3: "hexahedron"}[dimension], 1, points, cells))


def _create(comm: Any, elements: Elements) -> Any:
    """A DOLFINx mesh of these elements, which are checked first since DOLFINx aborts on unsound ones."""
    shape, order, points, cells = elements
    _require_sound(cells, points)
    # A mesh holds MPI communicators until it is collected. MPICH has 2048, and DOLFINx crashes beyond them.
    if next(_meshes_made) % _MESHES_BETWEEN_COLLECTIONS == 0:
        gc.collect()
    domain = ufl.Mesh(basix.ufl.element("Lagrange", shape, order, shape=(points.shape[1],)))
    if comm.rank != 0:
        cells = cells[:0]
        points = points[:0]
    mesh = create_mesh(comm, cells, np.ascontiguousarray(points, dtype=float), domain)
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return mesh


def _require_sound(cells: Array, points: Array) -> None:
    """Refuse a cell that repeats a node or names one that is not there, and points that are not finite.

    DOLFINx does not check its input, and corrupts the heap on such a cell.
    """
    ordered = np.sort(cells, axis=1)
    is_in_range = not cells.size or (ordered[:, 0].min() >= 0 and ordered[:, -1].max() < len(points))
    repeats_a_node = (ordered[:, 1:] == ordered[:, :-1]).any()
    if not is_in_range or repeats_a_node or not np.isfinite(points).all():
        raise ComputationError(
            "The mesh has an element that is collapsed or lacks a node. Mesh that cell more coarsely."
        )


def cell_count(mesh: Any) -> int:
    """The number of a mesh's cells that belong to this rank."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def cell_vertices(mesh: Any) -> Array:
    """The places of the vertices of this rank's cells and of its ghost cells: shape (cells, vertices, dimension)."""
    vertex_count = len(basix.geometry(mesh.basix_cell()))
    return mesh.geometry.x[geometry_dofmap(mesh)[:, :vertex_count], : mesh.geometry.dim]


def outer_facets(mesh: Any) -> Array:
    """The numbers of this rank's facets on the mesh's boundary."""
    return dolfinx.mesh.exterior_facet_indices(mesh.topology)


def facet_nodes(mesh: Any, facets: Array) -> Array:
    """The numbers of the geometry nodes of each facet, its vertices first: shape (facets, nodes)."""
    mesh.topology.create_entity_permutations()
    return dolfinx.mesh.entities_to_geometry(mesh, mesh.topology.dim - 1, np.asarray(facets, dtype=np.int32))


def facets_where(mesh: Any, condition: Callable[[Array], Array]) -> Array:
    """The outer facets all of whose vertices meet a condition, which takes points of the shape (points, dimension)."""
    dimension = mesh.geometry.dim
    return dolfinx.mesh.locate_entities_boundary(mesh, mesh.topology.dim - 1, lambda x: condition(x[:dimension].T))


def facet_measure(mesh: Any, facets: Array, degree: int) -> Any:
    """UFL's ds on the facets, with quadrature of this degree.

    The facets always carry the tag 1, so one compiled form serves every boundary.
    """
    ones = np.ones(len(facets), dtype=np.int32)
    tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, np.sort(facets).astype(np.int32), ones)
    return ufl.ds(domain=mesh, subdomain_data=tags, subdomain_id=1, degree=degree)


def map_points(mesh: Any, reference_points: Array) -> Array:
    """The images of reference points in each of this rank's cells: shape (cells, points, dimension)."""
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]
    shape_functions = element.tabulate(0, reference_points)[0]
    nodes = mesh.geometry.x[geometry_dofmap(mesh)[: cell_count(mesh)], : mesh.geometry.dim]
    return shape_functions @ nodes
