"""Censored responses, against R, Kaplan and Meier, and the plain fit."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.duration.survfunc import SurvfuncRight

import formulaq as fq
from tests.data import check_loss, made_up, real, recorded
from tests.simulations.estimators import censored

quiet = pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")
R = recorded("estimators")


def sample(n=500, seed=0, **keywords):
    return censored(np.random.default_rng(seed), n, **keywords)


@quiet
@pytest.mark.parametrize("case", R["powell"], ids=lambda case: f"{case['data']} {case['tau']}")
def test_powells_objective_is_no_worse_than_rs(case):
    fit = fq.censored_quantreg(
        case["formula"], real(case["data"]), case["tau"], **{case["side"]: case["limit"]}
    )
    clip = np.maximum if case["side"] == "left" else np.minimum
    y, fitted = (
        clip(own, case["limit"]) for own in (fit.fittedvalues + fit.resid, fit.fittedvalues)
    )
    assert_allclose(fit.objective, check_loss(y - fitted, fit.tau))
    assert fit.objective <= case["objective"] * (1 + 1e-4)


@quiet
def test_powell_is_nearly_always_the_global_optimum_on_few_rows():
    excesses = []
    for seed in range(20):
        data = sample(60, seed)
        X, y = np.c_[np.ones(60), data.x], data.top.to_numpy()
        planes = np.array(
            [np.linalg.solve(X[[i, j]], y[[i, j]]) for i, j in itertools.combinations(range(60), 2)]
        )
        best = min(check_loss(y - np.minimum(X @ plane, 1.9), 0.4) for plane in planes)
        excesses.append(fq.censored_quantreg("top ~ x", data, 0.4, right=1.9).objective / best - 1)
    assert (
        min(excesses) > -1e-12
        and np.mean(np.array(excesses) < 1e-9) >= 0.8
        and max(excesses) < 0.02
    )


@pytest.mark.parametrize("how", [{"left": -99}, {"right": 99.0}, {"event": np.ones(400)}])
def test_without_censoring_the_fit_is_the_plain_one(frame, how):
    taus = [0.73, 0.1, 0.4]
    fits = fq.censored_quantreg("y ~ x + z + g", frame, taus, weights="w", **how)
    expected = fq.quantreg("y ~ x + z + g", frame, taus, weights="w", cov_type="robust")
    assert_allclose(fits.params, expected.params, rtol=1e-9)
    assert_allclose(fits.bse, expected.bse, rtol=0.6)


def test_limits_mirror_vary_by_row_and_come_from_both_sides():
    data = sample(3000).assign(limit=1.9, low=lambda d: np.where(d.b, 0.3, -np.inf))
    fit = fq.censored_quantreg("top ~ x + b", data, 0.3, right=1.9)
    mirrored = fq.censored_quantreg("I(-top) ~ x + b", data, 0.7, left=-data.limit)
    assert_allclose(mirrored.params, -fit.params, rtol=1e-9)
    assert_allclose(mirrored.bse, fit.bse, rtol=1e-6)
    shifted = fq.censored_quantreg("I(top + 1e4) ~ x + b + offset(x)", data, 0.3, right=1e4 + 1.9)
    assert_allclose(shifted.params, fit.params + np.array([1e4, -1, 0]), rtol=1e-8)
    both = fq.censored_quantreg("pmax(top, low) ~ x + b", data, 0.3, left="low", right="limit")
    assert_allclose(both.params, [-0.393, 0.869, 0.5], atol=0.12)
    assert f"{(data.top == 1.9).sum()} at the right limit" in " ".join(
        both.summary().as_text().split()
    )
    assert "local" in both.summary().as_text()


def test_a_limit_rounded_to_float32_still_censors():
    data = sample().astype({"top": np.float32})
    assert (
        f"{(data.top > 1.8999).sum()} at the right"
        in fq.censored_quantreg("top ~ x", data, right=1.9).summary().as_text()
    )


@pytest.mark.parametrize("n", [200, 5000])
def test_a_quantile_below_the_limit_everywhere_is_nan(n):
    data = made_up(n).assign(y=np.maximum(np.random.default_rng(1).normal(size=n), 0))
    with pytest.warns(fq.InferenceWarning, match="tau 0.25: The censoring leaves"):
        fits = fq.censored_quantreg("y ~ x + z", data, [0.25, 0.75], left=0)
    assert fits[0.25].params.isna().all() and fits[0.25].status & fq.Status.UNIDENTIFIED
    assert fits[0.25].predict(data).isna().all() and fits[0.75].bse.notna().all()


def test_a_level_that_is_censored_at_the_quantile_is_named(frame):
    frame["y"] = np.maximum(frame.y - 50 * (frame.g == "c"), 0)
    with pytest.warns(fq.InferenceWarning, match="unidentified"):
        assert fq.censored_quantreg("y ~ x + g", frame, left=0).params.isna().all()


def test_peng_and_huang_agree_with_r():
    case, step = R["peng_huang"], 1 / (2 * 575**0.7)
    taus, expected = np.array(case["taus"]), np.array(case["params"])
    fits = fq.censored_quantreg(case["formula"], real("uis"), taus, event="CENSOR")
    assert_allclose(fits.params.drop("SITE"), np.delete(expected, 8, axis=0), atol=0.05)
    # R's estimates are those of a step further up its grid, and SITE's change fast at the median.
    ahead = fq.censored_quantreg(case["formula"], real("uis"), 0.5 + step, event="CENSOR")
    assert_allclose(ahead.params, expected[:, 1], atol=0.05)
    assert "111 on the right" in fits.summary().as_text()


@quiet
def test_a_constant_alone_gives_rs_kaplan_meier_quantiles():
    curve, taus = R["kaplan_meier"], np.arange(1, 95) / 100 + 1e-4
    fits = fq.censored_quantreg("TIME ~ 1", real("uis"), taus, event="CENSOR", cov_type="none")
    assert_array_equal(
        fits.params.iloc[0],
        np.append(curve["times"], np.nan)[np.searchsorted(curve["share"], taus)],
    )


@quiet
@settings(max_examples=25)
@given(st.integers(0, 999), st.sampled_from([15, 120]), st.booleans())
def test_a_constant_alone_gives_kaplan_meier_with_ties_and_weights(seed, n, tied):
    data, taus = sample(n, seed), np.array([0.1037, 0.3011, 0.5019, 0.8023])
    data["time"], w = data.time.round(1) if tied else data.time, data.w.round().to_numpy() + 1
    curve = SurvfuncRight(data.time, data.event, freq_weights=w)
    fits = fq.censored_quantreg("time ~ 1", data, taus, event="event", weights=w, cov_type="none")
    assert_allclose(
        fits.params.iloc[0],
        np.append(curve.surv_times, np.nan)[np.searchsorted(1 - curve.surv_prob, taus)],
    )


def test_durations_beyond_the_follow_up_are_nan():
    data = sample(800)
    data["event"], data["time"] = data.event & (data.time < 1.2), data.time.clip(upper=1.2)
    with pytest.warns(fq.InferenceWarning, match="tau 0.9: .* reach only to about"):
        fits = fq.censored_quantreg("time ~ b", data, [0.9, 0.2], event="event")
    assert fits.params.isna().any().tolist() == [True, False]
    assert fits[0.9].status & fq.Status.UNIDENTIFIED


@pytest.mark.parametrize("how", [{"right": 1.9}, {"event": "event"}])
@pytest.mark.parametrize("cluster", [None, "g"])
def test_errors_agree_with_the_bootstrap_across_quantiles_and_are_stored(how, cluster):
    data, formula = sample(1000, clusters=100), f"{'top' if 'right' in how else 'time'} ~ x + b"
    fits = fq.censored_quantreg(formula, data, [0.4, 0.2], cluster=cluster, **how)
    fits = pickle.loads(pickle.dumps(fits))
    draws, contrast = fits.with_cov("bootstrap", n_boot=50, seed=1), fits.contrast(0.4, 0.2)
    ratios = pd.concat(
        [(fits.bse / draws.bse).stack(), contrast.std_error / draws.contrast(0.4, 0.2).std_error]
    )
    assert 0.8 < ratios.median() < 1.3 and ratios.between(0.6, 1.8).all()
    fits.remove_data()
    assert_allclose(fits.contrast(0.4, 0.2), contrast)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("top ~ x", {}, "Give left= or right="),
        ("top ~ x", {"left": 0, "event": "event"}, "or else event="),
        ("top ~ x", {"left": 5}, "Every row is censored"),
        ("top ~ x", {"left": 1, "right": 0}, "below right"),
        ("top ~ x", {"left": np.nan}, "finite number"),
        ("top ~ x", {"left": "floor"}, "no column named 'floor'"),
        ("top ~ x | g", {"right": 1.9}, r"C\(group\)"),
        ("time ~ x", {"event": np.arange(500) % 2 + 1}, "it holds 2"),
        ("time ~ x", {"event": np.zeros(500)}, "Every row is censored"),
    ],
)
def test_bad_input_is_named(formula, keywords, message):
    with pytest.raises(fq.FormulaqError, match=message):
        fq.censored_quantreg(formula, sample(), **keywords)
