"""reference.json."""

from dataclasses import dataclass, field

from rmmfit.arrays import Array
from rmmfit.files.records import OMITTED_IF_NONE
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.medium import Medium
from rmmfit.mechanics.symmetry import UNIAXIAL, Symmetry, common_class, into_class


@dataclass(frozen=True, kw_only=True)
class CellMesh:
    """The mesh of the converged cell.

    A plane cell has `triangles`. A solid's `elements` and `dofs` are those of its part beyond the `mirror_planes`,
    which are named by the axes normal to them, as in "xz". The `discretisation` is "fitted" for a mesh that follows the
    geometry, and "embedded" for a grid of about `spans`³ boxes that does not. If size 1 was solved in a finer grid,
    that has `spans_of_size_1`.
    """

    triangles: int | None = field(default=None, metadata=OMITTED_IF_NONE)
    elements: int | None = field(default=None, metadata=OMITTED_IF_NONE)
    degree: int
    dofs: int
    mirror_planes: str | None = field(default=None, metadata=OMITTED_IF_NONE)
    discretisation: str = "fitted"
    spans: int | None = field(default=None, metadata=OMITTED_IF_NONE)
    spans_of_size_1: int | None = field(default=None, metadata=OMITTED_IF_NONE)


@dataclass(frozen=True, kw_only=True)
class Reference:
    """reference.json. Energies from a table have no mesh, and no known error.

    `energy` has the energy matrix of each size of specimen, and `C_stiffest` is the Voigt matrix of the stiffest phase.
    `discretisation_errors` has the estimated relative errors under "C_macro" and under each size, and
    `discretisation_error` is the largest. `engineering_constants` are those of C_macro, such as "E_x" and "nu_xy".

    `size` is the cell's physical width, and `aspect` has its other edges over that. `vectors` are those of a cell that
    is drawn oblique, in units of `size`. `symmetry` is the class that the models take, which the config may force, and
    `detected_symmetry` is the one that was found. `symmetry_axis` is a solid's special axis: "x", "y" or "z".

    `plane` is "strain" or "stress", and None for a solid, or for a table whose config does not state it.
    `cell_as_read` is a sentence on what the cell's file was understood to hold.
    """

    C_macro: Array
    engineering_constants: dict[str, float] = field(default_factory=dict)
    C_affine: Array | None
    C_stiffest: Array | None
    energy: dict[int, Array]
    discretisation_error: float | None
    discretisation_errors: dict[str, float] | None = field(default=None, metadata=OMITTED_IF_NONE)
    mesh: CellMesh | None = field(default=None, metadata=OMITTED_IF_NONE)
    size: float
    aspect: float | list[float]
    vectors: Array | None = field(default=None, metadata=OMITTED_IF_NONE)
    plane: str | None = field(default=None, metadata=OMITTED_IF_NONE)
    cell_as_read: str | None = field(default=None, metadata=OMITTED_IF_NONE)
    warnings: list[str]
    symmetry: Symmetry = "general"
    detected_symmetry: Symmetry = "general"
    symmetry_axis: str | None = field(default=None, metadata=OMITTED_IF_NONE)
    dimension: int = 2

    @property
    def class_name(self) -> str:
        """The symmetry class in words, with its axis if it has one."""
        words = self.symmetry.replace("_", " ")
        return f"{words} about {self.symmetry_axis}" if self.symmetry in UNIAXIAL and self.dimension == 3 else words

    @property
    def noise(self) -> float:
        """Relative differences below this say nothing about the cell.

        It is the discretisation's error within fixed limits, or 0.1 % for a table, whose error is not known.
        """
        most = 2e-3 if self.dimension == 2 else 6e-3
        return 1e-3 if self.discretisation_error is None else min(max(self.discretisation_error, 1e-6), most)

    @property
    def lattice(self) -> Lattice:
        """The lattice on which the cell repeats."""
        return Lattice.of_aspect(self.aspect, self.dimension)

    @property
    def medium(self) -> Medium:
        """The homogenised medium, from which a continuum starts."""
        # Remove what the mesh adds to C_macro outside the cell's class, but nothing that is real.
        axis = "xyz".index(self.symmetry_axis or "z")
        macro = into_class(self.C_macro, common_class(self.symmetry, self.detected_symmetry, self.dimension), axis=axis)
        return Medium(self.lattice, macro, self.symmetry, self.C_stiffest, axis)
