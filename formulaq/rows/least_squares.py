"""Least squares on a few dense columns, in memory."""

import numpy as np

from formulaq._types import Floats


def residuals(values: Floats, regressors: Floats, w: Floats) -> Floats:
    """Of one variable, or of each in a matrix. The regressors may be collinear, or none."""
    if not len(regressors):
        return values.copy()
    root = np.sqrt(w)
    regressors = regressors / np.maximum(np.sqrt(regressors**2 @ w), 1e-300)[:, None]
    return values - np.linalg.lstsq((regressors * root).T, (values * root).T)[0].T @ regressors
