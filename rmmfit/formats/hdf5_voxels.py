"""Voxels in an HDF5 dataset, with the attributes by which FANS, ilastik, Fiji and DREAM.3D describe its axes.

A dataset of which nothing is said is indexed (slice, row, column).
"""

import json
import re
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from rmmfit.config.base import canonical
from rmmfit.deferred import h5py
from rmmfit.errors import InputError, suggestion
from rmmfit.formats import hdf5_links, voxels
from rmmfit.formats.ledger import GRID_WORDS, ORIENTATION_WORDS, Ledger, Vocabulary, matches
from rmmfit.formats.raw import Picture, Request
from rmmfit.formats.reading import refusing

# Attributes that spell the axes, as in "xyz": FANS's, ilastik's, HDF5's own, and those of other programs.
_AXES_ATTRIBUTES = ("permute_order", "axistags", "DIMENSION_LABELS", "axes", "axis_order", "axisorder")
_CURE = (
    "rmmfit does not know which axes it refers to. State them in the dataset's attributes `permute_order`, such as "
    '"zyx", and `element_size_um`, or give the edges as cell.aspect.'
)
_ATTRIBUTES = Vocabulary(
    "attribute",
    used="|".join((*_AXES_ATTRIBUTES, "element_size_um")),
    # The bookkeeping of HDF5's image and table conventions, ilastik and DREAM.3D.
    harmless="CLASS|VERSION|TITLE|FLAVOR|PYTABLES.*|IMAGE_.*|display_mode|drange|FileVersion|DREAM3D Version|"
    "ObjectType|ObjectId|NextObjectId|Importable|DataArrayVersion|AttributeMatrixType|TupleDim.*|ComponentDim.*|"
    "Tuple Axis Dimensions|Geometry(Name|Type|TypeName)|SpatialDimensionality|UnitDimensionality|.* ID|"
    "_(DIMENSIONS|ORIGIN|SPACING)",
    turning=ORIENTATION_WORDS,
    risky=rf"{GRID_WORDS}|add_offset|DIMENSION_LIST|MATLAB_class",
    cure=_CURE,
)
_DATASETS = Vocabulary(
    "dataset",
    used=".*_SIMPL_GEOMETRY/(DIMENSIONS|ORIGIN|SPACING)",
    harmless="Pipeline/.*",
    turning=ORIENTATION_WORDS,
)


def companions(path: Path) -> list[Path]:
    return hdf5_links.linked_files(path)


def read(request: Request, ledger: Ledger) -> Picture:
    """The pixels or voxels of one dataset of an HDF5 file, with the axes and spacing that the file states."""
    with refusing("The file is damaged, or is not HDF5. Write it again."), hdf5_links.open_file(request.path) as file:
        entries = dict(hdf5_links.entries(file))
        name = _chosen(entries, request)
        dataset = entries.pop(name)
        voxels.require_few_enough(dataset.shape)
        # From the dataset outwards. An attribute of a group describes all that the group holds.
        holders = [dataset, *(file[str(parent)] for parent in PurePosixPath("/", name).parents)]
        attributes = {key: holder.attrs[key] for holder in reversed(holders) for key in holder.attrs}
        _enter_others(attributes, entries, name, ledger)

        spacing = _dream3d_spacing(holders[1:], dataset.shape)
        array = hdf5_links.values_of(dataset)
        if spacing is None:
            image = _picture(array, attributes)
        else:
            # DREAM.3D stores (z, y, x, component), each index rising with its coordinate.
            image = voxels.from_grid(array.reshape(array.shape[:3]), np.diag(spacing)[::-1], ledger)
        return replace(image, source=f"the dataset {name}")


def _chosen(entries: dict[str, Any], request: Request) -> str:
    """The path of the dataset that holds the voxels."""
    # A picture has at least two axes longer than 1. A broken link is listed too, so that it can be refused by name.
    arrays = [
        name
        for name, entry in entries.items()
        if isinstance(entry, h5py.ExternalLink) or sum(length > 1 for length in getattr(entry, "shape", None) or ()) > 1
    ]
    if request.field:
        wanted = request.field.strip("/")
        # The last part of a path will do if no other dataset has it.
        endings = [name for name in arrays if name.lower().endswith(f"/{wanted.lower()}")]
        candidates = [exact] if (exact := canonical(wanted, arrays)) else endings
    else:
        candidates = [name for name in arrays if not matches(ORIENTATION_WORDS, name) or len(arrays) == 1]
    if len(candidates) != 1:
        offer = suggestion(request.field or "", arrays)
        raise InputError(f"Name the dataset of {request.path.name} that holds the voxels. {offer}", key="cell.field")
    if isinstance(link := entries[candidates[0]], h5py.ExternalLink):
        raise InputError(
            f"The dataset {candidates[0]} is a link to {link.path} in the file '{link.filename}', which does not exist "
            "or lacks it. Put that file beside it."
        )
    return candidates[0]


def _enter_others(attributes: dict[str, Any], entries: dict[str, Any], chosen: str, ledger: Ledger) -> None:
    """Account for the attributes that describe the chosen dataset, and for all other datasets."""
    for key, value in attributes.items():
        ledger.enter(replace(_ATTRIBUTES, risky="") if _keeps_shape(key, value) else _ATTRIBUTES, key)
    for name, entry in entries.items():
        if isinstance(entry, h5py.Group):
            continue
        # A few numbers beside the voxels, or above them, may be their spacing.
        is_beside = PurePosixPath(chosen).is_relative_to(PurePosixPath(name).parent)
        is_small = isinstance(entry, h5py.Dataset) and (entry.size or 0) <= 16
        short_name = PurePosixPath(name).name
        if is_beside and is_small and matches(GRID_WORDS, short_name) and not _keeps_shape(short_name, entry[()]):
            ledger.refuse("dataset", name, _CURE)
        else:
            ledger.enter(_DATASETS, name)


def _keeps_shape(name: str, value: Any) -> bool:
    """Whether an attribute or a dataset of this name and value treats every axis alike, and so keeps the cell's shape.

    A spacing does so if all its numbers are equal, an aspect ratio if it is 1, and a flip or a transpose if it is 0.
    """
    numbers = np.ravel(value)
    if numbers.dtype.kind not in "iuf":
        return False
    if re.search("(?i)aspect", name) and numbers.size == 1:
        return bool(numbers[0] == 1)
    if re.search("(?i)flip|transpose", name):
        return not numbers.any()
    is_of_one_axis = re.search(r"(?i)(^|[_\W])d?[xyz]($|[_\W])|(?-i:[a-z][XYZ]$)|slice|scale_factor|offset", name)
    return len(set(numbers.tolist())) == 1 and not is_of_one_axis


def _dream3d_spacing(groups: list[Any], shape: tuple[int, ...]) -> Any:
    """A voxel's edges along x, y and z if one of the groups is an image geometry of DREAM.3D 6 or DREAM3D-NX, or None.

    `shape` is that of the dataset, which is refused unless it has one value for each voxel of that geometry.
    """
    for group in groups:
        if "_SIMPL_GEOMETRY" in group:
            geometry = group["_SIMPL_GEOMETRY"]
            if "SPACING" not in geometry:
                raise InputError("The data lies on no regular grid. In DREAM.3D, resample it on an image geometry.")
            counts = geometry["DIMENSIONS"][()]
            spacing = geometry["SPACING"][()]
        elif "_SPACING" in group.attrs:
            counts = group.attrs["_DIMENSIONS"]
            spacing = group.attrs["_SPACING"]
        else:
            continue
        if tuple(counts[::-1]) != shape[:3] or np.prod(shape[3:]) != 1:
            raise InputError(
                f"The dataset has the shape {shape}, and so not one value for each of the {counts.tolist()} voxels. "
                "Name a cell array such as Phases.",
                key="cell.field",
            )
        return spacing
    return None


def _picture(array: Any, attributes: dict[str, Any]) -> Picture:
    """The picture of a dataset's array, in the order of axes and with the edges that its attributes give."""
    stated = {key: _axes(key, attributes[key], array.ndim) for key in _AXES_ATTRIBUTES if key in attributes}
    if len({axes for axes, _ in stated.values()}) > 1:
        raise InputError(f"The attributes {' and '.join(stated)} give the axes in different orders. Remove one.")
    axes, edges = next(iter(stated.values()), ("", None))
    unit = ""
    if "element_size_um" in attributes:
        # Fiji's HDF5 plugin lists a voxel's edges as z, y and x.
        sizes = np.ravel(attributes["element_size_um"]).astype(float).tolist()
        # Of more than three axes, one holds channels or times, and needs no edge.
        channel_axes = 1 if array.ndim > 3 else 0
        if len(sizes) not in (2, 3) or len(sizes) < np.squeeze(array).ndim - channel_axes:
            raise InputError(f"The attribute element_size_um has {len(sizes)} numbers. Give one for each axis.")
        edges = dict(zip("zyx"[-len(sizes) :], sizes, strict=True))
        unit = "µm"
    if axes:
        return voxels.from_named_axes(array, axes, edges, unit)
    image = voxels.unnamed_axes(array)
    if edges is None:
        return image
    lengths = array.shape if array.ndim <= 3 else image.values.shape
    long_axes = [axis for axis, length in zip("zyx"[-len(lengths) :], lengths, strict=True) if length > 1]
    return voxels.with_spacing(image, [edges[axis] for axis in long_axes], unit)


def _axes(key: str, value: Any, count: int) -> tuple[str, dict[str, float] | None]:
    """A letter for each of the dataset's `count` axes, from the attribute `key`; and a voxel's edges by those letters.

    The edges are None unless the attribute has them too.
    """
    words = [word.decode() if isinstance(word, bytes) else str(word) for word in np.ravel(value).tolist()]
    edges = None
    if key == "axistags":
        tags = json.loads(words[0])["axes"]
        words = [tag["key"] for tag in tags]
        # ilastik writes a resolution of 0 where it knows none.
        resolutions = {tag["key"]: float(tag.get("resolution", 0)) for tag in tags if tag["key"] in "xyz"}
        edges = resolutions if all(resolutions.values()) else None
    axes = re.sub(r"[\s,:]", "", "".join(words)).lower()
    if len(axes) != count or len(set(axes)) != count or not set(axes) <= set("xyzct"):
        raise InputError(
            f"The attribute {key} gives the axes as '{axes[:40]}', but the dataset has {count}. Give each one of the "
            "letters x, y and z, or c and t for a single channel and time."
        )
    return axes, edges
