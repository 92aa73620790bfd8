"""Each kind's energy against the equations of docs/models.md, written out in NumPy."""

import numpy as np
import pytest
from support import medium_of

from rmmfit.mechanics.symmetry import axis_operations
from rmmfit.mechanics.tensors import cubic
from rmmfit.models import kinds, kinematics
from rmmfit.models.base import Options


def norm2(A):
    return (A**2).sum()


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("kind", ["relaxed", "eringen", "eringen_isotropic"])
def test_energy_density(kind, d):
    model = kinds()[kind](medium_of(cubic(2, 2, 3, d), "isotropic"), Options())
    mu = 2
    values = {"mu_micro": 6, "lambda_micro": 9, "mu_c": 0.7, "Lc": 0.4, "alpha1": 0.2, "alpha2": 0.3, "alpha3": 0.5}
    hessian = kinematics.hessian(model, model.energy(values))
    q = np.random.default_rng(0).normal(size=len(hessian))
    state = kinematics.split(model, q)
    P = state["P"]
    relative = state["grad_u"] - state["P"]
    # C_micro = 3 C_macro makes C_e = 1.5 C_macro.
    W = sum(f * (2 * norm2((A + A.T) / 2) + 3 / 2 * np.trace(A) ** 2) for f, A in ((1.5, relative), (3, P)))
    W += 0.7 * norm2((relative - relative.T) / 2)
    if kind == "eringen_isotropic":
        for A in state["grad_P"].transpose(2, 0, 1):
            deviator = (A + A.T) / 2 - np.trace(A) / d * np.eye(d)
            W += mu / 2 * (0.2 * norm2(deviator) + 0.3 * norm2((A - A.T) / 2) + 2 / 9 * 0.5 * np.trace(A) ** 2)
    else:
        W += mu * 0.4**2 / 2 * norm2(state["curl_P" if kind == "relaxed" else "grad_P"])
    assert q @ hessian @ q / 2 == pytest.approx(W)
    assert all(kinematics.is_kept_by(model, hessian, turn) for turn in axis_operations(d))
