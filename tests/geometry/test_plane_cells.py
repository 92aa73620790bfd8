"""Meshes and images as people make them: the right result, or a message that names the cause."""

import dolfinx
import meshio
import numpy as np
import pytest
from PIL import Image
from support import ALUMINIUM, CONFIGS, EXPECTED, HOLE, MESHES, SOFT, VOID, matrix_error

import rmmfit
from rmmfit.fem.meshes import from_grid
from rmmfit.formats.gmsh_model import session
from rmmfit.geometry.plane.build import build_cell
from rmmfit.geometry.plane.checks import check_elements
from rmmfit.geometry.plane.matching import free_edges
from rmmfit.geometry.plane.pixels import mesh_pixels
from rmmfit.geometry.plane.refine import bisect
from rmmfit.mechanics.tensors import relative_gap
from rmmfit.runtime.parallel import Team

MATERIALS = {"matrix": ALUMINIUM | {"tag": 1, "grey": 255}, "inclusion": SOFT | {"tag": 2, "grey": 0}}
LOOSE = {"sizes": [1], "tolerance": 0.01}
# Off-centre and not square, so that a flipped or transposed reading shows.
BLOCK = {"shape": "rectangle", "width": 0.5, "height": 0.25, "centre": [0, 0.125]}
PHASES = np.array([[1, 1, 1, 1], [1, 2, 2, 1], [1, 1, 1, 1], [1, 1, 1, 1]])
POINTS = np.array([(i, j) for j in range(5) for i in range(5)], dtype=float)
QUADS = np.array([[5 * j + i, 5 * j + i + 1, 5 * j + i + 6, 5 * j + i + 5] for j in range(4) for i in range(4)])
TAGS = PHASES[::-1].ravel()


def from_file(study, name, materials=MATERIALS, **cell):
    return study(cell={"file": name} | cell, materials=materials, reference=LOOSE)


def assert_is_the_block(study, name, materials=MATERIALS):
    reference = from_file(study, name, materials).reference()
    expected = study(cell=BLOCK, materials=MATERIALS, reference=LOOSE).reference()
    assert matrix_error(reference["energy"]["1"], expected["energy"]["1"]) < 0.01
    assert relative_gap(np.array(reference["C_macro"]), np.array(expected["C_macro"])) < 0.01
    return reference


def write_msh(path, points=POINTS, elements=QUADS, tags=TAGS, number=lambda node: node + 1):
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(points)]
    lines += [f"{number(k)} {x!r} {y!r} 0" for k, (x, y) in enumerate(np.asarray(points).tolist())]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for k, (nodes, tag) in enumerate(zip(elements, tags, strict=True)):
        lines.append(f"{7 * k + 3} {len(nodes) - 1} 2 {tag} {tag or 1} {' '.join(str(number(n)) for n in nodes)}")
    path.write_text("\n".join(map(str, [*lines, "$EndElements", ""])))
    return path


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(("quads", "incomplete"), [(0, 0), (1, 0), (1, 1)])
def test_second_order_gmsh_meshes_in_every_format(study, tmp_path, version, binary, quads, incomplete):
    with session() as gmsh:
        occ = gmsh.model.occ
        occ.cut([(2, occ.addRectangle(5, -3, 0, 2, 2))], [(2, occ.addDisk(6, -2, 0, 0.8, 0.8))])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1], name="Matrix")
        options = {"MeshSizeMax": 0.2, "ElementOrder": 2, "RecombineAll": quads, "SecondOrderIncomplete": incomplete}
        for name, value in (options | {"MshFileVersion": version, "Binary": binary}).items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / "cell.msh"))
    reference = study(cell={"file": "cell.msh"}, materials={"matrix": ALUMINIUM}, reference={"sizes": [2]}).reference()
    assert matrix_error(reference["energy"]["2"], EXPECTED["circular_void"]["energy"]["2"]) < 1e-3
    assert relative_gap(np.array(reference["C_macro"]), np.array(EXPECTED["circular_void"]["C_macro"])) < 1e-3
    assert reference["size"] == pytest.approx(2)


def test_gaps_in_node_numbers_mixed_shapes_and_clockwise_elements(study, tmp_path):
    elements = [*QUADS[2:, ::-1], *QUADS[:2, [0, 1, 2]], *QUADS[:2, [0, 3, 2]]]
    tags = [*TAGS[2:], *TAGS[:2], *TAGS[:2]]
    assert_is_the_block(study, write_msh(tmp_path / "c.msh", POINTS, elements, tags, lambda node: 1000 - 13 * node))


def test_opposite_edges_that_do_not_match_and_rounded_coordinates(study, tmp_path):
    points = POINTS.copy()
    points[[9, 14, 19], 1] += [0.4, 1e-7, -0.25]
    points[[1, 2, 3], 0] += [0.3, -0.35, 0.01]
    points[[9, 10], 0] += 2e-5
    assert_is_the_block(study, write_msh(tmp_path / "c.msh", points))


def test_duplicate_nodes_on_an_interface_are_joined(study, tmp_path):
    elements = np.where(TAGS[:, None] == 2, QUADS + 25, QUADS)
    reference = assert_is_the_block(study, write_msh(tmp_path / "c.msh", np.vstack([POINTS, POINTS]), elements))
    assert "6 duplicate nodes" in reference["warnings"][0]


@pytest.mark.slow
def test_origin_and_units_do_not_matter(study, tmp_path):
    def fit(scale, shift, modulus):
        materials = {name: material | {"scale": modulus} for name, material in MATERIALS.items()}
        path = write_msh(tmp_path / "c.msh", (POINTS + shift) * scale / 4)
        return study(cell={"file": path}, materials=materials, modes={"count": 200}).fit()["models"]["relaxed"]

    plain = fit(1, 0, 1)
    tiny = fit(2e-5, [31, -7], 1e9)
    assert np.allclose(np.array(tiny["C_micro"]) / 1e9, plain["C_micro"], rtol=2e-3)
    assert tiny["Lc_physical"] == pytest.approx(2e-5 * plain["parameters"]["Lc"], rel=2e-3)


def abaqus_text():
    def rows(chosen):
        return "\n".join(f"{10 + k}, " + ", ".join(str(100 + 2 * n) for n in QUADS[k]) for k in chosen)

    nodes = [f"{100 + 2 * k}, {x}, {y}" for k, (x, y) in enumerate(POINTS)]
    return "\n".join(
        [
            *(
                "*Heading",
                "** Größe",
                "*Node",
                *nodes[:9],
                "** a comment inside a block",
                *nodes[9:20],
                "*NODE",
                *nodes[20:],
            ),
            *("*element, type=cpe4r", rows(range(9)), "*Element, type=CPE4, elset=Core", rows([9])),
            *("*Element, type=CPE4, elset=core", rows([10]), "*Element, type=CPE4H", rows(range(11, 16))),
            *("*Elset, elset=low, generate", "10, 18", "*Elset, elset=high, generate", "21, 25, 1"),
            *("*Elset, elset=Matrix", "low, high", "*Nset, nset=x", "100,"),
            "*Solid Section, elset=Core, material=Inclusion",
        ]
    )


def test_abaqus_sets_sections_and_comments(study, tmp_path):
    (tmp_path / "c.inp").write_bytes(abaqus_text().replace("\n", "\r\n").encode("cp1252"))
    assert_is_the_block(study, "c.inp")


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_gmsh_text_as_windows_saves_it(study, tmp_path, encoding):
    path = write_msh(tmp_path / "C.MSH")
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert_is_the_block(study, path)


def test_xdmf_from_meshio_and_a_change_of_its_h5_file(study, tmp_path):
    def write(tags):
        meshio.write(tmp_path / "c.xdmf", meshio.Mesh(POINTS, [("quad", QUADS)], cell_data={"region": [tags]}))

    write(3 - TAGS)
    from_file(study, "c.xdmf").reference()
    write(TAGS)
    assert_is_the_block(study, "c.xdmf")


def test_xdmf_from_dolfinx(study, tmp_path):
    mesh = from_grid(Team.alone().comm, [np.arange(5.0)] * 2)
    tags = TAGS[mesh.topology.original_cell_index].astype(np.int32)
    with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "c.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_meshtags(dolfinx.mesh.meshtags(mesh, 2, np.arange(16, dtype=np.int32), tags), mesh.geometry)
    assert_is_the_block(study, "c.xdmf")


def test_the_written_mesh_reads_back(study):
    written = study(cell=BLOCK | {"size": 3}, materials=MATERIALS, out="first").mesh()
    assert written["area_fractions"] == pytest.approx({"matrix": 0.875, "inclusion": 0.125})
    assert Image.open(written["picture"]).width > 300
    assert assert_is_the_block(study, written["file"], {"matrix": ALUMINIUM, "inclusion": SOFT})["size"] == 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["L.png", "1.png", "RGB.tif", "P.png", "RGBA.png", "LA.png", "I;16.tiff"])
def test_image_modes(study, tmp_path, name):
    mode = name.split(".")[0]
    grey = np.kron(np.where(PHASES == 1, 255, 0), np.ones((3, 3)))
    image = (
        Image.fromarray(grey.astype(np.uint16))
        if mode == "I;16"
        else Image.fromarray(grey.astype(np.uint8)).convert(mode)
    )
    image.save(tmp_path / name)
    assert_is_the_block(study, name)


def test_colours_transparency_and_offset(study, tmp_path):
    pixels = np.zeros((4, 4, 4), dtype=np.uint8)
    pixels[PHASES == 1] = 255, 136, 0, 255
    Image.fromarray(pixels).save(tmp_path / "c.png")
    materials = {"matrix": ALUMINIUM | {"color": "#FF8800"}, "inclusion": VOID}
    reference = from_file(study, "c.png", materials, offset=[0.25, -0.25]).reference()
    expected = study(cell=BLOCK | {"offset": [0.25, -0.25]}, materials=HOLE["materials"], reference=LOOSE).reference()
    assert matrix_error(reference["energy"]["1"], expected["energy"]["1"]) < 0.01


def refused(study, name, message, materials=MATERIALS):
    with pytest.raises(rmmfit.InputError, match=message) as caught:
        from_file(study, name, materials).mesh()
    assert str(name) in str(caught.value)


def test_faulty_groups(study, tmp_path):
    refused(study, write_msh(tmp_path / "a.msh", tags=0 * TAGS), r"surface at \(.*\) is in no physical group")
    refused(study, write_msh(tmp_path / "b.msh", tags=TAGS + 1), r"No material matches the group \(tag 3\)")
    refused(study, write_msh(tmp_path / "c.msh", POINTS, [*QUADS, QUADS[9]], [*TAGS, 1]), "overlap|more than one")
    (tmp_path / "d.geo").write_text((MESHES / "cross.geo").read_text() + 'Physical Surface("matrix") += {cross()};\n')
    refused(study, "d.geo", "more than one material's group", HOLE["materials"])


def test_phases_that_do_not_share_their_nodes(study, tmp_path):
    one_big = [*QUADS[TAGS == 1], [11, 13, 18, 16]]
    refused(study, write_msh(tmp_path / "a.msh", POINTS, one_big, [1] * 14 + [2]), r"not joined at \(")
    (tmp_path / "b.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0,0,0,1,1}; Disk(2) = {0.5,0.5,0,0.3};\n'
        "Physical Surface(1) = {1}; Physical Surface(2) = {2};\n"
    )
    refused(study, "b.geo", r"not joined at \(")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("f.geo", r"line 1: gmsh stopped at or before `nonsense \(`"),
        ("f.msh", r"does not begin with \$MeshFormat"),
        ("f.inp", r"has no \*Element"),
        ("f.xdmf", "XDMF file is damaged"),
        ("f.png", "image cannot be read"),
        ("f.stl", "not a whole STL file"),
        ("f.step", "not a whole STEP file"),
        ("f.h5", "is not HDF5"),
        ("f.raw", "cell.voxels: .* does not know its shape"),
        ("f.ply", "does not read this surface format"),
    ],
)
def test_broken_files(study, tmp_path, name, cause):
    (tmp_path / name).write_text("nonsense (\n")
    refused(study, name, cause)


def test_a_mesh_that_is_cut_short(study, tmp_path):
    (tmp_path / "g.msh").write_text((MESHES / "disc.msh").read_text()[:3000])
    refused(study, "g.msh", "gmsh stopped")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["#####", "#...#", "#.#.#", "#...#", "#####"], "floating island .* pixel row 2, column 2"),
        (["#.##", "#.##", "#.##", "#.##"], "cuts the lattice apart"),
        (["....", "####", "####", "####"], "cuts the lattice apart"),
        (["##..", ".##.", "..##", "#..#"], "cuts the lattice apart"),
        (["####", "#.##", "##.#", "####"], "single point at pixel row 2, column 2"),
        (["####", "#.o#", "####", "####"], r"1 pixels belong to no material, the first in row 1, column 2.*grey 128"),
    ],
)
def test_images_that_are_no_lattice(study, tmp_path, rows, message):
    grey = np.array([[{"#": 255, ".": 0, "o": 128}[pixel] for pixel in row] for row in rows], dtype=np.uint8)
    Image.fromarray(grey).save(tmp_path / "c.png")
    refused(study, "c.png", message, MATERIALS | {"inclusion": VOID | {"grey": 0}})


@pytest.mark.parametrize(
    ("radius", "message"), [(0.5, "single point|apart"), (0.6, "apart"), (2, "whole cell is void.* cell widths")]
)
def test_voids_that_meet(study, radius, message):
    with pytest.raises(rmmfit.InputError, match=f"config.toml: cell: .*({message})"):
        study(HOLE, cell={"shape": "circle", "radius": radius}).mesh()


def test_limits_refuse_before_allocating(study, tmp_path):
    Image.new("1", (5000, 5000)).save(tmp_path / "c.png")
    refused(study, "c.png", "limit")
    with pytest.raises(rmmfit.InputError, match=r"reference.sizes: .* GB of memory"):
        study(HOLE, cell=HOLE["cell"] | {"aspect": 40}, reference={"sizes": [200], "path": "whole"}).reference()


@pytest.mark.parametrize("seed", range(6))
def test_pixel_meshes_are_exact_and_conforming(seed):
    generator = np.random.default_rng(seed)
    phases = np.zeros(generator.integers(1, 90, 2), dtype=int)
    for phase in (1, 2):
        (top, left) = generator.integers(0, phases.shape)
        (height, width) = generator.integers(1, 30, 2)
        phases[top : top + height, left : left + width] = phase
    mesh = mesh_pixels(phases)
    x, y = mesh.nodes.mean(axis=1).astype(int).T
    assert (phases[::-1][y, x] == mesh.phases).all()
    assert np.bincount(mesh.phases, mesh.volumes) == pytest.approx(np.bincount(phases.ravel()))
    check_elements(mesh, str)
    assert not free_edges(mesh.moved(-mesh.span / 2)).any()


@pytest.mark.parametrize("seed", range(3))
def test_refinement_keeps_the_geometry_and_the_periodicity(study, seed):
    generator = np.random.default_rng(seed)
    cell = {"shape": "ellipse", "semi_axes": [0.4, 0.2], "angle": 60.0 * seed, "offset": generator.random(2)}
    mesh = build_cell(study(cell=cell, materials=MATERIALS).config).mesh
    for _ in range(3):
        mesh = bisect(mesh, generator.choice(len(mesh), 40))
    assert np.bincount(mesh.phases, mesh.volumes) == pytest.approx([1 - 0.08 * np.pi, 0.08 * np.pi], rel=1e-4)
    check_elements(mesh, str)
    assert not free_edges(mesh).any()


EXAMPLES = ["geo_file", "msh_file", "abaqus_file", "xdmf_file", "image", "honeycomb", "two_inclusions", "energy_table"]


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_every_way_in_has_a_working_example(tmp_path, name):
    config = rmmfit.load_config(CONFIGS / f"{name}.toml", {"validate.sizes": [1, 2]})
    validation = rmmfit.Study(config, tmp_path).validate()
    assert validation["models"]["relaxed"]["mean_error"]["1"] < validation["macro"]["mean_error"]["1"]
    assert not any("plane" in note for note in rmmfit.load_results(tmp_path)["reference"]["warnings"])


def test_overlapping_shapes_of_one_material_leave_no_outline_inside_it(study):
    bars = [{"shape": "rectangle", "width": 0.9, "height": 0.3, "angle": angle} for angle in (0, 90)]
    sliver = {"shape": "rectangle", "width": 0.8, "height": 0.299}
    plain, overlaid, cross = (
        build_cell(study(cell=cell, materials={"matrix": ALUMINIUM, "inclusion": SOFT}).config)
        for cell in ({"inclusions": bars}, {"inclusions": [*bars, sliver]}, {"shape": "swiss_cross"})
    )
    assert overlaid.material_shares["inclusion"] == pytest.approx(0.45)
    assert len(overlaid.mesh) == pytest.approx(len(plain.mesh), rel=0.1)
    assert len(plain.mesh) == pytest.approx(len(cross.mesh), rel=0.1)
