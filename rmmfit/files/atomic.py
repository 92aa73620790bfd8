"""Writing files so that a reader sees the old one or the new one, never a part."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rmmfit.errors import ComputationError

PARTIAL_PREFIX = ".partial-"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path with the same suffix, which becomes `path` if the block succeeds."""
    partial = path.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(6)}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        raise ComputationError(
            f"{path}: cannot be written ({error.strerror or error}). Earlier results are unchanged. "
            "Free some space or choose another folder with --out, and run the command again."
        ) from None
    finally:
        if os.path.exists(partial):
            partial.unlink()


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    """Write a text file, which appears only once it is whole."""
    with replacing(path) as partial:
        partial.write_text(text, encoding=encoding)


def copy_files(sources_by_path: dict[Path, Path]) -> None:
    """Copy a file to each path, where it appears only once it is whole."""
    for path, source in sources_by_path.items():
        with replacing(path) as partial:
            shutil.copyfile(source, partial)
