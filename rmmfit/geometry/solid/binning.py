"""Merging a scan's voxels into larger ones, so that each material keeps its share of the cell."""

import numpy as np

from rmmfit.arrays import Array
from rmmfit.deferred import ndimage
from rmmfit.geometry.solid.shares import summed_between

# Between merged voxels that hold equally much of a material, what their neighbours hold decides, with this weight.
_NEIGHBOURS_WEIGHT = 0.01


def binned(phases: Array, factor: int) -> Array:
    """The phases of voxels that are about `factor` times as long along each axis, and fill the same cell.

    A vote in each merged voxel would lose thin parts, and with them a rare material. So the materials choose in turn,
    the rarest first. Each takes the voxels that hold most of it, until it has its share.
    """
    counts = [max(round(count / factor), 1) for count in phases.shape]
    old_planes = [np.linspace(0, new, old + 1) for old, new in zip(phases.shape, counts, strict=True)]
    new_planes = [np.arange(count + 1.0) for count in counts]
    present = [phase for phase in range(phases.min(), phases.max() + 1) if (phases == phase).any()]
    *rarer, commonest = sorted(present, key=lambda phase: np.count_nonzero(phases == phase))

    merged = np.full(counts, commonest, dtype=phases.dtype)
    for phase in rarer:
        shares = summed_between(phases == phase, old_planes, new_planes)
        claims = shares + _NEIGHBOURS_WEIGHT * ndimage.gaussian_filter(shares, 1, mode="wrap")
        claims[merged != commonest] = -1
        strongest_first = np.argsort(-claims.round(9), axis=None, kind="stable")
        merged.flat[strongest_first[: round(shares.sum())]] = phase
    return merged
