"""Rows in the partitions of a Dask frame. Each pass reads them afresh and keeps nothing."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask

from formulaq._progress import is_shown, progress_bar
from formulaq.rows.streamed import StreamedRows

_FAN_IN = 8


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
class PartitionedRows(StreamedRows):
    progress: bool | None = None

    def reduce(self, function: Callable[[Any, int], Any], merge: Callable[[list[Any]], Any]) -> Any:
        return reduce_partitions(self.parts, function, merge, self.progress)
