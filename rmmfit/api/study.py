"""The Python interface: one method per command."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rmmfit.arrays import Record
from rmmfit.config.load import from_tables, load_config
from rmmfit.config.schema import Config
from rmmfit.files.records import typed
from rmmfit.report import page
from rmmfit.results.study import Results
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.stack import require_fenicsx


class Study:
    """A config, as a file or as a dict of its tables, and the folder for its results.

    Each method computes what it needs and lacks, reuses what is stored and still matches, writes what the
    command of the same name writes, and returns plain data. Under MPI, all ranks of `comm` (by default
    all there are) must make the same calls; they all get the result, or the exception.

    The folder `out` is by default results/NAME, after the stem of the config's file.
    """

    def __init__(
        self, config: str | Path | Config | Mapping[str, Any], out: str | Path | None = None, *, comm: Any = None
    ) -> None:
        if isinstance(config, Mapping):
            config = from_tables(config)
        self.config = config if isinstance(config, Config) else load_config(config)
        self.out = Path(out) if out is not None else Path("results") / self.config.source.stem
        self._comm = comm
        self._published: dict[str, Record] = {}

    def _do(self, command: str, *arguments: Any) -> Any:
        """Run the function of this name in `pipeline.commands`, with the output folder opened and locked."""
        # The one place where a study loads FEniCSx, so that a config can be checked without it.
        require_fenicsx()
        from rmmfit.pipeline import commands

        with commands.opened(self.config, self.out, Team.world() if self._comm is None else Team(self._comm)) as work:
            try:
                return getattr(commands, command)(work, *arguments)
            finally:
                self._remember(work.published)

    def _remember(self, published: dict[str, Record]) -> None:
        """Keep the published results for the notebook's summary.

        Once a file of the config has changed, the earlier ones describe another cell and are dropped.
        """
        known = self._published.keys() & published.keys()
        is_same = all(self._published[name]["fingerprint"] == published[name]["fingerprint"] for name in known)
        self._published = (self._published if is_same else {}) | published

    def _repr_html_(self) -> str:
        """What this study has computed so far. It starts no work, and trusts no file of an earlier config."""
        return page.render_summary(self.config, typed(Results, self._published))

    def __repr__(self) -> str:
        return f"Study({str(self.config.source)!r}, out={str(self.out)!r})"

    def mesh(self) -> Record:
        """Write cell.msh and cell.png; return their paths, the element count and the area or volume fractions."""
        return self._do("mesh")

    def reference(self) -> Record:
        """Return the content of reference.json, and export the energies as reference.csv."""
        return self._do("reference")

    def fit(self) -> Record:
        """Return the content of fit.json. A fit that does not converge raises `ComputationError`."""
        return self._do("fit")

    def validate(self) -> Record:
        """Return the content of validation.json, and draw the size effects."""
        return self._do("validate")

    def waves(self) -> Record:
        """Return the content of waves.json, and write the band diagram and the mode shapes."""
        return self._do("waves")

    def simulate(self) -> Record:
        """Return the content of simulation.json, and write the fields of every case."""
        return self._do("simulate")

    def report(self) -> Path:
        """Write report.html with its figures and tables; return its path."""
        return self._do("report")

    def fields(self, mode: str | int | Sequence[float] = "shear", size: float = 1) -> dict[str, Path]:
        """Write one mode's fields for ParaView; return the files by model, and under "resolved".

        `mode` is a name such as "shear" or "C112", the number of one of the fit's modes from 1, or all coefficients.
        `size` is the number of cells across the specimen. Only a whole number is also resolved.
        """
        return self._do("fields", mode, float(size))

    def export(self, to: str) -> Record:
        """Write C_macro for "abaqus", "nastran" or "ansys" into export/, and for Abaqus a deck of each static case.

        The result has the path of the `material`, those of the `cases` by name, and any `warnings`.
        """
        return self._do("export", to)

    def sweep(self) -> list[Record]:
        """Fit every point of the [sweep] table; return the rows of sweep.csv."""
        return self._do("sweep")

    def run(self, on_stage: Callable[[str, Any], None] | None = None) -> dict[str, Any]:
        """Run every stage and return the results by name. `on_stage(name, result)` is called as each one ends."""
        return self._do("run", on_stage)
