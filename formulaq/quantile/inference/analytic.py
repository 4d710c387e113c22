"""The classical sandwiches with a density for each row. docs/methods.md has their formulas."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._distributions import NORMAL
from formulaq._types import Floats
from formulaq.doubts import Status, doubt
from formulaq.errors import ArgumentError, ConvergenceWarning, InferenceWarning
from formulaq.formula import in_memory
from formulaq.quantile.inference import support
from formulaq.quantile.inference.base import no_errors
from formulaq.quantile.inference.classical import ClassicalSandwich, no_density
from formulaq.quantile.inference.density import Density
from formulaq.quantile.inference.sandwich import Sandwich
from formulaq.quantile.model import Model
from formulaq.quantile.solver import Problem, Solution, solve
from formulaq.rows import Block, MemoryRows, Task, quantiles, scan, together, whole


class Kernel(ClassicalSandwich):
    """Powell's: a Gaussian kernel on the residuals."""

    cov_type = "kernel"

    def assumption(self, n_clusters: int | None) -> str:
        return "Powell's kernel sandwich (assume independent rows; the spread may vary)"

    def density(self, problem: Problem, solution: Solution) -> Task[Density | None]:
        n, rows = problem.rows.n, problem.rows
        (first, second), (lower, upper) = yield from together(
            [scan(_moments, solution), quantiles(rows, partial(_residuals, solution), [0.25, 0.75])]
        )
        deviation = math.sqrt(max(second - first**2 / n, 0.0) / (n - 1))
        return self.kernel("gaussian", problem, solution, min(deviation, (upper - lower) / 1.34))

    def kernel(
        self, kind: str, problem: Problem, solution: Solution, scale: float
    ) -> Density | None:
        if not scale > 0:
            no_density(solution.tau)
            return None
        low, high = map(NORMAL.inv_cdf, self.neighbours(problem, solution.tau))
        return Density(kind, solution, float(scale) * (high - low))


def _residuals(solution: Solution, block: Block) -> Floats:
    return block.weighted(solution.residuals(block))


def _deviations(solution: Solution, centre: float, block: Block) -> Floats:
    return np.abs(_residuals(solution, block) - centre)


def _moments(block: Block, solution: Solution) -> tuple[float, float]:
    r = np.clip(_residuals(solution, block), -1e140, 1e140)  # or an outlier's square overflows
    return float(r.sum()), float(r @ r)


class HendricksKoenker(ClassicalSandwich):
    """Difference quotients, from fits on either side of tau."""

    cov_type = "hks"

    def assumption(self, n_clusters: int | None) -> str:
        return "Hendricks-Koenker sandwich (assume independent rows; the spread may vary)"

    def densities(self, problem: Problem, solutions: list[Solution]) -> list[Density | None]:
        fits = solve(problem, [tau for s in solutions for tau in self.neighbours(problem, s.tau)])
        origins = problem.coordinates.origins
        for tau in (solution.tau for solution in solutions):
            # Each group's quotient rests on its rows between the two fits.
            if (
                origins
                and 2 * self.half_width(problem, tau) * problem.rows.n < 10 * origins.n_groups
            ):
                text = (
                    "The groups are too short for cov_type='hks' to estimate a density in each, so "
                    "the intervals may be much too narrow. Use cov_type='robust'."
                )
                doubt(text, InferenceWarning, Status.SHORT_GROUPS, tau)
        return list(map(_quotient, solutions, fits[::2], fits[1::2]))


def _quotient(solution: Solution, low: Solution, high: Solution) -> Density | None:
    if (low.status | high.status) & Status.SINGULAR:
        text = "No standard errors: a fit beside this quantile met a singular matrix."
        no_errors(text, solution.tau)
        return None
    if (low.status | high.status) & Status.NOT_CONVERGED:
        text = "A fit that the standard errors rest on did not converge. Raise max_iter."
        doubt(text, ConvergenceWarning, Status.INTERVAL_NOT_CONVERGED, solution.tau)
    return Density("quotient", solution, high.tau - low.tau, high.less(low))


class Cluster(Kernel):
    """Parente and Santos Silva's: a uniform kernel, and the scores summed by cluster."""

    cov_type = "cluster"
    takes_cluster, independent = True, False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cluster is None:
            raise ArgumentError("cov_type='cluster' needs the labels: pass cluster='column'.")

    def assumption(self, n_clusters: int | None) -> str:
        return self.clustered_by(n_clusters)

    def density(self, problem: Problem, solution: Solution) -> Task[Density | None]:
        (median,) = yield from quantiles(problem.rows, partial(_residuals, solution), [0.5])
        (scale,) = yield from quantiles(problem.rows, partial(_deviations, solution, median), [0.5])
        return self.kernel("uniform", problem, solution, scale)


@dataclass(frozen=True, kw_only=True)
class HAC(Kernel):
    """Powell's density, and the scores' autocovariances under Bartlett's weights."""

    cov_type = "hac"
    on_dask = independent = False
    maxlags: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.maxlags is not None:
            _checks.integer("maxlags", self.maxlags, 0)

    def assumption(self, n_clusters: int | None) -> str:
        lags = _checks.counted(self.maxlags or 0, "lag")
        return f"HAC with {lags} (assume rows in time order, whose dependence dies out)"

    def estimate(self, model: Model, problem: Problem) -> Sandwich:
        n, index = problem.rows.n, in_memory(model.design, "'hac'").index
        if self.maxlags is None:
            lags = min(int(1.3 * n ** (1 / 3)) + 1, n - 1)
            return replace(self, maxlags=lags).estimate(model, problem)
        if self.maxlags >= n:
            raise ArgumentError(f"maxlags must be less than the {n:,} rows, not {self.maxlags}.")
        in_order = index.is_monotonic_increasing or index.is_monotonic_decreasing
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and not in_order:
            text = "The dates in the index are not in order, and 'hac' takes rows as they come."
            doubt(text, InferenceWarning)
        self._review_stretches(model, problem, self.maxlags)
        return super().estimate(model, problem)

    def _review_stretches(self, model: Model, problem: Problem, lags: int) -> None:
        """Rows within the lags of one another act as a cluster."""
        block = whole(problem.rows)
        rows = MemoryRows(replace(block, cluster=np.arange(len(block)) // (lags + 1)))
        if (few := support.effective_clusters(model, replace(problem, rows=rows)) < 3).any():
            text = (
                "Few stretches of time determine {terms}, as for a short event, so the intervals "
                "may be too narrow. Use fewer lags, or cov_type='robust' if rows are independent."
            )
            terms = np.array(model.term_names)[few]
            doubt(text, InferenceWarning, Status.FEW_CLUSTERS, terms=terms)

    def smoothed(self, scores: Floats) -> Floats:
        lags = self.maxlags or 0
        bartlett = 1 - np.abs(np.arange(-lags, lags + 1)) / (lags + 1)
        return np.array([np.convolve(row, bartlett)[lags:][: len(row)] for row in scores])
