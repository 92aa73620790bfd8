"""The node orders of the formats, against gmsh's own tables and writers, Basix, and COMSOL's rule."""

import basix
import numpy as np
import pytest

from rmmfit.formats import node_orders, table
from rmmfit.formats.gmsh_model import ELEMENT_TYPES, session
from rmmfit.formats.raw import Request
from rmmfit.geometry.solid import elements

# What gmsh writes as each format's specification has it, by the count of nodes.
WRITTEN = {
    "msh": (4, 10, 5, 13, 14, 6, 15, 18, 8, 20, 27),
    "inp": (4, 10, 5, 13, 6, 15, 8, 20, 27),
    "bdf": (4, 10, 5, 6, 15, 8, 20),
    "vtk": (4, 10, 5, 6, 15, 18, 8, 20, 27),
    "unv": (4, 10, 6, 15, 8, 20),
    "mesh": (4, 10, 8, 20, 27),
    "med": (4, 10, 5, 13, 6, 15, 8, 20, 27),
}


def reference_nodes(gmsh, dimension, count):
    return np.reshape(gmsh.model.mesh.getElementProperties(ELEMENT_TYPES[dimension, count])[4], (count, -1))


def places(order, vertices):
    return np.array([vertices[list(map(int, word))].mean(axis=0) for word in order.split()])


def test_gmshs_order_is_its_own():
    with session() as gmsh:
        for (dimension, count), order in node_orders.GMSH.items():
            nodes = reference_nodes(gmsh, dimension, count)
            assert places(order, nodes) == pytest.approx(nodes)


def test_comsol_lists_the_vertices_and_then_the_other_nodes_with_x_running_fastest():
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    triangle = np.array([[0, 0], [1, 0], [0, 1]])
    for (dimension, _), order in node_orders.COMSOL.items():
        count = sum(len(word) == 1 for word in order.split())
        base = triangle if (dimension, count) in ((2, 3), (3, 4), (3, 6)) else square
        vertices = np.array([[*point, level] for level in (0, 1) for point in base])[:count]
        nodes = places(order, vertices)[:, ::-1].tolist()
        assert nodes[:count] == sorted(nodes[:count]) and nodes[count:] == sorted(nodes[count:])


@pytest.mark.parametrize(("suffix", "count"), [(suffix, count) for suffix in WRITTEN for count in WRITTEN[suffix]])
def test_a_thin_and_distorted_element_comes_back_as_gmsh_wrote_it(tmp_path, suffix, count):
    """Its nodes are further from their places than it is thick, so their positions cannot tell their order."""
    with session() as gmsh:
        if suffix == "med" and "Med" not in gmsh.option.getString("General.BuildOptions").split():
            pytest.skip("This build of gmsh writes no MED files.")
        nodes = reference_nodes(gmsh, 3, count) * [1, 1, 0.01]
        nodes[:, 2] += 0.2 * nodes[:, 0] ** 2 + 0.1 * nodes[:, 1] ** 2
        volume = gmsh.model.addDiscreteEntity(3)
        gmsh.model.mesh.addNodes(3, volume, range(1, count + 1), nodes.ravel())
        gmsh.model.mesh.addElementsByType(volume, ELEMENT_TYPES[3, count], [1], range(1, count + 1))
        path = tmp_path / f"c.{suffix}"
        gmsh.write(str(path))
    mesh = table.read(Request(path))
    read = mesh.points[mesh.patches[0].nodes[0]]
    order = node_orders.GMSH[3, count]
    # A format may number the vertices the other way round, so each node is told by the vertices that it lies between.
    between_written, between_read = (places(order, element) for element in (nodes, read))
    matching = np.linalg.norm(between_read[:, None] - between_written, axis=2).argmin(axis=0)
    assert read[matching] == pytest.approx(nodes, abs=1e-5)


@pytest.mark.parametrize(
    ("shape", "degree"), [("tetrahedron", 1), ("tetrahedron", 2), ("hexahedron", 1), ("hexahedron", 2)]
)
def test_shape_functions_are_basixs(shape, degree):
    element = basix.create_element(basix.ElementFamily.P, basix.CellType[shape], degree)
    points = np.random.default_rng(0).uniform(0, 0.3, (5, 3))
    for axis, expected in zip((None, 0, 1, 2), element.tabulate(1, points)[..., 0], strict=True):
        assert elements.shape_functions(element.dim, points, axis) == pytest.approx(expected)
