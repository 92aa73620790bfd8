"""Boundary modes u = Σ c_k φ_k, and the energy matrices G that give their energies cᵀGc."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.tensors import relative_gap, relative_spectrum

NAMES = ("B11", "B12", "B21", "B22", "C111", "C112", "C122", "C211", "C212", "C222")
COUNT = len(NAMES)
AFFINE = 4
# φ_k moves one component by the monomial x^a y^b: (component, a, b).
MONOMIALS = [(i, a, 1 - a) for i in (0, 1) for a in (1, 0)] + [(i, a, 2 - a) for i in (0, 1) for a in (2, 1, 0)]
# Columns that span every mode but the rigid rotation; the first three are the unit Voigt strains.
STRAINING = np.zeros((COUNT, COUNT - 1))
STRAINING[[0, 3, 1, 2], [0, 1, 2, 2]] = 1, 1, 0.5, 0.5
STRAINING[AFFINE:, 3:] = np.eye(COUNT - AFFINE)
# Maps a mode to its coefficients in STRAINING, dropping the rotation.
WITHOUT_ROTATION = np.linalg.pinv(STRAINING)

NAMED = {
    name: 0.05 * np.eye(COUNT)[NAMES.index(coefficient)]
    for name, coefficient in {"stretch": "B11", "shear": "B12", "trapezoid": "C112", "bending": "C211"}.items()
}


def displacements(points: Array) -> Array:
    """φ_k at the points: shape (points, component, mode)."""
    values = np.zeros((len(points), 2, COUNT))
    for k, (component, a, b) in enumerate(MONOMIALS):
        values[:, component, k] = points[:, 0] ** a * points[:, 1] ** b
    return values


def polynomials(mode: Array) -> Array:
    """A mode as one matrix per component, whose entry (a, b) multiplies x^a y^b."""
    coefficients = np.zeros((2, 3, 3))
    coefficients[tuple(np.transpose(MONOMIALS))] = mode
    return coefficients


def draw(count: int, seed: int | list[int], amplitude: float) -> Array:
    return np.random.default_rng(seed).uniform(-amplitude, amplitude, (count, COUNT))


def energies(matrix: Array, modes: Array) -> Array:
    return np.einsum("ik,ik->i", modes @ matrix, modes)


def mean_error(matrix: Array, reference: Array, modes: Array) -> float:
    return float(np.abs(energies(matrix, modes) / energies(reference, modes) - 1).mean())


def products(modes: Array) -> Array:
    """Rows a with cᵀGc = a·packed(G)."""
    rows, columns = np.triu_indices(modes.shape[1])
    return modes[:, rows] * modes[:, columns] * np.where(rows == columns, 1, 2)


def packed(matrix: Array) -> Array:
    """The upper triangle of each matrix in a stack."""
    return matrix[(..., *_UPPER)]


_UPPER = np.triu_indices(COUNT)


def strains(modes: Array) -> Array:
    """Which modes deform the specimen at all."""
    return np.linalg.norm(modes @ WITHOUT_ROTATION.T, axis=1) > 1e-6 * np.linalg.norm(modes, axis=1)


def straining_part(matrix: Array) -> Array:
    return STRAINING.T @ matrix @ STRAINING


def apparent_stiffness(matrix: Array, area: float) -> Array:
    """The elasticity tensor that has the same energy in every affine mode."""
    return 2 * straining_part(matrix)[:3, :3] / area


def affine_matrix(stiffness: Array, area: float) -> Array:
    """The energy matrix of a mode's affine part in a homogeneous body."""
    return area / 2 * WITHOUT_ROTATION[:3].T @ stiffness @ WITHOUT_ROTATION[:3]


def largest_error(matrix: Array, reference: Array) -> float:
    """The largest relative difference in energy that any mode shows."""
    return relative_gap(straining_part(matrix), straining_part(reference))


def worst_mode(matrix: Array, reference: Array) -> tuple[Array, float]:
    """The mode that `matrix` gets most wrong, with largest coefficient 1, and its signed error."""
    errors, vectors = relative_spectrum(straining_part(matrix - reference), straining_part(reference))
    worst = np.abs(errors).argmax()
    mode = STRAINING @ vectors[:, worst]
    return mode / mode[np.abs(mode).argmax()], float(errors[worst])


def coupling_part(matrix: Array) -> Array:
    """The entries that couple affine and quadratic modes. A centre of symmetry makes them zero."""
    is_affine = np.arange(COUNT) < AFFINE
    return matrix * (is_affine[:, None] != is_affine)
