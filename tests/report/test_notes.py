"""What the terminal and the report say: each note once, and in the user's own names."""

import html
import re
from collections import Counter

import pytest
from support import NO_LAYERS, benchmark_cell, cantilever, write_config

from rmmfit.report.notes import NoteFilter, of_cases


def test_a_note_is_said_once_for_each_subject_and_a_known_cure_is_not_repeated():
    notes = NoteFilter()
    assert notes.unsaid(["A is off. Refine it."]) == ["A is off. Refine it."]
    assert notes.unsaid(["A is off. Refine it.", "B is off. Refine it."]) == ["B is off."]
    assert notes.unsaid(["A is off. Refine it."], "another model") == ["A is off. Refine it."]


def test_a_note_that_cases_share_names_them_all():
    by_name, general = of_cases({"a": ["Thin.", "Only a."], "b": ["Thin."]})
    assert (by_name, general) == ({"a": ["Only a."], "b": []}, ["Cases a, b: Thin."])


@pytest.mark.slow
def test_a_run_with_many_notes_repeats_none(tmp_path, cli_here):
    tables = benchmark_cell("honeycomb") | NO_LAYERS
    tables |= {"reference": {"sizes": [1, 2], "tolerance": 0.02}, "validate": {"sizes": [1, 2]}}
    tables |= {"models": {"relaxed": {"starts": 1}}, "cases": {"a": cantilever(3, 1), "b": cantilever(4, 1)}}
    shown = cli_here("run", "-c", write_config(tmp_path / "c.toml", tables), "-o", tmp_path).stdout
    page = html.unescape(re.sub(r"<[^>]*>", "", (tmp_path / "report.html").read_text().split("</style>")[1]))

    notes = [line for line in shown.splitlines() if line.startswith("Note: ")]
    sentences = Counter(sentence for note in notes for sentence in note.removeprefix("Note: ").split(". "))
    assert len(notes) >= 3 and max(sentences.values()) == 1
    for text in (shown, page):
        assert text.count('weighting = "spectral"') == text.count("transfer badly") == 1 and "[models.relaxed]" in text
        assert "models.NAME" not in text and "relaxed (relaxed)" not in text
    assert "rmmfit validate" not in page
