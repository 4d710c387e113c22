"""Powell's estimator: minimise sum w rho(y - clip(x'b, left, right)), which is not convex.

A row is active while its fit lies between its limits. Refitting on the active rows moves far but
may climb. A descent never climbs: it solves a convex bound in which the other rows cost only for
coming past their response. The best end from several starts is kept.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from formulaq._types import Bools, Floats
from formulaq.doubts import Status
from formulaq.errors import DataError
from formulaq.quantile.solver.problem import Problem, loss_of
from formulaq.quantile.solver.solver import solve
from formulaq.rows import Block, MemoryRows, weighted_gram

_ROUNDS = 30
# Shares of the rows by which the active set is shrunk or grown, to leave a local optimum.
_SHIFTS = (0.02, -0.02, 0.07, -0.07, 0.2, -0.2)


@dataclass(frozen=True)
class CensoredRows:
    block: Block  # whitened, without zero weights, and with y within its limits
    left: Floats
    right: Floats
    spread: float

    @cached_property
    def at_left(self) -> Bools:
        return self.block.y <= self.left

    @cached_property
    def at_right(self) -> Bools:
        return self.block.y >= self.right

    def margins(self, coef: Floats) -> Floats:
        """How far each fit lies within its limits; exactly 0 where that is rounding."""
        fitted = coef @ self.block.X
        margins = np.minimum(fitted - self.left, self.right - fitted)
        rounding = 1e-9 * self.spread + 1e-12 * np.abs(fitted)
        return np.where(np.abs(margins) <= rounding, 0.0, margins)

    def loss(self, coef: Floats, tau: float) -> float:
        r = self.block.y - np.clip(coef @ self.block.X, self.left, self.right)
        return loss_of(self.block, r, tau)

    @cached_property
    def chances(self) -> tuple[Floats, Floats]:
        """Of being censored on the left and on the right."""
        on_left = _logit(self.block, self.left, self.at_left)
        return on_left, _logit(self.block, self.right, self.at_right)


class Search:
    def __init__(self, rows: CensoredRows, tau: float) -> None:
        self.rows, self.tau, self.n_iter = rows, tau, 0
        self.descended: dict[bytes, tuple[float, Floats]] = {}

    def best(self, plain: Floats) -> Floats:
        """`plain` is the fit that ignores the censoring."""
        rows = self.rows
        if not (rows.at_left.any() or rows.at_right.any()) and (rows.margins(plain) > 0).all():
            return plain
        starts = (coef for start in self._starts(plain) for coef in self._refits(start))
        ends = list(map(self._descend, starts))
        loss, best = min(ends, key=lambda end: end[0])
        for _ in range(_ROUNDS):
            ends = [self._descend(coef) for coef in self._shifted(best)]
            lowest, coef = min(ends, key=lambda end: end[0], default=(loss, best))
            if not lowest < loss * (1 - 1e-7):
                break
            loss, best = lowest, coef
        return best

    def _starts(self, plain: Floats) -> Iterator[Floats]:
        """Chernozhukov and Hong's three steps, and then the plain fit."""
        on_left, on_right = self.rows.chances
        safety = np.minimum(self.tau - on_left, 1 - self.tau - on_right)
        second = self.refit(_less_the_least(safety, 0.1), plain)
        if second is not None:
            third = self.refit(_less_the_least(self.rows.margins(second), 0.05), second)
            yield second if third is None else third
        yield plain

    def _refits(self, coef: Floats) -> list[Floats]:
        """The start, and the best of the fits on each last one's active rows."""
        path, seen = [coef], set()
        while len(path) < _ROUNDS:
            active = self.rows.margins(path[-1]) > 0
            if active.tobytes() in seen or (found := self.refit(active, path[-1])) is None:
                break
            seen.add(active.tobytes())
            path.append(found)
        return [path[0], min(path, key=lambda own: self.rows.loss(own, self.tau))]

    def _shifted(self, coef: Floats) -> Iterator[Floats]:
        margins = self.rows.margins(coef)
        inactive = np.mean(margins <= 0)
        for shift in _SHIFTS:
            share = np.clip(inactive + shift * (1 - inactive), 0, 1)
            limit = np.quantile(margins, share, method="lower")
            if (found := self.refit(margins >= limit, coef)) is not None:
                yield found

    def refit(self, chosen: Bools, start: Floats) -> Floats | None:
        """None unless those rows identify the fit."""
        if chosen.sum() > len(start):
            return self._solve(self.rows.block.select(np.flatnonzero(chosen)), None, start)
        return None

    def _descend(self, coef: Floats) -> tuple[float, Floats]:
        rows, block, tau = self.rows, self.rows.block, self.tau
        loss, visited = rows.loss(coef, tau), []
        for _ in range(_ROUNDS):
            fitted = coef @ block.X
            low = (rows.at_left | (fitted < rows.left)) & ~rows.at_right
            high = (rows.at_right | (fitted > rows.right)) & ~low
            if (key := (low + 2 * high.astype(np.int8)).tobytes()) in self.descended:
                loss, coef = min((loss, coef), self.descended[key], key=lambda end: end[0])
                break
            visited.append(key)
            # With two limits, a row beyond one of them is bounded only by its cost on that side.
            w = block.weights * np.where(low, 1 - tau, np.where(high, tau, 1.0))
            linear_term = block.X @ (w * np.where(low, -tau, np.where(high, 1 - tau, 0.0)))
            found = self._solve(replace(block, w=w), linear_term, coef)
            if found is None or not (new := rows.loss(found, tau)) < loss:
                break
            loss, coef = new, found
        self.descended |= dict.fromkeys(visited, (loss, coef))
        return loss, coef

    def _solve(self, block: Block, linear_term: Floats | None, start: Floats) -> Floats | None:
        with suppress(DataError):
            problem = Problem.of(MemoryRows(block), linear_term=linear_term)
            (found,) = solve(problem, [self.tau], start)
            self.n_iter += found.n_iter
            if problem.coordinates.kept.all() and not found.status & Status.SINGULAR:
                return found.params
        return None


def _less_the_least(values: Floats, share: float) -> Bools:
    """The positive ones, but for that share of them."""
    positive = values > 0
    if not positive.any():
        return positive
    return values >= np.quantile(values[positive], share, method="lower")


def _logit(block: Block, limit: Floats, censored: Bools) -> Floats:
    """Fitted chances. A small ridge keeps them finite where some column separates the rows."""
    if not censored.any():
        return np.zeros(len(block))
    finite = np.isfinite(limit)
    limit = np.where(finite, limit - limit[finite].mean(), 0.0)
    X = np.vstack([block.X, np.ones(len(block)), limit, finite])
    X /= np.maximum(np.sqrt(np.mean(X**2, axis=1)), 1e-300)[:, None]
    coef, w = np.zeros(len(X)), block.weights / block.weights.mean()
    for _ in range(25):
        chances = (1 + np.tanh(coef @ X / 2)) / 2
        hessian = weighted_gram(X, w * chances * (1 - chances)) + 0.01 * np.eye(len(X))
        step = np.linalg.solve(hessian, X @ (w * (censored - chances)) - 0.01 * coef)
        coef += step / max(np.abs(step).max() / 2, 1)
        if np.abs(step).max() < 1e-4:
            break
    return chances
