"""The design equals patsy's own, in names, order, values and rows."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from formulaq.formula.design.opening import open_design
from tests.data import made_up

VARIABLES = [
    *("x", "z", "g", "flag", "ordered", "firm", "np.log(x)", "I(x ** 2)", "I(-z/2)", "Q('w')"),
    *("C(g, Treatment('b'))", "C(ordered, Sum)", "C(firm % 3, Poly)", "C(g, Helmert())"),
    *("C(g, levels=['c', 'a', 'b'])", "center(x)", "standardize(z)", "bs(x, df=4)", "cr(z, df=3)"),
    *(
        "double(w)",
        "I((x > 2) & (z < 0))",
        "I(~flag)",
        "g.str.upper()",
        "np.c_[x, w]",
        "x.clip(upper=cap)",
    ),
]
NAMESPACE = {"np": np, "double": lambda values: 2 * values, "cap": 3}
products = st.recursive(
    st.sampled_from(VARIABLES),
    lambda parts: st.one_of(
        st.tuples(parts, st.sampled_from([" + ", " * ", ":", " / ", " - "]), parts).map("".join),
        st.tuples(parts, parts).map(lambda pair: f"({pair[0]} + {pair[1]})"),
        st.tuples(parts, parts).map(lambda pair: f"({pair[0]} + {pair[1]} + w)**2"),
    ),
    max_leaves=4,
)


@settings(max_examples=250)
@given(
    products,
    st.sampled_from(["", "0 + ", "-1 + ", "1 + "]),
    st.sampled_from(["", " - 1", " + 0"]),
    st.integers(0, 50),
)
def test_random_formulas_on_random_frames(terms, before, after, seed):
    data, stream = made_up(520, seed), np.random.default_rng(seed)
    data["flag"] = stream.random(520) < 0.5
    data["ordered"] = pd.Categorical(stream.choice(["lo", "hi", "mid"], 520), ["lo", "mid", "hi"])
    for name in ("y", "w", "ordered"):
        data[name] = data[name].mask(stream.random(520) < 0.02 * (seed % 2))
    formula = f"y ~ {before}I(w + z) + {terms}{after}"
    y, X = patsy.dmatrices(formula, data, patsy.EvalEnvironment([NAMESPACE]))
    design = open_design(formula, data, NAMESPACE)
    assert design.spec.terms == X.design_info.column_names
    assert_allclose(design.matrix.X.T, X, rtol=1e-10, atol=1e-12)
    assert_allclose(design.matrix.response, y[:, 0])


@pytest.mark.parametrize(
    "term", ["C(g)", "bs(x, df=5)", "center(z)", "te(cr(x, df=3), cr(z, df=3))"]
)
def test_names_imported_from_patsy_mean_the_same(frame, term):
    design = open_design(f"y ~ {term}", frame, vars(patsy.builtins))
    assert_allclose(design.matrix.X.T, patsy.dmatrix(term, frame), atol=1e-12)
