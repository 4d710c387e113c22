"""Chooses full-rank, well-conditioned coordinates in which to solve (methods.md: Coordinates).

Most designs are used as they are. Only one that is singular or nearly so is copied.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from formulaq import _machine
from formulaq._types import Bools, Floats, Ints
from formulaq.errors import DataError, UnavailableError
from formulaq.quantile.solver import pivot_kernel, row_kernels
from formulaq.quantile.solver.origins import GroupOrigins
from formulaq.rows import Block, MemoryRows, Rows, joined, products, rank, scan, total
from formulaq.rows.sparse import dense, is_sparse

# Beyond this, squaring the condition number would cost standard errors their eighth digit.
_CONDITION_LIMIT = 5e3
_RESPONSES_SAMPLED = 512
_FEW_NUMBERS = 2000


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
    offset: Floats | None = None  # the user's coefficients that equalities fix; y loses their fit

    @cached_property
    def rank(self) -> int:
        """Of the design with a dummy for each absorbed group."""
        width = len(self.kept) if self.transform is None else self.transform.shape[1]
        return width + (self.origins.n_groups if self.origins else 0)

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
        return params if self.offset is None else params + self.offset

    def among(self, columns: Ints, width: int) -> "Coordinates":
        """The same, for a wider design of which these were the `columns`. The first stays first."""

        def spread_out(values: Floats) -> Floats:
            out = np.zeros((width, *values.shape[1:]), values.dtype)
            out[columns] = values
            return out

        transform = np.eye(len(columns)) if self.transform is None else self.transform
        shift = None if self.shift is None else spread_out(self.shift)
        origins = self.origins and self.origins._replace(X=spread_out(self.origins.X))
        parts = spread_out(self.kept), spread_out(self.dependencies), shift, spread_out(transform)
        return Coordinates(*parts, self.level, origins)

    def working_coef(self, params: Floats) -> Floats:
        """A dropped term's share moves to the terms that determine it."""
        if self.transform is None:
            return params - self.user_coef(np.zeros(len(params)))
        k = self.to_user.shape[1]
        basis = np.hstack([self.to_user, self.dependencies])
        return np.linalg.solve(basis, params - self.user_coef(np.zeros(k)))[:k]

    def working_loadings(self, loadings: Floats) -> Floats:
        """Combinations of the user's coefficients, as those of the working ones."""
        return loadings if self.transform is None else loadings @ self.to_user

    def columns(self, X: Floats) -> Floats:
        if self.transform is None:
            return X
        if self.shift is None:  # columns are only picked
            return X[self.transform.argmax(axis=0)]
        X = dense(X)
        out = np.empty((self.transform.shape[1], X.shape[1]))
        for at in range(0, X.shape[1], 8192):
            out[:, at : at + 8192] = self.transform.T @ (X[:, at : at + 8192] - self.shift[:, None])
        return out

    def block(self, block: Block) -> Block:
        y = block.y - self.level if self.level else block.y
        y = y if self.offset is None else y - self.offset @ block.X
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

    @cached_property
    def root(self) -> Floats:
        """The inverse of the whitener: R, with R'R = X'W²X."""
        from scipy.linalg.lapack import dtrtri

        return dtrtri(self.whitener)[0]

    @cached_property
    def scaled_tie_break(self) -> Floats:
        """The same, for columns that are multiplied by the whitener's diagonal alone."""
        from scipy.linalg import solve_triangular

        return self.whitener.diagonal() * solve_triangular(self.whitener, self.tie_break, "T")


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
        origins = GroupOrigins.of(rows.whole)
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
    whitener, sizes = rank.cholesky_whitener(gram, limit), lengths if sizes is None else sizes
    coordinates = Coordinates(np.ones(p, dtype=bool), np.empty((p, 0)))
    if whitener is None and isinstance(rows, MemoryRows) and is_sparse(rows.whole.X):
        if exact := rank.exact_relations(rows.whole, gram, sizes, rank_tol, _CONDITION_LIMIT):
            coordinates = Coordinates(
                exact.kept, exact.dependencies, None, np.eye(p)[:, exact.kept]
            )
            whitener, sums = exact.whitener[exact.kept], sums[exact.kept]
        else:
            rows = rows.mapped(_made_dense)
    if whitener is None:
        shift = np.append(0.0, gram[0, 1:] / gram[0, 0]) if intercept else np.zeros(p)
        basis = _column_basis(rows, shift, sizes, rank_tol)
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
    if whitener is None:
        raise UnavailableError(
            "That needs terms that the rows alone identify, and these are collinear."
        )
    return _scales(whitener, sums, *_median_and_spread(responses), rows, weight)


def column_lengths(block: Block) -> Floats:
    if is_sparse(block.X):
        return np.sqrt(block.X**2 @ block.weights**2)
    return np.sqrt([np.dot(column, column) for column in map(block.weighted, block.X)])


def _made_dense(block: Block) -> Block:
    if 8 * math.prod(block.X.shape) > _machine.memory() // 4:
        raise DataError(
            "Some terms are nearly collinear, as the raw powers of a year are, and a design of "
            "this size can stay sparse only if none are. Centre them, or use poly()."
        )
    return replace(block, X=dense(block.X), derived={})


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
    k, tie_break = len(whitener), np.empty(len(whitener))
    row_kernels.lower_fit_first(sums, whitener, tie_break)
    tolerance = 1e-14 + 2e-15 * math.sqrt(rows.n * k)
    jitter = 1e-7 * spread + 1e-10 * abs(median)
    return Scales(whitener, tie_break, tolerance, spread, jitter, weight)


def _require_moderate(what: str, sizes: list[float]) -> None:
    if not all(size == 0 or 1e-70 < size < 1e70 for size in sizes):
        raise DataError(
            f"{what}: the size lies beyond 1e-70 to 1e70, where floating point cannot hold the "
            "covariance. Change the units."
        )


def _moments(block: Block) -> tuple[tuple[Floats, Floats, float], Floats]:
    y = block.y if block.w is None else block.y[block.w > 0]
    sample = y[:: (len(y) // _RESPONSES_SAMPLED) | 1].copy()
    if block.X.size < _FEW_NUMBERS and not is_sparse(block.X):
        moments = np.zeros((len(block.X) + 1, len(block.X)))
        weight = row_kernels.add_moments(np.ascontiguousarray(block.X), block.weights, moments)
        return (moments[:-1], moments[-1], weight), sample
    with np.errstate(all="ignore"):
        sums = products.times_vector(block.X, block.weighted(block.weights))
        weight = len(block) if block.w is None else float(block.w.sum())
        return (products.gram(block.X, block.w), sums, weight), sample


def _merge_moments(parts: list[Any]) -> Any:
    return total([sums for sums, _ in parts]), joined([sample for _, sample in parts])


def _triangle(block: Block, shift: Floats) -> Floats:
    return rank.triangle(block.weighted(block.X - shift[:, None]))


def _median_and_spread(y: Floats) -> tuple[float, float]:
    median, spread = pivot_kernel.median_and_spread(y)
    return median, spread or 1e-3 * abs(median) or 1.0
