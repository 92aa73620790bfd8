"""The cases with frequencies: each with every model that has inertia, and resolved.

`name` is always that of a case. `solved` tells its solves apart: it is "resolved", or the name of a model.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from rmmfit.errors import InputError
from rmmfit.files.atomic import copy_files
from rmmfit.files.store import file_stem, fingerprint
from rmmfit.models.inertia import Inertia
from rmmfit.models.terms import Expansion
from rmmfit.pipeline.cases import case_key, plane_resolver, prepared, stored_fields
from rmmfit.pipeline.fit import continuum
from rmmfit.pipeline.reference import reference
from rmmfit.pipeline.waves import inertia_key, waves
from rmmfit.pipeline.work import Work, within
from rmmfit.report.vtk import write_fields
from rmmfit.results.fields import SampledFields
from rmmfit.results.waves import Spectrum, Transmission
from rmmfit.structures.domain import CellDomain
from rmmfit.structures.harmonic import continuum as homogeneous
from rmmfit.structures.harmonic import resolved
from rmmfit.structures.harmonic.drive import Answer, Drive, field_frequencies
from rmmfit.structures.harmonic.summary import compare

log = logging.getLogger(__name__)
# Resolving a case is refused if one cell has more vibration modes than this below the highest frequency.
_MOST_MODES_A_CELL = 200


def transmission(work: Work, name: str) -> Transmission:
    """The result of a case with frequencies. The files with its fields are written too."""
    case = work.config.cases[name]
    fitted = waves(work)
    drive = Drive.of(case, reference(work).size, fitted.gaps)
    with within(f"cases.{name}"):
        spectrum_or_reason = _resolved(work, name, drive)
        chosen = [model for model in fitted.models if model in work.config.models_of(name)]
        spectra = {model: _of_model(work, name, model, drive) for model in chosen}
    if isinstance(spectrum_or_reason, str):
        result = compare(case, spectra, fitted, skipped=spectrum_or_reason)
    else:
        result = compare(case, {"resolved": spectrum_or_reason} | spectra, fitted, skipped=None)

    frequencies = field_frequencies(case, fitted.gaps)
    files = {solved: _copy_fields(work, name, solved, drive, frequencies) for solved in result.transmission}
    return replace(result, field_frequencies=frequencies, fields=files).in_hertz(fitted.hertz_per_omega)


def _solve_key(work: Work, name: str, solved: str, drive: Drive) -> str:
    """The fingerprint of one solve of a case: "resolved", or with the model of that name."""
    of_model = None if solved == "resolved" else inertia_key(work, solved)
    return fingerprint(case_key(work, name), drive.field_frequencies, of_model)


def _stored_fields(work: Work, key: str, drive: Drive) -> list[Path]:
    """Where the fields of the solve with this fingerprint are kept: a file for each of the field frequencies."""
    return [stored_fields(work, f"{key}-{number}") for number in range(len(drive.field_frequencies))]


def _stored_spectrum(work: Work, key: str, drive: Drive, solve: Callable[[], Answer]) -> Spectrum:
    """The spectrum of a solve, from the cache or computed. Its fields are stored beside it."""
    paths = _stored_fields(work, key, drive)

    def write(fields: Iterator[SampledFields]) -> None:
        for path, sampled in zip(paths, fields, strict=True):
            write_fields(path, sampled.scaled(reference(work).size))

    def compute() -> Spectrum:
        spectrum, fields = solve()
        work.team.once(lambda: write(fields))
        return spectrum

    return work.store.cached("spectrum", key, Spectrum, compute, side_file=paths[-1] if paths else None)


def _copy_fields(work: Work, name: str, solved: str, drive: Drive, frequencies: list[float]) -> list[str]:
    """Copy the stored fields of one solve to where the user finds them, and return those paths within the folder.

    `frequencies` are the drive's field frequencies in physical units, after which the files are named.
    """
    files = [f"fields/case-{file_stem(name)}-{file_stem(solved)}-omega{omega:.9g}.vtu" for omega in frequencies]
    stored = _stored_fields(work, _solve_key(work, name, solved, drive), drive)
    work.team.once(lambda: copy_files({work.folder / file: path for path, file in zip(stored, files, strict=True)}))
    return files


def _resolved(work: Work, name: str, drive: Drive) -> Spectrum | str:
    """The resolved transmission, or the reason why there is none."""
    case = work.config.cases[name]
    domain, loading = prepared(work, name)
    if case.resolve is False:
        return "resolve = false"
    if not isinstance(domain, CellDomain):
        return "only a structure of whole cells can be resolved"
    layout = domain.layout
    if (count := plane_resolver(work).modes_below(drive.highest)) > _MOST_MODES_A_CELL:
        raise InputError(
            f"A cell has about {count:,.0f} modes below the highest, more than can be resolved. Check the units, "
            "make a very soft filler a void, or set resolve = false.",
            key="frequencies",
        )
    resolver = plane_resolver(work).for_waves_up_to(drive.highest, work.config.reference.max_dofs)
    if reason := work.team.once(lambda: resolved.obstacle(resolver, layout, drive, insists=bool(case.resolve))):
        return reason

    def solve() -> Answer:
        log.info(f"Case {name}: resolving {layout.count:,} cells at {len(drive.frequencies)} frequencies")
        return resolved.transmit(resolver, layout, loading, drive, work.team)

    return _stored_spectrum(work, _solve_key(work, name, "resolved", drive), drive, solve)


def _of_model(work: Work, name: str, model: str, drive: Drive) -> Spectrum:
    """A fitted model's transmission in the driven case `name`, from the cache or computed."""

    def solve() -> Answer:
        log.info(f"Case {name}: {model}")
        fit = waves(work).models[model]
        expansion = Expansion(continuum(work, model), [fit.parameters])
        # The wave fit has its inertia in physical units, and the structure is solved in cell widths.
        inertia = Inertia.of(fit).scaled(1 / reference(work).size)
        dynamic = homogeneous.DynamicContinuum(expansion, fit.parameters, waves(work).density, inertia)
        return homogeneous.transmit(dynamic, *prepared(work, name), drive, work.team)

    return _stored_spectrum(work, _solve_key(work, name, model, drive), drive, solve)
