"""C_macro and the energy matrices of the specimens on one mesh and degree, from a superelement or from whole meshes."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import batched
from typing import NamedTuple, Self

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import ComputationError
from rmmfit.mechanics import modes
from rmmfit.mechanics.parity import ParityClass, energy_matrix, macro_stiffness
from rmmfit.mechanics.tensors import relative_gap
from rmmfit.resolved.assembly import KnownBlocks
from rmmfit.resolved.cell_problems import ClampedSpecimen, Solutions, solve_clamped_cell, solve_periodic
from rmmfit.resolved.condensation import CondensedMesh
from rmmfit.resolved.estimates import recovered_error
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.resolved.superelement import Superelement
from rmmfit.resolved.whole_mesh import WholeMesh, whole_cell, whole_specimen
from rmmfit.runtime.parallel import Team

log = logging.getLogger(__name__)
ROUNDING_CURE = "No finer mesh helps: thicken the thinnest walls, or lower the stiffness contrast."
# Progress is shown for a solid specimen with more dofs than this along each axis.
_LARGE_SPECIMEN = 7000


@dataclass(frozen=True)
class Energies:
    """C_macro, and the energy matrix of each size. Arrays of errors have an entry for C_macro and then for each size.

    `rounding` has the relative errors that rounding may have left in the worst mode. For linear elements, `recovered`
    has the estimated errors of the periodic cell and of the clamped one, which may be missing if there are no sizes.
    """

    macro: Array
    matrices: dict[int, Array]
    rounding: Array
    recovered: list[float] = field(default_factory=list)

    @classmethod
    def with_rounding(cls, macro: Array, matrices: dict[int, Array], volume: float, rounding_energy: float) -> Self:
        """The energies of a cell of this volume, with the rounding error of each.

        `rounding_energy` is what rounding gives to the cell's rigid motion of unit size, which should store none. It is
        set against the energy of the softest unit strain, or of a specimen's softest mode.
        """
        of_macro = rounding_energy / _lowest_eigenvalue(macro * volume / 2)
        of_sizes = [specimen_rounding(matrix, size, rounding_energy) for size, matrix in matrices.items()]
        return cls(macro, matrices, np.array([of_macro, *of_sizes]))

    def changes_to(self, finer: "Energies") -> Array:
        """The largest relative change of any energy between these and finer ones, as an array of errors."""
        of_sizes = [modes.largest_error(self.matrices[size], matrix) for size, matrix in finer.matrices.items()]
        return np.array([relative_gap(self.macro, finer.macro), *of_sizes])

    def recovered_errors(self) -> Array:
        """The array of errors for linear elements, from `recovered`.

        A specimen of several cells gets the larger of the errors of the clamped and of the periodic cell.
        """
        periodic = self.recovered[0]
        clamped = self.recovered[-1]
        return np.array([periodic, *(clamped if size == 1 else max(clamped, periodic) for size in self.matrices)])

    def require_sound(self) -> None:
        """Refuse energies whose rounding errors are larger than they are."""
        if self.rounding.max() > 1:
            raise ComputationError(f"Rounding errors swamp the cell's softest energies. {ROUNDING_CURE}")


def specimen_rounding(matrix: Array, size: int, rounding_energy: float) -> float:
    """The relative error from rounding in a specimen's softest mode, if a cell's rigid motion stores this energy."""
    # In a specimen of unit width, the rigid motions of all cells together store size² times the rounding energy.
    return size**2 * rounding_energy / _lowest_eigenvalue(modes.straining_part(matrix))


def condensed_energies(cell: Superelement, microstructure: Microstructure, sizes: Sequence[int]) -> Energies:
    """The energies from a superelement, on this rank alone."""
    strained = microstructure.strained_parities
    blocks = [solve_periodic(cell, parity).energy for parity in strained]
    macro = macro_stiffness(strained, blocks, microstructure.symmetries, cell.lattice.volume)
    # Blocks of plane cells recur in each size. Those of solid cells are too large to keep.
    known_blocks: KnownBlocks | None = {} if cell.lattice.dimension == 2 else None
    matrices = {size: specimen_energy(cell, microstructure, size, Team.alone(), known_blocks) for size in sizes}
    return Energies.with_rounding(macro, matrices, cell.lattice.volume, cell.rounding_energy())


def specimen_energy(
    cell: Superelement, microstructure: Microstructure, size: int, team: Team, known_blocks: KnownBlocks | None = None
) -> Array:
    """The energy matrix of one specimen from a superelement. The ranks share out the parity classes.

    `known_blocks` keeps factorised blocks of tiles for other sizes of the same superelement.
    """
    (matrix,) = specimen_energies([cell], microstructure, size, team, known_blocks)
    return matrix


class _ClassProblem(NamedTuple):
    """A specimen of this superelement, in the parity class with this number."""

    cell: Superelement
    parity_number: int


def specimen_energies(
    cells: Sequence[Superelement],
    microstructure: Microstructure,
    size: int,
    team: Team,
    known_blocks: KnownBlocks | None = None,
) -> list[Array]:
    """The energy matrices of one size from several superelements. The ranks share out the parity classes of all.

    `known_blocks` belong to one superelement, and so can only be given with a single one.
    """
    parities = microstructure.parities

    def solve(problem: _ClassProblem) -> Array:
        """The energy matrix of one parity class."""
        cell, number = problem
        is_large = cell.lattice.dimension == 3 and size > 1 and size * cell.dofs > _LARGE_SPECIMEN
        if is_large:
            log.info(f"Solving {size}³ cells: parity class {number + 1} of {len(parities)}, {cell.dofs} dofs a cell")
        return ClampedSpecimen(cell, parities[number], size, known_blocks).solve().energy

    problems = [_ClassProblem(cell, number) for cell in cells for number in range(len(parities))]
    # Dense factorisations take a time that grows with the cube of the unknowns.
    blocks = team.map_balanced(solve, problems, effort=lambda problem: problem.cell.dofs**3)
    return [energy_matrix(parities, of_cell, microstructure.symmetries) for of_cell in batched(blocks, len(parities))]


def cell_displacements(condensed: CondensedMesh, microstructure: Microstructure) -> tuple[list[Array], list[Array]]:
    """The displacements of all nodes in the periodic cell and in the clamped cell.

    Each list has an array (dofs, load cases) for each parity class, combined so that its energy matrix is the identity.
    """
    cell = condensed.superelement
    periodic = [solve_periodic(cell, parity) for parity in microstructure.strained_parities]
    clamped = [solve_clamped_cell(cell, parity) for parity in microstructure.parities]
    return (
        [condensed.displacements(solutions.of_unit_energy) for solutions in periodic],
        [condensed.displacements(solutions.of_unit_energy) for solutions in clamped],
    )


def recovered_cell_errors(condensed: CondensedMesh, microstructure: Microstructure) -> list[float]:
    """The estimated errors of the periodic and of the clamped cell, for a condensed mesh of linear elements."""
    return [
        max(recovered_error(condensed.body, condensed.mesh, displacements) for displacements in by_parity)
        for by_parity in cell_displacements(condensed, microstructure)
    ]


@dataclass(frozen=True)
class _Judged:
    """A parity class solved on a whole mesh: its energy matrix, with two relative errors.

    `rounding` is that of rounding. `recovered` is the estimate of `recovered_error`, or 0 if that is not asked for.
    """

    energy: Array
    rounding: float
    recovered: float


def whole_mesh_energies(
    team: Team, microstructure: Microstructure, degree: int, sizes: Sequence[int], recovers: bool = False
) -> Energies:
    """The energies from whole meshes in elements of this degree, on all ranks.

    If `recovers` is set, they come with recovered errors, for which any sizes must begin with 1.
    """
    strained = microstructure.strained_parities
    with whole_cell(team, microstructure, degree) as cell:
        periodic = [_judged(cell, cell.solve_periodic(parity), None, recovers) for parity in strained]
    blocks = [solved.energy for solved in periodic]
    macro = macro_stiffness(strained, blocks, microstructure.symmetries, microstructure.mesh.lattice.volume)

    matrices = {}
    rounding = [max(solved.rounding for solved in periodic)]
    recovered = [max(solved.recovered for solved in periodic)]
    for size in sizes:
        matrices[size], clamped = _whole_specimen(team, microstructure, degree, size, recovers and size == 1)
        rounding.append(max(solved.rounding for solved in clamped))
        recovered.append(max(solved.recovered for solved in clamped))
    # Only the periodic cell and size 1, which come first, have recovered errors.
    return Energies(macro, matrices, np.array(rounding), recovered[:2] if recovers else [])


def whole_specimen_energy(team: Team, microstructure: Microstructure, degree: int, size: int) -> Array:
    """The energy matrix of one specimen from its whole mesh, on all ranks."""
    matrix, _ = _whole_specimen(team, microstructure, degree, size, recovers=False)
    return matrix


def _whole_specimen(
    team: Team, microstructure: Microstructure, degree: int, size: int, recovers: bool
) -> tuple[Array, list[_Judged]]:
    """The energy matrix of one specimen from its whole mesh, and the energy and the errors of each parity class."""
    parities = microstructure.parities
    with whole_specimen(team, microstructure, degree, size) as specimen:
        clamped = [_judged(specimen, specimen.solve_clamped(parity), parity, recovers) for parity in parities]
    return energy_matrix(parities, [solved.energy for solved in clamped], microstructure.symmetries), clamped


def _judged(whole: WholeMesh, solutions: Solutions, clamped_parity: ParityClass | None, recovers: bool) -> _Judged:
    """The energy matrix of solutions on a whole mesh, with its errors. They are infinite if the matrix is singular.

    `clamped_parity` is None for the periodic cell. Otherwise it is the class of the modes, whose rigid rotations are
    left out of the errors. The error from recovered strains is estimated only if `recovers` is set.
    """
    straining = solutions if clamped_parity is None else solutions.combined(clamped_parity.straining)
    if np.linalg.eigvalsh(straining.energy)[0] <= 1e-15 * straining.energy.max():
        return _Judged(solutions.energy, np.inf, np.inf)
    # The energy is least at the exact solution, so the matrix's rounding errors enter it in second order.
    rounded = whole.mesh.tile_count * whole.body.rounded_energy_matrix(straining.displacements)
    rounding = relative_gap(rounded, straining.energy) ** 2
    recovered = recovered_error(whole.body, whole.mesh, straining.of_unit_energy) if recovers else 0.0
    return _Judged(solutions.energy, rounding, recovered)


def _lowest_eigenvalue(matrix: Array) -> float:
    """The lowest eigenvalue of an energy matrix, kept above zero even if rounding has made it negative."""
    return max(float(np.linalg.eigvalsh(matrix)[0]), 1e-100 * float(np.abs(matrix).max()))
