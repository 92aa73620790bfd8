"""gmsh scripts and meshes, and the other formats that gmsh exports."""

import numpy as np
import pytest
from cells import FIBRE, MATERIALS, MATRIX, POINTS, QUADS, TAGS, assert_is_the_sample, assert_refused, built
from support import cli, write_config

import rmmfit
from rmmfit.formats.gmsh_model import session

SHAPES = 'SetFactory("OpenCASCADE");\nRectangle(1) = {0, 0, 0, 4, 4};\nRectangle(2) = {0, 2, 0, 2, 1};\n'
JOIN = "BooleanFragments{ Surface{1}; Delete; }{ Surface{2}; Delete; }\n"
GROUPS = 'Physical Surface("matrix", 1) = {3};\nPhysical Surface("fibre", 2) = {2};'
SCRIPT = f"{SHAPES}{JOIN}{GROUPS}\n"


@pytest.mark.parametrize(
    "ending",
    [
        'Mesh 2;\nSave "c.msh";\nExit;\nnever read (',
        "If (1) Exit; EndIf\nDelete All;",
        "Mesh 2;\nPartitionMesh 2;",
        "Mesh.NbPartitions = 3;",
        "Mesh.MeshOnlyVisible = 1; Hide { Surface{2}; }",
        '// Exit; Include "absent";\n/* Exit;\n */ Printf("Exit; //");\nIf (0) Include "absent.geo"; EndIf',
    ],
)
def test_statements_that_do_not_change_the_geometry(study, tmp_path, ending):
    (tmp_path / "c.geo").write_text(SCRIPT + ending)
    assert assert_is_the_sample(study, "c.geo").size == pytest.approx(4)
    assert not (tmp_path / "c.msh").exists()


@pytest.mark.slow
def test_exit_does_not_end_the_command(tmp_path):
    (tmp_path / "end.geo").write_text("Exit;")
    (tmp_path / "c.geo").write_text(SCRIPT + 'Include "end.geo";\nDelete All;')
    config = write_config(tmp_path / "c.toml", {"cell": {"file": "c.geo"}, "materials": MATERIALS})
    assert "fibre 12.5 %" in cli("mesh", "-c", config, "-o", tmp_path).stdout


def test_the_scaling_factor_gives_the_physical_size(study, tmp_path):
    (tmp_path / "c.geo").write_text(SCRIPT + "Mesh.ScalingFactor = 1e-3;")
    assert assert_is_the_sample(study, "c.geo").size == pytest.approx(4e-3)


@pytest.mark.parametrize(
    "include",
    [
        'Include "parts/shapes.geo";',
        'Include StrCat(CurrentDirectory, "parts/", "shapes.geo");',
        'folder = StrCat(CurrentDir, "parts");\nInclude StrCat(folder, "/shapes.geo");',
        'Merge "parts\\Shapes.geo";',
    ],
)
def test_included_scripts_lose_no_line_and_are_watched(study, tmp_path, include):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/shapes.geo").write_bytes(f'{SHAPES}Include "join.geo";'.encode("utf-16"))
    (tmp_path / "parts/join.geo").write_text(JOIN.strip())
    (tmp_path / "c.geo").write_text(f"{include} {GROUPS}")
    script_study = study(cell={"file": "c.geo"}, materials=MATERIALS)
    assert script_study.mesh()["area_fractions"]["fibre"] == pytest.approx(1 / 8)
    (tmp_path / "parts/join.geo").write_text(f"{JOIN}\nx = y;")
    with pytest.raises(rmmfit.InputError, match=r"join.geo: line 3: gmsh stopped at or before `x = y;`"):
        script_study.mesh()


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ('Include "absent.geo";', "line 7: The file 'absent.geo' does not exist"),
        ('Include "c.geo";', "includes itself"),
        ('Include Sprintf("part%g.geo", 1);', "Spell it out"),
        ("Mesh 2; TransformMesh{2, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0};", "TransformMesh changes the mesh"),
        ("General.AbortOnError = 0; x = y;", "line 7: gmsh stopped"),
        ("Mesh.MeshSizeMax = 1e-5;", "limit"),
        ("Rotate {{1, 0, 0}, {0, 0, 0}, Pi/5} { Surface{:}; }", "tilted"),
    ],
)
def test_scripts_that_are_refused(study, tmp_path, ending, message):
    (tmp_path / "c.geo").write_text(SCRIPT + ending)
    assert_refused(study, "c.geo", message)


@pytest.mark.parametrize(
    ("turn", "plane"), [("{1, 0, 0}, {0, 0, 0}, Pi/2", "x-z"), ("{1, 1, 1}, {0, 0, 0}, 2*Pi/3", "y-z")]
)
def test_a_flat_mesh_in_another_coordinate_plane(study, tmp_path, turn, plane):
    (tmp_path / "c.geo").write_text(f"{SHAPES}{JOIN}Rotate {{{turn}}} {{ Surface{{:}}; }}\n{GROUPS}")
    assert plane in assert_is_the_sample(study, "c.geo").notes[0]


def test_a_script_that_fails_leaves_nothing_behind_for_the_next(study, tmp_path):
    (tmp_path / "a.geo").write_text("x = y; Mesh.ScalingFactor = 2;")
    assert_refused(study, "a.geo", "line 1")
    (tmp_path / "c.geo").write_text(SCRIPT)
    assert assert_is_the_sample(study, "c.geo").size == pytest.approx(4)


def export(path, script=SCRIPT, parts=0, **options):
    path.with_name("source.geo").write_text(script + 'Physical Curve("edge", 7) = {Curve{:}};\n')
    with session() as gmsh:
        gmsh.merge(str(path.with_name("source.geo")))
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(2)
        if parts:
            gmsh.model.mesh.partition(parts)
        gmsh.write(str(path))
    return path


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("parts", [0, 3])
def test_meshes_with_an_extra_group_partitions_and_a_script_beside_them(study, tmp_path, version, parts):
    script = SCRIPT + 'Physical Surface("all", 9) = {2, 3};\n'
    path = export(tmp_path / "c.msh", script, parts, MshFileVersion=version, Binary=1, PartitionCreateGhostCells=1)
    (tmp_path / "c.msh.opt").write_text(f'Printf("ran") > "{tmp_path}/ran";\nDelete All;\n')
    assert_is_the_sample(study, path, {"matrix": MATRIX, "fibre": FIBRE})
    assert not (tmp_path / "ran").exists()


def test_version_2_with_all_groups_on_one_surface(study, tmp_path):
    """meshio writes it so."""
    nodes = [f"{k + 1} {x} {y} 0" for k, (x, y) in enumerate(POINTS)]
    elements = [f"{k + 1} 3 2 {tag} 0 {' '.join(map(str, QUADS[k] + 1))}" for k, tag in enumerate(TAGS)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", "25", *nodes, "$EndNodes"]
    (tmp_path / "c.msh").write_text("\n".join([*lines, "$Elements", "16", *elements, "$EndElements"]))
    assert_is_the_sample(study, "c.msh")


@pytest.mark.parametrize("suffix", ["inp", "bdf", "mesh", "med", "vtk", "unv"])
@pytest.mark.parametrize(("order", "quads", "incomplete"), [(1, 0, 0), (2, 0, 0), (1, 1, 0), (2, 1, 0), (2, 1, 1)])
def test_what_gmsh_exports(study, tmp_path, suffix, order, quads, incomplete):
    with session() as gmsh:
        if suffix == "med" and "Med" not in gmsh.option.getString("General.BuildOptions").split():
            pytest.skip("This build of gmsh writes no MED files.")
    if suffix == "unv" and (order, quads, incomplete) == (2, 1, 0):
        path = export(tmp_path / "c.unv", ElementOrder=2, RecombineAll=1, MeshSizeMin=1)
        return assert_refused(study, path, "9 nodes, which its type 94 does not allow")
    options = {"ElementOrder": order, "RecombineAll": quads, "SecondOrderIncomplete": incomplete}
    path = export(tmp_path / f"c.{suffix}", SaveElementTagType=2, SaveGroupsOfElements=1, MeshSizeMin=1, **options)
    materials = {"matrix": MATRIX, "fibre": FIBRE} if suffix in ("inp", "med", "unv") else MATERIALS
    cell = built(study, path, materials)
    is_fibre = np.array([phase.name == "fibre" for phase in cell.makeup.phases])[cell.mesh.phases]
    assert np.bincount(is_fibre, cell.mesh.volumes) == pytest.approx([7 / 8, 1 / 8], rel=1e-5)


def test_one_material_for_several_tags(study, tmp_path):
    (tmp_path / "c.geo").write_text(SCRIPT)
    assert not built(study, "c.geo", {"all": MATRIX | {"tag": [1, 2]}}).mesh.phases.any()
    assert_refused(study, "c.geo", "more than one material", MATERIALS | {"matrix": MATRIX | {"tag": [1, 2]}})
