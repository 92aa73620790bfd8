"""The solver for a small, slender structure whose elements each scale their strains, in NumPy alone.

The search for face layers holds a hundred of these at once. DOLFINx's meshes and MUMPS's factors would use up MPI's
communicators.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator

from rmmfit.arrays import Array, inverse_permutation
from rmmfit.continuum.discretisation import Discretisation
from rmmfit.continuum.samples import field_samples
from rmmfit.continuum.solvers.protocol import ContinuumSolution
from rmmfit.errors import ComputationError
from rmmfit.models import kinematics
from rmmfit.models.energy import Energy


class BandedSolver:
    """A `ContinuumSolver` on a small grid, with the `prescribed` values and the `loads` (unknowns, load cases).

    The components of the fields form a *group* for each Voigt component of the strain, and one for the curvature. There
    is a term for each element and each ordered pair of groups, with the part of the `energy` that couples those two. So
    an element whose groups are scaled by s has the weights s_a s_b. The terms are ordered by element, a and b.

    An element's *inner* unknowns, which are free and which it shares with no other, are eliminated first. That makes
    the band of the remaining *outer* ones both shorter and narrower.
    """

    def __init__(
        self, elements: Discretisation, energy: Energy, is_fixed: Array, prescribed: Array, loads: Array
    ) -> None:
        model = elements.model
        element_dofs = np.array(elements.space.dofmap.list)
        is_free_and_unshared = (np.bincount(element_dofs.ravel()) == 1) & ~is_fixed
        is_inner = is_free_and_unshared[element_dofs].all(axis=0)
        # Each element lists its outer unknowns first, and then those that are free and its own in all elements.
        outer_first = np.argsort(is_inner, kind="stable")
        self._element_dofs = element_dofs[:, outer_first]
        self._outer_dofs, self._inner_dofs = np.hsplit(self._element_dofs, [np.count_nonzero(~is_inner)])
        sampled = field_samples(elements.space, model, elements.rule_degree, np.arange(len(element_dofs)))
        batches = [samples[..., outer_first] for _, samples in sampled]
        # The fields B of each dof, times the root of the point's weight: shape (elements, components, points, dofs).
        # With the components before the points, each element takes one product where it would take one a point.
        self._samples = np.ascontiguousarray(np.concatenate(batches).swapaxes(1, 2))
        self._hessian = kinematics.hessian(model, energy)
        self._groups = kinematics.scale_of_component(model)
        self._group_count = kinematics.scale_count(model.dimension)
        # Takes the products of two components to the pair of their groups, times their entry of the Hessian.
        in_group = np.eye(self._group_count)[self._groups]
        self._into_terms = self._hessian.reshape(-1, 1) * np.kron(in_group, in_group)
        self._prescribed = prescribed
        self.loads = loads
        self.classes = [np.arange(loads.shape[1])[None]]
        self.term_count = self._group_count**2 * len(self._element_dofs) + 1
        self._free = self._narrowest_order(is_fixed, elements.centres)
        self._plan_band()

    def _narrowest_order(self, is_fixed: Array, centres: Array) -> Array:
        """The free outer unknowns, in the order that gives the narrowest band.

        They are sorted along one of the axes, or along the members of a frame, which Cuthill and McKee's order follows.
        """
        element_count, dofs_each = self._outer_dofs.shape
        dofs, numbers = np.unique(self._outer_dofs.ravel(), return_inverse=True)
        incidence = sparse.csr_array((np.ones(len(numbers)), (numbers, np.repeat(np.arange(element_count), dofs_each))))
        # An unknown is placed at the mean of the centres of its elements.
        places = np.round(incidence @ centres / incidence.sum(axis=1)[:, None], 9).T
        along_members = reverse_cuthill_mckee(incidence @ incidence.T, symmetric_mode=True)

        def band_width(order: Array) -> int:
            positions_by_element = inverse_permutation(order)[numbers].reshape(element_count, -1)
            return int(np.ptp(positions_by_element, axis=1).max())

        along_axes = [np.lexsort(np.roll(places, shift, axis=0)) for shift in range(len(places))]
        order = dofs[min(*along_axes, along_members, key=band_width)]
        return order[~is_fixed[order]]

    def _plan_band(self) -> None:
        """Find which entries of the element matrices lie in the lower band, and where LAPACK wants them."""
        # Each unknown's row in the band, or −1 for a fixed or an inner one.
        numbers = np.full(len(self._prescribed), -1)
        numbers[self._free] = np.arange(len(self._free))
        element_numbers = numbers[self._outer_dofs]
        rows, columns = np.broadcast_arrays(element_numbers[:, :, None], element_numbers[:, None])
        is_in_band = (rows >= columns) & (columns >= 0)
        below_diagonal = rows[is_in_band] - columns[is_in_band]
        self._band_entries = np.flatnonzero(is_in_band)
        self._band_width = int(below_diagonal.max()) + 1
        self._band_places = columns[is_in_band] * self._band_width + below_diagonal

    def solve(self, weights: Array) -> ContinuumSolution:
        """Assemble the band from the element matrices Σ Bᵀ H B over the Gauss points, and factorise it."""
        element_count, dofs_each = self._element_dofs.shape
        by_pair = weights.reshape(element_count, self._group_count, self._group_count)
        hessians = self._hessian * by_pair[:, self._groups[:, None], self._groups]
        by_component = self._samples.reshape(element_count, len(self._hessian), -1)
        stresses = (hessians @ by_component).reshape(element_count, -1, dofs_each)
        matrices = self._samples.reshape(stresses.shape).swapaxes(1, 2) @ stresses

        def forces(values: Array) -> Array:
            element_forces = matrices @ values.reshape(len(self.loads), -1)[self._element_dofs]
            return self._summed(self._element_dofs, element_forces)

        try:
            solutions = self._prescribed + self._correction(matrices, self.loads - forces(self._prescribed))
        except linalg.LinAlgError:
            raise ComputationError("A strip with layers is singular. Lower the stiffness contrast.") from None

        # In uᵀ K u, the rigid motion of a slender strip would cancel only to rounding.
        fields = self._fields(solutions)
        field_stresses = (hessians @ fields.reshape(*hessians.shape[:2], -1)).reshape(-1, solutions.shape[1])
        energy = fields.reshape(field_stresses.shape).T @ field_stresses / 2
        stiffness = LinearOperator((len(solutions), len(solutions)), forces, matmat=forces, dtype=float)
        return ContinuumSolution(solutions, stiffness, energy)

    def _summed(self, dofs: Array, element_forces: Array) -> Array:
        """The forces on all unknowns, from those (elements, dofs, load cases) on the given dofs of each element."""
        by_case = element_forces.reshape(dofs.size, -1).T
        return np.stack([np.bincount(dofs.ravel(), forces, len(self.loads)) for forces in by_case], axis=1)

    def _correction(self, matrices: Array, loads: Array) -> Array:
        """Solve K u = f with the fixed unknowns at zero, given the element matrices (elements, dofs, dofs).

        With the inner unknowns i of an element and its outer ones o, u_i = K_ii⁻¹ (f_i − K_io u_o).
        """
        if not self._inner_dofs.size:
            return self._outer_solution(matrices, loads)
        outer_count = self._outer_dofs.shape[1]
        outer, inner = slice(outer_count), slice(outer_count, None)
        inner_inverses = np.linalg.inv(matrices[:, inner, inner])
        of_outer = inner_inverses @ matrices[:, inner, outer]
        of_loads = inner_inverses @ loads[self._inner_dofs]
        condensed = matrices[:, outer, outer] - matrices[:, outer, inner] @ of_outer
        passed_on = self._summed(self._outer_dofs, matrices[:, outer, inner] @ of_loads)

        solution = self._outer_solution(condensed, loads - passed_on)
        solution[self._inner_dofs] = of_loads - of_outer @ solution[self._outer_dofs]
        return solution

    def _outer_solution(self, matrices: Array, loads: Array) -> Array:
        """Solve for the free outer unknowns, given the element matrices on the outer ones. All others are zero."""
        band = np.bincount(self._band_places, matrices.take(self._band_entries), self._band_width * len(self._free))
        solution = np.zeros_like(loads)
        solution[self._free] = linalg.solveh_banded(
            band.reshape(-1, self._band_width).T, loads[self._free], overwrite_ab=True, lower=True, check_finite=False
        )
        return solution

    def _fields(self, values: Array) -> Array:
        """The weighted fields (elements, components, points, load cases) for values (unknowns, load cases)."""
        element_count, dofs_each = self._element_dofs.shape
        fields = self._samples.reshape(element_count, -1, dofs_each) @ values[self._element_dofs]
        return fields.reshape(*self._samples.shape[:3], -1)

    def _terms(self, left: Array, right: Array) -> Array:
        """aᵀ K_k b (terms, ...), from the fields (..., elements, components, points) of a and of b.

        The last term is the constant K_0, which is zero.
        """
        # The products of two components, summed over the points of each element.
        products = left @ right.swapaxes(-1, -2)
        leading = products.shape[:-3]
        terms = (products.reshape(-1, len(self._into_terms)) @ self._into_terms).reshape(*leading, -1)
        return np.moveaxis(np.concatenate([terms, np.zeros((*leading, 1))], axis=-1), -1, 0)

    def project(self, basis: Array, vectors: Array) -> Array:
        """basisᵀ K_k vectors for each term."""
        of_basis, of_vectors = (np.moveaxis(self._fields(columns), -1, 0) for columns in (basis, vectors))
        return self._terms(of_basis[:, None], of_vectors[None])

    def project_each(self, columns: Array) -> Array:
        """The diagonal of `project(columns, columns)`: shape (terms, columns)."""
        fields = np.ascontiguousarray(np.moveaxis(self._fields(columns), -1, 0))
        return self._terms(fields, fields)
