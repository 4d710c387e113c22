"""Robust covariance of correlated columns with 5% outliers."""

import tracemalloc

import numpy as np
import pandas as pd
from sklearn.covariance import MinCovDet
from statsmodels.robust.covariance import cov_tyler

import formulaq as fq
from tests.benchmarks.timing import in_r, show, timed


def contaminated(n, m):
    stream = np.random.default_rng(1)
    values = stream.standard_normal((n, m))
    values[: n // 20] = 3 * values[: n // 20] + 3
    root = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(range(m), range(m))))
    return pd.DataFrame(stream.permutation(values) @ root.T).add_prefix("x")


def rows():
    data = contaminated(200_000, 20)

    def ours(method, **keywords):
        options = fq.CovarianceOptions(tol=1e-6)
        return fq.robust_cov(data, method=method, options=options, **keywords).cov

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


def subset_rows():
    data = contaminated(50_000, 20)
    seconds, _ = timed(lambda: fq.robust_cov(data, method="mcd").cov)
    r = in_r(data, {"methods": ["covMcd"]})["covMcd"]
    yield row("MCD, 50,000 x 20", seconds, "robustbase::covMcd", r["seconds"], "3")
    theirs, _ = timed(lambda: MinCovDet(random_state=0).fit(data))
    yield row("MCD, 50,000 x 20", seconds, "scikit-learn's MinCovDet", theirs, "20")
    data = contaminated(100, 1000)
    seconds, _ = timed(lambda: fq.robust_cov(data, method="mrcd").cov)
    r = in_r(data, {"methods": ["CovMrcd"]})["CovMrcd"]
    yield row("MRCD, 100 x 1,000", seconds, "rrcov::CovMrcd", r["seconds"], "")


def row(name, seconds, peer, theirs, target):
    return [name, f"{seconds:.3g}", f"{peer}, {theirs:.3g}", f"**{theirs / seconds:.1f}**", target]


def main(names):
    parts = [part for part in (rows, subset_rows) if not names or part.__name__ in names]
    show(
        ["method", "formulaq, s", "peer, s", "ratio", "target"],
        (line for part in parts for line in part()),
    )
