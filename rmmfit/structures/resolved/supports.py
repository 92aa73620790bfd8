"""How a case's supports and loads act on the solid of a resolved structure.

A case gives its loads per area and volume of the continuum, voids included. The solid alone must carry them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.structures.layout import Face, Layout
from rmmfit.structures.loading import free_motion


class FallsApartError(InputError):
    """The faces cut the lattice so that the structure cannot carry its load."""


class SupportedPoints(NamedTuple):
    """`points` (points, dimension) that are fixed along some axes, with the label of the body that each belongs to."""

    fixed_axes: list[int]
    points: Array
    bodies: Array


class KeptParts(NamedTuple):
    """Which parts of a structure are solved, and how many loose bodies the others make up.

    A part is a piece of a tile, or an element of a whole mesh. So `is_kept` is (tiles, pieces) or (elements,).
    """

    is_kept: Array
    dropped_bodies: int


def supported_parts(bodies: Array, volumes: Array, supports: Sequence[SupportedPoints]) -> KeptParts:
    """The parts whose body cannot move rigidly. It is an error if they have less than half of the volume.

    `bodies` has the label of each part's body. `volumes` has each part's volume, or is broadcast to that shape.
    """
    dimension = supports[0].points.shape[1]

    def points_fixed_along(axis: int, body: int) -> Array:
        chosen = [support.points[support.bodies == body] for support in supports if axis in support.fixed_axes]
        return np.vstack([np.zeros((0, dimension)), *chosen])

    def is_supported(body: int) -> bool:
        return free_motion([points_fixed_along(axis, body) for axis in range(dimension)]) is None

    touched = np.unique(np.concatenate([support.bodies for support in supports]))
    supported = [body for body in touched if is_supported(body)]
    is_kept = np.isin(bodies, supported)
    volumes = np.broadcast_to(volumes, bodies.shape)
    if volumes[is_kept].sum() < volumes[~is_kept].sum():
        raise FallsApartError(
            "The resolved structure falls apart: most of it is not held. Make it more cells thick, cut the "
            "lattice elsewhere with cell.offset, or set resolve = false.",
            key="cells",
        )
    return KeptParts(is_kept, len(np.unique(bodies)) - len(supported))


def largest_body(bodies: Array, volumes: Array) -> KeptParts:
    """The parts of the largest body. It is an error if they have less than half of the volume.

    `bodies` has the label of each part's body. `volumes` has each part's volume, or is broadcast to that shape.
    """
    body_volumes = np.bincount(bodies.ravel(), np.broadcast_to(volumes, bodies.shape).ravel())
    if body_volumes.max() < body_volumes.sum() / 2:
        message = "The resolved structure falls apart. Make it more cells thick, or set resolve = false."
        raise FallsApartError(message, key="cells")
    return KeptParts(bodies == body_volumes.argmax(), len(body_volumes) - 1)


def traction_factor(face: Face, solid_size: float, name: str) -> float:
    """The face's length or area over `solid_size`, which is that of its solid. `name` is its boundary's, for messages.

    A traction is multiplied by this, so that the solid alone carries the whole force.
    """
    if solid_size == 0:
        message = f"No solid is left to carry the traction on '{name}'. Set resolve = false."
        raise FallsApartError(message, key="boundary")
    return face.area / solid_size


def body_force_factor(layout: Layout, mass: float) -> float:
    """What turns a force per volume of the continuum into a force per mass, given the structure's whole mass."""
    if mass == 0:
        raise InputError("Every material has density 0, so none can carry it. Raise one.", key="body_force")
    return layout.count * layout.lattice.volume / mass
