"""The rule that picks six branches out of the waves at a wavevector. It serves a cell and a continuum alike.

On a mirror line of the cell, each wave is even or odd under the mirror. An even one is of the kind "pressure", and an
odd one of the kind "shear". The branches are the lowest three of each kind, in the order shear, pressure, shear and so
on. Elsewhere the kinds mix, and bands do not cross, so continuity keeps them in their order. There the branches are the
lowest wave, the other acoustic one, which is told by its polarisation, and then the lowest four of the rest.
"""

from typing import Literal, NamedTuple

import numpy as np

from rmmfit.arrays import Array

type Kind = Literal["shear", "pressure", "mixed"]

BRANCH_COUNT = 6
# The first so many branches are acoustic: their frequencies vanish with the wavevector.
ACOUSTIC_COUNT = 2
# The number of a wave that is not among those given.
ABSENT = -1
# In a gap, waves are compared by how fast they die out. That is done with this loss factor, without which a continuum's
# very short waves would not die out at all, and the comparison would jump where they begin.
DECAY_LOSS = 0.02


class WaveTraits(NamedTuple):
    """What tells the waves at each wavevector apart. They are in the order of rising frequency.

    `eigenvalues` (wavevectors, waves) are ω², and `is_even` has the same shape. `mean_motions` (wavevectors, waves, 2)
    is the amplitude a of the plane wave a·exp(i k·x) in each wave of unit mass, up to a common factor.
    """

    eigenvalues: Array
    is_even: Array
    mean_motions: Array


def directions_of(wavevectors: Array) -> Array:
    """The unit vector along each Cartesian wavevector. A wavevector of zero gets that along x."""
    angles = np.arctan2(wavevectors[:, 1], wavevectors[:, 0])
    return np.column_stack([np.cos(angles), np.sin(angles)])


def mirrors_along(directions: Array) -> Array:
    """The matrix 2 n nᵀ − I of the reflection in the line along each unit vector n."""
    return 2 * directions[:, :, None] * directions[:, None] - np.eye(2)


def branch_numbers(waves: WaveTraits, on_mirror_line: Array) -> Array:
    """The number of the wave that each branch is, or ABSENT: shape (wavevectors, 6).

    `on_mirror_line` (wavevectors,) tells which wavevectors lie on a mirror line.
    """
    shear = _lowest(~waves.is_even, 3)
    pressure = _lowest(waves.is_even, 3)
    by_parity = np.stack([shear, pressure], axis=2).reshape(-1, BRANCH_COUNT)
    if on_mirror_line.all():
        return by_parity
    acoustic = _acoustic_numbers(waves)
    all_numbers = np.arange(waves.eigenvalues.shape[1])
    # By wavevector and wave, whether the wave is neither of the two acoustic ones.
    is_optic = (all_numbers[:, None] != acoustic[:, None]).all(axis=2)
    by_polarisation = np.hstack([acoustic, _lowest(is_optic, BRANCH_COUNT - ACOUSTIC_COUNT)])
    return np.where(on_mirror_line[:, None], by_parity, by_polarisation)


def _lowest(is_chosen: Array, count: int) -> Array:
    """The numbers of the first so many chosen waves at each wavevector, or ABSENT where there are fewer."""
    is_wanted = np.cumsum(is_chosen, axis=1)[:, :, None] == np.arange(1, count + 1)
    return np.where(is_wanted.any(axis=1), is_wanted.argmax(axis=1), ABSENT)


def _acoustic_numbers(waves: WaveTraits) -> Array:
    """The lowest wave, and whichever of the next two better supplies the direction of motion which that lacks.

    The response to a static plane-wave force is Σ a aᴴ/ω² over all waves. The second wave j is the one whose part in
    it, together with the first, has the larger determinant |a_0 × a_j|²/(ω_0² ω_j²). A pressure wave often passes the
    band of rotations, but one that is found higher still has lost its continuity with the long waves.
    """
    lowest = waves.eigenvalues[:, :3]
    floor = 1e-12 * lowest[:, -1:] + 1e-100
    # The components of a/ω, each (wavevectors, 3).
    x, y = np.moveaxis(waves.mean_motions[:, :3], 2, 0) / np.sqrt(np.maximum(lowest, floor))
    crossed_with_first = x[:, :1] * y[:, 1:] - y[:, :1] * x[:, 1:]
    second = 1 + np.abs(crossed_with_first).argmax(axis=1)
    return np.column_stack([np.zeros_like(second), second])


def branch_kinds(waves: WaveTraits, numbers: Array, on_mirror_line: Array, directions: Array) -> list[list[Kind]]:
    """The kind of each branch. Off the mirror lines, the more longitudinal acoustic branch is the pressure wave.

    `numbers` are those of `branch_numbers`, and `directions` (wavevectors, 2) those of `directions_of`.
    """
    motions = np.take_along_axis(waves.mean_motions, numbers[:, :ACOUSTIC_COUNT, None], axis=1)
    longitudinal_shares = np.abs((motions * directions[:, None]).sum(axis=2)) / np.linalg.norm(motions, axis=2)
    kinds: list[list[Kind]] = []
    for is_on_line, (of_lower, of_upper) in zip(on_mirror_line, longitudinal_shares, strict=True):
        if is_on_line:
            kinds.append(["shear", "pressure"] * 3)
        elif of_lower > of_upper:
            kinds.append(["pressure", "shear", "mixed", "mixed", "mixed", "mixed"])
        else:
            kinds.append(["shear", "pressure", "mixed", "mixed", "mixed", "mixed"])
    return kinds
