"""An interface with few functions, for assemblies of many solid cells.

It has the polynomials of low degree, and next to them whatever the periodic cell's solutions do beyond those. These
hold the singularities at the corners of a face's patches, which no polynomial follows.
"""

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array, left_singular
from rmmfit.mechanics.parity import parity_classes
from rmmfit.resolved.cell_problems import solve_periodic
from rmmfit.resolved.face_reduction import HIGHEST_DEGREE, new_directions
from rmmfit.resolved.superelement import Recombination, Superelement

# The periodic solutions count as functions of this degree.
LOWEST_DEGREE = 3
# A smaller motion under a unit strain is left out. It is in cell widths, as a root mean square over a patch.
_NEGLIGIBLE = 3e-4


def enriched(cell: Superelement) -> Superelement:
    """The superelement on new functions, of which those up to LOWEST_DEGREE span the periodic cell's solutions too.

    `Superelement.up_to` can then drop the higher degrees without losing those solutions. A patch is a connected part of
    a face with polynomials of its own; see `face_reduction`. An interface without patches stays as it is.
    """
    interface = cell.interface
    if not interface.has_patches:
        return cell
    strained = [parity for parity in parity_classes(cell.mirrors) if parity.unit_strains.size]
    periodic = [solve_periodic(cell, parity).displacements for parity in strained]
    # Each component of each periodic solution is one scalar field on the interface: shape (functions, fields).
    traces = np.hstack([displacements.reshape(len(interface), -1) for displacements in periodic])

    # Each patch begins with its constant function. Periodic images of a patch must get the same new functions.
    patch_starts = np.flatnonzero(interface.degrees == 0)
    # Under the label of a patch's constant: its new functions as columns over the old, their degrees and their labels.
    by_first_label: dict[int, tuple[Array, Array, Array]] = {}
    label_count = 0
    for patch in np.split(np.arange(len(interface)), patch_starts[1:]):
        if (first_label := int(interface.labels[patch[0]])) not in by_first_label:
            point_count = interface.projection[patch[:1]].nnz
            block, degrees = _enriched_patch(interface.degrees[patch], traces[patch] / np.sqrt(point_count))
            by_first_label[first_label] = (block, degrees, label_count + np.arange(len(degrees)))
            label_count += len(degrees)

    blocks, patch_degrees, patch_labels = zip(*map(by_first_label.get, interface.labels[patch_starts]), strict=True)
    basis = sparse.csr_array(sparse.block_diag([sparse.coo_array(block) for block in blocks]))
    basis.eliminate_zeros()
    prototypes = np.repeat(patch_starts, [len(degrees) for degrees in patch_degrees])
    labels = np.concatenate(patch_labels)
    change = Recombination(basis, basis.T, prototypes, labels, np.concatenate(patch_degrees))
    return cell.on(interface.recombined(change), basis)


def _enriched_patch(degrees: Array, traces: Array) -> tuple[Array, Array]:
    """New orthonormal functions for one patch, as columns over its old ones, and their degrees.

    `degrees` are those of the old functions, and `traces` (functions, fields) the coefficients of the fields to keep.
    """
    units = np.eye(len(degrees))
    is_low = degrees <= LOWEST_DEGREE
    directions, sizes = left_singular(traces[~is_low])
    basis = np.hstack([units[:, is_low], units[:, ~is_low] @ directions[:, sizes > _NEGLIGIBLE]])
    new_degrees = [*degrees[is_low], *[LOWEST_DEGREE] * (basis.shape[1] - is_low.sum())]
    for degree in range(LOWEST_DEGREE + 1, HIGHEST_DEGREE + 1):
        directions, sizes = new_directions(units[:, degrees == degree], basis)
        # A polynomial that the basis already spans to this accuracy is left out.
        is_new = sizes > 1e-4
        basis = np.hstack([basis, directions[:, is_new]])
        new_degrees += [degree] * np.count_nonzero(is_new)
    return basis, np.array(new_degrees)
