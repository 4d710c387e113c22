"""Solver options, weights, status flags and bad arguments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import formulaq as fq
from formulaq.quantile.solver import columns


def interior(data, tau=0.5, cov_type="iid", **options):
    settings = {"method": "interior-point", "options": fq.SolverOptions(**options)}
    return fq.quantreg("food ~ income", data, tau, cov_type=cov_type, **settings)


def test_the_iteration_limit_sets_flags_1_and_8(engel):
    with pytest.warns(fq.ConvergenceWarning) as caught:
        fit = interior(engel, cov_type="hks", max_iter=3)
    assert (fit.status, fit.n_iter, len(caught)) == (9, 3, 2)
    assert caught[0].filename == __file__
    assert "stopped before it converged" in fit.summary().as_text()


def test_a_singular_matrix_sets_flag_2_and_gives_no_numbers(engel, monkeypatch):
    def singular(matrix):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(columns, "symmetric_solver", singular)
    with pytest.warns(fq.FormulaqWarning):
        fit = interior(engel)
    assert fit.status == 2 + 16
    assert fit.params.isna().all()
    assert "singular matrix" in fit.summary().as_text()


def test_tolerance_and_sigma_govern_the_iterations(engel):
    usual = interior(engel)
    assert interior(engel, tol=1e-2).n_iter < usual.n_iter < interior(engel, sigma=0.5).n_iter
    assert_allclose(interior(engel, sigma=0.5).params, usual.params, rtol=1e-6)


def test_epsilon_decides_which_residuals_are_zero(engel):
    assert interior(engel, epsilon=0.05).bse.iloc[1] != pytest.approx(interior(engel).bse.iloc[1])
    assert_allclose(interior(engel, epsilon=0).bse, interior(engel).bse, rtol=1e-5)


def test_the_rank_tolerance_decides_what_is_collinear(frame):
    frame["twin"] = frame.x + 1e-5 * frame.z
    assert fq.quantreg("y ~ x + twin", frame).dropped == []
    with pytest.warns(fq.CollinearityWarning):
        fit = fq.quantreg("y ~ x + twin", frame, options=fq.SolverOptions(rank_tol=1e-3))
    assert fit.dropped == ["twin"]


def test_starting_values_are_used_and_do_not_change_the_answer(engel):
    records, expected = [], fq.quantreg("food ~ income", engel, [0.2, 0.8]).params
    interior(engel, start=pd.Series({"income": 2.0, "Intercept": -5.0}), monitor=records.append)
    assert_allclose(records[0].params, [-5, 2])
    for start in ([1e6, -1e3], expected, expected.to_numpy()):
        fit = fq.quantreg("food ~ income", engel, [0.2, 0.8], options=fq.SolverOptions(start=start))
        assert_allclose(fit.params, expected, rtol=1e-12)


def test_a_monitor_hears_of_the_gap_and_of_each_draw(engel, capsys):
    records = []
    fit = interior(engel, monitor=records.append)
    assert [r.iteration for r in records] == [*range(fit.n_iter + 1), fit.n_iter]
    assert records[-1].gap < 1e-9 * records[0].gap
    assert_allclose(records[-1].params, fit.params)
    draws = {"cov_type": "bootstrap", "n_boot": 5, "seed": 1}
    fit = fq.quantreg(
        "food ~ income", engel, options=fq.SolverOptions(monitor=records.append), **draws
    )
    assert_allclose([r.params for r in records if r.stage == "bootstrap"], fit.boot_params)
    fq.quantreg("food ~ income", engel, options=fq.SolverOptions(monitor=True), **draws)
    printed = capsys.readouterr().out
    assert "duality gap" in printed and printed.count("draw") == 5 and "income" in printed


@pytest.mark.parametrize("cov_type", ["iid", "kernel", "hks"])
@pytest.mark.parametrize("drop", [True, False])
@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
def test_weights_act_as_multiplying_the_rows(frame, cov_type, drop):
    frame.loc[:19, "w"] = 0.0
    fit = fq.quantreg("y ~ x", frame, weights="w", drop_zero_weights=drop, cov_type=cov_type)
    rows = frame[frame.w > 0] if drop else frame
    X = np.c_[rows.w, rows.w * rows.x]
    plain = fq.quantreg_arrays(rows.w * rows.y, X, intercept=False, cov_type=cov_type)
    assert (fit.nobs, fit.df_resid) == (len(rows), len(rows) - 2)
    assert_allclose(fit.params, plain.params, rtol=1e-10)
    assert_allclose(fit.bse, plain.bse, rtol=1e-8)
    assert_allclose(fit.wresid, fit.resid * frame.w)
    assert_allclose(
        fit.resid, frame.y - fit.params.iloc[0] - fit.params.iloc[1] * frame.x, atol=1e-12
    )


@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
def test_weights_come_by_name_by_aligned_series_or_by_position(frame):
    expected = fq.quantreg("y ~ x", frame, weights="w").params
    for weights in (frame.w[::-1], frame.w.to_numpy(), frame.w.tolist()):
        assert fq.quantreg("y ~ x", frame, weights=weights).params.equals(expected)


def test_the_bandwidth_multiplier_acts_through_alpha(engel):
    doubled = fq.quantreg("food ~ income", engel, cov_type="kernel", bandwidth_alpha=2)
    assert_allclose(
        doubled.bse, fq.quantreg("food ~ income", engel, cov_type="kernel", alpha=0.1).bse
    )


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        *(({"tau": tau}, r"open interval \(0, 1\)") for tau in (0, 1, np.nan, [], [0.5, 0.5], -1)),
        ({"tau": 50}, "Did you mean 0.5"),
        ({"tau": "median"}, "must be a number"),
        ({"q": 0.5}, "Did you mean tau"),
        ({"max_iter": 5}, "SolverOptions"),
        ({"n_boot": 50}, "does not apply"),
        ({"seed": 1, "cov_type": "hks"}, "does not apply"),
        ({"maxlags": 3}, "does not apply"),
        ({"cluster": "firm", "cov_type": "iid"}, "does not apply"),
        ({"bandwidth": "bofinger", "cov_type": "bootstrap"}, "does not apply"),
        ({"bandwidth": "bofinger", "bandwidth_alpha": 2}, "applies only"),
        ({"cov_type": "cluster"}, "needs the labels"),
        ({"cov_type": "nid"}, "called 'hks'"),
        ({"cov_type": "hac", "maxlags": 400}, "less than"),
        ({"cov_type": "bootstrap", "n_boot": 1}, "at least 2"),
        ({"cov_type": "bootstrap", "cluster": "firm", "boot_method": "wild"}, "independent"),
        ({"alpha": 95}, "between 0 and 1"),
        ({"method": "br"}, "one of"),
        ({"missing": "keep"}, "one of"),
        ({"n_jobs": 0}, "at least 1"),
        ({"options": {"tol": 1}}, "SolverOptions"),
        ({"options": fq.SolverOptions(start=[1, 2, 3])}, "shape"),
        ({"weights": "z"}, "negative in"),
        ({"weights": np.full(400, np.inf)}, "infinite in 400 rows"),
        ({"weights": np.zeros(400)}, "all weights are zero"),
        ({"weights": np.eye(400)[0]}, "1 usable row"),
        ({"weights": [1, 2]}, "each of the 400 rows"),
        ({"weights": pd.Series(np.ones(400), range(1, 401))}, "cannot be aligned"),
        ({"weights": "g"}, "must be numeric"),
    ],
)
def test_a_bad_argument_is_named(frame, keywords, message):
    with pytest.raises(fq.FormulaqError, match=message) as caught:
        fq.quantreg("y ~ x", frame, **keywords)
    assert isinstance(caught.value, ValueError | TypeError)


@pytest.mark.parametrize(
    "option",
    [{"max_iter": 0}, {"tol": 0}, {"sigma": 1}, {"epsilon": -1}, {"rank_tol": 0}, {"monitor": 3}],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(fq.FormulaqError, match=next(iter(option))):
        fq.SolverOptions(**option)
