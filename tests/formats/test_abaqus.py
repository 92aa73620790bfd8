"""Input files as Abaqus/CAE writes them, on a laminate whose moduli have a closed form."""

import meshio
import numpy as np
import pytest
from cells import FIBRE, MATRIX, POINTS, QUADS, TAGS, TRIANGLES, assert_is_the_sample, isotropic, laminate, mutations

import rmmfit
from rmmfit.geometry.materials import constituents_of
from rmmfit.geometry.plane.build import build_cell

NODES = "\n".join(f"{k + 1}, {x / 4}, {y / 4}" for k, (x, y) in enumerate(POINTS))
ELEMENTS = "\n".join(", ".join(map(str, [k + 1, *(quad + 1)])) for k, quad in enumerate(QUADS))
CAE = f"""*Heading
** Job name: laminate
*Preprint, echo=NO, model=NO
*Part, name=Cell
*Node
{NODES}
*Element, type=CPE4R
{ELEMENTS}
*Elset, elset=Set-1
1, 2, 5, 6, 9, 10, 13, 14
*Elset, elset=Set-2
3, 4, 7, 8, 11, 12, 15, 16
*Nset, nset=Left, generate
1, 21, 5
** Section: fibre
*Solid Section, elset=Set-1, material=Fibre
,
*Solid Section, elset=Set-2, material=Matrix
1.,
*End Part
*Assembly, name=Assembly
*Instance, name=Cell-1, part=Cell
*End Instance
*End Assembly
*Material, name=Fibre
*Elastic
10., 0.2
*Material, name=Matrix
*Elastic
1., 0.3
*Boundary
Cell-1.Left, 1, 1
*Step, name=Step-1, nlgeom=NO
*Static
*Output, field, variable=PRESELECT
*End Step
"""
BOTH = {"matrix": MATRIX, "fibre": FIBRE}
LAYERS = isotropic(10, 0.2), isotropic(1, 0.3)
PLY = np.array([[10, 0.5, 0], [0.5, 1, 0], [0, 0, 0.4]])
INSTANCE = "part=Cell\n"
DUMMY = "*Part, name=Dummy\n*Node\n1, 0.1, 0.1, 0.\n2, 3, 3, 0\n*Element, type=SPRINGA, elset=S\n1, 1, 2\n"
DUMMY += "*Spring, elset=S\n\n5.\n*End Part\n*Assembly"
EQUATION = "*Node\n1, 0.1, 0.1, 0.\n*Nset, nset=RP\n1,\n*Equation\n3\nCell-1.{}, 1, 1.\nCell-1.6, 1, -1., RP, 1, -1.\n"


ANGLES = "*Distribution, name=Angles, location=ELEMENT, table=T\n, 30.\nSet-2, 77.\n"


def edited(*pairs, text=CAE):
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    return text


def in_part(lines):
    return "*End Part", f"{lines}\n*End Part"


def in_assembly(lines):
    return "*End Assembly", f"{lines}\n*End Assembly"


def oriented(lines, options=""):
    """The fibre's section with an orientation."""
    return (
        *in_part(f"*Orientation, name=Ori-1{options}\n{lines}"),
        "Set-1, material",
        "Set-1, orientation=Ori-1, material",
    )


def rotated(tensor, degrees):
    """By way of the fourth-order tensor."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    voigt = np.array([[0, 2], [2, 1]])
    R = np.array([[cos, -sin], [sin, cos]])
    full = np.einsum("ia,jb,kc,ld,abcd->ijkl", R, R, R, R, tensor[voigt[:, :, None, None], voigt])
    return np.array([[full[(*a, *b)] for b in ((0, 0), (1, 1), (0, 1))] for a in ((0, 0), (1, 1), (0, 1))])


@pytest.fixture
def solve(study, tmp_path):
    def reference(text, materials=BOTH, **cell):
        (tmp_path / "c.inp").write_text(text)
        settings = {"sizes": [1], "tolerance": 0.2}
        return study(cell={"file": "c.inp"} | cell, materials=materials, reference=settings).reference()

    return reference


def assert_macro(reference, expected, *words):
    assert np.array(reference["C_macro"]) == pytest.approx(expected, rel=1e-8, abs=1e-9)
    assert all(word in " ".join(reference["warnings"]) for word in words), reference["warnings"]


UNCHANGED = {
    "plain": (),
    "reference point": in_assembly("*Node\n1, 0.1, 0.1, 0.\n*Nset, nset=RP\n1,"),
    "assembly set of a part set's name": in_assembly("*Elset, elset=Set-1, instance=Cell-1\n4, 8, 12, 16"),
    "set of a material's name": in_assembly("*Elset, elset=Matrix, instance=Cell-1, generate\n1, 16, 1"),
    "periodic equations": in_assembly(EQUATION.format(10)),
    "dummy part": ("*Assembly", DUMMY, *in_assembly("*Instance, name=D, part=Dummy\n*End Instance")),
    "unused part": ("*Assembly", f"*Part, name=O\n*Node\n{NODES}\n*Element, type=S4\n{ELEMENTS}\n*End Part\n*Assembly"),
    "continued keyword": ("elset=Set-1, material", "elset=Set-1,\n** why\n  material"),
    "continued element": ("\n3, 3, 4, 9, 8", "\n3, 3, 4,\n9, 8"),
    "Fortran numbers": ("2, 0.25, 0.0", "2, 2.5D-1, 0.d0", "10., 0.2", "1.0D1, 2.-1"),
    "generate over lines": ("Set-1\n1, 2, 5, 6, 9, 10, 13, 14", "Set-1, GEN\n1, 13, 4\n2, 999999999999998, 4"),
    "quoted names": ("Set-1", '"left, half"', "=Cell-1", '="Cell 1"'),
    "moved instance": (INSTANCE, INSTANCE + "3., -7., 2.\n"),
    "mesh in the instance": (
        "*Part, name=Cell\n", "*Part, name=Cell\n*End Part\n*Assembly\n*Instance, name=I, part=Cell\n",
        "*End Part\n*Assembly, name=Assembly\n*Instance, name=Cell-1, part=Cell\n", ""),
    "system that shifts some nodes": ("\n25, 1.0, 1.0", "\n*System\n1, 2, 0\n*Node\n25, 0, -1\n*System"),
    "system that turns some nodes": ("\n25, 1.0, 1.0", "\n*System\n1, 0, 0, 1, 5, 0\n*Node\n25, 1, 0"),
    "cylindrical node": ("\n25, 1.0, 1.0", f"\n*Node, system=C\n25, {2**0.5}, 45"),
    "the same thickness throughout": ("Fibre\n,", "Fibre\n5.", "Matrix\n1.,", "Matrix\n5."),
    "isotropic in cylindrical axes": oriented("0, 0, 0, 0, 0, 1", ", system=CYLINDRICAL"),
    "boundary lines": in_part("*Element, type=T3D2, elset=Line1\n99, 1, 2"),
}  # fmt: skip


@pytest.mark.parametrize("name", UNCHANGED)
def test_what_leaves_the_cell_as_it_is(solve, name):
    assert_macro(solve(edited(*UNCHANGED[name])), laminate(*LAYERS))


def test_included_files_are_read_and_watched(solve, tmp_path):
    (tmp_path / "Mesh").mkdir()
    (tmp_path / "Mesh/elements.inp").write_text(ELEMENTS)
    (tmp_path / "Mesh/nodes.inp").write_text(f"*Node\n{NODES}\n*Element, type=CPE4, INPUT=elements.inp")
    text = edited(f"*Node\n{NODES}\n*Element, type=CPE4R\n{ELEMENTS}", r"*Include, input=mesh\Nodes.inp")
    assert_macro(solve(text), laminate(*LAYERS))
    (tmp_path / "Mesh/elements.inp").write_text("*Include, input=nodes.inp")
    with pytest.raises(rmmfit.InputError, match=r"elements.inp: line 1: .*includes itself"):
        solve(text)


@pytest.mark.parametrize(
    "change",
    [
        (INSTANCE, INSTANCE + "1., 0., 0.\n2., 1., 0., 2., 1., 1., 90.\n"),
        ("*Node\n", "*System\n0, 0, 0, 0, 1, 0\n-1, 0, 0\n*Node\n"),
    ],
)
def test_a_turned_cell(solve, change):
    assert_macro(solve(edited(*change)), rotated(laminate(*LAYERS), 90))


def test_a_cell_of_two_tied_instances(solve):
    """The second is shifted, and then turned about a line that is not through the origin."""
    surfaces = "*Elset, elset=E, generate\n4, 16, 4\n*Surface, type=ELEMENT, name=Right\nE, S2"
    second = "*Instance, name=Cell-2, part=Cell\n0., 1., 0.\n1., 1., 0., 1., 1., 1., 180.\n*End Instance"
    reference = solve(edited(*in_part(surfaces), *in_assembly(f"{second}\n*Tie, name=T\nCell-1.Right, Cell-2.Right")))
    assert_macro(reference, laminate(*LAYERS), "bonded")
    assert (reference["size"], reference["aspect"]) == pytest.approx((2, 0.5))


@pytest.mark.parametrize(
    ("change", "degrees"),
    [
        (oriented("0., 1., 0., -1., 0., 0.\n3, 0."), 90),
        (oriented("1., 0., 0., 0., 1., 0.\n3, 30."), 30),
        (oriented("2., 2., 0., 1., 0., 0., 1., 1., 0.\n3, 15."), 30),
        (oriented("1., 0., 0., 0., 1., 0.\n3, Angles\n" + ANGLES), 30),
        (oriented("7, 6", ", definition=NODES"), 45),
    ],
)
def test_orientation_turns_an_anisotropic_material(solve, change, degrees):
    reference = solve(edited(*change), BOTH | {"fibre": {"C": PLY.tolist()}})
    assert_macro(reference, laminate(rotated(PLY, degrees), LAYERS[1]), "*Orientation")


def test_an_orientation_turns_with_its_instance(solve):
    text = edited(*oriented("1, 0, 0, 0, 1, 0\n3, 30."), INSTANCE, INSTANCE + "0, 0, 0\n0, 0, 0, 0, 0, 1, 90\n")
    reference = solve(text, BOTH | {"fibre": {"C": PLY.tolist()}})
    assert_macro(reference, rotated(laminate(rotated(PLY, 30), LAYERS[1]), 90))


def test_thicknesses_weigh_the_sections(solve):
    reference = solve(edited("CPE4R", "CPS4R", "Fibre\n,", "Fibre\n6.", "Matrix\n1.,", "Matrix\n2."))
    assert_macro(
        reference, laminate(3 * isotropic(10, 0.2, "stress"), isotropic(1, 0.3, "stress")), "fibre 6, matrix 2"
    )


def test_the_plane_state_is_the_elements_unless_the_config_says(solve):
    stress = isotropic(10, 0.2, "stress"), isotropic(1, 0.3, "stress")
    text = edited("CPE4R", "CPS4R")
    reference = solve(text)
    assert_macro(reference, laminate(*stress), "Plane stress is used", "CPS4R")
    assert reference["plane"] == reference["config"]["cell"]["plane"] == "stress"
    assert_macro(solve(text, plane="strain"), laminate(*LAYERS), "CPS4R", "cell.plane says strain")
    assert_macro(solve(edited("CPE4R", "S4R", "Solid Section", "Shell Section")), laminate(*stress), "S4R")
    rows = ELEMENTS.split("\n")
    left, right = ("\n".join(row for k, row in enumerate(rows) if (k % 4 < 2) == side) for side in (True, False))
    reference = solve(edited(ELEMENTS, f"{left}\n*Element, type=CPS4\n{right}"))
    assert_macro(reference, laminate(LAYERS[0], stress[1]), "its own plane state")


def test_materials_come_from_the_file_where_the_config_is_silent(solve):
    assert_macro(solve(CAE, {}), laminate(*LAYERS), "moduli of Fibre are taken from c.inp", "of Matrix")
    reference = solve(CAE, {"matrix": {"E": 2, "nu": 0.3}})
    assert_macro(reference, laminate(LAYERS[0], 2 * LAYERS[1]), "differ from those of Matrix in c.inp by up to 100 %")
    assert not any("differ" in note for note in solve(CAE)["warnings"])
    assert_macro(solve(edited("10., 0.2", "10., 0.2\n*Plastic\n1., 0."), {}), laminate(*LAYERS), "*Plastic")


@pytest.mark.parametrize("plane", ["strain", "stress"])
@pytest.mark.parametrize("kind", ["ENGINEERING CONSTANTS", "ORTHOTROPIC", "ANISOTROPIC", "LAMINA"])
def test_anisotropic_elastic_constants(solve, kind, plane):
    S = np.diag(1 / np.array([10, 2, 3, 0.7, 0.8, 0.9]))
    S[[0, 0, 1], [1, 2, 2]] = S[[1, 2, 2], [0, 0, 1]] = -0.3 / 10, -0.2 / 10, -0.4 / 2
    S[0, 3] = S[3, 0] = 0.05 if kind == "ANISOTROPIC" else 0.0
    D = np.linalg.inv(S)
    kept = np.ix_([0, 1, 3], [0, 1, 3])
    by_columns = [D[i, j] for j in range(6) for i in range(j + 1)]
    constants = {
        "ENGINEERING CONSTANTS": [10, 2, 3, 0.3, 0.2, 0.4, 0.7, 0.8, 0.9],
        "ORTHOTROPIC": [*by_columns[:6], 0.7, 0.8, 0.9],
        "ANISOTROPIC": by_columns,
        "LAMINA": [10, 2, 0.3, 0.7, 0.8, 0.9],
    }[kind]
    lines = "\n".join(", ".join(map(str, constants[k : k + 8])) for k in range(0, len(constants), 8))
    text = edited("*Elastic\n10., 0.2", f"*Elastic, type={kind}\n{lines}")
    if (kind, plane) == ("LAMINA", "strain"):
        with pytest.raises(rmmfit.InputError, match=r"materials.Fibre: .*lamina"):
            solve(text, {}, plane=plane)
    else:
        fibre = D[kept] if plane == "strain" else np.linalg.inv(S[kept])
        assert_macro(solve(text, {}, plane=plane), laminate(fibre, isotropic(1, 0.3, plane)))


def test_densities_count_only_if_every_solid_has_one(study, tmp_path):
    def densities(text, **given):
        (tmp_path / "c.inp").write_text(text)
        config = study(cell={"file": "c.inp"}, materials=BOTH | given).config
        constituents = constituents_of(config, build_cell(config).makeup)
        assert (constituents.has_density == (constituents.densities != 1)).all()
        return constituents.densities.tolist(), constituents.notes[-1]

    one = edited("10., 0.2", "10., 0.2\n*Density\n7.8e-9,")
    both = edited("1., 0.3", "1., 0.3\n*Density\n1.2e-9,", text=one)
    assert densities(both) == ([1.2e-9, 7.8e-9], "The density of matrix, fibre is taken from c.inp.")
    assert densities(one) == ([1, 1], "The densities in c.inp are not used, as matrix has none.")
    values, note = densities(both, matrix=MATRIX | {"density": 2}, fibre=FIBRE | {"density": 7.8e-9})
    assert values == [2, 7.8e-9] and "has 1.2e-09" in note


REFUSED = {
    "T2D2": in_part("*Element, type=T2D2, elset=Bar\n99, 1, 25\n*Solid Section, elset=Bar, material=Fibre\n0.1"),
    "COH2D4": in_part("*Element, type=COH2D4\n99, 1, 2, 7, 6"),
    "CAX4": ("CPE4R", "CAX4"),
    "U20 are part of the cell": in_part(
        f"*Element, type=U20\n99, {', '.join(map(str, range(1, 16)))},\n16, 17, 18, 19, 20"
    ),
    "AC3D8 are not supported, as they are no plain elastic": ("CPE4R", "AC3D8"),
    r"This \*Density follows no \*Material": ("*Material, name=Fibre", "*Density\n1.\n*Material, name=Fibre"),
    r"\*Density is not supported.* not one number": ("1., 0.3", "1., 0.3\n*Density\n1., 20.\n2., 200."),
    "'Cell-1' and 'Im' are the same mesh side by side": in_assembly("*Instance, name=Im, part=Cell\n3, 0, 0"),
    r"\*Distribution 'Angles', which varies": oriented("1, 0, 0, 0, 1, 0\n3, Angles\n" + ANGLES + "5, 10."),
    "generalized plane strain": ("CPE4R", "CPEG4"),
    r"\*Equation binds the node at \(0.5, 0.5\)": in_assembly(EQUATION.format(13)),
    r"\*Rigid Body binds": in_assembly("*Rigid Body, ref node=Cell-1.1, elset=Cell-1.Set-1"),
    r"line \d+: The keyword \*Contact Pair": ("*Boundary", "*Contact Pair, interaction=I\nA, B\n*Boundary"),
    r"\*Model Change": ("*Static", "*Static\n*Model Change, remove\nCell-1.Set-1"),
    r"\*Nodal Thickness": in_part("*Nodal Thickness\n1, 2."),
    r"\*Ngen": in_part("*Ngen\n1, 5"),
    r"COMPOSITE of \*Solid Section": ("material=Fibre\n,", "composite\n1., 3, Fibre, 0."),
    r"anisotropic, and \*Orientation 'Ori-1' is cylindrical": oriented("0, 0, 0, 0, 0, 1", ", system=CYLINDRICAL"),
    "do not lie in the cell's plane": oriented("0, 0, 1, 1, 0, 0"),
    r"materials.Matrix: .*\*Hyperelastic": ("*Elastic\n1., 0.3", "*Hyperelastic, neo hooke\n1., 0.1"),
    "materials.Matrix: .*temperature": ("1., 0.3", "1., 0.3, 20.\n0.5, 0.3, 200."),
    r"\*Parameter": ("2, 0.25, 0.0", "2, <a>, 0.0"),
    "Node 1 is defined twice": in_part("*Node\n1, 0.1, 0.1"),
    "node '26' is not defined": ("16, 19, 20, 25", "16, 19, 20, 26"),
    "already have another section": ("3, 4, 7, 8,", "2, 3, 4, 7, 8,"),
    "tilted": (INSTANCE, INSTANCE + "0, 0, 0\n0, 0, 0, 1, 0, 0, 30\n"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_honoured_is_refused_by_name(solve, message):
    with pytest.raises(rmmfit.InputError, match=message) as caught:
        solve(edited(*REFUSED[message]), {"fibre": {"C": PLY.tolist()}})
    assert caught.value.file is not None


@pytest.mark.parametrize(("kind", "cells"), [("quad", QUADS), ("triangle", TRIANGLES)])
def test_as_meshio_writes_it(study, tmp_path, kind, cells):
    tags = np.resize(TAGS, len(cells))
    sets = {"matrix": [np.flatnonzero(tags == 1)], "fibre": [np.flatnonzero(tags == 2)]}
    meshio.write(tmp_path / "c.inp", meshio.Mesh(POINTS, [(kind, cells)], cell_sets=sets))
    assert not assert_is_the_sample(study, "c.inp").makeup.element_types


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_garbled_file_is_read_or_refused_in_our_own_words(study, tmp_path, seed):
    text = edited(*UNCHANGED["dummy part"], *in_assembly(EQUATION.format(10)), *oriented("1, 1, 0, 0, 1, 0\n3, 30."))
    # Most lines are nodes and elements; a cell of two squares leaves the keywords their share.
    text = edited(NODES, "1, 0, 0\n2, 1, 0\n3, 2, 0\n6, 0, 1\n7, 1, 1\n10, 2, 1", text=text)
    text = edited(
        ELEMENTS, "1, 1, 2, 7, 6\n3, 2, 3, 10, 7", INSTANCE, INSTANCE + "1, 0, 0\n0, 0, 0, 0, 0, 1, 90\n", text=text
    )
    words = [
        "",
        "0",
        "-1",
        "1e999",
        "1e200",
        "nan",
        "9" * 30,
        "*",
        "**",
        '"',
        "=",
        "²",
        "Set-1",
        "Cell-1.",
        "input=",
        "generate",
    ]
    (tmp_path / "c.inp").write_text(text)
    config = study(cell={"file": "c.inp"}).config
    outcomes = []
    for mutant in mutations(text, seed, 250, words):
        (tmp_path / "c.inp").write_text(mutant)
        try:
            stiffnesses = constituents_of(config, build_cell(config).makeup).stiffnesses
        except rmmfit.InputError as error:
            outcomes.append(False)
            assert error.file or error.key
        else:
            outcomes.append(True)
            assert (np.linalg.eigvalsh(stiffnesses) > 0).all()
    assert 0.1 < np.mean(outcomes) < 0.9
