"""The solver's front: one set of rows, fitted at any quantiles and under any bootstrap draw."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from formulaq._threads import thread_map
from formulaq._types import Floats
from formulaq.quantile.solver import fast_path
from formulaq.quantile.solver.absorbed import GroupedRows, solve_absorbed
from formulaq.quantile.solver.records import Controls, Geometry, Solution
from formulaq.rows.memory import MemoryRows
from formulaq.rows.passes import Rows, Task

# Close quantiles start from one another in chains of this length, which threads share.
_CHAIN = 25


class Solver:
    """`rows` are in working coordinates. `taus` tell how far into the tails fits will go."""

    def __init__(
        self, rows: Rows, geometry: Geometry, controls: Controls, taus: Sequence[float]
    ) -> None:
        self.rows, self.geometry, self.controls, self.taus = rows, geometry, controls, taus
        self.absorbs = isinstance(rows, MemoryRows) and rows.whole.groups is not None

    @cached_property
    def problem(self) -> fast_path.Problem:
        return fast_path.prepare(self.rows, self.geometry, self.controls, self.taus)

    def fit(self, taus: Sequence[float], starts: Sequence[Floats] | None = None) -> list[Solution]:
        start_of = dict(zip(taus, starts)) if starts is not None else {}
        serial = self.controls.report is not None
        if self.absorbs:
            assert isinstance(self.rows, MemoryRows)
            grouped = GroupedRows(self.rows.whole, self.geometry)
            return thread_map(
                lambda tau: solve_absorbed(grouped, self.controls, tau, start_of.get(tau)),
                taus,
                worthwhile=not serial and 10_000 < self.rows.n < 500_000,
            )
        problem = self.problem
        tasks = [_in_turn(problem, chain, start_of) for chain in self._chains(taus, bool(start_of))]
        chains = list(map(self.rows.run, tasks)) if serial else self.rows.run_all(tasks)
        by_tau = {solution.tau: solution for chain in chains for solution in chain}
        return [by_tau[tau] for tau in taus]

    def _chains(self, taus: Sequence[float], started: bool) -> list[list[float]]:
        if started or self.controls.interior_only or not isinstance(self.rows, MemoryRows):
            return [[tau] for tau in taus]
        near = 1.0 if self.problem.subsample is None else 0.03
        chains: list[list[float]] = []
        for tau in sorted(set(taus)):
            if chains and tau - chains[-1][-1] <= near and len(chains[-1]) < _CHAIN:
                chains[-1].append(tau)
            else:
                chains.append([tau])
        # Each starts at its end nearer the median, where a cold start is easiest.
        return [chain[::-1] if chain[0] + chain[-1] < 1 else chain for chain in chains]

    def quiet(self) -> "Solver":
        """The same solver for auxiliary fits, which the monitor does not hear of."""
        if self.controls.report is None:
            return self
        return Solver(self.rows, self.geometry, replace(self.controls, report=None), self.taus)

    def refit(self, solution: Solution, **vectors: Any) -> Solution:
        """`solution` under a draw's weights `w` or response `y`."""
        assert isinstance(self.rows, MemoryRows)
        if self.absorbs:
            grouped = GroupedRows(replace(self.rows.whole, **vectors), self.geometry)
            return solve_absorbed(grouped, self.controls, solution.tau, solution.point)
        problem = fast_path.redrawn(self.problem, **vectors)
        start = None if self.controls.interior_only else solution.point
        return problem.rows.run(fast_path.solve(problem, solution.tau, start))


def _in_turn(
    problem: fast_path.Problem, taus: list[float], start_of: dict[float, Floats]
) -> Task[list[Solution]]:
    done: list[Solution] = []
    for tau in taus:
        start = start_of.get(tau)
        if done and np.isfinite(done[-1].point).all():
            last, earlier = done[-1], done[max(len(done) - 3, 0)]
            ahead = (tau - last.tau) / (last.tau - earlier.tau) if last is not earlier else 0.0
            smooth = problem.subsample is not None and ahead <= 2
            start = last.point + ahead * (last.point - earlier.point) if smooth else last.point
        done.append((yield from fast_path.solve(problem, tau, start)))
    return done
