"""Exact quantiles of values that are spread over blocks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from formulaq._types import Floats
from formulaq.rows.block import Block, joined
from formulaq.rows.memory import MemoryRows
from formulaq.rows.passes import Rows, Task, scan

_SKETCH_POINTS = 2000


def quantiles(
    rows: Rows, values: Callable[[Block], Floats], shares: Sequence[float], counted: bool = False
) -> Task[Any]:
    """np.quantile of `values` over all blocks. On Dask only those near the answer travel.
    With `counted`, a row's weight says how many times it occurs."""
    if isinstance(rows, MemoryRows) and not (counted and rows.whole.w is not None):
        gathered = yield from scan(values, merge=joined)
        return np.quantile(gathered, shares)
    points, counts, slack = yield from scan(_sketch, values, counted, merge=_merge_sketches)
    order = np.argsort(points)
    points, below = points[order], np.cumsum(counts[order])
    places = np.asarray(shares) * (below[-1] - 1)
    padded = np.concatenate([[-np.inf], points, [np.inf]])
    lows = padded[np.searchsorted(below, places - slack - 1)]
    highs = padded[np.searchsorted(below, places + 3) + 1]
    found = yield from scan(_between, values, counted, lows, highs, merge=_merge_between)
    answers = []
    for place, (under, distinct, repeats) in zip(places, found):
        neighbours = [np.floor(place), np.ceil(place)]
        positions = np.searchsorted(under + np.cumsum(repeats), neighbours, side="right")
        low, high = distinct.take(positions, mode="clip")
        answers.append(low + (place - neighbours[0]) * (high - low))
    return np.array(answers)


def _sketch(block: Block, values: Callable[[Block], Floats], counted: bool) -> Any:
    """Evenly spaced order statistics, the rows that each closes, and the most error in a place."""
    x = values(block)
    step = -(-len(x) // _SKETCH_POINTS)
    ends = np.append(np.arange(step, len(x), step), len(x))
    below = np.cumsum(block.weights[np.argsort(x)])[ends - 1] if counted else ends
    counts = np.diff(below, prepend=0)
    return np.sort(x)[ends - 1], counts, counts.max()


def _merge_sketches(parts: list[Any]) -> Any:
    points, counts, slacks = zip(*parts)
    return joined(points), joined(counts), sum(slacks)


def _between(
    block: Block, values: Callable[[Block], Floats], counted: bool, lows: Floats, highs: Floats
) -> Any:
    x, counts = values(block), block.weights if counted else np.ones(len(block))
    brackets = []
    for low, high in zip(lows, highs):
        inside = (x >= low) & (x <= high)
        brackets.append((counts @ (x < low), x[inside], counts[inside]))
    return _merge_between([brackets])


def _merge_between(parts: list[Any]) -> Any:
    merged = []
    for bracket in zip(*parts):
        under, distinct, repeats = zip(*bracket)
        unique, positions = np.unique(joined(distinct), return_inverse=True)
        merged.append((sum(under), unique, np.bincount(positions, joined(repeats))))
    return merged


def weighted_quantiles(x: Floats, w: Floats | None, shares: Sequence[float] | Floats) -> Floats:
    """In memory: the least values with at least those shares of the weight at or below them."""
    shares = np.asarray(shares) * (1 - 1e-12)
    return np.quantile(x, shares, weights=w, method="inverted_cdf")


def weighted_median(x: Floats, w: Floats | None) -> float:
    """Midway between the middle values, where the weight splits evenly."""
    return float(weighted_quantiles(x, w, [0.5])[0] - weighted_quantiles(-x, w, [0.5])[0]) / 2


def robust_scale(x: Floats, w: Floats | None, normal_range: float = 1.349) -> float:
    """The lesser of the standard deviation and the interquartile range over a normal's."""
    lowest = weighted_quantiles(x, w, [0.25, 0.75])
    highest = -weighted_quantiles(-x, w, [0.75, 0.25])
    lower, upper = (lowest + highest) / 2
    return float(min(np.sqrt(np.cov(x, aweights=w)), (upper - lower) / normal_range))


def effective_count(x: Floats, w: Floats | None) -> float:
    """Kish's."""
    return len(x) if w is None else float(w.sum() ** 2 / (w @ w))
