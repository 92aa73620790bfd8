"""The sweep: one fit for every combination of the listed config values, each on one rank.

A *point* is one such combination, and an *axis* is one swept key, such as "cell.arm_width".
"""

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
from rmmfit.pipeline.fit import converged_fit
from rmmfit.pipeline.reference import has_specimens, reference
from rmmfit.pipeline.waves import waves
from rmmfit.pipeline.work import Work, opened
from rmmfit.report.band_diagram import draw_gap_map
from rmmfit.report.exports import sweep_csv
from rmmfit.report.saving import save_figure
from rmmfit.report.sweeps import draw_moduli, draw_sweep
from rmmfit.results.sweep import SweepPoint
from rmmfit.runtime.parallel import Team

log = logging.getLogger(__name__)
MAX_POINTS = 100_000
_EXAMPLE = '"cell.arm_width" = [0.2, 0.3, 0.4]'


def _axes(table: dict[str, Any], prefix: str = "") -> dict[str, list[Any]]:
    """The swept values by dotted key, whether the key was quoted or written as nested tables.

    `prefix` is the dotted key of a nested `table` itself, with a dot at its end.
    """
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
    """Every combination of the swept values, by dotted key."""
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


def _run_point(work: Work, point: dict[str, Any]) -> SweepPoint:
    """Fit one point in a folder of its own, on this rank alone. Any failure becomes the point's message."""
    folder = Path("points") / fingerprint(repr(point))[:12]
    try:
        with opened(varied(work.config, point), work.folder / folder, Team.alone()) as at_point:
            bands = waves(at_point) if at_point.config.waves else None
            fit = converged_fit(at_point) if has_specimens(at_point) else None
            return SweepPoint(point, str(folder), fit=fit, reference=reference(at_point), waves=bands)
    except Exception as error:
        return SweepPoint(point, str(folder), message=describe(error))


def sweep(work: Work) -> list[Record]:
    """Fit every point, write sweep.csv and the figures, and return the table's rows."""
    results = _run_points(work, _points(work.config))
    rows = [row for point in results for row in point.rows()]
    work.team.once(lambda: write_text(work.folder / "sweep.csv", sweep_csv(rows)))
    _draw(work, results)
    if not any(point.reference for point in results):
        raise ComputationError(f"Every point of the sweep failed; sweep.csv says why. The first: {results[0].message}")
    return rows


def _run_points(work: Work, points: list[dict[str, Any]]) -> list[SweepPoint]:
    """The results of all points, in their order. Points differ in cost, so each rank claims the next free one."""
    team = work.team
    claims = work.folder / ".cache" / "claims" / team.once(lambda: secrets.token_hex(6))

    def remove_claims() -> None:
        shutil.rmtree(claims.parent, ignore_errors=True)

    def run_free_points() -> dict[int, SweepPoint]:
        """Fit each point that no other rank has claimed. Making a folder is the claim, since only one rank can."""
        done = {}
        for index, point in enumerate(points):
            try:
                (claims / str(index)).mkdir(parents=True)
            except FileExistsError:
                continue
            values = ", ".join(f"{key} = {value}" for key, value in point.items())
            log.info(f"Point {index + 1} of {len(points)}: {values}")
            done[index] = _run_point(work, point)
        return done

    team.once(remove_claims)
    team.once(lambda: claims.mkdir(parents=True))
    by_index = {index: point for of_rank in team.everywhere(run_free_points) for index, point in of_rank.items()}
    team.once(remove_claims)
    return [by_index[index] for index in sorted(by_index)]


def _draw(work: Work, points: list[SweepPoint]) -> None:
    """Draw each model's parameters or else C_macro's constants, and any gaps, against each swept key."""
    axes = list(points[0].values)

    def save(figure: Any, kind: str, axis: str) -> None:
        save_figure(figure, work.folder / "figures" / f"{kind}-{file_stem(axis.replace('.', '_'))}", ("png", "pdf"))

    def draw_parameters(model: str, axis: str) -> None:
        save(draw_sweep(points, model, axis), f"sweep-{file_stem(model)}", axis)

    models = dict.fromkeys(name for point in points if point.fit for name in point.fit.models)
    work.team.map(lambda pair: draw_parameters(*pair), product(models, axes))
    if any(point.reference and not point.fit for point in points):
        work.team.map(lambda axis: save(draw_moduli(points, axis), "moduli", axis), axes)
    if any(point.waves for point in points):
        work.team.map(lambda axis: save(draw_gap_map(points, axis), "gaps", axis), axes)
