"""Robust covariance and outliers: python -m tests.simulations.outliers [clusters | false_flags]

`clusters` needs R with rrcov and jsonlite.
"""

import itertools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import formulaq as fq
from tests.benchmarks.timing import in_r, show

OURS, THEIRS = ["mm", "rocke", "mcd", "ogk", "mrcd"], ["MM", "MCD", "Rocke", "SD"]
ROWS, DISTANCES, REPLICATIONS = {2: 100, 10: 200, 30: 300}, [3, 5, 7, 10, 15, 30], 4


def with_cluster(m, share, spread, distance, number):
    """Rows, and the matrix that makes the clean ones standard normal."""
    stream = np.random.default_rng([m, number])
    Z, count = stream.normal(size=(ROWS[m], m)), round(share * ROWS[m])
    Z[:count] = spread * Z[:count] + distance * np.eye(m)[0]
    # Correlated, since OGK and MRCD would flatter themselves on independent columns.
    mixing = (
        np.linalg.qr(stream.normal(size=(m, m)))[0] @ np.linalg.cholesky(0.5 + 0.5 * np.eye(m)).T
    )
    return Z @ mixing, np.linalg.inv(mixing)


def shape_error(cov, back):
    """tr V - m, for the standardised estimate V at determinant 1."""
    values = np.linalg.eigvalsh(back.T @ np.array(cov) @ back)
    return (values / np.exp(np.log(values).mean())).sum() - len(values)


def worst_errors(cell):
    """The mean over replications, at each method's worst distance."""
    samples = [with_cluster(*cell, d, number) for d in DISTANCES for number in range(REPLICATIONS)]
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        found = [[fq.robust_cov(X, method=name, n_jobs=1).cov for X, _ in samples] for name in OURS]
    stacked = pd.DataFrame(np.vstack([X for X, _ in samples])).add_prefix("x")
    r = in_r(stacked, {"task": "each_sample", "pieces": len(samples), "methods": THEIRS})
    found += [r[name].values() for name in THEIRS]
    errors = [[shape_error(cov, back) for cov, (_, back) in zip(own, samples)] for own in found]
    worst = np.reshape(errors, (len(found), len(DISTANCES), -1)).mean(axis=2).max(axis=1)
    m, share, spread = cell
    numbers = [f"{e:.0f}" if e >= 10 else f"{e:.2g}" for e in worst]
    numbers[worst.argmin()] = f"**{numbers[worst.argmin()]}**"
    return [str(m), f"{share:.0%} {'spread' if spread == 1 else 'tight'}", *numbers]


def clusters():
    cells = itertools.product(ROWS, [0.1, 0.2, 0.3], [0.1, 1])
    with ProcessPoolExecutor() as pool:
        show(
            ["columns", "cluster", *OURS, *(f"R {name}" for name in THEIRS)],
            pool.map(worst_errors, cells),
        )


def flagged(cell):
    """Percentages of the fit's own clean rows, and of fresh ones."""
    (n, m, corr), cells = cell, []
    root = np.linalg.cholesky(corr ** np.abs(np.subtract.outer(range(m), range(m))))
    for name in ("mcd", "rocke", "ogk", "mrcd"):
        stream, shares = np.random.default_rng(1), []
        for _ in range(6000 // n if n >= 2 * m + 2 or name == "mrcd" else 0):
            own, fresh = stream.normal(size=(2, n, m)) @ root.T
            with threadpool_limits(1):
                fit = fq.robust_cov(own, method=name, n_jobs=1)
            shares.append([fit.outliers().mean(), fit.outliers(new=fresh).mean()])
        cells.append("{:.1f} ({:.1f})".format(*100 * np.mean(shares, axis=0)) if shares else "")
    return [f"{n:,} x {m}", *cells]


def false_flags():
    shapes = [(30, 2), (30, 5), (30, 10), (100, 10), (100, 25), (500, 15), (30, 50), (60, 300)]
    with ProcessPoolExecutor() as pool:
        rows = pool.map(flagged, [(n, m, 0.5) for n, m in shapes])
        show(["rows x columns", "mcd", "rocke", "ogk", "mrcd"], rows)


if __name__ == "__main__":
    for part in (clusters, false_flags):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
