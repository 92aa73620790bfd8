"""A solid cell as it is given: by shapes, voxels, a surface or a mesh. It is scaled to width 1 about the origin."""

from dataclasses import dataclass, field, replace

import numpy as np

from rmmfit.arrays import Array
from rmmfit.config.base import as_tuple, canonical
from rmmfit.config.cell import Cell, Material
from rmmfit.errors import InputError
from rmmfit.formats.raw import MAX_ELEMENTS, Geometry, Picture, RawMesh, Surface
from rmmfit.geometry.flattening import Boundary, flatten_faces, near_faces
from rmmfit.geometry.labels import coincident_labels
from rmmfit.geometry.mesh import Locator
from rmmfit.geometry.phases import Makeup, assign_phases
from rmmfit.geometry.segmentation import segment
from rmmfit.geometry.solid import checks, elements, splitting, surfaces, winding
from rmmfit.geometry.solid.binning import binned
from rmmfit.geometry.solid.blocks import VOID, Blocks, distinct
from rmmfit.geometry.solid.mesh import ShapedMesh, SolidMesh, place_name, welded
from rmmfit.geometry.solid.regions import Regions
from rmmfit.geometry.solid.shapes import in_space, shaped
from rmmfit.geometry.solid.shares import FULL, voxel_planes
from rmmfit.geometry.solid.splitting import SAME_VERTEX
from rmmfit.mechanics.lattice import Lattice

# A mesh of hexahedra is not turned into an array of blocks that would be larger than this.
_MOST_BLOCKS = 5e7
# In an array of up to so many voxels a side, the staircase is the design.
_DESIGNED_VOXELS = 32
# A scan is taken for curved if it has at least so many blocks that are one voxel thick, along every axis.
_STEPS_OF_A_CURVE = 8


@dataclass(frozen=True, eq=False)
class GivenMesh:
    """A file's mesh, whose elements can only be cut smaller. Nothing is assumed of its symmetry."""

    base: SolidMesh

    def has_symmetry(self, operation: Array) -> bool:
        """Whether the orthogonal matrix is the identity."""
        return bool((operation == np.eye(3)).all())

    def mesh(self, mirrors: Array, level: int) -> ShapedMesh:
        """The mesh with each edge divided into level + 1 parts. `mirrors` is not used, as this cell has none."""
        return ShapedMesh(self.base.subdivided(level + 1) if level else self.base)


@dataclass(frozen=True)
class Source:
    """A solid cell's `geometry`, and its phases in `makeup`.

    `width` is its default physical width, and `where` names a point of the cell in the user's coordinates.
    `face_mismatch`, unless it is empty, is the message to give if the lattice turns out not to be connected. A scan
    has the phase of each of its `voxels`, or VOID, in an array with the axes x, y and z. Other cells have None.
    """

    geometry: Blocks | Regions | GivenMesh
    makeup: Makeup
    where: Locator
    width: float = 1.0
    notes: list[str] = field(default_factory=list)
    face_mismatch: str = ""
    voxels: Array | None = None

    @property
    def lattice(self) -> Lattice:
        """The lattice on which the cell repeats."""
        return self.geometry.base.lattice if isinstance(self.geometry, GivenMesh) else self.geometry.lattice

    @property
    def suits_a_grid(self) -> bool:
        """Whether the geometry is curved, and has no creases or steps that a mesh should follow."""
        geometry = self.geometry
        if isinstance(geometry, Regions):
            return geometry.suits_a_grid
        if self.voxels is None or max(self.voxels.shape) <= _DESIGNED_VOXELS:
            return False
        assert isinstance(geometry, Blocks)
        # A curved surface has steps at many neighbouring planes of voxels, along every axis. So for each axis, count
        # the blocks that are thinner than 1.5 voxels, and thus one voxel thick.
        thin_blocks = [
            np.count_nonzero(np.diff(planes) < 1.5 * np.ptp(planes) / count)
            for planes, count in zip(geometry.planes, self.voxels.shape, strict=True)
        ]
        return bool(geometry.phases.size > _DESIGNED_VOXELS**3 or min(thin_blocks) >= _STEPS_OF_A_CURVE)

    def why_not_embedded(self) -> str:
        """The reason, as the start of a sentence, for which the cell cannot be embedded in a grid; or "" if it can."""
        if isinstance(self.geometry, GivenMesh):
            return "The file's elements are solved as they are"
        if len(self.geometry.solid_phases) > 1:
            return "A grid would smear the interface between the cell's solid materials"
        return ""

    def solid_shares(self) -> tuple[int, Array, float]:
        """The phase of the cell's one solid, its share of each voxel, and the error in energy that those may cause.

        The shares cover the whole cell, have the axes x, y and z, and are bytes from 0 to FULL. The error is relative.
        """
        assert not isinstance(self.geometry, GivenMesh)
        if not (phases := self.geometry.solid_phases):
            raise InputError("The whole cell is void. Make the void smaller; a shape's lengths count in cell widths.")
        if self.voxels is not None:
            # A scan's voxels are the geometry itself, so they cause no error.
            return phases[0], np.uint8(FULL) * (self.voxels != VOID), 0.0
        return phases[0], *self.geometry.solid_shares()


@dataclass(frozen=True)
class _BoundingBox:
    """The box of a file's geometry, in the file's coordinates. It takes them to the cell's, and back."""

    centre: Array
    edges: Array

    @staticmethod
    def around(points: Array) -> "_BoundingBox":
        if not (np.abs(points) < 1e100).all():
            raise InputError("A node has a coordinate that is not a number. Export the cell again.")
        low, high = points.min(axis=0), points.max(axis=0)
        if (high - low).min() <= 1e-6 * (high - low).max():
            raise InputError("The cell is flat, and has no volume. Export a solid, or a plane mesh.")
        return _BoundingBox((low + high) / 2, high - low)

    @property
    def width(self) -> float:
        return float(self.edges[0])

    @property
    def lattice(self) -> Lattice:
        return Lattice.rectangular(self.edges / self.width)

    def normalised(self, points: Array) -> Array:
        return (points - self.centre) / self.width

    def where(self, point: Array) -> str:
        return place_name(point * self.width + self.centre)

    def refitted(self, points: Array) -> tuple["_BoundingBox", Array]:
        """The box around normalised points that have been moved, and the points normalised anew."""
        inner = _BoundingBox.around(points)
        if np.abs(inner.edges - self.lattice.edges).max() < 1e-12:
            return self, points
        return _BoundingBox(self.centre + self.width * inner.centre, self.width * inner.edges), inner.normalised(points)


def source_of(content: Geometry | None, cell: Cell, materials: dict[str, Material]) -> Source:
    """The source of a file's or an array's content or, without content, of the cell's built-in shapes."""
    if content is None:
        offset = in_space(cell.offset)
        return Source(shaped(cell, materials), Makeup.plain(materials), lambda point: place_name(point + offset))
    if isinstance(content, Picture):
        return _from_voxels(content, cell, materials)
    if cell.given("bin"):
        raise InputError("The file has no voxels to merge. Remove this key.", key="cell.bin")
    if keys := cell.given("aspect", "threshold") + (["offset"] if any(cell.offset) else []):
        raise InputError("The file gives the whole geometry, and its cut. Remove this key.", key=f"cell.{keys[0]}")
    if isinstance(content, Surface):
        return _from_surface(content, cell, materials)
    return _from_mesh(content, cell, materials)


def _from_voxels(picture: Picture, cell: Cell, materials: dict[str, Material]) -> Source:
    """The source of a cell from a scan, whose voxels are merged as `cell.bin` says."""
    notes = list(picture.notes)
    is_void = np.array([material.void for material in materials.values()])
    labels = segment(picture, materials, as_tuple(cell.threshold), notes)
    for void in np.flatnonzero(is_void):
        labels[labels == void] = VOID
    # From (slice, row from the top, column) to (x, y, z).
    phases = np.ascontiguousarray(labels[:, ::-1].T, dtype=np.int8 if len(materials) < 128 else np.int16)
    del labels
    counts = np.array(phases.shape)
    edges = _scan_lattice(picture, counts, cell, notes).edges

    offset = in_space(cell.offset)
    steps = np.round(offset * counts / edges).astype(int)
    rounded_offset = steps * edges / counts
    if not np.allclose(rounded_offset, offset):
        notes.append(f"The offset is rounded to whole voxels, which makes it {place_name(rounded_offset)}.")

    def where(point: Array) -> str:
        indices = ((point / edges + 0.5) * counts).astype(int).clip(0, counts - 1)
        x, y, z = (indices + steps) % counts
        return f"slice {z}, row {counts[1] - 1 - y}, column {x}"

    phases = np.roll(phases, -steps, (0, 1, 2))
    if cell.bin > 1:
        phases = binned(phases, cell.bin, notes)
    blocks = Blocks.merged(voxel_planes(Lattice.rectangular(edges), phases.shape), phases)
    return Source(blocks, Makeup.plain(materials, picture.unknown_axes), where, notes=notes, voxels=phases)


def _scan_lattice(picture: Picture, counts: Array, cell: Cell, notes: list[str]) -> Lattice:
    """The lattice of so many voxels along x, y and z: by `cell.aspect` if given, or else by the file's resolution."""
    voxel_edges = np.array([1, picture.pixel_aspect, picture.slice_aspect])
    are_cubes = (voxel_edges == 1).all()
    in_file = Lattice.rectangular(counts * voxel_edges / counts[0])
    if cell.aspect is None:
        if not are_cubes:
            notes.append(
                f"By the file's resolution, a voxel's edges are as {place_name(voxel_edges)}. cell.aspect overrides "
                "that."
            )
        return in_file
    if not are_cubes and not np.allclose(cell.given_lattice(3).edges, in_file.edges, rtol=1e-3):
        aspect = np.round(in_file.aspect, 6).tolist()
        notes.append(f"cell.aspect is used, though by the file's resolution it is {aspect}.")
    return cell.given_lattice(3)


def _from_surface(surface: Surface, cell: Cell, materials: dict[str, Material]) -> Source:
    """The source of a cell from a closed surface, and the solid within it."""
    box = _BoundingBox.around(surface.triangles.reshape(-1, 3))
    points, triangles = welded(box.normalised(surface.triangles), SAME_VERTEX)
    has_area = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
    triangles, overlap_notes = winding.oriented(points, triangles[has_area], box.where)
    flattened = flatten_faces(points, surfaces.boundary_of(points, triangles), box.where, cell.ignore)
    box, points = box.refitted(flattened.points)

    solids = [name for name, material in materials.items() if not material.void]
    if (name := solids[0] if len(solids) == 1 else canonical("matrix", solids)) is None:
        raise InputError("A surface encloses one solid. Keep one, or name it `matrix`.", key="materials")
    geometry = surfaces.enclosed(points, triangles, box.lattice, list(materials).index(name))
    notes = surface.notes + overlap_notes + flattened.notes
    return Source(geometry, Makeup.plain(materials), box.where, box.width, notes, flattened.face_mismatch)


def _from_mesh(raw: RawMesh, cell: Cell, materials: dict[str, Material]) -> Source:
    """The source of a cell from a mesh of solid elements, scaled to unit width."""
    if sum(len(patch.nodes) for patch in raw.patches) > MAX_ELEMENTS:
        raise InputError(f"The mesh has more than {MAX_ELEMENTS:,} elements, the limit. Coarsen it.")
    notes = list(raw.notes)
    makeup, patch_phases = assign_phases(raw, [0, 1, 2], materials, notes)
    used = np.unique(np.concatenate([patch.nodes.ravel() for patch in raw.patches]))
    box = _BoundingBox.around(raw.points[used])
    places = box.normalised(raw.points)
    distinct_count = coincident_labels(places[used], SAME_VERTEX).max() + 1
    if joined := len(used) - distinct_count:
        notes.append(f"{joined} duplicate nodes were merged, so the surfaces that meet there are bonded.")
    _check_constraints({title: places[np.intersect1d(nodes, used)] for title, nodes in raw.constrained.items()}, box)

    parts = [elements.from_gmsh_order(places[patch.nodes]) for patch in raw.patches]
    nodes, phases = _of_one_kind(parts, patch_phases, box, notes)
    mesh = SolidMesh.of_nodes(nodes, phases, box.lattice, np.zeros(3, dtype=bool), SAME_VERTEX)
    is_void = np.array([phase.name in materials and materials[phase.name].void for phase in makeup.phases])
    if is_void[phases].all():
        raise InputError("The whole cell is void. Make the void smaller.")
    # A flat element would make its faces look uneven.
    checks.check_shapes(mesh.select(~is_void[phases]), box.where)

    flattened = flatten_faces(mesh.points, _boundary_of(mesh), box.where, cell.ignore)
    box, points = box.refitted(flattened.points)
    mesh = replace(mesh, points=points, lattice=box.lattice).with_flat_faces().select(~is_void[phases])
    # Flattening has moved nodes, which may have spoilt their elements.
    if flattened.notes:
        checks.check_shapes(mesh, box.where)
    checks.check_bonds(mesh, box.where)
    geometry = _as_blocks(mesh) or GivenMesh(mesh)
    return Source(geometry, makeup, box.where, box.width, notes + flattened.notes, flattened.face_mismatch)


def _check_constraints(constrained: dict[str, Array], box: _BoundingBox) -> None:
    """Refuse a file's constraints on nodes more than 0.002 cell widths inside the cell, which would stiffen it.

    `constrained` has the places (nodes, 3) of each constraint's nodes, by its title. On the cell's faces, constraints
    are boundary conditions, which rmmfit sets itself.
    """
    for title, places in constrained.items():
        if (is_inner := (np.abs(places) < box.lattice.edges / 2 - 2e-3).all(axis=1)).any():
            place = box.where(places[is_inner.argmax()])
            raise InputError(f"{title} binds a node inside the cell, at {place}, which is not supported. Remove it.")


def _of_one_kind(
    parts: list[Array], part_phases: list[int], box: _BoundingBox, notes: list[str]
) -> tuple[Array, Array]:
    """The places of the nodes of elements that are all of one kind and order, and the phase of each element.

    Each of the `parts` (elements, nodes, 3) has the places for one patch of the file, in Basix's order, and
    `part_phases` has its phase. A mesh of mixed or collapsed elements is cut into tetrahedra, with a note in `notes`.
    """
    is_tetrahedral = np.repeat([elements.is_tetrahedron(part.shape[1]) for part in parts], list(map(len, parts)))
    phases = np.repeat(part_phases, list(map(len, parts)))
    tetrahedra = [part for part in parts if elements.is_tetrahedron(part.shape[1])]
    hexahedra = [part for part in parts if not elements.is_tetrahedron(part.shape[1])]
    if not hexahedra or not (tetrahedra or any(map(splitting.has_collapsed, hexahedra))):
        count = max(part.shape[1] for part in parts)
        return np.concatenate([elements.raised(part, count) for part in parts]), phases

    nodes, parents = splitting.into_tetrahedra(
        np.concatenate([np.zeros((0, 10, 3)), *(elements.raised(part, 10) for part in tetrahedra)]),
        np.concatenate([elements.raised(part, 27) for part in hexahedra]),
        box.where,
    )
    notes.append("The mesh has wedges, pyramids or several kinds of element, so all are cut into tetrahedra.")
    # The parents count the given tetrahedra first, and then the hexahedra.
    return nodes, np.concatenate([phases[is_tetrahedral], phases[~is_tetrahedral]])[parents]


def _boundary_of(mesh: SolidMesh) -> Boundary:
    """The outer faces of the mesh that lie near the cell's. A quadrilateral counts as two triangles."""
    is_outer = np.bincount(mesh.face_numbers.ravel())[mesh.face_numbers] == 1
    owners, sides = np.nonzero(is_outer)
    nodes = np.take_along_axis(mesh.cells[owners], elements.face_nodes(mesh.cells.shape[1])[sides], axis=1)
    is_near = near_faces(mesh.points, nodes)
    nodes = nodes[is_near]
    owners = owners[is_near]
    if not mesh.is_tetrahedral:
        # Of a face's vertices, the first lies diagonally across from the fourth.
        other_halves = np.column_stack([nodes[:, 3::-1], nodes[:, 4:]])
        nodes = np.concatenate([nodes, other_halves])
        owners = np.tile(owners, 2)
    corners = mesh.points[nodes[:, :3]]
    normals = winding.normals_of(corners)
    points_inwards = (normals * (corners.mean(axis=1) - mesh.centres[owners])).sum(axis=1) < 0
    normals[points_inwards] *= -1
    return Boundary(nodes, normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300))


def _as_blocks(mesh: SolidMesh) -> Blocks | None:
    """The mesh as blocks, or None unless it is a grid of hexahedra along the axes.

    Blocks can be graded and mirrored.
    """
    low, high = mesh.nodes.min(axis=1), mesh.nodes.max(axis=1)
    # A hexahedron lies along the axes if it fills its bounding box.
    if mesh.is_tetrahedral or not np.allclose((high - low).prod(axis=1), mesh.volumes, rtol=1e-5, atol=0):
        return None
    planes_by_axis = []
    starts = []
    for axis, half in enumerate(mesh.lattice.edges / 2):
        planes = distinct(np.concatenate([low[:, axis], high[:, axis], [-half, half]]))
        first, last = (np.searchsorted(planes, ends[:, axis] - 1e-6) for ends in (low, high))
        # Each element must reach from one plane to the next, and no further.
        if (last - first != 1).any():
            return None
        planes_by_axis.append(planes)
        starts.append(first)
    if np.prod([len(planes) for planes in planes_by_axis]) > _MOST_BLOCKS:
        return None
    phases = np.full([len(planes) - 1 for planes in planes_by_axis], VOID, dtype=np.int16)
    phases[tuple(starts)] = mesh.phases
    return Blocks.merged(planes_by_axis, phases)
