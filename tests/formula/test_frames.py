"""Frames as pandas users have them, and files as people save them."""

import io
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

import formulaq as fq
from formulaq.formula import open_design
from tests.data import made_up


def read(text, encoding="utf-8", **keywords):
    return pd.read_csv(io.BytesIO(text.encode(encoding)), **keywords)


def spelt(data, spelling):
    return data.assign(income=data.income.map(spelling)).to_csv(index=False)


def with_marker(data, marker):
    return data.mask(data == data.income[4]).to_csv(index=False, na_rep=marker)


SAVED = {
    "semicolons": (lambda d: d.to_csv(index=False, sep=";", decimal=","), "sep=';'"),
    "tabs": (lambda d: d.to_csv(index=False, sep="\t"), r"sep='\\t'"),
    "decimal commas": (lambda d: d.to_csv(index=False, decimal=","), "decimal=','"),
    "thousands": (lambda d: spelt(d, "{:,.2f}".format), r"'income'.*'\d,\d+\.\d+'.*thousands=','"),
    "spaced thousands": (
        lambda d: spelt(d, lambda v: f"{v:_.2f}".replace("_", "\xa0")),
        "thousands=",
    ),
    "percent": (lambda d: spelt(d, "{:.0f}%".format), "'420%'.*rstrip"),
    "currency": (lambda d: spelt(d, "${:.0f}".format), "currency"),
    "dot for missing": (lambda d: with_marker(d, "."), r"na_values=\['.'\]"),
    "word for missing": (lambda d: with_marker(d, "refused"), r"na_values=\['refused'\]"),
    "padded header": (lambda d: d.add_prefix(" ").to_csv(index=False), "' food'.*strip"),
    "another case": (lambda d: d.rename(columns=str.upper).to_csv(index=False), "mean 'FOOD'"),
    "title line": (lambda d: "Survey of 1857,\n" + d.to_csv(index=False), "skiprows"),
    "header twice": (lambda d: d.to_csv(index=False) * 2, "numbers as text"),
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("formula", ["food ~ income", "food ~ log(income)", "food ~ I(2 * income)"])
def test_a_misread_file_gives_its_cause(engel, form, formula):
    save, message = SAVED[form]
    data = read(save(engel))
    with pytest.raises(fq.FormulaqError, match=message):
        fq.quantreg(formula, data)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: "\ufeff" + text,
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\n\n", 9) + ",\n,\n",
        lambda text: text + "n/a,n/a\n",
    ],
)
def test_harmless_habits_give_the_clean_result(engel, save):
    fit = fq.quantreg("food ~ income", read(save(engel.to_csv(index=False))))
    assert_allclose(fit.params, fq.quantreg("food ~ income", engel).params)


def test_a_byte_order_mark_read_as_latin_1_is_shown(engel):
    data = read("\ufeff" + engel.to_csv(index=False), encoding="utf-8").rename(
        columns={"income": "ï»¿income"}
    )
    with pytest.raises(fq.FormulaError, match=r"'ï»¿income'.*utf-8-sig"):
        fq.quantreg("food ~ income", data)


def test_doubtful_levels_and_a_saved_index_are_warned_of(frame):
    for level, message in (("a ", "look alike"), (".", "na_values")):
        with pytest.warns(fq.DataWarning, match=message):
            fq.quantreg("y ~ g", frame.assign(g=frame.g.mask(frame.index < 50, level)))
    with pytest.warns(fq.DataWarning, match="saved index"):
        fq.quantreg("y ~ .", read(frame.to_csv()))


def test_c_opts_in_to_numbers_as_levels_and_python_numbers_are_numbers(frame):
    frame["code"] = (frame.firm % 3).astype(str)
    with pytest.raises(fq.DataError, match=r"write C\(code\)"):
        fq.quantreg("y ~ code", frame)
    with pytest.raises(fq.DataError, match="numbers as text"):
        fq.quantreg("y ~ I(code == 1)", frame)
    assert len(fq.quantreg("y ~ C(code)", frame).params) == 3
    expected = fq.quantreg("y ~ x", frame[1:]).params
    for objects in (frame.x.astype(object), frame.x.map(Decimal)):
        assert_series_equal(
            fq.quantreg("y ~ x", frame.assign(x=objects.where(frame.index > 0, None))).params,
            expected,
        )


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        *(("firm", dtype) for dtype in ("Int64", "UInt8", "int64[pyarrow]", "Sparse[float]")),
        *(("x", dtype) for dtype in ("Float64", "double[pyarrow]")),
        *(("flag", dtype) for dtype in ("boolean", "bool[pyarrow]", object)),
        *(("g", dtype) for dtype in ("string", object, "category", pd.ArrowDtype(pa.string()))),
        ("g", pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "formula", ["y ~ x + firm + flag + g", "y ~ log(x) + C(firm %% 2) + C(flag) + factor(g)"]
)
def test_every_kind_of_column_with_gaps(frame, name, dtype, formula):
    frame["flag"] = frame.z > 0
    values = [None, *frame[name].tolist()[1:]]
    fit = fq.quantreg(formula, frame.assign(**{name: pd.Series(values, dtype=dtype)}))
    expected = fq.quantreg(formula, frame[1:])
    assert fit.nobs == 399
    assert_allclose(fit.objective, expected.objective)
    assert len(fit.params) == len(expected.params)


def test_levels_keep_their_order_and_unused_ones_go(frame):
    levels = ["never", "only in a dropped row", "c", "nan", "a"]
    frame["g"] = pd.Categorical(frame.g.replace("b", "nan"), levels)
    frame.loc[0, ["g", "x"]] = levels[1], np.nan
    assert fq.quantreg("y ~ g + x", frame).params.index.tolist() == [
        "Intercept",
        "g[T.nan]",
        "g[T.a]",
        "x",
    ]
    assert "g[T.nan]" in fq.quantreg("y ~ g + x", frame.astype({"g": object})).params
    frame["k"] = pd.array([None, *(frame.firm % 2)[1:]], "Int64")
    assert "C(k)[T.1]" in fq.quantreg("y ~ C(k)", frame).params


def test_infinite_values_name_the_term_and_the_count(frame):
    frame.loc[:2, "x"], frame.loc[:1, "z"] = 0.0, np.inf
    for formula, message in [
        ("y ~ log(x)", r"log\(x\) is infinite in 3"),
        ("z ~ x", "z is infinite in 2"),
        ("y ~ poly(z, 2)", "2 infinite"),
    ]:
        with pytest.raises(fq.DataError, match=message):
            fq.quantreg(formula, frame)


@pytest.mark.parametrize(
    "term", ["center(x)", "poly(x, 2)", "ns(x, df=3)", "cr(x, df=3) - 1", "I(x - x.mean())"]
)
def test_a_transform_learns_from_the_values_present_and_keeps_it(frame, term):
    gappy = frame.assign(x=frame.x.mask(frame.index < 30))
    fit, clean = fq.quantreg(f"y ~ {term}", gappy), fq.quantreg(f"y ~ {term}", frame[30:])
    assert_allclose(fit.params, clean.params)
    assert_allclose(fit.predict(gappy[28:33]), [np.nan, np.nan, *fit.fittedvalues[:3]])


def test_columns_that_need_converting_say_how(frame):
    frame["day"] = pd.date_range("2020", periods=400)
    for data, formula, message in [
        (frame, "y ~ day", r"dt\.days"),
        (frame.assign(day=frame.day.dt.date), "y ~ day", r"dt\.days"),
        (frame.assign(day=frame.day.astype(str)), "y ~ day", "to_datetime"),
        (frame, "g ~ x", "must be numeric.*compare it"),
        (frame.rename(columns={"z": "x"}), "y ~ x", "2 columns named 'x'"),
        (frame.set_index("x"), "y ~ x", "reset_index"),
        ({"y": [1, 2, 3], "x": [1, 2]}, "y ~ x", "one length"),
        ([1, 2], "y ~ x", "data must be"),
    ]:
        with pytest.raises(fq.FormulaqError, match=message):
            fq.quantreg(formula, data)
    days = fq.quantreg("y ~ (day - day.min()).dt.days", frame)
    assert_allclose(days.predict(frame.tail(2)), days.fittedvalues.tail(2))
    assert fq.quantreg("I(z > -1) ~ 1", frame, cov_type="none").params.tolist() == [1]


def test_other_containers_give_the_result_of_pandas(frame):
    frame.loc[0, "x"] = np.nan
    expected, columns = fq.quantreg("y ~ x + g", frame), frame.to_dict("list")
    for data in (columns, pl.DataFrame(columns), pa.table(columns), frame.to_records()):
        assert_series_equal(fq.quantreg("y ~ x + g", data).params, expected.params)
        assert_series_equal(expected.predict(data), expected.predict(frame))


def test_predict_gives_a_row_for_each_row(frame):
    fit = fq.quantreg("y ~ g + x + offset(z)", frame)
    b = fit.params
    new = pd.DataFrame({"g": ["c", None, "c"], "x": [1, 2, None], "z": 10}, index=[5, 5, 1])
    assert_series_equal(
        fit.predict(new),
        pd.Series([b.iloc[[0, 2, 3]].sum() + 10, np.nan, np.nan], [5, 5, 1], name=0.5),
    )
    assert fit.predict({"g": "a", "x": 0, "z": 0}).tolist() == [b.iloc[0]]
    assert fit.predict(new.assign(g=None)).isna().all() and fit.predict(new[:0]).empty
    for changed, message in [({"g": "d"}, "did not see: 'd'"), ({"x": "1,5"}, "numbers as text")]:
        with pytest.raises(fq.DataError, match=message):
            fit.predict(new.assign(**changed))
    with pytest.raises(fq.FormulaError, match="'x'"):
        fit.predict(new.drop(columns="x"))


@pytest.mark.parametrize("gigabytes", [0.6, 1.0])
def test_the_limit_on_a_designs_size_is_half_of_the_machines_memory(gigabytes, monkeypatch):
    sizes = {"SC_PAGE_SIZE": 1000, "SC_PHYS_PAGES": int(gigabytes * 1e6)}
    monkeypatch.setattr("os.sysconf", sizes.get, raising=False)
    with pytest.raises(fq.DataError, match=f"the limit is {gigabytes / 2:.1f} GB"):
        open_design("y ~ C(firm)", made_up(40_000), {})


def test_an_id_as_a_factor_is_refused_before_allocating():
    data = made_up(200_000).assign(id=np.arange(200_000))
    tracemalloc.start()
    with pytest.raises(fq.DataError, match=r"200,001 columns \(320.00 GB\).*C\(id\) alone"):
        fq.quantreg("y ~ x + C(id)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("x.rank()", "depends on other rows"),
        ("I(x - x.groupby(g).transform('mean'))", "depends on other rows"),
        ("bs(x, df=4)", "beyond its bounds"),
    ],
)
def test_a_prediction_that_changes_a_terms_meaning_is_warned_of(frame, term, message):
    fit = fq.quantreg(f"y ~ {term}", frame)
    with pytest.warns(fq.DataWarning, match=message):
        fit.predict({"x": [9.0], "g": ["a"]})


def test_new_rows_as_a_series_or_an_array(frame):
    fit = fq.quantreg("y ~ x.clip(upper=4) + g", frame)
    assert_allclose(fit.predict(frame.loc[7]), fit.fittedvalues[7])
    arrays = fq.quantreg_arrays(frame.y, frame[["x", "z"]])
    assert_allclose(arrays.predict(frame[["x", "z"]].to_numpy()), arrays.fittedvalues)
    assert_allclose(arrays.predict([1, 1]), arrays.params.sum())
    with pytest.raises(fq.DataError, match="3 columns, and the fit had 2"):
        arrays.predict(np.ones((5, 3)))


def test_a_separator_at_the_end_of_each_line(engel):
    data = read(engel.to_csv(index=False).replace("\n", ",\n"))
    assert_allclose(fq.robust_cov(data).cov, fq.robust_cov(engel).cov)
