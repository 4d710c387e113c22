"""The reweighted minimum covariance determinant."""

import math
from dataclasses import dataclass, replace

import numpy as np

from formulaq import _checks
from formulaq._distributions import chi2_above
from formulaq._types import Bools, Floats, Ints
from formulaq.covariance import small_samples, subsets
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.estimators.base import Estimate, Estimator, Support
from formulaq.covariance.iteration import Collapsed
from formulaq.covariance.normal import trimming_factor
from formulaq.covariance.options import CovarianceOptions
from formulaq.covariance.relations import Plane
from formulaq.covariance.screening import Observations
from formulaq.doubts import doubt
from formulaq.errors import DataWarning

KEPT_SHARE = 0.975


@dataclass(frozen=True)
class MCD(Estimator):
    """The minimum covariance determinant, deterministic and reweighted.

    Parameters
    ----------
    support : float, optional
        The share of rows in the subset, from 0.5 to 1. The default and the least is
        (n + m + 1) // 2 of n rows in m columns, which bears the most outliers.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> int(fq.robust_cov(data, method=fq.MCD(0.8)).support.sum())
    188
    """

    name, needs_full_rank, calibrates = "mcd", False, True
    support: float | None = None

    def __post_init__(self) -> None:
        if self.support is not None:
            _checks.between("support", self.support, 0.5, 1)

    def rows_needed(self, m: int) -> int:
        return 2 * m + 2

    def estimate(
        self, data: Observations, divisor: str, normal: bool, options: CovarianceOptions
    ) -> Estimate:
        X, source = data.repeated()
        m, n = X.shape
        h = max(math.ceil(round((self.support or 0) * n, 9)), (n + m + 1) // 2)
        fit = _fit(X, h, data.names)
        if fit.relations:
            count = int(fit.on_plane.sum())
            doubt(
                f"An exact fit: {_checks.listing(fit.relations)} holds in {count:,} of {n:,} rows. "
                "The covariance is singular, and fitted within that plane. Rows off it are "
                "flagged.",
                DataWarning,
            )
        doubt(
            f"This method bears up to {(n - h) / n:.0%} of outliers. From about ten columns on a "
            "tight cluster can capture it; method='rocke' is then safer.",
            None,
        )
        support = np.zeros(source[-1] + 1, dtype=bool)
        support[source[fit.subset]] = True
        return Estimate(
            fit.final,
            f"MCD (a subset of {h:,} rows, reweighted to {fit.n_kept:,})",
            fit.factor if normal else 1.0,
            normal,
            weights=lambda X: 1.0 * (fit.raw.distances(X) <= fit.limit),
            support=Support(support, fit.log_det, fit.relations),
        )


@dataclass(frozen=True)
class _Fit:
    subset: Ints
    log_det: float
    raw: Ellipsoid
    limit: float  # rows within this distance under `raw` are kept
    n_kept: int
    final: Ellipsoid  # of their mean and covariance
    factor: float
    on_plane: Bools
    relations: list[str]


def _fit(X: Floats, h: int, names: list[str]) -> _Fit:
    m, n = X.shape
    Z, middle, spreads = subsets.standardised(X, subsets.usual_scale(n))
    try:
        subset = subsets.least_determinant(Z, h)
        raw_factor, final_factor = small_sample_factors(n, m, h)
        limit = math.sqrt(chi2_above(1 - KEPT_SHARE, m) * trimming_factor(h / n, m) * raw_factor)
        kept = subsets.fitted(Z, np.flatnonzero(subset.distances <= limit))
    except subsets.ExactFit as found:
        return _within(Plane.through(X, found.rows, spreads), X, min(h, len(found.rows)), names)
    return _Fit(
        subset.rows,
        subset.log_det + 2 * float(np.log(spreads).sum()),
        Ellipsoid.in_units(subset.mean, subset.scatter, middle, spreads),
        limit,
        len(kept.rows),
        Ellipsoid.in_units(kept.mean, kept.scatter, middle, spreads),
        trimming_factor(KEPT_SHARE, m) * final_factor,
        np.ones(n, dtype=bool),
        [],
    )


def _within(plane: Plane, X: Floats, h: int, names: list[str]) -> _Fit:
    """The fit to the rows on a plane, in the columns that its relations leave free."""
    on_plane = plane.holds(X)
    rows = np.flatnonzero(on_plane)
    if plane.free.all() or not plane.free.any() or len(rows) < h:
        raise Collapsed
    fit = _fit(X[np.ix_(plane.free, rows)], h, np.array(names)[plane.free].tolist())
    on_plane[rows] = fit.on_plane
    return replace(
        fit,
        subset=rows[fit.subset],
        log_det=-math.inf,
        raw=plane.lifted(fit.raw),
        final=plane.lifted(fit.final),
        on_plane=on_plane,
        relations=plane.equations(names) + fit.relations,
    )


def small_sample_factors(n: int, m: int, h: int) -> tuple[float, float]:
    """Those that make det^(1/m) unbiased at the normal, before and after the reweighting."""
    logs = small_samples.interpolated("mcd factors", m, n / (2 * m + 2)).reshape(2, 3)
    trimmed = (n - h) / max(n - (n + m + 1) // 2, 1)  # the table is for 0, 1/2 and 1
    raw, final = (math.exp(np.interp(trimmed, [0, 0.5, 1], own)) for own in logs)
    return raw, final
