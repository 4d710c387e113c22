"""The exact fit without solving all rows.

1. Solve a subsample, unless a neighbouring fit gives a start.
2. Take Newton steps until the optimum is likely to lie within a thin band of rows.
3. Pivot on the band; all other rows enter as one fixed gradient.
4. Check the other rows' signs. When none has changed, the band's dual solution is feasible for
   all rows and closes the duality gap, which proves the optimum.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from formulaq._types import Floats
from formulaq.quantile.solver import band, direct
from formulaq.quantile.solver.band import Picked, Subsample, Window
from formulaq.quantile.solver.records import Controls, Geometry, Solution
from formulaq.quantile.solver.simplex import Vertex, checking_tolerance, solve_program
from formulaq.quantile.status import Status
from formulaq.rows.memory import MemoryRows
from formulaq.rows.passes import Rows, Task, scan
from formulaq.rows.products import gram, weighted_gram
from formulaq.rows.rank import cholesky_whitener

_ROUNDS = 12
# Numbers that one band or subsample may hold before it stops growing with the data.
_NUMBERS_FETCHED = 2_000_000


@dataclass(frozen=True)
class Problem:
    rows: Rows
    geometry: Geometry
    controls: Controls
    subsample: Subsample | None  # None when all rows are few enough to solve at once


def prepare(rows: Rows, geometry: Geometry, controls: Controls, taus: Sequence[float]) -> Problem:
    n, k = rows.n, len(geometry.whitener)
    if controls.interior_only or n < 1500 + 40 * k:
        return Problem(rows, geometry, controls, None)
    tail = min(min(tau, 1 - tau) for tau in taus)
    size = max(2 * math.sqrt(n * k), 5 * k / math.sqrt(tail), 2 * k / tail)
    size = max(size * (0.5 / tail) ** 0.25, min(n / 100, _NUMBERS_FETCHED / k))
    size = int(min(size, n / 3, max(5 * _NUMBERS_FETCHED / k, 50 * k)))
    drawn = scan(band.draw_subsample, geometry.whitener, size, n, merge=band.merge_subsamples)
    return Problem(rows, geometry, controls, rows.run(drawn))


def narrow_band(n: int, k: int) -> int:
    return int(4 * math.sqrt(n)) + 15 * k


def solve(problem: Problem, tau: float, start: Floats | None = None) -> Task[Solution]:
    rows, geometry = problem.rows, problem.geometry
    if problem.subsample is None:
        return (yield from _all_rows(problem, tau, start))
    k = len(geometry.whitener)
    size = narrow_band(rows.n, k)
    in_memory = isinstance(rows, MemoryRows)
    if start is None or not in_memory:  # a wider band is cheaper than another pass
        size = max(size, min(rows.n // 64, _NUMBERS_FETCHED // k))
    search = _Search(problem, problem.subsample, tau, size)
    point = _subsample_optimum(problem, problem.subsample, tau) if start is None else start
    point = yield from search.approach(point)
    for _ in range(_ROUNDS if in_memory else 3 * _ROUNDS):
        solution = yield from search.settle(point)
        if solution is not None:
            return solution
        if in_memory and search.size > rows.n / 2:
            break
        point = search.best
        yield from search.split_at(point)
    if in_memory or rows.n * k <= _NUMBERS_FETCHED:
        return (yield from _all_rows(problem, tau, search.best))
    objective = yield from scan(direct.check_loss, search.best, tau)
    return Solution(tau, search.best, objective, search.steps, Status.NOT_CONVERGED, search.best)


def _all_rows(problem: Problem, tau: float, start: Floats | None) -> Task[Solution]:
    if isinstance(problem.rows, MemoryRows):
        block = problem.rows.whole
    else:
        block = (yield from scan(band.all_rows, problem.geometry.whitener, merge=band.join)).block()
    return direct.solve_directly(block, problem.geometry, problem.controls, tau, start)


def _subsample_optimum(problem: Problem, subsample: Subsample, tau: float) -> Floats:
    block, geometry = subsample.weighted().block(), problem.geometry
    quiet = Controls(problem.controls.options)
    if len(geometry.whitener) >= direct.WIDE:
        return direct.rough_optimum(block, geometry, quiet, tau)
    # Whitened afresh, so that a subsample of this one keeps the rare rows too.
    whitener = cholesky_whitener(gram(block.X, block.w), 1e7)
    geometry = geometry if whitener is None else replace(geometry, whitener=whitener)
    rows = MemoryRows(block)
    for part in rows.blocks:
        part.derived = {"noise": subsample.rows.noise[part.start : part.start + len(part)]}
    point = rows.run(solve(prepare(rows, geometry, quiet, [tau]), tau)).point
    return point if np.isfinite(point).all() else np.zeros(len(point))


class _Search:
    """One fit's band, and the point (`anchor`) at which the other rows' signs were taken."""

    band: Picked
    outside: Floats
    anchor: Floats
    best: Floats
    window: Window

    def __init__(self, problem: Problem, subsample: Subsample, tau: float, size: int) -> None:
        self.problem, self.geometry, self.subsample = problem, problem.geometry, subsample
        self.tau, self.size = tau, size
        self.steps = self.failures = 0
        self.guarded = False
        self.memo: band.Memo = {} if isinstance(problem.rows, MemoryRows) else None

    def split_at(self, point: Floats) -> Task[None]:
        self.anchor = self.best = point
        self.window = self.subsample.window(point, self.geometry.jitter, self.size)
        arguments = (self.geometry.whitener, self.tau, point, self.window, self.memo)
        self.band, self.outside = yield from scan(band.split, *arguments, merge=band.merge_splits)

    def approach(self, point: Floats) -> Task[Floats]:
        """Newton steps, with the Hessian from the density of the rows in the band."""
        T, escapes_before = self.geometry.whitener, math.inf
        while True:
            yield from self.split_at(point)
            if self.window.tie_width or self.window.limit > 1e299 or not len(self.band.ids):
                break
            pull = (self.outside + self.band.pull(point, self.geometry.jitter, self.tau)) @ T
            widths = self.window.limit * self.band.reach
            hessian = T.T @ weighted_gram(self.band.X, self.band.w / (2 * widths)) @ T
            # The ridge bounds the step in a direction that has few rows in the band.
            hessian.flat[:: len(T) + 1] += 0.02 * hessian.trace() / len(T)
            step = T @ np.linalg.solve(hessian, pull)
            self.steps += 1
            # The band samples the rows near the plane, so it foretells how many will escape it.
            escapes = np.maximum(np.abs(step @ self.band.X) / widths - 1, 0).sum() / 2
            if escapes < self.size / 100:
                return point + step
            if not escapes < escapes_before / 2:
                break
            point, escapes_before = point + step, escapes
        self.guarded = True  # the loss is not smooth enough here for Newton's method
        return point

    def settle(self, start: Floats) -> Task[Solution | None]:
        """Pivot and check until the optimum is proved, or the band shows itself misplaced."""
        geometry, report = self.geometry, self.problem.controls.report
        for _ in range(5):
            vertex, within = self._pivot(start)
            if vertex is None:
                break
            self.steps += vertex.pivots
            if self.guarded:
                self.best = vertex.point
            if not within:
                break
            split = (geometry, self.tau, self.anchor, self.window, self.memo)
            tolerance, merge = checking_tolerance(vertex), partial(band.merge_verdicts, self.size)
            verdict = yield from scan(
                band.check, *split, vertex.coef, tolerance, self.size, merge=merge
            )
            if report:
                report(self.tau, "simplex", self.steps, verdict.gap, vertex.coef)
            if verdict.n_offenders > self.size:
                break
            if verdict.offenders is None or not self._admit(verdict.offenders):
                status = Status.OK if vertex.unique else Status.NOT_UNIQUE
                coef, point = vertex.coef, vertex.point
                return Solution(self.tau, coef, verdict.objective, self.steps, status, point)
            start = vertex.point
        self.failures += self.guarded
        if self.failures > 1:
            self.size = min(2 * self.size, max(self.size, 4 * _NUMBERS_FETCHED // len(start)))
        self.guarded = True
        return None

    def _pivot(self, start: Floats) -> tuple[Vertex | None, bool]:
        """The band's optimum, and whether it crossed no guard.

        Guards are the subsample's other rows, weighted up. They give the loss its curvature
        beyond the band, and their pull at the anchor is taken out, so that they change nothing
        unless the plane crosses them. If it does, it is only an estimate: the next anchor.
        """
        rows, outside, jitter = self.band, self.outside, self.geometry.jitter
        if not self.guarded:
            return self._optimum(rows, outside, start), True
        others = self.subsample.rows.absent_from(rows)
        guards = self.subsample.weighted().at(others)
        outside = outside - guards.pull(self.anchor, jitter, self.tau)
        vertex = self._optimum(band.join([rows, guards]), outside, start)
        if vertex is None:
            return None, False
        sides = np.copysign(1.0, guards.residuals(self.anchor, jitter))
        crossed = (vertex.side[len(rows.ids) :] != sides) & (guards.w > 0)
        return vertex, not crossed.any()

    def _optimum(self, rows: Picked, outside: Floats, start: Floats) -> Vertex | None:
        return solve_program(rows.program(outside), self.geometry, self.tau, start)

    def _admit(self, rows: Picked) -> int:
        """Move rows into the band, and count those that were not in it yet."""
        new = rows.at(rows.absent_from(self.band))
        self.outside = self.outside - new.pull(self.anchor, self.geometry.jitter, self.tau)
        self.band = band.join([self.band, new])
        return len(new.ids)


def redrawn(problem: Problem, **vectors: Floats) -> Problem:
    """A problem in memory under a bootstrap draw's weights `w` or response `y`."""
    assert isinstance(problem.rows, MemoryRows)
    subsample = problem.subsample
    if subsample is not None:
        taken = {name: vector[subsample.rows.ids] for name, vector in vectors.items()}
        subsample = replace(subsample, rows=subsample.rows._replace(**taken))
    return replace(problem, rows=problem.rows.redrawn(**vectors), subsample=subsample)
