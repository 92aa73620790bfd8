"""Transmissions against closed forms and against plain direct solves."""

from types import SimpleNamespace

import meshio
import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import ALUMINIUM, HOLE, vibrating

from rmmfit.config.cases import Case
from rmmfit.fem.elastic import ElasticBody
from rmmfit.fem.matrices import scipy_matrix
from rmmfit.fem.meshes import facet_measure, facets_where
from rmmfit.geometry.plane.build import build_cell
from rmmfit.geometry.plane.refine import with_graded_cell_corners
from rmmfit.mechanics.tensors import cubic
from rmmfit.resolved.tiling import Tiling
from rmmfit.results.waves import Spectrum
from rmmfit.structures.harmonic.drive import Drive, field_frequencies
from rmmfit.structures.harmonic.solves import HarmonicSystem, responses
from rmmfit.structures.harmonic.summary import compare

BANDS_ALONE = {"models": [], "shapes": [], "bands": 2, "wavevectors": [[1, 0]], "tolerance": 0.05}


@pytest.mark.parametrize("loss", [0, 0.05])
def test_few_factorisations_answer_every_frequency(loss):
    size = 400
    generator = np.random.default_rng(0)
    slopes = sparse.csr_array(np.diff(np.eye(size), axis=0) * generator.uniform(1, 2, (size - 1, 1)))
    stiffness = slopes.T @ slopes
    mass = sparse.diags_array(generator.uniform(1, 2, size)).tocsr()
    lift = np.eye(size)[0]
    loads = np.eye(size)[-1]
    shifts = Drive(generator.uniform(0.01, 3, 60), loss, [], "").shifts
    solutions = dict(responses(HarmonicSystem(stiffness, mass, np.arange(1, size), lift, loads), shifts))
    for index, shift in enumerate(shifts):
        matrix = (stiffness - shift * mass).tocsc()[1:]
        assert solutions[index] == pytest.approx([1, *spsolve(matrix[:, 1:], loads[1:] - matrix @ lift)], abs=1e-6)


@pytest.mark.parametrize(("change", "notes"), [(0.09, []), (0.17, ["changes by 17 %, or 1.4 dB, with the mesh"])])
def test_a_transmission_that_misses_its_tolerance_twice_over_gets_a_note(change, notes):
    case = Case.model_validate(
        {"cells": [2, 1], "boundary": [{"side": "left", "traction": [1, 0]}], "frequencies": [1]}
    )
    comparison = compare(case, {"resolved": Spectrum(np.ones(1), change)}, SimpleNamespace(gaps=[], models={}), None)
    assert all(note in warning for note, warning in zip(notes, comparison.warnings, strict=True))


@pytest.mark.slow
def test_a_laminate_passes_what_its_transfer_matrices_say(study):
    soft = {"lambda": 3.0, "mu": 2.0, "density": 8.0}
    omega = np.linspace(0.1, 5, 13)
    cell = {"shape": "laminate", "fraction": 0.3, "size": 2, "aspect": 0.25}
    rollers = [{"side": side, "displacement": {"y": 0}} for side in ("bottom", "top")]
    case = {"cells": [4, 1], "boundary": [{"side": "left", "displacement": [1e-3, 0]}, *rollers], "loss_factor": 0.03}
    tables = vibrating({"cell": cell, "materials": {"matrix": ALUMINIUM, "inclusion": soft}})
    case |= {"frequencies": {"from": 0.1, "to": 5, "count": 13}, "field_frequencies": [5]}
    laminate_study = study(tables, waves=BANDS_ALONE, cases={"a": case})
    state = np.array([1 + 0 * omega, 0 * omega], dtype=complex)
    for modulus, density, thickness in [(103.72, 2.7, 0.7), (7, 8, 0.6), (103.72, 2.7, 0.7)] * 4:
        modulus = modulus * (1 + 0.03j)
        k = omega * np.sqrt(density / modulus)
        cos, sin = np.cos(k * thickness), np.sin(k * thickness)
        state = np.array(
            [cos * state[0] + sin / (modulus * k) * state[1], cos * state[1] - modulus * k * sin * state[0]]
        )
    result = laminate_study.simulate()["transmissions"]["a"]
    assert result["transmission"]["resolved"] == pytest.approx(1 / np.abs(state[0]), rel=1e-6)
    assert (
        min(result["transmission"]["resolved"]) < 0.3 and (laminate_study.out / "figures/transmission-a.png").exists()
    )

    # Within the last layer the motion is a cosine about the free end, which takes the interior modes to follow.
    fields = meshio.read(laminate_study.out / result["fields"]["resolved"][0])
    from_end = 8 - fields.points[:, 0]
    u, stress = (fields.point_data[f"{name}_real"] + 1j * fields.point_data[f"{name}_imag"] for name in ("u", "stress"))
    in_layer = from_end < 0.69
    at_end = 1e-3 / state[0, -1]
    assert u[in_layer, 0] == pytest.approx(at_end * np.cos(k[-1] * from_end[in_layer]), rel=1e-5)
    exact_stress = at_end * modulus * k[-1] * np.sin(k[-1] * from_end[in_layer])
    assert stress[in_layer, 0] == pytest.approx(exact_stress, abs=1e-3 * np.abs(exact_stress).max())
    assert (laminate_study.out / "figures/motion-a.png").exists()


def test_fields_are_written_in_the_lowest_pass_band_and_the_lowest_gap():
    case = {"cells": [2, 1], "boundary": [{"side": "left", "traction": [1, 0]}], "frequencies": list(range(1, 20))}
    assert field_frequencies(Case.model_validate(case), [(3.5, 3.7), (5.5, 8.5), (12.5, 14.5)]) == [2, 7]
    assert field_frequencies(Case.model_validate(case), []) == [10]


@pytest.mark.slow
def test_a_free_strip_under_a_traction_agrees_with_its_whole_mesh(study):
    tables = vibrating(HOLE | {"cell": HOLE["cell"] | {"offset": [0.25, 0.04]}})
    omega = [0.5, 3, 9]
    case = {
        "cells": [3, 1],
        "boundary": [{"side": "left", "traction": [1, 2]}],
        "loss_factor": 0.1,
        "frequencies": omega,
    }
    strip_study = study(tables, waves=BANDS_ALONE, cases={"a": case}, reference={"sizes": [1]})
    cell = with_graded_cell_corners(build_cell(strip_study.config).mesh)
    mesh = Tiling.of_cells(cell.lattice, cell.mirrors, np.ones((3, 1), dtype=bool)).whole_mesh(cell)
    mesh = mesh.select(mesh.pieces() == np.bincount(mesh.pieces(), mesh.volumes).argmax())
    body = ElasticBody(MPI.COMM_SELF, mesh, np.array([cubic(26.32, 26.32, 51.08, 2)] * 2), 3)
    ends = (facets_where(body.mesh, lambda points, x=x: np.isclose(points[:, 0], x)) for x in (0, 3))
    left, right = (body.mass(np.ones(2), facet_measure(body.mesh, facets, 6)) for facets in ends)
    expected = []
    mass = body.mass(np.full(2, 2.7), body.dx(degree=6))
    for frequency in omega:
        matrix = (1 + 0.1j) * scipy_matrix(body.matrix) - frequency**2 * mass
        u = spsolve(matrix.tocsc(), left @ np.tile([1.0, 2], len(body.nodes)))
        expected.append(np.sqrt((np.vdot(u, right @ u) / right.sum() / np.vdot(u, left @ u) * left.sum()).real))
    assert strip_study.simulate()["transmissions"]["a"]["transmission"]["resolved"] == pytest.approx(expected, rel=3e-3)
