"""Which material each pixel of a picture, or each voxel of a scan, is made of."""

from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.cell import Material
from rmmfit.errors import InputError
from rmmfit.formats.raw import Picture

# The number of the material of a pixel that none has claimed.
_UNASSIGNED = -1
# The shares of red, green and blue in the brightness of a colour (ITU-R BT.601), as Pillow has them.
_LUMA = (0.299, 0.587, 0.114)


def segment(picture: Picture, materials: dict[str, Material], thresholds: tuple[float, ...], notes: list[str]) -> Array:
    """The number of each pixel's material, in the order of `materials`. Notes for the user are appended.

    A picture with a colour table can be read in two ways. The first that suits the config is taken.

    The result has the shape of the picture's values. `thresholds` are in rising order, and may be empty.
    """
    if picture.other_reading is None:
        return _segmented(picture, materials, thresholds, notes)
    readings = [picture, picture.other_reading]
    # A colour in the config refers to what is shown, and not to the indices into the colour table.
    if any(isinstance(material.colour, tuple) for material in materials.values()):
        readings = [reading for reading in readings if not reading.is_indexed]
    # Each result is a reading that suits the config, the phases that it gives, and its notes.
    results = []
    refusals = []
    for reading in readings:
        reading_notes: list[str] = []
        try:
            results.append((reading, _segmented(reading, materials, thresholds, reading_notes), reading_notes))
        except InputError as refusal:
            refusals.append(refusal)
    if not results:
        raise refusals[0]
    (reading, phases, reading_notes), *others = results
    notes += reading_notes
    if any(not np.array_equal(phases, other_phases) for _, other_phases, _ in others):
        notes.append(
            f"The picture has a colour table. `grey` and `threshold` are compared with {reading.source}; "
            f"{others[0][0].source} would give other phases. Check them in cell.png."
        )
    return phases


def _segmented(
    picture: Picture, materials: dict[str, Material], thresholds: tuple[float, ...], notes: list[str]
) -> Array:
    """The number of each pixel's material, by the values and colours that the materials claim, or by thresholds."""
    claimed = _claimed_values(picture, materials)
    voids = [number for number, material in enumerate(materials.values()) if material.void]
    # Transparent pixels go to the material that claims them, or else to the first void. The type is short, since a scan
    # has too many voxels for arrays of long integers.
    transparent = np.int16(claimed.pop("transparent", voids[0] if voids else _UNASSIGNED))
    alpha = np.broadcast_to(picture.alpha, picture.values.shape)
    # Alpha runs from 0 to 255. With thresholds, a pixel that is less than half opaque counts as transparent. Without
    # them, a partly transparent pixel gets no material.
    if thresholds:
        phases = np.where(alpha < 128, transparent, _thresholded(picture, materials, claimed, thresholds, notes))
    else:
        claimed = claimed or _claimed_tags(materials)
        phases = np.where(alpha == 0, transparent, _UNASSIGNED)
        for value, number in claimed.items():
            phases[(alpha == 255) & _shows(picture, value)] = number
    if (phases == _UNASSIGNED).any():
        raise InputError(_unassigned(picture, alpha, phases == _UNASSIGNED))
    return phases


def _claimed_values(picture: Picture, materials: dict[str, Material]) -> dict[Any, int]:
    """The number of the material that claims each grey value, each colour, or "transparent"."""
    claimed: dict[Any, int] = {}
    for number, (name, material) in enumerate(materials.items()):
        value = _value(picture, material)
        if value is not None and claimed.setdefault(value, number) != number:
            other = list(materials)[claimed[value]]
            raise InputError(f"'{other}' has the same grey value or colour. Change one.", key=f"materials.{name}")
    return claimed


def _claimed_tags(materials: dict[str, Material]) -> dict[Any, int]:
    """The number of the material that claims each tag.

    Where no material has a grey value or a colour, the picture's values are read as tags.
    """
    claimed: dict[Any, int] = {}
    for number, (name, material) in enumerate(materials.items()):
        for tag in material.tags:
            if claimed.setdefault(tag, number) != number:
                other = list(materials)[claimed[tag]]
                raise InputError(f"'{other}' has the tag {tag} too. Change one.", key=f"materials.{name}.tag")
    return claimed


def _value(picture: Picture, material: Material) -> Any:
    """What a material claims in this picture: a stored value, a colour, "transparent", or None."""
    if material.grey is not None:
        return 255 if picture.is_bilevel and material.grey == 1 else material.grey
    colour = material.colour
    is_grey = isinstance(colour, tuple) and len(set(colour)) == 1
    # Only in a min-is-white picture does a shade of grey differ from the value that is stored for it.
    stores_shades = picture.colours is None or not picture.is_inverted
    return colour[0] if colour and is_grey and stores_shades else colour


def _shows(picture: Picture, value: Any) -> Array:
    """Which pixels have this stored value or this colour."""
    if isinstance(value, tuple):
        if picture.colours is None:
            return np.zeros(picture.values.shape, dtype=bool)
        return (picture.colours == value).all(axis=-1)
    # 0.1 in the config must match 0.1 in single precision.
    stored = picture.values.dtype.type(value) if picture.values.dtype.kind == "f" else float(value)
    return (picture.values == stored) & ~np.array(picture.has_hue)


def _thresholded(
    picture: Picture,
    materials: dict[str, Material],
    claimed: dict[Any, int],
    thresholds: tuple[float, ...],
    notes: list[str],
) -> Array:
    """The number of each pixel's material, by the range between thresholds in which its value lies.

    `claimed` has the number of the material that claims each grey value or colour, which puts the materials in order.
    A value that equals a threshold belongs to the range above it.
    """
    values = picture.values
    if not np.isfinite(values).all():
        raise InputError(f"The value in {_first(~np.isfinite(values))} is not a number. Replace it.")
    order = _from_low_to_high(picture, materials, claimed)
    if len(order) != len(thresholds) + 1:
        raise InputError(
            f"It parts {len(thresholds) + 1} materials, but {len(order)} have a `grey`. Give each its typical value, "
            "such as grey = 0 for the one below and grey = 255 for the one above.",
            key="cell.threshold",
        )
    for threshold in thresholds:
        _check_threshold(values, threshold)
    limits = np.array(thresholds, dtype=values.dtype if values.dtype.kind == "f" else float)
    phases = np.full(values.shape, order[0], dtype=np.int16)
    for limit, number in zip(limits, order[1:], strict=True):
        phases[values >= limit] = number

    names = [list(materials)[number] for number in order]
    starts = [f"below {thresholds[0]:g}", *(f"from {threshold:g}" for threshold in thresholds)]
    shares = [np.count_nonzero(phases == number) / phases.size for number in order]
    parts = (f"{name} {start} ({100 * share:.3g} %)" for name, start, share in zip(names, starts, shares, strict=True))
    notes.append(f"The threshold makes the pixels {', '.join(parts)}.")
    return phases


def _check_threshold(values: Array, threshold: float) -> None:
    """Refuse a threshold that splits nothing, or that may be meant as a share of the range."""
    low, high = float(values.min()), float(values.max())
    # 0.5 may be meant as half of the range, which matters unless no value lies between the two readings.
    may_be_share = 0 < threshold < 1 and values.dtype.kind != "f" and high > 2
    is_ambiguous = may_be_share and ((values > threshold) & (values < threshold * high)).any()
    if is_ambiguous or not low < threshold <= high:
        raise InputError(
            f"{threshold:g} does not suit the stored values, which run from {low:g} to {high:g}. Give one in their own "
            f"scale, such as {(low + high) / 2:g}.",
            key="cell.threshold",
        )


def _from_low_to_high(picture: Picture, materials: dict[str, Material], claimed: dict[Any, int]) -> list[int]:
    """The numbers of the materials, in rising order of the grey values or colours that they have `claimed`.

    If a void and one solid claim none, the picture's values are taken for densities, and the void comes first.
    """
    are_void = [material.void for material in materials.values()]
    if not claimed and sorted(are_void) == [False, True]:
        return [are_void.index(True), are_void.index(False)]

    def level(value: Any) -> float:
        if not isinstance(value, tuple):
            return float(value)
        brightness = float(np.dot(value, _LUMA))
        return 255 - brightness if picture.is_inverted else brightness

    return [claimed[value] for value in sorted(claimed, key=level)]


def _first(marked: Array) -> str:
    """The place of the first marked pixel, in words."""
    axes = ("slice", "row", "column")[-marked.ndim :]
    indices = np.unravel_index(marked.argmax(), marked.shape)
    return ", ".join(f"{axis} {index}" for axis, index in zip(axes, indices, strict=True))


def _unassigned(picture: Picture, alpha: Array, missing: Array) -> str:
    """The message on the pixels that belong to no material, which the mask `missing` marks."""

    def label(pixel: Array) -> str:
        opacity, value, *colour = pixel.tolist()
        if opacity == 0:
            return "transparent"
        text = f"grey {value:g}" if len(set(colour)) < 2 else f'colour "#{bytes(map(int, colour)).hex()}"'
        return text if opacity == 255 else f"{text} with alpha {opacity:g}"

    layers = [alpha, picture.values]
    if picture.colours is not None and not picture.is_indexed:
        layers.append(picture.colours)
    # A million pixels are enough to find the commonest values.
    pixels = np.column_stack([layer[missing][:1_000_000] for layer in layers])
    values, counts = np.unique(pixels, axis=0, return_counts=True)
    common = ", ".join(label(values[index]) for index in np.argsort(-counts)[:4])
    source = f", in {picture.source}," if picture.source else ""
    return (
        f"{missing.sum():,} pixels belong to no material, the first in {_first(missing)} (from 0, at the top left). "
        f"Their {len(values)} values{source} include {common}. Give each material its `grey` or `colour`; for shades, "
        "smoothed edges, JPEG or densities, also set cell.threshold."
    )
