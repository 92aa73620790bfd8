"""TIFF pictures and stacks, with ImageJ's and OME's descriptions of their axes.

tifffile says what the pages mean. Pillow decodes them, since it knows the usual compressions without a further
package, and tifffile decodes the types of number and the layouts that Pillow does not know.
"""

import io
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rmmfit.deferred import tifffile
from rmmfit.errors import InputError
from rmmfit.files.text import read_bytes
from rmmfit.formats import images, voxels
from rmmfit.formats.ledger import GRID_WORDS, Ledger, Vocabulary
from rmmfit.formats.raw import Picture, Request
from rmmfit.formats.reading import length_ratio, refusing

_DAMAGED = "The image cannot be read. Save it again as PNG or TIFF."
_MISSING_PAGES = "The stack lists more slices than this file has. Save it again as one file, or as raw data."
_MIN_IS_WHITE = (
    "This TIFF is min-is-white: viewers show its lowest value as white. `grey` and `threshold` mean the stored "
    "values, not the shades shown. Check the phases in cell.png."
)
# The numbers of two TIFF tags, and two values of the second. A photometric interpretation of 0 is min-is-white.
_PHOTOMETRIC = 262
_SAMPLE_FORMAT = 339
_UNSIGNED = 1
_SIGNED = 2
_SHAPE_CURE = "It may give the voxels another shape or order. Save the stack from Fiji, and check its properties there."
_TAGS = Vocabulary(
    "tag",
    used="(New)?SubfileType|Image(Width|Length|Depth|Description)|BitsPerSample|Compression|Photometric.*|FillOrder|"
    "Strip.*|RowsPerStrip|Tile.*|Orientation|SamplesPerPixel|SampleFormat|ExtraSamples|[XY]Resolution|ResolutionUnit|"
    "PlanarConfiguration|Predictor|ColorMap|JPEG.*|YCbCr.*|ReferenceBlackWhite|T[46]Options",
    harmless="DocumentName|Make|Model|Software|DateTime|Artist|HostComputer|Copyright|Page(Name|Number)|[XY]Position|"
    "S?M(in|ax)SampleValue|WhitePoint|PrimaryChromaticities|TransferFunction|InterColorProfile|XMP|IPTCNAA|"
    "ImageResources|ExifTag|GPSTag|SubIFDs|IJMetadata.*|Thresholding",
    # Lengths along the axes, as GeoTIFF and the microscopes of Zeiss, MetaMorph and Olympus give them.
    risky="Model(PixelScale|Transformation)Tag|CZ_LSMINFO|UIC[1-4]tag|MM_?Header",
    cure=_SHAPE_CURE,
)
_DESCRIPTION_KEYS = Vocabulary(
    "description's key",
    used="ImageJ|images|slices|channels|frames|spacing|[yz]?unit|shape|axes",
    harmless="hyperstack|mode|loop|min|max|fps|finterval|tunit|[xyz]origin|truncated|Info|Labels|Ranges|LUTs",
    # A calibration of the values; `grey` and `threshold` mean the stored ones.
    minor=r"cf|c\d|vunit|zeroclip",
    risky=GRID_WORDS,
    cure=_SHAPE_CURE,
)
_OME_OPTIONS = Vocabulary(
    "OME option",
    used="DimensionOrder|Size[XYZCT]|Type|PhysicalSize[XYZ](Unit)?|BigEndian|Interleaved",
    harmless="ID|SignificantBits|TimeIncrement(Unit)?",
    risky=GRID_WORDS,
    cure=_SHAPE_CURE,
)


def read(request: Request, ledger: Ledger) -> Picture:
    """The pixels of a TIFF picture, or the voxels of a stack, with the spacing that its metadata gives."""
    content = read_bytes(request.path)
    if content[:2] not in (b"II", b"MM"):
        # Another kind of picture under this ending.
        return images.read(request, ledger)
    with refusing(_DAMAGED), _quiet(), tifffile.TiffFile(io.BytesIO(content), _multifile=False) as file:
        pages = [page for page in file.pages if not page.is_reduced] or [file.pages.first]
        ledger.enter_all(_TAGS, dict.fromkeys(tag.name for page in pages for tag in page.tags))
        description = _description(file)
        ledger.enter_all(_DESCRIPTION_KEYS, description)
        ome = _ome_options(file)
        ledger.enter_all(_OME_OPTIONS, ome)

        pages = _slices(file, pages, description, ome)
        picture = _decoded(content, file, pages, int(description.get("images", 0)))
        return _with_spacing(picture, pages[0], description, ome)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence tifffile's log, and refuse the file if that reports a broken chain of pages."""
    complaints: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        complaints.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    if any(re.search("invalid page offset|corrupted|circular", complaint) for complaint in complaints):
        raise InputError("The file is damaged or cut short, so that pages are missing. Save it again.")


def _description(file: Any) -> dict[str, Any]:
    """What ImageJ or tifffile has written into the first page's description."""
    if file.is_imagej:
        return dict(file.imagej_metadata)
    return dict(file.shaped_metadata[0]) if file.is_shaped and file.shaped_metadata else {}


def _ome_options(file: Any) -> dict[str, str]:
    """The attributes of the Pixels element of an OME-TIFF. Other files have none."""
    if not file.is_ome:
        return {}
    root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", file.ome_metadata))
    described = [element.attrib for element in root.iter() if element.tag.rpartition("}")[2] == "Pixels"]
    if len(described) != 1:
        raise InputError(f"This OME-TIFF describes {len(described)} images. Save the cell's in a file of its own.")
    return dict(described[0])


def _slices(file: Any, pages: list[Any], description: dict[str, Any], ome: dict[str, str]) -> list[Any]:
    """The pages in the order of the slices. Any further axis, such as a channel or a time, is refused."""
    if ome:
        if int(ome["SizeC"]) > pages[0].samplesperpixel or int(ome["SizeT"]) > 1:
            raise InputError(voxels.SEVERAL_CHANNELS)
        listed = list(file.series[0].pages)
        if None in listed or len(listed) != int(ome["SizeZ"]):
            raise InputError(_MISSING_PAGES)
        return [file.pages[page.index] for page in listed]
    # ImageJ often calls the slices of a plain stack its frames.
    has_times = int(description.get("frames", 1)) > 1 and int(description.get("slices", 1)) > 1
    if has_times or int(description.get("channels", 1)) > 1:
        raise InputError(voxels.SEVERAL_CHANNELS)
    if "shape" in description:
        series = file.series[0]
        axes = "".join(axis for axis, length in zip(series.axes, series.shape, strict=True) if length > 1)
        # tifffile spells an unknown axis Q, a sequence of pages I, and the samples of a pixel S.
        if not re.fullmatch("[ZQI]?S?Y?X?S?", axes):
            if set(axes) <= set("XYZ"):
                raise InputError(f"The description gives the axes as {axes}. Save the stack in the order ZYX.")
            raise InputError(voxels.SEVERAL_CHANNELS)
    return pages


def _decoded(content: bytes, file: Any, pages: list[Any], listed: int) -> Picture:
    """The picture or stack of these pages.

    `listed` is the number of slices that ImageJ's description gives, or 0. It can exceed that of the pages, since
    ImageJ writes a large stack as one page.
    """
    first = pages[0]
    voxels.require_few_enough((max(len(pages), listed), first.imagedepth, first.imagelength, first.imagewidth))
    # In one block, the slices do not each have a page. Pillow gives neither those, nor 64-bit numbers or half floats.
    is_one_block = listed > len(pages) or first.imagedepth > 1 or getattr(file.series[0], "is_truncated", False)
    if is_one_block or first.dtype.itemsize == 8 or first.dtype == np.float16:
        if first.samplesperpixel > 1 or first.tags.valueof(images.ORIENTATION, 1) != 1:
            raise InputError("This kind of stack is read only if it is grey and upright. Save it again from Fiji.")
        array = file.series[0].asarray() if is_one_block else np.stack([page.asarray() for page in pages])
        if array.size < listed * first.imagelength * first.imagewidth:
            raise InputError(_MISSING_PAGES)
        # Resolutions count pixels per length, so a pixel's height over its width is that along x over that along y.
        along_x, along_y = first.get_resolution()
        return replace(voxels.picture(array), pixel_aspect=along_x / along_y if along_x and along_y else 1.0)

    with images.opened(content) as image:
        slices = [_page(image, page.index) for page in pages]
    by_shade = _stacked(slices)
    if all(page.other_reading is None for page in slices):
        return by_shade
    # In a TIFF, a colour table is mostly a lookup table that shows measured values in false colours.
    by_index = _stacked([page.other_reading or page for page in slices])
    return replace(by_index, other_reading=replace(by_shade, other_reading=None))


def _page(image: Any, index: int) -> Picture:
    """One page, with the values that are stored.

    Pillow inverts min-is-white values up to 8 bits but not beyond, and ignores the sign of two types of sample.
    """
    image.seek(index)
    # Loading a TIFF turns it, and drops the tag that says so.
    tags = dict(image.tag_v2)
    picture = images.shown_picture(image, tags)
    values = picture.values
    if tags.get(_PHOTOMETRIC, 0) == 0:
        picture = replace(picture, is_inverted=True, notes=[_MIN_IS_WHITE])
        values = 255 - values if image.mode in ("1", "L") else values
    sample_format = np.ravel(tags.get(_SAMPLE_FORMAT, _UNSIGNED))[0]
    if (image.mode, sample_format) == ("L", _SIGNED):
        values = values.view(np.int8)
    elif (image.mode, sample_format) == ("I", _UNSIGNED):
        values = values.view(np.uint32)
    return replace(picture, values=values)


def _stacked(slices: list[Picture]) -> Picture:
    """The slices as one picture of a solid; a single slice stays a plane picture."""
    first = slices[0]
    if len(slices) == 1:
        return first
    if len({(page.values.shape, page.values.dtype, page.is_bilevel, page.is_inverted) for page in slices}) > 1:
        raise InputError("The stack's slices differ in size or type. Save them alike.")
    arrays: dict[str, Any] = {}
    for name in ("values", "colours", "has_hue", "alpha"):
        # A field that is None, or one value for all pixels, stays as the first slice has it.
        if np.ndim(template := getattr(first, name)):
            arrays[name] = np.stack([np.broadcast_to(getattr(page, name), template.shape) for page in slices])
    return replace(first, **arrays)


def _with_spacing(picture: Picture, page: Any, description: dict[str, Any], ome: dict[str, str]) -> Picture:
    """The picture with the voxels' edges that OME or ImageJ states."""
    axes = "ZYX"[-picture.dimension :]
    stated = [axis for axis in axes if f"PhysicalSize{axis}" in ome]
    if stated:
        # OME's default unit is the micrometre, whatever the other axes have.
        units = {axis: ome.get(f"PhysicalSize{axis}Unit", "µm") for axis in stated}
        lengths = {axis: float(ome[f"PhysicalSize{axis}"]) for axis in stated}
    elif description.keys() & {"spacing", "unit"}:
        unit = _unescaped(description.get("unit", ""))
        units = {axis: _unescaped(description.get(f"{axis.lower()}unit", unit)) for axis in axes}
        # ImageJ leaves out a spacing of one unit.
        width = 1 / (page.get_resolution()[0] or 1)
        lengths = {"X": width, "Y": width * picture.pixel_aspect, "Z": abs(float(description.get("spacing", 1)))}
    else:
        return picture

    unit = units.get("X") or next(iter(units.values()))
    edges = {axis: lengths[axis] * length_ratio(units[axis], unit) for axis in units}
    width = edges.get("X") or next(iter(edges.values()))
    notes = list(picture.notes)
    if lacking := [axis.lower() for axis in axes if axis not in edges]:
        notes.append(
            f"The file gives no voxel edge in {' or '.join(lacking)}. Set cell.aspect if it is not {width:g} {unit}."
        )
    # ImageJ rounds its resolutions.
    rounded = [width if abs(edges.get(axis, width) / width - 1) < 1e-3 else edges[axis] for axis in axes]
    return replace(voxels.with_spacing(picture, rounded, unit), notes=notes)


def _unescaped(unit: Any) -> str:
    """The name of a unit with ImageJ's escapes decoded. ImageJ writes µ as \\u00B5."""
    return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(unit))
