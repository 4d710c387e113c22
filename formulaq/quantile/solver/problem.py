"""What the solver is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from formulaq._types import Floats, Ints
from formulaq.doubts import Status
from formulaq.quantile.options import DEFAULT_OPTIONS, SolverOptions
from formulaq.quantile.solver.band import Subsample
from formulaq.quantile.solver.coordinates import Coordinates, Scales, choose_coordinates
from formulaq.rows import Block, MemoryRows, Rows, whole
from formulaq.rows.effects import summed
from formulaq.rows.sparse import as_csr, is_sparse

# Hears of each step: tau, stage, iteration, duality gap and working coefficients.
Monitor = Callable[[float, str, int, float, Floats], None]


@dataclass(frozen=True)
class Solution:
    """The fitted plane at one quantile. `params` is for the user; the rest is in `coordinates`."""

    coordinates: Coordinates
    tau: float
    coef: Floats
    objective: float  # the check loss, without any linear term
    n_iter: int = 0
    status: Status = Status.OK
    effects: Floats | None = None  # of the absorbed groups; NaN where a group has no weight
    zero: float = 0.0  # a residual under this counts as zero
    perturbed: Floats | None = None  # the optimum for the perturbed response
    duals: Floats | None = None  # of each row, if the problem keeps them

    @property
    def params(self) -> Floats:
        return self.coordinates.user_coef(self.coef)

    @property
    def warm_start(self) -> Floats:
        return self.coef if self.perturbed is None else self.perturbed

    def less(self, other: Self) -> Self:
        """The plane that is the difference of the two."""
        effects = None if self.effects is None else self.effects - other.effects
        return replace(self, coef=self.coef - other.coef, effects=effects)

    def user_effects(self) -> Floats:
        origins = self.coordinates.origins
        assert origins is not None and self.effects is not None
        return origins.identification.normalised(self.effects + origins.y - self.params @ origins.X)

    def fitted(self, block: Block) -> Floats:
        fitted = self.coef @ block.X
        if self.effects is not None:
            assert block.groups is not None
            fitted += summed(np.nan_to_num(self.effects), block.groups)
        return fitted

    def residuals(self, block: Block) -> Floats:
        """Unweighted, and exactly 0 for a row on the plane."""
        r = block.y - self.fitted(block)
        r[np.abs(r) <= self.zero + 1e-14 * np.abs(block.y)] = 0.0
        return r


@dataclass
class Problem:
    """Minimise sum w rho(y - x'b - effect[group]) - linear_term'b, in working coordinates."""

    rows: Rows
    coordinates: Coordinates
    scales: Scales
    linear_term: Floats
    options: SolverOptions = DEFAULT_OPTIONS
    interior_only: bool = False
    monitor: Monitor | None = None
    subsample: Subsample | None = None  # drawn by the first solve that needs one
    keeps_duals: bool = False  # for rows in memory, none of whose weights is zero
    from_vertex: bool = False  # whether a start is the optimum of nearly the same problem

    @classmethod
    def of(
        cls,
        rows: Rows,
        *,
        intercept: bool = False,
        linear_term: Floats | None = None,
        options: SolverOptions = DEFAULT_OPTIONS,
        interior_only: bool = False,
        column_sizes: Floats | None = None,
        rounded: Sequence[int] = (),
    ) -> Self:
        """From rows in the user's columns. With `intercept`, the first of them is all ones.
        A column that earlier ones determine is held at zero."""
        coordinates, scales, rows = choose_coordinates(
            rows, intercept, options.rank_tol, column_sizes, rounded
        )
        k = len(scales.whitener)
        linear_term = np.zeros(k) if linear_term is None else linear_term @ coordinates.to_user
        return cls(rows, coordinates, scales, linear_term, options, interior_only)

    @classmethod
    def of_arrays(
        cls,
        X: Any,
        y: Floats,
        weights: Floats | None = None,
        groups: Ints | None = None,
        **keywords: Any,
    ) -> Self:
        """X is rows x columns, dense or SciPy sparse. `groups` are as in a `Block`, and
        need a dense X."""
        y = np.ascontiguousarray(y, dtype=float)
        w = None if weights is None else np.ascontiguousarray(weights, dtype=float)
        X = as_csr(X).T if is_sparse(X) else np.ascontiguousarray(X.T, dtype=float)
        groups = None if groups is None else np.atleast_2d(groups)
        return cls.of(MemoryRows(Block(X, y, w, groups=groups)), **keywords)

    def redrawn(self, **vectors: Floats) -> Self:
        """A problem in memory under a bootstrap draw's weights `w` or response `y`."""
        assert isinstance(self.rows, MemoryRows)
        subsample = self.subsample and self.subsample.redrawn(**vectors)
        return replace(self, rows=self.rows.redrawn(**vectors), subsample=subsample)

    def known_effects(self, effects: Floats) -> Floats:
        """Least squares effects as a `Solution` holds them: NaN for a level without weight."""
        origins, groups = self.coordinates.origins, whole(self.rows).groups
        assert origins is not None and groups is not None
        seen = np.bincount(groups.ravel(), minlength=len(origins.y)) > 0
        return np.where(seen, np.pad(effects, (0, len(seen) - len(effects))), np.nan)

    def measured(
        self, tau: float, coef: Floats, n_iter: int, status: Status, effects: Floats | None = None
    ) -> Solution:
        """For coefficients that were found some other way, with their check loss on these rows."""
        block = whole(self.rows)
        r = block.y - Solution(self.coordinates, tau, coef, 0.0, effects=effects).fitted(block)
        return self.solution(tau, coef, loss_of(block, r, tau), n_iter, status, effects=effects)

    def solution(
        self, tau: float, coef: Floats, objective: float, n_iter: int, status: Status, **more: Any
    ) -> Solution:
        coordinates, origins, scales = self.coordinates, self.coordinates.origins, self.scales
        typical = objective / (scales.weight * min(tau, 1 - tau))
        level = np.abs(origins.y).mean() if origins else abs(coordinates.level)
        zero = zero_residual(level, scales.spread, typical, self.options.epsilon)
        return Solution(coordinates, tau, coef, objective, n_iter, status, zero=zero, **more)


def loss_of(block: Block, r: Floats, tau: float) -> float:
    """The weighted check loss of the block's residuals."""
    return float(block.weighted(r) @ (tau - (r < 0)))


def zero_residual(level: float, spread: float, typical: float, epsilon: float) -> float:
    """A share of the typical residual, and no less than the rounding in a fitted value."""
    return float(max(epsilon * min(spread, typical), 1e-13 * spread + 1e-15 * level))
