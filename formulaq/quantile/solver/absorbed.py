"""The exact fit with a dummy for each group, without building the dummies.

The interior point method comes close, with the dummies' diagonal block eliminated. Then one
row of each group, its key, is held on the plane. Differences from the keys form an ordinary
problem in the slopes, and its vertex is optimal when each key's dual lies within its bounds.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from formulaq._types import Bools, Floats, Ints
from formulaq.quantile.solver import band, pivot_kernel, simplex
from formulaq.quantile.solver.fast_path import narrow_band
from formulaq.quantile.solver.interior_point import (
    Outcome,
    interior_point,
    symmetric_solver,
)
from formulaq.quantile.solver.records import Controls, Geometry, Solution
from formulaq.quantile.status import Status
from formulaq.rows.block import Block
from formulaq.rows.products import weighted_gram

_ROUNDS = 40


class GroupedRows:
    """Rows of positive weight, sorted by group. A coefficient vector is slopes, then effects."""

    def __init__(self, block: Block, geometry: Geometry) -> None:
        assert block.groups is not None
        self.n_levels = int(block.groups.max()) + 1
        order = np.argsort(block.groups, kind="stable")
        order = order if block.w is None else order[block.w[order] > 0]
        self.block, self.geometry = block.select(order), geometry
        self.X, self.y, self.w = self.block.X, self.block.y, self.block.weights
        counts = np.bincount(block.groups[order])
        self.levels = np.flatnonzero(counts)
        self.counts = counts[self.levels]
        self.ends = np.cumsum(self.counts)
        self.starts = self.ends - self.counts

    def sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.starts, axis=-1)

    def spread_out(self, values: Floats) -> Floats:
        return np.repeat(values, self.counts, axis=-1)

    def fitted(self, b: Floats) -> Floats:
        return b[: len(self.X)] @ self.X + self.spread_out(b[len(self.X) :])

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


def solve_absorbed(
    rows: GroupedRows, controls: Controls, tau: float, start: Floats | None = None
) -> Solution:
    k, n_iter = len(rows.X), 0
    loose = [] if controls.interior_only else [3e-5, 1e-8]
    for tol in [*loose, controls.options.tol]:
        outcome = _interior(rows, controls, tau, tol, start)
        n_iter, start = n_iter + outcome.n_iter, None
        coef, point, status = outcome.coef[:k], outcome.coef[:k], outcome.status
        if controls.interior_only or status == Status.SINGULAR:
            continue
        if finished := _finish(rows, tau, coef):
            vertex, pivots, status = finished
            coef, point, n_iter = vertex.coef, vertex.point, n_iter + pivots
            break
    effects = np.full(rows.n_levels, np.nan)
    if status == Status.SINGULAR:
        return Solution(tau, coef, np.nan, n_iter, status, point, effects)
    r = rows.y - coef @ rows.X
    effects[rows.levels] = r[rows.quantile_rows(r, tau)]
    r -= rows.spread_out(effects[rows.levels])
    objective = float((rows.w * r) @ (tau - (r < 0)))
    return Solution(tau, coef, objective, n_iter, status, point, effects)


def _interior(
    rows: GroupedRows, controls: Controls, tau: float, tol: float, start: Floats | None
) -> Outcome:
    def report(iteration: int, gap: float, b: Floats) -> None:
        if controls.report:
            controls.report(tau, "interior-point", iteration, gap, b[: len(rows.X)])

    if start is not None:
        r = rows.y - start @ rows.X
        start = np.concatenate([start, r[rows.quantile_rows(r, tau)]])
    options = replace(controls.options, tol=tol)
    return interior_point(rows, rows.y, rows.w, tau, rows.geometry.spread, options, start, report)


def _finish(
    rows: GroupedRows, tau: float, point: Floats
) -> tuple[simplex.Vertex, int, Status] | None:
    """Pivot from near the optimum to a proved vertex."""
    X, y, w, geometry = rows.X, rows.y, rows.w, rows.geometry
    noise = band.noise_of(rows.block)
    reach = band.reach_of(rows.block, geometry.whitener)
    reach = reach + rows.spread_out(rows.sums(reach) / rows.counts) + 1e-300
    group = rows.spread_out(np.arange(len(rows.counts)))
    perturbed = y + geometry.jitter * noise
    r = perturbed - point @ X
    keys = rows.quantile_rows(r, tau)
    size, pivots, free = narrow_band(len(y), len(X)), 0, len(y) - len(keys)
    for _ in range(_ROUNDS):
        gaps = r - r[keys][group]
        scores = np.abs(gaps) / reach
        scores[keys] = np.inf
        near = np.argpartition(scores, min(size, free))[: min(size, free)]
        duals = w * (tau - (gaps < 0))
        duals[near] = duals[keys] = 0.0
        assumed = duals.copy()
        duals[keys] = -rows.sums(duals)
        own = keys[group[near]]
        program = simplex.Program(
            X[:, near] - X[:, own], y[near] - y[own], w[near], noise[near] - noise[own], X @ duals
        )
        vertex = simplex.solve_program(program, geometry, tau, point)
        if vertex is None or _offends(rows, keys[group], assumed, vertex):
            if size >= free:
                return None
            size *= 4
            continue
        pivots, point = pivots + vertex.pivots, vertex.point
        duals[near], duals[keys] = vertex.duals(program, tau), 0.0
        shares = -rows.sums(duals) / w[keys]
        beyond = np.maximum(shares - tau, tau - 1 - shares)
        wrong = np.flatnonzero(beyond > 1e-8)
        if not len(wrong):
            slides = not vertex.unique or _has_room(rows, keys, vertex.coef, beyond > -1e-8)
            return vertex, pivots, Status.NOT_UNIQUE if slides else Status.OK
        r = perturbed - point @ X
        keys = _new_keys(rows, r, tau, keys, wrong, near[vertex.basis], group)
    return None


def _offends(rows: GroupedRows, own_key: Ints, assumed: Floats, vertex: simplex.Vertex) -> bool:
    r = rows.y - vertex.coef @ rows.X
    gaps = r - r[own_key]
    against = np.flatnonzero(gaps * assumed < 0)
    sizes = sum(
        simplex.rounding(rows.X[:, part], rows.y[part], vertex.coef, rows.geometry.spread)
        for part in (against, own_key[against])
    )
    return bool(np.any(np.abs(gaps[against]) > simplex.checking_tolerance(vertex) * sizes))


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
    on_plane = np.abs(r - rows.spread_out(r[keys])) < 1e-10 * rows.geometry.spread
    return bool(np.any(at_bound & (rows.sums(on_plane.astype(np.intp)) == 1)))
