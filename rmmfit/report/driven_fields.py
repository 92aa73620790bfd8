"""The picture of a driven structure's motion at a few frequencies."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rmmfit.report.band_diagram import decibels
from rmmfit.report.cell import displacement_sizes
from rmmfit.report.saving import default_style, literal, panels
from rmmfit.results.fields import SampledFields
from rmmfit.results.hertz import frequency_text
from rmmfit.results.waves import Transmission

# The colours span so many decibels below the largest amplitude at each frequency.
_RANGE_DB = 80
# The largest displacement as it is drawn, beside the structure's thickness.
_LARGEST_DISPLACEMENT = 0.15


def shown_frequencies(case: Transmission) -> list[int]:
    """The numbers of the field frequencies that are drawn: the first outside the gaps, and the first in one."""
    # In reverse order, the first frequency in a gap and the first outside are entered last, and so stay.
    first_by_place = {
        _is_in_gap(case, omega): number for number, omega in reversed([*enumerate(case.field_frequencies)])
    }
    return [first_by_place[is_in_gap] for is_in_gap in (False, True) if is_in_gap in first_by_place]


def _is_in_gap(case: Transmission, omega: float) -> bool:
    return any(low < omega < high for low, high in case.gaps)


def _place(case: Transmission, omega: float) -> str:
    """Words for where a frequency lies. Above the last known gap there may be others, which were not sought."""
    if _is_in_gap(case, omega):
        return "in a gap"
    return "in a pass band" if any(omega < low for low, _ in case.gaps) else "in no known gap"


@default_style()
def draw_motions(case: Transmission, motions: Mapping[str, Sequence[SampledFields]]) -> Any:
    """The figure of complex displacements, given by name for each of the `shown_frequencies`.

    The shape is that at the instant of the largest motion. The colour is the amplitude, on a logarithmic scale on which
    the decay in a gap can be seen.
    """
    omegas = [case.field_frequencies[number] for number in shown_frequencies(case)]
    width, height = np.ptp(next(iter(motions.values()))[0].points, axis=0)
    columns = 1 if height < 0.3 * width else len(motions)
    panel_width = 8 / columns
    panel_height = min(1.15 * panel_width * height / width, 4) + 0.35
    figure, grid = panels(len(omegas) * len(motions), columns, panel_width, panel_height)
    remaining_axes = iter(grid)
    for number, omega in enumerate(omegas):
        largest = max(displacement_sizes(by_frequency[number]).max() for by_frequency in motions.values())
        separator = ": " if columns == 1 else "\n"
        for name, by_frequency in motions.items():
            axes = next(remaining_axes)
            colours = _draw_motion(axes, by_frequency[number], largest, _LARGEST_DISPLACEMENT * min(width, height))
            title = (
                f"{literal(name)}{separator}ω = {frequency_text([omega], case.hertz_per_omega)}, {_place(case, omega)}"
            )
            axes.set_title(title, fontsize="medium")
    figure.colorbar(colours, ax=grid, label="amplitude below the largest, dB", shrink=0.8, aspect=25)
    return figure


def _draw_motion(axes: Any, motion: SampledFields, largest: float, drawn_length: float) -> Any:
    """Draw one body, in which a displacement of the size `largest` has the `drawn_length`, and return its colours."""
    u = motion.fields["u"] / largest
    # The real part of u exp(−iφ) has the largest norm if 2φ is the phase of Σ u².
    phase = 0.5 * np.angle((u * u).sum())
    at_fullest = (u * np.exp(-1j * phase)).real
    places = motion.points + drawn_length * at_fullest
    levels = decibels(displacement_sizes(motion) / largest)
    axes.set(aspect="equal")
    axes.set_axis_off()
    style = {"shading": "gouraud", "vmin": -_RANGE_DB, "vmax": 0, "rasterized": True}
    return axes.tripcolor(*places.T, motion.simplices, levels, **style)
