"""Voxels as bare bytes, indexed (slice, row, column). The config gives their count and type."""

import math

import numpy as np

from rmmfit.errors import InputError
from rmmfit.formats import voxels
from rmmfit.formats.ledger import Ledger
from rmmfit.formats.raw import Picture, Request


def read(request: Request, ledger: Ledger) -> Picture:
    """The voxels of a raw file. Every byte must belong to a voxel, so the ledger stays empty."""
    name = request.path.name
    if request.voxels is None:
        message = f"{name} is raw, so it does not know its shape. Give [slices, rows, columns] here."
        raise InputError(message, key="cell.voxels")
    dtype = np.dtype(request.dtype or "uint8")
    expected = math.prod(request.voxels) * dtype.itemsize
    if expected != (length := request.path.stat().st_size):
        raise InputError(
            f"{list(request.voxels)} voxels of the type {dtype} take {expected:,} bytes, but {name} has {length:,}. "
            "Correct this key or cell.dtype, or remove the file's header.",
            key="cell.voxels",
        )
    return voxels.unnamed_axes(np.memmap(request.path, dtype, "r", shape=request.voxels))
