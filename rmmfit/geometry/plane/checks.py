"""Refusing plane meshes that would solve without complaint and give a wrong answer."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.geometry.labels import component_labels
from rmmfit.geometry.mesh import Locator
from rmmfit.geometry.plane.matching import free_edges
from rmmfit.geometry.plane.triangulation import EDGE_ENDS, QUARTERS, Triangulation, cross
from rmmfit.mechanics.lattice import Lattice


def check_elements(mesh: Triangulation, where: Locator) -> None:
    """Refuse elements that have no area, cover a place twice, or touch without sharing their nodes."""
    longest_edges = mesh.edge_lengths[mesh.triangle_edges].max(axis=1)
    quarters = mesh.nodes[:, QUARTERS]
    doubled_areas = cross(quarters[:, :, 1] - quarters[:, :, 0], quarters[:, :, 2] - quarters[:, :, 0])
    is_flat = doubled_areas.min(axis=1) <= 1e-11 * longest_edges**2
    if is_flat.any():
        place = where(mesh.nodes[is_flat.argmax()].mean(axis=0))
        raise InputError(f"The element at {place} is flat or turned inside out. Mesh that region again.")

    # Neighbours pass along their common edge in opposite directions.
    directed_edges = 2 * mesh.triangle_edges + mesh.runs_forward
    is_passed_twice = np.bincount(directed_edges.ravel()) > 1
    if is_passed_twice.any():
        place = where(mesh.edge_midsides[is_passed_twice.argmax() // 2])
        raise InputError(f"Elements overlap at {place}. Each surface must be meshed once and belong to one group.")

    if (point := _covered_boundary(mesh, quarters)) is not None:
        raise InputError(
            f"The mesh is not joined at {where(point)}: elements touch or overlap there without sharing "
            "nodes. Mesh the phases together (in gmsh, use BooleanFragments; in Abaqus, partition one part)."
        )


def _covered_boundary(mesh: Triangulation, quarters: Array) -> Array | None:
    """A point just outside the mesh's boundary that lies in another element, if there is one.

    `quarters` holds four straight triangles for each curved one: shape (triangles, 4, 3, 2).
    """
    is_outer = mesh.is_outer_edge[mesh.triangle_edges]
    ends = mesh.points[mesh.triangles[:, EDGE_ENDS][is_outer]]
    outward_normals = (ends[:, 1] - ends[:, 0])[:, ::-1] * [1, -1]
    # Each probe lies outside the middle of its edge, by 1e-4 of the edge's length.
    probes = mesh.midsides[is_outer] + 1e-4 * outward_normals

    centres = mesh.nodes.mean(axis=1)
    radii = np.linalg.norm(mesh.nodes - centres[:, None], axis=2).max(axis=1)
    probes_near = KDTree(probes).query_ball_point(centres, radii)
    triangles = np.repeat(np.arange(len(mesh)), [len(near) for near in probes_near])
    points = probes[np.concatenate(probes_near).astype(int)]

    corners = quarters[triangles] - points[:, None, None]
    is_in_quarter = (cross(corners, np.roll(corners, -1, axis=2)) >= 0).all(axis=2)
    is_covered = is_in_quarter.any(axis=1)
    return points[is_covered.argmax()] if is_covered.any() else None


def check_constraints(
    frames: Sequence[Lattice], constrained: dict[str, Array], where: Locator, axes: Sequence[int] = (0, 1)
) -> None:
    """Refuse a file's constraints within the cell, where they add stiffness. On its sides they are boundary conditions.

    The cell's sides are those across the vectors `axes` of each of the `frames`. `constrained` holds the places of the
    nodes that each constraint binds, by its title. A node is within the cell if it is over 0.002 cell widths from all
    sides. A frame is a `Lattice` that has two opposite sides at the fractions ±½ of such a vector.
    """
    for title, points in constrained.items():
        depths = np.hstack([((0.5 - np.abs(frame.fractions(points))) * frame.edges)[:, axes] for frame in frames])
        is_within = (depths > 2e-3).all(axis=1)
        if is_within.any():
            raise InputError(
                f"{title} binds the node at {where(points[is_within.argmax()])}, within the cell, which rmmfit cannot "
                "do. Remove it, and join the parts there by shared nodes."
            )


def check_lattice(mesh: Triangulation, where: Locator) -> None:
    """Refuse a cell unless the solid of its infinite lattice is one body that is held together along edges."""
    _check_point_contacts(mesh, where)
    pieces = mesh.pieces()
    piece_count = pieces.max() + 1
    links, steps = _links_to_next_cells(mesh, pieces)
    bodies = component_labels(piece_count, links)

    # A body reaches all of its copies exactly if they are one body on a periodic block of 2×2 cells.
    # There, the piece p of the cell c has the number p + c × piece_count.
    block_links = []
    for cell in product((0, 1), repeat=2):
        next_cells = (steps + cell) % 2
        first_ends = links[:, 0] + piece_count * np.ravel_multi_index(cell, (2, 2))
        second_ends = links[:, 1] + piece_count * np.ravel_multi_index(next_cells.T, (2, 2))
        block_links.append(np.stack([first_ends, second_ends], axis=1))
    block_bodies = component_labels(4 * piece_count, np.concatenate(block_links)).reshape(4, piece_count)
    is_spanning = (block_bodies == block_bodies[0]).all(axis=0)
    if not is_spanning.any():
        raise InputError(
            "The void cuts the lattice apart: no solid path crosses the cell in both x and y, so it has no "
            f"stiffness in some direction. The gap runs past {where(mesh.edge_midsides[free_edges(mesh)][0])}. "
            "Bridge it, or fill it with a soft material instead of a void."
        )
    is_loose = bodies[pieces] != bodies[is_spanning.argmax()]
    if is_loose.any():
        raise InputError(
            f"A floating island of solid at {where(mesh.nodes[is_loose.argmax()].mean(axis=0))} is not connected "
            "to the rest. Connect it, or remove it: it carries no load."
        )


def _check_point_contacts(mesh: Triangulation, where: Locator) -> None:
    """Refuse solids that touch in a point. More than the usual two edges of a void's outline meet there."""
    vertices = mesh.periodic_map(mesh.points)
    free_edge_counts = np.bincount(vertices.labels[mesh.edges[free_edges(mesh)]].ravel(), minlength=vertices.count)
    is_contact = free_edge_counts > 2
    if is_contact.any():
        place = where(mesh.points[is_contact[vertices.labels].argmax()])
        others = f" and at {is_contact.sum() - 1} more" if is_contact.sum() > 1 else ""
        raise InputError(
            f"Solids touch in a single point at {place}{others}. A point carries no load, so the result would depend "
            "on the mesh. Give the joint a width, or open a gap."
        )


def _links_to_next_cells(mesh: Triangulation, pieces: Array) -> tuple[Array, Array]:
    """Pairs of pieces that share an edge across the cell's sides, and the lattice step from the first to the second.

    `pieces` has the piece of each triangle. Both results have the shape (links, 2).
    """
    piece_of_edge = np.empty(len(mesh.edges), dtype=np.int64)
    piece_of_edge[mesh.triangle_edges] = pieces[:, None]
    edges = mesh.periodic_map(mesh.edge_midsides)
    is_high = edges.steps.any(axis=1)
    low_edge_of_label = np.full(edges.count, -1)
    low_edge_of_label[edges.labels[~is_high]] = np.flatnonzero(~is_high)
    opposite_edges = low_edge_of_label[edges.labels]
    is_linked = is_high & (opposite_edges >= 0)
    links = np.stack([piece_of_edge[is_linked], piece_of_edge[opposite_edges[is_linked]]], axis=1)
    return links, edges.steps[is_linked]
