"""Scans: each format must put an off-centre block where its specification says that it lies."""

import json
import shutil
import sys
from itertools import permutations

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from cells import MATERIALS, PHASES, assert_is_the_sample
from PIL import Image
from solids import BLOCK, GREYS, labels, moments
from support import ROOT

import rmmfit
from rmmfit.formats import table
from rmmfit.formats.raw import Request

# The block by x, y and z, each index rising with its coordinate, in voxels that are half as long in z.
BY_COORDINATES = labels()[:, ::-1].T.repeat(2, axis=2)
EDGES = np.array([0.02, 0.02, 0.01])


@pytest.fixture
def assert_is_the_block(built):
    def check(name, **cell):
        scan, _ = built(GREYS, level=0, file=name, **cell)
        assert moments(scan, 1) == pytest.approx(BLOCK) and scan.mesh.lattice.edges == pytest.approx([1, 2, 3])
        return scan

    return check


def write_nrrd(path, array, steps):
    pytest.importorskip("nrrd").write(str(path), array, {"space": "RAS", "space directions": steps})


def write_nifti(path, array, steps):
    affine = np.eye(4)
    affine[:3, :3] = steps.T
    nibabel.save(nibabel.Nifti1Image(array, affine), path)


def write_metaimage(path, array, steps):
    itk = pytest.importorskip("SimpleITK")
    image = itk.GetImageFromArray(array.T.copy())
    edges = np.linalg.norm(steps, axis=1)
    image.SetSpacing(edges.tolist())
    image.SetDirection((steps / edges[:, None]).T.ravel().tolist())
    itk.WriteImage(image, str(path), useCompression=path.suffix == ".mha")


def write_vti(path, array, steps):
    extent = " ".join(f"0 {count - 1}" for count in array.shape)
    edges = np.linalg.norm(steps, axis=1)
    spacing, direction, values = (" ".join(map(str, np.ravel(x))) for x in (edges, steps.T / edges, array.T))
    path.write_text(
        f'<VTKFile type="ImageData"><ImageData WholeExtent="{extent}" Spacing="{spacing}" Direction="{direction}">'
        f'<Piece Extent="{extent}"><PointData><DataArray type="UInt8" Name="v" format="ascii">{values}</DataArray>'
        "</PointData></Piece></ImageData></VTKFile>"
    )


WRITERS = {"nrrd": write_nrrd, "nhdr": write_nrrd, "nii.gz": write_nifti, "vti": write_vti}
WRITERS |= {"mhd": write_metaimage, "mha": write_metaimage}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(
    ("order", "signs"), [((0, 1, 2), (1, 1, 1)), ((2, 0, 1), (-1, 1, -1)), ((1, 0, 2), (-1, 1, 1))]
)
def test_indices_may_run_along_any_axis_either_way(assert_is_the_block, tmp_path, suffix, order, signs):
    array = np.flip(BY_COORDINATES.transpose(order), tuple(np.flatnonzero(np.less(signs, 0))))
    WRITERS[suffix](tmp_path / f"c.{suffix}", array, np.diag(EDGES)[list(order)] * np.array(signs)[:, None])
    assert "2 × 4 × 12 voxels along x, y and z, each 0.02 × 0.02 × 0.01" in assert_is_the_block(f"c.{suffix}").content


@pytest.mark.parametrize("suffix", ["nrrd", "nii.gz", "mhd", "vti"])
def test_one_slice_is_a_plane_cell_and_sheared_voxels_are_refused(study, tmp_path, suffix):
    pixels = np.uint8(255) * (PHASES == 2)[::-1].T[..., None]
    path = tmp_path / f"c.{suffix}"
    WRITERS[suffix](path, pixels, np.eye(3))
    assert_is_the_sample(study, path)
    WRITERS[suffix](path, BY_COORDINATES, np.array([[1, 0, 0], [0, 1, 0], [0, 0.3, 1]]))
    with pytest.raises(rmmfit.InputError, match="sheared"):
        table.read(Request(path))


def test_nifti_without_a_transform_keeps_x_and_scales_its_values(assert_is_the_block, tmp_path):
    image = nibabel.Nifti1Image(BY_COORDINATES // 2, None)
    image.header.set_zooms(EDGES)
    image.header.set_slope_inter(2, 0)
    nibabel.save(image, tmp_path / "c.nii")
    assert_is_the_block("c.nii")


def test_nrrd_with_units_that_differ_and_with_channels(assert_is_the_block, tmp_path):
    nrrd = pytest.importorskip("nrrd")
    path = tmp_path / "c.nrrd"
    nrrd.write(str(path), BY_COORDINATES, {"spacings": [0.02, 0.02, 10], "units": ["mm", "mm", "um"]})
    assert_is_the_block("c.nrrd")
    nrrd.write(str(path), np.zeros((3, 4, 4), np.uint8), {"kinds": ["RGB-color", "domain", "domain"]})
    with pytest.raises(rmmfit.InputError, match="several channels"):
        table.read(Request(path))


@pytest.mark.parametrize(("suffix", "short"), [("mhd", "shorter than DimSize"), ("nhdr", "does not suit its data")])
def test_a_header_watches_its_data_file_and_must_suit_it(tmp_path, suffix, short):
    path = tmp_path / f"c.{suffix}"
    WRITERS[suffix](path, BY_COORDINATES, np.eye(3))
    (data,) = table.companions(path)
    data.write_bytes(data.read_bytes()[:-20])
    with pytest.raises(rmmfit.InputError, match=short):
        table.read(Request(path))
    data.unlink()
    with pytest.raises(rmmfit.InputError, match=f"data file '{data.name}' does not exist"):
        table.read(Request(path))


def test_without_simpleitk_the_message_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "SimpleITK", None)
    with pytest.raises(rmmfit.InputError, match=r"rmmfit\[metaimage\]"):
        table.read(Request(ROOT / "tests/data/exported/scan-mhd/cell.mhd"))


@pytest.mark.parametrize("path", sorted((ROOT / "tests/data/vtk_written").iterdir()), ids=lambda path: path.name)
def test_every_encoding_that_vtk_9_writes(built, tmp_path, path):
    materials = {name: material | {"tag": material["grey"]} for name, material in GREYS.items()}
    scan, _ = built(materials, level=0, file=shutil.copy(path, tmp_path))
    assert moments(scan, 1) == pytest.approx(BLOCK) and not scan.notes


@pytest.mark.parametrize("place", ["POINT_DATA", "CELL_DATA"])
@pytest.mark.parametrize("encoding", ["ASCII", "BINARY"])
def test_legacy_vtk_keeps_bytes_as_colour_scalars(built, tmp_path, encoding, place):
    values = labels()[:, ::-1].ravel()
    data = values.tobytes() if encoding == "BINARY" else " ".join(f"{value / 255:g}" for value in values).encode()
    counts = "2 4 6" if place == "POINT_DATA" else "3 5 7"
    header = f"# vtk DataFile Version 5.1\nscan\n{encoding}\nDATASET STRUCTURED_POINTS\nDIMENSIONS {counts}\n"
    header += f"SPACING 1 1 1\nORIGIN 0 0 0\n{place} 48\nCOLOR_SCALARS label 1\n"
    (tmp_path / "c.vtk").write_bytes(header.encode() + data + b"\n")
    materials = {"matrix": GREYS["matrix"] | {"tag": 0}, "fibre": GREYS["fibre"] | {"tag": 200}}
    scan, _ = built(materials, level=0, file="c.vtk")
    assert moments(scan, 1) == pytest.approx(BLOCK)


@pytest.mark.parametrize("axes", ["".join(order) for order in permutations("zyx")])
@pytest.mark.parametrize("style", ["FANS", "ilastik", "labels"])
def test_hdf5_axes(assert_is_the_block, tmp_path, axes, style):
    array = labels().repeat(2, axis=0).transpose(["zyx".index(axis) for axis in axes])
    with h5py.File(tmp_path / "c.h5", "w") as file:
        dataset = file.create_dataset("ms", data=array[None, ..., None] if style == "ilastik" else array)
        if style == "ilastik":
            tags = [{"key": axis, "resolution": {"z": 1, "c": 0, "t": 0}.get(axis, 2)} for axis in f"t{axes}c"]
            dataset.attrs["axistags"] = json.dumps({"axes": tags})
        else:
            dataset.attrs["element_size_um"] = [1, 2, 2]
            dataset.attrs["permute_order" if style == "FANS" else "DIMENSION_LABELS"] = (
                axes if style == "FANS" else list(axes)
            )
    assert_is_the_block("c.h5")


@pytest.mark.parametrize("is_nx", [False, True])
def test_dream3d_has_y_rising_and_its_orientations_count(assert_is_the_block, built, tmp_path, is_nx):
    with h5py.File(tmp_path / "c.dream3d", "w") as file:
        geometry = file.create_group("DataStructure/Image" if is_nx else "DataContainers/Image")
        geometry["Cell Data/Phases"] = BY_COORDINATES.T[..., None]
        geometry["Cell Data/EulerAngles"] = np.ones((12, 4, 2, 3))
        for key, value in {"DIMENSIONS": [2, 4, 12], "SPACING": EDGES.astype(np.float32)}.items():
            (geometry.attrs if is_nx else geometry)[f"_{key}" if is_nx else f"_SIMPL_GEOMETRY/{key}"] = value
    assert_is_the_block("c.dream3d", field="phases")
    crystal = {"C": np.diag([9, 8, 7, 1, 2, 3]).tolist(), "grey": 200}
    with pytest.raises(rmmfit.InputError, match=r"anisotropic, and the dataset .*EulerAngles"):
        built(GREYS | {"fibre": crystal}, level=0, file="c.dream3d")


@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_hdf5_data_in_other_files_is_watched_and_missed(assert_is_the_block, tmp_path, kind):
    other = tmp_path / "other"
    if kind == "storage":
        labels().tofile(other)
    else:
        with h5py.File(other, "w") as file:
            file["data"] = labels()
    path = tmp_path / "c.h5"
    with h5py.File(path, "w") as file:
        if kind == "link":
            file["voxels"] = h5py.ExternalLink("other", "data")
        elif kind == "storage":
            file.create_dataset("voxels", (6, 4, 2), "u1", external="other")
        else:
            layout = h5py.VirtualLayout((6, 4, 2), "u1")
            layout[:] = h5py.VirtualSource("other", "data", (6, 4, 2))
            file.create_virtual_dataset("voxels", layout)
    assert_is_the_block("c.h5")
    assert table.companions(path) == [other]
    other.unlink()
    with pytest.raises(rmmfit.InputError, match="file 'other', which does not exist"):
        table.read(Request(path))


@pytest.mark.parametrize(
    "options",
    [
        {
            "ome": True,
            "metadata": {"PhysicalSizeX": 2, "PhysicalSizeY": 2, "PhysicalSizeZ": 1e3, "PhysicalSizeZUnit": "nm"},
        },
        {"imagej": True, "resolution": (0.5, 0.5), "metadata": {"unit": "\\u00B5m", "zunit": "nm", "spacing": 1000}},
        {"imagej": True, "truncate": True, "resolution": (2, 2), "metadata": {"unit": "mm", "spacing": 0.25}},
    ],
    ids=["OME", "ImageJ", "ImageJ in one page"],
)
def test_tiff_spacings_in_any_units(assert_is_the_block, tmp_path, options):
    options = options | {"metadata": options["metadata"] | {"axes": "ZYX"}}
    tifffile.imwrite(tmp_path / "c.tif", labels().repeat(2, axis=0), photometric="minisblack", **options)
    assert not any("not used" in note for note in assert_is_the_block("c.tif").notes)


def test_tiff_of_doubles_and_cut_short(assert_is_the_block, tmp_path):
    path = tmp_path / "c.tif"
    tifffile.imwrite(path, labels().astype(float), photometric="minisblack", metadata=None)
    assert_is_the_block("c.tif")
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.raises(rmmfit.InputError, match=r"cut short|cannot be read"):
        table.read(Request(path))


@pytest.mark.parametrize("options", [{"ome": True}, {"imagej": True}, {}], ids=str)
@pytest.mark.parametrize("axes", ["ZCYX", "TZYX"])
def test_tiff_channels_and_times_are_refused(tmp_path, options, axes):
    array = np.zeros((2, 2, 5, 5), np.uint8)
    tifffile.imwrite(tmp_path / "c.tif", array, photometric="minisblack", metadata={"axes": axes}, **options)
    with pytest.raises(rmmfit.InputError, match="several channels or times"):
        table.read(Request(tmp_path / "c.tif"))


@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_a_colour_table_is_read_in_the_way_that_suits_the_config(study, tmp_path, suffix):
    """The index 3 is shown white, and the index 9 black."""
    image = Image.fromarray(np.where(PHASES == 2, 9, 3).astype(np.uint8)).convert("P")
    image.putpalette([255 if index == 3 else 0 for index in range(256) for _ in range(3)])
    image.save(tmp_path / f"c.{suffix}")
    for key, values in (("grey", (3, 9)), ("grey", (255, 0)), ("colour", ("white", "black"))):
        materials = {name: {"E": 1, "nu": 0.3, key: value} for name, value in zip(MATERIALS, values, strict=True)}
        assert not assert_is_the_sample(study, f"c.{suffix}", materials).notes
