"""Estimators for scikit-learn's pipelines and searches. They need the `sklearn` extra."""

import warnings
from typing import Any, Self

import numpy as np

from formulaq import _checks
from formulaq._threads import own_threads
from formulaq._types import Floats, Ints
from formulaq.covariance.api import robust_cov
from formulaq.covariance.estimators.base import Estimator
from formulaq.doubts import Status, gathered
from formulaq.errors import ArgumentError, DataError
from formulaq.formula import array_design
from formulaq.quantile.model import Model, Settings
from formulaq.quantile.models.lasso import Lasso, fit_lasso
from formulaq.quantile.models.linear import fit_linear

try:
    from sklearn.base import BaseEstimator, OutlierMixin, RegressorMixin
    from sklearn.covariance import EmpiricalCovariance
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import Tags, check_array
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "formulaq.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn."
    ) from error

__all__ = ["EllipticEnvelope", "QuantileRegressor", "RobustCov"]

_SOLVERS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex")
_SPARSE = ["csr", "csc", "coo"]


class QuantileRegressor(RegressorMixin, BaseEstimator):
    """scikit-learn's QuantileRegressor, on formulaq's solver.

    It minimises the mean check loss plus ``alpha * sum(abs(coef_))``, exactly. X may be sparse.

    Parameters
    ----------
    quantile : float
        Strictly between 0 and 1.
    alpha : float
        The strength of the L1 penalty. It is 1 by default, as in scikit-learn; pass 0 for none.
    fit_intercept : bool
        Whether to fit a constant, which is not penalised.
    solver, solver_options
        Accepted as in scikit-learn. They change nothing.

    Attributes
    ----------
    coef_ : numpy.ndarray
        One for each column; 0 for a column that earlier ones determine.
    intercept_ : float
        The constant.
    n_iter_ : int
        The solver's steps.

    Examples
    --------
    >>> from formulaq.sklearn import QuantileRegressor
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> QuantileRegressor(alpha=0).fit(data[["income"]], data["foodexp"]).coef_.round(2).tolist()
    [0.56]
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.solver_options = solver_options

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the quantile.

        Parameters
        ----------
        X : array_like or sparse matrix
            Rows x columns.
        y : array_like
            The response.
        sample_weight : array_like, optional
            A weight for each row.

        Returns
        -------
        QuantileRegressor
            Itself.
        """
        _checks.choice("solver", self.solver, _SOLVERS)
        X, y = validate_data(self, X, y, accept_sparse=_SPARSE, dtype=np.float64, y_numeric=True)
        weights = _sample_weights(sample_weight, len(y))
        if np.count_nonzero(weights) == 1:  # the same problem, with the two rows that we need
            twice = np.flatnonzero(weights).repeat(2)
            X, y, weights = (X.tocsr() if hasattr(X, "tocsr") else X)[twice], y[twice], np.ones(2)
        model = self._fitted(X, y, None if (weights == 1).all() else weights)
        (solution,), (params,) = model.solutions, model.params
        if solution.status & (Status.NOT_CONVERGED | Status.SINGULAR):
            warnings.warn(
                "The solver stopped before the optimum.", ConvergenceWarning, stacklevel=2
            )
        self.coef_ = params[int(self.fit_intercept) :].copy()
        self.intercept_ = float(params[0]) if self.fit_intercept else 0.0
        self.n_iter_ = max(int(solution.n_iter), 1)
        return self

    def _fitted(self, X: Any, y: Floats, weights: Floats | None) -> Model:
        taus, _ = _checks.quantiles(_checks.number("quantile", self.quantile, 0, 1))
        alpha = _checks.between("alpha", self.alpha, 0, np.inf)
        intercept = _checks.flag("fit_intercept", self.fit_intercept)
        # Redundant dummies are usual in a pipeline, and there are no errors for doubts to spoil.
        with own_threads(None, X.shape[0] * X.shape[1]), gathered(warn=False) as doubts:
            design = array_design(y, X, intercept, "raise", True, weights=weights)
            if alpha == 0 and design.counts.positive > len(design.spec.terms):
                try:
                    return fit_linear(design, taus, Settings(), doubts)[0]
                except DataError:  # every column is zero, which the lasso takes
                    pass
            return fit_lasso(design, taus, Lasso(alpha, standardize=False), 0, Settings(), doubts)

    def predict(self, X: Any) -> Floats:
        """The fitted quantile at some rows.

        Parameters
        ----------
        X : array_like or sparse matrix
            Rows x columns.

        Returns
        -------
        numpy.ndarray
            A value for each row.
        """
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=_SPARSE, reset=False)
        return X @ self.coef_ + self.intercept_


def _sample_weights(given: Any, n: int) -> Floats:
    if np.ndim(np.asarray(given)) == 0:
        given = np.full(n, 1.0 if given is None else given)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (n,):
        raise ArgumentError(f"sample_weight must have shape ({n},), not {weights.shape}.")
    return weights


class RobustCov(EmpiricalCovariance):
    """`formulaq.robust_cov` as a covariance estimator of scikit-learn.

    Parameters
    ----------
    method : str or estimator
        As in `formulaq.robust_cov`.
    missing : {"raise", "em"}
        ``"em"`` takes NaN in X, under ``method="t"``.

    Attributes
    ----------
    location_, covariance_, precision_ : numpy.ndarray
        The estimate, and the inverse of its covariance.
    support_ : numpy.ndarray
        Whether each row is no outlier.
    dist_ : numpy.ndarray
        The rows' distances, *squared* as in scikit-learn.
    result_ : formulaq.RobustCovariance
        The fit, with its summary and intervals.

    Examples
    --------
    >>> from formulaq.sklearn import RobustCov
    >>> from statsmodels.datasets import engel
    >>> RobustCov().fit(engel.load_pandas().data).location_.round().tolist()
    [909.0, 589.0]
    """

    store_precision = True  # which the base class reads

    def __init__(self, method: str | Estimator = "huber", *, missing: str = "raise") -> None:
        self.method = method
        self.missing = missing

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "em"
        return tags

    def _checked(self, X: Any, reset: bool) -> Floats:
        is_em = _checks.choice("missing", self.missing, ("raise", "em")) == "em"
        finite, least = "allow-nan" if is_em else True, 2 if reset else 1
        return validate_data(
            self,
            X,
            reset=reset,
            dtype=np.float64,
            ensure_all_finite=finite,
            ensure_min_samples=least,
        )

    def fit(self, X: Any, y: None = None) -> Self:
        """Estimate the location and the covariance.

        Parameters
        ----------
        X : array_like
            Rows x columns.
        y : None
            Not used.

        Returns
        -------
        RobustCov
            Itself.
        """
        X = self._checked(X, reset=True)
        self.result_ = result = robust_cov(self._named(X), method=self.method, missing=self.missing)
        self.location_, self.covariance_ = np.array(result.location), np.array(result.cov)
        ellipsoid = result._model.corrected()
        self.precision_ = ellipsoid.A.T @ ellipsoid.A
        self.dist_ = result.mahalanobis(self._named(X)).to_numpy() ** 2
        self.support_ = ~result.outliers(new=self._named(X)).to_numpy() & ~np.isnan(self.dist_)
        return self

    def _named(self, X: Floats) -> Any:
        """So that messages name the user's columns."""
        return dict(zip(self.feature_names_in_, X.T)) if hasattr(self, "feature_names_in_") else X

    def mahalanobis(self, X: Any) -> Floats:
        """The distances of some rows, *squared* as in scikit-learn.

        Parameters
        ----------
        X : array_like
            Rows x columns.

        Returns
        -------
        numpy.ndarray
            A value for each row.
        """
        check_is_fitted(self)
        return self.result_.mahalanobis(self._named(self._checked(X, reset=False))).to_numpy() ** 2


class EllipticEnvelope(OutlierMixin, RobustCov):
    """Detects outliers by their robust distance, as scikit-learn's EllipticEnvelope does.

    Parameters
    ----------
    method : str or estimator
        As in `formulaq.robust_cov`.
    contamination : float
        The share of the rows of the fit that are called outliers, up to 0.5.
    missing : {"raise", "em"}
        As in `RobustCov`.

    Attributes
    ----------
    offset_ : float
        The score that divides outliers from the rest. It also has the attributes of `RobustCov`.

    Examples
    --------
    >>> from formulaq.sklearn import EllipticEnvelope
    >>> from statsmodels.datasets import engel
    >>> int((EllipticEnvelope().fit_predict(engel.load_pandas().data) == -1).sum())
    24
    """

    def __init__(
        self, method: str | Estimator = "mm", *, contamination: float = 0.1, missing: str = "raise"
    ) -> None:
        super().__init__(method, missing=missing)
        self.contamination = contamination

    def fit(self, X: Any, y: None = None) -> Self:
        """Estimate the covariance, and set the offset.

        Parameters
        ----------
        X : array_like
            Rows x columns.
        y : None
            Not used.

        Returns
        -------
        EllipticEnvelope
            Itself.
        """
        share = _checks.number("contamination", self.contamination)
        _checks.between("contamination", share, 0, 0.5)
        super().fit(X)
        self.offset_ = float(np.nanquantile(-self.dist_, share))
        return self

    def score_samples(self, X: Any) -> Floats:
        """Minus the squared distances.

        Parameters
        ----------
        X : array_like
            Rows x columns.

        Returns
        -------
        numpy.ndarray
            The lower, the farther out.
        """
        return -self.mahalanobis(X)

    def decision_function(self, X: Any) -> Floats:
        """The scores less `offset_`.

        Parameters
        ----------
        X : array_like
            Rows x columns.

        Returns
        -------
        numpy.ndarray
            Negative for an outlier.
        """
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Ints:
        """Which rows are outliers.

        Parameters
        ----------
        X : array_like
            Rows x columns.

        Returns
        -------
        numpy.ndarray
            -1 for an outlier, and 1 for any other row.
        """
        return np.where(self.decision_function(X) < 0, -1, 1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The share of rows whose label `predict` gets right.

        Parameters
        ----------
        X : array_like
            Rows x columns.
        y : array_like
            The true labels, 1 or -1.
        sample_weight : array_like, optional
            A weight for each row.

        Returns
        -------
        float
            The accuracy.
        """
        return float(np.average(self.predict(X) == np.asarray(y), weights=sample_weight))
