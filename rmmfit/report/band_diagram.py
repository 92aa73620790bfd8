"""Figures with a frequency axis: band diagrams, transmissions and gap maps."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import matplotlib
from rmmfit.report.saving import default_style, line_style, literal, panels
from rmmfit.report.sweeps import are_numbers, lines_along
from rmmfit.report.waves import wavevector_label
from rmmfit.results.hertz import HertzUnit
from rmmfit.results.sweep import SweepPoint
from rmmfit.results.waves import Branches, Transmission, WaveFit, Waves

# The style of a gap's shading.
_MOST_PANELS = 24
_GAP = {"color": "#d9a21b", "alpha": 0.2, "linewidth": 0}
_KIND_COLOURS = {"pressure": "#c8432f", "shear": "#2a6fb5", "mixed": "#6b5b7b"}
# The colour of bands that are no branch.
_UNPAIRED = "#b4b4b4"
_FREQUENCY = "angular frequency ω"
_FLOOR_DB = -200


def decibels(ratios: Array) -> Array:
    """Ratios of amplitudes in decibels, of which none is below `_FLOOR_DB`."""
    return 20 * np.log10(ratios.clip(min=10 ** (_FLOOR_DB / 20)))


def _add_hertz_axis(axes: Any, side: str, hertz_per_omega: float | None) -> None:
    """Add an axis in hertz on the "right" or at the "top", if the units are known."""
    if hertz_per_omega is None:
        return
    is_upright = side == "right"
    unit = HertzUnit.suiting(max(axes.get_ylim() if is_upright else axes.get_xlim()), hertz_per_omega)
    functions = (lambda omega: unit.per_omega * omega, lambda hertz: hertz / unit.per_omega)
    if is_upright:
        axes.secondary_yaxis(side, functions).set_ylabel(f"frequency, {unit.name}")
    else:
        axes.secondary_xaxis(side, functions).set_xlabel(f"frequency, {unit.name}")


def _legend(figure: Any) -> None:
    """Put one legend below all panels, with each label once."""
    by_label: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        by_label |= dict(zip(labels, handles, strict=True))
    columns = max(int(figure.get_figwidth() / 1.7), 1)
    figure.legend(by_label.values(), by_label, loc="outside lower center", ncols=columns, frameon=False)


@default_style()
def draw_bands(waves: Waves) -> Any:
    """The figure of the cell's bands as dots, with a panel for the lines of each model. Colours tell their kinds."""
    models = list(waves.models.items())
    figure, grid = panels(max(len(models), 1), 2, 5.6, 4.8)
    if waves.corners:
        steps = np.linalg.norm(np.diff(waves.brillouin.cartesian(waves.wavevectors), axis=0), axis=1)
        x = np.append(0, np.cumsum(steps))
        ticks = waves.corners
    else:
        x = np.arange(len(waves.omega))
        ticks = list(range(0, len(x), math.ceil(len(x) / 6)))
    for index, axes in enumerate(grid):
        for gap in waves.gaps:
            axes.axhspan(*gap, **_GAP, label="complete gap")
        _draw_cell(axes, x, waves)
        axes.set_title("the cell", fontsize="medium")
        if models:
            name, fit = models[index]
            _draw_model(axes, x, fit, waves.branches)
            axes.set_title(f"dots: the cell; lines: {literal(name)}", fontsize="medium")
        axes.set_xticks(x[ticks], [wavevector_label(wavevector, waves) for wavevector in waves.wavevectors[ticks]])
        axes.set(ylabel=_FREQUENCY, xlabel="wavevector", ylim=(0, 1.05 * waves.omega.max() or 1), xmargin=0.01)
        axes.grid(axis="x", linewidth=0.5)
        _add_hertz_axis(axes, "right", waves.hertz_per_omega)
    _legend(figure)
    return figure


def _draw_cell(axes: Any, x: Array, waves: Waves) -> None:
    """Draw all bands in grey, and over them the branches in the colours of their kinds.

    `x` is the place of each of the bands' wavevectors on the axis. The branches have these first, and then others.
    """
    others = "folded and higher bands" if waves.is_folded else "higher bands"
    axes.plot(x, waves.omega, "o", color=_UNPAIRED, markersize=2.4, label=others if waves.branches else "bands")
    if waves.branches is None:
        return
    omega = waves.branches.omega[: len(x)]
    kinds = np.array(waves.branches.kinds[: len(x)])
    for kind, colour in _KIND_COLOURS.items():
        rows, branches = np.nonzero((kinds == kind) & (omega > 0))
        if len(rows):
            axes.plot(x[rows], omega[rows, branches], "o", color=colour, markersize=2.8, label=kind)


def _draw_model(axes: Any, x: Array, fit: WaveFit, of_cell: Branches | None) -> None:
    """Draw a model's bands as thin lines, and each step along a branch in the colour of its kind.

    `x` is the place of each wavevector on the axis. `of_cell` are the cell's branches, which tell the kinds.
    """
    axes.plot(x, fit.omega, color=_UNPAIRED, linewidth=0.6, marker="x" if len(x) == 1 else "", zorder=1)
    if of_cell is None or fit.branches is None:
        return
    # By wavevector and branch, the pair (x, ω).
    points = np.stack(np.broadcast_arrays(x[:, None], fit.branches[: len(x)]), axis=2)
    kinds = np.array(of_cell.kinds[: len(x)])
    # On and off a mirror line the branches are numbered differently, so no step leads from one to the other.
    is_step = (kinds[1:] == kinds[:-1]) & (np.diff(of_cell.on_mirror_line[: len(x)]) == 0)[:, None]
    # Off the mirror lines bands do not cross, so a branch that changes its band has no line between the two.
    # Sorting twice gives each branch's place in the order of frequency.
    bands = points[..., 1].argsort(axis=1).argsort(axis=1)
    is_step &= of_cell.on_mirror_line[1 : len(x), None] | (bands[1:] == bands[:-1])
    segments = np.stack([points[:-1][is_step], points[1:][is_step]], axis=1)
    colours = [_KIND_COLOURS[kind] for kind in kinds[1:][is_step]]
    axes.add_collection(matplotlib.collections.LineCollection(segments, colors=colours, linewidths=1.3, zorder=1.5))


@default_style()
def draw_transmission(case: Transmission) -> Any:
    """The figure of a driven case's transmissions against the frequency, with the cell's gaps."""
    figure, (axes,) = panels(1, 1, 7.5, 4)
    rising = np.argsort(case.frequencies)
    marker = "o" if len(rising) < 20 else ""
    models = [name for name in case.transmission if name != "resolved"]
    for name, ratios in case.transmission.items():
        style = {"color": "#222"} if name == "resolved" else line_style(models.index(name))
        axes.plot(case.frequencies[rising], decibels(ratios[rising]), marker=marker, label=literal(name), **style)
    axes.set(xlim=axes.get_xlim(), xlabel=_FREQUENCY, ylabel=f"|u| at {literal(case.receiver)} over driven |u|, dB")
    for gap in case.gaps:
        axes.axvspan(*gap, **_GAP, label="complete gap")
    _add_hertz_axis(axes, "top", case.hertz_per_omega)
    _legend(figure)
    return figure


@default_style()
def draw_gap_map(points: Sequence[SweepPoint], axis: str) -> Any:
    """The figure of each gap as a bar over a swept key, with a panel for each combination of the other keys.

    `axis` is the swept key. If there are too many combinations, the title says how many are drawn.
    """
    lines = lines_along((point for point in points if point.waves), axis)
    figure, grid = panels(min(len(lines), _MOST_PANELS), 3, 4.4, 3.4)
    if len(lines) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {len(lines)} combinations of the other keys; sweep.csv has all.")
    for axes, (label, line) in zip(grid, lines.items(), strict=False):
        is_numeric = are_numbers(point.values[axis] for point in line)
        hertz_factors = set()
        for point in line:
            assert point.waves is not None
            hertz_factors.add(point.waves.hertz_per_omega)
            x = point.values[axis] if is_numeric else literal(point.values[axis])
            axes.plot([x], [point.waves.zone.omega[:, -1].min()], "_", color="#888", label="searched up to")
            for gap in point.waves.gaps:
                axes.plot([x, x], gap, color=_GAP["color"], linewidth=7, solid_capstyle="butt", label="complete gap")
        x_label = f"{literal(axis)}\n{literal(label)}" if label else literal(axis)
        axes.set(xlabel=x_label, ylabel=_FREQUENCY, ylim=(0, None))
        _add_hertz_axis(axes, "right", hertz_factors.pop() if len(hertz_factors) == 1 else None)
    _legend(figure)
    return figure
