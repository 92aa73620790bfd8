"""The [cases] tables: loaded structures."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field
from pydantic import model_validator as validator

from rmmfit.config import polynomial
from rmmfit.config.base import (
    BadKeyError,
    Count,
    File,
    Integer,
    Number,
    Pair,
    Positive,
    Table,
    canonical,
    choice,
    with_keys_respelt,
    with_known_keys,
)
from rmmfit.config.waves import FieldFrequencies, Frequencies
from rmmfit.errors import suggestion

# The low and the high side along x, then along y, and for a solid along z.
SIDES = ("left", "right", "bottom", "top")
SOLID_SIDES = (*SIDES, "back", "front")
_OPPOSITE_SIDES = {"left": "right", "right": "left", "bottom": "top", "top": "bottom"}
# It stands for a component of a displacement that is not prescribed.
FREE = "free"
_MOST_CELLS_A_SIDE = 1_000_000


def _vector(absent: float | str) -> BeforeValidator:
    """Accept [x, y], [x, y, z] or {x = …, y = …} of numbers and polynomials; a missing component is `absent`."""

    def read(value: Any) -> Any:
        """A vector as a tuple of its components, whether it is given as a list or by the names of its axes."""
        if isinstance(value, dict):
            named = with_known_keys(value, "xyz", "component")
            value = [named.get(axis, absent) for axis in ("xyz" if "z" in named else "xy")]
        if not isinstance(value, list | tuple) or len(value) not in (2, 3):
            raise ValueError('Give a component for each axis, such as [0, "0.01*x"], or name them: { y = -0.01 }.')
        value = [absent if str(part).lower() == FREE else part for part in value]
        for part in value:
            if part != FREE:
                polynomial.parse(part, 3)
        return value

    return BeforeValidator(read)


Displacement = Annotated[tuple[float | str, ...], _vector(FREE)]
Force = Annotated[tuple[float | str, ...], _vector(0.0)]


def _lower_keys(table: dict[Any, Any]) -> dict[str, Any]:
    return with_keys_respelt(table, str.lower)


def _with_third_component(table: Any, *vector_keys: str) -> Any:
    """The table with a z in each of these vectors, unless the vector is given as a list.

    A missing z is written as FREE, which stands for any absent component: `_vector` turns it into 0 for a force.
    """
    if not isinstance(table, dict):
        return table
    table = _lower_keys(table)
    for key in vector_keys:
        if isinstance(vector := table.get(key, {}), dict):
            table[key] = {"z": FREE} | _lower_keys(vector)
    return table


class BoundarySettings(Table):
    """One entry of a case's `boundary`: what acts on a side.

    The components of `displacement` and of `traction`, a force per area, are numbers or polynomials in the coordinates.
    `coupling` is the condition on P, and `coupled_by` has its default. `penalty` is the κ in ∫ κ/2 ‖(P − ∇u)·τ‖², a
    modulus times a length.
    """

    side: str
    displacement: Displacement = (FREE, FREE)
    traction: Force = (0.0, 0.0)
    coupling: Annotated[str | None, choice("consistent", "penalty", "none")] = None
    penalty: Positive | None = None

    @property
    def fixed_axes(self) -> list[int]:
        """The components whose displacement is prescribed."""
        return [axis for axis, value in enumerate(self.displacement) if value != FREE]

    @property
    def is_driven(self) -> bool:
        """Whether the side is moved or loaded."""
        parts = (part for part in (*self.displacement, *self.traction) if part != FREE)
        return any(polynomial.parse(part, 3).any() for part in parts)

    @property
    def coupled_by(self) -> str:
        """How the micro-distortion follows the displacement here: "consistent", "penalty" or "none"."""
        if self.coupling:
            return self.coupling
        if self.penalty:
            return "penalty"
        return "consistent" if self.fixed_axes else "none"

    @validator(mode="after")
    def _consistent(self) -> Self:
        """Refuse a load along an axis whose displacement is prescribed, and other keys that contradict each other."""
        for axis in self.fixed_axes:
            if axis < len(self.traction) and polynomial.parse(self.traction[axis], 3).any():
                raise BadKeyError(
                    "traction",
                    f'The {"xyz"[axis]} displacement is prescribed here too. Set it to "free", or this to 0.',
                )
        if self.coupling == "consistent" and not self.fixed_axes:
            raise BadKeyError("coupling", 'Where no displacement is prescribed, couple by "penalty".')
        if self.penalty and self.coupled_by != "penalty":
            raise BadKeyError("penalty", 'It needs coupling = "penalty". Set that or remove this key.')
        return self


class Removed(Table):
    """A block of so many `cells` along each axis, by default one. `at` counts the cells before it along each axis."""

    at: Annotated[tuple[Annotated[Integer, Field(ge=0)], ...], Field(min_length=2, max_length=3)]
    cells: Annotated[tuple[Count, ...], Field(min_length=2, max_length=3)] = (1, 1)
    name: str | None = None

    @property
    def end(self) -> tuple[int, ...]:
        """The number of cells before its far side, along each axis."""
        return tuple(start + count for start, count in zip(self.at, self.cells, strict=True))

    @property
    def sides(self) -> list[str]:
        """The names of its whole outline, and of each side in the order of SOLID_SIDES; none if it has no `name`."""
        name = (self.name or "").strip().lower()
        return [name, *(f"{name}.{side}" for side in SOLID_SIDES[: 2 * len(self.at)])] if name else []

    @validator(mode="before")
    @classmethod
    def _one_cell_by_default(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        lowered = _lower_keys(table)
        at = lowered.get("at")
        is_solid = isinstance(at, list | tuple) and len(at) == 3
        if not is_solid:
            return table
        return {"cells": (1, 1, 1)} | lowered

    @validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.cells) != len(self.at):
            raise BadKeyError("cells", f"`at` has {len(self.at)} numbers. Give as many here.")
        is_taken = bool(self.sides) and self.sides[0] in SOLID_SIDES[: 2 * len(self.at)]
        if self.name is not None and (not self.sides or is_taken or "." in self.name):
            raise BadKeyError(
                "name", 'Choose a word that is no side of the structure and has no dot, such as "window".'
            )
        return self


class Case(Table):
    """One case's table under [cases]: a structure of whole `cells` or a domain from a `file`, with supports and loads.

    All is in physical units. `origin` is a point of a drawn domain at which a cell has its corner. `resolve` demands or
    forbids the resolved solve; None leaves that to its cost. With `frequencies` the case is harmonic: its moduli are
    multiplied by 1 + i `loss_factor`, and its motion is measured on the side `receiver`. Its fields are written at
    the `field_frequencies`. `models` names those that are solved besides C_macro; None stands for all.
    """

    cells: (
        Annotated[tuple[Annotated[Count, Field(le=_MOST_CELLS_A_SIDE)], ...], Field(min_length=2, max_length=3)] | None
    ) = None
    file: File | None = None
    remove: Annotated[tuple[Removed, ...], Field(max_length=400)] = ()
    origin: Pair = (0.0, 0.0)
    boundary: tuple[BoundarySettings, ...] = ()
    body_force: Force = (0.0, 0.0)
    resolve: bool | None = None
    models: tuple[str, ...] | None = None
    frequencies: Frequencies | None = None
    loss_factor: Annotated[Number, Field(ge=0, le=10)] | None = None
    receiver: str | None = None
    field_frequencies: FieldFrequencies | None = None

    def inputs(self) -> dict[str, Any]:
        """What any one solve of the case depends on, which the choice of models is not."""
        return self.model_dump(by_alias=True, exclude={"models"})

    @property
    def driven(self) -> list[str]:
        """The sides that are moved or loaded."""
        return [boundary.side for boundary in self.boundary if boundary.is_driven]

    def side_name(self, side: str) -> str:
        """The name of a side, spelt as the solvers know it, whatever its letter case and any spaces around it.

        A structure of whole cells has its sides in lower case. A drawn domain has them as `boundary` spells them.
        """
        name = canonical(side, [boundary.side for boundary in self.boundary]) or side
        return name.strip().lower() if self.cells else name

    @property
    def receiving_side(self) -> str | None:
        """The side at which a transmission is measured. By default it is opposite the first that is driven.

        It is None if no `receiver` is given and there is no such side, as in a drawn domain.
        """
        if self.receiver or not self.cells or not self.driven:
            return self.receiver
        side = canonical(self.driven[0], SIDES)
        return side and _OPPOSITE_SIDES[side]

    @property
    def dimension(self) -> int:
        """2 or 3. A drawn domain is plane."""
        return len(self.cells) if self.cells else 2

    @validator(mode="before")
    @classmethod
    def _name_every_axis(cls, table: Any) -> Any:
        """In a solid case, a vector that names its components, or is left out, gets a third."""
        cells = _lower_keys(table).get("cells") if isinstance(table, dict) else None
        if not isinstance(cells, list | tuple) or len(cells) != 3:
            return table
        table = _with_third_component(table, "body_force")
        if isinstance(table.get("boundary"), list | tuple):
            table["boundary"] = [
                _with_third_component(entry, "displacement", "traction") for entry in table["boundary"]
            ]
        return table

    def _check_vectors(self) -> None:
        """Refuse a vector whose components, or the coordinates that they use, do not suit the case's dimension."""
        vectors = {"body_force": self.body_force}
        for index, boundary in enumerate(self.boundary):
            vectors[f"boundary[{index}].displacement"] = boundary.displacement
            vectors[f"boundary[{index}].traction"] = boundary.traction
        for key, vector in vectors.items():
            if len(vector) != self.dimension:
                raise BadKeyError(key, f"The structure has {self.dimension} dimensions. Give as many components.")
            try:
                for part in (part for part in vector if part != FREE):
                    polynomial.parse(part, self.dimension)
            except ValueError as error:
                raise BadKeyError(key, str(error)) from None

    @validator(mode="after")
    def _consistent(self) -> Self:
        """Refuse a case whose geometry, boundaries and loads do not suit each other."""
        if (self.cells is None) == (self.file is None):
            raise ValueError('Give either cells = [nx, ny] (or [nx, ny, nz]) or file = "domain.msh".')
        if self.file and self.resolve:
            raise BadKeyError("resolve", "Only a structure of whole cells can be resolved. Remove the key.")
        self._check_vectors()
        if self.file and self.remove:
            raise BadKeyError("remove", "It goes with `cells`. Draw the openings in the domain's file instead.")
        if self.cells and any(self.origin):
            raise BadKeyError(
                "origin", "It goes with a `file`; a structure of whole cells starts at [0, 0]. Remove it."
            )
        for index, block in enumerate(self.remove):
            if len(block.at) != self.dimension:
                message = f"The structure has {self.dimension} dimensions. Give as many numbers in `at` and `cells`."
                raise BadKeyError(f"remove[{index}].at", message)
            if self.cells and any(end > count for end, count in zip(block.end, self.cells, strict=True)):
                raise BadKeyError(
                    f"remove[{index}]",
                    f"The block ends at {list(block.end)}, beyond the {list(self.cells)} cells. `at` counts from 0.",
                )
        sides = [*SOLID_SIDES[: 2 * self.dimension], *(side for block in self.remove for side in block.sides)]
        seen = set()
        for index, boundary in enumerate(self.boundary):
            key = f"boundary[{index}].side"
            if self.cells and canonical(boundary.side, sides) is None:
                raise BadKeyError(key, f"The structure has no such side. {suggestion(boundary.side, sides)}")
            if boundary.side.strip().lower() in seen:
                raise BadKeyError(key, f"'{boundary.side}' appears twice. Put its conditions in one entry.")
            seen.add(boundary.side.strip().lower())
        if self.frequencies is not None:
            self._check_harmonic(sides)
        elif given := self.given("loss_factor", "receiver", "field_frequencies"):
            raise BadKeyError(given[0], "It goes with `frequencies`. Add those, or remove this key.")
        return self

    def _check_harmonic(self, sides: list[str]) -> None:
        """Refuse what a case with `frequencies` cannot have, or a missing drive. `sides` names its boundaries."""
        if self.dimension == 3:
            raise BadKeyError("frequencies", "Waves are for plane cells only. Remove the key.")
        if any(polynomial.parse(part, 3).any() for part in self.body_force):
            raise BadKeyError("body_force", "A transmission starts at a side. Drive one instead.")
        if not self.driven:
            raise BadKeyError("boundary", "Nothing drives the structure. Give a side a displacement or a traction.")
        if (receiver := self.receiving_side) is None:
            raise BadKeyError("receiver", "Name the boundary at which the transmission is measured.")
        if self.cells and canonical(receiver, sides) is None:
            raise BadKeyError("receiver", f"The structure has no such side. {suggestion(receiver, sides)}")
        clamped = [boundary.side.strip() for boundary in self.boundary if len(boundary.fixed_axes) == 2]
        if canonical(receiver, clamped):
            raise BadKeyError("receiver", f"'{receiver}' is held, so nothing arrives there. Name a side that can move.")
