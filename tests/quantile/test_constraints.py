"""Constraints and quantiles that cannot cross, against HiGHS and R."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog

import formulaq as fq
from tests.data import check_loss, made_up, real, recorded

quiet = pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")


def least_loss(X, y, w, taus, A, bounds, is_equality=False):
    """Under A b >= bounds, from the dual. `taus` has one for each row."""
    is_equality = np.broadcast_to(is_equality, len(bounds))
    limits = [*zip(w * (taus - 1), w * taus), *((None if e else 0, None) for e in is_equality)]
    matrix = sparse.hstack([sparse.csr_array(X).T, sparse.csr_array(A).T])
    return -linprog(
        -np.append(y, bounds), A_eq=matrix, b_eq=np.zeros(X.shape[1]), bounds=limits
    ).fun


@quiet
@settings(max_examples=120)
@example(seed=0, shape=(10, 16), tau=0.05, counts=(0, 7), flags=(False, True, True, False))
@given(
    seed=st.integers(0, 9999),
    shape=st.sampled_from([(10, 16), (60, 5), (2500, 5)]),
    tau=st.sampled_from([0.05, 0.5, 0.7]),
    counts=st.tuples(st.integers(0, 2), st.integers(0, 7)),
    flags=st.tuples(*[st.booleans()] * 4),
)
def test_the_objective_is_that_of_highs(seed, shape, tau, counts, flags):
    (tied, collinear, weighted, simple), (n, p) = flags, shape
    stream, count = np.random.default_rng(seed), sum(counts) or 1
    X = np.c_[np.ones(n), stream.normal(size=shape)]
    y = X.sum(axis=1) + stream.standard_t(3, n)
    X, y = (X.round(), y.round()) if tied else (X, y)
    X[:, 3] = X[:, 1] - X[:, 2] if collinear else X[:, 3]
    w = stream.lognormal(size=n) if weighted else np.ones(n)
    A = (
        np.eye(p + 1)[stream.integers(p + 1, size=count)]
        if simple
        else stream.normal(size=(count, p + 1))
    )
    A *= stream.choice([-1, 1], (count, 1))
    is_equality = np.arange(count) < counts[0]
    bounds = A @ stream.normal(size=p + 1) - stream.integers(2, size=count) * ~is_equality
    units = np.append(1, 10.0 ** stream.integers(-4, 5, p))
    given = LinearConstraint(A * units, bounds, np.where(is_equality, bounds, np.inf))
    fit = fq.quantreg_arrays(
        y, (X * units)[:, 1:], tau, weights=w, constraints=given, cov_type="none"
    )
    slack = A @ (fit.params * units) - bounds
    assert not fit.status & 3 and slack.min() > -1e-9 and np.abs(slack[is_equality]).sum() < 1e-9
    expected = least_loss(X, y, w, tau, A, bounds, is_equality)
    assert_allclose([fit.objective, check_loss(fit.resid, tau, w)], expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("case", recorded("estimators")["fnc"], ids=lambda case: str(case["tau"]))
def test_r_agrees(case):
    R, r = np.array(case["R"]), case["r"]
    for written in ((R, r), "lstat >= -0.3, rm <= 4; crim + dis >= -0.2"):
        fit = fq.quantreg(
            "medv ~ lstat + rm + crim + dis",
            real("Boston"),
            case["tau"],
            constraints=written,
            cov_type="none",
        )
        assert_allclose(fit.params, case["params"], atol=1e-5)


@quiet
def test_constraints_work_beside_fixed_effects(frame):
    fit = fq.quantreg("y ~ x + z + w | firm + g", frame, 0.4, constraints="x <= 1.5, z + w = -0.5")
    X = np.c_[frame[["x", "z", "w"]], patsy.dmatrix("C(firm) + g", frame)]
    A = np.pad([[-1, 0, 0], [0, 1, 1]], [(0, 0), (0, X.shape[1] - 3)])
    expected = least_loss(X, frame.y, np.ones(400), 0.4, A, [-1.5, -0.5], [False, True])
    assert_allclose(
        [fit.objective, check_loss(frame.y - fit.predict(frame), 0.4)], expected, rtol=1e-9
    )


@pytest.mark.parametrize("cov_type", ["robust", "iid", "hks", "rank", "bootstrap"])
def test_errors_under_equalities_are_those_of_the_substituted_model(frame, cov_type):
    keywords = {"cov_type": cov_type} | (
        {"n_boot": 50, "seed": 1} if cov_type == "bootstrap" else {}
    )
    fit = fq.quantreg(
        "y ~ x + z + w", frame, 0.4, constraints="x + z = 1, w = 0.1, x >= -9", **keywords
    )
    fit = pickle.loads(pickle.dumps(fit))
    expected = fq.quantreg("y ~ I(x - z) + offset(z + 0.1 * w)", frame, 0.4, **keywords)
    assert_allclose(fit.conf_int()[:2], expected.conf_int(), rtol=1e-6)
    assert_allclose(fit.predict(frame), expected.fittedvalues)
    assert fit.conf_int().loc["w"].tolist() == pytest.approx([0.1, 0.1]) and fit.params["w"] == 0.1
    assert fit.df_resid == expected.df_resid and fit.binding == []


def test_an_equality_can_identify_collinear_terms(frame):
    frame[["a", "b", "c"]] = pd.get_dummies(frame.g).astype(float)
    fit = fq.quantreg("y ~ a + b + c + x", frame, 0.4, weights="w", constraints="a + b + c = 0")
    expected = fq.quantreg("y ~ C(g, Sum) + x", frame, 0.4, weights="w", cov_type="robust")
    assert_allclose(fit.conf_int().drop("c"), expected.conf_int(), rtol=1e-7)
    assert fit.dropped == []


def test_no_error_is_printed_where_an_inequality_binds(engel):
    with pytest.warns(
        fq.InferenceWarning, match="tau 0.9: No standard errors: where an inequality binds"
    ):
        fits = fq.quantreg("food ~ income", engel, [0.5, 0.9], constraints="0 <= income <= 0.6")
    assert (
        fits.binding.tolist() == [[], ["income <= 0.6"]] and fits.params.loc["income", 0.9] == 0.6
    )
    assert fits[0.9].bse.isna().all() and fits[0.9].status & fq.Status.BINDING
    assert_allclose(fits[0.5].bse, fq.quantreg("food ~ income", engel, cov_type="robust").bse)
    assert "tau 0.9: Binding: income <= 0.6." in fits.notes
    with pytest.warns(fq.InferenceWarning, match="binds"):
        assert fits.with_cov("bootstrap", n_boot=50)[0.9].bse.isna().all()


def test_terms_keep_their_commas_and_comparisons(frame):
    formula = "y ~ poly(x, 2) + I(z >= 0) + g"
    given = ["poly(x, 2)[1] >= 30, g[T.b] <= g[T.c]", (pd.DataFrame({"I(z >= 0)[T.True]": [1]}), 0)]
    fit = fq.quantreg(formula, frame, constraints=given, cov_type="none")
    assert fit.binding == ["poly(x, 2)[1] >= 30", "g[T.b] <= g[T.c]", "I(z >= 0)[T.True] >= 0"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("x >= 1, w >= 0, z >= 0, x + z <= 0.5", r"hold: x >= 1, z >= 0, x \+ z <= 0.5\."),
        ("x = 1, 2 * x = 3", r"hold: x = 1, 2 \* x = 3"),
        (([[0, 1, -2, 0], [0, -1, 2, 0]], [1, 0]), r"x - 2 \* z >= 1, - x \+ 2 \* z >= 0"),
        ("x > 0", "must use =, >= or <="),
        ("x", "needs one of"),
        ("q >= 0", "Cannot read the constraint 'q >= 0'"),
        ("x * z >= 0", "Cannot read"),
        (([[1, 0]], [0]), "each of the 4 terms"),
        ((np.eye(4), [0, 0]), "a bound for each"),
        ((np.eye(4), np.nan), "NaN"),
        ("Intercept = 1, x = 1, z = 1, w = 1", "fix every coefficient"),
        (3, "must be text"),
    ],
)
def test_bad_constraints_are_named(frame, given, message):
    with pytest.raises(fq.FormulaqError, match=message):
        fq.quantreg("y ~ x + z + w", frame, constraints=given)


@quiet
@settings(max_examples=40)
@given(
    seed=st.integers(0, 999),
    n=st.sampled_from([25, 200, 900]),
    right=st.sampled_from(["x + z", "bs(x, df=5) + g", "x + I(2 * x) + g", "I(1e4 + x) + I(z^3)"]),
    taus=st.sampled_from([[0.5, 0.52], [0.9, 0.02, 0.05, 0.88, 0.92]]),
    flags=st.tuples(*[st.booleans()] * 3),
)
def test_joint_quantiles_have_the_objective_of_highs(seed, n, right, taus, flags):
    (tied, weighted, constrained), data = flags, made_up(n, seed)
    data["y"], data["w"] = data.y.round() if tied else data.y, data.w if weighted else 1.0
    X, count = np.asarray(patsy.dmatrix(right.replace("^", "**"), data)), len(taus)
    own = np.eye(X.shape[1])[1 : 1 + (constrained and right == "x + z")]
    fits = fq.quantreg(
        f"y ~ {right}",
        data,
        taus,
        weights="w",
        noncrossing=True,
        constraints=(own, 2) if len(own) else None,
        cov_type="none",
    )
    A = sparse.vstack(
        [sparse.kron(np.diff(np.eye(count), axis=0), X), sparse.kron(np.eye(count), own)]
    )
    bounds = 2.0 * (np.arange(A.shape[0]) >= (count - 1) * n)
    stacked = sparse.kron(np.eye(count), X), np.tile(data.y, count), np.tile(data.w, count)
    assert_allclose(
        fits.objective.sum(), least_loss(*stacked, np.repeat(sorted(taus), n), A, bounds), rtol=1e-9
    )
    assert np.diff(fits.fittedvalues[sorted(taus)]).min() > -1e-9 and fits.tau == taus


@quiet
def test_engels_joint_objective_is_the_published_one(engel):
    fits = fq.quantreg("food ~ income", engel, np.arange(1, 20) / 20, noncrossing=True)
    assert_allclose(fits.objective.sum(), 120973.903342, rtol=1e-10)
    assert fits.bse.notna().all().all() and not any("cross at" in note for note in fits.notes)


@quiet
def test_a_sparse_design_does_not_cross():
    data = made_up(3500).eval("firm = firm % 60")
    fits = fq.quantreg("y ~ x + z + C(firm)", data, [0.5, 0.51], noncrossing=True, cov_type="none")
    X = patsy.dmatrix("x + z + C(firm)", data)
    dense = fq.quantreg_arrays(data.y, X[:, 1:], fits.tau, noncrossing=True, cov_type="none")
    assert_allclose(fits.objective.sum(), dense.objective.sum(), rtol=1e-11)
    assert np.diff(fits.fittedvalues).min() > -1e-10


def test_fits_that_do_not_cross_are_the_separate_ones_and_new_rows_may(engel):
    fits = fq.quantreg("food ~ income", engel, [0.25, 0.75], noncrossing=True)
    assert_array_equal(
        fits.params, fq.quantreg("food ~ income", engel, [0.25, 0.75], cov_type="none").params
    )
    new = {"income": [0.0, 1000.0]}
    with pytest.warns(fq.InferenceWarning, match="cross at 1 new row"):
        pickle.loads(pickle.dumps(fits)).predict(new)
    assert (np.diff(fits.predict(new, rearrange=True)) > 0).all() and fits.predict(engel).size
    with pytest.raises(fq.ArgumentError, match=r"C\(group\)"):
        fq.quantreg("y ~ x | firm", made_up(99), [0.2, 0.4], noncrossing=True)
