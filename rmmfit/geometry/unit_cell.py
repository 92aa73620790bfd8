"""The meshed unit cell, which is what every later stage starts from."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.schema import Config
from rmmfit.errors import InputError
from rmmfit.geometry.phases import Makeup
from rmmfit.geometry.plane.triangulation import Triangulation
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.geometry.solid.mesh import SolidMesh


@dataclass(frozen=True)
class UnitCell:
    """The mesh of a cell's solid, or the grid in which that is embedded. Its phases are those of `makeup`.

    `size` is the cell's physical width, and `content` says what its file holds, if it has one. `symmetries`
    (operations, dimension, dimension) are the orthogonal matrices that are known to map the cell onto itself. A cell
    that is refined by meshing it anew has the `level` of this mesh, and `geometry_error` is the relative error in
    energy that the mesh's shape may cause. A mesh that `has_true_edges` was made by rmmfit, of curved tetrahedra whose
    edges follow the creases.

    A plane cell that is not drawn as a rectangle along x and y has the parallelogram `oblique`, which gives its bands.
    Its `mesh` is then the lattice's smallest rectangle, whose width is the cell width, or the parallelogram too if the
    lattice has no rectangle.
    """

    mesh: Triangulation | SolidMesh | EmbeddedGrid
    makeup: Makeup
    size: float
    notes: list[str]
    content: str = ""
    symmetries: Array = field(default_factory=lambda: np.eye(2, dtype=int)[None])
    level: int = 0
    geometry_error: float = 0.0
    oblique: Triangulation | None = None
    has_true_edges: bool = False

    @property
    def has_specimens(self) -> bool:
        """Whether specimens and structures can be made of the mesh, which takes a rectangle or a box."""
        return self.mesh.lattice.is_upright

    @property
    def material_shares(self) -> dict[str, float]:
        """Each material's share of the cell's area or volume."""
        return self.makeup.fractions(self.mesh.phases, self.mesh.volume_shares)


def shown(mesh: Triangulation | SolidMesh | EmbeddedGrid) -> Triangulation | SolidMesh:
    """The mesh that stands for a cell in pictures and files."""
    return mesh.shown if isinstance(mesh, EmbeddedGrid) else mesh


@contextmanager
def blaming_the_cell(config: Config) -> Iterator[None]:
    """Make an `InputError` that names neither a file nor a key name the cell's file, or else the table [cell]."""
    try:
        yield
    except InputError as error:
        if error.key is None and error.file is None:
            error.file = config.cell.file
            error.key = None if config.cell.file else "cell"
        raise
