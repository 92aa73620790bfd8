"""Meshes whose groups are whole numbers on the elements, and the account of their other data arrays."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.base import canonical
from rmmfit.errors import InputError, suggestion
from rmmfit.formats.ledger import MATERIAL_WORDS, ORIENTATION_WORDS, Ledger, Vocabulary, matches
from rmmfit.formats.raw import Group, Patch, RawMesh

# What the program that wrote the file keeps for itself. It says nothing of materials.
BOOKKEEPING = r"vtk.*|.*ghost.*|.*partition.*|rank.*|.*dim_tags.*|.*global_?id.*|gmsh:geometrical.*"
# Among several arrays of whole numbers, one of such a name is taken to hold the tags.
LIKELY_TAGS = r".*(physical|material|phase|tag|marker|region|domain|:ref|entityids).*"
# Point data that only labels the nodes or serves for display, such as normals and texture coordinates.
_NODE_LABELS = r"medit:ref|point_tags|obj:v[tn]|normals?|tcoords"
DATA_CURE = "rmmfit gives each element or voxel one material of the config: turn these values into whole-number tags."
CELL_DATA = Vocabulary(
    "cell data", harmless=BOOKKEEPING, turning=ORIENTATION_WORDS, risky=MATERIAL_WORDS, cure=DATA_CURE
)
POINT_DATA = replace(CELL_DATA, noun="point data", harmless=f"{BOOKKEEPING}|{_NODE_LABELS}")


@dataclass(frozen=True)
class TaggedElements:
    """A mesh as a file lists it. `blocks` hold the elements of the highest `dimension`, in gmsh's order.

    Each array of `cell_data` has a row for every element of the blocks, and each of `point_data` one for every point.
    """

    points: Array
    blocks: Sequence[Array]
    dimension: int
    cell_data: dict[str, Array]
    point_data: dict[str, Array] = field(default_factory=dict)


def tagged_mesh(
    elements: TaggedElements,
    chosen: str | None,
    ledger: Ledger,
    groups_of: Callable[[int], tuple[Group, ...]] = lambda tag: (Group(tag=tag),),
) -> RawMesh:
    """Group the elements by the cell data `chosen`, or else by the one that evidently holds the tags.

    `groups_of` gives the groups for which a tag stands. All other data arrays are entered in the ledger.
    """
    blocks = [_checked(block, len(elements.points)) for block in elements.blocks]
    counts = [len(block) for block in blocks]
    tag_name = _tag_field(elements.cell_data, chosen)
    tags = np.zeros(sum(counts)) if tag_name is None else elements.cell_data[tag_name].ravel()
    tags_by_block = np.split(tags, np.cumsum(counts)[:-1]) if blocks else []

    patches = []
    for block, block_tags in zip(blocks, tags_by_block, strict=True):
        for tag in np.unique(block_tags):
            groups = () if tag_name is None else groups_of(int(tag))
            patches.append(Patch(block[block_tags == tag], groups))

    for name, values in elements.cell_data.items():
        if name != tag_name:
            # Whoever has named the tags has chosen them over all other whole numbers.
            is_passed_over = chosen is not None and _is_whole(values)
            _enter_data(ledger, CELL_DATA, name, values, not is_passed_over and _varies_within(values, tags))
    if elements.point_data:
        inner_nodes, node_tags = _nodes_of_one_tag(patches, len(elements.points))
        for name, values in elements.point_data.items():
            _enter_data(ledger, POINT_DATA, name, values, _varies_within(values[inner_nodes], node_tags))
    return RawMesh(np.asarray(elements.points, dtype=float), merge_repeats(patches), dimension=elements.dimension)


def _checked(block: Array, point_count: int) -> Array:
    """A block of elements as 64-bit integers. It is refused if it names a node that does not exist."""
    if block.size and not 0 <= block.min() <= block.max() < point_count:
        raise InputError("An element uses a node that the file does not define. Export the mesh again.")
    return block.astype(np.int64)


def _enter_data(ledger: Ledger, vocabulary: Vocabulary, name: str, values: Array, is_graded: bool) -> None:
    """Account for a data array other than the tags. It `is_graded` if it varies among elements with the same tag.

    An array that is not graded only repeats what the config says, so it is not refused. One of zeros turns no axes.
    """
    if not is_graded:
        vocabulary = replace(vocabulary, risky="")
    if not np.any(values):
        vocabulary = replace(vocabulary, turning="")
    ledger.enter(vocabulary, name)


def _varies_within(values: Array, tags: Array) -> bool:
    """Whether any two rows of the values that have the same tag differ."""
    _, first_rows, tag_numbers = np.unique(tags, return_index=True, return_inverse=True)
    return bool((values != values[first_rows[tag_numbers]]).any())


def _nodes_of_one_tag(patches: list[Patch], point_count: int) -> tuple[Array, Array]:
    """The nodes that lie within one group of elements rather than between two, and a number for that group."""
    numbers = {groups: number for number, groups in enumerate(dict.fromkeys(patch.groups for patch in patches))}
    # Each node gets the lowest and the highest number among its elements. They are equal only within one group.
    lowest = np.full(point_count, len(numbers))
    highest = np.full(point_count, -1)
    for patch in patches:
        np.minimum.at(lowest, patch.nodes, numbers[patch.groups])
        np.maximum.at(highest, patch.nodes, numbers[patch.groups])
    inner_nodes = np.flatnonzero(lowest == highest)
    return inner_nodes, lowest[inner_nodes]


def _is_whole(values: Array) -> bool:
    """Whether the array has one whole number in each row."""
    if values.size != len(values) or values.dtype.kind not in "biuf":
        return False
    return bool((np.abs(values.astype(float)) < 1e18).all() and (values == values.astype(np.int64)).all())


def _tag_field(cell_data: dict[str, Array], chosen: str | None) -> str | None:
    """The name of the cell data that holds the tags: the `chosen` one, or else the evident one, or None."""
    whole = [name for name, values in cell_data.items() if _is_whole(values)]
    if chosen is not None:
        if (name := canonical(chosen, whole)) is None:
            message = f"The file has no cell data '{chosen}' of whole numbers. {suggestion(chosen, whole)}"
            raise InputError(message, key="cell.field")
        return name
    return evident_field(whole)


def evident_field(names: list[str]) -> str | None:
    """The one of these data arrays that can be meant to hold the tags, or None. An ambiguous list is refused."""
    candidates = [name for name in names if not matches(f"{BOOKKEEPING}|{ORIENTATION_WORDS}", name)]
    if len(candidates) < 2:
        return next(iter(candidates), None)
    likely = [name for name in candidates if matches(LIKELY_TAGS, name)]
    if len(likely) != 1:
        raise InputError(f"Several cell fields could hold the tags: {', '.join(candidates)}. Name one with cell.field.")
    return likely[0]


def merge_repeats(patches: list[Patch]) -> list[Patch]:
    """Keep each element once. Where it can have only one tag, a file lists it again for each further group."""
    merged = []
    for count in dict.fromkeys(patch.nodes.shape[1] for patch in patches):
        alike = [patch for patch in patches if patch.nodes.shape[1] == count and len(patch.nodes)]
        merged += _merged(alike) if len(alike) > 1 else alike
    return merged


def _merged(patches: list[Patch]) -> list[Patch]:
    """Patches of one element type, regrouped so that each element stands once, with all groups that list it."""
    nodes = np.concatenate([patch.nodes for patch in patches])
    _, first_rows, element_of_row = np.unique(np.sort(nodes, axis=1), axis=0, return_index=True, return_inverse=True)
    if len(first_rows) == len(nodes):
        return patches
    ends = np.cumsum([len(patch.nodes) for patch in patches])
    elements_by_patch = np.split(element_of_row.ravel(), ends[:-1])

    # Each element points to the combination of groups in which it has been met so far.
    combinations: list[tuple[Group, ...]] = [()]
    combination_of = np.zeros(len(first_rows), dtype=np.int64)
    for patch, elements in zip(patches, elements_by_patch, strict=True):
        earlier, which = np.unique(combination_of[elements], return_inverse=True)
        combination_of[elements] = len(combinations) + which
        combinations += [tuple(dict.fromkeys(combinations[number] + patch.groups)) for number in earlier]
    return [
        replace(patches[0], nodes=nodes[first_rows[combination_of == number]], groups=combinations[number])
        for number in np.unique(combination_of)
    ]


def enter_markers(ledger: Ledger, markers: Sequence[Array], mesh: RawMesh) -> None:
    """Account for lines and faces, in blocks of the shape (elements, nodes of one).

    On the mesh's own nodes they only mark a boundary. Any others are named in the note on what was not used.
    """
    is_used = np.zeros(len(mesh.points), dtype=bool)
    for patch in mesh.patches:
        is_used[patch.nodes] = True
    if mesh.patches and not all(is_used[_checked(nodes, len(is_used))].all() for nodes in markers):
        kinds = "lines" if mesh.dimension == 2 else "lines or faces"
        ledger.leave_out("elements", f"that are {kinds} outside the meshed body")
