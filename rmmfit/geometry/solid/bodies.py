"""Balls, boxes, cylinders and struts: the built-in shapes that gmsh can draw and mesh exactly."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, Self

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.transform import Rotation

from rmmfit.arrays import Array
from rmmfit.config.cell import Inclusion
from rmmfit.errors import InputError
from rmmfit.formats.gmsh_model import extract, mesh_volumes, session
from rmmfit.formats.raw import RawMesh
from rmmfit.geometry.mesh import tile_bounds
from rmmfit.geometry.solid import elements
from rmmfit.geometry.solid.blocks import VOID
from rmmfit.geometry.solid.mesh import SolidMesh
from rmmfit.geometry.solid.regions import FINER, ExactMesh
from rmmfit.mechanics.lattice import Lattice
from rmmfit.runtime.isolation import CrashError, isolated

# gmsh names a volume by its dimension and its tag.
type _Volume = tuple[int, int]


@dataclass(frozen=True)
class Body:
    """A "ball", a "box" or a "cylinder" along z, stretched to `half_lengths`, rotated, and repeated about `centres`.

    It is a shape of the geometry, and not a body in the sense of connected pieces. `half_lengths` has the shape (3,),
    and `centres` (copies, 3).
    """

    kind: str
    half_lengths: Array
    rotation: Rotation
    centres: Array

    @classmethod
    def of(cls, shape: Inclusion, centre: Array, lattice: Lattice) -> Self:
        """The body of a config's shape about this centre, with those periodic copies that reach into the cell."""
        edges = lattice.edges
        axis = "xyz".index(shape.axis)
        rotation = Rotation.from_rotvec(np.radians(shape.angle) * np.eye(3)[axis])
        semi_axes = shape.semi_axes or [shape.radius] * 3
        half_lengths = np.divide(shape.sides, 2) if shape.sides else np.array(semi_axes)

        # Along an axis on which it runs through the cell, a body is made long, and needs no copies.
        runs_through = np.zeros(3, dtype=bool)
        if shape.shape == "cylinder":
            # A cyclic exchange of the axes takes z to the cylinder's.
            rotation = Rotation.from_matrix(np.roll(np.eye(3), axis + 1, axis=0))
            half_lengths[2] = 2 * edges[axis]
            runs_through[axis] = True
        elif shape.shape == "box":
            # A side of 1 runs through the cell, however long the cell's edge is. A turned box does so only on its axis.
            runs_through = (np.abs(half_lengths - 0.5) < 1e-9) | (half_lengths > edges / 2 - 1e-9)
            runs_through &= (np.arange(3) == axis) | (shape.angle == 0)
            half_lengths = np.where(runs_through, 2 * edges, half_lengths)

        reach = np.abs(rotation.as_matrix()) @ half_lengths
        most_steps = np.where(runs_through, 0, np.ceil(reach / edges + 0.5)).astype(int)
        steps = np.array(list(product(*(range(-count, count + 1) for count in most_steps))))
        centres = np.where(runs_through, 0, lattice.wrapped(centre)) + steps * edges
        reaches_into_cell = (np.abs(centres) - reach < edges / 2 - 1e-9).all(axis=1)
        kind = shape.shape if shape.shape in ("box", "cylinder") else "ball"
        return cls(kind, half_lengths, rotation, centres[reaches_into_cell])

    def contains(self, points: Array) -> Array:
        """Which of the points (points, 3) lie in a copy of the body."""
        to_unit_body = self.rotation.as_matrix() / self.half_lengths
        is_inside = np.zeros(len(points), dtype=bool)
        # NumPy is several times faster over a row for each coordinate than over many rows of three.
        coordinates = to_unit_body.T @ points.T
        for centre in self.centres @ to_unit_body:
            squares = (coordinates - centre[:, None]) ** 2
            if self.kind == "box":
                is_inside |= squares.max(axis=0) < 1
            elif self.kind == "cylinder":
                is_inside |= squares[:2].sum(axis=0) < 1
            else:
                is_inside |= squares.sum(axis=0) < 1
        return is_inside

    def draw(self, occ: Any, low: Array, high: Array, mirrors: Array) -> Iterator[_Volume]:
        """Draw the copies that may reach into the box between two corners, with gmsh's OpenCASCADE kernel.

        `mirrors` is not used. It is there so that bodies and `Struts` are drawn by the same call.
        """
        reach = np.abs(self.rotation.as_matrix()) @ self.half_lengths
        is_near = ((self.centres + reach > low) & (self.centres - reach < high)).all(axis=1)
        a, b, c = self.half_lengths
        for centre in self.centres[is_near]:
            if self.kind == "box":
                volume = (3, occ.addBox(-a, -b, -c, 2 * a, 2 * b, 2 * c))
            elif self.kind == "cylinder":
                volume = (3, occ.addCylinder(0, 0, -c, 0, 0, 2 * c, a))
            else:
                volume = (3, occ.addSphere(0, 0, 0, a))
                if not a == b == c:
                    occ.dilate([volume], 0, 0, 0, 1, b / a, c / a)
            if angle := self.rotation.magnitude():
                occ.rotate([volume], 0, 0, 0, *self.rotation.as_rotvec(), angle)
            occ.translate([volume], *centre)
            yield volume


@dataclass(frozen=True)
class Struts:
    """Cylinders of one `radius` around `bars`, which are given by their two ends: shape (bars, 2, 3).

    Their ends are round. A ball is drawn only at a node whose struts do not cover it.
    """

    bars: Array
    radius: float

    def draw(self, occ: Any, low: Array, high: Array, mirrors: Array) -> Iterator[_Volume]:
        """Draw the union of the struts that may reach into the tile between two corners, with gmsh's kernel `occ`.

        `mirrors` (3,) tells for each axis whether the tile is only the positive half of the cell.
        """
        gaps_to_box = np.maximum(self.bars.min(axis=1) - high, low - self.bars.max(axis=1)).clip(0)
        # A strut behind a mirror plane adds nothing to its own image, and would slow the union down tenfold.
        middles = self.bars.mean(axis=1)
        is_below = (self.bars.max(axis=1) < low + 1e-9) & (middles < low - 1e-9)
        is_above = (self.bars.min(axis=1) > high - 1e-9) & (middles > high + 1e-9)
        is_behind = ((is_below | is_above) & mirrors).any(axis=1)
        near = self.bars[(np.linalg.norm(gaps_to_box, axis=1) < self.radius) & ~is_behind]
        volumes = [(3, occ.addCylinder(*start, *end - start, self.radius)) for start, end in near]
        is_near = np.linalg.norm(np.maximum(self.bars - high, low - self.bars).clip(0), axis=2) < self.radius
        nodes = np.unique(self.bars[is_near].round(9), axis=0)
        volumes += [(3, occ.addSphere(*node, self.radius)) for node in nodes if not self._cover(node)]
        if len(volumes) > 1:
            volumes, _ = occ.fuse(volumes[:1], volumes[1:])
        yield from volumes

    def _cover(self, node: Array) -> bool:
        """Whether the struts that end at a node cover its ball. They do unless all point into one open half space."""
        ends_here = np.linalg.norm(self.bars - node, axis=2) < 1e-8
        directions = (self.bars[:, ::-1] - self.bars)[ends_here]
        # Otherwise some mean of the directions, with weights that are not negative, is zero.
        _, residual = nnls(np.vstack([directions.T, np.ones(len(directions))]), np.array([0, 0, 0, 1.0]))
        return bool(residual < 1e-8)


def mesh_bodies(
    bodies: Sequence[Body | Struts], phases: Sequence[int], lattice: Lattice, mirrors: Array, level: int
) -> ExactMesh | None:
    """Curved tetrahedra from gmsh, or None if it fails. `phases` holds the background's, and then each body's.

    `mirrors` (3,) tells for each axis whether only the positive half is meshed. Each `level` makes the elements shorter
    by the factor FINER.
    """
    try:
        raw, volumes = isolated(lambda: _meshed_by_gmsh(bodies, phases, lattice, mirrors, FINER**level))
    except (InputError, CrashError):
        return None
    mesh = sound_mesh(raw, lattice, mirrors)
    if mesh is None:
        return None
    meshed_volumes = np.bincount(mesh.phases, mesh.volumes, len(volumes))
    return ExactMesh(mesh, volume_error=np.abs(meshed_volumes - volumes).max() / volumes.sum())


def sound_mesh(raw: RawMesh, lattice: Lattice, mirrors: Array) -> SolidMesh | None:
    """The tile from gmsh's curved tetrahedra, whose groups' tags are their phases plus 1; or None if one is bad."""
    if raw.dimension != 3:
        return None
    nodes = elements.from_gmsh_order(raw.points[np.concatenate([patch.nodes for patch in raw.patches])])
    tags = np.concatenate([np.full(len(patch.nodes), patch.groups[0].tag) for patch in raw.patches])
    gauss_points, _ = elements.quadrature(10)
    if not (elements.jacobians(nodes, gauss_points) > 0).all():
        return None
    return SolidMesh.of_nodes(nodes, tags - 1, lattice, mirrors).with_flat_faces()


def _meshed_by_gmsh(
    bodies: Sequence[Body | Struts], phases: Sequence[int], lattice: Lattice, mirrors: Array, fineness: float
) -> tuple[RawMesh, Array]:
    """The mesh of the tile, whose groups' tags are their phases plus 1; and each phase's volume.

    `phases` holds the background's, and then each body's. A `fineness` of 2 halves the usual length of the elements.
    The volumes are those of the exact shapes within the tile, and are indexed by phase.
    """
    low, high = tile_bounds(lattice, mirrors)
    with session() as gmsh:
        occ = gmsh.model.occ
        box = (3, occ.addBox(*low, *high - low))
        drawn = []
        drawn_phases = [phases[0]]
        for body, phase in zip(bodies, phases[1:], strict=True):
            for copy in body.draw(occ, low, high, mirrors):
                within_box, _ = occ.intersect([copy], [box], removeTool=False)
                drawn += within_box
                drawn_phases += [phase] * len(within_box)

        # Later bodies cover earlier ones, as they overwrite the phases of the fragments that they share.
        fragments_by_volume = occ.fragment([box], drawn)[1] if drawn else [[box]]
        phase_of: dict[int, int] = {}
        for phase, fragments in zip(drawn_phases, fragments_by_volume, strict=True):
            phase_of |= {tag: phase for _, tag in fragments}
        occ.remove([(3, tag) for tag, phase in phase_of.items() if phase == VOID], recursive=True)
        occ.synchronize()
        for phase in set(phase_of.values()) - {VOID}:
            gmsh.model.addPhysicalGroup(3, [tag for tag in phase_of if phase_of[tag] == phase], 1 + phase)
        mesh_volumes(gmsh, fineness)
        solids = [tag for tag, phase in phase_of.items() if phase != VOID]
        return extract(gmsh), np.bincount([phase_of[tag] for tag in solids], [occ.getMass(3, tag) for tag in solids])
