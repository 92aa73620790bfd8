"""The reference stage: resolved energies, computed or read from a table."""

import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.fitting import Modes
from rmmfit.errors import NOTICE, InputError
from rmmfit.fem import splines
from rmmfit.files.atomic import write_text
from rmmfit.files.store import fingerprint
from rmmfit.geometry.mesh import Tile
from rmmfit.geometry.plane.oblique import why_no_specimens
from rmmfit.geometry.plane.triangulation import Triangulation
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.geometry.unit_cell import blaming_the_cell
from rmmfit.mechanics import modes
from rmmfit.mechanics.medium import Medium
from rmmfit.pipeline.mesh import cell_as_read, cell_key, constituents, solid_cell_at, unit_cell
from rmmfit.pipeline.publishing import publish
from rmmfit.pipeline.work import Work, stage, within
from rmmfit.resolved import summary
from rmmfit.resolved.embedded_specimens import EmbeddedSpecimens
from rmmfit.resolved.meshed_specimens import MeshedSpecimens, solid_degree, solved_mesh
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.resolved.plane_specimens import PlaneSpecimens, plane_degree
from rmmfit.resolved.specimens import ConvergedCell, LatestCell, Specimens, converge
from rmmfit.resolved.table import EnergyTable, format_energies, read_modes, read_table
from rmmfit.results.reference import Reference

log = logging.getLogger(__name__)


@stage
def energies_key(work: Work) -> str:
    """The fingerprint of all that the resolved energies depend on."""
    config = work.config
    source = config.cell.inputs() if config.reference.file else cell_key(work)
    return fingerprint(source, constituents(work).stiffnesses, config.reference.inputs(), config.petsc)


@stage
def reference_key(work: Work) -> str:
    """The fingerprint of all that reference.json depends on."""
    return fingerprint(energies_key(work), reference(work).symmetry)


@stage
def table(work: Work) -> EnergyTable:
    """The energies in the config's `reference.file`."""
    assert work.config.reference.file is not None
    energies = read_table(work.config.reference.file, work.config.dimension)
    sizes = ", ".join(map(str, dict.fromkeys(energies.sizes)))
    count = np.count_nonzero(np.isfinite(energies.energies))
    log.log(NOTICE, f"Read {work.config.reference.file.name} as {count:,} energies of the sizes {sizes}.")
    return energies


def microstructure[M: Tile](work: Work, mesh: M) -> Microstructure[M]:
    """The config's cell on a mesh, with the properties of its phases."""
    phases = constituents(work)
    return Microstructure(mesh, phases.stiffnesses, phases.densities, unit_cell(work).symmetries)


@stage
def _latest_cell(work: Work) -> LatestCell:
    """Where the last condensed cell waits for further sizes."""
    return LatestCell()


def _specimens(
    work: Work, mesh: Triangulation | SolidMesh | EmbeddedGrid, sizes: list[int], degree: int | None = None
) -> Specimens:
    """The specimens of these sizes on a mesh. Without a degree, they get the highest that `max_dofs` allows.

    An embedded grid always has the one degree of its splines.
    """
    settings = work.config.reference
    # The arguments that all kinds of `Specimens` take after the microstructure and the degree.
    shared = (sizes, settings, work.team, _latest_cell(work))
    if isinstance(mesh, Triangulation):
        return PlaneSpecimens(microstructure(work, mesh), degree or plane_degree(mesh, settings.max_dofs), *shared)
    cell = unit_cell(work)
    if isinstance(mesh, EmbeddedGrid):
        return EmbeddedSpecimens(microstructure(work, mesh), splines.DEGREE, *shared, cell.geometry_error)
    degree = degree or solid_degree(mesh, settings.max_dofs)
    cell_at = partial(solid_cell_at, work)
    of_mesh = (cell.geometry_error, cell_at, cell.level, cell.has_true_edges)
    return MeshedSpecimens(microstructure(work, mesh), degree, *shared, *of_mesh)


def has_specimens(work: Work) -> bool:
    """Whether there are specimens to which a continuum can be fitted. An oblique lattice may have none."""
    settings = work.config.reference
    return bool(settings.file) or (bool(settings.sizes) and unit_cell(work).has_specimens)


def require_specimens(work: Work) -> None:
    """Refuse a cell of which no specimen or structure can be made, and a config that asks for C_macro alone."""
    if not work.config.reference.sizes:
        raise InputError(
            "Without sizes there is only C_macro, which `rmmfit reference` gives. Continua, cases and fields need "
            "specimens. List their sizes, as in [1, 2, 3], or remove this key.",
            key="reference.sizes",
        )
    if not has_specimens(work):
        with blaming_the_cell(work.config):
            raise InputError(f"The lattice is oblique. {why_no_specimens(unit_cell(work).mesh.lattice)}")


def _sizes(work: Work) -> tuple[int, ...]:
    """The config's sizes, or none if no specimen can be made of the cell."""
    return work.config.reference.sizes if has_specimens(work) else ()


@stage
def converged(work: Work) -> ConvergedCell:
    """The cell's mesh and energies, refined to the tolerance."""

    def compute() -> ConvergedCell:
        cell = unit_cell(work)
        # The single cell is solved along with any other size, since it gives C_affine.
        sizes = sorted({1, *_sizes(work)}) if _sizes(work) else []
        mesh = solved_mesh(cell, sizes) if isinstance(cell.mesh, SolidMesh) else cell.mesh
        with within("reference"):
            return converge(_specimens(work, mesh, sizes))

    return work.store.cached("reference", energies_key(work), ConvergedCell, compute)


@stage
def reference(work: Work) -> Reference:
    """Compute or read the energies and C_macro, find the cell's symmetry class, and write reference.json."""
    config = work.config
    if config.reference.file:
        result = summary.from_table(table(work), config, constituents(work))
    else:
        result = summary.from_cell(converged(work), unit_cell(work), constituents(work), _sizes(work))
        result = replace(result, cell_as_read=cell_as_read(work))
    result = summary.classified(result, config.cell.symmetry)
    return publish(work, "reference", fingerprint(energies_key(work), result.symmetry), result)


@stage
def medium(work: Work) -> Medium:
    """The homogenised medium, from which every continuum starts."""
    return reference(work).medium


@stage
def _mode_file(work: Work, path: Path) -> Array:
    """The modes (modes, basis modes) in a file. As a stage, it reads the file once for all who ask."""
    return read_modes(path, work.config.dimension)


def drawn_modes(work: Work, settings: Modes) -> Array:
    """The modes (modes, basis modes) that the settings ask for: those of a file, or random ones."""
    if settings.file:
        return _mode_file(work, settings.file)
    return modes.basis(work.config.dimension).draw(settings.count, settings.seed, settings.amplitude)


def energy_table(work: Work, settings: Modes) -> EnergyTable:
    """The energies to be fitted, in the modes that the settings ask for or else as a table has them."""
    if (source := work.config.reference).file:
        return table(work).of_sizes(source.sizes) if source.given("sizes") else table(work)
    return EnergyTable.of_matrices(drawn_modes(work, settings), reference(work).energy)


def export_table(work: Work) -> None:
    """Write reference.json, and reference.csv unless that is an input or there are no specimens."""
    path = work.folder / "reference.csv"
    if has_specimens(work) and path.resolve() not in (work.config.reference.file, work.config.modes.file):
        text = format_energies(energy_table(work, work.config.modes), work.team)
        work.team.once(lambda: write_text(path, text))
    reference(work)


def resolved_energies(work: Work, sizes: tuple[int, ...]) -> tuple[dict[int, Array], float]:
    """The energy matrices of any sizes on the reference's mesh, by size, and the largest of their relative errors."""
    solved = converged(work)
    if missing := [size for size in sizes if size not in solved.energy]:

        def compute() -> ConvergedCell:
            log.info(f"Reference: sizes {', '.join(map(str, missing))}")
            return _specimens(work, solved.mesh, missing, solved.degree).completed(solved)

        solved = work.store.cached("sizes", fingerprint(energies_key(work), missing), ConvergedCell, compute)
    return {size: solved.energy[size] for size in sizes}, max(solved.errors[str(size)] for size in sizes)
