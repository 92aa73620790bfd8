"""The points of a sweep, and the rows of sweep.csv."""

from dataclasses import dataclass
from typing import Any

from rmmfit.arrays import Record
from rmmfit.mechanics import voigt
from rmmfit.results.fit import Fit, ModelFit
from rmmfit.results.reference import Reference
from rmmfit.results.waves import Waves


@dataclass(frozen=True)
class SweepPoint:
    """One point of a sweep, with the swept `values` by dotted key, and the `folder` that has its own results.

    A point that has failed has a `message` and no results. One without specimens has no `fit`.
    """

    values: dict[str, Any]
    folder: str
    reference: Reference | None = None
    fit: Fit | None = None
    message: str = ""
    waves: Waves | None = None

    def rows(self) -> list[Record]:
        """The point's rows of sweep.csv: one for each model, or one that records the failure."""
        if self.reference is None:
            return [self.values | {"status": "failed", "message": self.message}]
        if self.fit is None:
            return [self.values | {"status": "ok"} | self._cell_columns(self.reference, "", [])]
        return [self._row(name, model, self.reference) for name, model in self.fit.models.items()]

    def _row(self, name: str, model: ModelFit, reference: Reference) -> Record:
        """One row of sweep.csv: this point's values, and one model's parameters, errors and intervals."""
        row = self.values | {"model": name, "status": "ok"}
        row |= {parameter: model.value(parameter) for parameter in model.parameters}
        row |= {"r2": model.r2, "mean_error": model.mean_error}
        for parameter, (low, high) in model.intervals.items():
            row |= {f"{parameter}_status": model.status[parameter], f"{parameter}_low": low, f"{parameter}_high": high}
        return row | self._cell_columns(reference, name, model.warnings)

    def _cell_columns(self, reference: Reference, model: str, model_notes: list[str]) -> Record:
        """The last columns of a row: C_macro, the gaps, the point's folder and all notes."""
        entries = voigt.entries(reference.dimension).items()
        row: Record = {f"C{label}_macro": float(reference.C_macro[place]) for label, place in entries}
        notes = reference.warnings + model_notes + (self.waves.warnings if self.waves else [])
        row |= {f"{name}_macro": value for name, value in reference.engineering_constants.items()}
        return row | self._gap_columns(model) | {"folder": self.folder, "message": " ".join(dict.fromkeys(notes))}

    def _gap_columns(self, model: str) -> Record:
        """The cell's gaps from the lowest on, and those of a model if it has inertia."""
        if self.waves is None:
            return {}
        row: Record = {"gaps": len(self.waves.gaps)}
        gaps_by_prefix = {"gap": self.waves.gaps}
        if fitted := self.waves.models.get(model):
            row |= {"wave_error": fitted.mean_error, "branch_error": fitted.branch_error}
            gaps_by_prefix["model_gap"] = fitted.gaps
        for prefix, gaps in gaps_by_prefix.items():
            # Without any gap, the columns of the first one are there but empty.
            for number, (low, high) in enumerate(gaps or [(None, None)], start=1):
                row |= {f"{prefix}{number}_low": low, f"{prefix}{number}_high": high}
                if factor := self.waves.hertz_per_omega:
                    for end, edge in (("low", low), ("high", high)):
                        row[f"{prefix}{number}_{end}_hz"] = edge and factor * edge
        return row
