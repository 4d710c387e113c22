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

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from formulaq._types import Floats
from formulaq.doubts import Status
from formulaq.quantile.solver.problem import Problem
from formulaq.rows import Block, weighted_gram
from formulaq.rows.products import times_vector

# Responses beyond this many spreads are pulled in, which leaves the solution as it is.
_OUTLIER_LIMIT = 1e4


class Columns(Protocol):
    """A design, with its response, its positive weights and the linear term c."""

    y: Floats
    w: Floats
    linear_term: Floats

    def coef(self, b: Floats) -> Floats:
        """In the problem's working coordinates."""

    def fitted(self, b: Floats) -> Floats: ...

    def transposed(self, values: Floats) -> Floats: ...

    def normal_solver(self, W: Floats) -> Callable[[Floats], Floats]:
        """A function that solves X'WX b = rhs."""


class WhitenedColumns:
    def __init__(self, block: Block, problem: Problem) -> None:
        block, self.T = block.without_zero_weights(), problem.scales.whitener
        self.X, self.y, self.w = self.T.T @ block.X, block.y, block.weights
        self.linear_term = problem.linear_term @ self.T

    def coef(self, b: Floats) -> Floats:
        return self.T @ b

    def fitted(self, b: Floats) -> Floats:
        return b @ self.X

    def transposed(self, values: Floats) -> Floats:
        return times_vector(self.X, values)

    def normal_solver(self, W: Floats) -> Callable[[Floats], Floats]:
        return symmetric_solver(weighted_gram(self.X, W))


def symmetric_solver(matrix: Floats) -> Callable[[Floats], Floats]:
    """Near a degenerate optimum the matrix is singular to rounding, which a ridge absorbs."""
    for ridge in (0.0, 1e-14, 1e-11):
        ridged = matrix + np.diag(ridge * matrix.diagonal())
        with suppress(np.linalg.LinAlgError):
            if np.isfinite(np.linalg.cholesky(ridged)).all() and np.linalg.slogdet(ridged).sign:
                return partial(np.linalg.solve, ridged)
    raise np.linalg.LinAlgError


class Iterate(NamedTuple):
    coef: Floats
    n_iter: int
    status: Status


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
    spread, options = problem.scales.spread, problem.options
    w, c = columns.w, columns.linear_term
    a, s = (1 - tau) * w, tau * w
    target = columns.transposed(a) - c
    infeasible = float(c.any())  # the share of the start's miss of the target that is left
    try:
        b = columns.normal_solver(w * w)(columns.transposed(w * w * y)) if start is None else start
    except np.linalg.LinAlgError:
        return Iterate(np.full(len(target), np.nan), 0, Status.SINGULAR)
    r = y - columns.fitted(b)
    # Both of u and v start above zero, or the first steps could hardly move them.
    typical = np.abs(r).mean()
    floor = max(0.1 * typical, options.epsilon * spread, 1e-14 * spread)
    u, v = np.maximum(r, 0) + floor, np.maximum(-r, 0) + floor
    largest_objective = spread * w.sum()

    for iteration in range(options.max_iter + 1):
        gap = s @ u + a @ v
        if problem.monitor:
            problem.monitor(tau, "interior-point", iteration, gap, columns.coef(b))
        objective = tau * (w @ r) - w @ np.minimum(r, 0)
        scale = np.clip(objective, 1e-4 * largest_objective, largest_objective)
        if gap <= tol * scale and infeasible <= tol:
            return Iterate(b, iteration, Status.OK)
        if iteration == options.max_iter:
            break
        try:
            system = _NewtonSystem(columns, a, s, u, v, r, columns.transposed(a) - target)
        except np.linalg.LinAlgError:
            return Iterate(np.full(len(b), np.nan), iteration, Status.SINGULAR)
        db, da, du, dv = system.direction()
        primal, dual = system.step_lengths(da, du, dv, options.sigma)
        if primal * dual < 1:
            predicted = (s - primal * da) @ (u + dual * du) + (a + primal * da) @ (v + dual * dv)
            mu = (predicted / gap) ** 3 * gap / (2 * len(y))
            db, da, du, dv = system.direction(mu + da * du, mu - da * dv)
            primal, dual = system.step_lengths(da, du, dv, options.sigma)
            if min(primal, dual) < 0.5:
                # Blocked early. Going right to the boundary would block the next steps too,
                # which in the tails or under high leverage can take hundreds of iterations.
                primal = dual = 0.9 * min(primal, dual)
        da *= primal
        infeasible *= 1 - primal
        a, s = a + da, s - da
        b, u, v = b + dual * db, u + dual * du, v + dual * dv
        r = y - columns.fitted(b)
    return Iterate(b, options.max_iter, Status.NOT_CONVERGED)


class _NewtonSystem:
    """Equations (1) to (3) at one iterate. The predictor and corrector share its factor."""

    def __init__(
        self, columns: Columns, a: Floats, s: Floats, u: Floats, v: Floats, r: Floats, excess: Any
    ) -> None:
        self.columns, self.a, self.s, self.u, self.v, self.r = columns, a, s, u, v, r
        self.excess = excess
        self.u_over_s, self.v_over_a = u / s, v / a
        self.W = 1 / (self.u_over_s + self.v_over_a)
        self.solve = columns.normal_solver(self.W)

    def direction(self, p: Floats | None = None, q: Floats | None = None) -> tuple[Floats, ...]:
        g, u_rest, v_rest = self.r, self.u, self.v
        if p is not None and q is not None:
            p_over_s, q_over_a = p / self.s, q / self.a
            g, u_rest, v_rest = g - p_over_s + q_over_a, u_rest - p_over_s, v_rest - q_over_a
        db = self.solve(self.columns.transposed(self.W * g) + self.excess)  # (1)
        da = self.W * (g - self.columns.fitted(db))  # (2)
        return db, da, self.u_over_s * da - u_rest, -(self.v_over_a * da + v_rest)  # (3)

    def step_lengths(self, da: Floats, du: Floats, dv: Floats, sigma: float) -> tuple[float, float]:
        """A share sigma of the way to the nearest boundary, and at most a whole step."""
        primal = max(-(da / self.a).min(), (da / self.s).max(), sigma)
        dual = max(-(du / self.u).min(), -(dv / self.v).min(), sigma)
        return sigma / primal, sigma / dual
