"""MCD, MRCD, OGK and Rocke against R, their definitions and planted outliers."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import stats

import formulaq as fq
from formulaq.covariance import scales
from tests.data import real, recorded
from tests.oracles.covariances import data_sets

SETS, R = data_sets(), recorded("covariances")
TALL = [name for name, data in SETS.items() if len(data) > data.shape[1]]
each_method = pytest.mark.parametrize("method", ["mcd", "mrcd", "ogk", "rocke"])


def normal(n, m, seed=0):
    return np.random.default_rng(seed).normal(size=(n, m))


@pytest.mark.parametrize("name", SETS)
def test_the_scales_and_mrcds_subset_are_rs(name):
    X, expected = SETS[name].to_numpy(float).T, R[name]
    assert_allclose(scales.qn(X), expected["qn"], rtol=1e-6)
    assert_allclose(scales.tau_scale(X), expected["tau"], rtol=1e-10)
    result = fq.robust_cov(SETS[name], method="mrcd")
    assert (np.flatnonzero(result.support) + 1).tolist() == expected["mrcd"]["rows"]
    scale = np.sqrt(np.diag(result.cov) * result.cov.iloc[0, 0])
    assert_allclose(result.cov.iloc[0] / scale, expected["mrcd"]["first_row"] / scale, atol=2e-3)


@pytest.mark.parametrize("name", TALL)
def test_mcd_is_no_worse_than_rs_and_ogk_is_the_same(name):
    data, expected = SETS[name], R[name]
    mcd = fq.robust_cov(data, method="mcd")
    assert mcd.objective <= expected["mcd"] + 1e-9
    assert mcd.support.sum() == (sum(data.shape) + 1) // 2
    assert_allclose(mcd.objective, np.linalg.slogdet(data[mcd.support].cov())[1], rtol=1e-9)
    kept = data[mcd.robust_weights == 1]
    assert_allclose(mcd.cov, mcd.correction * kept.cov(), rtol=1e-9)
    assert_allclose(mcd.location, kept.mean(), rtol=1e-9)
    ogk = fq.robust_cov(data, method="ogk", correction="none")
    assert_allclose(ogk.location, expected["ogk"]["location"], rtol=1e-8)
    assert_allclose(ogk.cov, expected["ogk"]["cov"], rtol=1e-8)
    assert_allclose(ogk.pca(1).eigenvals, expected["pca"]["eigenvalue"], rtol=1e-8)
    assert_allclose(ogk.pca(1).cutoffs, expected["pca"]["cutoffs"], rtol=1e-5)


@settings(max_examples=60)
@given(st.lists(st.integers(-4, 4) | st.floats(-1e12, 1e12), min_size=4, max_size=40))
def test_qn_is_an_order_statistic_of_the_gaps(values):
    gaps, half = sorted(abs(a - b) for a, b in itertools.combinations(values, 2)), len(values) // 2
    evenly = sorted(b - a for a, b in itertools.combinations(range(len(values)), 2))
    rank = half * (half + 1) // 2 - 1
    found, unit = scales.qn(np.array([values, range(len(values))], dtype=float))
    assert_allclose(found, gaps[rank] * unit / evenly[rank], rtol=1e-12, atol=1e-300)


@settings(max_examples=20)
@given(st.integers(0, 1000))
def test_mcd_in_one_column_is_the_best_of_all_subsets(seed):
    x = np.append(np.random.default_rng(seed).standard_t(2, 9), -1e14)
    least = min(np.var(rows, ddof=1) for rows in itertools.combinations(x, 6))
    assert_allclose(fq.robust_cov(x, method="mcd").objective, np.log(least), rtol=1e-9)


@each_method
def test_many_normal_rows_give_the_true_covariance_and_level(method):
    truth = np.array([[4, 1, 0], [1, 1, -0.5], [0, -0.5, 2]])
    data = np.random.default_rng(0).multivariate_normal([1, 2, 3], truth, 30_000)
    result = fq.robust_cov(data, method=method)
    assert_allclose(result.cov, truth, rtol=0.06, atol=0.08)
    assert_allclose(result.outliers().mean(), 0.025, atol=0.005)


@pytest.mark.parametrize(
    ("method", "n", "m"),
    [("mcd", 30, 10), ("mcd", 45, 4), ("ogk", 30, 10), ("rocke", 40, 7), ("mrcd", 30, 45)],
)
def test_few_normal_rows_are_flagged_at_the_level(method, n, m):
    fits = [fq.robust_cov(normal(n, m, seed), method=method) for seed in range(100)]
    assert 0.015 < np.mean([fit.outliers().mean() for fit in fits]) < 0.04
    if method == "mcd":
        assert_allclose(np.mean([np.linalg.det(fit.cov) ** (1 / m) for fit in fits]), 1, atol=0.07)


def test_a_released_method_is_calibrated_when_asked():
    fits = [fq.robust_cov(normal(30, 10, seed), method="tyler") for seed in range(100)]
    stored = pickle.loads(pickle.dumps(fits[0]))
    cutoff = stored._model.rule(calibrated=True).cutoff()
    assert stored.outliers(calibrated=True).equals(fits[0].distances.rename("outlier") > cutoff)
    assert np.mean([fit.outliers().mean() for fit in fits]) > 0.06
    assert 0.015 < np.mean([(fit.distances > cutoff).mean() for fit in fits]) < 0.04


@each_method
def test_hawkins_bradu_kass_are_found_shown_and_stored(method):
    data = SETS["hbk"]
    result = pickle.loads(pickle.dumps(fq.robust_cov(data, method=method)))
    assert result.outliers()[:14].all() and result.outliers()[14:].sum() <= 1
    text = result.summary().as_text()
    assert "no standard errors" in text and "std err" not in text and "disagrees" not in text
    with pytest.raises(fq.UnavailableError, match="no standard errors"):
        result.conf_int()
    for kind in ("distances", "ellipses", "qq"):
        assert result.plot(kind).collections
    plt.close("all")
    flags = result.outliers(0.01)
    result.remove_data()
    assert result.outliers(0.01, new=data).equals(flags)


def test_the_default_summary_says_that_a_high_breakdown_fit_disagrees():
    result = fq.robust_cov(SETS["hbk"])
    assert any("puts 11 more rows far out" in note for note in result.notes)
    assert pickle.loads(pickle.dumps(result)).notes == result.notes
    assert not any("disagrees" in note for note in fq.robust_cov(normal(60, 8)).notes)


@pytest.mark.parametrize("method", ["mm", "rocke"])
@pytest.mark.parametrize("spread", [0, 0.3, 0.5, 0.8, 1, 2])
def test_a_far_cluster_is_found_in_30_columns(method, spread):
    X = normal(300, 30)
    X[:90] = spread * X[:90] + 30 * np.eye(30)[0]
    flags = fq.robust_cov(X @ normal(30, 30, 1), method=method).outliers()
    assert flags[:90].all() and flags[90:].mean() < 0.03


def test_rocke_solves_its_equations_and_is_equivariant():
    X, B = normal(400, 15), normal(15, 15, 1)
    X[:80] += 4
    result = fq.robust_cov(X, method="rocke", options=fq.CovarianceOptions(tol=1e-14))
    Z, w = result.standardized.to_numpy(), result.robust_weights.to_numpy()
    assert not w[:80].any()
    assert_allclose(w @ Z / 400, 0, atol=1e-5)
    assert_allclose(Z.T * w @ Z * 15 / (w @ Z**2).sum(), np.eye(15), atol=1e-5)
    assert_allclose(result.distances.median() ** 2, stats.chi2.median(15), rtol=1e-4)
    mixed = fq.robust_cov(X[::-1] @ B + 7, method="rocke")
    assert_allclose(mixed.distances[::-1], result.distances, rtol=2e-3)


@each_method
def test_weights_count_rows_and_units_do_not_matter(method):
    data = pd.DataFrame(normal(90, 3)).assign(count=np.arange(90) % 4)
    data.loc[1, [0, 1, 2]] = 1e15
    weighted = fq.robust_cov(data, method=method, weights="count")
    units = np.array([1e9, 1e-9, 1])
    repeated = fq.robust_cov(
        data.loc[data.index.repeat(data["count"]), [0, 1, 2]] * units, method=method
    )
    assert_allclose(repeated.cov / np.outer(units, units), weighted.cov, atol=1e-3)
    assert weighted.outliers()[1] and len(weighted.robust_weights) == 90
    if method != "rocke":
        with pytest.raises(fq.DataError, match="whole numbers"):
            fq.robust_cov(data[[0, 1, 2]], method=method, weights=data["count"] + 0.5)


def test_mrcd_finds_outliers_among_more_columns_than_rows():
    X = normal(50, 300) + normal(50, 1, 1)
    X[:8] += 1.5 * np.resize([1, -1], 300)
    result = fq.robust_cov(X, method="mrcd")
    assert result.outliers()[:8].all() and result.outliers()[8:].sum() <= 2
    spreads = scales.qn(X.T)
    assert np.linalg.cond(result.cov / np.outer(spreads, spreads)) < 60
    assert len(result.summary().as_text().splitlines()) < 60 and result.plot().get_xlabel() == "row"
    plt.close("all")
    with pytest.raises(fq.DataError, match="mrcd"):
        fq.robust_cov(X, method="mcd")


WAGES = "~ wage + education + experience + age"


@pytest.mark.parametrize("method", ["huber", "t", "mm", "rocke", "ogk"])
def test_a_relation_that_collapses_the_estimate_is_named(method):
    with pytest.raises(
        fq.DataError, match=r"age = education \+ experience \+ 6 holds in 533 of 534"
    ):
        fq.robust_cov(real("CPS1985"), WAGES, method=method)


def test_mcd_fits_within_a_relation_and_flags_the_rows_off_it():
    data = real("CPS1985")
    with pytest.warns(fq.DataWarning, match="533 of 534"):
        result = fq.robust_cov(data, WAGES, method="mcd")
    off = data.age != data.education + data.experience + 6
    assert result.relations == ["age = education + experience + 6"] and result.objective == -np.inf
    assert result.outliers()[off].all() and result.distances[~off].max() < 20
    assert_allclose(result.cov @ [0, 1, 1, -1], 0, atol=1e-6)
    with pytest.raises(fq.UnavailableError, match="singular"):
        result.partial_corr  # noqa: B018


@pytest.mark.parametrize("n", [200, 20_000])
@pytest.mark.parametrize("share", [0.6, 1])
def test_several_relations_and_ties_are_exact_fits(n, share):
    data, on = pd.DataFrame(normal(n, 4), columns=list("abcd")), np.arange(n) < share * n
    data.loc[on, "c"] = 1e6 - 2.5 * data.a
    data.loc[on & (share < 1), "d"] = 3.0
    with pytest.warns(fq.DataWarning, match="exact fit"):
        result = fq.robust_cov(data, method="mcd")
    assert sorted(result.relations) == ["c = 1e+06 - 2.5 a", "d = 3"][: 1 + (share < 1)]
    assert result.outliers()[~on].all() and result.outliers()[on].mean() < 0.07
    assert_allclose(np.diag(result.cov)[:2], 1, atol=0.35)


def test_mm_fits_from_a_wide_start_where_ties_collapse_its_own():
    data = real("wage2").iloc[:, :10].select_dtypes("number")
    with pytest.warns(fq.DataWarning, match="collapses on to tied rows"):
        result = fq.robust_cov(data.loc[:, data.nunique() >= 10], method="mm")
    assert result.converged and result.cov.loc["hours", "hours"] > 0.5 * data.hours.var()


def test_a_long_tail_is_no_cluster():
    assert fq.robust_cov(np.exp(normal(2000, 6)), method="mm").converged


@pytest.mark.parametrize(
    "keywords",
    [
        {"method": "mm", "options": fq.CovarianceOptions(bl=0.5)},
        {"method": "mcd", "options": fq.CovarianceOptions(start_location=[0, 0])},
        {
            "method": fq.WeightFunctions(np.ones_like, np.ones_like),
            "options": fq.CovarianceOptions(bd=0.5),
        },
    ],
)
def test_an_option_without_effect_is_named(keywords):
    with pytest.warns(fq.FormulaqWarning, match=r"option \w+ has no effect"):
        fq.robust_cov(normal(50, 2), **keywords)


def test_a_bar_shows_in_memory(capsys):
    fq.robust_cov(normal(50, 2), progress=True)
    assert "fitting" in capsys.readouterr().err
