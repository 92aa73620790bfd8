"""Reference energies as a CSV table, which has one row for each size and mode."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.fitting import MAX_MODES, MAX_SIZE
from rmmfit.errors import InputError
from rmmfit.files.tables import format_table, read_numbers
from rmmfit.mechanics import modes
from rmmfit.runtime.parallel import Team

# A file may have no more distinct sizes than this.
_MOST_SIZES = 30
# An energy matrix is recovered from no more rows than this, and must reproduce them to this relative error.
_MOST_FITTED_ROWS = 20_000
_CLOSE_FIT = 1e-3
_NO_STRAIN = "the mode is zero or a rigid rotation. Remove the row"


@dataclass(frozen=True)
class EnergyTable:
    """The `energies` (sizes, modes) of the `modes` (modes, basis modes), with NaN where the table has no entry."""

    sizes: tuple[int, ...]
    modes: Array
    energies: Array

    @classmethod
    def of_matrices(cls, chosen_modes: Array, matrices: dict[int, Array]) -> Self:
        """The table that the energy matrix of each size gives for these modes."""
        energies = [modes.energies(matrix, chosen_modes) for matrix in matrices.values()]
        return cls(tuple(matrices), chosen_modes, np.array(energies))

    def of_sizes(self, sizes: tuple[int, ...]) -> Self:
        """The part of the table with these sizes, and with the modes that any of them has."""
        is_wanted = np.isin(self.sizes, sizes)
        energies = self.energies[is_wanted]
        has_entry = np.isfinite(energies).any(axis=0)
        kept_sizes = tuple(np.compress(is_wanted, self.sizes).tolist())
        return type(self)(kept_sizes, self.modes[has_entry], energies[:, has_entry])

    def matrices(self) -> dict[int, Array]:
        """The energy matrix of each size whose modes determine it, and whose energies fit it closely."""
        fitted = {size: self._fitted_matrix(row) for size, row in zip(self.sizes, self.energies, strict=True)}
        return {size: matrix for size, matrix in fitted.items() if matrix is not None}

    def _fitted_matrix(self, energies: Array) -> Array | None:
        """The positive definite G for which cᵀ G c / energy is nearest to 1 over the modes c.

        It is None unless that G is unique and fits closely.

        `energies` (modes,) is the table's row for one size. G has the shape (basis modes, basis modes).
        """
        # Rigid rotations store nothing, so G is fitted on the straining modes, and expanded to all at the end.
        without_rotation = modes.basis_of(self.modes).without_rotation
        known = np.flatnonzero(np.isfinite(energies))[:_MOST_FITTED_ROWS]
        straining = self.modes[known] @ without_rotation.T
        # A row times the entries of G's upper triangle is cᵀ G c / energy for one mode c.
        rows = modes.products(straining) / energies[known, None]
        entries, _, rank, _ = np.linalg.lstsq(rows, np.ones(len(known)), rcond=1e-5)
        upper = np.zeros((len(without_rotation),) * 2)
        upper[np.triu_indices(len(upper))] = entries
        matrix = upper + np.triu(upper, 1).T
        if rank < len(entries) or np.abs(rows @ entries - 1).max() >= _CLOSE_FIT or np.linalg.eigvalsh(matrix)[0] <= 0:
            return None
        return without_rotation.T @ matrix @ without_rotation


def _columns(basis: modes.ModeBasis) -> tuple[str, ...]:
    """The header of a CSV file of energies."""
    return ("size", *basis.names, "energy")


def read_modes(path: Path, dimension: int) -> Array:
    """The modes (modes, basis modes) in a CSV file that has a column for each coefficient."""
    coefficients, lines = read_numbers(path, modes.basis(dimension).names, MAX_MODES)
    _require(path, lines, modes.are_straining(coefficients), _NO_STRAIN)
    return coefficients


def read_table(path: Path, dimension: int) -> EnergyTable:
    """The table in a CSV file that has columns for the size, for each coefficient of the mode, and for the energy."""
    rows, lines = read_numbers(path, _columns(modes.basis(dimension)), 3 * MAX_MODES)
    sizes = rows[:, 0]
    coefficients = rows[:, 1:-1]
    energies = rows[:, -1]
    is_size = (sizes == sizes.round()) & (sizes >= 1) & (sizes <= MAX_SIZE)
    _require(path, lines, is_size, f"the size must be the number of cells across, a whole number from 1 to {MAX_SIZE}")
    _require(path, lines, modes.are_straining(coefficients), _NO_STRAIN)
    _require(path, lines, energies > 0, "the energy must be positive. Give the stored strain energy")
    distinct_sizes, size_numbers = np.unique(sizes.astype(int), return_inverse=True)
    if len(distinct_sizes) > _MOST_SIZES:
        raise InputError(f"The table has more than {_MOST_SIZES} sizes, the limit. Keep the smallest.", path)

    mode_numbers = _mode_numbers(size_numbers, coefficients)
    mode_count = max(mode_numbers) + 1
    table_modes = np.zeros((mode_count, coefficients.shape[1]))
    table_modes[mode_numbers] = coefficients
    table_energies = np.full((len(distinct_sizes), mode_count), np.nan)
    table_energies[size_numbers, mode_numbers] = energies
    return EnergyTable(tuple(distinct_sizes.tolist()), table_modes, table_energies)


def _mode_numbers(size_numbers: Array, coefficients: Array) -> list[int]:
    """For each row of a file, the number of its mode in the `EnergyTable`.

    Rows with the same coefficients at different sizes share a number. A mode that is repeated at one size gets a new
    one. `size_numbers` (rows,) tells the rows' sizes apart, and `coefficients` has the shape (rows, basis modes).
    """
    repeats: Counter[tuple[int, bytes]] = Counter()
    # The key is a mode's bytes, and how often that mode has now been met at the row's size.
    known_numbers: dict[tuple[bytes, int], int] = {}
    numbers = []
    for size, mode in zip(size_numbers, map(bytes, coefficients), strict=True):
        repeats[size, mode] += 1
        numbers.append(known_numbers.setdefault((mode, repeats[size, mode]), len(known_numbers)))
    return numbers


def _mode_texts(coefficients: Array) -> list[str]:
    """Each of the modes (modes, basis modes) as part of a row."""
    return [",".join(map(str, mode)) for mode in coefficients.tolist()]


def format_energies(table: EnergyTable, team: Team) -> str:
    """The table as the text of a CSV file that `read_table` can read. All ranks of the team must call this."""
    # There may be a million rows, and all are numbers. So each mode is turned into text only once, by one rank.
    by_rank = team.map(_mode_texts, np.array_split(table.modes.astype(float), team.size))
    mode_texts = list(chain.from_iterable(by_rank))
    rows = [
        f"{size},{mode},{energy}\n"
        for size, energies in zip(table.sizes, table.energies.tolist(), strict=True)
        for mode, energy in zip(mode_texts, energies, strict=True)
        if math.isfinite(energy)
    ]
    return format_table(_columns(modes.basis_of(table.modes)), []) + "".join(rows)


def _require(path: Path, lines: list[int], is_sound: Array, complaint: str) -> None:
    """Refuse the file at the first of its rows that is not sound. `lines` has each row's line in the file."""
    if not is_sound.all():
        raise InputError(f"line {lines[int(is_sound.argmin())]}: {complaint}.", path)
