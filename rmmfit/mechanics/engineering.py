"""Engineering constants of an elasticity tensor, which is given as a Voigt matrix C with the compliance S = C⁻¹."""

from itertools import permutations

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics import voigt


def moduli(tensor: Array) -> dict[str, float]:
    """Young's moduli along the axes and the shear moduli, 1/S_ii; and K, the bulk modulus under equal stresses."""
    dimension = voigt.dimension_of(tensor)
    compliance = np.linalg.inv(tensor)
    by_name = {}
    for row, (i, j) in enumerate(voigt.pairs(dimension)):
        name = f"E_{'xyz'[i]}" if i == j else f"G_{'xyz'[i]}{'xyz'[j]}"
        by_name[name] = float(1 / compliance[row, row])
    by_name["K"] = float(1 / compliance[:dimension, :dimension].sum())
    return by_name


def poisson_ratios(tensor: Array) -> dict[str, float]:
    """The ratios −S_ij/S_ii. nu_xy is the contraction along y over the extension along x, under a stress along x."""
    compliance = np.linalg.inv(tensor)
    axis_pairs = permutations(range(voigt.dimension_of(tensor)), 2)
    return {f"nu_{'xyz'[i]}{'xyz'[j]}": float(-compliance[i, j] / compliance[i, i]) for i, j in axis_pairs}


def constants(tensor: Array) -> dict[str, float]:
    """All engineering constants by name: the moduli, and then Poisson's ratios."""
    return moduli(tensor) | poisson_ratios(tensor)


def young(tensor: Array, directions: Array) -> Array:
    """Young's modulus E(n) = 1/(σ·Sσ), with σ = n ⊗ n, for unit vectors n of the shape (directions, dimension)."""
    stresses = np.stack([directions[:, i] * directions[:, j] for i, j in voigt.pairs(directions.shape[1])])
    strains = np.linalg.solve(tensor, stresses)
    return 1 / np.einsum("ip,ip->p", stresses, strains)


def young_around(tensor: Array, angles: Array) -> Array:
    """Young's modulus in the x-y plane, at these angles in radians from x towards y."""
    directions = np.stack([np.cos(angles), np.sin(angles), np.zeros_like(angles)], axis=1)
    return young(tensor, directions[:, : voigt.dimension_of(tensor)])
