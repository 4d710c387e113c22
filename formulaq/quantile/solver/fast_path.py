"""The exact fit without solving all rows. The steps are numbered as in docs/methods.md.

1. Solve a subsample, unless a neighbouring fit gives a start.
2. Take Newton steps until the optimum is likely to lie within a thin band of rows.
3. Pivot on the band; all other rows enter as one linear term.
4. Check the other rows' signs. When none has changed, the band's dual solution is feasible for
   all rows and closes the duality gap, which proves the optimum.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from formulaq._types import Floats
from formulaq.doubts import Status
from formulaq.quantile.solver import band, direct
from formulaq.quantile.solver.band import RowSet, Split, Subsample
from formulaq.quantile.solver.crossover import solve_nearby, solve_wide
from formulaq.quantile.solver.problem import Problem, Solution
from formulaq.quantile.solver.simplex import LinearProgram, Vertex, solve_program
from formulaq.rows import Block, MemoryRows, Task, cholesky_whitener, scan, weighted_gram
from formulaq.rows.products import gram
from formulaq.rows.sparse import is_sparse

_ROUNDS = 12
# Numbers that one band or subsample may hold before it stops growing with the data.
_NUMBERS_FETCHED = 2_000_000


def prepare(problem: Problem, taus: Sequence[float]) -> None:
    """Draw the problem's subsample, unless its rows are to be solved all at once."""
    n, whitener = problem.rows.n, problem.scales.whitener
    k, tail = len(whitener), min(min(tau, 1 - tau) for tau in taus)
    all_at_once = problem.interior_only or problem.coordinates.origins or n < 1500 + 40 * k
    if all_at_once or problem.subsample:
        return
    if isinstance(problem.rows, MemoryRows) and is_sparse(problem.rows.whole.X) and n < k * k:
        return  # a Newton step is dense, and would cost more than the rows do
    # Enough rows to place the plane, and enough of them beyond it.
    size = max(2 * math.sqrt(n * k), 5 * k / math.sqrt(tail), 2 * k / tail)
    size = max(size * (0.5 / tail) ** 0.25, min(n / 100, _NUMBERS_FETCHED / k))
    size = int(min(size, n / 3, max(5 * _NUMBERS_FETCHED / k, 50 * k)))
    drawn = scan(band.draw_subsample, whitener, size, n, merge=band.merge_subsamples)
    problem.subsample = problem.rows.run(drawn)


def narrow_band(n: int, k: int) -> int:
    return int(4 * math.sqrt(n)) + 15 * k


def solve(problem: Problem, tau: float, start: Floats | None = None) -> Task[Solution]:
    if problem.subsample is None:
        return direct.solve_directly((yield from all_rows(problem)), problem, tau, start)
    n, k = problem.rows.n, len(problem.linear_term)
    in_memory, size = isinstance(problem.rows, MemoryRows), narrow_band(n, k)
    if start is None or not in_memory:  # a wider band is cheaper than another pass
        size = max(size, min(n // 64, _NUMBERS_FETCHED // k))
    search = _Search(problem, problem.subsample, tau, size)
    coef = _subsample_optimum(problem, problem.subsample, tau) if start is None else start
    coef = yield from search.approach(coef)
    for _ in range(_ROUNDS if in_memory else 3 * _ROUNDS):
        if solution := (yield from search.prove(coef)):
            return solution
        search.give_up_band()
        if in_memory and search.size > n / 2:
            break
        coef = search.best
        yield from search.split_at(coef)
    if in_memory or n * k <= _NUMBERS_FETCHED:
        return direct.solve_directly((yield from all_rows(problem)), problem, tau, search.best)
    objective = yield from scan(direct.check_loss, search.best, tau)
    return problem.solution(tau, search.best, objective, search.steps, Status.NOT_CONVERGED)


def all_rows(problem: Problem) -> Task[Block]:
    if isinstance(problem.rows, MemoryRows):
        return problem.rows.whole
    return (yield from scan(band.all_rows, problem.scales.whitener, merge=band.join)).block()


def _subsample_optimum(problem: Problem, subsample: Subsample, tau: float) -> Floats:
    """Step 1, by this same path."""
    block, scales = subsample.weighted().block(), problem.scales
    rows = MemoryRows(block)
    problem = replace(problem, rows=rows, subsample=None, monitor=None, keeps_duals=False)
    if direct.is_wide(block.X):
        return direct.rough_optimum(block, problem, tau)
    # Whitened afresh, so that a subsample of this one keeps the rare rows too.
    whitener = cholesky_whitener(gram(block.X, block.w), 1e7)
    problem.scales = scales if whitener is None else replace(scales, whitener=whitener)
    for part in rows.blocks:
        part.derived = {"noise": subsample.rows.noise[part.start : part.start + len(part)]}
    prepare(problem, [tau])
    coef = rows.run(solve(problem, tau)).warm_start
    return coef if np.isfinite(coef).all() else np.zeros(len(coef))


class _Search:
    """Steps 2 to 4 of one fit."""

    split: Split
    band: RowSet
    program: LinearProgram  # the last one solved
    linear_term: Floats  # the problem's own, plus the score of the rows outside the band
    best: Floats  # where to put the next band, if this one fails

    def __init__(self, problem: Problem, subsample: Subsample, tau: float, size: int) -> None:
        self.problem, self.subsample, self.tau, self.size = problem, subsample, tau, size
        self.scales, self.jitter = problem.scales, problem.scales.jitter
        self.steps = self.failures = 0
        self.guarded = False  # whether the loss has proved too rough for Newton's method

    def split_at(self, coef: Floats) -> Task[None]:
        window = self.subsample.window(coef, self.jitter, self.size)
        in_memory = isinstance(self.problem.rows, MemoryRows)
        self.split = Split(self.scales, self.tau, coef, window, {} if in_memory else None)
        self.band, outside = yield from scan(self.split.divide, merge=band.merge_divisions)
        self.linear_term, self.best = outside + self.problem.linear_term, coef
        self.admitted = False  # whether this band has been solved, and has then taken rows in

    def approach(self, coef: Floats) -> Task[Floats]:
        """Step 2: split, and move the plane until few rows are likely to leave the band."""
        escapes_before = math.inf
        while True:
            yield from self.split_at(coef)
            window = self.split.window
            if window.tie_width or window.limit == band.UNLIMITED or not len(self.band.ids):
                break
            half_widths = window.limit * self.band.root_leverage
            step = self._newton_step(coef, half_widths)
            # The band samples the rows near the plane, so it foretells how many will escape it.
            escapes = np.maximum(np.abs(step @ self.band.X) / half_widths - 1, 0).sum() / 2
            if escapes < self.size / 100:
                return coef + step
            if not escapes < escapes_before / 2:
                break
            coef, escapes_before = coef + step, escapes
        self.guarded = True
        return coef

    def _newton_step(self, coef: Floats, half_widths: Floats) -> Floats:
        """The Hessian takes each row of the band to have a uniform density across it."""
        T = self.scales.whitener
        score = (self.linear_term + self.band.score(coef, self.jitter, self.tau)) @ T
        hessian = T.T @ weighted_gram(self.band.X, self.band.w / (2 * half_widths)) @ T
        # The ridge bounds the step in a direction that has few rows in the band.
        hessian.flat[:: len(T) + 1] += 0.02 * hessian.trace() / len(T)
        self.steps += 1
        return T @ np.linalg.solve(hessian, score)

    def prove(self, start: Floats) -> Task[Solution | None]:
        """Steps 3 and 4, until the optimum is proved or the band shows itself misplaced."""
        problem, merge = self.problem, partial(band.merge_checks, self.size)
        for _ in range(5):
            vertex = self._pivot_with_guards(start) if self.guarded else self._pivot(start)
            if vertex is None:
                return None
            arguments = (vertex.coef, vertex.outside_tolerance, self.size)
            check = yield from scan(self.split.check, *arguments, merge=merge)
            if problem.monitor:
                problem.monitor(self.tau, "simplex", self.steps, check.duality_gap, vertex.coef)
            if check.n_offenders > self.size:
                return None
            if check.offenders is None or not self._admit(check.offenders):
                found = (vertex.coef, check.objective, self.steps, vertex.status)
                duals = self._duals(vertex) if problem.keeps_duals else None
                return problem.solution(self.tau, *found, perturbed=vertex.perturbed, duals=duals)
            start = vertex.perturbed
        return None

    def _duals(self, vertex: Vertex) -> Floats:
        outside, inside = self.split.kept_duals or {}, self.band.ids
        duals = np.concatenate([outside[start] for start in sorted(outside)])
        duals[inside] = vertex.duals(self.program, self.tau)[: len(inside)]
        return duals

    def give_up_band(self) -> None:
        """The next band has guards, and if guarded ones keep failing it is wider."""
        self.failures += self.guarded
        if self.failures > 1:
            self.size = min(2 * self.size, max(self.size, 4 * _NUMBERS_FETCHED // len(self.best)))
        self.guarded = True

    def _pivot(self, start: Floats) -> Vertex | None:
        return self._solve(self.band.program(self.linear_term), start)

    def _solve(self, program: LinearProgram, start: Floats) -> Vertex | None:
        self.program = program
        # Far in a tail the interior point method is slow, and few rows change sides.
        in_tail = min(self.tau, 1 - self.tau) < 0.03 and not is_sparse(program.X)
        if direct.is_wide(program.X, has_start=True) and not in_tail:
            method = solve_nearby if self.admitted else solve_wide
            vertex = method(program, self.problem, self.tau, start)
        else:
            vertex = solve_program(program, self.scales, self.tau, start)
        self.steps += vertex.pivots if vertex else 0
        return vertex

    def _pivot_with_guards(self, start: Floats) -> Vertex | None:
        """Guards are the subsample's other rows, weighted up. They give the loss its curvature
        beyond the band. Their score at the anchor is taken out, so that they change nothing
        unless the plane crosses them. If it does, the vertex only tells where to split next."""
        guards, anchor = self.subsample.weighted().without(self.band), self.split.anchor
        linear_term = self.linear_term - guards.score(anchor, self.jitter, self.tau)
        program = band.join([self.band, guards]).program(linear_term)
        vertex = self._solve(program, start)
        if vertex is None:
            return None
        self.best = vertex.perturbed
        sides = np.copysign(1.0, guards.residuals(anchor, self.jitter))
        crossed = (vertex.side[len(self.band.ids) :] != sides) & (guards.w > 0)
        return None if crossed.any() else vertex

    def _admit(self, rows: RowSet) -> int:
        """Move rows into the band, and count those that were not in it yet."""
        new = rows.without(self.band)
        self.linear_term = self.linear_term - new.score(self.split.anchor, self.jitter, self.tau)
        self.band, self.admitted = band.join([self.band, new]), True
        return len(new.ids)
