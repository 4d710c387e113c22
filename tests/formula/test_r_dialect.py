"""Formulas typed as in R."""

import math
import statistics

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import formulaq as fq
from formulaq.formula.design.opening import open_design
from tests.data import real, recorded


def column(expression, data):
    """The values of one term."""
    return fq.quantreg(f"y ~ 0 + w + offset({expression})", data, cov_type="none").predict(
        data.assign(w=0)
    )


@pytest.mark.parametrize("case", recorded()["formulas"], ids=lambda case: case["formula"])
def test_the_fit_is_rs(case):
    fit = fq.quantreg(case["formula"], real(case["data"]), case["tau"], cov_type="none")
    assert fit.nobs == case["n"]
    assert_allclose(fit.objective, case["objective"], rtol=1e-9)
    if case["unique"] and not fit.status:  # patsy puts factors first, so the order may differ
        assert_allclose(np.sort(fit.params), np.sort(case["coef"]), rtol=1e-7, atol=1e-12)


VALUES = [-2.718, -0.5, -0.049, 0.26, 1.0, 1.449, 3.14159, 12.75]
MEANINGS = {
    **{
        f"{n}(v)": getattr(math, n) for n in ["floor", "trunc", "exp", "expm1", "sin", "cos", "tan"]
    },
    **{f"{n}(v)": getattr(math, n) for n in ["sinh", "cosh", "tanh", "atan", "asinh"]},
    **{f"{n}(v + 3)": lambda v, n=n: getattr(math, n)(v + 3) for n in ["log2", "log10", "log1p"]},
    "ceiling(v)": math.ceil,
    "as.integer(v)": math.trunc,
    "round(v)": round,
    "round(v, 2)": lambda v: round(v, 2),
    "round(v, digits=-1)": lambda v: round(v, -1),
    "sign(v) * sqrt(abs(v))": lambda v: math.copysign(math.sqrt(abs(v)), v),
    "log(v + 3, base=5)": lambda v: math.log(v + 3, 5),
    "pmin(v, 1, 2) + 10 * pmax(v, 0)": lambda v: min(v, 1) + 10 * max(v, 0),
    "v %% 2 + 10 * (v %/% 2)": lambda v: v % 2 + 10 * (v // 2),
    "v * sd(v) + var(v)": lambda v: v * statistics.stdev(VALUES) + statistics.variance(VALUES),
    "(v - min(v)) / max(v) + median(v)": lambda v: (v + 2.718) / 12.75 + 0.63,
    "v - quantile(v, 0.25)": lambda v: v - statistics.quantiles(VALUES, method="inclusive")[0],
}


@pytest.mark.parametrize("expression", MEANINGS)
def test_a_function_means_what_its_name_says(expression):
    design = open_design(f"v ~ 0 + I({expression})", {"v": VALUES}, {})
    assert_allclose(design.matrix.X[0], list(map(MEANINGS[expression], VALUES)), rtol=1e-12)


def test_most_of_those_compare_coefficients_too():
    assert sum(case["unique"] for case in recorded()["formulas"]) >= 25


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("x^2 + 1", lambda d: d.x**2 + 1),
        ("-x^2", lambda d: -(d.x**2)),
        ("2^-x", lambda d: 2.0**-d.x),
        ("firm^2", lambda d: d.firm**2),
        ("(firm + 1)^-1L", lambda d: 1 / (d.firm + 1)),
        ("firm^20", lambda d: d.firm.astype(float) ** 20),
        ("np.power(firm, 20)", lambda d: d.firm.astype(float) ** 20),
        ("x > 2 & z < 0 | x < 1.5", lambda d: ((d.x > 2) & (d.z < 0)) | (d.x < 1.5)),
        ("!x > 2 & z < 0", lambda d: (d.x <= 2) & (d.z < 0)),
        ("3 * firm %% 4", lambda d: 3 * (d.firm % 4)),
        ("-firm %/% 4", lambda d: -d.firm // 4),
        ("x * g %in% c('a', 'b')", lambda d: d.x * (d.g != "c")),
        ("(g == 'a^b|c') + x * TRUE", lambda d: d.x),
        ("x # a comment\n + 1", lambda d: d.x + 1),
    ],
)
def test_operators_bind_as_in_r(frame, written, meant):
    assert_allclose(column(written, frame), meant(frame).astype(float), rtol=1e-12)


def test_a_comparison_with_a_gap_is_a_gap(frame):
    frame.loc[0, "x"] = np.nan
    assert fq.quantreg("y ~ I(x > 2)", frame).nobs == 399
    assert fq.quantreg("y ~ I(z * (x > 2))", frame).nobs == 399
    assert fq.quantreg("y ~ ifelse(is.na(x), 0, x)", frame).nobs == 400
    assert fq.quantreg("y ~ np.where(x > 2, z, 0)", frame).nobs == 400  # NumPy's own rule


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x^2", r"I\(x\^2\)"),
        ("y ~ x**2", r"I\(x \*\* 2\)"),
        ("y ~ x + y", "response y was left out"),
        ("y ~ I((x > 2) + (z > 0))", "logical 'or'"),
        ("y ~ I(firm & 2)", "bits"),
        ("y ~ firm.pow(40)", "overflowed"),
        ("y ~ log(z)", r"log\(z\) is undefined \(NaN\) in \d+ rows"),
        ("y ~ factor(g, levels = c('a', 'b'))", "undefined"),
        ("y ~ x + C(firm * 0)", "only one level"),
    ],
)
def test_what_may_not_be_meant_is_warned_of(frame, formula, message):
    with pytest.warns(fq.DataWarning, match=message):
        fq.quantreg(formula, frame)


def test_any_column_name_can_be_written_and_is_shown_as_it_is(frame):
    names = ["Sepal.Width", "food exp", 2020, "class", "größe", "a+b", "in"]
    stream = np.random.default_rng(0)
    data = pd.DataFrame({"y": frame.y} | {name: stream.uniform(1, 2, 400) for name in names})
    fit = fq.quantreg(
        "y ~ Sepal.Width + `food exp` + `2020` + `class` + größe + `a+b` + `in`", data
    )
    assert fit.params.index.tolist() == ["Intercept", *map(str, names)]
    assert fq.quantreg("y ~ .", data).params.equals(fit.params)
    nested = fq.quantreg('y ~ log(`food exp`) + Q("class") + Sepal.Width.abs()', data)
    assert nested.params.index.tolist()[1:] == ["log(food exp)", 'Q("class")', "Sepal.Width.abs()"]


def test_a_called_name_is_the_function_and_a_bare_name_the_column(frame):
    data = frame.assign(C=frame.x, I=frame.z, log=frame.w)
    C, I, log = 3, "text", None  # noqa: E741, F841
    fit = fq.quantreg("y ~ C(g) + C + I(I^2) + log(log)", data)
    assert_allclose(fit.params, fq.quantreg("y ~ g + x + I(z * z) + np.log(w)", frame).params)


def test_the_callers_own_functions_and_variables_are_found(frame):
    from math import sqrt  # noqa: F401

    def log(values):
        return np.log10(values)

    power, extra = 2, frame.z.to_numpy()  # noqa: F841
    fit = fq.quantreg("y ~ log(x) + I(w^power) + extra + sqrt(firm)", frame)
    expected = fq.quantreg("frame$y ~ log10(x) + I(w^2) + frame.z + I(firm^0.5)", frame)
    assert_allclose(fit.params, expected.params)
    with pytest.raises(fq.FormulaError, match="no column named 'extra'"):
        fit.predict(frame)


def test_the_dot_leaves_out_the_response_the_effects_and_what_is_removed(frame):
    data = frame.assign(id=[f"row{i}" for i in range(400)], y=frame.y + 9, firm=frame.firm % 5)
    assert fq.quantreg("log(y) ~ . - id - g - w | firm", data).params.index.tolist() == ["x", "z"]
    with pytest.raises(fq.FormulaError, match="Did you mean 'id'"):
        fq.quantreg("y ~ . - ID", data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x +", "lacks a term"),
        ("~ x", "needs a response"),
        ("y ~ x ~ z", "more than one '~'"),
        ("y ~ log(x", "never closes"),
        ("y ~ x)", "not open"),
        ("y ~ `x", "unclosed quote"),
        ("y ~ x z", "backticks"),
        ("y ~ 2 * x", r"inside I\(\)"),
        ("y ~ x^0.5", r"I\(x\^0.5\)"),
        ("y ~ x + (1 | firm)", "Random effects"),
        ("y ~ lg(x)", r"Did you mean log\(\)"),
        ("y ~ log(g)", r"Cannot evaluate log\(g\)"),
        ("y ~ mean(x)", "one value"),
        ("y ~ 0", "no term"),
        ("y ~ poly(firm %% 2, 2)", "distinct values"),
        ("y ~ relevel(g, ref='q')", "not a level"),
        ("y ~ C(g, Treatment('q'))", "Cannot code"),
        ("y ~ x:offset(z)", "interaction"),
        ("y ~ x.sort_values()", "another order"),
        ("y ~ " + "(" * 60 + "x" + ")" * 60, "50 deep"),
        ("y ~ " + "x + " * 60_000 + "x", "limit is 200,000"),
        ("y ~ " + " * ".join(f"I(x + {i})" for i in range(25)), "10,000 terms"),
        ("y ~ (" + " + ".join(f"I(x + {i})" for i in range(60)) + ")^30", "10,000 terms"),
        ("y ~ " + ":".join(f"I(x > {i})" for i in range(12)), "8 factors"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_formula_is_explained(frame, formula, message):
    with pytest.raises(fq.FormulaError, match=message):
        fq.quantreg(formula, frame)


def test_a_thousand_terms():

    data = pd.DataFrame(np.random.default_rng(0).normal(size=(1100, 1001))).add_prefix("x")
    total = " + ".join(data.columns[1:])
    design = open_design(f"x0 ~ {total} + I({total})", data, {})
    assert_allclose(design.matrix.X[1:-1], data.to_numpy()[:, 1:].T)
    assert_allclose(design.matrix.X[-1], data.iloc[:, 1:].sum(axis=1))


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("", ["(1,2]", "(2,3]"]),
        (", include.lowest=TRUE", ["[1,2]", "[1,2]", "(2,3]"]),
        (", right=FALSE", ["[1,2)", "[2,3)"]),
        (", right=FALSE, include.lowest=TRUE", ["[1,2)", "[2,3]", "[2,3]"]),
    ],
)
@pytest.mark.filterwarnings("ignore::formulaq.DataWarning")
def test_cut_closes_the_ends_that_r_closes(arguments, expected):
    design = open_design(f"v ~ 0 + cut(v, 1:3{arguments})", {"v": [1.0, 2, 3]}, {})
    (levels,) = design.spec.levels.values()
    assert [levels[at] for at in design.matrix.X.argmax(axis=0)] == expected


def test_a_later_edit_of_the_callers_list_does_not_reach_predictions(frame):
    knots = [2.0, 3.0]
    fit = fq.quantreg("y ~ pmax(x, knots[1])", frame)
    knots[1] = 4.0
    assert_allclose(fit.predict(frame), fit.fittedvalues)
