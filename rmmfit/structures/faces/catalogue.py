"""The strips on which the layers are calibrated, in the plane and in space. Their left side is held, as a rule.

A strip is given by its cells along each axis, then by any blocks that are removed, each as its first cell and its
extent, and then by what acts on its sides. `strips` defines the words for those actions.
"""

from collections.abc import Sequence

from rmmfit.arrays import Array
from rmmfit.structures.faces.strips import Strip, in_all_orientations, strip
from rmmfit.structures.faces.zones import with_reflections

_PLANE = (
    # Walls and their ends.
    strip((2, 1), right="pulled"),
    strip((11, 1), right="pulled"),
    strip((3, 1), right="pressed"),
    strip((7, 1), right="turned"),
    strip((2, 1), right="rubbed"),
    strip((14, 1), right="rubbed"),
    strip((5, 1), right="shifted"),
    strip((3, 1), right="slid"),
    strip((7, 1), right="held", top="pressed"),
    strip((3, 1), right="held", top="rubbed"),
    # Free faces.
    strip((7, 2), right="pulled"),
    strip((9, 2), right="turned"),
    strip((3, 2), right="rubbed"),
    strip((11, 2), right="shifted"),
    strip((7, 2), right="held", top="pressed"),
    strip((7, 3), right="rubbed"),
    strip((4, 3), right="shifted"),
    strip((5, 4), right="turned"),
    # Held and loaded faces.
    strip((1, 5), right="pulled"),
    strip((1, 5), right="shifted"),
    strip((2, 3), right="pulled"),
    strip((2, 5), right="shifted"),
    strip((1, 5), right="pressed"),
    strip((3, 2), right="pressed"),
    strip((2, 5), right="rubbed"),
    # Rollers and guides.
    strip((3, 2), right="pulled", bottom="rolling"),
    strip((3, 2), right="guided", top="pressed"),
    # Inner corners.
    strip((4, 3), (0, 0, 3, 2), bottom="pressed"),
    strip((4, 3), (0, 0, 3, 2), bottom="rubbed"),
    strip((2, 5), (0, 1, 1, 3), right="pressed"),
    strip((5, 3), (1, 1, 1, 1), (3, 1, 1, 1), right="rubbed"),
    strip((5, 4), (0, 0, 3, 2), bottom="rubbed"),
    strip((5, 5), (2, 2, 1, 1), right="pulled"),
)


def _moved(*cells: int) -> list[Strip]:
    """A box whose right side makes each rigid motion, and the same box as a bridge under a pressure."""
    motions = ("pulled", "shifted y", "shifted z", "bent y", "bent z", "tilted y", "tilted z", "twisted")
    bridges = [strip(cells, right="held", **{side: "pressed"}) for side in ("top", "front") if cells[0] > 1]
    return [strip(cells, right=motion) for motion in motions] + bridges


def _loaded(*cells: int) -> list[Strip]:
    """A cantilever under uniform tractions on its end and on its flanks.

    No traction varies over a side, since its moment on the solid part of that side would not be the continuum's.
    """
    on_flanks = [{side: load} for side in ("top", "front") for load in ("pressed", "rubbed x") if cells[0] > 1]
    on_end = [{"right": load} for load in ("pressed", "rubbed y", "rubbed z")]
    return [strip(cells, **actions) for actions in on_end + on_flanks]


def _rolled(*cells: int) -> list[Strip]:
    """A box whose right side is moved through rollers."""
    return [strip(cells, right=motion) for motion in ("pushed", "turned y", "turned z")]


def _bracket(cells: tuple[int, int, int], removed: tuple[int, int]) -> list[Strip]:
    """An L under tractions on the end of its free leg.

    It is a box of `cells`, less a block at its lower left that is `removed` cells long along x and y.
    """
    gap = (0, 0, 0, *removed, cells[2])
    return [strip(cells, gap, bottom=load) for load in ("pressed", "rubbed x", "rubbed z")]


_SOLID = (
    # Rods and their tips.
    *_moved(2, 1, 1),
    *_moved(10, 1, 1),
    *_loaded(2, 1, 1),
    *_loaded(7, 1, 1),
    # Walls and their ends.
    *_moved(7, 2, 1),
    *_moved(4, 4, 1),
    *_loaded(4, 2, 1),
    *_loaded(3, 3, 1),
    # Free and held faces.
    *_moved(5, 2, 2),
    *_moved(2, 3, 2),
    *_moved(2, 3, 3),
    *_loaded(3, 2, 2),
    *_loaded(2, 3, 2),
    # Pads and coats.
    *_moved(1, 2, 2),
    *_moved(1, 4, 4),
    *_loaded(1, 3, 3),
)
# These are for the zones whose mirror images share their factors.
_SOLID_WITHOUT_MIRROR_IMAGES = (
    # Rollers.
    *_rolled(3, 1, 1),
    *_rolled(2, 3, 1),
    *_rolled(2, 2, 2),
    strip((2, 2, 2), left="rolling", bottom="rolling", back="rolling", right="pushed"),
    # Guides.
    *(strip(cells, right="slid y") for cells in ((5, 1, 1), (3, 2, 1), (3, 1, 2), (2, 2, 2))),
    # Knees, a joint, and an inner corner between thick legs.
    *_bracket((3, 3, 1), (2, 2)),
    *_bracket((3, 3, 2), (2, 2)),
    *_bracket((3, 4, 1), (2, 2)),
    *_bracket((4, 4, 1), (2, 2)),
)


def calibration_strips(symmetries: Sequence[Array]) -> list[Strip]:
    """The strips in each orientation that the symmetries leave distinct.

    Those are the matrices of the rotations and reflections that keep the cell as it is cut.
    """
    if len(symmetries[0]) == 2:
        return in_all_orientations(_PLANE, symmetries)
    without_images = in_all_orientations(_SOLID_WITHOUT_MIRROR_IMAGES, with_reflections(symmetries))
    return in_all_orientations(_SOLID, symmetries) + without_images
