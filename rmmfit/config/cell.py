"""The [cell] and [materials] tables."""

from contextlib import suppress
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, field_validator
from pydantic import model_validator as validator

from rmmfit.arrays import Array, symmetric
from rmmfit.config.arrays import GivenArray
from rmmfit.config.base import (
    BadKeyError,
    Count,
    File,
    Integer,
    Number,
    OneOrMore,
    Pair,
    Point,
    Positive,
    Table,
    as_tuple,
    choice,
)
from rmmfit.deferred import PIL
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.plane_lattices import shortest_basis
from rmmfit.mechanics.symmetry import SYMMETRIES, Symmetry
from rmmfit.mechanics.tensors import cubic, from_young

# The keys that give the dimensions of each shape.
SHAPE_KEYS: dict[str, tuple[str, ...]] = {
    "swiss_cross": ("arm_length", "arm_width"),
    "circle": ("radius",),
    "ellipse": ("semi_axes",),
    "rectangle": ("width", "height"),
    "polygon": ("vertices",),
    "laminate": ("fraction",),
    "honeycomb": ("wall",),
}
# The shapes of space: single bodies, and lattices of struts or minimal surfaces, which fill the whole cell.
BODIES = {"sphere": ("radius",), "ellipsoid": ("semi_axes",), "box": ("sides",), "cylinder": ("radius",)}
_LATTICES = {"struts": ("lattice", "nodes", "bars", "radius", "fraction")} | dict.fromkeys(
    ("gyroid", "primitive", "diamond"), ("fraction", "solid")
)
SHAPE_KEYS |= BODIES | _LATTICES
_DIMENSION_KEYS = tuple(key for keys in SHAPE_KEYS.values() for key in keys)
_FLUID = (
    "Without a shear modulus this is a fluid, and fluids are not supported. A tiny shear modulus is no way round that, "
    "as the bands are then only its spurious shear waves. For an empty hole, give void = true."
)
# In units of `cell.size`. Its inverse bounds the cell's longer edge.
_SHORTEST_VECTOR = 0.02
_HONEYCOMB_VECTORS = np.array([[1, 0], [0.5, 3**0.5 / 2]])
Fraction = Annotated[Number, Field(gt=0, lt=1)]
Coordinate = Annotated[Number, Field(ge=-2, le=2)]
Aspect = Annotated[Number, Field(ge=0.02, le=50)]
Length = Annotated[Number, Field(ge=1e-4, le=4)]


def _stiffness_matrix(rows: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
    """The rows of a Voigt matrix, made exactly symmetric. One that no stable solid has is refused."""
    if len(rows) not in (3, 6) or any(len(row) != len(rows) for row in rows):
        raise ValueError("Give a 3×3 Voigt matrix in the order 11, 22, 2·12, or 6×6 in 11, 22, 33, 2·23, 2·13, 2·12.")
    matrix = np.array(rows)
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise ValueError("The matrix is not symmetric. Make entry (i, j) equal to entry (j, i).")
    dimension = 2 if len(rows) == 3 else 3
    # A fluid has μ = μ* = 0, and so λ = C11.
    if matrix.any() and np.allclose(matrix, cubic(0, 0, matrix[0, 0], dimension), atol=0):
        raise ValueError(_FLUID)
    if np.linalg.eigvalsh(matrix)[0] <= 1e-12 * np.abs(matrix).max():
        raise ValueError("The matrix is not positive definite, so no stable material has it. Check it.")
    return tuple(map(tuple, symmetric(matrix).tolist()))


Stiffness = Annotated[tuple[tuple[Number, ...], ...], AfterValidator(_stiffness_matrix)]


def _axis_by_name(value: Any) -> Any:
    """The name of the axis along which a vector points. Anything else is left to pydantic."""
    if not isinstance(value, list) or len(value) != 3:
        return value
    along = [name for name, component in zip("xyz", value, strict=True) if component]
    return along[0] if len(along) == 1 else value


def _numpy_type(name: str) -> str:
    """The name of a NumPy type with its byte order, which is little-endian unless the name says otherwise."""
    with suppress(TypeError, ValueError, SyntaxError):
        if (dtype := np.dtype(name)).kind in "biuf":
            return name if name[0] in "<>" else dtype.newbyteorder("<").str
    raise ValueError('Give a NumPy type, such as "uint8", "float32", or ">u2" for big-endian 16 bits.')


class Inclusion(Table):
    """One built-in shape, with the dimensions that its kind takes. Lengths are in cell widths.

    `angle` turns it counter-clockwise, in degrees; a body turns about its `axis`, along which a cylinder runs.
    `fraction` is the shape's share of the volume, and `wall` the thickness of a honeycomb's walls. Struts form a named
    `lattice`, or are `bars` between `nodes`, which they count from 0. The `solid` of a minimal surface is a "sheet"
    between two opposite levels of its function, or a "network" below one.
    """

    shape: Annotated[str | None, choice(*SHAPE_KEYS)] = None
    material: str = "inclusion"
    centre: Point = (0.0, 0.0)
    angle: Number = 0.0
    arm_length: Length = 0.9
    arm_width: Length = 0.3
    radius: Length | None = None
    semi_axes: Annotated[tuple[Length, ...], Field(min_length=2, max_length=3)] | None = None
    width: Length | None = None
    height: Length | None = None
    vertices: Annotated[tuple[Pair, ...], Field(min_length=3, max_length=2000)] | None = None
    fraction: Fraction | None = None
    wall: Fraction = 0.1
    sides: tuple[Length, Length, Length] | None = None
    axis: Annotated[str, choice("x", "y", "z"), BeforeValidator(_axis_by_name)] = "z"
    lattice: Annotated[str | None, choice("cubic", "bcc", "octet", "kelvin")] = None
    nodes: Annotated[tuple[tuple[Coordinate, Coordinate, Coordinate], ...], Field(max_length=2000)] | None = None
    bars: Annotated[tuple[tuple[Integer, Integer], ...], Field(min_length=1, max_length=2000)] | None = None
    solid: Annotated[str, choice("sheet", "network")] = "sheet"

    @property
    def is_solid(self) -> bool:
        """Whether the shape is one of space."""
        return self.shape in BODIES | _LATTICES

    @property
    def made_of(self) -> str:
        """The name of its material. Struts and minimal surfaces are of the matrix unless another is given."""
        return "matrix" if self.shape in _LATTICES and not self.given("material") else self.material

    def _check_struts(self) -> None:
        """Refuse a strut lattice whose size or bars are missing, given twice, or out of range."""
        if (self.radius is None) == (self.fraction is None):
            raise BadKeyError("radius", "Give the struts either a radius or a `fraction` of the volume.")
        if self.given("lattice", "nodes", "bars") not in (["lattice"], ["nodes", "bars"]):
            raise BadKeyError("lattice", "Give either the name of a lattice, or `nodes` and `bars`.")
        for index, bar in enumerate(self.bars or ()):
            if not all(0 <= end < len(self.nodes or ()) for end in bar):
                raise BadKeyError(f"bars[{index}]", f"There is no such node. Count the {len(self.nodes or ())} from 0.")
            if self.nodes and np.allclose(self.nodes[bar[0]], self.nodes[bar[1]]):
                raise BadKeyError(f"bars[{index}]", "Its two ends coincide. Remove it.")

    @validator(mode="after")
    def _dimensions_suit_the_shape(self) -> Self:
        """Refuse a dimension, such as `radius`, that the shape does not have, and one that it needs and lacks."""
        keys = SHAPE_KEYS.get(self.shape or "", ())
        if self.shape in ("cylinder", "box", "ellipsoid"):
            keys += ("axis",)
        dimension = 3 if self.is_solid else 2
        for key in self.given(*_DIMENSION_KEYS, "axis", *(() if self.shape else ("material", "centre", "angle"))):
            if key not in keys:
                takes = f"A {self.shape} takes {', '.join(keys)}" if self.shape else "There is no `shape` here"
                raise BadKeyError(key, f"{takes}. Remove this key or change the shape.")
        if self.shape == "struts":
            self._check_struts()
        if self.semi_axes and len(self.semi_axes) != dimension:
            raise BadKeyError("semi_axes", "An ellipse has two, and an ellipsoid three. Correct the list or the shape.")
        if self.shape and self.given("centre") and len(self.centre) != dimension:
            raise BadKeyError("centre", f"A {self.shape} has {dimension} coordinates. Correct the list.")
        for key in keys:
            if self.shape != "struts" and getattr(self, key) is None:
                raise BadKeyError(key, f"A {self.shape} needs this key. Add it, in cell widths.")
        if self.shape == "swiss_cross" and self.arm_width >= self.arm_length:
            raise BadKeyError("arm_width", "It must be less than arm_length. For a square, use a rectangle.")
        if self.shape in ("laminate", "honeycomb", *_LATTICES) and self.angle:
            raise BadKeyError("angle", f"A turned {self.shape} is not periodic in this cell. Remove the key.")
        return self


def _ascending(values: Any) -> Any:
    if isinstance(values, tuple) and list(values) != sorted(set(values)):
        raise ValueError("List the thresholds in ascending order.")
    return values


def _one_or_more_names(value: Any) -> Any:
    """Names as a list of text. A dataset of a universal file goes by a number."""
    names = value if isinstance(value, list | tuple) else [value]
    return [str(name) if isinstance(name, int) else name for name in names]


class Cell(Inclusion):
    """The [cell] table. It can itself be the first of its shapes.

    The geometry is shapes in the material `background`, a `file`, or an `array` of pixels or voxels. `field` names the
    file's data that holds the tags or the voxels, and `ignore` its entries that play no part. `threshold` has the
    values that divide a picture into materials. A raw scan has `voxels` as (slices, rows, columns), of the NumPy type
    `dtype`. `bin` merges so many voxels along each axis into one.

    `size` is the physical width; None stands for that of a mesh file, or else for 1. `aspect` is the height over the
    width, or for a solid its edges in y and z over the width. `vectors` are lattice vectors in units of `size`, in
    place of `aspect`. `offset` is the point of the lattice that lies at the cell's centre, in cell widths.

    `drop_loose` leaves out the pieces of a solid that are attached to nothing. Without `mirrors`, a solid is meshed
    whole even if it has mirror planes. `symmetry` is the class of C_micro, which is detected if it is None.
    """

    file: File | None = None
    array: GivenArray | None = None
    field: str | None = None
    ignore: Annotated[tuple[str, ...], BeforeValidator(_one_or_more_names)] = ()
    threshold: Annotated[OneOrMore[Number], AfterValidator(_ascending)] | None = None
    inclusions: tuple[Inclusion, ...] = ()
    background: str = "matrix"
    aspect: Aspect | tuple[Aspect, Aspect] | None = None
    vectors: tuple[Pair, Pair] | None = None
    voxels: tuple[Count, Count, Count] | None = None
    dtype: Annotated[str, AfterValidator(_numpy_type)] | None = None
    bin: Annotated[Count, Field(le=64)] = 1
    drop_loose: bool = False
    mirrors: bool = True
    offset: Point = (0.0, 0.0)
    size: Positive | None = None
    plane: Annotated[str, choice("strain", "stress")] = "strain"
    symmetry: Annotated[Symmetry | None, choice(*SYMMETRIES)] = None

    @property
    def shapes(self) -> tuple[Inclusion, ...]:
        """All built-in shapes. Later ones cover earlier ones."""
        return (self, *self.inclusions) if self.shape else self.inclusions

    def given_lattice(self, dimension: int) -> Lattice:
        """The lattice that `aspect` gives, for a cell that does not take it from a file."""
        return Lattice.of_aspect(self.aspect or 1, dimension)

    @property
    def filler(self) -> str | None:
        """The name of the material around the shapes, or None if that is void."""
        return None if self.shapes[0].shape in _LATTICES and not self.given("background") else self.background

    @validator(mode="after")
    def _one_source(self) -> Self:
        """Refuse keys that belong to another source of the geometry than the one that is given."""
        sources = [key for key in ("file", "array") if getattr(self, key)]
        if sources and (extra := sources[1:] + self.given("shape", "inclusions", "background")):
            raise BadKeyError(extra[0], f"The geometry comes from `{sources[0]}`. Remove this key or that one.")
        if not sources and (extra := self.given("field", "threshold", "bin")):
            raise BadKeyError(extra[0], "It goes with a `file` or an `array`. Remove it.")
        is_raw = self.file is not None and self.file.suffix.lower() in (".raw", ".bin")
        if not is_raw and (extra := self.given("voxels", "dtype")):
            raise BadKeyError(extra[0], "It goes with a .raw file. Remove it.")
        for index, inclusion in enumerate(self.inclusions):
            if inclusion.shape is None:
                raise BadKeyError(f"inclusions[{index}].shape", f"Add one of: {', '.join(SHAPE_KEYS)}.")
            if inclusion.is_solid != self.shapes[0].is_solid:
                raise BadKeyError(
                    f"inclusions[{index}].shape", "Plane and solid shapes cannot share a cell. Change it."
                )
        if self.vectors:
            self._check_vectors(Lattice(np.array(self.vectors)))
        return self

    def _check_vectors(self, lattice: Lattice) -> None:
        """Refuse lattice vectors that span no sound cell, or that the geometry does not take."""
        if not self.shapes or self.shapes[0].is_solid:
            raise BadKeyError(
                "vectors", "They go with plane, built-in shapes; a file's outline gives its own. Remove them."
            )
        if self.given("aspect"):
            raise BadKeyError("aspect", "The `vectors` give the cell's shape. Remove this key or that one.")
        if lattice.volume <= 1e-6 * lattice.edges.prod():
            raise BadKeyError(
                "vectors", "They are parallel, so they span no cell. Give two, as in [[1, 0], [0.5, 0.8]]."
            )
        shortest = shortest_basis(lattice)
        if shortest.edges[0] < _SHORTEST_VECTOR or shortest.edges[1] > 1 / _SHORTEST_VECTOR:
            raise BadKeyError(
                "vectors",
                f"The cell's edges must be {_SHORTEST_VECTOR:g} to {1 / _SHORTEST_VECTOR:g} times `size`. Give the "
                "physical length as `size`, and the vectors in units of that.",
            )
        kinds = {shape.shape for shape in self.shapes}
        if "laminate" in kinds and not lattice.is_upright:
            raise BadKeyError("vectors", "A laminate's cell is a rectangle. Remove them, or draw a polygon.")
        if "honeycomb" in kinds and not np.allclose(shortest.vectors, _HONEYCOMB_VECTORS, rtol=0, atol=1e-3):
            raise BadKeyError("vectors", "A honeycomb has the vectors [[1, 0], [0.5, 0.8660254]]. Give those, or none.")


def _colour(value: Any) -> Any:
    """A colour as red, green and blue, or the word "transparent"."""
    if isinstance(value, str) and value.strip().lower() != "transparent":
        try:
            return PIL.ImageColor.getrgb(value.strip())[:3]
        except ValueError:
            raise ValueError('Give a colour as "#ff8800", [255, 136, 0] or a name such as "red".') from None
    if isinstance(value, str):
        return "transparent"
    if not (isinstance(value, list | tuple) and len(value) == 3 and all(c in range(256) for c in value)):
        raise ValueError("Give red, green and blue as three whole numbers from 0 to 255.")
    return value


class Material(Table):
    """One material's table under [materials]: its moduli, its density, and how the cell's file marks it.

    `scale` multiplies the stiffness, however that is given. A Voigt matrix `C` is taken as it is in either plane state.
    A mesh marks the material by its `tag`, and a picture by its `grey` value or its `colour`.
    """

    lam: Number | None = Field(None, alias="lambda")
    mu: Positive | None = None
    E: Positive | None = None
    nu: Annotated[Number, Field(gt=-1, le=0.5)] | None = None
    C: Stiffness | None = None
    void: bool = False
    scale: Positive = 1.0
    density: Annotated[Number, Field(ge=0)] = 1.0
    tag: OneOrMore[Integer] | None = None
    grey: Integer | Number | None = None
    colour: Annotated[tuple[int, int, int] | str, BeforeValidator(_colour)] | None = None

    @field_validator("mu", mode="before")
    @classmethod
    def _no_fluid(cls, mu: Any) -> Any:
        if mu == 0 and not isinstance(mu, bool):
            raise ValueError(_FLUID)
        return mu

    @validator(mode="after")
    def _one_description(self) -> Self:
        """Require exactly one whole description of the stiffness: Lamé's constants, E and ν, a matrix, or void."""
        ways: list[dict[str, Any]] = [
            {"lambda": self.lam, "mu": self.mu},
            {"E": self.E, "nu": self.nu},
            {"C": self.C},
            {"void": self.void or None},
        ]
        used = [way for way in ways if any(value is not None for value in way.values())]
        if len(used) != 1:
            raise ValueError("Give exactly one of: lambda and mu; E and nu; a Voigt matrix C; void = true.")
        for key, value in used[0].items():
            if value is None:
                raise BadKeyError(key, f"Missing. Give both {' and '.join(used[0])}.")
        if self.lam is not None and self.mu is not None and 3 * self.lam + 2 * self.mu <= 0:
            raise BadKeyError(
                "lambda", f"The bulk modulus is not positive. Make lambda greater than {-2 * self.mu / 3:.6g}."
            )
        if self.grey is not None and self.colour is not None:
            raise BadKeyError("colour", "A material has a grey value or a colour. Remove one.")
        return self

    @property
    def tags(self) -> tuple[int, ...]:
        """The numbers by which the cell's file marks it."""
        return as_tuple(self.tag)

    def stiffness(self, plane: str) -> Array:
        """The Voigt matrix in plane "strain" or "stress", or as a "solid". It is zero for a void."""
        dimension = 3 if plane == "solid" else 2
        if self.void:
            return cubic(0.0, 0.0, 0.0, dimension)
        if self.C is not None:
            return self.scale * np.array(self.C)
        if self.E is not None and self.nu is not None:
            return self.scale * from_young(self.E, self.nu, plane)
        assert self.lam is not None and self.mu is not None
        lam = self.lam if plane != "stress" else 2 * self.lam * self.mu / (self.lam + 2 * self.mu)
        return self.scale * cubic(self.mu, self.mu, lam, dimension)
