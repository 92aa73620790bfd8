"""The basis for a cell's Bloch waves, found by inverse iteration at a few wavevectors at once.

It has three parts: motions of the cell's corner, motions of each pair of opposite edges with the interior in
equilibrium, and motions of the interior with the edges fixed. Opposite edges share their motions, so the basis obeys
Bloch's condition at every wavevector, and each frequency is an upper bound.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rmmfit.arrays import Array, left_singular, symmetric, without_span
from rmmfit.errors import ComputationError
from rmmfit.fem.matrices import dofs_of, scipy_matrix
from rmmfit.fem.mumps import negative_eigenvalues
from rmmfit.geometry.periodic import PeriodicMap, bloch_factors
from rmmfit.resolved.bloch.problem import SWAMPED, BlochModes, BlochProblem
from rmmfit.resolved.condensation import CondensedMesh

# The reduced wavevectors at which the basis is trained. The first three give real problems. The others lie beside the
# zone's centre, where the cell's stiffness is singular.
SAMPLES = np.array([[1, 0], [0, 1], [1, 1], [0.06, 0.02], [-0.02, 0.06]])
# Those at which it is then checked, and trained too if it fails.
_PROBES = np.array([[0.55, 0.35], [-0.4, 0.7]])
_MOST_ITERATIONS = 12
# The steps from the cell's lowest corner to its four corners.
_CORNER_STEPS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


class _EdgePair(NamedTuple):
    """The independent `dofs` of two opposite edges, with the upper root R of their stiffness Rᵀ R.

    The orthonormal columns of `linear` span R times the motions that are linear along the edge.
    """

    dofs: Array
    root: Array
    linear: Array


class _Iterate(NamedTuple):
    """Real motions of about unit energy, in columns: of the independent dofs on the edges, and of the interior.

    `error` is the largest squared residual of the modes from which they came.
    """

    on_edges: Array
    in_interior: Array
    error: float = np.inf


class ReducedCell:
    """A condensed plane cell, whose `problem` has the lowest `bands` to the relative `error`, which aims at `goal`.

    The columns of `basis` (dofs of all nodes, motions) are motions of the cell as if it had no neighbours. Both `basis`
    and `problem` are set by `_make_basis`, while the constructor trains them.
    """

    def __init__(self, condensed: CondensedMesh, bands: int, goal: float) -> None:
        self.condensed = condensed
        self.bands = bands
        self._goal = goal
        self._stiffness = scipy_matrix(condensed.body.matrix)
        self._factors: dict[tuple[float, ...], Array] = {}
        # A few more modes than are wanted make the highest band converge faster.
        self._mode_count = bands + max(4, bands // 3)

        cell = condensed.superelement
        self._periodic = cell.periodic_map.of_components()
        # How far each independent dof lies from the cell's lowest corner, in fractions of the lattice vectors.
        from_corner = 0.5 + cell.periodic_map.origin_fractions(cell.interface.points, cell.lattice)
        self._from_corner = np.repeat(from_corner, 2, axis=0)
        is_along = self._from_corner > condensed.mesh.same_point / cell.lattice.edges
        self._corner_dofs = np.flatnonzero(~is_along.any(axis=1))
        self._edge_pairs = [self._edge_pair(np.flatnonzero(is_along[:, axis]), axis) for axis in range(2)]
        self.error = self._train()

    def _edge_pair(self, dofs: Array, axis: int) -> _EdgePair:
        """The two edges that run along an axis, given their independent dofs."""
        labels = self._periodic.labels
        steps = self._periodic.steps
        stiffness = np.zeros((len(dofs), len(dofs)))
        for step_across in (0, 1):
            on_edge = np.flatnonzero(np.isin(labels, dofs) & (steps[:, 1 - axis] == step_across))
            rows = np.searchsorted(dofs, labels[on_edge])
            stiffness[np.ix_(rows, rows)] += self.condensed.superelement.stiffness[np.ix_(on_edge, on_edge)]
        root = _cholesky(stiffness).T
        # The two translations, as dofs alternate between x and y.
        constant = np.eye(2)[dofs % 2]
        sloping = constant * self._from_corner[dofs, axis, None]
        linear, _ = np.linalg.qr(root @ np.hstack([constant, sloping]))
        return _EdgePair(dofs, root, linear)

    def _train(self) -> float:
        """Improve the basis until the modes meet the goal or stop gaining. The result is their error."""
        generator = np.random.default_rng(0)
        wavevectors = list(SAMPLES)
        iterates = [self._first_iterate(wavevector, generator) for wavevector in wavevectors]
        iterates, _ = self._improved(wavevectors, iterates)
        # The probes lie between the samples. They join them, and training goes on if they fail.
        iterates += [self._next_iterate(wavevector) for wavevector in _PROBES]
        error = max(iterate.error for iterate in iterates)
        if error > self._goal:
            _, error = self._improved([*wavevectors, *_PROBES], iterates)
        return error

    def _improved(self, wavevectors: list[Array], iterates: list[_Iterate]) -> tuple[list[_Iterate], float]:
        """Iterate at these wavevectors until the modes meet the goal or stall. Returns the last iterates and error."""
        error = np.inf
        for _ in range(_MOST_ITERATIONS):
            self._make_basis(iterates)
            iterates = [self._next_iterate(wavevector) for wavevector in wavevectors]
            earlier_error = error
            error = max(iterate.error for iterate in iterates)
            # The iteration has stalled if a step leaves 70 % of the error or more.
            if not self._goal < error < 0.7 * earlier_error:
                break
        return iterates, error

    def _first_iterate(self, wavevector: Array, generator: np.random.Generator) -> _Iterate:
        """One step of inverse iteration from random motions, scaled so that the least of them has unit energy."""
        noise = generator.normal(size=(self.condensed.body.dofs, self._mode_count))
        number_type = bloch_factors(wavevector, _CORNER_STEPS).dtype
        iterate, work = self._inverse_step(wavevector, noise.astype(number_type))
        scale = np.sqrt(work.min())
        return _Iterate(iterate.on_edges / scale, iterate.in_interior / scale)

    def _next_iterate(self, wavevector: Array) -> _Iterate:
        """One step of inverse iteration from the modes of the present basis, with the error of those modes."""
        eigenvalues, motions = self.modes(wavevector, self._mode_count)
        iterate, work = self._inverse_step(wavevector, motions * np.sqrt(np.abs(eigenvalues)))
        # An exact mode of this size does unit work, and any excess is the squared residual.
        return iterate._replace(error=float(np.abs(work - 1)[: self.bands].max()))

    def _inverse_step(self, wavevector: Array, motions: Array) -> tuple[_Iterate, Array]:
        """K(κ)⁻¹ M x for each column x (dofs of all nodes), and the work that its load M x does on that."""
        loads = self.condensed.mass @ _as_real_columns(motions)
        interface_forces, in_interior = self.condensed.condense_load(loads)
        T = self._periodic.matrix(wavevector)
        edge_forces = T.T.conj() @ np.ascontiguousarray(interface_forces).view(motions.dtype)
        on_edges = linalg.cho_solve((self._factor(wavevector), True), edge_forces, check_finite=False)

        # A complex motion has two real columns, whose work adds up.
        interior_work = np.einsum("ij,ij->j", in_interior, loads).reshape(motions.shape[1], -1).sum(axis=1)
        edge_work = (edge_forces.conj() * on_edges).real.sum(axis=0)
        return _Iterate(_as_real_columns(on_edges), in_interior), interior_work + edge_work

    def _factor(self, wavevector: Array) -> Array:
        """The lower Cholesky factor of Tᴴ S T, for the superelement's stiffness S and the periodic map T(κ)."""
        if (key := tuple(wavevector)) not in self._factors:
            T = self._periodic.matrix(wavevector)
            self._factors[key] = _cholesky(T.T.conj() @ (T.T @ self.condensed.superelement.stiffness).T)
        return self._factors[key]

    def _make_basis(self, iterates: list[_Iterate]) -> None:
        """Make the basis of what matters in the iterates, and project the eigenproblem onto it."""
        cell = self.condensed.superelement
        independent = self._edge_basis(np.hstack([iterate.on_edges for iterate in iterates]))
        interior, interior_stiffness = self._interior_basis(np.hstack([iterate.in_interior for iterate in iterates]))

        # An independent motion becomes one motion of the free cell for each step at which it has images.
        on_interface = independent[self._periodic.labels]
        is_at_step = [(self._periodic.steps == step).all(axis=1) for step in _CORNER_STEPS]
        images = np.hstack([on_interface * is_there[:, None] for is_there in is_at_step])
        nonzero = np.flatnonzero(images.any(axis=0))
        images = images[:, nonzero]
        step_numbers, labels = np.divmod(nonzero, independent.shape[1])
        interior_labels = independent.shape[1] + np.arange(interior.shape[1])
        steps = np.vstack([_CORNER_STEPS[step_numbers], np.zeros((interior.shape[1], 2), dtype=int)])

        self.basis = np.hstack([self.condensed.displacements(images), interior])
        self._basis_map = PeriodicMap(np.append(labels, interior_labels), steps)
        stiffness = linalg.block_diag(2 * cell.energy_matrix(images), interior_stiffness)
        mass = self.basis.T @ (self.condensed.mass @ self.basis)
        unshifted = BlochProblem.of_free_cell(symmetric(stiffness), symmetric(mass), self._basis_map)
        # At the zone's centre the stiffness is singular. The shift that mends that is the lowest ω² at the corner X.
        self.problem = replace(unshifted, shift=float(unshifted.eigenvalues(SAMPLES[0], 1)[0]))

    @property
    def _negligible_energy(self) -> float:
        """The energy below which a part of the iterates, which have about unit energy, is left out of the basis."""
        return self._goal / 20

    def _edge_basis(self, motions: Array) -> Array:
        """Columns over the independent dofs: the corner's, and for each pair of edges what matters in the motions."""
        columns = [np.eye(len(motions), dtype=bool)[:, self._corner_dofs]]
        for dofs, root, linear in self._edge_pairs:
            directions, sizes = left_singular(without_span(root @ motions[dofs], linear).remainder)
            matters = sizes**2 > max(self._negligible_energy, 1e-20 * sizes[0] ** 2)
            kept = np.hstack([linear, directions[:, matters]])
            block = np.zeros((len(motions), kept.shape[1]))
            block[dofs] = linalg.solve_triangular(root, kept)
            columns.append(block)
        return np.hstack(columns)

    def _interior_basis(self, motions: Array) -> tuple[Array, Array]:
        """Columns over all nodes that span what matters in the interior's motions, and the stiffness on them."""
        gram = symmetric(motions.T @ (self._stiffness @ motions))
        energies, combinations = np.linalg.eigh(gram)
        matters = energies > max(self._negligible_energy, 1e-13 * energies[-1])
        combinations = combinations[:, matters] / np.sqrt(energies[matters])
        return motions @ combinations, combinations.T @ gram @ combinations

    def modes_in_basis(self, wavevector: Array, count: int | None = None) -> BlochModes:
        """The `count` lowest modes at a reduced wavevector, or all that were trained, as coefficients of `basis`."""
        eigenvalues, vectors = self.problem.modes(wavevector, count or self._mode_count)
        return BlochModes(eigenvalues, self.in_basis(wavevector, vectors))

    def in_basis(self, wavevector: Array, vectors: Array) -> Array:
        """The coefficients of `basis` for columns over the unknowns of `problem`, at a reduced wavevector."""
        return self._basis_map.matrix(wavevector) @ vectors

    def modes(self, wavevector: Array, count: int) -> BlochModes:
        """The `count` lowest modes at a reduced wavevector, as displacements of all nodes."""
        eigenvalues, coefficients = self.modes_in_basis(wavevector, count)
        motions = (self.basis @ _as_real_columns(coefficients)).view(coefficients.dtype)
        return BlochModes(eigenvalues, motions)

    def require_every_band(self, margin: float) -> None:
        """Fail if the basis has missed a mode that lies more than this relative margin in ω below the highest band.

        By Sylvester's law of inertia, K − λ M has as many negative eigenvalues as the mesh has ω² below λ. A margin in
        ω is twice as large in ω². The basis's own ω² are too high, so they are counted up to half that margin. Only one
        wavevector is checked.
        """
        # The corner (1, 1) of the zone gives a real problem.
        corner = SAMPLES[2]
        eigenvalues = self.problem.eigenvalues(corner, self.bands)
        shifted = self._stiffness - (1 - 2 * margin) * eigenvalues[-1] * self.condensed.mass
        T = self._map_of_all_dofs().matrix(corner)
        if negative_eigenvalues(T.T @ shifted @ T) > (eigenvalues < (1 - margin) * eigenvalues[-1]).sum():
            raise ComputationError(
                "The cell has more frequencies than were found, as many lie close together. Raise waves.bands, or "
                "make a very soft filler a void."
            )

    def _map_of_all_dofs(self) -> PeriodicMap:
        """The periodic map of the whole mesh, in which each interior dof is independent."""
        dof_count = self.condensed.body.dofs
        on_boundary = dofs_of(self.condensed.boundary.nodes, 2)
        in_interior = np.setdiff1d(np.arange(dof_count), on_boundary)
        labels = np.empty(dof_count, dtype=int)
        labels[on_boundary] = self._periodic.labels
        labels[in_interior] = self._periodic.count + np.arange(len(in_interior))
        steps = np.zeros((dof_count, 2), dtype=int)
        steps[on_boundary] = self._periodic.steps
        return PeriodicMap(labels, steps)


def _as_real_columns(motions: Array) -> Array:
    """Each complex column as two real ones, its real and its imaginary part. Real columns stay as they are."""
    return np.ascontiguousarray(motions).view(float)


def _cholesky(matrix: Array) -> Array:
    """The lower factor L in L Lᴴ = A."""
    try:
        return linalg.cholesky(matrix, lower=True, check_finite=False)
    except linalg.LinAlgError:
        raise ComputationError(SWAMPED) from None
