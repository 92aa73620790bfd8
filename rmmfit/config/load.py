"""Reading a config file, and turning every complaint about it into one located message."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from rmmfit.config.base import BadKeyError, canonical
from rmmfit.config.dimension import evident_dimension, in_dimension
from rmmfit.config.schema import Config, tables_with
from rmmfit.errors import InputError
from rmmfit.files.text import UNKNOWN_CHARACTER, read_text

_NO_UNIT = "Write it without a unit or a formula; any consistent units will do."
# The first pattern that a faulty line matches gives the hint.
_SYNTAX_HINTS = (
    (r"=\s*[+-]?\d+,\d", "Write decimals with a point."),
    (r"[“”„‘’]", 'Use straight quotes (").'),  # noqa: RUF001
    (r'"[^"]*\\', "Separate folders with /."),
    (r"[\u00a0\u2212\u2013]", "Retype the line: it has a no-break space or a typographic minus sign."),
    (r"=\s*[+-]?\d[\d.]*(?:[eE][+-]?\d+)?\s+[^\W\d]", f"A number stands alone. {_NO_UNIT}"),
    (r"", "Correct that line; text needs quotes, and a comment starts with #."),
)


def load_config(path: str | Path, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read and check a TOML config. `overrides` replaces values by dotted key, as "cell.radius"."""
    path = Path(path)
    return _validated(_parse(path), path, overrides or {})


def from_tables(tables: Mapping[str, Any]) -> Config:
    """Check a config that is given as a dict. Its paths are relative to the working folder."""
    return _validated(dict(tables), Path("study"), {})


def varied(config: Config, overrides: Mapping[str, Any]) -> Config:
    """The config as it was written, without its sweep and with some values replaced."""
    written = {key: value for key, value in config._written.items() if key.lower() != "sweep"}
    return _validated(written, config.source, overrides)


def _parse(path: Path) -> dict[str, Any]:
    """The tables of a TOML file. A syntax error is refused with its line and a hint."""
    text = read_text(path)
    lines = text.split("\n")
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        number = int(place[1]) if place else len(text.rstrip().split("\n"))
        line = lines[number - 1].strip()
        hint = next(hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line))
        reason = str(error).split(" (at ")[0]
        raise InputError(f"line {number}: TOML syntax error ({reason}) in `{line[:80]}`. {hint}", path) from None
    if UNKNOWN_CHARACTER in repr(table):
        suspects = [n for n, line in enumerate(lines, 1) if UNKNOWN_CHARACTER in line.split("#")[0]]
        where = f"line {suspects[0]}: " if suspects else ""
        problem = "a name is in a legacy code page, whose encoding cannot be told from the file."
        raise InputError(f"{where}{problem} Save the file as UTF-8.", path)
    return table


def _validated(table: dict[str, Any], path: Path, overrides: Mapping[str, Any]) -> Config:
    """The config that the tables of the file at `path` describe, after `overrides` are set by their dotted keys."""
    # The overrides go into a copy, so that the caller's tables stay as they are.
    table = _as_in_toml(table)
    for key, value in overrides.items():
        _assign(table, key, value, path)
    # Their values may be NumPy's too.
    table = _as_in_toml(table)
    try:
        config = Config.model_validate(table, context={"folder": path.parent})
    except ValidationError as error:
        raise _explain(error.errors()[0], path) from None
    config._source = path
    config._written = table
    return in_dimension(config, dimension) if (dimension := evident_dimension(config)) else config


def _as_in_toml(value: Any, key: str = "") -> Any:
    """A copy of the value at a dotted key, in Python's numbers and lists. An array that is the cell stays an array."""
    if isinstance(value, np.ndarray) and key in ("cell", "cell.array"):
        return {"array": value.copy()} if key == "cell" else value.copy()
    if isinstance(value, Mapping):
        table = {}
        for given_name, item in value.items():
            is_array_as_file = key == "cell" and given_name == "file" and isinstance(item, np.ndarray)
            name = "array" if is_array_as_file else str(given_name)
            table[name] = _as_in_toml(item, f"{key}.{name}".lstrip(".").lower())
        return table
    if isinstance(value, list | tuple | range):
        return [_as_in_toml(item, f"{key}.") for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _assign(table: dict[str, Any], key: str, value: Any, path: Path) -> None:
    """Set the value at a dotted key of the config at `path`, adding any tables that are missing on the way."""
    *parents, last = key.split(".")
    place: Any = table
    try:
        for part in parents:
            is_list = isinstance(place, list)
            place = place[int(part)] if is_list else place.setdefault(canonical(part, place) or part, {})
        index_or_key = int(last) if isinstance(place, list) else canonical(last, place) or last
        place[index_or_key] = value
    except (AttributeError, IndexError, TypeError, ValueError):
        raise InputError("The config has no such place. Number the items of a list from 0.", path, key) from None


def _explain(error: Any, path: Path) -> InputError:
    """One of pydantic's complaints, as a message with the file, the key and the cure."""
    # Pydantic adds the branch of a union that it tried to the location.
    branch = re.compile(r"^(str|int|float|bool|tuple\[.*|function-.*|constrained-.*)$")
    parts = [part for part in error["loc"] if not branch.match(str(part))]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, BadKeyError):
        parts.append(cause.key)
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")
    if cause is not None:
        message = str(cause)
        if message.startswith("Unknown key. Choose") and (homes := tables_with(cause.key)):
            message = f"Unknown key here. It belongs under {' or '.join(homes)}."
    elif error["type"] == "float_parsing":
        message = f"{error['input']!r:.60} is not a number. {_NO_UNIT}"
    elif error["type"] == "missing":
        message = "A value is missing here. Add it."
    elif error["type"] in ("model_type", "dict_type"):
        message = f"Expected a table of keys, not {error['input']!r:.60}. Write it as [{key}]."
    else:
        wanted = re.sub(r"^\w+ should", "It should", error["msg"]).replace("tuple", "list")
        message = f"{error['input']!r:.60} is not allowed. {wanted.replace(' after validation', '')}."
    return InputError(message, path, key or None)
