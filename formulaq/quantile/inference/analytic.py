"""The classical sandwiches. docs/methods.md has their formulas."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._distributions import NORMAL
from formulaq._types import Floats
from formulaq.doubts import Status, doubt
from formulaq.errors import ArgumentError, ConvergenceWarning, FormulaqError, InferenceWarning
from formulaq.formula import in_memory
from formulaq.quantile.inference import wald
from formulaq.quantile.inference.base import Inference
from formulaq.quantile.inference.density import Density
from formulaq.quantile.inference.sandwich import SandwichMethod, no_density, no_errors
from formulaq.quantile.model import Model
from formulaq.quantile.solver import Problem, Solution, solve
from formulaq.rows import Block, Task, joined, quantiles, scan, together


class IID(SandwichMethod):
    """One sparsity for all rows: the slope of the quantile function of the nearest residuals."""

    cov_type = "iid"

    def assumption(self, n_clusters: int | None) -> str:
        return "iid (assume independent errors whose spread does not depend on the terms)"

    def density(self, problem: Problem, solution: Solution) -> Task[Density | None]:
        tau, n, k = solution.tau, problem.rows.n, problem.coordinates.rank
        wanted = self.window_rows(problem, tau) + 1
        merge = partial(_merge_nearest, wanted + k)
        on_plane, r = yield from scan(_nearest, solution, wanted + k, merge=merge)
        if self.is_tied(problem, tau, on_plane):
            return None
        # Short of a vertex, the k rows that belong on the plane are only close to it.
        r = r[np.argsort(np.abs(r), kind="stable")][max(k - on_plane, 0) :][:wanted]
        if len(r) < 3:
            text = "too few rows lie off the fitted plane to estimate a density"
            no_errors(f"No standard errors: {text}. Try cov_type='bootstrap' or 'rank'.", tau)
            return None
        self.neighbours(problem, tau)
        if len(r) < wanted:
            text = (
                "The density rests on fewer residuals than the bandwidth asks for, so the "
                "intervals are rough. Try cov_type='rank'."
            )
            doubt(text, InferenceWarning, Status.BANDWIDTH_TRUNCATED, tau)
        X = np.array([np.ones(len(r)), np.arange(len(r))]).T
        slope = solve(Problem.of_arrays(X, np.sort(r), intercept=True), [0.5])[0].params[1]
        if not slope * len(r) > 1e-9 * np.abs(r).min():
            no_density(tau)
            return None
        return Density("constant", solution, float(slope) * (n - k))

    def review(self, inference: Inference, positions: Sequence[int]) -> None:
        """Under iid errors all quantiles have the same slopes, so a difference refutes them."""
        model, spec = inference.model, inference.model.design.spec
        if len(positions) < 2 or not (spec.has_intercept or spec.effects):
            return
        ordered = sorted(positions, key=model.taus.__getitem__)
        # Of many quantiles, a few away from the extremes give the more reliable test.
        few = dict.fromkeys(ordered[round(share * (len(ordered) - 1))] for share in (0.1, 0.5, 0.9))
        with suppress(FormulaqError):
            if wald.equal_slopes(inference, list(few), wald.slopes(model, None)).pvalue < 0.001:
                doubt(
                    "The slopes clearly differ across quantiles (p < 0.001). The errors are then "
                    "not iid, and these standard errors may be too small. Use cov_type='hks' or "
                    "'bootstrap'.",
                    None,
                )


def _smallest(r: Floats, count: int) -> Floats:
    """The `count` smallest in size. Of equal ones the earlier stay, however rows are split."""
    if len(r) <= count:
        return r
    sizes = np.abs(r)
    cut = np.partition(sizes, count - 1)[count - 1]
    rows = np.flatnonzero(sizes <= cut)
    if len(rows) > count:
        rows = np.sort(rows[np.argsort(sizes[rows], kind="stable")[:count]])
    return r[rows]


def _nearest(block: Block, solution: Solution, count: int) -> tuple[int, Floats]:
    r, on_plane = solution.residuals(block)
    return int(np.count_nonzero(on_plane)), _smallest(r[r != 0], count)


def _merge_nearest(count: int, parts: list[tuple[int, Floats]]) -> tuple[int, Floats]:
    return sum(part[0] for part in parts), _smallest(joined([part[1] for part in parts]), count)


class Kernel(SandwichMethod):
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
    return solution.residuals(block)[0]


def _sizes(solution: Solution, block: Block) -> Floats:
    return np.abs(_residuals(solution, block))


def _moments(block: Block, solution: Solution) -> tuple[float, float]:
    r = np.clip(_residuals(solution, block), -1e140, 1e140)  # or an outlier's square overflows
    return float(r.sum()), float(r @ r)


class HendricksKoenker(SandwichMethod):
    """Difference quotients, from fits on either side of tau."""

    cov_type = "hks"

    def assumption(self, n_clusters: int | None) -> str:
        return "Hendricks-Koenker sandwich (assume independent rows; the spread may vary)"

    def densities(self, problem: Problem, solutions: list[Solution]) -> list[Density | None]:
        fits = solve(problem, [tau for s in solutions for tau in self.neighbours(problem, s.tau)])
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
        (median,) = yield from quantiles(problem.rows, partial(_sizes, solution), [0.5])
        return self.kernel("uniform", problem, solution, median)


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

    def estimate(self, model: Model, problem: Problem) -> Inference:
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
        return super().estimate(model, problem)

    def meat(self, left: Floats, right: Floats, tau: float, other_tau: float) -> Floats:
        lags = self.maxlags or 0
        bartlett = 1 - np.abs(np.arange(-lags, lags + 1)) / (lags + 1)
        return np.array([np.convolve(row, bartlett)[lags:][: len(row)] for row in left]) @ right.T
