"""Data and arguments that a robust covariance must fit or refuse plainly."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import formulaq as fq

each_method = pytest.mark.parametrize("method", ["huber", "minimax", "t", "tyler", "mm"])


@pytest.fixture
def data():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(200, 3)), columns=list("abc"))


@each_method
def test_constant_and_collinear_columns_are_named(data, method):
    for changed, message in [
        ({"d": 7}, "Constant.*: d"),
        ({"d": data.a - 2 * data.c + 1e6}, "columns a, c, d are exactly collinear"),
    ]:
        with pytest.raises(fq.DataError, match=message):
            fq.robust_cov(data.assign(**changed), method=method)
    with pytest.raises(fq.DataError, match=r"needs at least \d rows"):
        fq.robust_cov(data.head(3), method=method)


@each_method
@pytest.mark.parametrize("share", [0.55, 0.7, 0.95])
@pytest.mark.parametrize("columns", [["a"], ["a", "b", "c"]])
def test_ties_give_a_fit_or_an_error_that_names_them(data, method, share, columns):
    data.loc[: int(200 * share) - 1, columns] = 0.25
    try:
        result = fq.robust_cov(data, method=method)
    except fq.DataError as error:
        expected = "a is tied at 0.25" if len(columns) == 1 else "rows are identical"
        assert expected in str(error)
        assert (method, share, len(columns)) != ("huber", 0.55, 1)
    else:
        assert share < 0.9 and method != "mm" and result.converged
        assert np.linalg.eigvalsh(result.cov).min() > 1e-3 and (result.bse > 0).all()


@each_method
def test_wild_units_a_far_origin_and_a_huge_outlier(data, method):
    units, data = np.array([1e12, 1e-12, 1]), (data + 1e9) - 1e9
    data.loc[0] = 1e15
    plain, scaled = (
        fq.robust_cov(frame, method=method) for frame in (data, data * units + [0, 0, 1e9])
    )
    assert_allclose(scaled.cov / np.outer(units, units), plain.cov, rtol=1e-6)
    assert_allclose(scaled.bse / units, plain.bse, rtol=1e-5)
    assert plain.outliers()[0] and np.abs(plain.location).max() < 0.3


@each_method
def test_many_columns_and_a_row_at_the_centre(data, method):
    wide = fq.robust_cov(np.random.default_rng(0).normal(size=(400, 150)), method=method)
    assert (
        wide.converged
        and 0.6 < np.diag(wide.cov).mean() < 1.4
        and wide.bse.between(0.03, 0.09).all()
    )
    centred = fq.robust_cov(pd.concat([data, -data, data[:1] * 0]), method=method)
    assert_allclose(centred.location, 0, atol=1e-7)
    assert centred.bse.between(0.03, 0.09).all() and np.isfinite(centred.robust_weights).all()


def test_tyler_leaves_a_row_that_it_starts_on(data):
    started = fq.robust_cov(
        data, method="tyler", options=fq.CovarianceOptions(start_location=data.loc[5], tol=1e-5)
    )
    assert_allclose(started.location, fq.robust_cov(data, method="tyler").location, atol=1e-4)


def test_columns_are_chosen_by_type_or_by_formula(data):
    data = data.assign(name="x", day=pd.Timestamp("2020"), a=data.a.abs().mask(data.index < 2))
    result = fq.robust_cov(data)
    assert result.cov.columns.tolist() == ["a", "b", "c"] and result.nobs == 198
    assert result.distances.index.equals(data.index[2:])
    text = result.summary().as_text()
    assert "numeric: name, day" in text and "2 dropped" in text and "at most about 25%" in text
    by_formula = fq.robust_cov(data, "~ log(a) + b")
    assert_allclose(by_formula.cov, fq.robust_cov(np.c_[np.log(data.a), data.b]).cov)
    assert_allclose(by_formula.mahalanobis(data), [np.nan, np.nan, *by_formula.distances])
    assert_allclose(result.mahalanobis(data.loc[7]), result.distances[7])
    assert_allclose(result.mahalanobis(data[list("abc")].to_numpy()[2:]), result.distances)
    with pytest.raises(fq.DataError, match="'b' holds numbers as text"):
        fq.robust_cov(data.assign(b=data.b.map("{:.2f}".format).str.replace(".", ",")))


def test_one_column(data):
    for method in ("huber", "minimax", "t", "mm"):
        result = fq.robust_cov(data.a, method=method)
        assert_allclose(result.cov, data.a.var(), rtol=0.25)
        assert len(result.tidy()) == 2 and "Correlation" not in result.summary().as_text()


def test_running_out_of_iterations_is_a_warning(data):
    with pytest.warns(fq.ConvergenceWarning):
        result = fq.robust_cov(data, options=fq.CovarianceOptions(max_iter=2))
    assert (result.converged, result.n_iter) == (False, 2)
    assert "NOT converged" in result.summary().as_text()


def test_bounds_limit_each_step_and_a_monitor_sees_it(data, capsys):
    records, data = [], data.assign(b=data.a + data.b) * 3
    options = {"start_a": np.eye(3), "bl": 0.05, "bd": 0.1}
    result = fq.robust_cov(
        data, divisor="weights", options=fq.CovarianceOptions(monitor=records.append, **options)
    )
    assert_allclose(np.diag(records[0].a), 0.9)
    assert_allclose(records[0].a.iloc[1, 0], -0.05)
    assert len(records) == result.n_iter and records[-1].delta < 1e-8
    assert_allclose(result.cov, fq.robust_cov(data, divisor="weights").cov, rtol=1e-6)
    fq.robust_cov(data, divisor="weights", options=fq.CovarianceOptions(monitor=5, **options))
    assert capsys.readouterr().out.count("iteration") == 1 + result.n_iter // 5


def ones(r):
    return np.ones_like(r)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (
            {"method": fq.WeightFunctions(lambda r: 1 - r, ones)},
            "u must be finite and not negative",
        ),
        ({"method": fq.WeightFunctions(ones, lambda r: r * np.nan)}, "w must be finite"),
        ({"method": fq.WeightFunctions(lambda r: 1 if r < 2 else 0, ones)}, "array of distances"),
        ({"method": fq.WeightFunctions(ones, lambda r: 0 * r)}, "w gives every row zero weight"),
        (
            {"method": fq.WeightFunctions(lambda r: 0 * r, ones), "correction": "none"},
            "u gives every",
        ),
        ({"method": fq.WeightFunctions(lambda r: 1 / (1 + r * r), ones)}, "No scale solves"),
        ({"method": fq.Huber(3)}, "must exceed the 3 columns"),
        ({"method": "mm", "divisor": "weights"}, "does not apply"),
        ({"method": "mve"}, "one of"),
        ({"correction": -1}, "above 0"),
        ({"options": fq.CovarianceOptions(start_a=[1, 0, 1])}, "zero on its diagonal, for b"),
        ({"options": fq.CovarianceOptions(start_a=np.ones((3, 3)))}, "lower triangular"),
        ({"options": fq.CovarianceOptions(start_location=[1, 2])}, "3 values"),
        ({"formula": "a ~ b"}, "no response"),
        ({"tol": 1e-3}, "CovarianceOptions"),
    ],
)
def test_a_bad_argument_says_why(data, keywords, message):
    with pytest.raises(fq.FormulaqError, match=message):
        fq.robust_cov(data, **keywords)


def test_mm_needs_half_of_its_rows_to_span_the_columns(frame):
    with pytest.raises(fq.DataError, match="3 columns needs at least 8 rows"):
        fq.robust_cov(frame[:7], "~ x + y + z", method="mm")
