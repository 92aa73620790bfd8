"""What all figures share: their style and layout, safe labels, and saving."""

import io
import logging
import math
import string
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rmmfit.deferred import interpolate, matplotlib
from rmmfit.files.atomic import replacing

# Matplotlib warns at length about a read-only home, and then copes.
logging.getLogger("matplotlib").setLevel(logging.ERROR)


# Measuring where titles would fit, and squeezing the last bytes out of a file, take longer than the drawing.
_QUICK = {"axes.titley": 1.0, "pdf.compression": 3}
_PNG: dict[str, Any] = {"format": "png", "pil_kwargs": {"compress_level": 2}}
_FILE_DPI = 130
# The height of a legend's line and the width of a letter in it, in inches.
_LINE_HEIGHT = 0.24
_LETTER_WIDTH = 0.085


@dataclass(frozen=True)
class Margins:
    """Inches around each panel's axes. By default they hold a title, and labelled ticks of up to seven digits."""

    left: float = 0.85
    bottom: float = 0.55
    right: float = 0.12
    top: float = 0.32


@contextmanager
def default_style() -> Iterator[None]:
    """Set the user's Matplotlib settings aside. They are read both when a figure is drawn and when it is saved."""
    defaults: Any = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with matplotlib.rc_context(defaults | _QUICK):
        yield


def panels(count: int, columns: int, width: float = 3.4, height: float = 2.7, **options: Any) -> tuple[Any, list[Any]]:
    """A figure and its axes, with so many panels of this size in inches. Matplotlib finds the margins."""
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = matplotlib.figure.Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1, **options) for index in range(count)]


def fixed_panels(
    count: int, columns: int, width: float, height: float, margins: Margins | None = None, **options: Any
) -> tuple[Any, list[Any]]:
    """A figure and its axes, with so many panels of this size in inches, and with given margins.

    This is for the figures of every run, whose time would double if Matplotlib had to find the margins.
    """
    margins = margins or Margins()
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = matplotlib.figure.Figure(figsize=(width * columns, height * rows))
    axes_width = width - margins.left - margins.right
    axes_height = height - margins.bottom - margins.top
    grid = []
    for index in range(count):
        row, column = divmod(index, columns)
        in_inches = [column * width + margins.left, (rows - 1 - row) * height + margins.bottom, axes_width, axes_height]
        axes = figure.add_axes(in_inches / np.tile(figure.get_size_inches(), 2), **options)
        axes.xaxis.set_label_coords(0.5, -0.3 / axes_height)
        axes.yaxis.set_label_coords((0.2 - margins.left) / axes_width, 0.5)
        grid.append(axes)
    return figure, grid


def widen(figure: Any, below: float = 0, right: float = 0, above: float = 0) -> None:
    """Add so many inches around a figure of fixed panels."""
    before = figure.get_size_inches()
    after = before + np.array([right, below + above])
    for axes in figure.axes:
        # The bounds are left, bottom, width and height, as shares of the figure.
        bounds = np.array(axes.get_position(original=True).bounds)
        in_inches = bounds * np.tile(before, 2) + [0, below, 0, 0]
        axes.set_position(in_inches / np.tile(after, 2))
    figure.set_size_inches(after)


def legend_below(figure: Any, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """Put a legend below all panels, in as many columns as fit. A figure of fixed panels grows to hold it."""
    column_width = 0.7 + _LETTER_WIDTH * max(map(len, labels))
    columns = int(np.clip(figure.get_figwidth() // column_width, 1, len(labels)))
    is_fixed = figure.get_layout_engine() is None
    if is_fixed:
        lines = math.ceil(len(labels) / columns)
        widen(figure, below=0.12 + _LINE_HEIGHT * lines, right=max(column_width - figure.get_figwidth(), 0))
    place = "lower center" if is_fixed else "outside lower center"
    figure.legend(handles, labels, loc=place, ncols=columns, frameon=False)


def literal(text: object) -> str:
    """Text from the config as a label: never mathematics, and never hidden by a leading underscore."""
    label = " ".join(str(text).split())[:60].replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def line_style(index: int) -> dict[str, str]:
    """The colour and the dashes of a series, by its number."""
    return {"color": f"C{index % 10}", "linestyle": ("-", "-.", ":")[index // 10 % 3]}


def plain_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis with plain numbers at 1, 2 and 5, or at decades if it is long."""
    low, high = axis.get_view_interval()
    ticker = matplotlib.ticker
    if high < 3 * low:
        axis.set_major_locator(ticker.MaxNLocator(5))
    elif high < 300 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(ticker.LogLocator(numticks=7))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def _freeze_layout(figure: Any) -> None:
    """Find the margins once. Saving would do so for each format, and draw the figure once more for the purpose."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    # Any other way of switching it off leaves a placeholder, which still causes that drawing.
    figure.set_layout_engine(None)


@default_style()
def as_png(figure: Any) -> bytes:
    """A figure as the content of a small PNG file."""
    with warnings.catch_warnings(action="ignore"):
        _freeze_layout(figure)
        figure.savefig(content := io.BytesIO(), dpi=90, **_PNG)
    return content.getvalue()


@default_style()
def save_figure(figure: Any, stem: Path, formats: Sequence[str]) -> bytes:
    """Write the figure in each format, and return the first file's content.

    `stem` is the files' path without a suffix, and the `formats` are suffixes such as "png".
    """
    paths = [stem.with_name(f"{stem.name}.{suffix}") for suffix in formats]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        _freeze_layout(figure)
        for path in paths:
            with replacing(path) as partial:
                figure.savefig(partial, dpi=_FILE_DPI, **_PNG if path.suffix == ".png" else {})
    return paths[0].read_bytes()


@default_style()
def warm_up() -> None:
    """Load the modules and fonts that the first figure would wait for."""
    figure, (axes,) = fixed_panels(1, 1, 2, 2)
    axes.semilogx([1, 2], interpolate.PchipInterpolator([1, 2], [1, 2])([1, 2]), "o--")
    plain_log_ticks(axes.xaxis)
    legend_below(figure, axes.lines, [string.ascii_letters])
    for kind in ("png", "pdf"):
        figure.savefig(io.BytesIO(), format=kind)
