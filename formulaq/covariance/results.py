"""The result of `robust_cov`: labels on the arrays of a CovarianceState."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from formulaq import _checks, _storage
from formulaq._distributions import t_critical
from formulaq._types import Floats
from formulaq.covariance import description, plotting
from formulaq.covariance.state import OUTLIER_SHARE, CovarianceState
from formulaq.covariance.sums import Ellipsoid
from formulaq.errors import ArgumentTypeError
from formulaq.formula.source import require, table_for_new
from formulaq.report.covariance_tables import summarise
from formulaq.report.summary import Summary

_PARAMETERS = ("location", "cov", "corr")


class RobustCovariance:
    """A robust location and covariance, with intervals and outlier diagnostics."""

    __module__ = "formulaq"  # pickles name this, so the class is free to move

    def __init__(self, state: CovarianceState) -> None:
        self._state = state

    def __getstate__(self) -> dict[str, Any]:
        return _storage.pack(self._state)

    def __setstate__(self, packed: dict[str, Any]) -> None:
        self._state = _storage.unpack(packed)

    def __deepcopy__(self, memo: Any) -> "RobustCovariance":
        return RobustCovariance(self._state)  # the state is never edited

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self._state.blueprint.recipe.names)

    def _square(self, matrix: Floats) -> pd.DataFrame:
        return pd.DataFrame(matrix, self._names, self._names, copy=True)

    def _by_row(self, function: Callable[[Floats], Floats], what: str) -> Any:
        source = require(self._state.source, what)
        return source.table(lambda matrix: function(matrix.columns).T, self._names)

    def _per_row(self, function: Callable[[Floats], Floats], name: str, new: Any = None) -> Any:
        def column(matrix: Any) -> Floats:
            return np.array(function(matrix.columns))[:, None]

        if new is None:
            return require(self._state.source, name).table(column, pd.Index([name]))[name]
        return table_for_new(self._state.blueprint.recipe, new, column, pd.Index([name]))[name]

    def _under_cov(self) -> Ellipsoid:
        ellipsoid = self._state.ellipsoid
        return replace(ellipsoid, A=ellipsoid.A / np.sqrt(self._state.correction))

    @property
    def location(self) -> pd.Series:
        return pd.Series(self._state.ellipsoid.location, self._names, name="location")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the location."""
        return pd.Series(self._state.errors().location, self._names, name="bse", copy=True)

    @property
    def a_inverse(self) -> pd.DataFrame:
        """Lower triangular, with cov = correction * a_inverse @ a_inverse.T."""
        return self._square(np.tril(np.linalg.inv(self._state.ellipsoid.A)))

    @property
    def cov(self) -> pd.DataFrame:
        root = self.a_inverse.to_numpy()
        return self._square(self._state.correction * (root @ root.T))

    @property
    def corr(self) -> pd.DataFrame:
        return self._square(_correlations(self.cov.to_numpy()))

    @property
    def classical_location(self) -> pd.Series:
        """The mean of the same rows."""
        return pd.Series(self._state.classical()[0], self._names, name="mean", copy=True)

    @property
    def classical_cov(self) -> pd.DataFrame:
        return self._square(self._state.classical()[1])

    @property
    def correction(self) -> float:
        """The factor tau² in `cov`."""
        return self._state.correction

    @property
    def nobs(self) -> float:
        """The rows used, or the sum of their weights."""
        n = self._state.n
        return int(n) if n == int(n) else n

    @property
    def n_iter(self) -> int:
        return self._state.n_iter

    @property
    def converged(self) -> bool:
        return self._state.converged

    @property
    def notes(self) -> list[str]:
        """What the summary says below its tables."""
        return description.notes(self._state)

    @property
    def resid(self) -> Any:
        """x - location."""
        centre = self._state.ellipsoid
        return self._by_row(lambda X: X - centre.origin[:, None] - centre.offset[:, None], "resid")

    @property
    def standardized(self) -> Any:
        """z = A (x - location), as in the estimating equations."""
        return self._by_row(self._state.ellipsoid.standardized, "standardized")

    @property
    def distances(self) -> Any:
        """Mahalanobis distances under `cov`, not squared."""
        return self._per_row(self._under_cov().distances, "distance")

    @property
    def robust_weights(self) -> Any:
        """u at the length of each row's z."""
        ellipsoid, stages, stored = (
            self._state.ellipsoid,
            self._state.stages,
            self._state.stored_weights,
        )

        def weights(X: Floats) -> Any:
            return stored if stages is None else stages[0].equations.u(ellipsoid.distances(X))

        return self._per_row(weights, "robust_weight")

    def outliers(self, alpha: float = OUTLIER_SHARE) -> Any:
        """True for each row farther out than all but a share `alpha` of normal rows."""
        cutoff = self._state.cutoff(_checks.number("alpha", alpha, 0, 1))
        return (self.distances > cutoff).rename("outlier")

    def mahalanobis(self, new: Any) -> Any:
        """The distances of new rows under `cov`, NaN where a row is incomplete."""
        if new is None:
            raise ArgumentTypeError(
                "mahalanobis() needs new rows; `distances` has the fitted ones."
            )
        return self._per_row(self._under_cov().distances, "distance", new)

    def _table(self, of: str, alpha: float | None) -> pd.DataFrame:
        state, names = self._state, self._names
        errors = state.errors()
        critical = t_critical(_checks.significance(alpha, state.alpha), max(state.n - 1, 1))
        signs = np.array([-critical, critical])
        if _checks.choice("of", of, _PARAMETERS) == "location":
            index, estimate, error = names, state.ellipsoid.location, errors.location
            limits = estimate[:, None] + error[:, None] * signs
        else:
            j, k = np.triu_indices(len(names), of == "corr")
            index = pd.MultiIndex.from_arrays([names[j], names[k]], names=["variable", "other"])
            estimate = getattr(self, of).to_numpy()[j, k]
            error = (errors.corr if of == "corr" else state.correction * errors.cov)[j, k]
            value, reach = estimate[:, None], error[:, None] * signs
            with np.errstate(all="ignore"):
                if of == "corr":
                    limits = np.tanh(np.arctanh(value) + reach / (1 - value**2))
                else:
                    limits = np.where(
                        (j == k)[:, None], value * np.exp(reach / value), value + reach
                    )
        columns = {
            "estimate": estimate,
            "std_error": error,
            "lower": limits[:, 0],
            "upper": limits[:, 1],
        }
        return pd.DataFrame(columns, index)

    def conf_int(self, alpha: float | None = None, of: str = "location") -> pd.DataFrame:
        """Limits for "location", or for each pair of "cov" or "corr". Those of variances are
        formed on the log scale, and those of correlations on Fisher's."""
        return self._table(of, alpha)[["lower", "upper"]]

    def tidy(self, alpha: float | None = None) -> pd.DataFrame:
        """A row for each location, covariance and correlation."""
        tables = [self._table(of, alpha) for of in _PARAMETERS]
        tables[0] = tables[0].rename_axis("variable")
        labelled = [
            t.reset_index().assign(parameter=of) for of, t in zip(_PARAMETERS, tables) if len(t)
        ]
        columns = ["parameter", "variable", "other", *tables[0].columns]
        return pd.concat(labelled, ignore_index=True)[columns]

    def summary(self, alpha: float | None = None) -> Summary:
        """The robust estimates beside the classical ones, to print or export."""
        alpha = _checks.significance(alpha, self._state.alpha)
        classical = self._square(_correlations(self._state.classical()[1]))
        return summarise(self, description.facts(self._state), classical, alpha)

    def plot(
        self,
        kind: str = "distances",
        *,
        columns: Sequence[str] | None = None,
        alpha: float = OUTLIER_SHARE,
        labels: int = 10,
        ax: Any = None,
    ) -> Any:
        """Draw robust against classical "distances", the tolerance "ellipses" of two `columns`,
        or a chi-square "qq" plot. The farthest `labels` outliers are named by their index. Takes
        and returns the axes."""
        return plotting.plot(self, kind, columns, alpha, labels, ax)

    def remove_data(self) -> None:
        """Let go of the rows, so that the result is small. Estimates, intervals, the summary and
        mahalanobis() remain."""
        self._state = self._state.without_rows()

    def __repr__(self) -> str:
        state = self._state
        doubt = "" if state.converged else ", NOT converged"
        size = f"n={self.nobs:,}, {len(self._names)} columns"
        head = f"<RobustCovariance {state.method}, {size}{doubt}>"
        table = pd.DataFrame({"location": self.location, "sd": np.sqrt(np.diag(self.cov))})
        return f"{head}\n{table.to_string(max_rows=12)}"


def _correlations(cov: Floats) -> Floats:
    deviations = np.sqrt(cov.diagonal())
    corr = np.clip(cov / np.outer(deviations, deviations), -1, 1)
    np.fill_diagonal(corr, 1.0)
    return corr
