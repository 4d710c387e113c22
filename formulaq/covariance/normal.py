"""Expectations over the distance R of a standard normal vector, which tune the weights."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from formulaq._distributions import chi2_above, chi2_cdf
from formulaq._types import Floats


@lru_cache(maxsize=1)
def _panel() -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(4)


def distance_rule(m: int) -> tuple[Floats, Floats]:
    """Points and masses for R in m dimensions. The panels are many, for weights have kinks."""
    nodes, masses = _panel()
    edges = np.linspace(0, np.sqrt(chi2_above(1e-16, m)), 1501)
    r = (edges[:-1, None] + (nodes + 1) / 2 * edges[1]).ravel()
    log_density = (m - 1) * np.log(r) - r * r / 2
    density = np.tile(masses, len(edges) - 1) * np.exp(log_density - log_density.max())
    return r, density / density.sum()


def trimming_factor(share: float, m: int) -> float:
    """Makes the covariance of the nearest `share` of normal rows consistent."""
    return float(share / chi2_cdf(chi2_above(1 - share, m), m + 2))


def rising_root(function: Callable[[float], float], guess: float) -> float | None:
    """Where `function` of a positive number passes upwards through zero, nearest to `guess`."""
    from scipy.optimize import brentq

    above = function(guess) > 0
    near = guess
    for _ in range(100):
        far = near / 1.3 if above else near * 1.3
        if (function(far) > 0) != above:
            return float(brentq(function, *sorted((near, far)), xtol=1e-300, rtol=1e-13))
        near = far
    return None
