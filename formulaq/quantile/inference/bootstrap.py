"""Bootstrap draws. A draw is a vector of weights or a response, never a copy of the design."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from formulaq._checks import listing
from formulaq._progress import progress_bar
from formulaq._storage import stored_as
from formulaq._threads import thread_map
from formulaq._types import Bools, Floats
from formulaq.errors import DataError
from formulaq.quantile.inference.context import Context
from formulaq.quantile.inference.wild import WildResponses
from formulaq.quantile.options import DrawRecord
from formulaq.quantile.solver import band
from formulaq.quantile.solver.records import Solution
from formulaq.quantile.solver.reweighting import Reweighter
from formulaq.quantile.solver.solver import Solver
from formulaq.quantile.solver.workspace import column_lengths, open_workspace
from formulaq.quantile.status import Status
from formulaq.rows.memory import MemoryRows
from formulaq.rows.products import weighted_gram

_NUMBERS_IN_A_BATCH = 2**18


@stored_as("draws")
@dataclass(frozen=True)
class Draws:
    """Coefficients in the user's terms: draws x quantiles x terms, NaN where unidentified."""

    values: Floats
    degenerate: Bools  # quantiles x terms: the draws do not vary, so they measure nothing

    def combined(self, position: int, loadings: Floats) -> Floats:
        """Draws x combinations. A term's gap spoils only the combinations that use it."""
        values = self.values[:, position]
        gaps = np.isnan(values)
        combined = np.where(gaps, 0.0, values) @ loadings.T
        if gaps.any():
            combined[gaps @ (loadings != 0).T] = np.nan
        flat = self.degenerate[position]
        if flat.any():
            varying = (np.nan_to_num(values) != 0).any(axis=0) & ~flat
            combined[:, (loadings != 0) @ flat & ~((loadings != 0) @ varying)] = np.nan
        return combined


def covariance(draws: Floats) -> Floats:
    """Of the columns, each pair from the draws that have both."""
    if not np.isnan(draws).any():
        return np.atleast_2d(np.cov(draws, rowvar=False))
    return pd.DataFrame(draws).cov().to_numpy(copy=True)


def deviations(draws: Floats) -> Floats:
    return pd.DataFrame(draws).std().to_numpy(copy=True)


def percentiles(draws: Floats, alpha: float) -> Floats:
    """Columns x (lower, upper)."""
    limits = np.full((draws.shape[1], 2), np.nan)
    known = np.count_nonzero(~np.isnan(draws), axis=0) > 1
    if known.any():
        quantile = np.nanquantile if np.isnan(draws[:, known]).any() else np.quantile
        limits[known] = quantile(draws[:, known], [alpha / 2, 1 - alpha / 2], axis=0).T
    return limits


def estimate_draws(context: Context) -> Draws:
    settings, drawer = context.settings, _Drawer(context)
    size = int(np.clip(_NUMBERS_IN_A_BATCH // context.n, 1, 25))
    batches = [range(at, min(at + size, settings.n_boot)) for at in range(0, settings.n_boot, size)]
    listener = context.solver.controls.options.listener
    with progress_bar("bootstrap", settings.n_boot, " draws", context.progress) as advance:

        def run(batch: range) -> Floats:
            values = drawer.batch(batch)
            advance(len(batch))
            if listener:
                for draw, by_tau in zip(batch, values):
                    for fit, coef in zip(context.solutions, by_tau):
                        listener(DrawRecord(fit.tau, draw + 1, pd.Series(coef, context.names)))
            return values

        values = np.concatenate(thread_map(run, batches, listener is None and context.n > 2000))
    return Draws(values, _review(context, values, drawer.stalled))


class _Drawer:
    def __init__(self, context: Context) -> None:
        rows = context.solver.rows
        assert isinstance(rows, MemoryRows)
        self.context, self.solver, self.rows, self.block = context, context.solver, rows, rows.whole
        self.method, self.coordinates = context.settings.boot_method, context.workspace.coordinates
        self.stalled: set[float] = set()
        self.units, self.n_units = None, rows.n
        if context.settings.clustered and self.block.cluster is not None:
            distinct, self.units = np.unique(self.block.cluster, return_inverse=True)
            self.n_units = len(distinct)
        self.fragile = self.method == "xy" and self._can_lose_rank()
        if self.method == "wild":
            self.wild = [WildResponses(context, self.block, s) for s in context.solutions]
        else:
            self.reweighters = [
                Reweighter(self.solver, s, self._inflation(s)) for s in context.solutions
            ]

    def batch(self, draws: range) -> Floats:
        # Each draw has a stream of its own, so that threads and batches change nothing.
        streams = [np.random.default_rng([self.context.settings.seed or 0, draw]) for draw in draws]
        if self.method == "wild":
            return np.array([self._wild(stream) for stream in streams])
        weights = np.empty((len(draws), self.rows.n))
        for stream, row in zip(streams, weights):
            row[:] = self._weights(stream)
        values = np.empty((len(draws), len(self.reweighters), len(self.context.names)))
        whole = np.ones(len(draws), dtype=bool)
        for at, w in enumerate(weights) if self.fragile else ():
            if (reduced := self._if_rank_is_lost(w)) is not None:
                values[at], whole[at] = reduced, False
        weights = weights if whole.all() else weights[whole]
        for position, reweighter in enumerate(self.reweighters if whole.any() else ()):
            coefs, converged = reweighter.refit(weights)
            values[whole, position] = self.coordinates.user_coef(coefs)
            if not converged:
                self.stalled.add(reweighter.solution.tau)
        return values

    def _weights(self, stream: np.random.Generator) -> Floats:
        count = self.n_units
        weights: Floats
        if self.method == "xy":
            weights = np.bincount(stream.integers(count, size=count), minlength=count)
        else:
            weights = stream.standard_exponential(count)
        return self.block.weighted(weights if self.units is None else weights[self.units])

    def _inflation(self, solution: Solution) -> float:
        """The variance of the clusters' scores over that of the rows'."""
        if self.units is None:
            return 1.0
        block, T = self.block, self.context.workspace.geometry.whitener
        below = self.context.plane(solution).residuals(block)[0] < 0
        scores = T.T @ block.X * block.weighted(solution.tau - below)
        between = sum(np.sum(np.bincount(self.units, row) ** 2) for row in scores)
        return max(float(between / np.sum(scores**2)), 1.0)

    def _coef(self, solution: Solution) -> Floats:
        if solution.status & (Status.NOT_CONVERGED | Status.SINGULAR):
            self.stalled.add(solution.tau)
        return self.coordinates.user_coef(solution.coef)

    def _can_lose_rank(self) -> bool:
        """False if every direction rests on so many rows or clusters that no draw misses all."""
        if self.block.groups is not None:
            return True
        T = self.context.workspace.geometry.whitener
        leverage = self.block.weighted(band.reach_of(self.block, T)) ** 2
        if self.units is not None:
            leverage = np.bincount(self.units, leverage)[self.units]
        gram = weighted_gram(self.block.X, (leverage < 0.01) * self.block.weights**2)
        return bool(np.linalg.eigvalsh(T.T @ gram @ T)[0] < 0.25)

    @cached_property
    def _lengths(self) -> Floats:
        return column_lengths(self.block)

    def _if_rank_is_lost(self, w: Floats) -> Floats | None:
        """The draw's estimates, with NaN for each term that it does not identify."""
        nothing = np.full((len(self.context.solutions), len(self.context.names)), np.nan)
        if not w.any():
            return nothing
        try:
            inner, rows = open_workspace(self.rows.redrawn(w=w), False, 1e-9, self._lengths)
        except DataError:
            return nothing
        if inner.coordinates.kept.all():
            return None
        taus = [solution.tau for solution in self.context.solutions]
        fits = Solver(rows, inner.geometry, self.solver.controls, taus).fit(taus)
        values = np.array(
            [self._coef(replace(fit, coef=inner.coordinates.user_coef(fit.coef))) for fit in fits]
        )
        T, to_user = self.context.workspace.geometry.whitener, self.coordinates.to_user
        lost = inner.coordinates.dependencies
        sizes = np.linalg.norm(np.linalg.solve(T, lost), axis=0)
        scales = np.linalg.norm(to_user @ T, axis=1)
        values[:, (np.abs(to_user @ lost) > 1e-7 * np.outer(scales, sizes)).any(axis=1)] = np.nan
        return values

    def _wild(self, stream: np.random.Generator) -> list[Floats]:
        luck = stream.random(self.rows.n), stream.standard_normal(self.rows.n)
        pairs = zip(self.context.solutions, self.wild)
        return [self._coef(self.solver.refit(fit, y=wild.draw(*luck))) for fit, wild in pairs]


def _review(context: Context, values: Floats, stalled: set[float]) -> Bools:
    """Note what is doubtful about the draws, and return which terms' draws do not vary."""
    names, n_boot, alpha = np.array(context.names), len(values), context.settings.alpha
    coordinates, geometry = context.workspace.coordinates, context.workspace.geometry
    counts = np.count_nonzero(~np.isnan(values), axis=0).min(axis=0)
    if counts.min() < n_boot:
        partial = listing(f"{names[j]} ({counts[j]:,})" for j in np.flatnonzero(counts < n_boot))
        context.note(
            f"Some of the {n_boot:,} draws lost a rare level. These terms rest on the draws that "
            f"identify them: {partial}. boot_method='weighted' loses none."
        )
    scales = np.linalg.norm(coordinates.to_user @ geometry.whitener, axis=1)
    degenerate = np.zeros(values.shape[1:], dtype=bool)
    for position, solution in enumerate(context.solutions):
        rounding = context.plane(solution).zero * scales * context.total_weight / context.n
        degenerate[position] = coordinates.kept & ~(deviations(values[:, position]) > rounding)
        if degenerate[position].any():
            context.note(
                f"No standard errors for {listing(names[degenerate[position]])}: the draws all "
                "agree, as they do when the response is tied at this quantile.",
                solution.tau,
                Status.NO_INTERVAL,
            )
        widths = np.diff(percentiles(values[:, position], alpha)).ravel()
        if (narrow := coordinates.kept & ~degenerate[position] & (widths <= rounding)).any():
            context.note(
                f"Nearly all draws of {listing(names[narrow])} agree, because the response is tied "
                "at this quantile. Their errors and intervals say little.",
                solution.tau,
            )
        if solution.tau in stalled:
            text = "Some bootstrap draws did not converge. Raise max_iter."
            context.note(text, solution.tau, Status.INTERVAL_NOT_CONVERGED)
    if context.settings.boot_interval == "quantile" and n_boot * alpha < 2:
        context.note(
            f"{n_boot} draws are too few for {100 * (1 - alpha):g}% percentile intervals, which "
            f"need at least {math.ceil(2 / alpha):,}.",
            warns=False,
        )
    return degenerate
