"""Chooses full-rank, well-conditioned coordinates in which to solve.

Most designs are used as they are. Only one that is singular or nearly so is copied.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from formulaq._storage import stored_as
from formulaq._types import Bools, Floats
from formulaq.errors import DataError
from formulaq.quantile.solver.records import Geometry
from formulaq.rows import products, rank
from formulaq.rows.block import Block, joined
from formulaq.rows.passes import Rows, scan, total

# Beyond this, squaring the condition number would cost standard errors their eighth digit.
_CONDITION_LIMIT = 5e3
_RESPONSES_SAMPLED = 512


@stored_as("coordinates")
@dataclass(frozen=True)
class Coordinates:
    """Working columns are transform'(x - shift), and the working response is y - level."""

    kept: Bools
    dependencies: Floats
    shift: Floats | None = None
    transform: Floats | None = None
    level: float = 0.0

    @property
    def rank(self) -> int:
        return int(self.kept.sum())

    @property
    def to_user(self) -> Floats:
        """The matrix that takes working coefficients to the user's, but for `level`."""
        matrix = np.eye(len(self.kept)) if self.transform is None else self.transform.copy()
        if self.shift is not None:
            matrix[0] -= self.shift @ matrix
        return matrix

    def user_coef(self, coef: Floats) -> Floats:
        """Along the last axis."""
        beta = coef.copy() if self.transform is None else coef @ self.to_user.T
        beta[..., 0] += self.level
        return beta

    def columns(self, X: Floats) -> Floats:
        if self.transform is None:
            return X
        out = np.empty((self.rank, X.shape[1]))
        for at in range(0, X.shape[1], 8192):
            part = X[:, at : at + 8192]
            part = part if self.shift is None else part - self.shift[:, None]
            out[:, at : at + 8192] = self.transform.T @ part
        return out

    def block(self, block: Block) -> Block:
        y = block.y - self.level if self.level else block.y
        return replace(block, X=self.columns(block.X), y=y, derived={})

    def working(self, rows: Rows) -> Rows:
        return rows if self.transform is None and not self.level else rows.mapped(self.block)


def choose_coordinates(
    rows: Rows, intercept: bool, rank_tol: float, sizes: Floats | None = None
) -> tuple[Coordinates, Geometry]:
    """With `intercept`, the first column is all ones. `sizes` are the columns' original lengths,
    if they have been centred already."""
    (gram, sums), responses = rows.run(scan(_moments, merge=_merge_moments))
    p = len(gram)
    lengths = np.sqrt(gram.diagonal())
    median, spread = _median_and_spread(responses)
    _require_moderate("The response", [spread])
    _require_moderate("A term or the weights", lengths.tolist())
    limit = min(_CONDITION_LIMIT, 0.1 / (p * rank_tol))
    if sizes is not None:
        limit = min(limit, float(np.min(lengths / np.maximum(sizes, 1e-300))) / (p * rank_tol))
    whitener = rank.cholesky_whitener(gram, limit)
    coordinates = Coordinates(np.ones(p, dtype=bool), np.empty((p, 0)))
    if whitener is None:
        shift = np.append(0.0, gram[0, 1:] / gram[0, 0]) if intercept else np.zeros(p)
        R = rows.run(scan(_triangle, shift, merge=rank.merge_triangles))
        _require_moderate("A term or the weights", np.abs(R).max(axis=0).tolist())
        found = rank.reduce_rank(R, lengths if sizes is None else sizes, rank_tol)
        if not found.kept.any():
            raise DataError("Every term is zero or absorbed, so nothing is left to estimate.")
        dependencies = found.dependencies.copy()
        constants = dependencies[0] - shift @ dependencies
        rounding = 1e-9 * (np.abs(shift) @ np.abs(dependencies))
        dependencies[0] = np.where(np.abs(constants) > rounding, constants, 0.0)
        whitener = rank.cholesky_whitener(gram[np.ix_(found.kept, found.kept)], _CONDITION_LIMIT)
        if whitener is not None:  # leaving columns out is enough, and keeps the rest exact
            coordinates = Coordinates(found.kept, dependencies, None, np.eye(p)[:, found.kept])
            sums = sums[found.kept]
        else:
            coordinates = Coordinates(found.kept, dependencies, shift, found.whitener)
            whitener, sums = np.eye(coordinates.rank), (sums - shift * sums[0]) @ found.whitener
    if intercept and abs(median) > 100 * spread:
        coordinates, median = replace(coordinates, level=median), 0.0
    k = len(whitener)
    tilt = sums @ whitener
    # Lower fitted values first; the irregular part settles what that leaves equal.
    tilt += 1e-3 * (math.sqrt(tilt @ tilt) or 1.0) * np.sin(np.arange(1.0, k + 1) ** 2) / k
    tolerance = 1e-14 + 2e-15 * math.sqrt(rows.n * k)
    jitter = 1e-7 * spread + 1e-10 * abs(median)
    return coordinates, Geometry(whitener, tilt, tolerance, spread, jitter)


def _require_moderate(what: str, sizes: list[float]) -> None:
    if not all(size == 0 or 1e-70 < size < 1e70 for size in sizes):
        raise DataError(
            f"{what}: the size lies beyond 1e-70 to 1e70, where floating point cannot hold the "
            "covariance. Change the units."
        )


def _moments(block: Block) -> tuple[tuple[Floats, Floats], Floats]:
    y = block.y if block.w is None else block.y[block.w > 0]
    with np.errstate(all="ignore"):
        sums = products.times_vector(block.X, block.weighted(block.weights))
        return (products.gram(block.X, block.w), sums), y[
            :: (len(y) // _RESPONSES_SAMPLED) | 1
        ].copy()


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
