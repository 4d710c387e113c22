"""Sparse designs give what dense ones give."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import formulaq as fq
from formulaq import _machine
from formulaq.formula.design import coding
from tests.data import highs, made_up

pytestmark = pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")
RIGHT_SIDES = [
    "x + C(firm)",
    "C(firm)",
    "0 + C(firm) + I(z > 0)",
    "x + C(firm) + g",
    "C(firm) * x",
    "C(firm):g + z",
    "bs(x, df=12) + C(firm, Sum)",
    "sqrt(firm) + C(firm) + x",
    "I(2000 + x) + I((2000 + x)^2) + C(firm)",
]


def both(*arguments, **keywords):
    fits = []
    for is_sparse in (True, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(coding, "is_worth_sparse", lambda *_, answer=is_sparse: answer)
            fits.append(fq.quantreg(*arguments, **keywords))
    assert [sparse.issparse(fit._model.design.matrix.X) for fit in fits] == [True, False]
    return fits


@settings(max_examples=60)
@given(
    seed=st.integers(0, 999),
    n=st.sampled_from([300, 4000]),
    right=st.sampled_from(RIGHT_SIDES),
    tau=st.sampled_from([0.05, 0.5, 0.75]),
    tied=st.booleans(),
    weights=st.sampled_from([None, "w"]),
)
def test_the_same_vertex_is_chosen(seed, n, right, tau, tied, weights):
    data = made_up(n, seed)
    data["firm"] %= 15
    data["y"] = data.y.round() if tied else data.y
    data.loc[5, "x"] = np.nan
    found, expected = both(f"y ~ {right}", data, tau, weights=weights, cov_type="none")
    assert (found.status, found.dropped) == (expected.status, expected.dropped)
    assert_allclose(found.params, expected.params, rtol=1e-7, atol=1e-8)
    assert_allclose(found.predict(data[:9]), expected.predict(data[:9]), atol=1e-7)


@pytest.mark.parametrize(
    "inference",
    [{"cov_type": kind} for kind in ("iid", "kernel", "hks", "hac", "robust")]
    + [{"cluster": "k"}, {"cluster": "k", "cov_type": "robust"}]
    + [{"cov_type": "bootstrap", "n_boot": 5, "seed": 1, "boot_method": m} for m in ("xy", "wild")],
)
def test_inference_is_the_same(inference):
    data = made_up(1500).assign(k=np.arange(1500) % 60)
    data["firm"] %= 10
    data.loc[:1, "firm"] = 10  # a level that draws lose
    found, expected = both(
        "y ~ x + C(firm) + g + I(2 * x)", data, [0.3, 0.6], weights="w", **inference
    )
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-6, atol=1e-10)
    assert found.notes == expected.notes
    again = pickle.loads(pickle.dumps(found))
    assert_allclose(
        again.get_prediction(data[:5]).se, expected.get_prediction(data[:5]).se, rtol=1e-6
    )
    assert_allclose(again.resid, expected.resid, atol=1e-9)


def test_rank_intervals_anova_plots_and_the_interior_point_method_work(frame):
    frame["firm"] %= 4
    fits = both("y ~ x + C(firm)", frame, cov_type="rank")
    assert_allclose(fits[0].conf_int(), fits[1].conf_int(), rtol=1e-6)
    tests = [fq.anova(fq.quantreg("y ~ x", frame), fit.with_cov("hks")).statistic for fit in fits]
    assert_allclose(*tests)
    found, expected = both("y ~ x + C(firm)", frame, [0.3, 0.6], method="interior-point")
    assert_allclose(found.objective, expected.objective, rtol=1e-9)
    lines = [fit.plot("x")[0].get_lines()[-1].get_ydata() for fit in (found, expected)]
    assert_allclose(*lines, rtol=1e-5)


@pytest.mark.parametrize(
    ("right", "is_sparse"),
    [("x + C(firm)", True), ("bs(x, df=60)", True), ("x + g", False), ("C(firm, Helmert)", False)],
)
def test_the_sparse_route_is_taken_where_it_pays(right, is_sparse):
    data = made_up(5000)
    fit = fq.quantreg(f"y ~ {right}", data.assign(firm=data.firm % 60), cov_type="none")
    assert sparse.issparse(fit._model.design.matrix.X) == is_sparse


def scattered(n=3000, k=80):
    stream = np.random.default_rng(0)
    X = sparse.random_array((n, k), density=0.04, format="csr", random_state=stream)
    return X @ stream.normal(size=k) + stream.standard_t(3, n), X


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csc_matrix, sparse.lil_array])
@pytest.mark.parametrize("n", [300, 3000])
def test_arrays_may_be_sparse(form, n):
    y, X = scattered(n)
    fit, expected = (
        fq.quantreg_arrays(y, M, 0.3, cov_type="kernel") for M in (form(X), X.toarray())
    )
    assert_allclose(fit.objective, highs(y, np.c_[np.ones(n), X.toarray()], 0.3)[0], rtol=1e-9)
    pd.testing.assert_frame_equal(fit.tidy(), expected.tidy(), rtol=1e-6)
    for one in (pickle.loads(pickle.dumps(fit)), expected):
        for new in (form(X[:7]), X[:7].toarray()):
            assert_allclose(one.predict(new), expected.fittedvalues[:7], atol=1e-9)
            assert_allclose(one.get_prediction(new).se, expected.get_prediction().se[:7], rtol=1e-6)


def test_sparse_arrays_with_gaps_weights_and_faults():
    y, X = scattered()
    X.data[0], y[7] = np.nan, np.nan
    y, w, before = pd.Series(y, np.arange(3000) * 2, name="wage"), 1 + np.arange(3000) % 3, X.copy()
    fit, expected = (
        fq.quantreg_arrays(y, M, weights=w, intercept=False, cov_type="none")
        for M in (X, X.toarray())
    )
    assert fit.nobs == 2998 and np.array_equal(X.data, before.data, equal_nan=True)
    pd.testing.assert_series_equal(fit.resid, expected.resid, atol=1e-9)
    assert fit.predict(X[:3]).isna().tolist() == [True, False, False]
    for call, message in [
        (lambda: fq.quantreg_arrays(y, X, missing="raise"), "X in 1 row"),
        (lambda: fq.quantreg_arrays(y[1:], X), "2,999 rows"),
        (lambda: fq.quantreg_arrays(y, X * np.inf), "infinite"),
        (lambda: fq.quantreg_arrays(y, X * 1j), "real numbers"),
        (lambda: fit.predict(X[:, 1:]), "79 columns"),
    ]:
        with pytest.raises(fq.DataError, match=message):
            call()
    with pytest.raises(fq.FormulaqError, match="sparse"):
        fit.plot_fit("x1")


def test_near_collinearity_that_needs_too_large_a_dense_design_is_named(monkeypatch):
    monkeypatch.setattr(_machine, "memory", lambda: 2**22)
    with pytest.raises(fq.DataError, match="nearly collinear"):
        fq.quantreg("y ~ I(2000 + x) + I((2000 + x)^2) + C(firm)", made_up(2000))
