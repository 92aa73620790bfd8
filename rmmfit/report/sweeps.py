"""Fitted parameters and engineering constants against a swept value."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from rmmfit.report.saving import default_style, line_style, literal, panels
from rmmfit.results.fit import ModelFit
from rmmfit.results.sweep import SweepPoint

# Takes a point and the name of a value to something about that value there.
type _Reading = Callable[[SweepPoint, str], Any]


def lines_along(points: Iterable[SweepPoint], axis: str) -> dict[str, list[SweepPoint]]:
    """The points, sorted into lines along one swept key. Each line's label has the values of the other keys."""
    lines: dict[str, list[SweepPoint]] = {}
    for point in points:
        label = ", ".join(f"{key} = {value}" for key, value in point.values.items() if key != axis)
        lines.setdefault(label, []).append(point)
    return lines


def are_numbers(values: Iterable[Any]) -> bool:
    """Whether swept values can stand on a numerical axis."""
    return all(isinstance(value, int | float) for value in values)


def _draw_along(
    points: list[SweepPoint], axis: str, names: list[str], value_of: _Reading, is_hollow: _Reading, title: str
) -> Any:
    """The figure with a panel for each named value against the swept key `axis`.

    `value_of` gives a value at a point, or None if it is unbounded and so interrupts the line. `is_hollow` tells
    whether its marker is drawn hollow.
    """
    swept = [point.values[axis] for point in points]
    is_numeric = are_numbers(swept)
    figure, grid = panels(len(names), 3, 3.6, 2.9)
    for axes, name in zip(grid, names, strict=True):
        for index, (label, line) in enumerate(lines_along(points, axis).items()):
            if is_numeric:
                line.sort(key=lambda point: point.values[axis])
            x = np.array([point.values[axis] if is_numeric else literal(point.values[axis]) for point in line])
            y = np.array([value_of(point, name) for point in line], dtype=float)
            hollow = [is_hollow(point, name) for point in line]
            axes.plot(x, y, marker="o", markersize=5, label=literal(label), **line_style(index))
            axes.plot(x[hollow], y[hollow], "wo", markersize=3, zorder=3)
        # The axis is logarithmic if the values are positive and span more than a factor of 30.
        if is_numeric and 0 < 30 * min(swept) < max(swept):
            axes.set_xscale("log")
        axes.set(xlabel=literal(axis), ylabel=name)
        axes.ticklabel_format(axis="y", useOffset=False)
        if all(value_of(point, name) is None for point in points):
            axes.set_axis_off()
            axes.text(0.5, 0.5, f"{name} is unbounded throughout", ha="center", transform=axes.transAxes)
    figure.suptitle(title, fontsize="small")
    if len(points[0].values) > 1:
        figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


@default_style()
def draw_sweep(points: list[SweepPoint], model: str, axis: str) -> Any:
    """The figure of a model's parameters against a swept key. Those at a bound are hollow."""

    def fit_at(point: SweepPoint) -> ModelFit:
        assert point.fit is not None
        return point.fit.models[model]

    fitted = [point for point in points if point.fit and model in point.fit.models]
    return _draw_along(
        fitted,
        axis,
        names=[*dict.fromkeys(name for point in fitted for name in fit_at(point).free), "mean_error"],
        value_of=lambda point, name: _value(fit_at(point), name),
        is_hollow=lambda point, name: name in fit_at(point).named("at_bound"),
        title="Hollow: at a bound. Missing: unbounded, or the point failed.",
    )


@default_style()
def draw_moduli(points: list[SweepPoint], axis: str) -> Any:
    """The figure of C_macro's engineering constants against a swept key."""

    def constants_at(point: SweepPoint) -> dict[str, float]:
        return point.reference.engineering_constants if point.reference else {}

    solved = [point for point in points if point.reference]
    return _draw_along(
        solved,
        axis,
        names=list(constants_at(solved[0])),
        value_of=lambda point, name: constants_at(point).get(name),
        is_hollow=lambda point, name: False,
        title="Engineering constants of C_macro. Missing: the point failed.",
    )


def _value(fit: ModelFit, name: str) -> float | None:
    """A fit's mean error or one of its parameters; None if that is unbounded, or if this fit lacks it."""
    if name == "mean_error":
        return fit.mean_error
    return fit.value(name) if name in fit.parameters else None
