"""What the pipeline asks of a cell's resolved structures, whether they are plane or solid."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from rmmfit.arrays import Array
from rmmfit.results.fields import SampledFields
from rmmfit.results.simulation import Response
from rmmfit.runtime.parallel import Team
from rmmfit.structures.layout import Layout
from rmmfit.structures.loading import Loading


@dataclass(frozen=True)
class Plan:
    """How a structure is resolved: by the `path` "condensed" or "whole". An `obstacle` is a reason not to resolve it.

    The path is "" if the obstacle came before any was chosen. If `on_any_rank` is set, any one rank can do the work
    while the others do something else.
    """

    path: str = ""
    obstacle: str | None = None
    on_any_rank: bool = False


class Resolver(ABC):
    """Resolves the structures of one converged cell, and keeps what they have in common. Lengths are in cell widths."""

    @abstractmethod
    def plan(self, layout: Layout, loading: Loading, insists: bool, team: Team) -> Plan:
        """How to resolve a structure. If the user `insists`, a lack of memory is an error, not an obstacle."""

    @abstractmethod
    def respond(
        self, layout: Layout, loading: Loading, plan: Plan, team: Team
    ) -> tuple[Response, SampledFields | None]:
        """The structure's response with its estimated error. At least the first rank also gets its fields."""

    @abstractmethod
    def rough_energies(self, layout: Layout, loadings: Sequence[Loading]) -> list[float]:
        """The energies of a small structure on this rank, under loadings that have the same supports.

        They may be a percent off, where that saves much time.
        """

    @abstractmethod
    def specimen_fields(
        self, size: int, modes: Sequence[Array], team: Team, for_picture: bool = False
    ) -> list[SampledFields]:
        """The fields of a specimen of unit width in each mode, at least on the first rank.

        It is `size` cells across, and a mode is given by its coefficients. Fields `for_picture` may be rough.
        """
