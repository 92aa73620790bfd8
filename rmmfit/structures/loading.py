"""A case's supports and loads, converted from physical units to cell widths.

Every displacement and force is a polynomial vector field, as `mechanics.polynomials` describes them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial import Polynomial

from rmmfit.arrays import Array
from rmmfit.config import polynomial
from rmmfit.config.cases import FREE, SOLID_SIDES, Case
from rmmfit.mechanics.polynomials import evaluate, rigid_motions


@dataclass(frozen=True)
class Condition:
    """What acts on one named boundary: the components `fixed_axes` of the `displacement`, and a `traction`.

    `coupling` says how a micro-distortion follows the displacement there: "consistent", "penalty" or "none". `penalty`
    is that penalty's modulus, as a stress times cell widths, or None for the default.
    """

    name: str
    fixed_axes: list[int]
    displacement: Array
    traction: Array
    coupling: str
    penalty: float | None


@dataclass(frozen=True)
class Loading:
    """All that acts on a structure. `rigid` is a motion that was taken out of the displacements, to be added back."""

    conditions: list[Condition]
    body_force: Array
    rigid: Array

    @classmethod
    def of(cls, case: Case, size: float) -> Self:
        """The loading of a config's case, for cells of the physical width `size`."""
        conditions = [
            Condition(
                name=case.side_name(boundary.side),
                fixed_axes=boundary.fixed_axes,
                displacement=_in_cell_widths(boundary.displacement, size) / size,
                traction=_in_cell_widths(boundary.traction, size),
                coupling=boundary.coupled_by,
                penalty=boundary.penalty and boundary.penalty / size,
            )
            for boundary in case.boundary
        ]
        zero = _in_cell_widths((0,) * case.dimension, size)
        if case.frequencies:
            # The receiver is listed even if nothing acts on it, so that the solvers know where it is.
            receiver = case.side_name(case.receiving_side or "")
            if all(condition.name != receiver for condition in conditions):
                conditions.append(
                    Condition(receiver, [], displacement=zero, traction=zero, coupling="none", penalty=None)
                )
        return cls(conditions, body_force=size * _in_cell_widths(case.body_force, size), rigid=zero)

    @classmethod
    def clamped(cls, mode: Array, centre: Array, size: float) -> Self:
        """All sides of a box about `centre`, `size` cells wide, moved as a mode moves the specimen of unit width.

        `mode` is a polynomial vector field m, and the sides get u(x) = size · m((x − centre)/size).
        """
        for axis, middle in enumerate(centre, start=1):
            # The array's axis 0 is that of the components, so the coordinates have the axes from 1 on.
            count = mode.shape[axis]
            # Row p has the coefficients of ((x − middle)/size)^p.
            powers = [((Polynomial([-middle, 1]) / size) ** power).coef for power in range(count)]
            substitution = np.array([np.pad(row, (0, count - len(row))) for row in powers])
            mode = np.moveaxis(np.tensordot(mode, substitution, (axis, 0)), -1, axis)
        zero = np.zeros_like(mode)
        all_axes = list(range(len(centre)))
        sides = SOLID_SIDES[: 2 * len(centre)]
        conditions = [
            Condition(side, all_axes, displacement=size * mode, traction=zero, coupling="consistent", penalty=None)
            for side in sides
        ]
        return cls(conditions, body_force=zero, rigid=zero)

    @property
    def supports(self) -> list[Condition]:
        """The conditions that prescribe a displacement."""
        return [condition for condition in self.conditions if condition.fixed_axes]

    @property
    def tractions(self) -> list[Condition]:
        """The conditions that apply a traction."""
        return [condition for condition in self.conditions if condition.traction.any()]

    @property
    def fixed_axes(self) -> dict[str, list[int]]:
        """The prescribed components of the displacement, by the name of each boundary."""
        return {condition.name: condition.fixed_axes for condition in self.conditions}

    @property
    def has_only_tractions(self) -> bool:
        """Whether no displacement and no body force acts on the structure."""
        is_moved = any(condition.displacement.any() for condition in self.conditions)
        return not (is_moved or self.body_force.any())

    def without_rigid_motion(self, points_on: Callable[[str], Array]) -> Self:
        """The loading whose displacements lack their best-fitting rigid motion. `points_on` samples a named boundary.

        A large translation or rotation would drown the energy of a small strain in rounding errors.
        """
        dimension = len(self.rigid)
        degree = self.rigid.shape[1] - 1
        motions = rigid_motions(dimension, degree)

        def prescribed_values(displacements: Sequence[Array]) -> Array:
            """Given a field for each condition, its fixed components at its boundary's points, all in one vector."""
            values = [
                evaluate(displacement, points_on(condition.name))[:, condition.fixed_axes].ravel()
                for condition, displacement in zip(self.conditions, displacements, strict=True)
            ]
            return np.concatenate(values)

        given = prescribed_values([condition.displacement for condition in self.conditions])
        basis = np.stack([prescribed_values([motion] * len(self.conditions)) for motion in motions], axis=1)
        amounts, *_ = np.linalg.lstsq(basis, given, rcond=None)
        rigid = np.tensordot(amounts, motions, 1)
        # Supports that move rigidly leave only rounding, which must not pass for a load.
        is_strained = np.abs(given - basis @ amounts).max() > 1e-12 * np.abs(given).max()

        def remainder(condition: Condition) -> Array:
            return condition.displacement - rigid if is_strained and condition.fixed_axes else np.zeros_like(rigid)

        conditions = [replace(condition, displacement=remainder(condition)) for condition in self.conditions]
        return replace(self, conditions=conditions, rigid=rigid)


def _in_cell_widths(vector: tuple[float | str, ...], size: float) -> Array:
    """A config's vector field as a polynomial in coordinates that count cell widths. Its values keep their unit."""
    coefficients = np.array([polynomial.parse(0 if part == FREE else part, len(vector)) for part in vector])
    total_degrees = np.indices(coefficients.shape[1:]).sum(axis=0)
    return coefficients * size**total_degrees


def free_motion(fixed_points: list[Array]) -> str | None:
    """Words for a rigid motion that the supports allow, such as "slide along x", or None if they allow none.

    `fixed_points` has an array (points, dimension) for each axis, with the points that are fixed along it.
    """
    for axis, points in zip("xyz", fixed_points, strict=False):
        if not len(points):
            return f"slide along {axis}"
    dimension = len(fixed_points)
    rotations = rigid_motions(dimension, 1)[dimension:]
    # A rotation is free if it moves no fixed component, once the best translation is taken out.
    by_axis = [evaluate(rotations[:, axis], points - points.mean(axis=0)) for axis, points in enumerate(fixed_points)]
    movements = np.vstack(by_axis)
    if len(movements) < len(rotations):
        return "rotate"
    width = np.ptp(np.vstack(fixed_points), axis=0).max()
    least_movement = np.linalg.svd(movements, compute_uv=False)[-1]
    return "rotate" if least_movement <= 1e-9 * width else None
