"""Intervals that invert the regression rank-score test (Koenker 1994)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from formulaq._checks import listing
from formulaq._distributions import t_critical
from formulaq._storage import stored_as
from formulaq._types import Floats
from formulaq.quantile.inference.context import Context
from formulaq.quantile.solver import direct, simplex
from formulaq.quantile.solver.records import Solution
from formulaq.quantile.status import Status
from formulaq.rows.memory import MemoryRows


@stored_as("rank intervals")
@dataclass(frozen=True)
class RankIntervals:
    limits: Floats  # quantiles x terms x (lower, upper), at the fit's own alpha
    statistics: Floats  # quantiles x terms: the test that the coefficient is zero


def estimate_rank_intervals(context: Context) -> RankIntervals:
    coordinates = context.workspace.coordinates
    critical = t_critical(context.settings.alpha, context.n - context.rank)
    shape = (len(context.solutions), len(context.names))
    limits, statistics = np.zeros((*shape, 2)), np.full(shape, np.nan)
    for position, solution in enumerate(context.solutions):
        beta = coordinates.user_coef(solution.coef)
        for term in np.flatnonzero(coordinates.kept):
            test = _RankTest(context, solution, coordinates.to_user[term])
            down, up = (test.limit(sign, critical) for sign in (-1, 1))
            limits[position, term] = beta[term] - down, beta[term] + up
            statistics[position, term] = test.statistic(-beta[term])
        widths = limits[position, :, 1] - limits[position, :, 0]
        if not np.isfinite(widths).all():
            names = listing(np.array(context.names)[~np.isfinite(widths)])
            text = f"The interval for {names} is unbounded: too few rows lie beyond this quantile."
            context.note(text, solution.tau, Status.NO_INTERVAL)
        if (widths[coordinates.kept] == 0).any():
            text = "An interval has no width, because the response is tied at this quantile."
            context.note(text, solution.tau, Status.NO_INTERVAL)
    return RankIntervals(limits, statistics)


class _RankTest:
    """The test that one coefficient differs from its estimate by a given shift."""

    def __init__(self, context: Context, solution: Solution, loading: Floats) -> None:
        rows, geometry = context.solver.rows, context.workspace.geometry
        assert isinstance(rows, MemoryRows)
        block, self.tau = rows.whole, solution.tau
        # Turn the whitened columns so that the first is what the others leave of the term.
        axis = loading @ geometry.whitener
        rotation, scale = np.linalg.qr(axis[:, None], mode="complete")
        Z = (geometry.whitener @ rotation).T @ block.X
        self.column = Z[0] * np.sign(scale[0, 0])
        self.unit = abs(scale[0, 0])
        r = block.y - solution.coef @ block.X
        self.program = replace(
            direct.whole_program(block), X=Z[1:], y=r, outside=np.zeros(len(Z) - 1)
        )
        self.geometry = replace(
            geometry, whitener=np.eye(len(Z) - 1), tilt=(geometry.tilt @ rotation)[1:].copy()
        )
        typical = float(np.median(np.abs(block.weighted(r)))) or geometry.spread
        self.first_step = self.unit * typical
        self.start = np.zeros(len(Z) - 1)

    def statistic(self, shift: float) -> float:
        program = replace(self.program, y=self.program.y - shift / self.unit * self.column)
        if not len(self.start):
            duals = program.w * (self.tau - (program.y < 0))
        elif vertex := simplex.solve_program(program, self.geometry, self.tau, self.start):
            duals = vertex.duals(program, self.tau)
        else:
            return math.nan
        return float(self.column @ duals) / math.sqrt(self.tau * (1 - self.tau))

    def limit(self, sign: int, critical: float) -> float:
        """How far the interval reaches. The statistic is a step function of the shift, so like
        R's quantreg this interpolates between the steps on either side of the critical value."""

        def size(distance: float) -> float:
            return -sign * self.statistic(sign * distance)

        far = self.first_step
        while not size(far) >= critical:
            far *= 4
            if far > 1e9 * self.first_step:
                return math.inf
        inside, outside = _step(size, critical, 0.0, far)
        if inside == 0:
            return 0.0
        below, above = size(inside), size(outside)
        previous = _step(size, below - 1e-9, 0.0, inside)[1]
        return previous + (critical - below) / (above - below) * (outside - previous)


def _step(
    size: Callable[[float], float], level: float, low: float, high: float
) -> tuple[float, float]:
    """Close distances on either side of where `size` reaches `level`."""
    for _ in range(26):
        middle = (low + high) / 2
        low, high = (low, middle) if size(middle) >= level else (middle, high)
    return low, high
