"""NIfTI scans (.nii and .nii.gz), read by NiBabel."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import nibabel
from rmmfit.errors import InputError
from rmmfit.formats import voxels
from rmmfit.formats.ledger import Ledger
from rmmfit.formats.raw import Picture, Request
from rmmfit.formats.reading import refusing

_UNITS = {"meter": "m", "mm": "mm", "micron": "µm"}


def read(request: Request, ledger: Ledger) -> Picture:
    """The voxels of a NIfTI file, scaled as its header says, with their spacing and axes.

    The header's fields are fixed, so only its extensions can be unknown.
    """
    with refusing("This is not a whole NIfTI file. Export it again."), _quiet():
        image = nibabel.load(request.path, mmap=False)
        for extension in image.header.extensions:
            ledger.leave_out("header extension", str(extension.get_code()))
        if np.prod(image.shape[3:]) > 1 or image.get_data_dtype().names:
            raise InputError(voxels.SEVERAL_CHANNELS)
        voxels.require_few_enough(image.shape)
        array = np.asanyarray(image.dataobj).reshape(image.shape[:3])
        unit = _UNITS.get(image.header.get_xyzt_units()[0], "")
        return voxels.from_grid(array, _steps(image.header, ledger)[: array.ndim], ledger, unit)


def _steps(header: Any, ledger: Ledger) -> Array:
    """The step in space along each index, as rows.

    The standard has three ways to give it. The sform goes before the qform, and without either the indices run along
    x, y and z. NiBabel would then reverse x, as the older Analyze format does.
    """
    sform, _ = header.get_sform(coded=True)
    qform, _ = header.get_qform(coded=True)
    if sform is None and qform is None:
        return np.diag(header["pixdim"][1:4].astype(float))
    if (
        sform is not None
        and qform is not None
        and np.abs(sform - qform)[:3, :3].max() > 1e-3 * np.abs(sform[:3, :3]).max()
    ):
        ledger.leave_out("header field", "qform, which differs from the sform")
    affine = qform if sform is None else sform
    return np.asarray(affine[:3, :3].T)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence NiBabel, which logs each fault that it finds in a header before it raises or mends it."""
    logger = nibabel.imageglobals.logger
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
