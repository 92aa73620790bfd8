"""The continua's finite elements against independent values, limits and convergence rates."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import EXPECTED, SET2, SWISS_MEDIUM, cauchy, expansion_at, matrix_error, medium_of

from rmmfit.continuum.discretisation import Discretisation
from rmmfit.continuum.fields import sample_fields
from rmmfit.continuum.grids import user_grid
from rmmfit.continuum.levels import SpecimenLevels
from rmmfit.continuum.solvers.sparse import LoadClass, SparseSolver
from rmmfit.continuum.specimen import MeshedSpecimen
from rmmfit.continuum.weak_forms import split
from rmmfit.fem.meshes import from_grid, outer_facets
from rmmfit.mechanics import modes
from rmmfit.mechanics.tensors import cubic
from rmmfit.runtime.parallel import Team

PUBLISHED = EXPECTED["swiss_cross"]["continua"]
RELAXED = SET2 | {"mu_c": 0.0}
SLOPES = ("111", "122", "221", "212")
UNIT_CURVATURE = {f"L{a}{b}": float(a == b) for i, a in enumerate(SLOPES) for b in SLOPES[i:]}


def energy(expansion, values, size=1, level=2):
    return SpecimenLevels(expansion, Team.alone()).energies(level, values, [size])[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_parameter_sets(swiss, name):
    published = PUBLISHED[name]
    fit = swiss(models={name: {"kind": published["kind"], "fixed": published["parameters"]}}).fit()["models"][name]
    error = max(matrix_error(fit["energy"][n], matrix) for n, matrix in published["energy"].items())
    assert error < min(2e-3, 2 * sum(fit["discretisation_error"].values()))
    assert set(fit["status"].values()) == {"fixed"}


@pytest.mark.slow
@pytest.mark.parametrize(("length", "limit"), [(1e-4, SWISS_MEDIUM.macro), (1e3, cubic(10.55, 26.32, 8.22, 2))])
def test_limits_of_the_characteristic_length(length, limit):
    values = RELAXED | {"Lc": length}
    energy_matrix = energy(expansion_at(values), values, level=5)
    assert matrix_error(energy_matrix, energy(*cauchy(limit), level=4)) < 3e-3
    assert np.allclose(modes.apparent_stiffness(energy_matrix, 1), limit, rtol=3e-3, atol=1e-9)


@pytest.mark.slow
def test_mixed_term_keeps_the_macroscopic_limit():
    values = RELAXED | UNIT_CURVATURE | {"mu_c": 2, "mu_mixed": 3, "mu_star_mixed": -4, "lambda_mixed": 1.5}
    expansion = expansion_at(values, kind="eringen_cubic", mixed=True)
    macro = energy(*cauchy(SWISS_MEDIUM.macro), level=4)
    errors = [matrix_error(energy(expansion, values, size, level=5), macro) for size in (1000, 10000)]
    assert errors[1] < 3e-3 and errors[0] / errors[1] == pytest.approx(10, rel=0.3)


def test_the_three_eringen_kinds_coincide_for_the_unit_tensor():
    common = RELAXED | {"mu_c": 2.0, "Lc": 1.0}
    variants = {"eringen": {}, "eringen_isotropic": {"alpha1": 1, "alpha2": 1, "alpha3": 9 / 4}}
    variants["eringen_cubic"] = UNIT_CURVATURE
    first, *others = (energy(expansion_at(common | v, kind=kind), common | v, level=1) for kind, v in variants.items())
    assert max(matrix_error(other, first) for other in others) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["relaxed", "eringen"])
def test_an_octant_gives_what_the_whole_box_gives_and_fields_fill_it(kind):
    medium = medium_of(cubic(2, 1, 3, 3), "cubic", aspect=np.array([0.8, 1.5]))
    values = RELAXED | {"mu_c": 3.0}
    expansion = expansion_at(values, medium, kind=kind)
    grid = user_grid(medium.lattice.edges, 2, 2, graded=False)
    octant, whole = (MeshedSpecimen(expansion, grid, whole=whole) for whole in (False, True))
    solutions, _, matrix = whole.solve(values, 2)
    assert matrix_error(octant.solve(values, 2).energy, matrix) < 1e-8
    sampled = sample_fields(whole.elements, solutions[:, 10], values)
    corners = sampled.points[sampled.simplices]
    rim = np.isclose(np.abs(sampled.points), medium.lattice.edges / 2).any(axis=1)
    assert np.linalg.det(corners[:, 1:] - corners[:, :1]).sum() / 6 == pytest.approx(medium.lattice.volume)
    assert sampled.fields["u"][rim] == pytest.approx(modes.displacements(sampled.points[rim])[..., 10], abs=1e-12)


def test_a_general_tensor_has_no_mirror_planes():
    assert not cauchy(np.array([[9, 2, 1], [2, 6, 0], [1, 0, 3.0]]))[0].has_mirror_planes


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 3])
def test_convergence_rate_on_a_manufactured_solution(degree):
    """The load comes from the paper's energy written out by components, not from the model's own terms."""
    macro = np.array([2.0, 0.7, 1.3])
    micro = np.array([5.0, 3.1, 4.4])
    medium = medium_of(cubic(*macro, 2), "cubic")
    values = dict(zip(("mu_micro", "mu_star_micro", "lambda_micro"), micro, strict=True)) | {"mu_c": 0.9, "Lc": 0.6}
    mu_e, star_e, bulk_e = (
        a * b / (b - a) for a, b in zip(*([t[0], t[1], t[0] + t[2]] for t in (macro, micro)), strict=True)
    )

    def elastic(A, mu, star, lam):
        return mu * (A[0, 0] ** 2 + A[1, 1] ** 2) + star / 2 * (A[0, 1] + A[1, 0]) ** 2 + lam / 2 * ufl.tr(A) ** 2

    def density(grad_u, P):
        e = grad_u - P
        curl = [P[i, 1].dx(0) - P[i, 0].dx(1) for i in (0, 1)]
        curvature = (2.0**2 * 0.7**3) ** 0.2 * 0.6**2 / 2 * (curl[0] ** 2 + curl[1] ** 2)
        return (
            elastic(e, mu_e, star_e, bulk_e - mu_e) + elastic(P, *micro) + 0.45 * (e[0, 1] - e[1, 0]) ** 2 + curvature
        )

    errors = []
    for cells in (4, 8):
        lines = np.linspace(0, 1, cells + 1)
        expansion = expansion_at(values, medium)
        elements = Discretisation(from_grid(Team.alone().comm, [lines] * 2), expansion.model, degree)
        x, y = ufl.SpatialCoordinate(elements.mesh)
        sx, sy = ufl.sin(np.pi * x), ufl.sin(np.pi * y)
        u = ufl.as_vector([sx * sy, x * sx * sy])
        P = ufl.as_matrix([[x * sy, sx * y], [2 * sy, sx * ufl.exp(y)]])
        solution = elements.function(0)
        fields = split(expansion.model, solution)
        distance = density(ufl.grad(fields[0] - u), fields[1] - P) * ufl.dx(degree=10)
        load = -dolfinx.fem.assemble_vector(dolfinx.fem.form(ufl.derivative(distance, solution))).array
        held = np.zeros(elements.size, dtype=bool)
        for row in (0, 1):
            for unknowns in (elements.boundary_dofs.of_displacement, elements.boundary_dofs.of_distortion):
                held[unknowns(row, outer_facets(elements.mesh))] = True
        classes = [LoadClass(np.array([[0]]), held)]
        problem = SparseSolver(elements.term_matrices(expansion.terms), classes, 0 * load[:, None], load[:, None])
        solution.x.array[:] = problem.solve(expansion.weights(values))[0][:, 0]
        errors.append(np.sqrt(dolfinx.fem.assemble_scalar(dolfinx.fem.form(distance))))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree, abs=0.15)
