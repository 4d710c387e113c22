"""What a user of statsmodels types without thinking."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import formulaq as fq


@pytest.mark.parametrize("cov_type", ["iid", "robust"])
def test_a_t_test_is_the_terms_own_and_the_root_of_the_f_test(frame, cov_type):
    fit = fq.quantreg("y ~ x + z", frame, cov_type=cov_type)
    each = pickle.loads(pickle.dumps(fit.t_test(np.eye(3))))
    assert_allclose(each.tidy(), fit.tidy()[each.tidy().columns], rtol=1e-7)
    for given in ("x + 2 * z = 0.1", ([0, 1, 2], 0.1), (pd.Series({"z": 2, "x": 1}), [0.1])):
        t, f = fit.t_test(given), fit.f_test(given)
        assert_allclose(t.effect, fit.params @ [0, 1, 2])
        assert_allclose([t.tvalue[0] ** 2, float(t.pvalue)], [f.fvalue, f.pvalue])
        assert t.hypotheses == [f.hypothesis] == ["x + 2 * z = 0.1"]
    for given in ([1, 2], np.zeros(3), np.empty((0, 3)), 3, None):
        with pytest.raises(fq.FormulaqError):
            fit.t_test(given)


def test_a_set_is_tested_at_each_tau_and_across_them(frame):
    fits = fq.quantreg("y ~ x + z", frame, [0.3, 0.7], cov_type="robust")
    assert_allclose(fits.t_test("x").pvalue, fits.pvalues.loc["x"])
    expected = fits.contrast(0.7, 0.3).loc["x"]
    for given in ("x[0.7] - x[0.3]", [0, -1, 0, 0, 1, 0]):
        assert_allclose(fits.t_test(given).tidy().iloc[0], expected[:6])


def test_exog_and_the_design_matrix(frame):
    fit, new = (
        fq.quantreg("y ~ bs(x, df=4) + scale(z) + g", frame),
        frame[:5].assign(z=[np.nan, 0, 1, 2, 3]),
    )
    assert fit.predict(exog=new).equals(fit.predict(new))
    assert fit.get_prediction(exog=new).se.equals(fit.get_prediction(new).se)
    assert_allclose(fit.design_matrix(new) @ fit.params, fit.predict(new))
    own = fit.design_matrix()
    own.iloc[:] = 0.0
    assert_allclose(fit.design_matrix() @ fit.params, fit.fittedvalues)
    with pytest.raises(fq.ArgumentError, match="only one"):
        fit.predict(new, exog=new)


def test_results_are_saved_and_loaded(frame, tmp_path):
    fit, path = fq.quantreg("y ~ x", frame), tmp_path / "fit.pickle"
    cov, lasso = fq.robust_cov(frame), fq.lasso_path("y ~ x + z", frame)
    for result in (fit.get_margeff(), cov, cov.pca(), lasso, fit):
        for remove_data in (False, True):
            result.save(path, remove_data)
            assert repr(fq.load(str(path))) == repr(result)
    assert hasattr(fit, "resid") and not hasattr(fq.load(path), "resid")
    square, before = lambda x: x**2, path.read_bytes()  # noqa: F841
    with pytest.raises(fq.StorageError, match="square"):
        fq.quantreg("y ~ square(x)", frame).save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    path.write_bytes(before[:100])
    with pytest.raises(fq.StorageError, match="damaged"):
        fq.load(path)
    with pytest.raises(fq.StorageError, match="folder that exists"):
        fit.save(tmp_path / "nowhere" / "fit.pickle")


def test_another_packages_member_shows_our_spelling(frame):
    fit = fq.quantreg("y ~ x", frame)
    with pytest.raises(fq.UnavailableError, match=r"tau=0\.9"):
        fit.fit(q=0.9)
    with pytest.raises(AttributeError, match=r"Use summary\(\)"):
        fit.summary2()
    with pytest.raises(fq.UnavailableError, match="needs cov_type='bootstrap'"):
        fit.boot_params  # noqa: B018
    assert not hasattr(fit, "anything_else")
