"""Reference energies as a CSV table: one row per size and mode."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rmmfit import modes
from rmmfit.arrays import Array
from rmmfit.config.fitting import MAX_MODES, MAX_SIZE
from rmmfit.errors import InputError
from rmmfit.files.tables import format_table, read_numbers

COLUMNS = ("size", *modes.NAMES, "energy")
_MOST_SIZES = 30


@dataclass(frozen=True)
class EnergyTable:
    """`energies` has a row per size and a column per mode, with NaN where the table has no entry."""

    sizes: tuple[int, ...]
    modes: Array
    energies: Array

    def matrices(self) -> dict[int, Array]:
        """The energy matrix of each size whose modes determine it and whose energies fit it closely."""
        found = {}
        for size, energies in zip(self.sizes, self.energies, strict=True):
            known = np.flatnonzero(np.isfinite(energies))[:20_000]
            rows = modes.products(self.modes[known] @ modes.WITHOUT_ROTATION.T) / energies[known, None]
            entries, _, rank, _ = np.linalg.lstsq(rows, np.ones(len(known)), rcond=1e-5)
            upper = np.zeros((modes.COUNT - 1,) * 2)
            upper[np.triu_indices(len(upper))] = entries
            matrix = upper + np.triu(upper, 1).T
            if rank == len(entries) and np.abs(rows @ entries - 1).max() < 1e-3 and np.linalg.eigvalsh(matrix)[0] > 0:
                found[size] = modes.WITHOUT_ROTATION.T @ matrix @ modes.WITHOUT_ROTATION
        return found


def read_modes(path: Path) -> Array:
    coefficients, lines = read_numbers(path, modes.NAMES, MAX_MODES)
    _require(path, lines, modes.strains(coefficients), "the mode is zero or a rigid rotation. Remove the row")
    return coefficients


def read_table(path: Path) -> EnergyTable:
    rows, lines = read_numbers(path, COLUMNS, 3 * MAX_MODES)
    sizes, coefficients, energies = rows[:, 0], rows[:, 1:-1], rows[:, -1]
    is_size = (sizes == sizes.round()) & (sizes >= 1) & (sizes <= MAX_SIZE)
    _require(path, lines, is_size, f"the size must be the number of cells across, a whole number from 1 to {MAX_SIZE}")
    _require(path, lines, modes.strains(coefficients), "the mode is zero or a rigid rotation. Remove the row")
    _require(path, lines, energies > 0, "the energy must be positive. Give the stored strain energy")
    distinct, row_of = np.unique(sizes.astype(int), return_inverse=True)
    if len(distinct) > _MOST_SIZES:
        raise InputError(f"The table has more than {_MOST_SIZES} sizes, the limit. Keep the smallest.", path)
    # One mode at several sizes is one sample; a repeat at the same size is another.
    repeats: dict[tuple, int] = {}
    columns: dict[tuple, int] = {}
    column_of = []
    for row, mode in zip(row_of, map(bytes, coefficients), strict=True):
        repeats[row, mode] = repeats.get((row, mode), 0) + 1
        column_of.append(columns.setdefault((mode, repeats[row, mode]), len(columns)))
    table = EnergyTable(
        tuple(distinct.tolist()), np.zeros((len(columns), modes.COUNT)), np.full((len(distinct), len(columns)), np.nan)
    )
    table.modes[column_of], table.energies[row_of, column_of] = coefficients, energies
    return table


def format_energies(table: EnergyTable) -> str:
    rows = (
        [size, *mode, energy]
        for size, energies in zip(table.sizes, table.energies.tolist(), strict=True)
        for mode, energy in zip(table.modes.tolist(), energies, strict=True)
        if np.isfinite(energy)
    )
    return format_table(COLUMNS, rows)


def _require(path: Path, lines: list[int], is_sound: Array, complaint: str) -> None:
    if not is_sound.all():
        raise InputError(f"line {lines[int(is_sound.argmin())]}: {complaint}.", path)
