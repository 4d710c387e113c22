"""Errors of fitted values that include absorbed effects: those of a dummy for each level.

Take a row's x about its fit on the dummies D under the weights of H. Its error then has a part
from the slopes, a part from the effects at its levels, and the covariance of the two.
"""

import numpy as np

from formulaq._checks import counted
from formulaq._threads import own_threads
from formulaq._types import Floats, Ints
from formulaq.doubts import doubt
from formulaq.errors import InferenceWarning, UnavailableError
from formulaq.quantile.inference.base import Inference
from formulaq.quantile.inference.sandwich import Sandwich
from formulaq.quantile.solver import Problem
from formulaq.rows import Block, effects, whole
from formulaq.rows.sweep import Sweep

# With fewer rows of a level beyond the quantile, 95% intervals covered under 90% in simulation.
_LEAST_ROWS_BEYOND = 5


def errors_with_effects(
    inference: Inference, positions: list[int], X: Floats, groups: Ints
) -> tuple[Floats, Floats]:
    """The errors at new rows and their degrees of freedom, each rows x quantiles."""
    if inference.model.methods_of() != "linear":
        raise UnavailableError(
            "get_prediction() has no errors for this estimator's fixed effects. Use predict()."
        )
    if not (isinstance(inference, Sandwich) and inference.method.has_independent_rows):
        raise UnavailableError(
            "With fixed effects, get_prediction() needs errors that take the rows as independent: "
            "an effect rests on one group, and clusters, lags and the bootstrap's stored draws "
            "cannot measure its error. Use fit.with_cov('robust', cluster=None), or predict()."
        )
    model, origins = inference.model, inference.model.coordinates.origins
    assert origins is not None
    errors, dfs = np.full((2, X.shape[1], len(positions)), np.nan)
    with own_threads(model.n_jobs):
        problem = model.problem("get_prediction() with fixed effects")
        counts = _effective_rows(whole(problem.rows), groups)
        seen = np.flatnonzero(counts)
        groups, counts = groups[:, seen], counts[seen]
        X = model.coordinates.columns(X[:, seen] - effects.summed(origins.X, groups))
        for column, at in enumerate(positions):
            errors[seen, column], dfs[seen, column] = _at(inference, problem, at, X, groups)
            tau = model.taus[at]
            if thin := int(np.sum(counts * min(tau, 1 - tau) < _LEAST_ROWS_BEYOND - 1e-9)):
                text = (
                    f"The effects of {counted(thin, 'row')} rest on fewer than "
                    f"{_LEAST_ROWS_BEYOND} rows beyond the quantile, so their intervals may be "
                    "too narrow."
                )
                doubt(text, InferenceWarning, tau=tau)
    return errors, dfs


def _effective_rows(block: Block, groups: Ints) -> Floats:
    """Kish's count for the thinnest level of each new row; 0 if the fit did not see it."""
    dummies = effects.dummies_of(block)
    sums, squares = dummies.transposed(block.weights), dummies.transposed(block.weights**2)
    counts = np.append(sums**2 / np.maximum(squares, 1e-300), 0.0)
    return counts.take(groups, mode="clip").min(axis=0)


def _at(
    sandwich: Sandwich, problem: Problem, at: int, X: Floats, groups: Ints
) -> tuple[Floats | float, Floats | float]:
    rows, block = sandwich.method.row_weights(sandwich, problem, at), whole(problem.rows)
    if rows is None or sandwich.blind[at].size:
        return np.nan, np.nan
    sweep = effects.sweep_of(block, rows.hessian)
    means, within = sweep.regress(block.X)
    left = sandwich.bread[at] @ (X - effects.summed(means, groups))
    links = np.array([sweep.solve(sweep.columns.transposed(rows.meat * x)) for x in within])
    by_slopes = (left * (sandwich.meat[at] @ left + 2 * effects.summed(links, groups))).sum(axis=0)
    variances = by_slopes + _of_effects(sweep, rows.meat, groups)
    has_density = (sweep.columns.transposed(rows.hessian) > 0)[groups].all(axis=0)
    dfs = sandwich.df if rows.level_df is None else rows.level_df[groups].min(axis=0)
    return np.where(has_density, np.sqrt(np.maximum(variances, 0.0)), np.nan), dfs


def _of_effects(sweep: Sweep, meat: Floats, groups: Ints) -> Floats:
    """With several factors this takes a solve for each distinct set of levels."""
    dummies = sweep.columns
    if len(groups) == 1:
        return (dummies.transposed(meat) * sweep.inverse_totals**2)[groups[0]]
    cells, places = np.unique(groups.T, axis=0, return_inverse=True)
    loadings = (np.bincount(cell, minlength=dummies.width).astype(float) for cell in cells)
    variances = np.array([meat @ dummies.times(sweep.solve(own)) ** 2 for own in loadings])
    return variances[places.ravel()]
