"""Intervals that invert the regression rank-score test (Koenker 1994)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from formulaq._distributions import t_critical
from formulaq._threads import own_threads
from formulaq._types import Floats
from formulaq.errors import ArgumentError
from formulaq.quantile.inference.base import Inference, Method, no_errors
from formulaq.quantile.model import Model
from formulaq.quantile.solver import Problem, Solution, direct, simplex
from formulaq.rows import whole
from formulaq.rows.sparse import dense


class RankScore(Method):
    cov_type = "rank"
    on_dask, shows = False, "intervals"
    least_rows_beyond = 3

    def assumption(self, n_clusters: int | None) -> str:
        return "none; the intervals invert a rank test (assume iid errors)"

    def estimate(self, model: Model, problem: Problem) -> Inference:
        coordinates = model.coordinates
        if coordinates.origins:
            raise ArgumentError(
                "cov_type='rank' is not supported with fixed effects after '|'. Write C(group), "
                "or use cov_type='robust'."
            )
        critical = t_critical(self.alpha, model.nobs - coordinates.rank)
        limits, statistics = np.zeros((*model.params.shape, 2)), np.full(model.params.shape, np.nan)
        free = coordinates.to_user.any(axis=1)  # neither dropped nor fixed
        limits[:, ~free], limits[:, free] = model.params[:, ~free, None], (-np.inf, np.inf)
        for at in model.solved():
            solution, params = model.solutions[at], model.params[at]
            for term in np.flatnonzero(free):
                test = _RankScoreTest(problem, solution, coordinates.to_user[term])
                down, up = (test.limit(sign, critical) for sign in (-1, 1))
                limits[at, term] = params[term] - down, params[term] + up
                statistics[at, term] = test.statistic(-params[term])
            widths = limits[at, :, 1] - limits[at, :, 0]
            if not np.isfinite(widths).all():
                text = (
                    "The interval for {terms} is unbounded: too few rows lie beyond this quantile."
                )
                no_errors(text, solution.tau, np.array(model.columns)[~np.isfinite(widths)])
            if (widths[free] == 0).any():
                text = "An interval has no width, because the response is tied at this quantile."
                no_errors(text, solution.tau)
        return Intervals(model, self, limits, statistics)


@dataclass(frozen=True)
class Intervals(Inference):
    """Limits and tests for each term, with no covariance."""

    bounds: Floats  # quantiles x terms x (lower, upper), at the method's own alpha
    statistics: Floats

    def term_statistics(self, positions: Sequence[int]) -> Floats:
        return self.statistics[positions]

    def term_limits(self, positions: Sequence[int], alpha: float) -> Floats:
        if alpha == self.method.alpha:
            return self.bounds[positions]
        model = self.model.at(positions)
        with own_threads(model.n_jobs):
            other = replace(self.method, alpha=alpha).infer(model, model.problem("Other inference"))
        return other.term_limits(range(len(positions)), alpha)


class _RankScoreTest:
    """The test that one coefficient differs from its estimate by a given shift."""

    def __init__(self, problem: Problem, solution: Solution, loading: Floats) -> None:
        block, scales, self.tau = whole(problem.rows), problem.scales, solution.tau
        # Turn the whitened columns so that the first is what the others leave of the term.
        axis = loading @ scales.whitener
        rotation, scale = np.linalg.qr(axis[:, None], mode="complete")
        Z = (scales.whitener @ rotation).T @ dense(block.X)
        self.column = Z[0] * np.sign(scale[0, 0])
        self.unit = abs(scale[0, 0])
        r = block.y - solution.coef @ block.X
        self.program = direct.whole_program(replace(block, X=Z[1:], y=r), np.zeros(len(Z) - 1))
        tie_break = (scales.tie_break @ rotation)[1:].copy()
        self.scales = replace(scales, whitener=np.eye(len(Z) - 1), tie_break=tie_break)
        typical = float(np.median(np.abs(block.weighted(r)))) or scales.spread
        self.first_step = self.unit * typical
        self.start = np.zeros(len(Z) - 1)

    def statistic(self, shift: float) -> float:
        program = self.program._replace(y=self.program.y - shift / self.unit * self.column)
        if not len(self.start):
            duals = program.w * (self.tau - (program.y < 0))
        elif vertex := simplex.solve_program(program, self.scales, self.tau, self.start):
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
