"""Firpo, Fortin and Lemieux's regression of a quantile's recentred influence function."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Unpack, overload

import numpy as np

from formulaq import _checks
from formulaq._checks import listing
from formulaq._types import Column, Floats, Ints, Seed
from formulaq.doubts import Doubt, Status, doubt
from formulaq.errors import DataError, FormulaError, InferenceWarning
from formulaq.formula import Design, caller_namespace, in_memory
from formulaq.quantile.inference.density import silverman
from formulaq.quantile.inference.scores import ScoreMethod, Scorer, Scores
from formulaq.quantile.model import Model, Refit, Settings
from formulaq.quantile.models import linear
from formulaq.quantile.request import Keywords, Request
from formulaq.quantile.results.fits import QuantileFit, QuantileFitSet
from formulaq.quantile.solver import Problem
from formulaq.rows import Block, whole
from formulaq.rows.least_squares import Fit, Regression, regression_of
from formulaq.rows.order import weighted_quantiles

# A heap is warned of once it makes up this share of the estimated density.
_HEAP = 0.1
# So is a density that half the bandwidth changes by this share, and by more than chance.
_SMOOTHING_BIAS = 0.15


class Marginal(NamedTuple):
    """A quantile of the response, and the density there."""

    tau: float
    quantile: float
    density: float

    def influence_function(self, y: Floats) -> Floats:
        return self.quantile + (self.tau - (y <= self.quantile)) / self.density


@dataclass(kw_only=True)
class UnconditionalModel(Model):
    estimator, title, is_conditional = "unconditional", "Unconditional quantile regression", False
    bandwidth: float
    marginals: dict[float, tuple[float, float]]  # by tau, the quantile and its density

    def marginal(self, tau: float) -> Marginal:
        return Marginal(tau, *self.marginals[tau])

    def outcomes(self, taus: list[float], response: Floats) -> Floats:
        return np.array([self.marginal(tau).influence_function(response) for tau in taus]).T

    def bandwidth_of(self, at: int) -> float:
        return self.bandwidth

    def refit_function(self, problem: Problem, clusters: Ints | None, drops_rows: bool) -> Refit:
        block, y = whole(problem.rows), _response(self.design)

        def refit(w: Floats) -> Floats:
            try:
                regression = Regression(replace(block, w=w, derived={}))
            except np.linalg.LinAlgError:
                return np.nan * self.params
            marginals = _marginals(y, w, self.taus, self.bandwidth)
            values = (own.influence_function(y) for own in marginals)
            coefs = [regression.coef(own - self.coordinates.level) for own in values]
            return self.coordinates.user_coef(np.array(coefs))

        return refit

    def facts(self, positions: Sequence[int]) -> dict[str, str]:
        quantiles = listing((f"{self.marginals[self.taus[at]][0]:.5g}" for at in positions), 9)
        own = {"Quantiles": quantiles, "Bandwidth": f"{self.bandwidth:.4g}, of a Gaussian kernel"}
        return super().facts(positions) | own


class UnconditionalErrors(ScoreMethod):
    """The scores of least squares, and those of the estimated quantile and density."""

    cov_type, estimator = "robust", "unconditional"

    def scorer(self, model: Model, problem: Problem) -> Scorer:
        assert isinstance(model, UnconditionalModel)
        block, y, h = whole(problem.rows), _response(model.design), model.bandwidth
        regression, shares = regression_of(block), block.weights / block.weights.sum()
        constant, inflation = regression.coef(np.ones(len(y))), self._inflation(model, block)

        def scores(at: int) -> Scores:
            tau, q, f = model.marginal(model.taus[at])
            fit = _fit_of(regression, Marginal(tau, q, f), y, block)
            kernel, below = _kernel(y, q, h), y <= q
            of_quantile = (shares @ below - below) / f
            of_density = kernel - f + shares @ (kernel * (y - q)) / h**2 * of_quantile
            by_quantile = constant - regression.coef(kernel) / f
            by_density = (q * constant - fit.coef) / f
            values = regression.influence(inflation * fit.residuals)
            of_both = np.array([of_quantile * shares, of_density * shares])
            values += np.c_[by_quantile, by_density] @ of_both
            return Scores(np.eye(len(values)), values)

        return scores

    def _inflation(self, model: Model, block: Block) -> float:
        """Effects use up a part of the residuals, unless each lies within a cluster."""
        if block.groups is None or (origins := model.coordinates.origins) is None:
            return 1.0
        used = origins.n_groups
        if self.cluster is not None and block.cluster is not None:
            for levels in block.groups:
                cluster_of_level = np.full(levels.max() + 1, -1)
                cluster_of_level[levels] = block.cluster
                if (cluster_of_level[levels] == block.cluster).all():
                    used -= int(np.sum(cluster_of_level >= 0))
        return math.sqrt(len(block) / (len(block) - max(used, 0)))


@overload
def unconditional_quantreg(
    formula: str,
    data: Any,
    tau: float = ...,
    *,
    bandwidth: float | None = ...,
    **keywords: Unpack[Keywords],
) -> QuantileFit: ...
@overload
def unconditional_quantreg(
    formula: str,
    data: Any,
    tau: Iterable[float],
    *,
    bandwidth: float | None = ...,
    **keywords: Unpack[Keywords],
) -> QuantileFitSet: ...
def unconditional_quantreg(
    formula: str, data: Any, tau: float | Iterable[float] = 0.5, *, bandwidth: float | None = None,
    weights: Column = None, missing: str = "drop", cov_type: str = "robust", cluster: Column = None,
    alpha: float = 0.05, n_boot: int | None = None, boot_interval: str | None = None,
    boot_method: str | None = None, seed: Seed = None, n_jobs: int | None = None,
    progress: bool | None = None, **unknown: object,
) -> QuantileFit | QuantileFitSet:  # fmt: skip
    """Estimate how a small shift in each term moves a quantile of the whole distribution.

    Parameters
    ----------
    formula, data, tau
        As in `quantreg`, but in memory.
    bandwidth : float, optional
        Of the response's density, in its units. By default, Silverman's.
    cov_type : {"robust", "bootstrap", "none"}
        The first two allow for the estimated quantile and density, and are clustered if
        `cluster` is given.
    weights, missing, cluster, alpha, n_boot, boot_interval, boot_method, seed, n_jobs, progress
        As in `quantreg`.
    **unknown
        Refused, with the name to use here.

    Returns
    -------
    QuantileFit or QuantileFitSet
        Its fitted values and residuals are those of the recentred influence function.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> fit = fq.unconditional_quantreg("foodexp ~ income", engel.load_pandas().data)
    >>> round(fit.bandwidth, 1)
    71.3
    """
    request = Request.of(
        unconditional_quantreg, "unconditional", unknown, tau, cov_type, alpha, progress, n_jobs,
        cluster=cluster, n_boot=n_boot, boot_interval=boot_interval, boot_method=boot_method,
        seed=seed,
    )  # fmt: skip
    width = None if bandwidth is None else _checks.number("bandwidth", bandwidth)
    sides = {"weights": weights, "cluster": cluster}
    source = request.source(formula, data, caller_namespace(), missing, absorb_all=True, **sides)
    return request.fit(source, partial(_fit, request=request, bandwidth=width))


def _fit(
    design: Design, doubts: list[Doubt], request: Request, bandwidth: float | None
) -> tuple[Model, Problem]:
    if in_memory(design, "A fit").matrix.offset is not None:
        raise FormulaError("offset() has no meaning for an unconditional quantile. Make it a term.")
    problem, y = linear.open_problem(design, Settings()), _response(design)
    block, coordinates = whole(problem.rows), problem.coordinates
    if bandwidth is None:
        bandwidth = silverman(y, block.w, 1.34)
    if not bandwidth > 0:
        raise DataError(
            "Half or more of the responses are equal, so no bandwidth can be chosen. Give "
            "bandwidth=."
        )
    regression, solutions = regression_of(block), []
    marginals = _marginals(y, block.w, request.taus, bandwidth)
    for marginal in marginals:
        fit = _fit_of(regression, marginal, y, block)
        coef, effects = fit.coef, None
        if coordinates.level:
            coef = coef - coordinates.level * regression.coef(np.ones(len(y)))
        if coordinates.origins and fit.effects is not None:
            effects = problem.known_effects(fit.effects) - coordinates.origins.y
        solutions.append(
            problem.solution(marginal.tau, coef, math.inf, 0, Status.OK, effects=effects)
        )
        _review_density(marginal, y, block, bandwidth)
    linear.review_dropped(design.spec, coordinates)
    model = UnconditionalModel(
        design=design,
        solutions=solutions,
        doubts=doubts,
        n_jobs=request.n_jobs,
        scales=problem.scales,
        bandwidth=bandwidth,
        marginals={own.tau: own[1:] for own in marginals},
    )
    return model, problem


def _response(design: Design) -> Floats:
    return in_memory(design, "Inference").weighted_response()


def _kernel(y: Floats, centre: float, bandwidth: float) -> Floats:
    distances = np.minimum(np.abs(y - centre) / bandwidth, 30.0)
    return np.exp(-(distances**2) / 2) / (bandwidth * math.sqrt(2 * math.pi))


def _marginals(y: Floats, w: Floats | None, taus: list[float], bandwidth: float) -> list[Marginal]:
    quantiles = weighted_quantiles(y, w, taus).tolist()
    densities = (float(np.average(_kernel(y, q, bandwidth), weights=w)) for q in quantiles)
    return list(map(Marginal, taus, quantiles, densities))


def _fit_of(regression: Regression, marginal: Marginal, y: Floats, block: Block) -> Fit:
    """The errors come straight after the estimates, and reuse their sweeps of the effects."""
    known = block.derived.setdefault("influence functions", {})
    values = marginal.influence_function(y)
    if marginal not in known:
        fit = regression.fit(values)
        known[marginal] = fit.coef, fit.effects
        return fit
    return regression.rebuilt(values, *known[marginal])


def _review_density(marginal: Marginal, y: Floats, block: Block, bandwidth: float) -> None:
    tau, quantile, density = marginal
    heap, shares = y == quantile, block.weights / block.weights.sum()
    if heap.sum() >= 5 and shares @ heap > _HEAP * density * bandwidth * math.sqrt(2 * math.pi):
        doubt(
            "The response is heaped at this quantile, so its density depends on the bandwidth, and "
            "so do all estimates. Try another bandwidth=, or a tau off the heap.",
            InferenceWarning,
            Status.HEAPED,
            tau,
        )
        return
    changes = _kernel(y, quantile, bandwidth / 2) - _kernel(y, quantile, bandwidth)
    change = shares @ changes
    if abs(change) > max(_SMOOTHING_BIAS * density, 3.5 * np.linalg.norm(shares * changes)):
        doubt(
            "The bandwidth smooths over a peak or a trough in the response's density at this "
            "quantile, which biases all slopes. Try a smaller bandwidth=.",
            InferenceWarning,
            Status.HEAPED,
            tau,
        )
