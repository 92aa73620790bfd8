"""Merging a scan's voxels into larger ones, so that each material keeps its share of the cell."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import ndimage
from rmmfit.geometry.solid.shares import summed_between

# Between merged voxels that hold equally much of a material, what their neighbours hold decides, with this weight.
_NEIGHBOURS_WEIGHT = 0.01
# The user is told if more than this share of a material's voxels was chosen from among equal ones.
_RAGGED = 0.05
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def binned(phases: Array, factor: int, notes: list[str]) -> Array:
    """The phases of voxels that are about `factor` times as long along each axis, and fill the same cell.

    A vote in each merged voxel would lose thin parts, and with them a rare material. So the materials choose in turn,
    the rarest first. Each takes the voxels that hold most of it, until it has its share. Notes are appended.
    """
    counts = [max(round(count / factor), 1) for count in phases.shape]
    old_planes = [np.linspace(0, new, old + 1) for old, new in zip(phases.shape, counts, strict=True)]
    new_planes = [np.arange(count + 1.0) for count in counts]
    present = [phase for phase in range(phases.min(), phases.max() + 1) if (phases == phase).any()]
    *rarer, commonest = sorted(present, key=lambda phase: np.count_nonzero(phases == phase))

    merged = np.full(counts, commonest, dtype=phases.dtype)
    # Voxels with equal claims are taken in a scattered order, which keeps the share in every part of the cell.
    scattered = (np.arange(merged.size) * _GOLDEN_RATIO) % 1
    is_ragged = False
    for phase in rarer:
        shares = summed_between(phases == phase, old_planes, new_planes)
        claims = shares + _NEIGHBOURS_WEIGHT * ndimage.gaussian_filter(shares, 1, mode="wrap")
        # A voxel that a rarer material has taken comes last.
        claims[merged != commonest] = -1
        claims = claims.round(9).ravel()
        taken, left = np.split(np.lexsort((scattered, -claims)), [round(shares.sum())])
        merged.flat[taken] = phase
        if len(taken):
            # Of the voxels that tie with the last one taken, some were taken and others left, by chance alone.
            weakest = claims[taken[-1]]
            split_evenly = min(np.count_nonzero(claims[voxels] == weakest) for voxels in (taken, left))
            is_ragged |= bool(split_evenly > _RAGGED * len(taken))

    notes.append(
        f"cell.bin has merged the voxels into {' × '.join(map(str, counts))}, with the same shares of the materials. "
        "The stated error does not cover what this changes in the geometry."
    )
    if is_ragged:
        notes.append(
            "Flat walls end within merged voxels, so keeping their share has made them ragged, which can change the "
            "stiffness much. Choose a cell.bin that divides their thickness, or leave it out."
        )
    return merged
