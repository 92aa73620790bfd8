"""Conventions of the source that no linter checks."""

import ast
from collections import Counter

from support import ROOT

SYNTAX_TREES = {path: ast.parse(path.read_text()) for path in (ROOT / "rmmfit").rglob("*.py")}


def test_no_two_classes_share_a_name():
    nodes = [node for tree in SYNTAX_TREES.values() for node in ast.walk(tree)]
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []
