"""The sweep: one fit for every combination of the listed config values, a rank at a time."""

import logging
import math
import secrets
import shutil
from itertools import product
from pathlib import Path
from typing import Any

from rmmfit.arrays import Record
from rmmfit.config.load import varied
from rmmfit.config.schema import Config
from rmmfit.errors import ComputationError, InputError, describe
from rmmfit.files.atomic import write_text
from rmmfit.files.store import file_stem, fingerprint
from rmmfit.files.tables import format_table
from rmmfit.pipeline.fit import fit, require_converged
from rmmfit.pipeline.reference import reference
from rmmfit.pipeline.work import Work, opened
from rmmfit.runtime.parallel import Team
from rmmfit.tensors import ENTRIES

log = logging.getLogger(__name__)
MAX_POINTS = 100_000
_EXAMPLE = '"cell.arm_width" = [0.2, 0.3, 0.4]'


def _axes(table: dict[str, Any], prefix: str = "") -> dict[str, list[Any]]:
    """The swept values by dotted key, whether the key was quoted or written as nested tables."""
    axes: dict[str, list[Any]] = {}
    for key, values in table.items():
        if isinstance(values, dict):
            axes |= _axes(values, f"{prefix}{key}.")
        elif isinstance(values, list) and values:
            axes[prefix + key] = values
        else:
            raise InputError(f"Give a list of values, as in {_EXAMPLE}.", key=f"sweep.{prefix}{key}")
    return axes


def _points(config: Config) -> list[dict[str, Any]]:
    axes = _axes(config.sweep)
    if not axes:
        raise InputError(f"There is nothing to sweep. Add a [sweep] table with lines such as {_EXAMPLE}.", key="sweep")
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise InputError(f"The grid has more than {MAX_POINTS:,} points, the limit. Split it.", key="sweep")
    points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    # A bad value spoils one point, but a bad key spoils all and is the config's fault.
    complaints = []
    for point in points:
        try:
            varied(config, point)
            return points
        except InputError as error:
            complaints.append(error)
    raise InputError(f"No point of the sweep is valid. {complaints[0].key}: {complaints[0].message}", key="sweep")


def _run_point(work: Work, point: dict[str, Any]) -> list[Record]:
    """One row per model, or one that records the failure."""
    folder = Path("points") / fingerprint(repr(point))[:12]
    try:
        with opened(varied(work.config, point), work.folder / folder, Team.alone()) as own:
            models, macro = require_converged(fit(own))["models"], reference(own)["C_macro"]
    except Exception as error:
        return [point | {"status": "failed", "message": describe(error)}]
    rows = []
    for name, model in models.items():
        row = point | {"model": name, "status": "ok"}
        row |= {p: None if model["status"][p] == "unbounded" else value for p, value in model["parameters"].items()}
        row |= {"r2": model["r2"], "mean_error": model["mean_error"]}
        for parameter, (low, high) in model["intervals"].items():
            row |= {
                f"{parameter}_status": model["status"][parameter],
                f"{parameter}_low": low,
                f"{parameter}_high": high,
            }
        row |= {f"C{label}_macro": macro[i][j] for label, (i, j) in ENTRIES.items()}
        rows.append(row | {"folder": str(folder), "message": " ".join(reference(own)["warnings"] + model["warnings"])})
    return rows


def sweep(work: Work) -> list[Record]:
    points, team = _points(work.config), work.team
    claims = work.folder / ".cache" / "claims" / team.once(lambda: secrets.token_hex(6))

    def prepare() -> None:
        shutil.rmtree(claims.parent, ignore_errors=True)
        claims.mkdir(parents=True)

    def share() -> dict[int, list[Record]]:
        # Points differ in cost, so each rank takes the next free one; making a folder is atomic everywhere.
        done = {}
        for index, point in enumerate(points):
            try:
                (claims / str(index)).mkdir(parents=True)
            except FileExistsError:
                continue
            log.info(f"Point {index + 1} of {len(points)}: {', '.join(f'{k} = {v}' for k, v in point.items())}")
            done[index] = _run_point(work, point)
        return done

    team.once(prepare)
    results = {index: rows for part in team.everywhere(share) for index, rows in part.items()}
    rows = [row for index in sorted(results) for row in results[index]]
    team.once(lambda: shutil.rmtree(claims.parent, ignore_errors=True))
    _write(work, rows, list(points[0]))
    if all(row["status"] == "failed" for row in rows):
        raise ComputationError(f"Every point of the sweep failed; sweep.csv says why. The first: {rows[0]['message']}")
    return rows


def _write(work: Work, rows: list[Record], axes: list[str]) -> None:
    from rmmfit.report.saving import save_figure
    from rmmfit.report.sweeps import draw_sweep

    ordered = sorted(rows, key=lambda row: row["status"] == "failed")
    columns = [*dict.fromkeys(key for row in ordered for key in row if key != "message"), "message"]
    text = format_table(columns, ([row.get(column) for column in columns] for row in rows))
    work.team.once(lambda: write_text(work.folder / "sweep.csv", text))

    def plot(pair: tuple[str, str]) -> None:
        model, axis = pair
        figure = draw_sweep([row for row in rows if row.get("model") == model], axis, axes)
        name = f"sweep-{file_stem(model)}-{file_stem(axis.replace('.', '_'))}"
        save_figure(figure, work.folder / "figures" / name, ("png", "pdf"))

    work.team.map(plot, product(dict.fromkeys(row["model"] for row in rows if "model" in row), axes))
