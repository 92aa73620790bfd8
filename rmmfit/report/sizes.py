"""Energy and error against the specimen's size."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import interpolate
from rmmfit.mechanics import modes
from rmmfit.report.saving import (
    Margins,
    default_style,
    fixed_panels,
    legend_below,
    line_style,
    literal,
    plain_log_ticks,
)
from rmmfit.results.fit import Fit
from rmmfit.results.reference import Reference
from rmmfit.results.validation import Comparison, Validation

# The displacement of each of `modes.NAMED`, for the titles.
_FORMULAS = {"stretch": "(0.05 x, 0)", "shear": "(0.05 y, 0)", "trapezoid": "(0.05 xy, 0)", "bending": "(0, 0.05 x²)"}


def _by_mode(draw: Callable[[Any, str], None]) -> Any:
    """A figure with a panel for each named mode. `draw` takes the axes and the mode's name."""
    figure, grid = fixed_panels(len(modes.NAMED), 2, 4.6, 3.3)
    for axes, mode in zip(grid, modes.NAMED, strict=True):
        draw(axes, mode)
        axes.set(xlabel="cells across, n", ylabel="energy")
        axes.set_title(f"{mode}: u = {_FORMULAS[mode]}", fontsize="medium")
    legend_below(figure, *grid[0].get_legend_handles_labels())
    return figure


@default_style()
def draw_fitted_sizes(reference: Reference, fit: Fit) -> Any:
    """The figure of energy against size that can be drawn before validation, from the fitted sizes alone."""

    def draw(axes: Any, mode: str) -> None:
        series = [(literal(name), model.energy, line_style(k)) for k, (name, model) in enumerate(fit.models.items())]
        for label, matrices, style in [("resolved", reference.energy, {"color": "k", "linestyle": ""}), *series]:
            energies = [modes.named_energies(matrix)[mode] for matrix in matrices.values()]
            axes.plot(list(matrices), energies, marker="o" if label == "resolved" else ".", label=label, **style)
        axes.set_xticks(list(reference.energy))

    return _by_mode(draw)


@default_style()
def draw_size_effect(validation: Validation) -> Any:
    """The figure of energy against size, resolved and in each continuum, with the limits at both ends."""
    return _by_mode(partial(_draw_mode, validation))


def _draw_mode(validation: Validation, axes: Any, mode: str) -> None:
    """Draw one mode's energy against the specimen's size: resolved, by each model, and by C_macro."""

    def energy(matrix: Array) -> float:
        return modes.named_energies(matrix)[mode]

    shown = [energy(matrix) for matrix in validation.energy.values()]
    if shown:
        axes.plot(list(validation.energy), shown, "ko", markersize=5, label="resolved", zorder=5)
    for index, (name, model) in enumerate(validation.models.items()):
        log_sizes = np.log(model.curves["size"])
        log_energy = interpolate.PchipInterpolator(log_sizes, np.log(model.curves[mode]))
        dense = np.linspace(log_sizes[0], log_sizes[-1], 80)
        axes.plot(np.exp(dense), np.exp(log_energy(dense)), label=literal(name), **line_style(index))
        if model.micro_limit is not None:
            style = line_style(index) | {"linestyle": "--"}
            axes.axhline(energy(model.micro_limit), linewidth=1, label=f"C_micro of {literal(name)}", **style)
    macro = energy(next(iter(validation.macro.energy.values())))
    axes.axhline(macro, color="0.3", linestyle="--", linewidth=1, label="C_macro")
    if validation.stiffest_limit is not None:
        stiffest = energy(validation.stiffest_limit)
        axes.axhline(stiffest, color="0.3", linestyle=":", label="stiffest phase")
        shown.append(stiffest)
    axes.set(xscale="log", yscale="log")
    axes.set_ylim(0.9 * macro, min(axes.get_ylim()[1], 2 * max(shown)) if shown else None)
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis)


@default_style()
def draw_errors(validation: Validation) -> Any:
    """The figure of each continuum's mean error on unseen modes against size."""
    figure, (axes,) = fixed_panels(1, 1, 6.5, 3.4, Margins(left=0.7, top=0.12))
    series: list[tuple[str, Comparison, dict[str, str]]]
    series = [(literal(name), model, line_style(i)) for i, (name, model) in enumerate(validation.models.items())]
    for label, model, style in [*series, ("C_macro", validation.macro, {"color": "0.3", "linestyle": "--"})]:
        sizes = list(model.mean_error)
        percents = [100 * error for error in model.mean_error.values()]
        axes.plot(sizes, percents, marker="o", markersize=4, label=label, **style)
    axes.set(
        xlabel="cells across, n",
        ylabel="mean error on unseen modes, %",
        xticks=sizes[:: 1 + len(sizes) // 20],
        ylim=(0, None),
    )
    legend_below(figure, *axes.get_legend_handles_labels())
    return figure
