"""Loaded structures: their tables, what to use for each, and their deformed shapes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.geometry.plane.triangulation import EDGE_ENDS, cross
from rmmfit.report.cell import displacement_sizes
from rmmfit.report.digits import number, percent, within
from rmmfit.report.saving import default_style, literal, panels
from rmmfit.report.tables import TextTable
from rmmfit.results.fields import SampledFields
from rmmfit.results.simulation import CaseResult, FaceLayers, Spread

# A continuum that misses a case's energy by more than this is not recommended.
_UNRELIABLE = 0.1
# Beside the structure's length: the largest displacement as it is drawn, and the smallest triangle that is.
_LARGEST_DISPLACEMENT = 0.08
_SMALLEST_TRIANGLE = 4e-4
# With fewer triangles than this, all are drawn.
_FEW_TRIANGLES = 50_000


def case(name: str, result: CaseResult) -> TextTable:
    """The table of a case's responses, with a row for each solve."""

    def reactions(model: str) -> str:
        # What is this far below the forces that do the work is rounding.
        floor = 1e-4 * result.energy[model] / (result.max_displacement[model] or 1)
        return "; ".join(
            f"{side} ({', '.join(number(force if abs(force) > floor else 0) for force in forces)})"
            for side, forces in result.reactions[model].items()
        )

    def supported_digits(model: str) -> str:
        """The energy in as many digits as its error supports, which are between about one and four."""
        relative_error = min(max(result.discretisation_error[model], 1e-4), 0.1)
        return within(result.energy[model], result.energy[model] * relative_error)

    rows = [
        [
            f"{model} (fitted to it)" if model in result.fitted_by else model,
            supported_digits(model),
            f"{100 * result.error[model]:+.1f} %" if model in result.error else "–",
            number(result.max_displacement[model]),
            reactions(model),
        ]
        for model in result.energy
    ]
    any_reaction = next(iter(result.reactions["macro"].values()))
    axes = ", ".join("xyz"[: len(any_reaction)])
    return TextTable(f"Case {name}", ["model", "stored energy", "error", "largest |u|", f"reactions ({axes})"], rows)


def advice(result: CaseResult) -> str:
    """A sentence or two on which continuum to use for structures like a case."""
    if (best := result.recommended) is None:
        return "Nothing is resolved to compare with, so no model can be recommended for this case."
    if best in result.error:
        miss = f"stored energy is off by {100 * result.error[best]:+.1f} %"
        if abs(result.error[best]) > _UNRELIABLE:
            return f"Use the resolved answer. The best continuum is {best}, and its {miss}."
        return f"Use {best} for structures like this one: its {miss}."
    spreads = "; ".join(
        f"{name} by {percent(spread.mean)} on average and {percent(spread.worst)} at worst"
        for name, spread in result.calibration_error.items()
    )
    return (
        f"Use {best}. This case is not resolved, so its error is unknown. As a guide, the energies of the "
        f"calibration strips, which are a few cells thick, are missed: {spreads}. Faces matter less in thicker parts."
    )


def calibration(faces: Mapping[str, FaceLayers]) -> TextTable:
    """The table of each continuum's errors on the strips, without its layers and with them."""

    def shown(errors: dict[str, float]) -> str:
        spread = Spread.of(errors)
        return f"{percent(spread.mean)}, {percent(spread.worst)}"

    rows = [
        [name, str(len(layers.strip_errors)), shown(layers.strip_errors_without), shown(layers.strip_errors)]
        for name, layers in faces.items()
    ]
    return TextTable("Mean and worst error on the calibration strips", ["model", "strips", "no layers", "layers"], rows)


def shown_models(result: CaseResult) -> list[str]:
    """The names of the solves that a case's figure shows: the resolved one, the recommended one, and C_macro's.

    The figures rely on this order, in which the last is always a continuum.
    """
    names = ("resolved", result.recommended or list(result.energy)[-1], "macro")
    return [name for name in dict.fromkeys(names) if name in result.fields]


def magnified(shapes: Mapping[str, SampledFields]) -> tuple[float, float]:
    """The largest displacement in a case's solves, and the round factor by which they are drawn."""
    length = max(np.ptp(shape.points, axis=0).max() for shape in shapes.values())
    largest = max(displacement_sizes(shape).max() for shape in shapes.values())
    return largest, float(f"{_LARGEST_DISPLACEMENT * length / largest:.1g}")


@default_style()
def draw_case(shapes: Mapping[str, SampledFields], length_unit: str) -> Any:
    """The figure of a plane case with a panel for each solve, in one magnification and colour scale.

    `shapes` has the fields by name, in the order of `shown_models`. The last is that of a continuum, which has no
    voids, and so gives the structure's outline at rest.
    """
    homogeneous = list(shapes.values())[-1]
    length = np.ptp(homogeneous.points, axis=0).max()
    largest, magnification = magnified(shapes)
    places = {name: shape.points + magnification * shape.fields["u"] for name, shape in shapes.items()}
    drawn = [homogeneous.points, *places.values()]
    low = np.min([points.min(axis=0) for points in drawn], axis=0) - 0.01 * length
    high = np.max([points.max(axis=0) for points in drawn], axis=0) + 0.01 * length

    # Flat structures stand above one another, and others side by side.
    aspect = (high - low)[1] / (high - low)[0]
    columns = 1 if aspect < 0.45 else len(shapes)
    width = 8 / columns
    height = min(0.9 * width * aspect, 5) + 0.35 + 0.4 * columns / len(shapes)
    figure, grid = panels(len(shapes), columns, width, height)
    outline = _outline(homogeneous)
    for axes, (name, shape) in zip(grid, shapes.items(), strict=True):
        axes.plot(*outline, color="#999", linewidth=0.6, zorder=0)
        colours = _draw_body(axes, shape, places[name], largest, length)
        axes.set(aspect="equal", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        axes.set_title(literal(name), fontsize="medium")
        axes.set_axis_off()
    figure.colorbar(colours, ax=grid, label=f"|u| {literal(length_unit)}", shrink=0.8, aspect=25)
    figure.suptitle(f"Displacements × {magnification:g}", fontsize="medium")
    return figure


def _draw_body(axes: Any, shape: SampledFields, places: Array, largest: float, length: float) -> Any:
    """Draw a body with its points at the given places, and return the colours of |u|, which run from 0 to `largest`.

    All phases but the first are paler. `length` is the structure's, beside which tiny triangles are left out.
    """
    first, second, third = np.moveaxis(shape.points[shape.simplices], 1, 0)
    is_visible = np.abs(cross(second - first, third - first)) > (_SMALLEST_TRIANGLE * length) ** 2
    is_visible |= len(is_visible) < _FEW_TRIANGLES
    phases = shape.fields.get("material", np.zeros(len(shape.points)))[shape.simplices[:, 0]]
    is_first_phase = phases == phases.min()
    style = {"shading": "gouraud", "vmin": 0, "vmax": largest, "rasterized": True}
    for is_chosen, alpha in ((~is_first_phase, 0.25), (is_first_phase, 1)):
        if len(triangles := shape.simplices[is_chosen & is_visible]):
            colours = axes.tripcolor(*places.T, triangles, displacement_sizes(shape), alpha=alpha, **style)
    return colours


def _outline(shape: SampledFields) -> Array:
    """The rows x and y of the edges that only one triangle has, parted by NaN."""
    scale = np.ptp(shape.points)
    points, point_numbers = np.unique(np.round(shape.points / scale, 9), axis=0, return_inverse=True)
    triangles = point_numbers.ravel()[shape.simplices]
    all_edges = np.sort(triangles[:, EDGE_ENDS].reshape(-1, 2), axis=1)
    edges, uses = np.unique(all_edges, axis=0, return_counts=True)
    ends = scale * points[edges[uses == 1]]
    return np.concatenate([ends, np.full((len(ends), 1, 2), np.nan)], axis=1).reshape(-1, 2).T
