"""The result of `robust_cov`: labels on the arrays of a CovarianceModel."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._distributions import t_critical
from formulaq._types import Floats
from formulaq.covariance import plotting
from formulaq.covariance.inference import StandardErrors
from formulaq.covariance.model import OUTLIER_SHARE, CovarianceModel
from formulaq.errors import ArgumentTypeError, UnavailableError
from formulaq.formula import ModelMatrix, table_for_new
from formulaq.report.covariance_tables import summarise
from formulaq.report.summary import Summary
from formulaq.storage import covariance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PARAMETERS = ("location", "cov", "corr")


class RobustCovariance:
    """A robust location and covariance, with intervals and outlier diagnostics.

    For a Dask frame, whatever has a value for each row is Dask's, and lazy.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> cov = fq.robust_cov(engel.load_pandas().data)
    >>> cov.location.round().to_dict()
    {'income': 909.0, 'foodexp': 589.0}
    """

    def __init__(self, model: CovarianceModel) -> None:
        self._model, self._estimate = model, model.estimate

    def __getstate__(self) -> dict[str, Any]:
        return covariance.stored(self._model)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        RobustCovariance.__init__(self, covariance.restored(stored))

    def __deepcopy__(self, memo: object) -> "RobustCovariance":
        return RobustCovariance(self._model)  # it is never edited

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self._model.design.spec.terms)

    def _square(self, matrix: Floats) -> pd.DataFrame:
        return pd.DataFrame(matrix, self._names, self._names, copy=True)

    def _by_row(self, function: Callable[[Floats], Floats], what: str) -> pd.DataFrame:
        design = self._model.design.require_rows(what)
        return design.table(lambda matrix: function(matrix.X).T, self._names)

    def _per_row(
        self, function: Callable[[Floats], Floats], name: str, new: Any = None
    ) -> pd.Series:
        def column(matrix: ModelMatrix) -> Floats:
            return np.array(function(matrix.X))[:, None]

        if new is None:
            return self._model.design.require_rows(name).table(column, pd.Index([name]))[name]
        return table_for_new(self._model.design, new, column, pd.Index([name]))[name]

    def _errors(self) -> StandardErrors:
        if (errors := self._model.errors()) is None:
            raise UnavailableError(f"{self._estimate.method} has no standard errors or intervals.")
        return errors

    @property
    def location(self) -> pd.Series:
        """The robust centre, by column."""
        return pd.Series(self._estimate.ellipsoid.location, self._names, name="location")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the location."""
        return pd.Series(self._errors().location, self._names, name="bse", copy=True)

    @property
    def a_inverse(self) -> pd.DataFrame:
        """Lower triangular, with cov = correction * a_inverse @ a_inverse.T."""
        return self._square(np.tril(np.linalg.inv(self._estimate.ellipsoid.A)))

    @property
    def cov(self) -> pd.DataFrame:
        """The robust covariance."""
        root = self.a_inverse.to_numpy()
        return self._square(self.correction * (root @ root.T))

    @property
    def corr(self) -> pd.DataFrame:
        """The correlations of `cov`."""
        return self._square(_correlations(self.cov.to_numpy()))

    @property
    def classical_location(self) -> pd.Series:
        """The mean of the same rows."""
        return pd.Series(self._model.classical()[0], self._names, name="mean", copy=True)

    @property
    def classical_cov(self) -> pd.DataFrame:
        """The sample covariance of the same rows."""
        return self._square(self._model.classical()[1])

    @property
    def correction(self) -> float:
        """The factor that `cov` has been multiplied by."""
        return self._estimate.correction

    @property
    def nobs(self) -> float:
        """The rows used, or the sum of their weights."""
        n = self._model.n
        return int(n) if n == int(n) else n

    @property
    def n_iter(self) -> int:
        """The steps of the iteration, over all of its stages."""
        return self._estimate.n_iter

    @property
    def converged(self) -> bool:
        """Whether the iteration reached its tolerance."""
        return self._estimate.converged

    @property
    def notes(self) -> list[str]:
        """What the summary says below its tables."""
        return self._model.notes()

    @property
    def resid(self) -> pd.DataFrame:
        """Each complete row less the location."""
        centre = self._estimate.ellipsoid
        return self._by_row(lambda X: X - centre.origin[:, None] - centre.offset[:, None], "resid")

    @property
    def standardized(self) -> pd.DataFrame:
        """Each row's z = A (x - location), as in the estimating equations."""
        return self._by_row(self._estimate.ellipsoid.standardized, "standardized")

    @property
    def distances(self) -> pd.Series:
        """Mahalanobis distances under `cov`, not squared."""
        return self._per_row(self._model.corrected().distances, "distance")

    @property
    def robust_weights(self) -> pd.Series:
        """Each row's weight in the covariance: u at the length of its z."""
        self._model.design.require_rows("robust_weights")
        if self._estimate.weights is None:
            raise UnavailableError(f"{self._estimate.method} gives the rows no weights.")
        return self._per_row(self._estimate.weights, "robust_weight")

    def outliers(self, alpha: float = OUTLIER_SHARE) -> pd.Series:
        """Flag the rows that lie far out.

        Parameters
        ----------
        alpha : float
            The share of normal rows that would be flagged.

        Returns
        -------
        pandas.Series
            True or False for each complete row.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> cov = fq.robust_cov(engel.load_pandas().data)
        >>> int(cov.outliers().sum())
        25
        """
        cutoff = self._model.cutoff(_checks.number("alpha", alpha, 0, 1))
        return (self.distances > cutoff).rename("outlier")

    def mahalanobis(self, new: Any) -> pd.Series:
        """The distances of new rows under `cov`, not squared.

        Parameters
        ----------
        new : DataFrame, dict or array
            Rows with the columns of the fit.

        Returns
        -------
        pandas.Series
            On the index of `new`, NaN where a row is incomplete.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> cov = fq.robust_cov(engel.load_pandas().data)
        >>> cov.mahalanobis(cov.location).round(9).tolist()
        [0.0]
        """
        if new is None:
            raise ArgumentTypeError(
                "mahalanobis() needs new rows; `distances` has the fitted ones."
            )
        return self._per_row(self._model.corrected().distances, "distance", new)

    def _table(self, of: str, alpha: float | None) -> pd.DataFrame:
        """Errors and limits are NaN for an estimator that has none."""
        model, names = self._model, self._names
        gaps = np.full((len(names),) * 2, np.nan)
        errors = model.errors() or StandardErrors(gaps[0], gaps, gaps, False)
        critical = t_critical(_checks.significance(alpha, model.alpha), max(model.n - 1, 1))
        signs = np.array([-critical, critical])
        if _checks.choice("of", of, _PARAMETERS) == "location":
            index, estimate, error = names, self.location.to_numpy(), errors.location
            limits = estimate[:, None] + error[:, None] * signs
        else:
            j, k = np.triu_indices(len(names), of == "corr")
            index = pd.MultiIndex.from_arrays([names[j], names[k]], names=["variable", "other"])
            estimate = getattr(self, of).to_numpy()[j, k]
            error = (errors.corr if of == "corr" else self.correction * errors.cov)[j, k]
            value, margin = estimate[:, None], error[:, None] * signs
            with np.errstate(all="ignore"):
                if of == "corr":
                    limits = np.tanh(np.arctanh(value) + margin / (1 - value**2))
                else:
                    on_log_scale = value * np.exp(margin / value)
                    limits = np.where((j == k)[:, None], on_log_scale, value + margin)
        columns = ["estimate", "std_error", "lower", "upper"]
        return pd.DataFrame(np.c_[estimate, error, limits], index, columns)

    def conf_int(self, alpha: float | None = None, of: str = "location") -> pd.DataFrame:
        """Confidence limits.

        Those of variances are formed on the log scale, and those of correlations on Fisher's.

        Parameters
        ----------
        alpha : float, optional
            The level is 1 - alpha. By default, alpha is that of the fit.
        of : {"location", "cov", "corr"}
            The parameters.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``, by column or by pair of columns.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> cov = fq.robust_cov(engel.load_pandas().data)
        >>> cov.conf_int(of="corr").round(2).to_numpy().tolist()
        [[0.91, 0.94]]
        """
        self._errors()
        return self._table(of, alpha)[["lower", "upper"]]

    def tidy(self, alpha: float | None = None) -> pd.DataFrame:
        """All estimates and their intervals, at full precision.

        Parameters
        ----------
        alpha : float, optional
            As in `conf_int`.

        Returns
        -------
        pandas.DataFrame
            A row for each location, covariance and correlation.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> cov = fq.robust_cov(engel.load_pandas().data)
        >>> cov.tidy()["parameter"].tolist()
        ['location', 'location', 'cov', 'cov', 'cov', 'corr']
        """
        tables = [self._table(of, alpha) for of in _PARAMETERS]
        tables[0] = tables[0].rename_axis("variable")
        labelled = [
            t.reset_index().assign(parameter=of) for of, t in zip(_PARAMETERS, tables) if len(t)
        ]
        columns = ["parameter", "variable", "other", *tables[0].columns]
        return pd.concat(labelled, ignore_index=True)[columns]

    def summary(self, alpha: float | None = None) -> Summary:
        """The robust estimates beside the classical ones, to print or export.

        Parameters
        ----------
        alpha : float, optional
            As in `conf_int`.

        Returns
        -------
        Summary
            Prints as text, and exports to LaTeX, HTML, Markdown and CSV.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> cov = fq.robust_cov(engel.load_pandas().data)
        >>> print(cov.summary().as_text().splitlines()[0])
        Robust covariance
        """
        alpha = _checks.significance(alpha, self._model.alpha)
        tables = {of: self._table(of, alpha) for of in _PARAMETERS}
        classical = _correlations(self._model.classical()[1])
        return summarise(self, self._model.facts(), tables, classical, alpha)

    def plot(
        self,
        kind: str = "distances",
        *,
        columns: Sequence[str] | None = None,
        alpha: float = OUTLIER_SHARE,
        labels: int = 10,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the rows, with the outliers marked.

        Parameters
        ----------
        kind : {"distances", "ellipses", "qq"}
            Robust against classical distances, tolerance ellipses, or a chi-square QQ plot.
        columns : pair of str, optional
            Those of the ellipses; by default, the first two.
        alpha : float
            As in `outliers`.
        labels : int
            How many of the farthest outliers to name by their index.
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
        >>> cov = fq.robust_cov(engel.load_pandas().data)
        >>> cov.plot().get_ylabel()
        'robust distance'
        """
        return plotting.plot(self, kind, columns, alpha, labels, ax)

    def remove_data(self) -> None:
        """Let go of the rows, so that the result is small.

        Estimates, intervals, the summary and `mahalanobis` remain.

        Returns
        -------
        None
            The result itself is changed.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> cov = fq.robust_cov(engel.load_pandas().data)
        >>> cov.remove_data()
        >>> hasattr(cov, "corr"), hasattr(cov, "distances")
        (True, False)
        """
        self._model = self._model.without_rows()

    def __repr__(self) -> str:
        end = "" if self.converged else ", NOT converged"
        size = f"n={self.nobs:,}, {len(self._names)} columns"
        head = f"<RobustCovariance {self._estimate.method}, {size}{end}>"
        table = pd.DataFrame({"location": self.location, "sd": np.sqrt(np.diag(self.cov))})
        return f"{head}\n{table.to_string(max_rows=12)}"


def _correlations(cov: Floats) -> Floats:
    deviations = np.sqrt(cov.diagonal())
    corr = np.clip(cov / np.outer(deviations, deviations), -1, 1)
    np.fill_diagonal(corr, 1.0)
    return corr
