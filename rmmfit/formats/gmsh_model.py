"""gmsh itself: a session, meshing its model, and taking the mesh out."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np

from rmmfit.arrays import Array
from rmmfit.errors import ComputationError, InputError
from rmmfit.formats.ledger import Ledger
from rmmfit.formats.raw import OTHER_SOLIDS, Group, Patch, RawMesh
from rmmfit.formats.tagged import enter_markers, merge_repeats
from rmmfit.runtime.stack import GMSH_LIBRARIES

# gmsh's number for each type of element, by its dimension and count of nodes.
ELEMENT_TYPES = {(2, 3): 2, (2, 6): 9, (2, 4): 3, (2, 8): 16, (2, 9): 10}
ELEMENT_TYPES |= {(3, 4): 4, (3, 10): 11, (3, 8): 5, (3, 20): 17, (3, 27): 12}
ELEMENT_TYPES |= {(3, 6): 6, (3, 15): 18, (3, 18): 13, (3, 5): 7, (3, 13): 19, (3, 14): 14}
# A triangle that is this many times longer than high spans a very thin wall.
_SLIVER = 25


def load_gmsh() -> Any:
    """The gmsh module, or an error that names the system libraries which it lacks."""
    try:
        return import_module("gmsh")
    except OSError as error:
        raise ComputationError(
            f"gmsh cannot load a system library ({error}). On Debian and Ubuntu: apt-get install {GMSH_LIBRARIES}"
        ) from None


def _cannot_mesh(reason: str) -> Exception:
    return InputError("gmsh stopped, as it cannot mesh this geometry. Look for outlines that touch or cross.")


@contextmanager
def session(explain: Callable[[str], Exception] = _cannot_mesh) -> Iterator[Any]:
    """A quiet gmsh that ignores the user's own settings. `explain` turns its complaint into the error to raise."""
    gmsh = load_gmsh()
    if gmsh.isInitialized():
        raise ComputationError("gmsh is in use in this process. Call gmsh.finalize() before rmmfit.")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("General.NumThreads", 1)
        yield gmsh
    except Exception as error:
        # gmsh raises plain exceptions, whose text may quote bytes of the file.
        if type(error) not in (Exception, UnicodeDecodeError):
            raise
        raise explain(str(error)) from error
    finally:
        gmsh.finalize()


def mesh_surfaces(gmsh: Any, tolerance: float) -> None:
    """Mesh with second-order triangles, enough of them along curves that the geometry's error is negligible.

    `tolerance` is the relative error that the energies may have. If the mesh shows very thin walls, it is made again,
    with elements that are as small as a wall is wide at its ends, and that grow by half their distance from there.
    """
    # A full circle gets 32 elements at a tolerance of 1e-3 or more. Below that, the count grows as tolerance^(−1/4),
    # since the error of quadratic edges falls as h⁴.
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", round(32 * max(1e-3 / tolerance, 1) ** 0.25))
    gmsh.option.setNumber("Mesh.ElementOrder", 2)
    gmsh.option.setNumber("Mesh.SecondOrderLinear", 0)
    gmsh.model.mesh.generate(2)
    places, widths = _thin_ends(gmsh)
    if len(places):

        def graded_size(dimension: int, tag: int, x: float, y: float, z: float, size: float) -> float:
            distances = np.linalg.norm(places - (x, y, z), axis=1)
            return min(size, (widths + distances / 2).min())

        gmsh.model.mesh.clear()
        gmsh.model.mesh.setSizeCallback(graded_size)
        gmsh.model.mesh.generate(2)
    for _, surface in gmsh.model.getEntities(2):
        # A surface without elements would pass for a void.
        if not len(gmsh.model.mesh.getElementTypes(2, surface)):
            raise InputError(f"gmsh left surface {surface} without elements. Mend its outline, or delete it.")


def set_volume_options(gmsh: Any, **options: float) -> None:
    """Ask for curved tetrahedra, with these further options for meshing."""
    # By default, gmsh spends most of its time on placing the nodes of curves to nine digits.
    usual = {"ElementOrder": 2, "SecondOrderLinear": 0, "LcIntegrationPrecision": 1e-3}
    for name, value in (usual | options).items():
        gmsh.option.setNumber(f"Mesh.{name}", value)


def mesh_volumes(gmsh: Any, fineness: float = 1.0) -> None:
    """Mesh with second-order tetrahedra, few enough for degree 3. Their size follows the model's bounding box.

    At a `fineness` of 1, elements are at most a quarter of the box's mean edge long, and a full circle gets at least
    12. A higher fineness shortens them in proportion.
    """
    # To gmsh, the dimension and the tag −1 mean the whole model.
    low, high = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
    size = min(gmsh.option.getNumber("Mesh.MeshSizeMax"), float(np.prod(high - low)) ** (1 / 3) / 4 / fineness)
    set_volume_options(gmsh, MeshSizeMax=size, MeshSizeMin=size / 12)
    # Curving can turn an element inside out. Any other mesh mends a chance fault, and a finer one a thin wall.
    usual = round(12 * fineness)
    counts_along_circle = (usual, usual + 1, usual + 2, round(18 * fineness), round(27 * fineness))
    for attempt, along_circle in enumerate(counts_along_circle):
        if attempt:
            gmsh.model.mesh.clear()
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", along_circle)
        gmsh.model.mesh.generate(3)
        _, tags_by_type, _ = gmsh.model.mesh.getElements(3)
        elements = [tag for tags in tags_by_type for tag in tags]
        # minSJ is an element's least scaled Jacobian, which is negative if the element is inside out.
        if is_merged(gmsh) or (elements and min(gmsh.model.mesh.getElementQualities(elements, "minSJ")) > 0.05):
            break
    for _, volume in gmsh.model.getEntities(3):
        if not len(gmsh.model.mesh.getElementTypes(3, volume)):
            raise InputError(f"gmsh left volume {volume} without elements. Mend its surface, or delete it.")


def is_merged(gmsh: Any) -> bool:
    """Whether some of the geometry is a mesh from a file, which cannot be made again."""
    return any(gmsh.model.getType(*entity).startswith("Discrete") for entity in gmsh.model.getEntities())


def _thin_ends(gmsh: Any) -> tuple[Array, Array]:
    """The geometry's points (ends, 3) at which very thin walls end, and the walls' widths (ends,).

    Near its ends, the stress in a wall varies over its width. Cutting slivers in four would never resolve that.
    """
    mesh = gmsh.model.mesh
    tags, coordinates, _ = mesh.getNodes()
    places = np.zeros((int(tags.max(initial=0)) + 1, 3))
    places[tags] = coordinates.reshape(-1, 3)
    _, node_tags = mesh.getElementsByType(ELEMENT_TYPES[2, 6])
    # The first three of a triangle's six nodes are its vertices.
    triangles = np.reshape(node_tags, (-1, 6))[:, :3].astype(np.int64)
    edges = places[triangles] - places[np.roll(triangles, 1, axis=1)]
    longest = np.linalg.norm(edges, axis=2).max(axis=1)
    heights = np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / longest
    is_sliver = longest > _SLIVER * heights
    widths = np.full(len(places), np.inf)
    # The floor keeps a degenerate triangle from asking for elements of no size.
    sliver_widths = np.maximum(heights, 1e-5 * longest)[is_sliver]
    np.minimum.at(widths, triangles[is_sliver], sliver_widths[:, None])
    # The nodes of dimension 0 are the geometry's points. A width is finite where a sliver touches the node.
    ends = [] if is_merged(gmsh) else [tag for tag in mesh.getNodes(0)[0] if np.isfinite(widths[tag])]
    return places[ends], widths[ends]


def extract(gmsh: Any, ledger: Ledger | None = None, entities_are_groups: bool = False) -> RawMesh:
    """The mesh of the current model, with its nodes numbered from 0 whatever their tags.

    A model that comes from a file has that file's `ledger`.
    With `entities_are_groups`, each entity's own tag stands for its physical group.
    """
    model = gmsh.model
    dimension = 3 if len(model.mesh.getElementTypes(3)) else 2
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)

    def elements_of(entity_dimension: int, entity: int) -> Iterator[tuple[int, Array]]:
        """Each type of element of an entity, or of all for −1, with their nodes: shape (elements, nodes of one)."""
        for element_type, elements, node_tags in zip(*model.mesh.getElements(entity_dimension, entity), strict=True):
            nodes = order[np.searchsorted(tags, node_tags, sorter=order)]
            yield element_type, nodes.reshape(len(elements), -1)

    def groups_of(entity_dimension: int, entity: int) -> tuple[Group, ...]:
        physical = [entity] if entities_are_groups else model.getPhysicalGroupsForEntity(entity_dimension, entity)
        numbers = sorted({abs(int(tag)) for tag in physical} - {0})
        return tuple(Group(model.getPhysicalName(entity_dimension, number), number) for number in numbers)

    patches = []
    for _, entity in model.getEntities(dimension):
        for element_type, nodes in elements_of(dimension, entity):
            if element_type not in ELEMENT_TYPES.values():
                name = model.mesh.getElementProperties(element_type)[0]
                plane_message = f"Elements of type '{name}' are not supported. Use first or second order."
                raise InputError(OTHER_SOLIDS if dimension == 3 else plane_message)
            patches.append(Patch(nodes, groups_of(dimension, entity)))

    lines: dict[str, list[Array]] = {}
    for _, curve in model.getEntities(1):
        for group in groups_of(1, curve):
            for _, nodes in elements_of(1, curve):
                lines.setdefault(group.name or str(group.tag), []).append(nodes[:, :2])

    mesh = RawMesh(
        coordinates.reshape(-1, 3),
        merge_repeats(patches) if entities_are_groups else patches,
        {name: np.concatenate(pairs) for name, pairs in lines.items()},
        dimension=dimension,
    )
    if ledger is not None:
        markers = [nodes for lower in range(1, dimension) for _, nodes in elements_of(lower, -1)]
        enter_markers(ledger, markers, mesh)
    return mesh
