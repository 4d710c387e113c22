"""Writes formulaq/covariance/small_samples.json: python -m tests.simulations.small_samples

Name tables to renew only those. "mcd" rests on "mcd factors".
All take about 25 minutes of one core.
"""

import json
import math
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from formulaq._distributions import chi2_above
from formulaq.covariance import calibration, small_samples, subsets
from formulaq.covariance.estimators.base import NAMED
from formulaq.covariance.estimators.mcd import KEPT_SHARE
from formulaq.covariance.normal import trimming_factor

COLUMNS, MULTIPLES = [1, 2, 3, 5, 8, 12, 20, 32, 50], [1, 1.3, 1.8, 2.6, 4, 8, 20]
WIDE_COLUMNS, WIDE_ROWS = (
    [1, 2, 4, 7, 12, 20, 35, 60, 100, 200, 400],
    [8, 12, 20, 32, 50, 80, 130, 250, 500],
)


def log_factors(n, m, h):
    """Those that bring the mean of det^(1/m) to 1, before and after the reweighting."""
    stream, fits = np.random.default_rng([n, m, h]), []
    for _ in range(np.clip(20_000 // (n * m), 4, 1500 if m == 1 else 300)):
        Z, *_ = subsets.standardised(stream.normal(size=(m, n)), subsets.usual_scale(n))
        subset = subsets.fitted(Z, np.arange(n)) if h == n else subsets.least_determinant(Z, h)
        # As a share of the sample covariance's size, whose mean is known: that takes out noise.
        fits.append((Z, subset, subsets.fitted(Z, np.arange(n)).log_det))
    halves = (n - 1 - np.arange(m)) / 2
    classical = 2 / (n - 1) * math.exp(sum(math.lgamma(a + 1 / m) - math.lgamma(a) for a in halves))

    def factor(log_dets):
        sizes = np.exp((np.array(log_dets) - [whole for _, _, whole in fits]) / m)
        return 1 / (classical * sizes.mean())

    raw = factor([subset.log_det for _, subset, _ in fits])
    limit = math.sqrt(chi2_above(1 - KEPT_SHARE, m) * raw)
    kept = [np.flatnonzero(subset.distances <= limit) for _, subset, _ in fits]
    final = factor([subsets.fitted(Z, rows).log_det for (Z, _, _), rows in zip(fits, kept)])
    return np.log([raw / trimming_factor(h / n, m), final / trimming_factor(KEPT_SHARE, m)])


def line(name, cell):
    m, n = cell
    estimator = NAMED[name.split()[0]]()
    with threadpool_limits(1):
        if name == "mcd factors":
            least = (n + m + 1) // 2
            values = np.transpose([log_factors(n, m, h) for h in (n, (n + least) // 2, least)])
        else:
            values = calibration.simulated_excess(
                estimator, n, m, rows=10_000 if m < 30 else 5000 if m < 200 else 3000
            )
    return np.round([n / estimator.rows_needed(m), *values.ravel()], 3).tolist()


def table(name):
    cells = [(m, round(multiple * (2 * m + 2))) for m in COLUMNS for multiple in MULTIPLES]
    if name == "mrcd":
        cells = [(m, n) for m in WIDE_COLUMNS for n in WIDE_ROWS]
    lines = {}
    with ProcessPoolExecutor() as pool:
        for (m, _), found in zip(cells, pool.map(partial(line, name), cells)):
            lines.setdefault(m, []).append(found)
    return lines


if __name__ == "__main__":
    for name in sys.argv[1:] or ["mcd factors", "mcd", "ogk", "rocke", "mrcd"]:
        tables = json.loads(small_samples.PATH.read_text()) | {name: table(name)}
        text = json.dumps(tables, separators=(",", ":"))
        small_samples.PATH.write_text(text.replace("]],", "]],\n").replace("},", "},\n") + "\n")
        small_samples._tables.cache_clear()
        print(name, flush=True)
