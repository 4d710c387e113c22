"""The members of a fit and of a set."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats

import formulaq as fq


def test_a_set_keeps_the_order_given_and_yields_its_fits(frame):
    frame.index = [f"row {i}" for i in range(400)]
    fits = fq.quantreg("y ~ x + g", frame, (0.9, 0.1, 0.5))
    terms = ["Intercept", "g[T.b]", "g[T.c]", "x"]
    assert fits.tau == fits.params.columns.tolist() == [fit.tau for fit in fits] == [0.9, 0.1, 0.5]
    assert fits.conf_int().index.tolist() == [(tau, term) for tau in fits.tau for term in terms]
    assert fits.resid.index.equals(frame.index) and fits.cov_params().shape == (12, 12)
    assert_allclose(fits.resid + fits.fittedvalues, np.c_[frame.y, frame.y, frame.y])
    single = fq.quantreg("y ~ x + g", frame, 0.1)
    for member in ("params", "bse", "tvalues", "pvalues", "resid", "wresid", "fittedvalues"):
        assert_series_equal(getattr(fits[0.1], member), getattr(single, member), atol=1e-12)
        assert_series_equal(getattr(fits, member)[0.1], getattr(single, member), atol=1e-12)
    for member in ("objective", "prsquared", "aic", "bic"):
        assert getattr(fits, member)[0.1] == pytest.approx(getattr(single, member))
    assert fits.status[0.1] is single.status is fq.Status.OK
    assert_frame_equal(fits.conf_int().loc[0.1], single.conf_int(), check_names=False)
    assert_allclose(fits.cov_params().loc[0.1, 0.1], single.cov_params())
    assert isinstance(fq.quantreg("y ~ x", frame, [0.5]), fq.QuantileFitSet)
    with pytest.raises(KeyError, match=r"has tau 0\.9, 0\.1, 0\.5"):
        fits[0.3]


def test_tidy_holds_the_t_inference(frame):
    fit = fq.quantreg("y ~ x + z", frame, alpha=0.1)
    table = fit.tidy().set_index("term")
    assert_allclose(table["statistic"], fit.params / fit.bse)
    assert_allclose(table["pvalue"], 2 * stats.t.sf(abs(fit.tvalues), 397))
    assert_allclose(table["upper"], fit.params + stats.t.ppf(0.95, 397) * fit.bse)
    assert_allclose(fit.conf_int(0.01)["lower"], fit.params - stats.t.ppf(0.995, 397) * fit.bse)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ I(x + 1e4) + z"])
def test_the_sandwich_gives_the_covariance(frame, formula):
    fit = fq.quantreg(formula, frame, 0.3, cov_type="kernel")
    J, H_inv = fit.sandwich
    X = np.c_[np.ones(400), frame.x + 1e4 * ("I(" in formula), frame.z]
    assert_allclose(J, X.T @ X, rtol=1e-9)
    assert_allclose(0.21 * H_inv @ J @ H_inv, fit.cov_params(), rtol=1e-4)


def test_arrays_give_the_fit_of_the_formula(frame):
    expected = fq.quantreg("y ~ x + z", frame)
    assert_series_equal(
        fq.quantreg_arrays(frame.y[::-1], frame[["x", "z"]]).params, expected.params
    )
    fit = fq.quantreg_arrays(frame.y.to_numpy(), frame[["x", "z"]].to_numpy())
    assert fit.params.index.tolist() == ["Intercept", "x1", "x2"]
    assert_allclose(fit.bse, expected.bse)
    assert fq.quantreg_arrays([3, 1, 2], None, cov_type="none").params.tolist() == [2]
    with pytest.raises(fq.DataError, match="y has 3 rows and X has 400"):
        fq.quantreg_arrays([1, 2, 3], frame[["x"]])


def test_the_fit_and_the_frame_leave_each_other_alone():
    stream = np.random.default_rng(0)
    values = stream.uniform(1, 2, (100, 3))
    data = pd.DataFrame(values, columns=["y", "x", "w"], copy=False)
    before = data.copy()
    fit, cov = fq.quantreg("y ~ x", data, weights="w"), fq.robust_cov(data)
    expected = fit.wresid, fit.with_cov("hks").bse, cov.distances
    assert_frame_equal(data, before)
    values[:] = 0
    data.index += 5
    for now, then in zip((fit.wresid, fit.with_cov("hks").bse, cov.distances), expected):
        assert_series_equal(now, then)


def test_crossing_quantiles_are_noted_and_can_be_rearranged(engel):
    fits = fq.quantreg("food ~ income", engel, [0.52, 0.5, 0.48, 0.46, 0.44])
    fitted = fits.fittedvalues.sort_index(axis=1)
    crossed = (fitted.diff(axis=1) < -1e-6).any(axis=1).sum()
    assert crossed and f"cross at {crossed} of the 235 rows" in " ".join(fits.notes)
    assert_allclose(fits.predict(engel, rearrange=True).sort_index(axis=1), np.sort(fitted, axis=1))


def test_no_inference_when_none_is_asked_for(frame):
    fit = fq.quantreg("y ~ x", frame, cov_type="none")
    assert fit.bse.isna().all() and fit.conf_int().isna().all(axis=None) and fit.status == 0
    with pytest.raises(fq.UnavailableError, match="with_cov"):
        fit.cov_params()


@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
def test_crossings_are_counted_among_the_rows_of_the_fit(frame):
    frame.loc[:39, ["x", "w"]] = np.c_[np.linspace(-900, 900, 40), np.zeros(40)]
    fits = fq.quantreg("y ~ x", frame, [0.25, 0.75], weights="w", drop_zero_weights=False)
    crossed = fits.fittedvalues[0.75] < fits.fittedvalues[0.25]
    assert crossed.any() and not crossed[40:].any()
    assert not any("cross" in note for note in fits.notes)
