"""A study from a dict, and in a notebook."""

import numpy as np
import pytest
from cells import FIBRE, MATRIX, isotropic, laminate
from support import HOLE

import rmmfit

MATERIALS = {"matrix": MATRIX | {"grey": 0}, "fibre": FIBRE | {"grey": np.int64(1)}}


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrap", [lambda a: a, lambda a: {"array": a}, lambda a: {"file": a}, lambda a: {"array": a.tolist()}]
)
def test_an_array_can_be_the_cell(tmp_path, wrap):
    def study():
        return rmmfit.Study(
            {"cell": wrap(pixels), "materials": MATERIALS, "reference": {"sizes": np.arange(1, 3)}}, tmp_path
        )

    pixels = np.array([[1, 0, 0, 0]] * 4)
    layers = [isotropic(10, 0.2), isotropic(1, 0.3)]
    first = study()
    pixels[:, 1] = 1
    assert first.reference()["C_macro"] == pytest.approx(laminate(*layers, layers[1], layers[1]), abs=1e-9)
    reference = study().reference()
    assert reference["C_macro"] == pytest.approx(laminate(*layers), abs=1e-9)
    assert rmmfit.load_results(tmp_path)["reference"] == reference and "(4, 4)" in reference["config"]["cell"]["array"]


def test_a_dict_gives_what_its_file_gives_and_is_left_as_it_was(study, tmp_path):
    tables = HOLE | {"materials": HOLE["materials"] | {"matrix": {"C": isotropic(1, 0.3)}}}
    assert rmmfit.Study(tables).config.inputs() == study(tables).config.inputs()
    assert isinstance(tables["materials"]["matrix"]["C"], np.ndarray) and "models" not in tables
    with pytest.raises(rmmfit.InputError, match=r"cell.shape: The geometry comes from `array`"):
        rmmfit.Study(HOLE | {"cell": HOLE["cell"] | {"array": np.eye(2)}})
    with pytest.raises(rmmfit.InputError, match=r"cell.array: Give a NumPy array"):
        rmmfit.Study(HOLE | {"cell": {"array": [[1, 0], [1]]}})


@pytest.mark.slow
def test_a_notebook_shows_what_has_been_computed(tmp_path):
    tables = HOLE | {"models": {"<b>": {}}, "modes": {"count": 30}, "validate": {"sizes": [1, 2]}}
    study = rmmfit.Study(tables, tmp_path / "out")
    assert "Nothing has been computed" in study._repr_html_() and not study.out.exists()
    for call, words in ((study.reference, "E_x"), (study.fit, "mu_micro"), (study.validate, "unseen modes by")):
        call()
        shown = study._repr_html_()
        assert words in shown and shown.count("data:image/png") == 1 and "<b>" not in shown
    assert "mu_micro" not in rmmfit.Study(tables, study.out)._repr_html_()
