"""Linear quantile regression, from a formula or from arrays."""

import inspect
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, overload

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._distributions import NORMAL
from formulaq._threads import own_threads
from formulaq._types import Column, Floats, Ints, Seed
from formulaq.doubts import Status, doubt, gathered
from formulaq.errors import (
    ArgumentError,
    CollinearityWarning,
    ConvergenceWarning,
    DataError,
    InferenceWarning,
)
from formulaq.formula import Design, DesignSpec, array_design, caller_namespace, frames, open_design
from formulaq.quantile.inference.base import Method, choose_method
from formulaq.quantile.model import Model, Refit
from formulaq.quantile.options import DEFAULT_OPTIONS, IterationRecord, SolverOptions
from formulaq.quantile.results.fits import QuantileFit, QuantileFitSet
from formulaq.quantile.solver import Problem, Solution, solve
from formulaq.quantile.solver.refit import Refitter

# With fewer rows than this beyond the quantile in a typical group, slopes are visibly biased.
_ROWS_BEYOND_IN_A_GROUP = 5
_ELSEWHERE = {
    **dict.fromkeys(("q", "quantile", "quantiles", "taus"), "tau"),
    **dict.fromkeys(("se", "vcov", "vce"), "cov_type"),
    **dict.fromkeys(("R", "reps"), "n_boot"),
    **{name: f"options=SolverOptions({name}=...)" for name in vars(DEFAULT_OPTIONS)},
    "groups": "cluster",
    "random_state": "seed",
    "subset": "to select the rows first, as in data[data.x > 0]",
}


class LinearModel(Model):
    estimator = "linear"

    def refit_function(self, problem: Problem, clusters: Ints | None, drops_rows: bool) -> Refit:
        return Refitter(problem, self.solutions, clusters, drops_rows)


@overload
def quantreg(
    formula: str, data: Any, tau: float = ..., *, weights: Column = ...,
    drop_zero_weights: bool = ..., missing: str = ..., cov_type: str | None = ...,
    cluster: Column = ..., maxlags: int | None = ..., alpha: float = ...,
    bandwidth: str | None = ..., bandwidth_alpha: float | None = ..., n_boot: int | None = ...,
    boot_interval: str | None = ..., boot_method: str | None = ..., seed: Seed = ...,
    n_jobs: int | None = ..., progress: bool | None = ..., method: str = ...,
    options: SolverOptions | None = ...,
) -> QuantileFit: ...  # fmt: skip
@overload
def quantreg(
    formula: str, data: Any, tau: Iterable[float], *, weights: Column = ...,
    drop_zero_weights: bool = ..., missing: str = ..., cov_type: str | None = ...,
    cluster: Column = ..., maxlags: int | None = ..., alpha: float = ...,
    bandwidth: str | None = ..., bandwidth_alpha: float | None = ..., n_boot: int | None = ...,
    boot_interval: str | None = ..., boot_method: str | None = ..., seed: Seed = ...,
    n_jobs: int | None = ..., progress: bool | None = ..., method: str = ...,
    options: SolverOptions | None = ...,
) -> QuantileFitSet: ...  # fmt: skip
def quantreg(
    formula: str, data: Any, tau: float | Iterable[float] = 0.5, *, weights: Column = None,
    drop_zero_weights: bool = True, missing: str = "drop", cov_type: str | None = None,
    cluster: Column = None, maxlags: int | None = None, alpha: float = 0.05,
    bandwidth: str | None = None, bandwidth_alpha: float | None = None, n_boot: int | None = None,
    boot_interval: str | None = None, boot_method: str | None = None, seed: Seed = None,
    n_jobs: int | None = None, progress: bool | None = None, method: str = "auto",
    options: SolverOptions | None = None, **unknown: object,
) -> QuantileFit | QuantileFitSet:  # fmt: skip
    """Fit a linear quantile regression, exactly.

    Parameters
    ----------
    formula : str
        As in R or patsy, such as ``"log(wage) ~ poly(age, 2) + region | firm"``. A formula is
        code: never take one from a source that you do not trust.
    data : DataFrame
        A pandas, Polars or Dask frame, an Arrow table, or a dict of columns.
    tau : float or sequence of float
        The quantile, or several.
    weights : str, Series or array, optional
        A column's name, a Series aligned by index, or an array.
    drop_zero_weights : bool
        Whether rows of weight zero are left out of the count of observations.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    cov_type : str, optional
        ``"robust"`` suits nearly all data. The others are ``"iid"`` (the default), ``"cluster"``
        (the default when `cluster` is given), ``"kernel"``, ``"hks"``, ``"bootstrap"``,
        ``"hac"``, ``"rank"`` and ``"none"``.
    cluster : str, Series or array, optional
        Labels of the groups whose rows may be related, given like `weights`.
    maxlags : int, optional
        The lags of ``"hac"``.
    alpha : float
        Intervals have level 1 - alpha by default.
    bandwidth : {"hall-sheather", "bofinger"}, optional
        The rule for a density's bandwidth; by default the first.
    bandwidth_alpha : float, optional
        Multiplies alpha in Hall and Sheather's rule; by default 1.
    n_boot : int, optional
        The bootstrap's draws; by default 1000.
    boot_interval : {"quantile", "t"}, optional
        Limits from the draws' percentiles (the default), or from their standard error.
    boot_method : {"xy", "weighted", "wild"}, optional
        Resample rows (the default), reweight them, or redraw their residuals.
    seed : int or numpy.random.Generator, optional
        Makes the draws repeatable. Without one, the summary prints the seed that was used.
    n_jobs : int, optional
        The threads to use, or -1 for all cores. Results do not depend on it.
    progress : bool, optional
        Force the progress bar on or off. By default it shows on long runs in a terminal.
    method : {"auto", "interior-point"}
        The first ends on a proved vertex. The second runs that method on all rows.
    options : SolverOptions, optional
        Tolerances, starting values and a monitor.
    **unknown
        Refused, with the name to use here.

    Returns
    -------
    QuantileFit or QuantileFitSet
        One fit for a scalar `tau`, and a set for a sequence.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> fq.quantreg("foodexp ~ income", data, [0.1, 0.9]).params.round(3)
    tau            0.1     0.9
    Intercept  110.142  67.351
    income       0.402   0.686
    """
    _refuse_unknown("quantreg", unknown)
    errors = _method(
        cov_type, alpha, progress, cluster, maxlags=maxlags, bandwidth=bandwidth,
        bandwidth_alpha=bandwidth_alpha, n_boot=n_boot, boot_interval=boot_interval,
        boot_method=boot_method, seed=seed,
    )  # fmt: skip
    if frames.is_dask(data):
        errors.refuse_dask()
        if method == "interior-point":
            raise ArgumentError("method='interior-point' is not supported on a Dask frame.")
    sides: dict[str, Any] = {"missing": missing, "weights": weights, "cluster": cluster}
    design = partial(open_design, formula, data, caller_namespace(), progress=progress, **sides)
    rows = len(data) if isinstance(data, pd.DataFrame) else math.inf
    return _fit(design, rows, tau, errors, drop_zero_weights, method, options, n_jobs)


@overload
def quantreg_arrays(
    y: Any, X: Any, tau: float = ..., *, intercept: bool = ..., weights: Column = ...,
    drop_zero_weights: bool = ..., missing: str = ..., cov_type: str | None = ...,
    cluster: Column = ..., maxlags: int | None = ..., alpha: float = ...,
    bandwidth: str | None = ..., bandwidth_alpha: float | None = ..., n_boot: int | None = ...,
    boot_interval: str | None = ..., boot_method: str | None = ..., seed: Seed = ...,
    n_jobs: int | None = ..., progress: bool | None = ..., method: str = ...,
    options: SolverOptions | None = ...,
) -> QuantileFit: ...  # fmt: skip
@overload
def quantreg_arrays(
    y: Any, X: Any, tau: Iterable[float], *, intercept: bool = ..., weights: Column = ...,
    drop_zero_weights: bool = ..., missing: str = ..., cov_type: str | None = ...,
    cluster: Column = ..., maxlags: int | None = ..., alpha: float = ...,
    bandwidth: str | None = ..., bandwidth_alpha: float | None = ..., n_boot: int | None = ...,
    boot_interval: str | None = ..., boot_method: str | None = ..., seed: Seed = ...,
    n_jobs: int | None = ..., progress: bool | None = ..., method: str = ...,
    options: SolverOptions | None = ...,
) -> QuantileFitSet: ...  # fmt: skip
def quantreg_arrays(
    y: Any, X: Any, tau: float | Iterable[float] = 0.5, *, intercept: bool = True,
    weights: Column = None, drop_zero_weights: bool = True, missing: str = "drop",
    cov_type: str | None = None, cluster: Column = None, maxlags: int | None = None,
    alpha: float = 0.05, bandwidth: str | None = None, bandwidth_alpha: float | None = None,
    n_boot: int | None = None, boot_interval: str | None = None, boot_method: str | None = None,
    seed: Seed = None, n_jobs: int | None = None, progress: bool | None = None,
    method: str = "auto", options: SolverOptions | None = None, **unknown: object,
) -> QuantileFit | QuantileFitSet:  # fmt: skip
    """Fit a linear quantile regression to arrays, without a formula.

    Parameters
    ----------
    y : array_like
        The response.
    X : array_like, DataFrame, SciPy sparse matrix or None
        Numeric regressors. An array's columns are named x1, x2, ... `predict` takes new rows in
        the same form.
    tau : float or sequence of float
        The quantile, or several.
    intercept : bool
        Whether to put a constant before the columns of `X`.
    weights, drop_zero_weights, missing, cov_type, cluster, maxlags, alpha, bandwidth
        As in `quantreg`.
    bandwidth_alpha, n_boot, boot_interval, boot_method, seed, n_jobs, progress, method, options
        As in `quantreg`.
    **unknown
        Refused, with the name to use here.

    Returns
    -------
    QuantileFit or QuantileFitSet
        One fit for a scalar `tau`, and a set for a sequence.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> fit = fq.quantreg_arrays(data["foodexp"].to_numpy(), data["income"].to_numpy())
    >>> fit.params.round(3).to_dict()
    {'Intercept': 81.482, 'x1': 0.56}
    """
    _refuse_unknown("quantreg_arrays", unknown)
    errors = _method(
        cov_type, alpha, progress, cluster, maxlags=maxlags, bandwidth=bandwidth,
        bandwidth_alpha=bandwidth_alpha, n_boot=n_boot, boot_interval=boot_interval,
        boot_method=boot_method, seed=seed,
    )  # fmt: skip
    intercept = _checks.flag("intercept", intercept)
    design = partial(array_design, y, X, intercept, missing, weights=weights, cluster=cluster)
    return _fit(
        design,
        getattr(y, "size", math.inf),
        tau,
        errors,
        drop_zero_weights,
        method,
        options,
        n_jobs,
    )


def _refuse_unknown(function: str, unknown: dict[str, object]) -> None:
    if unknown:
        _checks.refuse_unknown(
            function, unknown, inspect.signature(quantreg).parameters, _ELSEWHERE
        )


def _method(
    cov_type: str | None, alpha: float, progress: bool | None, cluster: object, **keywords: object
) -> Method:
    if cov_type is None:
        cov_type = "iid" if cluster is None else "cluster"
    return choose_method("linear", cov_type, alpha, progress, cluster=cluster, **keywords)


def _fit(
    make_design: Callable[[], Design],
    most_rows: float,
    tau: float | Iterable[float],
    errors: Method,
    drop_zero_weights: bool,
    method: str,
    options: SolverOptions | None,
    n_jobs: int | None,
) -> QuantileFit | QuantileFitSet:
    taus, single = _checks.quantiles(tau)
    interior_only = _checks.choice("method", method, ("auto", "interior-point")) != "auto"
    drop_zero_weights = _checks.flag("drop_zero_weights", drop_zero_weights)
    options = _checks.options(options, DEFAULT_OPTIONS)
    with gathered() as doubts:
        with own_threads(n_jobs, most_rows):
            design = make_design()
        spec, rows = design.spec, design.rows(drop_zero_weights)
        numbers = rows.n * (len(spec.dummies) + len(spec.terms))
        _require_rows(rows.n, design.counts.positive, len(spec.terms))
        with own_threads(n_jobs, numbers):
            problem = Problem.of(
                rows,
                intercept=spec.has_intercept,
                options=options,
                interior_only=interior_only,
                rounded=[len(spec.dummies) + at for at in spec.rounded_terms],
            )
            _require_rows(rows.n, design.counts.positive, problem.coordinates.rank)
            solutions = _solve(problem, spec, taus)
        _review(problem, spec, solutions)
    model = LinearModel(
        design=design,
        solutions=solutions,
        doubts=doubts,
        drop_zero_weights=drop_zero_weights,
        options=options,
        interior_only=interior_only,
        n_jobs=n_jobs,
        scales=problem.scales,
    )
    with own_threads(n_jobs, numbers):
        return (QuantileFit if single else QuantileFitSet)(errors.infer(model, problem))


def _require_rows(n: int, positive: int, coefficients: int) -> None:
    if n <= coefficients or positive < coefficients:
        raise DataError(
            f"The model has {_checks.counted(coefficients, 'coefficient')} and the data have "
            f"{_checks.counted(positive, 'usable row')}; a fit needs more rows than coefficients."
        )


def _solve(problem: Problem, spec: DesignSpec, taus: list[float]) -> list[Solution]:
    listener, start = problem.options.listener, _start(problem.options.start, spec, taus)
    if listener is None:
        return solve(problem, taus, start)
    gaps: dict[float, float] = {}

    def monitor(tau: float, stage: str, iteration: int, gap: float, coef: Floats) -> None:
        gaps[tau] = gap
        params = pd.Series(problem.coordinates.user_coef(coef)[len(spec.dummies) :], spec.terms)
        listener(IterationRecord(tau, stage, iteration, float(gap), params))

    solutions = solve(problem, taus, start, monitor)
    for one in solutions:
        proved = not (problem.interior_only or one.status & Status.NOT_CONVERGED)
        monitor(one.tau, "done", one.n_iter, 0.0 if proved else gaps.get(one.tau, np.nan), one.coef)
    return solutions


def _start(start: Any, spec: DesignSpec, taus: list[float]) -> Floats | None:
    """The user's starting values, as quantiles x columns."""
    if start is None:
        return None
    terms, p = spec.terms, len(spec.terms)
    if isinstance(start, pd.Series | pd.DataFrame) and start.index.dtype.kind != "i":
        if set(start.index) != set(terms):
            raise ArgumentError(f"start must be labelled with the terms: {_checks.listing(terms)}.")
        start = start.loc[terms]
    if isinstance(start, pd.DataFrame) and set(taus) <= set(start.columns):
        start = start[taus]
    values = _checks.finite_array("start", start)
    if values.shape not in ((p,), (p, len(taus))):
        raise ArgumentError(
            f"start must have shape ({p},) or ({p}, {len(taus)}), terms by tau, not {values.shape}."
        )
    return np.pad(np.atleast_2d(values.T), [(0, 0), (len(spec.dummies), 0)])


def _review(problem: Problem, spec: DesignSpec, solutions: list[Solution]) -> None:
    """Declare what is doubtful about the estimates."""
    kept, origins = problem.coordinates.kept[len(spec.dummies) :], problem.coordinates.origins
    if not kept.all():
        cause = "the fixed effects or earlier terms" if spec.effects else "earlier terms"
        dropped = _checks.listing(np.array(spec.terms)[~kept], 12)
        doubt(f"Dropped, being zero or determined by {cause}: {dropped}.", CollinearityWarning)
    if origins and (count := origins.identification.n_sets) > 1:
        doubt(
            f"The levels of the fixed effects fall into {count:,} sets that no row connects, or "
            "one factor is nested in another. Effects can be compared only within a set.",
            None,
        )
    for solution in solutions:
        tau, status = solution.tau, solution.status
        if status == Status.NOT_CONVERGED:
            text = (
                "The solver stopped before it converged, so these estimates are not the optimum. "
                "Raise max_iter or tol, or use method='auto'."
            )
            doubt(text, ConvergenceWarning, status, tau)
        elif status == Status.SINGULAR:
            text = (
                "The solver met a singular matrix, so there are no estimates. Use method='auto', "
                "or a larger rank_tol."
            )
            doubt(text, ConvergenceWarning, status, tau)
        elif status == Status.NOT_UNIQUE:
            text = (
                "The optimum is not unique. Often that concerns only the fixed effects, as the "
                "median of an even number of rows is not unique; each is then the lowest of its "
                "range."
                if spec.effects
                else "The optimum is not unique: other coefficients fit equally well. The ones "
                "shown give the lowest fitted values."
            )
            doubt(text, None, status, tau)
        if origins:
            _review_groups(origins.n_groups, problem.rows.n / origins.n_groups, tau)


def _review_groups(count: int, length: float, tau: float) -> None:
    """Noise in the effects biases the slopes by some multiple of 1 / length, which the errors
    leave out. In simulation that is up to `bias` errors, and at 0.8 intervals cover 88%."""
    bias = (0.1 + 0.2 * abs(NORMAL.inv_cdf(tau))) * math.sqrt(count / length)
    if round(length * min(tau, 1 - tau), 9) < _ROWS_BEYOND_IN_A_GROUP or bias > 0.8:
        doubt(
            f"Groups are short ({length:.3g} rows on average, in {count:,} groups), so their "
            "effects are noisy. Where the spread depends on the terms that biases the slopes, and "
            "more groups only narrow the intervals about the bias. Use longer groups, or a tau "
            "nearer 0.5.",
            InferenceWarning,
            Status.SHORT_GROUPS,
            tau,
        )
