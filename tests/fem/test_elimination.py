"""Nested dissection and the frontal solver against dense linear algebra, on random matrices."""

from itertools import product

import numpy as np
import pytest

import rmmfit
from rmmfit.arrays import left_singular
from rmmfit.fem.dissection import Dissection, Leaf, pack
from rmmfit.fem.frontal import FrontalSolver

LABELS = 2


def random_stiffness(generator, size):
    factor = generator.normal(size=(size, size))
    return factor @ factor.T + np.eye(size)


def tiles_with_corner_unknowns(materials, matrices):
    """The kinds and leaves of a grid whose tiles have two unknowns at each corner, and the dense matrix of it all.

    `materials` has the number of each tile's matrix, or −1 where there is no tile.
    """
    corners = np.repeat(list(product((0, 1), repeat=materials.ndim)), LABELS, axis=0)
    labels = np.arange(len(corners)) % LABELS
    grid_shape = (*np.add(materials.shape, 1), LABELS)
    places = np.argwhere(materials >= 0)
    rows = [np.ravel_multi_index((*(place + corners).T, labels), grid_shape) for place in places]
    total_uses = np.bincount(np.concatenate(rows))

    dense = np.zeros((np.prod(grid_shape),) * 2)
    kinds = np.full(materials.shape, -1)
    leaves = {}
    for place, tile_rows in zip(map(tuple, places), rows, strict=True):
        matrix = matrices[materials[place]]
        dense[np.ix_(tile_rows, tile_rows)] += matrix
        identity = (materials[place], *total_uses[tile_rows])
        leaf = Leaf(identity, pack(corners, labels), total_uses[tile_rows], np.ones(len(labels)), matrix.copy)
        leaves.setdefault(identity, leaf)
        kinds[place] = list(leaves).index(identity)
    return kinds, list(leaves.values()), dense, grid_shape


def assert_dissection_solves(generator, materials, matrices, known_blocks):
    kinds, leaves, dense, grid_shape = tiles_with_corner_unknowns(materials, matrices)
    dissection = Dissection(kinds, leaves, known_blocks)
    _, operations = dissection.cost()
    dissection.factorise()
    loads = generator.normal(size=(len(dense), 3))
    is_used = dense.any(axis=1)
    expected = np.zeros_like(loads)
    expected[is_used] = np.linalg.solve(dense[np.ix_(is_used, is_used)], loads[is_used])
    assert dissection.solve(loads.reshape(*grid_shape, 3)).reshape(loads.shape) == pytest.approx(expected, abs=1e-11)
    return operations


@pytest.mark.parametrize("shape", [(1, 1), (7, 1), (5, 6), (1, 1, 1), (3, 4, 2)])
def test_dissection_solves_grids_with_holes_and_unlike_tiles(shape):
    generator = np.random.default_rng(0)
    matrices = [random_stiffness(generator, LABELS * 2 ** len(shape)) for _ in range(2)]
    known_blocks = {}
    for _ in range(4):
        materials = generator.choice([-1, 0, 1], shape, p=[0.2, 0.6, 0.2])
        materials.flat[0] = 0
        assert_dissection_solves(generator, materials, matrices, known_blocks)


def test_dissection_factorises_equal_blocks_once():
    generator = np.random.default_rng(0)
    matrices = [random_stiffness(generator, 4 * LABELS)]
    known_blocks = {}
    short, long = (assert_dissection_solves(generator, np.zeros((n, 2), int), matrices, {}) for n in (8, 64))
    assert long < 3 * short
    assert assert_dissection_solves(generator, np.zeros((8, 2), int), matrices, known_blocks) == short
    assert assert_dissection_solves(generator, np.zeros((8, 2), int), matrices, known_blocks) == 0


def test_dissection_keeps_no_block_that_holds_a_large_one(monkeypatch):
    """In a bar, the block of all tiles shares no unknowns, and is smaller than those within it."""
    monkeypatch.setattr("rmmfit.fem.dissection._SMALL_BLOCK", 4 * LABELS)
    generator = np.random.default_rng(0)
    known_blocks = {}
    assert_dissection_solves(generator, np.zeros((8, 1), int), [random_stiffness(generator, 4 * LABELS)], known_blocks)
    assert known_blocks and all(child in known_blocks.values() for b in known_blocks.values() for child in b.children)


def test_dissection_refuses_an_indefinite_matrix():
    kinds, leaves, _, _ = tiles_with_corner_unknowns(np.zeros((2, 2), int), [-np.eye(4 * LABELS)])
    with pytest.raises(rmmfit.ComputationError, match="singular"):
        Dissection(kinds, leaves, {}).factorise()


@pytest.mark.parametrize("interior_count", [0, 3])
@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (4, 4), (3, 7)])
def test_the_frontal_solver_gives_the_schur_complement_and_the_interior(shape, interior_count):
    generator = np.random.default_rng(0)
    vertices = np.arange((shape[0] + 1) * (shape[1] + 1)).reshape(np.add(shape, 1))
    unknowns = []
    for number, (i, j) in enumerate(np.ndindex(shape)):
        interior = vertices.size + interior_count * number + np.arange(interior_count)
        unknowns.append(np.append(interior, generator.permutation(vertices[i : i + 2, j : j + 2].ravel())))
    matrices = [random_stiffness(generator, len(element)) for element in unknowns]
    dense = np.zeros((vertices.size + interior_count * len(unknowns),) * 2)
    for element, matrix in zip(unknowns, matrices, strict=True):
        dense[np.ix_(element, element)] += matrix

    kept = generator.permutation(vertices[0])
    others = np.setdiff1d(np.arange(len(dense)), kept)
    extension = -np.linalg.solve(dense[np.ix_(others, others)], dense[np.ix_(others, kept)])
    solver = FrontalSolver(unknowns, shape, interior_count, kept)
    complement, factors = solver.condense(lambda element: matrices[element].copy())
    assert complement == pytest.approx(dense[np.ix_(kept, kept)] + dense[np.ix_(kept, others)] @ extension, abs=1e-11)
    extended = solver.extend(factors, np.eye(len(kept)))
    assert extended[kept] == pytest.approx(np.eye(len(kept)))
    assert extended[others] == pytest.approx(extension, abs=1e-11)


def test_singular_vectors_are_found_where_the_fast_method_does_not_converge(monkeypatch):
    """That happens on some processors, for the polynomials on a gyroid's faces."""

    def failing(*arguments, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    matrix = np.random.default_rng(0).normal(size=(9, 4))
    monkeypatch.setattr(np.linalg, "svd", failing)
    vectors, values = left_singular(matrix)
    assert (vectors * values**2) @ vectors.T == pytest.approx(matrix @ matrix.T)
