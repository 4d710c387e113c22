"""The exact fit with a dummy for each group of one factor, without building the dummies.

The interior point method comes close, with the dummies' diagonal block eliminated. Then one
row of each group, its key, is held on the plane. Differences from the keys form an ordinary
problem in the slopes, and its vertex is optimal when each key's dual lies within its bounds.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from formulaq._types import Bools, Floats, Ints
from formulaq.doubts import Status
from formulaq.quantile.solver import band, simplex
from formulaq.quantile.solver.columns import AbsorbedColumns
from formulaq.quantile.solver.fast_path import narrow_band
from formulaq.quantile.solver.interior_point import interior_point
from formulaq.quantile.solver.origins import Runs
from formulaq.quantile.solver.problem import Problem, Solution, loss_of
from formulaq.rows import Block, effects, weighted_gram, whole

_ROUNDS = 40
# From this many rows on, the interior point method first sees only those near the plane.
_MANY_ROWS = 20_000


class GroupedRows:
    """Rows of positive weight, sorted by group."""

    def __init__(self, problem: Problem) -> None:
        block = whole(problem.rows)
        assert block.groups is not None
        self.n_levels, block = int(block.groups.max()) + 1, block.without_zero_weights()
        assert block.groups is not None
        self.runs = Runs(block.groups[0])
        self.block, self.problem = block.select(self.runs.order), problem
        self.X, self.y, self.w = self.block.X, self.block.y, self.block.weights
        self.group = self.spread_out(np.arange(len(self.runs.levels)))

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.runs.starts, axis=-1)

    def spread_out(self, values: Floats) -> Floats:
        return np.repeat(values, self.runs.counts, axis=-1)

    def quantile_rows(self, r: Floats, tau: float) -> Ints:
        return self.runs.quantile_rows(r, self.w, tau)

    @cached_property
    def root_leverage(self) -> Floats:
        """A difference from the key moves with both rows; the group's mean stands in for it."""
        own = band.root_leverage_of(self.block, self.problem.scales.whitener)
        return own + self.spread_out(self.sums(own) / self.runs.counts) + 1e-300

    def solve(self, tau: float, start: Floats | None) -> Solution:
        return self.solve_and_judge(tau, start)[0]

    def solve_and_judge(self, tau: float, start: Floats | None) -> tuple[Solution, bool]:
        """Also says whether the slopes are proved to be the only optimal ones."""
        problem, n_iter, perturbed, duals, unique_slopes = self.problem, 0, None, None, False
        for coef, steps, status in self._approaches(tau, start):
            n_iter += steps
            if problem.interior_only or status == Status.SINGULAR:
                continue
            if finished := _finish(self, tau, coef):
                vertex, sorted_duals, unique_slopes = finished
                if problem.keeps_duals:
                    duals = np.empty(len(self.y))
                    duals[self.runs.order] = sorted_duals
                coef, perturbed, status = vertex.coef, vertex.perturbed, vertex.status
                n_iter += vertex.pivots
                break
        effects, loss = np.full(self.n_levels, np.nan), np.nan
        if status != Status.SINGULAR:
            r = self.y - coef @ self.X
            effects[self.runs.levels] = r[self.quantile_rows(r, tau)]
            r -= self.spread_out(effects[self.runs.levels])
            loss = loss_of(self.block, r, tau)
        more = {"effects": effects, "perturbed": perturbed, "duals": duals}
        return problem.solution(tau, coef, loss, n_iter, status, **more), unique_slopes

    def _approaches(self, tau: float, start: Floats | None) -> Iterator[tuple[Floats, int, Status]]:
        """Slopes ever nearer to the optimum, with the steps that each took."""
        problem = self.problem
        many = len(self.y) >= max(_MANY_ROWS, 10 * _band_size(self))
        if many and not problem.interior_only and (near := _by_newton(self, tau, start)):
            yield *near, Status.NOT_CONVERGED
        columns = AbsorbedColumns(self.block, problem.linear_term)
        if start is not None:
            r, effects = self.y - start @ self.X, np.zeros(columns.dummies.width)
            effects[self.runs.levels] = r[self.quantile_rows(r, tau)]
            start = np.append(start, effects)
        loose = [] if problem.interior_only else [3e-5, 1e-8]
        for tol in [*loose, problem.options.tol]:
            last, start = interior_point(columns, problem, tau, tol, start), None
            yield columns.coef(last.coef), last.n_iter, last.status


def _band_size(rows: GroupedRows) -> int:
    return narrow_band(len(rows.y), len(rows.X))


class _Split:
    """Steps 2 and 4 of the fast path, on the differences from the keys: the `size` rows nearest
    to the plane, and the duals of all others, each key's making its group's sum to zero."""

    def __init__(self, rows: GroupedRows, r: Floats, keys: Ints, tau: float, size: int) -> None:
        self.differences = r - rows.spread_out(r[keys])
        nearness = np.abs(self.differences) / rows.root_leverage
        nearness[keys] = np.inf
        size = min(size, len(r) - len(keys))
        self.near = np.argpartition(nearness, size)[:size]
        self.limit = nearness[self.near].max(initial=0.0)
        self.own_keys = keys[rows.group[self.near]]
        self.X = rows.X[:, self.near] - rows.X[:, self.own_keys]
        self.duals = rows.w * (tau - (self.differences < 0))
        self.duals[self.near] = self.duals[keys] = 0.0
        self.outside = rows.sums(self.duals)
        by_keys = rows.X[:, keys] @ self.outside
        self.linear_term = np.dot(rows.X, self.duals) - by_keys + rows.problem.linear_term


def _by_newton(rows: GroupedRows, tau: float, start: Floats | None) -> tuple[Floats, int] | None:
    """Newton's steps on the slopes, with each effect at its group's quantile, and then the
    interior point method on the rows near the plane. None if the loss is too rough for that."""
    X, w, T, size = rows.X, rows.w, rows.problem.scales.whitener, 2 * _band_size(rows)
    if start is None:
        within = X - rows.spread_out(rows.sums(X * w) / rows.sums(w))
        near = np.clip(rows.y, *np.array([-30, 30]) * rows.problem.scales.spread)
        gram = T.T @ weighted_gram(within, w) @ T
        start = np.linalg.lstsq(gram, within @ (w * near) @ T)[0] @ T.T
    coef, before = start, np.inf
    for steps in range(1, 12):
        r = rows.y - coef @ X
        keys = rows.quantile_rows(r, tau)
        split = _Split(rows, r, keys, tau, size)
        near, half_widths = split.near, split.limit * rows.root_leverage[split.near]
        if not split.limit > 0:
            return None
        score = split.linear_term + split.X @ (w[near] * (tau - (split.differences[near] < 0)))
        # In a long group the key is one row of many near the plane, and their mean is what counts.
        members = np.append(near, keys)
        masses = w[members] / (2 * split.limit * rows.root_leverage[members])
        hessian = weighted_gram(effects.centred(rows.block.select(members), masses), masses)
        step = T @ np.linalg.lstsq(T.T @ hessian @ T, score @ T)[0]
        escapes = np.maximum(np.abs(step @ split.X) / half_widths - 1, 0).sum() / 2
        if escapes < size / 200:
            return _on_band(rows, tau, coef, r, keys, split, steps)
        if not escapes < before:
            return None
        coef, before = coef + step, escapes
    return None


def _on_band(
    rows: GroupedRows, tau: float, coef: Floats, r: Floats, keys: Ints, split: _Split, steps: int
) -> tuple[Floats, int] | None:
    """The band's groups are solved about their keys, which are then rows of zeros."""
    touched, groups = np.unique(rows.group[split.near], return_inverse=True)
    own, count = keys[touched], len(touched)
    block = Block(
        np.hstack([split.X, np.zeros((len(coef), count))]),
        np.append(split.differences[split.near], np.zeros(count)),
        np.append(rows.w[split.near], rows.w[own]),
        groups=np.append(groups, np.arange(count))[None],
    )
    columns = AbsorbedColumns(block, split.linear_term, split.outside[touched])
    options = replace(rows.problem.options, max_iter=30)
    quiet = replace(rows.problem, options=options, monitor=None)
    last = interior_point(columns, quiet, tau, 1e-5, np.zeros(len(coef) + count))
    return None if last.status else (coef + columns.coef(last.coef), steps + last.n_iter)


def _finish(
    rows: GroupedRows, tau: float, start: Floats
) -> tuple[simplex.Vertex, Floats, bool] | None:
    """Pivot from near the optimum to a proved vertex. Also gives the rows' duals, and whether
    the slopes are unique."""
    X, y, w, scales = rows.X, rows.y, rows.w, rows.problem.scales
    noise = band.noise_of(rows.block)
    perturbed = y + scales.jitter * noise
    r = perturbed - start @ X
    keys, size, pivots = rows.quantile_rows(r, tau), _band_size(rows), 0
    for _ in range(_ROUNDS):
        split = _Split(rows, r, keys, tau, size)
        near, own = split.near, split.own_keys
        program = simplex.LinearProgram(
            split.X, y[near] - y[own], w[near], noise[near] - noise[own], split.linear_term
        )
        vertex = simplex.solve_program(program, scales, tau, start)
        if vertex is None or _offends(rows, keys, split.duals, vertex):
            if size >= len(y) - len(keys):
                return None
            size *= 4
            continue
        # Each key's dual is what makes its group's sum to zero, and must lie in w [tau - 1, tau].
        pivots, start = pivots + vertex.pivots, vertex.perturbed
        duals = vertex.duals(program, tau)
        shares = -(split.outside + np.bincount(rows.group[near], duals, len(keys))) / w[keys]
        beyond = np.maximum(shares - tau, tau - 1 - shares)
        wrong = np.flatnonzero(beyond > 1e-8)
        if not len(wrong):
            slides = vertex.status or _has_room(rows, keys, vertex.coef, beyond > -1e-8)
            # A row whose dual is within its bounds lies on every optimal plane.
            basis = near[vertex.basis]
            held = np.append(duals[vertex.basis] / w[basis], shares[rows.group[basis]])
            status = Status.NOT_UNIQUE if slides else Status.OK
            split.duals[near], split.duals[keys] = duals, shares * w[keys]
            unique_slopes = np.abs(held + 0.5 - tau).max() < 0.5 - 1e-8
            return vertex._replace(pivots=pivots, status=status), split.duals, unique_slopes
        r = perturbed - start @ X
        keys = _new_keys(rows, r, tau, keys, wrong, near[vertex.basis])
    return None


def _offends(rows: GroupedRows, keys: Ints, assumed: Floats, vertex: simplex.Vertex) -> bool:
    r = rows.y - vertex.coef @ rows.X
    differences = r - rows.spread_out(r[keys])
    against = np.flatnonzero(differences * assumed < 0)
    sizes = sum(
        simplex.rounding(rows.X[:, part], rows.y[part], vertex.coef, rows.problem.scales.spread)
        for part in (against, keys[rows.group[against]])
    )
    return bool(np.any(np.abs(differences[against]) > vertex.outside_tolerance * sizes))


def _new_keys(
    rows: GroupedRows, r: Floats, tau: float, keys: Ints, wrong: Ints, basis: Ints
) -> Ints:
    """Move each wrong key to its group's quantile. Where that is on the plane already, another
    row on the plane takes over, which frees the old key to leave."""
    new, group = keys.copy(), rows.group
    new[wrong] = rows.runs.quantile_rows(r, rows.w, tau, wrong)
    for row in basis[np.isin(group[basis], wrong)]:
        if new[group[row]] == keys[group[row]]:
            new[group[row]] = row
    return new


def _has_room(rows: GroupedRows, keys: Ints, coef: Floats, at_bound: Bools) -> bool:
    """Whether some effect can move at no cost: its key is at a bound and alone on the plane."""
    if not at_bound.any():
        return False
    r = rows.y - coef @ rows.X
    on_plane = np.abs(r - rows.spread_out(r[keys])) < 1e-10 * rows.problem.scales.spread
    return bool(np.any(at_bound & (rows.sums(on_plane.astype(np.intp)) == 1)))
