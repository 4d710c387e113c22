"""The fit with several absorbed factors, proved by the interior point method's duality gap.

That method ends in the middle of the set of optima. Its rows on the plane are then put exactly
there, and each effect that has room moves to the lowest of its range.
"""

from contextlib import suppress

import numpy as np

from formulaq._types import Bools, Floats
from formulaq.doubts import Status
from formulaq.quantile.solver.columns import AbsorbedColumns
from formulaq.quantile.solver.interior_point import interior_point
from formulaq.quantile.solver.origins import Runs
from formulaq.quantile.solver.problem import Problem, Solution, loss_of
from formulaq.rows import whole
from formulaq.rows.sweep import ACCURACY

PROVED_GAP = 1e-9  # relative to the objective


class CrossedRows:
    """Rows of positive weight."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.block = problem, whole(problem.rows).without_zero_weights()
        assert self.block.groups is not None
        self.groups, self.runs = self.block.groups, list(map(Runs, self.block.groups))
        self.columns = AbsorbedColumns(self.block, problem.linear_term)

    def solve(self, tau: float, start: Floats | None) -> Solution:
        """A start for the slopes alone would save nothing."""
        problem, columns, origins = self.problem, self.columns, self.problem.coordinates.origins
        assert origins is not None
        tol = problem.options.tol if problem.interior_only else min(problem.options.tol, 1e-11)
        b, n_iter, status, duals = interior_point(columns, problem, tau, tol, None)
        effects = np.full(len(origins.y), np.nan)
        if status == Status.SINGULAR:
            return problem.solution(tau, columns.coef(b), np.nan, n_iter, status, effects=effects)
        if duals is not None and not problem.interior_only:
            b, status = self._settled(b, duals, tau)
        r = columns.y - columns.fitted(b)
        for runs, levels in zip(self.runs[::-1], self.groups[::-1]):
            shifts = np.zeros(columns.dummies.width)
            shifts[runs.levels] = runs.quantiles(r, columns.w, tau)
            b[columns.k :] += shifts
            r -= shifts[levels]
        for runs in self.runs:
            effects[runs.levels] = b[columns.k + runs.levels]
        loss = self._loss(b, tau)
        duals = duals if problem.keeps_duals else None
        return problem.solution(
            tau, columns.coef(b), loss, n_iter, status, effects=effects, duals=duals
        )

    def _loss(self, b: Floats, tau: float) -> float:
        return loss_of(self.block, self.columns.y - self.columns.fitted(b), tau)

    def _settled(self, b: Floats, duals: Floats, tau: float) -> tuple[Floats, Status]:
        columns = self.columns
        r, status = columns.y - columns.fitted(b), Status.NOT_UNIQUE
        # Of a row's residual and its dual's distance from a bound, one tends to zero.
        on_plane = np.abs(r) < 1e-2 * self.problem.scales.spread * self._room(duals, tau)
        with suppress(np.linalg.LinAlgError):
            change, is_unique = self._onto_plane(r, on_plane)
            if self._loss(b + change, tau) - columns.linear_term @ change <= self._loss(b, tau):
                b = b + change
            status = Status.OK if is_unique else status
        with suppress(np.linalg.LinAlgError):
            if self._is_proved(b, duals, tau):
                return b, status
        return b, Status.NOT_CONVERGED

    def _room(self, duals: Floats, tau: float) -> Floats:
        shares = duals / self.columns.w
        return np.maximum(np.minimum(tau - shares, shares + 1 - tau), 0.0)

    def _is_proved(self, b: Floats, duals: Floats, tau: float) -> bool:
        """Duals within their bounds, with X'd + c = 0, bound the objective from below. The last
        steps can leave rounding in that equation, which the rows with room then take up."""
        columns, scales, w = self.columns, self.problem.scales, self.columns.w
        r, loss = columns.y - columns.fitted(b), self._loss(b, tau)
        for _ in range(4):
            miss = columns.transposed(duals) + columns.linear_term
            by_slopes = np.abs(miss[: columns.k] @ scales.whitener).sum() * np.linalg.norm(w)
            gap = loss - duals @ r + scales.spread * (by_slopes + np.abs(miss[columns.k :]).sum())
            if gap <= PROVED_GAP * max(loss, 1e-4 * scales.spread * w.sum()):
                return True
            W = w * (self._room(duals, tau) + 1e-10)
            duals = duals - W * columns.fitted(columns.normal_solver(W, ACCURACY)(miss))
            duals = duals.clip((tau - 1) * w, tau * w)
        return False

    def _onto_plane(self, r: Floats, on_plane: Bools) -> tuple[Floats, bool]:
        """The change that zeroes these rows' residuals, and whether they determine the fit."""
        columns, W = self.columns, np.where(on_plane, 1.0, 1e-12)
        solve = columns.normal_solver(W, ACCURACY)
        # A fit is determined if these rows alone can rebuild one that is made up.
        made_up = np.sin(np.arange(1.0, len(columns.linear_term) + 1) ** 2)
        made_up[: columns.k] = self.problem.scales.whitener @ made_up[: columns.k]
        made_up[: columns.k] *= np.linalg.norm(columns.w)
        fitted = columns.fitted(made_up)
        rebuilt = columns.fitted(solve(columns.transposed(fitted * on_plane)))
        return solve(columns.transposed(r * on_plane)), np.abs(rebuilt - fitted).max() < 1e-3
