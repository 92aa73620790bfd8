"""From a config to a solid unit cell: its symmetries, and a checked mesh or grid at each level of fineness."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.schema import Config
from rmmfit.errors import InputError
from rmmfit.geometry.content import content_of
from rmmfit.geometry.description import describe_content
from rmmfit.geometry.materials import constituents_of
from rmmfit.geometry.solid import pieces
from rmmfit.geometry.solid.blocks import Blocks, VoxelCount
from rmmfit.geometry.solid.embedding import VoxelNetwork
from rmmfit.geometry.solid.gaps import hidden_gap_error
from rmmfit.geometry.solid.grid import SPANS, EmbeddedGrid
from rmmfit.geometry.solid.involutions import commuting_involutions, threefold_rotation
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.geometry.solid.regions import FINER, Regions
from rmmfit.geometry.solid.sources import Source, source_of
from rmmfit.geometry.unit_cell import UnitCell
from rmmfit.mechanics.symmetry import as_group, axis_operations, reflections
from rmmfit.mechanics.tensors import rotated

# To meet `reference.max_dofs`, a mesh is coarsened down to this level, while its geometry causes at most this relative
# error in the energies.
_COARSEST_LEVEL = -3
_MOST_GEOMETRY_ERROR = 0.05
# A cell with fewer blocks than this starts on a graded mesh.
_FEW_BLOCKS = 1000
# The number of spans across the first grid, by the loosest tolerance that gets it. That grid is compared with two
# coarser ones.
_FIRST_SPANS = {0.012: 20, 0.04: 16, np.inf: 12}


class SolidBuilder:
    """Reads a config's solid cell once, and discretises it. A mesh has levels of fineness, and usually starts at 0.

    `require_room` is called before many voxels are meshed, and may refuse them.
    """

    def __init__(self, config: Config, require_room: Callable[[VoxelCount], None] = lambda voxels: None) -> None:
        self._config = config
        self._require_room = require_room
        content = content_of(config.cell, config.reference.tolerance)
        self._content = describe_content(content)
        self._source = source_of(content, config.cell, config.materials)
        self._symmetries = _symmetries_of(self._source, constituents_of(config, self._source.makeup).stiffnesses)
        # For each axis, whether the reflection along it is a symmetry. `cell.mirrors` = false turns their use off.
        is_mirrored = [(self._symmetries == reflection).all(axis=(1, 2)).any() for reflection in reflections(3)]
        self._mirrors = np.array(is_mirrored) & config.cell.mirrors

    def first(self) -> UnitCell:
        """The cell on the grid or the mesh from which refinement starts, which suits `reference.max_dofs`."""
        if self._tries_embedding():
            cell = self._embedded()
            if self._config.reference.discretisation == "embedded" or not self._is_better_meshed(cell):
                return cell
        return self._first_mesh()

    def _tries_embedding(self) -> bool:
        """Whether the config, or else the kind of geometry, speaks for embedding. An impossible wish is refused."""
        settings = self._config.reference
        source = self._source
        if settings.discretisation == "fitted":
            return False
        obstacle = source.why_not_embedded()
        if settings.path == "whole":
            obstacle = obstacle or 'The path "whole" needs a mesh'
        if settings.discretisation == "auto":
            return source.suits_a_grid and not obstacle
        if obstacle:
            message = f'{obstacle}, so the cell cannot be embedded in a grid. Choose "auto" or "fitted".'
            raise InputError(message, key="reference.discretisation")
        return True

    def _embedded(self) -> UnitCell:
        """The cell in its first grid."""
        source = self._source
        config = self._config
        phase, shares, geometry_error = source.solid_shares()
        # Only the condensation for specimens uses these symmetries.
        uses_symmetry = config.cell.mirrors and bool(config.reference.sizes)
        involutions = commuting_involutions(self._symmetries, self._mirrors, shares.shape) if uses_symmetry else []
        rotation = threefold_rotation(self._symmetries, self._mirrors, shares.shape, involutions)
        network = VoxelNetwork(shares, source.lattice, self._mirrors, source.where, involutions, rotation)
        grid, notes = network.grid(phase, source.face_mismatch, config.cell.drop_loose)
        # C_macro alone has no clamped faces to grade towards.
        grid = replace(grid, is_graded=bool(config.reference.sizes))
        # Without clamped faces, a grid is about twice as accurate.
        tolerance = config.reference.tolerance * (1 if grid.is_graded else 2)
        first_spans = next(spans for loosest, spans in _FIRST_SPANS.items() if tolerance <= loosest)
        level = SPANS.index(first_spans)
        # Two coarser grids must be left to compare with.
        while level > 2 and grid.with_spans(SPANS[level]).dofs(2) > config.reference.max_dofs:
            level -= 1
        return replace(self._unit_cell(grid.with_spans(SPANS[level]), notes), geometry_error=geometry_error)

    def _is_better_meshed(self, embedded: UnitCell) -> bool:
        """Whether a scan has creases or gaps that the grid would miss, and few enough voxels for quadratic elements."""
        geometry = self._source.geometry
        settings = self._config.reference
        if not isinstance(geometry, Blocks) or geometry.count(self._mirrors).dofs(2) > settings.max_dofs:
            return False
        assert isinstance(embedded.mesh, EmbeddedGrid)
        return hidden_gap_error(embedded.mesh) > settings.tolerance

    def _first_mesh(self) -> UnitCell:
        """The cell on its first fitted mesh: at level 0, or finer for a few blocks, or coarser to meet `max_dofs`."""
        geometry = self._source.geometry
        max_dofs = self._config.reference.max_dofs
        if isinstance(geometry, Blocks):
            self._require_room(geometry.count(self._mirrors))
        if isinstance(geometry, Blocks) and geometry.phases.size < _FEW_BLOCKS:
            # A few blocks start with thin elements at their planes, if that takes at most a quarter of the dofs.
            for level in (2, 1):
                if geometry.mesh(self._mirrors, level).mesh.dofs(3) <= max_dofs / 4:
                    return self.at(level)
        cell = self.at(0)
        return self._coarsened(cell, max_dofs) if isinstance(geometry, Regions) else cell

    def _coarsened(self, cell: UnitCell, max_dofs: int) -> UnitCell:
        """The cell on a mesh that is coarse enough for elements of degree 3 within `max_dofs`, or as near as can be.

        A coarse mesh of curved elements of degree 3 is far more accurate than a fine one of linear elements.
        """
        while cell.mesh.dofs(3) > max_dofs and cell.level > _COARSEST_LEVEL:
            # Each level down divides the unknowns by about FINER³.
            steps = int(np.ceil(np.log(cell.mesh.dofs(3) / max_dofs) / np.log(FINER**3)))
            try:
                coarser = self.at(max(cell.level - steps, _COARSEST_LEVEL))
            except InputError:
                break
            if coarser.geometry_error > _MOST_GEOMETRY_ERROR:
                break
            cell = coarser
        return cell

    def at(self, level: int) -> UnitCell:
        """The cell's mesh at a level of fineness, once its solid is known to be one body that carries load."""
        source = self._source
        cell = self._config.cell
        mesh, geometry_error, is_cut = source.geometry.mesh(self._mirrors, level)
        if not len(mesh):
            raise InputError("The whole cell is void. Make the void smaller; a shape's lengths count in cell widths.")
        mesh, notes = pieces.network_of(mesh, source.where, source.face_mismatch, cell.drop_loose, has_crumbs=is_cut)
        # These notes, on faces that do not continue and on contacts in a point, are for files and for blocks only.
        if cell.file or not isinstance(source.geometry, Regions):
            notes += pieces.doubts(mesh, source.where)
        has_true_edges = isinstance(source.geometry, Regions) and not is_cut
        unit_cell = self._unit_cell(mesh, notes)
        return replace(unit_cell, level=level, geometry_error=geometry_error, has_true_edges=has_true_edges)

    def _unit_cell(self, tile: SolidMesh | EmbeddedGrid, notes: list[str]) -> UnitCell:
        """The cell on a mesh or a grid, with the source's notes and these."""
        source = self._source
        notes = source.notes + notes
        materials = enumerate(self._config.materials.items())
        if unused := [name for phase, (name, material) in materials if not material.void and phase not in tile.phases]:
            notes.append(f"No part of the cell is made of: {', '.join(unused)}.")
        size = self._config.cell.size or source.width
        return UnitCell(tile, source.makeup, size, notes, self._content, self._symmetries)


def _symmetries_of(source: Source, stiffnesses: Array) -> Array:
    """The rotations and reflections of the cube that keep the geometry and each phase's tensor: (operations, 3, 3)."""

    def keeps_the_phases(operation: Array) -> bool:
        return all(np.abs(rotated(C, operation) - C).max() <= 1e-9 * C.max() for C in stiffnesses)

    kept: list[Array] = []
    for operation in filter(keeps_the_phases, axis_operations(3)):
        # The product of two symmetries is one too, which spares most tests.
        is_product = any((first @ second == operation).all() for first in kept for second in kept)
        if is_product or source.geometry.has_symmetry(operation):
            kept.append(operation)
    return np.array(as_group(kept))
