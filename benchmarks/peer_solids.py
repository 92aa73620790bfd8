"""Converged C_macro and energies of one clamped cell, for the solids of accuracy.py. It uses NGSolve, and not rmmfit.

Every mesh is graded geometrically towards its singular edges. The values are those of the higher of two degrees, and
`error` is their largest relative change from the lower one.

Usage: python benchmarks/peer_solids.py [NAME ...]. It needs `pip install ngsolve scipy`.
"""

import json
import sys
from collections.abc import Callable
from itertools import combinations, combinations_with_replacement, permutations, product
from pathlib import Path
from typing import Any, NamedTuple

import ngsolve
import numpy as np
from netgen import occ
from scipy import linalg

VALUES = Path(__file__).parent / "solid_cells" / "converged.json"
# Each mode is a component of u and the axes of its monomial, in rmmfit's order.
MODES = [(i, axes) for degree in (1, 2) for i in range(3) for axes in combinations_with_replacement(range(3), degree)]
VOIGT = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
AXES = (occ.X, occ.Y, occ.Z)
COORDINATES = (ngsolve.x, ngsolve.y, ngsolve.z)
# Young's modulus by material. Poisson's ratio is 0.3 throughout.
YOUNG = {"matrix": 1.0, "inclusion": 20.0}


class Cell(NamedTuple):
    """`draw` makes the solid within a box. A cell that `is_cubic` is solved on an octant. Elements have `size`."""

    draw: Callable[[Any], Any]
    is_cubic: bool
    size: float


def struts(nodes: list[tuple[float, ...]], length: float, radius: float) -> Callable[[Any], Any]:
    """Round struts between all nodes that are so far apart."""
    pairs = [
        np.array(pair) for pair in combinations(nodes, 2) if np.isclose(np.linalg.norm(np.subtract(*pair)), length)
    ]

    def draw(box: Any) -> Any:
        # The struts reach beyond the box, so that no end lies in one of its faces.
        bars = [
            occ.Cylinder(tuple(1.5 * start - 0.5 * end), occ.Dir(*(end - start)), radius, 2 * length)
            for start, end in pairs
        ]
        return sum(bars[1:], bars[0]) * box

    return draw


def stiff_box(box: Any) -> Any:
    inclusion = occ.Box((-0.3,) * 3, (0.3,) * 3) * box
    inclusion.solids.name = "inclusion"
    return occ.Glue([box - inclusion, inclusion])


def turned_box(box: Any) -> Any:
    hole = occ.Box((-0.3, -0.15, -0.3), (0.3, 0.15, 0.3)).Rotate(occ.Axis((0, 0, 0), occ.Z), 30)
    return box - hole.Move((0.05, 0, 0.08))


def two_pores(box: Any) -> Any:
    return box - occ.Sphere((0.13, 0.1, 0.15), 0.3) - occ.Sphere((-0.22, -0.2, -0.1), 0.2)


OCTET: list[tuple[float, ...]] = [(0.5, 0.5, 0.5), (0.5, 0, 0), (0, 0.5, 0), (0, 0, 0.5)]
CELLS = {
    "octet": Cell(struts(OCTET, 0.5**0.5, 0.087), True, 0.1),
    "bcc": Cell(struts([(0, 0, 0), (0.5, 0.5, 0.5)], 0.75**0.5, 0.1), True, 0.07),
    "cubic_struts": Cell(struts(OCTET[:1] + list(set(permutations((0.5, 0.5, 0)))), 0.5, 0.15), True, 0.12),
    "open_pore": Cell(lambda box: box - occ.Sphere((0, 0, 0), 0.62), True, 0.1),
    "stiff_box": Cell(stiff_box, True, 0.25),
    "turned_box": Cell(turned_box, False, 0.4),
    "two_pores": Cell(two_pores, False, 0.2),
}


def is_singular(edge: Any, low: float) -> bool:
    """Whether an edge may be singular: any but the box's own, and those that lie in a mirror plane alone."""
    lowest, highest = (np.array(tuple(corner)) for corner in edge.bounding_box)
    is_flat = highest - lowest < 1e-4
    on_faces = np.count_nonzero(is_flat & (np.abs(np.abs(lowest) - 0.5) < 1e-4))
    on_mirrors = np.count_nonzero(is_flat & (np.abs(lowest) < 1e-4)) if low == 0 else 0
    return bool(on_faces + on_mirrors < 2)


def meshed(name: str) -> Any:
    cell = CELLS[name]
    low = 0 if cell.is_cubic else -0.5
    box = occ.Box((low,) * 3, (0.5,) * 3)
    box.solids.name = "matrix"
    solid = cell.draw(box)
    for face in solid.faces:
        lowest, highest = (np.array(tuple(corner)) for corner in face.bounding_box)
        for axis, (side, place) in product(range(3), (("low", low), ("high", 0.5))):
            if max(abs(lowest[axis] - place), abs(highest[axis] - place)) < 1e-4:
                face.name = f"{side}{axis}"
    if not cell.is_cubic:
        for number, axis in enumerate(AXES):
            solid.faces.Min(axis).Identify(solid.faces.Max(axis), f"periodic{number}", occ.IdentificationType.PERIODIC)
    if name != "two_pores":
        for edge in solid.edges:
            edge.hpref = int(is_singular(edge, low))
    mesh = ngsolve.Mesh(occ.OCCGeometry(solid).GenerateMesh(maxh=cell.size, curvaturesafety=1.2))
    mesh.RefineHP(2, 0.2)
    return mesh


def least_energies(mesh: Any, degree: int, modes: list[int], fixed: list[str], is_periodic: bool = False) -> np.ndarray:
    """The energy matrix of these modes plus fluctuations, whose component i is zero on the faces `fixed[i]`."""
    components = [ngsolve.H1(mesh, order=degree, dirichlet=faces) for faces in fixed]
    space = ngsolve.FESpace([ngsolve.Periodic(part) for part in components] if is_periodic else components)
    young = mesh.MaterialCF(YOUNG, default=1.0)

    def product_of(first: Any, second: Any) -> Any:
        traces = ngsolve.Trace(first) * ngsolve.Trace(second)
        return (young / 1.3 * (ngsolve.InnerProduct(first, second) + 0.75 * traces)).Compile()

    def strain_of_mode(component: int, axes: tuple[int, ...]) -> Any:
        monomial = COORDINATES[axes[0]] * (COORDINATES[axes[1]] if len(axes) == 2 else 1)
        gradient = [monomial.Diff(x) if row == component else 0 for row in range(3) for x in COORDINATES]
        return ngsolve.Sym(ngsolve.CF(tuple(gradient), dims=(3, 3)))

    trial, test = (ngsolve.Sym(ngsolve.CF(tuple(map(ngsolve.Grad, u)), dims=(3, 3))) for u in space.TnT())
    form = product_of(trial, test)
    if is_periodic:
        # A faint spring holds the translations.
        form += 1e-9 * sum(u * v for u, v in zip(*space.TnT(), strict=True))
    stiffness = ngsolve.BilinearForm(form * ngsolve.dx(bonus_intorder=1), symmetric=True).Assemble().mat
    inverse = stiffness.Inverse(space.FreeDofs(), inverse="sparsecholesky")
    strains = [strain_of_mode(*MODES[mode]) for mode in modes]
    loads = [
        ngsolve.LinearForm(product_of(strain, test) * ngsolve.dx(bonus_intorder=2)).Assemble() for strain in strains
    ]
    relief = np.array([(inverse * load.vec).Evaluate().FV().NumPy().copy() for load in loads])
    unrelieved = ngsolve.Integrate(ngsolve.CF(tuple(product_of(a, b) for a in strains for b in strains)), mesh, order=6)
    return (
        np.reshape(unrelieved, (len(modes), -1)) - relief @ np.array([load.vec.FV().NumPy() for load in loads]).T
    ) / 2


def parity(mode: int) -> tuple[int, ...]:
    component, axes = MODES[mode]
    return tuple((axes.count(axis) + (component == axis)) % 2 for axis in range(3))


def on_octant(mesh: Any, degree: int, modes: list[int], is_clamped: bool) -> np.ndarray:
    """The 27×27 energy matrix of a cubic cell, as far as these modes go. Permuting the axes gives most classes."""
    matrix = np.zeros((27, 27))
    for odd in {tuple(sorted(parity(mode))) for mode in modes}:
        members = [mode for mode in modes if parity(mode) == odd]
        fixed = []
        for component in range(3):
            axes = [axis for axis in range(3) if (axis == component) != odd[axis]]
            outer = ["high."] if is_clamped else [f"high{axis}" for axis in axes]
            fixed.append("|".join([f"low{axis}" for axis in axes] + outer))
        block = 8 * least_energies(mesh, degree, members, fixed)
        for order in permutations(range(3)):
            images = [
                MODES.index((order[i], tuple(sorted(order[a] for a in axes))))
                for i, axes in map(MODES.__getitem__, members)
            ]
            matrix[np.ix_(images, images)] = block
    return matrix


def solved(name: str, mesh: Any, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """C_macro, and the energy matrix of the clamped cell."""
    mesh.Curve(degree)
    unit_strains = [3 * i + j for i, j in VOIGT]
    if CELLS[name].is_cubic:
        periodic = on_octant(mesh, degree, list(range(9)), is_clamped=False)[np.ix_(unit_strains, unit_strains)]
        return 2 * periodic, on_octant(mesh, degree, list(range(27)), is_clamped=True)
    periodic = least_energies(mesh, degree, unit_strains, [""] * 3, is_periodic=True)
    return 2 * periodic, least_energies(mesh, degree, list(range(27)), ["low.|high."] * 3)


def largest_change(coarse: np.ndarray, fine: np.ndarray) -> float:
    values, vectors = np.linalg.eigh(fine)
    straining = vectors[:, values > 1e-9 * values.max()]
    return float(np.abs(linalg.eigvalsh(straining.T @ coarse @ straining, straining.T @ fine @ straining) - 1).max())


def main() -> None:
    for name in sys.argv[1:] or CELLS:
        mesh = meshed(name)
        coarse = solved(name, mesh, 4)
        macro, energy = solved(name, mesh, 5)
        changes = [largest_change(*pair) for pair in zip(coarse, (macro, energy), strict=True)]
        print(f"{name}: {mesh.ne} elements, changes {changes}", flush=True)
        stored = json.loads(VALUES.read_text()) if VALUES.exists() else {}
        stored[name] = {
            "C_macro": macro.round(9).tolist(),
            "energy": {"1": energy.round(9).tolist()},
            "error": max(changes),
        }
        VALUES.write_text(json.dumps(stored) + "\n")


if __name__ == "__main__":
    main()
