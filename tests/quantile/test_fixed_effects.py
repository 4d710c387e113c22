"""Absorbed effects against the model with a dummy for each level."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import formulaq as fq
from tests.data import check_loss, highs, made_up, real

quiet = pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")
SLOPES = ["x", "z"]


@pytest.fixture
def panel():
    data = made_up(3000)
    data["firm"] %= 30
    data["year"] = 2000 + np.arange(3000) % 7
    return data.assign(y=data.y + data.firm % 5, x=data.x + data.firm / 10)


@quiet
@settings(max_examples=60)
@given(
    st.integers(0, 1000),
    st.sampled_from([60, 500, 2000]),
    st.sampled_from([2, 6, 40]),
    st.sampled_from([0.1, 0.5, 0.77]),
    st.booleans(),
    st.booleans(),
    st.sampled_from(["x + z | firm", "x | firm + g", "I(z > 0) | firm"]),
)
def test_objective_equals_highs_on_the_dummies(seed, n, length, tau, tied, weighted, right):
    data = made_up(n, seed)
    data["firm"] = np.random.default_rng(seed).integers(n // length + 1, size=n)
    data["y"] = data.y.round() if tied else data.y
    weights = data.w.to_numpy() if weighted else None
    fit = fq.quantreg(f"y ~ {right}", data, tau, weights=weights, cov_type="none")
    X = patsy.dmatrix(right.replace("| firm", "+ C(firm)"), data)
    own = check_loss(fit.resid, tau, data.w if weighted else 1)
    assert not fit.status & 3
    assert_allclose([own, fit.objective], highs(data.y, X, tau, weights)[0], rtol=1e-9)


@pytest.mark.parametrize("effects", ["firm", "year + firm"])
@pytest.mark.parametrize(
    "inference",
    [{"cov_type": kind} for kind in ("iid", "kernel", "hks", "hac", "robust")]
    + [{"cluster": "firm"}, {"cluster": "firm", "cov_type": "robust"}],
)
@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
def test_estimates_and_covariances_equal_the_dummy_fit(panel, effects, inference):
    dummies = " + ".join(f"C({name})" for name in effects.split(" + "))
    fits, full = (
        fq.quantreg(f"y ~ x + z {rest}", panel, [0.3, 0.6], weights="w", **inference)
        for rest in (f"| {effects}", f"+ {dummies}")
    )
    assert fits.params.index.tolist() == SLOPES
    assert (fits.df_resid, fits.df_model) == (full.df_resid, full.df_model)
    assert_allclose(fits.params, full.params.loc[SLOPES], rtol=1e-9)
    assert_allclose(fits.predict(panel.head(50)), full.fittedvalues.head(50), rtol=1e-9)
    assert_allclose(fits.prsquared, full.prsquared)
    index = fits.cov_params().index
    assert_allclose(fits.conf_int(), full.conf_int().loc[index], rtol=1e-6)
    if inference != {"cov_type": "robust"}:  # whose correlation across taus is only close
        assert_allclose(fits.cov_params(), full.cov_params().loc[index, index], rtol=1e-6)
    J, H_inv = fits[0.3].sandwich
    assert_allclose(0.21 * H_inv @ J @ H_inv, fits[0.3].cov_params(), rtol=1e-6)


@pytest.mark.parametrize("draws", [{}, {"boot_method": "weighted"}, {"cluster": "firm"}])
@quiet
def test_bootstrap_draws_equal_the_dummy_fit(panel, draws):
    keywords = {"cov_type": "bootstrap", "n_boot": 8, "seed": 1, "weights": "w", **draws}
    fit = fq.quantreg("y ~ x + z | firm + year", panel, **keywords)
    full = fq.quantreg("y ~ x + z + C(firm) + C(year)", panel, **keywords)
    assert_allclose(fit.boot_params, full.boot_params[SLOPES], rtol=1e-8)


def test_the_wild_bootstrap_and_the_interior_point_method_work(panel):
    fit = fq.quantreg("y ~ x + z | firm", panel)
    assert_allclose(
        fit.with_cov("bootstrap", boot_method="wild", n_boot=60, seed=1).bse, fit.bse, rtol=0.4
    )
    other = fq.quantreg("y ~ x + z | firm", panel, method="interior-point")
    assert_allclose(other.objective, fit.objective, rtol=1e-9)


def test_the_effects_rebuild_the_fit_and_are_counted():
    guns = real("Guns")
    fit = fq.quantreg("log(violent) ~ law + income | year + state", guns, cluster="state")
    effects = fit.fixed_effects
    rebuilt = guns.state.map(effects["state"]) + guns.year.map(effects["year"])
    rebuilt += fit.params.iloc[0] * (guns.law == "yes") + fit.params.iloc[1] * guns.income
    assert_allclose(rebuilt, fit.fittedvalues)
    assert "year (23 levels), state (51 levels)" in fit.summary().as_text()
    with pytest.raises(fq.DataError, match="'Atlantis'"):
        fit.predict(guns.assign(state="Atlantis"))


def test_what_the_effects_absorb_is_dropped_by_name(panel):
    panel["size"], panel["age"] = np.sqrt(panel.firm), panel.year - panel.firm / 7
    panel["region"] = panel.firm // 10
    with pytest.warns(fq.CollinearityWarning, match="size, age"):
        fit = fq.quantreg("y ~ size + x + age | firm + year + region", panel)
    assert_allclose(fit.objective, fq.quantreg("y ~ x | firm + year", panel).objective)
    with pytest.raises(fq.DataError, match="absorbed"):
        fq.quantreg("y ~ size | firm", panel)


def test_effects_may_be_crossed_dated_or_missing(panel):
    panel["day"] = pd.to_datetime(panel.year.astype(str), format="%Y").mask(panel.index < 5)
    fit = fq.quantreg("y ~ x | day:g", panel)
    assert_allclose(fit.objective, fq.quantreg("y ~ x + C(year):g", panel[5:]).objective)
    assert len(fit.fixed_effects["day:g"]) == 21


def test_short_groups_are_warned_of(panel):
    with pytest.warns(fq.InferenceWarning, match="Groups are short"):
        fq.quantreg("y ~ x | firm", panel.assign(firm=panel.index // 4))


@pytest.mark.parametrize("level", [0, 29])
@pytest.mark.parametrize("drop", [True, False])
def test_a_group_with_no_weight_has_no_effect(panel, level, drop):
    fit = fq.quantreg(
        "y ~ x | firm", panel, weights=1.0 * (panel.firm != level), drop_zero_weights=drop
    )
    assert_allclose(fit.params, fq.quantreg("y ~ x | firm", panel[panel.firm != level]).params)
    assert fit.resid.isna().equals(panel.firm == level) and fit.wresid.notna().all()
    assert np.isnan(fit.fixed_effects["firm"][level])


def test_effects_that_dwarf_the_noise_change_no_slope(panel):
    fits = [
        fq.quantreg("y ~ x + z | firm", panel.assign(y=panel.y + size * panel.firm))
        for size in (0, 1e7)
    ]
    assert_allclose(fits[1].params, fits[0].params, rtol=1e-7)
    assert_allclose(fits[1].bse, fits[0].bse, rtol=1e-5)
