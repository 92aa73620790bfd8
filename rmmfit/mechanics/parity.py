"""Parity classes: the modes sorted by whether each of a body's mirror planes keeps them or changes their sign.

Modes of different classes do not couple in the energy. So each class can be solved alone, on the part of the body
that lies on the positive side of the planes, with those components fixed that must vanish on a plane.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rmmfit.arrays import Array, symmetric
from rmmfit.mechanics import modes


@dataclass(frozen=True)
class ParityClass:
    """The basis modes of one parity, by their numbers `columns`. Without mirror planes, one class holds them all.

    `vanishes[axis, component]` tells whether that component of u is zero on the mirror plane normal to the axis.
    """

    columns: Array
    vanishes: Array

    @property
    def _basis(self) -> modes.ModeBasis:
        return modes.basis(len(self.vanishes))

    def displacements(self, points: Array) -> Array:
        """The class's modes at points of the shape (points, dimension): shape (points, components, modes)."""
        return modes.displacements(points)[..., self.columns]

    @property
    def unit_strains(self) -> Array:
        """The unit Voigt strains that have this parity, as combinations of the class's modes: (modes, strains)."""
        return self._within(self._basis.unit_strains)

    @property
    def straining(self) -> Array:
        """Combinations of the class's modes that span all but its rigid rotations: shape (modes, combinations)."""
        return self._within(self._basis.straining)

    def _within(self, combinations: Array) -> Array:
        rows = combinations[self.columns]
        return rows[:, rows.any(axis=0)]


def parity_classes(mirrors: Array, symmetries: Sequence[Array] | Array = ()) -> list[ParityClass]:
    """The parity classes of a body that has a mirror plane normal to each axis for which `mirrors` is true.

    The `symmetries` are signed permutations of the axes. Classes that one of them maps onto each other have the same
    energies, so only the first is listed.
    """
    dimension = len(mirrors)
    # By mode and axis: whether the reflection in that mirror plane changes the mode's sign.
    parities = modes.basis(dimension).parities & mirrors
    is_normal_component = np.eye(dimension, dtype=bool)
    classes = []
    covered: set[tuple[bool, ...]] = set()
    for parity in np.unique(parities, axis=0):
        if tuple(parity) in covered:
            continue
        covered |= {tuple(np.abs(operation) @ parity > 0) for operation in symmetries}
        # On the plane, the normal component of an even mode vanishes, and the tangential ones of an odd mode.
        vanishes = (is_normal_component != parity[:, None]) & mirrors[:, None]
        columns = np.flatnonzero((parities == parity).all(axis=1))
        classes.append(ParityClass(columns, vanishes))
    return classes


def energy_matrix(classes: Sequence[ParityClass], blocks: Sequence[Array], symmetries: Array) -> Array:
    """The energy matrix of all basis modes, from each class's block of the shape (its modes, its modes).

    The `symmetries` (operations, dimension, dimension) are the cell's whole group, with the identity. They supply the
    classes that were not solved. Each entry is the mean over all of its images, so that an unsymmetric mesh cannot
    break the body's symmetry.
    """
    count = modes.basis(symmetries.shape[-1]).count
    matrix = np.zeros((count, count))
    is_known = np.zeros((count, count))
    for parity, block in zip(classes, blocks, strict=True):
        entries = np.ix_(parity.columns, parity.columns)
        matrix[entries] = block
        is_known[entries] = 1

    transformations = np.round([modes.transformation(operation) for operation in symmetries])
    sum_of_images = (transformations.mT @ matrix @ transformations).sum(axis=0)
    known_images = (np.abs(transformations.mT) @ is_known @ np.abs(transformations)).sum(axis=0)
    return symmetric(sum_of_images / known_images.clip(min=1))


def macro_stiffness(classes: Sequence[ParityClass], blocks: Sequence[Array], symmetries: Array, volume: float) -> Array:
    """C_macro as a Voigt matrix, from `blocks`: the energy matrix of each class's unit strains in the periodic cell."""
    mode_blocks = []
    for parity, block in zip(classes, blocks, strict=True):
        to_strains = np.linalg.pinv(parity.unit_strains)
        mode_blocks.append(to_strains.T @ block @ to_strains)
    return modes.apparent_stiffness(energy_matrix(classes, mode_blocks, symmetries), volume)
