"""A small solid cell in the pieces that files are written from, and what a reader must make of it."""

import json

import numpy as np
from support import ALUMINIUM, ROOT, SOFT, write_config

import rmmfit
from rmmfit.config.dimension import in_dimension
from rmmfit.formats import table
from rmmfit.geometry.content import request_of
from rmmfit.geometry.materials import constituents_of
from rmmfit.geometry.plane.build import blaming_the_cell
from rmmfit.geometry.solid.build import SolidBuilder
from rmmfit.geometry.unit_cell import shown

SOLID = {"matrix": ALUMINIUM}
TWO = {"matrix": ALUMINIUM | {"tag": 1}, "fibre": SOFT | {"tag": 2}}
GREYS = {"matrix": ALUMINIUM | {"grey": 0}, "fibre": SOFT | {"grey": 200}}
# The share and the centroid of a block of the second phase, which fills x > 0, y > 0, z < 0 of a box of 2×4×6.
BLOCK = [1 / 8, 0.25, 0.5, -0.75]
# C_macro and energies of solid cells from other programs.
CONVERGED = json.loads((ROOT / "benchmarks/solid_cells/converged.json").read_text())


def gyroid_heights(count, shift=0.0):
    """The gyroid's function at the centres of so many voxels a side, from `shift` cell widths on."""
    angles = 2 * np.pi * ((np.indices([count] * 3) + 0.5) / count + shift)
    return (np.sin(angles) * np.cos(np.roll(angles, -1, axis=0))).sum(axis=0)


def labels():
    """That block as voxels, by slice, row from the top, and column."""
    voxels = np.zeros((6, 4, 2), dtype=np.uint8)
    voxels[:3, :2, 1:] = 200
    return voxels


def build_solid(folder, materials=SOLID, level=None, **cell):
    """The cell and its constituents, without solving anything."""
    tables = {"cell": cell, "materials": materials, "reference": cell.pop("reference", {})}
    config = rmmfit.load_config(write_config(folder / "c.toml", tables))
    with blaming_the_cell(config):
        assert not config.cell.file or table.dimension(request_of(config.cell, 0)) == 3
        config = in_dimension(config, 3)
        builder = SolidBuilder(config)
        built = builder.first() if level is None else builder.at(level)
    return built, constituents_of(config, built.makeup)


def moments(cell, phase):
    """A phase's share of the cell, and its centroid."""
    mesh = shown(cell.mesh).unfolded()
    volumes = mesh.volumes * (mesh.phases == phase)
    return [volumes.sum() / mesh.lattice.volume, *volumes @ mesh.centres / volumes.sum()]


def box_triangles(low, high):
    """The twelve triangles of a box, facing outwards."""
    corners = np.array([[(low, high)[k >> axis & 1][axis] for axis in range(3)] for k in range(8)], dtype=float)
    rings = np.array([[0, 2, 3, 1], [0, 1, 5, 4], [0, 4, 6, 2], [1, 3, 7, 5], [2, 6, 7, 3], [4, 5, 7, 6]])
    return corners[np.concatenate([rings[:, [0, 1, 2]], rings[:, [0, 2, 3]]])]


def write_stl(path, triangles, extra=""):
    facets = "".join(
        "facet normal 0 0 0\nouter loop\n"
        + "".join(f"vertex {x} {y} {z}\n" for x, y, z in triangle.tolist())
        + "endloop\nendfacet\n"
        for triangle in triangles
    )
    path.write_text(f"solid cell\n{extra}{facets}endsolid cell\n")
    return path
