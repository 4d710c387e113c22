"""The numbers of one fit or a set: labels on the arrays of a model and its inference."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._distributions import t_pvalue
from formulaq._types import Floats
from formulaq.doubts import Doubt, doubt, gathered, worded
from formulaq.errors import UnavailableError
from formulaq.formula import table_for_new
from formulaq.quantile.inference.base import Inference, tidy_columns
from formulaq.quantile.model import Model
from formulaq.quantile.results import prediction
from formulaq.storage import regression

# What a member is for one fit, or for a set.
Table = TypeVar("Table", pd.Series, pd.DataFrame)  # a Series, or a column for each tau
Number = TypeVar("Number")  # a scalar, or a Series by tau
Count = TypeVar("Count")
Flags = TypeVar("Flags")
Names = TypeVar("Names")


class ModelNames(NamedTuple):
    """The names that table packages look for in a statsmodels result's `model`."""

    endog_names: str
    exog_names: list[str]


class Estimates(Generic[Table, Number, Count, Flags, Names]):
    """A view of a model and its inference at some of their quantiles; by default, at all."""

    _is_single: ClassVar[bool]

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

    def _each_fit(self) -> list[Any]:
        raise NotImplementedError

    @property
    def _model(self) -> Model:
        return self._inference.model

    @property
    def _taus(self) -> list[float]:
        return [self._model.solutions[at].tau for at in self._positions]

    @property
    def _terms(self) -> pd.Index:
        names, spec = self._model.term_names, self._model.design.spec
        return (
            spec.term_index.copy(deep=True) if names is spec.terms else pd.Index(names, dtype=str)
        )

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

    def _residuals(self, function: Callable[..., Floats]) -> Callable[..., Floats]:
        """The model stays behind unless it is needed, since this may be sent to a worker."""
        if self._model.is_conditional:
            return function
        return partial(function, outcomes=partial(self._model.outcomes, self._taus))

    def _doubts(self) -> list[Doubt]:
        return self._model.doubts + self._inference.doubts

    def _require(self, what: str, has_it: bool) -> None:
        if not has_it:
            raise UnavailableError(
                f"{what} has no meaning for this estimator, which does not minimise the plain "
                "check loss."
            )

    def _objectives(self) -> list[float]:
        self._require("An objective", self._model.has_objective)
        return [self._model.solutions[at].objective for at in self._positions]

    def _log_likelihoods(self) -> list[float]:
        self._require("A likelihood", self._model.has_likelihood)
        return [
            self.nobs * (math.log(tau * (1 - tau)) - 1 - math.log(loss / self.nobs))
            if loss
            else math.inf
            for tau, loss in zip(self._taus, self._objectives())
        ]

    def _criterion(self, penalty: float) -> Number:
        pairs = zip(self._model.ranks(self._positions), self._log_likelihoods())
        return self._by_tau([penalty * rank - 2 * llf for rank, llf in pairs])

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
        table = tidy_columns(estimates, errors, statistics, limits, df)
        return table | {"df": np.ravel(df)} if np.ndim(df) else table

    @property
    def params(self) -> Table:
        """The estimates, by term. A dropped term has 0."""
        return self._by_term(self._model.term_params(self._positions))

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
        return self._by_row(self._residuals(prediction.residuals), "resid")

    @property
    def wresid(self) -> Table:
        """The residuals times the weights."""
        return self._by_row(self._residuals(prediction.weighted_residuals), "wresid")

    @property
    def objective(self) -> Number:
        """The minimised sum of weighted check losses."""
        return self._by_tau(self._objectives())

    @property
    def prsquared(self) -> Number:
        """Koenker and Machado's R¹: one less the objective over that of a constant alone."""
        self._require("A pseudo R²", self._model.has_likelihood)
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
        return self.nobs - max(self._model.ranks(self._positions))

    @property
    def df_model(self) -> int:
        """The rank of the design, less one for the intercept or the fixed effects' constant."""
        spec = self._model.design.spec
        return self.nobs - self.df_resid - (spec.has_intercept or bool(spec.effects))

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
        return ModelNames(spec.response_name, list(self._model.term_names))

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
            self._model.term_params(positions),
            inference.term_errors(positions),
            inference.term_statistics(positions),
            inference.term_limits(positions, self._alpha(alpha)),
            inference.term_dfs(positions),
        )
        return pd.DataFrame(labels | columns)

    def __repr__(self) -> str:
        taus = _checks.listing((f"{tau:g}" for tau in self._taus), 5)
        formula = self.formula if len(self.formula) <= 60 else self.formula[:57] + "..."
        head = f"<{type(self).__name__} {formula!r}, tau {taus}, n={self.nobs:,}, {self.cov_type}>"
        params: Any = self.params
        body = params.to_string(max_rows=12, **({"max_cols": 6} if params.ndim == 2 else {}))
        return f"{head}\n{body}"
