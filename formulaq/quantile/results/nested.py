"""The test of one model against a larger one that contains it."""

from typing import Any

import numpy as np

from formulaq._checks import listing
from formulaq._types import Floats
from formulaq.errors import ArgumentError, ArgumentTypeError
from formulaq.formula import MemoryDesign
from formulaq.quantile.inference.wald import WaldTest, wald
from formulaq.quantile.model import Model
from formulaq.quantile.results.base import QuantileResult
from formulaq.rows import whole
from formulaq.rows.sparse import dense

AnyFit = QuantileResult[Any, Any, Any, Any, Any]


def anova(small: AnyFit, large: AnyFit) -> WaldTest:
    """Test that a larger model adds nothing to a smaller one that it contains.

    Parameters
    ----------
    small, large : QuantileFit or QuantileFitSet
        Fits to the same rows at the same quantiles.

    Returns
    -------
    WaldTest
        Under the inference of `large`. For sets of fits it is joint over the quantiles.

    Examples
    --------
    >>> import formulaq as fq
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> small = fq.quantreg("foodexp ~ income", data, cov_type="hks")
    >>> large = fq.quantreg("foodexp ~ poly(income, 3)", data, cov_type="hks")
    >>> fq.anova(small, large).df_num
    2
    """
    if not (isinstance(small, QuantileResult) and isinstance(large, QuantileResult)):
        raise ArgumentTypeError("anova() takes two results of quantreg().")
    if {small._model.estimator, large._model.estimator} != {"linear"}:
        raise ArgumentError(
            "anova() compares plain fits of quantreg(). Use wald_test() for others."
        )
    if small.df_resid < large.df_resid:
        small, large = large, small
    inner, outer = small._model, large._model
    first, second = (model.design.require_rows("anova()") for model in (inner, outer))
    if inner.nobs != outer.nobs or not first.has_rows_of(second):
        raise ArgumentError(
            f"The fits use different rows, responses or weights ({inner.nobs:,} and "
            f"{outer.nobs:,} rows). Drop incomplete rows first, so that both see the same data."
        )
    if sorted(small._taus) != sorted(large._taus):
        raise ArgumentError(
            f"The fits are at different quantiles, {small._taus} and {large._taus}. To compare "
            "quantiles, fit them together and call test_equal_slopes()."
        )
    if [e.name for e in first.spec.effects] != [e.name for e in second.spec.effects]:
        raise ArgumentError("The fits absorb different fixed effects. To test one, write C(group).")
    loadings = (_by_projection if isinstance(first, MemoryDesign) else _by_name)(inner, outer)
    if not len(loadings):
        raise ArgumentError("The two models span the same columns, so there is nothing to test.")
    across = np.eye(len(loadings) * len(large._taus))
    taus = listing(f"{tau:g}" for tau in large._taus)
    hypothesis = f"'{large.formula}' reduces to '{small.formula}' at tau {taus}"
    return wald(large._inference, large._positions, loadings, across, 0.0, hypothesis)


def _not_nested() -> ArgumentError:
    return ArgumentError("The models are not nested: the smaller has a term that the larger lacks.")


def _by_projection(inner: Model, outer: Model) -> Floats:
    """Restrictions from the columns themselves, so that x is found inside poly(x, 2)."""
    columns = []
    for model in (inner, outer):
        problem = model.problem("anova()")
        block, whitener = whole(problem.rows), problem.scales.whitener
        columns.append(whitener.T @ block.weighted(dense(block.X)))
    shares = columns[1] @ columns[0].T
    if np.linalg.norm(columns[0] - shares.T @ columns[1], axis=1).max() > 1e-5:
        raise _not_nested()
    beyond = np.linalg.qr(shares, mode="complete").Q[:, len(columns[0]) :]
    coordinates = outer.coordinates
    to_user = (coordinates.to_user @ whitener)[coordinates.kept]
    loadings = np.zeros((beyond.shape[1], len(coordinates.kept)))
    loadings[:, coordinates.kept] = np.linalg.solve(to_user.T, beyond).T
    # What is left of a shared term is rounding, which a large intercept would magnify.
    sizes = np.abs(loadings[:, coordinates.kept]) * np.linalg.norm(to_user, axis=1)
    shared = np.flatnonzero(coordinates.kept)[sizes.max(axis=0, initial=0) < 1e-6]
    loadings[:, shared] = 0.0
    return loadings


def _by_name(inner: Model, outer: Model) -> Floats:
    if not set(inner.columns) <= set(outer.columns):
        raise _not_nested()
    extra = [name not in inner.columns for name in outer.columns] & outer.coordinates.kept
    return np.eye(len(outer.columns))[extra]
