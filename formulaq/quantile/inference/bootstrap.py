"""The one bootstrap. A draw is a vector of weights, which the estimator's own function refits."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._checks import listing
from formulaq._progress import progress_bar
from formulaq._threads import thread_map
from formulaq._types import Bools, Floats
from formulaq.doubts import Status, doubt
from formulaq.errors import ArgumentError, InferenceWarning
from formulaq.formula import limits
from formulaq.quantile.inference.base import Inference, Method, no_errors
from formulaq.quantile.inference.wild import Scheme, wild_scheme
from formulaq.quantile.model import Model
from formulaq.quantile.options import DrawRecord
from formulaq.quantile.solver import Problem
from formulaq.rows import whole

_NUMBERS_IN_A_BATCH = 2**18


@dataclass(frozen=True, kw_only=True)
class Bootstrap(Method):
    cov_type = "bootstrap"
    estimator, takes_cluster, on_dask = None, True, False
    n_boot: int = 1000
    boot_interval: str = "quantile"
    boot_method: str = "xy"
    seed: Any = None  # as the user gave it, and after that a whole number

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", _checks.seed(self.seed))
        _checks.choice("boot_interval", self.boot_interval, ("quantile", "t"))
        _checks.choice("boot_method", self.boot_method, ("xy", "weighted", "wild"))
        if _checks.integer("n_boot", self.n_boot, 2) > limits.BOOTSTRAP_DRAWS:
            raise ArgumentError(
                f"n_boot is {self.n_boot:,}; the limit is {limits.BOOTSTRAP_DRAWS:,}."
            )
        if self.cluster is not None and self.boot_method == "wild":
            raise ArgumentError(
                "boot_method='wild' treats rows as independent. With cluster, use 'xy' or "
                "'weighted'."
            )

    @property
    def least_rows_beyond(self) -> float:  # type: ignore[override]
        return 10 if self.boot_method == "wild" else 3

    def assumption(self, n_clusters: int | None) -> str:
        kind = "percentile" if self.boot_interval == "quantile" else "t"
        rows = f", {self.clustered_by(n_clusters)}" if n_clusters else " (assume independent rows)"
        return (
            f"{self.boot_method} bootstrap, {self.n_boot:,} draws, seed {self.seed}, "
            f"{kind} intervals{rows}"
        )

    def estimate(self, model: Model, problem: Problem) -> Inference:
        solved, shape = model.solved(), model.params.shape
        if limits.is_too_large(3 * self.n_boot * model.params.size):
            raise ArgumentError(
                f"{self.n_boot:,} draws of {model.params.size:,} coefficients exceed the limit, "
                "half of the memory. Lower n_boot."
            )
        values, degenerate = np.full((self.n_boot, *shape), np.nan), np.zeros(shape, dtype=bool)
        values[:, solved] = self._draws(model.at(solved), problem)
        degenerate[solved] = self._degenerate(model.at(solved), problem, values[:, solved])
        return Draws(model, self, values, degenerate)

    def _draws(self, model: Model, problem: Problem) -> Floats:
        if self.boot_method == "wild":
            draw, refit = wild_scheme(model, problem, self.alpha)
        else:
            draw, refit = self._weights_scheme(model, problem)
        n, listener = problem.rows.n, model.options.listener
        size = int(np.clip(_NUMBERS_IN_A_BATCH // n, 1, 25))
        batches = [range(self.n_boot)[at : at + size] for at in range(0, self.n_boot, size)]
        with progress_bar("bootstrap", self.n_boot, " draws", self.progress) as advance:

            def run(numbers: range) -> list[Floats]:
                # Each draw has a stream of its own, so that threads and batches change nothing.
                drawn = [draw(np.random.default_rng([self.seed, number])) for number in numbers]
                values = list(map(refit, drawn))
                advance(len(numbers))
                if listener:
                    for number, params in zip(numbers, values):
                        for tau, own in zip(model.taus, params):
                            listener(DrawRecord(tau, number + 1, pd.Series(own, model.columns)))
                return values

            return np.concatenate(thread_map(run, batches, listener is None and n > 2000))

    def _weights_scheme(self, model: Model, problem: Problem) -> Scheme:
        block, clusters, count = whole(problem.rows), None, problem.rows.n
        if self.cluster is not None and block.cluster is not None:
            distinct, clusters = np.unique(block.cluster, return_inverse=True)
            count = len(distinct)

        def draw(stream: np.random.Generator) -> Floats:
            if self.boot_method == "xy":
                w = np.bincount(stream.integers(count, size=count), minlength=count).astype(float)
            else:
                w = stream.standard_exponential(count)
            return block.weighted(w if clusters is None else w[clusters])

        return draw, model.refit_function(problem, clusters, self.boot_method == "xy")

    def _degenerate(self, model: Model, problem: Problem, values: Floats) -> Bools:
        """Which terms' draws do not vary. All else that is doubtful in them is declared too."""
        names, n_boot, kept = np.array(model.columns), self.n_boot, model.coordinates.kept
        counts = np.count_nonzero(~np.isnan(values), axis=0).min(axis=0)
        if model.why_draws_fail:
            self._review_failures(model, values)
        elif counts.min() < n_boot:
            some = listing(f"{names[j]} ({counts[j]:,})" for j in np.flatnonzero(counts < n_boot))
            doubt(
                f"Some of the {n_boot:,} draws lost a rare level. These terms rest on the draws "
                f"that identify them: {some}. boot_method='weighted' loses none.",
                InferenceWarning,
            )
        sizes = np.linalg.norm(model.coordinates.to_user @ problem.scales.whitener, axis=1)
        degenerate, kept = np.zeros(values.shape[1:], dtype=bool), kept & (sizes > 0)
        for at, solution in enumerate(model.solutions):
            rounding = solution.zero * sizes * problem.scales.weight / problem.rows.n
            degenerate[at] = kept & ~(_deviation(values[:, at]) > rounding)
            if degenerate[at].any():
                text = (
                    "No standard errors for {terms}: the draws all agree, as they do when the "
                    "response is tied at this quantile. Use cov_type='robust'."
                )
                no_errors(text, solution.tau, names[degenerate[at]])
            widths = np.diff(_percentiles(values[:, at], self.alpha)).ravel()
            if (narrow := kept & ~degenerate[at] & (widths <= rounding)).any():
                text = (
                    "Nearly all draws of {terms} agree, because the response is tied at this "
                    "quantile. Their errors and intervals say little. Use cov_type='robust'."
                )
                doubt(text, InferenceWarning, Status.ERRORS_TOO_SMALL, solution.tau, names[narrow])
        if self.boot_interval == "quantile" and n_boot * self.alpha < 2:
            doubt(
                f"{n_boot} draws are too few for {100 * (1 - self.alpha):g}% percentile intervals, "
                f"which need at least {math.ceil(2 / self.alpha):,}.",
                None,
            )
        return degenerate

    def _review_failures(self, model: Model, values: Floats) -> None:
        for tau, count in zip(model.taus, np.isnan(values).any(axis=2).sum(axis=0)):
            if count:
                many = count > self.n_boot * self.alpha / 2
                text = f"In {count:,} of the {self.n_boot:,} draws {model.why_draws_fail}."
                text += " The intervals leave those out, and may be too narrow." * bool(many)
                doubt(text, InferenceWarning if many else None, tau=tau)


@dataclass(frozen=True)
class Draws(Inference):
    method: Bootstrap
    values: Floats  # draws x quantiles x columns, NaN where unidentified
    degenerate: Bools  # quantiles x columns: the draws do not vary, so they measure nothing
    has_covariance = True

    def draws(self, at: int) -> Floats:
        return self.values[:, at]

    def _combined(self, loadings: Floats, at: int, less: int | None = None) -> Floats:
        """Draws x combinations. A term's gap spoils only the combinations that use it."""
        values, flat, uses = self.values[:, at], self.degenerate[at], loadings != 0
        gaps = np.isnan(values)
        combined = np.where(gaps, 0.0, values) @ loadings.T
        if gaps.any():
            combined[gaps @ uses.T] = np.nan
        if flat.any():
            varying = (np.nan_to_num(values) != 0).any(axis=0) & ~flat
            combined[:, uses @ flat & ~(uses @ varying)] = np.nan
        return combined if less is None else combined - self._combined(loadings, less)

    def errors(self, loadings: Floats, at: int, less: int | None = None) -> Floats:
        return _deviation(self._combined(loadings, at, less))

    def limits(self, loadings: Floats, at: int, alpha: float, less: int | None = None) -> Floats:
        if self.method.boot_interval == "t":
            return super().limits(loadings, at, alpha, less)
        limits = _percentiles(self._combined(loadings, at, less), alpha)
        return np.where(np.isnan(limits), [-np.inf, np.inf], limits)

    def covariance(
        self, loadings: Floats, positions: Sequence[int], across: Floats | None = None
    ) -> Floats:
        """Each pair from the draws that have both; with `across`, from those that have all."""
        draws = np.hstack([self._combined(loadings, at) for at in positions])
        if across is not None:
            used = across.any(axis=0)
            draws = draws[:, used] @ across[:, used].T
            draws = draws[~np.isnan(draws).any(axis=1)]
        if len(draws) > 1 and not np.isnan(draws).any():
            return np.atleast_2d(np.cov(draws, rowvar=False))
        return pd.DataFrame(draws).cov(min_periods=2).to_numpy(copy=True)

    def deviations(self, positions: Sequence[int]) -> Iterator[Floats]:
        deviations = self.values[:, positions] - self.model.params[positions]
        return iter(np.moveaxis(deviations[..., self.model.terms], -1, 0))


def _deviation(draws: Floats) -> Floats:
    return pd.DataFrame(draws).std().to_numpy(copy=True)


def _percentiles(draws: Floats, alpha: float) -> Floats:
    """Columns x (lower, upper)."""
    limits = np.full((draws.shape[1], 2), np.nan)
    known = np.count_nonzero(~np.isnan(draws), axis=0) > 1
    if known.any():
        quantile = np.nanquantile if np.isnan(draws[:, known]).any() else np.quantile
        limits[known] = quantile(draws[:, known], [alpha / 2, 1 - alpha / 2], axis=0).T
    return limits
