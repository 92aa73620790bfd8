"""Coordinate systems: of nodes (*System), of instances, and of materials (*Orientation)."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rmmfit.arrays import Array
from rmmfit.formats.abaqus.keywords import Keyword, fields, number, numbers
from rmmfit.formats.reading import Line


@dataclass(frozen=True)
class Placement:
    """A rigid motion. The rows of `axes` are the images of x, y and z."""

    axes: Array = field(default_factory=lambda: np.eye(3))
    origin: Array = field(default_factory=lambda: np.zeros(3))

    def apply(self, points: Array) -> Array:
        return points @ self.axes + self.origin


def _unit(line: Line, vector: Array) -> Array:
    """The vector scaled to unit length. One of zero length is refused, in the name of this line."""
    if not 0 < (length := np.linalg.norm(vector)) < np.inf:
        raise line.refuse("These points define no axes, as they coincide or lie on one line. Move one.")
    return vector / length


def _frame(line: Line, first: Array, in_plane: Array) -> Array:
    """Right-handed unit axes as rows: x along `first`, and y towards `in_plane`."""
    x = _unit(line, first)
    z = _unit(line, np.cross(x, in_plane))
    return np.array([x, np.cross(z, x), z])


def _turn(axis: Array, degrees: float) -> Array:
    """The images of x, y and z, as rows, under a right-handed turn about a unit vector a.

    By Rodrigues' formula, the image of v is v cos θ + (a × v) sin θ + a (a·v) (1 − cos θ).
    """
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return cos * np.eye(3) + sin * np.cross(axis, np.eye(3)) + (1 - cos) * np.outer(axis, axis)


def system(keyword: Keyword) -> Placement:
    """The placement that a *System gives to the nodes after it.

    Its points are the origin, one on the x axis and one in the x-y plane. Without the last, z is kept.
    """
    keyword.known()
    given = [numbers(line) for line in keyword.data]
    if not given or len(given[0]) <= 3:
        return Placement(origin=np.array(numbers(keyword.data[0], 3)) if given else np.zeros(3))
    origin, on_x = np.reshape(numbers(keyword.data[0], 6)[:6], (2, 3))
    if len(given) > 1 and given[1]:
        return Placement(_frame(keyword.line, on_x - origin, numbers(keyword.data[1], 3)[:3] - origin), origin)
    x = (on_x - origin) * [1, 1, 0]
    return Placement(_frame(keyword.line, x, np.cross([0, 0, 1], x)), origin)


def position(instance: Keyword) -> Placement:
    """The placement of an *Instance, which is shifted first, and then turned about the line through two points."""
    shift = np.zeros(3)
    turn = np.eye(3)
    pivot = np.zeros(3)
    for index, line in enumerate(instance.data):
        given = numbers(line, 3)
        if len(given) == 3 and index == 0:
            shift = np.array(given)
        elif len(given) in (6, 7) and line is instance.data[-1] and index < 2:
            pivot = np.array(given[:3])
            # The angle is 0 if it is left out.
            degrees = sum(given[6:])
            turn = _turn(_unit(line, given[3:6] - pivot), degrees) if degrees else turn
        else:
            raise line.refuse(
                "An instance takes a line with its shift, and one with two points and an angle. Correct it."
            )
    return Placement(turn, (shift - pivot) @ turn + pivot)


def orientation(
    keyword: Keyword,
    placement: Placement,
    node: Callable[[Line, str], Array],
    distribution: Callable[[Line, str], list[float] | None],
) -> Array | str:
    """The material's axes as rows, in the assembly; or why they are not the same in all elements.

    `keyword` is an *Orientation, and `placement` that of the instance in which it stands. `node` gives a node's
    coordinates in the assembly. `distribution` gives the numbers that a *Distribution has for all elements of the
    section, or None if they differ. Both take the line to refuse, and a name.
    """
    options = keyword.known("NAME", "SYSTEM", "DEFINITION", "LOCALDIRECTIONS")
    kind, definition = (" ".join(options.get(key, "").upper().split()) for key in ("SYSTEM", "DEFINITION"))
    title = f"*Orientation '{options['NAME']}'"
    if kind not in ("", "RECTANGULAR"):
        return f"{title} is {kind.lower()}, so it varies from place to place"
    if definition not in ("", "COORDINATES", "NODES"):
        return f"{title} is given as an {definition.lower()}, so it varies from element to element"
    if not keyword.data:
        raise keyword.line.refuse(f"{title} has no points. Add them.")
    varying = f"{title} takes its axes from the *Distribution '{{}}', which varies from element to element"

    line = keyword.data[0]
    items = fields(line)
    # The points are one on the first axis, one in the plane of the first two, and the origin, which may be left out.
    if definition == "NODES":
        points = [node(line, item) for item in items]
        on_first, in_plane, origin = [*points, *[placement.origin] * 3][:3]
        axes = _frame(line, on_first - origin, in_plane - origin)
    else:
        coordinates = distribution(line, items[0]) if len(items) == 1 else numbers(line)
        if coordinates is None:
            return varying.format(items[0])
        on_first, in_plane, origin = np.reshape([*coordinates, *[0.0] * 9][:9], (3, 3))
        axes = _frame(line, on_first - origin, in_plane - origin) @ placement.axes
    if len(keyword.data) == 1:
        return axes

    # The second line turns the axes further, about one of them.
    line = keyword.data[1]
    about, angle = [*fields(line), "", ""][:2]
    degrees = distribution(line, angle) if angle[:1].isalpha() else [number(line, angle)]
    if degrees is None:
        return varying.format(angle)
    if (axis := number(line, about)) not in (0, 1, 2, 3):
        raise line.refuse("The additional rotation is about the local axis 1, 2 or 3. Correct it.")
    # A blank field reads as 0, and stands for the axis 1.
    row = max(int(axis), 1) - 1
    return axes @ _turn(axes[row], sum(degrees[:1]))
