"""A solid specimen as one hexahedral element of high degree, enriched by boundary layers along its faces.

Without the layers, this is the Lagrange element for u and the N1curl or Lagrange element for P. Every function is a
product of three functions of an `EnrichedAxis`, one for each coordinate.

The components of u and of P are called the *scalar fields*. A *block* is the part of a scalar field that has one parity
along each axis. A *state* holds the coefficients of all blocks, in an array of the shape (blocks, functions along x,
along y, along z, load cases). The basis is orthonormal, so integrals of products are dot products of coefficients.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rmmfit.arrays import Array
from rmmfit.continuum.enriched_axis import EnrichedAxis
from rmmfit.mechanics import modes
from rmmfit.models.base import Continuum
from rmmfit.models.energy import curl

# EVEN or ODD, along each axis.
type Parities = tuple[int, ...]
# Where P and ∇P begin in the vector of all components of ∇u, P and ∇P, and that vector's length.
_START_OF_P = 9
_START_OF_GRAD_P = 18
_ALL_COMPONENTS = 45


class ParityBlock(NamedTuple):
    """The part with these `parities` of a scalar field, whose `indices` are (i,) for u_i and (i, j) for P_ij."""

    indices: tuple[int, ...]
    parities: Parities

    def moved(self, new_axes: list[int]) -> "ParityBlock":
        """The block into which this one goes if each axis k becomes the axis `new_axes[k]`."""
        parities = tuple(self.parities[new_axes.index(axis)] for axis in range(3))
        return ParityBlock(tuple(new_axes[index] for index in self.indices), parities)


class Strain(NamedTuple):
    """What the energy sees of the `block` of this number: its derivative along an `axis`, or for None its value.

    It has these `parities`, and contributes to one `component` of the vector of ∇u, P and ∇P.
    """

    block: int
    axis: int | None
    parities: Parities
    component: int


class EnrichedElement:
    """The part of the element that one class of modes moves. Its modes can have any of the `mode_parities`.

    The energy is ½ Σ M_st ∫ E_s E_t over all pairs of the element's `strains`, with the *moduli* M. The strains of a
    state X are E = B X.

    `axes` has the functions along x, y and z. A mode's parities tell which of the three mirrors change its sign, so
    those of its component u_i differ from them along the axis i. The `blocks` are ordered by scalar field, with u
    before the rows of P, and then as the `mode_parities` are. `state_shape` is the shape of a state of one load case.
    """

    def __init__(self, model: Continuum, axes: Sequence[EnrichedAxis], mode_parities: Sequence[Parities]) -> None:
        self.model = model
        self.axes = axes
        scalar_fields: list[tuple[int, ...]] = [(row,) for row in range(3)]
        if model.micro_space:
            scalar_fields += product(range(3), repeat=2)
        self.blocks = [
            ParityBlock(indices, _flipped(parities, indices)) for indices in scalar_fields for parities in mode_parities
        ]
        self.strains = [strain for number, block in enumerate(self.blocks) for strain in _block_strains(number, block)]
        self.state_shape = (len(self.blocks), *(axis.count for axis in axes))

    @cached_property
    def _to_fields(self) -> Array:
        """The matrix (components of q, strains) that gives the model's fields q = (∇u, P, Curl P or ∇P)."""
        from_components = np.eye(_ALL_COMPONENTS if self.model.micro_space else _START_OF_P)
        if self.model.micro_space == "H(curl)":
            unit_gradients = np.eye(27).reshape(3, 3, 3, 27)
            from_components = linalg.block_diag(np.eye(_START_OF_GRAD_P), curl(unit_gradients).reshape(9, 27))
        return from_components[:, [strain.component for strain in self.strains]]

    def moduli(self, hessians: Array) -> Array:
        """M (strains, strains) for each of a stack of Hessians H, whose energy density is ½ qᵀ H q."""
        parities = np.array([strain.parities for strain in self.strains])
        # Strains of different parities do no work on each other.
        have_same_parities = (parities[:, None] == parities).all(axis=2)
        return np.where(have_same_parities, self._to_fields.T @ hessians @ self._to_fields, 0)

    def mode_states(self, numbers: Array) -> Array:
        """The state whose load cases are the basis modes u of these numbers, each with P = ∇u."""
        basis = modes.basis(3)
        states = np.zeros((*self.state_shape, len(numbers)))
        for load_case, number in enumerate(numbers):
            row = int(basis.components[number])
            powers = basis.powers[number].tolist()
            parities = tuple(power % 2 for power in powers)
            factors = [axis.monomial(power) for axis, power in zip(self.axes, powers, strict=True)]
            monomial = np.einsum("i,j,k", *factors)
            states[self.blocks.index(ParityBlock((row,), parities)), ..., load_case] = monomial
            if not self.model.micro_space:
                continue
            for column, axis in enumerate(self.axes):
                of_P = self.blocks.index(ParityBlock((row, column), _flipped(parities, [column])))
                states[of_P, ..., load_case] = along(column, axis.derivative[parities[column]], monomial)
        return states

    def rotated(self, states: Array) -> Array:
        """The states after the rotation of a cube that takes x to y, y to z and z to x."""
        rotated = np.empty_like(states)
        images = [self.blocks.index(block.moved([1, 2, 0])) for block in self.blocks]
        # The functions along z become those along x, which moves the others up by one axis.
        rotated[images] = np.moveaxis(states, 3, 1)
        return rotated

    def derivative(self, strain: Strain) -> Array:
        """The square matrix that differentiates the coefficients of a strain's block along the strain's axis."""
        assert strain.axis is not None
        return self.axes[strain.axis].derivative[self.blocks[strain.block].parities[strain.axis]]

    def strains_of(self, states: Array) -> Array:
        """E = B X, with the shape of the states X but an entry for each strain along the first axis."""
        strains = states[[strain.block for strain in self.strains]]
        for number, strain in enumerate(self.strains):
            if strain.axis is not None:
                strains[number] = along(strain.axis, self.derivative(strain), strains[number])
        return strains

    def forces(self, moduli: Array, strains: Array) -> Array:
        """Bᵀ M E for the moduli M and the strains E, in the shape of a state."""
        forces = np.zeros((len(self.blocks), *strains.shape[1:]))
        acting = np.flatnonzero(moduli.any(axis=1))
        stresses = np.tensordot(moduli[np.ix_(acting, acting)], strains[acting], 1)
        for number, stress in zip(acting, stresses, strict=True):
            strain = self.strains[number]
            if strain.axis is not None:
                stress = along(strain.axis, self.derivative(strain).T, stress)
            forces[strain.block] += stress
        return forces

    def sampled(self, state: Array, lines: Sequence[Array]) -> tuple[Array, Array]:
        """u (points, 3) and the fields q (points, components) of one load case, on the grid with these lines.

        `state` has the shape (*state_shape, 1). The points are ordered by x, then by y, and then by z.
        """

        def at_points(coefficients: Array, parities: Parities) -> Array:
            for number, axis in enumerate(self.axes):
                coefficients = along(number, axis.values(lines[number], parities[number]), coefficients)
            return coefficients.ravel()

        displacements = np.zeros((math.prod(map(len, lines)), 3))
        for (indices, parities), coefficients in zip(self.blocks, state, strict=True):
            if len(indices) == 1:
                displacements[:, indices[0]] += at_points(coefficients, parities)
        pairs = zip(self.strains_of(state), self.strains, strict=True)
        strains = np.array([at_points(coefficients, strain.parities) for coefficients, strain in pairs])
        return displacements, (self._to_fields @ strains).T


def along(axis: int, matrix: Array, tensor: Array) -> Array:
    """The product of a matrix with one axis of a tensor, whose other axes stay as they are."""
    before = tensor.shape[:axis]
    after = tensor.shape[axis + 1 :]
    stacked = tensor.reshape(math.prod(before), tensor.shape[axis], math.prod(after))
    return (matrix @ stacked).reshape(*before, len(matrix), *after)


def _flipped(parities: Parities, axes: Sequence[int]) -> Parities:
    """The parities after a derivative along each of these axes. An index of a tensor has the same effect."""
    return tuple((parity + axes.count(axis)) % 2 for axis, parity in enumerate(parities))


def _block_strains(number: int, block: ParityBlock) -> list[Strain]:
    """The gradient of a block of u, or the value and the gradient of a block of P. The block has this number."""

    def gradient(first_component: int) -> list[Strain]:
        return [Strain(number, axis, _flipped(block.parities, [axis]), first_component + axis) for axis in range(3)]

    if len(block.indices) == 1:
        return gradient(3 * block.indices[0])
    row, column = block.indices
    position = 3 * row + column
    return [Strain(number, None, block.parities, _START_OF_P + position), *gradient(_START_OF_GRAD_P + 3 * position)]
