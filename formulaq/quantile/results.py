"""The results of a quantile regression: labels on the arrays of a FitState."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from formulaq import _checks, _storage
from formulaq._distributions import t_pvalue
from formulaq._threads import own_threads
from formulaq._types import Floats
from formulaq.errors import ArgumentError, UnavailableError, UnknownTauError
from formulaq.formula.source import require, table_for_new
from formulaq.quantile import description, fitting, hypotheses, plotting, uncertainty
from formulaq.quantile.hypotheses import WaldTest
from formulaq.quantile.inference.bootstrap import Draws
from formulaq.quantile.inference.rank_inversion import RankIntervals
from formulaq.quantile.inference.sandwich import Sandwich
from formulaq.quantile.inference.settings import APPLIES_TO, checked_settings
from formulaq.quantile.prediction import Planes, Prediction
from formulaq.quantile.state import FitState
from formulaq.quantile.status import Status
from formulaq.report.adapters import SUMMARY_COL_ROWS, TableView
from formulaq.report.quantile_tables import summarise
from formulaq.report.summary import Summary


class ModelNames(NamedTuple):
    """The names that table packages look for in a statsmodels result's `model`."""

    endog_names: str
    exog_names: list[str]


class SandwichMatrices(NamedTuple):
    """The covariance is tau (1 - tau) H_inv J H_inv."""

    J: pd.DataFrame
    H_inv: pd.DataFrame


class QuantileResult:
    """What one fit and a set of fits share. A member that is a Series by term for one fit has a
    column for each tau in a set, and a scalar becomes a Series by tau."""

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
        return pd.Index(self._state.model.blueprint.recipe.names)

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
        return pd.DataFrame(values.T, self._terms, self._tau_index())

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

    def to_list(self) -> list[Any]:
        """A view of each fit for `maketables.ETable`."""
        effects = [effect.name for effect in self._state.model.blueprint.recipe.effects]
        fits = (QuantileFit(self._state, [at]) for at in self._chosen)
        return [TableView(fit, effects, self._state.cluster_name) for fit in fits]

    def __repr__(self) -> str:
        taus = _checks.listing((f"{tau:g}" for tau in self._taus), 5)
        formula = self.formula if len(self.formula) <= 60 else self.formula[:57] + "..."
        head = f"<{type(self).__name__} {formula!r}, tau {taus}, n={self.nobs:,}, {self.cov_type}>"
        params = self.params
        body = params.to_string(max_rows=12, **({} if self._single else {"max_cols": 6}))
        return f"{head}\n{body}"


class QuantileFit(QuantileResult):
    """The fit at one quantile."""

    __module__ = "formulaq"  # pickles name this, so the class is free to move
    _single = True

    @property
    def sandwich(self) -> SandwichMatrices:
        """J and the inverse of H. With clusters or lags, J holds the scores' covariance."""
        estimate, model, (at,) = self._state.inference.estimate, self._state.model, self._chosen
        if not isinstance(estimate, Sandwich):
            raise UnavailableError(f"cov_type={self.cov_type!r} has no sandwich matrices.")
        J, H_inv = estimate.in_user_terms(at, model.workspace.coordinates, model.terms)
        return SandwichMatrices(*(pd.DataFrame(m, self._terms, self._terms) for m in (J, H_inv)))

    @property
    def boot_params(self) -> pd.DataFrame:
        """A row for each draw, NaN where the draw does not identify the term."""
        estimate = self._state.inference.estimate
        if not isinstance(estimate, Draws):
            raise UnavailableError("boot_params needs cov_type='bootstrap'.")
        draws = estimate.values[:, self._chosen[0], self._state.model.terms]
        return pd.DataFrame(draws, columns=self._terms, copy=True).rename_axis("draw")

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """By factor, the effect of each level. The largest factor carries the constant, and the
        others have 0 at their first level."""
        model, (at,) = self._state.model, self._chosen
        recipe = model.blueprint.recipe
        if not recipe.effects:
            raise UnavailableError("The formula has no fixed effects; write y ~ x | firm.")
        dummies, effects = iter(model.betas[at]), {}
        for effect in recipe.effects:
            if effect is recipe.absorbed:
                values = model.effects(model.solutions[at])
            else:
                values = np.array([0.0, *(next(dummies) for _ in effect.levels[1:])])
            effects[effect.name] = pd.Series(values, pd.Index(effect.levels), name=effect.name)
        return effects

    @property
    def default_model_infos(self) -> dict[str, Callable[[Any], str]]:
        """The rows that statsmodels' `summary_col` adds below the coefficients."""
        return dict(SUMMARY_COL_ROWS)


class QuantileFitSet(QuantileResult):
    """Fits at several quantiles. `fits[tau]` is one of them, and iteration gives each in turn."""

    __module__ = "formulaq"
    _single = False

    def _position(self, tau: Any) -> int:
        if isinstance(tau, float | np.floating):
            for at, own in zip(self._chosen, self._taus):
                if abs(own - float(tau)) < 5e-13:
                    return at
        taus = _checks.listing((f"{own:g}" for own in self._taus), 12)
        raise UnknownTauError(f"There is no fit at tau {tau!r}. This set has tau {taus}.")

    def __getitem__(self, tau: float) -> QuantileFit:
        return QuantileFit(self._state, [self._position(tau)])

    def __iter__(self) -> Iterator[QuantileFit]:
        return (QuantileFit(self._state, [at]) for at in self._chosen)

    def __len__(self) -> int:
        return len(self._chosen)

    def __contains__(self, tau: object) -> bool:
        return isinstance(tau, float) and any(abs(own - tau) < 5e-13 for own in self._taus)

    def test_equal_slopes(
        self, terms: str | Sequence[str] | None = None, *, joint: bool = True
    ) -> Any:
        """Test that the slopes, or the given terms, are the same at every tau. With
        `joint=False` the result is a frame with a test for each term."""
        names = hypotheses.slopes(self._state, terms)
        if _checks.flag("joint", joint):
            return hypotheses.equal_slopes(self._state, self._chosen, names)
        tests = [hypotheses.equal_slopes(self._state, self._chosen, [name]) for name in names]
        table = pd.DataFrame(map(vars, tests), pd.Index(names, name="term"))
        return table[["statistic", "pvalue", "df_num", "df_denom"]]

    def contrast(self, first: float, second: float, alpha: float | None = None) -> pd.DataFrame:
        """The coefficients at `first` less those at `second`, with errors and intervals."""
        positions = self._position(first), self._position(second)
        if positions[0] == positions[1]:
            raise ArgumentError("A contrast needs two different quantiles.")
        return hypotheses.contrast(self._state, *positions, self._alpha(alpha))
