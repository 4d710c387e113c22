"""Partial correlations and principal components."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import formulaq as fq
from tests.data import real

CLASSICAL = fq.WeightFunctions(np.ones_like, np.ones_like)


def test_a_partial_correlation_is_that_of_the_residuals_and_has_their_error():
    data = real("Boston")[["medv", "rm", "lstat", "crim"]]
    result, others = fq.robust_cov(data, method=CLASSICAL), np.c_[np.ones(506), data.iloc[:, 2:]]
    residuals = data.iloc[:, :2] - others @ np.linalg.lstsq(others, data.iloc[:, :2])[0]
    pair = fq.robust_cov(residuals, method=CLASSICAL)
    assert_allclose(result.partial_corr.loc["medv", "rm"], pair.corr.iloc[0, 1], rtol=1e-8)
    assert_allclose(
        result.conf_int(of="partial_corr").iloc[0], pair.conf_int(of="corr").iloc[0], atol=5e-4
    )


@pytest.mark.parametrize("standardize", [False, True])
def test_components_diagonalise_the_covariance(standardize):
    data = real("hbk")
    result = fq.robust_cov(data, method="mm")
    every = pickle.loads(pickle.dumps(result.pca(standardize=standardize)))
    matrix, V = result.corr if standardize else result.cov, every.loadings
    assert_allclose(V.T @ matrix @ V, np.diag(every.eigenvals), atol=1e-10)
    assert every.eigenvals.is_monotonic_decreasing and (V.max() == V.abs().max()).all()
    assert_allclose(every.distances["score"], result.distances)
    assert every.outliers.equals(result.outliers())
    two = result.pca(2, standardize=standardize)
    pd.testing.assert_frame_equal(two.transform(data), every.scores.iloc[:, :2])
    assert_allclose(two.distances["orthogonal"], np.linalg.norm(every.scores.iloc[:, 2:], axis=1))
    assert two.outliers[:14].all() and "Cumulative" in two.summary().as_text()
    assert every.plot().get_ylabel() == "orthogonal distance"
    plt.close("all")
    with pytest.raises(fq.ArgumentError, match="at most 4"):
        result.pca(5)


def test_on_dask_scores_are_lazy_and_the_weights_change_counts_as_in_memory():
    data = pd.DataFrame(np.random.default_rng(0).standard_t(3, (900, 3)), columns=list("abc"))
    deltas, scores = [], []
    for frame in (data, dd.from_pandas(data, npartitions=3)):
        records = []
        options = fq.CovarianceOptions(monitor=records.append, tol=1e-5)
        scores.append(fq.robust_cov(frame, method="tyler", options=options).pca().scores)
        deltas.append([record.delta for record in records])
    assert_allclose(*deltas, rtol=1e-5)
    assert_allclose(scores[1].compute(), scores[0], atol=1e-8)
