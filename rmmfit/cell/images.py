"""Segmented images: which material each pixel is made of."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.cell import Material
from rmmfit.errors import InputError

MAX_PIXELS = 4096**2
_DEEP_MODES = ("I", "F", "I;16", "I;16B", "I;16L", "I;16N")


def read_phases(path: Path, materials: dict[str, Material]) -> Array:
    """The material number of each pixel, in rows from the top."""
    channels, alpha, mode = _read_pixels(path)
    phases = np.full(alpha.shape, -1)
    claimed: dict[Any, str] = {}
    for number, (name, material) in enumerate(materials.items()):
        value: Any = material.colour if material.grey is None else (material.grey,) * 3
        if mode == "1" and material.grey == 1:
            value = (255,) * 3
        if value is None:
            continue
        if claimed.setdefault(value, name) != name:
            raise InputError(
                f"'{claimed[value]}' has the same grey value or colour. Change one.", key=f"materials.{name}"
            )
        phases[alpha == 0 if value == "transparent" else (alpha == 255) & (channels == value).all(axis=2)] = number
    voids = [number for number, material in enumerate(materials.values()) if material.void]
    if voids and "transparent" not in claimed:
        phases[alpha == 0] = voids[0]
    if (phases < 0).any():
        raise InputError(_unassigned(channels, alpha, phases < 0))
    return phases


def _read_pixels(path: Path) -> tuple[Array, Array, str]:
    from PIL import Image, ImageOps

    too_large = f"The image has more than {MAX_PIXELS:,} pixels, the limit. Scale it down (nearest neighbour)."
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path) as opened:
            if opened.width * opened.height > MAX_PIXELS:
                raise InputError(too_large)
            if getattr(opened, "n_frames", 1) > 1:
                raise InputError("The file is a stack of images, which is 3D. Save one slice.")
            image = ImageOps.exif_transpose(opened)
            if image.mode in _DEEP_MODES:
                grey = np.asarray(image)
                return grey[..., None], np.full(grey.shape, 255), image.mode
            rgba = np.asarray(image.convert("RGBA"))
            return rgba[..., :3], rgba[..., 3], image.mode
    except Image.DecompressionBombError:
        raise InputError(too_large) from None
    except (OSError, ValueError, SyntaxError) as error:
        raise InputError(f"The image cannot be read ({error}). Save it again as PNG or TIFF.") from None


def _unassigned(channels: Array, alpha: Array, missing: Array) -> str:
    def label(pixel: Array) -> str:
        *colour, opacity = pixel.tolist()
        text = f"grey {colour[0]:g}" if len(set(colour)) == 1 else f'colour "#{bytes(map(int, colour)).hex()}"'
        return "transparent" if opacity == 0 else text + f" with alpha {opacity:g}" * (opacity < 255)

    pixels = np.column_stack([channels[missing][:1_000_000], alpha[missing][:1_000_000]])
    values, counts = np.unique(pixels, axis=0, return_counts=True)
    common = ", ".join(label(values[index]) for index in np.argsort(-counts)[:4])
    row, column = np.argwhere(missing)[0]
    return (
        f"{missing.sum():,} pixels belong to no material, the first in row {row}, column {column} (from 0, at "
        f"the top left). Their {len(values)} values include {common}. Give each material its `grey` or "
        "`colour`; if the edges are anti-aliased, threshold the image and save it without smoothing."
    )
