"""The fields of one mode at one size, resolved and in each continuum."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rmmfit import modes
from rmmfit.arrays import Array
from rmmfit.config.base import canonical
from rmmfit.config.fitting import MAX_SIZE
from rmmfit.continuum.fields import sample_fields
from rmmfit.continuum.specimen import Specimen, Specimens
from rmmfit.errors import InputError
from rmmfit.fem.elastic import memory_for
from rmmfit.fem.sampling import Sampled
from rmmfit.files.store import file_stem
from rmmfit.pipeline.fit import fit, fitted, require_converged
from rmmfit.pipeline.reference import converged_cell, energy_table
from rmmfit.pipeline.work import Work
from rmmfit.reference.whole import specimen
from rmmfit.report.vtk import write_fields
from rmmfit.runtime.resources import require_memory


def resolved_fields(work: Work, size: int, chosen: Sequence[Array], degree: int | None = None) -> list[Sampled]:
    specimens, own_degree = converged_cell(work)
    degree = degree or own_degree
    memory = memory_for(specimens.cell.dofs(degree) * size**2, degree) / work.team.size
    work.team.once(
        lambda: require_memory(memory, f"The specimen of {size}×{size} cells", "", "Choose a smaller --size.")
    )
    with specimen(work.team.comm, specimens.cell, specimens.stiffnesses, degree, size) as (body, solutions):
        return [body.sample_fields(solutions @ mode) for mode in chosen]


def continuum_fields(work: Work, name: str, size: float, chosen: Sequence[Array], finest: int = 99) -> list[Sampled]:
    expansion, record = fitted(work, name)
    level, values = record["mesh"]["level"], record["parameters"]
    grid = Specimens(expansion, work.team).grid(level and min(level, finest))
    whole = Specimen(expansion, *grid, whole=True)
    solutions, _ = whole.solve(values, size)
    return [sample_fields(whole.elements, solutions @ mode, values, size) for mode in chosen]


def _read_mode(work: Work, mode: str | int | Sequence[float]) -> tuple[str, Array]:
    """A label for the files, and the ten coefficients."""
    text = ",".join(map(str, np.ravel(mode))).strip()
    named = modes.NAMED | dict(zip(modes.NAMES, work.config.modes.amplitude * np.eye(modes.COUNT), strict=True))
    if name := canonical(text, named):
        return name.lower(), named[name]
    rows = energy_table(work, work.config.modes).modes
    if text.isdecimal() and 1 <= int(text) <= len(rows):
        return f"mode{int(text)}", rows[int(text) - 1]
    try:
        coefficients = np.array([float(part) for part in text.split(",")])
    except ValueError:
        coefficients = np.zeros(0)
    if len(coefficients) != modes.COUNT or not np.isfinite(coefficients).all() or not coefficients.any():
        raise InputError(
            f"--mode: '{text}' is no mode. Give one of {', '.join(named)}; the number of one of the fit's modes, "
            f"from 1 to {len(rows)}; or ten coefficients, not all zero, separated by commas."
        )
    return file_stem(f"custom {text}").replace("custom_", "c"), coefficients


def write_specimen_fields(work: Work, mode: str | int | Sequence[float], size: float) -> dict[str, Path]:
    if not 0.01 <= size <= MAX_SIZE:
        raise InputError(f"--size: {size:g} is out of range. Give the number of cells across, from 0.01 to {MAX_SIZE}.")
    label, coefficients = _read_mode(work, mode)
    require_converged(fit(work))
    paths = {
        name: work.folder / "fields" / f"{label}-n{size:g}-{file_stem(name)}.vtu"
        for name in ("resolved", *work.config.models)
    }
    if size == int(size) and not work.config.reference.file:
        (sampled,) = resolved_fields(work, int(size), [coefficients])
        work.team.once(lambda: write_fields(paths["resolved"], sampled))
    else:
        del paths["resolved"]
    work.team.map(
        lambda name: write_fields(paths[name], *continuum_fields(work, name, size, [coefficients])), work.config.models
    )
    return paths
