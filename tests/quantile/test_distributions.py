"""Unconditional quantiles, quantiles via moments and decompositions, against their definitions."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.formula.api import wls

import formulaq as fq
from formulaq.quantile.decomposition.pooling import pooled_quantiles
from tests.data import highs, made_up, real
from tests.simulations.estimators import (
    TAUS,
    Z,
    shifted,
    short_panel,
    treated_panel,
    true_effects,
    two_groups,
)

quiet = pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")


def quantile(values, w, tau):
    order = np.argsort(values)
    below = np.cumsum(np.asarray(w)[order])
    return np.asarray(values)[order][
        np.searchsorted(below, np.multiply(tau, below[-1]) * (1 - 1e-12))
    ]


def test_the_reference_values_of_unconditional_quantiles():
    formula = "log(wage) ~ education + experience + I(experience^2) + ethnicity"
    with pytest.warns(fq.InferenceWarning, match="tau 0.5, 0.9: The response is heaped"):
        fits = fq.unconditional_quantreg(formula, real("CPS1988"), [0.1, 0.5, 0.9])
    assert_allclose(fits.bandwidth, 0.08061987, atol=5e-9)
    assert_allclose(fits.params.loc["education"], [0.05520829, 0.09922863, 0.08849355], atol=5e-9)
    assert_allclose(fits.bse.loc["education"], [0.00372659, 0.00211512, 0.00262194], atol=5e-9)
    assert "0.08062" in fits.summary().as_text() and not any("cross" in n for n in fits.notes)


@pytest.mark.parametrize("effects", ["", "firm", "firm + g"])
@pytest.mark.parametrize("level", [0, 1e6])
def test_it_is_least_squares_on_the_influence_function(frame, effects, level):
    frame["y"], frame.loc[:5, "w"] = frame.y + level, 0.0
    formula = "y ~ x + z" + f" | {effects}" * bool(effects)
    fit = fq.unconditional_quantreg(formula, frame, 0.3, weights="w", bandwidth=0.7)
    fit, q = pickle.loads(pickle.dumps(fit)), quantile(frame.y, frame.w, 0.3)
    f = np.average(np.exp(-(((frame.y - q) / 0.7) ** 2) / 2), weights=frame.w) / (
        0.7 * (2 * np.pi) ** 0.5
    )
    dummies = "".join(f" + C({name})" for name in effects.split(" + ") if name)
    expected = wls(
        f"rif ~ x + z{dummies}", frame.assign(rif=q + (0.3 - (frame.y <= q)) / f), weights=frame.w
    ).fit()
    assert_allclose(fit.params, expected.params[fit.params.index], rtol=1e-7)
    assert_allclose(fit.resid, expected.resid, atol=1e-7)


@pytest.mark.parametrize("keywords", [{}, {"weights": "w", "cluster": "g"}])
def test_its_errors_are_those_of_a_bootstrap_that_redoes_the_density(keywords):
    data = shifted(np.random.default_rng(0), 3000, 150).eval("y = y + 2 * x")
    fits = fq.unconditional_quantreg("y ~ x", data, [0.3, 0.5], **keywords)
    draws = fits.with_cov("bootstrap", n_boot=400, seed=1)
    assert_allclose(fits.bse, draws.bse, rtol=0.15)
    assert_allclose(fits.contrast(0.3, 0.5).std_error, draws.contrast(0.3, 0.5).std_error, rtol=0.2)


def test_the_reference_values_of_quantiles_via_moments():
    with pytest.warns(fq.InferenceWarning, match="jackknife="):
        fits = fq.moments_quantreg(
            "lwage ~ expersq + married + union | nr", real("wagepan"), [0.25, 0.75]
        )
    fits, found = pickle.loads(pickle.dumps(fits)), []
    plain = fits.with_cov("robust", cluster=None)
    for tables in zip(
        *(
            [own.location, own.scale, *(fit.tidy().set_index("term") for fit in own)]
            for own in (fits, plain)
        )
    ):
        found.append(
            np.c_[tables[0].estimate, tables[1].std_error, tables[0].std_error][1:].ravel()
        )
    expected = [
        [0.107343, 0.017083, 0.021785, 0.082762, 0.018839, 0.023762],
        [-0.039483, 0.011078, 0.012567, 0.001157, 0.012256, 0.013739],
        [0.140254, 0.023321, 0.028455, 0.081798, 0.025485, 0.030670],
        [0.073931, 0.014386, 0.018811, 0.083742, 0.016415, 0.021243],
    ]
    assert_allclose(found, expected, atol=5e-7)
    assert "clustered by nr" in fits.summary().as_text() and "scale" in fits.summary().as_text()


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ x | g"])
def test_errors_via_moments_allow_for_a_scale_that_varies_much(formula):
    """The published formula gives a half to three quarters of the true spread here."""
    panels = (treated_panel(np.random.default_rng(seed), 40, 75) for seed in range(400))
    with warnings.catch_warnings(action="ignore", category=fq.InferenceWarning):
        fits = [fq.moments_quantreg(formula, panel, 0.25) for panel in panels]
    estimates, errors = np.array([[fit.params["x"], fit.bse["x"]] for fit in fits]).T
    assert 0.87 < errors.mean() / estimates.std() < 1.15
    assert "mmqreg do not" in " ".join(fits[0].notes)


@quiet
def test_errors_via_moments_match_the_bootstrap_where_the_mean_is_misspecified():
    """The published formula gives a third of the bootstrap's error at 0.25, and twice it at 0.9."""
    fits = fq.moments_quantreg("fare ~ lfare + dist", real("airfare")[::4], [0.25, 0.9])
    draws = fits.with_cov("bootstrap", n_boot=300, seed=1)
    assert_allclose(fits.bse, draws.bse, rtol=0.2)
    first, second = (draws[tau].boot_params["lfare"] for tau in fits.tau)
    assert fits.contrast(0.9, 0.25).std_error["lfare"] == pytest.approx((second - first).std(), 0.2)


def test_a_density_that_the_bandwidth_flattens_is_warned_of():
    stream = np.random.default_rng(0)
    x, is_in_peak = stream.normal(size=2000), stream.random(2000) < 0.3
    y = np.where(is_in_peak, 0.05, 1.0) * (x + stream.normal(size=2000))
    with pytest.warns(fq.InferenceWarning, match="^tau 0.5: The bandwidth smooths over a peak"):
        fq.unconditional_quantreg("y ~ x", {"y": y, "x": x}, [0.1, 0.5])
    assert not fq.unconditional_quantreg("y ~ x", {"y": y, "x": x}, bandwidth=0.02).notes


def test_a_decomposition_on_a_heap_says_why_it_has_no_error():
    data = two_groups(np.random.default_rng(0)).assign(y=lambda d: d.y.round() * (d.y > 2.5))
    with pytest.warns(fq.InferenceWarning, match="heaped at this quantile"):
        gap = fq.decompose("y ~ x", data, 0.2, group="group", n_boot=10)
    assert gap.bse["composition"].isna().all()


def by_definition(data, right, tau):
    location = wls(f"y ~ {right}", data, weights=data.w).fit()
    scale = wls(f"size ~ {right}", data.assign(size=location.resid.abs()), weights=data.w).fit()
    return location, scale, quantile((location.resid / scale.fittedvalues).to_numpy(), data.w, tau)


@quiet
@pytest.mark.parametrize("effects", ["", "firm", "g + firm"])
def test_moments_follow_their_definition_without_singletons(frame, effects):
    lone = frame.head(2).assign(firm=[100, 101])
    data = pd.concat([frame, lone], ignore_index=True) if effects else frame
    fit = fq.moments_quantreg("y ~ x + z" + f" | {effects}" * bool(effects), data, 0.3, weights="w")
    dummies = "".join(f" + C({name})" for name in effects.split(" + ") if name)
    location, scale, q = by_definition(frame, f"x + z{dummies}", 0.3)
    assert_allclose(fit.params, (location.params + q * scale.params)[fit.params.index], rtol=1e-8)
    assert_allclose(fit.predict(frame), location.fittedvalues + q * scale.fittedvalues, rtol=1e-8)
    assert fit.nobs == 400 and ("2 alone in a group" in fit.summary().as_text()) == bool(effects)


@quiet
@pytest.mark.parametrize("length", [10, 7])
def test_the_jackknife_follows_its_definition_in_any_order_of_rows(length):
    data = short_panel(np.random.default_rng(0), 30, length)
    cuts = {length // 2, (length + 1) // 2}
    halves = [half for cut in cuts for half in (data[data.t < cut], data[data.t >= cut])]
    (location, scale, q), *parts = (by_definition(own, "x + C(g)", 0.27) for own in (data, *halves))
    mean = np.average(
        [(own.params["x"], at) for _, own, at in parts], axis=0, weights=list(map(len, halves))
    )
    mixed = data.assign(day=pd.to_datetime(data.t, unit="D")).sample(frac=1, random_state=0)
    fit = fq.moments_quantreg("y ~ x | g", mixed, 0.27, weights="w", jackknife="day")
    assert_allclose(
        fit.params, location.params["x"] + (2 * q - mean[1]) * (2 * scale.params["x"] - mean[0])
    )


@quiet
def test_the_jackknife_cuts_the_bias_and_the_bootstrap_agrees():
    panels = [short_panel(np.random.default_rng(seed), 300, 10) for seed in range(25)]
    plain, corrected = (
        np.mean([fq.moments_quantreg("y ~ x | g", d, 0.25, jackknife=t).params for d in panels])
        - 1
        - Z[0]
        for t in (None, "t")
    )
    assert plain > 0.04 and abs(corrected) < plain / 2
    fit = fq.moments_quantreg("y ~ x | g", panels[0], 0.25)
    assert_allclose(fit.with_cov("bootstrap", n_boot=100, seed=1).bse, fit.bse, rtol=0.25)


def test_scales_that_are_not_positive_are_counted_and_quantreg_points_here(frame):
    frame["y"] = frame.z * (frame.x > 4.5) * 9 + frame.w / 9
    count = int(
        (
            wls("size ~ x", frame.assign(size=wls("y ~ x", frame).fit().resid.abs()))
            .fit()
            .fittedvalues
            <= 0
        ).sum()
    )
    with pytest.warns(fq.InferenceWarning, match=f"not positive in {count} rows"):
        fq.moments_quantreg("y ~ x", frame)
    with pytest.warns(fq.InferenceWarning, match="moments_quantreg"):
        fq.quantreg("y ~ x | firm", made_up(400).assign(firm=np.arange(400) // 4), cov_type="none")


@given(st.integers(0, 999), st.sampled_from([1, 30, 4000]), st.booleans(), st.booleans())
def test_pooled_quantiles_are_those_of_all_values(seed, n, tied, wild):
    stream = np.random.default_rng(seed)
    X, coefs, w = (
        stream.normal(size=(2, n)),
        stream.normal(size=(100, 2)),
        stream.exponential(size=n),
    )
    X, coefs = (X.round(), coefs.round()) if tied else (X, coefs)
    X[0, 0], taus = 1e12 if wild else X[0, 0], np.array([0.9, 0.001, 0.3, 0.3001, 0.5])
    assert_allclose(
        pooled_quantiles(X, w, coefs, taus),
        quantile((coefs @ X).ravel(), np.tile(w, 100), taus),
        rtol=1e-12,
    )


@quiet
def test_a_decomposition_follows_its_definition():
    data = two_groups(np.random.default_rng(0), 160)
    gap = fq.decompose("y ~ x", data, TAUS, group="group", weights="w", n_boot=0)
    parts, grid = [own for _, own in data.groupby("group")], np.arange(0.005, 1, 0.01)
    designs = [np.c_[np.ones(len(own)), own.x] for own in parts]
    coefs = [
        np.array([highs(own.y, X, u, own.w)[1] for u in grid]) for own, X in zip(parts, designs)
    ]
    low, mixed, high = (
        quantile((coefs[model] @ designs[rows].T).ravel(), np.tile(parts[rows].w, 100), TAUS)
        for model, rows in ((0, 0), (0, 1), (1, 1))
    )
    assert_allclose(gap.effects, np.c_[high - low, high - mixed, mixed - low], atol=1e-9)
    turned = fq.decompose(
        "y ~ .",
        data[["y", "x", "group"]],
        TAUS,
        group="group",
        reference=True,
        weights=data.w,
        n_boot=0,
    )
    assert_allclose(turned.effects.total, -gap.effects.total)


def test_engels_counterfactual_has_its_reference_values(engel):
    moved = engel.assign(income=engel.income.mean() + 0.75 * (engel.income - engel.income.mean()))
    data = pd.concat([engel.assign(g=0), moved.assign(g=1)], ignore_index=True)
    gap = fq.decompose("food ~ income", data, [0.1, 0.5, 0.9], group="g", n_boot=0)
    assert_allclose(gap.effects.composition, [55.83444, 17.21767, -77.75390], atol=1e-5)


def test_unequal_groups_find_the_truth_with_repeatable_bands():
    data = two_groups(np.random.default_rng(3), 8000)
    gap, again = (
        fq.decompose("y ~ x", data, TAUS, group="group", n_boot=12, seed=1, n_jobs=n)
        for n in (1, 2)
    )
    assert_array_equal(pickle.loads(pickle.dumps(gap)).bse, again.bse)
    assert (abs(gap.effects - true_effects(Z)) < 3.5 * gap.bse).all().all()
    assert (gap.conf_int(uniform=True).upper >= gap.conf_int().upper).all()
    assert_allclose(gap.quantiles.other, gap.quantiles.other_sample, atol=0.08)
    assert len(gap.plot()) == 3 and "group = True (2,000 rows) less" in gap.summary().as_text()


def test_groups_that_barely_overlap_are_warned_of(frame):
    with pytest.warns(fq.InferenceWarning, match="barely overlap"):
        fq.decompose("y ~ x + z", frame, group=frame.x > 3, n_boot=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fq.decompose("y ~ x", d, group="g"), "two values, and it has 3"),
        (lambda d: fq.decompose("y ~ x + g", d, group=d.g == "c"), r"do not overlap in g\[T.c\]"),
        (lambda d: fq.decompose("y ~ x", d, group=d.z > 0, reference="a"), "False or True"),
        (lambda d: fq.decompose("y ~ x | g", d, group=d.z > 0), "no fixed effects"),
        (lambda d: fq.decompose("y ~ x", d, group=d.index < 2), "2 rows, for 2 terms"),
        (lambda d: fq.decompose("y ~ x", d, group=d.z > 0, n_boot=0).conf_int(), "n_boot was 0"),
        (lambda d: fq.unconditional_quantreg("I(y > 11) ~ x", d), "Give bandwidth="),
        (lambda d: fq.unconditional_quantreg("y ~ x + offset(z)", d), "offset"),
        (lambda d: fq.unconditional_quantreg("y ~ x", d).prsquared, "no meaning"),
        (lambda d: fq.unconditional_quantreg("y ~ x | g", d).get_prediction(), "predict"),
        (lambda d: fq.moments_quantreg("y ~ x | k", d.assign(k=d.index // 2)), "three rows"),
        (lambda d: fq.moments_quantreg("y ~ x | firm", d, jackknife="g"), "order in time"),
        (lambda d: fq.moments_quantreg("y ~ x", d, jackknife="z"), "needs fixed effects"),
        (lambda d: fq.moments_quantreg("y ~ x | g", d, jackknife=True), "column of times"),
        (lambda d: fq.moments_quantreg("y ~ I(z > 2) | g", d, jackknife="z"), "in each half"),
        (lambda d: fq.moments_quantreg("I(2 * x) ~ x", d), "fitted exactly"),
        (lambda d: fq.quantreg("y ~ x", d).location, "moments_quantreg"),
    ],
)
def test_bad_input_is_named(frame, call, message):
    with pytest.raises(fq.FormulaqError, match=message):
        call(frame)
