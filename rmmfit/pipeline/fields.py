"""The fields of one mode at one size, resolved and in each continuum."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.base import canonical
from rmmfit.config.fitting import MAX_SIZE
from rmmfit.errors import InputError
from rmmfit.files.store import file_stem
from rmmfit.mechanics import modes
from rmmfit.pipeline.cases import resolver
from rmmfit.pipeline.fit import converged_fit, fit, fitted_specimens
from rmmfit.pipeline.reference import energy_table, require_specimens
from rmmfit.pipeline.work import Work
from rmmfit.report.vtk import write_fields
from rmmfit.results.fields import SampledFields

# A picture needs no finer level of grids than this.
_PICTURE_LEVEL = 2


def continuum_fields(
    work: Work, name: str, size: float, chosen: Sequence[Array], for_picture: bool = False
) -> list[SampledFields]:
    """The fields of a fitted model's specimen in each of the `chosen` modes, which are given by their coefficients.

    They are solved on the fit's grid, or `for_picture` on one that may be coarser.
    """
    fitted = fit(work).models[name]
    level = fitted.mesh.level
    # The level is None if the config gives the grid.
    if for_picture and level is not None:
        level = min(level, _PICTURE_LEVEL)
    return fitted_specimens(work, name).fields(level, fitted.parameters, size, chosen)


def _read_mode(work: Work, mode: str | int | Sequence[float]) -> tuple[str, Array]:
    """A mode's label for files, and its coefficients. It is given by its name, its number or its coefficients."""
    text = ",".join(map(str, np.ravel(mode))).strip()
    basis = modes.basis(work.config.dimension)
    # A mode has a name such as "shear", or that of its only coefficient, such as "C112".
    basis_modes = work.config.modes.amplitude * np.eye(basis.count)
    named = basis.named | dict(zip(basis.names, basis_modes, strict=True))
    if name := canonical(text, named):
        return name.lower(), named[name]
    numbered = energy_table(work, work.config.modes).modes
    if text.isdecimal() and 1 <= int(text) <= len(numbered):
        return f"mode{int(text)}", numbered[int(text) - 1]
    try:
        coefficients = np.array([float(part) for part in text.split(",")])
    except ValueError:
        coefficients = np.zeros(0)
    if len(coefficients) != basis.count or not np.isfinite(coefficients).all() or not coefficients.any():
        raise InputError(
            f"--mode: '{text}' is no mode. Give one of {', '.join(named)}; the number of one of the fit's modes, "
            f"from 1 to {len(numbered)}; or {basis.count} coefficients, not all zero, separated by commas."
        )
    return file_stem(f"custom {text}").replace("custom_", "c"), coefficients


def write_specimen_fields(work: Work, mode: str | int | Sequence[float], size: float) -> dict[str, Path]:
    """Write a .vtu file of one mode for each model. The result has the paths by the models' names.

    The specimen is `size` cells across. If that is a whole number and the config has the cell itself, the resolved
    specimen gets a file too, under "resolved".
    """
    if not 0.01 <= size <= MAX_SIZE:
        raise InputError(f"--size: {size:g} is out of range. Give the number of cells across, from 0.01 to {MAX_SIZE}.")
    require_specimens(work)
    label, coefficients = _read_mode(work, mode)
    converged_fit(work)

    def path_of(name: str) -> Path:
        return work.folder / "fields" / f"{label}-n{size:g}-{file_stem(name)}.vtu"

    def write_model(name: str) -> None:
        write_fields(path_of(name), *continuum_fields(work, name, size, [coefficients]))

    names = list(work.config.models)
    if size == int(size) and not work.config.reference.file:
        resolved = resolver(work).specimen_fields(int(size), [coefficients], work.team)
        work.team.once(lambda: write_fields(path_of("resolved"), *resolved))
        names.insert(0, "resolved")
    work.team.map(write_model, work.config.models)
    return {name: path_of(name) for name in names}
