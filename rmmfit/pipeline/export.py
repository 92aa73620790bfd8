"""The export stage: C_macro as another solver's material and, for Abaqus, a deck of each static case."""

import logging
import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from rmmfit.config.schema import LAYERED_MACRO
from rmmfit.errors import InputError, suggestion
from rmmfit.export.deck import deck_lines
from rmmfit.export.materials import SOLVERS, ExportedMaterial
from rmmfit.files.atomic import write_text
from rmmfit.files.store import file_stem
from rmmfit.formats.table import companions
from rmmfit.models.classical import classical
from rmmfit.pipeline.cases import prepared
from rmmfit.pipeline.faces import macro_layers
from rmmfit.pipeline.mesh import constituents
from rmmfit.pipeline.reference import converged, medium, reference
from rmmfit.pipeline.simulate import solved
from rmmfit.pipeline.work import Work, within
from rmmfit.report.digits import percent
from rmmfit.results.export import Exported
from rmmfit.results.simulation import FaceLayers, Spread
from rmmfit.runtime.parallel import Team
from rmmfit.structures import summary
from rmmfit.structures.loading import Loading
from rmmfit.structures.nodal import ClassicalCase
from rmmfit.version import VERSION

log = logging.getLogger(__name__)
# A deck's mesh is refined until its energy is this close to rmmfit's own. Beyond twice that, the user is told.
_DECK_TOLERANCE = 0.005


def export(work: Work, to: str) -> Exported:
    """Write the files for the solver named `to`, which is a key of SOLVERS, into the folder export/."""
    solver = to.strip().lower()
    if solver not in SOLVERS:
        raise InputError(f"--to: rmmfit does not export to '{to}'. {suggestion(to, SOLVERS)}")
    cases = work.config.static_cases if solver == "abaqus" else []
    # A faulty case is refused before any file is written.
    for case in cases:
        prepared(work, case)

    path = work.folder / "export" / SOLVERS[solver].file_name
    _refuse_to_overwrite_input(work, [path, *(_deck_path(work, case) for case in cases)])
    material = ExportedMaterial(reference(work).C_macro, _mean_density(work))
    about = _about_the_cell(work)
    work.team.once(lambda: _write(path, SOLVERS[solver].lines(material, about)))
    notes = _notes_on_density(work)
    if cases:
        layers, notes_on_layers = macro_layers(work)
        alone = work.by(Team.alone())
        of_decks = work.team.map(lambda case: _write_deck(alone, case, layers, material.density, about), cases)
        notes += notes_on_layers + [note for of_deck in of_decks for note in of_deck]
    return Exported(path, {case: _deck_path(work, case) for case in cases}, notes)


def _write(path: Path, lines: Iterable[str]) -> None:
    write_text(path, "".join(f"{line}\n" for line in lines), "ascii")


def _deck_path(work: Work, case: str) -> Path:
    stem = file_stem(case)
    # The name of the material's file is taken. No other case has a stem like this one.
    return work.folder / "export" / f"{'case-material' if stem == 'material' else stem}.inp"


def _refuse_to_overwrite_input(work: Work, paths: list[Path]) -> None:
    cell_file = work.config.cell.file
    inputs = [file.resolve() for file in (cell_file, *companions(cell_file)) if file]
    for path in paths:
        if path.resolve() in inputs:
            message = f"The export would overwrite {path}, which the cell is read from. Move it, or change --out."
            raise InputError(message, key="cell.file")


def _mean_density(work: Work) -> float | None:
    """The mass of the cell over its volume, voids included. It is None unless every solid has a density."""
    if work.config.reference.file:
        return None
    mesh = converged(work).mesh
    phases = constituents(work)
    if not phases.has_density[np.unique(mesh.phases)].all():
        return None
    return float(mesh.volume_shares @ phases.densities[mesh.phases])


def _notes_on_density(work: Work) -> list[str]:
    """A note if the density is in a unit that does not go with the others, as the solvers know no units."""
    units = work.config.units
    if _mean_density(work) is None or not (units.density_in_si and units.implied_density):
        return []
    factor = units.density_in_si / units.implied_density
    if math.isclose(factor, 1):
        return []
    return [
        f"The density is written in {units.density}, which does not go with {units.stress}, {units.length} and "
        f"seconds. For dynamics or gravity, multiply it by {factor:.6g}."
    ]


def _about_the_cell(work: Work) -> list[str]:
    """The paragraphs of a file's opening comment: the cell, the units and the error."""
    config = work.config
    result = reference(work)
    if table := config.reference.file:
        cell = f"the cell whose energies are in {table.name}"
    else:
        shapes = ", ".join(dict.fromkeys(str(shape.shape) for shape in config.cell.shapes))
        cell = f"the cell ({config.cell.file.name if config.cell.file else shapes or 'array'}) of {config.source.name}"
    edges = " x ".join(f"{edge:.6g}" for edge in result.size * result.lattice.edges)
    state = f", for plane {result.plane}" if result.plane in ("strain", "stress") else ""
    units = config.units
    unstated = "the config's own"
    error = (result.discretisation_errors or {}).get("C_macro", result.discretisation_error)
    return [
        f"C_macro, the homogenised stiffness of {cell}{state}, by rmmfit {VERSION}. The cell's edges are {edges}.",
        f"Units: stress {units.stress or unstated}, length {units.length or unstated}, density "
        f"{units.density_name or unstated}.",
        *_notes_on_density(work),
        f"Estimated discretisation error of C_macro: {'unknown' if error is None else percent(error)}.",
    ]


def _write_deck(
    work: Work, case: str, layers: FaceLayers | None, density: float | None, about_the_cell: list[str]
) -> list[str]:
    """Write the deck of a case, on this rank alone, and return any notes on it.

    `layers` are those of C_macro if it has any, and `density` is the cell's mean one if that is known. `about_the_cell`
    has paragraphs for the deck's opening comment.
    """
    name = LAYERED_MACRO if layers else "macro"
    response = solved(work, case, name)
    target = response.energy
    log.info(f"Case {case}: meshing the deck")
    size = reference(work).size
    macro = medium(work).macro
    domain, without_rigid_motion = prepared(work, case)
    loading = Loading.of(work.config.cases[case], size)
    factors = layers.factors if layers else None
    expansion, values = classical(macro, medium(work).lattice)
    posed = ClassicalCase(expansion, values, macro, factors, domain, loading, without_rigid_motion)
    with within(f"cases.{case}"):
        nodal = posed.nodal_with_energy(target, _DECK_TOLERANCE)
    miss = nodal.energy / target - 1
    nodal = nodal.scaled(size)

    about = [f"The case '{case}' as rmmfit's {name}.", *about_the_cell]
    about.append(
        f"This mesh stores the strain energy {nodal.energy:.6g}, which differs by {100 * miss:+.2f} % from rmmfit's."
    )
    if layers:
        spread = Spread.of(layers.strip_errors)
        about.append(
            "Along the faces, C_macro is scaled in layers, which hold for these supports only. They miss the energies "
            f"of their calibration strips by {percent(spread.mean)} on average and {percent(spread.worst)} at worst."
        )
    plane = "solid" if work.config.dimension == 3 else reference(work).plane or "strain"
    _write(_deck_path(work, case), deck_lines(nodal, density, plane, about))
    notes = list(domain.with_layers(loading).notes if layers else domain.notes)
    notes += summary.notes_on_linearity({"macro": response}, float(domain.span.max()))
    notes += summary.notes_on_meshes({name: response}, {name: work.config.tolerance(name)})
    if layers:
        notes += summary.notes_on_supports(loading) + summary.notes_on_strips(layers)
    if abs(miss) > 2 * _DECK_TOLERANCE:
        notes.append(f"The deck's energy differs by {100 * miss:+.1f} % from that of {name}. No mesh came closer.")
    return [f"Case {case}: {note}" for note in notes]
