"""The result of `robust_cov`: labels on the arrays of a CovarianceModel."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._types import Floats
from formulaq.covariance import intervals, plotting
from formulaq.covariance.by_row import by_row, per_row
from formulaq.covariance.components import PrincipalComponents
from formulaq.covariance.cutoffs import OUTLIER_SHARE
from formulaq.covariance.ellipsoid import correlations
from formulaq.covariance.estimators.base import Estimate, Support
from formulaq.covariance.inference import StandardErrors
from formulaq.covariance.model import CovarianceModel
from formulaq.errors import ArgumentError, ArgumentTypeError, UnavailableError
from formulaq.formula import frames, in_memory
from formulaq.report.covariance_tables import summarise
from formulaq.report.style import Style, Terms
from formulaq.report.summary import Summary
from formulaq.storage import covariance
from formulaq.storage.files import Saveable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PARAMETERS = ("location", "cov", "corr")


class RobustCovariance(Saveable):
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
        self._model = model

    def __getstate__(self) -> dict[str, Any]:
        return covariance.stored(self._model)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        RobustCovariance.__init__(self, covariance.restored(stored))

    def __deepcopy__(self, memo: object) -> "RobustCovariance":
        return RobustCovariance(self._model)  # it is never edited

    @property
    def _estimate(self) -> Estimate:
        return self._model.estimate

    @property
    def _names(self) -> pd.Index:
        return pd.Index(self._model.design.spec.terms)

    def _square(self, matrix: Floats) -> pd.DataFrame:
        return pd.DataFrame(matrix, self._names, self._names, copy=True)

    def _by_row(self, function: Callable[[Floats], Floats], what: str) -> pd.DataFrame:
        return by_row(self._model.design, function, self._names, what)

    def _per_row(
        self, function: Callable[[Floats], Floats], name: str, new: Any = None
    ) -> pd.Series:
        return per_row(self._model.design, function, name, new)

    def _support(self) -> Support:
        if self._estimate.support is None:
            raise UnavailableError("Only the methods 'mcd' and 'mrcd' pick a subset of the rows.")
        return self._estimate.support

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
        return self._square(self._estimate.ellipsoid.root())

    @property
    def cov(self) -> pd.DataFrame:
        """The robust covariance."""
        return self._square(self.correction * self._estimate.ellipsoid.scatter())

    @property
    def corr(self) -> pd.DataFrame:
        """The correlations of `cov`."""
        return self._square(intervals.matrix(self._model, "corr"))

    @property
    def partial_corr(self) -> pd.DataFrame:
        """The correlation of each pair of columns, given all the others."""
        return self._square(intervals.matrix(self._model, "partial_corr"))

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
        return self._per_row(self._model.rule().distances, "distance")

    @property
    def robust_weights(self) -> pd.Series:
        """Each row's weight in the covariance: u at the length of its z, or 1 if it was kept."""
        self._model.design.require_rows("robust_weights")
        if self._estimate.weights is None:
            raise UnavailableError(f"{self._estimate.method} gives the rows no weights.")
        return self._per_row(self._estimate.weights, "robust_weight")

    @property
    def support(self) -> pd.Series:
        """Under MCD and MRCD, whether each row is in the subset."""
        rows, design = self._support().rows, in_memory(self._model.design, "support")
        chosen = np.zeros(design.counts.complete, dtype=bool)
        chosen[design.weighted_rows(np.arange(len(chosen)))[rows]] = True
        return pd.Series(chosen, design.index, name="support")

    @property
    def objective(self) -> float:
        """Under MCD and MRCD, the log determinant that the subset minimises."""
        return self._support().log_det

    @property
    def relations(self) -> list[str]:
        """The linear relations among the columns, if MCD found an exact fit."""
        return list(self._estimate.support.relations if self._estimate.support else [])

    def outliers(
        self, alpha: float = OUTLIER_SHARE, *, new: Any = None, calibrated: bool | None = None
    ) -> pd.Series:
        """Flag the rows that lie far out.

        Parameters
        ----------
        alpha : float
            The share of normal rows that would be flagged.
        new : DataFrame, dict or array, optional
            Rows with the columns of the fit, to flag instead. They may be the fit's own data.
            With under five rows of the fit for each column, fresh rows are flagged more often.
        calibrated : bool, optional
            Whether the cutoff allows for the numbers of rows and columns, or is chi-square's.
            The default is True for MCD, MRCD, OGK and Rocke, and False for the others.

        Returns
        -------
        pandas.Series
            True or False for each row of the fit; or for every row of `new`, with False where
            there is no distance.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> cov = fq.robust_cov(engel.load_pandas().data)
        >>> int(cov.outliers().sum())
        25
        """
        if np.ndim(alpha) or frames.is_dask(alpha):
            raise ArgumentTypeError(
                "The first argument is alpha. For rows, write outliers(new=data)."
            )
        alpha = _checks.number("alpha", alpha, 0, 1)
        calibrated = _checks.optional_flag("calibrated", calibrated)
        if calibrated is False and self._estimate.yardstick:
            raise ArgumentError(
                "The distances of MRCD are not chi-square, so it needs calibrated cutoffs."
            )
        rule = self._model.rule(alpha, calibrated)
        return self._per_row(lambda X: 1.0 * rule.flags(X), "outlier", new) > 0

    def mahalanobis(self, new: Any) -> pd.Series:
        """The distances of new rows under `cov`, not squared.

        Parameters
        ----------
        new : DataFrame, dict or array
            Rows with the columns of the fit.

        Returns
        -------
        pandas.Series
            On the index of `new`, NaN where a row is incomplete. Under ``missing="em"`` such
            a row has the distance of the cells that it has.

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
        return self._per_row(self._model.rule().distances, "distance", new)

    def _table(self, of: str, alpha: float | None) -> pd.DataFrame:
        return intervals.table(self._model, of, _checks.significance(alpha, self._model.alpha))

    def conf_int(self, alpha: float | None = None, of: str = "location") -> pd.DataFrame:
        """Confidence limits.

        Those of variances are formed on the log scale, and those of correlations on Fisher's.

        Parameters
        ----------
        alpha : float, optional
            The level is 1 - alpha. By default, alpha is that of the fit.
        of : {"location", "cov", "corr", "partial_corr"}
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

    def summary(
        self, alpha: float | None = None, *, labels: Mapping[str, str] | None = None,
        keep: Terms = None, drop: Terms = None, order: Terms = None, digits: int | None = None,
    ) -> Summary:  # fmt: skip
        """The robust estimates beside the classical ones, to print or export.

        Parameters
        ----------
        alpha : float, optional
            As in `conf_int`.
        labels, keep, drop, order, digits
            As in `QuantileFit.summary`, for the columns.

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
        classical = correlations(self._model.classical()[1])
        names = self._names.tolist()
        style = Style.of(names, names, labels, keep, drop, order, digits, False)
        return summarise(self, self._model.facts(), tables, classical, alpha, style)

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

    def pca(self, ncomp: int | None = None, *, standardize: bool = False) -> PrincipalComponents:
        """The principal components of `cov`.

        Parameters
        ----------
        ncomp : int, optional
            How many to keep. By default, all.
        standardize : bool
            Use `corr`, so that the columns' units do not matter.

        Returns
        -------
        PrincipalComponents
            Loadings, scores and the outlier map.

        Examples
        --------
        >>> import formulaq as fq
        >>> from statsmodels.datasets import engel
        >>> cov = fq.robust_cov(engel.load_pandas().data)
        >>> cov.pca(1, standardize=True).loadings["PC1"].round(2).tolist()
        [0.71, 0.71]
        """
        return PrincipalComponents(self._model, ncomp, _checks.flag("standardize", standardize))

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

    def _drop_rows(self) -> None:
        self.remove_data()

    def __repr__(self) -> str:
        end = "" if self.converged else ", NOT converged"
        size = f"n={self.nobs:,}, {len(self._names)} columns"
        head = f"<RobustCovariance {self._estimate.method}, {size}{end}>"
        table = pd.DataFrame({"location": self.location, "sd": np.sqrt(np.diag(self.cov))})
        return f"{head}\n{table.to_string(max_rows=12)}"
