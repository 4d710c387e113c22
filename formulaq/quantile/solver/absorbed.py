"""The exact fit with a dummy for each group, without building the dummies.

The interior start_ method comes close, with the dummies' diagonal block eliminated. Then one
row of each group, its key, is held on the plane. Differences from the keys form an ordinary
problem in the slopes, and its vertex is optimal when each key's dual lies within its bounds.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from formulaq._types import Bools, Floats, Ints
from formulaq.doubts import Status
from formulaq.quantile.solver import band, pivot_kernel, simplex
from formulaq.quantile.solver.fast_path import narrow_band
from formulaq.quantile.solver.interior_point import interior_point, symmetric_solver
from formulaq.quantile.solver.problem import Problem, Solution
from formulaq.rows import weighted_gram, whole

_ROUNDS = 40


class GroupedRows:
    """Rows of positive weight, sorted by group. A coefficient vector is slopes, then effects."""

    def __init__(self, problem: Problem) -> None:
        block = whole(problem.rows)
        assert block.groups is not None
        self.n_levels = int(block.groups.max()) + 1
        order = np.argsort(block.groups, kind="stable")
        order = order if block.w is None else order[block.w[order] > 0]
        self.block, self.problem = block.select(order), problem
        self.X, self.y, self.w = self.block.X, self.block.y, self.block.weights
        counts = np.bincount(block.groups[order])
        self.levels = np.flatnonzero(counts)
        self.counts = counts[self.levels]
        self.ends = np.cumsum(self.counts)
        self.starts = self.ends - self.counts
        self.linear_term = np.append(problem.linear_term, np.zeros(len(self.levels)))

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts, axis=-1)

    def spread_out(self, values: Floats) -> Floats:
        return np.repeat(values, self.counts, axis=-1)

    def coef(self, b: Floats) -> Floats:
        return b[: len(self.X)]

    def fitted(self, b: Floats) -> Floats:
        return self.coef(b) @ self.X + self.spread_out(b[len(self.X) :])

    def transposed(self, values: Floats) -> Floats:
        return np.concatenate([np.dot(self.X, values), self.sums(values)])

    def normal_solver(self, W: Floats) -> Callable[[Floats], Floats]:
        totals = self.sums(W)
        means = np.array([self.sums(column * W) for column in self.X]) / totals
        within = self.spread_out(means)
        solve = symmetric_solver(weighted_gram(np.subtract(self.X, within, out=within), W))

        def solution(rhs: Floats) -> Floats:
            for_slopes, for_effects = rhs[: len(means)], rhs[len(means) :]
            slopes = solve(for_slopes - means @ for_effects)
            return np.concatenate([slopes, for_effects / totals - slopes @ means])

        return solution

    def quantile_rows(self, r: Floats, tau: float, groups: Ints | None = None) -> Ints:
        """The row at the lowest tau-quantile of r in each of `groups`."""
        groups = np.arange(len(self.counts)) if groups is None else groups
        rows = np.empty(len(groups), dtype=np.intp)
        pivot_kernel.group_quantiles(r, self.w, self.starts[groups], self.ends[groups], tau, rows)
        return rows


def solve_absorbed(rows: GroupedRows, tau: float, start: Floats | None) -> Solution:
    problem, n_iter, perturbed = rows.problem, 0, None
    if start is not None:
        r = rows.y - start @ rows.X
        start = np.concatenate([start, r[rows.quantile_rows(r, tau)]])
    loose = [] if problem.interior_only else [3e-5, 1e-8]
    for tol in [*loose, problem.options.tol]:
        last = interior_point(rows, problem, tau, tol, start)
        coef, status, start = rows.coef(last.coef), last.status, None
        n_iter += last.n_iter
        if problem.interior_only or status == Status.SINGULAR:
            continue
        if vertex := _finish(rows, tau, coef):
            coef, perturbed, status = vertex.coef, vertex.perturbed, vertex.status
            n_iter += vertex.pivots
            break
    effects, loss = np.full(rows.n_levels, np.nan), np.nan
    if status != Status.SINGULAR:
        r = rows.y - coef @ rows.X
        effects[rows.levels] = r[rows.quantile_rows(r, tau)]
        r -= rows.spread_out(effects[rows.levels])
        loss = float((rows.w * r) @ (tau - (r < 0)))
    return problem.solution(tau, coef, loss, n_iter, status, effects=effects, perturbed=perturbed)


def _finish(rows: GroupedRows, tau: float, start: Floats) -> simplex.Vertex | None:
    """Pivot from near the optimum to a proved vertex."""
    X, y, w, scales = rows.X, rows.y, rows.w, rows.problem.scales
    noise, own_root = band.noise_of(rows.block), band.root_leverage_of(rows.block, scales.whitener)
    # A difference from the key moves with both rows; the group's mean stands in for the key.
    root_leverage = own_root + rows.spread_out(rows.sums(own_root) / rows.counts) + 1e-300
    group = rows.spread_out(np.arange(len(rows.counts)))
    perturbed = y + scales.jitter * noise
    r = perturbed - start @ X
    keys = rows.quantile_rows(r, tau)
    size, pivots, free = narrow_band(len(y), len(X)), 0, len(y) - len(keys)
    for _ in range(_ROUNDS):
        # Steps 2 to 4 of the fast path, on the differences from the keys.
        differences = r - r[keys][group]
        nearness = np.abs(differences) / root_leverage
        nearness[keys] = np.inf
        near = np.argpartition(nearness, min(size, free))[: min(size, free)]
        duals = w * (tau - (differences < 0))
        duals[near] = duals[keys] = 0.0
        assumed = duals.copy()
        duals[keys] = -rows.sums(duals)
        own, linear_term = keys[group[near]], X @ duals + rows.problem.linear_term
        program = simplex.LinearProgram(
            X[:, near] - X[:, own], y[near] - y[own], w[near], noise[near] - noise[own], linear_term
        )
        vertex = simplex.solve_program(program, scales, tau, start)
        if vertex is None or _offends(rows, keys[group], assumed, vertex):
            if size >= free:
                return None
            size *= 4
            continue
        # Each key's dual is what makes its group's sum to zero, and must lie in w [tau - 1, tau].
        pivots, start = pivots + vertex.pivots, vertex.perturbed
        duals[near], duals[keys] = vertex.duals(program, tau), 0.0
        shares = -rows.sums(duals) / w[keys]
        beyond = np.maximum(shares - tau, tau - 1 - shares)
        wrong = np.flatnonzero(beyond > 1e-8)
        if not len(wrong):
            slides = vertex.status or _has_room(rows, keys, vertex.coef, beyond > -1e-8)
            return replace(vertex, pivots=pivots, status=Status.NOT_UNIQUE if slides else Status.OK)
        r = perturbed - start @ X
        keys = _new_keys(rows, r, tau, keys, wrong, near[vertex.basis], group)
    return None


def _offends(rows: GroupedRows, own_key: Ints, assumed: Floats, vertex: simplex.Vertex) -> bool:
    r = rows.y - vertex.coef @ rows.X
    differences = r - r[own_key]
    against = np.flatnonzero(differences * assumed < 0)
    sizes = sum(
        simplex.rounding(rows.X[:, part], rows.y[part], vertex.coef, rows.problem.scales.spread)
        for part in (against, own_key[against])
    )
    return bool(np.any(np.abs(differences[against]) > vertex.outside_tolerance * sizes))


def _new_keys(
    rows: GroupedRows, r: Floats, tau: float, keys: Ints, wrong: Ints, basis: Ints, group: Ints
) -> Ints:
    """Move each wrong key to its group's quantile. Where that is on the plane already, another
    row on the plane takes over, which frees the old key to leave."""
    new = keys.copy()
    new[wrong] = rows.quantile_rows(r, tau, wrong)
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
