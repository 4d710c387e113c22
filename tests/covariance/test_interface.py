"""An estimator may lack weights, standard errors and full rank."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import formulaq as fq
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.estimators.base import Estimate, Estimator


class Classical(Estimator):
    needs_full_rank = False

    def estimate(self, data, divisor, normal, options):
        X = data.sample.X
        return Estimate(Ellipsoid.of(X.mean(axis=1), np.cov(X)), "classical")


@pytest.fixture
def singular(frame):
    return frame.assign(total=frame.x + 1000 * frame.z + 6)[["x", "z", "total", "y"]]


def test_a_bare_estimate_is_reported_plotted_and_stored(singular):
    result = pickle.loads(pickle.dumps(fq.robust_cov(singular, method=Classical())))
    assert_allclose(result.cov, singular.cov(), rtol=1e-8)
    assert "no standard errors" in result.summary().as_text()
    assert result.tidy()[["std_error", "lower", "upper"]].isna().all(axis=None)
    for ask in (lambda: result.bse, result.conf_int, lambda: result.robust_weights):
        with pytest.raises(fq.UnavailableError, match="classical"):
            ask()
    for kind in ("distances", "ellipses", "qq"):
        assert result.plot(kind).collections
    plt.close("all")


def test_distances_under_a_singular_estimate_are_those_within_its_plane(singular):
    result = fq.robust_cov(singular, method=Classical())
    within = fq.robust_cov(singular.drop(columns="total"), method=Classical())
    assert_allclose(result.distances, within.distances, rtol=1e-8)
    assert result.outliers().equals(within.outliers())
    assert (result.mahalanobis(singular.assign(total=singular.total + 1)) > 1000).all()


def test_more_columns_than_rows_reach_an_estimator_that_takes_them():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 9)))
    assert_allclose(fq.robust_cov(wide, method=Classical()).cov, wide.cov(), atol=1e-8)
    with pytest.raises(fq.DataError, match="needs at least"):
        fq.robust_cov(wide)
