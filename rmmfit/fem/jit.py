"""Form compilation into a cache that needs no locks.

FFCx marks a compilation in progress by a file, which outlives a killed process and blocks the next
one. Here each form is compiled in a private folder that is renamed into place when complete.
"""

import hashlib
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import dolfinx
import ffcx
import ufl

from rmmfit.arrays import Array
from rmmfit.errors import ComputationError
from rmmfit.fem.compiler import compiler_settings, with_fast_flags
from rmmfit.runtime.parallel import Team

log = logging.getLogger(__name__)


@cache
def cache_folder() -> Path:
    """The user's cache folder or, if that cannot be written, one among the temporary files."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    preferred = Path(os.environ.get("RMMFIT_CACHE") or home / "rmmfit")
    fallback = Path(tempfile.gettempdir()) / f"rmmfit-{os.getuid()}"
    for folder in (preferred, fallback):
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            reason = error.strerror
            continue
        # The cache holds code, so a folder that someone else made in a shared place will not do.
        if folder is preferred or folder.stat().st_uid == os.getuid():
            if folder is fallback and os.environ.get("RMMFIT_CACHE"):
                log.warning(
                    f"RMMFIT_CACHE={preferred} cannot be written ({reason}), so compiled forms go to {fallback}. "
                    "Set it to a folder that you can write."
                )
            return folder.resolve()
    raise ComputationError(f"{preferred} cannot be written. Set RMMFIT_CACHE to a folder for compiled forms.")


def compile_form(form: Any, comm: Any) -> Any:
    """A UFL form on a mesh of this communicator, compiled for DOLFINx. All of its ranks must call this."""
    folder = _cache_entry(form.signature())

    def build(options: dict[str, Any]) -> Any:
        return dolfinx.jit.ffcx_jit(Team.alone().comm, form, {"scalar_type": dolfinx.default_scalar_type}, options)

    team = Team(comm)
    # One rank compiles first, so that those with the same cache find the form there.
    team.once(lambda: _ensure_compiled(folder, build))
    # Ranks on other nodes may have a different cache.
    team.everywhere(lambda: _ensure_compiled(folder, build))
    return dolfinx.fem.form(form, jit_options=_options(folder))


def compile_expression(expression: Any, points: Array) -> Any:
    """A UFL expression, compiled for this rank to evaluate at reference points (points, dimension)."""
    folder = _cache_entry(ffcx.naming.compute_signature([(expression, points)], ""))

    def build(options: dict[str, Any]) -> Any:
        return dolfinx.fem.Expression(expression, points, comm=Team.alone().comm, jit_options=options)

    _ensure_compiled(folder, build)
    return build(_options(folder))


def _options(folder: Path | None) -> dict[str, Any]:
    """DOLFINx's options for compiling into this folder. With None they name no folder, and serve to be hashed."""
    return with_fast_flags(dolfinx.jit.get_options()) | {"cache_dir": folder}


def _cache_entry(signature: str) -> Path:
    """The folder for a form. Its name covers all that FFCx puts in a module's name, and the compiler too."""
    _skip_unreadable_settings()
    stack = (dolfinx.__version__, ffcx.__version__, ufl.__version__, sys.version)
    text = repr((signature, stack, ffcx.get_options(), compiler_settings(_options(None))))
    return cache_folder() / hashlib.sha256(text.encode()).hexdigest()[:24]


def _skip_unreadable_settings() -> None:
    """Point XDG_CONFIG_HOME at the cache folder if the user's folder of settings cannot be read.

    DOLFINx and FFCx look for settings there, and fail if it belongs to another user.
    """
    try:
        os.stat(Path(os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config"), "dolfinx", "settings"))
    except FileNotFoundError:
        return
    except OSError:
        os.environ["XDG_CONFIG_HOME"] = str(cache_folder())


def _is_complete(folder: Path) -> bool:
    """Whether the folder has the three files for which FFCx looks before it reuses a compiled form."""
    return any(folder.glob("*.c.cached")) and any(folder.glob("*.so")) and any(folder.glob("*.c"))


def _ensure_compiled(folder: Path, build: Callable[[dict[str, Any]], Any]) -> None:
    """Unless the folder holds a compiled form, `build` one with the options that it is given, and move it there."""
    if _is_complete(folder):
        return
    log.debug("Compiling a form (once per installation)")
    private = None
    try:
        private = Path(tempfile.mkdtemp(prefix="compiling-", dir=folder.parent))
        build(_options(private))
        private.chmod(0o755)
        if folder.exists() and not _is_complete(folder):
            shutil.rmtree(folder, ignore_errors=True)
        private.rename(folder)
    except Exception as error:
        # The rename fails when another job has just finished the same form, which is as good.
        if not _is_complete(folder):
            raise ComputationError(
                f"A form could not be compiled in {folder.parent} ({str(error).strip()[:300]}). It needs a C "
                "compiler, the Python headers and free disk space; `rmmfit doctor` checks the first two."
            ) from error
    finally:
        if private is not None:
            shutil.rmtree(private, ignore_errors=True)
