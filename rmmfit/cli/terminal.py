"""Printing each stage's result."""

from pathlib import Path
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from rmmfit.arrays import Record
from rmmfit.config.schema import Units
from rmmfit.report import tables


class Printer:
    def __init__(self, console: Console, units: Units, folder: Path) -> None:
        self._console, self._units, self._folder = console, units, folder
        self._said: set[str] = set()

    def show(self, stage: str, result: Any) -> None:
        getattr(self, f"_{stage}")(result)

    def _line(self, text: str, style: str | None = None) -> None:
        self._console.print(text, style=style, soft_wrap=not self._console.is_terminal)

    def _table(self, content: tables.Table) -> None:
        if not content.rows:
            return
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
        for heading in content.header:
            table.add_column(heading, overflow="fold")
        for row in content.rows:
            table.add_row(*row)
        self._line(f"\n{content.title}", "bold")
        self._console.print(table)

    def _notes(self, notes: list[str]) -> None:
        for note in notes:
            self._line(f"Note: {note}", "yellow")

    def _cell_notes(self, notes: list[str]) -> None:
        """Several stages repeat what is known about the cell; say it once."""
        self._notes([note for note in notes if note not in self._said])
        self._said.update(notes)

    def _mesh(self, result: Record) -> None:
        shares = ", ".join(f"{name} {tables.percent(share)}" for name, share in result["area_fractions"].items())
        self._line(
            f"Cell: {result['triangles']:,} triangles; {shares}. Wrote {result['file']} and {result['picture']}."
        )
        self._cell_notes(result["warnings"])

    def _reference(self, result: Record) -> None:
        self._table(tables.matrix(f"C_macro ({result['symmetry']})", result["C_macro"]))
        if result["C_affine"]:
            self._table(tables.matrix("C_affine", result["C_affine"]))
        if (error := result["discretisation_error"]) is not None:
            self._line(f"Sizes {', '.join(result['energy'])}: estimated discretisation error {tables.percent(error)}.")
        self._cell_notes(result["warnings"])

    def _fit(self, result: Record) -> None:
        for name, model in result["models"].items():
            self._table(tables.iterations(name, model))
            if len(model["minima"]) > 1:
                self._table(tables.minima(name, model))
            self._table(tables.parameters(name, model, self._units))
            self._line(tables.quality(model))
            self._notes(model["warnings"])
        if len(result["models"]) > 1:
            self._table(tables.comparison(result["models"]))
        self._cell_notes(result["warnings"])
        self._line("The intervals cover the choice of modes, not the model's own error.")
        self._line(f"Wrote {self._folder / 'fit.json'}.")

    def _validation(self, result: Record) -> None:
        self._table(tables.named_errors(result))
        self._table(tables.unseen_errors(result))
        self._notes(result["warnings"])

    def _simulation(self, result: Record) -> None:
        for name, case in result["cases"].items():
            self._table(tables.case(name, case))
            self._notes(case["warnings"])

    def _report(self, path: Path) -> None:
        self._line(f"\nWrote {path}.")

    def _fields(self, paths: dict[str, Path]) -> None:
        for path in paths.values():
            self._line(f"Wrote {path}.")

    def _sweep(self, rows: list[Record]) -> None:
        failed = [row for row in rows if row["status"] == "failed"]
        for row in failed:
            point = ", ".join(f"{key} = {value}" for key, value in row.items() if key not in ("status", "message"))
            self._notes([f"The point {point} failed: {row['message']}"])
        self._line(f"Wrote {self._folder / 'sweep.csv'}: {len(rows) - len(failed)} fits, {len(failed)} failed points.")
