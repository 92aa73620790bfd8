"""The [modes] and [models] tables."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field
from pydantic import model_validator as validator

from rmmfit.config.base import (
    BadKeyError,
    Count,
    File,
    Integer,
    Number,
    Seed,
    Table,
    canonical,
    choice,
    with_known_keys,
)
from rmmfit.models import kinds
from rmmfit.models.base import Options

MAX_MODES = 1_000_000
MAX_SIZE = 200
Tolerance = Annotated[Number, Field(ge=1e-7, le=0.2)]
# Sizes of specimens, sorted and without repeats. There may be none, as an empty tuple.
SizesOrNone = Annotated[
    tuple[Annotated[Count, Field(le=MAX_SIZE)], ...], AfterValidator(lambda sizes: tuple(sorted(set(sizes))))
]
Sizes = Annotated[SizesOrNone, Field(min_length=1)]
# The keys of a model's table that only some kinds heed.
_KIND_OPTIONS = ("upper_bound", "coupling", "micro_factor", "mixed", "boundary", "curvature")


class Modes(Table):
    """The [modes] table, or a model's: the boundary modes on which energies are compared.

    They are read from a CSV `file`, or else drawn with coefficients that are uniform between ±`amplitude`.
    """

    count: Annotated[Count, Field(le=MAX_MODES)] = 10_000
    seed: Seed = 0
    amplitude: Annotated[Number, Field(ge=1e-12, le=1e6)] = 0.05
    file: File | None = None

    @validator(mode="after")
    def _one_source(self) -> Self:
        if self.file and self.given("count"):
            raise BadKeyError("count", "The modes come from `file`. Remove this key or that one.")
        return self


class GivenGrid(Table):
    """A model's `mesh`: a grid for its specimens, in place of the automatic ones.

    It has so many `cells` across, which are finite elements. If it is `graded`, they shrink towards the boundary.
    """

    cells: Annotated[Count, Field(le=1000)]
    degree: Annotated[Integer, Field(ge=1, le=5)] = 2
    graded: bool = False


class ModelSettings(Table):
    """One model's table under [models]. `Options` explains the keys that shape the continuum.

    The kind `cauchy` is fitted to C_affine if its `boundary` is "affine", and otherwise to C_macro. `cases` has the
    weights of the cases that join the fit. With `faces`, the model gets layers along the faces of every case.

    `starts` is the number of descents, or None for the kind's default. The first begins at `start`, and the others at
    random points. `grid` is no mesh: it asks for a search over so many values of each parameter, for a further start.

    The continuum's automatic grids are refined to `tolerance`, or to the reference's if that is None, and in the plane
    have at most `max_cells` elements across. `mesh` takes their place, and `modes` that of the [modes] table.
    """

    kind: Annotated[str, choice(*kinds())] = "relaxed"
    upper_bound: Annotated[str | None, choice("stiffest", "none")] = None
    coupling: Annotated[str, choice("consistent", "free")] = "consistent"
    micro_factor: Annotated[Number, Field(ge=10, le=1e7)] = 1e4
    mixed: bool = False
    curvature: Annotated[str, choice("one_length", "isotropic")] = "one_length"
    boundary: Annotated[str, choice("affine", "periodic")] = "affine"
    weighting: Annotated[str, choice("absolute", "relative", "spectral")] = "absolute"
    method: Annotated[str, choice("trust-region", "gauss-newton")] = "trust-region"
    max_iterations: Count = 200
    starts: Annotated[Count, Field(le=1000)] | None = None
    seed: Seed = 0
    grid: Annotated[Integer, Field(ge=2, le=1000)] | None = None
    tolerance: Tolerance | None = None
    start: dict[str, Number] = Field(default_factory=dict)
    fixed: dict[str, Number] = Field(default_factory=dict)
    max_cells: Annotated[Integer, Field(ge=10)] = 30
    mesh: GivenGrid | None = None
    modes: Modes | None = None
    cases: dict[str, Annotated[Number, Field(gt=0, le=1e6)]] = Field(default_factory=dict)
    faces: bool = False

    def inputs(self) -> dict[str, Any]:
        """The values on which the fit depends. The faces are calibrated after it."""
        return self.model_dump(by_alias=True, exclude={"faces"})

    @property
    def options(self) -> Options:
        """The choices that shape the continuum."""
        return Options(
            self.start, self.fixed, self.upper_bound, self.coupling, self.micro_factor, self.mixed, self.curvature
        )

    @validator(mode="before")
    @classmethod
    def _known_parameters(cls, table: Any) -> Any:
        """Check the names under `start` and `fixed`, and give them their usual letter case."""
        if not isinstance(table, dict):
            return table
        table = with_known_keys(table, cls.model_fields)
        kind = canonical(str(table.get("kind", "relaxed")), kinds())
        for key in ("start", "fixed"):
            if kind and isinstance(table.get(key), dict):
                try:
                    table[key] = with_known_keys(table[key], kinds()[kind].all_names(), f"parameter of {kind}")
                except BadKeyError as error:
                    raise BadKeyError(f"{key}.{error.key}", str(error)) from None
        return table

    @validator(mode="after")
    def _options_suit_the_kind(self) -> Self:
        """Refuse an option or a parameter that this kind of model does not have."""
        kind = kinds()[self.kind]
        for key in self.given(*_KIND_OPTIONS):
            is_harmless = key == "upper_bound" and self.upper_bound == "none"
            if key not in kind.heeded_options and not is_harmless:
                owners = ", ".join(name for name, other in kinds().items() if key in other.heeded_options)
                raise BadKeyError(key, f"The kind {self.kind} has no such option ({owners} has). Remove it.")
        for name in self.start.keys() & self.fixed.keys():
            raise BadKeyError(f"start.{name}", "It is under `fixed` too. Keep one of the two.")
        if self.cases and not kind.has_size_effect:
            raise BadKeyError("cases", f"The kind {self.kind} is fitted to one cell alone. Remove the key.")
        return self
