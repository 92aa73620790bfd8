"""The mesh stage."""

import logging

import numpy as np

from rmmfit.arrays import Array, Record
from rmmfit.cell.build import UnitCell, build_cell
from rmmfit.cell.companions import companions
from rmmfit.cell.gmsh_io import write_msh
from rmmfit.config.schema import Config
from rmmfit.errors import InputError
from rmmfit.files.store import fingerprint
from rmmfit.pipeline.work import Work, stage

log = logging.getLogger(__name__)


def stiffnesses(config: Config) -> Array:
    """The Voigt matrix of each material, zero for a void."""
    materials = config.materials.values()
    return np.array([np.zeros((3, 3)) if m.void else m.stiffness(config.cell.plane) for m in materials])


@stage
def cell_key(work: Work) -> str:
    config = work.config
    cell = config.cell.model_dump(exclude={"plane", "symmetry"})
    identities = {name: (m.void, m.tag, m.grey, m.colour) for name, m in config.materials.items()}
    included = companions(config.cell.file) if config.cell.file else []
    return fingerprint(cell, included, identities, config.reference.tolerance)


@stage
def unit_cell(work: Work) -> UnitCell:
    def build() -> Record:
        log.info("Meshing the cell")
        return work.team.once(lambda: build_cell(work.config).record())

    return UnitCell.from_record(work.store.cached("mesh", cell_key(work), build))


def area_fractions(work: Work) -> dict[str, float]:
    mesh, names = unit_cell(work).mesh, list(work.config.materials)
    areas = np.bincount(mesh.phases, mesh.areas, len(names)) / mesh.extent.prod()
    return {name: float(area) for name, area in zip(names, areas, strict=True) if area}


def write_mesh(work: Work) -> Record:
    """cell.msh, in physical units, and its picture."""
    from rmmfit.report.cell import draw_cell
    from rmmfit.report.saving import save_figure

    if work.config.reference.file:
        raise InputError("The energies come from a table, so there is no cell to mesh.", key="reference.file")
    cell, names = unit_cell(work), list(work.config.materials)
    # A user may keep the input beside the results, and under the same name.
    stem = (
        "cell-meshed"
        if work.config.cell.file in {(work.folder / f"cell.{end}").resolve() for end in ("msh", "png")}
        else "cell"
    )
    path = work.folder / f"{stem}.msh"
    tasks = [
        lambda: save_figure(draw_cell(cell.mesh, names), path.with_suffix(""), ("png",)),
        lambda: write_msh(path, cell.mesh.moved(np.zeros(2), cell.size), names),
    ]
    work.team.map(lambda task: task(), tasks)
    return {
        "file": str(path),
        "picture": str(path.with_suffix(".png")),
        "triangles": len(cell.mesh),
        "size": cell.size,
        "area_fractions": area_fractions(work),
        "warnings": cell.notes,
    }
