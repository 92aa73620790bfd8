"""ITK's MetaImage scans (.mhd with its data files, or .mha), read by SimpleITK."""

import re
from importlib import import_module
from pathlib import Path

import numpy as np

from rmmfit.errors import InputError
from rmmfit.files.text import read_bytes
from rmmfit.formats import voxels
from rmmfit.formats.ledger import GRID_WORDS, ORIENTATION_WORDS, Ledger, Vocabulary
from rmmfit.formats.raw import Picture, Request
from rmmfit.formats.reading import refusing

_DAMAGED = (
    "This is not a whole MetaImage: its header is damaged, or its data is shorter than DimSize and ElementType say. "
    "Export it again."
)
_FIELDS = Vocabulary(
    "field",
    used="ObjectType|NDims|DimSize|ElementType|ElementSpacing|ElementSize|ElementNumberOfChannels|ElementDataFile|"
    "HeaderSize|BinaryData|(BinaryData|Element)ByteOrderMSB|CompressedData(Size)?|TransformMatrix|Rotation|"
    "Orientation|DistanceUnits",
    # AnatomicalOrientation only spells what TransformMatrix says.
    harmless="Offset|Position|Origin|CenterOfRotation|AnatomicalOrientation|Comment|Name|ID|ParentID|Color|Modality|"
    "ObjectSubType|TransformType|SequenceID|Element(Min|Max)|AcquisitionDate|ITK_.*",
    turning=ORIENTATION_WORDS,
    risky=rf"{GRID_WORDS}|ElementToIntensityFunction.*",
)


def _header(path: Path) -> tuple[dict[str, str], list[str]]:
    """The header's fields, and the lines after the last of them, ElementDataFile, if that announces a list."""
    content = read_bytes(path)
    end = re.search(rb"ElementDataFile\s*=[^\r\n]*", content)
    if end is None:
        raise InputError("The header has no ElementDataFile, or is not plain text. Export the scan again.")
    lines = content[: end.end()].decode(errors="replace").removeprefix("\ufeff").splitlines()
    fields = {key.strip(): value.strip() for key, _, value in (line.partition("=") for line in lines if line.strip())}
    is_list = fields["ElementDataFile"].upper().startswith("LIST")
    rest = content[end.end() :].decode(errors="replace").splitlines() if is_list else []
    return fields, [line.strip() for line in rest if line.strip()]


def companions(path: Path) -> list[Path]:
    """The data files: one, a list of them, or a numbered series such as `slice%03d.raw 1 20 1`."""
    fields, names = _header(path)
    value = fields["ElementDataFile"]
    if series := re.fullmatch(r"(.*%\d*d\S*)\s+(\d+)\s+(\d+)\s+([1-9]\d*)", value):
        first, last, step = map(int, series.groups()[1:])
        with refusing(_DAMAGED):
            names = [series[1] % number for number in range(first, min(last, first + 100_000) + 1, step)]
    elif not names and value.upper() != "LOCAL":
        names = [value]
    for name in names:
        if not (path.parent / name).is_file():
            raise InputError(f"Its data file '{name}' does not exist. Put that beside it.")
    return [path.parent / name for name in names]


def read(request: Request, ledger: Ledger) -> Picture:
    """The voxels of a MetaImage, read by SimpleITK, with their spacing and axes."""
    fields, _ = _header(request.path)
    ledger.enter_all(_FIELDS, fields)
    try:
        itk = import_module("SimpleITK")
    except ImportError:
        raise InputError(
            "MetaImage files are read by SimpleITK, which is not installed. Run `pip install SimpleITK` (the extra "
            "rmmfit[metaimage]), or save the scan as NRRD or as a TIFF stack."
        ) from None
    with refusing(_DAMAGED):
        reader = itk.ImageFileReader()
        reader.SetImageIO("MetaImageIO")
        reader.SetFileName(str(request.path))
        reader.ReadImageInformation()
        counts = reader.GetSize()
        if reader.GetNumberOfComponents() > 1 or np.prod(counts[3:]) > 1:
            raise InputError(voxels.SEVERAL_CHANNELS)
        voxels.require_few_enough(counts)
        image = reader.Execute()
        array = itk.GetArrayFromImage(image)
        _require_no_surplus(request.path, fields, array.nbytes)

    # The columns of the direction are the axes of the indices, and the array has the last index first.
    direction = np.reshape(image.GetDirection(), (len(counts), len(counts)))
    steps = (direction * image.GetSpacing()).T[:3, :3]
    return voxels.from_grid(array.T.reshape(counts[:3]), steps, ledger, fields.get("DistanceUnits", "").strip("?"))


def _require_no_surplus(path: Path, fields: dict[str, str], size: int) -> None:
    """Refuse a single, uncompressed data file whose length is not HeaderSize plus the `size` of the voxels in bytes.

    ITK reads the start of a data file that is too long, which scrambles the scan if the header is wrong.
    """
    files = companions(path)
    is_plain = fields.get("CompressedData", "F")[:1] in "Ff0" and fields.get("BinaryData", "T")[:1] in "Tt1"
    # A HeaderSize of −1 says that the data stands at the file's end, after a header of any length.
    header_size = int(fields.get("HeaderSize", 0))
    if len(files) == 1 and is_plain and header_size >= 0 and (length := files[0].stat().st_size) != header_size + size:
        raise InputError(
            f"DimSize, ElementType and HeaderSize come to {header_size + size:,} bytes, but {files[0].name} has "
            f"{length:,}. Correct the header."
        )
