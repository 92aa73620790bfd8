"""A cell that is given by the triangles of its closed surface.

`points` (points, 3) are in cell widths from the cell's centre, and `triangles` (triangles, 3) has their numbers.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from rmmfit.arrays import Array, batches
from rmmfit.errors import InputError
from rmmfit.geometry.flattening import Boundary, near_faces
from rmmfit.geometry.solid.blocks import VOID, Blocks, distinct
from rmmfit.geometry.solid.creases import Polyhedron
from rmmfit.geometry.solid.regions import ExactMesh, Regions
from rmmfit.geometry.solid.shares import as_bytes
from rmmfit.geometry.solid.winding import CLEARANCE, WindingNumber, beside, normals_of
from rmmfit.mechanics.lattice import Lattice

# Points are moved towards the centre by this factor, so that those on the cell's faces count as inside.
_SHRINK = 1 - 4e-6
# A surface whose triangles are all normal to the axes is refused if its planes make more blocks than this.
_MOST_BLOCKS = 2e7
# So many lines run through each voxel. Line k lies k steps along x and k × `_LINE_STEP` steps along y, wrapped into the
# voxel, which is `_LINES` steps wide. Both numbers are Fibonacci's.
_LINES = 13
_LINE_STEP = 8


def boundary_of(points: Array, triangles: Array) -> Boundary:
    """The triangles near the cell's faces that part solid from void. Those within another body do not."""
    winding_number = WindingNumber(points[triangles])
    near = triangles[near_faces(points, triangles)]
    is_solid_ahead, is_solid_behind = (winding_number(beside(points[near], side * CLEARANCE)) != 0 for side in (1, -1))
    is_outer = is_solid_ahead != is_solid_behind
    normals = normals_of(points[near[is_outer]])
    normals[is_solid_ahead[is_outer]] *= -1
    return Boundary(near[is_outer], normals / np.linalg.norm(normals, axis=1, keepdims=True))


def enclosed(points: Array, triangles: Array, lattice: Lattice, phase: int) -> Blocks | Regions:
    """The cell that has this phase within the oriented triangles, and void around them.

    If every triangle is normal to an axis, the result is blocks, which hexahedra follow exactly. Otherwise it is
    regions, which are meshed along their creases where those matter, and are better embedded in a grid where not.
    """
    corners = points[triangles]
    winding_number = WindingNumber(corners)
    regions = Regions(
        [lambda places: winding_number(places * _SHRINK) != 0],
        lambda insides: np.where(insides[0], phase, VOID),
        lattice,
        shares_on=partial(_shares, winding_number),
    )
    is_normal_to = np.ptp(corners, axis=1) < 1e-7
    if is_normal_to.any(axis=1).all():
        planes_by_axis = [distinct(corners[is_normal_to[:, axis], 0, axis]) for axis in range(3)]
        if np.prod([len(planes) for planes in planes_by_axis]) > _MOST_BLOCKS:
            raise InputError("The surface has more steps than can be followed. Give the voxels themselves.")
        return Blocks.sampled(planes_by_axis, regions.phase_at)

    polyhedron = Polyhedron.united(points, triangles)
    if polyhedron is None:
        return replace(regions, suits_a_grid=True)
    regions = replace(regions, volume=polyhedron.volume)
    if polyhedron.is_rough or not polyhedron.suits_a_mesh(lattice):
        return replace(regions, suits_a_grid=True, is_smooth=not polyhedron.is_rough)

    def mesh_exactly(mirrors: Array, level: int) -> ExactMesh | None:
        return polyhedron.mesh(phase, lattice, mirrors, regions.element_size(level))

    return replace(regions, mesh_exactly=mesh_exactly)


def _shares(winding_number: WindingNumber, planes: Sequence[Array]) -> Array:
    """The solid's share of each voxel between the planes, from lines along z.

    The lines through a voxel make a Fibonacci lattice, in which no two have the same x or the same y. The result has
    the axes x, y and z, and holds bytes from 0 for void to 255 for solid.
    """
    x, y, z = planes
    fractions = (np.outer(range(_LINES), [1, _LINE_STEP]) % _LINES + 0.5) / _LINES
    within_voxel = fractions * [x[1] - x[0], y[1] - y[0]]
    slabs = []
    for starts in batches(x[:-1], _LINES * len(y) * len(z)):
        corners = np.stack(np.meshgrid(starts, y[:-1], indexing="ij"), axis=-1)
        of_lines = winding_number.shares_along((corners[:, :, None] + within_voxel).reshape(-1, 2), z)
        slabs.append(as_bytes(of_lines.reshape(*corners.shape[:2], _LINES, -1).mean(axis=2)))
    return np.concatenate(slabs)
