"""Maximum likelihood for a multivariate t from incomplete rows, by the EM algorithm."""

import math
from dataclasses import dataclass, replace

import numpy as np

from formulaq._checks import listing
from formulaq._types import Floats
from formulaq.covariance import starts
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.estimators.base import Estimate
from formulaq.covariance.estimators.m import StudentT
from formulaq.covariance.gaps import Gaps
from formulaq.covariance.iteration import Collapsed
from formulaq.covariance.normal import distance_rule, rising_root
from formulaq.covariance.options import CovarianceOptions
from formulaq.covariance.screening import Observations
from formulaq.doubts import doubt
from formulaq.errors import DataError, DataWarning
from formulaq.rows import weighted_gram, whole

_FEW_PAIRS = 10
# An axis this much shorter than its columns' spread is beyond the precision of the completion.
_COLLAPSE = 1e6


@dataclass(frozen=True)
class IncompleteT(StudentT):
    options_used = ("max_iter", "tol", "start_location", "start_a", "monitor")

    def estimate(
        self, data: Observations, divisor: str, normal: bool, options: CovarianceOptions
    ) -> Estimate:
        block, m = whole(data.rows), len(data.names)
        gaps = Gaps(block.X)
        _review_pairs(gaps, block.weights, data.names)
        ellipsoid, n_iter, converged = maximise(data, gaps, self.df, options)
        doubt("Incomplete rows are used, which assumes that cells are missing at random.", None)
        doubt(self.breakdown.format(1 / (m + 1)), None)

        def weights(X: Floats) -> Floats:
            own = Gaps(X)
            return _weights(own.distances(ellipsoid), own.n_observed, self.df)

        correction = _normal_correction(gaps, block.weights, self.df) if normal else 1.0
        method = f"Student t (df={self.df:g}) by EM"
        return Estimate(ellipsoid, method, correction, normal, n_iter, converged, weights)


def maximise(
    data: Observations, gaps: Gaps, df: float, options: CovarianceOptions
) -> tuple[Ellipsoid, int, bool]:
    """The estimate, the steps and whether they converged. An infinite df gives the normal's."""
    counts, m = whole(data.rows).weights, len(data.names)
    current = starts.choose_start(data, options, starts.diagonal_start)
    report = starts.reporter(data, options)
    for iteration in range(1, options.max_iter + 1):
        centred, uncertainty = gaps.completed(current, counts)
        Z = current.A @ centred
        w = counts * _weights(np.linalg.norm(Z, axis=0), gaps.n_observed, df)
        shift = Z @ w / w.sum()
        scatter = weighted_gram(Z - shift[:, None], w) + current.A @ uncertainty @ current.A.T
        try:
            # At the maximum the weights sum to n, and dividing by their sum gets there sooner.
            step = np.tril(np.linalg.inv(np.linalg.cholesky(scatter / w.sum())))
        except np.linalg.LinAlgError:
            raise Collapsed from None
        offset = current.offset + np.linalg.solve(current.A, shift)
        current = replace(current, offset=offset, A=step @ current.A)
        delta = float(max(np.abs(step - np.eye(m)).max(), np.abs(shift).max()))
        report(iteration, delta, current)
        if np.abs(current.A * data.scales).max() > _COLLAPSE:
            raise Collapsed
        if delta < options.tol:
            return current, iteration, True
    return current, options.max_iter, False


def _weights(distances: Floats, n_observed: Floats, df: float) -> Floats:
    if math.isinf(df):
        return np.ones(len(distances))
    return (df + n_observed) / (df + np.nan_to_num(distances) ** 2)


def _review_pairs(gaps: Gaps, counts: Floats, names: list[str]) -> None:
    together = weighted_gram(1.0 * ~gaps.missing, counts)

    def pairs_under(least: float) -> str:
        first, second = np.nonzero(np.triu(together < least - 1e-9, 1))
        return listing(f"{names[j]} and {names[k]}" for j, k in zip(first, second))

    if pairs := pairs_under(3):
        raise DataError(
            f"Some columns are never observed together, or in two rows at most: {pairs}. The data "
            "say nothing of their covariance. Leave one of each pair out."
        )
    if pairs := pairs_under(_FEW_PAIRS):
        doubt(
            f"Under {_FEW_PAIRS} rows have both of {pairs}, so their covariance is rough.",
            DataWarning,
        )


def _normal_correction(gaps: Gaps, counts: Floats, df: float) -> float:
    """The factor that gives normal rows, with these numbers of cells, the right size."""
    totals = np.bincount(gaps.n_observed, counts)
    rules = {int(m): distance_rule(int(m)) for m in np.flatnonzero(totals) if m}

    def excess(factor: float) -> float:
        return sum(
            totals[m] * (masses @ ((df + m) * r**2 / (df / factor + r**2)) - m)
            for m, (r, masses) in rules.items()
        )

    factor = rising_root(excess, 1.0)
    assert factor is not None
    return factor
