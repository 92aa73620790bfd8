"""A cell that is given by the triangles of its closed surface."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.geometry.flattening import Boundary, near_faces
from rmmfit.geometry.solid.blocks import VOID, Blocks, distinct
from rmmfit.geometry.solid.regions import Regions
from rmmfit.geometry.solid.winding import CLEARANCE, WindingNumber, beside, normals_of
from rmmfit.mechanics.lattice import Lattice

# Points are moved towards the centre by this factor, so that those on the cell's faces count as inside.
_SHRINK = 1 - 4e-6
_MOST_BLOCKS = 2e7


def boundary_of(points: Array, triangles: Array) -> Boundary:
    """The triangles near the cell's faces that part solid from void. Those within another body do not."""
    winding_number = WindingNumber(points[triangles])
    near = triangles[near_faces(points, triangles)]
    is_solid_ahead, is_solid_behind = (winding_number(beside(points[near], side * CLEARANCE)) != 0 for side in (1, -1))
    is_outer = is_solid_ahead != is_solid_behind
    normals = normals_of(points[near[is_outer]])
    normals[is_solid_ahead[is_outer]] *= -1
    return Boundary(near[is_outer], normals / np.linalg.norm(normals, axis=1, keepdims=True))


def enclosed(corners: Array, lattice: Lattice, phase: int) -> Blocks | Regions:
    """The cell that has this phase within the oriented triangles (triangles, 3, 3), and void around them.

    If every triangle is normal to an axis, the result is blocks, which hexahedra follow exactly.
    """
    winding_number = WindingNumber(corners)
    regions = Regions(
        [lambda points: winding_number(points * _SHRINK) != 0],
        lambda insides: np.where(insides[0], phase, VOID),
        lattice,
    )
    is_normal_to = np.ptp(corners, axis=1) < 1e-7
    if not is_normal_to.any(axis=1).all():
        return regions
    planes_by_axis = [distinct(corners[is_normal_to[:, axis], 0, axis]) for axis in range(3)]
    if np.prod([len(planes) for planes in planes_by_axis]) > _MOST_BLOCKS:
        raise InputError("The surface has more steps than can be followed. Give the voxels themselves.")
    return Blocks.sampled(planes_by_axis, regions.phase_at)
