"""The fields in the tiles of an assembled structure, from the displacements of their nodes."""

import numpy as np

from rmmfit.arrays import Array, renumbered
from rmmfit.fem.elastic_fields import named_fields
from rmmfit.results.fields import SampledFields
from rmmfit.structures.resolved.assembled import AssembledStructure

# By dimension: beyond so many elements, fields are sampled at their vertices alone.
_MOST_FINELY_SAMPLED = {2: 250_000, 3: 60_000}


def _divisions(structure: AssembledStructure) -> int:
    """Into how many parts each edge of an element is cut for the fields."""
    condensed = structure.condensed
    copies_by_piece = structure.assembly.has_piece.sum(axis=0)
    element_count = copies_by_piece @ np.bincount(condensed.element_pieces)
    is_small = element_count <= _MOST_FINELY_SAMPLED[structure.dimension]
    return 2 if is_small and condensed.body.degree > 1 else 1


def tile_fields(structure: AssembledStructure, tiles: Array, displacements: Array) -> SampledFields:
    """The fields in some tiles, from their displacements (dofs of the cell's mesh, tiles).

    The tiles must be of one group of `structure.alike_tiles`, since the first stands for all.
    """
    condensed = structure.condensed
    sampler = condensed.sampler(_divisions(structure))
    is_kept = structure.assembly.has_piece[tiles[0], condensed.element_pieces[sampler.elements]]
    # The points of a simplex lie in one element, so its first tells whether it is kept.
    is_kept_simplex = is_kept[sampler.simplices[:, 0]]
    simplices = renumbered(sampler.simplices[is_kept_simplex]).astype(np.int32)
    # Shape (tiles, points of one, components of u and then of the Voigt stress).
    values = sampler.values(displacements)
    values = values if is_kept.all() else values[:, is_kept]
    phases = np.tile(condensed.body.phases[sampler.elements[is_kept]], len(tiles))

    # The number of each tile's first point, by which its simplices are shifted.
    first_points = values.shape[1] * np.arange(len(tiles), dtype=np.int32)
    points = structure.tiling.placed(tiles, sampler.points[is_kept]).reshape(-1, structure.dimension)
    sampled = SampledFields(
        points,
        (simplices + first_points[:, None, None]).reshape(-1, simplices.shape[1]),
        named_fields(values.reshape(len(points), -1), phases, structure.dimension),
    )
    signs = structure.tiling.signs[tiles[0]]
    # In a reflected tile, components change their signs. The points are in place already.
    return sampled.reflected(signs).at(points) if (signs < 0).any() else sampled
