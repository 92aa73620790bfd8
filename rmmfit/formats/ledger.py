"""The account that every reader keeps of what it meets in a file.

Each card, field, section, attribute and data array is used, known to be harmless, or neither. One that is neither
is refused by name if it could change the geometry, stiffness, mass, axes or units. Otherwise it is named in one note.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from rmmfit.errors import InputError
from rmmfit.formats.raw import Content
from rmmfit.formats.reading import Line

ANYTHING = ".*"
# Free-form names, as of attributes and data arrays, can be judged only by the words in them.
ORIENTATION_WORDS = (
    r".*(orient|euler|(?<!e)quat|rodrigues|(?<!tri)(?<!rect)(?<!quadr)angle|theta|tangent|direction|"
    r"fib(er|re).?(dir|vec|ax)|(local|material).?ax).*"
)
MATERIAL_WORDS = (
    r"(?!.*(energy|stress|strain))(e|nu|mu|.*(phase|material|dens|rho|mass|young|modul|stiff|poisson|lambda|thick|"
    r"poros|pore|void|solid|level.?set|sdf|fraction|label|segment|mask|damage).*)"
)
GRID_WORDS = (
    r".*(axis|axes|order|transpose|permut|flip|spacing|resolution|scale|step|aspect|affine|transform|"
    r"(voxel|pixel|element|slice).?(size|dim|width|height|depth|thick)).*|d[xyz]"
)
_MOST_LISTED = 12
_LONGEST_NAME = 60


@dataclass(frozen=True)
class Vocabulary:
    """What a reader knows about one kind of entry, which messages call by the `noun`, such as "card".

    The fields from `used` to `risky` are regular expressions that match whole names, in any case.
    A name counts by the first of these patterns that matches it, and is `minor` if none does:
    `used` and `harmless` need no word; `minor` is named in the note; `turning` gives a material's axes, and is
    refused if a material is anisotropic; `risky` is refused, with the sentence `cure`.
    """

    noun: str
    used: str = ""
    harmless: str = ""
    minor: str = ""
    turning: str = ""
    risky: str = ""
    cure: str = "Export the cell without it."


def matches(pattern: str, name: str) -> bool:
    """Whether a vocabulary's pattern covers the whole name."""
    return bool(pattern) and re.fullmatch(pattern, name, re.IGNORECASE | re.DOTALL) is not None


class Ledger:
    """The entries of one file that its reader has not used. `ignored` are the names that `cell.ignore` lists."""

    def __init__(self, ignored: Iterable[str] = ()) -> None:
        self._ignored = {_plain(name) for name in ignored}
        # For each noun, the names that are left out. The keys of a dict serve as an ordered set.
        self._left_out: dict[str, dict[str, None]] = {}
        # The noun of each name that orients the materials.
        self._orientations: dict[str, str] = {}

    def enter(self, vocabulary: Vocabulary, name: str, line: Line | None = None, spelling: str = "") -> None:
        """Account for one entry by its name. `line` is where it stands, and `spelling` how the file writes it."""
        if matches(vocabulary.used, name) or matches(vocabulary.harmless, name):
            return
        spelling = spelling or name
        if matches(vocabulary.minor, name):
            self.leave_out(vocabulary.noun, spelling)
        elif matches(vocabulary.turning, name):
            self.leave_out_axes(vocabulary.noun, spelling)
        elif matches(vocabulary.risky, name):
            self.refuse(vocabulary.noun, spelling, vocabulary.cure, line)
        else:
            self.leave_out(vocabulary.noun, spelling)

    def enter_all(self, vocabulary: Vocabulary, names: Iterable[str]) -> None:
        for name in names:
            self.enter(vocabulary, name)

    def leave_out(self, noun: str, name: str) -> None:
        """List an entry in the note on what was not used. `noun` is its kind, such as "keyword"."""
        self._left_out.setdefault(noun, {})[_printable(name)] = None

    def leave_out_axes(self, noun: str, name: str) -> None:
        """Name an entry that orients the materials, so that an anisotropic one is refused."""
        self.leave_out(noun, name)
        if not self.is_ignored(name):
            self._orientations[_printable(name)] = noun

    def refuse(self, noun: str, name: str, cure: str, line: Line | None = None) -> None:
        """Refuse an entry that may change the physics, unless the user has listed it in `cell.ignore`."""
        if self.is_ignored(name):
            self.leave_out(noun, name)
            return
        name = _printable(name)
        message = (
            f"The {noun} {name} is not supported, and may change the geometry, stiffness, mass, axes or units. "
            f'{cure} If you know that it plays no part, set cell.ignore = ["{name}"].'
        )
        raise line.refuse(message) if line else InputError(message)

    def is_ignored(self, name: str) -> bool:
        return _plain(_printable(name)) in self._ignored

    def closed[C: Content](self, content: C, file_name: str) -> C:
        """The content of the file, with the note on all that was left out.

        If orientations were left out, its `unknown_axes` has the reason for which an anisotropic phase is refused.
        """
        if not self._left_out:
            return content
        entries = "; ".join(f"the {noun} {_listed(list(names))}" for noun, names in self._left_out.items())
        note = f"These parts of {file_name} are not used: {entries}."
        unknown_axes = ""
        if self._orientations:
            name, noun = next(iter(self._orientations.items()))
            unknown_axes = (
                f"the {noun} {name} gives orientations, which rmmfit does not apply (if they play no part, set "
                f'cell.ignore = ["{name}"])'
            )
        return replace(content, notes=[*content.notes, note], unknown_axes=unknown_axes)


def _plain(name: str) -> str:
    """The name without what users may leave out or write differently: case, blanks and a leading * or $."""
    return "".join(name.lower().split()).lstrip("*$")


def _printable(name: str) -> str:
    """The name, shortened and with ? for what a message cannot show. A damaged file can hold anything there."""
    shortened = name.strip()[:_LONGEST_NAME]
    return "".join(letter if letter.isprintable() and letter not in '"\\' else "?" for letter in shortened)


def _listed(names: list[str]) -> str:
    listed = ", ".join(names[:_MOST_LISTED])
    if len(names) > _MOST_LISTED:
        return f"{listed} and {len(names) - _MOST_LISTED} more"
    return listed
