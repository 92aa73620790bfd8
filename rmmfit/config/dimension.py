"""What a config's dimension decides: some defaults, and which keys make sense."""

from collections.abc import Iterator

from rmmfit.config.base import Table
from rmmfit.config.schema import INCOMPRESSIBLE, LAYERED_MACRO, Config
from rmmfit.errors import InputError
from rmmfit.mechanics.symmetry import classes
from rmmfit.models import kinds

_SOLID_DEFAULTS: dict[str, dict] = {
    "reference": {"tolerance": 1e-2, "max_dofs": 300_000},
    "validation": {"sizes": (1, 2, 3, 4)},
}


def evident_dimension(config: Config) -> int | None:
    """The dimension that the config itself shows, or None if only the cell's file can tell."""
    cell = config.cell
    if config.reference.C_macro:
        return 2 if len(config.reference.C_macro) == 3 else 3
    if cell.array:
        return 3 if sum(length > 1 for length in cell.array.values.shape) > 2 else 2
    if cell.shapes:
        return 3 if cell.shapes[0].is_solid else 2
    return None


def in_dimension(config: Config, dimension: int) -> Config:
    """The config with its dimension and that dimension's defaults. Keys that do not suit it are refused."""
    for key, message in _complaints(config, dimension):
        raise InputError(message, config.source, key)
    by_table = _SOLID_DEFAULTS if dimension == 3 else {}
    tables = {name: _with_defaults(getattr(config, name), defaults) for name, defaults in by_table.items()}
    settled = config.model_copy(update=tables)
    settled._dimension = dimension
    return settled


def _with_defaults(table: Table, defaults: dict) -> Table:
    """The table with these values for the keys that the user has not set. Those still do not count as `given`."""
    given = table.model_fields_set
    values = dict(table) | {key: value for key, value in defaults.items() if key not in given}
    return table.model_construct(given, **values)


def _complaints(config: Config, dimension: int) -> Iterator[tuple[str, str]]:
    """Each key that does not suit the dimension, with its message."""
    cell = config.cell
    is_solid = dimension == 3
    state = "The cell is a solid" if is_solid else "The cell is plane"
    if cell.aspect is not None and isinstance(cell.aspect, tuple) != is_solid:
        wanted = (
            "two numbers: its edges in y and z over its width" if is_solid else "one number: its height over its width"
        )
        yield "cell.aspect", f"{state}. Give {wanted}."
    if cell.given("offset") and len(cell.offset) != dimension:
        yield "cell.offset", f"{state}. Give {dimension} coordinates."
    meaningless_keys = cell.given("plane") if is_solid else cell.given("drop_loose", "mirrors", "bin")
    for key in meaningless_keys:
        yield f"cell.{key}", f"{state}, so this key means nothing. Remove it."
    if cell.symmetry and cell.symmetry not in classes(dimension):
        yield "cell.symmetry", f'{state}, and this class exists only in space. Choose "orthotropic".'
    if config.reference.discretisation == "embedded" and not is_solid:
        yield "reference.discretisation", f"{state}, but only solids can be embedded in a grid. Remove the key."
    if config.waves and is_solid:
        yield "waves", f"{state}, but waves are for plane cells only. Remove the table."
    for name, material in config.materials.items():
        if material.C and len(material.C) != (6 if is_solid else 3):
            order = (
                "6×6 matrix in the order 11, 22, 33, 2·23, 2·13, 2·12"
                if is_solid
                else "3×3 matrix in the order 11, 22, 2·12"
            )
            yield f"materials.{name}.C", f"{state}. Give a {order}."
        if material.nu == 0.5 and is_solid:
            yield f"materials.{name}.nu", INCOMPRESSIBLE
    for name, model in config.models.items():
        if dimension not in kinds()[model.kind].dimensions:
            yield f"models.{name}.kind", f"{state}, but {model.kind} is for plane cells only. Choose another kind."
        if model.faces and is_solid:
            cure = f"They gain nothing over those of C_macro, which every case has as {LAYERED_MACRO}. Remove the key."
            yield f"models.{name}.faces", f"{state}, where a model has no layers of its own. {cure}"
        if model.curvature == "isotropic" and not is_solid:
            yield f"models.{name}.curvature", f"{state}, where an isotropic Curl P has one constant. Remove the key."
        if model.cases and is_solid:
            yield f"models.{name}.cases", f"{state}, but only plane cases can join a fit. Remove the key."
    for name, case in config.cases.items():
        if case.dimension != dimension:
            wanted = "cells = [nx, ny, nz]; gmsh domains are plane only" if is_solid else "cells = [nx, ny]"
            yield f"cases.{name}.{'cells' if case.cells else 'file'}", f"{state}. Give {wanted}."
