"""The text of a Nastran deck as cards with their fields, in small, large or free format. Includes stand in place."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rmmfit.files.text import read_text
from rmmfit.formats.reading import Line, locate

# Nastran lets 1.5-3 stand for 1.5E-3.
_REAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]?([+-]\d+)|[ED](\d+))?", re.ASCII)


@dataclass(frozen=True)
class Card:
    """An entry of the bulk data. `fields` are those after the name, over all its lines, in capitals."""

    name: str
    fields: list[str]
    line: Line

    def text(self, index: int) -> str:
        """The field at this index, counted from 0 after the name; empty beyond the last."""
        return self.fields[index] if index < len(self.fields) else ""

    def real(self, index: int, default: float = 0.0) -> float:
        """The real number in a field, or `default` if that is blank."""
        if not (text := self.text(index)):
            return default
        if (number := _REAL.fullmatch(text)) is None:
            raise self.line.refuse(f"'{text}' in {self.name} is not a number. Export the model again.")
        return float(f"{number[1]}e{number[2] or number[3] or 0}")

    def whole(self, index: int) -> int:
        """The whole number in a field, or 0 if that is blank."""
        if not re.fullmatch(r"[+-]?\d{1,16}|", text := self.text(index), re.ASCII):
            raise self.line.refuse(f"'{text}' in {self.name} is not a whole number. Export it again.")
        return int(text or 0)


@dataclass(frozen=True)
class _Row:
    """One line: its first field, its eight data fields (four if they are large), and the marker in its last.

    The first field, `head`, is a card's name. In a continuation it is blank, or repeats the marker of an earlier line.
    """

    head: str
    fields: list[str]
    marker: str
    line: Line

    @property
    def is_continuation(self) -> bool:
        return self.head[:1] in ("", "+", "*")


def is_bulk_data(path: Path) -> bool:
    """Whether a file under an ambiguous ending is a Nastran deck."""
    return re.search(r"(?im)^[ \t]*BEGIN\s+BULK|^GRID[ \t,*]", read_text(path)) is not None


def companions(path: Path) -> list[Path]:
    """The other files whose lines the deck includes."""
    return list(dict.fromkeys(line.path for line in _lines(path) if line.path != path))


def _lines(path: Path, callers: tuple[Path, ...] = ()) -> Iterator[Line]:
    """The deck's lines without comments, with includes in place. `callers` are the files that include this one."""
    for number, text in enumerate(read_text(path).split("\n"), 1):
        line = Line(path, number, text.split("$")[0].rstrip().expandtabs())
        if included := re.match(r"(?i)\s*INCLUDE\s+['\"]?([^'\"]+)", line.text):
            file = locate(included[1], path.parent, *(caller.parent for caller in callers))
            if file is None or file in (*callers, path):
                raise line.refuse(f"The file '{included[1]}' does not exist, or includes itself. Check the path.")
            yield from _lines(file, (*callers, path))
        elif line.text:
            yield line


def read_deck(path: Path) -> tuple[list[Line], list[Card]]:
    """The lines of executive and case control, and the cards of the bulk data."""
    lines = list(_lines(path))
    begin = next((index for index, line in enumerate(lines) if re.match(r"(?i)\s*BEGIN\s+BULK", line.text)), None)
    control, bulk = ([], lines) if begin is None else (lines[:begin], lines[begin + 1 :])
    end = next((index for index, line in enumerate(bulk) if re.match(r"(?i)\s*ENDDATA", line.text)), len(bulk))
    return control, _cards(bulk[:end])


def _cards(lines: list[Line]) -> list[Card]:
    """The cards that these lines of bulk data make up, each with the fields of its continuations.

    A continuation follows its card, or stands anywhere later and names the marker with which that ended.
    """
    cards: list[Card] = []
    by_marker: dict[str, Card] = {}
    card = None
    for index, line in enumerate(lines):
        is_continued = index + 1 < len(lines) and re.match(r"\s*[+*,]| {8}", lines[index + 1].text) is not None
        row = _row(line, is_continued)
        if row.is_continuation and card is not None:
            card = by_marker.pop(row.head[1:], card)
            card.fields.extend(row.fields)
        else:
            card = Card(row.head.rstrip("*"), row.fields, line)
            cards.append(card)
        # A marker's first character only tells the size of the next line's fields.
        if row.marker[1:]:
            by_marker[row.marker[1:]] = card
    return cards


def _row(line: Line, is_continued: bool) -> _Row:
    """The fields of one line, in free, small or large format.

    Without commas, columns 9 to 72 hold fields of 8 characters, or of 16 if they are large, and columns 73 to 80 hold
    the marker. `is_continued` tells whether the next line is a continuation.
    """
    text = line.text.upper()
    if "," not in text:
        head = text[:8].strip()
        width = 16 if "*" in head else 8
        return _Row(head, [text[at : at + width].strip() for at in range(8, 72, width)], text[72:80].strip(), line)

    head, *fields = (part.strip() for part in text.split(","))
    count = 4 if "*" in head else 8
    marker = ""
    # The tenth field is a marker, even if it looks like the number +1. Only where no continuation follows can it be
    # data, as free format may run on in one long line.
    if len(fields) == count + 1 and (is_continued or not _REAL.fullmatch(fields[-1])):
        marker = fields.pop()
    return _Row(head, fields + [""] * (count - len(fields)), marker, line)
