"""The solver on arrays: dense or sparse, with weights, groups, a linear term and a start."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog

import formulaq as fq
from formulaq.formula.syntax import tokens
from formulaq.quantile.solver import Problem, solve
from tests.data import check_loss


def arrays(n, seed):
    stream = np.random.default_rng(seed)
    dummies = stream.integers(5, size=(n, 1)) == np.arange(1, 5)
    X = np.c_[np.ones(n), stream.normal(size=n), dummies]
    return X, X.sum(axis=1) + stream.standard_t(3, n), stream.uniform(0.5, 2, n), stream


def highs(X, y, w, tau, linear_term):
    """The least loss - linear_term'b, from the dual."""
    found = linprog(-y, A_eq=X.T, b_eq=-linear_term, bounds=np.outer(w, [tau - 1, tau]))
    return -found.fun


@given(
    n=st.sampled_from([60, 400, 4000]),
    tau=st.floats(0.2, 0.8),
    form=st.sampled_from([np.asarray, sparse.csr_array, sparse.coo_matrix]),
    tied=st.booleans(),
    shift=st.sampled_from([0, 1e4]),
    seed=st.integers(0, 99),
)
def test_the_optimum_with_a_linear_term_is_that_of_highs(n, tau, form, tied, shift, seed):
    X, y, w, stream = arrays(n, seed)
    y = np.round(y) if tied else y
    duals = w * stream.uniform(-0.05, 0.15, n)  # within their bounds, so the problem is bounded
    shifted = X + shift * np.eye(6)[1]
    problem = Problem.of_arrays(form(shifted), y, w, intercept=True, linear_term=duals @ shifted)
    (solution,) = solve(problem, [tau])
    fitted = shifted @ solution.params
    assert_allclose(solution.objective, check_loss(y - fitted, tau, w), rtol=1e-9)
    assert_allclose(solution.objective - duals @ fitted, highs(X, y, w, tau, duals @ X), rtol=1e-9)


@pytest.mark.parametrize("interior_only", [False, True])
@pytest.mark.parametrize("grouped", [False, True])
def test_a_linear_term_reaches_the_interior_point_method_and_absorbed_groups(
    grouped, interior_only
):
    X, y, w, stream = arrays(900, 1)
    groups, linear_term = stream.integers(20, size=900), np.array([40.0, 5, -5, 0, 9])
    dummies = np.eye(20)[groups] if grouped else np.empty((900, 0))
    keywords = {"linear_term": linear_term, "interior_only": interior_only}
    problem = Problem.of_arrays(X[:, 1:], y, w, groups if grouped else None, **keywords)
    (solution,) = solve(problem, [0.4])
    padded = np.append(linear_term, np.zeros(dummies.shape[1]))
    expected = highs(np.c_[X[:, 1:], dummies], y, w, 0.4, padded)
    assert_allclose(solution.objective - linear_term @ solution.params, expected, rtol=1e-8)


@pytest.mark.parametrize("n", [100, 5000])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_an_unbounded_problem_gives_no_numbers(n, form):
    X, y, _, _ = arrays(n, 2)
    (solution,) = solve(Problem.of_arrays(form(X), y, linear_term=n * np.eye(6)[0]), [0.5])
    assert solution.status == fq.Status.SINGULAR
    assert np.isnan(solution.params).all()


def test_a_sparse_design_is_never_made_dense(monkeypatch):
    X, y, w, _ = arrays(20_000, 3)
    X = np.c_[X, X[:, 2] * X[:, 1], X[:, 2] + X[:, 3]]
    expected, sizes, toarray = (
        solve(Problem.of_arrays(X, y, w), [0.1, 0.6]),
        [],
        sparse.csc_array.toarray,
    )
    monkeypatch.setattr(
        sparse.csc_array,
        "toarray",
        lambda part, **k: sizes.append(len(part.indptr) * part.shape[0]) or toarray(part, **k),
    )
    found = solve(Problem.of_arrays(sparse.csr_array(X), y, w), [0.1, 0.6])
    assert max(sizes, default=0) < X.size / 3
    assert_allclose([s.params for s in found], [s.params for s in expected], rtol=1e-9)
    assert found[0].params[-1] == 0


def test_a_start_at_the_optimum_saves_pivots_and_changes_nothing():
    X, y, w, _ = arrays(1000, 4)
    problem = Problem.of_arrays(X + 1e5 * np.eye(6)[1], y, w, intercept=True)
    cold = solve(problem, [0.3]) + solve(problem, [0.7])
    warm = solve(problem, [0.3, 0.7], np.array([s.params for s in cold]))
    for before, after in zip(cold, warm):
        assert after.n_iter < before.n_iter
        assert_allclose(after.params, before.params, rtol=1e-9)


def test_arrays_are_fitted_and_predicted_without_a_formula(monkeypatch):
    monkeypatch.delattr(tokens, "read")
    X, y, _, _ = arrays(200, 5)
    fit = fq.quantreg_arrays(y, X[:, 1:])
    assert_allclose(fit.predict(X[:, 1:]), X @ fit.params)
