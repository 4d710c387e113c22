"""The parameters of a robust covariance, each with its error and limits."""

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._distributions import t_critical
from formulaq._types import Floats
from formulaq.covariance.ellipsoid import correlations
from formulaq.covariance.inference import StandardErrors
from formulaq.covariance.model import CovarianceModel
from formulaq.errors import UnavailableError

_COLUMNS = ["estimate", "std_error", "lower", "upper"]


def matrix(model: CovarianceModel, of: str) -> Floats:
    ellipsoid = model.estimate.ellipsoid
    if of != "partial_corr":
        cov = model.estimate.correction * ellipsoid.scatter()
        return cov if of == "cov" else correlations(cov)
    if ellipsoid.n_relations:
        raise UnavailableError(
            "A singular covariance has no partial correlations. Leave out a column of each "
            "relation."
        )
    return ellipsoid.partial_corr()


def table(model: CovarianceModel, of: str, alpha: float) -> pd.DataFrame:
    """Errors and limits are NaN for an estimator that has none."""
    _checks.choice("of", of, ("location", "cov", "corr", "partial_corr"))
    names = pd.Index(model.design.spec.terms)
    unknown = np.full((len(names),) * 2, np.nan)
    errors = model.errors() or StandardErrors(unknown[0], unknown, unknown, False, unknown)
    if (error := getattr(errors, of)) is None:
        raise UnavailableError("This result was stored without those errors. Fit again.")
    given = len(names) - 2 if of == "partial_corr" else 0
    df = max(model.n - 1 - given, 1)
    signs = t_critical(alpha, df) * np.array([-1, 1])
    if of == "location":
        estimate = model.estimate.ellipsoid.location
        limits = estimate[:, None] + error[:, None] * signs
        return pd.DataFrame(np.c_[estimate, error, limits], names, _COLUMNS)
    j, k = np.triu_indices(len(names), of != "cov")
    index = pd.MultiIndex.from_arrays([names[j], names[k]], names=["variable", "other"])
    # As in a regression, each column that is held fixed costs a degree of freedom.
    factor = model.estimate.correction if of == "cov" else np.sqrt((df + given) / df)
    value, error = matrix(model, of)[j, k][:, None], factor * error[j, k][:, None]
    with np.errstate(all="ignore"):
        if of == "cov":
            on_log_scale = value * np.exp(error * signs / value)
            limits = np.where((j == k)[:, None], on_log_scale, value + error * signs)
        else:
            limits = np.tanh(np.arctanh(value) + error * signs / (1 - value**2))
    return pd.DataFrame(np.c_[value, error, limits], index, _COLUMNS)
