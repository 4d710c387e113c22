"""The members that only some estimators have. For any other they raise an error that says so."""

import math
from typing import Any, Self

import numpy as np
import pandas as pd

from formulaq._distributions import t_critical
from formulaq._threads import own_threads
from formulaq.doubts import doubt, gathered
from formulaq.errors import InferenceWarning, UnavailableError
from formulaq.quantile.inference.base import choose_method, ratio
from formulaq.quantile.results.estimates import Count, Estimates, Flags, Names, Number, Table
from formulaq.rows import whole

_LASSO, _INSTRUMENTS = "a fit with penalty=Lasso()", "a fit of iv_quantreg()"


class Particulars(Estimates[Table, Number, Count, Flags, Names]):
    def _own(self, method: str, member: str, needs: str) -> Any:
        """What only some kinds of `Model` have."""
        if not hasattr(self._model, method):
            raise UnavailableError(f"{member} needs {needs}.")
        return getattr(self._model, method)

    def _each(self, method: str, member: str, needs: str, dtype: type | None = None) -> Any:
        return self._by_tau(list(map(self._own(method, member, needs), self._positions)), dtype)

    @property
    def strength(self) -> Number:
        """That of a lasso, as given or as its rule chose it."""
        return self._each("strength_of", "strength", _LASSO)

    @property
    def selected(self) -> Names:
        """The penalised terms that a lasso left in."""
        return self._each("selected_at", "selected", _LASSO, object)

    @property
    def binding(self) -> Names:
        """The inequality constraints that the estimates meet exactly."""
        return self._each("binding_at", "binding", "a fit with constraints=", object)

    @property
    def bandwidth(self) -> Number:
        """That of smoothed estimating equations, or of an unconditional quantile's density."""
        return self._each("bandwidth_of", "bandwidth", "iv_quantreg() or unconditional_quantreg()")

    @property
    def first_stage(self) -> pd.DataFrame:
        """For each endogenous term, the instruments' robust F, its p-value and their partial R²."""
        return self._own("first_stage", "first_stage", _INSTRUMENTS)()

    @property
    def location(self) -> pd.DataFrame:
        """Of quantiles via moments: each term's effect on the mean, with its inference."""
        return self._part("location", self._alpha(None))

    @property
    def scale(self) -> pd.DataFrame:
        """Of quantiles via moments: each term's effect on the mean absolute deviation."""
        return self._part("scale", self._alpha(None))

    def _part(self, name: str, alpha: float) -> pd.DataFrame:
        estimates = self._own("parts", name, "a fit of moments_quantreg()")[name][self._model.terms]
        errors, df = self._inference.part_errors.get(name, np.nan * estimates), self._inference.df
        limits = estimates[:, None] + np.outer(errors, [-1, 1]) * t_critical(alpha, df)
        columns = self._inference_columns(estimates, errors, ratio(estimates, errors), limits, df)
        return pd.DataFrame(columns, self._terms.rename("term"))

    def post_selection(self, cov_type: str = "robust", *, alpha: float | None = None) -> Self:
        """Estimates and intervals for a lasso's exempt terms, by double selection.

        The controls are the terms that the lasso chose, and those that predict an exempt term.
        The model is fitted on them without a penalty.

        Parameters
        ----------
        cov_type : str
            As in `quantreg`. The errors are clustered if the lasso was given `cluster`.
        alpha : float, optional
            By default, that of the fit.

        Returns
        -------
        QuantileFit or QuantileFitSet
            Of the exempt terms alone: the controls' intervals would not hold.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import statecrime
        >>> data = statecrime.load_pandas().data
        >>> fit = fq.quantreg("murder ~ .", data, penalty=fq.Lasso(exempt="poverty"))
        >>> fit.post_selection().conf_int().index.tolist()
        ['poverty']
        """
        refit, alpha = self._own("after_selection", "post_selection()", _LASSO), self._alpha(alpha)
        with own_threads(self._model.n_jobs):
            model, problem = refit(self._positions)
            cluster = None if whole(problem.rows).cluster is None else ""
            method = choose_method(model.estimator, cov_type, alpha, None, cluster=cluster)
            return type(self)(method.infer(model, problem))

    def weak_iv_conf_set(self, alpha: float | None = None) -> pd.DataFrame:
        """A confidence set for the endogenous coefficient that holds however weak the instruments.

        It may be unbounded, in pieces or empty, and a warning then says so.

        Parameters
        ----------
        alpha : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``, with a row for each piece; for a set, by (tau, piece).

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import statecrime
        >>> fit = fq.iv_quantreg("murder ~ 1 | poverty ~ hs_grad", statecrime.load_pandas().data)
        >>> fit.weak_iv_conf_set().columns.tolist()
        ['lower', 'upper']
        """
        find, tables = self._own("weak_sets", "weak_iv_conf_set()", _INSTRUMENTS), {}
        with own_threads(self._model.n_jobs), gathered():
            sets = find(self._positions, self._alpha(alpha), self._inference.n_clusters is not None)
            for tau, pieces in zip(self._taus, sets):
                _review_pieces(pieces, tau)
                table = pd.DataFrame(pieces, columns=["lower", "upper"], dtype=float)
                tables[tau] = table.rename_axis("piece")
        return tables.popitem()[1] if self._is_single else pd.concat(tables, names=["tau"])


def _review_pieces(pieces: list[tuple[float, float]], tau: float) -> None:
    if not pieces:
        text = "The set is empty: the instruments disagree, so some are not valid at this quantile."
        doubt(text, InferenceWarning, tau=tau)
    elif math.isinf(pieces[0][0]) or math.isinf(pieces[-1][1]):
        text = "The set is unbounded: the instruments are too weak to bound the coefficient."
        doubt(text, InferenceWarning, tau=tau)
    if len(pieces) > 1:
        doubt(f"The set is in {len(pieces)} pieces.", InferenceWarning, tau=tau)
