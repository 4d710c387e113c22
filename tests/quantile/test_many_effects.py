"""Several absorbed factors, against HiGHS and against a dummy for each level."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog

import formulaq as fq
from formulaq.formula.design import planning
from formulaq.quantile.solver import absorbed, crossed
from formulaq.rows import sweep
from tests.benchmarks.workloads import panel, workers
from tests.data import check_loss, real

pytestmark = pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")


@pytest.fixture(autouse=True)
def absorb_all(monkeypatch):
    monkeypatch.setattr(planning, "_FEW_DUMMIES", 0)
    monkeypatch.setattr(planning, "_CHEAP_DUMMIES", 0)


def linked(n, n_workers, n_firms, movers, seed=0):
    stream = np.random.default_rng(seed)
    worker = stream.integers(n_workers, size=n)
    firm = np.where(stream.random(n) < movers, stream.integers(n_firms, size=n), worker % n_firms)
    data = pd.DataFrame({"worker": worker, "firm": firm, "year": stream.integers(5, size=n)})
    data[["x", "z"]], data["w"] = stream.normal(size=(n, 2)), stream.uniform(0.5, 2, n)
    data["industry"], data["age"] = firm // 3, data.year + worker % 4
    return data.assign(y=data.x + np.sin(worker) + np.cos(firm) + stream.standard_t(3, n))


def with_dummies(data, effects):
    rows = np.arange(len(data))
    dummies = [sparse.csr_array((np.ones(len(rows)), (rows, data[name]))) for name in effects]
    return sparse.hstack([sparse.csr_array(data[["x", "z"]].to_numpy()), *dummies]).tocsr()


def least_loss(X, y, w, tau):
    return -linprog(-y, A_eq=X.T, b_eq=np.zeros(X.shape[1]), bounds=np.outer(w, [tau - 1, tau])).fun


@settings(max_examples=50)
@given(
    seed=st.integers(0, 999),
    length=st.sampled_from([4, 30]),
    movers=st.sampled_from([0.02, 0.3, 1]),
    third=st.sampled_from([[], ["year"], ["industry"], ["year", "age"]]),
    tau=st.sampled_from([0.05, 0.5, 0.75]),
    tied=st.booleans(),
    weighted=st.booleans(),
    size=st.sampled_from([1, 1e6]),
    factored=st.booleans(),
)
def test_the_optimum_and_the_rank_are_right(
    seed, length, movers, third, tau, tied, weighted, size, factored
):
    data = linked(600, 600 // length, 150 // length, movers, seed)
    data["y"] = (data.y.round() if tied else data.y) + size * (data.firm % 3)
    data["w"] = data.w * (data.index % 9 > 0) if weighted else 1.0
    effects = ["worker", "firm", *third]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep, "_FACTORED_LIMIT", 1000 * factored)
        fit = fq.quantreg(
            f"y ~ x + z | {' + '.join(effects)}", data, tau, weights="w", cov_type="none"
        )
    used = data[data.w > 0]
    X, r = with_dummies(used, effects), fit.resid[used.index].to_numpy()
    assert not fit.status & 3
    assert_allclose(
        [fit.objective, check_loss(r, tau, used.w)], least_loss(X, r, used.w, tau), rtol=1e-9
    )
    assert fit.df_resid == len(used) - np.linalg.matrix_rank(X.toarray())
    rebuilt = sum(used[name].map(values) for name, values in fit.fixed_effects.items())
    assert_allclose(rebuilt + used[["x", "z"]] @ fit.params, used.y - r, atol=1e-8 * size)


@pytest.mark.parametrize(
    "inference",
    [{"cov_type": kind} for kind in ("iid", "kernel", "hks", "hac", "robust")]
    + [{"cluster": "firm"}, {"cluster": "firm", "cov_type": "robust"}]
    + [{"cov_type": "bootstrap", "n_boot": 6, "seed": 1, "boot_method": "weighted"}],
)
@pytest.mark.parametrize("factored", [True, False])
def test_errors_are_those_of_the_dummy_fit(inference, factored, monkeypatch):
    monkeypatch.setattr(sweep, "_FACTORED_LIMIT", 1000 * factored)
    data = linked(2500, 30, 25, 0.5)
    fits, full = (
        fq.quantreg(f"y ~ x + z {rest}", data, [0.3, 0.6], weights="w", **inference)
        for rest in ("| worker + firm", "+ C(worker) + C(firm)")
    )
    index, approximate = fits.cov_params().index, inference.get("cov_type") == "robust"
    assert not any(fit.status & fq.Status.NOT_UNIQUE for fit in fits)
    assert_allclose(fits.params, full.params.loc[["x", "z"]], rtol=1e-9)
    assert_allclose(fits.bse, full.bse.loc[["x", "z"]], rtol=0.02 if approximate else 1e-5)
    if not approximate:  # the leverage is, in an unbalanced panel
        assert_allclose(fits.cov_params(), full.cov_params().loc[index, index], rtol=1e-4)


@pytest.mark.parametrize("draws", [{}, {"cluster": "firm"}, {"boot_method": "wild"}])
def test_bootstraps_that_lose_levels_agree_with_the_robust_errors(draws):
    fit = fq.quantreg("y ~ x + z | worker + firm", linked(1200, 40, 25, 0.3), cov_type="robust")
    assert_allclose(fit.with_cov("bootstrap", n_boot=40, seed=1, **draws).bse, fit.bse, rtol=0.45)


@pytest.mark.parametrize("effects", ["worker", "worker + firm"])
@pytest.mark.parametrize("cov_type", ["iid", "kernel", "robust"])
def test_predictions_have_the_errors_of_the_dummy_fit(effects, cov_type):
    data = linked(3000, 12, 8, 0.5)
    dummies = " + ".join(f"C({name})" for name in effects.split(" + "))
    new = data.head(20).assign(x=np.append(np.nan, np.linspace(-3, 3, 19)))
    found, expected = (
        fq.quantreg(
            f"y ~ x + offset(z) {rest}", data, [0.4, 0.7], weights="w", cov_type=cov_type
        ).get_prediction(new)
        for rest in (f"| {effects}", f"+ {dummies}")
    )
    tolerance = 0.03 if cov_type == "robust" else 1e-6  # whose leverage is approximate
    assert_allclose(found.predicted, expected.predicted, rtol=1e-8)
    assert_allclose(found.se, expected.se, rtol=tolerance)
    assert_allclose(found.conf_int(), expected.conf_int(), atol=tolerance)
    assert pickle.loads(pickle.dumps(found)).summary_frame().equals(found.summary_frame())


def test_prediction_intervals_cover_and_say_when_they_cannot():
    covered = []
    for seed in range(25):
        stream = np.random.default_rng(seed)
        data = pd.DataFrame({"g": np.arange(1200) // 40, "x": stream.normal(size=1200)})
        data["y"] = data.x + data.g + (1 + data.g % 3) * stream.normal(size=1200)
        fit, new = fq.quantreg("y ~ x | g", data, cov_type="robust"), data[::40]
        lower, upper = fit.get_prediction(new).conf_int().T.to_numpy()
        covered += [*((lower < new.x + new.g) & (new.x + new.g < upper))]
    assert 0.92 < np.mean(covered) < 0.98
    with pytest.warns(fq.InferenceWarning, match="effects of 30 rows rest on fewer than 5"):
        fq.quantreg("y ~ x | g", data, 0.9).get_prediction(new)
    for keywords in ({"cluster": "g"}, {"cov_type": "hac"}, {"cov_type": "bootstrap", "n_boot": 2}):
        with pytest.raises(fq.UnavailableError, match="rows as independent"):
            fq.quantreg("y ~ x | g", data, **keywords).get_prediction(new)


def test_each_connected_set_has_a_zero_and_no_prediction_spans_two():
    data = linked(900, 30, 6, 1)
    data["firm"] += 6 * (data.worker >= 20)
    fit = fq.quantreg("y ~ x | worker + firm", data)
    assert fit.fixed_effects["firm"][[0, 6]].tolist() == [0, 0]
    assert any("2 sets" in note for note in fit.notes)
    new = pd.DataFrame({"x": 0.0, "worker": [0, 0, 25], "firm": [3, 8, 8]})
    with pytest.warns(fq.CollinearityWarning, match="1 new row: none of its rows connect"):
        assert fit.predict(new).isna().tolist() == [False, True, False]


def test_a_prediction_across_sets_warns_where_the_smaller_factor_is_dummies(monkeypatch):
    monkeypatch.setattr(planning, "_FEW_DUMMIES", 12)
    data = linked(900, 30, 6, 1)
    data["firm"] += 6 * (data.worker >= 20)
    fit = fq.quantreg("y ~ x | worker + firm", data)
    assert fit.predict(data).notna().all()
    with pytest.warns(fq.CollinearityWarning, match="cannot tell the quantile of 1 new row"):
        fit.predict({"x": [0.0], "worker": [0], "firm": [8]})


def test_what_the_effects_absorb_together_is_dropped():
    data = linked(900, 60, 20, 0.3)
    data["mixed"] = 1e6 + np.sqrt(data.worker) - np.log1p(data.firm)
    with pytest.warns(fq.CollinearityWarning, match="mixed"):
        fit = fq.quantreg("y ~ mixed + x | worker + firm", data)
    assert_allclose(fit.objective, fq.quantreg("y ~ x | worker + firm", data).objective)


def test_a_long_chain_of_levels_is_solved(monkeypatch):
    monkeypatch.setattr(sweep, "_FACTORED_LIMIT", 0)
    monkeypatch.setattr(sweep, "_MOST_ITERATIONS", 5)
    data = linked(3000, 300, 300, 0)
    data["firm"] += data.index % 2
    fit = fq.quantreg("y ~ x + z | worker + firm", data, cov_type="none")
    X = with_dummies(data, ["worker", "firm"])
    assert_allclose(fit.objective, least_loss(X, data.y, np.ones(3000), 0.5), rtol=1e-9)


def test_a_gap_that_is_not_proved_is_flagged(monkeypatch):
    monkeypatch.setattr(crossed, "PROVED_GAP", 1e-18)
    with pytest.warns(fq.ConvergenceWarning):
        fit = fq.quantreg("y ~ x | worker + firm", linked(600, 30, 10, 0.5))
    assert fit.status & fq.Status.NOT_CONVERGED


def test_an_outlier_and_the_threads_change_nothing():
    data, fits = linked(12_000, 200, 50, 0.5), []
    for distance, n_jobs in ((100.0, 1), (100.0, 2), (1e14, 1)):
        data.loc[3, "y"] = distance
        fits.append(
            fq.quantreg("y ~ x | worker + firm", data, [0.3, 0.6], weights="w", n_jobs=n_jobs)
        )
    assert_array_equal(fits[1].params, fits[0].params)
    assert_allclose(fits[2].params, fits[0].params, rtol=1e-8)


def test_a_real_panel_has_the_loss_of_its_dummies():
    data = real("wagepan")
    fit = fq.quantreg("lwage ~ expersq + union | nr + year", data, 0.3, cluster="nr")
    full = fq.quantreg("lwage ~ expersq + union + C(nr) + C(year)", data, 0.3, cov_type="none")
    assert_allclose(fit.objective, full.objective, rtol=1e-10)
    assert fit.df_resid == full.df_resid


def test_memory_does_not_grow_with_rows_times_levels():
    data = workers(40_000, 4000, 2000)
    fq.quantreg("y ~ x | worker + firm", data[:500])
    tracemalloc.start()
    fit = fq.quantreg("y ~ x | worker + firm", data, cov_type="none")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40_000 * 2000 and not fit.status & 3


@pytest.mark.parametrize(
    ("groups", "tau", "tied"), [(50, 0.5, False), (9000, 0.2, False), (300, 0.5, True)]
)
def test_newtons_start_on_many_rows_leads_to_the_same_vertex(groups, tau, tied, monkeypatch):
    data = panel(30_000, groups)
    data["y"] = data.y.round() if tied else data.y
    fit = fq.quantreg("y ~ x1 + x2 | firm", data, tau, cov_type="none")
    monkeypatch.setattr(absorbed, "_MANY_ROWS", 10**9)
    other = fq.quantreg("y ~ x1 + x2 | firm", data, tau, cov_type="none")
    assert_allclose(fit.objective, other.objective, rtol=1e-12)
    assert_allclose(fit.params, other.params, rtol=1e-9)
