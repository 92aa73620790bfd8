"""The first half of the waves stage: the cell's bands and branches, and the files with its mode shapes.

A *zone* here is a Brillouin zone, and a *path* is a line through its corners G, X, Y, M or K.
"""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.waves import MOST_BANDS, Corner
from rmmfit.errors import InputError, suggestion
from rmmfit.files.atomic import copy_files
from rmmfit.files.store import fingerprint
from rmmfit.geometry.materials import file_density
from rmmfit.geometry.plane.oblique import cut_parallelogram, vectors_as_text
from rmmfit.geometry.plane.symmetry import CellSymmetry
from rmmfit.geometry.plane.triangulation import Triangulation, coordinates
from rmmfit.mechanics.brillouin import BrillouinZone, rotation
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.plane_lattices import cells_in, is_hexagonal
from rmmfit.pipeline.mesh import cell_key, constituents, unit_cell
from rmmfit.pipeline.reference import microstructure, reference
from rmmfit.pipeline.work import Work, stage, within
from rmmfit.report.vtk import write_fields
from rmmfit.resolved.bloch import zone
from rmmfit.resolved.bloch.bands import CellWaves
from rmmfit.resolved.bloch.cautions import notes_on_units
from rmmfit.resolved.bloch.convergence import converge_bands
from rmmfit.results.waves import Bands

log = logging.getLogger(__name__)
# If the config lists single wavevectors, the first so many get files of mode shapes by default.
_MOST_SHAPES_UNASKED = 8


def check_waves(work: Work) -> None:
    """Refuse a cell that has no bands, or a corner that its zone lacks, before anything is solved."""
    config = work.config
    if config.dimension == 3:
        raise InputError("The cell is a solid, but waves are for plane cells only. Give a section of it.", key="cell")
    if config.reference.file:
        raise InputError(
            "Waves need the cell itself, not a table of its energies. Give the cell.", key="reference.file"
        )
    for key, corner in config.wave_settings.named_corners.items():
        if corner.name not in (corners := _zone(work).corners):
            cure = f"{suggestion(corner.name, corners)} Or give [kx, ky]."
            raise InputError(f"'{corner.name}' is no corner of this lattice's zone. {cure}", key=f"waves.{key}")

    cell = unit_cell(work)
    phases = constituents(work)
    solids = np.unique(cell.mesh.phases)

    def density_key(phase: int) -> str:
        return f"materials.{cell.makeup.phases[phase].name}.density"

    if len(without_density := solids[~phases.has_density[solids]]):
        message = "Waves need the mass density of every solid. Add it, in the units of the moduli and lengths."
        # The densities in the cell's file count only once every solid has one, so a solid that it omits is named first.
        omitted = [phase for phase in without_density if not file_density(cell.makeup, cell.makeup.phases[phase])]
        named_phase = omitted[0] if omitted else without_density[0]
        raise InputError(message, key=density_key(named_phase))
    if not phases.densities[solids].any():
        raise InputError("Every solid has density 0, so nothing vibrates. Raise one.", key=density_key(solids[0]))


def _drawn_mesh(work: Work) -> Triangulation:
    """The mesh of the cell that the user has drawn, or of a parallelogram that stands for it."""
    cell = unit_cell(work)
    mesh = cell.oblique or cell.mesh
    assert isinstance(mesh, Triangulation)
    return mesh


@stage
def _smaller_lattice(work: Work) -> Lattice | None:
    """The lattice of the primitive cell, if the drawn cell holds several of those."""
    phases = constituents(work)
    return work.team.once(CellSymmetry(_drawn_mesh(work), phases.stiffnesses, phases.densities).primitive_lattice)


def _is_unfolded(work: Work) -> bool:
    """Whether the config names the corner K of a primitive cell within the drawn one, and so wants its bands."""
    drawn = _drawn_mesh(work).lattice
    if not work.config.wave_settings.names_k or is_hexagonal(drawn):
        return False
    smaller = _smaller_lattice(work)
    return smaller is not None and is_hexagonal(smaller)


def _zone(work: Work) -> BrillouinZone:
    """The zone in which the config's wavevectors are stated. That of a hexagonal primitive cell is oblique."""
    if _is_unfolded(work) and (smaller := _smaller_lattice(work)):
        return BrillouinZone(smaller, is_oblique=True)
    return BrillouinZone(_drawn_mesh(work).lattice, is_oblique=unit_cell(work).oblique is not None)


def _stated(work: Work, given: tuple[tuple[float, float], ...]) -> list[tuple[float, float]]:
    """The config's wavevectors, with each named corner where this cell's zone has it."""
    corners = _zone(work).corners
    return [corners[each.name] if isinstance(each, Corner) else each for each in given]


def _wavevectors(work: Work) -> tuple[Array, list[int]]:
    """The stated wavevectors (wavevectors, 2) at which the bands are wanted, and the rows at which their path turns.

    If the config lists single wavevectors, there is no path, and so there are no such rows.
    """
    settings = work.config.wave_settings
    if settings.wavevectors:
        return np.array(_stated(work, settings.wavevectors)), []
    return zone.along(_stated(work, settings.path) if settings.path else _default_path(work), settings.points)


def _oblique_path(brillouin: BrillouinZone) -> list[tuple[float, float]]:
    """The corners of the default path through an oblique zone, as stated wavevectors."""
    return [brillouin.corners[name] for name in ("GMKG" if brillouin.is_hexagonal else "GXMYGM")]


def _default_path(work: Work) -> list[tuple[float, float]]:
    """The corners of a path, as stated wavevectors. It covers more of the zone for a cell of less symmetry."""
    brillouin = _zone(work)
    if brillouin.is_oblique:
        return _oblique_path(brillouin)
    symmetry = reference(work).detected_symmetry
    G, X, M, Y = (brillouin.corners[name] for name in "GXMY")
    if symmetry == "general":
        # Without a mirror, the diagonal towards (−1, 1) has other waves than that towards M.
        return [G, X, M, Y, G, (-1.0, 1.0), G, M]
    if symmetry != "orthotropic" and np.isclose(reference(work).aspect, 1):
        return [G, X, M, G]
    return [G, X, M, Y, G, M]


def _branch_wavevectors(work: Work) -> Array:
    """The stated wavevectors of the bands, followed by every second point of any further paths that a fit needs.

    The default path of a folded cell covers only the middle of the primitive cell's zone, so that zone's own path is
    added. A path in a hexagonal zone covers a sixth of the directions. A continuum need not have the lattice's
    symmetry, so that path is also turned into the others.
    """
    settings = work.config.wave_settings
    shown_zone = _zone(work)
    wavevectors, corner_rows = _wavevectors(work)
    is_path = bool(corner_rows)
    smaller = _smaller_lattice(work)
    # The further paths are copies of one Cartesian path, turned by each of these angles in degrees.
    angles = [60, 120] if is_path and shown_zone.is_hexagonal else []
    path = shown_zone.cartesian(wavevectors)
    if smaller and is_path and not settings.path:
        primitive_zone = BrillouinZone(smaller, is_oblique=True)
        primitive_path, _ = zone.along(_oblique_path(primitive_zone), settings.points)
        path = primitive_zone.cartesian(primitive_path)
        angles = [0, 60, 120] if primitive_zone.is_hexagonal else [0]
    further_paths = [shown_zone.stated(path[1::2] @ rotation(angle)) for angle in angles]
    return np.vstack([wavevectors, *further_paths])


def _with_wave_tolerance(work: Work) -> Work:
    """The work of a config whose reference has the tolerance of the waves, if those have their own.

    Curved outlines are drawn as finely as the tolerance asks, so another tolerance for waves needs another cell.
    """
    config = work.config
    if (tolerance := config.wave_settings.tolerance) is None:
        return work
    settings = config.reference.model_copy(update={"tolerance": tolerance})
    return Work(config.model_copy(update={"reference": settings}), work.folder, work.team)


@stage
def bands_key(work: Work) -> str:
    """The fingerprint of all that the cell's bands depend on."""
    config = work.config
    phases = constituents(work)
    settings = config.wave_settings
    wanted = (
        settings.bands,
        settings.given("bands", "path"),
        settings.tolerance,
        settings.names_k,
        list(_shape_files(work)),
    )
    properties = (phases.stiffnesses, phases.densities)
    return fingerprint(cell_key(work), properties, wanted, _wavevectors(work), config.reference.max_dofs, config.petsc)


def _shape_files(work: Work) -> dict[str, Array]:
    """The stated wavevector of each file with mode shapes, by the file's path within the output folder.

    Unless the config lists them, they are the path's corners.
    """
    wavevectors, corner_rows = _wavevectors(work)
    by_default = wavevectors[corner_rows] if corner_rows else wavevectors[:_MOST_SHAPES_UNASKED]
    given = work.config.wave_settings.shapes
    # Adding zero keeps a negative zero out of the files' names.
    chosen = np.reshape(by_default if given is None else _stated(work, given), (-1, 2)) + 0.0
    in_names = chosen.round(9) + 0.0
    return {f"fields/bloch-{x:g}_{y:g}.vtu": each for each, (x, y) in zip(chosen, in_names, strict=True)}


@stage
def bands(work: Work) -> Bands:
    """The cell's bands and branches. The files with its mode shapes are written too."""
    check_waves(work)
    folder = work.folder / ".cache" / f"shapes-{bands_key(work)}"
    stored = {name: folder / Path(name).name for name in _shape_files(work)}
    with within("waves"):
        # If the file that is written last is missing, the stored bands are computed again.
        written_last = next(reversed(stored.values()), None)
        result = work.store.cached("bands", bands_key(work), Bands, lambda: _computed(work, stored), written_last)
    work.team.once(lambda: copy_files({work.folder / name: path for name, path in stored.items()}))

    units = work.config.units
    phases = constituents(work)
    notes = unit_cell(work).notes + phases.notes + result.warnings
    notes += notes_on_units(microstructure(work, _drawn_mesh(work)), phases.labels, units)
    return replace(result, warnings=notes, density_unit=units.density_name).in_hertz(units.hertz_per_omega)


def _computed(work: Work, shape_paths: dict[str, Path]) -> Bands:
    """Solve for the bands, and write the mode shapes. `shape_paths` has where each of `_shape_files` is to be stored.

    The bands of a cell that holds several primitive cells are folded. A continuum has no such waves, so the branches
    are then those of the primitive cell.
    """
    log.info("Computing the bands")
    settings = work.config.wave_settings
    for_waves = _with_wave_tolerance(work)
    drawn = _drawn_mesh(for_waves)
    smaller = _smaller_lattice(work)
    folds = cells_in(drawn.lattice, smaller) if smaller else 1

    def waves_of(mesh: Triangulation, count: int) -> CellWaves:
        """The waves of the cell with this mesh, which is refined until the lowest `count` bands meet the tolerance."""
        refined = converge_bands(microstructure(for_waves, mesh), count, for_waves.config.reference, work.team)
        return CellWaves(refined, _zone(work), unit_cell(work).size)

    notes = []
    primitive = None
    try:
        if smaller:
            primitive = work.team.once(lambda: cut_parallelogram(drawn, smaller, coordinates))
    except InputError:
        if _is_unfolded(work):
            raise InputError("No sound primitive cell can be cut from this mesh. Draw that cell.", key="cell") from None
        notes.append("No sound primitive cell can be cut from this mesh, so the branches are folded. Draw that cell.")

    # Folding multiplies the number of bands below a given frequency.
    drawn_count = settings.bands if settings.given("bands") else min(folds * settings.bands, MOST_BANDS)
    with_branches = waves_of(drawn, drawn_count) if primitive is None else waves_of(primitive, settings.bands)
    branches = with_branches.branches(_branch_wavevectors(work))

    # The bands that are shown are those of the drawn cell, unless that is to be unfolded.
    shown = with_branches
    if smaller and _is_unfolded(work):
        notes.append(
            f"The cell holds {folds} primitive cells of a hexagonal lattice. As the config names the corner K, these "
            "are the bands of the primitive cell, which are not folded, and wavevectors are Cartesian."
        )
    elif smaller:
        can_be_cut = primitive is not None
        if can_be_cut:
            shown = waves_of(drawn, drawn_count)
        notes.append(_note_on_folding(drawn.lattice, smaller, drawn_count, unit_cell(work).size, can_be_cut))

    shapes = _shape_files(work)

    def write_shapes() -> None:
        for name, wavevector in shapes.items():
            write_fields(shape_paths[name], shown.shapes(wavevector))

    work.team.once(write_shapes)
    result = shown.bands(*_wavevectors(work), shapes, constituents(work).labels)
    return replace(result, branches=branches, primitive_cells=folds, warnings=notes + result.warnings)


def _note_on_folding(drawn: Lattice, primitive: Lattice, count: int, size: float, can_be_cut: bool) -> str:
    """The note on `count` folded bands of a drawn cell of the physical width `size`.

    Naming K unfolds them only if a primitive cell `can_be_cut` from the mesh.
    """
    folds = cells_in(drawn, primitive)
    k_unfolds = can_be_cut and is_hexagonal(primitive) and not is_hexagonal(drawn)
    vectors = vectors_as_text(primitive, size)
    cure = 'give waves.path = ["G", "M", "K", "G"]' if k_unfolds else "draw the primitive cell"
    return (
        f"The cell holds {folds} primitive cells, with the vectors {vectors}, so its bands are folded: these {count} "
        f"are about {count // folds} of the primitive cell. Folding changes no gap. For unfolded bands, {cure}."
    )
