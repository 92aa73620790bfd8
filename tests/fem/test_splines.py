"""The splines of an embedded solid, whose matrices are assembled outside UFL, against the UFL forms."""

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy.interpolate import BSpline

from rmmfit.fem.elastic import strain
from rmmfit.fem.embedded import SplineBody
from rmmfit.fem.jit import compile_form
from rmmfit.fem.meshes import from_grid
from rmmfit.fem.splines import SplineAxis
from rmmfit.geometry.mesh import HIGH
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.geometry.solid.shares import FULL, PackedShares
from rmmfit.mechanics import modes
from rmmfit.mechanics.lattice import Lattice

LATTICE = Lattice.rectangular([1, 0.5, 2])


def body_of(shares, spans, moduli=None, is_graded=False):
    grid = EmbeddedGrid(PackedShares.of(shares), shares.shape, 0, LATTICE, np.zeros(3, dtype=bool), spans, is_graded)
    return SplineBody(grid, np.eye(6) if moduli is None else moduli)


def values_at(body, dofs, points):
    """A displacement of a body with one piece, by SciPy's splines."""
    along_axes = [
        BSpline.design_matrix(at.clip(breaks[0], breaks[-1]), np.pad(breaks, 2, mode="edge"), 2).toarray()[:, indices]
        for at, breaks, indices in zip(points.T, body.grid.breaks, body.splines.indices.T, strict=True)
    ]
    return np.prod(along_axes, axis=0) @ dofs.reshape(-1, 3)


@pytest.mark.slow
def test_the_stiffness_and_the_masses_are_those_of_the_forms():
    """Each voxel lies in one span, so quadratic elements on the voxels hold every spline exactly."""
    random = np.random.default_rng(0)
    shares = random.integers(1, FULL + 1, (4, 3, 8)).astype(np.uint8)
    root = random.normal(size=(6, 6))
    body = body_of(shares, 2, root @ root.T)
    dofs = random.normal(size=body.dofs)

    mesh = from_grid(MPI.COMM_SELF, body.grid.voxel_planes)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 2, (3,))))
    u.interpolate(lambda x: values_at(body, dofs, x.T).T)
    share = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    share.interpolate(lambda x: shares[tuple(((x.T / LATTICE.edges + 0.5) * shares.shape).astype(int).T)] / FULL)
    is_top = ufl.conditional(ufl.gt(ufl.FacetNormal(mesh)[1], 0.5), 1, 0)
    for matrix, form in (
        (body.stiffness(), ufl.inner(ufl.as_matrix(body.moduli) * strain(u), strain(u)) * share * ufl.dx(degree=4)),
        (body.mass(np.array([3.0])), 3 * ufl.inner(u, u) * share * ufl.dx(degree=4)),
        (body.face_mass(1, HIGH), is_top * ufl.inner(u, u) * share * ufl.ds(degree=4)),
    ):
        assert dofs @ matrix @ dofs == pytest.approx(dolfinx.fem.assemble_scalar(compile_form(form, MPI.COMM_SELF)))


@pytest.mark.parametrize("spans", [3, 4, 7])
def test_quadratic_modes_are_met_on_any_grid_and_on_any_coarser_one(spans):
    random = np.random.default_rng(spans)
    body = body_of(np.full((5, 5, 5), FULL, dtype=np.uint8), 8, is_graded=True)
    coarse, to_fine = body.splines.coarsened([SplineAxis.on(b) for b in body.grid.with_spans(spans).breaks])
    mode = random.normal(size=27)
    samples, from_samples = coarse.interpolation()
    dofs = to_fine @ from_samples @ (modes.displacements(samples) @ mode)
    points = random.uniform(-0.5, 0.5, (50, 3)) * LATTICE.edges
    assert values_at(body, dofs, points) == pytest.approx(modes.displacements(points) @ mode, abs=1e-10)


def test_pieces_that_share_splines_move_apart_freely():
    shares = np.full((9, 3, 3), FULL, dtype=np.uint8)
    shares[4] = 0
    body = body_of(shares, 2)
    apart = np.outer(body.splines.pieces, [1.0, 0, 0]).ravel()
    assert np.abs(body.stiffness() @ apart).max() < 1e-9
    assert body.element_volumes.sum() == pytest.approx(8 / 9 * LATTICE.volume)
