"""Printing each stage's result."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from rmmfit.arrays import Record
from rmmfit.config.units import Units
from rmmfit.files.records import typed
from rmmfit.report import notes, stiffness, structures, tables, waves
from rmmfit.report.digits import percent
from rmmfit.results.cell import MeshedCell
from rmmfit.results.fit import Fit
from rmmfit.results.ratios import NO_BETTER
from rmmfit.results.reference import Reference
from rmmfit.results.simulation import Simulation
from rmmfit.results.validation import Validation
from rmmfit.results.waves import Waves

# By stage, the class into which its plain result is read. The other stages' results are printed as they come.
_RESULT_TYPES = {
    "mesh": MeshedCell,
    "reference": Reference,
    "fit": Fit,
    "validation": Validation,
    "simulation": Simulation,
    "waves": Waves,
}


class Printer:
    """Prints the results of a command's stages, with each note once. `folder` is where their files are."""

    def __init__(self, console: Console, units: Units, folder: Path) -> None:
        self._console = console
        self._units = units
        self._folder = folder
        self._filter = notes.NoteFilter()

    def show(self, stage: str, result: Any) -> None:
        """Print a stage's result, which is the plain data that `Study` returns for it."""
        printers: dict[str, Callable[[Any], None]] = {
            "mesh": self._mesh,
            "reference": self._reference,
            "fit": self._fit,
            "validation": self._validation,
            "simulation": self._simulation,
            "waves": self._waves,
            "report": self._report,
            "fields": self._fields,
            "export": self._export,
            "sweep": self._sweep,
        }
        if stage in _RESULT_TYPES:
            result = typed(_RESULT_TYPES[stage], result)
        printers[stage](result)

    def _line(self, text: str, style: str | None = None) -> None:
        self._console.print(text, style=style, soft_wrap=not self._console.is_terminal)

    def _table(self, content: tables.TextTable) -> None:
        """Print a table under its title, unless it has no rows."""
        if not content.rows:
            return
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for heading in content.header:
            table.add_column(heading, overflow="fold")
        for row in content.rows:
            table.add_row(*row)
        self._line(f"\n{content.title}", "bold")
        self._console.print(table)

    def _notes(self, shown: list[str], prefix: str = "") -> None:
        for note in shown:
            self._line(f"Note: {prefix}{note}", "yellow")

    def new_notes(self, on_cell: list[str]) -> None:
        """Print those notes on the cell that are new. Later stages repeat what earlier ones have said."""
        self._notes(self._filter.unsaid(on_cell))

    def _named_notes(self, by_model: dict[str, list[str]], only_no_better: bool = False) -> None:
        """Print new notes behind the names of their models.

        With `only_no_better`, just the notes that a fit is no better than C_macro are printed. Those go before its
        numbers.
        """
        for name, on_model in by_model.items():
            chosen = [note for note in on_model if NO_BETTER in note or not only_no_better]
            self._notes(self._filter.unsaid(chosen, f"model {name}"), prefix=f"{name}: ")

    def _mesh(self, cell: MeshedCell) -> None:
        fractions = cell.area_fractions or cell.volume_fractions or {}
        shares = ", ".join(f"{name} {percent(share)}" for name, share in fractions.items())
        count = f"{cell.triangles:,} triangles" if cell.triangles else f"{cell.elements:,} solid elements"
        self._line(f"Cell: {count}; {shares}. Wrote {cell.file} and {cell.picture}.")
        self.new_notes(cell.warnings)

    def _reference(self, reference: Reference) -> None:
        for table in (*stiffness.matrices(reference), stiffness.constants(reference, self._units)):
            self._table(table)
        self._line(f"\n{stiffness.young_range(reference)}")
        self._line("\n".join(stiffness.young_as_text(reference, not self._console.options.ascii_only)))
        if (error := reference.discretisation_error) is not None:
            solved = f"Sizes {', '.join(map(str, reference.energy))}" if reference.energy else "C_macro"
            self._line(f"{solved}: estimated discretisation error {percent(error)}.")
        self.new_notes(reference.warnings)

    def _fit(self, fit: Fit) -> None:
        self._named_notes({name: model.warnings for name, model in fit.models.items()}, only_no_better=True)
        for name, model in fit.models.items():
            self._table(tables.iterations(name, model))
            if len(model.minima) > 1:
                self._table(tables.minima(name, model))
            self._table(tables.parameters(name, model, self._units))
            self._line(tables.quality(model))
            self._notes(self._filter.unsaid(model.warnings, f"model {name}"))
        if len(fit.models) > 1:
            self._table(tables.comparison(fit.models))
        self.new_notes(fit.warnings)
        self._line("The intervals cover the choice of modes, not the model's own error.")
        self._line(f"Wrote {self._folder / 'fit.json'}.")

    def _validation(self, validation: Validation) -> None:
        by_model, general = notes.of_validation(validation)
        self._named_notes(by_model, only_no_better=True)
        self._table(tables.named_errors(validation))
        self._table(tables.unseen_errors(validation))
        self._named_notes(by_model)
        self.new_notes(general)

    def _simulation(self, simulation: Simulation) -> None:
        self._table(structures.calibration(simulation.faces))
        case_notes = notes.of_cases({name: case.warnings for name, case in simulation.cases.items()})
        for name, case in simulation.cases.items():
            self._table(structures.case(name, case))
            self._line(structures.advice(case))
            self._notes(case_notes.by_name[name])
        self._notes(case_notes.general)
        driven_notes = notes.of_cases({name: case.warnings for name, case in simulation.transmissions.items()})
        for name, driven in simulation.transmissions.items():
            self._table(waves.transmission(name, driven))
            self._notes(driven_notes.by_name[name])
        self._notes(driven_notes.general)

    def _waves(self, result: Waves) -> None:
        for table in waves.frequencies(result):
            self._table(table)
        self._line(waves.gaps_line(result))
        self.new_notes(result.warnings)
        for name, model in result.models.items():
            self._table(waves.parameters(name, model, self._units))
            self._line(waves.quality(model, result))
            self._table(waves.gap_edges(name, model, result))
            self._notes(model.warnings)
        self._line(f"Wrote {self._folder / 'waves.json'}.")

    def _report(self, path: Path) -> None:
        self._line(f"\nWrote {path}.")

    def _fields(self, paths: dict[str, Path]) -> None:
        for path in paths.values():
            self._line(f"Wrote {path}.")

    def _export(self, exported: Record) -> None:
        self._notes(exported["warnings"])
        for path in (exported["material"], *exported["cases"].values()):
            self._line(f"Wrote {path}.")

    def _sweep(self, rows: list[Record]) -> None:
        failed = [row for row in rows if row["status"] == "failed"]
        for row in failed:
            point = ", ".join(f"{key} = {value}" for key, value in row.items() if key not in ("status", "message"))
            self._notes([f"The point {point} failed: {row['message']}"])
        # A point has a row for each fitted model, or else one row without a model.
        fits = sum("model" in row for row in rows)
        done = f"{fits} fits" if fits else f"{len(rows) - len(failed)} solved points"
        self._line(f"Wrote {self._folder / 'sweep.csv'}: {done}, {len(failed)} failed points.")
