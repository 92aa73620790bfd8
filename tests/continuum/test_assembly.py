"""Matrices that are assembled outside UFL, for speed, against those of the UFL form."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve
from support import SET2, SWISS_MEDIUM, cauchy, expansion_at, medium_of

from rmmfit.continuum import weak_forms
from rmmfit.continuum.discretisation import Discretisation
from rmmfit.continuum.solvers.banded import BandedSolver
from rmmfit.fem.meshes import facets_where, from_grid
from rmmfit.mechanics.tensors import cubic
from rmmfit.models.kinematics import scale_count
from rmmfit.runtime.parallel import Team

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised_forms")]
MEDIA = {2: SWISS_MEDIUM, 3: medium_of(cubic(5, 1, 2, 3), "cubic")}
UNEVEN_LINES = [np.array([0, 0.3, 1, 1.2]), np.array([0, 0.1, 0.7]), np.array([0, 0.4])]


def continuum(kind, dimension):
    if kind == "cauchy":
        return cauchy(MEDIA[dimension].macro)
    values = SET2 | {"mu_c": 3.0}
    return expansion_at(values, MEDIA[dimension], kind=kind), values


@pytest.mark.parametrize("kind", ["relaxed", "eringen", "cauchy"])
def test_in_the_plane_products_of_sampled_fields_give_the_matrix_of_the_form(kind):
    expansion, values = continuum(kind, 2)
    elements = Discretisation(from_grid(Team.alone().comm, UNEVEN_LINES[:2]), expansion.model, 2)
    energy = expansion.model.energy(values)
    expected = elements.stiffness_from_form(energy)
    (sampled,) = elements.stiffnesses_from_samples([energy])
    assert abs(sampled - expected).max() < 1e-12 * abs(expected).max()


@pytest.mark.parametrize("kind", ["relaxed", "eringen", "cauchy"])
def test_in_space_they_give_the_energy_of_the_form_for_any_dofs(kind):
    """The form of the matrix would take a minute to compile. A symmetric matrix is fixed by its energies."""
    expansion, values = continuum(kind, 3)
    elements = Discretisation(from_grid(Team.alone().comm, UNEVEN_LINES), expansion.model, 2)
    energy = expansion.model.energy(values)
    K = elements.stiffness(energy)
    assert abs(K - K.T).max() < 1e-13 * abs(K).max()
    for dofs in np.random.default_rng(0).normal(size=(3, elements.size)):
        assert dofs @ K @ dofs / 2 == pytest.approx(elements.energy(dofs, energy), rel=1e-11)


@pytest.mark.parametrize(("kind", "dimension"), [("relaxed", 2), ("cauchy", 2), ("cauchy", 3)])
def test_the_banded_solver_solves_the_form_with_scaled_elements(kind, dimension):
    generator = np.random.default_rng(0)
    expansion, values = continuum(kind, dimension)
    energy = expansion.model.energy(values)
    mesh = from_grid(Team.alone().comm, UNEVEN_LINES[:dimension])
    layered = Discretisation(mesh, expansion.model, 2, has_layers=True)
    scales = generator.uniform(0.5, 2, (len(layered.centres), scale_count(dimension)))
    weak_forms.set_scales(layered.scales, scales)
    K = layered.stiffness_from_form(energy)
    assert abs(layered.stiffness(energy) - K).max() < 1e-12 * abs(K).max()

    is_fixed = np.zeros(layered.size, dtype=bool)
    is_fixed[layered.boundary_dofs.clamped(facets_where(mesh, lambda points: points[:, 0] < 1e-9))] = True
    prescribed = np.where(is_fixed[:, None], generator.normal(size=(layered.size, 2)), 0)
    loads = generator.normal(size=(layered.size, 2))
    expected = prescribed.copy()
    expected[~is_fixed] = spsolve(K[~is_fixed][:, ~is_fixed], (loads - K @ prescribed)[~is_fixed])

    solver = BandedSolver(Discretisation(mesh, expansion.model, 2), energy, is_fixed, prescribed, loads)
    weights = (scales[:, :, None] * scales[:, None]).ravel()
    solved = solver.solve(weights)
    assert solved.columns == pytest.approx(expected, rel=1e-8, abs=1e-9)
    assert solved.energy == pytest.approx(expected.T @ K @ expected / 2, rel=1e-9)
    terms = solver.project(solved.columns, solved.columns)
    assert np.tensordot(weights, terms[:-1], 1) == pytest.approx(2 * solved.energy)
    assert solver.project_each(solved.columns) == pytest.approx(np.einsum("kii->ki", terms))
