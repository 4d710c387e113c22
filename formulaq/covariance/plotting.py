"""Computes what the plots of a robust covariance show."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from formulaq import _checks
from formulaq._distributions import chi2_above
from formulaq._types import Floats
from formulaq.covariance.cutoffs import OutlierRule
from formulaq.covariance.ellipsoid import Ellipsoid
from formulaq.covariance.model import CovarianceModel
from formulaq.errors import ArgumentError
from formulaq.formula import in_memory
from formulaq.report import covariance_plots


def plot(
    result: Any, kind: str, columns: Sequence[str] | None, alpha: float, labels: int, ax: Any
) -> Any:
    _checks.choice("kind", kind, ("distances", "ellipses", "qq"))
    if columns is not None and kind != "ellipses":
        raise ArgumentError("columns applies only to kind='ellipses'.")
    model = result._model
    X = in_memory(model.design, "plot()").matrix.X
    y = result.distances.rename("robust distance")
    outlying, order = result.outliers(alpha).to_numpy(), np.argsort(-y.to_numpy())
    named = order[outlying[order]][: _checks.integer("labels", labels, 0)]
    if kind == "ellipses":
        names = result.location.index.tolist()
        pair = names[:2] if columns is None else [str(name) for name in columns]
        if len(set(pair)) != 2 or len(pair) != 2 or not set(pair) <= set(names):
            raise ArgumentError(f"columns must name two of {_checks.listing(names, 12)}.")
        x, y = (pd.Series(X[names.index(name)], y.index, name=name) for name in pair)
        ax = covariance_plots.points(x, y, outlying, ax)
        robust = _outline(result.location, result.cov, pair, alpha)
        classical = _outline(result.classical_location, result.classical_cov, pair, alpha)
        covariance_plots.ellipses(ax, robust, classical, 1 - alpha)
        named = named[np.isfinite(x + y).to_numpy()[named]]
    else:
        x, across = _compared_distances(model, kind, X, y, alpha)
        ax = covariance_plots.points(x, y, outlying, ax)
        covariance_plots.cutoff_lines(ax, model.rule(alpha, None).cutoff(), across)
        if model.estimate.ellipsoid.n_relations:  # rows off the plane are vastly far
            ax.set_yscale("symlog", linthresh=10)
        elif not _is_wide(X):
            covariance_plots.diagonal(ax)
    covariance_plots.name_rows(ax, x, y, named)
    return ax


def _is_wide(X: Floats) -> bool:
    """Then every row has one classical distance."""
    return X.shape[1] <= len(X) + 1


def _compared_distances(
    model: CovarianceModel, kind: str, X: Floats, robust: pd.Series, alpha: float
) -> tuple[pd.Series, float | None]:
    """What the robust distances are set against, and its cutoff if it has one."""
    if kind == "qq":
        df = len(X) - model.estimate.ellipsoid.n_relations
        expected = _expected_distances(np.argsort(-robust.to_numpy()), df)
        return pd.Series(expected, robust.index, name=f"root of chi-square({df}) quantile"), None
    if _is_wide(X):
        return pd.Series(np.arange(len(robust)), robust.index, name="row"), None
    plain = OutlierRule(Ellipsoid.of(*model.classical()), model.design.spec.keeps_gaps, alpha)
    return pd.Series(plain.distances(X), robust.index, name="classical distance"), plain.cutoff()


def _outline(centre: pd.Series, cov: pd.DataFrame, pair: list[str], alpha: float) -> Floats:
    angles = np.linspace(0, 2 * np.pi, 200)
    circle = np.sqrt(chi2_above(alpha, 2)) * np.array([np.cos(angles), np.sin(angles)])
    ellipse = Ellipsoid.of(centre[pair].to_numpy(), cov.loc[pair, pair].to_numpy())
    return ellipse.location[:, None] + np.linalg.solve(ellipse.A, circle)


def _expected_distances(farthest_first: Any, m: int) -> Floats:
    n = len(farthest_first)
    # The quantile function is slow, so it is taken at fewer ranks, dense at both ends.
    ends = np.geomspace(1, n, 500).round() - 1
    ranks = np.unique(np.concatenate([ends, n - 1 - ends]))
    expected = np.empty(n)
    expected[farthest_first] = np.interp(
        np.arange(n), ranks, np.sqrt(chi2_above((ranks + 0.5) / n, m))
    )
    return expected
