"""Geometry as exporters leave it: mixed elements, uneven faces, overlapping bodies and separate networks."""

import meshio
import numpy as np
import pytest
from cells import MATRIX, POINTS, QUADS, isotropic
from solids import TWO, box_triangles, moments, write_stl
from support import ALUMINIUM, VOID

import rmmfit
from rmmfit.fem.meshes import from_mesh
from rmmfit.formats.gmsh_model import session
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.runtime.parallel import Team

RING = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
FACES = [[0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]]


def grid(count):
    """The points of a unit cube of count³ hexahedra, and those."""
    points = np.indices([count + 1] * 3).reshape(3, -1).T / count
    corners = np.indices([count] * 3).reshape(3, -1).T[:, None] + RING
    return points, np.ravel_multi_index(tuple(corners.T), [count + 1] * 3).T


def write_mesh(path, points, cells):
    """`cells` has a type, nodes and a tag for each element."""
    blocks = [(kind, [nodes]) for kind, nodes, _ in cells]
    meshio.write(path, meshio.Mesh(points, blocks, cell_data={"region": [[tag] for _, _, tag in cells]}))
    return path.name


def mixture(generator):
    """Two layers of cubes. Each is whole, or six pyramids, of which some are cut in two or written as hexahedra."""
    points, hexahedra = grid(2)
    points[13] += generator.uniform(-0.1, 0.1, 3) * [1, 1, 0]
    cells = []
    for nodes in hexahedra:
        tag = 1 + int(points[nodes, 2].mean() > 0.5)
        if generator.random() < 0.3:
            cells.append(("hexahedron", nodes, tag))
            continue
        points = np.vstack([points, points[nodes].mean(axis=0)])
        apex = len(points) - 1
        for face in FACES:
            a, b, c, d = np.roll(nodes[face], generator.integers(4))
            # Both cubes on a face could cut it, each its own way, so only the lower one in x does.
            if face == FACES[3] and points[a, 0] < 1:
                cells += [("tetra", [a, b, c, apex], tag), ("tetra", [a, c, d, apex], tag)]
            elif generator.random() < 0.5:
                cells.append(("pyramid", [a, b, c, d, apex], tag))
            else:
                cells.append(("hexahedron", [a, b, c, d, *[apex] * 4], tag))
    return points, cells


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("unoptimised_forms")
def test_any_mixture_of_elements_gives_the_laminates_moduli(study, tmp_path, seed):
    name = write_mesh(tmp_path / "c.vtu", *mixture(np.random.default_rng(seed)))
    materials = {"soft": {"E": 1, "nu": 0.3, "tag": 1}, "stiff": {"E": 10, "nu": 0.3, "tag": 2}}
    result = study(cell={"file": name}, materials=materials, reference={"sizes": [1], "max_dofs": 1000}).reference()
    assert np.diag(result["C_macro"]) == pytest.approx([6.49351, 6.49351, 2.44755, 0.699301, 0.699301, 2.11538], 1e-5)


@pytest.mark.parametrize("incomplete", [0, 1])
def test_curved_wedges_and_hexahedra_keep_their_shape(built, tmp_path, incomplete):
    (tmp_path / "c.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.5, 0.5, 0, 0.3};\n'
        "BooleanFragments{Surface{1}; Delete;}{Surface{2}; Delete;}\nRecombine Surface{2};\n"
        "Extrude{0, 0, 0.5}{Surface{3}; Surface{2}; Layers{2}; Recombine;}\n"
        "Physical Volume(1) = {1}; Physical Volume(2) = {2}; Mesh.MeshSizeMax = 0.25;\n"
        f"Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = {incomplete};\n"
    )
    with session() as gmsh:
        gmsh.merge(str(tmp_path / "c.geo"))
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / "c.msh"))
    cell, _ = built(TWO, level=0, file="c.msh")
    assert "wedges" in cell.content and "hexahedra" in cell.content and cell.mesh.is_tetrahedral
    assert sorted(cell.material_shares.values()) == pytest.approx([np.pi * 0.09, 1 - np.pi * 0.09], abs=5e-4)
    is_outer = np.any([cell.mesh.on_plane(*plane) for plane in np.ndindex(3, 2)], axis=0)
    assert (np.bincount(cell.mesh.face_numbers.ravel())[cell.mesh.face_numbers] == np.where(is_outer, 1, 2)).all()


@pytest.mark.parametrize(
    ("order", "message"),
    [
        ([0, 1, 2, 3, 0, 1, 2, 3], "flat or inside out"),
        ([0, 1, 3, 2, 4, 5, 6, 7], "flat or inside out"),
        ([0, 1, 2, 2, 4, 5, 6, 6], "Elements overlap"),
        ([4, 5, 6, 7, 0, 1, 2, 3], "Elements overlap"),
    ],
)
def test_an_unsound_element_is_refused(built, tmp_path, order, message):
    points, hexahedra = grid(2)
    cells = [("hexahedron", nodes, 1) for nodes in (*hexahedra, hexahedra[0][order])]
    with pytest.raises(rmmfit.InputError, match=message):
        built(file=write_mesh(tmp_path / "c.vtu", points, cells))


def test_nothing_unchecked_reaches_dolfinx():
    mesh = SolidMesh(np.eye(4, 3), np.array([[0, 1, 2, 2]]), np.zeros(1, int), np.ones(3), np.zeros(3, bool))
    with pytest.raises(rmmfit.ComputationError, match="collapsed"):
        from_mesh(Team.alone().comm, mesh, 1)


@pytest.mark.parametrize(("noise", "is_noted"), [(5e-6, False), (1e-4, True), (9e-4, True)])
@pytest.mark.parametrize("seed", range(2))
def test_noisy_faces_are_flattened(built, tmp_path, noise, is_noted, seed):
    points, hexahedra = grid(3)
    points += np.random.default_rng(seed).uniform(-noise, noise, points.shape)
    cell, _ = built(file=write_mesh(tmp_path / "c.vtu", points, [("hexahedron", nodes, 1) for nodes in hexahedra]))
    assert cell.material_shares["matrix"] == pytest.approx(1, abs=1e-12) and cell.size == pytest.approx(
        1, abs=2 * noise
    )
    assert ["uneven" in note for note in cell.notes] == ([True] if is_noted else [])


@pytest.mark.parametrize("move", [-3e-2, -3e-3, 3e-3, 3e-2])
@pytest.mark.parametrize(("axis", "face"), [(0, "high x"), (2, "high z")])
def test_a_face_that_is_more_uneven_is_refused_by_name(built, tmp_path, move, axis, face):
    points, hexahedra = grid(4)
    points[(points == np.roll([1, 0.5, 0.5], axis)).all(axis=1), axis] += move
    name = write_mesh(tmp_path / "c.vtu", points, [("hexahedron", nodes, 1) for nodes in hexahedra])
    with pytest.raises(rmmfit.InputError, match=f"uneven on the {face} face"):
        built(file=name)
    if move < 0:
        assert built(file=name, ignore=["uneven face"])[0].material_shares["matrix"] < 1 - 1e-5


@pytest.mark.parametrize("move", [-9e-4, 9e-4, -5e-3, 5e-3])
def test_the_edges_of_a_plane_cell_are_treated_alike(study, tmp_path, move):
    points = POINTS / 4
    points[22, 1] += move
    write_mesh(tmp_path / "c.vtu", np.pad(points, ((0, 0), (0, 1))), [("quad", nodes, 1) for nodes in QUADS])
    cell = study(cell={"file": "c.vtu"}, materials={"matrix": MATRIX}, reference={"sizes": [1]})
    if abs(move) > 1e-3:
        with pytest.raises(rmmfit.InputError, match="uneven on the high y edge"):
            cell.reference()
    else:
        assert cell.reference()["C_macro"] == pytest.approx(isotropic(1, 0.3), abs=1e-9)
        assert "uneven on the high y edge, by up to 0.0009" in cell.reference()["warnings"][0]


@pytest.mark.parametrize("depth", [5e-4, 5e-3])
def test_a_slit_that_is_drawn_along_a_face_stays(built, tmp_path, depth):
    points, hexahedra = grid(3)
    points[points[:, 0] == 1 / 3, 0] = depth
    cells = [("hexahedron", nodes, 1) for number, nodes in enumerate(hexahedra) if number != 4]
    cell, _ = built(level=0, file=write_mesh(tmp_path / "c.vtu", points, cells))
    assert 1 - cell.material_shares["matrix"] == pytest.approx(depth / 9)


CUBE = box_triangles([0, 0, 0], [4, 4, 4])
CAVITY = box_triangles([1, 1, 1], [2, 3, 3])[:, ::-1]
HALVES = box_triangles([0, 0, 0], [2, 4, 4]), box_triangles([2, 0, 0], [4, 4, 4])
HOLLOW = np.concatenate([CUBE, CAVITY])


def some_reversed(triangles, share):
    is_reversed = np.arange(len(triangles)) % round(1 / share) == 0
    return np.where(is_reversed[:, None, None], triangles[:, ::-1], triangles)


SURFACES = {
    "a cavity": ([HOLLOW], 60),
    "all inside out": ([HOLLOW[:, ::-1]], 60),
    "doubled": ([HOLLOW, HOLLOW], 60),
    "a body within": ([CUBE, CAVITY[:, ::-1]], 64),
    "a body in part of the cavity": ([HOLLOW, box_triangles([0.5, 0.5, 0.5], [2.5, 2, 3.5])], 62),
    "touching halves": (HALVES, 64),
    "a mirrored half": ([HALVES[0], HALVES[1][:, ::-1]], 64),
    "a few triangles reversed": ([some_reversed(HOLLOW, 1 / 12)], 60),
    "every other triangle reversed": ([some_reversed(HOLLOW, 1 / 2)], 60),
    "a body that ends just short of the face": (
        [box_triangles([0, 0, 0], [4, 4, 2]), box_triangles([0, 0, 1], [3.998, 4, 4])],
        64,
    ),
}


@pytest.mark.parametrize("name", SURFACES)
def test_stl_bodies_make_their_union_and_inward_shells_their_cavities(built, tmp_path, name):
    parts, volume = SURFACES[name]
    cell, _ = built(level=0, file=write_stl(tmp_path / "c.stl", np.concatenate(parts)))
    assert cell.material_shares["matrix"] == pytest.approx(volume / 64)


def test_a_slanted_body_that_overlaps_another_leaves_no_hole(built, tmp_path):
    turn = np.array([[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]])
    peg = box_triangles([-1, -1, -1], [1, 1, 1]) @ turn + 2
    cell, _ = built(level=-3, file=write_stl(tmp_path / "c.stl", np.concatenate([*HALVES, peg])))
    assert moments(cell, 0) == pytest.approx([1, 0, 0, 0], abs=1e-9)


def test_an_inward_shell_that_sticks_out_is_refused(built, tmp_path):
    parts = [box_triangles([0, 0, 0], [3, 4, 4]), box_triangles([2, 1, 1], [4, 3, 3])[:, ::-1]]
    with pytest.raises(rmmfit.InputError, match=r"faces inwards.*partly outside"):
        built(file=write_stl(tmp_path / "c.stl", np.concatenate(parts)))


def frame():
    array = np.zeros((6, 6, 6))
    array[0, 0] = array[0, :, 0] = array[:, 0, 0] = 1
    return array


@pytest.mark.parametrize("mirrors", [True, False])
def test_a_rod_that_runs_through_the_lattice_is_never_dropped(built, mirrors):
    array = np.pad(frame(), (0, 1), mode="wrap")
    array[3, 3] = 1
    with pytest.raises(rmmfit.InputError, match="a network and a rod"):
        built({"matrix": ALUMINIUM, "air": VOID}, array=array.tolist(), threshold=0.5, drop_loose=True, mirrors=mirrors)


def test_two_networks_that_are_each_others_copy_are_named(built):
    """Two strands cross the cell along x, and each goes on as the other. So a network skips every second copy."""
    array = np.zeros((10, 10, 10))
    array[1, 1, :4] = array[1, 1:6, 3] = array[1, 5, 3:] = 1
    array[1, 5, :2] = array[1:6, 5, 1] = array[5, 5, 1:7] = array[5, 1, 6:9] = array[1, 1, 8:] = 1
    array[5, :, 6] = array[:, 1, 8] = 1
    with pytest.raises(rmmfit.InputError, match="forms 2 load-bearing networks"):
        built({"matrix": ALUMINIUM, "air": VOID}, array=array.tolist(), threshold=0.5)
