"""Saying in a line or two what a cell's file was understood to hold, so that a user can catch a misreading."""

from collections.abc import Iterable

import numpy as np

from rmmfit.formats.raw import Geometry, Picture, RawMesh
from rmmfit.mechanics.lattice import Lattice

# The name of the elements' shape, by their dimension and count of nodes.
_SHAPES = {(2, 3): "triangles", (2, 6): "triangles", (2, 4): "quadrilaterals", (2, 8): "quadrilaterals"}
_SHAPES |= {(2, 9): "quadrilaterals"}
_SHAPES |= {(3, count): "tetrahedra" for count in (4, 10)} | {(3, count): "pyramids" for count in (5, 13, 14)}
_SHAPES |= {(3, count): "wedges" for count in (6, 15, 18)} | {(3, count): "hexahedra" for count in (8, 20, 27)}


def describe_content(content: Geometry | None) -> str:
    """What a file or an array holds, as in "16 × 16 pixels". It is empty for built-in shapes."""
    if content is None:
        return ""
    if isinstance(content, Picture):
        return _describe_picture(content)
    if not isinstance(content, RawMesh):
        return f"a closed surface of {len(content.triangles):,} triangles"
    counts: dict[str, int] = {}
    for patch in content.patches:
        shape = _SHAPES[content.dimension, patch.nodes.shape[1]]
        counts[shape] = counts.get(shape, 0) + len(patch.nodes)
    return " and ".join(f"{count:,} {shape}" for shape, count in counts.items())


def _describe_picture(picture: Picture) -> str:
    """One sentence on a picture: its count of pixels or voxels, their shape and the cell's edges."""
    is_solid = picture.dimension == 3
    counts = picture.values.shape[::-1]
    grid = f"{_times(counts)} {'voxels along x, y and z' if is_solid else 'pixels along x and y'}"
    shape = np.array([1, picture.pixel_aspect, picture.slice_aspect])[: picture.dimension]
    if picture.pixel_width is None or (picture.pixel_width == 1 and not picture.unit):
        return f"{grid}, with edges as {' : '.join(f'{edge:.4g}' for edge in shape)}"
    edges = f"{_times(picture.pixel_width * shape)} {picture.unit}".strip()
    width = f"{counts[0] * picture.pixel_width:.6g} {picture.unit}".strip()
    return f"{grid}, each {edges} ({width} in all along x; a scan's size is 1 unless cell.size is set)"


def describe_cell(name: str, content: str, size: float, lattice: Lattice, shares: dict[str, float]) -> str:
    """The whole sentence: the file's `name` and `content`, the cell's size and edges, and each material's share."""
    void = 1 - sum(shares.values())
    # Less void than 0.005 % is taken for rounding, and is not listed.
    listed = shares | ({"void": void} if void > 5e-5 else {})
    materials = ", ".join(f"{material} {100 * share:.4g} %" for material, share in listed.items())
    edges = _times(size * lattice.edges)
    return f"Read {name} as {content}. The cell has the size {size:.6g} and the edges {edges}: {materials}."


def _times(lengths: Iterable[float]) -> str:
    return " × ".join(f"{length:.6g}" for length in lengths)
