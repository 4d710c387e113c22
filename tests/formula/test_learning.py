"""Whatever a term learns from other rows, it never changes its meaning in silence."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import formulaq as fq
from tests.data import made_up

N = 120
PANEL = made_up(N).assign(firm=np.repeat(np.arange(6), 20), t=np.tile(np.arange(20.0), 6))
PANEL["gappy"] = PANEL.z.mask(np.arange(N) == 47)
pytestmark = pytest.mark.filterwarnings("ignore::formulaq.FormulaqWarning")


def winsorized(v):
    return v.clip(upper=v.quantile(0.99))


def filled(v):
    return v.fillna(v.median())


def demeaned(v, by):
    return v - v.groupby(by).transform("mean")


def numbered(v):
    return pd.factorize(v)[0]


def doubled(v):
    return 2 * v


LOCAL = "{} * {}; pmax({}, {}); abs({}); doubled({}); ifelse({} > 2, 1, {}); ({}).clip(0, 9)"
REMEMBERED = """{} - mean({}); {} - t.iloc[0]; {} + x.values[-1]; {} / x.size; scale({});
    {} * np.ones(x.shape[0]); {} - x.describe()['mean']; {} - np.percentile({}, 30);
    as.numeric(cut({} + x, 3)); {} + as.numeric(factor(g)); {} - x[g == 'a'].mean();
    {} + g.map(x.groupby(g).mean()); {} - sorted(x)[3]"""
ACROSS = """rank({}); cumsum({}); ave({}, firm); ({}).shift(); ({}).groupby(firm).transform('mean');
    winsorized({}); filled(gappy) + {}; demeaned({}, firm); numbered(firm) + {}; rev({}) + x;
    {} + np.arange(len(x)); np.roll({}, 1) + x; {} + rep(1:20, 6); np.sort({}) + x"""


def expressions(*families):
    patterns = [pattern.strip() for family in families for pattern in family.split(";")]

    def extend(inner):
        parts = st.tuples(st.sampled_from(patterns), inner, inner)
        return parts.map(lambda part: f"({part[0].format(*part[1:])})")

    columns = st.sampled_from(["x", "z", "t"])
    return extend(columns | extend(columns))


subsets = st.lists(st.integers(0, N - 1), min_size=1, max_size=N, unique=True) | st.permutations(
    range(N)
)


def fitted(expression, data=PANEL):
    return fq.quantreg(f"y ~ w + I({expression})", data, 0.37, cov_type="none")


def predicts_or_warns(expression, rows):
    """Whether it warned."""
    fit = fitted(expression)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            predicted = fit.predict(PANEL.iloc[list(rows)])
        except fq.FormulaqError:
            assert caught
    if any("other rows" in str(warning.message) for warning in caught):
        return True
    assert_allclose(predicted, fit.fittedvalues.reindex(predicted.index), rtol=1e-9, atol=1e-9)
    return False


@settings(max_examples=150)
@given(expressions(LOCAL, REMEMBERED, ACROSS), subsets)
def test_a_training_row_gets_its_fitted_value_or_a_warning(expression, rows):
    predicts_or_warns(expression, rows)


@settings(max_examples=100)
@given(expressions(LOCAL, REMEMBERED), subsets)
def test_what_can_be_remembered_needs_no_warning(expression, rows):
    assert not predicts_or_warns(expression, rows)


@pytest.mark.parametrize("pattern", ACROSS.split(";"), ids=str.strip)
def test_each_way_of_reading_other_rows_is_noticed(pattern):
    expression = pattern.strip().format("x")
    assert predicts_or_warns(expression, range(5))
    with pytest.raises(fq.FormulaError):
        fitted(expression, dd.from_pandas(PANEL, npartitions=6))


@settings(max_examples=30)
@given(expressions(LOCAL, LOCAL, REMEMBERED, ACROSS), st.sampled_from([2, 6, 7]))
def test_dask_gives_the_same_fit_or_refuses(expression, n_partitions):
    try:
        lazy = fitted(expression, dd.from_pandas(PANEL, npartitions=n_partitions))
    except fq.FormulaError:
        return
    assert_allclose(lazy.objective, fitted(expression).objective, rtol=1e-9)


def test_a_regressor_that_changes_between_passes_is_refused():
    stream = np.random.default_rng(0)
    lazy = dd.from_pandas(PANEL, npartitions=2)
    for name in ("x", "w"):
        noisy = lazy.map_partitions(
            lambda part, name=name: part.assign(**{name: 1 + stream.random(len(part))})
        )
        with pytest.raises(fq.DataError, match="read again"):
            fq.quantreg("y ~ x", noisy, weights="w")
