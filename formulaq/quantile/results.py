"""What one fit and a set of fits share: labels on the arrays of a FitState."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from formulaq import _checks, _storage
from formulaq._distributions import t_pvalue
from formulaq._threads import own_threads
from formulaq._types import Floats
from formulaq.errors import ArgumentError
from formulaq.formula.source import require, table_for_new
from formulaq.quantile import description, fitting, hypotheses, plotting, uncertainty
from formulaq.quantile.hypotheses import WaldTest
from formulaq.quantile.inference.rank_inversion import RankIntervals
from formulaq.quantile.inference.settings import APPLIES_TO, checked_settings
from formulaq.quantile.prediction import Planes, Prediction
from formulaq.quantile.state import FitState
from formulaq.quantile.status import Status
from formulaq.report.quantile_tables import summarise
from formulaq.report.summary import Summary


class ModelNames(NamedTuple):
    """The names that table packages look for in a statsmodels result's `model`."""

    endog_names: str
    exog_names: list[str]


class QuantileResult:
    """A member that is a Series by term for one fit has a column for each tau in a set, and a
    scalar becomes a Series by tau."""

    _single: bool

    def __init__(self, state: FitState, chosen: list[int]) -> None:
        self._state, self._chosen = state, chosen

    def __getstate__(self) -> dict[str, Any]:
        return _storage.pack((self._state, self._chosen))

    def __setstate__(self, packed: dict[str, Any]) -> None:
        self._state, self._chosen = _storage.unpack(packed)

    def __deepcopy__(self, memo: Any) -> Self:
        return type(self)(self._state, self._chosen)  # the state is never edited

    @property
    def _taus(self) -> list[float]:
        return [self._state.model.solutions[at].tau for at in self._chosen]

    @property
    def _terms(self) -> pd.Index:
        return pd.Index(self._state.model.blueprint.recipe.names, dtype=str)

    def _tau_index(self) -> pd.Index:
        return pd.Index(np.array(self._taus), name="tau")

    def _stacked_index(self) -> pd.Index:
        if self._single:
            return self._terms
        count, terms = len(self._chosen), self._terms
        codes = [np.repeat(np.arange(count), len(terms)), np.tile(np.arange(len(terms)), count)]
        return pd.MultiIndex([self._taus, terms], codes, names=["tau", "term"])

    def _by_term(self, values: Floats) -> Any:
        if self._single:
            return pd.Series(values[0], self._terms, name=self._taus[0])
        return pd.DataFrame(values.T, self._terms, self._tau_index(), copy=False)

    def _by_tau(self, values: Sequence[Any], dtype: Any = None) -> Any:
        return values[0] if self._single else pd.Series(values, self._tau_index(), dtype=dtype)

    def _by_row(self, function: Callable[..., Floats], what: str, new: Any = None) -> Any:
        model = self._state.model
        planes = Planes.of(model, self._chosen)
        per_row, taus = partial(function, planes), self._tau_index()
        if new is None:
            table = require(model.source, what).table(per_row, taus)
        else:
            table = table_for_new(model.blueprint.recipe, new, per_row, taus)
        return table[self._taus[0]] if self._single else table

    def _estimates(self) -> Floats:
        model = self._state.model
        return model.betas[self._chosen, model.terms]

    def _errors(self) -> Floats:
        loadings = uncertainty.term_loadings(self._state)
        return np.array(
            [uncertainty.standard_errors(self._state, at, loadings) for at in self._chosen]
        )

    def _statistics(self) -> Floats:
        estimate = self._state.inference.estimate
        if isinstance(estimate, RankIntervals):
            return estimate.statistics[self._chosen]
        return hypotheses.ratio(self._estimates(), self._errors())

    def _alpha(self, alpha: float | None) -> float:
        return _checks.significance(alpha, self._state.inference.settings.alpha)

    @property
    def params(self) -> Any:
        """The estimates. A dropped term has 0."""
        return self._by_term(self._estimates())

    @property
    def bse(self) -> Any:
        """The standard errors, NaN where none could be estimated."""
        return self._by_term(self._errors())

    @property
    def tvalues(self) -> Any:
        """Estimate over error; under cov_type="rank", the rank-score statistic for zero."""
        return self._by_term(self._statistics())

    @property
    def pvalues(self) -> Any:
        return self._by_term(t_pvalue(self._statistics(), self._state.inference.df))

    @property
    def fittedvalues(self) -> Any:
        return self._by_row(Planes.fitted, "fittedvalues")

    @property
    def resid(self) -> Any:
        """The response less the fitted values."""
        return self._by_row(Planes.residuals, "resid")

    @property
    def wresid(self) -> Any:
        """The residuals times the weights."""
        return self._by_row(Planes.weighted_residuals, "wresid")

    @property
    def objective(self) -> Any:
        """The minimised sum of weighted check losses."""
        return self._by_tau(self._objectives())

    def _objectives(self) -> list[float]:
        return [self._state.model.solutions[at].objective for at in self._chosen]

    @property
    def prsquared(self) -> Any:
        """Koenker and Machado's R¹: one less the objective over that of a constant alone."""
        pairs = zip(self._objectives(), self._state.model.null_objective(self._taus))
        return self._by_tau([1 - own / null if null > 0 else math.nan for own, null in pairs])

    @property
    def llf(self) -> Any:
        """The log likelihood of an asymmetric Laplace distribution, as in R's logLik."""
        n = self.nobs
        return self._by_tau(
            [
                n * (math.log(tau * (1 - tau)) - 1 - math.log(loss / n)) if loss else math.inf
                for tau, loss in zip(self._taus, self._objectives())
            ]
        )

    @property
    def aic(self) -> Any:
        return -2 * self.llf + 2 * self._state.model.workspace.rank

    @property
    def bic(self) -> Any:
        return -2 * self.llf + math.log(self.nobs) * self._state.model.workspace.rank

    @property
    def status(self) -> Any:
        """`Status` flags; zero when nothing is doubtful."""
        flags = []
        for at in self._chosen:
            solution = self._state.model.solutions[at]
            status = Status(solution.status)
            for note in self._state.inference.notes:
                status |= note.status if note.tau in (None, solution.tau) else 0
            flags.append(status)
        return self._by_tau(flags, dtype=object)

    @property
    def n_iter(self) -> Any:
        """Interior point iterations, Newton steps and pivots, added together."""
        return self._by_tau([self._state.model.solutions[at].n_iter for at in self._chosen])

    @property
    def nobs(self) -> int:
        return self._state.model.nobs

    @property
    def df_resid(self) -> int:
        return self.nobs - self._state.model.workspace.rank

    @property
    def df_model(self) -> int:
        """The rank of the design, less one for the intercept or the fixed effects' constant."""
        model = self._state.model
        recipe = model.blueprint.recipe
        return model.workspace.rank - (recipe.intercept is not None or bool(recipe.effects))

    @property
    def dropped(self) -> list[str]:
        """The terms left out because earlier ones determine them."""
        model = self._state.model
        return self._terms[~model.workspace.coordinates.kept[model.terms]].tolist()

    @property
    def cov_type(self) -> str:
        return self._state.inference.settings.cov_type

    @property
    def tau(self) -> Any:
        return self._taus[0] if self._single else self._taus

    @property
    def formula(self) -> str:
        return self._state.model.blueprint.recipe.text

    @property
    def model(self) -> ModelNames:
        recipe = self._state.model.blueprint.recipe
        return ModelNames(recipe.response_name, list(recipe.names))

    @property
    def notes(self) -> list[str]:
        """What the summary says below its tables."""
        return description.notes(self._state, self._chosen)

    def conf_int(self, alpha: float | None = None, *, uniform: bool = False) -> pd.DataFrame:
        """Limits at level 1 - alpha. With `uniform`, each term's hold at all taus at once."""
        find = (
            uncertainty.uniform_limits
            if _checks.flag("uniform", uniform)
            else uncertainty.term_limits
        )
        limits = find(self._state, self._chosen, self._alpha(alpha))
        return pd.DataFrame(limits.reshape(-1, 2), self._stacked_index(), ["lower", "upper"])

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates; for a set, across its quantiles too."""
        loadings, index = uncertainty.term_loadings(self._state), self._stacked_index()
        cov = uncertainty.covariance(self._state, self._chosen, loadings, "cov_params()")
        return pd.DataFrame(cov, index, index)

    def tidy(self, alpha: float | None = None) -> pd.DataFrame:
        """A row for each tau and term."""
        statistics = self._statistics()
        pvalues = t_pvalue(statistics, self._state.inference.df)
        limits = uncertainty.term_limits(self._state, self._chosen, self._alpha(alpha))
        terms = self._terms.tolist()
        labels = {"tau": np.repeat(self._taus, len(terms)), "term": terms * len(self._chosen)}
        columns = hypotheses.inference_columns(
            self._estimates(), self._errors(), statistics, pvalues, limits
        )
        return pd.DataFrame(labels | columns)

    def predict(self, new: Any = None, *, rearrange: bool = False) -> Any:
        """The fitted quantiles at new rows, NaN where a row is incomplete. `rearrange` sorts
        each row's quantiles, so that they never cross."""
        function = Planes.predicted if new is not None else Planes.fitted
        function = Planes.rearranged if _checks.flag("rearrange", rearrange) else function
        return self._by_row(function, "predict() without new data", new)

    def get_prediction(self, new: Any = None) -> Prediction:
        """Predictions with standard errors and intervals for the conditional quantile."""
        return Prediction(self._state, self._chosen, self._single, new)

    def wald_test(self, constraints: str | Sequence[str]) -> WaldTest:
        """Test linear constraints such as "x1 = x2, x3 = 0". In a set a term stands for itself
        at every tau, and "x[0.9] = x[0.1]" picks quantiles."""
        return hypotheses.written_test(self._state, self._chosen, constraints)

    def with_cov(
        self,
        cov_type: str | None = None,
        *,
        alpha: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        **keywords: Any,
    ) -> Self:
        """The same estimates under other inference, with `quantreg`'s keywords for it. A
        clustered fit's bootstrap stays clustered, unless `cluster=None` is given."""
        _checks.refuse_unknown("with_cov", keywords.keys() - APPLIES_TO.keys(), APPLIES_TO, {})
        state, cluster = self._state, keywords.get("cluster")
        source = require(state.model.source, "with_cov()")
        if cluster is not None:
            source = source.with_cluster(cluster)
        elif cov_type is None:
            raise ArgumentError("with_cov() needs a cov_type, or cluster=.")
        elif state.inference.settings.clustered and cov_type in APPLIES_TO["cluster"]:
            cluster = keywords.setdefault("cluster", state.cluster_name or True)
        settings = checked_settings(cov_type, self._alpha(alpha), **keywords)
        model = state.model.restricted(self._chosen)
        with own_threads(model.n_jobs if n_jobs is None else n_jobs):
            progress = _checks.optional_flag("progress", progress)
            state = fitting.with_inference(
                replace(model, source=source), settings, cluster, progress
            )
        fitting.announce(None, state.inference.notes)
        return type(self)(state, list(range(len(self._chosen))))

    def remove_data(self) -> None:
        """Let go of the rows, so that the result is small. Estimates, tests, summaries and
        predictions for new rows remain; residuals, plots of the data and with_cov() do not."""
        self._state = self._state.without_rows()

    def summary(self, alpha: float | None = None, *, full: bool = False) -> Summary:
        """A table to print or export. A set shows its quantiles side by side, unless `full`."""
        facts = description.facts(self._state)
        return summarise(self, facts, self._alpha(alpha), _checks.flag("full", full))

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        alpha: float | None = None,
        uniform: bool = False,
        ax: Any = None,
    ) -> Any:
        """For a set, a panel for each term: its coefficient across tau, with a band and least
        squares. For one fit, the slopes with their intervals. Takes and returns the axes."""
        return plotting.coefficients(self, terms, self._alpha(alpha), uniform, ax)

    def plot_fit(
        self, x: str | None = None, *, at: Mapping[str, Any] | None = None, ax: Any = None
    ) -> Any:
        """The fitted quantiles against the column `x`, over the data. Other columns are held at
        their median or commonest value, or as `at` says. Takes and returns the axes."""
        return plotting.curves(self, x, at or {}, ax)

    def __repr__(self) -> str:
        taus = _checks.listing((f"{tau:g}" for tau in self._taus), 5)
        formula = self.formula if len(self.formula) <= 60 else self.formula[:57] + "..."
        head = f"<{type(self).__name__} {formula!r}, tau {taus}, n={self.nobs:,}, {self.cov_type}>"
        params = self.params
        body = params.to_string(max_rows=12, **({} if self._single else {"max_cols": 6}))
        return f"{head}\n{body}"
