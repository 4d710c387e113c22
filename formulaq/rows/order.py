"""Exact quantiles of values that are spread over blocks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from formulaq._types import Floats
from formulaq.rows.block import Block, joined
from formulaq.rows.memory import MemoryRows
from formulaq.rows.passes import Rows, Task, scan

_SKETCH_POINTS = 2000


def quantiles(rows: Rows, values: Callable[[Block], Floats], shares: Sequence[float]) -> Task[Any]:
    """np.quantile of `values` over all blocks. On Dask only those near the answer travel."""
    if isinstance(rows, MemoryRows):
        gathered = yield from scan(values, merge=joined)
        return np.quantile(gathered, shares)
    points, counts, slack = yield from scan(_sketch, values, merge=_merge_sketches)
    order = np.argsort(points)
    points, below = points[order], np.cumsum(counts[order])
    ranks = np.asarray(shares) * (below[-1] - 1)
    padded = np.concatenate([[-np.inf], points, [np.inf]])
    lows = padded[np.searchsorted(below, ranks - slack - 1)]
    highs = padded[np.searchsorted(below, ranks + 3) + 1]
    found = yield from scan(_between, values, lows, highs, merge=_merge_between)
    answers = []
    for rank, (under, distinct, repeats) in zip(ranks, found):
        neighbours = [np.floor(rank), np.ceil(rank)]
        low, high = distinct[np.searchsorted(under + np.cumsum(repeats), neighbours, side="right")]
        answers.append(low + (rank - neighbours[0]) * (high - low))
    return np.array(answers)


def _sketch(block: Block, values: Callable[[Block], Floats]) -> tuple[Floats, Floats, int]:
    """Evenly ranked points, the rows that each closes, and a bound on the error in a rank."""
    ordered = np.sort(values(block))
    step = -(-len(ordered) // _SKETCH_POINTS)
    ends = np.append(np.arange(step, len(ordered), step), len(ordered))
    return ordered[ends - 1], np.diff(ends, prepend=0), step


def _merge_sketches(parts: list[Any]) -> tuple[Floats, Floats, int]:
    points, counts, steps = zip(*parts)
    return joined(points), joined(counts), sum(steps)


def _between(block: Block, values: Callable[[Block], Floats], lows: Floats, highs: Floats) -> Any:
    x = values(block)
    return [
        (np.count_nonzero(x < low), *np.unique(x[(x >= low) & (x <= high)], return_counts=True))
        for low, high in zip(lows, highs)
    ]


def _merge_between(parts: list[Any]) -> Any:
    merged = []
    for bracket in zip(*parts):
        under, distinct, repeats = zip(*bracket)
        unique, positions = np.unique(joined(distinct), return_inverse=True)
        merged.append((sum(under), unique, np.bincount(positions, joined(repeats))))
    return merged
