"""The other files in which an HDF5 file keeps data: by external links, in virtual datasets or in raw storage.

The HDF5 library reads a virtual dataset whose source is missing as if it held the fill value, without a word.
"""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import h5py
from rmmfit.errors import InputError

# Groups and virtual datasets are followed to this depth, since their links may form a cycle.
_DEEPEST = 20


def open_file(path: Path) -> Any:
    """An HDF5 file, opened for reading without a lock, since cluster file systems often have none."""
    return h5py.File(path, "r", locking=False)


def entries(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Every path below a group, with its dataset or group, or with its link if that leads nowhere.

    Each path begins with `prefix`, which is the group's own, with a slash at its end.
    """
    for name in group:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.SoftLink):
            # It is a second name for something that is listed under its own.
            continue
        entry = group.get(name)
        yield prefix + name, link if entry is None else entry
        if isinstance(entry, h5py.Group) and prefix.count("/") < _DEEPEST:
            yield from entries(entry, f"{prefix}{name}/")


def _beside(dataset: Any, name: str) -> Path | None:
    """The file that a dataset names, or None if it is missing. The name "." stands for the dataset's own file.

    HDF5 tries the name as it is, and then without its folders.
    """
    file = Path(dataset.file.filename)
    candidates = [file] if name == "." else [file.parent / name, file.parent / Path(name).name]
    return next((candidate.resolve() for candidate in candidates if candidate.is_file()), None)


def linked_files(path: Path, callers: tuple[Path, ...] = ()) -> list[Path]:
    """All existing files on which this one draws, directly or through others. `callers` are known, and are skipped."""
    linked: dict[Path | None, None] = {}
    with suppress(OSError, KeyError, RuntimeError, ValueError), open_file(path) as file:
        for _, entry in entries(file):
            if isinstance(entry, h5py.Dataset):
                names = [".", *(name for name, _, _ in entry.external or ())]
                names += [source.file_name for source in entry.virtual_sources()] if entry.is_virtual else []
                linked |= dict.fromkeys(_beside(entry, name) for name in names)
    visited = (*callers, path.resolve())
    direct = [file for file in linked if file is not None and file not in visited]
    further = [other for file in direct for other in linked_files(file, (*visited, *direct))]
    return list(dict.fromkeys(direct + further))


def values_of(dataset: Any) -> Array:
    """The content of a dataset, all of whose sources must be there."""
    _require_sources(dataset)
    if dataset.external:
        # HDF5 would look for raw storage in the working folder.
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        access.set_efile_prefix(bytes(Path(dataset.file.filename).parent))
        file = dataset.file
        name = dataset.name.encode()
        dataset.id.close()
        dataset = h5py.Dataset(h5py.h5d.open(file.id, name, access))
    return np.asarray(dataset[()])


def _require_sources(dataset: Any, depth: int = 0) -> None:
    """Refuse a dataset whose external or virtual sources are missing, since HDF5 would fill it in silently."""
    for name, _, _ in dataset.external or ():
        _require_file(dataset, name)
    if not dataset.is_virtual:
        return
    mapped = 0
    for source in dataset.virtual_sources():
        with open_file(_require_file(dataset, source.file_name)) as file:
            if source.dset_name not in file or depth > _DEEPEST:
                raise InputError(
                    f"The dataset {dataset.name} takes its values from {source.dset_name} in '{source.file_name}', "
                    "which that file does not have. Restore it, or write the values into one file."
                )
            _require_sources(file[source.dset_name], depth + 1)
        mapped += source.vspace.get_select_npoints()
    if mapped < dataset.size:
        raise InputError(
            f"The virtual dataset {dataset.name} has sources for only {mapped:,} of its {dataset.size:,} values. "
            "Complete it, or write the values into one file."
        )


def _require_file(dataset: Any, name: str) -> Path:
    file = _beside(dataset, name)
    if file is None:
        raise InputError(
            f"The dataset {dataset.name} takes its values from the file '{name}', which does not exist. Put that "
            "beside it."
        )
    return file
