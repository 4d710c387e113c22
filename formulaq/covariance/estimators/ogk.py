"""Maronna and Zamar's orthogonalised Gnanadesikan-Kettenring estimator."""

import math
from dataclasses import dataclass

import numpy as np

from formulaq._distributions import chi2_above
from formulaq._types import Floats
from formulaq.covariance import scales, subsets
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.estimators.base import Estimate, Estimator
from formulaq.covariance.iteration import Collapsed
from formulaq.covariance.normal import trimming_factor
from formulaq.covariance.options import CovarianceOptions
from formulaq.covariance.screening import Observations
from formulaq.doubts import doubt

_KEPT_SHARE = 0.9


@dataclass(frozen=True)
class OGK(Estimator):
    """Robust covariances of each pair of columns, made positive definite, and reweighted.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> fq.robust_cov(engel.load_pandas().data, method=fq.OGK()).cov.shape
    (2, 2)
    """

    name, calibrates = "ogk", True

    def rows_needed(self, m: int) -> int:
        return 2 * m + 2

    def estimate(
        self, data: Observations, divisor: str, normal: bool, options: CovarianceOptions
    ) -> Estimate:
        Z = (data.repeated()[0] - data.medians[:, None]) / data.scales[:, None]
        m, (centre, whitener) = len(Z), _raw(Z)

        def distances(Z: Floats) -> Floats:
            return np.linalg.norm(whitener @ Z - centre[:, None], axis=0)

        raw = distances(Z)
        limit = np.median(raw**2) * chi2_above(1 - _KEPT_SHARE, m) / chi2_above(0.5, m)
        try:
            kept = subsets.fitted(Z, np.flatnonzero(raw <= math.sqrt(limit)))
        except subsets.ExactFit:
            raise Collapsed from None

        def weights(X: Floats) -> Floats:
            Z = (X - data.medians[:, None]) / data.scales[:, None]
            return 1.0 * (distances(Z) <= math.sqrt(limit))

        doubt(
            "This method looks at pairs of columns, so it can miss outliers that show in no pair, "
            "and a rotation of the columns changes it.",
            None,
        )
        scatter = kept.scatter * (1 - 1 / len(kept.rows))
        return Estimate(
            Ellipsoid.in_units(kept.mean, scatter, data.medians, data.scales),
            f"OGK (reweighted to {len(kept.rows):,} rows)",
            trimming_factor(_KEPT_SHARE, m) if normal else 1.0,
            normal,
            weights=weights,
        )


def _raw(Z: Floats) -> tuple[Floats, Floats]:
    """The centre c and the matrix W for which W z - c is standardised."""
    whitener = np.eye(len(Z))
    for _ in range(2):
        spreads = _positive(scales.tau_scale(Z))
        Z = Z / spreads
        axes = np.linalg.eigh(scales.pairwise_correlations(Z, scales.tau_scale))[1]
        Z, whitener = axes.T @ Z, axes.T @ (whitener / spreads)
    centre, spreads = scales.tau_estimates(Z)
    return centre / _positive(spreads).ravel(), whitener / spreads[:, None]


def _positive(spreads: Floats) -> Floats:
    if spreads.min() < 1e-10:
        raise Collapsed
    return spreads[:, None]
