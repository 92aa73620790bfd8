"""The output folder: result files, and a cache of pieces of work under the hash of their inputs."""

import errno
import fcntl
import gc
import hashlib
import json
import logging
import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from rmmfit.arrays import Record
from rmmfit.errors import ComputationError, InputError
from rmmfit.files.atomic import PARTIAL_PREFIX, write_text
from rmmfit.files.records import plain, to_json, typed
from rmmfit.files.text import read_bytes
from rmmfit.runtime.parallel import Team
from rmmfit.version import RESULT_FORMAT, VERSION

log = logging.getLogger(__name__)
RESULT_NAMES = ("reference", "fit", "validation", "waves", "simulation")


def fingerprint(*inputs: Any) -> str:
    """A hash of the inputs and of the release. A path counts by the content of its file."""

    def content(value: Any) -> Any:
        if isinstance(value, Path):
            return hashlib.sha256(read_bytes(value)).hexdigest()
        return value.tolist()

    text = json.dumps([VERSION, inputs], default=content)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def file_stem(name: str) -> str:
    """A file name for a name from the config: the name itself if that is safe on every system.

    Any other name is reduced to its letters and digits, and a hash is added that keeps different names apart.
    """
    if re.fullmatch(r"[a-z0-9][a-z0-9_]{0,59}", name):
        return name
    safe_part = re.sub(r"[^A-Za-z0-9]+", "_", name)[:40]
    digest = hashlib.sha256(name.encode()).hexdigest()[:6]
    return f"{safe_part}-{digest}"


def load_results(folder: str | Path) -> dict[str, Record]:
    """The result files of an output folder by stem, such as "fit". It needs no FEniCSx."""
    results = {}
    for name in RESULT_NAMES:
        if (path := Path(folder) / f"{name}.json").exists():
            record = _read_record(path)
            if record is None:
                raise InputError("The file is damaged. Run its command again to rewrite it.", path)
            _refuse_newer(path, record)
            results[name] = record
    if not results:
        raise InputError("The folder holds no results. Check the path.", Path(folder))
    return results


def _read_record(path: Path) -> Record | None:
    """The object in a JSON file, or None if the file is missing or damaged."""
    with suppress(OSError, ValueError):
        if isinstance(record := json.loads(path.read_bytes()), dict):
            return record
    return None


def _refuse_newer(path: Path, record: Record) -> None:
    """Refuse a result file in a later format than ours, which we could neither read whole nor safely replace."""
    file_format = record.get("format")
    if isinstance(file_format, int) and file_format > RESULT_FORMAT:
        raise InputError(
            f"A newer rmmfit wrote this file (format {file_format}). Upgrade rmmfit, or choose another folder.", path
        )


class Store:
    """One output folder. Only the team's first rank touches it; all ranks get what it reads."""

    def __init__(self, folder: Path, team: Team) -> None:
        self.folder = folder
        self.team = team

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keep other jobs out. The kernel drops the lock when its holder dies, so it cannot go stale."""
        with ExitStack() as stack:
            self.team.once(lambda: self._lock(stack))
            yield

    def _lock(self, stack: ExitStack) -> None:
        """Take the folder's lock until `stack` closes, and remove the partial files that a killed job has left."""
        try:
            (self.folder / ".cache").mkdir(parents=True, exist_ok=True)
            handle = stack.enter_context((self.folder / ".cache" / "lock").open("a"))
        except OSError as error:
            failure = InputError if error.errno not in (errno.ENOSPC, errno.EDQUOT) else ComputationError
            raise failure(
                f"{self.folder}: results cannot be written there ({error.strerror}). Choose another folder with --out."
            ) from None
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            log.warning(f"Another job is using {self.folder}; waiting for it to end.")
            fcntl.flock(handle, fcntl.LOCK_EX)
        except OSError:
            # Some cluster file systems have no locks. Every file is still replaced in one step.
            return
        # The search goes no deeper, since a point of a sweep is an output folder with a lock of its own.
        for pattern in ("", "*/", ".cache/*/"):
            for leftover in self.folder.glob(f"{pattern}{PARTIAL_PREFIX}*"):
                leftover.unlink(missing_ok=True)

    def cached[T](
        self, stage: str, key: str, result_type: type[T], compute: Callable[[], T], side_file: Path | None = None
    ) -> T:
        """The result in .cache/STAGE-KEY.json, which `compute` makes first if there is none. All ranks must call this.

        A new result is read back from its JSON too, so that it equals the one that a later run would load.

        `side_file` is a file that `compute` writes too, or the last of several. If it is missing, all is computed anew.
        """
        path = self.folder / ".cache" / f"{stage}-{key}.json"

        def load() -> T | None:
            if (side_file is None or side_file.exists()) and (record := _read_record(path)) is not None:
                with suppress(ValueError):
                    return typed(result_type, record)
            return None

        if (stored := self.team.once(load)) is not None:
            log.debug(f"Reusing the stored {stage}")
            return stored
        started = time.monotonic()
        result = compute()
        # Factorisations are large, but too few objects for Python to see a reason to collect them. After a stage of
        # less than two seconds, a collection is not worth its time.
        if time.monotonic() - started > 2:
            gc.collect()

        def save() -> T:
            text = to_json(result)
            write_text(path, text)
            return typed(result_type, json.loads(text))

        return self.team.once(save)

    def publish(
        self, name: str, key: str, result: Any, config: Record, versions: Callable[[], Record], **more: Any
    ) -> Record:
        """Write a result as NAME.json and return that file's content. A file that already holds it is kept.

        The file also has the `config`, the libraries' `versions` and any `more` entries.

        `key` is the fingerprint of the result's inputs.
        """
        path = self.folder / f"{name}.json"
        record = {"format": RESULT_FORMAT, "fingerprint": key} | plain(result) | more

        def write() -> Record:
            present = _read_record(path) or {}
            _refuse_newer(path, present)
            # The files of a folder must describe the cell alike, since that is how they are known to belong together.
            has_same_cell = present.get("config", {}).get("cell") == json.loads(to_json(config["cell"]))
            if has_same_cell and all(present.get(field) == value for field, value in record.items()):
                return present
            text = to_json(record | {"config": config, "versions": versions()}, indent=1) + "\n"
            write_text(path, text)
            return dict(json.loads(text))

        return self.team.once(write)
