"""C_macro as engineers read it: its constants, and Young's modulus against the direction."""

from itertools import product
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.units import Units
from rmmfit.deferred import matplotlib
from rmmfit.mechanics import engineering, voigt
from rmmfit.report.digits import entries, meaningful, within
from rmmfit.report.saving import Margins, default_style, fixed_panels, literal
from rmmfit.report.solids import draw_solid_young
from rmmfit.report.tables import TextTable
from rmmfit.results.reference import Reference

# Fine enough for the spikes of a thin square lattice, and a multiple of 15°.
_ANGLES = np.radians(np.arange(0, 360.01, 0.125))
# The height of the plot for a terminal, in lines.
_TEXT_ROWS = 9
# The bit of each dot of a braille character, by row and column.
_DOTS = np.array([[1, 8], [2, 16], [4, 32], [64, 128]])


def matrices(reference: Reference) -> list[TextTable]:
    """The tables of C_macro and, if it is known, of C_affine."""
    labels = [f"{i + 1}{j + 1}" for i, j in voigt.pairs(reference.dimension)]

    def table(title: str, tensor: Array, error_key: str) -> TextTable:
        rows = entries(*meaningful(reference, tensor, error_key))
        return TextTable(title, ["", *labels], [[label, *row] for label, row in zip(labels, rows, strict=True)])

    tables = [table(f"C_macro ({reference.class_name})", reference.C_macro, "C_macro")]
    if reference.C_affine is not None:
        tables.append(table("C_affine", reference.C_affine, "1"))
    return tables


def _macro(reference: Reference) -> tuple[Array, float]:
    """C_macro as it is shown, and its relative error."""
    return meaningful(reference, reference.C_macro, "C_macro")


def constants(reference: Reference, units: Units) -> TextTable:
    """The table of C_macro's engineering constants."""
    macro, error = _macro(reference)
    shown = {name: within(modulus, error * modulus) for name, modulus in engineering.moduli(macro).items()}
    compliances = np.diag(np.linalg.inv(macro))
    for name, ratio in engineering.poisson_ratios(macro).items():
        pulled, across = ("xyz".index(axis) for axis in name[-2:])
        # A relative error e in energy leaves S_ij in doubt by e √(S_ii S_jj), and the ratio is −S_ij/S_ii.
        shown[name] = within(ratio, max(error, 1e-9) * np.sqrt(compliances[across] / compliances[pulled]))
    title = "Engineering constants of C_macro"
    if reference.dimension == 2:
        title += f", in plane {reference.plane}" if reference.plane in ("strain", "stress") else ", in the plane"
    if units.stress:
        title += f" ({units.stress})"
    return TextTable(title, list(shown), [list(shown.values())])


def young_range(reference: Reference) -> str:
    """A sentence on the lowest and the highest Young's modulus, with their directions."""
    macro, error = _macro(reference)
    is_plane = reference.dimension == 2
    # Directions of whole numbers up to 8 have the axes and the diagonals among them. The shortest come first.
    _, *nonzero_steps = sorted(product(range(8, -9, -1), repeat=3), key=lambda step: np.dot(step, step))
    steps = np.array(nonzero_steps)
    directions = steps / np.linalg.norm(steps, axis=1, keepdims=True)
    moduli = engineering.young_around(macro, _ANGLES) if is_plane else engineering.young(macro, directions)
    if moduli.max() <= (1 + max(2 * error, 1e-9)) * moduli.min():
        return f"Young's modulus is {within(moduli.mean(), error * moduli.mean())} in every direction."

    def described(extreme: float) -> str:
        first = int(np.argmax(np.isclose(moduli, extreme, rtol=1e-9, atol=0)))
        direction = f"at {np.degrees(_ANGLES[first]):.0f}°" if is_plane else f"along {steps[first].tolist()}"
        return f"{within(moduli[first], error * moduli[first])} {direction}"

    ending = ", counted from x." if is_plane else "."
    return f"Young's modulus runs from {described(moduli.min())} to {described(moduli.max())}{ending}"


def young_as_text(reference: Reference, has_unicode: bool) -> list[str]:
    """The lines of a polar plot of Young's modulus for a terminal. Each braille character holds 4×2 dots."""
    macro, _ = _macro(reference)
    moduli = engineering.young_around(macro, _ANGLES)
    outline = moduli / moduli.max() * np.exp(-1j * _ANGLES)
    # The outline is x + iy with y pointing down, as the rows do. Points between its own keep the line unbroken.
    points = np.linspace(outline[:-1], outline[1:], 20).ravel()
    dots = np.zeros((4 * _TEXT_ROWS, 4 * _TEXT_ROWS), dtype=bool)
    rows, columns = np.round((1 + np.array([points.imag, points.real])) / 2 * (len(dots) - 1)).astype(int)
    dots[rows, columns] = True
    codes = np.einsum("rjck,jk->rc", dots.reshape(_TEXT_ROWS, 4, -1, 2), _DOTS)

    def character(code: int) -> str:
        if not code:
            return " "
        return chr(0x2800 + code) if has_unicode else "*"

    lines = ["".join(map(character, row)) for row in codes]
    lines[_TEXT_ROWS // 2] += " x"
    return [f"{'y':>{_TEXT_ROWS + 1}}", *(line.rstrip() for line in lines)]


@default_style()
def draw_young(reference: Reference, units: Units) -> Any:
    """The figure of Young's modulus against the direction."""
    macro, _ = _macro(reference)
    if reference.dimension == 3:
        return draw_solid_young(macro, units.stress)
    figure, (axes,) = fixed_panels(1, 1, 4.4, 4.5, Margins(0.5, 0.35, 0.4, 0.65), projection="polar")
    moduli = engineering.young_around(macro, _ANGLES)
    axes.plot(_ANGLES, moduli)
    # `fill` would look for the extremes of every side in turn.
    axes.add_artist(matplotlib.patches.Polygon(np.column_stack([_ANGLES, moduli]), alpha=0.12, linewidth=0))
    axes.set(rlim=(0, 1.05 * moduli.max()), rlabel_position=22.5)
    axes.set_rticks(matplotlib.ticker.MaxNLocator(4).tick_values(0, moduli.max())[1:-1])
    axes.tick_params(labelsize="small")
    unit = f" / {literal(units.stress)}" if units.stress else ""
    axes.set_title(f"Young's modulus of C_macro{unit}", fontsize="medium", y=1.09)
    return figure
