"""What all tables of a config share: strict keys, tolerant letter case and located complaints."""

import json
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, WrapValidator
from pydantic import model_validator as validator

from rmmfit.errors import suggestion


class BadKeyError(ValueError):
    """A complaint about one key below the table that is being validated."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def canonical(word: str, known: Iterable[str]) -> str | None:
    """The known word that `word` spells, apart from its letter case and any spaces around it; or None."""
    known = list(known)
    return word if word in known else next((k for k in known if k.lower() == word.strip().lower()), None)


def toml_key(name: str) -> str:
    """A name as a TOML key. It is in quotes unless it has only letters, digits, hyphens and underscores."""
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def with_keys_respelt(table: dict[Any, Any], spelling_of: Callable[[str], str]) -> dict[str, Any]:
    """The table with each key in the spelling that the function gives it. Two keys that become one are refused."""
    respelt = {}
    for key, value in table.items():
        name = spelling_of(str(key))
        if name in respelt:
            raise BadKeyError(str(key), "It is given twice. Remove one.")
        respelt[name] = value
    return respelt


def with_known_keys(table: dict[str, Any], known: Iterable[str], what: str = "key") -> dict[str, Any]:
    """The table with its keys spelt as they are known. An unknown one is refused, and the message calls it a `what`."""
    known = list(known)

    def known_spelling(key: str) -> str:
        name = canonical(key, known)
        if name is None:
            raise BadKeyError(key, f"Unknown {what}. {suggestion(key, known)}")
        return name

    return with_keys_respelt(table, known_spelling)


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("Expected a number, not true or false.")
    return value


def _existing_file(path: Path, info: ValidationInfo) -> Path:
    """The absolute path of a file that the config names. The validation's context has the config's "folder"."""
    folder = (info.context or {}).get("folder", Path())
    # Configs written on Windows separate folders by backslashes.
    for spelling in (path, Path(str(path).replace("\\", "/"))):
        if (candidate := folder / spelling.expanduser()).is_file():
            return candidate.resolve()
    raise ValueError(f"The file {folder / path} does not exist. Paths are relative to the config.")


def _one_or_more(value: Any, validate: Callable[[Any], Any]) -> Any:
    """One number or a non-empty tuple of them, with one message in place of pydantic's for each of the two forms."""
    with suppress(ValueError):
        if (checked := validate(value)) != ():
            return checked
    raise ValueError(f"{value!r:.60} is not allowed. Give a number, or a list of them; a tag is a whole number.")


def as_tuple[T](value: T | tuple[T, ...] | None) -> tuple[T, ...]:
    """None, one value or several, as a tuple."""
    if value is None:
        return ()
    return value if isinstance(value, tuple) else (value,)


def choice(*words: str) -> BeforeValidator:
    """A validator that accepts one of the words, in any letter case, and with spaces or hyphens for underscores."""

    def pick(value: Any) -> Any:
        if value is None:
            return None
        text = str(value)
        with_underscores = re.sub(r"(?<=\w)[ -](?=\w)", "_", text)
        word = canonical(with_underscores, words) or canonical(text, words)
        if word is None:
            raise ValueError(f"'{text}' is not a valid choice. {suggestion(text, words)}")
        return word

    return BeforeValidator(pick)


Number = Annotated[float, BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
Integer = Annotated[int, BeforeValidator(_not_boolean)]
Count = Annotated[Integer, Field(ge=1)]
Seed = Annotated[Integer, Field(ge=0)]
Pair = tuple[Number, Number]
Point = Annotated[tuple[Number, ...], Field(min_length=2, max_length=3)]
type OneOrMore[T] = Annotated[T | tuple[T, ...], WrapValidator(_one_or_more)]
File = Annotated[Path, AfterValidator(_existing_file)]


class Table(BaseModel):
    """A table of the config. It is frozen, refuses unknown keys, and accepts American spellings."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def known_keys(cls) -> list[str]:
        """The table's keys, as a config writes them."""
        return [field.alias or name for name, field in cls.model_fields.items()]

    @validator(mode="before")
    @classmethod
    def _respelt(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        spellings = {"color": "colour", "gray": "grey", "center": "centre"}
        respelt = with_keys_respelt(table, lambda key: spellings.get(key.lower(), key))
        return with_known_keys(respelt, cls.known_keys())

    def given(self, *keys: str) -> list[str]:
        """Those of the keys that the user has set."""
        return [key for key in keys if key in self.model_fields_set]

    def inputs(self) -> dict[str, Any]:
        """The table as plain values and paths, to be hashed."""
        return self.model_dump(by_alias=True)
