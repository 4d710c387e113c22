"""What one fit and a set of fits can do: predict, change their errors and show themselves."""

from collections.abc import Mapping, Sequence
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from formulaq import _checks
from formulaq._threads import own_threads
from formulaq._types import Column, Floats, Seed
from formulaq.errors import ArgumentError
from formulaq.formula import ModelMatrix, table_for_new
from formulaq.quantile.inference.base import Inference, choose_method, method_keywords, methods_for
from formulaq.quantile.results import plotting, prediction
from formulaq.quantile.results.estimates import Count, Flags, Names, Number, Table
from formulaq.quantile.results.hypotheses import Hypotheses
from formulaq.quantile.results.marginal_effects import MarginalEffects, marginal_effects
from formulaq.quantile.results.prediction import Prediction
from formulaq.quantile.results.spellings import OtherSpellings
from formulaq.report.quantile_tables import Layout, summarise
from formulaq.report.style import Style, Terms
from formulaq.report.summary import Summary
from formulaq.rows.sparse import dense
from formulaq.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class QuantileResult(Hypotheses[Table, Number, Count, Flags, Names], Saveable, OtherSpellings):
    def predict(self, new: Any = None, *, rearrange: bool = False, exog: Any = None) -> Table:
        """The fitted quantiles at new rows.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the formula's columns; by default, those of the fit.
        rearrange : bool
            Whether to sort each row's quantiles, so that they never cross.
        exog : DataFrame or dict, optional
            statsmodels' name for `new`.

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
        new = _either(new, exog)
        if _checks.flag("rearrange", rearrange):
            function = prediction.rearranged
        elif new is None:
            function = prediction.fitted
        elif self._model.forbids_crossing:
            function = prediction.predicted_in_order
        else:
            function = prediction.predicted
        return self._by_row(function, "predict() without new data", new)

    def get_prediction(self, new: Any = None, *, exog: Any = None) -> Prediction[Table]:
        """Predictions with standard errors and intervals for the conditional quantile.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows in memory; by default, those of the fit.
        exog : DataFrame or dict, optional
            statsmodels' name for `new`.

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
        return Prediction(self._inference, self._positions, self._is_single, _either(new, exog))

    def design_matrix(self, new: Any = None) -> pd.DataFrame:
        """The columns that the formula makes, with all that it learnt in the fit.

        Parameters
        ----------
        new : DataFrame or dict, optional
            Rows with the formula's columns; by default, those of the fit.

        Returns
        -------
        pandas.DataFrame
            A column for each of `params`, NaN where a row is incomplete. Offsets and fixed
            effects are not in it.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ I(income / 100)", engel.load_pandas().data)
        >>> fit.design_matrix({"income": [500]}).to_numpy().tolist()
        [[1.0, 5.0]]
        """
        design, terms = self._model.design, self._model.terms

        def columns(matrix: ModelMatrix) -> Floats:
            return dense(matrix.X[terms]).T.copy()

        if new is None:
            design = design.require_rows("design_matrix() without new data")
            return design.table(columns, self._terms)
        return table_for_new(design, new, columns, self._terms)

    def get_margeff(
        self, at: str | Mapping[str, object] = "overall", *, alpha: float | None = None
    ) -> MarginalEffects:
        """The average marginal effect of each variable, through all the terms that it is in.

        A number gets the mean slope of the fitted quantile over the rows, under any weights. A
        factor gets the mean change from its reference level to each other one.

        Parameters
        ----------
        at : "overall" or mapping
            Values that every row is given first, such as ``{"age": 40}``.
        alpha : float, optional
            As in `conf_int`.

        Returns
        -------
        MarginalEffects
            With errors by the delta method, which take the rows as given.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income + I(income^2)", engel.load_pandas().data)
        >>> fit.get_margeff().tidy()[["term", "estimate"]].round(2)
             term  estimate
        0  income      0.58
        """
        if not (isinstance(at, Mapping) or (isinstance(at, str) and at == "overall")):
            raise ArgumentError(
                f"at must be 'overall', or values such as {{'age': 40}}, not {at!r}."
            )
        values = at if isinstance(at, Mapping) else {}
        return marginal_effects(
            self._inference,
            self._positions,
            values,
            self._alpha(alpha),
            self._is_single,
            self.notes,
        )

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

    def _drop_rows(self) -> None:
        self.remove_data()

    def summary(
        self, alpha: float | None = None, *, full: bool = False,
        labels: Mapping[str, str] | None = None, keep: Terms = None, drop: Terms = None,
        order: Terms = None, digits: int | None = None, stars: bool = True,
    ) -> Summary:  # fmt: skip
        """A table to print or export.

        Parameters
        ----------
        alpha : float, optional
            As in `conf_int`.
        full : bool
            Whether a set gives a whole table for each tau, and not its quantiles side by side.
        labels : mapping, optional
            What to print for a term. A column's label serves its levels and interactions too.
        keep, drop : str or sequence of str, optional
            The terms to show, in that order, or to leave out. A factor's name stands for all of
            its levels, and ``*`` for any text.
        order : str or sequence of str, optional
            Terms to put first.
        digits : int, optional
            Decimal places. By default each number has about four significant digits.
        stars : bool
            Whether quantiles side by side have stars for significance.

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
        assumption = method.assumption(self._inference.n_clusters)
        facts["Std. errors"] = "none; see below" if bare else assumption
        listed = model.listed_terms(self._positions)
        style = Style.of(model.term_names, listed, labels, keep, drop, order, digits, stars)
        layout = Layout(style, method.shows, self._alpha(alpha), bare)
        parts = {name: self._part(name, layout.alpha) for name in getattr(model, "parts", ())}
        in_full = _checks.flag("full", full) or self._is_single
        return summarise(self._each_fit(), model.title, facts, self.notes, layout, in_full, parts)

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


def _either(new: Any, exog: Any) -> Any:
    if new is not None and exog is not None:
        raise ArgumentError("new and exog are one argument. Give only one of them.")
    return exog if new is None else new
