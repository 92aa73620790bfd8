"""CSV tables: numbers in, as spreadsheets save them; text and numbers out, safe to open in one."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from numbers import Number
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.files.text import read_text

_DELIMITERS = (",", ";", "\t", "|", " ")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# Split at semicolons or tabs, a line has its quotes inside the fields, where they protect nothing.
# The pattern therefore finds the start of a formula after each of those marks too, and not only at the start.
_FORMULA_START = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+\-@])""")


class _Entry(NamedTuple):
    """The text of one field, with the line and the column in which it stands."""

    line: int
    column: str
    text: str


def read_numbers(path: Path, columns: Sequence[str], most_rows: int) -> tuple[Array, list[int]]:
    """The named columns of a table as an array (rows, columns), and the line, counted from 1, of each row.

    A table with more than `most_rows` rows is refused.
    """
    lines = read_text(path).split("\n")
    start, delimiter, header = _find_header(path, lines, columns)
    positions = [header.index(name.lower()) for name in columns]
    entries: list[_Entry] = []
    line_numbers: list[int] = []
    for number, line in enumerate(lines[start + 1 :], start + 2):
        fields = _split(line, delimiter)
        if not any(fields) or _is_comment(fields) or _labels(fields) == header:
            continue
        if len(fields) <= max(positions) or any(fields[len(header) :]):
            raise InputError(
                f"line {number} has {len(fields)} fields, but the header has {len(header)}. Give every "
                "column one value; with decimal commas, separate the fields by semicolons.",
                path,
            )
        if len(line_numbers) == most_rows:
            raise InputError(f"The table has more than {most_rows:,} rows, the limit. Shorten it.", path)
        line_numbers.append(number)
        entries += [_Entry(number, name, fields[at]) for name, at in zip(columns, positions, strict=True)]
    if not line_numbers:
        raise InputError("The table has a header but no rows. Add one row per mode.", path)
    values = np.array([_parse(path, entry) for entry in entries]).reshape(-1, len(columns))
    _check_decimal_marks(path, entries, delimiter)
    return values, line_numbers


def _split(line: str, delimiter: str) -> list[str]:
    """The fields of a line, without the invisible characters and the typographic minus of spreadsheets."""
    if delimiter == " ":
        fields = line.split()
    elif '"' in line:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        fields = line.split(delimiter)
    return [field.strip().strip("\u200b\ufeff").replace("\u2212", "-") for field in fields]


def _is_comment(fields: list[str]) -> bool:
    """Whether the line with these fields is a comment, which begins with #."""
    # A spreadsheet's errors, such as #DIV/0!, begin like a comment; a row with one must not vanish.
    is_error = re.fullmatch(r"#[^\s\d.+-]\S*", fields[0]) and any(map(_NUMBER.fullmatch, fields[1:]))
    return fields[0].startswith("#") and not is_error


def _labels(fields: list[str]) -> list[str]:
    """The fields as column names: in lower case, without spaces and marks, and without empty ones at the end."""
    labels = [re.sub(r"[\s_#%]", "", field.lower()) for field in fields]
    while labels and not labels[-1]:
        labels.pop()
    return labels


def _find_header(path: Path, lines: list[str], columns: Sequence[str]) -> tuple[int, str, list[str]]:
    """The index of the line that names the most of `columns`, the delimiter that splits it so, and its labels."""
    wanted = {name.lower() for name in columns}
    # The header is sought in the first 200 lines, among those that are short enough to be one.
    candidates = [
        (index, delimiter, _labels(_split(line.lstrip("#% "), delimiter)))
        for index, line in enumerate(lines[:200])
        if len(line) < 10_000
        for delimiter in _DELIMITERS
    ]

    def wanted_count(candidate: tuple[int, str, list[str]]) -> int:
        *_, labels = candidate
        return len(wanted & set(labels))

    index, delimiter, header = max(candidates, key=wanted_count, default=(0, ",", []))
    missing = [name for name in columns if name.lower() not in header]
    if len(missing) == len(columns):
        raise InputError(f"No header row was found. Start the table with: {','.join(columns)}", path)
    if missing:
        raise InputError(f"line {index + 1}: the header lacks {', '.join(missing)}. Add or rename it.", path)
    for name in columns:
        if header.count(name.lower()) > 1:
            raise InputError(f"line {index + 1}: the column {name} appears twice. Remove one.", path)
    return index, delimiter, header


def _parse(path: Path, entry: _Entry) -> float:
    """The finite number in a field, which may have a decimal point or a decimal comma."""
    line, column, text = entry
    if _NUMBER.fullmatch(text) and math.isfinite(value := float(text.replace(",", "."))):
        return value
    raise InputError(
        f"line {line}, column {column}: {text[:40]!r} is not a number. Write a plain number such as "
        "0.025 or 2.5e-2, with no unit and no thousands separator.",
        path,
    )


def _check_decimal_marks(path: Path, entries: list[_Entry], delimiter: str) -> None:
    """Refuse tables in which a point or a comma may group thousands instead of marking decimals."""
    points = [entry for entry in entries if "." in entry.text]
    commas = [entry for entry in entries if "," in entry.text]
    if points and commas:
        # The rarer mark is the likelier mistake.
        line, column, text = min(points, commas, key=len)[0]
        problem = "the table mixes decimal points and decimal commas"
    else:
        # Semicolons go with decimal commas, so a point between them may group thousands.
        marked = commas or (points if delimiter == ";" else [])
        if not marked or not all(_COULD_BE_THOUSANDS.fullmatch(entry.text) for entry in marked):
            return
        line, column, text = marked[0]
        problem = "its mark could separate decimals or thousands"
    raise InputError(
        f"line {line}, column {column}: {text!r} is ambiguous, as {problem}. Save the table with "
        "decimal points and no thousands separator, and with commas between the fields.",
        path,
    )


def format_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """CSV in which no text can be taken for a formula, whether it is split at commas, semicolons or tabs."""
    return "".join(",".join(map(_field, row)) + "\n" for row in (header, *rows))


def _field(value: Any) -> str:
    """One value as a CSV field. Text that a spreadsheet could run as a formula gets an apostrophe."""
    if value is None:
        return ""
    if isinstance(value, Number):
        return str(value)
    text = _FORMULA_START.sub("'", str(value))
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;\t\r\n"]', text) else text
