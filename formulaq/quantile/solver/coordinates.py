"""Chooses full-rank, well-conditioned coordinates in which to solve (methods.md: Coordinates).

Most designs are used as they are. Only one that is singular or nearly so is copied.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from formulaq._types import Bools, Floats, Ints
from formulaq.errors import DataError
from formulaq.rows import Block, MemoryRows, Rows, joined, products, rank, scan, total

# Beyond this, squaring the condition number would cost standard errors their eighth digit.
_CONDITION_LIMIT = 5e3
_RESPONSES_SAMPLED = 512


class GroupOrigins(NamedTuple):
    """One row of each group. Taking it from the others leaves what the effects do not span, and
    unlike a mean it leaves exact zeros in a column that is constant within groups."""

    X: Floats
    y: Floats  # each group's median response, so that large effects do not set the scale
    n_groups: int

    @classmethod
    def of(cls, block: Block, groups: Ints) -> "GroupOrigins":
        rows = np.flatnonzero(block.weights)
        chosen = np.full(int(groups.max()) + 1, -1)
        chosen[groups[rows]] = rows
        medians = pd.Series(block.y).groupby(groups).median()
        y = medians.reindex(range(len(chosen)), fill_value=0.0).to_numpy()
        return cls(block.X[:, chosen], y, int(np.count_nonzero(chosen >= 0)))

    def block(self, block: Block) -> Block:
        assert block.groups is not None
        X = self.X.take(block.groups, axis=1)
        y = block.y - self.y[block.groups]
        return replace(block, X=np.subtract(block.X, X, out=X), y=y, derived={})


@dataclass(frozen=True)
class Coordinates:
    """Working columns are transform'(x - shift), and the working response is y - level. With an
    absorbed effect, x and y are first taken from their group's origin."""

    kept: Bools
    dependencies: Floats  # columns x dropped: the design times this vanishes
    shift: Floats | None = None
    transform: Floats | None = None
    level: float = 0.0
    origins: GroupOrigins | None = None

    @cached_property
    def rank(self) -> int:
        """Of the design with a dummy for each absorbed group."""
        return int(self.kept.sum()) + (self.origins.n_groups if self.origins else 0)

    @cached_property
    def to_user(self) -> Floats:
        """The matrix that takes working coefficients to the user's, but for `level`."""
        matrix = np.eye(len(self.kept)) if self.transform is None else self.transform.copy()
        if self.shift is not None:
            matrix[0] -= self.shift @ matrix
        return matrix

    def user_coef(self, coef: Floats) -> Floats:
        """Along the last axis."""
        params = coef.copy() if self.transform is None else coef @ self.to_user.T
        params[..., 0] += self.level
        return params

    def working_coef(self, params: Floats) -> Floats:
        """A dropped term's share moves to the terms that determine it."""
        k = self.to_user.shape[1]
        basis = np.hstack([self.to_user, self.dependencies])
        return np.linalg.solve(basis, params - self.user_coef(np.zeros(k)))[:k]

    def working_loadings(self, loadings: Floats) -> Floats:
        """Combinations of the user's coefficients, as those of the working ones."""
        return loadings if self.transform is None else loadings @ self.to_user

    def columns(self, X: Floats) -> Floats:
        if self.transform is None:
            return X
        out = np.empty((self.transform.shape[1], X.shape[1]))
        for at in range(0, X.shape[1], 8192):
            part = X[:, at : at + 8192]
            part = part if self.shift is None else part - self.shift[:, None]
            out[:, at : at + 8192] = self.transform.T @ part
        return out

    def block(self, block: Block) -> Block:
        y = block.y - self.level if self.level else block.y
        return replace(block, X=self.columns(block.X), y=y, derived={})

    def working(self, rows: Rows) -> Rows:
        rows = rows.mapped(self.origins.block) if self.origins else rows
        return rows if self.transform is None and not self.level else rows.mapped(self.block)


@dataclass(frozen=True)
class Scales:
    """Those of a problem in working coordinates, which all of its subsamples and bands share."""

    whitener: Floats  # upper triangular T, with T'(X'W²X)T = I
    tie_break: Floats  # among equal optima, the one least along this whitened direction is taken
    slope_tolerance: float  # the rounding in a slope along a whitened unit vector
    spread: float  # a robust scale of the response
    jitter: float  # the size of the perturbation that breaks ties in the response
    weight: float  # of all rows


def choose_coordinates(
    rows: Rows,
    intercept: bool,
    rank_tol: float,
    sizes: Floats | None = None,
    rounded: Sequence[int] = (),
) -> tuple[Coordinates, Scales, Rows]:
    """Also gives the rows in those coordinates. With `intercept`, the first column is all ones.
    `sizes` are the columns' original lengths, if they have been centred already, and the
    `rounded` columns were stored as float32."""
    origins = None
    if isinstance(rows, MemoryRows) and rows.whole.groups is not None:
        origins = GroupOrigins.of(rows.whole, rows.whole.groups)
        sizes = column_lengths(rows.whole) if sizes is None else sizes
        rows = rows.mapped(origins.block)
    (gram, sums, weight), responses = rows.run(scan(_moments, merge=_merge_moments))
    p, lengths = len(gram), np.sqrt(gram.diagonal())
    median, spread = _median_and_spread(responses)
    _require_moderate("The response", [spread])
    _require_moderate("A term or the weights", lengths.tolist())
    if rounded:
        sizes = rank.with_rounding(lengths if sizes is None else sizes, rounded, rank_tol)
    limit = min(_CONDITION_LIMIT, 0.1 / (p * rank_tol))
    if sizes is not None:
        limit = min(limit, float(np.min(lengths / np.maximum(sizes, 1e-300))) / (p * rank_tol))
    whitener = rank.cholesky_whitener(gram, limit)
    coordinates = Coordinates(np.ones(p, dtype=bool), np.empty((p, 0)))
    if whitener is None:
        shift = np.append(0.0, gram[0, 1:] / gram[0, 0]) if intercept else np.zeros(p)
        basis = _column_basis(rows, shift, lengths if sizes is None else sizes, rank_tol)
        kept = basis.kept
        whitener = rank.cholesky_whitener(gram[np.ix_(kept, kept)], _CONDITION_LIMIT)
        if whitener is not None:  # leaving columns out is enough, and keeps the rest exact
            coordinates = Coordinates(kept, basis.dependencies, None, np.eye(p)[:, kept])
            sums = sums[kept]
        else:
            coordinates = Coordinates(kept, basis.dependencies, shift, basis.whitener)
            whitener, sums = np.eye(kept.sum()), (sums - shift * sums[0]) @ basis.whitener
    if intercept and abs(median) > 100 * spread:
        coordinates, median = replace(coordinates, level=median), 0.0
    rows, scales = coordinates.working(rows), _scales(whitener, sums, median, spread, rows, weight)
    return (replace(coordinates, origins=origins) if origins else coordinates), scales, rows


def measure_scales(rows: Rows) -> Scales:
    """Of rows that are in working coordinates already."""
    (gram, sums, weight), responses = rows.run(scan(_moments, merge=_merge_moments))
    whitener = rank.cholesky_whitener(gram, math.inf)
    assert whitener is not None
    return _scales(whitener, sums, *_median_and_spread(responses), rows, weight)


def column_lengths(block: Block) -> Floats:
    return np.sqrt([np.dot(column, column) for column in map(block.weighted, block.X)])


def _column_basis(rows: Rows, shift: Floats, sizes: Floats, rank_tol: float) -> rank.ColumnBasis:
    R = rows.run(scan(_triangle, shift, merge=rank.merge_triangles))
    _require_moderate("A term or the weights", np.abs(R).max(axis=0).tolist())
    basis = rank.reduce_rank(R, sizes, rank_tol)
    if not basis.kept.any():
        raise DataError("Every term is zero or absorbed, so nothing is left to estimate.")
    # The dependencies are those of the shifted columns; the intercept makes up the difference.
    constants = basis.dependencies[0] - shift @ basis.dependencies
    rounding = 1e-9 * (np.abs(shift) @ np.abs(basis.dependencies))
    basis.dependencies[0] = np.where(np.abs(constants) > rounding, constants, 0.0)
    return basis


def _scales(
    whitener: Floats, sums: Floats, median: float, spread: float, rows: Rows, weight: float
) -> Scales:
    k, mean_fit = len(whitener), sums @ whitener
    # Lower fitted values first; the irregular part settles what that leaves equal.
    irregular = (math.sqrt(mean_fit @ mean_fit) or 1.0) * np.sin(np.arange(1.0, k + 1) ** 2)
    tolerance = 1e-14 + 2e-15 * math.sqrt(rows.n * k)
    jitter = 1e-7 * spread + 1e-10 * abs(median)
    return Scales(whitener, mean_fit + 1e-3 * irregular / k, tolerance, spread, jitter, weight)


def _require_moderate(what: str, sizes: list[float]) -> None:
    if not all(size == 0 or 1e-70 < size < 1e70 for size in sizes):
        raise DataError(
            f"{what}: the size lies beyond 1e-70 to 1e70, where floating point cannot hold the "
            "covariance. Change the units."
        )


def _moments(block: Block) -> tuple[tuple[Floats, Floats, float], Floats]:
    y = block.y if block.w is None else block.y[block.w > 0]
    sample = y[:: (len(y) // _RESPONSES_SAMPLED) | 1].copy()
    with np.errstate(all="ignore"):
        sums = products.times_vector(block.X, block.weighted(block.weights))
        weight = len(block) if block.w is None else float(block.w.sum())
        return (products.gram(block.X, block.w), sums, weight), sample


def _merge_moments(parts: list[Any]) -> Any:
    return total([sums for sums, _ in parts]), joined([sample for _, sample in parts])


def _triangle(block: Block, shift: Floats) -> Floats:
    return rank.triangle(block.weighted(block.X - shift[:, None]))


def _median_and_spread(y: Floats) -> tuple[float, float]:
    median = float(np.partition(y, len(y) // 2)[len(y) // 2])
    deviations = np.abs(y - median)
    deviations = deviations[deviations > 1e-14 * abs(median)]
    if not len(deviations):
        return median, 1e-3 * abs(median) or 1.0
    # The lower quartile, so that outliers do not set the scale of a mostly tied response.
    return median, 2 * float(np.partition(deviations, len(deviations) // 4)[len(deviations) // 4])
