"""What one fit and a set of fits can do: predict, test, change their errors and show themselves."""

from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Self

from formulaq import _checks
from formulaq._threads import own_threads
from formulaq._types import Column, Seed
from formulaq.errors import ArgumentError
from formulaq.quantile.inference import wald
from formulaq.quantile.inference.base import Inference, choose_method, method_keywords, methods_for
from formulaq.quantile.inference.spread_test import constant_spread
from formulaq.quantile.results import plotting, prediction
from formulaq.quantile.results.estimates import Count, Flags, Names, Number, Table
from formulaq.quantile.results.particulars import Particulars
from formulaq.quantile.results.prediction import Prediction
from formulaq.report.quantile_tables import Layout, summarise
from formulaq.report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class QuantileResult(Particulars[Table, Number, Count, Flags, Names]):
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
        function = (
            prediction.predicted_in_order if self._model.forbids_crossing else prediction.predicted
        )
        function = function if new is not None else prediction.fitted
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
        self._require("The test of the spread", self._model.has_likelihood)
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
            if method.shows is None:
                return type(self)(Inference(model, method))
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
        facts, bare = model.facts(self._positions), bool(model.without_errors)
        facts["Std. errors"] = (
            "none; see below" if bare else method.assumption(self._inference.n_clusters)
        )
        layout = Layout(model.listed_terms(self._positions), method.shows, self._alpha(alpha), bare)
        parts = {name: self._part(name, layout.alpha) for name in getattr(model, "parts", ())}
        return summarise(self, model.title, facts, layout, _checks.flag("full", full), parts)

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
        listed = self._model.listed_terms(self._positions)
        return plotting.coefficients(
            self, self._model, listed, terms, self._alpha(alpha), uniform, ax
        )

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
        self._require("plot_fit()", self._model.is_conditional)
        return plotting.curves(self.predict, self._model, x, at or {}, ax)
