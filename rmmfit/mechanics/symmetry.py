"""Symmetry classes of elasticity tensors, in the cell's axes.

The classes are told apart in a basis of pure strains: distortions along the axes, shears, and the dilatation. In
that basis, a class is a pattern of zeros and of equal diagonal entries.

An `axis` is 0, 1 or 2 for x, y or z. It is that of a uniaxial class in space, and no other class depends on it.
"""

from collections.abc import Sequence
from functools import cache
from itertools import permutations, product
from typing import Literal, NamedTuple, get_args

import numpy as np

from rmmfit.arrays import Array
from rmmfit.mechanics import voigt
from rmmfit.mechanics.tensors import cubic, relative_gap, unit_entry

type Symmetry = Literal["isotropic", "cubic", "transversely_isotropic", "tetragonal", "orthotropic", "general"]
SYMMETRIES: tuple[Symmetry, ...] = get_args(Symmetry.__value__)
# In space these have an axis. In the plane, "tetragonal" is the class of a quarter turn without mirror planes.
UNIAXIAL: tuple[Symmetry, ...] = ("transversely_isotropic", "tetragonal")
_DISTORTION, _SHEAR, _DILATATION = range(3)
# In space: the pure strains, numbered from 0 as `pure_strains` lists them, in which a tensor of the class is equally
# stiff. Those are the two shears along the axis, and perhaps the distortion and the shear across it.
_EQUAL_STRAINS = {"tetragonal": [[2, 3]], "transversely_isotropic": [[2, 3], [0, 4]]}
# The two pure strains that a uniaxial class couples, by dimension: in the plane the distortion and the shear, and in
# space the distortion along the axis and the dilatation.
_COUPLED_STRAINS = {2: (0, 1), 3: (1, 5)}


class PureStrains(NamedTuple):
    """The pure strains as the columns of a Voigt matrix, its inverse, and the kind of each strain.

    A kind is `_DISTORTION`, `_SHEAR` or `_DILATATION`.
    """

    strains: Array
    inverse: Array
    kinds: Array


def classes(dimension: int) -> tuple[Symmetry, ...]:
    """The classes that exist in this dimension, the most symmetric first."""
    return tuple(symmetry for symmetry in SYMMETRIES if dimension == 3 or symmetry != "transversely_isotropic")


@cache
def pure_strains(dimension: int, axis: int = 2) -> PureStrains:
    """The strains in which a cubic tensor is diagonal, scaled so that its entries are μ, μ* and the bulk modulus.

    In the plane they are a distortion, the shear and the dilatation. In space they are a distortion across `axis`,
    one along it, two shears along it, the shear across it, and the dilatation.
    """
    size = voigt.size(dimension)
    shear_count = size - dimension
    strains = np.zeros((size, size))
    for k in range(1, dimension):
        strains[: k + 1, k - 1] = np.append(np.ones(k), -k) / np.sqrt(2 * k * (k + 1))
    strains[dimension:, dimension - 1 : -1] = np.eye(shear_count)
    strains[:dimension, -1] = 1 / dimension
    if dimension == 3:
        # So far the axis is z. A cyclic shift of the normal rows and of the shear rows makes it another.
        strains = np.vstack([np.roll(rows, axis + 1, axis=0) for rows in np.split(strains, 2)])
    kinds = np.repeat([_DISTORTION, _SHEAR, _DILATATION], [dimension - 1, shear_count, 1])
    return PureStrains(strains, np.linalg.inv(strains), kinds)


def pure_moduli(tensor: Array) -> Array:
    """A tensor's mean stiffness in each kind of pure strain: μ, μ* and the bulk modulus λ + 2μ/dimension."""
    strains, _, kinds = pure_strains(voigt.dimension_of(tensor))
    stiffnesses = np.diag(strains.T @ tensor @ strains)
    return np.bincount(kinds, stiffnesses) / np.bincount(kinds)


def shear_scale(macro: Array) -> float:
    """μ = (μ_macro² μ*_macro³)^(1/5), the modulus that gives Lc its dimension."""
    mu, mu_star, _ = pure_moduli(macro)
    return float(mu**0.4 * mu_star**0.6)


@cache
def class_basis(symmetry: Symmetry, dimension: int, suffix: str = "", axis: int = 2) -> dict[str, Array]:
    """The named moduli of a class, each with the Voigt matrix that it multiplies. Each name ends in `suffix`.

    The plane's tetragonal class names all six entries, of which C22 = C11 and C26 = −C16.
    """
    if symmetry == "isotropic":
        return {f"mu{suffix}": cubic(1, 1, 0, dimension), f"lambda{suffix}": cubic(0, 0, 1, dimension)}
    if symmetry == "cubic":
        return {
            f"mu{suffix}": cubic(1.0, 0.0, 0.0, dimension),
            f"mu_star{suffix}": cubic(0.0, 1.0, 0.0, dimension),
            f"lambda{suffix}": cubic(0.0, 0.0, 1.0, dimension),
        }
    if symmetry in UNIAXIAL and dimension == 3:
        return _uniaxial_basis(symmetry, suffix, axis)
    return {
        f"C{label}{suffix}": unit_entry(voigt.size(dimension), row, column)
        for label, (row, column) in voigt.entries(dimension).items()
        # An orthotropic tensor has only its diagonal, and the couplings between normal strains.
        if symmetry != "orthotropic" or row == column or column < dimension
    }


def _uniaxial_basis(symmetry: Symmetry, suffix: str, axis: int) -> dict[str, Array]:
    """For the axis z, the moduli are C11 = C22, C33, C12, C13 = C23, C44 = C55 and C66."""
    a, b = sorted({0, 1, 2} - {axis})
    # In Voigt's order, the shear across an axis has the number 3 + axis.
    equal_entries = [
        [(a, a), (b, b)],
        [(axis, axis)],
        [(a, b)],
        [(a, axis), (b, axis)],
        [(3 + a, 3 + a), (3 + b, 3 + b)],
        [(3 + axis, 3 + axis)],
    ]
    names = [f"C{min(entries[0]) + 1}{max(entries[0]) + 1}{suffix}" for entries in equal_entries]
    tensors = [np.sum([unit_entry(6, *entry) for entry in entries], axis=0) for entries in equal_entries]
    if symmetry == "transversely_isotropic":
        # Here C66 = (C11 − C12)/2 is no modulus in its own right.
        shear_across = tensors.pop()
        names.pop()
        tensors[0] = tensors[0] + shear_across / 2
        tensors[2] = tensors[2] - shear_across / 2
    return dict(zip(names, tensors, strict=True))


def independent_tensors(symmetry: Symmetry, dimension: int) -> list[Array]:
    """Linearly independent Voigt matrices that span the class."""
    if symmetry == "tetragonal" and dimension == 2:
        return [*class_basis("cubic", 2).values(), unit_entry(3, 0, 2) - unit_entry(3, 1, 2)]
    return list(class_basis(symmetry, dimension).values())


def into_class(tensor: Array, symmetry: Symmetry, side: Literal[-1, 0, 1] = 0, axis: int = 2) -> Array:
    """A tensor of the class near the given one: its projection (`side` 0), an upper bound (1) or a lower one (−1).

    A bound holds in every strain. For that, each coupling that the class lacks is paid for on the diagonal, as in
    Gershgorin's theorem.
    """
    dimension = voigt.dimension_of(tensor)
    strains, inverse, _ = pure_strains(dimension, axis)
    pure = strains.T @ tensor @ strains

    is_allowed = _allowed_entries(symmetry, dimension)
    root = np.sqrt(np.diag(pure))
    # For each row i, this is Σ |A_ij| √(A_ii/A_jj) over the entries of A = `pure` that the class lacks.
    dropped_couplings = root * (np.abs(np.where(is_allowed, 0, pure)) @ (1 / root))
    pure = np.where(is_allowed, pure, 0) + side * np.diag(dropped_couplings)

    for equal in _equally_stiff_strains(symmetry, dimension):
        moduli = np.diag(pure)[equal]
        pure[equal, equal] = {-1: moduli.min(), 0: moduli.mean(), 1: moduli.max()}[side]
    return inverse.T @ pure @ inverse


def _allowed_entries(symmetry: Symmetry, dimension: int) -> Array:
    """Which entries a tensor of the class may have in the basis of pure strains."""
    kinds = pure_strains(dimension).kinds
    if symmetry == "general":
        return np.ones((len(kinds), len(kinds)), dtype=bool)
    is_allowed = np.eye(len(kinds), dtype=bool)
    if symmetry == "orthotropic":
        is_allowed |= np.outer(kinds != _SHEAR, kinds != _SHEAR)
    if symmetry in UNIAXIAL:
        first, second = _COUPLED_STRAINS[dimension]
        is_allowed[first, second] = is_allowed[second, first] = True
    return is_allowed


def _equally_stiff_strains(symmetry: Symmetry, dimension: int) -> list[Array]:
    """The groups of pure strains, by their numbers, in which a tensor of the class has one stiffness."""
    kinds = pure_strains(dimension).kinds
    if symmetry == "isotropic":
        return [np.flatnonzero(kinds != _DILATATION)]
    if symmetry == "cubic":
        return [np.flatnonzero(kinds == _DISTORTION), np.flatnonzero(kinds == _SHEAR)]
    if symmetry in UNIAXIAL and dimension == 3:
        return [np.array(group) for group in _EQUAL_STRAINS[symmetry]]
    return []


@cache
def axis_operations(dimension: int) -> list[Array]:
    """The rotations and reflections that map the axes onto one another, as matrices; the identity comes first."""
    orders = permutations(np.eye(dimension, dtype=int))
    all_signs = list(product((1, -1), repeat=dimension))
    return [np.array(rows) * signs for rows in orders for signs in all_signs]


def reflections(dimension: int) -> list[Array]:
    """The matrix of the reflection of each axis."""
    return [np.diag(signs) for signs in 1 - 2 * np.eye(dimension, dtype=int)]


def as_group(operations: Sequence[Array]) -> list[Array]:
    """The operations if they form a group, and otherwise only the first, which must be the identity.

    Symmetries that were each found to a tolerance need not contain their products.
    """
    members = {operation.tobytes() for operation in operations}
    is_closed = all((first @ second).tobytes() in members for first in operations for second in operations)
    return list(operations if is_closed else operations[:1])


def best_axis(tensors: Sequence[Array], symmetry: Symmetry) -> int:
    """The axis about which the tensors come nearest to the class; z if that makes no difference."""
    if symmetry not in UNIAXIAL or voigt.dimension_of(tensors[0]) == 2:
        return 2
    gaps = [_gap_to_class(tensors, symmetry, axis) for axis in range(3)]
    return next(axis for axis in (2, 0, 1) if gaps[axis] <= min(gaps) + 1e-9)


def _gap_to_class(tensors: Sequence[Array], symmetry: Symmetry, axis: int) -> float:
    """The largest relative difference in energy between any of the tensors and its projection into the class."""
    return max(relative_gap(into_class(tensor, symmetry, axis=axis), tensor) for tensor in tensors)


def detect_symmetry(tensors: Sequence[Array], tolerance: float) -> Symmetry:
    """The most symmetric class that holds every one of the tensors, to a relative tolerance."""
    for symmetry in classes(voigt.dimension_of(tensors[0]))[:-1]:
        if _gap_to_class(tensors, symmetry, best_axis(tensors, symmetry)) <= tolerance:
            return symmetry
    return "general"


def common_class(first: Symmetry, second: Symmetry, dimension: int) -> Symmetry:
    """The most symmetric class that contains both of two classes."""
    if {first, second} == {"cubic", "transversely_isotropic"}:
        return "tetragonal"
    if {first, second} == {"tetragonal", "orthotropic"} and dimension == 2:
        return "general"
    return max(first, second, key=SYMMETRIES.index)
