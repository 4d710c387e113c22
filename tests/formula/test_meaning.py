"""Formulas that could mean something else than was written, or be refused in strange words."""

import pickle
import types

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import formulaq as fq
from formulaq.formula import open_design
from tests.data import FIVE


def columns(terms, data, **namespace):
    data = pd.DataFrame(data).assign(y=0.0)
    return open_design(f"y ~ 0 + {terms}", data, namespace).matrix.X


def fit(formula, data, **keywords):
    return fq.quantreg(formula, data, **{"cov_type": "none", **keywords})


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("k %in% (1:3 * 2)", [0, 1, 0, 1]),
        ("k %in% (c(1, 2) + c(0, 0, 2, 2))", [1, 1, 1, 1]),
        ("k %in% -(-1:-2)", [1, 1, 0, 0]),
        ("k %in% c('1', '2')", [1, 1, 0, 0]),
        ("k %in% c(TRUE, 4)", [1, 0, 0, 1]),
        ("(k / 2 + 1e-9) %in% c(0.5, 1)", [0, 0, 0, 0]),
        ("(k / 10) %in% seq(0, .3, .1)", [1, 1, 1, 0]),
        ("k > list(quantile(k, 1:3 / 4))[1]", [0, 0, 1, 1]),
        ("k / diff(range(k))", [1 / 3, 2 / 3, 1, 4 / 3]),
        ("qnorm(pnorm(k, 2, 4, lower.tail=FALSE), mean=1, sd=4)", [2, 1, 0, -1]),
        ("log(dnorm(k, 1, 2) * sqrt(8 * pi))", [0, -1 / 8, -1 / 2, -9 / 8]),
        ("round(k + c(0.45), 1)", [1.4, 2.5, 3.5, 4.4]),
        ("exp(k > 2)", [1, 1, np.e, np.e]),
        ("k - max(range(k))", [-3, -2, -1, 0]),
    ],
)
def test_vectors_follow_rs_rules(term, expected):
    found = columns(f"as.numeric({term})", {"k": [1, 2, 3, 4]})
    assert_allclose(found[0], expected, rtol=1e-15, atol=1e-14)


@pytest.mark.parametrize(
    "mask", ["np.isin(g, ['a'])", "g.to_numpy() == 'a'", "(g == 'a').tolist()", "g.values == 'a'"]
)
@pytest.mark.parametrize("term", ["ifelse({}, 1, 0) * x", "as.numeric({}) * x", "pmax({}, 0) * x"])
def test_rows_stay_in_step_on_a_sorted_frame(frame, term, mask):
    data = frame.sort_values("x")
    assert_array_equal(columns(f"I({term.format(mask)})", data)[0], (data.g == "a") * data.x)


@pytest.mark.parametrize("kind", ["s", "ms", "us", "ns", "date", "zoned", "period"])
def test_a_date_is_a_number_of_days(kind):
    dates = pd.Series(pd.to_datetime(["1970-01-11", None, "2000-01-01"]))
    forms = {"date": dates.dt.date, "zoned": dates.dt.tz_localize("UTC")}
    forms["period"] = dates.dt.to_period("D")
    data = {"d": forms[kind] if kind in forms else dates.astype(f"datetime64[{kind}]")}
    assert_array_equal(columns("as.numeric(d)", data), [[10, 10957]])


def test_dates_are_read_from_text_and_from_serial_numbers():
    data = {"text": ["02/01/1970", None], "serial": [25570, 25571]}
    terms = (
        "as.numeric(as.Date(text, '%d/%m/%Y')) + as.numeric(as.Date(serial, origin='1899-12-30'))"
    )
    assert_array_equal(columns(terms, data), [[1], [1]])


@pytest.mark.parametrize("basis", ["ns(v, df=4)", "bs(v, df=6)", "ns(-v, df=4)"])
def test_a_spline_of_a_top_coded_column_holds_a_straight_line(frame, basis):
    data = frame.assign(v=frame.x.clip(upper=frame.x.quantile(0.55)))
    assert fit(f"v ~ {basis}", data.assign(y=data.v)).objective < 1e-9


def test_float32_is_compared_and_matched_at_its_own_precision(frame):
    data = frame.assign(dose=np.resize([0.1, 0.2, 0.3, 0.7], 400))
    single = data.astype({"dose": "float32"})
    for test in ("dose <= 0.2", "dose >= .7", "dose %in% c(0.1, 0.3)", "dose.between(.2, .7)"):
        assert_array_equal(columns(f"I({test})", single), columns(f"I({test})", data))
    for term in ("cut(dose, c(0, .2, .7))", "factor(dose, levels=c(.7, .1, .2, .3))"):
        assert_array_equal(columns(term, single), columns(term, data))
    for old, new in ((single, data), (data, single)):
        result = fit("y ~ C(dose) + x", old)
        assert_allclose(result.predict(new), result.fittedvalues)


def test_float32_rounding_does_not_hide_a_relation(frame):
    data = frame.assign(year=1990 + frame.firm, age=10 * frame.x).astype({"year": "float32"})
    data = data.astype({"age": "float32"}).eval("born = year - age")
    regressors = data[["year", "age", "born"]]
    for call in (
        lambda: fit("y ~ year + age + born", data),
        lambda: fit("y ~ year + age + born | g", data),
        lambda: fq.quantreg_arrays(data.y, regressors),
    ):
        with pytest.warns(fq.FormulaqWarning, match="born"):
            assert list(call().dropped) == ["born"]
    with pytest.raises(fq.DataError, match="collinear"):
        fq.robust_cov(regressors)
    assert not fit("y ~ born + I(born^2) + I(born^3)", data).dropped


def test_a_number_as_reference_is_a_level_and_else_a_place(frame):
    data = frame.assign(k=frame.firm % 3)
    with pytest.warns(fq.DataWarning, match="where R would take"):
        assert "[T.0]" in fit("y ~ relevel(factor(k), ref=2)", data).params.index[1]
    assert "[T.2]" not in str(fit("y ~ relevel(factor(k + 1), ref=2)", data).params.index)
    assert "[T.b]" not in str(fit("y ~ relevel(g, ref=2)", data).params.index)


@pytest.mark.parametrize(
    "term", ["I(x - x[1])", "I(x / range(x)[1])", "ns(x, knots=quantile(x)[2:4])"]
)
def test_indexing_that_r_would_read_otherwise_warns(frame, term):
    with pytest.warns(fq.DataWarning, match="counts from 0"):
        fit(f"y ~ {term}", frame)


def test_a_caret_crosses_fixed_effects(frame):
    data = frame.assign(k=frame.firm % 3)
    assert fit("y ~ x | g^k", data).objective == fit("y ~ x | g:k", data).objective


shift = 100


def test_a_comprehension_or_lambda_sees_the_locals_around_it(frame):
    shift = 3  # noqa: F841
    fits = [fq.quantreg(text, frame) for text in ["y ~ I(x - shift)"]]
    fits += list(map(lambda text: fq.quantreg(text, frame), ["y ~ I(x - shift)"]))  # noqa: C417
    for one in fits:
        assert_allclose(one.params, fit("y ~ I(x - 3)", frame).params)


class Study:
    def __init__(self, data):
        self.df, self.unpicklable = 4, lambda: None
        self.fit = fq.quantreg("y ~ bs(x, df=self.df)", data)


def test_an_attribute_is_kept_without_its_owner(frame):
    study = Study(frame)
    assert_allclose(pickle.loads(pickle.dumps(study.fit)).predict(frame), study.fit.fittedvalues)


def test_later_changes_to_settings_do_not_reach_predictions(frame):
    settings, nested = types.SimpleNamespace(centre=2.0), {"knots": [2, 3]}
    result = fq.quantreg("y ~ I(z - settings.centre) + ns(x, knots=nested['knots'])", frame)
    settings.centre, nested["knots"][0] = 50.0, 1.5
    assert_allclose(result.predict(frame), result.fittedvalues)


def test_a_function_that_has_changed_since_the_fit_is_noticed(frame):
    centre = 2.0

    def centred(x):
        return x - centre

    result = fq.quantreg("y ~ centred(x)", frame)
    assert_allclose(result.predict(frame), result.fittedvalues)
    centre = 3.0
    for method in (result.predict, result.get_prediction):
        with pytest.warns(fq.DataWarning, match="no longer gives"):
            method(frame)


def test_a_hypothesis_may_be_spelt_as_the_formula_was(frame):
    fits = fq.quantreg("y ~ x + I(x**2) + log(w,2)", frame, FIVE)
    for written, label in [
        ("I(x**2) = 0", "I(x ** 2) = 0"),
        ("I(x^2) = log(w,2)", "I(x ** 2) = log(w, 2)"),
        ("x[.1] = x[0.90]", "x[0.1] = x[0.9]"),
    ]:
        assert fits.wald_test(written).statistic == fits.wald_test(label).statistic


def test_float32_taus_are_found_by_their_decimals(frame):
    fits = fq.quantreg("y ~ x", frame, np.float32([0.1, 0.9]))
    assert 0.1 in fits
    assert 0.1000001 not in fits
    assert fits[0.9].tau == float(np.float32(0.9))
    assert fits.wald_test("x[.1] = x[.9]").pvalue > 0


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("diff(x)", r"x\.diff\(\)"),
        ("dplyr::lag(x)", r"x\.shift\(1\)"),
        ("mgcv::s(x)", "ns"),
        ("I(if (x > 2) 1 else 0)", "ifelse"),
        ("as.numeric(as.Date(firm))", "origin="),
        ("as.numeric(as.Date(g))", "is not a date.*format="),
        ("C(g, sum)", "contrast"),
        ("I(x * c(1, 2))", "recycle"),
        ("cut(x)", "needs its argument breaks"),
        ("ns(x, dof=3)", "no argument dof.*Boundary.knots"),
        ("ns(x, knots=max(x))", "on a bound"),
        ("factor(g, labels=c('u', 'v'))", "a label for each"),
        ("I(g > 2)", "text cannot be compared"),
    ],
)
def test_a_refusal_says_what_to_write(frame, term, advice):
    with pytest.raises(fq.FormulaError, match=advice):
        fit(f"y ~ {term}", frame)


def test_a_design_from_patsy_is_told_about_its_intercept(frame):
    y, X = patsy.dmatrices("y ~ x", frame, return_type="dataframe")
    with pytest.raises(fq.FormulaError, match="intercept=False"):
        fq.quantreg_arrays(y, X)
