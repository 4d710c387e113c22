"""The MM-estimator: a high-breakdown start, a bisquare S-scale, then an efficient M-step."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from formulaq import _checks
from formulaq._distributions import chi2_above
from formulaq._types import Floats
from formulaq.covariance import starts
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.equations import Equations, bisquare_loss
from formulaq.covariance.estimators.base import Estimate, Estimator
from formulaq.covariance.inference import standard_errors
from formulaq.covariance.normal import distance_rule, rising_root
from formulaq.covariance.options import CovarianceOptions
from formulaq.covariance.outlyingness import is_separate
from formulaq.covariance.screening import Observations
from formulaq.doubts import doubt
from formulaq.errors import DataWarning
from formulaq.rows import Block


@dataclass(frozen=True)
class MM(Estimator):
    """A 50%-breakdown S-estimate, then a bisquare M-step.

    Parameters
    ----------
    efficiency : float
        The least efficiency of its location and shape at the normal distribution.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> fq.robust_cov(data, method=fq.MM(0.9)).converged
    True
    """

    name = "mm"
    options_used = ("max_iter", "tol", "start_location", "start_a", "monitor")
    efficiency: float = 0.95

    def __post_init__(self) -> None:
        _checks.number("efficiency", self.efficiency, 0, 1)

    def rows_needed(self, m: int) -> int:
        return 2 * m + 2  # half of the rows must span all columns

    def estimate(
        self, data: Observations, divisor: str, normal: bool, options: CovarianceOptions
    ) -> Estimate:
        return starts.from_best_start(data, options, partial(self._fit, data, options))

    def _fit(self, data: Observations, options: CovarianceOptions, start: Ellipsoid) -> Estimate:
        s_radius, radius = radii(len(data.names), self.efficiency)
        first = starts.solve(data, _bisquare(s_radius, "S"), start, options)
        final = starts.solve(
            data, _bisquare(radius, "held"), first.ellipsoid, options, first.n_iter
        )
        given = options.start_a is not None
        review(0.0 if given else _masked(data.sample, start, final.ellipsoid), data.weight)
        return Estimate(
            final.ellipsoid,
            f"MM (efficiency {self.efficiency:g})",
            n_iter=first.n_iter + final.n_iter,
            converged=first.converged and final.converged,
            weights=final.weights,
            errors=partial(standard_errors, final=final, first=first),
        )


def review(masked: float, n: float) -> None:
    if masked >= 0.1 and masked * n >= 10:
        doubt(
            f"About {masked:.0%} of the rows stand apart from the rest, yet near enough to draw "
            "the estimate in, so they are not flagged. The data may hold two groups.",
            DataWarning,
        )
    doubt(
        "This method bears up to 50% of outliers. Many outliers inflate its scale, and a large "
        "cluster near the main data may be taken for part of them.",
        None,
    )


def far_out(m: int, n: float) -> float:
    """A distance that clean rows do not reach, even under a fit to the nearer half of few rows."""
    return math.sqrt(chi2_above(1e-4, m)) * (1 + 4 * m / n)


def _masked(sample: Block, start: Ellipsoid, final: Ellipsoid) -> float:
    """The share of rows that the start set apart and the estimate did not. Bisquare weights
    reach far, so a cluster at a moderate distance draws them in. A long tail does not count."""
    m, n = len(sample.X), sample.weights.sum()
    apart = start.distances(sample.X) > far_out(m, n)
    masked = apart & (final.distances(sample.X) ** 2 <= chi2_above(0.025, m))
    if not masked.any():
        return 0.0
    Z = start.standardized(sample.X)
    along = np.median(Z[:, masked], axis=1) @ Z
    return float(sample.weights @ masked / n) if is_separate(along, masked) else 0.0


def _bisquare(radius: float, size: str) -> Equations:
    def u(r: Floats) -> Floats:
        return (1 - np.minimum(r / radius, 1) ** 2) ** 2

    def du(r: Floats) -> Floats:
        return -4 * r / radius**2 * (1 - np.minimum(r / radius, 1) ** 2)

    return Equations(u, u, du, du, size, radius)


def radii(m: int, efficiency: float) -> tuple[float, float]:
    """Of the bisquare with 50% breakdown, and of the one with this efficiency."""
    r, masses = distance_rule(m)
    least = rising_root(lambda c: 0.5 - float(masses @ bisquare_loss(r, c)), 2 * math.sqrt(m))
    assert least is not None

    def surplus(radius: float) -> float:
        # By Stein's identity the mean slopes are moments of u, with no derivative.
        u = _bisquare(radius, "held").u(r)
        location = (masses @ (u * r**2)) ** 2 / (m * masses @ (u * r) ** 2)
        shape = (masses @ (u * r**4)) ** 2 / (m * (m + 2) * masses @ (u * r**2) ** 2)
        return float(min(location, shape if m > 1 else 1.0) - efficiency)

    return least, least if surplus(least) >= 0 else rising_root(surplus, least) or least
