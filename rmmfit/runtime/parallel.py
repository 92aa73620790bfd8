"""Sharing independent tasks between MPI ranks, so that a failure on one rank reaches all."""

from __future__ import annotations

import os
import pickle
from collections import ChainMap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from rmmfit.deferred import MPI
from rmmfit.errors import ComputationError, describe


@dataclass(frozen=True)
class Team:
    """The ranks of a communicator. Every rank makes the same calls and gets the same answers."""

    comm: Any

    @staticmethod
    def world() -> Team:
        """All ranks of the job."""
        return Team(MPI.COMM_WORLD)

    @staticmethod
    def alone() -> Team:
        """This rank by itself."""
        return Team(MPI.COMM_SELF)

    @property
    def size(self) -> int:
        return int(self.comm.size)

    @property
    def is_root(self) -> bool:
        return bool(self.comm.rank == 0)

    def map[T, R](self, task: Callable[[T], R], items: Iterable[T]) -> list[R]:
        """Run item i on rank i mod size, and return all results everywhere, in the order of the items.

        If a task fails, all ranks raise the error of the lowest rank that has one. With RMMFIT_DEBUG set, a rank raises
        its own error at once instead, which keeps the traceback.
        """
        items = list(items)
        if self.size == 1:
            return [task(item) for item in items]
        results: list[R] = []
        failure = None
        try:
            results = [task(item) for item in items[self.comm.rank :: self.size]]
        except Exception as error:
            if os.environ.get("RMMFIT_DEBUG"):
                raise
            failure = portable(error)
        shares = self.comm.allgather((results, failure))
        for _, failure in shares:
            if failure is not None:
                raise failure
        by_rank = [rank_results for rank_results, _ in shares]
        return [by_rank[i % self.size][i // self.size] for i in range(len(items))]

    def map_balanced[T, R](self, task: Callable[[T], R], items: Sequence[T], effort: Callable[[T], float]) -> list[R]:
        """Share out items that take unequal times, and return all results everywhere, in the order of the items.

        `effort` gives a number in proportion to an item's time, which must be the same on all ranks. From the largest
        item down, each goes to the rank that has least to do so far. The first rank gets the largest.
        """
        efforts = [effort(item) for item in items]
        numbers_by_rank: list[list[int]] = [[] for _ in range(self.size)]
        loads = [0.0] * self.size
        for number in sorted(range(len(items)), key=lambda number: -efforts[number]):
            rank = loads.index(min(loads))
            numbers_by_rank[rank].append(number)
            loads[rank] += efforts[number]
        shares = self.map(lambda numbers: {number: task(items[number]) for number in numbers}, numbers_by_rank)
        results = ChainMap(*shares)
        return [results[number] for number in range(len(items))]

    def once[R](self, task: Callable[[], R]) -> R:
        """Run the task on the first rank only, and return its result on all."""
        return self.map(lambda _: task(), [None])[0]

    def everywhere[R](self, task: Callable[[], R]) -> list[R]:
        """Run the task on every rank, and return all results on all."""
        return self.map(lambda _: task(), range(self.size))

    def divide[T, R](self, task: Callable[[T, Team], R], items: Iterable[T]) -> list[R]:
        """Give each rank whole items if there are enough; otherwise let all ranks work on each.

        The task gets an item and the team that works on it. All ranks get all results, in the order of the items.
        """
        items = list(items)
        if len(items) >= self.size:
            return self.map(lambda item: task(item, Team.alone()), items)
        return [task(item, self) for item in items]


def portable(error: Exception) -> Exception:
    """The error itself if it can be sent to another process, and otherwise one with its message."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return ComputationError(describe(error))
    return error
