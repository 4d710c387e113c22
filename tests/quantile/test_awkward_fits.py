"""Designs and responses that trip other packages."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

import formulaq as fq
from tests.data import check_loss, highs, made_up


def test_the_last_of_all_weekday_dummies_is_dropped(frame):
    days = pd.get_dummies(np.arange(400) % 7, prefix="d", dtype=int)
    data = frame.join(days)
    with pytest.warns(fq.CollinearityWarning, match="d_6"):
        fit = fq.quantreg("y ~ x + " + " + ".join(days), data, 0.37)
    full = fq.quantreg("y ~ x + " + " + ".join(days.columns[:6]), data, 0.37)
    assert (fit.dropped, fit.df_resid, fit.df_model) == (["d_6"], 392, 7)
    assert_allclose(fit.fittedvalues, full.fittedvalues)
    assert_allclose(fit.bse.drop("d_6"), full.bse)
    assert fit.params["d_6"] == 0 and not fit.conf_int().loc["d_6"].any()
    assert not fit.cov_params()["d_6"].any()
    assert "dropped" in fit.summary().as_text()


def test_an_empty_interaction_cell_is_dropped_and_cannot_be_predicted(frame):
    frame["h"] = np.where((frame.z > 0) & (frame.g != "c"), "hi", "low")
    with pytest.warns(fq.CollinearityWarning):
        fit = fq.quantreg("y ~ g * h + x", frame)
    assert fit.dropped == ["g[T.c]:h[T.low]"]
    assert_allclose(fit.objective, fq.quantreg("y ~ I(g + h) + x", frame).objective)
    assert_allclose(fit.predict(frame), fit.fittedvalues)
    with pytest.warns(fq.CollinearityWarning, match="1 new row"):
        fit.predict({"g": ["c"], "h": ["hi"], "x": [1.0]})


def test_a_sum_of_shifted_columns_is_found_collinear(frame):
    frame["total"] = frame.x + 1e9 + frame.z
    with pytest.warns(fq.CollinearityWarning):
        assert fq.quantreg("y ~ I(x + 1e9) + total + z", frame).dropped == ["z"]


@pytest.mark.parametrize("powers", [(2, 3), (2, 3, 4, 5)])
@pytest.mark.parametrize("dtype", ["int64", "int16"])
def test_raw_powers_of_an_integer_trend(powers, dtype):
    data = made_up(12_000).assign(t=np.arange(12_000, dtype=dtype))
    data["s"] = (data.t - data.t.mean()) / data.t.std()
    raw, standard = (
        fq.quantreg(f"y ~ {v} + " + " + ".join(f"I({v}**{p})" for p in powers), data) for v in "ts"
    )
    assert raw.dropped == []
    assert_allclose(raw.fittedvalues, standard.fittedvalues, rtol=1e-8)
    assert_allclose(raw.tvalues.iloc[-1], standard.tvalues.iloc[-1], rtol=1e-6)


@pytest.mark.parametrize("n", [400, 9000])
@pytest.mark.parametrize("cov_type", ["iid", "kernel", "hks", "hac"])
def test_estimates_and_errors_follow_the_units(n, cov_type):
    data = made_up(n)
    data[["x", "y"]] = (data[["x", "y"]] + 1e9) - 1e9  # so that the shift loses nothing

    def fit(**changed):
        return fq.quantreg("y ~ x + z", data.assign(**changed), 0.3, cov_type=cov_type).tidy()

    columns = ["estimate", "std_error"]
    base = fit()[columns].to_numpy()
    for unit in (1e-9, 1e9):
        assert_allclose(fit(y=data.y * unit)[columns], base * unit, rtol=1e-7)
        assert_allclose(fit(x=data.x * unit)[columns], base / [[1], [unit], [1]], rtol=1e-7)
    assert_allclose(
        fit(y=data.y + 1e9)[columns].to_numpy() - [[1e9, 0], [0, 0], [0, 0]], base, rtol=1e-6
    )
    assert_allclose(fit(x=data.x + 1e9)[columns][1:], base[1:], rtol=1e-7)


TIED = {
    "ratings": lambda d, stream: stream.integers(1, 6, len(d)),
    "mostly zero": lambda d, stream: d.y * (stream.random(len(d)) < 0.4),
    "linear": lambda d, stream: 0.1 + 0.7 * d.a - 0.3 * d.b,
    "constant": lambda d, stream: 3.3,
}


@pytest.mark.parametrize("n", [3000, 40_000])
@pytest.mark.parametrize("cov_type", ["iid", "kernel", "hks"])
@pytest.mark.parametrize("response", TIED)
def test_a_tied_response_is_exact_and_has_no_density(n, cov_type, response):
    data = made_up(n).assign(a=lambda d: 1.0 * (d.z > 0), b=lambda d: 1.0 * (d.x > 2))
    data["y"] = TIED[response](data, np.random.default_rng(1))
    with pytest.warns(fq.InferenceWarning, match="bootstrap"):
        fit = fq.quantreg("y ~ a + b", data, cov_type=cov_type)
    cells = data.groupby(["a", "b", "y"]).size().reset_index(name="n")
    best, _ = highs(cells.y, patsy.dmatrix("a + b", cells), 0.5, cells.n)
    assert_allclose(fit.objective, best, rtol=1e-10, atol=1e-9)
    assert fit.status & fq.Status.NO_INTERVAL
    assert fit.bse.isna().all() and np.isinf(fit.conf_int()).all(axis=None)
    assert "No standard errors" in fit.summary().as_text()


def test_a_bootstrap_never_reports_an_error_of_zero(frame):
    with pytest.warns(fq.InferenceWarning, match="draws all agree"):
        fit = fq.quantreg(
            "y ~ x", frame.assign(y=frame.y * (frame.z > 1)), cov_type="bootstrap", n_boot=50
        )
    assert fit.bse.isna().all() and fit.status & 16


@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
def test_an_optimum_that_is_not_unique_is_flagged_and_the_lowest():
    for values in ([1, 2, 3, 4], [4, 2, 3, 1], [1, 2, 2, 3, 3, 4]):
        fit = fq.quantreg("y ~ 1", {"y": values})
        assert fit.params.iloc[0] == 2 and fit.status & fq.Status.NOT_UNIQUE
        assert "not unique" in fit.summary().as_text()
    for values in ([1, 2, 3, 4, 5], [1, 2, 2, 4]):
        assert not fq.quantreg("y ~ 1", {"y": values}).status & fq.Status.NOT_UNIQUE


def test_an_optimum_that_is_not_unique_gives_no_warning(recwarn):
    assert fq.quantreg("y ~ 1", {"y": [1, 2, 3, 4]}, cov_type="none").status == 32
    assert fq.quantreg("y ~ 1", {"y": range(100)}).status == 32
    assert not recwarn


@pytest.mark.parametrize("order", [None, "y", "g"])
def test_a_level_with_one_row_in_sorted_or_unsorted_data(order):
    data = made_up(300_000)
    data.loc[777, "g"] = "single"
    data = data.sort_values(order) if order else data
    fit = fq.quantreg("y ~ g + x", data, 0.7)
    X, r = (
        np.asarray(patsy.dmatrix("C(g) + x", data.astype({"g": "category"}))),
        fit.resid.to_numpy(),
    )
    # The defining condition: the rows on the plane can balance the pull of all the others.
    on_plane = np.abs(r) < 1e-11
    duals = np.linalg.solve(X[on_plane].T, -X[~on_plane].T @ (0.7 - (r[~on_plane] < 0)))
    assert duals.min() > -0.3 - 1e-7 and duals.max() < 0.7 + 1e-7
    assert_allclose(fit.objective, check_loss(r, 0.7))
    assert fit.n_iter < 200


def test_odd_shapes_give_ordinary_fits():
    stream = np.random.default_rng(0)
    y, X = stream.normal(size=300), stream.normal(size=(300, 40))
    X[:30] = 0
    for columns in (40, 1):
        fits = fq.quantreg_arrays(y, X[:, :columns], [0.5], intercept=False)
        assert fits.params.shape == fits.bse.shape == (columns, 1)
        assert (fits.bse > 0).all(axis=None) and fits.resid.shape == (300, 1)
        assert_allclose(fits.objective[0.5], highs(y, X[:, :columns], 0.5)[0])
        assert_allclose(fits.predict(X[:, :columns]), fits.fittedvalues)


@pytest.mark.parametrize("cov_type", ["iid", "kernel", "hks"])
@pytest.mark.parametrize(("n", "tau"), [(50, 0.01), (4, 0.5)])
def test_too_few_rows_for_the_quantile_is_a_fit_with_a_warning(n, tau, cov_type):
    with pytest.warns(fq.InferenceWarning):
        fit = fq.quantreg("y ~ x", made_up(n), tau, cov_type=cov_type)
    assert fit.status & (4 | 16) and fit.params.notna().all()
    assert fit.bse.notna().all() or fit.status & 16


def test_too_few_rows_for_the_model_is_an_error(frame):
    with pytest.raises(fq.DataError, match="3 coefficients and the data have 2"):
        fq.quantreg("y ~ x + z", frame.head(2))
    with pytest.raises(fq.DataError, match=r"every row lacks a value \(x in 400 rows"):
        fq.quantreg("y ~ x", frame.assign(x=np.nan))
    with pytest.raises(fq.DataError, match="empty"):
        fq.quantreg("y ~ x + g", frame.head(0))


@pytest.mark.parametrize("n", [500, 20_000])
def test_a_signal_a_billion_times_the_noise(n):
    data = made_up(n)
    loud, quiet = (
        fq.quantreg("y ~ x + z", data.assign(y=data.y + size * data.z), 0.3) for size in (1e9, 0)
    )
    assert_allclose(loud.params["x"], quiet.params["x"], rtol=1e-6)


@pytest.mark.parametrize("column", ["x", "y"])
@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_beyond_floating_point_are_refused(frame, column, unit):
    frame[column] *= unit
    for estimate in (lambda: fq.quantreg("y ~ x", frame), lambda: fq.robust_cov(frame)):
        with pytest.raises(fq.DataError, match="Change the units"):
            estimate()
