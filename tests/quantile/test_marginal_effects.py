"""Marginal effects against derivatives by hand, and against differences of predictions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import formulaq as fq
from tests.data import made_up, real


@pytest.fixture
def data():
    data = made_up(600).assign(k=lambda d: d.firm % 3, big=lambda d: d.z > 0.5)
    data.loc[3, "x"], data.loc[4, "w"] = np.nan, 0.0
    return data


def test_slopes_and_contrasts_are_the_combinations_by_hand(data):
    formula = "y ~ log(x) + I(x^2) + z * g + x:z + offset(3 * z)"
    fits = fq.quantreg(formula, data, [0.3, 0.6], weights="w", cov_type="robust")
    rows = data.dropna()

    def mean(values):
        return np.average(values, weights=rows.w)

    by_hand = {
        "x": {"log(x)": mean(1 / rows.x), "I(x^2)": 2 * mean(rows.x), "x:z": mean(rows.z)},
        "z": {"z": 1, "x:z": mean(rows.x), **{f"z:g[T.{g}]": mean(rows.g == g) for g in "bc"}},
        **{f"g[T.{g}]": {f"g[T.{g}]": 1, f"z:g[T.{g}]": mean(rows.z)} for g in "bc"},
    }
    effects = pickle.loads(pickle.dumps(fits.get_margeff(alpha=0.1)))
    labels = {":".join(sorted(term.split(":"))): term for term in fits.params.index}
    for fit in fits:
        R = (
            pd.DataFrame(by_hand)
            .T.fillna(0)
            .rename(columns=lambda t: labels[":".join(sorted(t.split(":")))])
        )
        expected = fit.t_test(R).tidy(0.1).to_numpy() + np.outer([0, 3, 0, 0], [1, 0, 0, 0, 1, 1])
        found = effects.tidy().query("tau == @fit.tau").set_index("term").loc[list(by_hand)]
        assert_allclose(
            found[["estimate", "std_error", "lower", "upper"]], expected[:, [0, 1, 4, 5]], rtol=1e-5
        )
    assert "reference level" in effects.summary().as_text()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ bs(x, df=5) + z",
        "y ~ ns(x, df=3) * g",
        "y ~ poly(x, 3) + x:k | k",
        "y ~ scale(x) + C(firm) * x",
    ],
)
@pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")
def test_a_slope_is_the_mean_change_in_the_predictions(data, formula):
    fit, rows = fq.quantreg(formula, data, cov_type="none"), data.dropna()
    up, down = ((rows.x + h).clip(rows.x.min(), rows.x.max()) for h in (1e-6, -1e-6))
    slopes = (fit.predict(rows.assign(x=up)) - fit.predict(rows.assign(x=down))) / (up - down)
    assert_allclose(fit.get_margeff().margeff["x"], slopes.mean(), rtol=1e-5)
    at = fit.predict(rows.assign(x=2.5 + 1e-6)) - fit.predict(rows.assign(x=2.5 - 1e-6))
    assert_allclose(fit.get_margeff({"x": 2.5}).margeff["x"], at.mean() / 2e-6, rtol=1e-5)


def test_each_kind_of_factor_gets_contrasts(data):
    formula = "y ~ relevel(g, ref='b') * z + C(k, Sum) + big + cut(x, c(0, 3, 6)) + x"
    fit, rows = fq.quantreg(formula, data, cov_type="bootstrap", n_boot=50, seed=1), data.dropna()
    effects = fit.get_margeff().margeff
    for name, level, reference in [("g", "a", "b"), ("k", 2, 0), ("big", True, False)]:
        change = fit.predict(rows.assign(**{name: level})) - fit.predict(
            rows.assign(**{name: reference})
        )
        assert_allclose(effects[f"{name}[T.{level}]"], change.mean())
    (step,) = fit.params.filter(like="cut").index
    assert_allclose(effects[["x", step]], fit.params[["x", step]])


@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
def test_an_effect_that_does_not_exist_is_no_number(data):
    for formula in (
        "y ~ z + ifelse(k >= 1, 1, 0)",
        "y ~ z + ifelse(x > 3, 1, 0)",
        "y ~ z + sqrt(k)",
    ):
        with pytest.warns(fq.DataWarning, match="no marginal effect"):
            assert fq.quantreg(formula, data).get_margeff().margeff.isna().tolist() == [False, True]
    with pytest.warns(fq.CollinearityWarning):
        fit = fq.quantreg("y ~ x + twice + z + I(3 * z)", data.assign(twice=2 * data.x))
    with pytest.warns(fq.CollinearityWarning, match="x, twice: no marginal effect"):
        assert_allclose(fit.get_margeff().margeff, [np.nan, np.nan, fit.params["z"]])
    for at in ("mean", {"y": 1}, {"x": [1, 2]}):
        with pytest.raises(fq.ArgumentError, match="at "):
            fit.get_margeff(at)


@pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")
def test_every_estimator_has_them(data):
    lasso = fq.quantreg("y ~ x + z + g", data, penalty=fq.Lasso(0.01, exempt="x"))
    for fit in [
        fq.quantreg_arrays(data.y, data[["x", "z"]]),
        fq.quantreg("y ~ x + z", data, cov_type="rank"),
        lasso,
        lasso.post_selection(),
        fq.iv_quantreg("y ~ g | x ~ I(x + z)", data),
        fq.censored_quantreg("y ~ x + z", data, left=4),
        fq.unconditional_quantreg("y ~ x | firm", data),
        fq.moments_quantreg("y ~ x | firm", data),
    ]:
        effects = fit.get_margeff()
        assert_allclose(effects.margeff, fit.params[effects.margeff.index], atol=1e-9)
        assert_allclose(effects.margeff_se["x"], fit.bse["x"])
        assert "x" in effects.summary().as_text()


def test_years_of_experience_on_real_wages():
    data = real("CPS1988")
    fit = fq.quantreg(
        "log(wage) ~ education + experience + I(experience^2)", data, cov_type="robust"
    )
    expected = fit.params["experience"] + 2 * data.experience.mean() * fit.params.iloc[-1]
    assert_allclose(fit.get_margeff().margeff["experience"], expected, rtol=1e-6)
