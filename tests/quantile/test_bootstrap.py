"""Each draw against HiGHS, and what is built from the draws."""

import io
import sys

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import formulaq as fq
from formulaq import _progress
from tests.data import check_loss, highs, made_up


def bootstrap(formula, data, tau=0.5, **keywords):
    return fq.quantreg(formula, data, tau, cov_type="bootstrap", **{"seed": 7, **keywords})


@pytest.mark.parametrize("n", [150, 5000])
@pytest.mark.parametrize("method", ["xy", "weighted"])
@pytest.mark.parametrize("variant", ["plain", "clustered", "tied"])
@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
def test_each_draw_is_the_exact_optimum(n, method, variant):
    data = made_up(n)
    data["y"] = data.y.round() if variant == "tied" else data.y + data.firm % 3
    cluster = "firm" if variant == "clustered" else None
    formula = "g" if variant == "tied" else "x + z"
    fits = bootstrap(
        f"y ~ {formula}",
        data,
        [0.2, 0.5],
        n_boot=5,
        boot_method=method,
        cluster=cluster,
        weights="w",
    )
    X, units = (
        np.asarray(patsy.dmatrix(formula, data)),
        data.firm.factorize()[0] if cluster else np.arange(n),
    )
    for draw in range(5):
        stream, count = np.random.default_rng([7, draw]), units.max() + 1
        if method == "xy":
            weights = np.bincount(stream.integers(count, size=count), minlength=count)
        else:
            weights = stream.standard_exponential(count)
        weights = weights[units] * data.w.to_numpy()
        for fit in fits:
            own = check_loss(data.y - X @ fit.boot_params.iloc[draw], fit.tau, weights)
            assert_allclose(own, highs(data.y, X, fit.tau, weights)[0], rtol=1e-9)


@pytest.mark.parametrize("method", ["xy", "weighted", "wild"])
def test_one_seed_gives_one_result_near_the_true_error(method):
    data = made_up(4000)
    one, two = (
        bootstrap("y ~ x + z + g", data, n_boot=150, boot_method=method, n_jobs=j) for j in (1, 3)
    )
    assert_array_equal(one.boot_params, two.boot_params)
    assert not one.boot_params.equals(
        bootstrap("y ~ x + z + g", data, n_boot=150, boot_method=method, seed=8).boot_params
    )
    X = np.asarray(patsy.dmatrix("x + z + g", data))
    truth = 0.5 / stats.norm.pdf(0) * np.sqrt(np.linalg.inv(X.T @ X).diagonal())
    assert_allclose(np.mean(one.bse / truth), 1, rtol=0.2)


def test_both_kinds_of_limits(engel):
    fit = bootstrap("food ~ income", engel, n_boot=200)
    assert_allclose(fit.conf_int(), fit.boot_params.quantile([0.025, 0.975]).T)
    assert_allclose(fit.cov_params(), fit.boot_params.cov())
    by_t = bootstrap("food ~ income", engel, n_boot=200, boot_interval="t")
    assert_allclose(
        by_t.conf_int()["upper"], fit.params + stats.t.ppf(0.975, 233) * fit.boot_params.std()
    )


def test_an_unseeded_run_prints_a_seed_that_repeats_it(engel):
    fit = bootstrap("food ~ income", engel, n_boot=50, seed=None)
    seed = int(fit.summary().as_text().split("seed ")[1].split(",")[0])
    assert_array_equal(bootstrap("food ~ income", engel, n_boot=50, seed=seed).bse, fit.bse)


@pytest.mark.parametrize(
    ("level", "lost"), [("rare", ["g[T.rare]"]), ("A", ["Intercept", "g[T.a]", "g[T.b]", "g[T.c]"])]
)
@pytest.mark.parametrize("x", ["x", "I(x + 1e7)"])
def test_a_draw_that_loses_a_level_leaves_out_only_what_it_cannot_tell(frame, level, lost, x):
    frame.loc[:1, "g"] = level
    with pytest.warns(fq.InferenceWarning, match="draws that identify them"):
        fit = bootstrap(f"y ~ g + {x}", frame, n_boot=100)
    gaps = fit.boot_params.isna().sum()
    missed = sum(
        np.random.default_rng([7, d]).integers(400, size=400).min() > 1 for d in range(100)
    )
    assert gaps[gaps > 0].to_dict() == dict.fromkeys(lost, missed)
    assert np.isfinite(fit.conf_int()).all(axis=None) and "lost a rare level" in " ".join(fit.notes)
    assert (
        bootstrap("y ~ g + x", frame, n_boot=100, boot_method="weighted")
        .boot_params.notna()
        .all(axis=None)
    )


def test_progress_shows_only_on_long_runs_in_a_terminal(engel, monkeypatch):
    def printed(terminal, delay):
        stream = io.StringIO()
        stream.isatty = lambda: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        monkeypatch.setattr(_progress, "_SECONDS_BEFORE_SHOWING", delay)
        bootstrap("food ~ income", engel, n_boot=50)
        return stream.getvalue()

    assert "bootstrap" in printed(True, 0)
    assert printed(False, 0) == printed(True, 1000) == ""


def test_draws_that_nearly_all_agree_are_warned_of():
    with pytest.warns(fq.InferenceWarning, match="Nearly all draws"):
        bootstrap("y ~ 1", {"y": [0.0] * 62 + [1.0] * 39}, n_boot=1000)


def test_wild_errors_are_not_too_small_under_leverage_and_unequal_spread():
    ratios = []
    for seed in range(40):
        stream = np.random.default_rng(seed)
        x = stream.exponential(size=200)
        data = {"y": x + (1 + x) * stream.normal(size=200), "x": x}
        X = np.array([np.ones(200), x])
        influence = np.linalg.solve(X * stats.norm.pdf(0) / (1 + x) @ X.T, X)
        fit = bootstrap("y ~ x", data, boot_method="wild", n_boot=80)
        ratios.append(fit.bse["x"] / (0.5 * np.linalg.norm(influence[1])))
    assert 0.9 < np.mean(ratios) < 1.15


@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
def test_a_term_rests_on_the_draws_that_identify_it_and_on_no_others(frame):
    frame["rare"] = (frame.index < 2) * 1.0
    fit = fq.quantreg("y ~ x + I(rare * 1000)", frame, cov_type="bootstrap", n_boot=80, seed=1)
    assert fit.boot_params.isna().any().tolist() == [False, False, True]
    assert_allclose(fit.bse, fit.boot_params.std(), rtol=1e-12)
    assert_allclose(fit.conf_int(), fit.boot_params.quantile([0.025, 0.975]).T, rtol=1e-12)
