"""The passes of the fast exact path. The steps are numbered as in docs/methods.md.

The band is the rows so near the plane that they may change sides. Nearness is the size of a
residual over the root of the row's leverage, which is how far its fit moves with the plane.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.quantile.solver import row_kernels, simplex
from formulaq.quantile.solver.coordinates import Scales
from formulaq.rows import Block, joined, total, whitened_lengths
from formulaq.rows.block import columns_at
from formulaq.rows.products import times_vector

_ONES = np.ones(2**17)
UNLIMITED = 1e300


class RowSet(NamedTuple):
    """Rows copied out of their blocks."""

    X: Floats
    y: Floats
    w: Floats
    noise: Floats  # times the jitter, this perturbs y so that it has no ties
    root_leverage: Floats
    ids: Ints

    def at(self, rows: Ints) -> "RowSet":
        return RowSet(columns_at(self.X, rows), *(field[rows] for field in self[1:]))

    def without(self, others: "RowSet") -> "RowSet":
        return self.at(np.flatnonzero(~np.isin(self.ids, others.ids, assume_unique=True)))

    def residuals(self, coef: Floats, jitter: float) -> Floats:
        return self.y + jitter * self.noise - coef @ self.X

    def score(self, coef: Floats, jitter: float, tau: float) -> Floats:
        """Minus the gradient of these rows' loss."""
        return self.X @ (self.w * (tau - (self.residuals(coef, jitter) < 0)))

    def program(self, linear_term: Floats) -> simplex.LinearProgram:
        return simplex.LinearProgram(self.X, self.y, self.w, self.noise, linear_term)

    def block(self) -> Block:
        derived = {"noise": self.noise, "root_leverage": self.root_leverage}
        return Block(self.X, self.y, self.w, derived=derived)


def join(parts: list[RowSet]) -> RowSet:
    return parts[0] if len(parts) == 1 else RowSet(*map(joined, zip(*parts)))


def weights_of(block: Block) -> Floats:
    return _ONES[: len(block)] if block.w is None and len(block) <= len(_ONES) else block.weights


def noise_of(block: Block) -> Floats:
    if "noise" not in block.derived:
        noise = np.empty(len(block))
        row_kernels.scrambled(block.start, 0, noise)
        block.derived["noise"] = noise
    return block.derived["noise"]


def root_leverage_of(block: Block, whitener: Floats) -> Floats:
    if "root_leverage" not in block.derived:
        block.derived["root_leverage"] = whitened_lengths(block.X, whitener.T)
    return block.derived["root_leverage"]


def pick(block: Block, whitener: Floats, rows: Ints) -> RowSet:
    vectors = (block.y, weights_of(block), noise_of(block), root_leverage_of(block, whitener))
    y, w, noise, root_leverage = (vector[rows] for vector in vectors)
    return RowSet(columns_at(block.X, rows), y, w, noise, root_leverage, rows + block.start)


def all_rows(block: Block, whitener: Floats) -> RowSet:
    return pick(block, whitener, np.flatnonzero(weights_of(block)))


class Window(NamedTuple):
    """The band holds the rows whose nearness is under a limit. Rows within `tie_width` of the
    plane have a limit of their own, or they would crowd out all others."""

    jitter: float
    tie_width: float
    tied_limit: float
    limit: float


# Step 1: the subsample.


@dataclass(frozen=True)
class Subsample:
    """Rows drawn by leverage, so that every column has some; each stands for `count` rows."""

    rows: RowSet
    count: Floats

    def weighted(self) -> RowSet:
        return self.rows._replace(w=self.rows.w * self.count)

    def redrawn(self, **vectors: Floats) -> "Subsample":
        taken = {name: vector[self.rows.ids] for name, vector in vectors.items()}
        return replace(self, rows=self.rows._replace(**taken))

    def window(self, coef: Floats, jitter: float, size: int) -> Window:
        """The window about `coef` that holds about `size` of all rows, and as many tied ones."""
        distance = np.abs(self.rows.residuals(coef, jitter))
        nearness = distance / np.maximum(self.rows.root_leverage, 1e-300)
        tie_width = 30 * jitter
        tied = distance < tie_width
        # These may be the subsample's own vertex, which tells nothing of the other rows.
        on_plane = min(int(tied.sum()), len(coef))
        if self.count @ tied < size + len(coef) * self.count.max():
            return Window(jitter, 0.0, 0.0, _limit(nearness, self.count, size, on_plane))
        tied_limit = _limit(nearness[tied], self.count[tied], size, on_plane)
        limit = _limit(nearness[~tied], self.count[~tied], size, on_plane)
        return Window(jitter, tie_width, tied_limit, limit)


def _limit(nearness: Floats, counts: Floats, size: int, skip: int) -> float:
    """The nearness at which the counts reach `size`, leaving out the `skip` nearest rows."""
    n = len(nearness)
    likely_enough = skip + 32 + int(3 * size * n / max(counts.sum(), 1))
    for most in (likely_enough, n):  # sorting them all is seldom needed
        nearest = np.argpartition(nearness, most)[:most] if most < n else np.arange(n)
        order = nearest[np.argsort(nearness[nearest])][skip:]
        position = np.searchsorted(np.cumsum(counts[order]), size)
        if position < len(order):
            return float(nearness[order[position]])
    return UNLIMITED


def draw_subsample(block: Block, whitener: Floats, size: int, n: int) -> Subsample:
    """Half of a row's chance is even, and half goes by its leverage."""
    leverage = block.weighted(root_leverage_of(block, whitener)) ** 2
    chance = size / 2 * (1 / n + leverage / len(whitener))
    centred_uniform = np.empty(len(block))
    row_kernels.scrambled(block.start, 1, centred_uniform)
    rows = np.flatnonzero(centred_uniform + 0.5 < chance)
    rows = rows if block.w is None else rows[block.w[rows] > 0]
    return Subsample(pick(block, whitener, rows), np.maximum(1 / chance[rows], 1.0))


def merge_subsamples(parts: list[Subsample]) -> Subsample:
    return Subsample(join([part.rows for part in parts]), joined([part.count for part in parts]))


@dataclass(frozen=True)
class Split:
    """Steps 2 and 4: the band about the plane `anchor`, and the sides of all other rows."""

    scales: Scales
    tau: float
    anchor: Floats
    window: Window
    # In memory, each block's duals are kept from the split to the check. On Dask they are redone.
    kept_duals: dict[int, Floats] | None

    def _duals(self, block: Block) -> tuple[Floats, Ints]:
        """w (tau - 1[r < 0]) outside the band and 0 inside it, and the rows inside."""
        duals, inside = self.anchor @ block.X, np.empty(len(block) + 1, dtype=np.intp)
        root_leverage = root_leverage_of(block, self.scales.whitener)
        vectors = (block.y, noise_of(block), root_leverage, weights_of(block))
        count = row_kernels.split_rows(duals, *vectors, self.tau, self.window[:], inside)
        return duals, inside[:count]

    def divide(self, block: Block) -> tuple[RowSet, Floats]:
        """Step 2: the rows in the band, and the score of all others."""
        duals, inside = self._duals(block)
        if self.kept_duals is not None:
            self.kept_duals[block.start] = duals
        return pick(block, self.scales.whitener, inside), times_vector(block.X, duals)

    def check(self, block: Block, coef: Floats, tolerance: float, most: int) -> "SignCheck":
        """Step 4: find the rows outside the band that `coef` puts on the other side."""
        assumed = self.kept_duals[block.start] if self.kept_duals else self._duals(block)[0]
        rows = (block.X, block.y, weights_of(block))
        loss, wrong = simplex.wrong_sides(*rows, assumed, coef, self.tau, tolerance, self.scales)
        if not len(wrong):
            return SignCheck(loss, 0.0, 0, None)
        offenders = pick(block, self.scales.whitener, wrong)
        gap = float(offenders.w @ np.abs(offenders.residuals(coef, 0.0)))
        return SignCheck(loss, gap, len(wrong), offenders if len(wrong) <= most else None)


def merge_divisions(parts: list[Any]) -> tuple[RowSet, Floats]:
    return join([band for band, _ in parts]), total([score for _, score in parts])


class SignCheck(NamedTuple):
    objective: float
    duality_gap: float
    n_offenders: int
    offenders: RowSet | None  # None if there are none, or too many to be worth fetching


def merge_checks(most: int, parts: list[SignCheck]) -> SignCheck:
    count = sum(part.n_offenders for part in parts)
    offenders = [part.offenders for part in parts if part.offenders is not None]
    return SignCheck(
        math.fsum(part.objective for part in parts),
        sum(part.duality_gap for part in parts),
        count,
        join(offenders) if 0 < count <= most else None,
    )
