"""Pictures of the cell and of deformed specimens."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import matplotlib
from rmmfit.geometry.plane.triangulation import Triangulation
from rmmfit.report.saving import Margins, default_style, fixed_panels, legend_below, literal, widen
from rmmfit.results.fields import SampledFields

_FILLS = ("#9db8d2", "#f3dfb4", "#a9d3ab", "#e3a9a2", "#c5b3dc", "#d6d6d6", "#9fd8d8", "#e6b8d8")
_MAGNIFICATION = 3
# A mesh with more triangles than this is rasterised, even in a PDF file.
_MOST_VECTOR_TRIANGLES = 20_000
# A triangle's vertices and the nodes on its edges, in order along its outline.
_ROUND_A_TRIANGLE = [0, 5, 1, 3, 2, 4]
# The contours of the original x and y. The small offset keeps them off the mesh's edges.
_GRID_LINES = (np.arange(-15.5, 16) + 0.013) / 8


def fills(count: int) -> Array:
    """The colours of so many phases."""
    return np.array(_FILLS)[np.arange(count) % len(_FILLS)]


def legend(figure: Any, names: Sequence[str], phases: Array) -> None:
    """Add a legend with the names of the phases that occur.

    `phases` has the phase of each element, as an index into `names`.
    """
    shown = np.unique(phases)
    handles = [matplotlib.patches.Patch(color=colour) for colour in fills(len(names))[shown]]
    legend_below(figure, handles, [literal(names[phase]) for phase in shown])


def add_polygons(axes: Any, polygons: Array, **style: Any) -> None:
    """Draw polygons (polygons, corners, 2) as one path, which is many times faster than a collection."""
    path = matplotlib.path.Path.make_compound_path_from_polys(polygons)
    axes.add_artist(matplotlib.patches.PathPatch(path, joinstyle="bevel", **style))


@default_style()
def draw_cell(mesh: Triangulation, names: Sequence[str]) -> Any:
    """The figure of a plane cell's mesh, whose phases have these names."""
    width, height = np.ptp(mesh.lattice.corners, axis=0)
    figure, (axes,) = fixed_panels(1, 1, 5.2, 0.9 + float(np.clip(4.35 * height / width, 1.5, 6)), Margins(left=0.75))
    outlines = mesh.nodes[:, _ROUND_A_TRIANGLE]
    style = {
        "linewidth": float(np.clip(12 / np.sqrt(len(mesh)), 0.05, 0.4)),
        "edgecolor": "#334",
        "rasterized": len(mesh) > _MOST_VECTOR_TRIANGLES,
    }
    for phase in np.unique(mesh.phases):
        add_polygons(axes, outlines[mesh.phases == phase], facecolor=fills(len(names))[phase], **style)
    axes.set(xlim=(-width / 2, width / 2), ylim=(-height / 2, height / 2), aspect="equal")
    axes.set(xlabel="x / cell width", ylabel="y / cell width")
    axes.set_title(f"{len(mesh):,} triangles", fontsize="medium")
    legend(figure, names, mesh.phases)
    return figure


def displacement_sizes(shape: SampledFields) -> Array:
    """|u| at each point of a plane body."""
    return np.linalg.norm(shape.fields["u"], axis=1)


@default_style()
def draw_deformed(shapes: dict[str, list[SampledFields]], mode_names: Sequence[str], size: int) -> Any:
    """The figure of specimens of `size` cells, deformed. `shapes` has, by name, the fields in each of the modes."""
    columns = min(len(shapes), 4)
    panels_a_mode = math.ceil(len(shapes) / columns) * columns
    figure, grid = fixed_panels(len(mode_names) * panels_a_mode, columns, 2.7, 2.7, Margins(0.05, 0.05, 0.05, 0.3))
    widen(figure, right=1.0, above=0.3)
    for axes in grid:
        axes.set(aspect="equal")
        axes.set_axis_off()
    for number, mode in enumerate(mode_names):
        in_mode = {name: by_mode[number] for name, by_mode in shapes.items()}
        largest = max(displacement_sizes(shape).max() for shape in in_mode.values())
        of_mode = grid[number * panels_a_mode :]
        for axes, (name, shape) in zip(of_mode, in_mode.items(), strict=False):
            colours = _draw_specimen(axes, shape, largest)
            axes.set_title(f"{literal(name)}: {mode}", fontsize="medium")
        row = of_mode[0].get_position(original=True)
        bar = figure.add_axes((1 - 0.92 / figure.get_figwidth(), row.y0, 0.1 / figure.get_figwidth(), row.height))
        figure.colorbar(colours, cax=bar, ticks=matplotlib.ticker.MaxNLocator(4))
        bar.set_title("|u|", fontsize="medium")
    figure.suptitle(f"{size}×{size} cells, displacements × {_MAGNIFICATION}", fontsize="medium")
    return figure


def _draw_specimen(axes: Any, shape: SampledFields, largest: float) -> Any:
    """Draw one deformed specimen with a grid that has moved with it, and return the colours of |u|.

    The colours run from 0 to `largest`. All phases but the first are drawn paler.
    """
    places = shape.points + _MAGNIFICATION * shape.fields["u"]
    triangles = (*places.T, shape.simplices)
    colours = axes.tripcolor(
        *triangles, displacement_sizes(shape), shading="gouraud", vmin=0, vmax=largest, rasterized=True
    )
    if "material" in shape.fields:
        phases = shape.fields["material"][shape.simplices[:, 0]]
        if len(of_other_phases := places[shape.simplices[phases != phases.min()]]):
            add_polygons(axes, of_other_phases, facecolor="white", alpha=0.5, linewidth=0, rasterized=True)
    for coordinate in shape.points.T:
        levels = _GRID_LINES[np.abs(_GRID_LINES) < coordinate.max()]
        axes.tricontour(*triangles, coordinate, levels, colors="white", linewidths=0.4, linestyles="-")
    return colours
