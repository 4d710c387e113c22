"""What an editor, a type checker and help() show of the public names."""

import doctest
import inspect
import subprocess
import sys
import typing
from functools import cached_property
from pathlib import Path

import pytest
from matplotlib import pyplot as plt
from numpydoc.docscrape import NumpyDocString

import formulaq as fq
from formulaq import sklearn

RESULTS = (
    fq.QuantileFit,
    fq.QuantileFitSet,
    fq.RobustCovariance,
    fq.Summary,
    fq.Prediction,
    fq.LassoPath,
    fq.Decomposition,
    fq.MarginalEffects,
    fq.PrincipalComponents,
    fq.TTest,
)
PUBLIC = (
    {name: getattr(fq, name) for name in fq.__all__}
    | {
        f"{kind.__name__}.{name}": member
        for kind in RESULTS
        for name, member in inspect.getmembers_static(kind)
        if not name.startswith("_")
    }
    | {name: getattr(sklearn, name) for name in sklearn.__all__}
)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented_and_its_example_runs(name):
    member = PUBLIC[name]
    text = inspect.cleandoc(member.__doc__)
    sections = NumpyDocString(text)
    assert sections["Summary"]
    if inspect.isfunction(member):
        documented = [n.strip("*") for p in sections["Parameters"] for n in p.name.split(", ")]
        assert sorted(documented) == sorted(inspect.signature(member).parameters.keys() - {"self"})
        assert sections["Returns"]
        assert sections["Examples"]
    else:
        assert isinstance(member, type | property | cached_property)
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
    plt.close("all")


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p for p in parameters if p.kind is p.KEYWORD_ONLY and p.name != "intercept"}


def test_every_signature_of_a_regression_shows_the_same_keywords():
    assert keywords(fq.quantreg_arrays) == keywords(fq.quantreg)
    types = {name: p.annotation for name, p in keywords(fq.quantreg).items()}
    source = "formulaq.quantile.api"
    for function in (fq.quantreg, fq.quantreg_arrays):
        named = type("Named", (), {"__module__": source})()
        named.__qualname__ = function.__qualname__
        overloads = typing.get_overloads(named)
        assert len(overloads) == 2
        for overload in overloads:
            assert {name: p.annotation for name, p in keywords(overload).items()} == types


USER_SCRIPT = """
from typing import assert_type
import numpy as np
import pandas as pd
import formulaq as fq

data = pd.DataFrame()
fit = fq.quantreg("y ~ x", data, weights=data["w"], cluster="firm")
fits = fq.quantreg("y ~ x", data, np.arange(1, 10) / 10, seed=np.random.default_rng())
assert_type(fq.quantreg_arrays([1], [1], 0.3, intercept=False), fq.QuantileFit)
assert_type(fq.quantreg_arrays([1], [1], [0.3]), fq.QuantileFitSet)
for series in (fit.params, fit.bse, fit.resid, fit.predict(data), fit.get_prediction().se,
               fits[0.5].pvalues, fits.objective, fits.status, fq.robust_cov(data).distances):
    assert_type(series, pd.Series)
for frame in (fits.params, fits.bse, fits.resid, fits.predict(data), fits.get_prediction().se,
              fits.with_cov("hks").tvalues, fits.test_equal_slopes(joint=False)):
    assert_type(frame, pd.DataFrame)
assert_type((fit.tau, fit.aic, fit.n_iter, fit.status), tuple[float, float, int, fq.Status])
assert_type(fits.tau, list[float])
assert_type(fits.test_equal_slopes(), fq.WaldTest)
fq.quantreg("y ~ x", data, n_boots=9)  # type: ignore[call-overload]
fit.contrast(0.9, 0.1)  # type: ignore[attr-defined]
"""


def test_mypy_sees_series_for_one_fit_and_frames_for_a_set(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(USER_SCRIPT)
    options = ["--follow-imports=silent", "--warn-unused-ignores", f"--cache-dir={tmp_path}"]
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", *options, script],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert checked.stdout.startswith("Success"), checked.stdout
