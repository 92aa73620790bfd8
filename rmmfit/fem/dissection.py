"""Cholesky's method by nested dissection over a grid of tiles, in which blocks that are alike share their factors.

The grid is halved again and again, down to single tiles. Going back up, each block of tiles eliminates the unknowns
that no tile outside it has, and passes its Schur complement on. In a periodic structure most blocks are copies of a
few, and each of those is factorised once.

An unknown is a place in the grid together with a label, packed into one key. A block's keys count from its first tile.
The label is a number that tells apart the unknowns at one place. K_ii, K_is and K_ss are the parts of a block's
stiffness on its inner and its shared unknowns.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg

from rmmfit.arrays import Array
from rmmfit.errors import ComputationError
from rmmfit.fem.dense import add_diagonal_block, add_off_diagonal_block, match, negative_square
from rmmfit.runtime.resources import all_cores

# The range of a key's place along each axis and of its label, by dimension. Together they take 62 bits.
_KEY_RANGES = {2: (1 << 21, 1 << 21, 1 << 20), 3: (1 << 14, 1 << 14, 1 << 14, 1 << 20)}
# Above so many unknowns, a block gains from several threads.
_THREADS_PAY = 1000
# Blocks with no more unknowns than this are kept for later structures, up to so many bytes in all.
_SMALL_BLOCK = 1500
_MOST_KEPT_BYTES = 4e8


def pack(places: Array, labels: Array | int) -> Array:
    """The keys of unknowns at places (unknowns, dimension) in the grid, with these labels.

    Keys are linear in the places, so adding `pack(shift, 0)` moves an unknown by that shift.
    """
    return np.ravel_multi_index((*places.T, labels), _KEY_RANGES[places.shape[-1]])


@dataclass(frozen=True)
class Leaf:
    """One kind of tile, which `identity` tells from others. `matrix` returns its stiffness on the unknowns `keys`.

    For each unknown, `total_uses` counts how often the tiles of the whole grid use it, and `uses` how often this does.
    A tile uses it twice if two of its pieces meet there. Tiles with the same `identity` must agree in all of these.
    """

    identity: Hashable
    keys: Array
    total_uses: Array
    uses: Array
    matrix: Callable[[], Array]


@dataclass(eq=False)
class Block:
    """A box of tiles, made of `parts` that each come with their shift (dimension,) from the box's first tile.

    The block eliminates the unknowns `inner`, and shares the unknowns `keys` with other tiles. Once it is factorised,
    `lower` is L in L Lᵀ = K_ii, `coupling` is L⁻¹ K_is, and `schur` has the upper triangle of K_ss − K_si K_ii⁻¹ K_is.
    `total_uses` and `uses` count, for each shared unknown, its uses by the whole grid and by this block.
    """

    parts: list[tuple[Block | Leaf, Array]]
    inner: Array
    keys: Array
    total_uses: Array
    uses: Array
    lower: Array | None = field(default=None, repr=False)
    coupling: Array | None = field(default=None, repr=False)
    schur: Array | None = field(default=None, repr=False)

    @staticmethod
    def of(parts: list[tuple[Block | Leaf, Array]]) -> Block:
        """The block of these parts. An unknown is inner if they account for all of its uses."""
        part_keys = np.concatenate([part.keys + pack(shift, 0) for part, shift in parts])
        keys, first_copies, key_numbers = np.unique(part_keys, return_index=True, return_inverse=True)
        total_uses = np.concatenate([part.total_uses for part, _ in parts])[first_copies]
        uses = np.bincount(key_numbers, np.concatenate([part.uses for part, _ in parts]), minlength=len(keys))
        is_shared = uses < total_uses
        return Block(parts, keys[~is_shared], keys[is_shared], total_uses[is_shared], uses[is_shared])

    @property
    def children(self) -> list[Block]:
        """Those of the parts that are blocks."""
        return [part for part, _ in self.parts if isinstance(part, Block)]

    @property
    def size(self) -> int:
        """The number of inner and shared unknowns."""
        return len(self.inner) + len(self.keys)

    @property
    def is_small(self) -> bool:
        """Whether the block is small enough to keep its Schur complement for later structures."""
        return self.size <= _SMALL_BLOCK

    @cached_property
    def is_small_throughout(self) -> bool:
        """Whether this block and all within it are small. Only then may it be kept, since it holds their factors."""
        return self.is_small and all(child.is_small_throughout for child in self.children)

    def factorise(self) -> None:
        """Sum the matrices of the parts, which must be factorised already, and eliminate the inner unknowns."""
        inner_matrix = np.zeros((len(self.inner), len(self.inner)))
        mixed_matrix = np.zeros((len(self.keys), len(self.inner)))  # K_si
        shared_parts = []
        for part, shift in self.parts:
            matrix = part.schur if isinstance(part, Block) else part.matrix()
            assert matrix is not None
            part_keys = part.keys + pack(shift, 0)
            inner = match(part_keys, self.inner)
            shared = match(part_keys, self.keys)
            add_diagonal_block(inner_matrix, matrix, inner)
            add_off_diagonal_block(mixed_matrix, matrix, shared, inner)
            shared_parts.append((matrix, shared))

        # The transposes are in Fortran's order, so LAPACK works in place.
        self.lower = inner_matrix
        self.coupling = mixed_matrix.T
        if len(self.inner):
            self.lower, status = linalg.lapack.dpotrf(inner_matrix.T, lower=1, clean=0, overwrite_a=1)
            if status:
                raise ComputationError(
                    "The resolved cells are singular. Lower the stiffness contrast, or thicken the thinnest parts."
                )
            self.coupling = _solve_triangular(self.lower, mixed_matrix.T, overwrite_b=True)
        self.schur = negative_square(self.coupling)
        for matrix, shared in shared_parts:
            add_diagonal_block(self.schur, matrix, shared)


def _solve_triangular(lower: Array | None, right: Array, **options: object) -> Array:
    """L⁻¹ b for the factor L = `lower` and b = `right`, or L⁻ᵀ b with the option trans="T"."""
    return linalg.solve_triangular(lower, right, lower=True, check_finite=False, **options)


class Dissection:
    """The solver for a grid of tiles. `kinds` has the number of each tile's leaf, or −1 where there is no tile.

    Making it only plans the blocks, so that its `cost` can be asked before `factorise` does the work.

    `known_blocks` may be shared by several grids of the same leaves, which then share their small blocks.
    """

    def __init__(self, kinds: Array, leaves: Sequence[Leaf], known_blocks: dict[Hashable, Block]) -> None:
        if sum(8 * block.size**2 for block in known_blocks.values()) > _MOST_KEPT_BYTES:
            known_blocks.clear()
        self._leaves = leaves
        self._known_blocks = known_blocks
        self._block_of_pattern: dict[Hashable, Block | None] = {}
        root = self._block(kinds)
        assert root is not None
        self._children_first = list(_depth_first(root, set()))
        self._corners = self._find_corners(root, kinds.ndim)

    def _block(self, kinds: Array) -> Block | None:
        """The block for a box of the grid, or None if that has no tile. Equal boxes get the same object."""
        pattern = (kinds.shape, kinds.tobytes())
        if pattern not in self._block_of_pattern:
            parts = self._parts(kinds)
            self._block_of_pattern[pattern] = self._block_of_parts(parts) if parts else None
        return self._block_of_pattern[pattern]

    def _block_of_parts(self, parts: list[tuple[Block | Leaf, Array]]) -> Block:
        """The block of these parts, from the known blocks if it is there. A small one is added to them."""
        name = tuple((part if isinstance(part, Block) else part.identity, *shift) for part, shift in parts)
        block = self._known_blocks.get(name) or Block.of(parts)
        if block.is_small_throughout:
            self._known_blocks[name] = block
        return block

    def _parts(self, kinds: Array) -> list[tuple[Block | Leaf, Array]]:
        """The two halves of a box across its longest axis, or the leaf of a single tile; each with its shift."""
        no_shift = np.zeros(kinds.ndim, dtype=int)
        if kinds.size == 1:
            return [(self._leaves[kinds.item()], no_shift)] if kinds.item() >= 0 else []
        axis = int(np.argmax(kinds.shape))
        shift = no_shift.copy()
        shift[axis] = kinds.shape[axis] // 2
        first_half, second_half = np.split(kinds, [shift[axis]], axis)
        halves = [(self._block(first_half), no_shift), (self._block(second_half), shift)]
        return [(block, place) for block, place in halves if block]

    def _find_corners(self, root: Block, dimension: int) -> dict[Block, Array]:
        """The places in the grid at which the copies of each block begin: shape (copies, dimension)."""
        from_parents = {root: [np.zeros((1, dimension), dtype=int)]}
        corners = {}
        for block in reversed(self._children_first):
            corners[block] = np.concatenate(from_parents[block])
            for part, shift in block.parts:
                if isinstance(part, Block):
                    from_parents.setdefault(part, []).append(corners[block] + shift)
        return corners

    def _schedule(self) -> Iterator[tuple[Block, list[Block]]]:
        """Each block that is not yet factorised, with the children whose Schur complement it is the last to need."""
        pending = [block for block in self._children_first if block.lower is None]
        parents_left = Counter(child for block in pending for child in set(block.children))
        for block in pending:
            children = set(block.children)
            parents_left.subtract(children)
            yield block, [child for child in children if not parents_left[child] and not child.is_small]

    def cost(self) -> tuple[float, float]:
        """What the factorisation takes: the most bytes at any time, and the floating-point operations."""
        # A block holds its factors and its Schur complement. `numbers` counts their entries that are held at a time.
        numbers = most_numbers = operations = 0.0
        for block, finished in self._schedule():
            numbers += len(block.inner) * block.size + len(block.keys) ** 2
            most_numbers = max(most_numbers, numbers)
            numbers -= sum(len(child.keys) ** 2 for child in finished)
            operations += (block.size**3 - len(block.keys) ** 3) / 3
        return 8 * most_numbers, operations

    def factorise(self) -> None:
        """Factorise every block, and free each large Schur complement as soon as it has been used."""
        with all_cores(max(block.size for block in self._children_first) > _THREADS_PAY):
            for block, finished in self._schedule():
                block.factorise()
                for child in finished:
                    child.schur = None

    def solve(self, loads: Array) -> Array:
        """Solve K u = f after `factorise`. Both have the shape (places along x, along y, ..., labels, load cases).

        Unknowns that no leaf has come back as zero. All copies of a block are treated at once, as further columns.
        """
        grid_shape = loads.shape[:-1]
        case_count = loads.shape[-1]
        right = loads.reshape(-1, case_count).copy()

        # Forward substitution: y_i = L⁻¹ f_i, and f_s loses couplingᵀ y_i.
        eliminated = []
        for block in self._children_first:
            if not len(block.inner):
                continue
            assert block.coupling is not None
            inner = self._rows(block, block.inner, grid_shape)
            shared = self._rows(block, block.keys, grid_shape)
            forward = _solve_triangular(block.lower, right[inner].reshape(len(inner), -1))
            # Copies of a block can share an unknown, so repeated rows must add up, as they do in `subtract.at`.
            shared_entries = case_count * shared[..., None] + np.arange(case_count)
            np.subtract.at(right.ravel(), shared_entries.ravel(), (block.coupling.T @ forward).ravel())
            eliminated.append((block, forward, inner, shared))

        # Back substitution: u_i = L⁻ᵀ (y_i − coupling u_s).
        solution = np.zeros_like(right)
        for block, forward, inner, shared in reversed(eliminated):
            shared_values = solution[shared].reshape(len(shared), forward.shape[1])
            inner_values = _solve_triangular(block.lower, forward - block.coupling @ shared_values, trans="T")
            solution[inner] = inner_values.reshape(*inner.shape, case_count)
        return solution.reshape(loads.shape)

    def _rows(self, block: Block, keys: Array, grid_shape: tuple[int, ...]) -> Array:
        """The rows of a block's keys in an array over the whole grid, for each of its copies: shape (keys, copies)."""
        places_and_labels = np.unravel_index(keys, _KEY_RANGES[len(grid_shape) - 1])
        first_rows = np.ravel_multi_index((*self._corners[block].T, 0), grid_shape)
        return np.ravel_multi_index(places_and_labels, grid_shape)[:, None] + first_rows


def _depth_first(block: Block, seen: set[Block]) -> Iterator[Block]:
    """Each distinct block after its children. In this order, few Schur complements wait at a time."""
    if block not in seen:
        seen.add(block)
        for child in block.children:
            yield from _depth_first(child, seen)
        yield block
