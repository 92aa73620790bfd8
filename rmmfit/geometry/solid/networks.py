"""Which of a solid cell's pieces make up the network that carries load, whether they are of elements or of voxels.

A piece is connected within the cell. A body is a set of pieces that are joined across the cell's faces too. A body that
reaches its own copies in other cells carries load.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from rmmfit.arrays import Array
from rmmfit.errors import InputError
from rmmfit.geometry.labels import component_labels

# If more of the solid on two opposite faces than this meets void, the cell may not be one period.
_UNPAIRED = 0.05
_ONE_NETWORK = (
    "rmmfit fits one continuum, so it cannot describe parts that move on their own. Fill the void with a soft "
    "material, join the parts, or give each as a cell of its own."
)


@dataclass(frozen=True, eq=False)
class Pieces:
    """The pieces of a tile, by their `volumes`, and how they meet the neighbouring tiles.

    For each axis without a mirror plane, `across` has the pairs (pairs, 2) of a piece on the high face and the piece of
    the next cell that it meets. For each other axis, `on_planes` has the pieces on the mirror plane and those on the
    cell's face. `place_of` says where a piece lies, in the user's terms.
    """

    volumes: Array
    across: dict[int, Array]
    on_planes: dict[int, tuple[Array, Array]]
    place_of: Callable[[int], str]

    @cached_property
    def _links(self) -> Array:
        """The pairs (links, 2) of `across` for all axes, one axis after another."""
        return np.concatenate([np.zeros((0, 2), dtype=np.int64), *self.across.values()])

    @cached_property
    def bodies(self) -> Array:
        """The label of each piece's body."""
        return component_labels(len(self.volumes), self._links)

    def _place_of_body(self, body: int) -> str:
        """Where the body's largest piece lies."""
        return self.place_of(int(np.where(self.bodies == body, self.volumes, -1).argmax()))

    def in_network(self, face_mismatch: str = "") -> Array:
        """Which pieces belong to the one body that must carry load in x, y and z.

        `face_mismatch`, unless it is empty, is the message to give if no body carries load.
        """
        periods = self._periods()
        volumes = np.bincount(self.bodies, self.volumes)
        spanning = [body for body, vectors in periods.items() if np.linalg.matrix_rank(vectors) == 3]
        if not spanning:
            raise InputError(
                face_mismatch
                or "The void cuts the lattice apart: no solid path crosses the cell in x, y and z, so it has no "
                f"stiffness in some direction. Its largest piece is at {self._place_of_body(int(volumes.argmax()))}. "
                "Bridge the gaps, or fill them with a soft material instead of a void."
            )
        main = max(spanning, key=lambda body: volumes[body])
        if others := [body for body in periods if body != main]:
            other = max(others, key=lambda body: volumes[body])
            kind = "load-bearing networks" if other in spanning else "load-bearing parts, a network and a rod or sheet,"
            raise InputError(
                f"The cell holds two {kind} that share no face, at {self._place_of_body(main)} and at "
                f"{self._place_of_body(other)}. Both run through the lattice, so neither is loose. {_ONE_NETWORK}"
            )
        # The periods span a sublattice. Each of its cosets is a network of its own, and their number is the greatest
        # common divisor of the determinants of all triples of periods.
        determinants = [round(np.linalg.det(triple)) for triple in combinations(periods[main], 3)]
        if (networks := int(np.gcd.reduce(determinants))) > 1:
            raise InputError(
                f"From cell to cell, the solid forms {networks} load-bearing networks that interpenetrate but share no "
                f"face. {_ONE_NETWORK}"
            )
        return self.bodies == main

    def _periods(self) -> dict[int, Array]:
        """For each body that reaches copies of itself, the lattice vectors (vectors, 3) that lead to them.

        They count whole cells along each axis. A spanning tree puts each piece of a body into some cell of the lattice.
        A link that is not in the tree then closes a loop, which ends in another cell if the body runs on.
        """
        links = self._links
        units = np.eye(3, dtype=np.int64)
        # Each link leads one cell on along its axis: shape (links, 3). If all axes are mirrored, there are no counts,
        # and 0 stands in for their empty list.
        steps = np.repeat(units[list(self.across)], [len(pairs) for pairs in self.across.values()] or 0, axis=0)
        step_between = {}
        for (first, second), step in zip(links.tolist(), steps, strict=True):
            step_between[first, second] = step
            step_between[second, first] = -step

        count = len(self.volumes)
        graph = sparse.csr_array((np.ones(len(links)), (links[:, 0], links[:, 1])), shape=(count, count))
        cell_of_piece = np.zeros((count, 3), dtype=np.int64)
        first_links = np.unique(self.bodies[links[:, 0]], return_index=True)[1]
        for root in links[first_links, 0].tolist():
            order, parents = sparse.csgraph.breadth_first_order(graph, root, directed=False)
            for piece in order[1:].tolist():
                cell_of_piece[piece] = cell_of_piece[parents[piece]] + step_between[parents[piece], piece]
        loops = cell_of_piece[links[:, 0]] + steps - cell_of_piece[links[:, 1]]
        # Each row has a body's label, and then one of its periods.
        rows = np.column_stack([self.bodies[links[:, 0]], loops])[loops.any(axis=1)].tolist()

        # Along a mirrored axis, a body runs on if it joins the mirror plane to the cell's face.
        for axis, (on_mirror, on_face) in self.on_planes.items():
            joining = np.intersect1d(self.bodies[on_mirror], self.bodies[on_face])
            rows += [[body, *units[axis].tolist()] for body in joining.tolist()]
        distinct = np.unique(np.array(rows, dtype=np.int64).reshape(-1, 4), axis=0)
        return {body: distinct[distinct[:, 0] == body, 1:] for body in np.unique(distinct[:, 0]).tolist()}

    def notes_on_loose(self, is_loose: Array, touches: Callable[[int], bool], may_drop: bool) -> list[str]:
        """A note on the pieces that are loose, if there are any. They are refused unless the user `may_drop` them.

        `is_loose` is a mask (pieces,). `touches` tells whether a piece touches the network, if only in points or along
        edges.
        """
        if not is_loose.any():
            return []
        largest = int(np.where(is_loose, self.volumes, -1).argmax())
        state = "touches the rest only in points or along edges" if touches(largest) else "floats free"
        images = ", and their mirror images" if self.on_planes else ""
        share = 100 * self.volumes[is_loose].sum() / self.volumes.sum()
        complaint = (
            f"A piece at {self.place_of(largest)} {state}. Loose pieces carry no load; there are "
            f"{len(np.unique(self.bodies[is_loose]))}{images}, with {share:.2g} % of the solid."
        )
        if not may_drop:
            raise InputError(f"{complaint} Join them to the rest, or set cell.drop_loose = true.")
        return [f"{complaint} They are left out."]


def notes_on_faces(axis: int, paired: float, on_both_faces: float) -> list[str]:
    """A note if the cell seems not to be one period along an axis.

    `paired` is the area in which solid meets solid in the next cell, and `on_both_faces` that of all solid on the two.
    """
    unpaired = 1 - 2 * paired / on_both_faces
    if unpaired <= _UNPAIRED:
        return []
    return [
        f"{100 * unpaired:.0f} % of the solid on the two faces normal to {'xyz'[axis]} meets void in the next cell. It "
        "is solved so; if the part is not like that, cut out exactly one period."
    ]
