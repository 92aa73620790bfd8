"""Ports: a few nodes on the edges of a plane cell, from which polynomials interpolate all the others.

Each stretch of one material on an edge has its own polynomials, which the opposite edge shares. A vibrating structure
is solved at many frequencies, so it needs far fewer unknowns between its cells than the mesh has.
"""

from itertools import pairwise, product

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse

from rmmfit.arrays import Array, renumbered
from rmmfit.geometry.mesh import HIGH, LOW
from rmmfit.geometry.plane.triangulation import Triangulation
from rmmfit.resolved.condensation import CondensedMesh
from rmmfit.resolved.superelement import Recombination, Superelement

# A longer stretch, in cell widths, is halved.
_LONGEST_STRETCH = 0.51
# A node this near the end of a stretch belongs to it.
_SLACK = 2e-9


def with_ports(condensed: CondensedMesh, degree: int) -> Superelement:
    """The cell's superelement on ports, between which its edges move as polynomials of this degree."""
    mesh = condensed.mesh
    interface = condensed.superelement.interface
    assert isinstance(mesh, Triangulation)
    # Row i gives the value at node i from those at all nodes. In the end, only the ports' columns are not zero.
    interpolation = np.eye(len(interface))
    for axis in range(2):
        places = interface.points[:, axis]
        stretches = pairwise(_stretch_ends(mesh, axis))
        for (start, stop), side in product(stretches, (LOW, HIGH)):
            is_in_stretch = (
                (interface.sides[:, 1 - axis] == side) & (places > start - _SLACK) & (places < stop + _SLACK)
            )
            for piece in np.unique(interface.pieces[is_in_stretch]):
                nodes = np.flatnonzero(is_in_stretch & (interface.pieces == piece))
                nodes = nodes[np.argsort(places[nodes])]
                if len(nodes) > degree + 1:
                    reference_places = 2 * (places[nodes] - start) / (stop - start) - 1
                    chosen, weights = _interpolation(reference_places, degree)
                    interpolation[nodes] = 0
                    interpolation[np.ix_(nodes, nodes[chosen])] = weights

    ports = np.flatnonzero(interpolation.any(axis=0))
    # Each port keeps the place, the piece and the periodic images of its node.
    change = Recombination(
        basis=sparse.csr_array(interpolation[:, ports]),
        left_inverse=sparse.eye_array(len(interface), format="csr")[ports],
        prototypes=ports,
        labels=renumbered(interface.labels[ports]),
        degrees=interface.degrees[ports],
    )
    return condensed.superelement.on(interface.recombined(change), change.basis)


def _interpolation(places: Array, degree: int) -> tuple[Array, Array]:
    """Choose ports among nodes at rising places from −1 to 1, and give the weights (nodes, ports) that interpolate.

    The first result has the ports' indices in `places`. They are the two ends and the nodes nearest to Chebyshev's
    points, which keeps the interpolation stable.
    """
    # The offset decides ties alike on opposite edges.
    chebyshev_points = np.cos(np.pi * np.arange(degree + 1) / degree) + 1.234e-6
    nearest = np.abs(places[:, None] - chebyshev_points).argmin(axis=0)
    chosen = np.union1d(nearest, [0, len(places) - 1])
    polynomials = legvander(places, len(chosen) - 1)
    weights = np.linalg.solve(polynomials[chosen].T, polynomials.T).T
    weights[chosen] = np.eye(len(chosen))
    return chosen, weights


def _stretch_ends(mesh: Triangulation, axis: int) -> Array:
    """The sorted coordinates, along the two edges that run along this axis, at which stretches begin and end."""
    # Shape (triangles, 3 edges, 2 ends, 2).
    corners = mesh.points[mesh.edges[mesh.triangle_edges]]
    sides = mesh.sides_of(corners)[..., 1 - axis]
    # Triangles have one material if they have the same phase and belong to the same piece.
    materials = mesh.pieces() * (mesh.phases.max() + 1) + mesh.phases
    half_edge = mesh.lattice.edges[axis] / 2
    material_ends = [np.array([-half_edge, half_edge])]
    vertices = []
    for side in (LOW, HIGH):
        triangles, edges = np.nonzero((sides == side).all(axis=2))
        edge_ends = corners[triangles, edges, :, axis]
        for material in np.unique(materials[triangles]):
            places, uses = np.unique(edge_ends[materials[triangles] == material], return_counts=True)
            # A material ends at the vertices that only one of its edges on this side has.
            material_ends.append(places[uses == 1])
            vertices.append(places)

    ends = np.unique(np.concatenate(material_ends))
    candidates = np.concatenate(vertices)
    # A long stretch is halved at the vertex nearest to its middle.
    middles = [(start + stop) / 2 for start, stop in pairwise(ends) if stop - start > _LONGEST_STRETCH]
    ends = np.union1d(ends, [candidates[np.abs(candidates - middle).argmin()] for middle in middles])
    # The two edges may give one end twice, but for rounding.
    is_distinct = np.append(True, np.diff(ends) > mesh.same_point)
    return ends[is_distinct]
