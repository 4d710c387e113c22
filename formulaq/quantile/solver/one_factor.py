"""Solves a sparse design that is one factor and a few other columns by absorbing the factor."""

from typing import Self

import numpy as np

from formulaq._types import Floats
from formulaq.doubts import Status
from formulaq.quantile.solver.absorbed import GroupedRows
from formulaq.quantile.solver.coordinates import measure_scales
from formulaq.quantile.solver.origins import GroupOrigins, Runs
from formulaq.quantile.solver.problem import Problem, Solution, loss_of
from formulaq.rows import Block, MemoryRows
from formulaq.rows.sparse import is_sparse
from formulaq.rows.sweep import SparseColumns

_MOST_SLOPES = 10


class OneFactor:
    """The rows that have no dummy are a group too, whose effect is the constant's coefficient."""

    def __init__(
        self, problem: Problem, block: Block, columns: SparseColumns, constant: bool
    ) -> None:
        self.problem, self.columns, self.constant = problem, columns, constant
        self.slopes = columns.others[int(constant) :]
        X = block.X[self.slopes].toarray(order="C")
        self.block = Block(X, block.y, block.w, groups=columns.groups[None])
        if len(X):
            self.origins = GroupOrigins.of(self.block)
            rows, nothing = MemoryRows(self.origins.block(self.block)), np.zeros(len(X))
            within = Problem(
                rows, problem.coordinates, measure_scales(rows), nothing, problem.options
            )
            self.grouped = GroupedRows(within)

    @classmethod
    def of(cls, problem: Problem) -> Self | None:
        rows = problem.rows
        if not (isinstance(rows, MemoryRows) and is_sparse(rows.whole.X)):
            return None
        is_plain = not (problem.interior_only or problem.monitor or problem.keeps_duals)
        if not is_plain or problem.linear_term.any():
            return None
        block = rows.whole.without_zero_weights()
        columns = SparseColumns.of(block.X.T)
        first = columns.times(np.eye(1, columns.width)[0])
        constant = columns.dummies.start > 0 and bool((first == 1).all())
        has_group = columns.groups < columns.n_groups
        if not len(columns.others) - constant <= _MOST_SLOPES or has_group.all() == constant:
            return None
        return cls(problem, block, columns, constant)

    def solve(self, tau: float, start: Floats | None) -> Solution | None:
        """None unless the slopes are unique. Each effect is then the lowest of its range, which
        is the optimum that any other route would choose."""
        if not len(self.slopes):
            return self._group_quantiles(tau)
        start = None if start is None else start[self.slopes]
        found, unique_slopes = self.grouped.solve_and_judge(tau, start)
        if not unique_slopes:
            return None
        coef = self._coded(found.coef, found.effects + self.origins.y - found.coef @ self.origins.X)
        status = found.status
        if not status:  # tied rows can hide an effect's room from the pivots
            rows = self.grouped
            r = rows.y - found.coef @ rows.X
            room = r[rows.quantile_rows(-r, 1 - tau)] - found.effects
            if room.max() > 1e-10 * self.problem.scales.spread:
                status = Status.NOT_UNIQUE
        return self.problem.solution(tau, coef, found.objective, found.n_iter, status)

    def _group_quantiles(self, tau: float) -> Solution:
        runs, y, w = Runs(self.columns.groups), self.block.y, self.block.weights
        lowest, highest = runs.quantiles(y, w, tau), -runs.quantiles(-y, w, 1 - tau)
        status = Status.NOT_UNIQUE if (lowest < highest).any() else Status.OK
        loss = loss_of(self.block, y - lowest[self.columns.groups], tau)
        return self.problem.solution(tau, self._coded(np.empty(0), lowest), loss, 0, status)

    def _coded(self, slopes: Floats, effects: Floats) -> Floats:
        coef = np.zeros(self.columns.width)
        coef[0] = base = effects[-1] if self.constant else 0.0
        coef[self.slopes] = slopes
        coef[self.columns.dummies] = effects[: self.columns.n_groups] - base
        return coef
