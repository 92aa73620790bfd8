"""What `mesh` returns."""

from dataclasses import dataclass, field

from rmmfit.files.records import OMITTED_IF_NONE


@dataclass(frozen=True, kw_only=True)
class MeshedCell:
    """The paths of the mesh's `file` and its `picture`, and the cell's physical width `size`.

    A plane cell has `triangles` and `area_fractions`, and a solid `elements` and `volume_fractions`. The fractions are
    by material. `cell_as_read` is a sentence on what the cell's file was understood to hold.
    """

    file: str
    picture: str
    triangles: int | None = field(default=None, metadata=OMITTED_IF_NONE)
    elements: int | None = field(default=None, metadata=OMITTED_IF_NONE)
    size: float
    area_fractions: dict[str, float] | None = field(default=None, metadata=OMITTED_IF_NONE)
    volume_fractions: dict[str, float] | None = field(default=None, metadata=OMITTED_IF_NONE)
    cell_as_read: str | None = field(default=None, metadata=OMITTED_IF_NONE)
    warnings: list[str]
    dimension: int
