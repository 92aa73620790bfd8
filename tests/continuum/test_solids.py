"""The continua in space: against independent values, their limits, a manufactured solution and planted parameters."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import ALUMINIUM, CONFIGS, SOLIDS, cauchy, expansion_at, matrix_error, medium_of

from rmmfit.continuum import samples
from rmmfit.continuum.discretisation import Discretisation
from rmmfit.continuum.grids import user_grid
from rmmfit.continuum.levels import SpecimenLevels
from rmmfit.continuum.solvers.sparse import LoadClass, SparseSolver
from rmmfit.continuum.specimen import MeshedSpecimen
from rmmfit.fem.meshes import from_grid, outer_facets
from rmmfit.mechanics import modes
from rmmfit.mechanics.symmetry import UNIAXIAL, best_axis, class_basis, detect_symmetry, into_class
from rmmfit.mechanics.tensors import combine, cubic, relative_spectrum
from rmmfit.models import kinds
from rmmfit.models.base import Options
from rmmfit.models.parameters import ParameterSpace
from rmmfit.resolved.table import EnergyTable, format_energies
from rmmfit.runtime.parallel import Team

SPHERE = SOLIDS["sphere_void"]
MEDIUM = medium_of(into_class(np.array(SPHERE["C_macro"]), "cubic"), "cubic")
VALUES = SPHERE["relaxed"]["parameters"] | {"mu_c": 0.0}
COARSE = user_grid(np.ones(3), 4, 2, graded=False)


def energy(values, size=1, medium=MEDIUM, grid=COARSE, **settings):
    return MeshedSpecimen(expansion_at(values, medium, **settings), grid).solve(values, size).energy


@pytest.mark.slow
def test_the_relaxed_model_meets_independent_values_within_its_estimate():
    specimens = SpecimenLevels(expansion_at(VALUES, MEDIUM), Team.alone())
    level, error = specimens.converge(0, VALUES, [1, 2, 3], 0.01)
    for size, matrix in enumerate(specimens.energies(level, VALUES, [1, 2, 3]), 1):
        assert matrix_error(matrix, SPHERE["relaxed"]["energy"][str(size)]) <= error <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("length", "limit"), [(1e-4, MEDIUM.macro), (1e3, cubic(22, 24, 30, 3))])
def test_limits_of_the_characteristic_length(length, limit):
    expansion, values = cauchy(limit)
    grid = user_grid(np.ones(3), 4, 3, graded=True)
    # Without a length, the boundary layer of P is one element thick.
    allowed = 1e-5 if length > 1 else 0.03
    assert (
        matrix_error(
            energy(VALUES | {"Lc": length}, grid=grid), MeshedSpecimen(expansion, grid).solve(values, 1).energy
        )
        < allowed
    )


@pytest.mark.slow
def test_equal_weights_of_the_isotropic_curvature_are_one_length_and_each_counts():
    weights = dict.fromkeys(("alpha1", "alpha2", "alpha3"), 0.7**2)
    plain = energy(VALUES | {"Lc": 0.7})
    assert matrix_error(energy(VALUES | weights, curvature="isotropic"), plain) < 1e-9
    assert all(matrix_error(energy(VALUES | weights | {n: 0.01}, curvature="isotropic"), plain) > 1e-3 for n in weights)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["relaxed", "cosserat", "eringen_isotropic"])
def test_four_parity_classes_on_the_octant_give_the_whole_cube(kind):
    values = VALUES | {"mu_c": 2.0, "alpha1": 1, "alpha2": 2, "alpha3": 3}
    grid = user_grid(np.ones(3), 2, 2, False)
    expansion = expansion_at(values, MEDIUM, kind=kind)
    octant = MeshedSpecimen(expansion, grid)
    whole = MeshedSpecimen(expansion, grid, whole=True)
    assert len(octant.solver.classes) == 4
    assert matrix_error(octant.solve(values, 2).energy, whole.solve(values, 2).energy) < 1e-8


@pytest.mark.slow
def test_matrices_do_not_depend_on_how_many_elements_are_sampled_at_a_time(monkeypatch):
    model = expansion_at(VALUES, MEDIUM).model
    elements = Discretisation(from_grid(Team.alone().comm, [np.linspace(0, 1, 4) ** 1.3] * 3), model, 2)
    at_once = elements.stiffness(model.energy(VALUES))
    monkeypatch.setattr(samples, "_NUMBERS_A_BATCH", 400_000)
    assert len(list(samples.field_samples(elements.space, model, 2, np.arange(len(elements.centres))))) > 2
    assert abs(elements.stiffness(model.energy(VALUES)) - at_once).max() < 1e-13 * abs(at_once).max()


@pytest.mark.slow
def test_convergence_rate_on_a_manufactured_solution():
    """The load comes from the isotropic energy written out in UFL, not from the model's own terms."""
    medium = medium_of(cubic(2, 2, 3, 3), "isotropic")
    values = {"mu_micro": 6, "lambda_micro": 9, "mu_c": 1, "Lc": 0.6}
    expansion = expansion_at(values, medium)
    errors = []
    for cells in (2, 4):
        elements = Discretisation(from_grid(Team.alone().comm, [np.linspace(0, 1, cells + 1)] * 3), expansion.model, 2)
        x, y, z = ufl.SpatialCoordinate(elements.mesh)
        bubble = ufl.sin(np.pi * x) * ufl.sin(np.pi * y) * ufl.sin(np.pi * z)
        solution = elements.function(0)
        u, *rows = ufl.split(solution)
        u = u - bubble * ufl.as_vector([1, x, y])
        rows = [row - bubble * ufl.as_vector([k, z, 1]) for k, row in enumerate(rows)]
        P = ufl.as_matrix([[row[k] for k in range(3)] for row in rows])
        e = ufl.grad(u) - P
        density = sum(
            mu * ufl.inner(ufl.sym(A), ufl.sym(A)) + lam / 2 * ufl.tr(A) ** 2 for A, mu, lam in ((e, 3, 4.5), (P, 6, 9))
        )
        density += ufl.inner(ufl.skew(e), ufl.skew(e)) + sum(0.6**2 * ufl.curl(row) ** 2 for row in rows)
        distance = density * ufl.dx(degree=7)
        load = -dolfinx.fem.assemble_vector(dolfinx.fem.form(ufl.derivative(distance, solution))).array[:, None]
        held = np.zeros(elements.size, dtype=bool)
        outer = outer_facets(elements.mesh)
        for row in range(3):
            held[elements.boundary_dofs.of_displacement(row, outer)] = True
            held[elements.boundary_dofs.of_distortion(row, outer)] = True
        problem = SparseSolver(
            elements.term_matrices(expansion.terms), [LoadClass(np.array([[0]]), held)], 0 * load, load
        )
        solution.x.array[:] = problem.solve(expansion.weights(values))[0][:, 0]
        errors.append(dolfinx.fem.assemble_scalar(dolfinx.fem.form(distance)))
    assert np.log2(errors[0] / errors[1]) / 2 == pytest.approx(2, abs=0.2)


def in_class(symmetry, axis, seed):
    root = np.random.default_rng(seed).normal(size=(6, 12))
    return into_class(root @ root.T, symmetry, axis=axis)


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("symmetry", UNIAXIAL)
def test_classes_with_an_axis_are_found_and_kept_between_their_bounds(symmetry, axis):
    macro = in_class(symmetry, axis, 0)
    assert (detect_symmetry([macro], 1e-9), best_axis([macro], symmetry)) == (symmetry, axis)
    stiffest = cubic(60, 60, 50, 3)
    model = kinds()["relaxed"](medium_of(macro, symmetry, stiffest, axis=axis), Options())
    space = ParameterSpace(model.blocks(), model.fixed_values())
    assert len(space) == 1 + len(class_basis(symmetry, 3)) == (7 if symmetry == "tetragonal" else 6)
    for x in space.random(10, seed=0):
        values = space.values(x)
        micro = model.micro(values)
        assert relative_spectrum(micro, macro)[0].min() > 1 > relative_spectrum(micro, stiffest)[0].max() - 1e-9
        assert into_class(micro, symmetry, axis=axis) == pytest.approx(micro)
        named = {name: values[name] for name in space.free_names}
        assert space.values(space.start(named)) == pytest.approx(values, rel=1e-7)


TRANSVERSE = {"C11_micro": 70, "C33_micro": 75, "C12_micro": 30, "C13_micro": 25, "C44_micro": 18, "Lc": 0.7}
ALPHAS = {"alpha1": 0.5, "alpha2": 1.2, "alpha3": 0.2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("symmetry", "planted", "settings"),
    [
        ("cubic", SPHERE["relaxed"]["parameters"], {}),
        ("cubic", {k: v for k, v in VALUES.items() if k.endswith("micro")} | ALPHAS, {"curvature": "isotropic"}),
        ("transversely_isotropic", TRANSVERSE, {}),
        ("cubic", {"mu_micro": 22, "mu_star_micro": 24, "lambda_micro": 30, "mu_c": 4, "Lc": 0.4}, {"kind": "eringen"}),
    ],
)
def test_planted_parameters_are_recovered_from_a_table(study, tmp_path, monkeypatch, symmetry, planted, settings):
    names = class_basis("transversely_isotropic", 3)
    macro = MEDIUM.macro if symmetry == "cubic" else combine(names, dict(zip(names, (30, 50, 10, 9, 8), strict=True)))
    medium = medium_of(macro, symmetry)
    chosen = np.loadtxt(CONFIGS / "modes_3d.csv", delimiter=",", skiprows=1)[:60]
    grid = user_grid(np.ones(3), 4, 2, graded=False)
    values = {"mu_c": 0.0} | planted
    specimen = MeshedSpecimen(expansion_at(values, medium, **settings), grid)
    matrices = {size: specimen.solve(values, size).energy for size in (1, 3)}
    (tmp_path / "e.csv").write_text(format_energies(EnergyTable.of_matrices(chosen, matrices), Team.alone()))
    model = settings | {"mesh": {"cells": 4}, "starts": 1}
    # The data come from this very mesh, so its error is beside the point.
    monkeypatch.setattr(SpecimenLevels, "converge", lambda *arguments: (None, 0.0))
    tables = {"reference": {"file": "e.csv", "C_macro": macro.tolist()}, "materials": {"matrix": ALUMINIUM}}
    fit = study(tables, models={"m": model}).fit()
    assert {name: fit["models"]["m"]["parameters"][name] for name in planted} == pytest.approx(planted, rel=1e-4)
    assert fit["dimension"] == 3 and modes.basis(3).count == len(fit["models"]["m"]["energy"]["1"])
