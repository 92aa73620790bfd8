"""A continuum's energy density as a quadratic form ½ qᵀ H q, where the vector q holds all components of its fields."""

import math
from functools import reduce

import numpy as np
from scipy import linalg

from rmmfit.arrays import Array
from rmmfit.mechanics import voigt
from rmmfit.models.base import Continuum
from rmmfit.models.energy import Energy, Fields

# The fields that a continuum has, by the space of its micro-distortion.
_FIELD_NAMES = {None: ["grad_u"], "H(curl)": ["grad_u", "P", "curl_P"], "H1": ["grad_u", "P", "grad_P"]}


def field_shapes(model: Continuum) -> dict[str, tuple[int, ...]]:
    """The shape of each of the continuum's fields, in the order in which q holds them."""
    d = model.dimension
    # The curl of a row is a number in the plane, and a vector in space.
    shapes = {"grad_u": (d, d), "P": (d, d), "grad_P": (d, d, d), "curl_P": (d, math.comb(d, 2))}
    return {name: shapes[name] for name in _FIELD_NAMES[model.micro_space]}


def scale_count(dimension: int) -> int:
    """How many scales a face layer has: one for each Voigt component of the strain, and one for the curvature."""
    return voigt.size(dimension) + 1


def scale_numbers(model: Continuum) -> dict[str, Array]:
    """For each component of a continuum's fields, the number of the layer's scale that multiplies it.

    A scale is the square root of a face layer's factor. The components ij and ji have that of their Voigt component,
    and a curvature has the last. Each array has the shape of its field.
    """
    curvature = voigt.size(model.dimension)
    # Read as a stress, the numbers 0, 1, … become the matrix that has each one at the places of its Voigt component.
    (of_strain,) = voigt.stress_tensors(np.arange(curvature)[None], model.dimension)
    return {
        name: of_strain if name in ("grad_u", "P") else np.full(shape, curvature)
        for name, shape in field_shapes(model).items()
    }


def scale_of_component(model: Continuum) -> Array:
    """The number of the scale that multiplies each entry of q, the vector of all components of the fields."""
    return np.concatenate([numbers.ravel() for numbers in scale_numbers(model).values()])


def split(model: Continuum, q: Array) -> dict[str, Array]:
    """The fields by name, as views of an array that has q along its last axis."""
    shapes = field_shapes(model)
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    parts = np.split(q, ends[:-1], axis=-1)
    return {name: part.reshape(*q.shape[:-1], *shapes[name]) for name, part in zip(shapes, parts, strict=True)}


def hessian(model: Continuum, energy: Energy) -> Array:
    """The symmetric matrix H (components of q, components of q) for which the energy density is ½ qᵀ H q."""
    count = sum(math.prod(shape) for shape in field_shapes(model).values())
    unit_states = [Fields(**split(model, q)) for q in np.eye(count)]
    half = np.zeros((count, count))
    for (first, second), moduli in energy.moduli.items():
        # By component of q, row of the measure, and entry of the row.
        left = np.array([first.of(state) for state in unit_states])
        right = np.array([second.of(state) for state in unit_states])
        half += np.einsum("pri,ij,qrj->pq", left, moduli, right)
    return half + half.T


def field_map(model: Continuum, operation: Array) -> Array:
    """The matrix that takes q to the q of the fields' image under a rotation or a reflection.

    `operation` is the orthogonal matrix (dimension, dimension) of that rotation or reflection.
    """
    # A curl is an axial vector, which in the plane points along z.
    axial = round(np.linalg.det(operation)) * (operation if len(operation) == 3 else np.ones((1, 1)))
    by_index = {
        "grad_u": [operation] * 2,
        "P": [operation] * 2,
        "grad_P": [operation] * 3,
        "curl_P": [operation, axial],
    }
    return linalg.block_diag(*(reduce(np.kron, by_index[name]) for name in field_shapes(model)))


def is_kept_by(model: Continuum, hessians: Array, operation: Array) -> bool:
    """Whether an operation that maps the axes onto one another leaves each of a stack of Hessians as it is."""
    R = field_map(model, operation)
    roots = np.sqrt(np.abs(np.einsum("...ii->...i", hessians)))
    # The entry H_ij may change by rounding, which is judged against √(H_ii H_jj).
    allowed = 1e-11 * roots[..., None] * roots[..., None, :]
    return bool((np.abs(R.T @ hessians @ R - hessians) <= allowed).all())


def resists_rotation(model: Continuum, energy: Energy) -> bool:
    """Whether a uniform rotation in P, with u at rest, costs energy."""
    H = hessian(model, energy)
    q = np.zeros(len(H))
    P = split(model, q)["P"]
    P[0, 1] = 1
    P[1, 0] = -1
    return bool((H @ q).any())
