"""Quantiles via moments, for panels that are too short for a quantile of each group."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import EllipsisType
from typing import Any, Unpack, overload

import numpy as np

from formulaq._checks import counted
from formulaq._types import Bools, Column, Floats, Ints, Seed
from formulaq.doubts import Doubt, Status, doubt
from formulaq.errors import ArgumentError, DataError, InferenceWarning
from formulaq.formula import Design, MemoryDesign, caller_namespace, first_effect, in_memory
from formulaq.quantile.inference.base import no_errors
from formulaq.quantile.inference.density import hall_sheather
from formulaq.quantile.inference.moments import Influences
from formulaq.quantile.inference.scores import ScoreMethod, Scorer, Scores
from formulaq.quantile.model import Model, Refit, Settings
from formulaq.quantile.models import linear
from formulaq.quantile.request import Keywords, Request
from formulaq.quantile.results.fits import QuantileFit, QuantileFitSet
from formulaq.quantile.solver import Problem, moments
from formulaq.quantile.solver.moments import LocationScale
from formulaq.rows import Block, whole
from formulaq.rows.least_squares import regression_of
from formulaq.rows.order import effective_count

# With more groups than this for each row of a group, the bias spoils the intervals.
_GROUPS_FOR_EACH_ROW = 10


@dataclass(kw_only=True)
class MomentsModel(Model):
    estimator, title = "moments", "Quantiles via moments"
    parts: dict[str, Floats]  # the "location" and "scale" coefficients, by column
    n_singletons: int
    jackknife: bool

    def part_errors(self, problem: Problem, clustered: bool) -> dict[str, Floats]:
        influences = Influences(_fitted(whole(problem.rows)), self.working_terms(), clustered)
        return {"location": influences.on_location().errors, "scale": influences.on_scale().errors}

    def refit_function(self, problem: Problem, clusters: Ints | None, drops_rows: bool) -> Refit:
        block, halves = whole(problem.rows), _halves(self.design) if self.jackknife else None

        def refit(w: Floats) -> Floats:
            try:
                fit = moments.on_rows(block, w)
                scale, quantiles = _scale_and_quantiles(fit, block, w, halves, self.taus)
            except np.linalg.LinAlgError:
                return np.nan * self.params
            return self.coordinates.user_coef(fit.location.coef + np.outer(quantiles, scale))

        return refit

    def facts(self, positions: Sequence[int]) -> dict[str, str]:
        facts = super().facts(positions)
        if self.n_singletons:
            reason = "alone in a group" + " or of zero weight" * self.design.weighted
            facts["Observations"] = facts["Observations"].replace("of zero weight", reason)
        if self.jackknife:
            facts["Bias"] = "corrected by the split-panel jackknife"
        return facts


class MomentsErrors(ScoreMethod):
    cov_type, estimator = "robust", "moments"

    def small_sample_factor(self, n_clusters: int) -> float:
        return 1.0  # as in Stata's mmqreg

    def scorer(self, model: Model, problem: Problem) -> Scorer:
        block, taus = whole(problem.rows), np.array(model.taus)
        fit, n = _fitted(block), effective_count(block.y, block.w)
        h = np.array([min(hall_sheather(tau, n, 0.05), tau, 1 - tau) for tau in taus])
        low, middle, high = fit.quantiles(np.concatenate([taus - h, taus, taus + h])).reshape(3, -1)
        influences = Influences(fit, model.working_terms(), self.cluster is not None)

        def scores(at: int) -> Scores | None:
            tau = model.taus[at]
            if not high[at] > low[at]:
                no_errors("No standard errors: the residuals are tied at this quantile.", tau)
                return None
            sparsity = (high[at] - low[at]) / (2 * h[at])
            found = influences.on_quantile(tau, middle[at], sparsity)
            return Scores(np.eye(len(found.values)), found.values, term_df=found.term_df)

        return scores


@overload
def moments_quantreg(
    formula: str,
    data: Any,
    tau: float = ...,
    *,
    jackknife: Column = ...,
    **keywords: Unpack[Keywords],
) -> QuantileFit: ...
@overload
def moments_quantreg(
    formula: str,
    data: Any,
    tau: Iterable[float],
    *,
    jackknife: Column = ...,
    **keywords: Unpack[Keywords],
) -> QuantileFitSet: ...
def moments_quantreg(
    formula: str, data: Any, tau: float | Iterable[float] = 0.5, *, jackknife: Column = None,
    weights: Column = None, missing: str = "drop", cov_type: str = "robust",
    cluster: Column | EllipsisType = ..., alpha: float = 0.05, n_boot: int | None = None,
    boot_interval: str | None = None, boot_method: str | None = None, seed: Seed = None,
    n_jobs: int | None = None, progress: bool | None = None, **unknown: object,
) -> QuantileFit | QuantileFitSet:  # fmt: skip
    """Fit conditional quantiles through a model of location and scale, with fixed effects in both.

    Parameters
    ----------
    formula, data, tau
        As in `quantreg`, but in memory.
    jackknife : str, Series or array, optional
        The time of each row. If it is given, the bias of short panels is corrected from the
        early and late rows of each level of the first effect.
    cov_type : {"robust", "bootstrap", "none"}
        The first two are clustered, unless `cluster` is None.
    cluster : str, Series or array, optional
        By default, the formula's first fixed effect.
    weights, missing, alpha, n_boot, boot_interval, boot_method, seed, n_jobs, progress
        As in `quantreg`.
    **unknown
        Refused, with the name to use here.

    Returns
    -------
    QuantileFit or QuantileFitSet
        With the tables `location` and `scale` too.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> fit = fq.moments_quantreg("log(foodexp) ~ log(income)", engel.load_pandas().data)
    >>> fit.location["estimate"].round(2).tolist()
    [0.55, 0.86]
    """
    by_effect = first_effect(formula) if cluster is ... and cov_type != "none" else None
    given = None if cluster is ... else cluster
    request = Request.of(
        moments_quantreg, "moments", unknown, tau, cov_type, alpha, progress, n_jobs,
        cluster=by_effect or given, n_boot=n_boot, boot_interval=boot_interval,
        boot_method=boot_method, seed=seed,
    )  # fmt: skip
    if isinstance(jackknife, bool):
        raise ArgumentError("jackknife is the column of times, as in jackknife='year'.")
    sides = {"weights": weights, "cluster": given, "jackknife": jackknife}
    source = request.source(formula, data, caller_namespace(), missing, absorb_all=True, **sides)
    return request.fit(source, partial(_fit, request=request, by_effect=bool(by_effect)))


def _fit(
    design: Design, doubts: list[Doubt], request: Request, by_effect: bool
) -> tuple[Model, Problem]:
    positive, design = design.counts.positive, _prepared(in_memory(design, "A fit"), by_effect)
    problem, taus = linear.open_problem(design, Settings()), request.taus
    block, coordinates = whole(problem.rows), problem.coordinates
    fit, halves = _fitted(block), _halves(design) if "jackknife" in design.matrix.sides else None
    if not np.abs(fit.location.residuals).max() > 1e-12 * problem.scales.spread:
        raise DataError("The response is fitted exactly, so it has no scale to model.")
    try:
        scale, quantiles = _scale_and_quantiles(fit, block, block.weights, halves, taus)
    except np.linalg.LinAlgError:
        raise DataError(
            "The jackknife needs every term to vary within the groups in each half of their times. "
            "Leave out rare levels, and absorb dummies for time, as in y ~ x | firm + year."
        ) from None
    scale_effects = fit.scale.effects
    if halves is not None:
        scale_effects = fit.regression.fit(np.abs(fit.location.residuals), scale).effects
    solutions = []
    for tau, q in zip(taus, quantiles):
        coef, effects = fit.location.coef + q * scale, None
        if scale_effects is not None:
            effects = problem.known_effects(fit.location.effects + q * scale_effects)
        solutions.append(problem.solution(tau, coef, math.inf, 0, Status.OK, effects=effects))
    linear.review_dropped(design.spec, coordinates)
    _review(fit, design, halves is not None)
    model = MomentsModel(
        design=design,
        solutions=solutions,
        doubts=doubts,
        n_jobs=request.n_jobs,
        scales=problem.scales,
        parts={
            "location": coordinates.user_coef(fit.location.coef),
            "scale": coordinates.to_user @ scale,
        },
        n_singletons=positive - design.counts.positive,
        jackknife=halves is not None,
    )
    return model, problem


def _prepared(design: MemoryDesign, by_effect: bool) -> MemoryDesign:
    """Rows that are alone in a group get no weight, and clusters are set."""
    matrix, sides = design.matrix, dict(design.matrix.sides)
    if matrix.groups is None:
        if "jackknife" in sides:
            raise ArgumentError("The jackknife needs fixed effects, as in y ~ x | firm.")
        return design
    w = sides.get("weights", np.ones(design.counts.complete))
    rows, units = moments.without_singletons(matrix.groups, w > 0), _units(design)
    least = 6 if "jackknife" in sides else 3
    if not rows.any() or np.bincount(units[rows]).max() < least:
        raise DataError(
            f"A scale needs three rows of a group{', and the jackknife six' * (least == 6)}; no "
            f"level of {design.spec.effects[0].name} has so many."
        )
    if by_effect:
        sides["cluster"] = units
    if rows.sum() < design.counts.positive:
        sides["weights"] = w * rows
    counts = replace(design.counts, positive=int(rows.sum()), weight=float(w @ rows))
    return replace(design, counts=counts, matrix=replace(matrix, sides=sides))


def _units(design: MemoryDesign) -> Ints:
    """The level of the first effect, in each complete row."""
    spec, groups = design.spec, np.asarray(design.matrix.groups)
    name = spec.effects[0].name
    return groups[list(spec.absorbed).index(name)] - spec.absorbed[name].start


def _halves(design: Design) -> list[Bools]:
    design = in_memory(design, "The jackknife")
    return moments.halves_in_time(design.weighted_rows(_units(design)), design.side("jackknife"))


def _fitted(block: Block) -> LocationScale:
    regression = regression_of(block)
    return block.once("moments", regression, lambda _: LocationScale.of(regression))


def _scale_and_quantiles(
    fit: LocationScale, block: Block, w: Floats, halves: list[Bools] | None, taus: list[float]
) -> tuple[Floats, Floats]:
    if halves is None:
        return fit.scale.coef, fit.quantiles(taus)
    return moments.jackknifed(fit, block, w, halves, taus)


def _review(fit: LocationScale, design: MemoryDesign, corrected: bool) -> None:
    if count := int(np.sum((fit.scales <= 0) | ~fit.informative)):
        doubt(
            f"The fitted scale is not positive in {counted(count, 'row')} of {len(fit.scales):,}, "
            "where the quantiles cross. If that is many, the model of the scale does not suit.",
            InferenceWarning,
        )
    if design.matrix.groups is not None and not corrected:
        groups = np.count_nonzero(np.bincount(design.weighted_rows(design.matrix.groups[0])))
        if groups > _GROUPS_FOR_EACH_ROW * (length := len(fit.scales) / groups) or length < 15:
            doubt(
                f"Groups are short ({length:.3g} rows on average, in {groups:,} groups), which "
                "biases the slopes towards those of the mean. Give jackknife= the column of times.",
                InferenceWarning,
                Status.SHORT_GROUPS,
            )
