"""Rows in memory: views of one array, small enough to stay in cache, shared among threads."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from formulaq._threads import thread_map
from formulaq.rows.block import Block
from formulaq.rows.passes import Pass, Rows, Task, drive
from formulaq.rows.sparse import is_sparse

R = TypeVar("R")
_NUMBERS_IN_A_BLOCK = 2**19
_WORTH_SPLITTING = 3


class MemoryRows:
    def __init__(self, whole: Block, split: bool = True) -> None:
        self.whole, self.n = whole, len(whole)
        # The split depends on the shape alone, so sums round alike for any number of threads.
        count = -(-self.n // max(2048, _NUMBERS_IN_A_BLOCK // (whole.X.shape[0] + 4)))
        self.blocks = [whole]
        if split and count > _WORTH_SPLITTING and not is_sparse(whole.X):
            size = -(-self.n // count)
            starts = range(0, self.n, size)
            self.blocks = [whole.select(slice(at, at + size), whole.start + at) for at in starts]

    def run(self, task: Task[R]) -> R:
        return drive(task, self.execute)

    def run_all(self, tasks: Sequence[Task[R]]) -> list[R]:
        # With many blocks the threads share each pass instead, and memory does not multiply.
        return thread_map(self.run, tasks, self.whole.X.size > 50_000 and len(self.blocks) < 16)

    def mapped(self, function: Callable[[Block], Block]) -> "MemoryRows":
        return MemoryRows(function(self.whole))

    def redrawn(self, **vectors: Any) -> "MemoryRows":
        """The same X under another response or other weights, with nothing copied."""
        rows = MemoryRows(replace(self.whole, **vectors))
        for new, old in zip(rows.blocks, self.blocks):
            new.derived = old.derived
        return rows

    def execute(self, passes: list[Pass]) -> list[Any]:
        if len(self.blocks) == 1:
            return [one.merge([one.function(self.whole, *one.arguments)]) for one in passes]
        parts = thread_map(
            lambda block: [one.function(block, *one.arguments) for one in passes], self.blocks
        )
        return [one.merge(list(results)) for one, results in zip(passes, zip(*parts))]


def whole(rows: Rows) -> Block:
    """All rows at once, for the methods that are refused on Dask."""
    assert isinstance(rows, MemoryRows)
    return rows.whole
