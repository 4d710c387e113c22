"""Standard errors against numerical influence functions, which know nothing of their formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import formulaq as fq
from formulaq.covariance import inference


def entries(result):
    j, k = np.triu_indices(3)
    return np.r_[
        result.location, result.cov.to_numpy()[j, k], result.corr.to_numpy()[j[j < k], k[j < k]]
    ]


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "huber"},
        {"method": "minimax", "divisor": "weights"},
        {"method": "t"},
        {"method": "mm"},
        {"method": fq.WeightFunctions(lambda r: 8 / (5 + r * r), lambda r: 1 / (1 + r))},
    ],
)
def test_errors_equal_the_influence_of_each_row_on_skewed_data(keywords):
    X = np.random.default_rng(0).gamma(3, size=(90, 3)) @ [[1, 0.5, 0], [0, 1, 0.3], [0, 0, 2]]
    tight = fq.CovarianceOptions(tol=1e-11)
    result = fq.robust_cov(X, options=tight, **keywords)
    nudged = (
        fq.robust_cov(X, weights=1 + 1e-4 * row, options=tight, **keywords) for row in np.eye(90)
    )
    influence = np.array([entries(other) - entries(result) for other in nudged]) / 1e-4
    rtol = 0.03 if isinstance(keywords["method"], fq.WeightFunctions) else 2e-3
    assert_allclose(result.tidy()["std_error"], np.linalg.norm(influence, axis=0), rtol=rtol)


@pytest.mark.parametrize("method", ["huber", "t", "tyler", "mm"])
def test_the_elliptical_shortcut_agrees_on_elliptical_data(method, monkeypatch):
    X = stats.multivariate_t([0, 0, 0], np.eye(3) + 1, df=4, seed=1).rvs(40_000)
    full = fq.robust_cov(X, method=method).tidy()
    monkeypatch.setattr(inference, "_MOST_COLUMNS", 0)
    short = fq.robust_cov(X, method=method)
    assert_allclose(short.tidy()["std_error"], full["std_error"], rtol=0.04)
    assert "elliptically symmetric" in " ".join(short.notes)


def test_limits_are_formed_on_the_log_and_fisher_scales():
    result = fq.robust_cov(np.random.default_rng(0).normal(size=(100, 2)).cumsum(axis=1))
    variance, correlation = (
        result.conf_int(of="cov").loc[("x1", "x1")],
        result.conf_int(0.1, "corr").iloc[0],
    )
    assert_allclose(np.sqrt(variance.prod()), result.cov.iloc[0, 0])
    assert_allclose(np.tanh(np.arctanh(correlation).mean()), result.corr.iloc[0, 1])
    assert_allclose(
        result.conf_int()["upper"], result.location + stats.t.ppf(0.975, 99) * result.bse
    )
