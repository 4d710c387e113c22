"""Engel's data in the NAG Library's example, and what R and pyqreg gave on real data."""

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

import formulaq as fq
from tests.data import FIVE, real, recorded

# Intercept and its limits, slope and its limits, V00, V01, V11.
NAG = [
    (110.142, 74.946, 145.337, 0.402, 0.370, 0.433, 319, -0.254, 2.59e-4),
    (95.483, 64.232, 126.735, 0.474, 0.446, 0.502, 252, -0.200, 2.04e-4),
    (81.482, 55.399, 107.566, 0.560, 0.537, 0.584, 175, -0.140, 1.42e-4),
    (62.396, 41.372, 83.421, 0.644, 0.625, 0.663, 114, -0.0907, 9.23e-5),
    (67.351, 26.829, 107.873, 0.686, 0.650, 0.723, 423, -0.337, 3.43e-4),
]
each_model = pytest.mark.parametrize(
    "case", recorded()["models"], ids=lambda case: f"{case['data']}-{case['weights']}"
)


@pytest.mark.parametrize("method", ["auto", "interior-point"])
def test_engel_gives_every_published_digit(engel, method):
    fits = fq.quantreg("food ~ income", engel.round(4), FIVE, method=method)
    for fit, published in zip(fits, NAG):
        table = np.c_[fit.params, fit.conf_int()]
        assert table.round(3).ravel().tolist() == list(published[:6])
        cov = fit.cov_params().to_numpy()[[0, 0, 1], [0, 1, 1]]
        assert [float(f"{value:.3g}") for value in cov] == list(published[6:])
    first = [-23.10718, -38.84219, -61.00711, -77.14462, -99.86551]
    assert_allclose(fits.resid.iloc[0], first, atol=5e-6)


def fitted(case, **keywords):
    taus = [fit["tau"] for fit in case["fits"]]
    return fq.quantreg(
        case["formula"], real(case["data"]), taus, weights=case["weights"], **keywords
    )


@each_model
@pytest.mark.parametrize("method", ["auto", "interior-point"])
def test_estimates_and_fit_measures_match_r(case, method):
    for fit, r in zip(fitted(case, method=method, cov_type="none"), case["fits"]):
        assert r["unique"]
        assert_allclose(fit.params, r["coef"], rtol=1e-7 if method == "auto" else 1e-5)
        for name in ("objective", "prsquared", "aic", "bic"):
            assert_allclose(getattr(fit, name), r[name], rtol=1e-9)


@each_model
@pytest.mark.parametrize("kind", ["iid", "kernel", "hks", "bofinger"])
@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
def test_standard_errors_match_r(case, kind):
    keywords = {"cov_type": "hks", "bandwidth": kind} if kind == "bofinger" else {"cov_type": kind}
    for fit, r in zip(fitted(case, **keywords), case["fits"]):
        assert_allclose(fit.bse, r[kind], rtol=1e-4)


@each_model
def test_rank_intervals_match_r(case):
    for fit, r in zip(fitted(case, cov_type="rank"), case["fits"]):
        widths = np.diff(r["rank"])
        assert np.max(np.abs(fit.conf_int().to_numpy() - r["rank"]) / widths) < 0.03


@each_model
def test_equal_slopes_match_r(case):
    fits = fitted(case, cov_type="hks")
    test, r = fits.test_equal_slopes(), case["equal_slopes"]
    assert (test.df_num, test.df_denom) == (r["ndf"], r["ddf"])
    assert_allclose([test.statistic, test.pvalue], [r["Tn"], r["pvalue"]], rtol=1e-4, atol=1e-12)
    table, r = fits.test_equal_slopes(joint=False), case["equal_slopes_by_term"]
    assert_allclose(table["statistic"], r["Tn"], rtol=1e-4)
    assert_allclose(table["pvalue"], r["pvalue"], rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("case", recorded()["nested"], ids=lambda case: case["data"])
def test_nested_models_match_r(case):
    data, r = real(case["data"]), case["test"]
    test = fq.anova(*(fq.quantreg(case[size], data, cov_type="hks") for size in ("small", "large")))
    assert (test.df_num, test.df_denom) == (r["ndf"], r["ddf"])
    assert_allclose([test.statistic, test.pvalue], [r["Tn"], r["pvalue"]], rtol=1e-4, atol=1e-12)


# pyqreg does not centre the residuals that set its window, so it is an oracle at the median alone.
@pytest.mark.parametrize("case", recorded("pyqreg"), ids=lambda case: case["data"])
@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
def test_clustered_errors_match_pyqreg(case):
    data, tau = real(case["data"]), case["tau"]
    fit = fq.quantreg(case["formula"], data, tau, cluster=case["cluster"])
    if case["data"] == "wagepan":
        assert_allclose(fit.bse, case["bse"], rtol=0.03)
    # In pyqreg, rounding gives each interpolated row its sign, which matters in small samples.
    # Under its signs our H gives its errors.
    below = (fit.resid < 1e-9) & ~data.index.isin(case["rounded_above"])
    _, X = patsy.dmatrices(case["formula"], data, return_type="dataframe")
    scores = X.mul(tau - below, axis=0).groupby(data[case["cluster"]]).sum()
    assert_allclose(np.linalg.norm(scores @ fit.sandwich.H_inv, axis=0), case["bse"], rtol=0.01)
