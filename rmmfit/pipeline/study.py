"""The Python interface: one method per command."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rmmfit.arrays import Record
from rmmfit.config.load import load_config
from rmmfit.config.schema import Config
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.stack import require_fenicsx

if TYPE_CHECKING:
    from rmmfit.pipeline.work import Work


class Study:
    """A config and the folder for its results.

    Each method computes what it needs and lacks, reuses what is stored and still matches, writes what the
    command of the same name writes, and returns plain data. Under MPI, all ranks of `comm` (by default
    all there are) must make the same calls; they all get the result, or the exception.
    """

    def __init__(self, config: str | Path | Config, out: str | Path | None = None, *, comm: Any = None) -> None:
        self.config = config if isinstance(config, Config) else load_config(config)
        self.out = Path(out) if out is not None else Path("results") / self.config.source.stem
        self._comm = comm

    @contextmanager
    def _work(self) -> Iterator[Work]:
        # The stages are imported late, so that a config can be checked without FEniCSx.
        require_fenicsx()
        from rmmfit.pipeline.work import opened

        with opened(self.config, self.out, Team.world() if self._comm is None else Team(self._comm)) as work:
            yield work

    def mesh(self) -> Record:
        """Write cell.msh and cell.png; return their paths, the triangle count and the area fractions."""
        with self._work() as work:
            from rmmfit.pipeline.mesh import write_mesh

            return write_mesh(work)

    def reference(self) -> Record:
        """Return the content of reference.json, and export the energies as reference.csv."""
        with self._work() as work:
            from rmmfit.pipeline.reference import export_table

            return export_table(work)

    def fit(self) -> Record:
        """Return the content of fit.json. A fit that does not converge raises `ComputationError`."""
        with self._work() as work:
            from rmmfit.pipeline.fit import fit, require_converged

            return require_converged(fit(work))

    def validate(self) -> Record:
        """Return the content of validation.json, and draw the size effects."""
        with self._work() as work:
            from rmmfit.pipeline.report import plot_validation
            from rmmfit.pipeline.validate import validate

            plot_validation(work)
            return validate(work)

    def simulate(self) -> Record:
        """Return the content of simulation.json, and write the fields of every case."""
        with self._work() as work:
            from rmmfit.pipeline.simulate import simulate

            return simulate(work)

    def report(self) -> Path:
        """Write report.html with its figures and tables; return its path."""
        with self._work() as work:
            from rmmfit.pipeline.report import write_report

            return write_report(work)

    def fields(self, mode: str | int | Sequence[float] = "shear", size: float = 1) -> dict[str, Path]:
        """Write one mode's fields for ParaView; return the files by model, and under "resolved"."""
        with self._work() as work:
            from rmmfit.pipeline.fields import write_specimen_fields

            return write_specimen_fields(work, mode, float(size))

    def sweep(self) -> list[Record]:
        """Fit every point of the [sweep] table; return the rows of sweep.csv."""
        with self._work() as work:
            from rmmfit.pipeline.sweep import sweep

            return sweep(work)

    def run(self, on_stage: Callable[[str, Any], None] | None = None) -> dict[str, Any]:
        """Run every stage and return the results by name. `on_stage` is called with each as it ends."""
        with self._work() as work:
            from rmmfit.pipeline import fit, mesh, reference, report, simulate, validate

            stages: dict[str, Callable[[], Any]] = {
                "mesh": lambda: None if work.config.reference.file else mesh.write_mesh(work),
                "reference": lambda: reference.export_table(work),
                "cases": lambda: simulate.check_cases(work),
                "fit": lambda: fit.require_converged(fit.fit(work)),
                "validation": lambda: validate.validate(work),
                "simulation": lambda: simulate.simulate(work) if work.config.cases else None,
                "report": lambda: report.write_report(work),
            }
            results = {}
            for name, compute in stages.items():
                if (result := compute()) is not None:
                    results[name] = result
                    if on_stage:
                        on_stage(name, result)
            return results
