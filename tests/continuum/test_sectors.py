"""The condensed sector of a plane specimen against the whole specimen, assembled from its weak form."""

import numpy as np
import pytest
from support import cauchy, expansion_at, matrix_error, medium_of

from rmmfit.continuum.grids import specimen_grid, user_grid
from rmmfit.continuum.sectors import Sector
from rmmfit.continuum.solvers.sector import SectorSolver
from rmmfit.continuum.specimen import MeshedSpecimen
from rmmfit.mechanics import modes, voigt
from rmmfit.mechanics.tensors import cubic

TENSORS = {
    "cubic": np.array([[9, 2, 0], [2, 9, 0], [0, 0, 1.0]]),
    "orthotropic": np.array([[9, 2, 0], [2, 6, 0], [0, 0, 1.0]]),
    "chiral": np.array([[9, 2, 1], [2, 9, -1], [1, -1, 3.0]]),
    "general": np.array([[9, 2, 1], [2, 6, 0.5], [1, 0.5, 3.0]]),
}
KINDS = [{}, {"kind": "cosserat"}, {"kind": "cosserat", "coupling": "free"}, {"kind": "eringen"}, {"kind": "cauchy"}]
ROTATION = np.array([0, 1, -1, 0, 0, 0, 0, 0, 0, 0])


def continuum(name, settings, aspect=1.0):
    if settings.get("kind") == "cauchy":
        return cauchy(TENSORS[name], aspect)
    micro = 2 * TENSORS[name] + np.diag([1, 1, 4])
    values = {f"C{label}_micro": micro[place] for label, place in voigt.entries(2).items()} | {"mu_c": 3.0, "Lc": 0.7}
    return expansion_at(values, medium_of(TENSORS[name], "general", aspect=aspect), **settings), values


def from_sector(expansion, grid, values, size):
    return SectorSolver(expansion, grid).solve(expansion.specimen_weights(values, size)).energy


@pytest.mark.parametrize("settings", KINDS, ids=lambda settings: "-".join(settings.values()))
@pytest.mark.parametrize(
    ("name", "aspect", "share", "solved"),
    [
        ("cubic", 1, 4, 7),
        ("cubic", 1.7, 4, 10),
        ("orthotropic", 1, 4, 10),
        ("chiral", 1, 4, 10),
        ("chiral", 0.6, 2, 10),
        ("general", 1, 2, 10),
    ],
)
def test_a_sector_gives_what_the_whole_specimen_gives(settings, name, aspect, share, solved):
    (expansion, values) = continuum(name, settings, aspect)
    grid = specimen_grid(np.array([1, aspect]), 0)
    sector = Sector.of(expansion, grid)
    assert len(sector.group) == share and sum(len(rows[0]) for rows in sector.classes) == solved
    sector_energy = from_sector(expansion, grid, values, 2)
    assert matrix_error(sector_energy, MeshedSpecimen(expansion, grid, whole=True).solve(values, 2).energy) < 1e-8
    assert np.abs(sector_energy @ ROTATION).max() < 1e-9 * sector_energy.max()


@pytest.mark.slow
@pytest.mark.parametrize("settings", KINDS[::3], ids=["relaxed", "eringen"])
@pytest.mark.parametrize(("cells", "degree"), [(1, 1), (1, 3), (2, 1), (3, 2), (6, 4), (2, 5)])
@pytest.mark.parametrize("name", ["cubic", "chiral"])
@pytest.mark.usefixtures("unoptimised_forms")
def test_any_given_grid_does_too(settings, cells, degree, name):
    (expansion, values) = continuum(name, settings)
    grid = user_grid(np.ones(2), cells, degree, graded=True)
    expected = MeshedSpecimen(expansion, grid, whole=True).solve(values, 1).energy
    assert from_sector(expansion, grid, values, 1) == pytest.approx(expected, rel=1e-8, abs=1e-9)


@pytest.mark.slow
def test_a_rigid_curvature_is_solved_on_a_fine_grid_of_a_nearly_incompressible_continuum():
    medium = medium_of(cubic(0.00768181, 0.00226795, 9.80192252, 2), "cubic")
    values = {"mu_micro": 0.00768258, "mu_star_micro": 0.00418099, "lambda_micro": 9.8029027, "mu_c": 0.0, "Lc": 1e3}
    coarse, fine = (
        from_sector(expansion_at(values, medium), specimen_grid(np.ones(2), level), values, 1) for level in (4, 6)
    )
    assert modes.apparent_stiffness(fine, 1) == pytest.approx(modes.apparent_stiffness(coarse, 1), rel=1e-3, abs=1e-7)
