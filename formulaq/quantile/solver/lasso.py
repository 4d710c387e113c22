"""The exact lasso: minimise sum w rho(y - x'b) + strength sum(w) sum scale_j |b_j|.

Only a working set of columns is solved, with an added row for each. Any other column stays at zero
while |x'd| is within its penalty, d being the duals. All are checked, which proves the optimum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from formulaq._types import Bools, Floats, Ints
from formulaq.doubts import Status
from formulaq.quantile.options import SolverOptions
from formulaq.quantile.solver.added_rows import AddedRows, solve_with_rows
from formulaq.quantile.solver.problem import loss_of
from formulaq.rows import Block
from formulaq.rows.effects import summed
from formulaq.rows.products import times_vector
from formulaq.rows.sparse import dense, is_sparse

# A working set of sparse columns is made dense while it has no more than this many.
_FEW_COLUMNS = 50


class Step(NamedTuple):
    """The optimum at one strength."""

    strength: float
    coef: Floats
    effects: Floats | None
    loss: float
    scores: Floats  # x'd for each column, over the sum of the weights
    kept: Bools  # False for a free column that earlier ones determine
    n_iter: int
    status: Status


@dataclass(frozen=True)
class PenalisedRows:
    block: Block  # without zero weights
    scales: Floats  # of each column's penalty; 0 for a free one
    means: Floats  # weighted
    deviations: Floats
    intercept: bool  # whether the first column is all ones
    options: SolverOptions

    @cached_property
    def _weight(self) -> float:
        return float(self.block.weights.sum())

    @cached_property
    def _level(self) -> float:
        return float(np.median(self.block.y)) if self.intercept else 0.0

    def subset(self, rows: Ints) -> "PenalisedRows":
        return replace(self, block=self.block.select(rows))

    def residuals(self, coef: Floats, effects: Floats | None) -> Floats:
        used = np.flatnonzero(coef)
        r = self.block.y - coef[used] @ self.block.X[used]
        if effects is not None and self.block.groups is not None:
            r -= summed(np.append(effects, np.nan), self.block.groups.clip(max=len(effects)))
        return r

    def empty(self, tau: float) -> Step:
        """The fit with no penalised term, at a strength that is just enough for that."""
        penalised = np.flatnonzero(self.scales)
        # One penalised column comes along, in case there is no other, under a penalty that no
        # score can reach.
        working = np.union1d(np.flatnonzero(self.scales == 0), penalised[:1])
        sizes = (np.abs(self.means) + self.deviations)[penalised[:1]] / self.scales[penalised[:1]]
        step = self._solve(working, tau, 2 * sizes.max(initial=0.0) or 1.0, None)
        enough = (np.abs(step.scores[penalised]) / self.scales[penalised]).max(initial=0.0)
        return step._replace(strength=float(enough * (1 + 1e-6)))

    def path(self, tau: float, strengths: Sequence[float], empty: Step) -> Iterator[Step]:
        """At falling strengths, each starting from the last."""
        last = empty
        for strength in strengths:
            if strength >= empty.strength or last.status & Status.SINGULAR:
                yield last._replace(strength=strength)
            else:
                yield (last := self._from(last, tau, strength))

    def _from(self, last: Step, tau: float, strength: float) -> Step:
        working, n_iter = np.flatnonzero((last.coef != 0) | ((self.scales == 0) & last.kept)), 0
        # A score seldom moves faster than the strength does, which foretells those that enter.
        limit, kept = max(2 * strength - last.strength, strength / 2), last.kept
        new = self._beyond(last.scores, limit, working)
        if not (len(working) or len(new)):  # the last duals prove that zeros are still optimal
            return last._replace(strength=strength, n_iter=0)
        while True:
            working = np.union1d(working, new)
            last = self._solve(working, tau, strength, last.coef)
            n_iter += last.n_iter
            if not len(self._beyond(last.scores, strength * (1 + 1e-10) + 1e-14, working)):
                return last._replace(n_iter=n_iter, kept=kept)
            new = self._beyond(last.scores, 0.85 * strength, working)

    def _beyond(self, scores: Floats, limit: float, working: Ints) -> Ints:
        """The columns outside the working set whose scores pass the limit most."""
        sizes = np.divide(np.abs(scores), self.scales, np.zeros(len(scores)), where=self.scales > 0)
        sizes[working] = 0.0
        beyond = np.flatnonzero(sizes > limit)
        return beyond[np.argsort(-sizes[beyond], kind="stable")][: 20 + len(working) // 2]

    def _solve(self, working: Ints, tau: float, strength: float, start: Floats | None) -> Step:
        block, p = self.block, len(self.scales)
        X = block.X[working]
        X = dense(X) if len(working) <= _FEW_COLUMNS else X
        shift = np.zeros(len(working))
        if self.intercept and not is_sparse(X):
            shift[1:] = self.means[working[1:]]
            X -= shift[:, None]
        if start is not None:
            start = start[working]
            start[0] += shift @ start - self._level
        penalties = 2 * strength * self._weight * self.scales[working]
        rows = np.diag(penalties)[:, penalties > 0]
        found = solve_with_rows(
            Block(X, block.y - self._level, block.w, groups=block.groups),
            AddedRows(rows, np.zeros(rows.shape[1]), 0.5),
            tau, self.options, start, from_vertex=start is not None,
        )  # fmt: skip
        own, coef, kept = found.coef, np.zeros(p), np.ones(p, dtype=bool)
        sizes = np.abs(own) * np.hypot(self.deviations[working], self.means[working] - shift)
        own[(penalties > 0) & (sizes <= 1e-12 * (sizes.max() + self._spread))] = 0.0
        own[0] += self._level - shift @ own
        coef[working], kept[working] = own, found.kept
        r = self.residuals(coef, found.effects)
        loss, scores, status = loss_of(block, r, tau), np.zeros(p), found.status
        if found.duals is None:
            status = status if status & Status.SINGULAR else Status.NOT_CONVERGED
        else:
            scores = times_vector(block.X, found.duals) / self._weight
        return Step(strength, coef, found.effects, loss, scores, kept, found.n_iter, status)

    @cached_property
    def _spread(self) -> float:
        return float(np.median(np.abs(self.block.y - np.median(self.block.y))))


def column_moments(block: Block) -> tuple[Floats, Floats]:
    """The weighted means and standard deviations, over the sum of the weights."""
    shares = block.weights / block.weights.sum()
    means = block.X @ shares
    if is_sparse(block.X):
        variances = np.maximum(block.X**2 @ shares - means**2, 0.0)
        return means, np.sqrt(np.where(variances > 1e-12 * means**2, variances, 0.0))
    deviations = np.sqrt([shares @ (column - mean) ** 2 for column, mean in zip(block.X, means)])
    return means, np.where(deviations > 1e-14 * np.abs(means), deviations, 0.0)
