"""Data keep their meaning through files and other libraries' frames."""

import subprocess
import sys

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal

import formulaq as fq
from tests.oracles.formulas import frame as survey

FORMULA = "wage ~ education + tenure + sector + as.numeric(hired) + I(dose <= 0.2) + log(age)"


def fit(formula, data, **keywords):
    return fq.quantreg(formula, data, 0.37, **{"cov_type": "none", **keywords})


def through_stata(data, path):
    stored = data.astype({"dose": "float32", "education": "int8", "sector": "category"})
    stored.to_stata(path, write_index=False, convert_dates={"hired": "td"})
    return pd.read_stata(path)


def through_excel(data, path):
    data.to_excel(path.with_suffix(".xlsx"), index=False)
    return pd.read_excel(path.with_suffix(".xlsx"))


def through_parquet(read):
    return lambda data, path: data.to_parquet(path) or read(path)


@pytest.mark.parametrize(
    "through",
    [
        through_stata,
        through_excel,
        through_parquet(pd.read_parquet),
        through_parquet(lambda path: pd.read_parquet(path, dtype_backend="pyarrow")),
        through_parquet(lambda path: pd.read_parquet(path, dtype_backend="numpy_nullable")),
        through_parquet(pl.read_parquet),
    ],
)
def test_a_file_gives_the_fit_of_the_original(through, tmp_path):
    data = survey()
    original, again = fit(FORMULA, data), through(data, tmp_path / "survey")
    assert_series_equal(fit(FORMULA, again).params, original.params, rtol=1e-9)
    assert_allclose(original.predict(again), original.predict(data))


@pytest.mark.parametrize("term", ["age", "log(age)", "I(age^2)", "as.numeric(age)"])
def test_a_partly_labelled_stata_column_is_not_made_dummies(term, tmp_path):
    data = survey()[["wage", "age"]]
    data.to_stata(tmp_path / "ages.dta", value_labels={"age": {64: "64 or over"}})
    with pytest.raises(fq.DataError, match=r"numbers as text.*convert_categoricals"):
        fit(f"wage ~ {term}", pd.read_stata(tmp_path / "ages.dta"))


def test_polars_types_give_what_pandas_gives(frame):
    data = frame.sort_values("g", ascending=False, ignore_index=True)
    data["id"] = (2**60 + data.firm % 4).astype("Int64").mask(data.index == 3)
    data["e"] = pd.Categorical(data.g, ["b", "c", "a"])
    table = pl.from_pandas(data.astype({"e": str})).with_columns(
        pl.col("g").cast(pl.Categorical),
        pl.col("e").cast(pl.Enum(["b", "c", "a"])),
        unused=pl.col("firm").cast(pl.Int128),
        nested=pl.concat_list(pl.col("firm").cast(pl.Int128)),
    )
    arrow = pa.Table.from_pandas(data).replace_schema_metadata()
    for formula in ("y ~ x + g", "y ~ x + e", "y ~ x + C(id)", "y ~ x | id"):
        for foreign in (table, arrow):
            assert_series_equal(fit(formula, foreign).params, fit(formula, data).params)
    ours, theirs = (
        fq.quantreg_arrays(d["y"], d["x"], weights=d["w"], cov_type="none") for d in (data, table)
    )
    assert_series_equal(theirs.params, ours.params)
    with pytest.raises(fq.ArgumentTypeError, match="collect"):
        fit("y ~ x", table.lazy())


def test_polars_needs_no_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import datetime, polars as pl
from formulaq.formula import open_design
data = pl.DataFrame({"y": [1, 2, None, 4], "e": pl.Series(list("abab"), dtype=pl.Enum(["b", "a"])),
                     "d": [datetime.date(1970, 1, 3)] * 4})
design = open_design("y ~ e + as.numeric(d)", data, {})
print(design.spec.terms[1], *design.matrix.X[2])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["e[T.a]", "2.0", "2.0", "2.0"], done.stderr
