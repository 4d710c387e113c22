"""Quantile regression of a censored response: at known limits, or at random."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack, overload

import numpy as np

from formulaq import _checks
from formulaq._checks import listing
from formulaq._threads import thread_map
from formulaq._types import Bools, Column, Floats, Ints, Seed
from formulaq.doubts import Doubt, Status, doubt
from formulaq.errors import ArgumentError, DataError, InferenceWarning
from formulaq.formula import Design, caller_namespace, in_memory
from formulaq.quantile.inference import censoring
from formulaq.quantile.inference.base import no_errors
from formulaq.quantile.inference.scores import ScoreMethod, Scorer, Scores
from formulaq.quantile.model import Model, Refit, Settings
from formulaq.quantile.models import linear
from formulaq.quantile.request import Keywords, Request
from formulaq.quantile.results.fits import QuantileFit, QuantileFitSet
from formulaq.quantile.solver import Problem, Solution, peng_huang, powell, solve
from formulaq.quantile.solver.powell import CensoredRows
from formulaq.rows import Block, rank, whole
from formulaq.rows.sparse import dense

Limit = float | Column
# The errors of Peng and Huang's estimator follow its coefficients at steps of this size.
_GRID_STEP = 0.02


@dataclass(kw_only=True)
class CensoredModel(Model):
    estimator = "censored"
    why_draws_fail = "the censoring left the quantile unidentified"
    counts: dict[str, int]  # of the censored rows, by how they are

    def facts(self, positions: Sequence[int]) -> dict[str, str]:
        counts = (f"{n:,} {how} ({n / self.nobs:.1%})" for how, n in self.counts.items())
        return super().facts(positions) | {"Censored": listing(counts)}


@dataclass(kw_only=True)
class PowellModel(CensoredModel):
    estimator, title, has_objective = "powell", "Censored quantile regression (Powell)", True
    limits: dict[str, float]  # those that were given as a number

    def refit_function(self, problem: Problem, clusters: Ints | None, drops_rows: bool) -> Refit:
        """Bilias, Chen and Ying's: a plain fit on the rows that were active."""
        rows = _censored_rows(self.design, problem, self.limits)
        actives = [rows.margins(solution.coef) > 0 for solution in self.solutions]

        def refit(w: Floats) -> Floats:
            drawn, coefs = replace(rows, block=replace(rows.block, w=w)), []
            for solution, active in zip(self.solutions, actives):
                coef = powell.Search(drawn, solution.tau).refit(active & (w > 0), solution.coef)
                coefs.append(np.nan * solution.coef if coef is None else coef)
            return self.coordinates.user_coef(np.array(coefs))

        return refit


@dataclass(kw_only=True)
class PengHuangModel(CensoredModel):
    estimator, title = "peng-huang", "Censored quantile regression (Peng and Huang)"
    grid: Floats  # of tau, which includes those of the fit
    process: Floats  # the working coefficients on it

    def refit_function(self, problem: Problem, clusters: Ints | None, drops_rows: bool) -> Refit:
        block, event, order = _dense_block(problem), _events(self.design), np.argsort(self.taus)

        def refit(w: Floats) -> Floats:
            rows = np.flatnonzero(w)
            drawn = replace(block, w=w).select(rows)
            found = peng_huang.climb(drawn, event[rows], np.sort(self.taus))
            return self.coordinates.user_coef(found.coefs[np.argsort(order)])

        return refit


class PowellErrors(ScoreMethod):
    cov_type, estimator = "robust", "powell"

    def scorer(self, model: Model, problem: Problem) -> Scorer:
        assert isinstance(model, PowellModel)
        rows, terms = _censored_rows(model.design, problem, model.limits), model.working_terms()

        def scores(at: int) -> Scores | None:
            solution = model.solutions[at]
            r = solution.residuals(rows.block)
            found = censoring.powell_scores(rows, solution.coef, r, solution.tau, terms)
            return _reviewed(found, solution, r[rows.margins(solution.coef) > 0])

        return scores


class PengHuangErrors(ScoreMethod):
    cov_type, estimator = "robust", "peng-huang"

    def scorer(self, model: Model, problem: Problem) -> Scorer:
        assert isinstance(model, PengHuangModel)
        block, event, terms = _dense_block(problem), _events(model.design), model.working_terms()

        def scores(at: int) -> Scores | None:
            solution = model.solutions[at]
            r, below = solution.residuals(block), model.grid <= solution.tau
            found = censoring.peng_huang_scores(
                block, event, model.grid[below], model.process[below], r, terms
            )
            return _reviewed(found, solution, r[event])

        return scores


def _reviewed(scores: Scores | None, solution: Solution, r: Floats) -> Scores | None:
    """`r` are the residuals of the rows that the fit rests on."""
    tau, k = solution.tau, len(solution.coef)
    if scores is None:
        no_errors("No standard errors: too few uncensored rows lie near this quantile.", tau)
    elif np.sum(r == 0) - k > max(len(r) ** (2 / 3) / 2, 2):
        text = (
            "The response is heaped at the fitted quantile, so the estimates move in steps and "
            "the errors are rough."
        )
        doubt(text, InferenceWarning, Status.HEAPED, tau)
    elif min(np.sum(r > 0), np.sum(r < 0)) < 3 * k:
        text = (
            "Few rows that the censoring leaves in view lie beyond this quantile, so the "
            "intervals may be too narrow."
        )
        doubt(text, InferenceWarning, Status.THIN_TAIL, tau)
    return scores


@overload
def censored_quantreg(
    formula: str, data: Any, tau: float = ..., *, left: Limit = ..., right: Limit = ...,
    event: Column = ..., **keywords: Unpack[Keywords],
) -> QuantileFit: ...  # fmt: skip
@overload
def censored_quantreg(
    formula: str, data: Any, tau: Iterable[float], *, left: Limit = ..., right: Limit = ...,
    event: Column = ..., **keywords: Unpack[Keywords],
) -> QuantileFitSet: ...  # fmt: skip
def censored_quantreg(
    formula: str, data: Any, tau: float | Iterable[float] = 0.5, *, left: Limit = None,
    right: Limit = None, event: Column = None, weights: Column = None, missing: str = "drop",
    cov_type: str = "robust", cluster: Column = None, alpha: float = 0.05,
    n_boot: int | None = None, boot_interval: str | None = None, boot_method: str | None = None,
    seed: Seed = None, n_jobs: int | None = None, progress: bool | None = None, **unknown: object,
) -> QuantileFit | QuantileFitSet:  # fmt: skip
    """Fit the quantiles that a response would have without its censoring.

    Parameters
    ----------
    formula, data, tau
        As in `quantreg`, but in memory and without fixed effects.
    left, right : float, str, Series or array, optional
        For Powell's estimator: the limit, or each row's, on the scale of the formula's response.
        A response at or beyond its limit is censored.
    event : str, Series or array, optional
        For Peng and Huang's: 1 or True where the duration ended, and 0 where it was cut short.
    cov_type : {"robust", "bootstrap", "none"}
        The first two are clustered if `cluster` is given.
    weights, missing, cluster, alpha, n_boot, boot_interval, boot_method, seed, n_jobs, progress
        As in `quantreg`.
    **unknown
        Refused, with the name to use here.

    Returns
    -------
    QuantileFit or QuantileFitSet
        A quantile that the censoring leaves unidentified is NaN, with a warning.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> fq.censored_quantreg("foodexp ~ income", data, right=900).params.round(1).tolist()
    [47.7, 0.6]
    """
    both = {"left": left, "right": right}
    limits = {name: given for name, given in both.items() if given is not None}
    if bool(limits) == (event is not None):
        raise ArgumentError(
            "Give left= or right= for limits that are known in every row, or else event= for "
            "durations."
        )
    request = Request.of(
        censored_quantreg, "powell" if limits else "peng-huang", unknown, tau, cov_type, alpha,
        progress, n_jobs, cluster=cluster, n_boot=n_boot, boot_interval=boot_interval,
        boot_method=boot_method, seed=seed,
    )  # fmt: skip
    fixed = {
        name: _checks.number(name, given, -math.inf)
        for name, given in limits.items()
        if isinstance(given, numbers.Number)
    }
    sides: dict[str, Any] = {name: own for name, own in limits.items() if name not in fixed}
    sides |= {"weights": weights, "cluster": cluster, "event": event}
    source = request.source(formula, data, caller_namespace(), missing, **sides)
    if limits:
        return request.fit(source, partial(_fit_powell, request=request, fixed=fixed))
    return request.fit(source, partial(_fit_peng_huang, request=request))


def _problem(design: Design) -> Problem:
    if design.spec.effects:
        raise ArgumentError(
            "censored_quantreg() does not take fixed effects after '|'. Write C(group)."
        )
    problem = linear.open_problem(design, Settings())
    linear.review_dropped(design.spec, problem.coordinates)
    return problem


def _dense_block(problem: Problem) -> Block:
    block = whole(problem.rows)
    return replace(block, X=dense(block.X), derived={})


def _censored_rows(design: Design, problem: Problem, fixed: dict[str, float]) -> CensoredRows:
    design, block = in_memory(design, "Inference"), _dense_block(problem)
    response = design.weighted_response()
    # A response may have been rounded apart from its limit, as Stata's float32 does.
    rounding = rank.SINGLE_ROUNDING * np.minimum(np.abs(response), 100 * problem.scales.spread)
    limits = []
    for name, none in (("left", -math.inf), ("right", math.inf)):
        limit = design.side(name) if name in design.matrix.sides else fixed.get(name, none)
        is_at = np.abs(response - limit) <= rounding
        limits.append(block.y + np.where(is_at, 0.0, limit - response))
    left, right = limits
    if not (left < right).all():
        raise DataError("left must be below right in every row.")
    clipped = replace(block, y=block.y.clip(left, right))
    return CensoredRows(clipped, left, right, problem.scales.spread)


def _fit_powell(
    design: Design, doubts: list[Doubt], request: Request, fixed: dict[str, float]
) -> tuple[Model, Problem]:
    problem, sides = _problem(design), in_memory(design, "A fit").matrix.sides
    rows = _censored_rows(design, problem, fixed)
    counts = {
        f"at the {side} limit": int(at_limit.sum())
        for side, at_limit in (("left", rows.at_left), ("right", rows.at_right))
        if side in fixed or side in sides
    }
    if not (censored := sum(counts.values())):
        text = (
            "No response is at or beyond its limit. Is the limit on the scale of the formula's "
            "response?"
        )
        doubt(text, None)
    if censored == len(rows.block):
        raise DataError(
            "Every row is censored. Is the limit on the scale of the formula's response, and on "
            "the right side?"
        )

    def at(plain: Solution) -> Solution:
        search, tau = powell.Search(rows, plain.tau), plain.tau
        coef = search.best(plain.coef)
        if cause := _why_unidentified(rows, coef, tau, problem, design.spec.terms):
            return _unidentified(problem, tau, cause)
        n_iter = search.n_iter + plain.n_iter
        return problem.solution(tau, coef, rows.loss(coef, tau), n_iter, Status.OK)

    plain_fits = solve(problem.redrawn(y=rows.block.y), request.taus)
    solutions = thread_map(at, plain_fits, len(rows.block) > 5000)
    text = "The loss is not convex, so the optimum is a local one: the best of several starts."
    doubt(text, None)
    model = PowellModel(
        design=design,
        solutions=solutions,
        doubts=doubts,
        n_jobs=request.n_jobs,
        scales=problem.scales,
        counts=counts,
        limits=fixed,
    )
    return model, problem


def _why_unidentified(
    rows: CensoredRows, coef: Floats, tau: float, problem: Problem, terms: list[str]
) -> str:
    """Only the rows whose fitted quantile lies within the limits say anything about it."""
    active, k = rows.margins(coef) > 0, len(coef)
    count, censored = int(active.sum()), rows.at_left | rows.at_right
    if count == len(active):
        return ""
    cause = "too few rows have their quantile within the limits"
    if count < 3 * k:
        return cause
    # A plane can cut off a small corner of the rows in which, by chance, few are censored.
    share = tau if rows.at_left.sum() >= rows.at_right.sum() else 1 - tau
    evidence = (share - censored[active].mean()) * math.sqrt(count / (tau * (1 - tau)))
    if censored.mean() >= share and evidence < 2 + math.sqrt(k) * (4 * count < len(active)):
        return cause
    X, lengths = rows.block.X[:, active], np.linalg.norm(rows.block.X, axis=1)
    lost = rank.reduce_rank(rank.triangle(X), lengths, 1e-9).dependencies
    if not lost.size:
        return ""
    moves = np.abs(problem.coordinates.to_user @ lost)
    names = np.array(terms)[(moves > 1e-7 * moves.max(axis=0)).any(axis=1)]
    return f"no rows with their quantile within the limits determine {listing(names)}"


def _unidentified(problem: Problem, tau: float, cause: str) -> Solution:
    text = f"The censoring leaves this quantile unidentified, so its estimates are NaN: {cause}."
    doubt(text, InferenceWarning, Status.UNIDENTIFIED, tau)
    coef = np.full(len(problem.linear_term), np.nan)
    return problem.solution(tau, coef, np.nan, 0, Status.UNIDENTIFIED)


def _events(design: Design) -> Bools:
    event = in_memory(design, "Inference").side("event")
    if len(others := np.setdiff1d(event, (0, 1))):
        raise DataError(
            "event must be 1 or True where the duration ended, and 0 or False where it was "
            f"censored; it holds {listing(f'{value:g}' for value in others)}. Compare it with the "
            "code for an event, as in data.status == 2."
        )
    return event == 1


def _fit_peng_huang(design: Design, doubts: list[Doubt], request: Request) -> tuple[Model, Problem]:
    problem, event = _problem(design), _events(design)
    if not event.any():
        raise DataError("Every row is censored: event is 0 throughout.")
    steps = np.arange(_GRID_STEP, max(request.taus), _GRID_STEP)
    grid = np.union1d(steps[np.abs(steps[:, None] - request.taus).min(axis=1) > 1e-9], request.taus)
    found, solutions = peng_huang.climb(_dense_block(problem), event, grid), []
    known = grid[~np.isnan(found.coefs[:, 0])]
    cause = "some term has no events to go by"
    if len(known):
        cause = f"the events reach only to about tau {known[-1]:.2g}"
    for tau, at in zip(request.taus, np.searchsorted(grid, request.taus)):
        if (status := found.status[at]) & Status.UNIDENTIFIED:
            solutions.append(_unidentified(problem, tau, cause))
        else:
            solutions.append(problem.measured(tau, found.coefs[at], found.n_iter[at], status))
    linear.review_solutions(solutions, len(event), has_effects=False)
    model = PengHuangModel(
        design=design,
        solutions=solutions,
        doubts=doubts,
        n_jobs=request.n_jobs,
        scales=problem.scales,
        counts={"on the right": int(np.sum(~event))},
        grid=grid,
        process=found.coefs,
    )
    return model, problem
