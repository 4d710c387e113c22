"""The interior point method of Portnoy and Koenker (1997), with Mehrotra's (1992) corrector.

The primal problem and its dual are

    min  tau w'u + (1 - tau) w'v - c'b   with  X b + u - v = y,  u, v >= 0
    max  y'a                             with  X'a = (1 - tau) X'w - c,  a + s = w,  a, s >= 0

and the central path adds s u = mu and a v = mu in every row. A step that keeps the equalities
and reaches s u = p and a v = q, to first order, solves

    (1)  X'WX db = X'W g + X'a - (1 - tau) X'w + c,  W = 1 / (u/s + v/a),  g = y - Xb - p/s + q/a
    (2)  da = W (g - X db),  ds = -da
    (3)  du = (p + u da) / s - u,  dv = (q - v da) / a - v

The predictor takes p = q = 0. The corrector takes p = mu - ds du and q = mu - da dv, with the
predictor's products and mu = (gap after the predictor / gap)^3 gap / 2n.
"""

from typing import NamedTuple

import numpy as np

from formulaq._types import Floats
from formulaq.doubts import Status
from formulaq.quantile.solver import newton_kernels
from formulaq.quantile.solver.columns import Columns
from formulaq.quantile.solver.problem import Problem

# Responses beyond this many spreads are pulled in, which leaves the solution as it is.
_OUTLIER_LIMIT = 1e4


class Iterate(NamedTuple):
    coef: Floats
    n_iter: int
    status: Status
    duals: Floats | None = None  # in w [tau - 1, tau], once it has converged


def interior_point(
    columns: Columns, problem: Problem, tau: float, tol: float, start: Floats | None
) -> Iterate:
    """A row's effect on the fit depends on its side and not on its distance. Far outliers are
    therefore pulled in, so that they swamp neither the start nor the relative gap."""
    y, centre, limit = columns.y, np.median(columns.y), _OUTLIER_LIMIT * problem.scales.spread
    while True:
        near = np.clip(y, centre - limit, centre + limit)
        with np.errstate(all="ignore"):
            last = _iterate(columns, near, problem, tau, tol, start)
        moved = near != y
        if last.status or not moved.any():
            return last
        room = (near - columns.fitted(last.coef))[moved] * np.sign(y - near)[moved]
        if room.min() > 1e-3 * limit:
            return last
        limit *= _OUTLIER_LIMIT


def _iterate(
    columns: Columns, y: Floats, problem: Problem, tau: float, tol: float, start: Floats | None
) -> Iterate:
    spread, options, w = problem.scales.spread, problem.options, columns.w
    target = columns.transposed((1 - tau) * w) - columns.linear_term
    infeasible = float(columns.linear_term.any())  # the share of the start's miss that is left
    try:
        if (b := start) is None:
            b = columns.normal_solver(w * w, 1e-6)(columns.transposed(w * w * y))
    except np.linalg.LinAlgError:
        return Iterate(np.full(len(target), np.nan), 0, Status.SINGULAR)
    point = _Point(columns, tau, y - columns.fitted(b), max(options.epsilon, 1e-14) * spread)
    largest_objective, first_gap = spread * w.sum(), 0.0
    for iteration in range(options.max_iter + 1):
        gap, objective = point.weigh()
        if problem.monitor:
            problem.monitor(tau, "interior-point", iteration, gap, columns.coef(b))
        scale = min(max(objective, 1e-4 * largest_objective), largest_objective)
        if gap <= tol * scale and infeasible <= tol:
            return Iterate(b, iteration, Status.OK, point.state[0] - (1 - tau) * w)
        first_gap = gap if iteration == 0 else first_gap
        if iteration == options.max_iter or (infeasible > tol and gap > 1e3 * first_gap):
            break  # a linear term can leave no optimum, and the iterates then run away
        try:
            db, primal = point.step(target, gap, gap / scale, options.sigma)
        except np.linalg.LinAlgError:
            return Iterate(np.full(len(b), np.nan), iteration, Status.SINGULAR)
        b, infeasible = b + db, infeasible * (1 - primal)
        if iteration < 3:  # long steps leave their rounding in the residuals
            point.state[4] = y - columns.fitted(b)
    return Iterate(b, iteration, Status.NOT_CONVERGED)


class _Point:
    """The variables of each row, which start from the residuals r."""

    def __init__(self, columns: Columns, tau: float, r: Floats, least: float) -> None:
        # Both of u and v start above zero, or the first steps could hardly move them.
        w, floor = columns.w, max(0.1 * np.abs(r).mean(), least)
        u, v = np.maximum(r, 0) + floor, np.maximum(-r, 0) + floor
        self.columns, self.tau = columns, tau
        self.state = np.array([(1 - tau) * w, tau * w, u, v, r])
        work = np.empty((7, len(r)))
        self.W, self.rhs, self.change, self.rates = work[0], work[1], work[2:5], work[5:]

    def weigh(self) -> tuple[float, float]:
        """The duality gap and the check loss. `step` needs this first."""
        return newton_kernels.weigh(self.state, self.columns.w, self.tau, self.W, self.rhs)

    def step(
        self, target: Floats, gap: float, relative_gap: float, sigma: float
    ) -> tuple[Floats, float]:
        """Move by (1) to (3). Returns the change in b, and the length of the step in a."""
        columns, state, W, change = self.columns, self.state, self.W, self.change
        # What an iterative solver misses, later steps make up. Both solves share its factor.
        solve = columns.normal_solver(W, min(max(1e-3 * relative_gap, 1e-12), 1e-4))
        db = solve(columns.transposed(self.rhs) - target)
        moved = columns.fitted(db)
        slopes = newton_kernels.predict(state, W, moved, change, self.rates)
        primal, dual = self._lengths(sigma)
        if primal * dual < 1:
            predicted = gap + primal * slopes[0] + dual * slopes[1] + primal * dual * slopes[2]
            mu = (predicted / gap) ** 3 * gap / (2 * len(W))
            newton_kernels.aim(state, W, mu, change, self.rhs)
            db = solve(columns.transposed(self.rhs) - target)
            moved = columns.fitted(db)
            newton_kernels.correct(state, W, moved, change, self.rates)
            primal, dual = self._lengths(sigma)
            if min(primal, dual) < 0.5:
                # Blocked early. Going right to the boundary would block the next steps too,
                # which in the tails or under high leverage can take hundreds of iterations.
                primal = dual = 0.9 * min(primal, dual)
        newton_kernels.advance(state, change, moved, primal, dual)
        return dual * db, primal

    def _lengths(self, sigma: float) -> tuple[float, float]:
        """A share sigma of the way to the nearest boundary, and at most a whole step."""
        primal, dual = sigma / np.maximum(self.rates.max(axis=1), sigma)
        return primal, dual
