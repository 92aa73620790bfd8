"""The Craig–Bampton reduction of a cell: static motions of its ports, and the interior modes that those excite."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from rmmfit.arrays import Array, symmetric, without_span
from rmmfit.errors import InputError
from rmmfit.fem.matrices import scipy_matrix
from rmmfit.resolved.condensation import CondensedCell

# The Krylov space of the interior modes grows by at most so many blocks.
_MOST_STEPS = 30
# The reduction is complete when a step changes the dynamic stiffness by less than this share.
_NEGLIGIBLE_CHANGE = 1e-6


@dataclass(frozen=True)
class CraigBampton:
    """The `stiffness` K and `mass` M of some static motions, with interior modes of unit mass at fixed edges.

    The modes have the `eigenvalues` Λ = ω², and the `coupling` C (motions, modes) is the mass matrix between the two
    sets. The `mode_shapes` Φ (dofs of all nodes, modes) are their displacements. A squared frequency z may be complex.
    """

    stiffness: Array
    mass: Array
    coupling: Array
    eigenvalues: Array
    mode_shapes: Array

    def interior_motions(self, z: complex, amplitudes: Array) -> Array:
        """Φ z (Λ − z)⁻¹ Cᵀ x, which the modes Φ add to the static motions with the amplitudes x (motions, columns)."""
        return self.mode_shapes @ (z * (self.coupling / (self.eigenvalues - z)).T @ amplitudes)

    def dynamic_stiffness(self, z: complex) -> Array:
        """K − z M − z² C (Λ − z)⁻¹ Cᵀ, in which the modes are eliminated at the squared frequency z."""
        of_modes = (self.coupling / (self.eigenvalues - z)) @ self.coupling.T
        return self.stiffness - z * self.mass - z**2 * of_modes


def craig_bampton(condensed: CondensedCell, motions: Array, highest: float) -> CraigBampton:
    """Reduce a cell to motions of its interface (dofs, motions), for angular frequencies up to `highest`.

    The modes come from a block Krylov space of K⁻¹M on the interior, which starts from the static motions. It grows
    until the dynamic stiffness at the highest frequency stays as it is.
    """
    K, M = scipy_matrix(condensed.body.matrix), condensed.mass
    static = condensed.displacements(motions)
    inertia = M @ static
    # The reduction starts without any interior mode.
    no_coupling = np.zeros((motions.shape[1], 0))
    stiffness = 2 * condensed.superelement.energy_matrix(motions)
    basis = np.zeros((len(static), 0))
    reduced = CraigBampton(stiffness, static.T @ inertia, no_coupling, np.zeros(0), basis)

    # A little loss keeps the test away from any resonance.
    probe = highest**2 * (1 + 0.05j)
    # The change of an entry is measured against the roots of the diagonal of K + ω² M in its row and its column.
    scale = np.sqrt(np.diag(reduced.stiffness) + highest**2 * np.diag(reduced.mass))
    loads = inertia
    for _ in range(_MOST_STEPS):
        _, responses = condensed.condense_load(loads)
        new = _mass_orthonormal(responses, basis, M)
        if not new.shape[1]:
            return reduced
        basis = np.hstack([basis, new])
        loads = M @ new
        eigenvalues, modes = linalg.eigh(symmetric(basis.T @ (K @ basis)), symmetric(basis.T @ (M @ basis)))
        earlier = reduced
        shapes = basis @ modes
        reduced = replace(reduced, coupling=inertia.T @ shapes, eigenvalues=eigenvalues, mode_shapes=shapes)
        change = reduced.dynamic_stiffness(probe) - earlier.dynamic_stiffness(probe)
        if (np.abs(change) <= _NEGLIGIBLE_CHANGE * np.outer(scale, scale)).all():
            return reduced
    raise InputError(
        "A cell has too many modes below the highest. Lower it, or set resolve = false.", key="frequencies"
    )


def _mass_orthonormal(columns: Array, basis: Array, M: Array) -> Array:
    """What the columns add to a basis that is orthonormal under the mass matrix, as further such columns.

    A direction is dropped if its uᵀ M u is negligible beside the largest of the given columns, so none may be left.
    """
    negligible = 1e-11 * np.einsum("ij,ij->j", columns, M @ columns).max()
    columns = without_span(columns, basis, M).remainder
    masses, combinations = np.linalg.eigh(symmetric(columns.T @ (M @ columns)))
    is_new = masses > negligible
    return columns @ (combinations[:, is_new] / np.sqrt(masses[is_new]))
