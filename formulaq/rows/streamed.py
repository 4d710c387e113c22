"""Rows that are too many to hold as one dense array. Each pass loads them a part at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from formulaq._threads import own_threads, thread_map
from formulaq.errors import DataError
from formulaq.rows.block import Block
from formulaq.rows.memory import MemoryRows
from formulaq.rows.passes import Pass, Task, drive, together

R = TypeVar("R")
# Tasks that share passes hold their bands at the same time.
_TASKS_TOGETHER = 12
# Each part numbers its rows from its own multiple of this.
_ROW_NUMBERS = 2**36


@dataclass(frozen=True)
class StreamedRows:
    parts: Sequence[Any]
    load: Callable[[Any], Block]
    n: int
    steps: tuple[Callable[[Block], Block], ...] = ()
    checksums: set[int] = field(default_factory=set)  # one for each different reading

    def run(self, task: Task[R]) -> R:
        return drive(task, self.execute)

    def run_all(self, tasks: Sequence[Task[R]]) -> list[R]:
        batches = (tasks[at : at + _TASKS_TOGETHER] for at in range(0, len(tasks), _TASKS_TOGETHER))
        return [result for batch in batches for result in self.run(together(batch))]

    def mapped(self, function: Callable[[Block], Block]) -> Self:
        return replace(self, steps=(*self.steps, function))

    def execute(self, passes: list[Pass]) -> list[Any]:
        function = partial(_run_passes, self.load, self.steps, passes)
        merge = partial(_merge_results, [sum, *(one.merge for one in passes)])
        checksum, *results = self.reduce(function, merge)
        self.checksums.add(checksum % 2**64)
        if len(self.checksums) > 1:
            raise DataError(
                "The Dask frame gave other rows, or another order, when it was read again, as it "
                "may after a shuffle or a random draw. Call .persist(), or write it to Parquet."
            )
        return results

    def reduce(self, function: Callable[[Any, int], Any], merge: Callable[[list[Any]], Any]) -> Any:
        """Merge `function(part, its number)` over all parts."""
        return merge(thread_map(lambda at: function(self.parts[at], at), range(len(self.parts))))


def _checksum(block: Block) -> int:
    """Of a regression's rows in their order, since the solver knows a row by its position; of a
    covariance's in any order."""
    hashes = np.zeros(len(block), dtype=np.uint64)
    for column in (*block.X, block.y, block.w, block.cluster):
        if column is not None:
            hashes ^= column.view(np.uint64)
            hashes *= np.uint64(0x9E3779B97F4A7C15)
            hashes ^= hashes >> np.uint64(32)
    if block.y is None:
        return int(hashes.sum())
    return int(hashes @ np.arange(1, 2 * len(block), 2, dtype=np.uint64))


def _run_passes(
    load: Callable[[Any], Block],
    steps: tuple[Callable[[Block], Block], ...],
    passes: list[Pass],
    part: Any,
    number: int,
) -> list[Any] | None:
    with own_threads(1):
        block = load(part)
        if not len(block):
            return None
        checksum = _checksum(block)
        for step in steps:
            block = step(block)
        return [checksum, *MemoryRows(replace(block, start=number * _ROW_NUMBERS)).execute(passes)]


def _merge_results(merges: list[Any], parts: list[Any]) -> list[Any] | None:
    parts = [part for part in parts if part is not None]
    return [merge(list(results)) for merge, results in zip(merges, zip(*parts))] if parts else None
