"""Small files as other programs export them. Each gives a value known in closed form, or is refused for its cause."""

import re
import shutil
import tomllib

import numpy as np
import pytest
from support import ROOT

import rmmfit
from rmmfit.mechanics.tensors import relative_gap

EXPORTED = ROOT / "tests/data/exported"
# C11, C22, C33, C12, C44 and C66 of two layers normal to z (E = 1 and 10), of a uniform solid, and of two layers
# normal to x (E = 100 and 1000) in equal shares and with a quarter of the stiff one.
LAYERS_Z = [6.49351, 6.49351, 2.44755, 2.26274, 0.699301, 2.11538]
UNIFORM = [1.34615, 1.34615, 1.34615, 0.576923, 0.384615, 0.384615]
LAYERS_X = [218.182, 610.909, 610.909, 72.7273, 220, 72.7273]
QUARTER_X = [154.839, 363.871, 363.871, 51.6129, 130, 51.6129]

SOLIDS = {
    "collapsed-hex": (LAYERS_Z, {}, "cut into tetrahedra"),
    "wedges": (LAYERS_Z, {}, "16 wedges"),
    "dream3d": (LAYERS_Z, {"aspect": [1, 3]}, "FeatureIds"),
    "h5-axis-order": (LAYERS_Z, {}, ""),
    "inp-instance-in-part": (LAYERS_Z, {}, ""),
    "scan-mhd": (LAYERS_Z, {"aspect": [1, 2]}, "1 : 1 : 2"),
    "scan-nrrd": (LAYERS_Z, {"aspect": [1, 2]}, "1 : 1 : 2"),
    "scan-vti": (LAYERS_Z, {}, "soft 50 %, stiff 50 %"),
    "inp-distribution-constant": ([4, 10, 2, 1, 1, 1.5], {}, "*Orientation"),
    "nastran-marker": (LAYERS_X, {}, ""),
    "tiff-units": (LAYERS_X, {"aspect": [1, 2]}, "20 × 20 × 40 nm"),
    "tiff-lut": (QUARTER_X, {}, "colour table"),
    "node-off-face": (UNIFORM, {}, "uneven on the high x face, by up to 5e-05"),
    "stl-uneven-cap": (UNIFORM, {"size": 10}, "uneven on the high x face, by up to 0.001"),
    "stl-overlap": (UNIFORM, {}, "Their union is solved"),
    "step-unit": ([1200, 1200, 1200, 400, 400, 400], {"size": 10}, "the edges 10 × 10 × 10"),
}
# The lowest frequency at X, by Rytov's relation for shear waves across two layers.
WAVES = dict.fromkeys(
    ["abaqus-end", "comsol-nastran", "med-ungrouped", "mphtxt", "nastran-dat", "nastran-grdset", "unv"], 275664
) | {"nastran-nsm": 165899, "nastran-wtmass": 99708}
REFUSED = {
    "abaqus-twin": "instances 're' and 'im' are the same mesh in one place.*Keep one",
    "cdb": "Ansys model.*as a Nastran deck",
    "grain-orientations": r"crystal is anisotropic, and the section \$ElsetOrientations gives orientations",
    "h5-virtual-missing": "from the file 'data.h5', which does not exist",
    "inp-distribution": r"\*Distribution 'dirs', which varies from element to element.*a section of its own",
    "nastran-rod": "line 22: The card CROD is not supported",
    "ome-channels": "several channels",
    "ragged-cell": "not a box.*high x face.*low x face.*stepped",
    "step-plane": "flat STEP drawings are not read.*gmsh script",
    "step-void": "solid 'pore1'.* matches no material, and the material 'pore' matches no solid",
    "two-networks": "two load-bearing networks",
    "vtk-point-data": "belong to no material.*the point data 'phase'",
}
OTHERS = ["extruded-scan", "h5-virtual", "hex20-thin", "stl-crossing-bars"]


@pytest.fixture
def exported(study, tmp_path):
    """A study of one of the files. A coarse mesh gives the C_macro of layers exactly, so that is the default."""

    def make(name, max_dofs=1000, **changes):
        if name in ("scan-mhd", "scan-nrrd"):
            pytest.importorskip("SimpleITK" if name == "scan-mhd" else "nrrd")
        if not (tmp_path / "cell.toml").exists():
            shutil.copytree(EXPORTED / name, tmp_path, dirs_exist_ok=True)
        tables = tomllib.loads((tmp_path / "cell.toml").read_text())
        if "reference" in tables:
            tables["reference"]["max_dofs"] = max_dofs
        return study(tables | {table: tables[table] | keys for table, keys in changes.items()})

    return make


def moduli(result):
    return np.array(result["C_macro"])[[0, 1, 2, 0, 3, 5], [0, 1, 2, 1, 3, 5]]


def test_every_file_is_tried():
    assert sorted([*SOLIDS, *WAVES, *REFUSED, *OTHERS]) == sorted(folder.name for folder in EXPORTED.iterdir())


@pytest.mark.parametrize("name", SOLIDS)
def test_solids_have_their_moduli(exported, name):
    expected, keys, words = SOLIDS[name]
    result = exported(name).reference()
    assert moduli(result) == pytest.approx(expected, rel=1e-5)
    for key, value in keys.items():
        assert result[key] == pytest.approx(value)
    said = " ".join([result["cell_as_read"], *result["warnings"]])
    assert words in said and "meets void" not in said


@pytest.mark.parametrize("name", WAVES)
def test_plane_cells_have_rytovs_frequency(exported, name):
    assert exported(name, waves={"shapes": []}).waves()["omega"][0][0] == pytest.approx(WAVES[name], rel=2e-5)


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_cause(exported, name):
    with pytest.raises(rmmfit.InputError, match=REFUSED[name]) as caught:
        exported(name).mesh()
    assert caught.value.file.stem == "cell"


def test_a_changed_source_of_a_virtual_dataset_is_noticed(exported, tmp_path):
    assert moduli(exported("h5-virtual").reference()) == pytest.approx(LAYERS_X, rel=1e-5)
    shutil.copy(tmp_path / "data-changed.h5", tmp_path / "data.h5")
    assert moduli(exported("h5-virtual").reference()) == pytest.approx(QUARTER_X, rel=1e-5)


def test_a_thin_coating_of_curved_hexahedra(exported):
    result = exported("hex20-thin").mesh()
    coating = np.pi * (0.37**2 - 0.35**2)
    hole = np.pi * 0.35**2
    assert result["volume_fractions"] == pytest.approx({"coating": coating, "matrix": 1 - coating - hole}, rel=2e-3)
    assert not any("meets void" in note for note in result["warnings"])


def test_crossing_bars_are_their_union(exported):
    assert exported("stl-crossing-bars").mesh()["volume_fractions"] == pytest.approx({"matrix": 0.238})


@pytest.mark.slow
def test_an_extruded_scan_is_its_slice_in_plane_strain(exported, study, tmp_path):
    """It is one layer of elements, in which every node lies on a face. Those of degree 1 leave nothing to eliminate."""
    linear = exported("extruded-scan", max_dofs=4000).reference()
    quadratic = exported("extruded-scan", max_dofs=15000).reference()
    assert [linear["mesh"]["degree"], quadratic["mesh"]["degree"]] == [1, 2]

    materials = {"soft": {"E": 100, "nu": 0.25, "grey": 0}, "hard": {"E": 1000, "nu": 0.25, "grey": 1}}
    cell = {"array": np.load(tmp_path / "cell.npy")[0].tolist()}
    plane = study(cell=cell, materials=materials, reference={"sizes": [1], "tolerance": 3e-3}, out="plane").reference()
    gaps = []
    for solid in (linear, quadratic):
        in_plane = np.array(solid["C_macro"])[np.ix_([0, 1, 5], [0, 1, 5])]
        gaps.append(relative_gap(in_plane, np.array(plane["C_macro"])))
        assert gaps[-1] < solid["discretisation_errors"]["C_macro"]
    assert gaps[1] < min(gaps[0] / 2, 0.02)


def test_a_second_network_is_never_dropped(exported):
    with pytest.raises(rmmfit.InputError, match="two load-bearing networks"):
        exported("two-networks", cell={"drop_loose": True}).mesh()


def test_the_advice_of_the_refusals_works(exported, tmp_path):
    pores = {"matrix": {"E": 1, "nu": 0.3, "grey": 1}, "pore": {"void": True, "grey": 0}}
    macro = exported("vtk-point-data", materials=pores).reference()["C_macro"]
    # In VTK's order, the channel runs along x.
    assert 1 / np.linalg.inv(macro)[0, 0] == pytest.approx(0.75)

    (tmp_path / "cell.toml").unlink()
    groups = 'Physical Surface("metal", 1) = {1}; Physical Surface("resin", 2) = {2};'
    (tmp_path / "cell.geo").write_text(f'Merge "cell.step"; Coherence;\n{groups}\n')
    assert exported("step-plane", cell={"file": "cell.geo"}).mesh()["area_fractions"]["metal"] == pytest.approx(0.5)


@pytest.mark.slow
def test_a_pore_within_a_cad_solid_takes_its_place(exported):
    fractions = exported("step-void", materials={"pore": {"void": True, "tag": 2}}).mesh()["volume_fractions"]
    assert list(fractions) == ["matrix"] and fractions["matrix"] < 0.95


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("c.dxf", "0\nSECTION", "CAD drawing.*export a PNG"),
        ("c.svg", "<svg/>", "vector drawing.*export a PNG"),
        ("c.mphbin", "", "as text"),
        ("ds.dat", "/prep7\nnblock,3,,8", "Ansys model"),
        ("c.dat", "1 2 3", "neither a GRID card nor a ZONE"),
    ],
)
def test_other_kinds_of_file_get_a_way_to_go_on(study, tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(rmmfit.InputError, match=f"{name}: .*{message}"):
        study(cell={"file": name}, materials={"matrix": {"E": 1, "nu": 0.3}}).mesh()


@pytest.mark.slow
def test_a_command_says_what_it_has_read_even_if_that_is_stored(tmp_path, cli_here):
    for _ in range(2):
        result = cli_here("reference", "-c", EXPORTED / "nastran-wtmass/cell.toml", "-o", tmp_path)
        assert (
            result.stdout.count("Read cell.bdf as 8 quadrilaterals. The cell has the size 1 and the edges 1 × 1") == 1
        )
        assert "MAT1_1 50 %, MAT1_2 50 %" in result.stdout and result.stdout.count("WTMASS") == 1


@pytest.mark.parametrize(("name", "millimetres"), [("INCH", 25.4), ("MIL", 0.0254)])
def test_a_step_file_in_other_units_keeps_its_numbers(exported, tmp_path, name, millimetres):
    exported("step-unit")
    text = (tmp_path / "cell.step").read_text()
    unit = re.search(r"(#\d+) = \( LENGTH_UNIT\(\) NAMED_UNIT\(\*\) SI_UNIT\(.MILLI.,.METRE.\) \);", text)
    converted = (
        f"{unit[1]} = ( CONVERSION_BASED_UNIT('{name}',#8001) LENGTH_UNIT() NAMED_UNIT(#8003) );\n"
        f"#8001 = LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE({millimetres}),#8002);\n"
        f"{unit[0].replace(unit[1], '#8002')}\n#8003 = DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.);"
    )
    (tmp_path / "cell.step").write_text(text.replace(unit[0], converted))
    assert exported("step-unit").mesh()["size"] == pytest.approx(10)
