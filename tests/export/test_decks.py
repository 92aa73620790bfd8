"""Whole cases as Abaqus decks, solved by CalculiX."""

import re

import numpy as np
import pytest
from support import HOLE, MESHES, NO_LAYERS, SKEW, calculix_energy, cantilever

pytestmark = pytest.mark.slow
HELD = {"side": "left", "displacement": [0, 0]}
AWKWARD = "a, b\n*END STEP ../ü"


def stated_energy(deck):
    return float(re.search(r"strain energy ([^,]+),", deck.read_text().replace("\n** ", " "))[1])


@pytest.mark.usefixtures("stored_layers")
def test_plane_decks_store_the_energy_of_the_layered_continuum(study):
    moved = [{"side": "left", "displacement": [3, "0.5*x"]}, {"side": "right", "displacement": {"x": "3 + 0.01*y"}}]
    plate = [HELD | {"side": "wall"}, {"side": "end", "traction": [0.01, 0]}]
    cases = {
        "material": cantilever(9, 1),
        AWKWARD: {
            "cells": [5, 4],
            "remove": [{"at": [1, 1], "cells": [2, 2], "name": "my, *window"}],
            "boundary": [HELD, {"side": "my, *window.bottom", "traction": ["0.001*x", "-0.01*x^2"]}],
            "body_force": [0, "-0.001*x"],
        },
        "moved": {"cells": [4, 2], "boundary": moved},
        "plate": {"file": MESHES / "plate_with_hole.geo", "boundary": plate},
    }
    cases = {name: case | {"models": [], "resolve": False} for name, case in cases.items()}
    plane = study(HOLE, cell=HOLE["cell"] | {"size": 0.5}, reference={"tolerance": 5e-3}, cases=cases)
    exported = plane.export("abaqus")
    results = plane.simulate()["cases"]
    assert not (plane.out / "fit.json").exists() and "*STEP" not in exported["material"].read_text()
    assert exported["cases"]["moved"] == plane.out / "export/moved.inp"
    for name, deck in exported["cases"].items():
        energy = calculix_energy(deck)
        assert energy == pytest.approx(results[name]["energy"]["macro_with_faces"], rel=0.01)
        assert energy == pytest.approx(stated_energy(deck), rel=1e-4) and deck.parent == plane.out / "export"
    assert abs(results["material"]["energy"]["macro"] / results["material"]["energy"]["macro_with_faces"] - 1) > 0.05


@pytest.mark.parametrize("state", ["strain", "stress"])
def test_an_anisotropic_plane_deck_without_layers(study, state):
    cell = SKEW["cell"] | {"plane": state}
    case = cantilever(3, 2) | {"models": [], "resolve": False}
    plain = study(SKEW, NO_LAYERS, cell=cell, reference={"tolerance": 5e-3}, cases={"c": case})
    deck = plain.export("abaqus")["cases"]["c"]
    assert calculix_energy(deck) == pytest.approx(plain.simulate()["cases"]["c"]["energy"]["macro"], rel=0.01)
    assert {"strain": "TYPE=CPE8", "stress": "TYPE=CPS8"}[state] in deck.read_text()


def test_calculix_sees_all_21_constants_of_a_solid_as_rmmfit_does(study):
    root = np.random.default_rng(0).normal(size=(6, 6))
    stiffness = root @ root.T + np.eye(6)
    materials = {"matrix": {"C": stiffness}, "inclusion": {"C": stiffness}}
    # Every side moves with the Voigt strain (1, 2, 3, 4, 5, 6)/1000, and the box's volume is 16.
    motion = ["(x + 6*y + 5*z)/1000", "(2*y + 4*z)/1000", "3*z/1000"]
    sides = [{"side": side, "displacement": motion} for side in ("left", "right", "bottom", "top", "back", "front")]
    case = {"cells": [2, 1, 1], "boundary": sides, "models": [], "resolve": False}
    cell = {"shape": "box", "sides": [0.5] * 3, "size": 2}
    reference = {"sizes": [1], "tolerance": 0.2, "max_dofs": 1000}
    solid = study(NO_LAYERS, cell=cell, materials=materials, reference=reference, cases={"c": case})
    strain = np.arange(1, 7) / 1000
    assert calculix_energy(solid.export("abaqus")["cases"]["c"]) == pytest.approx(8 * strain @ stiffness @ strain, 1e-5)
