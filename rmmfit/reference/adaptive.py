"""Refining the cell's mesh until every energy meets the tolerance."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rmmfit import modes
from rmmfit.arrays import Array
from rmmfit.cell.refine import bisect
from rmmfit.fem.elastic import elastic_body
from rmmfit.reference.specimens import Energies, Specimens
from rmmfit.reference.whole import clamped_solutions, periodic_solutions
from rmmfit.tensors import whitening

log = logging.getLogger(__name__)
_MOST_ROUNDS = 14
# Shorter edges, in cell widths, would come too close to the distance at which points count as one.
_SHORTEST_EDGE = 1e-7


@dataclass(frozen=True)
class Converged:
    specimens: Specimens
    degree: int
    energies: Energies
    errors: Array


def converge(specimens: Specimens, sizes: Sequence[int], tolerance: float, max_dofs: int) -> Converged:
    """Stops short of the tolerance if the cell would pass `max_dofs`; the errors then say so."""
    # The higher degree is the better buy, but it must leave room for refinement.
    degree = 4 if specimens.cell.dofs(4) <= max_dofs / 2 else 3
    for remaining in reversed(range(_MOST_ROUNDS)):
        cell = specimens.cell
        energies, errors = specimens.solve(degree, sizes)
        log.info(f"Reference: degree {degree}, {cell.dofs(degree):,} dofs a cell, estimated error {errors.max():.1e}")
        if errors.max() <= tolerance or not remaining or cell.dofs(degree) >= max_dofs:
            break
        chosen = _worst_triangles(specimens, degree, share=float(np.clip(1 - 0.4 * tolerance / errors.max(), 0.6, 0.9)))
        finer = bisect(cell, chosen)
        if not len(chosen) or finer.dofs(degree) > max_dofs:
            break
        specimens = replace(specimens, cell=finer)
    return Converged(specimens, degree, energies, errors)


def _worst_triangles(specimens: Specimens, degree: int, share: float) -> Array:
    """The fewest triangles that hold this share of the error, in the clamped and the periodic cell."""
    cell = specimens.cell

    def indicators() -> Array:
        with elastic_body(specimens.team.alone().comm, cell, specimens.stiffnesses, degree) as body:
            families = (clamped_solutions(body, cell.extent) @ modes.STRAINING, periodic_solutions(body, cell.extent))
            # At unit energy, a soft mode counts as much as a stiff one.
            return body.roughness(np.hstack([u @ whitening(body.energy_matrix(u)) for u in families]))

    # One rank decides, so that the mesh does not depend on the number of ranks.
    errors = specimens.team.once(indicators)
    order = np.argsort(-errors)
    chosen = order[: np.searchsorted(np.cumsum(errors[order]), share * errors.sum()) + 1]
    return chosen[cell.edge_lengths[cell.triangle_edges[chosen]].min(axis=1) > _SHORTEST_EDGE]
