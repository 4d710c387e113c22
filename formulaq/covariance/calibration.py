"""The null law of an estimator's distances: from its table, or from refits to normal rows."""

import math
from contextlib import suppress

import numpy as np

from formulaq._progress import progress_bar
from formulaq._types import Bools, Floats
from formulaq.covariance import cutoffs, small_samples
from formulaq.covariance.cutoffs import Yardstick
from formulaq.covariance.estimators.base import Estimator
from formulaq.covariance.gaps import Gaps
from formulaq.covariance.iteration import Collapsed
from formulaq.covariance.options import CovarianceOptions
from formulaq.covariance.screening import screen
from formulaq.doubts import gathered
from formulaq.errors import DataError, UnavailableError
from formulaq.rows import Block, MemoryRows

# The share beyond a cutoff of 2.5% then has a standard error of about 0.2%.
_ROWS_SIMULATED = 10_000


def enough_for_chi2(m: int) -> int:
    return 80 * (m + 1)


def null_excess(
    estimator: Estimator, n: int, m: int, divisor: str, missing: Bools | None = None
) -> Floats:
    if estimator.is_tabulated(m):
        return small_samples.interpolated(estimator.name, m, n / estimator.rows_needed(m))
    if n > enough_for_chi2(m):
        return np.zeros(len(cutoffs.LEVELS))
    return simulated_excess(estimator, n, m, divisor, missing)


def simulated_excess(
    estimator: Estimator,
    n: int,
    m: int,
    divisor: str = "n",
    missing: Bools | None = None,
    rows: int = _ROWS_SIMULATED,
) -> Floats:
    stream = np.random.default_rng([n, m])  # fixed, so that the flags are a function of the data
    refits, scores = math.ceil(rows / max(n, 25)), []
    with gathered(warn=False), progress_bar("calibrating", refits, " fits", None) as advance:
        for _ in range(refits):
            X = stream.standard_normal((m, n))
            if missing is not None:
                X[missing] = np.nan
            with suppress(Collapsed, DataError):
                scores.append(_scores(estimator, X, divisor))
            advance(1)
    if len(scores) < refits / 2:
        raise UnavailableError("Too few rows to calibrate: most refits to normal rows fail.")
    return cutoffs.excess_of(np.concatenate(scores), m)


def _scores(estimator: Estimator, X: Floats, divisor: str) -> Floats:
    (m, n), gaps = X.shape, Gaps(X)
    data = screen(MemoryRows(Block(X)), [""] * m, n, has_gaps=bool(gaps.missing.any()))
    estimate = estimator.estimate(data, divisor, True, CovarianceOptions(tol=1e-5))
    distances = gaps.distances(estimate.ellipsoid) / math.sqrt(estimate.correction)
    return (estimate.yardstick or Yardstick.of_chi2(gaps.n_observed)).scores(distances)
