"""The solver for a continuum on any mesh. Its terms share one sparsity pattern, which PETSc analyses only once."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.continuum.solvers.protocol import ContinuumSolution, energy_by_class
from rmmfit.fem.matrices import serial_matrix
from rmmfit.fem.solver import Solver
from rmmfit.runtime.resources import all_cores


class LoadClass(NamedTuple):
    """The numbers `images` (images, load cases) of a class of load cases, and the mask of the unknowns that it fixes.

    Only the first row of `images` is solved. A symmetry gives the further rows the same energies.
    """

    images: Array
    is_fixed: Array


class SparseSolver:
    """A `ContinuumSolver` for the sparse `matrices` K_k, which must have one pattern, and any `constant` K_0.

    `prescribed` has the values of the fixed unknowns and `loads` the forces, each with a column for each load case.
    `is_solid` says that the mesh is three-dimensional, which decides the ordering and the use of threads.
    """

    def __init__(
        self,
        matrices: Iterable[Any],
        classes: Sequence[LoadClass],
        prescribed: Array,
        loads: Array | None = None,
        constant: Any = None,
        is_solid: bool = False,
    ) -> None:
        self._is_solid = is_solid
        self.classes = [images for images, _ in classes]
        self.loads = np.zeros_like(prescribed) if loads is None else loads
        self._prescribed = np.zeros_like(prescribed)
        for images, is_fixed in classes:
            self._prescribed[:, images[0]] = np.where(is_fixed[:, None], prescribed[:, images[0]], 0)

        self._pattern, self._stack = _stacked(matrices, constant, drops_zeros=is_solid and constant is None)
        self.term_count = self._stack.shape[1]
        self._terms = [self._term(number) for number in range(self.term_count)]
        self._free_parts = [FreePart(self._pattern, is_fixed, is_solid) for _, is_fixed in classes]

    def _term(self, number: int) -> Any:
        """One term as a sparse matrix, which shares its values with the stack."""
        stored = slice(*self._stack.indptr[number : number + 2])
        places = self._stack.indices[stored]
        row_starts = np.searchsorted(places, self._pattern.indptr).astype(np.int32)
        term = sparse.csr_array((np.empty(len(places)), self._pattern.indices[places], row_starts), self._pattern.shape)
        # The constructor would copy a view.
        term.data = self._stack.data[stored]
        return term

    def solve(self, weights: Array) -> ContinuumSolution:
        """Factorise K(w) once for each class of load cases."""
        pattern = self._pattern
        values = self._stack @ np.append(weights, 1)
        stiffness = sparse.csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)
        columns = self._prescribed.copy()
        right = self.loads - self._forces(stiffness, columns)
        with all_cores(self._is_solid):
            for images, part in zip(self.classes, self._free_parts, strict=True):
                block = np.ix_(part.free, images[0])
                columns[block] = part.solve(stiffness, right[block])
        energy = energy_by_class(self.classes, columns, self._forces(stiffness, columns))
        return ContinuumSolution(columns, stiffness, energy)

    def _forces(self, stiffness: Any, columns: Array) -> Array:
        """K U in the load cases that are solved, and zero in their images."""
        solved = np.concatenate([images[0] for images in self.classes])
        forces = np.zeros_like(columns)
        forces[:, solved] = stiffness @ columns[:, solved]
        return forces

    def project(self, basis: Array, vectors: Array) -> Array:
        """basisᵀ K_k vectors for each term."""
        return np.array([basis.T @ (term @ vectors) for term in self._terms])


def _stacked(matrices: Iterable[Any], constant: Any, drops_zeros: bool) -> tuple[Any, Any]:
    """The matrices' `numbered_pattern`, and the *stack*: a sparse matrix (entries of the pattern, terms) of values.

    The constant is the last term. If `drops_zeros` is set, the pattern loses the entries that are zero in all terms.
    """
    places = []
    values = []
    for matrix in matrices:
        places.append(np.flatnonzero(matrix.data).astype(np.int32))
        values.append(matrix.data[places[-1]])
    # All matrices have one pattern, so the last one gives it. That matrix is then freed, since it may be large.
    if drops_zeros:
        matrix, places = _without_unused_entries(matrix, places)
    pattern = numbered_pattern(matrix)
    del matrix

    last = sparse.csr_array(pattern.shape if constant is None else constant)
    last.eliminate_zeros()
    places.append(places_in(pattern, last))
    values.append(last.data)
    starts = np.cumsum([0, *map(len, places)], dtype=np.int32)
    stack = sparse.csc_array((np.concatenate(values), np.concatenate(places), starts), shape=(pattern.nnz, len(places)))
    return pattern, stack


def _without_unused_entries(matrix: Any, places: list[Array]) -> tuple[Any, list[Array]]:
    """The matrix's pattern less the entries that are at none of the terms' places, and the places in that pattern."""
    is_used = np.zeros(matrix.nnz, dtype=bool)
    for term_places in places:
        is_used[term_places] = True
    used_before = np.append(0, np.cumsum(is_used, dtype=np.int32)).astype(np.int32)
    pattern = sparse.csr_array((is_used[is_used], matrix.indices[is_used], used_before[matrix.indptr]), matrix.shape)
    return pattern, [used_before[term_places] for term_places in places]


def numbered_pattern(matrix: Any) -> Any:
    """The matrix with each entry replaced by its place among the entries, from 1. Slicing it tells where entries go."""
    numbers = np.arange(1, matrix.nnz + 1, dtype=np.int32)
    return sparse.csr_array((numbers, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)))


def places_in(pattern: Any, part: Any) -> Array:
    """Where in a numbered pattern the entries of `part`, a matrix without explicit zeros, lie. Places count from 0.

    They must all be in it. Those of integrals over facets are, since they couple only the unknowns of one element.
    """
    return sparse.csr_array(pattern * (part != 0)).data - 1 if part.nnz else np.zeros(0, dtype=np.int32)


class FreePart:
    """Solves with the rows and columns of the `free` unknowns, for any matrix that has the given numbered pattern."""

    def __init__(self, pattern: Any, is_fixed: Array, is_solid: bool = False) -> None:
        self.free = np.flatnonzero(~is_fixed)
        part = pattern[self.free][:, self.free]
        part.sort_indices()
        self._places = part.data - 1
        # PETSc shares this array, so filling it changes the solver's matrix.
        self._values = part.data = np.zeros(part.nnz)
        self._solver = Solver(serial_matrix(part), is_solid)

    def solve(self, matrix: Any, right: Array) -> Array:
        """K_ff⁻¹ r for the free part K_ff of the matrix, and columns r over the free unknowns."""
        # No place is out of range. Clipping only keeps NumPy from buffering the output.
        np.take(matrix.data, self._places, out=self._values, mode="clip")
        self._solver.changed()
        return self._solver.solve(right)

    def complete(self, matrix: Any, prescribed: Array, loads: Array) -> Array:
        """Solve K U = F, where U equals `prescribed` on the fixed unknowns. That must be zero on the free ones."""
        solutions = prescribed.copy()
        solutions[self.free] = self.solve(matrix, (loads - matrix @ prescribed)[self.free])
        return solutions
