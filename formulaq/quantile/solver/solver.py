"""The one door to the solver."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from formulaq._threads import thread_map
from formulaq._types import Floats
from formulaq.quantile.solver import fast_path
from formulaq.quantile.solver.absorbed import GroupedRows, solve_absorbed
from formulaq.quantile.solver.problem import Monitor, Problem, Solution
from formulaq.rows import MemoryRows, Task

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
    fast_path.prepare(problem, taus)
    problem = replace(problem, monitor=monitor) if monitor else problem
    rows = problem.rows
    if problem.coordinates.origins:
        grouped = GroupedRows(problem)
        return thread_map(
            lambda tau: solve_absorbed(grouped, tau, starts.get(tau)),
            taus,
            worthwhile=not monitor and 10_000 < rows.n < 500_000,
        )
    chains = [[tau] for tau in taus] if starts else _chains(problem, taus)
    tasks = [_in_turn(problem, chain, starts.get(chain[0])) for chain in chains]
    solved = list(map(rows.run, tasks)) if monitor else rows.run_all(tasks)
    by_tau = {solution.tau: solution for chain in solved for solution in chain}
    return [by_tau[tau] for tau in taus]


def solve_again(problem: Problem, near: Solution) -> Solution:
    """A redrawn problem, from a solution of the original."""
    if problem.coordinates.origins:
        return solve_absorbed(GroupedRows(problem), near.tau, near.warm_start)
    start = None if problem.interior_only else near.warm_start
    return problem.rows.run(fast_path.solve(problem, near.tau, start))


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
    for tau in taus:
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
