"""What kind each of a cell's Bloch waves is: its parity under the cell's mirrors, and how it moves the cell's mass."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from rmmfit.arrays import Array, batches
from rmmfit.geometry.plane.symmetry import CellSymmetry
from rmmfit.mechanics.branches import WaveTraits, directions_of, mirrors_along
from rmmfit.resolved.bloch.problem import BlochModes
from rmmfit.resolved.bloch.reduction import ReducedCell
from rmmfit.resolved.bloch.zone import is_centre

# A wave is compared with its mirror image at one node in each of so many by so many parts of the cell.
_BINS = 24
# A sum of shares that is this near a whole number is that number, and the rest is the error of the comparison.
_WHOLE = 0.2


@dataclass(frozen=True)
class Mirror:
    """A map x → x·R + t that keeps the cell, with the reflection R in its `matrix`.

    `at_nodes` and `at_images` (nodes, 2, basis) are the basis's displacements at some nodes, and at the nodes nearest
    to their images in the cell. `offsets` (nodes, 2) are the lattice vectors that lead on from there to the images
    themselves, less t.
    """

    matrix: Array
    at_nodes: Array
    at_images: Array
    offsets: Array

    def even_shares(self, wavevector: Array, coefficients: Array) -> Array:
        """How much of each wave is even, from 0 to 1, at a Cartesian wavevector k along the mirror line.

        The image of a wave u is exp(−i k·t) R u(x·R + t). Each image is written as a combination of the given waves.
        Waves of one frequency may mix their parities, but their shares still add up to the number of even ones.
        `coefficients` (basis, waves) gives the waves, and the result has the shape (waves,).
        """
        waves = self.at_nodes @ coefficients
        bloch_factors = np.exp(1j * self.offsets @ wavevector)
        reflected = self.matrix @ (self.at_images @ coefficients)
        images = bloch_factors[:, None, None] * reflected
        count = coefficients.shape[1]
        combinations, *_ = np.linalg.lstsq(waves.reshape(-1, count), images.reshape(-1, count), rcond=1e-6)
        return (1 + combinations.diagonal().real.clip(-1, 1)) / 2


class WaveKinds:
    """Tells the waves of a reduced cell apart. Only the rank that has the cell can use it."""

    def __init__(self, cell: ReducedCell, symmetry: CellSymmetry) -> None:
        self._cell = cell
        self._symmetry = symmetry
        self._lattice = cell.condensed.mesh.lattice
        self._nodes = cell.condensed.body.nodes
        self._basis = cell.basis.reshape(len(self._nodes), 2, -1)
        self._mirrors: dict[bytes, Mirror | None] = {}

    def mirror_along(self, direction: Array) -> Mirror | None:
        """The cell's mirror or glide line along a unit vector, if it has one."""
        (matrix,) = mirrors_along(direction[None])
        key = (np.round(matrix, 3) + 0.0).tobytes()
        if key not in self._mirrors:
            shift = self._symmetry.shift_of(matrix)
            self._mirrors[key] = None if shift is None else self._mirror(matrix, shift)
        return self._mirrors[key]

    def _mirror(self, matrix: Array, shift: Array) -> Mirror:
        """The map x → x·R + t. As the mesh need not be symmetric, nodes are chosen whose images lie near others."""
        images = self._nodes @ matrix + shift
        within_cell = self._lattice.wrapped(images)
        distances, nearest = self._tree.query(within_cell)
        # The cell is divided into bins. Each supplies the one node whose image lies nearest to a node.
        columns, rows = np.floor(_BINS * self._lattice.fractions(self._nodes)).T
        best_first = np.argsort(distances)
        bins = columns + 2 * _BINS * rows
        _, firsts = np.unique(bins[best_first], return_index=True)
        chosen = best_first[firsts]
        offsets = (images - within_cell)[chosen] - shift
        return Mirror(matrix, self._basis[chosen], self._basis[nearest[chosen]], offsets)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._nodes)

    def traits(self, wavevectors: Array) -> tuple[WaveTraits, Array]:
        """The traits of the lowest waves at Cartesian wavevectors, and which of those lie on a mirror line.

        The wavevectors have the shape (wavevectors, 2), and the second result is a mask over them.
        """
        reduced = self._lattice.phases(wavevectors)
        by_wavevector = [self._cell.modes_in_basis(wavevector) for wavevector in reduced]
        count = min(len(modes.eigenvalues) for modes in by_wavevector)
        by_wavevector = [BlochModes(values[:count], motions[:, :count]) for values, motions in by_wavevector]
        eigenvalues = np.array([modes.eigenvalues for modes in by_wavevector]).clip(min=0)
        # At the zone's centre, the two rigid translations have no frequency.
        eigenvalues[is_centre(reduced), :2] = 0

        # The zone's centre lies on every mirror line, and a wave there has another parity under each.
        directions = zip(directions_of(wavevectors), is_centre(reduced), strict=True)
        mirrors = [None if is_at_centre else self.mirror_along(direction) for direction, is_at_centre in directions]
        is_even = np.zeros(eigenvalues.shape, dtype=bool)
        for row, (mirror, modes) in enumerate(zip(mirrors, by_wavevector, strict=True)):
            if mirror:
                is_even[row] = _rounded_in_turn(mirror.even_shares(wavevectors[row], modes.motions))
        coefficients = np.array([modes.motions for modes in by_wavevector])
        mean_motions = (self._momenta(wavevectors) @ coefficients).swapaxes(1, 2)
        return WaveTraits(eigenvalues, is_even, mean_motions), np.array([mirror is not None for mirror in mirrors])

    def _momenta(self, wavevectors: Array) -> Array:
        """∫ ρ u exp(−i k·x) for each motion u of the basis: shape (wavevectors, 2, basis)."""
        node_masses = self._cell.condensed.mass.sum(axis=1)[::2]
        by_node = self._basis.reshape(len(self._nodes), -1)
        parts = []
        for batch in batches(wavevectors, len(self._nodes)):
            angles = batch @ self._nodes.T
            parts.append((node_masses * np.cos(angles)) @ by_node - 1j * ((node_masses * np.sin(angles)) @ by_node))
        return np.concatenate(parts).reshape(len(wavevectors), 2, -1)


def _rounded_in_turn(even_shares: Array) -> Array:
    """Which waves count as even. What rounding takes from one wave is given to the next, with which it was mixed."""
    is_even = []
    carried = 0.0
    for share in even_shares:
        total = carried + share
        is_even.append(total >= 0.5)
        remainder = total - 1 if total >= 0.5 else total
        carried = remainder if abs(remainder) > _WHOLE else 0.0
    return np.array(is_even)
