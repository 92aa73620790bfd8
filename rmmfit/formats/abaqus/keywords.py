"""The text of an input file as keywords, each with its options and data lines. Included files stand in place."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from rmmfit.errors import InputError
from rmmfit.files.text import read_text
from rmmfit.formats.ledger import Ledger
from rmmfit.formats.reading import Line, locate

# An item of a line, in which quotes may protect commas.
_FIELD = re.compile(r'((?:"[^"]*"|[^,])*)(?:,|$)')
# A mantissa, and an exponent with or without a sign. Before a sign, its letter may be left out, as in 1.5-3.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]?([+-]\d+)|[ED](\d+))?", re.ASCII | re.IGNORECASE)
# A line that holds further options of the keyword above it, and not data.
_CONTINUES_KEYWORD = re.compile(r"(?i)[^*]*=|\s*(generate|internal|unsorted|composite|nodal thickness)\s*(,|$)")


@dataclass(frozen=True)
class Keyword:
    """A keyword's `line`, such as *Element, type=CPE4, with the `data` lines that follow it.

    `name` and the keys of `options` are in capitals without spaces; `title` is the keyword as written.
    """

    name: str
    title: str
    options: dict[str, str]
    line: Line
    data: list[Line] = field(default_factory=list)

    def known(self, *names: str) -> dict[str, str]:
        """The options by their full `names`, which a file may abbreviate.

        Any other option might change the model, and is refused.
        """
        options = {}
        for key, value in self.options.items():
            meant = [key] if key in names else [name for name in names if name.startswith(key)]
            if len(meant) != 1:
                raise self.line.refuse(f"The option {key[:40]} of {self.title} is not supported. Do without it.")
            options[meant[0]] = value
        return options

    def require(self, options: dict[str, str], name: str) -> str:
        """The value of the option `name` among `options`. The keyword is refused if it has none."""
        if not options.get(name):
            raise self.line.refuse(f"{self.title} needs the option {name}=. Add it.")
        return options[name]


def fields(line: Line) -> list[str]:
    """The items of a line, without quotes and without the empty ones at its end."""
    parts = _FIELD.findall(line.text) if '"' in line.text else line.text.split(",")
    items = [part.strip().replace('"', "") for part in parts]
    while items and not items[-1]:
        items.pop()
    return items


def number(line: Line, text: str) -> float:
    """The number in one item of a line. Fortran's spellings such as 1.5D-3 count, and an empty item is zero."""
    parts = _NUMBER.fullmatch(text.replace(" ", "") or "0")
    if parts and math.isfinite(value := float(f"{parts[1]}e{parts[2] or parts[3] or 0}")):
        return value
    cure = "Replace each *Parameter by its value" if "<" in text else "Write numbers such as 0.25, between commas"
    raise line.refuse(f"'{text[:40]}' is not a number. {cure}.")


def numbers(line: Line, count: int = 0) -> list[float]:
    """All items of the line, filled up with zeros to at least `count`."""
    given = [number(line, text) for text in fields(line)]
    return given + [0.0] * (count - len(given))


def is_label(text: str) -> bool:
    """Whether the text is the number of a node or an element, and short enough for a 64-bit integer."""
    return text.isascii() and text.isdigit() and len(text) < 19


def label(line: Line, text: str) -> int:
    """The number of a node or an element in one item of a line. Any other text is refused."""
    if not is_label(text):
        raise line.refuse(f"'{text[:40]}' is not the number of a node or element. Write whole numbers, between commas.")
    return int(text)


def _keyword(line: Line) -> Keyword:
    title, *options = fields(line)
    pairs = (option.partition("=") for option in options if option)
    named = {"".join(key.upper().split()): value.strip() for key, _, value in pairs}
    return Keyword("".join(title[1:].upper().split()), title[:60], named, line)


def _entries(path: Path, callers: tuple[Path, ...], files: list[Path]) -> Iterator[Keyword | Line]:
    """The file's keywords and data lines in order, with includes in place. Files that are read go into `files`.

    `callers` are the files through which this one is included, the job's own first.
    """
    numbered = enumerate(map(str.strip, read_text(path).split("\n")), 1)
    # The lines are reversed, so that the next one is at the end. Those that begin with ** are comments.
    lines = [Line(path, number, text) for number, text in numbered if text and not text.startswith("**")][::-1]
    while lines:
        line = lines.pop()
        if not line.text.startswith("*"):
            yield line
            continue
        while line.text.endswith(",") and lines and _CONTINUES_KEYWORD.match(lines[-1].text):
            line = Line(path, line.number, line.text + lines.pop().text)
        keyword = _keyword(line)
        if keyword.name != "INCLUDE":
            yield keyword
        if keyword.name in ("INCLUDE", "NODE", "ELEMENT", "NSET", "ELSET", "EQUATION", "MPC", "DISTRIBUTION"):
            name = next((keyword.options.pop(key) for key in ("INPUT", "INP") if key in keyword.options), None)
            if name is None and keyword.name != "INCLUDE":
                continue
            # Abaqus looks in the folder of the job.
            file = locate(name or "", *(caller.parent for caller in callers[:1]), path.parent)
            if file is None or file in (*callers, path):
                problem = "includes itself" if file else "does not exist"
                raise line.refuse(f"The file '{name or ''}' of {keyword.title} {problem}. Check INPUT=.")
            files.append(file)
            yield from _entries(file, (*callers, path), files)


def read_keywords(path: Path, ledger: Ledger) -> list[Keyword]:
    """The file's keywords, each with its data lines."""
    keywords: list[Keyword] = []
    for entry in _entries(path, (), []):
        if isinstance(entry, Keyword):
            keywords.append(entry)
        elif keywords:
            keywords[-1].data.append(entry)
        else:
            ledger.leave_out("text", "before the first keyword")
    if not any(keyword.name == "ELEMENT" for keyword in keywords):
        raise InputError("The file has no *Element. Mesh the model, and export it as an Abaqus input file.")
    return keywords


def companions(path: Path) -> list[Path]:
    """The other files that this one reads through INPUT=."""
    files: list[Path] = []
    if re.search(r"(?i)\bINP(UT)?\s*=", read_text(path)):
        for _ in _entries(path, (), files):
            pass
    return files
