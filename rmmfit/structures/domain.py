"""The region that a continuum fills in a case, on ever finer meshes with named boundaries.

The meshes of a domain are numbered by their level. Lengths are in cell widths.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy.spatial import KDTree

from rmmfit.arrays import Array
from rmmfit.config.base import canonical
from rmmfit.continuum import grids
from rmmfit.errors import NOTICE, InputError, suggestion
from rmmfit.fem.meshes import facet_nodes, facets_where, from_grid, from_mesh, outer_facets
from rmmfit.formats import table
from rmmfit.formats.raw import RawMesh, Request
from rmmfit.geometry.description import describe_content
from rmmfit.geometry.plane.build import weld
from rmmfit.geometry.plane.checks import check_elements
from rmmfit.geometry.plane.polygons import plane_axes, plane_notes, triangulate
from rmmfit.geometry.plane.refine import grade, grade_corners, kinks
from rmmfit.geometry.plane.splitting import split_edges
from rmmfit.geometry.plane.triangulation import Triangulation, coordinates
from rmmfit.mechanics.lattice import Lattice
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.resources import require_memory
from rmmfit.structures.faces.cutting import cut_along, lattice_faces, notes_on_bare_share, outline
from rmmfit.structures.faces.layered_grids import layered_grid
from rmmfit.structures.faces.layers import Layers
from rmmfit.structures.layout import Layout
from rmmfit.structures.loading import Loading

log = logging.getLogger(__name__)
# A drawn mesh is not quartered beyond so many triangles.
_MOST_TRIANGLES = 14_000
# A classical solid takes these shares of the memory of one with P on the same grid: in full and in reduced elements.
_CLASSICAL_SHARE = 0.25
_REDUCED_SHARE = 0.08


@dataclass(frozen=True)
class MeshedDomain:
    """A DOLFINx mesh, the degree of the elements that go with it, and what gives the facets of a named boundary."""

    mesh: Any
    degree: int
    facets: Callable[[str], Array]
    # Whether the elements are reduced ones, as `Discretisation` defines them.
    is_reduced: bool = False


@dataclass(frozen=True)
class CellDomain:
    """A structure of whole cells, on grids that follow any `layers`. `longest_edge` bounds a plane one's elements.

    `first_level` is the level at which refinement begins, and `notes` are for the user. A domain that `is_classical` is
    for a continuum without P, so a solid's grids are taken to need less memory.
    """

    first_level: ClassVar[int] = 1

    layout: Layout
    layers: Layers | None = None
    notes: tuple[str, ...] = ()
    longest_edge: float | None = None
    is_classical: bool = False

    @property
    def _is_layered_solid(self) -> bool:
        return self.layers is not None and self.layout.lattice.dimension == 3

    @property
    def span(self) -> Array:
        """The edges of the bounding box."""
        return self.layout.span

    def with_layers(self, loading: Loading) -> Self:
        """The domain with layers along its faces, whose kind depends on the supports."""
        return replace(self, layers=Layers.of(self.layout.faces, loading.fixed_axes, self.layout.lattice))

    def top_level(self, max_cells: int) -> int:
        """The finest level that can be compared with a finer one, with at most so many elements across."""
        return grids.top_level(self.grid, max_cells)

    def grid(self, level: int) -> grids.Grid:
        """The grid of a level, over the whole bounding box."""
        if self.layers and self._is_layered_solid:
            return self._with_memory_share(layered_grid(self.layers, level), _REDUCED_SHARE)
        grid = grids.patched_grid(self.layout.breaks, level)
        if self.layers:
            for axis, breaks in enumerate(self.layout.breaks):
                grid = grid.through(axis, np.append(breaks, self.layers.planes(axis)))
        if self.layout.lattice.dimension == 3:
            return self._with_memory_share(grid, _CLASSICAL_SHARE if self.is_classical else 1.0)
        return grid.divided(self.longest_edge) if self.longest_edge else grid

    def _with_memory_share(self, grid: grids.Grid, of_an_element: float) -> grids.Grid:
        """A solid's grid that counts only the memory of the elements which lie in cells.

        `of_an_element` is the memory of each of those, as a share of that of a full element with u and P.
        """
        filled = self.layout.elements_within(grid.lines) / float(np.prod(grid.cells))
        return replace(grid, memory_share=of_an_element * filled)

    def meshed(self, level: int, for_deck: bool = False) -> MeshedDomain:
        """The mesh of a level, on this rank alone.

        A solid with layers has reduced elements. So does a mesh `for_deck`, in which twice as many elements of degree 2
        along each axis take the place of any of a higher degree.
        """
        grid = self.grid(level)
        if for_deck and grid.degree > 2:
            grid = replace(grid.halved(), degree=2)
        require_memory(grid.memory, "This structure", "cells", self._memory_cure)
        mesh = from_grid(Team.alone().comm, grid.lines, self.layout.contains)

        def facets(name: str) -> Array:
            return facets_where(mesh, partial(self.layout.on, name))

        return MeshedDomain(mesh, grid.degree, facets, is_reduced=for_deck or self._is_layered_solid)

    @property
    def _memory_cure(self) -> str:
        if self.layout.lattice.dimension == 2:
            return "Loosen reference.tolerance, or remove fewer blocks."
        if not self.is_classical:
            return "Give the case models = [], which leaves C_macro, or remove fewer blocks."
        return "Remove fewer blocks, or line them up, since each adds planes of elements through the whole box."


@dataclass(frozen=True)
class DrawnDomain:
    """A user's mesh `base`, cut from a lattice that has a cell's corner at `origin`.

    Each level quarters the triangles, and adds a ring of thin elements at the corners and along the boundary. The named
    boundaries are the `lines` of the base. `first_level` is where refinement begins, and `notes` are for the user.
    """

    first_level: ClassVar[int] = 0

    base: Triangulation
    lattice: Lattice
    origin: Array
    layers: Layers | None = None
    notes: tuple[str, ...] = ()

    @property
    def span(self) -> Array:
        """The edges of the bounding box."""
        return self.base.span

    def with_layers(self, loading: Loading) -> Self:
        """The domain with layers along those of its faces that run between cells, and a note on the others."""
        faces, bare_share = lattice_faces(*outline(self.base), self.lattice, self.origin)
        layers = Layers.of(faces, loading.fixed_axes, self.lattice)
        return replace(self, layers=layers, notes=(*self.notes, *notes_on_bare_share(bare_share)))

    def top_level(self, max_cells: int) -> int:
        """The finest level that can be compared with a finer one. `max_cells` is for grids, and is not used."""
        quarterings = int(np.log(_MOST_TRIANGLES / len(self.base)) / np.log(4))
        return max(quarterings - 1, 0)

    def meshed(self, level: int, for_deck: bool = False) -> MeshedDomain:
        """The mesh of a level, on this rank alone.

        A base that is too fine to be quartered gets a higher degree, unless the mesh is `for_deck`, which has degree 2.
        """
        can_be_quartered = 4 * len(self.base) <= _MOST_TRIANGLES
        mesh = self._refined(level, level if can_be_quartered else 0)
        fem_mesh = from_mesh(Team.alone().comm, mesh)
        outer = outer_facets(fem_mesh)
        facet_ends = facet_nodes(fem_mesh, outer)[:, :2]
        facet_middles = KDTree(fem_mesh.geometry.x[facet_ends, :2].mean(axis=1))

        def facets(name: str) -> Array:
            # DOLFINx numbers the vertices anew, so a named edge is found among the facets by its middle.
            _, nearest = facet_middles.query(mesh.points[mesh.lines[name]].mean(axis=1))
            return np.unique(outer[nearest])

        degree = 3 if can_be_quartered or level == 0 else 4
        return MeshedDomain(fem_mesh, 2 if for_deck else degree, facets)

    def _refined(self, level: int, quarterings: int) -> Triangulation:
        """The base mesh, quartered `quarterings` times and then graded towards its corners by `level`."""
        mesh = self.base
        # The stress can be singular where the boundary turns, and where its condition changes.
        is_corner = kinks(mesh, mesh.is_outer_edge)
        for pairs in mesh.lines.values():
            # A named line ends at the vertices that only one of its edges has.
            is_corner |= np.bincount(pairs.ravel(), minlength=len(is_corner)) == 1
        for _ in range(quarterings):
            mesh = split_edges(mesh, np.full(len(mesh.edges), 0.5))
        mesh = grade_corners(mesh, np.flatnonzero(is_corner), 2 + level)

        boundary = mesh.edges[mesh.is_outer_edge].ravel()
        if not self.layers:
            return grade(mesh, boundary, 1 + level)
        # The borders of the layers grade the mesh towards free faces well enough.
        for face in self.layers.free_faces:
            boundary = boundary[~face.holds(mesh.points[boundary])]
        return cut_along(grade(mesh, boundary, 1 + level), self.layers.borders())


type Domain = CellDomain | DrawnDomain


def read_domain(request: Request, names: list[str], size: float) -> tuple[Triangulation, tuple[str, ...]]:
    """The mesh in a case's file, and notes on it.

    Its lengths are divided by the cell's physical width `size`, and its `lines` are the boundaries with these `names`.
    """
    path = request.path
    try:
        if path.suffix.lower() not in (".geo", ".msh"):
            raise InputError("A domain must be a gmsh file, .geo or .msh, as it needs named boundaries.")
        raw = table.read(request)
        assert isinstance(raw, RawMesh)
        axes = plane_axes(raw)
        mesh = weld(triangulate(raw, axes, [0] * len(raw.patches)))
        check_elements(mesh, coordinates)
        if (pieces := mesh.pieces()).any():
            place = coordinates(mesh.nodes[pieces.argmax()].mean(axis=0))
            raise InputError(f"The piece at {place} is not joined to the rest. Make the domain one body.")
        lines = {name: _boundary(mesh, name) for name in names}
    except InputError as error:
        error.file = error.file or path
        raise
    # Each triangle of the file is allowed 1.2 MB, since the mesh is refined before it is solved.
    require_memory(1.2e6 * len(mesh), "This domain", "file", "Mesh it more coarsely; rmmfit refines it.", ranks=1)
    edges = " × ".join(f"{edge:.6g}" for edge in mesh.span)
    log.log(
        NOTICE,
        f"Read {path.name} as {describe_content(raw)}: a domain with the edges {edges}, in cells of size {size:.6g}.",
    )
    return replace(mesh, lines=lines).scaled(1 / size), (*plane_notes(axes), *raw.notes)


def _boundary(mesh: Triangulation, name: str) -> Array:
    """The pairs of vertices along the curve of this name, which must lie on the mesh's boundary."""
    known_name = canonical(name, mesh.lines)
    if known_name is None:
        raise InputError(f"There is no physical curve named '{name}'. {suggestion(name, mesh.lines)}")
    edges = mesh.find_edges(mesh.lines[known_name])
    if not len(edges) or (edges < 0).any() or not mesh.is_outer_edge[edges].all():
        raise InputError(f"The curve '{name}' is not wholly on the domain's boundary. Name boundary curves only.")
    return mesh.lines[known_name]
