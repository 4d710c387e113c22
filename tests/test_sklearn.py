"""The estimators for scikit-learn: its own checks, its own answers, and the tools around it."""

import inspect

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mapie.regression import ConformalizedQuantileRegressor
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import covariance, linear_model
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import formulaq as fq
from formulaq.sklearn import EllipticEnvelope, QuantileRegressor, RobustCov
from tests.data import check_loss, made_up, real


@pytest.mark.filterwarnings(
    "ignore::formulaq.FormulaqWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)
@pytest.mark.parametrize(
    "estimator",
    [
        QuantileRegressor(),
        QuantileRegressor(alpha=0.01),
        RobustCov(),
        RobustCov("mcd"),
        EllipticEnvelope(),
    ],
    ids=repr,
)
def test_scikit_learns_checks_pass(estimator):
    found = check_estimator(estimator, on_fail=None)
    assert len(found) > 30
    assert [
        (one["check_name"], one["exception"]) for one in found if one["status"] == "failed"
    ] == []


def test_the_keywords_and_defaults_are_scikit_learns():
    ours, theirs = (
        inspect.signature(kind).parameters.values()
        for kind in (QuantileRegressor, linear_model.QuantileRegressor)
    )
    assert [(p.name, p.default, p.kind) for p in ours] == [
        (p.name, p.default, p.kind) for p in theirs
    ]


@settings(max_examples=60)
@given(
    st.integers(0, 1000),
    st.sampled_from([(1, 3), (8, 20), (60, 4), (200, 70)]),
    st.sampled_from([0, 0.02, 1]),
    st.booleans(),
    st.sampled_from([np.array, sparse.csr_matrix, sparse.coo_array]),
)
def test_the_optimum_is_scikit_learns(seed, shape, alpha, intercept, kind):
    stream = np.random.default_rng(seed)
    X = stream.normal(size=shape) * (stream.random(shape) < 4 / shape[1])
    y, w = X[:, 0] + stream.standard_t(3, shape[0]), stream.uniform(0.5, 2, shape[0])
    w[1::5] = 0
    keywords = {"quantile": 0.3, "alpha": alpha, "fit_intercept": intercept}
    fits = [
        own(**keywords).fit(kind(X), y, w)
        for own in (QuantileRegressor, linear_model.QuantileRegressor)
    ]
    losses = [
        check_loss(y - fit.predict(kind(X)), 0.3, w) / w.sum() + alpha * np.abs(fit.coef_).sum()
        for fit in fits
    ]
    assert_allclose(*losses, rtol=1e-8, atol=1e-9)
    if shape == (60, 4):
        assert_allclose(*(np.append(fit.coef_, fit.intercept_) for fit in fits), atol=1e-7)


def test_a_pipeline_is_searched_and_conformalised():
    data = made_up(1500)
    columns = make_column_transformer((StandardScaler(), ["x", "z"]), (OneHotEncoder(), ["g"]))
    pipeline = make_pipeline(columns, QuantileRegressor())
    search = GridSearchCV(pipeline, {"quantileregressor__alpha": [0, 1]}, cv=3).fit(data, data.y)
    assert search.best_params_ == {"quantileregressor__alpha": 0} and search.best_score_ > 0.8
    X, y = data[["x", "z"]].to_numpy(), data.y.to_numpy()
    conformal = ConformalizedQuantileRegressor(QuantileRegressor(alpha=0), confidence_level=0.9)
    conformal.fit(X[:500], y[:500]).conformalize(X[500:1000], y[500:1000])
    limits = conformal.predict_interval(X[1000:])[1][..., 0]
    assert_allclose(
        np.mean((limits[:, 0] <= y[1000:]) & (y[1000:] <= limits[:, 1])), 0.9, atol=0.04
    )


@pytest.mark.parametrize("method", ["mm", "mcd", fq.MRCD(), "ogk", "rocke"])
def test_the_envelope_finds_what_scikit_learns_does(method):
    data = real("hbk").iloc[:, :3]
    ours = EllipticEnvelope(method, contamination=14 / 75).fit(data)
    theirs = covariance.EllipticEnvelope(contamination=14 / 75, random_state=0).fit(data)
    assert ours.score(data, theirs.predict(data)) == 1 and not ours.support_[:14].any()
    assert_allclose(ours.covariance_, fq.robust_cov(data, method=method).cov)
    assert_allclose(ours.dist_, covariance.EmpiricalCovariance.mahalanobis(ours, data))


def test_incomplete_rows_are_taken_under_em():
    data = real("airquality").iloc[:, :4]
    assert np.isfinite(RobustCov("t", missing="em").fit(data).dist_).all()
    with pytest.raises(ValueError, match="NaN"):
        RobustCov("t").fit(data)
