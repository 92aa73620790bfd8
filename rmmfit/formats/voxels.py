"""From an array of a file to a `Picture`, with the order, direction and spacing of its axes honoured."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.base import canonical
from rmmfit.errors import InputError, suggestion
from rmmfit.formats.ledger import MATERIAL_WORDS, ORIENTATION_WORDS, Ledger, Vocabulary
from rmmfit.formats.raw import MAX_PIXELS, MAX_VOXELS, TOO_MANY_PIXELS, Picture
from rmmfit.formats.tagged import BOOKKEEPING, DATA_CURE, evident_field

SEVERAL_CHANNELS = "The stack has several channels or times. Split them, and save one."
# A direction cosine below this counts as zero, since they are often stored in single precision or with few digits.
_ALIGNED = 1e-4


def require_few_enough(shape: Sequence[int]) -> None:
    """Refuse an array of this shape if it has more pixels or voxels than the limit."""
    if sum(length > 1 for length in shape) < 3 and math.prod(shape) > MAX_PIXELS:
        raise InputError(TOO_MANY_PIXELS)
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"There are more than {MAX_VOXELS:,} voxels, the limit. Crop them to one cell, or bin them.")


def picture(array: Array) -> Picture:
    """The picture of an array by (row, column) or by (slice, row, column). Further axes of length 1 are dropped."""
    values = array if array.ndim == 2 else np.squeeze(array)
    if values.dtype.kind not in "biuf" or not values.size:
        raise InputError("The array must hold real numbers. Give a label or a density for each pixel.")
    if values.ndim not in (2, 3):
        cure = "Take one channel" if values.ndim > 3 else "Reshape it to (rows, columns) or (slices, rows, columns)"
        raise InputError(f"The array has the shape {array.shape}, but a cell has two or three axes. {cure}.")
    require_few_enough(values.shape)
    if values.dtype.kind == "b":
        return Picture(np.uint8(255) * np.array(values), is_bilevel=True)
    return Picture(np.array(values))


def unnamed_axes(array: Array) -> Picture:
    """The picture of an array whose file does not name its axes. They are taken as (slice,) row and column.

    It gets a note if its last axis is short enough to hold colour channels.
    """
    result = picture(array)
    shape = result.values.shape
    if len(shape) == 3 and shape[2] <= 4 < min(shape[:2]):
        note = f"The array of shape {shape} is read as voxels. If its last axis is colour, take one channel."
        return replace(result, notes=[note])
    return result


def with_spacing(image: Picture, edges: Sequence[float], unit: str = "") -> Picture:
    """Give a picture the edges of its voxels, in the order of its own axes: slice, row and column."""
    if not all(0 < edge < math.inf for edge in edges):
        raise InputError(f"The voxels' edges are given as {[float(edge) for edge in edges]}. Make them positive.")
    *others, width = map(float, edges)
    # Spacings are often stored in single precision, which must not cost the cell its symmetry.
    ratios = [float(f"{edge / width:.6g}") for edge in others]
    slice_aspect = ratios[0] if len(ratios) == 2 else 1.0
    return replace(image, pixel_aspect=ratios[-1], slice_aspect=slice_aspect, pixel_width=width, unit=unit)


def from_named_axes(array: Array, axes: str, edges: dict[str, float] | None = None, unit: str = "") -> Picture:
    """The picture of an array whose `axes` are spelt z for slices, y for rows from the top down, and x for columns.

    Any other letter is a channel or a time, of which there must be only one. `edges` are a voxel's, by those letters.
    """
    lengths = dict(zip(axes, array.shape, strict=True))
    if any(length > 1 for axis, length in zip(axes, array.shape, strict=True) if axis not in "xyz"):
        raise InputError(SEVERAL_CHANNELS)
    kept = [axis for axis in "zyx" if lengths.get(axis, 1) > 1]
    order = [axes.index(axis) for axis in kept]
    order += [index for index in range(array.ndim) if index not in order]
    image = picture(array.transpose(order).reshape([lengths[axis] for axis in kept]))
    if kept not in (["y", "x"], ["z", "y", "x"]):
        vertical, horizontal = kept
        note = (
            f"The pixels lie in the {horizontal}-{vertical} plane. Its {horizontal} is x here, and its {vertical} is y."
        )
        image = replace(image, notes=[note])
    return image if edges is None else with_spacing(image, [edges[axis] for axis in kept], unit)


def from_grid(array: Array, steps: Array, ledger: Ledger, unit: str = "") -> Picture:
    """The picture of an array whose voxel (i, j, k) lies at i·steps[0] + j·steps[1] + k·steps[2] in space.

    `steps` has the shape (axes of the array, coordinates). The picture has the x, y and z of that space.
    """
    steps = np.pad(np.asarray(steps, dtype=float), ((0, 0), (0, 3 - np.shape(steps)[1])))
    is_long = np.array(array.shape) > 1
    array = array.reshape(np.compress(is_long, array.shape))
    steps = steps[is_long]
    edges = np.linalg.norm(steps, axis=1)
    if not (np.isfinite(edges) & (edges > 0)).all():
        raise InputError(f"The voxels' edges are given as {edges.tolist()}. Make them positive.")
    directions = steps / edges[:, None]
    if np.abs(directions @ directions.T - np.eye(len(directions))).max(initial=0) > _ALIGNED:
        raise InputError("The voxels are sheared, as from a tilted gantry. Resample the scan on a rectangular grid.")
    if (np.count_nonzero(np.abs(directions) > _ALIGNED, axis=1) > 1).any():
        cure = "It turns the voxels against x, y and z. Resample the scan along the edges of its cell."
        ledger.refuse("oblique", "direction", cure)
        directions = np.eye(len(directions), 3)

    # For each axis of the array, the axis of space along which it runs.
    along = np.abs(directions).argmax(axis=1)
    axes = "".join("xyz"[axis] for axis in along)
    for index, axis in enumerate(along):
        # A picture's rows run down, and its other axes up. In a plane picture, the rows are the later of its axes.
        is_row = axis == (1 if len(along) == 3 else along.max())
        runs_up = directions[index, axis] > 0
        if runs_up == is_row:
            array = np.flip(array, index)
    return from_named_axes(array, axes, dict(zip(axes, edges.tolist(), strict=True)), unit)


def chosen_array(names: list[str], field: str | None, noun: str, ledger: Ledger) -> str:
    """The name of the array that holds a scan's voxels: the user's `field`, or the evident one if that is None.

    The others are entered in the ledger. `noun` is what messages call such an array, as "point data".
    """
    if field is None:
        chosen = evident_field(names)
    elif (chosen := canonical(field, names)) is None:
        raise InputError(f"The file has no {noun} '{field}'. {suggestion(field, names)}", key="cell.field")
    if chosen is None:
        raise InputError("The file has a grid, but no values on it. Export it with its labels or densities.")
    # Whoever has named the array has chosen it over the others.
    risky = MATERIAL_WORDS if field is None else ""
    cure = f"Name the array to use with cell.field. {DATA_CURE}"
    others = Vocabulary(noun, harmless=BOOKKEEPING, turning=ORIENTATION_WORDS, risky=risky, cure=cure)
    ledger.enter_all(others, (name for name in names if name != chosen))
    return chosen
