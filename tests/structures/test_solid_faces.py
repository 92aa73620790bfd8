"""Layers along the faces of solids: against closed forms, other elements, resolved boxes and CalculiX."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from support import ALUMINIUM, VOID, calculix_energy, cauchy, medium_of

import rmmfit
from rmmfit.config.cases import Case
from rmmfit.continuum import weak_forms
from rmmfit.fem.meshes import cell_count
from rmmfit.mechanics.symmetry import axis_operations
from rmmfit.mechanics.tensors import cubic
from rmmfit.runtime.parallel import Team
from rmmfit.structures.continuum import Structure, StructureLevels
from rmmfit.structures.faces import calibration, zones
from rmmfit.structures.faces.catalogue import calibration_strips
from rmmfit.structures.faces.layers import Layers
from rmmfit.structures.faces.strips import grouped, strip
from rmmfit.structures.setup import prepare
from rmmfit.structures.summary import notes_on_supports

# Without Poisson's effect, a bar's section stays plane.
UNCOUPLED = np.diag([2.0, 2, 2, 1, 1, 1])
# Like that of a bcc lattice, this tensor is nearly incompressible, which locks fully integrated elements.
LOCKING = cubic(0.37, 3.35, 3.76, 3)
KEYS = zones.factor_keys(3, has_curvature=False)
HELD = {"side": "left", "displacement": [0, 0, 0]}
LATTICE = medium_of(UNCOUPLED, "cubic").lattice


def factors(is_changed=None, seed=None):
    drawn = np.exp(np.random.default_rng(seed).uniform(-1, 1, len(KEYS))).tolist()
    values = drawn if seed is not None else [is_changed(key) or 1.0 for key in KEYS]
    return zones.nested(dict(zip(KEYS, values, strict=True)))


def posed(case, macro=UNCOUPLED):
    return prepare(Case.model_validate(case), medium_of(macro, "cubic"), 1.0, 1e-2, Team.alone())


def energy(case, layers, level=1):
    expansion, values = cauchy(UNCOUPLED)
    return StructureLevels(expansion, *posed(case), factors=layers).solve(level, values).response.energy


def test_a_layered_rod_stretches_and_bends_as_its_section_says():
    """Two lengths share their end effects, so the difference is that of the infinite rod."""
    profile = {"layer": 0.5, "skin": 6.0, "core": 3.0}

    def changed(key):
        if key.component == "xx" and key.zone == "rod":
            return profile[key.band]
        return 4.0 if (key.zone, key.band, key.component) == ("rod_corner", "skin", "xx") else None

    # The section in 16 × 16 squares, each of which lies in one band of each direction.
    along_one_axis = np.array([6, *[0.5] * 6, 3, 3, *[0.5] * 6, 6])
    moduli = 2 * np.outer(along_one_axis, along_one_axis)
    moduli[::15, ::15] *= 4
    second_moments = np.diff(np.linspace(-0.5, 0.5, 17) ** 3) / 3

    def stiffness(motion):
        ends = [HELD, {"side": "right", "displacement": {"x": motion}}]
        short, long = (0.5 / energy({"cells": [n, 1, 1], "boundary": ends}, factors(changed)) for n in (10, 20))
        return 10 / (long - short)

    assert stiffness(1) == pytest.approx(moduli.mean(), rel=1e-6)
    assert stiffness("z - 0.5") == pytest.approx(moduli.mean(axis=0) @ second_moments, rel=1e-6)


def test_the_layers_of_a_pad_act_in_series():
    by_side = {("pad", "bottom", "layer", "yy"): 4.0, ("pad", "top", "layer", "yy"): 0.5}
    plates = [{"side": "bottom", "displacement": [0, 0, 0]}, {"side": "top", "displacement": [0, 1, 0]}]
    stored = energy({"cells": [3, 1, 4], "boundary": plates}, factors(by_side.get))
    assert stored == pytest.approx(12 * 2 / (0.5 / 4 + 0.5 / 0.5) / 2, rel=1e-9)


@pytest.mark.parametrize(
    ("point", "bands"),
    [
        ((2.2, 3.2, 1.5), ["layer of wall (bottom)"]),
        ((2.2, 3.53, 1.5), ["layer of wall (top)", "core of wall (top)"]),
        ((0.2, 3.2, 1.5), ["layer of wall (bottom)", "layer of held_end (left)"]),
        ((3.2, 3.2, 1.5), ["layer of joint (left-bottom)"]),
        ((4.2, 1.5, 1.5), []),
        ((3.2, 1.5, 0.2), ["layer of free (left)", "layer of free (back)", "layer of outer_corner (left-back)"]),
        (
            (2.2, 3.2, 2.8),
            ["layer of wall (bottom)", "layer of free_end (front)", "layer of wall_corner (bottom-front)"],
        ),
    ],
)
def test_the_zones_of_a_bracket(point, bands):
    loaded = {"side": "bottom", "traction": [1, 0, 0]}
    domain, loading = posed(
        {"cells": [5, 4, 3], "remove": [{"at": [0, 0, 0], "cells": [3, 3, 3]}], "boundary": [HELD, loaded]}
    )
    (words,) = domain.with_layers(loading).layers.points_by_bands(np.array([point]))
    assert sorted(words.replace("in the ", "").split(", the ")) == sorted(bands or ["the bulk"])


@pytest.mark.slow
def test_a_turned_strip_with_turned_factors_stores_the_same_energy_and_the_slopes_are_right():
    generator = np.random.default_rng(0)
    numbers = {key: number for number, key in enumerate(KEYS)}
    logarithms, step = generator.uniform(-1, 1, (2, len(KEYS)))
    chosen = [
        strip((3, 1, 2), right="tilted z"),
        strip((1, 2, 2), right="twisted"),
        strip((2, 1, 1), right="slid y"),
        strip((2, 3, 1), (0, 0, 0, 1, 2, 1), bottom="rubbed z"),
    ]

    def model(one):
        return calibration.RoughStrips(*grouped([one], LATTICE), *cauchy(LOCKING), numbers).log_energies

    for one in chosen:
        operation = axis_operations(3)[generator.integers(8, 48)]
        turned = np.zeros(len(KEYS))
        turned[[numbers[key.mapped(operation)] for key in KEYS]] = logarithms
        log_energies = model(one)
        value, gradient = log_energies(logarithms)
        assert model(one.mapped(operation))(turned).values == pytest.approx(value, abs=1e-8)
        change = log_energies(logarithms + 1e-4 * step).values - log_energies(logarithms - 1e-4 * step).values
        assert gradient @ step == pytest.approx(change / 2e-4, rel=1e-5)


def test_each_strip_of_a_solid_has_a_name_of_its_own():
    few = calibration_strips(axis_operations(3))
    many = calibration_strips(axis_operations(3)[:1])
    assert len({each.name for each in many}) == len(many) > 6 * len(few)


@pytest.mark.slow
def test_the_stated_error_covers_the_difference_from_cubic_lagrange_elements():
    case = {"cells": [1, 2, 2], "boundary": [HELD, {"side": "right", "displacement": [1, 1, 0]}]}
    expansion, values = cauchy(LOCKING)
    layers = factors(seed=1)
    domain, loading = posed(case, LOCKING)
    response, _ = StructureLevels(expansion, domain, loading, factors=layers).respond(values, 0.03)

    layered = domain.with_layers(loading)
    cubic_elements = Structure(expansion, replace(layered.meshed(2), degree=3, is_reduced=False), loading, True)
    weak_forms.set_scales(
        cubic_elements.elements.scales, layered.layers.scales(cubic_elements.elements.centres, layers)
    )
    converged = cubic_elements.solve(values).response.energy
    assert abs(response.energy / converged - 1) <= response.discretisation_error <= 0.015


@pytest.mark.slow
@pytest.mark.long
def test_layers_predict_boxes_that_calculix_then_solves(study):
    # Three void bars leave a frame along the cell's edges.
    bars = [{"shape": "box", "sides": np.roll([1, 0.7, 0.7], shift), "material": "inclusion"} for shift in range(3)]
    right = partial(dict, side="right")
    cases = {
        "bent": {"cells": [6, 1, 1], "boundary": [HELD, right(traction=[0, -0.001, 0])]},
        "twisted": {"cells": [5, 2, 1], "boundary": [HELD, right(displacement=[0, "0.01*(1 - z)", "0.01*(y - 2)"])]},
        "core": {"cells": [1, 4, 2], "boundary": [HELD, right(displacement=[0, 0.01, 0])]},
        "bracket": {
            "cells": [4, 3, 1],
            "remove": [{"at": [0, 0, 0], "cells": [3, 2, 1], "name": "gap"}],
            "boundary": [HELD, {"side": "gap.right", "traction": [0.001, 0, 0]}],
            "body_force": [0, 0, "1e-5*x"],
        },
    }
    solid = study(
        cell={"inclusions": bars, "size": 2},
        materials={"matrix": ALUMINIUM, "inclusion": VOID},
        reference={"sizes": [1], "tolerance": 0.2, "max_dofs": 3000},
        cases={name: case | {"models": []} for name, case in cases.items()},
    )
    results = solid.simulate()
    errors = {
        name: [abs(case["error"][name]) for case in results["cases"].values()] for name in ("macro", "macro_with_faces")
    }
    assert max(errors["macro_with_faces"]) < 0.1 and np.mean(errors["macro_with_faces"]) < 0.03 < 0.3 < max(
        errors["macro"]
    )
    assert results["faces"]["macro_with_faces"]["factors"]["rod"]["top"]["skin"]["xx"] > 1
    for name, deck in solid.export("abaqus")["cases"].items():
        assert calculix_energy(deck) == pytest.approx(results["cases"][name]["energy"]["macro_with_faces"], rel=0.01)


def test_a_solid_model_is_told_to_do_without_layers():
    with pytest.raises(rmmfit.InputError, match=r"models.m.faces.*gain nothing.*macro_with_faces"):
        rmmfit.Study(
            {
                "cell": {"shape": "gyroid", "fraction": 0.3},
                "materials": {"matrix": ALUMINIUM},
                "models": {"m": {"faces": True}},
            }
        )


@pytest.mark.parametrize(
    ("cells", "removed", "cause"),
    [
        ([2, 2, 1], [[0, 1, 0], [1, 0, 0]], "edge or a corner"),
        ([1, 2, 2], [[0, 1, 0], [0, 0, 1]], "edge or a corner"),
        # The cells that touch along an edge are joined behind it.
        ([2, 2, 2], [[0, 1, 0], [1, 0, 0]], "edge or a corner"),
        ([2, 2, 2], [[0, 0, 1], [0, 1, 0], [1, 0, 0], [0, 1, 1], [1, 0, 1], [1, 1, 0]], r"corner, at \[1, 1, 1\]"),
        ([3, 1, 1], [[1, 0, 0]], "not one body"),
        ([3, 1, 1], [[1, 0]], "3 dimensions"),
        ([3, 1, 1], [[1, 0, 1]], "beyond"),
    ],
)
def test_a_box_that_has_lost_the_wrong_cells_is_refused(cells, removed, cause):
    with pytest.raises(Exception, match=cause):
        posed({"cells": cells, "remove": [{"at": at} for at in removed], "boundary": [HELD], "body_force": [1, 0, 0]})


def test_the_strips_reach_every_zone():
    touched = ""
    for group in grouped(calibration_strips(axis_operations(3)), LATTICE):
        layers = Layers.of(group.layout.faces, group.loadings[0].fixed_axes, LATTICE)
        points = 0.25 + np.argwhere(np.ones(2 * np.array(group.layout.cells))) / 2
        touched += " ".join(layers.points_by_bands(points[group.layout.contains(points)]))
    assert [zone for zone in (*zones.ZONES[3], *zones.CORNERS[3]) if f"of {zone} (" not in touched] == []


def test_the_memory_of_a_thin_bracket_counts_its_elements():
    case = {"cells": [60, 60, 10], "remove": [{"at": [1, 0, 0], "cells": [59, 59, 10]}], "boundary": [HELD]}
    domain, _ = posed(case | {"body_force": [1, 0, 0]})
    grid = replace(domain, is_classical=False).grid(1)
    assert grid.memory_share * np.prod(grid.cells) == pytest.approx(cell_count(domain.meshed(1).mesh))
    with pytest.raises(rmmfit.InputError, match="line them up"):
        posed({"cells": [900] * 3, "remove": [{"at": [2 * n + 1] * 3} for n in range(400)], "boundary": [HELD]})


def test_a_support_for_which_no_layer_is_calibrated_gets_a_note():
    guide = {"side": "right", "displacement": {"y": 1, "z": 0}}
    (note,) = notes_on_supports(posed({"cells": [2, 1, 1], "boundary": [HELD, guide]})[1])
    assert "prescribed on right." in note
