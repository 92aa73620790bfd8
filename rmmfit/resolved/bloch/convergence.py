"""The refinement of a plane cell's mesh until its Bloch frequencies meet the tolerance."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.schema import ReferenceSettings
from rmmfit.geometry.plane.refine import bisect, dorfler_marking
from rmmfit.geometry.plane.triangulation import Triangulation
from rmmfit.refinement import Halt, Refined, refine
from rmmfit.resolved import costs
from rmmfit.resolved.bloch.problem import BlochModes, BlochProblem
from rmmfit.resolved.bloch.reduction import SAMPLES, ReducedCell
from rmmfit.resolved.condensation import CondensedMesh
from rmmfit.resolved.energies import ROUNDING_CURE
from rmmfit.resolved.estimates import error_indicators, extrapolated_error, marked_share
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.resolved.plane_specimens import plane_degree
from rmmfit.runtime.parallel import Team

log = logging.getLogger(__name__)
_MOST_MESHES = 10
# The first mesh has at least so many triangles for each band that is wanted, and for four more.
_TRIANGLES_A_BAND = 6
# The error is judged at these reduced wavevectors. Every band has one among them at which its waves are shortest, and
# the acoustic bands have their long-wave limit.
_CHECKED = np.array([*SAMPLES, [0, 0], [0.5, 0], [0, 0.5], [1, 0.5], [0.5, 1], [0.5, 0.5], [-0.5, 0.5]])


class _Solved(NamedTuple):
    """The eigenproblem, with the relative errors in frequency that the elements and the reduced basis leave.

    Only the first rank has the `cell`, from which the modes' displacements come.
    """

    problem: BlochProblem
    element_error: float
    basis_error: float
    cell: ReducedCell | None


@dataclass(frozen=True)
class BlochMesh:
    """The lowest `bands` of a cell on one mesh and of one degree. Lengths are in cell widths."""

    microstructure: Microstructure[Triangulation]
    degree: int
    bands: int
    settings: ReferenceSettings
    team: Team

    @property
    def dofs(self) -> int:
        """The number of unknowns of the cell's mesh."""
        return self.microstructure.mesh.dofs(self.degree)

    @cached_property
    def solved(self) -> _Solved:
        """Reduce the cell at this degree on the first rank, and at up to two lower degrees on another."""
        cost = costs.bloch_reduction(self.microstructure.mesh, self.degree, self.bands)
        self.team.once(lambda: cost.require("This cell's bands", "bands", "Ask for fewer, or coarsen it."))
        finest: list[ReducedCell] = []

        def reduce(degree: int) -> tuple[BlochProblem, float]:
            """The eigenproblem and its basis's error. The cell of the full degree stays on this rank, in `finest`."""
            cell = ReducedCell(CondensedMesh(self.microstructure, degree), self.bands, self.settings.tolerance / 20)
            if degree == self.degree:
                finest.append(cell)
            else:
                cell.condensed.close()
            return cell.problem, cell.error

        lower_degrees = [degree for degree in (self.degree - 1, self.degree - 2) if degree > 0]
        jobs = [[self.degree], lower_degrees]
        at_full_degree, lower = self.team.map(lambda degrees: [reduce(each) for each in degrees], jobs)
        [(problem, basis_error)] = at_full_degree
        element_error = self._element_error([problem, *(coarser for coarser, _ in lower)])
        log.info(f"Bands: degree {self.degree}, {self.dofs:,} dofs, estimated error {element_error + basis_error:.1e}")
        return _Solved(problem, element_error, basis_error, finest[0] if finest else None)

    def _element_error(self, problems: list[BlochProblem]) -> float:
        """The error of the first problem's frequencies, from their changes over two or three falling degrees."""
        by_degree = [problem.frequencies(_CHECKED, self.bands) for problem in problems]
        vibrates = by_degree[0] > 0
        frequencies = [each[vibrates] for each in by_degree]
        changes = [float((np.abs(coarse - fine) / frequencies[0]).max()) for fine, coarse in pairwise(frequencies)]
        # The first change is that of the last step up to the full degree.
        return changes[0] if len(changes) == 1 else extrapolated_error(changes[1], changes[0], self.degree)

    @property
    def reduced_cell(self) -> ReducedCell:
        """The cell with its basis. Only the first rank may ask for it."""
        assert self.solved.cell is not None
        return self.solved.cell

    def sample_modes(self) -> BlochModes:
        """The modes of all bands at the zone's corners and beside its centre. Only the first rank may ask for them."""
        modes = [self.reduced_cell.modes(wavevector, self.bands) for wavevector in SAMPLES[:4]]
        eigenvalues, motions = zip(*modes, strict=True)
        return BlochModes(np.concatenate(eigenvalues), np.hstack(motions))

    def _indicators(self) -> Array:
        """The error indicator of each triangle, summed over the sample modes at unit energy."""
        eigenvalues, motions = self.sample_modes()
        motions = motions / np.sqrt(np.abs(eigenvalues))
        is_complex = motions.imag.any(axis=0)
        return error_indicators(
            self.reduced_cell.condensed.body, np.hstack([motions.real, motions.imag[:, is_complex]])
        )

    def finer(self, error: float) -> Self | Halt:
        """The bands on the mesh whose worst triangles are bisected, or a `Halt` if that is not allowed or cannot help.

        `error` is the estimated error on this mesh.
        """
        mesh = self.microstructure.mesh
        tolerance = self.settings.tolerance
        if self.solved.basis_error > max(self.solved.element_error, tolerance / 2):
            return Halt(f"Rounding errors are the cause. {ROUNDING_CURE}")
        indicators = self.team.once(self._indicators)
        finer = bisect(mesh, dorfler_marking(mesh, indicators, marked_share(error, tolerance, 0.95)))
        if finer.dofs(self.degree) > self.settings.max_dofs or len(finer) == len(mesh):
            return Halt()
        self.team.once(lambda: self.reduced_cell.condensed.close())
        return replace(self, microstructure=self.microstructure.on(finer))


def converge_bands(
    microstructure: Microstructure[Triangulation], bands: int, settings: ReferenceSettings, team: Team
) -> Refined[BlochMesh]:
    """Refine the cell until its lowest bands meet the tolerance, and check that none of them is missing."""
    mesh = microstructure.mesh
    while len(mesh) < _TRIANGLES_A_BAND * (bands + 4):
        mesh = bisect(mesh, np.arange(len(mesh)))
    # The estimate of the error needs a degree below.
    degree = max(plane_degree(mesh, settings.max_dofs), 2)
    refined = refine(
        BlochMesh(microstructure.on(mesh), degree, bands, settings, team),
        error_of=lambda bloch: bloch.solved.element_error + bloch.solved.basis_error,
        finer=BlochMesh.finer,
        tolerance=settings.tolerance,
        most_steps=_MOST_MESHES,
    )
    last = refined.discretisation
    margin = max(settings.tolerance / 2, 4 * last.solved.basis_error)
    team.once(lambda: last.reduced_cell.require_every_band(margin))
    return refined
