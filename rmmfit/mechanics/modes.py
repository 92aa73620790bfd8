"""Boundary modes u = Σ c_k φ_k, and the energy matrices G that give their energies cᵀ G c.

A mode is the displacement that is prescribed on the whole boundary of a specimen of unit width. The basis modes φ_k
are all monomials of degree 1 and 2 in each component: 10 in the plane and 27 in space. A mode is held as its
coefficients c, and several modes as rows. Functions that are given modes or matrices tell the dimension by their size.
"""

from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics import voigt
from rmmfit.mechanics.tensors import relative_gap, relative_spectrum

# The modes that the report shows, by the one coefficient that each has; and the value of that coefficient.
NAMED = {"stretch": "B11", "shear": "B12", "trapezoid": "C112", "bending": "C211"}
_NAMED_AMPLITUDE = 0.05


class ModeBasis:
    """The basis modes of one dimension. φ_k moves the component `components[k]` by the monomial x^`powers[k]`.

    `parities[k]` tells for each axis whether a reflection of it changes the sign of φ_k. The columns of `straining`
    span all modes but the rigid rotations, and the first of them, `unit_strains`, have the unit Voigt strains.
    `without_rotation` takes a mode to its coefficients in the columns of `straining`.

    The `names` are those of the coefficients in u_i = Σ B_ij x_j + Σ C_ijk x_j x_k, with j ≤ k. All B come first.
    """

    def __init__(self, dimension: int) -> None:
        axes = range(dimension)
        # B_ij has the indices (i, j), and C_ijk has (i, j, k): first the component, then the coordinates.
        indices = [
            (component, *coordinates)
            for degree in (1, 2)
            for component in axes
            for coordinates in combinations_with_replacement(axes, degree)
        ]
        self.dimension = dimension
        self.count = len(indices)
        self.strain_count = voigt.size(dimension)
        self.names = tuple(_coefficient_name(index) for index in indices)
        self.components = np.array([index[0] for index in indices])
        self.powers = np.array([np.bincount(index[1:], minlength=dimension) for index in indices])
        self.is_affine = self.powers.sum(axis=1) == 1
        self.upper_triangle = np.triu_indices(self.count)

        # Reflecting an axis changes the sign of its odd powers, and that of the component along it.
        moves_along = np.eye(dimension, dtype=bool)[self.components]
        self.parities = (self.powers % 2 == 1) != moves_along

        units = np.eye(self.count)
        strains = [(units[indices.index((i, j))] + units[indices.index((j, i))]) / 2 for i, j in voigt.pairs(dimension)]
        self.straining = np.column_stack([*strains, *units[~self.is_affine]])
        self.unit_strains = self.straining[:, : self.strain_count]
        self.without_rotation = np.linalg.pinv(self.straining)
        self.named = {name: _NAMED_AMPLITUDE * units[self.names.index(label)] for name, label in NAMED.items()}

    def draw(self, count: int, seed: int | list[int], amplitude: float) -> Array:
        """Random modes, whose coefficients are uniform between ±amplitude: shape (count, basis modes)."""
        return np.random.default_rng(seed).uniform(-amplitude, amplitude, (count, self.count))


def _coefficient_name(index: tuple[int, ...]) -> str:
    letter = "B" if len(index) == 2 else "C"
    return letter + "".join(str(axis + 1) for axis in index)


@cache
def basis(dimension: int) -> ModeBasis:
    """The basis modes of the plane or of space."""
    return ModeBasis(dimension)


def basis_of(array: Array) -> ModeBasis:
    """The basis to which a mode, rows of modes, or energy matrices belong."""
    return basis({10: 2, 27: 3}[array.shape[-1]])


def displacements(points: Array) -> Array:
    """The basis modes at points of the shape (points, dimension). The result is (points, components, basis modes)."""
    modes = basis(points.shape[1])
    values = np.zeros((len(points), modes.dimension, modes.count))
    for number, (component, powers) in enumerate(zip(modes.components, modes.powers.tolist(), strict=True)):
        factors = [coordinate**power for coordinate, power in zip(points.T, powers, strict=True)]
        values[:, component, number] = np.prod(factors, axis=0)
    return values


def polynomials(mode: Array) -> Array:
    """One mode as a polynomial for each component, in the form of `mechanics.polynomials`."""
    modes = basis_of(mode)
    coefficients = np.zeros((modes.dimension, *[3] * modes.dimension))
    coefficients[modes.components, *modes.powers.T] = mode
    return coefficients


def energies(matrix: Array, modes: Array) -> Array:
    """The energy cᵀ G c of each row c of `modes`."""
    return np.einsum("ik,ik->i", modes @ matrix, modes)


def named_energies(matrix: Array) -> dict[str, float]:
    """The energy of each of the named modes."""
    return {name: float(mode @ matrix @ mode) for name, mode in basis_of(matrix).named.items()}


def mean_error(matrix: Array, reference: Array, modes: Array) -> float:
    """The mean over the modes of |energy / reference energy − 1|."""
    return float(np.abs(energies(matrix, modes) / energies(reference, modes) - 1).mean())


def products(modes: Array) -> Array:
    """For each mode c, the row a with cᵀ G c = a·packed(G). It makes an energy a linear function of G."""
    rows, columns = np.triu_indices(modes.shape[1])
    multiplicities = np.where(rows == columns, 1, 2)
    return modes[:, rows] * modes[:, columns] * multiplicities


def packed(matrix: Array) -> Array:
    """The entries of the upper triangle of an energy matrix, or of each in a stack, as a vector."""
    rows, columns = basis_of(matrix).upper_triangle
    return matrix[..., rows, columns]


def unpacked(triangles: Array) -> Array:
    """The symmetric energy matrices whose upper triangles `packed` has returned."""
    # The triangles of 10 and of 27 rows have 55 and 378 entries.
    modes = basis({55: 2, 378: 3}[triangles.shape[-1]])
    rows, columns = modes.upper_triangle
    matrices = np.empty((*triangles.shape[:-1], modes.count, modes.count))
    matrices[..., rows, columns] = matrices[..., columns, rows] = triangles
    return matrices


def are_straining(modes: Array) -> Array:
    """Which of the modes deform the specimen, and so are neither zero nor a rigid rotation."""
    deformations = modes @ basis_of(modes).without_rotation.T
    return np.linalg.norm(deformations, axis=1) > 1e-6 * np.linalg.norm(modes, axis=1)


def straining_part(matrix: Array) -> Array:
    """An energy matrix on the modes without rigid rotation, where it is positive definite."""
    straining = basis_of(matrix).straining
    return straining.T @ matrix @ straining


def apparent_stiffness(matrix: Array, volume: float) -> Array:
    """The Voigt matrix C for which ½ V εᵀ C ε is the energy of every affine mode with the strain ε."""
    count = basis_of(matrix).strain_count
    return 2 * straining_part(matrix)[:count, :count] / volume


def affine_matrix(stiffness: Array, volume: float) -> Array:
    """The energy matrix that gives ½ V εᵀ C ε, where ε is the strain of a mode's affine part."""
    to_strain = basis(voigt.dimension_of(stiffness)).without_rotation[: len(stiffness)]
    return volume / 2 * to_strain.T @ stiffness @ to_strain


def largest_error(matrix: Array, reference: Array) -> float:
    """The largest relative difference in energy between two energy matrices, over all modes."""
    return relative_gap(straining_part(matrix), straining_part(reference))


def transformation(operation: Array) -> Array:
    """The matrix that takes a mode u to its image Q u(Qᵀ x) under an orthogonal matrix Q."""
    return _transformation(tuple(map(tuple, operation.tolist())))


@cache
def _transformation(rows: tuple[tuple[float, ...], ...]) -> Array:
    operation = np.array(rows)
    # The images are quadratic too, so their values at enough points in general position determine them.
    points = np.random.default_rng(0).normal(size=(basis(len(operation)).count, len(operation)))
    originals = displacements(points).reshape(points.size, -1)
    images = (operation @ displacements(points @ operation)).reshape(points.size, -1)
    return np.linalg.lstsq(originals, images, rcond=None)[0]


def rotated_images(members: Array) -> Array:
    """The numbers (images, modes) of a class of basis modes in space, and of its images as x, y and z change places.

    `members` are the numbers of the class's basis modes, which must be of one parity. They are the first row. A class
    that is its own image has one row. Of three classes that are each other's images, the one that treats y and z alike
    has three rows, and the others have none, so that each set of images is solved once.
    """
    image_of_mode = transformation(np.roll(np.eye(3), 1, axis=0)).argmax(axis=0)
    images = np.array([members, image_of_mode[members], image_of_mode[image_of_mode[members]]])
    if set(images[1]) == set(members):
        return images[:1]
    _, along_y, along_z = basis(3).parities[members[0]]
    return images if along_y == along_z else images[:0]


def worst_mode(matrix: Array, reference: Array) -> tuple[float, dict[str, float]]:
    """The signed relative error of the mode whose energy differs most from the reference's, and its coefficients."""
    errors, vectors = relative_spectrum(straining_part(matrix - reference), straining_part(reference))
    worst = np.abs(errors).argmax()
    return float(errors[worst]), by_name(basis_of(matrix).straining @ vectors[:, worst])


def principal_modes(matrix: Array, reference: Array) -> tuple[Array, Array]:
    """The solutions of G c = ratio·G_reference c: the ratios of energy in rising order, and their modes as columns."""
    ratios, vectors = relative_spectrum(straining_part(matrix), straining_part(reference))
    return ratios.clip(min=1e-30), basis_of(matrix).straining @ vectors


def by_name(mode: Array) -> dict[str, float]:
    """A mode's coefficients by their names, scaled so that the largest is 1."""
    scaled = mode / mode[np.abs(mode).argmax()]
    return dict(zip(basis_of(mode).names, scaled.tolist(), strict=True))


def coupling_part(matrix: Array) -> Array:
    """An energy matrix with only the entries that couple affine to quadratic modes. A centre of symmetry has none."""
    is_affine = basis_of(matrix).is_affine
    return np.where(is_affine[:, None] != is_affine, matrix, 0)
