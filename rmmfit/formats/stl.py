"""STL surfaces, as text or binary. The order of a triangle's vertices tells its outer side; its normal repeats that."""

import re

import numpy as np

from rmmfit.errors import InputError
from rmmfit.files.text import read_bytes, read_text
from rmmfit.formats.ledger import Ledger, Vocabulary
from rmmfit.formats.raw import Request, Surface
from rmmfit.formats.reading import refusing

_DAMAGED = "This is not a whole STL file. Export it again."
# A binary file begins with 80 bytes of free text and 4 for the count of triangles. A record follows for each.
_HEADER_SIZE = 84
_RECORD = np.dtype([("normal", "<f4", 3), ("vertices", "<f4", (3, 3)), ("attribute", "<u2")])
_KEYWORDS = Vocabulary("keyword", used="vertex|outer|endloop|facet|endfacet|solid.*|end|endsolid.*")


def read(request: Request, ledger: Ledger) -> Surface:
    """The triangles of a binary or a text STL file."""
    content = read_bytes(request.path)
    count = int.from_bytes(content[_HEADER_SIZE - 4 : _HEADER_SIZE], "little")
    # Binary files may begin with "solid" too, so only the length tells them. Up to two further bytes may end the file.
    if count and 0 <= len(content) - _HEADER_SIZE - count * _RECORD.itemsize <= 2:
        records = np.frombuffer(content, _RECORD, count, _HEADER_SIZE)
        if len(np.unique(records["attribute"])) > 1:
            ledger.leave_out("triangles' attributes,", "such as colours")
        return Surface(records["vertices"].astype(float))

    try:
        text = read_text(request.path).lower()
    except InputError:
        raise InputError(_DAMAGED) from None
    vertices = re.findall(r"^\s*vertex\s+(\S+)\s+(\S+)\s+(\S+)", text, re.MULTILINE)
    has_end = "endsolid" in text.rpartition("endloop")[2].replace(" ", "")
    if not vertices or len(vertices) != 3 * text.count("endloop") or not has_end:
        raise InputError(_DAMAGED)
    ledger.enter_all(_KEYWORDS, dict.fromkeys(re.findall(r"(?m)^[ \t]*(\S+)", text)))
    with refusing(_DAMAGED):
        return Surface(np.array(vertices, dtype=float).reshape(-1, 3, 3))
