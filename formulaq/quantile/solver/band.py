"""The passes of the fast path: draw a subsample, split off a band, and check the signs."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.quantile.solver import row_kernels, simplex
from formulaq.quantile.solver.records import Geometry
from formulaq.rows.block import Block, columns_at, joined
from formulaq.rows.products import times_vector, whitened_lengths

_ONES = np.ones(2**17)
# In memory, each block's scores are kept from the split to the check. On Dask they are redone.
Memo = dict[int, Floats] | None


class Picked(NamedTuple):
    """Rows copied out of their blocks."""

    X: Floats
    y: Floats
    w: Floats
    noise: Floats
    reach: Floats
    ids: Ints

    def at(self, rows: Ints) -> "Picked":
        return Picked(*(field.take(rows, axis=-1) for field in self))

    def residuals(self, point: Floats, jitter: float) -> Floats:
        return self.y + jitter * self.noise - point @ self.X

    def absent_from(self, others: "Picked") -> Ints:
        return np.flatnonzero(~np.isin(self.ids, others.ids, assume_unique=True))

    def pull(self, point: Floats, jitter: float, tau: float) -> Floats:
        """Minus the gradient of these rows' loss."""
        return self.X @ (self.w * (tau - (self.residuals(point, jitter) < 0)))

    def program(self, outside: Floats) -> simplex.Program:
        return simplex.Program(self.X, self.y, self.w, self.noise, outside)

    def block(self) -> Block:
        return Block(self.X, self.y, self.w, derived={"noise": self.noise, "reach": self.reach})


def join(parts: list[Picked]) -> Picked:
    return parts[0] if len(parts) == 1 else Picked(*map(joined, zip(*parts)))


def weights_of(block: Block) -> Floats:
    return _ONES[: len(block)] if block.w is None and len(block) <= len(_ONES) else block.weights


def noise_of(block: Block) -> Floats:
    if "noise" not in block.derived:
        noise = np.empty(len(block))
        row_kernels.scrambled(block.start, 0, noise)
        block.derived["noise"] = noise
    return block.derived["noise"]


def reach_of(block: Block, whitener: Floats) -> Floats:
    """The root of each row's leverage: how far its fit moves when the coefficients do."""
    if "reach" not in block.derived:
        block.derived["reach"] = whitened_lengths(block.X, whitener.T)
    return block.derived["reach"]


def pick(block: Block, whitener: Floats, rows: Ints) -> Picked:
    vectors = (block.y, weights_of(block), noise_of(block), reach_of(block, whitener))
    y, w, noise, reach = (vector[rows] for vector in vectors)
    return Picked(columns_at(block.X, rows), y, w, noise, reach, rows + block.start)


def all_rows(block: Block, whitener: Floats) -> Picked:
    return pick(block, whitener, np.flatnonzero(weights_of(block)))


@dataclass(frozen=True)
class Subsample:
    """Rows drawn by leverage, so that every column has some; each stands for `count` rows."""

    rows: Picked
    count: Floats

    def weighted(self) -> Picked:
        return self.rows._replace(w=self.rows.w * self.count)

    def window(self, point: Floats, jitter: float, size: int) -> "Window":
        """The window about `point` that holds about `size` rows, and as many tied ones."""
        distance = np.abs(self.rows.residuals(point, jitter))
        scores = distance / np.maximum(self.rows.reach, 1e-300)
        tie_width = 30 * jitter
        tied = distance < tie_width
        on_plane = min(int(tied.sum()), len(point))
        if self.count @ tied < size + len(point) * self.count.max():
            return Window(jitter, 0.0, 0.0, _limit(scores, self.count, size, on_plane))
        limits = (_limit(scores[part], self.count[part], size, on_plane) for part in (tied, ~tied))
        return Window(jitter, tie_width, *limits)


def _limit(scores: Floats, counts: Floats, size: int, skip: int) -> float:
    """The `skip` nearest rows may be the subsample's own vertex, so they are not counted."""
    likely = skip + 32 + int(3 * size * len(counts) / max(counts.sum(), 1))
    for most in (likely, len(scores)):  # sorting them all is seldom needed
        nearest = (
            np.argpartition(scores, most)[:most] if most < len(scores) else np.arange(len(scores))
        )
        order = nearest[np.argsort(scores[nearest])][skip:]
        position = np.searchsorted(np.cumsum(counts[order]), size)
        if position < len(order):
            return float(scores[order[position]])
    return 1e300


class Window(NamedTuple):
    """The band holds the rows whose |residual| / reach is under a limit.

    Rows tied with the plane have a limit of their own, or they would crowd out all others.
    """

    jitter: float
    tie_width: float
    tied_limit: float
    limit: float


def draw_subsample(block: Block, whitener: Floats, size: int, n: int) -> Subsample:
    leverage = block.weighted(reach_of(block, whitener)) ** 2
    chance = size / 2 * (1 / n + leverage / len(whitener))
    luck = np.empty(len(block))
    row_kernels.scrambled(block.start, 1, luck)
    rows = np.flatnonzero(luck + 0.5 < chance)
    rows = rows if block.w is None else rows[block.w[rows] > 0]
    return Subsample(pick(block, whitener, rows), np.maximum(1 / chance[rows], 1.0))


def merge_subsamples(parts: list[Subsample]) -> Subsample:
    return Subsample(join([part.rows for part in parts]), joined([part.count for part in parts]))


def _scores(
    block: Block, whitener: Floats, tau: float, point: Floats, window: Window
) -> tuple[Floats, Ints]:
    scores, rows = point @ block.X, np.empty(len(block) + 1, dtype=np.intp)
    vectors = (block.y, noise_of(block), reach_of(block, whitener), weights_of(block))
    count = row_kernels.split_rows(scores, *vectors, tau, window[:], rows)
    return scores, rows[:count]


def split(
    block: Block, whitener: Floats, tau: float, point: Floats, window: Window, memo: Memo
) -> tuple[Picked, Floats]:
    """The rows in the band, and the pull of all others."""
    scores, rows = _scores(block, whitener, tau, point, window)
    if memo is not None:
        memo[block.start] = scores
    return pick(block, whitener, rows), times_vector(block.X, scores)


def merge_splits(parts: list[Any]) -> tuple[Picked, Floats]:
    return join([band for band, _ in parts]), sum(pull for _, pull in parts)


class Verdict(NamedTuple):
    objective: float
    gap: float
    n_offenders: int
    offenders: Picked | None  # None if there are none, or too many to be worth fetching


def check(
    block: Block,
    geometry: Geometry,
    tau: float,
    anchor: Floats,
    window: Window,
    memo: Memo,
    coef: Floats,
    tolerance: float,
    most: int,
) -> Verdict:
    """Find the rows outside the band that are not on the side that they were given."""
    assumed = (
        memo[block.start] if memo else _scores(block, geometry.whitener, tau, anchor, window)[0]
    )
    w = weights_of(block)
    loss, rows = simplex.contradictions(
        block.X, block.y, w, assumed, coef, tau, tolerance, geometry.spread
    )
    if not len(rows):
        return Verdict(loss, 0.0, 0, None)
    offenders = pick(block, geometry.whitener, rows)
    gap = float(offenders.w @ np.abs(offenders.residuals(coef, 0.0)))
    return Verdict(loss, gap, len(rows), offenders if len(rows) <= most else None)


def merge_verdicts(most: int, parts: list[Verdict]) -> Verdict:
    count = sum(part.n_offenders for part in parts)
    offenders = [part.offenders for part in parts if part.offenders is not None]
    return Verdict(
        math.fsum(part.objective for part in parts),
        sum(part.gap for part in parts),
        count,
        join(offenders) if 0 < count <= most else None,
    )
