"""Coverage of 95% intervals at n = 300: python -m tests.simulations.covariances [replications]"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd

import formulaq as fq
from formulaq.covariance.ellipsoid import correlations
from tests.benchmarks.timing import show

SHAPE = np.array([[1, 0.6, -0.3], [0.6, 2, 0], [-0.3, 0, 0.5]])
METHODS = ["huber", "minimax", "t", "tyler", "mm"]


def draw(df, n, seed):
    stream = np.random.default_rng(seed)
    rows = stream.multivariate_normal(np.zeros(3), SHAPE, n)
    return rows if df is None else rows / np.sqrt(stream.chisquare(df, (n, 1)) / df)


def covers(method, df, scale, number):
    result = fq.robust_cov(draw(df, 300, number), method=method, n_jobs=1)
    table = pd.concat([result.tidy(), result.conf_int(of="partial_corr")], ignore_index=True)
    pairs = [correlations(own)[np.triu_indices(3, 1)] for own in (SHAPE, np.linalg.inv(SHAPE))]
    truth = np.r_[0, 0, 0, scale * SHAPE[np.triu_indices(3)], pairs[0], -pairs[1]]
    inside = ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()
    return [
        inside[part].mean() for part in ([0, 1, 2], [3, 6, 8], [4, 5, 7], [9, 10, 11], [12, 13, 14])
    ]


def main(replications=2000):
    def row(method, df):
        # Under t each method estimates its own multiple of the shape, read off a vast sample.
        scale = (
            1
            if df is None
            else np.mean(
                np.diag(fq.robust_cov(draw(df, 4_000_000, 2**30), method=method).cov)
                / SHAPE.diagonal()
            )
        )
        with ProcessPoolExecutor() as pool:
            runs = list(
                pool.map(partial(covers, method, df, scale), range(int(replications)), chunksize=50)
            )
        return [
            method,
            f"t({df})" if df else "normal",
            *(f"{100 * share:.1f}" for share in np.mean(runs, axis=0)),
        ]

    header = ["method", "data", "location", "variances", "covariances", "correlations", "partial"]
    show(header, (row(method, df) for method in METHODS for df in (None, 4)))


if __name__ == "__main__":
    main(*sys.argv[1:])
