"""A plane continuum's element on the unit square, from which those of any rectilinear grid follow by scaling.

Its fields are sampled from the UFL expressions, so its matrices are those of the weak form.
"""

from functools import cached_property
from itertools import product
from typing import NamedTuple

import basix
import numpy as np

from rmmfit.arrays import Array
from rmmfit.continuum.discretisation import Discretisation
from rmmfit.continuum.samples import field_samples
from rmmfit.fem.meshes import facets_where, from_grid
from rmmfit.mechanics import modes
from rmmfit.models.base import Continuum
from rmmfit.models.kinematics import field_map, field_shapes
from rmmfit.runtime.parallel import Team

# The powers of x and y in a quadratic, and six points of the unit square at which its values determine it.
_QUADRATIC_POWERS = np.array([(a, b) for a in range(3) for b in range(3 - a)])
_QUADRATIC_POINTS = _QUADRATIC_POWERS / 2
_known_elements: dict[tuple, "UnitElement"] = {}


def unit_element(model: Continuum, degree: int) -> "UnitElement":
    """The element of a degree, which all continua with the same spaces and the same coupling share."""
    key = (model.micro_space, model.coupling, degree)
    if key not in _known_elements:
        _known_elements[key] = UnitElement(model, degree)
    return _known_elements[key]


class _ComponentGroup(NamedTuple):
    """The `components` of the fields that scale with the same `powers` of the widths, and their `samples`."""

    powers: Array
    components: Array
    samples: Array


class UnitElement:
    """An element with `size` unknowns, the first `interior_count` of which it shares with no neighbour.

    Each unknown belongs to a vertex, an edge or the interior. `places` (unknowns, 2) has the middle of that, in half
    widths, and `labels` tells apart the unknowns at one place. `is_clamped` (axes, low or high side, unknowns) tells
    which are fixed if a side is clamped.

    `samples` (Gauss points, components, unknowns) are the fields, times the root of each point's weight. On a
    rectangle of the widths hx and hy, a component with the `powers` (a, b) is divided by hx^a hy^b.
    """

    def __init__(self, model: Continuum, degree: int) -> None:
        self._model = model
        self._images: dict[bytes, tuple[Array, Array]] = {}
        unit = Discretisation(from_grid(Team.alone().comm, [np.array([0.0, 1.0])] * 2), model, degree)
        # The unknowns are the element's dofs in this order.
        order, self.labels, self.places = _dofs_by_entity(unit)
        self.size = len(order)
        self.interior_count = int((self.places == 1).all(axis=1).sum())
        _, (samples,) = next(field_samples(unit.space, model, degree, np.arange(1)))
        self.samples = np.ascontiguousarray(samples[..., order])
        self.powers = _width_powers(model)

        dofs = unit.space.dofmap.list[0][order]
        self.is_clamped = np.array([[np.isin(dofs, _clamped(unit, axis, end)) for end in (0, 1)] for axis in (0, 1)])
        self._quadratic_interpolation = _quadratic_interpolation(unit)[dofs]
        # A Lagrange component of P holds a derivative itself, so its unknowns scale with the width along that.
        self._unknown_powers = np.zeros((self.size, 2))
        if model.micro_space == "H1":
            for component in range(4):
                is_of_component = np.isin(dofs, unit.space.sub(1 + component).dofmap.list)
                self._unknown_powers[is_of_component, component % 2] = 1

    def mode_values(self, corners: Array, widths: Array) -> Array:
        """The unknowns of each basis mode u, with P = ∇u, on rectangles: shape (rectangles, unknowns, modes).

        The rectangles have the given lowest `corners` and `widths`, each of the shape (rectangles, 2).
        """
        points = corners[:, None] + widths[:, None] * _QUADRATIC_POINTS
        values = modes.displacements(points.reshape(-1, 2)).reshape(len(points), 2 * len(_QUADRATIC_POINTS), -1)
        scales = np.prod(widths[:, None] ** self._unknown_powers, axis=2)
        return self._quadratic_interpolation @ values / scales[..., None]

    def image(self, operation: Array) -> tuple[Array, Array]:
        """Which unknown each one becomes, and with which sign, when the square is turned or mirrored.

        `operation` is a 2×2 matrix of integers. Both results have the shape (unknowns,).
        """
        if operation.tobytes() not in self._images:
            self._images[operation.tobytes()] = self._find_image(operation)
        return self._images[operation.tobytes()]

    def _find_image(self, operation: Array) -> tuple[Array, Array]:
        """Find `image` by matching the transformed fields of each unknown with ± the fields of another."""
        # There are count × count Gauss points. Twice their indices' offsets from the centre are whole numbers.
        count = round(len(self.samples) ** 0.5)
        from_centre = 2 * np.array(list(product(range(count), repeat=2))) - (count - 1)
        source_indices = (from_centre @ operation + count - 1) // 2
        source_points = np.ravel_multi_index(source_indices.T, (count, count))
        transformed = field_map(self._model, operation) @ self.samples[source_points]

        def unit_columns(samples: Array) -> Array:
            return samples.reshape(-1, self.size) / np.linalg.norm(samples, axis=(0, 1))

        cosines = unit_columns(transformed).T @ unit_columns(self.samples)
        targets = np.abs(cosines).argmax(axis=1)
        signs = cosines[np.arange(self.size), targets]
        assert np.allclose(np.abs(signs), 1), "The element's basis lacks the square's symmetry."
        return targets, np.rint(signs).astype(int)

    @cached_property
    def _groups(self) -> list[_ComponentGroup]:
        groups = []
        for powers in np.unique(self.powers, axis=0):
            components = np.flatnonzero((self.powers == powers).all(axis=1))
            groups.append(_ComponentGroup(powers, components, np.ascontiguousarray(self.samples[:, components])))
        return groups

    def matrices(self, hessian: Array) -> tuple[Array, Array]:
        """The stiffness of a rectangle as Σ hx^a hy^b K_ab, for the energy density ½ qᵀ H q in the fields q.

        The results are the rows (a, b), and the matrices K_ab (rows, unknowns, unknowns).
        """
        by_powers: dict[tuple, Array] = {}
        for index, left in enumerate(self._groups):
            for right in self._groups[index:]:
                moduli = hessian[left.components[:, None], right.components]
                if not moduli.any():
                    continue
                matrix = left.samples.reshape(-1, self.size).T @ (moduli @ right.samples).reshape(-1, self.size)
                if right is not left:
                    matrix = matrix + matrix.T
                # The area hx hy multiplies the integral.
                powers = tuple(1 - left.powers - right.powers)
                by_powers[powers] = by_powers.get(powers, 0) + matrix
        return np.array(list(by_powers)), np.array(list(by_powers.values()))


def _dofs_by_entity(unit: Discretisation) -> tuple[Array, Array, Array]:
    """The local dofs of the one element of `unit`, those of the interior first; and the label and the place of each.

    A dof's label is its number within its vertex, edge or interior, and its place is the middle of that in half widths.
    """
    shape = basix.CellType.quadrilateral
    corners = basix.geometry(shape)
    dofs: list[int] = []
    labels: list[int] = []
    places: list[Array] = []
    for dimension in (2, 1, 0):
        for entity, vertices in enumerate(basix.topology(shape)[dimension]):
            entity_dofs = unit.space.dofmap.dof_layout.entity_dofs(dimension, entity)
            dofs += list(entity_dofs)
            labels += range(len(entity_dofs))
            places += [np.rint(2 * corners[vertices].mean(axis=0))] * len(entity_dofs)
    return np.array(dofs, dtype=int), np.array(labels), np.array(places, dtype=int)


def _width_powers(model: Continuum) -> Array:
    """For each component of the fields, the powers of the two widths by which it is divided: shape (components, 2)."""
    along_last_index = np.eye(2)
    by_field = {
        "grad_u": along_last_index,
        # N1curl rows map as gradients do, and Lagrange components not at all.
        "P": along_last_index if model.micro_space == "H(curl)" else np.zeros(2),
        "grad_P": along_last_index,
        "curl_P": np.ones(2),
    }
    shapes = field_shapes(model).items()
    return np.vstack([np.broadcast_to(by_field[name], (*shape, 2)).reshape(-1, 2) for name, shape in shapes])


def _clamped(unit: Discretisation, axis: int, end: int) -> Array:
    """The dofs that are fixed if the side at the coordinate `end` along an axis is clamped."""
    return unit.boundary_dofs.clamped(facets_where(unit.mesh, lambda points: np.isclose(points[:, axis], end)))


def _quadratic_interpolation(unit: Discretisation) -> Array:
    """The matrix that gives the dofs of a quadratic u, with P = ∇u, from its two components at the six points.

    It has a column for each point and component, with the component running fastest.
    """
    vandermonde = np.prod(_QUADRATIC_POINTS[:, None] ** _QUADRATIC_POWERS, axis=2)
    # By point and component, the vector field that is 1 there and zero in all others.
    # The last three axes are its component and the powers of x and of y.
    polynomials = np.zeros((len(_QUADRATIC_POINTS), 2, 2, 3, 3))
    for component in (0, 1):
        polynomials[:, component, component, *_QUADRATIC_POWERS.T] = np.linalg.inv(vandermonde).T
    return np.stack([unit.interpolate(field) for field in polynomials.reshape(-1, 2, 3, 3)], axis=1)
