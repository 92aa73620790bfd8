"""Cells that a quarter turn maps onto themselves, and intervals around zero."""

import numpy as np
import pytest
from support import ALUMINIUM, VOID, benchmark_cell

from rmmfit.mechanics.tensors import rotated

PINWHEEL = {
    "cell": {"shape": "rectangle", "width": 0.6, "height": 0.6, "angle": 20},
    "materials": {"matrix": ALUMINIUM, "inclusion": VOID},
}
NAMES = ["C11_micro", "C22_micro", "C12_micro", "C66_micro", "C16_micro", "C26_micro"]


@pytest.mark.slow
@pytest.mark.parametrize("tables", [benchmark_cell("rotating_squares"), PINWHEEL], ids=["squares", "pinwheel"])
def test_the_fit_keeps_the_symmetry_and_the_names(study, tables):
    cell_study = study(tables, modes={"count": 60})
    model = cell_study.fit()["models"]["relaxed"]
    micro = np.array(model["C_micro"])
    assert cell_study.reference()["symmetry"] == "tetragonal" and list(model["parameters"])[:6] == NAMES
    assert rotated(micro, np.array([[0, -1], [1, 0]])) == pytest.approx(micro, abs=1e-9) and abs(micro[0, 2]) > 0.1
    assert model["intervals"]["C16_micro"] == pytest.approx(-np.array(model["intervals"]["C26_micro"][::-1]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"fixed": {"C16_micro": -1.0, "C26_micro": 1.5}},
        {"fixed": dict(zip(NAMES, [60, 58, 20, 18, -1, 1.5], strict=True))},
        {"start": dict(zip(NAMES, [60, 58, 20, 18, -1, 1.5], strict=True))},
    ],
)
def test_values_that_break_the_symmetry_are_still_taken(study, settings):
    model = study(PINWHEEL, models={"m": settings | {"starts": 1}}).fit()["models"]["m"]
    assert model["converged"] and model["parameters"].items() >= settings.get("fixed", {}).items()
    assert model["C_micro"][1][2] == pytest.approx(model["parameters"]["C26_micro"], rel=1e-3)


@pytest.mark.slow
def test_an_interval_around_zero_is_not_called_wide(swiss):
    cell = {"shape": "circle", "radius": 0.3, "symmetry": "general"}
    model = swiss(cell=cell, modes={"count": 3000}, models={"m": {"upper_bound": "none"}}).fit()["models"]["m"]
    low, high = model["intervals"]["C16_micro"]
    assert model["status"]["C16_micro"] == "identified" and high - low > 0.25 * abs(model["parameters"]["C16_micro"])
    assert not any("wider" in note and "C16" in note for note in model["warnings"])
