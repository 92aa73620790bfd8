"""The spectral residual against SciPy's generalized eigenvalues and against finite differences."""

import numpy as np
import pytest
from scipy import linalg

from rmmfit.identify.fitting.spectral import SpectralData
from rmmfit.mechanics import modes


def random_energy(generator, basis):
    root = generator.normal(size=(basis.straining.shape[1],) * 2) @ basis.without_rotation
    return root.T @ root + 0.1 * basis.without_rotation.T @ basis.without_rotation


def data_of(references, basis):
    chosen = basis.draw(3, 0, 1)
    energies = np.array([modes.energies(matrix, chosen) for matrix in references])
    return SpectralData((1, 2), chosen, energies, True, matrices=references, span=basis.straining)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("seed", range(3))
def test_the_misfit_is_the_mean_squared_logarithm(dimension, seed):
    generator = np.random.default_rng(seed)
    basis = modes.basis(dimension)
    references, models = ([random_energy(generator, basis) for _ in range(2)] for _ in range(2))
    pairs = zip(models, references, strict=True)
    logs = np.log([linalg.eigvalsh(*map(modes.straining_part, pair)) for pair in pairs])
    data = data_of(references, basis)
    assert data.cost(models) == pytest.approx(np.mean(logs**2))
    assert data.cost([2 * matrix for matrix in references]) == pytest.approx(np.log(2) ** 2)
    stiffer = [models[0] + random_energy(generator, basis)] * 2
    assert 0 < data.unavoidable_cost(models[0]) <= min(data.cost(stiffer), data.cost([models[0]] * 2))


@pytest.mark.parametrize("are_equal", [False, True], ids=["apart", "all eigenvalues equal"])
def test_its_derivative(are_equal):
    generator = np.random.default_rng(0)
    basis = modes.basis(2)
    reference, model, change = (random_energy(generator, basis) for _ in range(3))
    seen = data_of([reference] * 2, basis).observations[0]
    at = modes.packed(3 * reference if are_equal else model)
    step = modes.packed(change)
    slope = (seen.misfit(at + 1e-7 * step) - seen.misfit(at - 1e-7 * step)) / 2e-7
    assert seen.jacobian(at, step[:, None])[:, 0] == pytest.approx(slope, rel=1e-5, abs=1e-6)
