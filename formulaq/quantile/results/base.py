"""What one fit and a set of fits share: labels on the arrays of a model and its inference."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._distributions import t_pvalue
from formulaq._threads import own_threads
from formulaq._types import Column, Floats, Seed
from formulaq.doubts import Doubt, doubt, gathered, worded
from formulaq.errors import ArgumentError
from formulaq.formula import table_for_new
from formulaq.quantile.inference import wald
from formulaq.quantile.inference.base import Inference, choose_method, method_keywords, methods_for
from formulaq.quantile.inference.spread_test import constant_spread
from formulaq.quantile.model import Model
from formulaq.quantile.results import plotting, prediction
from formulaq.quantile.results.prediction import Prediction
from formulaq.report.quantile_tables import summarise
from formulaq.report.summary import Summary
from formulaq.storage import regression

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# What a member is for one fit, or for a set.
Table = TypeVar("Table", pd.Series, pd.DataFrame)  # a Series, or a column for each tau
Number = TypeVar("Number")  # a scalar, or a Series by tau
Count = TypeVar("Count")
Flags = TypeVar("Flags")


class ModelNames(NamedTuple):
    """The names that table packages look for in a statsmodels result's `model`."""

    endog_names: str
    exog_names: list[str]


class QuantileResult(Generic[Table, Number, Count, Flags]):
    """A view of a model and its inference at some of their quantiles; by default, at all."""

    def __init__(self, inference: Inference, positions: list[int] | None = None) -> None:
        self._inference: Inference = inference
        self._positions: list[int] = positions or list(range(len(inference.model.solutions)))

    def __getstate__(self) -> dict[str, Any]:
        return regression.stored(self._inference, self._positions)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._inference, self._positions = regression.restored(stored)

    def __deepcopy__(self, memo: object) -> Self:
        return type(self)(self._inference, self._positions)  # neither is ever edited

    def _shaped(self, values: Floats, index: pd.Index) -> Table:
        """Labels for an array with a column for each tau."""
        raise NotImplementedError

    def _picked(self, table: pd.DataFrame) -> Table:
        raise NotImplementedError

    def _by_tau(self, values: Sequence[object], dtype: type | None = None) -> Any:
        raise NotImplementedError

    def _stacked_index(self) -> pd.Index:
        raise NotImplementedError

    @property
    def _model(self) -> Model:
        return self._inference.model

    @property
    def _taus(self) -> list[float]:
        return [self._model.solutions[at].tau for at in self._positions]

    @property
    def _terms(self) -> pd.Index:
        return self._model.design.spec.term_index.copy(deep=True)

    def _tau_index(self) -> pd.Index:
        return pd.Index(np.array(self._taus), name="tau", copy=False)

    def _by_term(self, values: Floats) -> Table:
        return self._shaped(values.T, self._terms)

    def _by_row(self, function: Callable[..., Floats], what: str, new: Any = None) -> Table:
        design, taus = self._model.design, self._tau_index()
        per_row = partial(function, [self._model.solutions[at] for at in self._positions])
        if new is None:
            return self._picked(design.require_rows(what).table(per_row, taus))
        return self._picked(table_for_new(design, new, per_row, taus))

    def _doubts(self) -> list[Doubt]:
        return self._model.doubts + self._inference.doubts

    def _objectives(self) -> list[float]:
        return [self._model.solutions[at].objective for at in self._positions]

    def _log_likelihoods(self) -> list[float]:
        return [
            self.nobs * (math.log(tau * (1 - tau)) - 1 - math.log(loss / self.nobs))
            if loss
            else math.inf
            for tau, loss in zip(self._taus, self._objectives())
        ]

    def _criterion(self, penalty: float) -> Number:
        rank = self._model.coordinates.rank
        return self._by_tau([penalty * rank - 2 * llf for llf in self._log_likelihoods()])

    def _alpha(self, alpha: float | None) -> float:
        return _checks.significance(alpha, self._inference.method.alpha)

    def _inference_columns(
        self,
        estimates: Floats,
        errors: Floats,
        statistics: Floats,
        limits: Floats,
        df: Floats | int,
    ) -> dict[str, Floats]:
        pvalues = t_pvalue(statistics, df)
        columns = (estimates, errors, statistics, pvalues, limits[..., 0], limits[..., 1])
        names = ("estimate", "std_error", "statistic", "pvalue", "lower", "upper")
        table = {name: np.ravel(column) for name, column in zip(names, columns)}
        return table | {"df": np.ravel(df)} if np.ndim(df) else table

    @property
    def params(self) -> Table:
        """The estimates, by term. A dropped term has 0."""
        return self._by_term(self._model.params[self._positions, self._model.terms])

    @property
    def bse(self) -> Table:
        """The standard errors, NaN where none could be estimated."""
        return self._by_term(self._inference.term_errors(self._positions))

    @property
    def tvalues(self) -> Table:
        """Estimate over error; under cov_type="rank", the rank-score statistic for zero."""
        return self._by_term(self._inference.term_statistics(self._positions))

    @property
    def pvalues(self) -> Table:
        """The two-sided p-values of `tvalues`."""
        statistics = self._inference.term_statistics(self._positions)
        return self._by_term(t_pvalue(statistics, self._inference.term_dfs(self._positions)))

    @property
    def fittedvalues(self) -> Table:
        """The fitted quantiles, on the index of the complete rows. For a Dask frame, Dask's."""
        return self._by_row(prediction.fitted, "fittedvalues")

    @property
    def resid(self) -> Table:
        """The response less the fitted values."""
        return self._by_row(prediction.residuals, "resid")

    @property
    def wresid(self) -> Table:
        """The residuals times the weights."""
        return self._by_row(prediction.weighted_residuals, "wresid")

    @property
    def objective(self) -> Number:
        """The minimised sum of weighted check losses."""
        return self._by_tau(self._objectives())

    @property
    def prsquared(self) -> Number:
        """Koenker and Machado's R¹: one less the objective over that of a constant alone."""
        pairs = zip(self._objectives(), self._model.null_objective(self._taus))
        return self._by_tau([1 - own / null if null > 0 else math.nan for own, null in pairs])

    @property
    def llf(self) -> Number:
        """The log likelihood of an asymmetric Laplace distribution, as in R's logLik."""
        return self._by_tau(self._log_likelihoods())

    @property
    def aic(self) -> Number:
        """Akaike's criterion, from `llf` and the rank of the design."""
        return self._criterion(2)

    @property
    def bic(self) -> Number:
        """Schwarz's criterion, from `llf` and the rank of the design."""
        return self._criterion(math.log(self.nobs))

    @property
    def status(self) -> Flags:
        """`Status` flags; zero when nothing is doubtful."""
        flags = {
            tau: self._model.solutions[at].status for at, tau in zip(self._positions, self._taus)
        }
        for one in self._doubts():
            for tau in flags.keys() if one.tau is None else flags.keys() & {one.tau}:
                flags[tau] |= one.flag
        return self._by_tau(list(flags.values()), dtype=object)

    @property
    def n_iter(self) -> Count:
        """Interior point iterations, Newton steps and pivots, added together."""
        return self._by_tau([self._model.solutions[at].n_iter for at in self._positions])

    @property
    def nobs(self) -> int:
        """The number of rows in the fit."""
        return self._model.nobs

    @property
    def df_resid(self) -> int:
        """The rows less the rank of the design, fixed effects included."""
        return self.nobs - self._model.coordinates.rank

    @property
    def df_model(self) -> int:
        """The rank of the design, less one for the intercept or the fixed effects' constant."""
        spec = self._model.design.spec
        return self._model.coordinates.rank - (spec.has_intercept or bool(spec.effects))

    @property
    def dropped(self) -> list[str]:
        """The terms left out because earlier ones determine them."""
        return self._terms[~self._model.coordinates.kept[self._model.terms]].tolist()

    @property
    def cov_type(self) -> str:
        """The method of inference."""
        return self._inference.method.cov_type

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._model.design.spec.text

    @property
    def model(self) -> ModelNames:
        """The names of the response and the terms, where statsmodels' tables look for them."""
        spec = self._model.design.spec
        return ModelNames(spec.response_name, list(spec.terms))

    @property
    def notes(self) -> list[str]:
        """What the summary says below its tables."""
        model, inference, taus = self._model, self._inference, self._taus
        with gathered(warn=False) as late:
            if len(taus) > 1 and (count := model.count_crossings()):
                text = f"The fitted quantiles cross at {count:,} of the {self.nobs:,} rows."
                doubt(f"{text} predict(rearrange=True) puts them in order.", None)
            inference.method.review(inference, self._positions)
        own = [one for one in self._doubts() + late if one.tau is None or one.tau in taus]
        return list(worded(own, name_taus=len(taus) > 1))

    def conf_int(self, alpha: float | None = None, *, uniform: bool = False) -> pd.DataFrame:
        """Confidence limits for the coefficients.

        Parameters
        ----------
        alpha : float, optional
            The level is 1 - alpha. By default, alpha is that of the fit.
        uniform : bool
            Whether each term's limits must hold at all taus at once.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``, by term; for a set, by (tau, term).

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.conf_int().loc["income"].round(3).tolist()
        [0.537, 0.584]
        """
        inference = self._inference
        find = (
            inference.uniform_limits if _checks.flag("uniform", uniform) else inference.term_limits
        )
        limits = find(self._positions, self._alpha(alpha))
        return pd.DataFrame(limits.reshape(-1, 2), self._stacked_index(), ["lower", "upper"])

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates.

        Returns
        -------
        pandas.DataFrame
            By term both ways; for a set, by (tau, term), across its quantiles too.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fits = fq.quantreg("foodexp ~ income", engel.load_pandas().data, [0.1, 0.9])
        >>> fits.cov_params().shape
        (4, 4)
        """
        self._inference.require_covariance("cov_params()")
        cov = self._inference.covariance(self._model.term_loadings, self._positions)
        return pd.DataFrame(cov, self._stacked_index(), self._stacked_index())

    def tidy(self, alpha: float | None = None) -> pd.DataFrame:
        """All estimates and their inference, at full precision.

        Parameters
        ----------
        alpha : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            A row for each tau and term: estimate, std_error, statistic, pvalue, lower, upper.
            Where terms differ in their degrees of freedom, as under ``"robust"``, also df.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.tidy()[["tau", "term", "estimate"]].round(2)
           tau       term  estimate
        0  0.5  Intercept     81.48
        1  0.5     income      0.56
        """
        inference, positions, terms = self._inference, self._positions, self._terms.tolist()
        labels = {"tau": np.repeat(self._taus, len(terms)), "term": terms * len(positions)}
        columns = self._inference_columns(
            self._model.params[positions, self._model.terms],
            inference.term_errors(positions),
            inference.term_statistics(positions),
            inference.term_limits(positions, self._alpha(alpha)),
            inference.term_dfs(positions),
        )
        return pd.DataFrame(labels | columns)

    def predict(self, new: Any = None, *, rearrange: bool = False) -> Table:
        """The fitted quantiles at new rows.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the formula's columns; by default, those of the fit.
        rearrange : bool
            Whether to sort each row's quantiles, so that they never cross.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            On the index of `new`, NaN where a row is incomplete; for a set, a column for each
            tau. For a Dask frame the result is Dask's.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.predict({"income": [500, 1000]}).round(1).tolist()
        [361.6, 641.7]
        """
        function = prediction.predicted if new is not None else prediction.fitted
        function = prediction.rearranged if _checks.flag("rearrange", rearrange) else function
        return self._by_row(function, "predict() without new data", new)

    def get_prediction(self, new: Any = None) -> Prediction[Table]:
        """Predictions with standard errors and intervals for the conditional quantile.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows in memory; by default, those of the fit.

        Returns
        -------
        Prediction
            With `predicted`, `se`, `conf_int` and `summary_frame`.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.get_prediction({"income": [1000]}).se.round(2).tolist()
        [6.18]
        """
        single = self._stacked_index().nlevels == 1
        return Prediction(self._inference, self._positions, single, new)

    def wald_test(self, constraints: str | Sequence[str]) -> wald.WaldTest:
        """Test linear restrictions on the coefficients.

        Parameters
        ----------
        constraints : str or sequence of str
            Such as ``"x1 = x2, x3 = 0"``. In a set a term stands for itself at every tau, and
            ``"x[0.9] = x[0.1]"`` picks quantiles.

        Returns
        -------
        WaldTest
            The joint test.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.wald_test("income = 0.5").pvalue < 0.001
        True
        """
        return wald.written_test(self._inference, self._positions, constraints)

    def test_constant_spread(self) -> wald.WaldTest:
        """Test that the spread of the errors is constant, as ``cov_type="iid"`` assumes.

        This is Machado and Santos Silva's test: the check losses are regressed on the fitted
        values, their squares and any weights. A set pools the losses of its quantiles.

        Returns
        -------
        WaldTest
            The F test of that regression.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.test_constant_spread().pvalue < 0.001
        True
        """
        model = self._model.at(self._positions)
        with own_threads(model.n_jobs):
            rows = model.problem("test_constant_spread()").rows
            return rows.run(constant_spread(model.solutions, model.design.counts.positive))[0]

    def with_cov(
        self, cov_type: str | None = None, *, alpha: float | None = None,
        cluster: Column | EllipsisType = ..., maxlags: int | None = None,
        bandwidth: str | None = None, bandwidth_alpha: float | None = None,
        n_boot: int | None = None, boot_interval: str | None = None, boot_method: str | None = None,
        seed: Seed = None, n_jobs: int | None = None, progress: bool | None = None,
        **others: object,
    ) -> Self:  # fmt: skip
        """The same estimates under other inference, without fitting them again.

        Parameters
        ----------
        cov_type : str, optional
            As in `quantreg`. It may be left out if `cluster` is given.
        alpha : float, optional
            By default, that of the fit.
        cluster : str, Series or array, optional
            A clustered fit stays clustered under a method that can be, unless this is None.
        maxlags, bandwidth, bandwidth_alpha, n_boot, boot_interval, boot_method, seed
            As in `quantreg`.
        n_jobs, progress
            As in `quantreg`.
        **others
            Keywords of a method that has its own.

        Returns
        -------
        QuantileFit or QuantileFitSet
            A new result of the same kind.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.with_cov("robust").cov_type
        'robust'
        """
        model, fitted = self._model.at(self._positions), self._inference.method
        known = method_keywords(model.estimator)
        _checks.refuse_unknown("with_cov", others.keys() - known, known, {})
        design = model.design.require_rows("with_cov()")
        if cluster is not None and cluster is not ...:
            model.design, cov_type = design.with_cluster(cluster), cov_type or "cluster"
        elif cov_type is None:
            raise ArgumentError("with_cov() needs a cov_type, or cluster=.")
        elif cluster is ...:
            kind = methods_for(model.estimator).get(str(cov_type))
            cluster = fitted.cluster if kind and kind.takes_cluster else None
        method = choose_method(
            model.estimator, cov_type, self._alpha(alpha), progress, cluster=cluster,
            maxlags=maxlags, bandwidth=bandwidth, bandwidth_alpha=bandwidth_alpha, n_boot=n_boot,
            boot_interval=boot_interval, boot_method=boot_method, seed=seed, **others,
        )  # fmt: skip
        with own_threads(model.n_jobs if n_jobs is None else n_jobs):
            return type(self)(method.infer(model, model.problem("with_cov()")))

    def remove_data(self) -> None:
        """Let go of the rows, so that the result is small.

        Estimates, tests, summaries and predictions for new rows remain. Residuals, plots of the
        data and `with_cov` do not.

        Returns
        -------
        None
            The result itself is changed.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> fit.remove_data()
        >>> hasattr(fit, "params"), hasattr(fit, "resid")
        (True, False)
        """
        if self._model.design.has_rows:
            self._inference = self._inference.without_rows()

    def summary(self, alpha: float | None = None, *, full: bool = False) -> Summary:
        """A table to print or export.

        Parameters
        ----------
        alpha : float, optional
            As in `conf_int`.
        full : bool
            Whether a set gives a whole table for each tau, and not its quantiles side by side.

        Returns
        -------
        Summary
            Prints as text, and exports to LaTeX, HTML, Markdown and CSV.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> print(fit.summary().as_text().splitlines()[2])
        Formula:       foodexp ~ income
        """
        model, method = self._model, self._inference.method
        facts = model.facts() | {"Std. errors": method.assumption(self._inference.n_clusters)}
        full = _checks.flag("full", full)
        return summarise(self, model.title, facts, method.shows, self._alpha(alpha), full)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        alpha: float | None = None,
        uniform: bool = False,
        ax: Any = None,
    ) -> Any:
        """Plot the coefficients.

        A set gives a panel for each term: its coefficient across tau, with a band and least
        squares. One fit gives the slopes with their intervals.

        Parameters
        ----------
        terms : str or sequence of str, optional
            The terms to show.
        alpha, uniform
            As in `conf_int`.
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes; for a set, an array of panels.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fits = fq.quantreg("foodexp ~ income", engel.load_pandas().data, [0.1, 0.9])
        >>> [panel.get_title() for panel in fits.plot()]
        ['Intercept', 'income']
        """
        return plotting.coefficients(self, self._model, terms, self._alpha(alpha), uniform, ax)

    def plot_fit(
        self,
        x: str | None = None,
        *,
        at: Mapping[str, object] | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the fitted quantiles against one column, over the data.

        Parameters
        ----------
        x : str, optional
            The column. It may be left out if the formula has only one that is numeric.
        at : mapping, optional
            Values for the other columns. By default, each one's median or commonest value.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fits = fq.quantreg("foodexp ~ income", engel.load_pandas().data, [0.1, 0.9])
        >>> fits.plot_fit().get_xlabel()
        'income'
        """
        return plotting.curves(self.predict, self._model, x, at or {}, ax)

    def __repr__(self) -> str:
        taus = _checks.listing((f"{tau:g}" for tau in self._taus), 5)
        formula = self.formula if len(self.formula) <= 60 else self.formula[:57] + "..."
        head = f"<{type(self).__name__} {formula!r}, tau {taus}, n={self.nobs:,}, {self.cov_type}>"
        params: Any = self.params
        body = params.to_string(max_rows=12, **({"max_cols": 6} if params.ndim == 2 else {}))
        return f"{head}\n{body}"
