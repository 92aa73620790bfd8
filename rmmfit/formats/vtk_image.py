"""Scans in VTK's formats: XML image data (.vti), and structured points in a legacy file (.vtk).

Each value is a voxel, whether it stands on a cell or, as scanners and ImageJ write it, on a point.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.files.text import read_bytes, read_text
from rmmfit.formats import voxels, vtk_xml
from rmmfit.formats.ledger import ANYTHING, Ledger, Vocabulary
from rmmfit.formats.meshio_files import FIELD_DATA, read_with_meshio
from rmmfit.formats.raw import Picture, Request
from rmmfit.formats.reading import refusing

_DAMAGED = "The file is damaged, or holds no VTK image data. Export it again."
_ELEMENTS = Vocabulary(
    "XML element",
    used="VTKFile|ImageData|Piece|PointData|CellData|FieldData|DataArray|Array",
    harmless="InformationKey|Value",
)
_IMAGE_OPTIONS = Vocabulary(
    "option of the ImageData", used="WholeExtent|Spacing|Direction", harmless="Origin", risky=ANYTHING
)


def read_xml(request: Request, ledger: Ledger) -> Picture:
    """The pixels or voxels of a .vti file."""
    with refusing(_DAMAGED):
        root = vtk_xml.parse(request.path)
        image = root.find("ImageData")
        ledger.enter_all(_ELEMENTS, dict.fromkeys(element.tag for element in root.iter()))
        ledger.enter_all(_IMAGE_OPTIONS, image.attrib)
        ledger.enter_all(FIELD_DATA, (array.get("Name", "") for array in image.findall("FieldData/*")))
        pieces = image.findall("Piece")
        if len(pieces) != 1 or pieces[0].get("Extent").split() != image.get("WholeExtent").split():
            raise InputError("The file has several pieces, or only a part of the image. Save it whole, as one piece.")

        # The extent has the first and the last index of the points along x, then along y and z.
        first, last = _numbers(image, "WholeExtent", "").astype(int).reshape(3, 2).T
        counts_by_place = {"cell data": np.maximum(last - first, 1), "point data": last - first + 1}
        arrays = {array.get("Name", ""): ("point data", array) for array in pieces[0].findall("PointData/*")}
        arrays |= {array.get("Name", ""): ("cell data", array) for array in pieces[0].findall("CellData/*")}
        name = voxels.chosen_array(list(arrays), request.field, "data array", ledger)
        place, array = arrays[name]
        voxels.require_few_enough(counts_by_place[place].tolist())

        # The columns of Direction are the axes of the indices.
        direction = _numbers(image, "Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3)
        steps = (direction * _numbers(image, "Spacing", "1 1 1")).T
        return _picture(vtk_xml.values_of(root, array), counts_by_place[place], steps, f"the {place} '{name}'", ledger)


def _numbers(element: Any, option: str, default: str) -> Array:
    return np.array(element.get(option, default).split(), dtype=float)


def is_legacy_scan(path: Path) -> bool:
    """Whether a .vtk file has structured points with point data alone. With cell data, it is read as a mesh instead."""
    header = _legacy_header(path)
    has_cell_data = b"CELL_DATA" in read_bytes(path).upper().replace(b"\0", b"")
    return re.search(r"DATASET\s+STRUCTURED_POINTS", header) is not None and not has_cell_data


def _legacy_header(path: Path) -> str:
    """The start of a legacy file in capitals, without its first two lines."""
    content = read_bytes(path)
    text = content[:2000].decode("latin-1") if b"BINARY" in content[:2000] else read_text(path)[:2000]
    # The second line is a title, which may hold any word.
    return "\n".join(text.upper().strip().splitlines()[2:])


def read_legacy(request: Request, ledger: Ledger) -> Picture:
    """The pixels or voxels of a legacy .vtk file of structured points."""
    with refusing(_DAMAGED):
        header = _legacy_header(request.path)
        counts = np.array(re.findall(r"DIMENSIONS((?:\s+\d+){3})", header)[0].split(), dtype=int)
        spacing = np.array(re.findall(r"(?:SPACING|ASPECT_RATIO)((?:\s+\S+){3})", header)[0].split(), dtype=float)
        voxels.require_few_enough(counts.tolist())
        mesh, _ = read_with_meshio(request.path, ".vtk", ledger)
        ledger.enter_all(FIELD_DATA, mesh.field_data)
        name = voxels.chosen_array(list(mesh.point_data), request.field, "point data", ledger)
        return _picture(mesh.point_data[name], counts, np.diag(spacing), f"the point data '{name}'", ledger)


def _picture(values: Array, counts: Array, steps: Array, source: str, ledger: Ledger) -> Picture:
    """The picture of a list of values in which x runs fastest. `counts` and the rows of `steps` are by x, y and z."""
    if values.size != len(values):
        raise InputError(f"There are several numbers a voxel in {source}. Extract one component, and save that.")
    image = voxels.from_grid(values.reshape(counts[::-1]), steps[::-1], ledger)
    return replace(image, source=source)
