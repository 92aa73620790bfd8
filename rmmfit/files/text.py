"""Decoding text as editors and spreadsheets save it."""

import codecs
from pathlib import Path

from rmmfit.errors import InputError

# Stands for a byte of an unknown code page: harmless in a comment, refused where it would matter.
UNKNOWN_CHARACTER = "\ufffd"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """The content of a user's file. A file that cannot be read is an `InputError`."""
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError("The file does not exist. Check the path.", path) from None
    except OSError as error:
        raise InputError(f"The file cannot be read ({error.strerror}). Check the path.", path) from None


def read_text(path: Path) -> str:
    """The file's text, with newlines as \\n and without a byte-order mark or an end-of-file mark."""
    raw = read_bytes(path)
    text = raw.decode(_encoding(raw), errors="replace").lstrip("\ufeff").rstrip("\x1a\x00")
    # PK begins a zip archive, such as a spreadsheet's own file.
    if "\x00" in text or raw.startswith(b"PK\x03\x04"):
        raise InputError("This is not a text file. Save it as plain text in UTF-8.", path)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytes) -> str:
    """The name of the text's encoding, told by its byte-order mark or by its zeros."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Unmarked UTF-16 of mostly ASCII has a zero in every other byte.
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if raw[offset::2].count(0) > len(raw) / 4:
            return encoding
    return "utf-8"
