"""The test of one model against a larger one that contains it."""

from typing import Any

import numpy as np

from formulaq._checks import listing
from formulaq._types import Floats
from formulaq.errors import ArgumentError, ArgumentTypeError
from formulaq.formula.source import FrameSource, require
from formulaq.quantile import hypotheses
from formulaq.quantile.results import QuantileResult
from formulaq.quantile.state import Model
from formulaq.rows.memory import MemoryRows


def anova(small: QuantileResult, large: QuantileResult) -> hypotheses.WaldTest:
    """Test that `large` adds nothing to `small`, by a Wald test under the inference of `large`.

    Both must be fitted to the same rows at the same quantiles. For sets of fits the test is
    joint over the quantiles.
    """
    if not (isinstance(small, QuantileResult) and isinstance(large, QuantileResult)):
        raise ArgumentTypeError("anova() takes two results of quantreg().")
    if small.df_resid < large.df_resid:
        small, large = large, small
    inner, outer = small._state.model, large._state.model
    _require_same_rows(inner, outer)
    if sorted(small._taus) != sorted(large._taus):
        raise ArgumentError(
            f"The fits are at different quantiles, {small.tau} and {large.tau}. To compare "
            "quantiles, fit them together and call test_equal_slopes()."
        )
    if [e.name for e in inner.blueprint.recipe.effects] != [
        e.name for e in outer.blueprint.recipe.effects
    ]:
        raise ArgumentError("The fits absorb different fixed effects. To test one, write C(group).")
    in_memory = isinstance(outer.source, FrameSource)
    loadings = _by_projection(inner, outer) if in_memory else _by_name(inner, outer)
    if not len(loadings):
        raise ArgumentError("The two models span the same columns, so there is nothing to test.")
    across = np.eye(len(loadings) * len(large._chosen))
    taus = listing(f"{tau:g}" for tau in large._taus)
    hypothesis = f"'{large.formula}' reduces to '{small.formula}' at tau {taus}"
    return hypotheses.wald(large._state, large._chosen, loadings, across, 0.0, hypothesis)


def _require_same_rows(inner: Model, outer: Model) -> None:
    first: Any = require(inner.source, "anova()")
    second: Any = require(outer.source, "anova()")
    same = inner.nobs == outer.nobs and type(first) is type(second)
    if same and isinstance(first, FrameSource):
        fields = ("response", "weights", "offset", "groups")
        same = first.index.equals(second.index) and all(
            np.array_equal(getattr(first.matrix, name), getattr(second.matrix, name))
            for name in fields
        )
    elif same:
        one, other = (model.blueprint.recipe.formula for model in (inner, outer))
        offsets = [{f.variables[i] for i in f.offsets} for f in (one, other)]
        same = (first.frame._name, first.request.weights, one.response, offsets[0]) == (
            (second.frame._name, second.request.weights, other.response, offsets[1])
        )
    if not same:
        raise ArgumentError(
            f"The fits use different rows, responses or weights ({inner.nobs:,} and "
            f"{outer.nobs:,} rows). Drop incomplete rows first, so that both see the same data."
        )


def _not_nested() -> ArgumentError:
    return ArgumentError("The models are not nested: the smaller has a term that the larger lacks.")


def _by_projection(inner: Model, outer: Model) -> Floats:
    """Restrictions from the columns themselves, so that x is found inside poly(x, 2)."""
    columns = []
    for model in (inner, outer):
        rows = model.working_rows()
        assert isinstance(rows, MemoryRows)
        columns.append(model.workspace.geometry.whitener.T @ rows.whole.weighted(rows.whole.X))
    shares = columns[1] @ columns[0].T
    if np.linalg.norm(columns[0] - shares.T @ columns[1], axis=1).max() > 1e-5:
        raise _not_nested()
    beyond = np.linalg.qr(shares, mode="complete").Q[:, len(columns[0]) :]
    coordinates = outer.workspace.coordinates
    to_user = (coordinates.to_user @ outer.workspace.geometry.whitener)[coordinates.kept]
    loadings = np.zeros((beyond.shape[1], len(coordinates.kept)))
    loadings[:, coordinates.kept] = np.linalg.solve(to_user.T, beyond).T
    # What is left of a shared term is rounding, which a large intercept would magnify.
    sizes = np.abs(loadings[:, coordinates.kept]) * np.linalg.norm(to_user, axis=1)
    shared = np.flatnonzero(coordinates.kept)[sizes.max(axis=0, initial=0) < 1e-6]
    loadings[:, shared] = 0.0
    return loadings


def _by_name(inner: Model, outer: Model) -> Floats:
    if not set(inner.names) <= set(outer.names):
        raise _not_nested()
    extra = [name not in inner.names for name in outer.names] & outer.workspace.coordinates.kept
    return np.eye(len(outer.names))[extra]
