"""What an export has written."""

from pathlib import Path
from typing import NamedTuple


class Exported(NamedTuple):
    """The file of the `material`, the deck of each of the `cases`, and notes for the user."""

    material: Path
    cases: dict[str, Path]
    warnings: list[str]
