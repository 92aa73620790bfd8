"""How named parameters and the data depend on a fit's coordinates. The static fit and the wave fit judge both alike."""

from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array

# A combination of parameters is unseen if doubling it changes the data by less than this, as a root mean square.
UNSEEN = 3e-4


class WeakDirections(NamedTuple):
    """Relative `changes` (names, directions) of unit length, and the `steps` (coordinates, directions) to them."""

    changes: Array
    steps: Array


def weak_directions(relative_slopes: Array, jacobian: Array, threshold: float) -> WeakDirections:
    """The directions that change the parameters, but change the norm of the residual by less than the threshold.

    `relative_slopes` (names, coordinates) are the derivatives of the parameters, each over its size. `jacobian`
    (residuals, coordinates) is that of the residual.
    """
    if not relative_slopes.any():
        return WeakDirections(np.zeros((len(relative_slopes), 0)), np.zeros((jacobian.shape[1], 0)))
    changes, sizes, directions = np.linalg.svd(relative_slopes, full_matrices=False)
    # Some directions change no parameter at all, such as a rotation among equal eigenvalues.
    has_effect = sizes > 1e-6 * sizes[0]
    # Each of these steps changes the parameters by a relative amount of unit length.
    steps = directions[has_effect].T / sizes[has_effect]
    effects = jacobian @ steps
    squares, combinations = np.linalg.eigh(effects.T @ effects)
    weak = combinations[:, squares < threshold**2]
    return WeakDirections(changes[:, has_effect] @ weak, steps @ weak)


def is_governed(slopes: Array) -> Array:
    """Which parameters a coordinate on its bound decides, given their derivatives (names,) by it.

    They are those that change by more than a fifth as much as the one that changes most.
    """
    return np.abs(slopes) > 0.2 * np.abs(slopes).max()
