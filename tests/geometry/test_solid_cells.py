"""Solid cells from shapes, files and voxels: is the geometry what was given?"""

import gmsh
import h5py
import meshio
import numpy as np
import pytest
from PIL import Image
from solids import BLOCK, GREYS, TWO, labels, moments
from support import ALUMINIUM, SOFT, SPHERE, VOID

import rmmfit
from rmmfit.formats.gmsh_model import session
from rmmfit.geometry.solid import elements
from rmmfit.mechanics.tensors import cubic, rotated


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "volume", "symmetries"),
    [
        ({"shape": "sphere", "radius": 0.3, "centre": [0.5, 0.5, 0.5]}, 4 / 3 * np.pi * 0.027, 48),
        ({"shape": "ellipsoid", "semi_axes": [0.4, 0.2, 0.3], "angle": 30}, 4 / 3 * np.pi * 0.024, 4),
        ({"shape": "cylinder", "radius": 0.3, "axis": "y", "aspect": [2, 1]}, np.pi * 0.09, 16),
        ({"shape": "box", "sides": [1, 0.5, 0.2], "offset": [0, 0.4, 0]}, 0.1, 4),
        ({"shape": "box", "sides": [0.5, 0.5, 1], "aspect": [1, 3]}, 0.25, 16),
    ],
)
def test_shapes_have_their_volumes_and_symmetries(built, cell, volume, symmetries):
    solid, _ = built({"matrix": ALUMINIUM, "inclusion": SOFT}, **cell)
    assert solid.material_shares["inclusion"] == pytest.approx(volume, rel=3e-3)
    assert len(solid.symmetries) == symmetries


FITTED = {"discretisation": "fitted"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell",
    [
        *({"shape": "struts", "lattice": name} for name in ("cubic", "bcc", "kelvin")),
        {"shape": "gyroid"},
        {"shape": "primitive", "solid": "network"},
        {"shape": "diamond", "solid": "network"},
    ],
    ids=str,
)
def test_lattices_have_their_fraction_in_sound_elements(built, cell):
    if cell["shape"] != "struts":
        embedded, _ = built(fraction=0.3, **cell)
        assert embedded.material_shares["matrix"] == pytest.approx(0.3, rel=2e-3)
    fitted, _ = built(fraction=0.3, reference=FITTED, **cell)
    assert (
        fitted.material_shares["matrix"] == pytest.approx(0.3, rel=fitted.geometry_error / 3 + 2e-3)
        and fitted.geometry_error < 0.03
    )
    jacobians = elements.jacobians(fitted.mesh.nodes, elements.quadrature(10)[0])
    assert (jacobians * jacobians[:, :1] > 0).all()
    assert np.bincount(fitted.mesh.face_numbers.ravel()).max() == 2


@pytest.mark.slow
def test_a_thin_sheet_gets_a_coarser_mesh_rather_than_linear_elements(built):
    sheet, _ = built(shape="gyroid", fraction=0.1, reference=FITTED)
    assert sheet.level < 0 and sheet.mesh.dofs(3) <= 300_000 and sheet.geometry_error < 0.02


def test_a_background_fills_a_lattice(built):
    filled, _ = built({"matrix": ALUMINIUM, "resin": SOFT}, shape="primitive", fraction=0.4, background="resin")
    assert filled.material_shares == pytest.approx({"matrix": 0.4, "resin": 0.6}, rel=0.01)


def draw_block(order=1, hexahedra=False, incomplete=False):
    occ = gmsh.model.occ
    boxes = [(3, occ.addBox(x, 2 * y, 3 * z, 1, 2, 3)) for x, y, z in np.ndindex(2, 2, 2)]
    occ.fragment(boxes, [])
    occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1, 2, 3, 4, 5, 6, 8], 1, "matrix")
    gmsh.model.addPhysicalGroup(3, [7], 2, "fibre")
    gmsh.model.addPhysicalGroup(2, [1], 5, "support")
    if hexahedra:
        gmsh.model.mesh.setTransfiniteAutomatic()
    for name, value in {"MeshSizeMin": 2, "SecondOrderIncomplete": incomplete, "SaveElementTagType": 2}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(order)


@pytest.mark.parametrize("suffix", ["msh", "msh2", "inp", "bdf", "mesh", "vtk", "vtu", "xdmf", "med"])
@pytest.mark.parametrize("kind", [(1, False), (2, False), (1, True), (2, True, True)], ids=str)
def test_meshes_in_every_format(built, tmp_path, suffix, kind):
    path = tmp_path / f"c.{suffix}"
    by_meshio = suffix in ("vtu", "xdmf", "med")
    with session():
        draw_block(*kind)
        gmsh.write(str(tmp_path / "c.msh" if by_meshio else path))
    if by_meshio:
        mesh = meshio.read(tmp_path / "c.msh")
        solids = [k for k, block in enumerate(mesh.cells) if block.dim == 3]
        tags = np.concatenate([mesh.cell_data["gmsh:physical"][k] for k in solids])
        cells = [(mesh.cells[solids[0]].type, np.concatenate([mesh.cells[k].data for k in solids]))]
        meshio.write(path, meshio.Mesh(mesh.points, cells, cell_data={"cell_tags": [tags]}))
    cell, _ = built(TWO, file=path.name)
    assert moments(cell, 1) == pytest.approx(BLOCK, abs=1e-6)
    assert (cell.size, *cell.mesh.lattice.edges) == pytest.approx([2, 1, 2, 3])


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["step", "geo", "stl", "binary.stl"])
def test_cad_solids_and_surfaces(built, tmp_path, suffix):
    script = 'SetFactory("OpenCASCADE"); Box(1)={0,0,0,4,4,4}; Sphere(2)={2.4,2,2,1.2};\n'
    (tmp_path / "c.geo").write_text(script + "BooleanDifference(3)={Volume{1};Delete;}{Volume{2};Delete;};\n")
    with session():
        gmsh.merge(str(tmp_path / "c.geo"))
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 50)
        gmsh.option.setNumber("Mesh.Binary", suffix.startswith("binary"))
        gmsh.model.mesh.generate(2)
        if suffix != "geo":
            gmsh.write(str(tmp_path / f"c.{suffix}"))
    cell = built(file=f"c.{suffix}")[0]
    void = 4 / 3 * np.pi * 0.3**3
    assert moments(cell, 0) == pytest.approx([1 - void, -0.1 * void / (1 - void), 0, 0], abs=1.5e-3)
    assert cell.size == pytest.approx(4, rel=1e-6)
    if suffix == "step":
        (tmp_path / "c.step").write_text((tmp_path / "c.step").read_text().replace("SPHERICAL_SURFACE(", "? (", 1))
        with pytest.raises(rmmfit.InputError, match=r"c.step.*Export it again"):
            built(file="c.step")


@pytest.mark.parametrize("order", [1, 2])
def test_a_files_tetrahedra_are_cut_smaller_without_gaps(built, tmp_path, order):
    with session():
        draw_block(order)
        gmsh.write(str(tmp_path / "c.msh"))
    coarse, fine = (built(TWO, level, file="c.msh")[0] for level in (0, 2))
    assert len(fine.mesh) == 27 * len(coarse.mesh) and moments(fine, 1) == pytest.approx(BLOCK)
    unshared = [np.count_nonzero(np.bincount(cell.mesh.face_numbers.ravel()) == 1) for cell in (coarse, fine)]
    assert unshared[1] == 9 * unshared[0]


def test_an_open_surface_is_refused_with_its_place(built, tmp_path):
    meshio.write(tmp_path / "c.stl", meshio.Mesh(np.eye(4, 3), [("triangle", [[0, 1, 2], [0, 1, 3], [0, 2, 3]])]))
    with pytest.raises(rmmfit.InputError, match=r"c.stl.*not closed.*open edge at \("):
        built(file="c.stl")


def test_parts_that_share_no_nodes_are_refused(built, tmp_path):
    (tmp_path / "c.geo").write_text('SetFactory("OpenCASCADE"); Box(1)={0,0,0,1,1,1}; Box(2)={0.2,0.2,1,0.5,0.5,0.3};')
    with pytest.raises(rmmfit.InputError, match="without sharing nodes"):
        built(file="c.geo")


def test_an_abaqus_solid_brings_its_turned_material(built, tmp_path):
    nodes = "".join(f"{k + 1}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(elements.CUBE[[0, 1, 3, 2, 4, 5, 7, 6]]))
    (tmp_path / "c.inp").write_text(
        f"*Node\n{nodes}*Element, type=C3D8R, elset=all\n1, 1,2,3,4,5,6,7,8\n*Orientation, name=o\n1,1,0, 0,0,1\n"
        "*Solid Section, elset=all, material=wood, orientation=o\n,\n*Material, name=wood\n*Elastic, type=orthotropic\n"
        "9, 1, 7, 2, 3, 8, 4, 5\n6\n"
    )
    stiffness = np.diag([0, 0, 0, 6, 5, 4.0])
    stiffness[:3, :3] = [[9, 1, 2], [1, 7, 3], [2, 3, 8]]
    axes = np.array([[1, 1, 0], [0, 0, 2**0.5], [1, -1, 0]]) / 2**0.5
    cell, phases = built({}, file="c.inp")
    assert phases.stiffnesses[0] == pytest.approx(rotated(stiffness, axes), abs=1e-9)
    assert cell.mesh.mirrors.tolist() == [False, False, True]
    assert built({"wood": ALUMINIUM}, file="c.inp")[1].stiffnesses[0] == pytest.approx(cubic(26.32, 26.32, 51.08, 3))


@pytest.mark.parametrize("name", ["c.npy", "c.tif", "c.raw", "c.h5"])
def test_voxels_in_every_format(built, tmp_path, name):
    np.save(tmp_path / "c.npy", labels())
    labels().astype(">u2").tofile(tmp_path / "c.raw")
    first, *others = map(Image.fromarray, labels())
    first.save(tmp_path / "c.tif", save_all=True, append_images=others)
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["scan/labels"] = labels()
        file["scan/other"] = 0 * labels()
    more = {"c.raw": {"voxels": [6, 4, 2], "dtype": ">u2"}, "c.h5": {"field": "/scan/labels"}}.get(name, {})
    assert moments(built(GREYS, file=name, **more)[0], 1) == pytest.approx(BLOCK)
    if more:
        with pytest.raises(rmmfit.InputError, match=r"cell.voxels|cell.field.*scan/labels"):
            built(GREYS, file=name)


def test_a_stack_with_thick_slices_and_an_offset(built, tmp_path):
    first, *others = map(Image.fromarray, labels())
    description = "ImageJ=1.54\nimages=6\nslices=6\nunit=um\nspacing=0.25\n"
    first.save(tmp_path / "c.tif", save_all=True, append_images=others, description=description, resolution=2)
    cell, _ = built(GREYS, file="c.tif", offset=[0.5, 0, 0])
    assert moments(cell, 1) == pytest.approx([1 / 8, -0.25, 0.5, -0.375]) and "resolution" in cell.notes[0]


@pytest.mark.parametrize(("place", "state"), [((3, 3, 4), "floats free"), ((1, 1, 1), "only in points or along edges")])
def test_loose_voxels_are_reported_with_their_place_and_can_be_dropped(built, place, state):
    array = np.zeros((7, 7, 7))
    array[0, 0] = array[0, :, 0] = array[:, 0, 0] = array[place] = 1
    cell = {"array": array.tolist(), "threshold": 0.5}
    materials = {"matrix": ALUMINIUM, "air": VOID}
    message = "A piece at slice {}, row {}, column {} .*".format(*place) + state
    with pytest.raises(rmmfit.InputError, match=message + ".*drop_loose"):
        built(materials, **cell)
    connected, _ = built(materials, drop_loose=True, **cell)
    assert connected.material_shares["matrix"] == pytest.approx(19 / 343) and "left out" in connected.notes[1]


def test_a_lattice_that_is_cut_apart_is_refused(built):
    with pytest.raises(rmmfit.InputError, match="cuts the lattice apart"):
        built(SPHERE["materials"], shape="box", sides=[1, 1, 0.2])


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"models": {"m": {"kind": "eringen_cubic"}}}, "models.m.kind.*plane cells only"),
        ({"models": {"m": {"faces": True}}}, "models.m.faces.*solid.*no layers"),
        ({"cell": SPHERE["cell"] | {"plane": "stress"}}, "cell.plane.*solid"),
        ({"cell": SPHERE["cell"] | {"aspect": 2}}, "cell.aspect.*two numbers"),
        ({"cell": SPHERE["cell"] | {"inclusions": [{"shape": "circle", "radius": 0.1}]}}, "cannot share a cell"),
        ({"cell": {"shape": "struts", "lattice": "bcc"}}, "cell.radius.*either"),
        ({"cell": {"shape": "struts", "nodes": [[0, 0, 0]], "bars": [[0, 1]], "radius": 0.1}}, r"bars\[0\].*from 0"),
        ({"materials": {"matrix": {"C": np.eye(3).tolist()}, "inclusion": VOID}}, "materials.matrix.C.*6×6"),
        ({"cases": {"c": {"cells": [2, 2]}}}, r"cases.c.cells.*\[nx, ny, nz\]"),
        ({"cases": {"c": {"cells": [2, 2, 2], "body_force": [0, 1]}}}, "cases.c.body_force.*3 dimensions"),
        ({"cell": {"shape": "circle", "radius": 0.1}, "models": {"m": {"curvature": "isotropic"}}}, "cell is plane"),
    ],
)
def test_keys_that_do_not_suit_the_dimension(study, tables, message):
    with pytest.raises(rmmfit.InputError, match=f"config.toml.*{message}"):
        study(SPHERE, tables)
