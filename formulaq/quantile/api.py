"""`quantreg` and `quantreg_arrays`, which lead to the linear, lasso and constrained models."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self, TypeAlias, overload

import pandas as pd

from formulaq import _checks
from formulaq._types import Column, Seed
from formulaq.doubts import Doubt
from formulaq.errors import (
    ArgumentError,
    ArgumentTypeError,
)
from formulaq.formula import Design, array_design, caller_namespace, frames, open_design
from formulaq.formula.syntax.constraints import LinearConstraint
from formulaq.quantile.inference.base import Method, choose_method
from formulaq.quantile.model import Model, Settings
from formulaq.quantile.models.constrained import fit_constrained
from formulaq.quantile.models.lasso import Lasso, fit_lasso
from formulaq.quantile.models.linear import fit_linear
from formulaq.quantile.options import DEFAULT_OPTIONS, SolverOptions
from formulaq.quantile.request import OTHER_NAMES, Request
from formulaq.quantile.results.fits import QuantileFit, QuantileFitSet
from formulaq.quantile.solver import Problem

# Text, (R, r), SciPy's LinearConstraint, or a list of those.
Constraints: TypeAlias = str | Sequence[Any] | LinearConstraint | None
_ELSEWHERE = {
    **OTHER_NAMES,
    **{name: f"options=SolverOptions({name}=...)" for name in vars(DEFAULT_OPTIONS)},
    **dict.fromkeys(("lam", "lambda_", "lasso", "strength"), "penalty=Lasso(...)"),
}


@overload
def quantreg(
    formula: str, data: Any, tau: float = ..., *, weights: Column = ...,
    drop_zero_weights: bool = ..., missing: str = ..., cov_type: str | None = ...,
    cluster: Column = ..., maxlags: int | None = ..., alpha: float = ...,
    bandwidth: str | None = ..., bandwidth_alpha: float | None = ..., n_boot: int | None = ...,
    boot_interval: str | None = ..., boot_method: str | None = ..., seed: Seed = ...,
    n_jobs: int | None = ..., progress: bool | None = ..., method: str = ...,
    options: SolverOptions | None = ..., penalty: Lasso | None = ...,
    constraints: Constraints = ..., noncrossing: bool = ...,
) -> QuantileFit: ...  # fmt: skip
@overload
def quantreg(
    formula: str, data: Any, tau: Iterable[float], *, weights: Column = ...,
    drop_zero_weights: bool = ..., missing: str = ..., cov_type: str | None = ...,
    cluster: Column = ..., maxlags: int | None = ..., alpha: float = ...,
    bandwidth: str | None = ..., bandwidth_alpha: float | None = ..., n_boot: int | None = ...,
    boot_interval: str | None = ..., boot_method: str | None = ..., seed: Seed = ...,
    n_jobs: int | None = ..., progress: bool | None = ..., method: str = ...,
    options: SolverOptions | None = ..., penalty: Lasso | None = ...,
    constraints: Constraints = ..., noncrossing: bool = ...,
) -> QuantileFitSet: ...  # fmt: skip
def quantreg(
    formula: str, data: Any, tau: float | Iterable[float] = 0.5, *, weights: Column = None,
    drop_zero_weights: bool = True, missing: str = "drop", cov_type: str | None = None,
    cluster: Column = None, maxlags: int | None = None, alpha: float = 0.05,
    bandwidth: str | None = None, bandwidth_alpha: float | None = None, n_boot: int | None = None,
    boot_interval: str | None = None, boot_method: str | None = None, seed: Seed = None,
    n_jobs: int | None = None, progress: bool | None = None, method: str = "auto",
    options: SolverOptions | None = None,
    penalty: Lasso | None = None, constraints: Constraints = None, noncrossing: bool = False,
    **unknown: object,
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
        It also sets a lasso's folds and pivotal draws, for which the default is 0.
    n_jobs : int, optional
        The threads to use, or -1 for all cores. By default, the cores within any CPU quota, up to
        eight. Results do not depend on it.
    progress : bool, optional
        Force the progress bar on or off. By default it shows on long runs in a terminal.
    method : {"auto", "interior-point"}
        The first ends on a proved vertex. The second runs that method on all rows.
    options : SolverOptions, optional
        Tolerances, starting values and a monitor.
    penalty : Lasso, optional
        Shrinks and selects the terms, of which there may then be more than rows.
    constraints : str, (R, r), LinearConstraint or list, optional
        Such as ``"a >= 0, a + b = 1"``. Matrices mean ``R @ b >= r``.
    noncrossing : bool
        Whether to fit the quantiles jointly, so that no two cross at any row. With this or
        `constraints`, the default `cov_type` is ``"robust"``.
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
    _checks.refuse_keywords(quantreg, unknown, _ELSEWHERE)
    choices = _Choices.of(
        tau, cov_type, alpha, progress, penalty, constraints, noncrossing,
        Settings.of(drop_zero_weights, method, options, n_jobs), cluster=cluster, maxlags=maxlags,
        bandwidth=bandwidth, bandwidth_alpha=bandwidth_alpha, n_boot=n_boot,
        boot_interval=boot_interval, boot_method=boot_method, seed=seed,
    )  # fmt: skip
    if frames.is_dask(data):
        choices.refuse_dask(data)
    more: dict[str, Any] = {"missing": missing, "progress": progress, "wide": choices.wide}
    design = partial(
        open_design, formula, data, caller_namespace(), weights=weights, cluster=cluster, **more
    )
    return choices.fit(design, len(data) if isinstance(data, pd.DataFrame) else math.inf)


@overload
def quantreg_arrays(
    y: Any, X: Any, tau: float = ..., *, intercept: bool = ..., weights: Column = ...,
    drop_zero_weights: bool = ..., missing: str = ..., cov_type: str | None = ...,
    cluster: Column = ..., maxlags: int | None = ..., alpha: float = ...,
    bandwidth: str | None = ..., bandwidth_alpha: float | None = ..., n_boot: int | None = ...,
    boot_interval: str | None = ..., boot_method: str | None = ..., seed: Seed = ...,
    n_jobs: int | None = ..., progress: bool | None = ..., method: str = ...,
    options: SolverOptions | None = ..., penalty: Lasso | None = ...,
    constraints: Constraints = ..., noncrossing: bool = ...,
) -> QuantileFit: ...  # fmt: skip
@overload
def quantreg_arrays(
    y: Any, X: Any, tau: Iterable[float], *, intercept: bool = ..., weights: Column = ...,
    drop_zero_weights: bool = ..., missing: str = ..., cov_type: str | None = ...,
    cluster: Column = ..., maxlags: int | None = ..., alpha: float = ...,
    bandwidth: str | None = ..., bandwidth_alpha: float | None = ..., n_boot: int | None = ...,
    boot_interval: str | None = ..., boot_method: str | None = ..., seed: Seed = ...,
    n_jobs: int | None = ..., progress: bool | None = ..., method: str = ...,
    options: SolverOptions | None = ..., penalty: Lasso | None = ...,
    constraints: Constraints = ..., noncrossing: bool = ...,
) -> QuantileFitSet: ...  # fmt: skip
def quantreg_arrays(
    y: Any, X: Any, tau: float | Iterable[float] = 0.5, *, intercept: bool = True,
    weights: Column = None, drop_zero_weights: bool = True, missing: str = "drop",
    cov_type: str | None = None, cluster: Column = None, maxlags: int | None = None,
    alpha: float = 0.05, bandwidth: str | None = None, bandwidth_alpha: float | None = None,
    n_boot: int | None = None, boot_interval: str | None = None, boot_method: str | None = None,
    seed: Seed = None, n_jobs: int | None = None, progress: bool | None = None,
    method: str = "auto", options: SolverOptions | None = None,
    penalty: Lasso | None = None, constraints: Constraints = None, noncrossing: bool = False,
    **unknown: object,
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
    penalty, constraints, noncrossing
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
    _checks.refuse_keywords(quantreg_arrays, unknown, _ELSEWHERE)
    choices = _Choices.of(
        tau, cov_type, alpha, progress, penalty, constraints, noncrossing,
        Settings.of(drop_zero_weights, method, options, n_jobs), cluster=cluster, maxlags=maxlags,
        bandwidth=bandwidth, bandwidth_alpha=bandwidth_alpha, n_boot=n_boot,
        boot_interval=boot_interval, boot_method=boot_method, seed=seed,
    )  # fmt: skip
    intercept = _checks.flag("intercept", intercept)
    design = partial(
        array_design, y, X, intercept, missing, choices.wide, weights=weights, cluster=cluster
    )
    return choices.fit(design, getattr(y, "size", math.inf))


class _Choices(NamedTuple):
    """The arguments but for the data, once they have been checked."""

    taus: list[float]
    single: bool
    errors: Method
    settings: Settings
    penalty: Lasso | None
    seed: int  # of a lasso's rule
    constraints: Constraints
    noncrossing: bool

    @classmethod
    def of(
        cls, tau: float | Iterable[float], cov_type: str | None, alpha: float,
        progress: bool | None, penalty: Lasso | None, constraints: Constraints, noncrossing: bool,
        settings: Settings, **keywords: Any,
    ) -> Self:  # fmt: skip
        constrained, seed = _checks.flag("noncrossing", noncrossing) or constraints is not None, 0
        estimator, usual = "linear", "iid" if keywords["cluster"] is None else "cluster"
        if penalty is not None:
            if not isinstance(penalty, Lasso):
                raise ArgumentTypeError(
                    f"penalty must be a Lasso, as in fq.Lasso(0.1), not {penalty!r}."
                )
            if constrained:
                raise ArgumentError("penalty cannot be combined with constraints or noncrossing.")
            estimator, usual, seed = "lasso", "none", _checks.seed(keywords.pop("seed"), 0)
            del keywords["cluster"]  # it serves the folds and post_selection()
        elif constrained:
            estimator, usual = "constrained", "robust"
        if estimator != "linear":
            settings.require_plain("penalty, constraints or noncrossing")
        errors = choose_method(
            estimator, usual if cov_type is None else cov_type, alpha, progress, **keywords
        )
        return cls(
            *_checks.quantiles(tau), errors, settings, penalty, seed, constraints, noncrossing
        )

    @property
    def wide(self) -> bool:
        """Whether there may be more columns than rows."""
        return self.penalty is not None or self.constraints is not None

    def refuse_dask(self, data: object) -> None:
        if self.wide or self.noncrossing:
            frames.refuse_dask(data, "A penalty or a constraint")
        self.errors.refuse_dask()
        if self.settings.interior_only:
            frames.refuse_dask(data, "method='interior-point'")

    def fit(
        self, make_design: Callable[[], Design], most_rows: float
    ) -> QuantileFit | QuantileFitSet:
        request = Request("quantreg", self.taus, self.single, self.errors, self.settings.n_jobs)
        return request.fit(make_design, self._estimate, most_rows)

    def _estimate(self, design: Design, doubts: list[Doubt]) -> tuple[Model, Problem | None]:
        taus, settings = self.taus, self.settings
        if self.penalty:
            return fit_lasso(design, taus, self.penalty, self.seed, settings, doubts), None
        if self.constraints is not None or self.noncrossing:
            return fit_constrained(
                design, taus, self.constraints, self.noncrossing, settings, doubts
            )
        return fit_linear(design, taus, settings, doubts)
