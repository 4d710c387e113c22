"""Covariances against their formulas, and the tests and predictions built on them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import formulaq as fq
from tests.data import FIVE

WITH_A_COVARIANCE = {
    "iid": {},
    "robust": {},
    "kernel": {},
    "hks": {},
    "hac": {"maxlags": 3},
    "cluster": {"cluster": "firm"},
    "bootstrap": {"n_boot": 200, "seed": 1},
}
each_covariance = pytest.mark.parametrize("cov_type", WITH_A_COVARIANCE)


def fits_with(cov_type, data, taus=(0.25, 0.75)):
    return fq.quantreg("y ~ x + z", data, taus, cov_type=cov_type, **WITH_A_COVARIANCE[cov_type])


@pytest.mark.parametrize("cov_type", ["hac", "cluster"])
def test_the_joint_covariance_follows_its_formula(frame, cov_type):
    fits, X = fits_with(cov_type, frame), np.c_[np.ones(400), frame.x, frame.z]
    lags = np.abs(np.subtract.outer(np.arange(400), np.arange(400)))
    linked = (
        np.maximum(1 - lags / 4, 0)
        if cov_type == "hac"
        else np.equal.outer(*[frame.firm.to_numpy()] * 2)
    )
    influence = []
    for fit in fits:
        tau, r, z = fit.tau, fit.resid.round(11).to_numpy(), stats.norm.ppf(fit.tau)
        h = (stats.norm.ppf(0.975) ** 2 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z * z + 1) / 400) ** (
            1 / 3
        )
        span = stats.norm.ppf(tau + h) - stats.norm.ppf(tau - h)
        if cov_type == "hac":
            f = stats.norm.pdf(r, scale=min(r.std(ddof=1), stats.iqr(r) / 1.34) * span)
        else:
            c = stats.median_abs_deviation(r) * span
            f = (abs(r) < c) / (2 * c)
        influence.append(np.linalg.solve(X.T * f @ X, X.T * (tau - (r <= 0))))
    influence = np.vstack(influence)
    assert_allclose(fits.cov_params(), influence @ linked @ influence.T, rtol=1e-7)


@each_covariance
def test_with_cov_equals_a_fresh_fit(frame, cov_type):
    first = fq.quantreg("y ~ x + z", frame, [0.25, 0.75])
    switched = first.with_cov(cov_type, **WITH_A_COVARIANCE[cov_type])
    assert_frame_equal(switched.tidy(), fits_with(cov_type, frame).tidy())
    assert (first.cov_type, switched.cov_type) == ("iid", cov_type)
    assert_allclose(
        first[0.75].with_cov(cov_type, **WITH_A_COVARIANCE[cov_type]).bse, switched.bse[0.75]
    )


@each_covariance
def test_tests_and_contrasts_agree_with_the_joint_covariance(frame, cov_type):
    fits = fits_with(cov_type, frame)
    V, b = fits.cov_params().to_numpy(), fits.params.T.to_numpy().ravel()

    def statistic(R, q=0):
        R = np.array(R, dtype=float)
        return (R @ b - q) @ np.linalg.solve(R @ V @ R.T, R @ b - q) / len(R)

    assert_allclose(np.sqrt(V.diagonal()), fits.bse.T.to_numpy().ravel())
    assert_allclose(fits[0.25].wald_test("x = -2 * z").statistic, statistic([[0, 1, 2, 0, 0, 0]]))
    assert_allclose(fits.wald_test("x = 2").statistic, statistic(np.eye(6)[[1, 4]], 2))
    across = statistic([[0, -1, 0, 0, 1, 0]])
    assert_allclose(fits.wald_test("x[0.75] = x[0.25]").statistic, across)
    assert_allclose(fits.test_equal_slopes("x").statistic, across)
    contrast = fits.contrast(0.75, 0.25)
    assert_allclose(contrast.loc["x", "statistic"] ** 2, across)
    assert_allclose(contrast["estimate"], b[3:] - b[:3])
    assert_allclose(contrast["upper"] - contrast["lower"], 4 * contrast["std_error"], rtol=0.15)
    assert_allclose(fits[0.25].wald_test("z = 0").pvalue, fits.pvalues.loc["z", 0.25])


@pytest.mark.parametrize(
    ("text", "message"),
    [("w = 0", "terms are Intercept, x"), ("x = 0, 2 * x = 1", "contradict"), (3, "text")],
)
def test_a_bad_hypothesis_is_refused(frame, text, message):
    with pytest.raises(fq.FormulaqError, match=message):
        fq.quantreg("y ~ x", frame).wald_test(text)


def test_hypotheses_name_terms_as_the_table_does(frame):
    fit = fq.quantreg("y ~ g + I(x^2) + `a b`", frame.assign(**{"a b": frame.z}))
    test = fit.wald_test(["g[T.b] = g[T.c]", "I(x^2) + `a b` = 0"])
    assert test.df_num == 2 and "F(2, 395)" in repr(test)


def test_anova_finds_nesting_by_the_columns_and_refuses_the_rest(frame):
    small = fq.quantreg("y ~ x", frame)
    by_name = fq.quantreg("y ~ x + I(x^2) + I(x^3)", frame).wald_test("I(x^2) = 0, I(x^3) = 0")
    assert_allclose(
        fq.anova(small, fq.quantreg("y ~ poly(x, 3)", frame)).statistic, by_name.statistic
    )
    for other, message in [
        (
            fq.quantreg("y ~ x + z", frame.assign(z=frame.z.mask(frame.index == 3))),
            "different rows",
        ),
        (fq.quantreg("w ~ x + z", frame), "different rows, responses"),
        (fq.quantreg("y ~ z + w", frame), "not nested"),
        (fq.quantreg("y ~ x + z", frame, 0.3), "different quantiles"),
        (small, "nothing to test"),
    ]:
        with pytest.raises(fq.ArgumentError, match=message):
            fq.anova(small, other)


def test_one_row_mask_serves_terms_weights_and_clusters(frame):
    frame["firm"] = "firm " + frame.firm.astype(str)
    gappy = frame.copy()
    gappy.loc[3, "x"], gappy.loc[5, "w"], gappy.loc[7, "firm"] = np.nan, np.nan, None
    gappy = gappy.sample(frac=1, random_state=0).set_axis(np.arange(400) % 50)
    fit = fq.quantreg("y ~ x", gappy, weights=gappy.w, cluster=gappy.firm)
    clean = fq.quantreg("y ~ x", frame.drop([3, 5, 7]), weights="w", cluster="firm")
    assert_frame_equal(fit.tidy(), clean.tidy())
    assert fit.resid.index.equals(gappy.dropna().index)
    assert "397, weighted (3 dropped for missing values)" in fit.summary().as_text()
    with pytest.raises(fq.DataError, match="x in 1 row"):
        fq.quantreg("y ~ x", gappy, missing="raise")
    with pytest.raises(fq.DataError, match="cluster is missing in 1 row"):
        fq.quantreg("y ~ x", gappy).with_cov(cluster="firm")


def test_few_clusters(frame):
    with pytest.raises(fq.DataError, match="only one cluster"):
        fq.quantreg("y ~ x", frame, cluster=np.ones(400))
    with pytest.warns(fq.InferenceWarning, match="only 3 clusters"):
        fits = fq.quantreg("y ~ x + z", frame, FIVE, cluster="g")
    assert_allclose(fits.pvalues, 2 * stats.t.sf(abs(fits.tvalues), 2))
    with pytest.raises(fq.UnavailableError, match="more clusters"):
        fits.test_equal_slopes()


def test_hac_warns_of_dates_out_of_order(frame):
    frame.index = pd.date_range("2000", periods=400)
    with pytest.warns(fq.InferenceWarning, match="not in order"):
        fq.quantreg("y ~ x", frame.sort_values("z"), cov_type="hac")


def test_a_term_without_a_density_does_not_cost_the_others_theirs(frame):
    frame.loc[0, "g"] = "single"
    with pytest.warns(fq.InferenceWarning, match=r"g\[T.single\]"):
        fit = fq.quantreg("y ~ g + x", frame, cov_type="hks")
    assert fit.bse.isna().tolist() == [False, False, False, True, False]


@each_covariance
def test_predictions_carry_the_covariance(frame, cov_type):
    fits = fits_with(cov_type, frame)
    new = pd.DataFrame({"x": [0.0, np.nan, 2.0], "z": [0.0, 1.0, 1.0]}, index=list("abc"))
    table = fits.get_prediction(new).summary_frame().loc[0.75]
    assert_allclose(table["predicted"], fits.predict(new)[0.75])
    assert_allclose(table.loc["a", ["lower", "upper"]], fits[0.75].conf_int().loc["Intercept"])
    row = np.array([1, 2, 1])
    assert_allclose(table.loc["c", "se"] ** 2, row @ fits[0.75].cov_params() @ row)
    assert table.loc["b"].isna().all()
    assert fits[0.25].get_prediction().conf_int().shape == (400, 2)


@each_covariance
def test_uniform_bands_lie_between_pointwise_and_bonferroni(frame, cov_type):
    fits = fits_with(cov_type, frame, FIVE)
    band = fits.conf_int(uniform=True)
    critical = ((band["upper"] - band["lower"]) / 2).to_numpy() / fits.bse.T.to_numpy().ravel()
    assert critical.min() > 2.2 and critical.max() < 3


@pytest.mark.parametrize("taus", [[0.45, 0.5], [0.1, 0.3, 0.5, 0.7, 0.9]])
@pytest.mark.parametrize("alpha", [0.05, 0.3])
def test_a_uniform_band_holds_with_the_chance_that_it_claims(frame, taus, alpha):
    fits = fits_with("hks", frame, taus)
    band = fits.conf_int(alpha, uniform=True).xs("x", level="term")
    cov = fits.cov_params().xs("x", level="term").xs("x", level="term", axis=1)
    half = (band["upper"] - band["lower"]).to_numpy() / 2
    law = stats.multivariate_t(shape=cov.to_numpy().copy(), df=fits.df_resid, seed=0)
    assert_allclose(law.cdf(half, lower_limit=-half), 1 - alpha, atol=0.008)

    drawn = fits_with("bootstrap", frame, taus)
    band = drawn.conf_int(alpha, uniform=True).xs("x", level="term")
    inside = [fit.boot_params["x"].between(*band.loc[fit.tau]) for fit in drawn]
    assert_allclose(np.all(inside, axis=0).mean(), 1 - alpha, atol=0.011)


def test_rank_intervals_keep_the_tables_shape_and_invert_their_test(engel):
    fit = fq.quantreg("food ~ income", engel, cov_type="rank")
    assert fit.tidy().columns.equals(fq.quantreg("food ~ income", engel).tidy().columns)
    narrow, wide = fit.conf_int(0.2), fit.conf_int()
    assert (wide["lower"] < narrow["lower"]).all() and (narrow["upper"] < wide["upper"]).all()
    edge = wide.loc["income", "upper"]
    for shift, rejects in ((edge + 0.01, True), (edge - 0.01, False)):
        moved = fq.quantreg("food ~ income + offset(shift * income)", engel, cov_type="rank")
        assert (moved.pvalues["income"] < 0.05) == rejects, shift
    with pytest.warns(fq.InferenceWarning, match="unbounded"):
        assert np.isinf(
            fq.quantreg("food ~ 1", engel.head(8), 0.1, cov_type="rank").conf_int().iloc[0, 0]
        )


def test_the_summary_objects_to_iid_only_when_slopes_differ(engel, frame):
    assert "clearly differ" in fq.quantreg("food ~ income", engel, FIVE).summary().as_text()
    assert (
        "differ"
        not in fq.quantreg("food ~ income", engel, FIVE, cov_type="hks").summary().as_text()
    )
    text = fq.quantreg("y ~ x + z + g", frame, FIVE).summary().as_text()
    assert "differ" not in text and "iid (assume" in text


def test_a_clustered_fits_bootstrap_stays_clustered(frame):
    fit, draws = fq.quantreg("y ~ x", frame, cluster="firm"), {"n_boot": 50, "seed": 1}
    for given, cluster in (({}, "firm"), ({"cluster": None}, None)):
        expected = fq.quantreg("y ~ x", frame, cov_type="bootstrap", cluster=cluster, **draws)
        assert_frame_equal(fit.with_cov("bootstrap", **given, **draws).tidy(), expected.tidy())
    assert not hasattr(fit, "boot_params")


def test_dummies_that_stand_in_for_the_intercept_are_not_slopes(frame):
    fits = fq.quantreg("y ~ 0 + g + x", frame, FIVE)
    with pytest.raises(fq.ArgumentError, match="terms="):
        fits.test_equal_slopes()
    assert fits.test_equal_slopes("x").df_num == 4


@pytest.mark.parametrize(("with_weight", "warns"), [(19, True), (20, False)])
def test_clusters_are_counted_where_they_have_weight(frame, with_weight, warns, recwarn):
    frame["w"] = 1.0 * (frame.firm < with_weight)
    fit = fq.quantreg("y ~ x", frame, weights="w", cluster="firm", drop_zero_weights=False)
    assert fit.wald_test("x = 2").df_denom == with_weight - 1
    assert any(f"only {with_weight} clusters" in str(w.message) for w in recwarn) == warns


@pytest.mark.parametrize(
    ("formula", "keywords"), [("y ~ x + z", {"weights": "w"}), ("y ~ x + z + offset(w)", {})]
)
@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
def test_anova_refuses_other_weights_and_offsets(frame, formula, keywords):
    with pytest.raises(fq.ArgumentError, match="different rows, responses or weights"):
        fq.anova(fq.quantreg("y ~ x", frame), fq.quantreg(formula, frame, **keywords))
