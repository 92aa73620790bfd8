"""Numbers and comments as solvers' input files can hold them."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable

# Nastran reads 80 columns, and the others more.
_LINE_WIDTH = 78
_SPELLINGS = str.maketrans({"×": "x", "·": "*", "−": "-", "µ": "u", "μ": "u", "²": "^2", "³": "^3"})


def number(value: float, width: int) -> str:
    """A real number with as many digits as fit into a field of this width."""
    # A sign, a digit, a point and an exponent such as E+02 take seven places, and a larger exponent one more.
    # Adding zero turns −0.0 into 0.0.
    text = f"{value + 0.0:.{width - 7}E}"
    return text if len(text) <= width else f"{value:.{width - 8}E}"


def comment(marker: str, paragraphs: Iterable[str]) -> list[str]:
    """Comment lines that begin with this marker.

    The text may hold a user's names. So it loses its line breaks, and all characters that could mean something to a
    solver, such as the $ that parts the commands of Ansys.
    """
    lines = []
    for paragraph in paragraphs:
        decomposed = unicodedata.normalize("NFKD", " ".join(paragraph.split()).translate(_SPELLINGS))
        without_accents = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
        plain = re.sub(r"[^A-Za-z0-9 .,:;()\[\]+\-=/^*_'%]", "?", without_accents)
        lines += textwrap.wrap(plain, _LINE_WIDTH, initial_indent=f"{marker} ", subsequent_indent=f"{marker} ")
    return lines
