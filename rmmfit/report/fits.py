"""Pictures of how the fits went: energies against the reference, iterations, and profiles of r²."""

from typing import Any

import numpy as np

from rmmfit.deferred import matplotlib
from rmmfit.report.saving import (
    Margins,
    default_style,
    fixed_panels,
    legend_below,
    line_style,
    literal,
    plain_log_ticks,
)
from rmmfit.results.fit import EnergyPairs, ModelFit, Profile

# No more modes than this are drawn for each size.
_MOST_MODES = 150


@default_style()
def draw_parity(models: dict[str, EnergyPairs]) -> Any:
    """The figure of each model's energies against the reference's."""
    figure, grid = fixed_panels(len(models), 3, 3.7, 3.5)
    for axes, (name, pairs) in zip(grid, models.items(), strict=True):
        for size, reference, fitted in zip(pairs.sizes, pairs.reference, pairs.fitted, strict=True):
            axes.loglog(
                reference[:_MOST_MODES], fitted[:_MOST_MODES], ".", markersize=4, alpha=0.7, label=f"n = {size}"
            )
        ends = axes.get_xlim()
        axes.plot(ends, ends, color="0.3", linewidth=0.8)
        axes.set(xlabel="reference energy", ylabel="fitted energy")
        axes.set_title(literal(name), fontsize="medium")
        axes.legend(loc="upper left", frameon=False, fontsize="small", ncols=1 + len(pairs.sizes) // 6)
        axes.tick_params(labelsize="small")
        plain_log_ticks(axes.xaxis)
        plain_log_ticks(axes.yaxis)
    return figure


@default_style()
def draw_history(models: dict[str, ModelFit]) -> Any:
    """The figure of each model's r² at each step of its fit."""
    figure, (axes,) = fixed_panels(1, 1, 6.5, 3.4, Margins(top=0.12))
    for index, (name, model) in enumerate(models.items()):
        r2 = np.array([step.r2 for step in model.history])
        # An exact fit would stretch the axis down to rounding.
        floor = 1e-6 * r2[0] or 1e-300
        axes.semilogy(r2.clip(min=floor), marker="o", markersize=3, label=literal(name), **line_style(index))
    axes.set(xlabel="iteration", ylabel="r²")
    axes.xaxis.set_major_locator(matplotlib.ticker.MaxNLocator(integer=True))
    plain_log_ticks(axes.yaxis)
    legend_below(figure, *axes.get_legend_handles_labels())
    return figure


@default_style()
def draw_profiles(model: ModelFit, profiles: dict[str, Profile]) -> Any:
    """The figure of r² along each of a model's parameters, with the fitted value and its interval."""
    figure, grid = fixed_panels(len(profiles), 4, 2.7, 2.4, Margins(left=0.7, top=0.25))
    for axes, (name, line) in zip(grid, profiles.items(), strict=True):
        value = model.parameters[name]
        status = model.status[name]
        axes.plot(line.values, line.r2)
        axes.plot(value, model.r2, "ko", markersize=4)
        if status == "unbounded":
            axes.set_xscale("log" if min(line.values, default=value) > 0 else "symlog")
        else:
            ends = axes.get_xlim()
            axes.axvspan(*model.intervals[name], color="C0", alpha=0.15, linewidth=0)
            axes.set_xlim(ends)
            axes.xaxis.set_major_locator(matplotlib.ticker.MaxNLocator(4))
        axes.set(xlabel=f"{name} ({status.replace('_', ' ')})", ylabel="r²")
        axes.yaxis.set_major_locator(matplotlib.ticker.MaxNLocator(4))
        axes.ticklabel_format(axis="y", style="sci", scilimits=(-2, 3), useOffset=False)
        axes.tick_params(labelsize="small")
    return figure
