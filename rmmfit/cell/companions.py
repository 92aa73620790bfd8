"""The other files that a geometry file draws on, so that a change in them is noticed."""

import re
from pathlib import Path

from rmmfit.files.text import read_bytes

_REFERENCES = {
    ".geo": rb'(?:Include|Merge|ShapeFromFile)\s*\(?\s*"([^"]+)"',
    ".xdmf": rb">\s*([^<>:\n]+\.(?:h5|hdf5|hdf|bin))",
}


def companions(path: Path) -> list[Path]:
    files = [path]
    for file in files:
        if pattern := _REFERENCES.get(file.suffix.lower().replace(".xmf", ".xdmf")):
            for name in re.findall(pattern, read_bytes(file)):
                other = (file.parent / name.decode(errors="replace").strip()).resolve()
                if other.is_file() and other not in files:
                    files.append(other)
    return files[1:]
