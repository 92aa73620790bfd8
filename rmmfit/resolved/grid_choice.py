"""Which grids of an embedded cell are compared with one another, and which grid is tried next."""

from collections.abc import Callable

from rmmfit.geometry.solid.grid import SPANS, EmbeddedGrid
from rmmfit.resolved import costs
from rmmfit.resolved.grid_errors import FINE_SPANS

# Where the surface lies within the boxes makes energies scatter, so grids are only compared if they are this far apart.
# The changes between fine grids are small, so from so many spans on, the first comparison needs the wider ratio.
_LEAST_RATIO = 1.25
_WIDER_RATIO = 1.45
_WIDER_FROM_SPANS = 24
# The next grid is chosen as if errors fell with this power of the spans, but has at most so many times the spans.
_EXPECTED_RATE = 1.5
_LARGEST_GROWTH = 2.2


def compared_spans(finest: int) -> list[int]:
    """The spans of two coarser grids and of the `finest`, in rising order."""
    ratio = _WIDER_RATIO if finest >= _WIDER_FROM_SPANS else _LEAST_RATIO
    middle = max(spans for spans in SPANS if ratio * spans <= finest)
    coarsest = max(spans for spans in SPANS if _LEAST_RATIO * spans <= middle)
    return [coarsest, middle, finest]


def finer_spans(grid: EmbeddedGrid, gain: float, is_affordable: Callable[[EmbeddedGrid], bool]) -> int:
    """The spans of the grid that comes nearest to dividing this one's error by `gain`.

    Where that grid cannot be afforded, the result is the finest that can. It is this grid's own if no finer one can.
    """
    growth = min(gain ** (1 / _EXPECTED_RATE), _LARGEST_GROWTH)
    candidates = [spans for spans in SPANS if spans > grid.spans]
    # Here and for `wide`, 0 stands for no such grid.
    wanted = min(candidates, key=lambda spans: abs(spans - growth * grid.spans), default=0)
    # Between fine grids, scatter can undo what a small step gains. So a wide one is taken if it is quick.
    wide = next((spans for spans in candidates if spans >= _WIDER_RATIO * grid.spans), 0)
    if grid.spans >= FINE_SPANS and wide > wanted:
        is_quick = costs.embedded(grid.with_spans(wide)).seconds < costs.LONG_SECONDS
        wanted = wide if is_quick else wanted
    affordable = (spans for spans in reversed(candidates) if spans <= wanted and is_affordable(grid.with_spans(spans)))
    return next(affordable, grid.spans)
