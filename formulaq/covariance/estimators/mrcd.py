"""The minimum regularised covariance determinant of Boudt, Rousseeuw, Vanduffel and Verdonck."""

import math
from dataclasses import dataclass

import numpy as np

from formulaq import _checks
from formulaq._types import Floats, Ints
from formulaq.covariance import scales, subsets
from formulaq.covariance.cutoffs import Yardstick
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.estimators.base import Estimate, Estimator, Support
from formulaq.covariance.iteration import Collapsed
from formulaq.covariance.normal import trimming_factor
from formulaq.covariance.options import CovarianceOptions
from formulaq.covariance.screening import Observations
from formulaq.covariance.subsets import Shrinkage, Subset
from formulaq.doubts import doubt

_CONDITION = 50
_LEAST_SHRINKAGE = 1e-6


@dataclass(frozen=True)
class MRCD(Estimator):
    """The minimum regularised covariance determinant, for any number of columns.

    Parameters
    ----------
    support : float
        The share of rows in the subset, from 0.5 to 1.

    Examples
    --------
    >>> import formulaq as fq
    >>> import numpy as np
    >>> wide = np.random.default_rng(0).normal(size=(20, 50))
    >>> fq.robust_cov(wide, method=fq.MRCD(0.8)).cov.shape
    (50, 50)
    """

    name, needs_full_rank, calibrates = "mrcd", False, True
    support: float = 0.75

    def __post_init__(self) -> None:
        _checks.between("support", self.support, 0.5, 1)

    def rows_needed(self, m: int) -> int:
        return 8

    def is_tabulated(self, m: int) -> bool:
        return self == MRCD()  # with far more columns than rows, the law no longer changes

    def estimate(
        self, data: Observations, divisor: str, normal: bool, options: CovarianceOptions
    ) -> Estimate:
        X, source = data.repeated()
        (m, n), (Z, middle, spreads) = X.shape, subsets.standardised(X, scales.qn)
        h = math.ceil(round(self.support * n, 9))
        try:
            subset, shrinkage = _best_subset(Z, h)
        except subsets.ExactFit:  # only where a subset holds values that swamp the ridge
            raise Collapsed from None
        mean, cov = subsets.moments(Z, subset.rows)
        scatter = shrinkage.ridge * np.eye(m) + shrinkage.factor * cov
        ellipsoid = Ellipsoid.in_units(mean, scatter, middle, spreads)
        is_shrunk = shrinkage.ridge > _LEAST_SHRINKAGE
        note = f"This method bears up to {(n - h) / n:.0%} of outliers."
        doubt(note + " Its shrinkage draws true correlations towards zero too." * is_shrunk, None)
        support = np.zeros(source[-1] + 1, dtype=bool)
        support[source[subset.rows]] = True
        log_det = -2 * float(np.log(ellipsoid.A.diagonal()).sum())
        limit = subset.distances[subset.rows].max() * (1 + 1e-9)
        return Estimate(
            ellipsoid,
            f"MRCD (a subset of {h:,} rows, shrinkage {shrinkage.ridge * is_shrunk:.3g})",
            consistent=not is_shrunk,
            weights=lambda X: 1.0 * (ellipsoid.distances(X) <= limit),
            support=Support(support, log_det, []),
            yardstick=Yardstick.of_distances(_left_out_distances(subset, shrinkage)),
        )


def starting_subsets(Z: Floats, h: int) -> list[Ints]:
    starts = [subsets.nearest(own, h) for own in subsets.starting_distances(Z, scales.qn)]
    if len(Z) < Z.shape[1]:
        return starts
    # Axes that so few rows give say little, so the shortest rows are tried too.
    starts.append(subsets.nearest(np.linalg.norm(Z, axis=0), h))
    return [_exchanged(Z, rows) for rows in starts]


def _exchanged(Z: Floats, rows: Ints) -> Ints:
    """Among wide rows each is near any subset that holds it, so a C-step changes nothing. These
    steps measure every row as if it were outside."""
    ridge = _shrinkage_needed(subsets.moments(Z, rows)[1])
    shrinkage = Shrinkage(ridge, 1 - ridge)
    best = subsets.fitted(Z, rows, shrinkage)
    while True:
        rows = subsets.nearest(_left_out_distances(best, shrinkage), len(rows))
        if (candidate := subsets.fitted(Z, rows, shrinkage)).log_det >= best.log_det:
            return best.rows
        best = candidate


def in_own_span(Z: Floats) -> Floats:
    """Wide rows in the coordinates of their own span, which keeps every distance."""
    if len(Z) <= Z.shape[1]:
        return Z
    axes = np.linalg.svd(Z, full_matrices=False)[0]
    return axes.T @ Z


def _best_subset(Z: Floats, h: int) -> tuple[Subset, Shrinkage]:
    consistency, Z = trimming_factor(h / Z.shape[1], len(Z)), in_own_span(Z)
    starts = starting_subsets(Z, h)
    needed = [_shrinkage_needed(consistency * subsets.moments(Z, rows)[1]) for rows in starts]
    ridge = max(own for own in needed if own <= max(0.1, np.median(needed)))
    shrinkage = Shrinkage(ridge, (1 - ridge) * consistency)
    found = [
        subsets.concentrated(Z, rows, shrinkage)
        for rows, own in zip(starts, needed)
        if own <= ridge
    ]
    return min(found, key=lambda subset: subset.log_det), shrinkage


def _shrinkage_needed(scatter: Floats) -> float:
    values = np.linalg.eigvalsh(scatter)
    if values[-1] < subsets.SINGULAR:
        raise Collapsed
    surplus = max(values[-1] - _CONDITION * max(values[0], 0.0), 0.0)
    return max(float(surplus / (surplus + _CONDITION - 1)), _LEAST_SHRINKAGE)


def _left_out_distances(subset: Subset, shrinkage: Shrinkage) -> Floats:
    """Rows in the subset lie far nearer than the others. Each is measured as if it were outside."""
    h, distances = len(subset.rows), subset.distances.copy()
    own = distances[subset.rows] * h / (h - 1)
    distances[subset.rows] = own / np.sqrt(np.maximum(1 - shrinkage.factor * own**2 / h, 1e-12))
    return distances
