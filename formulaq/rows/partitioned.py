"""Rows in the partitions of a Dask frame. Each pass reads them afresh and keeps nothing."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import dask
import numpy as np

from formulaq._progress import is_shown, progress_bar
from formulaq._threads import own_threads
from formulaq.errors import DataError
from formulaq.rows.block import Block
from formulaq.rows.memory import MemoryRows
from formulaq.rows.passes import Pass, Task, drive, together

R = TypeVar("R")
_FAN_IN = 8
# Tasks that share passes hold their bands at the same time.
_TASKS_TOGETHER = 12
# Each partition numbers its rows from its own multiple of this.
_ROW_NUMBERS = 2**36


def reduce_partitions(
    partitions: Sequence[Any],
    function: Callable[[Any, int], Any],
    merge: Callable[[list[Any]], Any],
    progress: bool | None,
) -> Any:
    """Merge `function(partition, its number)` over all partitions, on the active scheduler."""
    # As closures, their arguments are opaque to Dask, which would otherwise rebuild them.
    apply = dask.delayed(lambda partition, number: function(partition, number))
    combine = dask.delayed(lambda *parts: merge(list(parts)))
    level = [apply(partition, number) for number, partition in enumerate(partitions)]
    while len(level) > 1:
        level = [combine(*level[at : at + _FAN_IN]) for at in range(0, len(level), _FAN_IN)]
    return _compute(level[0], progress) if is_shown(progress) else level[0].compute()


def _compute(result: Any, progress: bool | None) -> Any:
    from dask.callbacks import Callback

    client = _active_client()
    if client is None:
        with (
            progress_bar("reading", None, " tasks", progress) as advance,
            Callback(posttask=lambda *_: advance(1)),
        ):
            return result.compute()
    future = client.compute(result)
    with progress_bar("reading", None, " s", progress) as advance:
        while True:
            try:
                return future.result(timeout=1)
            except TimeoutError:
                if future.status == "error":
                    raise
                advance(1)


def _active_client() -> Any:
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


@dataclass(frozen=True)
class PartitionedRows:
    partitions: Sequence[Any]
    load: Callable[[Any], Block]
    n: int
    progress: bool | None
    steps: tuple[Callable[[Block], Block], ...] = ()
    checksums: set[int] = field(default_factory=set)  # one for each different reading

    def run(self, task: Task[R]) -> R:
        return drive(task, self.execute)

    def run_all(self, tasks: Sequence[Task[R]]) -> list[R]:
        batches = (tasks[at : at + _TASKS_TOGETHER] for at in range(0, len(tasks), _TASKS_TOGETHER))
        return [result for batch in batches for result in self.run(together(batch))]

    def mapped(self, function: Callable[[Block], Block]) -> "PartitionedRows":
        return replace(self, steps=(*self.steps, function))

    def execute(self, passes: list[Pass]) -> list[Any]:
        function = partial(_run_passes, self.load, self.steps, passes)
        merge = partial(_merge_results, [sum, *(one.merge for one in passes)])
        checksum, *results = reduce_partitions(self.partitions, function, merge, self.progress)
        self.checksums.add(checksum)
        if len(self.checksums) > 1:
            raise DataError(
                "The Dask frame gave other rows, or another order, when it was read again, as it "
                "may after a shuffle or a random draw. Call .persist(), or write it to Parquet."
            )
        return results


def _checksum(block: Block) -> int:
    """Of the response in its order, since the solver knows a row by its position; or else of
    the first column in any order."""
    if block.y is None:
        return int(block.X[0].view(np.uint64).sum())
    return int(block.y.view(np.uint64) @ np.arange(1, 2 * len(block), 2, dtype=np.uint64))


def _run_passes(
    load: Callable[[Any], Block],
    steps: tuple[Callable[[Block], Block], ...],
    passes: list[Pass],
    partition: Any,
    number: int,
) -> list[Any] | None:
    with own_threads(1):
        block = load(partition)
        if not len(block):
            return None
        checksum = _checksum(block)
        for step in steps:
            block = step(block)
        return [checksum, *MemoryRows(replace(block, start=number * _ROW_NUMBERS)).execute(passes)]


def _merge_results(merges: list[Any], parts: list[Any]) -> list[Any] | None:
    parts = [part for part in parts if part is not None]
    return [merge(list(results)) for merge, results in zip(merges, zip(*parts))] if parts else None
