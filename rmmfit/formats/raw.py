"""What a reader is asked for, and what it returns: a mesh, a surface or a picture as the file gives it."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

from rmmfit.arrays import Array

OTHER_SOLIDS = (
    "Polyhedra and elements above second order are not supported. Use tetrahedra, hexahedra, wedges or pyramids of "
    "first or second order."
)
MAX_ELEMENTS = 10_000_000
MAX_PIXELS = 4096**2
MAX_VOXELS = 512**3
TOO_MANY_PIXELS = f"The image has more than {MAX_PIXELS:,} pixels, the limit. Scale it down (nearest neighbour)."

type Vector = tuple[float, ...]


@dataclass(frozen=True)
class Request:
    """A file to be read, with the keys of the config's [cell] that guide its reader.

    `tolerance` guides the meshing of a script. `field` names the data array that holds the tags or the voxels.
    `voxels` and `dtype` describe a raw file. `ignore` names what the user knows to play no part.
    """

    path: Path
    tolerance: float = 1e-3
    field: str | None = None
    voxels: tuple[int, int, int] | None = None
    dtype: str | None = None
    ignore: tuple[str, ...] = ()


@dataclass(frozen=True)
class Group:
    """A physical group, element set or cell tag. An optional one, such as a CAD body, need not name a material."""

    name: str = ""
    tag: int | None = None
    is_optional: bool = False

    def __str__(self) -> str:
        tag = "" if self.tag is None else f"(tag {self.tag})"
        return f"'{self.name}' {tag}".strip() if self.name else tag


@dataclass(frozen=True)
class Section:
    """What a solver's input file says of elements besides their shape.

    `plane` is the plane state for which their type, `element`, stands: "strain", "stress", "generalized" for
    generalized plane strain, or None if it stands for none. `axes` are the material's first two axes, in space; None
    stands for those of the cell. Where the file has axes that cannot be honoured, `unknown_axes` says why; that matters
    only for an anisotropic material. `added_density` is non-structural mass per volume.
    """

    material: str = ""
    element: str = ""
    plane: str | None = None
    thickness: float | None = None
    axes: tuple[Vector, Vector] | None = None
    unknown_axes: str = ""
    added_density: float = 0.0


@dataclass(frozen=True)
class FileMaterial:
    """A material that the file defines, with its Voigt matrix under "strain", "stress" and "solid" where it has one.

    `obstacle` is the reason to give if a state is asked for that has no matrix, so a sound material has one too.
    `unused` names behaviour beyond the linear elastic range.
    """

    stiffness: dict[str, Array]
    density: float | None = None
    obstacle: str = ""
    unused: tuple[str, ...] = ()


@dataclass(frozen=True)
class Patch:
    """Elements of one type that are all in the same groups.

    `nodes` has the shape (elements, nodes of one), in gmsh's order. The dimension and the count of nodes tell the
    type; `node_orders.GMSH` lists them.
    """

    nodes: Array
    groups: tuple[Group, ...]
    section: Section = field(default_factory=Section)


@dataclass(frozen=True, kw_only=True)
class Content:
    """What any file gives besides its geometry.

    `notes` are for the user. `unknown_axes` names orientations in the file that are not applied to the materials.
    """

    notes: list[str] = field(default_factory=list)
    unknown_axes: str = ""


@dataclass(frozen=True)
class RawMesh(Content):
    """Elements of the file's highest dimension, on `points` of the shape (nodes, 2 or 3).

    The points are in the file's own unit of length. `lines` holds named curves, each as vertices of the shape
    (segments, 2). `constrained` lists the nodes that the file ties to others, by what ties them, such as "*Equation".
    """

    points: Array
    patches: list[Patch]
    lines: dict[str, Array] = field(default_factory=dict)
    materials: dict[str, FileMaterial] = field(default_factory=dict)
    constrained: dict[str, Array] = field(default_factory=dict)
    dimension: int = 2


@dataclass(frozen=True)
class Surface(Content):
    """The closed surface of a solid. `triangles` has the shape (triangles, 3 vertices, 3 coordinates)."""

    triangles: Array
    dimension: int = 3


@dataclass(frozen=True)
class Picture(Content):
    """Pixels by row and column, or voxels by slice, row and column. Rows run from the top down.

    `values` are as stored, or the brightness where a pixel `has_hue`. `colours` are as shown, and the lowest value
    is shown white if `is_inverted`. A picture with a colour table has two readings: the one that
    `is_indexed` has the stored indices as its values, and the other the shades shown. The less likely one is the
    `other_reading`. `source` says what the values are, as in "the point data 'phase'".

    `colours` has a further axis for red, green and blue. `has_hue` and `alpha`, which runs from 0 to 255 for opaque,
    have the shape of `values` or one value for all. A picture that `is_bilevel` stores one bit, given as 0 or 255.

    `pixel_aspect` is a pixel's height over its width, and `slice_aspect` a slice's thickness over that width.
    `pixel_width` is the width itself, in `unit`, if the file states it.
    """

    values: Array
    colours: Array | None = None
    has_hue: Array | bool = False
    alpha: Array | int = 255
    is_bilevel: bool = False
    is_inverted: bool = False
    is_indexed: bool = False
    other_reading: Picture | None = None
    source: str = ""
    pixel_aspect: float = 1.0
    slice_aspect: float = 1.0
    pixel_width: float | None = None
    unit: str = ""

    @property
    def dimension(self) -> int:
        return int(self.values.ndim)


type Geometry = RawMesh | Surface | Picture
