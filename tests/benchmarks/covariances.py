"""Robust covariance of 200,000 x 20 correlated rows with 5% outliers, to a tolerance of 1e-6."""

import tracemalloc

import numpy as np
import pandas as pd
from statsmodels.robust.covariance import cov_tyler

import formulaq as fq
from tests.benchmarks.timing import in_r, show, timed


def rows():
    stream = np.random.default_rng(1)
    values = stream.standard_normal((200_000, 20))
    values[:10_000] = 3 * values[:10_000] + 3
    root = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(range(20), range(20))))
    data = pd.DataFrame(stream.permutation(values) @ root.T).add_prefix("x")

    def ours(method, **keywords):
        options = fq.CovarianceOptions(tol=1e-6)
        return fq.robust_cov(data, method=method, options=options, **keywords).cov

    def row(name, seconds, peer, theirs, target):
        return [
            name,
            f"{seconds:.3g}",
            f"{peer}, {theirs:.3g}",
            f"**{theirs / seconds:.1f}**",
            target,
        ]

    r = in_r(data, {"methods": ["cov.trob", "covMcd"]})
    seconds, cov = timed(lambda: ours(fq.StudentT(5), correction="none"))
    np.testing.assert_allclose(cov, r["cov.trob"]["cov"], atol=1e-4)
    yield row("Student t(5)", seconds, "MASS::cov.trob", r["cov.trob"]["seconds"], "20")
    # statsmodels estimates no location, so it is handed ours, outside its time.
    centred = (data - fq.robust_cov(data, method="tyler").location).to_numpy()
    theirs, _ = timed(lambda: cov_tyler(centred, eps=1e-6))
    yield row("Tyler", timed(lambda: ours("tyler"))[0], "statsmodels cov_tyler", theirs, "3")
    yield row("MM", timed(lambda: ours("mm"))[0], "robustbase::covMcd", r["covMcd"]["seconds"], "")
    tracemalloc.start()
    ours("t")
    peak = tracemalloc.get_traced_memory()[1] / (8 * len(data))
    tracemalloc.stop()
    yield ["working memory", f"one copy and {peak - 20:.1f} vectors", "", "", "a few vectors"]


def main(_):
    show(["method", "formulaq, s", "peer, s", "ratio", "target"], rows())
