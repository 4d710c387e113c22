"""A second opinion on an estimator that a cluster of outliers can capture."""

from dataclasses import replace

import numpy as np

from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.estimators.mm import MM, far_out
from formulaq.covariance.iteration import Collapsed
from formulaq.covariance.options import CovarianceOptions
from formulaq.covariance.screening import Observations
from formulaq.doubts import gathered
from formulaq.errors import DataError
from formulaq.rows import Block, MemoryRows, scan, whole

MOST_COLUMNS = 100  # beyond which it would take longer than the fit


def count_masked(data: Observations, ellipsoid: Ellipsoid, cutoff: float) -> float:
    """The rows within the cutoff that MM puts far out. It is fitted to the sample."""
    if data.has_gaps:
        block = whole(data.rows)
        complete = block.select(np.flatnonzero(~np.isnan(block.X).any(axis=0)))
        data = replace(data, rows=MemoryRows(complete), sample=complete)
    m, weight = len(data.names), float(data.sample.weights.sum())
    if min(weight, len(data.sample)) < MM().rows_needed(m):
        return 0.0
    sample = replace(data, rows=MemoryRows(data.sample), weight=weight)
    try:
        with gathered(warn=False):
            second = MM().estimate(sample, "n", True, CovarianceOptions(max_iter=100, tol=1e-4))
    except (Collapsed, DataError):
        return 0.0
    limit = far_out(m, weight)
    return float(data.rows.run(scan(_count, ellipsoid, cutoff, second.ellipsoid, limit)))


def _count(block: Block, own: Ellipsoid, cutoff: float, second: Ellipsoid, limit: float) -> float:
    masked = (own.distances(block.X) <= cutoff) & (second.distances(block.X) > limit)
    return float(np.dot(block.weights, masked))
