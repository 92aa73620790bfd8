"""The face layers on a user's DOLFINx mesh, which may be spread over the ranks. Its lengths are physical."""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.continuum import weak_forms
from rmmfit.errors import InputError
from rmmfit.fem.compat import geometry_dofmap
from rmmfit.fem.meshes import cell_count, cell_vertices, facet_nodes, from_mesh, outer_facets
from rmmfit.geometry.plane.polygons import from_polygons
from rmmfit.geometry.plane.triangulation import cross
from rmmfit.mechanics.lattice import Lattice
from rmmfit.structures.faces.cutting import crossed, cut_along, lattice_faces, notes_on_bare_share
from rmmfit.structures.faces.layers import Layers
from rmmfit.structures.faces.zones import Factors

log = logging.getLogger(__name__)
# By shape and number of nodes: from Basix's order of nodes to one that runs round the element, vertices first.
_ROUND_THE_ELEMENT = {
    ("triangle", 3): [0, 1, 2],
    ("triangle", 6): [0, 1, 2, 5, 3, 4],
    ("quadrilateral", 4): [0, 1, 3, 2],
    ("quadrilateral", 9): [0, 1, 3, 2, 4, 6, 7, 5],
}
# The facets of one support, and the axes along which it fixes them.
type FacetSupport = tuple[Array, Sequence[int]]


class PlacedLattice(NamedTuple):
    """A lattice whose cells have the physical width `size`, and one of whose corners lies at the point `origin`."""

    lattice: Lattice
    size: float
    origin: Array


def cut_for_layers(mesh: Any, placed: PlacedLattice) -> Any:
    """A mesh of triangles that follows the borders of the layers, whatever the supports will be."""
    # Free faces have every border that any support needs.
    layers, _ = _layers(mesh, (), placed)
    nodes = geometry_dofmap(mesh)[: cell_count(mesh)]
    order = _ROUND_THE_ELEMENT.get((mesh.topology.cell_name(), nodes.shape[1]))
    if order is None:
        raise InputError("Only meshes of the first and second order can be cut. Lower the order of the geometry.")
    nodes = nodes[:, order]
    # Every rank gathers the whole mesh, in cell widths, and cuts it.
    on_this_rank = np.asarray(mesh.geometry.input_global_indices)[nodes]
    global_numbers = np.concatenate(mesh.comm.allgather(on_this_rank))
    points = np.zeros((global_numbers.max() + 1, 2))
    points[global_numbers] = np.concatenate(mesh.comm.allgather(mesh.geometry.x[nodes, :2] / placed.size))
    whole = from_polygons(points, patches=[global_numbers], patch_phases=[0], lines={})
    cut = cut_along(whole, layers.borders())
    return from_mesh(mesh.comm, cut.scaled(placed.size))


def layers_on(mesh: Any, supports: Sequence[FacetSupport], factors: Factors, placed: PlacedLattice) -> Any:
    """The function that scales the fields in each element of a mesh which follows the layers' borders."""
    layers, notes = _layers(mesh, supports, placed)
    vertices = cell_vertices(mesh) / placed.size

    def on_any_rank(is_so: bool) -> bool:
        return any(mesh.comm.allgather(is_so))

    if on_any_rank(any(crossed(vertices, line).any() for line in layers.borders())):
        raise InputError("The mesh does not follow the borders of the layers. Use the one that cut_for_layers returns.")
    elements_per_facet = np.diff(mesh.topology.connectivity(1, 2).offsets)
    # Unlike the outer facets, these include other ranks' ghosts, which a mesh's tags may hold.
    of_one_element = np.flatnonzero(elements_per_facet == 1)
    if on_any_rank(not all(np.isin(facets, of_one_element).all() for facets, _ in supports)):
        raise InputError(
            "Some facets of `supports` are not on this mesh's boundary. Locate them on the mesh that cut_for_layers "
            "returns, and leave out supports inside it."
        )
    if not on_any_rank(any(len(facets) for facets, _ in supports)):
        notes.append("`supports` holds no facet, so every face counts as free. List those that are held.")
    if mesh.comm.rank == 0:
        for note in notes:
            log.warning(note)
    field = weak_forms.scale_field(mesh)
    weak_forms.set_scales(field, layers.scales(vertices.mean(axis=1), factors))
    return field


def _layers(mesh: Any, supports: Sequence[FacetSupport], placed: PlacedLattice) -> tuple[Layers, list[str]]:
    """The layers of the whole mesh, in cell widths, and notes on them. Each support is named by its number."""
    if (mesh.topology.dim, mesh.geometry.dim) != (2, 2):
        raise InputError("Layers lie along the faces of a plane mesh. Set gdim=2.")
    mesh.topology.create_connectivity(1, 2)
    facets = outer_facets(mesh)
    facets_by_name = {str(number): set(np.asarray(given).tolist()) for number, (given, _) in enumerate(supports)}
    names = [tuple(name for name, given in facets_by_name.items() if facet in given) for facet in facets.tolist()]

    all_names = [of_facet for of_rank in mesh.comm.allgather(names) for of_facet in of_rank]
    all_edges = np.concatenate(mesh.comm.allgather(_directed_edges(mesh, facets) / placed.size))
    faces, bare_share = lattice_faces(all_edges, all_names, placed.lattice, placed.origin / placed.size)
    fixed_axes = {str(number): axes for number, (_, axes) in enumerate(supports)}
    return Layers.of(faces, fixed_axes, placed.lattice), notes_on_bare_share(bare_share)


def _directed_edges(mesh: Any, facets: Array) -> Array:
    """The start, the end and the last node of each outer facet, with the material on its left: shape (facets, 3, 2).

    The last node is the middle of a second-order facet, and one of the ends of a first-order one.
    """
    if not len(facets):
        return np.zeros((0, 3, 2))
    edges = mesh.geometry.x[facet_nodes(mesh, facets)[:, [0, 1, -1]], :2]
    facet_to_element = mesh.topology.connectivity(1, 2)
    elements = facet_to_element.array[facet_to_element.offsets[facets]]
    centres = cell_vertices(mesh)[elements].mean(axis=1)
    is_backwards = cross(edges[:, 1] - edges[:, 0], centres - edges[:, 0]) < 0
    edges[is_backwards] = edges[is_backwards][:, [1, 0, 2]]
    return edges
