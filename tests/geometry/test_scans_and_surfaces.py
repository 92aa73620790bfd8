"""Which solids are embedded and which are meshed, and what either makes of scans and of closed surfaces."""

import manifold3d
import numpy as np
import pytest
from solids import GREYS, SOLID, box_triangles, gyroid_heights, write_stl
from support import ALUMINIUM, ROOT, SOFT, VOID, assert_one_message, cli, write_config

import rmmfit
from rmmfit.geometry.solid import creases
from rmmfit.geometry.solid.binning import binned
from rmmfit.geometry.solid.gaps import hidden_gap_error
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.geometry.solid.singular import graded_to_singular_edges
from rmmfit.geometry.solid.winding import WindingNumber

POROUS = {"matrix": ALUMINIUM | {"grey": 1}, "pore": VOID | {"grey": 0}}
CUBE = manifold3d.Manifold.cube((1, 1, 1), center=True)


@pytest.fixture
def scanned(built, tmp_path):
    def build(voxels, materials=POROUS, **keys):
        np.save(tmp_path / "scan.npy", voxels.astype(np.uint8))
        return built(materials, file="scan.npy", **keys)[0]

    return build


def as_stl(path, *solids):
    meshes = [solid.to_mesh64() for solid in solids]
    return write_stl(path, np.concatenate([mesh.vert_properties[mesh.tri_verts] for mesh in meshes]))


def distances(count):
    """How far the centres of so many voxels a side are from the cell's middle along each axis."""
    return np.abs(np.indices([count] * 3) + 0.5 - count / 2) / count


def test_curved_scans_are_embedded_and_designed_steps_are_meshed(scanned):
    sheet = np.abs(gyroid_heights(40)) < 0.6
    frame = (distances(40) > 0.3).sum(axis=0) > 1
    cell = scanned(sheet)
    assert isinstance(cell.mesh, EmbeddedGrid) and cell.notes == []
    assert cell.material_shares["matrix"] == pytest.approx(sheet.mean(), rel=1e-9)
    assert isinstance(scanned(frame).mesh, SolidMesh)
    assert isinstance(scanned(np.abs(gyroid_heights(16)) < 0.6).mesh, SolidMesh)
    assert isinstance(scanned(frame, reference={"discretisation": "embedded"}).mesh, EmbeddedGrid)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"cell": {"shape": "circle", "radius": 0.3}}, "only solids can be embedded"),
        ({"materials": {"matrix": ALUMINIUM, "inclusion": SOFT}}, "would smear the interface"),
        ({"reference": {"discretisation": "embedded", "path": "whole"}}, '"whole" needs a mesh'),
    ],
)
def test_what_cannot_be_embedded_is_refused(study, tables, message):
    sphere = {"cell": {"shape": "sphere", "radius": 0.3}, "materials": {"matrix": ALUMINIUM, "inclusion": VOID}}
    with pytest.raises(rmmfit.InputError, match=f"reference.discretisation.*{message}"):
        study(sphere, {"reference": {"discretisation": "embedded"}}, tables).mesh()


def test_an_embedded_scan_is_checked_for_loose_pieces_and_second_networks(scanned):
    heights = gyroid_heights(40)
    with_speck = heights < -0.5
    with_speck.flat[heights.argmax()] = True
    place = "slice {}, row {}, column {}".format(*np.unravel_index(heights.argmax(), heights.shape))
    with pytest.raises(rmmfit.InputError, match=f"A piece at {place} floats free.*drop_loose"):
        scanned(with_speck)
    assert scanned(with_speck, drop_loose=True).material_shares["matrix"] == pytest.approx((heights < -0.5).mean())
    on_a_face = heights < -0.5
    on_a_face[:, :, 0].flat[heights[:, :, 0].argmax()] = True
    with pytest.raises(rmmfit.InputError, match="column 0 floats free"):
        scanned(on_a_face)
    with pytest.raises(rmmfit.InputError, match="two load-bearing networks"):
        scanned(np.abs(heights) > 0.7)
    with pytest.raises(rmmfit.InputError, match="cuts the lattice apart"):
        scanned((heights < 0) & (distances(40)[0] < 0.45))
    assert "meets void in the next cell" in scanned(heights[:, :, :34] < 0).notes[0]


@pytest.mark.parametrize(("roll", "width"), [(0, 0.01), (31, 0.01), (5, 0.05)], ids=["inside", "across", "wide"])
def test_a_crack_that_no_grid_sees_is_counted(scanned, roll, width):
    """A penny-shaped crack of the radius a lowers Young's modulus by the share 16/3 (1 − ν²) a³."""
    along, *across = distances(63)
    cracked = np.roll((along > width / 2) | (np.hypot(*across) > 0.2), roll, (0, 1))
    grid = scanned(cracked, reference={"discretisation": "embedded"}).mesh.with_spans(16)
    assert 0.9 < hidden_gap_error(grid) / (16 / 3 * 0.91 * 0.2**3) < 1.3
    assert hidden_gap_error(scanned(np.linalg.norm(distances(63), axis=0) > 0.3).mesh) < 1e-3


@pytest.mark.parametrize(("seed", "factor"), [(0, 2), (1, 3), (2, 5)])
def test_merged_voxels_keep_the_shares_even_of_a_thin_material(seed, factor):
    random = np.random.default_rng(seed)
    heights = gyroid_heights(31)[:, :28] + random.normal(0, 0.02, (31, 28, 31))
    phases = np.digitize(heights, [-0.05, 0.05]).astype(np.int8) - 1
    merged = binned(phases, factor, [])
    assert merged.shape == tuple(round(count / factor) for count in phases.shape)
    for phase in (-1, 0, 1):
        assert np.mean(merged == phase) == pytest.approx(np.mean(phases == phase), abs=1 / merged.size)


def test_a_wall_that_ends_within_merged_voxels_stays_everywhere_and_gets_a_note():
    wall = np.zeros((40, 40, 40), dtype=np.int8)
    wall[:, :, 7] = 1
    notes = []
    merged = binned(wall, 2, notes)
    assert (
        merged[:, :, 3].reshape(4, 5, 4, 5).mean(axis=(1, 3)) == pytest.approx(0.5, abs=0.15) and "ragged" in notes[1]
    )


@pytest.mark.parametrize("mirrors", [True, False])
def test_a_flat_cell_is_refined_along_its_short_axis_too(scanned, mirrors):
    slab = (np.hypot(*distances(40)[1:]) > 0.3)[:2]
    grid = scanned(slab, mirrors=mirrors, reference={"discretisation": "embedded"}).mesh
    assert len({len(grid.with_spans(spans).breaks[2]) for spans in (8, 12, 16, 20)}) == 4


def test_a_tapered_hole_is_no_extrusion():
    for top_radius, axis in ((0.3, 2), (0.2, None)):
        mesh = (CUBE - manifold3d.Manifold.cylinder(1, 0.3, top_radius, 6, center=True)).to_mesh64()
        assert creases.Polyhedron(mesh.vert_properties, mesh.tri_verts.astype(int))._prism_axis == axis


def test_merging_undoes_an_enlargement(scanned, built):
    coarse = 200 * np.random.default_rng(0).integers(2, size=(3, 4, 5))
    cell = scanned(np.kron(coarse, np.ones((2, 2, 2))), GREYS, bin=2)
    original = scanned(coarse, GREYS)
    assert np.array_equal(cell.mesh.phases, original.mesh.phases) and "into 5 × 4 × 3" in cell.notes[-1]
    with pytest.raises(rmmfit.InputError, match=r"cell\.bin.*no voxels"):
        built(file=ROOT / "benchmarks/solid_cells/walls.stl", bin=2)


@pytest.mark.slow
def test_a_scan_that_cannot_fit_is_refused_before_it_is_meshed(tmp_path):
    resource = pytest.importorskip("resource")
    np.save(tmp_path / "scan.npy", 200 * (gyroid_heights(120) > 0).astype(np.uint8))
    config = write_config(tmp_path / "c.toml", {"cell": {"file": "scan.npy"}, "materials": GREYS})
    limit = (4 << 30, 4 << 30)
    ended = cli(
        "reference", "-c", config, "-o", tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, limit)
    )
    assert_one_message(ended, 2, "1,728,000 voxels needs about", "GB", "Set cell.bin = ")
    assert not list(tmp_path.glob(".cache/mesh-*"))


@pytest.mark.slow
def test_a_smooth_surface_is_embedded_with_its_volume(built, tmp_path):
    solid = CUBE - manifold3d.Manifold.sphere(0.33, 40).translate((0.05, 0.1, 0))
    cell, _ = built(file=as_stl(tmp_path / "c.stl", solid))
    assert isinstance(cell.mesh, EmbeddedGrid)
    assert cell.material_shares["matrix"] == pytest.approx(solid.volume(), rel=2e-4)


@pytest.mark.slow
def test_overlapping_round_bars_are_united_and_meshed_along_their_creases(built, tmp_path):
    """Three cylinders of the radius r and the length 1 that cross in one point fill 3π r² − 8√2 r³."""
    bar = manifold3d.Manifold.cylinder(1, 0.2, 0.2, 48, center=True)
    cell, _ = built(file=as_stl(tmp_path / "c.stl", bar, bar.rotate((90, 0, 0)), bar.rotate((0, 90, 0))))
    assert cell.has_true_edges and cell.mesh.mirrors.all()
    assert cell.material_shares["matrix"] == pytest.approx(3 * np.pi * 0.2**2 - 8 * 2**0.5 * 0.2**3, rel=5e-3)


@pytest.mark.slow
def test_a_cavity_with_sharp_edges_is_meshed_exactly_and_rounded_only_with_an_error(built, tmp_path, monkeypatch):
    solid = CUBE - CUBE.scale((0.5, 0.4, 0.3)).rotate((10, 20, 30))
    cell, _ = built(file=as_stl(tmp_path / "c.stl", solid))
    assert cell.material_shares["matrix"] == pytest.approx(0.94, rel=1e-6) and cell.geometry_error < 1e-6
    monkeypatch.setattr(creases, "_try_gmsh", lambda *arguments: None)
    rounded, _ = built(file="c.stl")
    assert not rounded.has_true_edges and rounded.geometry_error > 3 * abs(rounded.material_shares["matrix"] / 0.94 - 1)


@pytest.mark.slow
def test_ones_own_struts_keep_their_creases_and_have_round_ends(built):
    nodes = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0.25, 0, 0], [0.25, 0.25, 0]]
    cell, _ = built(SOLID, shape="struts", nodes=nodes, bars=[[0, 1], [0, 2], [0, 3], [4, 5]], radius=0.1)
    # The stub loses 8/3 r³ in the bar from which it starts, and its free end adds half a ball.
    volume = 3 * np.pi * 0.1**2 - 8 * 2**0.5 * 0.1**3 + np.pi * 0.1**2 * 0.25 + (2 / 3 * np.pi - 8 / 3) * 0.1**3
    assert cell.has_true_edges and cell.material_shares["matrix"] == pytest.approx(volume, rel=1e-3)


def test_nodes_move_only_beside_singular_edges(built):
    ball, _ = built({"matrix": ALUMINIUM, "inclusion": VOID}, shape="sphere", radius=0.3)
    assert np.array_equal(graded_to_singular_edges(ball.mesh, is_clamped=True).points, ball.mesh.points)
    bars, _ = built(shape="struts", lattice="cubic", radius=0.12)
    for is_clamped in (False, True):
        graded = graded_to_singular_edges(bars.mesh, is_clamped)
        moved = bars.mesh.points[(graded.points != bars.mesh.points).any(axis=1)]
        # The struts run along the cell's edges, and cross at its corner.
        assert len(moved) and (moved.min() < 0.2) == is_clamped
        assert graded.volumes.sum() == pytest.approx(bars.mesh.volumes.sum(), rel=1e-3)


def test_overlapping_bodies_fill_a_voxel_only_once():
    lower = box_triangles([-0.3, -0.3, -0.4], [0.3, 0.3, 0.1])
    upper = box_triangles([-0.2, -0.2, -0.3], [0.2, 0.2, 0.15])
    planes = np.linspace(-0.5, 0.5, 5)
    shares = WindingNumber(np.vstack([lower, upper])).shares_along(np.array([[0.05, 0.1], [0.25, 0.1]]), planes)
    assert shares == pytest.approx(np.array([[0.6, 1, 0.6, 0], [0.6, 1, 0.4, 0]]))
