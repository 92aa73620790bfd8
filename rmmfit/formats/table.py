"""The formats that a cell can come in, by the end of the file's name and, where that is ambiguous, by its content."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from rmmfit.errors import InputError, naming
from rmmfit.formats import (
    comsol,
    gmsh_mesh,
    gmsh_script,
    hdf5_voxels,
    images,
    med,
    medit,
    meshio_files,
    metaimage,
    nifti,
    nrrd,
    numpy_array,
    raw_voxels,
    step,
    stl,
    tiff,
    unsupported,
    unv,
    vtk_image,
    xdmf,
)
from rmmfit.formats.abaqus import assembly, keywords
from rmmfit.formats.ledger import Ledger
from rmmfit.formats.nastran import bulk, cards
from rmmfit.formats.raw import Geometry, Request
from rmmfit.runtime.isolation import CrashError, isolated


@dataclass(frozen=True)
class Format:
    """How to read the files whose names end in one of `suffixes`, and whose content `recognises` accepts.

    `companions` lists the other files that a file draws on, so that a change in them is noticed. `dimension` tells
    plane from solid where that is much quicker than reading. `has_fields` says that `cell.field` applies. A reader
    that `may_crash` hands the file to a compiled library, and so runs in a process of its own.
    """

    suffixes: str
    read: Callable[[Request, Ledger], Geometry]
    companions: Callable[[Path], list[Path]] | None = None
    recognises: Callable[[Path], bool] = lambda path: True
    dimension: Callable[[Path], int] | None = None
    has_fields: bool = False
    may_crash: bool = False


FORMATS = (
    Format(
        ".geo .geo_unrolled", gmsh_script.read, gmsh_script.companions, dimension=gmsh_script.dimension, may_crash=True
    ),
    Format(".msh .msh2 .msh4", gmsh_mesh.read, may_crash=True),
    Format(".unv", unv.read, may_crash=True),
    Format(".inp", assembly.read, keywords.companions),
    Format(".bdf .nas .fem", bulk.read, cards.companions),
    Format(".dat", bulk.read, cards.companions, cards.is_bulk_data),
    Format(".dat", meshio_files.read, recognises=meshio_files.is_tecplot, has_fields=True),
    Format(".mphtxt", comsol.read),
    Format(".xdmf .xmf", xdmf.read, xdmf.companions, has_fields=True, may_crash=True),
    Format(".med", med.read, has_fields=True, may_crash=True),
    Format(".mesh", medit.read, has_fields=True),
    Format(".vti", vtk_image.read_xml, has_fields=True),
    Format(".vtk", vtk_image.read_legacy, recognises=vtk_image.is_legacy_scan, has_fields=True),
    Format(meshio_files.SUFFIXES, meshio_files.read, meshio_files.companions, has_fields=True),
    Format(".tif .tiff", tiff.read),
    Format(".png .bmp .jpg .jpeg .gif .pbm .pgm .ppm", images.read),
    Format(".npy", numpy_array.read),
    Format(".raw .bin", raw_voxels.read),
    Format(".h5 .hdf5 .hdf .dream3d", hdf5_voxels.read, hdf5_voxels.companions, has_fields=True, may_crash=True),
    Format(".mhd .mha", metaimage.read, metaimage.companions, may_crash=True),
    Format(".nrrd .nhdr", nrrd.read, nrrd.companions),
    Format(".nii .nii.gz", nifti.read),
    Format(".stl", stl.read, dimension=lambda path: 3),
    Format(".step .stp .brep", step.read, dimension=step.dimension, may_crash=True),
)


def format_of(path: Path) -> Format:
    """The first of the `FORMATS` that suits the file. A file that none suits is refused, with advice."""
    for known in FORMATS:
        if path.name.lower().endswith(tuple(known.suffixes.split())) and known.recognises(path):
            return known
    suffixes = dict.fromkeys(suffix for known in FORMATS for suffix in known.suffixes.split())
    raise unsupported.refusal(path, list(suffixes))


# For most formats, telling a file's dimension means reading it. The content waits here until the cell is built.
_waiting: dict[tuple, Geometry] = {}


def dimension(request: Request) -> int:
    """2 for a plane cell, and 3 for a solid."""
    with naming(request.path):
        known = format_of(request.path)
        if (tell := known.dimension) is not None:
            return _guarded(known, lambda: tell(request.path))
        _waiting.clear()
        content = _waiting[_identity(request)] = _read(known, request)
    return content.dimension


def read(request: Request) -> Geometry:
    """The content of a file, with a note on what was not used. Content that `dimension` has read is not read again."""
    with naming(request.path):
        # Finding the identity also refuses a file that draws on a missing one, so it is needed even if nothing waits.
        waiting = _waiting.pop(_identity(request), None)
        return waiting or _read(format_of(request.path), request)


def companions(path: Path | None) -> list[Path]:
    """The other files that this one draws on."""
    if path is None:
        return []
    with naming(path):
        known = format_of(path)
        if (find := known.companions) is None:
            return []
        return _guarded(known, lambda: find(path))


def _identity(request: Request) -> tuple:
    """What must be unchanged for waiting content to be still valid: the request, and each file's time and size.

    The tolerance is left out, since it concerns only scripts, whose content never waits.
    """
    states = [path.stat() for path in (request.path, *companions(request.path))]
    return replace(request, tolerance=0), *((state.st_mtime_ns, state.st_size) for state in states)


def _read(known: Format, request: Request) -> Geometry:
    def read_and_account() -> Geometry:
        ledger = Ledger(request.ignore)
        content = known.read(request, ledger)
        return ledger.closed(content, request.path.name)

    return _guarded(known, read_and_account)


def _guarded[R](known: Format, task: Callable[[], R]) -> R:
    """Run a reader's task, in a child process if the format's library may crash on a damaged file."""
    if not known.may_crash:
        return task()
    try:
        return isolated(task)
    except CrashError:
        raise InputError(
            "The library that reads this format crashed on the file, which is damaged or too large for the memory. "
            "Export it again."
        ) from None
