"""Solves the estimating equations by Huber's bounded iteration or by the fixed point."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from formulaq._types import Floats
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.equations import Equations, Sums, merge_sums, sums, weight_change
from formulaq.covariance.options import CovarianceOptions
from formulaq.errors import DataError
from formulaq.rows import Rows, scan

# An axis this much shorter than its columns' spread has collapsed on to tied rows.
_COLLAPSE = 1e12
# On few rows the plain iteration is cheap; it is accelerated only if it proves slow.
_PLAIN_STEPS = 30
_MANY_ROWS = 2000
_MEMORY = 6


class Collapsed(Exception):
    """The ellipsoid shrinks without end, so the equations have no solution."""


@dataclass(frozen=True)
class Root:
    """An estimate and the equations that it solves."""

    ellipsoid: Ellipsoid
    equations: Equations
    n_iter: int
    converged: bool

    def weights(self, X: Floats) -> Floats:
        return self.equations.u(self.ellipsoid.distances(X))


def iterate(
    rows: Rows,
    equations: Equations,
    start: Ellipsoid,
    scales: Floats,
    options: CovarianceOptions,
    report: Callable[[int, float, Ellipsoid], None] | None = None,
) -> Root:
    """`scales` are the columns' spreads, against which the location's change is measured."""
    current, last, mixer, m = start, None, _Anderson(), len(scales)
    size = _log_size(start.A)
    # From a diagonal start, Huber's steps overshoot on correlated columns.
    warming_up = options.start_a is None
    deltas: list[float] = []
    flatness: list[float] = []
    for iteration in range(1, options.max_iter + 1):
        found: Sums = rows.run(scan(sums, current, equations, last, merge=merge_sums))
        _require_weight(found, current, scales)
        imbalance = np.abs(found.scatter * (m / found.scatter.trace()) - np.eye(m)).max()
        warming_up = warming_up and imbalance > 0.1
        stalled = len(deltas) > 60 and min(deltas[-20:]) > 0.5 * min(deltas[:-20])
        step = None if warming_up or stalled else _hubers_step(found, equations, options)
        S, shift = step or _fixed_point_step(found, equations, size - _log_size(current.A))
        move = np.linalg.solve(current.A, shift)
        new = replace(current, offset=current.offset + move, A=current.A + S @ current.A)
        changes = [np.abs(S).max(), np.abs(move / scales).max()]
        # A row at the centre can hold the step back though the equation is far from solved.
        changes.append(np.abs(found.wz).max() / found.wr)
        moved = found.weight_change
        if rows.n >= _MANY_ROWS and max(changes) < options.tol <= moved:
            # That was the previous step's effect on the weights. This one's may be small enough.
            moved = rows.run(scan(weight_change, new, equations, current, merge=max))
        delta = float(max(*changes, moved))
        deltas.append(delta)
        flatness.append(float(np.abs(new.A * scales).max()))
        if report:
            report(iteration, delta, new)
        if delta < options.tol:
            return Root(new, equations, iteration, True)
        if flatness[-1] > _COLLAPSE and flatness[-1] > flatness[0]:
            raise Collapsed
        if iteration < options.max_iter and (rows.n >= _MANY_ROWS or iteration > _PLAIN_STEPS):
            new = mixer.mixed(current, new, max(changes))
        last, current = current, new
    if len(flatness) > 50 and flatness[-1] > 1.5 * flatness[len(flatness) // 2]:
        raise Collapsed  # it has not converged, and is still getting flatter
    return Root(current, equations, options.max_iter, False)


def _log_size(A: Floats) -> float:
    return float(np.log(np.abs(A.diagonal())).mean())


def _require_weight(found: Sums, current: Ellipsoid, scales: Floats) -> None:
    if not np.isfinite(found.scatter).all():
        raise DataError(
            "The distances overflow: a value is beyond 1e150 times its column's spread."
        )
    if found.w > 0 and found.wr > 0 and found.scatter.trace() > 1e-200:
        return
    if found.u > 0 and found.w > 0:
        raise Collapsed
    raise DataError(
        f"The function {'u' if found.w > 0 else 'w'} gives every row zero weight, so no step can "
        "be taken. Make the weights less strict, or start nearer the data or from a smaller "
        "start_a."
    )


def _hubers_step(
    found: Sums, equations: Equations, options: CovarianceOptions
) -> tuple[Floats, Floats] | None:
    """Newton's step for elliptical data, bounded. None where a slope D is missing or zero."""
    if equations.du is None or equations.size in ("S", "held"):
        return None
    m, by_weights = len(found.wz), equations.size == "weights"
    mean_square = found.scatter.trace() / m
    D1 = found.w + found.dw_r / m
    D2 = found.du_r3 / m + 2 * mean_square - (found.du_r if by_weights else 0.0)
    D3 = mean_square + found.du_r3 / (m * (m + 2))
    D4 = mean_square - (found.u if by_weights else found.n)
    if equations.size == "median":  # D2 is zero, and the size is set afterwards
        D2, D4 = mean_square, 0.0
    if not min(D1 / found.w, D2 / mean_square, D3 / mean_square) > 1e-6:
        return None
    S = -np.clip(np.tril(found.scatter, -1) / D3, -options.bl, options.bl)
    diagonal = (found.scatter.diagonal() - mean_square) / (2 * D3) + D4 / D2
    # At -1 the step would make A singular.
    np.fill_diagonal(S, -np.clip(diagonal, -options.bd, min(options.bd, 0.99)))
    return S, found.wz / D1


def _fixed_point_step(found: Sums, equations: Equations, drift: float) -> tuple[Floats, Floats]:
    """`drift` is how far the log of A's size has strayed from where it started."""
    m = len(found.wz)
    divisor = found.u if equations.size == "weights" else found.n
    scatter = found.scatter / divisor
    try:
        factor = np.linalg.cholesky(scatter)
    except np.linalg.LinAlgError:  # singular to rounding: take part of the step
        factor = np.linalg.cholesky(scatter + 1e-10 * scatter.trace() * np.eye(m))
    step = np.tril(np.linalg.inv(factor))
    if equations.size == "S":
        step *= math.exp(-_log_size(step)) * math.sqrt(0.5 * found.n / found.loss)
    elif equations.size in ("median", "held"):
        step *= math.exp(drift - _log_size(step))
    return step - np.eye(m), found.wz / found.w


class _Anderson:
    """Extrapolates from the last few steps. When that does not help, as near a saddle, it gives
    way to plain steps for twice as long each time."""

    def __init__(self) -> None:
        self.history: list[tuple[Floats, Floats]] = []
        self.best = math.inf
        self.fallback: Ellipsoid | None = None
        self.idle, self.pause, self.next_pause = 0, 0, 2

    def mixed(self, current: Ellipsoid, new: Ellipsoid, change: float) -> Ellipsoid:
        fallback, self.fallback = self.fallback, None
        self.idle = 0 if change < 0.9 * self.best else self.idle + 1
        if self.pause or change > min(0.3, 2 * self.best) or self.idle > _MEMORY:
            if fallback is not None:
                self.pause = self.next_pause = 2 * self.next_pause
            self.history, self.best, self.pause = [], math.inf, max(self.pause - 1, 0)
            return fallback or new
        self.best = min(self.best, change)
        if not self.history:
            self.frame, self.inverse = current.A, np.tril(np.linalg.inv(current.A))
        after = self._vector(new)
        self.history = [*self.history[-_MEMORY:], (after, after - self._vector(current))]
        if len(self.history) < 2:
            return new
        points, residuals = (np.array(column) for column in zip(*self.history))
        shares = np.linalg.lstsq(np.diff(residuals, axis=0).T, residuals[-1], rcond=1e-10)[0]
        leap = -shares @ np.diff(points, axis=0)
        leap *= min(1.0, 0.3 / max(np.abs(leap).max(), 1e-300))
        m = len(new.A)
        A = new.A + leap[m:].reshape(m, m) @ self.frame
        if np.any(A.diagonal() / new.A.diagonal() < 0.5):
            self.history = []
            return new
        self.fallback = new
        return replace(new, offset=new.offset + self.inverse @ leap[:m], A=A)

    def _vector(self, ellipsoid: Ellipsoid) -> Floats:
        """In standardised units, so that the extrapolation follows any change of the data's."""
        return np.concatenate([self.frame @ ellipsoid.offset, (ellipsoid.A @ self.inverse).ravel()])
