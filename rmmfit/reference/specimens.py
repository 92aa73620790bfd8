"""The energies of a cell's specimens on one mesh, by the cheaper path, with their error."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from rmmfit import modes
from rmmfit.arrays import Array
from rmmfit.cell.periodic import on_frame
from rmmfit.cell.triangulation import Triangulation
from rmmfit.fem import elastic
from rmmfit.reference import condensed, whole
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.resources import all_cores, available_memory, require_memory
from rmmfit.tensors import relative_gap

log = logging.getLogger(__name__)
_THREADS_PAY = 1500


@dataclass(frozen=True)
class Energies:
    macro: Array
    matrices: dict[int, Array]

    def gaps(self, finer: "Energies") -> Array:
        """The largest relative change of any energy: first of C_macro, then of each size."""
        sizes = [modes.largest_error(self.matrices[n], matrix) for n, matrix in finer.matrices.items()]
        return np.array([relative_gap(self.macro, finer.macro), *sizes])


@dataclass(frozen=True)
class Specimens:
    """The specimens made of one meshed cell. `path` is "condensed", "whole" or "auto"."""

    cell: Triangulation
    stiffnesses: Array
    team: Team
    path: str = "auto"

    def solve(self, degree: int, sizes: Sequence[int]) -> tuple[Energies, Array]:
        """The energies at this degree, and their estimated errors in the order of `Energies.gaps`.

        The estimate extrapolates from the two degrees below.
        """
        degrees = (degree, degree - 1, degree - 2)
        if self.choose_path(degree, sizes) == "condensed":
            # On two ranks, the highest degree takes about as long as the other two together.
            shares = [degrees[:1], degrees[1:]] if self.team.size == 2 else [(d,) for d in degrees]
            parts = self.team.map(lambda share: [self.condensed(d, sizes) for d in share], shares)
            fine, middle, coarse = (energies for part in parts for energies in part)
        else:
            fine, middle, coarse = (self.whole(d, sizes) for d in degrees)
        steps = zip(coarse.gaps(middle), middle.gaps(fine), strict=True)
        return fine, np.array([remaining_error(before, last, degree) for before, last in steps])

    def choose_path(self, degree: int, sizes: Sequence[int]) -> str:
        """The path with fewer operations among those that fit into memory; refuses if none does."""
        size, dofs = max(sizes), self.cell.dofs(degree)
        frame = 2 * degree * int(on_frame(self.cell.edge_midsides, self.cell.extent).sum())
        memory = {
            "condensed": elastic.memory_for(dofs, degree) + condensed.memory_for(frame, size),
            "whole": elastic.memory_for(dofs * size**2, degree) / self.team.size,
        }
        # Seconds, roughly: the dense work grows with the cube of the frame, the sparse with the mesh.
        seconds = {
            "condensed": 1e-5 * dofs + 1e-11 * sum((frame * n) ** 3 for n in sizes),
            "whole": 1e-5 * dofs * (1 + sum(n**2 for n in sizes)),
        }

        def choose() -> str:
            paths = sorted(seconds, key=seconds.__getitem__) if self.path == "auto" else [self.path]
            fitting = (path for path in paths if memory[path] < 1e8 or memory[path] < available_memory())
            path = next(fitting, min(paths, key=memory.__getitem__))
            cure = "Use smaller sizes, a coarser cell, or more nodes."
            require_memory(memory[path], f"The specimen of {size}×{size} cells", "sizes", cure)
            return path

        return self.team.once(choose)

    def condensed(self, degree: int, sizes: Sequence[int]) -> Energies:
        log.debug(f"Condensing the cell at degree {degree}, {self.cell.dofs(degree):,} dofs")
        with all_cores(self.cell.dofs(degree) > 100 * _THREADS_PAY):
            cell = condensed.CondensedCell(self.cell, self.stiffnesses, degree)
        with all_cores(len(cell.matrix) * max(sizes) > 2 * _THREADS_PAY):
            return Energies(cell.macro(), {size: cell.energy_matrix(size) for size in sizes})

    def whole(self, degree: int, sizes: Sequence[int]) -> Energies:
        comm, extent = self.team.comm, self.cell.extent
        with elastic.elastic_body(comm, self.cell, self.stiffnesses, degree) as body:
            macro = 2 * body.energy_matrix(whole.periodic_solutions(body, extent)) / extent.prod()
        matrices = {}
        for size in sizes:
            log.debug(f"Solving {size}×{size} cells at degree {degree}, {self.cell.dofs(degree) * size**2:,} dofs")
            with whole.specimen(comm, self.cell, self.stiffnesses, degree, size) as (body, solutions):
                matrices[size] = body.energy_matrix(solutions)
        return Energies(macro, matrices)


def remaining_error(before: float, last: float, degree: int) -> float:
    """The error left at `degree`, from the last two changes, if it falls as a power of the degree.

    A smooth part that converges fast can hide a singular part that does not, so the estimate is never
    below the last change.
    """

    def ratio(rate: float) -> float:
        coarse, middle, fine = np.arange(degree - 2.0, degree + 1) ** -rate
        return float((coarse - middle) / (middle - fine))

    slowest, fastest = 0.1, np.log(2) / np.log(degree / (degree - 1))
    if last < 1e-9 or before >= last * ratio(fastest):
        return float(last)
    rate = slowest if before <= last * ratio(slowest) else brentq(lambda r: ratio(r) - before / last, slowest, fastest)
    return float(last / ((degree / (degree - 1)) ** rate - 1))
