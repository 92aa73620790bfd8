"""No reader passes over what it does not know: each format is given something unknown, and must name it."""

import os
import shutil
import signal
import zlib

import h5py
import meshio
import nibabel
import numpy as np
import pytest
import tifffile
from cells import MATERIALS, MATRIX, POINTS, QUADS, TAGS, assert_is_the_sample, assert_refused, mutations
from PIL import Image, PngImagePlugin
from solids import box_triangles, labels, write_stl
from support import ROOT

import rmmfit
from rmmfit.formats import table
from rmmfit.formats.raw import Request

EXPORTED = ROOT / "tests/data/exported"
IN_SPACE = np.pad(POINTS, ((0, 0), (0, 1)))
PLY = {"C": [[10, 0.5, 0], [0.5, 1, 0], [0, 0, 0.4]]}


def exported(name, old="", new=""):
    """Writes one of the exported files, with the first occurrence of a text replaced."""

    def write(path):
        shutil.copytree(EXPORTED / name, path.parent, dirs_exist_ok=True)
        content = path.with_stem("cell").read_bytes()
        assert old.encode() in content
        path.write_bytes(content.replace(old.encode(), new.encode(), 1))

    return write


def by_meshio(old="", new="", cell_data=None, point_data=None, **options):
    def write(path):
        data = {"cell_tags" if path.suffix == ".med" else "region": [TAGS]} | (cell_data or {})
        with np.printoptions(legacy="1.25" if np.__version__ >= "2" else False):
            meshio.write(path, meshio.Mesh(IN_SPACE, [("quad", QUADS)], point_data, data), **options)
        assert old.encode() in path.read_bytes()
        path.write_bytes(path.read_bytes().replace(old.encode(), new.encode(), 1))

    return write


def hdf5(**attributes):
    def write(path):
        with h5py.File(path, "w") as file:
            file.create_dataset("scan/voxels", data=labels()).attrs.update(attributes)

    return write


def med_with_a_group(path):
    by_meshio()(path)
    with h5py.File(path, "r+") as file:
        file.create_group("SURPRISE")


def png(chunk=b"", text=None):
    def write(path):
        info = PngImagePlugin.PngInfo()
        if text:
            info.add_text(text, "1")
        Image.fromarray(labels()[0]).save(path, pnginfo=info)
        if chunk:
            content = path.read_bytes()
            whole = b"\0\0\0\1" + chunk + b"1" + zlib.crc32(chunk + b"1").to_bytes(4)
            path.write_bytes(content[:33] + whole + content[33:])

    return write


def tiff(**options):
    return lambda path: tifffile.imwrite(path, labels(), photometric="minisblack", **options)


def npy_twice(path):
    with path.open("wb") as file:
        np.save(file, labels())
        np.save(file, labels())


def nifti_with_an_extension(path):
    image = nibabel.Nifti1Image(labels(), np.eye(4))
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension(6, b"a comment"))
    nibabel.save(image, path)


def coloured_stl(path):
    records = np.zeros(12, [("normal", "<f4", 3), ("vertices", "<f4", (3, 3)), ("attribute", "<u2")])
    records["vertices"] = box_triangles([0, 0, 0], [1, 1, 1])
    records["attribute"] = np.arange(12)
    path.write_bytes(bytes(80) + (12).to_bytes(4, "little") + records.tobytes())


SQUARE = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};\n'
UNV_END = "    -1\n    -1\n  2477"
NOTED = {
    "c.geo": (lambda path: path.write_text(SQUARE + 'View "surprise" { SP(0, 0, 0){1}; };'), "view surprise"),
    "c.msh": (exported("grain-orientations", "$Nodes", "$Surprise\n1\n$EndSurprise\n$Nodes"), "section $Surprise"),
    "c.unv": (exported("unv", UNV_END, "    -1\n    -1\n  2414\nresults\n" + UNV_END), "dataset 2414"),
    "c.inp": (exported("abaqus-end", "*Frequency", "*Surprise\n*Frequency"), "keyword *Surprise"),
    "d.inp": (exported("abaqus-end", "*Density", "*Damping, beta=1\n*Density"), "keyword *Damping"),
    "c.bdf": (exported("nastran-grdset", "GRDSET", "PARAM,SURPRISE,1\nGRDSET"), "PARAM SURPRISE"),
    "c.dat": (exported("nastran-dat", "BEGIN BULK", "BEGIN BULK\nMAT1,9,1.,,.3,,,,0.02"), "field GE of MAT1"),
    "d.dat": (by_meshio(point_data={"surprise": np.arange(25.0)}, file_format="tecplot"), "point data surprise"),
    "c.xdmf": (by_meshio("</Grid>", "<Surprise/></Grid>"), "XML element Surprise"),
    "d.xdmf": (by_meshio(point_data={"surprise": np.arange(25.0)}), "point data surprise"),
    "c.med": (med_with_a_group, "group SURPRISE"),
    "c.mesh": (by_meshio("Quadrilaterals", "Surprise\n1\n7\nQuadrilaterals"), "keyword Surprise"),
    "c.vtu": (by_meshio(cell_data={"surprise": [np.arange(16) / 3]}), "cell data surprise"),
    "d.vtk": (by_meshio(point_data={"surprise": np.arange(25.0)}), "point data surprise"),
    "c.obj": (by_meshio("\nf ", "\nsurprise 1\nf "), "statement surprise"),
    "c.vti": (exported("scan-vti", "<CellData>", "<Surprise/><CellData>"), "XML element Surprise"),
    "c.vtk": (
        exported("vtk-point-data", "SCALARS", f"SCALARS heat int 1\nLOOKUP_TABLE default\n{'1 ' * 64}\nSCALARS"),
        "point data heat",
    ),
    "c.tif": (tiff(extratags=[(65000, "s", 0, "surprise", True)]), "tag 65000"),
    "d.tif": (tiff(imagej=True, metadata={"axes": "ZYX", "surprise": 1}), "key surprise"),
    "c.png": (png(chunk=b"suRp"), "chunk suRp"),
    "d.png": (png(text="surprise"), "metadata surprise"),
    "c.npy": (npy_twice, "after the first array"),
    "c.h5": (hdf5(surprise=1, voxel_size=[2, 2, 2]), "attribute surprise, voxel_size"),
    "d.h5": (hdf5(aspect=1, flipped=0), "attribute aspect, flipped"),
    "c.mhd": (exported("scan-mhd", "NDims", "Surprise = 1\nNDims"), "field Surprise"),
    "c.nrrd": (exported("scan-nrrd", "encoding", "surprise:=1\nencoding"), "field surprise"),
    "c.nii": (nifti_with_an_extension, "header extension 6"),
    "c.stl": (lambda path: write_stl(path, box_triangles([0, 0, 0], [1, 1, 1]), "surprise 1\n"), "keyword surprise"),
    "d.stl": (coloured_stl, "such as colours"),
    "c.step": (exported("step-unit", "#346 =", "#9999 = SURPRISE('');\n#346 ="), "entity SURPRISE"),
}
REFUSED = {
    "c.msh": (
        exported(
            "grain-orientations", "$Nodes", '$ElementData\n1\n"density"\n1\n0\n3\n0\n1\n0\n$EndElementData\n$Nodes'
        ),
        "density",
    ),
    "c.unv": (exported("unv", UNV_END, "    -1\n    -1\n  9999\n1\n" + UNV_END), "9999"),
    "d.unv": (exported("unv", "  2412\n", "  2412\n 99 161 1 0 7 1\n 1\n"), "161"),
    "c.inp": (
        exported("abaqus-end", "*End Part", "*Nonstructural Mass, elset=metal\n1.\n*End Part"),
        "*Nonstructural Mass",
    ),
    "c.bdf": (exported("nastran-grdset", "GRDSET", "SURPRISE,1\nGRDSET"), "SURPRISE"),
    "d.bdf": (exported("nastran-grdset", "CEND", "CEND\nK2GG = STIFF"), "K2GG"),
    "c.mphtxt": (exported("mphtxt", "1 # element types", "2\n4 tri3\n1\n1\n0\n1\n1\n"), "tri3"),
    "c.xdmf": (by_meshio("<Geometry ", '<Geometry Scale="2" '), "Scale"),
    "c.mesh": (by_meshio("Quadrilaterals", "TrianglesP3\n1\n1 1 1 1 1 1 1 1 1 1 1\nQuadrilaterals"), "TrianglesP3"),
    "c.vtu": (by_meshio(cell_data={"density": [np.arange(16) / 17]}), "density"),
    "d.vtu": (by_meshio(point_data={"phase": np.arange(25) % 2}), "phase"),
    "c.obj": (by_meshio("\nf ", "\nusemtl steel\nusemtl resin\nf "), "usemtl"),
    "c.vti": (exported("scan-vti", "Spacing=", 'Direction="0.8 -0.6 0 0.6 0.8 0 0 0 1" Spacing='), "direction"),
    "c.tif": (tiff(extratags=[(33550, "d", 3, (1, 2, 0), True)]), "ModelPixelScaleTag"),
    "c.png": (png(chunk=b"sCAL"), "sCAL"),
    "c.h5": (hdf5(spacing=[1, 1, 2]), "spacing"),
    "d.h5": (hdf5(spacing_z=2), "spacing_z"),
    "e.h5": (hdf5(aspect_ratio=2), "aspect_ratio"),
    "f.h5": (hdf5(transposed=1), "transposed"),
    "c.mhd": (exported("scan-mhd", "NDims", "VoxelSize = 1 2 3\nNDims"), "VoxelSize"),
    "c.nrrd": (exported("scan-nrrd", "encoding", "axis order:=xzy\nencoding"), "axis order"),
    "c.step": (
        exported("step-unit", "#346 =", "#9999 = EXTERNAL_SOURCE(IDENTIFIER('a.stp'));\n#346 ="),
        "EXTERNAL_SOURCE",
    ),
}


def written(cases, name, folder):
    if name.endswith((".mhd", ".nrrd")):
        pytest.importorskip("SimpleITK" if name.endswith(".mhd") else "nrrd")
    write, words = cases[name]
    write(folder / name)
    return folder / name, words


@pytest.mark.parametrize("name", NOTED)
def test_what_cannot_change_the_physics_is_named_in_one_note(tmp_path, name):
    path, words = written(NOTED, name, tmp_path)
    (note,) = (note for note in table.read(Request(path)).notes if "are not used" in note)
    assert words in note and name in note


@pytest.mark.parametrize("name", REFUSED)
def test_what_may_change_the_physics_is_refused_by_name_unless_the_user_vouches_for_it(tmp_path, name):
    path, word = written(REFUSED, name, tmp_path)
    with pytest.raises(rmmfit.InputError) as caught:
        table.read(Request(path))
    assert f"{word} is not supported" in caught.value.message and f'cell.ignore = ["{word}"]' in caught.value.message
    assert caught.value.file == path
    assert word in table.read(Request(path, ignore=(word.lower(),))).notes[-1]


def test_every_reader_is_tried(tmp_path):
    """A raw file has nothing but voxels, and is refused if it has a byte more."""
    tried = {table.format_of(written(cases, name, tmp_path)[0]) for cases in (NOTED, REFUSED) for name in cases}
    assert [known.suffixes for known in table.FORMATS if known not in tried] == [".raw .bin"]


def test_orientations_are_refused_only_for_an_anisotropic_material(study, tmp_path):
    by_meshio(cell_data={"FiberDirection": [np.tile([0.6, 0.8, 0], (16, 1))]})(tmp_path / "c.vtu")
    assert "cell data FiberDirection" in assert_is_the_sample(study, "c.vtu").notes[0]
    materials = MATERIALS | {"fibre": PLY | {"tag": 2}}
    assert_refused(study, "c.vtu", "fibre is anisotropic, and the cell data FiberDirection gives orient", materials)
    assert study(cell={"file": "c.vtu", "ignore": "fiberdirection"}, materials=materials).mesh()["triangles"]


def test_data_that_only_repeats_the_tags_is_no_risk(study, tmp_path):
    on_nodes = np.zeros(25)
    on_nodes[QUADS[TAGS == 2]] = 1
    by_meshio(cell_data={"Young": [TAGS * 1.5]}, point_data={"phase": on_nodes})(tmp_path / "c.vtu")
    assert "cell data Young; the point data phase" in assert_is_the_sample(study, "c.vtu").notes[0]


def test_a_library_that_crashes_ends_only_its_own_process(study, tmp_path, monkeypatch):
    monkeypatch.setattr("rmmfit.formats.gmsh_mesh.extract", lambda *_, **__: os.kill(os.getpid(), signal.SIGSEGV))
    exported("grain-orientations")(tmp_path / "c.msh")
    assert_refused(study, "c.msh", "crashed on the file", {"matrix": MATRIX})


@pytest.mark.parametrize(
    "name", ["mphtxt", "unv", "grain-orientations", "scan-vti", "vtk-point-data", "inp-distribution-constant"]
)
def test_a_garbled_file_is_read_or_refused_in_our_own_words(tmp_path, name):
    (original,) = (file for file in (EXPORTED / name).iterdir() if file.suffix != ".toml")
    path = tmp_path / original.name
    refusals = 0
    for mutant in mutations(original.read_text(), 0, 25, ["", "0", "-1", "1e999", "nan", "9" * 30, "99"]):
        path.write_text(mutant)
        try:
            table.read(Request(path))
        except rmmfit.InputError as error:
            refusals += error.file == path and "Error" not in error.message
    assert refusals > 5


NEGATIVE_DENSITIES = {
    "c.bdf": "GRID,1\nMAT1,9,1.,,.3,-2.7-9\nGRID,2,,1.\nGRID,3,,0.,1.\nCTRIA3,1,1,1,2,3\nPSHELL,1,9,1.\n",
    "c.inp": "*Material, name=A\n*Density\n-2.7e-9\n*Node\n1,0,0\n2,1,0\n3,0,1\n*Element, type=CPS3\n1,1,2,3\n",
}


@pytest.mark.parametrize("name", NEGATIVE_DENSITIES)
def test_a_negative_density_is_not_taken_for_none(tmp_path, name):
    (tmp_path / name).write_text(NEGATIVE_DENSITIES[name])
    with pytest.raises(rmmfit.InputError, match=r"line 2: .*(RHO|\*Density).* negative.*Correct it") as caught:
        table.read(Request(tmp_path / name))
    assert caught.value.file == tmp_path / name
