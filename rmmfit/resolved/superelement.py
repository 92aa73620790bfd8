"""The superelement: a cell whose interior has been eliminated, so that only its faces have unknowns.

Every resolved solve by condensation starts from one. It does not know how the cell was discretised.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import linalg, sparse

from rmmfit.arrays import Array, renumbered
from rmmfit.fem.matrices import dofs_of
from rmmfit.geometry.mesh import HIGH
from rmmfit.geometry.periodic import PeriodicMap
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.polynomials import rigid_displacements

# A basis is multiplied in dense panels of so many columns.
_PANEL = 64


@dataclass(frozen=True, eq=False)
class Interface:
    """Scalar shape functions on the faces of a cell, or of its tile. Each has one dof for each component of u.

    For each function, `sides` (functions, dimension) is LOW, BETWEEN or HIGH along each axis; `labels` is a number
    that its periodic images share; `degrees` is its polynomial degree, or 0 for the function of a single node; and
    `pieces` is the number of the connected piece of the cell on which it lies.

    The sparse `projection` (functions, points) takes a field's values at `points` to its coefficients. The columns of
    the sparse `basis` express the functions in those on which the cell was first condensed.
    """

    # Whether the functions come in patches, each of which begins with its constant.
    has_patches: ClassVar[bool] = True
    # Functions that may be nearly dependent on the solid each get a spring, with this share of the mean stiffness.
    spring: ClassVar[float] = 0.0

    sides: Array
    labels: Array
    degrees: Array
    pieces: Array
    points: Array
    projection: Any
    basis: Any

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def is_exact(self) -> bool:
        """Whether the functions can take any values at the points, so that they do not stiffen the cell."""
        return len(self) == len(self.points)

    @property
    def degree(self) -> int:
        """The highest degree of a function."""
        return int(self.degrees.max())

    @property
    def piece_count(self) -> int:
        """The number of the cell's connected pieces."""
        return int(self.pieces.max()) + 1

    def resolution(self, degree: int) -> int:
        """The resolution n of such an interface at a degree. Its error falls as a power of n."""
        return degree

    def with_springs(self, stiffness: Array) -> Array:
        """A stiffness on these functions, to which their springs have been added in place."""
        stiffness[np.diag_indices_from(stiffness)] += self.spring * stiffness.diagonal().mean()
        return stiffness

    def up_to(self, degree: int) -> tuple[Interface, Any]:
        """The interface of a lower degree, and the sparse matrix whose columns give its functions in these."""
        kept = np.flatnonzero(self.degrees <= degree)
        selection = sparse.eye_array(len(self), format="csr")[:, kept]
        change = Recombination(selection, selection.T, kept, renumbered(self.labels[kept]), self.degrees[kept])
        return self.recombined(change), selection

    def recombined(self, change: Recombination) -> Interface:
        """The interface of the new functions that the change makes of these, on the same points."""
        return Interface(
            sides=self.sides[change.prototypes],
            labels=change.labels,
            degrees=change.degrees,
            pieces=self.pieces[change.prototypes],
            points=self.points,
            projection=sparse.csr_array(change.left_inverse @ self.projection),
            basis=self.basis @ change.basis,
        )


@dataclass(frozen=True)
class Recombination:
    """New functions for an interface: the columns of the sparse `basis` (old functions, new functions).

    `left_inverse` takes old coefficients to new ones. Each new function lies on the same sides and the same piece as
    the old function `prototypes`, and has the given `labels` and `degrees`.
    """

    basis: Any
    left_inverse: Any
    prototypes: Array
    labels: Array
    degrees: Array


@dataclass(frozen=True, eq=False)
class Superelement:
    """The dense stiffness S of a cell of width 1 on the dofs of its interface, function by function.

    With the interior in equilibrium, interface displacements u store the energy ½ uᵀ S u. Along an axis for which
    `mirrors` is true, the superelement covers only the positive half of the cell, which is called a tile.
    """

    stiffness: Array
    interface: Interface
    lattice: Lattice
    mirrors: Array

    @property
    def dofs(self) -> int:
        """The number of unknowns."""
        return len(self.stiffness)

    @property
    def tile_count(self) -> int:
        """How many tiles make one cell."""
        return int(2 ** self.mirrors.sum())

    @property
    def periodic_map(self) -> PeriodicMap:
        """Which of the interface's functions are periodic images of one another."""
        is_on_high_periodic_face = (self.interface.sides == HIGH) & ~self.mirrors
        return PeriodicMap(self.interface.labels, is_on_high_periodic_face.astype(np.int64))

    def interpolate(self, values: Array) -> Array:
        """The dofs (dofs, load cases) of displacements at the interface's points (points, components, load cases)."""
        return (self.interface.projection @ values.reshape(len(values), -1)).reshape(self.dofs, -1)

    @cached_property
    def _unit_rigid_motions(self) -> Array:
        """The translations and rotations of the whole tile by 1: shape (dofs, motions)."""
        return self.interpolate(rigid_displacements(self.interface.points))

    @cached_property
    def _rigid_basis(self) -> Array:
        """Orthonormal columns that span the rigid motions of each piece: shape (dofs, motions)."""
        bases = []
        for piece in range(self.interface.piece_count):
            dofs = dofs_of(np.flatnonzero(self.interface.pieces == piece), self.lattice.dimension)
            motions = linalg.orth(self._unit_rigid_motions[dofs])
            bases.append(np.zeros((self.dofs, motions.shape[1])))
            bases[-1][dofs] = motions
        return np.hstack(bases)

    def without_rigid_motion(self, columns: Array) -> Array:
        """The part of each column (dofs, load cases) that is orthogonal to the rigid motions of all pieces."""
        return columns - self._rigid_basis @ (self._rigid_basis.T @ columns)

    def energy_matrix(self, displacements: Array) -> Array:
        """½ Uᵀ S U of one tile. Rigid motion is taken out first, since in S it cancels only to rounding."""
        deformations = self.without_rigid_motion(displacements)
        return deformations.T @ self.stiffness @ deformations / 2

    def rounding_energy(self) -> float:
        """The energy that rounding errors in S give to a rigid motion of unit size, in the whole cell."""
        motions = self._unit_rigid_motions
        return float(np.abs(motions.T @ self.stiffness @ motions).max()) / 2 * self.tile_count

    def up_to(self, degree: int) -> Superelement:
        """The superelement on an interface of at most this degree, which is stiffer than this one."""
        return self if degree >= self.interface.degree else self.on(*self.interface.up_to(degree))

    def on(self, interface: Interface, basis: Any) -> Superelement:
        """The superelement on another interface, with the stiffness Bᵀ S B for its functions' sparse basis B."""
        return Superelement(
            interface.with_springs(in_basis(self.stiffness, basis)), interface, self.lattice, self.mirrors
        )


def in_basis(matrix: Array, basis: Any) -> Array:
    """(B ⊗ I)ᵀ A (B ⊗ I) for a dense symmetric matrix A on vector dofs, and a sparse basis B of scalar functions."""
    columns = sparse.csc_array(basis)
    one_sided = _transposed_product(columns, matrix)
    return _transposed_product(columns, np.ascontiguousarray(one_sided.T))


def _transposed_product(basis: Any, matrix: Array) -> Array:
    """(B ⊗ I)ᵀ A. B has dense blocks along its diagonal, at which dense products are far faster than sparse ones."""
    rows_by_function = matrix.reshape(basis.shape[0], -1)
    products = []
    for start in range(0, basis.shape[1], _PANEL):
        panel = basis[:, start : start + _PANEL]
        occupied = slice(panel.indices.min(), panel.indices.max() + 1)
        products.append(panel[occupied].toarray().T @ rows_by_function[occupied])
    return np.concatenate(products).reshape(-1, matrix.shape[1])
