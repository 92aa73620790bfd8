"""Fetching what a cell is made from: the content of its file, or the array in its config."""

from dataclasses import replace

from rmmfit.config.cell import Cell
from rmmfit.errors import InputError
from rmmfit.formats import table, voxels
from rmmfit.formats.raw import Geometry, RawMesh, Request


def request_of(cell: Cell, tolerance: float) -> Request:
    """The request to read the cell's file. `tolerance` guides the meshing of a script."""
    assert cell.file is not None
    return Request(cell.file, tolerance, cell.field, cell.voxels, cell.dtype, cell.ignore)


def content_of(cell: Cell, tolerance: float) -> Geometry | None:
    """What the cell's file or array holds. None stands for built-in shapes.

    `tolerance` guides the meshing of a script.
    """
    if cell.array is not None:
        return voxels.unnamed_axes(cell.array.values)
    if cell.file is None:
        return None
    content = table.read(request_of(cell, tolerance))
    if cell.field is None or table.format_of(cell.file).has_fields:
        return content
    if not isinstance(content, RawMesh):
        raise InputError("This file has no cell data. Remove this key.", key="cell.field")
    return replace(content, notes=[*content.notes, "cell.field is not used, as this format has groups of its own."])
