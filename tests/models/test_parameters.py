"""The parameter spaces that keep tensors within their bounds."""

import numpy as np
import pytest
from support import SWISS_MEDIUM, medium_of

from rmmfit.mechanics.symmetry import SYMMETRIES, classes, detect_symmetry, into_class
from rmmfit.mechanics.tensors import cubic, relative_spectrum
from rmmfit.models import kinds
from rmmfit.models.base import Options
from rmmfit.models.kinematics import hessian
from rmmfit.models.parameters import ParameterSpace
from rmmfit.models.tensor_parameters import elasticity_block


def random_tensor(generator, symmetry, size):
    root = generator.normal(size=(size, size))
    return into_class(root @ root.T + 0.3 * np.eye(size), symmetry)


@pytest.mark.parametrize(("dimension", "symmetry"), [(d, name) for d in (2, 3) for name in classes(d)])
@pytest.mark.parametrize("seed", range(4))
def test_micro_tensor_stays_between_its_bounds(symmetry, seed, dimension):
    generator = np.random.default_rng(seed)
    macro = random_tensor(generator, classes(dimension)[seed], 3 * dimension - 3)
    stiffest = cubic(20, 20, 30, 2) if dimension == 2 else cubic(90, 90, 130, 3)
    model = kinds()["relaxed"](medium_of(macro, symmetry, stiffest), Options())
    space = ParameterSpace(model.blocks(), model.fixed_values())
    corners = [np.where(space.is_angle, 1.0, ends) for ends in (space.low, space.high)]
    for x in space.random(20, seed) + corners:
        values = space.values(x)
        micro = model.micro(values)
        assert relative_spectrum(micro, macro)[0].min() > 1
        assert relative_spectrum(micro, stiffest)[0].max() < 1 + 1e-12
        assert SYMMETRIES.index(detect_symmetry([micro], 1e-9)) <= SYMMETRIES.index(symmetry)
        named = {name: values[name] for name in space.free_names}
        assert space.values(space.start(named)) == pytest.approx(values, rel=1e-7, abs=1e-9)


def test_mixed_model_is_stable_everywhere_and_relaxes_to_the_macro_tensor():
    model = kinds()["eringen_cubic"](SWISS_MEDIUM, Options(mixed=True))
    space = ParameterSpace(model.blocks(), model.fixed_values())
    for x in space.random(30, seed=0):
        C = model.tensors(space.values(x))
        strain = np.block([[C["C_e"], C["C_mixed"]], [C["C_mixed"].T, C["C_micro"]]])
        both = np.tile(np.eye(3), 2)
        assert np.linalg.eigvalsh(strain)[0] > 0
        assert np.allclose(np.linalg.inv(both @ np.linalg.solve(strain, both.T)), SWISS_MEDIUM.macro)
        # Only the rigid rotation of u and P together is free of energy.
        spectrum = np.linalg.eigvalsh(hessian(model, model.energy(space.values(x))))
        assert abs(spectrum[0]) < 1e-12 * spectrum[-1] and spectrum[1] > 0
        assert space.values(space.start(space.values(x))) == pytest.approx(space.values(x), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("upper_bound", ["stiffest", "none"])
@pytest.mark.parametrize(("dimension", "symmetry"), [(d, name) for d in (2, 3) for name in classes(d)])
def test_a_tensor_at_c_macro_knows_how_far_it_is_from_that(dimension, symmetry, upper_bound):
    """Going back by that distance reaches C_macro in some strain, so that a fit can retreat from it by a factor."""
    macro = random_tensor(np.random.default_rng(0), symmetry, 3 * dimension - 3)
    model = kinds()["relaxed"](
        medium_of(macro, symmetry, cubic(90, 90, 130, dimension)), Options(upper_bound=upper_bound)
    )
    space = ParameterSpace(model.blocks(), model.fixed_values())
    (x,) = space.random(1, seed=0)
    x[0] = space.low[0]

    def least_excess(moved_by):
        moved = x + np.eye(len(x))[0] * moved_by * space.excess_over_macro(x)[0]
        return relative_spectrum(model.tensors(space.values(moved))["C_micro"], macro)[0].min() - 1

    assert least_excess(3) == pytest.approx(4 * least_excess(0), rel=0.02)


def test_a_singular_elasticity_tensor_is_told_to_be_definite():
    block = elasticity_block(medium_of(np.diag([3.0, 2, 1]), "orthotropic"), "", above_macro=False, bounded=False)
    assert "must be positive definite" in block.objection({"C11": 1, "C22": 1, "C12": 0, "C66": 0})
