"""The estimates against published values, R and their defining equations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import formulaq as fq
from formulaq.covariance.estimators import mm
from tests.data import real, recorded

NAG = np.array(
    [
        *[(3.4, 6.9, 12.2), (6.4, 2.5, 15.1), (4.9, 5.5, 14.2), (7.3, 1.9, 18.2), (8.8, 3.6, 11.7)],
        *[(8.4, 1.3, 17.9), (5.3, 3.1, 15.0), (2.7, 8.1, 7.7), (6.1, 3.0, 21.9), (5.3, 2.2, 13.9)],
    ]
)
METHODS = ["huber", "minimax", "t", "tyler", "mm"]


def lower(result):
    return result.cov.to_numpy()[np.tril_indices(3)]


def heavy(n, m, seed=0):
    stream = np.random.default_rng(seed)
    rows = stream.normal(size=(n, m)) / np.sqrt(stream.chisquare(4, (n, 1)) / 4)
    return rows @ (np.eye(m) + stream.random((m, m))) + 10


def test_nags_huber_example_in_its_25_iterations():
    options = fq.CovarianceOptions(tol=5e-5, start_a=np.eye(3), start_location=np.zeros(3))
    result = fq.robust_cov(
        NAG, method=fq.Huber(4, 2), divisor="weights", correction="none", options=options
    )
    assert (result.n_iter, result.converged) == (25, True)
    assert_allclose(lower(result), [3.2778, -3.6918, 5.2841, 4.7391, -6.4086, 11.8371], atol=1e-3)
    assert result.location.round(3).tolist() == [5.700, 3.864, 14.704]
    by_n = fq.robust_cov(NAG, method=fq.Huber(4, 2), correction="none")
    assert_allclose(lower(by_n)[[0, 5]], [2.203216, 6.389000], atol=1e-6)
    assert_allclose(by_n.location, [5.745258, 3.786631, 14.830308], atol=1e-6)


def test_nags_minimax_example():
    result = fq.robust_cov(NAG, method=fq.Minimax(0.1))
    assert_allclose(lower(result), [3.4611, -3.6806, 5.3477, 4.6818, -6.6445, 14.4389], atol=1e-3)
    assert result.location.round(3).tolist() == [5.818, 3.681, 15.037]
    constants = [*fq.Minimax(0.1).constants(3), result.correction]
    assert_allclose(constants, [0.336493, 5.663507, 1.140171, 1.153923], atol=1e-6)


@pytest.mark.parametrize("case", recorded()["covariances"], ids=lambda case: case["data"])
def test_student_t_matches_cov_trob(case):
    formula = "~ " + " + ".join(case["columns"])
    result = fq.robust_cov(
        real(case["data"]),
        formula,
        method=fq.StudentT(case["df"]),
        correction="none",
        weights=case["weights"],
    )
    assert_allclose(result.location, case["location"], rtol=1e-6)
    assert_allclose(result.cov, case["cov"], rtol=1e-6)


def huber_u(r):
    return np.minimum(1, 9 / r**2)


def huber_w(r):
    return np.minimum(1, 2 / r)


A2, B2, C = fq.Minimax(0.05).constants(4)
FAMILIES = {
    "huber": (fq.Huber(9, 2), huber_u, huber_w),
    "minimax": (
        fq.Minimax(0.05),
        lambda r: np.clip(r**2, A2, B2) / r**2,
        lambda r: np.minimum(1, C / r),
    ),
    "t": (fq.StudentT(3), lambda r: 7 / (3 + r**2), lambda r: 7 / (3 + r**2)),
    "tyler": (fq.Tyler(), lambda r: 4 / r**2, lambda r: 1 / r),
    "own": (fq.WeightFunctions(huber_u, huber_w), huber_u, huber_w),
    "own with derivatives": (
        fq.WeightFunctions(
            huber_u, huber_w, lambda r: (r > 3) * -18 / r**3, lambda r: (r > 2) * -2 / r**2
        ),
        huber_u,
        huber_w,
    ),
}


@pytest.mark.parametrize("n", [200, 30_000])
@pytest.mark.parametrize("divisor", ["n", "weights"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_defining_equations_hold(family, divisor, n):
    method, u, w = FAMILIES[family]
    X = heavy(n, 4)
    result = fq.robust_cov(X, method=method, divisor=divisor)
    root = result.a_inverse.to_numpy()
    Z = np.linalg.solve(root, (X - result.location.to_numpy()).T).T
    r = np.linalg.norm(Z, axis=1)
    assert_allclose(w(r) @ Z / n, 0, atol=1e-7)
    assert_allclose(Z.T * u(r) @ Z / (n if divisor == "n" else u(r).sum()), np.eye(4), atol=1e-7)
    assert not np.triu(root, 1).any()
    assert_allclose(result.cov, result.correction * root @ root.T)
    assert_allclose(result.standardized, Z, atol=1e-10)
    assert_allclose(result.robust_weights, u(r))
    assert_allclose(result.distances, r / np.sqrt(result.correction))
    assert_allclose(result.resid, X - result.location.to_numpy(), atol=1e-10)


def test_the_equations_of_mm_hold_and_its_constants_are_the_textbooks():
    result, radius = fq.robust_cov(heavy(300, 4), method="mm"), mm.radii(4, 0.95)[1]
    Z, u = (
        result.standardized.to_numpy(),
        (1 - np.minimum(result.distances.to_numpy() / radius, 1) ** 2) ** 2,
    )
    scatter = Z.T * u @ Z
    assert_allclose(u @ Z / 300, 0, atol=1e-7)
    assert_allclose(scatter / scatter[0, 0], np.eye(4), atol=1e-7)
    assert_allclose(mm.radii(1, 0.95), [1.547, 4.685], atol=1e-3)


@settings(max_examples=60)
@given(
    st.sampled_from(METHODS), st.integers(0, 1000), st.integers(2, 6), st.sampled_from([80, 400])
)
def test_affine_equivariance_in_any_order_of_rows(method, seed, m, n):
    stream, X = np.random.default_rng(seed), heavy(n, m, seed)
    X[: n // 10] += 15
    B = (stream.normal(size=(m, m)) + 2 * np.eye(m)) * 10.0 ** stream.integers(-6, 7, m)
    shift = 100 * stream.normal(size=m) @ B
    first, second = (
        fq.robust_cov(data, method=method) for data in (X, stream.permutation(X) @ B + shift)
    )
    back = np.linalg.inv(B)
    assert_allclose((second.location.to_numpy() - shift) @ back, first.location, rtol=1e-5)
    assert_allclose(back.T @ second.cov.to_numpy() @ back, first.cov, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "keywords",
    [{"method": method} for method in (*METHODS, FAMILIES["own"][0])]
    + [{"method": method, "divisor": "weights"} for method in METHODS[:3]],
)
def test_clean_normal_data_give_the_true_covariance(keywords):
    truth = np.array([[4, 1, 0], [1, 1, -0.5], [0, -0.5, 2]])
    result = fq.robust_cov(
        np.random.default_rng(0).multivariate_normal([1, 2, 3], truth, 60_000), **keywords
    )
    assert_allclose(result.cov, truth, rtol=0.03, atol=0.04)
    assert_allclose(result.outliers().mean(), 0.025, atol=0.004)
    assert result.outliers(0.1).equals(
        result.distances.rename("outlier") ** 2 > stats.chi2.isf(0.1, 3)
    )


def test_mm_flags_the_planted_rows_of_hawkins_bradu_kass():
    data = real("hbk")[["X1", "X2", "X3"]]
    assert np.flatnonzero(fq.robust_cov(data, method="mm").outliers()).tolist() == list(range(14))
    assert fq.robust_cov(data).outliers()[:14].sum() < 14


def contaminated(n, distance, spread, seed):
    stream = np.random.default_rng(seed)
    Z, direction, count = stream.normal(size=(n, 10)), stream.normal(size=10), int(0.3 * n)
    Z[:count] = spread * Z[:count] + distance * direction / np.linalg.norm(direction)
    mixing = stream.normal(size=(10, 10))
    return Z @ mixing, np.linalg.inv(mixing), count


@pytest.mark.parametrize("n", [200, 8000])
@pytest.mark.parametrize("distance", [15, 50, 1e12])
@pytest.mark.parametrize("spread", [0, 0.1, 1])
def test_mm_holds_under_30_percent_clustered_in_10_dimensions(n, distance, spread):
    X, back, count = contaminated(n, distance, spread, seed=n)
    result = fq.robust_cov(X, method="mm")
    assert result.outliers()[:count].all() and result.outliers()[count:].mean() < 0.03
    assert np.linalg.norm(result.location.to_numpy() @ back) < 0.5
    assert np.linalg.cond(back.T @ result.cov.to_numpy() @ back) < 4


def test_mm_says_when_a_near_cluster_drew_it_in():
    with pytest.warns(fq.DataWarning, match="stand apart"):
        fq.robust_cov(contaminated(1000, 8, 1, 0)[0], method="mm")


@pytest.mark.parametrize("method", METHODS)
def test_weights_count_rows(method):
    data = pd.DataFrame(heavy(120, 3)).assign(count=np.arange(120) % 4)
    weighted = fq.robust_cov(data, method=method, weights="count")
    repeated = fq.robust_cov(data.loc[data.index.repeat(data["count"]), [0, 1, 2]], method=method)
    assert weighted.nobs == repeated.nobs == 180 and len(weighted.distances) == 120
    pd.testing.assert_frame_equal(weighted.tidy(), repeated.tidy(), rtol=1e-5)
    assert_allclose(weighted.classical_cov, repeated.classical_cov)


def test_the_classical_estimates_are_the_mean_and_the_sample_covariance():
    data = real("stackloss")
    result = fq.robust_cov(data)
    assert_allclose(result.classical_location, data.mean())
    assert_allclose(result.classical_cov, data.cov())
