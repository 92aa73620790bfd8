"""A continuum's energy density as a quadratic form in the values of its fields."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.models.base import Continuum, Fields

_SHAPES = {"grad_u": (2, 2), "P": (2, 2), "curl_P": (2,), "grad_P": (2, 2, 2)}


def layout(model: Continuum) -> dict[str, tuple[int, ...]]:
    """The fields that the model has, in the order in which their values are strung together."""
    names = {None: ["grad_u"], "H(curl)": ["grad_u", "P", "curl_P"], "H1": ["grad_u", "P", "grad_P"]}
    return {name: _SHAPES[name] for name in names[model.micro_space]}


def split(model: Continuum, values: Array) -> dict[str, Array]:
    """Values that are strung together along the last axis, by field."""
    ends = np.cumsum([np.prod(shape) for shape in layout(model).values()])
    parts = zip(layout(model).items(), np.split(values, ends[:-1], axis=-1), strict=True)
    return {name: part.reshape(*values.shape[:-1], *shape) for (name, shape), part in parts}


def hessian(model: Continuum, moduli: dict[str, Array]) -> Array:
    """H with W = ½ qᵀHq, where q holds the values of all fields."""
    count = sum(int(np.prod(shape)) for shape in layout(model).values())
    responses = [model.measures(Fields(**split(model, unit))) for unit in np.eye(count)]
    total = np.zeros((count, count))
    for measure, matrix in moduli.items():
        operator = np.array([response[measure] for response in responses])
        total += np.einsum("pvi,ij,qvj->pq", operator, matrix, operator)
    return total


def has_mirror_planes(model: Continuum, moduli: dict[str, Array]) -> bool:
    """Whether reflecting x, or y, leaves this energy as it is."""
    matrix = hessian(model, moduli)
    for flip in ([-1, 1], [1, -1]):
        signs = {name: np.prod(np.take(flip, np.indices(shape)), axis=0) for name, shape in layout(model).items()}
        # A curl is an axial vector.
        flat = np.concatenate([(-sign if name == "curl_P" else sign).ravel() for name, sign in signs.items()])
        if (matrix * (np.outer(flat, flat) < 0)).any():
            return False
    return True
