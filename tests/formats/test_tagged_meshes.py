"""XDMF, Nastran and meshio's other formats."""

import meshio
import numpy as np
import pytest
from cells import (
    MATRIX,
    POINTS,
    QUADS,
    TAGS,
    TRIANGLES,
    assert_is_the_sample,
    assert_refused,
    built,
    isotropic,
    mutations,
)

import rmmfit
from rmmfit.geometry.materials import constituents_of

IN_SPACE = np.pad(POINTS, ((0, 0), (0, 1)))
FIELDS = {"bdf": "nastran:ref", "med": "cell_tags", "obj": "obj:group_ids"}
SUFFIXES = ["vtu", "vtk", "mesh", "meshb", "med", "bdf", "xdmf", "vol", "vol.gz", "xml", "avs", "ugrid", "tec"]


def write(path, cells=(("triangle", TRIANGLES),), points=IN_SPACE, fields=None, **options):
    fields = fields or {FIELDS.get(path.suffix[1:], "region"): [np.resize(TAGS, len(nodes)) for _, nodes in cells]}
    # Under NumPy 2, meshio cannot write the tags of these two formats by itself.
    if path.suffix == ".ugrid":
        parts = [[25, 32, 0, 0, 0, 0, 0], points, TRIANGLES + 1, fields["region"]]
        path.write_text("".join(" ".join(map(str, np.ravel(part))) + "\n" for part in parts))
    else:
        with np.printoptions(legacy="1.25" if np.__version__ >= "2" else False):
            meshio.write(path, meshio.Mesh(points, list(cells), cell_data=fields), **options)
    return path


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_format_with_tags_is_read_whole_or_refused_when_cut_short(study, tmp_path, capfd, suffix):
    path = write(tmp_path / f"c.{suffix}", points=POINTS if suffix == "xml" else IN_SPACE)
    capfd.readouterr()
    assert assert_is_the_sample(study, path).size == 4
    content = path.read_bytes()
    for share in (0, 0.3, 0.55, 0.8):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(rmmfit.InputError) as caught:
            built(study, path)
        assert caught.value.file == path and "Error" not in caught.value.message
    assert capfd.readouterr() == ("", "")


def test_second_order_xdmf_with_boundary_lines(study, tmp_path):
    points = np.concatenate([IN_SPACE, IN_SPACE[TRIANGLES[:, [[0, 1], [1, 2], [2, 0]]]].mean(axis=2).reshape(-1, 3)])
    triangles = np.hstack([TRIANGLES, 25 + np.arange(96).reshape(-1, 3)])
    cells = [("vertex", [[0]]), ("line3", [[0, 1, 25]]), ("line", [[1, 2]]), ("triangle6", triangles)]
    fields = {"gmsh:physical": [[8], [9], [9], np.resize(TAGS, 32)], "gmsh:geometrical": [[1], [1], [1], np.arange(32)]}
    assert_is_the_sample(study, write(tmp_path / "c.xdmf", cells, points, fields))


def test_binary_xdmf_from_another_folder_and_byte_order(study, tmp_path, monkeypatch):
    (tmp_path / "made").mkdir()
    monkeypatch.chdir(tmp_path)
    write(tmp_path.joinpath("made/c.xdmf").relative_to(tmp_path), data_format="Binary")
    path = (tmp_path / "made").rename(tmp_path / "moved") / "c.xdmf"
    assert_is_the_sample(study, path)
    for file in path.parent.glob("*.bin"):
        np.fromfile(file, np.int64).byteswap().tofile(file)
    path.write_text(path.read_text().replace('Format="Binary"', 'Format="Binary" Endian="Big"'))
    assert_is_the_sample(study, path)


def test_the_field_of_the_tags_is_found_or_named(study, tmp_path):
    tags = TAGS
    cells = [("quad", QUADS)]
    path = write(tmp_path / "c.vtu", cells, fields={"a": [tags], "b": [3 - tags], "density": [tags / 3]})
    assert_refused(study, path, "Several cell fields .* a, b. Name one with cell.field")
    assert "not used: the cell data b, density" in assert_is_the_sample(study, path, field="a").notes[0]
    assert_refused(study, path, "cell.field: .*no cell data 'density' of whole numbers", field="density")
    assert not built(study, write(tmp_path / "c.mesh", cells, fields={"ref": [0 * tags]}), {"m": MATRIX}).notes


def test_what_meshio_would_skip_is_refused(study, tmp_path):
    text = write(tmp_path / "c.vtu", binary=False).read_text()
    piece = text[text.index("<Piece") : text.index("</Piece>") + 8]
    (tmp_path / "c.vtu").write_text(text.replace(piece, 2 * piece))
    assert_refused(study, "c.vtu", "several pieces")
    strips = text.replace('Name="types" format="ascii">\n5', 'Name="types" format="ascii">\n6')
    (tmp_path / "c.vtu").write_text(strips)
    assert_refused(study, "c.vtu", "elements that cannot be read")


GRIDS = "\n".join(f"GRID,{10 + k},,{x},{y},0." for k, (x, y) in enumerate(POINTS))
SHELLS = "\n".join(f"CQUAD4  {k + 1:<8}{TAGS[k]:<8}" + "".join(f"{10 + n:<8}" for n in QUADS[k]) for k in range(16))
BULK = f"""SOL 101
CEND
BEGIN BULK
$ The sample, with a fibre twice as thick.
PARAM,POST,-1
INCLUDE 'grids.blk'
{SHELLS}
PSHELL,1,7,0.5,7
PSHELL* 2               8               1.
*
MAT1,7,1.+0,,0.3,1.2-9
MAT1    8       1.+1    4.              7.8-9
SPC1,1,123,10,11,12,13,14,15,+A
+A,20
ENDDATA"""


def test_nastran_materials_and_thicknesses(study, tmp_path):
    (tmp_path / "grids.blk").write_text(GRIDS)
    (tmp_path / "c.bdf").write_text(BULK)
    assert_is_the_sample(study, "c.bdf")
    config = study(cell={"file": "c.bdf"}).config
    constituents = constituents_of(config, built(study, "c.bdf", {}).makeup)
    assert constituents.stiffnesses == pytest.approx(
        np.array([isotropic(1, 0.3, "stress"), 2 * isotropic(10, 0.25, "stress")])
    )
    assert constituents.densities / 1e-9 == pytest.approx([1.2, 15.6])


@pytest.mark.parametrize("before", ["CEND", "BEGIN BULK"])
def test_nastran_masses(study, tmp_path, before):
    """WTMASS counts in the case control too, and scales the non-structural mass per area as well."""
    (tmp_path / "grids.blk").write_text(GRIDS)
    deck = BULK.replace(before, f"{before}\nPARAM, WTMASS, 0.5").replace("PSHELL,1,7,0.5,7", "PSHELL,1,7,0.5,7,,,,1.-9")
    (tmp_path / "c.bdf").write_text(deck)
    constituents = constituents_of(study(cell={"file": "c.bdf"}).config, built(study, "c.bdf", {}).makeup)
    assert constituents.densities / 1e-9 == pytest.approx([(1.2 + 2) / 2, 15.6 / 2])


def test_a_mat1_with_a_shear_modulus_of_its_own_needs_edges_along_the_axes(study, tmp_path):
    """Such a material is cubic in the axes of each element's first edge."""

    def stiffness(shells, shear_modulus):
        deck = BULK.replace(SHELLS, shells).replace("MAT1,7,1.+0,,0.3", f"MAT1,7,1.+0,{shear_modulus},0.3")
        (tmp_path / "c.bdf").write_text(deck.replace("INCLUDE 'grids.blk'", GRIDS))
        return constituents_of(study(cell={"file": "c.bdf"}).config, built(study, "c.bdf", {}).makeup).stiffnesses[0]

    halves = [
        (tag, 10 + quad[corners]) for tag, quad in zip(TAGS, QUADS, strict=True) for corners in ([0, 1, 2], [0, 2, 3])
    ]
    triangles = "\n".join(f"CTRIA3,{k + 1},{tag},{a},{b},{c}" for k, (tag, (a, b, c)) in enumerate(halves))
    assert stiffness(SHELLS, 0.1)[2, 2] == pytest.approx(0.1)
    assert stiffness(triangles, 0.382)[2, 2] == pytest.approx(0.382)
    with pytest.raises(rmmfit.InputError, match="MAT1_7 is anisotropic, and Nastran's material axes follow"):
        stiffness(triangles, 0.1)


def test_a_nastran_continuation_may_stand_apart_from_its_card(study, tmp_path):
    (tmp_path / "grids.blk").write_text(GRIDS)
    card = "MAT1    8       1.+1    4.              7.8-9"
    halves = f"{'MAT1*   8               1.+1            4.':<72}*M8\nSPC1,2,123,10\n*M8     7.8-9"
    (tmp_path / "c.bdf").write_text(BULK.replace(card, halves))
    assert built(study, "c.bdf", {}).makeup.file_materials["MAT1_8"].density == pytest.approx(7.8e-9)


@pytest.mark.parametrize(
    ("card", "message"),
    [
        ("GRID,99,5,0.,0.,0.", "local coordinate system"),
        ("CROD,99,9,10,34\nPROD,9,7,0.1", "CROD is not supported"),
        ("RBE2,99,10,123,22", "RBE2 is not supported"),
        ("PCOMP,3", "PCOMP"),
        ("CTRIA3,99,1,10,11,16,,0.1", "ZOFFS of CTRIA3.*offset"),
        ("CTRIA3,99,1,10,11,16\n,,,0.2,0.2,0.2", "T1 of CTRIA3"),
        ("CPENTA,99,1", "CPENTA lacks a node"),
        ("GRDSET,,5", "GRDSET puts nodes into a local coordinate system"),
        ("PSHELL,3,7,1.\n,,,7", "MID4 of PSHELL"),
        ("PSOLID,3,7,,,,,PFLUID", "FCTN of PSOLID"),
        ("PARAM,CK1,2.", "PARAM CK1"),
        ("NSM1,1,PSHELL,0.1,1", "NSM1"),
        ("CONM2,99,22,,5.", "CONM2"),
    ],
)
def test_nastran_cards_that_are_refused(study, tmp_path, card, message):
    (tmp_path / "grids.blk").write_text(f"{GRIDS}\n{card}")
    (tmp_path / "c.bdf").write_text(BULK)
    assert_refused(study, "c.bdf", message)


@pytest.mark.parametrize("suffix", ["bdf", "mesh", "xdmf", "vtk", "vtu", "avs", "vol", "tec"])
def test_a_garbled_file_is_read_or_refused_in_our_own_words(study, tmp_path, suffix):
    options = {"xdmf": {"data_format": "XML"}, "vtk": {"binary": False}, "vtu": {"binary": False}}.get(suffix, {})
    path = write(tmp_path / f"c.{suffix}", [("quad", QUADS)], **options)
    refusals = 0
    text = BULK.replace("INCLUDE 'grids.blk'", GRIDS) if suffix == "bdf" else path.read_text()
    for mutant in mutations(text, 0, 60, ["", "0", "-1", "1e999", "nan", "9" * 30, "*", "99"]):
        path.write_text(mutant)
        try:
            assert built(study, path).mesh.volumes.min() > 0
        except rmmfit.InputError as error:
            refusals += bool(error.file)
    assert refusals > 10
