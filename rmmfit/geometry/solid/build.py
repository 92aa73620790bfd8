"""From a config to a solid unit cell: its symmetries, and a checked mesh at each level of fineness."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.schema import Config
from rmmfit.errors import InputError
from rmmfit.geometry.content import content_of
from rmmfit.geometry.description import describe_content
from rmmfit.geometry.materials import constituents_of
from rmmfit.geometry.solid import pieces
from rmmfit.geometry.solid.blocks import Blocks
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.geometry.solid.regions import FINER, Regions
from rmmfit.geometry.solid.sources import Source, source_of
from rmmfit.geometry.unit_cell import UnitCell
from rmmfit.mechanics.symmetry import as_group, axis_operations, reflections
from rmmfit.mechanics.tensors import rotated

# Cutting a grid along a sharp edge can leave tiny loose pieces, or crumbs, of up to so many elements.
_CRUMB = 4
# To meet `reference.max_dofs`, a mesh is coarsened down to this level, while its geometry causes at most this relative
# error in the energies.
_COARSEST_LEVEL = -3
_MOST_GEOMETRY_ERROR = 0.05
# A cell with fewer blocks than this starts on a graded mesh.
_FEW_BLOCKS = 1000


class SolidBuilder:
    """Reads a config's solid cell once, and meshes it at any level of fineness. Level 0 is the usual start."""

    def __init__(self, config: Config) -> None:
        self._config = config
        content = content_of(config.cell, config.reference.tolerance)
        self._content = describe_content(content)
        self._source = source_of(content, config.cell, config.materials)
        self._symmetries = _symmetries_of(self._source, constituents_of(config, self._source.makeup).stiffnesses)
        is_mirrored = [(self._symmetries == reflection).all(axis=(1, 2)).any() for reflection in reflections(3)]
        self._mirrors = np.array(is_mirrored) & config.cell.mirrors

    def first(self) -> UnitCell:
        """The cell at the level from which refinement starts, which suits `reference.max_dofs`."""
        geometry = self._source.geometry
        max_dofs = self._config.reference.max_dofs
        if isinstance(geometry, Blocks) and geometry.phases.size < _FEW_BLOCKS:
            # A few blocks start with thin elements at their planes, if that takes at most a quarter of the dofs.
            for level in (2, 1):
                mesh, _ = geometry.mesh(self._mirrors, level)
                if mesh.dofs(3) <= max_dofs / 4:
                    return self.at(level)
        cell = self.at(0)
        return self._coarsened(cell, max_dofs) if isinstance(geometry, Regions) else cell

    def _coarsened(self, cell: UnitCell, max_dofs: int) -> UnitCell:
        """The cell on a mesh that is coarse enough for elements of degree 3 within `max_dofs`, or as near as can be.

        A coarse mesh of curved elements of degree 3 is far more accurate than a fine one of linear elements.
        """
        while cell.mesh.dofs(3) > max_dofs and cell.level > _COARSEST_LEVEL:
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
        """The cell at a level of fineness, once its solid is known to be one body that carries load."""
        source = self._source
        config = self._config
        mesh, geometry_error = source.geometry.mesh(self._mirrors, level)
        if not len(mesh):
            raise InputError("The whole cell is void. Make the void smaller; a shape's lengths count in cell widths.")
        notes = list(source.notes)
        mesh = self._main_body(mesh, notes)
        if not isinstance(source.geometry, Regions) or config.cell.file:
            notes += pieces.doubts(mesh, source.where)
        materials = enumerate(config.materials.items())
        if unused := [name for phase, (name, material) in materials if not material.void and phase not in mesh.phases]:
            notes.append(f"No part of the cell is made of: {', '.join(unused)}.")
        size = config.cell.size or source.width
        return UnitCell(mesh, source.makeup, size, notes, self._content, self._symmetries, level, geometry_error)

    def _main_body(self, mesh: SolidMesh, notes: list[str]) -> SolidMesh:
        """The mesh without its loose pieces, which are refused unless `cell.drop_loose` is set or they are crumbs."""
        source = self._source
        bodies = pieces.find_bodies(mesh, source.where, source.face_mismatch)
        is_loose = ~bodies.is_main
        if isinstance(source.geometry, Regions):
            body_sizes = np.bincount(bodies.labels)[bodies.labels]
            is_crumb = (body_sizes <= _CRUMB) & (mesh.volumes < np.median(mesh.volumes))
            is_loose &= ~is_crumb
        if is_loose.any():
            complaint = pieces.loose_pieces(mesh, bodies, source.where)
            if not self._config.cell.drop_loose:
                raise InputError(f"{complaint} Join them to the rest, or set cell.drop_loose = true.")
            notes.append(f"{complaint} They are left out.")
        return mesh.select(bodies.is_main)


def _symmetries_of(source: Source, stiffnesses: Array) -> Array:
    """The rotations and reflections of the cube that keep the geometry and each phase's tensor: (operations, 3, 3)."""

    def keeps_the_phases(operation: Array) -> bool:
        return all(np.abs(rotated(C, operation) - C).max() <= 1e-9 * C.max() for C in stiffnesses)

    operations = filter(keeps_the_phases, axis_operations(3))
    return np.array(as_group([operation for operation in operations if source.geometry.has_symmetry(operation)]))
