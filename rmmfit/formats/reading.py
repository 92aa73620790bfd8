"""What readers share: lines that know their place, the files that a file names, units of length, and refusals."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from rmmfit.errors import InputError, RmmfitError

# In metres, under the names that OME, ImageJ and NRRD files use. "µ" has two code points.
_LENGTHS = {"km": 1e3, "m": 1, "meter": 1, "metre": 1, "dm": 0.1, "cm": 1e-2, "mm": 1e-3, "nm": 1e-9, "pm": 1e-12}
_LENGTHS |= dict.fromkeys(("\u00b5m", "\u03bcm", "um", "micron", "microns", "micrometer", "micrometre"), 1e-6)
_LENGTHS |= {"millimeter": 1e-3, "nanometer": 1e-9, "å": 1e-10, "angstrom": 1e-10}
_LENGTHS |= {"in": 0.0254, "inch": 0.0254, "thou": 2.54e-5, "ft": 0.3048}


@dataclass(frozen=True, slots=True)
class Line:
    """A line of a text file, which knows where it stands."""

    path: Path
    number: int
    text: str

    def refuse(self, message: str) -> InputError:
        """The error, for the caller to raise, that gives this message with the line's file and number."""
        return InputError(f"line {self.number}: {message}", self.path)


def locate(name: str, *folders: Path) -> Path | None:
    """The file of this name in the first folder that has it, or None.

    The name may come from Windows, so it may have backslashes. If no file has it exactly, letter case is ignored.
    """
    spelling = Path(name.strip().replace("\\", "/"))
    with suppress(OSError, ValueError):
        for folder in folders:
            if (folder / spelling).is_file():
                return (folder / spelling).resolve()
        for folder in folders:
            for part in spelling.parts:
                siblings = folder.iterdir() if folder.is_dir() and not (folder / part).exists() else ()
                alike = [entry for entry in siblings if entry.name.lower() == part.lower()]
                folder = alike[0] if len(alike) == 1 else folder / part
            if folder.is_file():
                return folder.resolve()
    return None


def length_ratio(unit: str, other: str) -> float:
    """How many of the other unit of length make one of this."""
    if unit == other:
        return 1.0
    if not {unit.lower(), other.lower()} <= _LENGTHS.keys():
        raise InputError(
            f"The voxels' edges are in the units '{unit[:20]}' and '{other[:20]}', which cannot be compared. Give all "
            "three in one unit."
        )
    return _LENGTHS[unit.lower()] / _LENGTHS[other.lower()]


@contextmanager
def refusing(message: str) -> Iterator[None]:
    """Turn a library's exception within the block into an `InputError` with this message.

    Libraries fail on a damaged file with any kind of exception, in words that do not help a user.
    """
    try:
        yield
    except (RmmfitError, MemoryError):
        raise
    except Exception as error:
        raise InputError(message) from error
