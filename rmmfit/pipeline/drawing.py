"""Having figures drawn: by the helper process when they are ordered, or else by the ranks when they are needed.

The *helper* is a second process that a command on one rank may start, to use an idle core; see `runtime.helper`.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from rmmfit.pipeline.work import Work
from rmmfit.report.saving import save_figure
from rmmfit.runtime import helper

# Returns a Matplotlib figure. It must be picklable, so that the helper process can call it.
type Draw = Callable[[], Any]
FORMATS = ("png", "pdf")


@dataclass(frozen=True)
class Order:
    """A figure that has been ordered: the `job` that draws and saves it, and its `future` if the helper took it on."""

    job: Callable[[], bytes]
    future: Future[bytes] | None

    def png(self) -> bytes:
        """Wait for the figure, or draw it here if there is no helper. The result is the content of its first file."""
        if self.future is not None:
            with suppress(BrokenExecutor):
                return self.future.result()
        return self.job()


def _draw_and_save(draw: Draw, stem: Path, formats: Sequence[str]) -> bytes:
    return save_figure(draw(), stem, formats)


def order_at(work: Work, draw: Draw, stem: Path, formats: Sequence[str]) -> Order:
    """Order a figure, which is saved as `stem` with the suffix of each format."""
    job = partial(_draw_and_save, draw, stem, formats)
    ordered = Order(job, helper.submit(job))
    if ordered.future:
        work.under_way.append(ordered.png)
    return ordered


def order(work: Work, figures: dict[str, Draw]) -> dict[str, Order]:
    """Order figures by name, for the folder figures/."""
    return {name: order_at(work, draw, work.folder / "figures" / name, FORMATS) for name, draw in figures.items()}


def collect(work: Work, orders: dict[str, Order]) -> dict[str, bytes]:
    """Wait for ordered figures, or let the ranks share them. The result has each as a PNG."""
    return dict(zip(orders, work.team.map(Order.png, orders.values()), strict=True))


def withdraw(work: Work, name: str) -> None:
    """Remove a figure of an earlier result, which would be taken for this one's."""

    def remove() -> None:
        for suffix in FORMATS:
            # A folder that cannot be written is for the other figures to report.
            with suppress(OSError):
                (work.folder / "figures" / f"{name}.{suffix}").unlink()

    work.team.once(remove)
