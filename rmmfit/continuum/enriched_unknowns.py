"""The unknowns that a clamped boundary leaves free in an enriched element, and their dense stiffness matrix.

A *block* is the part of one component of u or P that has one parity along each axis. A *state* X has the coefficients
of all blocks, in the shape (blocks, functions along x, along y, along z, load cases). Its *strains* B X are the values
and the derivatives of blocks on which the energy depends, and the *moduli* M couple those; see `enriched_element`.

The matrix T takes the free unknowns to a state of the element. The unknowns come in *groups*. On each block that a
group moves, T is the Kronecker product of a matrix along x and one *across* x, that is, along y and z together. So each
part of the stiffness is a short sum of Kronecker products.
"""

from collections import defaultdict
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.continuum.enriched_axis import Freedom
from rmmfit.continuum.enriched_element import EnrichedElement, Strain, along
from rmmfit.models.base import Continuum

# The axes in their order once y and z have changed places.
EXCHANGED_AXES = [0, 2, 1]


class _Group(NamedTuple):
    """Unknowns of the shape (along x, across x), and the matrices that take them to the coefficients of blocks.

    `along_x` has the shape (coefficients along x, unknowns along x). `across` has a matrix (coefficients along y and
    z, unknowns across x) under the number of each block that the group moves.
    """

    along_x: Array
    across: dict[int, Array]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of unknowns along x and across x."""
        return self.along_x.shape[1], next(iter(self.across.values())).shape[1]


class _Coupling(NamedTuple):
    """The pairs of strains (`first`, `second`) through which two groups are coupled, and the pairs' integrals.

    `along_x` (pairs, rows along x, columns along x) and `across` (pairs, rows across x, columns across x) are the two
    Kronecker factors of each pair's integrals.
    """

    first: Array
    second: Array
    along_x: Array
    across: Array


class FreeUnknowns:
    """The `size` free unknowns of an element. `is_coupled` (strains, strains) is true where a modulus can be nonzero.

    If the energy and the class of modes stay as they are when y and z change places, the states that this multiplies
    by 1 and by −1 can be solved apart. That takes a quarter of the operations. `exchange_sign` then chooses one part,
    and is None otherwise.

    The unknowns are ordered by group, then along x, and then across x.
    """

    def __init__(self, element: EnrichedElement, is_coupled: Array, exchange_sign: int | None) -> None:
        self._element = element
        self._groups = _groups(element, exchange_sign)
        self._starts = np.cumsum([0, *(np.prod(group.shape) for group in self._groups)])
        self.size = int(self._starts[-1])
        self._couplings = self._find_couplings(is_coupled)

    def _unknowns_of(self, group_number: int) -> slice:
        return slice(self._starts[group_number], self._starts[group_number + 1])

    def _factors(self, group: _Group, strain: Strain) -> tuple[Array, Array]:
        """The matrices along and across x that take a group's unknowns to the coefficients of a strain."""
        along_x = group.along_x
        across = group.across[strain.block]
        if strain.axis == 0:
            along_x = self._element.derivative(strain) @ along_x
        elif strain.axis is not None:
            by_y_and_z = across.reshape(*self._element.state_shape[2:], across.shape[1])
            across = along(strain.axis - 1, self._element.derivative(strain), by_y_and_z).reshape(across.shape)
        return along_x, across

    def _find_couplings(self, is_coupled: Array) -> dict[tuple[int, int], _Coupling]:
        """The coupling of each pair of groups that has one, by the groups' numbers in rising order."""
        # For each group, the two Kronecker factors of each strain that it causes, by the strain's number.
        factors: list[dict[int, tuple[Array, Array]]] = []
        for group in self._groups:
            moved = [
                (number, strain) for number, strain in enumerate(self._element.strains) if strain.block in group.across
            ]
            factors.append({number: self._factors(group, strain) for number, strain in moved})

        by_groups = defaultdict(list)
        for row, column in combinations_with_replacement(range(len(self._groups)), 2):
            for first, (first_along_x, first_across) in factors[row].items():
                for second, (second_along_x, second_across) in factors[column].items():
                    if is_coupled[first, second]:
                        integrals = (first_along_x.T @ second_along_x, first_across.T @ second_across)
                        by_groups[row, column].append((first, second, *integrals))
        couplings = {}
        for groups, pairs in by_groups.items():
            firsts, seconds, along_x, across = zip(*pairs, strict=True)
            couplings[groups] = _Coupling(np.array(firsts), np.array(seconds), np.array(along_x), np.array(across))
        return couplings

    def upper_stiffness(self, moduli: Array) -> Array:
        """Tᵀ Bᵀ M B T (size, size) for the moduli M of the element's strains. Only its upper triangle is complete.

        The part for two groups is Σ M_st A_st ⊗ C_st, with the integrals A along x and C across x of the strains s, t.
        """
        stiffness = np.zeros((self.size, self.size))
        for (row, column), coupling in self._couplings.items():
            weighted = moduli[coupling.first, coupling.second, None, None] * coupling.along_x
            # By rows along x, rows across x, columns along x and columns across x.
            sums = np.tensordot(weighted, coupling.across, (0, 0)).swapaxes(1, 2)
            # Splitting the axes of a slice gives a view, so this writes into the matrix.
            stiffness[self._unknowns_of(row), self._unknowns_of(column)].reshape(sums.shape)[:] = sums
        return stiffness

    def restricted(self, forces: Array) -> Array:
        """Tᵀ F, of the shape (size, load cases), for forces F in the shape of a state."""
        case_count = forces.shape[-1]
        by_block = forces.reshape(*forces.shape[:2], -1, case_count)
        restricted = np.zeros((self.size, case_count))
        for number, group in enumerate(self._groups):
            for block, across in group.across.items():
                part = along(0, group.along_x.T, across.T @ by_block[block])
                restricted[self._unknowns_of(number)] += part.reshape(-1, case_count)
        return restricted

    def states(self, unknowns: Array) -> Array:
        """T X: the state that has the values X (size, load cases) of the free unknowns."""
        case_count = unknowns.shape[1]
        states = np.zeros((*self._element.state_shape, case_count))
        for number, group in enumerate(self._groups):
            of_group = unknowns[self._unknowns_of(number)].reshape(*group.shape, case_count)
            for block, across in group.across.items():
                states[block] = (across @ along(0, group.along_x, of_group)).reshape(states.shape[1:])
        return states


def _freedom(model: Continuum, indices: tuple[int, ...], axis: int) -> Freedom:
    """What u_i or P_ij may do along an axis, if u is prescribed on the faces normal to that.

    The `indices` are (i,) or (i, j).
    """
    if len(indices) == 1:
        return "clamped"
    row, column = indices
    if column == axis:
        return "derivative" if model.micro_space == "H(curl)" else "free"
    # Consistent coupling prescribes the tangential components of every row of P, or only of the row normal to the face.
    is_prescribed = model.coupling == "tangential" or (model.coupling == "normal" and row == axis)
    return "clamped" if is_prescribed else "free"


def _groups(element: EnrichedElement, exchange_sign: int | None) -> list[_Group]:
    """A group for each block or, with a sign, for each block together with its image under the exchange of y and z."""
    groups = []
    for number, block in enumerate(element.blocks):
        along_x, along_y, along_z = (
            functions.subspace(_freedom(element.model, block.indices, axis), block.parities[axis])
            for axis, functions in enumerate(element.axes)
        )
        across = np.kron(along_y, along_z)
        if exchange_sign is None:
            groups.append(_Group(along_x, {number: across}))
            continue
        image = element.blocks.index(block.moved(EXCHANGED_AXES))
        by_y_and_z = across.reshape(len(along_y), len(along_z), across.shape[1])
        of_image = exchange_sign * by_y_and_z.swapaxes(0, 1).reshape(across.shape)
        # A block whose image comes before it is in that one's group already.
        if image > number:
            groups.append(_Group(along_x, {number: across, image: of_image}))
        elif image == number:
            # The products of the functions j along y and k along z give the same sum as those of k and j.
            # With the sign −1, that sum is zero for j = k.
            j, k = np.triu_indices(along_y.shape[1], 0 if exchange_sign == 1 else 1)
            distinct = j * along_z.shape[1] + k
            groups.append(_Group(along_x, {number: (across + of_image)[:, distinct]}))
    return [group for group in groups if np.prod(group.shape)]
