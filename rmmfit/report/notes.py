"""Which notes a reader is shown, so that each appears once in the terminal and once in the report.

The result files keep every note with the thing that it is about, since each file may be read alone.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from rmmfit.results.fit import Fit
from rmmfit.results.validation import Validation

_BETWEEN_SENTENCES = re.compile(r"(?<=\.) (?=[A-Z])")


class NoteFilter:
    """Remembers what has been said about each subject, such as a model. The empty subject stands for the cell."""

    def __init__(self) -> None:
        self._said: dict[str, set[str]] = defaultdict(set)

    def unsaid(self, notes: Iterable[str], subject: str = "") -> list[str]:
        """Those of the notes that are new for the subject, which from now on count as said.

        A note's first sentence is its finding, and always stays. Later ones that have been said are left out.
        """
        said = self._said[subject]
        new_notes = []
        for note in notes:
            if note in said:
                continue
            finding, *further = _BETWEEN_SENTENCES.split(note)
            new_notes.append(" ".join([finding, *(sentence for sentence in further if sentence not in said)]))
            said.update([note, *further])
        return new_notes


class SortedNotes(NamedTuple):
    """Notes `by_name` of the model or case that each is about, and the `general` ones."""

    by_name: dict[str, list[str]]
    general: list[str]


def of_validation(validation: Validation) -> SortedNotes:
    """The notes of a validation, of which those on a model begin with its name."""
    by_name = {
        name: [note.removeprefix(f"{name}: ") for note in validation.warnings if note.startswith(f"{name}: ")]
        for name in validation.models
    }
    prefixes = tuple(f"{name}: " for name in validation.models)
    return SortedNotes(by_name, [note for note in validation.warnings if not note.startswith(prefixes)])


def of_models(fit: Fit, validation: Validation | None) -> dict[str, list[str]]:
    """For each model, the notes of its fit and what its validation adds to them."""
    later = of_validation(validation).by_name if validation else {}
    return {name: NoteFilter().unsaid(model.warnings + later.get(name, [])) for name, model in fit.models.items()}


def of_cases(warnings: Mapping[str, list[str]]) -> SortedNotes:
    """The notes of cases, given by name. One that several cases share becomes a general one, which names them."""
    cases_by_note = defaultdict(list)
    for name, notes in warnings.items():
        for note in notes:
            cases_by_note[note].append(name)
    shown = NoteFilter()
    by_name = {
        name: shown.unsaid(note for note in notes if len(cases_by_note[note]) == 1) for name, notes in warnings.items()
    }
    shared = (f"Cases {', '.join(names)}: {note}" for note, names in cases_by_note.items() if len(names) > 1)
    return SortedNotes(by_name, shown.unsaid(shared))
