"""Estimates of the discretisation error: of an energy, from other degrees or from recovered strains; and by element."""

from collections.abc import Sequence

import basix
import dolfinx
import numpy as np
import ufl
from scipy import sparse
from scipy.optimize import brentq

from rmmfit.arrays import Array, renumbered
from rmmfit.fem.elastic import ElasticBody, strain
from rmmfit.fem.jit import compile_form
from rmmfit.geometry.mesh import Mesh
from rmmfit.geometry.shape_functions import lagrange_shapes
from rmmfit.mechanics.tensors import relative_spectrum

# In a solid, errors fall at least with this power of the degree, even along singular edges.
_SLOWEST_SOLID_RATE = 1.5
# The recovered error is right only in the limit of fine meshes. In the plane it is low at corners. Every step of a
# voxel surface is a singular edge, and there it is up to five times too low.
_RECOVERY_SAFETY = {2: 2.0, 3: 6.0}
# A solid's estimate s is capped at this, so that s/(1 − s) stays finite.
_MOST_RECOVERED_SHARE = 0.9


def extrapolated_error(earlier_change: float, last_change: float, degree: int) -> float:
    """The error that is left in the plane at a degree p, from the changes from p − 2 to p − 1 and from p − 1 to p.

    A smooth part that converges fast can hide a singular part that does not, so it is never below the last change.
    """
    if last_change < 1e-9:
        return float(last_change)
    # At this rate, the error that is left equals the last change. A rate of at least 0.1 keeps the error finite.
    fastest = np.log(2) / np.log(degree / (degree - 1))
    return observed_error((degree - 2, degree - 1, degree), earlier_change, last_change, (0.1, fastest))


def observed_error(
    resolutions: Sequence[float], earlier_change: float, last_change: float, rates: tuple[float, float]
) -> float:
    """The error that is left at the last of three rising resolutions, if it falls at the `observed_rate`."""
    rate = observed_rate(resolutions, earlier_change, last_change, rates)
    return float(last_change * remaining_share(resolutions[2], resolutions[1], rate))


def observed_rate(
    resolutions: Sequence[float], earlier_change: float, last_change: float, rates: tuple[float, float]
) -> float:
    """The r with which an error falls as n^−r, from the two changes of an energy between three rising resolutions n.

    It is kept between the slowest and the fastest of the `rates`.
    """

    def ratio_of_changes(rate: float) -> float:
        coarse, middle, fine = np.array(resolutions, dtype=float) ** -rate
        return float((coarse - middle) / (middle - fine))

    slowest, fastest = rates
    if earlier_change >= last_change * ratio_of_changes(fastest):
        return fastest
    if earlier_change <= last_change * ratio_of_changes(slowest):
        return slowest
    return float(brentq(lambda trial: ratio_of_changes(trial) - earlier_change / last_change, slowest, fastest))


def remaining_share(resolution: float, lower_resolution: float, rate: float) -> float:
    """The error that is left at the resolution p, over the change from the lower one q: 1/((p/q)^r − 1).

    This holds if the error falls as p^−r, with r = `rate`.
    """
    return float(1 / ((resolution / lower_resolution) ** rate - 1))


def solid_error_share(degree: int, lower_degree: int) -> float:
    """For a solid, the error that is left at a degree, divided by the change of the energy from a lower degree."""
    return remaining_share(degree, lower_degree, _SLOWEST_SOLID_RATE)


def recovered_error(body: ElasticBody, mesh: Mesh, displacements: Array) -> float:
    """The relative error in energy of linear elements, which have no lower degree to be compared with.

    After Zienkiewicz and Zhu, the strain ε* that is averaged at the vertices within each phase stands in for the exact
    one. The result is ∫ (ε* − ε)·C (ε* − ε) over ∫ ε·C ε, with a safety factor, for the worst combination of the
    displacements (dofs, load cases). Those should be of about unit energy. Each rank averages over its elements.
    """
    cell_type = body.mesh.basix_cell()
    element_vertices = body.space.dofmap.list[: len(body.phases)]
    volumes = mesh.volumes[body.element_numbers]

    # With these roots R of the mass matrix and L of the moduli, ∫ ε·C ε over an element is ‖R ε L‖².
    points, weights = basix.make_quadrature(cell_type, 2)
    shapes = lagrange_shapes(cell_type.name, 1)(points)
    mass_root = np.linalg.cholesky(shapes.T * (weights / weights.sum()) @ shapes).T
    moduli_roots = np.array([np.linalg.cholesky(C) if C.any() else C for C in body.stiffnesses])
    element_roots = moduli_roots[body.phases] * np.sqrt(volumes)[:, None, None]

    # A site is a vertex within one phase. `averaging` takes values at the elements' corners to the sites.
    sites = renumbered(element_vertices * len(body.stiffnesses) + body.phases[:, None]).ravel()
    corner_volumes = np.repeat(volumes, element_vertices.shape[1])
    shares = corner_volumes / np.bincount(sites, corner_volumes)[sites]
    averaging = sparse.csr_array((shares, (sites, np.arange(len(sites)))))

    strain_count = body.stiffnesses.shape[1]
    # Single precision is enough for an estimate, and halves the memory that a large scan needs.
    differences, strains = np.empty((2, displacements.shape[1], len(sites) * strain_count), dtype=np.float32)
    for case, at_corners in enumerate(body.strains(displacements, basix.geometry(cell_type))):
        smoothed = (averaging @ at_corners.reshape(-1, strain_count))[sites].reshape(at_corners.shape)
        differences[case] = (mass_root @ (smoothed - at_corners) @ element_roots).ravel()
        strains[case] = (mass_root @ at_corners @ element_roots).ravel()
    errors, energies = body.comm.allreduce(np.array([differences @ differences.T, strains @ strains.T], dtype=float))

    ratios, _ = relative_spectrum(errors, energies)
    share = _RECOVERY_SAFETY[mesh.dimension] * float(ratios.max())
    if mesh.dimension == 2:
        return share
    # A solid's error can be large, and so far it is a share of the mesh's energy, which is above the true one.
    share = min(share, _MOST_RECOVERED_SHARE)
    return share / (1 - share)


def error_indicators(body: ElasticBody, displacements: Array) -> Array:
    """For each element of the mesh, the energy that the displacements hold in the polynomials of the highest degree.

    That is the energy of u − I u, where I interpolates to one degree less, summed over the columns (dofs, load cases).
    """
    lower = dolfinx.fem.Function(body.lagrange_space(body.degree - 1))
    remainder = dolfinx.fem.Function(body.space)
    constants = dolfinx.fem.functionspace(body.mesh, ("DG", 0))
    density = ufl.inner(body.stress(remainder), strain(remainder)) / 2
    form = compile_form(density * ufl.TestFunction(constants) * body.dx, body.comm)
    element_rows = constants.dofmap.list[: len(body.phases), 0]

    indicators = np.zeros(body.mesh.topology.index_map(body.dimension).size_global)
    for displacement in displacements.T:
        u = body.function(displacement)
        lower.interpolate(u)
        remainder.interpolate(lower)
        remainder.x.array[:] -= u.x.array
        indicators[body.element_numbers] += dolfinx.fem.assemble_vector(form).array[element_rows]
    return np.asarray(body.comm.allreduce(indicators))


def marked_share(error: float, tolerance: float, most: float) -> float:
    """The share of the error indicators' sum that Dörfler's marking must cover to meet the tolerance at once.

    The unmarked elements are left with an error of 0.4 × `tolerance`. The share is at least 0.6 and at most `most`.
    """
    return float(np.clip(1 - 0.4 * tolerance / error, 0.6, most))
