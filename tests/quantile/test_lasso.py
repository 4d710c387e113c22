"""The lasso against HiGHS, R and scikit-learn, its rules, and intervals after selection."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog
from sklearn.linear_model import QuantileRegressor

import formulaq as fq
from formulaq.formula.design import planning
from tests.data import check_loss, made_up, real, recorded
from tests.simulations.estimators import confounded

pytestmark = pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")


def least_objective(y, X, w, tau, penalties):
    """From the dual: each column's score is within its penalty."""
    scores, limits = (
        sparse.vstack([sparse.csr_array(X.T), -sparse.csr_array(X.T)]),
        np.tile(penalties, 2),
    )
    return -linprog(-y, scores, limits, bounds=np.outer(w, [tau - 1, tau])).fun


def deviations(X, w):
    return np.sqrt(np.average((X - np.average(X, axis=0, weights=w)) ** 2, axis=0, weights=w))


def correlated(n, p, seed=0):
    stream = np.random.default_rng(seed)
    X = stream.normal(size=(n, p)) + stream.normal(size=(n, 1))
    data = pd.DataFrame(X, columns=[f"x{j + 1}" for j in range(p)])
    return data.assign(y=X[:, :3] @ [2, -1.5, 1] + stream.standard_t(3, n))


@settings(max_examples=100)
@given(
    seed=st.integers(0, 9999),
    shape=st.sampled_from([(12, 30), (40, 90), (300, 8), (2500, 12)]),
    tau=st.sampled_from([0.05, 0.3, 0.5, 0.9]),
    strength=st.sampled_from([1e-4, 0.003, 0.03, 0.15, 2]),
    flags=st.tuples(*[st.booleans()] * 6),
)
def test_the_objective_is_that_of_highs(seed, shape, tau, strength, flags):
    tied, collinear, weighted, standardize, intercept, exempt = flags
    stream, data = np.random.default_rng(seed), correlated(*shape, seed)
    data = data.round() if tied else data
    y, X = data.pop("y").to_numpy(), data.to_numpy(copy=True)
    if collinear:
        X[:, 4], X[:, 5], X[:, 6] = X[:, 0], X[:, 1] - X[:, 2], 0
    X *= 10.0 ** stream.integers(-2, 3, shape[1])
    w = stream.lognormal(size=len(y)) * (np.arange(len(y)) % 7 > 0) if weighted else np.ones(len(y))
    penalty = fq.Lasso(strength, standardize, ["x2"] * exempt)
    fit = fq.quantreg_arrays(
        y, X, tau, intercept=intercept, weights=w if weighted else None, penalty=penalty
    )
    penalties = strength * w.sum() * (deviations(X, w) if standardize else np.ones(shape[1]))
    penalties[1] *= not exempt
    X, penalties = (
        (np.c_[np.ones(len(y)), X], np.append(0, penalties)) if intercept else (X, penalties)
    )
    assert not fit.status & 3
    assert_allclose(fit.objective, check_loss(y - X @ fit.params, tau, w), rtol=1e-9, atol=1e-11)
    assert_allclose(
        fit.objective + penalties @ fit.params.abs(),
        least_objective(y, X, w, tau, penalties),
        rtol=1e-9,
        atol=1e-11,
    )
    sizes = fit.params.abs() * np.abs(X).max(axis=0)
    assert ((sizes == 0) | (sizes > 1e-9))[penalties > 0].all()


@settings(max_examples=30)
@given(
    seed=st.integers(0, 999),
    effects=st.sampled_from(["firm", "firm + g"]),
    absorb_all=st.booleans(),
    tau=st.sampled_from([0.2, 0.5]),
    strength=st.sampled_from([0.002, 0.03, 1]),
    tied=st.booleans(),
)
def test_fixed_effects_go_free(seed, effects, absorb_all, tau, strength, tied):
    data = made_up(300, seed).assign(u=np.sin(np.arange(300)), size=lambda d: np.sqrt(d.firm))
    data["y"] = data.y.round() if tied else data.y
    with pytest.MonkeyPatch.context() as patch:
        for name in ("_FEW_DUMMIES", "_CHEAP_DUMMIES") * absorb_all:
            patch.setattr(planning, name, 0)
        fit = fq.quantreg(
            f"y ~ x + z + u + size | {effects}", data, tau, weights="w", penalty=fq.Lasso(strength)
        )
    D, X = (
        patsy.dmatrix(effects.replace("firm", "C(firm)"), data),
        data[fit.params.index].to_numpy(),
    )
    penalties = strength * data.w.sum() * deviations(X, data.w)
    expected = least_objective(data.y, np.c_[X, D], data.w, tau, np.append(penalties, 0 * D[0]))
    assert_allclose(
        check_loss(fit.resid, tau, data.w) + penalties @ fit.params.abs(), expected, rtol=1e-9
    )
    assert fit.params["size"] == 0 and fit.df_resid == 300 - D.shape[1] - len(fit.selected)


def test_a_sparse_design_gives_the_dense_objective():
    stream = np.random.default_rng(0)
    X = sparse.random_array((1500, 200), density=0.05, format="csr", random_state=stream)
    y = X @ stream.normal(size=200) + stream.normal(size=1500)
    found, expected = (
        fq.quantreg_arrays(y, M, 0.4, penalty=fq.Lasso(0.004)) for M in (X, X.toarray())
    )
    assert len(found.selected) > 60 and found.selected == expected.selected
    assert_allclose(found.params, expected.params, atol=1e-9)


@pytest.mark.parametrize(
    "case", recorded("estimators")["lasso"], ids=lambda case: str(case["lambda"])
)
def test_r_and_scikit_learn_agree_under_their_conventions(case):
    data = real("Boston")
    strength, y = case["lambda"] / (2 * len(data)), data["medv"]
    fit = fq.quantreg("medv ~ .", data, case["tau"], penalty=fq.Lasso(strength, standardize=False))
    assert_allclose(fit.params, case["params"], atol=1e-5)
    other = QuantileRegressor(quantile=case["tau"], alpha=strength).fit(
        data.drop(columns="medv"), y
    )
    assert_allclose(fit.params, [other.intercept_, *other.coef_], atol=1e-8)


@pytest.mark.parametrize("shape", [(60, 100), (3000, 20)])
def test_a_path_holds_the_separate_fits(shape):
    data = correlated(*shape)
    path = pickle.loads(pickle.dumps(fq.lasso_path("y ~ .", data, 0.3)))
    assert path.params.shape == (shape[1] + 1, 30) and path.objective.is_monotonic_decreasing
    assert [len(fit.selected) > 0 for fit in path][:2] == [False, True]
    for strength in path.strengths[::7]:
        fit = fq.quantreg("y ~ .", data, 0.3, penalty=fq.Lasso(strength))
        assert_allclose(path[strength].predict(data), fit.fittedvalues, atol=1e-7)
        assert_array_equal(path.params[strength], path[strength].params)
    assert len(path.plot().get_lines()) == 1 + path.params[1:].any(axis=1).sum()
    with pytest.raises(KeyError, match=r"path\.strengths"):
        path[7.0]


@pytest.mark.parametrize("rule", ["pivotal", "bic", "cv"])
@pytest.mark.parametrize("shape", [(150, 200), (800, 20)])
def test_each_rule_finds_the_true_terms_and_few_others(rule, shape):
    data = correlated(*shape)
    data.iloc[:, :-1] -= data.iloc[:, 3:-1].mean(axis=1).to_numpy()[:, None] * 0.8
    data["y"] = data.eval("3 * x1 - 3 * x2 + 3 * x3") + np.random.default_rng(1).normal(
        size=len(data)
    )
    fits = fq.quantreg("y ~ .", data, [0.3, 0.5], penalty=fq.Lasso(rule))
    for fit in fits:
        assert {"x1", "x2", "x3"} <= set(fit.selected)
        assert len(fit.selected) <= {"pivotal": 5, "bic": 9, "cv": 45}[rule]
        again = fq.quantreg("y ~ .", data, fit.tau, penalty=fq.Lasso(fit.strength))
        assert_allclose(again.objective, fit.objective)
    assert fits.selected[0.5] == fits[0.5].selected and fits.strength.index.tolist() == fits.tau


def test_the_pivotal_rule_seldom_selects_noise_and_bic_is_least():
    noise = [
        correlated(100, 30, seed).assign(y=np.random.default_rng(seed + 999).normal(size=100))
        for seed in range(60)
    ]
    assert (
        np.mean([bool(fq.quantreg("y ~ .", d, 0.3, penalty=fq.Lasso()).selected) for d in noise])
        < 0.15
    )
    data = correlated(300, 10)
    fit = fq.quantreg("y ~ .", data, penalty=fq.Lasso("bic"))
    assert_allclose(fit.bic, min(one.bic for one in fq.lasso_path("y ~ .", data)))


def test_folds_are_seeded_and_keep_clusters_whole():
    copies = correlated(50, 40).loc[np.arange(300) % 50]  # whose twins leak into any other fold

    def strength(**keywords):
        return fq.quantreg("y ~ .", copies, penalty=fq.Lasso("cv"), **keywords).strength

    assert strength(cluster=copies.index.to_numpy()) > 5 * strength()
    assert strength(seed=3, n_jobs=1) == strength(seed=3, n_jobs=2)
    fit = fq.quantreg("y ~ x + z + w | firm", made_up(400), cluster="firm", penalty=fq.Lasso("cv"))
    assert {"x", "z"} <= set(fit.selected)


def test_no_error_is_given_and_the_summary_says_why():
    fits = fq.quantreg("y ~ .", correlated(200, 30), [0.3, 0.5], penalty=fq.Lasso(exempt="x9"))
    assert fits.bse.isna().all().all() and fits.conf_int().isna().all().all()
    for text in (" ".join(one.summary().as_text().split()) for one in (fits, fits[0.5])):
        assert "x1" in text and "x9" in text and "x20" not in text and "std err" not in text
        assert "no standard errors" in text and "of 29 penalised terms" in text
    for call in (fits.cov_params, fits.get_prediction, lambda: fits.with_cov("bootstrap")):
        with pytest.raises(fq.FormulaqError, match="post_selection"):
            call()
    assert "x20" not in [panel.get_title() for panel in fits.plot()]
    fits.remove_data()
    assert fits.predict(correlated(5, 30)).notna().all().all()


def test_double_selection_covers_where_one_selection_does_not():
    double, single = [], []
    for seed in range(40):
        data = confounded(np.random.default_rng(seed))
        fit = fq.quantreg("y ~ .", data, penalty=fq.Lasso(exempt="d"))
        plain = fq.quantreg(" + ".join(["y ~ d", *fit.selected]), data, cov_type="robust")
        for own, one in ((double, fit.post_selection()), (single, plain)):
            own.append(one.conf_int().lower["d"] < 0.5 < one.conf_int().upper["d"])
    assert np.mean(double) >= 0.85 and np.mean(single) < 0.5


def test_the_fit_after_selection_is_a_plain_one_that_shows_the_exempt_terms():
    data = made_up(600).assign(u=np.sin(np.arange(600)), v=np.cos(np.arange(600) ** 2))
    data["x"] += 2 * data.u
    keywords = {"tau": [0.3, 0.6], "weights": "w", "cluster": "firm"}
    fits = fq.quantreg(
        "y ~ x + g + z + u + v | firm", data, penalty=fq.Lasso(exempt=["x", "g"]), **keywords
    )
    found = pickle.loads(pickle.dumps(fits.post_selection()))
    expected = fq.quantreg("y ~ x + g + z + u | firm", data, cov_type="robust", **keywords)
    terms = ["g[T.b]", "g[T.c]", "x"]
    assert found.params.index.tolist() == terms and "2 selected: z, u" in found.summary().as_text()
    assert_allclose(found.bse, expected.bse.loc[terms], rtol=1e-7)
    assert_allclose(found.with_cov("hks").bse, expected.with_cov("hks").bse.loc[terms], rtol=1e-7)
    assert_allclose(found.predict(data), expected.fittedvalues, rtol=1e-8)
    assert_allclose(found.test_equal_slopes("x").pvalue, expected.test_equal_slopes("x").pvalue)
    assert found.with_cov("bootstrap", n_boot=3)[0.3].boot_params.columns.tolist() == terms
    assert len(found.plot()) == 3 and found[0.3].with_cov("kernel").sandwich.J.shape == (3, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: fq.Lasso(-1), "not negative"),
        (lambda d: fq.Lasso("aic"), "'bic'"),
        (lambda d: fq.Lasso(exempt=3), "names of terms"),
        (lambda d: fq.quantreg("y ~ x", d, penalty=0.1), "must be a Lasso"),
        (lambda d: fq.quantreg("y ~ x", d, penalty=fq.Lasso(exempt="q")), "'q', not among"),
        (lambda d: fq.quantreg("y ~ x", d, penalty=fq.Lasso(exempt="x")), "no term to penalise"),
        (lambda d: fq.quantreg("y ~ x", d, penalty=fq.Lasso(), cov_type="robust"), "biases"),
        (lambda d: fq.quantreg("y ~ x", d, penalty=fq.Lasso(), noncrossing=True), "combined"),
        (lambda d: fq.quantreg("y ~ x", d, penalty=fq.Lasso()).post_selection(), "exempt"),
        (lambda d: fq.quantreg("y ~ x", d, penalty=fq.Lasso("cv"), cluster="g"), "5 clusters"),
        (lambda d: fq.quantreg("y ~ x", d).selected, "needs a fit with penalty"),
        (lambda d: fq.lasso_path("y ~ x", d, [0.3, 0.4]), "one tau"),
        (lambda d: fq.lasso_path("y ~ x", d, strengths=20), "sequence"),
    ],
)
def test_bad_input_is_named(frame, call, message):
    with pytest.raises(fq.FormulaqError, match=message):
        call(frame)


@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
def test_a_fold_in_which_nothing_enters_beside_the_effects():
    data = real("azcabgptca")
    assert fq.quantreg("age ~ type | los", data, 0.3, penalty=fq.Lasso("cv")).selected == []
