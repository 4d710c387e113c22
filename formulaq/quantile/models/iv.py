"""Quantile regression with instrumental variables."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack, overload

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._checks import counted, listing
from formulaq._threads import thread_map
from formulaq._types import Column, Floats, Ints, Seed
from formulaq.doubts import Doubt, Status, doubt
from formulaq.errors import (
    ArgumentError,
    ConvergenceWarning,
    DataError,
    InferenceWarning,
    UnavailableError,
)
from formulaq.formula import Design, caller_namespace, in_memory
from formulaq.quantile.inference import instruments as inference
from formulaq.quantile.inference.base import no_errors
from formulaq.quantile.inference.scores import ScoreMethod, Scorer, Scores
from formulaq.quantile.model import Model, Refit
from formulaq.quantile.models import linear
from formulaq.quantile.request import Keywords, Request
from formulaq.quantile.results.fits import QuantileFit, QuantileFitSet
from formulaq.quantile.solver import Problem, Solution, instruments, solve
from formulaq.quantile.solver.instruments import Estimate, InstrumentedRows
from formulaq.rows import MemoryRows, rank, whole
from formulaq.rows.sparse import dense

_WEAK = 10  # Staiger and Stock's first-stage F


@dataclass(kw_only=True)
class InstrumentedModel(Model):
    """In working coordinates the endogenous columns come last."""

    estimator, title = "iv", "Instrumental-variable quantile regression"
    why_draws_fail = "the instruments did not identify the model"
    method: str
    bandwidths: dict[float, float]  # of the smoothed equations, by tau
    strength: Floats  # the first stage, as in `first_stage`

    def instrumented(self, problem: Problem) -> InstrumentedRows:
        return _instrumented(self.design, problem)

    def refit_function(self, problem: Problem, clusters: Ints | None, drops_rows: bool) -> Refit:
        rows = self.instrumented(problem)

        def refit(w: Floats) -> Floats:
            drawn, coefs = rows.reweighted(w), np.full((len(self.taus), len(rows.block.X)), np.nan)
            for coef, solution in zip(coefs, self.solutions):
                with suppress(DataError):
                    width = self.bandwidths.get(solution.tau)
                    coef[:] = _estimate(drawn, solution.tau, self.method, solution.coef, width).coef
            return self.coordinates.user_coef(coefs)

        return refit

    def bandwidth_of(self, at: int) -> float:
        if self.method != "smoothed":
            raise UnavailableError("bandwidth is that of method='smoothed'; 'inverse' has none.")
        return self.bandwidths[self.taus[at]]

    def first_stage(self) -> pd.DataFrame:
        columns = ["statistic", "df_num", "df_denom", "pvalue", "partial_r2"]
        terms = pd.Index(self.design.spec.endogenous, name="term")
        return pd.DataFrame(self.strength, terms, columns).astype({"df_num": int, "df_denom": int})

    def weak_sets(
        self, positions: Sequence[int], alpha: float, clustered: bool
    ) -> list[list[tuple[float, float]]]:
        if len(names := self.design.spec.endogenous) > 1:
            raise UnavailableError(
                f"weak_iv_conf_set() takes one endogenous column, not {listing(names)}."
            )
        rows = self.instrumented(self.problem("weak_iv_conf_set()"))
        unit = float(self.coordinates.to_user[self.columns.index(names[0]), -1])

        def pieces(at: int) -> list[tuple[float, float]]:
            solution = self.solutions[at]
            centre = float(np.nan_to_num(solution.coef[-1]))
            found = inference.weak_set(rows, solution.tau, centre, alpha, clustered)
            return [(unit * low, unit * high) for low, high in found]

        return thread_map(pieces, positions, len(rows.block) > 20_000)

    def facts(self, positions: Sequence[int]) -> dict[str, str]:
        spec, method = self.design.spec, "inverse quantile regression"
        if self.method == "smoothed":
            widths = listing((f"{self.bandwidth_of(at):.4g}" for at in positions), 9)
            method = f"smoothed estimating equations, bandwidth {widths}"
        strengths = (
            f"F = {row[0]:,.1f} for {name}" for name, row in zip(spec.endogenous, self.strength)
        )
        own = {
            "Instruments": listing(spec.instruments, 12),
            "First stage": listing(strengths),
            "Method": method,
        }
        return super().facts(positions) | own


class InstrumentedErrors(ScoreMethod):
    cov_type, estimator = "robust", "iv"

    def scorer(self, model: Model, problem: Problem) -> Scorer:
        assert isinstance(model, InstrumentedModel)
        rows, is_exact = model.instrumented(problem), model.method == "inverse"
        response = in_memory(model.design, "Inference").weighted_response()

        def scores(at: int) -> Scores | None:
            tau, r = model.taus[at], model.solutions[at].residuals(rows.block)
            found = inference.kernel_scores(rows.block, rows.Psi, r, tau)
            if found is None:
                no_errors(
                    "No standard errors: the response is tied at this quantile, or the instruments "
                    "say nothing near it.",
                    tau,
                )
            elif is_exact and inference.is_heaped(response, r, rows.block.w):
                doubt(
                    "The response is heaped near this quantile, so the estimates move in steps and "
                    "the intervals may be too narrow. method='smoothed' spreads the heaps out.",
                    InferenceWarning,
                    Status.HEAPED,
                    tau,
                )
            return found

        return scores


@overload
def iv_quantreg(
    formula: str, data: Any, tau: float = ..., *, method: str | None = ...,
    bandwidth: float | None = ..., **keywords: Unpack[Keywords],
) -> QuantileFit: ...  # fmt: skip
@overload
def iv_quantreg(
    formula: str, data: Any, tau: Iterable[float], *, method: str | None = ...,
    bandwidth: float | None = ..., **keywords: Unpack[Keywords],
) -> QuantileFitSet: ...  # fmt: skip
def iv_quantreg(
    formula: str, data: Any, tau: float | Iterable[float] = 0.5, *, method: str | None = None,
    bandwidth: float | None = None, weights: Column = None, missing: str = "drop",
    cov_type: str = "robust", cluster: Column = None, alpha: float = 0.05,
    n_boot: int | None = None, boot_interval: str | None = None, boot_method: str | None = None,
    seed: Seed = None, n_jobs: int | None = None, progress: bool | None = None, **unknown: object,
) -> QuantileFit | QuantileFitSet:  # fmt: skip
    """Fit a quantile regression with instruments, as in Chernozhukov and Hansen.

    Parameters
    ----------
    formula : str
        As in fixest: ``"y ~ x | d ~ z"``, where z instruments d. Fixed effects go between, as in
        ``"y ~ x | firm | d ~ z"``.
    data, tau
        As in `quantreg`, but in memory.
    method : {"inverse", "smoothed"}, optional
        Inverse quantile regression, the default for one endogenous column; or smoothed
        estimating equations, for any number.
    bandwidth : float, optional
        That of ``"smoothed"``, in units of the response. By default, Kaplan and Sun's.
    cov_type : {"robust", "bootstrap", "none"}
        The first two are clustered if `cluster` is given.
    weights, missing, cluster, alpha, n_boot, boot_interval, boot_method, seed, n_jobs, progress
        As in `quantreg`.
    **unknown
        Refused, with the name to use here.

    Returns
    -------
    QuantileFit or QuantileFitSet
        With `first_stage` and `weak_iv_conf_set` too.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import statecrime
    >>> data = statecrime.load_pandas().data
    >>> fq.iv_quantreg("murder ~ 1 | poverty ~ hs_grad", data).params.index.tolist()
    ['Intercept', 'poverty']
    """
    request = Request.of(
        iv_quantreg, "iv", unknown, tau, cov_type, alpha, progress, n_jobs, cluster=cluster,
        n_boot=n_boot, boot_interval=boot_interval, boot_method=boot_method, seed=seed,
    )  # fmt: skip
    if method is not None:
        _checks.choice("method", method, ("inverse", "smoothed"))
    bandwidth = None if bandwidth is None else _checks.number("bandwidth", bandwidth)
    sides = {"weights": weights, "cluster": cluster}
    source = request.source(formula, data, caller_namespace(), missing, instrumented=True, **sides)
    return request.fit(source, partial(_fit, request=request, method=method, bandwidth=bandwidth))


def _fit(
    design: Design,
    doubts: list[Doubt],
    request: Request,
    method: str | None,
    bandwidth: float | None,
) -> tuple[Model, Problem]:
    spec = design.spec
    method = _chosen_method(design, method, bandwidth)
    problem = _problem(design)
    rows = _instrumented(design, problem)
    _require_useful(rows, spec.instruments)
    strength = inference.first_stage(rows)
    plain = solve(problem, request.taus) if method == "smoothed" else []
    starts = {solution.tau: solution.coef for solution in plain}
    estimates = thread_map(
        lambda tau: _estimate(rows, tau, method, starts.get(tau), bandwidth),
        request.taus,
        len(rows.block) > 5000,
    )
    solutions = [_solution(problem, tau, found) for tau, found in zip(request.taus, estimates)]
    linear.review_dropped(spec, problem.coordinates)
    linear.review_solutions(solutions, len(rows.block), bool(spec.effects))
    _review(spec.endogenous, strength, dict(zip(request.taus, estimates)), bandwidth)
    widths = {tau: found.bandwidth for tau, found in zip(request.taus, estimates)}
    model = InstrumentedModel(
        design=design,
        solutions=solutions,
        doubts=doubts,
        n_jobs=request.n_jobs,
        scales=problem.scales,
        method=method,
        bandwidths=widths if method == "smoothed" else {},
        strength=strength,
    )
    return model, problem


def _chosen_method(design: Design, method: str | None, bandwidth: float | None) -> str:
    spec, count = design.spec, len(design.spec.endogenous)
    if len(spec.instruments) < count:
        raise DataError(
            f"Too few instruments: {counted(len(spec.instruments), 'column')} "
            f"({listing(spec.instruments)}) for {count} endogenous ({listing(spec.endogenous)})."
        )
    method = method or ("inverse" if count == 1 and bandwidth is None else "smoothed")
    if method == "inverse" and count > 1:
        raise ArgumentError(
            f"method='inverse' takes one endogenous column, not {listing(spec.endogenous)}. Use "
            "'smoothed'."
        )
    if method == "inverse" and bandwidth is not None:
        raise ArgumentError("bandwidth applies only to method='smoothed'.")
    if method == "smoothed" and spec.effects:
        raise ArgumentError(
            "Smoothed equations do not take fixed effects after '|'. Write C(group)."
        )
    return method


def _problem(design: Design) -> Problem:
    spec, block = design.spec, whole(design.rows())
    last = np.flatnonzero(np.isin(spec.dummies + spec.terms, spec.endogenous))
    columns = np.append(np.setdiff1d(np.arange(block.X.shape[0]), last), last)
    linear.require_rows(len(block), len(block), len(columns) - len(last) + len(spec.instruments))
    rows = MemoryRows(replace(block, X=dense(block.X)[columns]))
    problem = Problem.of(rows, intercept=spec.has_intercept)
    if not (kept := problem.coordinates.kept[-len(last) :]).all():
        dropped = listing(np.array(spec.endogenous)[~kept])
        raise DataError(f"The endogenous term {dropped} is determined by the other terms.")
    linear.require_rows(len(block), len(block), problem.coordinates.rank)
    return replace(problem, coordinates=problem.coordinates.among(columns, len(columns)))


def _instrumented(design: Design, problem: Problem) -> InstrumentedRows:
    Z = in_memory(design, "Inference").side("instruments")
    return InstrumentedRows(whole(problem.rows), Z, len(design.spec.endogenous), problem.options)


def _require_useful(rows: InstrumentedRows, names: list[str]) -> None:
    (D, Z), root = rows.partialled, np.sqrt(rows.block.weights)
    lengths = np.linalg.norm(rows.Z * root, axis=1)
    kept = rank.reduce_rank(rank.triangle(Z * root), lengths, 1e-11).kept
    if not kept.all():
        raise DataError(
            f"The instrument {listing(np.array(names)[~kept])} adds nothing: the exogenous terms, "
            "the fixed effects or earlier instruments determine it."
        )
    fits = rank.triangle(rows.Psi[-len(D) :] * root)
    if not rank.reduce_rank(fits, np.linalg.norm(D * root, axis=1), 1e-9).kept.all():
        raise DataError(
            "The instruments add nothing: they do not move each endogenous term in a way of its "
            "own."
        )


def _estimate(
    rows: InstrumentedRows, tau: float, method: str, start: Floats | None, bandwidth: float | None
) -> Estimate:
    if method == "inverse" or start is None:
        return instruments.inverse(rows, tau)
    return instruments.smoothed(rows, tau, start, bandwidth)


def _solution(problem: Problem, tau: float, found: Estimate) -> Solution:
    origins, effects = problem.coordinates.origins, found.effects
    effects = np.full(len(origins.y), np.nan) if origins and effects is None else effects
    return problem.measured(tau, found.coef, found.n_iter, found.status, effects)


def _review(
    names: list[str], strength: Floats, estimates: dict[float, Estimate], bandwidth: float | None
) -> None:
    if (weak := strength[:, 0] < _WEAK).any():
        advice = " Use weak_iv_conf_set()." if len(names) == 1 else ""
        doubt(
            f"The instruments are weak for {{terms}} (first-stage F = {strength[:, 0].min():.2g}, "
            f"under {_WEAK}), so the estimates may be biased and the intervals wrong.{advice}",
            InferenceWarning,
            Status.WEAK_INSTRUMENTS,
            terms=np.array(names)[weak],
        )
    for tau, found in estimates.items():
        if found.status & Status.UNIDENTIFIED:
            text = (
                "The instruments do not identify this quantile: its equations have no solution, "
                "and the estimates are NaN."
            )
            doubt(text, InferenceWarning, Status.UNIDENTIFIED, tau)
        elif bandwidth and not math.isclose(found.bandwidth, bandwidth):
            text = f"There was no root at that bandwidth, so {found.bandwidth:.4g} was used."
            doubt(text, ConvergenceWarning, tau=tau)
