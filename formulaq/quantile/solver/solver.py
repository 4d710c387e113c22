"""The one door to the solver."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from formulaq._threads import thread_map
from formulaq._types import Floats
from formulaq.quantile.solver import direct, fast_path
from formulaq.quantile.solver.absorbed import GroupedRows
from formulaq.quantile.solver.crossed import CrossedRows
from formulaq.quantile.solver.one_factor import OneFactor
from formulaq.quantile.solver.problem import Monitor, Problem, Solution
from formulaq.rows import MemoryRows, Task, whole

# Close quantiles start from one another in chains of this length, which threads share.
_CHAIN = 25


def solve(
    problem: Problem,
    taus: Sequence[float],
    start: Floats | None = None,
    monitor: Monitor | None = None,
) -> list[Solution]:
    """The proved optimum at each quantile, unless its status says otherwise. Where a linear
    term leaves the problem unbounded, the coefficients are NaN and the status is SINGULAR.

    `start` holds the user's coefficients: one set for all quantiles, or a row for each.
    """
    starts = {}
    if start is not None:
        table = np.broadcast_to(start, (len(taus), np.shape(start)[-1]))
        starts = dict(zip(taus, map(problem.coordinates.working_coef, table)))
    problem = replace(problem, monitor=monitor) if monitor else problem
    rows, by_tau = problem.rows, {}
    if grouped := _grouped(problem):
        shared = not monitor and 10_000 < rows.n < 500_000
        found = thread_map(lambda tau: grouped.solve(tau, starts.get(tau)), taus, shared)
        by_tau = {solution.tau: solution for solution in found if solution}
    if left := [tau for tau in taus if tau not in by_tau]:
        fast_path.prepare(problem, left)
        chains = [[tau] for tau in left] if starts else _chains(problem, left)
        tasks = [_in_turn(problem, chain, starts.get(chain[0])) for chain in chains]
        solved = list(map(rows.run, tasks)) if monitor else rows.run_all(tasks)
        by_tau |= {solution.tau: solution for chain in solved for solution in chain}
    return [by_tau[tau] for tau in taus]


def solve_again(problem: Problem, near: Solution) -> Solution:
    """A redrawn problem, from a solution of the original."""
    if (grouped := _grouped(problem)) and (solution := grouped.solve(near.tau, near.warm_start)):
        return solution
    start = None if problem.interior_only else near.warm_start
    return problem.rows.run(fast_path.solve(problem, near.tau, start))


def _grouped(problem: Problem) -> GroupedRows | CrossedRows | OneFactor | None:
    if not problem.coordinates.origins:
        return OneFactor.of(problem)
    groups = whole(problem.rows).groups
    return GroupedRows(problem) if groups is not None and len(groups) == 1 else CrossedRows(problem)


def _chains(problem: Problem, taus: Sequence[float]) -> list[list[float]]:
    if problem.interior_only or not isinstance(problem.rows, MemoryRows):
        return [[tau] for tau in taus]
    near = 1.0 if problem.subsample is None else 0.03
    chains: list[list[float]] = []
    for tau in sorted(set(taus)):
        if chains and tau - chains[-1][-1] <= near and len(chains[-1]) < _CHAIN:
            chains[-1].append(tau)
        else:
            chains.append([tau])
    # Each starts at its end nearer the median, where a cold start is easiest.
    return [chain[::-1] if chain[0] + chain[-1] < 1 else chain for chain in chains]


def _in_turn(problem: Problem, taus: list[float], start: Floats | None) -> Task[list[Solution]]:
    done: list[Solution] = []
    if len(taus) > 1 and problem.subsample is None:
        block = whole(problem.rows)
        done = [] if direct.is_wide(block.X) else direct.solve_in_turn(block, problem, taus)
    for tau in taus[len(done) :]:
        if done:
            start = _extrapolated(problem, done[max(len(done) - 3, 0)], done[-1], tau)
        done.append((yield from fast_path.solve(problem, tau, start)))
    return done


def _extrapolated(problem: Problem, earlier: Solution, last: Solution, tau: float) -> Floats | None:
    """On many rows the coefficients are smooth enough in tau to follow their trend."""
    start = last.warm_start
    if problem.subsample is not None and last is not earlier:
        ahead = (tau - last.tau) / (last.tau - earlier.tau)
        start = start + ahead * (start - earlier.warm_start) if ahead <= 2 else start
    return start if np.isfinite(start).all() else None
