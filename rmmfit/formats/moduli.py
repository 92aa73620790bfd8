"""The elastic constants of solvers' material cards, as Voigt matrices in plane strain, in plane stress and in space.

Those are the three states. The matrices are returned under the keys "strain", "stress" and "solid", in rmmfit's order.
"""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics.tensors import from_young


def isotropic(young: float, poisson: float) -> dict[str, Array]:
    """The stiffness of an isotropic material in each state, "strain", "stress" or "solid", in which it is stable."""
    if not (young > 0 and -1 < poisson < 1):
        return {}
    states = ("strain", "stress", "solid") if poisson < 0.5 else ("stress",)
    return {state: from_young(young, poisson, state) for state in states}


def lamina(young1: float, young2: float, poisson12: float, shear12: float) -> dict[str, Array]:
    """The plane-stress stiffness of an orthotropic sheet; nothing if its constants are not stable."""
    if min(young1, young2, shear12) <= 0 or poisson12**2 * young2 >= young1:
        return {}
    coupling = -poisson12 / young1
    return {"stress": np.linalg.inv([[1 / young1, coupling, 0], [coupling, 1 / young2, 0], [0, 0, 1 / shear12]])}


def engineering(constants: list[float]) -> dict[str, Array]:
    """The stiffness in each state from E1, E2, E3, ν12, ν13, ν23, G12, G13 and G23; nothing if it is not stable."""
    moduli = np.array(constants[:3] + constants[6:9])
    if moduli.min() <= 0:
        return {}
    compliance = np.diag(1 / moduli)
    for (i, j), poisson in zip(((0, 1), (0, 2), (1, 2)), constants[3:6], strict=True):
        compliance[i, j] = compliance[j, i] = -poisson / moduli[i]
    return solid(np.linalg.inv(compliance)) if is_stable(compliance) else {}


def solid(stiffness: Array) -> dict[str, Array]:
    """The stiffness in each state from a 6×6 matrix in the order 11, 22, 33, 12, 13, 23; nothing if not stable."""
    if not is_stable(stiffness):
        return {}
    voigt_order = [0, 1, 2, 5, 4, 3]
    in_plane = np.ix_([0, 1, 3], [0, 1, 3])
    return {
        "strain": stiffness[in_plane],
        "stress": np.linalg.inv(np.linalg.inv(stiffness)[in_plane]),
        "solid": stiffness[np.ix_(voigt_order, voigt_order)],
    }


def is_stable(matrix: Array) -> bool:
    """Whether a stiffness or a compliance is finite and positive definite."""
    return bool(np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 1e-12 * np.abs(matrix).max())
