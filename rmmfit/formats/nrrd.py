"""NRRD scans (.nrrd, or .nhdr with its data file), read by pynrrd."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import pynrrd
from rmmfit.errors import InputError
from rmmfit.formats import voxels
from rmmfit.formats.ledger import GRID_WORDS, ORIENTATION_WORDS, Ledger, Vocabulary
from rmmfit.formats.raw import Picture, Request
from rmmfit.formats.reading import length_ratio, refusing

_DAMAGED = "This is not a whole NRRD file: its header is damaged, or does not suit its data. Export it again."
_FIELDS = Vocabulary(
    "field",
    used="type|dimension|sizes|encoding|endian|data ?file|line ?skip|byte ?skip|kinds|spacings|space directions|"
    "(space )?units|axis ?(mins|maxs)|center(ing)?s",
    # A slice's thickness is not its distance from the next, and a measurement frame concerns vectors.
    harmless="space|space dimension|space origin|content|number|(old ?)?(min|max)|sample ?units|labels|thicknesses|"
    "measurement frame|ITK_.*",
    # 3D Slicer describes each segment of a label map.
    minor="Segment.*",
    turning=ORIENTATION_WORDS,
    risky=GRID_WORDS,
)
_SPATIAL_KINDS = ("domain", "space", "none", "???")


def companions(path: Path) -> list[Path]:
    """The data file that a detached header names, if it names one."""
    with refusing(_DAMAGED):
        header = pynrrd.read_header(str(path))
    if (name := header.get("data file", header.get("datafile"))) is None:
        return []
    if not (path.parent / name).is_file():
        raise InputError(f"Its data file '{name}' does not exist. Put that beside it, as one file for the whole scan.")
    return [path.parent / name]


def read(request: Request, ledger: Ledger) -> Picture:
    """The voxels of an NRRD file, with their spacing and axes."""
    with refusing(_DAMAGED), warnings.catch_warnings(action="ignore"):
        header = pynrrd.read_header(str(request.path))
        ledger.enter_all(_FIELDS, header)
        voxels.require_few_enough(header["sizes"].tolist())
        array, _ = pynrrd.read(str(request.path), index_order="F")

        is_spatial = np.array([kind in _SPATIAL_KINDS for kind in header.get("kinds", ["domain"] * array.ndim)])
        if "space directions" in header:
            is_spatial &= np.isfinite(header["space directions"]).all(axis=1)
        # Only the first three such axes are taken for space.
        is_spatial &= np.cumsum(is_spatial) <= 3
        counts = np.array(array.shape)
        if (counts[~is_spatial] > 1).any():
            raise InputError(voxels.SEVERAL_CHANNELS)
        steps, unit = _steps(header, is_spatial)
        return voxels.from_grid(array.reshape(counts[is_spatial]), steps, ledger, unit)


def _steps(header: dict[str, Any], is_spatial: Array) -> tuple[Array, str]:
    """The step in space along each spatial axis, of the shape (axes, coordinates), and the unit of length."""
    if "space directions" in header:
        steps = np.asarray(header["space directions"], dtype=float)[is_spatial, :3]
        units = header.get("space units", [""])[:3]
    else:
        steps = np.diag(_spacings(header, is_spatial))
        units = np.compress(is_spatial, header.get("units", [""] * len(is_spatial))).tolist()
    return steps * [length_ratio(unit, units[0]) for unit in units], units[0]


def _spacings(header: dict[str, Any], is_spatial: Array) -> Array:
    """The spacing along each spatial axis: as stated, or else from the range that its samples cover, or else 1."""
    unknown = np.full(len(is_spatial), np.nan)
    lowest = header.get("axis mins", header.get("axismins", unknown))
    highest = header.get("axis maxs", header.get("axismaxs", unknown))
    centres = header.get("centerings", header.get("centers", ["cell"] * len(is_spatial)))
    # The range reaches from the first sample to the last if they are "node" centred, so it has one interval fewer.
    intervals = header["sizes"] - np.equal(centres, "node")
    stated = header.get("spacings", unknown)
    spacings = np.where(np.isfinite(stated), stated, (highest - lowest) / np.maximum(intervals, 1))

    is_lacking = np.isnan(spacings) & is_spatial & (header["sizes"] > 1)
    if is_lacking.any() and np.isfinite(spacings[is_spatial]).any():
        raise InputError("The header gives a spacing for only some of the axes. Give `spacings` for each.")
    return np.nan_to_num(spacings[is_spatial], nan=1.0)
