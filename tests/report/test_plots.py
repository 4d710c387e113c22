"""Plots draw the result's own numbers, on the axes that they are given."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import stats

import formulaq as fq
from tests.data import FIVE, made_up, real


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda *_, **__: pytest.fail("show() was called"))
    yield
    plt.close("all")


def line(ax, label):
    return next(drawn for drawn in ax.lines if drawn.get_label() == label).get_xydata()


@pytest.mark.parametrize("effects", ["", " | firm"])
@pytest.mark.filterwarnings("ignore::formulaq.InferenceWarning")
def test_coefficients_across_quantiles_beside_least_squares(frame, effects):
    fits = fq.quantreg(f"y ~ x + z{effects}", frame, [0.6, 0.4, 0.5], weights="w")
    axes = fits.plot()
    assert [ax.get_title() for ax in axes] == fits.params.index.tolist()
    assert_allclose(
        line(axes[-1], "estimate").T, [[0.4, 0.5, 0.6], fits.params.loc["z"].sort_index()]
    )
    X = np.c_[frame.z, frame.x, np.eye(25)[frame.firm] if effects else np.ones(400)]
    root = np.sqrt(frame.w.to_numpy())
    expected = np.linalg.lstsq(X * root[:, None], frame.y * root)[0][0]
    assert_allclose(line(axes[-1], "least squares")[:, 1], expected)
    own = plt.subplots()[1]
    assert fits.plot("x", ax=own, uniform=True)[0] is own


def test_one_fit_shows_its_slopes(frame):
    fit = fq.quantreg("y ~ x + g", frame)
    ax = fit.plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == fit.params.index.tolist()[1:]
    assert_allclose(
        [segment[:, 0] for segment in ax.collections[0].get_segments()], fit.conf_int()[1:]
    )


def test_curves_go_through_transforms_with_other_columns_held(frame):
    fits = fq.quantreg("y ~ bs(log(x), df=4) + z + g + factor(firm %% 2)", frame, FIVE)
    ax = fits.plot_fit("x", at={"g": "b"})
    x, y = line(ax, "0.9").T
    held = {"x": x, "z": frame.z.median(), "g": "b", "firm": frame.firm.mode()[0]}
    assert_allclose(y, fits.predict(held)[0.9])
    with pytest.raises(fq.ArgumentError, match="Choose x"):
        fits.plot_fit()


def test_outliers_are_labelled_and_ellipses_have_the_right_size():
    data = real("hbk")[["X1", "X2", "X3"]].rename(index="row {}".format)
    result = fq.robust_cov(data, method="mm")
    for kind in ("distances", "qq", "ellipses"):
        ax = result.plot(kind)
        assert ax.texts[0].get_text() == "row 13"
    centred = data - data.mean()
    classical = np.sqrt(np.sum(centred @ np.linalg.inv(data.cov()) * centred.to_numpy(), axis=1))
    assert_allclose(result.plot().collections[0].get_offsets()[:, 0], classical[:14])
    outline = line(ax, "robust") - result.location.to_numpy()[:2]
    squares = np.sum(outline @ np.linalg.inv(result.cov.iloc[:2, :2]) * outline, axis=1)
    assert_allclose(squares, stats.chi2.ppf(0.975, 2))


def test_names_are_never_read_as_mathematics(frame):
    name = r"$\nonsense$ <b>"
    data = frame[["y", "x"]].rename(columns={"x": name}).rename(index=lambda i: f"$\\bad{i}$")
    fits, cov = fq.quantreg("y ~ .", data, FIVE), fq.robust_cov(data)
    for ax in (fits.plot()[1], fits[0.5].plot(), fits.plot_fit(), cov.plot("ellipses")):
        ax.figure.canvas.draw()
    assert ax.get_ylabel() == r"\$\nonsense\$ <b>"


def test_many_rows_are_thinned_but_no_outlier_is_lost():
    data = made_up(200_000)
    data.loc[12_345, "y"] = 99
    points = np.vstack([c.get_offsets() for c in fq.quantreg("y ~ x", data).plot_fit().collections])
    assert len(points) < 40_000 and points[:, 1].max() == 99
