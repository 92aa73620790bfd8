"""Polynomials on the faces of a solid cell, in place of their nodes.

A face can have thousands of nodes, which are too many for dense matrices. So the nodes are grouped into patches: by
face, edge or corner of the cell, by material, and by what is connected. Each patch moves as a polynomial. That only
constrains the mesh, so energies converge from above as the degree rises.

A patch also acts on the opposite face, or on all periodic images of its edge or corner. Each place where it acts is
one *copy* of it, and has the same polynomials; `face_constraints` numbers them.
"""

import math

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array, inverse_permutation, left_singular, renumbered, without_span
from rmmfit.fem.elastic import ElasticBody
from rmmfit.geometry.labels import component_labels, row_labels
from rmmfit.geometry.mesh import Mesh, lowest_fractions
from rmmfit.geometry.solid.mesh import SAME_PLACE
from rmmfit.resolved.boundary import BoundarySpace
from rmmfit.resolved.face_constraints import COPIES, face_constraints

# No patch gets polynomials beyond this degree.
HIGHEST_DEGREE = 15
# The degree given to the functions that complete a patch's polynomials to all that its nodes can do.
COMPLETING_DEGREE = 99
# By whether the faces are to be fine. With no more points than the first number, they keep all their freedom. Otherwise
# they get up to the second number of functions, each of which fills a row of the sparse factors.
_MOST_EXACT_POINTS = {False: 1300, True: 2600}
_MOST_FUNCTIONS = {False: 450, True: 1200}
# Faces with many patches get more functions than usual, until they reach this degree.
_FAIR_DEGREE = 5
# The boundary modes are quadratic, and must be met.
_LOWEST_CUT_OFF = 2


def polynomial_boundary(body: ElasticBody, mesh: Mesh, is_fine: bool, deciding_degree: int) -> BoundarySpace:
    """The space of polynomials on each patch of the faces, in which periodic images of a patch share theirs.

    If it `is_fine`, it has a few times more functions than usual, and takes many times longer to work with. The faces
    keep all their freedom if elements of the `deciding_degree` have few nodes there. That is the highest of the
    degrees that are compared, so that all get the same kind of faces.
    """
    nodes = np.flatnonzero(mesh.on_boundary(body.nodes))
    constraints = face_constraints(body, mesh, nodes)
    column_uses = np.bincount(constraints.matrix.indices, minlength=COPIES * len(nodes))
    has_copy = column_uses.reshape(COPIES, len(nodes)) > 0
    # The nodes of a face grow with the square of the degree.
    point_count = has_copy.sum() * (deciding_degree / body.degree) ** 2
    is_exact = bool(point_count <= _MOST_EXACT_POINTS[is_fine])

    independent = np.flatnonzero(has_copy.any(axis=0))
    # For each independent node, a number whose bit k is set if its copy k is used.
    copy_patterns = (1 << np.arange(COPIES)) @ has_copy[:, independent]
    # Polynomials converge slowly on a patch with a notch. Smaller patches are nearer to convex, so they are as small as
    # leaves them a fair degree.
    for divisions in [1] if is_exact else [3, 2, 1]:
        patch_of_node = _patch_labels(body, mesh, nodes[independent], copy_patterns, divisions)
        patch_ends = np.cumsum(np.bincount(patch_of_node))[:-1]
        patches = np.split(independent[np.argsort(patch_of_node, kind="stable")], patch_ends)
        function_counts = [_fair_count(body.nodes[nodes[patch]]) * has_copy[:, patch[0]].sum() for patch in patches]
        if sum(function_counts) <= _MOST_FUNCTIONS[is_fine]:
            break

    # Each copy of a patch adds a block of functions, on the constraint matrix's columns for that copy.
    blocks = []
    block_columns = []
    block_labels = []
    block_degrees = []
    block_anchors = []
    label_count = 0
    for patch in patches:
        polynomials, patch_degrees = orthonormal_polynomials(body.nodes[nodes[patch]], is_exact)
        for copy in np.flatnonzero(has_copy[:, patch[0]]):
            columns = copy * len(nodes) + patch
            blocks.append(sparse.coo_array(polynomials))
            block_columns.append(columns)
            block_labels.append(label_count + np.arange(len(patch_degrees)))
            block_degrees.append(patch_degrees)
            # The copy's first point tells on which sides of the cell its functions lie.
            block_anchors.append(np.full(len(patch_degrees), columns[0]))
        label_count += len(patch_degrees)

    used_columns = np.concatenate(block_columns)
    degrees = np.concatenate(block_degrees)
    is_kept = degrees <= (COMPLETING_DEGREE if is_exact else _cut_off(degrees, is_fine))
    return BoundarySpace(
        nodes=nodes,
        constraints=constraints.matrix[:, used_columns],
        points=constraints.places[used_columns],
        functions=sparse.csc_array(sparse.block_diag(blocks, format="csc"))[:, is_kept],
        sides=mesh.sides_of(constraints.places[np.concatenate(block_anchors)[is_kept]]),
        labels=renumbered(np.concatenate(block_labels)[is_kept]),
        degrees=degrees[is_kept],
    )


def _fair_count(points: Array) -> int:
    """How many polynomials of a fair degree these points (points, 3) of a face, an edge or a corner can tell apart."""
    dimension = np.count_nonzero(np.ptp(points, axis=0) > SAME_PLACE)
    return min(len(points), math.comb(_FAIR_DEGREE + dimension, dimension))


def _cut_off(degrees: Array, is_fine: bool) -> int:
    """The highest degree up to which the functions, whose degrees are given, are not too many.

    Usual faces may have as many functions as fine ones, as far as they need them to reach a fair degree.
    """
    counts_up_to = np.cumsum(np.bincount(degrees))
    usual, fine = (int(np.searchsorted(counts_up_to, _MOST_FUNCTIONS[key], side="right")) - 1 for key in (False, True))
    affordable = fine if is_fine else min(max(usual, _FAIR_DEGREE), fine)
    return max(affordable, _LOWEST_CUT_OFF)


def _patch_labels(body: ElasticBody, mesh: Mesh, nodes: Array, copy_patterns: Array, divisions: int) -> Array:
    """A label for each of these independent nodes, shared by those of one patch.

    Nodes are of one kind if they lie on the same faces, in the same phase and in the same box of a grid with so many
    `divisions` to half a cell, and have the same pattern of copies. A patch is a set of nodes of one kind that elements
    connect.

    Bit k of a node's entry in `copy_patterns` is set if the constraints use its copy k; see `face_constraints`.
    """
    element_nodes = body.space.dofmap.list
    # A node between two phases moves with the stiffer.
    rank_of_phase = inverse_permutation(np.argsort(np.trace(body.stiffnesses, axis1=1, axis2=2)))
    stiffest_phase = np.zeros(len(body.nodes), dtype=int)
    np.maximum.at(stiffest_phase, element_nodes, rank_of_phase[body.phases][:, None])

    points = body.nodes[nodes]
    # The small shift puts a node that lies between two boxes into the lower one, whatever the rounding.
    from_tile_start = mesh.lattice.fractions(points) - lowest_fractions(mesh.mirrors) - 1e-6 / mesh.lattice.edges
    in_boxes = 2 * divisions * from_tile_start
    traits = np.column_stack([mesh.sides_of(points), in_boxes.astype(int), stiffest_phase[nodes], copy_patterns])
    kinds = np.full(len(body.nodes), -1)
    kinds[nodes] = row_labels(traits)

    # Each node is linked to an extra item that stands for one of its elements together with its kind.
    elements, slots = np.nonzero(kinds[element_nodes] >= 0)
    members = element_nodes[elements, slots]
    hubs = len(kinds) + row_labels(np.stack([elements, kinds[members]], axis=1))
    return renumbered(component_labels(hubs.max() + 1, np.stack([members, hubs], axis=1))[nodes])


def orthonormal_polynomials(points: Array, is_complete: bool) -> tuple[Array, Array]:
    """Polynomials on coplanar points (points, 3), as orthonormal columns of their values, and the degree of each.

    There are as many as the points can tell apart. Each degree comes from the one below by multiplication with the
    coordinates, as in Arnoldi's method, which keeps them accurate. If the basis `is_complete`, further columns of the
    degree `COMPLETING_DEGREE` make it square.
    """
    offsets = (points - points.mean(axis=0)) / max(np.ptp(points, axis=0).max(), 1e-8)
    basis = latest = np.full((len(points), 1), len(points) ** -0.5)
    degrees = [0]
    for degree in range(1, HIGHEST_DEGREE + 1):
        products = (offsets[:, :, None] * latest[:, None]).reshape(len(points), -1)
        directions, sizes = new_directions(products, basis)
        # A plane has degree + 1 monomials of each degree. A tiny singular value marks one that the points cannot tell
        # from the lower ones.
        count = min(int(np.count_nonzero(sizes > 1e-6)), degree + 1)
        if not count:
            break
        directions = directions[:, :count]
        latest, _ = np.linalg.qr(directions - basis @ (basis.T @ directions))
        basis = np.hstack([basis, latest])
        degrees += [degree] * count
    if is_complete:
        full_basis, _ = np.linalg.qr(basis, mode="complete")
        basis = np.hstack([basis, full_basis[:, len(degrees) :]])
        degrees += [COMPLETING_DEGREE] * (len(points) - len(degrees))
    return basis, np.array(degrees)


def new_directions(columns: Array, basis: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values of what the columns add to an orthonormal basis."""
    return left_singular(without_span(columns, basis).remainder)
