"""The whole config."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr
from pydantic import model_validator as validator

from rmmfit.config.base import BadKeyError, Count, File, Table, canonical, choice
from rmmfit.config.cases import Case
from rmmfit.config.cell import Cell, Material, Stiffness
from rmmfit.config.fitting import MAX_MODES, ModelSettings, Modes, Sizes, SizesOrNone, Tolerance
from rmmfit.config.units import Units
from rmmfit.config.waves import WaveSettings
from rmmfit.errors import suggestion
from rmmfit.models import kinds

INCOMPRESSIBLE = "Plane strain needs nu below 0.5, and so do solids. Try 0.499."
# The names that results give to the resolved structure and to C_macro, and that no model may take.
RESERVED_NAMES = ("resolved", "macro")
# The name of C_macro with face layers. A model may have it too, since released configs could.
LAYERED_MACRO = "macro_with_faces"
_SOLVER_DECKS = (".inp", ".bdf", ".nas", ".fem", ".dat", ".cdb")


class ReferenceSettings(Table):
    """The [reference] table: how the resolved energies are computed, or the file that has them.

    Without any `sizes`, only C_macro is computed. `tolerance` is the relative discretisation error that any energy may
    have, but the cell is not refined beyond `max_dofs`. A `file` is a table of energies from elsewhere, which needs its
    `C_macro` too.
    """

    sizes: SizesOrNone = (1, 2, 3)
    tolerance: Tolerance = 1e-3
    path: Annotated[str, choice("auto", "condensed", "whole")] = "auto"
    discretisation: Annotated[str, choice("auto", "fitted", "embedded")] = "auto"
    max_dofs: Annotated[Count, Field(ge=1000)] = 600_000
    file: File | None = None
    C_macro: Stiffness | None = None

    @validator(mode="after")
    def _table_comes_with_macro(self) -> Self:
        if self.file and self.C_macro is None:
            raise BadKeyError("C_macro", "A table of energies needs the Voigt matrix too. Add it.")
        if self.file and not self.sizes:
            raise BadKeyError("sizes", "A table of energies is there for its sizes. List some, or remove this key.")
        if self.C_macro and self.file is None:
            raise BadKeyError("C_macro", "It goes with a table of energies. Add `file` or remove this key.")
        return self


class ValidationSettings(Table):
    """The [validate] table: the `sizes` at which fitted models are tested, and the `count` of unseen modes."""

    sizes: Sizes = (1, 2, 3, 4, 5, 6)
    count: Annotated[Count, Field(le=MAX_MODES)] = 2000


class SimulationSettings(Table):
    """The [simulate] table. Without `faces`, C_macro gets no face layers, which saves their calibration."""

    faces: bool = True


def tables_with(key: str) -> list[str]:
    """The headings of the tables that have a key."""
    tables: dict[str, type[Table]] = {
        "cell": Cell,
        "materials.NAME": Material,
        "reference": ReferenceSettings,
        "modes": Modes,
        "models.NAME": ModelSettings,
        "validate": ValidationSettings,
        "cases.NAME": Case,
        "simulate": SimulationSettings,
        "waves": WaveSettings,
        "units": Units,
    }
    return [f"[{name}]" for name, table in tables.items() if canonical(key, table.known_keys())]


class Config(Table):
    """A validated config. `load_config` makes one; its attributes mirror the TOML tables.

    `petsc` has options for PETSc's solvers, and `sweep` a list of values for each config key that is to be varied.
    """

    cell: Cell = Field(default_factory=Cell)
    materials: dict[str, Material] = Field(default_factory=dict)
    reference: ReferenceSettings = Field(default_factory=ReferenceSettings)
    modes: Modes = Field(default_factory=Modes)
    models: dict[str, ModelSettings] = Field(default_factory=dict)
    validation: ValidationSettings = Field(default_factory=ValidationSettings, alias="validate")
    cases: dict[str, Case] = Field(default_factory=dict)
    simulate: SimulationSettings = Field(default_factory=SimulationSettings)
    waves: WaveSettings | None = None
    units: Units = Field(default_factory=Units)
    petsc: dict[str, str | int | float | bool] = Field(default_factory=dict)
    sweep: dict[str, Any] = Field(default_factory=dict)
    # `config.load` sets these: the file, the dimension once it is known, and the tables as the user wrote them.
    _source: Path = PrivateAttr(Path("config.toml"))
    _dimension: int | None = PrivateAttr(None)
    _written: dict[str, Any] = PrivateAttr(default_factory=dict)

    @property
    def source(self) -> Path:
        """The config's file, which messages name."""
        return self._source

    @property
    def dimension(self) -> int:
        """2 or 3. For a cell from a file it is settled only once the file has been read, and is 2 until then."""
        return self._dimension or 2

    @property
    def is_settled(self) -> bool:
        """Whether the dimension is known."""
        return self._dimension is not None

    @property
    def simulates(self) -> bool:
        """Whether there are cases to solve or faces to calibrate."""
        return bool(self.cases) or any(model.faces for model in self.models.values())

    @property
    def static_cases(self) -> list[str]:
        """The names of the cases without frequencies."""
        return [name for name, case in self.cases.items() if case.frequencies is None]

    def models_of(self, case: str) -> list[str]:
        """The names of the models with which a case is solved."""
        chosen = self.cases[case].models
        return [name for name in self.models if chosen is None or name in chosen]

    @property
    def harmonic_cases(self) -> list[str]:
        """The names of the cases with frequencies."""
        return [name for name, case in self.cases.items() if case.frequencies is not None]

    @property
    def has_waves(self) -> bool:
        """Whether `run` computes the bands."""
        return self.waves is not None or bool(self.harmonic_cases)

    @property
    def wave_settings(self) -> WaveSettings:
        """The [waves] table, or its defaults if there is none."""
        return self.waves or WaveSettings()

    @property
    def wave_models(self) -> list[str]:
        """The names of the models that get inertia: those that [waves] lists, or else all that have a P."""
        if (chosen := self.wave_settings.models) is not None:
            return list(dict.fromkeys(chosen))
        return [name for name, model in self.models.items() if kinds()[model.kind].micro_space]

    def tolerance(self, model: str) -> float:
        """The tolerance of a model's mesh. Any other name, such as "macro", gets the reference's."""
        return (self.models[model].tolerance if model in self.models else None) or self.reference.tolerance

    @validator(mode="after")
    def _tables_agree(self) -> Self:
        """Add the default model if there is none, and refuse tables that contradict each other."""
        if not self.models:
            self.models["relaxed"] = ModelSettings()
        self._check_geometry()
        for name, model in self.models.items():
            if name in RESERVED_NAMES or not name.strip():
                raise BadKeyError(f"models.{name}", "Results use this name for another purpose. Rename it.")
            if self.reference.file and model.modes:
                raise BadKeyError(f"models.{name}.modes", "The table of energies fixes the modes. Remove it.")
            if self.reference.file and model.faces:
                raise BadKeyError(f"models.{name}.faces", "Layers are fitted to the cell, not to a table. Remove it.")
            for case in model.cases:
                key = f"models.{name}.cases.{case}"
                if case not in self.cases:
                    raise BadKeyError(key, f"There is no such case. {suggestion(case, self.cases)}")
                if self.reference.file or self.cases[case].file or self.cases[case].resolve is False:
                    raise BadKeyError(key, "Only a resolved structure of whole cells can be fitted. Remove it.")
                if case in self.harmonic_cases:
                    raise BadKeyError(key, "A case with frequencies cannot join the static fit. Remove it.")
        self._check_models_of_cases()
        self._check_waves()
        return self

    def _check_models_of_cases(self) -> None:
        """Refuse a case that chooses a model which is not there. C_macro may be named, though it is always solved."""
        for name, case in self.cases.items():
            for chosen in case.models or ():
                if chosen not in (*self.models, "macro", LAYERED_MACRO):
                    cure = suggestion(chosen, self.models)
                    raise BadKeyError(f"cases.{name}.models", f"There is no model '{chosen}'. {cure}")
            if case.frequencies and case.models is not None and not set(case.models) & set(self.wave_models):
                message = "A transmission is not solved with C_macro. Name a model that is fitted to the waves."
                raise BadKeyError(f"cases.{name}.models", message)

    def _check_waves(self) -> None:
        """Refuse wave settings that the cell or the named models cannot serve."""
        for name in self.wave_models:
            if name not in self.models:
                raise BadKeyError("waves.models", f"There is no model '{name}'. {suggestion(name, self.models)}")
            if not kinds()[kind := self.models[name].kind].micro_space:
                raise BadKeyError("waves.models", f"The kind {kind} of '{name}' has no inertia to fit. Remove it.")
        wave_kinds = [kinds()[self.models[name].kind] for name in self.wave_models]
        known = list(dict.fromkeys(parameter for kind in wave_kinds for parameter in kind.all_names()))
        if "mu_micro" in known:
            known.append("C_micro")
        # The default of `free` may name parameters that these models lack, so only the user's list is checked.
        listed = self.wave_settings.free if self.wave_settings.given("free") else ()
        for name in listed:
            if known and canonical(name, known) is None:
                raise BadKeyError("waves.free", f"No model has the parameter '{name}'. {suggestion(name, known)}")

    def _check_geometry(self) -> None:
        """Require exactly one source of the cell's energies, and the materials that it needs."""
        cell = self.cell
        if bool(cell.file or cell.array or cell.shapes) == bool(self.reference.file):
            raise BadKeyError(
                "cell", "Give exactly one of: a `shape` (or `inclusions`), a `file`, an `array`, or `reference.file`."
            )
        # A solver's input file may bring its own materials and plane state.
        is_deck = cell.file is not None and cell.file.suffix.lower() in _SOLVER_DECKS
        if not is_deck and not self.reference.file and all(material.void for material in self.materials.values()):
            raise BadKeyError("materials", "There is no solid. Add [materials.matrix] with its moduli.")
        if cell.shapes:
            known = {name.lower() for name in self.materials}
            for name in (cell.filler, *(shape.made_of for shape in cell.shapes)):
                if name and name.lower() not in known:
                    raise BadKeyError(
                        f"materials.{name}",
                        "The cell is made of this material, but it is missing. Add its table, or name "
                        "another with the cell's `background` or `material` key.",
                    )
        for name, material in self.materials.items():
            if material.nu == 0.5 and cell.plane == "strain" and (not is_deck or cell.given("plane")):
                raise BadKeyError(f"materials.{name}.nu", INCOMPRESSIBLE)

    def resolved(self, plane: str, is_oblique: bool = False) -> dict[str, Any]:
        """The config with its defaults filled in, as result files record it.

        The cell's file may decide `plane`, and whether the cell is oblique, so that its zone has other corners.
        """
        tables = self.model_dump(mode="json", by_alias=True, exclude_none=True)
        if self.waves and (is_oblique or self.waves.names_k):
            tables["waves"] |= self.waves.with_corner_names()
        tables["cell"]["plane"] = plane
        if plane == "solid":
            del tables["cell"]["plane"]
        return tables
