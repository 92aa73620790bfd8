"""Structures from the condensed cell, against the whole mesh and against closed forms."""

import numpy as np
import pytest
from scipy.spatial import KDTree
from support import ALUMINIUM, HOLE, SKEW, cantilever, microstructure_of

import rmmfit
from rmmfit.config.cases import Case
from rmmfit.geometry.plane.triangulation import Triangulation
from rmmfit.mechanics.lattice import Lattice
from rmmfit.mechanics.tensors import cubic
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.runtime.parallel import Team
from rmmfit.structures.layout import Layout
from rmmfit.structures.loading import Loading
from rmmfit.structures.resolved.plane import PlaneResolver
from rmmfit.structures.resolved.resolver import Plan

SQUARE = Lattice.rectangular([1, 1])
HELD = {"side": "left", "displacement": [0, 0]}
# The void crosses the cell's edges, so that opposite sides are only partly solid.
ARCH = {"cell": {"shape": "rectangle", "width": 0.6, "height": 0.6, "angle": 45, "offset": [0.5, 0.38]}}
HEAVY = {"materials": {"matrix": ALUMINIUM | {"density": 3}, "inclusion": SKEW["materials"]["inclusion"]}}
CASES = {
    "cantilever": cantilever(3, 2),
    "loaded everywhere": {
        "cells": [3, 2],
        "body_force": ["0.01*x*y", "-0.02 + 0.01*x^2"],
        "boundary": [
            {"side": "left", "displacement": {"x": "0.01*y^2"}, "traction": [0, "0.1*y"]},
            {"side": "bottom", "displacement": {"y": "0.002*x"}},
            {"side": "top", "traction": ["0.01*x", -0.03]},
        ],
    },
    "window": {
        "cells": [4, 3],
        "body_force": [0, -0.01],
        "remove": [{"at": [1, 1], "name": "Window"}, {"at": [3, 0], "name": "notch"}],
        "boundary": [
            HELD,
            {"side": "window", "traction": [0.02, 0]},
            {"side": "notch.top", "displacement": {"y": 0.01}},
        ],
    },
}


def resolver_of(tables):
    return PlaneResolver(microstructure_of(tables | {"reference": {"tolerance": 0.1}}), 3, "auto")


def posed(case, lattice):
    case = Case.model_validate(case)
    return Layout(case.cells, lattice, case.remove), Loading.of(case, 1.0)


def assert_paths_agree(resolver, case):
    structure = posed(case, resolver.mesh.lattice)
    (tiled, tiled_sample), (whole, whole_sample) = (
        resolver.respond(*structure, Plan(path), Team.alone()) for path in ("condensed", "whole")
    )
    for name in ("energy", "max_displacement", "discretisation_error", "dropped_pieces"):
        assert getattr(tiled, name) == pytest.approx(getattr(whole, name), rel=1e-6)
    for name, forces in whole.reactions.items():
        assert tiled.reactions[name] == pytest.approx(forces, rel=1e-6, abs=1e-9)
    distances, nearest = KDTree(tiled_sample.points).query(whole_sample.points)
    assert distances.max() < 1e-9 and len(tiled_sample.simplices) == len(whole_sample.simplices)
    assert np.abs(tiled_sample.fields["u"][nearest] - whole_sample.fields["u"]).max() < 1e-7 * whole.max_displacement
    return tiled


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("cell", [HOLE, SKEW | HEAVY | {"cell": SKEW["cell"] | {"aspect": 0.8}}, HOLE | ARCH])
def test_the_two_paths_agree(cell, case):
    assert_paths_agree(resolver_of(cell), CASES[case])


def plain_resolver(degree=2):
    points = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5], [0, 0]])
    cell = Triangulation.straight(
        points, np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]]), np.zeros(4, dtype=int)
    )
    return PlaneResolver(
        Microstructure(cell, cubic(1, 1, 0, 2)[None], np.ones(1), np.eye(2, dtype=int)[None]), degree, "auto"
    )


@pytest.mark.slow
def test_the_two_paths_agree_on_random_layouts():
    random = np.random.default_rng(0)
    resolver = plain_resolver()
    count = 0
    while count < 8:
        cells = random.integers(2, 7, 2)
        remove = [{"at": random.integers(cells).tolist(), "name": "gap"} for _ in range(3)]
        case = {"cells": cells.tolist(), "remove": remove, "boundary": [HELD, {"side": "gap", "traction": ["y", 1]}]}
        try:
            posed(case, SQUARE)[0].check(["left", "gap"])
        except rmmfit.InputError:
            continue
        assert_paths_agree(resolver, case)
        count += 1


@pytest.mark.slow
def test_pieces_that_a_face_cuts_loose_are_left_out_alike():
    struts = [{"shape": "rectangle", "width": 1.5, "height": 0.1, "angle": a, "material": "matrix"} for a in (45, -45)]
    cell = {"background": "inclusion", "inclusions": struts, "offset": [0.3, 0.15]}
    assert assert_paths_agree(resolver_of(HOLE | {"cell": cell}), cantilever(3, 2)).dropped_pieces > 0


def test_a_uniform_stress_is_exact_in_energy_reactions_and_fields():
    rollers = [{"side": "left", "displacement": {"x": 0}}, {"side": "bottom", "displacement": {"y": 0}}]
    case = {"cells": [7, 5], "boundary": [*rollers, {"side": "right", "traction": [3, 0]}]}
    response, sampled = plain_resolver().respond(*posed(case, SQUARE), Plan("condensed"), Team.alone())
    assert response.energy == pytest.approx(35 * 3**2 / 4, rel=1e-10)
    assert response.reactions["left"] == pytest.approx([-15, 0])
    assert np.allclose(sampled.fields["u"], sampled.points * [1.5, 0], atol=1e-9)
    assert np.allclose(sampled.fields["stress"], [[3, 0], [0, 0]], atol=1e-6)


def test_rounding_does_not_spoil_a_very_slender_beam():
    """Its tip moves 1e9 times as far as a cell deforms."""
    layout, loading = posed(cantilever(1000, 1), SQUARE)
    (energy,) = plain_resolver(3).rough_energies(layout, [loading])
    assert energy == pytest.approx(0.01**2 * (1000**3 * 2 / 2 + 1.2 * 1000 / 2), rel=1e-8)


def test_two_thousand_cells_are_resolved_unasked_but_no_million():
    resolver = plain_resolver()
    assert resolver.plan(*posed(cantilever(100, 20), SQUARE), False, Team.alone()) == Plan(
        "condensed", None, on_any_rank=True
    )
    huge = posed(cantilever(10**6, 10**6), SQUARE)
    assert "resolve = true insists" in resolver.plan(*huge, False, Team.alone()).obstacle
    with pytest.raises(rmmfit.InputError, match="Use fewer cells"):
        resolver.plan(*huge, True, Team.alone())


@pytest.mark.parametrize(
    ("remove", "side", "message"),
    [
        ([{"at": [3, 1], "cells": [2, 1]}], "right", r"remove\[0\].*beyond"),
        ([{"at": [1, 1]}, {"at": [2, 2]}], "right", r"remove.*touch only at their corners, at \[2, 2\]"),
        ([{"at": [1, 0], "cells": [1, 4]}], "right", "remove.*not one body"),
        ([{"at": [0, 0], "cells": [4, 4]}], "right", "remove.*No cell is left"),
        ([{"at": [3, 0], "cells": [1, 4]}], "right", r"boundary\[1\].side.*No cell is left along 'right'"),
        ([{"at": [1, 1], "name": "window"}], "windo.top", "Did you mean 'window.top'"),
        ([{"at": [1, 1], "name": "Top"}], "right", r"remove\[0\].name"),
    ],
)
def test_faulty_blocks_are_refused(study, remove, side, message):
    case = {"cells": [4, 4], "remove": remove, "boundary": [HELD, {"side": side, "traction": [1, 0]}]}
    with pytest.raises(rmmfit.InputError, match=rf"config.toml: cases.c.{message}" if "[" in message else message):
        study(HOLE, reference={"sizes": [1], "tolerance": 0.1}, cases={"c": case}).simulate()
