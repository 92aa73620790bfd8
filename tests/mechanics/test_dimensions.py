"""Modes, Voigt maps and symmetry classes, in the plane and in space."""

import numpy as np
import pytest
from scipy.stats import special_ortho_group

from rmmfit.mechanics import engineering, modes, voigt
from rmmfit.mechanics.polynomials import evaluate, gradient
from rmmfit.mechanics.symmetry import (
    class_basis,
    classes,
    detect_symmetry,
    independent_tensors,
    into_class,
    pure_moduli,
)
from rmmfit.mechanics.tensors import combine, cubic, envelope, relative_spectrum, rotated

pytestmark = pytest.mark.parametrize("dimension", [2, 3])


def random_tensor(generator, dimension):
    root = generator.normal(size=(len(voigt.pairs(dimension)),) * 2)
    return root @ root.T + 0.3 * np.eye(len(root))


def test_modes_are_what_their_names_say(dimension):
    basis = modes.basis(dimension)
    points = np.random.default_rng(0).normal(size=(4, dimension))
    assert (basis.count, np.linalg.matrix_rank(basis.straining)) == {2: (10, 9), 3: (27, 24)}[dimension]
    assert basis.names == tuple(sorted(basis.names))
    for name, mode in zip(basis.names, np.eye(basis.count), strict=True):
        component, *axes = (int(digit) - 1 for digit in name[1:])
        expected = np.outer(points[:, axes].prod(axis=1), np.eye(dimension)[component])
        assert modes.displacements(points) @ mode == pytest.approx(expected)
        assert evaluate(modes.polynomials(mode), points) == pytest.approx(expected)


def test_affine_energies_are_those_of_the_strain(dimension):
    generator = np.random.default_rng(1)
    tensor = random_tensor(generator, dimension)
    mode = modes.basis(dimension).draw(1, 0, 1)[0]
    slopes = np.array([evaluate(gradient(row), np.zeros((1, dimension)))[0] for row in modes.polynomials(mode)])
    strain = np.array(voigt.strain(slopes, dimension))
    matrix = modes.affine_matrix(tensor, 0.7)
    assert mode @ matrix @ mode == pytest.approx(0.7 * strain @ tensor @ strain / 2)
    assert modes.apparent_stiffness(matrix, 0.7) == pytest.approx(tensor)


def test_classes_hold_their_tensors_and_bracket_any_other(dimension):
    tensor = random_tensor(np.random.default_rng(2), dimension)
    for symmetry, count in zip(
        classes(dimension), {2: (2, 3, 4, 4, 6), 3: (2, 3, 5, 6, 9, 21)}[dimension], strict=True
    ):
        basis = class_basis(symmetry, dimension)
        projected = into_class(tensor, symmetry)
        units = np.array([unit.ravel() for unit in basis.values()]).T
        values = np.linalg.lstsq(units, projected.ravel(), rcond=None)[0]
        assert len(independent_tensors(symmetry, dimension)) == count
        assert combine(basis, dict(zip(basis, values, strict=True))) == pytest.approx(projected, abs=1e-12)
        assert detect_symmetry([projected], 1e-9) == symmetry
        for side in (-1, 1):
            assert (side * (relative_spectrum(into_class(tensor, symmetry, side), tensor)[0] - 1)).min() > -1e-9


def test_isotropic_constants(dimension):
    tensor = cubic(2, 2, 3, dimension)
    bulk = 3 + 4 / dimension
    axes = special_ortho_group.rvs(dimension, random_state=0)
    young, poisson = {2: (40 / 7, 3 / 7), 3: (26 / 5, 3 / 10)}[dimension]
    assert rotated(tensor, axes) == pytest.approx(tensor) and pure_moduli(tensor) == pytest.approx([2, 2, bulk])
    assert engineering.young(tensor, axes) == pytest.approx([young] * dimension)
    assert [engineering.moduli(tensor)[name] for name in ("E_y", "G_xy", "K")] == pytest.approx([young, 2, bulk])
    assert engineering.poisson_ratios(tensor)["nu_xy"] == pytest.approx(poisson)


def test_youngs_modulus_turns_with_the_tensor(dimension):
    tensor = random_tensor(np.random.default_rng(3), dimension)
    axes = special_ortho_group.rvs(dimension, random_state=1)
    assert engineering.young(rotated(tensor, axes), axes) == pytest.approx(
        1 / np.diag(np.linalg.inv(tensor))[:dimension]
    )


@pytest.mark.parametrize("seed", range(3))
def test_envelope_is_above_every_phase(dimension, seed):
    generator = np.random.default_rng(seed)
    phases = [random_tensor(generator, dimension) for _ in range(3)]
    assert all(relative_spectrum(envelope(phases), phase)[0].min() > 1 - 1e-9 for phase in phases)
    upper_bound = envelope([cubic(1, 1, 9, dimension), cubic(3, 3, 1, dimension)])
    assert pure_moduli(upper_bound) == pytest.approx([3, 3, 9 + 2 / dimension])
