"""The enriched element of solid specimens, against DOLFINx's elements, closed forms and its own finer levels."""

import numpy as np
import pytest
from scipy import integrate
from support import SOLIDS, expansion_at, matrix_error, medium_of

from rmmfit.config.fitting import GivenGrid
from rmmfit.continuum.enriched_axis import EVEN, ODD, EnrichedAxis
from rmmfit.continuum.grids import Grid, specimen_grid, user_grid
from rmmfit.continuum.levels import SpecimenLevels
from rmmfit.continuum.solvers.enriched import EnrichedSolver
from rmmfit.continuum.specimen import MeshedSpecimen
from rmmfit.mechanics import modes
from rmmfit.mechanics.symmetry import class_basis, into_class
from rmmfit.mechanics.tensors import rotated
from rmmfit.runtime.parallel import Team

CUBIC = into_class(np.array(SOLIDS["sphere_void"]["C_macro"]), "cubic")
CURVATURES = {"mu_c": 3.0, "Lc": 0.4, "alpha1": 0.1, "alpha2": 0.3, "alpha3": 0.2}


def turned_about_z(stiffness):
    cos, sin = np.cos(0.3), np.sin(0.3)
    return rotated(stiffness, np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]))


ROOT_OF_GENERAL = np.random.default_rng(0).normal(size=(6, 12))
MEDIA = {
    "cubic": medium_of(CUBIC, "cubic"),
    "long": medium_of(CUBIC, "cubic", aspect=[0.6, 0.6]),
    "flat": medium_of(CUBIC, "cubic", aspect=[1.3, 0.5]),
    "monoclinic": medium_of(turned_about_z(CUBIC), "general"),
    "general": medium_of(ROOT_OF_GENERAL @ ROOT_OF_GENERAL.T, "general"),
}


def continuum(medium, **settings):
    """The terms and the parameters of a model whose C_micro is about twice C_macro."""
    micro = 2 * medium.macro + into_class(np.diag([3.0, 4, 5, 6, 7, 8]), medium.symmetry)
    tensors = class_basis(medium.symmetry, 3, "_micro")
    moduli, *_ = np.linalg.lstsq(np.array([tensor.ravel() for tensor in tensors.values()]).T, micro.ravel())
    values = dict(zip(tensors, moduli, strict=True)) | CURVATURES
    return expansion_at(values, medium, **settings), values


def test_the_functions_of_an_axis_are_orthonormal_and_know_their_derivatives():
    axis = EnrichedAxis(0.7, 5, [0.1, 0.02, 0.003])
    points = np.linspace(0.6, 0.699, 7)
    for parity in (EVEN, ODD):
        gram, _ = integrate.quad_vec(lambda x, p=parity: np.outer(*[axis.values(np.array([x]), p)] * 2), -0.7, 0.7)
        assert gram == pytest.approx(np.eye(axis.count), abs=1e-9)
        slopes = (axis.values(points + 1e-7, parity) - axis.values(points - 1e-7, parity)) / 2e-7
        assert axis.values(points, 1 - parity) @ axis.derivative[parity] == pytest.approx(slopes, rel=1e-5, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("medium", "settings"),
    [
        ("cubic", {}),
        ("cubic", {"curvature": "isotropic"}),
        ("cubic", {"kind": "cosserat"}),
        ("cubic", {"kind": "cosserat", "coupling": "free"}),
        ("cubic", {"kind": "eringen_isotropic"}),
        ("long", {}),
        ("flat", {"kind": "eringen"}),
        ("monoclinic", {}),
        ("general", {"kind": "eringen"}),
    ],
)
@pytest.mark.usefixtures("unoptimised_forms")
def test_without_layers_it_is_the_element_of_dolfinx(medium, settings):
    expansion, values = continuum(MEDIA[medium], **settings)
    one_element = user_grid(MEDIA[medium].lattice.edges, 1, 3, graded=False)
    expected = MeshedSpecimen(expansion, one_element, only=values).solve(values, 2).energy
    solved = EnrichedSolver(expansion, one_element).solve(expansion.specimen_weights(values, 2))
    assert matrix_error(solved.energy, expected) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["relaxed", "cosserat"])
def test_the_symmetries_of_a_cube_change_nothing(kind):
    """A specimen whose edges differ by a trace is solved without turning modes or exchanging y and z."""
    energies = []
    for medium in (MEDIA["cubic"], medium_of(CUBIC, "cubic", aspect=[1 + 1e-8, 1 + 2e-8])):
        expansion, values = continuum(medium, kind=kind)
        solver = EnrichedSolver(expansion, specimen_grid(medium.lattice.edges, 1))
        energies.append(solver.solve(expansion.specimen_weights(values, 2)).energy)
    assert len(solver.classes) == 8 and matrix_error(*energies) < 1e-6


def test_the_terms_add_up_to_the_energy_and_are_its_derivatives():
    expansion, values = continuum(MEDIA["cubic"], kind="eringen_isotropic")
    solver = EnrichedSolver(expansion, specimen_grid(np.ones(3), 0))
    weights = expansion.weights(values)
    solved = solver.solve(weights)
    members = solver.classes[1][0]
    block = np.ix_(members, members)
    by_term = solver.project(solved.columns[:, members], solved.columns[:, members])[:-1] / 2
    assert np.tensordot(weights, by_term, 1) == pytest.approx(solved.energy[block], abs=1e-10)
    step = 1e-5 * weights * np.random.default_rng(0).normal(size=len(weights))
    change = (solver.solve(weights + step).energy - solver.solve(weights - step).energy) / 2
    assert change[block] == pytest.approx(np.tensordot(step, by_term, 1), rel=1e-5, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_the_stated_error_covers_the_true_one_for_any_parameters(seed):
    generator = np.random.default_rng(seed)
    mu, mu_star, bulk = np.array([13.92, 10.13, 23.4]) * (1 + 10 ** generator.uniform(-3, 2, 3))
    values = {"mu_micro": mu, "mu_star_micro": mu_star, "lambda_micro": bulk - 2 * mu / 3}
    values |= {"mu_c": 10 ** generator.uniform(-1, 5), "Lc": 10 ** generator.uniform(-1, 0)}
    specimens = SpecimenLevels(
        expansion_at(values, MEDIA["cubic"], kind=["relaxed", "eringen"][seed % 2]), Team.alone()
    )
    level, error = specimens.converge(0, values, [1], 0.02)
    (energy,), (converged,) = (specimens.energies(at, values, [1]) for at in (level, 4))
    assert level < 3 and error / 3 < matrix_error(energy, converged) <= error


@pytest.mark.slow
def test_a_rigid_continuum_meets_a_fine_grid_within_its_stated_error():
    """With a low micro_factor, the singular edges are wide enough for a grid of N1curl elements."""
    values = {"mu_c": 20.0, "Lc": 0.5}
    expansion = expansion_at(values, MEDIA["cubic"], kind="cosserat", micro_factor=20)
    specimens = SpecimenLevels(expansion, Team.alone())
    level, error = specimens.converge(0, values, [1], 0.01)
    (energy,) = specimens.energies(level, values, [1])
    grid = Grid([np.array([-0.5, -0.48, -0.36, 0, 0.36, 0.48, 0.5])] * 3, 3)
    on_grid = MeshedSpecimen(expansion, grid, only=values).solve(values, 1).energy
    assert matrix_error(energy, on_grid) <= error <= 0.01


@pytest.mark.slow
def test_the_stated_error_of_a_given_grid_covers_the_true_one():
    """A rigid continuum converges slowly, so the level that the grid is compared with has a large error itself."""
    values = {"mu_c": 20.0, "Lc": 0.5}
    expansion = expansion_at(values, MEDIA["cubic"], kind="cosserat")
    specimens = SpecimenLevels(expansion, Team.alone(), given=GivenGrid(cells=2))
    _, error = specimens.converge(None, values, [1], 0.01)
    (true_error,) = specimens.changes(None, 3, values, [1])
    assert true_error <= error < 2 * true_error


@pytest.mark.slow
@pytest.mark.parametrize("medium", ["cubic", "monoclinic"])
def test_the_fields_meet_the_boundary_and_hold_the_mean_stress(medium):
    expansion, values = continuum(MEDIA[medium])
    specimens = SpecimenLevels(expansion, Team.alone())
    mode = modes.basis(3).draw(1, 0, 0.05)[0]
    (sampled,) = specimens.fields(0, values, 2, [mode])
    is_outer = np.abs(sampled.points).max(axis=1) > 0.5 - 1e-12
    assert sampled.fields["u"][is_outer] == pytest.approx(modes.displacements(sampled.points[is_outer]) @ mode)

    # A uniform strain in both ∇u and P does work on the micro stress alone. That is the derivative of the energy.
    corners = sampled.points[sampled.simplices]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6
    mean_stress = np.tensordot(volumes, sampled.fields["micro_stress"][sampled.simplices].mean(axis=1), 1)
    expected = (2 * specimens.energies(0, values, [2])[0] @ mode)[:9]
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(1)
    assert mean_stress.ravel() == pytest.approx(expected, abs=0.01 * np.abs(expected).max())
