"""The superelement of a cell that is embedded in a grid."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.fem.embedded import SplineBody
from rmmfit.fem.embedded_fields import SplineSampler
from rmmfit.fem.matrices import dofs_of
from rmmfit.fem.spline_nodes import SplineNodes
from rmmfit.fem.splines import SplineAxis
from rmmfit.fem.symmetric_schur import SymmetricSchurSolver
from rmmfit.geometry.solid.grid import EmbeddedGrid
from rmmfit.resolved.boundary import BoundarySpace
from rmmfit.resolved.condensation import CondensedCell
from rmmfit.resolved.microstructure import Microstructure
from rmmfit.resolved.superelement import Interface

# An interface of the degree d has d plus so many spans.
_SPANS_BEYOND_DEGREE = 3
# Finer faces than these gain less than a thousandth, and their dense matrices would take most of the memory.
_MOST_FACE_SPANS = 16


@dataclass(frozen=True, eq=False)
class SplineInterface(Interface):
    """An interface of the `splines` of a coarser `grid`, as far as they lie on the faces.

    Its degree is that grid's spans less three, which makes it about as accurate as polynomials of that degree.
    """

    has_patches: ClassVar[bool] = False
    # Splines may be nearly dependent on the solid, so each gets a spring with this share of the mean stiffness.
    spring: ClassVar[float] = 1e-10

    grid: EmbeddedGrid
    splines: SplineNodes

    @classmethod
    def of(cls, grid: EmbeddedGrid, splines: SplineNodes, basis: Any) -> Self:
        """The interface of these splines of a grid.

        The columns of the sparse `basis` express them in the splines onto which the cell was first condensed.
        """
        points, projection = splines.interpolation()
        return cls(
            sides=grid.sides_of(splines.places),
            labels=splines.periodic_map.labels,
            degrees=np.zeros(len(splines), dtype=int),
            pieces=splines.pieces,
            points=points,
            projection=projection,
            basis=basis,
            grid=grid,
            splines=splines,
        )

    @property
    def degree(self) -> int:
        """The spans of the grid, less three."""
        return self.grid.spans - _SPANS_BEYOND_DEGREE

    def resolution(self, degree: int) -> int:
        """The spans at a degree."""
        return degree + _SPANS_BEYOND_DEGREE

    def up_to(self, degree: int) -> tuple[Interface, Any]:
        """The interface of a yet coarser grid, and the sparse matrix whose columns give its functions in these."""
        grid = self.grid.with_spans(self.resolution(degree))
        splines, basis = self.splines.coarsened([SplineAxis.on(breaks) for breaks in grid.breaks])
        return self.of(grid, splines, self.basis @ basis), basis


def face_spans(grid: EmbeddedGrid, finest_spans: int) -> int:
    """The spans of the grid on which the faces move. A mirrored tile has more faces for its size, and costs less.

    `finest_spans` are those of the finest grid with which this one is compared.
    """
    # An error can be extrapolated from several grids only if their faces are refined in step with them.
    if grid.mirrors.any():
        spans = grid.spans * min(1, 2 * _MOST_FACE_SPANS / finest_spans)
        # This is the first even number above half of those spans. A mirror plane needs an even one.
        return 2 * (int(spans) // 4 + 1)
    # The faces of the finest grid get about half its spans: a little more if it is coarse, and fewer if it is fine.
    of_finest = min(round(0.4 * finest_spans) + 2, _MOST_FACE_SPANS)
    return round(of_finest * grid.spans / finest_spans)


class _Symmetry(NamedTuple):
    """What a symmetry does to a body: `node_images` (nodes,) has the node into which it takes each node.

    The sparse `matrix` moves the unknowns, which are the dofs of the interior nodes and then of the faces' splines.
    """

    node_images: Array
    matrix: Any


class CondensedGrid(CondensedCell[SplineBody]):
    """An embedded cell after condensation.

    Its faces move as the splines of a grid with about half the spans, so their error falls with the interior's.
    If `spans_of_faces` is given, that grid has so many spans instead. Only the superelement is then wanted, so no
    factors are kept, and the interior cannot be recovered.
    """

    def __init__(self, microstructure: Microstructure[EmbeddedGrid], spans_of_faces: int | None = None) -> None:
        grid = microstructure.mesh
        self._keeps_factors = spans_of_faces is None
        body = SplineBody(grid, microstructure.stiffnesses[grid.phase])
        nodes = np.flatnonzero(grid.on_boundary(body.nodes))
        # A tile's mirror planes move as these splines too. Ungraded, they would stiffen it where they meet a clamp.
        is_graded = grid.is_graded and bool(grid.mirrors.any())
        coarse_grid = replace(grid, spans=spans_of_faces or face_spans(grid, grid.spans), is_graded=is_graded)
        coarse_axes = [SplineAxis.on(along) for along in coarse_grid.breaks]
        # The sparse `to_nodes` (boundary nodes, splines) takes coefficients of the coarse splines to the nodes.
        splines, to_nodes = body.splines.select(nodes).coarsened(coarse_axes)
        identity = sparse.eye_array(len(splines), format="csr")
        self._faces = faces = SplineInterface.of(coarse_grid, splines, identity)
        boundary = BoundarySpace(nodes, to_nodes, splines.places, identity, faces.sides, faces.labels, faces.degrees)
        super().__init__(grid, microstructure.densities, body, boundary)

    def _connect(self) -> tuple[Array, Interface]:
        """The number of the connected piece for each of the body's nodes, and the interface."""
        return self.body.splines.pieces, self._faces

    def _symmetry(self, operation: Array) -> _Symmetry | None:
        """What a symmetry of the grid does to its splines, or None if rounding has dropped one but not its image.

        `operation` is the symmetry's 3×3 matrix, which acts about the tile's centre.
        """
        piece_images = self.body.grid.shares.piece_images(operation)
        node_images = self.body.splines.images(operation, piece_images)
        face_images = self._faces.splines.images(operation, piece_images)
        # An image that has been dropped has the number −1.
        if min(node_images.min(), face_images.min()) < 0:
            return None
        # The unknowns belong to the interior nodes, and then to the splines of the faces.
        interior = np.setdiff1d(np.arange(len(self.body.nodes)), self.boundary.nodes)
        images = np.append(np.searchsorted(interior, node_images[interior]), len(interior) + face_images)
        # Column k has a 1 in the row of its image.
        permutation = sparse.eye_array(len(images), format="csc")[:, images]
        return _Symmetry(node_images, sparse.kron(permutation, sparse.csr_array(operation), "csr"))

    def _set_up_solver(self, to_boundary_nodes: Any) -> tuple[Any, SymmetricSchurSolver]:
        """The sparse matrix T that gives all nodes' dofs from the unknowns, and the solver that condenses Tᵀ K T.

        The sparse `to_boundary_nodes` (boundary nodes, splines of the faces) says how the boundary moves. The grid's
        involutions sort the displacements into classes, within which a node and its images do the same work. So only
        the first of them has its rows of the stiffness K assembled, and it counts once for each.
        """
        to_nodes, kept = self._unknowns(to_boundary_nodes)
        grid = self.body.grid
        symmetries = [symmetry for operation in grid.involutions if (symmetry := self._symmetry(operation))]
        # The threefold rotation has been chosen to suit all the involutions, so it serves only if none has been lost.
        has_rotation = grid.rotation is not None and 0 < len(symmetries) == len(grid.involutions)
        rotation = self._symmetry(np.asarray(grid.rotation)) if has_rotation else None

        first_images = np.arange(len(self.body.nodes))
        for symmetry in symmetries:
            first_images = np.minimum(first_images, first_images[symmetry.node_images])
        assembled, image_counts = np.unique(first_images, return_counts=True)
        rows = self.body.stiffness(assembled)
        counted = sparse.diags_array(np.repeat(image_counts.astype(float), 3))

        def projected(basis: Any) -> Any:
            """Qᵀ Tᵀ K T Q for the sparse basis Q (unknowns, class's unknowns) of one class."""
            on_nodes = to_nodes @ basis
            on_assembled = counted @ on_nodes[dofs_of(assembled, 3)]
            return (on_assembled.T.tocsr() @ rows) @ on_nodes

        matrices = [symmetry.matrix for symmetry in symmetries]
        of_rotation = rotation.matrix if rotation else None
        size = to_nodes.shape[1]
        return to_nodes, SymmetricSchurSolver(projected, size, kept, matrices, self._keeps_factors, of_rotation)

    def _mass_on_face(self, axis: int, side: int) -> Any:
        """The sparse matrix of ∫ u·v over the LOW or HIGH face along an axis, on the dofs of all nodes."""
        return self.body.face_mass(axis, side)

    def _new_sampler(self, divisions: int) -> SplineSampler:
        """The sampler of the body's fields. Its points are those of the grid's shown mesh, whatever the `divisions`."""
        return SplineSampler.of(self.body)

    @property
    def element_volumes(self) -> Array:
        """The volume of solid in each of the body's elements."""
        return self.body.element_volumes

    def largest_motion(self, displacements: Array) -> float:
        """The largest length of the displacement in the solid, in any of the columns (dofs of all nodes, columns).

        It is sampled at points, since a spline that barely touches the solid can have any coefficient.
        """
        sampler = self.sampler(1)
        assert isinstance(sampler, SplineSampler)
        return float(np.linalg.norm(sampler.motions(displacements), axis=1).max())
