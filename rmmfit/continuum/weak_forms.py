"""A continuum in UFL: its elements, its fields and its energy, on a mesh of any dimension."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from rmmfit.arrays import Array
from rmmfit.fem.serendipity import nodal_serendipity
from rmmfit.models.base import Continuum
from rmmfit.models.energy import Fields, Pair, curl
from rmmfit.models.kinematics import field_shapes, scale_count, scale_numbers


def element(model: Continuum, mesh: Any, degree: int, is_reduced: bool = False) -> Any:
    """The mixed element: a Lagrange vector for u, then for P either N1curl rows or Lagrange components.

    If the element `is_reduced`, u has the quadratic serendipity element instead.
    """
    return _element(model.micro_space, mesh.basix_cell(), model.dimension, degree, is_reduced)


@cache
def _element(micro_space: str | None, shape: Any, dimension: int, degree: int, is_reduced: bool) -> Any:
    of_component = nodal_serendipity(shape) if is_reduced else basix.ufl.element("Lagrange", shape, degree)
    parts = [basix.ufl.blocked_element(of_component, shape=(dimension,))]
    if micro_space == "H(curl)":
        parts += [basix.ufl.element("N1curl", shape, degree)] * dimension
    elif micro_space == "H1":
        parts += [basix.ufl.element("Lagrange", shape, degree)] * dimension**2
    return basix.ufl.mixed_element(parts)


def split(model: Continuum, function: Any) -> tuple[Any, Any]:
    """The displacement u and the micro-distortion P of a function of the mixed space. A classical P is None."""
    entries = [function[index] for index in range(function.ufl_shape[0])]
    u, *rows_of_P = (entries[start : start + model.dimension] for start in range(0, len(entries), model.dimension))
    return ufl.as_vector(u), ufl.as_matrix(rows_of_P) if model.micro_space else None


def _as_array(expression: Any) -> Array:
    """A UFL tensor as a NumPy array of its scalar components, on which the models' strain measures can work."""
    array = np.empty(expression.ufl_shape, dtype=object)
    for index in np.ndindex(array.shape):
        array[index] = expression[index]
    return array


def fields(model: Continuum, u: Any, P: Any, scales: Any = None) -> Fields:
    """The fields on which the energy depends. `scales` is any function from `scale_field` that multiplies them."""
    if scales is not None:
        plain = fields(model, u, P)
        factors = multipliers(model, scales)
        return Fields(**{name: getattr(plain, name) * getattr(factors, name) for name in field_shapes(model)})
    grad_u = _as_array(ufl.grad(u))
    if model.micro_space is None:
        return Fields(grad_u)
    grad_P = _as_array(ufl.grad(P))
    if model.micro_space == "H1":
        return Fields(grad_u, _as_array(P), grad_P=grad_P)
    return Fields(grad_u, _as_array(P), curl_P=curl(grad_P))


def flattened(model: Continuum, tensors: Fields) -> list[Any]:
    """All components of the fields in one list, in the order that the energy's Hessian has."""
    return [component for name in field_shapes(model) for component in getattr(tensors, name).ravel()]


def multipliers(model: Continuum, scales: Any) -> Fields:
    """What the face layers multiply each component of the fields by."""
    return Fields(**{name: _as_array(scales)[numbers] for name, numbers in scale_numbers(model).items()})


def scale_field(mesh: Any) -> Any:
    """A function with each element's scales of the Voigt components and of the curvature. All start as 1."""
    field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0, (scale_count(mesh.geometry.dim),))))
    field.x.array[:] = 1
    return field


def set_scales(field: Any, scales: Array) -> None:
    """Fill a scale field from a row for each of this rank's elements and its ghosts."""
    field.x.array.reshape(-1, *field.ufl_shape)[field.function_space.dofmap.list[:, 0]] = scales


def scales_of(field: Any) -> Array:
    """The values of a scale field, with a row for each of this rank's elements and its ghosts."""
    return field.x.array.reshape(-1, *field.ufl_shape)[field.function_space.dofmap.list[:, 0]]


def bilinear(moduli: Mapping[Pair, Any], first: Fields, second: Fields) -> Any:
    """The symmetric form a(first, second), for which the energy density is W = ½ a(fields, fields).

    `moduli` has a UFL matrix M for each pair of strain measures (e, f) that adds e·M f to W.
    """

    def work(pair: Pair, M: Any, left: Fields, right: Fields) -> Any:
        """e·M f, summed over the rows of the two measures, with e of the `left` fields and f of the `right` ones."""
        rows = zip(pair[0].of(left), pair[1].of(right), strict=True)
        return sum(ufl.inner(M * ufl.as_vector(list(f)), ufl.as_vector(list(e))) for e, f in rows if _is_symbolic(e))

    def symmetrised(pair: Pair, M: Any) -> Any:
        if pair[0] == pair[1]:
            return 2 * work(pair, M, second, first)
        return work(pair, M, second, first) + work(pair, M, first, second)

    return sum(symmetrised(pair, M) for pair, M in moduli.items())


def _is_symbolic(row: Array) -> bool:
    """Whether a row of a strain measure depends on the fields. In the plane, some rows are plain zeros."""
    return any(isinstance(entry, ufl.core.expr.Expr) for entry in row)


def mismatch(model: Continuum, u: Any, P: Any, normal: Any) -> Any:
    """The tensor (P − ∇u)(I − n⊗n), which consistent coupling makes zero on a boundary with the `normal` n.

    If the model's coupling is "normal", n⊗n multiplies it from the left, which keeps only its normal row.
    """
    onto_normal = ufl.outer(normal, normal)
    tangential = (P - ufl.grad(u)) * (ufl.Identity(model.dimension) - onto_normal)
    return onto_normal * tangential if model.coupling == "normal" else tangential
