"""The XML of VTK's files, with every data array moved into its own element, where meshio decodes it reliably."""

import base64
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import meshio
from rmmfit.errors import InputError
from rmmfit.files.text import read_bytes, read_text

_COMPRESSORS = (None, "vtkZLibDataCompressor", "vtkLZMADataCompressor")


def parse(path: Path) -> Any:
    """The root element, without AppendedData. Arrays that stood there have become inline and binary."""
    content = read_bytes(path)
    opening = re.search(rb'<AppendedData[^>]*encoding="(raw|base64)"[^>]*>\s*_', content)
    if opening is None:
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path)).strip())
    else:
        root = ElementTree.fromstring(content[: opening.start()] + b"</VTKFile>")
    if (compressor := root.get("compressor")) not in _COMPRESSORS:
        raise InputError(f"The data is compressed with {compressor[:40]}, which is not supported. Save it with ZLib.")
    if opening is not None:
        appended = content[opening.end() : content.rindex(b"</AppendedData>")]
        _move_inline(root, appended, is_raw=opening[1] == b"raw")
    return root


def _move_inline(root: Any, appended: bytes, is_raw: bool) -> None:
    """Put the bytes of each appended array into its own element, in base 64. `is_raw` tells that they are not yet."""
    arrays = [array for array in root.iter() if array.get("format") == "appended"]
    starts = sorted({int(array.get("offset")) for array in arrays})
    ends = dict(zip(starts, [*starts[1:], len(appended)], strict=True))
    for array in arrays:
        start = int(array.attrib.pop("offset"))
        data = appended[start : ends[start]]
        array.set("format", "binary")
        array.text = _encoded(root, data) if is_raw else data.decode()


def _encoded(root: Any, data: bytes) -> str:
    """Raw data in base 64. The header of compressed data, which lists its blocks, is encoded apart from them."""
    if root.get("compressor") is None:
        return base64.b64encode(data).decode()
    word_size = 8 if root.get("header_type") == "UInt64" else 4
    block_count = int.from_bytes(data[:word_size], "big" if root.get("byte_order") == "BigEndian" else "little")
    # The header has the count of blocks, two uncompressed sizes, and then the compressed size of each block.
    header_size = (3 + block_count) * word_size
    return (base64.b64encode(data[:header_size]) + base64.b64encode(data[header_size:])).decode()


def values_of(root: Any, array: Any) -> Array:
    """The numbers of a DataArray element."""
    # meshio's reader would take only a whole unstructured grid, so its decoder is set up by hand.
    decoder = object.__new__(meshio.vtu._vtu.VtuReader)
    decoder.compression = root.get("compressor")
    decoder.header_type = root.get("header_type", "UInt32")
    decoder.byte_order = root.get("byte_order")
    return np.asarray(decoder.read_data(array))
