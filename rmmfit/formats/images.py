"""Single pictures that Pillow reads, such as PNG, BMP and JPEG; and the pixels of a TIFF's page."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from rmmfit.deferred import PIL
from rmmfit.errors import InputError
from rmmfit.files.text import read_bytes
from rmmfit.formats.ledger import GRID_WORDS, Ledger, Vocabulary
from rmmfit.formats.raw import TOO_MANY_PIXELS, Picture, Request
from rmmfit.formats.reading import refusing
from rmmfit.formats.voxels import require_few_enough

# Pillow's modes of grey pictures with more than 8 bits a pixel.
_DEEP_MODES = ("I", "F", "I;16", "I;16B", "I;16L", "I;16N")
# TIFF and Exif tags.
ORIENTATION = 274
_X_RESOLUTION = 282
_Y_RESOLUTION = 283
# The orientations that exchange rows and columns.
_TRANSPOSING = (5, 6, 7, 8)
_ASPECT_CURE = "It may give the pixels another shape. Save the picture without it, and state that shape as cell.aspect."
_PNG_CHUNKS = Vocabulary(
    "chunk",
    used="IHDR|PLTE|IDAT|IEND|tRNS|pHYs|eXIf|[tiz]EXt|[iz]TXt",
    # These only say how to show the stored values.
    harmless="gAMA|cHRM|sRGB|iCCP|cICP|sBIT|bKGD|hIST|sPLT|tIME|oFFs",
    risky="sCAL|pCAL",
    cure=_ASPECT_CURE,
)
# What Pillow has found beside the pixels.
_METADATA = Vocabulary(
    "metadata",
    used="dpi|aspect|jfif_density|transparency|exif",
    harmless="jfif.*|adobe.*|progressi.*|icc_profile|gamma|chromaticity|srgb|interlace|compression|version|background|"
    "duration|loop|extension|photoshop|xmp|XML:com.adobe.xmp|mp.*|Raw profile.*|date:.*|"
    "Software|Title|Author|Description|Copyright|Creation Time|Disclaimer|Source|Comment",
    risky=GRID_WORDS,
    cure=_ASPECT_CURE,
)


def read(request: Request, ledger: Ledger) -> Picture:
    """The pixels of a picture file that Pillow can open."""
    content = read_bytes(request.path)
    with opened(content) as image:
        # A camera's MPO file is a JPEG with previews.
        if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
            raise InputError("The file is an animation. Save one picture, or the slices of a solid as a TIFF stack.")
        require_few_enough(image.size)
        picture = shown_picture(image, dict(image.getexif()))
        if image.format == "PNG":
            ledger.enter_all(_PNG_CHUNKS, _png_chunks(content))
        ledger.enter_all(_METADATA, map(str, image.info))
    return picture


@contextmanager
def opened(content: bytes) -> Iterator[Any]:
    """Pillow's image of a file's content.

    Given a path instead, Pillow would map the file into memory, with the wrong shape if the picture is turned.
    """
    with refusing("The image cannot be read. Save it again as PNG or TIFF."), warnings.catch_warnings(action="ignore"):
        try:
            yield PIL.Image.open(io.BytesIO(content))
        except PIL.Image.DecompressionBombError:
            raise InputError(TOO_MANY_PIXELS) from None


def shown_picture(image: Any, tags: dict[int, Any]) -> Picture:
    """The image's current frame, upright and in the shades that a viewer shows. `tags` are its TIFF or Exif tags.

    An image with a palette has its stored indices as the `other_reading`, if they differ from those shades.
    """
    upright = PIL.ImageOps.exif_transpose(image)
    picture = replace(_pixels(upright), pixel_aspect=_pixel_aspect(image.info, tags))
    if upright.mode != "P":
        return picture
    by_index = replace(picture, values=np.asarray(upright), has_hue=False, is_indexed=True, source="the stored indices")
    if np.array_equal(by_index.values, picture.values) and not np.any(picture.has_hue):
        return picture
    return replace(picture, other_reading=by_index, source="the shades shown")


def _pixels(image: Any) -> Picture:
    """The grey values of a Pillow image, with its colours and transparency if it has them."""
    if image.mode in _DEEP_MODES:
        values = np.asarray(image)
        return Picture(values, alpha=np.where(values == image.info.get("transparency"), 0, 255))
    coloured = image.convert("RGBA")
    rgba = np.asarray(coloured)
    return Picture(
        values=np.asarray(coloured.convert("L")),
        colours=rgba[..., :3],
        # A pixel is grey if its red equals its green, and its green its blue.
        has_hue=(rgba[..., :2] != rgba[..., 1:3]).any(axis=2),
        alpha=rgba[..., 3],
        is_bilevel=image.mode == "1",
    )


def _pixel_aspect(info: dict[Any, Any], tags: dict[int, Any]) -> float:
    """A pixel's height over its width, from the first pair of resolutions in x and y that differ."""
    from_tags = (tags.get(_X_RESOLUTION, 0), tags.get(_Y_RESOLUTION, 0))
    stated = [from_tags, info.get("jfif_density"), info.get("aspect"), info.get("dpi")]
    ratios = [float(pair[0]) / float(pair[1]) for pair in stated if pair and pair[0] > 0 and pair[1] > 0]
    # Resolutions are rounded when their unit is converted.
    ratio = next((ratio for ratio in ratios if abs(ratio - 1) > 1e-3), 1.0)
    return 1 / ratio if tags.get(ORIENTATION) in _TRANSPOSING else ratio


def _png_chunks(content: bytes) -> Iterator[str]:
    """The name of each chunk, since Pillow skips those that it does not know. A chunk is: length, name, data, sum."""
    position = len(b"\x89PNG\r\n\x1a\n")
    while position + 8 <= len(content):
        name = content[position + 4 : position + 8].decode("latin-1")
        yield name
        if name == "IEND":
            return
        # The length, the name and the sum take four bytes each, and the length counts only the data.
        position += 12 + int.from_bytes(content[position : position + 4], "big")
