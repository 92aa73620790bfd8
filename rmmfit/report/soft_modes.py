"""The mode that a model gets most wrong, and how far all its principal modes are off."""

from itertools import permutations, product
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import matplotlib
from rmmfit.mechanics import modes
from rmmfit.report.cell import add_polygons, fills
from rmmfit.report.saving import default_style, fixed_panels, literal, plain_log_ticks
from rmmfit.report.solids import projected
from rmmfit.results.fields import SampledFields
from rmmfit.results.fit import FurthestMode, RatioSpectrum
from rmmfit.results.ratios import FAR, off_by

# The largest displacement of the boundary as it is drawn, in widths of the specimen.
_LARGEST_DISPLACEMENT = 0.15


def shown_mode(furthest: FurthestMode, edges: Array) -> Array:
    """The coefficients of a mode in the basis's order, at an amplitude that shows its shape.

    `edges` (dimension,) are the specimen's edge lengths.
    """
    mode = np.array(list(furthest.mode.values()))
    moves = modes.displacements(_boundary_lines(edges, 3).reshape(-1, len(edges))) @ mode
    return mode * _LARGEST_DISPLACEMENT * edges.max() / np.linalg.norm(moves, axis=1).max()


def _boundary_lines(edges: Array, count: int) -> Array:
    """Lines (lines, points, dimension) along a specimen's edges, and in space `count` each way on every face."""
    dimension = len(edges)
    lines = []
    for along, normal in permutations(range(dimension), 2):
        for side, across in product((-0.5, 0.5), np.linspace(-0.5, 0.5, count if dimension == 3 else 1)):
            line = np.full((17, dimension), across)
            line[:, along] = np.linspace(-0.5, 0.5, len(line))
            line[:, normal] = side
            lines.append(line)
    return np.array(lines) * edges


@default_style()
def draw_far_mode(
    name: str, model: RatioSpectrum, macro: RatioSpectrum | None, edges: Array, resolved: SampledFields | None
) -> Any:
    """The figure of the mode in which the model `name` is furthest off, beside the ratios of all principal modes.

    `model` and `macro` have those ratios for the model and for C_macro. `resolved` is the resolved specimen in the
    `shown_mode`. Without it, only the boundary is drawn.
    """
    figure, (left, right) = fixed_panels(2, 2, 4.4, 3.9)
    furthest = model.furthest
    _draw_shape(left, shown_mode(furthest, edges), edges, resolved)
    left.set_title(f"{literal(name)} is {off_by(furthest.ratio)} at n = {furthest.size}", fontsize="medium")
    sizes = np.array(list(model.ratios))
    # The grey band holds the ratios that are not worth a warning.
    right.axhspan(1 / FAR, FAR, color="0.92", linewidth=0)
    for label, spectrum, shift, colour in ((literal(name), model, -0.08, "C0"), ("C_macro", macro, 0.08, "0.45")):
        if spectrum:
            ratios = np.array([spectrum.ratios[n] for n in sizes])
            right.plot(np.repeat(sizes + shift, ratios.shape[1]), ratios.ravel(), ".", color=colour, label=label)
    right.plot(furthest.size - 0.08, furthest.ratio, "o", color="C3", fillstyle="none", markersize=10)
    right.set(yscale="log", xlabel="cells across, n", ylabel="energy / resolved energy")
    right.set_xticks(sizes[:: 1 + len(sizes) // 12])
    plain_log_ticks(right.yaxis)
    right.set_title("The principal modes", fontsize="medium")
    right.legend(frameon=False, fontsize="small")
    return figure


def _draw_shape(axes: Any, mode: Array, edges: Array, resolved: SampledFields | None) -> None:
    """Draw the specimen's outline deformed by a mode, and the resolved material inside it if there are fields."""
    if resolved:
        places = resolved.points + resolved.fields["u"]
        phases = np.rint(resolved.fields["material"]).astype(int)
        for phase in np.unique(phases):
            triangles = places[resolved.simplices[phases[resolved.simplices[:, 0]] == phase]]
            add_polygons(axes, triangles, color=fills(phase + 1)[phase], linewidth=0.5, rasterized=True)
    grid = _boundary_lines(edges, 5)
    moved = grid + (modes.displacements(grid.reshape(-1, len(edges))) @ mode).reshape(grid.shape)
    # The outline at rest is moved by the mean displacement, so that only the deformation shows.
    rest = _boundary_lines(edges, 2) + (moved - grid).mean(axis=(0, 1))
    for lines, colour, style in ((rest, "0.6", "--"), (moved, "C3", "-")):
        flat = projected(lines) if len(edges) == 3 else lines
        axes.add_collection(
            matplotlib.collections.LineCollection(flat, colors=colour, linewidths=0.8, linestyles=style)
        )
    axes.set(aspect="equal")
    axes.autoscale_view()
    axes.set_axis_off()
