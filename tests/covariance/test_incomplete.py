"""Incomplete rows: the t estimator by EM, and flags for every row."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import optimize, stats

import formulaq as fq
from tests.data import real

AIR = real("airquality").iloc[:, :4]


def em(data, **keywords):
    return fq.robust_cov(data, method="t", missing="em", **keywords)


def test_em_maximises_the_likelihood():
    data = (AIR - AIR.mean()).iloc[:, :3] / AIR.std().iloc[:3]
    patterns = [part.dropna(axis=1) for _, part in data.groupby([*map(data.isna().get, data)])]
    lower = np.tril_indices(3)

    def unpacked(theta):
        root = np.zeros((3, 3))
        root[lower] = theta[3:]
        return theta[:3], root @ root.T

    def deviance(theta):
        (location, scatter), total = unpacked(theta), 0.0
        for part in patterns:
            seen = data.columns.get_indexer(part.columns)
            law = stats.multivariate_t(location[seen], scatter[np.ix_(seen, seen)], df=5)
            total -= np.sum(law.logpdf(part.to_numpy()))
        return total

    best = optimize.minimize(deviance, np.r_[0, 0, 0, np.eye(3)[lower]], jac="3-point", tol=1e-7)
    result = em(data, correction="none")
    assert_allclose(result.location, unpacked(best.x)[0], atol=1e-6)
    assert_allclose(result.cov, unpacked(best.x)[1], atol=1e-6)


def test_an_incomplete_row_has_the_distance_and_cutoff_of_its_cells():
    data = pd.concat([AIR, AIR[:1] * np.nan], ignore_index=True)
    result = pickle.loads(pickle.dumps(em(data)))
    assert result.nobs == 153 and result.distances.index.equals(AIR.index)
    for at, row in AIR.iterrows():
        gap = (row - result.location).dropna()
        square = gap @ np.linalg.solve(result.cov.loc[gap.index, gap.index], gap)
        assert_allclose(result.distances[at] ** 2, square)
        assert result.outliers()[at] == (square > stats.chi2.isf(0.025, len(gap)))
    assert_allclose(result.mahalanobis(data), [*result.distances, np.nan])
    assert result.outliers(new=data).tolist() == [*result.outliers(), False]
    assert "missing at random" in result.summary().as_text()
    assert result.pca().scores.notna().all(axis=None) and result.robust_weights.notna().all()
    for kind in ("distances", "ellipses", "qq"):
        assert result.plot(kind).collections
    plt.close("all")


def test_cells_that_are_missing_at_random_do_not_bias_it():
    truth = np.array([[1, 0.7, 0], [0.7, 1, 0.3], [0, 0.3, 1]])
    stream = np.random.default_rng(0)
    X = stream.multivariate_normal([0, 0, 0], truth, 20_000)
    X[(X[:, 0] > 0) & (stream.random(len(X)) < 0.7), 1] = np.nan
    result = em(X)
    assert_allclose(result.location, 0, atol=0.03)
    assert_allclose(result.cov, truth, atol=0.06)
    assert_allclose(result.classical_cov, truth, atol=0.03)
    assert_allclose(result.outliers().mean(), 0.025, atol=0.005)


def test_complete_rows_and_weights_mean_what_they_do_without_em():
    pd.testing.assert_frame_equal(em(AIR.dropna()).tidy(), fq.robust_cov(AIR, method="t").tidy())
    counts = AIR.index % 3
    assert_allclose(
        em(AIR, weights=counts).cov, em(AIR.loc[AIR.index.repeat(counts)]).cov, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            AIR.assign(Wind=AIR.Wind.where(AIR.Ozone.isna())),
            "never observed together.*Ozone and Wind",
        ),
        (AIR.assign(Wind=np.nan), "Wind has no values"),
        (AIR.assign(Wind=2 * AIR.Temp), "collinear"),
        (dd.from_pandas(AIR), "Dask"),
    ],
)
def test_data_that_em_cannot_use_are_refused(data, message):
    with pytest.raises(fq.FormulaqError, match=message):
        em(data)


def test_em_is_for_the_t_estimator():
    with pytest.raises(fq.ArgumentError, match="needs method='t'"):
        fq.robust_cov(AIR, missing="em")


def test_flags_for_the_whole_frame_can_index_it():
    data = real("airquality")
    result = fq.robust_cov(data)
    assert len(data[~result.outliers(new=data)]) == 149
    lazy = result.outliers(new=dd.from_pandas(data, npartitions=2))
    assert lazy.compute().equals(result.outliers(new=data))
    with pytest.raises(fq.ArgumentTypeError, match="new=data"):
        result.outliers(data)
