"""A structure of whole cells, plane or solid, as an assembly of superelements with its supports and loads."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from rmmfit.arrays import Array, batches
from rmmfit.fem.matrices import per_component
from rmmfit.geometry.mesh import HIGH, LOW
from rmmfit.mechanics.polynomials import evaluate
from rmmfit.resolved.assembly import Assembly
from rmmfit.resolved.condensation import CondensedCell
from rmmfit.resolved.superelement import Superelement
from rmmfit.resolved.tiling import Tiling
from rmmfit.structures.layout import Face, Layout
from rmmfit.structures.loading import Loading
from rmmfit.structures.resolved import supports


class AssembledStructure:
    """Copies of the superelement `cell` in a layout, under a loading.

    `cell` is the superelement of `condensed`, on its own interface or on one of fewer shape *functions*. `condensed`
    has the cell's mesh, from which loads and fields come. `tiles` are always numbers of the `tiling`'s tiles.

    Bodies that the faces cut loose are left out. A static structure keeps those that are supported, and a vibrating
    one, which needs no support, keeps its largest. `is_fixed` (functions, components) tells which unknowns of the
    `assembly` are prescribed, and `prescribed` (unknowns, 1) has their values.

    `dropped_bodies` is the number of bodies that are left out.
    """

    def __init__(
        self, condensed: CondensedCell, cell: Superelement, layout: Layout, loading: Loading, is_static: bool = True
    ) -> None:
        self.condensed = condensed
        self.layout = layout
        self.loading = loading
        self.dimension = cell.lattice.dimension
        self.tiling = Tiling.of_cells(cell.lattice, cell.mirrors, layout.has_cell)
        # Gives the dofs on which the mesh was condensed from those of `cell`.
        self.basis = per_component(cell.interface.basis, self.dimension)

        complete = Assembly(cell, self.tiling)
        has_piece, self.dropped_bodies = self._kept_pieces(complete.bodies(), is_static)
        self.assembly = complete if has_piece.all() else Assembly(cell, self.tiling, has_piece)
        self._apply_supports()

    def under(self, loading: Loading) -> Self:
        """The same structure under another loading that has the same supports."""
        other = copy(self)
        other.loading = loading
        other._apply_supports()
        return other

    def drop_shared_functions_above(self, degree: int) -> None:
        """Fix at zero the functions above this degree that tiles share, which are what makes a solve costly.

        Those on the structure's own faces stay free.
        """
        assembly = self.assembly
        is_shared = np.bincount(assembly.functions[assembly.is_used], minlength=assembly.function_count) > 1
        is_high = assembly.marked(assembly.is_used & (assembly.superelement.interface.degrees > degree))
        self.is_fixed |= (is_shared & is_high)[:, None]

    def tiles_along(self, face: Face) -> Array:
        """The numbers of the tiles that border on a face."""
        return np.flatnonzero(face.holds(self.tiling.face_centres(face.axis, face.is_high)))

    def _side_of_cell(self, face: Face, tiles: Array) -> int:
        """Which side of the unreflected cell, LOW or HIGH, lies on this face in the given tiles along it."""
        is_reflected = self.tiling.is_reflected[tiles[0], face.axis]
        return LOW if is_reflected == face.is_high else HIGH

    def _kept_pieces(self, bodies: Array, is_static: bool) -> supports.KeptParts:
        """Which pieces of each tile are kept, given the label of each one's body (tiles, pieces)."""
        condensed = self.condensed
        volumes = condensed.piece_totals(np.ones(len(condensed.densities)))
        if not is_static:
            return supports.largest_body(bodies, volumes)
        boundary = condensed.boundary.nodes
        sides = condensed.mesh.sides_of(condensed.body.nodes[boundary])
        supported = []
        for condition in self.loading.supports:
            for face in self.layout.named(condition.name):
                tiles = self.tiles_along(face)
                nodes = boundary[sides[:, face.axis] == self._side_of_cell(face, tiles)]
                points = self.tiling.placed(tiles, condensed.body.nodes[nodes]).reshape(-1, self.dimension)
                node_bodies = bodies[np.ix_(tiles, condensed.node_pieces[nodes])].ravel()
                supported.append(supports.SupportedPoints(condition.fixed_axes, points, node_bodies))
        return supports.supported_parts(bodies, volumes, supported)

    def _apply_supports(self) -> None:
        """Fix the unknowns of each support. One that lies on two belongs to the first."""
        assembly = self.assembly
        self.is_fixed = np.zeros((assembly.function_count, self.dimension), dtype=bool)
        self.prescribed = np.zeros((assembly.size, 1))
        # By support, the unknowns' values in a translation by (1, 1, 1) of those that it fixes, and otherwise 0.
        self._unit_shifts: dict[str, Array] = {}
        for condition in self.loading.supports:
            faces = self.layout.named(condition.name)
            is_on_faces = [assembly.on_face(self.tiles_along(face), face.axis, face.is_high) for face in faces]
            is_on_support = np.any(is_on_faces, axis=0)

            def displacement_and_shift(points: Array, displacement: Array = condition.displacement) -> Array:
                """The support's displacement and a translation by 1 along every axis: (points, components, 2)."""
                return np.stack([evaluate(displacement, points), np.ones(points.shape)], axis=2)

            values, shift = assembly.interpolate(displacement_and_shift, is_on_support).T
            is_fixed_axis = np.isin(range(self.dimension), condition.fixed_axes)
            is_new = (assembly.marked(is_on_support)[:, None] & is_fixed_axis & ~self.is_fixed).ravel()
            self.prescribed[is_new, 0] = values[is_new]
            self.is_fixed |= is_new.reshape(self.is_fixed.shape)
            self._unit_shifts[condition.name] = np.where(is_new, shift, 0)

    def reactions(self, residual: Array) -> dict[str, list[float]]:
        """The total force of each support: the work of K u − f (unknowns, 1) on a unit shift along each axis."""
        work = {name: shift * residual[:, 0] for name, shift in self._unit_shifts.items()}
        return {name: terms.reshape(-1, self.dimension).sum(axis=0).tolist() for name, terms in work.items()}

    def at_nodes(self, field: Array, tiles: Array, nodes: Array | slice = slice(None)) -> Array:
        """A polynomial vector field at the cell's nodes in each of these tiles: shape (dofs of the nodes, tiles).

        `nodes` picks some of the mesh's nodes, by default all. The components are those that the unreflected cell has.
        They are zero in pieces that a tile does not keep.
        """
        points = self.tiling.placed(tiles, self.condensed.body.nodes[nodes])
        values = evaluate(field, points.reshape(-1, self.dimension)).reshape(points.shape)
        is_kept = self.assembly.has_piece[tiles][:, self.condensed.node_pieces[nodes]]
        values = np.where(is_kept[..., None], values * self.tiling.signs[tiles, None], 0)
        return values.reshape(len(tiles), -1).T

    @cached_property
    def _to_boundary_nodes(self) -> Any:
        """The sparse matrix that gives the dofs of the cell's boundary nodes from those of the superelement."""
        return self.condensed.to_boundary_nodes @ self.basis

    def _face_mass(self, face: Face, tiles: Array) -> tuple[Any, float]:
        """The matrix of ∫ u·v over one tile's part of a face, and the length or area of the solid on the whole face.

        The matrix is on the dofs of the cell's boundary nodes. `tiles` are all those along the face.
        """
        condensed = self.condensed
        mass = condensed.face_mass(face.axis, self._side_of_cell(face, tiles))
        # The shape functions sum to 1, so the sum of a row is its node's share of the length or area.
        node_shares = mass.sum(axis=1)[:: self.dimension]
        piece_count = self.assembly.has_piece.shape[1]
        piece_sizes = np.bincount(condensed.node_pieces[condensed.boundary.nodes], node_shares, piece_count)
        return mass, float((self.assembly.has_piece[tiles] @ piece_sizes).sum())

    def boundary_mass(self, name: str) -> tuple[Any, float]:
        """The assembly's sparse matrix of ∫ u·v over the solid of a named boundary, and that solid's length or area."""
        matrices = []
        solid_size = 0.0
        for face in self.layout.named(name):
            tiles = self.tiles_along(face)
            mass, size = self._face_mass(face, tiles)
            on_interface = self._to_boundary_nodes.T @ mass @ self._to_boundary_nodes
            matrices.append(self.assembly.sparse_matrix(on_interface, tiles))
            solid_size += size
        return sum(matrices[1:], matrices[0]), solid_size

    def traction_loads(self) -> Array:
        """The forces of all tractions on the assembly's unknowns: shape (unknowns, 1)."""
        tile_forces = np.zeros((self.assembly.superelement.dofs, len(self.tiling)))
        nodes = self.condensed.boundary.nodes
        for condition in self.loading.tractions:
            for face in self.layout.named(condition.name):
                along = self.tiles_along(face)
                mass, solid_size = self._face_mass(face, along)
                traction = condition.traction * supports.traction_factor(face, solid_size, condition.name)
                for tiles in batches(along, mass.shape[0]):
                    tile_forces[:, tiles] += self._to_boundary_nodes.T @ (mass @ self.at_nodes(traction, tiles, nodes))
        return self.assembly.summed(tile_forces[..., None])

    @property
    def _acceleration(self) -> Array:
        """The body force per mass, as a polynomial vector field."""
        piece_masses = self.condensed.piece_totals(self.condensed.densities)
        mass = float(self.assembly.has_piece.sum(axis=0) @ piece_masses)
        return self.loading.body_force * supports.body_force_factor(self.layout, mass)

    def body_forces(self, tiles: Array) -> Array:
        """The body force as forces on all nodes of these tiles: shape (dofs of the cell's mesh, tiles)."""
        return self.condensed.mass @ self.at_nodes(self._acceleration, tiles)

    def alike_tiles(self) -> Iterator[Array]:
        """The numbers of the tiles, in groups that are reflected alike and keep the same pieces."""
        traits = np.packbits(np.hstack([self.tiling.is_reflected, self.assembly.has_piece]), axis=1)
        _, group_of_tile = np.unique(traits, axis=0, return_inverse=True)
        return (np.flatnonzero(group_of_tile == group) for group in range(group_of_tile.max() + 1))

    def body_loads(self) -> tuple[Array, float]:
        """The body force on the assembly's unknowns (unknowns, 1), and the energy that it stores if those are fixed."""
        if not self.loading.body_force.any():
            return np.zeros((self.assembly.size, 1)), 0.0
        tile_forces = np.zeros((self.assembly.superelement.dofs, len(self.tiling)))
        tile_energies = np.zeros(len(self.tiling))
        # Each component's first coefficient is its constant term.
        is_uniform = not self._acceleration.reshape(self.dimension, -1)[:, 1:].any()
        for alike in self.alike_tiles():
            for tiles in [alike] if is_uniform else batches(alike, self.condensed.body.dofs):
                # A uniform force acts on the first tile as on all that are like it.
                nodal_forces = self.body_forces(tiles[:1] if is_uniform else tiles)
                forces, displacements = self.condensed.condense_load(nodal_forces)
                tile_forces[:, tiles] = self.basis.T @ forces
                tile_energies[tiles] = (nodal_forces * displacements).sum(axis=0) / 2
        return self.assembly.summed(tile_forces[..., None]), float(tile_energies.sum())
