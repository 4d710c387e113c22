"""Instruments: the defining equations, HiGHS, and figures computed apart from this code."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.api import OLS

import formulaq as fq
from tests.data import check_loss, highs, made_up, real
from tests.simulations.estimators import endogenous

quiet = pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")
CARD = "lwage ~ exper + expersq + black + smsa + south | educ ~ nearc4"


def sample(n=400, seed=0, **keywords):
    stream = np.random.default_rng(seed)
    data = endogenous(stream, n, **keywords).assign(v=stream.normal(size=n))
    return data.assign(e=data.v + data.z / 2 + stream.normal(size=n), k=np.arange(n) % 7)


def columns(data, names):
    return np.c_[np.ones(len(data)), data[names]]


def first_stage_fit(data, endogenous, names, w):
    Z = columns(data, names)
    return Z @ np.linalg.lstsq(Z * w[:, None] ** 0.5, data[endogenous] * w[:, None] ** 0.5)[0]


@quiet
@settings(max_examples=30)
@given(
    st.integers(0, 999),
    st.sampled_from([80, 400, 2500]),
    st.sampled_from([0.2, 0.5, 0.85]),
    st.tuples(*[st.booleans()] * 3),
)
def test_at_the_inverse_estimate_the_instruments_explain_nothing(seed, n, tau, flags):
    (weighted, discrete, two), data = flags, sample(n, seed, strength=2)
    if discrete:
        data = data.assign(d=1.0 * (data.d > 1.5), z=1.0 * (data.z > 0), x=data.x.round())
    w, names = data.w.to_numpy() if weighted else np.ones(n), ["z", "v"][: 1 + two]
    fit = fq.iv_quantreg(f"y ~ x | d ~ {' + '.join(names)}", data, tau, weights=w)
    X = np.c_[columns(data, ["x"]), first_stage_fit(data, ["d"], ["x", *names], w)]
    if not fit.status & fq.Status.UNIDENTIFIED:
        best = highs(data.y - fit.params["d"] * data.d, X, tau, w)[0]
        assert_allclose(check_loss(fit.resid, tau, w), best, rtol=1e-8)
    assert n < 100 or fit.params.notna().all()


@pytest.mark.parametrize(
    "formula", ["y ~ x | d ~ d", "y ~ 1 | d ~ d", "y ~ x + offset(z) | k | d ~ d"]
)
def test_its_own_instrument_gives_the_plain_fit(formula):
    data = sample()
    found = fq.iv_quantreg(formula, data, [0.3, 0.6], weights="w")
    plain = formula.replace(" | d ~ d", "").replace("~", "~ d +")
    expected = fq.quantreg(plain, data, [0.3, 0.6], weights="w", cov_type="robust")
    assert_allclose(found.params, expected.params.loc[found.params.index], rtol=1e-9)
    assert_allclose(found.predict(data), expected.fittedvalues, rtol=1e-8)


@pytest.mark.parametrize("tau", [0.1, 0.5])
@pytest.mark.parametrize("cluster", [None, "g"])
def test_smoothed_estimates_solve_their_equations_and_have_their_sandwich(tau, cluster):
    data = sample(1500, clusters=100)
    fits = fq.iv_quantreg("y ~ x | d + e ~ z + v + I(v^2)", data, [tau, 0.7], cluster=cluster)
    Psi = np.c_[
        columns(data, ["x"]),
        first_stage_fit(data.assign(s=data.v**2), ["d", "e"], ["x", "z", "v", "s"], np.ones(1500)),
    ]
    influences = []
    for fit in fits:
        r = fit.resid.to_numpy()
        assert_allclose((fit.tau - np.clip((1 - r / fit.bandwidth) / 2, 0, 1)) @ Psi, 0, atol=1e-6)
        lower, upper = np.quantile(r, [0.25, 0.75], method="averaged_inverted_cdf")
        h = 0.9 * min(r.std(ddof=1), (upper - lower) / 1.349) * 1500**-0.2
        f = 0.75 * np.maximum(1 - (r / h) ** 2 / 5, 0) / 5**0.5 / h
        own = Psi @ np.linalg.inv(Psi.T * f @ columns(data, ["x", "d", "e"])).T
        influences.append(
            pd.DataFrame(own * (fit.tau - (r < 0))[:, None]).groupby(data.g).sum()
            if cluster
            else own
        )
    taus, L = np.repeat(fits.tau, 4), np.hstack(influences)
    factor = 100 / 99 if cluster else np.minimum.outer(taus, taus) - np.outer(taus, taus)
    assert_allclose(fits.cov_params(), factor * (L.T @ L), rtol=1e-7, atol=1e-12)


def test_cards_returns_to_schooling():
    fits = pickle.loads(pickle.dumps(fq.iv_quantreg(CARD, real("card"), [0.25, 0.5, 0.75])))
    assert_allclose(fits.params.loc["educ"], np.array([0.175, 0.140, 0.115]) - 0.0025, atol=0.0025)
    with pytest.warns(fq.InferenceWarning, match="2 pieces"):
        pieces = fits[0.5].weak_iv_conf_set()
    assert_allclose([pieces.lower[0], pieces.upper[1]], [-0.03, 0.315], atol=0.005)
    assert (
        "F = 17.5 for educ" in fits.summary().as_text() and "Pseudo" not in fits.summary().as_text()
    )


@pytest.mark.parametrize("cluster", [None, "g"])
def test_the_first_stage_is_the_robust_f(cluster):
    data = sample(clusters=50)
    found = fq.iv_quantreg("y ~ x | d ~ z + v", data, cluster=cluster).first_stage.loc["d"]
    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": data.g}} if cluster else {"cov_type": "HC1"}
    )
    expected = (
        OLS(data.d, columns(data, ["x", "z", "v"])).fit(**options).f_test(np.eye(4)[2:]).fvalue
    )
    assert_allclose(found.statistic, expected * (399 / 396 if cluster else 1))
    assert found.df_num == 2


def test_two_terms_that_share_one_good_instrument_are_weak():
    data = sample(1000)
    data["e"] = data.d + np.random.default_rng(5).normal(size=1000)
    with pytest.warns(fq.InferenceWarning, match="weak for d, e"):
        assert fq.iv_quantreg("y ~ x | d + e ~ z + v", data).status & fq.Status.WEAK_INSTRUMENTS


@quiet
def test_the_weak_set_is_the_usual_interval_or_unbounded_or_empty():
    fit = fq.iv_quantreg("y ~ x | d ~ z", sample(4000))
    assert_allclose(fit.weak_iv_conf_set(), fit.conf_int().loc[["d"]], atol=0.5 * fit.bse["d"])
    fits = fq.iv_quantreg("y ~ x | d ~ v", sample(300, seed=1), [0.4, 0.5])
    with pytest.warns(fq.InferenceWarning, match="unbounded"):
        sets = fits.weak_iv_conf_set()
    assert sets.lower[0.5].iloc[0] == -np.inf and sets.index.names == ["tau", "piece"]
    invalid = sample(2000).eval("y = y + v")
    with pytest.warns(fq.InferenceWarning, match="empty"):
        assert fq.iv_quantreg("y ~ x | d ~ z + v", invalid).weak_iv_conf_set().empty


@quiet
def test_a_quantile_with_no_root_is_nan():
    data = made_up(400).assign(
        d=lambda d: 1.0 * (d.index % 10 == 0), z=lambda d: 1.0 * (d.index % 2)
    )
    data["y"] = data.x / 10 + 50 * data.z
    fit = fq.iv_quantreg("y ~ 1 | d ~ z", data)
    assert fit.params.isna().all() and fit.status & fq.Status.UNIDENTIFIED
    assert "do not identify" in fit.summary().as_text()


@pytest.mark.parametrize("method", ["inverse", "smoothed"])
def test_the_bootstrap_agrees_and_units_and_gaps_change_nothing(method):
    data = sample(600)
    fit = fq.iv_quantreg("y ~ x | d ~ z", data, 0.4, method=method)
    assert_allclose(fit.with_cov("bootstrap", n_boot=60, seed=1).bse, fit.bse, rtol=0.35)
    more = pd.concat(
        [data.assign(w=1.0), data.head(9).assign(z=np.nan), data.head(9).assign(w=0.0)],
        ignore_index=True,
    )
    other = fq.iv_quantreg(
        "I(1e3 * y + 1e8) ~ I(x + 1e6) | I(d / 1e3 + 50) ~ I(z * 1e9)",
        more,
        0.4,
        method=method,
        weights="w",
    )
    assert_allclose(
        other.tidy().iloc[2, 2:4].astype(float) / 1e6,
        fit.tidy().iloc[2, 2:4].astype(float),
        rtol=1e-6,
    )


def test_factors_and_fixed_effects():
    data = sample(900).assign(
        arm=lambda d: pd.qcut(d.z, 3, labels=list("abc")), high=lambda d: d.d > 1.5
    )
    found = fq.iv_quantreg("y ~ x | k | high ~ arm", data, 0.4, weights="w")
    expected = fq.iv_quantreg("y ~ x + C(k) | high ~ arm", data, 0.4, weights="w")
    assert "arm[T.b], arm[T.c]" in found.summary().as_text()
    assert_allclose(found.conf_int(), expected.conf_int().loc[found.params.index], rtol=1e-6)
    assert_allclose(found.predict(data[["x", "k", "high"]]), expected.fittedvalues, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ x + d", {}, "needs instruments"),
        ("y ~ x | d + e ~ z", {}, "Too few instruments"),
        ("y ~ x | d ~ I(2 * x + 1)", {}, "adds nothing"),
        ("y ~ x | d ~ z + I(z - x)", {}, r"I\(z - x\) adds nothing"),
        ("y ~ x | k | d ~ sqrt(k)", {}, "adds nothing"),
        ("y ~ x | d ~ x", {}, "both an exogenous term and an instrument"),
        ("y ~ x + d | d ~ z", {}, "both an exogenous term and endogenous"),
        ("y ~ x | I(2 * x) ~ z", {}, "determined by the other"),
        ("y ~ x | d + e ~ z + v", {"method": "inverse"}, "one endogenous column"),
        ("y ~ x | k | d ~ z", {"method": "smoothed"}, r"C\(group\)"),
        ("y ~ x | d ~ z", {"method": "inverse", "bandwidth": 1}, "only to"),
        ("y ~ x | d ~ z", {"cov_type": "iid"}, "'robust'"),
        ("y ~ x | d ~ z", {"q": 0.5}, "tau"),
    ],
)
def test_bad_input_is_named(formula, keywords, message):
    with pytest.raises(fq.FormulaqError, match=message):
        fq.iv_quantreg(formula, sample(), **keywords)


def test_members_without_a_meaning_say_so():
    fit = fq.iv_quantreg("y ~ x | d ~ z", sample())
    for member in ("prsquared", "aic", "objective", "bandwidth", "sandwich", "selected"):
        with pytest.raises(fq.UnavailableError):
            getattr(fit, member)
    with pytest.raises(fq.UnavailableError, match="iv_quantreg"):
        fq.quantreg("y ~ x", sample()).weak_iv_conf_set()


def test_a_heaped_response_is_warned_of_once_unless_it_is_smoothed():
    data = sample(600).assign(y=lambda d: (d.y / 2).round())
    with pytest.warns(fq.InferenceWarning, match="heaped near this quantile"):
        fits = fq.iv_quantreg("y ~ x | d ~ z", data, [0.3, 0.5])
    assert fits[0.5].status == fq.Status.HEAPED and fits.test_equal_slopes().pvalue > 0
    assert not fq.iv_quantreg("y ~ x | d ~ z", data, method="smoothed").notes
