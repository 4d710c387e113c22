"""Robust centres and scales of each variable in a matrix of variables x rows."""

from collections.abc import Callable

import numpy as np

from formulaq._distributions import NORMAL
from formulaq._types import Floats
from formulaq.covariance import scale_kernel

Scale = Callable[[Floats], Floats]
MAD_OF_NORMAL = 0.6744897501960817
_CAP = 3 * MAD_OF_NORMAL
# The mean of min(z², cap²) for a standard normal z.
_CAPPED_SQUARE = 2 * ((1 - _CAP**2) * NORMAL.cdf(_CAP) - _CAP * NORMAL.pdf(_CAP) + _CAP**2) - 1


def medians(X: Floats) -> Floats:
    """Sorting is vectorised, and several times quicker than np.median."""
    ordered, n = np.sort(X, axis=1), X.shape[1]
    return (ordered[:, (n - 1) // 2] + ordered[:, n // 2]) / 2


def qn(X: Floats) -> Floats:
    """Rousseeuw and Croux's Qn, unbiased at the normal. Ties can make it zero."""
    n, gaps = X.shape[1], np.empty(len(X))
    scale_kernel.pairwise_gap(np.sort(np.ascontiguousarray(X), axis=1), n // 2 + 1, gaps)
    if n % 2:
        bias = 1.60188 - 2.1284 / n - 5.172 / n**2
    else:
        bias = 3.67561 + 1.9654 / n + 6.987 / n**2 - 77 / n**3
    return 2.21914 * gaps / (1 + bias / n)


def tau_estimates(X: Floats) -> tuple[Floats, Floats]:
    """Maronna and Zamar's location and scale. The scale is zero if most values are tied."""
    middle = medians(X)
    centred = X - middle[:, None]
    mad = medians(np.abs(centred))
    centred /= np.where(mad > 0, mad, np.inf)[:, None]
    weights = (1 - (np.clip(centred, -4.5, 4.5) / 4.5) ** 2) ** 2
    shift = np.einsum("ij,ij->i", weights, centred) / weights.sum(axis=1)
    capped = np.clip(centred - shift[:, None], -3, 3)
    square = np.einsum("ij,ij->i", capped, capped) / (X.shape[1] * _CAPPED_SQUARE)
    return middle + mad * shift, mad * np.sqrt(square)


def tau_scale(X: Floats) -> Floats:
    return tau_estimates(X)[1]


def never_zero(scale: Scale, X: Floats) -> Floats:
    """Where ties make the scale zero, the mean deviation; and 1 for a constant."""
    found = scale(X)
    if (tied := found == 0).any():
        deviations = np.abs(X[tied] - medians(X[tied])[:, None]).mean(axis=1)
        found[tied] = np.where(deviations > 0, deviations, 1.0)
    return found


def pairwise_correlations(Z: Floats, scale: Scale) -> Floats:
    """Gnanadesikan and Kettenring's, of variables whose `scale` is 1."""
    m, n = Z.shape
    first, second = np.triu_indices(m, 1)
    matrix, size = np.eye(m), max(2**16 // n, 1)
    for at in range(0, len(first), size):
        j, k = first[at : at + size], second[at : at + size]
        matrix[j, k] = matrix[k, j] = (scale(Z[j] + Z[k]) ** 2 - scale(Z[j] - Z[k]) ** 2) / 4
    return matrix
