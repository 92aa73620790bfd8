"""Hexagonal and oblique cells: their outlines, the cells that are cut from them, and the symmetries of any cell."""

import numpy as np
import pytest
from support import ALUMINIUM, HOLE, SKEW, SOFT, VOID, benchmark_cell, microstructure_of

import rmmfit
from rmmfit.config.load import from_tables
from rmmfit.geometry.plane.build import build_cell
from rmmfit.geometry.plane.cutting import cut_cell
from rmmfit.geometry.plane.matching import free_edges
from rmmfit.geometry.plane.symmetry import CellSymmetry
from rmmfit.geometry.plane.triangulation import coordinates
from rmmfit.mechanics import plane_lattices
from rmmfit.mechanics.branches import mirrors_along
from rmmfit.mechanics.brillouin import BrillouinZone, rotation
from rmmfit.mechanics.lattice import Lattice

HEXAGON = np.exp(1j * np.pi / 3 * np.arange(6))
SIXTY = HEXAGON[1]
ROOT3 = np.sqrt(3)
CORNER_HOLES = "For k In {0:5}\nDisk(9 + k) = {Cos(k*Pi/3), Sin(k*Pi/3), 0, 0.2};\nEndFor\n"
CORNER_HOLES += "BooleanDifference{Surface{1}; Delete;}{Surface{9:14}; Delete;}"


def hole_at(x, y, radius):
    return f"Disk(9) = {{{x}, {y}, 0, {radius}}};\nBooleanDifference{{Surface{{1}}; Delete;}}{{Surface{{9}}; Delete;}}"


def polygon(corners, holes="", digits=6):
    count = len(corners)
    points = "".join(
        f"Point({k}) = {{{z.real:.{digits}f}, {z.imag:.{digits}f}, 0}};\n" for k, z in enumerate(corners, 1)
    )
    lines = "".join(f"Line({k}) = {{{k}, {k % count + 1}}};\n" for k in range(1, count + 1))
    surface = f"Curve Loop(1) = {{1:{count}}}; Plane Surface(1) = {{1}};\n"
    return f'SetFactory("OpenCASCADE");\n{points}{lines}{surface}{holes}'


@pytest.fixture
def drawn(tmp_path):
    def build(script, **keys):
        (tmp_path / "cell.geo").write_text(script)
        cell = {"file": str(tmp_path / "cell.geo")} | keys
        return build_cell(from_tables({"cell": cell, "materials": {"matrix": ALUMINIUM}}))

    return build


def void_outline(mesh):
    """The length of the free edges. Any crack between two copies of a cell would add to it."""
    ends = mesh.points[mesh.edges[free_edges(mesh)]]
    return np.linalg.norm(ends - mesh.edge_midsides[free_edges(mesh), None], axis=2).sum()


@pytest.mark.parametrize(
    ("script", "area", "rectangle", "hole_radii"),
    [
        (polygon(1j * HEXAGON, hole_at(0.1, 0.2, 0.6)), 1.5 * ROOT3, [ROOT3, 3], [0.6]),
        (polygon(1j * HEXAGON, hole_at(0, 0, 0.8), digits=4), 1.5 * ROOT3, [ROOT3, 3], [0.8]),
        (polygon(HEXAGON, CORNER_HOLES), 1.5 * ROOT3, [3, ROOT3], [0.2, 0.2]),
        (polygon([0j, 2 + 0j, 2 + 2 * SIXTY, 2 * SIXTY], hole_at(1.5, 0.9, 0.7)), 2 * ROOT3, [2, 2 * ROOT3], [0.7]),
        (polygon([0j, 3 + 0j, 4 + 1j, 1 + 1j], hole_at(2, 0.5, 0.3)), 3, [3, 3], [0.3]),
        (polygon([0j, 1 + 0j, 3.5 + 1j, 2.5 + 1j], hole_at(1.75, 0.5, 0.1)), 1, [1, 2], [0.1]),
        (polygon(np.exp(0.3j) * np.array([0, 1, 1 + 2j, 2j]), hole_at(0.2, 1.1, 0.3)), 2, None, [0.3]),
    ],
)
def test_a_hexagon_or_a_parallelogram_gives_cells_of_the_same_material(drawn, script, area, rectangle, hole_radii):
    cell = drawn(script)
    assert cell.size**2 * cell.oblique.lattice.volume == pytest.approx(area, rel=2e-4)
    assert cell.has_specimens == bool(rectangle)
    if rectangle:
        assert cell.size * cell.mesh.span == pytest.approx(rectangle, rel=2e-4)
    else:
        assert "turn it by -17.19°" in cell.notes[0]
    for mesh in (cell.mesh, cell.oblique):
        copies = cell.size**2 * mesh.lattice.volume / area
        assert mesh.volume_shares.sum() == pytest.approx(1 - np.pi * np.square(hole_radii).sum() / area, abs=5e-4)
        assert cell.size * void_outline(mesh) == pytest.approx(copies * 2 * np.pi * sum(hole_radii), rel=5e-3)


def test_the_flanks_of_struts_are_not_taken_for_sides(drawn):
    """A rhombus with its corners cut off has a hexagon for its hull, whose sides belong to another lattice."""
    fractions = [(0.4, 0), (0.6, 0), (0.7, 0.3), (1, 0.4), (1, 0.6), (0.6, 1), (0.4, 1), (0.3, 0.7), (0, 0.6), (0, 0.4)]
    cell = drawn(polygon([a + b * SIXTY for a, b in fractions]))
    assert cell.size * cell.mesh.span == pytest.approx([1, ROOT3], rel=1e-5)
    assert "parallelogram" in cell.notes[0]


def test_a_dent_in_a_slanted_side_is_refused_and_a_slight_one_mended(drawn):
    def dented(depth):
        return polygon([0j, 1 + 0j, 1 + 0.3 * SIXTY, 1 - depth + 0.5 * SIXTY, 1 + 0.7 * SIXTY, 1 + SIXTY, SIXTY])

    with pytest.raises(rmmfit.InputError, match=r"uneven on the side through \(1.25, 0.433"):
        drawn(dented(0.01))
    cell = drawn(dented(5e-4))
    assert void_outline(cell.mesh) == 0 and "moved onto a plane" in cell.notes[1]


def test_size_and_offset_place_the_rectangle_of_a_file(drawn):
    cell = drawn(polygon(HEXAGON, hole_at(0, 0, 0.5)), size=2, offset=[0.1, 0])
    assert cell.size * cell.mesh.span == pytest.approx([2 * ROOT3, 2], rel=1e-5)
    on_voids = cell.mesh.edge_midsides[free_edges(cell.mesh)] * cell.size
    assert np.linalg.norm(on_voids - [-0.2, 0], axis=1).min() == pytest.approx(1 / ROOT3, rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_any_cut_through_curved_elements_keeps_each_phase(seed):
    generator = np.random.default_rng(seed)
    inclusions = [{"shape": "circle", "radius": 0.3}, {"shape": "circle", "radius": 0.15, "material": "hole"}]
    materials = {"matrix": ALUMINIUM, "inclusion": SOFT, "hole": VOID}
    mesh = microstructure_of({"cell": {"inclusions": inclusions}, "materials": materials}).mesh
    window = Lattice(np.array([[1, 0], [generator.integers(-1, 2), generator.integers(1, 3)]], dtype=float))
    cut = cut_cell(mesh, window, generator.random(2), coordinates)
    assert np.bincount(cut.phases, cut.volume_shares) == pytest.approx(np.bincount(mesh.phases, mesh.volumes), abs=2e-5)
    assert void_outline(cut) == pytest.approx(window.volume * void_outline(mesh), rel=3e-3)


@pytest.mark.parametrize(
    ("vectors", "span"),
    [
        ([[1, 0], [0.5, 0.8660254]], [1, ROOT3]),
        ([[0.8660254, -0.5], [0.8660254, 0.5]], [ROOT3, 1]),
        ([[0.3333, 1], [1, 0]], [1, 3]),
        ([[1, 0], [0, 1.5]], [1, 1.5]),
        ([[1, 0], [0.37, 0.9]], None),
    ],
)
def test_shapes_repeat_on_given_vectors(vectors, span):
    shape = {"shape": "ellipse", "semi_axes": [0.45, 0.2], "angle": 20, "centre": [0.3, 0.1], "size": 2}
    cell = build_cell(from_tables(HOLE | {"cell": shape | {"vectors": vectors}}))
    assert cell.has_specimens == bool(span)
    if span:
        assert cell.size * cell.mesh.span == pytest.approx(2 * np.array(span), rel=1e-6)
    for mesh in (cell.mesh, cell.oblique or cell.mesh):
        assert mesh.volume_shares.sum() == pytest.approx(1 - np.pi * 0.09 / abs(np.linalg.det(vectors)), abs=1e-4)


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        ({"shape": "circle", "radius": 0.3, "vectors": [[1, 0], [2, 0]]}, "parallel"),
        ({"shape": "circle", "radius": 0.3, "vectors": [[1e-3, 0], [5e-4, 1e-3]]}, "in units of that"),
        ({"shape": "sphere", "radius": 0.3, "vectors": [[1, 0], [0.5, 1]]}, "plane, built-in shapes"),
        ({"shape": "laminate", "fraction": 0.3, "vectors": [[1, 0], [0.5, 1]]}, "rectangle"),
        ({"shape": "honeycomb", "vectors": [[1, 0], [0.5, 1]]}, "A honeycomb has the vectors"),
    ],
)
def test_vectors_that_do_not_suit_are_refused(cell, words):
    with pytest.raises(rmmfit.InputError, match=words) as caught:
        from_tables(HOLE | {"cell": cell})
    assert caught.value.key == "cell.vectors"


def test_any_basis_of_a_lattice_has_the_same_shortest_vectors_and_zone():
    generator = np.random.default_rng(0)
    for _ in range(20):
        vectors = generator.normal(size=(2, 2))
        i, j = generator.integers(-4, 5, 2)
        lattices = [Lattice(vectors), Lattice(np.array([[1, i], [0, 1]]) @ [[1, 0], [j, 1]] @ vectors)]
        first, second = (plane_lattices.shortest_basis(lattice).vectors for lattice in lattices)
        assert first == pytest.approx(second)
        wavevectors = 10 * generator.normal(size=(5, 2))
        within = BrillouinZone(lattices[1], is_oblique=True).within(wavevectors)
        turns = lattices[0].phases(wavevectors - within) / 2
        images = within[:, None] + Lattice(first).wavevectors(2 * plane_lattices.steps_within(3))
        assert turns == pytest.approx(np.round(turns), abs=1e-8)
        assert (np.linalg.norm(images, axis=2) > np.linalg.norm(within, axis=1, keepdims=True)).all()


def symmetry_of(tables):
    microstructure = microstructure_of(tables)
    return CellSymmetry(microstructure.mesh, microstructure.stiffnesses, microstructure.densities)


def two_holes(second_radius, *more):
    holes = [{"shape": "circle", "radius": 0.2}, {"shape": "circle", "radius": second_radius, "centre": [0.5, 0.5]}]
    return HOLE | {"cell": {"inclusions": [*holes, *more]}}


SLIT = {"shape": "rectangle", "width": 0.1, "height": 2e-4, "centre": [0.5, 0]}


@pytest.mark.parametrize(
    ("tables", "area"),
    [
        (benchmark_cell("honeycomb"), ROOT3 / 2),
        (benchmark_cell("x_lattice"), 0.5),
        (two_holes(0.2), 0.5),
        (two_holes(0.202), None),
        (two_holes(0.2, SLIT), None),
        (benchmark_cell("laminate"), None),
        (benchmark_cell("laminate") | {"cell": {"shape": "laminate", "fraction": 0.3, "aspect": 10}}, None),
        (HOLE, None),
    ],
)
def test_a_cell_holds_several_primitive_ones_only_if_they_are_alike(tables, area):
    primitive = symmetry_of(tables).primitive_lattice()
    assert (primitive and primitive.volume) == pytest.approx(area)


ORTHOTROPIC = {"C": [[10, 2, 0], [2, 5, 0], [0, 0, 1]]}


@pytest.mark.parametrize(
    ("tables", "angles"),
    [
        (HOLE, [0, 45, 90, 135]),
        (HOLE | {"cell": HOLE["cell"] | {"centre": [0.13, -0.31]}}, [0, 45, 90, 135]),
        (HOLE | {"materials": {"matrix": ORTHOTROPIC, "inclusion": VOID}}, [0, 90]),
        (HOLE | {"cell": {"shape": "ellipse", "semi_axes": [0.4, 0.2], "angle": 45}}, [45, 135]),
        (HOLE | {"cell": HOLE["cell"] | {"vectors": [[1, 0], [0.5, ROOT3 / 2]]}}, [0, 90]),
        (SKEW, []),
    ],
)
def test_mirror_lines_are_found_wherever_they_lie(tables, angles):
    symmetry = symmetry_of(tables)
    mirrors = {angle: mirrors_along(rotation(angle)[:1])[0] for angle in (0, 30, 45, 90, 135)}
    assert [angle for angle, mirror in mirrors.items() if symmetry.shift_of(mirror) is not None] == angles
