"""The interior point method of Portnoy and Koenker (1997), with Mehrotra's (1992) corrector.

The primal problem and its dual are

    min  tau w'u + (1 - tau) w'v   with  X b + u - v = y,  u, v >= 0
    max  y'a                       with  X'a = (1 - tau) X'w,  a + s = w,  a, s >= 0

and the central path adds s u = mu and a v = mu in every row. A step that keeps the equalities
and reaches s u = p and a v = q, to first order, solves

    (1)  X'WX db = X'W g + X'a - (1 - tau) X'w,  W = 1 / (u/s + v/a),  g = y - Xb - p/s + q/a
    (2)  da = W (g - X db),  ds = -da
    (3)  du = (p + u da) / s - u,  dv = (q - v da) / a - v

The predictor takes p = q = 0. The corrector takes p = mu - ds du and q = mu - da dv, with the
predictor's products and mu = (gap after the predictor / gap)^3 gap / 2n.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from formulaq._types import Floats
from formulaq.quantile.options import SolverOptions
from formulaq.quantile.status import Status
from formulaq.rows.products import times_vector, weighted_gram

# Responses beyond this many spreads are pulled in, which leaves the solution as it is.
_OUTLIER_LIMIT = 1e4


class LinearModel(Protocol):
    def fitted(self, b: Floats) -> Floats: ...

    def transposed(self, values: Floats) -> Floats: ...

    def normal_solver(self, W: Floats) -> Callable[[Floats], Floats]:
        """A function that solves X'WX b = rhs."""


@dataclass(frozen=True)
class DenseModel:
    X: Floats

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


class Outcome(NamedTuple):
    coef: Floats
    n_iter: int
    gap: float
    status: Status


def interior_point(
    model: LinearModel,
    y: Floats,
    w: Floats,
    tau: float,
    spread: float,
    options: SolverOptions,
    start: Floats | None = None,
    report: Callable[[int, float, Floats], None] | None = None,
) -> Outcome:
    """Weights must be positive.

    A row's pull on the fit depends on its side and not on its distance. Far outliers are
    therefore pulled in, so that they swamp neither the start nor the relative gap.
    """
    centre, limit = np.median(y), _OUTLIER_LIMIT * spread
    while True:
        near = np.clip(y, centre - limit, centre + limit)
        with np.errstate(all="ignore"):
            outcome = _iterate(model, near, w, tau, spread, options, start, report)
        moved = near != y
        if outcome.status or not moved.any():
            return outcome
        room = (near - model.fitted(outcome.coef))[moved] * np.sign(y - near)[moved]
        if room.min() > 1e-3 * limit:
            return outcome
        limit *= _OUTLIER_LIMIT


def _iterate(
    model: LinearModel,
    y: Floats,
    w: Floats,
    tau: float,
    spread: float,
    options: SolverOptions,
    start: Floats | None,
    report: Callable[[int, float, Floats], None] | None,
) -> Outcome:
    a, s = (1 - tau) * w, tau * w
    target = model.transposed(a)
    try:
        b = model.normal_solver(w * w)(model.transposed(w * w * y)) if start is None else start
    except np.linalg.LinAlgError:
        return Outcome(np.full(len(target), np.nan), 0, np.nan, Status.SINGULAR)
    r = y - model.fitted(b)
    # Both of u and v start above zero, or the first steps could hardly move them.
    typical = np.abs(r).mean()
    floor = max(0.1 * typical, options.epsilon * spread, 1e-14 * spread)
    u, v = np.maximum(r, 0) + floor, np.maximum(-r, 0) + floor
    largest_objective = spread * w.sum()

    for iteration in range(options.max_iter + 1):
        gap = s @ u + a @ v
        if report:
            report(iteration, gap, b)
        objective = tau * (w @ r) - w @ np.minimum(r, 0)
        if gap <= options.tol * np.clip(objective, 1e-4 * largest_objective, largest_objective):
            return Outcome(b, iteration, gap, Status.OK)
        if iteration == options.max_iter:
            break
        try:
            system = _NewtonSystem(model, a, s, u, v, r, model.transposed(a) - target)
        except np.linalg.LinAlgError:
            return Outcome(np.full(len(b), np.nan), iteration, gap, Status.SINGULAR)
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
        a, s = a + da, s - da
        b, u, v = b + dual * db, u + dual * du, v + dual * dv
        r = y - model.fitted(b)
    return Outcome(b, options.max_iter, gap, Status.NOT_CONVERGED)


class _NewtonSystem:
    """Equations (1) to (3) at one iterate. The predictor and corrector share its factor."""

    def __init__(
        self, model: LinearModel, a: Floats, s: Floats, u: Floats, v: Floats, r: Floats, excess: Any
    ) -> None:
        self.model, self.a, self.s, self.u, self.v, self.r = model, a, s, u, v, r
        self.excess = excess
        self.u_over_s, self.v_over_a = u / s, v / a
        self.W = 1 / (self.u_over_s + self.v_over_a)
        self.solve = model.normal_solver(self.W)

    def direction(self, p: Floats | None = None, q: Floats | None = None) -> tuple[Floats, ...]:
        g, u_rest, v_rest = self.r, self.u, self.v
        if p is not None and q is not None:
            p_over_s, q_over_a = p / self.s, q / self.a
            g, u_rest, v_rest = g - p_over_s + q_over_a, u_rest - p_over_s, v_rest - q_over_a
        db = self.solve(self.model.transposed(self.W * g) + self.excess)  # (1)
        da = self.W * (g - self.model.fitted(db))  # (2)
        return db, da, self.u_over_s * da - u_rest, -(self.v_over_a * da + v_rest)  # (3)

    def step_lengths(self, da: Floats, du: Floats, dv: Floats, sigma: float) -> tuple[float, float]:
        """A share sigma of the way to the nearest boundary, and at most a whole step."""
        primal = max(-(da / self.a).min(), (da / self.s).max(), sigma)
        dual = max(-(du / self.u).min(), -(dv / self.v).min(), sigma)
        return sigma / primal, sigma / dual
