"""The mesh stage: the unit cell, the properties of its phases, and its mesh as a file and as a picture."""

import logging
from functools import partial
from pathlib import Path

from rmmfit.errors import NOTICE, InputError
from rmmfit.files.store import fingerprint
from rmmfit.formats.table import companions
from rmmfit.geometry.description import describe_cell
from rmmfit.geometry.export import write_msh
from rmmfit.geometry.materials import Constituents, constituents_of
from rmmfit.geometry.phases import Makeup
from rmmfit.geometry.plane.build import build_cell
from rmmfit.geometry.plane.triangulation import Triangulation
from rmmfit.geometry.solid.blocks import VoxelCount
from rmmfit.geometry.solid.build import SolidBuilder
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.geometry.unit_cell import UnitCell, blaming_the_cell, shown
from rmmfit.pipeline.drawing import Draw, order_at
from rmmfit.pipeline.work import Work, stage
from rmmfit.report.cell import draw_cell
from rmmfit.report.solids import draw_solid_cell
from rmmfit.resolved.costs import require_room_for_voxels
from rmmfit.results.cell import MeshedCell

log = logging.getLogger(__name__)


@stage
def cell_key(work: Work) -> str:
    """The fingerprint of all that the cell's first mesh depends on."""
    config = work.config
    cell = config.cell.model_dump(exclude={"plane", "symmetry"})
    materials = config.materials
    # The mesh depends on how each material is recognised in the cell's file, and on whether it is a void.
    identities = {
        name: (material.void, material.tag, material.grey, material.colour) for name, material in materials.items()
    }
    # Anisotropic phases can break a solid's mirror planes, and its first mesh or grid suits what is to be solved.
    settings = config.reference
    choices = (settings.max_dofs, settings.discretisation, settings.path == "whole", bool(settings.sizes))
    of_solid = config.dimension == 3 and ([material.C for material in materials.values()], choices)
    return fingerprint(cell, companions(config.cell.file), identities, config.reference.tolerance, of_solid)


@stage
def _solid_builder(work: Work) -> SolidBuilder:
    """The builder that meshes a solid cell at any level, and reads it only once. Only the first rank asks for it."""
    config = work.config
    largest_size = max(config.reference.sizes, default=1) if work.solves else None

    def require_room(voxels: VoxelCount) -> None:
        require_room_for_voxels(voxels, largest_size, work.team.size, config.cell.bin)

    return SolidBuilder(config, require_room)


def solid_cell_at(work: Work, level: int | None) -> UnitCell:
    """A solid cell at a level of fineness, or for None at the level from which refinement starts."""

    def build() -> UnitCell:
        with blaming_the_cell(work.config):
            return _solid_builder(work).first() if level is None else _solid_builder(work).at(level)

    return work.team.once(build)


@stage
def unit_cell(work: Work) -> UnitCell:
    """The cell on its first mesh. The user is told what its file was understood to hold."""

    def build() -> UnitCell:
        log.info("Meshing the cell")
        if work.config.dimension == 3:
            return solid_cell_at(work, None)
        return work.team.once(lambda: build_cell(work.config))

    cell = work.store.cached("mesh", cell_key(work), UnitCell, build)
    if sentence := _as_read(work, cell):
        log.log(NOTICE, sentence)
    return cell


def _as_read(work: Work, cell: UnitCell) -> str | None:
    """A sentence on what this cell's file or array was understood to hold, or None for built-in shapes."""
    if not cell.content:
        return None
    name = work.config.cell.file.name if work.config.cell.file else "the array"
    return describe_cell(name, cell.content, cell.size, cell.mesh.lattice, cell.material_shares)


def cell_as_read(work: Work) -> str | None:
    """A sentence on what the cell's file was understood to hold. Built-in shapes need none."""
    return _as_read(work, unit_cell(work))


def picture(tile: Triangulation | SolidMesh | EmbeddedGrid, names: list[str]) -> Draw:
    """What draws a cell, whose phases have these names."""
    mesh = shown(tile)
    return partial(draw_solid_cell, mesh, names) if isinstance(mesh, SolidMesh) else partial(draw_cell, mesh, names)


@stage
def constituents(work: Work) -> Constituents:
    """The names and the properties of the cell's phases."""
    config = work.config
    return constituents_of(config, Makeup.plain(config.materials) if config.reference.file else unit_cell(work).makeup)


def write_mesh(work: Work) -> MeshedCell:
    """Write cell.msh, in physical units, and its picture."""
    if work.config.reference.file:
        raise InputError("The energies come from a table, so there is no cell to mesh.", key="reference.file")
    cell = unit_cell(work)
    names = constituents(work).labels
    path = _mesh_path(work)
    ordered = order_at(work, picture(cell.mesh, names), path.with_suffix(""), ("png",))
    # The picture is drawn here only if no helper process has taken it on.
    tasks = [lambda: ordered.future or ordered.png(), lambda: write_msh(path, cell, names)]
    work.team.map(lambda task: task(), tasks)

    is_plane = work.config.dimension == 2
    return MeshedCell(
        file=str(path),
        picture=str(path.with_suffix(".png")),
        triangles=len(cell.mesh) if is_plane else None,
        elements=None if is_plane else len(shown(cell.mesh)) * cell.mesh.tile_count,
        size=cell.size,
        area_fractions=cell.material_shares if is_plane else None,
        volume_fractions=None if is_plane else cell.material_shares,
        cell_as_read=cell_as_read(work),
        warnings=cell.notes + constituents(work).notes,
        dimension=work.config.dimension,
    )


def _mesh_path(work: Work) -> Path:
    """Where the mesh is written. A user may keep the cell's file beside the results, and under the usual name."""
    usual_paths = {(work.folder / name).resolve() for name in ("cell.msh", "cell.png")}
    return work.folder / ("cell-meshed.msh" if work.config.cell.file in usual_paths else "cell.msh")
