"""Images and arrays."""

import numpy as np
import pytest
from cells import (
    FIBRE,
    MATERIALS,
    MATRIX,
    PHASES,
    assert_is_the_sample,
    assert_refused,
    built,
    isotropic,
    laminate,
    second_phase,
)
from PIL import Image, TiffImagePlugin

PIXELS = np.kron(PHASES == 2, np.ones((8, 8), dtype=bool))
GREY = np.uint8(255) * PIXELS
ORIENTATION = 274


@pytest.mark.parametrize("mode", ["1", "L", "I;16"])
def test_min_is_white_means_the_stored_values(study, tmp_path, mode):
    image = Image.fromarray(GREY.astype(np.uint16)) if mode == "I;16" else Image.fromarray(GREY).convert(mode)
    path = tmp_path / "c.tif"
    image.save(path)
    entry = b"\x06\x01\x03\x00\x01\x00\x00\x00"
    path.write_bytes(path.read_bytes().replace(entry + b"\x01", entry + b"\x00"))
    assert "min-is-white" in assert_is_the_sample(study, path).notes[0]
    if mode != "I;16":
        assert_is_the_sample(study, path, {"a": MATRIX | {"colour": "white"}, "b": FIBRE | {"colour": "black"}})


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(("suffix", "options"), [("tif", {}), ("tif", {"compression": "tiff_lzw"}), ("png", {})])
def test_orientation_and_unequal_resolution(study, tmp_path, orientation, suffix, options):
    """Shown, the picture has half as many rows as columns, each twice as high."""
    shown = GREY[::2]
    is_turned = orientation > 4
    mirrored = shown[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
    exif = Image.Exif()
    exif[ORIENTATION] = orientation
    image = Image.fromarray(mirrored.T if is_turned else mirrored)
    image.save(tmp_path / f"c.{suffix}", exif=exif, dpi=(254, 508) if is_turned else (508, 254), **options)
    assert "2 times as high" in assert_is_the_sample(study, f"c.{suffix}").notes[0]


def test_aspect_overrules_the_resolution_and_offsets_follow(study, tmp_path):
    Image.fromarray(np.roll(GREY[::2], -4, axis=0)).save(tmp_path / "c.bmp", dpi=(300, 100))
    assert "resolution it is 1.5" in assert_is_the_sample(study, "c.bmp", aspect=1, offset=[0, 0.25]).notes[0]


def test_a_preview_makes_no_stack(study, tmp_path):
    with TiffImagePlugin.AppendingTiffWriter(str(tmp_path / "c.tif"), new=True) as stack:
        for page, tags in ((Image.fromarray(GREY), {}), (Image.new("L", (4, 4)), {254: 1})):
            page.save(stack, "TIFF", tiffinfo=tags)
            stack.newFrame()
    assert_is_the_sample(study, "c.tif")


@pytest.mark.parametrize("dtype", [bool, np.uint8, ">i4", np.float32])
def test_arrays_of_labels(study, tmp_path, dtype):
    np.save(tmp_path / "c.npy", np.asfortranarray(PIXELS.astype(dtype))[None])
    assert_is_the_sample(study, "c.npy", MATERIALS | {"fibre": FIBRE | {"grey": 1}})


def test_an_array_meets_the_laminates_closed_form(study, tmp_path):
    np.save(tmp_path / "c.npy", [[255, 0, 0, 0]] * 4)
    reference = study(cell={"file": "c.npy"}, materials=MATERIALS, reference={"sizes": [1]}).reference()
    assert reference["C_macro"] == pytest.approx(laminate(isotropic(10, 0.2), *[isotropic(1, 0.3)] * 3), abs=1e-9)


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_jpeg_needs_a_threshold(study, tmp_path, mode):
    Image.fromarray(np.kron(PHASES == 2, np.full((5, 5), 255)).astype(np.uint8)).convert(mode).save(tmp_path / "c.jpg")
    assert_refused(study, "c.jpg", "set cell.threshold")
    assert "fibre from 128 (12.5 %)" in assert_is_the_sample(study, "c.jpg", threshold=128).notes[0]
    for threshold in (0.5, 300):
        assert_refused(study, "c.jpg", "cell.threshold: .* from 0 to 255", threshold=threshold)


def test_densities_from_topology_optimisation(study, tmp_path):
    noise = np.random.default_rng(0).uniform(0, 0.3, PIXELS.shape)
    np.save(tmp_path / "c.npy", np.where(PIXELS, noise, 1 - noise))
    mesh = built(study, "c.npy", {"solid": MATRIX, "hole": {"void": True}}, threshold=0.5).mesh
    assert mesh.volumes.sum() == pytest.approx(7 / 8)
    assert_refused(study, "c.npy", "0 have a `grey`", {"a": MATRIX, "b": FIBRE}, threshold=0.5)


def test_several_thresholds_part_the_materials_in_the_order_of_their_grey(study, tmp_path):
    np.save(tmp_path / "c.npy", np.where(PIXELS, 0.5, np.arange(32) % 2))
    materials = {"high": MATRIX | {"grey": 1}, "middle": FIBRE | {"grey": 0.5}, "low": MATRIX | {"grey": 0}}
    assert second_phase(built(study, "c.npy", materials, threshold=[0.5, 0.9])) == pytest.approx([1 / 8, -1 / 4, 1 / 8])


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((3, 4, 5, 3)), "Take one channel"),
        (np.zeros(16), "Reshape"),
        (np.array([[0, np.nan], [1, 0]]), "row 0, column 1 is not a number"),
        (np.ones((2, 2), dtype=complex), "real numbers"),
        (np.array([{}, {}]), "no plain array"),
    ],
)
def test_arrays_that_are_refused(study, tmp_path, array, message):
    np.save(tmp_path / "c.npy", array)
    assert_refused(study, "c.npy", message, threshold=0.5)
