"""What only one fit has, and what only a set has."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, overload

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._types import Floats
from formulaq.doubts import Status
from formulaq.errors import ArgumentError, UnavailableError, UnknownTauError
from formulaq.quantile.inference import wald
from formulaq.quantile.inference.base import ratio
from formulaq.quantile.results import prediction
from formulaq.quantile.results.base import QuantileResult
from formulaq.report.adapters import SUMMARY_COL_ROWS, TableView, with_effects_for_summary_col


class SandwichMatrices(NamedTuple):
    """The covariance is tau (1 - tau) H_inv J H_inv."""

    J: pd.DataFrame
    H_inv: pd.DataFrame


class QuantileFit(QuantileResult[pd.Series, float, int, Status, list[str]]):
    """The fit at one quantile. What has a value for each term or row is a Series.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
    >>> fit.params.round(2).to_dict()
    {'Intercept': 81.48, 'income': 0.56}
    """

    _is_single = True

    def _shaped(self, values: Floats, index: pd.Index) -> pd.Series:
        return pd.Series(values[:, 0], index, name=self.tau, copy=False)

    def _picked(self, table: pd.DataFrame) -> pd.Series:
        return table[self.tau]

    def _by_tau(self, values: Sequence[object], dtype: type | None = None) -> object:
        return values[0]

    def _stacked_index(self) -> pd.Index:
        return self._terms

    def _each_fit(self) -> list[Any]:
        return [self]

    @property
    def tau(self) -> float:
        """The quantile."""
        return self._taus[0]

    @property
    def sandwich(self) -> SandwichMatrices:
        """J and the inverse of H. With clusters or lags, J holds the scores' covariance."""
        matrices = self._inference.sandwich_matrices(self._positions[0])
        return SandwichMatrices(*(pd.DataFrame(m, self._terms, self._terms) for m in matrices))

    @property
    def boot_params(self) -> pd.DataFrame:
        """A row for each draw, NaN where the draw does not identify the term."""
        draws = self._inference.draws(self._positions[0])[:, self._model.terms]
        return pd.DataFrame(draws, columns=self._terms, copy=True).rename_axis("draw")

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """By factor, the effect of each level.

        The largest factor carries the constant, and the others have 0 at their first level.
        Where the levels fall into sets that no row connects, each set has a 0 of its own.
        """
        spec, solution = self._model.design.spec, self._model.solutions[self._positions[0]]
        if not spec.effects:
            raise UnavailableError("The formula has no fixed effects; write y ~ x | firm.")
        dummies, effects = iter(solution.params), {}
        for effect in spec.effects:
            if effect.absorbed:
                places = spec.absorbed[effect.name]
                values = prediction.effects_at(solution, np.arange(places.start, places.stop))
            else:
                values = np.array([0.0, *(next(dummies) for _ in effect.levels[1:])])
            effects[effect.name] = pd.Series(values, pd.Index(effect.levels), name=effect.name)
        return effects

    @property
    def params(self) -> pd.Series:
        """The estimates, by term. A dropped term has 0."""
        effects = [effect.name for effect in self._model.design.spec.effects]
        return with_effects_for_summary_col(super().params, effects)

    @property
    def default_model_infos(self) -> dict[str, Callable[[Any], str]]:
        """The rows that statsmodels' `summary_col` adds below the coefficients."""
        return dict(SUMMARY_COL_ROWS)

    def to_list(self) -> list[TableView]:
        """The fit as `maketables.ETable` asks for it.

        Returns
        -------
        list
            One view.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fit = fq.quantreg("foodexp ~ income", engel.load_pandas().data)
        >>> len(fit.to_list())
        1
        """
        effects = [effect.name for effect in self._model.design.spec.effects]
        return [TableView(self, effects, self._inference.method.cluster or None)]


class QuantileFitSet(QuantileResult[pd.DataFrame, pd.Series, pd.Series, pd.Series, pd.Series]):
    """Fits at several quantiles. ``fits[tau]`` is one of them, and iteration gives each in turn.

    What is a Series for one fit has a column for each tau, and a scalar becomes a Series by tau.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> fits = fq.quantreg("foodexp ~ income", engel.load_pandas().data, [0.1, 0.9])
    >>> fits.params.shape, fits[0.9].tau
    ((2, 2), 0.9)
    """

    _one_fit: ClassVar[type[QuantileFit]] = QuantileFit

    _is_single = False

    def _shaped(self, values: Floats, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, index, self._tau_index(), copy=False)

    def _picked(self, table: pd.DataFrame) -> pd.DataFrame:
        return table

    def _by_tau(self, values: Sequence[object], dtype: type | None = None) -> pd.Series:
        return pd.Series(values, self._tau_index(), dtype=dtype)

    def _stacked_index(self) -> pd.Index:
        codes = np.indices((len(self), len(self._terms))).reshape(2, -1)
        return pd.MultiIndex([self._taus, self._terms.tolist()], list(codes), names=["tau", "term"])

    def _each_fit(self) -> list[Any]:
        return list(self)

    @property
    def tau(self) -> list[float]:
        """The quantiles, in the order given."""
        return self._taus

    def _find(self, tau: object) -> int | None:
        """Within rounding, so that 0.3 finds the 0.30000000000000004 of an np.arange."""
        if not isinstance(tau, float | np.floating):
            return None
        taus = dict(zip(self._positions, self._taus))
        near = [at for at, own in taus.items() if abs(own - float(tau)) < 5e-13]
        # Either of the two may be a float32.
        rounded = (
            at for at, own in taus.items() if own == _single(tau) or _single(own) == float(tau)
        )
        return near[0] if near else next(rounded, None)

    def _position(self, tau: object) -> int:
        if (position := self._find(tau)) is None:
            taus = _checks.listing((f"{own:g}" for own in self._taus), 12)
            raise UnknownTauError(f"There is no fit at tau {tau!r}. This set has tau {taus}.")
        return position

    def __getitem__(self, tau: float) -> QuantileFit:
        return self._one_fit(self._inference, [self._position(tau)])

    def __iter__(self) -> Iterator[QuantileFit]:
        return (self._one_fit(self._inference, [at]) for at in self._positions)

    def __len__(self) -> int:
        return len(self._positions)

    def __contains__(self, tau: object) -> bool:
        return self._find(tau) is not None

    @overload
    def test_equal_slopes(
        self, terms: str | Sequence[str] | None = ..., *, joint: Literal[True] = ...
    ) -> wald.WaldTest: ...
    @overload
    def test_equal_slopes(
        self, terms: str | Sequence[str] | None = ..., *, joint: Literal[False]
    ) -> pd.DataFrame: ...
    def test_equal_slopes(
        self, terms: str | Sequence[str] | None = None, *, joint: bool = True
    ) -> wald.WaldTest | pd.DataFrame:
        """Test that the slopes are the same at every tau.

        Parameters
        ----------
        terms : str or sequence of str, optional
            The terms to compare; by default, all but the intercept.
        joint : bool
            Whether to test them together, or each alone.

        Returns
        -------
        WaldTest or pandas.DataFrame
            The joint test, or a row for each term.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fits = fq.quantreg("foodexp ~ income", engel.load_pandas().data, [0.1, 0.9])
        >>> fits.test_equal_slopes().pvalue < 0.001
        True
        """
        names = wald.slopes(self._model, terms)
        if _checks.flag("joint", joint):
            return wald.equal_slopes(self._inference, self._positions, names)
        tests = [wald.equal_slopes(self._inference, self._positions, [name]) for name in names]
        table = pd.DataFrame(map(vars, tests), pd.Index(names, name="term"))
        return table[["statistic", "pvalue", "df_num", "df_denom"]]

    def contrast(self, first: float, second: float, alpha: float | None = None) -> pd.DataFrame:
        """The coefficients at one quantile less those at another.

        Parameters
        ----------
        first, second : float
            Two of the set's quantiles.
        alpha : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            By term: estimate, std_error, statistic, pvalue, lower and upper.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fits = fq.quantreg("foodexp ~ income", engel.load_pandas().data, [0.1, 0.9])
        >>> fits.contrast(0.9, 0.1)["estimate"].round(3).tolist()
        [-42.791, 0.285]
        """
        at, less = self._position(first), self._position(second)
        if at == less:
            raise ArgumentError("A contrast needs two different quantiles.")
        inference, loadings = self._inference, self._model.term_loadings
        inference.require_covariance("A contrast")
        estimates = inference.estimates(loadings, at, less)
        errors = inference.errors(loadings, at, less)
        limits = inference.limits(loadings, at, self._alpha(alpha), less)
        df = inference.combination_df(loadings, at, less)
        columns = self._inference_columns(estimates, errors, ratio(estimates, errors), limits, df)
        return pd.DataFrame(columns, self._terms.rename("term"))

    def to_list(self) -> list[TableView]:
        """The fits as `maketables.ETable` asks for them.

        Returns
        -------
        list
            A view of each fit.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> fits = fq.quantreg("foodexp ~ income", engel.load_pandas().data, [0.1, 0.9])
        >>> len(fits.to_list())
        2
        """
        return [view for fit in self for view in fit.to_list()]


def _single(tau: float | np.floating) -> float:
    return float(np.float32(tau)) if 0 < tau < 1 else np.nan
