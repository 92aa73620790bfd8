"""The homogeneous specimen of unit width, held by the modes and by consistent coupling."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from rmmfit import modes
from rmmfit.arrays import Array, Record
from rmmfit.cell.periodic import on_frame
from rmmfit.continuum import grids
from rmmfit.continuum.discretisation import Discretisation
from rmmfit.continuum.problem import LinearProblem
from rmmfit.fem.meshes import facets_where, from_grid
from rmmfit.models.parameters import Values
from rmmfit.models.terms import Expansion
from rmmfit.runtime.parallel import Team
from rmmfit.runtime.resources import require_memory

log = logging.getLogger(__name__)
# A rung of the ladder of grids, or None for the grid that the config gives.
type Level = int | None


class Specimen:
    """One grid. The number of cells across enters only through the curvature moduli.

    If the model has mirror planes, every mode is even or odd in x and in y, and a quarter is enough.
    """

    def __init__(self, expansion: Expansion, x: Array, y: Array, degree: int, whole: bool = False) -> None:
        cells = (len(x) - 1, len(y) - 1)
        is_quarter = expansion.has_mirror_planes and not whole and cells[0] % 2 == cells[1] % 2 == 0
        if is_quarter:
            x, y = x[cells[0] // 2 :], y[cells[1] // 2 :]
        require_memory(
            grids.memory_for(x, y, degree), f"A grid of {cells[0]}×{cells[1]} cells", "mesh", "Use fewer cells."
        )
        self.expansion = expansion
        self.elements = elements = Discretisation(from_grid(Team.alone().comm, x, y), expansion.model, degree)
        log.debug(f"Assembling the continuum on {cells[0]}×{cells[1]} cells of degree {degree}")
        frame = facets_where(elements.mesh, lambda points: on_frame(points, 2 * np.array([x[-1], y[-1]])))
        held = np.zeros(elements.size, dtype=bool)
        for row in (0, 1):
            held[elements.unknowns_on(row, frame)] = held[elements.coupled_unknowns(frame, row)[0]] = True
        families = self._parity_families(held) if is_quarter else [(np.arange(modes.COUNT), held)]
        terms = [replace(term, pattern=term.pattern * (4 if is_quarter else 1)) for term in expansion.terms]
        lifts = np.stack([elements.interpolate(modes.polynomials(mode)) for mode in np.eye(modes.COUNT)], 1)
        self.problem = LinearProblem(elements.assemble(terms), families, lifts)

    def _parity_families(self, held: Array) -> list[tuple[Array, Array]]:
        """The modes by which component of u is odd across x = 0 and which across y = 0."""
        planes = [facets_where(self.elements.mesh, lambda p, k=k: np.abs(p[:, k]) < 1e-12) for k in (0, 1)]  # type: ignore[misc]
        odd = {
            (axis, row): self.elements.mirrored_unknowns(planes[axis], axis, row) for axis in (0, 1) for row in (0, 1)
        }
        parities = np.array([[i if power % 2 else 1 - i for power in powers] for i, *powers in modes.MONOMIALS])
        families = []
        for rows in np.unique(parities, axis=0):
            own = held.copy()
            own[odd[0, rows[0]]] = own[odd[1, rows[1]]] = True
            families.append((np.flatnonzero((parities == rows).all(axis=1)), own))
        return families

    def solve(self, values: Values, size: float) -> tuple[Array, Array]:
        """The solutions of the ten modes, and their energy matrix."""
        solutions, matrix = self.problem.solve(self.expansion.weights(values) * self.expansion.scaling(size))
        return solutions, self.problem.energy_matrix(solutions, matrix)


class Specimens:
    """A model's specimens on all grids, each assembled when first needed."""

    def __init__(self, expansion: Expansion, team: Team) -> None:
        self.expansion, self.team = expansion, team
        self._extent = np.array([1, expansion.model.lattice.aspect])
        share = 0.25 if expansion.has_mirror_planes else 1
        self.top = grids.top_level(self._extent, expansion.model.settings.max_cells, share)
        # Fine grids take gigabytes, and no more than a level and the next are in use at a time.
        self.at = lru_cache(2)(lambda level: Specimen(expansion, *self.grid(level)))
        self._known: dict[tuple, Array] = {}

    def grid(self, level: Level) -> tuple[Array, Array, int]:
        extent, given = self._extent, self.expansion.model.settings.mesh
        if level is not None:
            return grids.ladder_grid(extent, level)
        assert given is not None
        x, y = (grids.user_lines(length, given.cells, given.graded) for length in extent)
        return x, y, given.degree

    def describe(self, level: Level) -> Record:
        x, y, degree = self.grid(level)
        return {"cells": [len(x) - 1, len(y) - 1], "degree": degree, "level": level}

    def _key(self, level: Level, values: Values, size: float) -> tuple:
        return (level, *self.expansion.weights(values) * self.expansion.scaling(size))

    def remember(self, level: Level, values: Values, matrices: dict[int, Array]) -> None:
        """Keep the results of full solves that were made elsewhere."""
        self._known |= {self._key(level, values, size): matrix for size, matrix in matrices.items()}

    def energies(self, level: Level, values: Values, sizes: Sequence[float]) -> list[Array]:
        keys = [self._key(level, values, size) for size in sizes]
        missing = {key: size for key, size in zip(keys, sizes, strict=True) if key not in self._known}
        found = self.team.map(lambda size: self.at(level).solve(values, size)[1], missing.values())
        self._known |= zip(missing, found, strict=True)
        return [self._known[key] for key in keys]

    def differences(self, level: Level, finer: int, values: Values, sizes: Sequence[float]) -> list[float]:
        pairs = zip(self.energies(level, values, sizes), self.energies(finer, values, sizes), strict=True)
        return [modes.largest_error(*pair) for pair in pairs]

    def assess(self, level: int, values: Values, sizes: Sequence[float], tolerance: float) -> tuple[int, float]:
        """The level to use, and the estimated error of this one. A higher level is judged by one size only."""
        changes = self.differences(level, level + 1, values, sizes)
        worst = [sizes[int(np.argmax(changes))]]
        needed, _ = grids.climb(level, lambda k: self.differences(k, k + 1, values, worst)[0], tolerance, self.top)
        return needed, grids.SAFETY * max(changes)

    def converge(self, level: Level, values: Values, sizes: Sequence[float], tolerance: float) -> tuple[Level, float]:
        """The first level from this one up that meets the tolerance, and its estimated error.

        The config's grid is obeyed instead, and compared with a finer one whose error is small beside its own.
        """
        if level is None:
            for fine in range(2, self.top + 2):
                error = max(self.differences(None, fine, values, sizes))
                doubt = max(self.differences(fine - 1, fine, values, sizes))
                if doubt <= max(error, tolerance) / 4:
                    break
            return None, error + doubt / 2
        while True:
            needed, error = self.assess(level, values, sizes, tolerance)
            if needed == level:
                return level, error
            level = needed
